"""The ways of putting limits on any function of the parameters.

A question, such as a prediction, supplies the function, with its values on a working scale that keeps them in range. An
uncertainty turns it into intervals. So fits, pooled fits and bootstraps answer every question with the same code.

Rubin's rules, on arrays whose first axis is the imputation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, fdtrc, ndtr

from jaxfecund.errors import ModelError, Status
from jaxfecund.inference.covariances import bound_directions, parameter_deviations, uneven_df
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.profiles import Step, profile_path, quadratic_path
from jaxfecund.likelihoods.observations import Observation
from jaxfecund.models.parameters import Role
from jaxfecund.models.penalties import FIRTH
from jaxfecund.quantiles import Student, normal_quantile, t_quantile
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units
from jaxfecund.study.stacks import said_once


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


BY_GROUPS = "t on degrees of freedom that depend on the number of groups"
_NUMBERS = 20_000  # values in hand at once; a function may work out hundreds for each that it gives


class Scale(NamedTuple):
    """The scale on which an interval is computed, such as the logit. `natural` is the inverse transformation."""

    natural: Callable[[np.ndarray], np.ndarray]
    of_chance: bool = False
    compares: bool = False  # whether it is for comparisons of groups of couples, and not for one group


def _from_reciprocal(x: np.ndarray) -> np.ndarray:
    """A positive quantity, which is infinite where its reciprocal has passed 0."""
    return 1 / np.abs(np.maximum(x, 0))


IDENTITY, LOG = Scale(lambda x: x, compares=True), Scale(np.exp, compares=True)
RECIPROCAL = Scale(_from_reciprocal)
LOGIT = Scale(expit, of_chance=True)
CLOGLOG = Scale(lambda x: -np.expm1(-np.exp(x)), of_chance=True)
LOGLOG = Scale(lambda x: np.exp(-np.exp(x)), of_chance=True)


class At(NamedTuple):
    """The parameter values at which to evaluate a function, with the fit (or one imputation's) that they belong to."""

    estimate: Estimate
    data: FitData | None
    points: np.ndarray  # (points, parameters); the first is always the estimate
    counts: np.ndarray | None = None  # (points, couples), if the couples were resampled too
    gradients: bool = True  # percentiles need none, and then every gradient's last axis has length 0
    # Whether gradients have one more entry: the slope in the error of a named group's effect, in its standard errors.
    group_error: bool = False

    @staticmethod
    def of(estimate: Estimate, data: FitData | None = None) -> At:
        return At(estimate, data, estimate.values[None])

    @property
    def width(self) -> int:
        """The length of a gradient."""
        return self.points.shape[1] + self.group_error if self.gradients else 0

    @property
    def truth(self) -> At:
        return self._replace(estimate=self.estimate.truth)

    def log_chances(self, cohort: Cohort, observation: Observation | None = None) -> tuple[np.ndarray, ...]:
        return log_chances(self.estimate, cohort, self.points, observation, self.gradients, self.group_error)

    @property
    def alone(self) -> bool:
        """Whether this is the estimate by itself. Only then should a function give its cautions."""
        return len(self.points) == 1


class Values(NamedTuple):
    value: np.ndarray  # (points, quantities)
    gradient: np.ndarray  # (points, quantities, parameters)
    # For averages over the study's couples, (couples, quantities): how far one more of a couple would move them.
    influence: np.ndarray | None = None
    group_variance: np.ndarray | float = 0.0  # by quantity, what the uncertain effects of named groups add


Function = Callable[[At], Values]


def _with_group_variance(function: Function) -> Function:
    """The same function, which also says how much of each variance comes from the groups that it names."""

    def separated(at: At) -> Values:
        found, size = function(at._replace(group_error=True)), at.points.shape[1]
        variance = (found.gradient[0, :, size:] ** 2).sum(-1)
        return found._replace(gradient=found.gradient[..., :size], group_variance=variance)

    return separated


class Intervals(NamedTuple):
    """On the natural scale, except for the standard error. All have NaN where there is none."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    se: np.ndarray


@dataclass(frozen=True, eq=False)
class Uncertainty(ABC):
    estimate: Estimate
    data: FitData | None
    level: float

    def __post_init__(self) -> None:
        normal_quantile(self.level)

    @cached_property
    def fits(self) -> list[At]:
        """The one fit, or each imputation's, at its estimate."""
        return [At.of(fit, data) for fit, data in members_of(self.estimate, self.data)]

    @property
    def cohort(self) -> Cohort | None:
        """The study's couples or, over imputations, the first one's."""
        return None if self.data is None else self.data.cohort

    @property
    @abstractmethod
    def method(self) -> str:
        """The method in words, to complete a footnote that begins "Confidence intervals are"."""

    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        """With several scales, the function's quantities are that many blocks of one size."""
        return self._intervals(_with_group_variance(function) if self.estimate.groups else function, scales)

    @abstractmethod
    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals: ...


def uncertainty_of(estimate: Estimate, data: FitData | None, level: float) -> Uncertainty:
    """The default for a fit."""
    if estimate.pooling is not None:
        return RubinsRules(estimate, data, level)
    if estimate.penalty == FIRTH and _has_likelihood(estimate, data):
        return PenalisedProfile(estimate, data, level)
    return DeltaMethod(estimate, data, level)


def _has_likelihood(estimate: Estimate, data: FitData | None) -> bool:
    """Whether the likelihood is at hand and is trusted, so that it can be profiled."""
    return data is not None and not (estimate.pseudo or estimate.empirical)


def _natural(scales: Sequence[Scale], values: np.ndarray) -> np.ndarray:
    blocks = np.split(values, len(scales), axis=-1)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return np.concatenate([scale.natural(block) for scale, block in zip(scales, blocks, strict=True)], axis=-1)


def _between(
    scales: Sequence[Scale], value: np.ndarray, low: np.ndarray, high: np.ndarray, se: np.ndarray
) -> Intervals:
    """Transform estimates and limits back from the working scale. A decreasing transformation swaps the limits."""
    estimate, *ends = _natural(scales, np.array([value, low, high]))
    return Intervals(estimate, np.minimum(*ends), np.maximum(*ends), se)


def _slopes_along(gradient: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Each quantity's slope along each column. A parameter that no column moves is ignored, whatever its slope."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(directions.any(1), gradient, 0) @ directions


def _sampling_variance(fit: At, found: Values) -> np.ndarray | float:
    """What a variance has beyond the parameters': from named groups, or from the couples over whom it averages.

    Where the model is trusted, the sample of covariates and the estimates are uncorrelated. Under an empirical
    covariance it is not, and their covariance is added, which makes the whole the design's variance of the average.
    """
    if found.influence is None or fit.data is None:
        return found.group_variance
    spread = Units(fit.data.cohort).deviations(found.influence)
    variance = (spread**2).sum(0) + found.group_variance
    if fit.estimate.empirical:
        moved = parameter_deviations(fit.estimate, fit.data)
        variance = variance + 2 * (np.where(moved.any(0), found.gradient[0], 0) * (spread.T @ moved)).sum(1)
    return variance


def _variance(estimate: Estimate, value: np.ndarray, gradient: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Delta-method variances. NaN for a quantity that is not identified, or rests on at most two sampling units."""
    unheld = _slopes_along(gradient, estimate.null_directions)
    lacking = ~(np.abs(unheld) <= 1e-3).all(1) | ~np.isfinite(value) | (not factor.any())
    if estimate.thin is not None:
        lacking |= estimate.thin.decides(gradient)
    return np.where(lacking, np.nan, (_slopes_along(gradient, factor) ** 2).sum(-1))


def linearised(fit: At, found: Values) -> tuple[np.ndarray, np.ndarray]:
    """The values at the estimate and their variances by the delta method, with any parameter on a bound held there."""
    estimate, value, gradient = fit.estimate, found.value[0], found.gradient[0]
    if estimate.unreached.any():
        value = np.where(gradient[:, estimate.unreached].any(1), np.nan, value)
    with np.errstate(invalid="ignore", over="ignore"):
        return value, _variance(estimate, value, gradient, estimate.cov_factor) + _sampling_variance(fit, found)


def _span(
    fit: At, function: Function, found: Values, value: np.ndarray, steps: list[Step], quantile: np.ndarray
) -> np.ndarray:
    """The lower and upper limits where the log-likelihood is far from quadratic in a parameter.

    That parameter is moved step by step through its own interval. The deviance that is left at each step is spent on
    the other parameters, by the delta method. The limits span all the steps' own, and the estimate.
    """
    along = function(fit._replace(points=np.array([step.values for step in steps])))
    sampling = _sampling_variance(fit, found)
    with np.errstate(invalid="ignore", over="ignore"):
        variances = [
            (_variance(fit.estimate, at, gradient, step.cov_factor) + sampling) * (quantile**2 - step.deviance).clip(0)
            for step, at, gradient in zip(steps, along.value, along.gradient, strict=True)
        ]
        low, high = np.fmin.reduce(along.value - np.sqrt(variances)), np.fmax.reduce(along.value + np.sqrt(variances))
    return np.array([np.minimum(low, value), np.maximum(high, value)])


def _off_the_bounds(fit: At, level: float, profiled: bool) -> list[Step]:
    """Steps that move each parameter on a bound through its confidence interval.

    They follow the profile likelihood if `profiled` and its limits are finite, and otherwise a quadratic approximation.
    """
    estimate, data, steps = fit.estimate, fit.data, []
    for place in np.flatnonzero(estimate.on_bound).tolist():
        path = profile_path(estimate, data, place, level) if profiled and data is not None else []
        steps += path or quadratic_path(
            estimate, bound_directions(estimate, data), place, t_quantile(level, estimate.df)
        )
    return steps


def _limits(
    fit: At, function: Function, found: Values, level: float, student: Student, profiled: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One fit's values, lower and upper limits, and standard errors, on the working scale.

    A parameter on a bound is not known to be there. With one, the standard error is that which the wider side implies.
    """
    (value, variance), quantile = linearised(fit, found), student.quantile(level)
    with np.errstate(invalid="ignore"):
        if not (steps := _off_the_bounds(fit, level, profiled)):
            se = np.sqrt(variance)
            return value, value - quantile * se, value + quantile * se, se
        low, high = _span(fit, function, found, value, steps, quantile)
        se = np.maximum(high - value, value - low) / quantile
    return value, low, high, np.where(np.isfinite(se), se, np.nan)


def _student(estimate: Estimate, found: Values, scales: Sequence[Scale]) -> Student:
    """The t distribution for each quantity's interval.

    It is the fit's, except that under the jackknife one arm's result may have fewer degrees of freedom, since the arm
    lies in only some of the clusters.
    """
    gradient, factor = found.gradient[0], estimate.cov_factor
    if estimate.covariance != "jackknife":
        return estimate.student(gradient)
    own = uneven_df(_slopes_along(gradient, factor).T, estimate.df)
    compares = np.repeat([scale.compares for scale in scales], len(own) // len(scales))
    return Student(np.where(compares, estimate.df, own))


class DeltaMethod(Uncertainty):
    """With the normal or a t distribution. A parameter on a bound is taken through its interval, as `_span` says."""

    @property
    def method(self) -> str:
        estimate = self.estimate
        if estimate.covariance == "jackknife":
            return f"by the jackknife and the delta method, with t on at most {estimate.df:g} degrees of freedom"
        if np.isfinite(estimate.df):
            return f"by the delta method, with t on {estimate.df:g} degrees of freedom"
        if estimate.on_bound.any() and _has_likelihood(estimate, self.data):
            return "by profile likelihood"
        return f"by the delta method, with {BY_GROUPS}" if estimate.groups else "by the delta method"

    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals:
        (fit,) = self.fits
        found = function(fit)
        student, profiled = _student(self.estimate, found, scales), _has_likelihood(self.estimate, self.data)
        return _between(scales, *_limits(fit, function, found, self.level, student, profiled))


class PenalisedProfile(Uncertainty):
    """Under Firth's penalty, each quantity follows the profile of the effect on which it most depends."""

    @property
    def method(self) -> str:
        return "by profile likelihood"

    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals:
        (fit,), estimate = self.fits, self.estimate
        found = function(fit)
        value, low, high, se = _limits(fit, function, found, self.level, Student(np.inf))
        effects = np.flatnonzero(
            estimate.measured & [parameter.role is Role.EFFECT for parameter in estimate.parameters]
        )
        if fit.data is not None and len(effects):
            rows = estimate.cov_factor[effects] / estimate.se[effects, None]
            leading = effects[np.abs(np.nan_to_num(found.gradient[0]) @ estimate.cov_factor @ rows.T).argmax(1)]
            for place in sorted(set(leading[se > 0].tolist()) - estimate.quadratic):
                if steps := profile_path(estimate, fit.data, place, self.level):
                    limits = _span(fit, function, found, value, steps, np.array(normal_quantile(self.level)))
                    low, high = np.where((leading == place) & (se > 0), limits, [low, high])
        return _between(scales, value, low, high, se)


def _arbitrary(fits: Sequence[At], found: Sequence[Values]) -> np.ndarray:
    """The quantities that only some imputations identify, as at a level that one lacks. Their mean would be wrong."""
    unidentified = []
    for fit, own in zip(fits, found, strict=True):
        directions = fit.estimate.null_directions * (fit.estimate.states == Status.NOT_IDENTIFIED.rank)[:, None]
        unidentified.append((np.abs(_slopes_along(own.gradient[0], directions)) > 1e-3).any(1))
    return np.any(unidentified, axis=0) & ~np.all(unidentified, axis=0)


class RubinsRules(Uncertainty):
    @property
    def method(self) -> str:
        return f"by Rubin's rules over {len(self.fits)} imputations"

    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals:
        assert self.estimate.pooling is not None
        found = list(zip(self.fits, said_once(function, self.fits), strict=True))
        students = [_student(fit.estimate, own, scales) for fit, own in found]
        each = [_limits(fit, function, own, self.level, t) for (fit, own), t in zip(found, students, strict=True)]
        values, _, _, errors = np.swapaxes(each, 0, 1)
        values[:, _arbitrary(self.fits, [own for _, own in found])] = np.nan
        complete_df = np.minimum(self.estimate.pooling.complete_df, np.mean([it.df for it in students], axis=0))
        pooled = combine(values, errors**2, complete_df)
        with np.errstate(invalid="ignore"):
            se = np.sqrt(pooled.variance)
            half = students[0]._replace(df=pooled.df).quantile(self.level) * se
            result = _between(scales, pooled.value, pooled.value - half, pooled.value + half, se)
        # A chance of 0 or 1 in one imputation is infinite on its working scale, and would swamp the others.
        swamped = np.isnan(se) & np.repeat([scale.of_chance for scale in scales], len(se) // len(scales))
        return result._replace(estimate=np.where(swamped, _natural(scales, values).mean(0), result.estimate))


class Draws(NamedTuple):
    """The replicates of one fit, or of one imputation's."""

    points: np.ndarray  # (replicates, parameters)
    unheld: np.ndarray  # of the same shape: True for the values that a replicate does not identify
    counts: Callable[[np.ndarray], np.ndarray]  # from the rows of some replicates here to their counts of the couples


@dataclass(frozen=True, eq=False)
class Percentiles(Uncertainty):
    """The full fit's estimates, with the percentiles of the replicates'."""

    draws: Sequence[Draws]  # for each of `fits`
    noun: str  # what the replicates are

    @property
    def method(self) -> str:
        return f"the percentiles of {sum(len(own.points) for own in self.draws):,} {self.noun}"

    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals:
        found = said_once(function, self.fits)
        if any(np.any(it.group_variance > 0) for it in found):
            raise ModelError(
                f"Among {self.noun} a group has no one effect, so they cannot predict for a named group. Leave its "
                "column out, for a new group, or ask the fit."
            )
        centres = np.array([it.value[0] for it in found])
        centres[:, _arbitrary(self.fits, found)] = np.nan
        with np.errstate(invalid="ignore"):
            parts = zip(self.fits, found, self.draws, widening(centres), strict=True)
            values = np.vstack([_replicated(function, fit, own, draws) + shift for fit, own, draws, shift in parts])
            centre = centres.mean(0)
        values[:, np.isnan(centre)] = np.nan
        shares = ndtr(np.outer(_student(self.fits[0].estimate, found[0], scales).quantile(self.level), [-1, 1]))
        replicated = _natural(scales, values)
        lower, upper = np.array(list(map(percentiles, replicated.T, shares))).T
        return Intervals(self._centre(_natural(scales, centre), replicated), lower, upper, spread(values))

    def _centre(self, fitted: np.ndarray, replicated: np.ndarray) -> np.ndarray:
        """The estimates to report."""
        return fitted


def _replicated(function: Function, fit: At, found: Values, draws: Draws) -> np.ndarray:
    """(replicates, quantities), with NaN where a replicate says nothing of a quantity."""
    (centre,), (gradient,) = found.value, found.gradient
    step = max(_NUMBERS // max(len(centre), 64), 1)
    if found.influence is not None:
        step = min(step, max(200 * _NUMBERS // len(found.influence), 1))
    parts = [np.empty((0, len(centre)))]
    for first in range(0, len(draws.points), step):
        rows = range(first, min(first + step, len(draws.points)))
        batch = fit._replace(points=np.vstack([fit.points, draws.points[rows]]), gradients=False)
        if found.influence is not None and fit.data is not None:
            batch = batch._replace(
                counts=np.vstack([fit.data.cohort.couples.counts, draws.counts(np.asarray(rows, int))])
            )
        parts.append(function(batch).value[1:])
    silent = draws.unheld @ (np.abs(gradient) > 1e-9).T
    if fit.estimate.thin is not None:
        silent = silent | fit.estimate.thin.decides(gradient)
    return np.where(silent, np.nan, np.vstack(parts))


def spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column's finite values."""
    return np.ma.masked_invalid(values).std(0, ddof=1).filled(np.nan)


def percentiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Quantiles by linear interpolation, without the NaNs. One that touches an infinite value is infinite."""
    values = np.sort(values[~np.isnan(values)])
    if not len(values) or np.isnan(shares).any():
        return np.full(len(shares), np.nan)
    at = shares * (len(values) - 1)
    below, above = values[np.floor(at).astype(int)], values[np.ceil(at).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(below), below, np.where(np.isinf(above), above, below + (at % 1) * (above - below)))
