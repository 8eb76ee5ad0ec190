"""Simulating outcomes from any model, by inverting its survival function.

The chance that a couple's time exceeds t, given its entry and the design, is the likelihood of that couple censored at
t. So the code that fits a model can also sample from it, and no model or design needs code of its own here.

The "pool" is a cohort of couples whose covariates are used, and `base` has an index into it for each outcome to draw.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, Group
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.memory import machine_memory
from jaxfecund.models.cycles import expand
from jaxfecund.models.groups import Levels, name_of
from jaxfecund.study.attempts import linked, with_couples_as_units
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.exits import ending, staying

_CELLS = 4_000_000  # the most cells in a table of survival by couple and cycle
_STREAM = 0x66656375  # an arbitrary constant, which sets this package's random streams apart


def generator(seed: int, replicate: int) -> np.random.Generator:
    """The random generator of one replicate. Replicate -1 is for whatever all the replicates share.

    It never equals `default_rng(seed)`, from which the user may have drawn the covariates.
    """
    return np.random.default_rng([_STREAM, replicate + 1, seed])


def require_room(rows: float) -> None:
    if 200.0 * rows > machine_memory():  # about 200 bytes a row
        raise ModelError(f"A simulated study of {rows:,.0f} rows needs more than this machine's memory.")


class Outcomes(NamedTuple):
    """Simulated outcomes, with the meanings of a cohort's fields of the same names."""

    time: np.ndarray
    event: np.ndarray
    reason: np.ndarray | None  # the reason for leaving, under `Exits`


