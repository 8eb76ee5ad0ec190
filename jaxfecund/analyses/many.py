"""Fitting many models, or many studies, as batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import Solution
from jaxfecund.errors import DataError, ModelError, Status, some
from jaxfecund.fitting import Fit, result_of
from jaxfecund.inference.estimate import FitData
from jaxfecund.inference.estimation.maximum import conclude, covariance_kind, prepare, solve
from jaxfecund.inference.progress import ONE_AT_A_TIME, batch_size, in_batches, require_same
from jaxfecund.models.base import Model
from jaxfecund.notes import Note, caution, warn
from jaxfecund.study.study import Study


def _pairs(models: Any, studies: Any) -> list[tuple[Any, Any]]:
    def several(items: Any) -> list[Any] | None:
        listed = isinstance(items, Iterable) and not isinstance(items, str) and not hasattr(items, "columns")
        return list(items.values() if isinstance(items, Mapping) else items) if listed else None

    many_models, many_studies = several(models), several(studies)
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
    """Fit one model to many studies, many models to one study, or pairs, far faster than a loop of `fit`.

    Every result is a full `Fit` with its own status, and one warning counts those that need care, by reason. A
    study with no conception, or with collinear columns, gets a status here where `fit` would refuse it. A study
    with `imputation=` gives a pooled result.
    """
    pairs = _pairs(models, studies)
    results = fit_pairs(pairs, "fit number {}, counting from 0".format, fixed, covariance, devices, progress, penalty)
    _warn_of(results)
    return results


def fit_pairs(
    asked: list[tuple[Any, Any]],
    name: Callable[[int], str],
    fixed: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
    penalty: str | Mapping[str, float] | None = None,
    omitted: Sequence[Collection[str]] | None = None,
) -> list[Fit]:
    """Each model's fit to its study, with no warning of their statuses. An error calls the pair by its `name`.

    `omitted` has, for each pair, the columns of its main formula to leave out.
    """
    workers = Workers.of(devices)
    parts = [study._each if isinstance(study, Study) else (study,) for _, study in asked]
    owners = [k for k, part in enumerate(parts) for _ in part]
    pairs = [(model, each) for (model, _), part in zip(asked, parts, strict=True) for each in part]
    local = workers.local
    start: dict[str, float] = {}
    fits: dict[int, Fit] = {}

    def ready(k: int) -> tuple[FitData, str | None]:
        try:
            columns = omitted[owners[k]] if omitted else ()
            fit_data = prepare(*pairs[k], fixed, local, lenient=True, penalty=penalty, omitted=columns)
            return fit_data, covariance_kind(covariance, fit_data.cohort)
        except (DataError, ModelError) as error:
            raise type(error)(f"In {name(owners[k])}: {error}") from None

    def work(items: range, worker: Workers) -> list[Fit]:
        with ONE_AT_A_TIME:
            batch, kinds = zip(*map(ready, items), strict=True)
        starts = [{u.name: start[u.name] for u in e.assembly.unknowns if u.name in start} for e in batch]
        solutions = solve(batch, worker, starts)
        return [Fit(conclude(*parts), parts[0]) for parts in zip(batch, solutions, kinds, strict=True)]

    if not pairs:
        return []
    first = ready(0)[0]
    require_same(workers, first.cohort, len(pairs))
    if len(pairs) > 2 and all(study is pairs[0][1] and _alike(model, first.model) for model, study in pairs):
        (solution,) = solve([first], local)  # in a scan the models share most parameters, which one fit places well
        if solution is not None and not solution.states.any():
            start.update(zip((unknown.name for unknown in first.assembly.unknowns), solution.values, strict=True))
    rows = max(level.length for level in first.prepared.sample.levels)
    for items, done in in_batches(work, len(pairs), batch_size(rows, workers), workers, progress, "fits"):
        fits.update(zip(items, done, strict=True))
    if workers.processes > 1:
        shared = workers.gather({k: fit._data("").solution for k, fit in fits.items()}, Solution)
        for k in shared.keys() - fits.keys():
            fit_data, kind = ready(k)
            fits[k] = Fit(conclude(fit_data, shared[k], kind), fit_data)
    made = ((fits[k]._estimate, fits[k]._data("")) for k in range(len(pairs)))
    return [result_of(list(islice(made, len(part)))) for part in parts]


def _alike(model: Any, other: Model) -> bool:
    """Whether two models differ at most in their main formula."""
    return type(model) is type(other) and {**vars(model), "formula": ""} == {**vars(other), "formula": ""}


def _warn_of(fits: list[Fit]) -> None:
    """One warning, which counts the fits that have each kind of caution and gives the first of that kind."""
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
