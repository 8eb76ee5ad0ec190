"""Dates as they are written, with or without a time of day, and durations."""

import re
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from jaxfecund.io.request import Request
from jaxfecund.notes import Private
from jaxfecund.spelling import Spelling, keyword

NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: number for number, name in enumerate(NAMES.split(), 1) for length in (3, 4, 9)}
# A zone is allowed and ignored: a diary's day is the day on the local clock.
TIME = (
    r"([T:,\s]\s*(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d(\.\d+)?))?"
    r"\s*(?P<half>[AP]M)?\s*(Z|UTC|[+-]\d\d(:?\d\d)?)?)?"
)
YEAR = r"(?P<year>\d{4}|\d\d)"
FORMS = {
    form: re.compile(pattern + TIME, re.ASCII | re.IGNORECASE)
    for form, pattern in {
        "year first": r"(?P<year>\d{4})(?P<by>[-/.])(?P<month>\d\d?)(?P=by)(?P<day>\d\d?)",
        "named": rf"(?P<day>\d\d?)(st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{{3,9}})\.?[-/ ]?{YEAR}",
        "name first": r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)(st|nd|rd|th)?,? (?P<year>\d{4})",
        # With a short year, 1.2.10 and 12-01-03 are more often codes than dates.
        "dotted": rf"(?=\d\d\.\d\d\.|.{{3,7}}\d{{4}})(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{YEAR}",
        "either": rf"(?=\d+/|.{{4,6}}\d{{4}})(?P<day>\d\d?)(?P<by>[-/])(?P<month>\d\d?)(?P=by){YEAR}",
    }.items()
}
# Without its seconds, 12:30 could be hours or minutes.
DURATION = re.compile(r"(-?)(\d{1,7}):([0-5]\d):([0-5]\d(?:\.\d+)?)", re.ASCII)
Written = tuple[str, re.Match[str]]


def parse_columns(columns: dict[str, list[Any]], request: Request) -> dict[str, np.ndarray]:
    """The dates for each column whose distinct cells are all dates that can be read in only one way."""
    written = {name: matches for name, cells in columns.items() if (matches := _match(cells))}
    possible = {name: _readings(matches, request.dayfirst) for name, matches in written.items()}
    evident = {next(iter(found)) for found in possible.values() if len(found) == 1}
    parsed = {}
    for name, found in possible.items():
        forms = {form for form, _ in written[name]}
        if len(found) == 2 and not np.array_equal(found[True], found[False]):
            if "either" not in forms:
                found = {True: found[True]}
            elif len(evident) == 1:
                found = {order: found[order] for order in evident}
            else:
                example = columns[name][int(np.argmax(found[True] != found[False]))]
                request.caution(
                    "day_or_month",
                    "column {column!r} was left as text, because {example} may have the day or the month first. Pass "
                    "{day_first} or {month_first}.",
                    paper="The dates of {column:names} could have the day or the month first, and were left as text.",
                    column=name,
                    example=Private(repr(example), "a date"),
                    day_first=keyword("dayfirst", True),
                    month_first=Spelling("dayfirst=False", "--no-dayfirst"),
                )
                continue
        if not found:
            order = request.dayfirst is not False
            example = next(match[0] for form, match in written[name] if _date(form, match, order) is None)
            request.caution(
                "not_a_date",
                "column {column!r} was left as text, because {example} is not a date, or has its day and month in "
                "another order than the rest.",
                paper="Not every value of {column:names} could be read as a date, so all were left as text.",
                column=name,
                example=Private(repr(example), "a cell"),
            )
            continue
        if _half_converted(written[name]):
            request.caution(
                "swapped_dates",
                "column {column!r} has true dates up to the 12th of each month and text for later days. A spreadsheet "
                "that expects the other order of day and month does this, and swaps them: check the dates.",
                paper="A spreadsheet may have swapped the day and the month in some dates of {column:names}.",
                column=name,
            )
        parsed[name] = next(iter(found.values()))
    return parsed


def parse_durations(columns: dict[str, list[Any]]) -> dict[str, np.ndarray]:
    """For each column whose distinct cells are all hours, minutes and seconds."""
    return {
        name: np.array([_duration(*DURATION.findall(cell)[0]) for cell in cells], "timedelta64[us]")
        for name, cells in columns.items()
        if all(DURATION.fullmatch(str(cell)) for cell in cells)
    }


def _duration(minus: str, hours: str, minutes: str, seconds: str) -> timedelta:
    length = timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
    return -length if minus else length


def _match(cells: list[Any]) -> list[Written]:
    written = []
    for cell in map(str, cells):
        found = next(((form, match) for form, pattern in FORMS.items() if (match := pattern.fullmatch(cell))), None)
        if found is None or not (found[1]["month"].isdigit() or found[1]["month"].lower() in MONTHS):
            return []
        written.append(found)
    return written


def _readings(written: list[Written], dayfirst: bool | None) -> dict[bool, np.ndarray]:
    """The dates under each order of day and month that makes dates of them all."""
    found = {}
    for order in (True, False) if dayfirst is None else (dayfirst,):
        dates = [_date(form, match, order) for form, match in written]
        if None not in dates:
            found[order] = np.array(dates, "datetime64[us]")
    return found


def _date(form: str, match: re.Match[str], dayfirst: bool) -> datetime | None:
    year, day, month = int(match["year"]), int(match["day"]), MONTHS.get(match["month"].lower()) or int(match["month"])
    if len(match["year"]) == 2:
        year += 2000 if year < 40 else 1900
    if form in ("dotted", "either") and not dayfirst:
        day, month = month, day
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    try:
        return datetime(year, month, day, hour, int(match["minute"] or 0)) + timedelta(0, float(match["second"] or 0))
    except (ValueError, OverflowError):
        return None


def _half_converted(written: list[Written]) -> bool:
    converted = [int(match["day"]) for form, match in written if form == "year first"]
    left = [max(int(match["day"]), int(match["month"])) for form, match in written if form in ("dotted", "either")]
    return bool(converted and left) and max(converted) <= 12 < min(left)
