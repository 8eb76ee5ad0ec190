"""What kind of point a search has ended at: its constraints, its flat and runaway directions, and its covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.drivers import Ending, Member, run
from jaxfecund.engine.solvers.loop import scales
from jaxfecund.engine.tolerances import EIGENVALUE_ROUNDING, FLAT, GAIN, LOSS, RUN, SATURATES, TOUCHING, WELL_CURVED

_UNSEEN = 1e-2  # the longest last step that is taken unseen; a longer one runs along a flat direction
_FALLING = 0.5  # a step down in the log of a rate is longer than this only if the rate is best at 0
_PUSH = 1e-6  # for each unit of weight: far above the lowest barrier, and far below a constraint's pull


@dataclass(frozen=True, eq=False)
class Geometry:
    """Directions are columns. All is in the search's own coordinates u, but the normals, which are on x."""

    u: np.ndarray
    value: float
    scale: np.ndarray
    dropped: np.ndarray  # mask of the parameters that have no effect here
    cov_factor: np.ndarray  # times its transpose, the covariance over the free directions
    normals: np.ndarray  # (constraints, parameters): those that the point rests on, bounds included
    null_directions: np.ndarray  # in which the likelihood is flat, or has become so by running away
    runaway: np.ndarray  # how far the point has run; zeros if it has not
    escape: np.ndarray  # for parameters at their ceiling: how the others move when those grow by their own size
    better: np.ndarray | None  # a higher point, if this one proved not to be a maximum


def evaluate(member: Member, points: list[np.ndarray] | np.ndarray, workers: Workers) -> list[Ending]:
    return run([member.but(start=point, steps=np.int32(0)) for point in points], workers)


def null_space(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    few = np.count_nonzero(lengths) < rows.shape[1]
    _, values, vectors = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], few)
    return vectors[(values > 1e-11).sum() :].T


