"""The questions that a fit, a pooled fit and a bootstrap all answer. They differ only in their `Uncertainty`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfecund.errors import ModelError
from jaxfecund.inference import parameter_tables, pure
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.prediction import (
    contrasts,
    distributions,
    predictions,
    standardization,
    waits,
)
from jaxfecund.inference.prediction import history as histories
from jaxfecund.inference.uncertainties import FTest, Uncertainty
from jaxfecund.quantiles import ChiSquareTest
from jaxfecund.study.study import Study


class Questions(ABC):
    _estimate: Estimate
    _fit_data: FitData | None

    @abstractmethod
    def _uncertainty(self, level: float) -> Uncertainty: ...

    @property
    def _tested(self) -> Estimate:
        """With the covariance that a Wald test takes."""
        return self._estimate

    def _data(self, what: str) -> FitData:
        if self._fit_data is None:
            raise ModelError(
                f"{what} needs the data, and this fit has none. Open a saved one with jf.load(path, study=...)."
            )
        return self._fit_data

    def wald_test(self, term: str | Sequence[str], *, nonlinear: bool = False) -> ChiSquareTest | FTest:
        """Test that all of a term's parameters, or all those in a list, are 0. A column names its term.

        With `nonlinear`, test that the term's curve is a straight line. With clusters the test is by F and, over
        imputations, by the F statistic known as D1. A bootstrap takes the covariance of its replicates.
        """
        return (parameter_tables.nonlinearity_test if nonlinear else parameter_tables.wald_test)(self._tested, term)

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
        """Predict a probability, with its confidence limits, for each row of `newdata` and each cycle.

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
            return histories.predict(self._uncertainty(level), history, newdata, cycles, kind, after)
        return predictions.predict(self._uncertainty(level), newdata, cycles, kind, after)

    def predict_days(self, newdata: Any = None, cycles: Any = 1, *, level: float = 0.95) -> pd.DataFrame:
        """By day, the chance of conceiving in a cycle when it, and each before it, had one act on that day.

        In `GammaFrailty` an act multiplies the rate, so an infertile day has the baseline chance, and not 0. The
        result's `attrs["notes"]` says so.
        """
        return predictions.predict_days(self._uncertainty(level), newdata, cycles)

    def contrast(self, newdata: Any, *, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """Each row's ratio to a reference row, in the model's `measure`. Covariates that cancel may be left out."""
        return contrasts.contrast(self._uncertainty(level), newdata, reference)

    def standardize(
        self,
        settings: Any = None,
        *,
        change: Mapping[str, Mapping[str, Any]] | None = None,
        by: str | Sequence[str] | None = None,
        cycles: Any = None,
        kind: str = "cumulative",
        after: float = 0,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predictions averaged over the couples' first rows, with some covariates set or changed.

        Each row also has its `difference` from and `ratio` to the first in its group, with intervals.

        Args:
            settings: values to give all the couples, as in {"smoker": [0, 1]}.
            change: scenarios by name, as in {"halved": {"pfos": "pfos / 2"}}. Each expression reads the couple's own
                observed values. Every setting has a row for the `scenario` "observed", and then one for each of these.
            by: columns or expressions, within whose groups to average.
        """
        self._data("standardize")
        return standardization.standardize(self._uncertainty(level), settings, cycles, kind, after, change, by)

    def interaction(self, first: Any, second: Any, *, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """How two exposures act together, as in ({"smoker": 1}, {"obese": 1}, reference={"smoker": 0, "obese": 0}).

        The rows `first`, `second` and `both` are ratios to the reference, of first-cycle chances that are standardized
        over the study's couples. With no interaction, `ratio_of_ratios` is 1 on the multiplicative scale, and `reri`,
        the relative excess risk due to interaction, is 0 on the additive one.
        """
        self._data("interaction")
        return contrasts.interaction(self._uncertainty(level), first, second, reference)

    def waiting_time(
        self, newdata: Any = None, statistic: str | float = "median", *, after: float = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """The further cycles to conception once `after` have failed: `estimate`, `lower` and `upper`.

        `statistic` is "median", a probability for that quantile, "mean" or "sd". A wait that does not exist is
        infinite, and one past the cycles that the model speaks for is NaN; `attrs["notes"]` then says why.
        """
        return waits.waiting_time(self._uncertainty(level), newdata, statistic, after)

    def distribution(self, newdata: Any = None, *, after: float = 0, level: float = 0.95) -> pd.DataFrame:
        """The `mean` and `sd` of fecundability among the fertile, with their limits, and the family's usual parameters.

        They are those of the first cycle or, among couples who have failed `after` cycles, of the next.
        """
        return distributions.distribution(self._uncertainty(level), newdata, after)

    def delta(self, function: Callable[..., Any], *, level: float = 0.95) -> pure.Delta | pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` of a JAX function of the parameters' dict; several give a row each."""
        return pure.delta(self._uncertainty(level), function)
