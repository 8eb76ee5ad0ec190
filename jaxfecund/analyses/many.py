"""Fitting many models, or many studies, as batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import Solution
from jaxfecund.errors import ModelError, Status, some
from jaxfecund.inference.batches import batch_size, in_batches, require_same
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, build, conclude, fit_jobs, named
from jaxfecund.inference.results import Fit, result_of
from jaxfecund.models.base import Model
from jaxfecund.notes import Note, caution, held_back, warn
from jaxfecund.study.study import Study


def _model_study_pairs(models: Any, studies: Any) -> list[tuple[Any, Any]]:
    def as_list(items: Any) -> list[Any] | None:
        listed = isinstance(items, Iterable) and not isinstance(items, str) and not hasattr(items, "columns")
        return list(items.values() if isinstance(items, Mapping) else items) if listed else None

    many_models, many_studies = as_list(models), as_list(studies)
    if many_models is None:
        return [(models, study) for study in ([studies] if many_studies is None else many_studies)]
    if many_studies is None:
        return [(model, studies) for model in many_models]
    if len(many_models) != len(many_studies):
        raise ModelError(
            f"There are {len(many_models)} models and {len(many_studies)} studies. Give one model, one study, or as "
            "many of each, to be paired."
        )
    return list(zip(many_models, many_studies, strict=True))


def fit_many(
    models: Model | Iterable[Model],
    studies: Study | Iterable[Study],
    *,
    fixed: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
    penalty: str | Mapping[str, float] | None = None,
) -> list[Fit]:
    """Fit one model to many studies, many models to one study, or models and studies in pairs.

    Fits of the same form run as a batch, which is far faster than a loop over `jf.fit`. A study with no conception, or
    with collinear columns, gets a status here where `jf.fit` would refuse it. One warning counts the fits that need
    care, by reason. For more than some hundreds of exposures, use `Fit.scan`.

    Args:
        models: a model, or a list of models.
        studies: a study, or a list of studies. Two lists must have the same length, and are paired.
        fixed: values at which to hold parameters in every fit, by name.
        covariance, penalty: as in `jf.fit`, for every fit.
        devices: a list of JAX devices, or the name of a back end such as "cpu". By default all local devices and cores.
        progress: whether to show a progress bar. By default there is one on a terminal or in a notebook.

    Returns:
        A list with a full `Fit` for each pair, each with its own status and data. A study with `imputation=` gives a
        pooled fit.

    Example:
        >>> fits = jf.fit_many([jf.BetaGeometric("smoker"), jf.GammaFrailty("smoker")], study)
        >>> [f"{each.params['smoker']:.2f}" for each in fits]
        ['-0.50', '-0.52']
    """
    options = {"fixed": fixed, "covariance": covariance}
    job_lists = [
        jobs_of(model, study, f"fit number {k}, counting from 0", penalty, **options)
        for k, (model, study) in enumerate(_model_study_pairs(models, studies))
    ]
    results = fit_each(job_lists, Workers.of(devices), progress)
    _warn_once(results)
    return results


def jobs_of(model: Any, study: Any, name: str, penalty: Any, **options: Any) -> list[Job]:
    """A job for each imputation of the study, or a single job if it has no imputations."""
    with named(name):
        imputations = study._each if isinstance(study, Study) else (study,)
        return [Job.of(model, each, penalty, name=name, **options) for each in imputations]


def fit_each(job_lists: Sequence[Sequence[Job]], workers: Workers, progress: bool | None = None) -> list[Fit]:
    """Fit each list of jobs, pooling its imputations, and leave any warning of its status to the caller.

    The batches are shared among threads and processes.
    """
    jobs = [job for imputations in job_lists for job in imputations]
    if not jobs:
        return []
    require_same(workers, jobs[0].cohort, len(jobs))
    jobs, local = _started_from_first(jobs, workers.local), workers.local

    def work(items: range, worker: Workers) -> list[tuple[Estimate, FitData]]:
        fits = fit_jobs(jobs[items.start : items.stop], worker)
        # A batch is fitted on one device, but later questions to its fits may use all the local ones.
        return [(replace(estimate, workers=local), replace(data, workers=local)) for estimate, data in fits]

    with held_back():  # The fit itself will give any warning.
        rows = max(level.length for level in build(jobs[0]).prepared.sample.levels)
    fits: dict[int, tuple[Estimate, FitData]] = {}
    for items, done in in_batches(work, len(jobs), batch_size(rows, workers), workers, progress, "fits"):
        fits.update(zip(items, done, strict=True))
    if workers.processes > 1:
        solutions = workers.gather({k: data.solution for k, (_, data) in fits.items()}, Solution)
        for k in solutions.keys() - fits.keys():
            fits[k] = conclude(jobs[k], build(jobs[k]), solutions[k], local)
    in_order = (fits[k] for k in range(len(jobs)))
    return [result_of(list(islice(in_order, len(imputations)))) for imputations in job_lists]


def _started_from_first(jobs: list[Job], workers: Workers) -> list[Job]:
    """Start every job from the first one's estimates, if all are on one study and differ only in their formula.

    Such models share most of their parameters, so this saves iterations.
    """
    first = jobs[0]
    if len(jobs) <= 2 or not all(
        job.study is first.study and _differ_only_in_formula(job.model, first.model) for job in jobs
    ):
        return jobs
    with held_back():
        [(_, data)] = fit_jobs([first], workers, explained=False)
    if data.solution.states.any():
        return jobs
    start = dict(zip(data.names, data.solution.values, strict=True))
    return [replace(job, start=start) for job in jobs]


def _differ_only_in_formula(model: Any, other: Model) -> bool:
    return type(model) is type(other) and {**vars(model), "formula": ""} == {**vars(other), "formula": ""}


def _warn_once(fits: list[Fit]) -> None:
    """Give one warning, which counts the fits that have each kind of caution and quotes the first of each kind."""
    troubled = [k for k, fit in enumerate(fits) if fit._estimate.warnings]
    if not troubled:
        return
    by_code: dict[str, dict[int, Note]] = {}
    for k in troubled:
        for note in fits[k]._estimate.warnings:
            by_code.setdefault(note.code, {}).setdefault(k, note)
    reasons = [
        caution(
            "fits_with_caution",
            "In {count:count:fit}, as in number {first}: {example}",
            kind=code,
            count=len(notes),
            first=min(notes),
            example=notes[min(notes)],
        )
        for code, notes in by_code.items()
    ]
    statuses = Counter(fits[k].status.value for k in troubled if fits[k].status != Status.CONVERGED)
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.items())
    heading = caution(
        "fits_need_care",
        "Of {fits:,} fits, {which} {verb} care{statuses}.",
        fits=len(fits),
        which=some(troubled, "fit"),
        verb="needs" if len(troubled) == 1 else "need",
        statuses=f": {counts}" if counts else "",
    )
    warn(heading, *reasons)
