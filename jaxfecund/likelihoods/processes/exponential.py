"""Exponential waits with gamma-distributed rates, in continuous time (Brass 1958)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.heterogeneity.gamma import Gamma
from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes import Process
from jaxfecund.likelihoods.smooth import times


@dataclass(frozen=True)
class Exponential(Process):
    """It reads `rate` and `variance`. A time that the data mark as `exact` contributes the density."""

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return Gamma().log_survival(times(time, params.rate), params, data)

    def log_outcome(self, params: Params, data: Data) -> Array:
        exact = data["exact"] > 0
        interval = super().log_outcome(params, {**data, "event": data["event"] - exact})
        rate = jnp.where(exact, params.rate, 1)
        return interval + exact * jnp.log(rate / (1 + params.variance * rate * data["time"]))

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        return Gamma().log_series(times(time, params.rate), params.rate, params)
