"""The engine's entry point. It searches each job from several starts, and keeps the best maximum that they reach."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxfecund.engine.batches import join_rows, set_rows, take_rows
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.diagnosis import diagnose
from jaxfecund.engine.drivers import drive
from jaxfecund.engine.jobs import Form, Jobs, JobSpec, Starts, ensure_packed, warm_starts
from jaxfecund.engine.launches import by_unit
from jaxfecund.engine.packing import with_infinities
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solution import INFINITE, NOT_CONVERGED, NOT_IDENTIFIED, Solution, Solutions, describe
from jaxfecund.engine.solvers.loop import Result
from jaxfecund.engine.tolerances import DECREMENT, REACH, RIVAL, SAME_HEIGHT, TIED

_MOST_TIES = 3  # the most ends of equal log-likelihood that are diagnosed, if the first is flat or has run away


def maximise(requests: Sequence[JobSpec], workers: Workers) -> list[Solution | None]:
    """The best solution of each request; None where the fixed values leave no feasible point."""
    ensure_packed([request.prepared for request in requests], workers)
    forms = {prepared: Form.of(prepared) for prepared in dict.fromkeys(request.prepared for request in requests)}
    batches: dict[Form, list[int]] = defaultdict(list)
    for k, request in enumerate(requests):
        batches[forms[request.prepared]].append(k)
    solutions: dict[int, Solution | None] = {}
    for places in batches.values():
        batch = [requests[k] for k in places]
        contest = Contest(Jobs.of(batch), workers)
        warm = [
            warm_starts(request.prepared, np.full(len(request.near), job), np.array(request.near))
            for job, request in enumerate(batch)
            if request.near
        ]
        # A warm start replaces a model's one ordinary start, which is then tried only in case of doubt.
        deferred = np.array([bool(it.near) and len(it.prepared.problem.starts) == 1 for it in batch])
        contest.search(warm + contest.jobs.ordinary_starts(~deferred))
        thorough = np.array([request.thorough for request in batch])
        doubted = contest.in_doubt() & (thorough | (contest.status == NOT_CONVERGED))
        contest.search(contest.jobs.ordinary_starts(doubted & deferred) + contest.further_starts(doubted))
        solutions |= zip(places, contest.solutions(), strict=True)
    return [solutions[k] for k in range(len(requests))]


class Contest:
    """Runs a batch of jobs from one set of starts after another, and keeps each job's best solution so far.

    Attributes:
        found: by job, whether it has a solution yet.
        best: those solutions. It exists once any job has one.
        loglik, status, steady, finite, dropped: by job, those fields of `best`. A job with none counts as not
            converged.
    """

    best: Solutions

    def __init__(self, jobs: Jobs, workers: Workers) -> None:
        self.jobs, self.workers = jobs, workers
        self.found, self.steady, self.finite, self.dropped = np.zeros((4, len(jobs)), bool)
        self.loglik, self.status = np.full(len(jobs), -np.inf), np.full(len(jobs), NOT_CONVERGED)
        self._diagnosed = np.zeros((len(jobs), 0))  # by job, the log-likelihoods of the ends that were diagnosed
        self._accepted: list[tuple[np.ndarray, Solutions]] = []  # each batch of accepted solutions, after their jobs
        self._converged: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []  # converged ends' jobs, values and x

    def search(self, starts: Sequence[Starts], reach: float = REACH) -> None:
        """Run from these starts. One with frozen parameters is given up unless it comes within `reach` of the best."""
        if not starts or not len(runs := Runs.of(self.jobs, join_rows(starts), self.loglik - reach)):
            return
        ends = drive(runs, self.workers)
        self._converged.append(
            (runs.job[ends.converged], ends.value[ends.converged], runs.points(ends.u)[ends.converged])
        )
        # Diagnosis is costly, so it is done in rounds. Each job's ends queue from the highest down, with the earlier
        # start first in a tie. A round diagnoses the first end in each job's queue that is worth it.
        queue = np.lexsort((~ends.converged, -ends.value.round(6), runs.job))
        while len(queue):
            job = runs.job[queue]
            places = np.flatnonzero(self._worth_diagnosing(job, take_rows(ends, queue), runs.ordinary[queue]))
            if not len(places):
                break
            places = places[np.diff(job[places], prepend=-1) > 0]  # each job's first
            self._diagnose_and_keep(runs.take(queue[places]), take_rows(ends, queue[places]))
            # That end and those before it leave the queue. So do all the ends of a job that had none worth it.
            reached = np.full(len(self.jobs), len(queue))
            reached[job[places]] = places
            queue = queue[np.arange(len(queue)) > reached[job]]

    def _worth_diagnosing(self, job: np.ndarray, ends: Result, ordinary: np.ndarray) -> np.ndarray:
        """Whether each end is worth diagnosing, given its job's best solution so far."""
        with np.errstate(invalid="ignore"):
            gain = ends.value - self.loglik[job]
            ties = (np.abs(self._diagnosed[job] - ends.value[:, None]) < SAME_HEIGHT).sum(1)
        cases = [
            # The job has no maximum yet, so anything may help.
            (self.status[job] == NOT_CONVERGED, ordinary | ends.converged),
            # A search that stalled above the best maximum shows that this is not the highest.
            (~ends.converged, ordinary & (gain > SAME_HEIGHT)),
            # It is the best maximum again. If that is on a flat ridge, another end may show what the ridge is.
            (np.abs(gain) < SAME_HEIGHT, (gain > TIED) | (~self.steady[job] & (ties < _MOST_TIES))),
        ]
        higher_or_a_rival = (gain > -RIVAL) & ((ties == 0) | (ordinary & (gain > 0)))
        return np.select([when for when, _ in cases], [then for _, then in cases], higher_or_a_rival)

    def _diagnose_and_keep(self, runs: Runs, ends: Result) -> None:
        """Diagnose these ends, which are of different jobs, and keep each that is better than its job's best."""
        job, new = runs.job, describe(runs, diagnose(runs, ends, self.workers), self.workers)
        self._diagnosed = np.column_stack([self._diagnosed, np.full(len(self.jobs), np.nan)])
        self._diagnosed[job, -1] = ends.value
        # A mixture can often fit a few couples perfectly as its coefficients run off. From an extra start, such an
        # end is accepted only if the job has no finite maximum.
        accepted = runs.ordinary | new.finite | ((new.status < NOT_CONVERGED) & ~self.finite[job])
        self._accepted.append((job[accepted], new if accepted.all() else take_rows(new, accepted)))
        if not self.found.any():  # The rows of jobs that have no solution yet are only placeholders.
            self.best = take_rows(new, np.zeros(len(self.jobs), int))
        else:
            accepted &= ~self.found[job] | _is_better(new, take_rows(self.best, job))
        job, new = job[accepted], new if accepted.all() else take_rows(new, accepted)
        set_rows(self.best, job, new)
        self.found[job], self.loglik[job], self.status[job] = True, new.loglik, new.status
        self.steady[job], self.finite[job], self.dropped[job] = new.steady, new.finite, new.dropped

    def in_doubt(self) -> np.ndarray:
        """By job, whether there may be another maximum, because the data say so little about some parameter."""
        jobs = self.jobs
        doubted = (self.status == NOT_CONVERGED) | jobs.per_job(lambda it: it.problem.scatter > 0)
        if not self.found.any():
            return doubted
        max_se = jobs.per_job(lambda it: it.problem.multistart_above_se)
        se = np.linalg.norm(self.best.cov_factor_x, axis=2)
        watched = np.isfinite(max_se) & (np.isnan(jobs.fixed) | (jobs.form.report is not None))
        return doubted | (watched & (~self.steady[:, None] | (se > max_se) | (se == 0))).any(1)

    def further_starts(self, chosen: np.ndarray) -> list[Starts]:
        """For the `chosen` jobs, their problems' extra starts, and random ones if a problem asks for them."""
        scatter = np.flatnonzero(chosen & self.found & self.jobs.per_job(lambda it: it.problem.scatter > 0)).tolist()
        return self.jobs.extra_starts(chosen) + [self.jobs.scattered_starts(job, self.best.x[job]) for job in scatter]

    def solutions(self) -> list[Solution | None]:
        """Each job's best solution, with the other maxima whose log-likelihoods are near it."""
        if not self.found.any():
            return [None] * len(self.jobs)
        more: list[dict[str, np.ndarray]] = [{} for _ in range(len(self.jobs))]
        # A rival must be a clear maximum of the same model. So it must have been found within the same bounds, and no
        # part of the model may have dropped out there.
        for job, found in self._accepted if len(self._accepted) > 1 else ():
            with np.errstate(invalid="ignore"):
                below = self.loglik[job] - found.loglik
            alike = found.steady & ~found.dropped & (found.box == self.best.box[job]).all((1, 2))
            for k in np.flatnonzero(alike & (below > SAME_HEIGHT) & (below < RIVAL)):
                rivals = [*more[job[k]].get("rivals", ()), np.append(found.loglik[k], found.x[k])]
                more[job[k]]["rivals"] = np.array(rivals)

        job, value, x = map(np.concatenate, zip(*self._converged, strict=True))
        below = self.loglik[job] - value
        others = (below > SAME_HEIGHT) & (below < REACH) & self.found[job]
        for k in np.unique(job[others]):
            rows = np.flatnonzero(others & (job == k))
            rows = rows[np.argsort(below[rows])]
            more[k]["others"] = x[rows[np.diff(below[rows], prepend=0) > SAME_HEIGHT]]
        return [self.best.solution(k, **rows) if self.found[k] else None for k, rows in enumerate(more)]


