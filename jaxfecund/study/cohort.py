"""The one form that every layout takes before it meets a model: couples, and their rows of cycles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxfecund.codebook import Meaning
from jaxfecund.notes import Note

MAX_CYCLES = 10_000
MAX_DAYS = 60
UNASKED = -1  # as the `reason` of an imagined couple: only its conceiving is asked about, and not whether it leaves
DESIGNS = ("prospective", "pregnancy_only", "current_duration")


def _taken(array: Any, index: np.ndarray) -> Any:
    return None if array is None else array[index]


@dataclass(frozen=True, eq=False)
class Survey:
    """The sampling units behind robust covariances and the bootstrap, those with no couple in the analysis too."""

    unit: np.ndarray  # by couple: the index of its cluster, or of itself where there are no clusters
    stratum: np.ndarray  # by unit, counted from 0
    size: np.ndarray  # by unit: how many units it stands for; 1 for a cluster, the count for a counted row
    clustered: bool
    implied: bool = False  # whether it says only that a couple's attempts go together, and the study names no design


@dataclass(frozen=True, eq=False)
class Past:
    """What imagined couples have been through: for each, the attempts `first:stop` of a cohort, perhaps none."""

    cohort: Cohort
    first: np.ndarray
    stop: np.ndarray

    def take(self, index: Any) -> Past:
        return Past(self.cohort, self.first[index], self.stop[index])


@dataclass(frozen=True, eq=False)
class Cohort:
    """Complete, checked observations, with only the variables that were asked for.

    A couple is seen from `entry` on. If `event`, it conceived in (`lower`, `time`]; if not, it had not by `time`,
    and `lower` equals `time`. Its rows are consecutive, in order, and cover the cycles (`start`, `stop`] without
    gap up to `time`. They begin at `entry` or, where the earlier history is known, before it.

    A table's row is two couples who enter just before its cycle: number 2i conceives and 2i + 1 does not. Their
    `counts` may be fractional, and one of the two may be 0. Their rows before entry are their arm's.

    Where couples have several attempts, each attempt stands in a couple's place here, and `couple` says whose it is.
    """

    # One value a couple. Times are float64.
    entry: np.ndarray
    lower: np.ndarray  # for a time that was not given as an interval: max(time - 1, entry)
    time: np.ndarray
    event: np.ndarray  # bool
    counts: np.ndarray
    offsets: np.ndarray  # one longer: couple i has the rows offsets[i]:offsets[i + 1], at least one

    # One value a row.
    start: np.ndarray
    stop: np.ndarray
    values: Mapping[str, Any]  # NumPy arrays or pandas Categoricals; (rows, days) arrays for a diary's variables
    at_risk: np.ndarray | None = None  # bool; None where every cycle is at risk
    weights: np.ndarray | None = None  # scaled so that couples' first rows have mean 1, allowing for counts

    exact: np.ndarray | None = None  # bool by couple: conceived at a time that a continuous model takes as exact
    # By couple, if the study has competing=: 0, or k for one who failed cycle `time` and left for `reasons[k - 1]`.
    reason: np.ndarray | None = None
    reasons: tuple[str, ...] = ()
    # By attempt, if the study has attempt=. A couple's are consecutive and in order, and share its count and position.
    couple: np.ndarray | None = None
    attempt: Any = None  # as the user numbered it
    past: Past | None = None  # of imagined couples, whose chances are given these earlier attempts
    last_only: bool = False  # whether a couple's attempts before its last are only there to be conditioned on
    nodes_for: int = 0  # if a wrapper mixes over the couple's effect itself: the conceptions that the nodes must suit
    days: tuple[int, ...] = ()  # a diary's window; where a model reads days of intercourse from it, theirs
    windows: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # of the daily variables among `values`
    layout: str = "couples"  # or "cycles", "intervals", "table", "diary"
    cycle_type: str = "int"  # or "float", "category": that of the study's column of cycles, when a formula reads it
    design: str = "prospective"
    truncate_at: float | None = None
    survey: Survey | None = None  # None without clusters and strata, unless a subset of a weighted study is taken
    position: np.ndarray | None = None  # by couple: its place among the study's couples; None for 0, 1, 2, ...
    labels: Any = None  # by couple, for messages: its identifier or, in a layout without one, its row's label
    roles: Mapping[str, str] = field(default_factory=dict)  # for messages: "time", "entry", "arm", ... -> column
    notes: tuple[Note, ...] = ()  # what was left out or cut short, and the cautions about the study and `values`
    meanings: Mapping[str, Meaning] = field(default_factory=dict)  # of `values`
    # If some weights are 0: the outcomes before those couples and cycles were set aside. The fingerprint counts them.
    recorded: Cohort | None = None

    def __len__(self) -> int:
        return len(self.time)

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
        return np.arange(len(self)) if self.position is None else self.position

    @cached_property
    def first_attempts(self) -> np.ndarray:
        """By couple, the index of its first attempt."""
        return np.arange(len(self)) if self.couple is None else np.flatnonzero(np.diff(self.couple, prepend=-1))

    @property
    def repeated(self) -> bool:
        """Whether any couple has more than one attempt."""
        return self.couple is not None and len(self.first_attempts) < len(self)

    @property
    def heads(self) -> np.ndarray:
        """By attempt, how many couples it is reported as: its count if it is their first, and else 0."""
        if self.couple is None:
            return self.counts
        return np.bincount(self.first_attempts, self.counts[self.first_attempts], len(self))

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
        return self.counts * self.event

    @property
    def numbered_reasons(self) -> list[tuple[int, str]]:
        return list(enumerate(self.reasons, 1))

    @property
    def longest(self) -> float:
        return float(self.time.max(initial=0))

    @cached_property
    def grouped(self) -> bool:
        """Whether any conception is known only to within several cycles."""
        return bool((self.time - self.lower > 1).any())

    @property
    def conditioned(self) -> bool:
        """Whether the design divides by a chance of being sampled, which depends on cycles that were never seen."""
        return self.design == "current_duration" or self.truncate_at is not None

    def observe(self, base: np.ndarray, entry: np.ndarray, time: np.ndarray, event: np.ndarray | None = None) -> Cohort:
        """Couples with the covariate histories of those in `base`, seen from `entry` to `time` instead.

        A history that ends too soon goes on as its last row. With no `event`, nobody conceives. Each is a couple of
        its own, with any earlier attempts as its `past`. It has stayed until `entry`, and leaving is `UNASKED`.
        """
        time = np.asarray(time, float)
        entry = np.asarray(entry, float)
        event = np.zeros(len(base), bool) if event is None else event
        span = max(self.stop.max(initial=0), time.max(initial=0)) + 1
        ends = np.searchsorted(self.owner * span + self.start, base * span + time)
        first = self.offsets[base]
        lengths = np.maximum(ends - first, 1)
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.repeat(first - offsets[:-1], lengths) + np.arange(offsets[-1])
        start, stop = self.start[rows], self.stop[rows]
        stop[offsets[1:] - 1] = time
        start[offsets[:-1]] = np.minimum(start[offsets[:-1]], entry)
        return replace(
            self,
            entry=entry,
            lower=time - event,
            time=time,
            event=event,
            counts=self.counts[base],
            offsets=offsets,
            start=start,
            stop=stop,
            values={name: column[rows] for name, column in self.values.items()},
            at_risk=_taken(self.at_risk, rows),
            weights=_taken(self.weights, rows),
            exact=None,
            reason=None,
            couple=None,
            attempt=_taken(self.attempt, base),
            past=self.earlier(base),
            survey=None,
            position=None,
            labels=_taken(self.labels, base),
        )

    @staticmethod
    def unobserved(values: Mapping[str, Any], couples: int, days: tuple[int, ...] = ()) -> Cohort:
        """Couples known only by their covariates, one row each, to be given times by `observe`."""
        zero, one = np.zeros(couples), np.ones(couples)
        offsets = np.arange(couples + 1)
        return Cohort(zero, one, one, np.zeros(couples, bool), one, offsets, zero, one, values, days=days)
