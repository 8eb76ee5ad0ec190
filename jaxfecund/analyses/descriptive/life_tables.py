"""The life table, which is the Kaplan-Meier estimate in cycles, its pooling over imputations, and the log-rank test."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxfecund.analyses.descriptive import incidence
from jaxfecund.analyses.descriptive.risk_sets import (
    SMALLEST_SE,
    GroupDesign,
    Periods,
    RiskPeriods,
    by_design,
    cohort_by,
    design_units,
    group_phrases,
    log_log_limits,
    missing_interval_notes,
    partial_period_notes,
    period_edges,
    require_follow_up,
    split_groups,
    variance_source,
    with_keys,
)
from jaxfecund.codebook import value_labels
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, caution, cautions_among, information, information_among, merged, recorded, warn
from jaxfecund.quantiles import ChiSquareTest, normal_quantile
from jaxfecund.spelling import call, keyword
from jaxfecund.study.attempts import refuse_attempts
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units
from jaxfecund.study.stacks import combine, for_each
from jaxfecund.study.study import Study, column_labels
from jaxfecund.tables import CYCLE, SETTING, Column, described, estimate_column

_COLUMNS = {
    "time_lower": Column("setting", "After cycle"),
    "cycle": CYCLE,
    "at_risk": Column("count", "At risk"),
    "events": Column("count", "Conceptions"),
    "weighted_at_risk": Column("weighted sum", "At risk, weighted"),
    "weighted_events": Column("weighted sum", "Conceptions, weighted"),
    "hazard": Column("number", "Probability in the cycle"),
    "cumulative": estimate_column("Cumulative probability"),
}
RESERVED = (*_COLUMNS, "lower", "upper")
# A group's table also has these columns until it is handed to the user. The variances are on the log-log scale.
# `hazard_information` is the share of a pooled hazard's variance that is not due to imputation.
_WORKING = ("variance", "df", "jackknife", "incidence_variance", "incidence_df", "hazard_information")
_ATTEMPTS = information(
    "every_attempt_counts",
    "Every attempt counts, so couples who make more of them weigh more, and those may be the more fertile. The "
    "intervals allow for what a couple's attempts have in common.",
    paper="Every attempt was counted, and the intervals allowed for the correlation between a couple's attempts.",
)
_MOST_CAUTIONS = 3
_CELLS_AT_ONCE = 2_000_000
# The groups' keys, and each group's table as `tabulate` makes it.
Tables = tuple[pd.DataFrame, list[pd.DataFrame]]


def life_table(
    study: Study,
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    dropouts_without_chance: float | None = None,
) -> pd.DataFrame:
    """Estimate the chance of conception by cycle, with no model (the Kaplan-Meier estimate).

    The limits are on the log-log scale. They use Greenwood's variance or, with weights, clusters, strata or repeated
    attempts, the linearised variance of the design. With clusters they use Student's t, on at most the group's clusters
    less strata. With fewer than 50 clusters and no strata they use the jackknife. Under such a design, a group of at
    most two clusters or couples has no limits. Where the cumulative chance is 0 or 1, the other limit is the exact
    binomial one, or NaN under such a design. Imputations are pooled by Rubin's rules. After a cycle with nobody at risk
    the cumulative chance is NaN, with a warning.

    The cumulative chance is that of conceiving if nobody left. A study with `competing=` also gets the incidence, which
    is the chance of conceiving before leaving (Aalen and Johansen 1978). An exit counts even in a cycle that was not at
    risk.

    Args:
        study: a study with whole-numbered times, of any design but current durations.
        by: a column, or a list of columns, that defines up to 500 groups. If a couple's value changes, each cycle
            counts in its current group.
        level: the confidence level.
        dropouts_without_chance: for the incidence, the share of those who leave who could not have conceived. The rest
            are given the chances of those who went on. The default, 1, gives IVF's conservative rate, and 0 gives its
            optimal rate. Without `competing=`, it applies to all who stop before the last cycle. It does not change
            `incidence[reason]`.

    Returns:
        A data frame with the columns of `by`, `cycle`, `at_risk`, `events`, `hazard`, and the `cumulative` chance with
        `lower` and `upper`. Grouped times have a row for each period (`time_lower`, `cycle`], and their periods must
        not overlap. Counts are never weighted; a weighted study also has `weighted_at_risk` and `weighted_events`,
        which are sums of weights of mean 1, and whose ratio is the hazard. With exits there are `incidence`,
        `incidence_lower`, `incidence_upper`, and `incidence[reason]`, the chance of leaving for each reason.
        `attrs["notes"]` says what was left out.

    Example:
        >>> jf.life_table(study).head(2).round(3)
           cycle  at_risk  events  hazard  cumulative  lower  upper
        0      1      586     227   0.387       0.387  0.349  0.428
        1      2      359     123   0.343       0.597  0.558  0.637
    """
    normal_quantile(level)
    stack, studies = (study._stack, study._each) if isinstance(study, Study) else (None, (study,))
    with recorded() as cautions:
        parts = for_each(stack, lambda one: _tabulate_study(one, by, level, dropouts_without_chance), studies)
    cohort, keys, tables, notes = parts[0]
    if stack is not None:
        keys, tables = pooled_tables([(part.keys, part.tables) for part in parts], level, ("time_lower", "cycle"))
        reasons = dict.fromkeys(reason for part in parts for reason in part.cohort.reasons)
        cohort = replace(cohort, reasons=tuple(reasons))
        notes = [*merged([part.notes for part in parts]), _pooling_note(len(parts))]
    return as_result(studies[0], cohort, keys, tables, level, [*notes, *cautions])


class _Tabulated(NamedTuple):
    cohort: Cohort
    keys: pd.DataFrame
    tables: list[pd.DataFrame]
    notes: list[Note]


def _tabulate_study(study: Study, by: str | Sequence[str] | None, level: float, share: float | None) -> _Tabulated:
    """The groups' tables for one study, or for one of its imputations."""
    cohort = cohort_by(study, by, RESERVED + incidence.COLUMNS)
    incidence.check_share(share, cohort)
    require_follow_up(cohort, "a life table")
    keys, groups = split_groups(cohort)
    units = design_units(cohort)
    tables, notes = tabulate(cohort, keys, groups, units, level)
    for note in cautions_among(notes):
        warn(note)
    notes = [*cohort.notes, *information_among(notes)]
    if cohort.repeated:
        notes.append(_ATTEMPTS)
    if cohort.couples.reason is not None or share is not None:
        tables = incidence.with_incidence(
            cohort, keys, groups, tables, units, level, 1.0 if share is None else float(share)
        )
        notes += incidence.notes(cohort, share)
    return _Tabulated(cohort, keys, tables, notes)


