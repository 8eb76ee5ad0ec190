"""Delimited text: find the separator and the header, then split the lines into cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd

from jaxfecund.errors import DataError, some
from jaxfecund.io.bulk import read_in_bulk
from jaxfecund.io.decoding import as_utf8
from jaxfecund.io.layout import (
    FOOT,
    Row,
    column_cells,
    end_of_records,
    find_header,
    is_blank,
    is_figure,
    records,
    table,
)
from jaxfecund.io.request import Request
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

# The comma is last because it is the one that most often stands inside cells.
SEPARATORS = "\t;|,"
SEPARATOR_LINE = re.compile(rb'"?sep=([^\w\n"])"?[,;\t ]*\n', re.IGNORECASE)
SAMPLE_LINES = 1000
TAIL_BYTES = 1 << 18


def read_text(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse("a text file", "sheet")
    data = as_utf8(data, request)
    sep = request.sep
    if declared := SEPARATOR_LINE.match(data):
        sep = sep or declared[1].decode()
        data = data[declared.end() - 1 :]  # An empty line stays, so that lines keep their numbers.
    skipped = min((request.header or 1) - 1, len(data))
    stream = io.BytesIO(data)
    lines = [line.decode() for line in islice(stream, skipped, skipped + SAMPLE_LINES)]
    sep = sep or _separator(lines)
    sample = _split(lines, sep, skipped + 1)
    position = find_header(sample, request)
    header = sample[position]

    stream.seek(0)
    start = sum(map(len, islice(stream, _last_line(header))))
    if len(lines) == SAMPLE_LINES and not _has_foot(data, sep, header, sample[position + 1 :]):
        frame = read_in_bulk(data, start, sep, header, sample[position + 1 : -1], request)
        if frame is not None:
            return frame
    text = data[start:].decode()
    body = records(header, _split_strictly(text, sep, _last_line(header) + 1), request)
    header = _align(header, body, sep, text.lstrip().startswith('"'), request)
    return table(header, column_cells(body, len(header.cells)), request, sep=sep)


def _has_foot(data: bytes, sep: str, header: Row, sample: list[Row]) -> bool:
    """Whether a large file may end in a total or notes, to judge by its first rows and its last."""
    last_lines = [line.decode() + "\n" for line in data[-TAIL_BYTES:].rstrip().split(b"\n")[1:][-3 * FOOT :]]
    try:
        tail = _split(last_lines, sep)
    except DataError:
        return True
    rows = [row for row in [*sample[:50], *tail] if not is_blank(row)]
    return end_of_records(header, rows) < len(rows)


def _last_line(row: Row) -> int:
    return row.line + sum(cell.count("\n") for cell in row.cells)


def _split(lines: list[str], sep: str, first_line: int = 1, *, strict: bool = False) -> list[Row]:
    if sep == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)
    rows, line = [], first_line
    try:
        for cells in reader:
            rows.append(Row(line, cells))
            line = first_line + reader.line_num
    except csv.Error:
        if strict or not rows:
            raise DataError(
                f"a cell that begins on line {line} has an unmatched quotation mark, or is too long. The file may be "
                'cut short. If not, put the cell in quotation marks and double those inside it: "a ""big"" baby".'
            ) from None
    return rows


def _split_strictly(text: str, sep: str, first_line: int) -> list[Row]:
    try:
        return _split(list(io.StringIO(text)), sep, first_line, strict=True)
    except DataError:
        unpadded = re.sub(f'" +(?={re.escape(sep)}|$)', '"', text, flags=re.MULTILINE)
        return _split(list(io.StringIO(unpadded)), sep, first_line, strict=True)


def _separator(lines: list[str]) -> str:
    """The character that splits most lines alike, and the first of them into names."""
    lines = [line for line in lines if line.strip()][:200]
    scores = {sep: _score(lines, sep) for sep in SEPARATORS}
    best = max(scores, key=lambda sep: scores[sep])
    if not scores[best][1] and _score(lines, " ")[1] and any(map(is_figure, lines[-1].split())):
        return " "
    if scores[best][0]:
        return best
    # One column, or rows so ragged that the message about them needs the likeliest separator.
    return max(",;\t|", key=lambda sep: sum(sep in line for line in lines))


def _score(lines: list[str], sep: str) -> tuple[bool, bool, float]:
    rows = [row.cells for row in _split(lines, sep) if not is_blank(row)]
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    if not width or widths[width] < len(rows) / 2:
        return False, False, 0.0
    share = widths[width] / len(rows)
    # R leaves the column of row names out of the header.
    first = next(cells for cells in rows if len(cells) >= max(width - 1, 2))
    named = not any(is_figure(piece) for cell in first for piece in re.split(f"[{SEPARATORS}]", cell))
    return True, named, float(share == 1) if named else share


def _align(header: Row, body: list[Row], sep: str, quoted: bool, request: Request) -> Row:
    """The header, made as wide as the rows, which must all be alike."""
    names = list(header.cells)
    while names and not names[-1].strip():
        names.pop()
    widths = Counter(len(row.cells) for row in body)
    if len(widths) > 1 or min(widths) < len(names):
        width = max(widths, key=lambda width: (width == len(header.cells), widths[width]))
        raise _ragged(header, body, max(width, len(names)), sep)
    width = len(body[0].cells)
    _check_quotes(body, sep, width, request)
    if not any(cell.strip() for row in body for cell in row.cells[len(header.cells) :]):
        return Row(header.line, names + [""] * (width - len(names)))
    # One cell too many in every row is R's write.table(), unless decimal commas have split a column.
    if width == len(header.cells) + 1 and (quoted or sep != ",") and len({row.cells[0] for row in body}) == len(body):
        if not quoted:
            request.caution(
                "row_names",
                "the rows have one cell more than the header, so the first was taken for R's row names. If it is "
                "another column that lacks a name, add the name.",
                paper="The data file has one more column than it has names, so the variables may be misnamed.",
            )
        return Row(header.line, ["", *header.cells])
    raise _ragged(header, body, len(header.cells), sep)


def _ragged(header: Row, body: list[Row], width: int, sep: str) -> DataError:
    odd = [row for row in body if len(row.cells) != width]
    if len(odd) == 1 and odd[0] is body[-1] and len(odd[0].cells) < width:
        remedy = "The file seems to be cut short."
    else:
        remedy = (
            f"Every row needs all its cells, and a cell with {sep!r} in it needs quotation marks. If the header or "
            f"the separator was mistaken, pass the right one, as in {keyword('header', header.line + 1)} "
            f"or {keyword('sep', ',' if sep == ';' else ';')}."
        )
    return DataError(
        f"the table whose header is on line {header.line} has {width} columns, but not in "
        f"{some([row.line for row in odd], 'line')}: line {odd[0].line} has {len(odd[0].cells)}. {remedy}"
    )


def _check_quotes(body: list[Row], sep: str, width: int, request: Request) -> None:
    """Two stray quotation marks, such as ditto marks, make one valid cell of all the rows between them."""
    for row, following in zip(body, [*body[1:], None], strict=True):
        if following is not None and following.line == row.line + 1:
            continue
        if sep != " " and any("\n" in cell and cell.count(sep) >= max(width - 1, 1) for cell in row.cells):
            request.caution(
                "stray_quotes",
                "a quoted cell runs {lines}, and seems to hold rows of the table. If those lines are rows, they were "
                "not read: remove the stray quotation marks.",
                paper="Stray quotation marks in the data file may have kept some of its rows from being read.",
                lines=Private(f"from line {row.line} to line {_last_line(row)}", "over several lines"),
            )
            return
