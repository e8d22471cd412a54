"""The table of model checks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inference.hypothesis_test import HypothesisTest
from .._report.digits import printed
from .._report.tables import Report, Table
from .effect_sizes import THRESHOLD

_SHOWN = (("statistic", ".3f"), ("df", ".0f"), ("pvalue", ".3f"), ("effect", ".2f"))
_LEGEND = (
    "effect: how far the estimates or the ends of their intervals would move if the model allowed "
    f"for the fault, in standard errors. A failure is minor if that is below {THRESHOLD:g}."
)


class Check(NamedTuple):
    """One check. `fault` is said if it fails, and `note` otherwise."""

    test: HypothesisTest
    note: str
    fault: str = ""
    effect: float = np.nan

    @classmethod
    def unavailable(cls, reason: str) -> Check:
        """Return a check that could not be made."""
        return cls(HypothesisTest(np.nan, np.nan, np.nan), f"Not available: {reason}.")


class Diagnostics:
    """The checks of a fitted model, which ``results.diagnostics()`` returns.

    It prints as a table, with a line on each check that fails or is not available. The
    failures that matter come first.

    Attributes
    ----------
    table : DataFrame
        A row for each check, with the columns ``statistic, df, pvalue, passed, note,
        effect, matters``. ``effect`` is how far the estimates or the ends of their intervals
        would move if the model allowed for the fault, in standard errors. ``matters`` marks
        the failures with an effect of 0.3 or more. The last two and ``passed`` are missing
        for R-squared, which is no test, and for a check that is not available.
    residuals : Series or None
        The standardised residual of each row of the sample; None after ``remove_data``.
    areas : DataFrame
        A row for each sampled area, with those that apply of ``std_effect, leverage,
        cooks_distance, direct, estimate``.
    covariates : DataFrame or None
        Of a unit-level model with population data: the ``sample`` and ``population`` mean of
        each covariate that varies within areas, and the ``pvalue`` of their agreement.
    alpha : float
        The level at which each check fails.

    Examples
    --------
    >>> from saestat import NestedErrorEBLUP, datasets
    >>> corn, counties = datasets.load_corn()
    >>> checks = NestedErrorEBLUP.from_formula(
    ...     "corn_ha ~ corn_px + soy_px", corn, area="county", pop_means=counties
    ... ).fit().diagnostics()
    >>> int(checks.residuals.abs().idxmax())
    32
    """

    def __init__(
        self,
        checks: Mapping[str, Check],
        alpha: float,
        residuals: pd.Series | None,
        areas: pd.DataFrame,
        covariates: pd.DataFrame | None = None,
    ) -> None:
        names = pd.Index(list(checks), name="check")
        table = pd.DataFrame([check.test for check in checks.values()], names, dtype=float)
        failed = table["pvalue"] < alpha
        table["passed"] = (~failed).astype(pd.BooleanDtype()).mask(table["pvalue"].isna())
        table["note"] = [check.fault if failed[k] else check.note for k, check in checks.items()]
        table["effect"] = [check.effect for check in checks.values()]
        table["matters"] = ~table["passed"] & ~(table["effect"] < THRESHOLD)
        table["matters"] = table["matters"].mask(table["passed"].isna())
        self.table, self.alpha = table, alpha
        self.residuals, self.areas, self.covariates = residuals, areas, covariates

    @property
    def failed(self) -> list[str]:
        """The names of the checks that fail."""
        return list(self.table.index[self.table["pvalue"] < self.alpha])

    @property
    def matters(self) -> list[str]:
        """The names of the failures that would move the results, the largest effect first."""
        if "effect" not in self.table:  # pickled by a release that had no effect sizes
            return self.failed
        effects = self.table.loc[self.failed, "effect"].sort_values(ascending=False, kind="stable")
        return list(effects.index[~(effects < THRESHOLD)])

    def summary(self) -> Report:
        """Return the table as a statsmodels Summary, with ``as_text, as_html, as_latex``."""
        matters, failed, sized = self.matters, self.failed, "effect" in self.table
        order = dict.fromkeys([*matters, *failed, *self.table.index] if sized else self.table.index)
        rows, faults, gaps = [], [], dict[str, list[str]]()
        for name in order:
            check = self.table.loc[name]
            result = "" if pd.isna(check["passed"]) else "passed"
            if name in failed:
                minor = "" if name in matters else " (minor)"
                result = f"FAILED{minor}"
                faults.append(f"{name}{minor}: {check['note']}")
            elif np.isnan(check["statistic"]):
                result = "not available"
                gaps.setdefault(check["note"], []).append(name)
            cells = [printed(check[column], spec) for column, spec in _SHOWN if column in check]
            rows.append([name, *cells, result])
        title = f"Model Checks at the {100 * self.alpha:g}% Level"
        header = ["", "statistic", "df", "p-value", *(["effect"] if sized else []), "result"]
        lacking = [f"{', '.join(names)}: n{note[1:]}" for note, names in gaps.items()]
        legend = [_LEGEND] if sized else []
        return Report([Table(rows, header, title=title)], faults + lacking + legend)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> Any:
        return self.summary()._repr_html_()
