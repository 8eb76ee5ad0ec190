"""Gamma frailty of mean 1 on a rate: by cycles (Sundaram, McLain and Buck Louis 2012) or in continuous time."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.smooth import exp, log1p_ratio, log_mixture
from jaxfecund.likelihoods.waiting import Curve, Data

_HEAD = 16


def log_survival(cumulative_rate: Array, variance: Array) -> Array:
    """log S = -log(1 + variance * H) / variance, which is -H where the variance rests on its bound of 0."""
    certain = cumulative_rate == jnp.inf
    rate = jnp.where(certain, 0, cumulative_rate)
    return jnp.where(certain, -jnp.inf, -rate * log1p_ratio(variance * rate))


def log_remainder(cumulative_rate: Array, rate: Array, variance: Array) -> Array:
    """The log of the sum of S(H + k rate) over k = 0, 1, ...: some terms, and then the Euler-Maclaurin formula."""
    rates = cumulative_rate + rate * np.arange(_HEAD + 1)
    r, v = rate / (1 + variance * rates[-1]), variance
    third = r**3 * (1 + v) * (1 + 2 * v)
    tail = 1 / (r * (1 - v)) + 1 / 2 + r / 12 - third / 720 + third * r**2 * (1 + 3 * v) * (1 + 4 * v) / 30240
    total = log_mixture(log_survival(rates, variance), jnp.append(jnp.ones(_HEAD), tail))
    return jnp.where(variance < 1, total, jnp.inf)


@dataclass(frozen=True)
class GammaRate:
    """The state is the cumulative rate, and a row's one predictor the log rate."""

    def increment(self, predictors: Array, data: Data) -> Array:
        return exp(predictors)

    def log_survival(self, state: Array, values: Array) -> Array:
        return log_survival(state[0], values[0])

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        return log_remainder(state[0], increment[0], values[0])


@dataclass(frozen=True)
class GammaCurve(Curve):
    """The values are the rate and the variance. A time marked `exact` contributes the density."""

    def log_survival(self, time: Array, values: Array, data: Data) -> Array:
        return log_survival(values[0] * time, values[1])

    def log_step(self, at_lower: Array, values: Array, data: Data) -> Array:
        rate, variance = values
        interval = super().log_step(at_lower, values, {**data, "event": data["event"] - data["exact"]})
        return interval + data["exact"] * jnp.log(rate / (1 + variance * rate * data["time"]))

    def log_remainder(self, time: Array, values: Array, data: Data) -> Array:
        return log_remainder(values[0] * time, values[0], values[1])
