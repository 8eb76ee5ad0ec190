"""How a couple came to be in a study, and what was recorded of it, written once for any process."""

from typing import Any, Protocol

from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params


class Observation(Protocol):
    def log_chances(self, process: Any, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        """The logs of the chance of this record, and of the chance of being sampled at all, under a `Process`."""
