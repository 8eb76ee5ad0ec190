"""The Pearl index of a study, with its life table beside it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.descriptive import life_tables
from jaxfecund.analyses.descriptive.risk_sets import (
    Design,
    Spells,
    by_design,
    group_phrases,
    half_width,
    jackknife_deviations,
    ratios_without_each,
    select,
    split,
    variance_source,
    withheld,
)
from jaxfecund.analyses.pearl.rates import poisson_interval, units_in_100_years
from jaxfecund.codebook import value_labels
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, cautions_among, information, recorded, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders, plain_number, require_cycles
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import Study, column_labels
from jaxfecund.study.survey import Units
from jaxfecund.tables import SETTING, Column, described, estimate_column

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


@dataclass(frozen=True, kw_only=True, eq=False)
class StudyRate:
    """Pregnancies per 100 woman-years in a study. `index` describes the fields."""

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
    """The index of a weighted study, which is the ratio of these sums of weights of mean 1."""

    weighted_events: float
    weighted_exposure: float


def index(
    study: Study, *, unit: str, by: str | Sequence[str] | None = None, level: float = 0.95, overall: bool = False
) -> StudyRate | pd.DataFrame:
    """The study's pregnancies per 100 woman-years. `unit`, that of its times, is "cycle", "month", "day" or "year".

    Exposure runs from entry and includes the cycle of conception. A cycle not at risk adds none, but a conception in
    one counts. `lower` and `upper` are the exact Poisson limits, which assume one small risk for all women.
    `robust_lower` and `robust_upper` come from the variance of a ratio between couples, on the log scale, and hold
    when risks differ; they are NaN for a table or with no pregnancies. With weights, clusters or strata the Poisson
    interval is not valid: both pairs are the robust one, and `notes` says so. It takes Student's t and the jackknife
    as a life table's does, and a group of at most two clusters or couples has none. `events` and `exposure` are never
    weighted; a weighted study also has `weighted_events` and `weighted_exposure`.

    The index falls as follow-up lengthens, so compare studies by `life_table`, which is None if the times are not
    whole. With `by` the result is a data frame, in which each group's life table gives the `cumulative` chance of
    pregnancy by its `last_cycle` (NaN unless the group has couples at risk in every cycle from the first).
    `overall` adds a last row, called "Overall", for all the groups together.

    >>> import jaxfecund as jf
    >>> study = jf.Study.from_couples({"months": [12, 12, 6], "pregnant": [0, 0, 1]}, time="months", event="pregnant")
    >>> jf.pearl.index(study, unit="month").estimate
    40.0
    """
    return index_of(study, unit, by, level, overall, only_rates=False)


def index_of(study: Study, unit: str, by: Any, level: float, overall: bool, only_rates: bool) -> Any:
    """As `index`. With `only_rates` the result is a table even without groups, and has no cumulative chances."""
    scale = units_in_100_years(unit)
    normal_quantile(level)
    cohort = exposed_cohort(study, by, RATE + WEIGHTED + _LIFE_TABLE)
    keys, groups = split(cohort)
    notes = [*cohort.notes, *_conceptions_not_at_risk(groups)]
    if overall:
        keys, groups = _with_overall(keys), groups + split(cohort.with_rows(values={}))[1]
    with recorded() as cautions:
        units = units_of(cohort)
    designs = [None if units is None else Design(cohort, units, spells) for spells in groups]
    rates = [rate_of(cohort, spells, design, scale, level) for spells, design in zip(groups, designs, strict=True)]
    tables, table_notes = _life_tables(cohort, keys, groups, units, level)
    notes += cautions + missing_intervals(cohort, keys, designs, rates)
    if not tables:
        notes.append(information("no_life_table", "There is no life table, which needs whole numbers of cycles."))
    if by_design(cohort):
        notes.append(_not_poisson(cohort))
    frame = pd.concat([keys, pd.DataFrame(rates)], axis=1)
    source = variance_source(cohort, [design.jackknife for design in designs if design])
    if only_rates:
        exact = "exact, taking the number of pregnancies as Poisson"
        method = f"on the log scale, {source}" if by_design(cohort) else exact
        return described_rates(frame, "pearl.index", {}, study, cohort, method, level, notes, unit=unit)
    if len(keys.columns):
        ends = [_ending(table) for table in tables] or [[np.nan] * len(_LIFE_TABLE)] * len(keys)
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
    """A table of the groups' indices, which may have these further columns, with its record."""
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
    """The groups' life tables as one, laid out as by `jf.life_table`. None if the times are not whole."""
    cohort = exposed_cohort(study, by, life_tables.RESERVED)
    keys, groups = split(cohort)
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
    """The study's cohort, if each couple's time at risk is known."""
    cohort = select(study, by, reserved)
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
    """Those between which a robust variance is taken, if there are any."""
    single = cohort.couples.counts.sum() <= 1 and not by_design(cohort)
    return Units(cohort) if cohort.layout.has_couples and not single else None


