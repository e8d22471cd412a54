"""The units that enter the estimates, arranged by area."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.record import Array


class Block(NamedTuple):
    """Areas of similar size. `units` is (areas, width), and padding where `real` is False."""

    areas: Array
    units: Array
    real: Array


@dataclass(frozen=True, eq=False)
class AreaUnits:
    """Each unit's position in the file, in rising order, and its area."""

    rows: Array
    codes: Array

    @cached_property
    def sizes(self) -> Array:
        """The areas' numbers of units."""
        return np.bincount(self.codes)

    def sum(self, values: Array) -> Array:
        """Add up a value of each unit by area."""
        return np.bincount(self.codes, values)

    def adder(self, values: Array) -> Any:
        """Return the matrix that takes the units' weights to the areas' totals of `values`."""
        return sparse.csc_array((values, *self._layout), shape=(len(self.sizes), len(values)))

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        return self.codes.astype(np.int32), np.arange(len(self.codes) + 1, dtype=np.int32)

    @cached_property
    def counter(self) -> Any:
        """The matrix that adds up the units' weights by area."""
        return self.adder(np.ones(len(self.codes)))

    def take(self, by_row: Array) -> Array:
        """Return the units' entries of an array that covers the file."""
        return by_row if len(by_row) == len(self.rows) else by_row.take(self.rows)

    def constants(self, values: Array) -> Array:
        """Return the value that all units of an area share, or NaN where they differ."""
        one = np.empty(len(self.sizes))
        one[self.codes] = values
        return np.where(self.sum(values != one[self.codes]) == 0, one, np.nan)

    def blocks(self, cells: int, by: Array | None = None) -> Iterator[Block]:
        """Yield all areas in blocks of about `cells` units, each area's in the order of `by`."""
        codes = self.codes.astype(np.min_scalar_type(len(self.sizes)))  # short codes sort faster
        if by is None:
            order = np.argsort(codes, kind="stable")
        else:
            order = np.argsort(by)
            order = order[np.argsort(codes[order], kind="stable")]
        starts = np.cumsum(self.sizes) - self.sizes
        waiting = np.argsort(self.sizes, kind="stable")
        waiting = waiting[self.sizes[waiting] > 0]
        while len(waiting):
            widths = self.sizes[waiting[:cells]]
            count = max(int((np.arange(1, len(widths) + 1) * widths <= cells).sum()), 1)
            areas, waiting = waiting[:count], waiting[count:]
            place, sizes = np.arange(widths[count - 1]), self.sizes[areas, None]
            units = order[starts[areas, None] + np.minimum(place, sizes - 1)]
            yield Block(areas, units, place < sizes)


class Weighting:
    """One set of weights: by row of the file, by unit, and summed by area."""

    def __init__(self, units: AreaUnits, by_row: Array) -> None:
        self.by_row = by_row
        self.w = units.take(by_row)
        self.totals = units.counter @ self.w
