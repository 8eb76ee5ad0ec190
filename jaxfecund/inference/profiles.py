"""Profile-likelihood intervals.

The search for one limit is a generator, which yields a `JobSpec` for a constrained maximum and is sent the solution. So
the searches for all the limits can advance together, with one batch of fits in each round. Throughout, z is the square
root of the deviance, which is 1.96 at a 95% limit.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxfecund.engine.jobs import JobSpec
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, Solution, report_at
from jaxfecund.engine.tolerances import RUN
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.notes import caution, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import call, keyword

Search = Generator[JobSpec, Solution | None, float]
_ROUNDS = 100
# The steps of a path, as fractions of the distance to a profile limit. They are denser near the limit, where the
# deviance is steep.
_FRACTIONS = np.sin(np.linspace(0, np.pi / 2, 13)[1:])
_GROWTH = 4  # one step outward multiplies the distance from the estimate by at most this
_PROBE = 0.1  # the relative length of the short step that tests whether the profile has levelled off


def require_likelihood(estimate: Estimate, what: str) -> None:
    if estimate.pooling is not None:
        raise ModelError(
            f"A pooled fit has no one likelihood, and so no profile. Use its t intervals, or {call('bootstrap()')}."
        )
    if estimate.pseudo:
        raise ModelError(
            f"With {estimate.sampling} the fit maximises a pseudo-likelihood, for which {what} is not valid. Use "
            f"{call('wald_test()')} or Wald intervals, or {call('bootstrap()')}, which also serves a parameter on a "
            "boundary."
        )


class _Point(NamedTuple):
    """A point of the profile."""

    value: float
    z: float  # the square root of its deviance
    starts: tuple[np.ndarray, ...] = ()  # from which a search nearby may begin
    failed: bool = False


def held_at(fit_data: FitData, place: int, value: float, near: _Point | None = None) -> JobSpec:
    """Request the maximum with one more parameter fixed at `value`.

    The search starts from `near`, with the other parameters moved by their regression on this one.
    """
    solution = fit_data.solution
    near = near or _Point(solution.values[place], 0, solution.starts)
    starts, slope = near.starts, solution.cov_factor[place]
    if starts and solution.measured[place]:
        starts = (starts[0] + solution.cov_factor_x @ slope * (value - near.value) / (slope @ slope), *starts[1:])
    return fit_data.request(starts, {place: value})


def _outermost(fit_data: FitData, place: int, side: int, z: float) -> _Point:
    """Of the likelihood's local maxima that are inside the interval, return the furthest to this side."""
    solution, prepared = fit_data.solution, fit_data.prepared
    points = [_Point(solution.values[place], 0, solution.starts)]
    for loglik, *x in solution.rivals:
        value = report_at(prepared.problem.report, prepared.matrix @ x)[0][place]
        points.append(_Point(value, np.sqrt(2 * (solution.loglik - loglik)), (np.array(x), solution.x)))
    return max((point for point in points if point.z < z), key=lambda point: side * point.value)


def _levels_off(nearer: _Point, further: _Point, z: float) -> bool:
    """Whether a last step outward, by `_PROBE` of the distance, gained so little that z will never be reached."""
    growth = abs(further.z**2 - nearer.z**2) / _PROBE
    return growth < min(1e-2 * further.z**2 + 1e-6, 1e-2 * (z**2 - further.z**2))


def _limit(estimate: Estimate, fit_data: FitData, place: int, side: int, z: float, logliks: list[float]) -> Search:
    """Search for one limit of the interval: the lower if `side` is -1, and the upper if it is 1.

    With grouping factors each extra starting value is costly, so the search first follows only the fit's own maximum.
    That can only make the interval too short. All the starts are then tried at the limit that was found, and the search
    is repeated only if one of them reaches a higher maximum.
    """
    if estimate.groups and fit_data.prepared.problem.scatter:
        limit = yield from _root(estimate, fit_data, place, side, z, logliks, thorough=False)
        if limit in estimate.bounds[:, place]:
            return limit
        if np.isfinite(limit):
            best = yield held_at(fit_data, place, limit)
            if best is None or 2 * (fit_data.solution.loglik - best.loglik) > (z - 1e-3) ** 2:
                return limit
    return (yield from _root(estimate, fit_data, place, side, z, logliks, thorough=True))


