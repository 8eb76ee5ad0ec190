"""A problem made ready for searching: its identical units merged, and its parameters given good coordinates.

A point has these coordinates, with linear maps between them:

    u              in which one run searches, with any fixed parameters eliminated
    x              centred, orthogonal and scaled columns, which all of a problem's runs share
    parameters     the problem's own, which are `matrix` @ x
    coefficients   what the compiled likelihood reads, which are `coefficients` @ x

A problem's `Report`, if it has one, then turns its parameters into those that users see.

Identical units become one, with their weights added.

A sample's weighted log-likelihood as a function of a search's coordinates: the sum over its chunks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine import derivatives
from jaxfecund.engine.conditioning import condition
from jaxfecund.engine.derivatives import Chunk, chunk_at, line_at, stored
from jaxfecund.engine.packing import Layouts, Stacks, coefficient_map, lines_of, padded_size, power_of_two, widened
from jaxfecund.engine.problem import Columns, Level, Limit, Lookup, Problem, Sample

if TYPE_CHECKING:
    from jaxfecund.engine.groups.modes import Grouping
    from jaxfecund.engine.launches import Packed

_PROBE = 256  # values that a glance takes in
_MOST = 0.8  # the share of distinct units beyond which collapsing does not repay its cost


def _mix(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _hash(lines: list[np.ndarray], key: np.ndarray) -> np.ndarray:
    for line in lines:
        key = _mix(key + line.astype(float, copy=False).view(np.uint64) + np.uint64(1))
    return key


def _lines(level: Level) -> list[np.ndarray]:
    """All that tells one of the level's elements from another."""
    return lines_of(level) + ([] if level.effects is None else list(level.effects.groups.T))


