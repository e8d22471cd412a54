"""The delete-one-area jackknife."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._numerics.record import Array
from .parallel import ResamplingPlan, run_blocks
from .predictor import FAILURES, MSEResult, Predictor, bias_corrected


def _deletions(
    predictor: Predictor, estimate: Array, leading: Array, start: int, size: int
) -> tuple[Array, int]:
    sums, count = np.zeros((2, len(estimate))), 0
    for area in range(start, start + size):
        try:
            other, other_leading = predictor.leave_one_out(area)
        except FAILURES:
            continue
        sums, count = sums + np.stack([(other - estimate) ** 2, other_leading - leading]), count + 1
    return sums, count


def jackknife_mse(predictor: Predictor, plan: ResamplingPlan) -> MSEResult:
    """Return the delete-one-area jackknife MSE of Jiang, Lahiri and Wan (2002).

    It is g1 + (m - 1) / m sum_l [(estimate_l - estimate)^2 - (g1_l - g1)], l being the area
    that the parameters were estimated without. The correction of g1 takes the variance as a smooth
    function of the data, which it is not near zero, and can there cancel the whole MSE. So it
    may remove no more than g1.
    """
    estimate, leading, m = (
        predictor.estimate(),
        predictor.mse_at_known_params(),
        predictor.n_sampled,
    )
    assert leading is not None
    total, count = np.zeros((2, len(estimate))), 0
    task = partial(_deletions, predictor, estimate, leading)
    for sums, good in run_blocks(task, m, 25, plan, threads=False):
        total, count = total + sums, count + good
    with np.errstate(invalid="ignore"):
        spread, bias = (m - 1) * total / count
    mse = bias_corrected(leading + spread, bias)
    least = np.maximum(spread, predictor.least_mse())
    return mse._replace(values=np.maximum(mse.values, least), failed=m - count, tried=m)
