"""What kind of point each run has ended at: its constraints, its flat and runaway directions, and its covariance.

Most ends are clear maxima, inside the region or on its boundary, and are worked out for the whole batch at once. Only
an end that may be flat in some direction is looked at by itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxfecund.engine.batches import groups_of, put, taken, times
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.drivers import drive, evaluate
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.loop import Result, Search, scales
from jaxfecund.engine.solvers.optax import Lbfgs
from jaxfecund.engine.tolerances import (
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

_TRUSTED_STEP = 1e-2  # the longest last step that is taken unseen; a longer one runs along a flat direction
_FALLING = 0.5  # a step down in the log of a rate is longer than this only if the rate is best at 0
_PUSH = 1e-6  # for each unit of weight: far above the lowest barrier, and far below a constraint's pull
_REMOTE = 1e5  # a scale so large that the parameter is running away
_DEPENDENT = 1e-13  # an eigenvalue of the unit normals' cross-product that is only rounding
_RESTARTS = 5  # from higher points that a diagnosis finds


class Geometry(NamedTuple):
    """The likelihood about each run's end, in u. Directions are columns, and those that are not there are zeros."""

    u: np.ndarray
    value: np.ndarray
    is_maximum: np.ndarray  # If not, u is where the search stopped, or a higher point that probing found.
    scale: np.ndarray  # what counts as a large change in each coordinate
    dropped: np.ndarray  # mask of the parameters that have no effect here
    constrained: np.ndarray  # mask of those that a bound or an inequality holds
    at_ceiling: np.ndarray  # mask of those at their ceiling
    cov_factor: np.ndarray  # times its transpose, the covariance over the free directions
    null_directions: np.ndarray  # in which the likelihood is flat, or has become so by running away
    runaway: np.ndarray  # how far the point has run; zeros if it has not
    ceiling_direction: (
        np.ndarray
    )  # for parameters at their ceiling: how the others move when those grow by their own size

    @staticmethod
    def unknown(u: np.ndarray, value: np.ndarray) -> Geometry:
        """At points of which nothing more is known."""
        dropped, constrained, at_ceiling = np.zeros((3, *u.shape), bool)
        (factor, null), (runaway, ceiling_direction) = np.zeros((2, *u.shape, u.shape[-1])), np.zeros((2, *u.shape))
        masks, is_maximum = (dropped, constrained, at_ceiling), np.zeros(np.shape(value), bool)
        return Geometry(
            u.copy(), value.copy(), is_maximum, np.ones(u.shape), *masks, factor, null, runaway, ceiling_direction
        )


def diagnose(runs: Runs, ends: Result, workers: Workers) -> Geometry:
    """The geometry of each run's maximum. A run that has stalled, or has stopped at a saddle, first goes on."""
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
        put(geometry, pending, found)
        pending[pending] = ends.converged
    return geometry


def _resumed(runs: Runs, u: np.ndarray) -> Runs:
    return runs.but(start=u, frozen=False, release=0)


def _past_stalls(runs: Runs, ends: Result, workers: Workers) -> tuple[Runs, Result]:
    """Move the runs that did not converge by L-BFGS, which needs no Hessian, and then try Newton's method again."""
    stalled, u, tolerance = ~ends.converged, ends.u.copy(), runs.search.tolerance
    # Where several parameters are huge the Hessian has run out of digits, and a looser tolerance is all that helps.
    remote = stalled & ((scales(runs.search, u) > _REMOTE).sum(1) > 1)
    runs = runs.but(tolerance=np.where(remote, np.maximum(tolerance, LOOSE_DECREMENT), tolerance))
    if (stuck := stalled & ~remote).any():
        u[stuck] = drive(_resumed(runs.take(stuck), u[stuck]), workers, Lbfgs()).u
    ends = Result(*map(np.copy, ends))
    put(ends, stalled, drive(_resumed(runs.take(stalled), u[stalled]), workers))
    return runs, ends


