"""Active-set Newton searches with a line search, for a batch of members in step with each other."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxfecund.engine.constraints import Constraints, constrained_step
from jaxfecund.engine.objective import Jobs, Objective
from jaxfecund.engine.step import newton_step

PASSES = 300
_STRIDE = 3.0  # the most that a step may move a predictor


@dataclass(eq=False)
class Searches:
    """The state of a batch. Every array has a line for each member."""

    objective: Objective
    jobs: Jobs
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    relative: np.ndarray
    tolerance: np.ndarray  # of the Newton decrement
    constraints: list[Constraints | None]
    value: np.ndarray = field(init=False)
    gradient: np.ndarray = field(init=False)
    information: np.ndarray = field(init=False)
    root: np.ndarray = field(init=False)
    weakest: np.ndarray = field(init=False)  # 0 where constraints shaped the last step, and `root` does not hold
    held: np.ndarray = field(init=False)
    converged: np.ndarray = field(init=False)
    visited: np.ndarray = field(init=False)  # the point before a search's last step, which is taken unseen

    def __post_init__(self) -> None:
        count, size = self.x.shape
        self.value, self.weakest = np.full(count, -np.inf), np.zeros(count)
        self.gradient, self.information = np.zeros((count, size)), np.zeros((count, size, size))
        self.root = np.zeros((count, size, size))
        self.held, self.converged = self.lower == self.upper, np.zeros(count, bool)
        self.visited = self.x.copy()

    def evaluate(self, members: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Value, gradient and information of these members; the value is -inf outside the domain."""
        points, chosen = self.x.copy(), np.zeros(len(self.x), bool)
        points[members], chosen[members] = x, True
        jobs = self.jobs if chosen.all() else self.jobs.where(chosen[self.jobs.member])
        value, gradient, hessian = (part[members] for part in self.objective.second_order(jobs, points))
        moving = self.lower[members] < self.upper[members]
        gradient = np.where(moving, gradient, 0)
        information = np.where(moving[:, :, None] & moving[:, None], -hessian, 0)
        sound = np.isfinite(value) & np.isfinite(gradient).all(1) & np.isfinite(information).all((1, 2))
        return np.where(sound, value, -np.inf), gradient, information

    def refresh(self, members: np.ndarray) -> None:
        self.value[members], self.gradient[members], self.information[members] = self.evaluate(members, self.x[members])

    def unit(self, members: np.ndarray | int) -> np.ndarray:
        """What counts as a large change in each parameter, at the present point."""
        return np.maximum(self.scale[members], np.abs(self.x[members]) * self.relative[members])


def _directions(s: Searches, members: np.ndarray, waiting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member's step, shortened to what is safe and feasible, and its Newton decrement."""
    x, gradient, lower, upper = s.x[members], s.gradient[members], s.lower[members], s.upper[members]
    unit, information = s.unit(members), s.information[members]
    diagonal = np.einsum("bii->bi", information)
    # A trace of curvature keeps rounding errors from sending a flat direction far away.
    diagonal += np.copysign(1e-3 * s.tolerance[members, None] / unit**2, diagonal)
    held = waiting | (lower == upper) | ((x <= lower) & (gradient <= 0)) | ((x >= upper) & (gradient >= 0))
    direction, todo = np.zeros_like(x), np.arange(len(x))
    while len(todo):
        step = newton_step(gradient[todo], information[todo], ~held[todo], s.objective.team)
        direction[todo], s.weakest[members[todo]], s.root[members[todo]] = step
        outward = ((x <= lower) & (direction < 0)) | ((x >= upper) & (direction > 0))
        held |= outward
        todo = np.flatnonzero(outward.any(1))
    s.held[members] = held
    decrement = (gradient * direction).sum(1)

    room = np.minimum(_STRIDE * unit, np.where(direction > 0, upper - x, x - lower))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        direction *= np.fmin.reduce(np.where(direction != 0, room / np.abs(direction), 1), 1, initial=1)[:, None]
    for k, member in enumerate(members):
        constraints = s.constraints[member]
        if constraints and (len(constraints.equalities[1]) or len(constraints.broken(x[k] + direction[k], 1e-9))):
            own = 1 / np.sqrt(np.abs(diagonal[k]) + 1 / unit[k] ** 2)
            box, stride = (lower[k], upper[k]), _STRIDE * unit[k]
            direction[k] = constrained_step(constraints, x[k], gradient[k], information[k], box, stride, own)
            decrement[k], s.weakest[member] = gradient[k] @ direction[k], 0
    return direction, decrement


def _move(s: Searches, members: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The points that these steps reach. What comes within rounding of a bound lands on it."""
    x, near = s.x[members] + step, 1e-11 * s.unit(members)
    lower, upper = s.lower[members], s.upper[members]
    return np.where(x <= lower + near, lower, np.where(x >= upper - near, upper, x))


def search(s: Searches, members: np.ndarray, waiting: np.ndarray | None = None) -> None:
    """Take these members from `s.x` to a maximum, or until they stall; `s.converged` says which.

    `waiting` marks parameters that sit out the first step. A variance that moves before the coefficients have found
    their scale goes the wrong way.
    """
    waiting = np.zeros(s.x.shape, bool) if waiting is None else waiting.copy()
    s.refresh(members)
    s.converged[members] = False
    running = fresh = members[np.isfinite(s.value[members])]
    step, length = np.zeros_like(s.x), np.ones(len(s.x))
    constrained = np.array([constraints is not None for constraints in s.constraints])
    for _ in range(PASSES):
        if len(fresh):
            step[fresh], decrement = _directions(s, fresh, waiting[fresh])
            length[fresh] = 1
            arrived = (decrement < s.tolerance[fresh]) & ~waiting[fresh].any(1)
            waiting[fresh] = False
            if arrived.any():
                done = fresh[arrived]
                s.converged[done], s.visited[done] = True, s.x[done]
                running = running[~s.converged[running]]
                # The last step needs no pass of its own, unless it is long: then it runs along a flat direction.
                done = done[(np.abs(step[done]) < 1e-2 * s.unit(done)).all(1)]
                s.x[done] = _move(s, done, step[done])
                s.value[done] += (s.gradient[done] * step[done]).sum(1) / 2
        if not len(running):
            return
        trial = _move(s, running, length[running, None] * step[running])
        value, gradient, information = s.evaluate(running, trial)
        promised = (s.gradient[running] * (trial - s.x[running])).sum(1)
        better = value >= s.value[running] + 1e-4 * promised - 2e-14 * np.abs(s.value[running])
        if constrained[running].any():
            # Rounding can leave a finite value on a constraint at which it should be -inf. From there each step would
            # only double the distance.
            before, after = (np.abs(a).max((1, 2)) for a in (s.information[running], information))
            better &= ~(constrained[running] & (after > 1e10 * before) & (before > 0))
        fresh = running[better]
        s.x[fresh], s.value[fresh] = trial[better], value[better]
        s.gradient[fresh], s.information[fresh] = gradient[better], information[better]
        length[running[~better]] *= 0.35
        running = running[length[running] > 1e-9]
