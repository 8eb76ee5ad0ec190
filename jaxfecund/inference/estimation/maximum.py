"""From a model and a study to an `Estimate`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.codebook import reversed_codings
from jaxfecund.engine.conditioning import refuse_collinear
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.maximising import Request, maximise
from jaxfecund.engine.solution import CONVERGED, NOT_CONVERGED, Solution
from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.inference.estimate import HUGE, Estimate, FitData, unit_weights
from jaxfecund.inference.estimation import covariances, penalties
from jaxfecund.inference.estimation.explanations import absorbed_by_baseline, attempt_notes, explain, other_maxima
from jaxfecund.inference.estimation.thin_terms import thin_terms, well_informed
from jaxfecund.inference.given import given_values, require_holdable
from jaxfecund.inference.pooling.structure import shared_structure
from jaxfecund.inference.probabilities import outside
from jaxfecund.inference.progress import require_same
from jaxfecund.models.base import Model, Structure, require_model
from jaxfecund.models.penalties import FIRTH
from jaxfecund.notes import Note, information
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import outcome, plain_number, total_attempts, total_cycles, totals
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Study, column_labels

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


def require_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise DataError(
            f"The second argument must be a Study, not a {type(study).__name__}. Make one with "
            "jf.Study.from_couples(df, time=..., event=...), or with another of its constructors."
        )


def observed(model: Any, study: Any) -> tuple[Structure, Cohort]:
    """The study's couples as this model sees them, checked, and what the model learns from them."""
    require_model(model)
    require_study(study)
    cohort = model._select(study)
    model._check(cohort)
    return model._learn(cohort) if study._siblings is None else shared_structure(model, study._siblings), cohort


def covariance_kind(covariance: str | None, cohort: Cohort) -> str | None:
    """The argument, checked against the study; None if it is left to the model."""
    choice("covariance", covariance, (None, "observed", "expected", "robust", "jackknife"))
    if covariance == "jackknife" and not covariances.has_jackknife(cohort):
        raise ModelError(
            f"The jackknife leaves out one cluster at a time, so it needs a study with {keyword('cluster')} and no "
            f"strata. Use {keyword('covariance', 'robust')}."
        )
    if covariance == "jackknife" or (covariance is None and covariances.takes_jackknife(cohort)):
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


def prepare(
    model: Any,
    study: Any,
    fixed: Mapping[str, float] | None,
    workers: Workers,
    lenient: bool = False,
    penalty: Any = None,
    omitted: Collection[str] = (),
) -> FitData:
    """If `lenient`, a study with no conception or with collinear columns is left to get its status.

    So are an imputation's collinear columns, since it may only lack a rare level that the other imputations have.
    `omitted` are columns of the main formula to leave out.
    """
    structure, cohort = observed(model, study)
    if omitted:
        structure = replace(
            structure, terms={**structure.terms, "formula": structure.terms["formula"].without(omitted)}
        )
    fit_data = FitData(model, structure, cohort, workers, study, penalties.by_parameter(penalty, model, structure))
    unknowns = fit_data.assembly.unknowns
    fit_data.fixed = given_values("fixed", fixed, model, unknowns)
    if not unknowns:
        raise ModelError("The model has no parameters. Give its formula an intercept or a covariate.")
    if len(fit_data.fixed) < len(unknowns):
        weights = (
            cohort.couples.counts
            if cohort.rows.weights is None
            else cohort.couples.counts * cohort.rows.weights[cohort.offsets[1:] - 1]
        )
        if not lenient and not weights @ cohort.couples.event > 0:
            raise DataError(
                f"column {cohort.roles.get('event', 'event')!r} shows no {outcome(cohort)}, so there is nothing to "
                f"fit. Check that 1 means conceived. {call('jf.life_table')} and {call('jf.pearl.index')} give an "
                "upper limit for such a study."
            )
        require_holdable(fit_data.fixed, unknowns)
        penalties.require_computable(fit_data)
        if not lenient and study._siblings is None:
            _refuse_collinear([fit_data])
    return fit_data


