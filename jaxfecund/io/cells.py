"""Converting columns of text to numbers, dates or durations.

A column is converted only if all its cells can be. A column of identifiers is converted only if nothing is lost.
"""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Set
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxfecund.io.request import ReadRequest, is_among, rounded_identifiers
from jaxfecund.spelling import Spelling, keyword

MISSING = {"", ".", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NULL", "null", "#NULL!", "NaN", "nan"}
MISSING |= {"\\N"}  # as databases export it
# These could be categories, so they are missing only among numbers or dates. "None" is never missing: it may mean 0.
MISSING_AMONG_NUMBERS = (
    {"na", "Na", "N/a", "NAN", "NaT", "Null", "-", "--", "–", "—", "?", "missing", "Missing", "MISSING"}
    | {"#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NV"}
    | {f".{letter}" for letter in f"_{string.ascii_letters}"}
)
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}  # so that ３４ is 34
LONG = 10**15  # Excel rounds whole numbers from here on, and a float does so soon after.
_MOST_CHARACTERS = len("0.") + 15  # the length of the longest decimal number whose digits a float keeps
# A private character that marks the decimal point when a workbook's numeric cell is turned into text. It is accepted
# whichever decimal mark the file's text cells use.
STORED_POINT = "⎖"
SPACERS = " \u202f\u2009'’"  # characters that may separate thousands
NUMBER = {
    mark: rf"[+\-−–]?((\d+|[1-9]\d{{0,2}}([{other}{SPACERS}]\d{{3}})+)([{mark}{STORED_POINT}]\d*)?|[{mark}]\d+)"
    r"([eE][+-]?\d{1,3})?|[+-]?[Ii]nf(inity)?"
    for mark, other in (".,", ",.")
}
ROUNDED = rf"\d[.,{STORED_POINT}]\d+E\+[12]\d"  # as a spreadsheet shortens a long identifier
DURATION = r"-?(\d{1,5} days \+?)?\d{1,6}:[0-5]\d:[0-5]\d(\.\d+)?"  # Without seconds, 12:30 could be hours or minutes.
MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
_MONTH, _YEAR = f"(?P<month>{'|'.join(MONTHS)})", r"(?P<year>\d{4}|\d\d)"
# A zone is allowed and ignored, since a diary's day is the day on the local clock.
_TIME = (
    r"([T:,\s]\s*(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d(\.\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(Z|UTC|[+-]\d\d(:?\d\d)?)?)?"
)
DATES = {
    form: re.compile(pattern + _TIME, re.ASCII | re.IGNORECASE)
    for form, pattern in {
        "year first": r"(?P<year>\d{4})(?P<by>[-/.])(?P<month>\d\d?)(?P=by)(?P<day>\d\d?)",
        "named": rf"(?P<day>\d\d?)(st|nd|rd|th|\.)?[-/ ]?{_MONTH}\.?[-/ ]?{_YEAR}",
        "name first": rf"{_MONTH}\.? (?P<day>\d\d?)(st|nd|rd|th)?,? (?P<year>\d{{4}})",
        # With a short year, 1.2.10 and 12-01-03 are more often codes than dates.
        "dotted": rf"(?=\d\d\.\d\d\.|.{{3,7}}\d{{4}})(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        "either order": rf"(?=\d+/|.{{4,6}}\d{{4}})(?P<day>\d\d?)(?P<by>[-/])(?P<month>\d\d?)(?P=by){_YEAR}",
    }.items()
}


def as_name(cell: Any) -> str:
    """A cell as a column's name or as text for a message, with its spaces normalised."""
    return " ".join(_tidy(str(cell)).replace(STORED_POINT, ".").split())


def _tidy(cell: str) -> str:
    """Remove invisible characters and Excel's wrapper, and make full-width digits ASCII outside words."""
    if cell.startswith('="') and cell.endswith('"'):  # This is how exports protect 007 from Excel.
        cell = cell[2:-1]
    if cell.isascii():
        return cell
    cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\u200b", "").strip()
    narrow = "".join(str(unicodedata.decimal(character, character)) for character in cell.translate(FULL_WIDTH))
    return cell if any(map(str.isalpha, narrow)) and narrow not in MISSING else narrow


def distinct_names(columns: list[tuple[str, Any]], request: ReadRequest) -> dict[str, Any]:
    """The columns as a dict by name. A name that appears twice makes that column unreadable."""
    for name, count in Counter(name for name, _ in columns).items():
        if count > 1:
            request.unreadable(name, f"{count} columns are called {name!r}. Give each column its own name.")
    return dict(columns)


