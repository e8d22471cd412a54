"""The empirical best predictor of poverty and inequality indicators."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..._inputs import options
from ..._inputs.source import Source
from ..._numerics.record import Array
from ...exceptions import InputError
from .._linear.base import UnitModel
from .census_input import CensusAreas
from .data import EBPData, read_poverty
from .fit import BoxCox, fit_transformed
from .results import EBPResults, EBPState


class EBP(UnitModel):
    """The empirical best predictor of Molina and Rao (2010), for poverty mapping.

    A nested-error model is fitted to the transformed response. An area's indicator is then
    predicted by its expectation over the census, given the sample.

    Parameters
    ----------
    endog, exog, area, missing
        As in `NestedErrorEBLUP`. The response is on its original scale.
    census : DataFrame
        A row for each unit of the population, with its area and covariates. A Dask
        DataFrame is processed by partition, on the active client.
    census_counts : str, Series or array_like, optional
        The number of like units that each census row stands for.
    census_weights : str, Series or array_like, optional
        Each unit's weight in the indicators, such as household size. The direct estimates
        use it too if the sample has a column of the same name.
    census_includes_sample : bool
        True: the census is the whole population, and needs no link to the survey. False: it
        holds only the units outside the sample, and the observed values stand for the rest.
    weights : str, Series or array_like, optional
        Survey weights, for the pseudo-EB of Guadarrama, Molina and Rao (2018).
    transformation : {"log", "log_shift", "boxcox", None}
        Applied to the response plus `shift`. "log_shift" estimates the shift and "boxcox" the
        power, by the likelihood, unless `shift` or `boxcox_lambda` fixes it.
    shift : float or "auto", optional
        "auto" adds nothing to a positive response. Otherwise it lifts the lowest value to a
        tenth of its distance from the median.
    boxcox_lambda : float, optional
    threshold : float, str or Series, optional
        The poverty line: a number, a census column, or a Series by area. The default is 60%
        of the sample's weighted median. It counts as known.

    See Also
    --------
    EBPResults

    References
    ----------
    Molina and Rao (2010), Canadian Journal of Statistics 38, 369-385.

    Examples
    --------
    >>> from saestat import EBP, datasets
    >>> survey, census = datasets.make_survey()
    >>> results = EBP.from_formula(
    ...     "income ~ education + rooms + employed", survey, area="area", census=census
    ... ).fit()
    >>> results.predict(indicator=["head_count", "gini"]).shape
    (40, 2)
    """

    _data: EBPData

    @options.strict
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        area: Any = None,
        census: Any = None,
        census_counts: Any = None,
        census_weights: Any = None,
        census_includes_sample: bool = True,
        weights: Any = None,
        transformation: str | None = "log",
        shift: float | str | None = None,
        boxcox_lambda: float | None = None,
        threshold: Any = None,
        missing: str = "drop",
    ) -> None:
        spec = read_poverty(
            Source.of_arrays(endog, exog),
            area=area,
            census=census,
            census_counts=census_counts,
            census_weights=census_weights,
            census_includes_sample=census_includes_sample,
            weights=weights,
            transformation=transformation,
            shift=shift,
            boxcox_lambda=boxcox_lambda,
            threshold=threshold,
            missing=missing,
        )
        self._attach(spec)

    def _areas(self, exog: Any) -> CensusAreas:
        if exog is not None and not isinstance(exog, CensusAreas):
            return self._data.read_census(exog, "exog")
        areas = self._data.areas if exog is None else exog
        if not isinstance(areas, CensusAreas):
            raise InputError(
                "Estimates of areas need population data: give census=, or a census as exog."
            )
        return areas

    def _without_data(self) -> EBP:
        spec = super()._without_data()._data
        if isinstance(spec.areas, CensusAreas):
            spec = spec.replace(areas=spec.areas.replace(part=None, lazy=None))
        return self._from_parts(spec=spec)

    @cached_property
    def _transformed(self) -> tuple[UnitModel, float]:
        """The linear model under the ML transformation, and that transformation's log Jacobian."""
        spec, y = self._data, self._data.sample.require_rows("loglike").y
        units = spec.units()
        transform: BoxCox = spec.poverty.family.fit(units, y, "ml")
        linear = spec.linear().replace(response=units.reduce(transform.forward(y)[None]))
        return UnitModel._from_parts(spec=linear), transform.log_jacobian(y)

    def _loglike(self, beta: Array, variances: Array | None) -> float:
        linear, jacobian = self._transformed
        return linear._loglike(beta, variances) + jacobian

    @options.strict
    def fit(self, method: str = "reml") -> EBPResults:
        """Estimate the transformation, the two variances and the coefficients.

        Parameters
        ----------
        method : {"reml", "ml", "areml", "aml"}
            As in `NestedErrorEBLUP.fit`.

        Returns
        -------
        EBPResults
        """
        spec = self._data
        estimator = self._method(
            options.choice(method, "method", ("reml", "ml", "areml", "aml")), pseudo=spec.weighted
        )
        self._require_support(estimator)
        y = spec.sample.require_rows("A fit").y
        transformed = fit_transformed(spec.units(), y, spec.poverty.family, estimator)
        t = transformed.transform.forward(y)
        if transformed.transform.power and t.std() < 1e-9 * abs(t.mean()):
            raise InputError(
                f"In these units the power {transformed.transform.power:.3g} leaves too few digits of "
                "the response. Divide it, and the threshold, by a power of ten near its median."
            )
        return EBPResults(
            self,
            EBPState(
                estimator, transformed.fit, transformed, transformed.transform.log_jacobian(y)
            ),
        )._finish()
