"""Several attempts of one couple: the columns that `attempt=` and `couple=` name.

Imagined couples joined to the attempts that they have already made.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxfecund.errors import DataError, ModelError
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import Column
from jaxfecund.study.cohort import UNASKED, Cohort, Couples, Groups, Rows, SortedGroups, Survey, ranges
from jaxfecund.study.meanings import ISO_DATE, quantities

_FEWEST_LATER = 5  # With fewer later attempts than this, all may begin where the last one stopped by chance.
_BY_CHANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Attempts:
    """A sheet's records by attempt: the couples in order of appearance, and each one's attempts in their own order."""

    groups: Groups
    couple: np.ndarray  # by attempt
    column: Column  # by attempt

    @staticmethod
    def of(couples: Groups, column: Column, records: np.ndarray | None) -> Attempts:
        """Rows outside the subset, which is `records`, may lack an attempt's number."""
        require_numbered(column.take(records))
        groups = SortedGroups(attempt_keys(couples, column))
        return Attempts(groups, couples.codes[groups.first], column.take(groups.first))

    def marked(self, cohort: Cohort, chosen: np.ndarray | None) -> Cohort:
        """The cohort, which has an entry for each `chosen` attempt, with the couple and the number of each."""
        index = slice(None) if chosen is None else chosen
        couple, roles = self.couple[index], {**cohort.roles, "attempt": self.column.name}
        return replace(cohort, roles=roles).with_couples(
            couple=couple, position=couple, attempt=self.column.shown(index)
        )


def require_numbered(column: Column) -> None:
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be given to "
            f"any attempt. Number the attempts on every row, or leave those rows out with {keyword('subset')}."
        )


def attempt_keys(couples: Groups, column: Column) -> np.ndarray:
    """By record, a number that rises with the couple and then with the attempt."""
    ranks = np.unique(_in_order(column), return_inverse=True)[1] + 1
    ranks = ranks if column.missing is None else np.where(column.missing, 0, ranks)
    return couples.codes * (int(ranks.max()) + 1) + ranks


def _in_order(column: Column) -> np.ndarray:
    """Values that sort as the attempts do."""
    if column.levels is None or column.ordered:
        return column.data
    texts = [str(level).strip() for level in column.levels]
    if all(ISO_DATE.fullmatch(text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_localize(None).to_numpy()
        if (impossible := column.present(np.isnat(dates)[column.data])).any():
            raise DataError(f"column {column.name!r} has a date that does not exist in {column.where(impossible)}.")
        return dates[column.data]
    try:
        return quantities(column)
    except DataError:
        raise DataError(
            f"column {column.name!r} holds words, such as {column.shown(0)!r}, which put a couple's attempts in no "
            f"order. Give {keyword('attempt')} numbers, dates or an ordered category."
        ) from None


def refuse_running_clock(attempts: Attempts, records: np.ndarray | None, first: Column, last: Column) -> None:
    """Refuse cycles that are counted on from one attempt to the next, which would be taken for late entry.

    `first` and `last` give each record's span of cycles, and are one column if a record is one cycle. Each attempt in
    the subset, which is `records`, is compared with the couple's previous one, whether or not that is in the subset.
    """
    codes = attempts.groups.codes
    entries = _numbers(first).groupby(codes).min().to_numpy() - (first.name == last.name)
    times = _numbers(last).groupby(codes).max().to_numpy()
    known = attempts.column.present(~np.isnan(entries + times))
    chosen = np.bincount(codes if records is None else codes[records], minlength=len(times)) > 0
    later = np.flatnonzero((attempts.couple[1:] == attempts.couple[:-1]) & known[1:] & known[:-1] & chosen[1:]) + 1
    begins, last_stopped = entries[later], times[later - 1]
    if len(later) < _FEWEST_LATER or (begins < last_stopped).any():
        return
    if (begins > last_stopped).any():
        # The clock may also run on between attempts, as through a pregnancy. To tell that from true late entry, find
        # the chance that no attempt would begin before the last one stopped if the entries were dealt out at random.
        as_late = 1 - np.searchsorted(np.sort(begins), last_stopped) / len(later)
        if np.log(as_late).sum() > np.log(_BY_CHANCE):
            return
    entry, time = begins[0], times[later[0]]
    columns = " and ".join(repr(name) for name in dict.fromkeys([first.name, last.name]))
    raise DataError(
        f"all {len(later):,} later attempts begin where the couple's last one stopped, or after it, so the cycles in "
        f"{columns} seem to run on from one attempt to the next. They would be taken for late entry. Count each "
        f"attempt from its own start, by subtracting the cycles before it from {columns}: an attempt that now has the "
        f"cycles {entry + 1:g} to {time:g} should have the cycles 1 to {time - entry:g}."
    )


def _numbers(column: Column) -> pd.Series:
    """Without round-off, and with NaN for any cell that is no number, as those outside the subset may be."""
    numbers = pd.to_numeric(pd.Series(column.shown(slice(None))), errors="coerce").astype(float)
    return numbers.where(column.present(np.isfinite(numbers.to_numpy()))).round(4)


def with_couples_as_units(cohort: Cohort) -> Cohort:
    """A couple's attempts are not independent, so it is their sampling unit unless the study names a larger one."""
    if cohort.couples.couple is None or (cohort.sampling.survey is not None and not cohort.sampling.survey.implied):
        return cohort
    return cohort.with_sampling(survey=couples_as_units(cohort) if cohort.repeated else None)


def couples_as_units(cohort: Cohort) -> Survey:
    first = cohort.first_attempts
    unit = np.repeat(np.arange(len(first)), np.diff(first, append=len(cohort)))
    return Survey(unit, np.zeros(len(first), np.intp), cohort.couples.counts[first], clustered=False, implied=True)


def attempts_of(cohort: Cohort, couples: np.ndarray) -> np.ndarray:
    """All the attempts of these couples, in turn."""
    if not cohort.repeated:
        return couples
    bounds = np.append(cohort.first_attempts, len(cohort))
    return ranges(bounds[couples], bounds[couples + 1])


def couples_among(cohort: Cohort, base: np.ndarray) -> np.ndarray:
    """For attempts from `attempts_of`, the number of each one's couple. One that is taken twice is two couples."""
    return np.cumsum(cohort.first_of(base) == base) - 1


def linked(imagined: Cohort, cohort: Cohort, base: np.ndarray) -> Cohort:
    """Join the attempts that `cohort.observe(base, ...)` returned into couples again, as in a real study.

    `base` must hold all the attempts of each of its couples, in order.
    """
    if not cohort.repeated:
        return imagined
    return with_couples_as_units(replace(imagined, past=None).with_couples(couple=couples_among(cohort, base)))


def refuse_attempts(cohort: Cohort, reason: str, remedy: str = "") -> None:
    """For an analysis that has no place for several attempts of one couple. `reason` is a clause."""
    if cohort.repeated:
        name = cohort.roles.get("attempt", "attempt")
        first = f"Keep one attempt a couple with {keyword('subset')}, such as the first by {name!r}"
        raise ModelError(f"{reason}, but this study has several attempts of some couples. {remedy or first}.")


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
