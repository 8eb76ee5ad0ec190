"""A trial's ratio of conception rates from the counts in each cycle, with no model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import xlog1py, xlogy

from jaxfecund.errors import Status
from jaxfecund.inference.estimation.covariances import design_df
from jaxfecund.models.cycles import cycles_at_risk
from jaxfecund.quantiles import t_quantile
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.survey import design_variance

TREATED = "treated"  # the one variable of a trial's cohort: 0 or 1


@dataclass(frozen=True)
class Ratio:
    """One estimator's result. `remark` says what is unusual about it, or why there is none."""

    ratio: float = np.nan
    se_log: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    status: str = "unavailable"
    remark: str = ""
    detail: str = ""  # an ordinary fact about the fit

    @staticmethod
    def wald(log_ratio: float, se: float, z: float, status: str, remark: str = "") -> Ratio:
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([log_ratio, log_ratio - z * se, log_ratio + z * se])
        return Ratio(ratio, se, lower, upper, status, remark)


def quantile_for(cohort: Cohort, level: float) -> float:
    """Of the normal or, with clusters, of t on clusters less strata."""
    return float(t_quantile(level, design_df(cohort)))


def risk_ratio(cohort: Cohort, level: float, *, by_cycle: bool, odd: bool) -> Ratio:
    """The Mantel-Haenszel risk ratio over cycles or, with all cycles in one stratum, the crude ratio.

    Its variance is that of Greenland and Robins (1985) or, with weights or clusters, that of its linearisation.
    """
    couples, rows = cohort.couples, cohort.rows
    z = quantile_for(cohort, level)
    row, cycle = cycles_at_risk(cohort)
    owner, arm = cohort.owner[row], rows.values[TREATED][row].astype(int)
    event = couples.event[owner] & (cycle == couples.time[owner])
    weight = np.where(odd & (cycle % 2 == 0), 0, 1.0 if rows.weights is None else rows.weights[row])
    stratum = cycle * by_cycle
    at_risk, events = np.zeros((2, 2, stratum.max(initial=0) + 1))
    np.add.at(at_risk, (arm, stratum), weight * couples.counts[owner])
    np.add.at(events, (arm, stratum), weight * couples.counts[owner] * event)
    both = (at_risk > 0).all(0)
    if not both.any():
        return Ratio(remark="The cycles that it uses do not have couples on both treatments.")
    events, total = events * both, np.where(both, at_risk.sum(0), np.inf)
    parts = events * at_risk[::-1] / total
    sums, pseudo = parts.sum(1), rows.weights is not None or cohort.sampling.survey is not None
    if not sums.any():
        return Ratio(status=Status.NOT_IDENTIFIED, remark="Nobody conceived in the cycles that it uses.")
    if not sums.all():
        empty = int(sums[0] > 0)
        counts = events[1 - empty, both], at_risk[1 - empty, both], at_risk[empty, both]
        limit = np.nan if pseudo else _upper_limit(*counts, z)
        remark = f"Nobody conceived on {('control', 'treatment')[empty]} in the cycles that it uses, so " + (
            "with weights or clusters there is no interval." if pseudo else "the limit is by profile likelihood."
        )
        ends = (0.0, np.nan, 0.0, limit) if empty else (np.inf, np.nan, 1 / limit, np.inf)
        return Ratio(*ends, Status.INFINITE, remark)
    if pseudo:
        share = (at_risk / total)[1 - arm, stratum]
        own = (event * share - (parts / total)[arm, stratum]) / sums[arm]
        other = (events / total)[1 - arm, stratum] * share / sums[1 - arm]
        scores = np.bincount(owner, weight * (2 * arm - 1) * (own - other), len(cohort))
        variance = design_variance(cohort, scores[:, None])[0, 0]
    else:
        variance = ((at_risk.prod(0) * events.sum(0) / total - events.prod(0)) / total).sum() / sums.prod()
    certain = np.isclose(events.sum(1), (at_risk * both).sum(1), rtol=1e-12, atol=0).any()
    status, remark = (Status.BOUNDARY, "All conceived on one of the treatments.") if certain else (Status.CONVERGED, "")
    if not variance > 1e-14:
        variance, remark = np.nan, f"{remark} The data show no variation from which to make an interval.".strip()
    return Ratio.wald(np.log(sums[1] / sums[0]), np.sqrt(variance), z, status, remark)


def _upper_limit(events: np.ndarray, at_risk: np.ndarray, barren: np.ndarray, z: float) -> float:
    """The profile limit of a common ratio, where strata also have `barren` cycles of which none gave a conception."""

    def loglik(ratio: float) -> float:
        # Each stratum's best chance is the smaller root of a quadratic.
        middle = at_risk + ratio * (events + barren)
        root = np.sqrt(np.maximum(middle**2 - 4 * ratio * (at_risk + barren) * events, 0))
        p = np.minimum(2 * events / (middle + root), 1)
        return float((xlogy(events, p) + xlog1py(at_risk - events, -p) + xlog1py(barren, -ratio * p)).sum())

    low, high, floor = -30.0, 30.0, loglik(0) - z**2 / 2
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if loglik(np.exp(middle)) > floor else (low, middle)
    return float(np.exp(low))
