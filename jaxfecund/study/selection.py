"""From a study's follow-up and the variables that a model asks for to a complete cohort."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.codebook import Meaning, coding_notes
from jaxfecund.io import is_among
from jaxfecund.notes import Note, held_back, warn
from jaxfecund.study.attempts import with_couples_as_units
from jaxfecund.study.cells import Column
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import Sheet
from jaxfecund.study.follow_up import FollowUp, require_weight
from jaxfecund.study.meanings import identifier, variable
from jaxfecund.study.options import Options
from jaxfecund.study.reading import Reading

_COLUMNS_KEPT = 64
_STRUCTURE = ("lengths", "owner", "grouped")


def remember(cache: dict[Any, Any], key: Any, value: Any, size: int) -> Any:
    """Store a value as the most recent of at most `size`."""
    cache.pop(key, None)
    cache[key] = value
    for old in list(cache)[:-size]:
        cache.pop(old, None)
    return value


def with_variables(
    cohort: Cohort, variables: Mapping[str, tuple[Any, Meaning]], identifiers: Sequence[str] = ()
) -> Cohort:
    """With these values, by row, and their meanings. Notes give the codes' labels, unless those are identifiers."""
    values = {name: value for name, (value, _) in variables.items()}
    meanings = {name: meaning for name, (_, meaning) in variables.items()}
    notes = coding_notes({name: meaning for name, meaning in meanings.items() if name not in identifiers})
    return replace(cohort, meanings=meanings, notes=cohort.notes + notes).with_rows(values=values)


def selector_of(sheet: Sheet, follow_up: FollowUp, options: Options, size: int) -> Selector:
    """A couple of weight 0 is left out, though it remains a sampling unit, and a cycle of weight 0 is not followed."""
    weights = follow_up.cohort.rows.weights
    if weights is None or weights.all():
        return Selector(sheet, follow_up.rescaled(), options, size)
    require_weight(follow_up.cohort, weights.any())
    recorded = Selector(sheet, FollowUp(with_couples_as_units(follow_up.cohort), follow_up.source), options, size)
    return Selector(sheet, follow_up.only(weights > 0).rescaled(), options, size, recorded)


