"""The one function that fits: `fit_jobs` builds each job's likelihood, checks it, maximises it and concludes.

`jf.fit` hands it one job, or one for each imputation. `fit_many`, tables, scans, trials, simulations and the parametric
bootstrap hand it theirs, a batch at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np

from jaxfecund.engine.conditioning import refuse_collinear
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.jobs import Request
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import CONVERGED, NOT_CONVERGED, Solution
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference import penalties
from jaxfecund.inference.conclusions import estimate_of
from jaxfecund.inference.covariances import covariance_kind
from jaxfecund.inference.estimate import Estimate, FitData, Likelihood
from jaxfecund.inference.given import given_values, numbers_by_name, require_holdable
from jaxfecund.inference.groups import require_fittable
from jaxfecund.inference.imputations import shared_structure
from jaxfecund.inference.probabilities import outside
from jaxfecund.inference.progress import require_same
from jaxfecund.models.base import Model, Structure, require_model
from jaxfecund.models.groups import check_groups
from jaxfecund.models.penalties import Penalty
from jaxfecund.spelling import call
from jaxfecund.study.checks import outcome
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import Study

# Building a likelihood is all Python. Threads that do so together only hand the interpreter back and forth.
_ONE_AT_A_TIME = Lock()


@dataclass(frozen=True, eq=False)
class Job:
    """One fit that is asked for. `fixed`, `start` and `covariance` are as in `jf.fit`."""

    model: Model
    structure: Structure  # what the model has learnt from the data: knots, centres, levels and cycles
    cohort: Cohort
    study: Study | None = None
    penalty: Penalty = None  # by parameter
    fixed: Mapping[str, float] | None = None
    start: Mapping[str, float] | None = None
    covariance: str | None = None
    name: str = ""  # by which an error tells this job from the others, such as "imputation 3"

    @staticmethod
    def of(model: Any, study: Any, penalty: Any = None, **options: Any) -> Job:
        """From a user's arguments: select the couples who have the model's variables, and learn from them."""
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
        strict: the jobs are one study, or its imputations. Refuse it if it has no conception or collinear columns, or
            if `start` names a parameter that it lacks. Otherwise such a job gets a status, and such a start is ignored.
        explained: the estimates are for users, so they get their notes and cautions. Otherwise they are replicates,
            and one whose fixed values allow no likelihood is "not_converged" instead of an error.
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
        covariance_kind(job.covariance, likelihood.cohort)
    return likelihood


def _solve(jobs: Sequence[Job], likelihoods: Sequence[Likelihood], workers: Workers) -> list[Solution | None]:
    """Each likelihood's maximum; None where the fixed values leave no feasible point."""
    requests = [_request(each, job.start) for job, each in zip(jobs, likelihoods, strict=True) if not each.all_fixed]
    maxima = iter(maximise(requests, workers))
    return [_at_fixed_values(each, workers.local) if each.all_fixed else next(maxima) for each in likelihoods]


def _request(likelihood: Likelihood, start: Mapping[str, float] | None) -> Request:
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
    """The estimate at a solution, and the data behind it."""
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
        return estimate_of(fit_data, covariance_kind(job.covariance, fit_data.cohort), explained), fit_data


@contextmanager
def named(name: str) -> Iterator[None]:
    """A block whose errors say which job they are about."""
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
            f"column {cohort.roles.get('event', 'event')!r} shows no {outcome(cohort)}, so there is nothing to "
            f"fit. Check that 1 means conceived. {call('jf.life_table')} and {call('jf.pearl.index')} give an "
            "upper limit for such a study."
        )


def require_estimable(imputations: Sequence[Likelihood]) -> None:
    """Refuse columns that are collinear in every imputation. One alone may just lack a rare level."""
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
