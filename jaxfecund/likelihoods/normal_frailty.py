"""A normal random effect on the link of the hazard, integrated out by quadrature."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.hazards import log_failure
from jaxfecund.likelihoods.smooth import log_complement, log_mixture
from jaxfecund.likelihoods.waiting import Data

# A trapezoid rule, which for these integrands needs far fewer nodes than Gauss-Hermite does.
_NODES = np.linspace(-6.5, 6.5, 81)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()

# The square root of the variance has no derivative at 0. Below _SMALL, nine nodes stand still instead, with weights
# that give them the normal's moments: polynomials in the variance, so this is the expansion about 0.
_SMALL, _SPACING = 1e-5, 0.01
_STILL = np.pad(np.arange(-4.0, 5.0), 36)
_EXPANSION = np.pad(
    np.linalg.inv(np.vander(_STILL[36:45], increasing=True)).T[:, ::2] * [1, 1, 3, 15, 105], ((36, 36), (0, 0))
)


def _effects(variance: Array) -> Array:
    small = variance < _SMALL
    return jnp.where(small, _SPACING * _STILL, jnp.sqrt(jnp.where(small, 1, variance)) * _NODES)


def _weights(variance: Array) -> Array:
    small = variance < _SMALL
    x = jnp.where(small, variance, 0) / _SPACING**2
    c = _EXPANSION.T
    return jnp.where(small, c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * c[4]))), _WEIGHTS)


@dataclass(frozen=True)
class NormalEffect:
    """The state is log S at each node. A row's predictors are the link and the variance; the value is the variance."""

    link: str

    def increment(self, predictors: Array, data: Data) -> Array:
        return log_failure(self.link, predictors[0] + _effects(predictors[1]))

    def log_survival(self, state: Array, values: Array) -> Array:
        return log_mixture(state, _weights(values[0]))

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        return log_mixture(state - log_complement(increment), _weights(values[0]))
