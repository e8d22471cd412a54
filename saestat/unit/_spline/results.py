"""The results of the spline model."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._inference.hypothesis_test import HypothesisTest
from ..._inputs import options
from ..._inputs.messages import listing, warn
from ..._inputs.population import Areas
from ..._numerics.linalg import quadratic
from ..._numerics.record import Array
from ...exceptions import InferenceWarning, InputError
from .._linear.results import UnitResults, UnitState
from .data import SplineData, random_columns
from .fit import SplineFit
from .predictor import SplinePredictor


class SplineEBLUPResults(UnitResults):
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

    _WHICH: ClassVar[tuple[str, ...]] = ("eblup", "synthetic", "direct")
    _MSE_OPTIONS: ClassVar[tuple[str, ...]] = ()
    model: Any

    def __init__(self, model: Any, outcome: UnitState) -> None:
        super().__init__(model, outcome)
        assert isinstance(outcome.fit, SplineFit)
        self._fit, self._ratios = outcome.fit, np.append(outcome.fit.ratio, outcome.fit.smoothing)
        self.singular = bool((self._ratios == 0).any())

    @property
    def _data(self) -> SplineData:
        return self.model._data

    def _coefficients(self) -> tuple[Array, Array]:
        penalty, fit = self._data.penalty, self._state.fit
        basis = penalty.basis[: penalty.fixed]
        return basis @ fit.beta[0], basis @ fit.cov[0] @ basis.T

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimates: restricted unless the method is "ml"."""
        value = self.model._likelihood(self.method).loglike(self._ratios, self.sigma2_e)
        return value + self._restricted * float(np.linalg.slogdet(self._data.basis)[1])

    @property
    def sigma2_spline(self) -> pd.Series:
        """The variance of each spline's random coefficients."""
        values = self.sigma2_e * self._ratios[1:]
        return pd.Series(values, list(self.model.knots), name="sigma2_spline")

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom, its polynomial included."""
        spec, penalty = self._data, self._data.penalty
        prior = self.sigma2_e * penalty.sd(self._fit.smoothing)[0] ** 2
        posterior = np.diag(self._fit.cov[0])[penalty.fixed :]
        left = np.divide(posterior, prior, out=np.ones(len(prior)), where=prior > 0)
        values = np.bincount(penalty.term, 1 - left) + [curve.degree for curve in spec.curves]
        return pd.Series(values, list(self.model.knots), name="edf")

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
        spec = self._data
        wanted = spec.sample.design.columns_of([] if term is None else [term], "term")
        matching = [curve for curve in spec.curves if term is None or [curve.column] == wanted]
        if len(matching) != 1:
            raise InputError(f"term must name one of the splines: {listing(self.model.knots)}.")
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
        names = spec.design.names
        positions = [
            names.index(name) for name in (curve.name, *curve.power_names, *curve.knot_names)
        ]
        columns = np.column_stack([x, curve.powers(x), curve.pieces(x)]) - spec.centre[positions]
        rows, fit = columns @ spec.penalty.basis[positions], self._fit
        values = {"effect": rows @ fit.beta[0], "se": np.sqrt(quadratic(rows, fit.cov[0]))}
        return pd.DataFrame(values, pd.Index(x, name=curve.name))

    def _variances(self) -> dict[str, tuple[float, float]]:
        names = ["sigma2_v", *(f"sigma2_spline({name})" for name in self.model.knots), "sigma2_e"]
        values = self.sigma2_e * np.append(self._ratios, 1)
        se = self.model._likelihood(self.method).standard_errors(self._ratios)
        return dict(zip(names, zip(values.tolist(), se.tolist(), strict=True), strict=True))

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> SplinePredictor:
        spec, method = self._data, self._state.method
        target = spec.target(areas)
        return SplinePredictor(
            spec.layout, spec.response, method, self._fit, target, which, penalty=spec.penalty
        )

    def _fitted(self) -> Array:
        spec, rows = self._data, self._sample.require_rows("A fitted value")
        random = spec.penalty.basis[spec.penalty.fixed :] @ self._fit.beta[0]
        return super()._fitted() + random_columns(spec.curves, rows.x) @ random

    def _penalised(self) -> Array:
        spec, rows = self._data, self._sample.require_rows("This check")
        return random_columns(spec.curves, rows.x) * np.sqrt(self._ratios[1:])[spec.penalty.term]

    def _describe(self) -> dict[str, str]:
        lines = {
            f"Spline in {curve.name}": f"{len(curve.knots)} knots, {edf:.1f} df"
            for curve, edf in zip(self._data.curves, self.edf, strict=True)
        }
        return super()._describe() | lines

    def _boundary_message(self) -> str:
        straight = self.sigma2_spline.index[self._ratios[1:] == 0]
        area = (
            "The area variance is estimated at zero, so the areas' own data get no weight. "
            "method='areml' keeps it positive."
        )
        spline = (
            f"The variance of the spline in {listing(straight)} is estimated at zero: the data "
            "show no curve beyond its polynomial, so the term needs no spline."
        )
        return " ".join([area] * bool(self._ratios[0] == 0) + [spline] * bool(len(straight)))

    def _area_effects_test(self) -> Any:
        return self.test_area_effects() if self._testable else None

    @property
    def _testable(self) -> bool:
        """Whether the unpenalised columns are independent, and leave the areas some freedom."""
        layout = self._data.layout
        spare = layout.nobs - len(layout.total) - layout.df
        return bool(spare > 0 and np.linalg.eigvalsh(layout.total)[0] > 1e-8)

    def test_area_effects(self, method: str = "f", **kwargs: Any) -> HypothesisTest:
        """Test that there are no area effects, by the F test with the curves unpenalised.

        It is exact for normal errors. `method` must be "f".
        """
        options.choice(method, "method", ("f",))
        if not self._testable:
            raise InputError("The splines have too many knots for this test; use fewer.")
        return super().test_area_effects(method, **kwargs)

    def test_contextual(self, terms: Any = None) -> HypothesisTest:
        """Refuse: the test is that of the linear model."""
        raise InputError(
            "test_contextual needs a linear model. Add the population mean to the formula as a "
            "covariate, and read its test in summary()."
        )
