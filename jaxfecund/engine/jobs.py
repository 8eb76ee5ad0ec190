"""Batches of jobs, stored as arrays, and the points from which each job is searched."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jaxfecund.engine.batches import join_rows, rows_by_key, take_rows
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import Packed, packed_together
from jaxfecund.engine.objective import Penalty
from jaxfecund.engine.packing import Layouts, aligned, layouts_of, with_infinities
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.problem import Limit, Report, Start

_MANY_PROBLEMS = 16  # so many problems repay the compiling of a kernel whose chunks fit them closely
_SCATTER_SDS = 1.0, 2.0, 3.0  # the standard deviations of scattered starts, in turn


@dataclass(frozen=True, eq=False)
class JobSpec:
    """One job, as a caller states it. `fixed` maps the index of a reported parameter to its value."""

    prepared: Prepared
    fixed: Mapping[int, float] = field(default_factory=dict)
    near: tuple[np.ndarray, ...] = ()  # points x to start from, in place of the ordinary start
    weights: np.ndarray | None = None  # by distinct unit; None for the problem's own
    thorough: bool = True  # if False, further starts are tried only when the first ones reach no maximum


def ensure_packed(problems: Sequence[Prepared], workers: Workers) -> list[Packed]:
    """Pack the problems that are not packed yet. Unless they are many, they get the chunks of an existing kernel."""
    fresh = list({id(prepared): prepared for prepared in problems if prepared.packed is None}.values())
    layouts = [layouts_of(it.sample, len(it.problem.sample) if len(fresh) < _MANY_PROBLEMS else 0) for it in fresh]
    for prepared, packed in zip(fresh, packed_together([it.sample for it in fresh], workers, layouts), strict=True):
        prepared.packed = packed
    return [prepared.packed for prepared in problems if prepared.packed is not None]


class Form(NamedTuple):
    """What is compiled into a search. Problems of one form can share a batch."""

    layouts: Layouts
    limits: tuple[Limit, ...]
    penalty: Penalty | None
    report: Report | None
    size: int  # the number of parameters
    padded_size: int  # the number of a kernel's coordinates, which include one fixed at 0 for each blank column
    inequalities: int

    @staticmethod
    def of(prepared: Prepared) -> Form:
        assert prepared.packed is not None
        problem, layouts, size = prepared.problem, prepared.packed.store.layouts, prepared.sample.size
        penalty = Penalty.of(problem, layouts)
        padded_size = size if penalty else prepared.padded_size
        return Form(layouts, problem.limits, penalty, problem.report, size, padded_size, len(prepared.inequalities[1]))


class Starts(NamedTuple):
    """Starting points, with a row for each."""

    job: np.ndarray
    x: np.ndarray
    lower: np.ndarray  # the bounds of the search from it
    upper: np.ndarray
    frozen: np.ndarray  # mask of the parameters that are held until the others have nearly converged
    ordinary: np.ndarray  # whether its end is accepted even if it has run away, unlike that of an extra start
    warm: np.ndarray  # whether it is the maximum of a similar problem, and so may touch a constraint


class Jobs:
    """A batch of jobs of one `Form`. Job i maximises `problems[which[i]]`, and each array has a row for each job.

    Args:
        weights: for each problem, a row of weights by distinct unit for each of its jobs, in the jobs' order.
        fixed: the values of the fixed parameters, and NaN for the others.
    """

    def __init__(
        self, problems: Sequence[Prepared], which: np.ndarray, weights: Sequence[np.ndarray], fixed: np.ndarray
    ) -> None:
        self.problems, self.which, self.weights, self.fixed = problems, which, weights, fixed
        self.form, self.members = Form.of(problems[0]), rows_by_key(which)
        self.packed: list[Any] = [prepared.packed for prepared in problems]
        self.matrix = self.per_job(lambda it: it.matrix)
        self.coefficients = self.per_job(lambda it: it.coefficients)
        self.origin = self.per_job(lambda it: it.origin)
        self.ceiling = self.per_job(lambda it: it.problem.ceiling)
        self.relative = self.per_job(lambda it: it.problem.relative)
        self.saturating = self.per_job(lambda it: it.problem.saturating)
        self.chunks = self.per_job(lambda it: len(it.packed or ()))

        self.place = np.zeros(len(which), int)  # its index among the jobs of its own problem
        self.total_weight = np.zeros(len(which))
        self.saturated = np.zeros(fixed.shape)  # as `Prepared.saturated` gives it
        self.infinite = np.zeros(self.coefficients.shape[:2])  # the same, by the kernel's coefficient
        for prepared, rows, job_weights in zip(problems, self.members, weights, strict=True):
            self.place[rows], self.total_weight[rows] = np.arange(len(rows)), job_weights.sum(1)
            self.saturated[rows] = saturated = prepared.saturated(job_weights, fixed[rows])
            if saturated.any():
                self.infinite[rows] = with_infinities(prepared.places, saturated)

    @staticmethod
    def of(requests: Sequence[JobSpec]) -> Jobs:
        problems = list(dict.fromkeys(request.prepared for request in requests))
        numbers = {prepared: k for k, prepared in enumerate(problems)}
        weights: list[list[np.ndarray]] = [[] for _ in problems]
        fixed = np.full((len(requests), problems[0].sample.size), np.nan)
        for request, row in zip(requests, fixed, strict=True):
            prepared = request.prepared
            weights[numbers[prepared]].append(prepared.weights if request.weights is None else request.weights)
            row[list(request.fixed)] = list(request.fixed.values())
        which = np.array([numbers[request.prepared] for request in requests])
        return Jobs(problems, which, list(map(np.array, weights)), fixed)

    def __len__(self) -> int:
        return len(self.which)

    def per_job(self, read: Callable[[Prepared], Any]) -> np.ndarray:
        """An attribute of each job's problem. `read` is called once for each problem, however many jobs that has."""
        return np.array([read(prepared) for prepared in self.problems])[self.which]

    def problem(self, job: int) -> Prepared:
        return self.problems[self.which[job]]

    @cached_property
    def weights_by_chunk(self) -> tuple[np.ndarray, np.ndarray]:
        """All the weights as the kernels read them, with a row for each chunk. Then each job's first row."""
        by_chunk, first = aligned((int(self.chunks.sum()), self.form.layouts[-1].capacity)), np.zeros(len(self), int)
        by_chunk[...], at = 0, 0
        for packed, rows, weights in zip(self.packed, self.members, self.weights, strict=True):
            first[rows] = at + len(packed) * np.arange(len(rows))
            by_chunk[at : at + len(packed) * len(rows)].reshape(len(rows), *packed.used.shape)[:, packed.used] = weights
            at += len(packed) * len(rows)
        return by_chunk, first

    def slacks(self, job: np.ndarray, x: np.ndarray) -> Iterator[tuple[np.ndarray, Prepared, np.ndarray]]:
        """For each problem with inequalities, yield the indices of its points in x, the problem, and their slack."""
        for rows in rows_by_key(self.which[job]) if self.form.limits or self.form.inequalities else ():
            number, jobs = self.which[job[rows[0]]], job[rows]
            prepared, weights = self.problems[number], self.weights[number][self.place[jobs]]
            yield rows, prepared, prepared.slack(x[rows], weights, self.saturated[jobs])

    # Starting points.

    def ordinary_starts(self, chosen: np.ndarray) -> list[Starts]:
        """The problems' own starts, for the jobs that the mask `chosen` marks."""
        return self._for_each(chosen, lambda it: _as_starts(it.problem.starts, it.starting_points, ordinary=True))

    def extra_starts(self, chosen: np.ndarray) -> list[Starts]:
        """The starts that the problems give for finding other maxima.

        Most freeze one parameter at a distant value. Such a start is left out for a job that has fixed that parameter.
        """

        def extra(prepared: Prepared) -> Starts:
            points = prepared.starting_points[len(prepared.problem.starts) :]
            return _as_starts(prepared.problem.extra_starts, points, ordinary=False)

        return [
            take_rows(starts, ~(starts.frozen & ~np.isnan(self.fixed[starts.job])).any(1))
            for starts in self._for_each(chosen, extra)
        ]

    def scattered_starts(self, job: int, best: np.ndarray) -> Starts:
        """Random starts, widely spread about the default one. The seed is fixed, so a fit is reproducible.

        The draws take their signs from the `best` point so far, so that they do not depend on the sign of a covariate.
        """
        prepared = self.problem(job)
        problem, x, signs = prepared.problem, prepared.origin, np.where(best < prepared.origin, -1, 1)
        lower, upper = problem.starts[0].lower, problem.starts[0].upper
        sds = np.resize(_SCATTER_SDS, (problem.scatter, 1))
        draws = np.random.default_rng(0).standard_normal((len(x), problem.scatter)).T * sds
        is_share = np.isfinite(lower) & np.isfinite(upper) & ~problem.ceiling
        with np.errstate(invalid="ignore"):
            points = np.select(
                [is_share, np.isfinite(lower), problem.relative],
                [
                    lower + (upper - lower) * expit(draws),
                    lower + (x - lower) * np.exp(draws),
                    x + signs * draws * np.where(x == 0, 1, np.abs(x) / 4),
                ],
                x + signs * draws * np.where(problem.saturating, 2, 1),
            )
        # A starting point that breaks a linear constraint is mirrored in that constraint's boundary, to the allowed
        # side. If the constraint keeps two classes in order, this swaps them.
        for _ in range(len(x)):
            for normal, bound in zip(*prepared.inequalities, strict=True):
                points -= 2 * np.outer(np.maximum(points @ normal - bound, 0), normal / (normal @ normal or 1))
        starts = _as_starts(problem.starts[:1] * len(points), points, ordinary=False)
        return starts._replace(job=np.full(len(points), job))

    def _for_each(self, chosen: np.ndarray, starts_of: Callable[[Prepared], Starts]) -> list[Starts]:
        found = []
        for prepared, rows in zip(self.problems, self.members, strict=True):
            if len(rows := rows[chosen[rows]]):
                found.append(repeated(starts_of(prepared), rows))
        return [join_rows(found)] if found else []


