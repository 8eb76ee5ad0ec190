"""optax's L-BFGS, for a search that Newton's method cannot make, as from a point that has no second derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfecund.engine.prepared import Evaluation
from jaxfecund.engine.solvers.loop import Search, chosen, is_sound, scales
from jaxfecund.engine.tolerances import ARMIJO, SHORTEST, SHRINK, TOUCHING


class State(NamedTuple):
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
    """The line search is ours, since it must see the bounds and the domain. Only Newton's method calls a maximum."""

    order: ClassVar[int] = 1

    def init(self, search: Search) -> State:
        start, zeros = search.start, np.zeros(len(search.start))
        memory = _lbfgs().init(start)
        return State(start, np.float64(-np.inf), zeros, zeros, memory, start, np.int32(0), np.False_, np.False_)

    def step(self, search: Search, state: State, evaluation: Evaluation) -> State:
        u, gradient = state.trial, evaluation.gradient
        feasible = (evaluation.slack > -TOUCHING) & (search.normals @ u < search.bounds + TOUCHING).all()
        gains = evaluation.value > state.value + ARMIJO * jnp.maximum(state.gradient @ (u - state.u), 0)
        pressing = ((u <= search.lower) & (gradient < 0)) | ((u >= search.upper) & (gradient > 0))
        gradient = jnp.where(pressing, 0, gradient)
        direction, memory = _lbfgs().update(-gradient, state.memory, u)
        direction = jnp.where(pressing, 0, direction)
        direction = jnp.where(gradient @ direction > 0, direction, gradient)
        direction /= jnp.maximum(1, jnp.abs(direction / scales(search, u)).max())
        u, value, gradient, direction, memory = chosen(
            is_sound(evaluation) & feasible & gains,
            (u, evaluation.value, gradient, direction, memory),
            (*state[:3], SHRINK * state.direction, state.memory),
        )
        done = ~(jnp.abs(direction).max() > SHORTEST) | (state.count >= search.steps)
        trial = jnp.clip(u + direction, search.lower, search.upper)
        return State(u, value, gradient, direction, memory, trial, state.count + 1, done, state.converged)
