"""The results of the spline model."""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._core.domains import Domains
from ..._core.model import SmallAreaModel
from ..._core.prediction import Request, ResamplingOptions
from ..._core.results import SmallAreaResults
from ..._diagnostics.builder import INFLUENCE, REMOVED, DiagnosticsBuilder
from ..._inference.fit_summary import AreaEffects, DirectEstimates, FitSummary
from ..._inference.hypothesis_test import HypothesisTest
from ..._inputs import options
from ..._inputs.messages import listing, warn
from ..._numerics.linalg import quadratic
from ..._numerics.profile_likelihood import in_user_units
from ..._numerics.record import Array
from ...exceptions import InferenceWarning, InputError
from .._linear.diagnostics import LINEARITY, LinearChecks, check_without_model
from .._linear.fitted import NO_AREA_VARIANCE, LinearFit
from .._linear.results import UnitState
from .data import SplineData, random_columns
from .fit import SplineFit
from .predictor import SplinePredictor


class SplineEBLUPResults(SmallAreaResults):
    """The results of `SplineEBLUP`; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    sigma2_v, sigma2_e : float
        The variances of the area effects and of the unit errors.
    sigma2_spline : Series
        The variance of each spline's random coefficients.
    edf : Series
        Each curve's effective degrees of freedom; a straight line has one.

    Notes
    -----
    `which` may be "eblup", "synthetic" (the curves without the area effects) or "direct".
    The MSE methods are "bootstrap" and "double_bootstrap", from the normal distribution.
    With straight pieces, the coefficient of a spline's term is the slope below the first
    knot; see `curve` for the whole effect.
    """

    def __init__(self, model: SmallAreaModel, state: UnitState) -> None:
        self._data, self._spline_fit = cast(SplineData, model._data), cast(SplineFit, state.fit)
        linear = self._linear = LinearFit(self._data, state.method, state.fit)
        self.sigma2_v, self.sigma2_e, self.cov_re = linear.sigma2_v, linear.sigma2_e, linear.cov_re
        self._ratios = np.append(state.fit.ratio, self._spline_fit.smoothing)
        self._names = [curve.name for curve in self._data.curves]
        super().__init__(model, state)

    def _fit_summary(self) -> FitSummary:
        summary, zeros = self._linear.summary(), []
        lines = {
            f"Spline in {curve.name}": f"{len(curve.knots)} knots, {edf:.1f} df"
            for curve, edf in zip(self._data.curves, self.edf, strict=True)
        }
        if self._ratios[0] == 0:
            zeros.append(NO_AREA_VARIANCE)
        straight = self.sigma2_spline.index[self._ratios[1:] == 0]
        if len(straight):
            zeros.append(
                f"The variance of the spline in {listing(straight)} is estimated at zero: the data "
                "show no curve beyond its polynomial, so the term needs no spline."
            )
        boundary = " ".join(zeros) or None
        return dataclasses.replace(summary, details={**summary.details, **lines}, boundary=boundary)

    def _direct(self, domains: Domains, request: Request) -> DirectEstimates:
        return self._linear.direct(domains)

    def _effects(self) -> AreaEffects:
        effects, gamma = self._linear.effects()
        return AreaEffects(effects[:, 0], gamma)

    def _log_likelihood(self) -> float:
        value = self._data.likelihood(self.method).loglike(self._ratios, self.sigma2_e)
        return in_user_units(value, self._data.basis) if self._fit.restricted else value

    @property
    def sigma2_spline(self) -> pd.Series:
        """The variance of each spline's random coefficients."""
        values = self.sigma2_e * self._ratios[1:]
        return pd.Series(values, self._names, name="sigma2_spline")

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom, its polynomial included."""
        data, penalty = self._data, self._data.penalty
        prior = self.sigma2_e * penalty.sd(self._spline_fit.smoothing)[0] ** 2
        posterior = np.diag(self._spline_fit.cov[0])[penalty.fixed :]
        left = np.divide(posterior, prior, out=np.ones(len(prior)), where=prior > 0)
        values = np.bincount(penalty.term, 1 - left) + [curve.degree for curve in data.curves]
        return pd.Series(values, self._names, name="edf")

    @options.strict
    def curve(self, term: str | None = None, at: Any = None) -> pd.DataFrame:
        """Return a fitted curve, less its mean over the sample.

        Parameters
        ----------
        term : str, optional
            Which spline, if there are several.
        at : array_like, optional
            Values of the term; by default 101 across the sample's range.

        Returns
        -------
        DataFrame
            ``effect`` and its standard error ``se`` at the estimated variances, by value.
        """
        data = self._data
        wanted = data.sample.design.columns_of([] if term is None else [term], "term")
        matching = [curve for curve in data.curves if term is None or [curve.column] == wanted]
        if len(matching) != 1:
            raise InputError(f"term must name one of the splines: {listing(self._names)}.")
        (curve,) = matching
        try:
            x = np.linspace(curve.low, curve.high, 101) if at is None else np.ravel(at) + 0.0
            outside = curve.excess(x)[:, 0] > 0
        except TypeError:
            raise InputError("at must hold numbers.") from None
        if outside.any():
            warn(
                f"The curve is extrapolated at {listing(x[outside])}, outside the sample's range "
                f"of {curve.low:g} to {curve.high:g}.",
                InferenceWarning,
            )
        names = data.design.names
        positions = [
            names.index(name) for name in (curve.name, *curve.power_names, *curve.knot_names)
        ]
        columns = np.column_stack([x, curve.powers(x), curve.pieces(x)]) - data.centre[positions]
        rows, fit = columns @ data.penalty.basis[positions], self._spline_fit
        values = {"effect": rows @ fit.beta[0], "se": np.sqrt(quadratic(rows, fit.cov[0]))}
        return pd.DataFrame(values, pd.Index(x, name=curve.name))

    def _variances(self) -> dict[str, tuple[float, float]]:
        names = ["sigma2_v", *(f"sigma2_spline({name})" for name in self._names), "sigma2_e"]
        values = self.sigma2_e * np.append(self._ratios, 1)
        se = self._data.likelihood(self.method).standard_errors(self._ratios)
        return dict(zip(names, zip(values.tolist(), se.tolist(), strict=True), strict=True))

    def _predictor(self, domains: Domains, request: Request) -> SplinePredictor:
        data, fit = self._data, (self._linear.method, self._spline_fit)
        target = data.target(domains.areas)
        return SplinePredictor(
            data.layout, data.response, *fit, target, request.which, penalty=data.penalty
        )

    def _fitted(self) -> Array:
        data, rows = self._data, self._sample.require_rows("A fitted value")
        random = data.penalty.basis[data.penalty.fixed :] @ self._spline_fit.beta[0]
        return super()._fitted() + random_columns(data.curves, rows.x) @ random

    def _checks(self) -> LinearChecks:
        data, rows = self._data, self._sample.require_rows("caic")
        scale = np.sqrt(self._ratios[1:])[data.penalty.term]
        return LinearChecks(self._linear, random_columns(data.curves, rows.x) * scale)

    def _conditional_aic(self) -> float:
        return self._checks().conditional_aic()

    def _diagnose(self, neighbours: Any) -> DiagnosticsBuilder:
        options.inapplicable("to a unit-level model", neighbours=neighbours)
        if self._sample.rows is None:
            return check_without_model(
                self._start_checks(), self._data, REMOVED, None, self._effects()
            )
        checks = self._checks().add_to(self._start_checks())
        checks.mark_unavailable("a spline's smoothing bias would fail it", LINEARITY, INFLUENCE)
        return checks

    def _area_effects_test(self) -> tuple[HypothesisTest | None, str | None]:
        return self.test_area_effects() if self._testable else None, None

    @property
    def _testable(self) -> bool:
        """Whether the unpenalised columns are independent, and leave the areas some freedom."""
        layout = self._data.layout
        spare = layout.nobs - len(layout.total) - layout.df
        return bool(spare > 0 and np.linalg.eigvalsh(layout.total)[0] > 1e-8)

    def test_area_effects(
        self,
        method: str = "f",
        *,
        n_boot: None = None,
        rng: None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that there are no area effects, by the F test with the curves unpenalised.

        It is exact for normal errors. `method` must be "f".
        """
        options.choice(method, "method", ("f",))
        if not self._testable:
            raise InputError("The splines have too many knots for this test; use fewer.")
        return self._linear.area_effects_test(
            method, ResamplingOptions(n_boot, rng, n_jobs, progress)
        )

    def test_contextual(self, terms: Any = None) -> HypothesisTest:
        """Point to the formula, since the test is that of the linear model."""
        raise InputError(
            "test_contextual needs a linear model. Add the population mean to the formula as a "
            "covariate, and read its test in summary()."
        )
