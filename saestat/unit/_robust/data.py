"""The input of the robust models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._inputs import options
from ..._inputs.design_matrix import ModelMatrix
from .._linear.data import UnitData


@dataclass(frozen=True, eq=False)
class RobustData(UnitData):
    """A unit-level model's checked input, with Huber's constant."""

    k: float

    def with_terms(
        self, design: ModelMatrix, columns: list[int], formula: str | None
    ) -> RobustData:
        """Return the model with a smaller fixed design."""
        return RobustData(**super().with_terms(design, columns, formula).values(), k=self.k)


def huber_constant(value: Any, keyword: str) -> float:
    """Return a positive constant, which may be infinite."""
    infinite = isinstance(value, float) and value == np.inf
    return np.inf if infinite else options.number(value, keyword, 0)
