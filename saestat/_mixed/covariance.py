"""What a covariance structure supplies to the likelihood and to the MSE.

The rows follow y = X beta + sum Z_j u_j + e, with covariance scale * V(theta). A structure
owns Z, the covariance of the effects u, that of the errors e, and the way to solve with V.
Where the scale is estimated, the variances in theta are ratios to it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._numerics.record import Array

# For each effect u_j, a (domains, entries of u_j) matrix. Columns beyond those that the
# rows involve stand for effects outside the sample.
Loads = Sequence[sparse.csr_array]


@dataclass(frozen=True)
class Variance:
    """A variance, which starts to matter at about the size `typical`.

    It is searched as log(1 + theta / typical): linear near zero, so that the slope at the
    boundary shows, and logarithmic beyond.
    """

    typical: float
    # Beyond about 1e11 times the typical size, rounding swamps the likelihood.
    bounds = (0.0, 25.0)

    def value(self, coordinate: float) -> tuple[float, float]:
        """Return the parameter at a coordinate of the search, and its derivative."""
        return self.typical * np.expm1(coordinate), self.typical * np.exp(coordinate)

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value."""
        return float(np.log1p(value / self.typical))

    def starts(self) -> Array:
        """Return the values from which a search may start."""
        return self.typical * np.array([0.1, 1, 10, 300])


@dataclass(frozen=True)
class Correlation:
    """A parameter between two bounds, such as an autocorrelation or a mixing share."""

    bounds: tuple[float, float]

    def value(self, coordinate: float) -> tuple[float, float]:
        """Return the parameter at a coordinate of the search, and its derivative."""
        return coordinate, 1.0

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value."""
        return value

    def starts(self) -> Array:
        """Return the values from which a search may start."""
        return np.linspace(*self.bounds, 6)[1:-1]


class Conditional(ABC):
    """The law of the effects given the rows, at known parameters and a scale of one."""

    @abstractmethod
    def effects(self, columns: Array) -> list[Array]:
        """Return cov(u_j, y) V^-1 columns for each effect; `columns` is (rows, c)."""

    @abstractmethod
    def variance(self, loads: Loads) -> Array:
        """Return each domain's variance of sum loads_j u_j."""


class Factor(Conditional):
    """V at one value of theta, ready to solve with."""

    @abstractmethod
    def logdet(self) -> float:
        """Return log|V|."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Return V^-1 columns."""

    @abstractmethod
    def traces(self) -> Array:
        """Return tr(V^-1 V_k), the gradient of log|V|; V_k is the derivative in theta_k."""

    @abstractmethod
    def products(self, columns: Array) -> Array:
        """Return the (k, c, c) stack of columns' V_k columns."""


class Covariance(ABC):
    """A family of matrices V(theta)."""

    parameters: tuple[Variance | Correlation, ...]

    @abstractmethod
    def at(self, theta: Array) -> Factor:
        """Return V(theta)."""

    def tangent(self, theta: Array, step: Array) -> Factor:
        """Return V(theta) + sum step_k V_k, for a step so short that it stays positive definite.

        The step may take a variance just below zero. A structure that is not linear in theta
        overrides this: the information and g3 are exact only along the tangent.
        """
        return self.at(theta + step)

    @property
    def is_variance(self) -> Array:
        """Which parameters are variances."""
        return np.array([isinstance(parameter, Variance) for parameter in self.parameters])

    def information(self, theta: Array) -> Array:
        """Return tr(V^-1 V_k V^-1 V_l) / 2, as the slope of the traces along the tangent."""
        lengths = np.full(len(theta), 1e-5)
        lengths[self.is_variance] = 1e-4 / self.at(theta).traces()[self.is_variance]
        falls = [
            self.tangent(theta, -step).traces() - self.tangent(theta, step).traces()
            for step in np.diag(lengths)
        ]
        slopes = np.array(falls) / (2 * lengths[:, None])
        return (slopes + slopes.T) / 4
