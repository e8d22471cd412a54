"""A statistic's design variances, by whichever method the design calls for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._inputs.messages import warn
from .._numerics.direct import weighted_means
from .._numerics.record import Array
from ..exceptions import InferenceWarning
from ._areas import Weighting
from ._linearisation import linearised_variances
from ._read_design import DesignData
from ._replication import Movement, movement
from ._statistics import Linearisable, Mean, Ranked, Statistic, Total
from ._variance import (
    Support,
    effective_sizes,
    kish_sizes,
    support_of_replicates,
    support_of_stages,
    support_of_units,
    unsampled_shares,
)


class Precision(NamedTuple):
    """The variances of the areas' estimates, before those that cannot be estimated are removed."""

    variance: Array
    covariance: Array | None
    effective_size: Array
    support: Support


def within_areas(
    statistic: Mean | Total, full: Weighting, estimate: Array, covariances: bool
) -> Precision:
    """Take each area as a stratum of units (Hidiroglou and You 2016, Table 3.1)."""
    units = statistic.units
    sizes = statistic.sizes if isinstance(statistic, Total) else None
    variance = weighted_means(statistic.y, units.codes, len(estimate), full.w, sizes)[1]
    if isinstance(statistic, Mean):
        variance = np.where(np.isnan(statistic.constants), variance, 0)
    covariance = np.diag(variance) if covariances else None
    return Precision(
        variance, covariance, kish_sizes(units, full.w), support_of_units(units, full.w)
    )


def by_linearisation(
    sample: DesignData, statistic: Statistic, full: Weighting, estimate: Array, covariances: bool
) -> Precision:
    """Return the variances of the totals of the linearised values."""
    assert isinstance(statistic, Linearisable)  # a user's function needs replicates
    units = statistic.units
    layout = sample.stages, sample.calibration, units.rows, units.codes
    z = np.nan_to_num(statistic.linearised(full, estimate))
    variance, covariance = linearised_variances(
        *layout, full.w * z, statistic.shared(full), covariances=covariances
    )
    if sample.design._weights_only:
        if not isinstance(statistic, Total):
            # As `within_areas`. A total alone feels that the area's sample size is random.
            drawn, n = len(sample.stages[0].stratum), units.sizes
            factor = n / np.maximum(n - 1, 1) * (drawn - 1) / drawn
            variance = variance * factor
            if covariance is not None:
                covariance = covariance * np.sqrt(np.outer(factor, factor))
        return Precision(
            variance, covariance, kish_sizes(units, full.w), support_of_units(units, full.w)
        )

    of_mean = variance
    if isinstance(statistic, Total):
        mean = Mean(units, statistic.y)
        z = mean.linearised(full, mean.estimate(full))
        of_mean = linearised_variances(*layout, full.w * z, None, covariances=False)[0]
    support = support_of_stages(units, full.w, sample.stages)
    effective = effective_sizes(
        units,
        z * full.totals[units.codes],
        full.w,
        np.where(support.estimable, of_mean, np.nan),
        unsampled_shares(sample.stages, units.rows),
    )
    return Precision(variance, covariance, effective, support)


def by_replication(
    sample: DesignData, statistic: Statistic, full: Weighting, estimate: Array, covariances: bool
) -> Precision:
    """Return the variances that the replicates' estimates show."""
    units, replicates = statistic.units, sample.replicates
    assert replicates is not None
    # The design effect is that of a mean: of the linearised values, or else of y.
    statistics: list[Statistic]
    if isinstance(statistic, Linearisable) and not isinstance(statistic, Total):
        averaged, statistics = statistic, [statistic]
    else:
        averaged = Mean(units, statistic.y)
        statistics = [statistic, averaged]
    values, totals = replicates.estimates(statistics)
    deviations = replicates.deviations(values[0], estimate)
    moved = movement(replicates, units, full, totals)
    support = support_of_replicates(units, full.w, moved)
    _check_scale(sample, moved, full)
    jackknife = sample.design.replicate_type in ("jk1", "jkn")
    if jackknife and isinstance(statistic, Ranked) and statistic.indicator.kind == "quantile":
        warn(
            "The jackknife's variance of a quantile is erratic however large the sample. If the "
            "file has strata and PSUs, give those in place of the replicate weights.",
            InferenceWarning,
        )

    mean = averaged.estimate(full)
    z = np.nan_to_num(averaged.linearised(full, mean)) * full.totals[units.codes]
    of_mean = (replicates.deviations(values[-1], mean) ** 2).sum(axis=0)
    effective = effective_sizes(units, z, full.w, np.where(support.estimable, of_mean, np.nan))
    covariance = deviations.T @ deviations if covariances else None
    return Precision((deviations**2).sum(axis=0), covariance, effective, support)


def _check_scale(sample: DesignData, moved: Movement, full: Weighting) -> None:
    """Warn if the type's scale does not fit the weights, as for Fay's weights given as "brr"."""
    design = sample.design
    ratio = moved.gross @ full.totals**2 / (full.w @ full.w)
    # In a handful of rows the ratio is too noisy to judge.
    judged = full.w.sum() ** 2 / (full.w @ full.w) >= 20
    if judged and design.scale is None and design.rscales is None and not 0.55 < ratio < 2:
        warn(
            f"For replicate_type={design.replicate_type!r} these replicate weights vary "
            f"{ratio:.2g} times as much as expected, and the variances may be off by that factor. "
            "Check the type and the number of replicates in the survey's documentation. If they "
            "are right, as with a large sampling fraction, give scale= to confirm."
        )
