"""The chance of conceiving in one cycle, given the couple's own effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.smooth import exp, log_complement, times


class Cycle(Protocol):
    """A model of one cycle. The couple's effect is added on the scale of the link."""

    @property
    def proportional(self) -> bool:
        """Whether the rate is proportional to exp(effect), which is then a frailty."""

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        """-log(1 - h), where h is the chance of conceiving in this cycle, for each value of the effect."""


def _logit_rates(predictor: Array) -> tuple[Array, Array]:
    """-log(1 - h) and -log(h) under the logit link, computed with one logarithm."""
    above = predictor > 0
    shared = jnp.log1p(jnp.exp(jnp.where(above, -predictor, predictor)))
    return shared + jnp.where(above, predictor, 0), shared - jnp.where(above, 0, predictor)


def log_binomial(link: str, predictor: Array, failures: Array, conceptions: Array) -> Array:
    """failures log(1 - h) + conceptions log(h). A term that is absent is 0, even where h is 0 or 1."""
    if link == "logit":
        failing, conceiving = _logit_rates(predictor)
        return -times(failures, failing) - times(conceptions, conceiving)
    # Where a term is absent, its predictor is replaced by one at which h is strictly between 0 and 1.
    harmless = 2.0 if link == "inverse" else -1.0
    failing = rate(link, jnp.where(failures > 0, predictor, harmless))
    return conceptions * log_hazard(link, jnp.where(conceptions > 0, predictor, harmless)) - failures * failing


def log_hazard(link: str, predictor: Array) -> Array:
    """log(h), where link(h) = predictor."""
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


ROUNDING = 1e-12  # a correct formula may fall below 0 or rise above 1 by this much


@dataclass(frozen=True)
class GivenHazard:
    """A hazard that the user's function gives. The data have the `cycle`'s number, unless all cycles are alike."""

    function: Callable[..., Array]
    names: tuple[str, ...]  # the names of its arguments after the cycle and the effect

    @property
    def proportional(self) -> bool:
        return False

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        cycle, values = data.get("cycle", jnp.ones(())), {name: vars(params)[name] for name in self.names}
        chance = jnp.vectorize(lambda own: self.function(cycle, own, **values))(effect)
        # A value that is not a probability gives NaN, since a negative rate would look like a better fit.
        possible, certain = (chance >= -ROUNDING) & (chance <= 1 + ROUNDING), chance >= 1
        rate = -jnp.log1p(-jnp.where(certain | (chance < 0), 0, chance))
        return jnp.where(possible, jnp.where(certain, jnp.inf, rate), jnp.nan)
