"""Intercourse that is not known exactly: in an imperfect diary, and in the cycles before a couple's entry.

A diary may misdate ovulation, skip days or leave acts out, and `DaySpecific` has an argument for each. Cycles before
entry are averaged over the study's habits. Copying the couple's first observed cycle would tie all those failures to
one pattern, and understate the heterogeneity.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations, product
from math import ceil, inf, isclose
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxfecund.errors import ModelError, in_series
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.intercourse import LOGGED_NONE, MAX_SHIFT, Reading

_CUT = 3  # a normal error in the day of ovulation is cut off at this many standard deviations
_ROUNDING = 1e-6  # how far the chances' sum may be from 1
Pattern = tuple[int, ...]
MOST_PATTERNS = 256  # a limit on cost, since each is evaluated at every node in every cycle
_ALL = 6  # with up to this many days all patterns are listed, so that studies share compiled code
_MATCHING_WEIGHT = 1e3  # in calibration, the weight of matching a share, against that of keeping a pattern's own weight


class Chances(dict):
    """The chance of each shift of ovulation. It is hashable, as a model's arguments must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_ovulation_error(given: Any) -> Chances | float | None:
    """Check the argument `ovulation_error`, and return it in a hashable form."""
    if given is None:
        return None
    if _is_number(given):
        if not 0 <= given < inf or _reach(given) > MAX_SHIFT:
            raise ModelError(
                f"{keyword('ovulation_error', given)} must be a standard deviation from 0 to "
                f"{(MAX_SHIFT + 0.5) / _CUT:g} days, since ovulation may be misdated by at most {MAX_SHIFT}."
            )
        return float(given)
    pairs = list(given.items()) if hasattr(given, "items") else []
    if not pairs or not all(_is_number(k) and _is_number(chance) and k % 1 == 0 for k, chance in pairs):
        raise ModelError(
            "ovulation_error must be a standard deviation in days, or map each whole number k to the chance that "
            f"ovulation came k days after the recorded day, as in {{-1: 0.25, 0: 0.5, 1: 0.25}}; it is {given!r}."
        )
    chances = Chances(sorted((int(k), float(chance)) for k, chance in pairs))
    total = sum(chances.values())
    if min(chances.values()) < 0 or not isclose(total, 1, abs_tol=_ROUNDING):
        raise ModelError(f"The chances in ovulation_error must be 0 or more and add up to 1. Their sum is {total:.7g}.")
    if (furthest := max(map(abs, chances))) > MAX_SHIFT:
        raise ModelError(f"ovulation_error shifts ovulation by {furthest} days, and the limit is {MAX_SHIFT}.")
    return chances


def _reach(sd: float) -> int:
    """The largest shift, in whole days, of a normal error with this standard deviation."""
    return ceil(_CUT * sd - 0.5)


def shift_chances(error: Chances | float | None) -> dict[int, float]:
    """The chance of each possible shift of ovulation, in rising order of the shifts."""
    if not error:
        return {0: 1.0}
    if not isinstance(error, dict):
        shifts = np.arange(-_reach(error), _reach(error) + 1)
        error = Chances(zip(shifts.tolist(), ndtr((shifts + 0.5) / error) - ndtr((shifts - 0.5) / error), strict=True))
    return {shift: float(chance / sum(error.values())) for shift, chance in error.items() if chance > 0}


def check_unlogged(given: Any) -> float | str | bool | None:
    if isinstance(given, bool | np.bool_):
        return bool(given) or None
    if given is None or isinstance(given, str):
        return given
    if not _is_number(given) or not 0 <= given <= 1:
        raise ModelError(
            f"{keyword('unlogged', given)} is not understood. It is the chance of intercourse on a day that was not "
            "logged: a number from 0 to 1, a column, or True for the couple's own share of logged days."
        )
    return float(given)


def check_smooth(given: Any) -> float | None:
    if given is not None and not (_is_number(given) and 0 < given < inf):
        raise ModelError(
            f"{keyword('smooth', given)} must be a number above 0: the SD of the prior on second differences of the "
            "days' effects. 0.3 smooths much, and 1 a little."
        )
    return given and float(given)


def diary_notes(reading: Reading, chances: dict[int, float]) -> list[Note]:
    said = []
    if reading.shifts != (0,):
        said.append(
            information(
                "ovulation_error",
                "In each cycle, ovulation came so many days after the recorded one with these chances: {chances}.",
                paper="The true day of ovulation was allowed to differ from the recorded one, independently in each "
                "cycle, by {offsets} days, with probabilities {probabilities}.",
                chances=", ".join(f"{shift}: {chance:.3g}" for shift, chance in chances.items()),
                offsets=in_series([f"{shift:+d}" if shift else "0" for shift in chances]),
                probabilities=in_series([f"{chance:.3g}" for chance in chances.values()]),
            )
        )
    if reading.takes_gaps or reading.own_share:
        said.append(_unlogged_note(reading))
    if reading.unreported:
        said.append(
            information(
                "unreported_acts",
                "A day logged as having no intercourse had an act with the chance 'unreported'.",
                paper="The model included a probability that an act went unreported on a day that was logged as having "
                "no intercourse.",
            )
        )
    if reading.imperfect:
        said.append(
            information(
                "known_acts",
                "The days' parameters, and predictions, are for acts that are known and counted from ovulation.",
                paper="Day-specific estimates refer to acts that truly took place, counted from the true day of "
                "ovulation.",
            )
        )
    return said


def _unlogged_note(reading: Reading) -> Note:
    if reading.own_share:
        return information(
            "unlogged_days",
            "The chance of an act on a day that was not logged is the couple's share among its logged days.",
            paper="On a day that was not logged, the probability of intercourse was taken to be the share of that "
            "couple's logged days with intercourse.",
        )
    if isinstance(reading.unlogged, str):
        return information(
            "unlogged_days",
            "The chance of an act on a day that was not logged is in {column:names}.",
            paper="On a day that was not logged, the probability of intercourse was given by {column:names}.",
            column=reading.unlogged,
        )
    return information(
        "unlogged_days",
        "The chance of an act on a day that was not logged is {chance:g}.",
        paper="On a day that was not logged, the probability of intercourse was taken to be {chance:g}.",
        chance=reading.unlogged,
    )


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
