"""The score test of each exposure G, by two matrix products: U = G's and V = G' diag(w) G - |C'G|^2."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.engine.compiling import kernel, placed
from jaxfecund.engine.devices import Workers
from jaxfecund.inference.estimate import FitData
from jaxfecund.inference.scanning.exposures import CELLS, Exposures, has_missing_code
from jaxfecund.inference.scanning.shifts import NOTHING_LEFT, Shifts
from jaxfecund.study.survey import Units

TESTED, CONSTANT, UNINFORMED, MISSING, MISCODED = range(5)  # what came of an exposure
_CANCELLED = 1e-6  # the share of the sum of squares below which that about the mean has too few digits
_TINY, _HUGE = 1e-200, 1e200  # sums of squares beyond which an exposure is scaled first
_ACCELERATOR = 2**8  # times as many cells as a CPU takes at once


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
