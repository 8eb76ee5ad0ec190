"""A trial's fecundability ratio from a fitted model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxfecund.analyses.trials.risk_ratios import TREATED, Ratio, quantile_for
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import Status
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.intervals.profiles import profile_intervals
from jaxfecund.inference.intervals.tables import by_profile
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.uncertainties import At, Values, linearised
from jaxfecund.models.alternating_beta import AlternatingBeta
from jaxfecund.models.base import Model
from jaxfecund.models.hazard_regression import HazardRegression
from jaxfecund.models.parameters import Role
from jaxfecund.models.trial_moments import MAX_MOMENTS, TrialMoments
from jaxfecund.notes import warn
from jaxfecund.study.cohort import Cohort

_NO_MAXIMUM = Ratio(status=Status.NOT_CONVERGED, remark="The search found no maximum.")
_OTHERS = {
    Status.BOUNDARY: "The fit rests on a bound, as is usual in a small trial.",
    Status.INFINITE: "Another parameter runs away, and the ratio is as in that limit.",
    Status.NOT_IDENTIFIED: "The data determine the ratio, but not all the other parameters.",
}


def moments_ratio(cohort: Cohort, level: float) -> Ratio:
    couples = cohort.couples
    if cohort.longest <= MAX_MOMENTS or not (couples.entry < MAX_MOMENTS).any():
        return _effect(*_fit(TrialMoments(TREATED), cohort), level)
    kept = np.flatnonzero(couples.entry < MAX_MOMENTS)
    time, event = couples.time[kept], couples.event[kept]
    early = cohort.observe(kept, couples.entry[kept], np.minimum(time, MAX_MOMENTS), event & (time <= MAX_MOMENTS))
    early = replace(early, sampling=cohort.sampling.take(kept))
    result = moments_ratio(early, level)
    return replace(result, remark=f"From the first {MAX_MOMENTS} cycles, the limit. {result.remark}".strip())


def carryover_ratio(cohort: Cohort, level: float, *, carryover: str) -> Ratio:
    return _effect(*_fit(AlternatingBeta(TREATED, carryover), cohort), level)


def robust_ratio(cohort: Cohort, level: float) -> Ratio:
    """The independence GEE: log link, constant baseline, and a sandwich over couples or clusters."""
    return _effect(*_fit(HazardRegression(TREATED, baseline="constant"), cohort, "robust"), level)


def marginal_ratio(cohort: Cohort, level: float, *, model: Model) -> Ratio:
    """The ratio of the chances of conceiving in the first cycle, averaged over a frailty."""
    estimate, _ = _fit(model, cohort)
    if estimate.status == Status.NOT_CONVERGED:
        return _NO_MAXIMUM
    last = cohort.offsets[1:] - 1
    weights = (
        cohort.couples.counts * cohort.couples.event * (1 if cohort.rows.weights is None else cohort.rows.weights[last])
    )
    control, treated = np.bincount(cohort.rows.values[TREATED][last].astype(int), weights, 2) > 0
    if control != treated:
        return _runaway(-np.inf if control else np.inf)
    arms = Cohort.unobserved({TREATED: np.arange(2.0)}, 2)
    conceiving = arms.observe(np.arange(2), np.zeros(2), np.ones(2), np.ones(2, bool))
    (logs,), (gradients,), _ = log_chances(estimate, conceiving)
    value = np.diff(logs)
    found = Values(value[None], np.diff(gradients, axis=0)[None])
    se = np.sqrt(linearised(At.of(estimate), found)[1][0])
    if np.isnan(se) and estimate.status == Status.NOT_IDENTIFIED:
        return Ratio(status=estimate.status, remark="These data do not determine the ratio in this model.")
    return Ratio.wald(value[0], se, quantile_for(cohort, level), estimate.status, _remark(estimate, se))


def _fit(model: Model, cohort: Cohort, covariance: str | None = None) -> tuple[Estimate, FitData]:
    model.check(cohort)
    [(estimate, fit_data)] = fit_jobs([Job(model, model.learn(cohort), cohort, covariance=covariance)], Workers.of())
    warn(*(note for note in estimate.warnings if note.code in ("thin", "withheld")))  # the table shows the status
    return estimate, fit_data


def _effect(estimate: Estimate, fit_data: FitData, level: float) -> Ratio:
    """exp of the model's one effect, with the interval that `Fit.table` gives it."""
    place = [parameter.role for parameter in estimate.parameters].index(Role.EFFECT)
    value, se, status = estimate.reported[place], estimate.se[place], estimate.status
    if status == Status.NOT_CONVERGED:
        return _NO_MAXIMUM
    if np.isnan(value) or estimate.states[place] == Status.NOT_IDENTIFIED.rank:
        return Ratio(status=Status.NOT_IDENTIFIED, remark="These data do not determine the ratio in this model.")
    if estimate.empirical or not by_profile(estimate)[place]:
        if np.isinf(value):
            return _runaway(value)
        return Ratio.wald(value, se, quantile_for(fit_data.cohort, level), status, _remark(estimate, se))
    profile_intervals(estimate, fit_data, [place], level)
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([value, *estimate.profiles[place, level]])
    remark = "The ratio runs away: report its one limit." if np.isinf(value) else _remark(estimate, lower + upper)
    return Ratio(ratio, se, lower, upper, status, remark)


def _runaway(log_ratio: float) -> Ratio:
    ends = (0.0, np.nan) if log_ratio < 0 else (np.nan, np.inf)
    remark = "The ratio runs away, and this method gives it no limit."
    return Ratio(np.exp(log_ratio), np.nan, *ends, Status.INFINITE, remark)


def _remark(estimate: Estimate, spread: float) -> str:
    return "At this maximum the ratio has no interval." if np.isnan(spread) else _OTHERS.get(estimate.status, "")
