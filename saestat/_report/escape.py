"""Keeping users' labels and names as text in every output format."""

from __future__ import annotations

import html
import re
import unicodedata
from typing import Any

_CONTROL = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]",
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "\u00b2": r"\textsuperscript{2}",
    }
)


def plain(value: Any) -> str:
    """Return text on one line, with its control characters spelled out."""
    return _CONTROL.sub(lambda control: ascii(control[0])[1:-1], str(value))


def width(text: str) -> int:
    """Return the number of terminal columns that a text takes."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(sign) in "WF" else 1
        for sign in text
        if unicodedata.category(sign) not in ("Mn", "Me", "Cf")
    )


def for_html(value: Any) -> str:
    """Return text that HTML shows as it is."""
    return html.escape(plain(value))


def for_latex(value: Any) -> str:
    """Return text that LaTeX typesets as it is."""
    # pdfLaTeX knows composed accents only.
    text = unicodedata.normalize("NFC", plain(value)).translate(_LATEX)
    text = re.sub(r"([-,'])(?=\1)", r"\1{}", text)
    # The line break before a row would take a leading [ or * for its own argument.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text


def for_csv(value: Any) -> str:
    """Return text that a spreadsheet will not run: a formula gets a leading apostrophe."""
    text = str(value)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
