"""The couples, levels, strata and formulas of a table of ratios, prepared and checked before anything is fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.ratio_tables.groupings import (
    Grouping,
    couples_at_risk,
    grouping_of,
    linear_term,
    takes_one_value,
)
from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Factor, Term, parse, variables
from jaxfecund.io import fold
from jaxfecund.models.base import Model, learn_terms, with_formula
from jaxfecund.models.cycles import clocks_among, expand
from jaxfecund.notes import held_back
from jaxfecund.spelling import keyword, literal
from jaxfecund.study.checks import cycles_by_row, require_cycles, varies
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import EXAMPLE_OF_CUT, clocks_in, factor_of, require_suitable_weights
from jaxfecund.study.follow_up import FollowUp
from jaxfecund.study.intercourse import Reading
from jaxfecund.study.selection import nearest_rows
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study

# The names of the columns that the table adds for its fits. They are readable because warnings quote them.
LEVEL, SCORE, STRATUM = "exposure level", "exposure score", "stratum level"
_TOO_MANY_STRATA = "Give strata as I(age >= 35) or cut(age, [-inf, 30, 35, inf], right=False)."


@dataclass(frozen=True, eq=False)
class Subsample:
    """All the couples, or one stratum of them."""

    name: str  # for messages
    study: Study | None  # None if the stratum is empty in some imputation
    cohorts: Sequence[Cohort]  # one for each imputation in which it is not empty
    totals: np.ndarray  # (imputations, levels, 3): the couples, conceptions and cycles
    constant: frozenset[Factor]  # the factors that do not vary here, and so cannot be adjusted for
    borrowed: Mapping[Factor, str]  # for each factor that needs the whole study's coding, the formula that replaces it


@dataclass(frozen=True, eq=False)
class TableDesign:
    exposure: Grouping
    reference: int | None  # the index of the reference level, or None for a linear term
    by: Grouping | None
    cohorts: Sequence[Cohort]  # one for each imputation
    everyone: Subsample
    strata: Sequence[Subsample]
    groups: Sequence[str]  # the terms, such as (1 | clinic), that every model of the table has


def adjustments(adjust: Any) -> dict[Any, str]:
    """The argument `adjust` as a dict from the names of the models to their formulas."""
    if adjust is None:
        return {"Crude": "1"}
    if isinstance(adjust, str):
        return {"Crude": "1", "Adjusted": adjust}
    if not isinstance(adjust, Mapping) or not adjust:
        example = literal({"Crude": "1", "Adjusted": "age + smoker"})
        raise ModelError(f"adjust maps names to formulas, as in {example}.")
    return dict(adjust)


def group_terms(formulas: Sequence[str]) -> list[str]:
    """The terms such as (1 | clinic) in any of the formulas.

    Every model of the table gets them all, since couples who share a clinic are just as dependent in the crude model.
    """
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
) -> TableDesign:
    exposure_and_by = [factor_of("exposure", exposure, study._each[0])]
    if by is not None:
        exposure_and_by.append(factor_of("by", by, study._each[0]))
    terms = [term for formula in formulas for term in parse(formula).terms]
    random_terms = group_terms([model.info.formulas["formula"], *formulas])
    _refuse_overlap(exposure_and_by, terms, random_terms)
    cohorts = _complete_cases(study, model, exposure_and_by, terms, random_terms)
    if clocks_among(exposure_and_by[-1].variables, cohorts[0]):
        cohorts = [_by_cycle(cohort, model, exposure_and_by[-1]) for cohort in cohorts]
    grouped = [name for factor in exposure_and_by for name in factor.variables]
    for formula in formulas:
        require_suitable_weights(study._each[0], [*grouped, *variables(formula)])
    remedy = (
        f"For groups, give {keyword('quantiles')}, or the exposure as {EXAMPLE_OF_CUT}. For a slope, give "
        f"{keyword('per')}."
    )
    exposure_grouping = (
        grouping_of(exposure_and_by[0], cohorts, quantiles, remedy)
        if per is None
        else linear_term(exposure_and_by[0], cohorts, per)
    )
    by_grouping = None if by is None else grouping_of(exposure_and_by[1], cohorts, None, _TOO_MANY_STRATA)
    base = exposure_grouping.place_of(reference)
    cohorts = [_with_table_columns(cohort, k, exposure_grouping, base, by_grouping) for k, cohort in enumerate(cohorts)]
    factors = {factor for term in terms for factor in term}

    def sample(name: str, members: Sequence[Cohort | None], constant: set[Factor]) -> Subsample:
        totals = np.array([_totals(cohort, model, exposure_grouping, base) for cohort in members])
        present = [cohort for cohort in members if cohort is not None]
        if len(present) < len(members):
            return Subsample(name, None, present, totals, frozenset(constant), {})
        borrowed = {}
        if members is not cohorts:  # A stratum may lack a factor's reference level, or the values for its knots.
            needed = dict.fromkeys(factor for term in terms if not constant.issuperset(term) for factor in term)
            for factor in needed:
                if not all(_can_be_coded(factor, cohort) for cohort in present):
                    present, borrowed[factor] = _with_whole_study_coding(factor, present, cohorts)
        return Subsample(name, _selected_study(study, present), present, totals, frozenset(constant), borrowed)

    strata = []
    if by_grouping is not None:
        for cohort, codes in zip(cohorts, by_grouping.codes, strict=True):
            if varies(cohort, codes).any():
                _require_separable_cycles(by_grouping.factor, cohort, model)
        for place, level in enumerate(by_grouping.shown):
            members = [
                _stratum(cohort, codes == place) for cohort, codes in zip(cohorts, by_grouping.codes, strict=True)
            ]
            constant = {
                factor
                for factor in factors
                if factor.source == by_grouping.factor.source or _is_constant(factor, members)
            }
            strata.append(sample(f"{by_grouping.factor.name} = {level}", members, constant))
    # In the model of all the couples, a factor that is constant within every stratum is aliased with the strata.
    subsumed = factors.intersection(*(stratum.constant for stratum in strata)) if strata else set()
    return TableDesign(
        exposure_grouping,
        base if per is None else None,
        by_grouping,
        cohorts,
        sample("", cohorts, subsumed),
        strata,
        random_terms,
    )


def _refuse_overlap(exposure_and_by: Sequence[Factor], terms: Sequence[Term], groups: Sequence[str]) -> None:
    """Refuse an adjustment, a group term or strata that repeat the exposure."""
    columns = {fold(name) for factor in exposure_and_by if factor.source.is_column for name in factor.variables}
    if repeated := [it for it in groups if columns.issuperset(map(fold, parse(it).groups[0].variables))]:
        raise ModelError(
            f"The exposure or the strata already tell apart the levels of {repeated[0]}. Leave out that term."
        )
    exposure_variables = {fold(name) for name in exposure_and_by[0].variables}
    for term in terms:
        if any(exposure_variables <= {fold(name) for name in factor.variables} for factor in term):
            raise ModelError(
                f"adjust has the term {term.name!r}, which holds the exposure, so the ratios would not be the "
                "exposure's whole effect. Leave it out: the table adds the exposure. For an interaction, give "
                f"{keyword('by')}."
            )
    if len(exposure_and_by) > 1 and exposure_variables == {fold(name) for name in exposure_and_by[1].variables}:
        raise ModelError(
            f"{keyword('by', exposure_and_by[1].name)} is made of the exposure itself. Stratify by another column."
        )


def _complete_cases(
    study: Study, model: Model, exposure_and_by: Sequence[Factor], terms: Sequence[Term], groups: Sequence[str]
) -> list[Cohort]:
    """For each imputation, the couples who have every variable of every model."""
    grouped = [name for factor in exposure_and_by for name in factor.variables]
    adjusted = [name for term in terms for name in term.variables]
    if clocks := clocks_in(study._each[0], exposure_and_by[0].variables):
        raise ModelError(
            f"{clocks[0]!r} is the number of the cycle, which is no exposure. For an effect that changes with time, "
            f"give {keyword('by', f'I({clocks[0]} > 3)')}."
        )

    columns = [Factor.of_column(name).text for name in [*grouped, *adjusted]]
    select = with_formula(model, " + ".join([*columns, *groups])).select
    return [select(study)] if study._stack is None else for_each(study._stack, select, study._each)


def _by_cycle(cohort: Cohort, model: Model, by: Factor) -> Cohort:
    """The cohort with a row for each cycle, so that strata defined by the cycle can be chosen as sets of rows."""
    _require_separable_cycles(by, cohort, model)
    require_cycles(cohort)
    lengths = (cohort.rows.stop - cohort.rows.start).astype(np.intp)
    row, later = expand(lengths)
    start = cohort.rows.start[row] + later
    return cohort.recut(np.append(0, np.cumsum(lengths))[cohort.offsets], row, start=start, stop=start + 1)


def has_slope(cohort: Cohort) -> bool:
    """True if an exposure that is a linear term varies among the cycles at risk."""
    return bool(np.ptp(cohort.rows.values[LEVEL][couples_at_risk(cohort) > 0]) > 0)


def _reference_first(levels: int, base: int) -> np.ndarray:
    return np.array([base, *(place for place in range(levels) if place != base)])


def _with_table_columns(cohort: Cohort, k: int, exposure: Grouping, base: int, by: Grouping | None) -> Cohort:
    """Add the columns `LEVEL`, `SCORE` and, with strata, `STRATUM` to the cohort of imputation k."""
    order = _reference_first(len(exposure.levels), base)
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
        return _counts_by_level(cohort, model, np.zeros(len(cohort.owner), int), 1)
    return _counts_by_level(cohort, model, _reference_first(levels, base)[cohort.rows.values[LEVEL].codes], levels)


def _stratum(cohort: Cohort, inside: np.ndarray) -> Cohort | None:
    return _restricted_to(cohort, inside) if couples_at_risk(cohort)[inside].any() else None


def _require_separable_cycles(by: Factor, cohort: Cohort, model: Model) -> None:
    if not model.info.weights_by_cycle(cohort):
        raise ModelError(
            f"{keyword('by', by.name)} changes from cycle to cycle, and this model cannot be fitted to some of a "
            "couple's cycles. Use HazardRegression on exact times, or the value at the start."
        )


def _is_constant(factor: Factor, cohorts: Sequence[Cohort | None]) -> bool:
    present = [cohort for cohort in cohorts if cohort is not None]
    # A variable that is not among the values is the cycle, which varies.
    if any(name not in cohort.rows.values for cohort in present for name in factor.variables):
        return False
    return all(takes_one_value(factor, cohort) for cohort in present)


def _can_be_coded(factor: Factor, stratum: Cohort) -> bool:
    """False if the stratum lacks what the factor's coding needs, such as its reference level."""
    values = stratum.rows.values
    # A factor in the cycle or in a daily variable is left for the fit to code.
    if any(name not in values or values[name].ndim > 1 for name in factor.variables):
        return True
    try:
        with held_back():
            learn_terms(factor.text, stratum)
    except DataError:
        return False
    return True


