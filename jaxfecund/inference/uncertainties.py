"""The ways of putting limits on any function of the parameters.

A question, such as a prediction, supplies the function, with its values on a working scale that keeps them in range. An
uncertainty turns it into intervals. So fits, pooled fits and bootstraps answer every question with the same code.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.records import normal_quantile, t_quantile
from jaxfecund.data.stacks import said_once
from jaxfecund.data.survey import Units
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.estimation.covariances import bound_directions, parameter_deviations
from jaxfecund.inference.intervals.profiles import profile_path
from jaxfecund.inference.pooling.rubin import combine, widening

_NUMBERS = 200_000  # gradients in hand at once; a function may work out hundreds for each that it gives


class Scale(NamedTuple):
    """A working scale, by the way back from it."""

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
    """Where a function is wanted: at some points, for one fit or one imputation's."""

    estimate: Estimate
    data: FitData | None
    points: np.ndarray  # (points, parameters); the first is always the estimate
    counts: np.ndarray | None = None  # (points, couples), if the couples were resampled too

    @property
    def alone(self) -> bool:
        """Whether this is the estimate by itself. Only then should a function give its cautions."""
        return len(self.points) == 1


class Values(NamedTuple):
    value: np.ndarray  # (points, quantities)
    gradient: np.ndarray  # (points, quantities, parameters)
    # For averages over the study's couples, (couples, quantities): how far one more of a couple would move them.
    influence: np.ndarray | None = None


Function = Callable[[At], Values]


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
        return [At(fit, data, fit.values[None]) for fit, data in members_of(self.estimate, self.data)]

    @property
    def cohort(self) -> Cohort | None:
        """The study's couples or, over imputations, the first one's."""
        return None if self.data is None else self.data.cohort

    @property
    @abstractmethod
    def method(self) -> str:
        """As it would end the words "Intervals are"."""

    @abstractmethod
    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        """With several scales, the function's quantities are that many blocks of one size."""


def uncertainty_of(estimate: Estimate, data: FitData | None, level: float) -> Uncertainty:
    """The default for a fit."""
    if estimate.pooling is not None:
        return RubinsRules(estimate, data, level)
    if data is not None and estimate.on_bound.any() and not (estimate.pseudo or estimate.empirical):
        return Profile(estimate, data, level)
    return DeltaMethod(estimate, data, level)


def _natural(scales: Sequence[Scale], values: np.ndarray) -> np.ndarray:
    blocks = np.split(values, len(scales), axis=-1)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return np.concatenate([scale.natural(block) for scale, block in zip(scales, blocks, strict=True)], axis=-1)


def _between(
    scales: Sequence[Scale], value: np.ndarray, low: np.ndarray, high: np.ndarray, se: np.ndarray
) -> Intervals:
    """From the working scale, which may run the other way."""
    estimate, *ends = _natural(scales, np.array([value, low, high]))
    return Intervals(estimate, np.minimum(*ends), np.maximum(*ends), se)


