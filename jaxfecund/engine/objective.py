"""A sample's weighted log-likelihood as a function of a search's coordinates: the sum over its chunks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine import derivatives
from jaxfecund.engine.elements import Chunk, chunk_at, line_at, stored
from jaxfecund.engine.packing import Layouts, Stacks
from jaxfecund.engine.problem import Limit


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
