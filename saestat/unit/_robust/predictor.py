"""Predictions that resist outliers, and a bootstrap whose samples keep the outliers."""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._inference.integrated import VariancePosterior, approximate_posterior
from ..._inference.predictor import BootstrapSample, Predictor, block_size
from ..._numerics.linalg import dot
from ..._numerics.record import Array, Record
from .._linear.fit import UnitMethod
from .._linear.mse import Shrinkage
from .._linear.predictor import FinitePopulation, Target
from .._linear.sufficient_stats import DesignSums, UnitDesign
from .fit import HuberFit, area_sums, error_factors, fit_huber, mean_residuals
from .mquantile import MQuantileFit, fit_mquantiles

# Replicates need far fewer digits than the fit that is reported.
_TOLERANCE = 1e-4
# An effect or error beyond this many standard deviations counts as an outlier.
OUTLYING = 3.0


class Pool(NamedTuple):
    """A batch of mixtures of normals, with a component for each sampled area or unit."""

    centres: Array
    sd: Array
    outlying: Array

    def draw(self, rng: np.random.Generator, size: int, more: int = 0) -> Array:
        """Draw (size, components + more) values.

        Outliers stay where they were seen, so that an area's MSE reflects its own. The other
        places share the other components, and the further places share all of them.
        """
        rows, count = np.arange(len(self.centres))[:, None], self.centres.shape[1]
        usual = np.maximum(count - self.outlying.sum(axis=1, keepdims=True), 1)
        ranks = (rng.random((size, count)) * usual).astype(int)
        picks = np.argsort(self.outlying, axis=1, kind="stable")[rows, ranks]
        picks = np.where(self.outlying, np.arange(count), picks)
        picks = np.hstack([picks, rng.integers(count, size=(size, more))])
        return self.centres[rows, picks] + self.sd[rows, picks] * rng.standard_normal(picks.shape)

    def moments(self, *, outliers: bool) -> tuple[Array, Array]:
        """Return the (batch, 1) mean and variance, with or without the outliers."""
        over: dict[str, Any] = {"axis": 1, "keepdims": True, "where": outliers | ~self.outlying}
        return self.centres.mean(**over), self.centres.var(**over) + (self.sd**2).mean(**over)


@dataclass(frozen=True, eq=False)
class ResidualPools(Record):
    """A batch of bootstrap populations.

    Attributes
    ----------
    beta : ndarray
    effects, errors : ndarray
        The (batch, 3, components) fields of a Pool. Errors are those of a unit whose
        variance factor is one.
    """

    beta: Array
    effects: Array
    errors: Array

    def pools(self) -> tuple[Pool, ...]:
        """Return the pools of the effects and of the errors."""
        return tuple(Pool(v[:, 0], v[:, 1], v[:, 2] > 0) for v in (self.effects, self.errors))


def residual_pools(units: UnitDesign, y: Array, fit: HuberFit, *, normal: bool) -> ResidualPools:
    """Return the populations that robust fits of (batch, n) responses describe.

    Predicted effects and residuals are too narrow by the effects' posterior variance.
    Adding it back as noise is exact under the normal model and, unlike rescaling, leaves
    outliers at their own size.
    """

    def pool(centres: Array, spread: Array, sd: Array) -> Array:
        if normal:
            centres, spread = 0 * centres, sd + 0 * centres
        return np.stack([centres, spread, np.abs(centres) > OUTLYING * sd], axis=1)

    sigma_e, factors = np.sqrt(fit.sigma2_e)[:, None], error_factors(units)
    spread = sigma_e * np.sqrt(Shrinkage(units.layout, fit).posterior[..., 0, 0])
    errors = (y - HuberPredictor.fitted(units, fit)) / factors
    return ResidualPools(
        fit.beta,
        pool(fit.effects, spread, sigma_e * np.sqrt(fit.ratio[:, 0])),
        pool(errors, spread[:, units.codes] / factors, sigma_e),
    )


