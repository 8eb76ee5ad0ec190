"""The plan of a study that is imagined to be repeated, and the first four moments of its Pearl index.

The index is R = A / B, for A conceptions in B months. Both the exact and the approximate moments start from the
residual D = A - r B, where r = E(A) / E(B), so that R - r = D / B. D has mean 0, and it is a sum over independent
couples, so its cumulants are the sums of theirs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfecund.analyses.pearl.studies import checked_count, checked_numbers
from jaxfecund.errors import ModelError
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword

MAX_COUPLES = 10**9
MAX_MONTHS = 10_000
MAX_SUBGROUP_MONTHS = 10**6
# After this many mean durations of follow-up only exp(-60) of a subgroup remains, which changes no digit of a moment.
LIFETIMES = 60
SMALLEST_PROBABILITY = 1e-100  # Products of a few probabilities of this size still fit in a float.
# This is the step in log t of the trapezoid rule in `exact_moments`. The rule's relative error is about 2e5 exp(-pi^2 /
# step), which is below round-off.
LOG_STEP = 0.2
MAX_EXPOSURE_CV = 0.3  # If the total exposure varies more than this, the approximate moments are unreliable.


class CoupleOutcomes(NamedTuple):
    """The distribution of one couple's outcome, for each of several sets of independent, identical couples.

    Set i has `couples[i]` couples. `chance[i, a, j]` is the probability that one of them contributes a conceptions (0
    or 1) and j + 1 months.
    """

    couples: np.ndarray
    chance: np.ndarray

    @property
    def month(self) -> np.ndarray:
        return np.arange(1, self.chance.shape[2] + 1)

    @property
    def expected_months(self) -> float:
        return float(self.couples @ self.chance.sum(axis=1) @ self.month)

    @property
    def expected_ratio(self) -> float:
        return float(self.couples @ self.chance[:, 1].sum(axis=1)) / self.expected_months

    @property
    def index_varies(self) -> bool:
        return bool(self.chance[:, 1].any() and np.count_nonzero(self.chance) > len(self.couples))


@dataclass(frozen=True, eq=False)
class Plan:
    """A study's subgroups, none of which is empty. `sizes` is None if each study draws them at random by `shares`."""

    risk: np.ndarray
    loss: np.ndarray
    shares: np.ndarray
    sizes: np.ndarray | None
    couples: int
    months: int

    @property
    def arithmetic_mean(self) -> float:
        return float(self.shares @ self.risk)

    @property
    def harmonic_mean(self) -> float:
        return float(1 / (self.shares @ (1 / self.risk))) if self.risk.all() else 0.0

    def outcomes(self) -> CoupleOutcomes:
        risk, loss = self.risk[:, None], self.loss[:, None]
        at_risk = ((1 - risk) * (1 - loss)) ** np.arange(self.months)
        leaves = np.where(np.arange(self.months) < self.months - 1, loss, 1.0)  # All leave when the study closes.
        chance = np.stack([at_risk * (1 - risk) * leaves, at_risk * risk], axis=1)
        if self.sizes is not None:
            return CoupleOutcomes(self.sizes, chance)
        # Couples drawn at random from a mixed population are all alike: each has the mixture's outcomes.
        return CoupleOutcomes(np.array([self.couples]), np.tensordot(self.shares, chance, axes=1)[None])


def checked_plan(risk: ArrayLike, n: ArrayLike, months: float, loss: ArrayLike, shares: ArrayLike | None) -> Plan:
    unlimited = isinstance(months, Real) and months == math.inf
    if not unlimited and checked_count("months", months, least=1) > MAX_MONTHS:
        raise ModelError(
            f"{months:,} months are past every method's limit of {MAX_MONTHS:,}. Give a shorter study, or "
            f"{keyword('months', math.inf)}."
        )
    risks, losses, sizes = _probabilities("risk", risk), _probabilities("loss", loss), _sizes(n)
    if shares is None:
        weights = _by_subgroup("n", sizes, risks, losses)
    else:
        weights = _by_subgroup("shares", _shares(shares, sizes), risks, losses)
    present = weights > 0
    risks, losses = (np.broadcast_to(values, weights.shape)[present] for values in (risks, losses))
    months = _months_until_all_have_left(risks, losses) if unlimited else int(months)
    if present.sum() * months > MAX_SUBGROUP_MONTHS:
        raise ModelError(
            f"{present.sum():,} subgroups over {months:,} months are past the limit of {MAX_SUBGROUP_MONTHS:,} "
            "subgroup-months. Join subgroups of similar risk."
        )
    return Plan(
        risk=risks,
        loss=losses,
        shares=weights[present] / weights.sum(),
        sizes=weights[present].astype(np.int64) if shares is None else None,
        couples=int(sizes.sum()),
        months=months,
    )


