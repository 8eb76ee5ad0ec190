"""The log-likelihood with the groups' effects integrated out, its derivatives, and the estimates of those effects.

If every unit is in one group, each group's effect is integrated by Gauss-Hermite quadrature around its mode. The result
hardly depends on where the nodes are, so they are held still while it is differentiated.

With several factors, or one that changes within a unit, Laplace's approximation is used:

    log L = F(u) - a' D a / 2 - log det(I + D H) / 2,   at the mode u = D a

Each integral is a JAX function of sums over the data, such as a group's log-likelihood. So its Hessian has two parts,
both found by autodiff. One is the function's own Hessian, with those sums taken as linear in the parameters. The other
is the sums' Hessians, weighted by the function's gradient in them, which takes a pass over the data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import eval_hermitenorm, roots_hermitenorm

from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.modes import Conditional, Membership, Mode, Passes, Precision, find_mode, totals
from jaxfecund.engine.objective import Evaluation
from jaxfecund.engine.packing import power_of_two
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.solvers.loop import Search
from jaxfecund.memory import check_memory

_COUNTS = 4, 7, 12, 21, 37, 65, 115  # numbers of nodes to try; one is enough if it agrees with the one before
_AGREEMENT = 1e-4  # the difference, in every group's log-likelihood, within which two counts agree
_CLOSE_AGREEMENT = 1e-7  # after so close an agreement, the next placing of the nodes first tries fewer
# The nodes stay where they are until a mode has moved by so many standard deviations. A search therefore ends on a
# smooth function.
_MOVED = 0.05
_SMALL_VARIANCE = 1e-3  # if variance times information is below this, the nodes are placed as if it were this
_GROUPS_PER_CALL, _MOST_SCORES = 128, 2**22  # the groups in one call of the kernel, and the most scores in memory


# Gauss-Hermite quadrature.


class Nodes(NamedTuple):
    """Each group's nodes, which are centre + scale * z. `small` marks the groups whose variance is nearly 0."""

    centre: np.ndarray
    scale: np.ndarray
    small: np.ndarray

    @staticmethod
    def about(mode: Mode, variances: np.ndarray) -> Nodes:
        least = _SMALL_VARIANCE / (1 + np.abs(mode.local.curvature) + mode.local.slopes**2)
        small = variances < least
        scale = np.where(small, np.sqrt(least), mode.precision.se)
        return Nodes(np.where(small, 0, variances * mode.a), scale, small)

    def are_near(self, other: Nodes) -> bool:
        moved = np.abs(self.centre - other.centre) + np.abs(self.scale - other.scale)
        return bool(((moved < _MOVED * self.scale) & (self.small == other.small)).all())

    def at(self, count: int) -> np.ndarray:
        """The nodes of the rule with `count` of them, as (count, groups)."""
        return self.centre + self.scale * _rule(count)[0][:, None]


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for a standard normal."""
    z, weights = roots_hermitenorm(count)
    return z, weights / weights.sum()


def log_integral(logliks: Array, variance: Array, nodes: Nodes) -> Array:
    """One group's marginal log-likelihood, log ∫ L(u) N(u; 0, variance) du, from log L at its nodes."""
    z, weights = _rule(len(logliks))
    # The normal density has no derivative at a variance of 0. Near 0 it is therefore written as the density at the
    # nodes' own variance, `base`, times a series in Hermite polynomials that corrects it to the true variance.
    base = jnp.where(nodes.small, nodes.scale**2, variance)
    excess, series = jnp.where(nodes.small, variance / nodes.scale**2 - 1, 0) / 2, jnp.zeros(len(z))
    for n in (3, 2, 1, 0):
        series = series * excess + eval_hermitenorm(2 * n, z) / factorial(n)
    u = nodes.centre + nodes.scale * z
    terms = logliks + np.log(weights) + z**2 / 2 - u**2 / (2 * base) + jnp.log(nodes.scale**2 / base) / 2
    top = jax.lax.stop_gradient(terms.max())
    return top + jnp.log(jnp.exp(terms - top) @ series)


