"""The sampling distribution of the Pearl index over repeated studies: exact, approximate or simulated.

The exact distribution comes from the joint distribution of conceptions and months, which is a table with a row for each
number of conceptions. Months are convolved by FFT and conceptions directly, so that a row's round-off is in proportion
to its probability. An FFT in both directions would put the same error in every cell. That would swamp the rare counts,
which at a small risk are the only ones of interest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft
from scipy.special import log1p

from jaxfecund.analyses.pearl.plan import (
    CoupleOutcomes,
    IndexMoments,
    Plan,
    approximate_moments,
    checked_plan,
    exact_moments,
)
from jaxfecund.analyses.pearl.studies import checked_count, checked_numbers
from jaxfecund.errors import ModelError, choice
from jaxfecund.notes import Note, caution, recorded, warn
from jaxfecund.spelling import keyword
from jaxfecund.tables import Column, described

# Limits on the work of the exact method.
MAX_SUBGROUPS = 5000
MAX_CELLS = 20_000_000
MAX_PRODUCTS = 2_000_000_000
_CONVOLVED_CELLS = 500_000  # in memory at once

# A row is dropped if its probability is below this fraction of the second most likely row's. The most likely row is no
# guide, since at a small risk it is that of no conceptions.
RAREST_ROW = 1e-20
NEGLIGIBLE = 1e-16  # No shortcut may change a row that is kept by more than this fraction.
SMALLEST_TAIL = 1e-9  # Quantiles further out than this are not resolved.

# Limits on the work of a simulation.
MAX_REPLICATES = 10_000_000
MAX_STEPS = 2_000_000_000
_SIMULATED_CELLS = 100_000  # in memory at once
FEWEST_INFORMATIVE = 50  # There is a warning if fewer simulated studies than this differ from the median one.

_DISTRIBUTION = {
    "value": Column("setting", "Conceptions per month"),
    "probability": Column("number", "Probability"),
    "cumulative": Column("number", "Cumulative probability"),
}


class Counts(NamedTuple):
    """The probabilities of consecutive numbers of conceptions, from `first` up."""

    first: int
    probability: np.ndarray

    @property
    def conceptions(self) -> np.ndarray:
        return self.first + np.arange(len(self.probability))

    @property
    def second_likeliest(self) -> float:
        return float(np.sort(self.probability)[-2:][0])

    def trimmed(self, fraction: float) -> Counts:
        """Drop the tails whose probabilities are below this fraction of the second most likely count's."""
        kept = np.flatnonzero(self.probability > fraction * self.second_likeliest)
        return Counts(self.first + int(kept[0]), self.probability[kept[0] : kept[-1] + 1])


def exact_distribution(outcomes: CoupleOutcomes) -> pd.DataFrame:
    """The distinct values of the index in rising order, with `probability` and `cumulative`."""
    _check_size(subgroups=len(outcomes.couples))
    sets, totals = _conceptions(outcomes)
    rows = totals[-1]
    fewest, most = _months_range(outcomes, math.log(RAREST_ROW * NEGLIGIBLE) + math.log(rows.second_likeliest))
    length = fft.next_fast_len(most - fewest + 1, real=True)
    # Finding which frequencies matter costs about 100 multiplications for each set and frequency.
    _check_size(cells=len(rows.probability) * length, products=100 * len(sets) * length)

    frequencies = _frequencies_that_matter(outcomes, sets, length)
    pairs = sum(len(total.probability) * len(new.probability) for total, new in zip(totals, sets[1:], strict=False))
    _check_size(products=pairs * len(frequencies))
    spectrum = _spectrum(outcomes.couples[0], outcomes.chance[0], sets[0], frequencies, length)
    for i in range(1, len(sets)):
        new = _spectrum(outcomes.couples[i], outcomes.chance[i], sets[i], frequencies, length)
        start = totals[i].first - totals[i - 1].first - sets[i].first
        spectrum = _convolve_rows(spectrum, new)[start : start + len(totals[i].probability)]
    spectrum *= _shift(np.array([-fewest]), frequencies, length)
    return _tabulate(*_cells(spectrum, frequencies, length, rows, fewest, _round_off(outcomes)))


