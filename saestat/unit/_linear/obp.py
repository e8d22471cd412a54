"""The observed best predictor of the nested-error model (Jiang, Nguyen and Rao 2015).

The predictor X'beta + a (ybar - xbar'beta), with a = f + (1 - f) gamma, has the design MSE
a^2 V + (1 - a)^2 D^2 under simple random sampling, where D is the area's population mean
of y - x'beta and V the variance of its sample mean. The parameters minimise an estimate of
the sum over areas. D^2 is estimated through the regression estimator of the area mean:
that equals the published criterion for area-level covariates, and unlike it does not depend
on the origin of y when covariates vary within areas.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._inference.integrated import VariancePosterior
from ..._inference.predictor import BootstrapSample, Predictor, UnbatchedPredictor
from ..._numerics.domain_map import invert_index
from ..._numerics.linalg import indicator_matrix
from ..._numerics.optimize_1d import maximise
from ..._numerics.record import Array, Record
from .fit import UnitFit, UnitMethod, fit_units
from .predictor import Target, UnitPredictor
from .sufficient_stats import UnitDesign

_LARGEST_RATIO = 1e4


@dataclass(frozen=True, eq=False)
class SampledTargets(Record):
    """The sampled areas' population means of the design, and their sampling fractions."""

    x: Array
    fraction: Array

    @classmethod
    def of(cls, target: Target, n: Array) -> SampledTargets:
        """Take them from a table that holds every sampled area."""
        rows = invert_index(target.position, len(n))
        return cls(target.x[rows], n / target.size[rows])


class UnitOBPCriterion:
    """Minus the estimated total MSE of one response, as a function of the variance ratio."""

    def __init__(self, units: UnitDesign, y: Array, areas: SampledTargets) -> None:
        layout, codes, self.areas = units.layout, units.codes, areas
        self.n, m = layout.n, len(layout.n)
        self.offset = np.linalg.solve(layout.total, y @ units.x)
        y = y - units.x @ self.offset
        mean = np.bincount(codes, y) / self.n
        centred = np.column_stack([units.x - layout.mean_x[codes], y - mean[codes]])
        cross = (indicator_matrix(codes, m, centred).T @ centred).reshape(m, centred.shape[1], -1)
        # An area of one unit borrows the pooled covariance within areas.
        self.pooled = cross.sum(axis=0) / (len(y) - m)
        within = cross / np.maximum(self.n - 1, 1)[:, None, None]
        self.cov = np.where(self.n[:, None, None] > 1, within, self.pooled)
        self.cov *= ((1 - areas.fraction) / self.n)[:, None, None]
        slope = np.linalg.pinv(layout.within) @ units.reduce(y[None]).within[0]
        self.regression = mean + (areas.x - layout.mean_x) @ slope
        self.noise = self._variance(slope)

    def _variance(self, beta: Array) -> Array:
        return self.cov @ np.append(-beta, 1) @ np.append(-beta, 1)

    def solve(self, ratio: float) -> tuple[Array, Array, Array]:
        """Return 1 - a, the best coefficients less the offset, and the matrix that gives them."""
        rest = (1 - self.areas.fraction) / (1 + self.n * ratio)
        within = np.tensordot((1 - rest) ** 2, self.cov, 1)
        weighted = self.areas.x.T * rest**2
        bread = np.linalg.inv(within[:-1, :-1] + weighted @ self.areas.x)
        return rest, bread @ (within[:-1, -1] + weighted @ self.regression), bread

    def _parts(self, ratio: float) -> tuple[Array, Array, Array]:
        rest, beta, _ = self.solve(ratio)
        return rest, self._variance(beta), (self.regression - self.areas.x @ beta) ** 2 - self.noise

    def value(self, a: Array, rows: Array | None = None) -> Array:
        """Return the value at each ratio."""
        parts = map(self._parts, a)
        return np.array([-((1 - rest) ** 2 @ v + rest**2 @ d2) for rest, v, d2 in parts])

    def on_grid(self, nodes: Array) -> Array:
        """Return the values as a batch of one."""
        return self.value(nodes)[None]

    def slope(self, a: Array, rows: Array | None = None) -> Array:
        """Return the derivative at each ratio."""
        slopes = []
        for ratio in a:
            rest, v, d2 = self._parts(ratio)
            slopes.append(2 * (rest * d2 - (1 - rest) * v) @ (rest * self.n / (1 + self.n * ratio)))
        return np.array(slopes)


