"""Where the samples' responses and the areas' true values come from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.columns import require_positive, to_numbers
from .._inputs.messages import in_labels, listing, show
from .._numerics.linalg import dot, square_root
from .._numerics.record import Array
from ..exceptions import InputError
from ._population import SimulationPopulation

# draw(rng, rows) returns the (size, n) responses of these rows and the (size, areas) truth.
Responder = Callable[[np.random.Generator, Array], tuple[Array, Array]]


def _variance(value: Any, keyword: str) -> float:
    if options.number(value, keyword) < 0:
        raise InputError(f"{keyword} is a variance and cannot be negative.")
    return float(value)


@dataclass(frozen=True, eq=False)
class NormalAreas:
    """The Fay-Herriot model, for a population with one row an area and no design.

    The truth is `mean` plus a normal effect. The response is the truth plus a normal
    sampling error.

    Parameters
    ----------
    mean : float, str, Series or array_like
        The regression part, x'beta.
    sigma2_v : float
        The variance of the area effects.
    sampling_var : float, str, Series or array_like
        The variance of the sampling errors. Where it is missing, so is the response.
    """

    mean: Any
    sigma2_v: float
    sampling_var: Any

    def _bind(self, universe: SimulationPopulation) -> Responder:
        if (universe.sizes > 1).any():
            repeated = listing(universe.labels[universe.sizes > 1], "area")
            raise InputError(f"NormalAreas needs one row for each area, but {repeated} repeated.")
        d = universe.numbers(self.sampling_var, "sampling_var", complete=False)
        require_positive(d, "sampling_var", in_labels(universe.frame.index, "row"), zero=True)
        sd_v = np.sqrt(_variance(self.sigma2_v, "sigma2_v"))
        mean = universe.numbers(self.mean, "mean")
        return partial(_draw_areas, mean, sd_v, np.sqrt(d), np.argsort(universe.codes))


def _draw_areas(
    mean: Array, sd_v: float, sd_e: Array, order: Array, rng: np.random.Generator, rows: Array
) -> tuple[Array, Array]:
    effects, errors = rng.standard_normal((2, *rows.shape))
    truth = mean + sd_v * effects
    return truth + sd_e * errors, truth[:, order]


@dataclass(frozen=True, eq=False)
class NormalUnits:
    """The nested-error or the two-level model, drawn afresh in each replicate.

    Parameters
    ----------
    mean : float, str, Series or array_like
        Each unit's regression part, x'beta.
    sigma2_e : float
        The variance of the unit errors.
    sigma2_v : float, optional
        The variance of a random intercept.
    cov_re : DataFrame or dict, optional
        Instead, the covariance of several random effects, labelled "Intercept" and by the
        columns whose slopes vary. A dict gives the variances of independent effects.
    fpc : bool
        The truth is the mean of the area's units. If False, it leaves out their errors.
    """

    mean: Any
    sigma2_e: float
    sigma2_v: float | None = None
    cov_re: Any = None
    fpc: bool = True

    def _covariance(self) -> tuple[list[Any], Array]:
        if (self.sigma2_v is None) == (self.cov_re is None):
            raise InputError("Give either sigma2_v or cov_re.")
        cov_re = self.cov_re
        if cov_re is None:
            return ["Intercept"], np.array([[_variance(self.sigma2_v, "sigma2_v")]])
        if isinstance(cov_re, Mapping) and cov_re:
            return list(cov_re), np.diag([_variance(v, "cov_re") for v in cov_re.values()])
        if isinstance(cov_re, pd.DataFrame) and cov_re.size and cov_re.index.equals(cov_re.columns):
            cov = cov_re.to_numpy(dtype=float)
            scale = np.sqrt(np.abs(np.diag(cov)))
            unit = cov / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
            if np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > -1e-9:
                return list(cov_re.columns), cov
        raise InputError(
            "cov_re must be a dict of variances, or a positive semi-definite DataFrame with the "
            "same labels on its rows and columns."
        )

    def _bind(self, universe: SimulationPopulation) -> Responder:
        names, cov = self._covariance()
        z = [universe.numbers(1 if name == "Intercept" else name, "cov_re") for name in names]
        mean = universe.numbers(self.mean, "mean")
        return _UnitDraws(
            universe.codes,
            universe.sizes,
            mean,
            np.column_stack(z),
            universe.means(mean),
            np.column_stack([universe.means(column) for column in z]),
            square_root(cov),
            np.sqrt(_variance(self.sigma2_e, "sigma2_e")),
            options.flag(self.fpc, "fpc"),
        )


@dataclass
class _UnitDraws:
    """Draws the sampled units alone; the other units' errors enter through their sum."""

    codes: Array
    sizes: Array
    mean: Array
    z: Array
    area_mean: Array
    area_z: Array
    root: Array
    sd: float
    fpc: bool

    def __call__(self, rng: np.random.Generator, rows: Array) -> tuple[Array, Array]:
        size, m = len(rows), len(self.sizes)
        effects = rng.standard_normal((size, m, len(self.root))) @ self.root
        # A unit drawn twice keeps its response.
        total, replicate = len(self.codes), np.arange(size)[:, None]
        units, back = np.unique((replicate * total + rows).ravel(), return_inverse=True)
        errors = self.sd * rng.standard_normal(len(units))
        y = self.mean[rows] + dot(effects[replicate, self.codes[rows]], self.z[rows])
        truth = self.area_mean + dot(effects, self.area_z)
        if self.fpc:
            cells = units // total * m + self.codes[units % total]
            seen, sums = (np.bincount(cells, v, size * m).reshape(size, m) for v in (None, errors))
            rest = self.sd * np.sqrt(self.sizes - seen) * rng.standard_normal((size, m))
            truth += (sums + rest) / self.sizes
        return y + errors[back].reshape(rows.shape), truth


