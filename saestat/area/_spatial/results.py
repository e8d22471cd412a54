"""The results of the spatial Fay-Herriot model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._inference.predictor import Predictor
from ..._inputs.messages import warn
from ..._inputs.population import Areas
from ..._numerics.record import Array
from ...exceptions import InferenceWarning
from .._fay_herriot.results import AreaState, FayHerriotResults
from .fit import LARGEST_RHO, SpatialFit, SpatialLikelihood
from .mse import SpatialBLUP
from .predictor import SpatialPredictor


class SpatialFayHerriotResults(FayHerriotResults):
    """The results of `SpatialFayHerriot`; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    rho : float
        The spatial autoregression, within 0.999 of zero. It is zero if `sigma2_v` is.
    sigma2_v : float
        The variance of the independent parts u of the area effects.

    Notes
    -----
    The MSE methods are "analytic", "bootstrap" and "double_bootstrap". The column ``bias`` of
    `mse_components` includes the term that Singh, Shukla and Kundu (2005) call g4.
    `gamma` is the weight on an area's own direct estimate, at given coefficients.
    """

    _MSE_OPTIONS = ()

    def __init__(self, model: Any, outcome: AreaState) -> None:
        super().__init__(model, outcome)
        assert isinstance(outcome.fit, SpatialFit)
        self._fit, self._links = outcome.fit, model._data.neighbours
        self.rho = float(outcome.fit.rho[0])
        self.singular |= abs(self.rho) == LARGEST_RHO

    @cached_property
    def _smoother(self) -> SpatialBLUP:
        return SpatialBLUP(self._links, self._data.data, self.method, self._fit)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimates: restricted unless the method is "ml"."""
        spec = self._data
        likelihood = SpatialLikelihood(self._links, spec.data, spec.data.y[None], self.method)
        value = likelihood.loglike(self.sigma2_v, self.rho)
        return value + self._restricted * float(np.linalg.slogdet(spec.basis)[1])

    def _variances(self) -> dict[str, tuple[float, float]]:
        se = np.sqrt(np.diag(self._smoother.parameter_cov(known_rho=self.singular))).tolist()
        return {
            "sigma2_v": (self.sigma2_v, se[0]),
            "rho": (self.rho, np.nan if self.singular else se[1]),
        }

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> SpatialPredictor:
        spec = self._data
        return SpatialPredictor(
            spec.data,
            self._state.method,
            self._fit,
            areas.x @ spec.basis,
            areas.position,
            which == "synthetic",
            spec.transformation,
            spec.naive,
            smoother=self._smoother,
            place=areas.extras.get("place", np.arange(len(areas.x))),
        )

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        expands = isinstance(predictor, SpatialPredictor) and not predictor.synthetic
        # A singular fit has had its warning.
        if expands and "analytic" in methods and not (self.singular or self._smoother.expandable):
            warn(
                f"rho is poorly determined ({self.rho:.2f}, with a standard error of "
                f"{self._variances()['rho'][1]:.2f}), so the analytic MSE takes it as known and "
                "may be too small. Use the bootstrap, or FayHerriot.",
                InferenceWarning,
            )
        return predictor

    @property
    def random_effects(self) -> pd.Series:
        """The predicted effect of each area, sampled or not."""
        effects = self._smoother.effects(self._data.data.y)
        return pd.Series(effects, self._data.areas.labels, name="random_effect")

    def _effect_covariance(self) -> Array:
        sampled = self._links.sampled
        columns = self._smoother.prior.solve(self._links.embed(np.eye(len(sampled))))
        return self.sigma2_v * columns[sampled]

    def _describe(self) -> dict[str, str]:
        counts = np.diff(self._links.starts)
        lines = {"Area effects": "SAR(1)", "Neighbours": f"{counts.mean():.1f} on average"}
        if not counts.all():
            lines["Islands"] = f"{(counts == 0).sum():,}"
        return super()._describe() | lines

    def _boundary_message(self) -> str:
        if self.sigma2_v == 0:
            return (
                "The area variance is estimated at zero, so every estimate is synthetic and rho "
                "has no meaning. method='areml' keeps the variance positive."
            )
        cause = (
            "a smooth trend is left over, which coordinates as covariates may explain"
            if self.rho > 0
            else "neighbours are not alike, and FayHerriot may do better"
        )
        return (
            f"rho is estimated at its limit of {self.rho:g}: {cause}. The analytic MSE takes rho "
            "as known."
        )
