"""From survey records to the table of an area-level model."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs import options
from ..._inputs.columns import to_frame
from ..._inputs.labels import code_areas, match
from ..._inputs.messages import listing, warn
from ..._inputs.population import positive_by_area, read_table
from ..._inputs.source import Source
from ..._numerics.domain_map import DomainMap, invert_index
from ...exceptions import InputError
from ...survey._design import SurveyDesign
from ...survey._direct import QUALITY, estimate_areas
from ...survey._smoothing.api import SMOOTHERS, smooth_variances
from .data import FayHerriotData, read_areas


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
    response, formula = source.parse(source.formula)[0], str(source.formula)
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

    arcsine = str(model["transformation"]).lower() == "arcsine"
    if arcsine:
        options.inapplicable(
            "to the arcsine, whose variances come from the sample sizes", smooth=smooth
        )
    elif smooth is not None:
        direct = smooth_variances(direct, options.choice(smooth, "smooth", SMOOTHERS))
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
    key, estimated = f"direct estimate of {name}", smooth is None and not arcsine
    areas = Source.of_table(table, f"Q({key!r}) ~ {terms}", environment=source.environment)
    areas.name = "covariates"
    areas.outside[key] = pd.Series(values["estimate"], table.index)
    data = read_areas(
        areas,
        area=labels,
        missing="drop",
        sampling_var=None if arcsine else values["var"],
        sampling_se=None,
        sample_size=values["n"],
        estimated_var=estimated,
        effective_size=values["effective_size"] if arcsine else None,
        **model,
    )
    data = data.replace(sample=data.sample.replace(formula=source.formula, response=name))
    if covariates is not None and isinstance(pop_size, pd.Series) and pop_size.index.equals(labels):
        data = data.replace(areas=data.areas.replace(size=pop_size.to_numpy()))
    if not estimated:
        return data
    sampled = data.areas.position >= 0
    quality = np.column_stack([values[column][sampled] for column in QUALITY])
    return data.replace(sampled=data.sampled.replace(df=values["df"][sampled], quality=quality))
