"""The life table, beside what a fit expects of the same couples who were at risk in each of its periods.

Because both rest on the same couples, they agree under a true model whatever the entry, drop-out and design.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.descriptive.incidence import with_incidence
from jaxfecund.analyses.descriptive.life_tables import Tables, interval_method, pooled_tables, tabulate
from jaxfecund.analyses.descriptive.risk_sets import (
    Periods,
    cohort_by,
    design_units,
    period_edges,
    split_groups,
    with_keys,
)
from jaxfecund.codebook import value_labels
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.models.cycles import expand
from jaxfecund.notes import Note, information_among, merged, recorded
from jaxfecund.quantiles import normal_quantile
from jaxfecund.study.checks import varies
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.exits import staying
from jaxfecund.study.stacks import map_warning_once
from jaxfecund.study.study import column_labels
from jaxfecund.tables import CYCLE, SETTING, Column, described, estimate_column

_MAX_STEPS = 200  # Continuous times are grouped into about this many periods.
_MAX_NATURAL_GROUPS = 6
_MOMENTS = {
    "after": Column("setting", "After cycle"),
    "cycle": CYCLE,
    "fitted": Column("number", "Fitted probability of not having conceived"),
    "observed": estimate_column("Observed probability of not having conceived"),
}


def natural_groups(estimate: Estimate, cohort: Cohort) -> list[str]:
    """The default columns to group by: the model's covariate, if it has only one and that has few values."""
    names = [name for name in estimate.covariates if name not in estimate.model.info.day_variables]
    single = len(names) == 1 and cohort.rows.values[names[0]].ndim == 1
    return names if single and len(pd.unique(cohort.rows.values[names[0]])) <= _MAX_NATURAL_GROUPS else []


def _grouping_columns(estimate: Estimate, fit_data: FitData, by: Any) -> list[str]:
    if by is None:
        return natural_groups(estimate, fit_data.cohort)
    return [by] if isinstance(by, str) else list(by)


def _with_groups(estimate: Estimate, fit_data: FitData, by: list[str]) -> Cohort:
    info = estimate.model.info
    names = [*estimate.covariates, *info.group_variables, *by]
    return fit_data.study._select(names, info.reading, info.leaving_variables, identifiers=info.group_variables)


def couples_change_groups(estimate: Estimate, fit_data: FitData, by: Any) -> bool:
    """Whether some couples pass from one group to another, as when treatments alternate."""
    by = _grouping_columns(estimate, fit_data, by)
    cohort = _with_groups(estimate, fit_data, by)
    return any(varies(cohort, cohort.rows.values[name]).any() for name in by)


def observed_and_fitted(
    estimate: Estimate, fit_data: FitData, by: Any, level: float, incidence: bool = False
) -> list[tuple[dict, pd.DataFrame]]:
    """For each group, its key and its life table, with each period's `start`, `stop` and `fitted` hazard.

    With `incidence`, the column `cumulative` and its limits hold the incidence, and `fitted` is its subdistribution
    hazard.
    """
    keys, tables, _ = _pooled_comparison(estimate, fit_data, by, level, incidence)
    results = []
    for place, table in enumerate(tables):
        if incidence:
            table = table.assign(
                cumulative=table["incidence"], lower=table["incidence_lower"], upper=table["incidence_upper"]
            )
        # Imputation adds variance to a hazard, so `at_risk` becomes the effective number of couples.
        if "hazard_information" in table:
            table = table.assign(at_risk=table["at_risk"] * table["hazard_information"])
        results.append(({name: keys[name][place] for name in keys}, table))
    return results


def _pooled_comparison(
    estimate: Estimate, fit_data: FitData, by: Any, level: float, incidence: bool
) -> tuple[pd.DataFrame, list[pd.DataFrame], tuple[Note, ...]]:
    """The groups' keys, their tables, pooled over any imputations, and the notes on intervals that are left out."""
    by = _grouping_columns(estimate, fit_data, by)
    parts = map_warning_once(
        lambda fit: _comparison(fit[0], fit[1], by, level, incidence), members_of(estimate, fit_data)
    )
    imputations = [tables for tables, _ in parts]
    keys, tables = imputations[0] if len(parts) == 1 else pooled_tables(imputations, level, ("start", "stop"))
    return keys, tables, merged([notes for _, notes in parts])


def _comparison(
    estimate: Estimate, fit_data: FitData, by: list[str], level: float, incidence: bool
) -> tuple[Tables, tuple[Note, ...]]:
    """The groups' tables with their fitted hazards for one fit or one imputation, and the notes on them."""
    cohort_by(fit_data.study, by)  # This only checks `by`.
    cohort = _with_groups(estimate, fit_data, by)
    stepped, times = _in_steps(cohort.with_rows(values={name: cohort.rows.values[name] for name in by}))
    keys, groups = split_groups(stepped)
    units = design_units(stepped)
    tables, notes = tabulate(stepped, keys, groups, units, level)
    if incidence:
        tables = with_incidence(stepped, keys, groups, tables, units, level, 1)
    results = []
    for spells, table in zip(groups, tables, strict=True):
        edges = period_edges([spells])
        ends = np.searchsorted(edges, table["cycle"])
        fitted = partial(
            _fitted_hazards, estimate, cohort.with_rows(weights=None), Periods(spells, edges), times[edges]
        )
        hazard = fitted()[ends - 1]
        if incidence:
            hazard = _subdistribution_hazard(hazard, fitted(or_leaving=True)[ends - 1])
        results.append(table.assign(start=times[edges[ends - 1]], stop=times[edges[ends]], fitted=hazard))
    # The life table's cautions are left out, since the fitted curve starts and stops where the table does.
    return (keys, results), information_among(notes)


