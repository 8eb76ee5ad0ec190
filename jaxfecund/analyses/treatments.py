"""Estimators of a trial's fecundability ratio, side by side (Hanley and others 2003).

Some come from each cycle's counts, one from estimating equations, and the rest from fitted models. Each takes a cohort
and a confidence level, and gives a `EstimatedRatio`. `_METHODS` lists them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlog1py, xlogy

from jaxfecund.analyses.descriptive.risk_sets import by_design
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import DataError, ModelError, Status, suggestion
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.parameter_tables import by_profile
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.profiles import profile_intervals
from jaxfecund.inference.uncertainties import At, Values, linearised
from jaxfecund.models.alternating_beta import AlternatingBeta
from jaxfecund.models.base import Model
from jaxfecund.models.cycles import cycles_at_risk
from jaxfecund.models.gamma_frailty import GammaFrailty
from jaxfecund.models.hazard_regression import HazardRegression
from jaxfecund.models.normal_frailty import NormalFrailty
from jaxfecund.models.parameters import Role
from jaxfecund.models.trial_moments import MAX_MOMENTS, TrialMoments
from jaxfecund.models.trials import treatments
from jaxfecund.notes import Note, caution, held_back, warn
from jaxfecund.quantiles import normal_quantile, t_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import refuse_attempts
from jaxfecund.study.checks import refuse_varying, require_cycles, require_exposed
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import design_df, design_variance
from jaxfecund.study.study import Study
from jaxfecund.tables import Column, described, estimate_column

TREATED = "treated"  # The only variable of a trial's cohort, which is 1 on treatment and 0 on control.
_STEPS, _TOLERANCE = 500, 1e-11  # for solving the estimating equations
_SINGULAR = 1e-6  # A working correlation this near the end of its range counts as singular.
_STATUS_REMARKS = {
    Status.BOUNDARY: "The fit rests on a bound, as is usual in a small trial.",
    Status.INFINITE: "Another parameter runs away, and the ratio is as in that limit.",
    Status.NOT_IDENTIFIED: "The data determine the ratio, but not all the other parameters.",
}


@dataclass(frozen=True)
class EstimatedRatio:
    """One estimator's result. `remark` says what is unusual about it, or why there is no estimate."""

    ratio: float = np.nan
    se_log: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    status: str = "unavailable"
    remark: str = ""
    detail: str = ""  # a routine fact about the fit, which gives no warning

    @staticmethod
    def wald(log_ratio: float, se: float, z: float, status: str, remark: str = "") -> EstimatedRatio:
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([log_ratio, log_ratio - z * se, log_ratio + z * se])
        return EstimatedRatio(ratio, se, lower, upper, status, remark)


_NO_MAXIMUM = EstimatedRatio(status=Status.NOT_CONVERGED, remark="The search found no maximum.")


def _critical_value(cohort: Cohort, level: float) -> float:
    """The normal quantile or, with clusters, that of Student's t on the number of clusters less strata."""
    return float(t_quantile(level, design_df(cohort)))


