"""Differences and ratios of Pearl indices between the arms of a trial."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr, stdtr, stdtrit

from jaxfecund.analyses.descriptive.risk_sets import (
    SMALLEST_SE,
    GroupDesign,
    RiskPeriods,
    by_design,
    group_phrases,
    split_groups,
    variance_source,
)
from jaxfecund.analyses.pearl.studies import (
    RATE,
    WEIGHTED,
    checked_number,
    described_rates,
    exposed_cohort,
    log_rate_deviations,
    missing_intervals,
    rate_of,
    units_in_100_years,
    units_of,
)
from jaxfecund.codebook import listed, plain, positions
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, information, recorded
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import Study
from jaxfecund.tables import P_VALUE, Column, estimate_column

_COMPARED = ("difference", "difference_lower", "difference_upper", "ratio", "ratio_lower", "ratio_upper", "p_value")
_AGAINST_MARGIN = ("margin_p_value", "non_inferior")
_COLUMNS = {
    "difference": estimate_column("Difference", "difference_"),
    # For a rare outcome, a ratio of rates is close to one of chances.
    "ratio": estimate_column("Ratio", "ratio_", ratio=True, ratio_of="chances"),
    "p_value": P_VALUE,
    "margin_p_value": Column("p-value", "P for non-inferiority (one-sided)"),
    "non_inferior": Column("text", "Non-inferior"),
}
_POISSON = information(
    "poisson_comparison",
    "Limits of a difference are score limits (Miettinen and Nurminen 1985). Those of a ratio, and its p-value, are "
    "exact, given the two groups' total of pregnancies. All take the counts as Poisson.",
    paper="Groups were compared by the difference of their indices, with the score interval of Miettinen and Nurminen "
    "(1985), and by their ratio, with the exact interval and test given the total of pregnancies.",
)
_ROBUST = information(
    "robust_comparison",
    "With weights, clusters, strata or repeated attempts the counts are not Poisson, so all limits and p-values are "
    "from the robust variance, a ratio's on the log scale. They need pregnancies in both groups.",
    paper="Groups were compared by the difference and the ratio of their indices, with intervals and tests from the "
    "robust variance of the design.",
)


def compare(
    study: Study,
    *,
    by: str | Sequence[str],
    unit: str,
    margin: float | None = None,
    reference: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Compare the Pearl indices of a trial's groups, by their differences and their ratios.

    A difference has score limits (Miettinen and Nurminen 1985), which exist even with no pregnancies. A ratio's limits
    and p-value are exact given the total of pregnancies, as in R's `poisson.test`. With weights, clusters, strata or
    repeated attempts, all of these come from the robust variance instead. They then need pregnancies in both groups,
    and more than two clusters or couples in each. No allowance is made for comparing several groups with the reference.

    Args:
        study: a prospective study whose times are not grouped.
        by: a column, or a list of columns, that defines the groups.
        unit: the unit of the study's times: "cycle", "month", "day" or "year".
        margin: the largest acceptable excess over the reference group's index, per 100 woman-years.
        reference: the code or label of the group with which the others are compared, or one for each column of `by`. By
            default it is the first group.
        level: the confidence level. The default tests non-inferiority at 2.5%, one-sided.

    Returns:
        A data frame with a row for each group. It has `events`, `exposure`, `estimate`, `lower` and `upper`, as from
        `jf.pearl.index`; `difference` and `ratio`, with limits such as `difference_lower` and `ratio_upper`; and the
        ratio's `p_value`. With a margin it also has `non_inferior`, which is True if `difference_upper` is below the
        margin, and the one-sided `margin_p_value`.

    Example:
        >>> arms = {"pill": ["a", "a", "b", "b"], "years": 1, "pregnant": [1, 0, 1, 0], "women": [10, 990, 12, 988]}
        >>> trial = jf.Study.from_couples(arms, time="years", event="pregnant", counts="women")
        >>> result = jf.pearl.compare(trial, by="pill", unit="year", margin=1.5)
        >>> print(result["difference_upper"].round(2)[1], result["non_inferior"][1])
        1.21 True
    """
    scale = units_in_100_years(unit)
    normal_quantile(level)
    if margin is not None and not checked_number("margin", margin) > 0:
        raise ModelError(
            f"{keyword('margin', margin)} must be above 0. It is the excess of the index that would be acceptable."
        )
    cohort = exposed_cohort(study, by, RATE + WEIGHTED + _COMPARED + _AGAINST_MARGIN)
    keys, groups = split_groups(cohort)
    if len(groups) < 2:
        raise DataError(
            f"{keyword('by', by)} makes only one group, so there is nothing to compare. Name the column of the arms."
        )
    base = _reference_index(cohort, keys, reference)
    with recorded() as cautions:
        units = units_of(cohort) if by_design(cohort) else None
    designs = [None if units is None else GroupDesign(cohort, units, spells) for spells in groups]
    rates = [rate_of(cohort, spells, design, scale, level) for spells, design in zip(groups, designs, strict=True)]
    events, exposure = ("events", "exposure") if cohort.rows.weights is None else WEIGHTED
    totals = [Totals(rate[events], rate[exposure] / scale) for rate in rates]
    rows = []
    for k, total in enumerate(totals):
        design, base_design = designs[k], designs[base]
        if k == base:
            rows.append({"difference": 0.0, "ratio": 1.0})
        elif design is None or base_design is None:
            rows.append(_poisson_comparison(total, totals[base], margin, level))
        else:
            arms = _Arm(groups[k], design, total.rate), _Arm(groups[base], base_design, totals[base].rate)
            rows.append(_robust_comparison(cohort, *arms, margin, level))
    compared = pd.DataFrame(rows, columns=_COMPARED if margin is None else _COMPARED + _AGAINST_MARGIN)
    if margin is not None:
        upper = compared["difference_upper"]
        compared["non_inferior"] = (upper < margin).astype("boolean").mask(upper.isna())
    frame = pd.concat([keys, pd.DataFrame(rates).drop(columns=["robust_lower", "robust_upper"]), compared], axis=1)
    notes = [*cohort.notes, *cautions, *missing_intervals(cohort, keys, designs, rates)]
    notes += [_reference_note(group_phrases(cohort, keys)[base], reference), _ROBUST if by_design(cohort) else _POISSON]
    facts = {"unit": unit, "margin": None if margin is None else float(margin), "reference": base}
    method = "exact Poisson intervals for an index and a ratio, and score intervals for a difference"
    if by_design(cohort):
        source = variance_source(cohort, [design.jackknife for design in designs if design])
        method = f"on the log scale for an index and a ratio, and all are {source}"
    return described_rates(frame, "pearl.compare", _COLUMNS, study, cohort, method, level, notes, **facts)


