"""The results of the observed best predictor for the nested-error model."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..._inference.predictor import Predictor
from ..._inputs import options
from ..._inputs.population import Areas
from ...exceptions import InputError
from .base import UnitModel
from .data import UnitData
from .obp import OBPPredictor, SampledTargets, fit_obp
from .predictor import UnitPredictor
from .results import NestedErrorResults, UnitState


def _targets(spec: UnitData) -> SampledTargets:
    if spec.areas is None or (spec.areas.position >= 0).sum() < len(spec.layout.n):
        raise InputError("method='obp' needs the population means of every sampled area.")
    return SampledTargets.of(spec.target(spec.areas), spec.layout.n)


class ObservedBestResults(NestedErrorResults):
    """The results of ``NestedErrorEBLUP.fit(method="obp")``, whose MSE is a bootstrap."""

    _WHICH = ("eblup", "synthetic", "direct")
    _MSE_OPTIONS = ()

    @classmethod
    def _of(cls, model: UnitModel) -> Any:
        spec = model._data
        options.inapplicable(
            "to method='obp', which assumes no variances", error_var=spec.population.error_var
        )
        try:
            fit = fit_obp(spec.units("A fit"), spec.sample.require_rows().y, _targets(spec))
        except np.linalg.LinAlgError:
            raise InputError(
                "method='obp' cannot estimate the coefficients: the population means of the "
                "covariates are collinear, or the areas are fully sampled."
            ) from None
        return cls(model, UnitState(model._method("obp"), fit))._finish()

    def _variances(self) -> dict[str, tuple[float, float]]:
        return {"sigma2_v": (self.sigma2_v, np.nan), "sigma2_e": (self.sigma2_e, np.nan)}

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> Predictor:
        linear = super()._predictor(areas, which)
        assert isinstance(linear, UnitPredictor)
        return OBPPredictor(linear, _targets(self._data))

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        if not isinstance(predictor, OBPPredictor) or "bootstrap" not in methods:
            return predictor
        units = self._data.units("The bootstrap")
        return dataclasses.replace(
            predictor, linear=predictor.linear.with_units(units, self._sample.require_rows().y)
        )
