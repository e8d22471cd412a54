"""The mean of a rate over a population, and its variance given the sample.

A *part* holds the cells of a population that share their domain and all their effects. One pass
over the cells reduces each part to a curve, its rate as a function of its effects' total. All
further work is on the parts, so its cost does not grow with the census.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._mixed.families import Family
from ..._mixed.glmm_effects import Level
from ..._mixed.glmm_likelihood import Counts
from ..._mixed.glmm_spatial import MapEffects
from ..._numerics.linalg import dot, indicator_matrix, square_root
from ..._numerics.quadrature import hermite_rule
from ..._numerics.record import Array, Record
from .fit import ML_POINTS, Evidence, Plausible, Tree

# Quadrature points over the effects that an area shares, and over a cluster's own.
_SHARED_POINTS, CLUSTER_POINTS = 9, 7
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Parts(Record):
    """The parts of a population.

    Attributes
    ----------
    tree : Tree
        The sample's, followed by the groups that only the population has.
    group, domain, share : ndarray
        Each part's group in the tree, its domain, and its share of that.
    clusters : ndarray
        The number of clusters that a part stands for; above 1 if the census names none.
    size : ndarray
        Each domain's units or exposure; infinite if the target is the underlying rate.
    """

    tree: Tree
    group: Array
    domain: Array
    share: Array
    clusters: Array
    size: Array

    def mean(self, values: Array, power: int = 1) -> Array:
        """Weight the first axis by the shares, or their squares, and sum by domain."""
        weights = indicator_matrix(self.domain, len(self.size), self.share**power)
        return np.asarray(weights.T @ values)


@dataclass(frozen=True, eq=False)
class Curves(Record):
    """Each part's rate under one fit.

    Attributes
    ----------
    mean, variance : ndarray
        Its moments given the sample and the parameters.
    intercept, slope, x : ndarray
        The link of the rate is about intercept + slope * (total + x' (beta - fitted beta)).
    """

    mean: Array
    variance: Array
    intercept: Array
    slope: Array
    x: Array


def conditional_moments(
    family: Family, cells: Counts, parts: Parts, evidence: Evidence
) -> tuple[Array, Array]:
    """Return the mean and variance of each part's rate; `cells.size` holds shares of the parts.

    The mean is the best predictor of Jiang and Lahiri (2001), sum share * E[b'(x' beta + t) | y].
    """
    level = evidence.levels(parts.tree)[0]
    z, mass = hermite_rule(ML_POINTS if evidence.nodes is None else len(evidence.nodes))
    nodes = level.mean + np.sqrt(level.variance) * z[:, None]
    masses = np.repeat(mass[:, None], len(level.mean), axis=1)
    if evidence.nodes is not None:
        sampled = slice(len(evidence.precision))
        nodes[:, sampled], masses[:, sampled] = evidence.nodes, evidence.masses
    fixed, masses = cells.fixed_part(evidence.beta), masses[:, parts.group]
    rates = np.array(
        [cells.sum(cells.size * family.rate(fixed + cells.spread(t[parts.group]))) for t in nodes]
    )
    mean = (masses * rates).sum(axis=0)
    return mean, (masses * (rates - mean) ** 2).sum(axis=0)


def reduce_to_curves(family: Family, cells: Counts, parts: Parts, evidence: Evidence) -> Curves:
    """Return the parts' moments, and their tangents at the mean of the effects."""
    total = evidence.levels(parts.tree)[0].mean[parts.group]
    rates = family.rate(cells.fixed_part(evidence.beta) + cells.spread(total))
    weights = cells.size * family.variance(rates)
    rate = np.clip(cells.sum(cells.size * rates), _TINY, family.upper * (1 - 1e-15))
    slope = np.minimum(cells.sum(weights) / family.variance(rate), 1)
    moments = conditional_moments(family, cells, parts, evidence)
    return Curves(*moments, family.link(rate) - slope * total, slope, cells.mean_x(weights))


class Errors(NamedTuple):
    """The domains' rates at one value of the variances: mean + independent + loads @ N(0, I).

    Attributes
    ----------
    mean, independent, finite : ndarray
        The last two are variances: from the effects within an area, and from the units.
    by_region, by_beta
        The loads on the regions' effects, which are sparse, and on the coefficients.
    between : callable, optional
        On a map, the `between` of `ErrorCovariance`.
    """

    mean: Array
    independent: Array
    finite: Array
    by_region: Any
    by_beta: Array
    between: Callable[[Array], Array] | None = None

    def summed(self, shares: Any) -> Errors:
        """Return those of some weighted sums; `shares` is sparse, with a row for each sum."""
        squares = shares.power(2)
        variances = squares @ self.independent, squares @ self.finite
        return Errors(
            shares @ self.mean, *variances, shares @ self.by_region, shares @ self.by_beta
        )

    @property
    def of_effects(self) -> Array:
        """The variance at known parameters that the effects cause."""
        return np.asarray(self.independent + self.by_region.power(2).sum(axis=1).ravel())


class _OnCurves(NamedTuple):
    """Moments of the parts' curves. `shared` is the deviation of the mean at each shared node."""

    mean: Array
    shared: Array
    of_cluster: Array
    slope: Array

    @property
    def variance(self) -> Array:
        return hermite_rule(_SHARED_POINTS)[1] @ self.shared**2 + self.of_cluster


