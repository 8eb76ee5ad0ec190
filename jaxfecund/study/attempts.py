"""Repeated attempts of one couple: reading and checking them, and joining imagined attempts to earlier real ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from jaxfecund.errors import DataError, ModelError
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn, Groups, SortedGroups
from jaxfecund.study.cohort import UNASKED, Cohort, Couples, Rows, Survey, ranges
from jaxfecund.study.meanings import ISO_DATE, quantities

# Limits for `refuse_running_clock`. With fewer later attempts, each may begin where the last one stopped by chance.
_FEWEST_LATER = 5
_BY_CHANCE = 1e-6  # Late entry is believed if it explains the entries with a higher probability than this.
# When only one of two joined cohorts has one of these optional arrays, the other gets this value.
_DEFAULTS = {"exact": False, "reason": UNASKED, "at_risk": True}
_BY_COUPLE = ("entry", "lower", "time", "event", "counts", "exact", "reason")
_BY_ROW = ("start", "stop", "at_risk", "weights")


@dataclass(frozen=True, eq=False)
class Attempts:
    """A sheet's records grouped into attempts, which are sorted by couple and then by the attempt's number."""

    groups: Groups
    couple: np.ndarray  # by attempt, the index of its couple
    column: DataColumn  # by attempt, its number as the user wrote it

    @staticmethod
    def of(couples: Groups, column: DataColumn, records: np.ndarray | None) -> Attempts:
        """Group the records into attempts. Only those in the subset, `records`, need to have an attempt's number."""
        require_numbered(column.take(records))
        groups = SortedGroups(attempt_keys(couples, column))
        return Attempts(groups, couples.codes[groups.first], column.take(groups.first))

    def marked(self, cohort: Cohort, chosen: np.ndarray | None) -> Cohort:
        """Add each attempt's couple and number to a cohort whose entries are the `chosen` attempts."""
        index = slice(None) if chosen is None else chosen
        couple, roles = self.couple[index], {**cohort.roles, "attempt": self.column.name}
        return replace(cohort, roles=roles).with_couples(
            couple=couple, position=couple, attempt=self.column.shown(index)
        )


def require_numbered(column: DataColumn) -> None:
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be given to "
            f"any attempt. Number the attempts on every row, or leave those rows out with {keyword('subset')}."
        )


def attempt_keys(couples: Groups, column: DataColumn) -> np.ndarray:
    """By record, a number that rises with the couple and then with the attempt."""
    ranks = np.unique(_in_order(column), return_inverse=True)[1] + 1
    ranks = ranks if column.missing is None else np.where(column.missing, 0, ranks)
    return couples.codes * (int(ranks.max()) + 1) + ranks


def _in_order(column: DataColumn) -> np.ndarray:
    """The column's values in a form that sorts in the order of the attempts."""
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


def refuse_running_clock(attempts: Attempts, records: np.ndarray | None, first: DataColumn, last: DataColumn) -> None:
    """Refuse cycles that are counted on from one attempt to the next, since they would be mistaken for late entry.

    `first` and `last` give each record's span of cycles, and are the same column if a record is one cycle. Each attempt
    in the subset (`records`) is compared with the couple's previous one, even if that is outside the subset.
    """
    codes = attempts.groups.codes
    entries = _numbers(first).groupby(codes).min().to_numpy()
    if first.name == last.name:  # A couple whose first cycle is k entered after k - 1.
        entries = entries - 1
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


def _numbers(column: DataColumn) -> pd.Series:
    """The column as rounded floats, with NaN for a cell that is not a number.

    Cells outside the subset are unchecked.
    """
    numbers = pd.to_numeric(pd.Series(column.shown(slice(None))), errors="coerce").astype(float)
    return numbers.where(column.present(np.isfinite(numbers.to_numpy()))).round(4)


