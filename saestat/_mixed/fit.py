"""The likelihood of any covariance structure, its maximum and its information."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._numerics.linalg import require_rank
from .._numerics.optimizer_run import OptimizerRun
from .._numerics.profile_likelihood import LIKELIHOODS, Within, normal_loglike
from .._numerics.record import Array, Record
from .covariance import Covariance, Factor

MIXED_METHODS = ("reml", "ml", "areml", "aml")
# The slope at which a search has converged, over the root of the number of rows.
_TOLERANCE = 1e-4
# The coordinate that stands for zero where the adjustment takes its logarithm.
_LEAST_POSITIVE = 1e-8


@dataclass(frozen=True, eq=False)
class MixedFit(Record):
    """A batch of fits. The rows' covariance is scale * V(theta), and `cov` is that of beta."""

    beta: Array
    cov: Array
    theta: Array
    scale: Array
    converged: Array
    optimizer: OptimizerRun | None = None


class GLS(NamedTuple):
    """The fit at given theta: `cov` is (X'V^-1 X)^-1, and `solved` is V^-1 [X, residuals]."""

    factor: Factor
    beta: Array
    cov: Array
    rss: float
    solved: Array


class MixedLikelihood:
    """The log-likelihood in theta, profiled over the coefficients and any unknown scale.

    It is -(log|V| + r'V^-1 r) / 2, less log|X'V^-1 X| / 2 under REML. The adjusted forms add
    the logarithm of each variance, which keeps all positive (Li and Lahiri 2010).

    Parameters
    ----------
    covariance : Covariance
    x, y : ndarray
        The rows that `covariance` describes. The columns of x are about orthonormal.
    method : str
        One of MIXED_METHODS.
    within : Within, optional
        Further independent rows of variance one, without a batch axis. With them the scale
        is estimated, and without them it is one.
    powers : ndarray, optional
        The adjustment's power of each variance, if not one.
    """

    def __init__(
        self,
        covariance: Covariance,
        x: Array,
        y: Array,
        method: str,
        within: Within | None = None,
        powers: Array | None = None,
    ) -> None:
        self.covariance, self.known_scale = covariance, within is None
        self.restricted, adjustment = LIKELIHOODS[method]
        self.powers = np.zeros(len(covariance.parameters))
        if adjustment:
            self.powers = np.where(covariance.is_variance, 1.0 if powers is None else powers, 0)
        if within is None:
            within = Within(x[:0], y[:0], np.zeros(()), len(y))
        self.df = within.nobs - (x.shape[1] if self.restricted else 0)
        total = x.T @ x + within.x.T @ within.x
        require_rank(total)
        # Working with least-squares residuals keeps sums of squares from cancelling.
        self._offset = np.linalg.solve(total, y @ x + within.y @ within.x)
        self._columns = np.column_stack([x, y - x @ self._offset])
        self.within = within._replace(y=within.y - within.x @ self._offset)
        self._within_products = within.x.T @ np.column_stack([within.x, self.within.y])

    def gls(self, theta: Array) -> GLS:
        """Return the generalised least-squares fit."""
        factor, columns, within = self.covariance.at(theta), self._columns, self.within
        solved = factor.solve(columns)
        products = (columns.T @ solved)[:-1] + self._within_products
        beta = np.linalg.solve(products[:, :-1], products[:, -1])
        to_residual = np.append(-beta, 1)
        solved[:, -1] = solved @ to_residual
        inner = within.y - within.x @ beta
        rss = float((columns @ to_residual) @ solved[:, -1] + inner @ inner + within.rss)
        return GLS(factor, beta + self._offset, np.linalg.inv(products[:, :-1]), rss, solved)

    def scale(self, fit: GLS) -> float:
        """Return the scale that goes with a fit."""
        return 1.0 if self.known_scale else fit.rss / self.df

    def loglike(self, fit: GLS, scale: float | None = None) -> float:
        """Return the log-likelihood with its constants and without any adjustment."""
        scale, nobs = scale or self.scale(fit), self.within.nobs
        logdet = fit.factor.logdet() + nobs * float(np.log(scale))
        cov = scale * fit.cov if self.restricted else None
        return normal_loglike(nobs, logdet, fit.rss / scale, cov)

    def value(self, theta: Array, fit: GLS) -> float:
        """Return what is maximised, given the fit at theta."""
        adjusted = self.powers > 0
        return self.loglike(fit) + float(self.powers[adjusted] @ np.log(theta[adjusted]))

    def _adjustment_slope(self, theta: Array) -> Array:
        return np.divide(self.powers, theta, out=np.zeros(len(theta)), where=self.powers > 0)

    def gradient(self, theta: Array, fit: GLS) -> Array:
        """Return the gradient of `value`: (r'V^-1 V_k V^-1 r / scale - tr(P V_k)) / 2."""
        products = fit.factor.products(fit.solved)
        slope = products[:, -1, -1] / self.scale(fit) - fit.factor.traces()
        if self.restricted:
            slope += (products[:, :-1, :-1] * fit.cov).sum(axis=(1, 2))
        return slope / 2 + self._adjustment_slope(theta)

    def _best_start(self) -> Array:
        starts = np.column_stack([p.starts() for p in self.covariance.parameters])
        return starts[np.nanargmax([self.value(theta, self.gls(theta)) for theta in starts])]

    def maximise(self, start: Array | None = None, aim: float = 1e-3) -> MixedFit:
        """Return the fit, as a batch of one. A bootstrap starts from the true theta.

        The search goes on until the slope is `aim` times the one that counts as converged.
        """
        parameters, size = self.covariance.parameters, np.sqrt(len(self._columns))
        lower, upper = np.array([p.bounds for p in parameters]).T
        lower = np.where(self.powers > 0, _LEAST_POSITIVE, lower)

        def to_theta(point: Array) -> Array:
            return np.array([p.value(u) for p, u in zip(parameters, point, strict=True)]).T

        def objective(point: Array) -> tuple[float, Array]:
            theta, derivative = to_theta(point)
            fit = self.gls(theta)
            # Dividing by the rows keeps the first step, which is the gradient, short.
            slope = self.gradient(theta, fit) * derivative
            return -self.value(theta, fit) / size**2, -slope / size**2

        start = self._best_start() if start is None else start
        point = np.array([p.coordinate(v) for p, v in zip(parameters, start, strict=True)])
        iterations = 0
        # A fresh start forgets a curvature that has misled the line search.
        for _ in range(3):
            result = optimize.minimize(
                objective,
                np.clip(point, lower, upper),
                jac=True,
                method="L-BFGS-B",
                bounds=optimize.Bounds(lower, upper),
                options={"ftol": 1e-15, "gtol": aim * _TOLERANCE / size, "maxiter": 200},
            )
            point, iterations = result.x, iterations + int(result.nit)
            slope = size * float(np.abs(np.clip(point - result.jac, lower, upper) - point).max())
            if slope < _TOLERANCE:
                break
        converged = slope < _TOLERANCE and (point < upper)[self.covariance.is_variance].all()
        run = OptimizerRun("L-BFGS-B", iterations, float(slope), _TOLERANCE)
        fit = self.fit_at(to_theta(point)[0])
        return fit.replace(converged=np.array([converged]), optimizer=run)

    def fit_at(self, theta: Array) -> MixedFit:
        """Return the fit at given parameters, as a batch of one."""
        fit = self.gls(theta)
        scale = np.array([self.scale(fit)])
        return MixedFit(fit.beta[None], scale * fit.cov[None], theta[None], scale, np.array([True]))

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return the asymptotic covariance and bias of (theta, log scale).

        The covariance is the inverse of the expected information. The bias is that times the
        mean of the score, which ML and the adjustment move off zero (Datta and Lahiri 2000).
        With a known scale, its entries are zero.
        """
        fit, k = self.gls(theta), len(theta)
        information = np.empty((k + 1, k + 1))
        information[:k, :k] = self.covariance.information(theta)
        information[k, :k] = information[:k, k] = fit.factor.traces() / 2
        information[k, k] = self.within.nobs / 2
        if self.known_scale:
            information[k] = information[:, k] = 0
        size = np.sqrt(np.abs(np.diag(information)))
        size[size == 0] = 1
        sizes = np.outer(size, size)
        cov = np.linalg.pinv(information / sizes, 1e-7, hermitian=True) / sizes
        score = np.append(self._adjustment_slope(theta), 0)
        if not self.restricted:
            lost = (fit.factor.products(fit.solved[:, :-1]) * fit.cov).sum(axis=(1, 2))
            score -= np.append(lost, len(fit.beta)) / 2
        return cov, cov @ score

    def estimates(self, theta: Array, scale: float) -> tuple[Array, Array]:
        """Return the parameters in natural units, then the scale, and their standard errors."""
        is_variance = self.covariance.is_variance
        values = np.append(np.where(is_variance, scale * theta, theta), scale)
        jacobian = np.diag(np.append(np.where(is_variance, scale, 1), scale))
        jacobian[:-1, -1] = np.where(is_variance, values[:-1], 0)
        return values, np.sqrt(np.abs(np.diag(jacobian @ self.moments(theta)[0] @ jacobian.T)))
