"""The log-likelihood given the groups' effects, and the effects' conditional modes.

The modes maximise F(u) - u' D^-1 u / 2, in the notation of `__init__.py`. Newton's method searches in a, and so never
inverts D.

F and its derivatives come from the ordinary kernels. The effects are one more design column, with a coefficient of 1,
whose values are supplied at each pass. Further columns have coefficients of 0, so that the derivatives in those
coefficients are the derivatives along the columns.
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
from jaxfecund.engine.packing import (
    STACK,
    Layouts,
    Stacks,
    coefficient_map,
    lines_of,
    with_blank_columns,
    with_infinities,
)
from jaxfecund.engine.problem import Columns, Sample
from jaxfecund.engine.solvers.loop import map_rows
from jaxfecund.engine.tolerances import STRIDE
from jaxfecund.errors import ModelError

_TASKS = 16  # chunks in one call of the kernel
MAX_GROUPS, MAX_SLOTS = 5000, 64  # under Laplace's approximation: the most groups in all, and for one unit
_LEAST_VARIANCE = 1e-30  # stands for 0, so that the square roots of variances can be divided by each other
_STEPS, _HALVINGS = 100, 30
_ROUNDING = 1e-12  # the relative rounding error of the objective


class Passes:
    """Passes over a sample with `count` more design columns, whose values are given at each pass.

    Their coefficients follow the sample's parameters, which makes `size` in all. One pass can try several sets of
    values, called *lines*, such as one for each node of a quadrature. So each column is given as an array (lines,
    elements), or as (1, elements) if all the lines share it.
    """

    def __init__(self, sample: Sample, count: int, workers: Workers) -> None:
        assert sample.effects is not None
        (k, effects), levels = sample.effects, list(sample.without_effects().levels)
        # The new columns go before the formula's, so that their index, which is compiled in, suits any formula.
        blocks, zeros = list(levels[k].blocks), np.zeros(levels[k].length)
        beside = (n for n, it in enumerate(blocks) if isinstance(it, Columns) and it.targets == effects.targets)
        blocks.insert(next(beside, len(blocks)), Columns(sample.size, effects.targets, (zeros,) * count))
        levels[k] = replace(levels[k], blocks=tuple(blocks))
        longer = with_blank_columns(Sample(sample.size + count, tuple(levels)))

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
            logliks, score = (np.asarray(part)[:count] for part in function((coefficients[line],), directions))
            place = line[:count], chunk[:count]
            values[place] = logliks
            if matrix.size:
                scores[place] = slopes_along(score.swapaxes(1, 2), slopes)

        self._launch(_by_unit if matrix.size else _logliks, run, columns, only, workers)
        places = np.flatnonzero(used)
        values, scores = values.reshape(lines, -1), scores.reshape(lines, used.size, matrix.shape[1])
        return values.take(places, 1), scores.take(places, 1)

    def hessian(
        self,
        parameters: np.ndarray,
        columns: Sequence[np.ndarray],
        weights: np.ndarray,
        matrix: np.ndarray,
        workers: Workers,
        path: Sequence[int] = (),
    ) -> np.ndarray:
        """The Hessian along the columns of `matrix`, summed with `weights` (lines, units), as a stack of one matrix.

        If `path` has the numbers of three given columns a, b and c, the stack has a second matrix. It is the Hessian's
        mixed derivative in s and t, where the predictor moves by s a + t b + s t c.
        """
        coefficients, spread = self._coefficients(parameters, len(weights)), self.packed.spread(weights)
        directions = tuple(self._direction(column) for column in path)

        def run(function: Callable[..., Any], line: np.ndarray, chunk: np.ndarray, count: int) -> np.ndarray:
            return np.asarray(function((coefficients[line], spread[line, chunk]), directions))[:count].sum(0)

        total, slopes = sum(self._launch(_hessians, run, columns, np.any(weights, 0), workers)), self.places @ matrix
        moving = slopes.any(1)  # The derivative in a fixed coefficient may be NaN, and must be left out.
        return slopes.T @ np.where(moving & moving[:, None], total, 0) @ slopes

    def _coefficients(self, parameters: np.ndarray, lines: int) -> np.ndarray:
        own = with_infinities(self.places[:, : -self.count], parameters) + self._direction(0)
        return np.broadcast_to(own, (lines, len(self.places)))

    def _direction(self, column: int) -> np.ndarray:
        """The direction, in the kernel's coefficients, of the given column that has this number."""
        return self.places[:, column - self.count].copy()

    def _launch(
        self,
        of_chunk: Callable[..., Any],
        run: Callable[..., Any],
        columns: Sequence[np.ndarray],
        only: np.ndarray | None,
        workers: Workers,
    ) -> list[Any]:
        """Call `run` for each batch of tasks, where a task is one line of one chunk. It is given the batch's kernel."""
        store, lanes = self.packed.store, _TASKS if workers.vectorised else 1
        function = kernel(_tasks, workers.platform, of_chunk, store.layouts, self._place, lanes)

        def call(numbered: tuple[int, tuple[np.ndarray, np.ndarray]]) -> Any:
            number, (line, chunk) = numbered
            padding = np.minimum(np.arange(_TASKS), len(line) - 1)
            count, line, chunk = len(line), line[padding], chunk[padding]
            elements = self._elements[chunk]
            in_lines = elements + line[:, None] * columns[0].shape[1]
            given = np.stack([column.take(in_lines if len(column) > 1 else elements) for column in columns], 1)
            stacks = store.on(workers.devices[number % len(workers.devices)], int(chunk[0]) // STACK)
            bound = partial(function, stacks, (chunk % STACK).astype(np.int32), given, np.int32(count))
            return run(bound, line, chunk, count)

        return workers.map(call, list(enumerate(self._calls(len(columns[0]), only))))

    def _calls(self, lines: int, only: np.ndarray | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the lines and the chunks of each batch of tasks. A batch lies within one stack."""
        chunks = np.arange(len(self.packed))
        if only is not None:
            chunks = chunks[np.logical_or.reduceat(only, self._first_units)]
        for in_stack in np.split(chunks, np.flatnonzero(np.diff(chunks // STACK)) + 1):
            chunk, line = in_stack.repeat(lines), np.tile(np.arange(lines), len(in_stack))
            yield from ((line[k : k + _TASKS], chunk[k : k + _TASKS]) for k in range(0, len(line), _TASKS))


def _tasks(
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
    """The kernel. It applies `of_chunk` to the first `count` tasks."""

    def one(task: tuple[Array, ...]) -> Any:
        number, columns, *rest = task
        return of_chunk(chunk_at(layouts, stacks, number, (*place, columns)), directions, *rest)

    return map_rows(one, (chunks, given, *arrays), count, lanes)


def _by_unit(chunk: Chunk, directions: tuple[Array, ...], coefficients: Array) -> tuple[Array, Array]:
    if not directions:
        return derivatives.by_unit(chunk, coefficients)
    return jax.jvp(partial(_by_unit, chunk, directions[1:]), (coefficients,), directions[:1])[1]


def _logliks(chunk: Chunk, directions: tuple[()], coefficients: Array) -> tuple[Array, Array]:
    """Like `_by_unit`, but with no scores."""
    return derivatives.logliks(chunk, coefficients), jnp.zeros(0)


def _hessians(chunk: Chunk, path: tuple[Array, ...], coefficients: Array, weights: Array) -> Array:
    def hessian(point: Array) -> Array:
        return derivatives.second_order(chunk, point, weights).assembled(len(point))[1]

    if not path:
        return hessian(coefficients)[None]
    a, b, c = path
    (plain, _), (_, mixed) = jax.jvp(lambda x, dx: jax.jvp(hessian, (x,), (dx,)), (coefficients, a), (b, c))
    return jnp.stack([plain, mixed])


def _groups_per_unit(sample: Sample) -> np.ndarray:
    assert sample.effects is not None
    level, effects = sample.effects
    owner = np.repeat(np.arange(len(sample)), np.diff(sample.offsets[level]))
    by_factor = zip(effects.sizes, effects.groups.T, strict=True)
    units = [np.unique(owner * size + codes) // size for size, codes in by_factor]
    return np.bincount(np.concatenate(units), minlength=len(sample))


class Membership:
    """Which groups each unit is in. The groups of all the factors are numbered together.

    A unit's groups, in rising order, are its *slots*. Units are independent given the effects, so one pass gives the
    derivatives in the same slot of every unit. H is sparse, with an *entry* for each pair of groups that share a unit.

    Attributes:
        order: the original units, sorted from the fewest slots to the most. Every array by unit is in this order, so
            that a pass for a late slot can skip most chunks.
        factor: each group's factor.
        groups: (units, slots). A slot that a unit lacks has group 0, and all its derivatives are 0.
        filled: each unit's number of slots.
        indicators: for each slot, the design column that marks its elements.
        rows, columns: each entry's place in H. Only the entries on and above the diagonal are kept.
        entries: for each pair of slots s <= t, each unit's entry.
        disjoint: mask of the groups of one factor, the largest in which no two share a unit. Their block of H is
            diagonal.
        latest: the derivatives at the last mode that was found, from which the next search starts.
    """

    def __init__(self, sample: Sample, workers: Workers) -> None:
        self.order = np.argsort(_groups_per_unit(sample), kind="stable")
        self.sample = sample = sample.take(self.order)
        assert sample.effects is not None
        level, effects = sample.effects
        self.factor = np.repeat(np.arange(len(effects.sizes)), effects.sizes)
        self.variances = sample.size - len(effects.sizes) + self.factor  # the index of each group's variance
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
        self.disjoint = (self.factor == sizes.argmax()) & (sizes.max() > 0)
        self.passes = Passes(sample, 1 + self.slots, workers)
        self.latest: LocalDerivatives | None = None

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
        """Given values (lines, groups), the sum of the values of each element's groups."""
        return sum(values.take(groups, 1) for groups in self.of_elements)  # type: ignore[return-value]

    def matrix(self, upper: np.ndarray) -> Any:
        """The symmetric sparse matrix with these entries."""
        from scipy.sparse import csr_array  # which is slow to import, and which most fits do not need

        count = len(self.factor)
        halved = np.where(self.rows == self.columns, upper / 2, upper)
        half = csr_array((halved, self.columns, np.searchsorted(self.rows, np.arange(count + 1))), (count, count))
        return half + half.T

    def times(self, upper: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """`matrix(upper) @ vector`, without forming the matrix."""
        below = np.where(self.rows == self.columns, 0, upper) * vector[self.rows]
        return np.bincount(self.rows, upper * vector[self.columns]) + np.bincount(self.columns, below)


class Conditional(NamedTuple):
    """F as a function of the effects, at given parameters and weights."""

    grouping: Membership
    parameters: np.ndarray
    moving: np.ndarray  # mask of the parameters in which derivatives are wanted
    weights: np.ndarray
    workers: Workers

    @property
    def variances(self) -> np.ndarray:
        """The diagonal of D."""
        return np.maximum(self.parameters[self.grouping.variances], _LEAST_VARIANCE)

    def loglik(self, u: np.ndarray) -> float:
        """F at the effects u."""
        passes, columns = self.grouping.passes, [self.grouping.by_element(u[None]), *self.grouping.indicators]
        (values,), _ = passes.by_unit(self.parameters, columns, np.zeros((passes.size, 0)), self.workers)
        return np.where(self.weights > 0, values, 0) @ self.weights

    def slopes(self, u: np.ndarray, *slots: int) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's weighted log-likelihood, and its gradient in the parameters and then in the unit's slots.

        Both are then differentiated once more in each of the `slots` that are given.
        """
        grouping, passes = self.grouping, self.grouping.passes
        matrix = np.delete(np.diag(np.append(self.moving, np.ones(passes.count))), len(self.moving), 1)
        columns, along = [grouping.by_element(u[None]), *grouping.indicators], [1 + slot for slot in slots]
        only = grouping.filled > max(slots) if any(slots) else None
        (values,), (slopes,) = passes.by_unit(self.parameters, columns, matrix, self.workers, along, only)
        if not (live := self.weights > 0).all():  # A unit of weight 0 may lie outside the domain.
            values, slopes = np.where(live, values, 0), np.where(live[:, None], slopes, 0)
        return values * self.weights, slopes * self.weights[:, None]


class LocalDerivatives(NamedTuple):
    """F and its derivatives, at some parameters and effects."""

    parameters: np.ndarray
    u: np.ndarray
    value: float
    slopes: np.ndarray  # the gradient in the effects
    curvature: np.ndarray  # H, by entry
    cross: np.ndarray  # (groups, parameters): the mixed derivatives

    @staticmethod
    def at(given: Conditional, u: np.ndarray) -> LocalDerivatives:
        grouping, size = given.grouping, len(given.parameters)
        slopes, cross, curvature = np.zeros(len(u)), np.zeros((len(u), size)), np.zeros(len(grouping.rows))
        for t, groups in enumerate(grouping.groups.T):
            first, second = given.slopes(u, t)
            slopes += np.bincount(groups, first, len(u))
            cross += totals(groups, second[:, :size], len(u))
            for s in range(t + 1):
                curvature -= np.bincount(grouping.entries[s, t], second[:, size + s], len(curvature))
        return LocalDerivatives(given.parameters, u, given.loglik(u), slopes, curvature, cross)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.slopes.sum() + self.curvature.sum()))


def totals(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The sums of each column of `values`, for each value of the index."""
    return np.stack([np.bincount(index, column, count) for column in values.T], 1)


class Precision:
    """M = I + S H S, where S is the square root of D. It is the information on the standardised effects.

    The `disjoint` groups have a diagonal block of M, and are eliminated first. That leaves a dense Schur complement for
    the other groups, which is empty if each unit is in one group. Under late entry or a sterile share H can be
    indefinite. If M is too, `damping` is added to its diagonal.
    """

    def __init__(self, grouping: Membership, curvature: np.ndarray, variances: np.ndarray) -> None:
        from scipy.linalg import LinAlgError, cho_factor

        self.grouping, self.roots, self.damping = grouping, np.sqrt(variances), 0.0
        rows, columns, disjoint = grouping.rows, grouping.columns, grouping.disjoint
        entries, self._place = self.roots[rows] * curvature * self.roots[columns], np.cumsum(~disjoint) - 1
        others = np.zeros((len(disjoint), (~disjoint).sum()))  # the other groups' columns of S H S
        for row, column in ((rows, columns), (columns, rows)):
            kept = np.flatnonzero(~disjoint[column])
            others[row[kept], self._place[column[kept]]] = entries[kept]
        beside, diagonal = others[disjoint], entries[rows == columns][disjoint]
        while True:
            self.diagonal = 1 + self.damping + diagonal
            if (self.diagonal > 0).all():
                self.multipliers = beside / self.diagonal[:, None]
                rest = others[~disjoint] - beside.T @ self.multipliers + (1 + self.damping) * np.eye(others.shape[1])
                with suppress(LinAlgError):
                    self.factor = cho_factor(rest, check_finite=False)[0] if rest.size else rest
                    return
            self.damping = max(4 * self.damping, 1)

    @property
    def log_determinant(self) -> float:
        return np.log(self.diagonal).sum() + 2 * np.log(self.factor.diagonal()).sum()

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """(D^-1 + H)^-1 times a vector, or times each row of a matrix."""
        disjoint, result = self.grouping.disjoint, vectors * self.roots
        others = self._solve_complement(result[..., ~disjoint] - result[..., disjoint] @ self.multipliers)
        result[..., ~disjoint] = others
        result[..., disjoint] = result[..., disjoint] / self.diagonal - others @ self.multipliers.T
        return result * self.roots

    def _solve_complement(self, vectors: np.ndarray) -> np.ndarray:
        """Solve with the Schur complement."""
        from scipy.linalg import cho_solve

        return cho_solve((self.factor, False), vectors.T, check_finite=False).T if vectors.size else vectors

    @cached_property
    def inverse_columns(self) -> np.ndarray:
        """The columns of M^-1 for the groups that are not `disjoint`."""
        disjoint, rest = self.grouping.disjoint, self._solve_complement(np.eye(len(self.factor)))
        columns = np.empty((len(disjoint), len(rest)))
        columns[~disjoint], columns[disjoint] = rest, -self.multipliers @ rest
        return columns

    @cached_property
    def inverse_entries(self) -> np.ndarray:
        """M^-1 at each entry of H."""
        rows, columns, disjoint = self.grouping.rows, self.grouping.columns, self.grouping.disjoint
        rows, columns = np.where(disjoint[columns], (columns, rows), (rows, columns))
        entries, dense = np.empty(len(rows)), ~disjoint[columns]
        entries[dense] = self.inverse_columns[rows[dense], self._place[columns[dense]]]
        entries[~dense] = 1 / self.diagonal - (self.inverse_columns[disjoint] * self.multipliers).sum(1)
        return entries

    @property
    def se(self) -> np.ndarray:
        """The square roots of the diagonal of (D^-1 + H)^-1."""
        return self.roots * np.sqrt(self.inverse_entries[self.grouping.rows == self.grouping.columns])


class Mode(NamedTuple):
    """The conditional mode of the effects, which is u = D a."""

    a: np.ndarray
    local: LocalDerivatives  # F and its derivatives, a negligible distance from the mode
    precision: Precision


def find_mode(given: Conditional, tolerance: float) -> Mode | None:
    """The mode, by Newton's method with step halving. None if the parameters are outside the domain."""
    grouping, variances = given.grouping, given.variances

    def newton(curvature: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, Precision]:
        precision = Precision(grouping, curvature, variances)
        return (residual - grouping.times(curvature, precision.solve(residual))) / (1 + precision.damping), precision

    def objective(a: np.ndarray, local: LocalDerivatives) -> float:
        return local.value - a @ local.u / 2

    starts = [np.zeros(len(variances))]
    if (near := grouping.latest) is not None:  # First try where the mode would be if F were quadratic.
        moved = np.nan_to_num(given.parameters - near.parameters, posinf=0, neginf=0)
        slopes = near.slopes + near.cross @ moved + grouping.times(near.curvature, near.u)
        if np.abs(variances * (a := newton(near.curvature, slopes)[0]) - near.u).max() < STRIDE:
            starts.insert(0, a)
    for a in starts:
        if (local := LocalDerivatives.at(given, variances * a)).is_finite:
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
            trial = LocalDerivatives.at(given, variances * (a + step))
            if trial.is_finite and objective(a + step, trial) >= least:
                break
            step /= 2
        else:
            return None
        a, local = a + step, trial
    return None
