"""The result of a maximisation, in the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfecund.engine.batches import times
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.diagnosis import Geometry
from jaxfecund.engine.drivers import penalty_at
from jaxfecund.engine.penalties import log_prior
from jaxfecund.engine.problem import Report
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.tolerances import INVOLVED, RUN, UNHELD
from jaxfecund.errors import Status

CONVERGED, BOUNDARY, INFINITE, NOT_IDENTIFIED, NOT_CONVERGED = (status.rank for status in Status)
_RUNNING, _ESCAPING = 1e-2, 0.3  # shares of a parameter's scale by which a runaway, or a ceiling, takes it along
_AT_ONCE = 16  # points that go through a `Report` in one call


@dataclass(frozen=True, eq=False)
class Solution:
    loglik: float  # with the problem's penalty, if it has one
    values: np.ndarray  # where the likelihood was evaluated; infinite only for a probability of 0 or 1
    reported: np.ndarray  # the same, with infinities for what has run away and NaN for what has no effect at all
    states: np.ndarray  # ranks of `Status`
    cov_factor: np.ndarray  # times its transpose, the covariance over the free directions
    measured: np.ndarray  # mask of the parameters that have a standard error
    null_directions: np.ndarray  # columns: directions along which the data do not hold the values
    x: np.ndarray  # the point, and then `cov_factor`, in the coordinates of `conditioning`
    cov_factor_x: np.ndarray
    saturated: np.ndarray  # by coordinate, as `Prepared.saturated` gives it
    steady: bool = False  # whether the point is fit to start another search from: nothing is flat or has run away
    rivals: np.ndarray = field(
        default_factory=lambda: np.zeros((0, 1))
    )  # maxima within RIVAL, to report: loglik, then x
    others: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # x of any within REACH, as anchors
    penalty: float = 0.0  # its part of `loglik`

    @property
    def starts(self) -> tuple[np.ndarray, ...]:
        """Where to start a search of a problem like this one."""
        return (self.x, *self.rivals[:, 1:]) if self.steady else ()

    @staticmethod
    def at(loglik: float, values: np.ndarray, x: np.ndarray, state: int) -> Solution:
        """A point of which nothing more is known."""
        none, states = np.zeros((len(values), 0)), np.full(len(values), state)
        measured = np.zeros(len(values), bool)
        return Solution(loglik, values, values.copy(), states, none, measured, none, x, np.zeros((len(x), 0)), 0 * x)


class Solutions(NamedTuple):
    """The fields of a `Solution`, with a line for each run. Matrices are square, with zeros in the unused columns."""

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
    finite: np.ndarray  # whether no coefficient has run away, unless a variance at its ceiling took it along
    dropped: np.ndarray  # whether some parameter has no effect
    box: np.ndarray  # the run's lower and upper bounds

    @property
    def status(self) -> np.ndarray:
        return self.states.max(1)

    def solution(self, k: int, **more: np.ndarray) -> Solution:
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
    function, padded = (
        kernel(_with_jacobians, "cpu", report),
        np.resize(points, (len(points) + _AT_ONCE, points.shape[1])),
    )
    parts = [function(padded[k : k + _AT_ONCE]) for k in range(0, len(points), _AT_ONCE)]
    values, jacobians = (np.concatenate(part)[: len(points)] for part in zip(*parts, strict=True))
    return (values, jacobians) if parameters.ndim > 1 else (values[0], jacobians[0])


def saturate(values: np.ndarray, reported: np.ndarray, states: np.ndarray, saturated: np.ndarray) -> None:
    """Put in the parameters of probability 0 or 1, and those of empty categories."""
    if saturated.any():
        infinite, empty = np.isinf(saturated), np.isnan(saturated)
        values[infinite], reported[infinite], states[infinite] = saturated[infinite], saturated[infinite], BOUNDARY
        reported[empty], states[empty] = np.nan, NOT_IDENTIFIED


def describe(runs: Runs, geometry: Geometry, workers: Workers) -> Solutions:
    """Give each parameter of each run its value, its state and its row of the covariance."""
    jobs, job, report = runs.jobs, runs.job, runs.jobs.form.report
    x, saturated, factor_x = runs.points(geometry.u), jobs.saturated[job], runs.basis @ geometry.cov_factor
    values, jacobian = report_at(report, times(jobs.matrix[job], x))
    from_x = jobs.matrix[job] if report is None else jacobian @ jobs.matrix[job]

    # A parameter has a standard error unless the constraints leave it no more room than rounding would.
    factor, sizes = from_x @ factor_x, np.linalg.norm(from_x * geometry.scale[:, None], axis=2)
    largest = np.abs(geometry.cov_factor / geometry.scale[..., None]).max((1, 2))
    measured = np.linalg.norm(factor, axis=2) > INVOLVED * sizes * largest[:, None]
    states = np.where(times(np.abs(jacobian), geometry.constrained | geometry.dropped) > 0, BOUNDARY, CONVERGED)
    reported = np.where(geometry.dropped, np.nan, values) if report is None else values.copy()

    null, steady = np.zeros((*values.shape, x.shape[1] + 1)), geometry.is_maximum.copy()
    if geometry.null_directions.any() or geometry.ceiling_direction.any():
        loose = _loose_parameters(runs, geometry, values, jacobian)
        null, reported = loose.null_directions, np.where(loose.runs_to == 0, reported, loose.runs_to)
        states = np.where(loose.states == CONVERGED, states, loose.states)
        measured &= loose.states == CONVERGED
        steady &= ~geometry.null_directions.any((1, 2)) & ~loose.runs_to.any(1)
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


class _Loose(NamedTuple):
    """What flat directions and ceilings do to each parameter."""

    states: np.ndarray  # CONVERGED for one that they leave alone
    runs_to: np.ndarray  # the infinity to which it runs, or else 0
    null_directions: np.ndarray  # the flat ones, and last that in which a parameter at its ceiling takes the others


def _loose_parameters(runs: Runs, geometry: Geometry, values: np.ndarray, jacobian: np.ndarray) -> _Loose:
    jobs, job, report = runs.jobs, runs.job, runs.jobs.form.report
    matrix, flat = jobs.matrix[job], runs.basis @ geometry.null_directions
    from_x, parameters = jacobian @ matrix, times(matrix, runs.points(geometry.u))
    units = np.maximum(jobs.each(lambda it: it.conditioned.scales)[job], np.abs(parameters) * jobs.relative[job])
    units = np.linalg.norm(jacobian * units[:, None], axis=2)  # a large change in each parameter by itself

    # A covariate with a distant origin magnifies any rounding in its own coordinate, which then moves the intercept.
    # So a parameter is judged by the coordinates that clearly move, and must move by more than the rest could explain.
    from_moving = from_x * (np.linalg.norm(flat, axis=2) > UNHELD * geometry.scale)[:, None]
    sizes = np.maximum(np.linalg.norm(from_moving * geometry.scale[:, None], axis=2), units)
    by_the_rest = np.linalg.norm((from_x - from_moving) @ flat, axis=2)
    unheld = np.linalg.norm(from_x @ flat, axis=2) > np.maximum(UNHELD * sizes, 2 * by_the_rest)
    from_u = from_x @ runs.basis
    distance, growth = times(from_u, geometry.runaway), times(from_u, geometry.ceiling_direction)
    running = unheld & (np.abs(distance) > _RUNNING * np.linalg.norm(from_moving, axis=2))
    escaping = np.abs(growth) > _ESCAPING * units

    # What runs to a probability of 0 or 1, or only shrinks to 0, has reached a boundary.
    if report is None:
        arrived = running & jobs.saturating[job]
    else:
        further = report_at(report, times(matrix, runs.points(geometry.u + geometry.runaway)))[0]
        arrived = running & (np.abs(further - values) < UNHELD) & ~escaping
        running &= ~arrived
    states = np.select([arrived, running | escaping, unheld], [BOUNDARY, INFINITE, NOT_IDENTIFIED], CONVERGED)
    runs_to = np.where(running | escaping, np.copysign(np.inf, np.where(escaping, growth, distance)), 0)
    flats = np.where(np.any(flat, 1, keepdims=True), from_x @ flat, 0)
    return _Loose(states, runs_to, np.dstack([flats, np.where(escaping.any(1, keepdims=True), growth, 0)]))


def _penalties(runs: Runs, geometry: Geometry, values: np.ndarray, workers: Workers) -> np.ndarray:
    """By run, the penalty's part of its log-likelihood. Firth's needs a pass over the data."""
    penalty, placement, parts = runs.jobs.form.penalty, runs.placement, np.zeros(len(runs))
    if penalty is None or placement is None:
        return parts
    if penalty.informations is None:
        return np.where(np.isfinite(geometry.value), log_prior(values, placement.precision), 0)
    for k in np.flatnonzero(np.isfinite(geometry.value)):
        parts[k] = penalty_at(runs.take([k]), geometry.u[k], workers, 0)[0]
    return parts
