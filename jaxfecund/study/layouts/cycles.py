"""Reading a table with several rows for each couple: one for each cycle, or for each run of cycles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, choice
from jaxfecund.notes import information
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import Attempts, refuse_running_clock
from jaxfecund.study.cells import DataColumn, Groups, identify
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort, Couples, Layout, Rows, numbered_by
from jaxfecund.study.columns import Sheet
from jaxfecund.study.exits import with_exits
from jaxfecund.study.follow_up import FollowUp, apply_enter_at, apply_limits, with_design
from jaxfecund.study.meanings import completed, cycle_numbers, flags, orderable, times
from jaxfecund.study.mistakes import check_coded_times, refuse_reversed
from jaxfecund.study.options import Options
from jaxfecund.study.sampling import read_sampling
from jaxfecund.study.selection import Selector, selector_of


@dataclass(frozen=True)
class RowColumns:
    """The names of the columns in a layout with several rows a couple. Without `start`, a row is the cycle `stop`."""

    couple: Any
    start: Any
    stop: Any
    event: Any
    at_risk: Any
    gaps: str


def read_cycles(
    sheet: Sheet, options: Options, names: RowColumns, layout: Layout, days: tuple[int, ...] = ()
) -> Selector:
    choice("gaps", names.gaps, ["raise", "censor", "not_at_risk"], DataError)
    records, notes = options.chosen(sheet, names.couple)
    identifiers, last = sheet.column(names.couple), sheet.column(names.stop).take(records)
    couples = identify(identifiers)
    labels = identifiers.shown(couples.first)
    attempts = None if options.attempt is None else Attempts.of(couples, sheet.column(options.attempt), records)
    groups = couples if attempts is None else attempts.groups
    if not layout.numbers_cycles:
        first = sheet.column(names.start).take(records)
        start, stop = _intervals(first, last)
    else:
        options.require_whole_limits()
        first, stop = last, cycle_numbers(last)
        start = stop - 1
    order, offsets, position = _arrange(groups, records, start)
    if order is not None:
        start, stop, records = start[order], stop[order], order if records is None else records[order]

    marks = {"event": sheet.column(names.event)}
    if names.at_risk is not None:
        marks["at_risk"] = sheet.column(names.at_risk)
        refuse_reversed(sheet, marks["at_risk"].name, "a cycle at risk")
    conceived = flags(marks["event"].take(records))
    ends = offsets[1:] - 1
    entry, time, event = start[offsets[:-1]], stop[ends], conceived[ends]
    lower = np.maximum(time - event, entry)
    sampling = read_sampling(sheet, options, couples, labels)
    roles = {"couple": identifiers.name, "entry": first.name, "time": last.name}
    cohort = Cohort(
        Couples(entry, lower, time, event, sampling.counts, position=position),
        Rows(start, stop, at_risk=flags(marks["at_risk"].take(records)) if "at_risk" in marks else None),
        offsets,
        layout=numbered_by(layout, last),
        days=days,
        roles=roles | {role: column.name for role, column in marks.items()},
        notes=notes,
    )
    later = None
    if options.competing is not None and options.subset is not None:
        later = _later_records(cohort, groups, sheet.column(names.stop))
    if attempts is not None:
        cohort = attempts.marked(cohort, position)
    cohort = cohort.with_couples(labels=labels if cohort.couples.position is None else labels[cohort.couples.position])
    has_gaps = _check_sequence(cohort, conceived)
    cohort = with_exits(cohort, sheet, options, records, later)
    follow_up = with_design(FollowUp(cohort, records), sampling, options)
    if attempts is not None:
        refuse_running_clock(attempts, records, sheet.column(first.name), sheet.column(last.name))
    if names.start is not None:
        check_coded_times(follow_up.cohort, options, sheet.frame)
    follow_up = apply_enter_at(follow_up, options)
    if has_gaps and (gap := _discontinuities(follow_up.cohort)).any():
        follow_up = _close_gaps(follow_up, gap, names.gaps, options)
    follow_up = apply_limits(follow_up, options, [*marks.values(), *sampling.columns.values()])
    if follow_up.cohort.rows.at_risk is not None and follow_up.cohort.rows.at_risk.all():
        follow_up = FollowUp(follow_up.cohort.with_rows(at_risk=None), follow_up.source)
    return selector_of(sheet, follow_up, options, len(couples))


def _intervals(first: DataColumn, last: DataColumn) -> tuple[np.ndarray, np.ndarray]:
    start, stop = completed(orderable(first)), times(orderable(last))
    if (empty := start >= stop).any():
        raise DataError(
            f"column {first.name!r} is not below {last.name!r} in {first.where(empty)}. A row covers the cycles "
            "(start, stop], so cycles 1 to 3 have start 0 and stop 3. If start is the row's first cycle, subtract 1."
        )
    return start, stop


def _arrange(
    couples: Groups, records: np.ndarray | None, start: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None]:
    """Sort the records by couple and time.

    Returns the order (None if they are sorted already), the couples' offsets, and the indices of the couples who have
    any record (None if all do).
    """
    position = None
    if records is None and couples.contiguous:
        offsets = np.append(couples.first, len(start))
    else:
        lengths = np.bincount(couples.codes if records is None else couples.codes[records], minlength=len(couples))
        if not lengths.all():
            position = np.flatnonzero(lengths)
            lengths = lengths[position]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
    if couples.contiguous:
        backward = start[1:] < start[:-1]
        backward[offsets[1:-1] - 1] = False
        if not backward.any():
            return None, offsets, position
    owner = couples.codes if records is None else couples.codes[records]
    span = start.max() + 1
    # One combined key sorts faster than two, if a float can hold it exactly.
    if span * len(couples) < 2**53 and (start == np.floor(start)).all():
        return np.argsort(owner * span + start), offsets, position
    return np.lexsort((start, owner)), offsets, position


def _discontinuities(cohort: Cohort) -> np.ndarray:
    """By row, whether it starts anywhere but at the end of its couple's previous row."""
    broken = np.zeros(len(cohort.rows.start), bool)
    np.not_equal(cohort.rows.start[1:], cohort.rows.stop[:-1], out=broken[1:])
    broken[cohort.offsets[:-1]] = False
    return broken


