"""Values that a user gives for parameters, by name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.clock import CYCLE
from jaxfecund.data.codebook import YES_NO, Meaning
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import place_of
from jaxfecund.models.base import Model, Structure
from jaxfecund.models.parameters import Unknown

_ROUNDING = 1e-8  # by which a value may lie below a bound that stands a hair inside a round number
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
        raise ModelError(f"{argument} must map parameters' names to values, as in {{'Intercept': -1.1}}.")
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
    """What a fit's `params` carry in their `attrs`, where the names alone would mislead. It is plain JSON."""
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
    """From the `study_facts` of values that came from a fit: the columns' codings, and the names of the cycle."""
    facts = params.attrs if isinstance(params, pd.Series) else {}
    meanings = {
        name: Meaning("number", tuple(levels), labels=dict(labels)) for name, levels, labels in facts.get("codings", ())
    }
    return meanings, tuple(facts.get("cycle_variables", ()))


def given_values(argument: str, given: Any, model: Model, unknowns: Sequence[Unknown]) -> dict[int, float]:
    """By place, each inside its range. As in a fit's `params`, ±inf is a chance of 0 or 1, and NaN has no effect."""
    names, numbers = [unknown.name for unknown in unknowns], numbers_by_name(argument, {} if given is None else given)
    values = {place_of(name, names): number for name, number in numbers.items()}
    filled = np.array([values.get(place, np.nan) for place in range(len(names))])
    if values and len(values) == len(names):
        filled = model._filled(names, filled)
    for place, value in values.items():
        unknown, number = unknowns[place], filled[place]
        inside = unknown.lower - _ROUNDING * bool(unknown.lower) <= number <= unknown.upper
        if not inside or (np.isinf(number) and not unknown.saturating):
            reason = _RUNAWAY if np.isinf(number) else _NO_EFFECT if np.isnan(number) else ""
            raise ModelError(
                f"{argument} gives {unknown.name!r} the value {value:g}, but it must be a finite number from "
                f"{unknown.lower:g} to {unknown.upper:g}.{reason}"
            )
    return {place: float(np.maximum(value, unknowns[place].lower)) for place, value in values.items()}


def require_holdable(places: Iterable[int], unknowns: Sequence[Unknown]) -> None:
    for place in places:
        if not unknowns[place].holdable:
            raise ModelError(f"This model cannot hold {unknowns[place].name!r} fixed while it estimates the others.")
