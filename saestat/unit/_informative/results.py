"""The results of the models for informative sampling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._inference.hypothesis_test import HypothesisTest
from ..._inference.predictor import Predictor
from ..._inputs import options
from ..._inputs.population import Areas
from ...exceptions import InputError
from .._linear.data import UnitData
from .._linear.diagnostics import INFORMATIVE
from .._linear.fit import UnitMethod, fit_units, unit_loglike
from .._linear.mse import Shrinkage
from .._linear.results import UnitResults, UnitState
from .data import FUNCTIONS, with_column
from .fit import WeightModel
from .plots import plot_functions
from .predictor import PfeffermannSverchkovPredictor


@dataclass(frozen=True, eq=False)
class InformativeState(UnitState):
    """A unit-level fit, with the model of the weights unless the design is augmented."""

    weights: WeightModel | None


class InformativeEBLUPResults(UnitResults):
    """The results of `InformativeEBLUP`; `UnitResults` has the shared members.

    Notes
    -----
    `which` is "eblup", "synthetic" or "direct", the weighted mean. With the
    Pfeffermann-Sverchkov adjustment, `params`, the variances and the residuals are those of
    the model in the sample; the error of the shift counts in ``g2``, and there is no jackknife.
    """

    _WHICH = ("eblup", "synthetic", "direct")
    _state: InformativeState
    model: Any

    def __init__(self, model: Any, outcome: InformativeState) -> None:
        super().__init__(model, outcome)
        self.converged = self.converged and (outcome.weights is None or outcome.weights.converged)

    @property
    def shift(self) -> pd.Series:
        """The Pfeffermann-Sverchkov shift b sigma2_e of unsampled units: estimate and se."""
        weights = self._state.weights
        if weights is None:
            raise AttributeError("The augmented model has no shift; see the coefficient of g(p).")
        values = self.sigma2_e * np.array([weights.slope, np.sqrt(weights.relative_var)])
        return pd.Series(values, ["estimate", "se"], name="shift")

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> Predictor:
        spec, outcome = self._data, self._state
        if outcome.weights is None:
            return super()._predictor(areas, which, **chosen)
        data = spec.layout, spec.response, outcome.method, outcome.fit, spec.target(areas)
        shift, se = self.shift
        return PfeffermannSverchkovPredictor(*data, which, shift=shift, shift_var=se**2)

    def _describe(self) -> dict[str, str]:
        lines, function = super()._describe(), self.model._data.function
        del lines["Survey weights"]
        if function is not None:
            return lines | {"Adjustment": f"augmented ({function})"}
        shift = "{:.4g} (se {:.2g})".format(*self.shift)
        return lines | {"Adjustment": "Pfeffermann-Sverchkov", "Shift": shift}

    def _boundary_message(self) -> str:
        return (
            "The area variance is estimated at zero, so the areas' own data get no weight. "
            "method='areml' keeps it positive."
        )

    def _check_weights(self, found: Any, *args: Any) -> None:
        if self._state.weights is not None:
            return found.mark_unavailable(
                "the adjustment expects it; see test_informative()", INFORMATIVE
            )
        super()._check_weights(found, *args)
        found.checks[INFORMATIVE] = found.checks[INFORMATIVE]._replace(
            fault="The weights still predict the response beyond g(p), so some bias may remain. "
            "See compare_functions() and plot_functions()."
        )

    def test_informative(self) -> HypothesisTest:
        """Test that the selection is ignorable, so that `NestedErrorEBLUP` would do.

        Returns
        -------
        HypothesisTest
            A Wald F test of the coefficient of ``g(p)``, or of the response's coefficient in
            the model of the weights.
        """
        weights, layout = self._state.weights, self._data.layout
        if weights is None:
            statistic, df = float(self.tvalues[-1] ** 2), layout.df
        else:
            df = int((layout.n > 1).sum()) - 1
            # Weights that the covariates determine leave only rounding error to test.
            exact = weights.slope**2 * self.sigma2_e < 1e-20
            statistic = 0.0 if exact else weights.slope**2 / max(weights.slope_var, 1e-300)
        return HypothesisTest(statistic, (1, df), float(special.fdtrc(1, df, statistic)))

    def compare_functions(self) -> pd.DataFrame:
        """Fit the augmented model with each function by ML; no population means are needed.

        Returns
        -------
        DataFrame
            ``aic``, ``sigma2_v`` and ``sigma2_e`` of each function and of "none", best first.
        """
        spec = self.model._data
        plain = spec.plain()
        rows = {"none": _criteria(plain)}
        for name in FUNCTIONS:
            try:
                rows[name] = _criteria(with_column(plain, spec.function_values(name)))
            except InputError:  # the covariates hold this function already
                rows[name] = [np.nan] * 3
        table = pd.DataFrame.from_dict(rows, "index", columns=["aic", "sigma2_v", "sigma2_e"])
        return table.rename_axis("function").sort_values("aic", kind="stable")

    @options.strict
    def plot_functions(self, *, fig: Any = None) -> Any:
        """Plot the residuals of the model without ``g(p)`` against each function.

        A trend shows informative selection. Choose the function against which it is straight.

        Parameters
        ----------
        fig : Figure or SubFigure, optional
            Where to add the panels.

        Returns
        -------
        Figure
        """
        spec = self.model._data
        plain = spec.plain()
        fit, rows = (
            fit_units(plain.layout, plain.response, UnitMethod()),
            plain.sample.require_rows(),
        )
        effects = Shrinkage(plain.layout, fit).effects(plain.response)[0, rows.codes, 0]
        resid = rows.y - rows.x @ (plain.basis @ fit.beta[0]) - effects
        return plot_functions(resid, {name: spec.function_values(name) for name in FUNCTIONS}, fig)


def _criteria(spec: UnitData) -> list[float]:
    fit = fit_units(spec.layout, spec.response, UnitMethod("ml"))
    ratio, sigma2_e = fit.ratio[0], fit.sigma2_e[0]
    llf = unit_loglike(spec.layout, spec.response, ratio, sigma2_e, restricted=False)
    return [2 * (len(spec.basis) + 2 - llf), ratio[0, 0] * sigma2_e, sigma2_e]
