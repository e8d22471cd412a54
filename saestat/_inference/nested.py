"""The EBLUP under nested levels of effects, for unit-level and area-level models alike."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._mixed.covariance import Loads
from .._mixed.fit import MixedFit
from .._mixed.mse import Targets, beta_loading, blup, mse_terms
from .._mixed.posterior import variance_nodes
from .._mixed.rows import NestedRows
from .._numerics.linalg import dot, indicator_matrix, quadratic
from .._numerics.record import Array
from .integrated import VariancePosterior
from .predictor import (
    BOOTSTRAPS,
    BootstrapSample,
    ErrorCovariance,
    MSEResult,
    UnbatchedPredictor,
    second_order_mse,
)

# The formula for sums of areas holds a loading of each area on each region.
_MOST_LOADINGS = 20_000_000


def effect_loads(position: Array, n_sampled: int) -> sparse.csr_array:
    """Return the loads of groups on their own effects; those of position -1 are new ones."""
    new = position < 0
    columns = np.where(new, n_sampled + np.cumsum(new) - 1, position)
    return indicator_matrix(columns, n_sampled + int(new.sum()))


class NestedTargets(NamedTuple):
    """Domain means: observed @ (the rows' means) + x'beta + sum loads_j u_j + an error.

    Attributes
    ----------
    x, loads
    observed : sparse matrix
        The share of each row's sampled units in a finite domain.
    error_var : ndarray
        The variance of the mean error of the other units, over the scale.
    direct : sparse matrix
        The share of each row in the direct estimate.
    """

    x: Array
    loads: Loads
    observed: sparse.csr_array
    error_var: Array
    direct: sparse.csr_array

    @property
    def linear(self) -> Targets:
        """The part that the model predicts."""
        return Targets(self.x, self.loads)

    def summed(self, shares: sparse.csr_array) -> NestedTargets:
        """Return the means of groups of domains; `shares` is (groups, domains)."""
        return NestedTargets(
            shares @ self.x,
            [shares @ load for load in self.loads],
            shares @ self.observed,
            shares.power(2) @ self.error_var,
            shares @ self.direct,
        )


def _prior_variance(loads: Loads, theta: Array) -> Array:
    pairs = zip(loads, theta, strict=True)
    return np.asarray(sum(load.power(2) @ np.full(load.shape[1], t) for load, t in pairs))


@dataclass
class NestedPredictor(UnbatchedPredictor):
    """The EBLUP of some targets, or with `synthetic` their regression part.

    `has_regions` says that the top level's effects are shared by several domains.
    """

    rows: NestedRows
    method: str
    fit: MixedFit
    targets: NestedTargets
    has_regions: bool
    synthetic: bool = False

    def __post_init__(self) -> None:
        self.mse_methods, self.symmetric = ("analytic", *BOOTSTRAPS), True

    def estimate(self) -> Array:
        """Return the estimates."""
        (x, y, tree), beta, targets = self.rows.predicting, self.fit.beta[0], self.targets
        if self.synthetic:
            return targets.x @ beta
        predicted = blup(tree.at(self.fit.theta[0]), targets.linear, beta, y - x @ beta)
        return predicted + targets.observed @ self.rows.direct.y

    def mse_at_known_params(self) -> Array:
        """Return the MSE at known parameters."""
        theta, loads = self.fit.theta[0], self.targets.loads
        if self.synthetic:
            variance = _prior_variance(loads, theta)
        else:
            variance = self.rows.predicting.tree.at(theta).variance(loads)
        return self.fit.scale[0] * (variance + self.targets.error_var)

    @cached_property
    def _loading(self) -> Array:
        x, _, tree = self.rows.predicting
        return beta_loading(tree.at(self.fit.theta[0]), self.targets.linear, x)

    def _g2(self) -> Array:
        if not self.synthetic:
            return quadratic(self._loading, self.fit.cov[0])
        # The coefficients covary with a sampled domain's effects.
        return dot(self.targets.x @ self.fit.cov[0], 2 * self._loading - self.targets.x)

    def components(self) -> dict[str, Array]:
        """Return the terms of the analytic MSE (Stukel and Rao 1999; Torabi and Rao 2014).

        Of the upward bias of an adjusted fit, at most g3 is taken off. That correction rests on
        variances far from zero, and would undo the adjustment just where it is needed.
        """
        finite = self.fit.scale[0] * self.targets.error_var
        if self.synthetic:
            terms = {"g1": self.mse_at_known_params() - finite, "g2": self._g2()}
        else:
            x, _, tree = self.rows.predicting
            moments = self.rows.likelihood(self.method).moments(self.fit.theta[0])
            terms = mse_terms(tree, self.targets.linear, x, self.fit, moments)
            terms["bias"] = np.minimum(terms["bias"], terms["g3"])
        return terms | {"finite": finite} if finite.any() else terms

    def formula_mse(self, method: str) -> MSEResult:
        """Return the analytic MSE."""
        return second_order_mse(self.components())

    def variance_posterior(self) -> VariancePosterior:
        """Return the errors at other plausible variances."""
        likelihood, theta = self.rows.likelihood("reml"), self.fit.theta[0]
        nodes, weights = variance_nodes(likelihood, theta, self.rows.means.tree.at(theta).noise())
        others = (self.rows.fit_at(likelihood, node) for node in nodes[1:])
        at = [self, *(dataclasses.replace(self, fit=fit) for fit in others)]
        best = at if not self.synthetic else [dataclasses.replace(p, synthetic=False) for p in at]
        return VariancePosterior(
            weights,
            np.stack([p.estimate() for p in best]) - self.estimate(),
            np.stack([p.mse_at_known_params() + p._g2() for p in best]),
            np.inf if likelihood.known_scale else float(likelihood.df),
            (lambda node: best[node]._shared_errors()) if self._is_summable else None,
        )

    @property
    def _is_summable(self) -> bool:
        areas, regions = self.targets.loads[-1].shape
        return not self.has_regions or (areas + regions) * regions <= _MOST_LOADINGS

    def _shared_errors(self) -> tuple[Array, Array]:
        """Return the loadings on the errors of beta and of the regions, and their covariance."""
        if not self.has_regions:
            return self._loading, self.fit.cov[0]
        given = self.rows.predicting.tree.at(self.fit.theta[0])
        load, variance = given.innovations(self.targets.loads)[-1]
        cov = linalg.block_diag(self.fit.cov[0], np.diag(self.fit.scale[0] * variance))
        return np.column_stack([self._loading, load.toarray()]), cov

    def errors(self) -> ErrorCovariance | None:
        """Return the structure of the errors; those of the regions count as coefficients'."""
        if self.synthetic or not self._is_summable:
            return None
        (x, _, tree), targets, p = self.rows.direct, self.targets, self.targets.x.shape[1]
        loading, cov = self._shared_errors()
        leading = self.mse_at_known_params() - quadratic(loading[:, p:], cov[p:, p:])
        # The direct estimate less the truth is gap @ (the rows' means) less the predicted part.
        on_rows = gap = targets.direct - targets.observed
        loads = []
        for level, load in enumerate(targets.loads):
            gap = gap @ tree.members[level - 1] if level else gap
            widened = gap.copy()
            widened.resize(load.shape)
            loads.append(widened - load)
        variance = _prior_variance(loads, self.fit.theta[0]) + targets.error_var
        variance += on_rows.power(2) @ tree.error_var
        extra = loading.shape[1] - p
        bias = np.pad(on_rows @ x - targets.x, ((0, 0), (0, extra)))
        beta = np.pad(self.fit.beta[0], (0, extra))
        return ErrorCovariance(loading, beta, cov, leading, self.fit.scale[0] * variance, bias)

    def redraw(self, fit: MixedFit, rng: np.random.Generator) -> tuple[NestedPredictor, Array]:
        """Return the predictor refitted to a bootstrap sample, and its true values."""
        targets, tree, theta = self.targets, self.rows.means.tree, fit.theta[0]
        effects: Sequence[Array] = [
            sd * rng.standard_normal(load.shape[1])
            for sd, load in zip(np.sqrt(fit.scale[0] * theta), targets.loads, strict=True)
        ]
        sampled = [u[:count] for u, count in zip(effects, tree.counts, strict=True)]
        rows = self.rows.draw(fit, tree.spread(sampled), rng)
        truth = targets.x @ fit.beta[0] + targets.observed @ rows.direct.y
        truth += sum(load @ u for load, u in zip(targets.loads, effects, strict=True))
        truth += np.sqrt(fit.scale[0] * targets.error_var) * rng.standard_normal(len(truth))
        return dataclasses.replace(self, rows=rows, fit=rows.fit(self.method, theta)), truth

    def direct(self) -> Array:
        """Return the direct estimates; NaN where part of a domain has no sample."""
        shares, y = self.targets.direct, self.rows.direct.y
        return np.where(shares @ np.ones(len(y)) > 1 - 1e-9, shares @ y, np.nan)

    def replicate_one(self, fit: MixedFit, rng: np.random.Generator) -> BootstrapSample:
        """Draw the effects of every level, refit and predict."""
        refitted, truth = self.redraw(fit, rng)
        return BootstrapSample(
            refitted.estimate()[None],
            truth[None],
            refitted.fit.converged,
            refitted.fit,
            direct=lambda: refitted.direct()[None],
            leading=lambda: refitted.mse_at_known_params()[None],
            mse=lambda: refitted.formula_mse("analytic").values[None],
        )

    def refit_positive(self) -> NestedPredictor:
        """Return the predictor refitted by adjusted REML, whose variances are never zero."""
        return dataclasses.replace(self, method="areml", fit=self.rows.fit("areml"))
