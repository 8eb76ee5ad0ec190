"""The bootstrap, and `Refits`, which holds replicates of a fit and gives intervals from them."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.refits import Replicates
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.errors import ModelError, choice
from jaxfecund.inference import parameter_tables
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData, members_of
from jaxfecund.inference.penalties import too_narrow_caution
from jaxfecund.inference.questions import Questions
from jaxfecund.inference.resampling import replicating
from jaxfecund.inference.resampling.replicating import WholeGroups
from jaxfecund.inference.thin_terms import thin_terms
from jaxfecund.inference.uncertainties import Draws, Percentiles, finite_sd, percentiles
from jaxfecund.models.groups import name_of
from jaxfecund.notes import Note, caution, merged, recorded, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import couples_as_units
from jaxfecund.study.stacks import imputation_shifts

_ENOUGH = 50  # with fewer replicates, their SD is too uncertain to warn that it is small


def bootstrap(
    estimate: Estimate, fit_data: FitData, n: int, seed: int, kind: str, workers: Workers, progress: bool | None
) -> Refits:
    """Draw and refit n replicates. With m imputations, replicate i is drawn from imputation i mod m."""
    members, parts = members_of(estimate, fit_data), []
    m, from_table = len(members), not fit_data.cohort.layout.has_couples
    wholes = [WholeGroups.of(estimate.model.info, data.cohort) for _, data in members]
    if estimate.groups and not all(wholes):
        kind = "parametric"  # Crossed factors leave no independent units to resample.
    for k, (member, whole) in enumerate(zip(members[:n], wholes, strict=False)):
        count, own_seed = len(range(k, n, m)), _seed_of(seed, k)
        if kind == "parametric" and not from_table:
            from jaxfecund.inference.resampling.parametric import refit_simulated

            parts.append(refit_simulated(*member, count, own_seed, workers, progress))
        elif whole is not None:
            studies = partial(whole.studies, own_seed)
            parts.append(replicating.refit_studies(*member, studies, count, own_seed, workers, progress))
        else:
            counts = replicating.bootstrap_counts(*member, own_seed)
            parts.append(replicating.refit_counts(*member, counts, count, workers, progress))
    order = np.argsort(np.concatenate([np.arange(k, n, m) for k in range(len(parts))]))
    joined = (np.concatenate([getattr(part, field.name) for part in parts])[order] for field in fields(Replicates))
    return Refits(estimate, fit_data, Replicates(*joined), seed, "parametric" if from_table else kind)


def _seed_of(seed: int, imputation: int) -> int:
    """Give each imputation a seed of its own. The first keeps the user's."""
    return seed + imputation * 2**64


def acceleration(fit_data: FitData) -> np.ndarray:
    """BCa's acceleration for each parameter: a sixth of the skewness of the sampling units' influence.

    The influence is centred within strata.
    """
    cohort = fit_data.cohort
    survey = cohort.sampling.survey or (couples_as_units(cohort) if cohort.repeated else None)
    influence, size = fit_data.influence @ fit_data.solution.cov_factor.T, cohort.couples.counts
    if survey is not None:
        totals, size = np.zeros((len(survey.size), influence.shape[1])), survey.size
        np.add.at(totals, survey.unit, influence * cohort.couples.counts[:, None] if survey.clustered else influence)
        sums = np.zeros((survey.stratum.max() + 1, influence.shape[1]))
        np.add.at(sums, survey.stratum, totals * size[:, None])
        influence = totals - (sums / np.maximum(np.bincount(survey.stratum, size), 1)[:, None])[survey.stratum]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(size @ influence**3 / (6 * (size @ influence**2) ** 1.5))


def covariance_factor(values: np.ndarray) -> np.ndarray:
    """Return F such that F F' is the sample covariance of the columns."""
    return np.linalg.qr(values - values.mean(0)).R.T / np.sqrt(max(len(values) - 1, 1))


