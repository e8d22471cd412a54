"""The rows of a result."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._inference.fit_summary import DirectEstimates
from .._inputs.messages import in_labels
from .._inputs.population import Areas
from .._inputs.sample import Sample
from .._numerics.domain_map import DomainMap
from .._numerics.record import Array
from ..exceptions import InputError


@dataclass(frozen=True)
class Domains:
    """What is estimated: the areas of a table or groups of them, for one or more indicators.

    Attributes
    ----------
    areas : Areas
        The table. A further key, such as a period, is a level of its labels.
    groups : tuple, optional
        Each area's group and the groups' labels, to estimate at a higher level.
    indicators : tuple of str
        The names of the quantities, for a model that estimates more than means.
    stacked : bool
        Whether the rows have a leading level ``indicator``. They run indicator by indicator.
    of_clusters : bool
        Whether the rows are the clusters of the areas instead.
    """

    areas: Areas
    groups: tuple[Array, pd.Index] | None = None
    indicators: tuple[str, ...] = ()
    stacked: bool = False
    of_clusters: bool = False

    @classmethod
    def of_sample(cls, sample: Sample) -> Domains:
        """Return the sampled areas, with nothing known of their populations."""
        m = len(sample.labels)
        return cls(Areas(sample.labels, np.arange(m), np.empty((m, 0)), pd.DataFrame(), None, {}))

    @property
    def table(self) -> Areas:
        """The areas, or the clusters if they are what is estimated."""
        return self.areas.levels["cluster"] if self.of_clusters else self.areas

    @property
    def are_areas(self) -> bool:
        """Whether the domains are the areas themselves."""
        return self.groups is None and not self.of_clusters

    @property
    def of_area(self) -> Array:
        """The domain of each row of `table`."""
        return np.arange(len(self.table.labels)) if self.groups is None else self.groups[0]

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows."""
        labels = self.table.labels if self.groups is None else self.groups[1]
        if not self.stacked:
            return labels
        blocks = dict.fromkeys(self.indicators, pd.Series(0, labels))
        return pd.concat(blocks, names=["indicator"]).index

    def repeat(self, values: Array) -> Array:
        """Turn one value a domain into one a row."""
        return np.tile(values, len(self.indicators)) if self.stacked else values

    def sizes(self) -> Array:
        """Return the rows' population sizes."""
        size, labels = self.table.size, self.table.labels
        if size is None or np.isnan(size).any():
            place = "" if size is None else f" of {in_labels(labels)(np.isnan(size))}"
            raise InputError(
                f"Totals need the population sizes{place}. Build the model with pop_size or "
                "census, if it takes them. For an area-level model's new table, multiply the "
                "means by the sizes."
            )
        return self.repeat(np.bincount(self.of_area, size))

    def direct(self, estimate: Array, variance: Array, n: Array | None) -> DirectEstimates:
        """Carry the sampled areas' direct estimates to the table."""
        to_table = DomainMap(self.table.position, len(estimate))
        estimate, variance = to_table(estimate, fill=np.nan), to_table(variance, fill=np.nan)
        return DirectEstimates(
            estimate, variance, n if n is None else to_table(n), to_table.sampled
        )

    def label(self, values: Array, name: str) -> pd.Series | pd.DataFrame:
        """Return one value a row as a Series, or with a column for each stacked indicator."""
        series = pd.Series(np.array(values), self.index, name=name, copy=False)
        if not self.stacked:
            return series
        columns = {indicator: series.xs(indicator, level=0) for indicator in self.indicators}
        return pd.DataFrame(columns).rename_axis(columns="indicator")
