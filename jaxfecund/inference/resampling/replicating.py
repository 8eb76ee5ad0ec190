"""Drawing and refitting replicates of a study.

Where possible a replicate is a set of counts for the study's own couples, which is much the quicker to refit. Otherwise
it is a whole new study, as when the bootstrap draws whole clinics (`WholeGroups`) or new outcomes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import power_of_two_within
from jaxfecund.engine.refits import Refitter, Replicates
from jaxfecund.errors import DataError, ModelError, Status
from jaxfecund.formulas import Term
from jaxfecund.inference.batches import batch_size, in_batches, require_same
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.resampling.sampling import generator
from jaxfecund.memory import machine_memory
from jaxfecund.models.base import ModelInfo
from jaxfecund.models.groups import Levels
from jaxfecund.spelling import call
from jaxfecund.study.attempts import couples_among, with_couples_as_units
from jaxfecund.study.cohort import Cohort, Survey, ranges
from jaxfecund.study.joining import in_study_order, places_in
from jaxfecund.study.sampling import Resampler

_COUNTS = 2**22  # the most counts, of units times replicates, to hold at once
_BLOCK, _MOST_IN_A_BLOCK = 2**17, 128  # the most counts, and the most replicates, to draw at once

Counts = Callable[[np.ndarray], np.ndarray]  # from the numbers of some replicates to the couples' counts in each


def require_refittable(estimate: Estimate, count: int) -> None:
    if estimate.status == Status.NOT_CONVERGED or not estimate.free:
        raise ModelError("There is no maximum to refit: the fit did not converge, or all its parameters are fixed.")
    needed = 48.0 * count * (len(estimate.names) + 1)
    if needed > machine_memory():
        raise ModelError(
            f"{count:,} replicates need {needed / 2**30:,.0f} GB, more than this machine's memory. Ask for fewer."
        )


def gather(
    work: Callable[[range, Workers], Replicates],
    count: int,
    size: int,
    batch: int,
    workers: Workers,
    progress: bool | None,
) -> Replicates:
    """Run `work` on batches of `count` replicates of `size` parameters, and give every process all the results."""
    parts: list[np.ndarray] = [
        np.zeros(count),
        np.zeros((count, size)),
        np.zeros((count, size)),
        np.zeros((count, size), np.int8),
    ]
    for items, done in in_batches(work, count, batch, workers, progress, "refits"):
        for whole, part in zip(parts, (done.loglik, done.values, done.reported, done.states), strict=True):
            whole[items.start : items.stop] = part
    return Replicates(*map(workers.total, parts))


def refit_counts(
    estimate: Estimate,
    fit_data: FitData,
    counts: Counts,
    count: int,
    workers: Workers,
    progress: bool | None,
) -> Replicates:
    """Refit `count` replicates, each of which gives new counts to the study's own couples."""
    require_refittable(estimate, count)
    require_same(workers, fit_data.cohort, estimate.names, count)
    refitter = Refitter(fit_data.prepared, fit_data.solution, fit_data.fixed, workers.local)

    def work(items: range, worker: Workers) -> Replicates:
        return refitter.run(fit_data.weights_for(counts(np.arange(items.start, items.stop))), worker)

    batch = min(refitter.batch, max(_COUNTS // len(fit_data.assembly.sample), 1))
    return gather(work, count, len(estimate.names), batch, workers, progress)


def refit_studies(
    estimate: Estimate,
    fit_data: FitData,
    studies: Callable[[range], list[Cohort]],
    count: int,
    seed: int,
    workers: Workers,
    progress: bool | None,
) -> Replicates:
    """Refit `count` whole studies, starting from the estimate. `studies` draws those with given numbers."""
    require_refittable(estimate, count)
    require_same(workers, fit_data.cohort, estimate.names, count, seed)
    start = {name: value for name, value in zip(estimate.names, estimate.reported, strict=True) if np.isfinite(value)}
    size = len(estimate.names)

    # Only the replicates' values are used, so they take the covariance that costs nothing.
    job = Job(
        estimate.model, estimate.structure, fit_data.cohort, None, estimate.penalty, estimate.held, start, "observed"
    )

    def work(items: range, worker: Workers) -> Replicates:
        jobs = [replace(job, cohort=cohort) for cohort in studies(items)]
        done = Replicates.failed(len(items), size)
        for k, (_, replicate) in enumerate(fit_jobs(jobs, worker, explained=False)):
            done.put(k, replicate.solution)
        return done

    rows = int(fit_data.cohort.couples.counts @ fit_data.cohort.lengths)
    return gather(work, count, size, batch_size(rows, workers), workers, progress)


def bootstrap_counts(estimate: Estimate, fit_data: FitData, seed: int) -> Counts:
    """The bootstrap's counts: couples or clusters drawn with replacement, or a table's events drawn from the fit."""
    cohort, own = fit_data.cohort, fit_data.cohort.couples.counts
    if cohort.layout.has_couples:
        resampler = Resampler(cohort)
        return _in_blocks(lambda rng, count: own * resampler.draw(rng, count), seed, len(own))
    # A row of a table is stored as two couples: those who conceived, and then those who did not.
    failing, at_risk = log_chances(estimate, cohort)[0][0, 1::2], own[::2] + own[1::2]
    hazard = np.clip(np.nan_to_num(-np.expm1(failing)), 0, 1)
    trials = np.maximum(np.rint(at_risk), 1).astype(np.int64)  # a table of expected counts is not in whole numbers

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        share = rng.binomial(trials, hazard, (count, len(trials))) / trials
        return np.dstack([at_risk * share, at_risk * (1 - share)]).reshape(count, -1)

    return _in_blocks(draw, seed, len(own))


def _in_blocks(draw: Callable[[np.random.Generator, int], np.ndarray], seed: int, couples: int) -> Counts:
    """Draw replicates in blocks of a fixed size, each from its own stream, so that batching cannot change them."""
    size = min(power_of_two_within(_BLOCK / couples), _MOST_IN_A_BLOCK)

    def counts(replicates: np.ndarray) -> np.ndarray:
        blocks, place = np.unique(replicates // size, return_inverse=True)
        drawn = np.array([draw(np.random.default_rng([seed, block]), size) for block in blocks.tolist()])
        return drawn.reshape(-1, size, couples)[place, replicates % size]

    return counts


def weighted_counts(fit_data: FitData, weights: Any) -> tuple[Counts, int]:
    """Check the user's weights, and return the counts multiplied by them, and the number of replicates."""
    remedy = f"Use {call('bootstrap()')}, or give jf.fit_many the studies that you want."
    fit_data.model.info.require_independent("A refit", remedy)
    cohort, columns = fit_data.cohort, fit_data.study._size
    weights = in_study_order(fit_data.study, places_in(cohort), weights)
    try:
        weights = np.atleast_2d(np.asarray(weights))
        weights = weights if weights.dtype.kind in "biuf" else weights.astype(float)
    except (TypeError, ValueError):
        raise DataError("weights must be an array of numbers, with a row for each replicate.") from None
    if weights.ndim != 2 or weights.shape[1] != columns or not len(weights):
        raise DataError(
            f"weights has the shape {weights.shape}, but needs (replicates, {columns:,}): a column for each of the "
            "study's couples or counted rows, in order of first appearance."
        )
    if not (weights.min() >= 0 and np.isfinite(weights.max())):
        raise DataError("weights must be finite and not negative. A weight of 0 leaves a couple out.")
    position = slice(None) if cohort.couples.position is None else cohort.couples.position
    return lambda replicates: cohort.couples.counts * weights[replicates][:, position], len(weights)


def _codes(factor: Term, cohort: Cohort) -> np.ndarray:
    levels = Levels.of(factor, cohort)
    assert levels is not None
    return levels.codes


def _nests(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows that have the same inner code always have the same outer one."""
    example = np.zeros(inner.max() + 1, np.intp)
    example[inner] = outer
    return bool((example[inner] == outer).all())


def factors_within(outer: Term, factors: Sequence[Term], cohort: Cohort) -> list[Term]:
    """The factors that are nested in the `outer` one, including itself."""
    codes = _codes(outer, cohort)
    return [factor for factor in factors if _nests(_codes(factor, cohort), codes)]


@dataclass(frozen=True, eq=False)
class WholeGroups:
    """Resamples whole levels of a study's outermost grouping factor, which are independent of each other."""

    cohort: Cohort
    factor: Term
    level: np.ndarray  # by couple or, if they have several, by attempt
    columns: tuple[str, ...]  # the grouping columns, which are renumbered so that each copy of a level is a new level

    @staticmethod
    def of(info: ModelInfo, cohort: Cohort) -> WholeGroups | None:
        """Find the factor in which the couples and all the other factors are nested.

        None if there is no such factor.
        """
        for factor in info.groups:
            codes, couple = _codes(factor, cohort), cohort.first_of(cohort.owner)
            if _nests(couple, codes) and factors_within(factor, info.groups, cohort) == list(info.groups):
                return WholeGroups(cohort, factor, codes[cohort.offsets[:-1]], info.group_variables)
        return None

    @property
    def as_clusters(self) -> Cohort:
        """The study with these levels as its sampling units."""
        count = self.level.max() + 1
        return self.cohort.with_sampling(survey=Survey(self.level, np.zeros(count, np.intp), np.ones(count), True))

    def _drawn(self, seed: int, replicate: int) -> np.ndarray:
        """Draw as many levels as the study has, with replacement."""
        count = self.level.max() + 1
        return generator(seed, replicate).integers(count, size=count)

    def counts(self, seed: int, replicates: np.ndarray) -> np.ndarray:
        """(replicates, couples): the counts of the study's own couples in each."""
        times = [np.bincount(self._drawn(seed, i), minlength=self.level.max() + 1) for i in replicates.tolist()]
        return self.cohort.couples.counts * np.array(times)[:, self.level]

    def studies(self, seed: int, replicates: range) -> list[Cohort]:
        return [self._study(seed, replicate) for replicate in replicates]

    def _study(self, seed: int, replicate: int) -> Cohort:
        """Build one replicate. A level that is drawn twice becomes two levels, and so do the levels within it."""
        drawn, sizes = self._drawn(seed, replicate), np.bincount(self.level)
        stops = np.cumsum(sizes)[drawn]
        base = np.argsort(self.level, kind="stable")[ranges(stops - sizes[drawn], stops)]
        study = self.cohort.take(base).with_couples(position=None)
        if study.couples.couple is not None:
            study = with_couples_as_units(study.with_couples(couple=couples_among(self.cohort, base)))
        copy, values = np.repeat(np.arange(len(drawn)), sizes[drawn])[study.owner], dict(study.rows.values)
        for name in self.columns:
            codes, labels = pd.factorize(values[name], sort=True)
            values[name] = copy * len(labels) + codes
        return study.with_rows(values=values)