def fit_obp(units: UnitDesign, y: Array, areas: SampledTargets) -> UnitFit:
    """Return the best predictive parameters, with a sandwich covariance over areas."""
    criterion = UnitOBPCriterion(units, y, areas)
    (ratio,), converged, run = maximise(
        criterion, low=0.0, high=20.0, shift=1 / criterion.n.max(), limit=_LARGEST_RATIO
    )
    rest, beta, bread = criterion.solve(ratio)
    contrast, (m, p) = np.append(-beta, 1), areas.x.shape
    scores = ((1 - rest) ** 2)[:, None] * (criterion.cov @ contrast)[:, :-1]
    scores += (rest**2 * (criterion.regression - areas.x @ beta))[:, None] * areas.x
    cov = bread @ scores.T @ scores @ bread * m / max(m - p, 1)
    sigma2_e = np.array([contrast @ criterion.pooled @ contrast])
    beta, ratios = (beta + criterion.offset)[None], np.full((1, 1, 1), ratio)
    return UnitFit(beta, cov[None], ratios, sigma2_e, converged, optimizer=run)


@dataclass
class OBPPredictor(UnbatchedPredictor):
    """The OBP, with a bootstrap that resamples residuals within areas.

    Each area keeps its own departure from the regression, shrunk by root gamma so that its
    square is right on average, and its own spread. So the bootstrap, like the OBP, assumes
    neither the mean function nor equal variances.
    """

    linear: UnitPredictor
    areas: SampledTargets
    world: str = "reml"

    def __post_init__(self) -> None:
        self.fit, self.block, self.mse_methods = self.linear.fit, 50, ("bootstrap",)

    def estimate(self) -> Array:
        """Return the estimates."""
        return self.linear.estimate()

    def variance_posterior(self) -> VariancePosterior | None:
        """Return the errors at other variances, were the nested-error model to hold."""
        return self.linear.variance_posterior()

    @cached_property
    def _population(self) -> tuple[Array, Array, Array, Array, Array]:
        """Return beta, the areas' departures, residuals by area, and each unit's range of them."""
        units, y, layout = self.linear.units, self.linear.y, self.linear.layout
        assert units is not None and y is not None
        fit, n, codes = (
            fit_units(layout, self.linear.response, UnitMethod(self.world)),
            layout.n,
            units.codes,
        )
        resid = y - units.x @ fit.beta[0]
        mean, signal = np.bincount(codes, resid) / n, n * fit.ratio[0, 0, 0]
        gamma = signal / (1 + signal)
        gamma += self.areas.fraction * (1 - gamma)
        scaled = (resid - mean[codes]) * np.sqrt(n / np.maximum(n - 1, 1))[codes]
        pool = scaled[np.argsort(codes, kind="stable")][np.repeat(n > 1, n)]
        size = np.where(n > 1, n, 0)
        start, count = np.where(n > 1, np.cumsum(size) - size, 0), np.where(n > 1, n, len(pool))
        return fit.beta[0], np.sqrt(gamma) * mean, pool, start[codes], count[codes]

    def replicate_one(self, fit: UnitFit, rng: np.random.Generator) -> BootstrapSample:
        """Draw one sample from the areas' own residuals, and refit."""
        linear, (beta, departure, pool, start, count) = self.linear, self._population
        units, spread = linear.units, linear.to_domains
        assert units is not None
        errors = pool[start + rng.integers(count)]
        # Sampling without replacement narrows the sample mean.
        excess = (
            (1 - np.sqrt(1 - self.areas.fraction))
            * np.bincount(units.codes, errors)
            / units.layout.n
        )
        y = units.x @ beta + (departure - excess)[units.codes] + errors
        refit, response = fit_obp(units, y, self.areas), units.reduce(y[None])
        effects = np.where(
            spread.sampled, spread(departure), rng.choice(departure, len(spread.sampled))
        )
        whole = linear.sampling.fraction == 1
        truth = np.where(whole, spread(response.mean), linear.target.x @ beta + effects)
        estimate = dataclasses.replace(linear, fit=refit, response=response).estimate()
        return BootstrapSample(
            estimate[None],
            truth,
            refit.converged,
            refit,
            direct=lambda: spread(response.mean, fill=np.nan),
        )

    def refit_positive(self) -> Predictor:
        """Return the predictor whose bootstrap world has area effects for certain."""
        return dataclasses.replace(self, world="areml")
