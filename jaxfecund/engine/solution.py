"""The result of a maximisation, in the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxfecund.engine.compiling import float64, kernel
from jaxfecund.engine.diagnosis import Geometry
from jaxfecund.engine.problem import Problem, Report
from jaxfecund.errors import Status

CONVERGED, BOUNDARY, INFINITE, NOT_IDENTIFIED, NOT_CONVERGED = (status.rank for status in Status)


@dataclass(frozen=True, eq=False)
class Solution:
    loglik: float
    values: np.ndarray  # always finite
    shown: np.ndarray  # the same, with infinities for what has run away and NaN for what has no effect at all
    states: np.ndarray  # ranks of `Status`
    root: np.ndarray  # root @ root.T is the covariance over the free directions
    measured: np.ndarray  # mask of the parameters that have a standard error
    loose: np.ndarray  # columns: directions along which the data do not hold the values
    x: np.ndarray  # the point, and then `root`, in the search's own parameters
    basis: np.ndarray


def _report_with_jacobian(report: Report, x: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda x: (report.values(x),) * 2, has_aux=True)(x)[::-1]


def reported(report: Report | None, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reported parameters at the solver's x, and their Jacobian."""
    if report is None:
        return x.copy(), np.eye(len(x))
    with float64():
        values, jacobian = kernel(_report_with_jacobian, jax.default_backend(), report)(x)
    return np.array(values), np.array(jacobian)


def describe(
    problem: Problem,
    matrix: np.ndarray | None,
    x: np.ndarray,
    loglik: float,
    geometry: Geometry | None,
    scales: tuple[np.ndarray, np.ndarray],
    pins: np.ndarray,
    dropped: np.ndarray,
) -> Solution:
    """Give each parameter its state. `pins` is ±inf for a level of probability 0 or 1, NaN for an empty one, else 0."""
    values, outer = reported(problem.report, x if matrix is None else matrix @ x)
    shown, states = values.copy(), np.zeros(len(values), int)
    if geometry is None:
        nothing = np.zeros((len(values), 0))
        return Solution(
            loglik, values, shown, states + NOT_CONVERGED, nothing, states > 0, nothing, x, np.zeros((len(x), 0))
        )
    jacobian = outer if matrix is None else outer @ matrix
    scale, unit = scales
    size = np.linalg.norm(jacobian * unit, axis=1)
    root, loose = jacobian @ geometry.root, jacobian @ geometry.loose
    measured = np.linalg.norm(root, axis=1) > 1e-9 * size * np.abs(geometry.root / unit[:, None]).max(initial=0)

    normals = geometry.normals if matrix is None else np.linalg.solve(matrix.T, geometry.normals.T).T
    weights = np.abs(normals) * (unit if matrix is None else np.abs(matrix) @ unit)
    constrained = (weights > 1e-9 * weights.max(1, keepdims=True)).any(0) | dropped
    states[np.abs(outer) @ constrained > 0] = BOUNDARY
    if problem.report is None:
        shown[dropped] = np.nan
    if geometry.loose.size or geometry.escape.any():
        unheld = np.linalg.norm(loose, axis=1) > 1e-4 * size
        states[unheld] = NOT_IDENTIFIED
        distance, growth = jacobian @ geometry.runaway, jacobian @ geometry.escape
        running = unheld & (np.abs(distance) > 1e-2 * np.linalg.norm(jacobian * scale, axis=1))
        escaping = np.abs(growth) > 0.3 * size
        if problem.report is not None and geometry.runaway.any():  # what has only shrunk to 0 goes no further
            further = reported(problem.report, x + geometry.runaway)[0]
            vanished = running & (np.abs(further - values) < 1e-4)
            states[vanished], running = BOUNDARY, running & ~vanished
        shown = np.where(running | escaping, np.copysign(np.inf, np.where(escaping, growth, distance)), shown)
        states[running | escaping] = INFINITE
        if problem.report is None:
            states[running & problem.saturating] = BOUNDARY
        measured &= ~(unheld | escaping)
        loose = np.column_stack([loose, growth]) if escaping.any() else loose
    if pins.any():
        pinned = pins != 0
        shown[pinned], measured[pinned] = pins[pinned], False
        states[pinned] = np.where(np.isnan(pins[pinned]), NOT_IDENTIFIED, BOUNDARY)
        loose = np.column_stack([loose, np.eye(len(x))[:, pinned]])
    return Solution(loglik, values, shown, states, root, measured, loose, x, geometry.root)