def _reference_note(where: list[Note], reference: Any) -> Note:
    sentence = "Each group is compared with the one{where}."
    if reference is None:
        sentence += " For another, give {reference}."
    paper = "Each group was compared with the one{where}."
    return information("reference_group", sentence, paper=paper, where=where, reference=keyword("reference"))


def _reference_index(cohort: Cohort, keys: pd.DataFrame, reference: Any) -> int:
    """The index of the reference group, which the user names by a code or a label for each column of `by`."""
    if reference is None:
        return 0
    values = list(reference) if isinstance(reference, list | tuple) else [reference]
    if len(values) != keys.shape[1]:
        raise DataError(
            f"{keyword('reference', reference)} must give one value for each of the columns {listed(list(keys))}."
        )
    chosen = np.ones(len(keys), bool)
    for (name, column), value in zip(keys.items(), values, strict=True):
        codes, levels = pd.factorize(column)
        chosen &= codes == positions([cohort.meanings[name].code(value)], plain(levels))[0]
    if not chosen.any():
        groups: list[Any] = [row[0] if len(row) == 1 else tuple(row) for row in keys.astype(object).to_numpy().tolist()]
        raise DataError(f"{keyword('reference', reference)} is none of the groups, which are {listed(groups)}.")
    return int(chosen.argmax())


def _poisson_comparison(group: Totals, base: Totals, margin: float | None, level: float) -> dict[str, float]:
    values = [group.rate - base.rate, *score_limits(group, base, level), *exact_ratio(group, base, level)]
    row = dict(zip(_COMPARED, values, strict=True))
    return row if margin is None else row | {"margin_p_value": ndtr(score_statistic(group, base, margin))}


class _Arm(NamedTuple):
    spells: RiskPeriods
    design: GroupDesign
    rate: float


