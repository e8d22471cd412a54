"""Finding records that a formula's terms would carry into a file after `remove_data`."""

from __future__ import annotations

import inspect
from collections.abc import Sized
from types import ModuleType
from typing import Any

import numpy as np

from .._inputs.design_matrix import ModelMatrix
from .._inputs.messages import warn
from .._numerics.record import Record
from .codec import Unavailable
from .foreign import dump_foreign

_ARRAY_MARKS = (b"DataFrame", b"Series", b"ndarray", b"_frombuffer")
# A collection is taken for constants unless it has this many entries, and a tenth of the rows.
_FEWEST = 25


def _may_hold_records(value: Any, size: int) -> bool:
    if isinstance(value, (str, bytes, ModuleType, Unavailable, Record)):
        return False
    if isinstance(value, Sized) and np.shape(getattr(value, "shape", [0])) != (0,):
        return len(value) >= size
    if isinstance(value, np.generic) or not callable(value):
        return False
    if any(mark in dump_foreign(value) for mark in _ARRAY_MARKS):
        return True
    # An importable function is saved by name, and any other with the variables that it uses.
    if not inspect.isfunction(value) or b"cloudpickle" not in dump_foreign(value):
        return False
    used = inspect.getclosurevars(value)
    values = [*used.nonlocals.values(), *used.globals.values(), *(value.__defaults__ or ())]
    return any(_may_hold_records(v, size) for v in values if not callable(v))


def warn_of_leftovers(design: ModelMatrix, nobs: int) -> None:
    """Warn of each term that keeps a table, a long list or the labels of an identifier."""
    size = max(_FEWEST, nobs // 10)
    for factor in design.factors:
        labels = [kind.labels for kind in (factor.types or {}).values()]
        labels += [values or () for values in (factor.compared or {}).values()]
        identifiers = any(len(values) >= max(_FEWEST, nobs // 2) for values in labels)
        if identifiers or any(_may_hold_records(value, size) for value in factor.objects.values()):
            warn(
                f"The term {factor.name} refers to a table, an array or many labels, which are "
                "saved with it and may hold records. Compute that column beforehand."
            )
