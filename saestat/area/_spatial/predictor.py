"""Predictions of the spatial Fay-Herriot model, their MSEs and their bootstrap."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._inference.predictor import BootstrapSample, ErrorCovariance
from ..._numerics.domain_map import DomainMap
from ..._numerics.linalg import quadratic
from ..._numerics.profile_likelihood import Regression
from ..._numerics.record import Array
from ..._numerics.transformations import TRANSFORMATIONS
from .._fay_herriot.fit import AreaFit, AreaMethod
from .._fay_herriot.predictor import AreaPredictor
from .fit import SpatialFit, SpatialLikelihood
from .mse import SpatialBLUP

# The formula for sums of areas needs their whole covariance matrix.
MOST_SUMMED = 4000


@dataclass(kw_only=True)
class SpatialPredictor(AreaPredictor):
    """The spatial EBLUP or the synthetic estimator for a table of areas.

    Attributes
    ----------
    smoother : SpatialBLUP
        That of `fit`.
    place : ndarray
        Each table row's area on the map. One that is not on it, -1, gets an independent
        effect of the average variance.
    """

    smoother: SpatialBLUP
    place: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        self.areas = self.smoother.areas
        self.located = DomainMap(self.place, self.areas.size)
        self.intervals = ("normal", "bootstrap")
        self.block, self.vectorised = min(self.block, 50), False

    def _valid_methods(self) -> tuple[str, ...]:
        # Deleting one area at a time, as the jackknife does, needs independent areas.
        return "analytic", "bootstrap", "double_bootstrap"

    def _mean(self, smoother: SpatialBLUP, y: Array) -> Array:
        fitted = self.x @ smoother.beta
        if self.synthetic:
            return fitted
        effects = smoother.effects(y)
        effects[self.areas.sampled[self.data.exact]] = (y - self.data.x @ smoother.beta)[
            self.data.exact
        ]
        return fitted + self.located(effects)

    def _uncertain(self, values: Array, fill: float = 0) -> Array:
        """Carry a variance to the table; an exact direct estimate leaves none."""
        values = values.copy()
        values[self.areas.sampled[self.data.exact]] = 0
        return self.located(values, fill=fill)

    def _variance(self, smoother: SpatialBLUP) -> Array:
        """Return the MSE at known parameters."""
        typical = 0.0 if self.located.sampled.all() else float(smoother.marginal.mean())
        if self.synthetic:
            return self.located(smoother.marginal, fill=typical)
        return self._uncertain(smoother.g1, typical)

    def _pull(self) -> Array:
        pull = self.smoother.pull.copy()
        pull[self.areas.sampled[self.data.exact]] = self.data.x[self.data.exact]
        return self.located(pull, axis=0)

    def _predict(self, fit: AreaFit, y: Array, d: Array) -> tuple[Array, Array]:
        return self._mean(self.smoother, y[0])[None], self._variance(self.smoother)[None]

    def _terms(self, fit: AreaFit, data: Regression, y: Array, d: Array) -> dict[str, Array]:
        smoother, pull = self.smoother, self._pull()
        terms = {"g1": self._variance(smoother), "g2": quadratic(self.x - pull, smoother.cov)}
        if self.synthetic:
            terms["g2"] -= quadratic(pull, smoother.cov)
        else:
            terms["g3"], terms["bias"] = map(self._uncertain, smoother.estimation_terms())
        return {name: values[None] for name, values in terms.items()}

    def _draw_effects(self, a: float, rho: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the effects of the sampled areas and of the table's."""
        noise, prior = rng.standard_normal((self.areas.size, 1)), self.areas.factor(rho)
        effects = np.sqrt(a) * prior.solve(noise - rho * (self.areas.matrix.T @ noise))[:, 0]
        table, new = self.located(effects), ~self.located.sampled
        if new.any():
            sd = np.sqrt(a * prior.inverse_diagonal().mean())
            table[new] = sd * rng.standard_normal(int(new.sum()))
        return effects[self.areas.sampled], table

    def replicate(self, fit: AreaFit, rng: np.random.Generator, size: int) -> BootstrapSample:
        """Draw correlated area means and their direct estimates."""
        assert isinstance(fit, SpatialFit)
        data, name = self.data, self.method.name
        parameters = np.broadcast_to(np.column_stack([fit.sigma2_v, fit.rho]), (size, 2))
        draws = [self._draw_effects(a, rho, rng) for a, rho in parameters]
        y, truth = (np.stack(part) for part in zip(*draws, strict=True))
        y += fit.beta @ data.x.T + np.sqrt(data.sampling_var) * rng.standard_normal(y.shape)
        truth += fit.beta @ self.x.T
        refit = SpatialLikelihood(self.areas, data, y, name).fit()

        def smoother(k: int) -> SpatialBLUP:
            return SpatialBLUP(self.areas, data, name, refit, k)

        def variance() -> Array:
            return np.stack([self._variance(smoother(k)) for k in range(size)])

        estimate = np.stack([self._mean(smoother(k), y[k]) for k in range(size)])
        moments = self._back(estimate, variance()) if self.transformation else None
        back = TRANSFORMATIONS[self.transformation].inverse if self.transformation else np.asarray
        return BootstrapSample(
            moments[0] if moments else estimate,
            back(truth),
            refit.converged,
            refit,
            direct=lambda: self.to_domains(back(y), fill=np.nan),
            leading=lambda: moments[1] if moments else variance(),
        )

    def refit_positive(self) -> SpatialPredictor:
        """Return the predictor refitted by adjusted REML, which never gives zero."""
        data = self.data
        name = "areml" if self.n_sampled > data.x.shape[1] + 2 else "aml"
        fit = SpatialLikelihood(self.areas, data, data.y[None], name).fit()
        smoother = SpatialBLUP(self.areas, data, name, fit)
        return dataclasses.replace(self, method=AreaMethod(name), fit=fit, smoother=smoother)

    def errors(self) -> ErrorCovariance | None:
        """Return the errors with a loading of their own for each area, since all covary."""
        m = len(self.x)
        if self.transformation or self.synthetic or m > MOST_SUMMED:
            return None
        loading = self.x - self._pull()
        cov = self.located(self.located(self.smoother.posterior()), axis=0)
        cov += loading @ self.smoother.cov @ loading.T
        zero, d = np.zeros(m), self.to_domains(self.data.sampling_var)
        return ErrorCovariance(np.eye(m), zero, cov, zero, d, np.broadcast_to(0.0, (m, m)))

    def effects(self) -> tuple[Array, Array]:
        """Return the weight on each sampled area's own direct estimate, and its effect."""
        smoother, sampled = self.smoother, self.areas.sampled
        gamma = np.where(self.data.exact, 1, (smoother.g1 * smoother.w)[sampled])
        return gamma, smoother.effects(self.data.y)[sampled]
