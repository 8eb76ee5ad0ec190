"""Two solvers that need only gradients.

`Bfgs` refits replicates, which start near their maximum with a good estimate of its curvature. It takes no risks: in
any doubt it stops unconverged, and Newton's method takes over. `Lbfgs` moves a search on where Newton's method has
stalled, as at a point that has no second derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.objective import Evaluation
from jaxfecund.engine.solvers.loop import Search, is_finite, scales, tree_where
from jaxfecund.engine.tolerances import ARMIJO, SHORTEST, SHRINK, TOUCHING

_RETREATS = 3  # the most steps back, from outside the domain or far downhill, before a search is given up
_DOWNHILL = 1.0  # the most log-likelihood that a step may lose, since the next step usually makes up for it


class BfgsState(NamedTuple):
    u: Any
    value: Any
    gradient: Any
    inverse: Any  # the inverse information, with 0 in the rows and columns of fixed coordinates
    trial: Any
    count: Any
    retreats: Any
    done: Any
    converged: Any


@dataclass(frozen=True)
class Bfgs:
    order: ClassVar[int] = 1

    def init(self, search: Search, inverse: Any = None) -> BfgsState:
        start = search.start
        inverse = jnp.diag(1.0 * (search.lower < search.upper)) if inverse is None else inverse
        none = np.int32(0)
        return BfgsState(
            start, np.float64(-np.inf), np.zeros(len(start)), inverse, start, none, none, np.False_, np.False_
        )

    def step(self, search: Search, state: BfgsState, evaluation: Evaluation) -> BfgsState:
        u, gradient, count = state.trial, evaluation.gradient, state.count + 1
        inverse = _updated(state.inverse, u - state.u, state.gradient - gradient)
        direction, optimal = direction_from(search, u, inverse, gradient)
        decrement = direction @ gradient
        trial = u + direction / jnp.maximum(1, jnp.abs(direction / scales(search, u)).max())
        safe = (decrement >= -search.tolerance) & is_inside(search, trial)
        converged = safe & optimal & (decrement <= search.tolerance)
        done = converged | ~safe | (count > search.steps)
        onward = BfgsState(u, evaluation.value, gradient, inverse, trial, count, state.retreats, done, converged)

        lost = (state.retreats == _RETREATS) | (state.count == 0)
        back = state._replace(
            trial=state.u + SHRINK * (u - state.u), count=count, retreats=state.retreats + 1, done=lost
        )
        good = is_finite(evaluation) & (evaluation.slack > -TOUCHING) & (evaluation.value > state.value - _DOWNHILL)
        return tree_where(good, onward, back)


def is_inside(search: Search, u: Array) -> Array:
    """Whether every free coordinate is strictly inside its bounds.

    BFGS stops at a bound, and does not move along it.
    """
    return ((search.lower == search.upper) | ((search.lower < u) & (u < search.upper))).all()


class _Projection(NamedTuple):
    direction: Any
    inverse: Any  # the inverse information within the inequalities that are active so far
    multipliers: Any
    duals: Any  # how the multipliers fall for each unit of a new inequality's multiplier
    count: Any  # type: ignore[assignment]


def direction_from(search: Search, u: Array, inverse: Array, gradient: Array) -> tuple[Array, Array]:
    """The step that maximises the quadratic approximation within the inequalities, and whether it surely does.

    It is the dual method of Goldfarb and Idnani (1983), except that an inequality stays active once it is added.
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
    """The BFGS update of an inverse information. It is skipped if the likelihood was not concave along the step."""
    curvature, image = step @ change, inverse @ change
    weight = jnp.where(curvature > 0, 1 / curvature, 0)
    other = weight * ((1 + weight * (change @ image)) / 2 * step - image)
    return inverse + jnp.outer(step, other) + jnp.outer(other, step)


class LbfgsState(NamedTuple):
    u: Any
    value: Any
    gradient: Any
    direction: Any
    memory: Any
    trial: Any
    count: Any
    done: Any
    converged: Any


def _lbfgs() -> Any:
    import optax  # which takes a while, and is seldom needed

    return optax.lbfgs(linesearch=None)


@dataclass(frozen=True)
class Lbfgs:
    """optax's L-BFGS, with our own line search, which sees the bounds and the domain.

    It never reports convergence, which is left to Newton's method.
    """

    order: ClassVar[int] = 1

    def init(self, search: Search) -> LbfgsState:
        start, zeros = search.start, np.zeros(len(search.start))
        memory = _lbfgs().init(start)
        return LbfgsState(start, np.float64(-np.inf), zeros, zeros, memory, start, np.int32(0), np.False_, np.False_)

    def step(self, search: Search, state: LbfgsState, evaluation: Evaluation) -> LbfgsState:
        u, gradient = state.trial, evaluation.gradient
        feasible = (evaluation.slack > -TOUCHING) & (search.normals @ u < search.bounds + TOUCHING).all()
        gains = evaluation.value > state.value + ARMIJO * jnp.maximum(state.gradient @ (u - state.u), 0)
        pressing = ((u <= search.lower) & (gradient < 0)) | ((u >= search.upper) & (gradient > 0))
        gradient = jnp.where(pressing, 0, gradient)
        direction, memory = _lbfgs().update(-gradient, state.memory, u)
        direction = jnp.where(pressing, 0, direction)
        direction = jnp.where(gradient @ direction > 0, direction, gradient)
        direction /= jnp.maximum(1, jnp.abs(direction / scales(search, u)).max())
        u, value, gradient, direction, memory = tree_where(
            is_finite(evaluation) & feasible & gains,
            (u, evaluation.value, gradient, direction, memory),
            (*state[:3], SHRINK * state.direction, state.memory),
        )
        done = ~(jnp.abs(direction).max() > SHORTEST) | (state.count >= search.steps)
        trial = jnp.clip(u + direction, search.lower, search.upper)
        return LbfgsState(u, value, gradient, direction, memory, trial, state.count + 1, done, state.converged)
