"""The model checks that every result offers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._diagnostics.builder import (
    BIAS,
    COVERAGE,
    EFFECTS,
    FIT,
    INFLUENCE,
    NO_POPULATION,
    NOT_NORMAL,
    R_SQUARED,
    REMOVED,
    DiagnosticsBuilder,
)
from .._diagnostics.statistics import pooled_unit_variance
from .._diagnostics.table import Diagnostics
from .._inputs import options
from .._numerics.direct import weighted_means
from .._numerics.record import Array
from ..exceptions import InputError

_COLUMNS = ("std_effect", "leverage", "cooks_distance", "direct", "estimate")


class Checks:
    """Diagnostics and criteria for model choice."""

    def _checked(self) -> Any:
        """Return the results whose model is to be checked."""
        return self

    def _examine(self: Any, found: DiagnosticsBuilder, neighbours: Any) -> None:
        """Add the model's checks."""
        options.inapplicable(f"to {type(self.model).__name__}", neighbours=neighbours)
        self._check_estimates(found, NOT_NORMAL)

    def _check_estimates(self: Any, found: DiagnosticsBuilder, reason: str) -> None:
        """Add what needs only estimates and residuals, and the reason why there is no more."""
        found.mark_unavailable(reason, EFFECTS, FIT, BIAS)
        self._design_coverage(found)
        found.mark_unavailable(reason, INFLUENCE, R_SQUARED)
        if self.resid is not None:
            factors = self._sample.rows.extras.get("error_var", 1.0)
            found.residuals = _robustly_scaled(self.resid / np.sqrt(factors))
        gamma, effects = self._effects()
        if gamma is not None and gamma.all():
            found.areas["std_effect"] = _robustly_scaled(effects / np.sqrt(gamma))

    def _design_coverage(self: Any, found: DiagnosticsBuilder) -> None:
        """Check the estimates against the direct estimates' own margins of error."""
        if "estimate" not in found.areas:
            return found.mark_unavailable(NO_POPULATION, COVERAGE)
        if self._sample.rows is None and getattr(self.model._data, "weighted", False):
            return found.mark_unavailable(REMOVED, COVERAGE)
        direct, variance, _ = self._direct()
        # A variance from two or three units is too often near zero to standardise by.
        variance = np.fmax(variance, self._pooled_variances())
        se = np.sqrt(np.where(variance > 0, variance, np.nan))
        found.coverage((direct - found.areas["estimate"]) / se)

    def _pooled_variances(self: Any) -> Array:
        """Return the direct estimates' variances if units vary alike in all areas."""
        _, variance, n = self._direct()
        rows = self._sample.rows
        if rows is None or "weights" not in rows.extras:
            return variance if n is None else pooled_unit_variance(variance, n) / n
        # Unequal weights bias the design variance of a small sample downwards.
        w, codes = rows.extras["weights"], rows.codes
        unit = pooled_unit_variance(weighted_means(rows.y, codes, len(n))[1], n)
        return unit * np.bincount(codes, w * w) / np.bincount(codes, w) ** 2

    def _sampled(self: Any, values: Array) -> Array:
        """Carry rows of the table of areas to the sampled areas; NaN where it lacks one."""
        position = self.model._data.areas.position
        out = np.full((len(self._sample.labels), *values.shape[1:]), np.nan)
        out[position[position >= 0]] = values[position >= 0]
        return out

    @options.strict
    def diagnostics(self, alpha: float = 0.05, *, neighbours: Any = None) -> Diagnostics:
        """Check the model against its data.

        Parameters
        ----------
        alpha : float
            The level of each test. Of several checks, one may well fail by chance.
        neighbours : optional
            For Fay-Herriot, adds Moran's I: a labelled matrix, an edge list, a sparse matrix
            or a libpysal object, as in `SpatialFayHerriot`.

        Returns
        -------
        Diagnostics

        Notes
        -----
        The tests are of the model, so they rest on its REML fit whatever the method, and
        on the scale on which it is fitted. Each is in a form that keeps its level; see
        docs/checking.md.
        """
        alpha, results = options.number(alpha, "alpha", 0, 0.5), self._checked()
        sample = results._sample
        found = DiagnosticsBuilder(sample.labels, areas={"direct": results._direct()[0]})
        if results.model._data.areas is not None:
            found.areas["estimate"] = results._sampled(results.predict().to_numpy())
        results._examine(found, neighbours)
        residuals = None
        if sample.rows is not None and found.residuals is not None:
            residuals = pd.Series(found.residuals, sample.rows.index, name="std_resid", copy=True)
        columns = {name: found.areas[name] for name in _COLUMNS if name in found.areas}
        areas = pd.DataFrame(columns, sample.labels, copy=True)
        return Diagnostics(found.checks, alpha, residuals, areas, found.covariates)

    def _caic(self: Any) -> float:
        """Return the conditional AIC."""
        raise InputError(
            f"{type(self.model).__name__} has no conditional AIC. To choose its terms, use "
            "select(model, 'fence')."
        )

    @property
    def caic(self: Any) -> float:
        """The conditional AIC, which judges predictions for the sampled areas; less is better.

        It is that of Han (2013) for Fay-Herriot, and of Vaida and Blanchard (2005) for the
        unit-level models. Unlike `aic`, it compares REML fits with different covariates.
        An estimator that it does not cover raises `InputError`.
        """
        linear = self._checked()
        # As `aic` does, count a transformation of the units: its Jacobian and its parameter.
        extra = self._parameter_count - linear._parameter_count
        return float(linear._caic() + 2 * (extra - getattr(self._state, "log_jacobian", 0)))


def _robustly_scaled(resid: Array) -> Array:
    """Divide by the median absolute residual, so that outliers do not hide themselves."""
    scale = np.median(np.abs(resid)) / special.ndtri(0.75) or np.sqrt(np.mean(resid**2))
    return resid / scale if scale > 0 else resid
