"""Several factors, or one that changes within a unit: Laplace's approximation.

    log L = F(u) - a' D a / 2 - log det(I + D H) / 2,   at the mode u = D a

F has each couple's own effect integrated out exactly. Only the groups' effects, on which there is far more information,
are approximated.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.groups.modes import Given, Mode, Passes, Precision, totals
from jaxfecund.engine.packing import power_of_two
from jaxfecund.memory import check_memory


class Inverse(NamedTuple):
    """K = (I + D H)^-1, as diag(diagonal) + left @ right.T."""

    diagonal: Any  # 0 but for the groups that are apart
    left: Any  # K's own columns for the other groups
    right: Any  # whose rows for those groups are the identity

    @staticmethod
    def of(precision: Precision) -> Inverse:
        apart, roots = precision.grouping.apart, precision.roots
        diagonal, right = np.zeros(len(apart)), np.empty(precision.inverse_columns.shape)
        diagonal[apart], right[apart], right[~apart] = (
            1 / precision.diagonal,
            -precision.multipliers,
            np.eye((~apart).sum()),
        )
        ratios = roots[:, None] / roots[~apart]
        return Inverse(diagonal, precision.inverse_columns * ratios, right / ratios)


class Expansion(NamedTuple):
    """F, its slopes and H, each to first order about the mode. Arrays are padded with zeros to a few sizes."""

    gradient: Any
    inverse: Inverse
    # By group.
    a: Any
    u: Any
    slopes: Any
    cross: Any
    variances: Any
    variance_slopes: Any  # (groups, parameters): 1 for the group's own variance
    # By entry of H.
    rows: Any
    columns: Any
    above: Any  # K at (column, row)
    below: Any  # K at (row, column); 0 on the diagonal, which counts once
    curvature: Any
    curvature_slopes: Any  # in the parameters
    # The slopes of H in the effects, as a list: of this entry, in that group's effect.
    entry: Any
    group: Any
    third: Any


def log_marginal(change: Array, more_slopes: Array, more_curvature: Array, at: Expansion) -> tuple[Array, Any]:
    """The approximation, up to a constant, with the parameters changed; and the mode and H there.

    The second and third arguments are zeros. The derivatives in them say how much the slopes and H matter.
    """
    variances, mirrored = at.variances + at.variance_slopes @ change, at.rows != at.columns

    def times_h(vector: Array) -> Array:
        above = jnp.zeros(len(vector)).at[at.rows].add(at.curvature * vector[at.columns])
        return above.at[at.columns].add(mirrored * at.curvature * vector[at.rows])

    # At the mode, a equals the slopes. Two Newton steps from the old mode give the new one's first two derivatives.
    a = at.a
    for _ in range(2):
        slopes = at.slopes + more_slopes + at.cross @ change - times_h(variances * a - at.u)
        a += (slopes - a) * at.inverse.diagonal + at.inverse.right @ ((slopes - a) @ at.inverse.left)
    moved = variances * a - at.u
    curvature = at.curvature + more_curvature + at.curvature_slopes @ change
    curvature = curvature.at[at.entry].add(at.third * moved[at.group])

    # To first order, log det(I + D H) changes as the trace of K D H.
    trace = curvature @ (at.above * variances[at.rows] + at.below * variances[at.columns])
    trace -= at.curvature @ (at.above * at.variances[at.rows] + at.below * at.variances[at.columns])
    return at.gradient @ change + at.slopes @ moved - (variances * a) @ a / 2 - trace / 2, (moved, curvature)


def _derivatives(at: Expansion) -> tuple[Any, ...]:
    """The compiled function: the value, the gradients in all three arguments, and derivatives in the parameters."""
    zeros = jnp.zeros_like(at.gradient), jnp.zeros_like(at.slopes), jnp.zeros_like(at.curvature)

    def gradients(change: Array) -> tuple[Any, Any]:
        (value, found), slopes = jax.value_and_grad(log_marginal, (0, 1, 2), has_aux=True)(change, *zeros[1:], at)
        return (slopes[0], *found), (value, *slopes)

    return jax.jacfwd(gradients, has_aux=True)(zeros[0])


class Laplace:
    """The integral, for one search."""

    tolerance = 1e-7  # of the mode

    def __init__(self) -> None:
        self.passes: Passes | None = None

    def __call__(self, given: Given, mode: Mode) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient and its Hessian."""
        groups, entries, inverse = len(mode.a), len(given.grouping.rows), Inverse.of(mode.precision)
        check_memory(2 * inverse.left.size * given.moving.sum())
        derivatives, (value, *slopes) = kernel(_derivatives, "cpu")(_expansion(given, mode, inverse))
        hessian, moves, changes = map(np.array, derivatives)
        gradient, by_slope, by_entry = map(np.asarray, slopes)
        hessian += _second_order_of_determinant(given, mode, inverse, changes[:entries])
        hessian += self._curvature(given, mode, moves[:groups], by_slope[:groups], by_entry[:entries])
        return mode.local.value + float(value) - mode.precision.log_determinant / 2, gradient, hessian

    def _curvature(
        self, given: Given, mode: Mode, moves: np.ndarray, by_slope: np.ndarray, by_entry: np.ndarray
    ) -> np.ndarray:
        """The Hessians of F, of its slopes and of H, each weighted by how much it matters.

        They are taken as the mode `moves` with the parameters, so each parameter has a column that moves the effects.
        """
        grouping, size = given.grouping, len(given.moving)
        self.passes = self.passes or Passes(grouping.sample, 4 + size, given.workers)
        matrix = np.vstack([np.eye(size), np.zeros((4, size)), np.eye(size)]) * given.moving
        effects, slopes, *moving = grouping.by_element(np.vstack([mode.local.u, by_slope, moves.T]))[:, None]
        hessian = np.zeros((size, size))
        for s, indicator in enumerate(grouping.indicators):
            # The weighted entries that join slot s to itself and to later slots are one mixed derivative.
            by_slot = np.zeros(grouping.groups.shape)
            for t in range(s, grouping.slots):
                by_slot[:, t] = -by_entry[grouping.entries[s, t]]
            partners = by_slot[grouping.owner, grouping.slot_of_elements].sum(0)[None]
            first = s == 0  # which all units take part in, and which carries F and its slopes too
            columns = [effects, indicator, partners, slopes if first else 0 * slopes, *moving]
            weights = given.weights if first else given.weights * (grouping.filled > s)
            plain, mixed = self.passes.hessian(
                given.parameters, columns, weights[None], matrix, given.workers, (1, 2, 3)
            )
            hessian += mixed + plain if first else mixed
        return hessian


