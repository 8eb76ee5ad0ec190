"""Whether one fitted model is a special case of another, and which parameters that puts on their bounds."""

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
from jaxfecund.models.imperfections import shift_chances
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.trials import why_not_nested
from jaxfecund.spelling import call


@dataclass(frozen=True)
class Nesting:
    bounded: list[str]  # the larger model's free parameters that the null puts on a bound
    checked: bool  # False where it can be neither shown nor ruled out


def refuse(reason: str) -> NoReturn:
    raise ModelError(
        f"The first model is not a special case of the second: {reason}. A likelihood-ratio test needs nested models, "
        f"the smaller first. Compare others by AIC, with {call('jf.compare')}."
    )


def refuse_classes(small: Estimate, large: Estimate) -> None:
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
    """The smaller fit, with each grouping factor's variance named as the larger fit names the same groups.

    If no two clinics have a doctor of the same name, (1 | doctor) is the (1 | clinic:doctor) of (1 | clinic/doctor).
    """

    def partitions(fit: Fit) -> dict[str, bytes]:
        cohort = fit._cohort
        found = {} if cohort is None else {factor: Levels.of(factor, cohort) for factor in fit.model.info.groups}
        return {variance_of(it).name: pd.factorize(levels.codes)[0].tobytes() for it, levels in found.items() if levels}

    theirs = {partition: name for name, partition in partitions(larger).items()}
    names = {name: theirs.get(partition, name) for name, partition in partitions(smaller).items()}
    parameters = tuple(it.but(name=names.get(it.name, it.name)) for it in smaller._estimate.parameters)
    return Fit(replace(smaller._estimate, parameters=parameters), smaller._fit_data)


def nesting(smaller: Fit, larger: Fit) -> Nesting:
    """Raises `ModelError` where the models can be seen not to be nested."""
    small, large = smaller._estimate, larger._estimate
    first, second = small.model.info, large.model.info
    if first.treatment and second.treatment:
        if reason := why_not_nested(large.model, small.model):
            refuse(reason)
        return Nesting(_bounded(small, large), _check_formulas(smaller, larger))
    if first.treatment or second.treatment or first.function != second.function:
        return Nesting(_bounded(small, large), False)
    _check_exposure(smaller, larger)
    baseline = large.structure.baseline
    plain = not small.covariates and not (first.exits and (small.clocks or first.exits == "informative"))
    # With several attempts, heterogeneity is more than a shape of the curve: it also links them.
    linked = small.attempts is not None and (_mixed(small) or _mixed(large))
    linked = linked or bool(_group_variances(small))  # and so do groups, with their couples
    if baseline and all(start == end for start, end in baseline.groups) and plain and not linked:
        # A free baseline holds every curve.
        return Nesting([name for name in _group_variances(large) if name not in large.held], True)
    _check_parts(small, large)
    if second.function is None:
        _check_family(small, large)
    else:
        _check_distribution(small, large)
    # A formula that holds the cycle may do the work of the smaller model's baseline.
    shown = _steps(small) <= _steps(large) or not large.truth.clocks
    return Nesting(_bounded(small, large), _check_formulas(smaller, larger) and shown)


def _steps(estimate: Estimate) -> set[int]:
    """The cycles at which the baseline changes."""
    return set(estimate.structure.baseline.firsts[1:]) if estimate.structure.baseline else set()


def _parts(estimate: Estimate) -> list[ModelParameter]:
    """What the model could do without, if it is there and is not held at the value at which it vanishes."""
    wholes = dict.fromkeys(parameter.whole or parameter for parameter in estimate.parameters)
    return [part for part in wholes if part.null is not None and estimate.held.get(part.name) != part.null]


def _group_variances(estimate: Estimate) -> list[str]:
    return [part.name for part in _parts(estimate) if part.role is Role.GROUPS]


def _lacks(estimate: Estimate, part: ModelParameter) -> bool:
    """Whether a model has nothing like this part of another. Any spread among couples is like any other."""
    if part.role is Role.HETEROGENEITY:
        return all(own.role is not part.role for own in _parts(estimate))
    return all(own.name != part.name for own in _parts(estimate))


def _mixed(estimate: Estimate) -> bool:
    """Whether couples with the same covariates differ."""
    return estimate.model.info.classes > 1 or any(part.role is Role.HETEROGENEITY for part in _parts(estimate))


def _bounded(small: Estimate, large: Estimate) -> list[str]:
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
        if null.get(name, np.nan if name in small.names else 0) != value:
            refuse(f"the second holds {name!r} at {value:g}, and the first does not")
    return [u.name for u in large.parameters if u.name not in large.held and null.get(u.name) in (u.lower, u.upper)]


def _check_exposure(smaller: Fit, larger: Fit) -> None:
    idle = []
    for fit in (smaller, larger):
        cohort = fit._cohort
        if cohort is None:
            return
        exposed = exposed_under_null(fit.model, cohort)
        cycles = cohort.couples.counts[cohort.owner] * (cohort.rows.stop - cohort.rows.start)
        idle.append(0 if exposed is None else cycles[~exposed].sum())
    if not np.isclose(idle[0], idle[1]):
        refuse("they differ in which cycles are at risk, as when only one of them needs intercourse in the window")


def _links(small: Estimate, large: Estimate) -> list[str]:
    """A model with no choice of link has covariates that multiply its rate."""
    return [estimate.model.info.link or "cloglog" for estimate in (small, large)]


