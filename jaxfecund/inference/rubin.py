"""Rubin's rules, on arrays whose first axis is the imputation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc


@dataclass(frozen=True, eq=False)
class Combined:
    """Scalars pooled one by one."""

    value: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    fmi: np.ndarray  # the fraction of missing information


@dataclass(frozen=True)
class FTest:
    """An F statistic, its two degrees of freedom, and the chance of one at least as large under the null."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


def combine(values: np.ndarray, variances: np.ndarray, complete_df: np.ndarray | float) -> Combined:
    """The mean, with the variance within + (1 + 1/m) between, on the degrees of freedom of Barnard and Rubin (1999)."""
    m = len(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        between = (1 + 1 / m) * values.var(0, ddof=1)
        total = variances.mean(0) + between
        share = np.where(total == 0, 0, between / total)
        df = 1 / (share**2 / (m - 1) + 1 / _observed_df(complete_df, share))
        return Combined(values.mean(0), total, df, share + (1 - share) * 2 / (df + 3))


def _observed_df(complete_df: np.ndarray | float, share: np.ndarray | float) -> np.ndarray | float:
    """What is left of the complete data's degrees of freedom when this share of the variance is from imputing."""
    return (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)


def between_factor(values: np.ndarray) -> np.ndarray:
    """Times its transpose, what imputing adds to the covariance of the mean."""
    m = len(values)
    return np.sqrt((1 + 1 / m) / (m - 1)) * (values - values.mean(0)).T


def widening(centres: np.ndarray) -> np.ndarray:
    """What to add to each imputation's bootstrap replicates, given each one's estimates. For one fit it is 0.

    Taken together, replicates vary by the variance within imputations and (1 - 1/m) of that between them, where
    Rubin's rules have (1 + 1/m). Each imputation's are moved from the mean just so far as to make up the difference.
    """
    m = len(centres)
    with np.errstate(invalid="ignore"):
        shifts = (np.sqrt((m + 1) / max(m - 1, 1)) - 1) * (centres - centres.mean(0))
    return np.where(np.isfinite(shifts), shifts, 0)


def d1_test(values: np.ndarray, within: np.ndarray, complete_df: float, widening: float = 1) -> FTest:
    """That all of k values are 0, given the mean of their covariances (Li, Raghunathan and Rubin 1991)."""
    scale = np.sqrt(within.diagonal())
    values, within = values / scale, within / np.outer(scale, scale)
    (m, k), mean = values.shape, values.mean(0)
    between = between_factor(values)
    increase = np.trace(np.linalg.solve(within, between @ between.T)) / k
    statistic = float(mean @ np.linalg.solve(within, mean) / (k * (1 + increase) * widening**2))
    if k == 1:  # so that the test is the table's
        df = float(combine(values, np.ones((m, 1)), complete_df).df[0])
    else:
        df = _denominator_df(float(increase), k, m, complete_df)
    return FTest(statistic, k, df, float(fdtrc(k, min(df, 1e10), statistic)))


def _denominator_df(increase: float, k: int, m: int, complete_df: float) -> float:
    """Reiter's (2007) where it is defined; elsewhere the large-sample figure, reduced as by Barnard and Rubin."""
    t, share = k * (m - 1), increase / (1 + increase)
    if t > 4:
        a, adjusted = increase * t / (t - 2), float(_observed_df(complete_df, 0))
        if 4 * (1 + a) < adjusted < np.inf:
            less2, less4 = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
            terms = less2 / ((1 + a) ** 2 * less4) + 8 * less2 / ((1 + a) * less4**2) + 4 / ((1 + a) * less4)
            terms += 4 / (less2 * less4) + 16 * less2 / less4**3 + 8 / less4**2
            return 4 + 1 / (1 / less4 + a**2 * terms / (t - 4))
        reciprocal = a**2 / (4 * a**2 + (t - 4) * (1 + a) ** 2)
    else:
        reciprocal = 2 * share**2 / (t * (1 + 1 / k))
    reciprocal += 1 / float(_observed_df(complete_df, share))
    return 1 / reciprocal if reciprocal else np.inf