def _expansion(given: Given, mode: Mode, inverse: Inverse) -> Expansion:
    grouping, local, size = given.grouping, mode.local, len(given.moving)
    curvature_slopes, listed = np.zeros((len(grouping.rows), size)), []
    for (s, t), entry in grouping.entries.items():
        third = -given.slopes(local.u, s, t)[1]
        curvature_slopes += totals(entry, third[:, :size], len(grouping.rows))
        unit, slot = np.nonzero((grouping.filled[:, None] > t) & (grouping.filled[:, None] > np.arange(grouping.slots)))
        listed.append((entry[unit], grouping.groups[unit, slot], third[unit, size + slot]))
    by_group = mode.a, local.u, local.slopes, local.cross, given.variances, np.eye(size)[grouping.variances]
    rows, columns, symmetric = grouping.rows, grouping.columns, mode.precision.inverse_entries
    ratios = mode.precision.roots[columns] / mode.precision.roots[rows]
    by_entry = (
        rows,
        columns,
        symmetric * ratios,
        symmetric / ratios * (rows != columns),
        local.curvature,
        curvature_slopes,
    )
    by_list = map(np.concatenate, zip(*listed, strict=True))
    inverse = Inverse(_padded(inverse.diagonal), *(_padded(_padded(part.T).T) for part in inverse[1:]))
    gradient = given.slopes(local.u)[1][:, :size].sum(0)
    return Expansion._make([gradient, inverse, *map(_padded, (*by_group, *by_entry, *by_list))])


def _padded(array: np.ndarray) -> np.ndarray:
    """With zeros, to one of four lengths in each doubling, so that like studies share the kernel."""
    step = max(power_of_two(len(array)) // 8, 64)
    return np.concatenate([array, np.zeros((-len(array) % step, *array.shape[1:]), array.dtype)])


def _second_order_of_determinant(given: Given, mode: Mode, inverse: Inverse, changes: np.ndarray) -> np.ndarray:
    """What the Hessian of -log det(I + D H) / 2 has beyond the trace's: tr(K X K Y) / 2.

    X and Y are the derivatives of D H in two parameters, and `changes` are those of H's entries. The products are of
    sparse matrices, which XLA does not have.
    """
    grouping, moving, apart = given.grouping, np.flatnonzero(given.moving), given.grouping.apart
    h, diagonal, right = grouping.matrix(mode.local.curvature), inverse.diagonal[apart], inverse.right[apart]

    def products(place: int) -> tuple[np.ndarray, ...]:
        """The parts of X that meet K's diagonal part on both sides, on one side, on the other, and on neither."""
        x = grouping.matrix(changes[:, place]) * given.variances[:, None]
        x = (x + h * own[:, None] if (own := grouping.variances == place).any() else x).tocsr()
        after, before = x @ inverse.left, x.T[apart] @ inverse.right
        between = after[~apart] + right.T @ after[apart]
        return diagonal * x.diagonal()[apart], diagonal[:, None] * after[apart], before, between

    traces = np.zeros((len(given.moving),) * 2)
    if len(moving):
        both, after, before, between = map(np.array, zip(*given.workers.map(products, moving.tolist()), strict=True))
        one_side, neither = (
            np.tensordot(after, before, ((1, 2), (1, 2))),
            np.tensordot(between, between, ((1, 2), (2, 1))),
        )
        traces[np.ix_(moving, moving)] = both @ both.T + one_side + one_side.T + neither
    return traces / 2
