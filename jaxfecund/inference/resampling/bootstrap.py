"""The bootstrap, the results of refits, and intervals from them."""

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
from jaxfecund.inference.penalties import narrow_caution
from jaxfecund.inference.questions import Questions
from jaxfecund.inference.resampling import reweighting
from jaxfecund.inference.resampling.reweighting import WholeGroups
from jaxfecund.inference.thin_terms import thin_terms
from jaxfecund.inference.uncertainties import Draws, Percentiles, percentiles, spread, widening
from jaxfecund.models.groups import name_of
from jaxfecund.notes import Note, caution, merged, recorded, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import couples_as_units

_ENOUGH = 50  # replicates whose spread is known well enough to warn of


def bootstrap(
    estimate: Estimate, fit_data: FitData, n: int, seed: int, kind: str, workers: Workers, progress: bool | None
) -> Refits:
    """Replicate i is of imputation i mod m, and depends only on the seed and i."""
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
            parts.append(reweighting.refit_studies(*member, studies, count, own_seed, workers, progress))
        else:
            counts = reweighting.redrawn(*member, own_seed)
            parts.append(reweighting.refit_counts(*member, counts, count, workers, progress))
    order = np.argsort(np.concatenate([np.arange(k, n, m) for k in range(len(parts))]))
    joined = (np.concatenate([getattr(part, field.name) for part in parts])[order] for field in fields(Replicates))
    return Refits(estimate, fit_data, Replicates(*joined), seed, "parametric" if from_table else kind)


def _seed_of(seed: int, imputation: int) -> int:
    """A seed of its own for each imputation after the first."""
    return seed + imputation * 2**64


def acceleration(fit_data: FitData) -> np.ndarray:
    """By parameter, a sixth of the skewness of the sampling units' influence, which is centred within strata."""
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
    """Times its transpose, the covariance of the columns."""
    return np.linalg.qr(values - values.mean(0)).R.T / np.sqrt(max(len(values) - 1, 1))


class Replicated(Questions):
    """Many values of the parameters, from a bootstrap or a posterior, whose percentiles answer the questions."""

    params: pd.DataFrame

    def __len__(self) -> int:
        return len(self.params)

    def proportionality(self, term: Any) -> NoReturn:
        """Refused, since it is no function of the parameters."""
        raise ModelError(
            "Replicates and draws are of a model in which the effect is constant, so they say nothing of how it "
            "changes. Use the fit's own proportionality(), or resample or sample a model that has the term times "
            "log(cycle)."
        )


