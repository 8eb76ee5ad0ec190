"""The two records behind a fit: `Estimate`, which needs no data and can be saved, and `FitData`, which has the data.

Some conventions hold throughout this folder. A parameter's "place" is its index in `Estimate.parameters`. A covariance
is kept as a "factor", a matrix F such that F F' is the covariance. F has a column for each direction in which the
estimates are free to move, so it also serves when the covariance is singular. A gradient "along the factor" is the
gradient times F. In those coordinates the information is the identity matrix.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.integrals import marginal_loglik
from jaxfecund.engine.jobs import JobSpec
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.maximising import scores
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.solution import Solution
from jaxfecund.errors import ModelError, Status, suggestion
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.penalties import Penalty, penalised, precision_of
from jaxfecund.models.time_to_pregnancy import unwrapped
from jaxfecund.notes import Note, cautions_among
from jaxfecund.quantiles import Student
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.stopping import NO_STOPPING, Stopping, design_assumptions

Data = TypeVar("Data", bound="FitData | None")
HUGE = 10_000  # with this many conceptions, the log-likelihood is close to quadratic even near a bound
_NEGLIGIBLE = 0.1  # a 95% interval that omits this fraction of the variance still covers about 94%
STATUSES = tuple(Status)


@dataclass(frozen=True, eq=False)
class Pooling:
    """The extra facts of an estimate that is pooled over imputations. Arrays have a value for each parameter."""

    members: tuple[Estimate, ...]  # each imputation's own estimate
    complete_df: float  # the degrees of freedom had nothing been missing
    df: np.ndarray
    fmi: np.ndarray  # the fraction of missing information
    unsound: np.ndarray  # mask of the parameters that have no Wald interval in some imputation


@dataclass(frozen=True, eq=False)
class Thin:
    """The model-based covariance factor, split into the columns that depend on only two sampling units, and the rest.

    A sandwich, jackknife or bootstrap cannot estimate the variance along the first kind, since it would treat those two
    outcomes as the only possible ones.
    """

    directions: np.ndarray  # (parameters, k)
    others: np.ndarray

    def dominates(self, gradient: np.ndarray) -> np.ndarray:
        """For each row of gradients, whether too much of that quantity's variance is along `directions` to ignore."""
        gradient = np.nan_to_num(gradient, posinf=0, neginf=0)
        return ((gradient @ self.directions) ** 2).sum(-1) > _NEGLIGIBLE * ((gradient @ self.others) ** 2).sum(-1)

    @property
    def parameters(self) -> np.ndarray:
        """Mask of the parameters that therefore get no standard error."""
        return self.dominates(np.eye(len(self.directions)))


