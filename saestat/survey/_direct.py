"""Direct estimates of area means from a survey file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.columns import require_finite, to_numbers
from .._inputs.labels import code_areas
from .._inputs.messages import in_labels, listing, warn
from .._inputs.population import positive_by_area, require_room
from .._inputs.sample import Reader
from .._inputs.source import Source
from .._numerics.direct import weighted_means
from .._numerics.record import Array
from ..exceptions import InputError
from ._variance import domain_variances, effective_sizes, variance_quality

QUALITY = ("kish", "expected", "noise_df")


@options.strict
def direct_estimates(
    data: Any,
    y: Any,
    *,
    area: Any,
    weights: Any = None,
    method: str = "hajek",
    strata: Any = None,
    psu: Any = None,
    pop_size: Any = None,
    lonely_psu: str | None = None,
    missing: str = "drop",
) -> pd.DataFrame:
    """Estimate each area's mean from its own sample.

    Parameters
    ----------
    data : DataFrame
        The survey, with a row for each unit.
    y, area, weights : str, Series or array_like
        The response, the areas (one or several columns) and the survey weights.
    method : {"hajek", "ht", "srs"}
        The weighted mean; the weighted total over `pop_size` (Horvitz and Thompson); or the
        plain mean, which takes no weights.
    strata, psu : str, list of str, Series or array_like, optional
        The design. With either, variances are those of domain means by linearisation, with
        PSUs nested in strata and drawn with replacement. With neither, each area is its own
        stratum (Hidiroglou and You 2016, Table 3.1). There is no finite-population correction.
    pop_size : str or Series, optional
        For "ht": a column that repeats each area's population size, or a Series by area.
    lonely_psu : {"adjust", "certainty", "missing", "raise"}, optional
        The rule for a stratum with one PSU: compare it with the mean of all PSUs; let it add
        no variance; make its areas' variances NaN; or refuse. By default "adjust", with a warning.
    missing : {"drop", "raise"}

    Returns
    -------
    DataFrame
        By area: ``estimate, var, se, cv, n, effective_size``. The variance of an area within
        one PSU is NaN. ``effective_size`` is Kish's, divided by the pooled design effect of
        any strata and PSUs.

    Examples
    --------
    >>> from saestat import datasets, direct_estimates
    >>> survey, census = datasets.make_survey()
    >>> list(direct_estimates(survey, "income", area="area", weights="weight").columns)
    ['estimate', 'var', 'se', 'cv', 'n', 'effective_size']
    """
    source = Source.of_table(data).with_response(y)
    design = {"weights": weights, "strata": strata, "psu": psu, "lonely_psu": lonely_psu}
    return estimate_areas(source, area, method, pop_size, missing, **design).iloc[:, :6]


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
    weights: Any,
    strata: Any,
    psu: Any,
    lonely_psu: Any,
) -> pd.DataFrame:
    """Return the table of `direct_estimates`, and then what is known of the variances' noise.

    That is their degrees of freedom df and, for Hajek means, the columns of `variance_quality`.
    """
    method = options.choice(method, "method", ("hajek", "ht", "srs"))
    if method == "srs":
        options.inapplicable(
            "to method='srs'; use 'hajek'", weights=weights, strata=strata, psu=psu
        )
    if method != "ht":
        options.inapplicable("to a method other than 'ht'", pop_size=pop_size)
    elif weights is None or pop_size is None:
        raise InputError("method='ht' needs weights and pop_size.")
    if strata is None:
        options.inapplicable("without strata", lonely_psu=lonely_psu)
    if area is None:
        raise InputError("area is needed: name the column that gives each unit's area.")

    reader = Reader(source, area, {"weights": weights}, missing)
    stages = {"strata": strata, "psu": psu}
    coded = {
        name: code_areas(source.areas(spec, name))
        for name, spec in stages.items()
        if spec is not None
    }
    drawn = (
        reader.extras["weights"] > 0 if weights is not None else np.ones(len(source.frame), bool)
    )
    codes, labels = reader.units({name: values[0] < 0 for name, values in coded.items()})
    y, w, n = reader.endog(), reader.extras.get("weights"), np.bincount(codes)
    sizes = None if pop_size is None else _sizes(reader, pop_size, codes, labels)

    if sizes is not None and w is not None and not 0.5 < w.sum() / sizes.sum() < 2:
        warn(
            f"The weights add up to {w.sum():.4g} and pop_size to {sizes.sum():.4g}. method='ht' "
            "needs weights that expand to the population; 'hajek' takes any scale."
        )
    estimate, variance = weighted_means(y, codes, len(n), w, sizes)
    count, hajek, clusters = n, None, (w, codes)
    if coded:
        design = _design(coded, drawn, reader.rows, lonely_psu)
        variance, count = domain_variances(y, codes, len(n), w, sizes, **design)
        hajek = (
            variance if sizes is None else domain_variances(y, codes, len(n), w, None, **design)[0]
        )
        cells, cell = np.unique(design["psu"] * len(n) + codes, return_inverse=True)
        clusters = np.bincount(cell, w).astype(float), cells % len(n)
    if sizes is None:
        # Equal values must give their own mean and a variance of zero, not rounding noise.
        one = np.empty(len(n))
        one[codes] = y
        equal = np.bincount(codes, y != one[codes]) == 0
        estimate, variance = np.where(equal, one, estimate), np.where(equal, 0 * variance, variance)
    columns = {"estimate": estimate, **variance_columns(estimate, variance), "n": n}
    columns |= {"effective_size": effective_sizes(y, codes, w, hajek), "df": count - 1}
    if method == "hajek" and clusters[0] is not None:
        quality = variance_quality(clusters[0], clusters[1], len(n))
        if coded:
            # The design variance scales by the stratum's number of PSUs, not by the area's.
            drawn_with = np.bincount(design["stratum"])[design["stratum"][design["psu"]]]
            factor = np.bincount(codes, drawn_with / np.maximum(drawn_with - 1, 1)) / n
            with np.errstate(invalid="ignore"):
                quality[:, 1] *= factor * (count - 1) / count
        columns |= dict(zip(QUALITY, quality.T, strict=True))
    return pd.DataFrame(columns, labels)


def _sizes(reader: Reader, pop_size: Any, codes: Array, labels: pd.Index) -> Array:
    by_row = isinstance(pop_size, pd.Series) and pop_size.index.equals(reader.source.index)
    if by_row or isinstance(pop_size, str):
        name = pop_size if isinstance(pop_size, str) else "pop_size"
        column = reader.source.values(pop_size, "pop_size").iloc[reader.rows]
        values = to_numbers(column, name, reader.columns.where)
        require_finite(values, name, reader.columns.where, "the data")
        pop_size = np.empty(len(labels))
        pop_size[codes] = values
        if (values != pop_size[codes]).any():
            place = in_labels(labels, "area", codes)(values != pop_size[codes])
            raise InputError(f"pop_size must be constant within areas, but varies in {place}.")
    sizes = positive_by_area(pop_size, labels, pd.DataFrame(), "pop_size")
    require_room(sizes, np.bincount(codes), labels)
    return sizes


def _design(
    coded: dict[str, tuple[Array, pd.Index]], drawn: Array, rows: Array, lonely_psu: Any
) -> dict[str, Any]:
    """Code the PSUs. Those whose units all lack a response were drawn too, and still count."""
    total = len(drawn)
    strata, names = coded.get("strata", (np.zeros(total, dtype=np.intp), pd.Index(["all"])))
    units = coded["psu"][0] if "psu" in coded else np.arange(total)
    drawn = drawn & (strata >= 0) & (units >= 0)
    psu = np.full(total, -1)
    keys, psu[drawn] = np.unique(
        (strata.astype(np.int64) * total + units)[drawn], return_inverse=True
    )
    stratum = keys // total
    rule = "adjust"
    if lonely_psu is not None:
        rule = options.choice(lonely_psu, "lonely_psu", ("adjust", "certainty", "missing", "raise"))
    lonely = np.bincount(stratum, minlength=len(names)) == 1
    if lonely.any() and "strata" in coded and (lonely_psu is None or rule == "raise"):
        problem = f"There is a single PSU in the strata {listing(names[lonely])}"
        if rule == "raise":
            raise InputError(f"{problem}. Merge strata, or choose another lonely_psu rule.")
        warn(f"{problem}; it is compared with the mean of all PSUs. lonely_psu= chooses the rule.")
    return {"psu": psu[rows], "stratum": stratum, "lonely": rule}
