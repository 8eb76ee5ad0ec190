"""How couples differ in ways that no covariate shows, and the process that results when this is combined with a cycle.

A couple's own effect is integrated out by a `Heterogeneity`, and nowhere else. The continuous distributions are in
`frailties.py`.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.cycles import Cycle
from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes import Discount, Process, Survival
from jaxfecund.likelihoods.smooth import log_complement, log_mixed_survival, log_mixture, times


class Heterogeneity(Survival):
    """A survival function whose argument is the cumulative rate H in place of the time.

    H is the sum of the cycles' rates, with a value at each of the `effects`. A frailty z that multiplies the rate needs
    only the effect 0, since S = E exp(-z H) is the Laplace transform of z.
    """

    closed_form: ClassVar[bool] = True  # whether it is such a transform, and so needs a `proportional` cycle

    def effects(self, params: Params) -> ArrayLike:
        """The nodes at which a cycle's rate is needed."""
        return 0.0

    def log_series(self, cumulative_rate: Array, rate: Array, params: Params) -> Array:
        """The log of the sum of S(H + k rate) over k = 0, 1, ... Only current durations with no limit need it."""
        raise NotImplementedError

    def nodes(self, conceptions: int) -> "Mixture | None":
        """The distribution as a quadrature that is accurate for up to so many conceptions; None if it has none."""
        return None


@dataclass(frozen=True)
class Homogeneous(Heterogeneity):
    closed_form = False

    def log_survival(self, cumulative_rate: Array, params: Params, data: Data) -> Array:
        return -cumulative_rate

    def log_series(self, cumulative_rate: Array, rate: Array, params: Params) -> Array:
        return -cumulative_rate - log_complement(-rate)


@dataclass(frozen=True)
class Mixture(Heterogeneity):
    """A distribution of the effect that is a weighted sum over nodes."""

    precise: bool = True  # whether 1 - S stays accurate when it is tiny, which takes a second sum over the nodes
    closed_form = False

    @abstractmethod
    def weights(self, params: Params) -> Array:
        """Each node's weight. They add up to 1."""

    def nodes(self, conceptions: int) -> "Mixture":
        return self

    def log_survival(self, cumulative_rate: Array, params: Params, data: Data) -> Array:
        return (log_mixed_survival if self.precise else log_mixture)(-cumulative_rate, self.weights(params))

    def log_outcome(self, params: Params, data: Data) -> Array:
        """The outcome's chance at each node, summed once. The difference of S at two times would take two sums."""
        if self.precise:
            return super().log_outcome(params, data)
        happens = (data["event"] > 0) & (data["lower"] < jnp.inf)
        conceiving = -jnp.expm1(jnp.where(happens, data["lower"] - data["time"], -1))
        return log_mixture(-data["lower"], self.weights(params) * jnp.where(happens, conceiving, 1))

    def log_series(self, cumulative_rate: Array, rate: Array, params: Params) -> Array:
        return log_mixture(-cumulative_rate - log_complement(-rate), self.weights(params))


@dataclass(frozen=True)
class Classes(Mixture):
    """A few classes of couples, each with its own hazard. It reads `shares`, of all classes but the last.

    The classes' intercepts are already in the cycle's predictor, which has a value for each: that is one input fewer
    to differentiate than a common predictor and an effect for each class.
    """

    def weights(self, params: Params) -> Array:
        return jnp.append(params.shares, 1 - params.shares.sum())

    def log_outcome(self, params: Params, data: Data) -> Array:
        """The difference of S at two times. With so few nodes, those two sums are quicker than the mixture's one."""
        return Heterogeneity.log_outcome(self, params, data)


@dataclass(frozen=True)
class ByNode(Heterogeneity):
    """A mixture that is not yet integrated out, because the couple's other attempts or its leaving share the effect.

    Its log S is a vector, with a value for each of the mixture's nodes.
    """

    mixture: Mixture
    multiplies: bool  # whether exp(effect) multiplies the rate, so that a cycle's rate is needed only once
    closed_form = False

    def effects(self, params: Params) -> ArrayLike:
        return 0.0 if self.multiplies else self.mixture.effects(params)

    def log_survival(self, cumulative_rate: Array, params: Params, data: Data) -> Array:
        if not self.multiplies:
            return -cumulative_rate
        certain = cumulative_rate == jnp.inf
        rates = jnp.where(certain, 0, cumulative_rate) * jnp.exp(self.mixture.effects(params))
        return jnp.where(certain, -jnp.inf, -rates)


