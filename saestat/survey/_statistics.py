"""The statistics of an area: their values under any weights, and their linearised values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from .._numerics.indicators import ADDITIVE, Indicator, Ordered, Ranks
from .._numerics.record import Array
from ._areas import AreaUnits, Block, Weighting

_CELLS = 2**15
# The relative poverty line, as a share of the median.
_LINE = 0.6


def _divide(above: Array, below: Array) -> Array:
    return above / np.where(below != 0, below, np.nan)


class Statistic(ABC):
    """A function of each area's weighted units."""

    def __init__(self, units: AreaUnits, y: Array) -> None:
        self.units, self.y = units, y

    @abstractmethod
    def estimate(self, weighting: Weighting) -> Array:
        """Return the areas' values; NaN where these weights leave one undefined."""

    def blind(self, estimate: Array, variance: Array) -> Array:
        """Return the areas whose values cannot show the statistic's variance."""
        return np.isnan(estimate)


class Linearisable(Statistic):
    """A statistic with a known derivative, whose variance needs no replicates."""

    @abstractmethod
    def linearised(self, weighting: Weighting, estimate: Array) -> Array:
        """Return the derivative of each unit's area's value by its weight (Deville 1999)."""

    def shared(self, weighting: Weighting) -> tuple[Array, Array] | None:
        """Return the scores of an estimate that all areas use, and their derivatives by it."""
        return None


class Total(Linearisable):
    """The sum of w y, over the known population `sizes` for Horvitz and Thompson's mean."""

    def __init__(self, units: AreaUnits, y: Array, sizes: Array | None = None) -> None:
        super().__init__(units, y)
        self.sizes = np.ones(len(units.sizes)) if sizes is None else sizes
        self.adder = units.adder(y)

    def estimate(self, weighting: Weighting) -> Array:
        return self.adder @ weighting.w / self.sizes

    def linearised(self, weighting: Weighting, estimate: Array) -> Array:
        return self.y / self.sizes[self.units.codes]


class Mean(Linearisable):
    """Hajek's mean, the sum of w y over that of w."""

    def __init__(self, units: AreaUnits, y: Array) -> None:
        super().__init__(units, y)
        self.constants = units.constants(y)
        self.adder = units.adder(y)

    def estimate(self, weighting: Weighting) -> Array:
        mean = _divide(self.adder @ weighting.w, weighting.totals)
        # Equal values must give their own mean and a variance of zero, not rounding noise.
        return np.where(np.isnan(self.constants + mean), mean, self.constants)

    def linearised(self, weighting: Weighting, estimate: Array) -> Array:
        codes = self.units.codes
        return (self.y - estimate[codes]) / weighting.totals[codes]


class Ratio(Linearisable):
    """The sum of w y over that of w x."""

    def __init__(self, units: AreaUnits, y: Array, x: Array) -> None:
        super().__init__(units, y)
        self.x = x
        self.above, self.below = units.adder(y), units.adder(x)

    def estimate(self, weighting: Weighting) -> Array:
        return _divide(self.above @ weighting.w, self.below @ weighting.w)

    def linearised(self, weighting: Weighting, estimate: Array) -> Array:
        codes = self.units.codes
        below = self.below @ weighting.w
        return _divide(self.y - estimate[codes] * self.x, below[codes])


class _Sorted(Ordered):
    """(areas, width) values that are in order already, as they stay under other weights."""

    def __init__(self, y: Array, sizes: Array, weights: Array) -> None:
        self.y, self.ranks = y[None], Ranks(sizes, weights[None])


class Ranked(Linearisable):
    """A quantile, the Gini coefficient or the quintile share ratio, as the EBP defines them."""

    def __init__(self, units: AreaUnits, y: Array, indicator: Indicator) -> None:
        super().__init__(units, y)
        self.indicator = indicator
        self.blocks = [(block, y[block.units]) for block in units.blocks(_CELLS, by=y)]

    def _sorted(self, weighting: Weighting) -> Iterator[tuple[Block, _Sorted]]:
        for block, y in self.blocks:
            weights = np.where(block.real, weighting.w[block.units], 0)
            yield block, _Sorted(y, self.units.sizes[block.areas], weights)

    def estimate(self, weighting: Weighting) -> Array:
        values = np.empty(len(weighting.totals))
        with np.errstate(divide="ignore", invalid="ignore"):
            for block, ordered in self._sorted(weighting):
                values[block.areas] = ordered.measure(self.indicator)[0]
        return np.where(weighting.totals > 0, values, np.nan)

    def linearised(self, weighting: Weighting, estimate: Array) -> Array:
        values = np.empty(len(self.y))
        for block, ordered in self._sorted(weighting):
            value = estimate[None, block.areas, None]
            if self.indicator.kind == "gini":
                z = _linearised_gini(ordered, value)
            elif self.indicator.kind == "quintile_share":
                z = _linearised_quintile_share(ordered, value)
            else:
                z = _linearised_quantile(ordered, value, self.indicator.level)
            values[block.units[block.real]] = z[0][block.real]
        return values

    def blind(self, estimate: Array, variance: Array) -> Array:
        blind = np.isnan(estimate) | (variance == 0)
        for block, y in self.blocks:
            lowest, highest, value = y[:, 0], y[:, -1], estimate[block.areas]
            blind[block.areas] |= lowest == highest
            if self.indicator.kind == "quantile":
                # The sample says nothing of how far the population reaches beyond its ends.
                blind[block.areas] |= (value == lowest) | (value == highest)
        return blind


