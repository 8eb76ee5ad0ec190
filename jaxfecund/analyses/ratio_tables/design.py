"""What a results table is of: its couples, groups and formulas, checked before anything is fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.ratio_tables.groupings import Grouping, counting, grouping, linear_term, takes_one_value
from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Factor, Term, parse, variables
from jaxfecund.io import fold
from jaxfecund.models.base import Model, learn_terms, varies, with_formula
from jaxfecund.models.cycles import clocks_among, expand
from jaxfecund.notes import held_back
from jaxfecund.spelling import keyword, literal
from jaxfecund.study.checks import cycles_by_row, require_cycles
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import EXAMPLE_OF_CUT, clocks_in, factor_of, require_suitable_weights
from jaxfecund.study.follow_up import FollowUp
from jaxfecund.study.reading import Reading
from jaxfecund.study.selection import nearest_rows
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study

# The columns that are made for the fits. Warnings name them.
LEVEL, SCORE, STRATUM = "exposure level", "exposure score", "stratum level"
_TOO_MANY_STRATA = "Give strata as I(age >= 35) or cut(age, [-inf, 30, 35, inf], right=False)."


@dataclass(frozen=True, eq=False)
class Sample:
    """All the couples, or one stratum of them."""

    name: str  # for messages
    study: Study | None  # None if some imputation has nobody here
    cohorts: Sequence[Cohort]  # of the imputations that have somebody here
    totals: np.ndarray  # (imputations, levels, 3)
    constant: frozenset[Factor]  # the factors that do not vary here, and cannot be adjusted for
    borrowed: Mapping[Factor, str]  # for a factor that keeps the whole study's coding, the sum of its columns


@dataclass(frozen=True, eq=False)
class Design:
    exposure: Grouping
    reference: int | None  # None for a linear term
    by: Grouping | None
    cohorts: Sequence[Cohort]
    everyone: Sample
    strata: Sequence[Sample]
    groups: Sequence[str]  # the terms, such as (1 | clinic), that every model of the table has


def adjustments(adjust: Any) -> dict[Any, str]:
    if adjust is None or isinstance(adjust, str):
        return {"Crude": "1"} | ({} if adjust is None else {"Adjusted": adjust})
    if not isinstance(adjust, Mapping) or not adjust:
        example = literal({"Crude": "1", "Adjusted": "age + smoker"})
        raise ModelError(f"adjust maps names to formulas, as in {example}.")
    return dict(adjust)


def group_terms(formulas: Sequence[str]) -> list[str]:
    """Those of any of the formulas. Couples who share a clinic are no more independent in the crude model."""
    factors = {frozenset(term): term for formula in formulas for term in parse(formula).groups}
    return [f"(1 | {':'.join(factor.text for factor in term)})" for term in factors.values()]


def design_of(
    study: Study,
    model: Model,
    exposure: Any,
    formulas: Sequence[str],
    quantiles: Any,
    by: Any,
    reference: Any,
    per: Any,
) -> Design:
    groupers = [factor_of("exposure", exposure, study._each[0])]
    groupers += [] if by is None else [factor_of("by", by, study._each[0])]
    terms = [term for formula in formulas for term in parse(formula).terms]
    shared = group_terms([model.info.formulas["formula"], *formulas])
    _refuse_overlap(groupers, terms, shared)
    cohorts = _complete(study, model, groupers, terms, shared)
    if clocks_among(groupers[-1].variables, cohorts[0]):
        cohorts = [_by_cycle(cohort, model, groupers[-1]) for cohort in cohorts]
    grouped = [name for factor in groupers for name in factor.variables]
    for formula in formulas:
        require_suitable_weights(study._each[0], [*grouped, *variables(formula)])
    remedy = (
        f"For groups, give {keyword('quantiles')}, or the exposure as {EXAMPLE_OF_CUT}. For a slope, give "
        f"{keyword('per')}."
    )
    levels = (
        grouping(groupers[0], cohorts, quantiles, remedy) if per is None else linear_term(groupers[0], cohorts, per)
    )
    groups = None if by is None else grouping(groupers[1], cohorts, None, _TOO_MANY_STRATA)
    base = levels.place_of(reference)
    cohorts = [_with_groups(cohort, k, levels, base, groups) for k, cohort in enumerate(cohorts)]
    factors = {factor for term in terms for factor in term}

    def sample(name: str, own: Sequence[Cohort | None], constant: set[Factor]) -> Sample:
        totals = np.array([_totals(cohort, model, levels, base) for cohort in own])
        present = [cohort for cohort in own if cohort is not None]
        if len(present) < len(own):
            return Sample(name, None, present, totals, frozenset(constant), {})
        borrowed = {}
        needed = dict.fromkeys(factor for term in terms if not constant.issuperset(term) for factor in term)
        for factor in needed if own is not cohorts else ():
            if not all(_can_be_learnt(factor, cohort) for cohort in present):
                present, borrowed[factor] = _borrowing(factor, present, cohorts)
        return Sample(name, held(study, present), present, totals, frozenset(constant), borrowed)

    strata = []
    if groups is not None:
        for cohort, codes in zip(cohorts, groups.codes, strict=True):
            if varies(cohort, codes).any():
                _require_cycles_apart(groups.factor, cohort, model)
        for place, level in enumerate(groups.shown):
            own = [_stratum(cohort, codes == place) for cohort, codes in zip(cohorts, groups.codes, strict=True)]
            constant = {
                factor for factor in factors if factor.source == groups.factor.source or _is_constant(factor, own)
            }
            strata.append(sample(f"{groups.factor.name} = {level}", own, constant))
    # The strata's own effects take the place of whatever is constant within each.
    subsumed = factors.intersection(*(stratum.constant for stratum in strata)) if strata else set()
    return Design(levels, base if per is None else None, groups, cohorts, sample("", cohorts, subsumed), strata, shared)


def _refuse_overlap(groupers: Sequence[Factor], terms: Sequence[Term], groups: Sequence[str]) -> None:
    columns = {fold(name) for factor in groupers if factor.source.is_column for name in factor.variables}
    if repeated := [it for it in groups if columns.issuperset(map(fold, parse(it).groups[0].variables))]:
        raise ModelError(
            f"The exposure or the strata already tell apart the levels of {repeated[0]}. Leave out that term."
        )
    own = {fold(name) for name in groupers[0].variables}
    for term in terms:
        if any(own <= {fold(name) for name in factor.variables} for factor in term):
            raise ModelError(
                f"adjust has the term {term.name!r}, which holds the exposure, so the ratios would not be the "
                "exposure's whole effect. Leave it out: the table adds the exposure. For an interaction, give "
                f"{keyword('by')}."
            )
    if len(groupers) > 1 and own == {fold(name) for name in groupers[1].variables}:
        raise ModelError(
            f"{keyword('by', groupers[1].name)} is made of the exposure itself. Stratify by another column."
        )


def _complete(
    study: Study, model: Model, groupers: Sequence[Factor], terms: Sequence[Term], groups: Sequence[str]
) -> list[Cohort]:
    """Each imputation's couples who have every variable of every model."""
    grouped = [name for factor in groupers for name in factor.variables]
    adjusted = [name for term in terms for name in term.variables]
    if clocks := clocks_in(study._each[0], groupers[0].variables):
        raise ModelError(
            f"{clocks[0]!r} is the number of the cycle, which is no exposure. For an effect that changes with time, "
            f"give {keyword('by', f'I({clocks[0]} > 3)')}."
        )

    columns = [Factor.of_column(name).text for name in [*grouped, *adjusted]]
    select = with_formula(model, " + ".join([*columns, *groups])).select
    return [select(study)] if study._stack is None else for_each(study._stack, select, study._each)


