"""Reading the indicators that a user asks of the EBP."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._numerics.indicators import ADDITIVE, Indicator
from ..exceptions import InputError
from . import options
from .messages import show, suggestion

_NAMED = (*ADDITIVE, "gini", "quintile_share", "median")


def is_several(indicator: Any) -> bool:
    """Tell whether the user asked for a frame of indicators."""
    return isinstance(indicator, (list, tuple, Mapping))


def read_indicators(indicator: Any, *, weighted: bool) -> tuple[Indicator, ...]:
    """Return the indicators of a name, a level, a function, or a list or dict of them."""
    if isinstance(indicator, Mapping):
        indicators = [_one(value, weighted, str(name)) for name, value in indicator.items()]
    else:
        indicators = [
            _one(value, weighted) for value in (indicator if is_several(indicator) else [indicator])
        ]
    if not indicators or len({one.name for one in indicators}) < len(indicators):
        raise InputError(
            "indicator must hold one or more distinct names; name functions with a dict."
        )
    return tuple(indicators)


def _number_of(function: Any, name: Any, y: Any, **keywords: Any) -> float:
    value = function(y, **keywords)
    if np.ndim(value) or value is None or np.isnan(value):
        raise InputError(f"The indicator {name} must return one number, not {value!r:.40}.")
    return float(value)


def _one(value: Any, weighted: bool, name: str | None = None) -> Indicator:
    if callable(value):
        try:
            parameters = list(inspect.signature(value).parameters)
        except (TypeError, ValueError):
            parameters = []
        takes = tuple(key for key in ("weights", "threshold") if key in parameters)
        name = name or getattr(value, "__name__", "indicator")
        if weighted and "weights" not in takes:
            raise InputError(
                f"With census_weights, the indicator {name} must take a weights argument."
            )
        return Indicator(
            str(name), "function", function=partial(_number_of, value, name), takes=takes
        )
    if isinstance(value, float):
        level = options.number(value, "A quantile's level", 0, 1)
        return Indicator(name or f"quantile_{100 * level:g}", "quantile", level)
    key = value.strip().lower() if isinstance(value, str) else ""
    percent = re.fullmatch(r"quantile_([1-9]\d?(?:\.\d+)?)", key)
    if percent or key == "median":
        return Indicator(name or key, "quantile", float(percent[1]) / 100 if percent else 0.5)
    if key not in _NAMED:
        raise InputError(
            f"indicator={show(value)} is not known. Choose from {', '.join(_NAMED)}; a quantile as "
            f"0.1 or 'quantile_10'; or a function.{suggestion(value, _NAMED)}"
        )
    return Indicator(name or key, key)
