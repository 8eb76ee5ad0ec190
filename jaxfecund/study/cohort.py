"""The `Cohort`: the one form that data of every layout take before a model sees them.

It holds arrays by couple (`Couples`), arrays by row of cycles (`Rows`), the sampling design (`Sampling`) and a few
facts about the layout of the user's table (`Layout`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxfecund.codebook import Meaning
from jaxfecund.errors import ModelError
from jaxfecund.notes import Note
from jaxfecund.study.cells import DataColumn
from jaxfecund.study.stopping import NO_STOPPING, Stopping

MAX_CYCLES = 10_000
MAX_DAYS = 60
UNASKED = -1  # An imagined couple has this `reason` if the question is only whether it conceives, and not if it leaves.
DESIGNS = ("prospective", "pregnancy_only", "current_duration")

Index = np.ndarray | slice


@dataclass(frozen=True, eq=False)
class Layout:
    """The facts about a layout that analyses need. They are settled when a study is built."""

    name: str  # as a study prints it
    arguments: Mapping[str, str]  # by role, what the constructor calls the columns that place a row in time
    one_row: bool = False  # whether a row of the user's table holds the whole of a couple's attempt
    numbers_cycles: bool = False  # whether the column of times gives each row's own cycle, so a formula may use it
    has_couples: bool = True  # False if the rows are totals, in which no couple can be followed from cycle to cycle
    cycle_type: str = "int"  # the type that a formula sees for the column of cycles: "int", "float" or "category"

    @property
    def noun(self) -> str:
        """What the cohort's `labels` identify, for messages."""
        return "couple" if self.has_couples and not self.one_row else "row"

    def require_couples(self, analysis: str, remedy: str = "") -> None:
        """Refuse an analysis that follows couples, if there are only totals."""
        if not self.has_couples:
            raise ModelError(f"{analysis} needs data by couple, and a table of counts has no couples. {remedy}".strip())


BY_COUPLE = Layout("by couple", {"time": "time", "time_lower": "time lower", "entry": "entry"}, one_row=True)
BY_CYCLE = Layout("by cycle", {"couple": "couple", "time": "cycle"}, numbers_cycles=True)
BY_INTERVAL = Layout("by interval", {"couple": "couple", "entry": "start", "time": "stop"})
DIARY = Layout("a diary", BY_CYCLE.arguments, numbers_cycles=True)
TABLE = Layout("a table", {"time": "cycle"}, numbers_cycles=True, has_couples=False)

# For each constructor: its layout in words, and the arguments that imply it. The first match wins.
_CONSTRUCTORS = {
    "from_diary": ("a diary", ("day", "daily", "ovulation", "window")),
    "from_intervals": ("data by interval", ("stop",)),
    "from_table": ("a table of counts", ("events",)),
    "from_couples": ("data by couple", ("time",)),
    "from_cycles": ("data by cycle", ("couple", "cycle")),
}


def constructor_for(arguments: Mapping[str, object]) -> tuple[str, str] | None:
    """The name of the `Study` constructor that these arguments point to, and its layout in words."""
    return next(((name, noun) for name, (noun, signs) in _CONSTRUCTORS.items() if arguments.keys() & signs), None)


def numbered_by(layout: Layout, times: DataColumn) -> Layout:
    """The layout, with `cycle_type` set from the column of times if that column numbers the cycles."""
    if not layout.numbers_cycles or times.integers:
        return layout
    return replace(layout, cycle_type="float" if times.levels is None else "category")


