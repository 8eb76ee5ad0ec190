"""A hazard that is a link function of a linear predictor, with no heterogeneity."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.smooth import exp, log_complement
from jaxfecund.likelihoods.waiting import Data


def log_hazard(link: str, predictor: Array) -> Array:
    if link == "logit":
        return -jax.nn.softplus(-predictor)
    if link == "cloglog":
        return log_complement(-exp(predictor))
    return predictor if link == "log" else -jnp.log(predictor)


def log_failure(link: str, predictor: Array) -> Array:
    """log(1 - h), which is -inf where the link would take h past 1."""
    if link == "logit":
        return -jax.nn.softplus(predictor)
    if link == "cloglog":
        return -exp(predictor)
    return log_complement(predictor) if link == "log" else jnp.log1p(-1 / jnp.maximum(predictor, 1))


@dataclass(frozen=True)
class Binomial:
    """A spell is a unit of its own: `survived` cycles without a conception, and `final`, 0 or 1, with one."""

    link: str

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        # A term that is absent is taken at a harmless point, so that h may rest on 1 where all conceive.
        harmless = 2.0 if self.link == "inverse" else -1.0
        survived, final = data["survived"], data["final"]
        failures = log_failure(self.link, jnp.where(survived > 0, predictors[0], harmless))
        return survived * failures + final * log_hazard(self.link, jnp.where(final > 0, predictors[0], harmless))


@dataclass(frozen=True)
class PlainHazard:
    """The same model as an additive family, for grouped times and retrospective designs. The state is log S."""

    link: str

    def increment(self, predictors: Array, data: Data) -> Array:
        return log_failure(self.link, predictors)

    def log_survival(self, state: Array, values: Array) -> Array:
        return state[0]

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        return state[0] - log_complement(increment[0])