def _check_parts(small: Estimate, large: Estimate) -> None:
    for part in _parts(small):
        if part.role is not Role.HETEROGENEITY and _lacks(large, part):
            refuse(f"only the first has {part.name!r}")


def _check_distribution(small: Estimate, large: Estimate) -> None:
    if _mixed(small) and not (
        small.model.info.population.family == large.model.info.population.family and _mixed(large)
    ):
        refuse("the second does not have the first's distribution of fecundability among couples")


def _check_family(small: Estimate, large: Estimate) -> None:
    first, second = small.model.info, large.model.info
    links, mixed = _links(small, large), _mixed(small)
    if not _steps(small) <= _steps(large) and not large.truth.clocks:
        refuse("its baseline changes at cycles where the second's does not")
    if mixed and links == ["inverse", "inverse"] and second.baseline == "cycle" and small.attempts is None:
        return  # 1 / hazard is a line in the cycle, which a free baseline holds
    _check_distribution(small, large)
    alike = small.model.info.population.family == large.model.info.population.family
    # One number for each group of couples is the same model on any link, unless an effect is added on that scale.
    columns, scaled = len(small.structure.terms["formula"].names), mixed and not small.model.info.population.marginal
    scaled = scaled or bool(_group_variances(small))
    if links[0] != links[1] and (scaled or columns > 1 or (columns and (mixed or _steps(small)))):
        refuse(f"its link is {links[0]!r} and the second's is {links[1]!r}")
    shared = set(small.model.info.variables) & set(large.model.info.variables)
    if first.days and not (alike and first.combine == second.combine and shared):
        refuse("they combine the days of intercourse differently")
    assumed = {(repr(it.unlogged), tuple(shift_chances(it.ovulation_error).items())) for it in (first, second)}
    if first.days and len(assumed) > 1:
        refuse("they differ in ovulation_error or unlogged, which are assumed and not estimated")
    if first.days and (mixed or first.sterile) and (small.structure.habits is None) != (large.structure.habits is None):
        refuse("only one averages over intercourse before entry")


def _effects(estimate: Estimate, argument: str) -> dict[str, str]:
    """A formula's columns whose coefficients are not held at 0, with the names of those."""
    free = (parameter for parameter in estimate.parameters if estimate.held.get(parameter.name) != 0)
    return {
        parameter.column[1]: parameter.name
        for parameter in free
        if parameter.column and parameter.column[0] == argument
    }


def _check_formulas(smaller: Fit, larger: Fit) -> bool:
    """Whether each of the smaller model's columns is shown to be among the larger's, or a combination of them."""
    small, large = smaller._estimate, larger._estimate
    checked, links = True, set(_links(small, large))
    for key in small.structure.terms:
        effects = _effects(small, key)
        ours, theirs = list(effects), list(_effects(large, key))
        extra = [name for name in ours if name not in theirs]
        if not extra and (len(links) == 1 or not ours):
            continue
        if not theirs:
            refuse(f"only the first has {effects[extra[0]]!r}")
        if not (smaller._fit_data and larger._fit_data and smaller._fit_data.study is larger._fit_data.study):
            checked = False
            continue
        timed = bool(small.clocks or large.clocks)
        (inner, cycles), (outer, _) = _columns(smaller, key, ours, timed), _columns(larger, key, theirs, timed)
        if len(links) > 1 and len(np.unique(inner)) > 2:
            refuse("their links differ")
        if len(inner) != len(outer):
            checked = False
            continue
        outer = np.column_stack([np.ones(len(outer)), outer])
        rest = np.abs(inner - outer @ np.linalg.lstsq(outer, inner)[0]).max(0)
        if (rest > 1e-6).any():
            if large.structure.baseline is None or not _by_cycle(cycles, inner[:, rest > 1e-6]):
                refuse(f"only the first has {effects[ours[rest.argmax()]]!r}")
            checked = False
    return checked


def _columns(fit: Fit, key: str, names: list[str], timed: bool) -> tuple[np.ndarray, np.ndarray]:
    """These columns of a formula, centred and scaled, and the cycles in which the rows end.

    There is a line for each day of each of the cohort's rows or, if `timed`, of each of its cycles.
    """
    terms, cohort = fit._estimate.structure.terms[key], fit.model.info.read_by(fit._data("").cohort, key)
    rows, cycles = each_cycle(cohort) if timed else (np.arange(len(cohort.rows.stop)), cohort.rows.stop)
    values = {
        name: cohort.rows.values[name][rows] if name in cohort.rows.values else cycles for name in terms.variables
    }
    columns = terms.columns(values, len(rows))
    wanted = [column.T for name, column in zip(terms.names, columns, strict=True) if name in names]
    matrix = np.column_stack([column.ravel() for column in np.broadcast_arrays(*wanted)]).astype(float)
    matrix -= matrix.mean(0)
    return matrix / np.maximum(np.abs(matrix).max(0), 1e-300), cycles


def _by_cycle(cycles: np.ndarray, columns: np.ndarray) -> bool:
    """Whether these columns depend only on the cycle, so that a baseline may hold them."""
    _, first, place = np.unique(cycles, return_index=True, return_inverse=True)
    return len(columns) == len(place) and np.allclose(columns, columns[first[place]])