@dataclass(frozen=True, eq=False)
class Group:
    """The fitted effects of one grouping factor, such as the clinic. Arrays have a row for each of its levels."""

    name: str
    levels: pd.Index
    # (parameters, k): the directions in parameter space that only comparisons between levels can estimate. They are a
    # common shift of the intercepts, and the coefficients of the columns, or sums of columns, that are constant within
    # levels.
    between: np.ndarray
    effects: np.ndarray  # the conditional modes of the random effects
    se: np.ndarray
    slopes: np.ndarray  # (levels, parameters): the derivatives of the effects with respect to the parameters
    information: float  # the Fisher information for the factor's variance, at a variance of 0
    laplace: bool = False  # whether the effects were integrated by Laplace's approximation, and not by quadrature
    counts: dict[str, np.ndarray] = field(default_factory=dict)  # couples, conceptions and expected; filled on demand

    @property
    def df(self) -> int:
        """The between-level degrees of freedom."""
        return len(self.levels) - self.between.shape[1]

    def profile_quantiles(self, level: float) -> tuple[float, float]:
        """The square roots of the deviance at the lower and the upper profile limit of the variance.

        Maximum likelihood underestimates a variance, so the normal quantile would put both limits too low. These values
        make the interval exact for G normal means of equal precision. In that case the ratio r of the estimate to the
        truth is a chi-square on `df` divided by G, and the deviance is G (r - 1 - log r).
        """
        count = len(self.levels)
        ratios = chdtri(self.df, np.array([1 - level, 1 + level]) / 2) / count
        ratios[0] = max(ratios[0], 1.01)  # so that the interval holds the estimate, however low the level
        below, above = np.sqrt(count * (ratios - 1 - np.log(ratios))).tolist()
        return below, above

    def limits_of_variance(self, variance: float, se: float, level: float) -> np.ndarray:
        """Confidence limits for the variance, for a pooled fit, which has no profile likelihood.

        The observed variance of the levels' estimates, which includes their sampling noise, is taken as a scaled
        chi-square.
        """
        noise = np.sqrt(len(self.levels) / (2 * self.information))  # the sampling variance of one level's estimate
        df = 2 * ((variance + noise) / se) ** 2  # by Satterthwaite's rule
        quantiles = chdtri(df * self.df / len(self.levels), [(1 - level) / 2, (1 + level) / 2])
        return np.maximum(df * (variance + noise) / quantiles - noise, 0)

    def share_of_variance(self, gradient: np.ndarray, cov_factor: np.ndarray, unidentified: np.ndarray) -> np.ndarray:
        """For each quantity, the fraction of its variance that would remain if only `between` had to be estimated.

        It is 1 for a quantity that depends on nothing else. The columns of `unidentified` are directions in which the
        likelihood is flat, as when a coefficient is infinite. The covariance says nothing of those, so they are
        projected out.
        """
        se = np.linalg.norm(cov_factor, axis=1)
        known = ~(se > 0)
        gradient, factor = np.where(known, 0, np.nan_to_num(gradient)), np.where(known[:, None], 0, cov_factor)
        scale = np.where(known, np.inf, se)[:, None]

        def identified_part(directions: np.ndarray) -> np.ndarray:
            return directions - (unidentified / scale) @ np.linalg.lstsq(unidentified / scale, directions)[0]

        lengths = np.linalg.norm(self.between / scale, axis=0)
        between = self.between / scale / np.where(lengths > 0, lengths, 1)
        # The same directions, in the coordinates in which the estimates are uncorrelated and have variance 1.
        along = np.linalg.lstsq(identified_part(factor / scale), identified_part(between))[0]
        slopes = gradient @ factor
        with np.errstate(invalid="ignore", over="ignore"):
            share = ((slopes @ along @ np.linalg.pinv(along, 1e-11)) ** 2).sum(1) / (slopes**2).sum(1)
        constant = self.between[:, (self.between != 0).sum(0) == 1].any(1)  # the coefficients of constant covariates
        depends_on_others, depends_on_any = gradient[:, ~constant].any(1), gradient.any(1)
        return np.select([depends_on_others, depends_on_any], [np.where(share > 1e-9, share, 0), 1], 0)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Everything about a fit that needs no data. Arrays have a row for each parameter, in the order of `parameters`."""

    model: Model
    structure: Structure
    parameters: tuple[ModelParameter, ...]
    values: np.ndarray  # where the likelihood is evaluated; infinite only for a probability of 0 or 1
    reported: np.ndarray  # as users see them: infinite if the estimate diverges, and NaN if it has no effect
    states: np.ndarray  # each parameter's `Status`, as its rank
    fixed: np.ndarray  # mask
    measured: np.ndarray  # mask of the parameters that have a standard error
    cov_factor: np.ndarray  # F such that F F' is the covariance
    null_directions: np.ndarray  # columns: the directions in which the likelihood is flat
    covariance: str  # "observed", "expected", "robust", "jackknife" or "posterior"; "given" or "none" if published
    loglik: float = np.nan
    n_couples: float = 0
    n_events: float = 0
    pseudo: bool = False  # whether weights, clusters or strata make this a pseudo-likelihood
    design: str = "prospective"
    stopping: Stopping = NO_STOPPING
    notes: tuple[Note, ...] = ()  # the study's notes and cautions, and then the model's assumptions
    warnings: tuple[Note, ...] = ()  # the cautions that fitting gave rise to
    # The profile intervals found so far, by parameter's place and confidence level.
    profiles: dict[tuple[int, float], tuple[float, float]] = field(default_factory=dict)
    # Under Firth's penalty, the likelihood-ratio p-values found so far, by parameter's place.
    lr_p_values: dict[int, float] = field(default_factory=dict)
    thin: Thin | None = None  # set under an empirical covariance, if some term depends on at most two sampling units
    # Under Firth's penalty, the places of the effects that are so precise that Wald's interval is good enough.
    quadratic: frozenset[int] = frozenset()
    # Kept only by a loaded fit, which has no data from which `covariances.bound_directions` could compute them.
    bound_directions: np.ndarray | None = None
    fingerprint: str | None = None  # of the study's outcomes, in a fit that was loaded from a file
    # True if the active constraints involve only the baseline of cycles in which every couple conceives, so that the
    # effects keep their Wald intervals.
    absorbed: bool = False
    workers: Workers | None = None  # the devices that compute its predictions, if not the default ones
    penalty: Penalty = None  # the user's penalty, by parameter; `loglik` does not include it
    attempts: float | None = None  # the number of attempts, if any couple made several
    shrinkage: float = 0.0  # the number of free parameters less the effective number, under normal priors
    pooling: Pooling | None = None  # set if this estimate is pooled over imputations
    n_cycles: float = 0  # at risk; 0 if the design follows none, or if it is not known
    n_clusters: float = 0
    df: float = np.inf  # of the t and F distributions in intervals and tests: clusters less strata
    titles: Mapping[str, str] = field(default_factory=dict)  # the variables' labels in the study's file
    groups: tuple[Group, ...] = ()  # one for each of the model's grouping factors, unless the values were given

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def named(self, mask: np.ndarray) -> list[str]:
        """The names of the parameters that a mask marks."""
        return [self.names[k] for k in np.flatnonzero(mask)]

    @property
    def assumptions(self) -> tuple[Note, ...]:
        """The design's assumptions. They are derived and not stored, so that fits saved by any release state them."""
        return (design_assumptions(self.stopping),) if self.design == "current_duration" else ()

    @property
    def cautions(self) -> tuple[Note, ...]:
        """The warnings for a reader of the results: the fit's own, and then its study's."""
        return cautions_among([*self.warnings, *self.notes])

    @property
    def empirical(self) -> bool:
        """Whether the covariance is estimated from the variation among sampling units, and not from the model."""
        return self.covariance in ("robust", "jackknife")

    @property
    def true_time(self) -> Estimate:
        """The estimate with any `Heaped` or `Exits` taken off, leaving the model of the true time to pregnancy.

        Predictions use this. The parameters of rounding or leaving keep their places, but have no effect.
        """
        model, structure = unwrapped(self.model, self.structure)
        return self if model is self.model else replace(self, model=model, structure=structure)

    @cached_property
    def in_baseline(self) -> np.ndarray:
        """Mask of the parameters that are levels of a baseline by cycle."""
        return np.array([parameter.role is Role.BASELINE for parameter in self.parameters])

    @property
    def sampling(self) -> str:
        """The features of the study that make this a pseudo-likelihood, in words for an error message."""
        plain = "weights, clusters or strata"
        return plain if self.attempts is None else f"{plain}, or with several attempts and no frailty,"

    @property
    def unreached(self) -> np.ndarray:
        """Mask of the baseline's levels in which nobody is at risk, as when only other imputations reach them."""
        return self.in_baseline & np.isnan(self.reported) & (self.states == Status.NOT_IDENTIFIED.rank)

    @property
    def holdable(self) -> np.ndarray:
        """Mask of the parameters that can be fixed while the others are estimated, as a profile needs."""
        return np.array([parameter.holdable for parameter in self.parameters])

    @property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds, as (2, parameters)."""
        return np.array([(parameter.lower, parameter.upper) for parameter in self.parameters], float).T

    @property
    def on_bound(self) -> np.ndarray:
        """Mask of the estimates that lie at an end of their own range, such as a variance of 0."""
        at_end = (self.reported == self.bounds).any(0) & np.isfinite(self.reported)
        return at_end & (self.states == Status.BOUNDARY.rank) & self.holdable

    @cached_property
    def held(self) -> dict[str, float]:
        """The values of the fixed parameters, by name."""
        return {self.names[k]: self.values[k] for k in np.flatnonzero(self.fixed)}

    @property
    def clocks(self) -> tuple[str, ...]:
        """The model's variables that stand for the number of the cycle."""
        return self.structure.clocks

    @property
    def covariates(self) -> tuple[str, ...]:
        """The model's variables that describe a couple: all but the clocks and the grouping factors."""
        info = self.model.info
        return tuple(name for name in info.variables if name not in (*self.clocks, *info.group_variables))

    def student(self, gradient: np.ndarray) -> Student:
        """The t distribution for the intervals and tests of quantities that have these gradients.

        Suppose that a grouping factor has G levels, and that p parameters can be estimated only between levels. A
        quantity that depends only on those has G - p degrees of freedom. Its interval is also widened by sqrt(G / (G -
        p)), since maximum likelihood underestimates the factor's variance. A quantity that depends on them in part has
        Satterthwaite's degrees of freedom.
        """
        df, widening = np.full(len(gradient), self.df), np.ones(len(gradient))
        for group in self.groups:
            share = group.share_of_variance(gradient, self.cov_factor, self.null_directions * ~self.measured[:, None])
            with np.errstate(divide="ignore"):
                df = np.minimum(df, group.df / share**2)
            widening = np.maximum(widening, np.sqrt(1 + share * group.between.shape[1] / group.df))
        return Student(df, widening)

    def profile_quantiles(self, place: int, level: float) -> tuple[float, float]:
        """The square roots of the deviance at a parameter's two profile limits: 1.96 at 95%, unless groups are few."""
        if place >= len(self.names) - len(self.groups):  # The factors' variances are the last parameters.
            return self.groups[place - len(self.names)].profile_quantiles(level)
        df, widening = self.student(np.eye(len(self.names))[[place]])
        return (Student(df[0], widening[0]).root_deviance(level),) * 2

    @property
    def status(self) -> Status:
        return STATUSES[self.states.max(initial=0)]

    @property
    def se(self) -> np.ndarray:
        return np.where(self.measured, np.linalg.norm(self.cov_factor, axis=1), np.nan)

    @property
    def free(self) -> int:
        """How many parameters were estimated."""
        return int((~self.fixed).sum())

    @property
    def effective(self) -> float:
        """The effective number of parameters, for AIC and BIC."""
        return self.free - self.shrinkage if self.shrinkage else self.free

    @cached_property
    def precision(self) -> np.ndarray | None:
        """The precision matrix of the normal priors, both the user's and the model's own."""
        return precision_of(self.parameters, self.penalty)

    @property
    def penalised(self) -> bool:
        return self.penalty is not None or self.precision is not None

    def prior_along(self, factor: np.ndarray) -> np.ndarray:
        """The priors' precision matrix P in the coordinates of a factor F, which is F' P F."""
        return np.zeros((factor.shape[1],) * 2) if self.precision is None else factor.T @ self.precision @ factor


