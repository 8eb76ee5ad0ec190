"""Confidence intervals for any function of the parameters.

A prediction supplies a `Function`, whose values are on a working `Scale` such as the logit. An `Uncertainty` turns that
into `Intervals`: by the delta method, by a profile, by Rubin's rules or by percentiles. So each prediction is written
once, and serves fits, pooled fits, bootstraps and posteriors. The formulas of Rubin's rules are at the end of the file.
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
from jaxfecund.inference.covariances import bound_directions, parameter_deviations
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.inference.profiles import Step, profile_path, quadratic_path
from jaxfecund.likelihoods.observations import Observation
from jaxfecund.models.parameters import Role
from jaxfecund.models.penalties import FIRTH
from jaxfecund.quantiles import Student, normal_quantile, t_quantile
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units, uneven_df
from jaxfecund.study.stacks import between_factor, combine, imputation_shifts, map_warning_once, observed_df

BY_GROUPS = "t on degrees of freedom that depend on the number of groups"
_BATCH = 20_000  # replicates times quantities in one batch; each quantity may need hundreds of intermediate values


class Scale(NamedTuple):
    """The scale on which an interval is computed, such as the logit. `natural` is the inverse transformation."""

    natural: Callable[[np.ndarray], np.ndarray]
    is_probability: bool = False
    is_comparison: bool = False  # True for a difference or ratio between groups of couples


def _from_reciprocal(x: np.ndarray) -> np.ndarray:
    """Invert a reciprocal. A limit of 0 or less for it means an infinite limit for the quantity."""
    return 1 / np.abs(np.maximum(x, 0))


IDENTITY, LOG = Scale(lambda x: x, is_comparison=True), Scale(np.exp, is_comparison=True)
RECIPROCAL = Scale(_from_reciprocal)
LOGIT = Scale(expit, is_probability=True)
CLOGLOG = Scale(lambda x: -np.expm1(-np.exp(x)), is_probability=True)
LOGLOG = Scale(lambda x: np.exp(-np.exp(x)), is_probability=True)


class At(NamedTuple):
    """The parameter values at which to evaluate a `Function`, with the fit, or the imputation's fit, they belong to."""

    estimate: Estimate
    data: FitData | None
    points: np.ndarray  # (points, parameters); the first is the estimate
    counts: np.ndarray | None = None  # (points, couples), if the couples were resampled too
    gradients: bool = True  # False for percentiles, which need none. Every gradient's last axis then has length 0
    # Whether each gradient has one more entry, for a prediction that names a level of a grouping factor. That entry is
    # the derivative with respect to the level's effect, times the effect's standard error.
    group_error: bool = False

    @staticmethod
    def of(estimate: Estimate, data: FitData | None = None) -> At:
        return At(estimate, data, estimate.values[None])

    @property
    def width(self) -> int:
        """The length of a gradient."""
        if not self.gradients:
            return 0
        return self.points.shape[1] + 1 if self.group_error else self.points.shape[1]

    @property
    def true_time(self) -> At:
        return self._replace(estimate=self.estimate.true_time)

    def log_chances(self, cohort: Cohort, observation: Observation | None = None) -> tuple[np.ndarray, ...]:
        return log_chances(self.estimate, cohort, self.points, observation, self.gradients, self.group_error)

    @property
    def alone(self) -> bool:
        """Whether the estimate is the only point. A function should warn only then, so that it warns once."""
        return len(self.points) == 1


class Values(NamedTuple):
    """What a `Function` returns, on its working scale."""

    value: np.ndarray  # (points, quantities)
    gradient: np.ndarray  # (points, quantities, parameters)
    # For an average over the study's couples, (couples, quantities): the change in it from adding one more such couple.
    influence: np.ndarray | None = None
    group_variance: np.ndarray | float = 0.0  # by quantity, the variance from the effects of named levels


Function = Callable[[At], Values]


def _with_group_variance(function: Function) -> Function:
    """Wrap a function so that it also returns the variance due to the effects of any levels that it names."""

    def separated(at: At) -> Values:
        found, size = function(at._replace(group_error=True)), at.points.shape[1]
        variance = (found.gradient[0, :, size:] ** 2).sum(-1)
        return found._replace(gradient=found.gradient[..., :size], group_variance=variance)

    return separated


