"""The unit errors of a census, when they are not normal or not of one variance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._numerics.error_law import ErrorLaw
from ..._numerics.record import Array
from .._linear.errors import ErrorFit, ErrorScales

# An uncertain log variance takes these values. A normal one would make mean incomes infinite.
_NODES, _WEIGHTS = special.roots_hermitenorm(5)
_WEIGHTS /= _WEIGHTS.sum()
# For the same reason a bootstrap cuts its draws at this many standard deviations.
_REACH = 3.0


@dataclass(frozen=True)
class CensusErrors:
    """The law of the errors in a census's cells, in units of sigma_e.

    Attributes
    ----------
    law : ErrorLaw
    scales : ErrorScales or None
    area : ndarray
        Each cell's area. The sampled areas come first, in their order.
    centre, spread : ndarray
        The mean and standard deviation of each area's effect on the log variance.
    """

    law: ErrorLaw
    scales: ErrorScales | None
    area: Array
    centre: Array
    spread: Array

    @classmethod
    def of(cls, fit: ErrorFit, area: Array, *, conditional: bool = True) -> CensusErrors:
        """Return the law given the sample, or without what the areas' own data say."""
        scales, count = fit.scales, int(area.max()) + 1
        if scales is None:
            return cls(fit.law, None, area, np.zeros(count), np.zeros(count))
        sampled = len(scales.means)
        centre = np.full(max(count, sampled), float(scales.centre))
        spread = np.full(len(centre), float(scales.spread))
        if conditional:
            centre[:sampled], spread[:sampled] = scales.means, np.sqrt(scales.variances)
        return cls(fit.law, scales, area, centre, spread)

    def drawn(self, rng: np.random.Generator) -> CensusErrors:
        """Return the law in one population, whose areas' variances are drawn from this one."""
        if not self.spread.any():
            return self
        z = np.clip(rng.standard_normal(len(self.centre)), -_REACH, _REACH)
        return CensusErrors(self.law, self.scales, self.area, self.centre + self.spread * z, 0 * z)

    def area_sds(self, cells: Array) -> Iterator[tuple[float, Array]]:
        """Yield the factors that their areas may put on some cells' errors, with their chances."""
        centre, spread = self.centre[self.area[cells]], self.spread[self.area[cells]]
        rule = zip(_NODES, _WEIGHTS, strict=True) if spread.any() else [(0.0, 1.0)]
        for node, weight in rule:
            yield weight, np.exp((centre + spread * node) / 2)

    def draw_area_sds(self, cells: Array, rng: np.random.Generator, size: int) -> Array:
        """Return (size, cells) draws from `area_sds`; the cells of an area share one."""
        areas, codes = np.unique(self.area[cells], return_inverse=True)
        nodes = rng.choice(_NODES, (size, len(areas)), p=_WEIGHTS)
        return np.exp((self.centre[areas] + self.spread[areas] * nodes) / 2)[:, codes]
