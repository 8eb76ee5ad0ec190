"""A few classes of couples, each with its own hazard."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.hazards import log_failure
from jaxfecund.likelihoods.smooth import log_complement, log_mixed_survival, log_mixture
from jaxfecund.likelihoods.waiting import Data


@dataclass(frozen=True)
class Classes:
    """The state is log S in each class, a row has a predictor for each, and the values are all shares but the last."""

    link: str

    def increment(self, predictors: Array, data: Data) -> Array:
        return log_failure(self.link, predictors)

    def log_survival(self, state: Array, values: Array) -> Array:
        return log_mixed_survival(state, jnp.append(values, 1 - values.sum()))

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        return log_mixture(state - log_complement(increment), jnp.append(values, 1 - values.sum()))
