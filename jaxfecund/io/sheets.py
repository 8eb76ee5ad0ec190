"""Text files and workbooks, each as a grid of text in which `layout` then finds the table."""

import io
import re
import zipfile
from collections import Counter
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxfecund.errors import DataError
from jaxfecund.io import worker
from jaxfecund.io.cells import LONG, STORED_POINT
from jaxfecund.io.layout import CellGrid, looks_numeric, table_in
from jaxfecund.io.request import ReadRequest
from jaxfecund.spelling import keyword

ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
SEPARATORS = "\t;|,"  # In a tie the first wins. The comma is last, since it most often stands inside cells.
DOCUMENT = re.compile(rb'(?i)\s*(<\?xml|<!doctype|<html|<table|<head|<meta|\{\\rtf|%PDF|\[?\s*\{\s*")')


def read_text(data: bytes, request: ReadRequest) -> pd.DataFrame:
    request.refuse("sheet")
    data, sep = _as_utf8(data, request.encoding), request.sep
    if DOCUMENT.match(data):
        raise DataError("it is HTML, XML, JSON, RTF or PDF, whatever its name says. Save the table as CSV or xlsx.")
    if stated := re.match(rb'(?i)"?sep=([^\w\n"])"?[,;\t ]*(?=\r?\n)', data):
        data, sep = data[stated.end() :], sep or stated[1].decode()
    start = (request.header or 1) - 1
    sample = list(islice(filter(bytes.strip, islice(io.BytesIO(data), start, None)), 200))
    sep = sep or max(SEPARATORS + " ", key=lambda sep: _separator_score(sample, sep))
    width = _usual_width(_widths(sample, sep)[0])
    cells, widths = _grid(_without_padding(data, sep), sep, width)
    if b'"' in data and data.count(b"\n") > len(cells):
        _refuse_stray_quotes(cells, sep, width)
    # R's write.table() begins each line with a quotation mark, and leaves its row names out of the header.
    return table_in(CellGrid(cells, widths, sep, quoted=bool(re.match(rb'".*\n"', data))), request)


def _as_utf8(data: bytes, encoding: str | None) -> bytes:
    if encoding is None and (b"\0" in data or not _is_utf8(data)):
        import charset_normalizer

        # Left to choose among all encodings, it misreads Western European text.
        match = charset_normalizer.from_bytes(data, cp_isolation=ENCODINGS).best()
        encoding = match.encoding if match else "utf-8"
        if encoding == "cp1252" and not data.decode(errors="ignore").isascii():
            encoding = "utf-8"  # The file mixes UTF-8 with Windows text, so decoding it as UTF-8 gives the error.
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            remedy = f"name its encoding, as in {keyword('encoding', 'cp1252')}, 'cp1250', 'cp1251' or 'cp932'"
            raise DataError(f"line {line} is not text in {encoding}. Unless the file is cut short, {remedy}.") from None
    if b"\0" in data:
        raise DataError("it is damaged, or not text. Save the table as CSV, or in the format of Excel, Stata or SPSS.")
    if re.match(rb"[^\r\n]*\r(?!\n)", data):  # Arrow reads any line ends, but the sample of lines needs newlines.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r", b"\n")
    if b"\xef" in data:  # Files that were joined end to end have a byte-order mark at each seam.
        data = data.replace("\ufeff".encode(), b"")
    return data if data.endswith(b"\n") else data.removesuffix(b"\x1a") + b"\n"


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeError:
        return False


