"""The result of a test."""

from __future__ import annotations

from typing import NamedTuple


class HypothesisTest(NamedTuple):
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
    df : int or tuple of int
        Its degrees of freedom; a pair for an F statistic.
    pvalue : float
    """

    statistic: float
    df: float | tuple[int, int]
    pvalue: float
