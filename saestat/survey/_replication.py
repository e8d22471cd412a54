"""Design variances from replicate weights, which are read a column or a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.record import Array
from ._areas import AreaUnits, Block, Weighting
from ._statistics import Statistic

# Units in a block of areas, and rows in a span of a large file.
_CELLS = 2**11
_SPAN = 2**18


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

    def parts(span: slice, batch: list[Block], dtype: Any) -> Iterator[tuple[Array, Array]]:
        """Yield each block's areas and (areas, replicates, width) A, and add to `gross`."""
        rows = units.rows[span][np.concatenate([block.units.ravel() for block in batch])]
        weights = np.empty((count, len(rows)), dtype)
        for k in range(count):
            weights[k] = replicates.column(k, rows)
        ends = np.cumsum([block.units.size for block in batch])[:-1]
        for block, moves in zip(batch, np.split(weights, ends, axis=1), strict=True):
            w = full.w[span][block.units].astype(dtype)
            moves = moves.reshape(count, *w.shape) - w
            moves[:, ~block.real] = w[~block.real] = 0
            gross[block.areas] += replicates.factors @ np.einsum("rau,rau->ra", moves, moves)
            moves -= growth[:, block.areas, None].astype(dtype) * w
            moves *= roots[:, block.areas, None].astype(dtype)
            yield block.areas, moves.transpose(1, 0, 2)

    def record(which: Array | slice, gram: Array) -> None:
        net[which] = np.trace(gram, axis1=1, axis2=2, dtype=float)
        fourth[which] = np.einsum("ars,ars->a", gram, gram, dtype=float)

    if len(units.rows) > max(_SPAN, 2 * areas * count):
        # Fetching an area's rows from all over a large file misses the cache each time. So M is
        # summed over spans of rows, in single precision, which is ample for degrees of freedom.
        gram = np.zeros((areas, count, count), np.float32)
        for start in range(0, len(units.rows), _SPAN):
            span = slice(start, start + _SPAN)
            batch = list(AreaUnits(units.rows[span], units.codes[span]).blocks(_CELLS))
            for which, a in parts(span, batch, np.float32):
                gram[which] += a @ a.transpose(0, 2, 1)
        record(slice(None), gram)
    else:
        for block in units.blocks(_CELLS):
            for which, a in parts(slice(None), [block], float):
                # A'A has the same traces, and is the smaller where the units are few.
                thin = a.transpose(0, 2, 1) if a.shape[2] < count else a
                record(which, thin @ thin.transpose(0, 2, 1))
    return Movement(gross / full.totals**2, net, net**2 / np.where(fourth > 0, fourth, np.inf))
