"""`fit_jobs`, through which every fit goes: it builds each likelihood, maximises it, and makes an `Estimate`.

`jf.fit` gives it one job, or one for each imputation. `fit_many`, ratio tables, scans, trials, simulations and the
parametric bootstrap give it their jobs a batch at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np

from jaxfecund.codebook import reversed_codings
from jaxfecund.engine.conditioning import refuse_collinear
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.jobs import JobSpec
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import CONVERGED, NOT_CONVERGED, Solution
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference import covariances, penalties
from jaxfecund.inference.batches import require_same
from jaxfecund.inference.estimate import HUGE, Estimate, FitData, Likelihood
from jaxfecund.inference.explanations import absorbed_by_baseline, attempt_notes, explain, other_maxima
from jaxfecund.inference.given import given_values, numbers_by_name, require_holdable
from jaxfecund.inference.groups import group_notes, groups_of, require_fittable
from jaxfecund.inference.imputations import shared_structure
from jaxfecund.inference.probabilities import outside
from jaxfecund.inference.thin_terms import thin_terms, well_informed
from jaxfecund.models.base import Model, Structure, require_model
from jaxfecund.models.groups import check_groups
from jaxfecund.models.penalties import FIRTH, Penalty
from jaxfecund.notes import information
from jaxfecund.spelling import call
from jaxfecund.study.checks import event_noun, plain_number, total_attempts, total_cycles, totals
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import design_df
from jaxfecund.study.study import Study, column_labels

# Building a likelihood is pure Python, so threads that build at once only contend for the interpreter's lock.
_ONE_AT_A_TIME = Lock()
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


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of one fit. `fixed`, `start` and `covariance` are as in `jf.fit`."""

    model: Model
    structure: Structure  # what the model has learnt from the data: knots, centres, levels and cycles
    cohort: Cohort
    study: Study | None = None
    penalty: Penalty = None  # by parameter
    fixed: Mapping[str, float] | None = None
    start: Mapping[str, float] | None = None
    covariance: str | None = None
    name: str = ""  # names the job in an error message, as in "imputation 3"

    @staticmethod
    def of(model: Any, study: Any, penalty: Any = None, **options: Any) -> Job:
        """Make a job from a user's arguments: select the couples with complete data, and learn the structure."""
        require_model(model)
        require_study(study)
        cohort = model.select(study)
        model.check(cohort)
        if model.info.groups:
            check_groups(model.info.groups, cohort)
        structure = model.learn(cohort) if study._siblings is None else shared_structure(model, study._siblings)
        return Job(model, structure, cohort, study, penalties.by_parameter(penalty, model, structure), **options)


def fit_jobs(
    jobs: Sequence[Job], workers: Workers, *, strict: bool = False, explained: bool = True
) -> list[tuple[Estimate, FitData]]:
    """Fit the jobs as one batch.

    Args:
        strict: True if the jobs are one study, or its imputations. A study with no conception or with collinear columns
            is then refused, and so is a `start` that names an unknown parameter. Otherwise such a study gets a status,
            and such a start is ignored.
        explained: True if a user will see the estimates, so that they need their notes and cautions. Otherwise they are
            replicates, and one whose fixed values are infeasible is "not_converged" instead of an error.
    """
    with _ONE_AT_A_TIME:
        likelihoods = [build(job, strict) for job in jobs]
    if strict:
        require_estimable(likelihoods)
    for likelihood in likelihoods:
        require_same(workers, likelihood.cohort, likelihood.names, likelihood.fixed)
    solutions = _solve(jobs, likelihoods, workers)
    return [conclude(*each, workers, explained) for each in zip(jobs, likelihoods, solutions, strict=True)]


def build(job: Job, strict: bool = False) -> Likelihood:
    """The job's likelihood, with its arguments checked against the model's parameters."""
    with named(job.name):
        likelihood = Likelihood.of(job.model, job.structure, job.cohort, job.study, job.penalty)
        parameters = likelihood.assembly.parameters
        if job.fixed is not None:
            likelihood = replace(likelihood, fixed=given_values("fixed", job.fixed, likelihood.assembly))
        if not parameters:
            raise ModelError("The model has no parameters. Give its formula an intercept or a covariate.")
        if not likelihood.all_fixed:
            if strict:
                _require_conception(job.cohort)
            require_holdable(likelihood.fixed, parameters)
            penalties.require_computable(likelihood)
        if strict and job.start is not None:
            given_values("start", job.start, likelihood.assembly)
        if job.model.info.groups:
            require_fittable(likelihood, job.covariance)
        covariances.covariance_kind(job.covariance, likelihood.cohort)
    return likelihood


def _solve(jobs: Sequence[Job], likelihoods: Sequence[Likelihood], workers: Workers) -> list[Solution | None]:
    """Each likelihood's maximum; None where the fixed values leave no feasible point."""
    requests = [_request(each, job.start) for job, each in zip(jobs, likelihoods, strict=True) if not each.all_fixed]
    maxima = iter(maximise(requests, workers))
    return [_at_fixed_values(each, workers.local) if each.all_fixed else next(maxima) for each in likelihoods]


def _request(likelihood: Likelihood, start: Mapping[str, float] | None) -> JobSpec:
    names, given = likelihood.names, numbers_by_name("start", {} if start is None else start)
    own = {name: value for name, value in given.items() if name in names}
    if not own:
        return likelihood.request()
    values = given_values("start", own, likelihood.assembly)
    return likelihood.request((likelihood.inward(np.array([values.get(k, np.nan) for k in range(len(names))])),))