def _subdistribution_hazard(hazard: np.ndarray, ending: np.ndarray) -> np.ndarray:
    """The hazard among all who have not conceived, including those who have left.

    `hazard` is that among couples who are still followed, and `ending` is their hazard of conceiving or leaving.
    """
    gains = np.append(1, np.cumprod(1 - ending)[:-1]) * hazard
    with np.errstate(invalid="ignore"):
        return gains / (1 - np.cumsum(gains) + gains)


def moments(estimate: Estimate, fit_data: FitData, by: Any, level: float) -> pd.DataFrame:
    """The fitted and observed chances of failing k cycles, for `Fit.moments`.

    That chance is the kth moment of 1 - p, whatever the distribution of fecundability p.
    """
    normal_quantile(level)
    if fit_data.cohort.conditioned:
        raise ModelError(
            f"The times of this {fit_data.cohort.sampling.design} study are a selected sample, whose life table does "
            "not estimate the moments. goodness_of_fit() sets the fit beside those times."
        )
    cohort = cohort_by(fit_data.study, _grouping_columns(estimate, fit_data, by), (*_MOMENTS, "lower", "upper"))
    with recorded() as cautions:
        keys, tables, notes = _pooled_comparison(estimate, fit_data, by, level, incidence=False)
    result = with_keys(keys, [_survival_table(table) for table in tables])
    return described(
        result if result["after"].any() else result.drop(columns="after"),
        "moments",
        dict.fromkeys(keys.columns, SETTING) | _MOMENTS,
        level=float(level),
        method=interval_method(cohort, tables),
        notes=[*notes, *estimate.cautions, *cautions],
        titles=column_labels(fit_data.study, cohort.rows.values),
        codes=value_labels(cohort.meanings),
        groups=list(keys.columns),
    )


def _survival_table(table: pd.DataFrame) -> pd.DataFrame:
    """One group's fitted and observed chances of failing up to each cycle."""
    whole = (table["stop"] % 1 == 0).all()
    columns = {"after": table["start"].iloc[0], "cycle": table["stop"].astype(int if whole else float)}
    columns["fitted"] = np.cumprod(1 - table["fitted"].to_numpy())
    columns |= {"observed": 1 - table["cumulative"], "lower": 1 - table["upper"], "upper": 1 - table["lower"]}
    return pd.DataFrame(columns)


def _in_steps(cohort: Cohort) -> tuple[Cohort, np.ndarray]:
    """The cohort with its times replaced by whole numbers of steps, and the time at the end of each step."""
    couples = cohort.couples
    exact = np.zeros(len(cohort), bool) if couples.exact is None else couples.exact
    given = np.concatenate([couples.entry, couples.time, couples.lower[~exact]])
    if (given == np.floor(given)).all() and given.max() <= 10 * _MAX_STEPS:
        return cohort, np.arange(given.max() + 1)
    times = np.unique(np.append(0, given))
    if len(times) > _MAX_STEPS:
        ends = np.quantile(np.append(couples.time, couples.entry), np.linspace(0, 1, _MAX_STEPS), method="nearest")
        grouped = couples.event & ~exact
        times = np.unique(np.concatenate([[0], ends, couples.lower[grouped], couples.time[grouped]]))

    def down(values: np.ndarray) -> np.ndarray:
        return np.searchsorted(times, values, "right") - 1.0

    def up(values: np.ndarray) -> np.ndarray:
        return np.searchsorted(times, values) + 0.0

    time = up(couples.time)
    lower = np.where(couples.event, np.where(exact, time - 1, down(couples.lower)), time)
    entry, start, stop = down(couples.entry), down(cohort.rows.start), up(cohort.rows.stop)
    return cohort.with_couples(time=time, lower=lower, entry=entry).with_rows(start=start, stop=stop), times


def _fitted_hazards(
    estimate: Estimate, cohort: Cohort, periods: Periods, times: np.ndarray, or_leaving: bool = False
) -> np.ndarray:
    """The mean fitted hazard of the couples at risk in each period. `or_leaving` counts leaving as an event too."""
    spells = periods.spells
    spell, later = expand(periods.end - periods.first)
    period, expected = periods.first[spell] + later, np.zeros(len(times) - 1)
    for part, one_period in spans(cohort, spells.owner[spell], times[period], times[period + 1]):
        log_failing = log_chances(estimate, staying(one_period) if or_leaving else one_period)[0][0]
        if cohort.sampling.truncate_at is not None:  # Every couple who reaches the limit ends there.
            log_failing = np.where(one_period.couples.time >= cohort.sampling.truncate_at, -np.inf, log_failing)
        expected += np.bincount(period[part], -np.expm1(log_failing) * spells.amount[spell[part]], len(expected))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.minimum(expected / periods.at_risk, 1)