def _integrals(logliks: Array, scores: Array, variance: Array, nodes: Nodes) -> tuple[Array, ...]:
    """The kernel. For each group: its log-likelihood, gradient and Hessian, and each node's posterior share.

    The first parameter is the variance. `logliks` are taken as linear in the others, with the slopes `scores`.
    """

    def one(logliks: Array, scores: Array, nodes: Nodes) -> tuple[Array, ...]:
        def moved(change: Array) -> Array:
            return log_integral(logliks + scores @ change, variance + change[0], nodes)

        none = jnp.zeros(scores.shape[1])
        value, shares = jax.value_and_grad(log_integral)(logliks, variance, nodes)
        hessian, gradient = jax.jacfwd(lambda change: (jax.grad(moved)(change),) * 2, has_aux=True)(none)
        return value, gradient, hessian, shares

    return jax.vmap(one)(logliks, scores, nodes)


class Quadrature:
    """The integral by quadrature, for one search. It keeps its nodes from one point of the search to the next.

    If it is `rough`, it uses the fewest nodes without checking them, which is good enough to find a starting point.
    """

    tolerance = 1e-3  # for the modes, which need little accuracy since they only place the nodes

    def __init__(self, rough: bool) -> None:
        self.rough = rough
        self.nodes: Nodes | None = None
        # Indices in `_COUNTS`: of the present number of nodes, and of the first to try when the nodes next move.
        self.count_index = self.first_index = 1

    def __call__(self, given: Conditional, mode: Mode) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient and its Hessian."""
        nodes = Nodes.about(mode, given.variances)
        if self.rough:
            values, gradient, hessian, shares = _integrated(given, nodes, _COUNTS[0])
        elif self.nodes is not None and nodes.are_near(self.nodes):
            nodes = self.nodes
            values, gradient, hessian, shares = _integrated(given, nodes, _COUNTS[self.count_index])
        else:
            values = _integrated(given, nodes, _COUNTS[self.first_index - 1], derivatives=False)[0]
            for count_index in range(self.first_index, len(_COUNTS)):
                before, (values, gradient, hessian, shares) = values, _integrated(given, nodes, _COUNTS[count_index])
                if (gap := np.abs(values - before).max()) < _AGREEMENT:
                    break
            self.nodes, self.count_index = nodes, count_index
            self.first_index = max(count_index - 1, 1) if gap < _CLOSE_AGREEMENT else count_index

        grouping, u = given.grouping, nodes.at(len(shares))
        matrix = np.eye(grouping.passes.size, len(given.moving)) * given.moving
        for portion in _portions(given, len(u)):
            columns = [grouping.by_element(u[portion]), *grouping.indicators]
            weights = shares[portion].take(grouping.groups[:, 0], 1) * given.weights
            hessian += grouping.passes.hessian(given.parameters, columns, weights, matrix, given.workers)[0]
        return values.sum(), gradient, hessian


def _portions(given: Conditional, count: int) -> list[slice]:
    """Slices of the nodes, each small enough for its scores to fit in memory."""
    step = max(_MOST_SCORES // (len(given.grouping.owner) + len(given.weights) * len(given.moving)), 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _integrated(given: Conditional, nodes: Nodes, count: int, derivatives: bool = True) -> tuple[np.ndarray, ...]:
    """Integrate on `count` nodes for each group.

    It returns each group's log-likelihood, their sum's gradient, the first part of its Hessian, and each node's
    posterior share.
    """
    grouping, size, u = given.grouping, len(given.moving), nodes.at(count)
    groups, live = u.shape[1], given.weights > 0
    wanted = np.flatnonzero(given.moving[:-1] & derivatives)
    matrix = np.eye(grouping.passes.size)[:, wanted]
    # So that few kernels are needed, the groups are padded with repeats, and the scores with zeros.
    sums = np.zeros((groups, count, 8 * (1 + size // 8)))
    for portion in _portions(given, count):
        columns = [grouping.by_element(u[portion]), *grouping.indicators]
        found = grouping.passes.by_unit(given.parameters, columns, matrix, given.workers)
        for node, values, scores in zip(range(count)[portion], *found, strict=True):
            terms = np.where(live, np.vstack([values, scores.T]), 0) * given.weights
            sums[:, node, : len(terms)] = totals(grouping.groups[:, 0], terms.T, groups)
    possible = np.all(np.isfinite(sums), 2)  # A far node may overflow, where the likelihood is 0 anyway.
    logliks, scores = np.where(possible, sums[..., 0], -np.inf), np.where(possible[..., None], sums, 0)
    scores[..., 0] = 0

    function, parts = kernel(_integrals, "cpu"), []
    for first in range(0, groups, _GROUPS_PER_CALL):
        batch = np.arange(first, first + _GROUPS_PER_CALL) % groups
        results = function(logliks[batch], scores[batch], given.variances[0], Nodes(*(part[batch] for part in nodes)))
        values, gradients, hessians, shares = (np.asarray(part)[: groups - first] for part in results)
        parts.append((values, gradients.sum(0)[None], hessians.sum(0)[None], shares))
    values, gradients, hessians, shares = map(np.concatenate, zip(*parts, strict=True))
    places = np.eye(scores.shape[2], 1 + len(wanted)) @ np.eye(size)[[-1, *wanted]]
    return values, gradients.sum(0) @ places, places.T @ hessians.sum(0) @ places, shares.T


# Laplace's approximation.


class Inverse(NamedTuple):
    """K = (I + D H)^-1, stored as diag(diagonal) + left @ right.T."""

    diagonal: Any  # 0 except for the `disjoint` groups
    left: Any  # K's columns for the other groups
    right: Any  # its rows for those other groups are the identity

    @staticmethod
    def of(precision: Precision) -> Inverse:
        disjoint, roots = precision.grouping.disjoint, precision.roots
        diagonal, right = np.zeros(len(disjoint)), np.empty(precision.inverse_columns.shape)
        diagonal[disjoint] = 1 / precision.diagonal
        right[disjoint], right[~disjoint] = -precision.multipliers, np.eye((~disjoint).sum())
        ratios = roots[:, None] / roots[~disjoint]
        return Inverse(diagonal, precision.inverse_columns * ratios, right / ratios)


class Expansion(NamedTuple):
    """F, its gradient in u and H, each to first order around the mode. Arrays are padded with zeros to a few sizes."""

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
    curvature_slopes: Any  # its derivatives in the parameters
    # The derivatives of H in the effects, as a sparse list. `third` is that of this `entry` in this `group`'s effect.
    entry: Any
    group: Any
    third: Any


def log_marginal(change: Array, more_slopes: Array, more_curvature: Array, at: Expansion) -> tuple[Array, Any]:
    """Laplace's approximation, up to a constant, after a `change` in the parameters. Also the mode's move, and H.

    `more_slopes` and `more_curvature` are zeros that are added to F's gradient and to H. The derivatives in them are
    the weights for the second part of the Hessian.
    """
    variances, mirrored = at.variances + at.variance_slopes @ change, at.rows != at.columns

    def times_h(vector: Array) -> Array:
        above = jnp.zeros(len(vector)).at[at.rows].add(at.curvature * vector[at.columns])
        return above.at[at.columns].add(mirrored * at.curvature * vector[at.rows])

    # At the mode, a equals F's gradient. Two Newton steps from the old mode get the new mode's first two derivatives
    # right.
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
    """The kernel. It gives `log_marginal` and its gradients, after the Jacobians of its gradient, the mode and H."""
    zeros = jnp.zeros_like(at.gradient), jnp.zeros_like(at.slopes), jnp.zeros_like(at.curvature)

    def gradients(change: Array) -> tuple[Any, Any]:
        (value, found), slopes = jax.value_and_grad(log_marginal, (0, 1, 2), has_aux=True)(change, *zeros[1:], at)
        return (slopes[0], *found), (value, *slopes)

    return jax.jacfwd(gradients, has_aux=True)(zeros[0])


class Laplace:
    """The integral by Laplace's approximation, for one search."""

    tolerance = 1e-7  # for the mode

    def __init__(self) -> None:
        self.passes: Passes | None = None

    def __call__(self, given: Conditional, mode: Mode) -> tuple[float, np.ndarray, np.ndarray]:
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
        self, given: Conditional, mode: Mode, moves: np.ndarray, by_slope: np.ndarray, by_entry: np.ndarray
    ) -> np.ndarray:
        """The second part of the Hessian: those of F, of its gradient in u and of H, under their weights.

        The mode `moves` with the parameters, so each parameter gets a design column that moves the effects with it.
        """
        grouping, size = given.grouping, len(given.moving)
        self.passes = self.passes or Passes(grouping.sample, 4 + size, given.workers)
        matrix = np.vstack([np.eye(size), np.zeros((4, size)), np.eye(size)]) * given.moving
        effects, slopes, *moving = grouping.by_element(np.vstack([mode.local.u, by_slope, moves.T]))[:, None]
        hessian = np.zeros((size, size))
        for s, indicator in enumerate(grouping.indicators):
            # The weighted sum of the entries that pair slot s with itself and with later slots is one mixed derivative.
            by_slot = np.zeros(grouping.groups.shape)
            for t in range(s, grouping.slots):
                by_slot[:, t] = -by_entry[grouping.entries[s, t]]
            partners = by_slot[grouping.owner, grouping.slot_of_elements].sum(0)[None]
            first = s == 0  # Every unit has a first slot, so its pass also gives the terms of F and of F's gradient.
            columns = [effects, indicator, partners, slopes if first else 0 * slopes, *moving]
            weights = given.weights if first else given.weights * (grouping.filled > s)
            plain, mixed = self.passes.hessian(
                given.parameters, columns, weights[None], matrix, given.workers, (1, 2, 3)
            )
            hessian += mixed + plain if first else mixed
        return hessian


