"""Quantiles of the normal and t distributions and of data, and the record of a chi-square test."""

from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.spelling import keyword


@dataclass(frozen=True)
class ChiSquareTest:
    """The result of a chi-square test.

    Attributes:
        statistic: the test statistic.
        df: its degrees of freedom.
        p_value: the chance of a statistic at least as large under the null hypothesis.
    """

    statistic: float
    df: int
    p_value: float


def normal_quantile(level: float) -> float:
    """How many standard errors an interval of this level reaches on each side."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"{keyword('level', level)} must lie between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def t_quantile(level: float, df: Any) -> Any:
    """The same as `normal_quantile` for Student's t, whose degrees of freedom may be infinite."""
    from scipy.special import stdtrit

    normal_quantile(level)
    return stdtrit(df, (1 + float(level)) / 2)


class Student(NamedTuple):
    """The reference distribution of an estimate over its standard error: Student's t, multiplied by `widening`."""

    df: Any
    widening: Any = 1.0

    def quantile(self, level: float) -> Any:
        return t_quantile(level, self.df) * self.widening

    def p_value(self, statistic: Any) -> Any:
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -np.abs(statistic) / self.widening)

    # The next two methods treat a likelihood ratio as if it came from a normal regression on n = df * widening^2
    # observations. There the deviance for k coefficients is exactly n log(1 + k F / df), where F has k and df degrees
    # of freedom.

    def root_deviance(self, level: float) -> float:
        """The root of the deviance at the limits of one coefficient's profile interval."""
        if np.isinf(self.df):
            return normal_quantile(level)
        return float(self.widening * np.sqrt(self.df * np.log1p(t_quantile(level, self.df) ** 2 / self.df)))

    def deviance_p_value(self, deviance: float, k: int) -> float:
        """The p-value of a likelihood-ratio test of k parameters."""
        from scipy.special import chdtrc, fdtrc

        if self.df > 1e7:
            return float(chdtrc(k, deviance))
        with np.errstate(over="ignore"):
            return float(fdtrc(k, self.df, self.df / k * np.expm1(deviance / (self.df * self.widening**2))))


def hotelling(df: float, k: int) -> Student:
    """The reference distribution for a joint test of k quantities whose covariance comes from `df` + 1 clusters.

    The Wald statistic is then Hotelling's T². Divided by k and by the square of `widening`, it has an F distribution
    (Korn and Graubard 1990).
    """
    if np.isinf(df):
        return Student(df)
    left = max(df - k + 1, 1)
    return Student(left, float(np.sqrt(df / left)))


def counted_quantiles(x: np.ndarray, counts: np.ndarray | None, shares: np.ndarray) -> list[float]:
    """Quantiles of the rows repeated by their counts, by the default definition of R and NumPy."""
    if counts is None:
        return list(np.quantile(x, shares).tolist())
    order = np.argsort(x)
    ends = np.cumsum(counts[order])
    rank = shares * max(ends[-1] - 1, 0)
    below, above = x[order[np.searchsorted(ends[:-1], [np.floor(rank), np.floor(rank) + 1], side="right")]]
    return list((below + (above - below) * (rank % 1)).tolist())
