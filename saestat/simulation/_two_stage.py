"""Drawing clusters within strata, and then units within clusters."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._inputs import options
from .._inputs.columns import require_positive
from .._inputs.messages import in_labels
from .._numerics.record import Array
from ..exceptions import InputError
from ..survey._design import SurveyDesign
from ._designs import Sampler, SamplingDesign, Strata, sample_sizes
from ._population import SimulationPopulation


@dataclass(frozen=True, eq=False)
class TwoStage(SamplingDesign):
    """Clusters within each stratum, then a simple random sample of each one's units.

    Both stages are without replacement, and a weight is one over the unit's inclusion
    probability. Each sample gets the columns ``design_stratum``, ``design_psu``,
    ``design_fpc1`` and ``design_fpc2``, which `survey_design` names.

    Parameters
    ----------
    n_clusters : int, Series, dict or str
        The number of clusters from every stratum; or one for each, as in `Stratified`. A
        stratum that has fewer gives them all.
    n_units : int or None
        The number of units from each cluster. A smaller cluster gives all of its units, and
        so does every cluster with None.
    cluster : str or list of str
        The clusters, whose labels count within their stratum.
    strata : str or list of str, optional
        By default the areas. A constant column gives one unstratified sample.
    pps : bool
        Draw clusters with probability proportional to size, systematically from a shuffled
        list (Hartley and Rao 1962), and not with equal probability. A cluster too large for
        that is always taken, and is a ``design_stratum`` of its own.
    size : str, Series or array_like, optional
        For `pps`, the cluster's size, repeated in its rows. By default its number of units.

    Examples
    --------
    >>> from saestat.simulation import TwoStage
    >>> TwoStage(4, 10, cluster="village", pps=True).survey_design().psu
    'design_psu'
    """

    n_clusters: Any
    n_units: int | None
    cluster: Any
    _: KW_ONLY
    strata: Any = None
    pps: bool = False
    size: Any = None

    def survey_design(self, weights: str = "weight") -> SurveyDesign:
        """Return the design of the samples; `weights` is the simulation's `weight_name`."""
        fpc = ["design_fpc1", "design_fpc2"]
        return SurveyDesign(weights, strata="design_stratum", psu="design_psu", fpc=fpc)

    def _bind(self, universe: SimulationPopulation) -> Sampler:
        strata, labels = universe.codes, universe.labels
        if self.strata is not None:
            strata, labels = universe.groups(self.strata, "strata")
        if self.cluster is None:
            raise InputError("cluster is needed: name the column that gives each unit's cluster.")
        within, names = universe.groups(self.cluster, "cluster")
        keys, psu = np.unique(strata.astype(np.int64) * len(names) + within, return_inverse=True)
        stratum, units = keys // len(names), np.bincount(psu)
        wanted = sample_sizes(universe, self.n_clusters, "n_clusters", strata, labels)
        taken = units
        if self.n_units is not None:
            taken = np.minimum(units, options.count(self.n_units, "n_units"))
        chance = inclusion_probabilities(
            self._sizes(universe, psu), stratum, np.minimum(wanted, np.bincount(stratum))
        )

        certain = chance == 1
        design_stratum = np.where(certain, len(labels) + np.arange(len(chance)), stratum)
        # With unequal probabilities, Hartley and Rao's approximate sampling fraction is the
        # mean probability of the clusters that get drawn.
        squares, drawn = (np.bincount(design_stratum, chance**power) for power in (2, 1))
        fraction = squares / np.where(drawn > 0, drawn, 1)
        universe.describe(
            design_stratum=design_stratum[psu],
            design_psu=psu,
            design_fpc1=fraction[design_stratum][psu],
            design_fpc2=(taken / units)[psu],
        )
        return _TwoStageSampler(Strata(psu, taken), stratum, chance)

    def _sizes(self, universe: SimulationPopulation, psu: Array) -> Array:
        units = np.bincount(psu).astype(float)
        if not options.flag(self.pps, "pps"):
            options.inapplicable("without pps=True", size=self.size)
            return np.ones(len(units))
        if self.size is None:
            return units
        by_row, where = universe.numbers(self.size, "size"), in_labels(universe.frame.index, "row")
        require_positive(by_row, "size", where)
        size = np.empty(len(units))
        size[psu] = by_row
        if (size[psu] != by_row).any():
            raise InputError(
                f"size must be constant within clusters, but is not in "
                f"{where(size[psu] != by_row)}. Sum it with groupby(...).transform('sum')."
            )
        return size


def inclusion_probabilities(size: Array, stratum: Array, n: Array) -> Array:
    """Return n size / sum size by stratum; what exceeds 1 is 1, and the rest share what is left."""
    certain = np.zeros(len(size), dtype=bool)
    while True:
        left = n - np.bincount(stratum, certain)
        rest = np.bincount(stratum, np.where(certain, 0, size))
        chance = np.where(certain, 1, size * (left / np.where(rest > 0, rest, 1))[stratum])
        reached = chance > 1 - 1e-9
        if (reached == certain).all():
            return chance
        certain = reached


class _TwoStageSampler:
    """Draws samples. `clusters` holds each cluster's rows, and how many to take of them."""

    def __init__(self, clusters: Strata, stratum: Array, chance: Array) -> None:
        self.clusters, self.chance = clusters, chance
        self.certain = np.flatnonzero(chance == 1)
        self.random = np.flatnonzero((chance > 0) & (chance < 1))
        self.stratum = stratum[self.random]
        draws = np.bincount(self.stratum, chance[self.random]).round().astype(np.intp)
        self.slots = np.repeat(np.arange(len(draws)), draws)
        most = np.zeros(len(draws), dtype=np.intp)
        np.maximum.at(most, self.stratum, clusters.n[self.random])
        self.width = int(clusters.n[self.certain].sum() + draws @ most)

    def _first_stage(self, rng: np.random.Generator) -> Array:
        """Draw clusters. With equal probabilities, the shuffle makes it a simple random sample."""
        shuffled = self.random[np.argsort(self.stratum + rng.random(len(self.random)) / 2)]
        starts = rng.random(self.slots.max(initial=-1) + 1)
        # Each stratum's probabilities add up to its draws, so its points fall on its clusters.
        points = np.arange(len(self.slots)) + starts[self.slots]
        picks = np.searchsorted(np.cumsum(self.chance[shuffled])[:-1], points, side="right")
        return np.sort(np.concatenate([self.certain, shuffled[picks]]))

    def __call__(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        clusters = self.clusters
        rows, weights = np.empty((size, self.width), dtype=np.intp), np.zeros((size, self.width))
        for k in range(size):
            drawn = self._first_stage(rng)
            listed = np.repeat(np.arange(len(drawn)), clusters.sizes[drawn])
            frame = Strata(listed, clusters.n[drawn])
            (places,), (within,) = frame.without_replacement(rng, 1)
            first_rows = (clusters.starts[drawn] - frame.starts)[frame.slots]
            sampled = clusters.order[first_rows + places]
            rows[k] = np.pad(sampled, (0, self.width - len(sampled)), mode="edge")
            weights[k, : len(sampled)] = within / self.chance[drawn][frame.slots]
        return rows, weights
