"""The methods by which every result is benchmarked and aggregated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._inference.intervals import Interval
from .._inputs import options
from .benchmarking import Summed, aggregate, benchmark
from .coefficients import SmallAreaResultsWrapper
from .estimates import AreaEstimates
from .prediction import Estimation, Run


class Summing:
    """Estimates that involve sums over areas."""

    _WHICH: ClassVar[tuple[str, ...]]
    _job: Callable[..., Estimation]

    def _summed(self, job: Estimation, parts: Summed, notes: dict[str, str]) -> AreaEstimates:
        low, high = parts.bounds or job.predictor.bounds
        bounds = float(np.min(low)), float(np.max(high))
        return AreaEstimates(
            labels=parts.labels,
            estimate=parts.estimate * parts.factor,
            mse=parts.mse * parts.factor**2,
            interval=Interval(
                parts.estimate, np.sqrt(parts.mse), bounds=bounds, factor=parts.factor
            ),
            columns=parts.columns,
            notes=notes | {"MSE": parts.method, "Interval": "normal"},
            results=SmallAreaResultsWrapper(self),
        )

    def benchmark(
        self,
        weights: Any = None,
        target: Any = None,
        method: str = "difference",
        by: Any = None,
        *,
        target_var: Any = None,
        mse: str | None = None,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        **kwargs: Any,
    ) -> AreaEstimates:
        """Adjust the estimates so that their weighted mean meets a target.

        Parameters
        ----------
        weights : str, Series or array_like, optional
            Population sizes or shares: a column of the table of areas, a Series by area,
            or values in the order of `predict`. The default is the model's sizes.
        target : float or Series, optional
            The mean to meet; with `by`, one for each region. The default is the weighted
            direct estimate, which covers, and moves, only the sampled areas.
        method : {"difference", "ratio", "optimal", "logit"}
            Add a constant, multiply by one, add in proportion to weight times MSE, or add
            a constant to the logits so that rates stay between 0 and 1.
        by : str, list of str, Series or array_like, optional
            Each area's region, for one constraint a region.
        target_var : float or Series, optional
            The variance of a target from an independent source; 0 if it is exact. Without
            it, the MSE treats the target as this survey's direct estimate.
        mse : {"analytic", "bootstrap", "double_bootstrap"}, optional
            The default is analytic for the difference method on a linear predictor, and
            otherwise a bootstrap that benchmarks each replicate.
        n_boot, rng, n_jobs, progress, **kwargs
            As in `mse`.

        Returns
        -------
        AreaEstimates
            With MSEs that include the benchmarking.
        """
        job = self._job("benchmark", None, self._WHICH[0], False, kwargs)
        run = Run(n_boot, rng, n_jobs, progress)
        parts = benchmark(job, weights, target, method, by, target_var, mse, run)
        notes = {
            "Estimator": f"{self._WHICH[0]}, benchmarked ({method.lower()})",
            "Quantity": "mean",
        }
        return self._summed(job, parts, notes)

    def aggregate(
        self,
        by: Any = None,
        weights: Any = None,
        *,
        mse: str | None = None,
        n_boot: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        total: bool = False,
        **kwargs: Any,
    ) -> AreaEstimates:
        """Return estimates for regions, with MSEs that count the covariance between areas.

        Parameters
        ----------
        by, weights, mse
            As in `benchmark`. Without `by`, all areas form one region.
        total : bool
            Return weighted sums instead of weighted means; the weights must then be sizes.
        n_boot, rng, n_jobs, progress, **kwargs
            As in `mse`.

        Returns
        -------
        AreaEstimates
            A region's ``direct`` is NaN if one of its areas has no sample, and its
            ``direct_se`` takes the areas' samples as independent.
        """
        job = self._job("aggregate", None, self._WHICH[0], False, kwargs)
        run = Run(n_boot, rng, n_jobs, progress)
        parts = aggregate(job, by, weights, mse, run, options.flag(total, "total"))
        notes = {
            "Estimator": f"{self._WHICH[0]}, aggregated",
            "Quantity": "total" if total else "mean",
        }
        return self._summed(job, parts, notes)
