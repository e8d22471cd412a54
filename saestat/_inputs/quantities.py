"""The columns that a formula reads as numbers, and their check for codes for missing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._numerics.record import Array
from .columns import categories, clean, find_column
from .formula import Factor
from .messages import Where
from .missing_codes import warn_of_codes


class Quantity(NamedTuple):
    """A column's range in the sample, and the numbers that its terms name, as in I(x == 999)."""

    span: tuple[float, float] | None = None
    handled: frozenset[float] = frozenset()


def quantities(factors: Iterable[Factor]) -> dict[Any, Quantity]:
    """Return the variables of some factors, except those that serve only as labels."""
    result: dict[Any, Quantity] = {}
    for factor in factors:
        if factor.labels_only:
            continue
        named = {abs(value) for value in factor.constants if isinstance(value, (int, float))}
        for name in factor.variables:
            span = factor.types[name].span if factor.types else None
            result[name] = Quantity(span, result.get(name, Quantity()).handled | named)
    return result


def numbers_in(column: pd.Series | None) -> Array | None:
    """Return a column as floats, or None if it holds something else."""
    if column is None or isinstance(column.dtype, pd.StringDtype):
        return None
    column = clean(column)
    if column.dtype == np.float64:
        return np.asarray(column.to_numpy())
    codes, values = categories(column)
    return np.append(values.to_numpy(), np.nan)[codes] if values.dtype.kind in "iuf" else None


def screen_table(
    frame: pd.DataFrame, wanted: Mapping[Any, Quantity], where: Where, what: str
) -> None:
    """Warn of codes for missing in those of the wanted columns that a table has."""
    for name, quantity in wanted.items():
        values = numbers_in(find_column(frame, name))
        if values is not None:
            warn_of_codes(values, name, where, what, span=quantity.span, handled=quantity.handled)
