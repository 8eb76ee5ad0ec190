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
        """Of the record, and of being sampled."""
        return self.observation.log_chances(self.process, read(self.predictors, predictors), {**data, "sums": sums})

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        record, sampled = self.log_chances(sums, predictors, data)
        return jnp.where(record == -jnp.inf, record, record - sampled)


@dataclass(frozen=True)
class SpellRates:
    """A spell's part of its couple's cumulative rates.

    A spell is a run of like cycles: `before` entry, then `survived`, then the `final` ones, which hold the conception.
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
    """A couple whose covariates change by cycle. Its times are read off the clock of its summed `SpellRates`."""

    late: bool  # whether the spells have cycles before entry

    def log_chances(self, sums: Array, predictors: Array, data: Data) -> tuple[Array, ArrayLike]:
        survived, final, *before = (part.squeeze() for part in jnp.split(sums, 3 if self.late else 2))
        clock = {"entry": before[0], "lower": before[0] + survived} if self.late else {"lower": survived}
        return super().log_chances(sums, predictors, {**data, **clock, "time": clock["lower"] + final})


@dataclass(frozen=True)
class Binomial:
    """With no heterogeneity a spell is a unit of its own: `survived` failures, and `final`, 0 or 1, conceptions."""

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
    """At each node, the log chance of an attempt's record or, if it is not `recorded`, of its being sampled.

    The `leading` attempt of a `Term` also hands up its predictors, from which the nodes get their weights.
    """

    attempt: SurvivalLikelihood  # whose heterogeneity is `ByNode`

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        record, sampled = self.attempt.log_chances(sums, predictors, data)
        chances = jnp.where(data["recorded"] > 0, record, sampled) if "recorded" in data else record
        # Without the barrier, XLA works the chances out inside the concatenation's loop, which it cannot vectorise.
        return jnp.concatenate([jnp.where(data["leading"] > 0, predictors, 0), lax.optimization_barrier(chances)])


@dataclass(frozen=True)
class Term:
    """The log of one expectation, over a couple's effect, in the likelihood of its attempts:

        L = prod over attempts a of  E[P_1 ... P_a] / E[P_1 ... P_(a-1) S_a]

    P is the chance of an attempt's record given the effect, and S that of its being sampled. Where no attempt enters
    late, the terms cancel to one a couple. Otherwise the data say whether a term goes `above` the line.
    """

    predictors: tuple[Predictor, ...]  # of an attempt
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
    """A couple's log-likelihood, from its terms."""

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        above, below = sums
        return jnp.where(above == -jnp.inf, above, above - below)
