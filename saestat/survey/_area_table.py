"""Joining a survey's direct estimates to the table of areas of an area-level model."""

from __future__ import annotations

import dataclasses
from typing import Any

import pandas as pd

from .._inputs.columns import to_frame
from .._inputs.labels import code_areas, match
from .._inputs.messages import listing, warn
from .._inputs.population import read_table
from .._inputs.source import Source
from .._numerics.domain_map import DomainMap, invert_index
from .._numerics.record import Array
from ..exceptions import InputError


def _response_only(formula: Any) -> Any:
    """Drop the terms, which are not in the survey and could be taken for the caller's variables."""
    for k, sign in enumerate(formula if isinstance(formula, str) else ""):
        if sign == "~" and formula[:k].count("(") == formula[:k].count(")"):
            return f"{formula[:k]} ~ 1"
    return formula


class SurveyAndAreas:
    """A formula whose response comes from a survey, and whose terms from a table of areas.

    Attributes
    ----------
    response : str
    survey : Source
        The survey, with the response alone.
    covariates : tuple or None
        The table of areas and its labels, if there is one.
    """

    def __init__(self, source: Source, area: Any, covariates: Any) -> None:
        response, formula = source.parse(_response_only(source.formula))[0], str(source.formula)
        if len(response) != 1:
            raise InputError(f"The formula {source.formula!r} needs one response left of the ~.")
        self.response = name = response[0].name
        self._terms = formula.split("~", 1 + name.count("~"))[-1]  # the response may negate with ~
        self.survey = dataclasses.replace(source, formula=f"{name} ~ 1")
        self.covariates = None
        if covariates is not None:
            known = code_areas(source.areas(area))[1]
            self.covariates = read_table(to_frame(covariates, "covariates"), known, "covariates")
        elif any(source.parse(self._terms)[1]):
            raise InputError(
                "The formula has covariates: give their table of areas as covariates=."
            )

    def join(
        self, direct: pd.DataFrame, response: str = "estimate"
    ) -> tuple[Source, pd.Index, dict[str, Array]]:
        """Return the source of the areas, their labels, and the columns of `direct` in their order.

        The source's response is one of those columns. An unsampled area has NaN in all.
        """
        table, labels = self.covariates or (pd.DataFrame(index=direct.index), direct.index)
        table_rows = match(direct.index, labels, "the survey", "covariates")
        if (table_rows < 0).all():
            raise InputError(
                f"The survey has {listing(direct.index, 'area')} and covariates has "
                f"{listing(labels)}, with none in common. Use the same codes in both."
            )
        if (table_rows < 0).any():
            warn(
                f"covariates lacks the sampled {listing(direct.index[table_rows < 0], 'area')}, "
                "which are left out."
            )
        spread = DomainMap(invert_index(table_rows, len(labels)), len(direct))
        values = {
            key: spread(column.to_numpy(dtype=float), fill=float("nan"))
            for key, column in direct.items()
        }
        # The response gets a name that no covariate has, since covariates may hold its namesake.
        key = f"direct estimate of {self.response}"
        formula = f"Q({key!r}) ~ {self._terms}"
        areas = Source.of_table(table, formula, environment=self.survey.environment)
        areas.name = "covariates"
        areas.outside[key] = pd.Series(values[response], table.index)
        return areas, labels, values
