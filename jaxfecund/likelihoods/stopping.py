"""Attempts that are also given up. A survey of current durations sees how long they last, however they end."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes import Discount, Process
from jaxfecund.likelihoods.smooth import log_mixture


@dataclass(frozen=True)
class Stopped(Process):
    """The length of an attempt that ends by conception or by stopping. Its survival function is S(t) G(t).

    The data have the `stopping rates` -log(1 - q_j), of which the last holds in every later cycle. They are data, and
    not constants, so that another value needs no other kernel.
    """

    conceiving: Process
    head: int  # cycles after which neither the chance of stopping nor a couple's own hazard changes
    doublings: int  # as in `Discount`

    def _log_persisting(self, time: Array, data: Data) -> Array:
        """log G, at one time or at several."""
        rates = data["stopping rates"]
        before = np.arange(len(rates), dtype=float)
        return -(jnp.clip(time[..., None] - before, 0, np.diff(before, append=np.inf)) * rates).sum(-1)

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return self.conceiving.log_survival(time, params, data) + self._log_persisting(time, data)

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        return self.conceiving.log_survivals(cycles, params, data) + self._log_persisting(cycles, data)

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        start, discount = jnp.maximum(time, self.head), Discount(data["stopping rates"][-1], self.doublings)
        tail = self._log_persisting(start, data) + self.conceiving.log_discounted(start, discount, params, data)
        if not self.head:
            return tail
        cycles = jnp.arange(self.head, dtype=float)
        early = jnp.where(cycles >= time, self.log_survivals(cycles, params, data), -jnp.inf)
        return log_mixture(jnp.append(early, tail), jnp.ones(()))
