"""The difference and the ratio of two Poisson rates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from jaxfecund.quantiles import normal_quantile


class Tally(NamedTuple):
    events: float
    exposure: float  # in hundreds of woman-years

    @property
    def rate(self) -> float:
        return self.events / self.exposure


def score(group: Tally, base: Tally, difference: float) -> float:
    """The normal deviate against this difference, with the variance at the likeliest rates that differ so."""
    if difference < 0:
        return -score(base, group, -difference)
    exposure = group.exposure + base.exposure
    b = exposure * difference - group.events - base.events
    base_rate = (np.sqrt(b**2 + 4 * exposure * base.events * difference) - b) / (2 * exposure)
    variance = (base_rate + difference) / group.exposure + base_rate / base.exposure
    return float((group.rate - base.rate - difference) / np.sqrt(variance)) if variance else 0.0


def score_limits(group: Tally, base: Tally, level: float) -> tuple[float, float]:
    """The differences that the score test just rejects (Miettinen and Nurminen 1985)."""
    return -_upper_limit(base, group, level), _upper_limit(group, base, level)


def _upper_limit(group: Tally, base: Tally, level: float) -> float:
    from scipy.optimize import brentq

    z, estimate = normal_quantile(level), group.rate - base.rate
    step = reach = 1 / group.exposure + 1 / base.exposure
    while score(group, base, estimate + reach) > -z:
        reach *= 2
    return brentq(lambda limit: score(group, base, limit) + z, estimate, estimate + reach, xtol=1e-14 * step)


def exact_ratio(group: Tally, base: Tally, level: float) -> tuple[float, float, float, float]:
    """The ratio, its limits and its p-value. Given their total, the first group's events are binomial."""
    from scipy.stats import binomtest

    x, y, tail = group.events, base.events, (1 - level) / 2
    if not x + y:
        return np.nan, 0.0, np.inf, 1.0
    lower = 0.0 if not x else 1 / (1 / betaincinv(x, y + 1, tail) - 1)
    upper = np.inf if not y else 1 / betaincinv(y, x + 1, tail) - 1
    p_value = np.nan  # a table of expected counts has no exact test
    if float(x).is_integer() and float(y).is_integer():
        p_value = binomtest(int(x), int(x + y), group.exposure / (group.exposure + base.exposure)).pvalue
    scale = base.exposure / group.exposure
    return scale * x / y if y else np.inf, scale * lower, scale * upper, p_value
