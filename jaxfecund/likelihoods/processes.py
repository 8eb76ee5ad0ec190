"""The true distribution of a couple's time to pregnancy, whatever a study saw of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, log2
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.smooth import LEAST_SHARE, log1p_ratio, log_complement, log_mixture

_HEAD = 8  # cycles summed one by one; from there on Stirling's series is good to 1e-13
_GAUSS = 6  # nodes for each doubling of time, which sum any mixture of geometric series to about 1e-9
_FADED = 23.0  # once the discount is below exp(-23), the rest of a sum is negligible
_DOUBLINGS = 9  # the fewest doublings, so that all the usual rates share a kernel
_UNDERFLOW = -1e4  # a log S below this counts as minus infinity


class Discount(NamedTuple):
    """The factor exp(-rate k) on the kth term of an infinite sum."""

    rate: Array
    doublings: int  # the sum is cut off after `_HEAD` * 2^doublings terms, where the factor is negligible

    @staticmethod
    def doublings_for(rate: float) -> int:
        return max(ceil(log2(_FADED / rate / _HEAD)), _DOUBLINGS)

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of k and their weights: the first terms, and then Gauss's rule for a sum over each doubling of k."""
        nodes, weights, degree = [np.arange(_HEAD, dtype=float)], [np.ones(_HEAD)], np.arange(1, _GAUSS)
        for size in _HEAD * 2.0 ** np.arange(self.doublings):
            # The recurrence of the polynomials that are orthogonal on `size` equally spaced points.
            recurrence = degree / 2 * np.sqrt((size**2 - degree**2) / (4 * degree**2 - 1))
            roots, vectors = np.linalg.eigh(np.diag(recurrence, -1))
            nodes.append(size + (size - 1) / 2 + roots)
            weights.append(size * vectors[0] ** 2)
        return np.concatenate(nodes), np.concatenate(weights)


class Survival(ABC):
    """A survival function of any measure of time. A prospective study needs no more than that."""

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
    """A survival function whose time is counted in cycles."""

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        """log S at each of `cycles`, which are 0, 1, 2, ... as far as the results are used."""
        return jax.vmap(lambda time: self.log_survival(time, params, data))(cycles)

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        """log(S(time) + S(time + 1) + ...), which is not finite if the sum diverges. Only current durations need it."""
        raise NotImplementedError

    def log_discounted(self, time: Array, discount: Discount, params: Params, data: Data) -> Array:
        """The log of the sum of S(time + k) exp(-rate k) over k = 0, 1, ..., where S is smooth from `time` on."""
        further, weights = discount.rule()
        log_survivals = jax.vmap(lambda cycles: self.log_survival(cycles, params, data))(time + further)
        return log_mixture(log_survivals - discount.rate * further, jnp.asarray(weights))


@dataclass(frozen=True)
class Sterile(Process):
    """A share of couples who cannot conceive, and any distribution for the rest. It reads `sterile`, the share."""

    fertile: Survival
    by_node: bool = False  # whether the fertile couples' effect is still to be integrated out

    def _with_sterile(self, log_survival: Array, share: Array) -> Array:
        survival = share + (1 - share) * jnp.exp(log_survival)
        return jnp.log(survival + LEAST_SHARE if self.by_node else survival)

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return self._with_sterile(self.fertile.log_survival(time, params, data), params.sterile)

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        assert isinstance(self.fertile, Process)
        return self._with_sterile(self.fertile.log_survivals(cycles, params, data), params.sterile)

    def log_discounted(self, time: Array, discount: Discount, params: Params, data: Data) -> Array:
        assert isinstance(self.fertile, Process)
        sums = jnp.stack([-log_complement(-discount.rate), self.fertile.log_discounted(time, discount, params, data)])
        return log_mixture(sums, jnp.stack([params.sterile, 1 - params.sterile]))

    def log_outcome(self, params: Params, data: Data) -> Array:
        return self.log_with_sterile(self.fertile.log_outcome(params, data), data["event"] > 0, params)

    def log_with_sterile(self, fertile: Array, event: Array, params: Params) -> Array:
        """A record's log probability, from that among the fertile.

        A record with no `event` may be a sterile couple's.
        """
        # The branch that is not used is evaluated at a harmless point, so that the share may be exactly 0 or 1.
        conceived = jnp.log1p(-jnp.where(event, params.sterile, 0)) + fertile
        return jnp.where(event, conceived, self._with_sterile(jnp.where(event, 0, fertile), params.sterile))


def _stirling_slope(x: Array, y: Array) -> Array:
    """(f(x) - f(y)) / (x - y), where f(x) is the remainder of Stirling's formula for log gamma(1 / x)."""
    value, slope = -1 / 1680 + x * x / 1188, jnp.array(1 / 1188)
    for coefficient in (1 / 1260, -1 / 360, 1 / 12):  # Horner's rule in the squares, with its divided difference
        value, slope = coefficient + x * x * value, value + y * y * slope
    return value + y * (x + y) * slope


