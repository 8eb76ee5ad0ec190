"""The result of a maximisation, in the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfecund.engine.batches import matvec
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.diagnosis import Geometry
from jaxfecund.engine.drivers import penalty_at
from jaxfecund.engine.objective import log_prior
from jaxfecund.engine.problem import Report
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.tolerances import INVOLVED, RUN, UNHELD
from jaxfecund.errors import Status

CONVERGED, BOUNDARY, INFINITE, NOT_IDENTIFIED, NOT_CONVERGED = (status.rank for status in Status)
# A parameter counts as infinite if a runaway direction has moved it by the first share of its scale, or if doubling a
# parameter at its ceiling would move it by the second.
_RUNNING, _ESCAPING = 1e-2, 0.3
_POINTS_PER_CALL = 16  # points that go through a `Report` in one call


@dataclass(frozen=True, eq=False)
class Solution:
    """One job's maximum. Unless a comment says otherwise, an array has an entry for each reported parameter."""

    loglik: float  # with the problem's penalty, if it has one
    values: np.ndarray  # where the likelihood was evaluated; infinite only for a probability of 0 or 1
    reported: np.ndarray  # the same, with infinities for what has run away and NaN for what has no effect at all
    states: np.ndarray  # ranks of `Status`
    cov_factor: np.ndarray  # F, where F F' is the covariance over the directions in which the maximum is free
    measured: np.ndarray  # mask of the parameters that have a standard error
    null_directions: np.ndarray  # as columns, the directions in which the data do not identify the parameters
    x: np.ndarray  # the point in the coordinates of `conditioning.py`
    cov_factor_x: np.ndarray  # `cov_factor` in those coordinates
    saturated: np.ndarray  # by coordinate, as `Prepared.saturated` gives it
    steady: bool = False  # true if no direction is flat and nothing has run away, so that a search can start here
    # Other maxima within `RIVAL` of this one, which users are told of. A row has the log-likelihood and then x.
    rivals: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    others: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # as rows, x at other maxima within `REACH`
    penalty: float = 0.0  # the part of `loglik` that is the penalty

    @property
    def starts(self) -> tuple[np.ndarray, ...]:
        """Starting points for a similar problem: this maximum and its rivals, unless it is not `steady`."""
        return (self.x, *self.rivals[:, 1:]) if self.steady else ()

    @staticmethod
    def at(loglik: float, values: np.ndarray, x: np.ndarray, state: int) -> Solution:
        """A solution at a given point, with no covariance and the same status for every parameter."""
        none, states = np.zeros((len(values), 0)), np.full(len(values), state)
        measured = np.zeros(len(values), bool)
        return Solution(loglik, values, values.copy(), states, none, measured, none, x, np.zeros((len(x), 0)), 0 * x)


class Solutions(NamedTuple):
    """The fields of a `Solution`, with a row for each run. Matrices are padded with columns of zeros."""

    loglik: np.ndarray
    values: np.ndarray
    reported: np.ndarray
    states: np.ndarray
    cov_factor: np.ndarray
    measured: np.ndarray
    null_directions: np.ndarray
    x: np.ndarray
    cov_factor_x: np.ndarray
    saturated: np.ndarray
    steady: np.ndarray
    penalty: np.ndarray
    # True if every coefficient is finite, or if a variance is at its ceiling, which takes them along.
    finite: np.ndarray
    dropped: np.ndarray  # whether some parameter has no effect
    box: np.ndarray  # the run's lower and upper bounds

    @property
    def status(self) -> np.ndarray:
        return self.states.max(1)

    def solution(self, k: int, **more: np.ndarray) -> Solution:
        """Row k as a `Solution`. `more` may give its `rivals` and `others`."""
        used, null, saturated = self.cov_factor_x[k].any(0), self.null_directions[k], self.saturated[k]
        null = null[:, null.any(0)]
        if saturated.any():
            null = np.column_stack([null, np.eye(len(saturated))[:, saturated != 0]])
        return Solution(
            float(self.loglik[k]),
            self.values[k].copy(),
            self.reported[k].copy(),
            self.states[k].copy(),
            self.cov_factor[k][:, used],
            self.measured[k].copy(),
            null,
            self.x[k].copy(),
            self.cov_factor_x[k][:, used],
            saturated.copy(),
            bool(self.steady[k]),
            penalty=float(self.penalty[k]),
            **more,
        )


