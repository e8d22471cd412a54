"""The checks of unit-level models."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._core.checks import Checks
from ..._diagnostics.builder import (
    BIAS,
    ERRORS,
    INFLUENCE,
    NO_POPULATION,
    NOT_NORMAL,
    R_SQUARED,
    REMOVED,
    DiagnosticsBuilder,
    describe,
)
from ..._diagnostics.linear_mixed import WhitenedModel
from ..._diagnostics.statistics import strongest
from ..._inputs import options
from ..._numerics.linalg import orthonormaliser, qr_r, quadratic
from ..._numerics.record import Array
from ...exceptions import InputError
from .fit import fit_units
from .residuals import UnitResiduals, added_within, balance, error_normality
from .sufficient_stats import UnitDesign

LINEARITY, BALANCE, INFORMATIVE = "Linearity", "Covariate means", "Informative sampling"


class UnitChecks(Checks):
    """Diagnostics of the models for units in areas."""

    # Whether the estimator assumes the normal linear mixed model.
    _NORMAL_MODEL: ClassVar[bool] = True

    def _penalised(self) -> Array:
        """Return the sample's spline columns, scaled to coefficients of variance sigma2_e."""
        raise TypeError(f"{type(self).__name__} has no splines")

    @property
    def _curved(self: Any) -> bool:
        return hasattr(self.model._data, "curves")

    def _unit_design(self: Any) -> tuple[UnitDesign, Array]:
        """Return the design with any penalised columns, and the rows of their penalty."""
        units = self.model._data.units("This check")
        p = units.x.shape[1]
        if not self._curved:
            return units, np.zeros((0, p))
        x = np.column_stack([units.x, self._penalised()])
        prior = np.eye(x.shape[1])[p:]
        basis = orthonormaliser(qr_r(np.vstack([x, prior])))
        return UnitDesign(x @ basis, units.codes, units.z, None, units.k2), prior @ basis

    def _mixed(self: Any, ratio: Array) -> WhitenedModel:
        """Return the model's rows at a ratio cov_re / sigma2_e."""
        spec = self.model._data
        if not self._curved:
            return WhitenedModel.of_units(spec.layout, spec.response, ratio, spec.basis[:0])
        units, prior = self._unit_design()
        return WhitenedModel.of_units(
            units.layout, units.reduce(self._sample.rows.y[None]), ratio, prior
        )

    def _checked_ratio(self: Any) -> Array:
        """Return cov_re / sigma2_e: under REML, except that splines keep their own fit."""
        spec, method = self.model._data, self._state.method
        if self._curved or (method.name, method.level) == ("reml", "unit"):
            return np.asarray(self._state.fit.ratio[0])
        reml = self.model._method("reml")
        return np.asarray(fit_units(spec.layout, spec.response, reml).ratio[0])

    def _examine(self: Any, found: DiagnosticsBuilder, neighbours: Any) -> None:
        options.inapplicable("to a unit-level model", neighbours=neighbours)
        spec, rows = self.model._data, self._sample.rows
        if not self._NORMAL_MODEL or (self._curved and rows is None):
            reason = REMOVED if self._NORMAL_MODEL else NOT_NORMAL
            found.mark_unavailable(reason, ERRORS, LINEARITY)
            self._check_estimates(found, reason)
            return self._check_balance(found)
        ratio, residuals = self._checked_ratio(), None
        mixed = self._mixed(ratio)
        if rows is not None:
            units, prior = self._unit_design()
            residuals = UnitResiduals(units, rows.y, ratio, prior)
        self._check_model(found, mixed, residuals)
        self._check_balance(found)
        if spec.weighted:
            self._check_weights(found, mixed, residuals)
        self._check_share(found, ratio * mixed.scale)

    def _check_model(
        self: Any, found: DiagnosticsBuilder, mixed: WhitenedModel, residuals: UnitResiduals | None
    ) -> None:
        if residuals is None:
            found.mark_unavailable(REMOVED, ERRORS, LINEARITY)
        else:
            _check_errors(found, residuals, self._sample.rows.index)
        effects = [mixed.effects(k)[0] for k in range(len(mixed.z))]
        found.effects(effects, mixed.df_resid, "Check that area, or try RobustEBLUP.")
        found.goodness_of_fit(
            mixed,
            "The units may be clustered within areas, or small samples may come from unusual "
            "areas.",
            "The sample may be stratified within areas, or the error variance may differ by area.",
        )
        if _has_intercept(self.model._data):
            found.bias(mixed)
        else:
            found.mark_unavailable("it needs a random intercept", BIAS)
        self._design_coverage(found)
        if residuals is None:
            found.mark_unavailable(REMOVED, INFLUENCE)
        else:
            found.influence(residuals.influence())
        if self._curved:
            found.mark_unavailable("a spline's smoothing bias would fail it", LINEARITY, INFLUENCE)

    def _check_balance(self: Any, found: DiagnosticsBuilder) -> None:
        """Compare the covariates' sample means with their population means."""
        spec, rows = self.model._data, self._sample.rows
        if spec.areas is None or rows is None:
            return found.mark_unavailable(REMOVED if spec.areas else NO_POPULATION, BALANCE)
        means = self._sampled(spec.areas.x)
        known = ~np.isnan(means[rows.codes, 0])
        means, codes = np.nan_to_num(means), rows.codes[known]
        w = rows.extras.get("weights", np.ones(len(known)))[known]
        table, tests = {}, []
        for k in spec.population.varying_columns():
            x = rows.x[known, k]
            test = strongest(balance(x, means[:, k], codes, w))
            if test is not None:
                pair = np.average([x, means[codes, k]], axis=1, weights=w)
                table[spec.sample.names[k]] = [*pair, test.pvalue]
                tests.append(test)
        if not tests:
            return found.mark_unavailable("no covariate varies within areas", BALANCE)
        frame = pd.DataFrame.from_dict(table, "index", columns=["sample", "population", "pvalue"])
        found.covariates, worst = frame, frame["pvalue"].idxmin()
        found.add(
            BALANCE,
            strongest(tests),
            f"The largest difference, in standard errors, is that of {worst!r}.",
            f"The sample and population means of {worst!r} disagree (overall, "
            f"{frame.at[worst, 'sample']:.4g} and {frame.at[worst, 'population']:.4g}). Check that "
            "both use the same definitions and area labels. A design that favours some units "
            "explains it too, and is harmless if the model holds.",
        )

    def _check_weights(
        self: Any, found: DiagnosticsBuilder, mixed: WhitenedModel, residuals: UnitResiduals | None
    ) -> None:
        """Test whether the weights predict the response beyond the model."""
        if residuals is None:
            return found.mark_unavailable(REMOVED, INFORMATIVE)
        rows = self._sample.rows
        w, n = rows.extras["weights"], np.bincount(rows.codes)
        mean = np.bincount(rows.codes, w) / n
        w = w / mean[rows.codes]
        added = np.column_stack([w, 1 + np.log(w), w * residuals.fitted])
        tests = [added_within(residuals.units, rows.y, added)]
        if _has_intercept(self.model._data):
            tests.append(mixed.association(1 + np.log(mean / mean.mean())))
        found.add(
            INFORMATIVE,
            strongest(tests),
            "F tests of the weights as covariates, within and between areas.",
            "The weights predict the response beyond the covariates, so the model of the sample "
            "is not that of the population, and estimates that ignore the weights are biased. "
            "PseudoEBLUP and InformativeEBLUP allow for that.",
            "the weights are equal, or the covariates determine them",
        )

    def _check_share(self: Any, found: DiagnosticsBuilder, cov_re: Array) -> None:
        """Record the R-squared of the population means; a spline counts as explaining."""
        spec, fit = self.model._data, self._state.fit
        if spec.areas is None:
            return found.mark_unavailable(NO_POPULATION, R_SQUARED)
        target = spec.target(spec.areas)
        variance = float(quadratic(target.z, cov_re).mean())
        found.r_squared(target.x, fit.beta[0], fit.cov[0], variance)

    def _caic(self: Any) -> float:
        """Use the finite-sample penalties of Vaida and Blanchard, which take cov_re as known."""
        spec, method = self.model._data, self._state.method
        if not self._NORMAL_MODEL:
            return Checks._caic(self)
        if method.level == "area" or method.name == "obp":
            raise InputError("caic does not cover level='area' or method='obp'. Use 'reml'.")
        n, p = spec.layout.nobs, len(spec.basis)
        if n <= p + 2:
            raise InputError("caic needs at least three more units than coefficients.")
        if self._curved:
            self._sample.require_rows("caic")
        mixed = self._mixed(self._state.fit.ratio[0])
        rss, trace = mixed.conditional_fit(mixed.x.shape[1] - p)
        # Whatever the method, the error variance is the likelihood's at this ratio.
        divisor = n if method.name in ("ml", "aml") else n - p
        variance = mixed.scale * (n - p) / divisor
        penalty = ((n - p - 1) * (trace + 1) + p + 1) / (n - p - 2) * divisor / (n - p)
        deviance = n * np.log(2 * np.pi * variance) + spec.layout.log_scale + rss / variance
        return float(deviance + 2 * penalty)


def _has_intercept(spec: Any) -> bool:
    random = spec.population.random
    return bool(random is None or random.names[0] == "Intercept")


def _check_errors(found: DiagnosticsBuilder, residuals: UnitResiduals, index: pd.Index) -> None:
    """Check the units' errors for normality, and for a curve in the fitted values."""
    units, y, few = residuals.units, residuals.y, "too few units share an area"
    found.residuals, tested = residuals.standardised(), error_normality(units, y)
    if tested is None:
        found.mark_unavailable(few, ERRORS)
    else:
        note = describe(tested[1], found.residuals, index, "row")
        found.add(
            ERRORS,
            tested[0],
            f"S{note[1:]}.",
            f"The units' errors do not look normal ({note}). Check that row, or try a "
            "transformation (EBP) or RobustEBLUP.",
        )
    found.add(
        LINEARITY,
        added_within(units, y, residuals.fitted[:, None] ** 2),
        "F test of the squared regression part as a covariate, within areas.",
        "The response curves away from the regression. Try a transformation, a squared term or "
        "a spline.",
        "the covariates take too few values within areas",
    )
