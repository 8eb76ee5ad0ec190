"""Maximising problems: from starts, through searches and their diagnosis, to the best solution of each request."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxfecund.engine.chunks import Form
from jaxfecund.engine.devices import Team
from jaxfecund.engine.diagnosis import Geometry, examine, is_plain
from jaxfecund.engine.fallback import descend
from jaxfecund.engine.newton import Searches, search
from jaxfecund.engine.objective import Objective
from jaxfecund.engine.prepared import Opening, Prepared
from jaxfecund.engine.problem import Start
from jaxfecund.engine.solution import BOUNDARY, INFINITE, NOT_CONVERGED, NOT_IDENTIFIED, Solution, describe

VAGUE = 0.3  # a standard error of a variance beyond which there may be a second maximum
_REACH = 10  # log-likelihood below the best from which a scout is not followed up
_LARGE = 64  # chunks from which a search first runs on a part of the data


@dataclass(frozen=True, eq=False)
class Request:
    """One maximisation. `fixed` holds reported parameters by their place."""

    problem: int = 0
    weights: np.ndarray | None = None  # by distinct couple; None for the problem's own
    fixed: Mapping[int, float] = field(default_factory=dict)
    near: np.ndarray | None = None  # in the search's parameters: a point to start from in place of the first start


class Solver:
    """Solves requests on prepared problems of one form, as one batch."""

    def __init__(self, problems: Sequence[Prepared], team: Team, form: Form | None = None) -> None:
        self.problems = problems
        self.objective = Objective([problem.sample for problem in problems], team, form)

    def solve(self, requests: Sequence[Request], team: Team | None = None) -> list[Solution | None]:
        """The best solution of each request; None where the fixed values leave no feasible point."""
        objective = self.objective if team is None else self.objective.on(team)
        best = self._attempt(objective, requests, [self.starts(request) for request in requests])
        doubted = [k for k, request in enumerate(requests) if self._in_doubt(request, best[k])]
        if doubted:
            again = [requests[k] for k in doubted]
            starts = self._scouted(objective, again, [best[k] for k in doubted])
            starts = [self._far_starts(request) + found for request, found in zip(again, starts, strict=True)]
            for k, rival in zip(doubted, self._attempt(objective, again, starts), strict=True):
                best[k] = _better(best[k], rival)
        return best

    def starts(self, request: Request) -> list[Start]:
        prepared = self.problems[request.problem]
        starts = prepared.inward_starts(prepared.problem.starts)
        if request.near is None:
            return starts
        near = request.near
        home = next((s for s in starts if ((s.lower <= near) & (near <= s.upper)).all()), starts[0])
        return [replace(home, x=near), *(starts if len(starts) > 1 else ())]

    def _far_starts(self, request: Request) -> list[Start]:
        prepared = self.problems[request.problem]
        untried = request.near is not None and len(prepared.problem.starts) == 1
        return prepared.inward_starts(prepared.problem.starts[: int(untried)] + prepared.problem.far_starts)

    def _scouted(
        self, objective: Objective, requests: Sequence[Request], best: Sequence[Solution | None]
    ) -> list[list[Start]]:
        """For each request, free starts at the points where its scouts came within reach of its best solution."""
        problems = [self.problems[request.problem] for request in requests]
        found: list[list[Start]] = [[] for _ in requests]
        s, owners, _ = self._searches(objective, requests, [p.inward_starts(p.problem.scouts) for p in problems])
        if s is not None:
            # A rough maximum will do, and it lies far away.
            s.tolerance, s.scale = np.minimum(3e9 * s.tolerance, 1), 4 * s.scale
            search(s, np.arange(len(owners)))
            for member, k in enumerate(owners):
                known = best[k]
                if known is None or not s.converged[member] or s.value[member] > known.loglik - _REACH:
                    found[k].append(replace(problems[k].problem.starts[0], x=s.x[member]))
        return found

    def _in_doubt(self, request: Request, solution: Solution | None) -> bool:
        problem = self.problems[request.problem].problem
        if solution is None or solution.states.max() == NOT_CONVERGED:
            return True
        if not problem.has_rivals:
            return False
        spread = np.linalg.norm(solution.basis[problem.ceiling], axis=1)
        return bool(solution.states.max() > BOUNDARY or ((spread > VAGUE) | (spread == 0)).any())

    def _searches(
        self, objective: Objective, requests: Sequence[Request], starts: list[list[Start]]
    ) -> tuple[Searches | None, list[int], list[Opening]]:
        """A search from each feasible start, if there is any; and each one's request and opening."""
        owners, openings, weights = [], [], []
        for k, request in enumerate(requests):
            prepared = self.problems[request.problem]
            own = prepared.weights if request.weights is None else request.weights
            for opening in prepared.openings(starts[k], own, request.fixed) if starts[k] else ():
                owners.append(k)
                openings.append(opening)
                weights.append(own)
        if not openings:
            return None, owners, openings
        samples = [requests[k].problem for k in owners]
        problems = [self.problems[sample] for sample in samples]
        s = Searches(
            objective,
            objective.jobs(samples, weights),
            np.array([opening.x for opening in openings]),
            np.array([opening.lower for opening in openings]),
            np.array([opening.upper for opening in openings]),
            np.array([prepared.scale for prepared in problems]),
            np.array([prepared.problem.relative for prepared in problems]),
            np.clip([1e-12 * own.sum() for own in weights], 1e-20, 1e-6),
            [opening.constraints for opening in openings],
        )
        return s, owners, openings

    def _attempt(
        self, objective: Objective, requests: Sequence[Request], starts: list[list[Start]]
    ) -> list[Solution | None]:
        best: list[Solution | None] = [None] * len(requests)
        s, owners, openings = self._searches(objective, requests, starts)
        if s is None:
            return best
        members, owner = np.arange(len(owners)), np.array(owners)
        cold = np.array([requests[k].near is None for k in owners])
        waiting = cold[:, None] & [self.problems[requests[k].problem].problem.ceiling for k in owners]
        search(s, members, _warm_up(s, cold, waiting))
        for member in members[~s.converged & np.isfinite(s.value)]:
            rivals = s.converged & (owner == owner[member])
            if not (s.value[rivals] >= s.value[member]).any():
                descend(s, member)
                search(s, members[[member]])
        plain = is_plain(s, members)
        highest = np.full(len(requests), -np.inf)
        np.maximum.at(highest, owner, np.where(s.converged & plain, s.value, -np.inf))
        for member, k in enumerate(owners):
            if highest[k] <= s.value[member] + 1e-3 or (not plain[member] and s.converged[member]):
                solution = _conclude(s, member, self.problems[requests[k].problem], openings[member], plain[member])
                best[k] = _better(best[k], solution)
        return best


