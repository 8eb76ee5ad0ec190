"""What happens in one cycle, to a couple whose own effect is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.smooth import exp, log_complement, times


class Cycle(Protocol):
    """An effect is added on the scale of the link."""

    @property
    def proportional(self) -> bool:
        """Whether the rate is proportional to exp(effect), which is then a frailty."""

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        """Minus the log of the chance of going on to the next cycle, for each effect. Rates add up over cycles."""


def _logit_rates(predictor: Array) -> tuple[Array, Array]:
    """-log(1 - h) and -log(h), which share their one logarithm."""
    above = predictor > 0
    shared = jnp.log1p(jnp.exp(jnp.where(above, -predictor, predictor)))
    return shared + jnp.where(above, predictor, 0), shared - jnp.where(above, 0, predictor)


def log_binomial(link: str, predictor: Array, failures: Array, conceptions: Array) -> Array:
    """failures log(1 - h) + conceptions log(h). A term that is absent is 0, even where h is 0 or 1."""
    if link == "logit":
        failing, conceiving = _logit_rates(predictor)
        return -times(failures, failing) - times(conceptions, conceiving)
    harmless = 2.0 if link == "inverse" else -1.0
    failing = rate(link, jnp.where(failures > 0, predictor, harmless))
    return conceptions * log_hazard(link, jnp.where(conceptions > 0, predictor, harmless)) - failures * failing


def log_hazard(link: str, predictor: Array) -> Array:
    if link == "logit":
        return -_logit_rates(predictor)[1]
    if link == "cloglog":
        return log_complement(-exp(predictor))
    return predictor if link == "log" else -jnp.log(predictor)


def rate(link: str, predictor: Array) -> Array:
    """-log(1 - h), which is infinite where the link would take h past 1."""
    if link == "logit":
        return _logit_rates(predictor)[0]
    if link == "cloglog":
        return exp(predictor)
    return -log_complement(predictor) if link == "log" else -jnp.log1p(-1 / jnp.maximum(predictor, 1))


@dataclass(frozen=True)
class Hazard:
    """link(h) = `predictor` + effect."""

    link: str

    @property
    def proportional(self) -> bool:
        return self.link == "cloglog"

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        return rate(self.link, params.predictor + effect)


ROUNDING = 1e-12  # by which a formula that is right may still pass 0 or 1


@dataclass(frozen=True)
class GivenHazard:
    """A user's own chance of conceiving. The data have the `cycle`, unless every cycle is like the first."""

    function: Callable[..., Array]
    names: tuple[str, ...]  # of its arguments after the cycle and the effect

    @property
    def proportional(self) -> bool:
        return False

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        cycle, values = data.get("cycle", jnp.ones(())), {name: vars(params)[name] for name in self.names}
        chance = jnp.vectorize(lambda own: self.function(cycle, own, **values))(effect)
        # What is no probability is outside the domain: a negative rate would pass for a better fit.
        possible, certain = (chance >= -ROUNDING) & (chance <= 1 + ROUNDING), chance >= 1
        rate = -jnp.log1p(-jnp.where(certain | (chance < 0), 0, chance))
        return jnp.where(possible, jnp.where(certain, jnp.inf, rate), jnp.nan)
