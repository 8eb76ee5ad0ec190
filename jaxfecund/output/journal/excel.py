"""A grid as an Excel workbook, by openpyxl."""

from __future__ import annotations

import io
from copy import copy
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Font, Side
from openpyxl.utils import get_column_letter

from jaxfecund.output.journal.grid import Grid, NumberText

_LINE = 15  # points
_NARROWEST = 70  # characters in all, so that the notes have room


def render(grid: Grid) -> bytes:
    book = Workbook()
    book.properties.creator = None
    sheet: Any = book.active
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    widths = [width + 3 for width in grid.widths()]
    widths = [round(width * max(_NARROWEST / sum(widths), 1)) for width in widths]
    for k, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(k)].width = width
    line = _head(sheet, grid, widths)
    for k, row in enumerate(grid.rows):
        line += 1
        if len(row.cells) < len(widths):
            _across(sheet, line, row.cells[0], widths, bold=row.kind == "section", indent=row.depth)
        else:
            for place, text in enumerate(row.cells):
                _write(sheet.cell(line, place + 1), text, place >= grid.stubs, indent=row.depth * (place == 0))
        if grid.begins_totals(k):
            _rule(sheet[line], "top")
    _rule(sheet[line], "bottom")
    for k, note in enumerate(grid.notes, line + 1):
        _across(sheet, k, note, widths)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _head(sheet: Any, grid: Grid, widths: list[int]) -> int:
    """Write the title and the headings, and return the number of their last line."""
    if grid.title:
        _across(sheet, 1, grid.title, widths, bold=True)
    top = 2 if grid.title else 1
    line = top + 1 if grid.spanner else top
    for place, heading in enumerate(grid.headings):
        _write(sheet.cell(line, place + 1), heading, place >= grid.stubs, bold=True)
    if grid.spanner:
        text, first = grid.spanner
        _across(sheet, top, text, widths, first=first, bold=True)
        _rule(sheet[top][first:], "bottom")
    _rule(sheet[top], "top")
    _rule(sheet[line], "bottom")
    return line


def _across(sheet: Any, line: int, text: str, widths: list[int], first: int = 0, **style: Any) -> None:
    """Write text across the columns from `first` on. The height is set here, as Excel does not fit merged cells."""
    _write(sheet.cell(line, first + 1), text, first > 0, **style)
    sheet.merge_cells(start_row=line, start_column=first + 1, end_row=line, end_column=len(widths))
    sheet.row_dimensions[line].height = _LINE * (1 + len(text) // sum(widths[first:]))


def _write(cell: Any, text: str, centred: bool, bold: bool = False, indent: int = 0) -> None:
    """Write a cell. A single formatted number is stored with all its digits, and anything else as text, never code."""
    if isinstance(text, NumberText) and text.value is not None:
        decimals = text.partition(".")[2]
        cell.value = text.value
        number_format = "#,##0" if "," in text else "0"
        cell.number_format = f"{number_format}.{'0' * len(decimals)}" if decimals else number_format
    elif text:
        cell.value = str(text)
        cell.data_type, cell.quotePrefix = "s", text.lstrip().startswith(("=", "+", "-", "@"))
    cell.font = Font(name="Calibri", size=11, bold=bold)
    cell.alignment = Alignment("center" if centred else "left", "bottom", wrap_text=True, indent=indent)


def _rule(cells: Any, side: str) -> None:
    for cell in cells:
        border = copy(cell.border)
        setattr(border, side, Side("thin"))
        cell.border = border
