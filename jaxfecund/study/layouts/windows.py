"""The days, counted from ovulation, on which a diary's variables are read."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.study.cohort import MAX_DAYS

Window = tuple[int, ...]


def daily_names(daily: Any) -> list[Any]:
    return list(daily) if isinstance(daily, Mapping | list | tuple | pd.Index) else [daily]


def windows_of(daily: Any, common: Window) -> dict[Any, Window]:
    """By name, each daily variable's days: its own in a mapping, or else the common ones."""
    own = daily if isinstance(daily, Mapping) else {}
    return {
        name: common if own.get(name) is None else days_of(own[name], f"daily[{name!r}]") for name in daily_names(daily)
    }


def days_of(window: Any, argument: str = "window") -> Window:
    ends = list(window) if isinstance(window, list | tuple | np.ndarray) else []
    if (
        len(ends) != 2
        or not all(isinstance(end, Real) and float(end).is_integer() for end in ends)
        or ends[0] > ends[1]
    ):
        raise DataError(
            f"{argument}={window!r} must be its first and last days, counted from ovulation, such as (-5, 0)."
        )
    if ends[1] - ends[0] >= MAX_DAYS:
        raise DataError(f"{argument}={window!r} is longer than the limit of {MAX_DAYS} days. Give a shorter one.")
    return tuple(range(int(ends[0]), int(ends[1]) + 1))
