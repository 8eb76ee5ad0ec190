"""A scan: the score test of every exposure, and then a full fit of the few whose results need one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxfecund.analyses.scanning.exposures import Exposures
from jaxfecund.analyses.scanning.scores import (
    CONSTANT,
    MISCODED,
    MISSING,
    TESTED,
    UNINFORMED,
    Larger,
    ScoreTests,
    shifts_of,
)
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.errors import ModelError, Status, some
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.progress import batch_size, in_batches, require_same
from jaxfecund.notes import Note, caution, cautions_among, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.tables import P_VALUE, Column, described

_COLUMNS = 1024  # in a batch, so that a table stored by rows is read in long runs
_RARE = 500  # exposed couples among very many, below which a sandwich's Wald test is too bold in its tail
_COLLINEAR, _FAILED, _THIN = range(MISCODED + 1, MISCODED + 4)  # what else can come of a full fit
_QUOTED, _LEADING = 0.05, 500  # an estimate may be quoted if its p-value is below the first, and among so many smallest
_ASTRAY = 0.1  # standard errors by which one step from the fit may miss such an estimate
_RESULTS = {
    "estimate": Column("number", "Estimate"),
    "se": Column("number", "SE"),
    "p_value": P_VALUE,
    "refitted": Column("text", "Fitted in full"),
}


def scan(
    estimate: Estimate,
    fit_data: FitData,
    exposures: Exposures,
    refit_below: float,
    workers: Workers,
    progress: bool | None,
) -> pd.DataFrame:
    _require_scannable(estimate, refit_below)
    larger, count = Larger.of(fit_data), exposures.table.shape[1]
    tests = ScoreTests(shifts_of(estimate, fit_data, larger), fit_data, estimate.empirical)
    require_same(workers, fit_data.cohort, estimate.names, count, refit_below)

    results = np.zeros((4, count))
    batches = in_batches(lambda *batch: tests(exposures, *batch), count, _COLUMNS, workers, progress, "exposures")
    with closing(batches):  # type: ignore[type-var]
        for columns, found in batches:
            results[:, columns.start : columns.stop] = found
            if (found[3] >= MISSING).any():  # or miscoded; the other processes learn of it from the total
                break
    effect, se, statistic, outcome = workers.total(results)
    if (outcome == MISCODED).any():
        exposures.refuse_code(int((outcome == MISCODED).argmax()))
    if (outcome == MISSING).any():
        exposures.refuse_missing(int((outcome == MISSING).argmax()))

    p_value = _tail(statistic, estimate.df)
    unscored = (outcome == UNINFORMED) & np.isnan(p_value)
    retested = (outcome != CONSTANT) & (refit_below > 0) & ((p_value <= refit_below) | unscored)
    refitted = retested.copy()
    if refit_below > 0:
        notable = np.flatnonzero(~retested & (outcome == TESTED) & (p_value < _QUOTED))
        notable = np.sort(notable[np.argsort(p_value[notable], kind="stable")[:_LEADING]])
        refitted[notable] = tests.step_error(exposures, notable, effect[notable], se[notable]) > _ASTRAY
    if len(chosen := np.flatnonzero(refitted)):
        fits = _FullFits(estimate, fit_data, larger, tests, exposures)
        effect[chosen], se[chosen], full_p_value, outcome[chosen] = fits.all(chosen, workers, progress)
        p_value[retested] = full_p_value[retested[chosen]]
        p_value[outcome == _THIN] = np.nan  # the score test's sandwich rests on the same few units
    result = pd.DataFrame({"estimate": effect, "se": se, "p_value": p_value, "refitted": refitted}, exposures.names)
    notes = _notes(result, outcome, larger)
    warn(*cautions_among(notes))
    return described(result, "scan", _RESULTS, notes=[*notes, *exposures.notes, *estimate.cautions])


def _tail(statistic: Any, df: float) -> Any:
    """The p-value of a squared deviate, which is Student's t where clusters leave finite degrees of freedom."""
    return chdtrc(1, statistic) if np.isinf(df) else fdtrc(1, df, statistic)


def _require_scannable(estimate: Estimate, refit_below: Any) -> None:
    if isinstance(refit_below, bool) or not isinstance(refit_below, Real) or not 0 <= float(refit_below) <= 1:
        raise ModelError(
            f"{keyword('refit_below', refit_below)} must be a p-value, from 0 for no full fits to 1 for all."
        )
    remedy = f"Scan a model without the term, and name the column in the study's {keyword('cluster')}."
    estimate.model.info.require_independent("A scan", remedy)
    if estimate.status == Status.NOT_CONVERGED:
        raise ModelError("A scan tests exposures against the fit's maximum, and this fit did not converge.")
    if estimate.penalty == "firth":
        raise ModelError(
            "Firth's penalty changes with each exposure, so one fit cannot serve a scan. Scan the fit with no "
            f"penalty, and then fit the exposures that stand out with {keyword('penalty', 'firth')}."
        )


