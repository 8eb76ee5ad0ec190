"""The one form that every layout takes before it meets a model: couples, their rows of cycles, and their sampling.

What a cohort remembers of how its study was laid out.

Records that belong together: a couple's cycles, a cycle's days, a cluster's couples.
"""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError, ModelError, listed_names
from jaxfecund.notes import Note
from jaxfecund.study.cells import Column, if_any
from jaxfecund.study.stopping import NO_STOPPING, Stopping


@dataclass(frozen=True, eq=False)
class Layout:
    """The facts about a layout that analyses need. They are settled when a study is built."""

    name: str  # as a study prints it
    arguments: Mapping[str, str]  # by role, what the constructor calls the columns that place a row in time
    one_row: bool = False  # whether a row of the user's table holds the whole of a couple's attempt
    numbers_cycles: bool = False  # whether the column of times gives each row's own cycle, so a formula may use it
    has_couples: bool = True  # False if the rows are totals, in which no couple can be followed from cycle to cycle
    cycle_type: str = "int"  # or "float" or "category": that of a column that numbers cycles, as a formula sees it

    @property
    def noun(self) -> str:
        """What a cohort's `labels` are the labels of."""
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

# Each layout, by the arguments that point to it. The first that matches is meant.
_SIGNS = {
    "from_diary": ("a diary", ("day", "daily", "ovulation", "window")),
    "from_intervals": ("data by interval", ("stop",)),
    "from_table": ("a table of counts", ("events",)),
    "from_couples": ("data by couple", ("time",)),
    "from_cycles": ("data by cycle", ("couple", "cycle")),
}


def constructor_for(arguments: Mapping[str, object]) -> tuple[str, str] | None:
    """The name of the `Study` constructor that these arguments point to, and its layout in words."""
    return next(((name, noun) for name, (noun, signs) in _SIGNS.items() if arguments.keys() & signs), None)


def numbered_by(layout: Layout, times: Column) -> Layout:
    """The layout of a study with this column of times. A column that numbers the cycles lends its type to `cycle`."""
    if not layout.numbers_cycles or times.integers:
        return layout
    return replace(layout, cycle_type="float" if times.levels is None else "category")


MAX_CYCLES = 10_000
MAX_DAYS = 60
UNASKED = -1  # as the `reason` of an imagined couple: only its conceiving is asked about, and not whether it leaves
DESIGNS = ("prospective", "pregnancy_only", "current_duration")

Index = np.ndarray | slice


