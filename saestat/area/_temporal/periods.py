"""Periods of any type, as whole numbers of steps."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._inputs.messages import listing, show, warn
from ..._numerics.record import Array
from ...exceptions import InputError

_TYPES = "whole numbers, dates or pandas periods"
# Of evenly spaced surveys, few gaps are this many times the usual one.
_LONG_GAP = 6


def _ticks(periods: pd.Index, unit: str | None) -> tuple[Array, str]:
    """Return the periods as numbers, and their unit. Dates count in months if they can."""
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float), f"period of {periods.freqstr}"
    if periods.inferred_type in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex(periods).tz_localize(None)
        months = np.asarray(12.0 * dates.year + dates.month)
        days = np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1))
        weekly = len(days) > 2 and not (np.diff(days) % 7).any() and np.diff(days).min() < 60
        monthly = unit == "month" or (unit is None and pd.Index(months).is_unique and not weekly)
        return (months, "month") if monthly else (days, "day")
    try:
        return np.asarray(periods, dtype=float), ""
    except (TypeError, ValueError):
        raise InputError(
            f"period must hold {_TYPES}, not {listing(periods)}, whose spacing is unknown. "
            "Convert text such as '2024Q1' with pd.PeriodIndex(values, freq='Q')."
        ) from None


class Clock(NamedTuple):
    """The first period, and the longest step of which every gap is a multiple, in some unit."""

    origin: float
    step: float
    unit: str

    @classmethod
    def of(cls, periods: pd.Index) -> Clock:
        """Return the clock of two or more distinct periods."""
        ticks, unit = _ticks(periods.sort_values(), None)
        gaps = np.diff(np.sort(ticks))
        if not (np.isfinite(ticks).all() and gaps.all()):
            raise InputError(f"The periods {listing(periods)} are not distinct, finite times.")
        whole = not (gaps % 1).any()
        step = np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.min()
        return cls(float(ticks.min()), float(step), unit)

    def steps(self, periods: pd.Index, what: str) -> Array:
        """Return the number of steps from the first period."""
        ticks, unit = _ticks(periods, self.unit)
        if unit != self.unit:
            raise InputError(f"The periods of {what} are of another type than the model's.")
        steps = (ticks - self.origin) / self.step
        off = ~(np.abs(steps - steps.round()) < 0.02)
        if off.any():
            raise InputError(
                f"In {what}, {listing(periods[off], 'period')} would fall between the steps of "
                f"{self}. Give periods as {_TYPES} on one regular calendar."
            )
        return steps.round().astype(np.int64)

    def __str__(self) -> str:
        plural = "s" if self.unit.isalpha() and self.step > 1 else ""
        return f"{self.step:g} {self.unit}{plural}".strip()


def check_spacing(periods: pd.Index, *, correlated: bool) -> None:
    """Refuse gaps without a common step, and warn of a step that the user may not mean."""
    clock = Clock.of(periods)
    steps = clock.steps(periods, "the data")
    periods, gaps = periods[np.argsort(steps)], np.diff(np.sort(steps))
    if gaps.min() >= _LONG_GAP:
        raise InputError(
            f"The periods {listing(periods)} are unevenly spaced, with no common step but "
            f"{clock}. Round them to a calendar, as with .dt.to_period('Q'), or number them."
        )
    if correlated and gaps.min() > 1:
        warn(
            f"sampling_corr counts lags in steps of {clock}, but the closest periods are "
            f"{gaps.min()} steps apart. If its lags count surveys, number these 1, 2, 3 and so on."
        )
    longest = int(gaps.argmax())
    if gaps[longest] >= _LONG_GAP * gaps.min() and not clock.unit:
        warn(
            f"The periods {show(periods[longest])} and {show(periods[longest + 1])} count as "
            f"{gaps[longest]:,} steps apart. If they are codes of a year and a month or quarter, "
            "give pandas periods instead."
        )


def find_period(periods: pd.Index, period: Any, keyword: str) -> int:
    """Return the place of one period among distinct ones; text may name a date."""
    try:
        if periods.inferred_type == "date":
            periods, period = pd.DatetimeIndex(periods), pd.Timestamp(period)
        found = np.atleast_1d(np.arange(len(periods))[periods.get_loc(period)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.arange(0)
    if len(found) != 1:
        raise InputError(
            f"{keyword}={show(period)} is not one of the periods {listing(periods)}. To forecast "
            "a period, give it rows with the direct estimate missing."
        )
    return int(found[0])
