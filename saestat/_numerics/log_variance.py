"""Models of a log variance: a regression on covariates, and a normal effect for each area.

Both take residuals that are an error law times exp(log variance / 2), each counted by a weight.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize

from .error_law import ErrorLaw
from .linalg import indicator_matrix
from .record import Array

# An area's log variance, about the common one. Its likelihood is smooth enough to interpolate.
_COARSE, _FINE = np.linspace(-6, 6, 37), np.linspace(-6, 6, 481)
# The range of the standard deviation of the areas' log variances.
_SPREADS = (0.025, 3.0)


def regress_log_variance(z: Array, residuals: Array, weights: Array, law: ErrorLaw) -> Array:
    """Return the alpha that maximises sum w [log f(e exp(-z'alpha / 2)) - z'alpha / 2].

    For a normal law that is Harvey's (1976) model. The columns of z are uncorrelated, with mean
    squares of one.
    """
    shares = weights / weights.sum()

    def loss(alpha: Array) -> tuple[float, Array]:
        log_variance = np.clip(z @ alpha, -40, 40)
        standard = residuals * np.exp(-log_variance / 2)
        logs, slope = law.log_density_and_slope(standard)
        return shares @ (log_variance / 2 - logs), (shares * (1 + standard * slope)) @ z / 2

    start, options = np.zeros(z.shape[1]), {"gtol": 1e-7, "ftol": 1e-14}
    optimum = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return np.asarray(optimum.x)


class AreaVariances(NamedTuple):
    """The normal law of the areas' log variances, and each one's mean and variance given data."""

    centre: float
    spread: float
    means: Array
    variances: Array

    def divergence(self) -> float:
        """Return the Kullback-Leibler divergence of the areas' own laws from the common one."""
        ratio = self.variances / self.spread**2
        gaps = (self.means - self.centre) / self.spread
        return float((ratio - 1 - np.log(ratio) + gaps**2).sum() / 2)


@cache
def _to_fine() -> Array:
    return np.asarray(interpolate.CubicSpline(_COARSE, np.eye(len(_COARSE)))(_FINE).T)


def shrink_log_variances(
    areas: Array, residuals: Array, weights: Array, law: ErrorLaw
) -> AreaVariances:
    """Fit log variance ~ N(centre, spread^2) over areas, by quadrature.

    The likelihood is multiplied by the spread, which keeps it positive (Chung et al. 2013): at
    zero, intervals would take the areas' variances as known to be equal.
    """
    logs = law.log_density(residuals[:, None] * np.exp(-_COARSE / 2)) - _COARSE / 2
    logs = (indicator_matrix(areas, int(areas.max()) + 1, weights).T @ logs) @ _to_fine()
    likelihood = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -600))

    def prior(point: Array) -> tuple[Array, Array]:
        z = (_FINE - point[0]) * np.exp(-point[1])
        density = np.exp(-np.minimum(z * z / 2, 600))
        return density / density.sum(), z

    def loss(point: Array) -> tuple[float, Array]:
        density, z = prior(point)
        marginal = likelihood @ density
        excess = density * ((1 / marginal) @ likelihood - len(marginal))
        gradient = np.array([excess @ z * np.exp(-point[1]), excess @ (z * z) + 1])
        return -(np.log(marginal).sum() + point[1]) / len(marginal), -gradient / len(marginal)

    point = optimize.minimize(
        loss,
        np.array([0, -0.7]),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-4, 4), tuple(np.log(_SPREADS))],
        options={"gtol": 1e-7, "ftol": 1e-14},
    ).x
    moments = likelihood @ (prior(point)[0][:, None] * np.vander(_FINE, 3, increasing=True))
    means = moments[:, 1] / moments[:, 0]
    variances = np.maximum(moments[:, 2] / moments[:, 0] - means**2, 1e-6)
    return AreaVariances(float(point[0]), float(np.exp(point[1])), means, variances)
