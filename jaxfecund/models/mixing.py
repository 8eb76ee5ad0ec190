"""How first-cycle fecundability is distributed among fertile couples.

For a plot, a distribution is given as points and their shares. It is found from the mean and sd that the model
predicts, so these functions need to know nothing about covariates.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, expit, gammaincinv, ndtr

Mixing = tuple[np.ndarray, np.ndarray]  # rising fecundabilities, and shares that add up to 1

# A fine grid on the standard normal distribution: the cells' midpoints, and their probabilities.
_EDGES = np.linspace(-5.5, 5.5, 1101)
_NORMAL, _SHARES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(ndtr(_EDGES))
_NO_SPREAD = 1e-5


@dataclass(frozen=True)
class Population:
    """What a model says of the differences among couples."""

    family: str = ""  # models that have the same distribution give the same name
    # Gives the distribution, from the model's parameters and the mean and sd that they imply for some covariates.
    points: Callable[[Mapping[str, float], float, float], Mixing] | None = None
    marginal: bool = False  # whether the link acts on mean fecundability, and not on each couple's own
    # Gives the textbook's parameters, such as alpha and beta, from each couple's mean and predictors and a number of
    # cycles that it has failed.
    to_textbook: Callable[[np.ndarray, Mapping[str, np.ndarray], float], dict[str, np.ndarray]] | None = None
    # Converts a mapping that may hold the textbook's parameters to the model's own.
    from_textbook: Callable[[Mapping[str, float]], dict[str, float]] = dict
    undetermined: str = ""  # if couples cannot be simulated from the model, the error's message


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    """The root of an increasing function, by bisection."""
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return low


def _alike(mean: float) -> Mixing:
    return np.array([mean]), np.ones(1)


def beta(params: Mapping[str, float], mean: float, sd: float) -> Mixing:
    if not sd > _NO_SPREAD:
        return _alike(mean)
    size = mean * (1 - mean) / sd**2 - 1
    return betaincinv(mean * size, (1 - mean) * size, ndtr(_NORMAL)), _SHARES


def gamma(params: Mapping[str, float], mean: float, sd: float) -> Mixing:
    """The distribution of 1 - exp(-rate) for a gamma rate, with this mean and sd.

    The chance of failing k cycles is (1 + k scale)^-shape, so its values for k = 1 and 2 give the two parameters.
    """
    if not sd > _NO_SPREAD:
        return _alike(mean)
    once, twice = np.log1p(-mean), np.log((1 - mean) ** 2 + sd**2)
    scale = np.exp(_root(lambda x: twice / once - np.log1p(2 * np.exp(x)) / np.log1p(np.exp(x)), -40, 200))
    return -np.expm1(-scale * gammaincinv(-once / np.log1p(scale), ndtr(_NORMAL))), _SHARES


def shifted(effects: np.ndarray, shares: np.ndarray, link: str, mean: float) -> Mixing:
    """The distribution whose points on the link's scale are `effects` plus the constant that gives this mean."""

    def chances(shift: float) -> np.ndarray:
        return expit(effects + shift) if link == "logit" else -np.expm1(-np.exp(np.minimum(effects + shift, 50)))

    return chances(_root(lambda shift: chances(shift) @ shares - mean, -300, 300)), shares


def normal(variance: float, link: str, mean: float) -> Mixing:
    return shifted(np.sqrt(variance) * _NORMAL, _SHARES, link, mean) if variance > _NO_SPREAD**2 else _alike(mean)
