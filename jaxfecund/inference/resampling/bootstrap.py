"""The results of refits, and intervals from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxfecund.data.attempts import couples_as_units
from jaxfecund.data.records import normal_quantile
from jaxfecund.engine.refits import Replicates
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.errors import ModelError, choice, listed_names
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData
from jaxfecund.inference.estimation.penalties import narrow_caution
from jaxfecund.inference.estimation.thin_terms import thin_caution
from jaxfecund.inference.pooling.members import members_of
from jaxfecund.inference.prediction import distributions, waits
from jaxfecund.inference.prediction.history import asked
from jaxfecund.inference.prediction.limits import PercentileLimits, percentiles
from jaxfecund.inference.prediction.newdata import couples_of
from jaxfecund.inference.prediction.predictions import Question
from jaxfecund.inference.prediction.quantities import labelled
from jaxfecund.notes import warn

_ENOUGH = 50  # replicates whose spread is known well enough to warn of


def acceleration(fit_data: FitData) -> np.ndarray:
    """By parameter, a sixth of the skewness of the sampling units' influence, which is centred within strata."""
    cohort = fit_data.cohort
    survey = cohort.survey or (couples_as_units(cohort) if cohort.repeated else None)
    influence, size = fit_data.influence @ fit_data.solution.cov_factor.T, cohort.counts
    if survey is not None:
        totals, size = np.zeros((len(survey.size), influence.shape[1])), survey.size
        np.add.at(totals, survey.unit, influence * cohort.counts[:, None] if survey.clustered else influence)
        sums = np.zeros((survey.stratum.max() + 1, influence.shape[1]))
        np.add.at(sums, survey.stratum, totals * size[:, None])
        influence = totals - (sums / np.maximum(np.bincount(survey.stratum, size), 1)[:, None])[survey.stratum]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(size @ influence**3 / (6 * (size @ influence**2) ** 1.5))


