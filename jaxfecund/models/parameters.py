"""A model's parameters. The rest of the package goes by these fields, and never by a parameter's name."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

MAX_PARAMETERS = 500


class Role(Enum):
    LEVEL = auto()  # an intercept, or whatever else sets the chances of conceiving
    BASELINE = auto()  # the level of one group of cycles
    EFFECT = auto()  # of a covariate, so that 0 is a null hypothesis of interest
    HETEROGENEITY = auto()  # how far couples differ
    SHARE = auto()  # of couples, or of cycles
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
    through: str | None = None  # the parameter at whose `null` this one has no effect
    noun: str | None = None  # what a methods paragraph calls it
    measure: str | None = None  # what exp(estimate) is; a `Measure`, if it compares couples' chances of conceiving
    smooth: float | None = None  # the SD of a normal prior on the second differences of the parameters that set this

    # How it is searched for.
    ceiling: float = np.inf  # how far up a search goes before it calls the parameter infinite
    other_starts: tuple[float, ...] = ()  # values near which the likelihood may have another maximum
    multistart_above_se: float = np.inf  # they are tried if its standard error is above this
    relative: bool = False  # whether it is on a natural scale, where a step is judged beside the value itself
    saturating: bool = False  # whether infinity is a legitimate estimate, which makes a probability 0 or 1
    holdable: bool = True  # whether it can be fixed while others are estimated
    profiled: bool = False  # whether its interval is always by profile likelihood

    # Where it comes from.
    term: str | None = None  # the name under which it is tested together with others
    column: tuple[str, str] | None = None  # the argument that has its formula, and the column that it multiplies
    day: int | None = None  # if that column has a coefficient for each day
    whole: ModelParameter | None = (
        None  # the parameter, such as the sterile share, of whose regression it is a coefficient
    )

    def but(self, **changes: Any) -> ModelParameter:
        """As `dataclasses.replace`, which would take a tenth of a small study's set-up."""
        other = object.__new__(ModelParameter)
        vars(other).update(vars(self), **changes)
        return other


def link_of(link: str, value: float) -> float:
    """A chance, or another parameter, on the scale of a link."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if link == "logit":
            return float(np.log(value) - np.log1p(-value))
        if link == "cloglog":
            return float(np.log(-np.log1p(-value)))
        return float(np.log(value) if link == "log" else 1 / value if link == "inverse" else value)