def _split(data: bytes, sep: str, width: int) -> tuple[pa.Table, list[Any]]:
    """The rows that have `width` cells, as text, and Arrow's description of each of the other rows."""
    names, others = [str(place) for place in range(width)], []
    cells = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(data), 2**30)),
        pyarrow.csv.ParseOptions(
            delimiter=sep,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=lambda row: others.append(row) or "skip",  # type: ignore[func-returns-value]
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return cells, others


def _without_padding(data: bytes, sep: str) -> bytes:
    """Remove the spaces that align columns, and those that would hide the quotation mark at the start of a cell."""
    if sep == " ":
        return re.sub(rb'(?m)("[^"]*")|^ +| +\r?$|( ) +', rb"\1\2", data)
    if b'"' in data and b' "' in data:  # The first search is much the faster.
        return re.sub(re.escape(sep.encode()) + rb' +"(?!"[^\s,;|])', sep.encode() + b'"', data)
    return data


def _widths(lines: list[bytes], sep: str) -> tuple[list[int], list[str]]:
    """Each row's number of cells, and the text of the rows that have several."""
    single, others = _split(_without_padding(b"".join(lines) or b"\n", sep), sep, 1)
    return [row.actual_columns for row in others] + [1] * len(single), [row.text for row in others]


def _usual_width(widths: list[int]) -> int:
    return max(Counter(widths).items(), key=lambda item: (item[1], item[0]))[0]


def _separator_score(lines: list[bytes], sep: str) -> tuple[bool, bool, float]:
    """A key that sorts separators by how well they fit.

    Its parts are whether the separator splits most lines, whether it splits the first into names, and the share of the
    lines that have the usual number of cells.
    """
    widths, texts = _widths(lines, sep)
    if len(texts) < len(widths) / 2:
        return False, False, len(texts) if sep != " " else -1
    width = _usual_width(widths[: len(texts)])
    first = next(text for text, own in zip(texts, widths, strict=False) if own >= width - 1)
    named = not any(map(looks_numeric, re.split(f"[{SEPARATORS}{re.escape(sep)}]", first.replace('"', ""))))
    if sep == " ":  # Any sentence has spaces, so they separate cells only where numbers stand between them.
        fits = named and any(map(looks_numeric, texts[-1].split()))
        return fits, fits, -1
    share = widths.count(width) / len(widths)
    return True, named, float(share == 1) if named else share


def _grid(data: bytes, sep: str, width: int) -> tuple[pa.Table, np.ndarray]:
    """Every row, padded with empty cells to the width of the longest, and the number of cells that each had."""
    cells, others = _split(data, sep, width)
    widths = np.full(len(cells) + len(others), width)
    if not others:
        return cells, widths
    places = np.array([row.number - 1 for row in others])
    widths[places] = [row.actual_columns for row in others]
    widest = int(max(widths.max(), width))
    padded = "".join(row.text + sep * (widest - row.actual_columns) + "\n" for row in others)
    irregular, unclosed = _split(padded.encode(), sep, widest)
    if unclosed:
        raise _stray_quote(others[-1].number)
    for place in range(width, widest):
        cells = cells.append_column(str(place), pa.repeat("", len(cells)))
    order = np.argsort(np.append(np.flatnonzero(widths == width), places), kind="stable")
    return pa.concat_tables([cells, irregular]).take(order), widths


def _refuse_stray_quotes(cells: pa.Table, sep: str, width: int) -> None:
    """A stray quotation mark, such as a ditto mark, makes one cell of all the rows as far as the next one."""
    for place, column in enumerate(cells.columns):
        for row in np.flatnonzero(pc.match_substring(column, "\n")):
            first, *later = (line.split(sep) for line in re.split("[\r\n]+", column[row].as_py()))
            continues_row = len(first) == width - place and len(later[0]) in (width, place + 1)
            if continues_row and any(map(looks_numeric, first[1:] + later[0])):
                raise _stray_quote(int(row) + 1)


def _stray_quote(line: int) -> DataError:
    return DataError(
        f"a cell that begins on line {line} has an unmatched quotation mark. The file may be cut short. If not, remove "
        'the mark, or put the cell in quotation marks and double those inside it: "a ""big"" baby".'
    )


def read_workbook(data: bytes, request: ReadRequest) -> pd.DataFrame:
    request.refuse("sep", "encoding")
    if data.startswith(b"PK"):
        _check_archive(zipfile.ZipFile(io.BytesIO(data)), request)
    sheets = worker.isolated(worker.workbook, data, request.sheet)
    usable = [name for name, (rows, _) in sheets.items() if any(map(any, rows))]

    def fits(name: str) -> bool:
        return any(request.has_columns(map(str, row)) for row in sheets[name][0][:200])

    rows, merged = sheets[request.choose(list(sheets), usable, fits, "sheet")]
    # Cells merged down a column, such as a couple's identifier beside its cycles, all have the value that is shown.
    for (top, left), (bottom, right) in merged or ():
        for row in rows[top + 1 : bottom + 1]:
            if left == right < len(row) and any(cell != "" for cell in row):
                row[left] = rows[top][left]
    columns = {str(place): list(map(_as_text, cells)) for place, cells in enumerate(zip(*rows, strict=True))}
    return table_in(CellGrid(pa.table(columns), np.full(len(rows), len(columns))), request)


def _check_archive(archive: zipfile.ZipFile, request: ReadRequest) -> None:
    """Refuse a zip file that is no workbook, and the two kinds of cell that calamine would misread without a sign."""
    names = archive.namelist()
    if not any(re.search(r"(?i)workbook\.(xml|bin)$|^content\.xml$", name) for name in names):
        raise DataError("it is a zip archive or a document, not a workbook. Unpack it, or save the table as xlsx.")
    if "content.xml" in names and re.search(rb'rows-spanned="(?!1")', archive.read("content.xml")):
        raise DataError("it has cells merged down a column, which cannot be read from ods. Save it as xlsx.")
    if "xl/workbook.xml" in names and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"):
        # A program wrote it, and not a spreadsheet. XlsxWriter gives every formula the value 0, and openpyxl none.
        values = {value for name in names for value in re.findall(rb"</f>(?:<v>([^<]*))?", archive.read(name))}
        remedy = "Open the file in a spreadsheet, and save it again."
        if values == {b"0"}:
            raise DataError(f"its formulas were never calculated. {remedy}")
        if b"" in values:
            paper = "Formulas in the data file had no stored value, and were read as missing."
            request.caution("uncalculated", f"formulas that have no stored value are missing. {remedy}", paper=paper)


def _as_text(cell: Any) -> str:
    """A workbook's cell as text. A number gets `STORED_POINT`, so that its decimal mark is never in doubt."""
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        return str(pd.Timedelta(cell) if isinstance(cell, timedelta) else cell)
    if abs(cell) >= LONG:
        return f"{cell:.16E}".replace(".", STORED_POINT)
    return str(cell).removesuffix(".0").replace(".", STORED_POINT)
