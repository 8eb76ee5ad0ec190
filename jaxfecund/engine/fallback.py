"""L-BFGS on an unconstrained scale, for a search that Newton's method could not finish."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.engine.compiling import float64, kernel
from jaxfecund.engine.newton import Searches

_ITERATIONS = 200
_REMOTE = 1e5


def _update(gradient: Any, state: Any, point: Any) -> Any:
    import optax

    return optax.lbfgs(linesearch=None).update(gradient, state, point)


def _bounded(u: np.ndarray, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The point for unconstrained coordinates u, and its derivative: a softplus at each finite bound."""
    x, slope = u * scale, scale.copy()
    for bound, sign in ((lower, 1), (upper, -1)):
        has = np.isfinite(bound)
        beyond = 50 * sign * (bound[has] / scale[has] - u[has])
        x[has] += sign * scale[has] * np.logaddexp(0, beyond) / 50
        slope[has] -= scale[has] * np.exp(-np.logaddexp(0, -beyond))
    return np.clip(x, lower, upper), slope * (lower < upper)


def descend(s: Searches, member: int) -> None:
    """Move the member to the best point that L-BFGS finds. The line search is ours, since it must see the domain."""
    constraints, members = s.constraints[member], np.array([member])
    if (s.unit(member) > _REMOTE * s.scale[member]).sum() > 1:
        # Parameters on a natural scale that run away with their sum held use up the Hessian's digits before the last
        # of the gain is in. No method gets further, so less is asked.
        s.tolerance[member] = max(s.tolerance[member], 1e-6)
        return
    if constraints and len(constraints.equalities[1]):
        return
    import optax

    box = s.lower[member], s.upper[member], s.unit(member)

    def measure(u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        x, slope = _bounded(u, *box)
        if constraints and len(constraints.broken(x)):
            return -np.inf, slope, x
        value, gradient, _ = s.evaluate(members, x[None])
        return value[0], gradient[0] * slope, x

    u = s.x[member] / box[2]
    value, gradient, x = measure(u)
    with float64():
        state = optax.lbfgs(linesearch=None).init(u)
        for _ in range(_ITERATIONS if np.isfinite(value) else 0):
            move, state = kernel(_update, s.objective.team.platform)(-gradient, state, u)
            move = np.asarray(move) if gradient @ np.asarray(move) > 0 else gradient
            move = move / max(1, np.abs(move).max())
            for length in 0.35 ** np.arange(20):
                trial = measure(u + length * move)
                if trial[0] > value + 1e-4 * length * (gradient @ move):
                    break
            else:
                break
            u, (value, gradient, x) = u + length * move, trial
    if value > s.value[member]:
        s.x[member], s.value[member] = x, value
