"""Integration over a normal distribution."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from .record import Array

_NODES, _WEIGHTS = special.roots_legendre(64)

_REACH = 7.5  # standard deviations; the normal mass beyond is below 1e-13


def normal_rule(low: Any, high: Any, tails: tuple[bool, bool]) -> Iterator[tuple[Array, Array]]:
    """Yield the nodes and masses that integrate over a standard normal from low to high.

    `tails` adds the mass below and above at those ends, for an integrand constant there.
    """
    low, high = np.clip(low, -_REACH, _REACH), np.clip(high, -_REACH, _REACH)
    half = (high - low) / 2
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        z = low + half * (node + 1)
        yield z, weight * half * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    if tails[0]:
        yield low, special.ndtr(low)
    if tails[1]:
        yield high, special.ndtr(-high)


@cache
def hermite_rule(points: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes and masses of a standard normal."""
    nodes, weights = special.roots_hermitenorm(points)
    return nodes, weights / weights.sum()
