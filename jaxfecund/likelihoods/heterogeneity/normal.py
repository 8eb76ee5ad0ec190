"""A normal random effect on the link of the hazard, integrated out by quadrature."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.parameters import Params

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


@dataclass(frozen=True)
class Normal(Mixture):
    """It has mean 0, and reads `variance`."""

    def effects(self, params: Params) -> Array:
        small = params.variance < _SMALL
        return jnp.where(small, _STILL, jnp.sqrt(jnp.where(small, 1, params.variance)) * _NODES)

    def weights(self, params: Params) -> Array:
        small = params.variance < _SMALL
        x = jnp.where(small, params.variance, 0)
        return jnp.where(small, _EXPANSION[0] + x * (_EXPANSION[1] + x * _EXPANSION[2]), _WEIGHTS)
