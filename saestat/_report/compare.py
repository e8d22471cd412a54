"""Fitted models side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.messages import listing, show, warn
from ..exceptions import InferenceWarning, InputError
from . import render
from .digits import Number, figure, printed
from .reliability import has_indicators
from .summary import coefficient
from .tables import Report, Table

_CRITERIA = ("Log-Likelihood", "AIC", "BIC", "Conditional AIC")
_FORMATS = dict.fromkeys(_CRITERIA, ".3f") | {"Mean CV (%)": ".2f"}


class Comparison(Report):
    """The table that `compare` returns; a statsmodels Summary.

    Attributes
    ----------
    params, bse, pvalues, variances, statistics : DataFrame
        The numbers of the table, with a column for each model.
    comparable : bool
        Whether the likelihoods and information criteria shown can be compared.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    pvalues: pd.DataFrame
    variances: pd.DataFrame
    statistics: pd.DataFrame
    comparable: bool

    def as_csv(self) -> str:
        """Return the numbers as CSV; a spreadsheet would read (0.5) as minus a half."""
        rows: list[list[str]] = [["part", "name", *self.params.columns]]
        for part in ("params", "bse", "pvalues", "variances", "statistics"):
            rows += [
                [part, name, *(printed(value, ".10g") for value in values)]
                for name, *values in getattr(self, part).itertuples()
            ]
        notes = [[note] for note in self._content()[1][1:]]
        return render.delimited([*rows, [], *notes] if notes else rows)


class _Fit:
    """One column: results, and the estimates whose CVs it shows."""

    def __init__(self, given: Any, name: str) -> None:
        self.name, self.results = name, given
        while hasattr(self.results, "_results"):
            self.results = self.results._results
        if not hasattr(self.results, "_gain"):
            raise InputError(
                f"compare takes saestat's fitted results or their estimates, but {show(name)} is a "
                f"{type(given).__name__}. Call fit() on a model; statsmodels' summary_col sets "
                "results beside other libraries'."
            )
        self.sample, estimated = self.results.model._data.sample, hasattr(given, "summary_frame")
        if estimated and has_indicators(given):
            raise InputError(f"{show(name)} holds several indicators; compare one at a time.")
        frame = given.summary_frame() if estimated else self.results._gain()
        self.cv = None
        if frame is not None and "se" in frame:
            cv = frame["se"] / frame["estimate"].abs()
            self.cv = cv[np.isfinite(cv)]
        self.transformation = self.results._describe().get("Transformation", "")
        # A likelihood that includes its Jacobian is that of the response as it was given.
        self.jacobian = hasattr(self.results._state, "log_jacobian")
        self.scale = "" if self.jacobian else self.transformation.removesuffix(", naive")

    def by_name(self, attribute: str) -> pd.Series:
        """Return an attribute of the coefficients."""
        return pd.Series(getattr(self.results, attribute), list(self.sample.names))

    def statistics(self) -> pd.Series:
        """Return the counts and the measures of fit."""
        results = self.results
        values = {"Observations": results.nobs, "Areas sampled": len(self.sample.labels)}
        values |= dict.fromkeys(_CRITERIA, np.nan)
        if self.likely:
            values |= {"Log-Likelihood": results.llf, "AIC": results.aic, "BIC": results.bic}
            with suppress(InputError):
                values["Conditional AIC"] = results.caic
        values["Mean CV (%)"] = np.nan if self.cv is None else 100 * self.cv.mean()
        return pd.Series(values, dtype=float)

    @property
    def likely(self) -> bool:
        """Whether the fit has a likelihood."""
        return bool(np.isfinite(self.results.llf))


def _other_rows(a: _Fit, b: _Fit) -> bool:
    sizes = [(f.results.nobs, f.sample.nobs, len(f.sample.labels)) for f in (a, b)]
    return sizes[0] != sizes[1]


def _other_response(a: _Fit, b: _Fit) -> bool:
    if a.sample.rows is None or b.sample.rows is None:
        named = [(f.sample.response, set(f.sample.labels)) for f in (a, b)]
        return named[0] != named[1]
    first, second = np.sort(a.sample.rows.y), np.sort(b.sample.rows.y)
    return bool(np.abs(first - second).max() > 1e-6 * np.ptp(first))


def _other_design(a: _Fit, b: _Fit) -> bool:
    """Return whether two restricted likelihoods are densities of different contrasts."""
    if not a.results._restricted:
        return False
    if a.sample.rows is None or b.sample.rows is None or len(a.sample.names) != len(b.sample.names):
        return set(a.sample.names) != set(b.sample.names)
    # The design's volume and the least-squares residual survive any order of rows and any
    # recoding that leaves the restricted likelihood alone.
    marks = []
    for rows in (a.sample.rows, b.sample.rows):
        pivots = np.abs(np.diag(np.linalg.qr(np.column_stack([rows.x, rows.y]), mode="r")))
        marks.append([np.log(pivots[:-1]).sum(), np.log(max(pivots[-1], np.finfo(float).tiny))])
    return not np.allclose(marks[0], marks[1], rtol=0, atol=1e-6)


