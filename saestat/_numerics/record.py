"""Plain containers of arrays that can be saved without naming their module."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
R = TypeVar("R", bound="Record")


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Base of the frozen dataclasses that make up a result; `_saving/tags.txt` lists the saved."""

    def __post_init__(self) -> None:
        # Pickling repacks strided views, which would change the last digit of later sums.
        for name, value in self.values().items():
            if isinstance(value, np.ndarray) and not value.flags.forc:
                object.__setattr__(self, name, np.ascontiguousarray(value))

    def values(self) -> dict[str, Any]:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self: R, **changes: Any) -> R:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)


def take(batch: R, rows: Any) -> R:
    """Select replicates from a record whose arrays all have a leading batch axis."""
    arrays = {k: v[rows] for k, v in batch.values().items() if isinstance(v, np.ndarray)}
    return batch.replace(**arrays)


def join(batches: Sequence[R]) -> R:
    """Concatenate such records along the batch axis."""
    first = batches[0]
    names = [k for k, v in first.values().items() if isinstance(v, np.ndarray)]
    return first.replace(**{k: np.concatenate([getattr(b, k) for b in batches]) for k in names})
