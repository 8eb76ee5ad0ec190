"""The score test that a term's effect is the same in every cycle, against an effect that changes with log(cycle).

The larger model adds the term's columns times log(cycle). It also adds log(cycle) itself, unless the baseline spans it,
and for an interaction it adds the lower-order terms times log(cycle). Without those, the test would depend on the
covariates' origins. That model is fitted with the tested coefficients fixed at 0, and their score is tested there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.analyses.aliasing import without_aliased
from jaxfecund.analyses.scans import LEAST_INFORMATION, column_derivatives
from jaxfecund.errors import ModelError, Status
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.fitting import Job, fit_jobs, named
from jaxfecund.inference.parameter_tables import places_of, quadratic_test
from jaxfecund.inference.uncertainties import FTest, d1_test
from jaxfecund.models.base import with_term
from jaxfecund.models.penalties import FIRTH
from jaxfecund.notes import held_back
from jaxfecund.quantiles import ChiSquareTest, hotelling
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.covariates import CYCLE
from jaxfecund.study.sampling import design_variance

# A column is collinear with the earlier ones if its residual on them is less than this share of its length.
_COLLINEAR_BELOW = 1e-9
_LARGER_MODEL = "the model with the term times log(cycle)"
_BY_HAND = (
    "Add the term times log(cycle) to the formula, with log(cycle) unless the baseline has every cycle, and test that."
)


def proportionality(estimate: Estimate, fit_data: FitData, term: Any) -> ChiSquareTest | FTest:
    """Test one term. With imputations, the one-step estimates of all of them are tested together by D1."""
    _require_testable(estimate)
    members = members_of(estimate, fit_data)
    jobs, tested = _null_jobs(members, *_columns_of(estimate, term))
    with held_back():  # The fit has given the cautions about the study.
        steps = [_one_step(*null, tested) for null in fit_jobs(jobs, fit_data.workers, explained=False)]
    effects, covariances = map(np.array, zip(*steps, strict=True))
    student = hotelling(estimate.df, len(tested))
    if estimate.pooling is not None:
        return d1_test(effects, covariances.mean(0), min(estimate.pooling.complete_df, student.df), student.widening)
    return quadratic_test(float(effects[0] @ np.linalg.solve(covariances[0], effects[0])), len(tested), student)


def _require_testable(estimate: Estimate) -> None:
    info = estimate.model.info
    info.require_independent("The score test of proportionality", _BY_HAND)
    if "formula" not in info.by_cycle:
        raise ModelError(
            f"In {type(estimate.model).__name__} no covariate's effect can change with the cycle, so there is nothing "
            "to test against. Test the term in HazardRegression or GammaFrailty."
        )
    if estimate.status == Status.NOT_CONVERGED:
        raise ModelError("A score test is taken at the fit's maximum, and this fit did not converge.")
    if estimate.penalty == FIRTH:
        raise ModelError(f"Firth's penalty changes with the model's columns, so it has no score test. {_BY_HAND}")


def _columns_of(estimate: Estimate, term: Any) -> tuple[list[str], list[str]]:
    """The names of the lower-order columns to adjust for, and of the columns to test.

    Every column in the same covariates as the term is tested with it, so a test of age includes the square of age.
    """
    design = estimate.structure.terms["formula"].design
    variable_sets = []
    for place in places_of(term, estimate.parameters, estimate.structure):
        parameter = estimate.parameters[place]
        if parameter.column is None or parameter.column[0] != "formula":
            raise ModelError(f"{parameter.name!r} is no covariate of the main formula, so it has no such test.")
        variable_sets.append(set(design[parameter.column[1]].variables))
        if variable_sets[-1] & set(estimate.clocks):
            raise ModelError(f"{parameter.name!r} already changes with the cycle. To test that, use wald_test().")
    tested = [name for name, column in design.items() if set(column.variables) in variable_sets]
    within = [name for name, column in design.items() if any(set(column.variables) <= it for it in variable_sets)]
    for member, _ in members_of(estimate, None):
        for parameter, known in zip(member.parameters, member.measured | member.fixed, strict=True):
            if not known and parameter.column in [("formula", name) for name in tested]:
                raise ModelError(
                    f"{parameter.name!r} has no standard error, so a change in its effect cannot be tested. Merge "
                    "sparse levels."
                )
    return [name for name in within if name not in tested], tested


def _design_matrix(estimate: Estimate, cohort: Cohort, names: Sequence[str]) -> np.ndarray:
    """The named columns of the main formula, as a matrix with a line for each of the cohort's rows."""
    terms, values = estimate.structure.terms["formula"], estimate.model.info.read_by(cohort).rows.values
    narrowed = terms.without([name for name in terms.names if name not in names])
    read = {variable: values[variable] for name in names for variable in terms.design[name].variables}
    columns = narrowed.columns_in(read, len(cohort.owner))
    if daily := [name for name in names if columns[name].ndim > 1]:
        raise ModelError(f"{daily[0]!r} has a value for each day, and the test takes one a cycle. {_BY_HAND}")
    return np.column_stack([columns[name] for name in names]).astype(float)


