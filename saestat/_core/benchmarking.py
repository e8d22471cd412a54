"""Benchmarking and aggregation of any model's estimates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inference.benchmarking import BENCHMARKS, Benchmark, Regions, aggregate_mse
from .._inference.bootstrap import bootstrap_mse
from .._inference.parallel import ResamplingPlan
from .._inference.predictor import BOOTSTRAPS, MSEResult, Predictor
from .._inputs import options
from .._inputs.columns import missing_error, require_finite, to_numbers
from .._inputs.labels import by_area, code_areas, warn_near_duplicates
from .._inputs.messages import in_labels, warn
from .._inputs.population import Areas, positive_by_area
from .._numerics.record import Array
from ..exceptions import InferenceWarning, InputError
from .prediction import Estimation, Run


class Summed(NamedTuple):
    """Benchmarked or aggregated means; `factor` turns them into what was asked for."""

    labels: pd.Index
    estimate: Array
    mse: Array
    columns: dict[str, Array]
    method: str
    factor: Array | float = 1.0
    bounds: tuple[float, float] | None = None


def read_regions(areas: Areas, by: Any) -> tuple[Array, pd.Index]:
    """Return each area's region and the regions' labels; None is one region of all."""
    if by is None:
        return np.zeros(len(areas.labels), dtype=np.intp), pd.Index(["all"], name="region")
    known = [*areas.table.columns, *areas.labels.names]
    several = (
        isinstance(by, (list, tuple))
        and len(by) > 0
        and all(isinstance(name, str) and name in known for name in by)
    )
    columns = [by_area(part, areas.labels, areas.table, "by") for part in (by if several else [by])]
    codes, labels = code_areas(columns)
    if (codes < 0).any():
        raise missing_error("by", in_labels(areas.labels)(codes < 0), "the table of areas")
    warn_near_duplicates(labels, "by", "regions")
    return codes, labels


def read_weights(areas: Areas, weights: Any) -> Array:
    """Return the areas' weights: by default, their population sizes."""
    if weights is not None:
        return positive_by_area(weights, areas.labels, areas.table, "weights", zero=True)
    if areas.size is None or np.isnan(areas.size).any():
        raise InputError("weights is needed: give the areas' population sizes or shares.")
    return areas.size


def _require_weight(regions: Regions, labels: pd.Index) -> None:
    if (regions.totals == 0).any():
        raise InputError(
            f"The weights are all zero in {in_labels(labels, 'region')(regions.totals == 0)}."
        )


def _prepare(
    job: Estimation, mse: Any, analytic: bool, run: Run
) -> tuple[str, Predictor, ResamplingPlan]:
    valid = ["analytic"] * analytic + [m for m in BOOTSTRAPS if m in job.predictor.mse_methods]
    if not valid:
        raise InputError("This fit has neither a formula nor a bootstrap for the MSE of sums.")
    method = valid[0] if mse is None else options.choice(mse, "mse", valid)
    return method, *job.prepare((method,), run)


def aggregate(job: Estimation, by: Any, weights: Any, mse: Any, run: Run, total: bool) -> Summed:
    """Return the weighted means of regions."""
    codes, labels = read_regions(job.areas, by)
    regions = Regions(codes, len(labels), read_weights(job.areas, weights))
    _require_weight(regions, labels)
    errors = job.predictor.errors()
    method, predictor, plan = _prepare(job, mse, errors is not None, run)
    estimate = regions.mean(predictor.estimate())
    if errors is not None and method == "analytic":
        values = aggregate_mse(regions, errors, job.checked(predictor.formula_mse(method)))
    else:
        double = method == "double_bootstrap"
        values = job.checked(
            bootstrap_mse(predictor, plan, double=double, errors=regions.errors, estimate=estimate)
        )
    factor = regions.totals if total else 1.0
    columns: dict[str, Array] = {
        "direct": regions.mean(job.columns["direct"]) * factor,
        "direct_se": np.sqrt(regions.mean(job.columns["direct_se"] ** 2, 2)) * factor,
    }
    if "n" in job.columns:
        columns["n"] = regions.sum(job.columns["n"])
    columns["sampled"] = np.bincount(codes, job.columns["sampled"]) > 0
    return Summed(labels, estimate, values, columns, method, factor)


