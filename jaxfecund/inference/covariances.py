"""Covariances other than the inverse of the observed information. Each is given as a root, like `Estimate.root`."""

from __future__ import annotations

import numpy as np

from jaxfecund.data.survey import design_variance
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, Evidence
from jaxfecund.inference.probabilities import cycles_at_risk, log_chances, spans


def robust_root(estimate: Estimate, evidence: Evidence) -> np.ndarray:
    """The sandwich. Along the columns of the observed root the bread is the identity."""
    if not estimate.root.size:
        return estimate.root
    middle = design_variance(evidence.cohort, evidence.influence)
    if not np.isfinite(middle).all():
        return estimate.root * np.nan
    values, vectors = np.linalg.eigh(middle)
    return estimate.root @ (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0)))


def expected_root(estimate: Estimate, evidence: Evidence) -> np.ndarray:
    """From the information of the cycles at risk as Bernoulli trials: the sum of grad h grad h' / (h (1 - h))."""
    cohort = evidence.cohort
    if cohort.grouped or (
        estimate.model._continuous and cohort.design != "current_duration" and cohort.exact is not None
    ):
        raise ModelError(
            "Expected information is defined for cycles at risk, and so not for grouped or continuous times. "
            "Use covariance='observed'."
        )
    if not estimate.root.size:
        return estimate.root
    couple, cycle = cycles_at_risk(cohort)
    if cohort.truncate_at is not None:  # whoever reaches the last cycle ends there for certain
        couple, cycle = couple[cycle < cohort.truncate_at], cycle[cycle < cohort.truncate_at]
    information = np.zeros((estimate.root.shape[1],) * 2)
    for _, trials in spans(cohort, couple, cycle - 1, cycle):
        failing, gradients, _ = log_chances(estimate.model, estimate.structure, trials, estimate.values[None])
        uncertain = (failing[0] < 0) & (failing[0] > np.log(1e-8))
        slopes = np.where(estimate.root.any(1), gradients[0, uncertain], 0) @ estimate.root
        information += (slopes.T * trials.counts[uncertain] / np.expm1(-failing[0, uncertain])) @ slopes
    values, vectors = np.linalg.eigh(information)
    informed = values > 1e-12 * values[-1]
    return estimate.root @ (vectors[:, informed] / np.sqrt(values[informed]))
