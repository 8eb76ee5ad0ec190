"""The log-likelihood with the groups' effects integrated out, and what the data say of those effects.

One factor in which the units nest: each group's effect is integrated out on Gauss-Hermite nodes about its mode.

The integral hardly depends on where the nodes are, so they stand still while it is differentiated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import eval_hermitenorm, roots_hermitenorm

from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.laplace import Laplace
from jaxfecund.engine.groups.modes import Given, Grouping, Mode, find_mode, totals
from jaxfecund.engine.prepared import Evaluation, Prepared
from jaxfecund.engine.solvers.loop import Search

_COUNTS = 4, 7, 12, 21, 37, 65, 115  # of nodes. A count is enough if it agrees with the one before
_AGREEMENT = 1e-4  # in every group's log-likelihood
_AMPLY = 1e-7  # an agreement after which the next placing tries fewer nodes
_MOVED = 0.05  # standard deviations. Nodes stay until a mode has moved so far, so a search ends on a smooth function
_SMALL = 1e-3  # a variance times the group's information, below which its nodes are those of that variance
_GROUPS, _NUMBERS = 128, 2**22  # in a call of the kernel; and scores in hand at once


class Nodes(NamedTuple):
    """By group, its nodes are centre + scale * z. The `small` ones have a variance of nearly 0."""

    centre: np.ndarray
    scale: np.ndarray
    small: np.ndarray

    @staticmethod
    def about(mode: Mode, variances: np.ndarray) -> Nodes:
        least = _SMALL / (1 + np.abs(mode.local.curvature) + mode.local.slopes**2)
        small = variances < least
        scale = np.where(small, np.sqrt(least), mode.precision.se)
        return Nodes(np.where(small, 0, variances * mode.a), scale, small)

    def are_near(self, other: Nodes) -> bool:
        moved = np.abs(self.centre - other.centre) + np.abs(self.scale - other.scale)
        return bool(((moved < _MOVED * self.scale) & (self.small == other.small)).all())

    def at(self, count: int) -> np.ndarray:
        """(count, groups)"""
        return self.centre + self.scale * _rule(count)[0][:, None]


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights for a standard normal."""
    z, weights = roots_hermitenorm(count)
    return z, weights / weights.sum()


def log_integral(logliks: Array, variance: Array, nodes: Nodes) -> Array:
    """One group's log-likelihood, log of the integral of L(u) N(u; 0, variance), from log L at its nodes."""
    z, weights = _rule(len(logliks))
    # The normal density has no derivative at a variance of 0. Near there it is taken at the nodes' own variance, times
    # the series in Hermite's polynomials that carries it from that variance to the true one.
    own = jnp.where(nodes.small, nodes.scale**2, variance)
    excess, series = jnp.where(nodes.small, variance / nodes.scale**2 - 1, 0) / 2, jnp.zeros(len(z))
    for n in (3, 2, 1, 0):
        series = series * excess + eval_hermitenorm(2 * n, z) / factorial(n)
    u = nodes.centre + nodes.scale * z
    terms = logliks + np.log(weights) + z**2 / 2 - u**2 / (2 * own) + jnp.log(nodes.scale**2 / own) / 2
    top = jax.lax.stop_gradient(terms.max())
    return top + jnp.log(jnp.exp(terms - top) @ series)


