"""A normal random effect on the link of the hazard, integrated out by quadrature."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.hazards import log_failure
from jaxfecund.likelihoods.smooth import log_complement, log_mixed_survival, log_mixture
from jaxfecund.likelihoods.waiting import Data

# A trapezoid rule, which for these integrands needs far fewer nodes than Gauss-Hermite does.
_NODES = np.linspace(-6.5, 6.5, 81)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()

# The square root of the variance has no derivative at 0. Below _SMALL, the nodes stand still instead, and their weights
# give the expansion E f(b) = f + variance f'' / 2 + variance^2 f'''' / 8 by central differences. The fourth derivative
# has wider steps of its own, or its rounding errors would pass for curvature where the likelihood is flat.
_SMALL = 1e-5
_STEPS = np.arange(-4.0, 5.0)
_NEAR, _WIDE = 0.01, 0.07
_TAYLOR = np.linalg.inv(np.vander(_STEPS, increasing=True))  # row k gives the kth derivative over k!
_STILL = np.pad(np.append(_NEAR * _STEPS, _WIDE * _STEPS), (0, 63))
_EXPANSION = np.array(
    [
        np.pad(1.0 * (_STEPS == 0), (0, 72)),
        np.pad(_TAYLOR[2] / _NEAR**2, (0, 72)),
        np.pad(3 * _TAYLOR[4] / _WIDE**4, (9, 63)),
    ]
)


def _effects(variance: Array) -> Array:
    small = variance < _SMALL
    return jnp.where(small, _STILL, jnp.sqrt(jnp.where(small, 1, variance)) * _NODES)


def _weights(variance: Array) -> Array:
    small = variance < _SMALL
    x = jnp.where(small, variance, 0)
    return jnp.where(small, _EXPANSION[0] + x * (_EXPANSION[1] + x * _EXPANSION[2]), _WEIGHTS)


@dataclass(frozen=True)
class NormalEffect:
    """The state is log S at each node. A row's predictors are the link and the variance; the value is the variance."""

    link: str
    conditional: bool = False  # whether the design divides by 1 - S, which is then worth a second pass over the nodes

    def increment(self, predictors: Array, data: Data) -> Array:
        return log_failure(self.link, predictors[0] + _effects(predictors[1]))

    def log_survival(self, state: Array, values: Array) -> Array:
        return (log_mixed_survival if self.conditional else log_mixture)(state, _weights(values[0]))

    def log_remainder(self, state: Array, increment: Array, values: Array) -> Array:
        return log_mixture(state - log_complement(increment), _weights(values[0]))
