"""Warnings that point at the caller, and the wording that errors share."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.record import Array
from ..exceptions import DataWarning

_SHOWN = 5

_HELD: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)
# Describes the rows that a mask selects, such as "areas 3 and 7".
Where = Callable[[Array], str]


def caller_depth() -> int:
    """Return how many frames lie between this function's caller and the user's code."""
    frame, depth = inspect.currentframe(), -1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__") or ""
        internal = package.partition(".")[0] in ("saestat", "statsmodels", "functools")
        # A docstring's example runs with its module's globals, but is the user's code.
        if not internal or frame.f_code.co_filename.startswith("<doctest"):
            break
        frame, depth = frame.f_back, depth + 1
    return depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside saestat and the libraries that call into it."""
    held = _HELD.get()
    if held is None:
        warnings.warn(message, category, stacklevel=caller_depth() + 1)
    else:
        held.append((message, category))


@contextmanager
def holding_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather this thread's saestat warnings instead of raising them.

    `warnings.catch_warnings` would change the filters of every thread.
    """
    held: list[tuple[str, type[Warning]]] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def show(value: Any) -> str:
    """Return a label as the user would type it."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ")"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _whole(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_whole, value))
    if (
        isinstance(value, (float, np.floating))
        and float(value).is_integer()
        and -1e15 < value < 1e15
    ):
        return int(value)
    return value


def listing(values: Any, noun: str = "") -> str:
    """Return the first few values, as in "areas 1, 2, 3, 4, 5 and 9 more"."""
    values = values if isinstance(values, (pd.Index, np.ndarray)) else list(values)
    text = ", ".join(show(_whole(value)) for value in values[:_SHOWN])
    if len(values) > _SHOWN:
        text += f" and {len(values) - _SHOWN:,} more"
    plural = "" if len(values) == 1 else "s"
    return f"{noun}{plural} {text}" if noun else text


def in_labels(labels: pd.Index, noun: str = "area", codes: Array | None = None) -> Where:
    """Return a `Where` for rows with these labels, or with these codes into them."""
    if codes is None:
        return lambda mask: listing(labels[np.asarray(mask)], noun)
    return lambda mask: listing(labels[pd.unique(codes[np.asarray(mask)])], noun)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" for the nearest known name, if one is near."""
    folded = {str(other).strip().casefold(): other for other in known}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {show(folded[near[0]])}?" if near else ""