def _root(
    estimate: Estimate, fit_data: FitData, place: int, side: int, z: float, logliks: list[float], thorough: bool
) -> Search:
    """Find where the square root of the deviance reaches z: step outward until it is passed, and then close in.

    `inner` is the furthest point known to be inside the interval, and `outer` the nearest known to be outside. The
    result is the parameter's bound if z is never reached, and NaN if the search fails. Each log-likelihood is appended
    to `logliks`. If `thorough`, each fit tries all the starting values.
    """
    parameter, reported, prepared = estimate.parameters[place], estimate.reported[place], fit_data.prepared
    bound = parameter.upper if side > 0 else parameter.lower
    edge = min(bound, parameter.ceiling) if side > 0 else bound  # the furthest value that may be tried
    inner = _outermost(fit_data, place, side, z)
    if side * reported == np.inf or inner.value == bound:
        return bound
    origin = inner.value if np.isfinite(reported) else parameter.start
    # Distances are measured from `origin`, and `unit` is the parameter's natural scale.
    unit = 1.0 if prepared.problem.report else float(np.linalg.norm(prepared.matrix[place]))
    unit = max(unit, abs(origin) * (1 if parameter.relative else 1 / RUN))
    if estimate.measured[place]:
        trial = inner.value + side * min(z * np.linalg.norm(fit_data.solution.cov_factor[place]), _GROWTH * unit)
    elif not np.isfinite(reported) and side * (origin - inner.value) > 0:
        trial = origin
    else:
        trial = inner.value + side * unit / 10
    # At this distance, test whether the profile has levelled off. Not far beyond it, a probability rounds to 1.
    horizon = RUN * unit
    last, outer, checked = inner, None, None
    for _ in range(_ROUNDS):
        trial = min(trial, edge) if side > 0 else max(trial, edge)
        solution = yield replace(held_at(fit_data, place, trial, inner), thorough=thorough)
        logliks.append(-np.inf if solution is None else solution.loglik)
        failed = solution is not None and solution.states.max() == NOT_CONVERGED and np.isfinite(solution.loglik)
        reached = float(np.sqrt(2 * max(fit_data.solution.loglik - logliks[-1], 0)))
        point = _Point(trial, reached, solution.starts if solution else (), failed)
        distance = side * (trial - origin)
        if reached >= z:
            outer = point
        elif trial == edge or (
            distance > horizon * (1 + _PROBE / 2) and outer is None and _levels_off(inner, point, z)
        ):
            return bound
        else:
            inner = point
            if outer and outer.value == trial:  # A second search there found a higher maximum.
                outer = None
        with np.errstate(all="ignore"):
            slope = np.float64(reached - last.z) / (trial - last.value)
        secant = trial + (z - reached) / slope if 0 < side * slope < np.inf else np.nan
        last = point
        if abs(reached - z) < 1e-5 and not failed:
            return secant if abs(secant - trial) < 1e-3 * unit else trial
        if outer is None:  # The limit is not yet bracketed, so step further out.
            if distance > horizon * (1 + _PROBE / 2):
                horizon *= RUN
            further = max(_GROWTH * distance, distance if estimate.measured[place] else distance + unit)
            further = min(further, horizon) if distance < horizon * (1 - _PROBE / 2) else horizon * (1 + _PROBE)
            trial = secant if side * (secant - origin) < min(further, horizon) else origin + side * further
            continue
        gap = abs(outer.value - inner.value) / (unit + abs(outer.value))
        if gap < 1e-9:
            return np.nan if outer.failed else inner.value
        if gap < 1e-2 and outer.z - inner.z > 30 * gap + 1e-2 and point is inner and outer.value != checked:
            trial = checked = outer.value  # The profile jumps, so the outer point may be only a local maximum.
        elif side * (secant - inner.value) > 0 and side * (outer.value - secant) > 0:
            trial = secant
        else:
            # For an infinite estimate the inner point is far out, but the limit is usually near the outer one.
            longest = np.inf if np.isfinite(reported) else max(2 * unit, abs(outer.value - origin))
            trial = _inside_bracket(inner, outer, z, parameter.relative, longest)
    return np.nan


def _inside_bracket(inner: _Point, outer: _Point, z: float, relative: bool, longest: float) -> float:
    """Choose the next value to try: well inside the bracket, and at most `longest` from its outer end."""
    low, high = sorted((inner.value, outer.value))
    if relative and 0 < 100 * low < high < np.inf:
        return float(np.sqrt(low * high))
    share = (outer.z - z) / (outer.z - inner.z) if np.isfinite(outer.z) else 0.5
    return outer.value + np.sign(inner.value - outer.value) * min((high - low) * np.clip(share, 0.3, 0.7), longest)


