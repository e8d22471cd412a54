"""The results of the robust EBLUP and of the M-quantile estimator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._inference.hypothesis_test import HypothesisTest
from ..._inference.predictor import Predictor
from ..._inputs import options
from ..._inputs.messages import warn
from ..._inputs.population import Areas
from ..._numerics.linalg import dot
from ..._numerics.record import Array
from ...exceptions import InferenceWarning, InputError
from .._linear.results import UnitResults, UnitState
from .data import huber_constant
from .fit import HuberFit, error_factors, mean_residuals, variance_inflation
from .mquantile import ORDERS, unit_orders
from .predictor import HuberPredictor, MQuantilePredictor, RobustPredictor

# The bound of the bias correction that Chambers and others (2014) use.
BOUND = 3.0

# With fewer areas, simulated bootstrap MSEs fall short by about a tenth or more.
_ENOUGH_AREAS = 20


@dataclass(frozen=True, eq=False)
class RobustState(UnitState):
    """A robust nested-error fit, an estimator's own fit, and its bias corrections by bound."""

    fit: HuberFit
    solution: Any
    corrections: dict[float, Array]


@dataclass(frozen=True, eq=False)
class MQuantileState(RobustState):
    """An M-quantile fit, with the covariance of its central coefficients."""

    cov: Array


class RobustResults(UnitResults):
    """The results of an estimator that resists outliers."""

    _WHICH = ("eblup", "synthetic", "direct")
    _PREDICT_OPTIONS = ("bias_correction",)
    _MSE_OPTIONS = ("distribution", "outliers")
    _NORMAL_MODEL = False
    _ESTIMATOR: ClassVar[type[RobustPredictor]]
    _state: RobustState
    model: Any
    llf = np.nan

    @property
    def _restricted(self) -> bool:
        return False

    def _fitted(self) -> Array:
        units = self._data.units("A fitted value")
        return self._ESTIMATOR.fitted(units, self._state.solution)[0]

    def _correction(self, asked: Any) -> tuple[float, Array] | None:
        if asked is None or isinstance(asked, (bool, np.bool_)):
            return (BOUND, self._state.corrections[BOUND]) if asked else None
        bound = huber_constant(asked, "bias_correction")
        if bound in self._state.corrections:
            return bound, self._state.corrections[bound]
        units = self._data.units(f"bias_correction={bound:g}")
        resid = self._sample.require_rows().y - self._fitted()
        return bound, mean_residuals(units, resid[None], bound)

    def _job(self, caller: str, exog: Any, which: Any, total: Any, given: dict[str, Any]) -> Any:
        name = options.choice(which, "which", self._WHICH)
        if name != "eblup":
            asked = given.get("bias_correction") or None
            options.inapplicable(f"to the {name} estimator", bias_correction=asked)
        return super()._job(caller, exog, which, total, given)

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> Predictor:
        spec, outcome = self._data, self._state
        return self._ESTIMATOR(
            spec.layout,
            spec.target(areas),
            spec.response.mean,
            outcome.solution,
            outcome.fit,
            self.model.k,
            outcome.method,
            which,
            self._correction(chosen.get("bias_correction")),
        )

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        if not isinstance(predictor, RobustPredictor) or methods in (("analytic",), ("given",)):
            options.inapplicable("without a bootstrap", **chosen)
            return predictor
        law, outliers = chosen.get("distribution"), chosen.get("outliers")
        laws = ("residuals", "normal")
        normal = law is not None and options.choice(law, "distribution", laws) == "normal"
        if normal:
            options.inapplicable("to distribution='normal', which draws none", outliers=outliers)
        genuine = predictor.correction is not None
        if outliers is not None:
            genuine = options.choice(outliers, "outliers", ("errors", "genuine")) == "genuine"
        ready = predictor.resampling(
            self._data.units("The bootstrap"),
            self._sample.require_rows().y,
            normal=normal,
            genuine=genuine,
            double="double_bootstrap" in methods,
        )
        if outliers is None and not normal and ready.outliers_matter():
            kind = "genuine values" if genuine else "errors that the population does not share"
            warn(
                f"The MSE depends on what the outliers are, and takes them as {kind}. If they are "
                "genuine, an estimate that resists them is biased. Say outliers='errors' or "
                "outliers='genuine'.",
                InferenceWarning,
            )
        return ready

    def _describe(self) -> dict[str, str]:
        return super()._describe() | {"Huber's k": f"{self.model.k:g}"}

    def _area_effects_test(self) -> Any:
        return None

    def test_area_effects(self, *args: Any, **kwargs: Any) -> HypothesisTest:
        """Refuse: the F test does not resist outliers."""
        raise InputError(
            "test_area_effects does not resist outliers. Run it on a NestedErrorEBLUP fit."
        )

    def test_contextual(self, *args: Any, **kwargs: Any) -> HypothesisTest:
        """Refuse: fit with ``contextual=`` and read the robust tests of those terms instead."""
        raise InputError(
            "test_contextual does not resist outliers. Fit with contextual=, and read the tests "
            "of those terms in summary() or wald_test_terms()."
        )