def _is_better(new: Solutions, old: Solutions) -> np.ndarray:
    """For each row, whether the new solution is higher than the old or, in a tie, has the better status."""

    def is_flat_nearby(one: Solutions, other: Solutions) -> np.ndarray:
        # A search that stops far out on a curved ridge seems to have run away. An equally high point much nearer to 0
        # shows that the ridge is only flat.
        flat = (one.status == NOT_IDENTIFIED) & ~(one.states == INFINITE).any(1)
        return flat & (other.status == INFINITE) & (2 * np.abs(one.x).sum(1) < np.abs(other.x).sum(1))

    with np.errstate(invalid="ignore"):
        rounding = TIED + DECREMENT * np.abs(np.maximum(new.loglik, old.loglik))
        tied = (new.loglik == old.loglik) | (np.abs(new.loglik - old.loglik) < rounding)
    in_a_tie = ~is_flat_nearby(old, new) & (is_flat_nearby(new, old) | (new.status < old.status))
    return np.where(tied, in_a_tie, new.loglik > old.loglik)


def scores(prepared: Prepared, solution: Solution, workers: Workers) -> np.ndarray:
    """Each distinct unit's score along the columns of the solution's `cov_factor`. It is 0 for a unit of weight 0."""
    prepared.sample.require_independent()
    (packed,) = ensure_packed([prepared], workers)
    infinite = with_infinities(prepared.places, solution.saturated)
    point, matrix = prepared.coefficients @ solution.x + infinite, prepared.coefficients @ solution.cov_factor_x
    result = by_unit(packed, point[None], matrix * (infinite == 0)[:, None], workers)[1][0]
    return np.where(prepared.weights[:, None] > 0, result, 0)
