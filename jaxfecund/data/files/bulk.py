"""Large text files, split by pandas' compiled parser.

That parser pads short rows, and reads 007 as 7 and a long ID as a rounded float. So it types only the columns that
are plainly numbers in the first rows, and its work is checked. A doubtful column is read again as text, and a
doubtful file is left to the line-by-line reader, which can say what is wrong with it.
"""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.files.cells import MISSING, MISSING_AMONG_NUMBERS
from jaxfecund.data.files.figures import LONG, readings
from jaxfecund.data.files.layout import SUMMARY, Row, is_blank, table
from jaxfecund.data.files.request import Request

BLOCK = 1 << 18  # Bytes scanned at a time, so that the masks stay in the cache.
WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,14})")


def read_in_bulk(
    data: bytes, start: int, sep: str, header: Row, sample: list[Row], request: Request
) -> pd.DataFrame | None:
    """The table whose rows begin at byte `start`, or None if it has to be read line by line."""
    width = len(header.cells)
    rows = [row.cells for row in sample if not is_blank(row)]
    if width < 2 or sep == " " or not sep.isascii() or {len(cells) for cells in rows} != {width}:
        return None
    separators, padded = _scan(data, start, sep)
    seen = [{cell.strip() for cell in column} - MISSING for column in zip(*rows, strict=True)]
    whole = [i for i, cells in enumerate(seen) if not padded and cells and all(map(WHOLE.fullmatch, cells))]
    by_mark = {mark: [i for i, cells in enumerate(seen) if _has_decimals(cells, mark)] for mark in ".,"}
    mark = request.decimal or max(by_mark, key=lambda mark: len(by_mark[mark]))
    fractional = by_mark[mark] if mark != sep else []
    kinds = {i: "category" if len(cells) < len(rows) / 2 else "object" for i, cells in enumerate(seen)}

    def parse(text: Sequence[int], **options: Any) -> pd.DataFrame:
        stream = io.BytesIO(data)
        stream.seek(start)
        options["dtype"] = {i: kinds[i] for i in text}
        options["na_values"] = {i: [*MISSING, *MISSING_AMONG_NUMBERS] for i in range(width) if i not in text}
        options["decimal"] = mark if fractional else "."
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(stream, sep=sep, header=None, skipinitialspace=True, keep_default_na=False, **options)

    try:
        frame = parse([i for i in range(width) if i not in whole + fractional])
        if frame.shape[1] != width or separators != len(frame) * (width - 1):
            return None
        doubtful = [i for i in whole + fractional if not _trusted(frame[i].to_numpy(), i in whole)]
        if doubtful:
            frame[doubtful] = parse(doubtful, usecols=doubtful)[doubtful]
    except (ValueError, OverflowError):
        return None
    columns = [frame[i] for i in range(width)]
    if not _only_records(columns, header):
        return None
    return table(header, columns, request, sep=sep, marks={mark} if set(fractional) - set(doubtful) else set())


def _has_decimals(cells: set[str], mark: str) -> bool:
    """Whether the cells are numbers that can be read with this decimal mark and no other."""
    return set(readings(list(cells))) == {mark}


def _scan(data: bytes, start: int, sep: str) -> tuple[int, bool]:
    """The number of separators outside quotation marks, and whether any cell is a number with a leading zero."""
    codes = np.frombuffer(data, np.uint8)
    has_quotes = data.find(b'"', start) >= 0
    separators, padded, inside = 0, False, False
    for first in range(start, len(codes), BLOCK):
        block = codes[first : first + BLOCK]
        is_separator = block == ord(sep)
        if has_quotes:
            quoted = np.logical_xor.accumulate(block == ord('"')) ^ inside
            inside = bool(quoted[-1])
            is_separator &= ~quoted
        separators += int(np.count_nonzero(is_separator))
        if not padded:
            padded = _has_padding(codes[first - 1 : first + BLOCK + 2], sep)
    return separators, padded


def _has_padding(block: np.ndarray, sep: str) -> bool:
    # Codes up to that of the quotation mark are it, the space, the tab and the newline.
    opens = (block[:-2] == ord(sep)) | (block[:-2] <= ord('"'))
    zeros = np.flatnonzero(opens & (block[1:-1] == ord("0")) & (block[2:] - np.uint8(ord("0")) < 10))
    # Dates and times have leading zeros too.
    following = block[np.minimum(zeros + 3, len(block) - 1)]
    return not np.isin(following, list(b"/.-:")).all()


def _trusted(values: np.ndarray, whole: bool) -> bool:
    if values.dtype.kind not in "if" or max(np.fmax.reduce(values), -float(np.fmin.reduce(values))) >= LONG:
        return False
    if whole and values.dtype.kind == "f":
        # Missing values explain the floats. Anything else may be a thousands separator or a code such as 12E3.
        absent = np.isnan(values)
        return bool(absent.any() and (absent | (values == np.rint(values))).all())
    return True


def _only_records(columns: list[pd.Series], header: Row) -> bool:
    """Whether there is no empty row, repeated header, total, note or cell that runs over several lines."""
    filled = np.zeros(len(columns[0]), bool)
    for position, (column, name) in enumerate(zip(columns, header.cells, strict=True)):
        numeric = column.dtype.kind in "if"
        if not numeric:
            cells = column.cat.categories if column.dtype == "category" else column.unique()
            joined = "\0".join(["", *map(str, cells), ""])
            if "\n" in joined or (name and f"\0{name}\0" in joined) or SUMMARY.fullmatch(str(column.iloc[-1]).strip()):
                return False
        if position and not filled.all():
            filled |= (column.notna() if numeric else column.notna() & (column != "")).to_numpy()
    return bool(filled.all())
