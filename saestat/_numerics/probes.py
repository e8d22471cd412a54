"""Columns Z with Z Z' = I, or nearly so, which turn traces and diagonals into sums of squares."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .record import Array

_COLUMNS, _FEWEST, _CELLS = 256, 16, 100_000


def probes(size: int, areas: int, most_exact: int) -> Iterator[Array]:
    """Yield runs of the (size, count) columns: the identity, or random signs if that is large.

    Random signs (Hutchinson 1990) give one diagonal entry a relative standard error of at most
    root(2 / count). They serve terms of order 1 / areas, so a larger map takes fewer. The seed is
    fixed, and the same data give the same numbers.
    """
    if size <= most_exact:
        for start in range(0, size, _COLUMNS):
            yield np.eye(size, min(_COLUMNS, size - start), -start)
    else:
        count = int(np.clip(_CELLS // areas, _FEWEST, _COLUMNS))
        yield np.random.default_rng(0).choice([-1.0, 1.0], (size, count)) / np.sqrt(count)
