"""Refitting one problem under many vectors of weights.

Each replicate starts from the full fit's estimate and curvature, and takes quasi-Newton steps that need only
gradients, several replicates to a pass. A replicate for which that cannot be trusted goes to Newton's method.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from jaxfecund.engine.devices import Team
from jaxfecund.engine.forecast import Forecast
from jaxfecund.engine.objective import Jobs, Objective
from jaxfecund.engine.solution import BOUNDARY, CONVERGED, NOT_CONVERGED, NOT_IDENTIFIED, Solution
from jaxfecund.engine.solver import VAGUE, Request, Solver

_DECREMENT = 1e-8
_PASSES = 40
_GROWTH = 30  # of a variance over the full fit's: beyond it the replicate may be running away


@dataclass(frozen=True, eq=False)
class Replicates:
    """As the fields of a `Solution`, with a line for each replicate."""

    loglik: np.ndarray
    values: np.ndarray
    shown: np.ndarray
    states: np.ndarray

    @staticmethod
    def failed(count: int, size: int) -> Replicates:
        nothing = np.full((count, size), np.nan)
        return Replicates(
            np.full(count, np.nan), nothing, nothing.copy(), np.full((count, size), NOT_CONVERGED, np.int8)
        )

    def put(self, index: int, solution: Solution | None) -> None:
        if solution is not None:
            self.loglik[index], self.values[index] = solution.loglik, solution.values
            self.shown[index], self.states[index] = solution.shown, solution.states


class Refitter:
    def __init__(self, solver: Solver, solution: Solution, fixed: Mapping[int, float]) -> None:
        self.solver, self.solution, self.fixed = solver, solution, fixed
        self.prepared = prepared = solver.problems[0]
        problem = prepared.problem
        (self.opening, *_) = prepared.openings(solver.starts(Request(near=solution.x)), prepared.weights, fixed)
        self.free = self.opening.lower < self.opening.upper
        self.steady = (
            solution.loose.shape[1] == np.count_nonzero(self.opening.pins) and solution.states.max() < NOT_CONVERGED
        )
        self.covariance = solution.basis @ solution.basis.T
        inside = (self.opening.lower < solution.x) & (solution.x < self.opening.upper)
        constraints = self.opening.constraints
        self.quick = bool(
            self.steady
            and len(problem.starts) == 1
            and problem.report is None
            and inside[self.free].all()
            and not (constraints and (len(constraints.equalities[1]) or len(constraints.active(solution.x))))
        )
        if self.quick:
            values, scores = (part[0] for part in solver.objective.by_couple(solution.x[None]))
            self.scores = np.where((prepared.weights > 0)[:, None] & self.free, scores, 0)
            self.quick = self.witnesses is not None
        self.forecast = None
        if self.quick and Forecast.pays(*self.scores.shape):
            with np.errstate(all="ignore"):
                self.forecast = Forecast(solver.objective, solution, prepared.weights)

    @cached_property
    def information(self) -> np.ndarray:
        return np.linalg.inv(self.covariance + np.diag(~self.free))

    @cached_property
    def cells(self) -> csr_array:
        couples, cells = self.prepared.cells
        return csr_array((np.ones(len(cells)), (cells, couples)), (2 * len(self.free), len(self.scores)))

    @cached_property
    def witnesses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """A few couples whose scores span every free direction: they, their whitened scores, and the whitening."""
        weights, size = self.prepared.weights, len(self.free)
        leverage = ((self.scores @ self.solution.basis) ** 2).sum(1)
        spread = np.arange(0, len(weights), max(len(weights) // (4 * size), 1))
        strongest = np.argpartition(-np.abs(self.scores), min(5, len(weights) - 1), 0)[:6].ravel()
        index = np.unique(np.concatenate([np.argsort(-leverage)[: 2 * size], spread, strongest]))
        scores = self.scores[index] * self.prepared.scale
        values, vectors = np.linalg.eigh((scores.T * weights[index]) @ scores + np.diag(~self.free))
        if values[0] < 1e-10 * values[-1]:
            return None
        whitening = vectors / np.sqrt(values)
        return index, scores @ whitening, whitening

    def run(self, weights: np.ndarray, team: Team) -> Replicates:
        """`weights` has a line for each replicate, by distinct couple."""
        results = Replicates.failed(len(weights), len(self.solution.values))
        rest, near = np.flatnonzero(weights.any(1)), [self.solution.x if self.steady else None] * len(weights)
        if self.quick and len(rest):
            with np.errstate(all="ignore"):  # a replicate that goes astray is only handed on
                settled, points = self._quasi_newton(weights, self.solver.objective.on(team), results)
            rest, near = np.setdiff1d(rest, settled), list(points)
        if len(rest):
            solutions = self.solver.solve([Request(0, weights[k], self.fixed, near[k]) for k in rest], team)
            for k, solution in zip(rest.tolist(), solutions, strict=True):
                results.put(k, solution)
        return results

    def _spanned(self, weights: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Whether each replicate still has couples that speak for every direction. Without, it would never move."""
        assert self.witnesses is not None
        index, scores, whitening = self.witnesses
        products = (scores.T * weights[:, None, index]) @ scores + (whitening.T * held[:, None]) @ whitening
        products -= 1e-6 * np.eye(len(whitening))
        try:
            np.linalg.cholesky(products)
        except np.linalg.LinAlgError:
            return np.linalg.eigvalsh(products)[:, 0] > 0
        return np.ones(len(weights), bool)

    def _inside(self, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        return (held | ((self.opening.lower < x) & (x < self.opening.upper))).all(1)

    def _quasi_newton(
        self, weights: np.ndarray, objective: Objective, results: Replicates
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill in the replicates that BFGS settles beyond doubt. Give their places, and where to start the others."""
        prepared, opening, size = self.prepared, self.opening, len(self.free)
        limits, pins = prepared.limits_reached((self.cells @ weights.T).T)
        pins[:, list(self.fixed)] = 0
        held = ~self.free | (pins != 0)
        x = np.where((pins != 0) & self.free, limits, self.solution.x)
        inverse = np.tile(self.covariance, (len(x), 1, 1))
        emptied = np.flatnonzero((held & self.free).any(1))
        both = ~held[emptied, :, None] & ~held[emptied, None]
        inverse[emptied] = np.linalg.inv(self.information * both + np.eye(size) * held[emptied, None]) * both
        inverse *= (prepared.weights.sum() / weights.sum(1))[:, None, None]
        variances = np.einsum("bii->bi", inverse).copy()

        moved = (held & self.free).any(1)
        if self.forecast:
            likely, inverses = self.forecast(weights)
            usable = ~moved & self._inside(likely, held) & (np.abs(likely - x) < 2 * prepared.scale).all(1)
            x[usable], inverse[usable], moved = likely[usable], inverses[usable], moved | usable
        passes, value, gradient = _Passes(objective, weights), np.full(len(x), np.nan), np.empty_like(x)
        gradient[~moved] = np.einsum("bu,up->bp", weights[~moved], self.scores)
        if moved.any():
            value[moved], gradient[moved] = passes(np.flatnonzero(moved), x[moved])
        gradient[held] = 0
        running, settled = np.flatnonzero(self._spanned(weights, held) & weights.any(1)), np.zeros(len(x), bool)
        for _ in range(_PASSES):
            step = (inverse[running] @ gradient[running, :, None])[..., 0]
            decrement = (step * gradient[running]).sum(1)
            arrived = (decrement >= 0) & (decrement <= _DECREMENT) & np.isfinite(value[running])
            settled[running[arrived]] = True
            x[running[arrived]] += step[arrived]
            step /= np.maximum(1, np.abs(step / prepared.scale).max(1, keepdims=True))
            trial = x[running] + step
            going = ~arrived & (decrement >= 0) & self._inside(trial, held[running])
            running, step = running[going], step[going]
            if not len(running):
                break
            x[running] = trial[going]
            value[running], later = passes(running, x[running])
            later[held[running]] = 0
            inverse[running] = _updated(inverse[running], step, gradient[running] - later)
            gradient[running] = later

        spread = np.einsum("bii->bi", inverse)
        settled &= (spread <= _GROWTH * variances).all(1) & np.isfinite(x).all(1)
        settled &= self._inside(x, held)
        points = np.where(settled[:, None] & ~(held & self.free), x, self.solution.x)
        if prepared.problem.has_rivals:
            settled &= (spread[:, prepared.problem.ceiling] < (0.75 * VAGUE) ** 2).all(1)
        if opening.constraints:
            settled[settled] = [opening.constraints.slack(point).min(initial=1) > 1e-6 for point in x[settled]]
        pins = pins[settled]
        results.loglik[settled], results.values[settled] = value[settled], prepared.outward(x[settled])
        results.shown[settled] = np.where(pins == 0, results.values[settled], pins)
        results.states[settled] = np.where(pins == 0, CONVERGED, np.where(np.isnan(pins), NOT_IDENTIFIED, BOUNDARY))
        return np.flatnonzero(settled), points


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse informations, skipped where the step met no downward curvature."""
    curvature = (step * change).sum(1, keepdims=True)
    weight = np.where(curvature > 0, 1 / curvature, 0)
    image = (inverse @ change[..., None])[..., 0]
    other = weight * ((1 + weight * (change * image).sum(1, keepdims=True)) / 2 * step - image)
    return inverse + np.stack([step, other], 2) @ np.stack([other, step], 1)


class _Passes:
    """Values and gradients for some of a batch's replicates, packed into full groups of lanes."""

    def __init__(self, objective: Objective, weights: np.ndarray) -> None:
        self.objective, self.lanes = objective, objective.team.lanes
        self.weights = objective.jobs([0], [weights.T]).weights

    def __call__(self, replicates: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chunks = len(self.weights)
        lanes = np.resize(np.arange(len(x)), (-(-len(x) // self.lanes), self.lanes))
        weights = np.concatenate([self.weights.take(replicates[group], 2) for group in lanes])
        jobs = Jobs(np.repeat(np.arange(len(lanes)), chunks), np.tile(np.arange(chunks), len(lanes)), weights)
        value, gradient = self.objective.first_order(jobs, x[lanes].transpose(0, 2, 1))
        return value.ravel()[: len(x)], gradient.transpose(0, 2, 1).reshape(-1, x.shape[1])[: len(x)]
