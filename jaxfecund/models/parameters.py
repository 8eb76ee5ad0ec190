"""The description of a model's parameter. Other layers decide by these fields, and never by a parameter's name."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

MAX_PARAMETERS = 500


class Role(Enum):
    LEVEL = auto()  # an intercept, or whatever else sets the chances of conceiving
    BASELINE = auto()  # the intercept of one group of cycles
    EFFECT = auto()  # a covariate's effect, for which 0 is a null hypothesis of interest
    HETEROGENEITY = auto()  # how far couples differ
    SHARE = auto()  # a proportion of couples or of cycles
    GROUPS = auto()  # how far groups differ, such as clinics


@dataclass(frozen=True)
class ModelParameter:
    """One of a model's parameters, as users see it."""

    name: str
    start: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    role: Role = Role.LEVEL
    null: float | None = None  # the value at which its part of the model vanishes, if there is one
    through: str | None = None  # another parameter, such that this one has no effect if that is at its `null`
    noun: str | None = None  # what a methods paragraph calls it
    measure: str | None = None  # what exp(estimate) is; a `Measure`, if it compares couples' chances of conceiving
    smooth: float | None = None  # the SD of a normal prior on second differences, among all parameters that have one

    # How it is searched for.
    ceiling: float = np.inf  # how far up a search goes before it calls the parameter infinite
    other_starts: tuple[float, ...] = ()  # values near which the likelihood may have another maximum
    multistart_above_se: float = np.inf  # they are tried if its standard error is above this
    relative: bool = False  # whether it is on a natural scale, so that a step is judged relative to its value
    saturating: bool = False  # whether infinity is a legitimate estimate, which makes a probability 0 or 1
    holdable: bool = True  # whether it can be fixed while others are estimated
    profiled: bool = False  # whether its interval is always by profile likelihood

    # Where it comes from.
    term: str | None = None  # the name under which it is tested together with others
    column: tuple[str, str] | None = None  # the argument that has its formula, and the column that it multiplies
    day: int | None = None  # if that column has a coefficient for each day
    whole: ModelParameter | None = None  # for a coefficient such as sterile.age, the parameter that it models

    def but(self, **changes: Any) -> ModelParameter:
        """A copy with these changes. `dataclasses.replace` would take a tenth of the time to set up a small fit."""
        other = object.__new__(ModelParameter)
        vars(other).update(vars(self), **changes)
        return other


def link_of(link: str, value: float) -> float:
    """Apply a link to a chance or another parameter."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if link == "logit":
            return float(np.log(value) - np.log1p(-value))
        if link == "cloglog":
            return float(np.log(-np.log1p(-value)))
        if link == "log":
            return float(np.log(value))
        return float(1 / value if link == "inverse" else value)