def _variance_along(gradient: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A parameter that does not vary plays no part, whatever its gradient."""
    with np.errstate(invalid="ignore", over="ignore"):
        return ((np.where(factor.any(1), gradient, 0) @ factor) ** 2).sum(-1)


def _sampling_variance(fit: At, found: Values) -> np.ndarray | float:
    """What an average over the study's couples gains from their being a sample.

    Where the model is trusted, the sample of covariates and the estimates are uncorrelated. Under an empirical
    covariance it is not, and their covariance is added, which makes the whole the design's variance of the average.
    """
    if found.influence is None or fit.data is None:
        return 0.0
    spread = Units(fit.data.cohort).deviations(found.influence)
    variance = (spread**2).sum(0)
    if fit.estimate.empirical:
        moved = parameter_deviations(fit.estimate, fit.data)
        variance = variance + 2 * (np.where(moved.any(0), found.gradient[0], 0) * (spread.T @ moved)).sum(1)
    return variance


def linearised(fit: At, found: Values) -> tuple[np.ndarray, np.ndarray]:
    """The values at the estimate and their variances by the delta method, in which a parameter on a bound varies too.

    A quantity has no variance if it moves along a direction that the data do not hold, or if it rests on two couples
    or clusters under an empirical covariance.
    """
    estimate, value, gradient = fit.estimate, found.value[0], found.gradient[0]
    factor = np.hstack([estimate.cov_factor, bound_directions(estimate, fit.data)])
    with np.errstate(invalid="ignore", over="ignore"):
        variance = _variance_along(gradient, factor) + _sampling_variance(fit, found)
        unheld = np.where(estimate.null_directions.any(1), gradient, 0) @ estimate.null_directions
    if estimate.unreached.any():
        value = np.where(gradient[:, estimate.unreached].any(1), np.nan, value)
    lacking = ~(np.abs(unheld) <= 1e-3).all(1) | ~np.isfinite(value) | (not factor.any())
    if estimate.thin is not None:
        lacking |= estimate.thin.decides(gradient)
    return value, np.where(lacking, np.nan, variance)


def _degrees_of_freedom(estimate: Estimate, found: Values, scales: Sequence[Scale]) -> np.ndarray:
    """By quantity: the fit's own, or fewer for a group that may lie in only some of a few clusters, as an arm does.

    Those are Satterthwaite's, from how evenly the clusters share in the jackknife's variance (Pan and Wall 2002). With
    n clusters that share alike, `evenness` is about n / 3. The constants keep the coverage near 95% from n = 4 up.
    """
    gradient, factor = found.gradient[0], estimate.cov_factor
    if estimate.covariance != "jackknife":
        return np.full(len(gradient), estimate.df)
    with np.errstate(invalid="ignore", over="ignore"):
        shares = (np.where(factor.any(1), gradient, 0) @ factor) ** 2
        evenness = shares.sum(1) ** 2 / (shares**2).sum(1)
    own = np.fmin(np.maximum(3 * evenness - 4, 2), estimate.df)
    return np.where(np.repeat([scale.compares for scale in scales], len(own) // len(scales)), estimate.df, own)


class DeltaMethod(Uncertainty):
    @property
    def method(self) -> str:
        df = self.estimate.df
        if self.estimate.covariance == "jackknife":
            return f"by the jackknife and the delta method, with t on at most {df:g} degrees of freedom"
        return "by the delta method" + (f", with t on {df:g} degrees of freedom" if np.isfinite(df) else "")

    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        (fit,) = self.fits
        found = function(fit)
        value, variance = linearised(fit, found)
        with np.errstate(invalid="ignore"):
            se = np.sqrt(variance)
            half = t_quantile(self.level, _degrees_of_freedom(self.estimate, found, scales)) * se
            return _between(scales, value, value - half, value + half, se)


class Profile(Uncertainty):
    """For a fit with a parameter on a bound, where the log-likelihood is far from quadratic in that parameter.

    The parameter is moved through its own profile interval, and the model is fitted again at each step. The deviance
    that is left there is spent on the other parameters, by the delta method. The interval spans all the steps' own.
    """

    @property
    def method(self) -> str:
        return "by profile likelihood"

    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        (fit,) = self.fits
        assert fit.data is not None
        found = function(fit)
        value, variance = linearised(fit, found)
        steps = profile_path(self.estimate, fit.data, self.level)
        if not steps:  # the profile does not close, so only the curvature can say how far the parameter may go
            return DeltaMethod(self.estimate, self.data, self.level).intervals(lambda _: found, *scales)
        along = function(fit._replace(points=np.array([step.values for step in steps])))
        sampling, z = _sampling_variance(fit, found), normal_quantile(self.level)
        with np.errstate(invalid="ignore"):
            halves = [
                np.sqrt((_variance_along(gradient, step.cov_factor) + sampling) * max(z**2 - step.deviance, 0))
                for step, gradient in zip(steps, along.gradient, strict=True)
            ]
            half = np.nan_to_num(halves, nan=0, posinf=np.inf)
            low, high = np.fmin.reduce(along.value - half), np.fmax.reduce(along.value + half)
            se = np.sqrt(variance)
        return _between(scales, value, np.where(np.isnan(se), np.nan, low), np.where(np.isnan(se), np.nan, high), se)


class RubinsRules(Uncertainty):
    @property
    def method(self) -> str:
        return f"by Rubin's rules over {len(self.fits)} imputations"

    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        assert self.estimate.pooling is not None
        found = list(zip(self.fits, said_once(function, self.fits), strict=True))
        values, variances = np.swapaxes([linearised(fit, own) for fit, own in found], 0, 1)
        complete_df = np.full(values.shape[1], self.estimate.pooling.complete_df)
        if self.fits[0].estimate.covariance == "jackknife":
            own_df = np.mean([_degrees_of_freedom(fit.estimate, own, scales) for fit, own in found], axis=0)
            complete_df = np.minimum(complete_df, own_df)
        pooled = combine(values, variances, complete_df)
        with np.errstate(invalid="ignore"):
            se = np.sqrt(pooled.variance)
            half = t_quantile(self.level, pooled.df) * se
            result = _between(scales, pooled.value, pooled.value - half, pooled.value + half, se)
        # A chance of 0 or 1 in one imputation is infinite on its working scale, and would swamp the others.
        swamped = np.isnan(se) & np.repeat([scale.of_chance for scale in scales], len(se) // len(scales))
        return result._replace(estimate=np.where(swamped, _natural(scales, values).mean(0), result.estimate))


class Draws(NamedTuple):
    """The replicates of one fit, or of one imputation's."""

    points: np.ndarray  # (replicates, parameters)
    unheld: np.ndarray  # like it: the mask of the values that a replicate does not identify
    counts: Callable[[int], np.ndarray] | None  # by the replicate's row here, its counts of the couples


@dataclass(frozen=True, eq=False)
class Percentiles(Uncertainty):
    """The full fit's estimates, with the percentiles of the replicates'."""

    draws: Sequence[Draws]  # for each of `fits`

    @property
    def method(self) -> str:
        return f"the percentiles of {sum(len(own.points) for own in self.draws):,} bootstrap replicates"

    def intervals(self, function: Function, *scales: Scale) -> Intervals:
        found = said_once(function, self.fits)
        centres = np.array([it.value[0] for it in found])
        with np.errstate(invalid="ignore"):
            parts = zip(self.fits, found, self.draws, widening(centres), strict=True)
            values = np.vstack([_replicated(function, fit, own, draws) + shift for fit, own, draws, shift in parts])
            centre = centres.mean(0)
        values[:, np.isnan(centre)] = np.nan
        df = _degrees_of_freedom(self.fits[0].estimate, found[0], scales)
        shares = ndtr(np.outer(t_quantile(self.level, df), [-1, 1]))
        lower, upper = np.array(list(map(percentiles, _natural(scales, values).T, shares))).T
        return Intervals(_natural(scales, centre), lower, upper, spread(values))


def _replicated(function: Function, fit: At, found: Values, draws: Draws) -> np.ndarray:
    """(replicates, quantities), with NaN where a replicate says nothing of a quantity."""
    (centre,), (gradient,) = found.value, found.gradient
    step = max(_NUMBERS // (max(len(centre), 64) * draws.points.shape[1]), 1)
    if found.influence is not None:
        step = min(step, max(20 * _NUMBERS // len(found.influence), 1))
    parts = [np.empty((0, len(centre)))]
    for first in range(0, len(draws.points), step):
        rows = range(first, min(first + step, len(draws.points)))
        batch = fit._replace(points=np.vstack([fit.points, draws.points[rows]]))
        if found.influence is not None and draws.counts is not None and fit.data is not None:
            batch = batch._replace(counts=np.array([fit.data.cohort.counts, *map(draws.counts, rows)]))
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
