"""A few classes of couples, each with its own hazard."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.parameters import Params


@dataclass(frozen=True)
class Classes(Mixture):
    """It reads `shares`, of all classes but the last.

    The classes' intercepts are already in the cycle's predictor, which has a value for each: that is one input fewer
    to differentiate than a common predictor and an effect for each class.
    """

    def weights(self, params: Params) -> Array:
        return jnp.append(params.shares, 1 - params.shares.sum())