def _refuse_collinear(batch: Sequence[FitData]) -> None:
    """Refuse a study's collinear columns or, in a stack, columns that are collinear in every imputation."""
    refusals = []
    for fit_data in batch:
        held = set(fit_data.fixed) | penalties.with_prior(fit_data)
        try:
            refuse_collinear(fit_data.prepared.conditioned, fit_data.prepared.problem.names, held)
        except ModelError as refusal:
            refusals.append(refusal)
        else:
            return
    raise refusals[0]


def request_for(fit_data: FitData, start: Mapping[str, float] | None) -> Request:
    unknowns = fit_data.assembly.unknowns
    given = given_values("start", start, fit_data.model, unknowns)
    values = np.array([given.get(k, np.nan) for k in range(len(unknowns))])
    return fit_data.request((fit_data.inward(values),) if given else ())


def _loglik(fit_data: FitData, values: np.ndarray) -> float:
    assembly = fit_data.assembly
    weights = unit_weights(fit_data.cohort.couples.counts, assembly, fit_data.factors)
    terms = evaluate_units(assembly.sample, values[None], fit_data.workers)[0][0, weights > 0]
    return float(np.where(np.isnan(terms), -np.inf, terms) @ weights[weights > 0])


def solve(batch: Sequence[FitData], workers: Workers, starts: Sequence[Any] = ()) -> list[Solution | None]:
    """Each one's solution, from its values in `starts` if it has any."""
    searched = [k for k, each in enumerate(batch) if len(each.fixed) < len(each.assembly.unknowns)]
    requests = [request_for(batch[k], starts[k] if starts else None) for k in searched]
    found = dict(zip(searched, maximise(requests, workers), strict=True))
    return [found[k] if k in found else _all_fixed(each) for k, each in enumerate(batch)]


def _all_fixed(fit_data: FitData) -> Solution | None:
    values = fit_data.model._filled(fit_data.names, np.array([value for _, value in sorted(fit_data.fixed.items())]))
    if outside(fit_data.assembly, values).any():
        return None
    return Solution.at(_loglik(fit_data, values), values, fit_data.inward(values), CONVERGED)


def _cycles_at_risk(model: Model, cohort: Cohort) -> float:
    """Those in which this model gives a chance of conceiving. A current-duration study follows none."""
    if cohort.sampling.design == "current_duration":
        return 0
    exposed = model._exposed(cohort)
    if exposed is None:
        return plain_number(float(cohort.couples.counts @ (cohort.couples.time - cohort.couples.entry)))
    return total_cycles(cohort if exposed is cohort.rows.at_risk else cohort.with_rows(at_risk=exposed))


def _cluster_count(cohort: Cohort) -> int:
    """The clusters with a couple in the analysis; 0 in a study without any."""
    if cohort.sampling.survey is None or not cohort.sampling.survey.clustered:
        return 0
    return int(np.count_nonzero(np.bincount(cohort.sampling.survey.unit, cohort.couples.counts)))


