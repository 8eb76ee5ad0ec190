"""From a model and a study to an `Estimate`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.data.checks import outcome, totals
from jaxfecund.data.clock import select_covariates
from jaxfecund.data.codebook import reversed_codings
from jaxfecund.data.cohort import Cohort
from jaxfecund.data.study import Study
from jaxfecund.engine.conditioning import refuse_collinear
from jaxfecund.engine.devices import Team
from jaxfecund.engine.solution import NOT_CONVERGED, Solution
from jaxfecund.engine.solver import Request
from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.inference.agreement import require_same
from jaxfecund.inference.covariances import expected_root, few_clusters, robust_root
from jaxfecund.inference.estimate import Estimate, Evidence, place_of, unit_weights
from jaxfecund.inference.explanations import absorbed_by_baseline, explain
from jaxfecund.inference.probabilities import evaluate, outside
from jaxfecund.inference.thin_terms import thin_caution
from jaxfecund.models.base import Assembly, Model, Structure, Unknown


def require_model(model: Any, argument: str = "The first argument") -> None:
    if not isinstance(model, Model):
        hint = f"{model.__name__}(), with its brackets" if isinstance(model, type) else "jf.BetaGeometric('age')"
        raise ModelError(f"{argument} must be a model, such as {hint}; it is a {type(model).__name__}.")


def observed(model: Any, study: Any) -> tuple[Structure, Cohort]:
    """The study's couples as this model sees them, checked, and what the model learns from them."""
    require_model(model)
    if not isinstance(study, Study):
        raise DataError(
            f"The second argument must be a Study, not a {type(study).__name__}. Make one with "
            "jf.Study.from_couples(df, time=..., event=...), or with another of its constructors."
        )
    cohort = select_covariates(study, model._variables(), model._formula_variables())
    model._check(cohort)
    return model._learn(cohort), cohort


