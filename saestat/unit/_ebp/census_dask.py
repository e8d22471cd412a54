"""A census in Dask partitions."""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.columns import get_column
from ..._inputs.design_matrix import ModelMatrix
from ..._inputs.labels import code_areas, warn_near_duplicates
from ..._inputs.population import Census
from ..._numerics.record import Array
from ...exceptions import InputError
from .census import CensusPart, DomainGroups
from .census_rows import KEYWORDS, read_part, read_rows, sums_by_area

# Dask's threads share one index of areas. Pandas 2 hashes it at the first lookup, and tells
# a second thread meanwhile that it has duplicates.
_LOOKUP = Lock()

# Replicates run in threads, and each would otherwise shuffle a census of its own.
_BUILDING = Lock()


def _scan_partition(
    frame: pd.DataFrame, sampled: pd.Index, design: ModelMatrix, names: dict[str, str], what: str
) -> Any:
    if frame.isna().all(axis=None):
        return None
    census, part = read_part(frame, sampled, design, names, what)
    return census.labels, sums_by_area(part), census.table()


def scan_partitions(
    data: Any, sampled: pd.Index, design: ModelMatrix, names: dict[str, str], what: str
) -> tuple[pd.Index, Array, pd.DataFrame]:
    """Check every partition, and gather only what they say of areas."""
    import dask

    for name in (*design.variables, *names.values()):
        get_column(data._meta, name, what)
    check = dask.delayed(_scan_partition, pure=False)
    scanned = dask.compute(
        *(check(frame, sampled[:0], *_opaque(design, names), what) for frame in data.to_delayed())
    )
    scanned = [piece for piece in scanned if piece is not None]
    if not scanned:
        raise InputError(f"{what} has no rows.")
    seen = scanned[0][0].append([piece[0] for piece in scanned[1:]])
    keys = seen.to_frame(index=False)
    codes, labels = code_areas([keys[name] for name in keys])
    labels = labels.set_names(seen.names)
    warn_near_duplicates(labels, what)
    sums = (
        pd.DataFrame(np.concatenate([piece[1] for piece in scanned]))
        .groupby(codes)
        .sum()
        .to_numpy()
    )
    tables = pd.concat([piece[2] for piece in scanned], join="inner", ignore_index=True)
    alike = tables.groupby(codes).nunique(dropna=False).max() <= 1
    first = np.unique(codes, return_index=True)[1]
    return labels, sums, tables.loc[first, alike].set_axis(labels)


def _opaque(*values: Any) -> list[Any]:
    """Keep Dask from taking these apart in search of its own objects."""
    import dask

    return [dask.delayed(value, traverse=False, pure=False) for value in values]


def _numbered(
    frame: pd.DataFrame, number: int, labels: pd.Index, design: ModelMatrix, names: dict[str, str]
) -> pd.DataFrame:
    """Return a partition as numbers: area code, place in the census, per-row values, design."""
    if frame.isna().all(axis=None):
        return _no_rows(design, names)
    census = Census(frame, labels[:0], "the census")
    x, columns = read_rows(census, design, names)
    with _LOOKUP:
        position = labels.get_indexer(census.labels)
    area = position[census.codes].astype(np.int64)
    columns = {"area": area, "order": (number << 40) + np.arange(len(x), dtype=np.int64), **columns}
    return pd.DataFrame(columns | {f"x{k}": column for k, column in enumerate(x.T)})


def _no_rows(design: ModelMatrix, names: dict[str, str]) -> pd.DataFrame:
    floats = [*names, *(f"x{k}" for k in range(len(design.names)))]
    columns = dict.fromkeys(("area", "order"), np.empty(0, np.int64)) | dict.fromkeys(
        floats, np.empty(0)
    )
    return pd.DataFrame(columns)


def _as_part(frame: pd.DataFrame, areas: int) -> CensusPart:
    frame = frame.sort_values("order")
    x = np.array(frame.filter(regex=r"^x\d+$"), order="F")
    columns = {field: frame[field].to_numpy() for field in KEYWORDS if field in frame}
    return CensusPart.of(frame["area"].to_numpy(), areas, x, **columns)


def _with_group(frame: pd.DataFrame, of_area: Array) -> pd.DataFrame:
    return frame.assign(group=of_area[frame["area"].to_numpy()])


class Partitioned:
    """A census in Dask partitions. Only sums by area come back to this process."""

    def __init__(
        self, data: Any, labels: pd.Index, design: ModelMatrix, names: dict[str, str]
    ) -> None:
        self._data, self._labels, self._design, self._names = data, labels, design, names
        self._parts: dict[bytes | None, list[Any]] = {}

    def _build(self, groups: DomainGroups | None) -> list[Any]:
        import dask
        import dask.dataframe

        shared = _opaque(self._labels, self._design, self._names)
        frames = [
            dask.delayed(_numbered)(frame, k, *shared)
            for k, frame in enumerate(self._data.to_delayed())
        ]
        if groups is not None:
            # A simulated indicator needs all of a domain's units on one worker.
            of_area, meta = groups.of_area.astype(np.int64), _no_rows(self._design, self._names)
            frames = [dask.delayed(_with_group)(frame, *_opaque(of_area)) for frame in frames]
            table = dask.dataframe.from_delayed(frames, meta=_with_group(meta, of_area))
            frames = table.shuffle(on="group").to_delayed()
        parts = [dask.delayed(_as_part)(frame, len(self._labels)) for frame in frames]
        # Without a cluster, keeping the parts would gather the census in this process.
        on_cluster = hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")
        return list(dask.persist(*parts)) if on_cluster else parts

    def total(
        self, task: Callable[[CensusPart], Array], groups: DomainGroups | None = None
    ) -> Array:
        """Run a task on every part, and add up the results."""
        import dask

        client = getattr(dask.base.get_scheduler(), "__self__", None)
        key = str(getattr(client, "id", "")).encode() + (
            b"" if groups is None else groups.of_area.tobytes()
        )
        with _BUILDING:
            if key not in self._parts:
                self._parts[key] = self._build(groups)
        (function,) = _opaque(task)
        return np.asarray(sum(dask.compute(*(function(part) for part in self._parts[key]))))
