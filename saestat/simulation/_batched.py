"""The library's linear estimators run on arrays, without formulas or frames.

Each route is prepared from a fit of a pilot sample by the public classes, which check every
option. It yields the replicates that it can serve. Any that is at all unusual is left to
the public classes, so they alone decide what fails, and why.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inference.predictor import FAILURES, second_order_mse
from .._inputs.design_matrix import ModelMatrix
from .._inputs.messages import in_labels
from .._inputs.population import require_room
from .._inputs.sample import Rows
from .._numerics.direct import weighted_means
from .._numerics.record import Array, take
from ..area._fay_herriot.fit import SampledAreas, datta_hall_mandal_test, fit_areas
from ..area._fay_herriot.predictor import AreaPredictor
from ..area._fay_herriot.results import FayHerriotResults
from ..area._fay_herriot.t_interval import t_intervals
from ..exceptions import InputError
from ..survey._direct import direct_estimates
from ..survey._variance import variance_quality
from ..unit._linear.data import UnitData, reduce_sample
from ..unit._linear.fit import UnitFit, UnitMethod
from ..unit._linear.predictor import UnitPredictor
from ..unit._linear.results import NestedErrorResults, PseudoEBLUPResults, TwoLevelResults
from ._estimator import Estimator
from ._outputs import with_ends, with_normal_ends
from ._population import Batch, SimulationPopulation

# Variances this far below the largest may count as zero, on which the classes have rules.
_TINY = 1e-10


class Served(NamedTuple):
    """Results for some replicates: each estimator's (4, replicates, areas), and the parameters."""

    replicates: Array
    values: list[Array]
    params: Array
    ok: Array


class Asked(NamedTuple):
    """An estimator's `predict` keywords, with their defaults."""

    which: str
    mse: str | None
    interval: str
    pretest_alpha: float | None

    @classmethod
    def read(cls, predict: Mapping[str, Any]) -> Asked | None:
        """Return them, or None if they call for more than a formula."""

        def named(key: str, default: str) -> str:
            value = predict.get(key)
            return default if value is None else str(value).strip().lower().replace("-", "_")

        which, interval = named("which", "eblup"), named("interval", "normal")
        mse = None if predict.get("mse") is False else named("mse", "analytic")
        if set(predict) - set(cls._fields) or mse not in (None, "analytic", "zero", "pretest"):
            return None
        if which == "direct" or not (interval == "normal" or (interval, which) == ("t", "eblup")):
            return None
        return cls(which, mse, interval, predict.get("pretest_alpha"))


Route = Callable[[Batch], Iterator[Served]]


def _is_settled(design: ModelMatrix, columns: Any) -> bool:
    """Tell whether a design reads only these columns, and learns nothing from a sample."""
    learns = any("_patsy_stobj" in (design.factors[k].code or "") for k in design.used)
    return not learns and all(name in columns for name in design.variables)


