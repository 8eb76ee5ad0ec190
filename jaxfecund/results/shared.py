"""What a fit and a pooled fit both offer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfecund.engine.devices import Workers
from jaxfecund.errors import Status, choice
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.given import study_facts
from jaxfecund.inference.intervals import linearity, tables
from jaxfecund.inference.progress import check_count, check_seed
from jaxfecund.inference.questions import Questions
from jaxfecund.inference.uncertainties import Uncertainty, uncertainty_of
from jaxfecund.models.base import Model
from jaxfecund.output.summaries import Summary, summarise
from jaxfecund.study.cohort import Cohort

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxfecund.inference.resampling.bootstrap import Refits
    from jaxfecund.results.validation import Validation


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names, name="parameter")


class Estimated(Questions):
    """A method belongs here only if the functions beneath it pool over imputations."""

    def __init__(self, estimate: Estimate, fit_data: FitData | None = None) -> None:
        self._estimate, self._fit_data = estimate, fit_data

    def _uncertainty(self, level: float) -> Uncertainty:
        return uncertainty_of(self._estimate, self._fit_data, level)

    def _workers(self, devices: Any) -> Workers:
        """Those of a `devices=` argument, which by default are the ones that made the fit."""
        return self._fit_data.workers if devices is None and self._fit_data else Workers.of(devices)

    @property
    def _cohort(self) -> Cohort | None:
        return None if self._fit_data is None else self._fit_data.cohort

    @property
    def _index(self) -> pd.Index:
        return _index_of(tuple(self._estimate.names)).view()

    @property
    def model(self) -> Model:
        return self._estimate.model

    @property
    def params(self) -> pd.Series:
        """The estimates; ±inf for one that runs away, or that stands for a probability of 0 or 1."""
        params = pd.Series(self._estimate.reported, self._index, name="estimate", copy=True)
        params.attrs = study_facts(self._estimate.structure)
        return params

    @property
    def se(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed, on a bound, infinite or not identified."""
        return pd.Series(self._estimate.se, self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        root, measured = self._estimate.cov_factor, self._estimate.measured
        return pd.DataFrame(np.where(np.outer(measured, measured), root @ root.T, np.nan), self._index, self._index)

    @property
    def n_couples(self) -> float:
        return self._estimate.n_couples

    @property
    def n_cycles(self) -> float:
        """At risk under this model; 0 for current durations, and for a saved fit that does not say."""
        return self._estimate.n_cycles

    @property
    def n_attempts(self) -> float:
        return self._estimate.attempts or self.n_couples

    @property
    def n_events(self) -> float:
        return self._estimate.n_events

    @property
    def status(self) -> Status:
        """The worst of the parameters' states. It equals its string."""
        return self._estimate.status

    def table(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """By parameter: estimate, se, interval, p-value and state, any ratio, and the `method` of its interval."""
        fit_data = self._data("A profile interval") if method == "profile" else self._fit_data
        return tables.table(self._estimate, fit_data, level, method=method)

    def conf_int(self, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """`lower` and `upper`: by default Wald's or t's, but by profile likelihood where those would mislead.

        "wald" takes the profile only for an estimate that is on a bound or infinite, and "profile" takes it for all.
        Otherwise the levels of a long baseline are passed over if dozens of them would need one.
        """
        return tables.only_limits(self.table(level, method))

    @property
    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots, the outer ones too, under its term. The name of its column also finds them."""
        return linearity.Knots(self._estimate.structure)

    def moments(self, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """By `cycle` k, the chance of failing k times, which is the kth moment of 1 - fecundability.

        `fitted` is the model's for the study's couples, and `observed` is the life table's, with its `lower` and
        `upper`. `by` names the groups: by default those of the model's one covariate, if it has few values.
        """
        from jaxfecund.descriptive.observed import moments

        return moments(self._estimate, self._data("moments"), by, level)

    def bootstrap(
        self,
        n: int,
        *,
        seed: int | None = None,
        kind: str = "resample",
        devices: Any = None,
        progress: bool | None = None,
    ) -> Refits:
        """Refit `n` replicates, of which number i is drawn from (seed, i).

        "resample" draws couples, or clusters within strata; "parametric" draws new outcomes from the fit. A table's
        events are always drawn from the fit. Imputations take the replicates in turn.
        `progress` shows a bar: by default on a terminal or in a notebook.
        """
        from jaxfecund.inference.resampling.bootstrap import bootstrap

        choice("kind", kind, ("resample", "parametric"))
        fit_data, workers = self._data("The bootstrap"), self._workers(devices)
        return bootstrap(
            self._estimate, fit_data, check_count("n", n), check_seed(seed, workers), kind, workers, progress
        )

    def plot(self, kind: str | None = None, /, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the fit. The manual's page on output has each kind's options.

        The kinds are "cumulative", "survival", "hazard", "distribution", "days", "forest", "dose_response",
        "incidence", "calibration", "standardized", "profile" and "bootstrap".
        """
        from jaxfecund.output.plots import plot

        # The plot's kind may be given by name too. After a positional one, `kind=` is the kind of prediction.
        kind = options.pop("kind", "cumulative") if kind is None else kind
        return plot(self._estimate, self._fit_data, kind, ax, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        refits: Refits | None = None,
        method: str = "percentile",
        level: float = 0.95,
        validation: Validation | None = None,
    ) -> None:
        """Write one self-contained HTML file: the study, the table, plots, checks and a methods paragraph.

        `refits` adds a bootstrap, with intervals by the "percentile" or "bca" `method`. `validation` is from
        `validate` or `jf.cross_validate`; without it, a model with covariates is scored on its own couples.
        """
        from jaxfecund.output.reports.fit import write_report

        contents: dict[str, Any] = {"level": level, "refits": refits, "method": method, "validation": validation}
        write_report(self._estimate, self._fit_data, self.summary(level), path, **contents)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with no couple's data in it, for `jf.load`."""
        from jaxfecund.output.saved import write_fit

        write_fit(self._estimate, self._fit_data, path)

    def summary(self, level: float = 0.95) -> Summary:
        """The table, with the study, the assumptions and the status in words. It waits on no slow profiles."""
        table = tables.table(self._estimate, self._fit_data, level, asked=False)
        return summarise(self._estimate, table, level, self._criteria)

    @property
    def _criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        return np.nan, np.nan