def _linearised_gini(ordered: Ordered, gini: Array) -> Array:
    """Return 2 (y C + T - S) / (W T) - (G + 1)(1 / W + y / T) (Langel and Tillé 2013).

    C and S are the running sums of w and w y, and W and T their totals.
    """
    y, cumulative = ordered.y, ordered.ranks.cumulative
    running = np.cumsum(ordered.ranks.weights * y, axis=-1)
    size, total = cumulative[..., -1:], running[..., -1:]
    above = 2 * (y * cumulative + total - running) - (gini + 1) * (total + y * size)
    return _divide(above, size * total)


def _linearised_quintile_share(ordered: Ordered, ratio: Array) -> Array:
    """Linearise the ratio of the top and bottom fifths' totals (Langel and Tillé 2011).

    At the quintiles q1 and q4 their derivatives are max(y - q4, 0) + q4 / 5 and
    min(y - q1, 0) + q1 / 5, with no density.
    """
    low, high = (ordered.quantile(level)[..., None] for level in (0.2, 0.8))
    top = np.maximum(ordered.y - high, 0) + high / 5
    bottom = np.minimum(ordered.y - low, 0) + low / 5
    return _divide(top - ratio * bottom, (ordered.ranks.weights * bottom).sum(-1, keepdims=True))


def _linearised_quantile(ordered: Ordered, quantile: Array, level: float) -> Array:
    """Return (F - [y < quantile]) / (W f), where F is the mean of the bracket.

    1 / f is the slope of the quantile function across a 95% interval for the level, as in
    Woodruff (1952), at Kish's effective size. A unit at the quantile counts half.
    """
    w, size = ordered.ranks.weights, ordered.ranks.cumulative[..., -1:]
    reach = 1.96 * np.sqrt(level * (1 - level) * (w * w).sum(-1, keepdims=True)) / size
    # The smallest and largest values stand for the middles of their own shares.
    last = np.take_along_axis(w, ordered.ranks.sizes[None, :, None] - 1, -1)
    low = np.maximum(level - reach, w[..., :1] / size / 2)
    high = np.minimum(level + reach, 1 - last / size / 2)
    slope = _divide((ordered.quantile(high) - ordered.quantile(low))[..., None], high - low)
    below = (1 + np.sign(quantile - ordered.y)) / 2
    return np.nan_to_num(slope) * ((w * below).sum(-1, keepdims=True) / size - below) / size


class RelativeLine:
    """60% of the weighted median of the whole file, whose `rows` have the values y."""

    def __init__(self, rows: Array, y: Array) -> None:
        self.units = AreaUnits(rows, np.zeros(len(rows), dtype=np.intp))
        self.median = Ranked(self.units, y, Indicator("median", "quantile"))

    def value(self, by_row: Array) -> float:
        """Return the line under some weights."""
        return _LINE * float(self.median.estimate(Weighting(self.units, by_row))[0])

    def scores(self, by_row: Array) -> Array:
        """Return each row's weighted linearised value."""
        weighting, scores = Weighting(self.units, by_row), np.zeros(len(by_row))
        z = self.median.linearised(weighting, self.median.estimate(weighting))
        scores[self.units.rows] = _LINE * weighting.w * z
        return scores

    def window(self, by_row: Array) -> float:
        """Return half the width of a box kernel for the density at the line (Silverman 1986)."""
        weighting = Weighting(self.units, by_row)
        ordered = next(self.median._sorted(weighting))[1]
        spread = (ordered.quantile(0.75) - ordered.quantile(0.25)).item() / 1.34
        kish = weighting.totals[0] ** 2 / (weighting.w @ weighting.w)
        return float(3**0.5 * 0.9 * spread * kish**-0.2)


class RelativePoverty(Linearisable):
    """An index of Foster, Greer and Thorbecke at a line that the survey estimates too."""

    def __init__(
        self, units: AreaUnits, y: Array, indicator: Indicator, line: RelativeLine
    ) -> None:
        super().__init__(units, y)
        self.indicator, self.line = indicator, line

    def _at(self, line: float) -> Mean:
        return Mean(self.units, self.indicator.of_units(self.y, np.asarray(line)))

    def estimate(self, weighting: Weighting) -> Array:
        return self._at(self.line.value(weighting.by_row)).estimate(weighting)

    def linearised(self, weighting: Weighting, estimate: Array) -> Array:
        return self._at(self.line.value(weighting.by_row)).linearised(weighting, estimate)

    def shared(self, weighting: Weighting) -> tuple[Array, Array]:
        line = self.line.value(weighting.by_row)
        # The head count moves in steps, so its slope needs a wide difference.
        step = 1e-5 * line
        if ADDITIVE[self.indicator.kind] == 0:
            step = max(self.line.window(weighting.by_row), step)
        above, below = (self._at(line + shift).estimate(weighting) for shift in (step, -step))
        return self.line.scores(weighting.by_row), (above - below) / (2 * step)


class Custom(Statistic):
    """The user's function of one area's values and weights. It can only be replicated."""

    def __init__(
        self, units: AreaUnits, y: Array, indicator: Indicator, line: Array | RelativeLine | None
    ) -> None:
        super().__init__(units, y)
        self.indicator, self.line = indicator, line
        self.members = np.split(np.argsort(units.codes, kind="stable"), np.cumsum(units.sizes)[:-1])

    def estimate(self, weighting: Weighting) -> Array:
        assert self.indicator.function is not None
        line = self.line
        if isinstance(line, RelativeLine):
            line = np.full(len(self.y), line.value(weighting.by_row))
        values = np.full(len(self.members), np.nan)
        for area in np.flatnonzero(weighting.totals > 0):
            members = self.members[area]
            members = members[weighting.w[members] != 0]
            keywords = {"weights": weighting.w[members]}
            if line is not None:
                lines = line[members]
                keywords["threshold"] = lines if np.ptp(lines) else lines[0]
            values[area] = self.indicator.function(self.y[members], **keywords)
        return values