class UnitRoute:
    """The nested-error, pseudo-EBLUP and two-level models."""

    OPTIONS = {"weights", "fpc", "contextual", "re_formula", "re_cov", "error_var"}

    def __init__(
        self, pilot: Any, asked: list[Asked], universe: SimulationPopulation, alpha: float
    ) -> None:
        self.asked, self.alpha, self.codes = asked, alpha, universe.codes
        self.kind, self.method = type(pilot.model), pilot._state.method
        self.spec = spec = pilot._data
        self.entries = pilot.model._entries()
        population, where = spec.population, in_labels(universe.frame.index, "row")
        self.x = population.design.build(universe.frame, where, "the population")
        self.context = spec.areas.x[:, list(population.contextual)]
        self.extras = {}
        if population.random is not None:
            self.extras["z"] = population.random.build(universe.frame, where, "the population")
        if population.error_var:
            self.extras["error_var"] = universe.numbers(population.error_var, "error_var")

    @staticmethod
    def serves(pilot: Any, universe: SimulationPopulation) -> bool:
        """Tell whether the model's columns can be built once, on the population."""
        population = pilot._data.population
        designs = filter(None, [population.design, population.random])
        return all(_is_settled(design, universe.census.columns) for design in designs) and (
            population.error_var is None or population.error_var in universe.census.columns
        )

    def __call__(self, batch: Batch) -> Iterator[Served]:
        everyone = np.arange(len(batch.y))
        parts = everyone[None] if batch.fixed else everyone[:, None]
        # A stage at a time is faster than a replicate at a time: its code stays in the cache.
        done: dict[int, Any] = {
            k: (batch.rows[own[0]], batch.weights[own[0]], batch.y[own])
            for k, own in enumerate(parts)
        }
        for stage in (self._model, self._fit, self._predictors, self._predict):
            waiting, done = done, {}
            for k, arguments in waiting.items():
                with contextlib.suppress(InputError, *FAILURES):
                    done[k] = stage(*arguments)
        if done:
            values, params, ok = zip(*done.values(), strict=True)
            both = np.concatenate(values, axis=2)
            ends = [with_normal_ends(estimate, mse, self.alpha) for estimate, mse in both]
            yield Served(parts[list(done)].ravel(), ends, np.vstack(params), np.concatenate(ok))

    def _model(self, rows: Array, weights: Array, y: Array) -> tuple[Any]:
        """Return the model of these units, as far as its numerics need it."""
        pilot, codes = self.spec, self.codes[rows]
        areas, n = pilot.areas, np.bincount(codes, minlength=len(self.context))
        require_room(areas.size, n, areas.labels)
        position = np.where(n > 0, np.cumsum(n > 0) - 1, -1)
        extras = {name: values[rows] for name, values in self.extras.items()}
        extras |= {"weights": weights} if pilot.weighted else {}
        x = np.hstack([self.x[rows], self.context[codes]])
        sample = pilot.sample.replace(
            labels=areas.labels if n.all() else areas.labels[n > 0],
            rows=Rows(y[0], x, pilot.sample.rows.index, position[codes], extras),
        )
        areas = areas.replace(position=position)
        spec = reduce_sample(sample, pilot.population, areas, pilot.diagonal)
        model = object.__new__(self.kind)
        model._data = spec if len(y) == 1 else spec.replace(response=spec.units().reduce(y))
        return (model,)

    def _fit(self, model: Any) -> tuple[UnitData, UnitMethod, UnitFit]:
        method = self.method
        if method.axes is not None:
            method = method.replace(axes=model._method(method.name).axes)
        return model._data, method, model._fit(method)

    def _predictors(self, spec: Any, method: UnitMethod, fit: UnitFit) -> tuple[Any, ...]:
        data = spec.layout, spec.response, method, fit, spec.target(spec.areas)
        return spec, fit, [UnitPredictor(*data, asked.which) for asked in self.asked]

    def _predict(
        self, spec: UnitData, fit: UnitFit, predictors: list[UnitPredictor]
    ) -> tuple[Array, Array, Array]:
        """Return each estimator's estimates and MSEs, the parameters, and which fits converged."""
        size = len(fit.beta)
        singles = [fit] if size == 1 else [take(fit, [b]) for b in range(size)]
        values = np.full((len(predictors), 2, size, len(self.context)), np.nan)
        for own, asked, out in zip(predictors, self.asked, values, strict=True):
            out[0] = own._predict(fit, spec.response)
            if asked.mse:
                out[1] = [second_order_mse(own._terms(one)).values for one in singles]
        scale = fit.sigma2_e[:, None]
        cov_re = (spec.z_basis @ fit.ratio @ spec.z_basis.T)[:, self.entries[0], self.entries[1]]
        return values, np.hstack([fit.beta @ spec.basis.T, scale * cov_re, scale]), fit.converged


