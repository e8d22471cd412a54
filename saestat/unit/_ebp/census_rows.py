"""The checked rows of a census, or of one of its partitions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.columns import require_positive
from ..._inputs.design_matrix import ModelMatrix
from ..._inputs.population import Census
from ..._numerics.record import Array
from ...exceptions import InputError
from .census import CensusPart

# The per-row values of a `Part`, and the keywords that name them.
KEYWORDS = {"counts": "census_counts", "weights": "census_weights", "line": "threshold"}


def read_rows(
    census: Census, design: ModelMatrix, names: dict[str, str]
) -> tuple[Array, dict[str, Any]]:
    """Return the checked design and per-row values of a census or of one partition."""
    x = np.empty((len(census.frame), len(design.names)), order="F")
    for rows, values in census.chunks(design):
        x[rows] = values
    columns = {field: census.numbers(name) for field, name in names.items()}
    for field, values in columns.items():
        require_positive(values, KEYWORDS[field], census.where(), zero=field != "line")
    if "counts" in columns and (columns["counts"] % 1).any():
        raise InputError(
            "census_counts must be whole numbers, unlike those of "
            f"{census.where()(columns['counts'] % 1 > 0)}. For weights in the indicators use "
            "census_weights."
        )
    return x, columns


def sums_by_area(part: CensusPart) -> Array:
    """Return each area's units, mass, and sums of the design over units. No area is empty."""
    starts, lengths, mass = part.starts[:-1], np.diff(part.starts), part.mass()
    units = lengths if part.counts is None else np.add.reduceat(part.counts, starts)
    x = [np.add.reduceat(c if part.counts is None else c * part.counts, starts) for c in part.x.T]
    return np.column_stack([units, units if mass is None else np.add.reduceat(mass, starts), *x])


def read_part(
    frame: Any, sampled: pd.Index, design: ModelMatrix, names: dict[str, str], what: str
) -> tuple[Census, CensusPart]:
    census = Census(frame, sampled, what)
    x, columns = read_rows(census, design, names)
    return census, CensusPart.of(census.codes, len(census.labels), x, **columns)
