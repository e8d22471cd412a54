"""What the results of all models with clusters or regions share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse, stats

from .._inference.hypothesis_test import HypothesisTest
from .._inference.nested import effect_loads
from .._inputs import options
from .._inputs.levels import Hierarchy
from .._inputs.messages import warn
from .._inputs.population import Areas
from .._mixed.fit import MIXED_METHODS
from .._mixed.rows import NestedRows
from .._numerics.linalg import indicator_matrix
from .._numerics.record import Array
from ..exceptions import InputError
from .domains import Domains

LEVEL = """{"area", "cluster", "region"}, optional
    What to estimate, in a model with `cluster` or `region`. Clusters need a census that has
    their column. A region's estimate is the mean of its areas', weighted by their sizes."""
ADJUSTED = "The likelihood is multiplied by the variances, to keep them positive."
VARIANCES = {"cluster": "sigma2_cluster", "area": "sigma2_v", "region": "sigma2_region"}


def levels_method(name: str | None) -> str:
    """Return the method asked for; by default adjusted REML, since zeros are common here."""
    name = "areml" if name is None else name
    return options.choice(name, "With cluster or region, method", MIXED_METHODS)


def domains_at(areas: Areas, level: Any, names: Sequence[str]) -> Domains:
    """Return the domains of a level, for a model with effects at the levels `names`."""
    level = "area" if level is None else options.choice(level, "level", VARIANCES)
    if level not in names:
        other = " For groups of areas, use aggregate()." if level == "region" else ""
        raise InputError(f"level={level!r} needs a model with {level}=.{other}")
    if level == "region":
        regions = areas.levels[level]
        return Domains(areas, (regions.extras["of_area"], regions.labels))
    if level == "cluster" and level not in areas.levels:
        raise InputError("level='cluster' needs a census that has the column of the clusters.")
    return Domains(areas, of_clusters=level == "cluster")


def area_loads(hierarchy: Hierarchy, areas: Areas, n_sampled: int) -> list[sparse.csr_array]:
    """Return the loads of a table's areas on the effects of areas and of any regions."""
    loads = [effect_loads(areas.position, n_sampled)]
    if hierarchy.regions is not None:
        regions = areas.levels["region"]
        loads.append(
            effect_loads(regions.position, len(hierarchy.regions))[regions.extras["of_area"]]
        )
    return loads


def group_shares(group: Array, sizes: Array) -> sparse.csr_array:
    """Return the (groups, members) matrix that takes means weighted by size."""
    totals = np.bincount(group, sizes)
    return indicator_matrix(group, len(totals), sizes / totals[group]).T.tocsr()


def region_shares(domains: Domains, *, quiet: bool = False) -> sparse.csr_array:
    """Return the areas' shares in their regions: by size, or equal with a warning."""
    sizes = domains.areas.size
    if sizes is None or np.isnan(sizes).any():
        sizes = np.ones(len(domains.of_area))
        if not quiet:
            warn(
                "Without the areas' population sizes, a region's estimate is the plain average "
                "of its areas. Give pop_size=, or use aggregate() with weights."
            )
    return group_shares(domains.of_area, sizes)


def level_test(rows: NestedRows, names: Sequence[str], level: str) -> HypothesisTest:
    """Return the test that a level has no effects; chi-square if the scale is known."""
    statistic, between, within = rows.f_statistic(names.index(level))
    if np.isinf(within):
        statistic *= between
        return HypothesisTest(statistic, between, float(stats.chi2.sf(statistic, between)))
    pvalue = float(stats.f.sf(statistic, between, within))
    return HypothesisTest(statistic, (between, int(within)), pvalue)


def zero_variances(names: Sequence[str], theta: Array) -> str | None:
    """Return the message of a singular fit, if it is one."""
    zero = " and ".join(name for name, value in zip(names, theta, strict=True) if value == 0)
    if not zero:
        return None
    return (
        f"The variance of the {zero} effects is estimated at zero, so they are all predicted as "
        "zero. method='areml' keeps every variance positive."
    )