class Refits(Replicated):
    """Replicates of a fit. Every one keeps its row, whatever its status.

    They answer a fit's questions, with its own estimates and with percentile intervals.

    Attributes:
        params: a row for each replicate.
        loglik, status: a value for each replicate.
        seed: the seed of a bootstrap, which is drawn afresh if none was given.
        kind: how a bootstrap was drawn, "resample" or "parametric"; None for the user's own weights.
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
        self._estimate, cautions = _with_thin_terms(estimate, fit_data) if kind == "resample" else (estimate, ())
        if kind and len(self) >= _ENOUGH:
            cautions += narrow_caution(*members_of(estimate, fit_data)[0], self.se.to_numpy())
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
        """(replicates, parameters), with NaN for what counts in no interval."""
        members = [member for member, _ in members_of(self._estimate, self._fit_data)]
        usable = (self._states < NOT_IDENTIFIED) & ~self._estimate.fixed
        for member in members:
            usable &= True if member.thin is None else ~member.thin.parameters
        shifts = widening(np.array([member.reported for member in members]))[np.arange(len(self)) % len(members)]
        return np.where(usable, np.clip(self.params.to_numpy() + shifts, *self._estimate.bounds), np.nan)

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each parameter's finite values."""
        return pd.Series(spread(self._usable()), self._estimate.names, name="se")

    @property
    def _tested(self) -> Estimate:
        values = self._usable()
        whole = np.isfinite(values).all(0)
        factor = covariance_factor(np.where(whole, values, 0))
        return replace(self._estimate, cov_factor=factor, measured=whole & self._estimate.measured, pooling=None)

    def table(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """As a fit's, with the replicates' standard errors and intervals. A p-value inverts the percentile interval."""
        choice("method", method, ("percentile", "bca"))
        estimate, values = self._estimate, self._usable()
        # With clusters, percentiles are taken as much further out as t is than the normal (Hesterberg 2015).
        student = estimate.student(np.eye(len(estimate.names)))
        z = np.outer(student.quantile(level), [-1, 1])
        with recorded() as cautions:
            shares = self._corrected(values, z) if method == "bca" else ndtr(z)
        ends = np.array([percentiles(column, share) for column, share in zip(values.T, shares, strict=True)])
        tail = (np.minimum((values <= 0).sum(0), (values >= 0).sum(0)) + 1) / ((~np.isnan(values)).sum(0) + 1)
        p_values = student.p_value(ndtri(np.minimum(tail, 0.5))) if method == "percentile" else np.nan * tail
        result = parameter_tables.parameter_table(
            estimate, spread(values), parameter_tables.Limits(ends, np.full(len(ends), method), p_values)
        )
        return parameter_tables.with_record(result, estimate, level, [method if self.kind else "refits"], cautions)

    def conf_int(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """`lower` and `upper` for each parameter, by the "percentile" method or by "bca" (Efron 1987)."""
        return parameter_tables.only_limits(self.table(level, method))

    def _corrected(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The shares at which BCa takes its percentiles."""
        estimate, percentile = self._estimate, keyword("method", "percentile", flag="--bootstrap-method")
        if estimate.pooling is not None:
            raise ModelError(f"BCa corrects the replicates of one fit, not of several imputations. Use {percentile}.")
        estimate.model.info.require_independent("BCa", f"Use {percentile}.")
        # With discrete data a replicate may equal the estimate, which it does only to the solver's precision.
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
            unheld = self._states[own][kept] == NOT_IDENTIFIED
            draws.append(Draws(self._replicates.values[own][kept], unheld, self._counts(*member, k, kept)))
        return Percentiles(
            self._estimate,
            self._fit_data,
            level,
            draws,
            "bootstrap replicates" if self.kind else "refits with the given weights",
        )

    def _counts(self, estimate: Estimate, fit_data: FitData, k: int, kept: np.ndarray) -> reweighting.Counts:
        """The couples' counts in imputation k's replicates, which are drawn again only if an average needs them.

        A parametric bootstrap keeps the covariates as they are, so for an average they are resampled by themselves.
        """

        @cache
        def drawing() -> reweighting.Counts:
            if self.seed is None:
                return reweighting.reweighted(fit_data, self._weights)[0]
            if whole := WholeGroups.of(estimate.model.info, fit_data.cohort):
                return partial(whole.counts, _seed_of(self.seed, k))
            return reweighting.redrawn(estimate, fit_data, _seed_of(self.seed, k))

        return lambda rows: drawing()(kept[rows])


def _as_resampled(fit_data: FitData) -> FitData:
    """With whole groups as its clusters, if those are what the bootstrap draws."""
    whole = WholeGroups.of(fit_data.model.info, fit_data.cohort)
    return fit_data if whole is None else replace(fit_data, cohort=whole.as_clusters)


def _with_thin_terms(estimate: Estimate, fit_data: FitData) -> tuple[Estimate, tuple[Note, ...]]:
    """Resampling cannot measure what rests on two couples or groups, even where the fit's own covariance can."""
    if estimate.empirical:  # which has withheld them already
        return estimate, ()
    members = members_of(estimate, fit_data)
    found = [thin_terms(member, _as_resampled(data), empirical=True) for member, data in members]
    marked = tuple(replace(member, thin=thin) for (member, _), (thin, _) in zip(members, found, strict=True))
    cautions = tuple(note for note in merged([notes for _, notes in found]) if note.code == "withheld")
    if estimate.pooling is None:
        return marked[0], cautions
    return replace(estimate, pooling=replace(estimate.pooling, members=marked)), cautions
