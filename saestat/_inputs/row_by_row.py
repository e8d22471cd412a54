"""Holding a term to the values that its rows have on their own, where tracing proved nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.record import Array
from ..exceptions import InputError

MOST_ALONE = 50
_BLOCKS = 8


def comparable(value: Any) -> Array:
    """Return a term's value as an (n, k) array of floats, or of labels."""
    if hasattr(value, "contrast") and hasattr(value, "levels"):
        value = value.data
    array = np.asarray(value)
    array = array.reshape(len(array), -1) if array.ndim else array.reshape(1, 1)
    return array.astype(float if array.dtype.kind in "iufb" else object, copy=False)


def differing(first: Array, second: Array, scale: float = 0.0) -> Array:
    """Return the rows in which two comparable values differ by more than rounding."""
    if first.shape != second.shape:
        return np.ones(len(first), dtype=bool)
    if first.dtype != object and second.dtype != object:
        same = np.isclose(first, second, rtol=1e-12, atol=1e-9 * scale, equal_nan=True)
    else:
        first, second = (np.where(pd.isna(v), np.array(None), v) for v in (first, second))
        same = first == second
    return np.asarray(~same.all(axis=1))


def _pieces(whole: Array, inputs: Sequence[pd.Series]) -> list[Array]:
    """Return the sets of rows to compute apart from the others.

    These are all distinct rows, one at a time, if there are few. Otherwise they are the rows at
    the ends of each input and across the term's values, and then all rows in sorted blocks.
    """
    key = np.zeros(len(whole), dtype=np.int64)
    for column in inputs:
        codes, values = pd.factorize(column)
        key = pd.factorize(key * (len(values) + 1) + codes)[0]
    output = whole[:, 0] if whole.dtype != object else pd.factorize(whole[:, 0])[0]
    order = np.argsort(output, kind="stable")
    steps = order[np.r_[True, output[order][1:] != output[order][:-1]]]
    spread = [rows[np.linspace(0, len(rows) - 1, 12).astype(np.intp)] for rows in (steps, order)]
    if key.max() < MOST_ALONE:
        # Equal rows may differ in value too, as in a running count.
        alone = np.r_[np.unique(key, return_index=True)[1], spread[0]]
        blocks = []
    else:
        numbers = [column.to_numpy() for column in inputs if column.dtype == np.float64]
        ends = [[column.argmin(), column.argmax()] for column in numbers]
        alone, blocks = np.concatenate([*spread, *ends]), np.array_split(order, _BLOCKS)
    return [*np.unique(alone)[:, None], *blocks]


def holds_row_by_row(
    value: Any, inputs: Sequence[pd.Series], compute: Callable[[Array], Any]
) -> bool:
    """Tell whether a term's `value` on a table is what `compute(rows)` gives its rows apart."""
    whole = comparable(value)
    finite = whole[np.isfinite(whole)] if whole.dtype != object else np.zeros(0)
    scale = float(np.ptp(finite)) if len(finite) else 0.0
    try:
        return not any(
            differing(whole[rows], comparable(compute(rows)), scale).any()
            for rows in _pieces(whole, inputs)
        )
    except InputError:
        return False