def _robust_comparison(cohort: Cohort, group: _Arm, base: _Arm, margin: float | None, level: float) -> dict[str, float]:
    """Compare two groups by the delta method. A cluster or a woman in both groups adds to their covariance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        difference, ratio = group.rate - base.rate, np.float64(group.rate) / base.rate
    if not (group.rate and base.rate) or group.design.too_few or base.design.too_few:
        return {"difference": difference, "ratio": ratio}
    own, other = (log_rate_deviations(cohort, arm.spells, arm.design) for arm in (group, base))
    dfs = group.design.df, base.design.df, GroupDesign(cohort, group.design.units, group.spells, base.spells).df
    # The difference is measured relative to the reference rate, so that the test for a standard error of 0 does not
    # depend on the unit of time.
    relative_se, df = _se_of_difference(ratio * own, other, *dfs)
    se, (se_log, df_log) = base.rate * relative_se, _se_of_difference(own, other, *dfs)
    tails = (1 - level) / 2, (1 + level) / 2
    p_value = 2 * stdtr(df_log, -abs(np.log(ratio)) / se_log)
    values = [difference, *(difference + stdtrit(df, tails) * se)]
    values += [ratio, *(ratio * np.exp(stdtrit(df_log, tails) * se_log)), p_value]
    row = dict(zip(_COMPARED, values, strict=True))
    return row if margin is None else row | {"margin_p_value": stdtr(df, (difference - margin) / se)}


def _se_of_difference(
    own: np.ndarray, other: np.ndarray, own_df: float, other_df: float, joint_df: float
) -> tuple[float, float]:
    """The standard error of a difference and its degrees of freedom, from the units' deviations in both estimates.

    A group with few clusters is poorly known however many the other has, so the degrees of freedom are Satterthwaite's.
    They are capped at `joint_df`, which is for the two groups' clusters together and is right if the groups share all
    their clusters.
    """
    se, variances = float(np.linalg.norm(own - other)), np.array([own @ own, other @ other])
    if not se > SMALLEST_SE:
        return np.nan, joint_df
    with np.errstate(divide="ignore"):
        return se, min(variances.sum() ** 2 / np.sum(variances**2 / [own_df, other_df]), joint_df)


class Totals(NamedTuple):
    events: float
    exposure: float  # in hundreds of woman-years

    @property
    def rate(self) -> float:
        return self.events / self.exposure


def score_statistic(group: Totals, base: Totals, difference: float) -> float:
    """The score statistic for this difference of rates. Its variance is taken at the restricted estimates."""
    if difference < 0:
        return -score_statistic(base, group, -difference)
    exposure = group.exposure + base.exposure
    b = exposure * difference - group.events - base.events
    base_rate = (np.sqrt(b**2 + 4 * exposure * base.events * difference) - b) / (2 * exposure)
    variance = (base_rate + difference) / group.exposure + base_rate / base.exposure
    return float((group.rate - base.rate - difference) / np.sqrt(variance)) if variance else 0.0


def score_limits(group: Totals, base: Totals, level: float) -> tuple[float, float]:
    """The differences that the score test just rejects (Miettinen and Nurminen 1985)."""
    return -_upper_limit(base, group, level), _upper_limit(group, base, level)


def _upper_limit(group: Totals, base: Totals, level: float) -> float:
    from scipy.optimize import brentq

    z, estimate = normal_quantile(level), group.rate - base.rate
    step = reach = 1 / group.exposure + 1 / base.exposure
    while score_statistic(group, base, estimate + reach) > -z:
        reach *= 2
    return brentq(lambda limit: score_statistic(group, base, limit) + z, estimate, estimate + reach, xtol=1e-14 * step)


def exact_ratio(group: Totals, base: Totals, level: float) -> tuple[float, float, float, float]:
    """The ratio, its limits and its p-value. Given the total of events, the first group's count is binomial."""
    from scipy.stats import binomtest

    x, y, tail = group.events, base.events, (1 - level) / 2
    if not x + y:
        return np.nan, 0.0, np.inf, 1.0
    lower = 0.0 if not x else 1 / (1 / betaincinv(x, y + 1, tail) - 1)
    upper = np.inf if not y else 1 / betaincinv(y, x + 1, tail) - 1
    p_value = np.nan  # Fractional counts, as in a table of expected values, have no exact test.
    if float(x).is_integer() and float(y).is_integer():
        p_value = binomtest(int(x), int(x + y), group.exposure / (group.exposure + base.exposure)).pvalue
    scale = base.exposure / group.exposure
    return scale * x / y if y else np.inf, scale * lower, scale * upper, p_value