def risk_ratio(cohort: Cohort, level: float, *, by_cycle: bool, odd: bool) -> EstimatedRatio:
    """The Mantel-Haenszel risk ratio stratified by cycle or, without `by_cycle`, the crude ratio.

    With `odd`, only the odd cycles are used. The variance is that of Greenland and Robins (1985) or, with weights or
    clusters, the linearised variance.
    """
    couples, rows = cohort.couples, cohort.rows
    z = _critical_value(cohort, level)
    row, cycle = cycles_at_risk(cohort)
    owner, arm = cohort.owner[row], rows.values[TREATED][row].astype(int)
    event = couples.event[owner] & (cycle == couples.time[owner])
    weight = np.where(odd & (cycle % 2 == 0), 0, 1.0 if rows.weights is None else rows.weights[row])
    stratum = cycle if by_cycle else np.zeros_like(cycle)
    at_risk, events = np.zeros((2, 2, stratum.max(initial=0) + 1))  # each is (arms, strata), with control first
    np.add.at(at_risk, (arm, stratum), weight * couples.counts[owner])
    np.add.at(events, (arm, stratum), weight * couples.counts[owner] * event)
    has_both_arms = (at_risk > 0).all(0)
    if not has_both_arms.any():
        return EstimatedRatio(remark="The cycles that it uses do not have couples on both treatments.")
    events, total = events * has_both_arms, np.where(has_both_arms, at_risk.sum(0), np.inf)
    # The ratio is the sum of the treated arm's terms over the sum of the control arm's.
    terms = events * at_risk[::-1] / total
    sums, pseudo = terms.sum(1), by_design(cohort)
    if not sums.any():
        return EstimatedRatio(status=Status.NOT_IDENTIFIED, remark="Nobody conceived in the cycles that it uses.")
    if not sums.all():
        empty = int(sums[0] > 0)  # the arm with no conceptions
        counts = events[1 - empty, has_both_arms], at_risk[1 - empty, has_both_arms], at_risk[empty, has_both_arms]
        limit = np.nan if pseudo else _upper_limit(*counts, z)
        remark = f"Nobody conceived on {('control', 'treatment')[empty]} in the cycles that it uses, so " + (
            "with weights or clusters there is no interval." if pseudo else "the limit is by profile likelihood."
        )
        ends = (0.0, np.nan, 0.0, limit) if empty else (np.inf, np.nan, 1 / limit, np.inf)
        return EstimatedRatio(*ends, Status.INFINITE, remark)
    if pseudo:
        # A cycle enters its own arm's sum through its outcome, and the other arm's sum through the number at risk.
        share = (at_risk / total)[1 - arm, stratum]
        own = (event * share - (terms / total)[arm, stratum]) / sums[arm]
        other = (events / total)[1 - arm, stratum] * share / sums[1 - arm]
        scores = np.bincount(owner, weight * (2 * arm - 1) * (own - other), len(cohort))
        variance = design_variance(cohort, scores[:, None])[0, 0]
    else:
        variance = ((at_risk.prod(0) * events.sum(0) / total - events.prod(0)) / total).sum() / sums.prod()
    all_conceived = np.isclose(events.sum(1), (at_risk * has_both_arms).sum(1), rtol=1e-12, atol=0).any()
    status, remark = (
        (Status.BOUNDARY, "All conceived on one of the treatments.") if all_conceived else (Status.CONVERGED, "")
    )
    if not variance > 1e-14:
        variance, remark = np.nan, f"{remark} The data show no variation from which to make an interval.".strip()
    return EstimatedRatio.wald(np.log(sums[1] / sums[0]), np.sqrt(variance), z, status, remark)


def _upper_limit(events: np.ndarray, at_risk: np.ndarray, empty_at_risk: np.ndarray, z: float) -> float:
    """The upper profile limit of a risk ratio that is common to all strata, when one arm has no conceptions.

    `empty_at_risk` gives that arm's cycles in each stratum. `events` and `at_risk` are the other arm's.
    """

    def loglik(ratio: float) -> float:
        # For a given ratio, each stratum's maximum-likelihood chance is the smaller root of a quadratic.
        middle = at_risk + ratio * (events + empty_at_risk)
        root = np.sqrt(np.maximum(middle**2 - 4 * ratio * (at_risk + empty_at_risk) * events, 0))
        p = np.minimum(2 * events / (middle + root), 1)
        return float((xlogy(events, p) + xlog1py(at_risk - events, -p) + xlog1py(empty_at_risk, -ratio * p)).sum())

    low, high, threshold = -30.0, 30.0, loglik(0) - z**2 / 2
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if loglik(np.exp(middle)) > threshold else (low, middle)
    return float(np.exp(low))


class _CoupleCounts(NamedTuple):
    """The data of the GEE, which with one binary covariate are just each couple's counts on each treatment."""

    cycles: np.ndarray  # (couples, 2), with control first
    events: np.ndarray  # (couples, 2)
    amount: np.ndarray  # each couple's count times its weight

    def residuals(self, chance: np.ndarray) -> np.ndarray:
        """Each couple's sum of Pearson residuals on each treatment."""
        return (self.events - self.cycles * chance) / np.sqrt(chance * (1 - chance))

    def correlation(self, chance: np.ndarray) -> float:
        """The moment estimate: the mean product of two residuals of one couple, over the mean squared residual."""
        odds, size = chance / (1 - chance), self.cycles.sum(1)
        squares = self.amount @ (self.events / odds + (self.cycles - self.events) * odds).sum(1)
        products = self.amount @ self.residuals(chance).sum(1) ** 2 - squares
        pairs = self.amount @ (size * (size - 1))
        return float(products / pairs / (squares / (self.amount @ size))) if pairs else 0.0

    def equations(self, chance: np.ndarray, correlation: float) -> tuple[np.ndarray, np.ndarray]:
        """Each couple's D' V^-1 (y - chance) and the sum of D' V^-1 D, for the logs of the two chances."""
        slope, residuals = np.sqrt(chance / (1 - chance)), self.residuals(chance)
        # The inverse of an exchangeable correlation matrix is proportional to I - c 11', with c = correlation / (1 + (n
        # - 1) correlation) for a couple with n cycles.
        shared = self.cycles * (correlation / (1 + (self.cycles.sum(1, keepdims=True) - 1) * correlation))
        bread = np.diag(self.amount @ self.cycles) - (shared.T * self.amount) @ self.cycles
        return slope * (residuals - shared * residuals.sum(1, keepdims=True)), bread * np.outer(slope, slope)