def _by_cycle(cohort: Cohort, model: Model, by: Factor) -> Cohort:
    """With a row for each cycle, so that strata of attempt time can be made of rows."""
    _require_cycles_apart(by, cohort, model)
    require_cycles(cohort)
    lengths = (cohort.rows.stop - cohort.rows.start).astype(np.intp)
    row, later = expand(lengths)
    start = cohort.rows.start[row] + later
    return cohort.recut(np.append(0, np.cumsum(lengths))[cohort.offsets], row, start=start, stop=start + 1)


def has_slope(cohort: Cohort) -> bool:
    """Whether an exposure that is a linear term varies among the cycles at risk."""
    return bool(np.ptp(cohort.rows.values[LEVEL][counting(cohort) > 0]) > 0)


def _order(levels: int, base: int) -> np.ndarray:
    """The levels with the reference first."""
    return np.array([base, *(place for place in range(levels) if place != base)])


def _with_groups(cohort: Cohort, k: int, exposure: Grouping, base: int, by: Grouping | None) -> Cohort:
    order = _order(len(exposure.levels), base)
    names = [str(exposure.shown[place]) for place in order]
    made = {LEVEL: pd.Categorical.from_codes(np.argsort(order)[exposure.codes[k]], names)}
    if by is not None:
        made[STRATUM] = pd.Categorical.from_codes(by.codes[k], [str(level) for level in by.shown])
    meanings = {name: Meaning("category", tuple(column.categories)) for name, column in made.items()}
    made[SCORE] = (np.arange(len(order)) if exposure.scores is None else exposure.scores)[exposure.codes[k]]
    meanings[SCORE] = Meaning("number")
    if exposure.steps is not None:
        made[LEVEL], meanings[LEVEL] = exposure.steps[k], Meaning("number")
    return _with_columns(cohort, made, meanings)


