"""The parts put together, as the functions that the engine differentiates: one for each level of a sample."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfecund.likelihoods.cycles import Cycle, log_binomial, log_hazard, rate
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Mixture
from jaxfecund.likelihoods.observations import Observation
from jaxfecund.likelihoods.parameters import Data, Predictor, read
from jaxfecund.likelihoods.processes import Survival
from jaxfecund.likelihoods.smooth import log_mixture, times


@dataclass(frozen=True)
class SurvivalLikelihood:
    """A couple's log-likelihood: the chance of its record, given that it was sampled."""

    predictors: tuple[Predictor, ...]
    process: Survival
    observation: Observation

    def log_chances(self, sums: Array, predictors: Array, data: Data) -> tuple[Array, ArrayLike]:
        """The log probability of the couple's record, and that of its being sampled."""
        return self.observation.log_chances(self.process, read(self.predictors, predictors), {**data, "sums": sums})

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        record, sampled = self.log_chances(sums, predictors, data)
        return jnp.where(record == -jnp.inf, record, record - sampled)


@dataclass(frozen=True)
class SpellRates:
    """A spell's contribution to its couple's cumulative rates.

    A spell is a run of cycles with the same rate. The data count those `before` entry, those `survived` after it, and
    the `final` ones, among which the conception happened.
    """

    predictors: tuple[Predictor, ...]
    cycle: Cycle
    heterogeneity: Heterogeneity

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        params, data = read(self.predictors, predictors), {**data, "sums": sums}
        rate = jnp.atleast_1d(self.cycle.rate(params, data, self.heterogeneity.effects(params)))
        return jnp.concatenate([times(data[part], rate) for part in ("survived", "final", "before") if part in data])


@dataclass(frozen=True)
class CycleLikelihood(SurvivalLikelihood):
    """The log-likelihood of a couple whose covariates change by cycle.

    The sums of its `SpellRates` are its cumulative rates, which take the place of the times `entry`, `lower` and
    `time`.
    """

    late: bool  # whether the spells have cycles before entry

    def log_chances(self, sums: Array, predictors: Array, data: Data) -> tuple[Array, ArrayLike]:
        survived, final, *before = (part.squeeze() for part in jnp.split(sums, 3 if self.late else 2))
        clock = {"entry": before[0], "lower": before[0] + survived} if self.late else {"lower": survived}
        return super().log_chances(sums, predictors, {**data, **clock, "time": clock["lower"] + final})


@dataclass(frozen=True)
class Binomial:
    """A spell's binomial log-likelihood. With no heterogeneity, each spell is a unit of its own.

    The data have the number of cycles `survived`, and `final`, which is 1 if the spell ends in a conception.
    """

    link: str

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        return log_binomial(self.link, predictors[0], data["survived"], data["final"])


@dataclass(frozen=True)
class BinomialInformation:
    """A spell's expected information on its predictor, which Firth's penalty needs.

    For each cycle it is h'^2 / (h (1 - h)) = -(log h)' (log(1 - h))'.
    """

    link: str

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        def both(predictor: Array) -> tuple[Array, Array]:
            return log_hazard(self.link, predictor), rate(self.link, predictor)

        _, (conceiving, failing) = jax.jvp(both, (predictors[0],), (jnp.ones_like(predictors[0]),))
        return (data["survived"] + data["final"]) * conceiving * failing


@dataclass(frozen=True)
class AttemptByNode:
    """At each node, the log probability of an attempt's record or, if it is not `recorded`, of its being sampled.

    The `leading` attempt of each expectation also passes its predictors up, since the nodes' weights depend on them.
    """

    attempt: SurvivalLikelihood  # whose heterogeneity is `ByNode`

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        record, sampled = self.attempt.log_chances(sums, predictors, data)
        chances = jnp.where(data["recorded"] > 0, record, sampled) if "recorded" in data else record
        # Without the barrier, XLA works the chances out inside the concatenation's loop, which it cannot vectorise.
        return jnp.concatenate([jnp.where(data["leading"] > 0, predictors, 0), lax.optimization_barrier(chances)])


@dataclass(frozen=True)
class LogExpectation:
    """The log of one of the expectations, over a couple's effect, that make up the likelihood of its attempts:

        L = prod over attempts a of  E[P_1 ... P_a] / E[P_1 ... P_(a-1) S_a]

    P is the probability of an attempt's record given the effect, and S is that of its being sampled. If no attempt
    enters late, all but one expectation cancel. Otherwise the data's `above` says whether this one is in the numerator.
    """

    predictors: tuple[Predictor, ...]  # of an attempt
    # The number of an attempt's predictors, with which the sums begin.
    width: int
    mixture: Mixture

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        params = read(self.predictors, sums[: self.width])
        term = log_mixture(sums[self.width :], self.mixture.weights(params))
        if "above" not in data:
            return term
        return jnp.stack([jnp.where(data["above"] > 0, term, 0), jnp.where(data["above"] > 0, 0, term)])


@dataclass(frozen=True)
class Ratio:
    """A couple's log-likelihood: the sum of its log expectations in the numerator, minus that in the denominator."""

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        above, below = sums
        return jnp.where(above == -jnp.inf, above, above - below)
