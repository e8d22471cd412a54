"""The Excel workbook: estimates, model and diagnostics."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._inputs.messages import listing, show
from .._inputs.options import import_optional
from ..exceptions import InputError
from . import render
from .digits import Number, figure, printed
from .escape import plain, width
from .export import AreaTable, write
from .tables import Report, Table

_MOST_ROWS = 1_048_576
Rows = Sequence[tuple[Sequence[str], bool]]


def _number_format(text: str) -> str:
    """Return Excel's format that shows a number as `text` does."""
    mantissa, power, _ = text.partition("e")
    decimals = len(mantissa.partition(".")[2])
    whole = "#,##0" if "," in text else "0"
    fraction = "." + "0" * decimals if decimals else ""
    return whole + fraction + ("E+00" if power else "")


def _fill(sheet: Any, rows: Rows, bold: Any) -> None:
    for i, (row, heading) in enumerate(rows, 1):
        for j, text in enumerate(row, 1):
            if not text:
                continue
            cell = sheet.cell(i, j)
            if isinstance(text, Number) and math.isfinite(text.value):
                cell.value, cell.number_format = text.value, _number_format(text)
            else:
                # openpyxl takes "=1+1" for a formula, and Excel would again on an edit.
                cell.value = "\n".join(map(plain, text.split("\n")))
                cell.data_type, cell.number_format = "s", "@" if len(text) < 256 else "General"
            if heading:
                cell.font = bold
    # A title or a note runs on into the empty cells beside it.
    cells = [row for row, _ in rows if len(row) > 1]
    for j in range(max(map(len, cells), default=0)):
        room = max(width(row[j]) for row in cells if j < len(row))
        sheet.column_dimensions[sheet.cell(1, j + 1).column_letter].width = min(room + 4, 60)


def _estimates(sheet: Any, table: AreaTable, bold: Any) -> None:
    _fill(sheet, [(table.headers, True), *((row, False) for row in table.rows())], bold)
    levels = table.frame.index.nlevels
    for j, name in enumerate(table.columns, levels + 1):
        if name in ("cv", "sampled"):
            (cells,) = sheet.iter_cols(j, j, 2, len(table.frame) + 1)
            for cell, value in zip(cells, table.frame[name].tolist(), strict=True):
                if math.isfinite(value):
                    cell.value, cell.number_format = value, "0.0%" if name == "cv" else "General"
    sheet.freeze_panes = sheet.cell(2, levels + 1)
    sheet.auto_filter.ref = sheet.dimensions


def _check_cell(column: str, value: Any) -> str:
    if pd.isna(value):
        return ""
    if column in ("passed", "matters"):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return printed(value, "g") if column == "df" else figure(float(value))


def diagnostics_report(checks: pd.DataFrame, alpha: float) -> Report:
    """Return the table of model checks with every column, for a sheet."""
    level = f"A check fails if its p-value is below {alpha:g}."
    rows = [
        [str(name), *map(_check_cell, checks.columns, values)]
        for name, *values in checks.astype(object).itertuples()
    ]
    return Report([Table(rows, ["check", *checks.columns])], [level])


def _sheet_names(name: Any) -> list[str]:
    if not isinstance(name, str) or not re.fullmatch(r"[^][\\/?*:']{1,19}", name):
        raise InputError(
            f"sheet_name must be 1 to 19 characters without []\\/?*:', not {show(name)}."
        )
    prefix = "" if name == "estimates" else f"{name} "
    return [name, f"{prefix}model", f"{prefix}diagnostics"]


def _book_of(writer: pd.ExcelWriter, names: list[str]) -> Any:
    """Return a writer's workbook, with room for these sheets."""
    if writer.engine != "openpyxl":
        raise InputError("to_excel needs pandas.ExcelWriter(..., engine='openpyxl').")
    taken = [name for name in writer.book.sheetnames if name.lower() in map(str.lower, names)]
    if taken and writer.if_sheet_exists not in ("replace", "new"):
        raise InputError(
            f"The workbook has the {listing(taken, 'sheet')} already. Give another sheet_name, or "
            "open the writer with mode='a' and if_sheet_exists='replace'."
        )
    if writer.if_sheet_exists == "replace":
        for name in taken:
            del writer.book[name]
    return writer.book


def workbook(
    table: AreaTable, summary: Report, diagnostics: Report, path: Any, sheet_name: str
) -> None:
    """Write the workbook. The cells hold every digit; their format rounds them."""
    openpyxl = import_optional("openpyxl", "excel", "to_excel")
    if isinstance(path, (str, os.PathLike)) and not os.fsdecode(path).lower().endswith(".xlsx"):
        raise InputError(f"Excel opens the workbook only if its name ends in .xlsx: {str(path)!r}.")
    if len(table.frame) >= _MOST_ROWS:
        raise InputError(f"{len(table.frame):,} estimates do not fit on a sheet; use to_csv.")
    names, shared = _sheet_names(sheet_name), isinstance(path, pd.ExcelWriter)
    book = _book_of(path, names) if shared else openpyxl.Workbook()
    if not shared:
        book.remove(book.active)
    bold = openpyxl.styles.Font(name="Calibri", size=11, bold=True)
    _estimates(book.create_sheet(names[0]), table, bold)
    made = Report([table.head()], table.notes(flags=True))
    for name, parts in zip(names[1:], [[summary, made], [diagnostics]], strict=True):
        rows = [row for part in parts for row in [*render.stacked(*part._content()), ([], False)]]
        _fill(book.create_sheet(name), rows, bold)
    if not shared:
        content = io.BytesIO()
        book.save(content)
        write(content.getvalue(), path)
