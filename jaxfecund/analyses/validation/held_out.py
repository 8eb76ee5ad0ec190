"""Couples who were not in a fit: their risks and their log-likelihood, and the folds that leave them out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.probabilities import log_chances, outside, patterns
from jaxfecund.inference.progress import batch_size, check_count
from jaxfecund.models.base import Assembly, varies
from jaxfecund.models.by_days import with_habits
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort, Rows

_UNHELD = 1e-3  # the slope along a direction that the data do not hold, from which a result rests on it
_RUN_AWAY = -15.0  # the log of a chance that is above 0 only because the search for a runaway stopped
_ROWS = 200_000  # imagined cycles in hand at once
_FUTURES = 64  # sequences of a diary's cycles over which a risk is averaged


def risks_of(estimate: Estimate, cohort: Cohort, members: np.ndarray, after: float, horizon: float) -> np.ndarray:
    """log(-log(1 - risk)) of conceiving by the horizon, from each one's first row; NaN where it is not identified.

    The cycles up to `after` have no row, so the model takes them as it does in a study. Daily variables that change
    are not known beyond the first cycle, so the chance is averaged over the study's later cycles.
    """
    if after:
        estimate = replace(estimate, structure=with_habits(estimate.truth.model, estimate.structure, cohort))
    cohort = estimate.model.info.read_by(cohort)
    first_rows, alike = cohort.offsets[members], np.arange(len(members))
    changing = changing_days(estimate, cohort) if horizon > after + 1 else []
    futures = np.zeros((1, 0), np.intp)
    if changing:
        futures = _futures(cohort, changing, int(horizon - after) - 1)
        distinct, alike = patterns(list(cohort.rows.values.values()), first_rows)
        first_rows = first_rows[distinct]
    step, parts = max(int(_ROWS // (max(horizon, 1) * len(futures))), 1), []
    for rows in np.split(first_rows, range(step, len(first_rows), step)):
        imagined = _imagined(cohort, rows, changing, futures, after, horizon)
        (logs,), (gradients,), broken = log_chances(estimate.truth, imagined)
        if changing:
            logs, gradients, broken = _averaged(logs, gradients, broken, len(futures))
        with np.errstate(divide="ignore", invalid="ignore"):
            risks = _in_the_limit(estimate, np.log(np.maximum(-logs, 0)), gradients / logs[:, None])
        parts.append(np.where(broken, np.inf, risks))
    return np.concatenate(parts)[alike]


def changing_days(estimate: Estimate, cohort: Cohort) -> list[str]:
    """The days of intercourse and other daily variables, if any of them changes from cycle to cycle."""
    acts = estimate.model.info.day_variables
    daily = [name for name, column in cohort.rows.values.items() if name in acts or column.ndim == 2]
    return daily if any(varies(cohort, cohort.rows.values[name]).any() for name in daily) else []


def _futures(cohort: Cohort, daily: list[str], cycles: int) -> np.ndarray:
    """(futures, cycles): rows of the study that stand for the cycles after a couple's first.

    They are a Latin hypercube: each column is a systematic sample of such cycles, by their number of acts, and is
    shuffled by itself. All couples are given the same futures, so that chance does not rank them.
    """
    rows = cohort.rows
    lengths = rows.stop - np.maximum(rows.start, cohort.couples.entry[cohort.owner] + 1)
    amounts = np.maximum(lengths, 0) * cohort.couples.counts[cohort.owner]
    for factor in (rows.weights, rows.at_risk):
        amounts = amounts if factor is None else amounts * factor
    days = np.column_stack([getattr(rows.values[name], "codes", rows.values[name]) for name in daily])
    order = np.lexsort([*days.T, days.sum(1)])
    size, total = _FUTURES * cycles, np.cumsum(amounts[order])
    sample = order[np.searchsorted(total, total[-1] * (np.arange(size) + 0.5) / size)]
    return np.random.default_rng(0).permuted(sample.reshape(_FUTURES, cycles), axis=0)


def _imagined(
    cohort: Cohort, rows: np.ndarray, changing: list[str], futures: np.ndarray, after: float, horizon: float
) -> Cohort:
    """For each of these rows and each future, a couple who begins with that row and fails up to the horizon."""
    couples, length = len(rows) * len(futures), futures.shape[1] + 1
    first = np.repeat(rows, len(futures))
    own, borrowed = np.repeat(first, length), np.column_stack([first, np.tile(futures, (len(rows), 1))]).ravel()
    values = {name: column[borrowed if name in changing else own] for name, column in cohort.rows.values.items()}
    start = after + np.tile(np.arange(length, dtype=float), couples)
    unseen = Cohort.unobserved({}, couples, cohort.days)
    unseen = replace(unseen, rows=Rows(start, start + 1, values), offsets=length * np.arange(couples + 1))
    return unseen.observe(np.arange(couples), np.full(couples, after), np.full(couples, horizon))


def _averaged(
    logs: np.ndarray, gradients: np.ndarray, broken: np.ndarray, futures: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean chance over each couple's futures, its gradient, and whether any of them is broken."""
    logs, gradients = logs.reshape(-1, futures), gradients.reshape(-1, futures, gradients.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        total = logsumexp(logs, axis=1)
        shares = np.exp(logs - total[:, None])[..., None]
        gradients = np.where(shares > 0, shares * gradients, 0).sum(1)
    return total - np.log(futures), gradients, np.asarray(broken.reshape(-1, futures).any(1))


def logliks_of(estimate: Estimate, assembly: Assembly, units: np.ndarray) -> np.ndarray:
    """Of these units: -inf for a record that the estimate makes impossible, and NaN where it does not say."""
    own = assembly if len(units) == len(assembly.sample) else replace(assembly, sample=assembly.sample.take(units))
    (logs,), (gradients,) = evaluate_units(own.sample, estimate.values[None], estimate.workers or Workers.of())
    return _in_the_limit(estimate, np.where(np.isnan(logs) | outside(own, estimate.values), -np.inf, logs), gradients)


def _in_the_limit(estimate: Estimate, logs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    gradients = np.where(np.isfinite(gradients), gradients, 0)
    unheld = (np.abs(gradients @ estimate.null_directions) > _UNHELD).any(1)
    unknown = unheld & (np.abs(gradients[:, estimate.states == NOT_IDENTIFIED]) > 1e-9).any(1)
    return np.where(unknown, np.nan, np.where(unheld & (logs < _RUN_AWAY), -np.inf, logs))


@dataclass(frozen=True, eq=False)
class Fold:
    """Some of a cohort's couples, each with all its attempts, and how many of its count."""

    members: np.ndarray
    counts: np.ndarray

    def spread(self, size: int) -> np.ndarray:
        return np.bincount(self.members, self.counts, size)


def drawn(cohort: Cohort, folds: int, seed: int) -> list[Fold]:
    """Clusters, or else couples, dealt at random into folds of equal size. A counted row is shared among them."""
    couples, sampling = cohort.couples, cohort.sampling
    clustered = sampling.survey is not None and sampling.survey.clustered
    owner = np.arange(len(cohort)) if couples.couple is None else couples.couple
    owner = sampling.survey.unit if sampling.survey is not None and clustered else owner
    _, first, unit = np.unique(owner, return_index=True, return_inverse=True)
    sizes = np.ones(len(first)) if clustered else couples.counts[first]
    if (sizes % 1).any() or sizes.sum() >= 1e9:
        raise ModelError(
            f"Folds are made of whole couples, so counts must be whole numbers. Give others as {keyword('weights')}."
        )
    total, noun = int(sizes.sum()), "clusters" if clustered else "couples"
    if not 2 <= check_count("folds", folds) <= total:
        raise ModelError(f"folds must be from 2 to the number of {noun}, {total:,}, but it is {folds}.")
    rng, left, result = np.random.default_rng(seed), sizes.astype(np.int64), []
    dealt = rng.permutation(total) % folds if total == len(sizes) else None
    for k in range(folds):
        held = rng.multivariate_hypergeometric(left, len(range(k, total, folds))) if dealt is None else dealt == k
        left, members = left - held, np.flatnonzero(held[unit])
        result.append(Fold(members, couples.counts[members] if clustered else held[unit[members]] * 1.0))
    return result


def fitted_without(estimate: Estimate, fit_data: FitData, folds: list[Fold]) -> list[Estimate]:
    """The estimate's values and states without each fold. Its knots, centres and levels stay the whole study's."""
    cohort, request = fit_data.cohort, fit_data.request(fit_data.solution.starts)
    estimates: list[Estimate] = []
    step = 16 * batch_size(len(fit_data.assembly.sample), fit_data.workers)
    for first in range(0, len(folds), step):
        counts = np.array([cohort.couples.counts - fold.spread(len(cohort)) for fold in folds[first : first + step]])
        for found in maximise(
            [replace(request, weights=line) for line in fit_data.weights_for(counts)], fit_data.workers
        ):
            if found is None or found.states.max() == NOT_CONVERGED:
                raise ModelError(
                    f"The model does not converge without fold {len(estimates) + 1}. Use more folds, so that each "
                    "leaves out fewer couples; or a simpler model, or a penalty."
                )
            states = np.where(estimate.fixed, 0, found.states)
            estimates.append(
                replace(estimate, values=found.values, states=states, null_directions=found.null_directions)
            )
    return estimates
