"""Quadrature rules for the posterior distribution of a variance.

The prior of a variance a is 1 / (a + d), with d a typical sampling variance. That is Jeffreys'
prior if all areas have the same d. It is finite at zero, and where sampling errors are small it
gives the exact Student interval.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .linalg import dot
from .profile_likelihood import Likelihood, Regression
from .record import Array

_POINTS, _MASSES = special.roots_sh_legendre(24)
_NEGLIGIBLE = 12.0  # the fall in the log density at which the range ends
_MOST_ZOOMS = 8
# With a relative standard error this small, a variance moves a 95% interval by about 0.1%.
_PRECISE = 0.025


def variance_rule(
    loglike: Callable[[Array], Array], fitted: Array, typical: Array, size: int = 5
) -> tuple[Array, Array]:
    """Return the (batch, 1 + size) nodes and weights; the first is `fitted`, with no weight.

    Parameters
    ----------
    loglike : callable
        The restricted log-likelihood at a (batch, points) array of variances.
    fitted, typical : ndarray
        The (batch,) estimates, and the d of the prior.
    size : int
        The rule is Gaussian in u = asinh sqrt(a / d), which is like the standard deviation
        near zero and like its logarithm far from it, so few nodes serve.
    """
    low, high = np.zeros(len(fitted)), np.arcsinh(np.sqrt(fitted / typical)) + 10
    for _ in range(_MOST_ZOOMS):
        u = low[:, None] + (high - low)[:, None] * _POINTS
        with np.errstate(all="ignore"):
            density = loglike(typical[:, None] * np.sinh(u) ** 2) + np.log(np.tanh(u))
        density = np.where(np.isfinite(density), density, -1e300)
        kept = density > density.max(axis=1, keepdims=True) - _NEGLIGIBLE
        edges, rows = np.column_stack([low, u, high]), np.arange(len(u))
        start = edges[rows, kept.argmax(axis=1)]
        stop = edges[rows, len(_POINTS) + 1 - kept[:, ::-1].argmax(axis=1)]
        coarse = stop - start < 0.6 * (high - low)
        if not coarse.any():
            break
        low, high = np.where(coarse, start, low), np.where(coarse, stop, high)
    nodes, weights = _gauss_rule(u, special.softmax(density + np.log(_MASSES), axis=1), size)
    nodes = typical[:, None] * np.sinh(nodes) ** 2
    return np.column_stack([fitted, nodes]), np.column_stack([0 * fitted, weights])


def _gauss_rule(points: Array, masses: Array, size: int) -> tuple[Array, Array]:
    """Return the rule with the same first 2 size - 1 moments (Golub and Welsch 1969)."""
    jacobi = np.zeros((len(points), size + 1, size + 1))
    before, current = np.zeros_like(masses), np.sqrt(masses)
    for k in range(size):
        jacobi[:, k, k] = dot(points * current, current)
        following = (points - jacobi[:, k, k, None]) * current - jacobi[:, k, k - 1, None] * before
        jacobi[:, k + 1, k] = np.sqrt(dot(following, following))
        before, current = current, following / np.maximum(jacobi[:, k + 1, k, None], 1e-300)
    nodes, vectors = np.linalg.eigh(jacobi[:, :size, :size])
    return nodes, vectors[:, 0] ** 2


def is_precise(fitted: Array, precision: Array) -> Array:
    """Tell whether variances need no rule, from the (batch, areas) values of 1 / (a + d)."""
    return np.asarray(fitted * np.sqrt(dot(precision, precision) / 2) * _PRECISE > 1)


def regression_rule(data: Regression, fitted: Array) -> tuple[Array, Array]:
    """Return `variance_rule` for rows of variance a + d; `fitted` alone if it is precise."""
    precise = is_precise(fitted, data.precision(fitted))
    if precise.all():
        return fitted[:, None], np.ones((len(fitted), 1))
    likelihood = Likelihood(data, "reml")
    noisy = data.d[:, data.d[0] > 1e3 * data.d.min()] if data.exact else data.d
    typical = np.broadcast_to(np.median(noisy, axis=1), fitted.shape)

    def loglike(a: Array) -> Array:
        if len(a) == 1:
            values = likelihood.on_grid(a[0])
        else:
            values = np.column_stack([likelihood.value(column) for column in a.T])
        if not data.known_scale and data.within.nobs == data.m:
            # Area means alone cannot rule out an infinite ratio, so the prior must be proper.
            values -= np.log1p(a / typical[:, None])
        return values

    nodes, weights = variance_rule(loglike, fitted, typical)
    return np.where(precise[:, None], fitted[:, None], nodes), weights
