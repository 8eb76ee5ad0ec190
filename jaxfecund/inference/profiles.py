"""Profile-likelihood intervals. The searches for all the limits advance together, as one batch a round."""

from __future__ import annotations

from collections.abc import Generator, Sequence

import numpy as np

from jaxfecund.data.cautions import warn
from jaxfecund.data.records import normal_quantile
from jaxfecund.engine.solution import NOT_CONVERGED, Solution
from jaxfecund.engine.solver import Request
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, Evidence

Search = Generator[Request, Solution | None, float]
_FAR = 30  # a limit beyond this change in a predictor is taken as infinite; by 36 a probability has rounded to 1


def require_likelihood(estimate: Estimate, what: str) -> None:
    if estimate.pseudo:
        raise ModelError(
            f"With weights, clusters or strata the fit maximises a pseudo-likelihood, for which {what} is not valid. "
            "Use wald_test() or Wald intervals, or bootstrap(), which also serves a parameter on a boundary."
        )


def held_at(estimate: Estimate, evidence: Evidence, place: int, value: float, near: Solution | None = None) -> Request:
    """The maximisation with one more parameter fixed. It starts from `near`, moved along the fit's own ridge."""
    fixed, solution = {**evidence.fixed, place: value}, evidence.solution
    near = near or solution
    if near.states.max() == NOT_CONVERGED or near.loose.shape[1] > np.count_nonzero(evidence.prepared.pins):
        return Request(fixed=fixed)  # a point that has run away is no place to start
    slope = solution.root[place]
    if not estimate.measured[place]:
        return Request(fixed=fixed, near=near.x)
    return Request(fixed=fixed, near=near.x + solution.basis @ slope * (value - near.values[place]) / (slope @ slope))


def _limit(estimate: Estimate, evidence: Evidence, place: int, side: int, z: float, heights: list[float]) -> Search:
    """Find where the root of the deviance reaches z: step outward until it is passed, then close in."""
    unknown, shown = estimate.unknowns[place], estimate.shown[place]
    bound = unknown.upper if side > 0 else unknown.lower
    if shown in (bound, side * np.inf):
        return shown
    edge = min(bound, unknown.ceiling) if side > 0 else bound
    prepared = evidence.prepared
    unit = (
        1.0 if prepared.problem.report else float(np.linalg.norm(prepared.outward(np.diag(prepared.scale))[:, place]))
    )
    inner, inner_z, near = estimate.values[place], 0.0, None
    origin = inner if np.isfinite(shown) else unknown.start
    unit = max(unit, abs(origin) * unknown.relative)
    if estimate.measured[place]:
        trial = inner + side * min(z * np.linalg.norm(evidence.solution.root[place]), 4 * unit)
    else:
        trial = inner + side * 0.1 * unit if np.isfinite(shown) or side * (origin - inner) <= 0 else origin
    horizon = origin + side * (1e7 if unknown.relative else _FAR) * unit
    edge = min(edge, horizon) if side > 0 else max(edge, horizon)
    outer = outer_z = checked = np.nan
    last, doubtful = (inner, inner_z), False
    for _ in range(100):
        trial = min(trial, edge) if side > 0 else max(trial, edge)
        solution = yield held_at(estimate, evidence, place, trial, near)
        height = -np.inf if solution is None else solution.loglik
        heights.append(height)
        reached = float(np.sqrt(2 * max(evidence.solution.loglik - height, 0)))
        failed = solution is not None and solution.states.max() == NOT_CONVERGED and np.isfinite(height)
        if reached < z:
            if trial == edge:
                return bound
            inner, inner_z, near, outer = trial, reached, solution, np.nan if trial == outer else outer
        else:
            outer, outer_z, doubtful = trial, reached, failed
        slope = (reached - last[1]) / (trial - last[0]) if trial != last[0] else np.nan
        secant = trial + (z - reached) / slope if np.isfinite(slope) and side * slope > 0 else np.nan
        if abs(reached - z) < 1e-5 and not failed:
            return secant if abs(secant - trial) < 1e-3 * unit else trial
        gap = abs(outer - inner) / (unit + abs(inner))
        if gap < 1e-9:
            return np.nan if doubtful else inner
        last = trial, reached
        if np.isnan(outer):
            furthest = inner + side * max(3 * abs(inner - origin), unit * (not estimate.measured[place]))
            trial = secant if side * (furthest - secant) > 0 else furthest
        elif gap < 1e-2 and outer_z - inner_z > 30 * gap + 1e-2 and trial == inner and outer != checked:
            trial = checked = outer  # a cliff: the outer point may have been only a local maximum
        elif side * (secant - inner) > 0 and side * (outer - secant) > 0:
            trial = secant
        elif unknown.relative and min(inner, outer) > 0 and max(inner, outer) > 100 * min(inner, outer):
            trial = float(np.sqrt(inner * outer))
        else:
            share = (z - inner_z) / (outer_z - inner_z) if np.isfinite(outer_z) else 0.5
            step = abs(outer - inner) * float(np.clip(1 - share, 0.3, 0.7))
            # A runaway's inner point lies far out, and its limit near the ordinary values.
            trial = outer - side * (step if np.isfinite(shown) else min(step, max(2 * unit, abs(outer - origin))))
    return np.nan


def profile_intervals(estimate: Estimate, evidence: Evidence, places: Sequence[int], level: float) -> None:
    """Put these parameters' intervals into `estimate.profiles`."""
    z = normal_quantile(level)
    heights: list[float] = []
    places = [place for place in places if (place, level) not in estimate.profiles]
    searches = {
        (place, side): _limit(estimate, evidence, place, side, z, heights) for place in places for side in (-1, 1)
    }
    answers: dict[tuple[int, int], Solution | None] = dict.fromkeys(searches)
    limits = {}
    while answers:
        requests = {}
        for key, answer in answers.items():
            try:
                requests[key] = searches[key].send(answer)
            except StopIteration as end:
                limits[key] = float(end.value)
        answers = dict(zip(requests, evidence.solver.solve(list(requests.values())), strict=True))
    for place in places:
        estimate.profiles[place, level] = limits[place, -1], limits[place, 1]
    if max(heights, default=-np.inf) > evidence.solution.loglik + 1e-3:
        warn(
            f"Profiling found a log-likelihood of {max(heights):.4f}, above the fit's {estimate.loglik:.4f}, so the "
            "fit is only a local maximum and its intervals are too wide. Fit again with other values in start=."
        )
    lost = [estimate.names[place] for place in places if np.isnan(estimate.profiles[place, level]).any()]
    if lost:
        warn(f"A profile limit of {', '.join(lost)} could not be found, and is NaN. The bootstrap may give one.")


def profile_curve(estimate: Estimate, evidence: Evidence, place: int, values: np.ndarray) -> np.ndarray:
    """The profile log-likelihood at these values of one parameter; NaN where it has none."""
    solutions = evidence.solver.solve([held_at(estimate, evidence, place, value) for value in values])
    return np.array([np.nan if s is None or s.states.max() == NOT_CONVERGED else s.loglik for s in solutions])
