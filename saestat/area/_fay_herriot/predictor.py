"""Predictions of the Fay-Herriot model, their MSEs and their bootstrap."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._inference.intervals import UNBOUNDED, Interval
from ..._inference.predictor import (
    BootstrapSample,
    ErrorCovariance,
    MSEResult,
    Predictor,
    block_size,
    second_order_mse,
)
from ..._numerics.domain_map import DomainMap
from ..._numerics.linalg import dot, quadratic
from ..._numerics.profile_likelihood import Regression
from ..._numerics.record import Array
from ..._numerics.transformations import TRANSFORMATIONS
from .fit import (
    SWITCHING,
    AreaFit,
    AreaMethod,
    SampledAreas,
    datta_hall_mandal_test,
    fit_areas,
    node_blocks,
)
from .mse import conditional_mse, variance_and_bias
from .t_interval import student_interval

_INFLATED = (
    "The MSE of some precise areas is many times their sampling variance: this fit estimates "
    "the area variance too poorly for the formula. Use REML, or the bootstrap."
)


@dataclass
class AreaPredictor(Predictor):
    """The EBLUP or the synthetic estimator for a table of areas.

    Attributes
    ----------
    data, method, fit
        The sampled areas and the fit to them.
    x : ndarray
        The table's design, in the basis of `data`.
    position : ndarray
        Each table row's sampled area, or -1.
    synthetic : bool
        Leave the area effects out.
    transformation : str, optional
    naive : bool
        Transform back without the bias correction.
    """

    data: SampledAreas
    method: AreaMethod
    fit: AreaFit
    x: Array
    position: Array
    synthetic: bool = False
    transformation: str | None = None
    naive: bool = False

    def __post_init__(self) -> None:
        self.n_sampled, self.symmetric = len(self.data.y), True
        self.to_domains = DomainMap(self.position, self.n_sampled)
        # Once the design outgrows the cache, several replicates should share each pass over it.
        self.block = max(block_size(self.n_sampled + len(self.x) // 8), 8)
        self.bounds = (
            TRANSFORMATIONS[self.transformation].bounds if self.transformation else UNBOUNDED
        )
        self.mse_methods = self._valid_methods()
        self.intervals = ("normal", "bootstrap", "t") if self.n_sampled > 2 else ("normal",)

    def _valid_methods(self) -> tuple[str, ...]:
        name, methods = self.method.name, ["analytic"]
        if np.isfinite(self.fit.sigma2_v[0]):
            methods += ["bootstrap", "double_bootstrap"]
        if self.synthetic:
            return tuple(methods)
        # The jackknife of Jiang, Lahiri and Wan needs smooth estimating equations and known D.
        if name not in (*SWITCHING, "hb") and self.data.df is None:
            methods.append("jackknife")
        if name in ("reml", "reml_aml"):
            methods += ["zero", "pretest"]
        if name not in SWITCHING and self.data.df is None and not self.transformation:
            methods.append("conditional")
        return tuple(methods)

    @cached_property
    def observed(self) -> Regression:
        """The regression of the real data."""
        return self.data.regression()

    @cached_property
    def _own_x(self) -> Array:
        return self.to_domains(self.data.x, axis=0)

    def gamma(self, a: Array, d: Array) -> Array:
        """Return the weight on each sampled area's direct estimate."""
        with np.errstate(invalid="ignore"):
            gamma = a[:, None] / (a[:, None] + d)
        gamma[:, self.data.exact] = 1
        return gamma

    def _blup(self, a: Array, beta: Array, y: Array, d: Array) -> tuple[Array, Array]:
        """Return the predictions at given parameters, and the weights on the areas' data."""
        gamma = self.gamma(a, d)
        fitted = beta @ self.x.T
        if self.synthetic:
            return fitted, self.to_domains(gamma)
        own = fitted if self.x is self.data.x else beta @ self.data.x.T
        return fitted + self.to_domains(gamma * (y - own)), self.to_domains(gamma)

    def _loading(self, gamma: Array) -> Array:
        return self.x - gamma[..., None] * self._own_x

    def _known_terms(self, a: Array, cov: Array, gamma: Array) -> tuple[Array, Array]:
        """Return g1 and g2, the MSE at known A."""
        g1, g2 = a[:, None] * (1 - gamma), quadratic(self._loading(gamma), cov)
        if not self.synthetic:
            return g1, g2
        return a[:, None] + 0 * g1, g2 - gamma**2 * quadratic(self._own_x, cov)

    def _posterior(self, fit: AreaFit, y: Array, d: Array) -> tuple[Array, Array, Array]:
        """Return the posterior mean, the expected g1 and the rest of the posterior MSE."""
        assert fit.nodes is not None and fit.weights is not None
        data = self.data.regression(y, d)
        eblup = dataclasses.replace(self, synthetic=False)
        origin = fit.beta @ self.x.T
        sums = np.zeros((4, len(y), len(self.x)))
        blocks = (node_blocks(values, data.m + len(self.x)) for values in (fit.nodes, fit.weights))
        for (rows, a), (_, weight) in zip(*blocks, strict=True):
            solution = data.solve(data.precision(a, rows), rows)
            mean, gamma = eblup._blup(a, solution.beta, y[rows], d if len(d) == 1 else d[rows])
            terms = (
                mean - origin[rows],
                (mean - origin[rows]) ** 2,
                *eblup._known_terms(a, solution.cov, gamma),
            )
            own, starts = np.unique(rows, return_index=True)
            sums[:, own] += np.add.reduceat(weight[:, None] * np.stack(terms), starts, axis=1)
        shift, square, g1, g2 = sums
        g1 = np.where(np.isinf(fit.sigma2_v)[:, None] & ~self.to_domains.sampled, np.inf, g1)
        if self.synthetic:
            return origin, g1 + square, g2
        return origin + shift, g1, g2 + np.maximum(square - shift**2, 0)

    def _predict(self, fit: AreaFit, y: Array, d: Array) -> tuple[Array, Array]:
        """Return the prediction on the model's scale and its variance at known parameters."""
        if fit.nodes is not None:
            mean, g1, rest = self._posterior(fit, y, d)
            return mean, g1 + rest
        mean, gamma = self._blup(fit.sigma2_v, fit.beta, y, d)
        return mean, fit.sigma2_v[:, None] * (np.ones_like(gamma) if self.synthetic else 1 - gamma)

    def _back(self, mean: Array, var: Array) -> tuple[Array, Array]:
        """Return the estimate on the original scale and its MSE at known parameters."""
        if not self.transformation:
            return mean, var
        expected, variance = TRANSFORMATIONS[self.transformation].moments(mean, var)
        if not self.naive:
            return expected, variance
        plain = TRANSFORMATIONS[self.transformation].inverse(mean)
        return plain, variance + (plain - expected) ** 2

    @cached_property
    def _model_scale(self) -> tuple[Array, Array]:
        return self._predict(self.fit, self.data.y[None], self.data.sampling_var[None])

    def estimate(self) -> Array:
        """Return the estimates on the original scale."""
        return self._back(*self._model_scale)[0][0]

    def mse_at_known_params(self) -> Array:
        """Return the MSE at known parameters."""
        return self._back(*self._model_scale)[1][0]

    def _terms(self, fit: AreaFit, data: Regression, y: Array, d: Array) -> dict[str, Array]:
        if fit.nodes is not None:
            return dict(zip(("g1", "g2"), self._posterior(fit, y, d)[1:], strict=True))
        gamma = self.to_domains(self.gamma(fit.sigma2_v, d))
        g1, g2 = self._known_terms(fit.sigma2_v, fit.cov, gamma)
        terms = {"g1": g1, "g2": g2}
        if self.synthetic:
            return terms
        variance, bias = variance_and_bias(data, self.method.name, fit)
        if self.method.name == "pt":
            variance = np.where(fit.switched, 0, variance)
        w = self.to_domains(data.precision(fit.sigma2_v))
        b2 = self.to_domains.sampled * (1 - gamma) ** 2
        terms["g3"] = b2 * w * variance[:, None]
        if self.data.df is not None:
            terms["g4"] = 4 * self.to_domains(1 / self.data.df) * fit.sigma2_v[:, None] * gamma * b2
        terms["bias"] = b2 * bias[:, None]
        return terms

    def components(self) -> dict[str, Array]:
        """Return the terms of the analytic MSE, on the model's scale."""
        terms = self._terms(
            self.fit, self.observed, self.data.y[None], self.data.sampling_var[None]
        )
        return {name: values[0] for name, values in terms.items()}

    def _to_original(self, mse: Array, mean: Array, var: Array) -> Array:
        """Carry an MSE back, as the expected squared error when the error is normal."""
        if not self.transformation:
            return mse
        expected, variance = TRANSFORMATIONS[self.transformation].moments(mean, mse)
        return variance + (self._back(mean, var)[0] - expected) ** 2

    def formula_mse(self, method: str) -> MSEResult:
        """Return the analytic, zero, pretest or conditional MSE."""
        if method == "conditional":
            return MSEResult(self._conditional())
        null = method != "analytic" and bool(self.fit.sigma2_v[0] == 0 or self.fit.switched[0])
        if method == "pretest":
            null |= bool(datta_hall_mandal_test(self.observed)[1][0] >= self.method.pretest_alpha)
        if null:
            zero = np.zeros(1)
            cov = self.observed.solve(self.observed.precision(zero)).cov
            gamma = self.to_domains(self.gamma(zero, self.data.sampling_var[None]))
            mse = MSEResult(self._known_terms(zero, cov, gamma)[1][0])
        else:
            terms = self.components()
            mse = second_order_mse(terms)
            d = self.to_domains(self.data.sampling_var)
            if ((terms.get("g3", 0) > 5 * d) & (d > 0)).any():
                mse = mse._replace(caveat=_INFLATED)
        if not self.transformation:
            return mse
        return mse._replace(values=self._to_original(mse.values[None], *self._model_scale)[0])

    def _conditional(self) -> Array:
        if self.fit.nodes is None:
            values = conditional_mse(self.observed, self.method, self.fit.sigma2_v)
            values = self.to_domains(np.where(self.data.exact, 0, values), fill=np.nan)
        else:
            # A posterior mean moves with its own datum by the posterior variance over D.
            (mean,), (variance,) = self._model_scale
            y, d = (self.to_domains(v, fill=np.nan) for v in (self.data.y, self.data.sampling_var))
            values = 2 * variance - d + (mean - y) ** 2
        return np.where(np.isclose(self.x, self._own_x).all(axis=1), values, np.nan)

    def replicate(self, fit: AreaFit, rng: np.random.Generator, size: int) -> BootstrapSample:
        """Draw area means and direct estimates, and variances too if they are estimated."""
        data, sd = self.data, np.sqrt(fit.sigma2_v)[:, None]
        effects, y = rng.standard_normal((2, size, self.n_sampled))
        effects *= sd
        y *= np.sqrt(data.sampling_var)
        y += effects
        y += fit.beta @ data.x.T
        effects = self.to_domains(effects)
        new = ~self.to_domains.sampled
        effects[:, new] = sd * rng.standard_normal((size, int(new.sum())))
        truth = effects + fit.beta @ self.x.T
        d = data.draw_variances(rng, size)
        regression = data.regression(y, d)
        refit = fit_areas(regression, self.method)
        mean, var = self._predict(refit, y, d)
        estimate, leading = self._back(mean, var)
        back = TRANSFORMATIONS[self.transformation].inverse if self.transformation else np.asarray

        def mse() -> Array:
            values = second_order_mse(self._terms(refit, regression, y, d)).values
            return self._to_original(values, mean, var)

        return BootstrapSample(
            estimate,
            back(truth),
            refit.converged,
            refit,
            direct=lambda: self.to_domains(back(y), fill=np.nan),
            leading=lambda: leading,
            mse=mse,
        )

    def leave_one_out(self, area: int) -> tuple[Array, Array]:
        """Predict at the parameters fitted to the other areas."""
        keep = np.arange(self.n_sampled) != area
        rest, shares = self.data.subset(keep), self.method.shares
        method = self.method if shares is None else self.method.replace(shares=shares[keep])
        fit = fit_areas(rest.regression(), method)
        if not fit.converged[0]:
            raise ArithmeticError("the refit did not converge")
        estimate, leading = self._back(
            *self._predict(fit, self.data.y[None], self.data.sampling_var[None])
        )
        return estimate[0], leading[0]

    def on_model_scale(self) -> AreaPredictor:
        """Return the predictor on the model's scale."""
        return dataclasses.replace(self, transformation=None)

    def refit_positive(self) -> AreaPredictor:
        """Return the predictor refitted by adjusted REML, which never gives zero."""
        name = "areml" if self.n_sampled > self.data.x.shape[1] + 2 else "aml"
        method = AreaMethod(name)
        return dataclasses.replace(self, method=method, fit=fit_areas(self.observed, method))

    def t_interval(self) -> Interval:
        """Return the interval that allows for estimated sampling variances."""
        return student_interval(self)

    def interval_caveat(self, method: str) -> str | None:
        """Return the warning for MSEs that may collapse to the synthetic estimator's."""
        if method in ("zero", "pretest") or (self.method.name == "pt" and not self.synthetic):
            return (
                "Normal intervals from a pretest or zero MSE cover far too seldom when the area "
                "variance is small (about 0.81 for a nominal 0.95, with 15 areas). Use the "
                "bootstrap interval."
            )
        return None

    def errors(self) -> ErrorCovariance | None:
        """Return the structure of the errors of the plain EBLUP."""
        if self.transformation or self.synthetic or self.method.name in ("hb", "obp"):
            return None
        gamma = self.to_domains(self.gamma(self.fit.sigma2_v, self.data.sampling_var[None]))[0]
        fit, d = self.fit, self.to_domains(self.data.sampling_var)
        return ErrorCovariance(
            self._loading(gamma),
            fit.beta[0],
            fit.cov[0],
            self.mse_at_known_params(),
            d,
            self._own_x - self.x,
        )

    def effects(self) -> tuple[Array, Array]:
        """Return gamma and the predicted effect of each sampled area, on the model's scale."""
        data, fit = self.data, self.fit
        own = AreaPredictor(data, self.method, fit, data.x, np.arange(self.n_sampled))
        if fit.nodes is None or fit.weights is None:
            gamma = self.gamma(fit.sigma2_v, data.sampling_var[None])[0]
        else:
            gamma = dot(self.gamma(fit.nodes[0], data.sampling_var[None]).T, fit.weights[0])
        return gamma, own.estimate() - data.x @ fit.beta[0]
