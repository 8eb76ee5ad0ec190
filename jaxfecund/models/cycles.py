"""Dividing a couple's cycles: into a baseline's groups, into spells, and where a formula changes with the cycle.

A spell is a run of one couple's cycles with the same covariates and baseline. A stretch is a range of cycle numbers
over which the baseline and the formulas stay the same, for all couples. A clock is a variable that stands for the
cycle's number.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Terms, Undefined, variables
from jaxfecund.memory import check_memory
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import naming_couples
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

MAX_STRETCHES = 60  # the most stretches of cycles in a likelihood that gives each its own predictor


def check_baseline(baseline: Any) -> str | tuple[int, ...]:
    """Check the argument `baseline`, and return it in a hashable form."""
    if isinstance(baseline, str) and baseline in ("constant", "cycle"):
        return baseline
    edges = list(baseline) if isinstance(baseline, Iterable) and not isinstance(baseline, str) else []
    whole = all(
        isinstance(edge, Real) and 1 <= float(edge) <= MAX_CYCLES and float(edge).is_integer() for edge in edges
    )
    if not edges or not whole or edges[0] != 1 or (np.diff(edges) <= 0).any():
        raise ModelError(
            f"{keyword('baseline', baseline)} is not understood. Give 'constant', 'cycle', or the first cycle of each "
            "group in rising order from 1, such as [1, 2, 4, 7]."
        )
    return tuple(int(edge) for edge in edges)


def refuse_unidentified(cohort: Cohort) -> None:
    """Refuse a parameter for each cycle where the data cannot tell them apart."""
    if cohort.sampling.design == "current_duration":
        where = "in the current_duration design, which cannot tell the chance in its last cycles"
    elif cohort.conditioned:
        where = "with truncate_at, since the data do not say how many couples would have conceived later"
    elif cohort.grouped and (unsplit := _never_split(cohort)):
        where = f"within grouped times: nothing tells cycle {unsplit[0]} from cycle {unsplit[0] + 1}"
    else:
        return
    raise ModelError(
        f"A free baseline is not identified {where}. Use {keyword('baseline', 'constant')}, or groups of cycles, such "
        f"as {keyword('baseline', [1, 4, 7])}."
    )


def _never_split(cohort: Cohort) -> list[int]:
    """The cycles that the data cannot tell from the next.

    The end of such a cycle lies inside some couple's interval, and no interval or follow-up begins or ends there.
    """
    couples = cohort.couples
    size = int(couples.time.max()) + 2
    entry, lower, time = (times.astype(np.intp) for times in (couples.entry, couples.lower, couples.time))
    wide = time > lower
    inside = np.cumsum(np.bincount(lower[wide] + 1, minlength=size) - np.bincount(time[wide], minlength=size)) > 0
    return np.setdiff1d(np.flatnonzero(inside), np.concatenate([entry, lower, time])).tolist()


def _group_name(first: int, last: int | None) -> str:
    if last is None:
        return f"cycle[{first}+]"
    return f"cycle[{first}]" if first == last else f"cycle[{first}-{last}]"


@dataclass(frozen=True)
class Baseline:
    """A parameter for each group of cycles. Groups in which nobody was at risk have none."""

    groups: tuple[tuple[int, int | None], ...]  # first and last cycles; None for all later ones

    @staticmethod
    def of(baseline: str | Sequence[int], start: np.ndarray, stop: np.ndarray) -> Baseline | None:
        """The baseline for this argument, with only the groups that some range of cycles (start, stop] reaches."""
        if baseline == "constant":
            return None
        top = int(stop.max(initial=0))
        covered = np.bincount(start.astype(int), minlength=top + 1) - np.bincount(stop.astype(int), minlength=top + 1)
        seen = (np.flatnonzero(covered.cumsum() > 0) + 1).tolist()
        if isinstance(baseline, str):
            return Baseline(tuple((cycle, cycle) for cycle in seen))
        groups = list(zip(baseline, [*(edge - 1 for edge in baseline[1:]), None], strict=True))
        return Baseline(tuple(groups[k - 1] for k in np.unique(np.searchsorted(baseline, seen, "right"))))

    @property
    def names(self) -> list[str]:
        return [_group_name(first, last) for first, last in self.groups]

    @property
    def firsts(self) -> tuple[int, ...]:
        return tuple(first for first, _ in self.groups)

    @cached_property
    def edges(self) -> tuple[int, ...]:
        """The cycles at which a group, or a stretch between groups, begins."""
        return tuple(sorted({1, *(a for a, _ in self.groups), *(b + 1 for _, b in self.groups if b is not None)}))

    @cached_property
    def levels(self) -> np.ndarray:
        """For each of `edges`, the number of the group that begins there, or -1 if a gap between groups does."""
        place = {first: k for k, (first, _) in enumerate(self.groups)}
        return np.array([place.get(edge, -1) for edge in self.edges], np.int16)


@dataclass(frozen=True, eq=False)
class Spells:
    """The couples' spells. Each one's cycles at risk are counted in three parts.

    They are `before` entry, `survived` under observation, or `final`: among the cycles in which the conception came.
    """

    source: Any  # each spell's row in the cohort; a slice if spells and rows are the same
    offsets: np.ndarray  # each couple's first spell, and then the number of spells
    level: np.ndarray | None  # each spell's group in the baseline
    before: np.ndarray | None
    survived: np.ndarray
    final: np.ndarray
    cycle: np.ndarray | None = None  # the number of the spell's first cycle, if a formula reads it

    @property
    def owner(self) -> np.ndarray:
        """Each spell's couple."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    def only(self, keep: np.ndarray) -> Spells:
        """Keep only these spells, as independent units. The result's `offsets` no longer apply."""
        source = keep if isinstance(self.source, slice) else self.source[keep]
        level, cycle = (None if part is None else part[keep] for part in (self.level, self.cycle))
        return Spells(source, self.offsets, level, None, self.survived[keep], self.final[keep], cycle)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum the spells' values within each couple."""
        return np.add.reduceat(values, self.offsets[:-1])


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items repeated `counts` times: each copy's item, and its number among the item's copies."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def spells(
    cohort: Cohort,
    baseline: Baseline | None,
    exposed: np.ndarray | None,
    history: bool = True,
    changes: tuple[int, ...] = (),
) -> Spells:
    """Cut the couples' rows into spells: runs of cycles with the same covariates and the same baseline.

    `exposed` marks the rows at risk. With `history`, cycles before entry count, like the first one at risk.
    `changes` are the cycles at which a formula that holds the cycle takes new values.
    """
    couples = cohort.couples
    source: Any = slice(None)
    offsets, start, stop = cohort.offsets, cohort.rows.start, cohort.rows.stop
    late = bool(couples.entry.any())
    if late and history and start[offsets[:-1]].any():
        # Give each late entrant a row for the cycles before entry, copied from its first row at risk.
        first = offsets[:-1]
        rows = np.arange(len(start))
        like = first if exposed is None else np.minimum.reduceat(np.where(exposed, rows, len(rows)), first)
        like = np.where(like < len(rows), like, first)
        needed = start[first] > 0
        first, like = first[needed], like[needed]
        source = np.insert(rows, first, like)
        start, stop = np.insert(start, first, 0), np.insert(stop, first, start[first])
        offsets = offsets + np.concatenate([[0], np.cumsum(needed)])

    level = None
    length = stop - start
    if baseline is not None or changes:
        # Split each row where the baseline or a formula changes.
        edges = np.array(sorted({*changes, *(baseline.edges if baseline else ())}))
        stretch = np.searchsorted(edges, np.arange(1, edges[-1] + 1), "right") - 1  # by cycle; the last goes on
        piece = stretch.take(start.astype(np.intp), mode="clip")
        if length.max() > 1:
            pieces = np.maximum(stretch.take(stop.astype(np.intp) - 1, mode="clip") - piece + 1, 1)
            row, number = expand(pieces)
            source, piece = row if isinstance(source, slice) else source[row], piece[row] + number
            start = np.maximum(start[row], edges[piece] - 1)
            stop = np.minimum(stop[row], np.append(edges[1:] - 1, np.inf)[piece])
            offsets, length = np.concatenate([[0], np.cumsum(pieces)])[offsets], stop - start
        if baseline is not None:
            level = baseline.levels[np.searchsorted(baseline.edges, edges, "right") - 1][piece]

    before = None
    if late or cohort.grouped:
        lengths = np.diff(offsets)
        before = np.clip(np.repeat(couples.entry, lengths) - start, 0, length)
        final = np.clip(stop - np.repeat(couples.lower, lengths), 0, length)
        survived = length - before - final
        before = before if late and history else None
    else:
        final = np.zeros(len(length))
        final[offsets[1:] - 1] = couples.event
        survived = length - final
    if exposed is not None:
        for part in (survived, final) if before is None else (survived, final, before):
            part *= exposed[source]
    if level is not None and level.min(initial=0) < 0:
        unknown = (level < 0) & (survived + final + (0 if before is None else before) > 0)
        if unknown.any():
            raise ModelError(
                f"The baseline has no parameter for cycle {int(start[unknown].min()) + 1}, in which nobody was at "
                f"risk. Keep to the cycles that were seen (with {keyword('after')} if couples entered late), or fit a "
                f"baseline of groups that covers it, such as {keyword('baseline', [1, 2, 4, 7])}."
            )
        level = np.maximum(level, 0)
    return Spells(source, offsets, level, before, survived, final, start.astype(np.int64) + 1 if changes else None)


