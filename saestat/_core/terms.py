"""The smaller models that a formula's terms allow."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import combinations

from .._inputs.design_matrix import ModelMatrix
from .._inputs.messages import listing
from .._inputs.sample import Sample
from ..exceptions import InputError
from .model import ModelData

Subset = frozenset[str]
_POWER = re.compile(r"I\((.+)\*\*(\d+)\)")


class Terms:
    """The subsets of a design's terms that respect marginality.

    Parameters
    ----------
    sample : Sample
    required : set of str
        The terms that the model cannot do without.
    keep : list of int
        Other columns whose terms stay.
    """

    def __init__(self, sample: Sample, required: set[str], keep: list[int]) -> None:
        self.sample, self.design = sample, sample.design
        design = self.design
        self.names = list(design.terms)
        self.needs = _requirements(design)
        self.constant = frozenset(
            name
            for name in self.names
            if not any(b.factors for b in design.blocks if b.term == name)
        )
        fixed = {name for name, columns in design.terms.items() if set(keep) & set(columns)}
        self.full, self.smallest = (
            frozenset(self.names),
            self._closed(fixed | required | self.constant),
        )
        if not any(self.moves(self.full)):
            raise InputError(
                f"There is nothing to choose: every term ({listing(self.names)}) must stay, being "
                "the intercept or the only term, in keep, a spline, or a random slope (see "
                "re_formula)."
            )

    def _closed(self, names: Iterable[str]) -> Subset:
        subset = frozenset(names)
        wider = subset.union(*(self.needs[name] for name in subset))
        return subset if wider == subset else self._closed(wider)

    def moves(self, subset: Subset) -> Iterator[tuple[str, Subset]]:
        """Yield each term that may be dropped or added, as "- x" or "+ x", with the result."""
        for name in self.names:
            other = subset ^ {name}
            if other and other >= self.smallest and self._closed(other) == other:
                yield ("- " if name in subset else "+ ") + name, other

    def all(self, most: int) -> list[Subset]:
        """Return every allowed subset, the full one first."""
        subsets, seen = [self.full], {self.full}
        for subset in subsets:
            for _, other in self.moves(subset):
                if other not in seen:
                    seen.add(other)
                    subsets.append(other)
            if len(subsets) > most:
                raise InputError(
                    f"The terms allow over {most:,} models, the limit of an exhaustive search. "
                    "Use search='stepwise', or fix some terms with keep."
                )
        return subsets

    def columns(self, subset: Subset) -> list[int]:
        """Return the design columns of some terms."""
        return sorted(k for name in subset for k in self.design.terms[name])

    def formula(self, subset: Subset) -> str:
        """Return the formula of some terms; for a model of arrays, one of its columns' names."""
        parts = [name for name in self.names if name in subset]
        if self.sample.formula is not None:
            parts = [name for name in parts if name not in self.constant] or ["1"]
            parts = parts if self.constant else ["0", *parts]
        return f"{self.sample.response} ~ {' + '.join(parts)}"

    def reduce(self, data: ModelData, subset: Subset) -> ModelData:
        """Return the record of the model with some terms."""
        design = ModelMatrix(
            self.design.factors, tuple(b for b in self.design.blocks if b.term in subset)
        )
        formula = None if self.sample.formula is None else self.formula(subset)
        return data.with_terms(design, self.columns(subset), formula)


def term_factors(design: ModelMatrix) -> dict[str, Subset]:
    """Return the names of each term's factors."""
    factors = dict.fromkeys(design.terms, frozenset[str]())
    for block in design.blocks:
        factors[block.term] |= {design.factors[k].name for k in block.factors}
    return factors


def _requirements(design: ModelMatrix) -> dict[str, set[str]]:
    """Return the terms that each term needs beside it."""
    factors = term_factors(design)
    categorical = {factor.name for factor in design.factors if factor.levels is not None}
    needs = {
        name: {other for other in factors if factors[other] < parts}
        for name, parts in factors.items()
    }
    powers = {}
    for name in factors:
        plain = "".join(name.split())
        as_power = _POWER.fullmatch(plain) if len(factors[name]) == 1 else None
        powers[name] = (as_power[1], int(as_power[2])) if as_power else (plain, 1)
    # A factor's coding leaves out what earlier terms span. Without those terms the same formula
    # would mean other columns: in "0 + a + b", b lacks the level that a supplies.
    supplier: dict[Subset, str] = {}
    for name, parts in factors.items():
        base, power = powers[name]
        needs[name] |= {other for other, (b, k) in powers.items() if b == base and k < power}
        levels = parts & categorical
        for count in range(len(levels) + 1):
            for part in combinations(levels, count):
                needs[name].add(supplier.setdefault(parts - levels | frozenset(part), name))
    return needs
