"""Risk sets by group, and the variance of a group's estimates under weights, clusters, strata or repeated attempts.

The life table, the log-rank test and the Pearl index are all built on these.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import SAME, Note, caution, information, warn
from jaxfecund.quantiles import t_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import require_cycles, require_exposed
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import require_suitable_weights
from jaxfecund.study.sampling import Units, design_df, takes_jackknife, uneven_df
from jaxfecund.study.study import Study

MAX_GROUPS = 500
# Sampling units that all have the same outcome give a standard error of 0, which does not mean that the estimate is
# certain. On a log scale, a standard error below this is taken for such a 0.
SMALLEST_SE = 1e-10


@dataclass(frozen=True, eq=False)
class RiskPeriods:
    """Runs of cycles (`start`, `stop`] after entry. One with an `event` ends in a conception in (`lower`, `stop`]."""

    owner: np.ndarray  # the index of the couple, or of the attempt
    start: np.ndarray
    lower: np.ndarray
    stop: np.ndarray
    event: np.ndarray
    at_risk: np.ndarray
    weight: np.ndarray
    count: np.ndarray
    amount: np.ndarray  # the weight times the count, above 0

    def take(self, index: np.ndarray) -> RiskPeriods:
        return RiskPeriods(*(getattr(self, field.name)[index] for field in fields(self)))


def column_list(by: Any) -> list[Any]:
    """The argument `by`, which may be None, one name or several, as a list."""
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple) else [by]


def cohort_by(study: Study, by: Any, reserved: tuple[str, ...] = ()) -> Cohort:
    """The study's cohort with the columns of `by` as its variables. `reserved` lists the result's own columns."""
    if not isinstance(study, Study):
        raise DataError(
            f"a Study is needed, not a {type(study).__name__}. Make one with Study.from_couples, from_cycles, "
            "from_intervals, from_table or from_diary."
        )
    names = column_list(by)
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


def split_groups(cohort: Cohort) -> tuple[pd.DataFrame, list[RiskPeriods]]:
    """Divide the cohort into groups by its variables.

    The results are the keys, which are a frame with a row of values for each group in sorted order, and each group's
    spells. Only spells that are at risk or that end in a conception are kept.
    """
    couples = cohort.couples
    owner, rows = cohort.owner, len(cohort.rows.stop)
    event = np.zeros(rows, bool)
    event[cohort.offsets[1:] - 1] = couples.event
    at_risk = np.ones(rows, bool) if cohort.rows.at_risk is None else cohort.rows.at_risk
    weight = np.ones(rows) if cohort.rows.weights is None else cohort.rows.weights
    start, count = np.maximum(cohort.rows.start, couples.entry[owner]), couples.counts[owner]
    spells = RiskPeriods(
        owner, start, couples.lower[owner], cohort.rows.stop, event, at_risk, weight, count, weight * count
    )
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
    """For each group, the words that name it in a note, such as " where 'smoker' is 1". Without `by` it is none."""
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


def period_edges(groups: list[RiskPeriods]) -> np.ndarray:
    """The edges of the periods in which conceptions are counted. A period is a cycle, unless times are grouped."""
    lower = np.concatenate([spells.lower[spells.event] for spells in groups]).astype(np.intp)
    time = np.concatenate([spells.stop[spells.event] for spells in groups]).astype(np.intp)
    size = int(max(spells.stop.max() for spells in groups)) + 1
    # For each time, this says whether it lies strictly inside some conception's interval.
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
    """One group's risk sets in the periods between `edges`. A spell is at risk only in periods that it covers fully.

    Attributes:
        first, end: each spell covers the periods from `first` up to but not including `end`.
        at_risk, events, failures: the weighted totals in each period.
        partial: the number of couples whose follow-up begins or ends inside a period.
    """

    def __init__(self, spells: RiskPeriods, edges: np.ndarray) -> None:
        self.spells, self.edges = spells, edges
        size = len(edges)
        times = np.arange(edges[-1] + 1)
        self.first = np.searchsorted(edges, times)[spells.start.astype(np.intp)]
        self.end = np.maximum((np.searchsorted(edges, times, "right") - 1)[spells.stop.astype(np.intp)], self.first)
        failed = self.end - spells.event

        def covering(amount: np.ndarray | None) -> np.ndarray:
            return np.cumsum(np.bincount(self.first, amount, size) - np.bincount(failed, amount, size))[:-1]

        # A running sum of weights leaves rounding error where nobody remains, so the count of spells decides what is 0.
        self.failures = np.where(covering(None) > 0, covering(spells.amount), 0.0)
        self.events = np.bincount(failed[spells.event], spells.amount[spells.event], size)[:-1].astype(float)
        self.at_risk = self.events + self.failures
        partial = (edges[self.first] != spells.start) | (edges[self.end] != spells.stop)
        self.partial = float(spells.count[partial].sum())


def partial_period_notes(groups: list[Periods]) -> list[Note]:
    """A caution, if any couples were seen for only part of a group of cycles."""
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


def design_units(cohort: Cohort) -> Units | None:
    """The sampling units, if variances must allow for them."""
    return Units(cohort) if by_design(cohort) else None


def is_clustered(cohort: Cohort) -> bool:
    return cohort.sampling.survey is not None and cohort.sampling.survey.clustered


class GroupDesign:
    """The part of the sampling design in which one or more groups lie.

    Only the units that contain a group's couples give information on the variance of its estimates.

    Attributes:
        members: the indices of those units among the study's.
        df: the degrees of freedom of the t distribution, which are infinite if there are no clusters.
        jackknife: whether there are so few clusters that the linearised variance would be too small.
        too_few: whether there are at most two units, so that no interval is given.
    """

    def __init__(self, cohort: Cohort, units: Units, *groups: RiskPeriods) -> None:
        survey = units.survey
        found = np.bincount(survey.unit[np.concatenate([spells.owner for spells in groups])])
        self.units, self.members = units, np.flatnonzero(found)
        # `design_df` and `takes_jackknife` only look at which units occur, so one entry for each unit is enough.
        own = cohort.with_sampling(survey=replace(survey, unit=self.members))
        self.df, self.jackknife = design_df(own), takes_jackknife(own)
        self.too_few = bool(survey.size[self.members].sum() <= 2)

    def by_cluster(self, spells: RiskPeriods) -> list[RiskPeriods]:
        cluster = self.units.survey.unit[spells.owner]
        return [spells.take(np.flatnonzero(cluster == member)) for member in self.members]

    def jackknifed(self, replicates: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jackknife variances of `chances` and their degrees of freedom. Each replicate omits one cluster."""
        deviations = jackknife_deviations(replicates, chances)
        return (deviations**2).sum(0), uneven_df(deviations, self.df)

    def hazards_without_each(self, periods: Periods) -> np.ndarray:
        """The hazards with each cluster left out in turn, as (clusters, periods). With nobody at risk it is 0."""
        parts = [Periods(spells, periods.edges) for spells in self.by_cluster(periods.spells)]
        return ratios_without_each([part.events for part in parts], [part.at_risk for part in parts])


