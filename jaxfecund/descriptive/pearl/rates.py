"""The arithmetic of a rate per 100 woman-years."""

from scipy.special import gammainccinv, gammaincinv

from jaxfecund.descriptive.pearl.arguments import number
from jaxfecund.errors import ModelError, choice
from jaxfecund.spelling import keyword

UNITS_IN_100_YEARS = {"cycle": 1300.0, "month": 1200.0, "day": 36_525.0, "year": 100.0}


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
