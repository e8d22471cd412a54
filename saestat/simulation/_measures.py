"""Running sums of the replicates, the measures that follow from them, and their errors.

Replicates are summed in groups, so memory does not grow with their number. The Monte Carlo
error of any measure is the jackknife that leaves out one group at a time.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._numerics.record import Array

_SUMS = 12
_FEWEST_GROUPS, _MOST_GROUPS, _GROUP_CELLS = 20, 100, 200_000


def _terms(values: Array, truth: Array) -> Array:
    """Return what each replicate adds to the sums; `values` is NaN where it adds nothing."""
    estimate, mse, lower, upper = values
    has, error = ~np.isnan(estimate), estimate - truth
    has_mse, has_ends = has & ~np.isnan(mse), has & ~np.isnan(lower + upper)
    parts = [
        (has, (1, error, error**2, np.abs(error / truth), np.abs(truth))),
        (has_mse, (1, mse, error**2, np.abs(estimate))),
        (has_ends, (1, (lower <= truth) & (truth <= upper), upper - lower)),
    ]
    return np.stack([np.where(mask, term, 0.0) for mask, terms in parts for term in terms])


def _measures(sums: Array) -> Iterator[tuple[str, Array, Array]]:
    """Yield each measure's name, its values, and the number of replicates behind them."""
    n, error, square, relative, truth, n_mse, mse, matched, estimate, n_ends, hits, length = sums
    yield "bias", error / n, n
    yield "abs_bias", np.abs(error / n), n
    yield "rel_bias", error / truth, n
    yield "abs_rel_bias", np.abs(error / truth), n
    yield "abs_rel_error", relative / n, n
    yield "mse", square / n, n
    yield "rrmse", np.sqrt(square * n) / truth, n
    yield "estimated_mse", mse / n_mse, n_mse
    yield "estimated_rrmse", np.sqrt(mse * n_mse) / estimate, n_mse
    yield "mse_rel_bias", mse / matched - 1, n_mse
    yield "abs_mse_rel_bias", np.abs(mse / matched - 1), n_mse
    yield "coverage", hits / n_ends, n_ends
    yield "length", length / n_ends, n_ends


def _jackknife(without: Array) -> Array:
    if len(without) < 2:
        return np.full(without.shape[1:], np.nan)
    return np.sqrt((len(without) - 1) * (without - without[0]).var(axis=0))


class Tally:
    """One estimator's sums, by group of replicates and by area."""

    def __init__(self, replicates: int, areas: int) -> None:
        groups = min(replicates, int(np.clip(_GROUP_CELLS // areas, _FEWEST_GROUPS, _MOST_GROUPS)))
        self.group = np.arange(replicates) * groups // replicates
        self.sums = np.zeros((_SUMS, groups, areas))

    def add(self, start: int, values: Array, truth: Array) -> None:
        """Add the (4, replicates, areas) estimates, MSEs and interval ends of a block."""
        groups, first = np.unique(self.group[start : start + len(truth)], return_index=True)
        with np.errstate(all="ignore"):
            self.sums[:, groups] += np.add.reduceat(_terms(values, truth), first, axis=1)

    def measures(self) -> dict[str, tuple[Array, Array]]:
        """Return the measures that exist: (3, areas) by area, and (3,) for their average.

        The three are the value, its Monte Carlo error, and a count: of the replicates
        behind an area's value, or of the areas behind the average.
        """
        sums = self.sums[:, self.sums[0].any(axis=1)]
        total, measures = sums.sum(axis=1), {}
        with np.errstate(all="ignore"):
            pairs = zip(_measures(total), _measures(total[:, None] - sums), strict=True)
            for (name, value, count), (_, without, _) in pairs:
                defined = (count > 0) & ~np.isnan(value)
                if name not in ("estimated_mse", "length"):  # these may truly be infinite
                    defined &= np.isfinite(value)
                if not defined.any():
                    continue
                without = np.where(defined, without, np.nan)
                # An area whose replicates all lie in one group has no error of its own.
                filled = np.where(np.isfinite(without), without, value)[:, defined]
                average = [value[defined].mean(), _jackknife(filled.mean(axis=1)), defined.sum()]
                by_area = [np.where(defined, value, np.nan), _jackknife(without), count]
                measures[name] = np.array(by_area), np.array(average)
        return measures
