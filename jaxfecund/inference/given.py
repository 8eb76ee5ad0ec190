"""Checking the parameter values that a user gives by name, and making an `Estimate` from them for `jf.from_params`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import YES_NO, Meaning
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, place_of
from jaxfecund.inference.probabilities import log_chances, outside
from jaxfecund.models.base import Assembly, Model, Structure, require_model
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.without_data import blank_assembly, named_baseline, named_structure
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword, literal
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import CYCLE

_ROUNDING = 1e-8  # some lower bounds lie just above a round number, so a value may be below its bound by this much
_RUNAWAY = (
    " A fit shows an infinity for a parameter that runs away, and its other values then hold only in that limit, so "
    "they cannot be given back. To use such a fit again, save it and open it with jf.load."
)
_NO_EFFECT = (
    " NaN is taken only where every parameter is given and the others leave this one with no effect, as when two "
    "classes coincide."
)


def numbers_by_name(argument: str, given: Any) -> dict[str, float]:
    if not hasattr(given, "items") or isinstance(given, pd.DataFrame):
        raise ModelError(f"{argument} must map parameters' names to values, as in {literal({'Intercept': -1.1})}.")
    numbers = {}
    for name, value in given.items():
        if str(name) in numbers:
            raise ModelError(f"{argument} gives {name!r} twice.")
        try:
            numbers[str(name)] = float(value)
        except (TypeError, ValueError):
            raise ModelError(f"{argument} gives {name!r} the value {value!r}, which is not a number.") from None
    return numbers


def study_facts(structure: Structure) -> dict[str, list[Any]]:
    """What `Fit.params` carries in its `attrs`, as plain JSON, so that the values keep their meaning elsewhere.

    That is the coding of two-valued columns, such as 1 and 2, and the names of any variables that stand for the cycle.
    """
    numbers = {name: meaning for name, meaning in structure.meanings.items() if meaning.kind == "number"}
    codings = [
        [name, list(m.levels), list(m.labels.items())] for name, m in numbers.items() if m.coding and m.labels != YES_NO
    ]
    facts: dict[str, list[Any]] = {
        "codings": codings,
        "cycle_variables": [name for name in structure.clocks if name != CYCLE],
    }
    return {key: value for key, value in facts.items() if value}


def carried(params: Any) -> tuple[dict[str, Meaning], tuple[str, ...]]:
    """Read back the `study_facts` of values that came from a fit: the columns' codings, and the names of the cycle."""
    facts = params.attrs if isinstance(params, pd.Series) else {}
    meanings = {
        name: Meaning("number", tuple(levels), labels=dict(labels)) for name, levels, labels in facts.get("codings", ())
    }
    return meanings, tuple(facts.get("cycle_variables", ()))


def given_values(argument: str, given: Any, assembly: Assembly) -> dict[int, float]:
    """Check that the given values are in range, and return them by place.

    As in a fit's `params`, ±inf may stand for a chance of 0 or 1, and NaN for a parameter that has no effect.
    """
    parameters = assembly.parameters
    names = [parameter.name for parameter in parameters]
    numbers = numbers_by_name(argument, {} if given is None else given)
    values = {place_of(name, names): number for name, number in numbers.items()}
    filled = np.array([values.get(place, np.nan) for place in range(len(names))])
    if values and len(values) == len(names):
        filled = assembly.rules.fill(names, filled)
    for place, value in values.items():
        parameter, number = parameters[place], filled[place]
        lower = parameter.lower - _ROUNDING if parameter.lower else 0
        inside = lower <= number <= parameter.upper
        if not inside or (np.isinf(number) and not parameter.saturating):
            reason = _RUNAWAY if np.isinf(number) else _NO_EFFECT if np.isnan(number) else ""
            raise ModelError(
                f"{argument} gives {parameter.name!r} the value {value:g}, but it must be a finite number from "
                f"{parameter.lower:g} to {parameter.upper:g}.{reason}"
            )
    return {place: float(np.maximum(value, parameters[place].lower)) for place, value in values.items()}


def require_holdable(places: Iterable[int], parameters: Sequence[ModelParameter]) -> None:
    for place in places:
        if not parameters[place].holdable:
            raise ModelError(f"This model cannot hold {parameters[place].name!r} fixed while it estimates the others.")


def given_estimate(model: Any, params: Any, cov: Any = None, cohort: Cohort | None = None) -> Estimate:
    """Make an `Estimate` from given values and any covariance.

    Levels, knots and centres are learnt from `cohort` if there is one. Otherwise the formula must state them.
    """
    require_model(model)
    given = numbers_by_name("params", params)
    own = model.info.population.from_textbook(given)
    if cohort is None:
        structure, (meanings, clocks) = named_structure(model, list(own)), carried(params)
        clocks = tuple(name for name in model.info.formula_variables if name in (*structure.clocks, *clocks))
        structure = replace(structure, meanings=meanings, clocks=clocks)
    else:
        structure = replace(model.learn(cohort), baseline=named_baseline(model, list(own)))
    assembly, blank = blank_assembly(model, structure)
    names = [parameter.name for parameter in assembly.parameters]
    by_place = given_values("params", own, assembly)
    if missing := [name for name in names if name not in own]:
        raise ModelError(f"params has no value for {', '.join(map(repr, missing))}. Give every parameter one.")
    if not names:
        raise ModelError("The model has no parameters. Give its formula an intercept or a covariate.")
    reported = np.array([by_place[k] for k in range(len(names))])
    factor, measured = np.zeros((len(names), 0)), np.zeros(len(names), bool)
    if cov is not None:
        factor = _jacobian(model, given, names) @ _factor(cov, list(given))
        measured = factor.any(1)
    estimate = Estimate(
        model,
        structure,
        assembly.parameters,
        assembly.rules.fill(names, reported),
        reported,
        states=np.zeros(len(names), int),
        fixed=np.zeros(len(names), bool),
        measured=measured,
        cov_factor=factor,
        null_directions=np.eye(len(names))[:, np.isinf(reported)],
        covariance="none" if cov is None else "given",
        notes=tuple(model.assumptions(blank) + _without_variance(names, measured)),
    )
    _require_feasible(estimate, assembly, blank)
    return estimate


