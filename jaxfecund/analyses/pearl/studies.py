"""The Pearl index: from a study's two totals, from its couples with a life table beside it, and in planning a trial."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammainccinv, gammaincinv, ndtri, pdtr

from jaxfecund.analyses.descriptive import life_tables
from jaxfecund.analyses.descriptive.risk_sets import (
    GroupDesign,
    RiskPeriods,
    by_design,
    cohort_by,
    group_phrases,
    half_width,
    jackknife_deviations,
    missing_interval_notes,
    ratios_without_each,
    split_groups,
    variance_source,
)
from jaxfecund.codebook import value_labels
from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.notes import Note, cautions_among, information, recorded, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders, plain_number, require_cycles
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units
from jaxfecund.study.study import Study, column_labels
from jaxfecund.tables import SETTING, Column, described, estimate_column

UNITS_IN_100_YEARS = {"cycle": 1300.0, "month": 1200.0, "day": 36_525.0, "year": 100.0}
_MOST_EVENTS = 250_000  # the most pregnancies for which a trial can be planned

# The columns of a table of indices.
RATE = ("events", "exposure", "estimate", "lower", "upper", "robust_lower", "robust_upper")
WEIGHTED = ("weighted_events", "weighted_exposure")
OVERALL = "Overall"
_LIFE_TABLE = ("last_cycle", "cumulative", "cumulative_lower", "cumulative_upper")
_COLUMNS = {
    "events": Column("count", "Pregnancies"),
    "exposure": Column("count", "Exposure"),
    "weighted_events": Column("weighted sum", "Pregnancies, weighted"),
    "weighted_exposure": Column("weighted sum", "Exposure, weighted"),
    "estimate": estimate_column("Pearl index"),
    "robust_lower": Column("number", "Robust lower limit"),
    "robust_upper": Column("number", "Robust upper limit"),
    "last_cycle": Column("count", "Last cycle"),
    "cumulative": estimate_column("Cumulative probability", "cumulative_"),
}


@dataclass(frozen=True, kw_only=True)
class Rate:
    """A Pearl index with its exact Poisson interval, as `jf.pearl.from_counts` returns it.

    Args:
        estimate: the pregnancies per 100 woman-years.
        lower, upper: its confidence limits.
        level: their confidence level.
        events: the number of pregnancies.
        exposure: the total time at risk.
        unit: the unit of the exposure.

    Example:
        >>> rate = jf.pearl.from_counts(2, 100, unit="year")
        >>> rate.estimate, rate.events, rate.unit
        (2.0, 2, 'year')
    """

    estimate: float
    lower: float
    upper: float
    level: float
    events: int
    exposure: float
    unit: str


def from_counts(events: float, exposure: float, *, unit: str, level: float = 0.95) -> Rate:
    """Compute the Pearl index, in pregnancies per 100 woman-years, from a study's two totals.

    100 woman-years are 1,300 cycles, 1,200 months or 36,525 days. The interval is the exact one for a Poisson count,
    which assumes one small, constant risk for all women.

    Args:
        events: the number of pregnancies.
        exposure: the total time at risk of all the women.
        unit: the unit of the exposure: "cycle", "month", "day" or "year".
        level: the confidence level.

    Returns:
        A `Rate`, with `estimate`, `lower` and `upper`.

    Example:
        >>> rate = jf.pearl.from_counts(31, 26_455, unit="cycle")
        >>> print(f"{rate.estimate:.2f} ({rate.lower:.2f}, {rate.upper:.2f})")
        1.52 (1.04, 2.16)
    """
    scale = units_in_100_years(unit)
    events = checked_count("events", events, least=0, error=DataError)
    exposure = checked_number("exposure", exposure, DataError)
    if exposure <= 0:
        raise DataError(
            f"{keyword('exposure', exposure)} leaves no time at risk. Give the total {unit}s of all women, above 0."
        )
    if events > exposure and unit != "year":
        raise DataError(
            f"{events:,} pregnancies in {exposure:g} {unit}s is more than one a {unit}. "
            "Give the pregnancies first and the exposure second, and check the unit."
        )
    lower, upper = poisson_interval(events, level)
    return Rate(
        estimate=scale * events / exposure,
        lower=scale * lower / exposure,
        upper=scale * upper / exposure,
        level=float(level),
        events=events,
        exposure=exposure,
        unit=unit,
    )


def units_in_100_years(unit: str) -> float:
    """The factor that turns a rate per `unit` into a rate per 100 woman-years."""
    choice("unit", unit, list(UNITS_IN_100_YEARS))
    return UNITS_IN_100_YEARS[unit]


def poisson_interval(events: float, level: float) -> tuple[float, float]:
    """The exact interval for the mean of a Poisson count: each limit leaves (1 - level) / 2 in its tail."""
    if not 0 < checked_number("level", level) < 1:
        raise ModelError(f"{keyword('level', level)} is not between 0 and 1. For a 95% interval give 0.95.")
    tail = (1 - float(level)) / 2
    lower = gammaincinv(events, tail) if events else 0.0
    return float(lower), float(gammainccinv(events + 1, tail))


class Exposure(int):
    """The total time at risk that a trial needs, as an `int` in the unit that was asked for.

    Attributes:
        exposure, unit: the number itself, and its unit.
        woman_years: the same exposure in years.
        events: the most pregnancies with which the upper limit is still within the margin of the estimate.
        power: the exact chance of at most that many pregnancies.
    """

    exposure: int
    unit: str
    woman_years: float
    events: int
    power: float

    __str__ = int.__repr__

    def __repr__(self) -> str:
        return f"<Exposure: {self:,} {self.unit}s; power {self.power:.3f}, with up to {self.events:,} pregnancies>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("An Exposure cannot be changed.")


def sample_size(index: float, *, upper_margin: float, power: float = 0.9, unit: str, level: float = 0.95) -> Exposure:
    """Find the exposure that a contraceptive trial needs to estimate its Pearl index with a given precision.

    The trial succeeds if the exact upper limit lies within `upper_margin` of the estimate. Because pregnancies are
    whole numbers, the power is saw-toothed: it falls as exposure grows, and then jumps when one more pregnancy becomes
    acceptable. The result is the least exposure from which the power stays high enough, so a trial that overshoots is
    never short of power.

    Args:
        index: the true Pearl index, per 100 woman-years.
        upper_margin: the largest acceptable distance from the estimate to its upper limit, per 100 woman-years.
        power: the chance of success that is wanted.
        unit: the unit of the result: "cycle", "month", "day" or "year".
        level: the confidence level of the two-sided interval.

    Returns:
        The total exposure, as an `int`. Divide it by the time that a woman is expected to contribute, to get the number
        of women. It also has the attributes `woman_years`, `events` (the most pregnancies with which the trial
        succeeds) and `power`.

    Example:
        >>> jf.pearl.sample_size(1.0, upper_margin=1.0, unit="cycle")
        <Exposure: 12,337 cycles; power 0.940, with up to 14 pregnancies>
    """
    scale, z = units_in_100_years(unit), normal_quantile(level)
    index, margin, power = (
        checked_number("index", index),
        checked_number("upper_margin", upper_margin),
        checked_number("power", power),
    )
    if index < 0 or margin <= 0:
        raise ModelError(f"{keyword('index', index)} must be 0 or more, and {keyword('upper_margin', margin)} above 0.")
    if not 0 < power < 1:
        raise ModelError(f"{keyword('power', power)} must lie between 0 and 1, such as 0.9.")
    # In large samples the limit lies z * sqrt(events) above the count. That gives a rough value of sqrt(events) at the
    # answer, with some allowance for chance, and so bounds the search.
    root_events = z * index / margin + abs(ndtri(power)) + 2
    if root_events > np.sqrt(_MOST_EVENTS):
        raise ModelError(
            f"That precision needs over {_MOST_EVENTS:,} pregnancies. Give a wider {keyword('upper_margin')}."
        )
    events = np.arange(int(4 * root_events**2) + 100)
    # For each count of pregnancies, this is the least exposure that makes it precise enough, in hundreds of
    # woman-years.
    least_exposure = (gammainccinv(events + 1, (1 - level) / 2) - events) / margin
    # Each tooth of the power is lowest just before the next count becomes acceptable.
    underpowered = np.flatnonzero(pdtr(events[:-1], index * least_exposure[1:]) < power)
    exposure = int(np.ceil(scale * least_exposure[underpowered[-1] + 1 if len(underpowered) else 0]))
    years = 100 * exposure / scale
    most = int(np.searchsorted(scale * least_exposure, exposure, "right")) - 1
    result = Exposure(exposure)
    vars(result).update(exposure=exposure, unit=unit, woman_years=years, events=most)
    vars(result).update(power=float(pdtr(most, index * years / 100)))
    return result


def checked_numbers(name: str, value: Any, error: type[ValueError] = ModelError) -> np.ndarray:
    """Check a finite number or a flat list of them, and give it as floats. Text, True and False are refused."""
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0 or not np.isfinite(array).all():
        raise error(f"{name}={reprlib.repr(value)} cannot be used. Give finite numbers of ordinary size.")
    return array.astype(float)


def checked_number(name: str, value: Any, error: type[ValueError] = ModelError) -> float:
    array = checked_numbers(name, value, error)
    if array.ndim:
        raise error(f"{name} is a list. Give one number.")
    return float(array)


def checked_count(name: str, value: Any, *, least: int, error: type[ValueError] = ModelError) -> int:
    checked = checked_number(name, value, error)
    if checked < least or not checked.is_integer():
        raise error(
            f"{keyword(name, plain_number(checked))} is not a possible count. Give a whole number, {least} or more."
        )
    return int(checked)


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyRate:
    """A study's Pearl index, as `jf.pearl.index` returns it when there are no groups.

    Args:
        estimate: the pregnancies per 100 woman-years.
        lower, upper: the exact Poisson limits or, where those are not valid, the robust ones.
        robust_lower, robust_upper: limits that remain valid when women differ in risk.
        level: the confidence level.
        events, exposure: the number of pregnancies and the time at risk, never weighted.
        unit: the unit of the exposure.
        life_table: the study's life table, or None if its times are not whole numbers.
        notes: what was left out or assumed.

    Example:
        >>> rate = jf.pearl.index(study, unit="cycle")
        >>> rate.events, len(rate.life_table)
        (567, 12)
    """

    estimate: float
    lower: float
    upper: float
    robust_lower: float
    robust_upper: float
    level: float
    events: float
    exposure: float
    unit: str
    life_table: pd.DataFrame | None = field(repr=False)
    notes: tuple[Note, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedStudyRate(StudyRate):
    """A weighted study's index, which is the ratio of these two sums. The weights are scaled to a mean of 1."""

    weighted_events: float
    weighted_exposure: float


