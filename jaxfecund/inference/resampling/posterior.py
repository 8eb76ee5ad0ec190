"""`jf.from_draws`: tables and predictions from posterior draws that the user's own sampler made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, listed_names
from jaxfecund.inference import parameter_tables
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.given import given_values
from jaxfecund.inference.prediction.predictions import with_fit_record
from jaxfecund.inference.resampling.bootstrap import Replicated, covariance_factor
from jaxfecund.inference.uncertainties import Draws, Percentiles, percentiles
from jaxfecund.models.without_data import blank_assembly
from jaxfecund.notes import caution, warn

_FEWEST = 40  # the fewest draws of which one lies in each tail of a 95% interval
_PSEUDO = caution(
    "pseudo_posterior",
    "The study has weights, clusters or strata, which the spread of a posterior ignores unless its sampler allows for "
    "them. Compare the intervals with the fit's own.",
    paper="Credible intervals allow for the study's weights, clusters or strata only as far as the sampler did.",
)


@dataclass(frozen=True, eq=False)
class Credible(Percentiles):
    """The median and the central percentiles of a quantity's posterior draws."""

    @property
    def method(self) -> str:
        return f"{super().method}, and estimates are their medians"

    def _centre(self, fitted: np.ndarray, replicated: np.ndarray) -> np.ndarray:
        return np.array([percentiles(column, np.array([0.5]))[0] for column in replicated.T])


class Posterior(Replicated):
    """Posterior draws, from `jf.from_draws`. Each answer is a posterior median, with a central credible interval.

    Attributes:
        params: a row for each draw.
    """

    def __init__(self, estimate: Estimate, fit_data: FitData | None, draws: Any) -> None:
        points = _checked(draws, estimate)
        self.params = pd.DataFrame(points, pd.RangeIndex(len(points), name="draw"), estimate.names, copy=True)
        self._points, self._fit_data, self._estimate = points, fit_data, _summarised(estimate, points)
        warn(*self._estimate.warnings)

    def __repr__(self) -> str:
        return f"<Posterior: {len(self):,} draws of {len(self._estimate.names)} parameters>"

    @property
    def se(self) -> pd.Series:
        """The posterior standard deviations."""
        return pd.Series(self._estimate.se, self._estimate.names, name="se")

    @property
    def _tested(self) -> Estimate:
        return replace(self._estimate, pooling=None)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.table`, with each parameter's posterior median, SD and credible interval, and with no p-value."""
        estimate, method = self._estimate, self._uncertainty(level).method
        ends = np.where(estimate.fixed, np.nan, np.quantile(self._points, [(1 - level) / 2, (1 + level) / 2], axis=0)).T
        limits = parameter_tables.Limits(ends, np.full(len(ends), "percentile"), np.full(len(ends), np.nan))
        table = parameter_tables.parameter_table(estimate, estimate.se, limits).drop(columns=["p_value", "state"])
        return with_fit_record(estimate, table, "table", parameter_tables.columns_of(estimate), level, method, ())

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """`lower` and `upper` of each parameter's central credible interval."""
        return parameter_tables.only_limits(self.table(level))

    def _uncertainty(self, level: float) -> Credible:
        """The couples are not resampled for an average. With imputations, the draws are dealt among them in turn."""
        members = members_of(self._estimate, self._fit_data)
        draws = [_unresampled(self._points[k :: len(members)], data) for k, (_, data) in enumerate(members)]
        return Credible(self._estimate, self._fit_data, level, draws, "posterior draws")


def _unresampled(points: np.ndarray, fit_data: FitData | None) -> Draws:
    counts = np.zeros(0) if fit_data is None else fit_data.cohort.couples.counts
    return Draws(points, np.zeros(points.shape, bool), lambda rows: np.tile(counts, (len(rows), 1)))


def _summarised(fitted: Estimate, points: np.ndarray) -> Estimate:
    """Make an `Estimate` with the fit's model, knots and levels, but with values and covariance from the draws."""
    varied, pooling = np.ptp(points, axis=0) > 0, fitted.pooling
    return Estimate(
        fitted.model,
        fitted.structure,
        fitted.parameters,
        values=np.where(varied, points.mean(0), points[0]),  # Unlike the medians, the means keep any linear limit.
        reported=np.median(points, axis=0),
        states=np.zeros(len(varied), int),
        fixed=~varied,
        measured=varied,
        cov_factor=covariance_factor(np.where(varied, points, 0)),
        null_directions=np.zeros((len(varied), 0)),
        covariance="posterior",
        design=fitted.design,
        notes=fitted.notes,
        warnings=(_PSEUDO,) if fitted.pseudo else (),
        workers=fitted.workers,
        titles=fitted.titles,
        pooling=pooling and replace(pooling, members=tuple(_summarised(it, points) for it in pooling.members)),
    )


def _checked(draws: Any, estimate: Estimate) -> np.ndarray:
    """Check the user's draws, and return them as (draws, parameters). A fixed parameter may be left out."""
    if not isinstance(draws, pd.DataFrame | Mapping):
        raise DataError(
            f"The draws must be a data frame with a column for each parameter, and not a {type(draws).__name__}. Name "
            "an array's columns with pd.DataFrame(draws, columns=fit.params.index)."
        )
    given = list(draws.keys())
    if missing := [name for name in estimate.names if name not in given and name not in estimate.held]:
        raise DataError(f"The draws have no column {listed_names(missing)}. Name the columns as in fit.params.")
    columns = {name: _numbers(name, draws[name], given.count(name)) for name in estimate.names if name in given}
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1:
        raise DataError("Every parameter needs the same number of draws.")
    if (count := lengths.pop()) < _FEWEST:
        raise DataError(
            f"An interval needs at least {_FEWEST} draws, a row each, and thousands are better. Got {count}."
        )
    points = np.column_stack([columns.get(name, np.full(count, estimate.held.get(name))) for name in estimate.names])
    assembly, _ = blank_assembly(estimate.model, estimate.structure)
    try:
        for extreme in (points.min(0), points.max(0)):
            given_values("a draw", dict(zip(estimate.names, extreme, strict=True)), assembly)
    except ModelError as error:
        raise DataError(
            f"Among the draws, {error} Give them on the scale of fit.params, and not the sampler's."
        ) from None
    return np.clip(points, *estimate.bounds)


def _numbers(name: str, column: Any, copies: int) -> np.ndarray:
    """One parameter's draws. An array with an axis for the chains is laid end to end."""
    if copies > 1:
        raise DataError(f"The draws have {copies} columns called {name!r}. Keep one.")
    try:
        numbers = np.asarray(column, float).ravel()
    except (TypeError, ValueError):
        raise DataError(f"The draws of {name!r} are not all numbers.") from None
    if bad := (~np.isfinite(numbers)).sum():
        raise DataError(f"Of the draws of {name!r}, {bad:,} are missing or infinite. Check the sampler's run.")
    return numbers
