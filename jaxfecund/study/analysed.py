"""`Study.to_frame`: the user's columns, with follow-up as it is analysed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.io import is_among
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import cycles_by_row, offenders, require_cycles
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.layouts.table import TableSelector
from jaxfecund.study.mistakes import vouch_for
from jaxfecund.study.selection import Selector
from jaxfecund.tables import described

_CARRIED = ("counts", "weights", "cluster", "survey_strata")


def as_analysed(selector: Selector | TableSelector, cohort: Cohort, by: str) -> pd.DataFrame:
    """The study with a row for each couple or cycle. `attrs["columns"]` says which column has which role."""
    choice("by", by, ("couple", "cycle"), DataError)
    if isinstance(selector, TableSelector):
        frame, columns = _of_table(selector, cohort, by)
    else:
        frame, columns = _by_couple(selector, cohort) if by == "couple" else _by_cycle(selector, cohort)
    attrs = {key: value for key, value in selector.sheet.frame.attrs.items() if key != "source"}
    frame = frame.drop(columns=[attrs.pop("condition")] if "condition" in attrs else [])
    # An outcome column is recoded here, so its value labels no longer apply.
    if isinstance(labels := attrs.get("value_labels"), dict):
        recoded = [columns.get(role) for role in ("event", "at_risk", "competing", "time", "entry", "time_lower")]
        attrs["value_labels"] = {name: words for name, words in labels.items() if name not in recoded}
    carried = (*_CARRIED, "couple", "attempt") if "attempt" in cohort.roles else _CARRIED
    columns |= {role: cohort.roles[role] for role in carried if role in cohort.roles}
    frame.attrs = attrs | described(frame, "to_frame", {}, notes=cohort.notes).attrs | {"columns": columns}
    vouch_for(frame, event=[columns.get("event")], competing=cohort.reasons, time=cohort.couples.time)
    return frame


def _of_table(table: TableSelector, cohort: Cohort, by: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    if by == "couple":
        raise ModelError("A table of counts has no couples. Its rows are cycles, so give by='cycle'.")
    names = {"cycle": "time", "at_risk": "at_risk", "events": "event", "arm": "arm"}
    columns = {argument: cohort.roles[role] for argument, role in names.items() if role in cohort.roles}
    return table.sheet.frame.take(table.rows), columns


def _by_couple(selector: Selector, cohort: Cohort) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each couple, and the columns' names by role. Covariates are those of the first cycle at risk."""
    couples = cohort.couples
    frame = selector.sheet.frame_of(selector.records(own=False)[cohort.offsets[:-1]])
    roles = cohort.roles
    if not cohort.layout.one_row:
        by_cycle = {roles[role] for role in ("entry", "time", "at_risk") if role in roles}
        frame = frame.drop(columns=list(by_cycle)).reset_index(drop=True)
        roles = {role: name for role, name in roles.items() if name not in by_cycle}
    values: dict[str, Any] = {"entry": couples.entry, "time": couples.time, "event": couples.event.astype(float)}
    if cohort.sampling.design == "current_duration":
        del values["entry"]
    if "time_lower" in roles and couples.exact is not None:
        values["time_lower"] = np.where(couples.event & ~couples.exact, couples.lower, np.nan)
    if couples.reason is not None:
        values["competing"] = _reasons(cohort, couples.reason)
    columns = {role: _put(frame, roles.get(role), role, column) for role, column in values.items()}
    if cohort.rows.at_risk is not None:
        _put(frame, None, "cycles_at_risk", np.add.reduceat(cycles_by_row(cohort), cohort.offsets[:-1]))
    return frame, columns


def _by_cycle(selector: Selector, cohort: Cohort) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each cycle, and the columns' names by role."""
    couples, rows = cohort.couples, cohort.rows
    _require_known_cycles(cohort)
    lengths = (rows.stop - rows.start).astype(np.intp)
    row = np.repeat(np.arange(len(lengths)), lengths)
    cycle = rows.stop[row] + 1 + np.arange(len(row)) - np.cumsum(lengths)[row]
    owner = cohort.owner[row]
    last = cycle == couples.time[owner]
    frame = selector.sheet.frame_of(selector.records(own=True)[row]).reset_index(drop=True)
    roles, columns = dict(cohort.roles), {}
    if cohort.layout.numbers_cycles:
        roles["cycle"] = roles["time"]
    else:  # The time at which follow-up or an interval ended is the outcome, so it is not kept as a covariate.
        ends = ("time", "time_lower") if cohort.layout.one_row else ("time", "entry")
        frame = frame.drop(columns=[roles[role] for role in ends if role in roles])
    columns["couple"] = roles["couple"] if "couple" in roles else _identify(frame, cohort, owner)
    values: dict[str, Any] = {"cycle": cycle, "event": (last & couples.event[owner]).astype(float)}
    if rows.at_risk is not None:
        values["at_risk"] = rows.at_risk[row].astype(float)
    if couples.reason is not None:
        values["competing"] = _reasons(cohort, last * couples.reason[owner])
    return frame, columns | {role: _put(frame, roles.get(role), role, column) for role, column in values.items()}


def _require_known_cycles(cohort: Cohort) -> None:
    if cohort.sampling.design == "current_duration":
        raise ModelError(
            f"A current-duration study sees each couple once, and follows no cycle. Give {keyword('by', 'couple')}."
        )
    require_cycles(cohort)
    if cohort.grouped:
        raise ModelError(
            "The cycle of conception is not known in "
            f"{offenders(cohort, cohort.couples.time - cohort.couples.lower > 1)}, whose times are grouped, so there "
            f"is no row for each cycle. Give {keyword('by', 'couple')}."
        )


def _identify(frame: pd.DataFrame, cohort: Cohort, owner: np.ndarray) -> Any:
    """The name of the column that identifies couples. If the data have none, one is added as 1, 2, 3, ..."""
    if "couple" in frame:
        given = frame["couple"][np.diff(owner, prepend=-1) > 0]
        if given.is_unique and given.notna().all():
            return "couple"
    return _put(
        frame, None, "couple", 1.0 + (owner if cohort.couples.position is None else cohort.couples.position[owner])
    )


def _reasons(cohort: Cohort, reason: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(reason - 1, list(cohort.reasons))


def _put(frame: pd.DataFrame, user_name: Any, default_name: str, values: Any) -> Any:
    """Write a column and return its name. A default name gets the prefix "study_" if another column has it."""
    if isinstance(values, np.ndarray) and (values == np.floor(values)).all():
        values = values.astype(np.int64)
    name = default_name if user_name is None else user_name
    while user_name is None and is_among(frame.columns, name) and not _holds(frame, name, values):
        name = f"study_{name}"
    frame[name] = values
    return name


def _holds(frame: pd.DataFrame, name: str, values: Any) -> bool:
    return name in frame and frame[name].notna().all() and np.array_equal(frame[name], values)
