"""What the area-level models whose effects form a `Panel` share: their fit and their results."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._core.domains import Domains
from ..._core.prediction import Request
from ..._diagnostics.builder import DiagnosticsBuilder
from ..._diagnostics.correlated import CorrelatedModel
from ..._diagnostics.statistics import chi2_test
from ..._inference.fit_summary import AreaEffects
from ..._inference.hypothesis_test import HypothesisTest
from ..._inference.predictor import Predictor
from ..._inputs import options
from ..._inputs.messages import listing
from ..._inputs.population import Areas
from ..._mixed.fit import GLS, MixedLikelihood
from ..._mixed.panel import Panel
from ..._mixed.panel_blup import PanelBLUP, fit_panel
from ..._numerics.profile_likelihood import in_user_units
from ..._numerics.record import Array
from ...exceptions import InputError
from .._fay_herriot.data import FayHerriotData
from .._fay_herriot.diagnostics import check_areas
from .._fay_herriot.fit import AreaMethod, MixedAreaFit
from .._fay_herriot.results import AreaResults, AreaState
from .fit import METHODS
from .panel_predictor import PanelPredictor


def fit_state(panel: Panel, data: FayHerriotData, method: Any) -> AreaState:
    """Fit a panel to the sampled rows."""
    name, sampled = options.choice(method, "method", METHODS), data.sampled
    areas, least = int(panel.observed.any(axis=(1, 2)).sum()), 3 + 2 * int(panel.is_variance.sum())
    if name == "areml" and areas < least:
        raise InputError(f"method='areml' needs at least {least} sampled areas here, not {areas}.")
    return AreaState(
        AreaMethod(name), MixedAreaFit.of(fit_panel(panel, sampled.x, sampled.y, name))
    )


def panel_loglike(panel: Panel, data: FayHerriotData, beta: Array, theta: Array | None) -> float:
    """Return the full log-likelihood, maximised over theta if that is None."""
    x, y = data.sampled.x[:, :0], data.sampled.y - data.sampled_x @ beta
    likelihood = MixedLikelihood(panel, x, y, "ml")
    theta = fit_panel(panel, x, y, "ml").theta[0] if theta is None else theta
    return likelihood.loglike(likelihood.gls(theta))


class PanelResults(AreaResults):
    """The base of such results."""

    @abstractmethod
    def _panel(self, areas: Areas) -> tuple[Panel, Array]:
        """Return a panel that holds the sample and a table, and the cell of each table row."""

    @abstractmethod
    def _reported(self) -> dict[str, tuple[float, Array]]:
        """Return each parameter as it is reported, with its gradient in theta; NaN for no error."""

    def _parameter(self, name: str) -> float:
        if name not in self._reported():
            raise AttributeError(f"This model has no {name}, only {listing(self._reported())}.")
        return self._reported()[name][0]

    @property
    def _theta(self) -> Array:
        return cast(MixedAreaFit, self._state.fit).theta[0]

    @cached_property
    def _blup(self) -> PanelBLUP:
        sampled, fit = self._data.sampled, cast(MixedAreaFit, self._state.fit).mixed()
        return PanelBLUP(self._panel(self._data.areas)[0], sampled.x, sampled.y, self.method, fit)

    @cached_property
    def _likelihood(self) -> MixedLikelihood:
        return MixedLikelihood(self._blup.panel, self._blup.x, self._blup.y, self.method)

    def _log_likelihood(self) -> float:
        value = self._likelihood.loglike(self._likelihood.gls(self._theta))
        return in_user_units(value, self._data.basis) if self._fit.restricted else value

    def _variances(self) -> dict[str, tuple[float, float]]:
        cov = self._blup.moments[0]
        return {
            name: (value, float(np.sqrt(np.abs(slope @ cov @ slope))))
            for name, (value, slope) in self._reported().items()
        }

    def _rows_predictor(self, areas: Areas, *, synthetic: bool = False) -> PanelPredictor:
        data, blup = self._data, self._blup
        panel, cells = self._panel(areas)
        return PanelPredictor(
            data.sampled, self._state.method, self._state.fit, areas.x @ data.basis, areas.position,
            synthetic, data.transformation, data.naive, cells=cells,
            blup=blup if panel is blup.panel else dataclasses.replace(blup, panel=panel),
        )  # fmt: skip

    def _predictor(self, domains: Domains, request: Request) -> Predictor:
        return self._rows_predictor(domains.areas, synthetic=request.which == "synthetic")

    @cached_property
    def _cell_effects(self) -> Array:
        return self._blup.factor.effects(self._blup.resid[:, None])[0][:, 0]

    def _effects(self) -> AreaEffects:
        return AreaEffects(self._cell_effects[self._blup.panel.cells], self._blup.factor.gamma())

    @property
    def random_effects(self) -> pd.Series:
        """The predicted effect of each row of the data, sampled or not."""
        areas = self._data.areas
        return pd.Series(
            self._cell_effects[self._panel(areas)[1]], areas.labels, name="random_effect"
        )

    @cached_property
    def _without_effects(self) -> GLS:
        """The generalised least-squares fit with the sampling errors alone."""
        return self._likelihood.gls(np.zeros(len(self._theta)))

    def _area_effects_test(self) -> tuple[HypothesisTest | None, str | None]:
        return chi2_test(self._without_effects.rss, self.df_resid), None

    @cached_property
    def _checked(self) -> CorrelatedModel:
        return CorrelatedModel(self._blup.panel, self._blup.x, self._blup.y, self._theta)

    def _diagnose(self, neighbours: Any) -> DiagnosticsBuilder:
        options.inapplicable("to a model with correlated effects", neighbours=neighbours)
        checks, loads = self._start_checks(), self._rows_predictor(self._data.areas).targets.loads
        correlated = self._checked, float(self._blup.prior.variance(loads).mean())
        check_areas(checks, self._data, self._state.fit, self._fit, correlated=correlated)
        return checks

    def _conditional_aic(self) -> float:
        errors, gaps = self._without_effects.factor, self._blup.y - self._fitted()
        deviance = len(gaps) * np.log(2 * np.pi) + errors.logdet()
        deviance += gaps @ errors.solve(gaps[:, None])[:, 0]
        return float(deviance + 2 * self._blup.effective_df())
