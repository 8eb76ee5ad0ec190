"""The true law of a couple's time to pregnancy, whatever a study saw of it."""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.smooth import log_complement


class Survival(ABC):
    """A survival function on any clock. That is all that a prospective study asks for."""

    @abstractmethod
    def log_survival(self, time: Array, params: Params, data: Data, /) -> Array:
        """log S, the log of the chance of not having conceived by then."""

    def log_outcome(self, params: Params, data: Data) -> Array:
        """The log of the chance of getting past `lower` and then, if there is an `event`, of conceiving by `time`."""
        at_lower = self.log_survival(data["lower"], params, data)
        at_time = self.log_survival(data["time"], params, data)
        happens = (data["event"] > 0) & (at_lower > -jnp.inf)
        return at_lower + happens * log_complement(jnp.where(happens, at_time - at_lower, -1))


class Process(Survival):
    """One whose clock counts cycles."""

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        """log S at each of `cycles`, which count up from 0 by ones as far as the results are used."""
        return jax.vmap(lambda time: self.log_survival(time, params, data))(cycles)

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        """log(S(time) + S(time + 1) + ...), not finite if the sum is not. Only current durations ask for it."""
        raise NotImplementedError