def _warm_up(s: Searches, cold: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """Bring large searches near their maximum on a part of their chunks, and give what is still `waiting` then."""
    chunks = np.bincount(s.jobs.member, minlength=len(s.x))
    members = np.flatnonzero(cold & (chunks >= _LARGE))
    if not len(members):
        return waiting
    stride = int(np.clip(chunks[members].min() // 16, 4, 16))
    jobs = s.jobs.where(slice(None, None, stride))
    part = replace(s, jobs=jobs, x=s.x.copy(), tolerance=np.full(len(s.x), 0.3))
    search(part, members, _warm_up(part, cold, waiting))
    s.x[part.converged] = part.x[part.converged]
    return waiting & ~part.converged[:, None]


def _conclude(s: Searches, member: int, prepared: Prepared, opening: Opening, plain: bool) -> Solution:
    problem, geometry, nothing = prepared.problem, None, np.zeros(s.x.shape[1])
    for _ in range(5):
        x, moving = s.x[member], opening.lower < opening.upper
        dropped = moving & (problem.dropped(prepared.outward(x)) if problem.dropped else False)
        if not s.converged[member]:
            break
        if plain and not dropped.any() and not (problem.ceiling & moving & (x == opening.upper)).any():
            axes = np.eye(len(x))
            geometry = Geometry(s.root[member], axes[s.held[member] & moving], axes[:, :0], nothing, nothing)
            break
        found = examine(s, member, prepared.origin, problem.ceiling, dropped)
        if found.better is None:
            geometry = found
            break
        s.x[member] = found.better
        search(s, np.array([member]))
    scales = prepared.scale, s.unit(member)
    return describe(
        problem, prepared.matrix, s.x[member].copy(), s.value[member], geometry, scales, opening.pins, dropped
    )


def _better(first: Solution | None, second: Solution | None) -> Solution | None:
    """The higher solution; of two as high as each other, the one with the better status, or else the first."""
    if first is None or second is None:
        return first or second
    level = 1e-7 + 1e-12 * abs(max(first.loglik, second.loglik))
    if first.loglik != second.loglik and not abs(first.loglik - second.loglik) < level:
        return second if second.loglik > first.loglik else first
    for near, far in ((first, second), (second, first)):
        # Far out on a curved ridge, a search seems to have run away. One that is as high nearby shows that it has not.
        flat = near.states.max() == NOT_IDENTIFIED and INFINITE not in near.states
        if flat and far.states.max() == INFINITE and 2 * np.abs(near.x).sum() < np.abs(far.x).sum():
            return near
    return second if second.states.max() < first.states.max() else first