def _check_size(*, subgroups: int = 0, cells: int = 0, products: int = 0) -> None:
    for size, limit, noun in (
        (subgroups, MAX_SUBGROUPS, "subgroups"),
        (cells, MAX_CELLS, "cells"),
        (products, MAX_PRODUCTS, "multiplications"),
    ):
        if size > limit:
            raise ModelError(
                f"The exact distribution for this study needs at least {size:,} {noun}, past the limit of {limit:,}. "
                f"Use {keyword('method', 'approximate')}, whose error falls as n grows, or "
                f"{keyword('method', 'simulate')}."
            )


def _binomial(couples: int, fails: float, conceives: float) -> Counts:
    """The binomial distribution of conceptions, given each couple's chances of failing and of conceiving."""
    if fails == 0 or conceives == 0:
        return Counts(int(couples) if conceives else 0, np.ones(1))
    mean, reach = couples * conceives, 15 * math.sqrt(couples * conceives * fails) + 60
    first, last = max(0, int(mean - reach)), min(int(couples), int(mean + reach))
    # Log-gamma functions lose digits in a large study, so multiply neighbours' ratios outwards from the mode.
    count = np.arange(first, last)
    ratio = (couples - count) / (count + 1) * (conceives / fails)
    mode = np.count_nonzero(ratio > 1)
    weight = np.concatenate([np.cumprod(1 / ratio[:mode][::-1])[::-1], [1.0], np.cumprod(ratio[mode:])])
    return Counts(first, weight / weight.sum()).trimmed(RAREST_ROW * NEGLIGIBLE)


def _conceptions(outcomes: CoupleOutcomes) -> tuple[list[Counts], list[Counts]]:
    """The distributions of the conceptions in each set, and of their running total over the sets."""
    # The sets are made one at a time, so that too large a study is refused before it fills the memory.
    each = (_binomial(couples, *chance.sum(axis=1)) for couples, chance in zip(*outcomes, strict=True))
    sets = [next(each)]
    totals, products = sets.copy(), 0
    for new in each:
        sets.append(new)
        products += len(totals[-1].probability) * len(new.probability)
        _check_size(products=products)
        total = Counts(totals[-1].first + new.first, np.convolve(totals[-1].probability, new.probability))
        totals.append(total.trimmed(RAREST_ROW * NEGLIGIBLE))
    return sets, totals


def _months_range(outcomes: CoupleOutcomes, log_tail: float) -> tuple[int, int]:
    """Chernoff's bounds: the total months fall past either with probability below exp(log_tail)."""
    chance = outcomes.chance.sum(axis=1)
    log_chance = np.log(chance, out=np.full_like(chance, -np.inf), where=chance > 0)

    def bound(t: float) -> float:
        exponent = log_chance + t * outcomes.month
        top = exponent.max(axis=1)
        return (outcomes.couples @ (top + np.log(np.exp(exponent - top[:, None]).sum(axis=1))) - log_tail) / t

    tilts = np.geomspace(1e-6, 1e4, 80)
    fewest = max(math.floor(max(bound(-t) for t in tilts)), int(outcomes.couples.sum()))
    return fewest, math.ceil(min(bound(t) for t in tilts))


def _log_transform(chance: np.ndarray, length: int) -> tuple[int, np.ndarray]:
    """For couples with one outcome, their most likely month, and the log Fourier transform of the months from it."""
    likeliest = int(chance.argmax())
    others = np.bincount((np.arange(len(chance)) - likeliest) % length, chance / (chance.sum() or 1), length)
    others[0] = 0
    # The transform is computed as 1 plus a correction. Couples who nearly all stay to the end then add no round-off,
    # however many they are.
    correction = fft.rfft(others)
    logarithm = log1p(correction - correction[0])
    # A transform of 0 that is raised to the power 0 must give 1, so its log must be finite.
    logarithm.real = np.maximum(logarithm.real, -1000)
    return likeliest + 1, logarithm


