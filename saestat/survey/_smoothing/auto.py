"""The recommended smoother: each variance is shrunk as far as its degrees of freedom ask."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.record import Array
from .fit import inverse_trigamma

# The pooled variance counts for this many degrees of freedom. The floor allows for long tails,
# which look like real differences; the ceiling lets a large area differ from all the others.
_PRIOR_DF = (8.0, 40.0)


def symmetry(skewness: Array) -> Array:
    """Return 1 / (1 + (25 skewness^2)^2), which is above a half if an estimate is about normal.

    That is the rule of Cochran (1977, 2.15): n should exceed 25 times the units' squared skewness.
    """
    return 1 / (1 + (25 * skewness**2) ** 2)


class NoisyVariances(NamedTuple):
    """The sampled areas' direct estimates, and what is known of their variances.

    Attributes
    ----------
    estimate, variance : ndarray
        The variance is NaN where it cannot be estimated.
    df : ndarray
        Its degrees of freedom: zero where it is NaN, infinite where it is exact.
    size : ndarray
        The sample size to which the true variance is about inversely proportional.
    """

    estimate: Array
    variance: Array
    df: Array
    size: Array

    @property
    def pooling_weights(self) -> Array:
        """Each area's weight in a pooled variance; areas differ, so no df make it dominate."""
        df = np.where(np.isfinite(self.df), self.df, 0)
        return df / (df + _PRIOR_DF[1])

    def pool(self, values: Array) -> float:
        """Return the weighted mean of a value over the areas with an estimated variance."""
        weights = self.pooling_weights
        return float(np.average(values[weights > 0], weights=weights[weights > 0]))

    def skewness(self) -> Array:
        """Return the estimates' skewness, cov(variance, estimate) / variance^1.5.

        It comes from the regression of the unit variances on the estimates.
        """
        unit, deviation = self.variance * self.size, self.estimate - self.pool(self.estimate)
        spread = self.pool(deviation**2)
        slope = self.pool(unit * deviation) / spread if spread > 0 else 0.0
        return slope / np.sqrt(self.pool(unit) * self.size)

    def prior_df(self) -> float:
        """Return what the pooled variance is worth, from the log variances' spread (Smyth 2004)."""
        usable = (self.pooling_weights > 0) & (self.variance > 0)
        if usable.sum() < 2:
            return _PRIOR_DF[1]
        half = self.df[usable] / 2
        logs = np.log((self.variance * self.size)[usable] * half) - special.digamma(half)
        weights = self.pooling_weights[usable]
        squares = (logs - np.average(logs, weights=weights)) ** 2 * len(logs) / (len(logs) - 1)
        spread = np.average(squares - special.polygamma(1, half), weights=weights)
        return float(np.clip(2 * inverse_trigamma(np.maximum(spread, 1e-8)), *_PRIOR_DF))

    def trust(self) -> Array:
        """Return the weight on each area's own variance.

        It is df / (df + prior df), times `symmetry`. That keeps out variances that move with
        their estimates, so that the bias which they would give a Fay-Herriot fit stays at about
        a tenth of a direct standard error or less.
        """
        exact = np.isinf(self.df)
        df = np.where(exact, 0, self.df)
        weight = df / (df + self.prior_df()) * symmetry(self.skewness())
        return np.where(exact, 1, weight)

    def shrink(self, values: Array) -> Array:
        """Shrink a value of each area toward the pooled one, by `trust`."""
        trust = self.trust()
        return np.where(trust > 0, trust * values, 0) + (1 - trust) * self.pool(values)

    def smoothed(self) -> Array:
        """Return the shrunk variances."""
        return self.shrink(self.variance * self.size) / self.size

    def too_skewed(self) -> bool:
        """Tell whether the typical estimate fails Cochran's rule, by more than chance explains."""
        usable = self.pooling_weights > 0
        unit, estimate = (self.variance * self.size)[usable], self.estimate[usable]
        if np.ptp(unit) == 0 or np.ptp(estimate) == 0:
            return False
        clear = abs(np.corrcoef(unit, estimate)[0, 1]) * np.sqrt(usable.sum()) > 3
        return bool(clear and np.median(symmetry(self.skewness())[usable]) < 0.5)


def clustered_sizes(n: Array, clusters: Array, effective_size: Array, df: Array) -> Array:
    """Return 1 / (rho / clusters + (1 - rho) / n), the effective size of a clustered sample.

    The correlation rho within clusters is that which gives the pooled design effect in
    `effective_size` (Kish 1965, 5.4). An area of one large household then counts as one unit,
    if households are alike within.
    """
    usable = (df > 0) & np.isfinite(df) & np.isfinite(effective_size)
    of_units, of_clusters, observed = (
        (df[usable] / size[usable]).sum() for size in (n, clusters, effective_size)
    )
    rho = 1.0
    if of_clusters > of_units * (1 + 1e-9):
        rho = float(np.clip((observed - of_units) / (of_clusters - of_units), 0, 1))
    # Replicate weights hide the clusters, and leave more design effect than rho can explain.
    further = max(observed / of_clusters, 1) if usable.any() else 1
    return 1 / (rho / clusters + (1 - rho) / n) / np.where(usable, further, 1)
