"""Laying out any data frame as a grid.

The frame's `Record` says what each column holds. A column that it does not describe is printed as it stands.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import counted
from jaxfecund.output.journal import grid
from jaxfecund.output.journal.grid import Grid, NumberText, Row
from jaxfecund.output.wording import Labels, Words, footnotes, name_for_paper, sentences_of
from jaxfecund.tables import SETTING, Column, Record

_ROUNDING = 1e-9  # the relative round-off by which an estimate may lie outside its limits
# The codes of the notes that are printed beneath a table, besides its cautions.
_EXPLANATIONS = (
    *("too_few_units", "units_alike", "not_poisson"),  # why an interval is missing
    *("design_aic", "weighted_counts", "e_value", "group_effects"),  # what a column is
    "missing",  # who was left out
    *("couples who start", "not averaged", "first row", "outside the model"),  # what an average is over
    "stopping",  # what current durations are assumed to be
)


def record_of(table: pd.DataFrame) -> Record:
    """The table's record, without the columns that the user's changes have made doubtful.

    Those are a column whose name appears twice, and an estimate that no longer lies between its limits.
    """
    record = Record.of(table)
    columns = {}
    for name, column in record.columns.items():
        if list(table.columns).count(name) != 1:
            continue
        if column.role == "estimate":
            if not _holds_numbers(table, name):
                continue
            if not (_holds_numbers(table, column.lower) and _holds_numbers(table, column.upper)):
                column = column._replace(lower=None, upper=None)
            elif not _bracketed(*with_limits(table, name, column).T):
                continue
        columns[name] = column
    return replace(record, columns=columns)


def with_limits(table: pd.DataFrame, name: Any, column: Column) -> np.ndarray:
    """An estimate and its limits as an array of shape (rows, 3). The limits are NaN if it has none."""
    if column.lower is None:
        return np.column_stack([table[name].to_numpy(float, na_value=np.nan), np.full((len(table), 2), np.nan)])
    return table[[name, column.lower, column.upper]].to_numpy(float, na_value=np.nan)


def _holds_numbers(table: pd.DataFrame, name: Any) -> bool:
    return list(table.columns).count(name) == 1 and table[name].dtype.kind in "iuf"


def _bracketed(value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    slack = _ROUNDING * np.where(np.isfinite(value), np.abs(value), 0)
    return not ((value + slack < lower) | (value - slack > upper)).any()


def groups_of(record: Record) -> list[Any]:
    """The columns of a life table's `by` that the frame still has."""
    groups = record.facts.get("groups", ()) if record.kind == "life_table" else ()
    return [name for name in groups if name in record.columns]


def frame_grid(table: pd.DataFrame, given: Any, digits: int, in_words: Words | None = None) -> Grid:
    """The frame as a grid, with each estimate and its limits in one cell.

    `given` has the user's labels. `in_words` words the names in the footnotes; pass a fit's to cover its parameters
    too.
    """
    flat, keys = _flattened(table)
    record = record_of(flat)
    labels = Labels(given, {**table.attrs.get("column_labels", {}), **record.titles}, record.codes)
    by = groups_of(record)
    groups = [labels.group(key) for key in flat[by].to_dict("records")] if by else []
    if keys == 2 and not by:  # a variable and its levels, as in a table of characteristics
        groups = [_outer_heading(flat.columns[0], key, record, labels) for key in flat.iloc[:, 0]]
    joined = {limit for it in record.columns.values() for limit in (it.lower, it.upper) if limit is not None}
    headings, columns = [], []
    for place, name in enumerate(flat.columns):
        if name in joined or name in by or (groups and not by and place == 0):
            continue
        variable = record.facts.get("variables", {}).get(name, name)  # whose values a column such as `level` holds
        column, heading = record.columns.get(name), labels.own(name) or _heading(variable, record, labels)
        if column is not None and column.role == "estimate":
            numbers = with_limits(flat, name, column)
            cells = _estimates(numbers, digits, column.ratio)
            if not np.isnan(numbers[:, 1:]).all():
                heading = grid.with_interval_name(heading, record.level, record.credible)
        elif column is not None:
            cells = _cells(variable, flat.iloc[:, place], column, labels, digits)
        else:  # The user's own column may no longer hold codes, so the file's value labels are not applied.
            cells = _cells(name, flat.iloc[:, place], SETTING if place < keys else None, Labels(given), digits)
        headings.append(heading)
        columns.append(cells)
    rows: list[Row] = []
    for k, line in enumerate(zip(*columns, strict=True)):
        if groups and (k == 0 or groups[k] != groups[k - 1]):
            rows.append(Row((groups[k],)))
        rows.append(Row(line, depth=1 if groups else 0))
    words = [not any(isinstance(cell, NumberText) for cell in cells) for cells in columns]
    stubs = 1 if groups or all(words) else max(words.index(False), 1)
    notes = [*grid.abbreviations(headings, rows), *_interval_note(flat)]
    in_words = in_words or partial(name_for_paper, labels=labels)
    notes += sentences_of([note for note in record.notes if note.code in _EXPLANATIONS], in_words)
    notes += footnotes(record.notes, in_words)
    return Grid(tuple(headings), tuple(rows), tuple(notes), stubs=stubs)


