"""Grouping factors, such as the clinic of `(1 | clinic)`: their checks, degrees of freedom and estimated effects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.engine.groups.integrals import modes_at
from jaxfecund.engine.problem import Columns
from jaxfecund.errors import ModelError, suggestion
from jaxfecund.inference.estimate import Estimate, FitData, Group, Likelihood, members_of
from jaxfecund.inference.prediction.predictions import with_fit_record
from jaxfecund.inference.probabilities import log_chances, spans
from jaxfecund.models.base import Assembly, in_whole_cycles
from jaxfecund.models.cycles import cycles_at_risk
from jaxfecund.models.groups import Levels, couples_by_level, name_of
from jaxfecund.models.parameters import Role
from jaxfecund.notes import SAME, Note, information
from jaxfecund.quantiles import t_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.stacks import combine
from jaxfecund.tables import SETTING, Column, estimate_column

_CONSTANT = 1e-13  # a combination of standardized columns with less variance than this within levels is constant
_ROUNDING = 1e-14  # the rounding error of a computed column, relative to its largest value
_MEANING_OF_EFFECTS = information(
    "group_effects",
    "An effect is on the scale of the model's coefficients, such as a log hazard ratio or a log odds ratio. It "
    "compares a level with a typical one, whose effect is 0, and is shrunk towards 0. The expected conceptions are "
    "those that the same cycles would give in a typical level.",
    paper=SAME,
)
_NO_EXPECTED = information(
    "no expected",
    "With grouped times the cycles at risk are not known, so there is no expected number of conceptions.",
    paper="Expected numbers of conceptions are not given, because times were grouped.",
)


def require_fittable(likelihood: Likelihood, covariance: str | None) -> None:
    """Refuse a covariance that takes couples as independent, and a factor with too few levels for a variance."""
    factors = likelihood.model.info.groups
    term = f"(1 | {factors[0].name})"
    if likelihood.cohort.sampling.survey is not None:
        raise ModelError(
            f"This model has no frailty for a couple's attempts to share, and beside {term} they cannot be taken as a "
            "cluster. Fit GammaFrailty or NormalFrailty."
        )
    if covariance not in (None, "observed"):
        raise ModelError(
            f"The {covariance} covariance takes couples or clusters as independent, and under {term} they are not. "
            f"Leave out {keyword('covariance')}, or use the bootstrap."
        )
    for factor, (count, between) in zip(factors, _between(likelihood), strict=True):
        if count <= between.shape[1]:
            raise ModelError(
                f"{name_of(factor)!r} has too few levels for a variance: {count}, where the intercept and the "
                f"covariates that are constant within levels take {between.shape[1]}. Leave out (1 | {factor.name}) "
                "or those covariates."
            )


def _between(likelihood: Likelihood) -> list[tuple[int, np.ndarray]]:
    """For each factor, its number of levels and its `Group.between`, which is empty if its variance is fixed."""
    assembly, size = likelihood.assembly, len(likelihood.names)
    assert assembly.sample.effects is not None
    level, effects = assembly.sample.effects
    free = ~np.isin(np.arange(size), list(likelihood.fixed))
    intercepts = np.array([it.role in (Role.LEVEL, Role.BASELINE) and it.whole is None for it in assembly.parameters])
    shift = [1.0 * intercepts] if intercepts.any() and free[intercepts].all() else []
    columns = {place: column for place, column in _main_columns(assembly, level).items() if free[place]}
    found = []
    # `variance` is the place of the factor's variance, counted back from the last parameter.
    for variance, (count, codes) in enumerate(zip(effects.sizes, effects.groups.T, strict=True), -len(effects.sizes)):
        example = np.zeros(count, np.intp)
        example[codes] = np.arange(len(codes))
        constant = _constant_combinations(list(columns.values()), example[codes]) @ np.eye(size)[list(columns)]
        directions = np.array([*shift, *constant] if free[variance] else []).reshape(-1, size)
        found.append((count, directions.T))
    return found


def _main_columns(assembly: Assembly, level: int) -> dict[int, np.ndarray]:
    """The main formula's columns, by the place of their coefficients."""
    blocks = (block for block in assembly.sample.levels[level].blocks if isinstance(block, Columns))
    columns = {place: column for block in blocks for place, column in enumerate(block.columns, block.first)}
    return {k: column for k, column in columns.items() if (assembly.parameters[k].column or ("",))[0] == "formula"}


