"""Adding the variables that a model asks for to a study's follow-up, which gives a cohort with no missing values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.codebook import Meaning, coding_notes
from jaxfecund.io import is_among
from jaxfecund.notes import Note, held_back, warn
from jaxfecund.study.attempts import with_couples_as_units
from jaxfecund.study.cells import DataColumn
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import Sheet
from jaxfecund.study.follow_up import FollowUp, require_weight
from jaxfecund.study.intercourse import Reading
from jaxfecund.study.meanings import identifier, variable
from jaxfecund.study.options import Options

_COLUMNS_KEPT = 64
_SHARED_PROPERTIES = (
    "lengths",
    "owner",
    "grouped",
)  # cached properties of a cohort that do not depend on its variables


def remember(cache: dict[Any, Any], key: Any, value: Any, size: int) -> Any:
    """Store and return a value, in a cache that keeps only the `size` most recently used."""
    cache.pop(key, None)
    cache[key] = value
    for old in list(cache)[:-size]:
        cache.pop(old, None)
    return value


def with_variables(
    cohort: Cohort, variables: Mapping[str, tuple[Any, Meaning]], identifiers: Sequence[str] = ()
) -> Cohort:
    """Add these variables, by row, to the cohort. Notes list their value labels, except for the `identifiers`."""
    values = {name: value for name, (value, _) in variables.items()}
    meanings = {name: meaning for name, (_, meaning) in variables.items()}
    notes = coding_notes({name: meaning for name, meaning in meanings.items() if name not in identifiers})
    return replace(cohort, meanings=meanings, notes=cohort.notes + notes).with_rows(values=values)


def selector_of(sheet: Sheet, follow_up: FollowUp, options: Options, size: int) -> Selector:
    """Make the selector. A cycle of weight 0 is not followed, and a couple of weight 0 remains only a sampling unit."""
    weights = follow_up.cohort.rows.weights
    if weights is None or weights.all():
        return Selector(sheet, follow_up.rescaled(), options, size)
    require_weight(follow_up.cohort, weights.any())
    recorded = Selector(sheet, FollowUp(with_couples_as_units(follow_up.cohort), follow_up.source), options, size)
    return Selector(sheet, follow_up.only(weights > 0).rescaled(), options, size, recorded)


class Selector:
    """Makes cohorts with the variables that are asked for. Those that lose no couple share all arrays but `values`."""

    def __init__(
        self, sheet: Sheet, follow_up: FollowUp, options: Options, size: int, recorded: Selector | None = None
    ) -> None:
        self.sheet, self.options, self.size = sheet, options, size
        self._follow_up = follow_up
        self._recorded = recorded  # with the rows of weight 0, for `Cohort.recorded`
        self._source = _sources(follow_up)
        self._latest = follow_up.cohort
        self._complete: dict[Any, tuple[DataColumn, Any, list[Note]]] = {}

    def select(
        self,
        variables: Sequence[str],
        reading: Reading | None = None,
        leaving: Sequence[str] = (),
        identifiers: Sequence[str] = (),
    ) -> Cohort:
        """The cohort with these variables, after refusing or dropping missing values.

        `reading` says how to read the days of intercourse, if they are among the variables. `leaving` names the
        covariates of leaving the study. A couple can leave in a cycle that is not at risk, so those keep the values
        recorded there. `identifiers` names the variables that only define groups, which are not checked as covariates.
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
            cohort = self._recorded.with_recorded(cohort, variables, reading, leaving)
        if windows := {name: self.sheet.windows[own] for name, own in found.items() if own in self.sheet.windows}:
            cohort = replace(cohort, windows=windows)
        if reading is not None:
            records = self.records(own=False)
            cohort = reading.described(self.sheet, cohort, records if rows is None else records[rows], columns)
        if rows is not None:
            return cohort
        # Nothing was dropped, so the previous cohort's cached properties hold for this one too.
        vars(cohort).update(
            {name: known for name in _SHARED_PROPERTIES if (known := vars(self._latest).get(name)) is not None}
        )
        self._latest = cohort
        return cohort

    def with_recorded(
        self, cohort: Cohort, variables: Sequence[str], reading: Reading | None, leaving: Sequence[str]
    ) -> Cohort:
        """Set the cohort's `recorded` outcomes to this selector's, which include the couples of weight 0.

        Follow-up that is lost to missing values is removed from them too.
        """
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
        """This selector, with the sampling units and the couples' positions of another.

        This selector's table must have been made from the other's cohort. `couples` has each couple's index in that.
        """
        theirs = other._follow_up.cohort
        cohort = self._follow_up.cohort.with_couples(position=theirs.places[couples])
        if theirs.sampling.survey is not None and not theirs.sampling.survey.implied:
            cohort = cohort.with_sampling(
                survey=replace(theirs.sampling.survey, unit=theirs.sampling.survey.unit[couples])
            )
        return Selector(self.sheet, replace(self._follow_up, cohort=cohort), self.options, other.size, other._recorded)

    def records(self, own: bool) -> np.ndarray:
        """By row of the cohort, its `own` record of the sheet, or else the one that supplies its covariates."""
        records = self._follow_up.source if own else self._source
        return np.arange(len(self._follow_up.cohort.rows.start)) if records is None else records

    def _read(
        self, name: Any, role: Callable[[DataColumn], Any], reading: Reading | None, leaving: bool
    ) -> tuple[DataColumn, Any]:
        """A column by row of the cohort and, if it is complete, its values and their meaning.

        The result is cached. Its cautions are given again on every call, so that each cohort that uses it keeps them.
        """
        key = name, role, reading, leaving
        if (read := self._complete.get(key)) is None:
            with held_back() as cautions:
                column = self._column(name, reading, leaving)
                read = column, role(column) if column.missing is None else None, cautions
        column, values, cautions = remember(self._complete, key, read, _COLUMNS_KEPT)
        warn(*cautions)
        return column, values

    def _column(self, name: Any, reading: Reading | None, leaving: bool) -> DataColumn:
        column = None if reading is None else reading.column(self.sheet, self._follow_up, name)
        if column is None and leaving and self._follow_up.cohort.rows.at_risk is not None:
            return self._as_recorded(self.sheet.column(name))
        return self._filled_if_never_at_risk((self.sheet.column(name) if column is None else column).take(self._source))

    def _as_recorded(self, column: DataColumn) -> DataColumn:
        """A covariate of leaving, by row.

        A cycle not at risk keeps its own value, and borrows one only if it has none.
        """
        cohort, column = self._follow_up.cohort, column.take(self._follow_up.source)
        if column.missing is None:
            return column
        return column.take(nearest_rows(cohort, _rows_in_likelihood(cohort) | ~column.missing))

    def _filled_if_never_at_risk(self, column: DataColumn) -> DataColumn:
        """Fill the missing cells of couples who are never at risk with an arbitrary value, since it has no effect."""
        cohort = self._follow_up.cohort
        if column.missing is None or cohort.rows.at_risk is None or column.missing.all():
            return column
        matters = np.logical_or.reduceat(cohort.rows.at_risk, cohort.offsets[:-1]) | cohort.couples.event
        unneeded = column.missing & ~matters[cohort.owner]
        if not unneeded.any():
            return column
        return column.take(np.where(unneeded, column.missing.argmin(), np.arange(len(unneeded))))


