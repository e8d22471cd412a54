"""Tables and columns as users have them, turned into float64 or categories."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.record import Array
from ..exceptions import InputError, MissingDataError
from .messages import Where, listing, show, suggestion

_NUMBER = re.compile(r"[-+\u2212(]?[$€£]?\s*(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€)]?")
_MARKERS = frozenset(
    [".", "..", "...", "-", "--", "*", "x", "f", "na", "n/a", "nan", "null", "#n/a"]
)
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def _from_polars(column: Any) -> Any:
    ordered = type(column.dtype).__name__ == "Enum"
    values = column.to_numpy()
    return pd.Categorical(values, column.dtype.categories.to_list()) if ordered else values


def to_frame(data: Any, what: str) -> pd.DataFrame:
    """Return a pandas, Polars, Arrow or dict table as a pandas frame, without copying it."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series) and data.name is not None:
        return data.to_frame()
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise InputError(f"{what} is not a table: {error}.") from None
    raise InputError(
        f"{what} must be a pandas or Polars DataFrame or a dict of columns, "
        f"not {library}.{type(data).__name__}."
    )


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series | None:
    """Return a column or a named index level; composed and decomposed accents are alike."""
    if name not in frame.columns:
        if name is not None and name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
        plain = unicodedata.normalize("NFKC", str(name))
        alike = [
            c
            for c in frame.columns
            if isinstance(c, str) and unicodedata.normalize("NFKC", c) == plain
        ]
        if not alike:
            return None
        name = alike[0]
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"Several columns are named {show(name)}; rename or drop all but one.")
    return column


def get_column(frame: pd.DataFrame, name: Any, what: str) -> pd.Series:
    """Return a column, or raise an error that suggests the nearest name."""
    column = find_column(frame, name)
    if column is None:
        raise no_column(frame, name, what)
    return column


def no_column(frame: pd.DataFrame, name: Any, what: str) -> InputError:
    """Return the error for a column that is not there."""
    hint = suggestion(name, frame.columns) or f" It has {listing(frame.columns, 'column')}."
    if len(frame.columns) == 1 and re.search("[;\t|,]", str(frame.columns[0])):
        hint = f" Its only column is {show(frame.columns[0])}: read the file with the right sep=."
    return InputError(f"{what} has no column {show(name)}.{hint}")


