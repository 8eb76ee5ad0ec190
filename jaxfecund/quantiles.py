"""The reference distributions of intervals and tests: normal and t quantiles, and the record of a chi-square test."""

from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any

from jaxfecund.errors import ModelError
from jaxfecund.spelling import keyword


@dataclass(frozen=True)
class ChiSquareTest:
    """A test statistic, its degrees of freedom, and the chance of one at least as large under the null."""

    statistic: float
    df: int
    p_value: float


def normal_quantile(level: float) -> float:
    """How many standard errors an interval of this level reaches on each side."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ModelError(f"{keyword('level', level)} must lie between 0 and 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def t_quantile(level: float, df: Any) -> Any:
    """The same by Student's t, which on infinite degrees of freedom is the normal distribution."""
    from scipy.special import stdtrit

    normal_quantile(level)
    return stdtrit(df, (1 + float(level)) / 2)