def index(
    study: Study, *, unit: str, by: str | Sequence[str] | None = None, level: float = 0.95, overall: bool = False
) -> StudyRate | pd.DataFrame:
    """Estimate a study's Pearl index, in pregnancies per 100 woman-years.

    Exposure runs from entry and includes the cycle of conception. A cycle that is not at risk adds no exposure, but a
    conception in it counts. The index falls as follow-up lengthens, so compare studies by their life tables.

    `lower` and `upper` are the exact Poisson limits, which assume one small risk for all women. `robust_lower` and
    `robust_upper` come from the variance of a ratio between couples, on the log scale, and remain valid when risks
    differ. They are NaN for a table of counts, or if there are no pregnancies. With weights, clusters, strata or
    repeated attempts the Poisson limits are not valid, so both pairs are the robust ones. They then use Student's t and
    the jackknife as `jf.life_table` does, and a group of at most two clusters or couples has no limits.

    Args:
        study: a prospective study whose times are not grouped.
        unit: the unit of the study's times: "cycle", "month", "day" or "year".
        by: a column, or a list of columns, that defines groups.
        level: the confidence level.
        overall: whether to add a last row, called "Overall", for all the groups of `by` together.

    Returns:
        A `StudyRate`, with `estimate`, the four limits, the unweighted `events` and `exposure`, the `life_table` and
        `notes`. A weighted study also has `weighted_events` and `weighted_exposure`. With `by` the result is a data
        frame with a row for each group. In place of the life table it has the `cumulative` chance of pregnancy by the
        group's `last_cycle`, with `cumulative_lower` and `cumulative_upper`. These are NaN unless the group has couples
        at risk in every cycle from the first.

    Example:
        >>> women = {"months": [12, 12, 6], "pregnant": [0, 0, 1]}
        >>> jf.pearl.index(jf.Study.from_couples(women, time="months", event="pregnant"), unit="month").estimate
        40.0
    """
    return index_of(study, unit, by, level, overall, only_rates=False)


