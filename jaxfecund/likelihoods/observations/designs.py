"""The designs.

A couple's time lies in (`lower`, `time`] if it has an `event`, and is otherwise above `lower`. The data have an `entry`
if any couple came under observation late, and a `limit` if no time above that could be sampled.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes import Process, Survival
from jaxfecund.likelihoods.smooth import log_complement, log_mixture


@dataclass(frozen=True)
class Prospective:
    """A couple is sampled if it has not conceived by its entry. The times may be on any clock."""

    def log_chances(self, process: Survival, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        at_entry = process.log_survival(data["entry"], params, data) if "entry" in data else 0.0
        return process.log_outcome(params, data), at_entry


@dataclass(frozen=True)
class PregnancyOnly:
    """A couple is sampled if it conceives between its entry and the limit, so a censored one is known to do so."""

    def log_chances(self, process: Process, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        outcome, at_entry = Prospective().log_chances(process, params, data)
        at_limit = process.log_survival(data["limit"], params, data)
        censored = data["event"] == 0
        later = censored * log_complement(jnp.where(censored, at_limit - outcome, -1))
        return outcome + later, at_entry + log_complement(at_limit - at_entry)


@dataclass(frozen=True)
class CurrentDuration:
    """The time is that of the cycle in progress, which is t with a chance proportional to S(t - 1)."""

    horizon: int = 0  # at least the limit, if there is one

    def log_chances(self, process: Process, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        entry, limit = data.get("entry", jnp.zeros(())), data.get("limit", jnp.array(jnp.inf))
        upper = jnp.where(data["event"] > 0, data["time"], limit)
        if self.horizon:
            cycles = jnp.minimum(np.arange(self.horizon, dtype=float), limit - 1)
            log_total = partial(_by_terms, process.log_survivals(cycles, params, data))
        else:
            log_total = partial(_by_remainders, process, params, data)
        return log_total(data["lower"], upper), log_total(entry, limit)


def _by_terms(log_survivals: Array, first: Array, stop: Array) -> Array:
    """log(S(first) + ... + S(stop - 1)), from log S at 0, 1, ..."""
    cycles = np.arange(len(log_survivals), dtype=float)
    return log_mixture(jnp.where((cycles >= first) & (cycles < stop), log_survivals, -jnp.inf), jnp.ones(()))


def _by_remainders(process: Process, params: Params, data: Data, first: Array, stop: Array) -> Array:
    """The same where `stop` may be infinite, as the difference of two endless sums."""
    ends = jnp.isfinite(stop)
    both = jnp.stack([first, jnp.where(ends, stop, first)])
    whole, rest = jax.vmap(lambda t: process.log_remainder(t, params, data))(both)
    return whole + ends * log_complement(jnp.where(ends, rest - whole, -1))
