"""BFGS from a known curvature, for replicates that lie near a fit. It takes no risk: any doubt ends it unconverged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.prepared import Evaluation
from jaxfecund.engine.solvers.loop import Search, chosen, is_sound, scales
from jaxfecund.engine.tolerances import SHRINK, TOUCHING

_RETREATS = 3  # from points outside the domain or far downhill, after which a search is given up
_DOWNHILL = 1.0  # the most log-likelihood that a step may lose, since the next mostly makes up for it


class State(NamedTuple):
    u: Any
    value: Any
    gradient: Any
    inverse: Any  # of the information; 0 in the rows and columns of what is held
    trial: Any
    count: Any
    retreats: Any
    done: Any
    converged: Any


@dataclass(frozen=True)
class Bfgs:
    order: ClassVar[int] = 1

    def init(self, search: Search, inverse: Any = None) -> State:
        start = search.start
        inverse = jnp.diag(1.0 * (search.lower < search.upper)) if inverse is None else inverse
        none = np.int32(0)
        return State(start, np.float64(-np.inf), np.zeros(len(start)), inverse, start, none, none, np.False_, np.False_)

    def step(self, search: Search, state: State, evaluation: Evaluation) -> State:
        u, gradient, count = state.trial, evaluation.gradient, state.count + 1
        inverse = _updated(state.inverse, u - state.u, state.gradient - gradient)
        direction, optimal = direction_from(search, u, inverse, gradient)
        decrement = direction @ gradient
        trial = u + direction / jnp.maximum(1, jnp.abs(direction / scales(search, u)).max())
        safe = (decrement >= -search.tolerance) & is_inside(search, trial)
        converged = safe & optimal & (decrement <= search.tolerance)
        done = converged | ~safe | (count > search.steps)
        onward = State(u, evaluation.value, gradient, inverse, trial, count, state.retreats, done, converged)

        lost = (state.retreats == _RETREATS) | (state.count == 0)
        back = state._replace(
            trial=state.u + SHRINK * (u - state.u), count=count, retreats=state.retreats + 1, done=lost
        )
        good = is_sound(evaluation) & (evaluation.slack > -TOUCHING) & (evaluation.value > state.value - _DOWNHILL)
        return chosen(good, onward, back)


def is_inside(search: Search, u: Array) -> Array:
    """Of the bounds, which BFGS does not follow."""
    return ((search.lower == search.upper) | ((search.lower < u) & (u < search.upper))).all()


class _Projection(NamedTuple):
    direction: Any
    inverse: Any  # along the face of the inequalities taken so far
    multipliers: Any
    duals: Any  # how those fall for each unit of a new inequality's own
    count: Any  # type: ignore[assignment]


def direction_from(search: Search, u: Array, inverse: Array, gradient: Array) -> tuple[Array, Array]:
    """The best step of the quadratic model within the inequalities, and whether it is known to be the best.

    It is Goldfarb and Idnani's (1983) method, except that an inequality once taken is not let go.
    """
    normals, room = search.normals, search.bounds - search.normals @ u
    if not len(room):
        return inverse @ gradient, jnp.array(True)

    def is_broken(so_far: _Projection) -> Array:
        return (normals @ so_far.direction - room).max() > TOUCHING / 10

    def take_worst(so_far: _Projection) -> _Projection:
        excess = normals @ so_far.direction - room
        worst = np.arange(len(room)) == excess.argmax()
        normal = worst @ normals
        image, change = so_far.inverse @ normal, worst - so_far.duals @ normal
        along = image / (normal @ image)
        return _Projection(
            so_far.direction - excess.max() * along,
            so_far.inverse - jnp.outer(image, along),
            so_far.multipliers + excess.max() / (normal @ image) * change,
            so_far.duals + jnp.outer(change, along),
            so_far.count + 1,
        )

    first = _Projection(inverse @ gradient, inverse, jnp.zeros(len(room)), jnp.zeros_like(normals), 0)
    last = lax.while_loop(lambda so_far: is_broken(so_far) & (so_far.count < len(u)), take_worst, first)
    return last.direction, ~is_broken(last) & (last.multipliers >= 0).all()


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of an inverse information, skipped where the step met no downward curvature."""
    curvature, image = step @ change, inverse @ change
    weight = jnp.where(curvature > 0, 1 / curvature, 0)
    other = weight * ((1 + weight * (change @ image)) / 2 * step - image)
    return inverse + jnp.outer(step, other) + jnp.outer(other, step)