def _constant_combinations(columns: list[np.ndarray], example: np.ndarray) -> np.ndarray:
    """Find the linear combinations of the columns that are constant within levels, as rows of coefficients.

    Most are a single column. But a clinic's policy may be split into a column for each age, and is then their sum.
    `example` gives, for each row, the index of a fixed row in the same level. A daily column has several values a row.
    """
    if not columns:
        return np.zeros((0, 0))
    by_day = [column.reshape(len(column), -1).astype(float, copy=False) for column in columns]
    deviations = np.array(np.broadcast_arrays(*(it - it[example, :1] for it in by_day))).reshape(len(columns), -1)
    products = deviations @ deviations.T
    rounding = np.array([_ROUNDING * np.abs(column).max() for column in by_day])
    varying = products.diagonal() > rounding**2 * deviations.shape[1]
    lengths = np.sqrt(products.diagonal()[varying])
    values, vectors = np.linalg.eigh(products[np.ix_(varying, varying)] / np.outer(lengths, lengths))
    vectors = vectors[:, values < _CONSTANT].T
    weights = np.where(np.abs(vectors) > 1e-8, vectors / lengths, 0)
    weights /= np.abs(weights).max(1, keepdims=True, initial=0)
    axes = np.eye(len(columns))
    return np.vstack([axes[~varying], weights @ axes[varying]])


def groups_of(fit_data: FitData, values: np.ndarray) -> tuple[Group, ...]:
    """Make each factor's `Group`, with its levels' effects at these values of the parameters."""
    modes, groups, first = modes_at(fit_data.prepared, values, fit_data.workers), [], 0
    laplace = fit_data.prepared.grouping is not None and not fit_data.prepared.grouping.nested
    for factor, (count, between) in zip(fit_data.model.info.groups, _between(fit_data), strict=True):
        levels = Levels.of(factor, fit_data.cohort)
        effects, se, slopes, curvature = (it[first:][:count] for it in modes)
        assert levels is not None
        at_zero = curvature @ curvature / 2
        groups.append(Group(name_of(factor), levels.names, between, effects, se, slopes, at_zero, laplace))
        first += count
    return tuple(groups)


def group_notes(estimate: Estimate) -> list[Note]:
    """Describe the grouping factors for a summary and a methods paragraph, without naming any level."""
    notes = [
        information(
            "groups",
            "Each level of {factors:names} has its own normal effect, which is integrated out by {method}. Ratios "
            "compare couples in the same level, and predictions are for a new level unless they name one.",
            paper="Each level of {factors:names} had a normally distributed random effect, which was integrated out by "
            "{method}. Ratios compare couples within the same level.",
            factors=[group.name for group in estimate.groups],
            method="Laplace's approximation" if estimate.groups[0].laplace else "adaptive Gauss-Hermite quadrature",
        )
    ]
    for group in estimate.groups:
        sentence = (
            "What is constant within the {levels:,} levels of {factor:names} takes t on {df:,} degrees of freedom, "
            "widened by a factor of {widening:.3f}."
        )
        paper = (
            "For quantities that were constant within the {levels:,} levels of {factor:names}, intervals and tests "
            "used the t distribution on {df:,} degrees of freedom, widened by a factor of {widening:.3f} for the "
            "bias of the maximum likelihood estimate of the variance. Profile-likelihood intervals and "
            "likelihood-ratio tests were calibrated to be exact for a normal regression of the levels' means."
        )
        facts: dict[str, Any] = {"factor": group.name, "levels": len(group.levels), "df": group.df}
        if group.between.size:
            widening = float(np.sqrt(len(group.levels) / group.df))
            notes.append(information("few groups", sentence, paper=paper, widening=widening, **facts))
    return notes


