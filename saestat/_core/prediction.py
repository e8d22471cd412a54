"""One estimator on one table of areas: its estimates, MSEs and intervals, checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inference.bootstrap import bootstrap_mse, bootstrap_pivots
from .._inference.intervals import Interval
from .._inference.jackknife import jackknife_mse
from .._inference.parallel import ResamplingPlan
from .._inference.predictor import BOOTSTRAPS, MSEResult, Predictor
from .._inputs import options
from .._inputs.columns import to_numbers
from .._inputs.labels import by_area
from .._inputs.messages import in_labels, warn
from .._inputs.population import Areas
from .._numerics.record import Array
from ..exceptions import ConvergenceWarning, InferenceWarning, InputError


@dataclass(frozen=True)
class Run:
    """The resampling options of one call, as the user gave them."""

    n_boot: Any = None
    rng: Any = None
    n_jobs: Any = 1
    progress: Any = None

    def given(self) -> dict[str, Any]:
        """Return the options by name, with None for those left at their default."""
        jobs = None if self.n_jobs == 1 else self.n_jobs
        return {
            "n_boot": self.n_boot,
            "rng": self.rng,
            "n_jobs": jobs,
            "progress": self.progress or None,
        }

    def plan(self, methods: tuple[str, ...], default: int = 1000) -> ResamplingPlan:
        """Return the plan for these methods, refusing options that none of them uses."""
        if not set(methods) & set(BOOTSTRAPS):
            unused = self.given() | (
                {"n_jobs": None, "progress": None} if "jackknife" in methods else {}
            )
            options.inapplicable(f"to the {methods[0]} method; ask for the bootstrap", **unused)
        return options.plan(self.n_boot, self.rng, self.n_jobs, self.progress, default)


def report_failures(failed: int, tried: int) -> None:
    """Warn of refits that failed; if all did, raise."""
    if failed and failed == tried:
        raise InputError(
            f"All {tried:,} refits failed; the model is too weakly identified to resample."
        )
    if failed:
        warn(f"{failed:,} of {tried:,} refits failed and were left out.", ConvergenceWarning)


@dataclass
class Estimation:
    """A predictor with the labels of its areas.

    Attributes
    ----------
    areas : Areas
    beside : callable
        Returns the direct estimates and the other columns that go beside the estimates.
    configure : callable
        configure(predictor, methods) returns the predictor set up for these MSE and
        interval methods, and refuses the model's own options if none of them applies.
    n_boot : int
        The default number of replicates.
    factor : ndarray or float
        The population sizes, if totals are wanted.
    predictor : Predictor
    """

    areas: Areas
    beside: Callable[[], dict[str, Array]]
    configure: Callable[[Predictor, tuple[str, ...]], Predictor]
    n_boot: int = 1000
    factor: Array | float = 1.0
    predictor: Predictor = field(init=False)

    @cached_property
    def columns(self) -> dict[str, Array]:
        """The columns that go beside the estimates."""
        return self.beside()

    def series(self, values: Array, name: str) -> pd.Series:
        """Label one value for each area."""
        return pd.Series(np.array(values), self.areas.labels, name=name, copy=False)

    def estimate(self) -> Array:
        """Return the estimates."""
        return self.predictor.estimate() * self.factor

    def method(self, name: Any, keyword: str = "method") -> str:
        """Return the MSE method asked for, or the default."""
        valid = self.predictor.mse_methods
        return valid[0] if name is None else options.choice(name, keyword, valid)

    def prepare(self, methods: tuple[str, ...], run: Run) -> tuple[Predictor, ResamplingPlan]:
        """Check the options of a call that will use these methods."""
        plan = run.plan(methods, self.n_boot)
        if run.rng is not None:
            self.predictor.reseed(plan)
        return self.configure(self.predictor, methods), plan

    def checked(self, mse: MSEResult) -> Array:
        """Report what went wrong in an MSE, and return its values."""
        report_failures(mse.failed, mse.tried)
        if mse.caveat:
            warn(mse.caveat, InferenceWarning)
        if mse.uncorrected is not None and mse.uncorrected.any():
            warn(
                f"The bias correction would make the MSE negative for "
                f"{in_labels(self.areas.labels)(mse.uncorrected)}, so the uncorrected MSE is "
                "given.",
                InferenceWarning,
            )
        return mse.values

    def mse(self, method: Any, run: Run) -> Array:
        """Return the MSE by a named method."""
        name = self.method(method)
        predictor, plan = self.prepare((name,), run)
        return self.checked(_compute(predictor, name, plan)) * self.factor**2

    def with_interval(
        self, mse: Any, interval: Any, run: Run, *, need_mse: bool = True
    ) -> tuple[Array, Interval, str]:
        """Return the MSE, the interval and the MSE's name; `mse` may hold ready values."""
        kinds = [
            k
            for k in self.predictor.intervals
            if k != "bootstrap" or k in self.predictor.mse_methods
        ]
        kind = options.choice(interval, "The interval's method", kinds)
        named = mse is None or isinstance(mse, str)
        name = self.method(mse, "mse") if named else "given"
        methods = (name,) if kind == "normal" else (name, kind)
        if kind != "normal" and not need_mse:
            options.inapplicable(f"to a {kind} interval, which rests on a fit of its own", mse=mse)
            methods = (kind,)
        if name == "conditional":
            raise InputError("The conditional MSE can be negative, so it gives no interval or CV.")
        predictor, plan = self.prepare(methods, run)
        values = np.empty(0)
        if not named:
            values = self._given(mse) / self.factor**2
        elif need_mse or kind == "normal":
            values = self.checked(_compute(predictor, name, plan))

        if kind == "bootstrap":
            ends = _bootstrap_interval(predictor, plan)
        elif kind == "t":
            ends = predictor.t_interval().replace(transformation=predictor.transformation)
        else:
            caveat = predictor.interval_caveat(name)
            if caveat:
                warn(caveat, InferenceWarning)
            ends = Interval(predictor.estimate(), np.sqrt(values))
            if predictor.transformation and named:
                linear = predictor.on_model_scale()
                scale = np.sqrt(_compute(linear, name, plan).values)
                ends = Interval(linear.estimate(), scale, transformation=predictor.transformation)
        ends = ends.replace(bounds=predictor.bounds, factor=self.factor)
        return values * self.factor**2 if len(values) else values, ends, name

    def _given(self, mse: Any) -> Array:
        labels = self.areas.labels
        values = to_numbers(by_area(mse, labels, self.areas.table, "mse"), "mse", in_labels(labels))
        if (values < 0).any():
            raise InputError(f"mse is negative for {in_labels(labels)(values < 0)}.")
        return values


