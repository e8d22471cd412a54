"""Docstrings that are put together, so that help() shows every keyword and each stands once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from .._inputs.options import keywords_of, strict

F = TypeVar("F", bound=Callable[..., Any])

_FROM_FORMULA = """Create the model from a formula and a table.

Parameters
----------
formula : str
    A patsy formula, such as ``"y ~ x + C(region)"``.
data : DataFrame
    A pandas or Polars frame, or a dict of columns. It is never changed. A keyword that gives
    a value for each row takes a column name, a Series (aligned by index) or an array.
subset : array_like, optional
    A mask over the rows, or labels of the index. It applies to every input.
{}eval_env : int or dict
    Where to look for the formula's other names; 0 is the caller.

Returns
-------
model
"""
# The entries of each model's Parameters section, by class and by keyword.
_DOCUMENTED: dict[str, dict[str, str]] = {}


def document_formula(model: type, from_formula: Callable[..., Any]) -> None:
    """Give `from_formula` its class's keywords; those "As in" another class are spelled out."""
    section = inspect.cleandoc(model.__doc__ or "").partition("Parameters\n----------\n")[2]
    entries = _DOCUMENTED[model.__name__] = {}
    for entry in re.findall(
        r"(?m)^\w.*\n(?:\n? .*\n)*", re.split(r"\n\w.*\n-+\n", section + "\n")[0]
    ):
        other = re.search(r"^ +As in `(\w+)`", entry, re.MULTILINE)
        known = _DOCUMENTED.get(other[1], {}) if other else {}
        for name in re.split(r" :|\n", entry)[0].split(", "):
            entries[name] = known.get(name, entry)
    used = (entries[name] for name in keywords_of(from_formula) if name in entries)
    from_formula.__doc__ = _FROM_FORMULA.format("".join(dict.fromkeys(used)))


def extends(base: type, keywords: Mapping[str, str]) -> Callable[[F], F]:
    """Mark a method that adds some of these documented keywords to that of a base class."""

    def decorate(method: F) -> F:
        added = "".join(f"{k} : {keywords[k]}\n" for k in keywords_of(method) if k in keywords)
        text = inspect.cleandoc(method.__doc__ or getattr(base, method.__name__).__doc__ or "")
        method.__doc__ = text.replace("\nReturns\n---", f"{added}\nReturns\n---")
        return strict(method)

    return decorate