def _frequencies_that_matter(outcomes: CoupleOutcomes, sets: list[Counts], length: int) -> np.ndarray:
    """The frequencies that are not negligible. A sum over many couples is smooth, so only the lowest remain."""
    log_bound = np.zeros(length // 2 + 1)
    for couples, chance, counts in zip(*outcomes, sets, strict=True):
        failed, conceived = (_log_transform(kind, length)[1].real for kind in chance)
        log_bound += np.maximum(*((couples - a) * failed + a * conceived for a in counts.conceptions[[0, -1]]))
    return np.flatnonzero(log_bound > math.log(NEGLIGIBLE / length))


def _shift(months: np.ndarray, frequencies: np.ndarray, length: int) -> np.ndarray:
    """The Fourier transform of a shift by each number of months. Its angle is reduced exactly, in integers."""
    return np.exp(-2j * np.pi / length * (np.outer(months % length, frequencies) % length))


def _spectrum(couples: int, chance: np.ndarray, counts: Counts, frequencies: np.ndarray, length: int) -> np.ndarray:
    """One set's joint table, Fourier transformed along the months.

    Given a conceptions among n couples, the months are a sum over a couples who conceive and n - a who do not. So the
    transform is a product of two powers.
    """
    (failed_month, failed), (conceived_month, conceived) = (_log_transform(kind, length) for kind in chance)
    failed, conceived = failed[frequencies], conceived[frequencies]
    spectrum = np.empty((len(counts.probability), len(frequencies)), dtype=complex)
    for block in _blocks(len(spectrum), len(frequencies)):
        a = counts.conceptions[block]
        spectrum[block] = np.exp(np.outer(couples - a, failed) + np.outer(a, conceived))
        spectrum[block] *= _shift((couples - a) * failed_month + a * conceived_month, frequencies, length)
    spectrum *= counts.probability[:, None]
    return spectrum


def _convolve_rows(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    shorter, longer = sorted((first, second), key=len)
    result = np.zeros((len(first) + len(second) - 1, first.shape[1]), dtype=complex)
    for i, row in enumerate(shorter):
        result[i : i + len(longer)] += row * longer
    return result


def _round_off(outcomes: CoupleOutcomes) -> float:
    """The spectrum's relative error. Each set adds to it, as does each couple who is not in its most likely month."""
    elsewhere = outcomes.couples @ (1 - outcomes.chance.max(axis=2).sum(axis=1))
    return float(4 * np.finfo(float).eps * (4 + len(outcomes.couples) + elsewhere))


def _cells(
    spectrum: np.ndarray, frequencies: np.ndarray, length: int, rows: Counts, fewest: int, round_off: float
) -> tuple[np.ndarray, np.ndarray]:
    """Invert the transform, and give the index and the probability of each cell that is above its row's round-off."""
    kept = rows.trimmed(RAREST_ROW)
    spectrum = spectrum[kept.first - rows.first :][: len(kept.probability)]
    values, probabilities = [], []
    for block in _blocks(len(spectrum), length):
        full = np.zeros((len(spectrum[block]), length // 2 + 1), dtype=complex)
        full[:, frequencies] = spectrum[block]
        table = fft.irfft(full, length)
        row, column = np.nonzero(table > round_off * table.max(axis=1, keepdims=True))
        values.append(kept.conceptions[block][row] / (fewest + column))
        probabilities.append(table[row, column])
    return np.concatenate(values), np.concatenate(probabilities)


def _tabulate(values: np.ndarray, probabilities: np.ndarray) -> pd.DataFrame:
    # Division is correctly rounded, so equal fractions such as 1/12 and 2/24 are equal floats.
    order = np.argsort(values)
    values = values[order]
    starts = np.flatnonzero(np.diff(values, prepend=-1))
    probability = np.add.reduceat(probabilities[order], starts)
    probability /= probability.sum()
    cumulative = np.minimum(np.cumsum(probability), 1)
    return pd.DataFrame({"value": values[starts], "probability": probability, "cumulative": cumulative}, copy=False)


def _blocks(rows: int, columns: int) -> list[slice]:
    step = max(1, _CONVOLVED_CELLS // columns)
    return [slice(start, start + step) for start in range(0, rows, step)]


@dataclass(frozen=True, kw_only=True, eq=False)
class SamplingDistribution:
    """The distribution of the index over repeated studies, as `jf.pearl.sampling` returns it.

    The index here is unscaled, in conceptions per month of exposure.

    Args:
        method: how the moments were found.
        mean, sd, variance: those of the index.
        cv: sd / mean, or NaN if the mean is 0.
        skewness, kurtosis: mu3 / sd^3 and mu4 / sd^4 - 3, or NaN if the index cannot vary.
        expected_ratio: E(conceptions) / E(months), which the index approaches as the sample grows.
        arithmetic_mean, harmonic_mean: the means of the couples' risks. Without losses, `expected_ratio` falls from the
            first to the second as the study lengthens.
        distribution: for "exact", a data frame of each `value` of the index with its `probability` and `cumulative`
            probability; otherwise None. Values too rare to tell from round-off are left out.
        monte_carlo_se: for "simulate", a dict of the standard errors of the six moments above; otherwise None.
        cautions: any reasons why the moments may be wrong.

    Example:
        >>> jf.pearl.sampling(0.2, n=25, months=12).quantile([0.025, 0.975]).round(2).tolist()
        [0.14, 0.29]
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
        """Find quantiles of the exact distribution.

        Args:
            q: a probability or a list of them, from 1e-9 to 1 - 1e-9.

        Returns:
            For each q, the smallest value x with P(index <= x) >= q.
        """
        if self.distribution is None:
            raise ModelError(
                f"{keyword('method', self.method)} gives moments only. Quantiles need {keyword('method', 'exact')}."
            )
        levels = checked_numbers("q", q)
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
    """Find the distribution of conceptions per month of exposure over repeated studies (Sheps 1966).

    The index is not scaled: multiply it by 1,200 for a rate per 100 woman-years. A month counts in full if the couple
    conceives in it or is lost at its end.

    Args:
        risk: the monthly chance of conception, which is constant for each couple. Give one number, or one for each
            subgroup.
        n: the number of couples. A list gives subgroups of fixed sizes.
        months: the length of the study, up to 10,000. `float("inf")` follows every couple until it conceives or is
            lost.
        loss: the chance of being lost at the end of a month. Give one number, or one for each subgroup.
        shares: the subgroups' shares of a population, from which each study draws its `n` couples at random.
        method: "exact" gives the whole distribution. "approximate" gives the leading terms in 1 / n, and tends to
            understate the variance in a small study. "simulate" gives Monte Carlo estimates with their errors. The last
            two warn where they are unreliable.
        replicates: the number of studies, for "simulate".
        seed: the seed, for "simulate". Without one, each call draws afresh.

    Returns:
        A `SamplingDistribution`, with the `mean`, `sd`, `cv`, `skewness` and `kurtosis` and, for "exact", the
        `distribution` and its `quantile()`.

    Example:
        >>> result = jf.pearl.sampling(0.2, n=25, months=12)
        >>> print(f"{result.mean:.3f} {result.cv:.2f} {result.skewness:.2f}")
        0.206 0.19 0.61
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


def simulated_moments(plan: Plan, replicates: int, seed: int | None) -> tuple[IndexMoments, dict[str, float]]:
    replicates = checked_count("replicates", replicates, least=2)
    most = min(MAX_REPLICATES, MAX_STEPS // (len(plan.risk) * plan.months))
    if replicates > most:
        raise ModelError(
            f"{keyword('replicates', replicates)} is past the limit of {most:,} for this many subgroups and months. "
            f"Ask for fewer, or use {keyword('method', 'exact')} or {keyword('method', 'approximate')}."
        )
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0):
        raise ModelError(f"{keyword('seed', seed)} cannot be used. Give an integer, 0 or more.")

    random = np.random.default_rng(seed)
    step = max(1, _SIMULATED_CELLS // len(plan.risk))
    values = np.concatenate(
        [_simulated_indices(plan, min(step, replicates - i), random) for i in range(0, replicates, step)]
    )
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
        return IndexMoments.from_cumulants(values[0], 0.0), constant | {"skewness": math.nan, "kurtosis": math.nan}
    return _summarise(values)


def _simulated_indices(plan: Plan, replicates: int, random: np.random.Generator) -> np.ndarray:
    """The index in each simulated study. Only counts by subgroup are drawn, so the cost does not grow with n."""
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


def _summarise(values: np.ndarray) -> tuple[IndexMoments, dict[str, float]]:
    """The moments and their Monte Carlo errors, which come from influence functions and do not assume normality."""
    mean, sd = float(values.mean()), float(values.std())
    z = (values - mean) / sd
    square = z * z
    third, fourth = float(np.mean(square * z)), float(np.mean(square * square))

    def error(influence: np.ndarray) -> float:
        return float(influence.std(ddof=1)) / math.sqrt(len(values))

    cv = sd / mean
    return IndexMoments(mean, sd**2, third, fourth - 3), {
        "mean": sd * error(z),
        "sd": sd * error(square) / 2,
        "variance": sd**2 * error(square),
        "cv": cv * error(square / 2 - cv * z),
        "skewness": error(square * (z - 1.5 * third) - 3 * z),
        "kurtosis": error(square * (square - 2 * fourth) - 4 * third * z),
    }