def conclude(fit_data: FitData, solution: Solution | None, covariance: str | None, explained: bool = True) -> Estimate:
    """The estimate at a solution, with the covariance that `covariance_kind` gave; if `explained`, with warnings."""
    if solution is None:
        raise ModelError(
            "With these fixed values some probability lies outside 0 to 1, whatever the other parameters are. "
            "Fix fewer of them, or at other values."
        )
    fit_data.solution = solution
    model, cohort, unknowns = fit_data.model, fit_data.cohort, fit_data.assembly.unknowns
    fixed, values, reported = np.zeros(len(unknowns), bool), solution.values.copy(), solution.reported.copy()
    for place, value in fit_data.fixed.items():
        fixed[place], reported[place] = True, value
    values = np.where(fixed & ~np.isnan(reported), reported, values)
    model._settle(fit_data.names, values, reported, fixed)
    states = np.where(fixed & (solution.states < NOT_CONVERGED), 0, solution.states)
    notes = [*cohort.notes, *model._assumptions(cohort), *penalties.penalty_notes(fit_data.penalty)]
    notes += attempt_notes(cohort, fit_data.assembly)
    cornered, loglik = model._cornered(fit_data.assembly, values), float(solution.loglik - solution.penalty)
    if cornered:  # the search saw the corner rounded off
        loglik = _loglik(fit_data, values)
    if cornered and covariance is None and not cohort.grouped:
        covariance = "expected"
        notes.append(_CORNER)
    if fit_data.penalty == FIRTH:
        covariance = covariance or "expected"
    couples, events = totals(cohort)
    estimate = Estimate(
        model,
        fit_data.structure,
        unknowns,
        values,
        reported,
        states,
        fixed,
        solution.measured & ~fixed,
        solution.cov_factor,
        solution.null_directions,
        covariance or "observed",
        loglik,
        couples,
        events,
        fit_data.pseudo,
        cohort.sampling.design,
        tuple(notes),
        workers=fit_data.workers.local,
        penalty=fit_data.penalty,
        attempts=total_attempts(cohort) if cohort.repeated else None,
        n_cycles=_cycles_at_risk(model, cohort),
        n_clusters=_cluster_count(cohort),
        df=covariances.design_df(cohort),
        titles=column_labels(fit_data.study, cohort.rows.values),
    )
    if estimate.precision is not None:
        estimate = replace(estimate, shrinkage=float(estimate.prior_along(estimate.cov_factor).trace()))
    if absorbed_by_baseline(estimate, cohort):
        estimate = replace(estimate, absorbed=True)
    if covariance in _FACTORS:
        estimate = replace(estimate, cov_factor=_FACTORS[covariance](estimate, fit_data))
    if estimate.empirical and estimate.penalty is not None:
        estimate = covariances.without_collapse(estimate, fit_data)
    if not explained:
        return estimate
    warnings = explain(estimate, cohort, fit_data.assembly)
    estimate, of_thin = withhold_thin(estimate, fit_data)
    warnings += of_thin
    if estimate.penalty == FIRTH and estimate.n_events >= HUGE:
        estimate = replace(estimate, quadratic=well_informed(estimate, fit_data))
    warnings += other_maxima(estimate, fit_data) + reversed_codings(cohort.meanings, estimate.names)
    return replace(estimate, warnings=warnings) if warnings else estimate


def withhold_thin(estimate: Estimate, fit_data: FitData) -> tuple[Estimate, tuple[Note, ...]]:
    """The estimate without the standard errors that rest on at most two couples or clusters, and the cautions."""
    thin, cautions = thin_terms(estimate, fit_data, empirical=estimate.empirical)
    if thin is not None:
        estimate = replace(estimate, thin=thin, measured=estimate.measured & ~thin.parameters)
    if estimate.empirical and any(note.code == "thin" for note in cautions):
        estimate = covariances.without_collapse(estimate, fit_data)
    return estimate, cautions


def estimates(
    model: Any,
    study: Any,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
    penalty: Any = None,
) -> list[tuple[Estimate, FitData]]:
    """One for each imputation of a stack, or else just one."""
    workers = Workers.of(devices)
    stack, studies = (study._stack, study._each) if isinstance(study, Study) else (None, (study,))
    batch = for_each(stack, lambda each: prepare(model, each, fixed, workers, penalty=penalty), studies)
    if stack is not None and len(batch[0].fixed) < len(batch[0].names):
        _refuse_collinear(batch)
    covariance = covariance_kind(covariance, batch[0].cohort)
    for fit_data in batch:
        require_same(workers, fit_data.cohort, fit_data.prepared.problem.names, fit_data.fixed)
        fit_data.workers = workers.local  # so that one process may use the fit without waiting for the others
    solved = list(zip(batch, solve(batch, workers, [start] * len(batch)), strict=True))
    return for_each(stack, lambda pair: (conclude(pair[0], pair[1], covariance), pair[0]), solved)
