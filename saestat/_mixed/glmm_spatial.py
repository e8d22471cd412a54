"""Effects on a map in a generalised linear mixed model: disease mapping.

The search and the prior of `glmm_fit` take variances. Under BYM2 theta holds those of the
independent and of the smooth part. An autoregression is put in the same form: its variance is
their sum, and rho is the second one's share, so rho is not negative.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._numerics.record import Array
from .covariance import Correlation, Variance
from .glmm_effects import Level
from .panel import Panel
from .spatial import LARGEST_RHO, AreaPosterior, AreaPrior, Autoregression, second_share, two_parts

# Added to both variances, so that their ratio keeps its digits at zero.
_LEAST = 1e-9


class Split(AreaPrior):
    """An autoregression in terms of two variances."""

    def __init__(self, law: Autoregression) -> None:
        self.law, self.size = law, law.size

    def parameters(self, typical: float) -> tuple[Variance | Correlation, ...]:
        """Return the two variances."""
        return Variance(typical), Variance(typical)

    def reported(self, theta: Array) -> dict[str, tuple[float, Array]]:
        """Return the variance as sigma2_v, and rho."""
        share, slope = second_share(theta)
        rho = LARGEST_RHO * share, LARGEST_RHO * slope
        return {"sigma2_v": (float(theta.sum()), np.ones(2)), "rho": rho}

    def from_reported(self, values: Array) -> Array | None:
        """Undo `reported`; None for impossible values."""
        return two_parts(values[0], values[1] / LARGEST_RHO)

    def given(self, theta: Array, precision: Array) -> AreaPosterior:
        """Return the law given observations of these precisions."""
        values, jacobian = zip(*self.reported(theta + _LEAST).values(), strict=True)
        return _Chained(self.law.given(np.array(values), precision), np.array(jacobian))


class _Chained(AreaPosterior):
    """A law whose derivatives are carried to other parameters by a Jacobian."""

    def __init__(self, inner: AreaPosterior, jacobian: Array) -> None:
        self.inner, self.jacobian, self.logdet = inner, jacobian, inner.logdet

    def times(self, columns: Array) -> Array:
        return self.inner.times(columns)

    def variances(self) -> Array:
        return self.inner.variances()

    def traces(self) -> Array:
        return self.inner.traces() @ self.jacobian

    def slopes(self, columns: Array) -> list[Array]:
        return list(np.tensordot(self.jacobian.T, self.inner.slopes(columns), 1))

    def correlate(self, noise: Array) -> Array:
        return self.inner.correlate(noise)


class MapEffects:
    """The effects of the first `groups` areas of a map, with the methods of `NestedEffects`."""

    def __init__(self, law: AreaPrior, groups: int) -> None:
        self.law = Split(law) if isinstance(law, Autoregression) else law
        self.groups = groups

    def given(self, theta: Array, precision: Array) -> MapWorkingModel:
        """Return the working model in which the groups are observed with these precisions."""
        return MapWorkingModel(Panel.of_map(self.law, np.arange(self.groups), 1 / precision), theta)

    def totals(self, columns: Array) -> list[Array]:
        """Return the columns for each variance, since both are of the areas themselves."""
        return [columns, columns]

    def draw(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        """Draw the effects."""
        noise = rng.standard_normal((self.law.noises * self.law.size, 1))
        return [self.law.given(theta, np.zeros(self.law.size)).correlate(noise)[: self.groups, 0]]

    def accumulate(self, effects: Sequence[Array]) -> list[Array]:
        """Return the totals, which are the effects."""
        return list(effects)

    def levels(self, theta: Array, precision: Array, response: Array, x: Array) -> list[Level]:
        """Return the areas' law, given observations of their effects and their covariates."""
        working = self.given(theta, precision)
        means, variance = working.means(np.column_stack([response, -x])), working.variances
        return [Level(means[:, 0], variance, means[:, 1:], 1 - precision * variance, variance)]


class MapWorkingModel:
    """The `WorkingModel` of effects on a map."""

    def __init__(self, panel: Panel, theta: Array) -> None:
        self.factor, self.groups = panel.at(theta), len(panel.cells)

    @cached_property
    def variances(self) -> Array:
        """The variances of the effects."""
        return self.factor.area.variances()[: self.groups]

    def means(self, columns: Array) -> Array:
        """Return the effects that each column of observations predicts."""
        return self.factor.effects(columns)[0][: self.groups]
