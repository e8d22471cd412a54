"""The fit of a `Panel`, its best linear predictor and that predictor's MSE."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from .._numerics.linalg import quadratic, square_root
from .._numerics.record import Array
from .covariance import Correlation
from .fit import MixedFit, MixedLikelihood
from .mse import Targets, beta_loading, blup
from .panel import Panel, PanelFactor
from .posterior import variance_nodes

# Where a search may start, as shares of a correlation's range.
_STARTS = (0.25, 0.65, 0.92)
# Up to this many rows the likelihood often has several peaks, and every start is climbed.
_FEW_ROWS = 100
# With a relative standard error this small, g1 moves a 95% interval by under 0.4%.
_PRECISE = 0.08
_LEAST_SHARE = 0.1


def correlations(panel: Panel) -> dict[int, tuple[float, float]]:
    """Return the bounds of each correlation by its place; its variance is the one before it."""
    return {k: p.bounds for k, p in enumerate(panel.parameters) if isinstance(p, Correlation)}


def fit_panel(
    panel: Panel, x: Array, y: Array, method: str, start: Array | None = None
) -> MixedFit:
    """Return the fit. A correlation is zero where its variance is.

    A variance of zero hides its correlation from the search, so one that ends there, or at a
    correlation's limit, is repeated from the other starts.
    """
    likelihood, bounds = MixedLikelihood(panel, x, y, method), correlations(panel)

    def height(theta: Array) -> float:
        return likelihood.value(theta, likelihood.gls(theta))

    def is_settled(fit: MixedFit) -> bool:
        theta = fit.theta[0]
        inside = all(theta[k - 1] > 0 and abs(theta[k]) < ends[1] for k, ends in bounds.items())
        return bool(fit.converged[0]) and inside

    spread, noise = np.var(y - x @ np.linalg.lstsq(x, y, rcond=None)[0]), np.median(panel.error_var)
    starts = np.full((len(_STARTS) ** len(bounds), len(panel.parameters)), spread - noise)
    starts = np.maximum(starts, 0.2 * noise) / panel.is_variance.sum()
    shares = np.array(list(product(_STARTS, repeat=len(bounds))))
    for (k, (low, high)), share in zip(bounds.items(), shares.T, strict=True):
        starts[:, k] = low + share * (high - low)
    # Rounding grows with the rows, and a line search that is lost in it costs dozens of factors.
    aim = float(np.clip(len(y) / 1e5, 1e-3, 0.5))
    climb_all = start is None and len(y) <= _FEW_ROWS
    fits = [] if start is None else [likelihood.maximise(start, aim)]
    if not (fits and is_settled(fits[0])):
        for theta in sorted(starts, key=height, reverse=True)[: len(_STARTS)]:
            fits.append(likelihood.maximise(theta, aim))
            if is_settled(fits[-1]) and not climb_all:
                break
    best = fits[0]
    if len(fits) > 1:
        best = max(fits, key=lambda fit: height(fit.theta[0]) + 1e-6 * fit.converged[0])
    theta = best.theta.copy()
    for k in bounds:
        theta[theta[:, k - 1] == 0, k] = 0
    return best.replace(theta=theta)


@dataclass(frozen=True)
class PanelBLUP:
    """The predictor at a batch of one fit to the rows (x, y). A target lies within one area."""

    panel: Panel
    x: Array
    y: Array
    method: str
    fit: MixedFit

    @cached_property
    def factor(self) -> PanelFactor:
        """V."""
        return self.panel.at(self.fit.theta[0])

    @cached_property
    def prior(self) -> PanelFactor:
        """The law of the effects without the data."""
        return self.panel.prior(self.fit.theta[0])

    @cached_property
    def resid(self) -> Array:
        """The rows' residuals from the regression."""
        return self.y - self.x @ self.fit.beta[0]

    @cached_property
    def _solved_x(self) -> Array:
        return self.factor.solve(self.x)

    def refit(self, y: Array, method: str, start: Array | None = None) -> PanelBLUP:
        """Return the predictor fitted to another response, or by another method."""
        return replace(
            self, y=y, method=method, fit=fit_panel(self.panel, self.x, y, method, start)
        )

    def predict(self, targets: Targets) -> Array:
        """Return the predictions."""
        return blup(self.factor, targets, self.fit.beta[0], self.resid)

    def loading(self, targets: Targets) -> Array:
        """Return the derivative of the predictions in the coefficients."""
        return beta_loading(self.factor, targets, self.x)

    def _slopes(self, columns: Array) -> Array:
        """Return V_k columns for each parameter."""
        return np.array([self.panel.rows(slope) for slope in self.factor.slopes(columns)])

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The covariance of theta, from the method's own information, and its bias under ML.

        The restricted information is tr(P V_k P V_l) / 2. As for nested effects, the bias of
        adjusted variances is not taken off.
        """
        information, cov_beta = self.factor.sensitivity[0], self.fit.cov[0]
        size = np.sqrt(np.diag(information))
        pulled = self._slopes(self._solved_x)
        lost = cov_beta @ self._solved_x.T @ pulled
        if self.method != "ml":
            solved = np.array([self.factor.solve(columns) for columns in pulled])
            restricted = information - np.tensordot(pulled @ cov_beta, solved, ((1, 2), (1, 2)))
            restricted += np.einsum("kpq,lqp->kl", lost, lost) / 2
            # g3 takes the coefficients as known, and would explode where they absorb an effect.
            if (np.diag(restricted) >= _LEAST_SHARE * size**2).all():
                information = restricted
        sizes = np.outer(*[np.where(size > 0, size, 1)] * 2)
        # Directions that the data cannot tell apart are left out.
        values, axes = np.linalg.eigh(information / sizes)
        kept = values > 1e-9
        cov = (axes[:, kept] / values[kept]) @ axes[:, kept].T / sizes
        score = -np.einsum("kpp->k", lost) / 2 if self.method == "ml" else np.zeros(len(cov))
        return cov, cov @ score

    def _g1_gradient(self, targets: Targets, g1: Array) -> Array:
        theta, sd = self.fit.theta[0], np.sqrt(np.diag(self.moments[0]))
        steps = np.where(self.panel.is_variance & (sd > 0), 1e-5 * sd, 1e-7)
        moved = [self.panel.at(theta + step).variance(targets.loads) for step in np.diag(steps)]
        return (np.array(moved) - g1).T / steps

    def mse_terms(self, targets: Targets) -> dict[str, Array]:
        """Return g1, g2, g3 and under ML the bias of g1 (Rao and Yu 1994; Datta and Lahiri 2000).

        With b the predictor's weights on y, g3 = tr[(db/dtheta) V (db/dtheta)' cov(theta)].
        """
        (cov, bias), g1 = self.moments, self.factor.variance(targets.loads)
        sd = np.where(np.diag(cov) > 0, np.sqrt(np.diag(cov)), 1)
        g3 = np.zeros(len(g1))
        for axis in square_root(cov / np.outer(sd, sd)) * sd:
            moves = targets.loads[0] @ np.tensordot(axis, self.factor.sensitivity[1], 1)
            g3 += (moves**2).sum(axis=1)
        terms = {"g1": g1, "g2": quadratic(self.loading(targets), self.fit.cov[0]), "g3": g3}
        return terms | {"bias": self._g1_gradient(targets, g1) @ bias} if bias.any() else terms

    def at_known(self, targets: Targets) -> tuple[Array, Array]:
        """Return the predictions, and their MSE at known theta."""
        g2 = quadratic(self.loading(targets), self.fit.cov[0])
        return self.predict(targets), self.factor.variance(targets.loads) + g2

    @cached_property
    def _nodes(self) -> tuple[Array, list[PanelBLUP]]:
        likelihood = MixedLikelihood(self.panel, self.x, self.y, "reml")
        typical = np.array([getattr(p, "typical", 1.0) for p in self.panel.parameters])
        nodes, weights = variance_nodes(likelihood, self.fit.theta[0], typical)
        return weights, [replace(self, fit=likelihood.fit_at(node)) for node in nodes[1:]]

    def posterior(self, targets: Targets) -> tuple[Array, list[PanelBLUP]]:
        """Return weights and predictors at plausible variances, the first being this one."""
        g1 = self.factor.variance(targets.loads)
        noise = quadratic(self._g1_gradient(targets, g1), self.moments[0])
        if noise.sum() <= _PRECISE**2 * (g1 @ g1):
            return np.ones(1), [self]
        weights, others = self._nodes
        return weights, [self, *others]

    def project(self, columns: Array) -> Array:
        """Multiply by P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1."""
        solved_x = self._solved_x
        return self.factor.solve(columns) - solved_x @ (self.fit.cov[0] @ (solved_x.T @ columns))

    def effective_df(self) -> float:
        """Return the sum of the derivatives of the rows' predictions in their own y.

        It is the trace of the hat matrix, plus a term for the parameters that are off their
        bounds, in which the average information stands for the observed one.
        """
        panel, theta, solved_x = self.panel, self.fit.theta[0], self._solved_x
        by_beta = (self.fit.cov[0] * (solved_x.T @ panel.times_errors(solved_x))).sum()
        free = theta > 0
        for k, (low, high) in correlations(panel).items():
            free[k] = theta[k - 1] > 0 and low < theta[k] < high
        by_theta = 0.0
        if free.any():
            pulled = self._slopes(self.factor.solve(self.resid[:, None]))[free, :, 0].T
            pulled /= np.linalg.norm(pulled, axis=0)
            moves = self.project(pulled)
            cov = np.linalg.pinv(pulled.T @ moves / 2, 1e-9, hermitian=True)
            by_theta = (cov * (moves.T @ panel.times_errors(moves))).sum()
        return float(self.factor.gamma().sum() + by_beta + by_theta)