def index_of(study: Study, unit: str, by: Any, level: float, overall: bool, only_rates: bool) -> Any:
    """As `index`. With `only_rates` the result is a table even without groups, and has no cumulative chances."""
    scale = units_in_100_years(unit)
    normal_quantile(level)
    cohort = exposed_cohort(study, by, RATE + WEIGHTED + _LIFE_TABLE)
    keys, groups = split_groups(cohort)
    notes = [*cohort.notes, *_conceptions_not_at_risk(groups)]
    if overall:
        keys, groups = _with_overall(keys), groups + split_groups(cohort.with_rows(values={}))[1]
    with recorded() as cautions:
        units = units_of(cohort)
    designs = [None if units is None else GroupDesign(cohort, units, spells) for spells in groups]
    rates = [rate_of(cohort, spells, design, scale, level) for spells, design in zip(groups, designs, strict=True)]
    tables, table_notes = _life_tables(cohort, keys, groups, units, level)
    notes += cautions + missing_intervals(cohort, keys, designs, rates)
    if not tables:
        notes.append(information("no_life_table", "There is no life table, which needs whole numbers of cycles."))
    if by_design(cohort):
        notes.append(_not_poisson_note(cohort))
    frame = pd.concat([keys, pd.DataFrame(rates)], axis=1)
    source = variance_source(cohort, [design.jackknife for design in designs if design])
    if only_rates:
        exact = "exact, taking the number of pregnancies as Poisson"
        method = f"on the log scale, {source}" if by_design(cohort) else exact
        return described_rates(frame, "pearl.index", {}, study, cohort, method, level, notes, unit=unit)
    if len(keys.columns):
        ends = [_last_row(table) for table in tables] or [[np.nan] * len(_LIFE_TABLE)] * len(keys)
        frame = pd.concat([frame, pd.DataFrame(ends, columns=_LIFE_TABLE)], axis=1)
        method = "exact Poisson intervals for an index, and on the log-log scale for a cumulative probability"
        if by_design(cohort):
            method = f"on the log or log-log scale, {source}"
        return described_rates(frame, "pearl.index", {}, study, cohort, method, level, notes, unit=unit)
    life_table = None
    if tables:
        warn(*cautions_among(table_notes))
        life_table = life_tables.as_result(study, cohort, keys, tables, level, [*cohort.notes, *cautions, *table_notes])
        notes += cautions_among(table_notes)
    result = StudyRate if cohort.rows.weights is None else WeightedStudyRate
    return result(**rates[0], level=float(level), unit=unit, life_table=life_table, notes=tuple(notes))


