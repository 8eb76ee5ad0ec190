"""Imagined couples joined to the attempts that they have already made."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxfecund.study.cohort import UNASKED, Cohort

# What an array holds where one of two cohorts has none; None if it is then dropped.
_BY_ATTEMPT = {
    "entry": None,
    "lower": None,
    "time": None,
    "event": None,
    "counts": None,
    "exact": False,
    "reason": UNASKED,
}
_BY_ROW = {"start": None, "stop": None, "at_risk": True, "weights": None}


def ranges(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """first[0]:stop[0], and then the others."""
    lengths = stop - first
    return np.repeat(stop - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def taken(cohort: Cohort, index: np.ndarray) -> Cohort:
    """These attempts, each as a couple of its own."""
    rows = ranges(cohort.offsets[index], cohort.offsets[index + 1])
    places = dict.fromkeys((*_BY_ATTEMPT, "labels", "attempt"), index) | dict.fromkeys(_BY_ROW, rows)
    return replace(
        cohort,
        offsets=np.append(0, np.cumsum(cohort.lengths[index])),
        values={name: column[rows] for name, column in cohort.values.items()},
        couple=None,
        past=None if cohort.past is None else cohort.past.take(index),
        survey=None,
        position=None,
        **{name: array[place] for name, place in places.items() if (array := getattr(cohort, name)) is not None},
    )


def stacked(one: Cohort, other: Cohort) -> Cohort:
    """The attempts of one and then those of the other, with the other's variables and design."""
    arrays: dict[str, Any] = {}
    for names, sizes in ((_BY_ATTEMPT, (len(one), len(other))), (_BY_ROW, (len(one.start), len(other.start)))):
        for name, absent in names.items():
            parts = getattr(one, name), getattr(other, name)
            given = [part is not None for part in parts]
            filled = (np.full(size, absent) if part is None else part for part, size in zip(parts, sizes, strict=True))
            arrays[name] = np.concatenate(list(filled)) if all(given) or (any(given) and absent is not None) else None
    arrays |= dict.fromkeys(("couple", "attempt", "past", "survey", "position", "labels"))
    return replace(
        other,
        offsets=np.append(one.offsets, one.offsets[-1] + other.offsets[1:]),
        values={name: _concatenated(one.values[name], column) for name, column in other.values.items()},
        reasons=other.reasons or one.reasons,
        **arrays,
    )


def _concatenated(one: Any, other: Any) -> Any:
    if not isinstance(one, pd.Categorical) and not isinstance(other, pd.Categorical):
        return np.concatenate(_equally_wide(one, other))
    one, other = pd.Categorical(one), pd.Categorical(other)
    return union_categoricals([one, other], ignore_order=one.dtype != other.dtype)


def _equally_wide(*arrays: np.ndarray) -> list[np.ndarray]:
    """A daily variable may be one value for all days, and a window on true days is the same under every shift."""
    if all(array.ndim == 1 for array in arrays):
        return list(arrays)
    tables = [array[:, None] if array.ndim == 1 else array for array in arrays]
    return [np.tile(table, max(it.shape[1] for it in tables) // table.shape[1]) for table in tables]


def with_past(imagined: Cohort) -> tuple[Cohort, np.ndarray]:
    """The couples with all their attempts, of which only the last counts, and where each one's last is."""
    past = imagined.past
    assert past is not None
    earlier = taken(past.cohort, ranges(past.first, past.stop))
    couple = np.append(np.repeat(np.arange(len(imagined)), past.stop - past.first), np.arange(len(imagined)))
    order = np.argsort(couple, kind="stable")
    whole, couple = taken(stacked(earlier, imagined), order), couple[order]
    whole = replace(whole, couple=couple, counts=imagined.counts[couple], weights=None, last_only=True)
    return whole, np.flatnonzero(order >= len(earlier))