def _without_variance(names: list[str], measured: np.ndarray) -> list[Note]:
    known = [name for name, has in zip(names, measured, strict=True) if not has]
    if not (known and measured.any()):
        return []
    sentence = "Intervals take {known:names} as known, having no variance."
    return [information("known", sentence, paper="Intervals took {known:names} as known.", known=known)]


def _require_feasible(estimate: Estimate, assembly: Assembly, blank: Cohort) -> None:
    """Refuse values that are impossible whatever the covariates. The others are checked when covariates are given."""
    structure, values = estimate.structure, estimate.values
    problem = assembly.problem(blank, np.ones(len(assembly.sample)))
    if problem.inequalities is not None and problem.report is None:
        for normal, bound in zip(*problem.inequalities, strict=True):
            if sum((normal[normal != 0] * values[normal != 0]).tolist()) > bound + 1e-9:
                sides = [" + ".join(np.array(problem.names)[sign * normal > 0]) for sign in (1, -1)]
                raise ModelError(f"In params, {sides[0]} must be at most {sides[1] or f'{bound:g}'}.")
    broken = not any(terms.names for terms in structure.terms.values()) and bool(outside(assembly, values).any())
    if structure.treatments:  # In each arm, the chances of failing and of conceiving in cycle 1 must add up to 1.
        arms, events = np.array([0, 0, 1, 1]), np.array([False, True, False, True])
        both = blank.observe(arms, np.zeros(4), np.ones(4), events)
        broken = not np.allclose(np.exp(log_chances(estimate, both)[0]).sum(), 2)
    if broken:
        raise ModelError(
            "These params give a chance of conception outside 0 to 1, or take another quantity past its range. Check "
            "that each is on the scale of the model's link, as the log of a probability is for "
            f"{keyword('link', 'log')}."
        )
    assembly.rules.require_possible(dict(zip(estimate.names, values, strict=True)))


def _factor(cov: Any, names: list[str]) -> np.ndarray:
    """Check the user's covariance, and return its factor. A row of NaN, as for an estimate on a bound, counts as 0."""
    if isinstance(cov, Mapping):
        cov = pd.DataFrame(cov)
    if isinstance(cov, pd.DataFrame) and not all(isinstance(axis, pd.RangeIndex) for axis in cov.axes):
        if any(sorted(map(str, axis)) != sorted(names) for axis in cov.axes):
            raise ModelError(f"cov must have a row and a column for each name in params: {', '.join(names)}.")
        cov = cov.rename(index=str, columns=str).loc[names, names]
    try:
        matrix = np.atleast_2d(np.array(cov, float))
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2:
        raise ModelError(
            f"cov must be a {len(names)} by {len(names)} matrix of numbers, in the order of params. Standard errors "
            "alone give np.diag(se**2), which ignores the correlations and so gives predictions wrong intervals."
        )
    absent = np.isnan(matrix).all(0)
    matrix[absent] = matrix[:, absent] = 0
    se = np.sqrt(np.abs(matrix.diagonal()))
    if np.isfinite(matrix).all():
        unit = np.where(se > 0, se, 1)
        correlation = matrix / np.outer(unit, unit)
        values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
        if np.allclose(correlation, correlation.T, rtol=0, atol=1e-6) and values[0] > -1e-6:
            return se[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    raise ModelError(
        "cov is not a covariance matrix: it must be finite and symmetric, and give no combination of the parameters "
        "a negative variance. If it was rounded for print, more digits may be needed."
    )


def _jacobian(model: Model, given: dict[str, float], names: list[str]) -> np.ndarray:
    """The derivatives of the model's own parameters with respect to the given ones, such as `alpha` and `beta`.

    They are central differences, or one-sided ones at the end of a range.
    """
    if given.keys() == set(names):
        return np.equal.outer(names, list(given)).astype(float)
    slopes = np.zeros((len(names), len(given)))
    for column, (name, value) in enumerate(given.items()):
        points, results = [], []
        for moved in value + 1e-6 * (abs(value) or 1e-3) * np.array([-1, 0, 1]):
            try:
                own = model.info.population.from_textbook({**given, name: moved})
            except ModelError:
                continue
            points.append(moved)
            results.append(np.array([own[key] for key in names]))
        slopes[:, column] = (results[-1] - results[0]) / (points[-1] - points[0])
    return slopes
