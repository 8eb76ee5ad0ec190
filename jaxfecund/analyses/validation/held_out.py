"""The predicted risks and log-likelihoods of couples who were not in a fit, and the folds of a cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from jaxfecund.analyses.descriptive.risk_sets import is_clustered
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.errors import ModelError
from jaxfecund.inference.batches import batch_size, check_count
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.probabilities import log_chances, outside, patterns
from jaxfecund.models.base import Assembly
from jaxfecund.models.by_days import with_habits
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import varies
from jaxfecund.study.cohort import Cohort, Rows

# A result depends on a direction that the data do not determine if its slope along that direction is above this.
_LEAST_SLOPE = 1e-3
# A log chance below this, if it depends on an infinite parameter, is finite only because the search stopped.
_LOG_OF_ZERO = -15.0
_ROWS = 200_000  # the number of hypothetical cycles in memory at once
_FUTURES = 64  # In a diary, a risk is averaged over this many futures, which are sequences of later cycles.


def risks_of(estimate: Estimate, cohort: Cohort, members: np.ndarray, after: float, horizon: float) -> np.ndarray:
    """These couples' risks of conceiving by the horizon, as log(-log(1 - risk)). An unidentified risk is NaN.

    The covariates are those of each couple's first row. The cycles up to `after` are treated like those before entry in
    a study. Daily variables that change are not known beyond the first cycle, so the chance is averaged over the
    study's later cycles.
    """
    if after:
        estimate = replace(estimate, structure=with_habits(estimate.true_time.model, estimate.structure, cohort))
    cohort = estimate.model.info.read_by(cohort)
    first_rows, pattern = cohort.offsets[members], np.arange(len(members))
    changing = changing_days(estimate, cohort) if horizon > after + 1 else []
    futures = np.zeros((1, 0), np.intp)
    if changing:
        futures = _futures(cohort, changing, int(horizon - after) - 1)
        distinct, pattern = patterns(list(cohort.rows.values.values()), first_rows)
        first_rows = first_rows[distinct]
    step, parts = max(int(_ROWS // (max(horizon, 1) * len(futures))), 1), []
    for rows in np.split(first_rows, range(step, len(first_rows), step)):
        couples = _hypothetical_couples(cohort, rows, changing, futures, after, horizon)
        (logs,), (gradients,), past_limit = log_chances(estimate.true_time, couples)
        if changing:
            logs, gradients, past_limit = _averaged(logs, gradients, past_limit, len(futures))
        with np.errstate(divide="ignore", invalid="ignore"):
            risks = _in_the_limit(estimate, np.log(np.maximum(-logs, 0)), gradients / logs[:, None])
        parts.append(np.where(past_limit, np.inf, risks))
    return np.concatenate(parts)[pattern]


def changing_days(estimate: Estimate, cohort: Cohort) -> list[str]:
    """The names of all the daily variables if any of them changes from cycle to cycle, and otherwise none."""
    acts = estimate.model.info.day_variables
    daily = [name for name, column in cohort.rows.values.items() if name in acts or column.ndim == 2]
    return daily if any(varies(cohort, cohort.rows.values[name]).any() for name in daily) else []


def _futures(cohort: Cohort, daily: list[str], cycles: int) -> np.ndarray:
    """Choose rows of the study to stand for the cycles after a couple's first, as (futures, cycles).

    They form a Latin hypercube. Each column is a systematic sample of the study's later cycles, ordered by their number
    of acts, and is shuffled separately. All couples get the same futures, so that Monte Carlo error does not affect
    their ranking.
    """
    rows = cohort.rows
    lengths = rows.stop - np.maximum(rows.start, cohort.couples.entry[cohort.owner] + 1)
    amounts = np.maximum(lengths, 0) * cohort.couples.counts[cohort.owner]
    for factor in (rows.weights, rows.at_risk):
        if factor is not None:
            amounts = amounts * factor
    days = np.column_stack([getattr(rows.values[name], "codes", rows.values[name]) for name in daily])
    order = np.lexsort([*days.T, days.sum(1)])
    size, total = _FUTURES * cycles, np.cumsum(amounts[order])
    sample = order[np.searchsorted(total, total[-1] * (np.arange(size) + 0.5) / size)]
    return np.random.default_rng(0).permuted(sample.reshape(_FUTURES, cycles), axis=0)


def _hypothetical_couples(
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
    logs: np.ndarray, gradients: np.ndarray, past_limit: np.ndarray, futures: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean chance over each couple's futures, its gradient, and whether any passes a link's limit."""
    logs, gradients = logs.reshape(-1, futures), gradients.reshape(-1, futures, gradients.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        total = logsumexp(logs, axis=1)
        shares = np.exp(logs - total[:, None])[..., None]
        gradients = np.where(shares > 0, shares * gradients, 0).sum(1)
    return total - np.log(futures), gradients, np.asarray(past_limit.reshape(-1, futures).any(1))


def logliks_of(estimate: Estimate, assembly: Assembly, units: np.ndarray) -> np.ndarray:
    """These units' log-likelihoods, with -inf for an impossible record and NaN for an unidentified one."""
    own = assembly if len(units) == len(assembly.sample) else replace(assembly, sample=assembly.sample.take(units))
    (logs,), (gradients,) = evaluate_units(own.sample, estimate.values[None], estimate.workers or Workers.of())
    return _in_the_limit(estimate, np.where(np.isnan(logs) | outside(own, estimate.values), -np.inf, logs), gradients)


def _in_the_limit(estimate: Estimate, logs: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Correct the values that depend on a parameter which is infinite or not identified.

    One that depends on an unidentified parameter becomes NaN. One that an infinite parameter drives down becomes -inf.
    """
    gradients = np.where(np.isfinite(gradients), gradients, 0)
    undetermined = (np.abs(gradients @ estimate.null_directions) > _LEAST_SLOPE).any(1)
    unknown = undetermined & (np.abs(gradients[:, estimate.states == NOT_IDENTIFIED]) > 1e-9).any(1)
    return np.where(unknown, np.nan, np.where(undetermined & (logs < _LOG_OF_ZERO), -np.inf, logs))


@dataclass(frozen=True, eq=False)
class Fold:
    """Some of a cohort's couples, each with all its attempts."""

    members: np.ndarray  # their indices in the cohort
    counts: np.ndarray  # how much of each one's count is in this fold

    def counts_by_couple(self, size: int) -> np.ndarray:
        return np.bincount(self.members, self.counts, size)


def draw_folds(cohort: Cohort, folds: int, seed: int) -> list[Fold]:
    """Deal clusters, or else couples, at random into folds of equal size. A row's count is shared among the folds."""
    couples, survey, clustered = cohort.couples, cohort.sampling.survey, is_clustered(cohort)
    if survey is not None and clustered:
        owner = survey.unit
    else:
        owner = np.arange(len(cohort)) if couples.couple is None else couples.couple
    _, first, unit = np.unique(owner, return_index=True, return_inverse=True)
    sizes = np.ones(len(first)) if clustered else couples.counts[first]
    if (sizes % 1).any() or sizes.sum() >= 1e9:
        raise ModelError(
            f"Folds are made of whole couples, so counts must be whole numbers. Give others as {keyword('weights')}."
        )
    total, noun = int(sizes.sum()), "clusters" if clustered else "couples"
    if not 2 <= check_count("folds", folds) <= total:
        raise ModelError(f"folds must be from 2 to the number of {noun}, {total:,}, but it is {folds}.")
    rng, remaining, result = np.random.default_rng(seed), sizes.astype(np.int64), []
    # If every count is 1, a permutation deals the folds. Otherwise each is drawn from the counts that remain.
    dealt = rng.permutation(total) % folds if total == len(sizes) else None
    for k in range(folds):
        in_fold = (
            rng.multivariate_hypergeometric(remaining, len(range(k, total, folds))) if dealt is None else dealt == k
        )
        remaining, members = remaining - in_fold, np.flatnonzero(in_fold[unit])
        result.append(Fold(members, couples.counts[members] if clustered else in_fold[unit[members]] * 1.0))
    return result


def fitted_without(estimate: Estimate, fit_data: FitData, folds: list[Fold]) -> list[Estimate]:
    """Refit the model without each fold in turn, keeping the whole study's knots, centres and levels."""
    cohort, request = fit_data.cohort, fit_data.request(fit_data.solution.starts)
    estimates: list[Estimate] = []
    step = 16 * batch_size(len(fit_data.assembly.sample), fit_data.workers)
    for first in range(0, len(folds), step):
        counts = np.array(
            [cohort.couples.counts - fold.counts_by_couple(len(cohort)) for fold in folds[first : first + step]]
        )
        for found in maximise(
            [replace(request, weights=weights) for weights in fit_data.weights_for(counts)], fit_data.workers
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