def _compute(predictor: Predictor, method: str, plan: ResamplingPlan) -> MSEResult:
    if method in BOOTSTRAPS:
        return bootstrap_mse(predictor, plan, double=method == "double_bootstrap")
    if method == "jackknife":
        return jackknife_mse(predictor, plan)
    return predictor.formula_mse(method)


def _bootstrap_interval(predictor: Predictor, plan: ResamplingPlan) -> Interval:
    positive = predictor.on_model_scale().refit_positive()
    pivots = bootstrap_pivots(positive, plan)
    report_failures(plan.n_boot - len(pivots), plan.n_boot)
    estimate, leading = positive.estimate(), positive.mse_at_known_params()
    scale = np.ones(len(estimate)) if leading is None else np.sqrt(leading)
    return Interval(
        estimate,
        scale,
        pivots,
        transformation=predictor.transformation,
        symmetric=positive.symmetric,
    )


def interval_frame(interval: Interval, labels: pd.Index, alpha: Any) -> pd.DataFrame:
    """Return an interval's ends in the columns 0 and 1."""
    alpha = options.level(alpha)
    tails = 1 if interval.symmetric else 2
    if interval.pivots is not None and (len(interval.pivots) + 1) * alpha < tails:
        warn(
            f"{len(interval.pivots)} replicates cannot reach the tails of a {100 * (1 - alpha):g}% "
            f"interval, so it is too short. Use n_boot={int(np.ceil(20 / alpha))} or more.",
            InferenceWarning,
        )
    return pd.DataFrame(interval.ends(alpha).T, labels)
