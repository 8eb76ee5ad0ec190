"""Excel and OpenDocument workbooks."""

import pandas as pd

from jaxfecund.data.files.isolation import isolated
from jaxfecund.data.files.layout import Row, column_cells, find_header, is_blank, records, table
from jaxfecund.data.files.request import Request, option
from jaxfecund.errors import DataError, suggestion


def read_spreadsheet(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse("a spreadsheet", "sep", "encoding")
    if data.startswith(b"PK") and not any(part in data for part in (b"xl/", b"xl\\", b"opendocument.spreadsheet")):
        raise DataError("it is a zip archive or a damaged workbook. Unpack it, or save it again.")
    book = isolated("workbook", "Excel or OpenDocument", data, request.sheet)
    if request.sheet is not None and not book["sheets"]:
        raise DataError(f"it has no sheet {request.sheet!r}. {suggestion(request.sheet, book['names'])}")
    sheets = {name: [Row(*row) for row in enumerate(cells, 1)] for name, cells in book["sheets"].items()}
    used = [name for name, rows in sheets.items() if not all(map(is_blank, rows))]
    if not used:
        raise DataError("no visible sheet has data." if request.sheet is None else f"sheet {request.sheet!r} is empty.")
    if len(used) > 1:
        names = ", ".join(map(repr, used))
        raise DataError(f"{len(used)} sheets have data: {names}. Choose one, as in {option('sheet', used[0])}.")
    rows = sheets[used[0]]
    position = find_header(rows, request)
    header = rows[position]
    body = records(header, rows[position + 1 :], request)
    return table(header, column_cells(body, len(header.cells)), request)
