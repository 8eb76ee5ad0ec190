"""BFGS from a known curvature, for replicates that lie near a fit. It takes no risk: any doubt ends it unconverged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine.objective import Evaluation
from jaxfecund.engine.solvers.loop import Search, is_sound, scales

_CLEAR = 1e-6  # slack that shows a maximum to be inside the constraints


class State(NamedTuple):
    x: Any
    value: Any
    gradient: Any
    inverse: Any  # of the information; 0 in the rows and columns of what is held
    trial: Any
    count: Any
    done: Any
    converged: Any


@dataclass(frozen=True)
class Bfgs:
    order: ClassVar[int] = 1

    def init(self, search: Search, inverse: Any = None) -> State:
        start = search.start
        inverse = jnp.diag(1.0 * (search.lower < search.upper)) if inverse is None else inverse
        return State(
            start, np.float64(-np.inf), np.zeros(len(start)), inverse, start, np.int32(0), np.False_, np.False_
        )

    def step(self, search: Search, state: State, evaluation: Evaluation) -> State:
        x, gradient = state.trial, evaluation.gradient
        inverse = _updated(state.inverse, x - state.x, state.gradient - gradient)
        direction = inverse @ gradient
        decrement = direction @ gradient
        trial = x + direction / jnp.maximum(1, jnp.abs(direction / scales(search, x)).max())
        safe = is_sound(evaluation) & (evaluation.slack > _CLEAR) & (decrement >= 0) & is_inside(search, trial)
        converged = safe & (decrement <= search.tolerance)
        done = converged | ~safe | (state.count >= search.steps)
        return State(x, evaluation.value, gradient, inverse, trial, state.count + 1, done, converged)


def is_inside(search: Search, x: Array) -> Array:
    within = (search.lower == search.upper) | ((search.lower < x) & (x < search.upper))
    return within.all() & (search.normals @ x < search.bounds - _CLEAR).all()


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update of an inverse information, skipped where the step met no downward curvature."""
    curvature, image = step @ change, inverse @ change
    weight = jnp.where(curvature > 0, 1 / curvature, 0)
    other = weight * ((1 + weight * (change @ image)) / 2 * step - image)
    return inverse + jnp.outer(step, other) + jnp.outer(other, step)
