"""Changes and averages: weighted sums of an area's periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._inference.integrated import VariancePosterior
from ..._inference.predictor import (
    BOOTSTRAPS,
    BootstrapSample,
    MSEResult,
    Predictor,
    second_order_mse,
)
from ..._mixed.mse import Targets
from ..._numerics.record import Array
from .._fay_herriot.fit import MixedAreaFit
from .._spatial.panel_predictor import PanelPredictor


@dataclass
class OverPeriods(Predictor):
    """The (areas, rows) `weights` times the estimates of `rows`, on the original scale.

    Under a transformation, the formulas take each row's error as a multiple of that on the
    model's scale: the multiple that gives the row its own MSE.
    """

    rows: PanelPredictor
    weights: sparse.csr_array

    def __post_init__(self) -> None:
        self.fit, self.block, self.vectorised = self.rows.fit, self.rows.block, False
        self.mse_methods, self.intervals = ("analytic", *BOOTSTRAPS), ("normal",)
        if self.weights.min() >= 0:
            self.bounds = self.rows.bounds

    @cached_property
    def _targets(self) -> Targets:
        rows, weights = self.rows, self.weights
        if rows.transformation:
            mses = [p.formula_mse("analytic").values for p in (rows, rows.on_model_scale())]
            weights = sparse.csr_array(weights.multiply(np.sqrt(mses[0] / mses[1])))
        return Targets(weights @ rows.x, [weights @ rows.targets.loads[0]])

    def estimate(self) -> Array:
        """Return the estimates."""
        return self.weights @ self.rows.estimate()

    def formula_mse(self, method: str) -> MSEResult:
        """Return the analytic MSE, which counts the covariances between periods."""
        return second_order_mse(self.rows.blup.mse_terms(self._targets))

    def variance_posterior(self) -> VariancePosterior:
        """Return the errors at other plausible variances."""
        weights, nodes = self.rows.blup.posterior(self._targets)
        estimates, mses = map(
            np.stack, zip(*(n.at_known(self._targets) for n in nodes), strict=True)
        )
        return VariancePosterior(weights, estimates - estimates[0], mses)

    def replicate(self, fit: MixedAreaFit, rng: np.random.Generator, size: int) -> BootstrapSample:
        """Sum the replicates of the rows."""
        rows = self.rows.replicate(fit, rng, size)
        estimate, truth = ((self.weights @ values.T).T for values in (rows.estimate, rows.truth))
        return BootstrapSample(estimate, truth, rows.ok, rows.fit)