class Refits:
    """Replicates of a fit. Every one keeps its row, whatever its status.

    Attributes:
        params: a row for each replicate.
        loglik, status: a value for each replicate.
        seed: the seed of a bootstrap, which is drawn afresh if none was given.
        kind: how a bootstrap was drawn, "resample" or "parametric"; None for the user's own weights.
    """

    def __init__(
        self,
        estimate: Estimate,
        fit_data: FitData,
        replicates: Replicates,
        seed: int | None = None,
        kind: str | None = None,
    ) -> None:
        self._estimate, self._fit_data, self._replicates = estimate, fit_data, replicates
        self.seed, self.kind = seed, kind
        index = pd.RangeIndex(len(replicates.loglik), name="replicate")
        self._states = np.where(estimate.fixed & (replicates.states < NOT_CONVERGED), 0, replicates.states)
        ranks = self._states.max(1)
        estimate.model._settle(estimate.names, replicates.values, replicates.reported, estimate.fixed)
        reported = np.where(estimate.fixed, estimate.values, replicates.reported)
        self.params = pd.DataFrame(reported, index, estimate.names)
        self.loglik = pd.Series(replicates.loglik, index, name="loglik")
        self.status = pd.Series(np.array([status.value for status in STATUSES], object)[ranks], index, name="status")
        first, its_data = members_of(estimate, fit_data)[0]
        cautions = list(thin_caution(first, its_data.cohort, "The replicates' standard errors"))
        if estimate.penalty is not None and kind and len(ranks) >= _ENOUGH:
            cautions += narrow_caution(first, its_data, self.se.to_numpy(), "The replicates' standard errors")
        if ranks.any():
            counts = np.bincount(ranks)
            kinds = ", ".join(f"{counts[rank]:,} {STATUSES[rank]}" for rank in np.flatnonzero(counts) if rank)
            names = [estimate.names[k] for k in np.flatnonzero(self._states[ranks < NOT_CONVERGED].any(0))]
            where = f", in {listed_names(names)}" if names else ""
            cautions.append(
                f"Of {len(ranks):,} replicates, {kinds}{where}. Boundary and infinite values count in intervals, and "
                "finite ones in se; values that are not identified or not converged count in neither."
            )
        if cautions:
            warn(" ".join(cautions))

    def __len__(self) -> int:
        return len(self.params)

    def __repr__(self) -> str:
        return f"<Refits: {len(self):,} replicates of {len(self._estimate.names)} parameters>"

    def _usable(self) -> np.ndarray:
        return np.where((self._states < NOT_IDENTIFIED) & ~self._estimate.fixed, self.params.to_numpy(), np.nan)

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each parameter's finite values."""
        values = self._usable()
        return (
            pd.DataFrame(np.where(np.isfinite(values), values, np.nan), columns=self._estimate.names).std().rename("se")
        )

    def conf_int(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """`lower` and `upper` for each parameter, by the "percentile" method or by "bca" (Efron 1987)."""
        choice("method", method, ("percentile", "bca"))
        z, values = normal_quantile(level) * np.array([-1, 1]), self._usable()
        shares = np.tile(ndtr(z), (values.shape[1], 1))
        if method == "bca":
            shares = self._corrected(values, z)
        ends = [percentiles(column, share) for column, share in zip(values.T, shares, strict=True)]
        return pd.DataFrame(ends, pd.Index(self._estimate.names, name="parameter"), ["lower", "upper"])

    def _corrected(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The shares at which BCa takes its percentiles."""
        estimate = self._estimate
        # With discrete data a replicate may equal the estimate, which it does only to the solver's precision.
        tie = 1e-3 * np.nan_to_num(self.se.to_numpy())
        with np.errstate(divide="ignore", invalid="ignore"):
            below = ((values < estimate.reported - tie).sum(0) + (values <= estimate.reported + tie).sum(0)) / 2
            bias, skew = ndtri(below / (~np.isnan(values)).sum(0))[:, None], acceleration(self._fit_data)[:, None]
            shares = ndtr(bias + (bias + z) / np.maximum(1 - skew * (bias + z), 1e-9))
        lost = ~estimate.measured | ~np.isfinite(bias[:, 0])
        if names := [repr(estimate.names[k]) for k in np.flatnonzero(lost & ~estimate.fixed)]:
            warn(
                f"There is no BCa interval for {', '.join(names)}: it needs an estimate with a standard error, and "
                "replicates on both sides of it. Use method='percentile'."
            )
        return np.where(lost[:, None], np.nan, shares)

    def predict(
        self,
        newdata: Any = None,
        cycles: Any = None,
        *,
        kind: str = "cumulative",
        after: float = 0,
        level: float = 0.95,
        history: Any = None,
    ) -> pd.DataFrame:
        """As `Fit.predict`: the full fit's estimate, with the percentile interval of the replicates' predictions."""
        if history is None:
            question = Question.of(self._estimate, cycles, kind, after)
            frame, couples = couples_of(question.subject(self._estimate), newdata, self._fit_data.cohort)
        else:
            question, frame, couples = asked(self._estimate, history, newdata, cycles, kind, after)
        imagined = question.imagined(couples)
        results = self._limits(level)(
            question.scale, lambda estimate, points: question.answer(estimate, imagined, points, len(points) > 1)
        )
        return labelled(question.labels(frame), dict(zip(("estimate", "lower", "upper"), results, strict=True)))

    def waiting_time(
        self, newdata: Any = None, statistic: str | float = "median", *, after: float = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """As `Fit.waiting_time`, with percentile intervals. A replicate whose wait is infinite counts in them."""
        return waits.waiting_time(self._limits(level), self._fit_data.cohort, newdata, statistic, after)

    def distribution(self, newdata: Any = None, *, after: float = 0, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.distribution`, with `mean_lower`, `mean_upper`, `sd_lower` and `sd_upper` by percentiles."""
        return distributions.with_limits(self._limits(level), self._fit_data.cohort, newdata, after)

    def _limits(self, level: float) -> PercentileLimits:
        usable = self._states.max(1) < NOT_CONVERGED
        if not usable.any():
            raise ModelError("No replicate converged, so there is nothing to predict from.")
        unheld = self._states[usable] == NOT_IDENTIFIED
        return PercentileLimits(self._estimate, level, self._replicates.values[usable], unheld, np.flatnonzero(usable))