def described_rates(
    frame: pd.DataFrame,
    kind: str,
    columns: Mapping[str, Column],
    study: Study,
    cohort: Cohort,
    method: str,
    level: float,
    notes: Sequence[Note],
    **facts: Any,
) -> pd.DataFrame:
    """Attach its description to a table of the groups' indices. `columns` describes any further columns."""
    return described(
        frame,
        kind,
        {**_COLUMNS, **columns, **dict.fromkeys(cohort.rows.values, SETTING)},
        level=float(level),
        method=method,
        notes=notes,
        titles=column_labels(study, cohort.rows.values),
        codes=value_labels(cohort.meanings),
        groups=list(cohort.rows.values),
        **facts,
    )


def life_table_by(study: Study, by: Any, level: float) -> pd.DataFrame | None:
    """The groups' life tables in one frame, as `jf.life_table` gives them, or None if the times are not whole."""
    cohort = exposed_cohort(study, by, life_tables.RESERVED)
    keys, groups = split_groups(cohort)
    with recorded() as cautions:
        tables, notes = _life_tables(cohort, keys, groups, units_of(cohort), level)
    if not tables:
        return None
    warn(*cautions_among(notes))
    return life_tables.as_result(study, cohort, keys, tables, level, [*cohort.notes, *cautions, *notes])


