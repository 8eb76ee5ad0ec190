"""The Pearl index of a study, with its life table beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.checks import offenders, require_cycles
from jaxfecund.data.cohort import Cohort
from jaxfecund.data.labelling import table_attrs
from jaxfecund.data.records import normal_quantile
from jaxfecund.data.study import Study
from jaxfecund.data.survey import Units
from jaxfecund.descriptive.life_tables import by_design, tabulate
from jaxfecund.descriptive.pearl.rates import poisson_interval, units_in_100_years
from jaxfecund.descriptive.risk_sets import Spells, select, split
from jaxfecund.errors import DataError, ModelError, counted
from jaxfecund.notes import warn
from jaxfecund.spelling import keyword

RATE = ("events", "exposure", "estimate", "lower", "upper", "robust_lower", "robust_upper")
OVERALL = "Overall"
_LIFE_TABLE = ("last_cycle", "cumulative", "cumulative_lower", "cumulative_upper")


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
    notes: tuple[str, ...]


def index(
    study: Study, *, unit: str, by: str | Sequence[str] | None = None, level: float = 0.95, overall: bool = False
) -> StudyRate | pd.DataFrame:
    """The study's pregnancies per 100 woman-years. `unit`, that of its times, is "cycle", "month", "day" or "year".

    Exposure runs from entry and includes the cycle of conception. A cycle not at risk adds none, but a conception in
    one counts. `lower` and `upper` are the exact Poisson limits, which assume one small risk for all women.
    `robust_lower` and `robust_upper` come from the variance of a ratio between couples, on the log scale, and hold
    when risks differ; they are NaN for a table or with no pregnancies. With weights, clusters or strata the Poisson
    interval is not valid: both pairs are the robust one, and `notes` says so.

    The index falls as follow-up lengthens, so compare studies by `life_table`, which is None if the times are not
    whole. With `by` the result is a data frame, in which each group's life table gives the `cumulative` chance of
    pregnancy by its `last_cycle` (NaN unless the group has couples at risk in every cycle from the first).
    `overall` adds a last row, called "Overall", for all the groups together.

    >>> import jaxfecund as jf
    >>> study = jf.Study.from_couples({"months": [12, 12, 6], "pregnant": [0, 0, 1]}, time="months", event="pregnant")
    >>> jf.pearl.index(study, unit="month").estimate
    40.0
    """
    scale = units_in_100_years(unit)
    normal_quantile(level)
    cohort = exposed_cohort(study, by, RATE + _LIFE_TABLE)
    (keys, groups), units = split(cohort), units_of(cohort)
    if overall:
        keys, groups = _with_overall(keys), groups + split(replace(cohort, values={}))[1]
    rates = [rate_of(cohort, spells, units, scale, level) for spells in groups]
    tables, cautions, notes = _life_tables(cohort, keys, groups, units, level, overall)
    if by_design(cohort):
        sampling = "several attempts of a couple" if cohort.repeated else "weights, clusters or strata"
        notes += (
            f"With {sampling} the exact Poisson interval is not valid, so lower and upper are the "
            "robust limits. With no pregnancies there are none.",
        )
    if len(keys.columns):
        ends = [_ending(table) for table in tables]
        frame = pd.concat([keys, pd.DataFrame(rates), pd.DataFrame(ends, columns=_LIFE_TABLE)], axis=1)
        frame.attrs = table_attrs(study, cohort, level) | {"notes": notes}
        return frame
    for caution in cautions:
        warn(caution)
    return StudyRate(**rates[0], level=float(level), unit=unit, life_table=tables[0], notes=notes)


def life_table_by(study: Study, by: Any, level: float) -> pd.DataFrame | None:
    """The groups' life tables as one, laid out as by `jf.life_table`. None if the times are not whole."""
    cohort = exposed_cohort(study, by, ("cycle", "at_risk", "events", "hazard", "cumulative", "lower", "upper"))
    keys, groups = split(cohort)
    tables, cautions, _ = _life_tables(cohort, keys, groups, units_of(cohort), level, overall=False)
    if not (present := [table for table in tables if table is not None]):
        return None
    for caution in cautions:
        warn(caution)
    labels = keys.loc[keys.index.repeat([len(table) for table in present])].reset_index(drop=True)
    table = pd.concat([labels, pd.concat(present, ignore_index=True)], axis=1)
    table.attrs = table_attrs(study, cohort, level)
    return table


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
    if cohort.design != "prospective":
        raise ModelError(
            f"the Pearl index needs the exposure of all who were followed, which {keyword('design', cohort.design)} "
            "does not observe. Fit a model such as BetaGeometric, which allows for the design."
        )
    grouped = cohort.time - cohort.lower > 1 + 1e-9
    if grouped.any():
        raise DataError(
            f"the time of conception is grouped in {offenders(cohort, grouped)}, so the exposure is not known. "
            "Use life_table, or leave out time_lower and give each an exact time, such as its group's midpoint."
        )
    return cohort


