"""Linear constraints beyond simple bounds, and steps that respect them. This runs on the host between passes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxfecund.engine.problem import Level, Limit

TOUCHING = 1e-9  # slack at which a constraint counts as active
_MARGIN = 0.1  # how far inside a starting point is put


@dataclass(frozen=True, eq=False)
class Constraints:
    """Inequalities a . x <= b, numbered with the dense ones first, and equalities."""

    dense: tuple[np.ndarray, np.ndarray]
    equalities: tuple[np.ndarray, np.ndarray]
    couples: Level
    limits: tuple[Limit, ...]
    absent: np.ndarray  # couples of weight 0, which constrain nothing

    def slack(self, x: np.ndarray) -> np.ndarray:
        parts = [self.dense[1] - self.dense[0] @ x]
        for limit in self.limits:
            parts.append(limit.bound - limit.sign * self.couples.predictor(x, limit.targets))
            parts[-1][self.absent] = np.inf
        return np.concatenate(parts)

    def normals(self, index: np.ndarray) -> np.ndarray:
        count, size = self.dense[0].shape
        rows = np.zeros((len(index), size))
        rows[index < count] = self.dense[0][index[index < count]]
        which, couple = np.divmod(index - count, max(self.couples.length, 1))
        for k, limit in enumerate(self.limits):
            if (which == k).any():
                chosen = self.couples.take(couple[which == k])
                rows[which == k] = limit.sign * np.array([chosen.predictor(e, limit.targets) for e in np.eye(size)]).T
        return rows

    def active(self, x: np.ndarray) -> np.ndarray:
        """The distinct normals of the inequalities that x rests on."""
        return np.unique(self.normals(np.flatnonzero(self.slack(x) < TOUCHING)), axis=0)

    def broken(self, x: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Some of the inequalities that x breaks, the worst of them included, and none twice."""
        slack = self.slack(x)
        index = np.flatnonzero(slack < margin - 1e-12)
        return index[np.unique(slack[index], return_index=True)[1][:40]]


def null_space(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    few = np.count_nonzero(lengths) < rows.shape[1]
    _, values, vectors = np.linalg.svd(rows[lengths > 0] / lengths[lengths > 0, None], few)
    return vectors[(values > 1e-11).sum() :].T


def _quadratic(curvature: np.ndarray, slope: np.ndarray, normals: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Maximise slope . d - d' curvature d / 2 with normals d <= room, by an active-set method from d = 0."""
    lengths = np.linalg.norm(normals, axis=1)
    binding = lengths > 1e-12
    normals, room = normals[binding] / lengths[binding, None], np.maximum(room[binding], 0) / lengths[binding]
    d = np.zeros(len(slope))
    working: list[int] = []
    for _ in range(20 * len(d) + 20):
        basis = null_space(normals[working])
        move = basis @ np.linalg.solve(basis.T @ curvature @ basis, basis.T @ (slope - curvature @ d))
        rates = normals @ move
        closing = np.flatnonzero(rates > 1e-10 * np.linalg.norm(move))
        reach = np.maximum(room[closing] - normals[closing] @ d, 0) / rates[closing]
        if len(closing) and reach.min() < 1:
            d += reach.min() * move
            working.append(int(closing[reach.argmin()]))
            continue
        d += move
        multipliers = np.linalg.lstsq(normals[working].T, slope - curvature @ d)[0]
        if not working or multipliers.min() >= -1e-11 * np.abs(slope).max():
            break
        working.pop(int(multipliers.argmin()))
    return d


def _repair(information: np.ndarray, face: np.ndarray) -> np.ndarray:
    """A positive definite matrix that agrees with the information along the face, wherever that is concave."""
    if not len(information) or np.linalg.eigvalsh(information)[0] > 1e-10:
        return information
    along = null_space(face)
    repaired = np.zeros_like(information)
    for basis, floor in ((along, 1e-13), (null_space(along.T), 1e-6)):
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        repaired += (basis @ vectors * np.maximum(np.abs(values), floor)) @ (basis @ vectors).T
    return repaired


def _freedom(constraints: Constraints, unit: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Directions, in these units, that move only free parameters and keep the equalities."""
    axes = np.diag(unit)[:, free]
    return axes @ null_space(constraints.equalities[0] @ axes)


def _box(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    room = np.concatenate([upper - x, x - lower])
    finite = np.isfinite(room) & np.tile(lower < upper, 2)
    return np.vstack([np.eye(len(x)), -np.eye(len(x))])[finite], room[finite]


def constrained_step(
    constraints: Constraints,
    x: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    stride: np.ndarray,
    unit: np.ndarray,
) -> np.ndarray:
    """The best feasible step of the quadratic model, with no parameter moving further than its `stride`."""
    basis = _freedom(constraints, unit, box[0] < box[1])
    if not basis.size:
        return np.zeros_like(x)
    normals, room = _box(x, np.maximum(box[0], x - stride), np.minimum(box[1], x + stride))
    face = np.vstack([normals[room <= 0], constraints.active(x)])
    curvature = _repair(basis.T @ information @ basis, face @ basis)
    slack = constraints.slack(x)
    for _ in range(100):  # only the constraints that a step would break are ever written out
        step = basis @ _quadratic(curvature, basis.T @ gradient, normals @ basis, room)
        index = constraints.broken(x + step, min(slack.min(initial=0), 0))
        if not len(index):
            break
        normals, room = np.vstack([normals, constraints.normals(index)]), np.concatenate([room, slack[index]])
    return step


def interior(
    constraints: Constraints, x: np.ndarray, box: tuple[np.ndarray, np.ndarray], scale: np.ndarray
) -> np.ndarray | None:
    """A point near x that meets the equalities and lies inside the rest; None if there is none."""
    free, (rows, targets) = box[0] < box[1], constraints.equalities
    if len(rows):
        x = x + scale * free * np.linalg.lstsq(rows * scale * free, targets - rows @ x)[0]
        if (np.abs(rows @ x - targets) > 1e-9 * (1 + np.abs(rows) @ np.abs(x))).any():
            return None
    normals, room = _box(x, *box)
    slack = constraints.slack(x)
    if slack.min(initial=1) > 1e-3 and (room >= 0).all():
        return x
    # One more variable eases every inequality at once. It starts large enough, and is then driven below 0.
    basis = _freedom(constraints, scale, free)
    ease = max(-slack.min(initial=0), -room.min(initial=0), 0)
    last = np.eye(basis.shape[1] + 1)[-1]
    normals = np.vstack([np.column_stack([normals @ basis, np.ones(len(room))]), last])
    room, point = np.append(room + ease, ease + _MARGIN), x
    for _ in range(100):
        move = _quadratic(np.eye(len(last)), last * 1e6 * (1 + ease), normals, room)
        point = x + basis @ move[:-1]
        index = constraints.broken(point, move[-1] - ease - 1e-9)
        if not len(index):
            break
        normals = np.vstack([normals, np.column_stack([constraints.normals(index) @ basis, np.ones(len(index))])])
        room = np.concatenate([room, slack[index] + ease])
    return np.clip(point, *box) if move[-1] - ease > -1e-8 else None
