"""Bootstrap replicates as weights on the study's own couples."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.refits import Refitter, Replicates
from jaxfecund.errors import DataError, ModelError, Status
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.progress import in_batches, require_same
from jaxfecund.memory import machine_memory
from jaxfecund.study.joining import in_study_order, places_in
from jaxfecund.study.survey import Resampler

_COUNTS = 2**22  # in hand at once, before identical couples are collapsed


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
    """All replicates, on every process."""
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
    counts: Callable[[int], np.ndarray],
    count: int,
    workers: Workers,
    progress: bool | None,
) -> Replicates:
    """Replicate i gives the couples the counts `counts(i)`."""
    require_refittable(estimate, count)
    require_same(workers, fit_data.cohort, estimate.names, count)
    refitter = Refitter(fit_data.prepared, fit_data.solution, fit_data.fixed, workers.local)

    def work(items: range, worker: Workers) -> Replicates:
        return refitter.run(fit_data.weights_for(np.array([counts(i) for i in items])), worker)

    batch = min(refitter.batch, max(_COUNTS // len(fit_data.assembly.sample), 1))
    return gather(work, count, len(estimate.names), batch, workers, progress)


def redrawn(estimate: Estimate, fit_data: FitData, seed: int) -> Callable[[int], np.ndarray]:
    """Counts drawn from (seed, i): couples or clusters with replacement or, in a table, events from the fit."""
    cohort = fit_data.cohort
    if cohort.layout.has_couples:
        resampler = Resampler(cohort)
        return lambda i: cohort.couples.counts * resampler.draw(np.random.default_rng([seed, i]))
    failing = log_chances(estimate, cohort)[0][0, 1::2]
    hazard, at_risk = (
        np.clip(np.nan_to_num(-np.expm1(failing)), 0, 1),
        cohort.couples.counts[::2] + cohort.couples.counts[1::2],
    )
    trials = np.maximum(np.rint(at_risk), 1).astype(np.int64)  # a table of expected counts is not in whole numbers

    def counts(i: int) -> np.ndarray:
        share = np.random.default_rng([seed, i]).binomial(trials, hazard) / trials
        return np.column_stack([at_risk * share, at_risk * (1 - share)]).ravel()

    return counts


def reweighted(fit_data: FitData, weights: Any) -> tuple[Callable[[int], np.ndarray], int]:
    """Counts multiplied by the user's weights, and how many replicates those are."""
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
    return lambda i: cohort.couples.counts * weights[i, position], len(weights)
