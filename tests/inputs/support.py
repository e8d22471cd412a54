"""Small changes to tables, and the comparison of their results."""

from tests.helpers.support import close


def same(table, other, rtol=1e-5):
    close(table[["estimate", "mse"]], other[["estimate", "mse"]], rtol)


def with_cell(frame, column, value, row=3):
    frame = frame.astype({column: object if isinstance(value, str) else float})
    frame.loc[row, column] = value
    return frame