def _pooling_note(imputations: int) -> Note:
    return information(
        "pooled_life_table",
        "The curves of {imputations} imputations are pooled by Rubin's rules, over the cycles that all of them reach. "
        "Counts and hazards are their means.",
        paper="The life tables of {imputations} imputed data sets were pooled by Rubin's rules on the log-log scale, "
        "and their counts were averaged.",
        imputations=imputations,
    )


def as_result(
    study: Study,
    cohort: Cohort,
    keys: pd.DataFrame,
    tables: Sequence[pd.DataFrame],
    level: float,
    notes: Iterable[Note],
) -> pd.DataFrame:
    """Stack the groups' life tables into the one described frame that the user gets."""
    exits = {f"incidence[{reason}]": reason for reason in cohort.reasons}
    columns = dict.fromkeys(keys.columns, SETTING) | _COLUMNS
    columns["incidence"] = estimate_column("Cumulative incidence", "incidence_")
    columns |= {name: Column("number", f"Left: {reason}") for name, reason in exits.items()}
    hidden = list(_WORKING)
    if not cohort.grouped:
        hidden.append("time_lower")
    return described(
        with_keys(keys, [table.drop(columns=hidden, errors="ignore") for table in tables]),
        "life_table",
        columns,
        level=float(level),
        method=interval_method(cohort, tables),
        notes=notes,
        titles=column_labels(study, cohort.rows.values),
        codes=value_labels(cohort.meanings),
        groups=list(keys.columns),
        exits=exits,
    )


