"""An estimate as a saved record, and back. A record whose parts disagree is a ValueError.

Parameters are kept by name, so their order may change between releases.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning
from jaxfecund.errors import ModelError
from jaxfecund.formulas import Terms
from jaxfecund.inference.covariances import bound_directions
from jaxfecund.inference.estimate import STATUSES, Estimate, Group, Thin
from jaxfecund.models.base import Model, Structure, arguments_of
from jaxfecund.models.cycles import Baseline
from jaxfecund.models.groups import name_of
from jaxfecund.models.parameters import MAX_PARAMETERS
from jaxfecund.models.registry import WRAPPERS, model_class
from jaxfecund.models.unknown_acts import Habits
from jaxfecund.models.without_data import blank_assembly
from jaxfecund.notes import Note, verbatim
from jaxfecund.output.saved.records import (
    LARGEST,
    Finite,
    Label,
    Number,
    ProfileInterval,
    SavedColumn,
    SavedFit,
    SavedFormula,
    SavedGroup,
    SavedHabits,
    SavedModel,
    SavedNote,
    SavedParameter,
    SavedStudy,
    Specification,
)
from jaxfecund.output.wording import words_for
from jaxfecund.study.cohort import MAX_CYCLES
from jaxfecund.study.stopping import checked_stopping

_COUNTS = ("couples", "conceptions", "expected")  # of each level of a grouping factor


class UnknownModel(LookupError):
    """The file names a model that is neither built in nor registered."""


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def number_to(value: Any) -> Any:
    """A number in a form that strict JSON can hold: text for an infinity, and None for NaN."""
    if math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return None if math.isnan(value) else float(value)


def number_from(saved: Number) -> float:
    return math.nan if saved is None else float(saved)


def estimate_to(estimate: Estimate) -> SavedFit:
    root = estimate.cov_factor[:, estimate.cov_factor.any(0)]  # without the solver's padding
    if root.shape[1] > MAX_PARAMETERS and np.isfinite(root).all():  # as from the jackknife of many clusters
        root = np.linalg.qr(root.T).R.T
    none = np.zeros((len(root), 0))
    thin, released = estimate.thin or Thin(none, none), bound_directions(estimate, None)
    parameters = [
        SavedParameter(
            name=name,
            estimate=number_to(estimate.reported[k]),
            point=number_to(estimate.values[k]),
            state=STATUSES[estimate.states[k]],
            fixed=bool(estimate.fixed[k]),
            has_se=bool(estimate.measured[k]),
            covariance_root=[number_to(value) for value in root[k]],
            free_directions=[number_to(value) for value in estimate.null_directions[k]],
            profile_intervals=[
                ProfileInterval(float(level), number_to(lower), number_to(upper))
                for (place, level), (lower, upper) in estimate.profiles.items()
                if place == k
            ],
            lr_p_value=number_to(estimate.lr_p_values.get(k, math.nan)),
            bound_directions=[number_to(value) for value in released[k]],
            thin_directions=[number_to(value) for value in thin.directions[k]],
            other_directions=[number_to(value) for value in thin.others[k]],
        )
        for k, name in enumerate(estimate.names)
    ]
    study = SavedStudy(
        design=estimate.design,  # type: ignore[arg-type]
        n_couples=float(estimate.n_couples),
        n_events=float(estimate.n_events),
        pseudo_likelihood=bool(estimate.pseudo),
        fingerprint=estimate.fingerprint,
        n_attempts=None if estimate.attempts is None else float(estimate.attempts),
        n_cycles=float(estimate.n_cycles),
        n_clusters=float(estimate.n_clusters),
        column_labels=dict(estimate.titles),
        stopping=estimate.stopping,
    )
    return SavedFit(
        model=_model_to(estimate.model, estimate.structure),
        study=study,
        loglik=number_to(estimate.loglik),
        covariance=estimate.covariance,  # type: ignore[arg-type]
        parameters=parameters,
        notes=notes_to(estimate.notes, estimate),
        warnings=notes_to(estimate.warnings, estimate),
        df=None if math.isinf(estimate.df) else float(estimate.df),
        baseline_absorbs_constraints=estimate.absorbed,
        penalty=estimate.penalty,  # type: ignore[arg-type]
        shrinkage=float(estimate.shrinkage),
        groups=[_group_to(group, estimate.names) for group in estimate.groups],
    )


def estimate_from(saved: SavedFit) -> Estimate:
    model = _specification_from(saved.model)
    structure, study = _structure_from(saved.model, model), saved.study
    parameters = blank_assembly(model, structure)[0].parameters
    by_name = {entry.name: entry for entry in saved.parameters}
    names = sorted(entry.name for entry in saved.parameters)
    require(names == sorted(parameter.name for parameter in parameters), "the parameters are not the model's")
    require(not isinstance(saved.penalty, dict) or saved.penalty.keys() <= by_name.keys(), "a prior has no parameter")
    entries = [by_name[parameter.name] for parameter in parameters]
    values = np.array([number_from(entry.point) for entry in entries])
    for parameter, value in zip(parameters, values, strict=True):
        usable = abs(value) < LARGEST or (np.isinf(value) and parameter.saturating)
        inside = parameter.lower - 1e-6 <= value <= parameter.upper + 1e-6
        require(usable and inside, f"{parameter.name!r} is outside its range")
    released = np.array([entry.bound_directions for entry in entries], float)
    thin = Thin(
        np.array([it.thin_directions for it in entries], float),
        np.array([it.other_directions for it in entries], float),
    )
    factors = [] if saved.covariance in ("given", "none") else list(map(name_of, model.info.groups))
    require([group.name for group in saved.groups] == factors, "the grouping factors are not the model's")
    return Estimate(
        model=model,
        structure=structure,
        parameters=parameters,
        values=values,
        reported=np.array([number_from(entry.estimate) for entry in entries]),
        states=np.array([entry.state.rank for entry in entries]),
        fixed=np.array([entry.fixed for entry in entries]),
        measured=np.array([entry.has_se for entry in entries]),
        cov_factor=np.array([entry.covariance_root for entry in entries], float),
        null_directions=np.array([entry.free_directions for entry in entries], float),
        covariance=saved.covariance,
        loglik=number_from(saved.loglik),
        n_couples=_count(study.n_couples),
        n_events=_count(study.n_events),
        attempts=None if study.n_attempts is None else _count(study.n_attempts),
        n_cycles=_count(study.n_cycles),
        n_clusters=_count(study.n_clusters),
        pseudo=study.pseudo_likelihood,
        design=study.design,
        stopping=checked_stopping(study.stopping, study.design),
        fingerprint=study.fingerprint,
        titles=study.column_labels,
        notes=notes_from(saved.notes),
        warnings=notes_from(saved.warnings),
        df=saved.df or math.inf,
        lr_p_values={place: it.lr_p_value for place, it in enumerate(entries) if it.lr_p_value is not None},
        bound_directions=released if released.size else None,
        thin=thin if thin.directions.size else None,
        profiles={
            (place, interval.level): (number_from(interval.lower), number_from(interval.upper))
            for place, entry in enumerate(entries)
            for interval in entry.profile_intervals
        },
        absorbed=saved.baseline_absorbs_constraints,
        penalty=saved.penalty,
        shrinkage=saved.shrinkage,
        groups=tuple(_group_from(group, [entry.name for entry in entries]) for group in saved.groups),
    )


def _group_to(group: Group, names: list[str]) -> SavedGroup:
    def numbers(values: np.ndarray) -> list[Any]:
        return [number_to(value) for value in values]

    return SavedGroup(
        name=group.name,
        levels=_plain(group.levels.tolist()),
        effects=numbers(group.effects),
        se=numbers(group.se),
        **{name: numbers(group.counts[name]) for name in _COUNTS},
        slopes=dict(zip(names, map(numbers, group.slopes.T), strict=True)),
        between=dict(zip(names, map(numbers, group.between), strict=True)),
        information=number_to(group.information),
        laplace=group.laplace,
    )


def _group_from(saved: SavedGroup, names: list[str]) -> Group:
    def by_level(values: Sequence[Number]) -> np.ndarray:
        require(len(values) == len(saved.levels), "a grouping factor lacks a value for some level")
        return np.array([number_from(value) for value in values])

    group = Group(
        name=saved.name,
        levels=pd.Index(saved.levels),
        between=np.array([saved.between[name] for name in names], float),
        effects=by_level(saved.effects),
        se=by_level(saved.se),
        slopes=np.column_stack([by_level(saved.slopes[name]) for name in names]),
        information=number_from(saved.information),
        laplace=saved.laplace,
        counts={name: by_level(getattr(saved, name)) for name in _COUNTS},
    )
    require(group.levels.is_unique and group.df > 0, "a grouping factor's levels are too few, or not distinct")
    return group


def notes_to(notes: Sequence[Note], estimate: Estimate) -> list[SavedNote]:
    words = words_for(estimate)
    return [SavedNote(note.code, note.level, str(note), note.for_paper(words)) for note in notes]


def notes_from(saved: Sequence[SavedNote]) -> tuple[Note, ...]:
    return tuple(verbatim(note.level, note.text, note.paper, note.code) for note in saved)


def _count(number: float) -> float:
    """The count as an int if it is exactly whole."""
    return int(number) if number % 1 == 0 and number < 2**53 else number


def _plain(value: Any) -> Any:
    """With Python's own types in place of NumPy's."""
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    if value is not None and type(value) not in (str, int, float, bool):
        raise ModelError(f"The value {value!r} cannot be saved. Code it as a number or as text, and fit again.")
    return value


def _specification_to(model: Model) -> Specification:
    name = type(model).__name__
    if type(model) is not model_class(name):
        raise ModelError(
            f"A {name} model cannot be saved: it holds Python code, or is not registered, and loading runs none. Keep "
            "the script, with the fit's params and cov, and make the fit again from those with jf.from_params."
        )
    arguments: dict[str, Any] = {
        key: _specification_to(value) if name in WRAPPERS and key == "model" else _plain(value)
        for key, value in arguments_of(model).items()
    }
    return Specification(name, arguments)


def _specification_from(saved: Specification) -> Model:
    kind = model_class(saved.name)
    if kind is None:
        raise UnknownModel(saved.name[:100])
    arguments: dict[str, Any] = dict(saved.arguments)
    for name, value in saved.arguments.items():
        if saved.name in WRAPPERS and name == "model":
            arguments[name] = _specification_from(msgspec.convert(value, Specification))
        # Such an argument maps a number of days to a probability, and JSON keys are text.
        elif isinstance(value, dict):
            arguments[name] = msgspec.convert(value, dict[int, Finite], str_keys=True)
    return kind(**arguments)


def _model_to(model: Model, structure: Structure) -> SavedModel:
    specification = _specification_to(model)
    if supplied := [it.name for terms in structure.terms.values() for it in terms.parsed.factors if it.is_supplied]:
        raise ModelError(f"R evaluates the term {supplied[0]}, and a JSON file holds no code. Use R's saveRDS().")
    before_entry: Any = "first_cycle" if structure.copies_first_cycle else None
    if habits := structure.habits:
        before_entry = SavedHabits(["".join(map(str, days)) for days in habits.patterns], list(habits.shares))
    return SavedModel(
        name=specification.name,
        arguments=specification.arguments,
        formulas={
            argument: SavedFormula(terms.formula, terms.names, terms.daily_variables, terms.learnt)
            for argument, terms in structure.terms.items()
        },
        columns={name: _column_to(meaning) for name, meaning in structure.meanings.items()},
        baseline=None if structure.baseline is None else _plain(structure.baseline.groups),
        days=_plain(structure.days),
        treatments=_plain(structure.treatments),
        trial_cycles=int(structure.cycles),
        cycle_variables=structure.clocks,
        before_entry=before_entry,
        windows=_plain(structure.windows),
        reasons=structure.reasons,
        last_exit=structure.last_exit,
        exact_times=structure.exact_times,
    )


def _structure_from(saved: SavedModel, model: Model) -> Structure:
    """Rebuild what the model learnt from its study, and check that its parts agree with the model."""
    traits = model.info
    require(saved.columns.keys() <= set(model.info.variables), "a column is not the model's")
    meanings = {name: _meaning(column) for name, column in saved.columns.items()}
    terms = {
        argument: Terms.restored(entry.formula, entry.learnt, entry.daily, meanings)
        for argument, entry in saved.formulas.items()
    }
    require({argument: it.formula for argument, it in terms.items()} == model.info.formulas, "the formulas disagree")
    require(all(it.names == saved.formulas[key].names for key, it in terms.items()), "a formula has other columns")

    steady = {name for argument, it in terms.items() if argument not in model.info.by_cycle for name in it.variables}
    may_move = set(model.info.formula_variables) - steady
    require(may_move.issuperset(saved.cycle_variables), "the cycle's variables are not the formula's")
    require(saved.windows.keys() <= set(model.info.formula_variables), "a window is of no variable in the formulas")
    windows = [saved.days, *saved.windows.values()]
    require(all(list(days) == sorted(set(days)) for days in windows), "the days are out of order")
    require(all(windows[1:]) and (saved.days or not isinstance(traits.days, str)), "the days are missing")
    if traits.treatment is None:
        require(not saved.treatments and saved.trial_cycles == 0, "it has a trial that the model has not")
    else:
        two_arms = len(saved.treatments) == len(set(saved.treatments)) == 2
        require(two_arms and 1 <= saved.trial_cycles <= model.info.most_cycles, "the trial is not whole")
    require(bool(saved.reasons) == bool(traits.exits), "the reasons for leaving do not suit the model")
    return Structure(
        terms=terms,
        baseline=None if traits.baseline == "constant" else _baseline(saved),
        days=saved.days,
        treatments=saved.treatments,
        cycles=saved.trial_cycles,
        meanings=meanings,
        clocks=saved.cycle_variables,
        windows=saved.windows,
        habits=_habits(saved, model),
        copies_first_cycle=saved.before_entry == "first_cycle" and traits.days is not None,
        reasons=saved.reasons,
        last_exit=saved.last_exit,
        exact_times=saved.exact_times,
    )


def _column_to(meaning: Meaning) -> SavedColumn:
    labels = [Label(code, label) for code, label in meaning.labels.items()]
    return SavedColumn(meaning.kind, meaning.levels, meaning.ordered, labels)  # type: ignore[arg-type]


def _meaning(saved: SavedColumn) -> Meaning:
    levels = saved.levels
    require(len(set(levels)) == len(levels), "a column's levels are not distinct")
    two_codes = len(levels) == 2 and not any(isinstance(level, str | bool) or abs(level) >= 1e308 for level in levels)
    require(levels if saved.type == "category" else two_codes or not levels, "a column's levels do not suit its type")
    return Meaning(saved.type, levels, saved.ordered, {pair.code: pair.label for pair in saved.labels})


def _baseline(saved: SavedModel) -> Baseline:
    if saved.baseline is None:
        raise ValueError("the baseline is missing")
    reached = 0
    for first, last in saved.baseline:
        require(reached < first <= (last or MAX_CYCLES), "the baseline is in disorder")
        reached = last or MAX_CYCLES
    return Baseline(saved.baseline)


def _habits(saved: SavedModel, model: Model) -> Habits | None:
    habits, days = saved.before_entry, model.info.days
    if not isinstance(habits, SavedHabits) or days is None:
        return None
    length = 1 if model.info.combine else len(saved.days if isinstance(days, str) else days)
    require(all(len(pattern) == length for pattern in habits.patterns), "a pattern is not of the days")
    whole = len(habits.shares) == len(habits.patterns) and math.isclose(sum(habits.shares), 1, abs_tol=1e-6)
    require(whole, "the patterns' shares do not add up")
    return Habits(tuple(tuple(map(int, pattern)) for pattern in habits.patterns), tuple(habits.shares))