def _examine(runs: Runs, ends: Result, workers: Workers) -> Geometry:
    jobs, search, last = runs.jobs, runs.search, ends.trial - ends.u
    with np.errstate(invalid="ignore", over="ignore"):
        short = ends.converged & (np.abs(last) < _TRUSTED_STEP * scales(search, ends.u)).all(1)
        value = ends.value + np.where(short, (ends.gradient * last).sum(1) / 2, 0)
    moved = ends._replace(u=np.where(short[:, None], ends.trial, ends.u), value=value)
    geometry, clear = _first_look(runs, moved), ends.converged.copy()

    # An end is clear if every bound that it rests on presses on it, and it is well curved wherever it is free to move.
    clear &= jobs.each(lambda it: it.problem.barrier is None)[runs.job]
    clear &= ~(geometry.constrained & ~_presses(search, moved, geometry.scale)).any(1)
    moving = (search.lower < search.upper) & ~(geometry.constrained | geometry.at_ceiling | geometry.dropped)
    directions, held, distinct = _free_directions(runs, geometry, moving & clear[:, None])
    clear &= distinct & _fill_covariances(geometry, ends.information, directions, search.tolerance)
    geometry.constrained[...] |= held
    geometry.is_maximum[...] = clear
    for k in np.flatnonzero(ends.converged & ~clear):
        put(geometry, k, _examine_one(runs.take([k]), taken(ends, k), taken(moved, k), workers))

    if geometry.at_ceiling.any():
        factor, growth = geometry.cov_factor, geometry.u * geometry.at_ceiling
        information = np.where(geometry.is_maximum[:, None, None], ends.information, 0)
        geometry.ceiling_direction[...] = growth - times(
            factor, times(factor.swapaxes(1, 2), times(information, growth))
        )
    if not (done := geometry.is_maximum).all():
        put(geometry, ~done, Geometry.unknown(geometry.u[~done], geometry.value[~done]))
    return geometry


def _first_look(runs: Runs, ends: Result) -> Geometry:
    """What the point alone shows: its scales, the bounds that it rests on, and the parameters that have dropped out."""
    jobs, search, u = runs.jobs, runs.search, ends.u
    geometry, free = Geometry.unknown(u, ends.value), search.lower < search.upper
    if any(prepared.problem.dropped for prepared in jobs.problems):
        parameters = times(jobs.matrix[runs.job], runs.points(u))
        for own in groups_of(jobs.which[runs.job]):
            if (has_no_effect := jobs.problem(runs.job[own[0]]).problem.dropped) is not None:
                geometry.dropped[own] = has_no_effect(parameters[own])
    dropped = geometry.dropped & free
    on_bound = ((u == search.lower) | (u == search.upper)) & free & ~dropped
    at_ceiling = on_bound & jobs.ceiling[runs.job] & (u == search.upper)
    scale = np.maximum(scales(search, u), np.abs(u - jobs.origin[runs.job]) * free / RUN)
    return geometry._replace(scale=scale, dropped=dropped, constrained=on_bound & ~at_ceiling, at_ceiling=at_ceiling)


def _presses(search: Search, end: Result, scale: np.ndarray) -> np.ndarray:
    """By coordinate, whether the gradient is clearly not 0. At a maximum, that shows that a bound is active."""
    with np.errstate(invalid="ignore", over="ignore"):
        curvature = np.abs(end.information.diagonal(axis1=-2, axis2=-1)) + 1 / scale**2
        return end.gradient**2 > GAIN * np.asarray(search.tolerance)[..., None] * curvature