def interval_method(cohort: Cohort, tables: Sequence[pd.DataFrame]) -> str:
    """Words that say how these tables' intervals were found, to complete the sentence "Intervals are ..."."""
    source = "from Greenwood's variance"
    if by_design(cohort):
        source = variance_source(cohort, [table["jackknife"].any() for table in tables])
    elif "incidence" in tables[0]:
        source += " or, for the incidence, the infinitesimal jackknife"
    if "hazard_information" in tables[0]:
        source += ", and pooled by Rubin's rules"
    return f"on the log-log scale, {source}"


def tabulate(
    cohort: Cohort, keys: pd.DataFrame, groups: list[RiskPeriods], units: Units | None, level: float
) -> tuple[list[pd.DataFrame], list[Note]]:
    """Each group's life table, including the `_WORKING` columns, and the notes and cautions on the tables."""
    whole_counts = (cohort.couples.counts % 1 == 0).all()
    tables, risk_sets, cautions, too_few, alike = [], [], [], [], []
    for spells, where in zip(groups, group_phrases(cohort, keys), strict=True):
        periods = Periods(spells, period_edges([spells]))
        design = None if units is None else GroupDesign(cohort, units, spells)
        table = _group_table(periods, design, level)
        cautions += _cautions(table, where)
        if design is not None and design.too_few:
            too_few.append(where)
        elif (table["variance"] <= SMALLEST_SE**2).any():
            alike.append(where)
        if cohort.rows.weights is None:
            table = table.drop(columns=["weighted_at_risk", "weighted_events"])
        tables.append(table.astype({"at_risk": np.int64, "events": np.int64}) if whole_counts else table)
        risk_sets.append(periods)
    if (more := len(cautions) - _MOST_CAUTIONS) > 0:
        cautions[_MOST_CAUTIONS:] = [
            caution("more_cautions", "Other groups have {more:count:more such caution}.", more=more)
        ]
    return tables, cautions + partial_period_notes(risk_sets) + missing_interval_notes(cohort, too_few, alike)


