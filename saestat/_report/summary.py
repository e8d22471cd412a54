"""The summary of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from .digits import Number, figure, printed
from .tables import Report, Table


def _header(results: Any, yname: str | None, title: str | None) -> Table:
    sample, areas = results._sample, results.model._data.areas
    left = {
        "Dep. Variable": str(yname or sample.response),
        "Model": type(results.model).__name__,
        "Method": results.method.upper(),
        **results._describe(),
        "Converged": "Yes" if results.converged else "No",
    }
    right = {"Areas sampled": printed(len(sample.labels), ",.0f")}
    if areas is not None:
        right["Areas not sampled"] = printed((areas.position < 0).sum(), ",.0f")
    if "Units" in left:
        units = left.pop("Units")
        right["Units"] = Number(units, float(units.replace(",", "")))
    if sample.dropped:
        right["Rows dropped"] = printed(sum(sample.dropped.values()), ",.0f")
    if np.isfinite(results.llf):
        name = "Log-Likelihood (REML)" if results._restricted else "Log-Likelihood"
        values = {name: results.llf, "AIC": results.aic, "BIC": results.bic}
        right |= {name: printed(value, ".3f") for name, value in values.items()}
    return Table.of_pairs(left, right, str(title or "Small Area Estimation Results"))


def coefficient(value: float) -> Number:
    """Return a coefficient or its error, to four decimals unless that would hide it."""
    return figure(value, small=0.01)


def interval_headers(alpha: float) -> list[str]:
    """Return statsmodels' headings for the ends of an interval."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _coefficients(results: Any, xname: Any, alpha: float) -> Table:
    names = results.model.exog_names if xname is None else xname
    if isinstance(names, str) or len(names) != len(results.params):
        raise InputError(f"xname must be a list of {len(results.params)} names.")
    ends = np.asarray(results.conf_int(alpha))
    columns = results.params, results.bse, results.tvalues, results.pvalues
    rows = [
        [
            str(name),
            *map(coefficient, (coef, se)),
            figure(z, 3, small=0),
            printed(p, ".3f"),
            *map(coefficient, pair),
        ]
        for name, coef, se, z, p, pair in zip(names, *columns, ends, strict=True)
    ]
    z = "t" if results.use_t else "z"
    return Table(rows, ["", "coef", "std err", z, f"P>|{z}|", *interval_headers(alpha)])


def _variances(results: Any) -> Table | None:
    rows = [[name, *map(figure, pair)] for name, pair in results._variances().items()]
    return Table(rows, ["", "estimate", "std err"]) if rows else None


def _gain(frame: pd.DataFrame) -> Table | None:
    sampled = frame[frame["sampled"]]
    lines = {"CV of direct estimates (%)": 100 * sampled["direct_se"] / sampled["direct"].abs()}
    if "se" in frame:
        cv = 100 * frame["se"] / frame["estimate"].abs()
        lines["CV of model estimates (%)"] = cv[frame["sampled"]]
        lines["CV in unsampled areas (%)"] = cv[~frame["sampled"]]
    if "gamma" in frame:
        lines["Weight on own data (gamma)"] = sampled["gamma"]
    measures, rows = ["min", "median", "mean", "max"], []
    for name, values in lines.items():
        finite, spec = values[np.isfinite(values)], ".3f" if "gamma" in name else ".1f"
        if len(finite):
            rows.append([name, *(printed(value, spec) for value in finite.agg(measures))])
    return Table(rows, ["", *measures]) if rows else None


def _notes(results: Any, gain: pd.DataFrame | None) -> list[str]:
    notes = []
    if not results.converged:
        notes.append("The fit did not converge: its estimates are not to be trusted.")
    elif results.singular:
        notes.append(results._boundary_message())
    notes += [
        f"Dropped {n:,} row(s) for {reason}." for reason, n in results._sample.dropped.items()
    ]
    test = results._area_effects_test()
    if test is not None:
        law = "F({}, {})".format(*test.df) if isinstance(test.df, tuple) else f"chi2({test.df})"
        notes.append(
            f"Test of no area effects: {law} = {test.statistic:.3f}, p = {test.pvalue:.3g}."
        )
        if caveat := results._test_caveat():
            notes.append(caveat)
    if results.model._data.areas is None:
        notes.append("Estimates of areas need population data: see pop_means and census.")
    elif gain is None or "se" not in gain:
        notes.append("The model's CVs need resampling: see get_prediction().summary().")
    return notes


def model_summary(
    results: Any, yname: str | None, xname: Any, title: str | None, alpha: float
) -> Report:
    """Return the tables of a fit."""
    gain = results._gain()
    tables = [
        _header(results, yname, title),
        _coefficients(results, xname, alpha),
        _variances(results),
        None if gain is None else _gain(gain),
    ]
    return Report(tables, _notes(results, gain))
