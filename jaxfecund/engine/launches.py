"""Putting work on a device: samples are packed together, and calls are given fixed shapes so that few kernels serve.

On a CPU a launch does its runs in turn, on one core, and is kept short so that Ctrl-C is noticed. On an accelerator the
runs and the chunks are computed side by side, as many as `tolerances.MEMORY` allows.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from math import ceil
from typing import Any

import jax
import numpy as np

from jaxfecund.engine import derivatives
from jaxfecund.engine.compiling import float64, kernel, placed
from jaxfecund.engine.derivatives import chunk_at
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.objective import Objective, Target
from jaxfecund.engine.packing import (
    FEW_CHUNKS,
    STACK,
    Layouts,
    Stacks,
    aligned,
    coefficient_map,
    cuts_of,
    layouts_of,
    pack,
    power_of_two,
    with_blank_columns,
    with_infinities,
)
from jaxfecund.engine.problem import Sample
from jaxfecund.engine.solvers.loop import map_rows
from jaxfecund.engine.tolerances import MEMORY

MOST_RESULTS = 2**21  # the most numbers in a launch's results on a CPU
_SHARED_STACKS = 16  # stacks in a store of small samples on an accelerator
_FEWEST_CHUNKS = 4  # the fewest chunks that are worth a call of their own
_LIVE_ARRAYS = 16  # a kernel is assumed to need this many times the memory of its largest array


@dataclass(eq=False)
class Store:
    """The stacks of one or more samples, and their copies on devices."""

    layouts: Layouts
    stacks: Stacks
    _placed: dict[tuple[Any, int | None], Stacks] = field(default_factory=dict)

    def on(self, device: Any, stack: int | None = None) -> Stacks:
        """The stacks on a device: all of them, or only one, which has the same shape in a study of any size."""
        stack = None if len(self.stacks.windows) == STACK else stack
        if (device, stack) not in self._placed:
            lines, windows = self.stacks
            if stack is not None:
                lines, windows = tuple(own[stack : stack + 1] for own in lines), windows[stack * STACK :][:STACK]
            self._placed[device, stack] = placed(Stacks(lines, windows), device)
        return self._placed[device, stack]


@dataclass(frozen=True, eq=False)
class Packed:
    """A sample's place in a store."""

    store: Store
    first: int
    used: np.ndarray  # (chunks, capacity): the mask of the places that hold its units

    def __len__(self) -> int:
        return len(self.used)

    def spread(self, values: np.ndarray, chunks: int = 0) -> np.ndarray:
        """Lay values (..., units) out as (..., chunks, capacity), padded with zeros to at least `chunks` chunks."""
        result = aligned((*values.shape[:-1], max(chunks, len(self)), self.used.shape[1]))
        result[...] = 0
        result[..., : len(self), :][..., self.used] = values
        return result


def packed_together(samples: Sequence[Sample], workers: Workers, layouts: Sequence[Layouts] = ()) -> list[Packed]:
    """Pack the samples. Small ones of the same layout share a store, and so can share a launch."""
    layouts = layouts or list(map(layouts_of, samples))
    room = STACK * _SHARED_STACKS if workers.vectorised else STACK
    groups: dict[Layouts, list[list[tuple[int, int]]]] = defaultdict(list)  # by store: a sample, and its first chunk
    cuts, filled = list(map(cuts_of, samples, layouts)), dict.fromkeys(layouts, 0)
    for k, layout in enumerate(layouts):
        chunks = cuts[k].shape[1] - 1
        if not groups[layout] or filled[layout] + chunks > room or chunks > FEW_CHUNKS:
            groups[layout].append([])
            filled[layout] = 0
        groups[layout][-1].append((k, filled[layout]))
        filled[layout] += chunks if chunks <= FEW_CHUNKS else room  # a large one has its store to itself
    results = {}
    for layout, group in ((layout, group) for layout, own in groups.items() for group in own):
        store = Store(layout, pack([samples[k] for k, _ in group], [cuts[k] for k, _ in group], layout, workers))
        for k, first in group:
            results[k] = Packed(store, first, np.arange(layout[-1].capacity) < np.diff(cuts[k][-1])[:, None])
    return [results[k] for k in range(len(samples))]


def lane_counts(objective: Objective, store: Store, shape: tuple[int, ...], chunks: int, runs: int) -> tuple[int, int]:
    """How many chunks, and how many runs, an accelerator can take at once. `shape` is that of `Target.matrix`."""
    lines = tuple(own.shape[1:] for own in store.stacks.lines)
    chunk_bytes = _LIVE_ARRAYS * _largest_array(replace(objective, lanes=1), lines, shape)
    lanes = min(power_of_two(chunks), power_of_two_within(MEMORY / 2 / chunk_bytes))
    matrices, weights = _LIVE_ARRAYS * shape[0] ** 2, 2 * power_of_two(chunks) * store.layouts[-1].capacity
    run_bytes = chunk_bytes * lanes + 8 * (matrices + weights)
    return lanes, min(power_of_two(runs), power_of_two_within(MEMORY / run_bytes))


def power_of_two_within(count: float) -> int:
    """The largest power of two that is at most `count`, or 1 if there is none."""
    return power_of_two(max(int(count), 1) + 1) // 2


