"""What the simulated census of Elbers, Lanjouw and Lanjouw (2003) draws beyond the errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._numerics.linalg import square_root
from ..._numerics.record import Array
from .._linear.errors import level_ratios
from .._linear.fit import UnitFit
from .._linear.sufficient_stats import DesignSums


class ParameterDraws(NamedTuple):
    """The sampling distribution of the parameters, from which each simulated census takes its own.

    The coefficients are normal, with the covariance root root'. The variances of the cluster
    effects and of the errors are their estimates times a chi-square over its degrees of freedom.
    """

    root: Array
    df_effects: float
    df_errors: float

    @classmethod
    def of(cls, fit: UnitFit, layout: DesignSums, basis: Array) -> ParameterDraws:
        """Return the distribution; a cluster counts by its squared gamma (Satterthwaite 1946)."""
        ratio = level_ratios(fit).sum()
        gamma = ratio / (ratio + 1 / layout.zz[:, 0, 0])
        return cls(basis @ square_root(fit.cov[0]), max(float(gamma @ gamma), 1), layout.df)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array, Array]:
        """Return (size, p) errors of beta, and (size, 1) factors on the effects and the errors."""
        effects, errors = (
            np.sqrt(rng.chisquare(df, (size, 1)) / df) for df in (self.df_effects, self.df_errors)
        )
        return rng.standard_normal((size, len(self.root))) @ self.root.T, effects, errors
