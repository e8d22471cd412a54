"""The random effects of an EBP: their fit, their law given the sample, and their draw.

Nothing here knows the law of the unit errors beyond its variance. The census is held by cells:
its clusters, if the model has clusters and the census shows them, and otherwise its areas.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.levels import group_shares
from ..._inference.benchmarking import Regions
from ..._inference.integrated import VariancePosterior
from ..._inference.nested import NestedPredictor, NestedTargets
from ..._numerics.domain_map import DomainMap
from ..._numerics.record import Array
from .._linear.errors import ErrorFit
from .._linear.fit import UnitFit, UnitMethod, fit_units
from .._linear.mse import Shrinkage
from .._linear.nested.fit import ClusterSums, as_mixed_fit, as_unit_fit
from .._linear.predictor import Target, UnitPredictor
from .._linear.sufficient_stats import DesignSums, ResponseSums
from .census import CellEffects, SharedEffect


@dataclass(frozen=True)
class DrawnEffects:
    """The effects of one bootstrap population.

    Attributes
    ----------
    sample : ndarray
        The sum of effects in each of the sample's lowest groups.
    census : CellEffects
    unlinked : ndarray or None
        The effects of the sampled clusters, if the census's cells do not hold them.
    """

    sample: Array
    census: CellEffects
    unlinked: Array | None = None


class CellMeans(NamedTuple):
    """The cells' means of the design, in the basis of the fit, their domains and their sizes."""

    x: Array
    domain: Array
    sizes: Array


class RandomPart(ABC):
    """The random effects of a sample's design, linked to the cells of a census."""

    method: UnitMethod

    @abstractmethod
    def fit(self, response: ResponseSums, start: UnitFit | None = None) -> UnitFit:
        """Return the fit to a response; a search may begin at `start`."""

    @abstractmethod
    def given(
        self, fit: UnitFit, response: ResponseSums | None, errors: ErrorFit | None = None
    ) -> CellEffects:
        """Return the law of the cells' effects given a response, or without one their prior.

        A fit of the `errors` brings its own predicted effects.
        """

    @abstractmethod
    def draw(
        self, fit: UnitFit, rng: np.random.Generator, pools: list[Array] | None
    ) -> DrawnEffects:
        """Draw every effect: from the normal, or from each level's standardised `pools`."""

    @abstractmethod
    def pools(self, fit: UnitFit, means: Array, n: Array) -> list[Array]:
        """Return each level's standardised effects, from the lowest groups' mean residuals."""

    @abstractmethod
    def posterior(
        self, fit: UnitFit, response: ResponseSums, cells: CellMeans, *, synthetic: bool
    ) -> VariancePosterior | None:
        """Return the errors of the domains' means on the model's scale, at other variances."""

    @abstractmethod
    def adjusted(self) -> RandomPart:
        """Return the same with an adjusted likelihood, whose variances are never zero."""


def standardised(values: Array) -> Array:
    """Return values with mean zero and variance one."""
    return (values - values.mean()) / values.std()


def _standard(rng: np.random.Generator, count: int, pools: list[Array] | None, level: int) -> Array:
    return rng.standard_normal(count) if pools is None else rng.choice(pools[level], count)


@dataclass
class AreaPart(RandomPart):
    """One effect for each area; `position` is each census area's sampled area, or -1."""

    layout: DesignSums
    method: UnitMethod
    position: Array

    def __post_init__(self) -> None:
        self.to_cells = DomainMap(self.position, len(self.layout.n))

    def fit(self, response: ResponseSums, start: UnitFit | None = None) -> UnitFit:
        """Return the fit to a response."""
        return fit_units(self.layout, response, self.method)

    def given(
        self, fit: UnitFit, response: ResponseSums | None, errors: ErrorFit | None = None
    ) -> CellEffects:
        """Return N(v, (1 - gamma) sigma2_v), as in Molina and Rao (2010)."""
        prior = np.full(len(self.position), fit.ratio[0, 0, 0])
        centre, ratio = 0 * prior, prior
        if response is not None and errors is not None:
            centre = self.to_cells(errors.effects[0])
            ratio = prior * (1 - self.to_cells(errors.gamma[0]))
        elif response is not None:
            shrinkage = Shrinkage(self.layout, fit, pseudo=self.method.pseudo)
            centre = self.to_cells(shrinkage.effects(response)[0, :, 0])
            ratio = self.to_cells(shrinkage.posterior[0, :, 0, 0], fill=prior[0])
        return CellEffects(centre, np.sqrt(fit.sigma2_e[0]) * np.sqrt(ratio))

    def draw(
        self, fit: UnitFit, rng: np.random.Generator, pools: list[Array] | None
    ) -> DrawnEffects:
        """Draw the effects of the sampled areas, then of the others."""
        m, new = len(self.layout.n), ~self.to_cells.sampled
        sd = np.sqrt(fit.sigma2_e[0]) * np.sqrt(fit.ratio[0, 0, 0])
        effects = sd * _standard(rng, m + int(new.sum()), pools, 0)
        centre = self.to_cells(effects[:m]).copy()
        centre[new] = effects[m:]
        return DrawnEffects(effects[:m], CellEffects(centre, 0 * centre))

    def pools(self, fit: UnitFit, means: Array, n: Array) -> list[Array]:
        """Return the areas' mean residuals over their standard deviations."""
        return [standardised(means / np.sqrt(fit.ratio[0, 0, 0] + 1 / n))]

    def posterior(
        self, fit: UnitFit, response: ResponseSums, cells: CellMeans, *, synthetic: bool
    ) -> VariancePosterior | None:
        """Return the errors of the domains' means on the model's scale, at other variances."""
        ones, domain = np.ones(len(cells.x)), cells.domain
        target = Target(cells.x, ones[:, None], ones, self.position, np.inf * ones)
        which = "synthetic" if synthetic else "eblup"
        linear = UnitPredictor(self.layout, response, self.method, fit, target, which)
        posterior = linear.variance_posterior()
        if posterior is None or np.array_equal(domain, np.arange(len(domain))):
            return posterior
        return posterior.summed(Regions(domain, int(domain.max()) + 1, cells.sizes).mean)

    def adjusted(self) -> AreaPart:
        """Return the same with an adjusted likelihood."""
        return dataclasses.replace(self, method=self.method.as_adjusted(self.layout))


