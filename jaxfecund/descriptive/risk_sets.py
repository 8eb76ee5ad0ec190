"""Who was at risk when, by group: what the life table, the log-rank test and the Pearl index all count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import SAME, Note, caution, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import require_cycles, require_exposed
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import require_suitable_weights
from jaxfecund.study.study import Study

MAX_GROUPS = 500


@dataclass(frozen=True, eq=False)
class Spells:
    """Runs of cycles (`start`, `stop`] after entry. One with `event` ends in a conception in (`lower`, `stop`]."""

    owner: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    at_risk: np.ndarray
    weight: np.ndarray
    count: np.ndarray
    amount: np.ndarray  # the weight times the count, above 0

    def take(self, index: np.ndarray) -> Spells:
        return Spells(*(getattr(self, field.name)[index] for field in fields(self)))


def select(study: Study, by: Any, reserved: tuple[str, ...] = ()) -> Cohort:
    """The study's cohort, with the columns of `by` as its values."""
    if not isinstance(study, Study):
        raise DataError(
            f"a Study is needed, not a {type(study).__name__}. Make one with Study.from_couples, from_cycles, "
            "from_intervals, from_table or from_diary."
        )
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        study._selector.sheet.rows.refuse_merged_levels(name)
        if name in reserved:
            raise DataError(
                f"{keyword('by', name)} is also the name of a column of the result. Copy it to another name."
            )
    require_suitable_weights(study, names)
    cohort = study._select(names)
    for name, values in cohort.rows.values.items():
        if values.ndim > 1:
            raise DataError(f"{keyword('by', name)} is a daily variable. Group by a column that has one value a cycle.")
    return cohort


def split(cohort: Cohort) -> tuple[pd.DataFrame, list[Spells]]:
    """The combinations of the cohort's values, in order, and each one's spells at risk or ending in conception."""
    couples = cohort.couples
    owner, rows = cohort.owner, len(cohort.rows.stop)
    event = np.zeros(rows, bool)
    event[cohort.offsets[1:] - 1] = couples.event
    at_risk = np.ones(rows, bool) if cohort.rows.at_risk is None else cohort.rows.at_risk
    weight = np.ones(rows) if cohort.rows.weights is None else cohort.rows.weights
    start, count = np.maximum(cohort.rows.start, couples.entry[owner]), couples.counts[owner]
    spells = Spells(owner, start, couples.lower[owner], cohort.rows.stop, event, at_risk, weight, count, weight * count)
    kept = np.flatnonzero((cohort.rows.stop > start) & (spells.amount > 0) & (at_risk | event))
    if not len(kept):
        raise DataError(
            f"no cycle is at risk. Column {cohort.roles.get('at_risk')!r} is 1 where conception was possible."
        )
    group = np.zeros(len(kept), np.intp)
    for values in cohort.rows.values.values():
        codes, levels = pd.factorize(getattr(values, "codes", values)[kept], sort=True)
        group, found = pd.factorize(group * len(levels) + codes, sort=True)
        if len(found) > MAX_GROUPS:
            raise DataError(
                f"{keyword('by', list(cohort.rows.values))} makes more than the limit of {MAX_GROUPS} groups. "
                "Cut a continuous variable into a few groups first."
            )
    order = kept[np.argsort(group.astype(np.int16), kind="stable")]
    members = np.split(order, np.cumsum(np.bincount(group))[:-1])
    examples = [rows[0] for rows in members]
    keys = pd.DataFrame(
        {name: values[examples] for name, values in cohort.rows.values.items()}, index=range(len(members))
    )
    return keys, [spells.take(rows) for rows in members]


