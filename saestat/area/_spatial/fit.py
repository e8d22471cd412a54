"""The likelihood of the Fay-Herriot model with SAR(1) area effects.

The effects have covariance G = A C^-1, with C = (I - rho W)'(I - rho W). With w = 1/d, or
zero where there is no sample, all follows from the sparse matrix M = C + A diag(w):

    V^-1 = C M^-1 w,   G V^-1 = A M^-1 w,   |V| = |M| / |C| times the product of the d.

None of these divides by A, so they hold at A = 0 too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._mixed.panel import Panel
from ..._mixed.panel_blup import fit_panel
from ..._mixed.spatial import BYM2, LARGEST_RHO, Autoregression
from ..._numerics.cholesky import Cholesky
from ..._numerics.linalg import batch_matvec, dot, transpose
from ..._numerics.optimize_box import maximise_box
from ..._numerics.profile_likelihood import LARGEST_RATIO, LIKELIHOODS, normal_loglike
from ..._numerics.record import Array, Record, join
from .._fay_herriot.fit import AreaFit, SampledAreas

METHODS = ("reml", "ml", "areml")
STRUCTURES = {"sar": "SAR(1)", "leroux": "Leroux CAR", "bym2": "BYM2"}
# Beyond this many areas, a grid of factors is too slow and dense matrices are too large.
LARGE_MAP = 1000
_RHO_GRID = np.array([-3.0, -1.6, -0.7, 0.0, 0.7, 1.6, 3.0])  # in atanh(rho)


@dataclass(frozen=True, eq=False)
class SpatialWeights(Record):
    """All areas, sampled or not, and their links.

    Attributes
    ----------
    weights, columns, starts : ndarray
        W in compressed rows: row-standardised for "sar", and otherwise symmetric.
    sampled : ndarray
        The place of each sampled area.
    structure : str
        A key of STRUCTURES.
    """

    weights: Array
    columns: Array
    starts: Array
    sampled: Array
    structure: str = "sar"

    @property
    def size(self) -> int:
        """The number of areas."""
        return len(self.starts) - 1

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """W."""
        return sparse.csr_array((self.weights, self.columns, self.starts), (self.size,) * 2)

    @cached_property
    def law(self) -> Autoregression | BYM2:
        """The law of the effects."""
        if self.structure == "sar":
            return self._sar
        return (BYM2 if self.structure == "bym2" else Autoregression.leroux)(self.matrix)

    @cached_property
    def _sar(self) -> Autoregression:
        return Autoregression.simultaneous(self.matrix)

    def description(self) -> dict[str, str]:
        """Return the map's lines of a summary."""
        counts = np.diff(self.starts)
        lines = {
            "Area effects": STRUCTURES[self.structure],
            "Neighbours": f"{counts.mean():.1f} on average",
        }
        return lines if counts.all() else lines | {"Islands": f"{(counts == 0).sum():,}"}

    @property
    def parts(self) -> list[sparse.csr_array]:
        """The coefficients of C as a polynomial in rho."""
        return self._sar.parts

    def factor(self, rho: float, diagonal: Array | None = None) -> Cholesky:
        """Return the factor of C plus a diagonal."""
        return self._sar.factor(rho, diagonal)

    def embed(self, values: Array) -> Array:
        """Return the sampled areas' rows among all areas, with zeros for the others."""
        out = np.zeros((self.size, *values.shape[1:]))
        out[self.sampled] = values
        return out

    def panel(self, data: SampledAreas) -> Panel:
        """Return the model as the engine takes it."""
        return Panel.of_map(self.law, self.sampled, 1 / self.precision(data)[self.sampled])

    def precision(self, data: SampledAreas) -> Array:
        """Return w."""
        return self.embed(1 / (data.regression().d[0] if data.exact.any() else data.sampling_var))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialFit(AreaFit):
    """A batch of fits; rho is zero where A is."""

    rho: Array