def _with_jacobians(report: Report, points: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.jacfwd(lambda x: (report.values(x),) * 2, has_aux=True))(points)[::-1]


def report_at(report: Report | None, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reported parameters at the problem's, and their Jacobian. `parameters` may have a first axis of points."""
    if report is None:
        return parameters, np.eye(parameters.shape[-1])
    points = np.atleast_2d(parameters)
    # This is so little work that the host's own processor does it, whichever device searched.
    function = kernel(_with_jacobians, "cpu", report)
    padded = np.resize(points, (len(points) + _POINTS_PER_CALL, points.shape[1]))
    parts = [function(padded[k : k + _POINTS_PER_CALL]) for k in range(0, len(points), _POINTS_PER_CALL)]
    values, jacobians = (np.concatenate(part)[: len(points)] for part in zip(*parts, strict=True))
    return (values, jacobians) if parameters.ndim > 1 else (values[0], jacobians[0])


def saturate(values: np.ndarray, reported: np.ndarray, states: np.ndarray, saturated: np.ndarray) -> None:
    """In place, set the parameters of saturated categories to infinity, and report empty categories as NaN."""
    if saturated.any():
        infinite, empty = np.isinf(saturated), np.isnan(saturated)
        values[infinite], reported[infinite], states[infinite] = saturated[infinite], saturated[infinite], BOUNDARY
        reported[empty], states[empty] = np.nan, NOT_IDENTIFIED


def describe(runs: Runs, geometry: Geometry, workers: Workers) -> Solutions:
    """Turn the geometry at each run's end into every reported parameter's value, status and covariance."""
    jobs, job, report = runs.jobs, runs.job, runs.jobs.form.report
    x, saturated, factor_x = runs.points(geometry.u), jobs.saturated[job], runs.basis @ geometry.cov_factor
    values, jacobian = report_at(report, matvec(jobs.matrix[job], x))
    from_x = jobs.matrix[job] if report is None else jacobian @ jobs.matrix[job]

    # A parameter has a standard error unless the constraints leave it no more room than rounding would.
    factor, sizes = from_x @ factor_x, np.linalg.norm(from_x * geometry.scale[:, None], axis=2)
    largest = np.abs(geometry.cov_factor / geometry.scale[..., None]).max((1, 2))
    measured = np.linalg.norm(factor, axis=2) > INVOLVED * sizes * largest[:, None]
    states = np.where(matvec(np.abs(jacobian), geometry.constrained | geometry.dropped) > 0, BOUNDARY, CONVERGED)
    reported = np.where(geometry.dropped, np.nan, values) if report is None else values.copy()

    null, steady = np.zeros((*values.shape, x.shape[1] + 1)), geometry.is_maximum.copy()
    if geometry.null_directions.any() or geometry.ceiling_direction.any():
        found = _unidentified_parameters(runs, geometry, values, jacobian)
        null, reported = found.null_directions, np.where(found.runs_to == 0, reported, found.runs_to)
        states = np.where(found.states == CONVERGED, states, found.states)
        measured &= found.states == CONVERGED
        steady &= ~geometry.null_directions.any((1, 2)) & ~found.runs_to.any(1)
    if saturated.any():
        saturate(values, reported, states, saturated)
        measured &= saturated == 0
    states[~geometry.is_maximum] = NOT_CONVERGED

    # A coefficient that stopped more than RUN from its start counts as infinite, since the likelihood is flat there.
    far = (np.abs(x - jobs.origin[job]) > RUN) & ~jobs.saturating[job] & ~jobs.relative[job]
    lower, upper = runs.search.lower, runs.search.upper
    finite = geometry.is_maximum & ~(states == INFINITE).any(1) & ~far.any(1)
    finite |= (jobs.ceiling[job] & (x >= upper) & (upper > 0)).any(1)
    return Solutions(
        loglik=geometry.value,
        values=values,
        reported=reported,
        states=states,
        cov_factor=factor,
        measured=measured,
        null_directions=null,
        x=x,
        cov_factor_x=factor_x,
        saturated=saturated,
        steady=steady,
        penalty=_penalties(runs, geometry, values, workers),
        finite=finite,
        dropped=np.any(geometry.dropped, 1),
        box=np.stack([lower, upper], axis=1),
    )


class _Unidentified(NamedTuple):
    """How flat directions, and parameters at their ceiling, affect each reported parameter."""

    states: np.ndarray  # CONVERGED for a parameter that they do not affect
    runs_to: np.ndarray  # inf or -inf for a parameter that runs away, and otherwise 0
    null_directions: np.ndarray  # the flat directions, and last the direction in which a ceiling takes the others


def _unidentified_parameters(runs: Runs, geometry: Geometry, values: np.ndarray, jacobian: np.ndarray) -> _Unidentified:
    jobs, job, report = runs.jobs, runs.job, runs.jobs.form.report
    matrix, flat = jobs.matrix[job], runs.basis @ geometry.null_directions
    from_x, parameters = jacobian @ matrix, matvec(matrix, runs.points(geometry.u))
    scales = np.maximum(jobs.per_job(lambda it: it.conditioned.scales)[job], np.abs(parameters) * jobs.relative[job])
    scales = np.linalg.norm(jacobian * scales[:, None], axis=2)  # the scale of each reported parameter

    # If a covariate's mean is far from 0, rounding error in its coordinate is magnified in the intercept. So a
    # parameter's scale is taken from the coordinates that clearly move along the flat directions. It counts as
    # unidentified only if it moves by more than the other coordinates could explain.
    from_moving = from_x * (np.linalg.norm(flat, axis=2) > UNHELD * geometry.scale)[:, None]
    sizes = np.maximum(np.linalg.norm(from_moving * geometry.scale[:, None], axis=2), scales)
    by_the_rest = np.linalg.norm((from_x - from_moving) @ flat, axis=2)
    unidentified = np.linalg.norm(from_x @ flat, axis=2) > np.maximum(UNHELD * sizes, 2 * by_the_rest)
    from_u = from_x @ runs.basis
    distance, growth = matvec(from_u, geometry.runaway), matvec(from_u, geometry.ceiling_direction)
    running = unidentified & (np.abs(distance) > _RUNNING * np.linalg.norm(from_moving, axis=2))
    escaping = np.abs(growth) > _ESCAPING * scales

    # A parameter that tends to a probability of 0 or 1, or to a finite reported value, is on a boundary.
    if report is None:
        on_boundary = running & jobs.saturating[job]
    else:
        further = report_at(report, matvec(matrix, runs.points(geometry.u + geometry.runaway)))[0]
        on_boundary = running & (np.abs(further - values) < UNHELD) & ~escaping
        running &= ~on_boundary
    states = np.select([on_boundary, running | escaping, unidentified], [BOUNDARY, INFINITE, NOT_IDENTIFIED], CONVERGED)
    runs_to = np.where(running | escaping, np.copysign(np.inf, np.where(escaping, growth, distance)), 0)
    flats = np.where(np.any(flat, 1, keepdims=True), from_x @ flat, 0)
    return _Unidentified(states, runs_to, np.dstack([flats, np.where(escaping.any(1, keepdims=True), growth, 0)]))


def _penalties(runs: Runs, geometry: Geometry, values: np.ndarray, workers: Workers) -> np.ndarray:
    """For each run, the part of its log-likelihood that is the penalty. Firth's needs a pass over the data."""
    penalty, placement, parts = runs.jobs.form.penalty, runs.placement, np.zeros(len(runs))
    if penalty is None or placement is None:
        return parts
    if penalty.informations is None:
        return np.where(np.isfinite(geometry.value), log_prior(values, placement.precision), 0)
    for k in np.flatnonzero(np.isfinite(geometry.value)):
        parts[k] = penalty_at(runs.take([k]), geometry.u[k], workers, 0)[0]
    return parts