def _truth(universe: SimulationPopulation, truth: Any, y: Array) -> Array:
    """Return the areas' true values in the population with these responses."""
    if truth is None:
        return universe.means(y)
    if callable(truth):
        truth = truth(universe.frame.assign(**{universe.y: y}))
    if not isinstance(truth, pd.Series):
        raise InputError("truth must be a Series indexed by area, or a function that gives one.")
    where, values = in_labels(universe.labels), np.full(len(universe.labels), np.nan)
    values[universe.places(truth.index, "truth")] = to_numbers(
        truth, "truth", in_labels(truth.index)
    )
    if not np.isfinite(values).all():
        raise InputError(f"truth has no finite value for {where(~np.isfinite(values))}.")
    return values


def _as_they_are(
    y: Array, truth: Array, rng: np.random.Generator, rows: Array
) -> tuple[Array, Array]:
    return y[rows], np.tile(truth, (len(rows), 1))


def _by_function(
    universe: SimulationPopulation, model: Any, truth: Any, rng: np.random.Generator, rows: Array
) -> tuple[Array, Array]:
    responses, truths = [], []
    for sampled in rows:
        drawn, drawn_truth = model(universe.frame.copy(), rng), truth
        if isinstance(drawn, tuple) and len(drawn) == 2:
            options.inapplicable("with a model that returns the truth", truth=truth)
            drawn, drawn_truth = drawn
        y = universe.numbers(drawn, "The model's response", complete=drawn_truth is None)
        responses.append(y[sampled])
        truths.append(_truth(universe, drawn_truth, y))
    return np.stack(responses), np.stack(truths)


def bind_responses(universe: SimulationPopulation, model: Any, truth: Any) -> Responder:
    """Return the source of the responses for the `model` and `truth` of a simulation."""
    if model is None:
        y = universe.numbers(universe.y, "y")
        return partial(_as_they_are, y, _truth(universe, truth, y))
    if isinstance(model, (NormalAreas, NormalUnits)):
        options.inapplicable(f"with {type(model).__name__}, which draws the truth", truth=truth)
        return model._bind(universe)
    if not callable(model) or isinstance(model, type):
        raise InputError(
            "model must be NormalAreas(...), NormalUnits(...) or a function of the population "
            f"and a random generator, not {show(model)}."
        )
    if truth is not None and not callable(truth):
        raise InputError("The model draws a new population each time, so truth must be a function.")
    return partial(_by_function, universe, model, truth)
