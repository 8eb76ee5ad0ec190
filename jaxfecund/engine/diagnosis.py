"""What kind of point a search has ended at: its constraints, its flat and runaway directions, and its covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxfecund.engine.constraints import null_space
from jaxfecund.engine.newton import Searches


@dataclass(frozen=True, eq=False)
class Geometry:
    """Directions are columns, in the search's own parameters."""

    root: np.ndarray  # root @ root.T is the covariance over the free directions
    normals: np.ndarray  # (constraints, parameters): those that the point rests on, bounds included
    loose: np.ndarray  # directions in which the likelihood is flat, or has become so by running away
    runaway: np.ndarray  # how far the point has run; zeros if it has not
    escape: np.ndarray  # for parameters at their ceiling: how the others move when those grow by their own size
    better: np.ndarray | None = None  # a higher point, if this one proved not to be a maximum


def is_plain(s: Searches, members: np.ndarray) -> np.ndarray:
    """Whether each member's last step already shows a well-curved maximum, within simple bounds."""
    x, held = s.x[members], s.held[members]
    curvature = np.einsum("bii->bi", s.information[members]) * s.unit(members) ** 2
    on_bound = (x == s.lower[members]) | (x == s.upper[members])
    curved = held | ((curvature > 1e4 * s.tolerance[members, None]) & ~on_bound)
    return curved.all(1) & (s.weakest[members] > 1e-5)


def examine(s: Searches, member: int, origin: np.ndarray, ceiling: np.ndarray, dropped: np.ndarray) -> Geometry:
    """`origin` is an ordinary point, from which to tell how far this one has run."""
    members, constraints = np.array([member]), s.constraints[member]
    s.refresh(members)  # on a curved ridge, only the Hessian at the very top is flat
    x, unit, tolerance = s.x[member], s.unit(member), s.tolerance[member]
    lower, upper, axes = s.lower[member], s.upper[member], np.eye(len(x))
    bounded = ((x == lower) | (x == upper)) & (lower < upper) & ~dropped
    topped = bounded & ceiling & (x == upper)
    normals = axes[bounded & ~topped]
    restrictions = axes[:0]
    if constraints:
        normals = np.vstack([normals, constraints.active(x)])
        restrictions = np.vstack([normals, constraints.equalities[0]])
    free = (axes * unit)[:, (lower < upper) & ~bounded & ~dropped]
    basis = free @ null_space(restrictions @ free)
    information = s.information[member]
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    threshold = 300 * tolerance + 1e-13 * values.max(initial=0)
    flat = values < threshold
    root = basis @ vectors[:, ~flat] / np.sqrt(values[~flat])
    loose = basis @ vectors[:, flat]
    escape = x * topped - root @ (root.T @ (information @ (x * topped)))

    def value_at(point: np.ndarray) -> float:
        inside = ((lower <= point) & (point <= upper)).all() and not (constraints and len(constraints.broken(point)))
        return s.evaluate(members, point[None])[0][0] if inside else -np.inf

    runaway, probes = np.zeros_like(x), []
    if len(values) and values[0] < -threshold:  # a saddle
        probes = [x + sign * length * loose[:, 0] for length in (0.5, 0.02) for sign in (1, -1)]
    elif flat.any():
        travelled = loose @ (loose.T @ ((x - origin) / unit**2))
        if np.abs(travelled / s.scale[member]).max() > 4:
            runaway, probes = travelled, [x - share * travelled for share in (0.3, 0.6, 0.8, 1.0)]
    gains = np.array([value_at(point) for point in probes]) - s.value[member]
    better = probes[gains.argmax()] if gains.max(initial=0) > 100 * tolerance else None
    if gains.min(initial=0) > -1000 * tolerance:  # coming back costs nothing, so the direction is only flat
        runaway = np.zeros_like(x)
    return Geometry(root, normals, loose, runaway, escape, better)
