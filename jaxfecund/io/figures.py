"""Numbers as they are written, with either decimal mark, and the digits that must not be read as numbers."""

import re
from collections.abc import Set
from contextlib import suppress
from typing import Any

import numpy as np

from jaxfecund.errors import DataError
from jaxfecund.io.request import Request
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

LONG = 10**15  # From here on, Excel rounds whole numbers, and soon after so does a float.
GROUPERS = " \u202f\u2009'’"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{other}{GROUPERS}])\d{{3}}((?P=by)\d{{3}})*|[1-9]\d?(,\d\d)+,\d{{3}}"
    if mark == ",":
        grouped = grouped.partition("|")[0]  # 12,34,567 is Indian, and goes with a decimal point.
    digits = rf"(\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+\-−–]?(({digits})([eE][+-]?\d{{1,3}})?|[Ii]nf(inity)?)", re.ASCII)


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
PLAIN = {
    mark: str.maketrans({**dict.fromkeys(other + GROUPERS), mark: ".", "−": "-", "–": "-"})
    for mark, other in (".,", ",.")
}
CODE = re.compile(r"0\d+|\d+[eE]\d+")
ID_NAME = re.compile(r"(.*[\W_])?id|(couple|woman|subject|participant|patient|study)(id)?", re.IGNORECASE)
ROUNDED_BY_EXCEL = re.compile(r"\d[.,]\d{1,5}E\+[12]\d")


def readings(cells: list[Any]) -> dict[str, np.ndarray]:
    """The cells as numbers, under each decimal mark that makes numbers of them all."""
    text = [cell for cell in cells if isinstance(cell, str)]
    return {
        mark: np.array([float(cell.translate(PLAIN[mark])) if isinstance(cell, str) else cell for cell in cells])
        for mark, pattern in PATTERNS.items()
        if all(map(pattern.fullmatch, text))
    }


def parse_columns(
    columns: dict[str, list[Any]], request: Request, sep: str | None, marks: Set[str]
) -> dict[str, np.ndarray]:
    """The numbers for each column whose distinct cells are all numbers, and are not identifiers."""
    possible = {name: found for name, cells in columns.items() if (found := readings(cells))}
    evident = {*marks, *(next(iter(found)) for found in possible.values() if len(found) == 1)}
    parsed = {}
    for name, found in possible.items():
        cells = columns[name]
        if _are_identifiers(name, cells, next(iter(found.values()))):
            continue
        mark = request.decimal or _decimal_mark(name, cells, found, evident, sep)
        if mark not in found:
            example = next(cell for cell in cells if isinstance(cell, str) and not PATTERNS[mark].fullmatch(cell))
            request.caution(
                "not_a_number",
                "column {column!r} was left as text, because {example} is not a number with {decimal}.",
                paper="Not every value of {column:names} could be read as a number, so all were left as text.",
                column=name,
                example=Private(repr(example), "a cell"),
                decimal=keyword("decimal", mark),
            )
            continue
        parsed[name] = found[mark]
        large = (cells[i] for i in np.flatnonzero(found[mark] >= 1e11))
        if rounded := next((cell for cell in large if ROUNDED_BY_EXCEL.fullmatch(str(cell))), None):
            _caution_of_rounding(name, rounded, request)
    return parsed


def _decimal_mark(name: str, cells: list[Any], found: dict[str, np.ndarray], evident: Set[str], sep: str | None) -> str:
    if len(found) == 1 or np.array_equal(found["."], found[","]):
        return next(iter(found))
    example = cells[int(np.argmax(found["."] != found[","]))]
    # Between commas, "1,5" is as likely a list as a number, so it is no guide to other columns.
    if evident == {"."} or (evident == {","} and sep != ","):
        return next(iter(evident))
    if not evident and not any("," in str(cell) for cell in cells if isinstance(cell, str)):
        # 1.234 is nearly always what it seems, but not between semicolons, nor in a column of counts.
        counts = any(not isinstance(cell, str) or "." not in cell for cell in cells)
        if sep == "," or (sep != ";" and not counts):
            return "."
    point, comma = (f"{float(example.translate(PLAIN[mark])):g}" for mark in ".,")
    raise DataError(
        f"{example!r} in column {name!r} is ambiguous, and no other number settles it. "
        f"Pass {keyword('decimal', '.')} if it is {point}, or {keyword('decimal', ',')} if it is {comma}."
    )


def _are_identifiers(name: str, cells: list[Any], numbers: np.ndarray) -> bool:
    """Whether reading the cells as numbers would lose digits, or make one value of two."""
    text = [cell for cell in cells if isinstance(cell, str)]
    if any(isinstance(cells[i], str) and cells[i][-1].isdigit() for i in np.flatnonzero(np.abs(numbers) >= LONG)):
        return not any("+" in cell[1:] for cell in text if len(cell) < 30)
    codes = list(filter(CODE.fullmatch, text))
    # Two digits, as in 01, are how cycles, days and months are often written.
    if any(len(code) > 2 and code.isdigit() for code in codes):
        return True
    # 1.1 and 1.10 are one temperature but two couples, and only the column's name can tell which.
    return bool(codes or ID_NAME.fullmatch(name)) and len(set(cells)) > len(np.unique(numbers))


def numeric_codes(codes: Set[str]) -> list[float]:
    numbers = []
    for code in codes:
        with suppress(ValueError):
            numbers.append(float(code.replace(",", ".")))
    return numbers


def settle(name: str, numbers: np.ndarray, codes: Set[str], request: Request) -> np.ndarray:
    """A column of numbers in the one form that every format gives: int64 if whole and complete, or else float64."""
    if codes and (absent := np.isin(numbers, numeric_codes(codes))).any():
        numbers = np.where(absent, np.nan, numbers)
    if numbers.dtype.kind == "i":
        return numbers.astype(np.int64, copy=False)
    if numbers.dtype.itemsize < 8:
        # Stata's 0.1 is 0.10000000149 when widened; the shortest decimal is what was typed.
        distinct, positions = np.unique(numbers, return_inverse=True)
        whole = distinct == np.rint(distinct)
        numbers = np.where(whole, distinct, distinct.astype(str).astype(np.float64))[positions]
    largest = max(np.fmax.reduce(numbers), -np.fmin.reduce(numbers))
    if LONG <= largest < np.inf:
        _caution_of_rounding(name, f"{largest:.0f}", request)
    elif largest < LONG and all(np.array_equal(part, np.rint(part)) for part in (numbers[:100], numbers)):
        return numbers.astype(np.int64)
    return numbers


def _caution_of_rounding(name: str, example: str, request: Request) -> None:
    request.caution(
        "long_numbers",
        "column {column!r} has long numbers{example}, whose last digits may have been lost when the file was saved. "
        "If they are IDs, different couples may now share one: export the column again as text.",
        paper="The long numbers in {column:names} may have lost their last digits, so identifiers may have merged.",
        column=name,
        example=Private(f", such as {example}", ""),
    )
