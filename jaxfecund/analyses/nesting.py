"""Checking that one fitted model is a special case of another, as a likelihood-ratio test requires.

The check also finds which parameters the smaller model puts on a bound, since those change the test's null
distribution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.results import Fit
from jaxfecund.models.by_days import exposed_under_null
from jaxfecund.models.cycles import each_cycle
from jaxfecund.models.groups import Levels, variance_of
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.trials import why_not_nested
from jaxfecund.models.unknown_acts import shift_chances
from jaxfecund.spelling import call


@dataclass(frozen=True)
class Nesting:
    bounded: list[str]  # the larger model's free parameters that the null hypothesis puts on a bound
    checked: bool  # False if nesting could be neither proved nor disproved


def refuse_as_not_nested(reason: str) -> NoReturn:
    raise ModelError(
        f"The first model is not a special case of the second: {reason}. A likelihood-ratio test needs nested models, "
        f"the smaller first. Compare others by AIC, with {call('jf.compare')}."
    )


def refuse_test_of_classes(small: Estimate, large: Estimate) -> None:
    """Refuse two fits that differ in their number of latent classes."""
    counts = small.model.info.classes, large.model.info.classes
    shares = [
        parameter.name for parameter in small.parameters if parameter.role is Role.SHARE and parameter.null is None
    ]
    if counts[0] != counts[1] or any(small.held.get(name) in (0, 1) for name in shares):
        raise ModelError(
            "The likelihood ratio for the number of classes has no chi-square distribution, since an empty class has "
            f"no fecundability to estimate. Choose the number by BIC, with {call('jf.compare')}."
        )


def with_names_of(smaller: Fit, larger: Fit) -> Fit:
    """Rename the smaller fit's group variances, so that the same grouping has the same name in both fits.

    For example, if no two clinics have a doctor of the same name, then (1 | doctor) divides the couples just as the (1
    | clinic:doctor) within (1 | clinic/doctor) does.
    """

    def partitions(fit: Fit) -> dict[str, bytes]:
        cohort = fit._cohort
        found = {} if cohort is None else {factor: Levels.of(factor, cohort) for factor in fit.model.info.groups}
        return {variance_of(it).name: pd.factorize(levels.codes)[0].tobytes() for it, levels in found.items() if levels}

    larger_names = {partition: name for name, partition in partitions(larger).items()}
    names = {name: larger_names.get(partition, name) for name, partition in partitions(smaller).items()}
    parameters = tuple(it.but(name=names.get(it.name, it.name)) for it in smaller._estimate.parameters)
    return Fit(replace(smaller._estimate, parameters=parameters), smaller._fit_data)


def check_nesting(smaller: Fit, larger: Fit) -> Nesting:
    """Find how the smaller model lies within the larger. Raise `ModelError` if it clearly does not."""
    small, large = smaller._estimate, larger._estimate
    first, second = small.model.info, large.model.info
    if first.treatment and second.treatment:
        if reason := why_not_nested(large.model, small.model):
            refuse_as_not_nested(reason)
        return Nesting(_bounded_under_null(small, large), _check_formulas(smaller, larger))
    if first.treatment or second.treatment or first.function != second.function:
        return Nesting(_bounded_under_null(small, large), False)
    _check_cycles_at_risk(smaller, larger)
    baseline = large.structure.baseline
    free_baseline = baseline is not None and all(start == end for start, end in baseline.groups)
    exits_add_structure = first.exits and (small.clocks or first.exits == "informative")
    # Heterogeneity makes a couple's attempts dependent, and a group effect makes the group's couples dependent.
    dependent_attempts = small.attempts is not None and (_is_heterogeneous(small) or _is_heterogeneous(large))
    dependent = dependent_attempts or _group_variances(small)
    if free_baseline and not (small.covariates or exits_add_structure or dependent):
        # The smaller model is then just one survival curve, and a parameter for each cycle can reproduce any curve.
        return Nesting([name for name in _group_variances(large) if name not in large.held], True)
    _check_parts(small, large)
    if second.function is None:
        _check_family(small, large)
    else:
        _check_distribution(small, large)
    # If the larger model's formula has terms in the cycle, they may or may not span the smaller model's baseline.
    baseline_checked = _baseline_changes(small) <= _baseline_changes(large) or not large.true_time.clocks
    return Nesting(_bounded_under_null(small, large), _check_formulas(smaller, larger) and baseline_checked)


def _baseline_changes(estimate: Estimate) -> set[int]:
    """The cycles at which the baseline changes."""
    return set(estimate.structure.baseline.firsts[1:]) if estimate.structure.baseline else set()


def _optional_parts(estimate: Estimate) -> list[ModelParameter]:
    """The components that a model could do without, such as a sterile share, a frailty or a group variance.

    A component that is fixed at the value at which it vanishes counts as absent.
    """
    wholes = dict.fromkeys(parameter.whole or parameter for parameter in estimate.parameters)
    return [part for part in wholes if part.null is not None and estimate.held.get(part.name) != part.null]


def _group_variances(estimate: Estimate) -> list[str]:
    return [part.name for part in _optional_parts(estimate) if part.role is Role.GROUPS]


def _lacks(estimate: Estimate, part: ModelParameter) -> bool:
    """True if the model has no counterpart of another model's component. Any two kinds of heterogeneity match."""
    if part.role is Role.HETEROGENEITY:
        return all(own.role is not part.role for own in _optional_parts(estimate))
    return all(own.name != part.name for own in _optional_parts(estimate))


