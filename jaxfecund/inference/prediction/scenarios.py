"""The arguments `change` and `by` of `standardize`: each couple's covariates in each scenario, and its group."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning, number_of
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Factor, Replacement
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.prediction.newdata import required_variable, variable_of
from jaxfecund.io import is_among
from jaxfecund.notes import Note, information
from jaxfecund.spelling import Spelling, call, keyword
from jaxfecund.study.cells import unpack
from jaxfecund.study.checks import naming_couples, varies
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import clocks_in, factor_of
from jaxfecund.study.meanings import recoded

OBSERVED = "observed"
BY = keyword("by", flag="--standardize-by")
_EXAMPLE = Spelling("change={'halved': {'pfos': 'pfos / 2'}}", "--change 'halved: pfos = pfos / 2'")

Scenario = dict[str, Replacement]  # the new value of each variable that it changes


@contextmanager
def in_scenario(name: Any) -> Iterator[None]:
    """Put the scenario's name before the message of any error that the block raises."""
    try:
        yield
    except (DataError, ModelError) as error:
        kind = DataError if isinstance(error, DataError) else ModelError
        raise kind(f"In the scenario {name!r}: {error}") from None


def scenarios_of(change: Any, estimate: Estimate, data: FitData, given: Sequence[str]) -> dict[Any, Scenario]:
    """Parse `change` into scenarios by name, of which the first changes nothing.

    `given` are the variables that the settings fix, which a scenario may not change too.
    """
    scenarios: dict[Any, Scenario] = {OBSERVED: {}}
    if change is None:
        return scenarios
    if not (isinstance(change, Mapping) and all(isinstance(it, Mapping) and it for it in change.values())):
        raise ModelError(f"Give each scenario a name, and in it each column's new value, as in {_EXAMPLE}.")
    if OBSERVED in change:
        raise ModelError(f"{OBSERVED!r} is the name of the row in which nothing is changed. Rename that scenario.")
    for name, columns in change.items():
        scenario = scenarios.setdefault(name, {})
        with in_scenario(name):
            for column, value in columns.items():
                variable = _changeable(estimate, column)
                if variable in (*given, *scenario):
                    raise ModelError(f"{column!r} is already given a value, here or in the settings. Give it only one.")
                scenario[variable] = _replacement(value, data.cohort.meanings[variable], data.study._columns)
    return scenarios


def _changeable(estimate: Estimate, column: Any) -> str:
    name, info = required_variable(estimate, column), estimate.model.info
    if name in estimate.clocks:
        raise ModelError(f"{column!r} is the number of the cycle. Choose the cycles with {keyword('cycles')}.")
    if name in (*info.group_variables, *info.day_variables):
        raise ModelError(f"{column!r} can only be the same for all the couples. Give its value in the settings.")
    if not is_among([name], column):
        raise ModelError(f"A daily variable is changed on all its days at once. Write {name!r} for {column!r}.")
    return name


def _replacement(value: Any, meaning: Meaning, columns: Sequence[Any]) -> Replacement:
    """Parse a new value. Text is an expression, unless it is a level or label of the column and names no column."""
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float):
        raise ModelError(f"A new value is a number, a level or an expression, and not a {type(value).__name__}.")
    if not isinstance(value, str):
        return Replacement.of_constant(value)
    is_word = value in meaning.levels or (number_of(value) is None and meaning.code(value) != value)
    return Replacement.of_constant(value) if is_word and not is_among(columns, value) else Replacement.of_text(value)


def groupers_of(by: Any, estimate: Estimate, data: FitData) -> list[Factor]:
    """Parse `by` into the columns or expressions that define the groups."""
    texts = [] if by is None else by if isinstance(by, list | tuple) else [by]
    factors = list(dict.fromkeys(factor_of("by", text, data.study) for text in texts))
    for name in (name for factor in factors for name in factor.variables):
        if variable_of(estimate, name) in estimate.model.info.group_variables:
            raise ModelError(
                f"An average by {name!r} would leave out each level's own effect. Name one level in the settings, or "
                f"compare them with {call('group_effects()')}."
            )
    return factors


