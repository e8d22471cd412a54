"""The fit of several nested levels of effects, from sums by cluster."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._mixed.fit import MixedFit
from ...._mixed.nested import Nested
from ...._mixed.rows import Means, NestedRows, level_df
from ...._numerics.profile_likelihood import Within
from ...._numerics.record import Array
from ..bootstrap import draw_sums, draw_units
from ..fit import UnitFit
from ..sufficient_stats import DesignSums, ResponseSums, UnitDesign


def as_unit_fit(fit: MixedFit, area_level: int) -> UnitFit:
    """Return the fit as the unit-level models keep it; its `ratio` is that of the areas."""
    ratio = fit.theta[:, area_level, None, None]
    parts = fit.beta, fit.cov, ratio, fit.scale, fit.converged
    return UnitFit(*parts, optimizer=fit.optimizer, ratios=fit.theta)


def as_mixed_fit(fit: UnitFit) -> MixedFit:
    """Undo `as_unit_fit`."""
    assert fit.ratios is not None
    return MixedFit(fit.beta, fit.cov, fit.ratios, fit.sigma2_e, fit.converged, fit.optimizer)


def _reduced(layout: DesignSums, response: ResponseSums, tree: Nested) -> tuple[Means, Within]:
    means = Means(layout.means.x, response.y[0, :, 0] / layout.r[:, 0, 0], tree)
    return means, Within(layout.within, response.within[0], response.rss[0], layout.nobs)


@dataclass(frozen=True)
class ClusterSums(NestedRows):
    """A sample reduced to sums by its lowest level: by cluster, or by area if it has none.

    Attributes
    ----------
    layout, response
    survey : Nested
        The covariance of the survey-weighted means.
    pseudo : bool
        Whether the coefficients and the predicted effects use the survey weights.
    units : UnitDesign, optional
        The records, from which a sample with weights or unequal variances is drawn.
    """

    layout: DesignSums
    response: ResponseSums
    survey: Nested
    pseudo: bool
    units: UnitDesign | None = None

    @classmethod
    def of(
        cls,
        layout: DesignSums,
        response: ResponseSums,
        parents: Sequence[Array],
        *,
        clustered: bool,
        pseudo: bool = False,
    ) -> ClusterSums:
        """Set the sums in the tree of `parents`.

        Survey weights average the clusters of an area, which keeps its estimate consistent under
        the design. Areas are averaged by their precision.
        """
        tree = survey = Nested(1 / layout.zz[:, 0, 0], parents)
        if layout.weighting is not None:
            weights = layout.weighting.total if clustered else None
            survey = Nested(layout.weighting.delta, parents, weights)
        means, within = _reduced(layout, response, tree)
        df = level_df(tree, means.x, within.x)
        return cls(means, within, df, layout, response, survey, pseudo)

    def with_response(self, response: ResponseSums) -> ClusterSums:
        """Return the same design with another response."""
        means, within = _reduced(self.layout, response, self.means.tree)
        return dataclasses.replace(self, means=means, within=within, response=response)

    @cached_property
    def direct(self) -> Means:
        """The means of which the direct estimates are made."""
        x = (self.layout.weighting or self.layout).mean_x
        return Means(x, self.response.direct[0], self.survey)

    @property
    def predicting(self) -> Means:
        """The means from which the effects are predicted."""
        return self.direct if self.pseudo else self.means

    @property
    def log_jacobian(self) -> float:
        """What the log-likelihood of the units has more than that of these means and contrasts."""
        return -float(self.layout.log_scale + np.log(self.layout.zz).sum()) / 2

    def _finished(self, fit: MixedFit) -> MixedFit:
        """With `pseudo`, take the survey-weighted coefficients and their sandwich covariance.

        They are generalised least squares in which each unit counts by its weight, and each
        effect by the weights' mean sum w^2 / sum w in its group. For one level that is the
        estimator of You and Rao (2002), and for equal weights it is the unweighted one.
        """
        if not self.pseudo:
            return fit
        sums, theta, (x, y, tree) = self.layout.weighting, fit.theta[0], self.direct
        assert sums is not None
        totals = tree.totals(np.column_stack([sums.total, sums.delta * sums.total**2]))
        variances = [t * total[:, 0] / total[:, 1] for t, total in zip(theta, totals, strict=True)]
        loads = Nested(1 / sums.total, tree.parents).at(variances).solve(x)
        bread = np.linalg.inv(sums.cross + loads.T @ x)
        beta = bread @ (self.response.cross + y @ loads)[0]
        mixed = (sums.tilt.T / sums.total) @ loads
        between = (loads.T * sums.delta) @ loads
        between += np.tensordot(theta, tree.at(theta).products(loads), 1)
        cov = bread @ (sums.cross2 + mixed + mixed.T + between) @ bread
        return fit.replace(beta=beta[None], cov=fit.scale[0] * cov[None])

    def draw(self, fit: MixedFit, effects: Array, rng: np.random.Generator) -> ClusterSums:
        """Draw sufficient statistics, or units if there are any."""
        plain, effects = as_unit_fit(fit, 0), effects[None, :, None]
        if self.units is None:
            return self.with_response(draw_sums(self.layout, plain, effects, rng))
        return self.with_response(self.units.reduce(draw_units(self.units, plain, effects, rng)))
