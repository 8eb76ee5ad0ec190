"""From the engine's solution to an `Estimate`: its values, its covariance, and what a user should be told."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxfecund.codebook import reversed_codings
from jaxfecund.engine.solution import NOT_CONVERGED
from jaxfecund.inference import covariances, penalties
from jaxfecund.inference.estimate import HUGE, Estimate, FitData
from jaxfecund.inference.explanations import absorbed_by_baseline, attempt_notes, explain, other_maxima
from jaxfecund.inference.groups import group_notes, groups_of
from jaxfecund.inference.thin_terms import thin_terms, well_informed
from jaxfecund.models.base import Model
from jaxfecund.models.penalties import FIRTH
from jaxfecund.notes import information
from jaxfecund.study.checks import plain_number, total_attempts, total_cycles, totals
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import column_labels

_FACTORS = {
    "expected": covariances.expected_factor,
    "robust": covariances.robust_factor,
    "jackknife": covariances.jackknife_factor,
}
_CORNER = information(
    "corner",
    "The likelihood has a corner at its maximum, so standard errors are from expected information.",
    paper="The likelihood had a corner at its maximum, where the observed information is not defined.",
)


def estimate_of(fit_data: FitData, covariance: str | None, explained: bool) -> Estimate:
    """With the `covariance` that `covariance_kind` gave. If `explained`, also with counts, notes and cautions."""
    estimate = _at_maximum(fit_data, covariance)
    if estimate.covariance in _FACTORS:
        estimate = replace(estimate, cov_factor=_FACTORS[estimate.covariance](estimate, fit_data))
    if explained or estimate.empirical:
        estimate = _with_thin_terms(estimate, fit_data)
    return _explained(estimate, fit_data) if explained else estimate


def _at_maximum(fit_data: FitData, covariance: str | None) -> Estimate:
    """It names the covariance that it should have, but still holds the inverse of the observed information."""
    model, cohort, solution = fit_data.model, fit_data.cohort, fit_data.solution
    fixed, values, reported = np.zeros(len(solution.values), bool), solution.values.copy(), solution.reported.copy()
    for place, value in fit_data.fixed.items():
        fixed[place], reported[place] = True, value
    values = np.where(fixed & ~np.isnan(reported), reported, values)
    fit_data.assembly.rules.settle(fit_data.names, values, reported, fixed)
    loglik, notes = float(solution.loglik - solution.penalty), []
    if fit_data.assembly.rules.cornered(fit_data.assembly, values):
        loglik = fit_data.at(values, fit_data.workers)  # the search saw the corner rounded off
        if covariance is None and not cohort.grouped:
            covariance, notes = "expected", [_CORNER]
    couples, events = totals(cohort)
    estimate = Estimate(
        model,
        fit_data.structure,
        fit_data.assembly.parameters,
        values,
        reported,
        states=np.where(fixed & (solution.states < NOT_CONVERGED), 0, solution.states),
        fixed=fixed,
        measured=solution.measured & ~fixed,
        cov_factor=solution.cov_factor,
        null_directions=solution.null_directions,
        covariance=covariance or ("expected" if fit_data.penalty == FIRTH else "observed"),
        loglik=loglik,
        n_couples=couples,
        n_events=events,
        pseudo=fit_data.pseudo,
        design=cohort.sampling.design,
        stopping=cohort.sampling.stopping,
        notes=tuple(notes),
        workers=fit_data.workers,
        penalty=fit_data.penalty,
        df=covariances.design_df(cohort),
        groups=groups_of(fit_data, values) if model.info.groups else (),
    )
    if estimate.precision is not None:
        estimate = replace(estimate, shrinkage=float(estimate.prior_along(estimate.cov_factor).trace()))
    return replace(estimate, absorbed=True) if absorbed_by_baseline(estimate, cohort) else estimate


def _with_thin_terms(estimate: Estimate, fit_data: FitData) -> Estimate:
    """Warn of terms that rest on very few couples or clusters, and keep an empirical covariance from trusting them."""
    thin, cautions = thin_terms(estimate, fit_data, empirical=estimate.empirical)
    if cautions:
        measured = estimate.measured if thin is None else estimate.measured & ~thin.parameters
        estimate = replace(estimate, thin=thin, measured=measured, warnings=cautions)
    if estimate.empirical and (estimate.penalty is not None or any(note.code == "thin" for note in cautions)):
        estimate = covariances.without_collapse(estimate, fit_data)
    return estimate


def _explained(estimate: Estimate, fit_data: FitData) -> Estimate:
    model, cohort, assembly = fit_data.model, fit_data.cohort, fit_data.assembly
    notes = [*cohort.notes, *model.assumptions(cohort), *penalties.penalty_notes(estimate.penalty)]
    notes += [*attempt_notes(cohort, assembly), *estimate.notes]
    notes += group_notes(estimate) if estimate.groups else []
    warnings = [*explain(estimate, cohort, assembly), *estimate.warnings, *other_maxima(estimate, fit_data)]
    warnings += reversed_codings(cohort.meanings, estimate.names)
    huge_under_firth = estimate.penalty == FIRTH and estimate.n_events >= HUGE
    return replace(
        estimate,
        notes=tuple(notes),
        warnings=tuple(warnings),
        quadratic=well_informed(estimate, fit_data) if huge_under_firth else frozenset(),
        attempts=total_attempts(cohort) if cohort.repeated else None,
        n_cycles=_cycles_at_risk(model, cohort),
        n_clusters=_cluster_count(cohort),
        titles=column_labels(fit_data.study, cohort.rows.values),
    )


def _cycles_at_risk(model: Model, cohort: Cohort) -> float:
    """Those in which this model gives a chance of conceiving. A current-duration study follows none."""
    if cohort.sampling.design == "current_duration":
        return 0
    exposed = model.exposed(cohort)
    if exposed is None:
        return plain_number(float(cohort.couples.counts @ (cohort.couples.time - cohort.couples.entry)))
    return total_cycles(cohort if exposed is cohort.rows.at_risk else cohort.with_rows(at_risk=exposed))


def _cluster_count(cohort: Cohort) -> int:
    """The clusters with a couple in the analysis; 0 in a study without any."""
    if cohort.sampling.survey is None or not cohort.sampling.survey.clustered:
        return 0
    return int(np.count_nonzero(np.bincount(cohort.sampling.survey.unit, cohort.couples.counts)))