@dataclass(frozen=True, eq=False)
class FirstRows:
    """The couples of one fit, each with the values of its first row."""

    cohort: Cohort  # the fit's
    members: np.ndarray  # the couples' indices in it
    values: Mapping[str, Any]  # of the model's variables, and of any others that a change or a group reads
    meanings: Mapping[str, Meaning]
    notes: tuple[Note, ...] = ()

    @staticmethod
    def of(estimate: Estimate, data: FitData, read: Sequence[str], quantities: Sequence[str]) -> FirstRows:
        """Take the first rows, with the columns in `read` as well as the model's.

        Those in `quantities` are used as numbers, so they may not hold a code for an unknown value.
        """
        cohort = whole = estimate.model.info.read_by(data.cohort)
        # Each couple counts once, or those who make the most attempts would weigh the most.
        members = places = cohort.first_attempts
        notes = []
        if others := [name for name in read if name not in cohort.rows.values]:
            if clocks := clocks_in(data.study, others):
                raise ModelError(f"{clocks[0]!r} is the number of the cycle, but only a couple's first row is read.")
            whole = data.study._select(others, quantities=quantities)
            places = _identities(whole).get_indexer(_identities(cohort)[members])
            if (places < 0).any():
                sentence = "The average leaves out {couples:count:couple} with a missing value in {columns:names}."
                left_out = float(cohort.couples.counts[members[places < 0]].sum())
                notes.append(information("not averaged", sentence, paper=sentence, couples=left_out, columns=others))
            members, places = members[places >= 0], places[places >= 0]
            if not len(members):
                raise DataError(f"None of the fit's couples has a value for all of {', '.join(map(repr, others))}.")
        values = {name: column[cohort.offsets[members]] for name, column in cohort.rows.values.items()}
        values |= {name: whole.rows.values[name][whole.offsets[places]] for name in others}
        sources = {name: whole if name in others else cohort for name in read}
        if changing := [name for name, source in sources.items() if varies(source, source.rows.values[name]).any()]:
            sentence = "Each couple is taken to keep the value of {columns:names} that it had in its first row."
            notes.append(information("first row", sentence, paper=sentence, columns=changing))
        meanings = {**whole.meanings, **cohort.meanings, **estimate.structure.meanings}
        return FirstRows(cohort, members, values, meanings, tuple(notes))

    def changed(self, scenario: Scenario, estimate: Estimate, setting: Mapping[str, Any]) -> dict[str, Any]:
        """Compute the scenario's new columns. Every expression reads the values as they were observed.

        The formulas are evaluated on them here, under one `setting`, so that any error names the study's own couples.
        """
        changed = {name: self._replaced(name, replacement) for name, replacement in scenario.items()}
        count = len(self.members)
        values = {**self.values, **{name: it[np.zeros(count, np.intp)] for name, it in setting.items()}, **changed}
        for terms in estimate.structure.terms.values():
            if changed.keys() & set(terms.variables):
                clocks = dict.fromkeys(estimate.clocks, self.cohort.rows.start[self.cohort.offsets[self.members]] + 1)
                terms.columns(values | clocks, count, naming_couples(self.cohort, self.members))
        return changed

    def _replaced(self, name: str, replacement: Replacement) -> Any:
        """Compute one new column, and put it in the fit's own coding, as if it had come in new data."""
        old, name_rows = self.values[name], naming_couples(self.cohort, self.members)
        self._refuse_daily([other for other in replacement.variables if other != name])
        couple = np.indices(old.shape)[0]
        new = np.empty(old.shape, float if isinstance(old, np.ndarray) else object)
        for cells, value, source in replacement.branches(self.values, self.meanings, old.shape, name_rows):

            def locate(places: np.ndarray, whose: np.ndarray = couple[cells]) -> str:
                return name_rows(whose[places])

            column = replace(unpack(value, name, locate), labels=self.meanings[source].labels if source else {})
            new[cells] = np.asarray(recoded(column, self.meanings[name]))
        return new if isinstance(old, np.ndarray) else pd.Categorical(new)

    def keys(self, groupers: Sequence[Factor]) -> pd.DataFrame:
        """By couple, the value of each of these columns or expressions."""
        self._refuse_daily([name for factor in groupers for name in factor.variables])
        name_rows = naming_couples(self.cohort, self.members)
        keys = {
            it.name: self.values[it.name] if it.is_column else it.evaluate(self.values, self.meanings, name_rows)
            for it in groupers
        }
        return pd.DataFrame(keys, index=range(len(self.members)))

    def _refuse_daily(self, names: Sequence[str]) -> None:
        for name in names:
            if self.values[name].ndim > 1:
                raise ModelError(f"{name!r} is a daily variable. Use a column that has one value a cycle.")


def _identities(cohort: Cohort) -> pd.Index:
    """A key for each couple, or each attempt, that is the same in every cohort selected from its study."""
    attempt = cohort.couples.attempt
    return pd.Index(cohort.places) if attempt is None else pd.MultiIndex.from_arrays([cohort.places, attempt])
