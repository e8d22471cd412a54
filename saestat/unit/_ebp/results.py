"""The results of the empirical best predictor."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._core.benchmarking import read_regions
from ..._core.estimates import AreaEstimates
from ..._core.prediction import Estimation
from ..._inference.predictor import DirectPredictor, Predictor
from ..._inputs import options
from ..._inputs.indicators import is_several, read_indicators
from ..._inputs.sample import Sample
from ..._numerics.direct import weighted_means
from ..._numerics.domain_map import DomainMap
from ..._numerics.indicators import ADDITIVE, Indicator
from ..._numerics.record import Array
from ...exceptions import InputError
from .._linear.base import UnitModel
from .._linear.data import UnitData
from .._linear.results import NestedErrorResults, UnitResults, UnitState
from .census_input import CensusAreas
from .data import EBPData
from .diagnostics import warn_of_ceiling, warn_of_extrapolation, warn_of_misfit, warn_of_undefined
from .fit import TransformedFit
from .predictor import EBPPredictor

_DRAWS = 100


@dataclass(frozen=True, eq=False)
class EBPState(UnitState):
    """An EBP fit. `kept` holds the additive indicators once the census rows are removed."""

    transformed: TransformedFit
    log_jacobian: float
    kept: dict[str, Array] | None = None


class EBPResults(UnitResults):
    """The results of `EBP`; `UnitResults` has the shared members.

    Attributes
    ----------
    boxcox_lambda, shift : float or None
        The transformation's parameters; the log has a lambda of 0.
    threshold : float, str or Series
        The poverty line.

    Notes
    -----
    `predict`, `mse`, `conf_int`, `get_prediction`, `benchmark` and `aggregate` take:

    indicator
        "mean" (the default), "head_count", "poverty_gap" and "poverty_severity" are exact.
        "gini", "quintile_share", "median", a quantile such as 0.1 or "quantile_10", and
        functions are simulated. A function takes an area's values, and may take ``weights``
        and ``threshold``. A list or a dict asks for several at once.
    n_draws
        The number of simulated censuses, by default 100.

    `which` is "eblup", "direct", or "ell" (also called "synthetic"): the simulated census of
    Elbers, Lanjouw and Lanjouw (2003), which leaves out each area's own effect.

    The MSE is a bootstrap, of 200 replicates by default, that estimates the transformation
    again in each. ``distribution="residual"`` draws from the residuals instead of the normal.

    The coefficients, variances and residuals are on the transformed scale. `llf` includes the
    Jacobian, so it can be compared between transformations.
    """

    _WHICH = ("eblup", "ell", "synthetic", "direct")
    _PREDICT_OPTIONS = ("indicator", "n_draws")
    _N_BOOT = 200
    _state: EBPState

    def __init__(self, model: UnitModel, outcome: EBPState) -> None:
        super().__init__(model, outcome)
        transform = outcome.transformed.transform
        self.boxcox_lambda = transform.power
        self.shift = None if transform.power is None else transform.shift
        self.threshold = self._input.poverty.threshold

    @property
    def _input(self) -> EBPData:
        assert isinstance(self.model._data, EBPData)
        return self.model._data

    @cached_property
    def _data(self) -> UnitData:  # type: ignore[override]
        """The nested-error model of the transformed response."""
        spec, found = self._input.linear(), self._state.transformed
        rows, variance = spec.sample.rows, np.full(len(spec.layout.n), np.nan)
        if rows is not None:
            rows = rows.replace(y=found.transform.forward(rows.y))
            variance = weighted_means(
                rows.y, rows.codes, len(variance), rows.extras.get("weights")
            )[1]
        return spec.replace(
            sample=spec.sample.replace(rows=rows), response=found.response, direct_var=variance
        )

    @property
    def _sample(self) -> Sample:
        return self._data.sample

    def _checked(self) -> Any:
        outcome = UnitState(self._state.method, self._state.fit)
        return NestedErrorResults(UnitModel._from_parts(spec=self._data), outcome)

    @cached_property
    def _parameter_count(self) -> int:
        return len(self.params) + 2 + (self._input.poverty.family.free is not None)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood of the response on its original scale: restricted under REML."""
        share = self.df_resid / self.nobs if self._restricted else 1
        return float(self._checked().llf + share * self._state.log_jacobian)

    def _finish(self) -> Any:
        warn_of_misfit(self)
        if isinstance(self._input.areas, CensusAreas):
            warn_of_extrapolation(self, self._input.areas)
        return super()._finish()

    def _describe(self) -> dict[str, str]:
        poverty, transform = self._input.poverty, self._state.transformed.transform
        lines = {"Target": "census EB" if poverty.includes_sample else "EB with the sample"}
        lines["Transformation"] = poverty.transformation or "none"
        if poverty.transformation == "boxcox":
            lines["Lambda"] = f"{transform.power:.4f}"
        if transform.shift:
            lines["Shift"] = f"{transform.shift:.6g}"
        fixed = isinstance(poverty.threshold, float)
        lines["Poverty line"] = f"{poverty.threshold:.7g}" if fixed else "varies"
        return lines | {k: v for k, v in super()._describe().items() if k != "Target"}

    def _indicators(self, indicator: Any = "mean", **_: Any) -> tuple[Indicator, ...]:
        poverty = self._input.poverty
        found = read_indicators(indicator, weighted="weights" in poverty.columns)
        if (
            isinstance(poverty.threshold, float)
            and poverty.threshold <= 0
            and any(k.needs_line for k in found)
        ):
            raise InputError("The sample's median is not positive, so give a threshold.")
        return found

    def _kept(self, areas: CensusAreas, key: str, indicators: tuple[Indicator, ...]) -> Array:
        kept = self._state.kept
        if kept is None or areas.domain is not None or not all(k.additive for k in indicators):
            raise InputError(
                "remove_data() removed the census, and kept only the areas' mean, head count, "
                "gap and severity. Pass the census as exog for anything else."
            )
        return kept[key][[list(ADDITIVE).index(k.kind) for k in indicators]].ravel()

    def _predictor(self, areas: Any, which: str, **chosen: Any) -> Predictor:
        spec, outcome, indicators = self._input, self._state, self._indicators(**chosen)
        n_draws = chosen.get("n_draws")
        if which == "direct" or all(k.additive for k in indicators):
            options.inapplicable("to indicators that are computed exactly", n_draws=n_draws)
        if areas.removed:
            values = self._kept(areas, "eblup" if which == "eblup" else "ell", indicators)
            predictor = DirectPredictor(values, np.nan * values)
            predictor.mse_methods = ("bootstrap",)
            return predictor
        warn_of_ceiling(self, areas, indicators)
        return EBPPredictor(
            spec.frame(areas),
            spec.layout,
            spec.basis,
            spec.poverty.family,
            outcome.method,
            outcome.transformed,
            indicators,
            np.arange(len(areas.labels)) if areas.domain is None else areas.domain,
            conditional=which == "eblup",
            n_draws=_DRAWS if n_draws is None else options.count(n_draws, "n_draws", 2),
            plan=options.plan(None, 0, 1, None),
        )

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        if "bootstrap" not in methods:
            options.inapplicable("to direct estimates", **chosen)
            return predictor
        units, law = self._input.units("The bootstrap"), chosen.get("distribution")
        assert isinstance(predictor, EBPPredictor)
        predictor.units = units
        predictor.residuals = (
            law is not None
            and options.choice(law, "distribution", ("normal", "residual")) == "residual"
        )
        return predictor

    def _columns(self, areas: Any, which: str, **chosen: Any) -> dict[str, Array]:
        indicators, spread = (
            self._indicators(**chosen),
            DomainMap(areas.position, len(self._data.layout.n)),
        )
        domain = np.arange(len(areas.labels)) if areas.domain is None else areas.domain
        n = np.bincount(domain, spread(self._data.layout.n)).astype(np.int64)
        if areas.removed:
            direct, variance = (
                self._kept(areas, key, indicators) for key in ("direct", "variance")
            )
        elif self._sample.rows is None:
            direct = variance = np.full(len(indicators) * len(n), np.nan)
        else:
            predictor = self._predictor(areas, "eblup", indicator=chosen.get("indicator", "mean"))
            assert isinstance(predictor, EBPPredictor)
            direct, variance = predictor.direct(), predictor.direct_variance()
        columns = (
            {"gamma": spread(self._all_effects()[0])}
            if which == "eblup" and areas.domain is None
            else {}
        )
        columns = {
            name: np.tile(v, len(indicators))
            for name, v in (columns | {"n": n, "sampled": n > 0}).items()
        }
        return {"direct": direct, "direct_se": np.sqrt(variance), **columns}

    def _job(
        self, caller: str, exog: Any, which: Any, total: Any, given: dict[str, Any]
    ) -> Estimation:
        job, indicators = super()._job(caller, exog, which, total, given), self._indicators(**given)
        areas, predictor, beside = job.areas, job.predictor, job.beside
        assert isinstance(areas, CensusAreas)
        if exog is not None and areas.domain is None:
            warn_of_extrapolation(self, areas)
        several, exact = is_several(given.get("indicator")), all(k.additive for k in indicators)
        if (total or caller in ("benchmark", "aggregate")) and not exact:
            raise InputError(
                "Only the mean, head count, gap and severity add up over areas. For other "
                "indicators of regions, use aggregate() without weights."
            )
        if several and caller in ("benchmark", "aggregate"):
            raise InputError(f"{caller}() with weights or targets takes one indicator at a time.")
        if not exact and caller == "mse" and isinstance(predictor, DirectPredictor):
            raise InputError("Direct estimates have a variance only for the additive indicators.")
        labels = areas.labels if areas.domain_labels is None else areas.domain_labels
        if total:
            sizes = job.factor if areas.domain is None else np.bincount(areas.domain, areas.size)
            job.factor = np.tile(sizes, len(indicators))
        if several:
            blocks = {k.name: pd.Series(0, labels) for k in indicators}
            labels = pd.concat(blocks, names=["indicator"]).index
        job.areas = areas.replace(labels=labels)
        if isinstance(predictor, EBPPredictor) and not exact:
            job.beside = lambda: beside() | {"mc_se": np.sqrt(predictor.prediction[1])}
        return job

    def _shaped(self, values: pd.Series, indicator: Any) -> Any:
        names = [k.name for k in self._indicators(indicator)]
        if not is_several(indicator):
            return values
        return pd.DataFrame({name: values.xs(name, level=0) for name in names}).rename_axis(
            columns="indicator"
        )

    def _simulation(
        self,
        caller: str,
        exog: Any,
        which: Any,
        total: Any,
        run: tuple[Any, ...],
        given: dict[str, Any],
    ) -> Estimation:
        job, (rng, n_jobs, progress) = self._job(caller, exog, which, total, given), run
        if isinstance(job.predictor, EBPPredictor) and not all(
            k.additive for k in job.predictor.indicators
        ):
            job.predictor.reseed(options.plan(None, 0 if rng is None else rng, n_jobs, progress))
        else:
            jobs = None if n_jobs == 1 else n_jobs
            options.inapplicable(
                "to indicators that are computed exactly",
                rng=rng,
                n_jobs=jobs,
                progress=progress or None,
            )
        return job

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "eblup",
        total: bool = False,
        indicator: Any = "mean",
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Return each area's indicator.

        Parameters
        ----------
        exog : DataFrame, optional
            Another census.
        which, indicator, **kwargs
            See the notes of the class.
        total : bool
            Return sums instead of means, such as the number of poor.
        rng, n_jobs, progress
            For simulated indicators. Without `rng` the draws are the same in every call.

        Returns
        -------
        Series or DataFrame
            A frame if `indicator` is a list or a dict.
        """
        job = self._simulation(
            "predict",
            exog,
            which,
            total,
            (rng, n_jobs, progress),
            kwargs | {"indicator": indicator},
        )
        estimate = job.series(job.estimate(), "estimate")
        warn_of_undefined(estimate, which)
        return self._shaped(estimate, indicator)

    def monte_carlo_se(
        self,
        exog: Any = None,
        *,
        which: str = "eblup",
        indicator: Any = "mean",
        rng: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Return the Monte Carlo standard errors of `predict`; zero for exact indicators.

        The arguments are those of `predict`. `get_prediction` gives the same as ``mc_se``.
        """
        job = self._simulation(
            "predict", exog, which, False, (rng, 1, None), kwargs | {"indicator": indicator}
        )
        values = job.columns.get("mc_se", np.zeros(len(job.areas.labels)))
        return self._shaped(job.series(values, "mc_se"), indicator)

    def mse(self, exog: Any = None, *, indicator: Any = "mean", **kwargs: Any) -> Any:  # type: ignore[override]
        """Return the bootstrap MSE of each area's indicator.

        The keywords are those of `SmallAreaResults.mse` and those in the notes of the class.
        A list or a dict of indicators gives a frame, from one bootstrap.
        """
        return self._shaped(super().mse(exog, indicator=indicator, **kwargs), indicator)

    def aggregate(self, by: Any = None, weights: Any = None, **kwargs: Any) -> AreaEstimates:  # type: ignore[override]
        """Return the indicators of regions, computed from their units.

        The arguments are those of `SmallAreaResults.aggregate` and those in the notes of the
        class. `weights` other than the census's own apply to additive indicators only.
        """
        if weights is not None:
            return super().aggregate(by, weights, **kwargs)
        options.inapplicable("to aggregate()", **{k: kwargs.get(k) for k in ("exog", "which")})
        areas = self.model._areas(None)
        codes, labels = read_regions(areas, by)
        return self.get_prediction(areas.replace(domain=codes, domain_labels=labels), **kwargs)

    def get_prediction(self, exog: Any = None, **kwargs: Any) -> AreaEstimates:  # type: ignore[override]
        """Return the indicators with their MSEs and intervals.

        The keywords are those of `SmallAreaResults.get_prediction` and those in the notes of
        the class. Several indicators give a table with a leading index level ``indicator``.
        """
        if isinstance(kwargs.get("mse"), pd.DataFrame):
            kwargs["mse"] = pd.concat(dict(kwargs["mse"].items()), names=["indicator"])
        estimates = super().get_prediction(exog, **kwargs)
        warn_of_undefined(estimates.predicted_mean, kwargs.get("which"))
        names = ", ".join(k.name for k in self._indicators(**kwargs))
        estimates._notes["Quantity"] = names + " (total)" * bool(kwargs.get("total"))
        return estimates

    def _without_data(self) -> Any:
        outcome, areas = self._state, self._input.areas
        if isinstance(areas, CensusAreas) and not areas.removed:
            usable = not isinstance(self.threshold, float) or self.threshold > 0
            chosen = {"indicator": list(ADDITIVE) if usable else ["mean"]}
            columns = self._columns(areas, "eblup", **chosen)
            kept = {
                which: self._predictor(areas, which, **chosen).estimate()
                for which in ("eblup", "ell")
            }
            kept |= {"direct": columns["direct"], "variance": columns["direct_se"] ** 2}
            outcome = outcome.replace(
                kept={k: v.reshape(-1, len(areas.labels)) for k, v in kept.items()}
            )
        return self._from_parts(
            **self._parts() | {"model": self.model._without_data(), "outcome": outcome}
        )
