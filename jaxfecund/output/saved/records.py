"""The current saved format, as types against which msgspec validates a file. Nothing in a file is trusted."""

import sys
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from jaxfecund.errors import Status
from jaxfecund.models.parameters import MAX_PARAMETERS
from jaxfecund.models.unknown_acts import MOST_PATTERNS
from jaxfecund.study.cohort import MAX_CYCLES, MAX_DAYS
from jaxfecund.study.exits import MAX_REASONS
from jaxfecund.study.stopping import NO_STOPPING

LARGEST = 1e150  # a number whose square is still finite

Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Number = Finite | Literal["Infinity", "-Infinity"] | None  # strict JSON has no infinity, and null stands for NaN
Count = Annotated[float, Meta(ge=0, lt=LARGEST)]
Level = str | bool | int | Finite
Cycle = Annotated[int, Meta(ge=1, le=MAX_CYCLES)]
Days = Annotated[tuple[int, ...], Meta(max_length=MAX_DAYS)]
MatrixRow = Annotated[list[Annotated[float, Meta(ge=-LARGEST, le=LARGEST)] | None], Meta(max_length=4 * MAX_PARAMETERS)]
PriorSd = Annotated[float, Meta(gt=1 / LARGEST, lt=LARGEST)]
Argument = Level | Annotated[list[str | int], Meta(max_length=MAX_PARAMETERS)] | dict[str, Any] | None


class Label(Struct):
    code: Level
    label: str


class SavedColumn(Struct):
    """What a column meant in the study: a category's levels in order, or a number's two codes, and their labels."""

    type: Literal["number", "category"]
    levels: tuple[Level, ...]
    ordered: bool
    labels: list[Label]


class SavedFormula(Struct):
    formula: str
    names: tuple[str, ...]  # of its columns
    daily: tuple[str, ...]  # the variables that vary by day
    learnt: dict[str, dict[str, Any]]  # by factor, its levels, knots or centre


class SavedHabits(Struct):
    patterns: Annotated[list[Annotated[str, Meta(pattern="^[01]+$")]], Meta(min_length=1, max_length=MOST_PATTERNS)]
    shares: list[Annotated[float, Meta(ge=-1e-9, le=2)]]


class Specification(Struct):
    """A model's class and arguments. A wrapper's argument `model` is the specification of the model inside it."""

    name: str
    arguments: dict[str, Argument]


class SavedModel(Specification):
    """A specification with what the model learnt from its study."""

    formulas: dict[str, SavedFormula]
    columns: dict[str, SavedColumn]
    baseline: Annotated[tuple[tuple[Cycle, Cycle | None], ...], Meta(min_length=1, max_length=MAX_PARAMETERS)] | None
    days: Days
    treatments: tuple[Level, ...]
    trial_cycles: int
    cycle_variables: tuple[str, ...]
    before_entry: SavedHabits | Literal["first_cycle"] | None
    exact_times: bool
    last_exit: Annotated[int, Meta(ge=0, le=MAX_CYCLES)] | None = None
    windows: dict[str, Days] = {}
    reasons: Annotated[tuple[str, ...], Meta(max_length=MAX_REASONS)] = ()


class SavedStudy(Struct):
    design: Literal["prospective", "pregnancy_only", "current_duration"]
    n_couples: Count
    n_events: Count
    pseudo_likelihood: bool
    fingerprint: str | None
    n_attempts: Count | None = None
    n_cycles: Count = 0
    n_clusters: Count = 0
    column_labels: dict[str, str] = {}
    stopping: tuple[Finite, ...] = NO_STOPPING


class SavedNote(Struct):
    """Its words are saved with it, since a later release may have no note of that code."""

    code: str
    level: Literal["information", "caution"]
    text: str
    paper: str | None = None  # its sentence in a methods paragraph, or its footnote


class ProfileInterval(Struct):
    level: Finite
    lower: Number
    upper: Number


class SavedParameter(Struct):
    name: str
    estimate: Number
    point: Number
    state: Status
    fixed: bool
    has_se: bool
    covariance_root: MatrixRow
    free_directions: MatrixRow
    profile_intervals: list[ProfileInterval]
    lr_p_value: Annotated[float, Meta(ge=0, le=1)] | None = None
    bound_directions: MatrixRow = []
    thin_directions: MatrixRow = []
    other_directions: MatrixRow = []


class SavedGroup(Struct):
    """A grouping factor. Its lists have a value for each level, and its dicts a key for each parameter."""

    name: str
    levels: Annotated[list[Level], Meta(min_length=1)]
    effects: list[Number]
    se: list[Number]
    couples: list[Count]
    conceptions: list[Count]
    expected: list[Count | None]
    slopes: dict[str, list[Number]]
    between: dict[str, Annotated[list[Annotated[float, Meta(ge=-1, le=1)]], Meta(max_length=MAX_PARAMETERS)]]
    information: Number
    laplace: bool


class SavedFit(Struct):
    model: SavedModel
    study: SavedStudy
    loglik: Number
    covariance: Literal["observed", "expected", "robust", "jackknife", "given", "none"]
    parameters: Annotated[list[SavedParameter], Meta(min_length=1, max_length=MAX_PARAMETERS)]
    notes: list[SavedNote]
    warnings: list[SavedNote]
    df: Annotated[float, Meta(ge=1, lt=LARGEST)] | None = None  # None for normal intervals
    baseline_absorbs_constraints: bool = False
    penalty: Literal["firth"] | Annotated[dict[str, PriorSd], Meta(min_length=1)] | None = None
    shrinkage: Count = 0
    groups: list[SavedGroup] = []


class SavedPool(Struct):
    """A pooled fit is saved as the fits of its imputations, and is pooled again when it is opened."""

    imputations: Annotated[list[SavedFit], Meta(min_length=2)]
    complete_df: Annotated[float, Meta(ge=1)] | Literal["Infinity"]
    warnings: list[SavedNote]
