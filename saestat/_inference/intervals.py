"""Prediction intervals at any level, from a centre, a scale and a pivot's distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.record import Array, Record
from .._numerics.transformations import TRANSFORMATIONS

UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Interval(Record):
    """The interval centre - scale * pivot, transformed back and kept within bounds.

    Attributes
    ----------
    centre, scale : ndarray
        On the scale of `transformation`, if there is one.
    pivots : ndarray, optional
        Bootstrap draws of the pivot, (replicates, areas). Without them it is normal.
    df : ndarray, optional
        Degrees of freedom that make the pivot Student's t instead.
    transformation : str, optional
    bounds : tuple of float
    factor : ndarray or float
        Multiplies the ends; population sizes turn means into totals.
    symmetric : bool
        The pivot is known to be symmetric, so both tails estimate one quantile.
    """

    centre: Array
    scale: Array
    pivots: Array | None = None
    df: Array | None = None
    transformation: str | None = None
    bounds: tuple[float, float] = UNBOUNDED
    factor: Array | float = 1.0
    symmetric: bool = False

    def ends(self, alpha: float) -> Array:
        """Return the (2, ..., areas) lower and upper ends at level 1 - alpha."""
        levels = np.array([1 - alpha / 2, alpha / 2])
        stacked = levels.reshape(2, *[1] * self.centre.ndim)
        if self.pivots is not None:
            # The k-th of B draws cuts off k / (B + 1) of the distribution.
            if self.symmetric:
                half = np.quantile(np.abs(self.pivots), 1 - alpha, axis=0, method="weibull")
                quantiles = np.stack([half, -half])
            else:
                quantiles = np.quantile(self.pivots, levels, axis=0, method="weibull")
        elif self.df is not None:
            quantiles = special.stdtrit(self.df, stacked)
        else:
            quantiles = special.ndtri(stacked)
        ends = self.centre - self.scale * quantiles
        if self.transformation is not None:
            ends = TRANSFORMATIONS[self.transformation].inverse(ends)
        return np.clip(ends, *self.bounds) * self.factor
