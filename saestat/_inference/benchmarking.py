"""Sums of areas: estimates for regions, and benchmarking to regional targets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.linalg import dot, indicator_matrix, quadratic
from .._numerics.optimize_1d import find_decreasing_root
from .._numerics.record import Array
from .predictor import BootstrapSample, ErrorCovariance

BENCHMARKS = ("difference", "ratio", "optimal", "logit")
_CELLS = 1_000_000


class Regions:
    """A grouping of areas into `count` regions, with weights turned into shares."""

    def __init__(self, codes: Array, count: int, weights: Array) -> None:
        self.codes, self.count = codes, count
        self.totals = np.bincount(codes, weights, count)
        self.shares = weights / np.where(self.totals > 0, self.totals, 1)[codes]
        self._sum = indicator_matrix(codes, count).T

    def sum(self, values: Array) -> Array:
        """Sum (..., areas) values by region."""
        return np.asarray(self._sum @ values.T).T

    def mean(self, values: Array, power: int = 1) -> Array:
        """Weight by the shares, or their squares, and sum. Areas of no weight may be NaN."""
        return self.sum(np.where(self.shares > 0, self.shares**power * values, 0))

    def linked(self, between: Callable[[Array], Array] | None, part: Array | float = 1) -> Array:
        """Return each area's covariance with the rest of its region's mean of part * error.

        `between` is as in `ErrorCovariance`. The regions are taken a run at a time.
        """
        out, weights = np.zeros(len(self.codes)), self.shares * part
        if between is None or not weights.any():
            return out
        step = max(_CELLS // len(out), 1)
        for start in range(0, self.count, step):
            rows = np.flatnonzero((self.codes >= start) & (self.codes < start + step))
            columns = np.zeros((len(out), min(step, self.count - start)))
            columns[rows, self.codes[rows] - start] = weights[rows]
            out[rows] = between(columns)[rows, self.codes[rows] - start]
        return out

    def errors(self, replicates: BootstrapSample) -> Array:
        """Return the bootstrap errors of the regional means."""
        return self.mean(replicates.estimate - replicates.truth)

    def direct_errors(self, replicates: BootstrapSample) -> Array:
        """Return the bootstrap errors of the sampled areas' part of the regional means."""
        assert replicates.direct is not None
        return self.mean(np.nan_to_num(replicates.direct() - replicates.truth))

    def direct_mse(self, errors: ErrorCovariance, sampled: Array) -> Array:
        """Return the mean squares of those errors, for a linear predictor."""
        bias = self.mean(np.where(sampled, errors.direct_loading @ errors.beta, 0))
        variance = self.mean(np.where(sampled, errors.direct_var, 0), 2)
        return variance + self.mean(self.linked(errors.direct_between)) + bias**2


def _own_variance(errors: ErrorCovariance, mse: Array) -> Array:
    """Return the part of each MSE that no other area shares."""
    return np.maximum(mse - quadratic(errors.loading, errors.cov_beta), 0)


def aggregate_mse(regions: Regions, errors: ErrorCovariance, mse: Array) -> Array:
    """Return the MSE of regional means; areas covary through the estimated coefficients."""
    loading = regions.mean(errors.loading.T).T
    rest = regions.mean(_own_variance(errors, mse), 2) + regions.mean(
        regions.linked(errors.between)
    )
    return rest + quadratic(loading, errors.cov_beta)


def split_target_error(design_var: Array, direct_mse: Array) -> tuple[Array, Array]:
    """Split the error of a survey's own regional estimate into k e + u; return k and var(u).

    e is the error of the weighted mean of the areas' direct estimates, and u is independent.
    With the design variance V and S = var(e), k = min(1, V / S) and var(u) = V - k^2 S. A noisier
    target thus holds all of e, and a more precise one covaries with e by its own variance, as an
    efficient estimator does (Hausman 1978).
    """
    k = np.divide(
        design_var, direct_mse, out=np.ones(len(design_var)), where=design_var < direct_mse
    )
    return k, design_var - k**2 * direct_mse