@lru_cache(maxsize=16)
def _largest_array(objective: Objective, lines: tuple[tuple[int, ...], ...], shape: tuple[int, ...]) -> int:
    """The bytes in the largest array that one chunk's derivatives need, found by tracing the likelihood."""

    def sizes(part: Any) -> Iterator[int]:
        if isinstance(part, tuple):  # the branches of a condition
            yield from (size for branch in part for size in sizes(branch))
        for equation in getattr(part, "eqns", ()):
            yield from (variable.aval.size for variable in equation.outvars)
            yield from sizes(tuple(equation.params.values()))

    def blank(*shape: int, dtype: Any = float) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    stacks = Stacks(tuple(blank(1, *own) for own in lines), blank(STACK, len(lines), dtype=np.int32))
    target = Target(blank(*shape), blank(shape[0]), blank(3, dtype=np.int32))
    with float64():
        traced = jax.make_jaxpr(objective)(stacks, blank(1, objective.layouts[-1].capacity), target, blank(shape[1]))
    return 8 * max(sizes(traced))


def _by_unit(
    layouts: Layouts, lanes: int, stacks: Stacks, chunks: Any, coefficients: Any, count: Any, direction: Any = None
) -> Any:
    def one(pair: tuple[Any, Any]) -> Any:
        function = partial(derivatives.by_unit, chunk_at(layouts, stacks, pair[0]))
        return function(pair[1]) if direction is None else jax.jvp(function, (pair[1],), (direction,))[1]

    return map_rows(one, (chunks, coefficients), count, lanes)


def by_unit(
    packed: Packed, points: np.ndarray, matrix: np.ndarray, workers: Workers, direction: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """At each row of coefficients in `points`: the units' log-likelihoods, and their scores along `matrix`'s columns.

    Given a `direction`, it returns the derivatives of both along it instead: a score, and a Hessian-vector product.
    """
    store, (count, size) = packed.store, points.shape
    capacity, lanes = int(np.clip(MOST_RESULTS // (size * packed.used.shape[1]), 1, STACK)), 1
    if workers.vectorised:
        capacity = lanes = lane_counts(Objective(store.layouts, ()), store, (size, size), STACK, 1)[0]
    function = kernel(_by_unit, workers.platform, store.layouts, lanes)
    values, scores = np.empty((count, *packed.used.shape)), np.empty((count, *packed.used.shape, matrix.shape[1]))

    def call(numbered: tuple[int, tuple[int, np.ndarray]]) -> None:
        number, (stack, pairs) = numbered
        chunk, point = np.divmod(pairs[np.minimum(np.arange(capacity), len(pairs) - 1)], count)
        stacks = store.on(workers.devices[number % len(workers.devices)], stack)
        results = function(
            stacks, ((packed.first + chunk) % STACK).astype(np.int32), points[point], np.int32(len(pairs)), direction
        )
        logliks, slopes = (np.asarray(part)[: len(pairs)] for part in results)
        place = point[: len(pairs)], chunk[: len(pairs)]
        values[place], scores[place] = logliks, slopes_along(slopes.swapaxes(1, 2), matrix)

    workers.map(call, list(enumerate(_calls(packed, count, capacity, workers))))
    return values[:, packed.used], scores[:, packed.used]


def evaluate_units(
    sample: Sample, points: np.ndarray, workers: Workers, along: int | None = None, gradients: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """At each row of parameters: the log-likelihoods (points, units), and their gradients on a further axis.

    If `along` is the index of a parameter, it returns the derivatives of both in that parameter instead. If `gradients`
    is false, their axis is empty.
    """
    sample.require_independent()
    if not len(sample):
        return np.zeros((len(points), 0)), np.zeros((len(points), 0, sample.size if gradients else 0))
    sample = with_blank_columns(sample)
    places, (packed,) = coefficient_map(sample), packed_together([sample], workers)
    direction = None if along is None else places[:, along].copy()
    return by_unit(packed, with_infinities(places, points), places if gradients else places[:, :0], workers, direction)


def _calls(packed: Packed, points: int, capacity: int, workers: Workers) -> Iterable[tuple[int, np.ndarray]]:
    """Divide the pairs of a chunk and a point into calls, each within one stack. Yield its stack and its pairs.

    The pairs are numbered by chunk and then by point.
    """
    pairs = np.arange(len(packed) * points)
    stacks = (packed.first + pairs // points) // STACK
    step = min(capacity, max(ceil(len(pairs) / len(workers.devices)), _FEWEST_CHUNKS))
    for part in np.split(pairs, np.flatnonzero(np.diff(stacks)) + 1):
        yield from ((int(stacks[part[0]]), part[k : k + step]) for k in range(0, len(part), step))


def slopes_along(slopes: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """slopes @ matrix, except that a slope that is not finite makes NaN only of the columns that it enters."""
    finite = np.isfinite(slopes)
    with np.errstate(all="ignore"):
        if finite.all():
            return slopes @ matrix
        return np.where(~finite @ (matrix != 0), np.nan, np.where(finite, slopes, 0) @ matrix)