def ranges(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The integers first[0]:stop[0], then first[1]:stop[1], and so on, as one array."""
    lengths = stop - first
    return np.repeat(stop - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


class _Arrays:
    """A record whose fields are arrays of one length, or mappings of such arrays. An optional one may be None."""

    def take(self, index: Index) -> Self:
        """Index every array alike."""

        def part(array: Any) -> Any:
            if isinstance(array, Mapping):
                return {name: column[index] for name, column in array.items()}
            return None if array is None else array[index]

        return type(self)(**{name: part(array) for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Couples(_Arrays):
    """The arrays that have one value for each couple. With repeated attempts they have one for each attempt.

    A couple is observed from `entry` on. If `event` is true, it conceived in (`lower`, `time`]. If not, it had not
    conceived by `time`, and `lower` equals `time`. Times are float64.
    """

    entry: np.ndarray
    lower: np.ndarray  # for a time that was not given as an interval: max(time - 1, entry)
    time: np.ndarray
    event: np.ndarray  # bool
    counts: np.ndarray  # how many identical couples it stands for
    exact: np.ndarray | None = None  # bool: it conceived at a time that a continuous model may take as exact
    reason: np.ndarray | None = None  # 0, or k if it failed cycle `time` and then left for `Cohort.reasons[k - 1]`
    position: np.ndarray | None = None  # its place among the user's couples; None for 0, 1, 2, ...
    labels: Any = None  # for messages: its identifier or, in a layout without one, its row's label

    # Only with `attempt=`. A couple's attempts are consecutive and in order, and share its count and position.
    couple: np.ndarray | None = None  # whose attempt it is
    attempt: Any = None  # its number, as the user wrote it
    given: np.ndarray | None = None  # bool: the attempt is known history, so later attempts are conditioned on it

    # These are set only for a table of counts. Row i of the table becomes two entries, which both enter just before
    # that row's cycle: entry 2i stands for those who conceive, and 2i + 1 for those who do not. The earlier rows of the
    # arm give their covariate history.
    arm: np.ndarray | None = None  # the index of its arm
    heads: np.ndarray | None = None  # what it adds to the number of couples: its count in an arm's first cycle, else 0
    late: np.ndarray | None = None  # bool: more are at risk than had failed the cycle before, so some entered late

    def total(self, values: np.ndarray) -> float:
        """The sum of the values, each taken as often as its couple is counted."""
        # `counts @ values` would wake BLAS's threads, which then spin on the cores that our own threads need.
        return float((self.counts * values).sum())


@dataclass(frozen=True, eq=False)
class Rows(_Arrays):
    """The arrays that have one value for each row: the cycles (`start`, `stop`] of a couple, with fixed covariates."""

    start: np.ndarray
    stop: np.ndarray
    values: Mapping[str, Any] = field(default_factory=dict)  # arrays or Categoricals; (rows, days) for a daily variable
    at_risk: np.ndarray | None = None  # bool; None where every cycle is at risk
    weights: np.ndarray | None = None  # scaled so that couples' first rows have mean 1, allowing for counts


@dataclass(frozen=True, eq=False)
class Survey:
    """The sampling units for robust covariances and the bootstrap, including units with no couple in the analysis."""

    unit: np.ndarray  # by couple: the index of its cluster, or of itself where there are no clusters
    stratum: np.ndarray  # by unit, counted from 0
    size: np.ndarray  # by unit: how many units it stands for; 1 for a cluster, the count for a counted row
    clustered: bool
    implied: bool = False  # True if the user gave no design, and the units only keep a couple's attempts together


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the couples came to be in the study."""

    design: str = "prospective"
    truncate_at: float | None = None
    stopping: Stopping = NO_STOPPING
    survey: Survey | None = None  # None without clusters and strata, unless a subset of a weighted study is taken

    @property
    def needs_mean(self) -> bool:
        """Whether the likelihood divides by the mean time to pregnancy, which may be infinite."""
        return self.design == "current_duration" and self.truncate_at is None and not self.stopping[-1]

    def take(self, index: Index) -> Sampling:
        """The sampling of a subset of the couples. Every unit is kept, since the variance depends on all of them."""
        if self.survey is None:
            return self
        return replace(self, survey=replace(self.survey, unit=self.survey.unit[index]))


@dataclass(frozen=True, eq=False)
class Past:
    """The earlier attempts of imagined couples. Couple i made the attempts `first[i]:stop[i]` of `cohort`, or none."""

    cohort: Cohort
    first: np.ndarray
    stop: np.ndarray

    def take(self, index: Index) -> Past:
        return Past(self.cohort, self.first[index], self.stop[index])


@dataclass(frozen=True, eq=False)
class Cohort:
    """Complete, checked observations, with only the variables that were asked for.

    Couple i has the rows `offsets[i]:offsets[i + 1]`, and always at least one. They are in order, and cover its cycles
    without a gap up to its `time`. They begin at its `entry`, or before it if the earlier covariates are known.
    """

    couples: Couples
    rows: Rows
    offsets: np.ndarray
    sampling: Sampling = Sampling()
    past: Past | None = None  # of imagined couples, whose chances are conditional on these earlier attempts
    # If some weights are 0, this is the cohort before those couples and cycles were removed. The fingerprint uses it.
    recorded: Cohort | None = None

    # The remaining fields describe the arrays, and are the same in any subset.
    layout: Layout = BY_COUPLE
    roles: Mapping[str, str] = field(default_factory=dict)  # the user's column for "time", "entry", "arm", ...
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # of the rows' values
    days: tuple[int, ...] = ()  # the days of a diary's window, or those of the intercourse variable if one is selected
    windows: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # the days of each daily variable
    reasons: tuple[str, ...] = ()  # the names of the reasons for leaving
    notes: tuple[Note, ...] = ()  # what was left out or cut short, and the cautions about the study and its variables

    @staticmethod
    def unobserved(values: Mapping[str, Any], size: int, days: tuple[int, ...] = ()) -> Cohort:
        """Couples known only by their covariates, one row each, to be given times by `observe`."""
        zero, one = np.zeros(size), np.ones(size)
        couples = Couples(entry=zero, lower=one, time=one, event=np.zeros(size, bool), counts=one)
        return Cohort(couples, Rows(zero, one, values), np.arange(size + 1), days=days)

    def with_couples(self, **changes: Any) -> Cohort:
        return replace(self, couples=replace(self.couples, **changes))

    def with_rows(self, **changes: Any) -> Cohort:
        return replace(self, rows=replace(self.rows, **changes))

    def with_sampling(self, **changes: Any) -> Cohort:
        return replace(self, sampling=replace(self.sampling, **changes))

    def take(self, index: np.ndarray, first: np.ndarray | None = None, stop: np.ndarray | None = None) -> Cohort:
        """A subset: these couples, in this order, each with its rows `first:stop` or by default with all of them."""
        first = self.offsets[index] if first is None else first
        stop = self.offsets[index + 1] if stop is None else stop
        couples = self.couples.take(index)
        return replace(
            self,
            couples=replace(couples, position=index) if couples.position is None else couples,
            rows=self.rows.take(ranges(first, stop)),
            offsets=np.append(0, np.cumsum(stop - first)),
            sampling=self.sampling.take(index),
            past=None if self.past is None else self.past.take(index),
            recorded=None,
        )

    def recut(self, offsets: np.ndarray, like: np.ndarray, **changes: Any) -> Cohort:
        """The same couples with new rows. New row i is a copy of the old row `like[i]`, apart from these changes."""
        return replace(self, offsets=offsets, rows=replace(self.rows.take(like), **changes))

    def unlinked(self) -> Cohort:
        """The cohort with each attempt as an independent couple, and with no survey design or positions."""
        return self.with_couples(couple=None, position=None).with_sampling(survey=None)

    def observe(self, base: np.ndarray, entry: np.ndarray, time: np.ndarray, event: np.ndarray | None = None) -> Cohort:
        """Imagined couples with the covariate histories of those in `base`, but observed from `entry` to `time`.

        A history that ends before `time` is extended with the covariates of its last row. Without `event`, nobody
        conceives. Each is a couple of its own, and any earlier attempts become its `past`. It is taken to have stayed
        in the study until `entry`, and whether it leaves later is `UNASKED`.
        """
        entry, time = np.asarray(entry, float), np.asarray(time, float)
        event = np.zeros(len(base), bool) if event is None else event
        # One search finds every couple's last row before its time, since owner * span + start rises along the rows.
        span = max(self.rows.stop.max(initial=0), time.max(initial=0)) + 1
        ends = np.searchsorted(self.owner * span + self.rows.start, base * span + time)
        like = self.take(base, stop=np.maximum(ends, self.offsets[base] + 1))
        first, last = like.offsets[:-1], like.offsets[1:] - 1
        like.rows.start[first] = np.minimum(like.rows.start[first], entry)
        like.rows.stop[last] = time
        old = like.couples
        couples = Couples(entry, time - event, time, event, old.counts, labels=old.labels, attempt=old.attempt)
        sampling = replace(self.sampling, survey=None)
        return replace(like, couples=couples, sampling=sampling, past=self.earlier(base))

    def __len__(self) -> int:
        return len(self.couples.time)

    @cached_property
    def lengths(self) -> np.ndarray:
        """By couple, its number of rows."""
        return np.diff(self.offsets)

    @cached_property
    def owner(self) -> np.ndarray:
        """By row, the index of its couple."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def places(self) -> np.ndarray:
        """By couple, its place among the user's couples."""
        return np.arange(len(self)) if self.couples.position is None else self.couples.position

    @cached_property
    def first_attempts(self) -> np.ndarray:
        """By couple, the index of its first attempt."""
        return (
            np.arange(len(self))
            if self.couples.couple is None
            else np.flatnonzero(np.diff(self.couples.couple, prepend=-1))
        )

    @property
    def repeated(self) -> bool:
        """Whether any couple has more than one attempt."""
        return self.couples.couple is not None and len(self.first_attempts) < len(self)

    @property
    def heads(self) -> np.ndarray:
        """By attempt, what it adds to the number of couples: its count if it is the couple's first, and otherwise 0."""
        if self.couples.heads is not None:
            return self.couples.heads
        if self.couples.couple is None:
            return self.couples.counts
        return np.bincount(self.first_attempts, self.couples.counts[self.first_attempts], len(self))

    @property
    def late(self) -> np.ndarray:
        """By couple, whether it joined the study after its first cycle of trying."""
        return self.couples.entry > 0 if self.couples.late is None else self.couples.late

    def first_of(self, index: np.ndarray) -> np.ndarray:
        """For each of these attempts, the index of its couple's first attempt."""
        return self.first_attempts[np.searchsorted(self.first_attempts, index, "right") - 1]

    def earlier(self, base: np.ndarray) -> Past | None:
        """The earlier attempts of the couples who made these attempts."""
        if self.past is not None:
            return self.past.take(base)
        return Past(self, self.first_of(base), base) if self.repeated else None

    @property
    def conceptions(self) -> np.ndarray:
        """By couple, what it adds to the number of conceptions."""
        return self.couples.counts * self.couples.event

    @property
    def last_weights(self) -> np.ndarray:
        """By couple, the sampling weight of its last row; 1 in a study without weights."""
        return np.ones(len(self)) if self.rows.weights is None else self.rows.weights[self.offsets[1:] - 1]

    @property
    def weighting_effect(self) -> float:
        """Kish's factor, by which unequal weights raise the variance of a mean."""
        counts, weights = self.couples.counts, self.last_weights
        return float(counts.sum() * (counts @ weights**2) / (counts @ weights) ** 2)

    @property
    def numbered_reasons(self) -> list[tuple[int, str]]:
        return list(enumerate(self.reasons, 1))

    @property
    def longest(self) -> float:
        return float(self.couples.time.max(initial=0))

    @cached_property
    def grouped(self) -> bool:
        """Whether any conception is known only to within several cycles."""
        return bool((self.couples.time - self.couples.lower > 1).any())

    @property
    def conditioned(self) -> bool:
        """Whether the likelihood is divided by a probability of being sampled, which involves unobserved cycles."""
        return self.sampling.design == "current_duration" or self.sampling.truncate_at is not None
