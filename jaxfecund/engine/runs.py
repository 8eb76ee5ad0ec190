"""Runs: searches from one starting point each, with the region in which each may move."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.engine.batches import matvec, take_rows
from jaxfecund.engine.jobs import Jobs, Starts
from jaxfecund.engine.objective import Placement, Target
from jaxfecund.engine.solvers.loop import Search
from jaxfecund.engine.tolerances import DECREMENT, DECREMENT_RANGE, EXTRA_STEPS, ROUGH_DECREMENT, STEPS, TOUCHING

_MARGINS = 0.1, 1e-3, 0.0  # a start is moved this far inside the inequalities, by the first margin that is possible
_ADDED_AT_ONCE = 40  # the most broken inequalities that `_nearest` adds in one round


@dataclass(frozen=True, eq=False)
class Runs:
    """A batch of runs, with a row for each in every array. A run searches in u, where x = shift + basis @ u.

    u has as many coordinates as x, and differs from it only in those that are fixed. Both bounds on such a u are 0.
    """

    jobs: Jobs
    job: np.ndarray
    ordinary: np.ndarray  # as in `Starts`
    basis: np.ndarray
    shift: np.ndarray
    search: Search

    @staticmethod
    def of(jobs: Jobs, starts: Starts, floors: np.ndarray | None = None) -> Runs:
        """A run from each start, except those for which the fixed values leave no feasible point.

        A run with frozen parameters is given up if it is below its job's entry in `floors` once the others have
        converged.
        """
        job, (count, size) = starts.job, starts.x.shape
        basis, shift, lower, upper, u, feasible = _regions(jobs, starts)
        normals, bounds = np.zeros((count, 0, size)), np.zeros((count, 0))
        if jobs.form.inequalities:
            normals, bounds = (jobs.per_job(lambda it, k=k: it.inequalities[k])[job] for k in (0, 1))  # type: ignore[misc]
            normals, bounds = normals @ basis, bounds - matvec(normals, shift)
        has_frozen = starts.frozen.any(1)
        # A variance goes the wrong way if it moves before the coefficients have found their scale. So from a cold start
        # it is frozen for the first step, after which an infinite `release` lets it go.
        cold = ~has_frozen & ~starts.warm
        search = Search(
            u,
            lower,
            upper,
            normals,
            bounds,
            relative=jobs.relative[job],
            saturating=jobs.saturating[job],
            frozen=np.where(cold[:, None], jobs.ceiling[job], starts.frozen) & (lower < upper),
            release=np.where(cold, np.inf, ROUGH_DECREMENT),
            floor=np.where(has_frozen, -np.inf if floors is None else floors[job], -np.inf),
            tolerance=np.clip(DECREMENT * jobs.total_weight[job], *DECREMENT_RANGE),
            steps=np.where(starts.ordinary, STEPS + size, EXTRA_STEPS).astype(np.int32),
        )
        runs = Runs(jobs, job, starts.ordinary, basis, shift, search)
        inside = np.ones(count, bool)
        for rows, _, slack in jobs.slacks(job, runs.points(u)):
            inside[rows] = slack.min(1, initial=np.inf) > np.where(starts.warm[rows], -TOUCHING, _MARGINS[1])
        for k in np.flatnonzero(feasible & ~inside).tolist():
            if (point := runs.inside(k, u[k])) is None:
                feasible[k] = False
            else:
                u[k] = point
        return runs if feasible.all() else runs.take(feasible)

    def __len__(self) -> int:
        return len(self.job)

    def take(self, index: Any) -> Runs:
        arrays = (array[index] for array in (self.job, self.ordinary, self.basis, self.shift))
        return Runs(self.jobs, *arrays, take_rows(self.search, index))  # type: ignore[arg-type, call-arg]

    def but(self, **changes: Any) -> Runs:
        """A copy with these fields of `search` changed, each to an array by run or to one value for all."""
        search = self.search._asdict()
        for name, value in changes.items():
            search[name] = np.empty_like(search[name])
            search[name][...] = value
        return replace(self, search=Search(**search))

    def points(self, u: np.ndarray) -> np.ndarray:
        """Each run's x at its own row of u."""
        return self.shift + matvec(self.basis, u)

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices and the offsets that give the kernel's coefficients from u."""
        from_x, infinite = self.jobs.coefficients[self.job], self.jobs.infinite[self.job]
        return from_x @ self.basis * (infinite == 0)[..., None], matvec(from_x, self.shift) + infinite

    @property
    def target(self) -> Target:
        """The `Target` of a batch of one run, whose weights begin at the first row."""
        packed, ((matrix,), (offset,)) = self.jobs.packed[self.jobs.which[self.job[0]]], self.coefficients
        return Target(matrix, offset, np.array([packed.first, len(packed), 0], np.int32))

    @property
    def placement(self) -> Placement | None:
        """The arrays that the penalty needs for each run; None if there is no penalty."""
        jobs, matrix = self.jobs, self.jobs.matrix[self.job]
        if jobs.form.penalty is None:
            return None
        precision = jobs.per_job(lambda it: np.zeros((0, 0)) if it.problem.precision is None else it.problem.precision)
        return Placement(
            matrix @ self.basis, matvec(matrix, self.shift), precision[self.job], jobs.coefficients[self.job]
        )

    def slack(self, k: int, u: np.ndarray) -> np.ndarray:
        """`Prepared.slack` for run k at the point u."""
        jobs, job = self.jobs, self.job[k]
        weights = jobs.weights[jobs.which[job]][jobs.place[job]]
        return jobs.problem(job).slack(self.shift[k] + self.basis[k] @ u, weights, jobs.saturated[job])

    def inside(self, k: int, u: np.ndarray) -> np.ndarray | None:
        """For run k: u if it is well inside the inequalities, or else a feasible point nearby, or else None."""
        if self.slack(k, u).min(initial=1) > _MARGINS[1]:
            return u
        return next((point for margin in _MARGINS if (point := self._nearest(k, u, margin)) is not None), None)

    def _nearest(self, k: int, u: np.ndarray, margin: float) -> np.ndarray | None:
        """The point nearest to u that is at least `margin` inside the inequalities; None if there is none.

        A limit is an inequality for every unit, so only those that some trial point has broken are put in the matrix.
        """
        lower, upper = self.search.lower[k], self.search.upper[k]
        axes, slack, point, known = np.eye(len(u)), self.slack(k, u), u, np.zeros(0, int)
        while True:
            now = self.slack(k, point)
            broken = np.flatnonzero(now < margin - TOUCHING)
            broken = np.setdiff1d(broken[np.unique(now[broken], return_index=True)[1][:_ADDED_AT_ONCE]], known)
            if not len(broken):
                return point if now.min() > -TOUCHING else None
            known = np.append(known, broken)
            normals = self.jobs.problem(self.job[k]).normals(known) @ self.basis[k]
            # An inequality that u cannot move needs no margin.
            room = np.where(np.abs(normals).max(1) > TOUCHING, slack[known] - margin, np.inf)
            move = _shortest_move(np.vstack([normals, axes, -axes]), np.concatenate([room, upper - u, u - lower]))
            if move is None:
                return None
            point = np.clip(u + move, lower, upper)


