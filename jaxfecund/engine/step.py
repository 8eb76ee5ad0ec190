"""The Newton step, jitted and batched."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine.compiling import float64, kernel
from jaxfecund.engine.devices import Team

FLOOR = 1e-14  # of an eigenvalue, where the diagonal is 1


class Step(NamedTuple):
    direction: np.ndarray
    weakest: np.ndarray  # the information's smallest eigenvalue over the free parameters, with its diagonal made 1
    root: np.ndarray  # root @ root.T is the inverse of the repaired information


def _step(gradient: Array, information: Array, free: Array) -> Array:
    """Where the information is not positive definite, its eigenvalues' sizes stand in for them."""
    unit = free / jnp.sqrt(jnp.where(free > 0, jnp.abs(jnp.diagonal(information)), 1))
    values, vectors = jnp.linalg.eigh(information * jnp.outer(unit, unit) + jnp.diag(1 - free), symmetrize_input=False)
    root = unit[:, None] * vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), FLOOR))
    return jnp.vstack([root, (root * (gradient[:, None] * root).sum(0)).sum(1), values])


def _steps(packed: Array) -> Array:
    return jax.vmap(_step)(packed[:, -2], packed[:, :-2], packed[:, -1])


def newton_step(gradient: np.ndarray, information: np.ndarray, free: np.ndarray, team: Team) -> Step:
    """Steps for a batch, each over its own free parameters. Few shapes are compiled, and all models share them."""
    count, size = gradient.shape
    width = -(-size // 8) * 8
    batch = 1 if count <= 3 or size > 64 else team.lanes
    packed = np.zeros((-(-count // batch) * batch, width + 2, width))
    packed[:count, :size, :size], packed[:count, -2, :size], packed[:count, -1, :size] = information, gradient, free
    function = kernel(_steps, team.platform)
    with float64(), jax.default_device(team.workers[0]):
        results = np.concatenate([function(packed[k : k + batch]) for k in range(0, count, batch)])[:count]
    return Step(results[:, -2, :size], results[:, -1, 0], results[:, :size])
