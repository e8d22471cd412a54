"""Sampling designs. Each binds to a population, and then draws batches of row positions."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.columns import require_positive
from .._inputs.messages import in_labels
from .._inputs.population import positive_by_area
from .._numerics.record import Array
from ..exceptions import InputError
from ..survey._design import SurveyDesign
from ._population import SimulationPopulation

# draw(rng, size) returns (size, n) row positions and weights. A weight of zero marks padding,
# which repeats a sampled row where the size of a sample is random.
Sampler = Callable[[np.random.Generator, int], tuple[Array, Array]]
# Above this sampling fraction, shuffling a stratum is quicker than redrawing repeats.
_DENSE = 0.25


def sample_sizes(
    universe: SimulationPopulation, n: Any, keyword: str, codes: Array, labels: pd.Index
) -> Array:
    """Return each stratum's sample size, from one number, a column or values by label."""
    if isinstance(n, numbers.Number):
        n = np.full(len(labels), options.count(n, keyword))
    elif isinstance(n, str):
        by_row, n = universe.numbers(n, keyword), np.zeros(len(labels))
        n[codes] = by_row
        if (n[codes] != by_row).any():
            raise InputError("The column of sample sizes must be constant within strata.")
    n = positive_by_area(n, labels, pd.DataFrame(), keyword, zero=True)
    if (n != n.round()).any() or not n.any():
        raise InputError(f"The sample sizes {keyword} must be whole numbers, and not all zero.")
    return np.asarray(n, dtype=np.intp)