def place_of(name: Any, names: list[str]) -> int:
    if name not in names:
        raise ModelError(f"The model has no parameter {name!r}. {suggestion(name, names)}")
    return names.index(name)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model's likelihood for a cohort, in the form that the engine maximises.

    It is a sum over "units". A unit is a couple or, in some models, a part of a couple's follow-up.
    """

    model: Model
    structure: Structure
    cohort: Cohort
    study: Any  # the user's `Study`, if any. Holding it keeps valid the cohort's views of the user's data frame
    penalty: Penalty
    fixed: Mapping[int, float]  # the values of the fixed parameters, by place
    assembly: Assembly
    factors: np.ndarray | None  # each unit's sampling weight
    prepared: Prepared

    @staticmethod
    def of(model: Model, structure: Structure, cohort: Cohort, study: Any, penalty: Penalty) -> Likelihood:
        """Build the likelihood, with no parameter fixed."""
        assembly = model.assemble(structure, cohort)
        factors = unit_factors(cohort, assembly)
        problem = assembly.problem(cohort, unit_weights(cohort.couples.counts, assembly, factors))
        prepared = Prepared(penalised(problem, assembly.parameters, penalty))
        if assembly.shared and cohort.sampling.survey is not None and cohort.sampling.survey.implied:
            cohort = cohort.with_sampling(survey=None)  # the likelihood is of whole couples, and needs no clusters
        return Likelihood(model, structure, cohort, study, penalty, {}, assembly, factors, prepared)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.assembly.parameters]

    @property
    def all_fixed(self) -> bool:
        return len(self.fixed) == len(self.assembly.parameters)

    @property
    def pseudo(self) -> bool:
        """Whether weights, clusters or strata make this a pseudo-likelihood."""
        return self.cohort.rows.weights is not None or self.cohort.sampling.survey is not None

    def inward(self, values: np.ndarray) -> np.ndarray:
        """Convert parameter values to a feasible start in the engine's coordinates.

        A value that is not finite is replaced by its parameter's default start.
        """
        values = np.where(np.isfinite(values), values, [parameter.start for parameter in self.assembly.parameters])
        return self.prepared.inward(self.assembly.rules.inward(values))

    def request(self, near: tuple[np.ndarray, ...] = (), held: Mapping[int, float] | None = None) -> JobSpec:
        """Ask for the maximum, starting from the points `near`, and with the parameters in `held` also fixed."""
        return JobSpec(self.prepared, {**self.fixed, **(held or {})}, near)

    def weights_for(self, counts: np.ndarray) -> np.ndarray:
        """Convert couples' counts (replicates, couples) to the solver's weights (replicates, distinct units)."""
        weights, inverse = unit_weights(counts, self.assembly, self.factors), self.prepared.inverse
        if inverse is None:
            return weights
        cells = inverse + len(self.prepared.weights) * np.arange(len(weights))[:, None]
        return np.bincount(cells.ravel(), weights.ravel()).reshape(len(weights), -1)

    def at(self, values: np.ndarray, workers: Workers) -> float:
        """The log-likelihood at these values of the parameters, without any penalty."""
        if self.assembly.sample.effects:
            return marginal_loglik(self.prepared, values, workers)
        weights = unit_weights(self.cohort.couples.counts, self.assembly, self.factors)
        terms = evaluate_units(self.assembly.sample, values[None], workers)[0][0, weights > 0]
        return float(np.where(np.isnan(terms), -np.inf, terms) @ weights[weights > 0])


@dataclass(frozen=True, eq=False)
class FitData(Likelihood):
    """A likelihood and its maximum: what profiles, refits and sandwiches need beyond the `Estimate`."""

    solution: Solution
    workers: Workers  # this process's own, so that it can use the fit without waiting for the others

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments and rebuild from them, since the engine's form holds closures and device memory."""
        arguments = self.model, self.structure, self.cohort, self.study, self.penalty
        return _rebuilt, (arguments, self.fixed, self.solution, self.workers)

    @cached_property
    def found(self) -> dict[Any, Any]:
        """A cache of the results that take further fits, such as the jackknife."""
        return {}

    @cached_property
    def influence(self) -> np.ndarray:
        """(couples, directions): each couple's weighted score along the columns of the solution's `cov_factor`."""
        units = scores(self.prepared, self.solution, self.workers)
        units = units if self.prepared.inverse is None else units[self.prepared.inverse]
        units = units if self.factors is None else units * self.factors[:, None]
        return by_owner(units, self.assembly.owner, len(self.cohort))


