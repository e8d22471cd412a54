"""A synthetic survey with its census, and so with known truth."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options


@options.strict
def make_survey(
    n_areas: int = 40,
    *,
    area_size: int = 500,
    sample_size: int = 20,
    n_unsampled: int = 4,
    rng: Any = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Generate a census of households and a weighted survey drawn from it.

    Parameters
    ----------
    n_areas : int
    area_size, sample_size : int
        The typical numbers of households in an area and in its sample. Both vary by area.
    n_unsampled : int
        How many areas get no sample.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    survey : DataFrame
        The sampled rows of the census, with their ``weight``. Larger homes are likelier to
        be drawn, and each area's weights add up to its number of households.
    census : DataFrame
        ``area`` and ``region``; the area's ``urban`` share; the household's ``members``,
        years of ``education``, ``rooms`` and ``employed``; and the true responses.
        ``score`` is normal, with a random intercept and a random slope on ``education``.
        ``income`` is log-normal, with a random intercept.

    Examples
    --------
    >>> from saestat import datasets
    >>> survey, census = datasets.make_survey()
    >>> truth = census.groupby("area")["income"].mean()
    >>> len(truth), survey["area"].nunique()
    (40, 36)
    """
    m = options.count(n_areas, "n_areas", 2 + options.count(n_unsampled, "n_unsampled", 0))
    typical = options.count(sample_size, "sample_size", 2)
    random = np.random.default_rng(options.seed_of(rng))
    sizes = np.ceil(
        options.count(area_size, "area_size", typical) * random.uniform(0.5, 1.5, m)
    ).astype(int)
    area = np.repeat(np.arange(m), sizes)
    total = len(area)

    urban = random.beta(2, 2, m).round(3)[area]
    education = np.clip(
        random.normal(8 + 3 * urban + random.normal(0, 1, m)[area], 3), 0, 20
    ).round()
    rooms = 1 + random.poisson(1 + 0.2 * education)
    employed = (random.random(total) < 0.45 + 0.025 * education).astype(int)
    level, slope, wealth = random.normal(size=(3, m))[:, area]
    score = (
        30 + 2 * education + 1.5 * rooms + 4 * urban + 3 * level + 0.7 * slope * (education - 10)
    )
    log_income = (
        8.5 + 0.07 * education + 0.08 * rooms + 0.3 * employed + 0.2 * urban + 0.15 * wealth
    )
    census = pd.DataFrame(
        {
            "area": area + 1,
            "region": np.array(["north", "east", "south", "west"])[area * 4 // m],
            "urban": urban,
            "members": 1 + random.poisson(1.6, total),
            "education": education,
            "rooms": rooms,
            "employed": employed,
            "score": (score + random.normal(0, 8, total)).round(2),
            "income": np.exp(log_income + random.normal(0, 0.5, total)).round(2),
        }
    )

    n = np.clip(np.rint(typical * random.lognormal(-0.125, 0.5, m)), 2, sizes)
    n[random.choice(m, n_unsampled, replace=False)] = 0
    # Sequential Poisson sampling: the smallest uniform-over-size keys in each area.
    order = np.lexsort((random.random(total) / (1 + rooms), area))
    rank = np.arange(total) - (np.cumsum(sizes) - sizes)[area]
    drawn = np.sort(order[rank < n[area]])
    weight = 1 / (1 + rooms[drawn])
    weight *= sizes[area[drawn]] / np.bincount(area[drawn], weight)[area[drawn]]
    return census.iloc[drawn].assign(weight=weight).reset_index(drop=True), census
