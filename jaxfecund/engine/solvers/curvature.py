"""Solving with an information matrix that may not be positive definite. Its diagonal should be about 1."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxfecund.engine.tolerances import LEAST_CURVATURE, WELL_CURVED


def _one_at_a_time_on_a_cpu(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """For a function that calls LAPACK, which must never be given a batch of matrices.

    jaxlib splits a batch among its threads, and one of them waits for the others. If all wait at once, the process
    hangs for ever.
    """
    return wraps(function)(
        lambda matrix: lax.platform_dependent(matrix, cpu=sequential_vmap(function), default=function)
    )


def restricted(information: Array, free: Array) -> Array:
    """With the identity's rows and columns in place of those that are not free."""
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
    """The same, but where the information is not clearly positive definite its eigenvalues' sizes stand in for them."""

    def by_eigenvalues() -> Array:
        values, vectors = eigen(information)
        return vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), LEAST_CURVATURE))

    factor = inverse_factor(information)
    return only_if(~((factor**2).sum() < 1 / WELL_CURVED), by_eigenvalues, factor)


def only_if(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """As `lax.cond`, which under `vmap` always computes. A loop of one turn is skipped unless some lane needs it."""
    return lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), compute()), (condition, otherwise))[1]