def place_of_group(estimate: Estimate, name: Any) -> int:
    """Find a grouping factor's index by its name. The name may be None if there is only one factor."""
    names = [name_of(factor) for factor in estimate.model.info.groups]
    if not names:
        raise ModelError("The model has no groups. Give its formula a term such as (1 | clinic).")
    if not estimate.groups:
        raise ModelError("These parameters were given and not fitted, so there is no effect of any level.")
    if name is None and len(names) > 1:
        raise ModelError(f"Say which grouping factor: {', '.join(map(repr, names))}.")
    if name is not None and name not in names:
        raise ModelError(f"The model has no grouping factor {name!r}. {suggestion(name, names)}")
    return 0 if name is None else names.index(name)


def group_with_counts(estimate: Estimate, fit_data: FitData | None, place: int) -> Group:
    """Return the `Group` at this index, with its `counts` filled in. A loaded fit has them already."""
    group = estimate.groups[place]
    if not group.counts and fit_data is not None:
        cohort = fit_data.cohort
        levels = Levels.of(estimate.model.info.groups[place], cohort)
        assert levels is not None
        # The other factors are at their estimates, and this one at 0.
        held = [replace(it, se=0 * it.se) for it in estimate.groups]
        held[place] = replace(held[place], effects=0 * group.effects)
        row, expected = _expected(replace(estimate, groups=tuple(held)), cohort)
        group.counts.update(
            couples=couples_by_level(levels, cohort),
            conceptions=np.bincount(levels.codes[cohort.offsets[1:] - 1], cohort.conceptions, len(group.levels)),
            expected=np.bincount(levels.codes[row], expected, len(group.levels)),
        )
    return group


def _expected(estimate: Estimate, cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """Return row numbers, and the conceptions expected there: a cycle's chance, or a cumulative hazard."""
    couples = cohort.couples
    if cohort.grouped:
        return np.arange(len(cohort.owner)), np.full(len(cohort.owner), np.nan)
    if whole := in_whole_cycles(estimate.structure, cohort):
        row, stop = cycles_at_risk(cohort)
        start = stop - 1
    else:
        row, start, stop = cohort.offsets[:-1], couples.entry, couples.time
    couple = cohort.owner[row]
    logs = [log_chances(estimate, part, gradients=False)[0][0] for _, part in spans(cohort, couple, start, stop)]
    failing = np.concatenate(logs)
    return row, couples.counts[couple] * (-np.expm1(failing) if whole else -failing)


def group_effects(estimate: Estimate, fit_data: FitData | None, name: Any, level: float) -> pd.DataFrame:
    """Make the table of `Fit.group_effects`. Over imputations, counts are means and effects follow Rubin's rules."""
    place = place_of_group(estimate, name)
    groups = [group_with_counts(*member, place) for member in members_of(estimate, fit_data)]
    frames = [pd.DataFrame({**it.counts, "estimate": it.effects, "se": it.se}, it.levels) for it in groups]
    table: Any = frames[0]
    df: Any = np.inf
    if len(frames) > 1:
        index = pd.concat(frames).index.unique()
        # If an imputation has no couples in a level, the effect there has mean 0 and the factor's whole variance.
        variances = [member.values[place - len(estimate.groups)] for member, _ in members_of(estimate, None)]
        frames = [
            frame.reindex(index, fill_value=0).assign(se=frame["se"].reindex(index, fill_value=np.sqrt(variance)))
            for frame, variance in zip(frames, variances, strict=True)
        ]
        pooled = combine(
            np.array([it["estimate"] for it in frames]), np.array([it["se"] ** 2 for it in frames]), np.inf
        )
        table, df = (sum(frames[1:], frames[0]) / len(frames)).assign(se=np.sqrt(pooled.variance)), pooled.df
    half = t_quantile(level, df) * table["se"]
    table = table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)
    whole = {name: int for name in ("couples", "conceptions") if not (table[name] % 1).any()}
    table = table.astype(whole).rename_axis("level").reset_index()
    columns = {
        "level": SETTING,
        "couples": Column("count", "Couples"),
        "conceptions": Column("count", "Conceptions"),
        "expected": Column("number", "Expected"),
        "estimate": estimate_column("Shrunken effect"),
        "se": Column("number", "SE"),
    }
    notes = [_MEANING_OF_EFFECTS, *([_NO_EXPECTED] if table["expected"].isna().all() else [])]
    method, variables = "from the curvature at each effect's mode", {"level": groups[0].name}
    return with_fit_record(estimate, table, "group_effects", columns, level, method, notes, variables=variables)
