"""Transformations of area-level estimates, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .quadrature import normal_rule
from .record import Array


@dataclass(frozen=True)
class Transformation:
    """A monotone transformation, its inverse and its derivative.

    `bounds` is the range of the original scale. The inverse is constant outside `domain`.
    """

    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    bounds: tuple[float, float]
    domain: tuple[float, float] = (-np.inf, np.inf)

    def moments(self, mean: Array, var: Array) -> tuple[Array, Array]:
        """Return the mean and variance of inverse(t) for normal t."""
        if self.name == "log":
            expected = np.exp(mean + var / 2)
            return expected, expected**2 * np.expm1(var)
        centre, sd = self.inverse(mean), np.sqrt(var)
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = [np.nan_to_num((end - mean) / sd) for end in self.domain]
        first = second = np.zeros_like(centre)
        for z, mass in normal_rule(ends[0], ends[1], tails=(True, True)):
            deviation = self.inverse(mean + sd * z) - centre
            first, second = first + mass * deviation, second + mass * deviation**2
        return centre + first, np.maximum(second - first**2, 0)


TRANSFORMATIONS = {
    "log": Transformation("log", np.log, np.exp, np.reciprocal, (0.0, np.inf)),
    "logit": Transformation(
        "logit", special.logit, special.expit, lambda y: 1 / (y * (1 - y)), (0.0, 1.0)
    ),
    "arcsine": Transformation(
        "arcsine",
        lambda y: np.arcsin(np.sqrt(y)),
        lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2,
        lambda y: 0.5 / np.sqrt(y * (1 - y)),
        (0.0, 1.0),
        (0.0, np.pi / 2),
    ),
}
