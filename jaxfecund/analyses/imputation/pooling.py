"""`pool`, and the `Pooled` result that it returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from jaxfecund.analyses.imputation.imputations import complete_df, poolable
from jaxfecund.analyses.imputation.rubin import FTest, between_covariance, combine, d1_test
from jaxfecund.data.cautions import warn
from jaxfecund.data.records import normal_quantile
from jaxfecund.errors import ModelError, Status
from jaxfecund.fitting import Fit
from jaxfecund.inference.estimate import STATUSES
from jaxfecund.inference.intervals import tables
from jaxfecund.inference.prediction import contrasts, predictions, standardization
from jaxfecund.inference.prediction.newdata import couples_of
from jaxfecund.inference.prediction.quantities import SCALES, Quantities, Working, labelled
from jaxfecund.output.summaries import Summary, baseline_note, long_baseline, measure_notes


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits of one model to several imputations of a study, by Rubin's rules.

    No fit is left out, whatever its status, and one that did not converge is refused. A value on a bound counts at
    that bound, and an infinite one makes the mean infinite. A parameter has a standard error only if every fit gives
    it one, and an interval and a p-value only if no fit restricts it.
    """
    pooled = Pooled(poolable(fits))
    if pooled._warnings:
        warn(" ".join(pooled._warnings))
    return pooled


def _t_quantile(level: float, df: np.ndarray) -> np.ndarray:
    normal_quantile(level)
    return stdtrit(df, (1 + level) / 2)


