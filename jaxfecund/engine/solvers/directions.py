"""Newton directions within bounds or linear inequalities, for an information matrix that may not be positive definite.

The information should be scaled to have a diagonal of about 1.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxfecund.engine.tolerances import DEPENDENT, LEAST_CURVATURE, TOUCHING, WELL_CURVED

_PARALLEL = 1e-10  # a cosine that counts as 0


def _one_at_a_time_on_a_cpu(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A decorator that keeps `vmap` from giving LAPACK a batch of matrices.

    jaxlib splits a batch among its threads, and one of them waits for the others. If all of them wait at once, the
    process hangs.
    """
    return wraps(function)(
        lambda matrix: lax.platform_dependent(matrix, cpu=sequential_vmap(function), default=function)
    )


def restricted(information: Array, free: Array) -> Array:
    """The information, with the rows and columns of the identity for the coordinates that are not free."""
    return jnp.where(free & free[:, None], information, np.eye(len(free)))


@_one_at_a_time_on_a_cpu
def is_positive_definite(matrix: Array) -> Array:
    return jnp.isfinite(lax.linalg.cholesky(matrix, symmetrize_input=False)[-1, -1])


@_one_at_a_time_on_a_cpu
def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@_one_at_a_time_on_a_cpu
def inverse_factor(information: Array) -> Array:
    """F with F F' the inverse, by Cholesky's method; NaN unless the information is positive definite."""
    factor = lax.linalg.cholesky(information, symmetrize_input=False)
    return lax.linalg.triangular_solve(factor, np.eye(len(factor)), lower=True, transpose_a=True)


def repaired_factor(information: Array) -> Array:
    """`inverse_factor`, but with the eigenvalues' absolute values unless the matrix is clearly positive definite."""

    def by_eigenvalues() -> Array:
        values, vectors = eigen(information)
        return vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), LEAST_CURVATURE))

    factor = inverse_factor(information)
    return only_if(~((factor**2).sum() < 1 / WELL_CURVED), by_eigenvalues, factor)


def only_if(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Like `lax.cond`, which under `vmap` computes both branches. This loop is skipped unless some lane needs it."""
    return lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), compute()), (condition, otherwise))[1]


class _Progress(NamedTuple):
    """The state of an active-set iteration."""

    direction: Any
    active: Any  # mask of the active constraints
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
    """The face on which the active constraints stay active, from the eigenvectors of their normals' cross-product.

    It returns all the eigenvectors, the mask of those that lie along the face, and the eigenvalues.
    """
    chosen = jnp.where(active[:, None], normals, 0)
    products = chosen.T @ chosen + jnp.diag(~free)
    values, directions = only_if(active.any(), lambda: eigen(products), (products.diagonal(), jnp.eye(len(free))))
    return directions, values < DEPENDENT, values


def constrained_direction(
    gradient: Array, information: Array, free: Array, normals: Array, room: Array
) -> tuple[Array, Array]:
    """Maximise gradient . d - d' information d / 2 with normals @ d <= room, by an active-set method from d = 0.

    The information need be positive definite only along each face that is met (Nocedal and Wright 2006, 16.5). The
    second result says whether the maximum was reached, which at a degenerate corner it may not be.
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
        # At the maximum within a face, release the constraint that has the most negative multiplier.
        slopes = (gradient - information @ d) @ directions
        multipliers = jnp.where(active, normals @ (directions @ jnp.where(along, 0, slopes / values)), 0)
        finished = ~blocked & (multipliers.min() >= -_PARALLEL * jnp.abs(gradient).max())
        changed = number == jnp.where(blocked, reach, multipliers).argmin()
        return _Progress(d, active ^ changed, so_far.count + 1, finished)

    def unfinished(so_far: _Progress) -> Array:
        return ~so_far.finished & (so_far.count < 4 * len(gradient) + 20)

    end = lax.while_loop(unfinished, improve, _Progress(jnp.zeros_like(gradient), touching, 0, False))
    return jnp.where(free, end.direction, 0), end.finished
