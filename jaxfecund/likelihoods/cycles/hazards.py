"""A hazard that is a link function of a linear predictor."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.smooth import exp, log_complement


def log_hazard(link: str, predictor: Array) -> Array:
    if link == "logit":
        return -jax.nn.softplus(-predictor)
    if link == "cloglog":
        return log_complement(-exp(predictor))
    return predictor if link == "log" else -jnp.log(predictor)


def rate(link: str, predictor: Array) -> Array:
    """-log(1 - h), which is infinite where the link would take h past 1."""
    if link == "logit":
        return jax.nn.softplus(predictor)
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