def exchangeable_ratio(cohort: Cohort, level: float) -> EstimatedRatio:
    """The GEE with a log link, a constant baseline and an exchangeable correlation, as in R's geepack."""
    rows = cohort.rows
    weights = np.ones(len(cohort)) if rows.weights is None else rows.weights[cohort.offsets[:-1]]
    if rows.weights is not None:
        remedy = "An exchangeable correlation needs one weight for each couple."
        refuse_varying(cohort, {cohort.roles.get("weights", "weights"): rows.weights}, remedy)
    counts = _couple_counts(cohort, weights)
    at_risk, events = counts.amount @ counts.cycles, counts.amount @ counts.events
    if not ((events > 0) & (events < at_risk)).all():
        return EstimatedRatio(remark="It needs both conceptions and failures on each treatment.")
    chance, least_correlation = events / at_risk, -1 / max(counts.cycles.sum(1).max() - 1, 1)
    for _ in range(_STEPS):
        correlation = counts.correlation(chance)
        if not least_correlation + _SINGULAR < correlation < 1 - _SINGULAR:
            remark = f"The working correlation reached {correlation:.3g}, which the couples' cycles cannot all have."
            return EstimatedRatio(status=Status.NOT_CONVERGED, remark=remark)
        scores, bread = counts.equations(chance, correlation)
        step = np.linalg.solve(bread, counts.amount @ scores)
        if np.abs(step).max() < _TOLERANCE:
            break
        chance = np.minimum(chance * np.exp(np.minimum(step, 1)), (1 + chance) / 2)
    else:
        return EstimatedRatio(
            status=Status.NOT_CONVERGED, remark="The search found no root of the estimating equations."
        )
    influence = weights * (scores @ np.linalg.solve(bread, [-1, 1]))
    plain = rows.weights is None and (cohort.sampling.survey is None or cohort.sampling.survey.implied)
    variance = cohort.couples.counts @ influence**2 if plain else design_variance(cohort, influence[:, None])[0, 0]
    result = EstimatedRatio.wald(
        np.log(chance[1] / chance[0]), np.sqrt(variance), _critical_value(cohort, level), Status.CONVERGED
    )
    return replace(result, detail=f"The working correlation is {correlation:.3f}.")


def _couple_counts(cohort: Cohort, weights: np.ndarray) -> _CoupleCounts:
    row, cycle = cycles_at_risk(cohort)
    owner, arm = cohort.owner[row], cohort.rows.values[TREATED][row].astype(int)
    cycles, events = np.zeros((2, len(cohort), 2))
    first = cohort.first_attempts  # All of a couple's attempts are added to its first.
    couple = first[np.searchsorted(first, owner, "right") - 1]
    np.add.at(cycles, (couple, arm), 1)
    np.add.at(events, (couple, arm), cohort.couples.event[owner] & (cycle == cohort.couples.time[owner]))
    return _CoupleCounts(cycles, events, cohort.couples.counts * weights)


def moments_ratio(cohort: Cohort, level: float) -> EstimatedRatio:
    """The ratio from `TrialMoments`, which uses at most the first `MAX_MOMENTS` cycles."""
    couples = cohort.couples
    if cohort.longest <= MAX_MOMENTS or not (couples.entry < MAX_MOMENTS).any():
        return _ratio_from_fit(*_fit(TrialMoments(TREATED), cohort), level)
    kept = np.flatnonzero(couples.entry < MAX_MOMENTS)
    time, event = couples.time[kept], couples.event[kept]
    early = cohort.observe(kept, couples.entry[kept], np.minimum(time, MAX_MOMENTS), event & (time <= MAX_MOMENTS))
    early = replace(early, sampling=cohort.sampling.take(kept))
    result = moments_ratio(early, level)
    return replace(result, remark=f"From the first {MAX_MOMENTS} cycles, the limit. {result.remark}".strip())


