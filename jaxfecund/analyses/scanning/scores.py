"""The score test of each exposure G, by two matrix products: U = G's and V = G' diag(w) G - |C'G|^2.

s, w and C say what a small shift of each couple's predictor does to the fit. They come from the model with one more
column, of ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.analyses.scanning.exposures import CELLS, Exposures, has_missing_code
from jaxfecund.engine.compiling import kernel, placed
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData, by_owner, unit_factors, unit_weights
from jaxfecund.models.arguments import with_term
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.survey import Units

# A column of whose information the parameters leave less than this share is one of their own. The fit's covariance is
# from the search's last Hessian, a step short of the maximum, so that much is within its error.
NOTHING_LEFT = 1e-4
_ON_LIMIT = 1e-7
TESTED, CONSTANT, UNINFORMED, MISSING, MISCODED = range(5)  # what came of an exposure
_CANCELLED = 1e-6  # the share of the sum of squares below which that about the mean has too few digits
_TINY, _HUGE = 1e-200, 1e200  # sums of squares beyond which an exposure is scaled first
_ACCELERATOR = 2**8  # times as many cells as a CPU takes at once


@dataclass(frozen=True, eq=False)
class Larger:
    """A fit's model with an exposure in its main formula."""

    model: Model
    structure: Structure
    cohort: Cohort  # the fit's own
    variable: str
    argument: str  # that of the formula

    @staticmethod
    def of(fit_data: FitData) -> Larger:
        variable, cohort, structure = "exposure", fit_data.cohort, fit_data.structure
        while any(variable in name for name in (*fit_data.names, *fit_data.model.info.variables)):
            variable += "_"
        model, argument = with_term(fit_data.model, variable)
        terms = model.learn(_with_column(cohort, variable, np.ones(len(cohort)))).terms[argument]
        if argument in structure.terms:  # whose knots and centres may have been learnt from more than this cohort
            terms = terms.keeping(structure.terms[argument])
        return Larger(model, replace(structure, terms={**structure.terms, argument: terms}), cohort, variable, argument)

    def exposed(self, values: np.ndarray) -> Cohort:
        return _with_column(self.cohort, self.variable, values)

    def place(self, assembly: Assembly) -> int:
        return [parameter.column for parameter in assembly.parameters].index((self.argument, self.variable))


def _with_column(cohort: Cohort, name: str, values: np.ndarray) -> Cohort:
    return cohort.with_rows(values={**cohort.rows.values, name: values[cohort.owner]})


@dataclass(frozen=True, eq=False)
class Shifts:
    """By couple: weighted, but not multiplied by counts."""

    score: np.ndarray
    curvature: np.ndarray  # minus the second derivative
    cross: np.ndarray  # (couples, directions): the information between the shift and each column of `cov_factor`
    absorbed: bool  # whether the parameters can shift all couples alike, so that an exposure's origin does not matter


def shifts_of(estimate: Estimate, fit_data: FitData, larger: Larger) -> Shifts:
    cohort = fit_data.cohort
    assembly = larger.model.assemble(larger.structure, larger.exposed(np.ones(len(cohort))))
    names, place = [parameter.name for parameter in assembly.parameters], larger.place(assembly)
    own = np.array([names.index(name) for name in estimate.names])
    point, factor = np.zeros(len(names)), np.zeros((len(names), fit_data.solution.cov_factor.shape[1]))
    point[own], factor[own] = estimate.values, fit_data.solution.cov_factor
    directions = np.column_stack([np.eye(len(names))[place], factor])
    couples, on_limit = column_derivatives(estimate, fit_data, assembly, point, place, directions)
    _, curvature, *cross = cohort.couples.counts @ couples
    absorbed = abs(curvature - np.square(cross).sum()) < NOTHING_LEFT * cohort.couples.counts @ np.abs(couples[:, 1])
    return Shifts(couples[:, 0], couples[:, 1], couples[:, 2:], bool(absorbed or on_limit))


