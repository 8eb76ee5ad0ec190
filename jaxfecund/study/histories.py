"""Imagined couples joined to the attempts that they have already made."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxfecund.study.cohort import UNASKED, Cohort, Couples, Rows, ranges

# What stands in for an optional array that only one of two cohorts has. Any other such array is dropped.
_USUAL = {"exact": False, "reason": UNASKED, "at_risk": True}
_BY_COUPLE = ("entry", "lower", "time", "event", "counts", "exact", "reason")
_BY_ROW = ("start", "stop", "at_risk", "weights")


def stacked(one: Cohort, other: Cohort) -> Cohort:
    """The attempts of one and then those of the other, each as a couple of its own, in the other's design."""
    values = {name: _concatenated(one.rows.values[name], column) for name, column in other.rows.values.items()}
    return replace(
        other.with_sampling(survey=None),
        couples=Couples(**_end_to_end(one.couples, other.couples, _BY_COUPLE)),
        rows=Rows(**_end_to_end(one.rows, other.rows, _BY_ROW), values=values),
        offsets=np.append(one.offsets, one.offsets[-1] + other.offsets[1:]),
        past=None,
        reasons=other.reasons or one.reasons,
    )


def _end_to_end(one: Couples | Rows, other: Couples | Rows, names: tuple[str, ...]) -> dict[str, Any]:
    """These fields of two records, joined. The first of them must be one that is never None."""
    sizes, joined = [len(getattr(record, names[0])) for record in (one, other)], {}
    for name in names:
        parts = [getattr(one, name), getattr(other, name)]
        if name in _USUAL and any(part is not None for part in parts):
            parts = [np.full(n, _USUAL[name]) if part is None else part for part, n in zip(parts, sizes, strict=True)]
        if all(part is not None for part in parts):
            joined[name] = np.concatenate(parts)
    return joined


def _concatenated(one: Any, other: Any) -> Any:
    if not isinstance(one, pd.Categorical) and not isinstance(other, pd.Categorical):
        return np.concatenate(_equally_wide(one, other))
    one, other = pd.Categorical(one), pd.Categorical(other)
    if one.categories.dtype != other.categories.dtype:  # as when only one has its whole numbers as floats
        one, other = (it.rename_categories(it.categories.astype(object)) for it in (one, other))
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
    earlier = past.cohort.take(ranges(past.first, past.stop))
    couple = np.append(np.repeat(np.arange(len(imagined)), past.stop - past.first), np.arange(len(imagined)))
    order = np.argsort(couple, kind="stable")
    whole, couple, given = stacked(earlier, imagined).take(order), couple[order], order < len(earlier)
    whole = whole.with_couples(couple=couple, position=None, counts=imagined.couples.counts[couple], given=given)
    return whole.with_rows(weights=None), np.flatnonzero(~given)
