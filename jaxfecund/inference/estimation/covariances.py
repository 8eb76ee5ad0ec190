"""Covariances other than the inverse of the observed information, each as an `Estimate.cov_factor`."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.survey import design_variance
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.goodness.outcomes import outcome_information
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.models.clock import each_cycle
from jaxfecund.spelling import keyword


def robust_factor(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """The sandwich, along the columns of the observed factor. A prior counts as one more independent unit."""
    if not estimate.cov_factor.size:
        return estimate.cov_factor
    middle = design_variance(fit_data.cohort, fit_data.influence) + estimate.prior_along(estimate.cov_factor)
    if not np.isfinite(middle).all():
        return estimate.cov_factor * np.nan
    values, vectors = np.linalg.eigh(middle)
    return (
        estimate.cov_factor @ _bread(fit_data) @ (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0)))
    )


def design_df(cohort: Cohort) -> float:
    """Clusters less strata, of those with a couple in the analysis; infinite where there are no clusters."""
    if cohort.survey is None or not cohort.survey.clustered:
        return np.inf
    weights = 1 if cohort.weights is None else np.maximum.reduceat(cohort.weights, cohort.offsets[:-1])
    units = np.unique(cohort.survey.unit[cohort.counts * weights > 0])
    return float(max(len(units) - len(np.unique(cohort.survey.stratum[units])), 1))


def few_clusters(cohort: Cohort) -> list[str]:
    """A sentence for the summary, where normal quantiles are clearly too small."""
    df = design_df(cohort)
    if df >= 30:
        return []
    return [
        f"The design has few degrees of freedom (clusters less strata: {df:.0f}). A single fit's intervals use the "
        f"normal distribution, and by Student's t its 95% intervals would be {stdtrit(df, 0.975) / 1.96 - 1:.0%} wider."
    ]


def parameter_influence(fit_data: FitData) -> np.ndarray:
    """(couples, parameters): how far one of each couple moves the estimates. Its design variance is the sandwich."""
    return fit_data.influence @ _bread(fit_data) @ fit_data.solution.cov_factor.T


def _bread(fit_data: FitData) -> np.ndarray:
    """The inverse information along the observed factor: the identity, unless the model asks for the expected one."""
    solution, prepared = fit_data.solution, fit_data.prepared
    binomial = fit_data.model._trials(prepared.collapsed)
    if binomial is None or fit_data.cohort.design != "prospective" or not solution.basis.size:
        return np.eye(solution.basis.shape[1])
    (failing,), (gradients,) = evaluate_units(binomial[0], solution.values[None], fit_data.workers)
    information = _information(failing, gradients, prepared.weights * binomial[1], solution.cov_factor)
    if prepared.problem.precision is not None:
        information += solution.cov_factor.T @ prepared.problem.precision @ solution.cov_factor
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def _information(failing: np.ndarray, gradients: np.ndarray, trials: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """That of Bernoulli trials along a factor's columns, from log(1 - h) and its gradient."""
    uncertain = (failing < 0) & (failing > np.log(1e-8))
    slopes = np.where(factor.any(1), gradients[uncertain], 0) @ factor
    return (slopes.T * trials[uncertain] / np.expm1(-failing[uncertain])) @ slopes


def expected_factor(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """From the information of the cycles at risk as Bernoulli trials: the sum of grad h grad h' / (h (1 - h))."""
    cohort = fit_data.cohort
    if cohort.grouped or (estimate.model._continuous_in(cohort.design) and cohort.exact is not None):
        raise ModelError(
            "Expected information is defined for cycles at risk, and so not for grouped or continuous times. Use "
            f"{keyword('covariance', 'observed')}."
        )
    if not estimate.cov_factor.size:
        return estimate.cov_factor
    own = outcome_information if estimate.structure.reasons else _cycle_information
    values, vectors = np.linalg.eigh(own(estimate, cohort) + estimate.prior_along(estimate.cov_factor))
    informed = values > 1e-12 * values[-1]
    return estimate.cov_factor @ (vectors[:, informed] / np.sqrt(values[informed]))


def _cycle_information(estimate: Estimate, cohort: Cohort) -> np.ndarray:
    row, cycle = each_cycle(cohort)
    couple = cohort.owner[row]
    if cohort.truncate_at is not None:  # whoever reaches the last cycle ends there for certain
        couple, cycle = couple[cycle < cohort.truncate_at], cycle[cycle < cohort.truncate_at]
    information = np.zeros((estimate.cov_factor.shape[1],) * 2)
    for _, trials in spans(cohort, couple, cycle - 1, cycle):
        failing, gradients, _ = log_chances(estimate, trials)
        information += _information(failing[0], gradients[0], trials.counts, estimate.cov_factor)
    return information
