"""Finding the table within a grid of cells: beneath any titles, and above any totals and notes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxfecund.errors import DataError, counted, some
from jaxfecund.io.cells import MISSING, MISSING_AMONG_NUMBERS, STORED_POINT, as_name, distinct_names, typed_columns
from jaxfecund.io.request import ReadRequest
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

NUMERIC = re.compile(rf"[<>≤≥=+\-−－.,\s]*\d[\d.,．{STORED_POINT}:/+\-eET'\s]*")
TOTAL = re.compile(r"(?i)(grand |sub-?)?(totals?|sum|mean|average|summe|gesamt|totaal|totale)( \(.*)?|[^\W\d][\w ]*:")
PERHAPS_TOTAL = re.compile(r"(?i)(grand |sub-?)?totals? .*")  # such as "Total couples", but also "Total hysterectomy"
NOTE = re.compile(r"(?i)[#*†‡§¶¹²³⁴-⁹]|\(\d+ rows?\b|((foot)?notes?|sources?|abbreviations?|legend|key)(\.?$|\s*:)")
HEAD, FOOT = 60, 20  # how many rows are searched for the header, and for totals and notes

FilledCells = dict[int, str]  # the cells that are not empty, by column


@dataclass(frozen=True)
class CellGrid:
    """Every cell of a text file or a sheet, as text, before the header has been found."""

    cells: pa.Table  # of text, with a row for each line of the file
    widths: np.ndarray  # by row, the number of cells that it had in the file
    sep: str | None = None
    quoted: bool = False  # whether the lines begin with a quotation mark

    def rows(self, places: Any) -> list[FilledCells]:
        columns = [column.to_pylist() for column in self.cells.take(pa.array(places, pa.int64())).columns]
        return [{i: as_name(cell) for i, cell in enumerate(row) if cell.strip()} for row in zip(*columns, strict=True)]

    def equal_to(self, row: FilledCells) -> np.ndarray:
        """By row of the grid, whether it has just these cells."""
        equal = np.ones(len(self.cells), bool)
        for place, column in enumerate(self.cells.columns):
            if equal.any():
                candidates = column if equal.all() else column.filter(pa.array(equal))
                equal[equal] = pc.equal(pc.ascii_trim_whitespace(candidates), row.get(place, "")).to_numpy()
        return equal


def looks_numeric(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    return NUMERIC.fullmatch(cell.strip()) is not None


def _is_word(cell: str) -> bool:
    return not (looks_numeric(cell) or cell in MISSING or cell in MISSING_AMONG_NUMBERS)


def _is_numeric_column(column: int, rows: list[FilledCells]) -> bool:
    """Whether most of the first cells of this column look like numbers or dates."""
    cells = [row[column] for row in rows[:50] if row.get(column, "") not in MISSING]
    return sum(map(looks_numeric, cells)) > len(cells) / 2


def table_in(grid: CellGrid, request: ReadRequest) -> pd.DataFrame:
    """Find the header and the records in the grid, and return them as a frame with typed columns."""
    filled = np.flatnonzero(~grid.equal_to({}))
    top = _find_header(grid, filled, request)
    [header], body = grid.rows([top]), filled[filled > top][request.skip :]
    _refuse_questions(grid.rows(body[:50]), request)
    if grid.cells.num_columns == 1 and len(body):  # An empty line is then a missing value.
        body = np.arange(body[0], body[-1] + 1)
    repeats = grid.equal_to(header)[body]
    _left_out(grid, body[repeats], "repeated_header", "a repeat of the header", request)
    body = body[~repeats]
    end = _end_of_records(grid, body) if len(header) > 1 else len(body)
    _left_out(grid, body[end:], "footer", "a total or note under the table", request)
    if not end:
        raise DataError(f"there are no rows under the column names on line {top + 1}.")
    body = body[:end]
    cells = grid.cells.slice(body[0], end) if body[-1] - body[0] < end else grid.cells.take(body)
    if _has_row_names(grid, header, top, body):
        header = {place + 1: name for place, name in header.items()}
    columns = _named(cells, header, request)
    frame = pd.DataFrame(typed_columns(columns, request.missing_codes(list(columns)), request, grid.sep), copy=False)
    _refuse_sums(frame, body[-1] + 1)
    return frame


def _find_header(grid: CellGrid, filled: np.ndarray, request: ReadRequest) -> int:
    """The place of the row of column names, given the places of the rows that are not empty."""
    if request.header is not None:
        if request.header - 1 not in filled:
            raise DataError(f"line {request.header} is empty or past the end, so it cannot be the header.")
        return request.header - 1
    rows = grid.rows(filled[:HEAD])
    if not rows:
        raise DataError("there is no table in it.")
    named = [i for i, row in enumerate(rows) if request.has_columns(row.values())]
    found = max(named, key=lambda i: len(rows[i])) if named else _likeliest_header(rows, filled)
    header, below = rows[found], rows[found + 1 :]
    numeric = [column for column in header if _is_numeric_column(column, below)]
    # Refuse a data row above the header. Unlike a title, it is as full as the header, with numbers where the table has.
    full = [i for i in range(found) if len(rows[i]) >= len(header) and len(numeric) > 1]
    records = [i for i in full if all(looks_numeric(rows[i].get(column, "")) for column in numeric)]
    names_numbers = named or any(_is_word(header[column]) for column in numeric)
    if not names_numbers and any(map(looks_numeric, header.values())):
        records.append(found)
    if records:
        raise DataError(
            f"line {filled[records[0]] + 1} looks like data, but no column names stand above it. Add a line of names, "
            f"or say which line has them, as in {keyword('header', int(filled[found]) + 1)}."
        )
    return int(filled[found])


def _likeliest_header(rows: list[FilledCells], places: np.ndarray) -> int:
    """The first row that fills most columns, as a title does not, unless a fuller row of names follows it."""
    usual = sorted(map(len, rows))[len(rows) * 3 // 4]
    found = next(i for i, row in enumerate(rows) if len(row) > usual / 2 or (usual == 2 and set(row) == {1}))
    for i, row in enumerate(rows[found + 1 : found + 20], found + 1):
        after_gap = i == found + 1 and places[i] > places[found] + 1
        if len(row) > len(rows[found]) or (after_gap and len(row) == len(rows[found])):
            are_names = all(map(_is_word, row.values())) and len(set(row.values())) == len(row)
            if are_names and any(_is_numeric_column(column, rows[i + 1 :]) for column in row):
                found = i
    return found


def _refuse_questions(rows: list[FilledCells], request: ReadRequest) -> None:
    """Refuse rows of questions or units beneath the header, as survey software exports.

    They have no number at all, and have words in columns that are otherwise numeric.
    """
    count = next((i for i, row in enumerate(rows) if any(map(looks_numeric, row.values()))), 0)
    questions, records = rows[:count], rows[count:]
    if not 0 < count <= 5:
        return
    numeric = [column for column in records[0] if _is_numeric_column(column, records)]
    for row in questions:
        # Answers recur in later rows; questions do not.
        recurs = any(row.items() & record.items() for record in records)
        has_words = any(_is_word(row.get(column, "")) and row[column] not in request.na for column in numeric)
        if recurs or not (has_words or set(row.values()) == {"-"}):
            return
    raise DataError(
        f"the header is followed by {counted(count, 'row')} of words, such as questions or units, above the numbers: "
        f"{', '.join(rows[0].values())[:80]!r}. To omit them, give jf.read {keyword('skip', request.skip + count)}."
    )


def _end_of_records(grid: CellGrid, body: np.ndarray) -> int:
    """The number of rows that come before any totals and notes.

    It works upward from the last row. A doubtful row is kept, since a study will then refuse it and not lose it
    silently.
    """
    end, start = len(body), max(len(body) - FOOT, 1)
    first_rows, last_rows = grid.rows(body[:50]), grid.rows(body[start:])
    for i, row in reversed(list(enumerate(last_rows, start))):
        (column, first), *rest = row.items() or [(0, "")]
        in_numeric = [cell for place, cell in rest if _is_numeric_column(place, first_rows[:i])]
        judged = in_numeric if rest else [first]  # A row of one cell is judged by that cell.
        is_prose = bool(judged) and all(map(_is_word, judged))
        after_gap = body[i] > body[i - 1] + 1 and any(" " in cell for cell in row.values())
        is_new = all(other.get(column) != first for other in first_rows[:i] + last_rows[: i - start])
        is_note = NOTE.match(first) and (is_prose or ":" in first)
        is_footer = is_note or (is_new and PERHAPS_TOTAL.fullmatch(first)) or (is_prose and after_gap)
        is_complete = all(place in row for place in first_rows[0] if all(place in other for other in first_rows[:i]))
        if is_footer and is_complete and in_numeric and not any(map(_is_word, in_numeric)):
            is_footer = any(_is_sum(cell, grid.cells[place].take(body[:i])) for place, cell in rest)
        if is_footer or (is_new and TOTAL.fullmatch(first)):
            end = i
        elif not is_prose:
            break
    return end


def _is_sum(cell: str, above: Any) -> bool:
    cells = pd.Series([*above.to_pylist(), cell]).str.replace(f"[,{STORED_POINT}]", ".", regex=True)
    *numbers, last = pd.to_numeric(cells, errors="coerce").fillna(0)
    return bool(last > max(numbers) and np.isclose(last, sum(numbers)))


def _refuse_sums(frame: pd.DataFrame, line: int) -> None:
    """Refuse a last row that holds the sums of the rows above it, however it is labelled."""
    columns = [cells.to_numpy() for _, cells in frame.items() if cells.dtype.kind in "if" and pd.notna(cells.iat[-1])]
    are_sums = all(np.isclose(cells[-1], np.nansum(cells[:-1])) for cells in columns)
    # A sum of a few rows, or of numbers of both signs, may be a coincidence.
    if not are_sums or not any((cells[:-1] > 0).sum() >= 5 and not (cells < 0).any() for cells in columns):
        return
    # A record's text has the same pattern as that of the other rows, as C6 has beside C5. The label of a total does
    # not.
    texts = [cells for _, cells in frame.items() if isinstance(cells.iat[-1], str)]
    if not texts or not all(cells.str.replace(r"\d+", "0", regex=True).duplicated().iat[-1] for cells in texts):
        raise DataError(
            f"line {line} holds the totals of the rows above it. Delete that line. If it is a record, and equals their "
            "sums by chance, move it up a line."
        )


def _left_out(grid: CellGrid, places: np.ndarray, code: str, reason: str, request: ReadRequest) -> None:
    """Add a caution that these lines were left out, if there are any."""
    if len(places):
        request.caution(
            code,
            "left out {lines} as {reason}{text}.",
            paper="Reading the data file left out {lines} as {reason}.",
            lines=Private(some(list(places + 1), "line"), counted(len(places), "line")),
            reason=reason,
            text=Private(f": {' '.join(grid.rows(places[:1])[0].values())[:60]!r}", ""),
        )


def _has_row_names(grid: CellGrid, header: FilledCells, top: int, body: np.ndarray) -> bool:
    """Whether each row begins with an R row name, for which the header has no cell.

    Any other difference in the rows' lengths is refused.
    """
    widths, stated = grid.widths[body], grid.widths[top]
    if widths.min() == widths.max() > max(header):
        if all(_is_empty(column.take(body)) for column in grid.cells.columns[stated : widths[0]]):
            return False
        # Without quotation marks, only R's default names, 1, 2, 3, ..., show that the unnamed column is the first.
        first = grid.cells[0].take(body)
        are_default = grid.sep in ("\t", " ") and _counts_rows(first, 1)
        if widths[0] == stated + 1 and (are_default or (grid.quoted and len(first.unique()) == len(body))):
            return True
    odd = body[widths != stated]
    remedy = (
        f"Every row needs all its cells, every column (even R's row names) needs a name, and a cell with {grid.sep!r} "
        f"in it needs quotation marks. If the header or the separator was mistaken, pass the right one, as in "
        f"{keyword('header', top + 2)} or {keyword('sep', ',' if grid.sep == ';' else ';')}."
    )
    if odd[0] == body[-1] and widths[-1] < stated:
        remedy = "The file seems to be cut short. If that line is a note, delete it."
    raise DataError(
        f"the table whose header is on line {top + 1} has {stated} columns, but not in {some(list(odd + 1), 'line')}: "
        f"line {odd[0] + 1} has {grid.widths[odd[0]]}. {remedy}"
    )


def _counts_rows(column: Any, first: int) -> bool:
    """Whether the column holds consecutive integers, starting at `first`."""
    return pc.ascii_trim_whitespace(column).equals(pa.chunked_array([np.arange(len(column)) + first]).cast("string"))


def _is_empty(column: Any) -> bool:
    return not any(cell.strip() for cell in column.unique().to_pylist())


def _named(cells: pa.Table, header: FilledCells, request: ReadRequest) -> dict[str, Any]:
    """The columns by name. One that has no name is dropped if it is empty, or comes first and counts the rows."""
    kept = [place for place, column in enumerate(cells.columns) if place in header or not _is_empty(column)]
    names = dict(header)
    if len(kept) > 1 and header.get(kept[0], "Unnamed: 0") == "Unnamed: 0":
        names.setdefault(kept[0], "row_name")
        if any(_counts_rows(cells[kept[0]], first) for first in (0, 1)):
            kept.pop(0)
    for place in kept:
        if place not in names:
            names[place] = f"column_{place + 1}"
            sentence = "column {number} has no name, so it is called {column!r}."
            paper = "Column {number} of the data file had no name."
            request.caution("unnamed_column", sentence, paper=paper, number=place + 1, column=names[place])
    return distinct_names([(names[place], cells[place]) for place in kept], request)