def _mostly_distinct(sample: Sample) -> bool:
    """Whether a glance at some column shows that few units can be alike."""
    if len(sample) <= 64:
        return True
    for level in sample.levels:
        # Spread out, so that the elements of one unit, which share its covariates, are not taken for repeats.
        stride = max(level.length // _PROBE, 1 if level is sample.units else level.length // len(sample) * 3 or 1)
        for block in level.blocks:
            for column in block.columns if isinstance(block, Columns) else ():
                if column.dtype.kind == "f":
                    probe = column[::stride].ravel()
                    if len(np.unique(probe)) > _MOST * len(probe):
                        return True
    return False


def collapse(sample: Sample) -> tuple[Sample, np.ndarray | None]:
    """The distinct units, and each original unit's place among them; None where too little would be saved."""
    if _mostly_distinct(sample):
        return sample, None
    keys = _hash(_lines(sample.levels[0]), np.zeros(sample.levels[0].length, np.uint64))
    for level in sample.levels[1:]:
        offsets = np.asarray(level.offsets)
        running = np.cumsum(_hash([np.arange(len(keys)) - np.repeat(offsets[:-1], np.diff(offsets))], keys))
        keys = _hash(_lines(level), np.diff(np.append(np.uint64(0), running)[offsets]))
    inverse = np.unique(keys, return_inverse=True)[1]
    first = np.empty(inverse.max() + 1, int)
    if len(first) > _MOST * len(sample):
        return sample, None
    first[inverse] = np.arange(len(sample))
    # A hash only proposes: units are merged once they are seen to be equal.
    for level, twins in zip(sample.levels, sample.elements_of(first[inverse]), strict=True):
        lines = _lines(level) + ([] if level.offsets is None else [np.diff(level.offsets)])
        if not all(np.array_equal(line, line[twins]) for line in lines):
            return sample, None
    return sample.take(first), inverse


_GLANCE = 5000  # units that, in a large study, usually show that no category has probability 0 or 1


class Prepared:
    """Its `weights` and `sample` are by distinct unit. A point x is in the coordinates of `conditioning`."""

    packed: Packed | None = None  # once it has been searched
    grouping: Grouping | None = None  # likewise, if it has the effects of groups

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.collapsed, self.inverse = collapse(problem.sample)
        self.weights = problem.weights if self.inverse is None else np.bincount(self.inverse, problem.weights)
        self.conditioned = condition(self.collapsed, self.weights)
        self.sample, self.matrix = widened(self.conditioned.sample), self.conditioned.to_problem
        self.places, self.padded_size = coefficient_map(self.sample), padded_size(self.sample)
        self.coefficients = self.places @ self.conditioned.to_sample  # from x to the kernel's
        self.lookups = [
            (k, block, block.cells)
            for k, level in enumerate(self.sample.levels)
            for block in level.blocks
            if isinstance(block, Lookup) and block.cells
        ]

    def inward(self, parameters: np.ndarray) -> np.ndarray:
        """The point x that has these parameters, for each line if there are several."""
        return np.linalg.solve(self.matrix, parameters.T).T

    @cached_property
    def starting_points(self) -> np.ndarray:
        """Those of the problem's starts, and then of its extra starts."""
        return self.inward(np.array([start.x for start in (*self.problem.starts, *self.problem.extra_starts)]))

    @property
    def origin(self) -> np.ndarray:
        """An ordinary point, from which to tell how far another has run."""
        return self.starting_points[0]

    @cached_property
    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The problem's own, on x. They are padded to a few sizes, since their number is compiled in."""
        if self.problem.inequalities is None:
            return np.zeros((0, self.sample.size)), np.zeros(0)
        normals, bounds = self.problem.inequalities
        more = max(power_of_two(len(bounds)), 4) - len(bounds)
        return np.pad(normals @ self.matrix, ((0, more), (0, 0))), np.append(bounds, np.ones(more))

    def cells(self, stop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a unit, before `stop`, and a cell: parameter j has 2j for successes and 2j + 1 for failures."""
        units, cells, offsets = [np.zeros(0, int)], [np.zeros(0, int)], self.sample.offsets
        for k, block, own in self.lookups:
            lengths = np.diff(offsets[k])[:stop]
            owner = np.repeat(np.arange(len(lengths)), lengths)
            for side, mask in enumerate((own.successes, own.failures)):
                index = np.flatnonzero(mask[: len(owner)])
                units.append(owner[index])
                cells.append(2 * (block.first + block.index[index]) + side)
        return np.concatenate(units), np.concatenate(cells)

    def saturated_by(self, counts: Any, fixed: Any = np.nan) -> Any:
        """From weighted counts by cell: ±inf for a parameter of probability 0 or 1, NaN for an empty one, else 0.

        `fixed` has the value of each parameter that is held, and NaN for the others.
        """
        xp, (never, always) = counts.__array_namespace__(), np.zeros((2, self.sample.size))
        for _, block, cells in self.lookups:
            own = slice(block.first, block.first + block.size)
            never[own], always[own] = cells.never, cells.always or 0
        none, every = (counts[..., 0::2] <= 0) & (never != 0), counts[..., 1::2] <= 0
        found = xp.where(none, xp.where(every, np.nan, never), xp.where(every, always, 0))
        return xp.where(np.isnan(fixed), found, np.where(np.isinf(fixed), fixed, 0))

    def saturated(self, weights: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The same for each line of weights by unit."""
        if len(weights) > 1:
            return self.saturated_by((self._incidence @ weights.T).T, fixed)
        for stop in (_GLANCE, None):
            units, cells = self.cells(stop)
            saturated = self.saturated_by(np.bincount(cells, weights[0, units], 2 * self.sample.size)[None], fixed)
            if len(self.sample) <= _GLANCE or not saturated.any():
                break
        return saturated

    @cached_property
    def _incidence(self) -> Any:
        """A sparse matrix of cells by units."""
        from scipy.sparse import csr_array  # which is slow to import, and which one fit does not need

        units, cells = self.cells()
        return csr_array((np.ones(len(cells)), (cells, units)), (2 * self.sample.size, len(self.sample)))

    def slack(self, x: np.ndarray, weights: np.ndarray, saturated: np.ndarray) -> np.ndarray:
        """How far inside each inequality x lies: the problem's own, and then each limit for each unit.

        The arguments may have a first axis of lines. A unit of weight 0 has no limit.
        """
        normals, bounds = self.inequalities
        parts = [bounds - x @ normals.T]
        for limit in self.problem.limits:
            parameters = x @ self.conditioned.to_sample.T + saturated
            with np.errstate(invalid="ignore"):
                slack = limit.bound - limit.sign * self.conditioned.sample.units.predictor(parameters, limit.targets)
            parts.append(np.where((weights > 0) & ~np.isnan(slack), slack, np.inf))
        return np.concatenate(parts, axis=-1)

    def normals(self, index: np.ndarray) -> np.ndarray:
        """The normals on x of the inequalities at these places in `slack`."""
        own = self.inequalities[0]
        which, unit = np.divmod(index - len(own), max(len(self.sample), 1))
        rows = np.zeros((len(index), self.sample.size))
        rows[which < 0] = own[index[which < 0]]
        for k in np.unique(which[which >= 0]):
            limit, units = self.problem.limits[k], self.conditioned.sample.units.take(unit[which == k])
            rows[which == k] = limit.sign * units.predictor(self.conditioned.to_sample.T, limit.targets).T
        return rows


class Evaluation(NamedTuple):
    """All that a solver is told of a point."""

    value: Any
    gradient: Any
    information: Any  # minus the Hessian; empty for a solver that needs none
    slack: Any  # of the limit nearest to being broken; negative if it is, and infinite if there is none
    normal: Any  # of that limit


class Target(NamedTuple):
    """Which chunks a member sums over, under which weights, and how its coordinates give their coefficients."""

    matrix: Any
    offset: Any  # infinite for a category of probability 0 or 1
    chunks: Any  # the first, how many, and the line of the launch's weights at which theirs begin


@dataclass(frozen=True)
class Objective:
    """The static part, which is compiled in."""

    layouts: Layouts
    limits: tuple[Limit, ...]
    order: int = 2  # of the derivatives
    lanes: int = 1  # chunks side by side

    def __call__(self, stacks: Stacks, weights: Array, target: Target, x: Array) -> Evaluation:
        coefficients = stored(target.matrix @ x + target.offset)
        first, count, line = target.chunks

        @jax.jit
        def one(k: Array, coefficients: Array) -> tuple[derivatives.Pieces, Array]:
            own = jnp.minimum(k, count - 1)
            own_weights = stored(jnp.where(k < count, line_at(weights, line + own), 0))
            return self.of_chunk(chunk_at(self.layouts, stacks, first + own), coefficients, own_weights)

        pieces, nearest = _total(lambda k: one(k, coefficients), count, self.lanes)
        return self.evaluation(pieces, nearest, target.matrix)

    def of_chunk(self, chunk: Chunk, coefficients: Array, weights: Array) -> tuple[derivatives.Pieces, Array]:
        """Its derivatives; and the slack of its nearest limit, followed by that limit's normal."""
        pieces = (derivatives.second_order if self.order == 2 else derivatives.first_order)(
            chunk, coefficients, weights
        )
        if not self.limits:
            return pieces, jnp.zeros(0)
        units = chunk[-1]
        predictors = units.predictors(coefficients)
        slacks = [limit.bound - limit.sign * sum(predictors[k] for k in limit.targets) for limit in self.limits]
        slack = jnp.where(weights != 0, jnp.stack(slacks), jnp.inf).ravel()
        signs = np.array([limit.sign * np.isin(np.arange(len(predictors)), limit.targets) for limit in self.limits])
        nearest = slack.argmin()
        slopes = stored(signs.T @ (np.arange(len(slack)) == nearest).reshape(len(signs), -1).astype(float))
        normal = jnp.concatenate([block.pull(slopes[None])[0] for block in units.blocks.values()])
        return pieces, jnp.append(slack[nearest], normal)

    def evaluation(self, pieces: derivatives.Pieces, nearest: Array, matrix: Array) -> Evaluation:
        gradient, hessian = pieces.assembled(len(matrix))
        moving = (matrix != 0).any(1)  # what is held may have no derivative
        gradient = jnp.where(moving, gradient, 0) @ matrix
        information = jnp.zeros((0, 0))
        if self.order == 2:
            information = matrix.T @ jnp.where(moving & moving[:, None], -hessian, 0) @ matrix
        if not self.limits:
            return Evaluation(pieces.value, gradient, information, jnp.array(jnp.inf), jnp.zeros_like(gradient))
        return Evaluation(pieces.value, gradient, information, nearest[0], nearest[1:] @ matrix[1 - len(nearest) :])


def _total(function: Callable[[Array], tuple[Any, Array]], count: Array, lanes: int) -> tuple[Any, Array]:
    """Over `count` chunks: the sum of the function's first results, and that second one whose first entry is least."""
    shapes, least = jax.eval_shape(function, count)
    leaves, tree = jax.tree.flatten(shapes)

    def flat(k: Array) -> tuple[Array, Array]:
        pieces, nearest = function(k)
        return jnp.concatenate([piece.ravel() for piece in stored(jax.tree.leaves(pieces))]), nearest

    def add(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        if lanes == 1:
            sums, nearest = flat(k)
        else:
            sums, nearest = jax.vmap(flat)(k * lanes + np.arange(lanes, dtype=np.int32))
            sums, nearest = sums.sum(0), nearest[nearest[:, 0].argmin() if least.size else 0]
        return so_far[0] + sums, jnp.where(nearest[:1] < so_far[1][:1], nearest, so_far[1])

    ends = np.cumsum([leaf.size for leaf in leaves])
    start = jnp.zeros(ends[-1]), jnp.zeros(least.shape).at[:1].set(jnp.inf)
    sums, nearest = lax.fori_loop(np.int32(0), lax.div(count + lanes - 1, np.int32(lanes)), add, start)
    parts = [part.reshape(leaf.shape) for part, leaf in zip(jnp.split(sums, ends[:-1]), leaves, strict=True)]
    return jax.tree.unflatten(tree, parts), nearest
