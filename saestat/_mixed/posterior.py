"""A quadrature rule for the posterior distribution of several variances."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np
from scipy import special

from .._numerics.record import Array
from .._numerics.variance_rule import variance_rule
from .fit import MixedLikelihood

# With a relative standard error this small, a variance moves a 95% interval by under 0.4%.
_PRECISE = 0.08
_NODES = 4
_LEAST_WEIGHT = 1e-4


def variance_nodes(
    likelihood: MixedLikelihood, theta: Array, typical: Array
) -> tuple[Array, Array]:
    """Return the (nodes, k) parameters and their weights; the first is `theta`, with no weight.

    Each imprecise variance gets the `variance_rule` of the restricted likelihood along its own
    axis, flattened to the spread that it has when the others are unknown. The product of these
    rules is then reweighted to the joint likelihood. `typical` holds the d of each prior.
    """
    cov = likelihood.moments(theta)[0][:-1, :-1]
    sd = np.sqrt(np.diag(cov))
    loose = np.flatnonzero(likelihood.covariance.is_variance & (sd > _PRECISE * theta))
    if not len(loose):
        return theta[None], np.ones(1)
    sizes = np.outer(sd[loose], sd[loose])
    inflation = np.diag(np.linalg.pinv(cov[np.ix_(loose, loose)] / sizes)).clip(1, 10)

    def loglike(point: Array) -> float:
        return likelihood.loglike(likelihood.gls(point))

    def along(k: int, flattening: float, values: Array) -> Array:
        points = np.where(np.arange(len(theta)) == k, values.T, theta)
        return np.array([[loglike(point) / flattening for point in points]])

    axes, log_ratios = [], []
    for k, flattening in zip(loose.tolist(), inflation, strict=True):
        profile = partial(along, k, flattening)
        nodes, weights = variance_rule(profile, theta[[k]], typical[[k]], _NODES)
        axes.append(nodes[0, 1:])
        log_ratios.append(np.log(weights[0, 1:]) - profile(nodes[:, 1:])[0])
    points = np.tile(theta, (_NODES ** len(loose), 1))
    points[:, loose] = list(product(*axes))
    logs = np.sum(list(product(*log_ratios)), axis=1) + [loglike(point) for point in points]
    kept = special.softmax(logs) > _LEAST_WEIGHT
    return np.vstack([theta, points[kept]]), np.append(0, special.softmax(logs[kept]))
