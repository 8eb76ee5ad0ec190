"""Taking runs to their ends.

Small runs go whole on the device, many to a launch. A large one on a CPU, or over several devices or processes, is
left to `large.py`, which shares each pass over the data. So is one with the effects of groups.

One run whose steps Python calls, while threads share each pass over the data.

A large study goes this way because XLA runs a loop on one core. So does any study with the effects of groups, whose
every evaluation is itself a search for those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxfecund.engine.batches import groups_of, lengthened, put, taken
from jaxfecund.engine.compiling import float64, kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.marginal import LogVariances, Marginal
from jaxfecund.engine.launches import ENTRIES, side_by_side
from jaxfecund.engine.packing import SMALL, STACK, Stacks, aligned, power_of_two
from jaxfecund.engine.penalties import Derivatives, Penalty, Placement, added, penalised
from jaxfecund.engine.prepared import Evaluation, Objective, Target
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.loop import BY_COORDINATE, Result, Search, Solver, each, solve
from jaxfecund.engine.solvers.newton import Newton
from jaxfecund.engine.tolerances import ROUGH_DECREMENT

_ROUGH = 16  # chunks in the part of the data that gives a start, if that is from a sixteenth to a quarter of them
_UNITS = 100  # for each parameter in that part. With fewer, its maximum is a worse start than the ordinary one
_LEAST = 1e-3  # of the highest rate; whether a lower one is 0 is left to the search in logs


def search(run: Runs, solver: Solver, objective: Objective, workers: Workers) -> Result:
    """Where this one run ends. From a cold start, it first comes near the maximum on a part of the data."""
    jobs, (job,), own = run.jobs, run.job, taken(run.search, 0)
    problem, chunks = jobs.problem(job).problem, jobs.chunks[job]
    if problem.sample.effects:
        return GroupPasses(run, objective, workers).climb(solver, own, STACK)
    passes = Passes(run, objective, workers)
    share = max(STACK // int(np.clip(chunks // _ROUGH, 4, 16)), 1)
    informative = chunks >= STACK and len(problem.sample) * share / STACK >= _UNITS * problem.sample.size
    # Firth's penalty reads all the data anyway.
    worthwhile = informative and np.isinf(own.release) and own.steps and problem.jeffreys is None
    if worthwhile and (near := _from_a_part(passes, solver, own, share)) is not None:
        result = passes.climb(solver, near, STACK)
        if result.converged:
            return result
    return passes.climb(solver, own, STACK)


def _from_a_part(passes: Passes, solver: Solver, search: Search, share: int) -> Search | None:
    """The search with a better start, which a part of the data gives.

    The part must not choose between maxima. So a parameter that can have several moves only as far as the standard
    error below which it has one. If it gets that far, it stays frozen until all the data have settled the others.
    """
    reach = passes.problem.multistart_above_se
    lower, upper = np.maximum(search.lower, search.start - reach), np.minimum(search.upper, search.start + reach)
    confined = search._replace(lower=lower, upper=upper, tolerance=np.float64(ROUGH_DECREMENT))
    end = passes.climb(solver, confined, share)
    if not end.converged or (start := passes.run.inside(0, end.trial)) is None:
        return None
    stopped = ((end.trial == lower) & (lower > search.lower)) | ((end.trial == upper) & (upper < search.upper))
    return search._replace(start=start, frozen=stopped, release=np.float64(ROUGH_DECREMENT))


class Passes:
    """Evaluations of one run's objective, each shared among the workers."""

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
            lanes = side_by_side(objective, self.packed.store, self.target.matrix.shape, STACK, 1)[0]
            objective = replace(objective, lanes=lanes)
        self.objective = objective

    def climb(self, solver: Solver, search: Search, share: int) -> Result:
        """Search on the first `share` chunks of each stack."""
        step, size = kernel(type(solver).step, self.workers.platform, solver), self.form.size
        search = lengthened(search, BY_COORDINATE, self.form.padded_size)

        @cache
        def evaluation_at(u: tuple[float, ...]) -> Evaluation:
            return self._evaluate(np.array(u), share)

        def ended(search: Search, evaluate: Callable[[np.ndarray], Evaluation]) -> Result:
            with float64(), jax.default_device(self.workers.devices[0]):
                state = solver.init(search)
                while not state.done:
                    state = step(search, state, evaluate(np.asarray(state.trial)))
            return Result.of(state)

        if solver.order == 2 and search.steps and (easier := self._easier(search)):
            near = ended(
                easier.search(search), lambda w: easier.evaluation(w, evaluation_at(tuple(easier.original(w))))
            )
            if share < STACK:  # A part of the data gives only a start.
                return near._replace(trial=easier.original(np.asarray(near.trial))).within(size)
            start = np.clip(easier.original(np.asarray(near.u)), search.lower, search.upper)
            if float(near.value) < search.floor:  # It was given up, as too far below the best with some frozen.
                return near._replace(u=start, trial=start, converged=np.False_).within(size)
            search = search._replace(start=start, frozen=np.zeros_like(search.frozen))
        return ended(search, lambda u: evaluation_at(tuple(u))).within(size)

    def _easier(self, search: Search) -> Rates | LogVariances | None:
        """Other coordinates, in which to come near the maximum first."""
        return Rates.of(search) if self.problem.summed_rates else None

    def _evaluate(self, u: np.ndarray, share: int) -> Evaluation:
        """The chunks are dealt to the processes, and each deals its own to its threads."""
        workers, function = self.workers, kernel(Objective.__call__, self.workers.platform, self.objective)
        chunks = np.flatnonzero(np.arange(len(self.packed)) % STACK < share)
        own = np.array_split(chunks, workers.processes)[workers.rank]
        size = max(-(-len(own) // len(workers.devices)), 1)
        by_stack = np.split(own, np.flatnonzero(np.diff(own // STACK)) + 1)
        parts = [(*divmod(it[k], STACK), len(it[k : k + size])) for it in by_stack for k in range(0, len(it), size)]
        target = lengthened(self.target, ["matrix"], len(u))

        def evaluate(number: int) -> Evaluation:
            stack, first, count = parts[number] if parts else (0, 0, 0)
            stacks = self.packed.store.on(workers.devices[number % len(workers.devices)], stack)
            own = target._replace(chunks=np.array([first, count, first], np.int32))
            return Evaluation(*map(np.asarray, function(stacks, self.weights[stack], own, u)))

        evaluations = workers.map(evaluate, range(len(parts) or 1))
        own_total = _summed(Evaluation(*map(np.array, zip(*evaluations, strict=True))))
        total = _summed(Evaluation(*(workers.stacked(np.asarray(part)) for part in own_total)))
        return added(total, penalty_at(self.run, u, workers, self.objective.order)) if self.form.penalty else total


class GroupPasses(Passes):
    """Those of a problem with the effects of groups. Processes do not share them: each does all the work."""

    def __init__(self, run: Runs, objective: Objective, workers: Workers) -> None:
        super().__init__(run, objective, workers)
        jobs, (job,) = run.jobs, run.job
        prepared, self.saturated = jobs.problem(job), jobs.saturated[job]
        self.marginal = Marginal(prepared, jobs.weights[jobs.which[job]][jobs.place[job]], workers)
        from_x = prepared.conditioned.to_sample * (self.saturated == 0)[:, None]
        self.matrix, self.offset = from_x @ run.basis[0], from_x @ run.shift[0] + self.saturated

    def _easier(self, search: Search) -> LogVariances:
        variances = np.isin(np.arange(len(search.start)), self.marginal.grouping.variances)
        return LogVariances(variances & (search.lower < search.upper))

    def _evaluate(self, u: np.ndarray, share: int) -> Evaluation:
        matrix = np.pad(self.matrix, ((0, 0), (0, len(u) - self.form.size)))
        found = self.marginal(matrix @ u + self.offset, matrix)
        if self.objective.order < 2:
            found = found._replace(information=np.zeros((0, 0)))
        return added(found, penalty_at(self.run, u, self.workers, self.objective.order)) if self.form.penalty else found


def _summed(parts: Evaluation) -> Evaluation:
    nearest = parts.slack.argmin()
    with np.errstate(all="ignore"):  # A trial point may lie outside the domain.
        sums = parts.value.sum(), parts.gradient.sum(0), parts.information.sum(0)
    return Evaluation(*sums, parts.slack[nearest], parts.normal[nearest])


def penalty_at(run: Runs, u: np.ndarray, workers: Workers, order: int) -> Derivatives:
    """The penalty of one run that has one, with its derivatives up to this order."""
    jobs, (job,), placement = run.jobs, run.job, run.placement
    penalty, packed = jobs.form.penalty, jobs.packed[jobs.which[job]]
    assert penalty is not None and placement is not None
    data: tuple[Any, ...] = None, None, None
    if penalty.informations is not None:
        spread, first = jobs.weights_by_chunk
        weights = np.zeros((max(power_of_two(len(packed)), STACK), spread.shape[1]))
        weights[: len(packed)] = spread[first[job] :][: len(packed)]
        target = run.target
        data = packed.store.on(workers.devices[0]), weights, target
    function = kernel(Penalty.__call__, workers.platform, replace(penalty, order=order))
    value, gradient, information = map(np.asarray, function(*data, taken(placement, 0), u))
    return value, gradient, information


@dataclass(frozen=True, eq=False)
class Rates:
    """A search in rates, where the run's coordinates are their logs.

    Where the data fix sums of neighbouring rates far better than each, the likelihood has a ridge. It is straight in
    the rates but curved in their logs, along which Newton's method needs three times the steps.
    """

    mask: np.ndarray  # of the coordinates that are changed
    origin: float  # the log of the unit

    @staticmethod
    def of(search: Search) -> Rates | None:
        mask = search.saturating & (search.lower == -np.inf) & (search.upper == np.inf)
        usable = mask.any() and not len(search.bounds) and not search.frozen.any()
        return Rates(mask, search.start[mask].max()) if usable else None

    def search(self, search: Search) -> Search:
        lower = np.where(self.mask, _LEAST, search.lower)
        rates = np.exp(np.where(self.mask, search.start - self.origin, 0))
        start = np.where(self.mask, np.maximum(rates, _LEAST), search.start)
        return search._replace(start=start, lower=lower, saturating=search.saturating & ~self.mask)

    def original(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.mask, self.origin + np.log(np.where(self.mask, point, 1)), point)

    def evaluation(self, point: np.ndarray, in_logs: Evaluation) -> Evaluation:
        slopes = 1 / np.where(self.mask, point, 1)
        information = (in_logs.information + np.diag(in_logs.gradient * self.mask)) * slopes * slopes[:, None]
        return in_logs._replace(gradient=in_logs.gradient * slopes, information=information)


_RUNS, _CHUNKS = 32, 4 * STACK  # the most in a launch on a CPU, counting each run's chunks

Launch = tuple[np.ndarray, Callable[[Any], Result]]  # some runs, and the function of a device that searches them


def drive(runs: Runs, workers: Workers, solver: Solver | None = None) -> Result:
    """Where each run ends, by Newton's method unless another solver is given."""
    jobs, form, (count, size) = runs.jobs, runs.jobs.form, runs.shift.shape
    solver = solver or Newton(bool(form.limits))
    objective = Objective(form.layouts, form.limits, solver.order)
    u, gradient, trial = np.empty((3, count, size))
    results = Result(u, np.empty(count), gradient, np.empty((count, size, size)), trial, np.empty(count, bool))

    can_share = not workers.vectorised or len(workers.devices) * workers.processes > 1
    has_groups = jobs.each(lambda it: it.sample.effects is not None)
    is_large = (has_groups | (can_share & (jobs.chunks > SMALL)))[runs.job]
    for k in np.flatnonzero(is_large):
        put(results, k, search(runs.take([k]), solver, objective, workers))

    small, share = np.flatnonzero(~is_large), -(-count // len(workers.devices))
    stores = jobs.each(lambda it: id(it.packed and it.packed.store))[runs.job[small]]
    launches = [
        it for own in groups_of(stores) for it in _launches(runs, small[own], solver, objective, workers, share)
    ]
    devices = workers.devices
    ends = workers.map(lambda k: launches[k][1](devices[k % len(devices)]), range(len(launches)))
    for (own, _), end in zip(launches, ends, strict=True):
        put(results, own, end)
    return results


def evaluate(run: Runs, points: Any, workers: Workers) -> Result:
    """The value and the derivatives of one run's objective at each of these points."""
    return drive(run.take(np.zeros(len(points), int)).but(start=points, steps=0), workers)


def _launches(
    runs: Runs, own: np.ndarray, solver: Solver, objective: Objective, workers: Workers, share: int
) -> list[Launch]:
    """Divide these runs, whose data are in one store, into launches of at most a `share` of them."""
    jobs, form = runs.jobs, runs.jobs.form
    store, chunks = jobs.packed[jobs.which[runs.job[own[0]]]].store, int(jobs.chunks[runs.job[own]].max())
    shape = jobs.coefficients.shape[1], form.padded_size
    if workers.vectorised:
        chunk_lanes, lanes = side_by_side(objective, store, shape, chunks, min(len(own), share))
        objective, capacity, lines = replace(objective, lanes=chunk_lanes), lanes, lanes * power_of_two(chunks)
    else:
        lanes, capacity, lines = 1, min(max(ENTRIES // shape[0] ** 2, 1), _RUNS), _CHUNKS
    function = kernel(_searches, workers.platform, solver, objective, form.penalty, lanes)
    first_chunks = jobs.each(lambda it: it.packed and it.packed.first)
    spread, first_lines = jobs.weights_by_chunk

    def launch(part: np.ndarray, device: Any) -> Result:
        chosen = runs if len(part) == len(runs) else runs.take(part)
        counts = jobs.chunks[chosen.job]
        line, weights = np.cumsum(counts) - counts, aligned((lines, spread.shape[1]))
        weights[: counts.sum()] = spread[np.repeat(first_lines[chosen.job] - line, counts) + np.arange(counts.sum())]
        targets = Target(*chosen.coefficients, np.array([first_chunks[chosen.job], counts, line], np.int32).T)
        records = (
            lengthened(targets, ["matrix"], form.padded_size),
            chosen.placement,
            lengthened(chosen.search, BY_COORDINATE, form.padded_size),
        )
        padding = np.minimum(np.arange(capacity), len(part) - 1)  # The last run is repeated to fill the launch.
        padded = [record and taken(record, padding) for record in records]
        ends = function(store.on(device), weights, *padded, np.int32(len(part)))
        return taken(ends.within(form.size), slice(len(part)))

    step = min(capacity, lines // chunks, share)
    return [(own[k : k + step], partial(launch, own[k : k + step])) for k in range(0, len(own), step)]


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
    """The compiled function: the first `count` searches, each from its start to its end."""

    def one(run: tuple[Target, Placement | None, Search]) -> Result:
        target, placement, search = run
        loglik = penalised(objective, penalty, (stacks, weights, target), placement)
        return Result.of(solve(solver, search, solver.init(search), loglik))

    return each(one, (targets, placements, searches), count, lanes)
