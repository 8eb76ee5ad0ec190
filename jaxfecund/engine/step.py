"""The Newton step, jitted and batched."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.compiling import float64, kernel
from jaxfecund.engine.devices import Team

FLOOR = 1e-14  # of an eigenvalue, where the diagonal is 1
SOUND = 1e-5  # an eigenvalue above which a direction is well curved


class Step(NamedTuple):
    direction: np.ndarray
    weakest: np.ndarray  # the smallest eigenvalue where the diagonal is 1; above `SOUND`, only a lower bound on it
    root: np.ndarray  # root @ root.T is the inverse of the repaired information


def _step(gradient: Array, information: Array) -> Array:
    """The root of the inverse, and under it the step. They are NaN unless the information is positive definite."""
    factor = lax.linalg.cholesky(information, symmetrize_input=False)
    right = jnp.vstack([np.eye(len(gradient)), gradient])
    solved = lax.linalg.triangular_solve(factor, right, lower=True, transpose_a=True)
    return jnp.vstack([solved[:-1], (solved[:-1] * solved[-1]).sum(1)])


def _steps(packed: Array) -> Array:
    return jax.vmap(_step)(packed[:, -1], packed[:, :-1])


def newton_step(gradient: np.ndarray, information: np.ndarray, free: np.ndarray, team: Team) -> Step:
    """Steps for a batch, each over its own free parameters. Few shapes are compiled, and all models share them."""
    count, size = gradient.shape
    width = -(-size // 8) * 8
    batch = 1 if count <= 3 or size > 64 else team.lanes * (1 if count <= 2 * team.lanes else 4)
    unit = free / np.sqrt(np.where(free, np.abs(information.diagonal(0, 1, 2)), 1))
    packed = np.zeros((-(-count // batch) * batch, width + 1, width))
    packed[:count, :size, :size] = information * unit[:, None] * unit[..., None]
    packed[:count, -1, :size] = gradient * unit
    diagonal = packed.reshape(len(packed), -1)[:, : width * width : width + 1]
    diagonal[diagonal == 0] = 1
    function = kernel(_steps, team.platform)
    with float64(), jax.default_device(team.workers[0]):
        results = np.concatenate([function(packed[k : k + batch]) for k in range(0, count, batch)])
    root, direction = results[:count, :size, :size], results[:count, -1, :size]
    weakest = 1 / np.einsum("bij,bij->b", root, root)
    if len(doubtful := np.flatnonzero(~(weakest > SOUND))):
        values, vectors = np.linalg.eigh(np.nan_to_num(packed[doubtful, :size, :size]))
        # Where the information is not positive definite, its eigenvalues' sizes stand in for them.
        root[doubtful] = repaired = vectors / np.sqrt(np.maximum(np.abs(values), FLOOR))[:, None]
        direction[doubtful] = (repaired @ (packed[doubtful, -1:, :size] @ repaired).swapaxes(1, 2))[..., 0]
        weakest[doubtful] = values[:, 0]
    return Step(direction * unit, weakest, root * unit[..., None])
