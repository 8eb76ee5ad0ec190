"""Reading a diary's days of intercourse in the form that a model asks for.

For an imperfect diary each day becomes one number. A value from 0 to 1 is the probability of intercourse, so 0 and 1
are certain. A negative value is minus the probability that the day is logged as having none, which a model may still
treat as an unreported act.

If ovulation may be misdated, a daily variable holds one copy of its window for each possible shift, side by side. Each
copy is aligned on the true day of ovulation under its shift. A variable with a single copy is the same under every
shift.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn, identify, if_any
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import Sheet
from jaxfecund.study.follow_up import FollowUp
from jaxfecund.study.meanings import quantities
from jaxfecund.study.mistakes import refuse_reversed

MAX_SHIFT = 7  # days by which ovulation may be misdated
LOGGED_NONE = -1.0  # a day that was logged as having no intercourse, when acts may go unreported
_UNLOGGED = (
    "DaySpecific with {unlogged} gives a day that was not logged the couple's own share of days with intercourse"
)


@dataclass(frozen=True)
class Reading:
    """How a model wants the days of intercourse to be read."""

    acts: str | tuple[str, ...]  # a diary's variable, or a column for each day
    day_by_day: bool = False  # whether a daily covariate acts on that day's intercourse, and so is read on those days
    shifts: tuple[int, ...] = (0,)  # by how many days ovulation may have come after the recorded day, in rising order
    unlogged: float | str | None = None  # the chance of an act on a day that was not logged, or its column
    own_share: bool = False  # whether that chance is instead the couple's share of logged days with an act
    unreported: bool = False  # whether a day that was logged as having no intercourse may have had some

    @property
    def takes_gaps(self) -> bool:
        """Whether the model allows days that were not logged."""
        return self.own_share or self.unlogged is not None

    @property
    def imperfect(self) -> bool:
        return self.takes_gaps or self.unreported or self.shifts != (0,)

    def names(self, sheet: Sheet) -> list[Any]:
        return [sheet.find(name) for name in ([self.acts] if isinstance(self.acts, str) else self.acts)]

    def window(self, sheet: Sheet) -> tuple[int, ...]:
        """The days of intercourse, if those are a diary's variable."""
        return sheet.windows.get(sheet.find(self.acts), ()) if isinstance(self.acts, str) else ()

    def column(self, sheet: Sheet, follow_up: FollowUp, name: Any) -> DataColumn | None:
        """The column, by record, as this model reads it. It is None for a column that needs no special treatment."""
        window = self.window(sheet)
        if name in self.names(sheet):
            refuse_reversed(sheet, name, "a day with intercourse")
            return self._acts(sheet, follow_up, name) if self.imperfect else None
        own = sheet.windows.get(name)
        if not (self.day_by_day and window and own) or (own == window and self.shifts == (0,)):
            return None
        if own[0] > window[0] or own[-1] < window[-1]:
            raise ModelError(
                f"{name!r} acts on each day's intercourse, but its window, {own[0]} to {own[-1]}, lacks some of the "
                f"days {window[0]} to {window[-1]}. Widen it in {keyword('daily')}, or fit GammaFrailty, in which "
                "each variable has its own window."
            )
        return self._shifted(self._recorded(sheet, name))

    def _recorded(self, sheet: Any, name: Any) -> DataColumn:
        """A daily variable on all the recorded days that fall within the window under some shift."""
        if name not in sheet.windows or not (window := self.window(sheet)):
            return sheet.column(name)
        return sheet.by_day(name, window[0] + self.shifts[0], window[-1] + self.shifts[-1])

    def _shifted(self, column: DataColumn) -> DataColumn:
        """Lay out one copy of the window for each shift, side by side."""
        if column.data.ndim == 1 or len(self.shifts) == 1:
            return column
        days = np.arange(column.data.shape[1] - (self.shifts[-1] - self.shifts[0]))
        places = np.add.outer(np.subtract(self.shifts, self.shifts[0]), days).ravel()
        return replace(column, data=column.data.T[places].T)

    def _acts(self, sheet: Sheet, follow_up: FollowUp, name: Any) -> DataColumn:
        """The days of intercourse, coded as the module's docstring describes."""
        column = self._recorded(sheet, name)
        codes = logged_acts(column)
        unknown = np.isnan(codes)
        if self.unreported:
            codes = np.where(codes == 0, LOGGED_NONE, codes)
        if self.takes_gaps and unknown.any():
            codes = np.where(unknown.T, self._unlogged(sheet, follow_up, unknown).T, codes.T).T
            unknown = np.isnan(codes)
        coded = DataColumn(name, "number", codes, if_any(_any_day(unknown)), column.locate, labels=column.labels)
        return self._shifted(coded)

    def _unlogged(self, sheet: Sheet, follow_up: FollowUp, unknown: np.ndarray) -> np.ndarray:
        """The probability of intercourse on a day that was not logged: a scalar, by record, or by record and day."""
        if self.own_share:
            return self._own_shares(sheet, follow_up)
        if not isinstance(self.unlogged, str):
            return np.asarray(self.unlogged)
        column = self._recorded(sheet, sheet.find(self.unlogged))
        chances = quantities(replace(column, missing=None) if column.data.ndim == 2 else column)
        if chances.ndim > unknown.ndim:
            raise ModelError(
                f"{keyword('unlogged', self.unlogged)} varies by day, so days must be a diary's variable too."
            )
        if (wrong := _any_day((chances < 0) | (chances > 1))).any():
            raise DataError(
                f"column {column.name!r} is outside 0 to 1 in {column.where(wrong)}. As {keyword('unlogged')} it is "
                "the chance of intercourse on a day that was not logged, and not a percentage or a number of acts."
            )
        return chances

    def _own_shares(self, sheet: Any, follow_up: FollowUp) -> np.ndarray:
        """By record, the share of its couple's logged days that had intercourse.

        All days of cycles at risk count, including those outside the window. A couple who logged none gets the share of
        the whole study.
        """
        cohort = follow_up.cohort
        source = follow_up.records_of(np.arange(len(cohort.rows.start)))
        at_risk = cohort.rows.stop - cohort.rows.start
        if cohort.rows.at_risk is not None:
            at_risk = at_risk * cohort.rows.at_risk
        cycles = np.bincount(source, at_risk, len(sheet))
        records = np.arange(len(sheet))
        couple = identify(sheet.column(cohort.roles["couple"])).codes if "couple" in cohort.roles else records
        acts, logged = np.zeros((2, len(sheet)))
        for name in self.names(sheet):
            column, record = sheet.every_day(name) if name in sheet.windows else (sheet.column(name), records)
            values = logged_acts(column)
            acts += np.bincount(record, values == 1, len(sheet))
            logged += np.bincount(record, ~np.isnan(values), len(sheet))
        counted_cycles = np.bincount(source, cohort.couples.counts[cohort.owner] * at_risk, len(sheet))
        overall = counted_cycles @ acts / np.maximum(counted_cycles @ logged, np.finfo(float).tiny)
        own, known = np.bincount(couple, acts * cycles), np.bincount(couple, logged * cycles)
        return np.divide(own, known, out=np.full(len(own), overall), where=known > 0)[couple]

    def refuse_gaps(self, sheet: Sheet, columns: list[DataColumn]) -> None:
        """Refuse unknown days of intercourse, with a message that names the option that would allow them."""
        for column in (it for it in columns if it.missing is not None and it.name in self.names(sheet)):
            where = column.where(column.missing)  # type: ignore[arg-type]
            if self.takes_gaps:
                raise DataError(
                    f"column {self.unlogged!r} is missing in {where}, where {keyword('unlogged')} needs it for a day "
                    "that was not logged. Fill it in, or give unlogged a number, or True for the couple's own share."
                )
            remedy = _UNLOGGED.format(unlogged=keyword("unlogged", True))
            raise DataError(
                f"column {column.name!r} is missing in {where}. {remedy}, and unlogged may also be a number or a "
                f"column. Otherwise fill in or impute the values, or give the Study {keyword('missing', 'drop')}, "
                "which ends each couple's follow-up before its first incomplete cycle."
            )

    def described(self, sheet: Sheet, cohort: Cohort, source: np.ndarray, columns: list[DataColumn]) -> Cohort:
        """Add the window to the cohort, and notes on days that were not logged. `source` has each row's record."""
        window, names = self.window(sheet), self.names(sheet)
        if window:
            cohort = replace(cohort, days=window, windows={} if self.day_by_day else cohort.windows)
        if not self.takes_gaps and any(it.missing is not None and it.name in names for it in columns):
            sentence = _UNLOGGED + ", and so keeps their cycles."
            note = information("unlogged_dropped", sentence, unlogged=keyword("unlogged", True))
            cohort = replace(cohort, notes=(*cohort.notes, note))
        if not self.imperfect:
            return cohort
        meanings = {
            name: replace(meaning, levels=(0, 1)) if sheet.find(name) in names else meaning
            for name, meaning in cohort.meanings.items()
        }
        return replace(cohort, meanings=meanings, notes=cohort.notes + self._gap_notes(sheet, cohort, source))

    def _gap_notes(self, sheet: Sheet, cohort: Cohort, source: np.ndarray) -> tuple[Note, ...]:
        rows = cohort.rows
        if not self.takes_gaps:
            return ()
        unknown = np.isnan(np.column_stack([logged_acts(sheet.column(name)) for name in self.names(sheet)]))
        cycles = cohort.couples.counts[cohort.owner] * (rows.stop - rows.start)
        cycles = cycles if rows.at_risk is None else cycles * rows.at_risk
        some, whole = cycles @ unknown.any(1)[source], cycles @ unknown.all(1)[source]
        note = information(
            "unlogged",
            "Intercourse is unknown on some of the window's days in {some:count:cycle}, and on all of them in "
            "{whole:,.15g} of those.",
            paper="Intercourse was not recorded on some days of the window in {some:count:cycle}, and on any day in "
            "{whole:,.15g} of those.",
            some=float(some),
            whole=float(whole),
        )
        return (note,) if some else ()


def logged_acts(column: DataColumn) -> np.ndarray:
    """1, 0, or NaN where the day was not logged."""
    values = column.data if column.data.ndim == 2 else quantities(column, answers=True)
    wrong = (values != 0) & (values != 1) & ~np.isnan(values)
    if wrong.any():
        raise DataError(
            f"column {column.name!r} has values other than 0 and 1, such as {values[wrong][0]:g}, in "
            f"{column.where(_any_day(wrong))}. Code a day with any intercourse as 1, and an unknown day as missing."
        )
    return values


def _any_day(marks: np.ndarray) -> np.ndarray:
    return marks if marks.ndim == 1 else np.asarray(marks.any(1))