def categories(column: pd.Series) -> tuple[Array, pd.Index]:
    """Return codes and distinct values; missing values and blank text get the code -1.

    Categories keep their order, and other values are sorted.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy().astype(np.intp), column.cat.categories
    else:
        try:
            codes, values = pd.factorize(column, sort=True)
        except TypeError:
            try:
                codes, values = pd.factorize(column)
            except TypeError:
                raise InputError(f"Column {show(column.name)} holds lists or the like.") from None
    if values.dtype.kind not in "iufb":
        values = pd.Index(values.tolist(), tupleize_cols=False)
        blank = np.array(
            [isinstance(v, str) and not v.strip() for v in values.tolist()], dtype=bool
        )
        return keep_categories(codes, values, ~blank)
    # pandas 2.1 gives nullable numbers as objects.
    return codes, pd.Index(np.asarray(values)).infer_objects()


def keep_categories(
    codes: Array, values: pd.Index, keep: Array | None = None
) -> tuple[Array, pd.Index]:
    """Renumber codes for the values to keep: by default, those that occur."""
    if keep is None:
        keep = np.bincount(codes + 1, minlength=len(values) + 1)[1:] > 0
    if keep.all():
        return codes, values
    return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[codes], values[keep]


def clean(column: pd.Series) -> pd.Series:
    """Return a column as float64 if it holds numbers; text becomes categories."""
    dtype = column.dtype
    if dtype == np.float64 or dtype.kind in "mM":
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        pass
    elif dtype.kind == "c":
        raise InputError(f"Column {show(column.name)} holds complex numbers.")
    elif dtype.kind in "iufb" or (
        not isinstance(dtype, pd.StringDtype) and pd.api.types.infer_dtype(column) in _NUMERIC_KINDS
    ):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return pd.Series(values, index=column.index, name=column.name, copy=False)
    codes, values = categories(column)
    return pd.Series(pd.Categorical.from_codes(codes, values), index=column.index, name=column.name)


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(str(cell).strip()))


def looks_numeric(codes: Array, values: pd.Index) -> bool:
    """Tell whether text is mostly numbers, leaving aside the usual marks for no data."""
    rows = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
    cells = [str(value).strip().casefold() for value in values.tolist()]
    numeric = np.array([_is_number(cell) for cell in cells], dtype=bool) & (rows > 0)
    words = np.array([cell not in _MARKERS for cell in cells], dtype=bool) & ~numeric & (rows > 0)
    return bool(numeric.any()) and bool(
        numeric.sum() > words.sum() or rows[numeric].sum() > rows[words].sum()
    )


def text_error(
    name: Any, codes: Array, values: pd.Index, where: Where, factor: str = ""
) -> InputError:
    """Return the error for text where numbers belong, with the cell and the remedy."""
    present = values[np.unique(codes[codes >= 0])].tolist()
    words = [cell for cell in present if not _is_number(cell)]
    commas = [cell for cell in present if "," in str(cell) and _is_number(cell)]
    cell = (words or commas or present)[0]
    if words:
        remedy = f"If it stands for a missing value, read the file with na_values=[{show(cell)}]"
        if commas:
            remedy += ' and decimal=","'
    elif commas:
        remedy = 'Read the file with decimal="," (or thousands=",")'
    else:
        remedy = "Convert it with pandas.to_numeric, or read the file with thousands= or na_values="
    place = where(codes == values.get_loc(cell))
    other = f"; if it is a factor, write C({factor})" if factor else ""
    return InputError(
        f"Column {show(name)} holds text such as {show(cell)} ({place}). {remedy}{other}."
    )


def to_numbers(column: pd.Series, name: Any, where: Where) -> Array:
    """Return a column as float64, with NaN for missing values; text is an error."""
    column = clean(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = categories(column)
        if values.dtype.kind not in "iufb" and (codes >= 0).any():
            raise text_error(name, codes, values, where)
        return np.append(
            np.asarray(values, dtype=float) if values.dtype.kind in "iufb" else [], np.nan
        )[codes]
    if column.dtype.kind in "mM":
        raise InputError(f"Column {show(name)} holds dates or durations; turn them into numbers.")
    return np.asarray(column.to_numpy())


def require_finite(values: Array, name: Any, where: Where, what: str) -> None:
    """Raise if a column of `what` has a missing or infinite value."""
    if np.isfinite(values.sum()):
        return
    flat = values.reshape(len(values), -1)
    infinite, missing = np.isinf(flat).sum(axis=1) > 0, np.isnan(flat).sum(axis=1) > 0
    if infinite.any():
        raise InputError(
            f"{show(name)} is infinite in {what} for {where(infinite)}. Correct or remove "
            "these values; the logarithm of zero is a common cause."
        )
    if missing.any():
        raise missing_error(name, where(missing), what)


def missing_error(name: Any, place: str, what: str) -> MissingDataError:
    """Return the error for a missing value that cannot be dropped."""
    return MissingDataError(
        f"{show(name)} is missing or undefined in {what} for {place}. Fill in or remove these rows."
    )


def require_positive(values: Array, name: Any, where: Where, *, zero: bool = False) -> None:
    """Raise for infinite or negative values, and for zeros unless allowed. NaN passes."""
    bad = np.isinf(values) | (values < 0 if zero else values <= 0)
    if bad.any():
        kind = "non-negative" if zero else "positive"
        raise InputError(
            f"{name} must be finite and {kind}, but is {show(values[bad][0])} for {where(bad)}."
        )
