"""What a fit and a pooled fit both offer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.labelling import labelled_attrs
from jaxfecund.data.records import ChiSquareTest
from jaxfecund.data.study import Study
from jaxfecund.engine.devices import Workers
from jaxfecund.errors import ModelError, Status, choice
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.given import study_facts
from jaxfecund.inference.intervals import linearity, tables
from jaxfecund.inference.pooling.rubin import FTest
from jaxfecund.inference.prediction import contrasts, distributions, predictions, standardization, waits
from jaxfecund.inference.prediction.history import predict_from
from jaxfecund.inference.prediction.limits import DeltaLimits
from jaxfecund.inference.prediction.quantities import Quantities
from jaxfecund.inference.progress import check_count, check_seed
from jaxfecund.models.base import Model
from jaxfecund.output.summaries import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxfecund.inference.resampling.bootstrap import Refits
    from jaxfecund.results.validation import Validation


@lru_cache(maxsize=16)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names, name="parameter")


class Estimated:
    """A method belongs here only if the functions beneath it pool over imputations."""

    def __init__(self, estimate: Estimate, fit_data: FitData | None = None) -> None:
        self._estimate, self._fit_data = estimate, fit_data

    def _data(self, what: str) -> FitData:
        if self._fit_data is None:
            raise ModelError(
                f"{what} needs the data, and this fit has none. Open a saved one with jf.load(path, study=...)."
            )
        return self._fit_data

    def _frame(self, quantities: Quantities, level: float) -> pd.DataFrame:
        """With the file's labels, for `jf.export`."""
        table, estimate = quantities.frame(level), self._estimate
        study = None if self._fit_data is None else self._fit_data.study
        table.attrs |= labelled_attrs(estimate.titles, estimate.structure.meanings, study)
        return table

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

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """By parameter: estimate, se, interval, Wald p-value and state, and the ratio of a term that has one."""
        return tables.table(self._estimate, self._fit_data, level)

    def conf_int(self, level: float = 0.95, method: str = "wald") -> pd.DataFrame:
        """`lower` and `upper`, by "wald" or "profile". A boundary or infinite parameter gets a profile.

        With "wald", as in `table`, the levels of a long baseline are passed over if dozens of them would need one.
        """
        fit_data = self._data("A profile interval") if method == "profile" else self._fit_data
        return pd.DataFrame(tables.limits(self._estimate, fit_data, level, method), self._index, ["lower", "upper"])

    def wald_test(self, term: str | Sequence[str], *, nonlinear: bool = False) -> ChiSquareTest | FTest:
        """Test that all of a term's parameters, or all those in a list, are 0. A column names its term.

        With `nonlinear`, test that the term's curve is a straight line. Over imputations the test is by the F
        statistic known as D1.
        """
        return (linearity.nonlinearity_test if nonlinear else tables.wald_test)(self._estimate, term)

    @property
    def knots(self) -> dict[str, list[float]]:
        """Each spline's knots, the outer ones too, under its term. The name of its column also finds them."""
        return linearity.Knots(self._estimate.structure)

    def predict(
        self,
        newdata: Any = None,
        cycles: Any = None,
        *,
        kind: str = "cumulative",
        after: float = 0,
        level: float = 0.95,
        history: Study | None = None,
    ) -> pd.DataFrame:
        """For each row of `newdata` and each cycle: `estimate`, `lower` and `upper`.

        Args:
            newdata: covariates, which stay the same in every cycle; `cycle` moves on by itself. A diary's variable
                takes a list, one value a day.
            cycles: counted from the start of trying; by default the next 12.
            kind: "cumulative", the chance of conceiving by then; "survival"; "hazard"; or "sterile", the chance of
                being sterile for a couple who has not conceived by then. Under `jf.Exits` these are the chances if
                nobody left; "incidence" allows for leaving, and "incidence[reason]" is the chance of that exit.
            after: the number of cycles that have already failed.
            history: the couples' own past cycles and attempts. `newdata` then has a row for each couple, in order of
                first appearance, for the cycles to come; by default its last row at risk goes on. `cycles` count from
                the start of the current attempt, or of the next if the last ended in a conception.
        """
        if history is not None:
            return predict_from(self._estimate, history, newdata, cycles, kind, after).frame(level)
        return self._frame(predictions.predict(self._estimate, self._cohort, newdata, cycles, kind, after), level)

    def predict_days(self, newdata: Any = None, cycles: Any = 1, *, level: float = 0.95) -> pd.DataFrame:
        """By day, the chance of conceiving in a cycle when it, and each before it, had one act on that day.

        In `GammaFrailty` an act multiplies the rate, so an infertile day has the baseline chance, and not 0. The
        result's `attrs["notes"]` says so.
        """
        days = self._frame(predictions.predict_days(self._estimate, newdata, cycles), level)
        days.attrs["notes"] = tuple(self.model._day_notes())
        return days

    def contrast(self, newdata: Any, *, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """Each row's ratio to a reference row, in the model's `measure`. Covariates that cancel may be left out."""
        return self._frame(contrasts.contrast(self._estimate, newdata, reference), level)

    def standardize(
        self, settings: Any, *, cycles: Any = None, kind: str = "cumulative", after: float = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """Predictions averaged over the couples' first rows, with some covariates set, as in {"smoker": [0, 1]}.

        Each setting also has its `difference` from and `ratio` to the first, with intervals.
        """
        fit_data = self._data("standardize")
        return self._frame(standardization.standardize(self._estimate, fit_data, settings, cycles, kind, after), level)

    def waiting_time(
        self, newdata: Any = None, statistic: str | float = "median", *, after: float = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """The further cycles to conception once `after` have failed: `estimate`, `lower` and `upper`.

        `statistic` is "median", a probability for that quantile, "mean" or "sd". A wait that does not exist is
        infinite, and one past the cycles that the model speaks for is NaN; `attrs["notes"]` then says why.
        """
        return waits.waiting_time(DeltaLimits(self._estimate, level), self._cohort, newdata, statistic, after)

    def distribution(self, newdata: Any = None, *, after: float = 0) -> pd.DataFrame:
        """The `mean` and `sd` of fecundability among the fertile, and the family's usual parameters.

        They are those of the first cycle or, among couples who have failed `after` cycles, of the next.
        """
        if self._estimate.pooling is not None:
            pooled = distributions.with_limits(DeltaLimits(self._estimate, 0.95), self._cohort, newdata, after)
            return pooled.drop(columns=["mean_lower", "mean_upper", "sd_lower", "sd_upper"])
        return distributions.distribution(self._estimate, self._cohort, newdata, after)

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
        from jaxfecund.inference.resampling.bootstrap import Refits
        from jaxfecund.inference.resampling.drawing import drawn
        from jaxfecund.inference.resampling.pooled import PooledRefits, drawn_in_turn

        choice("kind", kind, ("resample", "parametric"))
        estimate, fit_data, workers = self._estimate, self._data("The bootstrap"), Workers.of(devices)
        n, seed = check_count("n", n), check_seed(seed, workers)
        draw, result = (drawn, Refits) if estimate.pooling is None else (drawn_in_turn, PooledRefits)
        replicates = draw(estimate, fit_data, n, seed, kind, workers, progress)
        return result(estimate, fit_data, replicates, seed, "parametric" if fit_data.cohort.layout == "table" else kind)

    def plot(self, kind: str = "cumulative", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the fit. The manual's page on output has each kind's options.

        The kinds are "cumulative", "survival", "hazard", "distribution", "days", "forest", "dose_response",
        "incidence", "calibration", "standardized", "profile" and "bootstrap".
        """
        from jaxfecund.output.plots import plot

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
        from jaxfecund.output.reports import Contents, write_report

        contents = Contents(level, refits, method, validation=validation)
        write_report(self._estimate, self._fit_data, self.summary(level), path, contents)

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