def column_derivatives(
    estimate: Estimate, fit_data: FitData, assembly: Assembly, point: np.ndarray, place: int, directions: np.ndarray
) -> tuple[np.ndarray, bool]:
    """By couple: the weighted score for the parameter at `place`, and then its information with each direction.

    The second result says whether the fit rests on a limit that the parameter would move.
    """
    cohort = fit_data.cohort
    factors = unit_factors(cohort, assembly)
    weights = unit_weights(cohort.couples.counts, assembly, factors)
    (scores,), (seconds,) = evaluate_units(assembly.sample, point[None], fit_data.workers, along=place)
    held_back = _held_back(estimate, fit_data, assembly, point, place, weights)
    moving = directions.any(1)
    with np.errstate(invalid="ignore"):
        units = np.column_stack([scores - held_back, -seconds[:, moving] @ directions[moving]])
    units = np.where(weights[:, None] > 0, units, 0) * (1 if factors is None else factors[:, None])
    if not np.isfinite(units).all():
        raise ModelError("At this fit some couples' likelihoods have no derivatives, so it has no score test.")
    return by_owner(units, assembly.owner, len(cohort)), bool(held_back.any())


def _held_back(
    estimate: Estimate, fit_data: FitData, assembly: Assembly, point: np.ndarray, place: int, weights: np.ndarray
) -> np.ndarray:
    """By unit, the part of its score that a limit on its predictor keeps it from gaining: a Lagrange multiplier.

    Under the log link, a cycle in which all conceive rests on a hazard of 1, and its baseline gives way to any shift.
    """
    units, held = assembly.sample.units, np.zeros(len(weights))
    for limit in assembly.limits:
        with np.errstate(invalid="ignore"):
            slack = limit.bound - limit.sign * units.predictor(point, limit.targets)
        resting = np.flatnonzero((slack < _ON_LIMIT) & (weights > 0))
        normals = units.take(resting).predictor(np.eye(len(point)), limit.targets)
        if not normals[place].any():
            continue
        baseline = estimate.named(estimate.in_baseline & ~estimate.fixed)
        settled = np.array([parameter.name in baseline for parameter in assembly.parameters]) & normals.any(1)
        if not settled.any() or not (estimate.absorbed or not estimate.covariates):
            raise ModelError(
                "This fit rests on its link's limit, with a chance of 1 for some couples, so the likelihood is not "
                "smooth in an exposure's effect and there is no score test. Use a fit with "
                f"{keyword('link', 'logit')}."
            )
        gradients = evaluate_units(assembly.sample, point[None], fit_data.workers)[1][0]
        pushing = weights[weights > 0] @ gradients[weights > 0][:, settled]
        shares = normals[settled] * weights[resting]
        held[resting] += (pushing / shares.sum(1)) @ normals[settled] * normals[place]
    return held


def _products(lines: Any, weights: Any, tile: Any) -> tuple[Any, Any]:
    return lines @ tile, weights @ tile**2


