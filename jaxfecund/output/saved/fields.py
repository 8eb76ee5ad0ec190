"""Typed values in and out of JSON. What is read is not trusted, and a wrong value is a ValueError."""

from __future__ import annotations

import math
from typing import Any

_INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}


def written(value: Any) -> Any:
    """A number as strict JSON can hold it."""
    value = float(value)
    return None if math.isnan(value) else value if math.isfinite(value) else "Infinity" if value > 0 else "-Infinity"


def real(value: Any) -> float:
    """The inverse of `written`."""
    if value is None or (isinstance(value, str) and value in _INFINITIES):
        return _INFINITIES.get(value, math.nan)  # type: ignore[arg-type]
    require(type(value) in (int, float) and math.isfinite(value), "a number is something else")
    return float(value)


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def field(record: Any, key: str, *kinds: type) -> Any:
    """A record's value, of one of these types if any are given."""
    require(isinstance(record, dict) and key in record, f"{key!r} is missing")
    require(not kinds or type(record[key]) in kinds, f"{key!r} has the wrong type")
    return record[key]


def items(record: Any, key: str, limit: int, *kinds: type) -> list[Any]:
    values = field(record, key, list)
    require(len(values) <= limit, f"{key!r} has more than {limit:,} items")
    require(not kinds or all(type(value) in kinds for value in values), f"{key!r} holds the wrong type")
    return values


def word(record: Any, key: str, allowed: Any) -> str:
    value = field(record, key, str)
    require(value in allowed, f"{key!r} is {value[:40]!r}, which this release does not know")
    return value
