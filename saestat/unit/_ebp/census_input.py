"""A census whose every row is needed, held in memory or in Dask partitions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..._inputs.columns import to_frame
from ..._inputs.design_matrix import ModelMatrix
from ..._inputs.messages import in_labels
from ..._inputs.population import Areas, link_areas
from ..._inputs.source import Source
from ...exceptions import InputError
from .census import CensusPart, InMemory, Store
from .census_dask import Partitioned, scan_partitions
from .census_rows import KEYWORDS, read_part, sums_by_area


@dataclass(frozen=True, eq=False)
class CensusAreas(Areas):
    """The areas of a census, with its rows. `extras` holds each area's units and mass.

    Attributes
    ----------
    design : ModelMatrix
    names : dict
        The columns that hold the counts, weights and poverty lines.
    part : CensusPart, optional
        The rows, if they are in memory.
    lazy : dask.dataframe.DataFrame, optional
        The user's partitioned frame otherwise.
    """

    design: ModelMatrix
    names: dict[str, str]
    part: CensusPart | None
    lazy: Any = None

    @cached_property
    def store(self) -> Store:
        """The rows."""
        if self.part is not None:
            return InMemory(self.part)
        return Partitioned(self.lazy, self.labels, self.design, self.names)

    @property
    def removed(self) -> bool:
        """Whether `remove_data` has dropped the rows."""
        return self.part is None and self.lazy is None


def read_census(
    data: Any, sampled: pd.Index, design: ModelMatrix, per_row: dict[str, Any], what: str
) -> CensusAreas:
    """Read a census; `per_row` holds the user's counts, weights and line, by `CensusPart` field."""
    per_row = {field: spec for field, spec in per_row.items() if spec is not None}
    names = {
        field: spec if isinstance(spec, str) else KEYWORDS[field] for field, spec in per_row.items()
    }
    values = {field: spec for field, spec in per_row.items() if not isinstance(spec, str)}
    part = None
    if hasattr(data, "npartitions"):
        if values:
            raise InputError(
                f"With a Dask census, {KEYWORDS[next(iter(values))]} must name a column."
            )
        labels, sums, table = scan_partitions(data, sampled, design, names, what)
    else:
        frame = to_frame(data, what).copy(deep=False)
        for field, spec in values.items():
            frame[names[field]] = Source.of_table(frame).values(spec, names[field]).array
        census, part = read_part(frame, sampled, design, names, what)
        labels, sums, table = census.labels, sums_by_area(part), census.table()
    if (sums[:, 1] == 0).any():
        raise InputError(
            f"The counts or weights of {what} are all zero in {in_labels(labels)(sums[:, 1] == 0)}."
        )
    return CensusAreas(
        labels=labels,
        position=link_areas(sampled, labels, what, complete=what != "exog"),
        x=sums[:, 2:] / sums[:, :1],
        table=table,
        size=sums[:, 1],
        extras={"units": sums[:, 0], "mass": sums[:, 1]},
        design=design,
        names=names,
        part=part,
        lazy=data if part is None else None,
    )
