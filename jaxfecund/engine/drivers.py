"""Running searches from their starts to their ends.

A small run is a loop inside a kernel, and one launch does many of them. But XLA runs a loop on one core. So for a large
study Python calls the solver's steps, and threads, devices and processes share each pass over the data. So it does for
any study with groups' effects, where each evaluation is itself a search for those effects.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil
from typing import Any

import jax
import numpy as np

from jaxfecund.engine.batches import rows_by_key, set_rows, take_rows, zero_padded
from jaxfecund.engine.compiling import float64, kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.integrals import LogVariances, Marginal
from jaxfecund.engine.launches import MOST_RESULTS, lane_counts
from jaxfecund.engine.objective import (
    Derivatives,
    Evaluation,
    Objective,
    Penalty,
    Placement,
    Target,
    penalised,
    with_penalty,
)
from jaxfecund.engine.packing import FEW_CHUNKS, STACK, Stacks, aligned, power_of_two
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.loop import BY_COORDINATE, Result, Search, Solver, map_rows, solve
from jaxfecund.engine.solvers.newton import Newton
from jaxfecund.engine.tolerances import ROUGH_DECREMENT

_SUBSAMPLE_CHUNKS = 16  # a large study's start comes from about so many chunks, but from 1/16 to 1/4 of them all
_SUBSAMPLE_UNITS = 100  # a subsample with fewer units for each parameter gives a worse start than the default
_LARGE_GROUP = 50  # the median number of couples in a group, from which few nodes give nearly the right maximum
# The search with few nodes stops at this decrement, from which two exact evaluations usually finish. If it needs more
# than so many steps, its integrals are too inaccurate to be of use.
_FEW_NODES_DECREMENT, _FEW_NODES_STEPS = 0.03, 12
_LEAST_RATE = 1e-3  # the lowest rate, relative to the highest; the search in logs decides if a lower one is 0
_MOST_RUNS, _MOST_CHUNKS = 32, 4 * STACK  # the most runs in a launch on a CPU, and the most chunks of them all

Launch = tuple[np.ndarray, Callable[[Any], Result]]  # some runs, and the function of a device that searches them


def drive(runs: Runs, workers: Workers, solver: Solver | None = None) -> Result:
    """Search each run to its end, by Newton's method unless another solver is given."""
    jobs, form, (count, size) = runs.jobs, runs.jobs.form, runs.shift.shape
    solver = solver or Newton(bool(form.limits))
    objective = Objective(form.layouts, form.limits, solver.order)
    u, gradient, trial = np.empty((3, count, size))
    results = Result(u, np.empty(count), gradient, np.empty((count, size, size)), trial, np.empty(count, bool))

    can_share = not workers.vectorised or len(workers.devices) * workers.processes > 1
    has_groups = jobs.per_job(lambda it: it.sample.effects is not None)
    is_large = (has_groups | (can_share & (jobs.chunks > FEW_CHUNKS)))[runs.job]
    for k in np.flatnonzero(is_large):
        set_rows(results, k, search(runs.take([k]), solver, objective, workers))

    small, share = np.flatnonzero(~is_large), ceil(count / len(workers.devices))
    stores = jobs.per_job(lambda it: id(it.packed and it.packed.store))[runs.job[small]]
    launches: list[Launch] = []
    for rows in rows_by_key(stores):
        launches += _launches(runs, small[rows], solver, objective, workers, share)
    devices = workers.devices
    ends = workers.map(lambda k: launches[k][1](devices[k % len(devices)]), range(len(launches)))
    for (rows, _), end in zip(launches, ends, strict=True):
        set_rows(results, rows, end)
    return results


def evaluate(run: Runs, points: Any, workers: Workers) -> Result:
    """The value and the derivatives of one run's objective at each of these points."""
    return drive(run.take(np.zeros(len(points), int)).but(start=points, steps=0), workers)