class Sampler:
    """Draws outcomes for the pool's couples, each followed from its `entry` up to its `time` at the latest.

    `draws` is about how many outcomes will be needed. If they are many, survival is tabulated once and then looked up.
    Under `Exits`, survival is the chance of neither conceiving nor leaving.
    """

    def __init__(self, estimate: Estimate, pool: Cohort, continuous: bool, draws: float) -> None:
        self.estimate, self.pool, self.continuous = estimate, pool, continuous
        self.reasons = estimate.structure.reasons
        self._table: np.ndarray | None = None
        self._require_probabilities()
        lengths = (pool.couples.time - pool.couples.entry).astype(int)
        if not continuous and lengths.sum() <= min(_CELLS, draws * np.log2(lengths.max() + 1)):
            base, number = expand(lengths)
            table = self._survival(base, pool.couples.entry[base] + number + 1)
            rising = (np.diff(table, prepend=1) > 1e-9) & (number > 0)
            self._refuse(np.bincount(base, rising | ~(table <= 1 + 1e-9)) > 0)
            self._table, self._origins = table, np.cumsum(lengths) - lengths - pool.couples.entry - 1

    def draw_studies(
        self, streams: Sequence[np.random.Generator], bases: Sequence[np.ndarray], end: np.ndarray, uniforms: np.ndarray
    ) -> Outcomes:
        """Draw the outcomes of several studies, concatenated. `streams` are for any random effects of groups."""
        return self.draw(np.concatenate(bases), end, uniforms)

    def draw(self, base: np.ndarray, end: np.ndarray, uniforms: np.ndarray) -> Outcomes:
        """Draw outcomes for the couples in `base`, followed to `end`, each from one uniform number on [0, 1)."""
        at_end = self._survival(base, end)
        event, time = at_end <= uniforms, end.astype(float)
        base, entry = base[event], self.pool.couples.entry[base[event]]
        if self.continuous:
            time[event] = self._instant(base, entry, time[event], uniforms[event], at_end[event])
        else:
            time[event] = self._cycle(base, entry, time[event], uniforms[event])
        if not self.reasons:
            return Outcomes(time, event, None)
        reason = np.zeros(len(time), np.intp)
        reason[event] = self._reason(base, time[event], uniforms[event])
        return Outcomes(time, event & (reason == 0), reason)

    def _reason(self, base: np.ndarray, time: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Draw why follow-up ends in these cycles, with 0 for a conception.

        Each uniform number lies within its cycle's drop in survival. That drop is divided among the outcomes in
        proportion to their chances, so the same number also chooses the outcome.
        """
        _, first, alike = np.unique(base * (time.max(initial=0) + 1) + time, return_index=True, return_inverse=True)
        base, time = base[first], time[first]
        bound, reason = self._survival(base, time), np.zeros(len(uniforms), np.intp)
        for k in range(len(self.reasons)):
            for part, imagined in spans(self.pool, base, self.pool.couples.entry[base], time):
                bound[part] += self._chances(ending(imagined, k, self.reasons))
            reason += uniforms >= bound[alike]
        return reason

    def _survival(self, base: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Each couple's survival to its time. NaN if its covariates break a limit of the model."""
        if self._table is not None:
            return self._table[(self._origins[base] + time).astype(np.intp)]
        pool, survival = self.pool, np.zeros(len(base))
        within = np.flatnonzero(time < (pool.sampling.truncate_at or np.inf))
        base = base[within]
        for part, imagined in spans(pool, base, pool.couples.entry[base], time[within]):
            survival[within[part]] = self._chances(staying(imagined) if self.reasons else imagined)
        return survival

    def _chances(self, imagined: Cohort) -> np.ndarray:
        logs, _, broken = log_chances(self.estimate, imagined)
        return np.where(broken, np.nan, np.exp(np.minimum(logs[0], 1)))

    def _cycle(self, base: np.ndarray, low: np.ndarray, high: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """The first cycle in (low, high] by which survival has fallen to the draw, by bisection."""
        while len(wide := np.flatnonzero(high - low > 1)):
            middle = (low[wide] + high[wide]) // 2
            reached = self._survival(base[wide], middle) <= uniforms[wide]
            high[wide], low[wide] = np.where(reached, middle, high[wide]), np.where(reached, low[wide], middle)
        return high

    def _instant(
        self, base: np.ndarray, low: np.ndarray, high: np.ndarray, uniforms: np.ndarray, at_high: np.ndarray
    ) -> np.ndarray:
        """The time at which survival equals the draw, by false position in its Illinois form."""
        other, at_other, time, at_time = low, 1 - uniforms, high, at_high - uniforms
        for _ in range(200):
            k = np.flatnonzero(np.abs(at_time) > 1e-13)
            if not len(k):
                break
            new = time[k] - at_time[k] * (time[k] - other[k]) / (at_time[k] - at_other[k])
            at_new = self._survival(base[k], new) - uniforms[k]
            crossed = (at_new > 0) != (at_time[k] > 0)
            other[k], at_other[k] = np.where(crossed, time[k], other[k]), np.where(crossed, at_time[k], at_other[k] / 2)
            time[k], at_time[k] = new, at_new
        return time

    def _require_probabilities(self) -> None:
        """Refuse a hazard outside 0 to 1. Survival may fall to 0 only because conception is certain."""
        pool = self.pool
        last = np.minimum(pool.couples.time, (pool.sampling.truncate_at or np.inf) - 1)
        base = np.flatnonzero(last > pool.couples.entry)
        at_end, broken = self._survival(base, last[base]), np.zeros(len(pool), bool)
        broken[base] = ~(at_end <= 1 + 1e-9)
        if len(base := base[at_end == 0]) and not self.continuous:
            time = self._cycle(base, pool.couples.entry[base], last[base], np.zeros(len(base)))
            broken[base] = ~(self._chances(pool.observe(base, time - 1, time, np.ones(len(base), bool))) > 0)
        self._refuse(broken)

    def _refuse(self, broken: np.ndarray) -> None:
        if broken.any():
            endless = self.pool.sampling.needs_mean
            raise ModelError(
                f"These parameters give a chance outside 0 to 1 for {offenders(self.pool, broken)}, so no outcome "
                "can be drawn. Check the parameters' scales and the covariates' range"
                + (
                    ", and that the mean time to pregnancy is finite: if not, give truncate_at or stopping."
                    if endless
                    else "."
                )
            )


class AttemptSampler(Sampler):
    """Draws a couple's attempts one after another, each conditional on how the earlier ones ended.

    The likelihood is defined in the same way, so no frailty needs to be drawn. `base` must hold all of each couple's
    attempts, as from `attempts_of`.
    """

    def __init__(self, estimate: Estimate, pool: Cohort) -> None:
        self.estimate, self.pool, self.continuous = estimate, pool, False
        self.reasons = estimate.structure.reasons

    def draw(self, base: np.ndarray, end: np.ndarray, uniforms: np.ndarray) -> Outcomes:
        pool, entry = self.pool, self.pool.couples.entry[base]
        turn = base - pool.first_of(base)
        time, event = end.astype(float), np.zeros(len(base), bool)
        reason = np.zeros(len(base), np.intp) if self.reasons else None
        for number in range(turn.max() + 1):
            so_far = linked(pool.observe(base, entry, time, event), pool, base)
            so_far = replace(so_far, reasons=self.reasons).with_couples(reason=reason)
            now = np.flatnonzero(turn == number)
            attempts = replace(pool.observe(base[now], entry[now], end[now]), past=so_far.earlier(now))
            sampler = Sampler(self.estimate, attempts, False, len(now))
            time[now], event[now], why = sampler.draw(np.arange(len(now)), end[now], uniforms[now])
            if reason is not None and why is not None:
                reason[now] = why
        return Outcomes(time, event, reason)


class GroupSampler(Sampler):
    """Draws new effects for each study's groups, such as its clinics, and then its outcomes given those effects."""

    def __init__(self, estimate: Estimate, pool: Cohort, continuous: bool) -> None:
        self.estimate, self.pool, self.continuous = estimate, pool, continuous and not pool.repeated
        self.reasons = estimate.structure.reasons

    def draw_studies(
        self, streams: Sequence[np.random.Generator], bases: Sequence[np.ndarray], end: np.ndarray, uniforms: np.ndarray
    ) -> Outcomes:
        cuts, studies = np.cumsum([len(base) for base in bases])[:-1], []
        for rng, base, *own in zip(streams, bases, np.split(end, cuts), np.split(uniforms, cuts), strict=True):
            sampler = _given_effects(self._with_new_effects(rng), self.pool, self.continuous, len(base))
            studies.append(sampler.draw(base, *own))
        time, event, reason = zip(*studies, strict=True)
        return Outcomes(np.concatenate(time), np.concatenate(event), np.concatenate(reason) if self.reasons else None)

    def _with_new_effects(self, rng: np.random.Generator) -> Estimate:
        """Draw an effect for each level. Its standard error is set to 0, so that chances are conditional on it."""
        factors, values, groups = self.estimate.model.info.groups, self.estimate.values, []
        for factor, variance in zip(factors, values[-len(factors) :], strict=True):
            levels = Levels.of(factor, self.pool)
            assert levels is not None
            effects = np.sqrt(variance) * rng.standard_normal(len(levels.names))
            se, slopes = np.zeros(len(effects)), np.zeros((len(effects), len(values)))
            groups.append(Group(name_of(factor), levels.names, np.zeros((len(values), 0)), effects, se, slopes, 0))
        return replace(self.estimate, groups=tuple(groups))


def sampler_of(estimate: Estimate, pool: Cohort, continuous: bool, draws: float) -> Sampler:
    if estimate.model.info.groups:
        return GroupSampler(estimate, pool, continuous)
    return _given_effects(estimate, pool, continuous, draws)


def _given_effects(estimate: Estimate, pool: Cohort, continuous: bool, draws: float) -> Sampler:
    return AttemptSampler(estimate, pool) if pool.repeated else Sampler(estimate, pool, continuous, draws)


def apart(cohort: Cohort, size: int) -> list[Cohort]:
    """Split a cohort from `Cohort.observe` into consecutive studies of `size` couples each."""
    bounds = pairwise([*cohort.first_attempts[::size], len(cohort)])
    studies = (cohort.take(np.arange(first, stop)).with_couples(position=None) for first, stop in bounds)
    return [with_couples_as_units(study) for study in studies]
