"""Transformations of a unit-level response, and the estimation of their parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from ..._numerics.profile_likelihood import Likelihood
from ..._numerics.quadrature import normal_rule
from ..._numerics.record import Array, Record
from .._linear.fit import UnitFit, UnitMethod, intercept_regression
from .._linear.sufficient_stats import ResponseSums, UnitDesign

POWERS = (-1.0, 2.0)
# The range searched for the smallest shifted response, in multiples of median less minimum.
_OFFSETS = (1e-4, 1e3)
# A negative power sends part of a normal to infinity. It stops at this times the sample's top.
_CEILING = 100.0


@dataclass(frozen=True, eq=False)
class BoxCox(Record):
    """t = (u^power - 1) / power with u = y + shift: the log at power 0, y itself at None.

    The inverse is held between u = 0 and u = ceiling. `at_edge` says that an estimated
    parameter lies at the end of its range.
    """

    power: float | None = None
    shift: float = 0.0
    ceiling: float = np.inf
    at_edge: bool = False

    def forward(self, y: Any) -> Array:
        """Transform; values at or below -shift map to the lowest t."""
        if self.power is None:
            return np.asarray(y, dtype=float)
        return np.asarray(special.boxcox(np.maximum(y + self.shift, 0), self.power))

    @property
    def domain(self) -> tuple[float, float]:
        """The range of t beyond which the inverse is constant."""
        if not self.power:
            return -np.inf, np.inf
        if self.power > 0:
            return -1 / self.power, np.inf
        return -np.inf, float(special.boxcox(self.ceiling, self.power))

    def inverse(self, t: Array) -> Array:
        """Transform back, overwriting t."""
        if self.power is None:
            return t
        if self.power:
            np.clip(t, *self.domain, out=t)
            t *= self.power
            with np.errstate(divide="ignore"):
                np.log1p(np.maximum(t, -1, out=t), out=t)
            t /= self.power
        np.exp(t, out=t)
        if self.shift:
            t -= self.shift
        return t

    def log_jacobian(self, y: Array) -> float:
        """Return the sum of log dt/dy."""
        return 0.0 if self.power is None else (self.power - 1) * float(np.log(y + self.shift).sum())

    def mean(self, mu: Array, sd: Array) -> Array:
        """Return E y for normal t."""
        if self.power is None:
            return mu
        if self.power == 0:
            return np.exp(mu + sd * sd / 2) - self.shift
        low, high = ((end - mu) / sd for end in self.domain)
        nodes = normal_rule(low, high, tails=(True, True))
        return np.asarray(sum(mass * self.inverse(mu + sd * z) for z, mass in nodes))

    def shortfalls(self, mu: Array, sd: Array, line: Array, order: int) -> list[Array]:
        """Return E[((line - y) / line)^k; y < line] for normal t, for k from 0 to `order`."""
        a = (self.forward(line) - mu) / sd
        poor = special.ndtr(a)
        if order == 0:
            return [poor]
        if self.power is None:
            ratio, density = sd / line, np.exp(-a * a / 2) / np.sqrt(2 * np.pi)
            gap = a * poor + density
            return [poor, ratio * gap, ratio**2 * (poor + a * gap)]
        if self.power == 0:
            # In units of the shifted line, u is exp(-sd (a - z)) for a standard normal z.
            ratio = (line + self.shift) / line
            first = np.exp(np.minimum(sd * (sd / 2 - a), 700)) * special.ndtr(a - sd)
            moments = [poor, ratio * (poor - first)]
            if order == 2:
                second = np.exp(np.minimum(2 * sd * (sd - a), 700)) * special.ndtr(a - 2 * sd)
                moments.append(ratio**2 * (poor - 2 * first + second))
            return moments
        gap, severity = np.zeros(len(mu)), np.zeros(len(mu))
        for z, mass in normal_rule(
            np.minimum((self.domain[0] - mu) / sd, a), a, tails=(True, False)
        ):
            short = np.maximum(1 - self.inverse(mu + sd * z) / line, 0)
            gap, severity = gap + mass * short, severity + mass * short**2
        return [poor, gap, severity]


@dataclass(frozen=True, eq=False)
class BoxCoxSpec(Record):
    """A transformation with at most one parameter, "power" or "shift", left to estimate."""

    power: float | None = None
    shift: float = 0.0
    free: str | None = None

    def fit(self, units: UnitDesign, y: Array, method: str) -> BoxCox:
        """Return the member that maximises the likelihood of the Jacobian-scaled response."""
        low = float(y.min())
        spread = float(np.median(y) - low) or float(y.mean() - low)

        def member(value: float, at_edge: bool = False) -> BoxCox:
            power = value if self.free == "power" else self.power
            shift = spread * float(np.exp(value)) - low if self.free == "shift" else self.shift
            return BoxCox(power, shift, _CEILING * (float(y.max()) + shift), at_edge)

        if self.free is None:
            return member(0.0)

        def deviance(values: Array) -> Array:
            scaled = np.stack([_jacobian_scaled(member(value), y) for value in values])
            likelihood = Likelihood(
                intercept_regression(units.layout, units.reduce(scaled)), method
            )
            return -likelihood.value(likelihood.maximise()[0])

        ends = np.array(POWERS) if self.free == "power" else np.log(_OFFSETS)
        grid = np.linspace(ends[0], ends[1], 9)
        values = deviance(grid)
        best = int(np.argmin(values))
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
        if self.free == "shift" and best == 0 and len(dips):
            # The likelihood has a spike where the smallest shifted value nears zero.
            best = int(dips[np.argmin(values[dips])])
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        optimum = optimize.minimize_scalar(
            lambda value: deviance(np.array([value]))[0],
            bounds=bounds,
            method="bounded",
            options={"xatol": 1e-6},
        )
        return member(float(optimum.x), bool(min(optimum.x - grid[0], grid[-1] - optimum.x) < 1e-4))


def _jacobian_scaled(transform: BoxCox, y: Array) -> Array:
    """Return the transformed response over the geometric mean of dt/dy, less a constant."""
    logs = np.log(y + transform.shift)
    centre, power = logs.mean(), transform.power
    return np.exp(centre) * (np.expm1(power * (logs - centre)) / power if power else logs - centre)


@dataclass(frozen=True, eq=False)
class TransformedFit(Record):
    """A transformation, the sums of the transformed response, and the fit to them."""

    transform: BoxCox
    response: ResponseSums
    fit: UnitFit


def fit_transformed(
    units: UnitDesign,
    y: Array,
    family: BoxCoxSpec,
    method: UnitMethod,
    fit: Callable[[ResponseSums], UnitFit],
) -> TransformedFit:
    """Estimate the transformation, then `fit` the model to the transformed response.

    The transformation's likelihood has one effect, for each of the lowest groups of `units`.
    """
    transform = family.fit(units, y, "reml" if method.restricted else "ml")
    response = units.reduce(transform.forward(y)[None])
    return TransformedFit(transform, response, fit(response))