class Cells:
    """A column of text. Where cells repeat, each spelling is held and converted only once."""

    def __init__(self, column: Any, codes: Set[str]) -> None:
        text = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        self.codes, self.rows = codes, slice(None)  # `rows` gives each row's place among the spellings.
        if len(text[:10_000].unique()) < 5_000:
            encoded = text.dictionary_encode()
            text, self.rows = encoded.dictionary, encoded.indices.to_numpy().astype(np.intp)
        text = pc.ascii_trim_whitespace(text)
        is_ascii = _is_ascii(text) or _is_ascii(pc.replace_substring(text, STORED_POINT, "."))
        if not is_ascii or pc.starts_with(text, '="').true_count:
            text = pa.array(map(_tidy, text.to_pylist()), pa.string())
        self.spellings = text
        self.values = _without(text, MISSING | MISSING_AMONG_NUMBERS | codes)  # for reading as numbers or dates

    def as_text(self) -> Any:
        text = _without(self.spellings, MISSING | self.codes)
        if text.null_count == len(text):
            return np.full(len(text), np.nan)[self.rows]
        return pc.replace_substring(text, STORED_POINT, ".").to_pandas().fillna(np.nan).array[self.rows]

    def matching(self, pattern: str) -> Any:
        return self.values.filter(pc.match_substring_regex(self.values, f"^({pattern})$"))

    def all_match(self, pattern: str, first: int | None = None) -> bool:
        """Whether there is a value, and all the values match, or at least the `first` so many."""
        if first is None and not self.all_match(pattern, 100):
            return False
        failures = pc.match_substring_regex(self.values[:first], f"^({pattern})$").false_count
        return self.values.null_count < len(self.values) and not failures

    def has(self, mark: str) -> bool:
        anywhere = mark.encode() in self.spellings.buffers()[2].to_pybytes()  # much the faster search
        return anywhere and bool(pc.match_substring(self.values, mark).true_count)

    def example(self, where: np.ndarray) -> str:
        return self.values[int(np.argmax(where))].as_py().replace(STORED_POINT, ".")


def _is_ascii(text: Any) -> bool:
    return text.buffers()[2].to_pybytes().isascii()


def _without(text: Any, unwanted: Set[str]) -> Any:
    found = pc.is_in(text, pa.array(list(unwanted), pa.string()))
    return pc.if_else(found, None, text) if found.true_count else text


def typed_columns(
    columns: dict[str, Any], codes: dict[str, set[str]], request: ReadRequest, sep: str | None, *, numbers: bool = True
) -> dict[str, Any]:
    """Convert the columns of text.

    They are converted together, since one may settle the decimal mark, or the order of day and month, for the others.
    """
    cells = {name: Cells(column, codes[name]) for name, column in columns.items()}
    readable = {name: it for name, it in cells.items() if name not in request.attrs.get("unreadable", ())}
    readable = {name: it for name, it in readable.items() if not is_among(request.as_text, name)}
    identifiers = {name: readable.pop(name) for name in list(readable) if is_among(request.identifiers, name)}
    typed = {name: _identifier(name, it, sep) if numbers else it.as_text() for name, it in identifiers.items()}
    if numbers:
        typed |= _numbers(readable, request, sep)
    typed |= _times({name: it for name, it in readable.items() if name not in typed}, request)
    return {name: typed[name] if name in typed else cells[name].as_text() for name in columns}


def _identifier(name: str, cells: Cells, sep: str | None) -> Any:
    """A column of identifiers as numbers if that loses nothing, and otherwise as text.

    Numbers are preferred so that `clinic == 3` works, and so that an arm's dose can be used as a quantity.
    """
    if cells.all_match(r"0|-?[1-9]\d{0,14}"):
        return final_numbers(_as_floats(cells.values), cells.codes)[cells.rows]
    if rounded := cells.matching(ROUNDED):
        raise rounded_identifiers(name, as_name(rounded[0]))
    thousands = r"-?[1-9]\d{0,2}[.,]\d{3}" if sep == ";" else r"-?[1-9]\d{0,2},\d{3}"
    if cells.all_match(rf"-?(0|[1-9]\d*)([.,{STORED_POINT}]\d+)?(e[+-]\d\d)?") and not cells.matching(thousands):
        text = pc.replace_substring_regex(cells.values, f"[,{STORED_POINT}]", ".")
        numbers = _as_floats(text)
        keep_digits = np.nanmax(np.abs(numbers)) < LONG and pc.max(pc.binary_length(text)).as_py() <= _MOST_CHARACTERS
        # The trailing 0 of 1.10 is part of the identifier, unless all have equally many decimals. Another table that is
        # joined to this one may have 1.1.
        decimals = pc.binary_length(pc.replace_substring_regex(text, r"^[^.]*", "")).drop_null().unique()
        keep_digits &= len(decimals) == 1 or not pc.match_substring_regex(text, r"\.\d+0$").true_count
        if keep_digits and len(pd.unique(numbers)) == len(cells.values.unique()):
            return final_numbers(numbers, cells.codes)[cells.rows]
    return cells.as_text()