def carryover_ratio(cohort: Cohort, level: float, *, carryover: str) -> EstimatedRatio:
    return _ratio_from_fit(*_fit(AlternatingBeta(TREATED, carryover), cohort), level)


def robust_ratio(cohort: Cohort, level: float) -> EstimatedRatio:
    """The independence GEE: log link, constant baseline, and a sandwich over couples or clusters."""
    return _ratio_from_fit(*_fit(HazardRegression(TREATED, baseline="constant"), cohort, "robust"), level)


def marginal_ratio(cohort: Cohort, level: float, *, model: Model) -> EstimatedRatio:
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
        return _infinite_ratio(-np.inf if control else np.inf)
    arms = Cohort.unobserved({TREATED: np.arange(2.0)}, 2)
    conceiving = arms.observe(np.arange(2), np.zeros(2), np.ones(2), np.ones(2, bool))
    (logs,), (gradients,), _ = log_chances(estimate, conceiving)
    value = np.diff(logs)
    found = Values(value[None], np.diff(gradients, axis=0)[None])
    se = np.sqrt(linearised(At.of(estimate), found)[1][0])
    if np.isnan(se) and estimate.status == Status.NOT_IDENTIFIED:
        return EstimatedRatio(status=estimate.status, remark="These data do not determine the ratio in this model.")
    return EstimatedRatio.wald(value[0], se, _critical_value(cohort, level), estimate.status, _remark(estimate, se))


def _fit(model: Model, cohort: Cohort, covariance: str | None = None) -> tuple[Estimate, FitData]:
    model.check(cohort)
    [(estimate, fit_data)] = fit_jobs([Job(model, model.learn(cohort), cohort, covariance=covariance)], Workers.of())
    # The table has a column for the status, so only these other cautions are passed on.
    warn(*(note for note in estimate.warnings if note.code in ("thin", "withheld")))
    return estimate, fit_data


def _ratio_from_fit(estimate: Estimate, fit_data: FitData, level: float) -> EstimatedRatio:
    """The exponential of the model's one coefficient, with the interval that `Fit.table` would give it."""
    place = [parameter.role for parameter in estimate.parameters].index(Role.EFFECT)
    value, se, status = estimate.reported[place], estimate.se[place], estimate.status
    if status == Status.NOT_CONVERGED:
        return _NO_MAXIMUM
    if np.isnan(value) or estimate.states[place] == Status.NOT_IDENTIFIED.rank:
        return EstimatedRatio(
            status=Status.NOT_IDENTIFIED, remark="These data do not determine the ratio in this model."
        )
    if estimate.empirical or not by_profile(estimate)[place]:
        if np.isinf(value):
            return _infinite_ratio(value)
        return EstimatedRatio.wald(value, se, _critical_value(fit_data.cohort, level), status, _remark(estimate, se))
    profile_intervals(estimate, fit_data, [place], level)
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([value, *estimate.profiles[place, level]])
    remark = "The ratio runs away: report its one limit." if np.isinf(value) else _remark(estimate, lower + upper)
    return EstimatedRatio(ratio, se, lower, upper, status, remark)


def _infinite_ratio(log_ratio: float) -> EstimatedRatio:
    ends = (0.0, np.nan) if log_ratio < 0 else (np.nan, np.inf)
    remark = "The ratio runs away, and this method gives it no limit."
    return EstimatedRatio(np.exp(log_ratio), np.nan, *ends, Status.INFINITE, remark)


def _remark(estimate: Estimate, spread: float) -> str:
    """`spread` is any measure of the ratio's uncertainty, and is NaN if there is none."""
    return (
        "At this maximum the ratio has no interval." if np.isnan(spread) else _STATUS_REMARKS.get(estimate.status, "")
    )


_NAMES = ["ratio", "se_log", "lower", "upper", "status", "note"]
_COLUMNS = {
    "ratio": estimate_column("Fecundability ratio", ratio=True, ratio_of="chances"),
    "se_log": Column("number", "SE of log ratio"),
    "status": Column("text", "Status"),
    "note": Column("text", "Note"),
}


