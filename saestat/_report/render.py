"""Tables of printed cells as text, HTML, LaTeX and CSV."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Collection, Iterable, Sequence
from itertools import accumulate, zip_longest
from typing import NamedTuple

from .digits import Number
from .escape import for_csv, for_html, for_latex, plain, width

_WIDTH, _GAP, _ROWS_ON_A_PAGE = 78, 2, 40
# The classes stop a notebook from reading the text between two dollar signs as mathematics.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


class TableContent(NamedTuple):
    """One table; a `paired` one has the columns name, value, name, value."""

    rows: list[list[str]]
    headers: list[str] | None
    title: str
    align: str
    rules: Collection[int]
    paired: bool

    @property
    def lines(self) -> list[list[str]]:
        """The headers, if any, and the rows."""
        return [self.headers, *self.rows] if self.headers else self.rows

    @property
    def hanging(self) -> int:
        """The room that stars and brackets need to the right of the digits."""
        return max((len(_split(cell)[1]) for row in self.rows for cell in row), default=0)


def _split(cell: str) -> tuple[str, str]:
    """Part a number from the stars or the bracket that follow it."""
    body = cell.rstrip("*)") if isinstance(cell, Number) else cell
    return body, cell[len(body) :]


def _plain(block: TableContent) -> TableContent:
    room = block.hanging

    def shown(cell: str, side: str) -> str:
        body, mark = _split(cell)
        return plain(body) + mark.ljust(room if side == "r" else 0)

    lines = [list(map(shown, line, block.align)) for line in block.lines]
    return block._replace(headers=lines.pop(0) if block.headers else None, rows=lines)


def _widths(blocks: Iterable[TableContent]) -> list[int]:
    lines = [line for block in blocks for line in block.lines]
    return [max(map(width, column)) for column in zip_longest(*lines, fillvalue="")]


def _pair_widths(block: TableContent) -> list[int]:
    return [max(width(r[k]) + _GAP + width(r[k + 1]) for r in block.rows) for k in (0, 2)]


def _text_rows(block: TableContent, widths: list[int], total: int) -> list[str]:
    if block.paired:
        left, right = _pair_widths(block)
        left = min(max(left, (total - 3) // 2), total - 3 - right)
        return [
            a + " " * (left - width(a + b)) + f"{b}   {c}"
            + " " * (total - 3 - left - width(c + d)) + d
            for a, b, c, d in block.rows
        ]  # fmt: skip

    def line(cells: list[str]) -> str:
        spaces = [" " * (room - width(cell)) for cell, room in zip(cells, widths, strict=False)]
        parts = zip(cells, spaces, block.align, strict=True)
        joined = (" " * _GAP).join(c + s if side == "l" else s + c for c, s, side in parts)
        return joined + " " * (total - width(joined))

    lines = [line(block.headers), "-" * total] if block.headers else []
    for k, row in enumerate(block.rows):
        lines += ["-" * total, line(row)] if k in block.rules else [line(row)]
    return lines


def text(blocks: Sequence[TableContent], notes: Sequence[str]) -> str:
    """Return tables as plain text; they share their width and their columns."""
    blocks = [_plain(block) for block in blocks]
    grid = [block for block in blocks if not block.paired]
    widths = _widths(grid)
    used = sum(widths) + _GAP * (len(widths) - 1)
    heads = [sum(_pair_widths(block)) + 3 for block in blocks if block.paired]
    total = max(_WIDTH if heads else min(_WIDTH, used + 6 * len(widths)), used, *heads)
    numeric = sorted({k for block in grid for k, side in enumerate(block.align) if side == "r"})
    for turn in range(total - used if numeric else 0):
        widths[numeric[turn % len(numeric)]] += 1
    lines = []
    for block in blocks:
        if block.title:
            lines.append(plain(block.title).center(total))
        lines += ["=" * total, *_text_rows(block, widths, total)]
    lines.append("=" * total)
    for note in notes:
        lines += textwrap.wrap(plain(note), total, break_on_hyphens=False)
    return "\n".join(lines)


def html_table(block: TableContent) -> str:
    """Return one table as HTML."""
    room = block.hanging

    def row(cells: list[str], head: bool, ruled: bool) -> str:
        parts = []
        for k, (cell, side) in enumerate(zip(cells, block.align, strict=True)):
            tag = "th" if head or k == 0 or (block.paired and k == 2) else "td"
            style = "text-align:" + ("left" if side == "l" else "right")
            if room and side == "r":
                style += f";padding-right:{0.5 + 0.45 * (room - len(_split(cell)[1])):.2f}em"
            if ruled:
                style += ";border-top:1px solid"
            parts.append(f'<{tag} style="{style}">{for_html(cell)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    lines = [f'<table class="simpletable {_NO_MATH}" style="width:100%;table-layout:auto">']
    if block.title:
        lines.append(f"<caption>{for_html(block.title)}</caption>")
    if block.headers:
        lines.append(f"<thead>{row(block.headers, True, False)}</thead>")
    lines += ["<tbody>", *(row(r, False, k in block.rules) for k, r in enumerate(block.rows))]
    return "\n".join([*lines, "</tbody>", "</table>"])


def html(blocks: Sequence[TableContent], notes: Sequence[str]) -> str:
    """Return tables as HTML, in a box as wide as the widest."""
    lines = [f'<div class="{_NO_MATH}" style="display:inline-block">', *map(html_table, blocks)]
    # A paragraph of no width of its own wraps at that of the tables.
    style = "width:0;min-width:100%;margin:0.3em 0;font-size:smaller"
    lines += [f'<p style="{style}">{for_html(note)}</p>' for note in notes]
    return "\n".join([*lines, "</div>"])


def _latex_cell(cell: str) -> str:
    if not isinstance(cell, Number):
        return for_latex(cell)
    body, mark = _split(cell)
    power = re.fullmatch(r"(\(?-?[\d.]+)e\+?(-?)0*(\d+)", body)
    if power:
        body = rf"${power[1]}{{\times}}10^{{{power[2]}{power[3]}}}$"
    else:
        body = body.replace("-", "$-$").replace("inf", r"$\infty$")
    mark = f"$^{{{mark}}}$" if "*" in mark else mark
    return rf"{body}\rlap{{{mark}}}" if mark else body


def _latex_rows(block: TableContent, count: int, half: int) -> list[str]:
    lines = []
    for k, row in enumerate(block.lines, -1 if block.headers else 0):
        cells = list(map(_latex_cell, row))
        if block.paired:
            cells = [
                rf"\multicolumn{{{span}}}{{l}}{{{cells[at]}\quad\hfill {cells[at + 1]}}}"
                for span, at in ((half, 0), (count - half, 2))
            ]
        else:
            cells += [""] * (count - len(cells))
        if k in block.rules or (k == 0 and block.headers):
            lines.append(r"\midrule")
        lines.append(" & ".join(cells) + r" \\")
    return lines


def tabular(blocks: Sequence[TableContent], long: bool, caption: str = "") -> str:
    """Return tables as one tabular, or as a longtable that repeats the last one's headers."""
    grid = [block for block in blocks if not block.paired]
    align = max((block.align for block in grid), key=len, default="").ljust(2, "l")
    ends = list(accumulate(room + _GAP for room in _widths(grid))) or [1]
    half = min(sum(end < 0.55 * ends[-1] for end in ends) or 1, len(align) - 1)
    name, count = "longtable" if long else "tabular", len(align)
    columns = align
    if any(block.hanging for block in blocks):
        columns = align.replace("r", r"r@{\hspace{2em}}")
    lines = [rf"\begin{{{name}}}{{{columns}}}"]
    if caption:
        lines.append(caption + r" \\")
    for k, block in enumerate(blocks):
        if block.title:
            lines.append(rf"\multicolumn{{{count}}}{{c}}{{{for_latex(block.title)}}} \\")
        rows = _latex_rows(block, count, half)
        if long and block is blocks[-1] and block.headers:
            again = [r"\toprule", *rows[:2], r"\endhead", r"\bottomrule", r"\endfoot"]
            rows[2:2] = [r"\endfirsthead", *again]
        lines += [r"\midrule" if k else r"\toprule", *rows]
    if not (long and blocks[-1].headers):
        lines.append(r"\bottomrule")
    return "\n".join([*lines, rf"\end{{{name}}}"])


