"""Who was at risk when, by group, and how a group's interval allows for weights, clusters, strata and attempts.

The life table, the log-rank test and the Pearl index all count these.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.covariances import design_df, takes_jackknife, uneven_df
from jaxfecund.notes import SAME, Note, caution, information, warn
from jaxfecund.quantiles import t_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import require_cycles, require_exposed
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import require_suitable_weights
from jaxfecund.study.sampling import Units
from jaxfecund.study.study import Study

MAX_GROUPS = 500
# Units that are all alike give a standard error of 0, which is no evidence of certainty. On a log scale, one below this
# is that 0 with rounding error.
SMALLEST_SE = 1e-10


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


def by_design(cohort: Cohort) -> bool:
    """Whether variances must allow for weights, clusters or strata."""
    return cohort.rows.weights is not None or cohort.sampling.survey is not None


class Design:
    """The sampling units in which the couples of one or more groups lie. They alone tell how its estimates vary.

    Attributes:
        members: the places of its units among the study's.
        df: the degrees of freedom of its t distribution, infinite if there are no clusters.
        jackknife: whether it has so few clusters that the linearised variance would be too small.
        too_few: whether it has at most two units, and so no interval.
    """

    def __init__(self, cohort: Cohort, units: Units, *groups: Spells) -> None:
        survey = units.survey
        found = np.bincount(survey.unit[np.concatenate([spells.owner for spells in groups])])
        self.units, self.members = units, np.flatnonzero(found)
        # The two rules read only which units occur.
        own = cohort.with_sampling(survey=replace(survey, unit=self.members))
        self.df, self.jackknife = design_df(own), takes_jackknife(own)
        self.too_few = bool(survey.size[self.members].sum() <= 2)

    def by_cluster(self, spells: Spells) -> list[Spells]:
        cluster = self.units.survey.unit[spells.owner]
        return [spells.take(np.flatnonzero(cluster == member)) for member in self.members]

    def jackknifed(self, replicates: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances of some chances and their degrees of freedom, from the estimates without each cluster."""
        deviations = jackknife_deviations(replicates, chances)
        return (deviations**2).sum(0), uneven_df(deviations, self.df)

    def hazards_without_each(self, periods: Periods) -> np.ndarray:
        """(clusters, periods): the hazards of all the other clusters. One with nobody left at risk is 0."""
        parts = [Periods(spells, periods.edges) for spells in self.by_cluster(periods.spells)]
        return ratios_without_each([part.events for part in parts], [part.at_risk for part in parts])


def ratios_without_each(events: Sequence[np.ndarray | float], exposures: Sequence[np.ndarray | float]) -> np.ndarray:
    """From each cluster's totals, the ratio of the other clusters' totals, or 0 if they have no exposure."""
    others = 1 - np.eye(len(events))  # subtracting from the whole would leave rounding error where nothing is left
    top, bottom = others @ np.array(events), others @ np.array(exposures)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def jackknife_deviations(replicates: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """As `Units.deviations`, from the estimates that leave out each cluster. They are centred on the full estimate."""
    clusters = len(replicates)
    return np.sqrt((clusters - 1) / clusters) * (estimate - replicates)


def half_width(variance: np.ndarray | float, df: np.ndarray | float, level: float) -> np.ndarray:
    """That of a t interval on a log scale, or NaN if it would have none."""
    se = np.sqrt(variance)
    return t_quantile(level, df) * np.where(se > SMALLEST_SE, se, np.nan)


def log_log_limits(
    log_chance: np.ndarray, variance: np.ndarray, df: np.ndarray | float, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The logs of the lower and upper limits of a chance p, given the variance of log(-log p)."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = np.exp(half_width(variance, df, level))
        return log_chance * spread, log_chance / spread


def variance_source(cohort: Cohort, jackknifed: Collection[bool]) -> str:
    """Where the groups' variances came from, as it would end "Intervals are ..."."""
    linearised, jackknife = "the linearised variance of the design", "the jackknife that leaves out each cluster"
    if cohort.sampling.survey is None or not cohort.sampling.survey.clustered:
        return f"from {linearised}"
    linearised = "the linearised variance between clusters"
    source = jackknife if all(jackknifed) else linearised
    if any(jackknifed) and not all(jackknifed):
        source += f" or, for a group with few clusters, {jackknife}"
    return f"from {source}, with Student's t distribution"


def withheld(cohort: Cohort, too_few: Sequence[list[Note]], alike: Sequence[list[Note]] = ()) -> list[Note]:
    """Why these groups, named as by `group_phrases`, have no intervals."""
    unit = "cluster" if cohort.sampling.survey is not None and cohort.sampling.survey.clustered else "couple"
    notes = []
    if too_few:
        notes.append(
            information(
                "too_few_units",
                "There are no intervals{where}, since at most two {unit}s cannot show how {unit}s vary.",
                paper="No intervals were given{where}, since the estimates rested on at most two {unit}s.",
                where=_one_or_many(too_few),
                unit=unit,
            )
        )
    if alike:
        notes.append(
            information(
                "units_alike",
                "Some intervals are left out{where}: the {unit}s do not differ, so they would have no width.",
                paper="Some intervals were not given{where}, since the {unit}s did not differ in their outcomes.",
                where=_one_or_many(alike),
                unit=unit,
            )
        )
    return notes


def _one_or_many(groups: Sequence[list[Note]]) -> list[Note] | str:
    return groups[0] if len(groups) == 1 else f" for {len(groups):,} groups"
