"""Fitting many models, or many studies, as batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxfecund.data.cautions import warn
from jaxfecund.data.study import Study
from jaxfecund.engine.devices import Team
from jaxfecund.engine.solution import Solution
from jaxfecund.errors import DataError, ModelError, some
from jaxfecund.fitting import Fit
from jaxfecund.inference.agreement import require_same
from jaxfecund.inference.batches import ONE_AT_A_TIME, batch_size, solve_together
from jaxfecund.inference.estimate import Evidence
from jaxfecund.inference.estimation import conclude, covariance_kind, maximise, prepare, request_for
from jaxfecund.inference.progress import in_batches
from jaxfecund.models.base import Model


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
) -> list[Fit]:
    """Fit one model to many studies, many models to one study, or pairs, far faster than a loop of `fit`.

    Every result is a full `Fit` with its own status, and one warning counts those that need care. A study with no
    conception, or with collinear columns, gets a status here where `fit` would refuse it.
    """
    pairs, team = _pairs(models, studies), Team.of(devices)
    local = Team(team.workers)
    start: dict[str, float] = {}
    fits: dict[int, Fit] = {}

    def ready(k: int) -> tuple[Evidence, str | None]:
        try:
            evidence = prepare(*pairs[k], fixed, local, lenient=True)
            return evidence, covariance_kind(covariance, evidence.cohort)
        except (DataError, ModelError) as error:
            raise type(error)(f"In fit number {k}, counting from 0: {error}") from None

    def work(items: range, worker: Team) -> list[Fit]:
        with ONE_AT_A_TIME:
            evidences, kinds = zip(*map(ready, items), strict=True)
        searched = [evidence for evidence in evidences if len(evidence.fixed) < len(evidence.assembly.unknowns)]
        requests = [
            request_for(e, {u.name: start[u.name] for u in e.assembly.unknowns if u.name in start}) for e in searched
        ]
        found = dict(zip(map(id, searched), solve_together(searched, requests, worker), strict=True))
        solutions = [
            found[id(evidence)] if id(evidence) in found else maximise(evidence, None) for evidence in evidences
        ]
        return [Fit(conclude(*parts), parts[0]) for parts in zip(evidences, solutions, kinds, strict=True)]

    if not pairs:
        return []
    first = ready(0)[0]
    require_same(team, first.cohort, len(pairs))
    if len(pairs) > 2 and all(study is pairs[0][1] and _alike(model, first.model) for model, study in pairs):
        solution = maximise(first, None)  # in a scan the models share most parameters, which one fit places well
        if solution is not None and not solution.states.any():
            start.update(zip((unknown.name for unknown in first.assembly.unknowns), solution.values, strict=True))
    rows = max(level.length for level in first.prepared.sample.levels)
    for items, done in in_batches(work, len(pairs), batch_size(rows, team), team, progress, "fits"):
        fits.update(zip(items, done, strict=True))
    if team.processes > 1:
        shared = team.gather({k: fit._data("").solution for k, fit in fits.items()}, Solution)
        for k in shared.keys() - fits.keys():
            evidence, kind = ready(k)
            fits[k] = Fit(conclude(evidence, shared[k], kind), evidence)
    results = [fits[k] for k in range(len(pairs))]
    _warn_of(results)
    return results


def _alike(model: Any, other: Model) -> bool:
    """Whether two models differ at most in their main formula."""
    return type(model) is type(other) and {**vars(model), "formula": ""} == {**vars(other), "formula": ""}


def _warn_of(fits: list[Fit]) -> None:
    troubled = np.flatnonzero([bool(fit._estimate.warnings) for fit in fits])
    if len(troubled):
        counts = Counter(fits[k].status.value for k in troubled)
        kinds = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        warn(f"Of {len(fits):,} fits, {some(troubled.tolist(), 'fit')} need care: {kinds}. Their summaries say why.")
