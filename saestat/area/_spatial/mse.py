"""The second-order MSE of the spatial EBLUP (Singh, Shukla and Kundu 2005).

The notation is that of `fit`, with N = M^-1, S = C^-1 and E = dC/drho.
Since I - G V^-1 = N C, and

    N C dG/dA = N,   N C dG/drho = -A N E S,

every term is a diagonal or a trace of products of N and S. g1 comes from the selected
inverse. The terms of order 1/m are sums of squares over `probes`, and no m by m matrix is formed.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics.cholesky import Cholesky
from ..._numerics.linalg import dot
from ..._numerics.probes import probes
from ..._numerics.profile_likelihood import LIKELIHOODS
from ..._numerics.record import Array
from .._fay_herriot.fit import SampledAreas
from .fit import LARGE_MAP, LARGEST_RHO, SpatialFit, SpatialWeights

_LEAST_SHARE = 0.1


class _Sums(NamedTuple):
    """What a pass over the probes yields; the leading axes run over A and rho."""

    gradient: Array  # of g1
    curvature: Array  # the second derivatives of G, between the errors' weights
    moves: Array  # the covariances of the BLUP's derivatives
    traces: Array  # tr(V^-1 G_k V^-1 G_l)


class SpatialBLUP:
    """The BLUP of all areas' effects at the k-th fit of a batch, and its errors."""

    def __init__(
        self, areas: SpatialWeights, data: SampledAreas, method: str, fit: SpatialFit, k: int = 0
    ) -> None:
        self.areas, self.method = areas, method
        self.w, self.x = areas.precision(data), areas.embed(data.x)
        self.a, self.rho = float(fit.sigma2_v[k]), float(fit.rho[k])
        self.beta, self.cov = fit.beta[k], fit.cov[k]
        self.factor = areas.factor(self.rho, self.a * self.w)

    def effects(self, y: Array) -> Array:
        """Return all areas' effects, predicted from the sampled areas' responses."""
        return self.smooth((self.areas.embed(y) - self.x @ self.beta)[:, None])[:, 0]

    def _weigh(self, columns: Array) -> Array:
        """Multiply by N w."""
        return self.factor.solve(self.w[:, None] * columns)

    def smooth(self, columns: Array) -> Array:
        """Multiply by G V^-1, which turns residuals into effects."""
        return self.a * self._weigh(columns)

    def _times_c(self, columns: Array) -> Array:
        one, linear, square = self.areas.parts
        return (one + self.rho * linear + self.rho**2 * square) @ columns

    def whiten(self, columns: Array) -> Array:
        """Multiply by V^-1."""
        return self._times_c(self._weigh(columns))

    @cached_property
    def prior(self) -> Cholesky:
        """The factor of C."""
        return self.areas.factor(self.rho)

    @cached_property
    def g1(self) -> Array:
        """The variance of each effect, given the data."""
        return self.a * self.factor.inverse_diagonal()

    @cached_property
    def marginal(self) -> Array:
        """The variance of each effect."""
        return self.a * self.prior.inverse_diagonal()

    @cached_property
    def pull(self) -> Array:
        """How the predicted effects move against the coefficients: G V^-1 X."""
        return self.smooth(self.x)

    def _slope(self, columns: Array) -> Array:
        """Multiply by E."""
        return (self.areas.parts[1] + 2 * self.rho * self.areas.parts[2]) @ columns

    @cached_property
    def _sums(self) -> _Sums:
        a, w, m = self.a, self.w, self.areas.size
        gradient, curvature, moves = np.zeros((2, m)), np.zeros((2, 2, m)), np.zeros((2, 2, m))
        traces = np.zeros((2, 2))
        for noise in probes(2 * m, m, 2 * LARGE_MAP):
            white, errors = np.split(noise, 2)
            links = self.areas.matrix.T @ white
            innovations = white - self.rho * links  # of covariance C
            effects = self.prior.solve(innovations)
            n, nes, nw = map(self.factor.solve, (innovations, self._slope(effects), links))
            gradient += dot(n, n), -a * dot(n, nes)
            curvature[0, 1] = curvature[1, 0] = curvature[0, 1] - dot(n, nes)
            curvature[1, 1] += 2 * a * (dot(nes, nes) - dot(nw, nw))
            # Each derivative of G times V^-1 y, for columns y of covariance V.
            first = self.factor.solve(
                np.sqrt(a) * w[:, None] * effects + np.sqrt(w)[:, None] * errors
            )
            pulled = first, -a * self.prior.solve(self._slope(first))
            whitened = [self.whiten(columns) for columns in pulled]
            moved = [self.factor.solve(self._times_c(columns)) for columns in pulled]
            traces += [[np.vdot(left, right) for left in pulled] for right in whitened]
            moves += [[dot(left, right) for left in moved] for right in moved]
        return _Sums(gradient, curvature, moves, traces)

    @cached_property
    def _information(self) -> tuple[Array, Array, bool]:
        """The information of A and rho, the mean of the method's score, and if it is REML's."""
        first = self._weigh(self.x)
        pulled = np.stack([first, -self.a * self.prior.solve(self._slope(first))])
        lost = self.cov @ (self.whiten(self.x).T @ pulled)
        mixed = np.einsum("kip,lip->kl", pulled @ self.cov, [self.whiten(p) for p in pulled])
        information = (self._sums.traces - 2 * mixed + np.einsum("kpq,lqp->kl", lost, lost)) / 2
        # Where the coefficients absorb nearly all of it, what is left is rounding error, and g3,
        # which takes them as known, explodes. The full information, as in the plain model, cannot.
        full = self._sums.traces / 2
        sound = self.a > 0 and information[0, 0] > _LEAST_SHARE * full[0, 0]
        restricted, adjustment = LIKELIHOODS[self.method]
        score = np.zeros(2) if restricted else -np.einsum("kpp->k", lost) / 2
        if adjustment:
            score[0] += 1 / self.a
        return information if sound else full, score, sound

    def parameter_cov(self, *, known_rho: bool) -> Array:
        """Return the covariance of the estimates of A and rho; infinite if they are confounded."""
        (first, both), (_, second) = self._information[0]
        if known_rho:
            return np.diag([1 / first, 0])
        determinant = first * second - both * both
        if determinant <= 1e-12 * abs(first * second):
            return np.full((2, 2), np.inf)
        return np.array([[second, -both], [-both, first]]) / determinant

    def _expansion(self, *, known_rho: bool) -> tuple[Array, Array]:
        cov, sums = self.parameter_cov(known_rho=known_rho), self._sums
        bias = np.tensordot(cov, sums.curvature) / 2 + cov @ self._information[1] @ sums.gradient
        return np.tensordot(cov, sums.moves), bias

    @cached_property
    def expandable(self) -> bool:
        """Whether rho is determined well enough for an expansion about its estimate.

        If it is not, the terms in rho grow without bound, and can put the MSE out a
        hundredfold. The standard error of atanh(rho) must be below one, and the bias
        correction below half of what it corrects.
        """
        if abs(self.rho) == LARGEST_RHO or not self._information[2]:
            return False
        if self.parameter_cov(known_rho=False)[1, 1] > (1 - self.rho**2) ** 2:
            return False
        g3, bias = self._expansion(known_rho=False)
        return bool((bias <= (self.g1 + 2 * g3) / 2).all())

    def estimation_terms(self) -> tuple[Array, Array]:
        """Return g3 and the bias of g1, with rho taken as known unless it is `expandable`."""
        return self._expansion(known_rho=not self.expandable)