@dataclass(frozen=True)
class _Method:
    estimate: Callable[[Cohort, float], EstimatedRatio]
    note: str
    by_couple: bool = False  # whether it needs data by couple, and not a table of counts
    on_request: bool = False  # whether it is left out by default

    def result(self, cohort: Cohort, level: float) -> tuple[EstimatedRatio, list[Note]]:
        """The estimate, or the reason why the method does not apply, and any cautions that it gave."""
        with held_back() as cautions:
            try:
                return self.estimate(cohort, level), cautions
            except ModelError as refusal:
                return EstimatedRatio(remark=str(refusal)), cautions


_METHODS = {
    "moments": _Method(
        moments_ratio, "The one to quote: valid for any spread of fecundability and any sequence of treatments."
    ),
    "crude": _Method(
        partial(risk_ratio, by_cycle=False, odd=False),
        "Biased, as the better treatment removes fertile couples sooner: away from 1 if treatments alternate, "
        "towards 1 if they do not.",
    ),
    "odd_cycles": _Method(
        partial(risk_ratio, by_cycle=False, odd=True),
        "Unbiased if treatments alternate in equal arms, but discards the even cycles.",
    ),
    "mantel_haenszel": _Method(
        partial(risk_ratio, by_cycle=True, odd=False),
        "Biased like the crude ratio: within a cycle, the arms have lost different couples.",
    ),
    "mantel_haenszel_odd": _Method(
        partial(risk_ratio, by_cycle=True, odd=True), "Unbiased if treatments alternate, but discards the even cycles."
    ),
    "failure_ratio": _Method(
        partial(carryover_ratio, carryover="failure_ratio"),
        "Biased unless fecundability is beta and failures carry over by the ratio of the chances of failing.",
    ),
    "beta_ratio": _Method(
        partial(carryover_ratio, carryover="beta_ratio"),
        "Biased unless fecundability is beta and failures carry over by the ratio of the betas.",
    ),
    "free": _Method(
        partial(carryover_ratio, carryover="free"),
        "Biased unless 1 / hazard is linear in earlier failures; imprecise, with six parameters.",
    ),
    "even_cycles": _Method(
        partial(carryover_ratio, carryover="even_cycles"),
        "For alternating trials; biased unless 1 / hazard is linear in the cycle; imprecise, with six parameters.",
    ),
    "gamma_frailty": _Method(
        partial(marginal_ratio, model=GammaFrailty(TREATED)),
        "The first cycle's ratio; biased unless treatment multiplies a gamma-distributed rate.",
        by_couple=True,
    ),
    "normal_frailty": _Method(
        partial(marginal_ratio, model=NormalFrailty(TREATED)),
        "The first cycle's ratio; biased unless treatment shifts normally distributed log odds.",
        by_couple=True,
    ),
    "robust": _Method(
        robust_ratio, "The crude ratio, and its bias, with a standard error clustered by couple.", by_couple=True
    ),
    "gee_exchangeable": _Method(
        exchangeable_ratio,
        "Not one to quote: it takes a couple's number of cycles to say nothing of its outcomes, and that is false.",
        by_couple=True,
        on_request=True,
    ),
}


