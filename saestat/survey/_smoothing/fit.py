"""Smoothing of estimated sampling variances. Arrays cover the areas with a sample."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._numerics.record import Array

_NEWTON_STEPS = 8

# A smaller spread of the true log variances is taken for none.
_LEAST_SPREAD = 1e-8


def variance_function(variance: Array, df: Array, x: Array, usable: Array) -> Array:
    """Return the fit of a log-linear generalised variance function.

    The log of a variance on df degrees of freedom is biased downward and noisy, both by
    known amounts under normality. The regression corrects and weights for that; a final
    ratio removes what bias other distributions leave.
    """
    half = df[usable] / 2
    logs = np.log(variance[usable]) - special.digamma(half) + np.log(half)
    root = special.polygamma(1, half) ** -0.5
    fitted = np.exp(x @ np.linalg.lstsq(x[usable] * root[:, None], logs * root, rcond=None)[0])
    return fitted * np.average(variance[usable] / fitted[usable], weights=half)


def pooled_variance(variance: Array, df: Array, size: Array, usable: Array) -> Array:
    """Return one unit variance, pooled over areas, divided by each effective size."""
    return np.average((variance * size)[usable], weights=df[usable]) / size


def average_design_effect(variance: Array, n: Array, rate: Array, usable: Array) -> Array:
    """Return the binomial variance at the overall rate, times the average design effect."""
    effect = (n * (n - 1) * variance)[usable].sum() / (n * rate * (1 - rate))[usable].sum()
    overall = np.average(rate, weights=n)
    return effect * overall * (1 - overall) / n


def inverse_trigamma(value: Array) -> Array:
    """Solve by Newton's method on the reciprocal, which is nearly linear."""
    root = 0.5 + 1 / value
    for _ in range(_NEWTON_STEPS):
        trigamma = special.polygamma(1, root)
        root = root + trigamma * (1 - trigamma / value) / special.polygamma(2, root)
    return np.asarray(root)


def shrink_variances_eb(d: Array, quality: Array) -> tuple[Array, Array]:
    """Return the empirical Bayes variances of a batch, and their degrees of freedom.

    The unit variances, d times the effective size, get an inverse chi-square prior whose
    scale and degrees of freedom match the mean and the spread of their logarithms.
    """
    size, ratio, df = (np.broadcast_to(v, d.shape) for v in np.moveaxis(quality, -1, 0))
    unit = d * size / ratio
    if d.shape[1] < 2:
        return unit / size, df
    logs = np.log(unit * df / 2) - special.digamma(df / 2)
    spread = logs.var(axis=1, ddof=1) - special.polygamma(1, df / 2).mean(axis=1)
    half = inverse_trigamma(np.maximum(spread, _LEAST_SPREAD))[:, None]
    prior = np.exp(logs.mean(axis=1, keepdims=True) + special.digamma(half)) / half
    total = 2 * half + df
    pooled = (2 * half * prior + df * unit) / total
    return pooled / size, np.minimum(total, df.sum(axis=1, keepdims=True))


def shrink_variances_linear(variance: Array, df: Array) -> Array:
    """Return the best linear predictions of variances that were estimated on df + 1 units."""
    unit = variance * (df + 1)
    mean = np.average(unit, weights=df)
    spread = max(np.average(unit**2 / (1 + 2 / df), weights=df) - mean**2, 0)
    gamma = spread / (spread + 2 * (spread + mean**2) / df)
    return np.where(variance > 0, (mean + gamma * (unit - mean)) / (df + 1), 0)
