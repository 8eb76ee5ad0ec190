"""What predictions ask of a process with sterile couples, as if a study could see who they are."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.observations.designs import Prospective
from jaxfecund.likelihoods.parameters import Data, Params
from jaxfecund.likelihoods.processes.sterile import Sterile


@dataclass(frozen=True)
class AmongFertile:
    """Only fertile couples are sampled."""

    def log_chances(self, process: Sterile, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        return Prospective().log_chances(process.fertile, params, data)


@dataclass(frozen=True)
class SterileOdds:
    """The chance of being sterile, against that of being fertile and yet not having conceived by `lower`."""

    def log_chances(self, process: Sterile, params: Params, data: Data) -> tuple[Array, ArrayLike]:
        waiting = process.fertile.log_survival(data["lower"], params, data)
        return jnp.log(params.sterile), jnp.log1p(-params.sterile) + waiting