class RobustEBLUPResults(RobustResults):
    """The results of `RobustEBLUP`; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    sigma2_v, sigma2_e : float
        The robust variances. There is no likelihood, so `llf`, `aic` and `bic` are NaN.
    gamma : Series
        The weight that an area's own data have when none of them is clipped.

    Notes
    -----
    `which` is "eblup", "synthetic" or "direct". Every method that estimates areas takes:

    bias_correction : bool or float
        Add the area's mean residual, clipped at 3 robust standard deviations or at the
        number given (Chambers and others 2014); ``np.inf`` clips nothing.

    The MSE methods are "bootstrap" and "double_bootstrap", and they take:

    distribution : {"residuals", "normal"}
        Resample the effects and residuals, outliers included; or draw normal values, as
        Sinha and Rao do, which understates the MSE if there are outliers.
    outliers : {"errors", "genuine"}
        Whether outlying units are faults of the sample, or values that the population has
        too. The default is "errors" without the bias correction and "genuine" with it.
    """

    _ESTIMATOR = HuberPredictor

    def __init__(self, model: Any, outcome: RobustState) -> None:
        super().__init__(model, outcome)
        self.cov_type = "robust"

    @property
    def huber_weights(self) -> Any:
        """Each unit's weight in its area's effect: 1, or less for an outlier."""
        factors = error_factors(self._data.units("huber_weights"))
        resid = self._sample.require_rows().y - self._fitted()
        size = np.abs(resid) / (factors * np.sqrt(self.sigma2_e) * self.model.k)
        return self.model.data.wrap_output(1 / np.maximum(size, 1), "rows")

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        ready = super()._configure(predictor, methods, **chosen)
        name, m = self._state.method.name, len(self._sample.labels)
        plain = isinstance(ready, HuberPredictor) and "bootstrap" in methods
        if plain and name in ("ml", "reml") and m < _ENOUGH_AREAS:
            warn(
                f"With {m} sampled areas the bootstrap after a robust {name!r} fit tends to "
                "understate the error. fit('areml') does better.",
                InferenceWarning,
            )
        return ready

    def _all_effects(self) -> tuple[Array, Array]:
        return super()._all_effects()[0], self._state.solution.effects.T

    def _variances(self) -> dict[str, tuple[float, float]]:
        factor = float(np.sqrt(variance_inflation(self.model.k)))
        return {name: (value, se * factor) for name, (value, se) in super()._variances().items()}

    def _boundary_message(self) -> str:
        return (
            "The area variance is estimated at zero, so the areas' own data get no weight and the "
            "MSE is too small. method='areml' keeps it positive."
        )


class MQuantileResults(RobustResults):
    """The results of `MQuantile`; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    params
        The coefficients at order 0.5, whose covariance allows for correlation within areas.
    random_effects : Series
        The height of each area's line above the central one, at its sample means.
    sigma2_v, sigma2_e : float
        The variances of the robust nested-error fit from which the bootstrap draws. The
        estimates do not use them. There is no `gamma`, and `llf` is NaN.

    Notes
    -----
    ``which="eblup"``, the default of every model, is the M-quantile estimator here.
    `bias_correction`, `distribution` and `outliers` are as in `RobustEBLUPResults`;
    ``bias_correction=np.inf`` is the bias-adjusted form of Tzavidis and Chambers (2005).
    """

    _ESTIMATOR = MQuantilePredictor
    _N_BOOT = 500
    _state: MQuantileState

    def __init__(self, model: Any, outcome: MQuantileState) -> None:
        super().__init__(model, outcome)
        self.method, self.cov_type, self.singular = "huber", "robust", False
        self.converged = self.converged and bool(outcome.solution.converged[0])

    def _coefficients(self) -> tuple[Array, Array]:
        basis, outcome = self._data.basis, self._state
        return basis @ outcome.solution.beta[0], basis @ outcome.cov @ basis.T

    def _variances(self) -> dict[str, tuple[float, float]]:
        return {}

    def _effects(self) -> tuple[Array | None, Array]:
        lines = self._state.solution
        return None, dot(lines.at(lines.orders)[0] - lines.beta, self._data.layout.mean_x)

    @property
    def area_orders(self) -> pd.Series:
        """Each area's M-quantile coefficient; 0.5 where there is no sample."""
        offsets, labels = self._by_area(self._state.solution.orders[0] - 0.5)
        return pd.Series(offsets + 0.5, labels, name="order")

    @property
    def unit_orders(self) -> Any:
        """The order of the line through each sampled unit."""
        units, y = self._data.units("unit_orders"), self._sample.require_rows().y
        orders = unit_orders(units.x, y[None], self._state.solution.lines)[0]
        return self.model.data.wrap_output(orders, "rows")

    def params_at(self, orders: Any) -> pd.DataFrame:
        """Return the coefficients of the lines of some orders.

        Parameters
        ----------
        orders : float, array_like or Series
            From 0.005 to 0.995. ``results.area_orders`` gives each area's line.

        Returns
        -------
        DataFrame
            A row for each order, under the index of a Series.
        """
        values = np.array([options.number(q, "orders", 0, 1) for q in np.ravel(orders)])
        if (np.abs(values - 0.5) > ORDERS[1] - 0.5 + 1e-12).any():
            raise InputError(f"orders must lie from {ORDERS[0]:g} to {ORDERS[1]:g}.")
        index = orders.index if isinstance(orders, pd.Series) else pd.Index(values, name="order")
        params = self._state.solution.at(values[None])[0] @ self._data.basis.T
        return pd.DataFrame(params, index, self.model.exog_names)
