"""The Pearl index from a study's two totals."""

from dataclasses import dataclass

from jaxfecund.descriptive.pearl.arguments import number, whole_number
from jaxfecund.descriptive.pearl.rates import poisson_interval, units_in_100_years
from jaxfecund.errors import DataError
from jaxfecund.spelling import keyword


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