def with_keys(keys: pd.DataFrame, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack the groups' tables into one, with leading columns that name each row's group."""
    table = pd.concat(tables, ignore_index=True)
    if not len(keys.columns):
        return table
    labels = keys.loc[keys.index.repeat([len(part) for part in tables])].reset_index(drop=True)
    return pd.concat([labels, table], axis=1)


def group_phrases(cohort: Cohort, keys: pd.DataFrame) -> list[list[Note]]:
    """By group, the words that name it in a note, such as " where 'smoker' is 1". With one group there are none."""
    phrases: list[list[Note]] = [[] for _ in keys.index]
    for place, (column, values) in enumerate(keys.items()):
        labels: Mapping[Any, str] = cohort.meanings[str(column)].labels if column in cohort.meanings else {}
        template = "and {column:names} is {value}" if place else " where {column:names} is {value}"
        for phrase, value in zip(phrases, values, strict=True):
            phrase.append(
                information("group", template, paper=SAME, column=column, value=str(labels.get(value, value)))
            )
    return phrases


def require_follow_up(cohort: Cohort, analysis: str) -> None:
    """Refuse a study in which couples were not followed cycle by cycle from a known start."""
    sampling = cohort.sampling
    if sampling.design == "current_duration":
        raise ModelError(
            f"{analysis} needs couples followed until they conceive. A current-duration study sees no conception, and "
            "long attempts are over-represented in it. Fit a model such as BetaGeometric, and predict from that."
        )
    require_cycles(cohort)
    if cohort.rows.at_risk is not None:
        require_exposed(cohort, cohort.rows.at_risk, f"{cohort.roles.get('at_risk', 'at_risk')!r} equal to 0")
    if sampling.design == "pregnancy_only":
        within = "" if sampling.truncate_at is None else f" by cycle {sampling.truncate_at:g}"
        warn(
            caution(
                "only_those_who_conceived",
                "{analysis} of a pregnancy-only study describes just the couples who conceived{within}, and overstates "
                "the fecundability of all who try. A model fitted to this study allows for its design.",
                paper="The results describe only the couples who conceived{within}, and overstate the fecundability "
                "of all who try.",
                analysis=analysis,
                within=within,
            )
        )


def boundaries(groups: list[Spells]) -> np.ndarray:
    """The ends of the periods in which conceptions are counted: cycles, or the groups of cycles of grouped times."""
    lower = np.concatenate([spells.lower[spells.event] for spells in groups]).astype(np.intp)
    time = np.concatenate([spells.stop[spells.event] for spells in groups]).astype(np.intp)
    size = int(max(spells.stop.max() for spells in groups)) + 1
    inside = np.cumsum(np.bincount(lower + 1, minlength=size) - np.bincount(time, minlength=size)) > 0
    if (clashing := inside[lower] | inside[time]).any():
        i = clashing.argmax()
        point = lower[i] if inside[lower[i]] else time[i]
        j = ((lower < point) & (point < time)).argmax()
        raise DataError(
            f"the grouped times overlap, as ({lower[j]}, {time[j]}] and ({lower[i]}, {time[i]}] do, so conceptions "
            "cannot be counted period by period. Widen them to one set of groups, or fit a model, which takes any."
        )
    return np.flatnonzero(~inside)


class Periods:
    """One group's spells on the periods between `edges`. A spell is at risk only in periods that it covers whole."""

    def __init__(self, spells: Spells, edges: np.ndarray) -> None:
        self.spells, self.edges = spells, edges
        size = len(edges)
        times = np.arange(edges[-1] + 1)
        self.first = np.searchsorted(edges, times)[spells.start.astype(np.intp)]
        self.end = np.maximum((np.searchsorted(edges, times, "right") - 1)[spells.stop.astype(np.intp)], self.first)
        failed = self.end - spells.event

        def covering(amount: np.ndarray | None) -> np.ndarray:
            return np.cumsum(np.bincount(self.first, amount, size) - np.bincount(failed, amount, size))[:-1]

        # Sums of weights leave rounding error where nobody is left; counts of spells do not.
        self.failures = np.where(covering(None) > 0, covering(spells.amount), 0.0)
        self.events = np.bincount(failed[spells.event], spells.amount[spells.event], size)[:-1].astype(float)
        self.at_risk = self.events + self.failures
        partial = (edges[self.first] != spells.start) | (edges[self.end] != spells.stop)
        self.partial = float(spells.count[partial].sum())


def partial_periods(groups: list[Periods]) -> list[Note]:
    """What to tell the user of couples seen for only part of a group of cycles."""
    couples = sum(periods.partial for periods in groups)
    if not couples:
        return []
    return [
        caution(
            "partial_periods",
            "the follow-up of {couples:count:couple} begins or ends inside a group of cycles, in which they are not "
            "counted as at risk; this can overstate that group's hazard. A fitted model uses all their cycles.",
            paper="The follow-up of {couples:count:couple} began or ended inside a group of cycles, in which they "
            "were not counted as at risk; this can overstate the probability of conception in that group.",
            couples=couples,
        )
    ]
