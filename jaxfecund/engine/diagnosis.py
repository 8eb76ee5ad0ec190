"""What kind of point each run has ended at: its constraints, its flat and runaway directions, and its covariance.

Most ends are *clear*: the information is well conditioned in every free direction, and every bound that the point rests
on is plainly active. Those are handled for the whole batch at once. Any other end is examined by itself, by evaluating
the likelihood around it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxfecund.engine.batches import matvec, rows_by_key, set_rows, take_rows
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.drivers import drive, evaluate
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.loop import Result, Search, scales
from jaxfecund.engine.solvers.quasi_newton import Lbfgs
from jaxfecund.engine.tolerances import (
    DEPENDENT,
    EIGENVALUE_ROUNDING,
    FLAT,
    GAIN,
    INVOLVED,
    LOOSE_DECREMENT,
    LOSS,
    RUN,
    SATURATES,
    TOUCHING,
    WELL_CURVED,
)

_TRUSTED_STEP = 1e-2  # a last step up to this length is taken unevaluated; a longer one is along a flat direction
_FALLING = 0.5  # a last step down in a log rate is longer than this only if the rate's estimate is 0
_PUSH = 1e-6  # a barrier's force, per unit of weight, above which it is holding the point at a constraint
_REMOTE = 1e5  # a scale so large that the parameter is running away
_RESTARTS = 5  # the most times that a run is restarted from a higher point that its diagnosis found


class Geometry(NamedTuple):
    """The shape of the likelihood at each run's end, in u. Directions are columns, padded with columns of zeros."""

    u: np.ndarray
    value: np.ndarray
    is_maximum: np.ndarray  # If not, u is where the search stopped, or a higher point that probing found.
    scale: np.ndarray  # what counts as a large change in each coordinate
    dropped: np.ndarray  # mask of the parameters that have no effect here
    constrained: np.ndarray  # mask of those that a bound or an inequality holds
    at_ceiling: np.ndarray  # mask of those at their ceiling
    cov_factor: np.ndarray  # F, where F F' is the covariance over the free directions
    null_directions: np.ndarray  # those in which the likelihood is flat, perhaps because a parameter has run away
    runaway: np.ndarray  # the part of the point's displacement that has run away; zeros if none has
    ceiling_direction: np.ndarray  # how the point would move if the parameters at their ceiling were doubled

    @staticmethod
    def unknown(u: np.ndarray, value: np.ndarray) -> Geometry:
        """A blank geometry at these points, which are not known to be maxima."""
        dropped, constrained, at_ceiling = np.zeros((3, *u.shape), bool)
        (factor, null), (runaway, ceiling_direction) = np.zeros((2, *u.shape, u.shape[-1])), np.zeros((2, *u.shape))
        masks, is_maximum = (dropped, constrained, at_ceiling), np.zeros(np.shape(value), bool)
        return Geometry(
            u.copy(), value.copy(), is_maximum, np.ones(u.shape), *masks, factor, null, runaway, ceiling_direction
        )


def diagnose(runs: Runs, ends: Result, workers: Workers) -> Geometry:
    """The geometry at each run's maximum. A run that has stalled, or has stopped at a saddle, is first continued."""
    if not ends.converged.all():
        runs, ends = _past_stalls(runs, ends, workers)
    geometry, pending = _examine(runs, ends, workers), ends.converged.copy()
    for turn in range(1, _RESTARTS + 1):
        pending &= ~geometry.is_maximum
        if not pending.any():
            break
        again = _resumed(runs.take(pending), geometry.u[pending])
        ends = drive(again, workers)
        found = _examine(again, ends, workers) if turn < _RESTARTS else Geometry.unknown(ends.u, ends.value)
        set_rows(geometry, pending, found)
        pending[pending] = ends.converged
    return geometry


def _resumed(runs: Runs, u: np.ndarray) -> Runs:
    return runs.but(start=u, frozen=False, release=0)


def _past_stalls(runs: Runs, ends: Result, workers: Workers) -> tuple[Runs, Result]:
    """Move the runs that did not converge by L-BFGS, which needs no Hessian, and then try Newton's method again."""
    stalled, u, tolerance = ~ends.converged, ends.u.copy(), runs.search.tolerance
    # If several parameters are huge, the Hessian has lost its precision, and only a looser tolerance helps.
    remote = stalled & ((scales(runs.search, u) > _REMOTE).sum(1) > 1)
    runs = runs.but(tolerance=np.where(remote, np.maximum(tolerance, LOOSE_DECREMENT), tolerance))
    if (stuck := stalled & ~remote).any():
        u[stuck] = drive(_resumed(runs.take(stuck), u[stuck]), workers, Lbfgs()).u
    ends = Result(*map(np.copy, ends))
    set_rows(ends, stalled, drive(_resumed(runs.take(stalled), u[stalled]), workers))
    return runs, ends


