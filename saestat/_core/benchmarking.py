"""Benchmarking and aggregation of any model's estimates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inference.benchmarking import BENCHMARKS, Benchmark, Regions, aggregate_mse
from .._inference.bootstrap import bootstrap_mse
from .._inference.intervals import Interval
from .._inference.parallel import ResamplingPlan
from .._inference.predictor import BOOTSTRAPS, MSEResult, Predictor
from .._inputs import options
from .._inputs.columns import missing_error, require_finite, to_numbers
from .._inputs.labels import by_area, code_areas, warn_near_duplicates
from .._inputs.messages import in_labels, warn
from .._inputs.population import Areas, positive_by_area
from .._numerics.record import Array
from .._report.content import Provenance
from ..exceptions import InferenceWarning, InputError
from .estimates import EstimateTable
from .prediction import Prediction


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
    prediction: Prediction, mse: str | None, linear: bool
) -> tuple[str, Predictor, ResamplingPlan]:
    valid = [name for name in BOOTSTRAPS if name in prediction.predictor.mse_methods]
    if linear:
        valid.insert(0, "analytic")
    if not valid:
        raise InputError("This fit has neither a formula nor a bootstrap for the MSE of sums.")
    method = valid[0] if mse is None else options.choice(mse, "mse", valid)
    return method, *prediction.prepare(method)


def _bounds(predictor: Predictor) -> tuple[float, float]:
    return float(np.min(predictor.bounds[0])), float(np.max(predictor.bounds[1]))


def aggregate(
    prediction: Prediction, by: Any, weights: Any, mse: str | None, total: bool
) -> EstimateTable:
    """Return the weighted means of regions."""
    areas, direct = prediction.domains.areas, prediction.direct
    codes, labels = read_regions(areas, by)
    regions = Regions(codes, len(labels), read_weights(areas, weights))
    _require_weight(regions, labels)
    errors = prediction.predictor.errors()
    method, predictor, plan = _prepare(prediction, mse, errors is not None)
    estimate = regions.mean(predictor.estimate())
    if errors is not None and method == "analytic":
        values = aggregate_mse(regions, errors, prediction.checked(predictor.formula_mse(method)))
    else:
        double = method == "double_bootstrap"
        values = prediction.checked(
            bootstrap_mse(predictor, plan, double=double, errors=regions.errors, estimate=estimate)
        )
    factor = regions.totals if total else 1.0
    columns: dict[str, Array] = {"direct": regions.mean(direct.estimate) * factor}
    columns["direct_se"] = np.sqrt(regions.mean(direct.variance, 2)) * factor
    if direct.n is not None:
        columns["n"] = regions.sum(direct.n)
    columns["sampled"] = np.bincount(codes, direct.sampled) > 0
    interval = Interval(estimate, np.sqrt(values), bounds=_bounds(predictor), factor=factor)
    made = Provenance("eblup, aggregated", method, "normal", total)
    return EstimateTable(labels, estimate * factor, values * factor**2, interval, columns, made)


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
    prediction: Prediction,
    weights: Any,
    target: Any,
    method: str,
    by: Any,
    target_var: Any,
    mse: str | None,
) -> EstimateTable:
    """Return the benchmarked estimates."""
    method = options.choice(method, "method", BENCHMARKS)
    areas, estimate = prediction.domains.areas, prediction.predictor.estimate()
    codes, labels = read_regions(areas, by)
    sizes, sampled = read_weights(areas, weights), np.isfinite(prediction.direct.estimate)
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
        goal = regions.mean(prediction.direct.estimate)
    else:
        goal = _by_region(target, labels, "target", shared=False)
        if target_var is not None:
            variance = _by_region(target_var, labels, "target_var", shared=True)
            if (variance < 0).any():
                raise InputError("target_var must not be negative.")
    _require_possible(method, estimate[moved], regions.mean(estimate), goal, regions.totals > 0)

    errors = prediction.predictor.errors() if method == "difference" else None
    name, predictor, plan = _prepare(prediction, mse, errors is not None)
    rule = Benchmark(regions, method, moved, sampled & (target_var is None), variance)
    if method == "optimal":
        analytic = "analytic" in predictor.mse_methods
        rule.mse = prediction.checked(
            predictor.formula_mse("analytic") if analytic else bootstrap_mse(predictor, plan)
        )
    adjusted = rule.adjust(estimate[None], goal[None])[0]
    if not np.isfinite(adjusted).all():
        raise InputError(
            "A region whose areas all have zero MSE cannot be adjusted; use 'difference'."
        )
    if errors is not None and name == "analytic":
        result = MSEResult(
            rule.difference_mse(errors, prediction.checked(predictor.formula_mse(name)))
        )
    else:
        double = name == "double_bootstrap"
        result = bootstrap_mse(
            predictor, plan, double=double, errors=rule.errors, estimate=adjusted
        )
    values = prediction.checked(result)

    bounds = (0.0, 1.0) if method == "logit" else _bounds(predictor)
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
    interval = Interval(adjusted, np.sqrt(values), bounds=bounds)
    made = Provenance(f"eblup, benchmarked ({method})", name, "normal")
    return EstimateTable(areas.labels, adjusted, values, interval, prediction.columns(), made)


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