def _is_heterogeneous(estimate: Estimate) -> bool:
    """True if couples with the same covariates can differ in fecundability."""
    return estimate.model.info.classes > 1 or any(part.role is Role.HETEROGENEITY for part in _optional_parts(estimate))


def _bounded_under_null(small: Estimate, large: Estimate) -> list[str]:
    """The larger model's free parameters that the null hypothesis puts on a bound.

    A null hypothesis under which some tested parameter has no effect is refused, since the statistic is not chi-square.
    """
    null: dict[str, float] = dict(small.held)
    for part in (parameter.whole or parameter for parameter in large.parameters):
        if part.null is not None and _lacks(small, part):
            null[part.name] = part.null
        if part.name not in large.names and null.get(part.name) in (part.lower, part.upper):
            raise ModelError(
                f"The covariates of {part.name!r} have no effect where it is {null[part.name]:g}, so the likelihood "
                f"ratio has no chi-square distribution. Test in two steps: first {part.name} without covariates, "
                "then them."
            )
    for parameter in large.parameters:
        if parameter.through and parameter.name not in large.held and null.get(parameter.through) == 0:
            raise ModelError(
                f"{parameter.name!r} has no effect where {parameter.through!r} is 0, so the likelihood ratio has no "
                f"chi-square distribution. Test in two steps: first {parameter.through} without it, then it."
            )
    for name, value in large.held.items():
        # A parameter that the smaller model lacks is 0 under the null hypothesis. One that it estimates has no value.
        if null.get(name, np.nan if name in small.names else 0) != value:
            refuse_as_not_nested(f"the second holds {name!r} at {value:g}, and the first does not")
    return [u.name for u in large.parameters if u.name not in large.held and null.get(u.name) in (u.lower, u.upper)]


def _check_cycles_at_risk(smaller: Fit, larger: Fit) -> None:
    """Refuse two models that disagree on how many cycles were at risk."""
    not_at_risk = []
    for fit in (smaller, larger):
        cohort = fit._cohort
        if cohort is None:
            return
        exposed = exposed_under_null(fit.model, cohort)
        cycles = cohort.couples.counts[cohort.owner] * (cohort.rows.stop - cohort.rows.start)
        not_at_risk.append(0 if exposed is None else cycles[~exposed].sum())
    if not np.isclose(not_at_risk[0], not_at_risk[1]):
        refuse_as_not_nested(
            "they differ in which cycles are at risk, as when only one of them needs intercourse in the window"
        )


def _links(small: Estimate, large: Estimate) -> list[str]:
    """The two models' links. In a model with no choice of link, covariates multiply a rate, as under cloglog."""
    return [estimate.model.info.link or "cloglog" for estimate in (small, large)]


def _check_parts(small: Estimate, large: Estimate) -> None:
    for part in _optional_parts(small):
        if part.role is not Role.HETEROGENEITY and _lacks(large, part):
            refuse_as_not_nested(f"only the first has {part.name!r}")


def _check_distribution(small: Estimate, large: Estimate) -> None:
    if _is_heterogeneous(small) and not (
        small.model.info.population.family == large.model.info.population.family and _is_heterogeneous(large)
    ):
        refuse_as_not_nested("the second does not have the first's distribution of fecundability among couples")


