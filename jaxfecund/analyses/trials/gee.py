"""A trial's ratio by generalized estimating equations with an exchangeable correlation (Liang and Zeger 1986)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfecund.analyses.trials.risk_ratios import TREATED, Ratio, quantile_for
from jaxfecund.errors import Status
from jaxfecund.models.base import refuse_varying
from jaxfecund.models.cycles import cycles_at_risk
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.survey import design_variance

_STEPS, _TOLERANCE = 500, 1e-11
_SINGULAR = 1e-6  # the least eigenvalue of a working correlation matrix


class Clusters(NamedTuple):
    """With one binary covariate, a couple's cycles matter only through their counts on each treatment."""

    cycles: np.ndarray  # (couples, 2)
    events: np.ndarray
    amount: np.ndarray  # by couple: its count times its weight

    def residuals(self, chance: np.ndarray) -> np.ndarray:
        """The sums of the Pearson residuals on each treatment."""
        return (self.events - self.cycles * chance) / np.sqrt(chance * (1 - chance))

    def correlation(self, chance: np.ndarray) -> float:
        """The mean product of two residuals of one couple, over the mean square of all."""
        odds, size = chance / (1 - chance), self.cycles.sum(1)
        squares = self.amount @ (self.events / odds + (self.cycles - self.events) * odds).sum(1)
        products = self.amount @ self.residuals(chance).sum(1) ** 2 - squares
        pairs = self.amount @ (size * (size - 1))
        return float(products / pairs / (squares / (self.amount @ size))) if pairs else 0.0

    def equations(self, chance: np.ndarray, correlation: float) -> tuple[np.ndarray, np.ndarray]:
        """Each couple's D' V^-1 (y - chance) and the sum of D' V^-1 D, for the logs of the two chances."""
        slope, residuals = np.sqrt(chance / (1 - chance)), self.residuals(chance)
        # The inverse of the working correlation is in proportion to the identity less this in every place.
        shared = self.cycles * (correlation / (1 + (self.cycles.sum(1, keepdims=True) - 1) * correlation))
        bread = np.diag(self.amount @ self.cycles) - (shared.T * self.amount) @ self.cycles
        return slope * (residuals - shared * residuals.sum(1, keepdims=True)), bread * np.outer(slope, slope)


def exchangeable_ratio(cohort: Cohort, level: float) -> Ratio:
    """Log link, constant baseline, a correlation by moments, and the sandwich, as in R's geepack."""
    rows = cohort.rows
    weights = np.ones(len(cohort)) if rows.weights is None else rows.weights[cohort.offsets[:-1]]
    if rows.weights is not None:
        remedy = "An exchangeable correlation needs one weight for each couple."
        refuse_varying(cohort, {cohort.roles.get("weights", "weights"): rows.weights}, remedy)
    clusters = _clusters(cohort, weights)
    at_risk, events = clusters.amount @ clusters.cycles, clusters.amount @ clusters.events
    if not ((events > 0) & (events < at_risk)).all():
        return Ratio(remark="It needs both conceptions and failures on each treatment.")
    chance, least = events / at_risk, -1 / max(clusters.cycles.sum(1).max() - 1, 1)
    for _ in range(_STEPS):
        correlation = clusters.correlation(chance)
        if not least + _SINGULAR < correlation < 1 - _SINGULAR:
            remark = f"The working correlation reached {correlation:.3g}, which the couples' cycles cannot all have."
            return Ratio(status=Status.NOT_CONVERGED, remark=remark)
        scores, bread = clusters.equations(chance, correlation)
        step = np.linalg.solve(bread, clusters.amount @ scores)
        if np.abs(step).max() < _TOLERANCE:
            break
        chance = np.minimum(chance * np.exp(np.minimum(step, 1)), (1 + chance) / 2)
    else:
        return Ratio(status=Status.NOT_CONVERGED, remark="The search found no root of the estimating equations.")
    influence = weights * (scores @ np.linalg.solve(bread, [-1, 1]))
    plain = rows.weights is None and (cohort.sampling.survey is None or cohort.sampling.survey.implied)
    variance = cohort.couples.counts @ influence**2 if plain else design_variance(cohort, influence[:, None])[0, 0]
    result = Ratio.wald(np.log(chance[1] / chance[0]), np.sqrt(variance), quantile_for(cohort, level), Status.CONVERGED)
    return replace(result, detail=f"The working correlation is {correlation:.3f}.")


def _clusters(cohort: Cohort, weights: np.ndarray) -> Clusters:
    row, cycle = cycles_at_risk(cohort)
    owner, arm = cohort.owner[row], cohort.rows.values[TREATED][row].astype(int)
    cycles, events = np.zeros((2, len(cohort), 2))
    first = cohort.first_attempts  # in which all of a couple's attempts are counted
    couple = first[np.searchsorted(first, owner, "right") - 1]
    np.add.at(cycles, (couple, arm), 1)
    np.add.at(events, (couple, arm), cohort.couples.event[owner] & (cycle == cohort.couples.time[owner]))
    return Clusters(cycles, events, cohort.couples.counts * weights)