def compare_treatments(
    study: Study, *, treatment: str, reference: Any = None, methods: Sequence[str] | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Estimate a trial's fecundability ratio of treatment to control, by several methods.

    In a crossover or alternating trial the better treatment removes fertile couples sooner, which biases the usual
    estimators (Hanley and others 2003). Quote "moments", which is valid for any spread of fecundability and any
    sequence of treatments. With clusters, intervals use Student's t on the number of clusters less strata. One warning
    names the estimators that need care.

    Args:
        study: a prospective trial that records the cycle of conception, with one attempt for each couple.
        treatment: the column that gives each cycle's treatment.
        reference: that column's value for the control. It is not needed if the value is 0, "control" or "placebo".
        methods: the estimators wanted. By default they are "moments", "crude", "odd_cycles", "mantel_haenszel",
            "mantel_haenszel_odd", and the carry-overs of `AlternatingBeta`: "failure_ratio", "beta_ratio", "free" and
            "even_cycles". Data by couple also get "gamma_frailty", "normal_frailty" and "robust" and, only on request,
            "gee_exchangeable". That GEE has the log link, a constant baseline and the sandwich, as in R's geepack.
        level: the confidence level.

    Returns:
        A data frame with a row for each estimator, and the columns `ratio`, `se_log`, `lower`, `upper`, `status` and
        `note`. The status is that of the estimator's fit, or "unavailable" if it does not apply to the study. The note
        gives anything unusual in the result, and then says what biases the estimator.

    Example:
        >>> df = jf.datasets.insemination()
        >>> trial = jf.Study.from_table(df, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
        >>> table = jf.compare_treatments(trial, treatment="frozen", methods=["moments", "crude"])
        >>> table["ratio"].round(2).to_dict()
        {'moments': 0.4, 'crude': 0.36}
    """
    normal_quantile(level)
    cohort = _trial_cohort(study, treatment, reference)
    names = _chosen_methods(methods, cohort)
    # Most of a first call's time goes to compiling each method's model, which threads can do side by side.
    results = Workers.of().map(lambda name: _METHODS[name].result(cohort, level), names)
    rows, unusual = {}, []
    cautions: list[Note] = []
    for name, (result, caught) in zip(names, results, strict=True):
        cautions += caught
        sentences = [result.remark] if np.isnan(result.ratio) else [result.remark, result.detail, _METHODS[name].note]
        note = " ".join(filter(None, sentences))
        rows[name] = (result.ratio, result.se_log, result.lower, result.upper, str(result.status), note)
        if result.remark or result.status != Status.CONVERGED:
            unusual.append(f"{name} ({result.status})")
    if unusual:
        cautions.insert(
            0,
            caution(
                "unusual_estimators",
                "Read the notes of these estimators before quoting them: {estimators}.",
                paper="These estimators need care, for the reasons given beside them: {estimators}.",
                estimators=", ".join(unusual),
            ),
        )
    warn(*dict.fromkeys(cautions))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="estimator"), _NAMES)
    compared = treatments(study._select((treatment,)), treatment, reference)
    notes = [*cohort.notes, *cautions]
    return described(table, "compare_treatments", _COLUMNS, level=level, notes=notes, treatments=compared)


def _trial_cohort(study: Any, treatment: Any, reference: Any) -> Cohort:
    """Check that the study is a suitable trial, and give its cohort with `TREATED` as the only variable."""
    if not isinstance(study, Study):
        raise DataError(
            f"The first argument must be a Study, not a {type(study).__name__}. Make one with jf.Study.from_table "
            "or jf.Study.from_cycles."
        )
    if not isinstance(treatment, str):
        raise ModelError(f"treatment must be the name of a column, not {treatment!r}.")
    cohort = study._select((treatment,))
    remedy = (
        "Fit GammaFrailty with the treatment in its formula, or keep each couple's first attempt with "
        f"{keyword('subset')}."
    )
    refuse_attempts(cohort, "compare_treatments follows each couple through one sequence of treatments", remedy)
    if cohort.sampling.design != "prospective" or cohort.grouped:
        raise ModelError(
            "compare_treatments is for prospective trials that record the cycle of conception. For grouped times or a "
            "retrospective design, use GammaFrailty or BetaGeometric with the treatment in the formula."
        )
    require_cycles(cohort)
    if cohort.rows.at_risk is not None:
        require_exposed(cohort, cohort.rows.at_risk, "at_risk 0")
    treated = np.asarray(cohort.rows.values[treatment]) == treatments(cohort, treatment, reference)[1]
    if not cohort.couples.counts @ cohort.couples.event > 0:
        raise DataError(
            f"column {cohort.roles.get('event', 'event')!r} shows no conception on either treatment, so there is no "
            "ratio. Check that 1 means conceived."
        )
    return replace(cohort, meanings={}).with_rows(values={TREATED: treated.astype(float)})


def _chosen_methods(methods: Any, cohort: Cohort) -> list[str]:
    possible = [name for name, method in _METHODS.items() if cohort.layout.has_couples or not method.by_couple]
    if methods is None:
        return [name for name in possible if not _METHODS[name].on_request]
    names = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
    if not names:
        raise ModelError(f"methods is empty. Choose from {', '.join(map(repr, possible))}.")
    for name in names:
        if not isinstance(name, str) or name not in _METHODS:
            raise ModelError(f"There is no method {name!r}. {suggestion(name, _METHODS)}")
        if name not in possible:
            raise ModelError(f"The method {name!r} needs data by couple, as from Study.from_cycles, and not a table.")
    return list(dict.fromkeys(names))
