"""The input of the spatial Fay-Herriot model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs import options
from ..._inputs.neighbours import read_neighbours
from ..._numerics.record import Array
from ...exceptions import InputError
from .._fay_herriot.data import FayHerriotData
from .fit import STRUCTURES, SpatialWeights

_MOST_CELLS = 250_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialData(FayHerriotData):
    """An area-level model's checked input, with the links between the rows of its table."""

    neighbours: SpatialWeights


def read_map(neighbours: Any, labels: pd.Index, sampled: Array, structure: Any) -> SpatialWeights:
    """Return the links between the areas `labels`, as a structure needs them."""
    structure = options.choice(structure, "structure", STRUCTURES)
    w = read_neighbours(neighbours, labels, symmetric=structure != "sar")
    return SpatialWeights(w.data, w.indices, w.indptr, sampled, structure)


def require_usable(weights: SpatialWeights, coefficients: int) -> None:
    if len(weights.sampled) < coefficients + 3:
        raise InputError(
            f"{len(weights.sampled)} sampled areas cannot support {coefficients} coefficient(s), a "
            "variance and rho: there must be at least three more areas than coefficients."
        )
    w = weights.matrix
    if not w[weights.sampled].nnz:
        raise InputError("No sampled area has a neighbour, so rho cannot be estimated.")
    if w.nnz == weights.size * (weights.size - 1) and np.ptp(w.data) <= 1e-12 * w.data[0]:
        raise InputError(
            "Every area is an equal neighbour of every other, so rho cannot be estimated. Give "
            "zero weight to areas that are not neighbours."
        )
    most = int(np.diff(w.indptr).max())
    if most * weights.size > _MOST_CELLS or weights.law.matrix_sum.cells > _MOST_CELLS:
        raise InputError(
            f"neighbours links distant parts of the map, so that {weights.size:,} areas need more "
            f"than the limit of {_MOST_CELLS:,} cells. Keep only the links of nearby areas."
        )