class _Top:
    """The end of a search that converged."""

    def __init__(self, member: Member, ending: Ending, workers: Workers) -> None:
        self.member, self.ending, self.workers = member, ending, workers
        region, self.search, self.u = member.region, member.search, ending.x
        prepared, self.free = region.prepared, region.lower < region.upper
        self.ceiling, self.journey = prepared.problem.ceiling, (self.u - prepared.origin) * self.free
        self.scale = np.maximum(scales(self.search, self.u), np.abs(self.journey) / RUN)
        dropped = prepared.problem.dropped
        self.dropped = self.free & (dropped(prepared.matrix @ region.point(self.u)) if dropped else False)
        touching = np.flatnonzero(region.slack(self.u) < TOUCHING)
        self.active = np.unique(region.normals(touching), axis=0) if len(touching) else np.zeros((0, len(self.u)))

    def curvatures(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Over what is not held: the information's eigenvalues, their directions, and the size that counts as 0."""
        basis = np.diag(self.scale)[:, self.free & ~held & ~self.dropped]
        if len(self.active):
            normals = self.active @ self.member.region.basis @ basis
            basis = basis @ null_space(normals[np.abs(normals).max(1, initial=0) > TOUCHING])
        values, vectors = np.linalg.eigh(basis.T @ self.ending.information @ basis)
        return values, basis @ vectors, FLAT * self.search.tolerance + EIGENVALUE_ROUNDING * values.max(initial=0)

    def bounded(self) -> np.ndarray:
        """The mask of coordinates that a bound holds. A flat ridge may also end on one by chance."""

        def flats(held: np.ndarray) -> int:
            values, _, threshold = self.curvatures(held)
            return int((np.abs(values) < threshold).sum())

        bounded = ((self.u == self.search.lower) | (self.u == self.search.upper)) & self.free & ~self.dropped
        curvature = np.abs(self.ending.information.diagonal()) + 1 / self.scale**2
        pressing = self.ending.gradient**2 > GAIN * self.search.tolerance * curvature
        for k in np.flatnonzero(bounded & ~pressing & ~self.topped()):
            bounded[k] = flats(bounded & (np.arange(len(bounded)) != k)) <= flats(bounded)
        return bounded

    def topped(self) -> np.ndarray:
        return self.ceiling & self.free & ~self.dropped & (self.u == self.search.upper)

    def barred(self) -> np.ndarray:
        """The normal of what a barrier holds the point against, if anything. Only that pushes back as it is lowered."""
        region = self.member.region
        if region.prepared.problem.barrier is None:
            return self.active[:0]
        push = self.ending.information[[region.prepared.problem.barrier]]
        push = push * (np.abs(push) > _PUSH * region.weights.sum())
        return push[push.any(1)]

    def probe(self, moves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """What each move, cut off at the bounds, gains; and the highest point if it is clearly higher."""
        points = [np.clip(self.u + move, self.search.lower, self.search.upper) for move in moves]
        gains = np.array([ending.value for ending in evaluate(self.member, points, self.workers)]) - self.ending.value
        normals, bounds = self.search.normals, self.search.bounds
        gains[(np.array(points) @ normals.T > bounds + TOUCHING).any(1)] = -np.inf
        return gains, points[gains.argmax()] if gains.max() > GAIN * self.search.tolerance else None

    def runaway(self, flat: np.ndarray, falling: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The part of the journey along flat directions that has run away, and a higher point on it if there is one.

        `falling` marks the rates that were still on their way to 0 when the search stopped.
        """
        travelled, free = flat @ (flat.T @ (self.journey / self.scale**2)), -LOSS * self.search.tolerance
        lengths, back = np.abs(travelled), np.zeros_like(travelled)
        # Unlike a curved ridge, a probability that has reached 1 stays flat further on.
        if lengths.max() < 1 or (lengths.max() <= SATURATES and self.probe([travelled / 2])[0][0] < free):
            return back, None
        gains, better = self.probe([-share * travelled for share in (0.3, 0.6, 0.8, 1.0)])
        if better is not None or gains.min() > free:  # if coming back costs nothing, the direction is only flat
            return back, better
        # Nor has a parameter run away that only drifted once the others had, or that is headed for a bound.
        for k in sorted(np.flatnonzero((lengths >= _UNSEEN) & ~falling), key=lengths.__getitem__):
            further = np.where(np.arange(len(back)) == k, travelled, back)
            back = further if self.probe([-further])[0][0] > free else back
        endless = np.where(travelled > 0, self.ceiling | np.isinf(self.search.upper), np.isinf(self.search.lower))
        return (travelled - back) * endless, None


def examine(member: Member, ending: Ending, workers: Workers) -> Geometry:
    last, moved = ending.trial - ending.x, ending
    if (np.abs(last) < _UNSEEN * scales(member.search, ending.x)).all():
        moved = ending._replace(x=ending.trial, value=ending.value + ending.gradient @ last / 2)
    top = _Top(member, moved, workers)
    values, directions, threshold = top.curvatures(bounded := top.bounded())
    if moved is not ending and (values < threshold + WELL_CURVED * values.max(initial=0)).any():
        (there,) = evaluate(member, [moved.x], workers)  # on a curved ridge, only the Hessian at the very top is flat
        top = _Top(member, there if np.isfinite(there.value) else ending, workers)
        values, directions, threshold = top.curvatures(bounded := top.bounded())

    flat, topped = values < threshold, top.topped()
    factor, null = directions[:, ~flat] / np.sqrt(values[~flat]), directions[:, flat]
    escape = top.u * topped - factor @ (factor.T @ (top.ending.information @ (top.u * topped)))
    runaway, better = np.zeros_like(last), None
    if len(values) and values[0] < -threshold:  # a saddle
        better = top.probe([length * null[:, 0] for length in (0.5, -0.5, 0.02, -0.02)])[1]
    if flat.any() and better is None:
        runaway, better = top.runaway(null, member.search.saturating & (last < -_FALLING))
    normals = np.vstack([np.eye(len(last))[bounded & ~topped], top.active, top.barred()])
    return Geometry(
        top.u, float(top.ending.value), top.scale, top.dropped, factor, normals, null, runaway, escape, better
    )
