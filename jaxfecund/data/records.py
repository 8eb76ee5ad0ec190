"""Small results that several layers return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChiSquareTest:
    """A test statistic, its degrees of freedom, and the chance of one at least as large under the null."""

    statistic: float
    df: int
    p_value: float
