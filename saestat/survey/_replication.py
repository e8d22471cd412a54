"""Design variances from replicate weights, which are read a column or a block at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.record import Array
from ._areas import AreaUnits, Weighting
from ._statistics import Statistic

_CELLS = 2**12


@dataclass(frozen=True, eq=False)
class Replicates:
    """Replicate weights: the file's own columns, and each one's scale times rscale."""

    names: tuple[Any, ...]
    columns: tuple[Any, ...]
    factors: Array
    centre: str

    def column(self, k: int, rows: Array | None = None) -> Array:
        """Return a replicate's weights as floats, for all rows or some."""
        values = self.columns[k] if rows is None else self.columns[k].take(rows)
        if isinstance(values, np.ndarray):
            return values.astype(float, copy=False)
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))

    def estimates(self, statistics: Sequence[Statistic]) -> tuple[Array, Array]:
        """Return (statistics, replicates, areas) estimates, and (replicates, areas) weights."""
        units = statistics[0].units
        totals = np.empty((len(self.columns), len(units.sizes)))
        values = np.empty((len(statistics), *totals.shape))
        for k in range(len(self.columns)):
            weighting = Weighting(units, self.column(k))
            totals[k] = weighting.totals
            values[:, k] = [statistic.estimate(weighting) for statistic in statistics]
        return values, totals

    def deviations(self, values: Array, estimate: Array) -> Array:
        """Return D, such that the covariance is D'D = sum factor (value - centre)(...)'.

        A replicate that leaves an area no weight has no value there, and adds nothing.
        """
        usable = ~np.isnan(values) & (self.factors > 0)[:, None]
        deviations = np.where(usable, values - estimate, 0)
        if self.centre == "replicates":
            shift = deviations.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
            deviations = np.where(usable, deviations - shift, 0)
        return np.sqrt(self.factors)[:, None] * deviations


class Movement(NamedTuple):
    """How the replicates move each area's weights, if its units vary equally and independently.

    Attributes
    ----------
    gross : ndarray
        The sum of factor (w_r - w)^2 / (sum w)^2 over replicates and units. If the scale is
        right, it is the variance of the mean of units with variance 1.
    net : ndarray
        The expected replicate variance of that mean. Weights that move together, as those of
        one PSU do, add nothing to it.
    df : ndarray
        Satterthwaite's degrees of freedom of the replicate variance.
    """

    gross: Array
    net: Array
    df: Array


def movement(replicates: Replicates, units: AreaUnits, full: Weighting, totals: Array) -> Movement:
    """Measure the movement, given each replicate's sums of weights by area.

    A mean's deviations are A y, with A = sqrt(factor) (w_r / sum w_r - w / sum w). With
    M = A A', net = tr M and df = (tr M)^2 / tr M^2, as in Bell and McCaffrey (2002).
    """
    count, areas = totals.shape
    gross, net, fourth = np.zeros((3, areas))
    roots = np.sqrt(replicates.factors)[:, None] / np.where(totals != 0, totals, np.inf)
    growth = totals / full.totals - 1
    for block in units.blocks(_CELLS):
        size, width = block.units.shape
        gram = np.zeros(())
        for start in range(0, width, _CELLS):
            members, real = (part[:, start : start + _CELLS] for part in block[1:])
            rows, w = units.rows[members].ravel(), full.w[members]
            moves = np.empty((count, *members.shape))
            for k in range(count):
                moves[k] = replicates.column(k, rows).reshape(members.shape)
            moves -= w
            moves[:, ~real] = 0
            gross[block.areas] += replicates.factors @ np.einsum("rau,rau->ra", moves, moves)
            moves -= growth[:, block.areas, None] * np.where(real, w, 0)
            moves *= roots[:, block.areas, None]
            a = moves.transpose(1, 0, 2)
            # A'A has the same traces, and is the smaller where the units are few.
            if width < min(count, _CELLS):
                a = a.transpose(0, 2, 1)
            gram = gram + a @ a.transpose(0, 2, 1)
        net[block.areas] = np.trace(gram, axis1=1, axis2=2)
        fourth[block.areas] = (gram * gram).reshape(size, -1).sum(axis=1)
    return Movement(gross / full.totals**2, net, net**2 / np.where(fourth > 0, fourth, np.inf))
