"""The study that is to be repeated: its subgroups, and what can happen to one of its couples."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfecund.descriptive.pearl.arguments import numbers, whole_number
from jaxfecund.errors import ModelError
from jaxfecund.spelling import keyword

MAX_COUPLES = 10**9
MAX_MONTHS = 10_000
MAX_SUBGROUP_MONTHS = 10**6
LIFETIMES = 60  # mean stays, after which exp(-60) of a subgroup is left: too few to move any digit of a moment
SMALLEST_PROBABILITY = 1e-100  # products of a few of these still fit in a float


class Outcomes(NamedTuple):
    """Sets of independent couples, alike within a set.

    `chance[i, a, j]` is the probability that a couple of set i adds a conceptions (0 or 1) and j + 1 months.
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
    """Subgroups, none of them empty. `sizes` is None in the stochastic case, where each study draws them anew."""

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

    def outcomes(self) -> Outcomes:
        risk, loss = self.risk[:, None], self.loss[:, None]
        at_risk = ((1 - risk) * (1 - loss)) ** np.arange(self.months)
        leaves = np.where(np.arange(self.months) < self.months - 1, loss, 1.0)  # all leave when the study closes
        chance = np.stack([at_risk * (1 - risk) * leaves, at_risk * risk], axis=1)
        if self.sizes is not None:
            return Outcomes(self.sizes, chance)
        # Couples drawn at random from a mixed population are all alike: each has the mixture's outcomes.
        return Outcomes(np.array([self.couples]), np.tensordot(self.shares, chance, axes=1)[None])


def checked_plan(risk: ArrayLike, n: ArrayLike, months: float, loss: ArrayLike, shares: ArrayLike | None) -> Plan:
    unlimited = isinstance(months, Real) and months == math.inf
    if not unlimited and whole_number("months", months, least=1) > MAX_MONTHS:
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
    months = _until_none_is_left(risks, losses) if unlimited else int(months)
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


def _until_none_is_left(risks: np.ndarray, losses: np.ndarray) -> int:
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
    array = numbers(name, value)
    if (outside := array[(array < 0) | (array > 1)]).size:
        raise ModelError(f"{name} has the value {outside[0]:g}. Give a probability from 0 to 1: 5% is 0.05.")
    if ((array > 0) & (array < SMALLEST_PROBABILITY)).any():
        raise ModelError(f"{name} has a value below {SMALLEST_PROBABILITY:g}, too small to work with. Give 0.")
    return array


def _sizes(n: ArrayLike) -> np.ndarray:
    sizes = numbers("n", n)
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
    """`weights` as a list, which sets the number of subgroups. One risk or loss serves all of them."""
    for other, values in (("risk", risks), ("loss", losses)):
        if values.ndim and values.size != weights.size:
            raise ModelError(
                f"{other} has length {values.size} but {name} has length {weights.size}. Give n by subgroup, "
                f"or one total n with shares by subgroup; and give {other} as one number or one for each subgroup."
            )
    return np.atleast_1d(weights)
