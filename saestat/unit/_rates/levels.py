"""The tree of a sample's effects, and its continuation into a population."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._inputs.columns import get_column, missing_error
from ..._inputs.labels import code_areas
from ..._inputs.levels import Hierarchy, read_hierarchy, require_distinct_levels
from ..._inputs.population import Areas, Census
from ..._numerics.domain_map import invert_index
from ..._numerics.record import Array
from .fit import Tree


def sample_tree(hierarchy: Hierarchy, group: Array, x: Array) -> Tree:
    """Return the tree of rows in these groups, unless a variance of it cannot be estimated."""
    counts, constant, unit = [], [], group
    for parent in [None, *hierarchy.parents]:
        unit = unit if parent is None else parent[unit]
        counts.append(int(unit.max()) + 1)
        first = invert_index(unit, counts[-1])[unit]
        constant.append(sum(np.array_equal(column, column[first]) for column in x.T))
    # A level's units, less those of the level above and the terms that vary only between them.
    df = np.diff(np.r_[0, np.subtract(counts, constant)[::-1]])[::-1]
    require_distinct_levels(hierarchy.names, counts, df)
    return Tree(tuple(hierarchy.names), counts[0], tuple(hierarchy.parents))


def read_clusters(
    hierarchy: Hierarchy, census: Census, position: Array, sizes: Array
) -> tuple[Areas, Array]:
    """Return the table of a census's clusters, and each row's place in it."""
    assert hierarchy.clusters is not None
    column = get_column(census.frame, hierarchy.clusters.names[-1], census.what)
    gaps = code_areas([column])[0] < 0
    if gaps.any():
        raise missing_error(column.name, census.where()(gaps), census.what)
    listed, cluster = read_hierarchy({"cluster": [column]}, census.codes, census.labels)
    labels, area = listed.clusters, listed.area_of_cluster
    assert labels is not None and area is not None and cluster is not None
    place = hierarchy.link_clusters(labels, area, position, census.what)
    size = np.bincount(cluster, sizes)
    extras = {"area": area, "units": size}
    return Areas(labels, place, np.empty((len(area), 0)), pd.DataFrame(), size, extras), cluster


def _continued(position: Array, known: int) -> Array:
    """Give the units without a place the next ones after the known."""
    return np.where(position < 0, known + np.cumsum(position < 0) - 1, position)


def extended(tree: Tree, areas: Areas) -> tuple[Tree, Array]:
    """Return the tree with a population's new units, and the groups of its clusters or areas.

    If the model has clusters and the population names none, each area gets one new cluster.
    """
    known = int(tree.area_of_group.max()) + 1
    group = area = _continued(areas.position, known)
    groups, parents = known + int((areas.position < 0).sum()), []
    if tree.clustered:
        place = np.full(len(area), -1)
        if "cluster" in areas.levels:
            clusters = areas.levels["cluster"]
            place, area = clusters.position, area[clusters.extras["area"]]
        parents.append(np.append(tree.parents[0], area[place < 0]))
        group, groups = _continued(place, tree.groups), len(parents[0])
    if "region" in areas.levels:
        regions = areas.levels["region"]
        region = _continued(regions.position, int(tree.parents[-1].max()) + 1)
        new = regions.extras["of_area"][areas.position < 0]
        parents.append(np.append(tree.parents[-1], region[new]))
    return Tree(tree.names, groups, tuple(parents)), group