def _with_whole_study_coding(
    factor: Factor, stratum: Sequence[Cohort], cohorts: Sequence[Cohort]
) -> tuple[list[Cohort], str]:
    """Code a factor in a stratum as it is coded in the whole study.

    The results are the stratum's cohorts with those columns added, and a formula that is the sum of the columns.
    """
    found = []
    for own, whole in zip(stratum, cohorts, strict=True):
        with held_back():
            terms = learn_terms(f"0 + {factor.text}", whole)  # With no intercept, every level gets a column.
            columns = terms.columns(own.rows.values, len(own.owner))
        found.append({name.replace("`", ""): column for name, column in zip(terms.names, columns, strict=True)})
    meanings = {name: Meaning("number") for made in found for name in made}
    extended = [
        _with_columns(own, {name: np.zeros(len(own.owner)) for name in meanings} | made, meanings)
        for own, made in zip(stratum, found, strict=True)
    ]
    return extended, f"({' + '.join(Factor.of_column(name).text for name in meanings)})"


class _SelectedStudy(Study):
    """A study whose couples are already selected. Its cohort has all the variables, including the table's own."""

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
        """Keep only these variables. The other arguments were applied when the couples were selected."""

        def chosen(by_name: Mapping[str, Any]) -> dict[str, Any]:
            return {name: by_name[name] for name in variables if name in by_name}

        base = self._base
        return replace(base, meanings=chosen(base.meanings), windows=chosen(base.windows)).with_rows(
            values=chosen(base.rows.values)
        )