def _months_until_all_have_left(risks: np.ndarray, losses: np.ndarray) -> int:
    """The months after which following couples any longer changes no digit."""
    leaving = float((risks + losses - risks * losses).min())
    if leaving == 0:
        raise ModelError(
            f"With {keyword('months', math.inf)}, a couple with no risk and no loss is followed for ever, so the "
            "exposure is infinite and the index is 0. Give a number of months, or a loss above 0."
        )
    months = 1 if leaving == 1 else math.ceil(LIFETIMES / -math.log1p(-leaving))
    if len(risks) * months > MAX_SUBGROUP_MONTHS:
        raise ModelError(
            f"With {keyword('months', math.inf)}, some couples stay {1 / leaving:,.0f} months on average, and "
            f"following all to the end is past the limit of {MAX_SUBGROUP_MONTHS:,} subgroup-months. Give a number of "
            "months, or a higher loss."
        )
    return months


def _probabilities(name: str, value: ArrayLike) -> np.ndarray:
    array = checked_numbers(name, value)
    if (outside := array[(array < 0) | (array > 1)]).size:
        raise ModelError(f"{name} has the value {outside[0]:g}. Give a probability from 0 to 1: 5% is 0.05.")
    if ((array > 0) & (array < SMALLEST_PROBABILITY)).any():
        raise ModelError(f"{name} has a value below {SMALLEST_PROBABILITY:g}, too small to work with. Give 0.")
    return array


def _sizes(n: ArrayLike) -> np.ndarray:
    sizes = checked_numbers("n", n)
    if (impossible := sizes[(sizes < 0) | (sizes % 1 != 0)]).size:
        raise ModelError(
            f"n has the value {impossible[0]}. Give whole numbers of couples; proportions belong in shares."
        )
    if not sizes.any():
        raise ModelError("n leaves the study with no couples. Give at least one.")
    if sizes.sum() > MAX_COUPLES:
        raise ModelError(
            f"n is past every method's limit of {MAX_COUPLES:,} couples. Use {keyword('method', 'approximate')} with "
            "fewer: bias and variance fall as 1 / n."
        )
    return sizes


def _shares(shares: ArrayLike, sizes: np.ndarray) -> np.ndarray:
    if sizes.ndim:
        raise ModelError("With shares, n is the total number of couples. Give one number, or leave shares out.")
    array = _probabilities("shares", shares)
    if abs(array.sum() - 1) > 1e-6:
        raise ModelError(f"shares add up to {array.sum():.7g}, not 1. Give each subgroup's share of the population.")
    return array


