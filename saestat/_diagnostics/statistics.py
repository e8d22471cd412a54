"""The tests from which model checks are built. Each returns None if it cannot be made."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._inference.hypothesis_test import HypothesisTest
from .._numerics.record import Array

# A share of a variance below this is rounding error.
FLAT = 1e-8
_MOST_FOR_SHAPIRO = 5000


def chi2_test(statistic: float, df: int) -> HypothesisTest:
    """Refer a statistic to the chi-square law."""
    return HypothesisTest(statistic, df, float(special.chdtrc(df, statistic)))


def normal_test(z: float) -> HypothesisTest:
    """Refer a statistic to both tails of the normal law."""
    return HypothesisTest(float(z), np.nan, float(2 * special.ndtr(-abs(z))))


def f_test(explained: float, added: int, total: float, df: int) -> HypothesisTest | None:
    """Test `added` columns that explain part of a sum of squares on `df` degrees of freedom."""
    if added < 1 or df - added < 1 or total <= 0:
        return None
    statistic = max(explained, 0) / added / (max(total - explained, 1e-15 * total) / (df - added))
    return HypothesisTest(statistic, added, float(special.fdtrc(added, df - added, statistic)))


def strongest(tests: Iterable[HypothesisTest | None]) -> HypothesisTest | None:
    """Return the most significant of several tests, with Bonferroni's p-value."""
    made = [test for test in tests if test is not None]
    if not made:
        return None
    best = min(made, key=lambda test: (test.pvalue, -abs(test.statistic)))
    return best._replace(pvalue=min(best.pvalue * len(made), 1.0))


def new_directions(left: Array, whole: Array) -> Array:
    """Return an orthonormal basis of what is `left` of some columns after a projection."""
    length = np.linalg.norm(whole, axis=0)
    vectors, values, _ = np.linalg.svd(left / np.where(length > 0, length, 1), full_matrices=False)
    return vectors[:, values > 1e-6]


def added_columns(basis: Array, resid: Array, added: Array, df: int) -> HypothesisTest | None:
    """Test further columns in a regression with this orthonormal basis and these residuals."""
    scores = resid @ new_directions(added - basis @ (basis.T @ added), added)
    return f_test(float(scores @ scores), len(scores), float(resid @ resid), df)


def scored(fitted: Array, y: Array) -> Array:
    """Return fitted values in standard deviations from their mean; zero if they are constant."""
    constant = np.ptp(fitted) <= 1e-12 * np.abs(y).max()
    return 0 * fitted if constant else (fitted - fitted.mean()) / fitted.std()


def shape_of(values: Array) -> tuple[float, float]:
    """Return the skewness and the excess kurtosis."""
    values = values[np.isfinite(values)]
    z = (values - values.mean()) / values.std()
    return float((z**3).mean()), float((z**4).mean() - 3)


def normality(values: Array) -> HypothesisTest | None:
    """Test nearly independent values by Shapiro and Wilk's W; NaN are left out."""
    values = values[np.isfinite(values)]
    if len(values) < 5 or np.ptp(values) < FLAT:
        return None
    if len(values) > _MOST_FOR_SHAPIRO:
        return moment_normality(values, len(values), len(values))
    statistic, pvalue = stats.shapiro(values)
    return HypothesisTest(float(statistic), np.nan, float(pvalue))


def moment_normality(values: Array, cubes: float, fourths: float) -> HypothesisTest | None:
    """Test the skewness and kurtosis of correlated values of equal variance.

    `cubes` and `fourths` are the sums of those powers over their correlation matrix. They
    give the variances of the two moments (Lomnicki 1961), and so the sizes of the
    independent samples that would have the same.
    """
    count = len(values)
    if count**2 / max(fourths, 1) < 8 or np.ptp(values) == 0:
        return None
    skewness, kurtosis = shape_of(values)
    tests = [normal_test(_kurtosis_score(kurtosis + 3, count**2 / fourths))]
    if cubes > 0.01 * count:  # residuals in pairs are symmetric whatever the errors
        tests.append(normal_test(_skewness_score(skewness, max(count**2 / cubes, 8))))
    return strongest(tests)


def _skewness_score(skewness: float, n: float) -> float:
    """Transform to normality, after D'Agostino (1970)."""
    y = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    beta = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = np.sqrt(2 * (beta - 1)) - 1
    return float(np.arcsinh(y * np.sqrt((w2 - 1) / 2)) / np.sqrt(np.log(w2) / 2))


def _kurtosis_score(kurtosis: float, n: float) -> float:
    """Transform to normality, after Anscombe and Glynn (1983)."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    x = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    base = max(1 + x * np.sqrt(2 / (a - 4)), 1e-3)  # below zero lie the very lightest tails
    return float((1 - 2 / (9 * a) - np.cbrt((1 - 2 / a) / base)) / np.sqrt(2 / (9 * a)))


def coverage_test(gaps: Array) -> tuple[HypothesisTest, int] | None:
    """Test whether over 5% of standardised gaps exceed 1.96; return how many count, too."""
    gaps = gaps[np.isfinite(gaps)]
    if len(gaps) < 2:
        return None
    misses = int((np.abs(gaps) > special.ndtri(0.975)).sum())
    pvalue = float(stats.binom.sf(misses - 1, len(gaps), 0.05))
    return HypothesisTest(1 - misses / len(gaps), np.nan, pvalue), len(gaps)


def pooled_unit_variance(variance: Array, n: Array) -> float:
    """Return the variance of a unit, from those of the areas' means; NaN if there is none.

    It is enlarged so that a normal margin becomes Student's.
    """
    known = np.isfinite(variance) & (n > 1)
    if not known.any():
        return np.nan
    df = n[known] - 1
    student = special.stdtrit(df.sum(), 0.975) / special.ndtri(0.975)
    return float(np.average((n * variance)[known], weights=df) * student**2)


class Influence(NamedTuple):
    """Each area's leverage and Cook's distance, and the distance's null mean and variance."""

    leverage: Array
    distance: Array
    mean: Array
    variance: Array

    @classmethod
    def of_rows(cls, residual: Array, leverage: Array, p: int) -> Influence:
        """Return the influence of areas that are one row each."""
        mean = leverage / (1 - leverage) / p
        return cls(np.nan_to_num(leverage, nan=1.0), residual**2 * mean, mean, 2 * mean**2)

    def largest(self) -> HypothesisTest | None:
        """Test the largest distance, by the sum of the areas' chances of reaching it."""
        known = np.isfinite(self.distance) & (self.mean > 0)
        if not known.any():
            return None
        mean, scale = self.mean[known], self.variance[known] / (2 * self.mean[known])
        largest = float(self.distance[known].max())
        chance = special.chdtrc(mean / scale, largest / scale).sum()
        return HypothesisTest(largest, np.nan, min(float(chance), 1.0))


def explained_share(x: Array, beta: Array, cov: Array, variance: float) -> float:
    """Return the share of the variance of the areas' true values that x beta explains."""
    if len(x) < 2:
        return np.nan
    x = x - x.mean(axis=0)
    explained = max(float(((x @ beta) ** 2).sum() - (x @ cov * x).sum()) / (len(x) - 1), 0.0)
    if not np.ptp(x, axis=0).any():
        return 0.0
    return explained / (explained + variance) if explained + variance > 0 else np.nan
