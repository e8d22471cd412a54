"""Direct estimates for areas from a survey file."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.labels import whole_labels
from .._inputs.messages import warn
from .._inputs.sample import Reader
from .._inputs.source import Source
from .._numerics.record import Array
from ..exceptions import InputError
from ._areas import AreaUnits, Weighting
from ._design import SurveyDesign, one_design
from ._precision import by_linearisation, by_replication, within_areas
from ._read_design import DesignData, read_design, read_subset
from ._read_statistic import Request, read_request
from ._statistics import Mean, Total

QUALITY = ("kish", "expected", "noise_df")
# Only a table of totals has this column, by which `smooth_variances` knows it.
SUM_OF_WEIGHTS = "sum_of_weights"
_PUBLIC = ["estimate", "var", "se", "cv", "n", "effective_size"]


@options.strict
def direct_estimates(
    data: Any,
    y: Any,
    *,
    area: Any,
    design: SurveyDesign | None = None,
    subset: Any = None,
    statistic: Any = "mean",
    denominator: Any = None,
    threshold: Any = None,
    return_cov: bool = False,
    weights: Any = None,
    method: str = "hajek",
    strata: Any = None,
    psu: Any = None,
    pop_size: Any = None,
    lonely_psu: str | None = None,
    missing: str = "drop",
) -> Any:
    """Estimate a mean, total, ratio or indicator of each area from its own sample.

    Parameters
    ----------
    data : DataFrame
        The whole survey, with a row for each unit.
    y, area : str, Series or array_like
        The response, and the areas (one or several columns).
    design : SurveyDesign, optional
    subset : str, Series or array_like, optional
        True for the rows to estimate from. The others still count in the design, which they
        would not if they were taken out of `data`.
    statistic : str, float or callable
        "mean", "total", "ratio", or an indicator of `EBP`: "head_count", "poverty_gap",
        "poverty_severity", "gini", "quintile_share", "median", or a quantile as 0.1 or
        "quantile_10". With replicate weights also ``function(y, weights)``, which may take
        ``threshold`` too.
    denominator : str, Series or array_like, optional
        For "ratio", which is the total of `y` over the total of this.
    threshold : float, str, Series or dict, optional
        The poverty line: a number, a column, or one for each area. By default 60% of the
        weighted median of all of `data`, and its sampling error is in the variances.
    return_cov : bool
        Also return the covariances between the areas' estimates.
    weights, strata, psu, lonely_psu : optional
        A short form of ``design=SurveyDesign(...)``.
    method : {"hajek", "ht", "srs"}
        For means: the weighted mean; the weighted total over `pop_size` (Horvitz and
        Thompson); or the plain mean, which takes no design.
    pop_size : str or Series, optional
        For "ht": a column that repeats each area's population size, or a Series by area.
    missing : {"drop", "raise"}
        Dropped rows still count in the design, as those outside `subset` do.

    Returns
    -------
    table : DataFrame
        By area: ``estimate, var, se, cv, n, effective_size``, and with `design` also ``df``.
        Totals come with ``sum_of_weights``, the estimate of the area's size.
        The variance of an area within one PSU is NaN, except that of its total.
        ``effective_size`` is Kish's, divided by the further design effect, pooled over areas.
        ``df`` is the area's PSUs less its strata, and at least 1 if there is a variance; for
        replicate weights it is Satterthwaite's value for the area.
    cov : DataFrame
        Areas by areas, with `return_cov`.

    Notes
    -----
    With weights alone, each area is its own stratum (Hidiroglou and You 2016, Table 3.1),
    except that the variance of a total allows for a random sample size in the area.

    Examples
    --------
    >>> from saestat import SurveyDesign, datasets, direct_estimates
    >>> survey, census = datasets.make_survey()
    >>> list(direct_estimates(survey, "income", area="area", weights="weight").columns)
    ['estimate', 'var', 'se', 'cv', 'n', 'effective_size']
    >>> design = SurveyDesign("weight", strata="area")
    >>> gini = direct_estimates(survey, "income", area="region", design=design, statistic="gini")
    >>> bool(gini["estimate"].between(0, 1).all())
    True
    """
    request = read_request(statistic, method, pop_size, denominator, threshold)
    table, covariance = _estimate(
        Source.of_table(data).with_response(y),
        area,
        one_design(design, weights=weights, strata=strata, psu=psu, lonely_psu=lonely_psu),
        subset,
        request,
        missing,
        covariances=options.flag(return_cov, "return_cov"),
    )
    table = table.set_axis(whole_labels(table.index))
    public = table[_PUBLIC].copy()
    if design is not None:
        public["df"] = table["nominal_df"]
    if request.kind == "total":
        public[SUM_OF_WEIGHTS] = table["weight"]
    if covariance is None:
        return public
    return public, pd.DataFrame(covariance, table.index, table.index)


def variance_columns(estimate: Any, variance: Array) -> dict[str, Any]:
    """Return the columns var, se and cv."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "var": variance,
            "se": np.sqrt(variance),
            "cv": np.sqrt(variance) / np.abs(estimate),
        }