@dataclass
class Benchmark:
    """An adjustment that makes regional means meet their targets.

    Attributes
    ----------
    regions : Regions
    method : str
        One of BENCHMARKS.
    moved : ndarray
        The areas that are adjusted.
    surveyed : ndarray
        How much of each area's sampling error, from 0 to 1, is in its region's target.
    target_var : ndarray
        The variance of an error in each target that is independent of the survey.
    mse : ndarray or None
        The areas' MSEs, by which the optimal method shares out the adjustment.
    """

    regions: Regions
    method: str
    moved: Array
    surveyed: Array
    target_var: Array
    mse: Array | None = None

    def adjust(self, estimate: Array, target: Array, mse: Array | None = None) -> Array:
        """Return benchmarked (batch, areas) estimates for (batch, regions) targets.

        The optimal method adds W mse gap / sum W^2 mse, for shares W (Wang, Fuller and Qu 2008).
        """
        regions, codes = self.regions, self.regions.codes
        current = regions.mean(estimate)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.method == "difference":
                adjusted = estimate + (target - current)[:, codes]
            elif self.method == "ratio":
                adjusted = estimate * (target / current)[:, codes]
            elif self.method == "optimal":
                load = regions.shares * np.asarray(self.mse if mse is None else mse)
                gap = target - current
                adjusted = (
                    estimate + load * np.where(gap == 0, 0, gap / regions.mean(load))[:, codes]
                )
            else:
                adjusted = self._shift_logits(special.logit(np.clip(estimate, 0, 1)), target)
        return np.where(self.moved, adjusted, estimate)

    def _shift_logits(self, logits: Array, target: Array) -> Array:
        codes, goal = self.regions.codes, special.logit(np.clip(target, 1e-15, 1 - 1e-15))
        shift = np.zeros(goal.shape)

        def shortfall(t: Array, active: Array) -> Array:
            shift.flat[active] = t
            rates = self.regions.mean(special.expit(logits + shift[:, codes]))
            return (goal - special.logit(np.clip(rates, 1e-16, 1 - 1e-16))).ravel()[active]

        ones = np.ones(goal.size)
        root = find_decreasing_root(shortfall, 0 * ones, -ones, -80 * ones, 80 * ones)[0]
        return special.expit(logits + root.reshape(goal.shape)[:, codes])

    def errors(self, replicates: BootstrapSample) -> Array:
        """Return the bootstrap errors, benchmarking each replicate to a target of its own."""
        source = replicates.truth
        if self.surveyed.any():
            assert replicates.direct is not None
            source = source + np.where(
                self.surveyed > 0, self.surveyed * (replicates.direct() - source), 0
            )
        target = self.regions.mean(source)
        if self.target_var.any():
            target = target + np.sqrt(self.target_var) * replicates.rng.standard_normal(
                target.shape
            )
        mse = replicates.mse() if self.method == "optimal" and replicates.mse else None
        return self.adjust(replicates.estimate, target, mse) - replicates.truth

    def difference_mse(self, errors: ErrorCovariance, mse: Array) -> Array:
        """Return the MSE after difference benchmarking.

        The adjustment is the survey's gap, sum W (direct - estimate), less the weighted
        errors of the other areas, plus the target's own error. With the default target at
        area level this is the result of Steorts and Ghosh (2013).
        """
        regions, cov = self.regions, errors.cov_beta

        def over(part: Array, values: Array, power: int = 1) -> Array:
            return regions.mean(np.where(part > 0, part**power * values.T, 0), power).T

        independent, free = _own_variance(errors, mse), 1 - self.surveyed
        loading = over(self.surveyed, errors.loading)
        bias = over(self.surveyed, errors.direct_loading)
        rest = over(free, errors.loading)
        gap = over(self.surveyed, errors.direct_var - errors.leading, 2)
        for sign, between in ((1, errors.direct_between), (-1, errors.between)):
            gap += sign * over(self.surveyed, regions.linked(between, self.surveyed))
        gap = np.maximum(gap - dot(loading @ cov, loading + 2 * bias), 0)
        square = gap + (bias @ errors.beta) ** 2 + self.target_var
        square += over(free, independent, 2) + dot(rest @ cov, rest - 2 * bias)
        linked = regions.linked(errors.between, free)
        square += over(free, linked)
        shared = (
            dot(errors.loading @ cov, (bias - rest)[regions.codes])
            - free * regions.shares * independent
            - linked
        )
        return np.where(self.moved, np.maximum(mse + square[regions.codes] + 2 * shared, 0), mse)
