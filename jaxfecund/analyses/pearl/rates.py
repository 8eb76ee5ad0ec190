"""The Pearl index as a Poisson rate: from a study's two totals, and the exposure that a trial needs."""

from __future__ import annotations

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtri, pdtr

from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import plain_number

UNITS_IN_100_YEARS = {"cycle": 1300.0, "month": 1200.0, "day": 36_525.0, "year": 100.0}
_MOST_EVENTS = 250_000


@dataclass(frozen=True, kw_only=True)
class Rate:
    """Pregnancies per 100 woman-years, with the exact Poisson interval at `level` and the totals behind it."""

    estimate: float
    lower: float
    upper: float
    level: float
    events: int
    exposure: float
    unit: str


def from_counts(events: float, exposure: float, *, unit: str, level: float = 0.95) -> Rate:
    """The Pearl index of `events` pregnancies in `exposure` units of time, per 100 woman-years.

    `unit` is "cycle", "month", "day" or "year"; 100 woman-years are 1,300 cycles, 1,200 months or 36,525 days.
    The interval takes the count as Poisson, which assumes one small, constant risk for all women.

    >>> rate = from_counts(31, 26_455, unit="cycle")
    >>> print(f"{rate.estimate:.2f} ({rate.lower:.2f}, {rate.upper:.2f})")
    1.52 (1.04, 2.16)
    """
    scale = units_in_100_years(unit)
    events = whole_number("events", events, least=0, error=DataError)
    exposure = number("exposure", exposure, DataError)
    if exposure <= 0:
        raise DataError(
            f"{keyword('exposure', exposure)} leaves no time at risk. Give the total {unit}s of all women, above 0."
        )
    if events > exposure and unit != "year":
        raise DataError(
            f"{events:,} pregnancies in {exposure:g} {unit}s is more than one a {unit}. "
            "Give the pregnancies first and the exposure second, and check the unit."
        )
    lower, upper = poisson_interval(events, level)
    return Rate(
        estimate=scale * events / exposure,
        lower=scale * lower / exposure,
        upper=scale * upper / exposure,
        level=float(level),
        events=events,
        exposure=exposure,
        unit=unit,
    )


def units_in_100_years(unit: str) -> float:
    """The factor that turns a rate per `unit` into a rate per 100 woman-years."""
    choice("unit", unit, list(UNITS_IN_100_YEARS))
    return UNITS_IN_100_YEARS[unit]


def poisson_interval(events: float, level: float) -> tuple[float, float]:
    """The exact interval for the mean of a Poisson count: each limit leaves (1 - level) / 2 in its tail."""
    if not 0 < number("level", level) < 1:
        raise ModelError(f"{keyword('level', level)} is not between 0 and 1. For a 95% interval give 0.95.")
    tail = (1 - float(level)) / 2
    lower = gammaincinv(events, tail) if events else 0.0
    return float(lower), float(gammainccinv(events + 1, tail))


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


def numbers(name: str, value: Any, error: type[ValueError] = ModelError) -> np.ndarray:
    """A finite number or a flat list of them, as floats. Text and True/False are not taken for numbers."""
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0 or not np.isfinite(array).all():
        raise error(f"{name}={reprlib.repr(value)} cannot be used. Give finite numbers of ordinary size.")
    return array.astype(float)


def number(name: str, value: Any, error: type[ValueError] = ModelError) -> float:
    array = numbers(name, value, error)
    if array.ndim:
        raise error(f"{name} is a list. Give one number.")
    return float(array)


def whole_number(name: str, value: Any, *, least: int, error: type[ValueError] = ModelError) -> int:
    checked = number(name, value, error)
    if checked < least or not checked.is_integer():
        raise error(
            f"{keyword(name, plain_number(checked))} is not a possible count. Give a whole number, {least} or more."
        )
    return int(checked)
