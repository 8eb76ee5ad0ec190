"""Passes over a sample in which the groups' effects have given values.

The effects are a design column with a coefficient of 1, whose values are supplied anew at each pass. Further columns
have coefficients of 0, so that the derivatives in those coefficients are the derivatives along the columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine import derivatives
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.elements import Chunk, chunk_at
from jaxfecund.engine.launches import packed_together, slopes_along
from jaxfecund.engine.packing import STACK, Layouts, Stacks, coefficient_map, lines_of, widened, with_infinities
from jaxfecund.engine.problem import Columns, Sample
from jaxfecund.engine.solvers.loop import each

_JOBS = 16  # chunks in a call


class Passes:
    """The sample with `count` more columns. Their coefficients follow its parameters, to make `size` in all.

    A pass has several *lines*, each with its own values of the columns, such as one for each node of a quadrature.
    Each column is given as an array of (lines, elements), or as one line for all.
    """

    def __init__(self, sample: Sample, count: int, workers: Workers) -> None:
        assert sample.effects is not None
        (k, effects), levels = sample.effects, list(sample.without_effects().levels)
        # They go before the formula's own columns, so that their place, which is compiled in, is the same for any.
        blocks, zeros = list(levels[k].blocks), np.zeros(levels[k].length)
        beside = (n for n, it in enumerate(blocks) if isinstance(it, Columns) and it.targets == effects.targets)
        blocks.insert(next(beside, len(blocks)), Columns(sample.size, effects.targets, (zeros,) * count))
        levels[k] = replace(levels[k], blocks=tuple(blocks))
        longer = widened(Sample(sample.size + count, tuple(levels)))

        self.size, self.count, self.places = longer.size, count, coefficient_map(longer)
        (self.packed,) = packed_together([longer], workers)
        self._place = k, next(n for n, line in enumerate(lines_of(longer.levels[k])) if line is zeros)
        units = self.packed.used.sum(1)
        self._first_units = np.cumsum(units) - units
        windows = longer.offsets[k][self._first_units, None] + np.arange(self.packed.store.layouts[k].capacity)
        self._elements = np.minimum(windows, len(zeros) - 1)  # by chunk; any value will do past its end

    def by_unit(
        self,
        parameters: np.ndarray,
        columns: Sequence[np.ndarray],
        matrix: np.ndarray,
        workers: Workers,
        along: Sequence[int] = (),
        only: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods (lines, units), and on a last axis their slopes along the columns of `matrix`.

        Args:
            parameters: one point, or one for each line.
            along: the numbers of some given columns. The slopes are then differentiated along each in turn.
            only: a mask of the units that matter. The others may get zeros.
        """
        used, lines = self.packed.used, len(columns[0])
        coefficients, slopes = self._coefficients(parameters, lines), self.places @ matrix
        directions = tuple(self._direction(column) for column in along)
        values, scores = np.zeros((lines, *used.shape)), np.zeros((lines, *used.shape, matrix.shape[1]))

        def run(function: Callable[..., Any], line: np.ndarray, chunk: np.ndarray, count: int) -> None:
            own, score = (np.asarray(part)[:count] for part in function((coefficients[line],), directions))
            place = line[:count], chunk[:count]
            values[place] = own
            if matrix.size:
                scores[place] = slopes_along(score.swapaxes(1, 2), slopes)

        self._launch(_by_unit if matrix.size else _logliks, run, columns, only, workers)
        places = np.flatnonzero(used)
        return values.reshape(lines, -1).take(places, 1), scores.reshape(lines, used.size, matrix.shape[1]).take(
            places, 1
        )

    def hessian(
        self,
        parameters: np.ndarray,
        columns: Sequence[np.ndarray],
        weights: np.ndarray,
        matrix: np.ndarray,
        workers: Workers,
        path: Sequence[int] = (),
    ) -> np.ndarray:
        """The Hessian along the columns of `matrix`, summed with `weights` (lines, units). It has a first axis.

        Given a `path` of three columns a, b and c, that axis has a second entry: the Hessian's mixed derivative in s
        and t, where the predictor moves by s a + t b + s t c.
        """
        coefficients, spread = self._coefficients(parameters, len(weights)), self.packed.spread(weights)
        directions = tuple(self._direction(column) for column in path)

        def run(function: Callable[..., Any], line: np.ndarray, chunk: np.ndarray, count: int) -> np.ndarray:
            return np.asarray(function((coefficients[line], spread[line, chunk]), directions))[:count].sum(0)

        total, slopes = sum(self._launch(_hessians, run, columns, np.any(weights, 0), workers)), self.places @ matrix
        moving = slopes.any(1)  # what is held may have no derivative
        return slopes.T @ np.where(moving & moving[:, None], total, 0) @ slopes

    def _coefficients(self, parameters: np.ndarray, lines: int) -> np.ndarray:
        own = with_infinities(self.places[:, : -self.count], parameters) + self._direction(0)
        return np.broadcast_to(own, (lines, len(self.places)))

    def _direction(self, column: int) -> np.ndarray:
        return self.places[:, column - self.count].copy()

    def _launch(
        self,
        of_chunk: Callable[..., Any],
        run: Callable[..., Any],
        columns: Sequence[np.ndarray],
        only: np.ndarray | None,
        workers: Workers,
    ) -> list[Any]:
        """Call `run` for every few jobs, a job being one line of one chunk. It is given the kernel for those jobs."""
        store, lanes = self.packed.store, _JOBS if workers.vectorised else 1
        function = kernel(_jobs, workers.platform, of_chunk, store.layouts, self._place, lanes)

        def call(numbered: tuple[int, tuple[np.ndarray, np.ndarray]]) -> Any:
            number, (line, chunk) = numbered
            padding = np.minimum(np.arange(_JOBS), len(line) - 1)
            count, line, chunk = len(line), line[padding], chunk[padding]
            elements = self._elements[chunk]
            in_lines = elements + line[:, None] * columns[0].shape[1]
            given = np.stack([column.take(in_lines if len(column) > 1 else elements) for column in columns], 1)
            stacks = store.on(workers.devices[number % len(workers.devices)], int(chunk[0]) // STACK)
            bound = partial(function, stacks, (chunk % STACK).astype(np.int32), given, np.int32(count))
            return run(bound, line, chunk, count)

        return workers.map(call, list(enumerate(self._calls(len(columns[0]), only))))

    def _calls(self, lines: int, only: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The lines and the chunks of each call's jobs, which are all in one stack."""
        chunks = np.arange(len(self.packed))
        if only is not None:
            chunks = chunks[np.logical_or.reduceat(only, self._first_units)]
        for own in np.split(chunks, np.flatnonzero(np.diff(chunks // STACK)) + 1):
            chunk, line = own.repeat(lines), np.tile(np.arange(lines), len(own))
            yield from ((line[k : k + _JOBS], chunk[k : k + _JOBS]) for k in range(0, len(line), _JOBS))


def _jobs(
    of_chunk: Callable[..., Any],
    layouts: Layouts,
    place: tuple[int, int],
    lanes: int,
    stacks: Stacks,
    chunks: Array,
    given: Array,
    count: Array,
    arrays: tuple[Array, ...],
    directions: tuple[Array, ...],
) -> Any:
    """The compiled function: `of_chunk` for the first `count` jobs."""

    def one(job: tuple[Array, ...]) -> Any:
        number, columns, *own = job
        return of_chunk(chunk_at(layouts, stacks, number, (*place, columns)), directions, *own)

    return each(one, (chunks, given, *arrays), count, lanes)


def _by_unit(chunk: Chunk, directions: tuple[Array, ...], coefficients: Array) -> tuple[Array, Array]:
    if not directions:
        return derivatives.by_unit(chunk, coefficients)
    return jax.jvp(partial(_by_unit, chunk, directions[1:]), (coefficients,), directions[:1])[1]


def _logliks(chunk: Chunk, directions: tuple[()], coefficients: Array) -> tuple[Array, Array]:
    """As `_by_unit`, with no scores."""
    sums = None
    for level in chunk[:-1]:
        sums = level.total(level.outputs(level.inputs(sums, coefficients)))
    return chunk[-1].outputs(chunk[-1].inputs(sums, coefficients))[0], jnp.zeros(0)


def _hessians(chunk: Chunk, path: tuple[Array, ...], coefficients: Array, weights: Array) -> Array:
    def hessian(point: Array) -> Array:
        return derivatives.second_order(chunk, point, weights).assembled(len(point))[1]

    if not path:
        return hessian(coefficients)[None]
    a, b, c = path
    (plain, _), (_, mixed) = jax.jvp(lambda x, dx: jax.jvp(hessian, (x,), (dx,)), (coefficients, a), (b, c))
    return jnp.stack([plain, mixed])
