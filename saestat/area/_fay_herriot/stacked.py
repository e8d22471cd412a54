"""Noticing a table that stacks the periods of the same areas."""

from __future__ import annotations

import re

import pandas as pd

from ..._inputs.messages import show, warn
from ...exceptions import InferenceWarning

_NAMES = {"year", "yr", "period", "time", "t", "date", "month", "quarter", "wave", "round"}


def _is_time(values: pd.Index) -> bool:
    """Tell whether distinct labels are dates, years, or have a name such as "wave"."""
    if values.inferred_type in ("date", "datetime", "datetime64", "period"):
        return True
    if _NAMES & set(re.split(r"[^a-z]+", str(values.name).casefold())):
        return True
    return bool(values.astype(str).str.fullmatch(r"(19|20)\d\d([.]0|\W?[QM]\d+|[-/]\d+)?").all())


def warn_if_stacked(labels: pd.Index) -> None:
    """Warn if one part of a compound label is a period, and the rest repeats over it."""
    for k in range(labels.nlevels if labels.nlevels > 1 else 0):
        periods = labels.unique(level=k)
        areas = labels.droplevel(k).nunique() if _is_time(periods) else len(labels)
        if len(labels) >= 1.2 * areas:
            warn(
                f"The same {areas:,} areas recur over {len(periods):,} values of "
                f"{show(periods.name)}, and this model takes them for independent. The standard "
                "errors of the coefficients, of changes and of means over periods are then wrong. "
                "Use TemporalFayHerriot, with area= and period=.",
                InferenceWarning,
            )
            return
