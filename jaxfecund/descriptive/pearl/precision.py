"""The exposure that a trial needs for its Pearl index to be precise enough."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammainccinv, ndtri, pdtr

from jaxfecund.descriptive.pearl.arguments import number
from jaxfecund.descriptive.pearl.rates import units_in_100_years
from jaxfecund.errors import ModelError
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword

_MOST_EVENTS = 250_000


class Exposure(int):
    """A total time at risk, which is an `int` in the unit that was asked for.

    Attributes:
        exposure, unit: the number itself, and its unit.
        woman_years: the same in years.
        events: the most pregnancies with which the upper limit is still close enough.
        power: the exact chance of no more than those.
    """

    exposure: int
    unit: str
    woman_years: float
    events: int
    power: float

    __str__ = int.__repr__

    def __repr__(self) -> str:
        return f"<Exposure: {self:,} {self.unit}s; power {self.power:.3f}, with up to {self.events:,} pregnancies>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("An Exposure cannot be changed.")


def sample_size(index: float, *, upper_margin: float, power: float = 0.9, unit: str, level: float = 0.95) -> Exposure:
    """The exposure with which the exact upper limit lies within `upper_margin` of the estimate, with this power.

    `index` is the true Pearl index. Both it and the margin are per 100 woman-years. Since pregnancies are whole, the
    power is saw-toothed: it falls as exposure grows, until one more pregnancy can be afforded. The result is the least
    exposure from which it stays at `power` or above, so a trial that overshoots is never short of power. Divide it by
    the time that a woman is expected to contribute, for the number of women.

    >>> sample_size(1.0, upper_margin=1.0, unit="cycle")
    <Exposure: 12,337 cycles; power 0.940, with up to 14 pregnancies>
    """
    scale, z = units_in_100_years(unit), normal_quantile(level)
    index, margin, power = number("index", index), number("upper_margin", upper_margin), number("power", power)
    if index < 0 or margin <= 0:
        raise ModelError(f"{keyword('index', index)} must be 0 or more, and {keyword('upper_margin', margin)} above 0.")
    if not 0 < power < 1:
        raise ModelError(f"{keyword('power', power)} must lie between 0 and 1, such as 0.9.")
    # In large samples the limit lies z root(events) beyond the count, which is itself uncertain by a few roots.
    root = z * index / margin + abs(ndtri(power)) + 2
    if root > np.sqrt(_MOST_EVENTS):
        raise ModelError(
            f"That precision needs over {_MOST_EVENTS:,} pregnancies. Give a wider {keyword('upper_margin')}."
        )
    events = np.arange(int(4 * root**2) + 100)
    # The exposure, in hundreds of woman-years, from which each count is precise enough.
    enough = (gammainccinv(events + 1, (1 - level) / 2) - events) / margin
    short = np.flatnonzero(pdtr(events[:-1], index * enough[1:]) < power)  # just before the next can be afforded
    exposure = int(np.ceil(scale * enough[short[-1] + 1 if len(short) else 0]))
    years = 100 * exposure / scale
    most = int(np.searchsorted(scale * enough, exposure, "right")) - 1
    result = Exposure(exposure)
    vars(result).update(exposure=exposure, unit=unit, woman_years=years, events=most)
    vars(result).update(power=float(pdtr(most, index * years / 100)))
    return result