class Strata:
    """The rows of a population sorted by stratum, and how many to draw from each."""

    def __init__(self, codes: Array, n: Array) -> None:
        self.codes, self.n, self.sizes = codes, n, np.bincount(codes)
        self.order = np.argsort(codes, kind="stable")
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.slots = np.repeat(np.arange(len(n)), n)

    @classmethod
    def read(cls, universe: SimulationPopulation, strata: Any, n: Any, *, replace: bool) -> Strata:
        """Check the user's strata, by default the areas, and their sample sizes."""
        codes, labels = universe.codes, universe.labels
        if strata is not None:
            codes, labels = universe.groups(strata, "strata")
        n = sample_sizes(universe, n, "n", codes, labels)
        over = n > np.bincount(codes)
        if over.any() and not replace:
            raise InputError(
                f"n exceeds the population of {in_labels(labels)(over)}. Give a sample size for "
                "each stratum."
            )
        return cls(codes, n)

    def without_replacement(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Draw simple random samples of the strata, at a cost that does not grow with N."""
        dense = self.n > _DENSE * self.sizes
        sparse = self.slots[~dense[self.slots]]
        low, high = self.starts[sparse], (self.starts + self.sizes)[sparse]
        picks = np.sort(rng.integers(low, high, (size, len(sparse))), axis=1)
        while (repeats := picks[:, 1:] == picks[:, :-1]).any():
            # Redrawing treats all units alike, so every subset stays equally likely.
            row, column = np.nonzero(repeats)
            picks[row, column] = rng.integers(low[column], high[column])
            picks.sort(axis=1)
        stratum = np.repeat(np.flatnonzero(dense), self.sizes[dense])
        rank = np.arange(len(stratum)) - np.searchsorted(stratum, stratum)
        shuffled = np.argsort(stratum + rng.random((size, len(stratum))) / 2, axis=1)
        dense_picks = (self.starts[stratum] + rank)[shuffled[:, rank < self.n[stratum]]]
        rows = self.order[np.sort(np.hstack([picks, dense_picks]), axis=1)]
        return rows, np.tile(self.sizes[self.slots] / self.n[self.slots], (size, 1))

    def with_replacement(
        self, p: Array, edges: Array, rng: np.random.Generator, size: int
    ) -> tuple[Array, Array]:
        """Draw with probabilities p, whose cumulative sums in stratum order are `edges`."""
        picks = np.searchsorted(edges, self.slots + rng.random((size, len(self.slots))))
        first = self.starts[self.slots]
        rows = self.order[np.clip(picks, first, first + self.sizes[self.slots] - 1)]
        return rows, 1 / (self.n[self.slots] * p[rows])


class SamplingDesign:
    """Base of the designs."""

    def _bind(self, universe: SimulationPopulation) -> Sampler:
        raise TypeError("use SRS, Stratified, TwoStage, PPS or FixedSample")


@dataclass(frozen=True, eq=False)
class SRS(SamplingDesign):
    """A simple random sample of the whole population, without replacement.

    The areas' sample sizes are random, and may be zero. Every weight is N / n.

    Parameters
    ----------
    n : int
        The size of the whole sample.
    """

    n: int

    def _bind(self, universe: SimulationPopulation) -> Sampler:
        n, total = options.count(self.n, "n"), len(universe.frame)
        if n > total:
            raise InputError(f"n={n:,} exceeds the population's {total:,} units.")
        return Strata(np.zeros(total, dtype=np.intp), np.array([n])).without_replacement


@dataclass(frozen=True, eq=False)
class Stratified(SamplingDesign):
    """A simple random sample of each stratum, without replacement, with weights N / n.

    Each sample gets the columns ``design_stratum`` and ``design_fpc1``, the stratum's n / N.

    Parameters
    ----------
    n : int, Series, dict or str
        The sample size of every stratum; or one for each, by label or as a column of the
        population. Zero leaves a stratum unsampled.
    strata : str or list of str, optional
        By default the areas.
    """

    n: Any
    strata: Any = None

    def _bind(self, universe: SimulationPopulation) -> Sampler:
        strata = Strata.read(universe, self.strata, self.n, replace=False)
        fraction = (strata.n / strata.sizes)[strata.codes]
        universe.describe(design_stratum=strata.codes, design_fpc1=fraction)
        return strata.without_replacement

    def survey_design(self, weights: str = "weight") -> SurveyDesign:
        """Return the design of the samples; `weights` is the simulation's `weight_name`."""
        return SurveyDesign(weights, strata="design_stratum", fpc="design_fpc1")


@dataclass(frozen=True, eq=False)
class PPS(SamplingDesign):
    """Draws with replacement in each stratum, with probability p proportional to size.

    A unit drawn twice has two rows. Each row has the weight 1 / (n p).

    Parameters
    ----------
    n : int, Series, dict or str
        The number of draws, as in `Stratified`.
    size : str, Series or array_like
        A positive measure of each unit's size.
    strata : str or list of str, optional
        By default the areas. A constant column gives one unstratified sample.
    """

    n: Any
    size: Any
    strata: Any = None

    def _bind(self, universe: SimulationPopulation) -> Sampler:
        strata = Strata.read(universe, self.strata, self.n, replace=True)
        size = universe.numbers(self.size, "size")
        require_positive(size, "size", in_labels(universe.frame.index, "row"))
        p = size / np.bincount(strata.codes, size)[strata.codes]
        return partial(strata.with_replacement, p, np.cumsum(p[strata.order]))


@dataclass(frozen=True, eq=False)
class FixedSample(SamplingDesign):
    """The same units in every replicate, for a study in which a model draws the response.

    A unit's weight is its area's N / n.

    Parameters
    ----------
    sampled : str, Series or array_like
        True, or 1, for the rows of the population that are in the sample.
    """

    sampled: Any

    def _bind(self, universe: SimulationPopulation) -> Sampler:
        mask = universe.numbers(self.sampled, "sampled")
        if not np.isin(mask, (0, 1)).all() or not mask.any():
            raise InputError("sampled must be True or False for each row, and True for some.")
        rows = np.flatnonzero(mask)
        codes = universe.codes[rows]
        return partial(repeat, rows, universe.sizes[codes] / np.bincount(codes)[codes])


def repeat(rows: Array, weights: Array, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Return the same sample `size` times."""
    return np.tile(rows, (size, 1)), np.tile(weights, (size, 1))
