"""Reading the results that `compare` sets side by side."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.messages import listing, show
from .._report.compare import ComparedFit, Comparison, comparison
from ..exceptions import InputError
from .estimates import AreaEstimates
from .results import SmallAreaResults
from .wrapper import unwrap


def _column(item: Any, name: str) -> ComparedFit:
    results = unwrap(item._results if isinstance(item, AreaEstimates) else item)
    if not isinstance(results, SmallAreaResults):
        raise InputError(
            f"compare takes saestat's fitted results or their estimates, but {show(name)} is a "
            f"{type(item).__name__}. Call fit() on a model; statsmodels' summary_col sets "
            "results beside other libraries'."
        )
    report, caic, cv = results._report(), np.nan, None
    frame = report.areas
    if isinstance(item, AreaEstimates):
        if item._table.provenance.stacked:
            raise InputError(f"{show(name)} holds several indicators; compare one at a time.")
        frame = item.summary_frame()
    if frame is not None and "se" in frame:
        cv = (frame["se"] / frame["estimate"].abs()).replace(np.inf, np.nan).dropna()
    if report.criteria:
        with suppress(InputError):
            caic = results.caic
    return ComparedFit(name, report, caic, cv)


def _read(results: Any, names: Any) -> list[ComparedFit]:
    if isinstance(results, Mapping):
        options.inapplicable("to a dict of results, whose keys name them", names=names)
        results, names = list(results.values()), list(results)
    results = list(results) if pd.api.types.is_list_like(results) else []
    if not results:
        raise InputError("compare takes a list or a dict of results, as in compare([res1, res2]).")
    if names is None:
        names = [f"({k + 1})" for k in range(len(results))]
    names = [str(name) for name in names] if pd.api.types.is_list_like(names) else [str(names)]
    if len(names) != len(results) or len(set(names)) < len(names):
        raise InputError(f"names must be {len(results)} different names, not {listing(names)}.")
    return list(map(_column, results, names))


@options.strict
def compare(
    results: Any, names: Any = None, *, stars: Any = True, title: str | None = None
) -> Comparison:
    """Set fitted models side by side.

    Parameters
    ----------
    results : list or dict
        Fitted results; the keys of a dict name them. An `AreaEstimates` stands for its fit,
        with its own CVs: pass one to show bootstrap or benchmarked CVs.
    names : list of str, optional
        The headings of the columns.
    stars : bool or sequence of float
        The p-values below which a coefficient gets one more star. True means 0.1, 0.05 and
        0.01, as in statsmodels' ``summary_col``.
    title : str, optional

    Returns
    -------
    Comparison
        A statsmodels Summary of the coefficients, the variance components, the information
        criteria and the mean CV over all estimated areas. Its frames ``params``, ``bse``,
        ``pvalues``, ``variances`` and ``statistics`` hold the numbers.

    Warns
    -----
    InferenceWarning
        If likelihoods cannot be compared: the fits differ in rows, response or
        transformation, REML stands beside ML, or REML fits differ in their fixed effects.

    Examples
    --------
    >>> from saestat import FayHerriot, compare, datasets
    >>> milk = datasets.load_milk()
    >>> fits = [
    ...     FayHerriot.from_formula(formula, milk, sampling_se="se").fit(method="ml")
    ...     for formula in ("direct ~ 1", "direct ~ C(major_area)")
    ... ]
    >>> compare(fits, names=["mean", "regions"]).statistics.loc["AIC"].idxmin()
    'regions'
    """
    return comparison(_read(results, names), stars, title)
