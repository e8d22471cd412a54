"""The user's population, checked once, and the samples drawn from it."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inputs.columns import find_column, missing_error, require_finite, to_numbers
from .._inputs.labels import code_areas, index_columns, match, table_labels, warn_near_duplicates
from .._inputs.messages import in_labels, listing, show
from .._inputs.source import Source
from .._numerics.record import Array
from ..exceptions import InputError


@dataclass
class Batch:
    """Some replicates' samples, padded to one length with rows of weight zero.

    Attributes
    ----------
    rows, weights, y : ndarray
        (replicates, n): positions in the population, survey weights and responses.
    truth : ndarray
        (replicates, areas).
    """

    rows: Array
    weights: Array
    y: Array
    truth: Array

    @property
    def fixed(self) -> bool:
        """Whether all replicates hold the same rows, with the same weights."""
        return bool((self.rows == self.rows[0]).all() and (self.weights == self.weights[0]).all())


class SimulationPopulation:
    """A population frame with coded areas.

    `y` and `weight` name the columns that each sample gets; `weight` may be None.
    """

    def __init__(self, data: Any, y: Any, area: Any, weight: Any) -> None:
        self.source = Source.of_table(data)
        self.frame, self.y, self.area, self.weight = self.source.frame, y, area, weight
        if not len(self.frame):
            raise InputError("The population has no rows.")
        if not isinstance(y, str):
            raise InputError(f"y must be the name of the response, not {show(y)}.")
        if weight is not None and (weight == y or find_column(self.frame, weight) is not None):
            raise InputError(
                f"The samples' weights would overwrite the column {show(weight)}. Give them "
                "another name with weight_name=."
            )
        self.keys = [] if area is None else [area] if isinstance(area, str) else area
        if not isinstance(self.keys, list) or not all(isinstance(k, str) for k in self.keys):
            raise InputError("area must be a column name, or a list of them.")
        if set(self.keys) & set(self.frame.index.names) - set(self.frame.columns):
            self.source = Source.of_table(self.frame.reset_index())
            self.frame = self.source.frame
        self.codes, self.labels = self.groups(area, "area")
        self.sizes = np.bincount(self.codes)
        self.design_columns: dict[str, Array] = {}

    def describe(self, **columns: Array) -> None:
        """Note columns of the design, with a value for each row, that every sample gets."""
        taken = [name for name in columns if name in (self.y, self.weight, *self.frame.columns)]
        if taken:
            raise InputError(
                f"The samples' design would overwrite the {listing(taken, 'column')}. Rename it "
                "in the population."
            )
        self.design_columns = columns

    def groups(self, spec: Any, keyword: str) -> tuple[Array, pd.Index]:
        """Return the codes and labels of areas or strata; None stands for the index."""
        columns = (
            index_columns(self.frame.index) if spec is None else self.source.areas(spec, keyword)
        )
        codes, labels = code_areas(columns)
        if (codes < 0).any():
            place = listing(self.frame.index[codes < 0], "row")
            raise missing_error(labels.names[0] or keyword, place, "the population")
        warn_near_duplicates(labels, "the population")
        return codes, labels

    def numbers(self, spec: Any, keyword: str, *, complete: bool = True) -> Array:
        """Return a number for each row, from a number, a column name, a Series or an array."""
        where, name = in_labels(self.frame.index, "row"), spec if isinstance(spec, str) else keyword
        if isinstance(spec, numbers.Real):
            values = np.full(len(self.frame), float(spec))
        else:
            values = to_numbers(self.source.values(spec, keyword), name, where)
        if complete:
            require_finite(values, name, where, "the population")
        return values

    def means(self, values: Array) -> Array:
        """Return the area means of a number for each row."""
        return np.bincount(self.codes, values) / self.sizes

    def places(self, index: pd.Index, what: str) -> Array:
        """Return where some labels stand among the areas; all must be known and distinct."""
        if index.equals(self.labels):
            return np.arange(len(index))
        labels = table_labels(index_columns(index), index, what)
        place = match(labels, self.labels, what, "the population")
        if (place < 0).any():
            raise InputError(
                f"{what} must be indexed by area, but the population has no "
                f"{listing(labels[place < 0], 'area')}."
            )
        return place

    @cached_property
    def census(self) -> pd.DataFrame:
        """The population without its response."""
        return self.frame.drop(columns=self.y, errors="ignore")

    def sample(self, batch: Batch, k: int) -> pd.DataFrame:
        """Return one replicate's sample as a frame of its own, with the population's index."""
        real = batch.weights[k] > 0
        rows = batch.rows[k][real]
        sample = self.frame.take(rows).copy()
        sample[self.y] = batch.y[k][real]
        if self.weight is not None:
            sample[self.weight] = batch.weights[k][real]
        for name, values in self.design_columns.items():
            sample[name] = values[rows]
        return sample
