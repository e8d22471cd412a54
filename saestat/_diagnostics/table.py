"""The table of model checks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inference.hypothesis_test import HypothesisTest
from .._report.digits import printed
from .._report.tables import Report, Table


class Check(NamedTuple):
    """One check. `fault` is said if it fails, and `note` otherwise."""

    test: HypothesisTest
    note: str
    fault: str = ""

    @classmethod
    def unavailable(cls, reason: str) -> Check:
        """Return a check that could not be made."""
        return cls(HypothesisTest(np.nan, np.nan, np.nan), f"Not available: {reason}.")


class Diagnostics:
    """The checks of a fitted model, which ``results.diagnostics()`` returns.

    It prints as a table, with a line on each check that fails or is not available.

    Attributes
    ----------
    table : DataFrame
        A row for each check, with the columns ``statistic, df, pvalue, passed, note``.
        ``passed`` is missing for R-squared, which is no test, and for a check that is not
        available.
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
        table["passed"] = (~failed).astype("boolean").mask(table["pvalue"].isna())
        table["note"] = [check.fault if failed[k] else check.note for k, check in checks.items()]
        self.table, self.alpha = table, alpha
        self.residuals, self.areas, self.covariates = residuals, areas, covariates

    @property
    def failed(self) -> list[str]:
        """The names of the checks that fail."""
        return list(self.table.index[self.table["pvalue"] < self.alpha])

    def summary(self) -> Report:
        """Return the table as a statsmodels Summary, with ``as_text, as_html, as_latex``."""
        rows, faults, gaps = [], [], dict[str, list[str]]()
        for name, statistic, df, pvalue, passed, note in self.table.itertuples():
            result = "" if pd.isna(passed) else "passed" if passed else "FAILED"
            if result == "FAILED":
                faults.append(f"{name}: {note}")
            elif np.isnan(statistic):
                result = "not available"
                gaps.setdefault(note, []).append(name)
            p = printed(pvalue, ".3f")
            rows.append([name, printed(statistic, ".3f"), printed(df, ".0f"), p, result])
        title = f"Model Checks at the {100 * self.alpha:g}% Level"
        table = Table(rows, ["", "statistic", "df", "p-value", "result"], title=title)
        lacking = [f"{', '.join(names)}: n{note[1:]}" for note, names in gaps.items()]
        return Report([table], faults + lacking)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> Any:
        return self.summary()._repr_html_()
