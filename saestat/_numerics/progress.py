"""Progress bars that appear only once a loop has run for some seconds."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
QUIET_SECONDS = 3.0
_SILENT = ContextVar("silent", default=False)


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """Show no bars in this thread: the caller has one of its own, or was asked for none."""
    token = _SILENT.set(silent or _SILENT.get())
    try:
        yield
    finally:
        _SILENT.reset(token)


def shown(steps: Iterable[T], unit: str) -> Iterator[T]:
    """Yield the steps of a loop. A quick one pays for no bar."""
    due, rest = time.monotonic() + QUIET_SECONDS, iter(steps)
    for done, step in enumerate(rest, 1):
        yield step
        if time.monotonic() > due and not _SILENT.get():
            total = len(steps) if isinstance(steps, Sized) else None
            yield from tqdm(rest, total=total, initial=done, unit=unit, leave=False)