def repeated(starts: Starts, jobs: np.ndarray) -> Starts:
    """The same starts for each of these jobs."""
    job, row = np.divmod(np.arange(len(jobs) * len(starts.job)), max(len(starts.job), 1))
    return (take_rows(starts, row) if len(jobs) != 1 else starts)._replace(job=jobs[job])


def _as_starts(starts: Sequence[Start], points: np.ndarray, ordinary: bool) -> Starts:
    x, count = points[: len(starts)], len(starts)
    lower, upper, frozen = np.empty(x.shape), np.empty(x.shape), np.zeros(x.shape, bool)
    for k, start in enumerate(starts):
        lower[k], upper[k] = start.lower, start.upper
        frozen[k, list(start.frozen)] = True
    return Starts(np.zeros(count, int), x, lower, upper, frozen, np.full(count, ordinary), np.zeros(count, bool))


def warm_starts(prepared: Prepared, job: np.ndarray, x: np.ndarray, ordinary: bool = True) -> Starts:
    """Starts at the maxima of similar problems. Each takes the bounds of the first `Start` that contains it."""
    problem = prepared.problem
    # Reset the barrier, since a low one would keep the search from sliding along a constraint.
    if problem.barrier is not None:
        x = np.where(np.arange(x.shape[1]) == problem.barrier, problem.starts[0].x, x)
    lower, upper = np.array([(start.lower, start.upper) for start in problem.starts]).swapaxes(0, 1)
    box = ((lower <= x[:, None]) & (x[:, None] <= upper)).all(2).argmax(1)
    frozen, warm = np.zeros(x.shape, bool), np.ones(len(x), bool)
    return Starts(job, x, lower[box], upper[box], frozen, np.full(len(x), ordinary), warm)
