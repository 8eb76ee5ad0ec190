"""Newton's method with backtracking, within bounds and linear inequalities.

A limit on a predictor is an inequality for every unit, which is too many for a matrix. So the search keeps a small
working set of them. A trial point that breaks a limit is rejected, and that limit replaces the one in the working set
that has the most slack.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine.objective import Evaluation
from jaxfecund.engine.solvers.directions import constrained_direction, leads_out, projected_direction
from jaxfecund.engine.solvers.loop import Search, is_finite, scales, tree_where
from jaxfecund.engine.tolerances import ARMIJO, ROUNDING, SHORTEST, SHRINK, STRIDE, TOUCHING

_RIDGE = 1e-3  # the curvature added, as a share of the tolerance, so that rounding makes no long flat step
# A rate is tending to 0 if the step in its log is within the first of -1, and the decrement is below the second.
_STEADY, _SETTLED = 0.1, 0.1
# Curvature that grows by this factor in one step shows a point on a limit, where the value should be -inf.
_CLIFF = 1e10


class State(NamedTuple):
    u: Any
    value: Any
    gradient: Any
    information: Any
    trial: Any  # the next point; after convergence, the end of a last step too short to be worth evaluating
    length: Any  # the length of the step to `trial`, in units of `scales`
    frozen: Any
    normals: Any  # the working set of limits, as normals @ u <= bounds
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
        places = size + 2 if self.limited else 0  # no more than `size` can be active and independent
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
            state = tree_where(broken, _with_limit(state, evaluation), state)
        u, value, gradient, information = tree_where(better, (state.trial, *evaluation[:3]), state[:4])
        state = state._replace(u=u, value=value, gradient=gradient, information=information)

        direction, optimal = _direction(search, state)
        decrement, scale = gradient @ direction, scales(search, u)
        # If a rate's estimate is 0, each Newton step lowers its log by only 1. Lengthen that step once the other
        # parameters have settled.
        vanishing = search.saturating & (jnp.abs(direction + 1) < _STEADY) & (decrement < _SETTLED) & better
        direction = jnp.where(vanishing, STRIDE * direction, direction)
        # A broken limit will change the direction, so the step is shortened only if it failed for another reason.
        grown = jnp.maximum(STRIDE, jnp.where(better, 2 * state.length, state.length))
        longest = jnp.where(better | broken, grown, SHRINK * state.length)
        room = jnp.minimum(longest * scale, jnp.where(direction > 0, search.upper - u, u - search.lower))
        move = direction * jnp.where(jnp.abs(direction) > room + SHORTEST, room / jnp.abs(direction), 1).min()

        frozen, running = state.frozen.any(), jnp.isfinite(value) & (state.count < search.steps)
        released = frozen & (decrement < search.release)
        converged = running & optimal & ~frozen & (decrement < search.tolerance)
        given_up = (released & (value + decrement < search.floor)) | (longest < SHORTEST)
        return state._replace(
            trial=_snapped_to_bounds(search, u + move, scale),
            length=jnp.abs(move / scale).max(),
            frozen=state.frozen & ~released,
            count=state.count + 1,
            done=converged | given_up | ~running,
            converged=converged,
        )


def _improves(state: State, evaluation: Evaluation) -> Array:
    """Whether the trial point is inside the domain, and meets Armijo's condition up to rounding."""
    promised = state.gradient @ (state.trial - state.u)
    enough = state.value + ARMIJO * promised - ROUNDING * jnp.abs(state.value)
    return is_finite(evaluation) & (evaluation.value >= enough)


def _with_limit(state: State, evaluation: Evaluation) -> State:
    """Put the limit that the trial point broke in the working set, in place of the one with the most slack."""
    replaced = np.arange(len(state.bounds)) == (state.bounds - state.normals @ state.u).argmax()
    return state._replace(
        normals=jnp.where(replaced[:, None], evaluation.normal, state.normals),
        bounds=jnp.where(replaced, evaluation.normal @ state.trial + evaluation.slack, state.bounds),
    )


def inequalities(search: Search, state: State) -> tuple[Array, Array]:
    """The normals and the slacks of all the constraints: the bounds, the inequalities and the working set."""
    axes = np.eye(len(state.u))
    normals = jnp.concatenate([axes, -axes, search.normals, state.normals])
    bounds = jnp.concatenate([search.upper, -search.lower, search.bounds, state.bounds])
    return normals, bounds - normals @ state.u


def _direction(search: Search, state: State) -> tuple[Array, Array]:
    """The constrained Newton direction, and whether it is known to maximise the quadratic approximation."""
    free, only_bounds = (search.lower < search.upper) & ~state.frozen, len(search.bounds) + len(state.bounds) == 0
    diagonal, least = state.information.diagonal(), 1 / scales(search, state.u) ** 2
    ridge = jnp.copysign(_RIDGE * search.tolerance * least, diagonal)
    # Scale the information to a diagonal of about 1. Under inequalities the scaling is capped, since stretching a
    # coordinate that has no curvature would make all the constraints on it look parallel.
    factor = 1 / jnp.sqrt(jnp.abs(diagonal + ridge) + (0 if only_bounds else least))
    gradient, information = state.gradient * factor, (state.information + jnp.diag(ridge)) * factor * factor[:, None]
    at_lower, at_upper = state.u <= search.lower, state.u >= search.upper
    if only_bounds:
        return factor * projected_direction(gradient, information, free, at_lower, at_upper), jnp.array(True)
    normals, slack = inequalities(search, state)
    direction, optimal = constrained_direction(gradient, information, free, normals * factor, slack)
    # Rounding may leave the direction pointing just outside a bound.
    return jnp.where(leads_out(direction, at_lower, at_upper), 0, factor * direction), optimal


def _snapped_to_bounds(search: Search, u: Array, scale: Array) -> Array:
    """Put each coordinate that is within rounding error of a bound exactly on it."""
    near = SHORTEST * scale
    return jnp.where(u <= search.lower + near, search.lower, jnp.where(u >= search.upper - near, search.upper, u))
