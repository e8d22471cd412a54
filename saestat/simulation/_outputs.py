"""Whatever an estimator returns for one sample, as arrays in the order of the areas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.estimates import AreaEstimates
from .._core.wrapper import SmallAreaResultsWrapper
from .._inference.intervals import Interval
from .._inputs.columns import get_column, to_numbers
from .._inputs.messages import in_labels
from .._numerics.record import Array
from ..exceptions import InputError
from ._population import SimulationPopulation

_WHAT = "The estimator's result"


def with_normal_ends(estimate: Array, mse: Array, alpha: float) -> Array:
    """Return estimates and MSEs of any shape, stacked with their normal intervals' ends."""
    with np.errstate(invalid="ignore"):
        return with_ends(estimate, mse, Interval(estimate, np.sqrt(mse)), alpha)


def with_ends(estimate: Array, mse: Array, interval: Interval, alpha: float) -> Array:
    """Return estimates and MSEs of any shape, stacked with the ends of their intervals."""
    return np.stack([estimate, mse, *interval.ends(alpha)])


def results_of(output: Any) -> Any:
    """Return the fit behind an output, or None."""
    results = output._results if isinstance(output, AreaEstimates) else output
    return results._results if isinstance(results, SmallAreaResultsWrapper) else None


def parameters(results: Any) -> dict[str, float]:
    """Return a fit's coefficients and variance components."""
    names = [str(name) for name in results._sample.names]
    variances = {name: value for name, (value, _) in results._variances().items()}
    return dict(zip(names, np.asarray(results.params).tolist(), strict=True)) | variances


def _seeded(call: Callable[..., Any], keywords: dict[str, Any], rng: np.random.Generator) -> Any:
    """Call with the replicate's random stream, unless the method asked for draws nothing."""
    try:
        return call(rng=rng, **keywords)
    except (InputError, TypeError) as error:
        if not str(error).startswith("rng cannot apply") and "argument 'rng'" not in str(error):
            raise
    return call(**keywords)


def read_output(
    output: Any,
    predict: Mapping[str, Any],
    universe: SimulationPopulation,
    alpha: float,
    rng: np.random.Generator,
) -> Array:
    """Return the (4, areas) estimates, MSEs and interval ends; NaN where there are none."""
    results = results_of(output)
    if results is not None and not results.converged:
        raise ArithmeticError("The fit did not converge.")
    if isinstance(output, SmallAreaResultsWrapper):
        if predict.get("mse") is False:
            output = _seeded(output.predict, {k: v for k, v in predict.items() if k != "mse"}, rng)
        else:
            output = _seeded(output.get_prediction, {"progress": False, **predict}, rng)
    if isinstance(output, AreaEstimates):
        output = output.summary_frame(alpha)
    elif isinstance(output, pd.Series):
        output = output.to_frame("estimate")
    elif not isinstance(output, pd.DataFrame):
        raise InputError(
            "An estimator must return a Series or DataFrame indexed by area, fitted results or "
            f"AreaEstimates, not {type(output).__name__}."
        )
    values = np.full((4, len(universe.labels)), np.nan)
    values[:, universe.places(output.index, _WHAT)] = _columns(output, alpha)
    if np.isnan(values[0]).all() or np.isinf(values[0]).any():
        raise ArithmeticError("The estimates are infinite, or all missing.")
    return values


def _columns(frame: pd.DataFrame, alpha: float) -> Array:
    def column(name: str) -> Array:
        return to_numbers(get_column(frame, name, _WHAT), name, in_labels(frame.index))

    estimate = column("estimate")
    mse = np.full(len(frame), np.nan)
    for name, power in (("mse", 1), ("var", 1), ("se", 2)):
        if name in frame.columns:
            mse = column(name) ** power
            break
    if "ci_lower" in frame.columns or "ci_upper" in frame.columns:
        return np.stack([estimate, mse, column("ci_lower"), column("ci_upper")])
    return with_normal_ends(estimate, mse, alpha)