def _by_region(value: Any, labels: pd.Index, keyword: str, *, shared: bool) -> Array:
    if np.ndim(value) == 0 and not isinstance(value, Mapping):
        if len(labels) > 1 and not shared:
            raise InputError(
                f"With by=, {keyword} needs a value for each region: a Series or dict."
            )
        return np.full(len(labels), options.number(value, keyword))
    where = in_labels(labels, "region")
    values = to_numbers(by_area(value, labels, pd.DataFrame(), keyword), keyword, where)
    require_finite(values, keyword, where, "the targets")
    if len(value) > len(labels):
        warn(f"{keyword} has {len(value) - len(labels)} value(s) for regions that have no area.")
    return values


def benchmark(
    job: Estimation,
    weights: Any,
    target: Any,
    method: Any,
    by: Any,
    target_var: Any,
    mse: Any,
    run: Run,
) -> Summed:
    """Return the benchmarked estimates."""
    method = options.choice(method, "method", BENCHMARKS)
    areas, estimate = job.areas, job.predictor.estimate()
    codes, labels = read_regions(areas, by)
    sizes, sampled = read_weights(areas, weights), np.isfinite(job.columns["direct"])
    regions = Regions(codes, len(labels), sizes)
    _require_weight(regions, labels)
    moved, variance = np.ones(len(estimate), dtype=bool), np.zeros(len(labels))
    if target is None:
        options.inapplicable("without a target", target_var=target_var)
        if not sampled.all():
            warn(
                f"The direct estimates do not cover {in_labels(areas.labels)(~sampled)}. These "
                "stay as they are, and the sampled areas are benchmarked. Give target= to "
                "include them.",
                InferenceWarning,
            )
            regions = Regions(codes, len(labels), sizes * sampled)
            moved = sampled & (regions.totals > 0)[codes]
        goal = regions.mean(job.columns["direct"])
    else:
        goal = _by_region(target, labels, "target", shared=False)
        if target_var is not None:
            variance = _by_region(target_var, labels, "target_var", shared=True)
            if (variance < 0).any():
                raise InputError("target_var must not be negative.")
    _require_possible(method, estimate[moved], regions.mean(estimate), goal, regions.totals > 0)

    errors = job.predictor.errors() if method == "difference" else None
    name, predictor, plan = _prepare(job, mse, errors is not None, run)
    rule = Benchmark(regions, method, moved, sampled & (target_var is None), variance)
    if method == "optimal":
        analytic = "analytic" in predictor.mse_methods
        rule.mse = job.checked(
            predictor.formula_mse("analytic") if analytic else bootstrap_mse(predictor, plan)
        )
    adjusted = rule.adjust(estimate[None], goal[None])[0]
    if not np.isfinite(adjusted).all():
        raise InputError(
            "A region whose areas all have zero MSE cannot be adjusted; use 'difference'."
        )
    if errors is not None and name == "analytic":
        result = MSEResult(rule.difference_mse(errors, job.checked(predictor.formula_mse(name))))
    else:
        double = name == "double_bootstrap"
        result = bootstrap_mse(
            predictor, plan, double=double, errors=rule.errors, estimate=adjusted
        )
    values = job.checked(result)

    low, high = (0.0, 1.0) if method == "logit" else predictor.bounds
    bounds = float(np.min(low)), float(np.max(high))
    outside = (adjusted < bounds[0]) | (adjusted > bounds[1])
    if outside.any():
        warn(
            f"Benchmarking takes {in_labels(areas.labels)(outside)} out of the range {bounds}. "
            "Use method='logit' for rates, or 'ratio' for positive values.",
            InferenceWarning,
        )
    far = np.abs(goal - regions.mean(estimate)) > 10 * regions.mean(np.sqrt(values))
    if target is not None and far.any():
        warn(
            f"The target is over ten standard errors from the estimates in "
            f"{in_labels(labels, 'region')(far)}, a shift that the MSE does not cover. The target "
            "must be a weighted mean, not a total.",
            InferenceWarning,
        )
    return Summed(areas.labels, adjusted, values, job.columns, name, bounds=bounds)


def _require_possible(
    method: str, estimate: Array, current: Array, goal: Array, active: Array
) -> None:
    current, goal = current[active], goal[active]
    if method == "ratio" and (current * goal <= 0).any():
        raise InputError(
            "Ratio benchmarking needs estimates and targets of one sign; use 'difference'."
        )
    inside = ((estimate >= 0) & (estimate <= 1)).all() and ((goal >= 0) & (goal <= 1)).all()
    if method == "logit" and not inside:
        raise InputError(
            "Logit benchmarking needs estimates and targets between 0 and 1. Fit rates with "
            "transformation='logit' or 'arcsine'."
        )