@dataclass
class NestedPart(RandomPart):
    """Effects at several nested levels (Marhuenda, Molina, Morales and Rao 2017).

    Attributes
    ----------
    sums : ClusterSums
    method : UnitMethod
    area_level : int
    loads : list of sparse matrices
        For each level, the one effect that each cell has. If the cells are areas that hide
        clusters, the lowest level's matrix has no entries.
    cluster_size : int
        The number of units taken to share a hidden cluster, or zero if none are hidden.
    """

    sums: ClusterSums
    method: UnitMethod
    area_level: int
    loads: list[sparse.csr_array]
    cluster_size: int

    def fit(self, response: ResponseSums, start: UnitFit | None = None) -> UnitFit:
        """Return the fit to a response."""
        theta = None if start is None else as_mixed_fit(start).theta[0]
        fit = self.sums.with_response(response).fit(self.method.name, theta)
        return as_unit_fit(fit, self.area_level)

    def _sds(self, fit: UnitFit) -> Array:
        return np.sqrt(fit.sigma2_e[0] * as_mixed_fit(fit).theta[0])

    def _with_hidden(self, effects: CellEffects, fit: UnitFit) -> CellEffects:
        if not self.cluster_size:
            return effects
        return effects._replace(sd_cluster=self._sds(fit)[0], cluster_size=self.cluster_size)

    def given(
        self, fit: UnitFit, response: ResponseSums | None, errors: ErrorFit | None = None
    ) -> CellEffects:
        """Return each cell's predicted effects, and its loads on each level's innovation."""
        lowest = 1 if self.cluster_size else 0
        groups = [load.indices for load in self.loads[lowest:]]
        centre, carried, parts = np.zeros(len(groups[0])), np.ones(len(groups[0])), []
        effects: Sequence[Array]
        gamma: Sequence[Array]
        if errors is not None:
            effects, gamma = errors.effects, errors.gamma
        elif response is not None:
            effects, gamma = self.sums.with_response(response).effects(as_mixed_fit(fit))
        for level, group in enumerate(groups, lowest):
            rest = np.ones(len(group))
            if response is not None:
                sampled = np.minimum(group, len(gamma[level]))
                centre += np.append(effects[level], 0)[sampled]
                rest -= np.append(gamma[level], 0)[sampled]
            parts.append(SharedEffect(group, carried * np.sqrt(rest) * self._sds(fit)[level]))
            # Given its own data, a group keeps 1 - gamma of the uncertainty about those above.
            carried = carried * rest
        return self._with_hidden(CellEffects(centre, parts[0].sd, tuple(parts[1:])), fit)

    def by_cluster(self, fit: UnitFit) -> CellEffects:
        """Return independent effects for the clusters, which take the variance of every level."""
        sd, zeros = float(np.linalg.norm(self._sds(fit))), np.zeros(self.loads[0].shape[0])
        if self.cluster_size:
            return CellEffects(zeros, zeros, (), sd, self.cluster_size)
        return CellEffects(zeros, zeros + sd)

    def draw(
        self, fit: UnitFit, rng: np.random.Generator, pools: list[Array] | None
    ) -> DrawnEffects:
        """Draw the effects of each level, in the sample and outside it."""
        tree, sds = self.sums.means.tree, self._sds(fit)
        effects = [
            sds[level] * _standard(rng, load.shape[1], pools, level)
            for level, load in enumerate(self.loads)
        ]
        sample = tree.spread([u[:count] for u, count in zip(effects, tree.counts, strict=True)])
        centre = np.sum([load @ u for load, u in zip(self.loads, effects, strict=True)], axis=0)
        census = self._with_hidden(CellEffects(centre, 0 * centre), fit)
        return DrawnEffects(sample, census, effects[0] if self.cluster_size else None)

    def pools(self, fit: UnitFit, means: Array, n: Array) -> list[Array]:
        """Return each level's predicted effects, over the roots of their shrinkage."""
        given = self.sums.means.tree.at(np.maximum(as_mixed_fit(fit).theta[0], 1e-9))
        pairs = zip(given.effects(means[:, None]), given.gamma, strict=True)
        return [standardised(effects[:, 0] / np.sqrt(gamma)) for effects, gamma in pairs]

    def posterior(
        self, fit: UnitFit, response: ResponseSums, cells: CellMeans, *, synthetic: bool
    ) -> VariancePosterior | None:
        """Return the errors of the domains' means on the model's scale, at other variances."""
        sums, none = self.sums.with_response(response), np.zeros(len(cells.x))
        empty = sparse.csr_array((len(cells.x), len(sums.layout.n)))
        targets = NestedTargets(cells.x, self.loads, empty, none, empty)
        targets = targets.summed(group_shares(cells.domain, cells.sizes))
        has_regions = len(self.loads) > self.area_level + 1
        linear = NestedPredictor(
            sums, self.method.name, as_mixed_fit(fit), targets, has_regions, synthetic
        )
        return linear.variance_posterior()

    def adjusted(self) -> NestedPart:
        """Return the same with adjusted REML."""
        return dataclasses.replace(self, method=self.method.replace(name="areml"))
