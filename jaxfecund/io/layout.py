"""Where the table lies among the rows of a text file or sheet, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.io.cells import MISSING, MISSING_AMONG_NUMBERS, as_text, narrow, typed_frame
from jaxfecund.io.request import Request, private_rows
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

FIGURE = re.compile(r"[<>≤≥=+\-−.,\s]*[0-9][0-9.,:/+\-eET'\s]*")
SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|summe|gesamt|totaal|totale):?", re.IGNORECASE)
NOTE = re.compile(
    r"[#*†‡§¶¹²³⁴-⁹]|((foot)?notes?|sources?|abbreviations?|legend|key)\.?$|\([0-9]+ rows?( affected)?\)", re.IGNORECASE
)
HEADING = re.compile(r"((foot)?notes?|sources?|abbreviations?)\s*:.*|[^\W\d][\w ]*:", re.IGNORECASE | re.DOTALL)
FOOT = 20  # the most rows that totals and notes are taken to fill


class Row(NamedTuple):
    line: int
    cells: list[Any]  # Text; in a sheet, numbers too.


def is_blank(row: Row) -> bool:
    return not any(map(as_text, row.cells))


def is_figure(cell: str) -> bool:
    """Whether a cell looks like a number, date or time, and so not like a name."""
    return FIGURE.fullmatch(narrow(cell).strip()) is not None


def find_header(rows: list[Row], request: Request) -> int:
    """The position in `rows` of the column names."""
    if request.header is not None:
        for position, row in enumerate(rows):
            if row.line == request.header and not is_blank(row):
                return position
        raise DataError(f"line {request.header} is empty or past the end, so it cannot be the header.")
    positions = [position for position, row in enumerate(rows[:1000]) if not is_blank(row)][:200]
    if not positions:
        raise DataError("there is no table in it.")
    filled = [_filled(rows[position]) for position in positions]
    # A title fills fewer cells than the rows of the table do.
    usual = sorted(map(len, filled))[len(filled) * 3 // 4]
    found = next(i for i, cells in enumerate(filled) if len(cells) > usual / 2 or (usual == 2 and set(cells) == {1}))
    # So does a line such as "Exported:, 5 May", or one of headings over groups of columns, though by less.
    for i in range(found + 1, min(found + 20, len(filled))):
        set_apart = positions[i] > positions[i - 1] + 1 and i == found + 1
        if len(filled[i]) + set_apart > len(filled[found]) and _names_numbers(filled[i], filled[i + 1 :]):
            found = i
    header = rows[positions[found]]
    if _is_record(filled[found], filled[found + 1 :]):
        raise DataError(
            f"line {header.line} looks like data, not column names: {', '.join(filled[found].values())[:80]}. Add a "
            f"line of names, or say which line has them, as in {keyword('header', header.line)}."
        )
    above = [rows[positions[i]].line for i in range(found) if _may_be_data(filled[i])]
    if above:
        request.caution(
            "above_header",
            "line {header} was taken for the column names, so the numbers in {lines} were not read. If that is right, "
            "pass {remedy}.",
            paper="Numbers in {lines} above the data file's column names were not read.",
            header=header.line,
            lines=private_rows(above, "line"),
            remedy=keyword("header", header.line),
        )
    return positions[found]


def _filled(row: Row) -> dict[int, str]:
    return {i: text for i, cell in enumerate(row.cells) if (text := as_text(cell))}


def _holds_figures(column: int, rows: list[dict[int, str]]) -> bool:
    cells = [cells[column] for cells in rows[:50] if cells.get(column, "") not in MISSING]
    return sum(map(is_figure, cells)) > len(cells) / 2


def _names_numbers(cells: dict[int, str], below: list[dict[int, str]]) -> bool:
    """Whether the cells are all words, and distinct, with numbers beneath some of them."""
    words = {cell for cell in cells.values() if not is_figure(cell) and cell not in MISSING}
    return len(words) == len(cells) and any(_holds_figures(column, below) for column in cells)


def _is_record(cells: dict[int, str], below: list[dict[int, str]]) -> bool:
    words = [column for column, cell in cells.items() if not is_figure(cell) and cell not in MISSING]
    return any(map(is_figure, cells.values())) and not any(_holds_figures(column, below) for column in words)


def _may_be_data(cells: dict[int, str]) -> bool:
    return sum(map(is_figure, cells.values())) >= min(len(cells), 2)


def records(header: Row, rows: list[Row], request: Request) -> list[Row]:
    """The rows under the header, less empty ones, repeats of the header, and a total or notes at the foot."""
    body = [row for row in rows if not is_blank(row)]
    if len(header.cells) == 1 and body:
        # With one column, an empty line cannot be told from a missing value.
        body = [Row(row.line, row.cells or [""]) for row in rows if body[0].line <= row.line <= body[-1].line]
    elif body:
        end = end_of_records(header, body)
        left_out = {
            ("repeated_header", "a repeat of the header"): [row for row in body[:end] if row.cells == header.cells],
            ("footer", "a total or note under the table"): body[end:],
        }
        body = [row for row in body[:end] if row.cells != header.cells]
        for (code, reason), dropped in left_out.items():
            if dropped:
                text = " ".join(_filled(dropped[0]).values())[:60]
                request.caution(
                    code,
                    "left out {lines} as {reason}{text}.",
                    paper="Reading the data file left out {lines} as {reason}.",
                    lines=private_rows([row.line for row in dropped], "line"),
                    reason=reason,
                    text=Private(f": {text!r}", ""),
                )
    if not body:
        raise DataError(f"there are no rows under the column names on line {header.line}.")
    return body


def end_of_records(header: Row, body: list[Row]) -> int:
    """The position in `body` at which totals and notes begin. What follows the first of them is left out with it."""
    end = len(body)
    if len(_filled(header)) < 2:
        return end
    first_rows = [_filled(row) for row in body[:50]]
    for i in range(len(body) - 1, max(len(body) - FOOT, 0), -1):
        cells = _filled(body[i])
        column, first = next(iter(cells.items()))
        numeric = {column for column in cells if _holds_figures(column, first_rows[:i])}
        set_apart = body[i].line > body[i - 1].line + 1
        is_labelled = SUMMARY.fullmatch(first) or HEADING.fullmatch(first)
        if is_labelled and not any(body[i].cells[column] in row.cells for row in body[:i]):
            end = i
        elif not _is_prose(cells, numeric):
            break
        elif NOTE.match(first) or _is_footnote(cells, column in numeric, set_apart):
            end = i
    return end


def _is_prose(cells: dict[int, str], numeric: set[int]) -> bool:
    """Whether a row may be a note: a lone cell of words, or cells with words wherever the table has numbers."""
    (column, first), *rest = cells.items()
    if not rest:
        return not is_figure(first) and first not in MISSING
    if len(first) == 1 and first.isdigit() and _has_sentence(cells):  # a footnote's number
        numeric = numeric - {column}
    values = [cells[column] for column in numeric]
    return bool(values) and not any(is_figure(cell) or cell in MISSING | MISSING_AMONG_NUMBERS for cell in values)


def _is_footnote(cells: dict[int, str], among_numbers: bool, set_apart: bool) -> bool:
    """Of prose with no sign to mark it. `among_numbers` says that its first cell is in a column of numbers."""
    if set_apart:
        return any(" " in cell for cell in cells.values())
    first = next(iter(cells.values()))
    is_letter = len(first) == 1 and first.islower()
    return len(cells) > 1 and _has_sentence(cells) and (is_letter or (among_numbers and not is_figure(first)))


def _has_sentence(cells: dict[int, str]) -> bool:
    return any(len(cell.split()) > 2 for cell in cells.values())


def column_cells(body: list[Row], width: int) -> list[pd.Series]:
    cells = np.array([row.cells for row in body], dtype=object)
    return [pd.Series(cells[:, i], dtype=object) for i in range(width)]


def table(
    header: Row, columns: list[pd.Series], request: Request, *, sep: str | None = None, marks: Set[str] = frozenset()
) -> pd.DataFrame:
    """Name and type the columns. Those with no name are dropped only if they are empty or count the rows."""
    names = [clean_name(cell) for cell in header.cells]
    kept = [i for i, name in enumerate(names) if name or not _is_empty(columns[i])]
    if len(kept) > 1 and names[kept[0]] in ("", "Unnamed: 0"):
        if _counts_rows(columns[kept[0]]):
            kept.pop(0)
        else:
            names[kept[0]] = names[kept[0]] or "row_name"
    for i in kept:
        if not names[i]:
            names[i] = f"column_{i + 1}"
            request.caution(
                "unnamed_column",
                "column {number} has no name on line {header}, so it is called {column!r}.",
                paper="Column {number} of the data file had no name.",
                number=i + 1,
                header=header.line,
                column=names[i],
            )
    check_distinct([names[i] for i in kept])
    return typed_frame({names[i]: columns[i] for i in kept}, request, sep=sep, marks=marks)


def clean_name(cell: Any) -> str:
    return " ".join(as_text(cell).split())


def check_distinct(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"{count} columns are called {name!r}. Give each column its own name.")


def _is_empty(column: pd.Series) -> bool:
    return not any(map(as_text, column.dropna().unique()))


def _counts_rows(column: pd.Series) -> bool:
    first = as_text(column.iloc[0])
    if first not in ("0", "1"):
        return False
    numbers = pd.to_numeric(column.to_numpy(), errors="coerce")
    return np.array_equal(numbers, np.arange(len(column)) + int(first))
