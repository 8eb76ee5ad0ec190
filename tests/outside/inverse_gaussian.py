"""An inverse-Gaussian frailty of mean 1 (Hougaard 1984): the mathematics of a model from outside the package."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxfecund.likelihoods.heterogeneity import Heterogeneity
from jaxfecund.likelihoods.smooth import log_mixture


@dataclass(frozen=True)
class InverseGaussian(Heterogeneity):
    def log_survival(self, cumulative_rate, params, data):
        """(1 - sqrt(1 + 2 dispersion H)) / dispersion, in a form that is smooth at a dispersion of 0."""
        certain = cumulative_rate == jnp.inf
        rate = jnp.where(certain, 0, cumulative_rate)
        return jnp.where(certain, -jnp.inf, -2 * rate / (1 + jnp.sqrt(1 + 2 * params.dispersion * rate)))

    def log_series(self, cumulative_rate, rate, params):
        """Forty terms, and then the Euler-Maclaurin formula."""
        rates = cumulative_rate + rate * jnp.arange(41)
        root = jnp.sqrt(1 + 2 * params.dispersion * rates[-1])
        tail = (root + params.dispersion) / rate + 1 / 2 + rate / root / 12
        return log_mixture(self.log_survival(rates, params, {}), jnp.append(jnp.ones(40), tail))