def _check_family(small: Estimate, large: Estimate) -> None:
    """Refuse built-in models whose baselines, distributions, links or treatments of days rule out nesting."""
    first, second = small.model.info, large.model.info
    links, mixed = _links(small, large), _is_heterogeneous(small)
    if not _baseline_changes(small) <= _baseline_changes(large) and not large.true_time.clocks:
        refuse_as_not_nested("its baseline changes at cycles where the second's does not")
    if mixed and links == ["inverse", "inverse"] and second.baseline == "cycle" and small.attempts is None:
        return  # In the beta-geometric model 1 / hazard is linear in the cycle, which a free baseline can reproduce.
    _check_distribution(small, large)
    same_family = first.population.family == second.population.family
    # With at most one column, the formula may just give each of two groups its own chance, which any link can do. That
    # fails once a random effect or a changing baseline is added on the link's scale.
    columns = len(small.structure.terms["formula"].names)
    random_effect_on_link = (mixed and not first.population.marginal) or _group_variances(small)
    link_matters = random_effect_on_link or columns > 1 or (columns == 1 and (mixed or _baseline_changes(small)))
    if links[0] != links[1] and link_matters:
        refuse_as_not_nested(f"its link is {links[0]!r} and the second's is {links[1]!r}")
    shared = set(first.variables) & set(second.variables)
    if first.days and not (same_family and first.combine == second.combine and shared):
        refuse_as_not_nested("they combine the days of intercourse differently")
    assumed = {(repr(it.unlogged), tuple(shift_chances(it.ovulation_error).items())) for it in (first, second)}
    if first.days and len(assumed) > 1:
        refuse_as_not_nested("they differ in ovulation_error or unlogged, which are assumed and not estimated")
    if first.days and (mixed or first.sterile) and (small.structure.habits is None) != (large.structure.habits is None):
        refuse_as_not_nested("only one averages over intercourse before entry")


def _effects(estimate: Estimate, argument: str) -> dict[str, str]:
    """Map a formula's columns to the names of their coefficients, leaving out any that are fixed at 0."""
    free = (parameter for parameter in estimate.parameters if estimate.held.get(parameter.name) != 0)
    return {
        parameter.column[1]: parameter.name
        for parameter in free
        if parameter.column and parameter.column[0] == argument
    }


def _check_formulas(smaller: Fit, larger: Fit) -> bool:
    """True if the larger model's columns are shown to span the smaller's, and False if that is unknown.

    If they are shown not to, the test is refused.
    """
    small, large = smaller._estimate, larger._estimate
    checked, links = True, set(_links(small, large))
    for argument in small.structure.terms:
        effects = _effects(small, argument)
        small_columns, large_columns = list(effects), list(_effects(large, argument))
        extra = [name for name in small_columns if name not in large_columns]
        if not extra and (len(links) == 1 or not small_columns):
            continue
        if not large_columns:
            refuse_as_not_nested(f"only the first has {effects[extra[0]]!r}")
        if not (smaller._fit_data and larger._fit_data and smaller._fit_data.study is larger._fit_data.study):
            checked = False
            continue
        by_cycle = bool(small.clocks or large.clocks)
        (small_matrix, cycles), (large_matrix, _) = (
            _scaled_columns(smaller, argument, small_columns, by_cycle),
            _scaled_columns(larger, argument, large_columns, by_cycle),
        )
        if len(links) > 1 and len(np.unique(small_matrix)) > 2:
            refuse_as_not_nested("their links differ")
        if len(small_matrix) != len(large_matrix):
            checked = False
            continue
        large_matrix = np.column_stack([np.ones(len(large_matrix)), large_matrix])
        residuals = np.abs(small_matrix - large_matrix @ np.linalg.lstsq(large_matrix, small_matrix)[0]).max(0)
        if (residuals > 1e-6).any():
            if large.structure.baseline is None or not _depend_only_on_cycle(cycles, small_matrix[:, residuals > 1e-6]):
                refuse_as_not_nested(f"only the first has {effects[small_columns[residuals.argmax()]]!r}")
            checked = False
    return checked


def _scaled_columns(fit: Fit, argument: str, names: list[str], by_cycle: bool) -> tuple[np.ndarray, np.ndarray]:
    """The named columns of a formula, centred and scaled, and the cycle in which each of the cohort's rows ends.

    The matrix has a line for each of the cohort's rows or, with `by_cycle`, for each cycle. In a diary it has a line
    for each day of those.
    """
    terms, cohort = fit._estimate.structure.terms[argument], fit.model.info.read_by(fit._data("").cohort, argument)
    rows, cycles = each_cycle(cohort) if by_cycle else (np.arange(len(cohort.rows.stop)), cohort.rows.stop)
    values = {
        name: cohort.rows.values[name][rows] if name in cohort.rows.values else cycles for name in terms.variables
    }
    columns = terms.columns(values, len(rows))
    wanted = [column.T for name, column in zip(terms.names, columns, strict=True) if name in names]
    matrix = np.column_stack([column.ravel() for column in np.broadcast_arrays(*wanted)]).astype(float)
    matrix -= matrix.mean(0)
    return matrix / np.maximum(np.abs(matrix).max(0), 1e-300), cycles


def _depend_only_on_cycle(cycles: np.ndarray, columns: np.ndarray) -> bool:
    """True if these columns depend only on the cycle, in which case a baseline might span them."""
    _, first, place = np.unique(cycles, return_index=True, return_inverse=True)
    return len(columns) == len(place) and np.allclose(columns, columns[first[place]])