def ranges(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """The integers first[0]:stop[0], then first[1]:stop[1], and so on, as one array."""
    lengths = stop - first
    return np.repeat(stop - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


class _Arrays:
    """A record whose fields are arrays of one length, or mappings of such arrays. An optional one may be None."""

    def take(self, index: Index) -> Self:
        """Every array at these places."""

        def part(array: Any) -> Any:
            if isinstance(array, Mapping):
                return {name: column[index] for name, column in array.items()}
            return None if array is None else array[index]

        return type(self)(**{name: part(array) for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Couples(_Arrays):
    """What has one value a couple. Where couples make several attempts, each attempt stands in a couple's place.

    A couple is seen from `entry` on. If `event`, it conceived in (`lower`, `time`]. If not, it had not conceived by
    `time`, and `lower` equals `time`. Times are float64.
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
    given: np.ndarray | None = None  # bool: it is known history, on which the chances of later attempts are conditional

    # Only in a table of counts. Its row i is two records that enter just before the row's cycle: number 2i stands for
    # those who conceive, and 2i + 1 for those who do not. Their earlier rows are the history of their arm.
    arm: np.ndarray | None = None  # the sequence of cycles that it is part of
    heads: np.ndarray | None = None  # how many of the study's couples it is reported as: its count in a first cycle
    late: np.ndarray | None = None  # bool: more are at risk than had failed the cycle before, so some entered late


@dataclass(frozen=True, eq=False)
class Rows(_Arrays):
    """What has one value a row. A row covers the cycles (`start`, `stop`] of one couple, with constant covariates."""

    start: np.ndarray
    stop: np.ndarray
    values: Mapping[str, Any] = field(default_factory=dict)  # arrays or Categoricals; (rows, days) for a daily variable
    at_risk: np.ndarray | None = None  # bool; None where every cycle is at risk
    weights: np.ndarray | None = None  # scaled so that couples' first rows have mean 1, allowing for counts


@dataclass(frozen=True, eq=False)
class Survey:
    """The sampling units behind robust covariances and the bootstrap, those with no couple in the analysis too."""

    unit: np.ndarray  # by couple: the index of its cluster, or of itself where there are no clusters
    stratum: np.ndarray  # by unit, counted from 0
    size: np.ndarray  # by unit: how many units it stands for; 1 for a cluster, the count for a counted row
    clustered: bool
    implied: bool = False  # whether it says only that a couple's attempts go together, and the study names no design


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
        """For these couples. The other couples' units remain, since they are part of the design."""
        if self.survey is None:
            return self
        return replace(self, survey=replace(self.survey, unit=self.survey.unit[index]))


@dataclass(frozen=True, eq=False)
class Past:
    """What imagined couples have been through: for each, the attempts `first:stop` of a cohort, perhaps none."""

    cohort: Cohort
    first: np.ndarray
    stop: np.ndarray

    def take(self, index: Index) -> Past:
        return Past(self.cohort, self.first[index], self.stop[index])


@dataclass(frozen=True, eq=False)
class Cohort:
    """Complete, checked observations, with only the variables that were asked for.

    Couple i has the rows `offsets[i]:offsets[i + 1]`, which are at least one. They are in order, and cover its cycles
    without a gap up to its `time`. They begin at its `entry` or, where the earlier history is known, before it.
    """

    couples: Couples
    rows: Rows
    offsets: np.ndarray
    sampling: Sampling = Sampling()
    past: Past | None = None  # of imagined couples, whose chances are conditional on these earlier attempts
    # If some weights are 0: the outcomes before those couples and cycles were set aside. The fingerprint counts them.
    recorded: Cohort | None = None

    # What the arrays mean, which is the same in any subset.
    layout: Layout = BY_COUPLE
    roles: Mapping[str, str] = field(default_factory=dict)  # the user's column for "time", "entry", "arm", ...
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # of the rows' values
    days: tuple[int, ...] = ()  # a diary's window; if days of intercourse are among the values, their window
    windows: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # the days of each daily variable
    reasons: tuple[str, ...] = ()  # for leaving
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
        """The same couples with other rows. Each is a copy of the old row `like`, apart from these changes."""
        return replace(self, offsets=offsets, rows=replace(self.rows.take(like), **changes))

    def unlinked(self) -> Cohort:
        """With each attempt as a couple of its own, which has no place in the study or its survey."""
        return self.with_couples(couple=None, position=None).with_sampling(survey=None)

    def observe(self, base: np.ndarray, entry: np.ndarray, time: np.ndarray, event: np.ndarray | None = None) -> Cohort:
        """Imagined couples with the covariate histories of those in `base`, seen from `entry` to `time` instead.

        A history that ends too soon goes on as its last row. With no `event`, nobody conceives. Each is a couple of
        its own, with any earlier attempts as its `past`. It has stayed until `entry`, and leaving is `UNASKED`.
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
        """By attempt, how many couples it is reported as: its count if it is their first, and else 0."""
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
        """For each of these attempts, its couple's first."""
        return self.first_attempts[np.searchsorted(self.first_attempts, index, "right") - 1]

    def earlier(self, base: np.ndarray) -> Past | None:
        """What the couples had been through before these attempts."""
        if self.past is not None:
            return self.past.take(base)
        return Past(self, self.first_of(base), base) if self.repeated else None

    @property
    def conceptions(self) -> np.ndarray:
        """By couple, how many conceptions it is reported as."""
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
        """Whether the design divides by a chance of being sampled, which depends on cycles that were never seen."""
        return self.sampling.design == "current_duration" or self.sampling.truncate_at is not None


_STRAY_SPACE = re.compile(r"(?<!\d)\s+|\s+(?!\d)")  # A space between two digits may separate two numbers.
_CASE_PATTERNS = 8  # Identifiers with this many arrangements of capitals are random codes, in which case matters.


class Groups:
    """Records with equal keys, numbered in order of first appearance. Keys that are already sorted take a fast path."""

    def __init__(self, keys: np.ndarray) -> None:
        self.records = len(keys)
        changes = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=changes[1:])
        heads = np.flatnonzero(changes)
        leading = keys if len(heads) == len(keys) else keys[heads]
        self.first = heads  # by group, its first record
        self.contiguous = True
        if not (leading[1:] > leading[:-1]).all():
            codes, distinct = pd.factorize(leading)
            if len(distinct) < len(heads):
                self.contiguous = False
                self.codes = codes if leading is keys else np.repeat(codes, np.diff(heads, append=len(keys)))
                self.first = np.empty(len(distinct), np.intp)
                self.first[codes[::-1]] = heads[::-1]

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def codes(self) -> np.ndarray:
        """By record, its group."""
        return np.repeat(np.arange(len(self)), np.diff(self.first, append=self.records))

    def shared(self, column: Column) -> tuple[np.ndarray, np.ndarray | None]:
        """For a column that should have one value a group: the record that gives each group's, and those that differ.

        Missing cells are passed over, so the value may stand on any or all of a group's records.
        """
        source = self.first
        if column.missing is not None:
            given = np.flatnonzero(~column.missing)[::-1]
            source = source.copy()
            source[self.codes[given]] = given
        return source, if_any(column.present(column.data != column.data[source][self.codes]))


class SortedGroups(Groups):
    """Numbered in the order of their keys instead."""

    def __init__(self, keys: np.ndarray) -> None:
        if (keys[1:] >= keys[:-1]).all():
            super().__init__(keys)
        else:
            self.records, self.contiguous = len(keys), False
            _, self.first, self.codes = np.unique(keys, return_index=True, return_inverse=True)


def identify(column: Column) -> Groups:
    """The couples that a column of identifiers tells apart."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be given to "
            "any couple. Fill in the identifier on every row, or remove those rows."
        )
    check_identifiers(column)
    return Groups(column.data)


def check_identifiers(column: Column) -> None:
    """Refuse identifiers of couples, clusters, strata or arms that would merge two of them, or split one in two."""
    if column.data.dtype.kind == "f":
        _refuse_rounded(column)
    elif column.kind == "text":
        _refuse_two_spellings(column, column.levels.tolist())
    elif column.kind == "category" and column.levels.inferred_type == "string":
        _refuse_two_spellings(column, column.levels[column.used_levels() > 0].tolist())


def _refuse_rounded(column: Column) -> None:
    """A float holds only so many digits, so identifiers that differed in the later ones may have become equal."""
    rounded = np.abs(column.data) >= 2.0 ** (np.finfo(column.data.dtype).nmant + 1)
    if rounded.any() and pd.Index(column.data[rounded]).has_duplicates:
        raise DataError(
            f"column {column.name!r} holds identifiers as {column.data.dtype} numbers, and in {column.where(rounded)} "
            "they have more digits than that type keeps, so different ones may have merged. Read the column from its "
            "source as text. If you know that none has merged, convert it with astype(str)."
        )


def _refuse_two_spellings(column: Column, identifiers: list[str]) -> None:
    """Refuse identifiers that differ only in letter case or in spaces, as "W12", "w12" and "W12 " do."""
    # There may be a million, so they are first tested all together, as one string.
    joined = "\0".join(identifiers)
    both_cases = any(letter in joined and letter.upper() in joined for letter in string.ascii_lowercase)
    if joined.isascii() and not both_cases and not any(space in joined for space in string.whitespace):
        return
    compact = "".join(unicodedata.normalize("NFKC", joined).split()).casefold()
    if len(set(compact.split("\0"))) == len(identifiers):
        return
    keys = [_STRAY_SPACE.sub("", unicodedata.normalize("NFKC", name)) for name in identifiers]
    if not _are_random_codes(keys):
        keys = [key.casefold() for key in keys]
    alike = pd.Index(keys).duplicated(keep=False)
    if not alike.any():
        return
    spellings = sorted((key, name) for key, name, twin in zip(keys, identifiers, alike, strict=True) if twin)
    example = [name for key, name in spellings if key == spellings[0][0]]
    raise DataError(
        f"column {column.name!r} has {len(spellings):,} identifiers that differ from another only in letter case or "
        f"spaces, such as {listed_names(example)}. If they are the same, spell them alike, as str.strip() and "
        "str.upper() do. If they are different, give numbers in their place, as pd.factorize does."
    )


def _are_random_codes(identifiers: list[str]) -> bool:
    """Whether they are codes of one length such as "aB3xQ", among which two may differ only in case by chance."""
    if len(set(map(len, identifiers))) > 1:
        return False
    return len({tuple(map(str.isupper, name)) for name in identifiers}) >= _CASE_PATTERNS
