"""The record that every optimiser keeps of its run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .record import Array, Record


@dataclass(frozen=True, eq=False)
class OptimizerRun(Record):
    """How a search went; of a batch of searches, the slowest.

    `last_change` is what was held against `tolerance`: a step, a gain or a gradient.
    """

    algorithm: str
    iterations: int
    last_change: float
    tolerance: float


CLOSED_FORM = OptimizerRun("closed form", 0, 0.0, 0.0)


class Optimum(NamedTuple):
    """Where each search of a batch ended, and whether it converged."""

    point: Array
    converged: Array
    run: OptimizerRun
