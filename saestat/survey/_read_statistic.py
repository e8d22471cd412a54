"""Reading which statistic a user asks for, and the columns that it needs."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._inputs import options
from .._inputs.columns import require_finite, require_positive, to_numbers
from .._inputs.indicators import is_several, read_indicators
from .._inputs.messages import in_labels, show, suggestion
from .._inputs.population import positive_by_area, require_room
from .._inputs.sample import Reader
from .._inputs.source import Source
from .._numerics.indicators import ADDITIVE, Indicator
from .._numerics.record import Array
from ..exceptions import InputError
from ._areas import AreaUnits
from ._design import SurveyDesign
from ._read_design import DesignData
from ._statistics import (
    Custom,
    Mean,
    Ranked,
    Ratio,
    RelativeLine,
    RelativePoverty,
    Statistic,
    Total,
)

_NAMES = ("total", "ratio", *ADDITIVE, "gini", "quintile_share", "median")


@dataclass(frozen=True, eq=False)
class Request:
    """A statistic and its keywords. `kind` is "total", "ratio" or the indicator's."""

    kind: str
    indicator: Indicator | None
    method: str
    pop_size: Any
    denominator: Any
    threshold: Any

    def check(self, design: SurveyDesign) -> None:
        """Raise if the design cannot give this statistic."""
        weighted = design.weights is not None or design.fpc is not None
        if self.method == "srs":
            options.inapplicable(
                "to method='srs'; use 'hajek'",
                weights=design.weights,
                strata=design.strata,
                psu=design.psu,
                fpc=design.fpc,
            )
        if self.method == "ht" and (not weighted or self.pop_size is None):
            raise InputError("method='ht' needs weights and pop_size.")
        if self.kind == "total" and not weighted:
            raise InputError("statistic='total' needs weights that expand to the population.")
        if self.kind == "function" and design.replicate_weights is None:
            raise InputError(
                "A function cannot be linearised, so as a statistic it needs replicate_weights."
            )

    def extras(self, source: Source) -> dict[str, Any]:
        """Return the further values that each unit must have, by keyword."""
        line = self.threshold
        by_row = isinstance(line, (str, list, np.ndarray)) or (
            isinstance(line, pd.Series) and line.index.equals(source.index)
        )
        return {"denominator": self.denominator, "threshold": line if by_row else None}

    def statistic(
        self, source: Source, sample: DesignData, reader: Reader, units: AreaUnits, labels: pd.Index
    ) -> Statistic:
        """Return the statistic of the units that `reader` kept of `source`."""
        y, indicator = reader.endog(), self.indicator
        if self.method == "ht":
            return Total(units, y, _sizes(reader, self.pop_size, units.codes, labels))
        if self.kind == "ratio":
            x = reader.extras["denominator"]
            require_finite(x, "denominator", reader.columns.where, "the data")
            return Ratio(units, y, x)
        if indicator is None:
            return Total(units, y)
        if self.kind == "mean":
            return Mean(units, y)
        line = self._line(source, sample, reader, units, labels) if indicator.needs_line else None
        if self.kind == "function":
            return Custom(units, y, indicator, line)
        if line is None:
            return Ranked(units, y, indicator)
        if isinstance(line, RelativeLine):
            return RelativePoverty(units, y, indicator, line)
        return Mean(units, indicator.of_units(y, line))

    def _line(
        self, source: Source, sample: DesignData, reader: Reader, units: AreaUnits, labels: pd.Index
    ) -> Array | RelativeLine:
        """Return each unit's poverty line, or the line that the whole file estimates."""
        if "threshold" in reader.extras:
            require_positive(reader.extras["threshold"], "threshold", reader.columns.where)
            return reader.extras["threshold"]
        if isinstance(self.threshold, (pd.Series, Mapping)):
            lines = positive_by_area(self.threshold, labels, pd.DataFrame(), "threshold")
            return lines[units.codes]
        if self.threshold is not None:
            return np.full(len(units.codes), options.number(self.threshold, "threshold", 0))
        y = Reader(source, None, {}, "drop").endog()
        rows = np.flatnonzero(~np.isnan(y) & (sample.weights > 0))
        line = RelativeLine(rows, y[rows])
        if not line.value(sample.weights) > 0:
            raise InputError("The median is not positive, so it sets no line. Give threshold=.")
        return line


def read_request(
    statistic: Any, method: Any, pop_size: Any, denominator: Any, threshold: Any
) -> Request:
    """Check a statistic against its keywords."""
    method = options.choice(method, "method", ("hajek", "ht", "srs"))
    kind = statistic.strip().lower() if isinstance(statistic, str) else ""
    indicator = None
    if kind not in ("total", "ratio"):
        indicator = _indicator(statistic)
        kind = indicator.kind
    if kind != "mean" and method != "hajek":
        raise InputError(f"method={method!r} cannot apply to a statistic other than 'mean'.")
    if method != "ht":
        options.inapplicable("to a method other than 'ht'", pop_size=pop_size)
    if kind != "ratio":
        options.inapplicable("to a statistic other than 'ratio'", denominator=denominator)
    elif denominator is None:
        raise InputError("statistic='ratio' needs denominator.")
    if indicator is None or not indicator.needs_line:
        options.inapplicable("to a statistic with no poverty line", threshold=threshold)
    return Request(kind, indicator, method, pop_size, denominator, threshold)


def _indicator(statistic: Any) -> Indicator:
    if is_several(statistic):
        raise InputError("statistic takes one statistic; call direct_estimates for each.")
    if callable(statistic):
        try:
            weighted = "weights" in inspect.signature(statistic).parameters
        except (TypeError, ValueError):
            weighted = False
        if not weighted:
            raise InputError("A function as statistic must take a weights argument.")
    try:
        return read_indicators(statistic, weighted=False)[0]
    except InputError:
        if isinstance(statistic, numbers.Real):
            raise InputError("A quantile's level must lie between 0 and 1, as 0.1 does.") from None
        raise InputError(
            f"statistic={show(statistic)} is not known. Choose from {', '.join(_NAMES)}; or a "
            f"quantile as 0.1 or 'quantile_10'.{suggestion(statistic, _NAMES)}"
        ) from None


def _sizes(reader: Reader, pop_size: Any, codes: Array, labels: pd.Index) -> Array:
    by_row = isinstance(pop_size, pd.Series) and pop_size.index.equals(reader.source.index)
    if by_row or isinstance(pop_size, str):
        name = pop_size if isinstance(pop_size, str) else "pop_size"
        column = reader.source.values(pop_size, "pop_size").iloc[reader.rows]
        values = to_numbers(column, name, reader.columns.where)
        require_finite(values, name, reader.columns.where, "the data")
        pop_size = np.empty(len(labels))
        pop_size[codes] = values
        if (values != pop_size[codes]).any():
            place = in_labels(labels, "area", codes)(values != pop_size[codes])
            raise InputError(f"pop_size must be constant within areas, but varies in {place}.")
    sizes = positive_by_area(pop_size, labels, pd.DataFrame(), "pop_size")
    require_room(sizes, np.bincount(codes), labels)
    return sizes