def _free_directions(runs: Runs, geometry: Geometry, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each end can go by changing its `moving` coordinates, while it stays on the inequalities that it touches.

    Returns:
        The directions, orthonormal in units of the scale; the mask of the parameters that the inequalities hold; and
        whether the directions can be trusted, which they cannot if two inequalities are nearly parallel.
    """
    scale, axes = geometry.scale * moving, np.eye(moving.shape[1])
    directions, held, distinct = axes * scale[:, None], np.zeros(moving.shape, bool), np.ones(len(moving), bool)
    for own, prepared, slack in runs.jobs.slacks(runs.job, runs.points(geometry.u)):
        touching = (slack < TOUCHING) & moving[own].any(1, keepdims=True)
        if not len(index := np.flatnonzero(touching.any(0))):
            continue
        # The limits of many units may be one inequality.
        on_x, same = np.unique(prepared.normals(index), axis=0, return_inverse=True)
        active = touching[:, index] @ (same.reshape(-1, 1) == np.arange(len(on_x)))
        held[own] = (involved(prepared.matrix, on_x, geometry.scale[own]) & active[..., None]).any(1)
        normals = on_x @ runs.basis[own] * scale[own, None]
        lengths = np.linalg.norm(normals, axis=2)
        normals /= np.where(active & (lengths > TOUCHING), lengths, np.inf)[..., None]
        values, vectors = np.linalg.eigh(normals.swapaxes(1, 2) @ normals + axes * ~moving[own, None])
        directions[own] = vectors * (values < _DEPENDENT)[:, None] * scale[own, :, None]
        distinct[own] = ((values < _DEPENDENT) | (values > WELL_CURVED)).all(1)
    return directions, held, distinct


def _fill_covariances(
    geometry: Geometry, information: np.ndarray, directions: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """Put in `cov_factor` where the likelihood is well curved along all the directions, and say where it is."""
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
    """By constraint, the mask of the parameters that it holds; and that for each line of scales, if there are several.

    Its normal is on x, which `matrix` takes to the parameters.
    """
    shares = np.abs(np.linalg.solve(matrix.T, normals.T).T) * (scale @ np.abs(matrix).T)[..., None, :]
    return shares > INVOLVED * shares.max(-1, keepdims=True, initial=0)


def _examine_one(run: Runs, end: Result, moved: Result, workers: Workers) -> Geometry:
    """The geometry of one end that is not clear. `moved` is the end after its last step, if that was short."""
    top = _Summit(run, moved, workers)
    values, directions, threshold = top.curvatures(bounded := top.bounded())
    if (moved.u != end.u).any() and (values < threshold + WELL_CURVED * values.max(initial=0)).any():
        there = taken(evaluate(run, [moved.u], workers), 0)  # On a curved ridge, only the Hessian at the top is flat.
        top = _Summit(run, there if np.isfinite(there.value) else end, workers)
        values, directions, threshold = top.curvatures(bounded := top.bounded())

    flat, geometry, better = values < threshold, top.geometry, None
    null = directions[:, flat]
    if len(values) and values[0] < -threshold:  # a saddle
        better = top.probe([length * null[:, 0] for length in (0.5, -0.5, 0.02, -0.02)])[1]
    if flat.any() and better is None:
        geometry.runaway[:], better = top.runaway(null, top.search.saturating & (end.trial - end.u < -_FALLING))
    if better is not None:
        return geometry._replace(u=better)
    geometry.cov_factor[:, : (~flat).sum()] = directions[:, ~flat] / np.sqrt(values[~flat])
    geometry.null_directions[:, : flat.sum()] = null
    normals = np.vstack([np.eye(len(end.u))[bounded & ~geometry.at_ceiling], top.active, top.barrier_normal()])
    constrained = np.asarray(involved(top.prepared.matrix, normals, top.scale).any(0))
    return geometry._replace(is_maximum=np.array(True), constrained=constrained)


def null_space(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    few = np.count_nonzero(lengths) < rows.shape[1]
    _, values, vectors = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], few)
    return vectors[(values > 1e-11).sum() :].T


class _Summit:
    """The end of one run that converged, with the means to probe the likelihood around it."""

    def __init__(self, run: Runs, end: Result, workers: Workers) -> None:
        self.run, self.end, self.workers = run, end, workers
        self.search, self.u, self.prepared = taken(run.search, 0), end.u, run.jobs.problem(run.job[0])
        self.geometry = taken(_first_look(run, Result(*(np.asarray(part)[None] for part in end))), 0)
        self.scale, self.dropped, self.ceiling = (
            self.geometry.scale,
            self.geometry.dropped,
            self.prepared.problem.ceiling,
        )
        self.free = self.search.lower < self.search.upper
        self.journey = (self.u - self.prepared.origin) * self.free
        touching = np.flatnonzero(run.slack(0, self.u) < TOUCHING)
        self.active = np.unique(self.prepared.normals(touching), axis=0) if len(touching) else np.zeros((0, len(end.u)))

    def curvatures(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Over what is not held: the information's eigenvalues, their directions, and the size that counts as 0."""
        basis = np.diag(self.scale)[:, self.free & ~held & ~self.dropped]
        if len(self.active):
            normals = self.active @ self.run.basis[0] @ basis
            basis = basis @ null_space(normals[np.abs(normals).max(1, initial=0) > TOUCHING])
        values, vectors = np.linalg.eigh(basis.T @ self.end.information @ basis)
        return values, basis @ vectors, FLAT * self.search.tolerance + EIGENVALUE_ROUNDING * values.max(initial=0)

    def bounded(self) -> np.ndarray:
        """The mask of coordinates that a bound holds. A flat ridge may also end on one by chance."""

        def flats(held: np.ndarray) -> int:
            values, _, threshold = self.curvatures(held)
            return int((np.abs(values) < threshold).sum())

        bounded = self.geometry.constrained | self.geometry.at_ceiling
        for k in np.flatnonzero(self.geometry.constrained & ~_presses(self.search, self.end, self.scale)):
            bounded[k] = flats(bounded & (np.arange(len(bounded)) != k)) <= flats(bounded)
        return bounded

    def barrier_normal(self) -> np.ndarray:
        """The normal of what a barrier holds the point against, if anything. Only that pushes back as it is lowered."""
        if self.prepared.problem.barrier is None:
            return self.active[:0]
        push = self.end.information[[self.prepared.problem.barrier]]
        push = push * (np.abs(push) > _PUSH * self.run.jobs.total_weight[self.run.job[0]])
        return push[push.any(1)]

    def probe(self, moves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """What each move, cut off at the bounds, gains; and the highest point if it is clearly higher."""
        points = [np.clip(self.u + move, self.search.lower, self.search.upper) for move in moves]
        gains = evaluate(self.run, points, self.workers).value - self.end.value
        normals, bounds = self.search.normals, self.search.bounds
        gains[(np.array(points) @ normals.T > bounds + TOUCHING).any(1)] = -np.inf
        return gains, points[gains.argmax()] if gains.max() > GAIN * self.search.tolerance else None

    def runaway(self, flat: np.ndarray, falling: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The part of the journey along flat directions that has run away, and a higher point on it if there is one.

        `falling` marks the rates that were still on their way to 0 when the search stopped.
        """
        travelled, negligible = flat @ (flat.T @ (self.journey / self.scale**2)), -LOSS * self.search.tolerance
        lengths, back = np.abs(travelled), np.zeros_like(travelled)
        # Unlike a curved ridge, a probability that has reached 1 stays flat further on.
        if lengths.max() < 1 or (lengths.max() <= SATURATES and self.probe([travelled / 2])[0][0] < negligible):
            return back, None
        gains, better = self.probe([-share * travelled for share in (0.3, 0.6, 0.8, 1.0)])
        if better is not None or gains.min() > negligible:  # if coming back costs nothing, the direction is only flat
            return back, better
        # Nor has a parameter run away that only drifted once the others had, or that is headed for a bound.
        for k in sorted(np.flatnonzero((lengths >= _TRUSTED_STEP) & ~falling), key=lengths.__getitem__):
            further = np.where(np.arange(len(back)) == k, travelled, back)
            back = further if self.probe([-further])[0][0] > negligible else back
        endless = np.where(travelled > 0, self.ceiling | np.isinf(self.search.upper), np.isinf(self.search.lower))
        return (travelled - back) * endless, None