def _with_overall(keys: pd.DataFrame) -> pd.DataFrame:
    if not len(keys.columns):
        raise ModelError(
            f"{keyword('overall', True)} adds a row to those of {keyword('by')}. Without by, the index is the "
            "overall one."
        )
    keys = keys.astype(object)
    if (keys == OVERALL).all(axis=1).any():
        raise DataError(f"a group is already called {OVERALL!r}. Rename it, or leave out {keyword('overall', True)}.")
    return pd.concat([keys, pd.DataFrame(OVERALL, [0], keys.columns, object)], ignore_index=True)


def exposed_cohort(study: Study, by: Any, reserved: tuple[str, ...]) -> Cohort:
    """The study's cohort, after checking that each couple's time at risk is known."""
    cohort = cohort_by(study, by, reserved)
    if cohort.sampling.design != "prospective":
        raise ModelError(
            "the Pearl index needs the exposure of all who were followed, which "
            f"{keyword('design', cohort.sampling.design)} does not observe. Fit a model such as BetaGeometric, which "
            "allows for the design."
        )
    grouped = cohort.couples.time - cohort.couples.lower > 1 + 1e-9
    if grouped.any():
        raise DataError(
            f"the time of conception is grouped in {offenders(cohort, grouped)}, so the exposure is not known. "
            f"Use life_table, or leave out {keyword('time_lower')} and give each an exact time, such as its group's "
            "midpoint."
        )
    return cohort


def units_of(cohort: Cohort) -> Units | None:
    """The sampling units of the robust variance, or None for a table of counts or a single couple."""
    single = cohort.couples.counts.sum() <= 1 and not by_design(cohort)
    return Units(cohort) if cohort.layout.has_couples and not single else None


def _time_at_risk(spells: RiskPeriods) -> np.ndarray:
    return (spells.stop - spells.start) * spells.at_risk


def log_rate_deviations(cohort: Cohort, spells: RiskPeriods, design: GroupDesign) -> np.ndarray:
    """Each sampling unit's deviation in the log of this group's rate. Their squares sum to its variance."""
    exposed = _time_at_risk(spells)
    events, exposure = spells.amount @ spells.event, spells.amount @ exposed
    if design.jackknife:
        # The jackknife is applied to the rate and not to its log, which is infinite if the cluster that is left out has
        # all the pregnancies.
        parts = design.by_cluster(spells)
        rates = ratios_without_each(
            [it.amount @ it.event for it in parts], [it.amount @ _time_at_risk(it) for it in parts]
        )
        deviations = np.zeros(len(design.units.survey.size))
        deviations[design.members] = jackknife_deviations(rates, events / exposure) / (events / exposure)
        return deviations
    influence = np.bincount(spells.owner, spells.weight * (spells.event / events - exposed / exposure), len(cohort))
    return design.units.deviations(influence[:, None])[:, 0]


