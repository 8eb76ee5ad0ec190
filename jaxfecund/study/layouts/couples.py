"""Reading a table with one row for each couple, or for each attempt."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.errors import DataError
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import Attempts, refuse_running_clock
from jaxfecund.study.cells import DataColumn, Groups, identify
from jaxfecund.study.cohort import Cohort, Couples, Rows
from jaxfecund.study.columns import Sheet
from jaxfecund.study.exits import with_exits
from jaxfecund.study.follow_up import FollowUp, apply_enter_at, apply_limits, with_design
from jaxfecund.study.meanings import completed, flags, times
from jaxfecund.study.mistakes import check_coded_times, warn_of_heaps, warn_of_skipped_cycles
from jaxfecund.study.options import Options
from jaxfecund.study.sampling import read_sampling
from jaxfecund.study.selection import Selector, selector_of


def read_couples(
    sheet: Sheet, options: Options, time: Any, event: Any, entry: Any, time_lower: Any, couple: Any = None
) -> Selector:
    if entry is not None and options.design == "current_duration":
        raise DataError(
            f"entry has no meaning with {keyword('design', 'current_duration')}: each couple is seen once, and its "
            "time is the cycle now in progress (completed months + 1). Leave entry out."
        )
    records, notes = options.chosen(sheet)
    whose = None if couple is None else sheet.column(couple)
    couples, attempts = _couples(sheet, whose, options.attempt, records)
    if attempts is not None:
        records = _by_attempt(attempts, records, sheet.column(options.attempt))
    names = {"time": time}
    if event is not True:
        names["event"] = event
    if entry is not None:
        names["entry"] = entry
    columns = {role: sheet.column(name).take(records) for role, name in names.items()}
    roles = {role: column.name for role, column in columns.items()}
    if time_lower is not None:
        _refuse_open_groups(columns["time"], sheet.column(time_lower).take(records))
    stop = times(columns["time"])
    conceived = np.ones(len(stop), bool) if event is True else flags(columns["event"])
    start = np.zeros(len(stop)) if entry is None else _entries(columns["entry"], stop, roles["time"])
    lower = np.where(conceived, np.maximum(stop - 1, start), stop)
    exact = conceived
    if time_lower is not None:
        rows = np.flatnonzero(conceived)
        column = sheet.column(time_lower).take(records).take(rows)
        roles["time_lower"] = column.name
        given = _lower_ends(column, start[rows], stop[rows], roles)
        grouped = ~np.isnan(given)
        lower[rows[grouped]] = given[grouped]
        exact = conceived.copy()
        exact[rows[grouped]] = False

    identifiers = sheet.labels if couples is None or whose is None else whose.shown(couples.first)
    sampling = read_sampling(sheet, options, couples, identifiers)
    labels = sheet.labels if records is None else sheet.labels[records]
    outcomes = Couples(start, lower, stop, conceived, sampling.counts, exact, position=records, labels=labels)
    cohort = Cohort(outcomes, Rows(start, stop), np.arange(len(stop) + 1), roles=roles, notes=notes)
    if couple is not None:
        cohort = replace(cohort, roles={**roles, "couple": sheet.find(couple)})
    if attempts is not None:
        cohort = attempts.marked(cohort, attempts.groups.codes[records])
    cohort = with_exits(cohort, sheet, options, records)
    follow_up = with_design(FollowUp(cohort, records), sampling, options)
    if attempts is not None and entry is not None:
        refuse_running_clock(attempts, records, sheet.column(entry), sheet.column(time))
    check_coded_times(follow_up.cohort, options, sheet.frame)
    follow_up = apply_enter_at(follow_up, options)
    follow_up = follow_up.complete([sheet.column(name).take(follow_up.source) for name in names.values()], options)
    follow_up = apply_limits(follow_up, options, list(sampling.columns.values()))
    selector = selector_of(sheet, follow_up, options, len(identifiers))
    warn_of_heaps(follow_up.cohort)
    if time_lower is not None:
        warn_of_skipped_cycles(follow_up.cohort)
    return selector


def _couples(
    sheet: Sheet, identifiers: DataColumn | None, attempt: Any, records: np.ndarray | None
) -> tuple[Groups | None, Attempts | None]:
    """The rows grouped by couple and by attempt. Both are None if each row is a different couple."""
    if identifiers is None:
        if attempt is not None:
            raise DataError(
                f"{keyword('attempt')} orders a couple's attempts, so it needs {keyword('couple')}, the column that "
                "identifies it."
            )
        return None, None
    couples = identify(identifiers)
    if attempt is not None:
        return couples, Attempts.of(couples, sheet.column(attempt), records)
    if len(couples) < len(sheet):
        raise DataError(
            f"column {identifiers.name!r} repeats in "
            f"{identifiers.where(np.bincount(couples.codes)[couples.codes] > 1)}. If the rows are a couple's attempts, "
            f"name the column that orders them in {keyword('attempt')}. If they are its cycles, use from_cycles. "
            f"If they are stacked imputations, give {keyword('imputation')}."
        )
    return None, None


def _by_attempt(attempts: Attempts, records: np.ndarray | None, column: DataColumn) -> np.ndarray:
    """The chosen records, in the order of their attempts."""
    records = np.arange(len(column.data)) if records is None else records
    codes = attempts.groups.codes[records]
    if (repeated := np.bincount(codes)[codes] > 1).any():
        raise DataError(
            f"column {column.name!r} gives one couple the same attempt twice in {column.take(records).where(repeated)}"
            ". Remove duplicate rows, or give each of a couple's attempts its own number."
        )
    return records[np.argsort(codes)]


def _entries(column: DataColumn, time: np.ndarray, time_name: Any) -> np.ndarray:
    entry = completed(column)
    if (late := entry >= time).any():
        raise DataError(
            f"column {column.name!r} is not below {time_name!r} in {column.where(late)}. entry counts the cycles "
            "completed before enrolment, and time counts from the start of trying: a couple who enrols in cycle 3 "
            "and conceives in it has entry 2 and time 3. If entry is the first cycle seen, subtract 1 from it; "
            "if time counts from enrolment, add entry to it."
        )
    return entry


def _refuse_open_groups(time: DataColumn, lower: DataColumn) -> None:
    """Refuse a grouped time with no upper end. To drop it as a missing value would leave out the longest times."""
    if time.kind != "number" or lower.kind != "number" or time.integers and time.missing is None:
        return
    endless = np.isposinf(time.data) if time.missing is None else np.isposinf(time.data) | time.missing
    if (endless := lower.present(endless & (lower.data > 0))).any():
        raise DataError(
            f"column {time.name!r} is empty or infinite in {time.where(endless)}, where {lower.name!r} is not. Give a "
            "group with no upper end as censored: 'over 12' has time 12 and event 0, in every design. If nothing is "
            "known of those times, leave both cells empty."
        )


def _lower_ends(column: DataColumn, entry: np.ndarray, time: np.ndarray, roles: dict[str, Any]) -> np.ndarray:
    lower = completed(column)
    if (empty := lower >= time).any():
        raise DataError(
            f"column {column.name!r} is not below {roles['time']!r} in {column.where(empty)}. The conception lies in "
            "(time_lower, time], so cycles 4 to 6 have time_lower 3 and time 6. Leave it empty for an exact time."
        )
    if (early := lower < entry).any():
        raise DataError(
            f"column {column.name!r} is below {roles['entry']!r} in {column.where(early)}. A couple had not conceived "
            "when it apply_enter_at, so raise time_lower to the entry."
        )
    return lower
