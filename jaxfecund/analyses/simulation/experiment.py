"""Fitting a model to a scenario's replicates, a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.analyses.simulation.scenario import Scenario, from_entry, has_instants
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, Solution
from jaxfecund.errors import ModelError
from jaxfecund.inference.covariances import covariance_kind
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, build, fit_jobs, require_estimable
from jaxfecund.inference.parameter_tables import by_profile
from jaxfecund.inference.penalties import by_parameter
from jaxfecund.inference.progress import batch_size, in_batches, require_same
from jaxfecund.inference.resampling.sampling import apart
from jaxfecund.models.base import Model
from jaxfecund.models.groups import check_groups
from jaxfecund.study.attempts import linked
from jaxfecund.study.cohort import Cohort


@dataclass(frozen=True, eq=False)
class Batch:
    """Fitted replicates."""

    studies: list[FitData]
    estimates: list[Estimate]
    workers: Workers

    def stacked(self, read: Callable[[Estimate], np.ndarray]) -> np.ndarray:
        """(replicates, parameters)."""
        return np.array([read(estimate) for estimate in self.estimates])

    @property
    def states(self) -> np.ndarray:
        return self.stacked(lambda estimate: estimate.states)

    def distances(self, targets: np.ndarray, level: float) -> np.ndarray:
        """(targets, replicates, parameters): how far each value lies from the estimate, where the limit is at 1.

        The limit is that of the interval of `Fit.table`. Where that is by profile, one fit with the parameter held at
        the value settles it. NaN marks a parameter with no interval.
        """
        values, se = self.stacked(lambda e: e.values), self.stacked(lambda e: e.se)
        quantiles = self.stacked(lambda e: e.student(np.eye(len(e.values))).quantile(level))
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.abs(values - targets[:, None]) / (quantiles * se)
        profiled = self.stacked(by_profile)
        distances[:, profiled] = np.nan
        profiled &= [parameter.holdable for parameter in self.studies[0].assembly.parameters]
        asked = np.argwhere(profiled & np.isfinite(targets[:, None])).tolist()
        batch = [self.studies[k] for _, k, _ in asked]
        requests = [
            e.request(e.solution.starts, {place: targets[target, place]})
            for e, (target, _, place) in zip(batch, asked, strict=True)
        ]
        for (target, k, place), held in zip(asked, maximise(requests, self.workers), strict=True):
            below, above = self.estimates[k].profile_quantiles(place, level)
            quantile = above if targets[target, place] > values[k, place] else below
            distances[target, k, place] = _deviate(self.studies[k].solution, held) / quantile
        return distances


def _deviate(best: Solution, held: Solution | None) -> float:
    if held is None or held.loglik == -np.inf:
        return np.inf
    return np.nan if held.states.max() == NOT_CONVERGED else np.sqrt(2 * max(best.loglik - held.loglik, 0))


class Experiment:
    """The structure is learnt once, from all the couples over their whole follow-up, so replicates share parameters.

    Only how the outcomes were recorded is read from each replicate, as `fit` would read it.
    """

    def __init__(
        self,
        scenario: Scenario,
        model: Model,
        studies: int,
        fixed: Mapping[str, float] | None,
        covariance: str | None,
        workers: Workers,
        penalty: Any = None,
    ) -> None:
        self.scenario = scenario = replace(scenario, truth=replace(scenario.truth, workers=workers.local))
        self.model, self.workers = model, workers
        self.pool = from_entry(scenario.seen)
        self.structure = model.learn(self.pool)
        job = Job(model, self.structure, self.pool, penalty=by_parameter(penalty, model, self.structure), fixed=fixed)
        whole = build(job)
        self.job = replace(job, covariance=covariance_kind(covariance, whole.cohort))
        self.assembly, self.fixed = whole.assembly, whole.fixed
        self.parameters = self.assembly.parameters
        if whole.all_fixed:
            raise ModelError("The fitted model has no free parameter, so there is nothing to study.")
        require_estimable([whole])
        self.sampler = scenario.sampler(studies, whole=not has_instants(model, self.pool))
        self._rows = max(level.length for level in whole.assembly.sample.levels) / len(self.pool.first_attempts)
        if model.info.groups:  # A study may have many couples where the covariates have one.
            check_groups(model.info.groups, self.cohorts(0, range(1))[0])

    def cohorts(self, seed: int, replicates: range) -> list[Cohort]:
        base, (time, event, reason) = self.scenario.draw(self.sampler, seed, replicates)
        drawn = self.pool.observe(base, self.pool.couples.entry[base], time, event).with_couples(reason=reason)
        if has_instants(self.model, self.pool):
            drawn = drawn.with_couples(lower=np.maximum(drawn.couples.lower, drawn.couples.entry), exact=event)
        return apart(linked(drawn, self.pool, base), self.scenario.size)

    def fit(self, cohorts: Sequence[Cohort], worker: Workers) -> Batch:
        # No job starts from the truth: each study is searched as `fit` would search it.
        jobs = [replace(self.job, structure=self.model.adapt(self.structure, it), cohort=it) for it in cohorts]
        estimates, studies = zip(*fit_jobs(jobs, worker, explained=False), strict=True)
        return Batch(list(studies), list(estimates), worker)

    def total(
        self,
        tally: Callable[[Batch], np.ndarray],
        shape: tuple[int, ...],
        count: int,
        seed: int,
        progress: bool | None,
    ) -> np.ndarray:
        """The sum of the batches' tallies over `count` studies. Nothing else of them is kept."""
        size = self.scenario.size

        def work(items: range, worker: Workers) -> np.ndarray:
            return tally(self.fit(self.cohorts(seed, items), worker))

        require_same(self.workers, self.scenario.pool, self.scenario.truth.values.round(9).tolist(), size, count, seed)
        batch = batch_size(int(self._rows * size) // 2, self.workers)
        sums = np.zeros(shape)
        for _, part in in_batches(work, count, batch, self.workers, progress, f"studies of {size:,}"):
            sums += part
        return self.workers.total(sums)