def _integrals(logliks: Array, scores: Array, variance: Array, nodes: Nodes) -> tuple[Array, ...]:
    """The compiled function. By group: its log-likelihood, gradient and Hessian, and the slopes in `logliks`.

    The first parameter is the variance. In the others, `logliks` are taken as linear.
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
    """The integral, for one search. It keeps its nodes from one point of the search to the next."""

    tolerance = 1e-3  # of the modes, which only place the nodes

    def __init__(self) -> None:
        self.nodes: Nodes | None = None
        self.rung = self.first_rung = 1  # places in `_COUNTS`: of these nodes, and from which the next will be chosen

    def __call__(self, given: Given, mode: Mode) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, its gradient and its Hessian."""
        nodes = Nodes.about(mode, given.variances)
        if self.nodes is not None and nodes.are_near(self.nodes):
            nodes = self.nodes
            values, gradient, hessian, shares = _integrated(given, nodes, _COUNTS[self.rung])
        else:
            values = _integrated(given, nodes, _COUNTS[self.first_rung - 1], derivatives=False)[0]
            for rung in range(self.first_rung, len(_COUNTS)):
                before, (values, gradient, hessian, shares) = values, _integrated(given, nodes, _COUNTS[rung])
                if (gap := np.abs(values - before).max()) < _AGREEMENT:
                    break
            self.nodes, self.rung, self.first_rung = nodes, rung, max(rung - (gap < _AMPLY), 1)

        grouping, u = given.grouping, nodes.at(len(shares))
        matrix = np.eye(grouping.passes.size, len(given.moving)) * given.moving
        for own in _portions(given, len(u)):
            columns = [grouping.by_element(u[own]), *grouping.indicators]
            weights = shares[own].take(grouping.groups[:, 0], 1) * given.weights
            hessian += grouping.passes.hessian(given.parameters, columns, weights, matrix, given.workers)[0]
        return values.sum(), gradient, hessian


