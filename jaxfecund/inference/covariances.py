"""Covariances other than the inverse of the observed information, and the design effects that they imply.

The sandwich, the jackknife and the expected information are each returned as an `Estimate.cov_factor`.

A design effect says how much more a weighted or clustered estimate varies than its pseudo-likelihood suggests. The
design effects are the eigenvalues of the sandwich or jackknife relative to the model-based covariance. A statistic that
would be a chi-square in a simple random sample becomes a sum of chi-squares on one degree of freedom, each times a
design effect (Rao and Scott 1984). The test of fit, the likelihood-ratio test and AIC are corrected by them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import INFINITE
from jaxfecund.errors import ModelError, choice
from jaxfecund.inference.estimate import Estimate, FitData, by_owner, unit_weights
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.inference.tallies import outcome_information
from jaxfecund.models.base import in_whole_cycles
from jaxfecund.models.cycles import each_cycle
from jaxfecund.models.hazard_regression import binomial_trials
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units, clusters_of, design_variance, has_jackknife, takes_jackknife

NARROW = 2 / 3  # an empirical standard error below this fraction of the model-based one is not believed
_COUNTS = 2**22  # the most weights, of units times refits, to hold at once


def covariance_kind(covariance: str | None, cohort: Cohort) -> str | None:
    """Check the argument `covariance` against the study, and apply the design's default.

    None means that the design does not decide, and the model's default applies.
    """
    choice("covariance", covariance, (None, "observed", "expected", "robust", "jackknife"))
    if covariance == "jackknife" and not has_jackknife(cohort):
        raise ModelError(
            f"The jackknife leaves out one cluster at a time, so it needs a study with {keyword('cluster')} and no "
            f"strata. Use {keyword('covariance', 'robust')}."
        )
    if covariance == "jackknife" or (covariance is None and takes_jackknife(cohort)):
        return "jackknife"
    if cohort.rows.weights is not None or cohort.sampling.survey is not None:
        if covariance not in (None, "robust"):
            if cohort.rows.weights is None and cohort.sampling.survey and cohort.sampling.survey.implied:
                raise ModelError(
                    f"This model has no frailty for a couple's attempts to share, so the {covariance} information "
                    f"gives wrong standard errors. Use {keyword('covariance', 'robust')}, or fit GammaFrailty or "
                    "NormalFrailty."
                )
            raise ModelError(
                f"With weights, clusters or strata the {covariance} information gives wrong standard errors. Use "
                f"{keyword('covariance', 'robust')}, or the bootstrap. If the weights count identical couples, give "
                f"them as {keyword('counts')}."
            )
        return "robust"
    if covariance == "robust":
        cohort.layout.require_couples("A robust covariance", f"Use {keyword('covariance', 'observed')} or 'expected'.")
    return covariance


def robust_factor(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """The factor of the sandwich covariance. A normal prior counts as one more independent sampling unit."""
    if not estimate.cov_factor.size:
        return estimate.cov_factor
    middle = design_variance(fit_data.cohort, fit_data.influence) + estimate.prior_along(estimate.cov_factor)
    if not np.isfinite(middle).all():
        return estimate.cov_factor * np.nan
    values, vectors = np.linalg.eigh(middle)
    root = vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))
    return estimate.cov_factor @ _bread(fit_data) @ root


def relative_factor(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """The estimate's `cov_factor`, in the coordinates in which the observed information is the identity."""
    own = fit_data.solution.cov_factor
    lengths = np.linalg.norm(own, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    return np.linalg.lstsq(own / lengths, estimate.cov_factor / lengths)[0]


def floored_at_model(estimate: Estimate, fit_data: FitData) -> Estimate:
    """Raise a sandwich or jackknife covariance to the model-based one, in the directions where it is far smaller.

    Both estimate the variance from how outcomes differ, so they are near 0 for a group whose outcomes are all alike.
    That happens by chance among a few couples, and always in a group in which nobody conceives.
    """
    factor, own = estimate.cov_factor, fit_data.solution.cov_factor
    if not (own.size and np.isfinite(factor).all()):
        return estimate
    relative = relative_factor(estimate, fit_data)
    values, vectors = np.linalg.eigh(relative @ relative.T)
    low = values < NARROW**2
    return replace(estimate, cov_factor=np.hstack([factor, own @ vectors[:, low] * np.sqrt(1 - values[low])]))


def jackknife_factor(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """The factor of the jackknife covariance: a column for each cluster, and more for any normal prior."""
    observed = fit_data.solution.cov_factor
    if not observed.size:
        return observed
    values, vectors = np.linalg.eigh(estimate.prior_along(observed))
    prior = observed @ vectors[:, values > 0] * np.sqrt(values[values > 0])
    return np.hstack([_jackknife(estimate, fit_data)[clusters_of(fit_data.cohort)].T, prior])


def _jackknife(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """(sampling units, parameters): the scaled change in the estimates from refitting without each cluster."""
    if "jackknife" in fit_data.found:
        return fit_data.found["jackknife"]
    cohort, solution, clusters = fit_data.cohort, fit_data.solution, clusters_of(fit_data.cohort)
    assert cohort.sampling.survey is not None
    # A parameter on its bound stays there, as in the other covariances; `bound_directions` lets it vary.
    request = fit_data.request(solution.starts, {int(k): estimate.values[k] for k in np.flatnonzero(estimate.on_bound)})
    # Begin with the linear approximation. It remains for any parameter that has no estimate without the cluster, such
    # as the baseline of a cycle whose only conception was there.
    moved = Units(cohort).totals(parameter_influence(fit_data))
    step = max(_COUNTS // len(fit_data.assembly.sample), 1)
    for part in np.split(clusters, range(step, len(clusters), step)):
        weights = fit_data.weights_for(cohort.couples.counts * (cohort.sampling.survey.unit != part[:, None]))
        refits = maximise([replace(request, weights=line) for line in weights], fit_data.workers)
        for cluster, refit in zip(part, refits, strict=True):
            if refit is not None:
                sound = estimate.measured & (refit.states < INFINITE) & np.isfinite(refit.reported)
                moved[cluster, sound] = solution.values[sound] - refit.values[sound]
    fit_data.found["jackknife"] = moved * np.sqrt(1 - 1 / len(clusters))
    return fit_data.found["jackknife"]


def parameter_deviations(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """Return D, of shape (sampling units, parameters), such that D'D is the empirical covariance."""
    if estimate.covariance == "jackknife":
        return _jackknife(estimate, fit_data)
    return Units(fit_data.cohort).deviations(parameter_influence(fit_data))


def bound_directions(estimate: Estimate, fit_data: FitData | None) -> np.ndarray:
    """The columns that `cov_factor` would gain if the parameters on a bound were free to leave it.

    The information is estimated by the outer products of the scores, since at a bound the Hessian need not be negative
    definite.
    """
    if estimate.bound_directions is not None:
        return estimate.bound_directions
    if fit_data is None or not estimate.on_bound.any():
        return np.zeros((len(estimate.names), 0))
    if "bound directions" not in fit_data.found:
        fit_data.found["bound directions"] = _bound_directions(estimate, fit_data)
    return fit_data.found["bound directions"]


def _bound_directions(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    assembly, cohort, interior = fit_data.assembly, fit_data.cohort, fit_data.solution.cov_factor
    weights = unit_weights(cohort.couples.counts, assembly, fit_data.factors)
    gradients = evaluate_units(assembly.sample.without_effects(), estimate.values[None], fit_data.workers)[1][0]
    gradients = np.where(np.isfinite(gradients) & (weights[:, None] > 0), gradients, 0)
    gradients = gradients - weights @ gradients / weights.sum()
    root = np.sqrt(weights)[:, None]
    # As each such parameter moves off its bound, the others follow as a regression of its score on theirs says.
    following = np.linalg.lstsq(root * (gradients @ interior), root * gradients[:, estimate.on_bound])[0]
    directions = np.eye(len(estimate.names))[:, estimate.on_bound] - interior @ following
    scores = gradients @ directions
    information = (scores.T * weights) @ scores + estimate.prior_along(directions)
    # The grouping factors' variances, which are the last parameters, have no score for any one couple.
    for direction, group in zip(directions[::-1], estimate.groups[::-1], strict=False):
        information += group.information * np.outer(direction, direction)
    inverse = np.linalg.pinv(information, 1e-12, hermitian=True)
    if estimate.empirical:
        scores = scores if fit_data.factors is None else scores * fit_data.factors[:, None]
        inverse = inverse @ design_variance(cohort, by_owner(scores, assembly.owner, len(cohort))) @ inverse
    values, vectors = np.linalg.eigh(np.nan_to_num(inverse))
    return directions @ (vectors * np.sqrt(np.maximum(values, 0)))


def parameter_influence(fit_data: FitData) -> np.ndarray:
    """(couples, parameters): each couple's influence on the estimates. Its design-based variance is the sandwich."""
    return fit_data.influence @ _bread(fit_data) @ fit_data.solution.cov_factor.T


def _bread(fit_data: FitData) -> np.ndarray:
    """The sandwich's bread, which is the inverse information, in the coordinates of the observed `cov_factor`.

    It is therefore the identity, except for a binomial regression. That uses the expected information, to agree with
    GLM and GEE programs.
    """
    solution, prepared = fit_data.solution, fit_data.prepared
    binomial = binomial_trials(fit_data.model, prepared.collapsed)
    if binomial is None or fit_data.cohort.sampling.design != "prospective" or not solution.cov_factor_x.size:
        return np.eye(solution.cov_factor_x.shape[1])
    (failing,), (gradients,) = evaluate_units(binomial[0], solution.values[None], fit_data.workers)
    information = _information(failing, gradients, prepared.weights * binomial[1], solution.cov_factor)
    if prepared.problem.precision is not None:
        information += solution.cov_factor.T @ prepared.problem.precision @ solution.cov_factor
    return np.linalg.pinv(information, 1e-12, hermitian=True)


def _information(failing: np.ndarray, gradients: np.ndarray, trials: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The information of Bernoulli trials along a factor's columns, from log(1 - hazard) and its gradient."""
    uncertain = (failing < 0) & (failing > np.log(1e-8))
    slopes = np.where(factor.any(1), gradients[uncertain], 0) @ factor
    return (slopes.T * trials[uncertain] / np.expm1(-failing[uncertain])) @ slopes


def expected_factor(estimate: Estimate, fit_data: FitData) -> np.ndarray:
    """The factor of the inverse expected information, with each cycle at risk as a Bernoulli trial.

    For hazards h, the information is the sum of grad h grad h' / (h (1 - h)).
    """
    cohort = fit_data.cohort
    if cohort.grouped or not in_whole_cycles(estimate.structure, cohort):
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
    if cohort.sampling.truncate_at is not None:  # whoever reaches the last cycle ends there for certain
        couple, cycle = couple[cycle < cohort.sampling.truncate_at], cycle[cycle < cohort.sampling.truncate_at]
    information = np.zeros((estimate.cov_factor.shape[1],) * 2)
    for _, trials in spans(cohort, couple, cycle - 1, cycle):
        failing, gradients, _ = log_chances(estimate, trials)
        information += _information(failing[0], gradients[0], trials.couples.counts, estimate.cov_factor)
    return information


@dataclass(frozen=True)
class DesignTest:
    """A test that is corrected for weights, clusters or strata.

    `statistic` is F: the uncorrected `chi_square`, divided by its own degrees of freedom and by the mean
    `design_effect`. `df` is Satterthwaite's, which is smaller the more the design effects differ. `denominator_df` is
    infinite if there are no clusters.
    """

    statistic: float
    df: float
    p_value: float
    denominator_df: float
    chi_square: float
    design_effect: float


def f_p_value(statistic: float, df: float, denominator_df: float) -> float:
    return float(chdtrc(df, df * statistic) if np.isinf(denominator_df) else fdtrc(df, denominator_df, statistic))


def satterthwaite_df(effects: np.ndarray) -> float:
    """The degrees of freedom of the scaled chi-square that matches the first two moments of a weighted sum of them."""
    return float(effects.sum() ** 2 / (effects**2).sum())


def require_variation(estimate: Estimate, what: str) -> None:
    if estimate.n_clusters == 1 or not np.isfinite(estimate.cov_factor).all():
        raise ModelError(
            f"{what} allows for the design by how much the sampling units differ, and this study has only one. Leave "
            f"{keyword('cluster')} out if its couples can be taken as independent."
        )


def design_effects(estimate: Estimate, fit_data: FitData, places: list[int] | None = None) -> np.ndarray:
    """The design effects of the parameters at these places, or of all, under the fit's sandwich or jackknife.

    There is one for each direction in which they are free to move, and so none for an estimate on its bound.
    """
    relative = relative_factor(estimate, fit_data)
    if places is not None:
        own = fit_data.solution.cov_factor[places]
        lengths = np.linalg.norm(own, axis=1, keepdims=True)
        _, sizes, axes = np.linalg.svd(own / np.where(lengths > 0, lengths, 1), full_matrices=False)
        relative = axes[sizes > 1e-10] @ relative
    return np.linalg.eigvalsh(relative @ relative.T)


def mean_design_effect(estimate: Estimate, fit_data: FitData) -> float:
    """The mean design effect, leaving out any prior's part. With no free parameter, it is Kish's for the weights."""
    effects = design_effects(estimate, fit_data)
    if not len(effects):
        return fit_data.cohort.weighting_effect
    # A prior counts in the covariance as an independent unit, which has a design effect of 1.
    return float((effects.sum() - estimate.shrinkage) / (len(effects) - estimate.shrinkage))
