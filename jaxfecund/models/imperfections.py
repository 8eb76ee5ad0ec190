"""The arguments that say how a diary is imperfect, and what a summary says of them."""

from __future__ import annotations

from math import ceil, inf, isclose
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from jaxfecund.errors import ModelError, in_series
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.reading import MAX_SHIFT, Reading

_CUT = 3  # a normal error in the day of ovulation is cut off at this many standard deviations
_ROUNDING = 1e-6  # how far the chances' sum may be from 1


class Chances(dict):
    """The chance of each shift of ovulation. It is hashable, as a model's arguments must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_ovulation_error(given: Any) -> Chances | float | None:
    """Check the argument `ovulation_error`, and return it in a hashable form."""
    if given is None:
        return None
    if _is_number(given):
        if not 0 <= given < inf or _reach(given) > MAX_SHIFT:
            raise ModelError(
                f"{keyword('ovulation_error', given)} must be a standard deviation from 0 to "
                f"{(MAX_SHIFT + 0.5) / _CUT:g} days, since ovulation may be misdated by at most {MAX_SHIFT}."
            )
        return float(given)
    pairs = list(given.items()) if hasattr(given, "items") else []
    if not pairs or not all(_is_number(k) and _is_number(chance) and k % 1 == 0 for k, chance in pairs):
        raise ModelError(
            "ovulation_error must be a standard deviation in days, or map each whole number k to the chance that "
            f"ovulation came k days after the recorded day, as in {{-1: 0.25, 0: 0.5, 1: 0.25}}; it is {given!r}."
        )
    chances = Chances(sorted((int(k), float(chance)) for k, chance in pairs))
    total = sum(chances.values())
    if min(chances.values()) < 0 or not isclose(total, 1, abs_tol=_ROUNDING):
        raise ModelError(f"The chances in ovulation_error must be 0 or more and add up to 1. Their sum is {total:.7g}.")
    if (furthest := max(map(abs, chances))) > MAX_SHIFT:
        raise ModelError(f"ovulation_error shifts ovulation by {furthest} days, and the limit is {MAX_SHIFT}.")
    return chances


def _reach(sd: float) -> int:
    """The largest shift, in whole days, of a normal error with this standard deviation."""
    return ceil(_CUT * sd - 0.5)


def shift_chances(error: Chances | float | None) -> dict[int, float]:
    """The chance of each possible shift of ovulation, in rising order of the shifts."""
    if not error:
        return {0: 1.0}
    if not isinstance(error, dict):
        shifts = np.arange(-_reach(error), _reach(error) + 1)
        error = Chances(zip(shifts.tolist(), ndtr((shifts + 0.5) / error) - ndtr((shifts - 0.5) / error), strict=True))
    return {shift: float(chance / sum(error.values())) for shift, chance in error.items() if chance > 0}


def check_unlogged(given: Any) -> float | str | bool | None:
    if isinstance(given, bool | np.bool_):
        return bool(given) or None
    if given is None or isinstance(given, str):
        return given
    if not _is_number(given) or not 0 <= given <= 1:
        raise ModelError(
            f"{keyword('unlogged', given)} is not understood. It is the chance of intercourse on a day that was not "
            "logged: a number from 0 to 1, a column, or True for the couple's own share of logged days."
        )
    return float(given)


def check_smooth(given: Any) -> float | None:
    if given is not None and not (_is_number(given) and 0 < given < inf):
        raise ModelError(
            f"{keyword('smooth', given)} must be a number above 0: the SD of the prior on second differences of the "
            "days' effects. 0.3 smooths much, and 1 a little."
        )
    return given and float(given)


def notes(reading: Reading, chances: dict[int, float]) -> list[Note]:
    said = []
    if reading.shifts != (0,):
        said.append(
            information(
                "ovulation_error",
                "In each cycle, ovulation came so many days after the recorded one with these chances: {chances}.",
                paper="The true day of ovulation was allowed to differ from the recorded one, independently in each "
                "cycle, by {offsets} days, with probabilities {probabilities}.",
                chances=", ".join(f"{shift}: {chance:.3g}" for shift, chance in chances.items()),
                offsets=in_series([f"{shift:+d}" if shift else "0" for shift in chances]),
                probabilities=in_series([f"{chance:.3g}" for chance in chances.values()]),
            )
        )
    if reading.takes_gaps or reading.own_share:
        said.append(_unlogged_note(reading))
    if reading.unreported:
        said.append(
            information(
                "unreported_acts",
                "A day logged as having no intercourse had an act with the chance 'unreported'.",
                paper="The model included a probability that an act went unreported on a day that was logged as having "
                "no intercourse.",
            )
        )
    if reading.imperfect:
        said.append(
            information(
                "known_acts",
                "The days' parameters, and predictions, are for acts that are known and counted from ovulation.",
                paper="Day-specific estimates refer to acts that truly took place, counted from the true day of "
                "ovulation.",
            )
        )
    return said


def _unlogged_note(reading: Reading) -> Note:
    if reading.own_share:
        return information(
            "unlogged_days",
            "The chance of an act on a day that was not logged is the couple's share among its logged days.",
            paper="On a day that was not logged, the probability of intercourse was taken to be the share of that "
            "couple's logged days with intercourse.",
        )
    if isinstance(reading.unlogged, str):
        return information(
            "unlogged_days",
            "The chance of an act on a day that was not logged is in {column:names}.",
            paper="On a day that was not logged, the probability of intercourse was given by {column:names}.",
            column=reading.unlogged,
        )
    return information(
        "unlogged_days",
        "The chance of an act on a day that was not logged is {chance:g}.",
        paper="On a day that was not logged, the probability of intercourse was taken to be {chance:g}.",
        chance=reading.unlogged,
    )
