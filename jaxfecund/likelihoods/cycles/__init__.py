"""What happens in one cycle, to a couple whose own effect is known."""

from typing import Protocol

from jax import Array
from jax.typing import ArrayLike

from jaxfecund.likelihoods.parameters import Data, Params


class Cycle(Protocol):
    """An effect is added on the scale of the link."""

    @property
    def proportional(self) -> bool:
        """Whether the rate is proportional to exp(effect), which is then a frailty."""

    def rate(self, params: Params, data: Data, effect: ArrayLike) -> Array:
        """Minus the log of the chance of going on to the next cycle, for each effect. Rates add up over cycles."""
