"""Leaving a study. A couple who fails a cycle then stays, or leaves for one of several reasons.

The chance of a couple's staying and leaving multiplies that of its conceiving or not. It is worked out in a level of
its own, just beneath the last level of any model of conception.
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
    """The log chance of staying through a spell's `failed` cycles, except that the couple `left` after the last.

    It reads `exit_odds`, each reason's log odds against staying. With a mixture they gain `exit_slopes` times the
    couple's effect, and there is a chance for each node; then also that of having `stayed` until entry.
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
    """The log chance of not conceiving, for a couple who is never at risk."""
    return jnp.zeros(())


@dataclass(frozen=True)
class Carrying:
    """A spell of leaving, which also hands on the sums that the model of conception has made beneath it."""

    spell: ExitSpell

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        return jnp.concatenate([sums, self.spell(sums[:0], predictors, data)])


@dataclass(frozen=True)
class WithExits:
    """A unit's log-likelihood where leaving says nothing of fecundability, so that the two parts add up."""

    function: Any

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        own = self.function(sums[:-1], predictors, data)
        return (jnp.where(data["exposed"] > 0, own, 0) if "exposed" in data else own) + sums[-1]


@dataclass(frozen=True)
class WithInformativeExits:
    """An attempt's chances of conceiving and of leaving, multiplied at each node before they are mixed.

    A sterile share is inside the first, so that a sterile couple leaves by its effect like any other.
    """

    function: Any  # whose `log_chances` are by node
    mixture: Mixture
    late: bool  # whether any attempt enters late
    carried: int  # how many of the sums are those of leaving
    spell: ExitSpell | None = None  # or else an attempt's only spell, whose predictors follow the function's

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self.spell or self.function).predictors

    def log_chances(self, sums: Array, predictors: Array, data: Data) -> tuple[Array, Array]:
        own = len(sums) - self.carried
        record, sampled = self.function.log_chances(sums[:own], predictors, data)
        record = stored(record)
        leaving = sums[own:] if self.spell is None else self.spell(sums[:0], predictors, data)
        if not self.late:
            return record + leaving, jnp.zeros(len(record))
        return record + leaving[: len(record)], sampled + leaving[len(record) :]

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        weights = self.mixture.weights(read(self.predictors, predictors))
        record, sampled = self.log_chances(sums, predictors, data)
        record, weights = stored((record, weights))
        record = log_mixture(record, weights)
        return jnp.where(record == -jnp.inf, record, record - log_mixture(sampled, weights)) if self.late else record