def latex(
    blocks: Sequence[TableContent],
    notes: Sequence[str],
    caption: str | None = None,
    label: str | None = None,
    long: bool | None = None,
) -> str:
    """Return tables as LaTeX; with a caption, a short one floats."""
    if long is None:
        long = sum(len(block.rows) for block in blocks) > _ROWS_ON_A_PAGE
    head = "" if caption is None else rf"\caption{{{for_latex(caption)}}}"
    head += rf"\label{{{label}}}" if label else ""
    room = sum(room + _GAP for room in _widths(block for block in blocks if not block.paired))
    tight = (r"\small" if room <= 72 else r"\footnotesize") + r"\setlength{\tabcolsep}{4pt}"
    below = [rf"\noindent {for_latex(note)}\par" for note in notes]
    below = [r"{\footnotesize", *below, "}"] if notes else []
    if long:
        lines = [r"\begingroup" + tight, tabular(blocks, True, head), *below, r"\endgroup"]
        # A longtable takes a number even without a caption.
        if not head:
            lines.append(r"\addtocounter{table}{-1}")
    else:
        name = "table" if head else "center"
        start = [r"\begin{table}[htbp]\centering", head + r"\smallskip"]
        lines = [*(start if head else [r"\begin{center}"]), tight, tabular(blocks, False)]
        lines += [r"\par\smallskip", *below, rf"\end{{{name}}}"]
    return "\n".join(lines) + "\n"


def delimited(
    rows: Iterable[Sequence[str]], sep: str = ",", decimal: str = ".", escape: bool = True
) -> str:
    """Return rows as CSV."""

    def field(cell: str) -> str:
        if isinstance(cell, Number):
            return cell.replace(",", "").replace(".", decimal)
        return for_csv(cell) if escape else cell

    def quoted(text: str) -> str:
        # The csv module's treatment of \r and of NUL differs between versions of Python.
        special = sep in text or '"' in text or "\r" in text or "\n" in text
        return '"' + text.replace('"', '""') + '"' if special else text

    return "".join(sep.join(quoted(field(cell)) for cell in row) + "\n" for row in rows)


def stacked(blocks: Sequence[TableContent], notes: Sequence[str]) -> list[tuple[list[str], bool]]:
    """Return tables and notes as rows, each with whether it is a heading."""
    rows: list[tuple[list[str], bool]] = []
    for block in blocks:
        rows += [(line, True) for line in ([block.title], block.headers) if line and any(line)]
        rows += [*((row, False) for row in block.rows), ([], False)]
    return rows + [([note], False) for note in notes] if notes else rows[:-1]


def csv(blocks: Sequence[TableContent], notes: Sequence[str]) -> str:
    """Return tables as CSV, with an empty line after each."""
    return delimited(row for row, _ in stacked(blocks, notes))
