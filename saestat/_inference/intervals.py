"""Prediction intervals at any level, from a centre, a scale and a pivot's distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.record import Array, Record
from .._numerics.transformations import TRANSFORMATIONS

UNBOUNDED = (-np.inf, np.inf)


def outside_range(values: Array, low: float, high: float) -> Array:
    """Return which values are out of a range by more than rounding error."""
    return np.asarray((values < low - 1e-12) | (values > high + 1e-12))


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
    least : ndarray, optional
        The interval holds the normal one of this scale.
    estimate : ndarray, optional
        The interval reaches this value on the original scale, if it is not centred there.
    """

    centre: Array
    scale: Array
    pivots: Array | None = None
    df: Array | None = None
    transformation: str | None = None
    bounds: tuple[float, float] = UNBOUNDED
    factor: Array | float = 1.0
    symmetric: bool = False
    least: Array | None = None
    estimate: Array | None = None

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
            upper = _student_quantile(self.df, 1 - alpha / 2)
            quantiles = np.stack([upper, -upper])
        else:
            quantiles = special.ndtri(stacked)
        errors = self.scale * quantiles
        if self.least is not None:
            normal = self.least * special.ndtri(stacked)
            errors = np.where(np.abs(errors) > np.abs(normal), errors, normal)
        ends = self.centre - errors
        if self.transformation is not None:
            ends = TRANSFORMATIONS[self.transformation].inverse(ends)
        ends = np.clip(ends, *self.bounds)
        if self.estimate is not None:
            ends = np.stack(
                [np.minimum(ends[0], self.estimate), np.maximum(ends[1], self.estimate)]
            )
        return ends * self.factor


def _student_quantile(df: Array, level: float) -> Array:
    """Return Student's quantile; for many df by Fisher's (1925) series, which is much faster."""
    z = special.ndtri(level)
    quantile = z + (z**3 + z) / (4 * df) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * df**2)
    quantile[df < 2000] = special.stdtrit(df[df < 2000], level)
    return quantile


@dataclass(frozen=True, eq=False)
class RateInterval(Interval):
    """Quantiles of the distribution whose mean is `centre`, and standard deviation `scale`.

    It is the beta if the upper bound is 1, and the gamma otherwise: the form that the law of a
    rate has when its area's own cases prevail. The interval always holds its centre.

    Attributes
    ----------
    near : ndarray or float
        The (2, areas) distances from the bounds within which an end moves onto them. A finite
        population may have no cases at all.
    """

    near: Array | float = 0.0

    def ends(self, alpha: float) -> Array:
        """Return the (2, areas) lower and upper ends at level 1 - alpha."""
        mean, levels = self.centre, np.array([[alpha / 2], [1 - alpha / 2]])
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.bounds[1] == 1:
                size = np.maximum(mean * (1 - mean) / self.scale**2 - 1, 0.01)
                ends = special.betaincinv(mean * size, (1 - mean) * size, levels)
            else:
                shape = (mean / self.scale) ** 2
                ends = special.gammaincinv(shape, levels) * mean / shape
        # No such distribution has its mean on a bound or beyond, or has no spread.
        plain = np.clip(mean + self.scale * special.ndtri(levels), *self.bounds)
        inside = (mean > 0) & (mean < self.bounds[1]) & np.isfinite(ends).all(axis=0)
        lower, upper = np.where(inside, ends, plain)
        near = np.broadcast_to(self.near, ends.shape)
        lower = np.where(lower < near[0], 0, lower)
        upper = np.where(upper > self.bounds[1] - near[1], self.bounds[1], upper)
        return np.stack([np.minimum(lower, mean), np.maximum(upper, mean)]) * self.factor
