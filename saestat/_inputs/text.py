"""Text where numbers belong: recognising it, and saying how to convert it."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.record import Array
from ..exceptions import InputError
from .messages import Where, show

_NUMBER = re.compile(
    r"(?:\+/-|[-+\u2212(±])?[$€£¥₹]?\s*-?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%€$£]?\)?"
)
_DECORATION = re.compile(r"[$€£¥₹%±'\u2019)]")
MARKERS = frozenset(
    [".", "..", "...", "-", "--", "*", "x", "f", "na", "n/a", "nan", "null", "#n/a"]
)
UNLABEL = "pass convert_categoricals=False to read_stata or read_spss"


def as_text(cell: Any) -> str:
    """Return a cell as text; bytes are UTF-8 if they can be, and otherwise Latin-1."""
    if not isinstance(cell, bytes):
        return str(cell)
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number in some notation, such as "1,5" or "$1,200.50"."""
    return bool(_NUMBER.fullmatch(as_text(cell).strip()))


def looks_numeric(codes: Array, values: pd.Index) -> bool:
    """Tell whether text is mostly numbers, leaving aside the usual marks for no data."""
    rows = np.bincount(codes + 1, minlength=len(values) + 1)[1:]
    cells = [as_text(value).strip().casefold() for value in values.tolist()]
    numeric = np.array([is_number(cell) for cell in cells], dtype=bool) & (rows > 0)
    words = np.array([cell not in MARKERS for cell in cells], dtype=bool) & ~numeric & (rows > 0)
    return bool(numeric.any()) and bool(
        numeric.sum() > words.sum() or rows[numeric].sum() > rows[words].sum()
    )


def _notations(numbers: list[str]) -> list[tuple[str, str]]:
    """Return the pairs (thousands separator, decimal mark) that the numbers may be written in."""
    bare = [re.sub(r"[eE].*|[^\d.,]", "", number) for number in numbers]

    def fits(thousands: str, decimal: str) -> bool:
        group, mark = re.escape(thousands), re.escape(decimal)
        grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
        pattern = re.compile(rf"(?:\d*|{grouped})(?:{mark}\d*)?")
        return all(pattern.fullmatch(number) for number in bare)

    marks = set("".join(bare)) & {".", ","}
    if fits("", ".") and "," not in marks and all(number.count(".") < 2 for number in bare):
        return [("", ".")]
    return [
        (thousands if thousands in marks else "", decimal)
        for thousands, decimal in ((".", ","), (",", "."))
        if fits(thousands, decimal)
    ]


def _conversion(
    name: Any,
    numbers: list[str],
    thousands: str,
    decimal: str,
    words: list[Any],
    reread: bool = True,
) -> str:
    """Return the keywords of read_csv, or else the code, that turn the cells into numbers."""
    joined = "".join(number.strip() for number in numbers)
    strip = sorted(set(_DECORATION.findall(joined)) | set(re.findall(r"\s", joined)))
    signs = {"+/-": "", "\u2212": "-", "(": "-"}
    signs = {old: new for old, new in signs.items() if old in joined}
    if reread and not strip and not signs:
        keywords = [f"na_values={words!r}"] if words else []
        keywords += [f'thousands="{thousands}"'] if thousands else []
        keywords += ['decimal=","'] if decimal == "," else []
        if keywords:
            return f"pass `{', '.join(keywords)}` to read_csv"
    code = f"data[{show(name)}]" + (f".mask(data[{show(name)}].isin({words!r}))" if words else "")
    changes = dict.fromkeys([*strip, *thousands], "") | signs | {decimal: "."}
    code += "".join(f".str.replace({old!r}, {new!r})" for old, new in changes.items() if old != new)
    return f"convert it with `pandas.to_numeric({code})`"


def _remedy(name: Any, cells: list[Any], labelled: bool) -> str:
    words = [cell for cell in cells if not is_number(cell)]
    numbers = [as_text(cell) for cell in cells if is_number(cell)]
    if any(isinstance(cell, bytes) for cell in cells):
        return "These are bytes: pass encoding= to the reader, as in read_sas(encoding='latin-1')"
    if not numbers and not all(str(word).strip().casefold() in MARKERS for word in words):
        # A comparison would count a missing answer as a no.
        coding = {word: k for k, word in enumerate(words[:6])}
        if [str(word).casefold() for word in words] in (["yes", "no"], ["true", "false"]):
            coding = {words[0]: 1, words[1]: 0}
        recode = f"give each value its number, as in `data[{show(name)}].map({coding!r})`"
        if labelled:
            return f"If these are value labels, {UNLABEL}; otherwise {recode}"
        return recode[0].upper() + recode[1:]
    if labelled and not all(isinstance(cell, str) for cell in cells):
        return f"If that is a value label, {UNLABEL}"
    ways = [_conversion(name, numbers, *marks, words[:10]) for marks in _notations(numbers)]
    if not ways:
        way = _conversion(name, numbers, "", ",", words[:10], reread=False)
        return f"It mixes points and commas. If both are decimal marks, {way}"
    if len(ways) == 2:
        advice = f"{ways[0]} if the comma is a decimal mark, and otherwise {ways[1]}"
    else:
        advice = ways[0]
    if words:
        return f"If it stands for a missing value, {advice}"
    if any(number.strip().startswith(("±", "+/-")) for number in numbers):
        advice += " (a margin of error is a multiple of the standard error, such as 1.645 or 1.96)"
    return advice[0].upper() + advice[1:]


def text_error(
    name: Any,
    codes: Array,
    values: pd.Index,
    where: Where,
    factor: str = "",
    *,
    labelled: bool = False,
) -> InputError:
    """Return the error for text where numbers belong, with the cell and the remedy.

    `factor` is the term, if it could be meant as a factor. `labelled` says that the column
    came as categories, as one with value labels does.
    """
    # The remedy must also mend the rows that were dropped, whose values are still categories.
    cells = values.tolist()
    words = [cell for cell in cells if not is_number(cell)]
    marked = [cell for cell in cells if re.search(r"[^-\d.]", as_text(cell))]
    cell = (words or marked or cells)[0]
    rows = codes == cells.index(cell)
    place = f" ({where(rows)})" if rows.any() else ""
    other = f"; if it is a factor, write C({factor})" if factor else ""
    return InputError(
        f"Column {show(name)} holds text such as {show(cell)}{place}. "
        f"{_remedy(name, cells, labelled)}{other}."
    )
