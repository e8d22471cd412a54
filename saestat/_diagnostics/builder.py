"""The checks that several models share, and what each says when it fails."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._inference.hypothesis_test import HypothesisTest
from .._inputs.messages import show
from .._numerics.record import Array
from .linear_mixed import WhitenedModel
from .statistics import Influence, coverage_test, explained_share, normality, shape_of, strongest
from .table import Check

ERRORS, EFFECTS = "Normality of unit errors", "Normality of area effects"
FIT, BIAS, COVERAGE = "Goodness of fit", "Bias regression", "Coverage"
INFLUENCE, R_SQUARED = "Largest Cook's distance", "R-squared of linking model"
TOO_FEW = "there are too few areas beyond the coefficients"
REMOVED = "it needs the records that remove_data() removed"
NOT_NORMAL = "this estimator does not rest on a normal linear model"
NO_POPULATION = "it needs pop_means or census"


@dataclass
class DiagnosticsBuilder:
    """What a model's checks have found so far; `areas` holds columns by sampled area."""

    labels: pd.Index
    checks: dict[str, Check] = field(default_factory=dict)
    areas: dict[str, Array] = field(default_factory=dict)
    residuals: Array | None = None
    covariates: pd.DataFrame | None = None

    def mark_unavailable(self, reason: str, *names: str) -> None:
        """Record that some checks cannot be made."""
        self.checks |= dict.fromkeys(names, Check.unavailable(reason))

    def add(
        self, name: str, outcome: HypothesisTest | None, note: str, fault: str, lack: str = TOO_FEW
    ) -> None:
        """Record a test, or the reason `lack` if there is none."""
        self.checks[name] = Check(outcome, note, fault) if outcome else Check.unavailable(lack)

    def effects(self, effects: list[Array], spare: int, remedy: str) -> None:
        """Check the normality of each kind of standardised effect."""
        self.areas["std_effect"] = effects[0]
        tests = [normality(values) if spare >= 3 else None for values in effects]
        outcome = strongest(tests)
        if outcome is None:
            return self.mark_unavailable(TOO_FEW, EFFECTS)
        worst = effects[int(np.argmin([test.pvalue if test else 2 for test in tests]))]
        note = describe(worst, worst, self.labels, "area")
        fault = f"The area effects do not look normal ({note}). {remedy}"
        self.add(EFFECTS, outcome, f"{note[0].upper()}{note[1:]}.", fault)

    def goodness_of_fit(self, mixed: WhitenedModel, larger: str, smaller: str) -> None:
        """Check the size of the gaps; the remedies are for gaps that are too large or small."""
        tested = mixed.goodness_of_fit()
        if tested is None:
            equal = "with equal sampling variances, the area variance absorbs any lack of fit"
            return self.mark_unavailable(TOO_FEW if mixed.df_resid < 3 else equal, FIT)
        outcome, factor = tested
        size = f"{factor:,.2f} times the model's sampling variances"
        fault = f"The direct estimates scatter as if they had {size}. "
        note = f"The direct estimates fit best with {size}."
        self.add(FIT, outcome, note, fault + (larger if factor > 1 else smaller))

    def bias(self, mixed: WhitenedModel) -> None:
        """Check the regression of the direct on the model estimates."""
        self.add(
            BIAS,
            mixed.bias(),
            "F test of a level, a slope and a curve in the direct less the model estimates.",
            "The model estimates depart systematically from the direct ones, along a curve or "
            "in the less precise areas. Try a transformation or a further covariate.",
        )

    def coverage(self, gaps: Array) -> None:
        """Check how many standardised gaps between direct and model estimates are large."""
        tested = coverage_test(gaps)
        if tested is None:
            return self.mark_unavailable(
                "too few areas have a direct estimate with a variance", COVERAGE
            )
        outcome, count = tested
        note = (
            f"The direct and model estimates differ by more than their 95% margin in "
            f"{round(count * (1 - outcome.statistic)):,} of {count:,} areas"
        )
        fault = f"{note}, most in area {_extreme(gaps, self.labels)}; 5% would be expected."
        self.add(COVERAGE, outcome, f"{note}.", fault)

    def influence(self, influence: Influence) -> None:
        """Check whether one area moves the coefficients more than chance allows."""
        self.areas |= {"leverage": influence.leverage, "cooks_distance": influence.distance}
        outcome = influence.largest()
        if outcome is None:
            return self.mark_unavailable("every area has a coefficient to itself", INFLUENCE)
        area = _extreme(influence.distance, self.labels)
        fault = (
            f"Area {area} moves the coefficients more than chance explains. Check its data, "
            "and compare with a fit that leaves it out."
        )
        self.add(INFLUENCE, outcome, f"Area {area} has the largest influence.", fault)

    def r_squared(self, x: Array, beta: Array, cov: Array, variance: float) -> None:
        """Record the share of the variance between areas that the covariates explain."""
        finite = np.isfinite(variance) and np.isfinite(cov).all()
        share = explained_share(x, beta, cov, variance) if finite else np.nan
        if np.isnan(share):
            return self.mark_unavailable(
                "the areas' true values have no finite, positive variance", R_SQUARED
            )
        note = "The share of the variance between areas that the covariates explain."
        self.checks[R_SQUARED] = Check(HypothesisTest(share, np.nan, np.nan), note)


def _extreme(values: Array, labels: pd.Index) -> str:
    return show(labels[int(np.nanargmax(np.abs(values)))])


def describe(tested: Array, standardised: Array, labels: pd.Index, noun: str) -> str:
    """Return the shape of some values in words, and the most extreme area or row."""
    skewness, kurtosis = shape_of(tested)
    return (
        f"skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}; {noun} "
        f"{_extreme(standardised, labels)} lies furthest out, at "
        f"{np.nanmax(np.abs(standardised)):.1f} standard deviations"
    )
