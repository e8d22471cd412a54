"""What a model tells the shared code about its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._numerics.optimizer_run import OptimizerRun
from .._numerics.record import Array


@dataclass(frozen=True)
class FitSummary:
    """The facts of a fit that cost nothing to state.

    Attributes
    ----------
    method : str
    params, cov_params : ndarray
        The coefficients and their covariance, in the user's units.
    converged : bool
    optimizer : OptimizerRun or None
        None in a file of format 1.
    details : mapping
        The model's own lines of the summary.
    boundary : str, optional
        If the fit is singular: what that means, and the alternatives.
    restricted : bool
        Whether the likelihood is the restricted one.
    estimators : tuple of str
        The choices of `which`.
    nobs, n_units : optional
        The rows of the fit, unless they are the sample's; the units behind them, if known.
    transformation, response_scale : str
        The transformation's name; the scale of the response that the likelihood is a density of.
    log_jacobian, transformation_params
        What a transformation adds to the log-likelihood and to the count of parameters.
    """

    method: str
    params: Array
    cov_params: Array
    converged: bool
    optimizer: OptimizerRun | None
    details: Mapping[str, str]
    boundary: str | None = None
    restricted: bool = False
    cov_type: str = "nonrobust"
    estimators: tuple[str, ...] = ("eblup", "synthetic", "direct")
    nobs: int | None = None
    n_units: float | None = None
    transformation: str = ""
    response_scale: str = ""
    log_jacobian: float = 0.0
    transformation_params: int = 0


class AreaEffects(NamedTuple):
    """The sampled areas' predicted effects, and the weight on their own data if there is one."""

    effects: Array
    gamma: Array | None = None


class DirectEstimates(NamedTuple):
    """Direct estimates by domain, with their design variances; NaN where there is no sample."""

    estimate: Array
    variance: Array
    n: Array | None
    sampled: Array
    weighted: bool = False
