"""Hazards in trials of any treatment sequence (Hanley, Dendukuri, Platt and Mayrand).

A unit is one cycle: whether it is `treated`, whether it has an `event`, and the earlier failures on each treatment.
Each model has two sets of parameters: those that users see, and those of the search, in which its constraints are
simple bounds. `Canonical`, `Truncated` and `Intercepts` map the second set to the first.

The moment models are searched on two *sides*, and their last parameter says which. It is 0 where the ratio is at most
1, and 1 where the ratio is at least 1.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.parameters import Data


def _bernoulli(hazard: Array, event: Array) -> Array:
    inside = (hazard >= 0) & (hazard <= 1 + 1e-12)
    return jnp.where(inside, jnp.log(jnp.where(event > 0, hazard, jnp.maximum(1 - hazard, 0))), -jnp.inf)


def moments_from_canonical(canonical: Array) -> Array:
    """The raw moments of a distribution on [0, 1] from its canonical moments (Dette and Studden 1997).

    Moment n is a sum over the paths of n steps up and n down that stay above the ground, in which a step down from
    height k weighs (1 - canonical[k - 1]) * canonical[k].
    """
    down = canonical * jnp.append(1, 1 - canonical[:-1])

    def walk(paths: Array, _: None) -> tuple[Array, Array]:
        paths = jnp.append(0, paths[:-1]) + jnp.append(down * paths[1:], 0)
        return paths, paths[0]

    return jax.lax.scan(walk, jnp.eye(len(canonical) + 1)[0], length=2 * len(canonical))[1][1::2]


@dataclass(frozen=True)
class Canonical:
    """The map from (log ratio, canonical moments, side) to (log ratio, moments). On side 1, p is at most 1 / ratio."""

    order: int

    def values(self, x: Array) -> Array:
        reach = jnp.exp(-x[-1] * x[0] * np.arange(1, self.order + 1))
        return jnp.append(x[0], moments_from_canonical(x[1:-1]) * reach)

    def equation(self, index: int, value: float) -> tuple[np.ndarray, float]:
        """Only the log ratio can be fixed, since the moments are not linear in the canonical moments."""
        return np.eye(self.order + 2)[index], value


@dataclass(frozen=True)
class Truncated:
    """The map from (log ratio, free moments, log weight of the barrier, side) to (log ratio, moments).

    On side 1 the free moments are those on treatment. If nobody conceives on control, the ratio runs away, and only
    those moments stay finite and above 0.
    """

    order: int
    bound: ClassVar[float] = 1e3  # the bound on the size of the free moments on side 1
    barrier: ClassVar[tuple[float, float]] = np.log(1e-9), np.log(1e-2)  # its log weight's lower bound and start

    def values(self, x: Array) -> Array:
        return jnp.append(x[0], x[1:-2] * jnp.exp(-x[-1] * x[0] * np.arange(1, self.order + 1)))

    def equation(self, index: int, value: float) -> tuple[np.ndarray, float]:
        """A moment is linear in the parameters only on side 0, so its equation is given no solution on side 1."""
        axes = np.eye(self.order + 3)
        if index == 0:
            return axes[0], value
        return axes[index] + (2 * self.bound + abs(value)) * axes[-1], value


@dataclass(frozen=True)
class Moments:
    """h = E[p w] / E[w], times the ratio if treated, with w = (1 - p)^u0 (1 - ratio p)^u1.

    `control_terms` and `treated_terms` hold the coefficients of (1 - x)^u0 and (1 - x)^u1. Higher moments are 0.
    """

    search: Canonical | Truncated | None = None  # set if the predictors are the search's parameters

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        values = self.search.values(predictors) if self.search else predictors
        log_ratio, size = values[0], len(values)
        moments = jnp.concatenate([jnp.ones(1), values[1:], jnp.zeros(1)])
        i, j = np.nonzero(np.add.outer(np.arange(size), np.arange(size)) < size)
        terms, ratios = data["control_terms"][i] * data["treated_terms"][j], jnp.exp(log_ratio * j)
        mean = terms @ (ratios * moments[i + j + 1]) / (terms @ (ratios * moments[i + j]))
        hazard = mean * jnp.exp(log_ratio * data["treated"])
        if not isinstance(self.search, Truncated):
            return _bernoulli(hazard, data["event"])
        # Free moments can take a hazard past 0 or 1. A small weight on the other outcome is a barrier against that.
        return _bernoulli(hazard, data["event"]) + jnp.exp(predictors[-2]) * _bernoulli(hazard, 1 - data["event"])


@dataclass(frozen=True)
class Intercepts:
    """The map from (c on treatment, c on control, the rest) to (log ratio, c on control, the rest)."""

    size: int

    def values(self, x: Array) -> Array:
        return jnp.append(jnp.log(x[1] / x[0]), x[1:])

    def equation(self, index: int, value: float) -> tuple[np.ndarray, float]:
        axes = np.eye(self.size)
        return (axes[index], value) if index else (axes[1] - np.exp(value) * axes[0], 0.0)


@dataclass(frozen=True)
class Reciprocal:
    """1 / h = c + d own + g other, where `own` and `other` count the earlier failures on this and the other treatment.

    c, d and g are those of the cycle's treatment, and the carry-over determines g. A couple's covariates are added to c
    on both treatments, and so enter the carry-over too. Otherwise the fit would depend on their origin.
    """

    carryover: str
    search: bool = False  # whether the first parameter is c on treatment, and not the log ratio
    shifted: bool = False  # whether a last predictor holds the covariates' sum

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        first, c0, d0, d1, *carried = predictors
        c1 = first if self.search else c0 * jnp.exp(-first)
        if self.shifted:
            shift = carried.pop()
            c0, c1 = c0 + shift, c1 + shift
        if self.carryover == "failure_ratio":
            exchange = (1 - 1 / c0) / (1 - 1 / c1)
            g0, g1 = d0 * exchange, d1 / exchange
        elif self.carryover == "beta_ratio":  # the slopes cancel from d0 * (beta0 / beta1), so they may be 0
            g0, g1 = d1 * (c0 - 1) / (c1 - 1), d0 * (c1 - 1) / (c0 - 1)
        else:
            g0, g1 = carried
        own, other = data["own"], data["other"]
        reciprocal = jnp.where(data["treated"] > 0, c1 + d1 * own + g1 * other, c0 + d0 * own + g0 * other)
        return _bernoulli(1 / reciprocal, data["event"])