def ratio_or_zero(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def ratios_without_each(events: Sequence[np.ndarray | float], exposures: Sequence[np.ndarray | float]) -> np.ndarray:
    """Total events over total exposure with each cluster left out in turn, or 0 if no exposure remains."""
    # Subtracting a cluster from the grand total would leave rounding error where nothing remains.
    others = 1 - np.eye(len(events))
    return ratio_or_zero(others @ np.array(events), others @ np.array(exposures))


def jackknife_deviations(replicates: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """The clusters' deviations, whose squares sum to the jackknife variance about the full estimate."""
    clusters = len(replicates)
    return np.sqrt((clusters - 1) / clusters) * (estimate - replicates)


def half_width(variance: np.ndarray | float, df: np.ndarray | float, level: float) -> np.ndarray:
    """The half-width of a t interval on a log scale, or NaN if the standard error is 0."""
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
    """Words that say where the groups' variances came from, to complete the sentence "Intervals are ..."."""
    if not is_clustered(cohort):
        return "from the linearised variance of the design"
    linearised, jackknife = "the linearised variance between clusters", "the jackknife that leaves out each cluster"
    source = jackknife if all(jackknifed) else linearised
    if any(jackknifed) and not all(jackknifed):
        source += f" or, for a group with few clusters, {jackknife}"
    return f"from {source}, with Student's t distribution"


def missing_interval_notes(
    cohort: Cohort, too_few: Sequence[list[Note]], alike: Sequence[list[Note]] = ()
) -> list[Note]:
    """Notes that say why groups have no intervals: they have `too_few` units, or their units are all `alike`.

    Each group is given as its phrase from `group_phrases`.
    """
    unit = "cluster" if is_clustered(cohort) else "couple"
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