def _launches(
    runs: Runs, rows: np.ndarray, solver: Solver, objective: Objective, workers: Workers, share: int
) -> list[Launch]:
    """Divide the runs in `rows`, whose data are all in one store, into launches of at most `share` runs."""
    jobs, form = runs.jobs, runs.jobs.form
    store, chunks = jobs.packed[jobs.which[runs.job[rows[0]]]].store, int(jobs.chunks[runs.job[rows]].max())
    shape = jobs.coefficients.shape[1], form.padded_size
    if workers.vectorised:
        chunk_lanes, lanes = lane_counts(objective, store, shape, chunks, min(len(rows), share))
        objective, capacity, lines = replace(objective, lanes=chunk_lanes), lanes, lanes * power_of_two(chunks)
    else:
        lanes, capacity, lines = 1, min(max(MOST_RESULTS // shape[0] ** 2, 1), _MOST_RUNS), _MOST_CHUNKS
    function = kernel(_searches, workers.platform, solver, objective, form.penalty, lanes)
    first_chunks = jobs.per_job(lambda it: it.packed and it.packed.first)
    spread, first_lines = jobs.weights_by_chunk

    def launch(part: np.ndarray, device: Any) -> Result:
        chosen = runs if len(part) == len(runs) else runs.take(part)
        counts = jobs.chunks[chosen.job]
        line, weights = np.cumsum(counts) - counts, aligned((lines, spread.shape[1]))
        weights[: counts.sum()] = spread[np.repeat(first_lines[chosen.job] - line, counts) + np.arange(counts.sum())]
        targets = Target(*chosen.coefficients, np.array([first_chunks[chosen.job], counts, line], np.int32).T)
        records = (
            zero_padded(targets, ["matrix"], form.padded_size),
            chosen.placement,
            zero_padded(chosen.search, BY_COORDINATE, form.padded_size),
        )
        padding = np.minimum(np.arange(capacity), len(part) - 1)  # The last run is repeated to fill the launch.
        padded = [record and take_rows(record, padding) for record in records]
        ends = function(store.on(device), weights, *padded, np.int32(len(part)))
        return take_rows(ends.within(form.size), slice(len(part)))

    step = min(capacity, lines // chunks, share)
    return [(rows[k : k + step], partial(launch, rows[k : k + step])) for k in range(0, len(rows), step)]


def _searches(
    solver: Solver,
    objective: Objective,
    penalty: Penalty | None,
    lanes: int,
    stacks: Stacks,
    weights: Any,
    targets: Target,
    placements: Placement | None,
    searches: Search,
    count: Any,
) -> Result:
    """The kernel. It takes each of the first `count` searches from its start to its end."""

    def one(run: tuple[Target, Placement | None, Search]) -> Result:
        target, placement, search = run
        loglik = penalised(objective, penalty, (stacks, weights, target), placement)
        return Result.of(solve(solver, search, solver.init(search), loglik))

    return map_rows(one, (targets, placements, searches), count, lanes)


# A run that Python steps.


def search(run: Runs, solver: Solver, objective: Objective, workers: Workers) -> Result:
    """Search one run to its end. From a cold start, a cheaper search first brings it near the maximum."""
    problem, settings = run.jobs.problem(run.job[0]).problem, take_rows(run.search, 0)
    stepped = (GroupedRun if problem.sample.effects else SteppedRun)(run, objective, workers)
    is_cold = np.isinf(settings.release) and settings.steps
    if is_cold and (near := stepped.better_start(solver, settings)) is not None:
        result = stepped.solve_on(solver, near, STACK)
        if result.converged:
            return result
    return stepped.solve_on(solver, settings, STACK)


class SteppedRun:
    """One run whose steps Python calls, and whose evaluations are each shared among the workers."""

    def __init__(self, run: Runs, objective: Objective, workers: Workers) -> None:
        jobs, (job,) = run.jobs, run.job
        self.run, self.workers, self.form = run, workers, jobs.form
        self.packed, self.problem = jobs.packed[jobs.which[job]], jobs.problem(job).problem
        self.target = run.target
        spread, first = jobs.weights_by_chunk
        weights = spread[first[job] :][: len(self.packed)]
        self.weights = [weights[k : k + STACK] for k in range(0, len(weights), STACK)]  # by stack
        self.weights[-1] = np.pad(self.weights[-1], ((0, -len(weights) % STACK), (0, 0)))
        if workers.vectorised:
            lanes = lane_counts(objective, self.packed.store, self.target.matrix.shape, STACK, 1)[0]
            objective = replace(objective, lanes=lanes)
        self.objective = objective

    def better_start(self, solver: Solver, search: Search) -> Search | None:
        """The search with a better start, found on a subsample. None if the study is too small, or if that fails.

        The subsample must not choose between maxima. So a parameter may move by no more than its `multistart_above_se`.
        If it moves that far, it stays frozen until the other parameters have nearly converged on all the data.
        """
        problem, chunks = self.problem, len(self.packed)
        share = max(STACK // int(np.clip(chunks // _SUBSAMPLE_CHUNKS, 4, 16)), 1)
        informative = chunks >= STACK and len(problem.sample) * share / STACK >= _SUBSAMPLE_UNITS * problem.sample.size
        if not informative or problem.jeffreys is not None:  # Firth's penalty reads all the data anyway.
            return None
        reach = problem.multistart_above_se
        lower, upper = np.maximum(search.lower, search.start - reach), np.minimum(search.upper, search.start + reach)
        confined = search._replace(lower=lower, upper=upper, tolerance=np.float64(ROUGH_DECREMENT))
        end = self.solve_on(solver, confined, share)
        if not end.converged or (start := self.run.inside(0, end.trial)) is None:
            return None
        stopped = ((end.trial == lower) & (lower > search.lower)) | ((end.trial == upper) & (upper < search.upper))
        return search._replace(start=start, frozen=stopped, release=np.float64(ROUGH_DECREMENT))

    def solve_on(self, solver: Solver, search: Search, share: int) -> Result:
        """Search on the first `share` chunks of each stack."""
        step, size = kernel(type(solver).step, self.workers.platform, solver), self.form.size
        search = zero_padded(search, BY_COORDINATE, self.form.padded_size)

        @cache
        def evaluation_at(u: tuple[float, ...]) -> Evaluation:
            return self._evaluate(np.array(u), share)

        def solved(search: Search, evaluate: Callable[[np.ndarray], Evaluation]) -> Result:
            with float64(), jax.default_device(self.workers.devices[0]):
                state = solver.init(search)
                while not state.done:
                    state = step(search, state, evaluate(np.asarray(state.trial)))
            return Result.of(state)

        if solver.order == 2 and search.steps and (change := self._better_coordinates(search)):
            transformed = change.search(search)
            near = solved(transformed, lambda w: change.evaluation(w, evaluation_at(tuple(change.original(w)))))
            if share < STACK:  # A subsample gives only a start, so there is no need to finish.
                return near._replace(trial=change.original(np.asarray(near.trial))).within(size)
            start = np.clip(change.original(np.asarray(near.u)), search.lower, search.upper)
            if float(near.value) < search.floor:  # The run was given up, being too far below the best maximum.
                return near._replace(u=start, trial=start, converged=np.False_).within(size)
            search = search._replace(start=start, frozen=np.zeros_like(search.frozen))
        return solved(search, lambda u: evaluation_at(tuple(u))).within(size)

    def _better_coordinates(self, search: Search) -> Rates | LogVariances | None:
        """Other coordinates, if there are any, in which Newton's method gets near the maximum in fewer steps."""
        return Rates.of(search) if self.problem.summed_rates else None

    def _evaluate(self, u: np.ndarray, share: int) -> Evaluation:
        """The objective at u.

        The chunks are divided among the processes, and each divides its own among its threads.
        """
        workers, function = self.workers, kernel(Objective.__call__, self.workers.platform, self.objective)
        chunks = np.flatnonzero(np.arange(len(self.packed)) % STACK < share)
        own = np.array_split(chunks, workers.processes)[workers.rank]
        size = max(ceil(len(own) / len(workers.devices)), 1)
        by_stack = np.split(own, np.flatnonzero(np.diff(own // STACK)) + 1)
        parts = [(*divmod(it[k], STACK), len(it[k : k + size])) for it in by_stack for k in range(0, len(it), size)]
        target = zero_padded(self.target, ["matrix"], len(u))

        def evaluate(number: int) -> Evaluation:
            stack, first, count = parts[number] if parts else (0, 0, 0)
            stacks = self.packed.store.on(workers.devices[number % len(workers.devices)], stack)
            own = target._replace(chunks=np.array([first, count, first], np.int32))
            return Evaluation(*map(np.asarray, function(stacks, self.weights[stack], own, u)))

        evaluations = workers.map(evaluate, range(len(parts) or 1))
        own_total = _add_up(Evaluation(*map(np.array, zip(*evaluations, strict=True))))
        total = _add_up(Evaluation(*(workers.stacked(np.asarray(part)) for part in own_total)))
        return self._penalised(total, u)

    def _penalised(self, evaluation: Evaluation, u: np.ndarray) -> Evaluation:
        if self.form.penalty is None:
            return evaluation
        return with_penalty(evaluation, penalty_at(self.run, u, self.workers, self.objective.order))


class GroupedRun(SteppedRun):
    """The same for a problem with groups' effects. Processes do not share its passes: each does all the work."""

    def __init__(self, run: Runs, objective: Objective, workers: Workers, rough: bool = False) -> None:
        super().__init__(run, objective, workers)
        jobs, (job,) = run.jobs, run.job
        prepared, self.saturated = jobs.problem(job), jobs.saturated[job]
        self.marginal = Marginal(prepared, jobs.weights[jobs.which[job]][jobs.place[job]], workers, rough)
        from_x = prepared.conditioned.to_sample * (self.saturated == 0)[:, None]
        self.matrix, self.offset = from_x @ run.basis[0], from_x @ run.shift[0] + self.saturated

    def better_start(self, solver: Solver, search: Search) -> Search | None:
        """The search with a better start, found with few nodes. None if those are too few, or if that fails."""
        grouping, weights = self.marginal.grouping, self.marginal.weights
        if not grouping.nested or np.median(np.bincount(grouping.groups[:, 0], weights)) < _LARGE_GROUP:
            return None
        rough = GroupedRun(self.run, self.objective, self.workers, rough=True)
        brief = search._replace(tolerance=np.float64(_FEW_NODES_DECREMENT), steps=np.int32(_FEW_NODES_STEPS))
        end = rough.solve_on(solver, brief, STACK)
        if not end.converged:
            return None
        return search._replace(start=end.trial, frozen=np.zeros_like(search.frozen))

    def _better_coordinates(self, search: Search) -> LogVariances:
        variances = np.isin(np.arange(len(search.start)), self.marginal.grouping.variances)
        return LogVariances(variances & (search.lower < search.upper))

    def _evaluate(self, u: np.ndarray, share: int) -> Evaluation:
        matrix = np.pad(self.matrix, ((0, 0), (0, len(u) - self.form.size)))
        found = self.marginal(matrix @ u + self.offset, matrix)
        if self.objective.order < 2:
            found = found._replace(information=np.zeros((0, 0)))
        return self._penalised(found, u)


def _add_up(parts: Evaluation) -> Evaluation:
    """Add up evaluations of parts of the data, which are stacked on a first axis, and keep the tightest limit."""
    nearest = parts.slack.argmin()
    with np.errstate(all="ignore"):  # A trial point may lie outside the domain.
        sums = parts.value.sum(), parts.gradient.sum(0), parts.information.sum(0)
    return Evaluation(*sums, parts.slack[nearest], parts.normal[nearest])


def penalty_at(run: Runs, u: np.ndarray, workers: Workers, order: int) -> Derivatives:
    """The penalty of a single run at u, with its derivatives up to this order."""
    jobs, (job,), placement = run.jobs, run.job, run.placement
    penalty, packed = jobs.form.penalty, jobs.packed[jobs.which[job]]
    assert penalty is not None and placement is not None
    data: tuple[Any, ...] = None, None, None
    if penalty.informations is not None:
        spread, first = jobs.weights_by_chunk
        weights = np.zeros((max(power_of_two(len(packed)), STACK), spread.shape[1]))
        weights[: len(packed)] = spread[first[job] :][: len(packed)]
        data = packed.store.on(workers.devices[0]), weights, run.target
    function = kernel(Penalty.__call__, workers.platform, replace(penalty, order=order))
    value, gradient, information = map(np.asarray, function(*data, take_rows(placement, 0), u))
    return value, gradient, information


@dataclass(frozen=True, eq=False)
class Rates:
    """A change of coordinates from log rates to the rates themselves.

    If the data fix the sums of neighbouring rates far better than each rate, the likelihood has a ridge. It is straight
    in the rates but curved in their logs, where Newton's method needs three times as many steps.
    """

    mask: np.ndarray  # of the coordinates that are changed
    origin: float  # the log of the rate that is taken as 1

    @staticmethod
    def of(search: Search) -> Rates | None:
        mask = search.saturating & (search.lower == -np.inf) & (search.upper == np.inf)
        usable = mask.any() and not len(search.bounds) and not search.frozen.any()
        return Rates(mask, search.start[mask].max()) if usable else None

    def search(self, search: Search) -> Search:
        lower = np.where(self.mask, _LEAST_RATE, search.lower)
        rates = np.exp(np.where(self.mask, search.start - self.origin, 0))
        start = np.where(self.mask, np.maximum(rates, _LEAST_RATE), search.start)
        return search._replace(start=start, lower=lower, saturating=search.saturating & ~self.mask)

    def original(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.mask, self.origin + np.log(np.where(self.mask, point, 1)), point)

    def evaluation(self, point: np.ndarray, in_logs: Evaluation) -> Evaluation:
        slopes = 1 / np.where(self.mask, point, 1)
        information = (in_logs.information + np.diag(in_logs.gradient * self.mask)) * slopes * slopes[:, None]
        return in_logs._replace(gradient=in_logs.gradient * slopes, information=information)
