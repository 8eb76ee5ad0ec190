"""The first four moments of the index R = A / B, for A conceptions in B months.

Both methods start from D = A - r B, where r = E(A) / E(B). It has mean 0, it is a sum over independent couples,
so that their cumulants add, and R - r = D / B.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxfecund.descriptive.pearl.plan import Outcomes
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword

LOG_STEP = 0.2  # the trapezoid rule's relative error is about 2e5 exp(-pi^2 / step), below round-off
MAX_EXPOSURE_CV = 0.3


class Moments(NamedTuple):
    mean: float
    variance: float
    skewness: float
    kurtosis: float

    @staticmethod
    def from_cumulants(mean: float, second: float, third: float = 0.0, fourth: float = 0.0) -> "Moments":
        if second == 0:
            return Moments(float(mean), 0.0, math.nan, math.nan)
        # Divided in steps, since the square of a tiny variance underflows.
        skewness, kurtosis = third / second / math.sqrt(second), fourth / second / second
        return Moments(float(mean), float(second), float(skewness), float(kurtosis))


def exact_moments(outcomes: Outcomes) -> Moments:
    """By E[(D / B)^k] = integral over t > 0 of t^(k-1) E[D^k exp(-t B)] / (k - 1)!.

    Summing over the FFT's table would not do: where the index hardly varies, its fourth moment can lie in cells
    that are smaller than the table's round-off.
    """
    ratio = outcomes.expected_ratio
    if not outcomes.index_varies:
        return Moments.from_cumulants(ratio, 0.0)
    couples, chance = outcomes
    residual = _residual(outcomes)
    earliest = chance.any(axis=1).argmax(axis=1) + 1
    delay = np.maximum(outcomes.month - earliest[:, None, None], 0)
    fewest, most = couples @ earliest, couples.sum() * outcomes.month[-1]

    raw = np.zeros(4)
    # Each value of B adds a gamma density in t B, all of which lies between 1e-17 and 60.
    for t in np.exp(np.arange(math.log(1e-17 / most), math.log(60 / fewest), LOG_STEP)):
        tilted, log_total = _tilt(chance, -t * delay)
        weight = LOG_STEP * math.exp(couples @ log_total - t * fewest)
        k1, k2, k3, k4 = _cumulants(Outcomes(couples, tilted), t * residual)
        raw += weight * np.array(
            [
                k1,
                k2 + k1**2,
                (k3 + 3 * k2 * k1 + k1**3) / 2,
                (k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4) / 6,
            ]
        )
    m1, m2, m3, m4 = raw
    return Moments.from_cumulants(
        ratio + m1,
        m2 - m1**2,
        m3 - 3 * m2 * m1 + 2 * m1**3,
        m4 - 4 * m3 * m1 - 3 * m2**2 + 12 * m2 * m1**2 - 6 * m1**4,
    )


def approximate_moments(outcomes: Outcomes) -> Moments:
    """The leading term in 1 / n of the bias and of each cumulant.

    With X = D / E(B) and U = B / E(B) - 1, R - r = X (1 - U + U^2 - ...). The mean and the variance are
    equations 3 and 4 of Sheps (1966).
    """
    ratio = outcomes.expected_ratio
    if not outcomes.index_varies:
        return Moments.from_cumulants(ratio, 0.0)
    couples, chance = outcomes
    x = _residual(outcomes) / outcomes.expected_months
    u = _centred(chance, outcomes.month) / outcomes.expected_months
    _, xx, xxx, xxxx = _cumulants(outcomes, x)
    xu, uu, xxu = (couples @ _expectation(chance, product) for product in (x * u, u * u, x * x * u))
    if math.sqrt(uu) > MAX_EXPOSURE_CV:
        warn(
            caution(
                "exposure_varies",
                "The total exposure varies by {cv:.0%} from study to study, too much for an expansion about its mean: "
                "these moments may be far out. Use {exact}.",
                paper="The total exposure varies by {cv:.0%} from study to study, so these approximate moments may be "
                "far out.",
                cv=math.sqrt(uu),
                exact=keyword("method", "exact"),
            )
        )
    third = xxx - 6 * xx * xu
    fourth = xxxx - 12 * (xxx * xu + xxu * xx) + 60 * xx * xu**2 + 12 * xx**2 * uu
    return Moments.from_cumulants(ratio - xu, xx, third, fourth)


def _expectation(chance: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("iaj,iaj->i", chance, values)


def _centred(chance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each outcome's value less its set's mean."""
    # Measured from the likeliest outcome first, so that if it is nearly certain its tiny deviation keeps its digits.
    values = np.broadcast_to(values, chance.shape).reshape(len(chance), -1)
    likeliest = chance.reshape(len(chance), -1).argmax(axis=1, keepdims=True)
    shifted = (values - np.take_along_axis(values, likeliest, axis=1)).reshape(chance.shape)
    return shifted - _expectation(chance, shifted)[:, None, None]


def _residual(outcomes: Outcomes) -> np.ndarray:
    """What each outcome adds to D. Centring each set changes nothing, because their means add up to 0."""
    conceptions = _centred(outcomes.chance, np.array([[0.0], [1.0]]))
    return conceptions - outcomes.expected_ratio * _centred(outcomes.chance, outcomes.month)


def _cumulants(outcomes: Outcomes, values: np.ndarray) -> np.ndarray:
    """The first four cumulants of the sum over couples of their outcomes' values."""
    couples, chance = outcomes
    mean = _expectation(chance, values)
    deviation = values - mean[:, None, None]
    square = deviation * deviation
    second, third, fourth = (_expectation(chance, power) for power in (square, square * deviation, square * square))
    return np.array([mean, second, third, fourth - 3 * second**2]) @ couples


def _tilt(chance: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chances times exp(exponent), rescaled to add up to 1 in each set, and the log of each set's total."""
    tilted = chance * np.exp(exponent)
    total = tilted.sum(axis=(1, 2))
    # The log is multiplied by the number of couples, so near 0 it needs its relative precision.
    change = (chance * np.expm1(exponent)).sum(axis=(1, 2))
    log_total = np.log1p(change, out=np.log(total), where=total > 0.5)
    return tilted / total[:, None, None], log_total
