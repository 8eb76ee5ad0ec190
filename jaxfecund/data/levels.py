"""The values of a category: as JSON holds them, as messages list them, and matched to one another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Level = str | int | float | bool


def plain(distinct: Any) -> list[Level]:
    """Levels as JSON can hold them. Dates and intervals become their text."""
    if distinct.dtype == np.float32:
        return [float(str(value)) for value in np.asarray(distinct)]
    items = (item.item() if isinstance(item, np.number | np.bool_ | np.str_) else item for item in distinct)
    return [item if isinstance(item, str | int | float) else str(item) for item in items]


def number_of(level: Level) -> float | None:
    if not isinstance(level, str):
        return level
    for read in (int, float, {"true": 1, "false": 0}.__getitem__):
        try:
            return read(level.strip().lower())
        except (ValueError, KeyError):
            continue
    return None


def positions(values: Sequence[Level], levels: Sequence[Level]) -> list[int]:
    """Where each value is among the levels, or -1. 1, 1.0, True and '1' are alike; texts must match exactly."""
    exact = {level: position for position, level in enumerate(levels)}
    if all(value in exact for value in values):
        return [exact[value] for value in values]
    alike: dict[tuple[bool, float | None], int] = {}
    for position, level in enumerate(levels):
        if (number := number_of(level)) is not None:
            key = isinstance(level, str), number
            alike[key] = -1 if key in alike else position
    return [exact.get(value, alike.get((not isinstance(value, str), number_of(value)), -1)) for value in values]


def listed(levels: Sequence[Level]) -> str:
    return ", ".join(repr(level) for level in levels[:20]) + (", ..." if len(levels) > 20 else "")
