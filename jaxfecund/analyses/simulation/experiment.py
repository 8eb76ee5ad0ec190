"""Fitting a model to a scenario's replicates, a batch at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.analyses.simulation.scenario import Scenario, from_entry, has_instants
from jaxfecund.engine.conditioning import refuse_collinear
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, Solution
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.estimation.maximum import conclude, covariance_kind, solve
from jaxfecund.inference.estimation.penalties import by_parameter, require_computable, with_prior
from jaxfecund.inference.given import given_values, require_holdable
from jaxfecund.inference.intervals.tables import by_profile
from jaxfecund.inference.progress import ONE_AT_A_TIME, batch_size, in_batches, require_same
from jaxfecund.inference.resampling.sampling import apart
from jaxfecund.models.base import Model
from jaxfecund.study.attempts import linked
from jaxfecund.study.cohort import Cohort


@dataclass(frozen=True, eq=False)
class Batch:
    """Fitted replicates. An estimate is None where the fixed values left no feasible point."""

    studies: list[FitData]
    estimates: list[Estimate | None]
    workers: Workers

    def stacked(self, read: Callable[[Estimate], np.ndarray], failed: float) -> np.ndarray:
        """(replicates, parameters)."""
        blank = np.full(len(self.studies[0].assembly.unknowns), failed)
        return np.array([blank if estimate is None else read(estimate) for estimate in self.estimates])

    @property
    def states(self) -> np.ndarray:
        return self.stacked(lambda estimate: estimate.states, NOT_CONVERGED)

    def distances(self, targets: np.ndarray) -> np.ndarray:
        """(targets, replicates, parameters): how far each value lies from the estimate, in units of a normal deviate.

        A value is inside the interval of `Fit.table` if this is below the level's quantile. Where that interval is by
        profile, one fit with the parameter held at the value settles it. NaN marks a parameter with no interval.
        """
        values, se = self.stacked(lambda e: e.values, np.nan), self.stacked(lambda e: e.se, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.abs(values - targets[:, None]) / se
        profiled = self.stacked(by_profile, False)
        distances[:, profiled] = np.nan
        profiled &= [unknown.holdable for unknown in self.studies[0].assembly.unknowns]
        asked = np.argwhere(profiled & np.isfinite(targets[:, None])).tolist()
        batch = [self.studies[k] for _, k, _ in asked]
        requests = [
            e.request(e.solution.starts, {place: targets[target, place]})
            for e, (target, _, place) in zip(batch, asked, strict=True)
        ]
        for index, fit_data, held in zip(asked, batch, maximise(requests, self.workers), strict=True):
            distances[tuple(index)] = _deviate(fit_data.solution, held)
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
        self.structure = model._learn(self.pool)
        self.penalty = by_parameter(penalty, model, self.structure)
        whole = FitData(model, self.structure, self.pool, workers.local, penalty=self.penalty)
        self.covariance = covariance_kind(covariance, whole.cohort)
        self.unknowns = whole.assembly.unknowns
        self.fixed = whole.fixed = given_values("fixed", fixed, model, self.unknowns)
        if len(self.fixed) == len(self.unknowns):
            raise ModelError("The fitted model has no free parameter, so there is nothing to study.")
        require_holdable(self.fixed, self.unknowns)
        require_computable(whole)
        refuse_collinear(whole.prepared.conditioned, whole.prepared.problem.names, set(self.fixed) | with_prior(whole))
        self.sampler = scenario.sampler(studies, whole=not has_instants(model, self.pool))
        self._rows = max(level.length for level in whole.assembly.sample.levels) / len(self.pool.first_attempts)

    def cohorts(self, size: int, seed: int, replicates: range) -> list[Cohort]:
        base, (time, event, reason) = replace(self.scenario, size=size).draw(self.sampler, seed, replicates)
        drawn = self.pool.observe(base, self.pool.couples.entry[base], time, event).with_couples(reason=reason)
        if has_instants(self.model, self.pool):
            drawn = drawn.with_couples(lower=np.maximum(drawn.couples.lower, drawn.couples.entry), exact=event)
        return apart(linked(drawn, self.pool, base), size)

    def fit(self, cohorts: Sequence[Cohort], worker: Workers) -> Batch:
        with ONE_AT_A_TIME:
            batch = [
                FitData(
                    self.model, self.model._as_recorded(self.structure, cohort), cohort, worker, penalty=self.penalty
                )
                for cohort in cohorts
            ]
        for fit_data in batch:
            fit_data.fixed = self.fixed
        # Not from the truth: each study is searched as `fit` would search it.
        solutions = solve(batch, worker)
        estimates = [
            None if solution is None else conclude(fit_data, solution, self.covariance, explained=False)
            for fit_data, solution in zip(batch, solutions, strict=True)
        ]
        return Batch(batch, estimates, worker)

    def total(
        self,
        tally: Callable[[Batch], np.ndarray],
        shape: tuple[int, ...],
        size: int,
        count: int,
        seed: int,
        progress: bool | None,
    ) -> np.ndarray:
        """The sum of the batches' tallies over `count` studies of `size` couples. Nothing else of them is kept."""

        def work(items: range, worker: Workers) -> np.ndarray:
            return tally(self.fit(self.cohorts(size, seed, items), worker))

        require_same(self.workers, self.scenario.pool, self.scenario.truth.values.round(9).tolist(), size, count, seed)
        batch = batch_size(int(self._rows * size) // 2, self.workers)
        sums = np.zeros(shape)
        for _, part in in_batches(work, count, batch, self.workers, progress, f"studies of {size:,}"):
            sums += part
        return self.workers.total(sums)
