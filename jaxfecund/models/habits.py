"""Intercourse in the cycles before a couple's entry, which is unknown, and so is averaged over the study's habits.

Copying the couple's first observed cycle would tie all those failures to one pattern, and understate the heterogeneity.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np

from jaxfecund.study.cohort import Cohort
from jaxfecund.study.reading import LOGGED_NONE

Pattern = tuple[int, ...]
MOST_PATTERNS = 256  # a limit on cost, since each is evaluated at every node in every cycle
_ALL = 6  # with up to this many days all patterns are listed, so that studies share compiled code
_MATCHING_WEIGHT = 1e3  # in calibration, the weight of matching a share, against that of keeping a pattern's own weight


@dataclass(frozen=True)
class Habits:
    """Patterns of intercourse, and their shares of the study's cycles.

    Patterns of one day apply to each day separately.
    """

    patterns: tuple[Pattern, ...]
    shares: tuple[float, ...]

    @property
    def share_of_days(self) -> float:
        return float(np.mean(self.patterns, 1) @ self.shares)


def enters_unseen(cohort: Cohort) -> bool:
    """Whether the likelihood needs cycles before some couple's first row.

    A retrospective one takes all cycles as alike.
    """
    return not cohort.conditioned and bool(cohort.rows.start[cohort.offsets[:-1]].any())


def never_changes(cohort: Cohort, names: Iterable[str]) -> bool:
    """Whether some couples are seen for several cycles, and every one keeps its first cycle's values throughout."""
    rows = cohort.rows
    first = cohort.offsets[cohort.owner]
    several = bool((rows.stop - rows.start[first] > 1).any())
    return several and all(np.array_equal(rows.values[name], rows.values[name][first]) for name in names)


def with_unseen_cycles(cohort: Cohort, codes: Mapping[str, float]) -> Cohort:
    """Add a row for each late entrant's earlier cycles.

    It copies the couple's first row, but is at risk and has `codes`.
    """
    needed = cohort.rows.start[cohort.offsets[:-1]] > 0
    first = cohort.offsets[:-1][needed]
    source, added = np.insert(np.arange(len(cohort.rows.start)), first, first), first + np.arange(len(first))
    longer = cohort.recut(cohort.offsets + np.append(0, np.cumsum(needed)), source)
    rows = longer.rows
    rows.start[added], rows.stop[added] = 0, cohort.rows.start[first]
    if rows.at_risk is not None:
        rows.at_risk[added] = True
    values = dict(rows.values)
    for name, code in codes.items():
        values[name] = values[name].astype(float, copy=False)
        values[name][added] = code
    return longer.with_rows(values=values)


def _cycles(cohort: Cohort) -> np.ndarray:
    """For each row, its number of cycles at risk, times its count and weight."""
    rows = cohort.rows
    cycles = cohort.couples.counts[cohort.owner] * (rows.stop - rows.start)
    for factor in (rows.at_risk, rows.weights):
        cycles = cycles if factor is None else cycles * factor
    return cycles


def daily_habits(cohort: Cohort, codes: np.ndarray, unreported: bool) -> Habits:
    """The share of logged days with an act or, if no day was logged, the mean of the chances given to unlogged days."""
    cycles, none = _cycles(cohort), LOGGED_NONE if unreported else 0
    acts, logged = cycles @ (codes == 1).sum(1), cycles @ ((codes == 1) | (codes == none)).sum(1)
    if not logged:
        acts, logged = cycles @ codes.mean(1), cycles.sum() or 1
    return Habits(((0,), (1,)), (float(1 - acts / logged), float(acts / logged)))


def observed_habits(cohort: Cohort, acts: np.ndarray) -> Habits:
    """The study's patterns of intercourse and their shares. If there are too many, a sample stands for them."""
    days, cycles = acts.shape[1], _cycles(cohort)
    bits = 1 << np.arange(days, dtype=np.int64)[::-1]
    keys, cycles = (acts != 0) @ bits, cycles / cycles.sum() if cycles.any() else np.full(len(acts), 1 / len(acts))
    if days <= _ALL:
        return Habits(tuple(product((0, 1), repeat=days)), tuple(np.bincount(keys, cycles, 2**days).tolist()))
    keys, place = np.unique(keys[cycles > 0], return_inverse=True)
    patterns, shares = (keys[:, None] & bits > 0).astype(np.int8), np.bincount(place, cycles[cycles > 0])
    if len(patterns) > MOST_PATTERNS:
        patterns, shares = _condensed(patterns, shares)
    return Habits(tuple(map(tuple, patterns.tolist())), tuple(shares.tolist()))


def _condensed(patterns: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce the patterns to a sample of `MOST_PATTERNS`, with weights.

    The sample is systematic, in order of the number of acts, with chances proportional to the shares. Its weights are
    then calibrated to the shares of cycles with no act, with an act on each day, and with acts on nearby pairs of days.
    """
    from scipy.optimize import nnls

    order = np.argsort(patterns.sum(1), kind="stable")
    patterns, shares = patterns[order], shares[order].round(12)  # rounded, so that the order of the rows cannot matter
    chances, certain = shares * MOST_PATTERNS, np.zeros(len(shares), bool)
    while (chances > 1).any():
        certain |= chances > 1
        chances = np.where(certain, 1, shares * (MOST_PATTERNS - certain.sum()) / shares[~certain].sum())
    chosen = np.searchsorted(np.cumsum(chances)[:-1], np.arange(MOST_PATTERNS) + 0.5)
    root = np.sqrt(shares[chosen] / chances[chosen])

    days = np.ascontiguousarray(patterns.T)
    pairs = sorted(combinations(range(len(days)), 2), key=lambda pair: pair[1] - pair[0])
    matched: list[Any] = [np.ones(len(shares)), ~days.any(0), *days]
    matched += [days[i] * days[j] for i, j in pairs[: MOST_PATTERNS // 2 - len(matched)]]
    matrix = np.vstack([*(_MATCHING_WEIGHT * line[chosen] for line in matched), np.diag(1 / root)])
    weights = nnls(matrix, np.append([_MATCHING_WEIGHT * (line @ shares) for line in matched], root))[0]
    return patterns[chosen], weights / weights.sum()
