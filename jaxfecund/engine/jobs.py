"""Maximisations as a batch of arrays, and the points from which each is searched."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from jaxfecund.engine.batches import groups_of, joined, taken
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import Packed, packed_together
from jaxfecund.engine.packing import Layouts, aligned, layouts_of, with_infinities
from jaxfecund.engine.penalties import Penalty
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.problem import Limit, Report, Start

_MANY = 16  # problems that repay a kernel whose chunks fit them closely
_SCATTER_SDS = 1.0, 2.0, 3.0  # the standard deviations of scattered starts, in turn


@dataclass(frozen=True, eq=False)
class Request:
    """One job, as a caller states it. `fixed` holds reported parameters by their place."""

    prepared: Prepared
    fixed: Mapping[int, float] = field(default_factory=dict)
    near: tuple[np.ndarray, ...] = ()  # points x to start from, in place of the ordinary start
    weights: np.ndarray | None = None  # by distinct unit; None for the problem's own
    thorough: bool = True  # if False, further starts are tried only when the first ones reach no maximum


def ready(problems: Sequence[Prepared], workers: Workers) -> list[Packed]:
    """Pack those that have not been. Unless they are many, they get standard chunks, which need no new kernel."""
    fresh = list({id(prepared): prepared for prepared in problems if prepared.packed is None}.values())
    layouts = [layouts_of(each.sample, len(each.problem.sample) if len(fresh) < _MANY else 0) for each in fresh]
    for prepared, packed in zip(fresh, packed_together([each.sample for each in fresh], workers, layouts), strict=True):
        prepared.packed = packed
    return [prepared.packed for prepared in problems if prepared.packed is not None]


class Form(NamedTuple):
    """What is compiled into a search. Problems of one form can share a batch."""

    layouts: Layouts
    limits: tuple[Limit, ...]
    penalty: Penalty | None
    report: Report | None
    size: int  # the number of parameters
    padded_size: int  # and of a kernel's coordinates, in which each blank column has one that is held at 0
    inequalities: int

    @staticmethod
    def of(prepared: Prepared) -> Form:
        assert prepared.packed is not None
        problem, layouts, size = prepared.problem, prepared.packed.store.layouts, prepared.sample.size
        penalty = Penalty.of(problem, layouts)
        padded_size = size if penalty else prepared.padded_size
        return Form(layouts, problem.limits, penalty, problem.report, size, padded_size, len(prepared.inequalities[1]))


class Starts(NamedTuple):
    """Starting points, a line each."""

    job: np.ndarray
    x: np.ndarray
    lower: np.ndarray  # the box that the search stays in
    upper: np.ndarray
    frozen: np.ndarray  # mask of the parameters that stay where they are until the others have adapted to them
    ordinary: np.ndarray  # whether its end is taken even if it runs away; an extra start's must be finite
    warm: np.ndarray  # whether it is the maximum of a similar problem, and so may touch a constraint


class Jobs:
    """Maximisations of one form. Job i is of `problems[which[i]]`, and each array has a line for each job.

    Args:
        weights: for each problem, those of its jobs by distinct unit, in the jobs' order.
        fixed: the values of the parameters that are held, and NaN for the others.
    """

    def __init__(
        self, problems: Sequence[Prepared], which: np.ndarray, weights: Sequence[np.ndarray], fixed: np.ndarray
    ) -> None:
        self.problems, self.which, self.weights, self.fixed = problems, which, weights, fixed
        self.form, self.members = Form.of(problems[0]), groups_of(which)
        self.packed: list[Any] = [prepared.packed for prepared in problems]
        self.matrix = self.each(lambda it: it.matrix)
        self.coefficients = self.each(lambda it: it.coefficients)
        self.origin = self.each(lambda it: it.origin)
        self.ceiling = self.each(lambda it: it.problem.ceiling)
        self.relative = self.each(lambda it: it.problem.relative)
        self.saturating = self.each(lambda it: it.problem.saturating)
        self.chunks = self.each(lambda it: len(it.packed or ()))

        self.place = np.zeros(len(which), int)  # among the jobs of its own problem
        self.total_weight = np.zeros(len(which))
        self.saturated = np.zeros(fixed.shape)  # as `Prepared.saturated` gives it
        self.infinite = np.zeros(self.coefficients.shape[:2])  # the same, by the kernel's coefficient
        for prepared, own, lines in zip(problems, self.members, weights, strict=True):
            self.place[own], self.total_weight[own] = np.arange(len(own)), lines.sum(1)
            self.saturated[own] = saturated = prepared.saturated(lines, fixed[own])
            if saturated.any():
                self.infinite[own] = with_infinities(prepared.places, saturated)

    @staticmethod
    def of(requests: Sequence[Request]) -> Jobs:
        problems = list(dict.fromkeys(request.prepared for request in requests))
        numbers = {prepared: k for k, prepared in enumerate(problems)}
        weights: list[list[np.ndarray]] = [[] for _ in problems]
        fixed = np.full((len(requests), problems[0].sample.size), np.nan)
        for request, line in zip(requests, fixed, strict=True):
            prepared = request.prepared
            weights[numbers[prepared]].append(prepared.weights if request.weights is None else request.weights)
            line[list(request.fixed)] = list(request.fixed.values())
        which = np.array([numbers[request.prepared] for request in requests])
        return Jobs(problems, which, list(map(np.array, weights)), fixed)

    def __len__(self) -> int:
        return len(self.which)

    def each(self, read: Callable[[Prepared], Any]) -> np.ndarray:
        """Something of each job's problem. It is read once a problem, however many jobs that has."""
        return np.array([read(prepared) for prepared in self.problems])[self.which]

    def problem(self, job: int) -> Prepared:
        return self.problems[self.which[job]]

    @cached_property
    def weights_by_chunk(self) -> tuple[np.ndarray, np.ndarray]:
        """All the weights as the kernels read them, with a line for each chunk; and by job, the first of its lines."""
        lines, first = aligned((int(self.chunks.sum()), self.form.layouts[-1].capacity)), np.zeros(len(self), int)
        lines[...], at = 0, 0
        for packed, own, weights in zip(self.packed, self.members, self.weights, strict=True):
            first[own] = at + len(packed) * np.arange(len(own))
            lines[at : at + len(packed) * len(own)].reshape(len(own), *packed.used.shape)[:, packed.used] = weights
            at += len(packed) * len(own)
        return lines, first

    def slacks(self, job: np.ndarray, x: np.ndarray) -> Iterator[tuple[np.ndarray, Prepared, np.ndarray]]:
        """For each problem with inequalities: the places of its points, itself, and `Prepared.slack` at those."""
        for own in groups_of(self.which[job]) if self.form.limits or self.form.inequalities else ():
            number, jobs = self.which[job[own[0]]], job[own]
            prepared, weights = self.problems[number], self.weights[number][self.place[jobs]]
            yield own, prepared, prepared.slack(x[own], weights, self.saturated[jobs])

    # Starting points.

    def ordinary_starts(self, chosen: np.ndarray) -> list[Starts]:
        """The models' own starts, for the jobs that a mask marks."""
        return self._for_each(chosen, lambda it: _listed(it.problem.starts, it.starting_points, ordinary=True))

    def extra_starts(self, chosen: np.ndarray) -> list[Starts]:
        """Those that the models give for other maxima. Most hold one parameter at a far value at first."""

        def extra(prepared: Prepared) -> Starts:
            points = prepared.starting_points[len(prepared.problem.starts) :]
            return _listed(prepared.problem.extra_starts, points, ordinary=False)

        return [
            taken(starts, ~(starts.frozen & ~np.isnan(self.fixed[starts.job])).any(1))
            for starts in self._for_each(chosen, extra)
        ]

    def scattered_starts(self, job: int, best: np.ndarray) -> Starts:
        """Starts that are thrown far about the ordinary one, always by the same throws.

        Their signs follow those of the `best` point so far, so that they do not depend on the sign of a covariate.
        """
        prepared = self.problem(job)
        problem, x, signs = prepared.problem, prepared.origin, np.where(best < prepared.origin, -1, 1)
        lower, upper = problem.starts[0].lower, problem.starts[0].upper
        throws = np.random.default_rng(0).standard_normal((len(x), problem.scatter)).T * np.resize(
            _SCATTER_SDS, (problem.scatter, 1)
        )
        share = np.isfinite(lower) & np.isfinite(upper) & ~problem.ceiling
        with np.errstate(invalid="ignore"):
            points = np.select(
                [share, np.isfinite(lower), problem.relative],
                [
                    lower + (upper - lower) * expit(throws),
                    lower + (x - lower) * np.exp(throws),
                    x + signs * throws * np.where(x == 0, 1, np.abs(x) / 4),
                ],
                x + signs * throws * np.where(problem.saturating, 2, 1),
            )
        for _ in range(len(x)):  # to reflect a point in the order of two classes is to swap them
            for normal, bound in zip(*prepared.inequalities, strict=True):
                points -= 2 * np.outer(np.maximum(points @ normal - bound, 0), normal / (normal @ normal or 1))
        starts = _listed(problem.starts[:1] * len(points), points, ordinary=False)
        return starts._replace(job=np.full(len(points), job))

    def _for_each(self, chosen: np.ndarray, starts_of: Callable[[Prepared], Starts]) -> list[Starts]:
        found = []
        for prepared, own in zip(self.problems, self.members, strict=True):
            if len(own := own[chosen[own]]):
                found.append(repeated(starts_of(prepared), own))
        return [joined(found)] if found else []


