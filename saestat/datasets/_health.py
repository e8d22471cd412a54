"""A synthetic clustered health survey, with the population's cells and its true prevalences."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._inputs import options

_COLUMNS, _ROWS, _TRACTS = 10, 6, 12
# Each age group's share of adults, and its log odds of diabetes.
_AGES = {"18-44": (0.45, -3.4), "45-64": (0.33, -1.9), "65+": (0.22, -1.3)}


@options.strict
def make_health_survey(*, rng: Any = 0) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Generate a two-stage survey of diabetes in 60 counties, of which 8 have no sample.

    Parameters
    ----------
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    survey : DataFrame
        Adults with their ``county``, ``tract``, ``age``, the tract's ``poverty`` rate, their
        ``weight`` and ``diabetes``. In a sampled county 3 to 6 of the 12 tracts are drawn, and
        in each of those 6 adults of each age group.
    cells : DataFrame
        The number of ``adults`` by county, tract and age, with ``poverty`` and ``state``.
    counties : DataFrame
        Indexed by county: its ``state``, ``adults``, ``poverty``, the share ``over_65``, its
        ``column`` and ``row`` on a grid, and the true ``prevalence``.

    Examples
    --------
    >>> from saestat import datasets
    >>> survey, cells, counties = datasets.make_health_survey()
    >>> len(counties), survey["county"].nunique()
    (60, 52)
    """
    random, m = np.random.default_rng(options.seed_of(rng)), _COLUMNS * _ROWS
    row, column = np.divmod(np.arange(m), _COLUMNS)
    shares, log_odds = np.array(list(_AGES.values())).T
    # The axes are county, tract and age.
    level = (0.12 * column - 0.2 * row - 1.8 + random.normal(0, 0.3, m))[:, None, None]
    poverty = special.expit(level + random.normal(0, 0.4, (m, _TRACTS, 1))).round(3)
    ages = random.dirichlet(40 * shares, m)[:, None]
    adults = np.ceil(random.uniform(1000, 4000, (m, _TRACTS, 1)) * ages).astype(int)
    effects = random.normal(0, 0.25, (m, 1, 1)) + random.normal(0, 0.3, (m, _TRACTS, 1))
    cases = random.binomial(adults, special.expit(log_odds + 3 * (poverty - 0.17) + effects))

    county, tract, age = np.indices(adults.shape).reshape(3, -1)
    states = np.where(column < _COLUMNS / 2, "West", "East")
    columns = {"state": states[county], "county": county + 1, "tract": tract + 1}
    columns |= {"age": np.array(list(_AGES))[age], "poverty": poverty[county, tract, 0]}
    cells = pd.DataFrame(columns | {"adults": adults.ravel()})

    tracts, n = random.integers(3, 7, m), 6
    tracts[random.choice(m, 8, replace=False)] = 0
    drawn = np.flatnonzero(tract < tracts[county])
    ill = random.hypergeometric(cases.ravel()[drawn], (adults - cases).ravel()[drawn], n)
    weight = _TRACTS / tracts[county[drawn]] * adults.ravel()[drawn] / n
    survey = cells.iloc[drawn.repeat(n)].drop(columns="adults").reset_index(drop=True)
    survey["weight"] = weight.repeat(n)
    survey["diabetes"] = (np.arange(n) < ill[:, None]).ravel().astype(int)

    size = adults.sum(axis=(1, 2))
    columns = {
        "state": states,
        "adults": size,
        "poverty": (adults * poverty).sum(axis=(1, 2)) / size,
    }
    columns |= {"over_65": adults[..., -1].sum(axis=1) / size, "column": column, "row": row}
    columns["prevalence"] = cases.sum(axis=(1, 2)) / size
    return survey, cells, pd.DataFrame(columns, pd.RangeIndex(1, m + 1, name="county"))