def _flattened(table: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Flatten the headings to one line, and turn a meaningful index into the first columns.

    Also returns their number.
    """
    names = [
        ": ".join(str(part) for part in name if part != "") if isinstance(name, tuple) else name
        for name in table.columns
    ]
    flat, index = table.set_axis(names, axis=1).reset_index(drop=True), table.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return flat, 0
    for place, name in enumerate(index.names):
        flat.insert(place, "" if name is None else name, index.get_level_values(place), allow_duplicates=True)
    return flat, index.nlevels


def _outer_heading(name: Any, key: Any, record: Record, labels: Labels) -> str:
    if name in record.columns:
        return labels.group({name: key})
    return labels.own(key) or labels.titles.get(key) or str(key)


def _heading(name: Any, record: Record, labels: Labels) -> str:
    title = record.columns[name].title if name in record.columns else ""
    if name in record.columns and (reason := record.facts.get("exits", {}).get(name)) and labels.own(reason):
        title = f"Left: {labels.own(reason)}"
    return labels.own(name) or title or labels.column(name)


def _interval_note(table: pd.DataFrame) -> list[str]:
    """The footnote on the intervals' method, unless the user has dropped the columns of their limits."""
    record = Record.of(table)
    limits = [column.lower for column in record.columns.values() if column.lower]
    if not record.method or (limits and not any(name in table.columns for name in limits)):
        return []
    note = grid.interval_note(record.level, record.method, record.credible)
    if clusters := record.facts.get("clusters"):
        note += f" They allow for {counted(clusters, 'cluster')}."
    return [note]


def _estimates(numbers: np.ndarray, digits: int, ratio: bool) -> list[str]:
    finite = numbers[np.isfinite(numbers)]
    if not ratio and (finite % 1 == 0).all() and (finite > 1).any():  # whole cycles, as a median wait is
        digits = 0
    cells: list[str] = []
    for value, lower, upper in numbers:
        if value == lower == upper or np.isnan(value):  # A setting's difference from itself needs no interval.
            cells.append(grid.ratio_text(value, digits) if ratio else grid.decimal(value, digits))
        else:
            cells.append(grid.with_interval(value, lower, upper, digits, ratio=ratio))
    return cells


def _cells(name: Any, values: pd.Series, column: Column | None, labels: Labels, digits: int) -> list[str]:
    cells = list(values.to_numpy() if values.dtype.kind == "f" else values)  # so that a float32 keeps its own digits
    numbers = [cell for cell in cells if _is_number(cell) and np.isfinite(float(cell))]
    figure = _format(column, numbers, digits)

    def text(cell: Any) -> str:
        if np.ndim(cell):
            return "/".join(map(text, cell))
        if pd.isna(cell):
            return ""
        if not _is_number(cell):
            return labels.level(name, cell) if isinstance(cell, str | bool | np.bool_ | pd.Interval) else str(cell)
        if column is not None and column.role == "setting":
            return labels.stated_level(name, cell) or grid.in_full(cell)
        return figure(cell)

    return [text(cell) for cell in cells]


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _format(column: Column | None, numbers: list[Any], digits: int) -> Callable[[Any], NumberText]:
    """The function that formats a column's numbers. The user's own keep their digits, up to `MOST_DECIMALS`."""
    role = None if column is None else column.role
    if role == "p-value":
        return grid.p_value
    if all(float(number).is_integer() for number in numbers):
        return grid.count if role in ("count", "weighted sum") else grid.in_full
    decimals = max(len(grid.in_full(number).partition(".")[2]) for number in numbers)
    if role is None and decimals <= grid.MOST_DECIMALS:
        return lambda cell: grid.in_full(cell) if isinstance(cell, int | np.integer) else grid.decimal(cell, decimals)
    return lambda cell: grid.in_full(cell) if isinstance(cell, int | np.integer) else grid.rounded(cell, digits)
