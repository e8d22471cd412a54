"""From survey records to each area's effective cases and trials."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.messages import show
from ..._inputs.sample import Reader
from ..._inputs.source import Source
from ..._numerics.record import Array
from ...exceptions import InputError
from ...survey._area_table import SurveyAndAreas
from ...survey._design import SurveyDesign
from ...survey._direct import estimate_areas
from ...survey._read_design import read_subset
from ...survey._smoothing.auto import clustered_sizes
from .data import AreaSamples, RateData
from .read import read_rates

# The trials of an area that was enumerated, whose rate has no sampling error.
_ENUMERATED = 1e8


def effective_sizes(direct: pd.DataFrame) -> Array:
    """Return the sizes of simple random samples that would be as precise as the areas' own."""
    n, df, size = (direct[name].to_numpy(dtype=float) for name in ("n", "df", "effective_size"))
    clusters = np.where(df == 0, 1, np.minimum(direct["kish"], _ENUMERATED))
    return np.minimum(
        clustered_sizes(n, clusters, size * direct["expected"].to_numpy(), df), _ENUMERATED
    )


def _require_binary(survey: Source, subset: Any) -> None:
    reader, rows = Reader(survey, None, {}, "drop"), read_subset(subset, survey)
    if rows is not None:
        reader.keep(np.isin(reader.rows, rows))
    y = reader.endog()
    other = (y != 0) & (y != 1) & ~np.isnan(y)
    if other.any():
        raise InputError(
            f"{reader.response.name} must be 0 or 1, but is {show(y[other][0])} in "
            f"{reader.columns.where(other)}. Turn codes into a condition, as in "
            "'I(answer == 1) ~ x'."
        )


def read_survey(
    source: Source,
    *,
    area: Any,
    covariates: Any,
    design: SurveyDesign,
    subset: Any,
    region: Any,
    pop_size: Any,
    missing: Any,
) -> RateData:
    """Estimate each area's rate and effective size, and join them to the covariates."""
    both = SurveyAndAreas(source, area, covariates)
    _require_binary(both.survey, subset)
    direct = estimate_areas(both.survey, area, "hajek", None, missing, design=design, subset=subset)
    direct["trials"] = effective_sizes(direct)
    direct["cases"] = direct["estimate"].clip(0, 1) * direct["trials"]
    areas, labels, values = both.join(direct, "cases")
    data = read_rates(
        areas,
        "binomial",
        area=labels,
        size=values["trials"],
        region=region,
        pop_size=pop_size,
        effective=True,
    )
    assert data.areas is not None
    sampled = data.areas.position >= 0
    known = {name: column[sampled] for name, column in values.items()}
    size = None if pop_size is None else data.areas.size
    population = known["weight"] if size is None else size[sampled]
    return data.replace(
        sample=data.sample.replace(formula=source.formula, response=both.response),
        areas=data.areas.replace(size=size),
        direct=AreaSamples(
            known["estimate"], known["var"], known["trials"], known["n"].astype(int), population
        ),
    )
