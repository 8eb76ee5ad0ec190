"""A grid as a Word document, by python-docx."""

from __future__ import annotations

import io
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from jaxfecund.output.journal.grid import Grid

# In points.
_SIZE, _NOTE_SIZE, _SMALLEST = 10, 9, 7
_PADDING = 12  # of a cell, on both sides together
_INDENT = 10
_UPRIGHT, _SIDEWAYS = 468, 648  # the width between the margins, in portrait and in landscape
_CHARACTER = 0.47  # the width of a digit in Times as a share of the font size, less a little for spaces and points


def render(grid: Grid) -> bytes:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    widths, size = _fit_page(document, grid)
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(size)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1.5)
    style.paragraph_format.line_spacing = 1
    if grid.title:
        title = document.add_paragraph()
        title.add_run(grid.title).bold = True
        title.paragraph_format.keep_with_next, title.paragraph_format.space_after = True, Pt(6)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    _head(table, grid)
    _body(table, grid)
    for note in grid.notes:
        document.add_paragraph().add_run(note).font.size = Pt(min(size, _NOTE_SIZE))
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _fit_page(document: Any, grid: Grid) -> tuple[list[float], float]:
    """Set up the page, and return the columns' widths and the font size.

    A wide table gets a landscape page, and a still wider one a smaller font.
    """
    characters, padding = grid.widths(), _PADDING * len(grid.headings)
    natural = _CHARACTER * _SIZE * sum(characters)
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    room = _UPRIGHT if natural + padding <= _UPRIGHT else _SIDEWAYS
    if room == _SIDEWAYS:
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    stretch = max(room - padding, room / 2) / natural
    widths = [_CHARACTER * _SIZE * count * stretch + _PADDING for count in characters]
    return widths, max(min(_SIZE, int(2 * _SIZE * stretch) / 2), _SMALLEST)


def _head(table: Any, grid: Grid) -> None:
    if grid.spanner:
        text, first = grid.spanner
        cells = _new_row(table, repeated=True)
        _rule(cells, "top")
        spanning = cells[first].merge(cells[-1])
        _write(spanning, text, centred=True, bold=True)
        _rule([spanning], "bottom")
    cells = _new_row(table, repeated=True)
    if not grid.spanner:
        _rule(cells, "top")
    _rule(cells, "bottom")
    for k, (cell, heading) in enumerate(zip(cells, grid.headings, strict=True)):
        _write(cell, heading, centred=k >= grid.stubs, bold=True)
        cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def _body(table: Any, grid: Grid) -> None:
    for k, row in enumerate(grid.rows):
        cells = _new_row(table)
        if len(row.cells) < len(cells):
            cells = [cells[0].merge(cells[-1])]
            cells[0].paragraphs[0].paragraph_format.keep_with_next = True
        for place, (cell, text) in enumerate(zip(cells, row.cells, strict=True)):
            _write(cell, text, centred=place >= grid.stubs, bold=row.kind == "section")
        cells[0].paragraphs[0].paragraph_format.left_indent = Pt(_INDENT * row.depth)
        if grid.begins_totals(k):
            _rule(cells, "top")
        if k == len(grid.rows) - 1:
            _rule(cells, "bottom")


def _new_row(table: Any, repeated: bool = False) -> list[Any]:
    row = table.add_row()
    properties = row._tr.get_or_add_trPr()
    properties.append(OxmlElement("w:cantSplit"))
    if repeated:
        properties.append(OxmlElement("w:tblHeader"))
    return list(row.cells)


def _write(cell: Any, text: str, *, centred: bool, bold: bool) -> None:
    paragraph = cell.paragraphs[0]
    paragraph.add_run(text).bold = bold or None
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if centred else WD_ALIGN_PARAGRAPH.LEFT


def _rule(cells: list[Any], side: str) -> None:
    """Draw a border in raw XML, since python-docx cannot.

    Word needs the top before the bottom, and both before vAlign.
    """
    for cell in cells:
        properties = cell._tc.get_or_add_tcPr()
        borders = properties.find(qn("w:tcBorders"))
        if borders is None:
            properties.append(borders := OxmlElement("w:tcBorders"))
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6", qn("w:color"): "000000"}))
