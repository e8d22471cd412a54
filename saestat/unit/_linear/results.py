"""The results of the linear unit-level models."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from ..._core.prediction import Run
from ..._core.results import SmallAreaResults
from ..._inference.bootstrap import bootstrap_pvalue
from ..._inference.hypothesis_test import HypothesisTest
from ..._inference.predictor import BOOTSTRAPS, Predictor, block_size
from ..._inputs import options
from ..._inputs.population import Areas
from ..._numerics.linalg import dot
from ..._numerics.profile_likelihood import LARGEST_RATIO
from ..._numerics.record import Array, Record
from ...exceptions import InputError
from .base import UnitModel
from .bootstrap import permuted_f_statistics
from .data import UnitData
from .diagnostics import UnitChecks
from .fit import UnitFit, UnitMethod, ancova_f_test, fit_units, unit_loglike
from .mse import Shrinkage, directions, variance_moments
from .predictor import UnitPredictor


@dataclass(frozen=True, eq=False)
class UnitState(Record):
    """A unit-level fit and how it was made."""

    method: UnitMethod
    fit: UnitFit


class UnitResults(UnitChecks, SmallAreaResults):
    """The results of a linear unit-level model; `SmallAreaResults` has the shared members.

    Attributes
    ----------
    sigma2_v, sigma2_e : float
        The variances of the area effects and of the unit errors.
    cov_re : DataFrame
        The covariance of the random effects.

    Notes
    -----
    Beside "eblup", `which` may be "synthetic"; "direct", the sample mean (weighted if
    there are weights) with its design variance; "greg", the direct estimate adjusted by
    least-squares coefficients; or "new_greg", adjusted by the mixed model (Lehtonen and
    Veijanen 1999).

    The bootstraps take ``distribution="normal"`` or ``"moments"``. The latter matches the
    kurtosis of the effects and errors, as in Hall and Maiti (2006).
    """

    _WHICH: ClassVar[tuple[str, ...]] = ("eblup", "synthetic", "direct", "greg", "new_greg")
    _MSE_OPTIONS: ClassVar[tuple[str, ...]] = ("distribution",)
    _state: UnitState
    model: UnitModel

    def __init__(self, model: UnitModel, outcome: UnitState) -> None:
        super().__init__(model, outcome)
        fit = outcome.fit
        self.method, self.converged = outcome.method.name, bool(fit.converged[0])
        self.sigma2_e = float(fit.sigma2_e[0])
        values = np.linalg.eigvalsh(fit.ratio[0])
        self._no_error = bool(
            outcome.method.level == "area"
            and values[0] > 1e-3 * LARGEST_RATIO / model._data.layout.zz.min()
        )
        self.singular = bool(values[0] <= 1e-13 * values[-1]) or self._no_error
        if outcome.method.level == "area":
            self.nobs = len(self._sample.labels)
            self.df_resid = self.nobs - len(self.params)

    @property
    def _data(self) -> UnitData:
        return self.model._data

    @property
    def _restricted(self) -> bool:
        return self._state.method.restricted

    def _coefficients(self) -> tuple[Array, Array]:
        basis, fit = self._data.basis, self._state.fit
        return basis @ fit.beta[0], basis @ fit.cov[0] @ basis.T

    @property
    def _random_names(self) -> list[str]:
        random = self._data.population.random
        return ["Intercept"] if random is None else random.names

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects, in natural units."""
        basis, ratio = self._data.z_basis, self._state.fit.ratio[0]
        cov = basis @ ratio @ basis.T
        if self._data.diagonal:
            rounding = 1e-13 * np.diag(np.abs(basis) @ np.abs(ratio) @ np.abs(basis).T)
            cov = np.diag(np.where(np.diag(cov) > rounding, np.diag(cov), 0))
        return pd.DataFrame(
            self.sigma2_e * (cov + cov.T) / 2, self._random_names, self._random_names
        )

    @property
    def sigma2_v(self) -> float:
        """The variance of the random intercept."""
        return float(self.cov_re.iloc[0, 0]) if self._random_names[0] == "Intercept" else 0.0

    @cached_property
    def llf(self) -> float:
        """The unweighted log-likelihood at the estimated variances: restricted under REML."""
        spec, (method, fit) = self._data, (self._state.method, self._state.fit)
        data = method.data_used(spec.layout, spec.response)
        value = unit_loglike(*data, fit.ratio[0], self.sigma2_e, restricted=self._restricted)
        return value + self._restricted * float(np.linalg.slogdet(spec.basis)[1])

    def _variances(self) -> dict[str, tuple[float, float]]:
        spec, method, names = self._data, self._state.method, self._random_names
        cov = variance_moments(
            method.data_used(spec.layout, spec.response)[0], self._state.fit, method
        )[0]
        rows, columns = self.model._entries()
        loads = (spec.z_basis @ directions(method, len(names)) @ spec.z_basis.T)[:, rows, columns].T
        se = self.sigma2_e * np.sqrt(
            np.abs(np.append(dot(loads @ cov[:-1, :-1], loads), cov[-1, -1]))
        )
        labels = [
            f"var({names[i]})" if i == j else f"cov({names[i]}, {names[j]})"
            for i, j in zip(rows, columns, strict=True)
        ]
        values = [*self.cov_re.to_numpy()[rows, columns].tolist(), self.sigma2_e]
        labels = [*(labels if method.slopes else ["sigma2_v"]), "sigma2_e"]
        return dict(zip(labels, zip(values, se.tolist(), strict=True), strict=True))

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> Predictor:
        spec, outcome = self._data, self._state
        return UnitPredictor(
            spec.layout, spec.response, outcome.method, outcome.fit, spec.target(areas), which
        )

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        bootstrap, moments = bool(set(methods) & set(BOOTSTRAPS)), False
        if not bootstrap:
            options.inapplicable(f"to the {methods[0]} method; ask for the bootstrap", **chosen)
        elif chosen.get("distribution") is not None:
            moments = (
                options.choice(chosen["distribution"], "distribution", ("normal", "moments"))
                == "moments"
            )
        if moments or "jackknife" in methods or (bootstrap and self._data.layout.ones is None):
            assert isinstance(predictor, UnitPredictor)
            units = self._data.units("This resampling method")
            return predictor.with_units(units, self._sample.require_rows().y, moments=moments)
        return predictor

    def _direct(self, **chosen: Any) -> tuple[Array, Array, Array | None]:
        spec = self._data
        return spec.response.direct[0], spec.direct_var, spec.layout.n

    def _columns(self, areas: Areas, which: str, **chosen: Any) -> dict[str, Array]:
        columns, spec = super()._columns(areas, which, **chosen), self._data
        if areas.size is not None and spec.population.fpc and not spec.weighted:
            left = 1 - np.nan_to_num(columns["n"] / areas.size)
            columns["direct_se"] = np.where(left == 0, 0, columns["direct_se"] * np.sqrt(left))
        return columns

    def _all_effects(self) -> tuple[Array, Array]:
        """Return gamma and the (m, q) random effects, in the user's units."""
        spec = self._data
        shrinkage = Shrinkage(spec.layout, self._state.fit, pseudo=self._state.method.pseudo)
        return shrinkage.gamma()[0], shrinkage.effects(spec.response)[0] @ spec.z_basis.T

    def _effects(self) -> tuple[Array | None, Array]:
        gamma, effects = self._all_effects()
        return gamma, effects[:, 0]

    def _fitted(self) -> Array:
        rows, effects = self._sample.require_rows("A fitted value"), self._all_effects()[1]
        random = (
            dot(rows.extras["z"], effects[rows.codes])
            if "z" in rows.extras
            else effects[rows.codes, 0]
        )
        return rows.x @ self.params + random

    def _describe(self) -> dict[str, str]:
        spec = self._data
        sized = (
            spec.population.size is not None if spec.areas is None else spec.areas.size is not None
        )
        lines = {
            "Target": "finite-population mean"
            if sized and spec.population.fpc
            else "model mean, X'b + v"
        }
        if self._state.method.level == "area":
            lines["Fitted to"] = "area means"
        if spec.weighted:
            lines["Survey weights"] = "Yes" if self._state.method.pseudo else "direct and GREG only"
        if spec.population.error_var is not None:
            lines["Error variances"] = "unequal"
        return lines | {"Units": f"{self._sample.nobs:,}"}

    def _boundary_message(self) -> str:
        if self._no_error:
            return (
                "The error variance is estimated at zero from the area means, so the estimates "
                "are not shrunk and their MSEs are unreliable. Use level='unit'."
            )
        if self._state.method.slopes:
            return (
                "cov_re is estimated as singular: a variance is zero or a correlation is 1 or "
                "-1. The fit is valid, but a smaller re_formula or re_cov='diagonal' may do as "
                "well."
            )
        return (
            "The area variance is estimated at zero, so the areas' own data get no weight. "
            "method='areml' of NestedErrorEBLUP or PseudoEBLUP keeps it positive."
        )

    def _area_effects_test(self) -> HypothesisTest:
        return self.test_area_effects()

    @options.strict
    def test_area_effects(
        self,
        method: str = "f",
        *,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that there are no random effects at all. Survey weights play no part.

        Parameters
        ----------
        method : {"f", "bootstrap"}
            The F test of the analysis of covariance is exact for normal errors. "bootstrap"
            permutes residuals instead, and needs no normality.
        n_boot, rng, n_jobs, progress
            As in `mse`.

        Returns
        -------
        HypothesisTest
        """
        method, spec = options.choice(method, "method", ("f", "bootstrap")), self._data
        plan = Run(n_boot, rng, n_jobs, progress).plan((method,))
        (statistic,), between, within = ancova_f_test(spec.layout, spec.response)
        pvalue = special.fdtrc(between, within, statistic)
        if method == "bootstrap":
            y = self._sample.require_rows("The bootstrap test").y
            draw = partial(permuted_f_statistics, spec.units(), y)
            pvalue = bootstrap_pvalue(draw, statistic, block_size(len(y)), plan)
        return HypothesisTest(float(statistic), (between, within), float(pvalue))

    @options.strict
    def test_contextual(self, terms: Any = None) -> HypothesisTest:
        """Test whether covariates' population area means belong in the model.

        If they do and are left out, the coefficients mix the effects within and between
        areas, and the estimates are biased (Namazi-Rad and Steel 2011). A small p-value
        calls for ``contextual=``.

        Parameters
        ----------
        terms : str or list of str, optional
            The terms to test. The default is the model's own contextual terms or, if it has
            none, all that vary within areas.

        Returns
        -------
        HypothesisTest
            A Wald F test under REML, on the degrees of freedom between areas.
        """
        spec, design = self._data, self._sample.design
        present = list(spec.population.contextual)
        if terms is not None:
            columns = design.columns_of(terms, "terms")
        else:
            columns = present or spec.population.varying_columns()
        if not columns:
            raise InputError(
                "No covariate varies within areas, so there is no contextual effect to test."
            )
        added = [k for k in columns if k not in present]
        spec = spec.with_context(added) if added else spec
        method = self._state.method.replace(name="reml", level="unit")
        fit = fit_units(spec.layout, spec.response, method)
        rows = spec.basis[[len(design.names) + (present + added).index(k) for k in columns]]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        effect = rows @ fit.beta[0]
        statistic = float(effect @ np.linalg.solve(rows @ fit.cov[0] @ rows.T, effect)) / len(rows)
        df = max(len(spec.layout.n) - len(spec.basis) + len(spec.layout.within), 1)
        return HypothesisTest(
            statistic, (len(rows), df), float(special.fdtrc(len(rows), df, statistic))
        )


class NestedErrorResults(UnitResults):
    """The results of `NestedErrorEBLUP`; `UnitResults` describes them."""


class PseudoEBLUPResults(UnitResults):
    """The results of `PseudoEBLUP`; `UnitResults` describes them.

    The covariance of the coefficients is the sandwich of You and Rao (2002).
    """

    def __init__(self, model: UnitModel, outcome: UnitState) -> None:
        super().__init__(model, outcome)
        self.cov_type = "sandwich"


class TwoLevelResults(UnitResults):
    """The results of `TwoLevelModel`; `UnitResults` describes them.

    `gamma` is the share of the variance of an area's random part, at its sample means, that
    its own data remove. With a random intercept alone that is the usual weight.
    """

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted effects, with a row for each area; zero where there is no sample."""
        return pd.DataFrame(*self._by_area(self._all_effects()[1]), columns=self._random_names)
