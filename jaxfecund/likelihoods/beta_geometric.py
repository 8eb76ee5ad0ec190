"""Beta-distributed fecundability (Weinberg and Gladen 1986): h(j) = mean / (1 + shape (j - 1))."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.smooth import log1p_ratio, times
from jaxfecund.likelihoods.waiting import Curve, Data

_HEAD = 8  # cycles summed one by one; from there on Stirling's series is good to 1e-13


def _stirling(x: Array) -> Array:
    """What log gamma(1 / x) has beyond Stirling's formula."""
    y = x * x
    return x * (1 / 12 + y * (-1 / 360 + y * (1 / 1260 + y * (-1 / 1680 + y / 1188))))


def log_survival(time: Array, mean: Array, shape: Array) -> Array:
    """log S = the sum over j < time of log(1 - mean / (1 + shape j)), in constant time.

    As a difference of log gammas it would cancel when the shape nears 0. Stirling's series, written in the shape
    instead of its reciprocal, is smooth there.
    """
    cycles = np.arange(_HEAD, dtype=float)
    head = jnp.log1p(-jnp.minimum(jnp.where(cycles < time, mean / (1 + shape * cycles), 0), 1)).sum()
    rest = jnp.maximum(time - _HEAD, 0)
    mean = jnp.where(rest > 0, jnp.minimum(mean, 1), 0)
    ratios = shape / (1 + shape * _HEAD - mean * np.array([1.0, 0.0]))
    ends = _stirling(jnp.stack([ratios / (1 + rest * ratios), ratios]))
    parts = rest * log1p_ratio(rest * ratios) * (1 - ratios / 2) + ends[0] - ends[1]
    return head + times(rest, jnp.log1p(-mean / (1 + shape * time))) + parts[0] - parts[1]


@dataclass(frozen=True)
class BetaCurve(Curve):
    """The values are the mean and the shape or, if `inverse`, the paper's c and d in 1 / h(j) = c + d (j - 1)."""

    inverse: bool
    grouped: bool

    def _mean_and_shape(self, values: Array) -> tuple[Array, Array]:
        return (1 / values[0], values[1] / values[0]) if self.inverse else (values[0], values[1])

    def log_survival(self, time: Array, values: Array, data: Data) -> Array:
        return log_survival(time, *self._mean_and_shape(values))

    def log_step(self, at_lower: Array, values: Array, data: Data) -> Array:
        if self.grouped:
            return super().log_step(at_lower, values, data)
        mean, shape = self._mean_and_shape(values)
        return jnp.log(jnp.where(data["event"] > 0, mean / (1 + shape * data["lower"]), 1))

    def log_remainder(self, time: Array, values: Array, data: Data) -> Array:
        mean, shape = self._mean_and_shape(values)
        return log_survival(time, mean, shape) + jnp.log1p(shape * (time - 1)) - jnp.log(mean - shape)
