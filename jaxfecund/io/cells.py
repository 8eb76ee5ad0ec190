"""Give each column its type: numbers if every cell is a number, dates if every cell is a date, or else text.

The work is done on a column's distinct cells, which are usually few.
"""

import unicodedata
from collections.abc import Set
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.io import dates, figures
from jaxfecund.io.request import Request

MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NULL", "null", "#NULL!", "NaN", "nan", "\\N"}
)
# These could be categories, so they are missing only among numbers or dates. "None" is never missing: among
# numbers it may well mean 0.
MISSING_AMONG_NUMBERS = frozenset(
    {"na", "Na", "N/a", "NAN", "NaT", "Null", "-", "--", "–", "—", "?", "missing", "Missing", "MISSING", "._"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NV"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"}
)
# Not all of Unicode's compatibility forms, by which 25² would be 252.
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)} | {0x3000: ord(" ")}


def as_text(cell: Any) -> str:
    """A cell without the spaces round it; a number as a person would type it."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell)
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "")
    if text.startswith('="') and text.endswith('"'):  # How exports protect 007 from Excel.
        text = text[2:-1]
    return text.strip()


def narrow(cell: Any) -> Any:
    """Full-width characters, as East Asian keyboards type them, and the digits of any script, as ASCII."""
    if not isinstance(cell, str) or cell.isascii():
        return cell
    return "".join(str(unicodedata.decimal(character, character)) for character in cell.translate(FULL_WIDTH))


@dataclass
class Column:
    """A column as its distinct cells, and each row's position among them (-1 for none)."""

    positions: np.ndarray
    cells: list[Any]  # Text, a number from a sheet, or None if missing.
    is_value: list[bool]  # By cell, whether it would count among numbers or dates.
    values: list[Any]  # Those that would, in ASCII where they have such a form.

    @classmethod
    def of(cls, values: pd.Series, codes: Set[str]) -> "Column":
        if values.dtype == "category":
            positions, distinct = values.cat.codes.to_numpy(), values.cat.categories.to_numpy()
        else:
            positions, distinct = pd.factorize(values.to_numpy())
        cells: list[Any] = [cell if isinstance(cell, float) else as_text(cell) for cell in distinct]
        missing = MISSING | codes | set(figures.numeric_codes(codes))
        plain = [narrow(cell) for cell in cells]
        cells = [None if cell in missing or same in missing else cell for cell, same in zip(cells, plain, strict=True)]
        is_value = [
            cell is not None and same not in MISSING_AMONG_NUMBERS for cell, same in zip(cells, plain, strict=True)
        ]
        return cls(positions, cells, is_value, list(compress(plain, is_value)))

    def spread(self, parsed: np.ndarray, absent: Any) -> np.ndarray:
        """The whole column, given what each of `values` stands for."""
        distinct = np.full(len(self.cells) + 1, absent, parsed.dtype)
        distinct[np.flatnonzero(self.is_value)] = parsed
        return distinct[self.positions]

    def text(self) -> pd.Series:
        cells = (np.nan if cell is None else cell if isinstance(cell, str) else as_text(cell) for cell in self.cells)
        distinct = pd.Series([*cells, np.nan])
        return distinct.take(self.positions).reset_index(drop=True)


def typed_frame(
    columns: dict[str, pd.Series],
    request: Request,
    *,
    sep: str | None = None,
    marks: Set[str] = frozenset(),
    declared: bool = False,
) -> pd.DataFrame:
    """Type the columns together, since one may show the decimal mark or the order of dates in another.

    `marks` are the decimal marks of columns that are numbers already. `declared` says that the format has types of
    its own, so that text was meant as text.
    """
    codes = request.missing_codes(list(columns))
    untyped = {name: Column.of(cells, codes[name]) for name, cells in columns.items() if cells.dtype.kind == "O"}
    values = {name: present for name, column in untyped.items() if (present := column.values)}
    numbers = {} if declared else figures.parse_columns(values, request, sep, marks)
    days = dates.parse_columns({name: cells for name, cells in values.items() if name not in numbers}, request)
    days |= dates.parse_durations(values)
    typed: dict[str, Any] = {}
    for name, cells in columns.items():
        if name in numbers:
            typed[name] = figures.settle(name, untyped[name].spread(numbers[name], np.nan), codes[name], request)
        elif name in days:
            typed[name] = untyped[name].spread(days[name], days[name].dtype.type("NaT", "us"))
        elif name in untyped:
            typed[name] = untyped[name].text()
        elif cells.dtype.kind in "if":
            typed[name] = figures.settle(name, cells.to_numpy(), codes[name], request)
        else:
            typed[name] = cells.to_numpy()
    return pd.DataFrame(typed, copy=False)
