"""Reading a diary, which has one row for each day, as a sheet with one record for each cycle."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, some
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import attempt_keys
from jaxfecund.study.cells import DataColumn, Groups, identify, if_any, unpack
from jaxfecund.study.cohort import MAX_DAYS
from jaxfecund.study.columns import Sheet
from jaxfecund.study.layouts.cycles import RowColumns
from jaxfecund.study.meanings import ISO_DATE, flags, orderable, quantities
from jaxfecund.study.options import Options

Window = tuple[int, ...]  # days, counted from ovulation


class Diary(Sheet):
    """A sheet whose records are cycles. A daily column has a cell for each day of its window."""

    noun = "cycle"

    def __init__(
        self, rows: Sheet, names: RowColumns, day: Any, ovulation: Any, daily: Any, window: Any, options: Options
    ):
        vars(self).update(vars(rows))
        self.days = days_of(window)
        if not len(rows):
            raise DataError("the data have no rows.")
        self._rows = rows
        self.windows = {rows.find(name): days for name, days in windows_of(daily, self.days).items()}
        couple, cycle = rows.column(names.couple), rows.column(names.stop)
        attempt = None if options.attempt is None else rows.column(options.attempt)
        self._cycles = cycles = _cycles(couple, attempt, cycle)
        self._attempt = None if attempt is None else attempt.take(cycles.first)
        self._couple, self._cycle = couple.take(cycles.first), cycle.take(cycles.first)
        # An error in these columns must name the table's rows, since it is from them that a cycle gets its name.
        self._fixed = {column.name: column for column in (self._couple, self._attempt, self._cycle) if column}

        used = None
        if options.subset is not None:
            used = np.flatnonzero(flags(self.by_record(rows.column(options.subset)))[cycles.codes])
        orderable(cycle.take(used))
        codes = cycles.codes if used is None else cycles.codes[used]
        event = rows.column(names.event).take(used)
        self._fixed[event.name] = self._conceptions(event, codes)
        dated = rows.column(day).take(used)
        ovulated = None if ovulation is None else rows.column(ovulation).take(used)
        if ovulated is not None:
            dated, ovulated = _on_one_clock(dated, ovulated)
        number, is_date = _day_numbers(dated)
        self._refuse_repeats(dated, number, codes)
        if ovulated is not None:
            number = number - self._ovulations(ovulated, codes, dated, is_date)[codes]
        elif is_date:
            raise DataError(
                f"column {dated.name!r} holds dates. Name the column with the date of {keyword('ovulation')}."
            )
        self._used, self._codes, self._number = used, codes, number
        self._places_of: dict[tuple[int, int], tuple[np.ndarray | None, np.ndarray]] = {}
        for first, last in ((days[0], days[-1]) for days in dict.fromkeys(self.windows.values() or [self.days])):
            if len(codes) and not len(self._within(first, last)[1]):
                raise DataError(
                    f"column {dated.name!r} has no day within the window {first} to {last}, where ovulation is day 0. "
                    f"If it counts from the start of the cycle, name the day of {keyword('ovulation')}."
                )

    def __len__(self) -> int:
        return len(self._cycles)

    @property
    def rows(self) -> Sheet:
        return self._rows

    def locate(self, records: np.ndarray) -> str:
        names = {"couple": self._couple, "attempt": self._attempt, "cycle": self._cycle}
        first = [" ".join(f"{noun} {it.shown(i)}" for noun, it in names.items() if it) for i in records[:3]]
        return some(first + [""] * (len(records) - len(first)), "cycle")

    def column(self, name: Any) -> DataColumn:
        name = self.find(name)
        if name in self._fixed:
            return self._fixed[name]
        if name not in self.windows:
            return self.by_record(self._rows.column(name))
        return self.by_day(name, self.windows[name][0], self.windows[name][-1])

    def by_day(self, name: Any, first: int, last: int) -> DataColumn:
        """A daily variable from one day to another, which may lie outside its window."""
        column, (rows, slots) = self._rows.column(name), self._within(first, last)
        cells = np.full((len(self), last - first + 1), np.nan)
        cells.ravel()[slots] = quantities(column.take(rows), answers=True)
        unknown = np.isnan(cells)
        missing = unknown.any(1) if unknown.any() else None

        def locate(records: np.ndarray) -> str:
            return f"{self.locate(records)}, counting absent days from {first} to {last} and unknown ovulations"

        return DataColumn(name, "number", cells, missing, locate, labels=column.labels)

    def every_day(self, name: Any) -> tuple[DataColumn, np.ndarray]:
        """A daily variable by row, in cycles with no day of ovulation too, and each row's record."""
        return self._rows.column(name).take(self._used), self._codes

    def _within(self, first: int, last: int) -> tuple[np.ndarray | None, np.ndarray]:
        """The rows of these days (None for all), and their places in a table of cycles by days."""
        if (first, last) not in self._places_of:
            rows, codes, number = self._used, self._codes, self._number
            inside = (number >= first) & (number <= last)
            if not inside.all():
                found = np.flatnonzero(inside)
                rows, codes, number = found if rows is None else rows[found], codes[found], number[found]
            self._places_of[first, last] = rows, codes * (last - first + 1) + (number.astype(np.intp) - first)
        return self._places_of[first, last]

    def frame_of(self, records: np.ndarray) -> pd.DataFrame:
        """These cycles as a frame.

        A daily variable gets a column for each day, and others that vary by day are dropped.
        """
        columns: dict[Any, Any] = {}
        for name in self.names:
            if name in self.windows:
                cells = self.column(name).data[records]
                columns |= {f"{name}[{day}]": cells[:, k] for k, day in enumerate(self.windows[name])}
                continue
            source, differing = self._cycles.shared(unpack(self._rows.array(name), name, self._rows.locate))
            if differing is None or name in self._fixed or name == self.frame.attrs.get("condition"):
                columns[name] = self._rows.array(name).take(source[records])
        return pd.DataFrame(columns)

    def by_record(self, column: DataColumn) -> DataColumn:
        source, differing = self._cycles.shared(column)
        if differing is not None:
            raise DataError(
                f"column {column.name!r} changes from day to day within {self._holding(differing)}. If it is a daily "
                f"variable, list it in {keyword('daily')}; otherwise give it one value a cycle, on any or all of its "
                "days."
            )
        return replace(column.take(source), locate=self.locate, records=None)

    def _holding(self, rows: np.ndarray) -> str:
        """Describe the cycles that hold these rows, for an error message."""
        return self.locate(np.unique(self._cycles.codes[rows]))

    def _conceptions(self, event: DataColumn, codes: np.ndarray) -> DataColumn:
        """By cycle, whether any of its days is marked."""
        conceived = np.zeros(len(self), bool)
        conceived[codes[flags(event)]] = True
        unknown = None
        if event.missing is not None:
            unknown = np.ones(len(self), bool)
            unknown[codes[~event.missing]] = False
        return DataColumn(event.name, "number", conceived, None if unknown is None else if_any(unknown), self.locate)

    def _ovulations(self, column: DataColumn, codes: np.ndarray, day: DataColumn, is_date: bool) -> np.ndarray:
        """By cycle, its day of ovulation, or NaN if that is unknown."""
        number, also_date = _day_numbers(column)
        known = ~np.isnan(number)
        if also_date != is_date and known.any():
            raise DataError(f"columns {day.name!r} and {column.name!r} must both hold dates, or both numbers of days.")
        codes, number = codes[known], number[known]
        by_cycle = np.full(len(self), np.nan)
        by_cycle[codes] = number
        if (differing := by_cycle[codes] != number).any():
            raise DataError(
                f"column {column.name!r} changes within {self.locate(np.unique(codes[differing]))}. It gives the day "
                f"of ovulation, counted as {day.name!r} is, on any or all of the cycle's rows; it is not a 0/1 marker."
            )
        return by_cycle

    def _refuse_repeats(self, day: DataColumn, number: np.ndarray, codes: np.ndarray) -> None:
        """Refuse a diary that has the same day twice in one cycle."""
        if day.missing is not None:
            number, codes = number[~day.missing], codes[~day.missing]
        if not len(codes):
            return
        ranks = number - number.min()
        if ranks.max() * len(self) > 2**53:
            ranks = pd.factorize(number)[0]
        span = int(ranks.max()) + 1
        keys = codes * span + ranks.astype(np.intp)
        if (keys[1:] > keys[:-1]).all():
            return
        keys.sort()
        if len(repeated := keys[1:][keys[1:] == keys[:-1]]):
            raise DataError(
                f"column {day.name!r} has the same day twice in {self.locate(np.unique(repeated // span))}. "
                "Keep one row for each day, combining the entries if a day has several."
            )


