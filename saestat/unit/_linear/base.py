"""What the unit-level models share."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.model import SmallAreaModel
from ..._inputs.population import Areas
from ..._numerics.record import Array
from ...exceptions import InputError
from .data import UnitData
from .fit import UnitFit, UnitMethod, at_coefficients, fit_units, unit_loglike


class UnitModel(SmallAreaModel):
    """A linear mixed model for units in areas."""

    _data: UnitData

    def _areas(self, exog: Any) -> Areas:
        spec = self._data
        if exog is not None:
            return spec.population.from_either(exog, spec.sample, spec.areas)
        if spec.areas is None:
            raise InputError(
                "Estimates of areas need population data. Give the model pop_means= (a row for "
                "each area) or census= (a row for each unit), or pass a table of means as exog."
            )
        return spec.areas

    def _method(self, name: str, **more: Any) -> UnitMethod:
        spec = self._data
        slopes = spec.population.random is not None
        axes = np.linalg.inv(spec.z_basis) if slopes and spec.diagonal else None
        return UnitMethod(name, slopes=slopes, axes=axes, **more)

    def _entries(self) -> tuple[Array, Array]:
        """Return the rows and columns of the free entries of cov_re, variances first."""
        q = len(self._data.z_basis)
        rows, columns = ([], []) if self._data.diagonal else np.triu_indices(q, 1)
        return np.r_[:q, rows].astype(int), np.r_[:q, columns].astype(int)

    def _variance_count(self) -> int:
        return len(self._entries()[0]) + 1

    def _loglike(self, beta: Array, variances: Array | None) -> float:
        spec = self._data
        data = at_coefficients(spec.layout, spec.response, np.linalg.solve(spec.basis, beta))
        if variances is None:
            fit = fit_units(*data, self._method("ml"))
            return unit_loglike(*data, fit.ratio[0], fit.sigma2_e[0], restricted=False)
        rows, columns = self._entries()
        cov, inverse = np.zeros_like(spec.z_basis), np.linalg.inv(spec.z_basis)
        cov[rows, columns] = cov[columns, rows] = variances[:-1]
        cov = inverse @ cov @ inverse.T
        if variances[-1] <= 0 or np.linalg.eigvalsh(cov)[0] < -1e-9 * np.trace(cov):
            return -np.inf
        return unit_loglike(*data, cov / variances[-1], variances[-1], restricted=False)

    def _fit(self, method: UnitMethod) -> UnitFit:
        self._require_support(method)
        return fit_units(self._data.layout, self._data.response, method)

    def _require_support(self, method: UnitMethod) -> None:
        layout = self._data.layout
        m, p = len(layout.n), len(self._data.basis)
        if method.level == "area":
            if np.ptp(layout.zz) <= 1e-9 * layout.zz.max():
                raise InputError(
                    "level='area' cannot separate the two variances when all areas have the same "
                    "sample size. Use level='unit'."
                )
            if m < p + 2 or np.linalg.eigvalsh(layout.between().total)[0] < 1e-10:
                raise InputError(
                    "level='area' needs at least two more areas than coefficients, and covariates "
                    "whose area means vary and are not collinear."
                )
        spare = m - (p - len(layout.within)) if method.restricted else m
        if method.adjusted and spare < 3:
            raise InputError(f"method={method.name!r} needs {3 - spare} more sampled area(s).")