def _null_jobs(
    members: Sequence[tuple[Estimate, FitData]], lower_columns: list[str], term_columns: list[str]
) -> tuple[list[Job], list[str]]:
    """A job for each imputation that fits the larger model under the null hypothesis, and the tested names."""
    first, first_data = members[0]
    columns = [_design_matrix(first, data.cohort, [*lower_columns, *term_columns]) for _, data in members]
    # Centred, orthonormal columns span the same models, and lose no digits to a covariate's origin or unit.
    centre = columns[0].mean(0)
    centred = columns[0] - centre
    kept = np.abs(np.linalg.qr(centred).R.diagonal()) > _COLLINEAR_BELOW * np.linalg.norm(centred, axis=0)
    to_orthonormal = np.linalg.inv(np.linalg.qr(centred[:, kept]).R) * np.sqrt(len(centred))

    # The new terms need a name for the cycle that no covariate has taken.
    clock = CYCLE
    while any(name.startswith(clock) for name in first_data.cohort.rows.values):
        clock += "_"
    names = {k: f"{clock}_column_{k}" for k in np.flatnonzero(kept).tolist()}
    added = [] if first.model.info.baseline == "cycle" else [f"log({clock})"]
    added += [f"{name}:log({clock})" for name in names.values()]
    model, _ = with_term(first.model, " + ".join(added))

    cohorts = []
    for (_, data), values in zip(members, columns, strict=True):
        made = dict(zip(names.values(), ((values - centre)[:, kept] @ to_orthonormal).T, strict=True))
        cohorts.append(data.cohort.with_rows(values={**data.cohort.rows.values, **made}))
    with named(_LARGER_MODEL), held_back():
        model.check(cohorts[0])
        larger_structure = model.learn(cohorts[0])
    terms = larger_structure.terms["formula"].keeping(first.structure.terms["formula"])
    structure = replace(
        first.structure, terms={**first.structure.terms, "formula": terms}, clocks=larger_structure.clocks
    )

    jobs = [Job(model, structure, cohort, None, first.penalty, name=_LARGER_MODEL) for cohort in cohorts]
    jobs = without_aliased(jobs, lambda involved: involved[-1].name not in first.names)
    tested_variables = {name for k, name in names.items() if k >= len(lower_columns)}
    tested = [
        name for name, it in jobs[0].structure.terms["formula"].design.items() if tested_variables & set(it.variables)
    ]
    if not tested:
        raise ModelError(
            "There is nothing to test: the model already lets this effect change with the cycle, as wald_test() can "
            "test, or the study compares its couples in only one cycle."
        )
    held, covariance = first.held | dict.fromkeys(tested, 0.0), "robust" if first.empirical else None
    null_jobs = []
    for job, (member, _) in zip(jobs, members, strict=True):
        # Only an interior maximum is a good place to start from.
        start = {} if member.states.any() else dict(zip(member.names, member.values, strict=True))
        null_jobs.append(replace(job, fixed=held, start=start, covariance=covariance))
    return null_jobs, tested


def _one_step(null: Estimate, data: FitData, tested: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """One Newton step in the tested parameters, and its covariance. Their Wald statistic is the score statistic."""
    if null.status == Status.NOT_CONVERGED:
        raise ModelError(f"The model with log(cycle), at which the score is taken, did not converge. {_BY_HAND}")
    places, counts = [null.names.index(name) for name in tested], data.cohort.couples.counts
    directions = np.hstack([np.eye(len(null.names))[:, places], data.solution.cov_factor])
    derivatives = [column_derivatives(null, data, data.assembly, null.values, place, directions)[0] for place in places]
    scores = np.column_stack([couples[:, 0] for couples in derivatives])
    curvature, cross = np.hsplit(np.array([counts @ couples[:, 1:] for couples in derivatives]), [len(places)])
    # This is the information that remains once the other parameters have been estimated.
    information = variance = curvature - cross @ cross.T
    if null.empirical:
        variance = design_variance(data.cohort, scores - data.influence @ cross.T)
    if not all(
        np.linalg.eigvalsh(np.nan_to_num(it))[0] > LEAST_INFORMATION**2 * abs(curvature).max()
        for it in (information, variance)
    ):
        raise ModelError(
            "The study says too little of how this effect changes for a score test, as with a level that is seen in "
            f"one cycle or with fewer clusters than columns. Merge sparse levels. Or: {_BY_HAND}"
        )
    inverse = np.linalg.inv(information)
    return inverse @ (counts @ scores), inverse @ variance @ inverse
