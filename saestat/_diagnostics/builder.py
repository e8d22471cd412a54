"""The checks that several models share, and what each says when it fails."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from .._inference.fit_summary import AreaEffects, DirectEstimates
from .._inference.hypothesis_test import HypothesisTest
from .._inputs.messages import show
from .._inputs.sample import Sample
from .._numerics.direct import weighted_means
from .._numerics.record import Array
from .effect_sizes import AreaErrors, fisher_information
from .linear_mixed import WhitenedModel
from .statistics import (
    Influence,
    coverage_test,
    explained_share,
    normality,
    pooled_unit_variance,
    shape_of,
    strongest,
)
from .table import Check, Diagnostics

ERRORS, EFFECTS = "Normality of unit errors", "Normality of area effects"
FIT, BIAS, COVERAGE = "Goodness of fit", "Bias regression", "Coverage"
INFLUENCE, R_SQUARED = "Largest Cook's distance", "R-squared of linking model"
TOO_FEW = "there are too few areas beyond the coefficients"
REMOVED = "it needs the records that remove_data() removed"
NOT_NORMAL = "this estimator does not rest on a normal linear model"
NO_POPULATION = "it needs pop_means or census"

_COLUMNS = ("std_effect", "leverage", "cooks_distance", "direct", "estimate")


class DiagnosticsBuilder:
    """Gathers a model's checks. `direct`, `estimate` and `areas` are by sampled area."""

    def __init__(self, sample: Sample, direct: DirectEstimates, estimate: Array | None) -> None:
        self.rows, self.labels, self.direct = sample.rows, sample.labels, direct
        self.checks: dict[str, Check] = {}
        self.areas = {"direct": direct.estimate}
        if estimate is not None:
            self.areas["estimate"] = estimate
        self.residuals: Array | None = None
        self.covariates: pd.DataFrame | None = None

    def build(self, alpha: float) -> Diagnostics:
        """Return the checks, judged at the level alpha."""
        residuals = None
        if self.rows is not None and self.residuals is not None:
            residuals = pd.Series(self.residuals, self.rows.index, name="std_resid", copy=True)
        columns = {name: self.areas[name] for name in _COLUMNS if name in self.areas}
        areas = pd.DataFrame(columns, self.labels, copy=True)
        return Diagnostics(self.checks, alpha, residuals, areas, self.covariates)

    def without_model(self, reason: str, resid: Array | None, effects: AreaEffects) -> None:
        """Add what needs only estimates and residuals, and the reason why there is no more."""
        self.mark_unavailable(reason, EFFECTS, FIT, BIAS)
        self.design_coverage()
        self.mark_unavailable(reason, INFLUENCE, R_SQUARED)
        if resid is not None:
            self.residuals = _robustly_scaled(resid)
        if effects.gamma is not None and effects.gamma.all():
            self.areas["std_effect"] = _robustly_scaled(effects.effects / np.sqrt(effects.gamma))

    def design_coverage(self) -> None:
        """Check the estimates against the direct estimates' own margins of error."""
        direct, rows = self.direct, self.rows
        if "estimate" not in self.areas:
            return self.mark_unavailable(NO_POPULATION, COVERAGE)
        variance, n = direct.variance, direct.n
        # A variance from two or three units is too often near zero to standardise by.
        if n is not None and direct.weighted:
            if rows is None:
                return self.mark_unavailable(REMOVED, COVERAGE)
            # Unequal weights bias the design variance of a small sample downwards.
            w, codes = rows.extras["weights"], rows.codes
            unit = pooled_unit_variance(weighted_means(rows.y, codes, len(n))[1], n)
            pooled = unit * np.bincount(codes, w * w) / np.bincount(codes, w) ** 2
            variance = np.fmax(variance, pooled)
        elif n is not None:
            variance = np.fmax(variance, pooled_unit_variance(variance, n) / n)
        se = np.sqrt(np.where(variance > 0, variance, np.nan))
        self.coverage((direct.estimate - self.areas["estimate"]) / se)

    def mark_unavailable(self, reason: str, *names: str) -> None:
        """Record that some checks cannot be made."""
        self.checks |= dict.fromkeys(names, Check.unavailable(reason))

    def add(
        self,
        name: str,
        outcome: HypothesisTest | None,
        effect: float,
        note: str,
        fault: str,
        lack: str = TOO_FEW,
    ) -> None:
        """Record a test with its effect size, or the reason `lack` if there is no test."""
        check = Check(outcome, note, fault, effect) if outcome else Check.unavailable(lack)
        self.checks[name] = check

    def effects(self, mixed: WhitenedModel, remedy: str) -> None:
        """Check the normality of each kind of standardised effect."""
        effects = [mixed.effects(k)[0] for k in range(len(mixed.z))]
        self.areas["std_effect"] = effects[0]
        tests = [normality(values) if mixed.df_resid >= 3 else None for values in effects]
        outcome = strongest(tests)
        if outcome is None:
            return self.mark_unavailable(TOO_FEW, EFFECTS)
        worst = effects[int(np.argmin([test.pvalue if test else 2 for test in tests]))]
        note = describe(worst, worst, self.labels, "area")
        fault = f"The area effects do not look normal ({note}). {remedy}"
        effect = mixed.errors.of_information(fisher_information(worst))
        self.add(EFFECTS, outcome, effect, f"{note[0].upper()}{note[1:]}.", fault)

    def goodness_of_fit(self, mixed: WhitenedModel, larger: str, smaller: str) -> None:
        """Check the size of the gaps; the remedies are for gaps that are too large or small."""
        tested = mixed.goodness_of_fit()
        if tested is None:
            equal = "with equal sampling variances, the area variance absorbs any lack of fit"
            return self.mark_unavailable(TOO_FEW if mixed.df_resid < 3 else equal, FIT)
        outcome, factor, effect = tested
        size = f"{factor:,.2f} times the model's sampling variances"
        fault = f"The direct estimates scatter as if they had {size}. "
        note = f"The direct estimates fit best with {size}."
        self.add(FIT, outcome, effect, note, fault + (larger if factor > 1 else smaller))

    def bias(self, mixed: WhitenedModel, remedy: str) -> None:
        """Check the regression of the direct on the model estimates."""
        outcome = mixed.bias()
        self.add(
            BIAS,
            outcome,
            mixed.errors.of_covariates(outcome, mixed.df_resid),
            "F test of a level, a slope and a curve in the direct less the model estimates.",
            "The model estimates depart systematically from the direct ones, along a curve or "
            f"in the less precise areas. {remedy}",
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
        # In the gaps' own standard errors, which every estimator has.
        effect = float(np.sqrt(max(np.mean(gaps[np.isfinite(gaps)] ** 2) - 1, 0)))
        self.add(COVERAGE, outcome, effect, f"{note}.", fault)

    def influence(self, influence: Influence, errors: AreaErrors) -> None:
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
        # Cook's distance is the squared move of the coefficients, in their standard errors.
        # If the area's data are wrong, so is its own shrinkage.
        moves, worst = outcome.statistic * errors.g2, np.nanargmax(influence.distance)
        moves[worst] += errors.gap[worst] ** 2
        effect = errors.of_moves(moves)
        self.add(INFLUENCE, outcome, effect, f"Area {area} has the largest influence.", fault)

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


def _robustly_scaled(resid: Array) -> Array:
    """Divide by the median absolute residual, so that outliers do not hide themselves."""
    scale = np.median(np.abs(resid)) / special.ndtri(0.75) or np.sqrt(np.mean(resid**2))
    return resid / scale if scale > 0 else resid