class ScoreTests:
    """The couples' shifts, summed into the rows of the exposures, which are the study's couples or counted rows."""

    def __init__(self, shifts: Shifts, fit_data: FitData, robust: bool) -> None:
        cohort = fit_data.cohort
        in_fit = np.bincount(cohort.places) > 0
        self.place = (np.cumsum(in_fit) - 1)[cohort.places]  # for each couple or attempt, its row of the exposures
        self.shifts, self.units = shifts, Units(cohort) if robust else None
        self.influence = fit_data.influence if robust else None

        def by_row(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.place, cohort.couples.counts * values)

        curvature = by_row(shifts.curvature)
        lines = np.array([by_row(values) for values in (shifts.score, *shifts.cross.T)])
        # Taking an exposure about its mean is the same as this, which needs no pass of its own.
        mean = curvature / curvature.sum() * shifts.absorbed
        lines -= lines.sum(1, keepdims=True) * mean
        size = np.abs(curvature) + np.abs(curvature).mean()  # in which every row counts
        self.weights, self.totals = np.array([curvature, size]), (curvature.sum(), size.sum())
        self.lines = np.vstack([mean, size / size.sum(), lines])

    def __call__(self, exposures: Exposures, columns: range, workers: Workers) -> np.ndarray:
        """(4, columns): the estimate, its standard error, the chi-square, and what came of the exposure."""
        results, doubtful = self._test(exposures, columns, workers)
        again = np.flatnonzero(doubtful)
        for places, tile in exposures.whole_columns(columns.start + again, 4 * CELLS):
            results[:, again[places]] = self._carefully(tile, workers)
        return results

    def step_error(self, exposures: Exposures, columns: np.ndarray, effect: np.ndarray, se: np.ndarray) -> np.ndarray:
        """About how many standard errors lie between these columns' one-step estimates and their maxima.

        The step takes each couple's curvature as constant, but a shift s of its predictor can multiply that by exp(s).
        The next two terms of the score's expansion give the error, which is large where a few couples shift far.
        """
        weights, errors = np.abs(self.weights[0]), np.zeros(len(columns))
        for places, tile in exposures.whole_columns(columns, 4 * CELLS):
            shifts = (tile - self.lines[0] @ tile) * effect[places]
            squares = shifts**2
            neglected = np.abs(weights @ (squares * shifts)) / 2 + weights @ squares**2 / 6
            errors[places] = neglected / (weights @ squares)
        return errors * np.abs(effect) / se

    def _carefully(self, tile: np.ndarray, workers: Workers) -> np.ndarray:
        """For columns that may be constant, incomplete or miscoded, or whose squares may overflow or lose digits."""
        results = np.full((4, tile.shape[1]), np.nan)
        results[3] = np.where(np.isfinite(tile).all(0), CONSTANT, MISSING)
        results[3, has_missing_code(tile)] = MISCODED
        if (varied := (results[3] == CONSTANT) & (tile != tile[0]).any(0)).any():
            tile = tile[:, varied] - tile[0, varied] * self.shifts.absorbed
            peak = np.abs(tile).max(0)
            results[:, varied] = self._test(Exposures(tile / peak), range(len(peak)), workers)[0]
            results[:2, varied] /= peak
        return results

    def _test(self, exposures: Exposures, columns: range, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            (mean, middle, score, *rest), (squares, size), suspect = self._sums(exposures, columns, workers)
            cross = np.reshape(rest, (-1, len(columns)))
            spread = size - middle**2 * self.totals[1]
            doubtful = suspect | ~((spread > _CANCELLED * size) & (size > _TINY) & (size < _HUGE))
            information = squares - mean**2 * self.totals[0] - np.square(cross).sum(0)
            informed = information > NOTHING_LEFT * spread
            variance = information if self.units is None else self._sandwich(exposures, columns, mean, cross)
            estimates = np.where(informed, np.array([score, np.sqrt(variance)]) / information, np.nan)
            # The sandwich needs no curvature, which an exposure of a few couples may lack.
            statistic = np.where(informed | (variance > NOTHING_LEFT * spread), score**2 / variance, np.nan)
        return np.vstack([estimates, statistic, np.where(informed, TESTED, UNINFORMED)]), doubtful

    def _sums(self, exposures: Exposures, columns: range, workers: Workers) -> tuple[np.ndarray, ...]:
        """The two products, and which columns could be genotypes with a negative code for a missing value."""
        sums, squares = np.zeros((len(self.lines), len(columns))), np.zeros((2, len(columns)))
        lowest = np.zeros(len(columns))
        genotypes = exposures.may_be_genotypes(columns).any()
        for rows, places, tile in exposures.tiles(columns, CELLS * (_ACCELERATOR if workers.vectorised else 1)):
            if genotypes and tile.dtype.kind in "if" and tile.min() < 0:
                lowest[places] = np.minimum(lowest[places], tile.min(0))
            arrays = self.lines[:, rows], self.weights[:, rows], np.asarray(tile, float)
            if workers.vectorised:
                parts = kernel(_products, workers.platform)(*placed(arrays, workers.devices[0]))
            else:  # where the tile already lies
                parts = _products(*arrays)
            sums[:, places] += np.asarray(parts[0])
            squares[:, places] += np.asarray(parts[1])
        suspect = (lowest < 0) & (lowest == np.floor(lowest))
        return sums, squares, suspect & (exposures.highest(columns) == 2) if suspect.any() else suspect

    def _sandwich(self, exposures: Exposures, columns: range, mean: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """The design's variance of each couple's score, less the part of it that the fit's parameters take up."""
        assert self.units is not None and self.influence is not None
        variance = np.zeros(len(columns))
        for places, tile in exposures.whole_columns(columns, 4 * CELLS):
            scores = (tile.T[:, self.place] - mean[places, None]) * self.shifts.score
            scores -= cross[:, places].T @ self.influence.T
            deviations = self.units.deviations(scores.T)
            variance[places] = np.einsum("ij,ij->j", deviations, deviations)
        return variance
