"""Carrying values between the sampled areas and a table of areas."""

from __future__ import annotations

import numpy as np

from .record import Array


def invert_index(position: Array, size: int) -> Array:
    """Turn "row i is at position[i]" into "place j holds row ...", with -1 for none."""
    rows = np.full(size, -1)
    rows[position[position >= 0]] = np.flatnonzero(position >= 0)
    return rows


class DomainMap:
    """Carries values from the sampled areas to a table of areas.

    `position` gives each table row's sampled area, or -1 if it has none.
    """

    def __init__(self, position: Array, n_sampled: int) -> None:
        self.position = position
        self.sampled = position >= 0
        self.same = len(position) == n_sampled and bool((position == np.arange(n_sampled)).all())

    def __call__(self, values: Array, axis: int = -1, fill: float = 0) -> Array:
        """Reorder `values` along `axis`, with `fill` for the unsampled areas."""
        if self.same:
            return values
        out = np.take(values, self.position, axis=axis)
        np.moveaxis(out, axis, 0)[~self.sampled] = fill
        return out


def to_sampled(values: Array, position: Array, n_sampled: int) -> Array:
    """Carry rows of a table of areas to the sampled areas; NaN where it lacks one."""
    return DomainMap(invert_index(position, n_sampled), len(position))(values, 0, np.nan)
