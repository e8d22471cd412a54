"""Warnings for the ways in which an EBP goes wrong without failing."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._inputs.messages import in_labels, warn
from ..._numerics.indicators import Indicator
from ...exceptions import BoundaryWarning, InferenceWarning
from .census_input import CensusAreas
from .exact import count_outside

if TYPE_CHECKING:
    from .results import EBPResults


def _spread(results: EBPResults) -> float:
    return float(np.sqrt(results.sigma2_e + results.sigma2_v))


def warn_of_misfit(results: EBPResults) -> None:
    """Warn of a transformation at the end of its range, or one that misses the sample's mean."""
    transform, spec = results._state.transformed.transform, results._input
    if transform.at_edge:
        warn(
            f"The transformation's {spec.poverty.family.free} is estimated at the end of its "
            "range. Check the residuals, and consider another transformation.",
            BoundaryWarning,
        )
    if transform.power is None or transform.power < 0:
        return
    rows = spec.sample.require_rows()
    some = slice(None, None, len(rows.y) // 5000 + 1)
    y, mu = rows.y[some], results._fitted()[some]
    implied = float(transform.mean(mu, np.full(len(y), np.sqrt(results.sigma2_e))).mean())
    if abs(implied - y.mean()) > max(0.2 * (y.mean() - y.min()), 4 * y.std() / np.sqrt(len(y))):
        warn(
            f"The model implies a mean of {implied:.4g} for the sample, whose mean is "
            f"{y.mean():.4g}, so its estimates are not to be trusted. The errors are far from "
            "normal on this scale, often because of zeros with a small shift. Try shift='auto' "
            "or transformation='boxcox'.",
            InferenceWarning,
        )


def warn_of_extrapolation(results: EBPResults, areas: CensusAreas) -> None:
    """Catch codes such as 999, one of which can multiply an area's mean."""
    if results._sample.rows is None:
        return
    fitted = results._sample.rows.x @ results.params
    margin = max(np.ptp(fitted), 5 * _spread(results))
    task = partial(count_outside, results.params, fitted.min() - margin, fitted.max() + margin)
    far = areas.store.total(task)
    if far.any():
        warn(
            f"{far.sum():,} census row(s), in {in_labels(areas.labels)(far > 0)}, have covariates "
            "far beyond the sample's, and may dominate their areas' estimates. Check for "
            "missing-value codes."
        )


def warn_of_ceiling(
    results: EBPResults, areas: CensusAreas, indicators: tuple[Indicator, ...]
) -> None:
    """Warn where the cap on responses under a negative power affects an indicator."""
    top = results._state.transformed.transform.domain[1]
    unbounded = any(k.kind in ("mean", "gini", "quintile_share", "function") for k in indicators)
    if unbounded and top - (areas.x @ results.params).max() < 5 * _spread(results):
        warn(
            f"Under the negative power {results.boxcox_lambda:.3g} the mean is infinite. "
            "Responses are capped at 100 times the sample's largest, and means and inequality "
            "measures depend on that cap. Rates and quantiles do not. Consider "
            "transformation='log_shift'.",
            InferenceWarning,
        )


def warn_of_undefined(estimate: pd.Series, which: Any) -> None:
    """Say why a model estimate is NaN."""
    if str(which).lower() != "direct" and estimate.isna().any():
        warn(
            f"The estimate is NaN for {in_labels(estimate.index)(estimate.isna())}: the model "
            "draws negative incomes there, which leave a ratio of incomes undefined. Use a "
            "transformation.",
            InferenceWarning,
        )
