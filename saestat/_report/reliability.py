"""Flagging estimates by their CVs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.messages import show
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


def reliability(cv: pd.Series, thresholds: Any) -> pd.Series:
    """Return each estimate's flag."""
    low, high = read_thresholds(thresholds)
    codes = np.select([cv < low, cv <= high, cv > high], [0, 1, 2], 3)
    flags = pd.Categorical.from_codes(codes, list(FLAGS), ordered=True)
    return pd.Series(flags, cv.index, name="reliability")