class Intervals(NamedTuple):
    """Estimates and limits on the natural scale, and standard errors on the working scale. NaN where there is none."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    se: np.ndarray


@dataclass(frozen=True, eq=False)
class Uncertainty(ABC):
    """A method of finding confidence intervals at one level, for one fit."""

    estimate: Estimate
    data: FitData | None
    level: float

    def __post_init__(self) -> None:
        normal_quantile(self.level)  # which refuses a level outside 0 to 1

    @cached_property
    def fits(self) -> list[At]:
        """The one fit, or each imputation's, at its estimate."""
        return [At.of(fit, data) for fit, data in members_of(self.estimate, self.data)]

    @property
    def cohort(self) -> Cohort | None:
        """The study's couples. For a pooled fit they are those of the first imputation."""
        return None if self.data is None else self.data.cohort

    @property
    @abstractmethod
    def method(self) -> str:
        """The method in words, to complete a footnote that begins "Confidence intervals are"."""

    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        """Find an interval for each of the function's quantities.

        With k scales, the quantities are k consecutive blocks of equal size, one on each scale.
        """
        return self._intervals(_with_group_variance(function) if self.estimate.groups else function, scales)

    @abstractmethod
    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals: ...


def uncertainty_of(estimate: Estimate, data: FitData | None, level: float) -> Uncertainty:
    """Choose a fit's default method for intervals."""
    if estimate.pooling is not None:
        return RubinsRules(estimate, data, level)
    if estimate.penalty == FIRTH and _has_likelihood(estimate, data):
        return PenalisedProfile(estimate, data, level)
    return DeltaMethod(estimate, data, level)


def _has_likelihood(estimate: Estimate, data: FitData | None) -> bool:
    """Whether the fit can be profiled: it has its data, a true likelihood and a model-based covariance."""
    return data is not None and not (estimate.pseudo or estimate.empirical)


def _natural(scales: Sequence[Scale], values: np.ndarray) -> np.ndarray:
    blocks = np.split(values, len(scales), axis=-1)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return np.concatenate([scale.natural(block) for scale, block in zip(scales, blocks, strict=True)], axis=-1)


def _back_transformed(
    scales: Sequence[Scale], value: np.ndarray, low: np.ndarray, high: np.ndarray, se: np.ndarray
) -> Intervals:
    """Transform estimates and limits back from the working scale. A decreasing transformation swaps the limits."""
    estimate, *ends = _natural(scales, np.array([value, low, high]))
    return Intervals(estimate, np.minimum(*ends), np.maximum(*ends), se)


