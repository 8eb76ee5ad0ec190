"""How a likelihood reads its linear predictors: by name, and on their natural scales."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

import jax
from jax import Array

from jaxfecund.likelihoods.smooth import exp

Data = Mapping[str, Array]
Params = SimpleNamespace

_INVERSE_LINKS = {"identity": lambda predictor: predictor, "log": exp, "logit": jax.nn.sigmoid}


class Predictor(NamedTuple):
    name: str
    link: str = "identity"
    size: int | None = None  # of a vector, such as the days of a window; None for one number


def read(predictors: tuple[Predictor, ...], values: Array) -> Params:
    """Split the vector of linear predictors by name, and apply each one's inverse link."""
    params, first = {}, 0
    for name, link, size in predictors:
        params[name] = _INVERSE_LINKS[link](values[first] if size is None else values[first : first + size])
        first += 1 if size is None else size
    return Params(**params)
