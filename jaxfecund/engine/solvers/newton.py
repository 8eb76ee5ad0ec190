"""Newton's method with a backtracking step, within bounds and linear inequalities.

A limit on a predictor is an inequality for every unit, which is too many to write out. So the search keeps a working
set of them: a trial that breaks one is refused, and that one takes the place of the member with the most slack.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine.prepared import Evaluation
from jaxfecund.engine.solvers.constraints import constrained_direction, leads_out, projected_direction
from jaxfecund.engine.solvers.loop import Search, chosen, is_sound, scales
from jaxfecund.engine.tolerances import ARMIJO, ROUNDING, SHORTEST, SHRINK, STRIDE, TOUCHING

_RIDGE = 1e-3  # of the tolerance: a trace of curvature, which keeps rounding from sending a flat direction far away
_STEADY, _SETTLED = 0.1, 0.1  # how near to -1 a step, and how small the decrement, to show a rate on its way to 0
_CLIFF = 1e10  # growth of the curvature in one step, which shows a point on a limit where the value should be -inf


class State(NamedTuple):
    u: Any
    value: Any
    gradient: Any
    information: Any
    trial: Any  # once converged: the last step, which is too short to need a look
    length: Any  # of the step to it, in `scales`
    frozen: Any
    normals: Any  # the working set
    bounds: Any
    count: Any
    done: Any
    converged: Any


@dataclass(frozen=True)
class Newton:
    limited: bool = False  # whether the objective has limits
    order: ClassVar[int] = 2

    def init(self, search: Search) -> State:
        size = len(search.start)
        places = (size + 2) * self.limited  # no more than `size` can be active and independent
        return State(
            u=search.start,
            value=np.float64(-np.inf),
            gradient=np.zeros(size),
            information=np.zeros((size, size)),
            trial=search.start,
            length=np.float64(0),
            frozen=search.frozen,
            normals=np.zeros((places, size)),
            bounds=np.full(places, np.inf),
            count=np.int32(0),
            done=np.False_,
            converged=np.False_,
        )

    def step(self, search: Search, state: State, evaluation: Evaluation) -> State:
        broken = evaluation.slack < -TOUCHING
        better = _improves(state, evaluation) & ~broken
        if self.limited or len(search.bounds):
            before, after = jnp.abs(state.information).max(), jnp.abs(evaluation.information).max()
            better &= (after <= _CLIFF * before) | (before == 0)
        if self.limited:
            state = chosen(broken, _with_limit(state, evaluation), state)
        u, value, gradient, information = chosen(better, (state.trial, *evaluation[:3]), state[:4])
        state = state._replace(u=u, value=value, gradient=gradient, information=information)

        direction, optimal = _direction(search, state)
        decrement, scale = gradient @ direction, scales(search, u)
        # Where a rate is best at 0, each Newton step takes just 1 from its log. Hurry it once the rest is settled.
        vanishing = search.saturating & (jnp.abs(direction + 1) < _STEADY) & (decrement < _SETTLED) & better
        direction = jnp.where(vanishing, STRIDE * direction, direction)
        # A broken limit changes the direction, so only a real failure shortens the step.
        longest = jnp.where(better | broken, jnp.maximum(STRIDE, (1 + better) * state.length), SHRINK * state.length)
        room = jnp.minimum(longest * scale, jnp.where(direction > 0, search.upper - u, u - search.lower))
        move = direction * jnp.where(jnp.abs(direction) > room + SHORTEST, room / jnp.abs(direction), 1).min()

        frozen, running = state.frozen.any(), jnp.isfinite(value) & (state.count < search.steps)
        released = frozen & (decrement < search.release)
        converged = running & optimal & ~frozen & (decrement < search.tolerance)
        given_up = (released & (value + decrement < search.floor)) | (longest < SHORTEST)
        return state._replace(
            trial=_landed(search, u + move, scale),
            length=jnp.abs(move / scale).max(),
            frozen=state.frozen & ~released,
            count=state.count + 1,
            done=converged | given_up | ~running,
            converged=converged,
        )


def _improves(state: State, evaluation: Evaluation) -> Array:
    promised = state.gradient @ (state.trial - state.u)
    enough = state.value + ARMIJO * promised - ROUNDING * jnp.abs(state.value)
    return is_sound(evaluation) & (evaluation.value >= enough)


def _with_limit(state: State, evaluation: Evaluation) -> State:
    replaced = np.arange(len(state.bounds)) == (state.bounds - state.normals @ state.u).argmax()
    return state._replace(
        normals=jnp.where(replaced[:, None], evaluation.normal, state.normals),
        bounds=jnp.where(replaced, evaluation.normal @ state.trial + evaluation.slack, state.bounds),
    )


def inequalities(search: Search, state: State) -> tuple[Array, Array]:
    """The normals of all that the search knows, bounds included, and their slack."""
    axes = np.eye(len(state.u))
    normals = jnp.concatenate([axes, -axes, search.normals, state.normals])
    bounds = jnp.concatenate([search.upper, -search.lower, search.bounds, state.bounds])
    return normals, bounds - normals @ state.u


def _direction(search: Search, state: State) -> tuple[Array, Array]:
    """The direction, and whether it is known to be the best of the quadratic model."""
    free, boxed = (search.lower < search.upper) & ~state.frozen, len(search.bounds) + len(state.bounds) == 0
    diagonal, least = state.information.diagonal(), 1 / scales(search, state.u) ** 2
    ridge = jnp.copysign(_RIDGE * search.tolerance * least, diagonal)
    # Stretching a coordinate that has no curvature would make all the constraints on it look parallel.
    factor = 1 / jnp.sqrt(jnp.abs(diagonal + ridge) + (0 if boxed else least))
    gradient, information = state.gradient * factor, (state.information + jnp.diag(ridge)) * factor * factor[:, None]
    at_lower, at_upper = state.u <= search.lower, state.u >= search.upper
    if boxed:
        return factor * projected_direction(gradient, information, free, at_lower, at_upper), jnp.array(True)
    normals, slack = inequalities(search, state)
    direction, optimal = constrained_direction(gradient, information, free, normals * factor, slack)
    return jnp.where(leads_out(direction, at_lower, at_upper), 0, factor * direction), optimal  # as rounding may


def _landed(search: Search, u: Array, scale: Array) -> Array:
    """What comes within rounding of a bound lands on it."""
    near = SHORTEST * scale
    return jnp.where(u <= search.lower + near, search.lower, jnp.where(u >= search.upper - near, search.upper, u))
