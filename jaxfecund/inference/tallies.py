"""Observed and expected counts for the test of fit, with their variances and derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.probabilities import log_chances, patterns, spans
from jaxfecund.models.base import in_whole_cycles
from jaxfecund.models.cycles import each_cycle, expand
from jaxfecund.notes import caution, warn
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.exits import ending
from jaxfecund.tables import labelled

_BATCH = 100_000  # the most hypothetical couples to evaluate at once
_CERTAIN = 1e-9  # an outcome with less variance than this is taken as certain, and so as uninformative


@dataclass(frozen=True, eq=False)
class Tally:
    """Counts with a row for each cell. Derivatives are along the columns of the solution's `cov_factor`.

    Sampling weights are treated here as if they counted identical couples. The test corrects for that afterwards.
    """

    labels: pd.DataFrame
    group: np.ndarray  # a group's cells are consecutive, in order of time
    observed: np.ndarray
    expected: np.ndarray
    slopes: np.ndarray  # the derivatives of `expected`
    variance: np.ndarray  # a vector if the cells are uncorrelated, or else a matrix
    information: np.ndarray  # the whole fit's information matrix
    # Only for a pseudo-likelihood, (couples, cells): one such couple's weighted contribution to observed less expected.
    # The design-based variance is found from these.
    residuals: np.ndarray | None


class _Chances:
    """Gives the fitted log-likelihood of each couple in a cohort, and its gradient along the `cov_factor`."""

    def __init__(self, estimate: Estimate, fit_data: FitData) -> None:
        self.estimate, self.cov_factor = estimate, fit_data.solution.cov_factor
        self.size = self.cov_factor.shape[1]

    def __call__(self, cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
        estimate = self.estimate
        (logs,), (gradients,), _ = log_chances(estimate, cohort)
        # Nobody is left after a certain conception, or at the limit of a truncated design.
        ended = ~np.isfinite(logs) | (
            ~cohort.couples.event & (cohort.couples.time >= (cohort.sampling.truncate_at or np.inf))
        )
        usable = np.isfinite(gradients) & self.cov_factor.any(1) & ~ended[:, None]
        return np.where(ended, -np.inf, logs), np.where(usable, gradients, 0) @ self.cov_factor

    def unbinned(self, cohort: Cohort, scores: np.ndarray) -> np.ndarray:
        """The information that binning loses. `scores` are the couples' scores from the binned data alone."""
        rest = np.where(cohort.couples.counts[:, None] > 0, self(cohort)[1] - scores, 0)
        return (rest.T * (cohort.couples.counts * cohort.last_weights)) @ rest


