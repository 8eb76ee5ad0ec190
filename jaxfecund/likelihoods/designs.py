"""How couples were sampled, written once for any survival function S.

Arguments called `at_...` are log S of the fertile at that time. `log_step` is the log of the chance that a fertile
couple who had not conceived by the lower end of its interval does so within it. For a censored couple the lower end
is the time of censoring.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.smooth import log_complement


def step(at_lower: Array, at_time: Array, event: Array) -> Array:
    """`log_step` from S at the two ends; 0 for a censored couple."""
    return event * log_complement(jnp.where(event > 0, at_time - at_lower, -1))


def prospective(at_entry: Array, at_lower: Array, log_step: Array, event: Array, sterile: Array | None) -> Array:
    if sterile is None:
        return at_lower + log_step - at_entry

    def with_sterile(log_survival: Array) -> Array:
        return jnp.log(sterile + (1 - sterile) * jnp.exp(log_survival))

    conceived = jnp.log1p(-jnp.where(event > 0, sterile, 0)) + at_lower + log_step
    return jnp.where(event > 0, conceived, with_sterile(jnp.where(event > 0, 0, at_lower))) - with_sterile(at_entry)


def pregnancy_only(at_entry: Array, at_lower: Array, log_step: Array, event: Array, at_limit: Array) -> Array:
    """Only couples who conceive by the limit are sampled, so a censored one is known to do so."""
    later = (1 - event) * log_complement(jnp.where(event > 0, -1, at_limit - at_lower))
    return at_lower + log_step + later - at_entry - log_complement(at_limit - at_entry)


def current_duration(
    log_total: Callable[[Array, Array], Array], entry: Array, lower: Array, upper: Array, limit: Array
) -> Array:
    """The cycle in progress lies in (lower, upper]. `log_total(a, b)` is the log of S(a) + ... + S(b - 1)."""
    return log_total(lower, upper) - log_total(entry, limit)


def sterile_log_odds(at_time: Array, sterile: Array) -> Array:
    """The log odds of being sterile, for a couple who has not conceived by then."""
    return jnp.log(sterile) - jnp.log1p(-sterile) - at_time
