"""The effective degrees of freedom of the spatial Fay-Herriot predictor."""

from __future__ import annotations

import numpy as np

from ..._numerics.linalg import quadratic
from ..._numerics.record import Array
from .._fay_herriot.fit import SampledAreas
from .fit import LARGEST_RHO, SpatialFit, SpatialLikelihood, SpatialWeights
from .mse import SpatialBLUP

_STEP = 5e-3


def effective_df(areas: SpatialWeights, data: SampledAreas, method: str, fit: SpatialFit) -> float:
    """Return the sum of the derivatives of the estimates in their own direct estimates.

    It is the trace of the hat matrix, plus tr(H^-1 G' D^-1 G) for the variance parameters
    that are off their bounds: H is their observed information, and G the derivative of the
    estimates in them. Raises LinAlgError if H is not positive.
    """
    at, sampled = SpatialBLUP(areas, data, method, fit), areas.sampled
    trace = float(((at.g1 + quadratic(at.x - at.pull, at.cov))[sampled] / data.sampling_var).sum())
    if at.a == 0:
        return trace
    likelihood = SpatialLikelihood(areas, data, data.y[None], method)

    def moved(step: Array) -> tuple[Array, Array]:
        # An adjustment factor A is linear in log A, so it adds nothing to H.
        return fit.sigma2_v * np.exp(step[0]), np.tanh(np.arctanh(fit.rho) + step[1])

    def loglike(step: Array) -> float:
        return likelihood.loglike(*np.concatenate(moved(step)))

    def estimates(step: Array) -> Array:
        a, rho = moved(step)
        beta = likelihood.solve(a, rho, np.arange(1))[0]
        there = SpatialBLUP(areas, data, method, fit.replace(sigma2_v=a, rho=rho, beta=beta))
        return data.x @ beta[0] + there.effects(data.y)[sampled]

    steps = _STEP * (np.eye(2) if abs(at.rho) < LARGEST_RHO else np.array([[1.0, 0.0]]))
    slopes = np.array([estimates(s) - estimates(-s) for s in steps]) / np.sqrt(data.sampling_var)
    information = [
        [loglike(s - t) + loglike(t - s) - loglike(s + t) - loglike(-s - t) for s in steps]
        for t in steps
    ]
    return trace + float((np.linalg.solve(np.linalg.cholesky(information), slopes) ** 2).sum())
