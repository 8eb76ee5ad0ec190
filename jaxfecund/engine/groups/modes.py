"""The groups' most likely effects at given parameters, found by Newton's method.

With D the diagonal of variances, the effects u maximise F(u) - u' D^-1 u / 2, where F is the log-likelihood given u. A
variance may be 0, so the search is for a, with u = D a, and never inverts D. H is minus the Hessian of F in u.

Passes over a sample in which the groups' effects have given values.

The effects are a design column with a coefficient of 1, whose values are supplied anew at each pass. Further columns
have coefficients of 0, so that the derivatives in those coefficients are the derivatives along the columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine import derivatives
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.derivatives import Chunk, chunk_at
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import packed_together, slopes_along
from jaxfecund.engine.packing import STACK, Layouts, Stacks, coefficient_map, lines_of, widened, with_infinities
from jaxfecund.engine.problem import Columns, Sample
from jaxfecund.engine.solvers.loop import each
from jaxfecund.engine.tolerances import STRIDE
from jaxfecund.errors import ModelError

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


MAX_GROUPS, MAX_SLOTS = 5000, 64  # under Laplace's approximation: in all, and of one unit
_LEAST_VARIANCE = 1e-30  # which stands for 0, so that roots of variances can be divided by each other
_STEPS, _HALVINGS = 100, 30
_ROUNDING = 1e-12  # of the objective, relative to its size


def _groups_per_unit(sample: Sample) -> np.ndarray:
    assert sample.effects is not None
    level, effects = sample.effects
    owner = np.repeat(np.arange(len(sample)), np.diff(sample.offsets[level]))
    by_factor = zip(effects.sizes, effects.groups.T, strict=True)
    units = [np.unique(owner * size + codes) // size for size, codes in by_factor]
    return np.bincount(np.concatenate(units), minlength=len(sample))


class Grouping:
    """Which groups each unit is in. The groups of all the factors are numbered together.

    A unit's groups, in rising order, are its *slots*. Units are independent given the effects, so one pass gives the
    derivatives in the same slot of every unit. H has an *entry* for each pair of groups that meet in a unit.

    Attributes:
        order: the given sample's units, from the fewest slots to the most. All that is by unit is in this order, so
            that a pass for a late slot can skip most chunks.
        factor: by group.
        groups: (units, slots). A slot that a unit lacks has group 0, and all its derivatives are 0.
        filled: by unit, how many slots it has.
        rows, columns: by entry. Only those on and above the diagonal are kept.
        entries: for each pair of slots s <= t, each unit's entry.
        apart: mask of the groups of the largest factor of which no two meet. Their block of H is diagonal.
        latest: what was found at the last mode, from which the next search for one can start.
    """

    def __init__(self, sample: Sample, workers: Workers) -> None:
        self.order = np.argsort(_groups_per_unit(sample), kind="stable")
        self.sample = sample = sample.take(self.order)
        assert sample.effects is not None
        level, effects = sample.effects
        self.factor = np.repeat(np.arange(len(effects.sizes)), effects.sizes)
        self.variances = sample.size - len(effects.sizes) + self.factor  # by group, its variance's place
        self.of_elements = (effects.groups + np.cumsum([0, *effects.sizes[:-1]])).T  # (factors, elements)
        self.owner = np.repeat(np.arange(len(sample)), np.diff(sample.offsets[level]))  # by element, its unit
        count = len(self.factor)

        slots, place = np.unique(self.owner * count + self.of_elements, return_inverse=True)
        unit, group = np.divmod(slots, count)
        self.filled = np.bincount(unit, minlength=len(sample))
        slot = np.arange(len(slots)) - (np.cumsum(self.filled) - self.filled)[unit]
        self.slot_of_elements = slot[place].reshape(self.of_elements.shape)
        self.slots = int(self.filled.max(initial=1))
        self._require_within_limits()
        self.groups = np.zeros((len(sample), self.slots), np.intp)
        self.groups[unit, slot] = group
        self.indicators = [(self.slot_of_elements == s).any(0)[None] * 1.0 for s in range(self.slots)]

        pairs = list(combinations_with_replacement(range(self.slots), 2))
        keys = [np.where(self.filled > t, self.groups[:, s] * count + self.groups[:, t], 0) for s, t in pairs]
        distinct, entry = np.unique(np.concatenate([np.arange(count) * (count + 1), *keys]), return_inverse=True)
        self.rows, self.columns = np.divmod(distinct, count)
        self.entries = dict(zip(pairs, entry[count:].reshape(len(pairs), -1), strict=True))
        meeting = (self.rows != self.columns) & (self.factor[self.rows] == self.factor[self.columns])
        sizes = np.where(np.isin(range(len(effects.sizes)), self.factor[self.rows[meeting]]), 0, effects.sizes)
        self.apart = (self.factor == sizes.argmax()) & (sizes.max() > 0)
        self.passes = Passes(sample, 1 + self.slots, workers)
        self.latest: Local | None = None

    @property
    def nested(self) -> bool:
        """Whether each unit is in one group, so that the groups are independent and H is diagonal."""
        return self.slots == 1

    def _require_within_limits(self) -> None:
        if not self.nested and len(self.factor) > MAX_GROUPS:
            raise ModelError(
                f"The grouping factors have {len(self.factor):,} levels in all. With several factors, or one that "
                f"changes by cycle, the limit is {MAX_GROUPS:,}. Leave out the factor with the most, or merge levels."
            )
        if self.slots > MAX_SLOTS:
            raise ModelError(
                f"A couple is in {self.slots} levels of the grouping factors, and the limit is {MAX_SLOTS}. Censor "
                "the longest follow-ups sooner."
            )

    def by_element(self, values: np.ndarray) -> np.ndarray:
        """From (lines, groups), the sum over each element's groups."""
        return sum(values.take(own, 1) for own in self.of_elements)  # type: ignore[return-value]

    def matrix(self, upper: np.ndarray) -> Any:
        """The symmetric sparse matrix with these entries."""
        from scipy.sparse import csr_array  # which is slow to import, and which most fits do not need

        count = len(self.factor)
        halved = np.where(self.rows == self.columns, upper / 2, upper)
        half = csr_array((halved, self.columns, np.searchsorted(self.rows, np.arange(count + 1))), (count, count))
        return half + half.T

    def times(self, upper: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The same matrix times a vector."""
        below = np.where(self.rows == self.columns, 0, upper) * vector[self.rows]
        return np.bincount(self.rows, upper * vector[self.columns]) + np.bincount(self.columns, below)


class Given(NamedTuple):
    """What stays the same while the effects are sought."""

    grouping: Grouping
    parameters: np.ndarray
    moving: np.ndarray  # mask of the parameters in which derivatives are wanted
    weights: np.ndarray
    workers: Workers

    @property
    def variances(self) -> np.ndarray:
        """By group."""
        return np.maximum(self.parameters[self.grouping.variances], _LEAST_VARIANCE)

    def loglik(self, u: np.ndarray) -> float:
        """F"""
        passes, columns = self.grouping.passes, [self.grouping.by_element(u[None]), *self.grouping.indicators]
        (values,), _ = passes.by_unit(self.parameters, columns, np.zeros((passes.size, 0)), self.workers)
        return np.where(self.weights > 0, values, 0) @ self.weights

    def slopes(self, u: np.ndarray, *slots: int) -> tuple[np.ndarray, np.ndarray]:
        """By unit, its weighted log-likelihood and the slopes of that, in the parameters and then in its slots.

        Given some slots, both are differentiated in each of those.
        """
        grouping, passes = self.grouping, self.grouping.passes
        matrix = np.delete(np.diag(np.append(self.moving, np.ones(passes.count))), len(self.moving), 1)
        columns, along = [grouping.by_element(u[None]), *grouping.indicators], [1 + slot for slot in slots]
        only = grouping.filled > max(slots) if any(slots) else None
        (values,), (slopes,) = passes.by_unit(self.parameters, columns, matrix, self.workers, along, only)
        if not (live := self.weights > 0).all():  # A unit of weight 0 may lie outside the domain.
            values, slopes = np.where(live, values, 0), np.where(live[:, None], slopes, 0)
        return values * self.weights, slopes * self.weights[:, None]


class Local(NamedTuple):
    """F and its derivatives, at some parameters and effects."""

    parameters: np.ndarray
    u: np.ndarray
    value: float
    slopes: np.ndarray  # in the effects
    curvature: np.ndarray  # H, by entry
    cross: np.ndarray  # (groups, parameters): the slopes' derivatives

    @staticmethod
    def at(given: Given, u: np.ndarray) -> Local:
        grouping, size = given.grouping, len(given.parameters)
        slopes, cross, curvature = np.zeros(len(u)), np.zeros((len(u), size)), np.zeros(len(grouping.rows))
        for t, groups in enumerate(grouping.groups.T):
            first, second = given.slopes(u, t)
            slopes += np.bincount(groups, first, len(u))
            cross += totals(groups, second[:, :size], len(u))
            for s in range(t + 1):
                curvature -= np.bincount(grouping.entries[s, t], second[:, size + s], len(curvature))
        return Local(given.parameters, u, given.loglik(u), slopes, curvature, cross)

    @property
    def is_sound(self) -> bool:
        return bool(np.isfinite(self.value + self.slopes.sum() + self.curvature.sum()))


def totals(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sums of each column of `values`, for each value of the index."""
    return np.stack([np.bincount(index, column, count) for column in values.T], 1)


class Precision:
    """M = I + S H S, where S is the root of D. It is the information on the standardised effects.

    The groups that are `apart` have a diagonal block of M, and are eliminated first. That leaves a dense matrix for the
    others alone, which is empty if the units nest. Under late entry or a sterile share H can be indefinite. If M is
    too, it has a `damping` added to its diagonal.
    """

    def __init__(self, grouping: Grouping, curvature: np.ndarray, variances: np.ndarray) -> None:
        from scipy.linalg import LinAlgError, cho_factor

        self.grouping, self.roots, self.damping = grouping, np.sqrt(variances), 0.0
        rows, columns, apart = grouping.rows, grouping.columns, grouping.apart
        entries, self._place = self.roots[rows] * curvature * self.roots[columns], np.cumsum(~apart) - 1
        others = np.zeros((len(apart), (~apart).sum()))  # the other groups' columns of S H S
        for row, column in ((rows, columns), (columns, rows)):
            own = np.flatnonzero(~apart[column])
            others[row[own], self._place[column[own]]] = entries[own]
        beside, diagonal = others[apart], entries[rows == columns][apart]
        while True:
            self.diagonal = 1 + self.damping + diagonal
            if (self.diagonal > 0).all():
                self.multipliers = beside / self.diagonal[:, None]
                rest = others[~apart] - beside.T @ self.multipliers + (1 + self.damping) * np.eye(others.shape[1])
                with suppress(LinAlgError):
                    self.factor = cho_factor(rest, check_finite=False)[0] if rest.size else rest
                    return
            self.damping = max(4 * self.damping, 1)

    @property
    def log_determinant(self) -> float:
        return np.log(self.diagonal).sum() + 2 * np.log(self.factor.diagonal()).sum()

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """(D^-1 + H)^-1 times a vector, or times each row of a matrix."""
        apart, result = self.grouping.apart, vectors * self.roots
        result[..., ~apart] = others = self._by_rest(result[..., ~apart] - result[..., apart] @ self.multipliers)
        result[..., apart] = result[..., apart] / self.diagonal - others @ self.multipliers.T
        return result * self.roots

    def _by_rest(self, vectors: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        return cho_solve((self.factor, False), vectors.T, check_finite=False).T if vectors.size else vectors

    @cached_property
    def inverse_columns(self) -> np.ndarray:
        """The columns of M^-1 for the groups that are not apart."""
        apart, rest = self.grouping.apart, self._by_rest(np.eye(len(self.factor)))
        columns = np.empty((len(apart), len(rest)))
        columns[~apart], columns[apart] = rest, -self.multipliers @ rest
        return columns

    @cached_property
    def inverse_entries(self) -> np.ndarray:
        """Those of M^-1 at which H has one."""
        rows, columns, apart = self.grouping.rows, self.grouping.columns, self.grouping.apart
        rows, columns = np.where(apart[columns], (columns, rows), (rows, columns))
        entries, own = np.empty(len(rows)), ~apart[columns]
        entries[own] = self.inverse_columns[rows[own], self._place[columns[own]]]
        entries[~own] = 1 / self.diagonal - (self.inverse_columns[apart] * self.multipliers).sum(1)
        return entries

    @property
    def se(self) -> np.ndarray:
        """The roots of the diagonal of (D^-1 + H)^-1."""
        return self.roots * np.sqrt(self.inverse_entries[self.grouping.rows == self.grouping.columns])


class Mode(NamedTuple):
    a: np.ndarray
    local: Local  # one negligible step from it
    precision: Precision


def find_mode(given: Given, tolerance: float) -> Mode | None:
    """None if the parameters are outside the domain."""
    grouping, variances = given.grouping, given.variances

    def newton(curvature: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, Precision]:
        precision = Precision(grouping, curvature, variances)
        return (residual - grouping.times(curvature, precision.solve(residual))) / (1 + precision.damping), precision

    def objective(a: np.ndarray, local: Local) -> float:
        return local.value - a @ local.u / 2

    starts = [np.zeros(len(variances))]
    if (near := grouping.latest) is not None:  # First try where the mode would be if F were quadratic.
        moved = np.nan_to_num(given.parameters - near.parameters, posinf=0, neginf=0)
        slopes = near.slopes + near.cross @ moved + grouping.times(near.curvature, near.u)
        if np.abs(variances * (a := newton(near.curvature, slopes)[0]) - near.u).max() < STRIDE:
            starts.insert(0, a)
    for a in starts:
        if (local := Local.at(given, variances * a)).is_sound:
            break
    else:
        return None
    for _ in range(_STEPS):
        step, precision = newton(local.curvature, local.slopes - a)
        longest = np.abs(variances * step).max()
        if longest < tolerance and not precision.damping:
            grouping.latest = local
            return Mode(a + step, local, precision)
        step *= STRIDE / max(longest, STRIDE)
        least = objective(a, local) - _ROUNDING * abs(local.value)
        for _ in range(_HALVINGS):
            trial = Local.at(given, variances * (a + step))
            if trial.is_sound and objective(a + step, trial) >= least:
                break
            step /= 2
        else:
            return None
        a, local = a + step, trial
    return None