def given_values(argument: str, given: Any, unknowns: tuple[Unknown, ...]) -> dict[int, float]:
    """A user's values by name, as finite numbers by place, each inside its range."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ModelError(f"{argument} must map parameters' names to values, as in {{{unknowns[-1].name!r}: 0}}.")
    names, values = [unknown.name for unknown in unknowns], {}
    for name, value in given.items():
        place = place_of(name, names)
        unknown = unknowns[place]
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if np.isinf(number) and unknown.saturating:  # as `params` shows a probability of 0 or 1
            number = 1e20 if unknown.relative else -50.0 if number < 0 else 200.0
        if not np.isfinite(number) or not unknown.lower - 1e-8 * bool(unknown.lower) <= number <= unknown.upper:
            raise ModelError(
                f"{argument} gives {name!r} the value {value!r}, but it must be a finite number from "
                f"{unknown.lower:g} to {unknown.upper:g}."
            )
        values[place] = max(number, unknown.lower)
    return values


def covariance_kind(covariance: str | None, cohort: Cohort) -> str | None:
    """The argument, checked against the study; None if it is left to the model."""
    choice("covariance", covariance, (None, "observed", "expected", "robust"))
    if cohort.weights is not None or cohort.survey is not None:
        if covariance not in (None, "robust"):
            raise ModelError(
                f"With weights, clusters or strata the {covariance} information gives wrong standard errors. Use "
                "covariance='robust', or the bootstrap. If the weights count identical couples, give them as counts=."
            )
        return "robust"
    if covariance == "robust" and cohort.layout == "table":
        raise ModelError(
            "A table has no couples, and so no robust covariance. Use covariance='observed' or 'expected'."
        )
    return covariance


def prepare(model: Any, study: Any, fixed: Mapping[str, float] | None, team: Team, lenient: bool = False) -> Evidence:
    """If `lenient`, a study with no conception or with collinear columns is left to get its status."""
    evidence = Evidence(model, *observed(model, study), team, study)
    cohort, unknowns = evidence.cohort, evidence.assembly.unknowns
    evidence.fixed = given_values("fixed", fixed, unknowns)
    if not unknowns:
        raise ModelError("The model has no parameters. Give its formula an intercept or a covariate.")
    if len(evidence.fixed) < len(unknowns):
        weights = cohort.counts if cohort.weights is None else cohort.counts * cohort.weights[cohort.offsets[1:] - 1]
        if not lenient and not weights @ cohort.event > 0:
            raise DataError(
                f"column {cohort.roles.get('event', 'event')!r} shows no {outcome(cohort)}, so there is nothing to "
                "fit. Check that 1 means conceived. jf.life_table and jf.pearl.index give an upper limit for such "
                "a study."
            )
        for place in evidence.fixed:
            if not model._holdable(unknowns[place].name):
                raise ModelError(
                    f"This model cannot hold {unknowns[place].name!r} fixed while it estimates the others."
                )
        if not lenient:
            refuse_collinear(evidence.prepared.conditioned, evidence.prepared.problem.names, set(evidence.fixed))
    return evidence


def request_for(evidence: Evidence, start: Mapping[str, float] | None, problem: int = 0) -> Request:
    unknowns, near = evidence.assembly.unknowns, None
    starts = given_values("start", start, unknowns)
    if starts:
        values = np.array([starts.get(k, unknown.start) for k, unknown in enumerate(unknowns)])
        near = evidence.prepared.inward(evidence.model._inward(values))
    return Request(problem, fixed=evidence.fixed, near=near)


def _loglik(evidence: Evidence, assembly: Assembly, values: np.ndarray) -> float:
    weights = unit_weights(evidence.cohort.counts, assembly, evidence.factors)
    terms = evaluate(assembly.sample, values[None], evidence.team)[0][0, weights > 0]
    return float(np.where(np.isnan(terms), -np.inf, terms) @ weights[weights > 0])


def maximise(evidence: Evidence, start: Mapping[str, float] | None) -> Solution | None:
    size = len(evidence.assembly.unknowns)
    if len(evidence.fixed) < size:
        return evidence.solver.solve([request_for(evidence, start)])[0]
    values = np.array([evidence.fixed[k] for k in range(size)])
    assembly = evidence.model._assemble(evidence.structure, evidence.cohort, "likelihood")
    if outside(assembly, values).any():
        return None
    loglik = _loglik(evidence, assembly, values)
    x, nothing = evidence.prepared.inward(evidence.model._inward(values)), np.zeros((size, 0))
    return Solution(
        loglik, values, values, np.zeros(size, int), nothing, np.zeros(size, bool), nothing, x, np.zeros((len(x), 0))
    )


def conclude(evidence: Evidence, solution: Solution | None, covariance: str | None, explained: bool = True) -> Estimate:
    """The estimate at a solution, with the covariance that `covariance_kind` gave; if `explained`, with warnings."""
    if solution is None:
        raise ModelError(
            "With these fixed values some probability lies outside 0 to 1, whatever the other parameters are. "
            "Fix fewer of them, or at other values."
        )
    evidence.solution = solution
    model, cohort, unknowns = evidence.model, evidence.cohort, evidence.assembly.unknowns
    fixed, values, shown = np.zeros(len(unknowns), bool), solution.values.copy(), solution.shown.copy()
    for place, value in evidence.fixed.items():
        fixed[place], values[place], shown[place] = True, value, value
    states = np.where(fixed & (solution.states < NOT_CONVERGED), 0, solution.states)
    notes = [*cohort.notes, *model._assumptions(cohort), *few_clusters(cohort)]
    cornered, loglik = model._cornered(evidence.assembly, values), float(solution.loglik)
    if cornered:  # the search saw the corner rounded off
        loglik = _loglik(evidence, model._assemble(evidence.structure, cohort, "likelihood"), values)
    if cornered and covariance is None and not cohort.grouped:
        covariance = "expected"
        notes.append("The likelihood has a corner at its maximum, so standard errors are from expected information.")
    couples, events = totals(cohort)
    estimate = Estimate(
        model,
        evidence.structure,
        unknowns,
        values,
        shown,
        states,
        fixed,
        solution.measured & ~fixed,
        solution.root,
        solution.loose,
        covariance or "observed",
        loglik,
        couples,
        events,
        evidence.pseudo,
        cohort.design,
        tuple(notes),
    )
    if absorbed_by_baseline(estimate, cohort):
        estimate = replace(estimate, absorbed=True)
    if covariance == "expected":
        estimate = replace(estimate, root=expected_root(estimate, evidence))
    elif covariance == "robust":
        estimate = replace(estimate, root=robust_root(estimate, evidence))
    if not explained:
        return estimate
    warnings = explain(estimate, cohort, bool(evidence.assembly.limits)) + thin_caution(estimate, cohort)
    warnings += reversed_codings(cohort.meanings, estimate.names)
    return replace(estimate, warnings=warnings) if warnings else estimate


def estimate(
    model: Any,
    study: Any,
    fixed: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
) -> tuple[Estimate, Evidence]:
    evidence = prepare(model, study, fixed, Team.of(devices))
    covariance = covariance_kind(covariance, evidence.cohort)
    require_same(evidence.team, evidence.cohort, evidence.prepared.problem.names, evidence.fixed)
    solution = maximise(evidence, start)
    if evidence.team.processes > 1:  # from here on, one process may use the fit without waiting for the others
        evidence.team = Team(evidence.team.workers)
        vars(evidence).pop("solver", None)
    return conclude(evidence, solution, covariance), evidence