def log_survival(time: Array, mean: Array, shape: Array) -> Array:
    """The beta-geometric log S: the sum over j < time of log(1 - mean / (1 + shape j)), in constant time.

    As a difference of log gammas it would cancel when the shape nears 0. Stirling's series, written in the shape
    instead of its reciprocal, is smooth there. Every term has the mean as a factor, so that 1 - S, by which a truncated
    design divides, stays accurate as the mean nears 0.
    """
    certain = (mean >= 1) & (time > 0)
    mean, rest = jnp.where(mean >= 1, 0, mean), jnp.maximum(time - _HEAD, 0)
    # The first cycles are summed as the odds of having conceived, so that they share one logarithm.
    odds = jnp.zeros(())
    for cycle in range(_HEAD):
        odds += (1 + odds) * jnp.where(cycle < time, mean / (1 - mean + shape * cycle), 0)

    def at(cycle: Array | int) -> tuple[Array, Array, Array, Array]:
        """At one end of the series: the hazard, the reciprocals of the log gammas' arguments, and the remainders."""
        end = 1 + shape * cycle
        hazard, plain, shifted = mean / end, shape / end, shape / (end - mean)
        return hazard, plain, shifted, hazard * shifted * _stirling_slope(shifted, plain)

    (first, plain, shifted, opening), (last, _, _, closing) = at(_HEAD), at(_HEAD + rest)
    tail = last * log1p_ratio(rest * shifted * last) * (1 - shifted / 2) - first * log1p_ratio(rest * plain)
    tail = jnp.where(rest > 0, rest * (tail + jnp.log1p(-last)) + (closing - opening), 0)
    return jnp.where(certain, -jnp.inf, tail - jnp.log1p(odds))


def mean_and_shape(params: Params, inverse: bool) -> tuple[Array, Array]:
    if inverse:
        return 1 / params.intercept, params.slope / params.intercept
    return params.mean, params.shape


@dataclass(frozen=True)
class Beta(Process):
    """Beta-distributed fecundability (Weinberg and Gladen 1986): h(j) = mean / (1 + shape (j - 1)).

    It reads `mean` and `shape` or, if `inverse`, the `intercept` and `slope` of 1 / h(j) = c + d (j - 1).
    If the data have a couple's `earlier conceptions` and `earlier failures`, they are added to alpha and to beta.
    """

    inverse: bool
    grouped: bool  # whether a conception may be known only to within several cycles

    def _mean_and_shape(self, params: Params, data: Data) -> tuple[Array, Array]:
        mean, shape = mean_and_shape(params, self.inverse)
        if "earlier conceptions" not in data:
            return mean, shape
        total = 1 + shape * (data["earlier conceptions"] + data["earlier failures"])
        return (mean + shape * data["earlier conceptions"]) / total, shape / total

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return log_survival(time, *self._mean_and_shape(params, data))

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        mean, shape = self._mean_and_shape(params, data)
        failures = jnp.log1p(-jnp.where(mean >= 1, 0, mean) / (1 + shape * cycles))
        return jnp.where((mean >= 1) & (cycles > 0), -jnp.inf, np.tri(len(cycles), k=-1) @ failures)

    def log_outcome(self, params: Params, data: Data) -> Array:
        if self.grouped:
            return super().log_outcome(params, data)
        mean, shape = self._mean_and_shape(params, data)
        hazard = mean / (1 + shape * data["lower"])
        return log_survival(data["lower"], mean, shape) + jnp.log(jnp.where(data["event"] > 0, hazard, 1))

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        mean, shape = self._mean_and_shape(params, data)
        return log_survival(time, mean, shape) + jnp.log1p(shape * (time - 1)) - jnp.log(mean - shape)


@dataclass(frozen=True)
class GivenSurvival(Process):
    """A user's own survival function."""

    function: Callable[..., Array]
    names: tuple[str, ...]  # the names of its arguments after the time

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        # S(0) is 1 whatever the formula, whose derivatives need not exist there.
        result = self.function(jnp.where(time > 0, time, 1), **{name: vars(params)[name] for name in self.names})
        return jnp.where(time > 0, result, 0)

    def log_discounted(self, time: Array, discount: Discount, params: Params, data: Data) -> Array:
        """The user's formula may overflow at long times. Those terms are left out, so that no derivative is NaN."""
        further, weights = discount.rule()
        log_survivals = jax.vmap(lambda cycles: self.log_survival(cycles, params, data))
        gone = log_survivals(time + further) < _UNDERFLOW
        terms = jnp.where(gone, _UNDERFLOW, log_survivals(jnp.where(gone, 0, time + further)))
        return log_mixture(terms - discount.rate * further, jnp.asarray(weights))