def profile_intervals(estimate: Estimate, fit_data: FitData, places: Sequence[int], level: float) -> None:
    """Put these parameters' intervals into `estimate.profiles`."""
    normal_quantile(level)
    logliks: list[float] = []
    places = [place for place in places if (place, level) not in estimate.profiles]
    searches = {
        (place, side): _limit(estimate, fit_data, place, side, z, logliks)
        for place in places
        for side, z in zip((-1, 1), estimate.profile_quantiles(place, level), strict=True)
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
        answers = dict(zip(requests, maximise(list(requests.values()), fit_data.workers), strict=True))
    for place in places:
        estimate.profiles[place, level] = limits[place, -1], limits[place, 1]
    if max(logliks, default=-np.inf) > (top := fit_data.solution.loglik) + 1e-3:
        sentence = (
            "Profiling found a log-likelihood of {found:.4f}, above the fit's {own:.4f}, so the fit is only a local "
            "maximum and its intervals are too wide. Fit again with other values in {start}."
        )
        paper = "The fit is only a local maximum of the likelihood."
        warn(caution("local maximum", sentence, paper=paper, found=max(logliks), own=top, start=keyword("start")))
    if lost := [estimate.names[place] for place in places if np.isnan(estimate.profiles[place, level]).any()]:
        sentence = "A profile limit of {lost:names} could not be found, and is NaN. The bootstrap may give one."
        warn(caution("lost limit", sentence, paper="A profile limit of {lost:names} could not be found.", lost=lost))


def likelihood_ratio_p_values(estimate: Estimate, fit_data: FitData, places: Sequence[int]) -> None:
    """Put into `estimate.lr_p_values` the likelihood-ratio tests that these parameters are 0."""
    places = [place for place in places if place not in estimate.lr_p_values]
    deviances = 2 * (fit_data.solution.loglik - _maxima(fit_data, [held_at(fit_data, k, 0.0) for k in places]))
    estimate.lr_p_values.update(zip(places, chdtrc(1, np.maximum(deviances, 0)).tolist(), strict=True))


def _maxima(fit_data: FitData, requests: list[JobSpec]) -> np.ndarray:
    """The log-likelihood, with any penalty, at each request's maximum; NaN where it has none."""
    solutions = maximise(requests, fit_data.workers)
    return np.array([np.nan if s is None or s.states.max() == NOT_CONVERGED else s.loglik for s in solutions])


class Step(NamedTuple):
    """The maximum with one parameter held away from its estimate."""

    values: np.ndarray
    cov_factor: np.ndarray
    deviance: float


def _first_step(estimate: Estimate, place: int) -> Step:
    """The first step of a path: the estimate itself, with the covariance conditional on this parameter."""
    factor, row = estimate.cov_factor, estimate.cov_factor[place]
    return Step(estimate.values, factor - np.outer(factor @ row, row) / (row @ row) if row.any() else factor, 0)


def profile_path(estimate: Estimate, fit_data: FitData, place: int, level: float) -> list[Step]:
    """Refit at steps from the estimate to both limits of a parameter's profile interval.

    The list is empty if a limit is not finite.
    """
    if ("path", place, level) not in fit_data.found:
        profile_intervals(estimate, fit_data, [place], level)
        value, ends, steps = estimate.values[place], estimate.profiles[place, level], []
        if np.isfinite(ends).all():
            held = [value + share * (end - value) for end in ends if end != value for share in _FRACTIONS]
            found = maximise([held_at(fit_data, place, at) for at in held], fit_data.workers)
            top, maxima = fit_data.solution.loglik, [it for it in found if it and it.states.max() < NOT_CONVERGED]
            steps = [
                _first_step(estimate, place),
                *(Step(it.values, it.cov_factor, 2 * (top - it.loglik)) for it in maxima),
            ]
        fit_data.found["path", place, level] = steps
    return fit_data.found["path", place, level]


def quadratic_path(estimate: Estimate, released: np.ndarray, place: int, quantile: float) -> list[Step]:
    """Like `profile_path` for a parameter on a bound, but taking the log-likelihood as quadratic, with no refits.

    `released` is the fit's `bound_directions`.
    """
    if not released[place].any():
        return []
    inward = 1 if estimate.values[place] == estimate.bounds[0, place] else -1
    direction = inward * released @ released[place] / np.linalg.norm(released[place])
    return [
        Step(np.clip(estimate.values + distance * direction, *estimate.bounds), estimate.cov_factor, distance**2)
        for distance in (0, *(quantile * _FRACTIONS))
    ]


def profile_curve(fit_data: FitData, place: int, values: np.ndarray) -> np.ndarray:
    """The profile log-likelihood, with any penalty, at these values of one parameter; NaN where it has none."""
    return _maxima(fit_data, [held_at(fit_data, place, value) for value in values])