def repeated(starts: Starts, jobs: np.ndarray) -> Starts:
    """The same starts for each of these jobs."""
    job, line = np.divmod(np.arange(len(jobs) * len(starts.job)), max(len(starts.job), 1))
    return (taken(starts, line) if len(jobs) != 1 else starts)._replace(job=jobs[job])


def _listed(starts: Sequence[Start], points: np.ndarray, ordinary: bool) -> Starts:
    x, count = points[: len(starts)], len(starts)
    lower, upper, frozen = np.empty(x.shape), np.empty(x.shape), np.zeros(x.shape, bool)
    for k, start in enumerate(starts):
        lower[k], upper[k] = start.lower, start.upper
        frozen[k, list(start.frozen)] = True
    return Starts(np.zeros(count, int), x, lower, upper, frozen, np.full(count, ordinary), np.zeros(count, bool))


def warm_starts(prepared: Prepared, job: np.ndarray, x: np.ndarray, ordinary: bool = True) -> Starts:
    """Starts at the maxima of similar problems, each in the first of the problem's boxes that holds it."""
    problem = prepared.problem
    if problem.barrier is not None:  # A barrier that is already low would not let the search slide along a constraint.
        x = np.where(np.arange(x.shape[1]) == problem.barrier, problem.starts[0].x, x)
    lower, upper = np.array([(start.lower, start.upper) for start in problem.starts]).swapaxes(0, 1)
    box = ((lower <= x[:, None]) & (x[:, None] <= upper)).all(2).argmax(1)
    frozen, warm = np.zeros(x.shape, bool), np.ones(len(x), bool)
    return Starts(job, x, lower[box], upper[box], frozen, np.full(len(x), ordinary), warm)
