"""A subset that is written as a condition, such as "entry <= 2", in the language of formulas."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, some
from jaxfecund.formulas import Condition, Factor
from jaxfecund.io import is_among
from jaxfecund.spelling import keyword
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import flags, quantities, variable
from jaxfecund.study.suspect_values import refuse_labelled_codes

_OPERATOR = re.compile(r"[<>=(&|~]|%in%|\b(not|in|and|or)\s")
_MANY = 50  # distinct values, beyond which one value of a column may point to a person


def may_be_condition(subset: Any) -> bool:
    """Whether this could be anything but a column's name, before the columns are known."""
    return isinstance(subset, str) and bool(_OPERATOR.search(subset))


def with_subset(sheet: Sheet, subset: Any, outcomes: Iterable[Any]) -> Sheet:
    """The sheet, with a condition as one more column under its own text. A column of that name is left to serve."""
    if not may_be_condition(subset) or is_among(sheet.names, subset):
        return sheet
    barred = [sheet.find(name) for name in outcomes if name is not None and name is not True]
    try:
        condition = Condition(subset)
        for name in condition.variables:
            _refuse_outcome(sheet.find(name), barred)
        truth = condition.truth(lambda test: _truth(test, sheet))
        # "age >= 35" would keep an age of 99 that means "Refused". To leave those out, as "age < 99" does, is right.
        for column in map(sheet.column, condition.ranked_variables):
            if column.labels and (column.levels is None or column.levels.dtype.kind in "iuf"):
                refuse_labelled_codes(column, quantities(column), used=truth == 1)
    except (DataError, ModelError) as error:
        raise DataError(f"In {keyword('subset', subset)}: {error}") from None
    extended = Sheet(sheet.frame.assign(**{subset: truth}))
    extended.frame.attrs["condition"] = subset
    return extended


def private_columns(sheet: Sheet, subset: Any, identifiers: Iterable[Any]) -> list[Any]:
    """All the columns of a condition whose text may identify somebody, and none for any other subset.

    It may if it reads one of the `identifiers`, or picks out single values of a column that has a great many.
    """
    if sheet.frame.attrs.get("condition") != subset:
        return []
    condition = Condition(subset)
    columns = [sheet.find(name) for name in condition.variables]
    named = any(sheet.find(name) in columns for name in identifiers if name is not None)
    many = min(_MANY, len(sheet) / 2)
    picked = any(pd.Series(sheet.array(name)).nunique() > many for name in condition.matched_variables)
    return columns if named or picked else []


def _refuse_outcome(column: Any, outcomes: list[Any]) -> None:
    if column in outcomes:
        raise DataError(
            f"column {column!r} is part of the outcome, and choosing couples by their outcome biases every estimate. "
            f"To end follow-up at a cycle, give {keyword('censor_at')}. If couples were sampled because they "
            f"conceived, give {keyword('design', 'pregnancy_only')}, and truncate_at for a longest time."
        )


def _truth(test: Factor, sheet: Sheet) -> np.ndarray:
    """By row 1 or 0, and NaN where a value that the test needs is missing."""
    columns = {name: sheet.column(name) for name in test.variables}
    known = np.ones(len(sheet), bool)
    for column in columns.values():
        known = column.present(known)
    rows, truth = np.flatnonzero(known), np.full(len(sheet), np.nan)
    if test.is_column:
        truth[rows] = flags(columns[test.name].take(rows))
    elif len(rows):
        values, meanings = {}, {}
        for name, column in columns.items():
            values[name], meanings[name] = variable(column.take(rows))
        truth[rows] = Condition.holds(test, values, meanings, lambda marked: some(sheet.labels[rows[marked]].tolist()))
    return truth
