"""Distributions of first-cycle fecundability among the fertile, as points and their shares, for drawing.

Each is found from the mean and sd that the likelihood implies, and so needs to know nothing of covariates.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import betaincinv, expit, gammaincinv, ndtr

Mixing = tuple[np.ndarray, np.ndarray]  # rising fecundabilities, and shares that add up to 1

_EDGES = np.linspace(-5.5, 5.5, 1101)
_NORMAL, _SHARES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(ndtr(_EDGES))
_NO_SPREAD = 1e-5


def _root(rising: Callable[[float], float], low: float, high: float) -> float:
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return low


def _alike(mean: float) -> Mixing:
    return np.array([mean]), np.ones(1)


def beta(mean: float, sd: float) -> Mixing:
    if not sd > _NO_SPREAD:
        return _alike(mean)
    size = mean * (1 - mean) / sd**2 - 1
    return betaincinv(mean * size, (1 - mean) * size, ndtr(_NORMAL)), _SHARES


def gamma(mean: float, sd: float) -> Mixing:
    """1 - exp(-rate), for a gamma rate: the chance of failing k times is (1 + k scale)^-shape."""
    if not sd > _NO_SPREAD:
        return _alike(mean)
    once, twice = np.log1p(-mean), np.log((1 - mean) ** 2 + sd**2)
    scale = np.exp(_root(lambda x: twice / once - np.log1p(2 * np.exp(x)) / np.log1p(np.exp(x)), -40, 200))
    return -np.expm1(-scale * gammaincinv(-once / np.log1p(scale), ndtr(_NORMAL))), _SHARES


def shifted(effects: np.ndarray, shares: np.ndarray, link: str, mean: float) -> Mixing:
    """Effects on the link's scale, moved together until they give this mean."""

    def chances(shift: float) -> np.ndarray:
        return expit(effects + shift) if link == "logit" else -np.expm1(-np.exp(np.minimum(effects + shift, 50)))

    return chances(_root(lambda shift: chances(shift) @ shares - mean, -300, 300)), shares


def normal(variance: float, link: str, mean: float) -> Mixing:
    return shifted(np.sqrt(variance) * _NORMAL, _SHARES, link, mean) if variance > _NO_SPREAD**2 else _alike(mean)