def _selected_study(study: Study, cohorts: Sequence[Cohort]) -> Study:
    """Wrap these cohorts, one for each imputation of `study`, as a study that can be fitted."""
    studies = [_SelectedStudy(each, cohort) for each, cohort in zip(study._each, cohorts, strict=True)]
    return studies[0] if study._stack is None else Study._stacked(study._stack, studies)


def _restricted_to(cohort: Cohort, inside: np.ndarray) -> Cohort:
    """The couples who have a row `inside` a stratum, with their other rows marked as not at risk.

    The couples who are left out still count as units of a survey.
    """
    member = np.logical_or.reduceat(inside & (cycles_by_row(cohort) > 0), cohort.offsets[:-1])
    chosen = FollowUp(cohort, None).only(inside & member[cohort.owner]).rescaled()
    rows, kept = np.asarray(chosen.source), chosen.cohort
    # A row outside the stratum copies the values of the nearest row inside, so that it adds no level to a factor.
    rows = rows[nearest_rows(kept, inside[rows])]
    return kept.with_rows(values={name: column[rows] for name, column in cohort.rows.values.items()})


def _counts_by_level(cohort: Cohort, model: Model, codes: np.ndarray, levels: int) -> np.ndarray:
    """The unweighted couples, conceptions and cycles at risk in each level, as (levels, 3).

    A couple counts in every level in which it spent a cycle.
    """
    exposed, counts = model.exposed(cohort), cohort.couples.counts[cohort.owner]
    cycles = cycles_by_row(cohort.with_rows(at_risk=exposed))
    couple = cohort.owner if cohort.couples.couple is None else cohort.couples.couple[cohort.owner]
    seen = np.flatnonzero(cycles > 0)
    if not cohort.layout.has_couples:
        # In a table of counts, the couples are those at risk in the first cycle. That fails if any change level.
        first = seen[cohort.rows.stop[seen] == cohort.rows.stop[seen].min()]
        couples = np.bincount(codes[first], counts[first], levels)
        couples = np.where((couples == 0) | varies(cohort, codes).any(), np.nan, couples)
    else:
        first = seen[np.unique(couple[seen] * levels + codes[seen], return_index=True)[1]]
        couples = np.bincount(codes[first], counts[first], levels)
    conceptions = np.bincount(codes[cohort.offsets[1:] - 1], cohort.conceptions, levels)
    totals = np.column_stack([couples, conceptions, np.bincount(codes, counts * cycles, levels)]).astype(float)
    if cohort.sampling.design == "current_duration":  # This design observes no cycles and no conceptions.
        totals[:, 1:] = np.nan
    return totals
