"""Conception from the days of intercourse: one act on day k succeeds with chance 1 - exp(-exp(predictor k))."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods import gamma
from jaxfecund.likelihoods.smooth import exp, inverse_link, log_complement, log_mixture, times
from jaxfecund.likelihoods.waiting import Data

TIE = 1e-4  # the width over which a search sees the best day change, on the scale of the predictors


@dataclass(frozen=True)
class Days:
    """The state is the cumulative rate. A row has a predictor for each day and then, with a link for it, viability."""

    combine: str  # "independent", "best_day", or "near_best_day", which rounds off the corner where two days tie
    viability: str | None
    frailty: bool

    def increment(self, predictors: Array, data: Data) -> Array:
        acts = data["acts"]
        days = predictors[: len(acts)]
        if self.combine == "independent":
            rate = times(acts, exp(days)).sum()
        else:
            days = jnp.where(acts > 0, days, -jnp.inf)
            best = days.max() if self.combine == "best_day" else TIE * log_mixture(days / TIE, jnp.ones(()))
            rate = exp(best)
        if self.viability is not None:
            viable = inverse_link(self.viability, predictors[-1])
            # The floor binds only where a cycle is certain to succeed, and keeps what is not used there finite.
            rate = -jnp.log1p(viable * jnp.maximum(jnp.expm1(-rate), -1 + 1e-15))
        return jax.lax.expand_dims(rate, (0,))

    def log_survival(self, state: Array, values: Array) -> Array:
        return gamma.log_survival(state[0], values[0]) if self.frailty else -state[0]

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        if self.frailty:
            return gamma.log_remainder(state[0], increment[0], values[0])
        return -state[0] - log_complement(-increment[0])