def estimate_areas(
    source: Source,
    area: Any,
    method: Any,
    pop_size: Any,
    missing: Any,
    *,
    design: SurveyDesign,
    subset: Any = None,
) -> pd.DataFrame:
    """Return the areas' means of a source's response, and what is known of the variances' noise.

    Below, a cluster is a PSU; or a unit if the design has no PSUs; or an SSU where `fpc` says
    that its PSU was certain. The last four columns depend on the design alone, not on y.

    Returns
    -------
    DataFrame
        estimate, var, se, cv, n
            As in `direct_estimates`. `var` is NaN for an area in one cluster, and zero for
            one whose values are all equal or that `fpc` says was enumerated.
        weight
            The sum of the area's weights.
        effective_size
            The units of a simple random sample that would be as precise: Kish's size with
            any `fpc`, over the design effect pooled over areas. Infinite for an enumerated
            area. NaN throughout if no area has a positive variance to pool.
        df
            The number of independent squares in `var`: the area's clusters, less the strata
            that it fills, or less 1 if it fills none. Zero if `var` cannot be estimated, and
            infinite for an enumerated area. With replicate weights it is `noise_df`.
        kish
            The size to which the true variance is about inversely proportional: Kish's
            effective number of clusters, over 1 - f. Replicate weights hide the clusters, so
            there it counts units. Compare it only within one table.
        expected
            The expectation of `var` over the true variance, for equally variable clusters.
            It is below 1 for few clusters of unequal weight, and often above 1 for a
            jackknife. Divide `var` by it. It means nothing where `df` is zero.
        noise_df
            The degrees of freedom of the chi-square that `var` resembles for normal data
            (Bell and McCaffrey 2002): between 1 and `df`, and lower the more unequal the
            weights. With replicate weights it comes from how they move the area's units, so
            it exceeds neither the area's PSUs less 1 by much, nor the number of replicates.
        nominal_df
            The `df` that `direct_estimates` shows.

        For method="ht", `kish`, `expected` and `noise_df` are df + 1, 1 and df.
    """
    request = read_request("mean", method, pop_size, None, None)
    return _estimate(source, area, design, subset, request, missing)[0]


def read_units(
    source: Source,
    area: Any,
    sample: DesignData,
    subset: Any,
    extras: dict[str, Any],
    missing: Any,
) -> tuple[Reader, AreaUnits, pd.Index]:
    """Return the reader, the places and the area labels of the complete rows of a subset."""
    if area is None:
        raise InputError("area is needed: name the column that gives each unit's area.")
    frame, gaps = source.frame, sample.gaps
    if sample.replicates is not None:
        # Taking rows copies every column, so the replicate weights are set aside first.
        kept = np.flatnonzero(~frame.columns.isin(sample.replicates.names))
        slim = pd.DataFrame({k: frame.iloc[:, k].array for k in kept}, frame.index, copy=False)
        slim.columns = frame.columns[kept]
        frame = slim
    rows = read_subset(subset, source)
    part = dataclasses.replace(source, frame=frame)
    if rows is not None:
        outside = {name: column.iloc[rows] for name, column in source.outside.items()}
        part = dataclasses.replace(source, frame=frame.iloc[rows], rows=rows, outside=outside)
        gaps = {name: gap[rows] for name, gap in gaps.items()}
    reader = Reader(part, area, {"weights": sample.design.weights, **extras}, missing)
    codes, labels = reader.units(gaps)
    return reader, AreaUnits(reader.rows if rows is None else rows[reader.rows], codes), labels


def _estimate(
    source: Source,
    area: Any,
    design: SurveyDesign,
    subset: Any,
    request: Request,
    missing: Any,
    *,
    covariances: bool = False,
) -> tuple[pd.DataFrame, Array | None]:
    request.check(design)
    sample = read_design(design, source)
    reader, units, labels = read_units(
        source, area, sample, subset, request.extras(source), missing
    )
    statistic = request.statistic(source, sample, reader, units, labels)
    full = Weighting(units, sample.weights)
    if request.method == "ht":
        assert isinstance(statistic, Total)
        _warn_if_not_expanding(full.totals.sum(), statistic.sizes.sum())
    estimate = statistic.estimate(full)

    tabled = isinstance(statistic, Mean) or (request.method == "ht" and subset is None)
    if design._weights_only and tabled:
        assert isinstance(statistic, (Mean, Total))
        precision = within_areas(statistic, full, estimate, covariances)
    elif sample.replicates is None:
        precision = by_linearisation(sample, statistic, full, estimate, covariances)
    else:
        precision = by_replication(sample, statistic, full, estimate, covariances)
    variance, covariance, effective_size, support = precision

    known = support.estimable
    if request.kind == "total":
        # The PSUs that miss the area are observations of its total too.
        known = known | (variance > 0)
    known = known & (np.isinf(support.df) | ~statistic.blind(estimate, variance))
    variance = np.where(known & ~np.isnan(estimate), variance, np.nan)
    if covariance is not None:
        covariance[np.isnan(variance)] = covariance[:, np.isnan(variance)] = np.nan
        np.fill_diagonal(covariance, variance)
    if isinstance(statistic, Total):
        support = support._replace(
            kish=support.df + 1, expected=np.ones(len(labels)), noise_df=support.df
        )
    columns = {
        "estimate": estimate,
        **variance_columns(estimate, variance),
        "n": units.sizes,
        "weight": full.totals,
        "effective_size": effective_size,
        "df": support.df,
        **{name: getattr(support, name) for name in QUALITY},
        "nominal_df": np.where(np.isnan(variance), 0.0, np.maximum(support.nominal_df, 1)),
    }
    return pd.DataFrame(columns, labels), covariance


def _warn_if_not_expanding(weights: float, pop_size: float) -> None:
    if not 0.5 < weights / pop_size < 2:
        warn(
            f"The weights add up to {weights:.4g} and pop_size to {pop_size:.4g}. method='ht' "
            "needs weights that expand to the population; 'hajek' takes any scale."
        )