class RobustPredictor(Predictor):
    """An estimator of the form  fraction * (sample mean) + the prediction for the rest.

    Parameters
    ----------
    layout, target
    mean : ndarray
        The (1, m) sample means.
    solution : Record
        The estimator's own fit. `fit` holds the bootstrap's population instead.
    nested : HuberFit
        The robust nested-error fit, which describes that population.
    k : float
        Huber's constant.
    method : UnitMethod
        How robust nested-error fits estimate their variances.
    which : str
        "eblup" or "synthetic".
    correction : tuple, optional
        The bound of the bias correction, and its (1, m) values.
    """

    units: UnitDesign
    y: Array
    _cells_per_unit = 1

    def __init__(
        self,
        layout: DesignSums,
        target: Target,
        mean: Array,
        solution: Any,
        nested: HuberFit,
        k: float,
        method: UnitMethod,
        which: str = "eblup",
        correction: tuple[float, Array] | None = None,
    ) -> None:
        self.layout, self.mean, self.solution, self.k = layout, mean, solution, k
        self.method, self.which, self.correction = method, which, correction
        self.nested, self.sampling = nested, FinitePopulation(layout, target)
        self.to_domains = self.sampling.to_domains
        self.normal = self.genuine = self.double = False

    @abstractmethod
    def _solve(self, y: Array) -> Any:
        """Fit (batch, n) responses."""

    @abstractmethod
    def _rest(self, solution: Any) -> Array:
        """Return the part of the estimates that belongs to the units outside the sample."""

    @staticmethod
    @abstractmethod
    def fitted(units: UnitDesign, solution: Any) -> Array:
        """Return the (batch, n) fitted values, area effects included."""

    def _predict(self, solution: Any, mean: Array, correction: Array | None) -> Array:
        if self.which == "synthetic":
            return solution.beta @ self.sampling.target.x.T
        share = self.sampling.fraction
        estimate = self._rest(solution) + share * self.to_domains(mean)
        return (
            estimate if correction is None else estimate + (1 - share) * self.to_domains(correction)
        )

    def estimate(self) -> Array:
        """Return the estimates."""
        return self._predict(self.solution, self.mean, self.correction and self.correction[1])[0]

    def _pools(self, y: Array, solution: Any) -> ResidualPools:
        """Return the populations from which to resample responses with this fit."""
        if not isinstance(solution, HuberFit):
            solution = fit_huber(self.units, y, self.method, self.k, _TOLERANCE)
        return residual_pools(self.units, y, solution, normal=self.normal)

    def resampling(
        self, units: UnitDesign, y: Array, *, normal: bool, genuine: bool, double: bool
    ) -> RobustPredictor:
        """Return the predictor that can draw samples; `double` prepares a second phase."""
        # In a fixed order of units, a seed gives the same draws however the rows came.
        new, order = copy.copy(self), np.lexsort((y, units.codes))
        k2 = None if units.k2 is None else units.k2[order]
        new.units, new.y = UnitDesign(units.x[order], units.codes[order], k2=k2), y[order]
        new.normal, new.genuine, new.double = normal, genuine, double
        new.block = block_size(len(y) * self._cells_per_unit)
        new.fit = new._pools(new.y[None], self.nested)
        return new

    def outliers_matter(self) -> bool:
        """Tell whether genuine outliers would add much to many areas' MSEs."""
        errors, sampling = self.fit.pools()[1], self.sampling
        shift, wider = np.subtract(errors.moments(outliers=True), errors.moments(outliers=False))
        added = (shift * (1 - sampling.fraction)) ** 2 * sampling.target.k2
        added += wider * sampling.rest_var
        # A shift within the standard error of an overall mean is noise.
        noise = self.nested.sigma2_e * sampling.target.k2 / self.layout.nobs
        large = (added > self._known(self.nested) / 4 + noise)[0]
        return bool(large[self.to_domains.sampled | ~self.to_domains.sampled.any()].mean() > 0.25)

    def _known(self, nested: HuberFit) -> Array:
        """Return the MSE that the BLUP would have at these variances."""
        posterior = self.to_domains(Shrinkage(self.layout, nested).posterior[..., 0, 0])
        left = np.where(self.to_domains.sampled, posterior, nested.ratio[:, 0])
        left = (1 - self.sampling.fraction) ** 2 * left + self.sampling.rest_var
        return nested.sigma2_e[:, None] * left

    def variance_posterior(self) -> VariancePosterior | None:
        """Return how the BLUP's errors would change with the robust area variance."""
        layout, sigma2_e = self.layout, self.nested.sigma2_e[0]
        posterior = approximate_posterior(
            sigma2_e * self.nested.ratio[0, 0, 0],
            sigma2_e / layout.zz[:, 0, 0],
            max(len(layout.total) - len(layout.within), 1),
            self.to_domains,
            synthetic=self.which == "synthetic",
        )
        return posterior and posterior.scaled(1 - self.sampling.fraction)

    def _leading(self, solution: Any) -> Array | None:
        """Return a measure of each area's error variance that scales an interval's pivot."""
        return None

    def mse_at_known_params(self) -> Array | None:
        """Return the scale of the pivot, squared."""
        values = self._leading(self.solution)
        return None if values is None else values[0]

    def replicate(self, fit: ResidualPools, rng: np.random.Generator, size: int) -> BootstrapSample:
        """Draw effects and errors from the pools, and refit."""
        units, sampling, n = self.units, self.sampling, self.layout.n
        new, factors = ~self.to_domains.sampled, error_factors(units)
        of_effects, of_errors = fit.pools()
        effects, errors = of_effects.draw(rng, size, int(new.sum())), of_errors.draw(rng, size)
        shift, variance = of_errors.moments(outliers=self.genuine)
        signal = fit.beta @ units.x.T + effects[:, units.codes]
        y = signal + errors * factors
        mean = real = area_sums(y, units.codes) / n
        if not self.genuine:
            errors = np.where(of_errors.outlying, shift, errors)
            real = area_sums(signal + errors * factors, units.codes) / n

        area_effects = self.to_domains(effects[:, : len(n)]).copy()
        area_effects[:, new] = effects[:, len(n) :]
        area_effects += shift * np.sqrt(sampling.target.k2)
        truth = fit.beta @ sampling.rest_x.T + (1 - sampling.fraction) * area_effects
        truth += sampling.fraction * self.to_domains(real)
        truth += np.sqrt(variance * sampling.rest_var) * rng.standard_normal(truth.shape)

        solution, correction = self._solve(y), None
        if self.correction is not None:
            resid = y - self.fitted(units, solution)
            correction = mean_residuals(units, resid, self.correction[0])
        scales = self._leading(solution)
        return BootstrapSample(
            self._predict(solution, mean, correction),
            truth,
            solution.converged,
            self._pools(y, solution) if self.double else None,
            direct=lambda: self.to_domains(mean, fill=np.nan),
            leading=None if scales is None else lambda: scales,
        )


