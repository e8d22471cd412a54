"""The results of the Fay-Herriot model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ..._core.prediction import Run
from ..._core.results import SmallAreaResults
from ..._inference.bootstrap import bootstrap_pvalue
from ..._inference.hypothesis_test import HypothesisTest
from ..._inference.predictor import Predictor, block_size
from ..._inputs import options
from ..._inputs.messages import warn
from ..._inputs.population import Areas
from ..._numerics.profile_likelihood import LIKELIHOODS
from ..._numerics.record import Array, Record
from ...exceptions import InferenceWarning, InputError
from .data import FayHerriotData
from .diagnostics import AreaChecks
from .fit import (
    SWITCHING,
    AreaFit,
    AreaMethod,
    area_loglike,
    datta_hall_mandal_null,
    datta_hall_mandal_test,
)
from .measurement_error import YbarraLohrPredictor
from .mse import variance_and_bias
from .predictor import AreaPredictor

_LIBERAL = (
    "The sampling variances are estimates, so the chi-square p-value is too small. Use "
    "test_area_effects('bootstrap')."
)


@dataclass(frozen=True, eq=False)
class AreaState(Record):
    """A Fay-Herriot fit and how it was made."""

    method: AreaMethod
    fit: AreaFit
    self_benchmark: str | None = None


class FayHerriotResults(AreaChecks, SmallAreaResults):
    """The results of `FayHerriot`; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    sigma2_v : float
        The variance of the area effects; under "hb" its posterior mean.

    Notes
    -----
    With a transformation, the coefficients, `sigma2_v`, `llf`, `resid`, `fittedvalues`,
    `random_effects` and `mse_components` are on the transformed scale.

    ``mse(method="pretest")`` takes ``pretest_alpha``, by default 0.2.
    """

    _MSE_OPTIONS: ClassVar[tuple[str, ...]] = ("pretest_alpha",)
    _state: AreaState

    def __init__(self, model: Any, outcome: AreaState) -> None:
        super().__init__(model, outcome)
        self.method, self.converged = outcome.method.name, bool(outcome.fit.converged[0])
        self.sigma2_v = float(outcome.fit.sigma2_v[0])
        self.singular = self.sigma2_v == 0

    @property
    def _data(self) -> FayHerriotData:
        return self.model._data

    def _coefficients(self) -> tuple[Array, Array]:
        basis, fit = self._data.basis, self._state.fit
        if np.isinf(fit.sigma2_v[0]):
            return basis @ fit.beta[0], fit.cov[0]
        return basis @ fit.beta[0], basis @ fit.cov[0] @ basis.T

    def _finish(self) -> Any:
        if np.isinf(self.sigma2_v):
            warn(
                "With at most four more areas than coefficients, the posterior means of the area "
                "variance, the coefficients' variances and unsampled areas' MSEs are infinite.",
                InferenceWarning,
            )
        return super()._finish()

    @property
    def _restricted(self) -> bool:
        if self.method in SWITCHING:
            return True
        return self.method in LIKELIHOODS and LIKELIHOODS[self.method][0]

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimates: restricted for the REML-based methods."""
        if self._restricted:
            return area_loglike(
                self._data.data.regression(), self._state.fit.sigma2_v, self._data.basis
            )
        if np.isinf(self.sigma2_v):
            return -np.inf
        return self.model.loglike(np.append(self.params, self.sigma2_v))

    def _variances(self) -> dict[str, tuple[float, float]]:
        spec, fit, name = self._data, self._state.fit, self.method
        data = spec.data
        if fit.nodes is not None and fit.weights is not None:
            finite = len(data.y) > len(self.params) + 6
            variance = fit.weights[0] @ (fit.nodes[0] - fit.sigma2_v) ** 2 if finite else np.inf
        else:
            if spec.mismeasured:
                data, name = (
                    data.replace(
                        sampling_var=data.sampling_var
                        + spec.covariate_error().of_prediction(fit.beta[0])
                    ),
                    "pr",
                )
            variance = variance_and_bias(data.regression(), name, fit)[0][0]
        return {"sigma2_v": (self.sigma2_v, float(np.sqrt(variance)))}

    def _predictor(
        self, areas: Areas, which: str, **chosen: Any
    ) -> AreaPredictor | YbarraLohrPredictor:
        spec, fit, synthetic = self._data, self._state.fit, which == "synthetic"
        all_sampled = areas is spec.areas and len(areas.x) == len(spec.data.x)
        x = spec.data.x if all_sampled else areas.x @ spec.basis
        if spec.mismeasured:
            return YbarraLohrPredictor(
                spec.data,
                spec.covariate_error(),
                fit,
                x,
                spec.covariate_error(areas),
                areas.position,
                synthetic,
            )
        method = self._state.method
        return AreaPredictor(
            spec.data, method, fit, x, areas.position, synthetic, spec.transformation, spec.naive
        )

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        if "pretest" not in methods or not isinstance(predictor, AreaPredictor):
            options.inapplicable("to an MSE other than 'pretest'", **chosen)
        elif chosen.get("pretest_alpha") is not None:
            alpha = options.number(chosen["pretest_alpha"], "pretest_alpha", 0, 1)
            return dataclasses.replace(
                predictor, method=predictor.method.replace(pretest_alpha=alpha)
            )
        return predictor

    def _direct(self, **chosen: Any) -> tuple[Array, Array, Array | None]:
        return self._data.direct, self._data.direct_var, self._data.n

    def _effects(self) -> tuple[Array, Array]:
        return self._predictor(self._data.areas, "eblup").effects()

    def _fitted(self) -> Array:
        return self._data.data.x @ self._state.fit.beta[0] + self._effects()[1]

    def _describe(self) -> dict[str, str]:
        spec, outcome = self._data, self._state
        lines = {"Target": "area mean"}
        if outcome.fit.switched[0]:
            lines["Method"] = (
                f"{self.method.upper()} ({'synthetic' if self.method == 'pt' else 'AML'})"
            )
        if spec.transformation:
            lines["Transformation"] = spec.transformation + ", naive" * spec.naive
        if outcome.self_benchmark:
            lines["Self-benchmark"] = outcome.self_benchmark.upper()
        if spec.data.df is not None:
            lines["Variances"] = "estimated"
        if spec.n is not None:
            lines["Units"] = f"{spec.n.sum():,.0f}"
        return lines

    def _boundary_message(self) -> str:
        if self._data.mismeasured:
            return (
                "The area variance is estimated at zero: the errors in exog_var account for all "
                "the spread about the regression. Check them, and prefer the bootstrap interval."
            )
        return (
            "The area variance is estimated at zero, so every estimate is synthetic and the direct "
            "estimates get no weight. method='areml', 'areml_yl', 'reml_aml' or 'hb' keep it "
            "positive."
        )

    def _area_effects_test(self) -> HypothesisTest | None:
        if self._data.mismeasured or self._data.data.exact.any():
            return None
        (statistic,), (pvalue,) = datta_hall_mandal_test(self._data.data.regression())
        return HypothesisTest(float(statistic), self.df_resid, float(pvalue))

    def _test_caveat(self) -> str | None:
        return None if self._data.data.df is None else _LIBERAL

    @options.strict
    def test_area_effects(
        self,
        method: str = "chi2",
        *,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the area variance is zero (Datta, Hall and Mandal 2011).

        Parameters
        ----------
        method : {"chi2", "bootstrap"}
            The chi-square law is exact for known sampling variances. With `estimated_var`
            it rejects too often, and warns; the bootstrap then draws the variances too.
        n_boot, rng, n_jobs, progress
            As in `mse`.

        Returns
        -------
        HypothesisTest
        """
        method = options.choice(method, "method", ("chi2", "bootstrap"))
        plan, data = Run(n_boot, rng, n_jobs, progress).plan((method,)), self._data.data
        test = self._area_effects_test()
        if test is None:
            raise InputError(
                "The test of area effects needs error-free covariates and no zero variance."
            )
        if method == "bootstrap":
            draw = partial(datta_hall_mandal_null, data)
            pvalue = bootstrap_pvalue(draw, test.statistic, block_size(len(data.y)), plan)
            return test._replace(pvalue=float(pvalue))
        if caveat := self._test_caveat():
            warn(caveat, InferenceWarning)
        return test
