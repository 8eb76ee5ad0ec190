"""Excel and OpenDocument workbooks."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxfecund.errors import DataError, suggestion
from jaxfecund.io.choosing import choose
from jaxfecund.io.isolation import isolated
from jaxfecund.io.layout import Row, clean_name, column_cells, find_header, is_blank, records, table
from jaxfecund.io.markup import Place, check_archive, read_markup, reference
from jaxfecund.io.request import Request, private_rows


def read_spreadsheet(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse("a spreadsheet", "sep", "encoding")
    if data.startswith(b"PK"):
        check_archive(data)
    book = isolated("workbook", "Excel or OpenDocument", data, request.sheet)
    if request.sheet is not None and not book["sheets"]:
        raise DataError(f"it has no sheet {request.sheet!r}. {suggestion(request.sheet, book['names'])}")
    sheets = {name: [Row(*row) for row in enumerate(cells, 1)] for name, cells in book["sheets"].items()}
    used = [name for name, rows in sheets.items() if not all(map(is_blank, rows))]
    if not used:
        raise DataError("no visible sheet has data." if request.sheet is None else f"sheet {request.sheet!r} is empty.")
    name = choose(used, lambda name: _names(sheets[name], request), "sheet", request)
    rows, markup = sheets[name], read_markup(data, name)
    _blank_out(rows, markup.uncalculated, request)
    _fill_merged(rows, book["merged"][name] or markup.merged)
    position = find_header(rows, request)
    header = rows[position]
    body = records(header, rows[position + 1 :], request)
    return table(header, column_cells(body, len(header.cells)), request)


def _names(rows: list[Row], request: Request) -> list[str]:
    """Of a sheet's columns. Its first row stands in if no header is found, so that a rival is not overlooked."""
    try:
        header = rows[find_header(rows, replace(request, cautions=[]))]
    except DataError:
        header = next(row for row in rows if not is_blank(row))
    return [clean_name(cell) for cell in header.cells]


def _blank_out(rows: list[Row], uncalculated: list[Place], request: Request) -> None:
    for row, column in uncalculated:
        if row < len(rows) and column < len(rows[row].cells):
            rows[row].cells[column] = ""
    if uncalculated:
        request.caution(
            "uncalculated",
            "the formulas in {cells} have no stored value, so they were read as empty. To calculate them, open the "
            "file in a spreadsheet and save it again.",
            paper="Formulas in {cells} of the data file had no stored value, and were read as missing.",
            cells=private_rows(list(map(reference, uncalculated)), "cell"),
        )


def _fill_merged(rows: list[Row], merged: list[Any]) -> None:
    """Cells merged down a column, such as a couple's ID beside its cycles, all have the value that is shown."""
    for (top, left), (bottom, right) in merged:
        for row in rows[top + 1 : bottom + 1]:
            if left == right < len(row.cells) and not is_blank(row):
                row.cells[left] = rows[top].cells[left]