def rate_of(
    cohort: Cohort, spells: RiskPeriods, design: GroupDesign | None, scale: float, level: float
) -> dict[str, Any]:
    """One group's row, with the columns of `RATE` and, in a weighted study, those of `WEIGHTED`."""
    exposed = _time_at_risk(spells)
    events, exposure = float(spells.amount @ spells.event), float(spells.amount @ exposed)
    if not exposure:
        raise DataError(
            f"{offenders(cohort, np.isin(np.arange(len(cohort)), spells.owner))} conceived in a group with no cycle "
            "at risk, whose index is therefore undefined. Check at_risk, or merge the group with another."
        )
    robust = np.full(2, np.nan)
    if design is not None and not design.too_few and events:
        half = half_width(np.sum(log_rate_deviations(cohort, spells, design) ** 2), design.df, level)
        robust = events / exposure * np.exp([-half, half])
    limits = robust if by_design(cohort) else np.array(poisson_interval(events, level)) / exposure
    row = {"events": plain_number(spells.count @ spells.event), "exposure": float(spells.count @ exposed)}
    if cohort.rows.weights is not None:
        row |= {"weighted_events": events, "weighted_exposure": exposure}
    figures = [scale * events / exposure, *(scale * np.append(limits, robust)).tolist()]
    return row | dict(zip(RATE[2:], figures, strict=True))


def missing_intervals(
    cohort: Cohort, keys: pd.DataFrame, designs: Sequence[GroupDesign | None], rates: Sequence[Mapping[str, Any]]
) -> list[Note]:
    """Notes that say why some groups have no limits. A group with no pregnancies needs no such note."""
    too_few, alike = [], []
    for where, design, rate in zip(group_phrases(cohort, keys), designs, rates, strict=True):
        if design is not None and np.isnan(rate["lower"]):
            if design.too_few:
                too_few.append(where)
            elif rate["events"]:
                alike.append(where)
    return missing_interval_notes(cohort, too_few, alike)


def _not_poisson_note(cohort: Cohort) -> Note:
    return information(
        "not_poisson",
        "With {sampling} the exact Poisson interval is not valid, so lower and upper are the robust limits. With no "
        "pregnancies there are none.",
        paper="Given the {sampling}, intervals were robust, and a group with no pregnancies had none.",
        sampling="several attempts of a couple" if cohort.repeated else "weights, clusters or strata",
    )


def _conceptions_not_at_risk(groups: list[RiskPeriods]) -> list[Note]:
    conceptions = float(sum(spells.count[~spells.at_risk].sum() for spells in groups))
    if not conceptions:
        return []
    return [
        information(
            "conceptions_not_at_risk",
            "Counted: {conceptions:count:conception} in cycles not at risk, at risk in the life table only.",
            paper="The index included {conceptions:count:conception} in cycles that were not at risk; those cycles "
            "added no exposure, but were at risk in the life table.",
            conceptions=conceptions,
        )
    ]


def _life_tables(
    cohort: Cohort, keys: pd.DataFrame, groups: list[RiskPeriods], units: Units | None, level: float
) -> tuple[list[pd.DataFrame], list[Note]]:
    """The groups' life tables, in which every cycle of conception counts as at risk, and their notes.

    There are no tables if the times are not whole.
    """
    try:
        require_cycles(cohort)
    except DataError:
        return [], []
    groups = [replace(spells, start=np.where(spells.at_risk, spells.start, spells.lower)) for spells in groups]
    return life_tables.tabulate(cohort, keys, groups, units if by_design(cohort) else None, level)


def _last_row(table: pd.DataFrame) -> list[float]:
    """A life table's last cycle, and the cumulative chance there with its limits. These are NaN if it has gaps."""
    complete = table["cycle"].iloc[0] == 1 and (table["hazard"].iloc[:-1] < 1).all()
    chances = table[["cumulative", "lower", "upper"]].iloc[-1].tolist() if complete else [np.nan] * 3
    return [table["cycle"].iloc[-1], *chances]