def _as_floats(text: Any) -> np.ndarray:
    return text.cast("float64").to_numpy(zero_copy_only=False)


def _numbers_by_mark(cells: Cells, sep: str | None) -> dict[str, np.ndarray]:
    """The values as numbers, under each decimal mark that makes numbers of them all."""
    found: dict[str, np.ndarray] = {}
    for mark, other in (".,", ",."):
        if not cells.all_match(NUMBER[mark], 100):
            continue
        if "." in found and not cells.has(","):
            if not cells.has("."):
                return found | {",": found["."]}
            if sep == ",":  # In a comma-separated file, the point in 1.234 is always a decimal point.
                break
        if sep and (mark == "." or not cells.has(".")):
            with suppress(pa.ArrowInvalid):  # Most columns of a text file have plain numbers, which need no pattern.
                found[mark] = _as_floats(cells.values if mark == "." else pc.replace_substring(cells.values, ",", "."))
        if mark not in found and cells.all_match(NUMBER[mark]):
            text = pc.replace_substring_regex(cells.values, f"[{other}{SPACERS}]", "")
            text = pc.replace_substring_regex(text, f"[,{STORED_POINT}]", ".")
            found[mark] = _as_floats(pc.replace_substring_regex(text, "^[−–]", "-"))
    return found


def _numbers(columns: dict[str, Cells], request: ReadRequest, sep: str | None) -> dict[str, Any]:
    """Choose the file's decimal mark, and convert the columns that are all numbers under it."""
    readings = {name: found for name, cells in columns.items() if (found := _numbers_by_mark(cells, sep))}
    votes = Counter(mark for found in readings.values() if len(found) == 1 for mark in found)
    # In a comma-separated file, "1,5" may be a list of ticked choices, so any decimal point outweighs it.
    if sep == "," and votes["."]:
        del votes[","]
    mark = request.decimal or max(",." if sep == ";" else ".,", key=lambda mark: votes[mark])
    is_certain = request.decimal or (len(votes) == 1 and (mark, sep) != (",", ","))
    typed = {}
    for name, found in readings.items():
        cells = columns[name]
        if mark not in found:
            if (mark, sep) != (".", ","):
                reason = f"column {name!r} has another decimal mark than the file's, which is {mark!r}. Correct it."
                request.unreadable(name, f"{reason} For categories, use astype('category').", text_will_do=True)
            continue
        differs = (found[mark] != found.get("," if mark == "." else ".", found[mark])) & ~np.isnan(found[mark])
        # The point in 1.234 is nearly always a decimal point. It is in doubt in a semicolon-separated file, or if other
        # cells of the column are whole numbers.
        if differs.any() and not is_certain and (votes or sep == ";" or not cells.all_match(r"[^,]*\.[^,]*")):
            request.unreadable(
                name,
                f"{cells.example(differs)!r} in column {name!r} is ambiguous, and no other number settles it. Give "
                f"jf.read {keyword('decimal', '.')} if it is {found['.'][differs][0]:g}, or {keyword('decimal', ',')} "
                f"if it is {found[','][differs][0]:g}.",
            )
        elif not _are_codes(name, cells, found[mark], request):
            typed[name] = final_numbers(found[mark], cells.codes)[cells.rows]
    return typed


def _are_codes(name: str, cells: Cells, numbers: np.ndarray, request: ReadRequest) -> bool:
    """Whether a column of digits must stay text, as 007 must.

    If conversion would merge two spellings, such as 1.1 and 1.10, that is recorded in the frame's `attrs`. The column
    is then refused if it is later used as an identifier.
    """
    lengths = pc.binary_length(cells.values).fill_null(0).to_numpy()
    begin_with_0 = pc.starts_with(cells.values, "0").fill_null(False).to_numpy(zero_copy_only=False)
    whole = cells.values.filter(pa.array((begin_with_0 | (lengths >= 16)) & (numbers == np.rint(numbers))))
    # Two digits, as in 01, are how cycles and months are often written.
    if pc.match_substring_regex(whole, r"^(0\d\d+|-?\d{16,})$").true_count:
        return True
    # A fast test for two spellings of one number: they differ in length, so adding the lengths to the numbers' bit
    # patterns increases the number of distinct values.
    bits = numbers.view(np.int64)
    may_repeat = not (numbers[1:] > numbers[:-1]).all()  # Serial numbers do not, and so need no sorting.
    if may_repeat and np.count_nonzero(np.diff(np.sort(bits + lengths))) > np.count_nonzero(np.diff(np.sort(bits))):
        if cells.matching(r"0\d+|\d+[eE]\d+"):
            return True
        spellings = pd.Series(cells.values.to_pylist(), numbers).dropna().drop_duplicates()
        number = max(spellings.index[spellings.index.duplicated()], key=lambda it: (it % 1 > 0, it))
        request.record("merged_spellings", name, [float(number), *sorted(map(as_name, spellings.loc[number]))])
    elif (numbers >= 1e10).any() and (rounded := cells.matching(ROUNDED)):
        request.record("rounded_numbers", name, as_name(rounded[0]))
    return False


