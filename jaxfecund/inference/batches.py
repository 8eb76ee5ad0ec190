"""Many fits at once: problems of one form share their passes, their Newton steps and their compiled code."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from threading import Lock

from jaxfecund.engine.chunks import Form, form_of
from jaxfecund.engine.devices import Team
from jaxfecund.engine.solution import Solution
from jaxfecund.engine.solver import Request, Solver
from jaxfecund.inference.estimate import Evidence

_ROWS = 250_000  # in a batch on a CPU; an accelerator takes more
# Making a small study ready is all Python. Threads that do so together only hand the interpreter back and forth.
ONE_AT_A_TIME = Lock()


def batch_size(rows: int, team: Team) -> int:
    """How many studies with this many rows to fit together."""
    return max(1, min(_ROWS * (16 if team.vectorised else 1) // max(rows, 1), 16 * team.lanes))


def solve_together(evidences: Sequence[Evidence], requests: Sequence[Request], team: Team) -> list[Solution | None]:
    """The solution of each evidence's own request."""
    groups: dict[Form, list[int]] = defaultdict(list)
    for k, evidence in enumerate(evidences):
        groups[form_of(evidence.prepared.sample)].append(k)
    solutions: list[Solution | None] = [None] * len(evidences)
    for form, members in groups.items():
        solver = Solver([evidences[k].prepared for k in members], team, form)
        found = solver.solve([replace(requests[k], problem=place) for place, k in enumerate(members)])
        for k, solution in zip(members, found, strict=True):
            solutions[k] = solution
    return solutions
