"""The results of the Fay-Herriot model with regions."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._core.domains import Domains
from ..._core.levels import ADJUSTED, area_loads, level_test, region_shares, zero_variances
from ..._core.prediction import Request
from ..._diagnostics.builder import DiagnosticsBuilder
from ..._inference.fit_summary import AreaEffects, DirectEstimates, FitSummary
from ..._inference.hypothesis_test import HypothesisTest
from ..._inference.nested import NestedPredictor
from ..._inference.predictor import Predictor
from ..._inputs.levels import Hierarchy
from ..._mixed.fit import MixedFit
from ..._mixed.rows import NestedRows
from ..._numerics.profile_likelihood import in_user_units
from ..._numerics.record import Array
from ...exceptions import InputError
from .diagnostics import check_areas
from .fit import MixedAreaFit
from .regions import RegionPredictor, SummedPredictor, area_targets
from .results import FayHerriotResults


class RegionResults(FayHerriotResults):
    """The results of `FayHerriot` with `region`; `FayHerriotResults` describes them."""

    @property
    def _hierarchy(self) -> Hierarchy:
        return cast(Hierarchy, self._data.hierarchy)

    @cached_property
    def _rows(self) -> NestedRows:
        return self._data.region_rows()

    @property
    def _mixed(self) -> MixedFit:
        return cast(MixedAreaFit, self._state.fit).mixed()

    @property
    def sigma2_region(self) -> float:
        """The variance of the region effects."""
        return float(self._mixed.theta[0, 1])

    @property
    def region_effects(self) -> pd.Series:
        """The predicted effect of each sampled region."""
        effects = self._rows.effects(self._mixed)[0][1]
        return pd.Series(effects, self._hierarchy.regions, name="random_effect")

    def test_region_effects(self) -> HypothesisTest:
        """Test that the regions do not differ.

        Returns
        -------
        HypothesisTest
            An F test of the regions against the areas within them, which is approximate.
        """
        return level_test(self._rows, self._hierarchy.names, "region")

    def _area_effects_test(self) -> tuple[HypothesisTest | None, str | None]:
        if self._data.sampled.exact.any():
            return None, None
        return level_test(self._rows, self._hierarchy.names, "area"), None

    def _fit_summary(self) -> FitSummary:
        boundary = zero_variances(self._hierarchy.names, self._mixed.theta[0])
        if boundary and self._data.transformation:
            boundary += " But it biases small rates upward. The default interval allows for zero."
        lines = {"Regions sampled": f"{self._rows.means.tree.counts[1]:,}"}
        summary = self._area_summary(boundary, lines)
        notes = (ADJUSTED,) if summary.method in ("areml", "aml") else ()
        return dataclasses.replace(summary, notes=notes)

    def _log_likelihood(self) -> float:
        likelihood = self._rows.likelihood(self.method)
        value = likelihood.loglike(likelihood.gls(self._mixed.theta[0]))
        return in_user_units(value, self._data.basis) if self._fit.restricted else value

    def _variances(self) -> dict[str, tuple[float, float]]:
        values, se = self._rows.likelihood(self.method).estimates(self._mixed.theta[0], 1.0)
        pairs = zip(values.tolist(), se.tolist(), strict=True)
        return dict(zip(("sigma2_v", "sigma2_region"), pairs, strict=False))

    def _effects(self) -> AreaEffects:
        effects, gamma = self._rows.effects(self._mixed)
        return AreaEffects(effects[0], gamma[0])

    def _region_part(self) -> Array:
        return self.region_effects.to_numpy()[self._hierarchy.region_of_area]

    def _fitted(self) -> Array:
        return super()._fitted() + self._region_part()

    def _predictor(self, domains: Domains, request: Request) -> Predictor:
        data, areas, synthetic = self._data, domains.areas, request.which == "synthetic"
        m, x = len(data.sampled.y), areas.x @ data.basis
        exact = np.zeros(m, dtype=bool) if synthetic else data.sampled.exact
        targets = area_targets(x, area_loads(self._hierarchy, areas, m), exact)
        linear = NestedPredictor(self._rows, self.method, self._mixed, targets, True, synthetic)
        if not (domains.are_areas or data.transformation):
            return dataclasses.replace(linear, targets=targets.summed(region_shares(domains)))
        predictor = RegionPredictor(
            data.sampled, self._state.method, self._state.fit, x, areas.position, synthetic,
            data.transformation, data.naive, linear=linear,
        )  # fmt: skip
        return (
            predictor if domains.are_areas else SummedPredictor(predictor, region_shares(domains))
        )

    def _direct(self, domains: Domains, request: Request) -> DirectEstimates:
        direct = super()._direct(domains, request)
        return direct if domains.are_areas else direct.summed(region_shares(domains, quiet=True))

    def _diagnose(self, neighbours: Any) -> DiagnosticsBuilder:
        """Check the areas about their regions' predicted effects."""
        checks, sampled = self._start_checks(), self._data.sampled
        data = self._data.replace(sampled=sampled.replace(y=sampled.y - self._region_part()))
        total = self.sigma2_v + self.sigma2_region
        check_areas(checks, data, self._state.fit, self._fit, neighbours=neighbours)
        checks.r_squared(data.sampled_x, self._fit.params, self._fit.cov_params, total)
        return checks

    def _conditional_aic(self) -> float:
        raise InputError("caic does not cover region=. Use aic or bic, or criterion='fence'.")
