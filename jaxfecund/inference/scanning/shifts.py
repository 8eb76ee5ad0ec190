"""What a small shift of each couple's predictor does to a fit, from the model with one more column of ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jaxfecund.engine.launches import evaluate_units
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData, by_owner, unit_factors, unit_weights
from jaxfecund.models.arguments import with_term
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort

# A column of whose information the parameters leave less than this share is one of their own. The fit's covariance is
# from the search's last Hessian, a step short of the maximum, so that much is within its error.
NOTHING_LEFT = 1e-4
_ON_LIMIT = 1e-7


@dataclass(frozen=True, eq=False)
class Larger:
    """A fit's model with an exposure in its main formula."""

    model: Model
    structure: Structure
    cohort: Cohort  # the fit's own
    variable: str
    argument: str  # that of the formula

    @staticmethod
    def of(fit_data: FitData) -> Larger:
        variable, cohort, structure = "exposure", fit_data.cohort, fit_data.structure
        while any(variable in name for name in (*fit_data.names, *fit_data.model.info.variables)):
            variable += "_"
        model, argument = with_term(fit_data.model, variable)
        terms = model.learn(_with_column(cohort, variable, np.ones(len(cohort)))).terms[argument]
        if argument in structure.terms:  # whose knots and centres may have been learnt from more than this cohort
            terms = terms.keeping(structure.terms[argument])
        return Larger(model, replace(structure, terms={**structure.terms, argument: terms}), cohort, variable, argument)

    def exposed(self, values: np.ndarray) -> Cohort:
        return _with_column(self.cohort, self.variable, values)

    def place(self, assembly: Assembly) -> int:
        return [parameter.column for parameter in assembly.parameters].index((self.argument, self.variable))


def _with_column(cohort: Cohort, name: str, values: np.ndarray) -> Cohort:
    return cohort.with_rows(values={**cohort.rows.values, name: values[cohort.owner]})


@dataclass(frozen=True, eq=False)
class Shifts:
    """By couple: weighted, but not multiplied by counts."""

    score: np.ndarray
    curvature: np.ndarray  # minus the second derivative
    cross: np.ndarray  # (couples, directions): the information between the shift and each column of `cov_factor`
    absorbed: bool  # whether the parameters can shift all couples alike, so that an exposure's origin does not matter


def shifts_of(estimate: Estimate, fit_data: FitData, larger: Larger) -> Shifts:
    cohort = fit_data.cohort
    assembly = larger.model.assemble(larger.structure, larger.exposed(np.ones(len(cohort))))
    names, place = [parameter.name for parameter in assembly.parameters], larger.place(assembly)
    own = np.array([names.index(name) for name in estimate.names])
    point, factor = np.zeros(len(names)), np.zeros((len(names), fit_data.solution.cov_factor.shape[1]))
    point[own], factor[own] = estimate.values, fit_data.solution.cov_factor
    factors = unit_factors(cohort, assembly)
    weights = unit_weights(cohort.couples.counts, assembly, factors)
    (scores,), (seconds,) = evaluate_units(assembly.sample, point[None], fit_data.workers, along=place)
    held_back = _held_back(estimate, fit_data, assembly, point, place, weights)
    moving = factor.any(1)
    with np.errstate(invalid="ignore"):
        units = np.column_stack([scores - held_back, -seconds[:, place], -seconds[:, moving] @ factor[moving]])
    units = np.where(weights[:, None] > 0, units, 0) * (1 if factors is None else factors[:, None])
    if not np.isfinite(units).all():
        raise ModelError("At this fit some couples' likelihoods have no derivatives, so it has no score test.")
    couples = by_owner(units, assembly.owner, len(cohort))
    _, curvature, *cross = cohort.couples.counts @ couples
    absorbed = abs(curvature - np.square(cross).sum()) < NOTHING_LEFT * cohort.couples.counts @ np.abs(couples[:, 1])
    return Shifts(couples[:, 0], couples[:, 1], couples[:, 2:], bool(absorbed or held_back.any()))


def _held_back(
    estimate: Estimate, fit_data: FitData, assembly: Assembly, point: np.ndarray, place: int, weights: np.ndarray
) -> np.ndarray:
    """By unit, the part of its score that a limit on its predictor keeps it from gaining: a Lagrange multiplier.

    Under the log link, a cycle in which all conceive rests on a hazard of 1, and its baseline gives way to any shift.
    """
    units, held = assembly.sample.units, np.zeros(len(weights))
    for limit in assembly.limits:
        with np.errstate(invalid="ignore"):
            slack = limit.bound - limit.sign * units.predictor(point, limit.targets)
        resting = np.flatnonzero((slack < _ON_LIMIT) & (weights > 0))
        normals = units.take(resting).predictor(np.eye(len(point)), limit.targets)
        if not normals[place].any():
            continue
        baseline = estimate.named(estimate.in_baseline & ~estimate.fixed)
        settled = np.array([parameter.name in baseline for parameter in assembly.parameters]) & normals.any(1)
        if not settled.any() or not (estimate.absorbed or not estimate.covariates):
            raise ModelError(
                "This fit rests on its link's limit, with a chance of 1 for some couples, so the likelihood is not "
                "smooth in an exposure's effect and there is no score test. Scan a fit with "
                f"{keyword('link', 'logit')}."
            )
        gradients = evaluate_units(assembly.sample, point[None], fit_data.workers)[1][0]
        pushing = weights[weights > 0] @ gradients[weights > 0][:, settled]
        shares = normals[settled] * weights[resting]
        held[resting] += (pushing / shares.sum(1)) @ normals[settled]
    return held
