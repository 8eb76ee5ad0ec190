"""What the caller asked of `read`, checked once, and the cautions gathered on the way."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from jaxfecund.errors import DataError, choice, counted, some, suggestion
from jaxfecund.notes import Note, Private, caution
from jaxfecund.spelling import keyword

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Request:
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    header: int | None = None
    na: Any = None
    dayfirst: bool | None = None
    columns: Sequence[str] = ()  # that the caller will use, which may tell one sheet from the others
    source: str = ""  # the path, as the caller wrote it
    note: Note | None = None  # on the sheet that the columns led to
    # Given only once the file has been read, so that none precedes an error.
    cautions: list[Note] = field(default_factory=list)

    def __post_init__(self) -> None:
        choice("decimal", self.decimal, [None, ".", ","], DataError)
        choice("dayfirst", self.dayfirst, [None, True, False], DataError)
        if self.sep is not None:
            self.sep = SEPARATOR_NAMES.get(str(self.sep).lower(), str(self.sep))
            if len(self.sep) != 1 or self.sep.isalnum() or self.sep in '"\r\n\0':
                raise DataError(f"{keyword('sep', self.sep)} is not a separator. Give one character, 'tab' or 'space'.")
        if self.header is not None and not (_whole(self.header) and self.header >= 1):
            raise DataError(
                f"{keyword('header', self.header)} is not a line number. The first line of a file is line 1."
            )
        if self.sheet is not None and not (isinstance(self.sheet, str) or _whole(self.sheet)):
            raise DataError(f"{keyword('sheet', self.sheet)} is neither the name of a sheet nor its number.")
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(self.encoding).name
                "".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise DataError(
                    f"{keyword('encoding', self.encoding)} is not known. Try 'utf-8' or 'cp1252'."
                ) from None
        listed = isinstance(self.na, Iterable) and not isinstance(self.na, str | bytes | dict)
        codes = list(self.na) if listed else [] if self.na is None else [self.na]
        if not all(isinstance(code, str | Real) for code in codes):
            raise DataError(
                f"{keyword('na', self.na)} is not understood. Give codes such as na=[-99, 'refused', 'age=99']."
            )
        self.na = [str(code).strip() for code in codes]

    def missing_codes(self, names: Sequence[str]) -> dict[str, set[str]]:
        """The caller's codes for a missing value, by column. 'age=99' is for that column alone."""
        codes: dict[str, set[str]] = {name: set() for name in names}
        for entry in self.na:
            column, equals, code = (part.strip() for part in entry.partition("="))
            if not equals or not column.strip("<>"):
                chosen, code = list(names), entry
            else:
                chosen = [column] if column in codes else [n for n in names if n.casefold() == column.casefold()]
                if not chosen:
                    raise DataError(f"{keyword('na', entry)} names no column. {suggestion(column, names)}")
            for name in chosen:
                codes[name].add(code)
        return codes

    def caution(self, code: str, sentence: str, *, paper: str, **facts: Any) -> None:
        """Keep a caution about the file, unless there is already one of its kind for the same column and value."""
        kept = [(note.code, note.facts.get("column"), note.facts.get("value")) for note in self.cautions]
        if (code, facts.get("column"), facts.get("value")) not in kept:
            file = Private(self.source, "In the data file")
            self.cautions.append(caution(code, "{file}: " + sentence, paper=paper, file=file, **facts))

    def refuse(self, kind: str, *arguments: str) -> None:
        """An argument that would have no effect is a misunderstanding, so say so."""
        for argument in arguments:
            if getattr(self, argument) is not None:
                raise DataError(f"{keyword(argument)} has no meaning for {kind}. Leave it out.")


def private_rows(numbers: Sequence[Any], noun: str = "row") -> Private:
    """Rows, lines or cells of a file, of which a note keeps only the count."""
    return Private(some(numbers, noun), counted(len(numbers), noun))


def _whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)
