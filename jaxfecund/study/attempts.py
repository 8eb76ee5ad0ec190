"""Several attempts of one couple: the columns that `attempt=` and `couple=` name."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxfecund.errors import DataError, ModelError
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import Column
from jaxfecund.study.cohort import Cohort, Survey, ranges
from jaxfecund.study.groups import Groups, SortedGroups
from jaxfecund.study.meanings import quantities


@dataclass(frozen=True, eq=False)
class Attempts:
    """A sheet's records by attempt: the couples in order of appearance, and each one's attempts in their own order."""

    groups: Groups
    couple: np.ndarray  # by attempt
    column: Column  # by attempt

    @staticmethod
    def of(couples: Groups, column: Column, records: np.ndarray | None) -> Attempts:
        """Only the chosen `records` need a number."""
        require_numbered(column.take(records))
        groups = SortedGroups(attempt_keys(couples, column))
        return Attempts(groups, couples.codes[groups.first], column.take(groups.first))

    def marked(self, cohort: Cohort, chosen: np.ndarray | None) -> Cohort:
        """The cohort whose records are these attempts, with their couples and numbers."""
        index = slice(None) if chosen is None else chosen
        couple, roles = self.couple[index], {**cohort.roles, "attempt": self.column.name}
        return replace(cohort, roles=roles).with_couples(
            couple=couple, position=couple, attempt=self.column.shown(index)
        )


def require_numbered(column: Column) -> None:
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be given to "
            f"any attempt. Number the attempts on every row, or leave those rows out with {keyword('subset')}."
        )


def attempt_keys(couples: Groups, column: Column) -> np.ndarray:
    """By record, a number that rises with the couple and then with the attempt."""
    ranks = np.unique(_in_order(column), return_inverse=True)[1] + 1
    ranks = ranks if column.missing is None else np.where(column.missing, 0, ranks)
    return couples.codes * (int(ranks.max()) + 1) + ranks


def _in_order(column: Column) -> np.ndarray:
    if column.levels is None or column.ordered:
        return column.data
    try:
        return quantities(column)
    except DataError:
        raise DataError(
            f"column {column.name!r} holds words, such as {column.shown(0)!r}, which put a couple's attempts in no "
            f"order. Give {keyword('attempt')} numbers, dates or an ordered category."
        ) from None


def with_couples_as_units(cohort: Cohort) -> Cohort:
    """A couple's attempts are not independent, so it is their sampling unit unless the study names a larger one."""
    if cohort.couples.couple is None or (cohort.sampling.survey is not None and not cohort.sampling.survey.implied):
        return cohort
    return cohort.with_sampling(survey=couples_as_units(cohort) if cohort.repeated else None)


def couples_as_units(cohort: Cohort) -> Survey:
    first = cohort.first_attempts
    unit = np.repeat(np.arange(len(first)), np.diff(first, append=len(cohort)))
    return Survey(unit, np.zeros(len(first), np.intp), cohort.couples.counts[first], clustered=False, implied=True)


def attempts_of(cohort: Cohort, couples: np.ndarray) -> np.ndarray:
    """All the attempts of these couples, in turn."""
    if not cohort.repeated:
        return couples
    bounds = np.append(cohort.first_attempts, len(cohort))
    return ranges(bounds[couples], bounds[couples + 1])


def couples_among(cohort: Cohort, base: np.ndarray) -> np.ndarray:
    """For attempts from `attempts_of`, the number of each one's couple. One that is taken twice is two couples."""
    return np.cumsum(cohort.first_of(base) == base) - 1


def linked(imagined: Cohort, cohort: Cohort, base: np.ndarray) -> Cohort:
    """What `cohort.observe` made of whole couples' attempts `base`, as a study of such couples, with no past."""
    if not cohort.repeated:
        return imagined
    return with_couples_as_units(replace(imagined, past=None).with_couples(couple=couples_among(cohort, base)))


def refuse_attempts(cohort: Cohort, reason: str, remedy: str = "") -> None:
    """For an analysis that has no place for several attempts of one couple. `reason` is a clause."""
    if cohort.repeated:
        name = cohort.roles.get("attempt", "attempt")
        first = f"Keep one attempt a couple with {keyword('subset')}, such as the first by {name!r}"
        raise ModelError(f"{reason}, but this study has several attempts of some couples. {remedy or first}.")
