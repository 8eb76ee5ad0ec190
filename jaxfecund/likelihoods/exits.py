"""Leaving a study. A couple who fails a cycle then stays, or leaves for one of several reasons.

The likelihood of a couple's staying and leaving multiplies that of its conceiving or not. It is computed in a level of
its own, which is inserted just beneath the last level of any model of conception.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.parameters import Data, Predictor, read
from jaxfecund.likelihoods.smooth import log_mixture, stored, total


def log_staying(log_odds: Array) -> Array:
    """-log(1 + the sum over the first axis of the odds of leaving)."""
    top = jax.lax.stop_gradient(jnp.maximum(log_odds.max(0), 0))
    return -top - jnp.log(jnp.exp(-top) + stored(sum(jnp.unstack(jnp.exp(log_odds - top)))))


@dataclass(frozen=True)
class ExitSpell:
    """The log chance of staying after each of a spell's `failed` cycles, except after the last if the couple `left`.

    It reads `exit_odds`, each reason's log odds against staying. With a `mixture`, `exit_slopes` times the couple's
    effect is added to those, and the result has a value for each node. If the data say how many cycles the couple
    `stayed` before entry, the log chance of that follows, again for each node.
    """

    predictors: tuple[Predictor, ...]
    mixture: Mixture | None = None

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        params = read(self.predictors, predictors)
        log_odds, leaving = params.exit_odds[:, None], total(data["left"] * params.exit_odds)[None]
        if self.mixture is not None:
            effects = stored(self.mixture.effects(params))
            log_odds = log_odds + params.exit_slopes[:, None] * effects
            leaving += total(data["left"] * params.exit_slopes) * effects
        staying, leaving = stored((log_staying(log_odds), leaving))
        record = data["failed"] * staying + leaving
        if "stayed" not in data:
            return record
        return jnp.concatenate([record + data["stayed"] * staying, data["stayed"] * staying])


def certain(sums: Array, predictors: Array, data: Data) -> Array:
    """The log chance of not conceiving for a couple who is never at risk, which is 0."""
    return jnp.zeros(())


@dataclass(frozen=True)
class Carrying:
    """An `ExitSpell` that also passes on the sums from the levels of conception beneath it."""

    spell: ExitSpell

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        return jnp.concatenate([sums, self.spell(sums[:0], predictors, data)])


@dataclass(frozen=True)
class WithExits:
    """A unit's log-likelihood if leaving is independent of fecundability, so that the two parts add up."""

    function: Any

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        conceiving = self.function(sums[:-1], predictors, data)
        if "exposed" in data:
            conceiving = jnp.where(data["exposed"] > 0, conceiving, 0)
        return conceiving + sums[-1]


@dataclass(frozen=True)
class WithInformativeExits:
    """An attempt's log-likelihood if leaving depends on the couple's effect.

    The chances of conceiving and of leaving are multiplied at each node, and then averaged over the nodes. Any sterile
    share is part of the first, so a sterile couple leaves according to its effect, like any other.
    """

    function: Any  # the model of conception, whose `log_chances` have a value for each node
    mixture: Mixture
    late: bool  # whether any attempt enters late
    carried: int  # how many of the sums, at their end, come from the level of leaving
    spell: ExitSpell | None = None  # set if each attempt is one spell, so that leaving needs no level of its own

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.spell or self.function).predictors

    def log_chances(self, sums: Array, predictors: Array, data: Data) -> tuple[Array, Array]:
        first_exit = len(sums) - self.carried
        record, sampled = self.function.log_chances(sums[:first_exit], predictors, data)
        record = stored(record)
        leaving = sums[first_exit:] if self.spell is None else self.spell(sums[:0], predictors, data)
        if not self.late:
            return record + leaving, jnp.zeros(len(record))
        return record + leaving[: len(record)], sampled + leaving[len(record) :]

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        weights = self.mixture.weights(read(self.predictors, predictors))
        record, sampled = self.log_chances(sums, predictors, data)
        record, weights = stored((record, weights))
        record = log_mixture(record, weights)
        return jnp.where(record == -jnp.inf, record, record - log_mixture(sampled, weights)) if self.late else record
