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
from .._linear.errors import ErrorFit, ErrorModel
from .._linear.fit import UnitFit, UnitMethod, intercept_regression
from .._linear.sufficient_stats import ResponseSums, UnitDesign

POWERS, _DUAL_POWERS = (-1.0, 2.0), (0.0, 2.0)
# The range searched for the smallest shifted response, in multiples of median less minimum.
_OFFSETS = (1e-4, 1e3)
# A negative power sends part of a normal to infinity. It stops at this times the sample's top.
_CEILING = 100.0
# Parameters this near their best are enough to compare families, and far within their errors.
_COARSE_TOLERANCE = 5e-3


@dataclass(frozen=True, eq=False)
class BoxCox(Record):
    """t = (u^power - 1) / power with u = y + shift: the log at power 0, y itself at None.

    The inverse is held between u = 0 and u = ceiling. `at_edge` says that an estimated
    parameter lies at the end of its range. `family` is set if the data chose it.
    """

    power: float | None = None
    shift: float = 0.0
    ceiling: float = np.inf
    at_edge: bool = False
    family: str | None = None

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

    def scaled(self, y: Array) -> Array:
        """Return the transformed response over the geometric mean of dt/dy, less a constant."""
        if self.power is None:
            return y - y.mean()
        logs = np.log(y + self.shift)
        centre, power = logs.mean(), self.power
        logs -= centre
        return np.exp(centre) * (np.expm1(power * logs) / power if power else logs)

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
class DualPower(BoxCox):
    """t = (u^power - u^-power) / (2 power) with a positive power, which maps u onto the whole line.

    It is sinh(power log u) / power (Yang 2006).
    """

    power: float

    def forward(self, y: Any) -> Array:
        """Transform; values at or below -shift map to minus infinity."""
        with np.errstate(divide="ignore"):
            return np.sinh(self.power * np.log(np.maximum(y + self.shift, 0))) / self.power

    @property
    def domain(self) -> tuple[float, float]:
        """The whole line."""
        return -np.inf, np.inf

    def inverse(self, t: Array) -> Array:
        """Transform back."""
        return np.exp(np.arcsinh(self.power * t) / self.power) - self.shift

    def log_jacobian(self, y: Array) -> float:
        """Return the sum of log dt/dy, which is cosh(power log u) / u."""
        logs = np.log(y + self.shift)
        return float((np.logaddexp(self.power * logs, -self.power * logs) - np.log(2) - logs).sum())

    def scaled(self, y: Array) -> Array:
        """Return the transformed response over the geometric mean of dt/dy, less a constant."""
        t = self.forward(y)
        return (t - t.mean()) * np.exp(-self.log_jacobian(y) / len(y))


def lifting_shift(y: Array) -> float:
    """Return zero for a positive response, and else what lifts its lowest value clear of zero.

    That is to a tenth of its distance from the median, so as not to make an outlier.
    """
    return 0.0 if y.min() > 0 else 0.1 * _reach(y) - float(y.min())


def _reach(y: Array) -> float:
    return float(np.median(y) - y.min()) or float(y.mean() - y.min())


def _deviances(members: list[BoxCox], units: UnitDesign, y: Array, method: str) -> Array:
    """Return minus the log-likelihoods of some transformations, up to a common constant."""
    scaled = np.stack([member.scaled(y) for member in members])
    likelihood = Likelihood(intercept_regression(units.layout, units.reduce(scaled)), method)
    return -likelihood.value(likelihood.maximise()[0])


@dataclass(frozen=True, eq=False)
class BoxCoxSpec(Record):
    """A transformation whose "power", "shift" or whole "family" may be left to estimate."""

    power: float | None = None
    shift: float = 0.0
    free: str | None = None
    dual: bool = False

    def fit(self, units: UnitDesign, y: Array, method: str, tolerance: float = 1e-6) -> BoxCox:
        """Return the member that maximises the likelihood of the Jacobian-scaled response."""
        if self.free == "family":
            return self._choose(units, y, method)
        low, spread = float(y.min()), _reach(y)

        def member(value: float, at_edge: bool = False) -> BoxCox:
            power = float(value) if self.free == "power" else self.power
            shift = spread * float(np.exp(value)) - low if self.free == "shift" else self.shift
            ceiling = _CEILING * (float(y.max()) + shift)
            if self.dual and power:
                return DualPower(power, shift, ceiling, at_edge and power > 1)
            return BoxCox(power, shift, ceiling, at_edge)

        if self.free is None:
            return member(0.0)

        def deviance(values: Array) -> Array:
            return _deviances([member(value) for value in values], units, y, method)

        powers = _DUAL_POWERS if self.dual else POWERS
        ends = np.array(powers) if self.free == "power" else np.log(_OFFSETS)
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
            options={"xatol": tolerance},
        )
        margin = min(optimum.x - grid[0], grid[-1] - optimum.x)
        return member(float(optimum.x), bool(margin < max(1e-4, 2 * tolerance)))

    def _choose(self, units: UnitDesign, y: Array, method: str) -> BoxCox:
        """Return the best member of the best family, by Akaike's criterion.

        The dual power pays for two parameters, since it depends on the unit of measure. A negative
        power, whose mean is infinite, and a parameter at the end of its range are passed over.
        """
        shift = lifting_shift(y)
        families = {
            "log": (BoxCoxSpec(0.0, shift), 0),
            "none": (BoxCoxSpec(), 0),
            "log_shift": (BoxCoxSpec(0.0, 0.0, "shift"), 1),
            "boxcox": (BoxCoxSpec(None, shift, "power"), 1),
            "dual": (BoxCoxSpec(None, shift, "power", dual=True), 2),
        }
        members, prices = [], []
        for name, (family, price) in families.items():
            member = family.fit(units, y, method, _COARSE_TOLERANCE)
            if not member.at_edge and (member.power or 0) >= 0:
                members.append(member.replace(family=name))
                prices.append(price)
        return members[int(np.nanargmin(_deviances(members, units, y, method) + prices))]


@dataclass(frozen=True, eq=False)
class TransformedFit(Record):
    """A transformation, the sums of the transformed response, and the fit to them."""

    transform: BoxCox
    response: ResponseSums
    fit: UnitFit
    errors: ErrorFit | None = None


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


def fit_transformed_errors(
    model: ErrorModel,
    y: Array,
    family: BoxCoxSpec,
    method: UnitMethod,
    start: TransformedFit | None = None,
) -> TransformedFit:
    """Estimate the transformation, then the model with the law and variances of its errors.

    A variance that follows the covariates would pass for a wrong transformation, so then the
    two are estimated in turn. `start` is the fit from which a replicate was drawn.
    """
    parent = None if start is None or start.errors is None else (start.fit, start.errors)
    scales = None
    for _ in range(3 if family.free and model.z.shape[1] else 1):
        transform = family.fit(model.design(scales), y, "reml" if method.restricted else "ml")
        fit, errors = model.fit(transform.forward(y), method, parent)
        scales = errors.scales
    return TransformedFit(transform, errors.response, fit, errors)
