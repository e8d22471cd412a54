"""The checks of unit-level models."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._diagnostics.builder import (
    BIAS,
    ERRORS,
    INFLUENCE,
    NO_POPULATION,
    R_SQUARED,
    REMOVED,
    DiagnosticsBuilder,
    describe,
)
from ..._diagnostics.linear_mixed import WhitenedModel
from ..._diagnostics.statistics import strongest
from ..._inference.fit_summary import AreaEffects
from ..._numerics.domain_map import to_sampled
from ..._numerics.linalg import orthonormaliser, qr_r, quadratic
from ..._numerics.record import Array
from ...exceptions import InputError
from .data import UnitData
from .fit import fit_units
from .fitted import LinearFit
from .residuals import UnitResiduals, added_within, balance, error_normality, whiten_units
from .sufficient_stats import UnitDesign

LINEARITY, BALANCE, INFORMATIVE = "Linearity", "Covariate means", "Informative sampling"


class LinearChecks:
    """The checks of a normal linear mixed model.

    `penalised` holds further columns of the sample, whose coefficients are random with the
    variance sigma2_e. The model is then checked at its own fit, and otherwise at REML's.
    """

    def __init__(self, linear: LinearFit, penalised: Array | None = None) -> None:
        self.linear, self.penalised = linear, penalised
        self.data, self.rows = linear.data, linear.data.sample.rows

    def _design(self) -> tuple[UnitDesign, Array]:
        """Return the design with any penalised columns, and the rows of their penalty."""
        units = self.data.units()
        p = units.x.shape[1]
        if self.penalised is None:
            return units, np.zeros((0, p))
        x = np.column_stack([units.x, self.penalised])
        prior = np.eye(x.shape[1])[p:]
        basis = orthonormaliser(qr_r(np.vstack([x, prior])))
        return UnitDesign(x @ basis, units.codes, units.z, None, units.k2), prior @ basis

    def _whitened(self, ratio: Array) -> WhitenedModel:
        """Return the model's rows at a ratio cov_re / sigma2_e."""
        if self.penalised is None:
            return whiten_units(self.data.layout, self.data.response, ratio, self.data.basis[:0])
        (units, prior), y = self._design(), self.data.sample.require_rows().y
        return whiten_units(units.layout, units.reduce(y[None]), ratio, prior)

    def add_to(self, checks: DiagnosticsBuilder) -> DiagnosticsBuilder:
        """Add every check."""
        data, method, fit, residuals = self.data, self.linear.method, self.linear.fit, None
        if self.penalised is None and (method.name, method.level) != ("reml", "unit"):
            fit = fit_units(data.layout, data.response, data.method("reml"))
        model = self._whitened(fit.ratio[0])
        if self.rows is not None:
            units, prior = self._design()
            residuals = UnitResiduals(units, self.rows.y, fit.ratio[0], prior)
        self._check_model(checks, model, residuals)
        check_balance(checks, data)
        if data.weighted:
            self._check_weights(checks, model, residuals)
        self._check_share(checks, fit.ratio[0] * model.scale)
        return checks

    def _check_model(
        self, checks: DiagnosticsBuilder, model: WhitenedModel, residuals: UnitResiduals | None
    ) -> None:
        if residuals is None:
            checks.mark_unavailable(REMOVED, ERRORS, LINEARITY)
        else:
            _check_errors(checks, residuals, self.data.sample.require_rows().index)
        effects = [model.effects(k)[0] for k in range(len(model.z))]
        checks.effects(effects, model.df_resid, "Check that area, or try RobustEBLUP.")
        checks.goodness_of_fit(
            model,
            "The units may be clustered within areas, or small samples may come from unusual "
            "areas.",
            "The sample may be stratified within areas, or the error variance may differ by area.",
        )
        if self.linear.random_names[0] == "Intercept":
            checks.bias(model)
        else:
            checks.mark_unavailable("it needs a random intercept", BIAS)
        checks.design_coverage()
        if residuals is None:
            checks.mark_unavailable(REMOVED, INFLUENCE)
        else:
            checks.influence(residuals.influence())

    def _check_weights(
        self, checks: DiagnosticsBuilder, model: WhitenedModel, residuals: UnitResiduals | None
    ) -> None:
        """Test whether the weights predict the response beyond the model."""
        if residuals is None:
            return checks.mark_unavailable(REMOVED, INFORMATIVE)
        rows = self.data.sample.require_rows()
        w, n = rows.extras["weights"], np.bincount(rows.codes)
        mean = np.bincount(rows.codes, w) / n
        w = w / mean[rows.codes]
        added = np.column_stack([w, 1 + np.log(w), w * residuals.fitted])
        tests = [added_within(residuals.units, rows.y, added)]
        if self.linear.random_names[0] == "Intercept":
            tests.append(model.association(1 + np.log(mean / mean.mean())))
        checks.add(
            INFORMATIVE,
            strongest(tests),
            "F tests of the weights as covariates, within and between areas.",
            "The weights predict the response beyond the covariates, so the model of the sample "
            "is not that of the population, and estimates that ignore the weights are biased. "
            "PseudoEBLUP and InformativeEBLUP allow for that.",
            "the weights are equal, or the covariates determine them",
        )

    def _check_share(self, checks: DiagnosticsBuilder, cov_re: Array) -> None:
        """Record the R-squared of the population means; a spline counts as explaining."""
        data, fit = self.data, self.linear.fit
        if data.areas is None:
            return checks.mark_unavailable(NO_POPULATION, R_SQUARED)
        target = data.target(data.areas)
        variance = float(quadratic(target.z, cov_re).mean())
        checks.r_squared(target.x, fit.beta[0], fit.cov[0], variance)

    def conditional_aic(self) -> float:
        """Return the conditional deviance plus twice the penalty of Vaida and Blanchard (2005).

        With rho the trace of the hat matrix, the REML penalty is
        ((n - p - 1) (rho + 1) + p + 1) / (n - p - 2). It takes cov_re as known.
        """
        data, method = self.data, self.linear.method
        if method.level == "area" or method.name == "obp":
            raise InputError("caic does not cover level='area' or method='obp'. Use 'reml'.")
        n, p = data.layout.nobs, len(data.basis)
        if n <= p + 2:
            raise InputError("caic needs at least three more units than coefficients.")
        model = self._whitened(self.linear.fit.ratio[0])
        rss, trace = model.conditional_fit(model.x.shape[1] - p)
        # Whatever the method, the error variance is the likelihood's at this ratio.
        divisor = n if method.name in ("ml", "aml") else n - p
        variance = model.scale * (n - p) / divisor
        penalty = ((n - p - 1) * (trace + 1) + p + 1) / (n - p - 2) * divisor / (n - p)
        deviance = n * np.log(2 * np.pi * variance) + data.layout.log_scale + rss / variance
        return float(deviance + 2 * penalty)


