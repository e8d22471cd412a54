"""Letting one thread at a time read its input.

Pandas saves and restores the process's warning filters inside many of its operations. When two
threads do that at once, one restores what the other had set for a moment, and that stays.
Outside this lock, give pandas' astype a dtype instance: for a class or a name it ignores every
UserWarning for a moment, and saestat's warnings are among those.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from threading import RLock
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
_READING = RLock()
# Seconds. The holder may itself be waiting for this thread, through a Dask census.
_PATIENCE = 10


def one_at_a_time(function: F) -> F:
    """Make a function wait while another thread reads input."""

    @functools.wraps(function)
    def waiting(*args: Any, **kwargs: Any) -> Any:
        acquired = _READING.acquire(timeout=_PATIENCE)
        try:
            return function(*args, **kwargs)
        finally:
            if acquired:
                _READING.release()

    return cast(F, waiting)
