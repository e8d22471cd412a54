"""Translating between the names in saved files and those in the code, by the table tags.txt."""

from __future__ import annotations

import importlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ..exceptions import FormatError


class Entry(NamedTuple):
    """A saved class: its path, and the saved name of each field that it adds to its base."""

    path: str
    fields: dict[str, str]


def _pair(word: str) -> tuple[str, str]:
    return word.partition("=")[0], word.rpartition("=")[2]


@cache
def entries() -> dict[str, Entry]:
    """Return the table, by tag."""
    table, module = {}, ""
    text = Path(__file__).with_suffix(".txt").read_text(encoding="utf-8")
    for line in text.replace("\n        ", " ").splitlines():
        if line.startswith(" "):
            head, _, fields = line.strip().partition(":")
            tag, name = _pair(head)
            names = {python: saved for saved, python in map(_pair, fields.split())}
            table[tag] = Entry(f"saestat.{module}.{name}", names)
        else:
            module = line
    return table


@cache
def saved_form(kind: type) -> tuple[str | type, dict[str, str]]:
    """Return a class's tag and its fields' saved names. A user's own class is its own tag."""
    tags = {entry.path: tag for tag, entry in entries().items()}
    paths = [f"{base.__module__}.{base.__qualname__}" for base in kind.__mro__]
    names = {
        k: v for path in paths if path in tags for k, v in entries()[tags[path]].fields.items()
    }
    return tags[paths[0]] if paths[0].startswith("saestat.") else kind, names


def build(tag: str | type, fields: dict[str, Any]) -> Any:
    """Return the object of a tag from its saved fields."""
    kind: Any = tag
    if isinstance(tag, str):
        if tag not in entries():
            raise FormatError(f"The file holds a {tag}, which needs a newer saestat.")
        module, _, name = entries()[tag].path.rpartition(".")
        kind = getattr(importlib.import_module(module), name)
    names = {saved: python for python, saved in saved_form(kind)[1].items()}
    return getattr(kind, "_from_parts", kind)(**{names.get(k, k): v for k, v in fields.items()})
