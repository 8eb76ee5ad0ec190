"""The couples behind a results table, held fixed whichever variables a model reads, and their strata."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.models.base import Model, varies
from jaxfecund.study.checks import cycles_by_row
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.follow_up import FollowUp
from jaxfecund.study.reading import Reading
from jaxfecund.study.selection import nearest_rows
from jaxfecund.study.study import Study


class _Held(Study):
    """A study whose couples are already chosen. Its cohort has every variable, and may have some of our own."""

    def __init__(self, study: Study, cohort: Cohort) -> None:
        self._selector, self._columns, self._size = study._selector, study._columns, study._size
        self._base = cohort

    def _select(
        self,
        variables: Sequence[str],
        reading: Reading | None = None,
        leaving: Sequence[str] = (),
        quantities: Sequence[str] = (),
    ) -> Cohort:
        """The days of intercourse were read when the couples were chosen."""

        def chosen(by_name: Mapping[str, Any]) -> dict[str, Any]:
            return {name: by_name[name] for name in variables if name in by_name}

        base = self._base
        return replace(base, meanings=chosen(base.meanings), windows=chosen(base.windows)).with_rows(
            values=chosen(base.rows.values)
        )


def held(study: Study, cohorts: Sequence[Cohort]) -> Study:
    """The study of these cohorts, one for each of its imputations."""
    studies = [_Held(each, cohort) for each, cohort in zip(study._each, cohorts, strict=True)]
    return studies[0] if study._stack is None else Study._stacked(study._stack, studies)


def stratum_of(cohort: Cohort, inside: np.ndarray) -> Cohort:
    """The couples with a row `inside`. Their other rows are not at risk, and those left out remain survey units."""
    member = np.logical_or.reduceat(inside & (cycles_by_row(cohort) > 0), cohort.offsets[:-1])
    chosen = FollowUp(cohort, None).only(inside & member[cohort.owner]).rescaled()
    rows, kept = np.asarray(chosen.source), chosen.cohort
    rows = rows[nearest_rows(kept, inside[rows])]  # so that a cycle outside brings no level of its own
    return kept.with_rows(values={name: column[rows] for name, column in cohort.rows.values.items()})


def tallies(cohort: Cohort, model: Model, codes: np.ndarray, levels: int) -> np.ndarray:
    """(levels, 3): couples, conceptions and cycles at risk, unweighted. A couple counts in each of its levels."""
    exposed, counts = model.exposed(cohort), cohort.couples.counts[cohort.owner]
    cycles = cycles_by_row(cohort.with_rows(at_risk=exposed))
    couple = cohort.owner if cohort.couples.couple is None else cohort.couples.couple[cohort.owner]
    seen = np.flatnonzero(cycles > 0)
    if not cohort.layout.has_couples:  # whose couples are those at risk in the first cycle, if none changes level
        first = seen[cohort.rows.stop[seen] == cohort.rows.stop[seen].min()]
        couples = np.bincount(codes[first], counts[first], levels)
        couples = np.where((couples == 0) | varies(cohort, codes).any(), np.nan, couples)
    else:
        first = seen[np.unique(couple[seen] * levels + codes[seen], return_index=True)[1]]
        couples = np.bincount(codes[first], counts[first], levels)
    conceptions = np.bincount(codes[cohort.offsets[1:] - 1], cohort.conceptions, levels)
    totals = np.column_stack([couples, conceptions, np.bincount(codes, counts * cycles, levels)]).astype(float)
    if cohort.sampling.design == "current_duration":  # which follows no cycle, and sees no conception
        totals[:, 1:] = np.nan
    return totals