def _by_subgroup(name: str, weights: np.ndarray, risks: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Check that `risks` and `losses` each have one value, or one for each of `weights`, and give those as a list."""
    for other, values in (("risk", risks), ("loss", losses)):
        if values.ndim and values.size != weights.size:
            raise ModelError(
                f"{other} has length {values.size} but {name} has length {weights.size}. Give n by subgroup, "
                f"or one total n with shares by subgroup; and give {other} as one number or one for each subgroup."
            )
    return np.atleast_1d(weights)


class IndexMoments(NamedTuple):
    mean: float
    variance: float
    skewness: float
    kurtosis: float

    @staticmethod
    def from_cumulants(mean: float, second: float, third: float = 0.0, fourth: float = 0.0) -> IndexMoments:
        if second == 0:
            return IndexMoments(float(mean), 0.0, math.nan, math.nan)
        # Divided in steps, since the square of a tiny variance underflows.
        skewness, kurtosis = third / second / math.sqrt(second), fourth / second / second
        return IndexMoments(float(mean), float(second), float(skewness), float(kurtosis))


def exact_moments(outcomes: CoupleOutcomes) -> IndexMoments:
    """The exact moments, from E[(D / B)^k] = the integral over t > 0 of t^(k-1) E[D^k exp(-t B)] / (k - 1)!.

    They cannot be summed from the exact distribution. If the index hardly varies, its fourth moment can depend on
    values whose probabilities are below that distribution's round-off.
    """
    ratio = outcomes.expected_ratio
    if not outcomes.index_varies:
        return IndexMoments.from_cumulants(ratio, 0.0)
    couples, chance = outcomes
    residual = _residual(outcomes)
    earliest = chance.any(axis=1).argmax(axis=1) + 1
    # Months are counted from each set's earliest possible one, so that exp(-t * months) does not underflow.
    delay = np.maximum(outcomes.month - earliest[:, None, None], 0)
    fewest, most = couples @ earliest, couples.sum() * outcomes.month[-1]

    raw = np.zeros(4)
    # For each value of B the integrand is a gamma density in t B, whose mass lies between 1e-17 and 60.
    for t in np.exp(np.arange(math.log(1e-17 / most), math.log(60 / fewest), LOG_STEP)):
        tilted, log_total = _tilt(chance, -t * delay)
        weight = LOG_STEP * math.exp(couples @ log_total - t * fewest)
        k1, k2, k3, k4 = _cumulants(CoupleOutcomes(couples, tilted), t * residual)
        raw += weight * np.array(
            [
                k1,
                k2 + k1**2,
                (k3 + 3 * k2 * k1 + k1**3) / 2,
                (k4 + 4 * k3 * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4) / 6,
            ]
        )
    m1, m2, m3, m4 = raw
    return IndexMoments.from_cumulants(
        ratio + m1,
        m2 - m1**2,
        m3 - 3 * m2 * m1 + 2 * m1**3,
        m4 - 4 * m3 * m1 - 3 * m2**2 + 12 * m2 * m1**2 - 6 * m1**4,
    )


def approximate_moments(outcomes: CoupleOutcomes) -> IndexMoments:
    """The leading term in 1 / n of the bias and of each cumulant.

    With X = D / E(B) and U = B / E(B) - 1, R - r = X (1 - U + U^2 - ...). The mean and the variance are
    equations 3 and 4 of Sheps (1966).
    """
    ratio = outcomes.expected_ratio
    if not outcomes.index_varies:
        return IndexMoments.from_cumulants(ratio, 0.0)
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
    return IndexMoments.from_cumulants(ratio - xu, xx, third, fourth)


def _expectation(chance: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("iaj,iaj->i", chance, values)


def _centred(chance: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each outcome's value, less the mean of its set."""
    # The most likely outcome's value is subtracted first. If that outcome is nearly certain, its tiny deviation from
    # the mean then keeps its precision.
    values = np.broadcast_to(values, chance.shape).reshape(len(chance), -1)
    likeliest = chance.reshape(len(chance), -1).argmax(axis=1, keepdims=True)
    shifted = (values - np.take_along_axis(values, likeliest, axis=1)).reshape(chance.shape)
    return shifted - _expectation(chance, shifted)[:, None, None]


def _residual(outcomes: CoupleOutcomes) -> np.ndarray:
    """Each outcome's contribution to D. Centring within each set leaves D unchanged, since the means sum to 0."""
    conceptions = _centred(outcomes.chance, np.array([[0.0], [1.0]]))
    return conceptions - outcomes.expected_ratio * _centred(outcomes.chance, outcomes.month)


def _cumulants(outcomes: CoupleOutcomes, values: np.ndarray) -> np.ndarray:
    """The first four cumulants of a sum over couples, where each couple contributes the value of its outcome."""
    couples, chance = outcomes
    mean = _expectation(chance, values)
    deviation = values - mean[:, None, None]
    square = deviation * deviation
    second, third, fourth = (_expectation(chance, power) for power in (square, square * deviation, square * square))
    return np.array([mean, second, third, fourth - 3 * second**2]) @ couples


def _tilt(chance: np.ndarray, exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Exponential tilting: the chances times exp(exponent), normalised in each set, and the logs of the normalisers."""
    tilted = chance * np.exp(exponent)
    total = tilted.sum(axis=(1, 2))
    # The log is multiplied by the number of couples, so near 0 it needs its relative precision.
    change = (chance * np.expm1(exponent)).sum(axis=(1, 2))
    log_total = np.log1p(change, out=np.log(total), where=total > 0.5)
    return tilted / total[:, None, None], log_total