class HuberPredictor(RobustPredictor):
    """The robust EBLUP of Sinha and Rao (2009)."""

    def _solve(self, y: Array) -> HuberFit:
        return fit_huber(self.units, y, self.method, self.k, _TOLERANCE)

    def _rest(self, solution: HuberFit) -> Array:
        effects = (1 - self.sampling.fraction) * self.to_domains(solution.effects)
        return solution.beta @ self.sampling.rest_x.T + effects

    @staticmethod
    def fitted(units: UnitDesign, solution: HuberFit) -> Array:
        """Return the fitted values."""
        return solution.beta @ units.x.T + solution.effects[:, units.codes]

    def _leading(self, solution: HuberFit) -> Array:
        return self._known(solution)

    def refit_positive(self) -> HuberPredictor:
        """Return the predictor refitted by an adjusted likelihood, which is never singular."""
        new, y = copy.copy(self), self.y[None]
        new.method = self.method.as_adjusted(self.layout)
        new.solution = fit_huber(self.units, y, new.method, self.k)
        new.fit = new._pools(y, new.solution)
        if self.correction is not None:
            bound, resid = self.correction[0], y - self.fitted(self.units, new.solution)
            new.correction = bound, mean_residuals(self.units, resid, bound)
        return new


class MQuantilePredictor(RobustPredictor):
    """The M-quantile estimator of Chambers and Tzavidis (2006)."""

    default_n_boot = 500
    _cells_per_unit = 4

    def _solve(self, y: Array) -> MQuantileFit:
        return fit_mquantiles(self.units, y, self.k, _TOLERANCE)

    def _rest(self, solution: MQuantileFit) -> Array:
        return dot(solution.at(self.to_domains(solution.orders, fill=0.5)), self.sampling.rest_x)

    @staticmethod
    def fitted(units: UnitDesign, solution: MQuantileFit) -> Array:
        """Return the fitted values on each area's own line."""
        return dot(solution.at(solution.orders)[:, units.codes], units.x)
