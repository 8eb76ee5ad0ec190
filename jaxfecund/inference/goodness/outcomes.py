"""Under a model of leaving too, each cycle is a trial with several outcomes: conceiving, each exit, and staying."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.exits import ending
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.goodness.tallies import Tally
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.models.clock import each_cycle

_IMPOSSIBLE = 1e-9  # a chance that says nothing of the parameters


def _trials(
    estimate: Estimate, cohort: Cohort, factor: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Some cycles at a time: their couples and numbers, each ending's chance, and its slopes along the factor."""
    row, cycle = each_cycle(cohort)
    couple, reasons = cohort.owner[row], estimate.structure.reasons
    for part, imagined in spans(cohort, couple, cycle - 1, cycle):
        results = [log_chances(estimate, ending(imagined, k, reasons)) for k in range(len(reasons) + 1)]
        chances = np.exp(np.stack([logs[0] for logs, _, _ in results], 1))
        if (last := estimate.structure.last_exit) is not None:  # no exit could be seen after later cycles
            chances[cycle[part] > last, 1:] = 0
        scores = np.stack([gradients[0] for _, gradients, _ in results], 1)
        slopes = np.where(np.isfinite(scores) & factor.any(1), scores, 0) @ factor * chances[..., None]
        yield couple[part], cycle[part], chances, slopes


def _information(counts: np.ndarray, chances: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """That of multinomial trials, whose last outcome is to stay."""
    chances = np.column_stack([chances, 1 - chances.sum(1)])
    slopes = np.concatenate([slopes, -slopes.sum(1, keepdims=True)], 1)
    weights = np.divide(counts[:, None], chances, out=np.zeros(chances.shape), where=chances > _IMPOSSIBLE)
    return np.tensordot(weights[..., None] * slopes, slopes, ((0, 1), (0, 1)))


def outcome_information(estimate: Estimate, cohort: Cohort) -> np.ndarray:
    """The expected information, along the estimate's `cov_factor`."""
    trials = _trials(estimate, cohort, estimate.cov_factor)
    return np.sum([_information(cohort.counts[couple], chances, slopes) for couple, _, chances, slopes in trials], 0)


def by_outcome(estimate: Estimate, fit_data: FitData, edges: np.ndarray) -> Tally:
    """A cell for each way of ending and each bin of cycles. The last edge must be the last time."""
    cohort, factor, names = fit_data.cohort, fit_data.solution.cov_factor, ["conception", *estimate.structure.reasons]
    kinds, size = len(names), len(names) * len(edges)
    expected, slopes = np.zeros(size), np.zeros((size, factor.shape[1]))
    overlap, information = np.zeros((size, size)), np.zeros((factor.shape[1],) * 2)
    for couple, cycle, chances, own in _trials(estimate, cohort, factor):
        cells, counts = np.searchsorted(edges, cycle)[:, None] + len(edges) * np.arange(kinds), cohort.counts[couple]
        amounts = counts[:, None] * chances
        np.add.at(expected, cells, amounts)
        np.add.at(slopes, cells, counts[:, None, None] * own)
        np.add.at(overlap, (cells[:, :, None], cells[:, None]), amounts[:, :, None] * chances[:, None])
        information += _information(counts, chances, own)
    ended = [cohort.event, *(cohort.reason == cohort.reasons.index(name) + 1 for name in names[1:])]
    bins = np.minimum(np.searchsorted(edges, cohort.time), len(edges) - 1)
    observed = np.concatenate([np.bincount(bins, cohort.counts * each, len(edges)) for each in ended])
    group, lower = np.repeat(np.arange(kinds), len(edges)), np.append(cohort.entry.min(), edges[:-1])
    labels = {"outcome": np.array(names)[group], "time_lower": np.tile(lower, kinds), "time": np.tile(edges, kinds)}
    return Tally(pd.DataFrame(labels), group, observed, expected, slopes, np.diag(expected) - overlap, information)
