"""A scan: the score test of every exposure, followed by a full fit of the few whose results need one.

Adding an exposure G to the model shifts each couple's linear predictor. For such a shift, let s be the couples' scores,
w their curvatures, and C their information with the fit's parameters, on a scale on which those have unit covariance.
The score of G is then U = G's, and its variance is V = G' diag(w) G - |C'G|^2. So all the exposures are tested by two
matrix products. s, w and C are computed once, from the model with one more column, of ones.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxfecund.analyses.scan_exposures import CELLS, Exposures, has_missing_code
from jaxfecund.engine.compiling import kernel, placed
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED
from jaxfecund.errors import ModelError, Status, some
from jaxfecund.inference.batches import batch_size, in_batches, require_same
from jaxfecund.inference.estimate import Estimate, FitData, by_owner, unit_factors, unit_weights
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.models.base import Assembly, Model, Structure, with_term
from jaxfecund.notes import Note, caution, cautions_among, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units
from jaxfecund.tables import P_VALUE, Column, described

# A column counts as collinear with the fit's parameters if they leave it less than this share of its information. A
# smaller share is within the error of the fit's covariance, which is from a Hessian one step short of the maximum.
LEAST_INFORMATION = 1e-4
_ON_LIMIT = 1e-7  # A predictor this close to its link's limit is on it.

# The outcomes of testing an exposure. UNINFORMED means that V is not positive. The last three come from full fits.
TESTED, CONSTANT, UNINFORMED, MISSING, MISCODED, _COLLINEAR, _FAILED, _TOO_FEW_UNITS = range(8)

# A sum of squares about the mean has lost too many digits if it is below this share of the raw sum of squares.
_CANCELLED = 1e-6
_TINY, _HUGE = 1e-200, 1e200  # An exposure whose sum of squares lies outside these is rescaled.
_ACCELERATOR_TILES = 2**8  # A tile on an accelerator is this many times as large as on a CPU.
_BATCH_COLUMNS = 1024  # A batch is this wide so that a table stored by rows is read in long runs.

# The robust Wald test rejects too often for an exposure that is as skewed as one with fewer exposed couples than this.
_RARE = 500
# A user may quote the estimates with the `_LEADING` smallest p-values below `_QUOTED`. Such an exposure is fitted in
# full if its one-step estimate may be more than `_MAX_STEP_ERROR` standard errors from the maximum.
_QUOTED, _LEADING, _MAX_STEP_ERROR = 0.05, 500, 0.1

_RESULTS = {
    "estimate": Column("number", "Estimate"),
    "se": Column("number", "SE"),
    "p_value": P_VALUE,
    "refitted": Column("text", "Fitted in full"),
}


@dataclass(frozen=True, eq=False)
class LargerModel:
    """A fit's model with an exposure in its main formula."""

    model: Model
    structure: Structure
    cohort: Cohort  # the fit's own
    variable: str  # the fit's own, without the exposure
    argument: str  # the model's argument whose formula the exposure joins

    @staticmethod
    def of(fit_data: FitData) -> LargerModel:
        variable, cohort, structure = "exposure", fit_data.cohort, fit_data.structure
        while any(variable in name for name in (*fit_data.names, *fit_data.model.info.variables)):
            variable += "_"
        model, argument = with_term(fit_data.model, variable)
        terms = model.learn(_with_column(cohort, variable, np.ones(len(cohort)))).terms[argument]
        # Keep the fit's own knots and centres, which may have been learnt from more than this cohort.
        if argument in structure.terms:
            terms = terms.keeping(structure.terms[argument])
        return LargerModel(
            model, replace(structure, terms={**structure.terms, argument: terms}), cohort, variable, argument
        )

    def exposed(self, values: np.ndarray) -> Cohort:
        """The cohort with this value of the exposure for each couple."""
        return _with_column(self.cohort, self.variable, values)

    def place(self, assembly: Assembly) -> int:
        """The index of the exposure's coefficient among the parameters."""
        return [parameter.column for parameter in assembly.parameters].index((self.argument, self.variable))


def _with_column(cohort: Cohort, name: str, values: np.ndarray) -> Cohort:
    return cohort.with_rows(values={**cohort.rows.values, name: values[cohort.owner]})


