"""Attempts that end without a conception, which a survey of current durations cannot tell from those that end in one.

`stopping` has q_j, the chance of ending an attempt after failing cycle j, for j = 1, 2, ... Its last value holds in
every later cycle. G(t) is the product of 1 - q_j over j <= t, and a couple is found in cycle t with a chance
proportional to S(t - 1) G(t - 1).
"""

from __future__ import annotations

from collections.abc import Mapping, Set
from numbers import Real
from typing import Any

import numpy as np

from jaxfecund.errors import DataError
from jaxfecund.spelling import keyword

Stopping = tuple[float, ...]
NO_STOPPING: Stopping = (0.0,)
MOST_CHANCES = 120  # a likelihood has a term for each


def checked_stopping(given: Any, design: str) -> Stopping:
    """The user's argument without repeats of its last value, so that equal assumptions are equal tuples."""
    chances = list(given) if np.iterable(given) and not isinstance(given, Mapping | Set | bytes) else [given]
    if not chances or not all(isinstance(q, Real) and not isinstance(q, bool) and 0 <= float(q) < 1 for q in chances):
        raise DataError(
            f"{keyword('stopping')} is the chance of ending an attempt after a failed cycle, from 0 to below 1: 2% is "
            "0.02. Give one number, or a list with one for each cycle, of which the last holds from then on."
        )
    while len(chances) > 1 and chances[-1] == chances[-2]:
        chances.pop()
    if len(chances) > MOST_CHANCES:
        raise DataError(
            f"{keyword('stopping')} may change until cycle {MOST_CHANCES}, and not until {len(chances)}. Give fewer "
            "values: the last holds from then on."
        )
    if any(chances) and design != "current_duration":
        raise DataError(
            f"{keyword('stopping')} needs {keyword('design', 'current_duration')}, whose data cannot show the attempts "
            "that were given up. Leave it out: in a prospective study those couples are censored."
        )
    return tuple(abs(float(q)) for q in chances)


def log_persisting(stopping: Stopping, cycles: np.ndarray) -> np.ndarray:
    """log G, the log of the chance of going on after each of so many failed cycles."""
    logs = np.log1p(-np.array(stopping))
    listed = np.minimum(cycles, len(logs)).astype(np.intp)
    return np.append(0, np.cumsum(logs))[listed] + (cycles - listed) * logs[-1]