def units_of(cohort: Cohort) -> Units | None:
    """Those between which a robust variance is taken, if there are any."""
    single = cohort.counts.sum() <= 1 and not by_design(cohort)
    return None if cohort.layout == "table" or single else Units(cohort)


def influence_on_log(cohort: Cohort, spells: Spells) -> np.ndarray:
    """By couple, on the log of the rate in these spells."""
    exposed = (spells.stop - spells.start) * spells.at_risk
    shares = spells.event / (spells.amount @ spells.event) - exposed / (spells.amount @ exposed)
    return np.bincount(spells.owner, spells.weight * shares, len(cohort))


def rate_of(cohort: Cohort, spells: Spells, units: Units | None, scale: float, level: float) -> dict[str, Any]:
    exposed = (spells.stop - spells.start) * spells.at_risk
    events, exposure = float(spells.amount @ spells.event), float(spells.amount @ exposed)
    if not exposure:
        raise DataError(
            f"{offenders(cohort, np.isin(np.arange(len(cohort)), spells.owner))} conceived in a group with no cycle "
            "at risk, whose index is therefore undefined. Check at_risk, or merge the group with another."
        )
    rate = events / exposure
    limits = robust = np.full(2, np.nan)
    if units is not None and events:
        se = np.linalg.norm(units.deviations(influence_on_log(cohort, spells)[:, None]))
        # Couples who are all alike give a variance of 0, which is no evidence of certainty.
        if se > 1e-12:
            limits = robust = rate * np.exp(np.array([-1, 1]) * normal_quantile(level) * se)
    if not by_design(cohort):
        limits = np.array(poisson_interval(events, level)) / exposure
    values = [int(events) if events.is_integer() else events, exposure, scale * events / exposure]
    return dict(zip(RATE, values + (scale * np.append(limits, robust)).tolist(), strict=True))


def _life_tables(
    cohort: Cohort, keys: pd.DataFrame, groups: list[Spells], units: Units | None, level: float, overall: bool
) -> tuple[Sequence[pd.DataFrame | None], list[str], tuple[str, ...]]:
    """Each group's life table, its cautions, and the notes for the result."""
    notes = cohort.notes
    disjoint = groups[:-1] if overall else groups
    unexposed = sum((spells.amount / spells.weight)[~spells.at_risk].sum() for spells in disjoint)
    if unexposed:
        notes += (
            f"Counted: {counted(unexposed, 'conception')} in cycles not at risk, at risk in the life table only.",
        )
    try:
        require_cycles(cohort)
    except DataError:
        return [None] * len(groups), [], (*notes, "There is no life table, which needs whole numbers of cycles.")
    groups = [replace(spells, start=np.where(spells.at_risk, spells.start, spells.lower)) for spells in groups]
    return *tabulate(cohort, keys, groups, units if by_design(cohort) else None, level), notes


def _ending(table: pd.DataFrame | None) -> list[float]:
    if table is None:
        return [np.nan] * 4
    complete = table["cycle"].iloc[0] == 1 and (table["hazard"].iloc[:-1] < 1).all()
    chances = table[["cumulative", "lower", "upper"]].iloc[-1].tolist() if complete else [np.nan] * 3
    return [table["cycle"].iloc[-1], *chances]
