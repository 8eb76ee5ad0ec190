"""Attempts that end without a conception, which a survey of current durations cannot tell from those that end in one.

`stopping` has q_j, the chance of ending an attempt after failing cycle j, for j = 1, 2, ... Its last value holds in
every later cycle. G(t) is the product of 1 - q_j over j <= t, and a couple is found in cycle t with a chance
proportional to S(t - 1) G(t - 1).
"""

from __future__ import annotations

from collections.abc import Mapping, Set
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from jaxfecund.errors import DataError, in_series
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword

Stopping = tuple[float, ...]
NO_STOPPING: Stopping = (0.0,)
MOST_CHANCES = 120  # The likelihood has a term for each.
_LEAST = 1e-6  # The last chance must be 0 or at least this, since the sum over all cycles takes 23 / q terms.


def checked_stopping(given: Any, design: str) -> Stopping:
    """Check `stopping`, and drop repeats of its last value, so that equal assumptions give equal tuples."""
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
    if 0 < chances[-1] < _LEAST:
        raise DataError(f"{keyword('stopping')} ends with a chance below {_LEAST:g}. Give 0, or a larger one.")
    if any(chances) and design != "current_duration":
        raise DataError(
            f"{keyword('stopping')} needs {keyword('design', 'current_duration')}, whose data cannot show the attempts "
            "that were given up. Leave it out: in a prospective study those couples are censored."
        )
    return tuple(abs(float(q)) for q in chances)


def log_persisting(stopping: Stopping, cycles: np.ndarray) -> np.ndarray:
    """log G(t) for t in `cycles`: the log of the chance of not having stopped after t failed cycles."""
    logs = np.log1p(-np.array(stopping))
    listed = np.minimum(cycles, len(logs)).astype(np.intp)
    return np.append(0, np.cumsum(logs))[listed] + (cycles - listed) * logs[-1]


def stopping_in_words(stopping: Stopping) -> str:
    """As "2% after each failed cycle", or "0% after failed cycles 1 to 11 and 5% from failed cycle 12 on"."""
    if len(stopping) == 1:
        return f"{100 * stopping[0]:.4g}% after each failed cycle"
    parts, first = [], 1
    for chance, run in groupby(stopping[:-1]):
        last = first + len(list(run)) - 1
        cycles = f"cycle {first}" if first == last else f"cycles {first} to {last}"
        parts.append(f"{100 * chance:.4g}% after {cycles}")
        first = last + 1
    return in_series([*parts, f"{100 * stopping[-1]:.4g}% after each failed cycle from cycle {first} on"])


def design_assumptions(stopping: Stopping) -> Note:
    """The note that states the assumptions of any analysis of current durations."""
    if not any(stopping):
        return information(
            "stopping",
            "Attempts are assumed to begin at a steady rate, and never to be given up or to turn to treatment "
            "({stopping}). The data cannot check this. If some are, the chance of not conceiving is understated.",
            paper="Attempts were assumed to begin at a steady rate, and to end only by conception, so that the chance "
            "of stopping was 0.",
            stopping=keyword("stopping", 0),
        )
    return information(
        "stopping",
        "Attempts are assumed to begin at a steady rate. The chance of stopping, by giving up or by turning to "
        "treatment, is assumed to be {chances}, whatever a couple's fecundability. The data cannot check this.",
        paper="Attempts were assumed to begin at a steady rate. The chance of stopping, by giving up or by turning to "
        "treatment, was assumed to be {chances}, whatever a couple's fecundability.",
        chances=stopping_in_words(stopping),
    )
