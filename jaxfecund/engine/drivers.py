"""Taking runs to their ends.

Small runs go whole on the device, many to a launch. A large one on a CPU, or over several devices or processes, is
left to `large.py`, which shares each pass over the data. So is one with the effects of groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxfecund.engine import large
from jaxfecund.engine.batches import groups_of, lengthened, put, taken
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import ENTRIES, side_by_side
from jaxfecund.engine.objective import Objective, Target
from jaxfecund.engine.packing import SMALL, STACK, Stacks, aligned, power_of_two
from jaxfecund.engine.penalties import Penalty, Placement, penalised
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.loop import BY_COORDINATE, Result, Search, Solver, each, solve
from jaxfecund.engine.solvers.newton import Newton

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
        put(results, k, large.search(runs.take([k]), solver, objective, workers))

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
