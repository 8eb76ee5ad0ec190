"""Beta-distributed fecundability (Weinberg and Gladen 1986): h(j) = mean / (1 + shape (j - 1))."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.smooth import log1p_ratio, times
from jaxfecund.likelihoods.waiting import Curve, Data

_HEAD = 8  # cycles summed one by one; from there on Stirling's series is good to 1e-13


def _stirling_slope(x: Array, y: Array) -> Array:
    """(f(x) - f(y)) / (x - y), where f(x) is what log gamma(1 / x) has beyond Stirling's formula."""
    value, slope = -1 / 1680 + x * x / 1188, jnp.array(1 / 1188)
    for coefficient in (1 / 1260, -1 / 360, 1 / 12):  # Horner's rule in the squares, with its divided difference
        value, slope = coefficient + x * x * value, value + y * y * slope
    return value + y * (x + y) * slope


def log_survival(time: Array, mean: Array, shape: Array) -> Array:
    """log S = the sum over j < time of log(1 - mean / (1 + shape j)), in constant time.

    As a difference of log gammas it would cancel when the shape nears 0. Stirling's series, written in the shape
    instead of its reciprocal, is smooth there. Every term has the mean as a factor, so that 1 - S, by which a
    truncated design divides, keeps its digits as the mean nears 0.
    """
    cycles = np.arange(_HEAD, dtype=float)
    head = jnp.log1p(-jnp.minimum(jnp.where(cycles < time, mean / (1 + shape * cycles), 0), 1)).sum()
    rest = jnp.maximum(time - _HEAD, 0)
    mean = jnp.where(rest > 0, jnp.minimum(mean, 1), 0)
    ends = 1 + shape * (_HEAD + rest * np.array([0.0, 1.0]))
    hazards, plain, shifted = mean / ends, shape / ends, shape / (ends - mean)
    ratios = log1p_ratio(rest * jnp.stack([plain[0], shifted[0] * hazards[1]]))
    series = hazards * shifted * _stirling_slope(shifted, plain)
    tail = jnp.log1p(-hazards[1]) + hazards[1] * ratios[1] * (1 - shifted[0] / 2) - hazards[0] * ratios[0]
    return head + times(rest, tail) + series[1] - series[0]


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
