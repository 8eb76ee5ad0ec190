"""The moments of the index by Monte Carlo, with their standard errors."""

import math

import numpy as np

from jaxfecund.descriptive.pearl.arguments import whole_number
from jaxfecund.descriptive.pearl.moments import Moments
from jaxfecund.descriptive.pearl.plan import Plan
from jaxfecund.errors import ModelError
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword

MAX_REPLICATES = 10_000_000
MAX_STEPS = 2_000_000_000
BLOCK_CELLS = 100_000
FEWEST_INFORMATIVE = 50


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