def _slopes_along(gradient: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Multiply gradients by a matrix of directions, ignoring any parameter that no direction moves.

    The derivative with respect to such a parameter may be infinite or NaN, and would otherwise spoil the product.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(directions.any(1), gradient, 0) @ directions


def _sampling_variance(fit: At, found: Values) -> np.ndarray | float:
    """The variance that is not due to the parameters: from named levels' effects, or from averaging over a sample.

    If the model is right, the sample of covariates is uncorrelated with the estimates. An empirical covariance does not
    assume so. Twice their covariance is then added, which makes the total the design-based variance of the average.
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
    """Delta-method variances. NaN for a quantity that is not identified, or depends on at most two sampling units."""
    unidentified = _slopes_along(gradient, estimate.null_directions)
    lacking = ~(np.abs(unidentified) <= 1e-3).all(1) | ~np.isfinite(value) | (not factor.any())
    if estimate.thin is not None:
        lacking |= estimate.thin.dominates(gradient)
    return np.where(lacking, np.nan, (_slopes_along(gradient, factor) ** 2).sum(-1))


def linearised(fit: At, found: Values) -> tuple[np.ndarray, np.ndarray]:
    """The values at the estimate and their variances by the delta method, with any parameter on a bound held there."""
    estimate, value, gradient = fit.estimate, found.value[0], found.gradient[0]
    if estimate.unreached.any():
        value = np.where(gradient[:, estimate.unreached].any(1), np.nan, value)
    with np.errstate(invalid="ignore", over="ignore"):
        return value, _variance(estimate, value, gradient, estimate.cov_factor) + _sampling_variance(fit, found)


def _limits_along_path(
    fit: At, function: Function, found: Values, value: np.ndarray, steps: list[Step], quantile: np.ndarray
) -> np.ndarray:
    """Find lower and upper limits when the log-likelihood is far from quadratic in one parameter.

    The `steps` move that parameter through its own confidence interval. At each step, the critical deviance less the
    step's own deviance gives a delta-method interval for the other parameters' uncertainty. The result is the smallest
    interval that holds all of those and the estimate.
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


def _steps_from_bounds(fit: At, level: float, profiled: bool) -> list[Step]:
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
    """Return one fit's values, lower limits, upper limits and standard errors, on the working scale.

    A parameter that is estimated on a bound may truly lie off it, so the limits allow for its whole interval. The
    standard error is then the longer half of the interval divided by the quantile.
    """
    (value, variance), quantile = linearised(fit, found), student.quantile(level)
    with np.errstate(invalid="ignore"):
        if not (steps := _steps_from_bounds(fit, level, profiled)):
            se = np.sqrt(variance)
            return value, value - quantile * se, value + quantile * se, se
        low, high = _limits_along_path(fit, function, found, value, steps, quantile)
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
    is_comparison = np.repeat([scale.is_comparison for scale in scales], len(own) // len(scales))
    return Student(np.where(is_comparison, estimate.df, own))


class DeltaMethod(Uncertainty):
    """Delta-method intervals, with a normal or t distribution. For a parameter on a bound, see `_limits_along_path`."""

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
        return _back_transformed(scales, *_limits(fit, function, found, self.level, student, profiled))


class PenalisedProfile(Uncertainty):
    """Intervals under Firth's penalty. Each quantity follows the profile of the effect most correlated with it."""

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
                    limits = _limits_along_path(
                        fit, function, found, value, steps, np.array(normal_quantile(self.level))
                    )
                    low, high = np.where((leading == place) & (se > 0), limits, [low, high])
        return _back_transformed(scales, value, low, high, se)


def _partly_identified(fits: Sequence[At], found: Sequence[Values]) -> np.ndarray:
    """Mask of the quantities that only some imputations identify, as when one lacks a level of a covariate.

    The others give such a quantity an arbitrary value, so the mean over imputations would be wrong.
    """
    unidentified = []
    for fit, own in zip(fits, found, strict=True):
        directions = fit.estimate.null_directions * (fit.estimate.states == Status.NOT_IDENTIFIED.rank)[:, None]
        unidentified.append((np.abs(_slopes_along(own.gradient[0], directions)) > 1e-3).any(1))
    return np.any(unidentified, axis=0) & ~np.all(unidentified, axis=0)


class RubinsRules(Uncertainty):
    """Pools the imputations' delta-method results on the working scale."""

    @property
    def method(self) -> str:
        return f"by Rubin's rules over {len(self.fits)} imputations"

    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals:
        assert self.estimate.pooling is not None
        found = list(zip(self.fits, map_warning_once(function, self.fits), strict=True))
        students = [_student(fit.estimate, own, scales) for fit, own in found]
        each = [_limits(fit, function, own, self.level, t) for (fit, own), t in zip(found, students, strict=True)]
        values, _, _, errors = np.swapaxes(each, 0, 1)
        values[:, _partly_identified(self.fits, [own for _, own in found])] = np.nan
        complete_df = np.minimum(self.estimate.pooling.complete_df, np.mean([it.df for it in students], axis=0))
        pooled = combine(values, errors**2, complete_df)
        with np.errstate(invalid="ignore"):
            se = np.sqrt(pooled.variance)
            half = students[0]._replace(df=pooled.df).quantile(self.level) * se
            result = _back_transformed(scales, pooled.value, pooled.value - half, pooled.value + half, se)
        # A chance of 0 or 1 in one imputation is infinite on its working scale, and would swamp the others. Such
        # chances are averaged on the natural scale instead.
        swamped = np.isnan(se) & np.repeat([scale.is_probability for scale in scales], len(se) // len(scales))
        return result._replace(estimate=np.where(swamped, _natural(scales, values).mean(0), result.estimate))


class Draws(NamedTuple):
    """The bootstrap replicates or posterior draws of one fit, or of one imputation."""

    points: np.ndarray  # (replicates, parameters)
    unidentified: np.ndarray  # of the same shape: True for the values that a replicate does not identify
    counts: Callable[[np.ndarray], np.ndarray]  # given row numbers of `points`, returns the couples' counts in each


@dataclass(frozen=True, eq=False)
class Percentiles(Uncertainty):
    """Percentile intervals from replicates. The estimates are those of the original fit."""

    draws: Sequence[Draws]  # for each of `fits`
    noun: str  # the replicates' name in messages, such as "posterior draws"

    @property
    def method(self) -> str:
        return f"the percentiles of {sum(len(own.points) for own in self.draws):,} {self.noun}"

    def _intervals(self, function: Function, scales: Sequence[Scale]) -> Intervals:
        found = map_warning_once(function, self.fits)
        if any(np.any(it.group_variance > 0) for it in found):
            raise ModelError(
                f"Among {self.noun} a group has no one effect, so they cannot predict for a named group. Leave its "
                "column out, for a new group, or ask the fit."
            )
        centres = np.array([it.value[0] for it in found])
        centres[:, _partly_identified(self.fits, found)] = np.nan
        with np.errstate(invalid="ignore"):
            parts = zip(self.fits, found, self.draws, imputation_shifts(centres), strict=True)
            values = np.vstack([_replicated(function, fit, own, draws) + shift for fit, own, draws, shift in parts])
            centre = centres.mean(0)
        values[:, np.isnan(centre)] = np.nan
        # With few clusters or groups, the percentiles move outward as far as t's quantile is beyond the normal's.
        shares = ndtr(np.outer(_student(self.fits[0].estimate, found[0], scales).quantile(self.level), [-1, 1]))
        replicated = _natural(scales, values)
        lower, upper = np.array(list(map(percentiles, replicated.T, shares))).T
        return Intervals(self._centre(_natural(scales, centre), replicated), lower, upper, finite_sd(values))

    def _centre(self, fitted: np.ndarray, replicated: np.ndarray) -> np.ndarray:
        """The estimates to report."""
        return fitted


def _replicated(function: Function, fit: At, found: Values, draws: Draws) -> np.ndarray:
    """Evaluate the function at each replicate, as (replicates, quantities). NaN where a quantity is not identified."""
    (centre,), (gradient,) = found.value, found.gradient
    step = max(_BATCH // max(len(centre), 64), 1)
    if found.influence is not None:  # An average also holds each replicate's count of every couple.
        step = min(step, max(200 * _BATCH // len(found.influence), 1))
    parts = [np.empty((0, len(centre)))]
    for first in range(0, len(draws.points), step):
        rows = range(first, min(first + step, len(draws.points)))
        batch = fit._replace(points=np.vstack([fit.points, draws.points[rows]]), gradients=False)
        if found.influence is not None and fit.data is not None:
            batch = batch._replace(
                counts=np.vstack([fit.data.cohort.couples.counts, draws.counts(np.asarray(rows, int))])
            )
        parts.append(function(batch).value[1:])
    undefined = draws.unidentified @ (np.abs(gradient) > 1e-9).T
    if fit.estimate.thin is not None:
        undefined = undefined | fit.estimate.thin.dominates(gradient)
    return np.where(undefined, np.nan, np.vstack(parts))


def finite_sd(values: np.ndarray) -> np.ndarray:
    """The standard deviation of each column's finite values."""
    return np.ma.masked_invalid(values).std(0, ddof=1).filled(np.nan)


def percentiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Quantiles by linear interpolation, ignoring NaNs. A quantile next to an infinite value is infinite."""
    values = np.sort(values[~np.isnan(values)])
    if not len(values) or np.isnan(shares).any():
        return np.full(len(shares), np.nan)
    at = shares * (len(values) - 1)
    below, above = values[np.floor(at).astype(int)], values[np.ceil(at).astype(int)]
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(below), below, np.where(np.isinf(above), above, below + (at % 1) * (above - below)))


@dataclass(frozen=True)
class FTest:
    """An F statistic, its two degrees of freedom, and the chance of one at least as large under the null."""

    statistic: float
    df: int
    denominator_df: float
    p_value: float


def d1_test(values: np.ndarray, within: np.ndarray, complete_df: float, widening: float = 1) -> FTest:
    """The D1 test that k parameters are all 0 (Li, Raghunathan and Rubin 1991).

    `values` is (imputations, k), and `within` is the mean of the imputations' covariance matrices.
    """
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
    """The denominator degrees of freedom of D1, by Reiter's (2007) formula where that is defined.

    Elsewhere they are the large-sample ones, reduced as by Barnard and Rubin. `increase` is the mean relative increase
    in variance that is due to the missing data.
    """
    t, share = k * (m - 1), increase / (1 + increase)
    if t > 4:
        a, adjusted = increase * t / (t - 2), float(observed_df(complete_df, 0))
        if 4 * (1 + a) < adjusted < np.inf:
            less2, less4 = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
            terms = less2 / ((1 + a) ** 2 * less4) + 8 * less2 / ((1 + a) * less4**2) + 4 / ((1 + a) * less4)
            terms += 4 / (less2 * less4) + 16 * less2 / less4**3 + 8 / less4**2
            return 4 + 1 / (1 / less4 + a**2 * terms / (t - 4))
        reciprocal = a**2 / (4 * a**2 + (t - 4) * (1 + a) ** 2)
    else:
        reciprocal = 2 * share**2 / (t * (1 + 1 / k))
    reciprocal += 1 / float(observed_df(complete_df, share))
    return 1 / reciprocal if reciprocal else np.inf