class AreaRoute:
    """The Fay-Herriot model of a table of areas, whose design is the same in all replicates."""

    OPTIONS = {"sampling_var", "sampling_se", "sample_size", "estimated_var", "zero_var"}

    def __init__(
        self, pilot: Any, asked: list[Asked], universe: SimulationPopulation, alpha: float
    ) -> None:
        self.asked, self.alpha = asked, alpha
        self.spec, self.method = pilot._data, pilot._state.method
        self.order = np.argsort(universe.places(self.spec.areas.labels, "The table of areas"))
        self.x = (self.spec.areas.x @ self.spec.basis)[self.order]

    def __call__(self, batch: Batch) -> Iterator[Served]:
        data, position = self.spec.data, self.spec.areas.position
        replicates = np.flatnonzero((np.isnan(batch.y) == (position < 0)).all(axis=1))
        if len(replicates):
            y = batch.y[replicates][:, position >= 0]
            yield from self._fit(
                replicates, data, position[self.order], y, data.sampling_var[None], None
            )

    def _fit(
        self,
        replicates: Array,
        data: SampledAreas,
        position: Array,
        y: Array,
        d: Array,
        quality: Any,
    ) -> Iterator[Served]:
        try:
            regression = data.regression(y, d)
            fit = fit_areas(regression, self.method)
            eblup = AreaPredictor(data, self.method, fit, self.x, position)
            values = [self._predict(eblup, regression, y, d, quality, own) for own in self.asked]
        except FAILURES:
            return
        params = np.column_stack([fit.beta @ self.spec.basis.T, fit.sigma2_v])
        yield Served(replicates, values, params, fit.converged)

    def _predict(
        self, eblup: AreaPredictor, regression: Any, y: Array, d: Array, quality: Any, asked: Asked
    ) -> Array:
        own, fit = dataclasses.replace(eblup, synthetic=asked.which == "synthetic"), eblup.fit
        estimate = own._predict(fit, y, d)[0]
        mse = np.full_like(estimate, np.nan)
        if asked.mse:
            mse = second_order_mse(own._terms(fit, regression, y, d)).values
        if asked.mse in ("zero", "pretest"):
            null, zero = (fit.sigma2_v == 0) | fit.switched, np.zeros(len(y))
            if asked.mse == "pretest":
                level = asked.pretest_alpha or self.method.pretest_alpha
                null = null | (datta_hall_mandal_test(regression)[1] >= level)
            cov = regression.solve(regression.precision(zero)).cov
            at_zero = own._known_terms(zero, cov, own.to_domains(own.gamma(zero, d)))[1]
            mse = np.where(null[:, None], at_zero, mse)
        if asked.interval == "normal":
            return with_normal_ends(estimate, mse, self.alpha)
        interval = t_intervals(own, y, np.broadcast_to(d, y.shape), quality)
        if np.isnan(interval.scale).any():
            raise ArithmeticError("the interval's refit did not converge")
        return with_ends(estimate, mse, interval, self.alpha)


class DirectRoute:
    """Direct estimates of all replicates at once: each area of each counts as its own."""

    OPTIONS = {"weights", "method"}

    def __init__(
        self, options: Mapping[str, Any], universe: SimulationPopulation, alpha: float
    ) -> None:
        self.method = str(options.get("method", "hajek")).strip().lower()
        self.weighted = options.get("weights") is not None
        self.codes, self.sizes, self.alpha = universe.codes, universe.sizes, alpha

    def cells(self, batch: Batch) -> tuple[Array, int]:
        """Return each row's code among all areas of all replicates, and their number."""
        size, m = len(batch.y), len(self.sizes)
        return (self.codes[batch.rows] + m * np.arange(size)[:, None]).ravel(), size * m

    def estimates(self, batch: Batch) -> tuple[Array, Array, Array, Array]:
        """Return the means, variances and sample sizes, and which replicates are ordinary."""
        size, (cells, count) = len(batch.y), self.cells(batch)
        weights = batch.weights.ravel() if self.weighted else None
        sizes = np.tile(self.sizes, size) if self.method == "ht" else None
        mean, var = weighted_means(batch.y.ravel(), cells, count, weights, sizes)
        mean, var, n = (v.reshape(size, -1) for v in (mean, var, np.bincount(cells, None, count)))
        floor = np.maximum(_TINY * np.nan_to_num(var).max(axis=1, keepdims=True), 1e-24 * mean**2)
        odd = ((n > 1) & ~(var > floor)) | ((n > 0) & np.isnan(mean))
        odd |= (n > self.sizes) & (sizes is not None)
        return np.where(n > 0, mean, np.nan), var, n, ~odd.any(axis=1)

    def __call__(self, batch: Batch) -> Iterator[Served]:
        mean, var, _, ordinary = self.estimates(batch)
        values = with_normal_ends(mean, var, self.alpha)
        yield Served(np.arange(len(mean)), [values], np.empty((len(mean), 0)), ordinary)


