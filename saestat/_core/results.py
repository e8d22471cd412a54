"""What every result offers for its areas: estimates, MSEs, intervals and their sums."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from .._inference.predictor import DirectPredictor, Predictor
from .._inputs import options
from .._inputs.messages import in_labels, warn
from .._inputs.population import Areas
from .._numerics.domain_map import DomainMap
from .._numerics.record import Array
from .._report.summary import model_summary
from ..exceptions import BoundaryWarning, ConvergenceWarning, InputError
from .checks import Checks
from .coefficients import CoefficientResults, SmallAreaResultsWrapper
from .estimates import AreaEstimates
from .plots import Plots
from .prediction import Estimation, Run, interval_frame
from .summing import Summing


class SmallAreaResults(Checks, Plots, Summing, CoefficientResults):
    """The results of any small area model.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        The regression coefficients and their statistics, as in statsmodels.
    llf, aic, bic, nobs, df_model, df_resid, resid, fittedvalues
    method : str
    converged : bool
    singular : bool
        Whether a variance was estimated at zero, or a covariance matrix as singular.
    variance_components : DataFrame
    gamma, random_effects : Series
    """

    # The estimators on offer, the default first; and the model's own keywords that choose a
    # predictor, or that configure an MSE.
    _WHICH: ClassVar[tuple[str, ...]] = ("eblup", "synthetic", "direct")
    _PREDICT_OPTIONS: ClassVar[tuple[str, ...]] = ()
    _MSE_OPTIONS: ClassVar[tuple[str, ...]] = ()
    _N_BOOT: ClassVar[int] = 1000
    singular: bool = False

    def _predictor(self, areas: Areas, which: str, **chosen: Any) -> Predictor:
        """Return a model-based estimator for a table of areas."""
        raise TypeError(f"{type(self).__name__} has no predictor")

    def _configure(
        self, predictor: Predictor, methods: tuple[str, ...], **chosen: Any
    ) -> Predictor:
        """Return the predictor set up for these MSE and interval methods."""
        return predictor

    def _direct(self, **chosen: Any) -> tuple[Array, Array, Array | None]:
        """Return the sampled areas' direct estimates, variances and sample sizes."""
        raise TypeError(f"{type(self).__name__} has no direct estimates")

    def _effects(self) -> tuple[Array | None, Array]:
        """Return the sampled areas' gamma, if the model has one, and their random effects."""
        raise TypeError(f"{type(self).__name__} has no area effects")

    def _describe(self) -> dict[str, str]:
        """Return the model's own lines of the summary."""
        return {}

    def _boundary_message(self) -> str:
        """Return what a singular fit means, and the alternatives."""
        return "A variance is estimated at zero."

    def _finish(self) -> SmallAreaResultsWrapper:
        """Warn of a failed or a singular fit, and return the wrapped results."""
        if not self.converged:
            warn(
                "The fit did not converge, so its estimates are not to be trusted. Simplify the "
                "model or try another method.",
                ConvergenceWarning,
            )
        elif self.singular:
            warn(self._boundary_message(), BoundaryWarning)
        return SmallAreaResultsWrapper(self)

    def _columns(self, areas: Areas, which: str, **chosen: Any) -> dict[str, Array]:
        spread = DomainMap(areas.position, len(self._sample.labels))
        direct, variance, n = self._direct(**chosen)
        columns = {
            "direct": spread(direct, fill=np.nan),
            "direct_se": spread(np.sqrt(variance), fill=np.nan),
        }
        gamma = self._effects()[0] if which == self._WHICH[0] else None
        if gamma is not None:
            columns["gamma"] = spread(gamma)
        if n is not None:
            columns["n"] = spread(n)
        return columns | {"sampled": spread.sampled}

    def _job(
        self, caller: str, exog: Any, which: Any, total: Any, given: dict[str, Any]
    ) -> Estimation:
        """Bind the estimator `which` to its areas; `given` holds the model's own keywords."""
        own = self._PREDICT_OPTIONS + self._MSE_OPTIONS * (caller != "predict")
        options.reject_unknown(caller, given, [*options.keywords_of(getattr(self, caller)), *own])
        chosen = {name: given[name] for name in self._PREDICT_OPTIONS if name in given}
        rest = {name: value for name, value in given.items() if name not in chosen}
        which, areas = options.choice(which, "which", self._WHICH), self.model._areas(exog)
        job = Estimation(
            areas,
            partial(self._columns, areas, which, **chosen),
            partial(self._configure, **rest),
            self._N_BOOT,
        )
        if which == "direct":
            job.predictor = DirectPredictor(job.columns["direct"], job.columns["direct_se"] ** 2)
            job.predictor.bounds = self._predictor(areas, self._WHICH[0], **chosen).bounds
        else:
            job.predictor = self._predictor(areas, which, **chosen)
        if options.flag(total, "total"):
            if areas.size is None or np.isnan(areas.size).any():
                place = (
                    ""
                    if areas.size is None
                    else f" of {in_labels(areas.labels)(np.isnan(areas.size))}"
                )
                raise InputError(
                    f"Totals need the population sizes{place}. Unit-level models take pop_size or "
                    "census; otherwise multiply the means by the sizes."
                )
            job.factor = areas.size
        return job

    def _by_area(self, values: Array) -> tuple[Array, pd.Index]:
        """Spread the sampled areas' values over the table, and append those that it lacks."""
        sampled = self._sample.labels
        areas: Areas | None = self.model._data.areas
        if areas is None:
            return values.copy(), sampled
        rest = np.setdiff1d(np.arange(len(sampled)), areas.position)
        spread = DomainMap(np.append(areas.position, rest), len(sampled))
        labels = areas.labels.append(sampled[rest]) if len(rest) else areas.labels
        return spread(values, 0).copy(), labels

    @property
    def gamma(self) -> pd.Series:
        """The weight on each area's own data; zero where there is no sample."""
        gamma = self._effects()[0]
        if gamma is None:
            raise AttributeError(f"{type(self).__name__} has no shrinkage weight gamma")
        return pd.Series(*self._by_area(gamma), name="gamma")

    @property
    def random_effects(self) -> Any:
        """The predicted effect of each area; zero where there is no sample."""
        return pd.Series(*self._by_area(self._effects()[1]), name="random_effect")

    def predict(
        self, exog: Any = None, *, which: str = "eblup", total: bool = False, **kwargs: Any
    ) -> pd.Series:
        """Return the estimate of each area, area effects included.

        Parameters
        ----------
        exog : DataFrame, optional
            Another table of areas, laid out like the model's own. An area that was
            sampled is recognised by its label and keeps its effect.
        which : str
            "eblup", "synthetic" or "direct"; unit-level models add "greg" and "new_greg".
            An estimator that needs an area's own sample is NaN where there is none.
        total : bool
            Return totals instead of means. This needs population sizes.
        **kwargs
            Options of the model, listed with its results class.

        Returns
        -------
        Series
        """
        job = self._job("predict", exog, which, total, kwargs)
        return job.series(job.estimate(), "estimate")

    def mse(
        self,
        exog: Any = None,
        *,
        which: str = "eblup",
        method: str | None = None,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        total: bool = False,
        **kwargs: Any,
    ) -> pd.Series:
        """Return the estimated mean squared error of each area's estimate.

        Parameters
        ----------
        exog, which, total
            As in `predict`.
        method : str, optional
            "analytic", "bootstrap", "double_bootstrap" or "jackknife"; for Fay-Herriot also
            "zero", "pretest" and "conditional". The default is "analytic" where the model
            has a formula. A method with no valid theory is an error.
        n_boot : int, optional
            The number of bootstrap replicates, by default 1,000.
        rng : int or numpy.random.Generator, optional
            Makes a bootstrap repeatable.
        n_jobs : int
            The number of workers; -1 uses all cores. It does not change the result.
        progress : bool, optional
            Show a progress bar. By default it appears on long runs.
        **kwargs
            Options of the model, listed with its results class.

        Returns
        -------
        Series
        """
        job = self._job("mse", exog, which, total, kwargs)
        return job.series(job.mse(method, Run(n_boot, rng, n_jobs, progress)), "mse")

    def mse_components(
        self, exog: Any = None, *, which: str = "eblup", **kwargs: Any
    ) -> pd.DataFrame:
        """Return the terms of the analytic MSE, on the scale on which the model is fitted.

        Parameters
        ----------
        exog, which
            As in `predict`.

        Returns
        -------
        DataFrame
            Those that apply of ``g1`` (known parameters), ``g2`` (estimated coefficients),
            ``g3`` (estimated variances), ``g4`` (estimated sampling variances), ``finite``
            (the errors of units outside the sample) and ``bias`` (of g1, from a biased
            variance estimate). The MSE is g1 + g2 + 2 g3 + g4 + finite - bias.
        """
        job = self._job("mse_components", exog, which, False, kwargs)
        terms = job.configure(job.predictor, ("analytic",)).components()
        if terms is None:
            raise InputError("This estimator's MSE has no analytic terms; use mse().")
        return pd.DataFrame(terms, job.areas.labels, copy=True)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        which: str = "params",
        method: str = "normal",
        exog: Any = None,
        mse: Any = None,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        total: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Return intervals for the coefficients or for the areas.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        which : {"params", "areas"}
        method : {"normal", "bootstrap", "t"}
            "normal" is the estimate plus or minus z root MSE. "bootstrap" is the calibrated
            interval of Chatterjee, Lahiri and Li (2008). It rests on an adjusted REML fit,
            whose variances are never zero, whatever the method of this fit. So does "t",
            Fay-Herriot's interval for sampling variances that are themselves estimates.
        mse : str or Series, optional
            The MSE method of a normal interval, or MSEs already computed.
        exog, n_boot, rng, n_jobs, progress, total, **kwargs
            As in `mse`.

        Returns
        -------
        DataFrame
            The lower ends in column 0 and the upper ends in column 1. Intervals of areas
            stay within the range of the estimated quantity.
        """
        run = Run(n_boot, rng, n_jobs, progress)
        if options.choice(which, "which", ("params", "areas")) == "params":
            options.reject_unknown(
                "conf_int",
                kwargs,
                [*options.keywords_of(self.conf_int), *self._PREDICT_OPTIONS, *self._MSE_OPTIONS],
            )
            asked = {"exog": exog, "mse": mse, "total": total or None, **run.given(), **kwargs}
            asked["method"] = None if str(method).lower() == "normal" else method
            options.inapplicable("to the coefficients; add which='areas'", **asked)
            return self._coefficient_interval(alpha)
        job = self._job("conf_int", exog, self._WHICH[0], total, kwargs)
        options.number(alpha, "alpha", 0, 1)
        interval = job.with_interval(mse, method, run, need_mse=False)[1]
        return interval_frame(interval, job.areas.labels, alpha)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str = "eblup",
        mse: Any = None,
        interval: str = "normal",
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        total: bool = False,
        **kwargs: Any,
    ) -> AreaEstimates:
        """Return the estimates with their MSEs and intervals.

        Parameters
        ----------
        mse : str or Series, optional
            A method of `mse`, or MSEs already computed.
        interval : str
            A method of `conf_int`.
        exog, which, n_boot, rng, n_jobs, progress, total, **kwargs
            As in `mse`.

        Returns
        -------
        AreaEstimates
        """
        job = self._job("get_prediction", exog, which, total, kwargs)
        values, ends, method = job.with_interval(mse, interval, Run(n_boot, rng, n_jobs, progress))
        scaled = {name: job.columns[name] * job.factor for name in ("direct", "direct_se")}
        notes = {"Estimator": which.lower(), "Quantity": "total" if total else "mean"}
        return AreaEstimates(
            labels=job.areas.labels,
            estimate=job.estimate(),
            mse=values,
            interval=ends,
            columns=job.columns | scaled,
            notes=notes | {"MSE": method, "Interval": interval.lower()},
            results=SmallAreaResultsWrapper(self),
        )

    def _gain(self) -> pd.DataFrame | None:
        """Return the table behind the summary's CVs, if it needs no resampling."""
        if self.model._data.areas is None:
            return None
        job = self._job("predict", None, self._WHICH[0], False, {})
        frame = pd.DataFrame({"estimate": job.estimate(), **job.columns}, job.areas.labels)
        if "analytic" in job.predictor.mse_methods:
            frame["se"] = np.sqrt(job.predictor.formula_mse("analytic").values)
        return frame

    def _area_effects_test(self) -> Any:
        """Return the test of no area effects that the summary shows, if there is one."""
        return None

    def _test_caveat(self) -> str | None:
        """Return why that test's p-value is not to be trusted, if it is not."""
        return None

    @options.strict
    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, title : str, optional
        xname : list of str, optional
            Other names for the response, the table and the coefficients.
        alpha : float
            0.05 gives 95% intervals for the coefficients.

        Returns
        -------
        Summary
            A statsmodels Summary of the data, the fit, the coefficients, the variance
            components and the gain in precision over the direct estimates.
        """
        return model_summary(self, yname, xname, title, options.level(alpha))