def _over_variance(amount: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Divide by the variance, giving 0 for an outcome that is certain."""
    return np.divide(amount, variance, out=np.zeros(variance.shape), where=variance > _CERTAIN)


def tally_multinomial(estimate: Estimate, fit_data: FitData, edges: np.ndarray) -> Tally:
    """Tally multinomial counts: each couple falls in one cell, and the last cell is for all later times.

    Every couple who does not conceive must have been followed to the last edge.
    """
    cohort, chances, cells = fit_data.cohort, _Chances(estimate, fit_data), len(edges) + 1
    entry = cohort.couples.entry[0]
    base, pattern = patterns(list(cohort.rows.values.values()), cohort.offsets[:-1])
    weights = cohort.last_weights
    sizes = np.bincount(pattern, cohort.couples.counts * weights)
    cell = np.where(cohort.couples.event, np.searchsorted(edges, cohort.couples.time), cells - 1)
    expected, overlap = np.zeros(cells), np.zeros((cells, cells))
    slopes, scores = np.zeros((cells, chances.size)), np.zeros((len(cohort), chances.size))
    information = np.zeros((chances.size, chances.size))
    residuals = np.zeros((len(cohort), cells)) if estimate.pseudo else None
    step = max(_BATCH // cells, 1)
    for first in range(0, len(base), step):
        like, n = base[first : first + step], sizes[first : first + step]
        time = np.tile(edges, len(like))
        logs, gradients = chances(cohort.observe(np.repeat(like, len(edges)), np.full(len(time), entry), time))
        left = np.exp(logs).reshape(len(like), len(edges))
        chance = np.maximum(-np.diff(left, prepend=1, append=0), 0)
        slope = -np.diff(left[..., None] * gradients.reshape(*left.shape, chances.size), axis=1, prepend=0, append=0)
        score = slope * _over_variance(np.ones(()), chance)[..., None]
        expected += n @ chance
        overlap += (chance.T * n) @ chance
        slopes += np.tensordot(n, slope, 1)
        information += np.tensordot(n[:, None, None] * slope, score, ((0, 1), (0, 1)))
        here = (pattern >= first) & (pattern < first + step)
        scores[here] = score[pattern[here] - first, cell[here]]
        if residuals is not None:
            residuals[here] = weights[here, None] * (np.eye(cells)[cell[here]] - chance[pattern[here] - first])
    labels = pd.DataFrame({"time_lower": [entry, *edges], "time": [*edges, cohort.sampling.truncate_at or np.inf]})
    observed, variance = np.bincount(cell, cohort.couples.counts * weights, cells), np.diag(expected) - overlap
    information += chances.unbinned(cohort, scores)
    return Tally(labels, np.zeros(cells, int), observed, expected, slopes, variance, information, residuals)


def tally_at_risk(
    estimate: Estimate, fit_data: FitData, edges: np.ndarray | None, finest: np.ndarray, timed: bool, by: list[str]
) -> Tally:
    """Tally conceptions among the couples at risk.

    Each span of time that a couple begins is a Bernoulli trial, given all that went before, so the cells are
    uncorrelated.

    Args:
        edges: the bins' upper ends, of which the last must be the last time. With None, each row of a table is a cell.
        finest: the boundaries between spans.
        timed: whether conceptions have exact times. A span then ends at a conception, and its count is Poisson.
        by: the variables for whose values there are separate cells, such as the treatment of a trial.
    """
    cohort, chances = fit_data.cohort, _Chances(estimate, fit_data)
    couple, start, stop = _trials(cohort, finest if edges is None else np.union1d(finest, edges), timed)
    event = cohort.couples.event[couple] & (stop >= cohort.couples.time[couple])
    labels, group, cell = _cells(cohort, couple, stop, edges, by)
    totals = np.zeros((len(labels), 3 + chances.size))
    information, scores = np.zeros((chances.size, chances.size)), np.zeros((len(cohort), chances.size))
    residuals = np.zeros((len(cohort), len(labels))) if estimate.pseudo else None
    if timed and cohort.sampling.truncate_at is not None:  # where the cumulative hazard is infinite
        stop = np.maximum(np.minimum(stop, cohort.sampling.truncate_at * (1 - 1e-6)), start)
    for part, trials in spans(cohort, couple, start, stop):
        logs, gradients = chances(trials)
        mean = np.maximum(-logs if timed else -np.expm1(logs), 0)
        failing = np.ones(len(mean)) if timed else 1 - mean
        variance, slope = mean * failing, -gradients * failing[:, None]
        n = trials.couples.counts * trials.last_weights
        np.add.at(totals, cell[part], n[:, None] * np.column_stack([event[part], mean, variance, slope]))
        information += (slope.T * _over_variance(n, variance)) @ slope
        np.add.at(scores, couple[part], slope * _over_variance(event[part] - mean, variance)[:, None])
        if residuals is not None:
            np.add.at(residuals, (couple[part], cell[part]), trials.last_weights * (event[part] - mean))
    if cohort.grouped or not in_whole_cycles(estimate.structure, cohort):
        information += chances.unbinned(cohort, scores)
    return Tally(labels, group, totals[:, 0], totals[:, 1], totals[:, 3:], totals[:, 2], information, residuals)


def _trials(cohort: Cohort, grid: np.ndarray, timed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each couple's follow-up at the grid's times, and return each span's couple, start and stop."""
    couples = cohort.couples
    seen = couples.counts > 0
    first, last = np.searchsorted(grid, couples.entry, "right"), np.searchsorted(grid, couples.time)
    couple, number = expand(np.where(seen, last - first + 1, 0))
    place = first[couple] + number
    start, stop = np.maximum(np.append(0, grid)[place], couples.entry[couple]), grid[place]
    if not timed and (lost := couples.counts[~couples.event & ~np.isin(couples.time, grid)].sum()):
        sentence = (
            "The follow-up of {couples:,.0f} couples ends inside a group of times, while those who conceived in it "
            "count as followed to its end. The test of fit is then only approximate."
        )
        warn(caution("censored_within_group", sentence, couples=float(lost)))
    followed = np.minimum(stop, couples.time[couple])
    if timed:
        return couple, start, followed
    return couple, start, np.where(couples.event[couple], stop, followed)  # A conception's trial is its whole span.


def _cells(
    cohort: Cohort, couple: np.ndarray, stop: np.ndarray, edges: np.ndarray | None, by: list[str]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the cells' labels, each cell's group, and each span's cell."""
    values = {name: cohort.rows.values[name] for name in by}
    span = stop.max() + cohort.rows.stop.max() + 1
    row = np.searchsorted(cohort.owner * span + cohort.rows.start, couple * span + stop) - 1
    if edges is None:
        # A row of a table is stored as two couples: those who conceived, and those who did not.
        group, lower, upper = couple // 2, stop - 1, stop
        key = group
    else:
        group, place = patterns(list(values.values()), row, sort=True)[1], np.searchsorted(edges, stop)
        lower, upper = np.append(cohort.couples.entry[couple].min(), edges)[place], edges[place]
        key = group * len(edges) + place
    _, first, cell = np.unique(key, return_index=True, return_inverse=True)
    labels = pd.DataFrame({name: column[row[first]] for name, column in values.items()}, range(len(first)))
    return labelled(labels, {"time_lower": lower[first], "time": upper[first]}), group[first], cell


def _outcome_trials(estimate: Estimate, cohort: Cohort, factor: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the cycles at risk under `Exits`, in batches.

    A batch has each cycle's couple, number and weight, the chances of conceiving and of each exit, and their gradients
    along `factor`.
    """
    row, cycle = each_cycle(cohort)
    couple, reasons = cohort.owner[row], estimate.structure.reasons
    for part, imagined in spans(cohort, couple, cycle - 1, cycle):
        results = [log_chances(estimate, ending(imagined, k, reasons)) for k in range(len(reasons) + 1)]
        chances = np.exp(np.stack([logs[0] for logs, _, _ in results], 1))
        if (last := estimate.structure.last_exit) is not None:  # no exit could be seen after later cycles
            chances[cycle[part] > last, 1:] = 0
        scores = np.stack([gradients[0] for _, gradients, _ in results], 1)
        slopes = np.where(np.isfinite(scores) & factor.any(1), scores, 0) @ factor * chances[..., None]
        yield couple[part], cycle[part], imagined.last_weights, chances, slopes


def _information(counts: np.ndarray, chances: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The information of multinomial trials. Staying in the study is one more outcome, with the remaining chance."""
    chances = np.column_stack([chances, 1 - chances.sum(1)])
    slopes = np.concatenate([slopes, -slopes.sum(1, keepdims=True)], 1)
    return np.tensordot(_over_variance(counts[:, None], chances)[..., None] * slopes, slopes, ((0, 1), (0, 1)))


def outcome_information(estimate: Estimate, cohort: Cohort) -> np.ndarray:
    """The expected information under `Exits`, along the estimate's `cov_factor`."""
    trials = _outcome_trials(estimate, cohort, estimate.cov_factor)
    return np.sum(
        [_information(cohort.couples.counts[couple], chances, slopes) for couple, *_, chances, slopes in trials], 0
    )


def tally_outcomes(estimate: Estimate, fit_data: FitData, edges: np.ndarray) -> Tally:
    """Tally conceptions and each kind of exit, in bins of cycles. The last edge must be the last time.

    Under `Exits`, each cycle is a multinomial trial: the couple conceives, leaves for some reason, or stays.
    """
    cohort, factor, names = fit_data.cohort, fit_data.solution.cov_factor, ["conception", *estimate.structure.reasons]
    kinds, size = len(names), len(names) * len(edges)
    expected, slopes = np.zeros(size), np.zeros((size, factor.shape[1]))
    overlap, information = np.zeros((size, size)), np.zeros((factor.shape[1],) * 2)
    residuals = np.zeros((len(cohort), size)) if estimate.pseudo else None
    for couple, cycle, weights, chances, own in _outcome_trials(estimate, cohort, factor):
        cells = np.searchsorted(edges, cycle)[:, None] + len(edges) * np.arange(kinds)
        counts = cohort.couples.counts[couple] * weights
        amounts = counts[:, None] * chances
        np.add.at(expected, cells, amounts)
        np.add.at(slopes, cells, counts[:, None, None] * own)
        np.add.at(overlap, (cells[:, :, None], cells[:, None]), amounts[:, :, None] * chances[:, None])
        information += _information(counts, chances, own)
        if residuals is not None:
            np.add.at(residuals, (couple[:, None], cells), -weights[:, None] * chances)
    ended = [cohort.couples.event, *(cohort.couples.reason == cohort.reasons.index(name) + 1 for name in names[1:])]
    bins = np.minimum(np.searchsorted(edges, cohort.couples.time), len(edges) - 1)
    kind, couple = np.nonzero(np.array(ended))
    cell, weights = kind * len(edges) + bins[couple], cohort.last_weights[couple]
    observed = np.bincount(cell, cohort.couples.counts[couple] * weights, size)
    if residuals is not None:
        residuals[couple, cell] += weights
    group, lower = np.repeat(np.arange(kinds), len(edges)), np.append(cohort.couples.entry.min(), edges[:-1])
    labels = {"outcome": np.array(names)[group], "time_lower": np.tile(lower, kinds), "time": np.tile(edges, kinds)}
    variance = np.diag(expected) - overlap
    return Tally(pd.DataFrame(labels), group, observed, expected, slopes, variance, information, residuals)