def _at_fixed_values(likelihood: Likelihood, workers: Workers) -> Solution | None:
    values = np.array([value for _, value in sorted(likelihood.fixed.items())])
    values = likelihood.assembly.rules.fill(likelihood.names, values)
    if outside(likelihood.assembly, values).any():
        return None
    return Solution.at(likelihood.at(values, workers), values, likelihood.inward(values), CONVERGED)


def conclude(
    job: Job, likelihood: Likelihood, solution: Solution | None, workers: Workers, explained: bool = True
) -> tuple[Estimate, FitData]:
    """Turn a job's solution into its `Estimate` and `FitData`."""
    with named(job.name):
        if solution is None and explained:
            raise ModelError(
                "With these fixed values some probability lies outside 0 to 1, whatever the other parameters are. "
                "Fix fewer of them, or at other values."
            )
        if solution is None:
            nowhere = np.full(len(likelihood.names), np.nan)
            solution = Solution.at(np.nan, nowhere, nowhere, NOT_CONVERGED)
        fit_data = FitData(**vars(likelihood), solution=solution, workers=workers.local)
        return _estimate_of(fit_data, covariances.covariance_kind(job.covariance, fit_data.cohort), explained), fit_data


@contextmanager
def named(name: str) -> Iterator[None]:
    """Put the job's name before the message of any error that the block raises."""
    try:
        yield
    except (DataError, ModelError) as error:
        if name:
            error.args = (f"In {name}: {error}",)
        raise


def require_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise DataError(
            f"The second argument must be a Study, not a {type(study).__name__}. Make one with "
            "jf.Study.from_couples(df, time=..., event=...), or with another of its constructors."
        )


def _require_conception(cohort: Cohort) -> None:
    weights = cohort.couples.counts
    if cohort.rows.weights is not None:
        weights = weights * cohort.rows.weights[cohort.offsets[1:] - 1]
    if not weights @ cohort.couples.event > 0:
        raise DataError(
            f"column {cohort.roles.get('event', 'event')!r} shows no {event_noun(cohort)}, so there is nothing to "
            f"fit. Check that 1 means conceived. {call('jf.life_table')} and {call('jf.pearl.index')} give an "
            "upper limit for such a study."
        )


def require_estimable(imputations: Sequence[Likelihood]) -> None:
    """Refuse columns that are collinear in every imputation. In just one, a rare level may merely be absent."""
    refusals = []
    for likelihood in imputations:
        held = set(likelihood.fixed) | penalties.with_prior(likelihood)
        try:
            refuse_collinear(likelihood.prepared.conditioned, likelihood.prepared.problem.names, held)
        except ModelError as refusal:
            refusals.append(refusal)
        else:
            return
    raise refusals[0]


def _estimate_of(fit_data: FitData, covariance: str | None, explained: bool) -> Estimate:
    """Make an `Estimate` from the engine's solution, with the `covariance` that `covariance_kind` chose.

    If `explained`, it also gets the counts, notes and cautions that a user sees.
    """
    estimate = _at_maximum(fit_data, covariance)
    if estimate.covariance in _FACTORS:
        estimate = replace(estimate, cov_factor=_FACTORS[estimate.covariance](estimate, fit_data))
    if explained or estimate.empirical:
        estimate = _with_thin_terms(estimate, fit_data)
    return _explained(estimate, fit_data) if explained else estimate


def _at_maximum(fit_data: FitData, covariance: str | None) -> Estimate:
    """Make the bare `Estimate`. Whichever `covariance` it names, its factor is still the observed information's."""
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
        df=design_df(cohort),
        groups=groups_of(fit_data, values) if model.info.groups else (),
    )
    if estimate.precision is not None:
        estimate = replace(estimate, shrinkage=float(estimate.prior_along(estimate.cov_factor).trace()))
    return replace(estimate, absorbed=True) if absorbed_by_baseline(estimate, cohort) else estimate


def _with_thin_terms(estimate: Estimate, fit_data: FitData) -> Estimate:
    """Warn of terms that depend on very few couples or clusters, and correct an empirical covariance for them."""
    thin, cautions = thin_terms(estimate, fit_data, empirical=estimate.empirical)
    if cautions:
        measured = estimate.measured if thin is None else estimate.measured & ~thin.parameters
        estimate = replace(estimate, thin=thin, measured=measured, warnings=cautions)
    if estimate.empirical and (estimate.penalty is not None or any(note.code == "thin" for note in cautions)):
        estimate = covariances.floored_at_model(estimate, fit_data)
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
    """Count the cycles in which this model gives a chance of conceiving. A current-duration study follows none."""
    if cohort.sampling.design == "current_duration":
        return 0
    exposed = model.exposed(cohort)
    if exposed is None:
        return plain_number(float(cohort.couples.counts @ (cohort.couples.time - cohort.couples.entry)))
    return total_cycles(cohort if exposed is cohort.rows.at_risk else cohort.with_rows(at_risk=exposed))


def _cluster_count(cohort: Cohort) -> int:
    """Count the clusters that have a couple in the analysis. A study without clusters has 0."""
    if cohort.sampling.survey is None or not cohort.sampling.survey.clustered:
        return 0
    return int(np.count_nonzero(np.bincount(cohort.sampling.survey.unit, cohort.couples.counts)))