class SpatialLikelihood:
    """The log-likelihood of a batch of responses, profiled over the coefficients.

    `method` is a key of LIKELIHOODS, without the factor of Yoshimori and Lahiri.
    """

    def __init__(self, areas: SpatialWeights, data: SampledAreas, y: Array, method: str) -> None:
        self.areas, self.data, self.y, self.method = areas, data, y, method
        self.restricted, self.adjustment = LIKELIHOODS[method]
        self.w, self.p = areas.precision(data), data.x.shape[1]
        # Working with least-squares residuals keeps sums of squares from cancelling.
        self._offset = y @ data.x @ np.linalg.inv(data.gram.plain)
        self._resid = y - self._offset @ data.x.T
        columns = areas.embed(np.hstack([data.x, self._resid.T])).T
        self._weighted = columns * self.w
        self._parts = np.stack([(part @ columns.T).T for part in areas.parts], axis=-1)
        self._log_d = -float(np.log(self.w[areas.sampled]).sum())
        self._log_c: dict[float, float] = {}
        self._shift = 0.05 * float(data.sampling_var[~data.exact].min())

    def _products(self, a: float, rho: float, columns: Array) -> tuple[Array, Array, float]:
        """Return X'V^-1 times some columns, their own squares in V^-1, and log|V|."""
        factor = self.areas.factor(rho, a * self.w)
        if rho not in self._log_c:
            self._log_c[rho] = self.areas.factor(rho).logdet
        right = factor.solve(self._weighted[columns].T)
        left = self._parts[columns] @ (1, rho, rho * rho)
        logdet = self._log_d + factor.logdet - self._log_c[rho]
        return left[: self.p] @ right, (left * right.T).sum(axis=1), logdet

    def solve(self, a: Array, rho: Array, rows: Array) -> tuple[Array, Array, Array, Array]:
        """Return the coefficients, their covariance, r'V^-1 r and log|V|.

        Response rows[k] is taken at a[k] and rho[k], or all are at the one pair.
        """
        p, design = self.p, np.tile(np.arange(self.p), (len(a), 1))
        columns = np.hstack([design, p + rows.reshape(len(a), -1)])
        parts = map(self._products, a.tolist(), rho.tolist(), columns)
        products, squares, logdet = (np.array(part) for part in zip(*parts, strict=True))
        cov = np.linalg.inv(products[..., :p])
        moments = transpose(products[..., p:]).reshape(len(rows), p)
        beta = batch_matvec(cov, moments)
        return beta + self._offset[rows], cov, squares[:, p:].ravel() - dot(beta, moments), logdet

    def loglike(self, a: float, rho: float) -> float:
        """Return the first response's log-likelihood, with its constants and no adjustment."""
        _, (cov,), (rss,), (logdet,) = self.solve(np.array([a]), np.array([rho]), np.arange(1))
        return normal_loglike(len(self.data.y), logdet, rss, cov if self.restricted else None)

    def _parameters(self, points: Array) -> tuple[Array, Array]:
        """Return A and rho. The factor in A keeps the effects' spread alike for all rho."""
        rho = np.tanh(points[:, 1])
        return self._shift * np.expm1(points[:, 0]) * (1 - rho * rho), rho

    def _surface(self, points: Array, rows: Array) -> Array:
        a, rho = self._parameters(points)
        _, cov, rss, logdet = self.solve(a, rho, rows)
        value = ((np.linalg.slogdet(cov)[1] if self.restricted else 0) - logdet - rss) / 2
        return value + np.log(a) if self.adjustment else value

    def _fit_by_gradient(self) -> SpatialFit:
        panel = self.areas.panel(self.data)
        fit = join([fit_panel(panel, self.data.x, y, self.method) for y in self.y])
        parts = fit.theta[:, 0], fit.beta, fit.cov, fit.converged, np.zeros(len(self.y), bool)
        return SpatialFit(*parts, rho=fit.theta[:, 1], optimizer=fit.optimizer)

    def fit(self) -> SpatialFit:
        """Return the maximum for each response."""
        if self.areas.size > LARGE_MAP and not self.data.exact.any():
            return self._fit_by_gradient()
        size, edge = len(self._resid), np.arctanh(LARGEST_RHO)
        spread = float((self._resid**2).mean(axis=1).max()) + self._shift
        steps = np.arange(0.4, np.log1p(4 * spread / self._shift) + 0.5, 1.0)
        grid = np.stack(np.meshgrid(steps, _RHO_GRID, indexing="ij"), axis=-1)
        lower = np.array([1e-9 if self.adjustment else 0.0, -edge])
        upper = np.array([steps[-1] + np.log(LARGEST_RATIO), edge])
        points, converged, run = maximise_box(self._surface, size, grid, lower, upper)
        a, rho = self._parameters(points)
        rho = np.where(np.abs(points[:, 1]) == edge, np.sign(rho) * LARGEST_RHO, rho)
        rho = np.where(a > 0, rho, 0.0)
        beta, cov, _, _ = self.solve(a, rho, np.arange(size))
        return SpatialFit(
            a, beta, cov, converged, np.zeros(size, dtype=bool), rho=rho, optimizer=run
        )
