"""The interface of a solver, and the loops that run one inside a kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.derivatives import line_at
from jaxfecund.engine.objective import Evaluation


class Search(NamedTuple):
    """The settings of one search, which do not change during it. Points are in the run's coordinates u."""

    start: Any
    lower: Any
    upper: Any
    normals: Any  # normals @ u <= bounds
    bounds: Any
    relative: Any  # mask of the coordinates whose steps are measured relative to their own value
    saturating: Any  # mask of those that are the log of a rate, which may be 0
    frozen: Any  # mask of those that are held until the others' decrement is below `release`
    release: Any
    floor: Any  # if the value is below this when they are released, the search is given up
    tolerance: Any  # the decrement below which the search has converged
    steps: Any  # the most that may be taken; 0 only evaluates the start


# The fields of a `Search` whose last axis is the coordinates.
BY_COORDINATE = "start", "lower", "upper", "normals", "relative", "saturating", "frozen"


class Result(NamedTuple):
    """Where a search ended."""

    u: Any
    value: Any
    gradient: Any
    information: Any
    trial: Any  # if it converged, u after one more step, which was too short to be worth evaluating
    converged: Any

    @staticmethod
    def of(state: Any) -> Result:
        information = getattr(state, "information", np.zeros((len(state.u),) * 2))
        return Result(state.u, state.value, state.gradient, information, state.trial, state.converged)

    def within(self, size: int) -> Result:
        """The result as NumPy arrays, cut to the first `size` coordinates, which leaves out the blank columns."""
        u, value, gradient, information, trial, converged = map(np.asarray, self)
        kept = (..., slice(size))
        return Result(u[kept], value, gradient[kept], information[..., :size, :size], trial[kept], converged)


class Solver(Protocol):
    """A solver's state is a named tuple.

    It has the best point `u`, its `value`, the next `trial`, `done` and `converged`.
    """

    def __hash__(self) -> int: ...

    @property
    def order(self) -> int:
        """The order of the derivatives that it needs."""

    def init(self, search: Search) -> Any: ...

    def step(self, search: Search, state: Any, evaluation: Evaluation) -> Any:
        """The next state, from the evaluation of `state.trial`."""


def solve(solver: Solver, search: Search, state: Any, objective: Callable[[Array], Evaluation]) -> Any:
    return lax.while_loop(lambda s: ~s.done, lambda s: solver.step(search, s, objective(s.trial)), state)


def map_rows(function: Callable[[Any], Any], rows: Any, count: Array, lanes: int) -> Any:
    """Apply a function to the first `count` rows of a batch, `lanes` at a time. The other results are padding."""
    capacity = len(jax.tree.leaves(rows)[0])
    if lanes == capacity:
        return jax.vmap(function)(rows)
    if lanes > 1:
        groups = jax.tree.map(lambda leaf: leaf.reshape(capacity // lanes, lanes, *leaf.shape[1:]), rows)
        results = map_rows(jax.vmap(function), groups, lax.div(count + lanes - 1, np.int32(lanes)), 1)
        return jax.tree.map(lambda leaf: leaf.reshape(capacity, *leaf.shape[2:]), results)

    @jax.jit
    def one(k: Array) -> Any:
        return function(jax.tree.map(lambda leaf: line_at(leaf, k), rows))

    def put(k: Array, results: Any) -> Any:
        def update(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_index_in_dim(whole, part, k, 0, allow_negative_indices=False)

        return jax.tree.map(update, results, one(k))

    blank = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), one.eval_shape(count))
    return lax.fori_loop(np.int32(0), count, put, blank)


def scales(search: Search, u: Any) -> Any:
    """What counts as a large change in each coordinate at u."""
    return u.__array_namespace__().maximum(1, abs(u) * search.relative)


def is_finite(evaluation: Evaluation) -> Array:
    """Whether the point lies inside the likelihood's domain."""
    return jnp.isfinite(evaluation.value + evaluation.gradient.sum() + evaluation.information.sum())


def tree_where(condition: Array, first: Any, second: Any) -> Any:
    """`jnp.where` for every array of two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
