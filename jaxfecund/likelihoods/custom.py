"""A user's own survival function."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.waiting import Curve, Data


@dataclass(frozen=True)
class CustomCurve(Curve):
    function: Callable[..., Array]
    names: tuple[str, ...]

    def log_survival(self, time: Array, values: Array, data: Data) -> Array:
        # S(0) is 1 whatever the formula, whose derivatives need not exist there.
        result = self.function(jnp.where(time > 0, time, 1), **dict(zip(self.names, values, strict=True)))
        return jnp.where(time > 0, jnp.reshape(result, ()), 0)
