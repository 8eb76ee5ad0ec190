"""One factor in which the units nest: each group's effect is integrated out on Gauss-Hermite nodes about its mode.

The integral hardly depends on where the nodes are, so they stand still while it is differentiated.
"""

from __future__ import annotations

from functools import cache
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import eval_hermitenorm, roots_hermitenorm

from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.groups.modes import Given, Mode, totals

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