def _expansion(given: Conditional, mode: Mode, inverse: Inverse) -> Expansion:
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
    above, below = symmetric * ratios, symmetric / ratios * (rows != columns)
    by_entry = rows, columns, above, below, local.curvature, curvature_slopes
    by_list = map(np.concatenate, zip(*listed, strict=True))
    inverse = Inverse(_padded(inverse.diagonal), *(_padded(_padded(part.T).T) for part in inverse[1:]))
    gradient = given.slopes(local.u)[1][:, :size].sum(0)
    return Expansion._make([gradient, inverse, *map(_padded, (*by_group, *by_entry, *by_list))])


def _padded(array: np.ndarray) -> np.ndarray:
    """Pad with zeros to one of four lengths in each doubling, so that similar studies share the kernel."""
    step = max(power_of_two(len(array)) // 8, 64)
    return np.concatenate([array, np.zeros((-len(array) % step, *array.shape[1:]), array.dtype)])


def _second_order_of_determinant(given: Conditional, mode: Mode, inverse: Inverse, changes: np.ndarray) -> np.ndarray:
    """The term tr(K X K Y) / 2 in the Hessian of -log det(I + D H) / 2, which `log_marginal` leaves out.

    X and Y are the derivatives of D H in two parameters, and `changes` are the derivatives of H's entries. The products
    are of sparse matrices, which XLA does not have, so SciPy does them.
    """
    grouping, moving, disjoint = given.grouping, np.flatnonzero(given.moving), given.grouping.disjoint
    h, diagonal, right = grouping.matrix(mode.local.curvature), inverse.diagonal[disjoint], inverse.right[disjoint]

    def products(place: int) -> tuple[np.ndarray, ...]:
        """The parts of X that meet K's diagonal part on both sides, on one side, on the other, and on neither."""
        x = grouping.matrix(changes[:, place]) * given.variances[:, None]
        if (has_this_variance := grouping.variances == place).any():
            x = x + h * has_this_variance[:, None]
        x = x.tocsr()
        after, before = x @ inverse.left, x.T[disjoint] @ inverse.right
        between = after[~disjoint] + right.T @ after[disjoint]
        return diagonal * x.diagonal()[disjoint], diagonal[:, None] * after[disjoint], before, between

    traces = np.zeros((len(given.moving),) * 2)
    if len(moving):
        both, after, before, between = map(np.array, zip(*given.workers.map(products, moving.tolist()), strict=True))
        one_side = np.tensordot(after, before, ((1, 2), (1, 2)))
        neither = np.tensordot(between, between, ((1, 2), (2, 1)))
        traces[np.ix_(moving, moving)] = both @ both.T + one_side + one_side.T + neither
    return traces / 2


_OFFSET = 0.02  # about the sampling variance of one group's estimated effect


class Marginal:
    """A problem's marginal log-likelihood under some weights. It keeps its nodes and its mode between calls."""

    def __init__(self, prepared: Prepared, weights: np.ndarray, workers: Workers, rough: bool = False) -> None:
        prepared.grouping = prepared.grouping or Membership(prepared.conditioned.sample, workers)
        self.grouping, self.weights, self.workers = prepared.grouping, weights[prepared.grouping.order], workers.local
        self.integral = Quadrature(rough) if self.grouping.nested else Laplace()

    def __call__(self, parameters: np.ndarray, directions: np.ndarray) -> Evaluation:
        """Evaluate it at these parameters of the conditioned sample, with derivatives along `directions`' columns."""
        given, size = self.given(parameters, np.any(directions, 1)), directions.shape[1]
        value, gradient, information = -np.inf, np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):  # A trial point may lie outside the domain.
            if (mode := find_mode(given, self.integral.tolerance)) is not None:
                value, gradient, hessian = self.integral(given, mode)
                gradient, information = gradient @ directions, -directions.T @ (hessian + hessian.T) @ directions / 2
        return Evaluation(np.float64(value), gradient, information, np.float64(np.inf), np.zeros(size))

    def given(self, parameters: np.ndarray, moving: np.ndarray) -> Conditional:
        return Conditional(self.grouping, parameters, moving, self.weights, self.workers)


