"""The arguments that all of `Study`'s constructors share, and the evaluation of a `subset` such as "entry <= 2"."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, choice, some
from jaxfecund.formulas import Condition, Factor
from jaxfecund.io import is_among
from jaxfecund.notes import Note, Private, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn
from jaxfecund.study.cohort import DESIGNS
from jaxfecund.study.columns import Sheet, file_notes
from jaxfecund.study.meanings import flags, quantities, refuse_labelled_codes, variable
from jaxfecund.study.stopping import checked_stopping

_OPERATOR = re.compile(r"[<>=(&|~]|%in%|\b(not|in|and|or)\s")
_MANY = 50  # If a column has more distinct values than this, one of them may identify a person.


def may_be_condition(subset: Any) -> bool:
    """Whether `subset` looks like a condition and not a column's name. It is asked before the columns are known."""
    return isinstance(subset, str) and bool(_OPERATOR.search(subset))


def with_subset(sheet: Sheet, subset: Any, outcomes: Iterable[Any]) -> Sheet:
    """Evaluate a condition, and add the result to the sheet as a column whose name is the condition's text.

    The sheet is returned unchanged if `subset` is the name of a column.
    """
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
    """The columns of a condition whose text could identify a person. For any other subset the list is empty.

    It could if it uses one of the `identifiers`, or names single values of a column that has very many.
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
    """By row, whether one comparison of a condition holds: 1, 0, or NaN if a value that it needs is missing."""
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


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


@dataclass(frozen=True)
class Options:
    """The arguments that all layouts share, checked against each other. `Study` describes them."""

    counts: Any
    weights: Any
    cluster: Any
    survey_strata: Any
    subset: Any
    design: str
    truncate_at: float | None
    stopping: Any
    censor_at: float | None
    missing: str
    enter_at: float | None = None
    competing: Any = None
    censored: Any = None
    imputation: Any = None
    attempt: Any = None

    def __post_init__(self) -> None:
        choice("design", self.design, DESIGNS, DataError)
        choice("missing", self.missing, ["raise", "drop"], DataError)
        object.__setattr__(self, "stopping", checked_stopping(self.stopping, self.design))
        if _is_number(self.enter_at) and self.enter_at == 0:  # Follow-up begins at 0 anyway.
            object.__setattr__(self, "enter_at", None)
        for name, limit in self._limits.items():
            if not (_is_number(limit) and 0 < limit < inf):
                raise DataError(
                    f"{keyword(name, limit)} is not a time. Give a number of cycles above 0, or leave it out."
                )
            if self.enter_at is not None and name != "enter_at" and limit <= self.enter_at:
                raise DataError(
                    f"{keyword('enter_at', self.enter_at)} and {keyword(name, limit)} leave no cycle to analyse. "
                    "Both count cycles from the start of trying, so the first must be the smaller."
                )
        if self.enter_at is not None and self.design == "current_duration":
            raise DataError(
                f"{keyword('enter_at')} has no meaning with {keyword('design', 'current_duration')}: each couple is "
                "seen once, so there is no follow-up to begin later. Leave it out."
            )
        if self.truncate_at is not None and self.design == "prospective":
            raise DataError(
                "truncate_at says that longer times could not be in the sample, which needs "
                f"{keyword('design', 'pregnancy_only')} or 'current_duration'. To end a prospective study's follow-up "
                f"at that cycle, give {keyword('censor_at', self.truncate_at)}."
            )
        if self.censored is not None and self.competing is None:
            raise DataError(
                f"{keyword('censored')} lists the values of the column {keyword('competing')} that are plain "
                "censoring, so it needs that column. Couples whose event is 0 are censored without it."
            )
        if self.attempt is not None and self.design == "current_duration":
            raise DataError(
                f"attempt has no meaning with {keyword('design', 'current_duration')}: each couple is seen once, in "
                "the attempt that is then under way. Leave attempt out; for couples surveyed more than once, name "
                f"them in {keyword('cluster')}."
            )

    @property
    def _limits(self) -> dict[str, float]:
        """The times that were given, by argument."""
        limits = {"enter_at": self.enter_at, "truncate_at": self.truncate_at, "censor_at": self.censor_at}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def require_whole_limits(self) -> None:
        for name, limit in self._limits.items():
            if limit % 1:
                raise DataError(f"{keyword(name, limit)} falls within a cycle. Give a whole number of cycles.")

    def chosen(self, sheet: Sheet, couple: Any = None) -> tuple[np.ndarray | None, tuple[Note, ...]]:
        """The records in the subset (None for all), with the file's notes and one on how many are left out."""
        if not len(sheet):
            raise DataError("the data have no rows.")
        origin = file_notes(sheet.frame)
        if self.subset is None:
            return None, origin
        column = sheet.column(self.subset)
        inside = flags(column)
        self.allow_missing([column])
        if not inside.any():
            raise DataError(f"column {column.name!r}, the subset, is true in no row. It marks the rows to analyse.")
        if inside.all():
            return None, origin
        unknown = 0 if column.missing is None else int(column.missing.sum())
        facts: dict[str, Any] = {"subset": column.name}
        subject, definition = "The subset {subset!r}", "{subset:names}"
        if columns := private_columns(sheet.rows, self.subset, [couple, self.cluster]):
            facts = {"subset": Private(f" {column.name!r}", ""), "columns": columns}
            definition = "a condition on {columns:names}"
            subject = "The subset{subset}, " + definition + ","
        note = information(
            "subset",
            subject
            + " leaves out {outside:,} of {total:,} {noun}s."
            + (" It is missing in {unknown:,} of them." if unknown else ""),
            paper="The analysis was restricted to the subset defined by " + definition + ", which excluded "
            "{outside:,} of {total:,} records.",
            **facts,
            outside=int(np.sum(~inside)),
            total=len(sheet),
            noun=sheet.noun,
            unknown=unknown,
        )
        return np.flatnonzero(inside), (*origin, note)

    def allow_missing(self, columns: list[DataColumn]) -> None:
        """Refuse missing values, unless they are to be dropped."""
        found = [f"{c.name!r} is missing in {c.where(c.missing)}" for c in columns if c.missing is not None]
        if found and self.missing == "raise":
            raise DataError(
                f"column {'; column '.join(found[:5])}. Fill in or impute the values, or give the Study "
                f"{keyword('missing', 'drop')}, which ends each couple's follow-up before its first incomplete cycle."
            )
