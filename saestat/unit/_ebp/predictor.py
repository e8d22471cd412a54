"""The empirical best predictor of Molina and Rao (2010), and its bootstrap."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._inference.integrated import VariancePosterior
from ..._inference.parallel import ResamplingPlan, run_blocks
from ..._inference.predictor import BootstrapSample, UnbatchedPredictor
from ..._numerics.direct import weighted_means
from ..._numerics.domain_map import DomainMap
from ..._numerics.indicators import Indicator
from ..._numerics.record import Array
from .._linear.fit import UnitFit, UnitMethod, fit_units
from .._linear.mse import Shrinkage
from .._linear.predictor import Target, UnitPredictor
from .._linear.sufficient_stats import DesignSums, UnitDesign
from .census import CensusDistribution, DomainGroups, InMemory, ObservedUnits, SampledErrors, Store
from .exact import expected_sums
from .fit import BoxCoxSpec, TransformedFit, fit_transformed
from .monte_carlo import measure_known, simulate_indicators
from .posterior import column_sums, indicator_posterior


@dataclass
class CensusSample:
    """A census and its link to the sample.

    Attributes
    ----------
    store : Store
    position : ndarray
        Each census area's sampled area, or -1.
    units, mass : ndarray
        Each area's number of census units, and their total weight.
    lines : ndarray
        Each area's poverty line.
    sample : ObservedUnits or None
        The sampled units; `area` is the census area or -1, `weights` the weights in an
        indicator. None once the records are removed.
    survey_weights : ndarray or None
    includes_sample : bool
    """

    store: Store
    position: Array
    units: Array
    mass: Array
    lines: Array
    sample: ObservedUnits | None
    survey_weights: Array | None
    includes_sample: bool

    def known(self, y: Array | None = None, *, surveyed: bool = False) -> ObservedUnits:
        """Return the sampled units of census areas, with other responses or survey weights."""
        assert self.sample is not None
        sample = self.sample if y is None else self.sample._replace(y=y)
        if surveyed and self.survey_weights is not None:
            sample = sample._replace(weights=sample.weights * self.survey_weights)
        return ObservedUnits(*(values[sample.area >= 0] for values in sample))

    def beside(self, y: Array | None = None) -> ObservedUnits | None:
        """Return the units that make up the population together with the census."""
        return None if self.includes_sample else self.known(y)

    def sizes(self, *, weighted: bool = True) -> Array:
        """Return each area's total weight, or its number of units."""
        known, census = self.beside(), self.mass if weighted else self.units
        if known is None:
            return census
        return census + np.bincount(known.area, known.weights if weighted else None, len(census))


