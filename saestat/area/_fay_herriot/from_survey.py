"""From survey records to the table of an area-level model."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs import options
from ..._inputs.columns import to_frame
from ..._inputs.labels import code_areas, match
from ..._inputs.messages import in_labels, listing, warn
from ..._inputs.population import positive_by_area, read_table
from ..._inputs.source import Source
from ..._numerics.domain_map import DomainMap, invert_index
from ..._numerics.transformations import TRANSFORMATIONS
from ...exceptions import InferenceWarning, InputError
from ...survey._design import SurveyDesign
from ...survey._direct import QUALITY, estimate_areas
from ...survey._smoothing.api import SMOOTHERS, noisy_variances, smooth_variances
from .data import FayHerriotData, read_areas
from .scale import require_in_range
from .working import QuasiLikelihood, elasticity, power_of_mean, unit_variance

# A variance on fewer degrees of freedom has a CV above 0.3, even for normal data.
_FEW_DF = 20


def read_survey(
    source: Source,
    *,
    area: Any,
    covariates: Any,
    method: Any,
    pop_size: Any,
    smooth: Any,
    missing: Any,
    design: SurveyDesign,
    subset: Any,
    model: dict[str, Any],
) -> FayHerriotData:
    """Estimate, smooth and join; `model` holds the keywords of the last step."""
    response, formula = source.parse(_response_only(source.formula))[0], str(source.formula)
    if len(response) != 1:
        raise InputError(f"The formula {source.formula!r} needs one response left of the ~.")
    name = response[0].name
    terms = formula.split("~", 1 + name.count("~"))[-1]  # the response may negate with ~
    if model["exog_var"] is not None and smooth is None:
        raise InputError("exog_var takes the sampling variances as known, so it needs smooth=.")
    if covariates is not None:
        known = code_areas(source.areas(area))[1]
        table, labels = read_table(to_frame(covariates, "covariates"), known, "covariates")
        if isinstance(pop_size, str) and pop_size in table.columns:
            pop_size = pd.Series(positive_by_area(pop_size, labels, table, "pop_size"), labels)
    survey = dataclasses.replace(source, formula=f"{name} ~ 1")
    direct = estimate_areas(survey, area, method, pop_size, missing, design=design, subset=subset)

    transformation, power = model["transformation"], None
    if smooth is not None:
        smooth = options.choice(smooth, "smooth", SMOOTHERS)
    if transformation is not None:
        transformation = options.choice(transformation, "transformation", TRANSFORMATIONS)
        require_in_range(direct["estimate"].to_numpy(), transformation, in_labels(direct.index))
    if transformation == "arcsine":
        if smooth != "auto":
            options.inapplicable("to the arcsine, which always uses 'auto'", smooth=smooth)
        smooth = "auto"
    if transformation is not None:
        direct["size"], power = _quasi_likelihood(direct, smooth, transformation)
    if smooth is not None and transformation != "arcsine":
        direct = smooth_variances(direct, smooth)
    if covariates is None:
        if any(source.parse(terms)[1]):
            raise InputError(
                "The formula has covariates: give their table of areas as covariates=."
            )
        table, labels = pd.DataFrame(index=direct.index), direct.index
    table_rows = match(direct.index, labels, "the survey", "covariates")
    if (table_rows < 0).all():
        raise InputError(
            f"The survey has {listing(direct.index, 'area')} and covariates has {listing(labels)}, "
            "with none in common. Use the same codes in both."
        )
    if (table_rows < 0).any():
        warn(
            f"covariates lacks the sampled {listing(direct.index[table_rows < 0], 'area')}, which "
            "are left out."
        )
    position = invert_index(table_rows, len(labels))
    spread = DomainMap(position, len(direct))
    values = {
        key: spread(column.to_numpy(dtype=float), fill=np.nan) for key, column in direct.items()
    }

    # The response gets a name that no covariate has, since covariates may hold its namesake.
    key, estimated = f"direct estimate of {name}", smooth is None
    areas = Source.of_table(table, f"Q({key!r}) ~ {terms}", environment=source.environment)
    areas.name = "covariates"
    areas.outside[key] = pd.Series(values["estimate"], table.index)
    data = read_areas(
        areas,
        area=labels,
        missing="drop",
        sampling_var=values["var"],
        sampling_se=None,
        sample_size=values["n"],
        estimated_var=estimated,
        linearise_at="fitted" if transformation else None,
        noise=QuasiLikelihood(values["size"], power) if transformation else None,
        **model,
    )
    data = data.replace(sample=data.sample.replace(formula=source.formula, response=name))
    if covariates is not None and isinstance(pop_size, pd.Series) and pop_size.index.equals(labels):
        data = data.replace(areas=data.areas.replace(size=pop_size.to_numpy()))
    if not estimated:
        return data
    _warn_if_noisy(direct)
    sampled = data.areas.position >= 0
    quality = np.column_stack([values[column][sampled] for column in QUALITY])
    return data.replace(sampled=data.sampled.replace(df=values["df"][sampled], quality=quality))


def _response_only(formula: Any) -> Any:
    """Drop the terms, which are not in the survey and could be taken for the caller's variables."""
    for k, sign in enumerate(formula if isinstance(formula, str) else ""):
        if sign == "~" and formula[:k].count("(") == formula[:k].count(")"):
            return f"{formula[:k]} ~ 1"
    return formula


def _quasi_likelihood(
    direct: pd.DataFrame, smooth: str | None, transformation: str
) -> QuasiLikelihood:
    """Return the sizes V(mean) / variance, with the mean at which each variance holds."""
    if transformation == "arcsine" and not (direct["var"] > 0).any():
        return QuasiLikelihood(direct["effective_size"].to_numpy())
    noisy = noisy_variances(direct)
    y, power = noisy.estimate, None
    if transformation == "log":
        slope, _ = elasticity(y, noisy.variance, np.log(noisy.size)[:, None])
        power = power_of_mean(y, slope)
    level, raw = unit_variance(y, power), direct["var"].to_numpy()
    # E y^2 is mean^2 plus the variance, so this estimates V(mean) without bias.
    unbiased = np.maximum(level - {None: -1, 1: 0, 2: 1}[power] * noisy.variance, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.where(np.isinf(noisy.df), np.inf, noisy.shrink(unbiased) / noisy.smoothed())
        if smooth is None:
            size = np.where((level == 0) & (raw == 0), size, level / raw)
        elif smooth != "auto":
            size = noisy.pool(unbiased) / smooth_variances(direct, smooth)["var"].to_numpy()
    return QuasiLikelihood(size, power)


def _warn_if_noisy(direct: pd.DataFrame) -> None:
    """Warn if many unsmoothed variances have few degrees of freedom, or follow their estimates."""
    noisy = noisy_variances(direct)
    df = noisy.df[noisy.df > 0]
    if np.mean(df < _FEW_DF) > 0.25:
        problem = f"of many areas have fewer than {_FEW_DF} degrees of freedom"
    elif noisy.too_skewed():
        problem = "move with their estimates"
    else:
        return
    warn(
        f"The unsmoothed sampling variances {problem}. Normal intervals are then too short, and "
        "estimates of rates or skewed values are biased. Use smooth='auto'.",
        InferenceWarning,
    )