class RateErrors:
    """The law of the domains' rates at any parameters, from their curves under one fit."""

    def __init__(self, family: Family, parts: Parts, curves: Curves, fitted: Evidence) -> None:
        self.family, self.parts, self.curves, self.fitted = family, parts, curves, fitted
        # The curves and the normal law are approximations, which the exact moments correct.
        approximate = self._integrate(fitted.levels(parts.tree), fitted.beta)
        self.shift = curves.mean - approximate.mean
        visible = approximate.variance > 1e-9 * family.variance(curves.mean) ** 2
        exact = np.where(visible, curves.variance, 1)
        self.stretch = np.sqrt(exact / np.where(visible, approximate.variance, 1))

    def _integrate(self, levels: list[Level], beta: Array) -> _OnCurves:
        parts, curves, lowest = self.parts, self.curves, levels[0]
        centre = lowest.mean[parts.group] + curves.x @ (beta - self.fitted.beta)
        shared_sd, own = np.sqrt(lowest.variance), np.zeros((1, len(centre)))
        inner = np.ones(1)
        if parts.tree.clustered:
            shared_sd = lowest.follows * np.sqrt(levels[1].variance[parts.tree.parents[0]])
            z, inner = hermite_rule(CLUSTER_POINTS)
            own = z[:, None] * np.sqrt(lowest.innovation[parts.group])
        base = curves.intercept + curves.slope * (centre + own)
        step = curves.slope * shared_sd[parts.group]
        z, outer = hermite_rule(_SHARED_POINTS)
        means, of_cluster, slope = [], np.zeros(len(centre)), np.zeros(len(centre))
        for node, mass in zip(z, outer, strict=True):
            rates = self.family.rate(base + step * node)
            means.append(inner @ rates)
            of_cluster += mass * (inner @ (rates - means[-1]) ** 2)
            slope += mass * (inner @ self.family.variance(rates))
        mean = outer @ np.array(means)
        return _OnCurves(mean, np.array(means) - mean, of_cluster, slope * curves.slope)

    def at(self, evidence: Evidence, cov_beta: Array) -> Errors:
        """Return the errors: by quadrature within areas, and linearised between them."""
        parts, tree = self.parts, self.parts.tree
        levels = evidence.levels(tree)
        moments = self._integrate(levels, evidence.beta)
        shared = parts.mean((moments.shared * self.stretch).T)
        variance = shared**2 @ hermite_rule(_SHARED_POINTS)[1]
        variance += parts.mean(moments.of_cluster * self.stretch**2 / parts.clusters, 2)
        loading = moments.slope[:, None] * (self.curves.x + levels[0].loading[parts.group])
        by_region = sparse.csr_array((len(parts.size), 1))
        if tree.names[-1] == "region":
            load, unit = moments.slope * self.stretch, parts.group
            for level, parent in zip(levels[:-1], tree.parents, strict=True):
                load, unit = load * level.follows[unit], parent[unit]
            load = parts.mean(load * np.sqrt(levels[-1].variance[unit]))
            region = np.zeros(len(parts.size), dtype=np.intp)
            region[parts.domain] = unit
            by_region = indicator_matrix(region, len(levels[-1].mean), load)
            variance = np.maximum(variance - load**2, 0)
        return Errors(
            parts.mean(moments.mean + self.shift),
            variance,
            # Under a canonical link a unit's variance is the slope of its rate.
            parts.mean(moments.slope) / parts.size,
            by_region,
            parts.mean(loading) @ square_root(cov_beta),
            None if tree.map is None else self._between(evidence, moments.slope * self.stretch),
        )

    def _between(self, evidence: Evidence, slope: Array) -> Callable[[Array], Array]:
        """Return the product with the covariances of the rates of different areas on a map."""
        parts = self.parts

        def times(columns: Array) -> Array:
            assert parts.tree.map is not None
            effects = MapEffects(parts.tree.map.law, len(evidence.precision))
            given = effects.given(evidence.theta, evidence.precision).factor.area
            on_map = indicator_matrix(parts.group, effects.law.size, parts.share * slope)
            load = indicator_matrix(parts.domain, len(parts.size)).T @ on_map
            diagonal = load.power(2) @ given.variances()
            return np.asarray(load @ given.times(load.T @ columns) - diagonal[:, None] * columns)

        return times


def mse_terms(
    estimate: Array, posterior: tuple[Plausible, ...], errors: list[Errors]
) -> dict[str, Array]:
    """Return the terms of E[(estimate - rate)^2 | y] over the posterior of all parameters.

    Twice g3 is the mean square of the gap between the estimate and those at other variances
    (Kass and Steffey 1989).
    """
    masses = np.array([plausible.mass for plausible in posterior])
    terms = {
        "g1": [e.of_effects for e in errors],
        "g2": [dot(e.by_beta, e.by_beta) for e in errors],
        "g3": [(e.mean - estimate) ** 2 / 2 for e in errors],
        "finite": [e.finite for e in errors],
    }
    return {name: masses @ np.array(values) for name, values in terms.items()}
