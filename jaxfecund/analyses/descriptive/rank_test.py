"""The log-rank test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from jaxfecund.analyses.descriptive.risk_sets import (
    Periods,
    boundaries,
    by_design,
    partial_periods,
    require_follow_up,
    select,
    split,
)
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, caution, recorded, warn
from jaxfecund.quantiles import ChiSquareTest
from jaxfecund.spelling import call, keyword
from jaxfecund.study.attempts import refuse_attempts
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.study import Study


@dataclass(frozen=True)
class LogRankTest(ChiSquareTest):
    """The test, with `notes` on what the study left out, among which are any cautions."""

    notes: tuple[Note, ...] = ()


def log_rank(study: Study, *, by: str | Sequence[str]) -> LogRankTest:
    """Test that the groups of `by` have the same hazard in every cycle, with the variance corrected for ties.

    Where `by` changes, each cycle counts in its current group.

    >>> import jaxfecund as jf
    >>> study = jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
    >>> round(jf.log_rank(study, by="smoker").statistic, 3)
    12.254
    """
    cohort = select(study, by)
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
        statistic, df = _statistic(cohort, by)
    return LogRankTest(statistic, df, float(chdtrc(df, statistic)), (*cohort.notes, *cautions))


def _statistic(cohort: Cohort, by: str | Sequence[str]) -> tuple[float, int]:
    """The chi-square and its degrees of freedom."""
    require_follow_up(cohort, "a log-rank test")
    _, spells = split(cohort)
    if len(spells) < 2:
        raise DataError(
            f"{keyword('by', by)} puts every cycle at risk in one group. The log-rank test compares two or more."
        )
    edges = boundaries(spells)
    groups = [Periods(group, edges) for group in spells]
    warn(*partial_periods(groups))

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
    values, vectors = np.linalg.eigh(covariance[np.ix_(compared, compared)] / np.outer(scale, scale))
    free = values > 1e-10
    statistic = float(np.sum((excess[compared] / scale @ vectors[:, free]) ** 2 / values[free]))
    df = int(free.sum())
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
