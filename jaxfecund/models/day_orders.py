"""Where to start the best-day model, whose likelihood has a maximum for each order of the days.

Given the order, and with no covariates, the days' chances are an isotonic regression. So many orders can be tried
for the price of one search.
"""

from __future__ import annotations

from functools import cache
from itertools import permutations

import numpy as np

MAX_ORDERED = 12  # days, beyond which this costs more than the searches that it saves
_ALL = 6  # days, up to which every order is tried

Order = tuple[int, ...]


def _moved(order: Order, old: int, new: int) -> Order:
    rest = order[:old] + order[old + 1 :]
    return (*rest[:new], order[old], *rest[new:])


def likely_chances(acts: np.ndarray, events: np.ndarray, trials: np.ndarray, count: int) -> list[np.ndarray]:
    """The days' chances at the `count` highest maxima, from each row's days of intercourse and its totals."""
    from scipy.optimize import isotonic_regression
    from scipy.special import xlog1py, xlogy

    days = acts.shape[1]
    codes = (acts != 0) @ (1 << np.arange(days))
    events, trials = np.bincount(codes, events), np.bincount(codes, trials)
    seen = np.flatnonzero(trials[1:]) + 1
    patterns, events, trials = (seen[:, None] >> np.arange(days)) & 1, events[seen], trials[seen]

    @cache
    def fitted(order: Order) -> tuple[float, np.ndarray]:
        place = patterns[:, order].argmax(1)
        k, n = np.bincount(place, events, days), np.bincount(place, trials, days)
        p = isotonic_regression(k / (n + 1e-9), weights=n + 1e-9, increasing=False).x
        chances = np.empty(days)
        chances[list(order)] = np.clip(p, 0.01 * p[0] + 1e-6, 0.95) * 0.99 ** np.arange(days)  # off the ties
        return round(float((xlogy(k, p) + xlog1py(n - k, -p)).sum()), 6), chances

    def climb(order: Order) -> Order:
        best = max((_moved(order, *move) for move in permutations(range(days), 2)), key=lambda o: fitted(o)[0])
        return climb(best) if fitted(best)[0] > fitted(order)[0] else order

    crude = tuple(np.argsort(-(events @ patterns) / (trials @ patterns + 1)).tolist())
    orders = permutations(range(days)) if days <= _ALL else (climb(_moved(crude, k, 0)) for k in range(days))
    maxima = dict(map(fitted, orders))
    return [maxima[height] for height in sorted(maxima, reverse=True)[:count]]