def _rebuilt(arguments: tuple[Any, ...], fixed: Mapping[int, float], solution: Solution, workers: Workers) -> FitData:
    likelihood = replace(Likelihood.of(*arguments), fixed=fixed)
    return FitData(**vars(likelihood), solution=solution, workers=workers)


class PooledData(FitData):
    """The data of all the imputations, in `members`.

    The first imputation's model and couples stand in wherever an example is enough. There is no single likelihood, so
    `prepared` and `solution` are not set.
    """

    members: tuple[FitData, ...]

    def __init__(self, members: Sequence[FitData]) -> None:
        lent = {
            name: getattr(members[0], name) for name in ("model", "structure", "cohort", "study", "workers", "assembly")
        }
        vars(self).update(lent, members=tuple(members))

    def __repr__(self) -> str:
        return f"<PooledData of {len(self.members)} imputations>"

    def __reduce__(self) -> tuple[Any, ...]:
        return PooledData, (self.members,)


def members_of(estimate: Estimate, fit_data: Data) -> list[tuple[Estimate, Data]]:
    """List the estimate and data of each imputation. A fit that is not pooled is its own only member."""
    if estimate.pooling is None:
        return [(estimate, fit_data)]
    members = estimate.pooling.members
    data: Any = fit_data.members if isinstance(fit_data, PooledData) else [None] * len(members)
    return list(zip(members, data, strict=True))


def unit_factors(cohort: Cohort, assembly: Assembly) -> np.ndarray | None:
    """Each unit's sampling weight."""
    if cohort.rows.weights is None:
        return None
    return cohort.rows.weights[cohort.offsets[:-1] if assembly.owner is None else assembly.source]


def unit_weights(counts: np.ndarray, assembly: Assembly, factors: np.ndarray | None) -> np.ndarray:
    """Each unit's weight in the likelihood: its couple's count, times any sampling weight in `factors`."""
    counts = counts if assembly.owner is None else counts[..., assembly.owner]
    return counts if factors is None else counts * factors


def by_owner(values: np.ndarray, owner: np.ndarray | None, couples: int) -> np.ndarray:
    """Sum the first axis from units to couples."""
    if owner is None or np.array_equal(owner, np.arange(couples)):
        return values
    totals = np.zeros((couples, *values.shape[1:]))
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    if len(first):
        with np.errstate(invalid="ignore"):
            totals[owner[first]] = np.add.reduceat(values, first)
    return totals
