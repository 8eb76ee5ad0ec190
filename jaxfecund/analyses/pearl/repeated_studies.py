"""How the Pearl index varies over repeated studies."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfecund.analyses.pearl.convolution import exact_distribution
from jaxfecund.analyses.pearl.plan import Moments, Plan, approximate_moments, checked_plan, exact_moments
from jaxfecund.analyses.pearl.rates import numbers, whole_number
from jaxfecund.errors import ModelError, choice
from jaxfecund.notes import Note, caution, recorded, warn
from jaxfecund.spelling import keyword
from jaxfecund.tables import Column, described

SMALLEST_TAIL = 1e-9
_DISTRIBUTION = {
    "value": Column("setting", "Conceptions per month"),
    "probability": Column("number", "Probability"),
    "cumulative": Column("number", "Cumulative probability"),
}
MAX_REPLICATES = 10_000_000
MAX_STEPS = 2_000_000_000
BLOCK_CELLS = 100_000
FEWEST_INFORMATIVE = 50


@dataclass(frozen=True, kw_only=True, eq=False)
class SamplingDistribution:
    """The index, in conceptions per month of exposure, over repeated studies.

    Attributes:
        method: how the moments were found.
        mean, sd, variance, cv: of the index; `cv` is sd / mean, and NaN if the mean is 0.
        skewness, kurtosis: mu3 / sd^3 and mu4 / sd^4 - 3; NaN if the index cannot vary.
        expected_ratio: E(conceptions) / E(months), which the index approaches as the sample grows.
        arithmetic_mean, harmonic_mean: of the couples' risks. Without losses, `expected_ratio` falls from the
            first to the second as the study lengthens.
        distribution: for "exact", each `value` of the index with its `probability` and `cumulative`; else None.
            Values too rare to tell from round-off are left out.
        monte_carlo_se: for "simulate", the standard errors of the six moments above, by name; else None.
        cautions: why the moments may be wrong, if they may.
    """

    method: str
    mean: float
    sd: float
    variance: float
    cv: float
    skewness: float
    kurtosis: float
    expected_ratio: float
    arithmetic_mean: float
    harmonic_mean: float
    distribution: pd.DataFrame | None = field(repr=False)
    monte_carlo_se: dict[str, float] | None
    cautions: tuple[Note, ...]

    def quantile(self, q: ArrayLike) -> float | np.ndarray:
        """The smallest value x with P(index <= x) >= q, for one `q` or a list, from 1e-9 to 1 - 1e-9."""
        if self.distribution is None:
            raise ModelError(
                f"{keyword('method', self.method)} gives moments only. Quantiles need {keyword('method', 'exact')}."
            )
        levels = numbers("q", q)
        if (outside := levels[(levels < SMALLEST_TAIL) | (levels > 1 - SMALLEST_TAIL)]).size:
            raise ModelError(
                f"q has the value {outside[0]}. Give a probability at least {SMALLEST_TAIL:g} from both 0 and 1, "
                "such as 0.975: the tails beyond that are not resolved."
            )
        probability = self.distribution["probability"].to_numpy()
        # Each tail is summed from its own end, and has slack so that round-off does not decide an exact tie.
        slack = 1e-11
        from_below = np.searchsorted(np.cumsum(probability), levels * (1 - slack))
        above = np.searchsorted(np.cumsum(probability[::-1]), (1 - levels) * (1 + slack) + np.finfo(float).eps)
        position = np.where(levels <= 0.5, from_below, len(probability) - 1 - above)
        values = self.distribution["value"].to_numpy()[position]
        return values if levels.ndim else float(values)


def sampling(
    risk: ArrayLike,
    *,
    n: ArrayLike,
    months: float,
    loss: ArrayLike = 0,
    shares: ArrayLike | None = None,
    method: str = "exact",
    replicates: int = 100_000,
    seed: int | None = None,
) -> SamplingDistribution:
    """The distribution of conceptions / months of exposure over repeated studies (Sheps 1966).

    The index is not scaled: multiply by 1,200 for a rate per 100 woman-years. A couple's month counts in full
    if they conceive in it or are lost at its end.

    Args:
        risk: the monthly chance of conception, constant for each couple; one number or one for each subgroup.
        n: the number of couples. A list gives subgroups of fixed size.
        months: the length of the study; infinite to follow every couple until it conceives or is lost.
        loss: the chance of being lost at the end of a month; one number or one for each subgroup.
        shares: the subgroups' shares of a population, from which each study draws its `n` couples at random.
        method: "exact" gives the whole distribution. "approximate" gives the leading terms in 1 / n, and tends to
            understate the variance in a small study. "simulate" gives Monte Carlo estimates with their errors.
        replicates, seed: for "simulate" only. Without a seed, each call draws anew.

    >>> result = sampling(0.2, n=25, months=12)
    >>> print(f"{result.mean:.4f} {result.cv:.4f} {result.skewness:.4f}")
    0.2056 0.1900 0.6087
    """
    choice("method", method, ["exact", "approximate", "simulate"])
    plan = checked_plan(risk, n, months, loss, shares)
    outcomes = plan.outcomes()
    distribution = errors = None
    with recorded() as cautions:
        if method == "exact":
            distribution = described(exact_distribution(outcomes), "pearl.sampling", _DISTRIBUTION)
            moments = exact_moments(outcomes)
        elif method == "approximate":
            moments = approximate_moments(outcomes)
        else:
            moments, errors = simulated_moments(plan, replicates, seed)
    sd = math.sqrt(moments.variance)
    return SamplingDistribution(
        method=method,
        mean=moments.mean,
        sd=sd,
        variance=moments.variance,
        cv=sd / moments.mean if moments.mean else math.nan,
        skewness=moments.skewness,
        kurtosis=moments.kurtosis,
        expected_ratio=outcomes.expected_ratio,
        arithmetic_mean=plan.arithmetic_mean,
        harmonic_mean=plan.harmonic_mean,
        distribution=distribution,
        monte_carlo_se=errors,
        cautions=tuple(cautions),
    )


def simulated_moments(plan: Plan, replicates: int, seed: int | None) -> tuple[Moments, dict[str, float]]:
    replicates = whole_number("replicates", replicates, least=2)
    most = min(MAX_REPLICATES, MAX_STEPS // (len(plan.risk) * plan.months))
    if replicates > most:
        raise ModelError(
            f"{keyword('replicates', replicates)} is past the limit of {most:,} for this many subgroups and months. "
            f"Ask for fewer, or use {keyword('method', 'exact')} or {keyword('method', 'approximate')}."
        )
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0):
        raise ModelError(f"{keyword('seed', seed)} cannot be used. Give an integer, 0 or more.")

    random = np.random.default_rng(seed)
    step = max(1, BLOCK_CELLS // len(plan.risk))
    values = np.concatenate([_studies(plan, min(step, replicates - i), random) for i in range(0, replicates, step)])
    informative = np.count_nonzero(values != np.median(values))
    if informative < FEWEST_INFORMATIVE and plan.outcomes().index_varies:
        warn(
            caution(
                "few_informative_replicates",
                "Only {informative} of {replicates:,} simulated studies differ from the median one, too few to trust "
                "the moments or their Monte Carlo errors. Raise replicates, or use {exact}.",
                paper="Only {informative} of {replicates:,} simulated studies differed from the median one, too few "
                "to trust the moments or their Monte Carlo errors.",
                informative=int(informative),
                replicates=replicates,
                exact=keyword("method", "exact"),
            )
        )
    if informative == 0:
        constant = {"mean": 0.0, "sd": 0.0, "variance": 0.0, "cv": 0.0 if values[0] else math.nan}
        return Moments.from_cumulants(values[0], 0.0), constant | {"skewness": math.nan, "kurtosis": math.nan}
    return _summarise(values)


def _studies(plan: Plan, replicates: int, random: np.random.Generator) -> np.ndarray:
    """The index in each study. Only the number at risk in each subgroup is followed, so n costs nothing."""
    if plan.sizes is None:
        at_risk = random.multinomial(plan.couples, plan.shares, size=replicates)
    else:
        at_risk = np.tile(plan.sizes, (replicates, 1))
    conceptions, months = np.zeros_like(at_risk), np.zeros_like(at_risk)
    for _ in range(plan.months):
        months += at_risk
        conceived = random.binomial(at_risk, plan.risk)
        conceptions += conceived
        at_risk -= conceived
        at_risk -= random.binomial(at_risk, plan.loss)
        if not at_risk.any():
            break
    return conceptions.sum(axis=1) / months.sum(axis=1)


def _summarise(values: np.ndarray) -> tuple[Moments, dict[str, float]]:
    """Each error is the standard error of the statistic's influence function, which assumes no normality."""
    mean, sd = float(values.mean()), float(values.std())
    z = (values - mean) / sd
    square = z * z
    third, fourth = float(np.mean(square * z)), float(np.mean(square * square))

    def error(influence: np.ndarray) -> float:
        return float(influence.std(ddof=1)) / math.sqrt(len(values))

    cv = sd / mean
    return Moments(mean, sd**2, third, fourth - 3), {
        "mean": sd * error(z),
        "sd": sd * error(square) / 2,
        "variance": sd**2 * error(square),
        "cv": cv * error(square / 2 - cv * z),
        "skewness": error(square * (z - 1.5 * third) - 3 * z),
        "kurtosis": error(square * (square - 2 * fourth) - 4 * third * z),
    }
