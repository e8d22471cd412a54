"""The plots that every result offers."""

from __future__ import annotations

from typing import Any

from .._inputs import options
from .._report.plots import canvas
from .._report.plots.diagnostics import plot_diagnostics
from .._report.plots.maps import geometry_of
from .._report.reliability import CV_THRESHOLDS
from .estimates import AreaEstimates


class Plots:
    """Plots of a fit. They need matplotlib, and each returns its figure.

    Those of the estimates call ``get_prediction`` each time. To draw several from one
    bootstrap, call it once and use the same methods of the `AreaEstimates`.
    """

    def _to_plot(self: Any, caller: str, given: dict[str, Any]) -> AreaEstimates:
        """Return the estimates to plot; a missing matplotlib shows before a long bootstrap."""
        canvas.pyplot()
        known = [*self._PREDICT_OPTIONS, *self._MSE_OPTIONS]
        # An override of get_prediction may leave its base's keywords to **kwargs.
        bases = [vars(kind).get("get_prediction") for kind in type(self).__mro__]
        for method in filter(None, [getattr(self, caller), *bases]):
            known += options.keywords_of(method)
        options.reject_unknown(caller, given, known)
        return self.get_prediction(**given)

    def plot_estimates(
        self, *, alpha: float = 0.05, direct: bool = True, ax: Any = None, **kwargs: Any
    ) -> Any:
        """Plot the estimates in rising order, with their intervals and the direct estimates.

        Parameters
        ----------
        alpha, direct, ax
            As in `AreaEstimates.plot_estimates`.
        **kwargs
            Passed to ``get_prediction``.

        Returns
        -------
        Figure
        """
        estimates = self._to_plot("plot_estimates", kwargs)
        return estimates.plot_estimates(alpha=alpha, direct=direct, ax=ax)

    def plot_shrinkage(self, *, alpha: float = 0.05, ax: Any = None, **kwargs: Any) -> Any:
        """Plot the estimates and their intervals against the direct estimates.

        Parameters
        ----------
        alpha, ax
            As in `AreaEstimates.plot_shrinkage`.
        **kwargs
            Passed to ``get_prediction``.

        Returns
        -------
        Figure
        """
        return self._to_plot("plot_shrinkage", kwargs).plot_shrinkage(alpha=alpha, ax=ax)

    def plot_cv(self, *, cv_thresholds: Any = CV_THRESHOLDS, ax: Any = None, **kwargs: Any) -> Any:
        """Plot the CVs of the estimates beside those of the direct estimates.

        Parameters
        ----------
        cv_thresholds, ax
            As in `AreaEstimates.plot_cv`.
        **kwargs
            Passed to ``get_prediction``.

        Returns
        -------
        Figure
        """
        return self._to_plot("plot_cv", kwargs).plot_cv(cv_thresholds=cv_thresholds, ax=ax)

    @options.strict
    def plot_diagnostics(self, *, fig: Any = None) -> Any:
        """Plot the figures behind ``diagnostics``, with a panel for each that the model has.

        The panels are normal quantile plots of the standardised residuals and area effects,
        with pointwise 95% bands; the residuals against the regression part; Cook's distance
        against leverage; and the estimates against the direct estimates. Of more than 5,000
        values, a quantile plot shows the 500 at each end and an even selection of the rest.

        Parameters
        ----------
        fig : Figure or SubFigure, optional
            Where to add the panels.

        Returns
        -------
        Figure
        """
        return plot_diagnostics(self, fig)

    def plot_map(
        self,
        geodata: Any,
        column: str = "estimate",
        *,
        area: Any = None,
        cmap: Any = None,
        vmin: float | None = None,
        vmax: float | None = None,
        cv_thresholds: Any = None,
        ax: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Map the estimates, joined to their shapes by area label.

        Parameters
        ----------
        geodata, column, area, cmap, vmin, vmax, cv_thresholds, ax
            As in `AreaEstimates.plot_map`.
        **kwargs
            Passed to ``get_prediction``.

        Returns
        -------
        Figure
        """
        geometry_of(geodata)
        return self._to_plot("plot_map", kwargs).plot_map(
            geodata,
            column,
            area=area,
            cmap=cmap,
            vmin=vmin,
            vmax=vmax,
            cv_thresholds=cv_thresholds,
            ax=ax,
        )
