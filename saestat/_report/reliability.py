"""What tables and plots both say of estimates: their quantity and their reliability."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.messages import show
from .._numerics.record import Array
from ..exceptions import InputError

CV_THRESHOLDS = (0.166, 0.333)
FLAGS = ("reliable", "caution", "unreliable", "unknown")


class IndicatorRows(NamedTuple):
    """The rows of a table of estimates that are on one scale, and what they estimate."""

    rows: Array
    quantity: str


def import_optional(module: str, name: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {package}. Run `pip install ".[{name}]"` in a clone of saestat, or '
            f"`pip install {package}`.",
            name=package,
        ) from error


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


def has_indicators(estimates: Any) -> bool:
    """Return whether the first level of the labels names indicators rather than areas."""
    labels, own = estimates._labels, estimates._results._sample.labels.names
    return labels.nlevels > 1 and labels.names[0] == "indicator" and "indicator" not in own


def indicator_rows(estimates: Any) -> list[IndicatorRows]:
    """Return a part for each indicator, or the whole table as one."""
    labels, response = estimates._labels, estimates._results._sample.response
    kind = estimates._notes["Quantity"].replace(" (total)", ", total")
    if not has_indicators(estimates):
        return [IndicatorRows(np.arange(len(labels)), f"{response} ({kind})")]
    codes, names = pd.factorize(labels.get_level_values(0))
    total = ", total" * kind.endswith(", total")
    return [
        IndicatorRows(np.flatnonzero(codes == k), f"{response} ({name}{total})")
        for k, name in enumerate(names)
    ]