def whole_years(cycles: float) -> int:
    """Round up to a multiple of 12. A limit on the cycles is compiled in, and so similar studies can share the code."""
    return 12 * ceil(cycles / 12)


def clocks_among(names: Iterable[str], cohort: Cohort) -> tuple[str, ...]:
    """The variables that stand for the cycle's number. They are the ones for which the cohort has no column."""
    return tuple(name for name in names if name not in cohort.rows.values)


def follows_cycle(cohort: Cohort, name: str) -> bool:
    """Whether a column changes within couples but depends only on the cycle's number, as if computed from it."""
    values = np.asarray(getattr(cohort.rows.values[name], "codes", cohort.rows.values[name]))
    if len(cohort.rows.start) == len(cohort) or values.ndim > 1:
        return False
    for rows in (slice(1000), slice(None)):  # the first rows usually settle it
        start = cohort.rows.start[rows].astype(np.intp)
        by_cycle = np.zeros(start.max() + 1, values.dtype)
        by_cycle[start] = values[rows]
        if (by_cycle[start] != values[rows]).any():
            return False
    return bool((values != values[cohort.offsets[:-1]][cohort.owner]).any())


def each_cycle(cohort: Cohort, history: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The row and the number of each cycle under observation. The cycles are the same whatever the study's layout.

    With `history`, the cycles before the earliest entry are included too, for a likelihood that depends on them.
    """
    rows = cohort.rows
    entry = cohort.couples.entry[cohort.owner]
    start = np.maximum(rows.start, entry)
    if history:
        earliest = cohort.couples.entry.min()
        start = np.where((start == earliest) & (rows.stop > start) & (entry == earliest), 0, start)
    lengths = np.maximum(rows.stop - start, 0).astype(np.intp)
    check_memory(lengths.sum() * (len(rows.values) + 4))
    row, later = expand(lengths)
    return row, start[row].astype(np.int64) + later + 1


def cycles_at_risk(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """The rows and numbers of `each_cycle`, without the cycles in which there was no chance of conceiving."""
    row, cycle = each_cycle(cohort)
    if cohort.rows.at_risk is None:
        return row, cycle
    at_risk = cohort.rows.at_risk[row]
    return row[at_risk], cycle[at_risk]


def learn_by_cycle(formula: str, cohort: Cohort, intercept: bool | None, history: bool) -> Terms:
    """Learn a formula that holds the cycle.

    Its levels, knots and centres are taken over cycles, and not over couples.
    """
    row, cycles = each_cycle(cohort, history)
    kind = cohort.layout.cycle_type
    numbers: Any = pd.Categorical(cycles) if kind == "category" else cycles.astype(kind)
    values = {
        name: cohort.rows.values[name][row] if name in cohort.rows.values else numbers for name in variables(formula)
    }
    counts, names = cohort.couples.counts[cohort.owner[row]], naming_couples(cohort, cohort.owner[row])
    return Terms.learn(formula, values, len(row), intercept, counts, cohort.meanings, names)


def changes(terms: Mapping[str, Terms], clocks: Sequence[str], last: float) -> tuple[int, ...]:
    """The first cycle of each stretch, up to `last`, over which the formulas stay the same.

    Empty if there are no clocks.
    """
    if not clocks:
        return ()
    cycles = np.arange(1, int(np.clip(last, 1, MAX_CYCLES)) + 1)
    changed = cycles == 1
    for formula in terms.values():
        try:
            columns, mixed = formula.factors_of(dict.fromkeys(clocks, cycles))
        except DataError:  # Undefined in some cycle. That is an error only if somebody is at risk in it.
            columns, mixed = [], True
        changed |= mixed
        for column in columns:
            changed[1:] |= column[1:] != column[:-1]
    return tuple(cycles[changed].tolist())


def settles(terms: Mapping[str, Terms], clocks: Sequence[str]) -> bool:
    """Whether the formulas are defined for all cycles, and their columns change in only a few."""
    return len(changes(terms, clocks, MAX_CYCLES)) <= MAX_STRETCHES


def is_defined(terms: Mapping[str, Terms], clocks: Sequence[str], cycle: int) -> bool:
    return all(_why_undefined(formula, clocks, cycle) is None for formula in terms.values())


def require_defined(terms: Terms, clocks: Sequence[str], cycles: np.ndarray) -> None:
    """Refuse the first of these cycles for which the formula has no value."""
    for cycle in np.unique(cycles).tolist():
        if fault := _why_undefined(terms, clocks, cycle):
            raise ModelError(
                f"The formula {terms.formula!r} has no value for cycle {cycle:g}: {fault}. Keep to the cycles that "
                "were seen, or use a term that goes on past them, such as I(cycle > 6), log(cycle) or rcs(cycle, 3)."
            )


def _why_undefined(terms: Terms, clocks: Sequence[str], cycle: int) -> str | None:
    """Why the formula has no value in this cycle, or None if it has one."""
    try:
        terms.factors_of(dict.fromkeys(clocks, np.array([cycle])))
    except Undefined as error:
        return error.problem
    return None