def _exposed(spells: Spells) -> np.ndarray:
    return (spells.stop - spells.start) * spells.at_risk


def relative_deviations(cohort: Cohort, spells: Spells, design: Design) -> np.ndarray:
    """By unit, its deviation in the log of the rate in these spells, as in `Units.deviations`."""
    exposed = _exposed(spells)
    events, exposure = spells.amount @ spells.event, spells.amount @ exposed
    if design.jackknife:
        # The jackknife is of the rate itself, whose log is infinite if the cluster left out has all the pregnancies.
        parts = design.by_cluster(spells)
        rates = ratios_without_each([it.amount @ it.event for it in parts], [it.amount @ _exposed(it) for it in parts])
        deviations = np.zeros(len(design.units.survey.size))
        deviations[design.members] = jackknife_deviations(rates, events / exposure) / (events / exposure)
        return deviations
    influence = np.bincount(spells.owner, spells.weight * (spells.event / events - exposed / exposure), len(cohort))
    return design.units.deviations(influence[:, None])[:, 0]


def rate_of(cohort: Cohort, spells: Spells, design: Design | None, scale: float, level: float) -> dict[str, Any]:
    """One group's values of `RATE` and, in a weighted study, of `WEIGHTED`."""
    exposed = _exposed(spells)
    events, exposure = float(spells.amount @ spells.event), float(spells.amount @ exposed)
    if not exposure:
        raise DataError(
            f"{offenders(cohort, np.isin(np.arange(len(cohort)), spells.owner))} conceived in a group with no cycle "
            "at risk, whose index is therefore undefined. Check at_risk, or merge the group with another."
        )
    robust = np.full(2, np.nan)
    if design is not None and not design.too_few and events:
        half = half_width(np.sum(relative_deviations(cohort, spells, design) ** 2), design.df, level)
        robust = events / exposure * np.exp([-half, half])
    limits = robust if by_design(cohort) else np.array(poisson_interval(events, level)) / exposure
    row = {"events": plain_number(spells.count @ spells.event), "exposure": float(spells.count @ exposed)}
    if cohort.rows.weights is not None:
        row |= {"weighted_events": events, "weighted_exposure": exposure}
    figures = [scale * events / exposure, *(scale * np.append(limits, robust)).tolist()]
    return row | dict(zip(RATE[2:], figures, strict=True))


def missing_intervals(
    cohort: Cohort, keys: pd.DataFrame, designs: Sequence[Design | None], rates: Sequence[Mapping[str, Any]]
) -> list[Note]:
    """Why some groups have no limits, where the reason is not that they have no pregnancies."""
    too_few, alike = [], []
    for where, design, rate in zip(group_phrases(cohort, keys), designs, rates, strict=True):
        if design is not None and np.isnan(rate["lower"]):
            if design.too_few:
                too_few.append(where)
            elif rate["events"]:
                alike.append(where)
    return withheld(cohort, too_few, alike)


def _not_poisson(cohort: Cohort) -> Note:
    return information(
        "not_poisson",
        "With {sampling} the exact Poisson interval is not valid, so lower and upper are the robust limits. With no "
        "pregnancies there are none.",
        paper="Given the {sampling}, intervals were robust, and a group with no pregnancies had none.",
        sampling="several attempts of a couple" if cohort.repeated else "weights, clusters or strata",
    )


def _conceptions_not_at_risk(groups: list[Spells]) -> list[Note]:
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
    cohort: Cohort, keys: pd.DataFrame, groups: list[Spells], units: Units | None, level: float
) -> tuple[list[pd.DataFrame], list[Note]]:
    """As `tabulate`, with every cycle of conception at risk. There are no tables if the times are not whole."""
    try:
        require_cycles(cohort)
    except DataError:
        return [], []
    groups = [replace(spells, start=np.where(spells.at_risk, spells.start, spells.lower)) for spells in groups]
    return life_tables.tabulate(cohort, keys, groups, units if by_design(cohort) else None, level)


def _ending(table: pd.DataFrame) -> list[float]:
    complete = table["cycle"].iloc[0] == 1 and (table["hazard"].iloc[:-1] < 1).all()
    chances = table[["cumulative", "lower", "upper"]].iloc[-1].tolist() if complete else [np.nan] * 3
    return [table["cycle"].iloc[-1], *chances]
