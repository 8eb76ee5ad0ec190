"""The arguments of one call of `read`, and the matching of names, as users type them, to a table's columns."""

import codecs
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, choice, listed_names, suggestion
from jaxfecund.notes import Private, caution, information
from jaxfecund.spelling import keyword

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def find(frame_or_names: Any, name: Any) -> Any:
    """The column called `name`, or else the only one that differs just in case, spaces or underscores."""
    names = list(frame_or_names.columns if isinstance(frame_or_names, pd.DataFrame) else frame_or_names)
    if not isinstance(name, Hashable) or isinstance(name, bool | np.bool_) or name is None:
        given = repr(name) if isinstance(name, Hashable) else f"a {type(name).__name__}"
        raise DataError(f"the name of a column is needed, not {given}. Put the values in the data and give their name.")
    matches = [known for known in names if known == name] or [known for known in names if fold(known) == fold(name)]
    if len(matches) > 1:
        raise DataError(f"{name!r} could be any of the columns {', '.join(map(repr, matches))}. Rename all but one.")
    if not matches:
        raise DataError(f"there is no column {name!r}. {suggestion(name, names)}")
    return matches[0]


def is_among(names: Any, name: Any) -> bool:
    """Whether any of the names matches this one, apart from case, spaces and underscores."""
    return any(fold(known) == fold(name) for known in names)


def fold(name: Any) -> str:
    """The name in lower case and with underscores for spaces, for comparing it with others."""
    return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()


def rounded_identifiers(name: str, example: str) -> DataError:
    return DataError(
        f"column {name!r} has identifiers that a spreadsheet has rounded, such as {example}, so different ones may "
        "now be equal. Export the column again as text."
    )


@dataclass
class ReadRequest:
    """The checked arguments of `read`. The readers also collect their labels and cautions in its `attrs`."""

    source: str  # the path, as the caller wrote it
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    skip: int = 0
    na: Any = None
    dayfirst: bool | None = None
    identifiers: Any = ()
    as_text: Sequence[str] = ()  # columns that stay text even if they could be numbers
    columns: Sequence[str] = ()  # those that the caller is known to use
    format: str = ""
    attrs: dict[str, Any] = field(default_factory=dict)  # for the frame: labels, cautions and deferred errors

    def __post_init__(self) -> None:
        choice("decimal", self.decimal, [None, ".", ","], DataError)
        choice("dayfirst", self.dayfirst, [None, True, False], DataError)
        if self.sep is not None:
            self.sep = SEPARATOR_NAMES.get(str(self.sep).lower(), str(self.sep))
            if len(self.sep.encode()) != 1 or self.sep.isalnum() or self.sep in '"\r\n\0':
                raise DataError(f"{keyword('sep', self.sep)} is not a separator. Give one character, 'tab' or 'space'.")
        if self.header is not None and not (isinstance(self.header, Integral) and self.header >= 1):
            raise DataError(f"{keyword('header', self.header)} is not a line number. The first line is line 1.")
        if isinstance(self.skip, bool) or not (isinstance(self.skip, Integral) and self.skip >= 0):
            raise DataError(f"{keyword('skip', self.skip)} is not a number of rows. Give 0, 1, 2 or more.")
        try:
            self.encoding = self.encoding and codecs.lookup(self.encoding).name
            "".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise DataError(f"{keyword('encoding', self.encoding)} is not known. Try 'utf-8' or 'cp1252'.") from None
        if not all(isinstance(code, str | Real) for code in _listed(self.na)):
            raise DataError(f"{keyword('na', self.na)} is not understood. Give codes such as na=[-99, 'age=99'].")
        self.na = [str(code).strip() for code in _listed(self.na)]
        self.identifiers = [name for name in _listed(self.identifiers) if isinstance(name, str)]

    def refuse(self, *arguments: str) -> None:
        """Refuse those of these arguments that were given, since they would have no effect in this format."""
        for argument in arguments:
            if getattr(self, argument):
                raise DataError(f"{keyword(argument)} has no meaning for this {self.format} file. Leave it out.")

    def missing_codes(self, names: Sequence[str]) -> dict[str, set[str]]:
        """The caller's codes for a missing value, by column. 'age=99' is for that column alone."""
        codes: dict[str, set[str]] = {name: set() for name in names}
        for entry in self.na:
            column, equals, code = (part.strip() for part in entry.partition("="))
            if equals and column.strip("<>"):
                codes[find(names, column)].add(code)
            else:
                for own in codes.values():
                    own.add(entry)
        return codes

    def has_columns(self, names: Iterable[str]) -> bool:
        return bool(self.columns) and set(map(fold, self.columns)) <= set(map(fold, names))

    def choose(self, tables: Sequence[str], usable: Sequence[str], fits: Callable[[str], bool], noun: str) -> str:
        """The table that `sheet=` names, or else the only usable one, or else the only one with the columns."""
        if self.sheet is not None:
            numbered = [name for number, name in enumerate(tables, 1) if str(number) == str(self.sheet)]
            named = [name for name in tables if name.strip().casefold() == str(self.sheet).strip().casefold()]
            if not named + numbered:
                raise DataError(f"it has no {noun} {self.sheet!r}. {suggestion(self.sheet, tables)}")
            return str(self.sheet) if self.sheet in tables else (numbered + named)[0]
        if len(usable) == 1:
            return usable[0]
        if not usable:
            raise DataError(f"there is no {noun} with data in it.")
        fitting, columns = list(filter(fits, usable)), f"the columns {listed_names(self.columns)}"
        if len(fitting) == 1:
            sentence = "Of {tables:count:{noun}}, {chosen!r} was read, as only it has {columns}."
            facts = {"tables": len(usable), "noun": noun, "chosen": fitting[0], "columns": columns}
            self.attrs["sheet_note"] = information("sheet", sentence, paper=None, **facts)
            return fitting[0]
        rivals = fitting or usable
        found = f"{len(rivals)} {noun}s have {columns if fitting else 'data'}: {listed_names(rivals)}"
        if self.columns and not fitting:
            found += f", but none has {columns}"
        raise DataError(f"{found}. Choose one, by giving jf.read the argument {keyword('sheet', rivals[0])}.")

    def record(self, key: str, column: str, value: Any) -> None:
        self.attrs.setdefault(key, {})[column] = value

    def caution(self, code: str, sentence: str, *, paper: str, **facts: Any) -> None:
        """Keep a caution. The user is warned only once the whole file has been read, so that none precedes an error."""
        note = caution(code, "{file}: " + sentence, paper=paper, file=Private(self.source, "In the data file"), **facts)
        self.attrs["file_cautions"] = (*self.attrs.get("file_cautions", ()), note)

    def unreadable(self, column: str, reason: str, *, text_will_do: bool = False) -> None:
        """Report a column that cannot be read: raise the error if the caller uses it, and otherwise defer it.

        `jf.read` names no columns and returns them all. So it raises at once or, if `text_will_do`, only warns.
        """
        if is_among(self.columns, column) or not (self.columns or text_will_do):
            raise DataError(reason)
        self.record("unreadable", column, reason)
        if not self.columns:
            sentence = "column {column!r} was left as text{why}"
            paper = "The values of {column:names} were left as text."
            self.caution("left_as_text", sentence, paper=paper, column=column, why=Private(f": {reason}", "."))


def _listed(value: Any) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | dict):
        return list(value)
    return [] if value is None else [value]