def numeric_codes(codes: Set[str]) -> list[float]:
    return [float(code.replace(",", ".")) for code in codes if re.fullmatch(r"[-+]?\d+[.,]?\d*(e[-+]?\d+)?", code)]


def final_numbers(numbers: np.ndarray, codes: Set[str]) -> np.ndarray:
    """Set the missing `codes` to NaN, and give int64 if all the numbers are then whole, or else float64."""
    if codes:
        numbers = np.where(np.isin(numbers, numeric_codes(codes)), np.nan, numbers)
    are_whole = all(((part == np.rint(part)) & (np.abs(part) < LONG)).all() for part in (numbers[:100], numbers))
    return numbers.astype(np.int64 if are_whole else np.float64)


def _times(columns: dict[str, Cells], request: ReadRequest) -> dict[str, Any]:
    """The columns that are all durations, or all dates that can be read in only one way."""
    typed = {}
    written = {name: matches for name, cells in columns.items() if (matches := _date_matches(cells))}
    orders = (True, False) if request.dayfirst is None else (request.dayfirst,)
    readings = {name: _date_readings(matches, orders) for name, matches in written.items()}
    evident = {dayfirst for found in readings.values() if len(found) == 1 for dayfirst in found}
    for name, found in readings.items():
        forms = {it[0] for it in written[name] if it}
        if len(found) == 2 and "either order" in forms and len(evident) == 1:
            found = {dayfirst: found[dayfirst] for dayfirst in evident}
        if not found:
            first = next(it[1][0] for it in written[name] if it and not _date_readings([it], orders[:1]))
            reason = f"{first!r} is not a date, or has its day and month in another order than the rest. Correct it."
        elif "year first" in forms and _is_half_converted(written[name]):
            reason = "only days up to the 12th became true dates. A spreadsheet that expects the other order of day "
            reason += "and month does this, and swaps them. Correct the dates."
        elif len(found) == 2 and "either order" in forms and found[True].tolist() != found[False].tolist():
            first = columns[name].example(found[True].view(int) != found[False].view(int))
            reason = f"{first!r} may have the day or the month first. Give jf.read "
            reason += f"{keyword('dayfirst', True)} or {Spelling('dayfirst=False', '--no-dayfirst')}."
        else:
            typed[name] = next(iter(found.values()))[columns[name].rows]
            continue
        request.unreadable(name, f"in column {name!r}, {reason}", text_will_do=True)
    for name, cells in columns.items():
        if cells.all_match(DURATION):
            typed[name] = pd.to_timedelta(cells.values.to_pylist()).as_unit("us").to_numpy()[cells.rows]
    return typed


def _date_matches(cells: Cells) -> list[Any]:
    """For each value, its form and its parts, or None if it is missing. The list is empty unless all are dates."""
    matches = []
    for value in cells.values:
        cell = value.as_py()
        found = cell and next(((form, match) for form, it in DATES.items() if (match := it.fullmatch(cell))), None)
        if cell and not found:
            return []
        matches.append(found)
    return matches if any(matches) else []


def _date_readings(matches: list[Any], orders: tuple[bool, ...]) -> dict[bool, np.ndarray]:
    """The dates, under each order of day and month that makes dates of them all."""
    found = {}
    for dayfirst in orders:
        with suppress(ValueError, OverflowError):
            found[dayfirst] = np.array([it and _date(it[0], it[1], dayfirst) for it in matches], "datetime64[us]")
    return found


def _date(form: str, parts: re.Match[str], dayfirst: bool) -> datetime:
    year, day, month = int(parts["year"]), int(parts["day"]), MONTHS.get(parts["month"].lower()) or int(parts["month"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 40 else 1900
    if form in ("dotted", "either order") and not dayfirst:
        day, month = month, day
    hour = int(parts["hour"] or 0)
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    return datetime(year, month, day, hour, int(parts["minute"] or 0)) + timedelta(0, float(parts["second"] or 0))


def _is_half_converted(matches: list[Any]) -> bool:
    """Whether a spreadsheet has converted only the ambiguous dates, and so has probably swapped their day and month.

    The sign is that the dates with a day up to 12, and only those, are written with the year first.
    """
    larger = [(form, max(int(it["day"]), int(it["month"]))) for form, it in filter(None, matches) if "name" not in form]
    return len(dict(larger)) > 1 and all((form == "year first") == (number <= 12) for form, number in larger)