def nearest_rows(cohort: Cohort, own: np.ndarray) -> np.ndarray:
    """By row, the couple's latest row that is marked `own`, or else its next, or its first if none is marked."""
    rows = np.arange(len(own))
    first, end = cohort.offsets[:-1][cohort.owner], cohort.offsets[1:][cohort.owner]
    latest = np.maximum.accumulate(np.where(own, rows, -1))
    following = np.minimum.accumulate(np.where(own, rows, len(own))[::-1])[::-1]
    return np.where(latest >= first, latest, np.where(following < end, following, first))


def _sources(follow_up: FollowUp) -> np.ndarray | None:
    """By row, the record that supplies its covariates.

    A cycle not at risk borrows those of the couple's nearest cycle at risk (see `nearest_rows`). It then needs no
    values, and cannot add a level to a category. The cycle of a conception always keeps its own.
    """
    cohort = follow_up.cohort
    if cohort.rows.at_risk is None:
        return follow_up.source
    return follow_up.records_of(nearest_rows(cohort, _rows_in_likelihood(cohort)))


def _rows_in_likelihood(cohort: Cohort) -> np.ndarray:
    """A mask of the rows whose covariates enter the likelihood: those at risk, and those of conceptions."""
    assert cohort.rows.at_risk is not None
    own = cohort.rows.at_risk.copy()
    own[cohort.offsets[1:] - 1] |= cohort.couples.event
    return own


def for_conceiving(cohort: Cohort) -> Cohort:
    """Undo the special treatment of the covariates of leaving: cycles not at risk again borrow their values."""
    if cohort.rows.at_risk is None:
        return cohort
    rows = nearest_rows(cohort, _rows_in_likelihood(cohort))
    return cohort.with_rows(values={name: column[rows] for name, column in cohort.rows.values.items()})
