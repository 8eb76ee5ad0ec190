"""Covariances other than the inverse of the observed information. Each is given as a root, like `Estimate.root`."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.survey import design_variance
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, Evidence
from jaxfecund.inference.explanations import listed
from jaxfecund.inference.probabilities import cycles_at_risk, evaluate, log_chances, spans

_FEW_UNITS = 4  # that an effect must rest on, for its sandwich to pass without a warning


def robust_root(estimate: Estimate, evidence: Evidence) -> tuple[np.ndarray, tuple[str, ...]]:
    """The sandwich, worked out along the columns of the observed root, and a warning if it has too little to go on."""
    if not estimate.root.size:
        return estimate.root, ()
    middle = design_variance(evidence.cohort, evidence.influence)
    if not np.isfinite(middle).all():
        return estimate.root * np.nan, ()
    values, vectors = np.linalg.eigh(middle)
    outer = estimate.root @ _bread(evidence)
    root = outer @ (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0)))
    return root, _thinly_held(estimate, evidence, outer, vectors[:, values < 1e-8])


def _thinly_held(estimate: Estimate, evidence: Evidence, outer: np.ndarray, blind: np.ndarray) -> tuple[str, ...]:
    """Name the effects that rest on a few units, whose residuals the fit has all but used up.

    Their number is an effective one, from each unit's share of the squared influences. A couple with a coefficient of
    its own has no influence at all, and shows as a direction in `blind`, along which the scores do not vary.
    """
    cohort, places = evidence.cohort, np.flatnonzero(estimate.measured & [u.tested for u in estimate.unknowns])
    clustered = cohort.survey is not None and cohort.survey.clustered
    names = []
    for place in places:
        squares, sizes = (evidence.influence @ outer[place]) ** 2, cohort.counts
        if cohort.survey is not None and clustered:
            squares = np.bincount(cohort.survey.unit, squares * sizes)
            sizes = np.ones(len(squares))
        few = (sizes @ squares) ** 2 < _FEW_UNITS * (sizes @ squares**2)
        if few or np.linalg.norm(outer[place] @ blind) > 0.5 * np.linalg.norm(outer[place]):
            names.append(estimate.names[place])
    if not names:
        return ()
    return (
        f"The robust standard errors of {listed(names)} rest on fewer than about {_FEW_UNITS} "
        f"{'clusters' if clustered else 'couples'}, and may be far too small, as may the bootstrap's. Do not report "
        "their intervals or p-values. Merge sparse groups, or leave those terms out.",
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


def parameter_influence(evidence: Evidence) -> np.ndarray:
    """(couples, parameters): how far one of each couple moves the estimates. Its design variance is the sandwich."""
    return evidence.influence @ _bread(evidence) @ evidence.solution.root.T


def _bread(evidence: Evidence) -> np.ndarray:
    """The inverse information along the observed root: the identity, unless the model asks for the expected one."""
    solution, prepared = evidence.solution, evidence.prepared
    binomial = evidence.model._trials(prepared.sample)
    if binomial is None or not solution.basis.size:
        return np.eye(solution.basis.shape[1])
    (failing,), (gradients,) = evaluate(binomial[0], solution.x[None], evidence.team)
    information = _information(failing, gradients, prepared.weights * binomial[1], solution.basis)
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def _information(failing: np.ndarray, gradients: np.ndarray, trials: np.ndarray, root: np.ndarray) -> np.ndarray:
    """That of Bernoulli trials along a root's columns, from log(1 - h) and its gradient."""
    uncertain = (failing < 0) & (failing > np.log(1e-8))
    slopes = np.where(root.any(1), gradients[uncertain], 0) @ root
    return (slopes.T * trials[uncertain] / np.expm1(-failing[uncertain])) @ slopes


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
        information += _information(failing[0], gradients[0], trials.counts, estimate.root)
    values, vectors = np.linalg.eigh(information)
    informed = values > 1e-12 * values[-1]
    return estimate.root @ (vectors[:, informed] / np.sqrt(values[informed]))
