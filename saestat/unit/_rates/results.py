"""The results of the models for rates and counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._core.docstrings import extends
from ..._core.domains import Domains
from ..._core.estimates import AreaEstimates
from ..._core.levels import LEVEL, VARIANCES, domains_at, region_shares
from ..._core.model import SmallAreaModel
from ..._core.prediction import Request
from ..._core.results import SmallAreaResults
from ..._diagnostics.builder import DiagnosticsBuilder
from ..._inference.fit_summary import AreaEffects, DirectEstimates, FitSummary
from ..._inference.predictor import Predictor
from ..._inputs import options
from ..._inputs.messages import listing
from ..._mixed.glmm_likelihood import Counts
from ..._numerics.optimizer_run import OptimizerRun
from ..._numerics.record import Array, Record
from ...exceptions import InputError
from .data import RateData
from .diagnostics import check_counts
from .fit import ML_POINTS, POINTS, Evidence, Plausible
from .maps import map_boundary, map_variances
from .mse import Curves, Parts
from .population import Population
from .predictor import RateFit, RatePredictor, Target

_KEYWORDS = {
    "level": LEVEL,
    "within": """str or list of str, optional
    Columns of the census, for an estimate of each of their groups within each area, such as age
    by county. The groups differ only through the covariates and clusters.""",
}
# The order in which results show the variances.
SHOWN = ("area", "cluster", "region")
# A sample without a case leaves a population without one plausible, if the interval of the
# underlying rate reaches down to about this many expected cases.
_FEW_CASES = 1.5


@dataclass(frozen=True, eq=False)
class RateState(Record):
    """A fit, in the data's basis and with the variances in the order of its tree.

    Attributes
    ----------
    method, beta, theta, llf, converged, run
    cov : ndarray
        Of the coefficients and the variances.
    modes : tuple of ndarray
        Each level's conditional modes.
    evidence, posterior, parts, curves : optional
        What predictions need. It is computed on first use, or by `remove_data`.
    """

    method: str
    beta: Array
    theta: Array
    cov: Array
    llf: float
    converged: bool
    run: OptimizerRun
    modes: tuple[Array, ...]
    evidence: Evidence | None = None
    posterior: tuple[Plausible, ...] | None = None
    parts: Parts | None = None
    curves: Curves | None = None


class RateResults(SmallAreaResults):
    """The results of `BinomialEBP` and `PoissonEBP`; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    sigma2_v, sigma2_cluster, sigma2_region : float or None
        The variances of the effects, on the scale of the link; of gamma effects, about their
        mean of 1.
    random_effects : Series
        The conditional modes of the areas' effects, on the scale of the link.
    fittedvalues : Series
        The expected number of cases in each row, at the modes of the effects.

    Notes
    -----
    The estimate is the conditional mean of an area's rate, given the sample and the fitted
    parameters. ``total=True`` gives the count.

    The "analytic" MSE is the mean square of the error over the posterior of the effects, the
    coefficients and the variances, whatever the method of the fit. It needs no random numbers.
    The default interval is that of the beta distribution, or for counts the gamma, with the
    estimate as its mean and the MSE as its variance. The bootstrap has 200 replicates by default.
    """

    _KEYWORDS = _KEYWORDS
    _state: RateState

    def __init__(self, model: SmallAreaModel, state: RateState) -> None:
        self._data = cast(RateData, model._data)
        self._levels = self._data.tree.names
        # On a map, both variances are parts of the areas' own.
        theta = state.theta.sum(keepdims=True) if self._data.tree.map else state.theta
        variances = dict(zip(self._levels, theta.tolist(), strict=True))
        self.sigma2_v = variances["area"]
        self.sigma2_cluster, self.sigma2_region = variances.get("cluster"), variances.get("region")
        super().__init__(model, state)

    def _fit_summary(self) -> FitSummary:
        data, state, settings = self._data, self._state, self._data.settings
        p, binomial = len(state.beta), settings.family == "binomial"
        details = {"Family": "binomial, logit" if binomial else "Poisson, log"}
        details["Effects"] = "gamma" if settings.gamma else "normal"
        details["Integration"] = self._integration()
        if settings.weighted:
            details["Weights"] = "pseudo-likelihood"
        if data.areas is not None:
            details["Target"] = "rate in the population" if data.areas.finite else "underlying rate"
        zero = [VARIANCES[k] for k, v in zip(self._levels, state.theta, strict=False) if v == 0]
        boundary = (
            f"The estimate of {listing(zero)} is zero, so those effects play no part in the "
            "estimates, though the analytic MSE allows for them. fit() without a method keeps "
            "the variances positive."
        )
        singular = boundary if zero else None
        if data.tree.map is not None:
            details |= data.tree.map.description()
            singular = map_boundary(state.theta)
        return FitSummary(
            state.method,
            data.basis @ state.beta,
            data.basis @ state.cov[:p, :p] @ data.basis.T,
            state.converged,
            state.run,
            details,
            singular,
            n_units=None if data.direct.n is None else float(data.direct.n.sum()),
            response_scale=f"{settings.family} counts",
            ratio_name="odds ratio" if binomial else "rate ratio",
            estimator_name="ebp",
            proportions=binomial,
        )

    def _integration(self) -> str:
        if self._data.settings.gamma:
            return "exact"
        if self._state.method == "laplace":
            return "Laplace"
        points = ML_POINTS if self._state.method == "ml" else POINTS
        return (
            f"{'quadrature' if len(self._state.theta) == 1 else 'EP quadrature'}, {points} points"
        )

    def _log_likelihood(self) -> float:
        return self._state.llf

    def _variances(self) -> dict[str, tuple[float, float]]:
        theta = self._state.theta
        if self._data.tree.map is not None:
            return map_variances(self._data.tree, theta, self._state.cov[-2:, -2:])
        errors = np.where(theta > 0, np.sqrt(np.diag(self._state.cov)[-len(theta) :]), np.nan)
        by_level = dict(zip(self._levels, zip(theta, errors, strict=True), strict=True))
        return {VARIANCES[level]: by_level[level] for level in SHOWN if level in by_level}

    def _effects(self) -> AreaEffects:
        modes = self._state.modes[self._levels.index("area")]
        return AreaEffects(modes[: len(self._sample.labels)])

    @property
    def random_effects(self) -> pd.Series:
        """The conditional mode of each area's effect; without a sample or neighbours, zero."""
        effects, labels = self._by_area(self._effects().effects)
        data = self._data
        if data.tree.map is not None and data.areas is not None:
            unsampled = np.flatnonzero(data.areas.position < 0)
            effects[unsampled] = self._state.modes[0][data.tree.groups :]
        return pd.Series(effects, labels, name="random_effect")

    def _of_map(self, name: str) -> float:
        if name not in self._variances():
            raise AttributeError(f"This model has no {name}; see variance_components.")
        return self._variances()[name][0]

    @property
    def phi(self) -> float:
        """The spatial share of `sigma2_v`, with `neighbours` under "bym2"."""
        return self._of_map("phi")

    @property
    def rho(self) -> float:
        """The autoregression, with `neighbours` under "leroux" or "sar"."""
        return self._of_map("rho")

    def _level_effects(self, level: str, labels: pd.Index | None) -> pd.Series:
        if labels is None:
            raise AttributeError(f"This model has no {level} effects; they need {level}=.")
        modes = self._state.modes[self._levels.index(level)]
        return pd.Series(modes, labels, name="random_effect", copy=True)

    @property
    def cluster_effects(self) -> pd.Series:
        """The conditional mode of each sampled cluster's effect, in a model with `cluster`."""
        return self._level_effects("cluster", self._data.hierarchy.clusters)

    @property
    def region_effects(self) -> pd.Series:
        """The conditional mode of each sampled region's effect, in a model with `region`."""
        return self._level_effects("region", self._data.hierarchy.regions)

    def _fitted(self) -> Array:
        rows, effects = self._sample.require_rows("A fitted value"), self._data.tree.effects
        totals = effects.accumulate(self._state.modes)[0][rows.extras["group"]]
        return rows.extras["size"] * self._data.family.rate(rows.x @ self.params + totals)

    def _ratios(self, alpha: float) -> pd.DataFrame:
        ends = np.asarray(self.conf_int(alpha))
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self.params, ends]))
        columns = [self._fit.ratio_name.replace(" ", "_"), "ci_lower", "ci_upper"]
        return pd.DataFrame(values, self.model.exog_names, columns)

    @cached_property
    def _evidence(self) -> Evidence:
        state = self._state
        return state.evidence or self._data.problem.evidence(state.beta, state.theta)

    @cached_property
    def _posterior(self) -> tuple[Plausible, ...]:
        state = self._state
        if state.posterior is not None:
            return state.posterior
        peak = state if state.method == "penalised" else self._data.problem.fit("penalised")
        if not np.isfinite(peak.cov).all():
            raise InputError(
                "The variances are too weakly identified for an MSE. Simplify the model."
            )
        return self._data.problem.posterior(peak.beta, peak.theta, peak.cov)

    def _new_predictor(self, areas: Population, synthetic: bool = False) -> RatePredictor:
        data, state, curves = self._data, self._state, None
        cells: Counts | None = None
        if areas.cells is None and state.parts is not None:
            parts, curves = state.parts, state.curves
        else:
            parts, cells = areas.split(data.basis)
        near = np.tile(0.5 / parts.size, (2, 1))
        if data.direct.expanded is not None:
            extreme = data.direct.estimate == np.array([[0], [1]])
            by_sampled = np.where(extreme, _FEW_CASES / data.direct.expanded, 0)
            near = np.where(areas.position < 0, 0, by_sampled[:, areas.position])
        target = Target(parts, lambda: cells or areas.split(data.basis)[1], areas.position, near)
        fitted = RateFit(
            data.family, state.method, self._evidence, lambda: self._posterior, lambda: data.problem
        )
        return RatePredictor(fitted, target, synthetic, curves)

    @cached_property
    def _own_predictor(self) -> RatePredictor:
        return self._new_predictor(self._data.population(None))

    def _domains(self, request: Request) -> Domains:
        areas, within = self._data.population(request.exog), request.keywords.get("within")
        domains = domains_at(areas, request.keywords.get("level"), self._levels)
        if domains.are_areas:
            return domains if within is None else Domains(areas.within(within))
        options.inapplicable("to clusters or regions", within=within)
        return Domains(areas.by_cluster(self._data.tree.groups)) if domains.of_clusters else domains

    def _predictor(self, domains: Domains, request: Request) -> Predictor:
        areas, synthetic = cast(Population, domains.areas), request.which == "synthetic"
        own = areas is self._data.areas and not synthetic
        predictor = self._own_predictor if own else self._new_predictor(areas, synthetic)
        if domains.groups is None:
            return predictor
        return predictor.summed(domains.of_area, region_shares(domains).sum(axis=0).ravel())

    def _prepare_mse(self, predictor: Predictor, methods: Any, request: Request) -> Predictor:
        if any("bootstrap" in method for method in methods):
            self._sample.require_rows("The bootstrap")
        return predictor

    def _direct(self, domains: Domains, request: Request) -> DirectEstimates:
        samples, areas = self._data.direct, domains.areas
        direct = domains.direct(samples.estimate, samples.variance, samples.n)
        if domains.groups is not None:
            shares, region = region_shares(domains, quiet=True), domains.of_area
            n = None if direct.n is None else np.bincount(region, direct.n)
            means = shares @ direct.estimate, shares.power(2) @ direct.variance
            return DirectEstimates(*means, n, np.bincount(region, direct.sampled) > 0)
        if "sampled" not in areas.extras:
            return direct
        if request.which == "direct":
            raise InputError(
                "There are no direct estimates within areas; use direct_estimates with both "
                "columns as its area."
            )
        unknown = np.full(len(domains.index), np.nan)
        return DirectEstimates(unknown, unknown, None, areas.extras["sampled"])

    def _diagnose(self, neighbours: Any) -> DiagnosticsBuilder:
        options.inapplicable(f"to {type(self.model).__name__}", neighbours=neighbours)
        checks = self._start_checks()
        check_counts(checks, self._data, self._evidence)
        return checks

    def _without_data(self) -> SmallAreaResults:
        state = self._state.replace(evidence=self._evidence, posterior=self._posterior)
        if self._data.areas is not None:
            predictor = self._own_predictor
            state = state.replace(parts=predictor.parts, curves=predictor.curves)
        return self._from_parts(self.model._without_data(), state, self.use_t)

    @extends(SmallAreaResults, _KEYWORDS)
    def predict(
        self, exog: Any = None, *, level: str | None = None, within: Any = None,
        which: str = "eblup", total: bool = False,
    ) -> pd.Series:  # fmt: skip
        prediction = self._prediction(locals())
        return prediction.domains.label(prediction.estimate(), "estimate")

    @extends(SmallAreaResults, _KEYWORDS)
    def mse(
        self, exog: Any = None, *, level: str | None = None, within: Any = None,
        which: str = "eblup", method: str | None = None, n_boot: int | None = None,
        rng: Any = None, n_jobs: int = 1, progress: bool | None = None, total: bool = False,
    ) -> pd.Series:  # fmt: skip
        prediction = self._prediction(locals())
        return prediction.domains.label(prediction.mse(method), "mse")

    @extends(SmallAreaResults, _KEYWORDS)
    def conf_int(
        self, alpha: float = 0.05, *, level: str | None = None, within: Any = None,
        which: str = "params", method: str | None = None, exog: Any = None, mse: Any = None,
        n_boot: int | None = None, rng: Any = None, n_jobs: int = 1, progress: bool | None = None,
        total: bool = False,
    ) -> Any:  # fmt: skip
        return self._conf_int(locals())

    @extends(SmallAreaResults, _KEYWORDS)
    def get_prediction(
        self, exog: Any = None, *, level: str | None = None, within: Any = None,
        which: str = "eblup", mse: Any = None, interval: str | None = None,
        n_boot: int | None = None, rng: Any = None, n_jobs: int = 1, progress: bool | None = None,
        total: bool = False,
    ) -> AreaEstimates:  # fmt: skip
        return self._estimates(self._prediction(locals()), mse, interval)


class BinomialEBPResults(RateResults):
    """The results of `BinomialEBP`; see `RateResults`."""

    @options.strict
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentials of the coefficients, which compare units of equal effects.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``odds_ratio, ci_lower, ci_upper``. The intercept's row holds the baseline odds.
        """
        return self._ratios(alpha)


class PoissonEBPResults(RateResults):
    """The results of `PoissonEBP`; see `RateResults`."""

    @options.strict
    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentials of the coefficients.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``rate_ratio, ci_lower, ci_upper``. The intercept's row holds the baseline rate.
        """
        return self._ratios(alpha)