class SurveyRoute(AreaRoute):
    """The Fay-Herriot model of direct estimates; replicates with the same areas form a batch."""

    OPTIONS = DirectRoute.OPTIONS | {"zero_var"}
    direct: DirectRoute

    def __call__(self, batch: Batch) -> Iterator[Served]:
        mean, var, n, ordinary = self.direct.estimates(batch)
        quality = None
        if self.direct.weighted and self.direct.method == "hajek":
            quality = variance_quality(batch.weights.ravel(), *self.direct.cells(batch))
            quality = quality.reshape(*n.shape, -1)
        batches: dict[bytes, list[int]] = {}
        for b in np.flatnonzero(ordinary).tolist():
            batches.setdefault(n[b].tobytes(), []).append(b)
        for replicates in map(np.array, batches.values()):
            sizes = n[replicates[0]]
            cells = np.ix_(replicates, sampled := sizes > 1)
            if sampled.sum() > self.x.shape[1] + 2:
                y, d = mean[cells], var[cells]
                data = SampledAreas(self.x[sampled], y[0], d[0], sizes[sampled] - 1.0)
                position = np.where(sampled, np.cumsum(sampled) - 1, -1)
                own = None if quality is None else quality[cells]
                yield from self._fit(replicates, data, position, y, d, own)


def plan_route(
    estimators: list[Estimator], pilot: Any, universe: SimulationPopulation, alpha: float
) -> Route | None:
    """Return the array route of estimators that share a fit, if there is one."""
    first = estimators[0]
    asked = [own for e in estimators if (own := Asked.read(e.predict)) is not None]
    options = {name: value for name, value in first.options.items() if value is not None}
    weights = options.get("weights", universe.weight)
    if len(asked) < len(estimators) or not first._estimates_mean_of(universe.y):
        return None
    if weights is not universe.weight and not (
        isinstance(weights, str) and weights == universe.weight
    ):
        return None
    if first.model is direct_estimates:
        plain = set(options) <= DirectRoute.OPTIONS and len(estimators) == 1
        return DirectRoute(options, universe, alpha) if plain else None
    if type(pilot) in (NestedErrorResults, PseudoEBLUPResults, TwoLevelResults):
        plain = set(options) <= UnitRoute.OPTIONS and UnitRoute.serves(pilot, universe)
        return UnitRoute(pilot, asked, universe, alpha) if plain else None
    if type(pilot) is not FayHerriotResults or pilot._state.self_benchmark:
        return None
    spec = pilot._data
    if len(spec.areas.labels) < len(universe.labels):
        return None
    if not _is_settled(spec.sample.design, universe.census.columns):
        return None
    if first._from_survey and set(options) <= SurveyRoute.OPTIONS:
        route = SurveyRoute(pilot, asked, universe, alpha)
        route.direct = DirectRoute(options, universe, alpha)
        return route
    unchanging = universe.weight is None and not any(
        isinstance(value, str) and value == universe.y for value in options.values()
    )
    if not first._from_survey and unchanging and set(options) <= AreaRoute.OPTIONS:
        return AreaRoute(pilot, asked, universe, alpha)
    return None