class Replicated(Questions):
    """Base class for bootstrap replicates and posterior draws, both of which give percentile intervals."""

    params: pd.DataFrame

    def __len__(self) -> int:
        return len(self.params)

    def proportionality(self, term: Any) -> NoReturn:
        """Raise a `ModelError`, since replicates cannot test proportionality. Use the fit's own method.

        They are of a model in which the effect is constant, so they say nothing of how it changes.

        Args:
            term: the term that was to be tested.

        Example:
            >>> fit.bootstrap(10, seed=1).proportionality("smoker")
            Traceback (most recent call last):
            jaxfecund.errors.ModelError: Replicates and draws are of a model in which the effect is constant...
        """
        raise ModelError(
            "Replicates and draws are of a model in which the effect is constant, so they say nothing of how it "
            "changes. Use the fit's own proportionality(), or resample or sample a model that has the term times "
            "log(cycle)."
        )


class Refits(Replicated):
    """Replicates of a fit, from `Fit.bootstrap` or `Fit.refit`.

    They have the fit's tables, tests and predictions, with the fit's own estimates and with percentile intervals. With
    clusters, the percentiles are moved outward by as much as t's quantile exceeds the normal's (Hesterberg 2015).

    Every replicate keeps its row, whatever its status. Values on a bound and infinite ones count in intervals, and
    finite ones count in `se`. Values that are not identified or not converged count in neither.

    Attributes:
        params: a data frame of the estimates, with a row for each replicate.
        loglik: a series of the replicates' log-likelihoods.
        status: a series of their statuses.
        seed: the seed of a bootstrap, which was drawn afresh if none was given.
        kind: how a bootstrap was drawn, "resample" or "parametric". It is None for the user's own weights.

    Example:
        >>> refits = fit.bootstrap(200, seed=1)
        >>> refits.params.shape
        (200, 3)
    """

    _fit_data: FitData

    def __init__(
        self,
        estimate: Estimate,
        fit_data: FitData,
        replicates: Replicates,
        seed: int | None = None,
        kind: str | None = None,
        weights: Any = None,
    ) -> None:
        self._fit_data, self._replicates, self._weights = fit_data, replicates, weights
        self.seed, self.kind = seed, kind
        index = pd.RangeIndex(len(replicates.loglik), name="replicate")
        self._states = np.where(estimate.fixed & (replicates.states < NOT_CONVERGED), 0, replicates.states)
        fit_data.assembly.rules.settle(estimate.names, replicates.values, replicates.reported, estimate.fixed)
        reported = np.where(estimate.fixed, estimate.values, replicates.reported)
        self.params = pd.DataFrame(reported, index, estimate.names)
        self.loglik = pd.Series(replicates.loglik, index, name="loglik")
        statuses = np.array([status.value for status in STATUSES], object)
        self.status = pd.Series(statuses[self._states.max(1)], index, name="status")
        self._estimate, cautions = _marking_thin_terms(estimate, fit_data) if kind == "resample" else (estimate, ())
        if kind and len(self) >= _ENOUGH:
            cautions += too_narrow_caution(*members_of(estimate, fit_data)[0], self.se.to_numpy())
        cautions += self._status_caution()
        self._estimate = replace(self._estimate, warnings=(*estimate.warnings, *cautions))
        warn(*cautions)

    def _status_caution(self) -> tuple[Note, ...]:
        ranks = self._states.max(1)
        if not ranks.any():
            return ()
        counts = np.bincount(ranks)
        names = self._estimate.named(self._states[ranks < NOT_CONVERGED].any(0))
        found = "Of {replicates:,} replicates, {statuses}" + (", in {parameters:names}." if names else ".")
        note = caution(
            "replicates' status",
            found + " Boundary and infinite values count in intervals, and finite ones in se; values that are not "
            "identified or not converged count in neither.",
            paper=found,
            replicates=len(ranks),
            statuses=", ".join(f"{counts[rank]:,} {STATUSES[rank]}" for rank in np.flatnonzero(counts) if rank),
            parameters=names,
        )
        return (note,)

    def __repr__(self) -> str:
        return f"<Refits: {len(self):,} replicates of {len(self._estimate.names)} parameters>"

    @property
    def _units(self) -> str:
        """What is resampled in a study without clusters, in words."""
        whole = WholeGroups.of(self._estimate.model.info, self._fit_data.cohort)
        return "couples" if whole is None else f"whole levels of {name_of(whole.factor)}"

    def _usable(self) -> np.ndarray:
        """The replicates' estimates (replicates, parameters), with NaN for those that no interval should use."""
        members = [member for member, _ in members_of(self._estimate, self._fit_data)]
        usable = (self._states < NOT_IDENTIFIED) & ~self._estimate.fixed
        for member in members:
            if member.thin is not None:
                usable &= ~member.thin.parameters
        shifts = imputation_shifts(np.array([member.reported for member in members]))[
            np.arange(len(self)) % len(members)
        ]
        return np.where(usable, np.clip(self.params.to_numpy() + shifts, *self._estimate.bounds), np.nan)

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each parameter's finite values among the replicates, as a series."""
        return pd.Series(finite_sd(self._usable()), self._estimate.names, name="se")

    @property
    def _tested(self) -> Estimate:
        values = self._usable()
        whole = np.isfinite(values).all(0)
        factor = covariance_factor(np.where(whole, values, 0))
        return replace(self._estimate, cov_factor=factor, measured=whole & self._estimate.measured, pooling=None)

    def table(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Tabulate the fit's estimates, with the replicates' standard errors and intervals.

        Args:
            level: the confidence level.
            method: "percentile" or "bca", as in `conf_int`.

        Returns:
            A data frame with the columns of `Fit.table`. A p-value is found by inverting the percentile interval, and
            is NaN under "bca".

        Example:
            >>> fit.bootstrap(200, seed=1).table().loc["smoker", "method"]
            'percentile'
        """
        choice("method", method, ("percentile", "bca"))
        estimate, values = self._estimate, self._usable()
        # With clusters, percentiles are taken as much further out as t is than the normal (Hesterberg 2015).
        student = estimate.student(np.eye(len(estimate.names)))
        z = np.outer(student.quantile(level), [-1, 1])
        with recorded() as cautions:
            shares = self._bca_probabilities(values, z) if method == "bca" else ndtr(z)
        ends = np.array([percentiles(column, share) for column, share in zip(values.T, shares, strict=True)])
        tail = (np.minimum((values <= 0).sum(0), (values >= 0).sum(0)) + 1) / ((~np.isnan(values)).sum(0) + 1)
        p_values = student.p_value(ndtri(np.minimum(tail, 0.5))) if method == "percentile" else np.nan * tail
        result = parameter_tables.parameter_table(
            estimate, finite_sd(values), parameter_tables.Limits(ends, np.full(len(ends), method), p_values)
        )
        return parameter_tables.with_record(result, estimate, level, [method if self.kind else "refits"], cautions)

    def conf_int(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Give a bootstrap confidence interval for each parameter.

        Args:
            level: the confidence level.
            method: "percentile", or "bca" for the bias-corrected and accelerated interval (Efron 1987). BCa reaches
                further into the tails, so give it 2,000 replicates or more. It is not available for an estimate with no
                standard error, a pooled fit, or a model with a term such as `(1 | clinic)`.

        Returns:
            A data frame by parameter, with `lower` and `upper`.

        Example:
            >>> fit.bootstrap(200, seed=1).conf_int().loc["smoker"].round(1).to_dict()
            {'lower': -0.8, 'upper': -0.2}
        """
        return parameter_tables.only_limits(self.table(level, method))

    def _bca_probabilities(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The probabilities at which BCa takes its percentiles, given the normal quantiles z of the plain ones."""
        estimate, percentile = self._estimate, keyword("method", "percentile", flag="--bootstrap-method")
        if estimate.pooling is not None:
            raise ModelError(f"BCa corrects the replicates of one fit, not of several imputations. Use {percentile}.")
        estimate.model.info.require_independent("BCa", f"Use {percentile}.")
        # With discrete data a replicate may equal the estimate, to within the solver's precision. Ties count half.
        tie = 1e-3 * np.nan_to_num(self.se.to_numpy())
        with np.errstate(divide="ignore", invalid="ignore"):
            below = ((values < estimate.reported - tie).sum(0) + (values <= estimate.reported + tie).sum(0)) / 2
            bias, skew = ndtri(below / (~np.isnan(values)).sum(0))[:, None], acceleration(self._fit_data)[:, None]
            shares = ndtr(bias + (bias + z) / np.maximum(1 - skew * (bias + z), 1e-9))
        lost = ~estimate.measured | ~np.isfinite(bias[:, 0])
        if names := estimate.named(lost & ~estimate.fixed):
            sentence = (
                "There is no BCa interval for {parameters:names}: it needs an estimate with a standard error, and "
                "replicates on both sides of it. Use {percentile}."
            )
            paper = "There is no BCa interval for {parameters:names}."
            warn(caution("no bca", sentence, paper=paper, parameters=names, percentile=percentile))
        return np.where(lost[:, None], np.nan, shares)

    def _uncertainty(self, level: float) -> Percentiles:
        converged = self._states.max(1) < NOT_CONVERGED
        if not converged.any():
            raise ModelError("No replicate converged, so there is nothing to predict from.")
        members, draws = members_of(self._estimate, self._fit_data), []
        for k, member in enumerate(members):
            own = slice(k, None, len(members))
            kept = np.flatnonzero(converged[own])
            unidentified = self._states[own][kept] == NOT_IDENTIFIED
            draws.append(Draws(self._replicates.values[own][kept], unidentified, self._counts(*member, k, kept)))
        noun = "bootstrap replicates" if self.kind else "refits with the given weights"
        return Percentiles(self._estimate, self._fit_data, level, draws, noun)

    def _counts(self, estimate: Estimate, fit_data: FitData, k: int, kept: np.ndarray) -> replicating.Counts:
        """Return a function that gives the couples' counts in the replicates of imputation k.

        The counts are not stored, but are drawn again from the seed if a standardized average needs them. A parametric
        bootstrap does not resample the covariates, so for such an average they are resampled separately.
        """

        @cache
        def drawing() -> replicating.Counts:
            if self.seed is None:
                return replicating.weighted_counts(fit_data, self._weights)[0]
            if whole := WholeGroups.of(estimate.model.info, fit_data.cohort):
                return partial(whole.counts, _seed_of(self.seed, k))
            return replicating.bootstrap_counts(estimate, fit_data, _seed_of(self.seed, k))

        return lambda rows: drawing()(kept[rows])


def _as_resampled(fit_data: FitData) -> FitData:
    """If the bootstrap draws whole groups, such as clinics, return the data with those as its clusters."""
    whole = WholeGroups.of(fit_data.model.info, fit_data.cohort)
    return fit_data if whole is None else replace(fit_data, cohort=whole.as_clusters)


def _marking_thin_terms(estimate: Estimate, fit_data: FitData) -> tuple[Estimate, tuple[Note, ...]]:
    """Mark the terms that depend on at most two couples or groups, and return the cautions about them.

    Resampling cannot measure their variance, even though the fit's model-based covariance can.
    """
    if estimate.empirical:  # which has withheld them already
        return estimate, ()
    members = members_of(estimate, fit_data)
    found = [thin_terms(member, _as_resampled(data), empirical=True) for member, data in members]
    marked = tuple(replace(member, thin=thin) for (member, _), (thin, _) in zip(members, found, strict=True))
    cautions = tuple(note for note in merged([notes for _, notes in found]) if note.code == "withheld")
    if estimate.pooling is None:
        return marked[0], cautions
    return replace(estimate, pooling=replace(estimate.pooling, members=marked)), cautions
