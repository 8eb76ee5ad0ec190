"""Large text files, split by pandas' compiled parser.

That parser pads short rows, and reads 007 as 7 and a long ID as a rounded float. So it types only the columns that
are plainly numbers in the first rows, and its work is checked. A doubtful column is read again as text, and a
doubtful file is left to the line-by-line reader, which can say what is wrong with it.
"""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.io.cells import MISSING, MISSING_AMONG_NUMBERS
from jaxfecund.io.figures import ID_NAME, LONG, readings
from jaxfecund.io.layout import Row, is_blank, table
from jaxfecund.io.request import Request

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
    separators, padded = _scan(data, start, sep, width)
    seen = {
        i: {cell.strip() for cell in column} - MISSING
        for i, column in enumerate(zip(*rows, strict=True))
        if i not in padded
    }
    whole = [i for i, cells in seen.items() if cells and all(map(WHOLE.fullmatch, cells))]
    quantities = [i for i in seen if not ID_NAME.fullmatch(header.cells[i].strip())]
    by_mark = {mark: [i for i in quantities if _has_decimals(seen[i], mark)] for mark in ".,"}
    mark = request.decimal or max(by_mark, key=lambda mark: len(by_mark[mark]))
    fractional = by_mark[mark] if mark != sep else []
    if not fractional and b"." in data and b".000" in data:
        whole = []  # 12.000 would pass for the whole number 12.

    def parse(text: Sequence[int], **options: Any) -> pd.DataFrame:
        stream = io.BytesIO(data)
        stream.seek(start)
        options["dtype"] = dict.fromkeys(text, object)
        options["na_values"] = {i: [*MISSING, *MISSING_AMONG_NUMBERS] for i in range(width) if i not in text}
        options["decimal"] = mark if fractional else "."
        options["low_memory"] = False  # so that a column has one type, and pandas has no mixture to warn of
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
    columns = [_compact(frame[i]) for i in range(width)]
    if not _only_records(columns, header):
        return None
    return table(header, columns, request, sep=sep, marks={mark} if set(fractional) - set(doubtful) else set())


def _has_decimals(cells: set[str], mark: str) -> bool:
    """Whether the cells are numbers that can be read with this decimal mark and no other."""
    return set(readings(list(cells))) == {mark}


def _scan(data: bytes, start: int, sep: str, width: int) -> tuple[int, set[int]]:
    """The number of separators outside quotation marks, and the columns that may have numbers with leading zeros."""
    codes = np.frombuffer(data, np.uint8)
    has_quotes = data.find(b'"', start) >= 0
    separators, inside = 0, False
    padded: set[int] = set()
    for first in range(start, len(codes), BLOCK):
        block = codes[first : first + BLOCK]
        is_separator = block == ord(sep)
        if has_quotes:
            quoted = np.logical_xor.accumulate(block == ord('"')) ^ inside
            inside = bool(quoted[-1])
            is_separator &= ~quoted
        zeros = _leading_zeros(codes[first - 1 : first + BLOCK + 1], sep)
        begins_line = codes[first - 1 + zeros] == ord("\n")
        if begins_line.any():
            padded.add(0)
        if not begins_line.all():
            # If every row is complete, the separators so far give the column, save that the last looks like the first.
            before = separators + np.searchsorted(np.flatnonzero(is_separator), zeros[~begins_line])
            columns = set(np.unique(before % (width - 1)).tolist())
            padded |= columns | ({width - 1} if 0 in columns else set())
        separators += int(np.count_nonzero(is_separator))
    return separators, padded


def _leading_zeros(block: np.ndarray, sep: str) -> np.ndarray:
    """The positions in block[1:] of each 0 that opens a cell or a word and has a digit after it."""
    # The codes up to that of the quotation mark include the space, the tab and the newline.
    opens = (block[:-2] == ord(sep)) | (block[:-2] <= ord('"'))
    return np.flatnonzero(opens & (block[1:-1] == ord("0")) & (block[2:] - np.uint8(ord("0")) < 10))


def _compact(column: pd.Series) -> pd.Series:
    """Text as its distinct cells, found once for all the checks that follow."""
    if column.dtype != object:
        return column
    positions, distinct = pd.factorize(column.to_numpy())
    return pd.Series(pd.Categorical.from_codes(positions, pd.Index(distinct, dtype=object)))


def _trusted(values: np.ndarray, whole: bool) -> bool:
    if values.dtype.kind not in "if" or max(np.fmax.reduce(values), -float(np.fmin.reduce(values))) >= LONG:
        return False
    if whole and values.dtype.kind == "f":
        # Missing values explain the floats. Anything else may be a thousands separator or a code such as 12E3.
        absent = np.isnan(values)
        return bool(absent.any() and (absent | (values == np.rint(values))).all())
    return True


def _only_records(columns: list[pd.Series], header: Row) -> bool:
    """Whether there is no empty row, repeated header, lone cell or cell that runs over several lines."""
    filled = np.zeros(len(columns[0]), bool)
    for position, (column, name) in enumerate(zip(columns, header.cells, strict=True)):
        numeric = column.dtype.kind in "if"
        if not numeric:
            joined = "\0".join(["", *column.cat.categories.tolist(), ""])
            if "\n" in joined or (name and f"\0{name}\0" in joined):
                return False
        if position and not filled.all():
            filled |= (column.notna() if numeric else column.notna() & (column != "")).to_numpy()
    return bool(filled.all())