class Pooled:
    """Estimates pooled over imputations. It comes from `jf.pool`; intervals and tests use t and F distributions."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        self._fits, self._estimates = fits, [fit._estimate for fit in fits]
        first = self._first = self._estimates[0]
        self._index = pd.Index(first.names, name="parameter")
        self._complete_df = min(map(complete_df, fits))
        self._states = np.array([estimate.states for estimate in self._estimates])
        self._unsound = np.any([(e.states > 0) & ~tables.wald_serves(e) for e in self._estimates], axis=0)
        self._shown = np.array([estimate.reported for estimate in self._estimates])
        self._combined = combine(self._shown, np.array([e.se**2 for e in self._estimates]), self._complete_df)
        self._warnings = self._cautions()

    def __repr__(self) -> str:
        return f"<Pooled over {len(self._fits)} imputations of {self._first.model!r}: {self.status}>"

    def _cautions(self) -> tuple[str, ...]:
        cautions, sizes = [], [estimate.n_couples for estimate in self._estimates]
        if self._unsound.any():
            affected = [
                f"{name!r} is {STATUSES[ranks.max()]} in {(ranks == ranks.max()).sum()}"
                for name, ranks in zip(self._index[self._unsound], self._states.T[self._unsound], strict=True)
            ]
            cautions.append(
                f"Of {len(sizes)} imputations, {', '.join(affected[:8])}{', ...' if len(affected) > 8 else ''}. All "
                "count in the means, but these parameters have no pooled interval or p-value, and the other intervals "
                "take them as known in those fits. Merge sparse groups or cycles, or simplify the model."
            )
        if max(sizes) - min(sizes) > 1e-6:
            cautions.append(
                f"The fits have from {min(sizes):,.0f} to {max(sizes):,.0f} couples. Rubin's rules are for "
                "imputations of one study, and do not combine different studies."
            )
        return tuple(cautions)

    @property
    def status(self) -> Status:
        """The worst of the fits' statuses."""
        return STATUSES[self._states.max()]

    @property
    def params(self) -> pd.Series:
        """The means of the fits' estimates."""
        values = np.where(self._first.fixed, self._first.values, self._combined.value)
        return pd.Series(values, self._index, name="estimate")

    @property
    def se(self) -> pd.Series:
        """From the variance within and between imputations; NaN if any fit has none."""
        return pd.Series(np.sqrt(self._combined.variance), self._index, name="se")

    @property
    def cov(self) -> pd.DataFrame:
        measured = ~np.isnan(self._combined.variance)
        total = self._within() + between_covariance(np.where(measured, self._shown, 0))
        return pd.DataFrame(np.where(np.outer(measured, measured), total, np.nan), self._index, self._index)

    def _within(self) -> np.ndarray:
        return np.mean([estimate.cov_factor @ estimate.cov_factor.T for estimate in self._estimates], axis=0)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """`lower` and `upper`, inside each parameter's range."""
        combined = self._combined
        half = np.where(self._unsound, np.nan, _t_quantile(level, combined.df) * np.sqrt(combined.variance))
        ends = np.clip(combined.value + np.outer([-1, 1], half), *self._first.bounds).T
        return pd.DataFrame(ends, self._index, ["lower", "upper"])

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.table`, with Barnard and Rubin's `df` and `fmi`, the fraction of missing information."""
        first, values, se = self._first, self.params.to_numpy(), self.se.to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = 2 * stdtr(self._combined.df, -np.abs(values / se))
        ends = self.conf_int(level).to_numpy()
        table = tables.parameter_table(first, values, se, ends, p_values, self._states.max(0))
        return table.assign(df=self._combined.df, fmi=self._combined.fmi)

    def summary(self, level: float = 0.95) -> Summary:
        """The table, with the study, the assumptions and the status in words."""
        first, table = self._first, self.table(level)
        couples, events = np.mean([(e.n_couples, e.n_events) for e in self._estimates], axis=0)
        conceptions = "" if first.design == "current_duration" else f", {events:,.0f} conceptions"
        study = (f"{couples:,.0f} couples{conceptions}; {first.design} design",) if couples else ()
        method = (
            f"Standard errors are by Rubin's rules, from each fit's {first.covariance} covariance. Intervals are "
            f"{100 * level:g}% t, on the degrees of freedom (df) of Barnard and Rubin; the complete data would have "
            f"{self._complete_df:,.0f}. fmi is the fraction of missing information."
        )
        notes = dict.fromkeys(note for estimate in self._estimates for note in estimate.notes)
        # What a model says of a converged fit is not in its status, and would otherwise be lost.
        own = dict.fromkeys(text for e in self._estimates for text in e.warnings[int(e.states.any()) :])
        return Summary(
            f"{first.model._title}, pooled over {len(self._fits)} imputations",
            (repr(first.model), *study, f"Status: {self.status}"),
            table,
            (*measure_notes(first, table), method, *baseline_note(first, table), *notes),
            (*self._warnings, *own),
            long_baseline(first),
        )

    def wald_test(self, term: str | Sequence[str]) -> FTest:
        """Test that all of a term's parameters, or all those in a list, are 0, by the F statistic known as D1."""
        places = tables.places_of(term, self._first.unknowns, self._first.structure)
        for number, estimate in enumerate(self._estimates):
            try:
                tables.wald_test(estimate, term)
            except ModelError as error:
                raise ModelError(f"There is no pooled test, because fits[{number}] has none: {error}") from None
        return d1_test(self._shown[:, places], self._within()[np.ix_(places, places)], self._complete_df)

    def predict(
        self,
        newdata: Any = None,
        cycles: Any = None,
        *,
        kind: str = "cumulative",
        after: float = 0,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As `Fit.predict`, pooled on the complementary log-log scale, or the logit for "sterile"."""
        frame = couples_of(self._first, newdata, self._fits[0]._cohort)[0]
        return self._frame([predictions.predict(e, None, frame, cycles, kind, after) for e in self._estimates], level)

    def contrast(self, newdata: Any, *, reference: Any, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.contrast`, pooled on the log scale."""
        return self._frame([contrasts.contrast(estimate, newdata, reference) for estimate in self._estimates], level)

    def standardize(
        self, settings: Any, *, cycles: Any = None, kind: str = "cumulative", after: float = 0, level: float = 0.95
    ) -> pd.DataFrame:
        """As `Fit.standardize`, each fit over its own imputed couples. Ratios are pooled on the log scale."""
        parts = [
            standardization.standardize(fit._estimate, fit._data("standardize"), settings, cycles, kind, after)
            for fit in self._fits
        ]
        return self._frame(parts, level)

    def _frame(self, parts: Sequence[Quantities], level: float) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        for name, result in parts[0].results.items():
            values = np.array([part.results[name].value for part in parts])
            combined = combine(values, np.array([part.results[name].variance for part in parts]), self._complete_df)
            pooled = Working(result.scale, combined.value, combined.variance)
            columns |= pooled.columns(name, _t_quantile(level, combined.df))
            if result.scale not in ("identity", "log"):
                # A chance of 0 or 1 in one imputation is infinite on the working scale, and would swamp the others.
                with np.errstate(over="ignore"):
                    plain = SCALES[result.scale](values).mean(0)
                columns[name] = np.where(np.isnan(combined.variance), plain, columns[name])
        return labelled(parts[0].labels, columns)