def _regions(jobs: Jobs, starts: Starts) -> tuple[np.ndarray, ...]:
    """Eliminate each start's fixed parameters.

    For each start it returns the basis, the shift, the lower and upper bounds on u, the u nearest to the start, and
    whether any u is feasible.
    """
    lower, upper, fixed = starts.lower.copy(), starts.upper.copy(), jobs.fixed[starts.job]
    unsaturated = jobs.saturated[starts.job] == 0
    free, axes, u = (lower < upper) & unsaturated, np.eye(jobs.form.size), starts.x
    basis, shift, feasible = axes * free[:, None], np.where(lower == upper, lower, 0), np.ones(len(u), bool)

    # Each fixed parameter is a linear equation in u, which is solved for one coordinate, its pivot.
    places = np.flatnonzero(np.isfinite(fixed).any(0))
    for place in places:
        held = np.flatnonzero(np.isfinite(fixed[:, place]))
        rows, targets = axes[[place]], fixed[held, place]
        if (report := jobs.form.report) is not None:
            rows, targets = map(np.array, zip(*(report.equation(int(place), value) for value in targets), strict=True))
        rows = rows[:, None] @ jobs.matrix[starts.job[held]]
        slopes, rest = (rows @ basis[held])[:, 0], targets - matvec(rows, shift[held])[:, 0]
        # A coordinate with bounds is the pivot only if no other can be.
        pivot = (np.abs(slopes) * np.where(np.isinf(lower[held]) & np.isinf(upper[held]), 1, 1e-6)).argmax(1)
        slope = slopes[np.arange(len(held)), pivot]
        feasible[held] &= (slope != 0) | (rest == 0)  # With no slope, the bounds have already fixed the parameter.
        held, pivot, slope, slopes, rest = (array[slope != 0] for array in (held, pivot, slope, slopes, rest))
        column = basis[held, :, pivot]
        shift[held] += column * (rest / slope)[:, None]
        basis[held] -= column[:, :, None] * (slopes / slope[:, None])[:, None]
        free[held, pivot] = False
        # A ceiling is the value at which a search gives up on a parameter that is running away. It is not a bound of
        # the model, so it is removed for a parameter that is held fixed.
        upper[held, pivot] = np.where(jobs.ceiling[starts.job[held], pivot], np.inf, upper[held, pivot])

    if len(places):
        # A pivot that is now a constant must lie within its bounds. One that is a linear function of another coordinate
        # passes its bounds on to that coordinate.
        pivots = ~free & unsaturated
        follows = pivots[..., None] & (basis != 0)
        feasible &= ~(pivots & ~follows.any(2) & ((shift < lower) | (shift > upper))).any(1)
        ends = (np.array([lower, upper]) - shift)[..., None] / np.where(follows, basis, 1)
        lower = np.maximum(lower, np.where(follows, ends.min(0), -np.inf).max(1))
        upper = np.minimum(upper, np.where(follows, ends.max(0), np.inf).min(1))
        feasible &= (lower <= upper).all(1)
        transposed = basis.swapaxes(1, 2)
        u = np.linalg.solve(transposed @ basis + axes * ~free[:, None], transposed @ (u - shift)[..., None])[..., 0]
    lower, upper = np.where(free, lower, 0), np.where(free, upper, 0)
    return basis, shift, lower, upper, np.clip(u, lower, upper), feasible


def _shortest_move(normals: np.ndarray, room: np.ndarray) -> np.ndarray | None:
    """The shortest d with normals @ d <= room, if there is any (Lawson and Hanson 1974, chapter 23)."""
    from scipy.optimize import nnls

    size = max(-room.min(), 1)
    matrix, last = -np.vstack([normals.T, room / size])[:, np.isfinite(room)], np.eye(normals.shape[1] + 1)[-1]
    residual = matrix @ nnls(matrix, last, maxiter=100 * len(room))[0] - last if matrix.size else -last
    return -size * residual[:-1] / residual[-1] if -residual[-1] > TOUCHING else None
