"""Smoothing the sampling variances of direct estimates."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.model import caller_variables
from ..._inputs import options
from ..._inputs.column_types import Columns
from ..._inputs.columns import get_column, require_finite, require_positive, to_frame, to_numbers
from ..._inputs.design_matrix import basis_of, learn_design
from ..._inputs.messages import in_labels
from ..._inputs.quantities import Quantity, screen_table
from ..._inputs.source import Source
from ..._numerics.record import Array
from ...exceptions import InputError
from .._direct import SUM_OF_WEIGHTS, variance_columns
from .auto import NoisyVariances, clustered_sizes
from .fit import average_design_effect, pooled_variance, variance_function

SMOOTHERS = ("auto", "gvf", "pooled", "deff")
_FULL_COUNT = 1e15


@options.strict
def smooth_variances(
    direct: Any, method: str = "gvf", *, formula: str | None = None, eval_env: Any = 0
) -> pd.DataFrame:
    """Replace noisy sampling variances by smooth ones, also where they are zero or missing.

    Parameters
    ----------
    direct : DataFrame
        A table like that of `direct_estimates`, with ``var`` and ``n``. It may hold further
        columns, and rows without a sample. A table of totals needs `formula`.
    method : {"gvf", "auto", "pooled", "deff"}
        - "auto", which we recommend: each variance is shrunk toward a pooled one, the further
          the fewer its degrees of freedom and the more it moves with its estimate. It needs
          ``estimate``, and uses ``effective_size`` and ``df`` where the table has them.
        - "gvf": a generalised variance function, the regression of log variance on `formula`,
          corrected for the bias of the logarithm.
        - "pooled": one unit variance for all areas, over ``effective_size`` or else ``n``.
        - "deff": for rates, the binomial variance at the overall rate times the average
          design effect. It needs ``estimate``.
    formula : str, optional
        The right-hand side for "gvf", by default ``"np.log(n)"``.
    eval_env : int or dict
        Where to look for the formula's other names; 0 is the caller.

    Returns
    -------
    DataFrame
        A copy with smooth ``var``, ``se`` and ``cv``, and the former variances as ``raw_var``.
        "auto" adds ``raw_weight``, the weight that each of those got.

    Examples
    --------
    >>> from saestat import datasets, direct_estimates, smooth_variances
    >>> survey, census = datasets.make_survey()
    >>> direct = direct_estimates(survey, "income", area="area", weights="weight")
    >>> bool((smooth_variances(direct, "auto")["var"] > 0).all())
    True
    """
    method, frame = options.choice(method, "method", SMOOTHERS), to_frame(direct, "direct")
    if method != "gvf":
        options.inapplicable(f"to method={method!r}", formula=formula)
    if SUM_OF_WEIGHTS in frame and formula is None:
        raise InputError(
            f"direct has the column {SUM_OF_WEIGHTS!r}, so it holds totals. Their variances grow "
            "with the areas' sizes, and cannot be pooled. Smooth and model the means, give the "
            "model pop_size=, and use predict(total=True). Or use method='gvf' with "
            f"formula='np.log(n) + np.log({SUM_OF_WEIGHTS})'."
        )

    column = partial(_column, frame)
    raw, n = column("var"), column("n")
    require_positive(raw, "var", in_labels(frame.index), zero=True)
    require_positive(n, "n", in_labels(frame.index), zero=True)
    require_finite(np.where(np.isnan(raw), 1, n), "n", in_labels(frame.index), "direct")
    read = ("var", "n", *{"pooled": ["effective_size"], "deff": ["estimate"]}.get(method, []))
    screen_table(frame, dict.fromkeys(read, Quantity()), in_labels(frame.index), "direct")
    sampled = n > 0
    variance, n, where = raw[sampled], n[sampled], in_labels(frame.index[sampled])
    usable = (n > 1) & (variance > 0)
    if not usable.any():
        raise InputError("No area has two or more units and a positive variance to smooth from.")
    usable &= variance > 1e-12 * np.quantile(variance[usable], 0.75, method="higher")

    more = {"raw_var": raw.copy()}
    if method == "auto":
        noisy = noisy_variances(frame[sampled])
        smooth = noisy.smoothed()
        more["raw_weight"] = np.full(len(frame), np.nan)
        more["raw_weight"][sampled] = noisy.trust()
    elif method == "gvf":
        source = Source.of_table(frame[sampled], environment=caller_variables(eval_env))
        smooth = variance_function(variance, n - 1, _covariates(source, formula, n, usable), usable)
    elif method == "pooled":
        size = column("effective_size")[sampled] if "effective_size" in frame else n
        require_positive(size, "effective_size", where)
        require_finite(size, "effective_size", where, "direct")
        smooth = pooled_variance(variance, n - 1, size, usable)
    else:
        rate = column("estimate")[sampled]
        require_finite(rate, "estimate", where, "direct")
        if ((rate < 0) | (rate > 1)).any() or not (rate * (1 - rate))[usable].any():
            raise InputError("method='deff' needs rates between 0 and 1, not all at an end.")
        smooth = average_design_effect(variance, n, rate, usable)
    values = np.full(len(frame), np.nan)
    values[sampled] = smooth
    columns = variance_columns(column("estimate") if "estimate" in frame else 1, values)
    if "estimate" not in frame:
        del columns["cv"]
    return frame.assign(**columns, **more)


def _column(frame: pd.DataFrame, name: str) -> Array:
    return to_numbers(get_column(frame, name, "direct"), name, in_labels(frame.index))


def noisy_variances(frame: pd.DataFrame) -> NoisyVariances:
    """Read the sampled areas of a table of `direct_estimates`, or better of `estimate_areas`."""
    column, where = partial(_column, frame), in_labels(frame.index)
    estimate, variance, n = column("estimate"), column("var"), column("n")
    require_finite(estimate, "estimate", where, "direct")
    size = column("effective_size") if "effective_size" in frame else n
    df = column("df") if "df" in frame else np.maximum(np.fmin(n, size) - 1, 1)
    # Both are infinite for an area that was counted in full.
    require_positive(np.minimum(size, _FULL_COUNT), "effective_size", where)
    require_positive(np.minimum(df, _FULL_COUNT), "df", where, zero=True)
    df = np.where(np.isposinf(size), np.inf, df)
    df = np.where(np.isnan(variance) | np.isnan(df) | ((n < 2) & np.isfinite(df)), 0, df)
    # Equal values say nothing of the variance, and unless they are 0 or 1 suggest one household.
    tied = (variance == 0) & np.isfinite(df) & ~np.isin(estimate, (0, 1))
    df = np.where(tied, 0, df)
    if not (variance[np.isfinite(df) & (df > 0)] > 0).any():
        raise InputError("No area has two or more PSUs and a positive variance to smooth from.")
    if "noise_df" in frame:
        clusters = np.where(df == 0, 1, np.minimum(column("kish"), _FULL_COUNT))
        size = clustered_sizes(n, clusters, size * column("expected"), df)
        variance = variance / np.where(df > 0, column("expected"), 1)
        df = np.where(df > 0, column("noise_df"), 0)
    size = np.where(np.isnan(size), n, np.minimum(size, _FULL_COUNT))
    alone = tied if "noise_df" in frame else df == 0
    return NoisyVariances(estimate, variance, df, np.where(alone, np.minimum(size, 1), size))


def _covariates(source: Source, formula: str | None, n: Array, usable: Array) -> Array:
    if formula is None:
        # Equal sample sizes leave only a constant to fit.
        x = np.column_stack([np.ones(len(n)), np.log(n)])
        if np.ptp(n[usable]) > 0 and usable.sum() > 2:
            return x
        if np.ptp(n) == 0:
            return x[:, :1]
        raise InputError("Too few different sample sizes have a variance; use method='pooled'.")
    left, terms = source.parse(formula)
    if [factor.name for factor in left] not in ([], ["np.log(var)"]):
        raise InputError("formula must be a right-hand side; the response is always np.log(var).")
    raw = {name: source.variable(name) for term in terms for f in term for name in f.variables}
    columns = Columns(raw, len(n), in_labels(source.frame.index), "direct")
    columns.require(tuple(raw))
    design, x = learn_design(terms, columns)
    others = {name: value for name, value in design.quantities.items() if name != "n"}
    screen_table(source.frame, others, columns.where, "direct")
    if usable.sum() <= x.shape[1]:
        raise InputError(
            f"{usable.sum()} usable variances cannot support {x.shape[1]} coefficients."
        )
    return x @ basis_of(x[usable], design.names, among=" among the areas with a variance")
