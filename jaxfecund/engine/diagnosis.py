"""What kind of point a search has ended at: its constraints, its flat and runaway directions, and its covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxfecund.engine.constraints import null_space
from jaxfecund.engine.newton import Searches
from jaxfecund.engine.step import SOUND


@dataclass(frozen=True, eq=False)
class Geometry:
    """Directions are columns, in the search's own parameters."""

    root: np.ndarray  # root @ root.T is the covariance over the free directions
    normals: np.ndarray  # (constraints, parameters): those that the point rests on, bounds included
    loose: np.ndarray  # directions in which the likelihood is flat, or has become so by running away
    runaway: np.ndarray  # how far the point has run; zeros if it has not
    escape: np.ndarray  # for parameters at their ceiling: how the others move when those grow by their own size
    better: np.ndarray | None = None  # a higher point, if this one proved not to be a maximum


def _pressing(s: Searches, members: np.ndarray | int) -> np.ndarray:
    """Whether each parameter's slope is more than a search leaves over, so that a bound is what holds it."""
    curvature = np.abs(np.einsum("...ii->...i", s.information[members])) + 1 / s.unit(members) ** 2
    return s.gradient[members] ** 2 > 100 * np.asarray(s.tolerance[members])[..., None] * curvature


def is_plain(s: Searches, members: np.ndarray) -> np.ndarray:
    """Whether each member's last step already shows a well-curved maximum, within simple bounds."""
    x, lower, upper = s.x[members], s.lower[members], s.upper[members]
    curvature = np.einsum("bii->bi", s.information[members]) * s.unit(members) ** 2
    curved = (curvature > 1e4 * s.tolerance[members, None]) & (x != lower) & (x != upper)
    settled = np.where(s.held[members], (lower == upper) | _pressing(s, members), curved)
    return settled.all(1) & (s.weakest[members] > SOUND)


def _values_at(s: Searches, member: int, points: list[np.ndarray]) -> np.ndarray:
    """What each point, brought inside the bounds, gains over the member's own."""
    constraints, values = s.constraints[member], np.full(len(points), -np.inf)
    for k, point in enumerate(points):
        point = np.clip(point, s.lower[member], s.upper[member])
        if not (constraints and len(constraints.broken(point))):
            values[k] = s.evaluate(np.array([member]), point[None])[0][0]
    return values - s.value[member]


def _runaway(
    s: Searches, member: int, travelled: np.ndarray, ceiling: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The part of a journey along flat directions that has run away, and a higher point on it if there is one."""
    x, free = s.x[member], -1000 * s.tolerance[member]
    lengths, nowhere = np.abs(travelled / s.scale[member]), np.zeros_like(travelled)
    # A complementary log-log reaches a probability of 1 within a few units. Unlike a curved ridge, it then stays flat.
    if lengths.max() < 1 or (lengths.max() <= 4 and _values_at(s, member, [x + travelled / 2])[0] < free):
        return nowhere, None
    probes = [np.clip(x - share * travelled, s.lower[member], s.upper[member]) for share in (0.3, 0.6, 0.8, 1.0)]
    gains = _values_at(s, member, probes)
    if gains.max() > 100 * s.tolerance[member]:
        return travelled, probes[gains.argmax()]
    if gains.min() > free:  # coming back costs nothing, so the direction is only flat
        return nowhere, None
    # Nor has a parameter run away that only drifted once the others had, or that is headed for a bound.
    back = nowhere
    for k in np.argsort(lengths)[np.count_nonzero(lengths < 1e-2) :]:
        further = np.where(np.arange(len(x)) == k, travelled, back)
        back = further if _values_at(s, member, [x - further])[0] > free else back
    endless = np.where(travelled > 0, ceiling | np.isinf(s.upper[member]), np.isinf(s.lower[member]))
    return (travelled - back) * endless, None


def examine(s: Searches, member: int, origin: np.ndarray, ceiling: np.ndarray, dropped: np.ndarray) -> Geometry:
    """`origin` is an ordinary point, from which to tell how far this one has run."""
    constraints = s.constraints[member]
    s.refresh(np.array([member]))  # on a curved ridge, only the Hessian at the very top is flat
    if not np.isfinite(s.value[member]):
        s.x[member] = s.visited[member]
        s.refresh(np.array([member]))
    x, unit, tolerance, information = s.x[member], s.unit(member), s.tolerance[member], s.information[member]
    lower, upper, axes = s.lower[member], s.upper[member], np.eye(len(x))
    active = constraints.active(x) if constraints else axes[:0]
    restrictions = np.vstack([active, constraints.equalities[0]]) if constraints else active

    def curvatures(held: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Over what is not held: the information's eigenvalues, their directions, and the size that counts as 0."""
        free = (axes * unit)[:, (lower < upper) & ~held & ~dropped]
        basis = free @ null_space(restrictions @ free)
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        # A complementary log-log that runs to 1 stops with a curvature of up to log(1e12)^2 = 763 decrements.
        return values, basis @ vectors, 3000 * tolerance + 4e-15 * values.max(initial=0)

    def flats(held: np.ndarray) -> int:
        values, _, threshold = curvatures(held)
        return int((np.abs(values) < threshold).sum())

    bounded = ((x == lower) | (x == upper)) & (lower < upper) & ~dropped
    topped = bounded & ceiling & (x == upper)
    for k in np.flatnonzero(bounded & ~topped & ~_pressing(s, member)):  # a flat ridge may end on a bound by chance
        bounded[k] = flats(bounded & (axes[k] == 0)) <= flats(bounded)
    values, directions, threshold = curvatures(bounded)
    flat = values < threshold
    root, loose = directions[:, ~flat] / np.sqrt(values[~flat]), directions[:, flat]
    escape = x * topped - root @ (root.T @ (information @ (x * topped)))

    runaway, better = np.zeros_like(x), None
    if len(values) and values[0] < -threshold:  # a saddle
        probes = [np.clip(x + length * loose[:, 0], lower, upper) for length in (0.5, -0.5, 0.02, -0.02)]
        gains = _values_at(s, member, probes)
        better = probes[gains.argmax()] if gains.max() > 100 * tolerance else None
    elif flat.any():
        runaway, better = _runaway(s, member, loose @ (loose.T @ ((x - origin) / unit**2)), ceiling)
    return Geometry(root, np.vstack([axes[bounded & ~topped], active]), loose, runaway, escape, better)