def _group_table(periods: Periods, design: GroupDesign | None, level: float) -> pd.DataFrame:
    at_risk, events, edges = periods.at_risk, periods.events, periods.edges
    seen = np.flatnonzero(at_risk > 0)
    shown = slice(seen[0], seen[-1] + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = events / at_risk
        log_survival = np.cumsum(np.log1p(-hazard[shown]))
        # Once everyone has conceived, cycles with nobody at risk change nothing.
        log_survival[np.logical_or.accumulate(np.isneginf(log_survival))] = -np.inf
        none_conceived, all_conceived = log_survival == 0, np.isneginf(log_survival)
        variance, df = (values[shown] for values in np.broadcast_arrays(*_log_survival_variance(periods, design)))
        variance = np.where(none_conceived | all_conceived, np.nan, variance / log_survival**2)
    upper, lower = -np.expm1(log_log_limits(log_survival, variance, df, level))

    # The log-log scale cannot give limits for a chance of 0 or 1, so there they are binomial. At 0 the sample size is
    # the fewest couples at risk so far, and at 1 it is Peto's effective number. Both are exact if nobody is censored.
    tail = (1 - level) / 2 if design is None else np.nan
    lower[none_conceived], upper[none_conceived] = (
        0.0,
        1 - tail ** (1 / np.minimum.accumulate(at_risk[shown][none_conceived])),
    )
    if all_conceived.any():
        last = all_conceived.argmax()
        surviving = np.exp(log_survival[last - 1]) if last else 1.0
        lower[all_conceived], upper[all_conceived] = tail ** (surviving / at_risk[shown][last]), 1.0

    unweighted = Periods(replace(periods.spells, amount=periods.spells.count), edges)
    columns = edges[:-1], edges[1:], unweighted.at_risk, unweighted.events, at_risk, events, hazard
    values = [*(column[shown] for column in columns), 0.0 - np.expm1(log_survival), lower, upper]
    working = {"variance": variance, "df": df, "jackknife": design is not None and design.jackknife}
    return pd.DataFrame(dict(zip(RESERVED, values, strict=True)) | working)


def _log_survival_variance(periods: Periods, design: GroupDesign | None) -> tuple[np.ndarray, np.ndarray | float]:
    """By period, the variance of log S, and its degrees of freedom."""
    hazard = np.nan_to_num(periods.events / periods.at_risk)
    terms = np.where(periods.failures > 0, hazard / periods.failures, 0.0)
    if design is None:
        return np.cumsum(terms), np.inf  # Greenwood's
    if design.too_few:
        return np.full(len(terms), np.nan), design.df
    if not design.jackknife:
        return _linearised_variance(periods, terms, design.units), design.df
    # The jackknife is applied to S and not to log S, which is infinite if all conceive outside the omitted cluster.
    survival, replicates = np.cumprod(1 - hazard), np.cumprod(1 - design.hazards_without_each(periods), axis=1)
    variance, df = design.jackknifed(replicates, survival)
    return variance / survival**2, df


def _linearised_variance(periods: Periods, terms: np.ndarray, units: Units) -> np.ndarray:
    """The design's linearised variance of log S in each period. `terms` are those of Greenwood's sum.

    A couple's influence on log S(t) is the sum over its periods up to t of weight * (hazard - conceived) / failures.
    """
    spells = periods.spells
    cumulative_terms = np.append(0.0, np.cumsum(terms))
    conception_terms = np.zeros(len(spells.event))
    rows = np.flatnonzero(spells.event)
    failures = periods.failures[periods.end[rows] - 1]
    conception_terms[rows] = np.divide(1, failures, out=np.zeros(len(rows)), where=failures > 0)
    couples = len(units.counts)
    ends = np.flatnonzero(terms) + 1  # The variance changes only in periods with conceptions.
    variances = [np.zeros(1)]
    step = max(1, _CELLS_AT_ONCE // max(couples, len(units.survey.size)))
    for block in range(0, len(ends), step):
        scores = []
        for end in ends[block : block + step]:
            so_far = np.minimum(cumulative_terms, cumulative_terms[end])
            influence = so_far[periods.end] - so_far[periods.first] - conception_terms * (periods.end <= end)
            scores.append(np.bincount(spells.owner, spells.weight * influence, couples))
        variances.append((units.deviations(np.array(scores).T) ** 2).sum(0))
    return np.concatenate(variances)[np.cumsum(terms > 0)]


def _cautions(table: pd.DataFrame, where: list[Note]) -> list[Note]:
    cautions = []
    if entry := int(table["time_lower"].iloc[0]):
        cautions.append(
            caution(
                "late_start",
                "nobody is at risk before cycle {first}{where}, so the life table's cumulative chance is that of "
                "couples who had not conceived by cycle {entry}, not of all who begin trying. A fitted model reaches "
                "back to cycle 1.",
                paper="Nobody was at risk before cycle {first}{where}, so the cumulative probability is that of "
                "couples who had not conceived by cycle {entry}.",
                first=entry + 1,
                entry=entry,
                where=where,
            )
        )
    cycle, cumulative = table["cycle"].to_numpy(), table["cumulative"].to_numpy()
    if np.isnan(cumulative).any():
        cautions.append(
            caution(
                "nobody_at_risk",
                "nobody is at risk in cycle {cycle}{where}, so the life table's cumulative chance is unknown from "
                "there on. Merge groups, or fit a model, which bridges the gap.",
                paper="Nobody was at risk in cycle {cycle}{where}, so the cumulative probability is unknown from "
                "there on.",
                cycle=int(cycle[np.isnan(cumulative)][0]),
                where=where,
            )
        )
    elif (cumulative[:-1] == 1).any() and (table["hazard"].iloc[:-1] == 1).any():
        cautions.append(
            caution(
                "all_conceived",
                "all who are at risk in cycle {cycle}{where} conceive, so the life table's cumulative chance stays at "
                "1 whatever happens to couples who enter later. Merge groups, or fit a model.",
                paper="All who were at risk in cycle {cycle}{where} conceived, so the cumulative probability stays at "
                "1 whatever happened to couples who entered later.",
                cycle=int(cycle[table["hazard"] == 1][0]),
                where=where,
            )
        )
    return cautions


def pooled_tables(imputations: Sequence[Tables], level: float, period: Sequence[str]) -> Tables:
    """Pool the imputations' tables. Curves are pooled on the log-log scale, and other columns are averaged.

    `period` names the two columns that hold the ends of each row's period. Only the periods that all the imputations
    have are kept.
    """
    keys = imputations[0][0]
    if any(other.to_numpy(object).tolist() != keys.to_numpy(object).tolist() for other, _ in imputations):
        raise ModelError(
            "The imputations do not all have the same groups, so their life tables cannot be pooled. Give "
            f"{keyword('by')} a column with a few values, or an empty list for no groups."
        )
    groups = zip(*(tables for _, tables in imputations), strict=True)
    return keys, [_pooled_table(tables, level, list(period)) for tables in groups]


def _pooled_table(tables: Sequence[pd.DataFrame], level: float, period: list[str]) -> pd.DataFrame:
    # An imputation in which nobody leaves for some reason has no column for it.
    names = list(dict.fromkeys(name for table in tables for name in table))
    stacked = pd.concat(table.reindex(columns=names, fill_value=0.0) for table in tables)
    common = stacked[stacked.groupby(period)[period[1]].transform("size") == len(tables)]
    if not len(common) or stacked.loc[0, period[0]].nunique() > 1:
        raise ModelError(
            "The imputations' life tables begin in different cycles, or group them differently, so they cannot be "
            f"pooled. Merge groups, or use a model's predictions, which its plot draws if given {keyword('cycles')}."
        )
    columns = {name: common[name].to_numpy(float).reshape(len(tables), -1) for name in names}
    table = common.iloc[: len(common) // len(tables)].reset_index(drop=True)
    for name, values in columns.items():
        if (values != values[0]).any():  # A constant column keeps its type, so whole counts stay whole.
            table[name] = values.mean(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        survival, lower, upper = _pooled_log_chances(
            np.log1p(-columns["cumulative"]), columns["variance"], columns["df"], level
        )
        _set_pooled_curve(table, columns, ("cumulative", "lower", "upper"), -np.expm1([survival, upper, lower]))
        if "incidence" in columns:
            logs = _pooled_log_chances(
                np.log(columns["incidence"]), columns["incidence_variance"], columns["incidence_df"], level
            )
            _set_pooled_curve(table, columns, ("incidence", "incidence_lower", "incidence_upper"), np.exp(logs))
        binomial = columns["hazard"] * (1 - columns["hazard"]) / columns["at_risk"]
        information_share = binomial.mean(0) / combine(columns["hazard"], binomial, np.inf).variance
    return table.assign(hazard_information=np.where(information_share > 0, information_share, 1))


def _pooled_log_chances(
    log_chances: np.ndarray, variances: np.ndarray, df: np.ndarray, level: float
) -> tuple[np.ndarray, ...]:
    """The logs of a pooled chance and its limits. All are NaN if the chance is 0 or 1 in some imputation."""
    values, complete_df = np.log(-log_chances), df.mean(0)
    pooled = combine(values, variances, complete_df)
    log_chance = np.where(np.isfinite(pooled.value), -np.exp(pooled.value), np.nan)
    # Where imputing changed nothing, it cost no degrees of freedom.
    pooled_df = np.where((values == values[0]).all(0), complete_df, pooled.df)
    return log_chance, *log_log_limits(log_chance, pooled.variance, pooled_df, level)


def _set_pooled_curve(
    table: pd.DataFrame, columns: dict[str, np.ndarray], names: tuple[str, ...], pooled: np.ndarray
) -> None:
    """Put a pooled curve and its limits into the columns `names` of the table.

    Where some imputation has a chance of 0 or 1, the log-log scale fails and `pooled` is NaN. There the estimate is the
    plain mean, and its interval spans those of all the imputations.
    """
    estimate, lower, upper = (columns[name] for name in names)
    widest = [estimate.mean(0), lower.min(0), upper.max(0)]
    curve, lower, upper = np.where(np.isnan(pooled[0]), widest, pooled)
    # Where a plain mean meets a log-log mean, the curve could fall. The plain mean is moved so that it does not.
    curve = np.where((estimate == 0).any(0), np.fmin.accumulate(curve[::-1])[::-1], curve)
    table[list(names)] = np.column_stack([np.maximum.accumulate(curve), lower, upper])


@dataclass(frozen=True)
class LogRankTest(ChiSquareTest):
    """The result of `jf.log_rank`: `statistic`, `df`, `p_value`, and `notes` on what was left out or warned of."""

    notes: tuple[Note, ...] = ()


def log_rank(study: Study, *, by: str | Sequence[str]) -> LogRankTest:
    """Test that groups have the same chance of conception in every cycle, by the log-rank test.

    The variance is the hypergeometric one, which allows for ties. The test is not valid with weights, clusters, strata
    or repeated attempts. For those, fit `HazardRegression` and use its `wald_test`.

    Args:
        study: a study with whole-numbered times, of any design but current durations.
        by: a column, or a list of columns, that defines the groups. If a couple's value changes, each cycle counts in
            its current group.

    Returns:
        A record with the chi-square `statistic`, `df`, `p_value` and `notes`.

    Example:
        >>> test = jf.log_rank(study, by="smoker")
        >>> print(f"{test.statistic:.1f} on {test.df} df, p = {test.p_value:.2g}")
        12.3 on 1 df, p = 0.00046
    """
    cohort = cohort_by(study, by)
    remedy = (
        f"Fit HazardRegression with the groups in its formula and use {call('wald_test()')}, which allows for that."
    )
    refuse_attempts(cohort, "the log-rank test takes all times as independent", remedy)
    if by_design(cohort):
        raise ModelError(
            "the log-rank test takes couples as independent and unweighted, so it is not valid with weights, clusters "
            f"or strata. {remedy}"
        )
    with recorded() as cautions:
        statistic, df = _log_rank_statistic(cohort, by)
    return LogRankTest(statistic, df, float(chdtrc(df, statistic)), (*cohort.notes, *cautions))


def _log_rank_statistic(cohort: Cohort, by: str | Sequence[str]) -> tuple[float, int]:
    """The chi-square and its degrees of freedom."""
    require_follow_up(cohort, "a log-rank test")
    _, spells = split_groups(cohort)
    if len(spells) < 2:
        raise DataError(
            f"{keyword('by', by)} puts every cycle at risk in one group. The log-rank test compares two or more."
        )
    edges = period_edges(spells)
    groups = [Periods(group, edges) for group in spells]
    warn(*partial_period_notes(groups))

    at_risk, events = np.array([g.at_risk for g in groups]), np.array([g.events for g in groups])
    informative = at_risk.sum(0) > 1
    at_risk, events = at_risk[:, informative], events[:, informative]
    total, conceived = at_risk.sum(0), events.sum(0)
    shares = at_risk / total
    excess = (events - shares * conceived).sum(1)
    # The hypergeometric covariance, summed over cycles. Its rows sum to 0.
    covariance = -(shares * (conceived * (total - conceived) / (total - 1))) @ shares.T
    np.fill_diagonal(covariance, 0)
    np.fill_diagonal(covariance, -covariance.sum(1))
    scale = np.sqrt(np.diag(covariance))
    compared = scale > 0
    if not compared.any():
        raise DataError(
            f"the groups of {keyword('by', by)} cannot be compared: in no cycle with two of them at risk do some "
            "couples conceive and others not."
        )
    scale = scale[compared]
    # The covariance is singular, so the statistic uses its generalised inverse, and its rank is the degrees of freedom.
    values, vectors = np.linalg.eigh(covariance[np.ix_(compared, compared)] / np.outer(scale, scale))
    positive = values > 1e-10
    statistic = float(np.sum((excess[compared] / scale @ vectors[:, positive]) ** 2 / values[positive]))
    df = int(positive.sum())
    if df < len(groups) - 1:
        warn(
            caution(
                "groups_not_compared",
                "some groups of {by} are never at risk with the others in a cycle with conceptions, so the test has "
                "{df} degrees of freedom, not {expected}.",
                paper="Some groups were never at risk with the others in a cycle with conceptions, so the log-rank "
                "test has {df} degrees of freedom, not {expected}.",
                by=keyword("by", by),
                df=df,
                expected=len(groups) - 1,
            )
        )
    return statistic, df