@dataclass
class EBPPredictor(UnbatchedPredictor):
    """Estimates of several indicators for some domains, stacked indicator by indicator.

    Attributes
    ----------
    frame, layout, basis, family, method, transformed
    indicators : tuple of Indicator
    domain : ndarray
        Each area's domain.
    conditional : bool
        Use each area's own data. Without that, this is the simulated census of Elbers,
        Lanjouw and Lanjouw (2003).
    n_draws : int
    plan : ResamplingPlan
        The seed and the workers of the simulation behind the estimate.
    units : UnitDesign, optional
        The sample's design, for the bootstrap.
    residuals : bool
        Let the bootstrap draw from the residuals instead of the normal.
    """

    frame: CensusSample
    layout: DesignSums
    basis: Array
    family: BoxCoxSpec
    method: UnitMethod
    transformed: TransformedFit
    indicators: tuple[Indicator, ...]
    domain: Array
    conditional: bool
    n_draws: int
    plan: ResamplingPlan
    units: UnitDesign | None = None
    residuals: bool = False

    def __post_init__(self) -> None:
        self.fit, self.mse_methods = self.transformed.fit, ("bootstrap",)
        self.default_n_boot = 200
        self.to_domains = DomainMap(self.frame.position, len(self.layout.n))
        # Processes share one mapped copy of a census; a Dask client needs threads.
        self.vectorised = not isinstance(self.frame.store, InMemory)
        self.block = 1 if self.frame.units.sum() > 200_000 else 5
        transform, count = self.transformed.transform, int(self.domain.max()) + 1
        lowest = -np.inf if transform.power is None else -transform.shift
        low, high = np.repeat([k.bounds(lowest) for k in self.indicators], count, axis=0).T
        self.bounds = low + 0.0, high

    @cached_property
    def groups(self) -> DomainGroups:
        """The domains, bundled for simulation."""
        return DomainGroups(self.domain, self.frame.sizes(weighted=False))

    def _distribution(self, transformed: TransformedFit, y: Array | None) -> CensusDistribution:
        """Return the distribution of the census given a sample."""
        fit = transformed.fit
        shrinkage = Shrinkage(self.layout, fit, pseudo=self.method.pseudo)
        prior = np.full(len(self.domain), fit.ratio[0, 0, 0])
        centre, ratio = 0 * prior, prior
        if self.conditional:
            centre = self.to_domains(shrinkage.effects(transformed.response)[0, :, 0])
            ratio = self.to_domains(shrinkage.posterior[0, :, 0, 0], fill=prior[0])
        sd = float(np.sqrt(fit.sigma2_e[0]))
        beta = self.basis @ fit.beta[0]
        return CensusDistribution(
            transformed.transform,
            beta,
            centre,
            sd * np.sqrt(ratio),
            sd,
            self.frame.lines,
            self.frame.beside(y),
        )

    def _predict(self, distribution: CensusDistribution, seed: int, each: Any = None) -> Array:
        """Return the (2, indicators, domains) estimates and their Monte Carlo variances."""
        additive = np.array([indicator.additive for indicator in self.indicators])
        exact = [indicator for indicator in self.indicators if indicator.additive]
        out = np.zeros((2, len(additive), int(self.domain.max()) + 1))
        if exact:
            sums = self.frame.store.total(partial(expected_sums, distribution, exact))
            if distribution.known is not None:
                y, area, weights, line = distribution.known
                sums += [
                    np.bincount(area, weights * k.of_units(y, line), sums.shape[1]) for k in exact
                ]
            totals = np.bincount(self.domain, self.frame.sizes())
            out[0, additive] = [np.bincount(self.domain, row) / totals for row in sums]
        if not additive.all():
            others = [indicator for indicator in self.indicators if not indicator.additive]
            task = partial(
                simulate_indicators,
                distribution,
                others,
                self.groups,
                self.n_draws,
                seed,
                each=each,
            )
            out[:, ~additive] = self.frame.store.total(task, self.groups)
            out[1] /= self.n_draws
        return out

    def _each(self, task: Callable[[int], Any], count: int) -> Iterator[Any]:
        return run_blocks(lambda number, _: task(number), count, 1, self.plan)

    @cached_property
    def prediction(self) -> Array:
        """The (2, indicators * domains) estimates and their Monte Carlo variances."""
        each = self._each if isinstance(self.frame.store, InMemory) else None
        values = self._predict(
            self._distribution(self.transformed, None), self.plan.seed, each
        ).reshape(2, -1)
        values[0] = np.clip(values[0], *self.bounds)
        return values

    def estimate(self) -> Array:
        """Return the estimates."""
        return self.prediction[0]

    def monte_carlo_var(self) -> Array | None:
        """Return the simulation variances, unless every indicator is exact."""
        return None if all(k.additive for k in self.indicators) else self.prediction[1]

    def variance_posterior(self) -> VariancePosterior | None:
        """Return the errors at other variances, linearised in the area effects."""
        frame, distribution = self.frame, self._distribution(self.transformed, None)
        means = frame.store.total(column_sums) / np.maximum(frame.mass, 1e-300)[:, None]
        ones = np.ones(len(means))
        target = Target(means @ self.basis, ones[:, None], ones, frame.position, np.inf * ones)
        which = "eblup" if self.conditional else "synthetic"
        linear = UnitPredictor(
            self.layout, self.transformed.response, self.method, self.fit, target, which
        ).variance_posterior()

        def moved(step: float) -> Array:
            shifted = dataclasses.replace(distribution, centre=distribution.centre + step)
            return self._predict(shifted, self.plan.seed)[0]

        return linear and indicator_posterior(linear, self.domain, frame.sizes(), moved)

    def direct(self, y: Array | None = None) -> Array:
        """Return the survey-weighted indicators of each domain's own sample."""
        known = self.frame.known(y, surveyed=True)
        values = measure_known(known, self.domain, self.indicators)
        if np.isnan(known.line).any():
            values[[k.needs_line for k in self.indicators]] = np.nan
        return values.ravel()

    def direct_variance(self) -> Array:
        """Return the variances of `direct`; NaN for indicators that are not additive."""
        (y, area, weights, line), count = (
            self.frame.known(surveyed=True),
            int(self.domain.max()) + 1,
        )
        variances = [
            weighted_means(k.of_units(y, line), self.domain[area], count, weights)[1]
            if k.additive and not (k.needs_line and np.isnan(line).any())
            else np.full(count, np.nan)
            for k in self.indicators
        ]
        return np.concatenate(variances)

    def reseed(self, plan: ResamplingPlan) -> None:
        """Take the seed and the workers for the simulation behind the estimate."""
        self.plan = plan

    @cached_property
    def _pools(self) -> tuple[Array, Array]:
        """Return the area effects and the errors, each with mean zero and the fitted variance."""
        assert self.units is not None and self.frame.sample is not None
        fit, codes, n = self.fit, self.units.codes, self.layout.n
        resid = self.transformed.transform.forward(self.frame.sample.y) - self.units.x @ fit.beta[0]
        mean = np.bincount(codes, resid) / n
        errors = ((resid - mean[codes]) * np.sqrt(n / np.maximum(n - 1, 1))[codes])[n[codes] > 1]
        effects = mean / np.sqrt(fit.ratio[0, 0, 0] + 1 / n)
        effects, errors = ((values - values.mean()) / values.std() for values in (effects, errors))
        sd = np.sqrt(fit.sigma2_e[0])
        return effects * sd * np.sqrt(fit.ratio[0, 0, 0]), errors * sd

    def replicate_one(self, fit: UnitFit, rng: np.random.Generator) -> BootstrapSample:
        """Draw a population and its sample, and estimate everything again."""
        units, frame, transform = self.units, self.frame, self.transformed.transform
        assert units is not None and frame.sample is not None
        sd, m, new = float(np.sqrt(fit.sigma2_e[0])), len(self.layout.n), ~self.to_domains.sampled
        count = m + int(new.sum())
        if self.residuals:
            effects, errors = (
                rng.choice(self._pools[0], count),
                rng.choice(self._pools[1], len(units.x)),
            )
        else:
            effects = sd * np.sqrt(fit.ratio[0, 0, 0]) * rng.standard_normal(count)
            errors = sd * rng.standard_normal(len(units.x))
        y = transform.inverse(units.x @ fit.beta[0] + effects[units.codes] + errors)
        if transform.power:
            # A response at the lower end could not be transformed again.
            y = np.where(y + transform.shift > 0, y, frame.sample.y.min())
        centre = self.to_domains(effects[:m]).copy()
        centre[new] = effects[m:]

        distribution = CensusDistribution(
            transform,
            self.basis @ fit.beta[0],
            centre,
            0 * centre,
            sd,
            frame.lines,
            frame.beside(y),
        )
        distribution.pool = self._pools[1] if self.residuals else None
        if frame.includes_sample:
            sample = frame.known(errors)
            order = np.argsort(sample.area, kind="stable")
            distribution.shared = SampledErrors(
                sample.y[order], np.bincount(sample.area, minlength=len(centre))
            )
        seeds = rng.integers(2**62, size=2).tolist()
        truth = frame.store.total(
            partial(simulate_indicators, distribution, self.indicators, self.groups, 1, seeds[0]),
            self.groups,
        )
        refit = fit_transformed(units, y, self.family, self.method)
        estimate = self._predict(self._distribution(refit, y), seeds[1])
        return BootstrapSample(
            estimate[0].reshape(1, -1),
            truth[0].reshape(1, -1),
            refit.fit.converged,
            refit.fit,
            direct=lambda: self.direct(y)[None],
        )

    def refit_positive(self) -> EBPPredictor:
        """Return the predictor refitted by an adjusted likelihood, which is never zero."""
        method = self.method.as_adjusted(self.layout)
        fit = fit_units(self.layout, self.transformed.response, method)
        return dataclasses.replace(
            self, method=method, transformed=self.transformed.replace(fit=fit)
        )