# For each pair of fits, only the first obstacle is reported.
_OBSTACLES: dict[str, Callable[[_Fit, _Fit], bool]] = {
    "they are fitted to different rows. Fit them to the same rows": _other_rows,
    "their responses have different transformations": lambda a, b: a.scale != b.scale,
    "they have different responses, or different rows of one": _other_response,
    "one is a REML likelihood and the other is not. Fit both with method='ml'": (
        lambda a, b: a.results._restricted != b.results._restricted
    ),
    "they are REML likelihoods with different fixed effects. Fit both with method='ml'": (
        _other_design
    ),
}


def _obstacles(fits: Sequence[_Fit]) -> list[str]:
    pairs: dict[str, list[str]] = {}
    for a, b in combinations([fit for fit in fits if fit.likely], 2):
        reason = next((text for text, applies in _OBSTACLES.items() if applies(a, b)), None)
        if reason is not None:
            pairs.setdefault(reason, []).append(f"{show(a.name)} and {show(b.name)}")
    messages = []
    for reason, (pair, *others) in pairs.items():
        # The conditional AIC does not depend on the kind of likelihood.
        what = "likelihoods, AIC and BIC" if "REML" in reason else "likelihoods and criteria"
        more = f", and of {len(others)} other pair(s)," if others else ""
        messages.append(f"The {what} of {pair}{more} are not comparable: {reason}.")
    return messages


def _remarks(fits: Sequence[_Fit]) -> list[str]:
    cases: dict[str, Callable[[_Fit], bool]] = {
        "Did not converge": lambda fit: not fit.results.converged,
        "A variance is at its boundary": lambda fit: fit.results.singular,
        "The method does not maximise the likelihood shown": (
            lambda fit: fit.likely and fit.results.method not in ("ml", "reml")
        ),
        "For a mean CV that needs resampling, pass get_prediction() in place of the results": (
            lambda fit: fit.cv is None and fit.results.model._data.areas is not None
        ),
    }
    named = {text: [fit.name for fit in fits if holds(fit)] for text, holds in cases.items()}
    notes = [f"{text}: {', '.join(names)}." for text, names in named.items() if names]
    if len({frozenset(fit.cv.index) for fit in fits if fit.cv is not None}) > 1:
        notes.append("The mean CVs are over different areas.")
    return notes


def _read(results: Any, names: Any) -> list[_Fit]:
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
    return list(map(_Fit, results, names))


def _read_stars(stars: Any) -> list[float]:
    if isinstance(stars, (bool, np.bool_)):
        return [0.1, 0.05, 0.01] if stars else []
    if not pd.api.types.is_list_like(stars):
        raise InputError("stars must be True, False or p-values, such as (0.05, 0.01, 0.001).")
    return sorted({options.number(level, "Each of stars", 0, 1) for level in stars}, reverse=True)


def _table(numbers: Comparison, fits: Sequence[_Fit], levels: list[float], title: Any) -> Table:
    coefficients: list[list[str]] = []
    for name, row in numbers.params.iterrows():
        marks = ["*" * sum(p < level for level in levels) for p in numbers.pvalues.loc[name]]
        errors = map(coefficient, numbers.bse.loc[name])
        coefficients += [
            [name, *(Number(coefficient(v) + mark, v) for v, mark in zip(row, marks, strict=True))],
            ["", *(Number(error and f"({error})", error.value) for error in errors)],
        ]
    described = {
        "Dep. Variable": [fit.sample.response for fit in fits],
        "Transformation": [fit.transformation for fit in fits],
        "Model": [type(fit.results.model).__name__ for fit in fits],
        "Method": [fit.results.method.upper() for fit in fits],
    }
    sections = [
        [[name, *values] for name, values in described.items() if any(values)],
        coefficients,
        [[name, *map(figure, values)] for name, *values in numbers.variances.itertuples()],
        [
            [name, *(printed(value, _FORMATS.get(name, ",.0f")) for value in values)]
            for name, *values in numbers.statistics.itertuples()
        ],
    ]
    rows, rules = [row for part in sections for row in part], np.cumsum(list(map(len, sections)))
    return Table(rows, ["", *numbers.params], title=str(title or ""), rules=rules.tolist())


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
    fits, levels = _read(results, names), _read_stars(stars)

    def side_by_side(column: Callable[[_Fit], pd.Series]) -> pd.DataFrame:
        return pd.concat({fit.name: column(fit) for fit in fits}, axis=1, sort=False)

    table = Comparison()
    table.params = side_by_side(lambda fit: fit.by_name("params"))
    table.bse = side_by_side(lambda fit: fit.by_name("bse"))
    table.pvalues = side_by_side(lambda fit: fit.by_name("pvalues"))
    table.variances = side_by_side(lambda fit: fit.results.variance_components["estimate"])
    table.statistics = side_by_side(_Fit.statistics).dropna(how="all")
    obstacles = _obstacles(fits)
    table.comparable = not obstacles
    for message in obstacles:
        warn(message, InferenceWarning)
    key = ", ".join(f"{'*' * k} p < {level:g}" for k, level in enumerate(levels, 1))
    key = "Standard errors in parentheses" + (key and f"; {key}") + "."
    table.tables.append(_table(table, fits, levels, title))
    table.add_extra_txt([key, *obstacles, *_remarks(fits)])
    return table