class Selector:
    """Selects variables for couples. Cohorts from which nothing is dropped share all but their `values`."""

    def __init__(
        self, sheet: Sheet, follow_up: FollowUp, options: Options, size: int, recorded: Selector | None = None
    ) -> None:
        self.sheet, self.options, self.size = sheet, options, size
        self._follow_up = follow_up
        self._recorded = recorded  # with the rows of weight 0, for `Cohort.recorded`
        self._source = _sources(follow_up)
        self._latest = follow_up.cohort
        self._complete: dict[Any, tuple[Column, Any, list[Note]]] = {}

    def select(
        self,
        variables: Sequence[str],
        reading: Reading | None = None,
        leaving: Sequence[str] = (),
        identifiers: Sequence[str] = (),
    ) -> Cohort:
        """`reading` says how a model takes the days of intercourse, if they are among the variables.

        Those of `leaving` act in cycles that are not at risk too, and so keep what was recorded in them. The
        `identifiers` only name groups, and are spared the checks of a covariate.
        """
        base, found = self._follow_up.cohort, {name: self.sheet.find(name) for name in variables}
        role = {name: identifier if name in identifiers else variable for name in variables}
        read = {name: self._read(own, role[name], reading, name in leaving) for name, own in found.items()}
        columns = [column for column, _ in read.values()]
        if reading is not None and self.options.missing == "raise":
            reading.refuse_gaps(self.sheet, columns)
        follow_up = FollowUp(base, None).complete(columns, self.options)
        rows, values = follow_up.source, {name: value for name, (_, value) in read.items()}
        if rows is not None:
            base = follow_up.rescaled().cohort
            values = {name: role[name](column.take(rows)) for name, (column, _) in read.items()}
        cohort = with_variables(base, values, identifiers)
        if self._recorded is not None:
            cohort = self._recorded.beside(cohort, variables, reading, leaving)
        if windows := {name: self.sheet.windows[own] for name, own in found.items() if own in self.sheet.windows}:
            cohort = replace(cohort, windows=windows)
        if reading is not None:
            records = self.records(own=False)
            cohort = reading.described(self.sheet, cohort, records if rows is None else records[rows], columns)
        if rows is not None:
            return cohort
        vars(cohort).update({name: known for name in _STRUCTURE if (known := vars(self._latest).get(name)) is not None})
        self._latest = cohort
        return cohort

    def beside(
        self, cohort: Cohort, variables: Sequence[str], reading: Reading | None, leaving: Sequence[str]
    ) -> Cohort:
        """The cohort with this selector's outcomes as its `recorded` ones, less those that missing values take away."""
        whole = recorded = self._follow_up.cohort
        if self.options.missing == "drop":
            known = [name for name in variables if is_among(self.sheet.names, name)]
            columns = [self._column(self.sheet.find(name), reading, name in leaving) for name in known]
            recorded = with_couples_as_units(FollowUp(whole, None).complete(columns, self.options).cohort)
        survey = cohort.sampling.survey
        if (
            recorded is not whole
            and survey is not None
            and (whole.sampling.survey is None or whole.sampling.survey.implied)
        ):
            # In a study that names no design, a couple who is dropped for a missing value is no sampling unit.
            remaining = np.isin(whole.places[whole.first_attempts], recorded.places)
            survey = replace(survey, size=survey.size * remaining)
        return replace(cohort, recorded=recorded).with_sampling(survey=survey)

    def ends_at_weight_0(self) -> np.ndarray:
        """By couple, whether its follow-up ends only because its later cycles have the weight 0."""
        ends = self.records(own=True)[self._follow_up.cohort.offsets[1:] - 1]
        if self._recorded is None:
            return np.zeros(len(ends), bool)
        return ~np.isin(ends, self._recorded.records(own=True)[self._recorded._follow_up.cohort.offsets[1:] - 1])

    def sampled_as(self, other: Selector, couples: np.ndarray) -> Selector:
        """With the other selector's sampling units, and its numbering of the user's couples.

        This selector's table was made from the other's cohort. `couples` gives each of our couples' index in that.
        """
        theirs = other._follow_up.cohort
        cohort = self._follow_up.cohort.with_couples(position=theirs.places[couples])
        if theirs.sampling.survey is not None and not theirs.sampling.survey.implied:
            cohort = cohort.with_sampling(
                survey=replace(theirs.sampling.survey, unit=theirs.sampling.survey.unit[couples])
            )
        return Selector(self.sheet, replace(self._follow_up, cohort=cohort), self.options, other.size, other._recorded)

    def records(self, own: bool) -> np.ndarray:
        """By row of the cohort, its `own` record in the sheet, or else the one that gives it covariates."""
        records = self._follow_up.source if own else self._source
        return np.arange(len(self._follow_up.cohort.rows.start)) if records is None else records

    def _read(
        self, name: Any, role: Callable[[Column], Any], reading: Reading | None, leaving: bool
    ) -> tuple[Column, Any]:
        """A column by row of the cohort and, if it is complete, its values and their meaning.

        Its cautions are given each time, so that every cohort that has the column can keep them.
        """
        key = name, role, reading, leaving
        if (read := self._complete.get(key)) is None:
            with held_back() as cautions:
                column = self._column(name, reading, leaving)
                read = column, role(column) if column.missing is None else None, cautions
        column, values, cautions = remember(self._complete, key, read, _COLUMNS_KEPT)
        warn(*cautions)
        return column, values

    def _column(self, name: Any, reading: Reading | None, leaving: bool) -> Column:
        column = None if reading is None else reading.column(self.sheet, self._follow_up, name)
        if column is None and leaving and self._follow_up.cohort.rows.at_risk is not None:
            return self._as_recorded(self.sheet.column(name))
        return self._excused((self.sheet.column(name) if column is None else column).take(self._source))

    def _as_recorded(self, column: Column) -> Column:
        """By row. A cycle not at risk takes another's value only if it has none."""
        cohort, column = self._follow_up.cohort, column.take(self._follow_up.source)
        if column.missing is None:
            return column
        return column.take(nearest_rows(cohort, _deciding(cohort) | ~column.missing))

    def _excused(self, column: Column) -> Column:
        """With any value at all in place of one that is missing for a couple never at risk."""
        cohort = self._follow_up.cohort
        if column.missing is None or cohort.rows.at_risk is None or column.missing.all():
            return column
        matters = np.logical_or.reduceat(cohort.rows.at_risk, cohort.offsets[:-1]) | cohort.couples.event
        unneeded = column.missing & ~matters[cohort.owner]
        if not unneeded.any():
            return column
        return column.take(np.where(unneeded, column.missing.argmin(), np.arange(len(unneeded))))


def nearest_rows(cohort: Cohort, own: np.ndarray) -> np.ndarray:
    """By row, the couple's latest marked row, or else its next, or its first if none is marked."""
    rows = np.arange(len(own))
    first, end = cohort.offsets[:-1][cohort.owner], cohort.offsets[1:][cohort.owner]
    latest = np.maximum.accumulate(np.where(own, rows, -1))
    following = np.minimum.accumulate(np.where(own, rows, len(own))[::-1])[::-1]
    return np.where(latest >= first, latest, np.where(following < end, following, first))


def _sources(follow_up: FollowUp) -> np.ndarray | None:
    """By row, the record that gives its covariates.

    A cycle not at risk takes those of the couple's latest cycle at risk, or else its next (or its first, if it has
    none), so that it needs no values and brings no category of its own. A conception keeps its own.
    """
    cohort = follow_up.cohort
    if cohort.rows.at_risk is None:
        return follow_up.source
    rows = nearest_rows(cohort, _deciding(cohort))
    return rows if follow_up.source is None else follow_up.source[rows]


def _deciding(cohort: Cohort) -> np.ndarray:
    """The rows at risk, and those of conceptions."""
    assert cohort.rows.at_risk is not None
    own = cohort.rows.at_risk.copy()
    own[cohort.offsets[1:] - 1] |= cohort.couples.event
    return own


def for_conceiving(cohort: Cohort) -> Cohort:
    """A cohort that was selected for leaving too, in which a cycle not at risk again has no values of its own."""
    if cohort.rows.at_risk is None:
        return cohort
    rows = nearest_rows(cohort, _deciding(cohort))
    return cohort.with_rows(values={name: column[rows] for name, column in cohort.rows.values.items()})
