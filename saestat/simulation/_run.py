"""The entry point: checks a study, runs its blocks and gathers their outcomes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.results import NOT_CONVERGED
from .._inference.parallel import run_blocks
from .._inference.predictor import block_size
from .._inputs import options
from .._inputs.messages import holding_warnings, show, warn
from .._numerics.record import Array
from ..exceptions import BoundaryWarning, ConvergenceWarning, InputError
from ._batched import UnitRoute
from ._designs import FixedSample, Sampler, SamplingDesign, repeat
from ._groups import Draws, EstimatorBlock, Group, group_estimators
from ._measures import Tally
from ._population import SimulationPopulation
from ._responses import NormalAreas, bind_responses
from ._results import Simulation

# Replicates per random stream. Samples thus depend neither on the estimators nor on n_rep.
_CHUNK = 10


def _recorded(action: Callable[[], Any], notes: dict[Any, str], key: str) -> Any:
    """Run an action, and note its first warning of each kind instead of showing them all."""
    with holding_warnings() as held:
        result = action()
    for message, category in held:
        # A variance of zero is an ordinary outcome, and a failed fit is counted.
        if category is not BoundaryWarning and message != NOT_CONVERGED:
            notes.setdefault((key, category), message)
    return result


def _block(
    draws: Draws, groups: list[Group], start: int, size: int
) -> tuple[int, Array, dict[str, EstimatorBlock], dict[Any, str]]:
    batch, outcomes, notes = draws.batch(start, size), dict[str, EstimatorBlock](), dict[Any, str]()
    for group in groups:
        key = ", ".join(map(show, group.members))
        outcomes |= _recorded(partial(group.run, batch, start), notes, key)
    return start, batch.truth, outcomes, notes


def _sampler(universe: SimulationPopulation, design: Any, model: Any) -> Sampler:
    if isinstance(model, NormalAreas):
        options.inapplicable("with NormalAreas, which draws the direct estimates", design=design)
    elif universe.area is None:
        raise InputError("area is needed: name the column that gives each unit's area.")
    if model is None and (design is None or isinstance(design, FixedSample)):
        raise InputError(
            "Nothing would vary between replicates: give a random design (SRS, Stratified, "
            "TwoStage or PPS), a model, or both."
        )
    if design is None:
        return partial(repeat, np.arange(len(universe.frame)), np.ones(len(universe.frame)))
    if not isinstance(design, SamplingDesign):
        raise InputError(
            "design must be SRS(...), Stratified(...), TwoStage(...), PPS(...) or "
            f"FixedSample(...), not {show(design)}."
        )
    return design._bind(universe)


@options.strict
def simulate(
    population: Any,
    estimators: Mapping[str, Any],
    *,
    y: str,
    area: Any = None,
    design: SamplingDesign | None = None,
    model: Any = None,
    truth: Any = None,
    n_rep: int = 1000,
    alpha: float = 0.05,
    weight_name: str | None = None,
    keep: bool = False,
    rng: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Simulation:
    """Judge estimators by repeated sampling from a population.

    Parameters
    ----------
    population : DataFrame
        A row for each unit; with `NormalAreas`, a row for each area. It is never changed.
    estimators : dict
        By name, each an `Estimator` or a function of the sample's frame. A function returns
        a Series of estimates by area; a DataFrame by area with ``estimate`` and any of
        ``mse``, ``var``, ``se``, ``ci_lower`` and ``ci_upper``; fitted results; or
        `AreaEstimates`. If it has a parameter ``rng``, it gets a generator of its own.
    y : str
        The column of the response. A `model` writes it into each sample.
    area : str or list of str
        The columns that label the areas. With `NormalAreas` the default is the index.
    design : SRS, Stratified, TwoStage, PPS or FixedSample, optional
        Without one, every row is in every sample.
    model : NormalUnits, NormalAreas or callable, optional
        Draws a new response for each replicate. ``model(population, rng)`` returns a value
        for each row, or a pair of that and the truth. Without a model, the population
        stays as it is.
    truth : Series or callable, optional
        The areas' true values, or a function of the population that returns them. The
        default is the area means of `y`.
    n_rep : int
        The number of replicates.
    alpha : float
        0.05 judges 95% intervals.
    weight_name : str, optional
        The column in which each sample holds its design weights, by default "weight".
    keep : bool
        Keep every replicate's estimates, for `Simulation.replicates`.
    rng : int or numpy.random.Generator, optional
        The seed. The same seed gives the same samples, whatever the estimators.
    n_jobs : int
        The number of worker processes; -1 uses all cores. It does not change the result.
    progress : bool, optional
        Show a progress bar. By default it appears on long runs.

    Returns
    -------
    Simulation

    Notes
    -----
    A replicate in which an estimator raises an exception, or its fit does not converge, is
    left out for that estimator and counted. Each estimator is first tried on one sample, and
    one that fails on the first 20 is an error.

    Examples
    --------
    >>> from saestat import NestedErrorEBLUP, datasets
    >>> from saestat.simulation import Estimator, Stratified, simulate
    >>> _, census = datasets.make_survey()
    >>> estimators = {
    ...     "mean": lambda sample: sample.groupby("area")["score"].mean(),
    ...     "EBLUP": Estimator(NestedErrorEBLUP, "score ~ education + rooms"),
    ... }
    >>> study = simulate(
    ...     census, estimators, y="score", area="area", design=Stratified(5), n_rep=20, rng=1
    ... )
    >>> study.table()["rrmse"].idxmin()
    'EBLUP'
    """
    n_rep, alpha = options.count(n_rep, "n_rep", 2, options.MOST_REPLICATES), options.level(alpha)
    plan, keep = options.plan(n_rep, rng, n_jobs, progress), options.flag(keep, "keep")
    if design is None:
        options.inapplicable("without a design", weight_name=weight_name)
    universe = SimulationPopulation(
        population, y, area, None if design is None else weight_name or "weight"
    )
    sampler, responder = _sampler(universe, design, model), bind_responses(universe, model, truth)
    groups = group_estimators(estimators, universe, alpha, plan, truth is not None)

    most = block_size(sampler(plan.generator(), 1)[0].size + len(universe.labels))
    draws, notes = Draws(sampler, responder, plan, min(most, _CHUNK)), dict[Any, str]()
    for group in groups:
        _recorded(partial(group.prepare, draws), notes, ", ".join(map(show, group.members)))
        # Slow replicates go in small blocks, to spread them over the workers.
        most = min(most, _CHUNK if group.route is None else most)
        most = min(most, 10 * _CHUNK if isinstance(group.route, UnitRoute) else most)

    tallies = {name: Tally(n_rep, len(universe.labels)) for name in estimators}
    params: dict[str, dict[int, Any]] = {name: {} for name in estimators}
    kept: dict[str, list[Array]] = {name: [] for name in estimators}
    failures = []
    task, block = partial(_block, draws, groups), most // draws.chunk * draws.chunk
    for start, true, outcomes, noted in run_blocks(task, n_rep, block, plan, threads=False):
        notes = noted | notes
        for name, outcome in outcomes.items():
            tallies[name].add(start, outcome.values, true)
            params[name] |= outcome.params
            failures += [(name, *failure) for failure in outcome.failures.items()]
            if keep:
                kept[name].append(np.concatenate([true[None], outcome.values]))
    if len(failures) == n_rep * len(estimators):
        raise InputError(f"Every replicate failed. The first reason: {failures[0][2]}")
    study = Simulation(
        universe.labels,
        {name: tally.measures() for name, tally in tallies.items()},
        pd.DataFrame(failures, columns=["estimator", "replicate", "reason"]),
        {name: _parameter_frame(rows) for name, rows in params.items() if rows},
        {name: np.concatenate(parts, axis=1) for name, parts in kept.items()} if keep else None,
        n_rep,
        alpha,
    )
    _report(study, notes)
    return study


def _parameter_frame(rows: dict[int, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="replicate"))
    return frame.sort_index()


def _report(study: Simulation, notes: dict[Any, str]) -> None:
    for (names, category), message in notes.items():
        warn(f"In some replicates of {names}: {message}", category)
    first = study.failures.drop_duplicates("estimator")
    for name, reason in zip(first["estimator"], first["reason"], strict=True):
        warn(
            f"{show(name)} failed in {study.n_failed[name]:,} of {study.n_rep:,} replicates, which "
            f"its measures leave out; see failures. The first reason: {reason}",
            ConvergenceWarning,
        )
