"""The log-likelihood with the groups' effects integrated out, and the estimates of those effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.integrals import Laplace, Quadrature
from jaxfecund.engine.groups.modes import Conditional, Grouping, find_mode
from jaxfecund.engine.objective import Evaluation
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.solvers.loop import Search

_OFFSET = 0.02  # about the sampling variance of one group's estimated effect


class Marginal:
    """A problem's marginal log-likelihood under some weights. It keeps its nodes and its mode between calls."""

    def __init__(self, prepared: Prepared, weights: np.ndarray, workers: Workers) -> None:
        prepared.grouping = prepared.grouping or Grouping(prepared.conditioned.sample, workers)
        self.grouping, self.weights, self.workers = prepared.grouping, weights[prepared.grouping.order], workers.local
        self.integral = Quadrature() if self.grouping.nested else Laplace()

    def __call__(self, parameters: np.ndarray, directions: np.ndarray) -> Evaluation:
        """Evaluate it at these parameters of the conditioned sample, with derivatives along `directions`' columns."""
        given, size = self.given(parameters, np.any(directions, 1)), directions.shape[1]
        value, gradient, information = -np.inf, np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):  # A trial point may lie outside the domain.
            if (mode := find_mode(given, self.integral.tolerance)) is not None:
                value, gradient, hessian = self.integral(given, mode)
                gradient, information = gradient @ directions, -directions.T @ (hessian + hessian.T) @ directions / 2
        return Evaluation(np.float64(value), gradient, information, np.float64(np.inf), np.zeros(size))

    def given(self, parameters: np.ndarray, moving: np.ndarray) -> Conditional:
        return Conditional(self.grouping, parameters, moving, self.weights, self.workers)


def _sample_parameters(prepared: Prepared, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn the problem's parameters into the conditioned sample's, and give the Jacobian. Infinities are kept."""
    finite, jacobian = np.isfinite(values), np.linalg.solve(prepared.matrix.T, prepared.conditioned.to_sample.T).T
    parameters = np.where(finite, jacobian @ np.where(finite, values, 0), values)
    variances = slice(-len(prepared.sample.effects[1].sizes), None)  # type: ignore[index]
    parameters[variances] = values[variances]  # exactly, since one may be 0
    return parameters, jacobian * finite[:, None]


def marginal_loglik(prepared: Prepared, values: np.ndarray, workers: Workers) -> float:
    """The marginal log-likelihood at these values of the problem's parameters."""
    marginal = Marginal(prepared, prepared.weights, workers)
    return float(marginal(_sample_parameters(prepared, values)[0], np.zeros((len(values), 0))).value)


class EstimatedEffects(NamedTuple):
    """The groups' estimated effects. Each array has a row for each group, with one factor after another."""

    effects: np.ndarray
    se: np.ndarray  # given the parameters: the square roots of the diagonal of (D^-1 + H)^-1
    slopes: np.ndarray  # (groups, parameters): how the effects move with the parameters
    information: np.ndarray  # the diagonal of H


def modes_at(prepared: Prepared, values: np.ndarray, workers: Workers) -> EstimatedEffects:
    """The effects' conditional modes at these values of the problem's parameters. They are NaN outside the domain."""
    parameters, jacobian = _sample_parameters(prepared, values)
    given = Marginal(prepared, prepared.weights, workers).given(parameters, np.any(jacobian, 1))
    grouping, variances = given.grouping, parameters[given.grouping.variances]
    with np.errstate(all="ignore"):
        mode = find_mode(given, Laplace.tolerance)
    if mode is None:
        nothing = np.full(len(variances), np.nan)
        return EstimatedEffects(nothing, nothing, np.full((len(variances), len(values)), np.nan), nothing)
    # At the mode, u is D times F's gradient. Differentiating that equation gives the derivatives of u.
    direct = np.eye(len(values))[:, grouping.variances] * mode.a
    pulls = np.nan_to_num(mode.local.cross.T) - [grouping.times(mode.local.curvature, line) for line in direct]
    se, diagonal = mode.precision.se * (variances > 0), mode.local.curvature[grouping.rows == grouping.columns]
    effects = np.where(variances > 0, variances * mode.a, 0)  # and not -0
    return EstimatedEffects(effects, se, (direct + mode.precision.solve(pulls)).T @ jacobian, diagonal)


@dataclass(frozen=True, eq=False)
class LogVariances:
    """A change of coordinates from the groups' variances to log(1 + variance / _OFFSET).

    The log-likelihood is nearly quadratic in that. In the variance itself, Newton's method needs twice as many steps.
    """

    mask: np.ndarray  # of the coordinates that are changed

    def search(self, search: Search) -> Search:
        start, lower, upper = (
            np.where(self.mask, np.log1p(np.where(self.mask, values, 0) / _OFFSET), values)
            for values in (search.start, search.lower, search.upper)
        )
        masks = {name: getattr(search, name) & ~self.mask for name in ("relative", "frozen")}
        return search._replace(start=start, lower=lower, upper=upper, **masks)

    def original(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.mask, _OFFSET * np.expm1(np.where(self.mask, point, 0)), point)

    def evaluation(self, point: np.ndarray, original: Evaluation) -> Evaluation:
        slopes = np.where(self.mask, self.original(point) + _OFFSET, 1)
        gradient = original.gradient * slopes
        information = original.information * slopes * slopes[:, None] - np.diag(gradient * self.mask)
        return original._replace(gradient=gradient, information=information)