@dataclass(frozen=True, eq=False)
class ShiftDerivatives:
    """The derivatives of each couple's log-likelihood in a shift of its predictor.

    They include the couple's weight, but not its count.
    """

    score: np.ndarray
    curvature: np.ndarray  # minus the second derivative
    cross: np.ndarray  # (couples, directions): the information between the shift and each column of `cov_factor`
    # True if the parameters can shift all couples equally, as an intercept does, so an exposure's origin does not
    # matter.
    origin_free: bool


def shift_derivatives(estimate: Estimate, fit_data: FitData, larger: LargerModel) -> ShiftDerivatives:
    cohort = fit_data.cohort
    assembly = larger.model.assemble(larger.structure, larger.exposed(np.ones(len(cohort))))
    names, place = [parameter.name for parameter in assembly.parameters], larger.place(assembly)
    fitted = np.array([names.index(name) for name in estimate.names])
    point, factor = np.zeros(len(names)), np.zeros((len(names), fit_data.solution.cov_factor.shape[1]))
    point[fitted], factor[fitted] = estimate.values, fit_data.solution.cov_factor
    directions = np.column_stack([np.eye(len(names))[place], factor])
    couples, on_limit = column_derivatives(estimate, fit_data, assembly, point, place, directions)
    _, curvature, *cross = cohort.couples.counts @ couples
    origin_free = abs(curvature - np.square(cross).sum()) < LEAST_INFORMATION * cohort.couples.counts @ np.abs(
        couples[:, 1]
    )
    return ShiftDerivatives(couples[:, 0], couples[:, 1], couples[:, 2:], bool(origin_free or on_limit))


