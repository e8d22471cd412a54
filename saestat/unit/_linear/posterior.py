"""Fits of a unit-level model at the nodes of the posterior of its variances.

Given the ratio cov_re / sigma2_e, the error variance integrates out under the prior 1 / sigma2_e.
That leaves the profiled restricted likelihood, and Student errors on n - p degrees of freedom.
"""

from __future__ import annotations

from ..._numerics.record import Array
from ..._numerics.variance_rule import regression_rule
from .fit import UnitFit, UnitMethod, fit_at_ratio, intercept_regression
from .sufficient_stats import DesignSums, ResponseSums


def node_fits(
    layout: DesignSums, response: ResponseSums, method: UnitMethod, fit: UnitFit
) -> tuple[list[UnitFit], Array]:
    """Return a batch of fits for each node, `fit` first, and the (batch, nodes) weights."""
    layout, response = method.data_used(layout, response)
    data, reml = intercept_regression(layout, response), method.replace(name="reml")
    nodes, weights = regression_rule(data, fit.ratio[:, 0, 0])
    return [fit] + [fit_at_ratio(layout, response, reml, data, a) for a in nodes.T[1:]], weights