def check_balance(checks: DiagnosticsBuilder, data: UnitData) -> None:
    """Compare the covariates' sample means with their population means."""
    rows = data.sample.rows
    if data.areas is None or rows is None:
        return checks.mark_unavailable(REMOVED if data.areas else NO_POPULATION, BALANCE)
    means = to_sampled(data.areas.x, data.areas.position, len(data.sample.labels))
    known = ~np.isnan(means[rows.codes, 0])
    means, codes = np.nan_to_num(means), rows.codes[known]
    w = rows.extras.get("weights", np.ones(len(known)))[known]
    table, tests = {}, []
    for k in data.population.varying_columns():
        x = rows.x[known, k]
        test = strongest(balance(x, means[:, k], codes, w))
        if test is not None:
            pair = np.average([x, means[codes, k]], axis=1, weights=w)
            table[data.sample.names[k]] = [*pair, test.pvalue]
            tests.append(test)
    if not tests:
        return checks.mark_unavailable("no covariate varies within areas", BALANCE)
    frame = pd.DataFrame.from_dict(table, "index", columns=["sample", "population", "pvalue"])
    checks.covariates, worst = frame, frame["pvalue"].idxmin()
    checks.add(
        BALANCE,
        strongest(tests),
        f"The largest difference, in standard errors, is that of {worst!r}.",
        f"The sample and population means of {worst!r} disagree (overall, "
        f"{frame.at[worst, 'sample']:.4g} and {frame.at[worst, 'population']:.4g}). Check that "
        "both use the same definitions and area labels. A design that favours some units "
        "explains it too, and is harmless if the model holds.",
    )


def check_without_model(
    checks: DiagnosticsBuilder,
    data: UnitData,
    reason: str,
    resid: Array | None,
    effects: AreaEffects,
) -> DiagnosticsBuilder:
    """Add the checks that assume no normal model, and the reason why there are no more."""
    if resid is not None:
        resid = resid / np.sqrt(data.sample.require_rows().extras.get("error_var", 1.0))
    checks.mark_unavailable(reason, ERRORS, LINEARITY)
    checks.without_model(reason, resid, effects)
    check_balance(checks, data)
    return checks


def _check_errors(checks: DiagnosticsBuilder, residuals: UnitResiduals, index: pd.Index) -> None:
    """Check the units' errors for normality, and for a curve in the fitted values."""
    units, y, few = residuals.units, residuals.y, "too few units share an area"
    checks.residuals, tested = residuals.standardised(), error_normality(units, y)
    if tested is None:
        checks.mark_unavailable(few, ERRORS)
    else:
        note = describe(tested[1], checks.residuals, index, "row")
        checks.add(
            ERRORS,
            tested[0],
            f"S{note[1:]}.",
            f"The units' errors do not look normal ({note}). Check that row, or try a "
            "transformation (EBP) or RobustEBLUP.",
        )
    checks.add(
        LINEARITY,
        added_within(units, y, residuals.fitted[:, None] ** 2),
        "F test of the squared regression part as a covariate, within areas.",
        "The response curves away from the regression. Try a transformation, a squared term or "
        "a spline.",
        "the covariates take too few values within areas",
    )
