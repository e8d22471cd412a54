"""Design variances of area means, and how far they can be trusted."""

from __future__ import annotations

import numpy as np

from .._numerics.direct import linearised_scores, weighted_means
from .._numerics.record import Array


def domain_variances(
    y: Array,
    codes: Array,
    areas: int,
    weights: Array | None,
    sizes: Array | None,
    *,
    psu: Array,
    stratum: Array,
    lonely: str,
) -> tuple[Array, Array]:
    """Return linearised variances of area means, and the number of PSUs in each area.

    `psu` codes each unit's PSU and `stratum` each PSU's stratum. PSUs count as drawn with
    replacement. A stratum of one PSU is centred at the mean of all PSUs ("adjust"), adds
    nothing ("certainty"), or makes its areas' variances NaN ("missing").
    """
    _, scores, total = linearised_scores(y, codes, areas, weights, sizes)
    cells, cell = np.unique(codes.astype(np.int64) * len(stratum) + psu, return_inverse=True)
    area, sums = cells // len(stratum), np.bincount(cell, scores)
    drawn = np.bincount(stratum)
    pairs, pair = np.unique(area * len(drawn) + stratum[cells % len(stratum)], return_inverse=True)
    pair_area, n = pairs // len(drawn), drawn[pairs % len(drawn)]
    centre = np.bincount(pair, sums) / n
    if lonely == "adjust":
        overall = np.bincount(area, sums, areas) / len(stratum)
        centre = np.where(n > 1, centre, overall[pair_area])
    # PSUs of the stratum that hold none of the area's units have a total of zero.
    squares = np.bincount(pair, (sums - centre[pair]) ** 2) + (n - np.bincount(pair)) * centre**2
    parts = squares * np.where(
        n > 1, n / np.maximum(n - 1, 1), np.nan if lonely == "missing" else 1
    )
    count = np.bincount(area, minlength=areas)
    return np.where(count > 1, np.bincount(pair_area, parts, areas) / total**2, np.nan), count


def effective_sizes(y: Array, codes: Array, weights: Array | None, variance: Array | None) -> Array:
    """Return Kish's effective sample sizes.

    Given design variances, they are divided by the further design effect of strata and
    clusters, pooled over areas because one area's own is too noisy.
    """
    w = np.ones(len(y)) if weights is None else weights
    kish = np.bincount(codes, w) ** 2 / np.bincount(codes, w * w)
    if variance is None:
        return kish
    plain = weighted_means(y, codes, len(kish), weights)[1]
    usable = np.isfinite(variance) & (plain > 0)
    if not usable.any() or not variance[usable].any():
        return np.full(len(kish), np.nan)
    share = (kish * (np.bincount(codes) - 1))[usable]
    return kish * (share @ plain[usable]) / (share @ variance[usable])


def variance_quality(weights: Array, codes: Array, areas: int) -> Array:
    """Describe the variances of Hajek means, from the weights of their units or PSUs.

    Returns (areas, 3): Kish's effective size; the ratio of the expected to the true
    variance; and the degrees of freedom of Bell and McCaffrey (2002). They assume equally
    variable units, and a variance of n / (n - 1) times the sum of squared scores. With
    equal weights they are n, 1 and n - 1.
    """
    n = np.bincount(codes, minlength=areas)
    share = weights / np.bincount(codes, weights, areas)[codes]
    square = share * share
    s2, s3, s4, s5 = (
        np.bincount(codes, power, areas)
        for power in (square, square * share, square * square, square * square * share)
    )
    # The scores are C y, with C = diag(share) - share share'. These are tr C^2 and tr C^4.
    second = np.maximum(s2 - 2 * s3 + s2**2, 1e-14)
    fourth = s4 - 4 * s5 + 4 * s2 * s4 + 2 * s3**2 - 4 * s2**2 * s3 + s2**4
    with np.errstate(divide="ignore", invalid="ignore"):
        df = np.clip(second**2 / np.maximum(fourth, 1e-14), 1, np.maximum(n - 1, 1))
        return np.column_stack([1 / s2, n / (n - 1) * second / s2, df])