def _sample_parameters(prepared: Prepared, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn the problem's parameters into the conditioned sample's, and give the Jacobian. Infinities are kept."""
    finite, jacobian = np.isfinite(values), np.linalg.solve(prepared.matrix.T, prepared.conditioned.to_sample.T).T
    parameters = np.where(finite, jacobian @ np.where(finite, values, 0), values)
    variances = slice(-len(prepared.sample.effects[1].sizes), None)  # type: ignore[index]
    parameters[variances] = values[variances]  # exactly, since one may be 0
    return parameters, jacobian * finite[:, None]


def marginal_loglik(prepared: Prepared, values: np.ndarray, workers: Workers) -> float:
    """The marginal log-likelihood at these values of the problem's parameters."""
    marginal = Marginal(prepared, prepared.weights, workers)
    return float(marginal(_sample_parameters(prepared, values)[0], np.zeros((len(values), 0))).value)


class EstimatedEffects(NamedTuple):
    """The groups' estimated effects. Each array has a row for each group, with one factor after another."""

    effects: np.ndarray
    se: np.ndarray  # given the parameters: the square roots of the diagonal of (D^-1 + H)^-1
    slopes: np.ndarray  # (groups, parameters): how the effects move with the parameters
    information: np.ndarray  # the diagonal of H


def modes_at(prepared: Prepared, values: np.ndarray, workers: Workers) -> EstimatedEffects:
    """The effects' conditional modes at these values of the problem's parameters. They are NaN outside the domain."""
    parameters, jacobian = _sample_parameters(prepared, values)
    given = Marginal(prepared, prepared.weights, workers).given(parameters, np.any(jacobian, 1))
    grouping, variances = given.grouping, parameters[given.grouping.variances]
    with np.errstate(all="ignore"):
        mode = find_mode(given, Laplace.tolerance)
    if mode is None:
        nothing = np.full(len(variances), np.nan)
        return EstimatedEffects(nothing, nothing, np.full((len(variances), len(values)), np.nan), nothing)
    # At the mode, u is D times F's gradient. Differentiating that equation gives the derivatives of u.
    direct = np.eye(len(values))[:, grouping.variances] * mode.a
    pulls = np.nan_to_num(mode.local.cross.T) - [grouping.times(mode.local.curvature, line) for line in direct]
    se, diagonal = mode.precision.se * (variances > 0), mode.local.curvature[grouping.rows == grouping.columns]
    effects = np.where(variances > 0, variances * mode.a, 0)  # and not -0
    return EstimatedEffects(effects, se, (direct + mode.precision.solve(pulls)).T @ jacobian, diagonal)


@dataclass(frozen=True, eq=False)
class LogVariances:
    """A change of coordinates from the groups' variances to log(1 + variance / _OFFSET).

    The log-likelihood is nearly quadratic in that. In the variance itself, Newton's method needs twice as many steps.
    """

    mask: np.ndarray  # of the coordinates that are changed

    def search(self, search: Search) -> Search:
        start, lower, upper = (
            np.where(self.mask, np.log1p(np.where(self.mask, values, 0) / _OFFSET), values)
            for values in (search.start, search.lower, search.upper)
        )
        masks = {name: getattr(search, name) & ~self.mask for name in ("relative", "frozen")}
        return search._replace(start=start, lower=lower, upper=upper, **masks)

    def original(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.mask, _OFFSET * np.expm1(np.where(self.mask, point, 0)), point)

    def evaluation(self, point: np.ndarray, original: Evaluation) -> Evaluation:
        slopes = np.where(self.mask, self.original(point) + _OFFSET, 1)
        gradient = original.gradient * slopes
        information = original.information * slopes * slopes[:, None] - np.diag(gradient * self.mask)
        return original._replace(gradient=gradient, information=information)