def _with_columns(cohort: Cohort, made: Mapping[str, Any], meanings: Mapping[str, Meaning]) -> Cohort:
    if taken := made.keys() & cohort.rows.values.keys():
        raise ModelError(f"The table needs the name {taken.pop()!r} for a column of its own. Rename yours.")
    return replace(cohort, meanings={**cohort.meanings, **meanings}).with_rows(values={**cohort.rows.values, **made})


def _totals(cohort: Cohort | None, model: Model, exposure: Grouping, base: int) -> np.ndarray:
    levels = len(exposure.levels)
    if cohort is None:
        return np.zeros((levels, 3))
    if exposure.steps is not None:
        return tallies(cohort, model, np.zeros(len(cohort.owner), int), 1)
    return tallies(cohort, model, _order(levels, base)[cohort.rows.values[LEVEL].codes], levels)


def _stratum(cohort: Cohort, inside: np.ndarray) -> Cohort | None:
    return stratum_of(cohort, inside) if counting(cohort)[inside].any() else None


def _require_cycles_apart(by: Factor, cohort: Cohort, model: Model) -> None:
    if not model.info.weights_by_cycle(cohort):
        raise ModelError(
            f"{keyword('by', by.name)} changes from cycle to cycle, and this model cannot be fitted to some of a "
            "couple's cycles. Use HazardRegression on exact times, or the value at the start."
        )


def _is_constant(factor: Factor, cohorts: Sequence[Cohort | None]) -> bool:
    present = [cohort for cohort in cohorts if cohort is not None]
    if any(name not in cohort.rows.values for cohort in present for name in factor.variables):  # the cycle
        return False
    return all(takes_one_value(factor, cohort) for cohort in present)


def _can_be_learnt(factor: Factor, stratum: Cohort) -> bool:
    """False if the stratum lacks what the factor's coding needs, such as its reference level."""
    values = stratum.rows.values
    if any(name not in values or values[name].ndim > 1 for name in factor.variables):  # the cycle, or a daily variable
        return True
    try:
        with held_back():
            learn_terms(factor.text, stratum)
    except DataError:
        return False
    return True


def _borrowing(factor: Factor, stratum: Sequence[Cohort], cohorts: Sequence[Cohort]) -> tuple[list[Cohort], str]:
    """A stratum's imputations with the columns that the factor has in the whole study, and a formula for their sum."""
    found = []
    for own, whole in zip(stratum, cohorts, strict=True):
        with held_back():
            terms = learn_terms(f"0 + {factor.text}", whole)  # with a column for every level
            columns = terms.columns(own.rows.values, len(own.owner))
        found.append({name.replace("`", ""): column for name, column in zip(terms.names, columns, strict=True)})
    meanings = {name: Meaning("number") for made in found for name in made}
    extended = [
        _with_columns(own, {name: np.zeros(len(own.owner)) for name in meanings} | made, meanings)
        for own, made in zip(stratum, found, strict=True)
    ]
    return extended, f"({' + '.join(Factor.of_column(name).text for name in meanings)})"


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
        identifiers: Sequence[str] = (),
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
