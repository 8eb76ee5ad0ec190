"""Reading a table of counts: the numbers at risk and conceiving in each cycle, in one or several arms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.notes import SAME, Note, information, information_among
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn, check_identifiers
from jaxfecund.study.cohort import MAX_CYCLES, TABLE, Cohort, Couples, Rows, numbered_by, ranges
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import cycle_numbers, orderable, variable
from jaxfecund.study.options import Options
from jaxfecund.study.sampling import amounts
from jaxfecund.study.selection import with_variables

_MAX_HISTORY = 20_000_000  # the most rows that the cohort may have, when each cycle carries its arm's earlier cycles


class TableSelector:
    """The counterpart of `Selector` for a table of counts.

    An arm's earlier rows give the covariate history of its later ones, so a row may be needed though it is not
    analysed.
    """

    def __init__(self, sheet: Sheet, options: Options, cycle: Any, at_risk: Any, events: Any, arm: Any) -> None:
        _refuse_options(options)
        self.sheet, self.options, self.size = sheet, options, len(sheet)
        chosen, self._notes = options.chosen(sheet)
        records = np.arange(len(sheet)) if chosen is None else chosen
        names = {"time": cycle, "at_risk": at_risk, "event": events} | ({} if arm is None else {"arm": arm})
        columns = {role: sheet.column(name) for role, name in names.items()}
        self._roles = {role: column.name for role, column in columns.items()}
        self._layout, self._arms_known = numbered_by(TABLE, columns["time"]), True
        self._cycle, self._arm = self._place(columns, records)

        if options.enter_at is not None:
            earlier = self._cycle[records] <= options.enter_at
            effect = "left out {rows:count:row} of the table, with {events:count:couple} who conceived by then."
            note = information(
                "entered_table",
                "Entry after {limit:count:cycle} " + effect,
                paper="Follow-up was taken to begin after {limit:count:cycle}, which " + effect,
                limit=float(options.enter_at),
                rows=int(earlier.sum()),
                events=float(np.nansum(amounts(columns["event"].take(records[earlier])))),
            )
            records, self._notes = records[~earlier], (*self._notes, note)
        if options.censor_at is not None and (later := self._cycle[records] > options.censor_at).any():
            records = records[~later]
            note = information(
                "censored",
                "Censoring at {limit:g} left out {rows:count:later row}.",
                paper="Follow-up was censored at {limit:count:cycle}.",
                limit=float(options.censor_at),
                rows=int(later.sum()),
            )
            self._notes += (note,)
        tallies = [columns[role].take(records) for role in ("at_risk", "event")]
        options.allow_missing(tallies)
        self._at_risk, self._events = np.zeros((2, len(sheet)))
        self._at_risk[records], self._events[records] = amounts(tallies[0]), amounts(tallies[1])
        if (excess := self._events > self._at_risk).any():
            raise DataError(
                f"column {tallies[1].name!r} exceeds {tallies[0].name!r} in {columns['event'].where(excess)}. "
                "at_risk counts the couples who began the cycle, including those who conceived in it."
            )
        unknown = np.isnan(self._at_risk + self._events)
        self.rows = records[~unknown[records]]  # including those with nobody at risk, which only give covariate history
        self._used = ~unknown & (self._at_risk > 0)
        if unknown.any():
            sentence = "Missing counts left out {rows:count:row} of the table."
            self._notes += (information("missing_counts", sentence, paper=SAME, rows=int(unknown.sum())),)

    def _place(self, columns: dict[str, DataColumn], records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By record, its cycle and the index of its arm.

        The cycle is 0 for a record that is not part of any history.
        """
        time = columns["time"]
        cycle, arm = np.zeros((2, len(self.sheet)), np.intp)
        cycle[records] = cycle_numbers(time.take(records))
        others = time.present(cycle == 0)
        if "arm" in columns:
            check_identifiers(orderable(columns["arm"].take(records)))
            arm, others = pd.factorize(columns["arm"].data)[0], columns["arm"].present(others)
        if (repeated := _repeated(arm, cycle)).any():
            if "arm" in columns:
                raise DataError(
                    f"column {time.name!r} repeats a cycle within an arm in {time.where(repeated)}. Add such rows "
                    f"together, or give each sequence of cycles its own value in {columns['arm'].name!r}."
                )
            self._arms_known = False
            return cycle, np.arange(len(cycle))
        if others.any():
            numbers = np.asarray(pd.to_numeric(time.shown(others), errors="coerce"), float)
            fuller = cycle.copy()
            fuller[others] = np.where(
                (numbers >= 1) & (numbers <= MAX_CYCLES) & (numbers == np.floor(numbers)), numbers, 0
            )
            # Rows outside the subset serve as history, unless they repeat cycles. Then they belong to some other table.
            if not _repeated(arm, fuller).any():
                cycle = fuller
        return cycle, arm

    def select(self, variables: Sequence[str], *_: object) -> Cohort:
        """The cohort with these variables. The other arguments of `Selector.select` do not apply to a table."""
        columns = {name: self.sheet.column(name) for name in variables}
        used, known, notes = self._complete(list(columns.values()))
        if not used.any():
            reasons = " ".join(information_among(notes)) or "Nobody is at risk in any row."
            raise DataError(f"no couple is left to analyse. {reasons}")
        order = np.flatnonzero(known)
        order = order[np.lexsort((self._cycle[order], self._arm[order]))]
        cycle = self._cycle[order].astype(float)
        heads = np.append(True, np.diff(self._arm[order]) != 0)
        arm = np.cumsum(heads) - 1
        read = {name: variable(column.take(order)) for name, column in columns.items()}
        varies = self._varying([value for value, _ in read.values()], order, heads, arm)

        # Each analysed row becomes two entries: those who conceive, and those who do not. Both get the rows `first` to
        # `last` of the arm, or one row for its whole history if the arm's covariates never change.
        rows = np.flatnonzero(used)
        place = np.zeros(len(used), np.intp)
        place[order] = np.arange(len(order))
        last = np.repeat(place[rows], 2)
        head = np.flatnonzero(heads)[arm[last]]
        first = np.where(varies[arm[last]], head, last)
        offsets = np.concatenate([[0], np.cumsum(last - first + 1)])
        if offsets[-1] > _MAX_HISTORY:
            raise DataError(
                f"the arms' histories pass the limit of {_MAX_HISTORY:,} cycles in all. Give {keyword('censor_at')}."
            )
        history = ranges(first, last + 1)
        start = cycle[history] - 1
        start[offsets[:-1]] = cycle[head] - 1
        time, event = cycle[last], np.tile([True, False], len(rows))
        counts = np.column_stack([self._events[rows], self._at_risk[rows] - self._events[rows]]).ravel()
        position = np.repeat(rows, 2)
        sequence = self._sequences(rows, [value[place[rows]] for value, _ in read.values()])
        couples = Couples(
            entry=time - 1,
            lower=time - event,
            time=time,
            event=event,
            counts=counts,
            position=position,
            labels=self.sheet.labels[position],
            arm=np.repeat(sequence, 2),
            heads=counts * np.repeat(self._in_first_cycle(rows), 2),
            late=np.repeat(self._has_late_entrants(rows, sequence), 2),
        )
        cohort = Cohort(
            couples, Rows(start, cycle[history]), offsets, layout=self._layout, roles=self._roles, notes=notes
        )
        return with_variables(cohort, {name: (value[history], meaning) for name, (value, meaning) in read.items()})

    def _complete(self, columns: list[DataColumn]) -> tuple[np.ndarray, np.ndarray, tuple[Note, ...]]:
        """Deal with missing covariates.

        Returns masks of the rows to analyse and of the rows needed at all, and notes.
        """
        used, notes = self._used, self._notes
        self.options.allow_missing([column.take(np.flatnonzero(used)) for column in columns])
        complete = np.ones(len(used), bool)
        for column in columns:
            complete = column.present(complete)
        if (incomplete := used & ~complete).any():
            ends = np.full(len(used), MAX_CYCLES + 1)
            np.minimum.at(ends, self._arm[incomplete], self._cycle[incomplete])
            lost = used & (self._cycle >= ends[self._arm])
            note = information(
                "missing",
                "Missing values in {columns:names} left out {rows:count:row} of the table ({cycles:count:cycle} and "
                "{conceptions:count:conception} in all).",
                paper="Missing values of {columns:names} excluded {cycles:count:cycle} and "
                "{conceptions:count:conception}.",
                columns=[it.name for it in columns if it.missing is not None and it.missing[used].any()],
                rows=int(lost.sum()),
                cycles=float(self._at_risk[lost].sum()),
                conceptions=float(self._events[lost].sum()),
            )
            used, notes = used & ~lost, (*notes, note)
        latest = np.zeros(len(used), np.intp)
        np.maximum.at(latest, self._arm[used], self._cycle[used])
        return used, complete & (self._cycle > 0) & (self._cycle <= latest[self._arm]), notes

    def _varying(self, values: list[Any], order: np.ndarray, heads: np.ndarray, arm: np.ndarray) -> np.ndarray:
        """By arm, whether any covariate changes between cycles. Such an arm is refused if it skips a cycle."""
        varies = np.zeros(arm[-1] + 1, bool)
        for value in values:
            cells = getattr(value, "codes", value)
            varies[arm[1:][(cells[1:] != cells[:-1]) & ~heads[1:]]] = True
        skips = (np.diff(self._cycle[order]) > 1) & ~heads[1:] & varies[arm[1:]]
        if skips.any():
            raise DataError(
                f"column {self._roles['time']!r} skips a cycle before {self.sheet.locate(order[1:][skips])}, in an arm "
                "whose variables change, so its history is not known. Add a row for each cycle, with 0 at risk if "
                f"nobody was seen, or name the column that tells the sequences apart in {keyword('arm')}."
            )
        return varies

    def _sequences(self, rows: np.ndarray, values: list[Any]) -> np.ndarray:
        """Each row's arm, numbered from 0. If the arms are not known, rows with the same covariates are one arm."""
        keys = [self._arm[rows]] if self._arms_known else [getattr(column, "codes", column) for column in values]
        return np.unique(np.column_stack([np.zeros(len(rows)), *keys]), axis=0, return_inverse=True)[1].ravel()

    def _in_first_cycle(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row is the first of its arm. The table's couples are taken to be those at risk in such rows."""
        cycle = pd.Series(self._cycle[rows])
        first = cycle.groupby(self._arm[rows]).transform("min") if self._arms_known else cycle.min()
        return (cycle == first).to_numpy()

    def _has_late_entrants(self, rows: np.ndarray, sequence: np.ndarray) -> np.ndarray:
        """By row, whether more of its sequence are at risk in its cycle than failed the cycle before."""
        cycle = self._cycle[rows]
        keys, cell = np.unique(sequence * (MAX_CYCLES + 1) + cycle, return_inverse=True)
        at_risk, events = np.bincount(cell, self._at_risk[rows]), np.bincount(cell, self._events[rows])
        remaining = np.where(np.diff(keys, prepend=0) == 1, np.roll(at_risk - events, 1), 0)
        return (cycle > 1) & (at_risk > remaining * (1 + 1e-9))[cell]


def _repeated(arm: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    return pd.Index(arm * (MAX_CYCLES + 1) + cycle).duplicated(keep=False) & (cycle > 0)


def _refuse_options(options: Options) -> None:
    options.require_whole_limits()
    for name in ("counts", "weights", "cluster", "survey_strata"):
        if getattr(options, name) is not None:
            raise DataError(
                f"{keyword(name)} has no meaning for a table, whose rows are cycles' totals and not couples. "
                "Leave it out, or give the data by couple to Study.from_couples or Study.from_cycles."
            )
    if options.design != "prospective":
        raise DataError(
            f"{keyword('design', options.design)} has no meaning for a table of couples at risk. Give the number of "
            f"couples with each time to Study.from_couples, as {keyword('counts')}."
        )