@dataclass(frozen=True, eq=False)
class _FullFits:
    """The model with each of some exposures, searched from the fit without it."""

    estimate: Estimate
    fit_data: FitData
    larger: Larger
    tests: ScoreTests
    exposures: Exposures

    def all(self, columns: np.ndarray, workers: Workers, progress: bool | None) -> np.ndarray:
        """(4, columns): the estimate, its standard error, the p-value, and what came of the exposure."""
        null, results = self.fit_data.solution, np.zeros((4, len(columns)))
        start = dict(zip(self.estimate.names, self.estimate.values, strict=True)) if not null.states.any() else {}

        def work(items: range, worker: Workers) -> list[tuple[float, ...]]:
            fits = fit_jobs([self._job(column, start) for column in columns[items]], worker, explained=False)
            return [self._result(column, *fit) for column, fit in zip(columns[items], fits, strict=True)]

        rows = max(level.length for level in self.fit_data.assembly.sample.levels)
        for items, done in in_batches(work, len(columns), batch_size(rows, workers), workers, progress, "full fits"):
            results[:, items.start : items.stop] = np.transpose(done)
        return workers.total(results)

    def _job(self, column: int, start: dict[str, float]) -> Job:
        null, larger = self.estimate, self.larger
        values = self.exposures.read(slice(column, column + 1))[:, 0]
        values = values - np.median(values) * self.tests.shifts.absorbed
        cohort = larger.exposed(values[self.tests.place])
        return Job(larger.model, larger.structure, cohort, None, null.penalty, null.held, start, null.covariance)

    def _result(self, column: int, full: Estimate, fit_data: FitData) -> tuple[float, ...]:
        place, solution = self.larger.place(fit_data.assembly), fit_data.solution
        gain = solution.loglik - self.fit_data.solution.loglik
        if not gain > -1e-6 or solution.states.max() == NOT_CONVERGED:
            return np.nan, np.nan, np.nan, _FAILED
        if solution.states[place] == NOT_IDENTIFIED and gain < 1e-6:
            return np.nan, np.nan, np.nan, _COLLINEAR
        effect, se = full.reported[place], full.se[place]
        statistic = 2 * max(gain, 0)
        if self.estimate.empirical:
            if solution.measured[place] and not full.measured[place]:
                return effect, np.nan, np.nan, _THIN
            statistic = np.minimum((effect / se) ** 2, self._most(column, statistic))
        return effect, se, _tail(statistic, self.estimate.df), TESTED

    def _most(self, column: int, ratio: float) -> float:
        """What a sandwich may claim for a rare exposure: the likelihood ratio, over the weights' design effect.

        Its few couples may by chance have like outcomes, and so almost no variance.
        """
        cohort, place = self.fit_data.cohort, self.tests.place
        values = self.exposures.read(slice(column, column + 1))[:, 0][place]
        couples = cohort.couples.counts / np.bincount(place)[place]
        values = values - np.average(values, weights=couples)
        values /= np.abs(values).max() or 1
        if _RARE * (couples @ values**3) ** 2 <= (couples @ values**2) ** 3:  # the skewness of its sum
            return np.inf
        weights = (
            1
            if cohort.rows.weights is None
            else np.add.reduceat(cohort.rows.weights, cohort.offsets[:-1]) / cohort.lengths
        )
        return ratio * (couples @ (weights * values**2)) / (couples @ (weights * values) ** 2)


def _notes(result: pd.DataFrame, outcome: np.ndarray, larger: Larger) -> list[Note]:
    notes = []

    def say(make: Callable[..., Note], mask: np.ndarray, code: str, words: str, paper: str | None = None) -> None:
        if mask.any():
            which = some([repr(name) for name in result.index[mask].tolist()], "column")
            sentence = "Of the exposures, {which} " + words
            notes.append(make(code, sentence, paper=paper, which=which, count=int(mask.sum())))

    words = "are the same for all couples, so their results are NaN."
    say(information, outcome == CONSTANT, "constant_exposures", words)
    words = "add nothing to the model's covariates, so their results are NaN."
    say(information, outcome == _COLLINEAR, "collinear_exposures", words)
    words = (
        "have no curvature at this fit, being collinear with the covariates or resting on too few couples, and were "
        "not fitted in full, so their estimates are NaN."
    )
    say(information, outcome == UNINFORMED, "uninformed_exposures", words)
    if larger.argument != "formula":
        sentence = "Each exposure joins the formula of {argument!r}."
        notes.append(information("scanned_formula", sentence, argument=larger.argument))
    words = "stood out, but their full fits did not converge and are NaN."
    paper = "The full model did not converge for {count:count:exposure}, for which no result is given."
    say(caution, outcome == _FAILED, "failed_exposures", words, paper)
    words = (
        "rest on at most two couples or clusters, whose variation cannot be measured. So they have no standard error "
        "or p-value."
    )
    paper = (
        "No standard error or P value is given for {count:count:exposure} resting on at most two couples or clusters."
    )
    say(caution, outcome == _THIN, "withheld_exposures", words, paper)
    words = (
        "have full fits with no standard error, as when no exposed couple conceives, or all do at once. Fit each by "
        "itself, for its status and its interval."
    )
    paper = (
        "There is no standard error for {count:count:exposure}, as when no exposed couple conceived, or all did at "
        "once."
    )
    unmeasured = (result["refitted"] & result["se"].isna()).to_numpy() & (outcome == TESTED)
    say(caution, unmeasured, "unmeasured_exposures", words, paper)
    return notes