def _examine(runs: Runs, ends: Result, workers: Workers) -> Geometry:
    """The geometry at each end. Where that is no maximum, it has only u, which may be a higher point to go on from."""
    jobs, search, last = runs.jobs, runs.search, ends.trial - ends.u
    with np.errstate(invalid="ignore", over="ignore"):
        short = ends.converged & (np.abs(last) < _TRUSTED_STEP * scales(search, ends.u)).all(1)
        value = ends.value + np.where(short, (ends.gradient * last).sum(1) / 2, 0)
    moved = ends._replace(u=np.where(short[:, None], ends.trial, ends.u), value=value)
    geometry, clear = _first_look(runs, moved), ends.converged.copy()

    # An end is clear if each bound that it rests on is active, and it is well curved in every free direction.
    clear &= jobs.per_job(lambda it: it.problem.barrier is None)[runs.job]
    clear &= ~(geometry.constrained & ~_has_gradient(search, moved, geometry.scale)).any(1)
    moving = (search.lower < search.upper) & ~(geometry.constrained | geometry.at_ceiling | geometry.dropped)
    directions, held, distinct = _free_directions(runs, geometry, moving & clear[:, None])
    clear &= distinct & _fill_covariances(geometry, ends.information, directions, search.tolerance)
    geometry.constrained[...] |= held
    geometry.is_maximum[...] = clear
    for k in np.flatnonzero(ends.converged & ~clear):
        set_rows(geometry, k, _examine_one(runs.take([k]), take_rows(ends, k), take_rows(moved, k), workers))

    if geometry.at_ceiling.any():
        factor, growth = geometry.cov_factor, geometry.u * geometry.at_ceiling
        information = np.where(geometry.is_maximum[:, None, None], ends.information, 0)
        adjustment = matvec(factor, matvec(factor.swapaxes(1, 2), matvec(information, growth)))
        geometry.ceiling_direction[...] = growth - adjustment
    if not (done := geometry.is_maximum).all():
        set_rows(geometry, ~done, Geometry.unknown(geometry.u[~done], geometry.value[~done]))
    return geometry


def _first_look(runs: Runs, ends: Result) -> Geometry:
    """What the point alone shows: its scales, the bounds that it rests on, and the parameters without effect."""
    jobs, search, u = runs.jobs, runs.search, ends.u
    geometry, free = Geometry.unknown(u, ends.value), search.lower < search.upper
    if any(prepared.problem.dropped for prepared in jobs.problems):
        parameters = matvec(jobs.matrix[runs.job], runs.points(u))
        for rows in rows_by_key(jobs.which[runs.job]):
            if (has_no_effect := jobs.problem(runs.job[rows[0]]).problem.dropped) is not None:
                geometry.dropped[rows] = has_no_effect(parameters[rows])
    dropped = geometry.dropped & free
    on_bound = ((u == search.lower) | (u == search.upper)) & free & ~dropped
    at_ceiling = on_bound & jobs.ceiling[runs.job] & (u == search.upper)
    scale = np.maximum(scales(search, u), np.abs(u - jobs.origin[runs.job]) * free / RUN)
    return geometry._replace(scale=scale, dropped=dropped, constrained=on_bound & ~at_ceiling, at_ceiling=at_ceiling)


def _has_gradient(search: Search, end: Result, scale: np.ndarray) -> np.ndarray:
    """By coordinate, whether the gradient is clearly not 0. At a maximum, that shows that a bound is active."""
    with np.errstate(invalid="ignore", over="ignore"):
        curvature = np.abs(end.information.diagonal(axis1=-2, axis2=-1)) + 1 / scale**2
        return end.gradient**2 > GAIN * np.asarray(search.tolerance)[..., None] * curvature