def _check_sequence(cohort: Cohort, conceived: np.ndarray) -> bool:
    """Refuse repeated cycles and cycles after a conception. Returns whether there are gaps."""
    start, stop, roles = cohort.rows.start, cohort.rows.stop, cohort.roles
    number = f"a number, in a column for {keyword('attempt')}"
    if "attempt" in roles:
        number = f"its own number in {roles['attempt']!r}"
    rows = np.flatnonzero(_discontinuities(cohort))
    if len(repeated := rows[start[rows] < stop[rows - 1]]):
        raise DataError(
            f"column {roles['time']!r} covers a cycle twice in {_owners(cohort, repeated)}, first cycle "
            f"{start[repeated[0]] + 1:g}. Remove duplicate rows. If a woman has several attempts, give each {number}. "
            f"If the rows are stacked imputations, give {keyword('imputation')}."
        )
    if np.count_nonzero(conceived) != np.count_nonzero(cohort.couples.event):
        early = np.setdiff1d(np.flatnonzero(conceived), cohort.offsets[1:] - 1)
        raise DataError(
            f"there are cycles after a conception in {_owners(cohort, early)}, the first after cycle "
            f"{stop[early[0]]:g}. Column {roles['event']!r} is 1 only in the cycle of conception, which ends the "
            f"follow-up. Remove the later rows or, if they are a new attempt, give it {number}."
        )
    return len(rows) > 0


def _later_records(cohort: Cohort, couples: Groups, stop: DataColumn) -> np.ndarray:
    """By record of the sheet: its couple's place in the cohort if it comes after the couple's follow-up, or else -1."""
    place = np.full(len(couples), -1)
    place[slice(None) if cohort.couples.position is None else cohort.couples.position] = np.arange(len(cohort))
    owner = place[couples.codes]
    cycle = np.asarray(pd.to_numeric(stop.shown(slice(None)), errors="coerce"), float)
    return np.where(stop.present(cycle > cohort.couples.time[owner]), owner, -1)


def _owners(cohort: Cohort, rows: np.ndarray) -> str:
    """Describe the couples of these rows, for an error message."""
    return offenders(cohort, np.bincount(cohort.owner[rows], minlength=len(cohort)) > 0)


def _close_gaps(follow_up: FollowUp, gap: np.ndarray, rule: str, options: Options) -> FollowUp:
    """Apply the user's rule for cycles with no row: censor there, refuse the data, or insert rows not at risk."""
    cohort = follow_up.cohort
    if rule == "censor":
        return follow_up.ended(gap, "gaps_censored", "Cycles with no row", "Unrecorded cycles")
    rows = np.flatnonzero(gap)
    begins, ends = cohort.rows.stop[rows - 1], cohort.rows.start[rows]
    # A gap that begins where follow-up is censored anyway needs no decision.
    matters = begins < (np.inf if options.censor_at is None else options.censor_at)
    if rule == "raise" and matters.any():
        hint = ""
        if not cohort.layout.numbers_cycles:
            hint = " A row covers (start, stop], so it starts at the last one's stop."
        raise DataError(
            f"column {cohort.roles['time']!r} skips cycles in {_owners(cohort, rows[matters])}, first cycle "
            f"{begins[matters][0] + 1:g}{'' if options.subset is None else ' (within the subset)'}.{hint} Add the "
            f"rows; or give {keyword('gaps', 'censor')} to end follow-up at a gap, or "
            f"{keyword('gaps', 'not_at_risk')} if the couples could not conceive in those cycles."
        )
    source = np.arange(len(gap)) if follow_up.source is None else follow_up.source
    cycles = cohort.couples.counts[cohort.owner[rows[matters]]] @ (ends - begins)[matters]
    filled = cohort.recut(
        cohort.offsets + np.searchsorted(rows, cohort.offsets),
        like=np.insert(np.arange(len(gap)), rows, rows - 1),
        start=np.insert(cohort.rows.start, rows, begins),
        stop=np.insert(cohort.rows.stop, rows, ends),
        at_risk=np.insert(np.ones(len(gap), bool) if cohort.rows.at_risk is None else cohort.rows.at_risk, rows, False),
    )
    follow_up = FollowUp(filled, np.insert(source, rows, source[rows - 1]))
    if not matters.any():
        return follow_up
    note = information(
        "gaps_not_at_risk",
        "Taken as not at risk: {cycles:count:cycle} with no row.",
        paper="Couples were taken not to be at risk of conceiving in unrecorded cycles ({cycles:,.15g} in all).",
        cycles=float(cycles),
    )
    return follow_up.noting(note)
