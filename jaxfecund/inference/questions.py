"""The tests and predictions that fits, pooled fits, bootstraps and posteriors share.

Those classes differ only in how they find an interval, which each states by the `Uncertainty` that it supplies.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxfecund.errors import ModelError
from jaxfecund.inference import parameter_tables, pure
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.prediction import contrasts, distributions, predictions, standardization, waits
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
        """The estimate, with the covariance that `wald_test` should use."""
        return self._estimate

    def _data(self, what: str) -> FitData:
        """Return the fit's data or, if it has none, refuse `what` was asked for."""
        if self._fit_data is None:
            raise ModelError(
                f"{what} needs the data, and this fit has none. Open a saved one with jf.load(path, study=...)."
            )
        return self._fit_data

    def wald_test(self, term: str | Sequence[str], *, nonlinear: bool = False) -> ChiSquareTest | FTest:
        """Test that all the parameters of a term are 0.

        With clusters the statistic is the F of Hotelling's T-squared (Korn and Graubard 1990), and over imputations it
        is the F statistic D1 (Li, Raghunathan and Rubin 1991). A bootstrap uses the covariance of its replicates. A
        null value on a bound, such as a variance of 0, is refused; use `jf.lr_test` for that.

        Args:
            term: a term such as "C(parity)" or "age:smoker", a parameter, or a list of those. A column's name finds its
                term however that is coded, so "age" tests all of `rcs(age, 4)`.
            nonlinear: whether to test instead that the term's curve is a straight line. A spline of log(x) is compared
                with a line in log(x).

        Returns:
            A record with `statistic`, `df` and `p_value`, and for an F test also `denominator_df`.

        Example:
            >>> test = fit.wald_test("smoker")
            >>> round(test.statistic, 1), test.df, round(test.p_value, 4)
            (12.6, 1, 0.0004)
        """
        if nonlinear:
            return parameter_tables.nonlinearity_test(self._tested, term)
        return parameter_tables.wald_test(self._tested, term)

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
        """Predict the chance of conceiving, or a related probability, for given covariates and cycles.

        A fit's intervals are by the delta method, on the complementary log-log scale or, for "sterile", the logit. A
        prediction that depends on an infinite or unidentified parameter has no interval.

        Under `(1 | clinic)`, a named clinic's effect is averaged over a normal distribution with its estimate and
        standard error, and an unseen clinic is refused. Bootstraps and `jf.from_params` predict only for a new clinic.
        Value labels in new data are matched to the study's, and a column for the cycle is not used, with a warning.

        A history is refused if a couple's clinic changes in it, or if it has a conception and the model has no
        likelihood for repeated attempts. A model whose covariates must stay the same refuses `newdata` that changes
        them.

        Args:
            newdata: the covariates, as a dict, a data frame or a path, with a row for each couple. They stay the same
                in every cycle, except that `cycle` advances by itself. A diary's variable takes a list with a value for
                each day. Under `(1 | clinic)` the prediction is for a new clinic, unless a column names one. By
                default, the study's own combinations of covariates, if there are at most 24.
            cycles: one or more cycles, counted from the start of trying. By default, the next 12.
            kind: "cumulative" is the chance of conceiving by the cycle, "survival" that of not doing so, and "hazard"
                that of conceiving in it after failing until then. "sterile" is the chance that a couple who has not
                conceived by then is sterile. Under `jf.Exits` these are the chances if nobody left; "incidence" is the
                chance of conceiving before leaving, and "incidence[reason]" that of leaving for that reason.
            after: the number of cycles that have already failed.
            level: the confidence level.
            history: a prospective `Study` of the couples' own past cycles and attempts, on which the prediction is
                conditioned. `newdata` then has a row for each couple, matched by identifier or in order of first
                appearance, and describes the cycles to come. By default a couple's last row at risk goes on, but
                intercourse must be given. `cycles` count from the start of the current attempt, or of the next if the
                last ended in a conception.

        Returns:
            A data frame with the columns of `newdata`, and `cycle`, `estimate`, `lower` and `upper`.

        Example:
            >>> fit.predict({"smoker": [0, 1]}, cycles=6).round(2)
               smoker  cycle  estimate  lower  upper
            0       0      6      0.90   0.88   0.92
            1       1      6      0.79   0.72   0.85
        """
        if history is not None:
            return histories.predict(self._uncertainty(level), history, newdata, cycles, kind, after)
        return predictions.predict(self._uncertainty(level), newdata, cycles, kind, after)

    def predict_days(self, newdata: Any = None, cycles: Any = 1, *, level: float = 0.95) -> pd.DataFrame:
        """Predict the chance of conceiving from a single act of intercourse on each day of the cycle.

        The model must be `DaySpecific`, or `GammaFrailty` with `days`. In `GammaFrailty` an act multiplies the rate, so
        an infertile day has the baseline chance and not 0, as the result's `attrs["notes"]` says.

        Args:
            newdata: the covariates other than intercourse, as in `predict`.
            cycles: one or more cycles. Each earlier cycle is taken to have failed, with one act on the same day.
            level: the confidence level.

        Returns:
            A data frame with the columns of `newdata`, and `day`, `cycle`, `estimate`, `lower` and `upper`.

        Example:
            >>> rows = {"early": [1, 1, 0, 0], "late": [0, 0, 1, 1], "time": [1] * 4, "event": [1, 0, 1, 0]}
            >>> acts = jf.Study.from_couples(rows | {"n": [10, 90, 30, 70]}, time="time", event="event", counts="n")
            >>> jf.fit(jf.DaySpecific(days=["early", "late"]), acts).predict_days().round(2)
                 day  cycle  estimate  lower  upper
            0  early      1       0.1   0.06   0.18
            1   late      1       0.3   0.22   0.40
        """
        return predictions.predict_days(self._uncertainty(level), newdata, cycles)

    def contrast(self, newdata: Any, *, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """Estimate the ratio of each row of covariates to a reference row, as along a spline or within a stratum.

        If the covariates that differ are in the main formula, the ratio is the model's own, as in `table`, and those
        that cancel may be left out. Otherwise, as for a treatment or a pattern of intercourse, it is the ratio of mean
        fecundability in the first cycle, and every covariate needs a value. A ratio that changes with `cycle` has a row
        for each of the first 12 cycles, unless you give that column.

        Args:
            newdata: the rows to compare, as a dict or a data frame.
            reference: one row. A covariate that only `newdata` or only `reference` gives is the same in both.
            level: the confidence level.

        Returns:
            A data frame with the columns of `newdata`, the `measure` that names the ratio, and its `estimate`, `lower`
            and `upper`.

        Example:
            >>> fit.contrast({"smoker": [1]}, reference={"smoker": 0}).round(2)
               smoker                           measure  estimate  lower  upper
            0       1  odds ratio of mean fecundability       0.6   0.46    0.8
        """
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
        """Average predictions over the study's couples, with some covariates set or changed.

        The other covariates are as in each couple's first row. The mix of couples is the same in every cycle, so a
        hazard, or a chance after some failures, is an average over all of them and not over those who would still be
        trying. A current-duration sample is weighted back to the couples who start trying. Intervals allow for the
        sampling of the couples as well as for the parameters.

        A first cycle's intercourse, or a column that only counts cycles, cannot stand for later cycles, so the settings
        must give it. Intercourse and a grouping factor can be set but not changed, and a factor that is not set is
        averaged over new levels. Knots, centres and levels stay the fit's. With `missing="drop"`, couples who lack a
        column that `change` or `by` reads are left out, with a note.

        Args:
            settings: values to give all the couples, a row for each setting, as in `{"smoker": [0, 1]}`.
            change: scenarios by name, as in `{"halved": {"pfos": "pfos / 2"}}`. A new value is a number, a level, or an
                expression of the couple's own observed values. Every setting has a row for the `scenario` "observed",
                and then one for each of these.
            by: columns or expressions, within whose groups to average. There may be at most 50 groups.
            cycles, kind, after: as in `predict`.
            level: the confidence level.

        Returns:
            A data frame by group, setting, scenario and `cycle`, with `estimate`, `lower` and `upper`. Each row also
            has its `difference` from and `ratio` to the first in its group, with limits such as `difference_lower` and
            `ratio_upper`.

        Example:
            >>> fit.standardize({"smoker": [0, 1]}, cycles=6)[["smoker", "estimate", "difference", "ratio"]].round(2)
               smoker  estimate  difference  ratio
            0       0      0.90        0.00   1.00
            1       1      0.79       -0.11   0.88
        """
        self._data("standardize")
        return standardization.standardize(self._uncertainty(level), settings, cycles, kind, after, change, by)

    def interaction(self, first: Any, second: Any, *, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """Measure the interaction of two exposures, on the multiplicative and the additive scale.

        The rows `first`, `second` and `both` are ratios to the reference, of first-cycle chances that are standardized
        over the study's couples. `ratio_of_ratios` is both / (first * second), which is 1 with no multiplicative
        interaction. `reri`, the relative excess risk due to interaction, is both - first - second + 1, which is 0 with
        no additive interaction. The formula should hold the exposures' product, and a warning says if it does not.

        If the baseline is by cycle and nobody was followed in cycle 1, its first cycle is used instead.

        Args:
            first, second: each exposure's columns and values, as in `{"smoker": 1}`.
            reference: the unexposed values of all those columns.
            level: the confidence level.

        Returns:
            A data frame of those five rows, with `estimate`, `lower` and `upper`.

        Example:
            >>> rows = {"a": [0, 0, 1, 1] * 2, "b": [0, 1] * 4, "time": [1] * 8, "event": [1] * 4 + [0] * 4}
            >>> rows["n"] = [40, 20, 30, 10, 60, 80, 70, 90]
            >>> exposed = jf.Study.from_couples(rows, time="time", event="event", counts="n")
            >>> product = jf.fit(jf.HazardRegression("a * b"), exposed)
            >>> ratios = product.interaction({"a": 1}, {"b": 1}, reference={"a": 0, "b": 0})
            >>> ratios["estimate"].head(4).round(2).to_dict()
            {'first': 0.75, 'second': 0.5, 'both': 0.25, 'ratio_of_ratios': 0.67}
        """
        self._data("interaction")
        return contrasts.interaction(self._uncertainty(level), first, second, reference)

    def waiting_time(
        self, newdata: Any = None, statistic: str | float = "median", *, after: float = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the median, or another statistic, of the number of further cycles to conception.

        The cycle of the conception counts, so the least wait is 1. A quantile's limits are the cycles in which the
        limits of `predict` reach its probability. Those of the mean and the standard deviation are Wald's for the
        reciprocal. Prefer a quantile, since the mean depends on the model's tail far beyond any study's follow-up.

        The mean is infinite with any sterile share, a beta's alpha of at most 1, or a gamma variance of at least 1.
        Waits are in whole cycles even in `GammaExponential`.

        Args:
            newdata: the covariates, as in `predict`.
            statistic: "median", a probability for that quantile, "mean" or "sd".
            after: the number of cycles that have already failed.
            level: the confidence level.

        Returns:
            A data frame with the columns of `newdata`, and `estimate`, `lower` and `upper`. A statistic that does not
            exist, such as the mean when some couples are sterile, is infinite. One that depends on cycles for which the
            model has no value is NaN. `attrs["notes"]` explains either.

        Example:
            >>> fit.waiting_time({"smoker": [0, 1]})
               smoker  estimate  lower  upper
            0       0       2.0    2.0    2.0
            1       1       3.0    2.0    3.0
        """
        return waits.waiting_time(self._uncertainty(level), newdata, statistic, after)

    def distribution(self, newdata: Any = None, *, after: float = 0, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean and standard deviation of fecundability among couples who are not sterile.

        The more fertile conceive first, so the mean falls with each failure. After j failures, for example, Beta(alpha,
        beta) has become Beta(alpha, beta + j).

        Args:
            newdata: the covariates, as in `predict`.
            after: the number of cycles that have already failed. The result is for the next cycle.
            level: the confidence level.

        Returns:
            A data frame with the columns of `newdata`; `mean` and `sd`, with limits such as `mean_lower` and
            `sd_upper`; and any usual parameters of the model's distribution, such as `alpha` and `beta`.

        Example:
            >>> fit.distribution({"smoker": [0, 1]})[["smoker", "mean", "sd"]].round(2)
               smoker  mean    sd
            0       0  0.40  0.17
            1       1  0.29  0.15
        """
        return distributions.distribution(self._uncertainty(level), newdata, after)

    def delta(self, function: Callable[..., Any], *, level: float = 0.95) -> pure.Delta | pd.DataFrame:
        """Estimate any function of the parameters, with a standard error and a confidence interval.

        A fit uses the delta method, whose interval is symmetric, so ask for the log of a ratio. A bootstrap uses
        percentiles. A function of an estimate that has no standard error gets none, with a warning.

        Args:
            function: a function of a dict of the parameters, written with `jax.numpy`. It returns a number, an array,
                or a dict of numbers.
            level: the confidence level.

        Returns:
            For one number, a record with `estimate`, `se`, `lower` and `upper`. For several, a data frame with those
            columns.

        Example:
            >>> log_odds = fit.delta(lambda p: p["Intercept"] + p["smoker"])  # of a smoker's mean fecundability
            >>> round(log_odds.estimate, 2)
            -0.89
        """
        return pure.delta(self._uncertainty(level), function)
