"""Dates and durations that are stored as counts from an origin, and the display formats that say so.

Stata, SAS and SPSS keep a date as a plain number. Only the family of its display format tells it from a quantity.
"""

import re
from collections.abc import Set
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfecund.io.cells import as_text
from jaxfecund.io.figures import numeric_codes
from jaxfecund.io.request import Request, private_rows
from jaxfecund.notes import Private
from jaxfecund.spelling import keyword

DAY = 86_400  # seconds
YEAR = 365.2425 * DAY
FIRST, LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59.999999", "us")
SPAN = 10_000 * YEAR  # A count beyond this is no date, and in microseconds might overflow.


@dataclass(frozen=True)
class Clock:
    """Ticks of so many seconds, counted from an origin. A duration has none."""

    origin: str | None
    tick: float
    whole_days: bool = False

    def times(self, counts: np.ndarray) -> np.ndarray:
        seconds = counts * self.tick
        if self.whole_days:
            seconds = np.floor(seconds / DAY) * DAY
        # Apart from its fraction, since a float cannot hold every microsecond since 1582.
        whole = np.floor(seconds)
        spans = whole.astype("timedelta64[s]") + np.rint((seconds - whole) * 1e6).astype("timedelta64[us]")
        return spans if self.origin is None else np.datetime64(self.origin, "us") + spans


@dataclass(frozen=True)
class Periods:
    """Stata's weeks, months, quarters or half-years from 1960. Each stands for its first day."""

    a_year: int

    @property
    def tick(self) -> float:
        return YEAR / self.a_year

    def times(self, counts: np.ndarray) -> np.ndarray:
        years, periods = np.divmod(np.floor(counts).astype(np.int64), self.a_year)
        january = np.datetime64("1960-01") + years.astype("timedelta64[Y]")
        if self.a_year == 52:  # The first week begins on 1 January, and the last has the spare days.
            return january.astype("datetime64[us]") + periods.astype("timedelta64[W]")
        return (january + (periods * (12 // self.a_year)).astype("timedelta64[M]")).astype("datetime64[us]")


_WIDTH = r"\d*\.?\d*"
_STATA: dict[str, Clock | Periods] = {
    r"%-?t[cC]([Hh][Hh]|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[:._ ])+": Clock(None, 0.001),
    r"%-?t[cC].*": Clock("1960-01-01", 0.001),
    r"%-?t?d.*": Clock("1960-01-01", DAY, whole_days=True),
    r"%-?tw.*": Periods(52),
    r"%-?tm.*": Periods(12),
    r"%-?tq.*": Periods(4),
    r"%-?th.*": Periods(2),
}
# SAS's users make formats of their own, such as YEARGRP, so a name is matched whole.
_SAS: dict[str, Clock | Periods] = {
    rf"(?i)(TIME|TIMEAMPM|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|(B|E|IS)8601(T[MXZ]|LZ)){_WIDTH}": Clock(None, 1),
    r"(?i)(DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    rf"|(B|E|IS)8601(D[NTXZ]|LX)){_WIDTH}": Clock("1960-01-01", 1),
    r"(?i)(DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEK(DAY|[UVW])|YYWEEK[UVW]"
    r"|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|NLDATE[A-Z]*|(B|E|IS)8601DA"
    rf"|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|HDATE|HEBDATE|MINGUO|NENGO){_WIDTH}": Clock("1960-01-01", DAY, True),
}
_SPSS: dict[str, Clock | Periods] = {
    rf"[DM]?TIME{_WIDTH}": Clock(None, 1),
    rf"(DATETIME|YMDHMS){_WIDTH}": Clock("1582-10-14", 1),
    rf"([AEJS]?DATE|QYR|MOYR|WKYR){_WIDTH}": Clock("1582-10-14", 1, whole_days=True),
}
FAMILIES = {"dta": _STATA, "sas7bdat": _SAS, "xport": _SAS, "sav": _SPSS, "por": _SPSS}


def clock_of(kind: str, display_format: str) -> Clock | Periods | None:
    """What the numbers under this display format count, or None if they are just numbers."""
    return next((clock for family, clock in FAMILIES[kind].items() if re.fullmatch(family, display_format)), None)


def as_times(name: str, counts: np.ndarray, clock: Clock | Periods, codes: Set[str], request: Request) -> pd.Series:
    """The dates or durations. A count that is one of the `codes`, or lies outside the calendar, is missing."""
    counts = np.asarray(counts, float)
    given = ~np.isnan(counts) & ~np.isin(counts, numeric_codes(codes))
    valid = given & (np.abs(counts) < SPAN / clock.tick)
    times = clock.times(np.where(valid, counts, 0))
    if times.dtype.kind == "M":
        valid &= (times >= FIRST) & (times <= LAST)
    if (strays := np.flatnonzero(given & ~valid)).size:
        example = as_text(float(counts[strays[0]]))
        request.caution(
            "not_a_time",
            "column {column!r} has {example}, which is no date or time, so it is missing in {rows}, counted from 1. If "
            "that is a code for a missing value, pass {remedy}.",
            paper="In {rows}, {column:names} held no valid date or time, and was read as missing.",
            column=name,
            example=Private(example, "a value"),
            rows=private_rows(list(strays + 1)),
            remedy=Private(str(keyword("na", f"{name}={example}")), "it in na="),
        )
    return pd.Series(times).where(valid)