def _cycles(couple: DataColumn, attempt: DataColumn | None, cycle: DataColumn) -> Groups:
    """Rows grouped by couple, attempt and cycle. The cycles' numbers are checked later, once each."""
    owners = identify(couple).codes if attempt is None else attempt_keys(identify(couple), attempt)
    if cycle.data.dtype.kind == "i" and cycle.missing is None and cycle.data.min() >= 0 and cycle.data.max() < 2**20:
        ranks = cycle.data
    else:
        ranks = pd.factorize(cycle.data)[0] + 1
        if cycle.missing is not None:
            ranks[cycle.missing] = 0
    return Groups(owners * (int(ranks.max()) + 1) + ranks)


def _on_one_clock(day: DataColumn, ovulation: DataColumn) -> tuple[DataColumn, DataColumn]:
    """Express two columns of dates with different time zones in the zone of the woman who kept the diary.

    That is taken to be the zone of the column whose times are all midnight, or else the one that is not UTC. If both
    are all midnight, they are calendar dates and are left alone.
    """
    columns = day, ovulation
    if day.zone is None or ovulation.zone is None or str(day.zone) == str(ovulation.zone):
        return columns
    calendar = [it for it in columns if not it.present(it.data != it.data.astype("datetime64[D]")).any()]
    if len(calendar) == 2:
        return columns
    zone = (calendar or [it for it in columns if str(it.zone).upper() != "UTC"] or [day])[0].zone
    return _in_zone(day, zone), _in_zone(ovulation, zone)


