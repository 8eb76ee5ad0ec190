"""The `days` argument: columns, or a diary's variable, that say on which days of a cycle there was intercourse."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from jaxfecund.data.checks import offenders
from jaxfecund.data.cohort import MAX_DAYS, Cohort
from jaxfecund.errors import DataError, ModelError
from jaxfecund.models.base import Traits
from jaxfecund.models.parameters import Unknown


def check_days(days: Any) -> str | tuple[str, ...]:
    """The argument, in a form that hashes."""
    if isinstance(days, str):
        return days
    names = tuple(days) if isinstance(days, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"days must be a list of different columns, or the name of a diary's variable, not {days!r}.")
    if len(names) > MAX_DAYS:
        raise ModelError(f"days names {len(names)} columns, and the limit is {MAX_DAYS}. Narrow the window.")
    return names


def day_unknowns(model: Traits, window: tuple[int, ...], like: Unknown) -> list[Unknown]:
    if isinstance(model.days, str):
        return [like.but(name=f"{model.days}[{day}]", term=model.days) for day in window]
    return [like.but(name=name, term="days") for name in model.day_variables]


def acts(model: Traits, values: Mapping[str, Any]) -> list[np.ndarray]:
    """A column for each day."""
    days = model.days or ()
    if not isinstance(days, str):
        daily = [name for name in days if values[name].ndim == 2]
        if daily:
            raise ModelError(f"{daily[0]!r} is a diary's variable. Give it by itself, as days={daily[0]!r}.")
        return [values[name] for name in days]
    if values[days].ndim == 1:
        raise ModelError(
            f"days={days!r} names a diary's variable, but the study has one value of it a cycle. List it in "
            "Study.from_diary(daily=[...]), or give days as a list with a column for each day."
        )
    return list(values[days].T)


def any_act(model: Traits, cohort: Cohort) -> np.ndarray:
    """By row, whether the cycle is at risk and has intercourse. Anything but 0 and 1 is refused."""
    days, cached = model.days, cohort.__dict__.setdefault("_any_act", {})
    if days not in cached:
        columns = acts(model, cohort.values)
        for name in model.day_variables:
            _refuse_other_codes(name, cohort)
        some = reduce(np.bitwise_or, (day != 0 for day in columns))
        cached[days] = some if cohort.at_risk is None else some & cohort.at_risk
    return cached[days]


def _refuse_other_codes(name: str, cohort: Cohort) -> None:
    values = cohort.values[name]
    if not isinstance(values, np.ndarray):
        raise DataError(
            f"column {name!r} holds text. Code a day with intercourse as 1 or yes, and one without as 0 or no."
        )
    if values.dtype.kind in "bui" and 0 <= np.bitwise_or.reduce(values, None) <= 1:
        return
    wrong = (values != 0) & (values != 1)
    if wrong.any():
        couples = np.logical_or.reduceat(wrong.reshape(len(wrong), -1).any(1), cohort.offsets[:-1])
        raise DataError(
            f"column {name!r} has values other than 0 and 1, such as {values[wrong][0]:g}, in "
            f"{offenders(cohort, couples)}. Code a day with any intercourse as 1, and an unknown day as missing."
        )
