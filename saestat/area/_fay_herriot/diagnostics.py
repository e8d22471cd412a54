"""The checks of area-level models."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..._core.checks import Checks
from ..._diagnostics.builder import BIAS, FIT, INFLUENCE, DiagnosticsBuilder
from ..._diagnostics.linear_mixed import WhitenedModel
from ..._diagnostics.statistics import Influence
from ..._inputs import options
from ..._inputs.neighbours import read_neighbours
from ..._numerics.record import Array
from ...exceptions import InputError
from ...survey._smoothing.fit import shrink_variances_linear
from .._spatial.diagnostics import effective_df
from .._spatial.fit import SpatialFit
from .fit import SWITCHING, AreaMethod, fit_areas

MORAN = "Moran's I"
_NOISY = "it needs covariates without error"


class AreaChecks(Checks):
    """Diagnostics of the Fay-Herriot model."""

    def _effect_covariance(self) -> Array | None:
        """Return the covariance of the sampled areas' effects, unless they are independent."""
        return None

    def _mixed(self: Any, covariance: Array | None) -> WhitenedModel:
        """Return the model that is checked."""
        spec = self.model._data
        data = spec.data
        d = (
            data.sampling_var
            if data.df is None
            else shrink_variances_linear(data.sampling_var, data.df)
        )
        if spec.mismeasured:
            beta = self._state.fit.beta[0]
            d = data.regression(d=d + spec.covariate_error().of_prediction(beta)).d[0]
            mixed = WhitenedModel.of_areas(data.x, data.y, d, self.sigma2_v)
            # Least squares would be attenuated, so the residuals are the fit's own.
            mixed.resid = mixed.root * (mixed.y - mixed.x @ beta)
            return mixed
        regression = data.regression(d=d)
        if covariance is None:
            covariance = fit_areas(regression, AreaMethod("reml")).sigma2_v[0]
        return WhitenedModel.of_areas(data.x, data.y, regression.d[0], covariance)

    def _examine(self: Any, found: DiagnosticsBuilder, neighbours: Any) -> None:
        spec, covariance = self.model._data, self._effect_covariance()
        independent = covariance is None
        if not independent:
            options.inapplicable("to a model with correlated effects", neighbours=neighbours)
        mixed = self._mixed(covariance)
        effects, leverage = mixed.effects()
        found.residuals = gaps = effects
        remedy = "Check that area, or try a transformation or a further covariate."
        found.effects([effects], mixed.df_resid, remedy)
        if spec.mismeasured:
            found.mark_unavailable(_NOISY, FIT, BIAS)
        else:
            found.goodness_of_fit(
                mixed,
                "Check the variances for a missing design effect, or standard errors given as "
                "variances.",
                "Check the variances, or smooth them.",
            )
            found.bias(mixed)
            if independent and np.isfinite(self.sigma2_v):
                gaps = dataclasses.replace(mixed, a=self.sigma2_v).effects()[0]
        found.coverage(np.where(spec.data.exact, np.nan, gaps))
        found.influence(Influence.of_rows(effects, leverage, len(self.params)))
        if spec.mismeasured:
            found.mark_unavailable(_NOISY, INFLUENCE)
        sampled = np.flatnonzero(spec.areas.position >= 0)
        if neighbours is not None:
            weights = read_neighbours(neighbours, spec.areas.labels)[sampled][:, sampled]
            found.add(
                MORAN,
                mixed.moran(weights),
                "One-sided test that neighbours have similar residuals.",
                "Neighbouring areas have similar residuals. SpatialFayHerriot can use that.",
                "too few sampled areas are neighbours, or all are",
            )
        variance = self.sigma2_v if independent else np.diag(covariance).mean()
        x, beta = spec.areas.x[sampled], self.params
        if spec.mismeasured:
            # The errors in the covariates spread x beta, but explain nothing.
            noise = spec.covariate_error().of_prediction(self._state.fit.beta[0]).mean()
            x = x * np.sqrt(max(1 - noise / max(np.var(x @ beta, ddof=1), 1e-300), 0))
        found.r_squared(x, beta, self.normalized_cov_params, variance)

    def _caic(self: Any) -> float:
        """Count the degrees of freedom by Stein's lemma, the estimation of A included."""
        spec = self.model._data
        if spec.mismeasured or spec.data.exact.any():
            raise InputError("caic needs error-free covariates and no zero sampling variance.")
        if self.method in SWITCHING:
            raise InputError(
                f"caic does not cover method={self.method!r}, whose estimates jump with the data. "
                "Compare fits by 'reml'."
            )
        d, fit = spec.data.sampling_var, self._state.fit
        if isinstance(fit, SpatialFit):
            try:
                df = effective_df(spec.neighbours, spec.data, self.method, fit)
            except np.linalg.LinAlgError:
                raise InputError(
                    "caic needs a likelihood with a clear peak, and this one is flat in rho. Use "
                    "aic, or FayHerriot."
                ) from None
            return float(
                (np.log(2 * np.pi * d) + (spec.data.y - self._fitted()) ** 2 / d).sum() + 2 * df
            )
        # Stein's estimate of an area's squared error holds its misfit and its degree of freedom.
        predictor = self._predictor(spec.areas, "eblup").on_model_scale()
        error = self._sampled(predictor.formula_mse("conditional").values)
        return float((np.log(2 * np.pi * d) + 1 + error / d).sum())
