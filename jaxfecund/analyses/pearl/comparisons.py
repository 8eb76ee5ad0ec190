"""Differences and ratios of Pearl indices between the arms of a trial."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr, stdtr, stdtrit

from jaxfecund.analyses.descriptive.risk_sets import (
    SMALLEST_SE,
    Design,
    Spells,
    by_design,
    group_phrases,
    split,
    variance_source,
)
from jaxfecund.analyses.pearl.studies import (
    RATE,
    WEIGHTED,
    described_rates,
    exposed_cohort,
    missing_intervals,
    number,
    rate_of,
    relative_deviations,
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
    "ratio": estimate_column("Ratio", "ratio_", ratio=True, ratio_of="chances"),  # as a rare outcome's rates are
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
    """Each group's Pearl index, with its `difference` from and `ratio` to that of the first, or of `reference`.

    A difference has score limits, which serve with no pregnancies too. A ratio's limits and `p_value` are exact, as in
    R's poisson.test. `margin` is the largest acceptable difference, per 100 woman-years. A group is `non_inferior` if
    its `difference_upper` is below that, and `margin_p_value` is the one-sided test's. With weights or clusters all
    of these are robust instead, and a group of at most two clusters or couples has none.
    No allowance is made for comparing several groups with the reference.

    >>> import jaxfecund as jf
    >>> arms = {"pill": ["a", "a", "b", "b"], "years": 1, "pregnant": [1, 0, 1, 0], "women": [10, 990, 12, 988]}
    >>> study = jf.Study.from_couples(arms, time="years", event="pregnant", counts="women")
    >>> result = jf.pearl.compare(study, by="pill", unit="year", margin=1.5)
    >>> print(result["difference_upper"].round(2)[1], result["non_inferior"][1])
    1.21 True
    """
    scale = units_in_100_years(unit)
    normal_quantile(level)
    if margin is not None and not number("margin", margin) > 0:
        raise ModelError(
            f"{keyword('margin', margin)} must be above 0. It is the excess of the index that would be acceptable."
        )
    cohort = exposed_cohort(study, by, RATE + WEIGHTED + _COMPARED + _AGAINST_MARGIN)
    keys, groups = split(cohort)
    if len(groups) < 2:
        raise DataError(
            f"{keyword('by', by)} makes only one group, so there is nothing to compare. Name the column of the arms."
        )
    base = _reference(cohort, keys, reference)
    with recorded() as cautions:
        units = units_of(cohort) if by_design(cohort) else None
    designs = [None if units is None else Design(cohort, units, spells) for spells in groups]
    rates = [rate_of(cohort, spells, design, scale, level) for spells, design in zip(groups, designs, strict=True)]
    totals = RATE[:2] if cohort.rows.weights is None else WEIGHTED
    tallies = [Tally(rate[totals[0]], rate[totals[1]] / scale) for rate in rates]
    rows = []
    for k, tally in enumerate(tallies):
        own, other = designs[k], designs[base]
        if k == base:
            rows.append({"difference": 0.0, "ratio": 1.0})
        elif own is None or other is None:
            rows.append(_poisson(tally, tallies[base], margin, level))
        else:
            arms = _Arm(groups[k], own, tally.rate), _Arm(groups[base], other, tallies[base].rate)
            rows.append(_robust(cohort, *arms, margin, level))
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


def _reference(cohort: Cohort, keys: pd.DataFrame, reference: Any) -> int:
    """The place of the group that is named by its code or label, or by one for each column."""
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


def _poisson(group: Tally, base: Tally, margin: float | None, level: float) -> dict[str, float]:
    values = [group.rate - base.rate, *score_limits(group, base, level), *exact_ratio(group, base, level)]
    row = dict(zip(_COMPARED, values, strict=True))
    return row if margin is None else row | {"margin_p_value": ndtr(score(group, base, margin))}


class _Arm(NamedTuple):
    spells: Spells
    design: Design
    rate: float


def _robust(cohort: Cohort, group: _Arm, base: _Arm, margin: float | None, level: float) -> dict[str, float]:
    """By the delta method. A cluster or a woman in both groups counts in their covariance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        difference, ratio = group.rate - base.rate, np.float64(group.rate) / base.rate
    if not (group.rate and base.rate) or group.design.too_few or base.design.too_few:
        return {"difference": difference, "ratio": ratio}
    own, other = (relative_deviations(cohort, arm.spells, arm.design) for arm in (group, base))
    dfs = group.design.df, base.design.df, Design(cohort, group.design.units, group.spells, base.spells).df
    # In units of the base's rate, so that what counts as no spread does not depend on the unit of time.
    relative_se, df = _spread(ratio * own, other, *dfs)
    se, (se_log, df_log) = base.rate * relative_se, _spread(own, other, *dfs)
    tails = (1 - level) / 2, (1 + level) / 2
    p_value = 2 * stdtr(df_log, -abs(np.log(ratio)) / se_log)
    values = [difference, *(difference + stdtrit(df, tails) * se)]
    values += [ratio, *(ratio * np.exp(stdtrit(df_log, tails) * se_log)), p_value]
    row = dict(zip(_COMPARED, values, strict=True))
    return row if margin is None else row | {"margin_p_value": stdtr(df, (difference - margin) / se)}


