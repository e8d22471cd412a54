"""Running estimators on a block of samples: on arrays, or else one sample at a time."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._inference.parallel import ResamplingPlan
from .._inputs.messages import show
from .._numerics.record import Array
from ..exceptions import InputError
from ._batched import BatchRoute, PredictOptions, plan_route
from ._designs import Sampler
from ._estimator import Estimator, Fitter
from ._outputs import parameters, read_output, results_of
from ._population import Batch, SimulationPopulation
from ._responses import Responder

_PILOTS = 20


@dataclass
class Draws:
    """The samples of a study, by replicate number."""

    sampler: Sampler
    responder: Responder
    plan: ResamplingPlan
    chunk: int

    def batch(self, start: int, size: int) -> Batch:
        """Return the replicates from `start`, which is a multiple of the chunk."""
        parts = []
        for first in range(start, start + size, self.chunk):
            rng = self.plan.generator(0, first)
            rows, weights = self.sampler(rng, self.chunk)
            parts.append((rows, weights, *self.responder(rng, rows)))
        return Batch(*(np.concatenate(part)[:size] for part in zip(*parts, strict=True)))


@dataclass
class EstimatorBlock:
    """One estimator's block: (4, replicates, areas) values; parameters and failures by number."""

    values: Array
    params: dict[int, dict[str, float]] = field(default_factory=dict)
    failures: dict[int, Exception | str] = field(default_factory=dict)


@dataclass
class Group:
    """Estimators that share a fit: a function of the sample, and their `predict` keywords."""

    fitter: Callable[..., Any]
    members: dict[str, Estimator | None]
    universe: SimulationPopulation
    alpha: float
    plan: ResamplingPlan
    route: BatchRoute | None = None
    names: tuple[str, ...] = ()

    def _blank(self, size: int) -> dict[str, EstimatorBlock]:
        shape = (4, size, len(self.universe.labels))
        return {name: EstimatorBlock(np.full(shape, np.nan)) for name in self.members}

    def _one(self, batch: Batch, start: int, k: int, outcomes: dict[str, EstimatorBlock]) -> Any:
        """Run replicate k of a batch through the public classes, and return its fit."""
        stream = {"rng": self.plan.generator(1, start + k)} if _takes_rng(self.fitter) else {}
        try:
            output = self.fitter(self.universe.sample(batch, k), **stream)
            results = results_of(output)
            params = None if results is None else parameters(results)
        except Exception as error:  # the user's function may raise anything
            for outcome in outcomes.values():
                outcome.failures[start + k] = error
            return None
        for name, estimator in self.members.items():
            predict, outcome = {} if estimator is None else estimator.predict, outcomes[name]
            rng = self.plan.generator(2, start + k)
            try:
                outcome.values[:, k] = read_output(output, predict, self.universe, self.alpha, rng)
            except Exception as error:
                outcome.failures[start + k] = error
                continue
            if params is not None:
                outcome.params[start + k] = params
        return results

    def prepare(self, draws: Draws) -> None:
        """Find a sample on which all members work, or raise: that is a mistake, not bad luck."""
        outcomes = self._blank(draws.chunk)
        for number in range(_PILOTS):
            k = number % draws.chunk
            if k == 0:
                batch = draws.batch(number, draws.chunk)
            pilot = self._one(batch, number - k, k, outcomes)
            if not any(number in outcome.failures for outcome in outcomes.values()):
                break
        else:
            name = max(outcomes, key=lambda name: len(outcomes[name].failures))
            error = next(iter(outcomes[name].failures.values()))
            assert isinstance(error, Exception)
            raise InputError(
                f"The estimator {show(name)} fails on the first {_PILOTS} samples. {_reason(error)}"
            ) from error
        if isinstance(self.fitter, Fitter):
            estimators = [member for member in self.members.values() if member is not None]
            self.route = plan_route(estimators, pilot, self.universe, self.alpha)
            self.names = () if pilot is None else tuple(parameters(pilot))

    def run(self, batch: Batch, start: int) -> dict[str, EstimatorBlock]:
        """Run a block, on arrays as far as the route goes."""
        outcomes, left = self._blank(len(batch.y)), np.ones(len(batch.y), dtype=bool)
        # The routes would take the padding of a sample of random size for units.
        route = self.route if batch.weights.all() else None
        with np.errstate(all="ignore"):
            parts = [] if route is None else list(route(batch))
        for replicates, values, params, ok in parts:
            done = replicates[ok]
            left[done] = False
            rows = [dict(zip(self.names, row, strict=True)) for row in params[ok].tolist()]
            for outcome, served in zip(outcomes.values(), values, strict=True):
                outcome.values[:, done] = served[:, ok]
                if self.names:
                    outcome.params.update(zip((start + done).tolist(), rows, strict=True))
        for k in np.flatnonzero(left).tolist():
            self._one(batch, start, k, outcomes)
        for outcome in outcomes.values():
            # Not every exception survives the way back from a worker.
            outcome.failures = {k: _reason(error) for k, error in outcome.failures.items()}
        return outcomes


def _reason(error: Exception | str) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _takes_rng(function: Callable[..., Any]) -> bool:
    try:
        return "rng" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def group_estimators(
    estimators: Any,
    universe: SimulationPopulation,
    alpha: float,
    plan: ResamplingPlan,
    own_truth: bool,
) -> list[Group]:
    """Check the user's estimators, and gather those that can share a fit."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("estimators must be a dict from names to Estimators or functions.")
    groups: list[Group] = []
    for name, estimator in estimators.items():
        if not isinstance(name, str):
            raise InputError(f"An estimator's name must be text, not {show(name)}.")
        if not isinstance(estimator, Estimator):
            if not callable(estimator) or isinstance(estimator, type):
                raise InputError(f"{show(name)} must be an Estimator or a function of the sample.")
            groups.append(Group(estimator, {name: None}, universe, alpha, plan))
            continue
        if not own_truth and not estimator._estimates_mean_of(universe.y):
            raise InputError(
                f"{show(name)} does not estimate the area means of {show(universe.y)}. Correct y "
                "or the formula, or give the values to compare it with as truth=."
            )
        alike = (g for g in groups if isinstance(g.fitter, Fitter) and _joins(estimator, g.fitter))
        group = next(alike, None)
        if group is None:
            groups.append(group := Group(Fitter(estimator, universe), {}, universe, alpha, plan))
        group.members[name] = estimator
    return groups


def _joins(estimator: Estimator, fitter: Fitter) -> bool:
    """Share a fit, unless that would take one of the two off the array route."""
    other = fitter.estimator
    kinds = {PredictOptions.read(one.predict) is None for one in (estimator, other)}
    return len(kinds) == 1 and estimator._shares_fit(other)
