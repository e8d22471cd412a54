"""Flagging estimates: by their CVs, or proportions by their intervals."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.messages import show
from .._numerics.record import Array
from ..exceptions import InputError

CV_THRESHOLDS = (0.166, 0.333)
FLAGS = ("reliable", "caution", "unreliable", "unknown")


def read_thresholds(value: Any) -> tuple[float, float]:
    """Return the two CVs that part the reliability flags."""
    try:
        low, high = (options.number(limit, "", 0, np.nextafter(1, 2)) for limit in value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise InputError(
            f"cv_thresholds must be two fractions in rising order, not {show(value)}. For 16.6% "
            "and 33.3% use (0.166, 0.333)."
        )
    return low, high


def percent(fraction: float) -> str:
    """Return a fraction as a short percentage."""
    return f"{100 * fraction:.6g}%"


class Flags(NamedTuple):
    """Each estimate's flag, the rule in words, and a short name for the unreliable ones."""

    values: pd.Series
    note: str
    unreliable: str


def _flags(conditions: list[Any], index: pd.Index) -> pd.Series:
    codes = np.select(conditions, [0, 1, 2], 3)
    flags = pd.Categorical.from_codes(codes, list(FLAGS), ordered=True)
    return pd.Series(flags, index, name="reliability")


def by_cv(cv: pd.Series, thresholds: Any) -> Flags:
    """Flag estimates by their CVs."""
    low, high = read_thresholds(thresholds)
    note = (
        f"Reliability by CV: reliable, below {percent(low)}; caution, {percent(low)} to "
        f"{percent(high)}; unreliable, above {percent(high)}"
        f"{'; unknown, no CV' if cv.isna().any() else ''}."
    )
    values = _flags([cv < low, cv <= high, cv > high], cv.index)
    return Flags(values, note, f"CV above {percent(high)}")


def by_nchs(p: Array, mse: Array, width: Array, index: pd.Index) -> Flags:
    """Flag proportions by the standard of NCHS (Parker et al. 2017), from 95% intervals' widths.

    The effective size of a model's estimate is p (1 - p) / MSE. The standard footnotes a
    proportion whose complement fails; here that is a caution.
    """
    if ((p < 0) | (p > 1)).any():
        raise InputError("rule='nchs' needs proportions, but some estimates are not from 0 to 1.")
    fails = (30 * mse > p * (1 - p)) | (width >= 0.3) | ((width > 0.05) & (width > 1.3 * p))
    passes = ~fails & np.isfinite(mse + width)
    complement_fails = (width > 0.05) & (width > 1.3 * (1 - p))
    note = (
        "Reliability by the NCHS standard: unreliable if the effective size is below 30, or the "
        "95% interval is 0.30 wide, or is wider than both 0.05 and 130% of the proportion; "
        "caution if that holds for its complement."
    )
    values = _flags([passes & ~complement_fails, passes, fails], index)
    return Flags(values, note, "Below the NCHS standard")