def column_derivatives(
    estimate: Estimate, fit_data: FitData, assembly: Assembly, point: np.ndarray, place: int, directions: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Each couple's weighted score for the parameter at `place`, and its information with each of `directions`.

    The first result has the score in column 0, and the information in the rest. The second result is True if the fit
    lies on a limit of its link that the parameter would push against.
    """
    cohort = fit_data.cohort
    factors = unit_factors(cohort, assembly)
    weights = unit_weights(cohort.couples.counts, assembly, factors)
    (scores,), (seconds,) = evaluate_units(assembly.sample, point[None], fit_data.workers, along=place)
    blocked = _score_blocked_by_limits(estimate, fit_data, assembly, point, place, weights)
    moving = directions.any(1)
    with np.errstate(invalid="ignore"):
        units = np.column_stack([scores - blocked, -seconds[:, moving] @ directions[moving]])
    units = np.where(weights[:, None] > 0, units, 0) * (1 if factors is None else factors[:, None])
    if not np.isfinite(units).all():
        raise ModelError("At this fit some couples' likelihoods have no derivatives, so it has no score test.")
    return by_owner(units, assembly.owner, len(cohort)), bool(blocked.any())


def _score_blocked_by_limits(
    estimate: Estimate, fit_data: FitData, assembly: Assembly, point: np.ndarray, place: int, weights: np.ndarray
) -> np.ndarray:
    """For each unit of the likelihood, the part of its score that a limit on its predictor blocks.

    This is a Lagrange multiplier. For example, under the log link a cycle in which all conceive has its hazard on the
    limit of 1. Any shift that would raise that hazard must be offset by lowering the cycle's baseline.
    """
    units, blocked = assembly.sample.units, np.zeros(len(weights))
    for limit in assembly.limits:
        with np.errstate(invalid="ignore"):
            slack = limit.bound - limit.sign * units.predictor(point, limit.targets)
        on_limit = np.flatnonzero((slack < _ON_LIMIT) & (weights > 0))
        normals = units.take(on_limit).predictor(np.eye(len(point)), limit.targets)
        if not normals[place].any():
            continue
        baseline = estimate.named(estimate.in_baseline & ~estimate.fixed)
        pinned = np.array([parameter.name in baseline for parameter in assembly.parameters]) & normals.any(1)
        if not pinned.any() or not (estimate.absorbed or not estimate.covariates):
            raise ModelError(
                "This fit rests on its link's limit, with a chance of 1 for some couples, so the likelihood is not "
                "smooth in an exposure's effect and there is no score test. Use a fit with "
                f"{keyword('link', 'logit')}."
            )
        gradients = evaluate_units(assembly.sample, point[None], fit_data.workers)[1][0]
        baseline_scores = weights[weights > 0] @ gradients[weights > 0][:, pinned]
        shares = normals[pinned] * weights[on_limit]
        blocked[on_limit] += (baseline_scores / shares.sum(1)) @ normals[pinned] * normals[place]
    return blocked


def _products(linear_weights: Any, square_weights: Any, tile: Any) -> tuple[Any, Any]:
    return linear_weights @ tile, square_weights @ tile**2


class ScoreTests:
    """The score tests of any exposures against one fit.

    An exposure's column G enters only through `linear_weights @ G` and `square_weights @ G**2`. The rows of
    `linear_weights` give the mean of G weighted by curvature, its mean weighted by `size`, the score U, and C'G. The
    rows of `square_weights` are the curvature and `size`. Both have a column for each row of the exposures, in which a
    couple's attempts are summed.
    """

    def __init__(self, shifts: ShiftDerivatives, fit_data: FitData, robust: bool) -> None:
        cohort = fit_data.cohort
        in_fit = np.bincount(cohort.places) > 0
        self.place = (np.cumsum(in_fit) - 1)[cohort.places]  # for each couple or attempt, its row of the exposures
        self.shifts, self.units = shifts, Units(cohort) if robust else None
        self.influence = fit_data.influence if robust else None

        def by_row(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.place, cohort.couples.counts * values)

        curvature = by_row(shifts.curvature)
        lines = np.array([by_row(values) for values in (shifts.score, *shifts.cross.T)])
        # Centring the weights has the same effect as centring every exposure, and saves a pass over the exposures.
        mean = curvature / curvature.sum() if shifts.origin_free else np.zeros(len(curvature))
        lines -= lines.sum(1, keepdims=True) * mean
        # Unlike the curvature, this weight is above 0 in every row, so it can measure how much an exposure varies.
        size = np.abs(curvature) + np.abs(curvature).mean()
        self.square_weights, self.totals = np.array([curvature, size]), (curvature.sum(), size.sum())
        self.linear_weights = np.vstack([mean, size / size.sum(), lines])

    def __call__(self, exposures: Exposures, columns: range, workers: Workers) -> np.ndarray:
        """Test these columns. The result's four rows are the estimate, its SE, the chi-square and the outcome."""
        results, doubtful = self._test(exposures, columns, workers)
        again = np.flatnonzero(doubtful)
        for places, tile in exposures.whole_columns(columns.start + again, 4 * CELLS):
            results[:, again[places]] = self._test_rescaled(tile, workers)
        return results

    def step_error(self, exposures: Exposures, columns: np.ndarray, effect: np.ndarray, se: np.ndarray) -> np.ndarray:
        """Roughly how many standard errors lie between these columns' one-step estimates and their maxima.

        A Newton step takes each couple's curvature as constant, but a shift s of its predictor can multiply the
        curvature by exp(s). The next two terms of the score's expansion estimate the error, which is large if a few
        couples shift far.
        """
        weights, errors = np.abs(self.square_weights[0]), np.zeros(len(columns))
        for places, tile in exposures.whole_columns(columns, 4 * CELLS):
            shifts = (tile - self.linear_weights[0] @ tile) * effect[places]
            squares = shifts**2
            neglected = np.abs(weights @ (squares * shifts)) / 2 + weights @ squares**2 / 6
            errors[places] = neglected / (weights @ squares)
        return errors * np.abs(effect) / se

    def _test_rescaled(self, tile: np.ndarray, workers: Workers) -> np.ndarray:
        """The slow path, for columns that may be constant, incomplete or miscoded, or badly scaled."""
        results = np.full((4, tile.shape[1]), np.nan)
        results[3] = np.where(np.isfinite(tile).all(0), CONSTANT, MISSING)
        results[3, has_missing_code(tile)] = MISCODED
        if (varied := (results[3] == CONSTANT) & (tile != tile[0]).any(0)).any():
            tile = tile[:, varied]
            if self.shifts.origin_free:
                tile = tile - tile[0]
            peak = np.abs(tile).max(0)
            results[:, varied] = self._test(Exposures(tile / peak), range(len(peak)), workers)[0]
            results[:2, varied] /= peak
        return results

    def _test(self, exposures: Exposures, columns: range, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        """The fast path. It gives the four rows of `__call__`, and marks the columns that need the slow path."""
        with np.errstate(all="ignore"):
            (mean, middle, score, *rest), (squares, size), suspect = self._sums(exposures, columns, workers)
            cross = np.reshape(rest, (-1, len(columns)))
            spread = size - middle**2 * self.totals[1]
            doubtful = suspect | ~((spread > _CANCELLED * size) & (size > _TINY) & (size < _HUGE))
            information = squares - mean**2 * self.totals[0] - np.square(cross).sum(0)
            informed = information > LEAST_INFORMATION * spread
            variance = information if self.units is None else self._sandwich(exposures, columns, mean, cross)
            estimates = np.where(informed, np.array([score, np.sqrt(variance)]) / information, np.nan)
            # The robust test needs no curvature, so it can serve an exposure of a few couples that has too little.
            statistic = np.where(informed | (variance > LEAST_INFORMATION * spread), score**2 / variance, np.nan)
        return np.vstack([estimates, statistic, np.where(informed, TESTED, UNINFORMED)]), doubtful

    def _sums(self, exposures: Exposures, columns: range, workers: Workers) -> tuple[np.ndarray, ...]:
        """The two matrix products, and which columns could be genotypes with a negative code for a missing value."""
        sums, squares = np.zeros((len(self.linear_weights), len(columns))), np.zeros((2, len(columns)))
        lowest = np.zeros(len(columns))
        genotypes = exposures.may_be_genotypes(columns).any()
        for rows, places, tile in exposures.tiles(columns, CELLS * (_ACCELERATOR_TILES if workers.vectorised else 1)):
            if genotypes and tile.dtype.kind in "if" and tile.min() < 0:
                lowest[places] = np.minimum(lowest[places], tile.min(0))
            arrays = self.linear_weights[:, rows], self.square_weights[:, rows], np.asarray(tile, float)
            if workers.vectorised:
                parts = kernel(_products, workers.platform)(*placed(arrays, workers.devices[0]))
            else:  # NumPy is faster on a CPU, since the tile need not be copied.
                parts = _products(*arrays)
            sums[:, places] += np.asarray(parts[0])
            squares[:, places] += np.asarray(parts[1])
        suspect = (lowest < 0) & (lowest == np.floor(lowest))
        if suspect.any():
            suspect &= exposures.highest(columns) == 2
        return sums, squares, suspect

    def _sandwich(self, exposures: Exposures, columns: range, mean: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """The design-based variance of each exposure's score, after projecting out the fit's parameters."""
        assert self.units is not None and self.influence is not None
        variance = np.zeros(len(columns))
        for places, tile in exposures.whole_columns(columns, 4 * CELLS):
            scores = (tile.T[:, self.place] - mean[places, None]) * self.shifts.score
            scores -= cross[:, places].T @ self.influence.T
            deviations = self.units.deviations(scores.T)
            variance[places] = np.einsum("ij,ij->j", deviations, deviations)
        return variance


def scan(
    estimate: Estimate,
    fit_data: FitData,
    exposures: Exposures,
    refit_below: float,
    workers: Workers,
    progress: bool | None,
) -> pd.DataFrame:
    _require_scannable(estimate, refit_below)
    larger, count = LargerModel.of(fit_data), exposures.table.shape[1]
    tests = ScoreTests(shift_derivatives(estimate, fit_data, larger), fit_data, estimate.empirical)
    require_same(workers, fit_data.cohort, estimate.names, count, refit_below)

    results = np.zeros((4, count))
    batches = in_batches(lambda *batch: tests(exposures, *batch), count, _BATCH_COLUMNS, workers, progress, "exposures")
    with closing(batches):  # type: ignore[type-var]
        for columns, found in batches:
            results[:, columns.start : columns.stop] = found
            # Stop at a missing or miscoded value. The other processes learn of it from the total below.
            if (found[3] >= MISSING).any():
                break
    effect, se, statistic, outcome = workers.total(results)
    if (outcome == MISCODED).any():
        exposures.refuse_code(int((outcome == MISCODED).argmax()))
    if (outcome == MISSING).any():
        exposures.refuse_missing(int((outcome == MISSING).argmax()))

    p_value = _p_value(statistic, estimate.df)
    unscored = (outcome == UNINFORMED) & np.isnan(p_value)
    # A retested exposure takes its p-value from the full fit. One that is only refitted keeps the score test's.
    retested = (outcome != CONSTANT) & (refit_below > 0) & ((p_value <= refit_below) | unscored)
    refitted = retested.copy()
    if refit_below > 0:
        notable = np.flatnonzero(~retested & (outcome == TESTED) & (p_value < _QUOTED))
        notable = np.sort(notable[np.argsort(p_value[notable], kind="stable")[:_LEADING]])
        refitted[notable] = tests.step_error(exposures, notable, effect[notable], se[notable]) > _MAX_STEP_ERROR
    if len(chosen := np.flatnonzero(refitted)):
        fits = _FullFits(estimate, fit_data, larger, tests, exposures)
        effect[chosen], se[chosen], full_p_value, outcome[chosen] = fits.all(chosen, workers, progress)
        p_value[retested] = full_p_value[retested[chosen]]
        p_value[outcome == _TOO_FEW_UNITS] = np.nan  # The score test's sandwich rests on the same few units.
    result = pd.DataFrame({"estimate": effect, "se": se, "p_value": p_value, "refitted": refitted}, exposures.names)
    notes = _notes(result, outcome, larger)
    warn(*cautions_among(notes))
    return described(result, "scan", _RESULTS, notes=[*notes, *exposures.notes, *estimate.cautions])


def _p_value(statistic: Any, df: float) -> Any:
    """The p-value of a squared z statistic or, if clusters give finite degrees of freedom, of a squared t."""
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
    """Full fits of the model with one exposure at a time, each started from the fit without it."""

    estimate: Estimate
    fit_data: FitData
    larger: LargerModel
    tests: ScoreTests
    exposures: Exposures

    def all(self, columns: np.ndarray, workers: Workers, progress: bool | None) -> np.ndarray:
        """Fit these columns. The result's four rows are the estimate, its SE, the p-value and the outcome."""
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
        if self.tests.shifts.origin_free:
            values = values - np.median(values)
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
                return effect, np.nan, np.nan, _TOO_FEW_UNITS
            statistic = np.minimum((effect / se) ** 2, self._largest_statistic(column, statistic))
        return effect, se, _p_value(statistic, self.estimate.df), TESTED

    def _largest_statistic(self, column: int, likelihood_ratio: float) -> float:
        """An upper limit on the robust Wald statistic: the likelihood ratio divided by the weights' design effect.

        It applies only to a rare exposure, whose few couples may by chance have similar outcomes and so give a sandwich
        variance of almost 0.
        """
        cohort, place = self.fit_data.cohort, self.tests.place
        values = self.exposures.read(slice(column, column + 1))[:, 0][place]
        couples = cohort.couples.counts / np.bincount(place)[place]
        values = values - np.average(values, weights=couples)
        values /= np.abs(values).max() or 1
        # The squared skewness of the exposure's sum is about 1 / k if k couples among very many are exposed.
        if _RARE * (couples @ values**3) ** 2 <= (couples @ values**2) ** 3:
            return np.inf
        weights = np.ones(len(cohort))
        if cohort.rows.weights is not None:
            weights = np.add.reduceat(cohort.rows.weights, cohort.offsets[:-1]) / cohort.lengths
        return likelihood_ratio * (couples @ (weights * values**2)) / (couples @ (weights * values) ** 2)


def _notes(result: pd.DataFrame, outcome: np.ndarray, larger: LargerModel) -> list[Note]:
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
    say(caution, outcome == _TOO_FEW_UNITS, "withheld_exposures", words, paper)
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