def _free_directions(runs: Runs, geometry: Geometry, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The directions in which each end's `moving` coordinates can change, while its active inequalities stay so.

    Returns:
        The directions, which are orthonormal in units of the scale. Then the mask of the parameters that the
            inequalities hold. Then whether the directions are accurate, which they are not if two inequalities are
            nearly parallel.
    """
    scale, axes = geometry.scale * moving, np.eye(moving.shape[1])
    directions, held, distinct = axes * scale[:, None], np.zeros(moving.shape, bool), np.ones(len(moving), bool)
    for rows, prepared, slack in runs.jobs.slacks(runs.job, runs.points(geometry.u)):
        touching = (slack < TOUCHING) & moving[rows].any(1, keepdims=True)
        if not len(index := np.flatnonzero(touching.any(0))):
            continue
        # Many units may have the same limit, which is then one inequality.
        on_x, same = np.unique(prepared.normals(index), axis=0, return_inverse=True)
        active = touching[:, index] @ (same.reshape(-1, 1) == np.arange(len(on_x)))
        held[rows] = (involved(prepared.matrix, on_x, geometry.scale[rows]) & active[..., None]).any(1)
        normals = on_x @ runs.basis[rows] * scale[rows, None]
        lengths = np.linalg.norm(normals, axis=2)
        normals /= np.where(active & (lengths > TOUCHING), lengths, np.inf)[..., None]
        values, vectors = np.linalg.eigh(normals.swapaxes(1, 2) @ normals + axes * ~moving[rows, None])
        directions[rows] = vectors * (values < DEPENDENT)[:, None] * scale[rows, :, None]
        distinct[rows] = ((values < DEPENDENT) | (values > WELL_CURVED)).all(1)
    return directions, held, distinct


def _fill_covariances(
    geometry: Geometry, information: np.ndarray, directions: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Fill in `cov_factor` for the ends that are well curved in all their directions, and return their mask."""
    moving, used = np.any(directions, 2), np.any(directions, 1)
    along = directions.swapaxes(1, 2) @ np.where(moving[:, None] & moving[..., None], information, 0) @ directions
    # The unused columns get the mean curvature, which changes neither the least eigenvalue nor the greatest.
    count = used.sum(1)
    mean = np.where(count > 0, along.trace(axis1=1, axis2=2) / np.maximum(count, 1), 1 + FLAT * tolerance)
    along += np.eye(used.shape[1]) * (mean[:, None] * ~used)[:, None]
    values = np.linalg.eigvalsh(along)
    curved = values[:, 0] >= FLAT * tolerance + WELL_CURVED * values[:, -1]
    geometry.cov_factor[curved] = directions[curved] @ np.linalg.inv(np.linalg.cholesky(along[curved])).swapaxes(1, 2)
    return curved


def involved(matrix: np.ndarray, normals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each constraint, the mask of the parameters that it involves.

    `normals` are in x, which `matrix` takes to the parameters. If `scale` has several rows, there is a result for each.
    """
    shares = np.abs(np.linalg.solve(matrix.T, normals.T).T) * (scale @ np.abs(matrix).T)[..., None, :]
    return shares > INVOLVED * shares.max(-1, keepdims=True, initial=0)


def _examine_one(run: Runs, end: Result, moved: Result, workers: Workers) -> Geometry:
    """The geometry of one end that is not clear. `moved` is the end after its last step, if that was short."""
    around = _Neighbourhood(run, moved, workers)
    values, directions, threshold = around.curvatures(bounded := around.bounded())
    if (moved.u != end.u).any() and (values < threshold + WELL_CURVED * values.max(initial=0)).any():
        # On a curved ridge, the Hessian is singular only at the very top. So evaluate it after the last step.
        there = take_rows(evaluate(run, [moved.u], workers), 0)
        around = _Neighbourhood(run, there if np.isfinite(there.value) else end, workers)
        values, directions, threshold = around.curvatures(bounded := around.bounded())

    flat, geometry, better = values < threshold, around.geometry, None
    null = directions[:, flat]
    if len(values) and values[0] < -threshold:  # a saddle
        better = around.probe([length * null[:, 0] for length in (0.5, -0.5, 0.02, -0.02)])[1]
    if flat.any() and better is None:
        geometry.runaway[:], better = around.runaway(null, around.search.saturating & (end.trial - end.u < -_FALLING))
    if better is not None:
        return geometry._replace(u=better)
    geometry.cov_factor[:, : (~flat).sum()] = directions[:, ~flat] / np.sqrt(values[~flat])
    geometry.null_directions[:, : flat.sum()] = null
    normals = np.vstack([np.eye(len(end.u))[bounded & ~geometry.at_ceiling], around.active, around.barrier_normal()])
    constrained = np.asarray(involved(around.prepared.matrix, normals, around.scale).any(0))
    return geometry._replace(is_maximum=np.array(True), constrained=constrained)


def _null_space(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis, as columns, of the vectors that are orthogonal to these rows."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    few = np.count_nonzero(lengths) < rows.shape[1]
    _, values, vectors = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], few)
    return vectors[(values > 1e-11).sum() :].T


class _Neighbourhood:
    """The neighbourhood of one converged run's end, with methods that evaluate the likelihood in it."""

    def __init__(self, run: Runs, end: Result, workers: Workers) -> None:
        self.run, self.end, self.workers = run, end, workers
        self.search, self.u, self.prepared = take_rows(run.search, 0), end.u, run.jobs.problem(run.job[0])
        self.geometry = take_rows(_first_look(run, Result(*(np.asarray(part)[None] for part in end))), 0)
        self.scale, self.dropped = self.geometry.scale, self.geometry.dropped
        self.free = self.search.lower < self.search.upper
        self.displacement = (self.u - self.prepared.origin) * self.free
        touching = np.flatnonzero(run.slack(0, self.u) < TOUCHING)
        self.active = np.unique(self.prepared.normals(touching), axis=0) if len(touching) else np.zeros((0, len(end.u)))

    def curvatures(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The information's eigenvalues and eigenvectors outside `held`, and the eigenvalue that counts as 0."""
        basis = np.diag(self.scale)[:, self.free & ~held & ~self.dropped]
        if len(self.active):
            normals = self.active @ self.run.basis[0] @ basis
            basis = basis @ _null_space(normals[np.abs(normals).max(1, initial=0) > TOUCHING])
        values, vectors = np.linalg.eigh(basis.T @ self.end.information @ basis)
        return values, basis @ vectors, FLAT * self.search.tolerance + EIGENVALUE_ROUNDING * values.max(initial=0)

    def bounded(self) -> np.ndarray:
        """The mask of the coordinates that a bound holds.

        A flat ridge may reach a bound by chance. So a bound with no gradient against it counts only if releasing it
        adds no flat direction.
        """

        def flats(held: np.ndarray) -> int:
            values, _, threshold = self.curvatures(held)
            return int((np.abs(values) < threshold).sum())

        bounded = self.geometry.constrained | self.geometry.at_ceiling
        for k in np.flatnonzero(self.geometry.constrained & ~_has_gradient(self.search, self.end, self.scale)):
            bounded[k] = flats(bounded & (np.arange(len(bounded)) != k)) <= flats(bounded)
        return bounded

    def barrier_normal(self) -> np.ndarray:
        """The normal of the constraint against which a barrier holds the point, as one row or none.

        It shows in the mixed derivatives of the barrier's weight, since only an active constraint moves the maximum as
        that weight falls.
        """
        if self.prepared.problem.barrier is None:
            return self.active[:0]
        push = self.end.information[[self.prepared.problem.barrier]]
        push = push * (np.abs(push) > _PUSH * self.run.jobs.total_weight[self.run.job[0]])
        return push[push.any(1)]

    def probe(self, moves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """The gain from each move, clipped to the bounds. Then the best of those points, if it is clearly higher."""
        points = [np.clip(self.u + move, self.search.lower, self.search.upper) for move in moves]
        gains = evaluate(self.run, points, self.workers).value - self.end.value
        normals, bounds = self.search.normals, self.search.bounds
        gains[(np.array(points) @ normals.T > bounds + TOUCHING).any(1)] = -np.inf
        return gains, points[gains.argmax()] if gains.max() > GAIN * self.search.tolerance else None

    def runaway(self, flat: np.ndarray, falling: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The part of the displacement from the start that has run away, and any higher point found on the way back.

        `flat` has the flat directions as columns. `falling` marks the log rates that were still falling when the search
        stopped.
        """
        travelled, negligible = flat @ (flat.T @ (self.displacement / self.scale**2)), -LOSS * self.search.tolerance
        lengths, back = np.abs(travelled), np.zeros_like(travelled)
        # A short displacement has run away only if it took a probability to 1. Then the likelihood stays flat further
        # on, which it does not beside a curved ridge.
        if lengths.max() < 1 or (lengths.max() <= SATURATES and self.probe([travelled / 2])[0][0] < negligible):
            return back, None
        gains, better = self.probe([-share * travelled for share in (0.3, 0.6, 0.8, 1.0)])
        if better is not None or gains.min() > negligible:  # If going back costs nothing, the direction is merely flat.
            return back, better
        # A parameter has not run away if it can go back alone at no cost, or if it is heading for a bound.
        for k in sorted(np.flatnonzero((lengths >= _TRUSTED_STEP) & ~falling), key=lengths.__getitem__):
            further = np.where(np.arange(len(back)) == k, travelled, back)
            back = further if self.probe([-further])[0][0] > negligible else back
        open_above = self.prepared.problem.ceiling | np.isinf(self.search.upper)
        endless = np.where(travelled > 0, open_above, np.isinf(self.search.lower))
        return (travelled - back) * endless, None
