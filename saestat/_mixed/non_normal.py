"""Nested normal effects given unit errors that are not normal, by expectation propagation.

The units of each lowest group are replaced by one normal observation, its site, which gives the
group's effect the same conditional mean and variance as they do (Minka 2001). With one level
those two moments are exact.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics.error_law import ErrorLaw
from .._numerics.linalg import dot, indicator_matrix
from .._numerics.record import Array
from .nested import Nested

_NODES = np.linspace(-6, 6, 25)
# The range of a site's precision, over that which normal errors would give it.
_PRECISIONS = (0.05, 1e3)
_MOST_GRIDS, _MOST_SWEEPS = 12, 30


class Sites(NamedTuple):
    """Each lowest group's normal observation, and the log-likelihood that the sites imply."""

    means: Array
    variances: Array
    loglike: float


def _cavity(tree: Nested, theta: Array, means: Array) -> tuple[Array, Array]:
    """Return the mean and variance of each group's sum of effects, given the other groups."""
    factor = tree.at(theta)
    precision = factor.diagonal()
    centre = means - factor.solve(means[:, None])[:, 0] / precision
    return centre, np.maximum(1 / precision - tree.error_var, 1e-8 * tree.error_var)


def match_sites(
    law: ErrorLaw,
    residuals: Array,
    sds: Array,
    counts: Array,
    codes: Array,
    parents: Sequence[Array],
    theta: Array,
) -> Sites:
    """Return the sites of residuals that are effects plus `sds` times errors from `law`.

    `theta` holds each level's variance, and `counts` the power of each unit's density.
    """
    by_group = indicator_matrix(codes, int(codes.max()) + 1, counts).T
    normal = by_group @ sds**-2
    means, tree = by_group @ (residuals / sds**2) / normal, Nested(1 / normal, parents)
    centre, variance = _cavity(tree, theta, means)
    spread = 1 / np.sqrt(1 / variance + normal)
    middle = spread**2 * (centre / variance + means * normal)
    for _ in range(_MOST_GRIDS):
        grid = middle[:, None] + spread[:, None] * _NODES
        logs = by_group @ law.log_density((residuals[:, None] - grid[codes]) / sds[:, None])
        for _ in range(_MOST_SWEEPS):
            tilted = logs - (grid - centre[:, None]) ** 2 / (2 * variance[:, None])
            top = tilted.max(axis=1)
            mass = np.exp(tilted - top[:, None])
            total = mass.sum(axis=1)
            mean = dot(mass, grid) / total
            left = np.maximum(dot(mass, (grid - mean[:, None]) ** 2) / total, (spread / 8) ** 2)
            precision = np.clip(1 / left - 1 / variance, *np.outer(_PRECISIONS, normal))
            means = mean + (mean - centre) / (variance * precision)
            tree.error_var = 1 / precision
            evidence = top + np.log(total * spread * (_NODES[1] - _NODES[0]) / np.sqrt(variance))
            evidence += np.log(variance + 1 / precision) / 2
            evidence += (means - centre) ** 2 / (2 * (variance + 1 / precision))
            moved, variance = _cavity(tree, theta, means)
            step, centre = moved - centre, (centre + 3 * moved) / 4
            if np.abs(step / np.sqrt(variance)).max() < 1e-3:
                break
        ratio = np.sqrt(left) / spread
        astray = np.abs(mean - middle) / spread + 3.5 * ratio > _NODES[-1]
        if not (astray | (ratio < 0.4)).any():
            break
        middle, spread = mean, np.where(astray, np.maximum(ratio, 1), 1.3 * ratio) * spread
    factor = tree.at(theta)
    deviance = factor.logdet() + means @ factor.solve(means[:, None])[:, 0]
    return Sites(means, tree.error_var, float(evidence.sum() - deviance / 2))