def _portions(given: Given, count: int) -> list[slice]:
    """Of the nodes."""
    step = max(_NUMBERS // (len(given.grouping.owner) + len(given.weights) * len(given.moving)), 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def _integrated(given: Given, nodes: Nodes, count: int, derivatives: bool = True) -> tuple[np.ndarray, ...]:
    """The groups' log-likelihoods, their sum's gradient and part of its Hessian, and each node's share in each."""
    grouping, size, u = given.grouping, len(given.moving), nodes.at(count)
    groups, live = u.shape[1], given.weights > 0
    wanted = np.flatnonzero(given.moving[:-1] & derivatives)
    matrix = np.eye(grouping.passes.size)[:, wanted]
    # The kernel has a few sizes: its groups are padded with copies of the first, and its scores with zeros.
    sums = np.zeros((groups, count, 8 * (1 + size // 8)))
    for own in _portions(given, count):
        columns = [grouping.by_element(u[own]), *grouping.indicators]
        found = grouping.passes.by_unit(given.parameters, columns, matrix, given.workers)
        for node, values, scores in zip(range(count)[own], *found, strict=True):
            terms = np.where(live, np.vstack([values, scores.T]), 0) * given.weights
            sums[:, node, : len(terms)] = totals(grouping.groups[:, 0], terms.T, groups)
    possible = np.all(np.isfinite(sums), 2)  # A far node may overflow, where the likelihood is 0 anyway.
    logliks, scores = np.where(possible, sums[..., 0], -np.inf), np.where(possible[..., None], sums, 0)
    scores[..., 0] = 0

    function, parts = kernel(_integrals, "cpu"), []
    for first in range(0, groups, _GROUPS):
        batch = np.arange(first, first + _GROUPS) % groups
        results = function(logliks[batch], scores[batch], given.variances[0], Nodes(*(part[batch] for part in nodes)))
        values, gradients, hessians, shares = (np.asarray(part)[: groups - first] for part in results)
        parts.append((values, gradients.sum(0)[None], hessians.sum(0)[None], shares))
    values, gradients, hessians, shares = map(np.concatenate, zip(*parts, strict=True))
    places = np.eye(scores.shape[2], 1 + len(wanted)) @ np.eye(size)[[-1, *wanted]]
    return values, gradients.sum(0) @ places, places.T @ hessians.sum(0) @ places, shares.T


_OFFSET = 0.02  # about the variance of an estimate of one group's effect


class Marginal:
    """A problem's log-likelihood under some weights, at one point after another."""

    def __init__(self, prepared: Prepared, weights: np.ndarray, workers: Workers) -> None:
        prepared.grouping = prepared.grouping or Grouping(prepared.conditioned.sample, workers)
        self.grouping, self.weights, self.workers = prepared.grouping, weights[prepared.grouping.order], workers.local
        self.integral = Quadrature() if self.grouping.nested else Laplace()

    def __call__(self, parameters: np.ndarray, directions: np.ndarray) -> Evaluation:
        """At these parameters of the conditioned sample, with derivatives along the columns of `directions`."""
        given, size = self.given(parameters, np.any(directions, 1)), directions.shape[1]
        value, gradient, information = -np.inf, np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):  # A trial point may lie outside the domain.
            if (mode := find_mode(given, self.integral.tolerance)) is not None:
                value, gradient, hessian = self.integral(given, mode)
                gradient, information = gradient @ directions, -directions.T @ (hessian + hessian.T) @ directions / 2
        return Evaluation(np.float64(value), gradient, information, np.float64(np.inf), np.zeros(size))

    def given(self, parameters: np.ndarray, moving: np.ndarray) -> Given:
        return Given(self.grouping, parameters, moving, self.weights, self.workers)


def _in_the_sample(prepared: Prepared, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The conditioned sample's parameters at the problem's, and their Jacobian. An infinite one stays as it is."""
    finite, jacobian = np.isfinite(values), np.linalg.solve(prepared.matrix.T, prepared.conditioned.to_sample.T).T
    parameters = np.where(finite, jacobian @ np.where(finite, values, 0), values)
    variances = slice(-len(prepared.sample.effects[1].sizes), None)  # type: ignore[index]
    parameters[variances] = values[variances]  # exactly, since one may be 0
    return parameters, jacobian * finite[:, None]


def marginal_loglik(prepared: Prepared, values: np.ndarray, workers: Workers) -> float:
    """At these values of the problem's parameters."""
    marginal = Marginal(prepared, prepared.weights, workers)
    return float(marginal(_in_the_sample(prepared, values)[0], np.zeros((len(values), 0))).value)


class Modes(NamedTuple):
    """By group, with the factors one after another."""

    effects: np.ndarray
    se: np.ndarray  # at the given parameters: the roots of the diagonal of (D^-1 + H)^-1
    slopes: np.ndarray  # (groups, parameters): how the effects move with the parameters
    information: np.ndarray  # the diagonal of H


def modes_at(prepared: Prepared, values: np.ndarray, workers: Workers) -> Modes:
    """At these values of the problem's parameters. They are NaN if those are outside the domain."""
    parameters, jacobian = _in_the_sample(prepared, values)
    given = Marginal(prepared, prepared.weights, workers).given(parameters, np.any(jacobian, 1))
    grouping, variances = given.grouping, parameters[given.grouping.variances]
    with np.errstate(all="ignore"):
        mode = find_mode(given, Laplace.tolerance)
    if mode is None:
        nothing = np.full(len(variances), np.nan)
        return Modes(nothing, nothing, np.full((len(variances), len(values)), np.nan), nothing)
    # The effects are D times F's slopes. Differentiating that equation gives how they move.
    direct = np.eye(len(values))[:, grouping.variances] * mode.a
    pulls = np.nan_to_num(mode.local.cross.T) - [grouping.times(mode.local.curvature, line) for line in direct]
    se, diagonal = mode.precision.se * (variances > 0), mode.local.curvature[grouping.rows == grouping.columns]
    effects = np.where(variances > 0, variances * mode.a, 0)  # and not -0
    return Modes(effects, se, (direct + mode.precision.solve(pulls)).T @ jacobian, diagonal)


@dataclass(frozen=True, eq=False)
class LogVariances:
    """A search in log(1 + variance / _OFFSET), where the run's coordinates are the groups' variances.

    The log-likelihood is nearly quadratic in that. In the variance itself, Newton's method needs twice the steps.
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