def with_couples_as_units(cohort: Cohort) -> Cohort:
    """A couple's attempts are not independent, so it is their sampling unit unless the study names a larger one."""
    if cohort.couples.couple is None or (cohort.sampling.survey is not None and not cohort.sampling.survey.implied):
        return cohort
    return cohort.with_sampling(survey=couples_as_units(cohort) if cohort.repeated else None)


def couples_as_units(cohort: Cohort) -> Survey:
    """A survey design in which each couple is a sampling unit, all in one stratum."""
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
    """The index of each attempt's couple, for a result of `attempts_of`. A couple that is drawn twice counts as two."""
    return np.cumsum(cohort.first_of(base) == base) - 1


def linked(imagined: Cohort, cohort: Cohort, base: np.ndarray) -> Cohort:
    """Join the attempts that `cohort.observe(base, ...)` returned into couples again, as in a real study.

    `base` must hold all the attempts of each of its couples, in order.
    """
    if not cohort.repeated:
        return imagined
    return with_couples_as_units(replace(imagined, past=None).with_couples(couple=couples_among(cohort, base)))


def refuse_attempts(cohort: Cohort, reason: str, remedy: str = "") -> None:
    """Refuse a study with repeated attempts. `reason` is the opening clause of the message."""
    if cohort.repeated:
        name = cohort.roles.get("attempt", "attempt")
        first = f"Keep one attempt a couple with {keyword('subset')}, such as the first by {name!r}"
        raise ModelError(f"{reason}, but this study has several attempts of some couples. {remedy or first}.")


def stacked(one: Cohort, other: Cohort) -> Cohort:
    """Concatenate two cohorts. Each attempt becomes a couple of its own, and the design is that of `other`."""
    values = {name: _concatenated(one.rows.values[name], column) for name, column in other.rows.values.items()}
    return replace(
        other.with_sampling(survey=None),
        couples=Couples(**_concatenated_fields(one.couples, other.couples, _BY_COUPLE)),
        rows=Rows(**_concatenated_fields(one.rows, other.rows, _BY_ROW), values=values),
        offsets=np.append(one.offsets, one.offsets[-1] + other.offsets[1:]),
        past=None,
        reasons=other.reasons or one.reasons,
    )


def _concatenated_fields(one: Couples | Rows, other: Couples | Rows, names: tuple[str, ...]) -> dict[str, Any]:
    """Concatenate these fields of two records. The first field gives the lengths, so it must never be None."""
    sizes, joined = [len(getattr(record, names[0])) for record in (one, other)], {}
    for name in names:
        parts = [getattr(one, name), getattr(other, name)]
        if name in _DEFAULTS and any(part is not None for part in parts):
            default = _DEFAULTS[name]
            parts = [np.full(n, default) if part is None else part for part, n in zip(parts, sizes, strict=True)]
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
    """Tile daily variables to a common width, so that they can be concatenated.

    A narrower one has either one value for all days, or one window that holds for every shift of ovulation.
    """
    if all(array.ndim == 1 for array in arrays):
        return list(arrays)
    tables = [array[:, None] if array.ndim == 1 else array for array in arrays]
    return [np.tile(table, max(it.shape[1] for it in tables) // table.shape[1]) for table in tables]


def with_past(imagined: Cohort) -> tuple[Cohort, np.ndarray]:
    """Put each imagined attempt after its couple's earlier attempts, which are marked as `given` history.

    Returns that cohort, and the indices of the imagined attempts in it.
    """
    past = imagined.past
    assert past is not None
    earlier = past.cohort.take(ranges(past.first, past.stop))
    couple = np.append(np.repeat(np.arange(len(imagined)), past.stop - past.first), np.arange(len(imagined)))
    order = np.argsort(couple, kind="stable")
    whole, couple, given = stacked(earlier, imagined).take(order), couple[order], order < len(earlier)
    whole = whole.with_couples(couple=couple, position=None, counts=imagined.couples.counts[couple], given=given)
    return whole.with_rows(weights=None), np.flatnonzero(~given)