def _spread(own: np.ndarray, other: np.ndarray, own_df: float, other_df: float, joint_df: float) -> tuple[float, float]:
    """From the units' deviations in two estimates, the standard error of their difference and its degrees of freedom.

    A group with few clusters is poorly known however many the other has, so the degrees of freedom are Satterthwaite's.
    They are at most those of the two groups' clusters together, which is what groups that share all clusters get.
    """
    se, variances = float(np.linalg.norm(own - other)), np.array([own @ own, other @ other])
    if not se > SMALLEST_SE:
        return np.nan, joint_df
    with np.errstate(divide="ignore"):
        return se, min(variances.sum() ** 2 / np.sum(variances**2 / [own_df, other_df]), joint_df)


class Tally(NamedTuple):
    events: float
    exposure: float  # in hundreds of woman-years

    @property
    def rate(self) -> float:
        return self.events / self.exposure


def score(group: Tally, base: Tally, difference: float) -> float:
    """The normal deviate against this difference, with the variance at the likeliest rates that differ so."""
    if difference < 0:
        return -score(base, group, -difference)
    exposure = group.exposure + base.exposure
    b = exposure * difference - group.events - base.events
    base_rate = (np.sqrt(b**2 + 4 * exposure * base.events * difference) - b) / (2 * exposure)
    variance = (base_rate + difference) / group.exposure + base_rate / base.exposure
    return float((group.rate - base.rate - difference) / np.sqrt(variance)) if variance else 0.0


def score_limits(group: Tally, base: Tally, level: float) -> tuple[float, float]:
    """The differences that the score test just rejects (Miettinen and Nurminen 1985)."""
    return -_upper_limit(base, group, level), _upper_limit(group, base, level)


def _upper_limit(group: Tally, base: Tally, level: float) -> float:
    from scipy.optimize import brentq

    z, estimate = normal_quantile(level), group.rate - base.rate
    step = reach = 1 / group.exposure + 1 / base.exposure
    while score(group, base, estimate + reach) > -z:
        reach *= 2
    return brentq(lambda limit: score(group, base, limit) + z, estimate, estimate + reach, xtol=1e-14 * step)


def exact_ratio(group: Tally, base: Tally, level: float) -> tuple[float, float, float, float]:
    """The ratio, its limits and its p-value. Given their total, the first group's events are binomial."""
    from scipy.stats import binomtest

    x, y, tail = group.events, base.events, (1 - level) / 2
    if not x + y:
        return np.nan, 0.0, np.inf, 1.0
    lower = 0.0 if not x else 1 / (1 / betaincinv(x, y + 1, tail) - 1)
    upper = np.inf if not y else 1 / betaincinv(y, x + 1, tail) - 1
    p_value = np.nan  # a table of expected counts has no exact test
    if float(x).is_integer() and float(y).is_integer():
        p_value = binomtest(int(x), int(x + y), group.exposure / (group.exposure + base.exposure)).pvalue
    scale = base.exposure / group.exposure
    return scale * x / y if y else np.inf, scale * lower, scale * upper, p_value
