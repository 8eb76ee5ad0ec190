"""Newton directions that respect bounds, and linear inequalities. The information's diagonal should be about 1."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.solvers.curvature import eigen, only_if, repaired_factor, restricted
from jaxfecund.engine.tolerances import TOUCHING

_DEPENDENT = 1e-13  # an eigenvalue of the unit normals' cross-product that counts as 0
_PARALLEL = 1e-10  # a cosine that counts as 0


class _Progress(NamedTuple):
    direction: Any
    active: Any  # mask of the constraints that it rests on
    count: Any
    finished: Any


def leads_out(direction: Array, at_lower: Array, at_upper: Array) -> Array:
    return (at_lower & (direction < 0)) | (at_upper & (direction > 0))


def projected_direction(gradient: Array, information: Array, free: Array, at_lower: Array, at_upper: Array) -> Array:
    """The Newton direction, with each coordinate held on its bound if the gradient or the direction leads out."""

    def improve(so_far: _Progress) -> _Progress:
        held = so_far.active | leads_out(so_far.direction, at_lower, at_upper)
        factor = repaired_factor(restricted(information, ~held))
        direction = jnp.where(held, 0, factor @ (jnp.where(held, 0, gradient) @ factor))
        return _Progress(direction, held, None, ~leads_out(direction, at_lower, at_upper).any())

    return lax.while_loop(lambda so_far: ~so_far.finished, improve, _Progress(gradient, ~free, None, False)).direction


def face(normals: Array, active: Array, free: Array) -> tuple[Array, Array, Array]:
    """Orthonormal directions, the mask of those that stay on the active constraints, and their eigenvalues."""
    chosen = jnp.where(active[:, None], normals, 0)
    products = chosen.T @ chosen + jnp.diag(~free)
    values, directions = only_if(active.any(), lambda: eigen(products), (products.diagonal(), jnp.eye(len(free))))
    return directions, values < _DEPENDENT, values


def constrained_direction(
    gradient: Array, information: Array, free: Array, normals: Array, room: Array
) -> tuple[Array, Array]:
    """Maximise gradient . d - d' information d / 2 with normals @ d <= room, by an active-set method from d = 0.

    The information need be positive definite only along each face that is met (Nocedal and Wright 2006, 16.5).
    The second result says whether it got there, which on a degenerate corner it may not.
    """
    normals = jnp.where(free, normals, 0)
    lengths = jnp.linalg.norm(normals, axis=1)
    real = (lengths > _PARALLEL) & jnp.isfinite(room)
    normals = jnp.where(real[:, None], normals / lengths[:, None], 0)
    touching = real & (room < TOUCHING)
    room, number = jnp.where(real, jnp.maximum(room, 0) / lengths, jnp.inf), np.arange(len(room))

    def improve(so_far: _Progress) -> _Progress:
        d, active = so_far.direction, so_far.active
        directions, along, values = face(normals, active, free)
        factor = repaired_factor(restricted(directions.T @ information @ directions, along))
        factor = jnp.where(along, directions, 0) @ factor
        move = factor @ ((gradient - information @ d) @ factor)
        # Go as far as the first constraint in the way, which becomes active.
        rates = normals @ move
        closing = ~active & (rates > _PARALLEL * jnp.linalg.norm(move))
        reach = jnp.where(closing, jnp.maximum(room - normals @ d, 0) / rates, jnp.inf)
        blocked = reach.min() < 1
        d += jnp.minimum(reach.min(), 1) * move
        # At the top of a face, let go of the constraint that pulls hardest the wrong way.
        slopes = (gradient - information @ d) @ directions
        multipliers = jnp.where(active, normals @ (directions @ jnp.where(along, 0, slopes / values)), 0)
        finished = ~blocked & (multipliers.min() >= -_PARALLEL * jnp.abs(gradient).max())
        changed = number == jnp.where(blocked, reach, multipliers).argmin()
        return _Progress(d, active ^ changed, so_far.count + 1, finished)

    def unfinished(so_far: _Progress) -> Array:
        return ~so_far.finished & (so_far.count < 4 * len(gradient) + 20)

    end = lax.while_loop(unfinished, improve, _Progress(jnp.zeros_like(gradient), touching, 0, False))
    return jnp.where(free, end.direction, 0), end.finished