@dataclass(frozen=True)
class FixedCovariates(Process):
    """The process that a cycle and a heterogeneity make, for a couple whose covariates do not change.

    The baseline is constant within each *stretch* of cycles. If there are several, it reads `shifts`, one for each.
    """

    cycle: Cycle
    heterogeneity: Heterogeneity
    edges: tuple[int, ...] = ()  # the first cycle of each stretch; empty for a constant baseline

    def _rates(self, params: Params, data: Data) -> Array:
        """A cycle's rate in each stretch, as (stretches,) or (stretches, nodes)."""
        effects = self.heterogeneity.effects(params)
        if not self.edges:
            return self.cycle.rate(params, data, effects)[None]
        return jax.vmap(lambda shift: self.cycle.rate(params, data, effects + shift))(params.shifts)

    def _cumulative(self, time: Array, rates: Array) -> Array:
        before = np.array(self.edges or (1,)) - 1.0
        cycles = jnp.clip(time - before, 0, np.diff(before, append=np.inf))
        return times(cycles if rates.ndim == 1 else cycles[:, None], rates).sum(0)

    def log_survival(self, time: Array, params: Params, data: Data) -> Array:
        return self.heterogeneity.log_survival(self._cumulative(time, self._rates(params, data)), params, data)

    def log_outcome(self, params: Params, data: Data) -> Array:
        rates = self._rates(params, data)
        cumulative_rates = {name: self._cumulative(data[name], rates) for name in ("lower", "time")}
        return self.heterogeneity.log_outcome(params, {**data, **cumulative_rates})

    def log_survivals(self, cycles: Array, params: Params, data: Data) -> Array:
        """log S at many cycles, by a running sum of the rates, so that the cost is linear in the cycles."""
        if len(self.edges) <= 1:
            return super().log_survivals(cycles, params, data)
        rates, every = self._rates(params, data), np.arange(len(cycles))
        rates = jnp.concatenate([jnp.zeros_like(rates[:1]), rates])  # for time 0
        cumulative = jnp.cumsum(rates[np.searchsorted(self.edges, every, "right")], 0)

        def at(rate: Array, used: Array) -> Array:
            """A user's hazard may be NaN in cycles that are not `used`, which must not reach the derivatives."""
            undefined = jnp.isnan(rate)
            result = self.heterogeneity.log_survival(jnp.where(undefined, 0, rate), params, data)
            return jnp.where(used, jnp.where(undefined.any(), jnp.nan, result), 0)

        return jax.vmap(at)(cumulative, cycles == every)

    def log_remainder(self, time: Array, params: Params, data: Data) -> Array:
        rates = self._rates(params, data)
        head = self.edges[-1] - 1 if self.edges else 0  # cycles after which the rate changes no more
        tail = self.heterogeneity.log_series(self._cumulative(jnp.maximum(time, head), rates), rates[-1], params)
        if not head:
            return tail
        cycles = np.arange(head, dtype=float)
        early = jnp.where(cycles >= time, self.log_survivals(jnp.asarray(cycles), params, data), -jnp.inf)
        return log_mixture(jnp.append(early, tail), jnp.ones(()))

    def log_discounted(self, time: Array, discount: Discount, params: Params, data: Data) -> Array:
        """`time` must be in the last stretch, where the sum at each of a mixture's nodes is a geometric series."""
        if self.heterogeneity.closed_form:
            return super().log_discounted(time, discount, params, data)
        rates = self._rates(params, data)
        return self.heterogeneity.log_series(self._cumulative(time, rates), rates[-1] + discount.rate, params)


@dataclass(frozen=True)
class NumberedCycles(FixedCovariates):
    """The process of a cycle that takes its own number from the data, and so needs no `shifts`."""

    def _rates(self, params: Params, data: Data) -> Array:
        effects, firsts = self.heterogeneity.effects(params), np.array(self.edges, float)
        return jax.vmap(lambda cycle: self.cycle.rate(params, {**data, "cycle": cycle}, effects))(firsts)


@dataclass(frozen=True)
class LogisticByNode(FixedCovariates):
    """A constant hazard under the logit link, at each node, for times that are known to the cycle.

    It is a faster special case: the chances of failing and of conceiving share one exponential and one logarithm.
    """

    def log_outcome(self, params: Params, data: Data) -> Array:
        log_odds = params.predictor + self.heterogeneity.effects(params)
        likely = log_odds > 0
        common = jnp.log(1 + jnp.exp(jnp.where(likely, -log_odds, log_odds)))
        failing, conceiving = -jnp.where(likely, log_odds, 0) - common, jnp.where(likely, 0, log_odds) - common
        return times(data["lower"], failing) + times(data["event"], conceiving)