def _in_zone(column: DataColumn, zone: Any) -> DataColumn:
    summer = np.ones(len(column.data), bool)  # for the hour that the clock repeats in autumn
    stamps = pd.DatetimeIndex(column.data).tz_localize(column.zone, ambiguous=summer)
    return replace(column, data=stamps.tz_convert(zone).tz_localize(None).to_numpy(), zone=zone)


def _day_numbers(column: DataColumn) -> tuple[np.ndarray, bool]:
    """Whole numbers of days, with NaN for missing ones, and whether they were dates."""
    dates = column.data if column.kind == "date" else None
    if column.levels is not None and all(ISO_DATE.fullmatch(str(level)) for level in column.levels):
        try:
            dates = np.array([str(level)[:10] for level in column.levels], "datetime64[D]")[column.data]
        except ValueError as error:
            raise DataError(f"column {column.name!r} has a date that does not exist ({error}). Correct it.") from None
    if dates is not None:
        days = dates.astype("datetime64[D]").astype(np.int64).astype(float)
        return days if column.missing is None else np.where(column.missing, np.nan, days), True
    days = column.data / np.timedelta64(1, "D") if column.kind == "duration" else quantities(column)
    if not column.integers and (fractional := days > np.floor(days)).any():
        raise DataError(f"column {column.name!r} is not a whole number of days in {column.where(fractional)}.")
    return days, False


def daily_names(daily: Any) -> list[Any]:
    return list(daily) if isinstance(daily, Mapping | list | tuple | pd.Index) else [daily]


def windows_of(daily: Any, common: Window) -> dict[Any, Window]:
    """By name, each daily variable's days: its own in a mapping, or else the common ones."""
    own = daily if isinstance(daily, Mapping) else {}
    return {
        name: common if own.get(name) is None else days_of(own[name], f"daily[{name!r}]") for name in daily_names(daily)
    }


def days_of(window: Any, argument: str = "window") -> Window:
    ends = list(window) if isinstance(window, list | tuple | np.ndarray) else []
    if (
        len(ends) != 2
        or not all(isinstance(end, Real) and float(end).is_integer() for end in ends)
        or ends[0] > ends[1]
    ):
        raise DataError(
            f"{argument}={window!r} must be its first and last days, counted from ovulation, such as (-5, 0)."
        )
    if ends[1] - ends[0] >= MAX_DAYS:
        raise DataError(f"{argument}={window!r} is longer than the limit of {MAX_DAYS} days. Give a shorter one.")
    return tuple(range(int(ends[0]), int(ends[1]) + 1))
