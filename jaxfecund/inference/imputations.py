"""Fitting multiple imputations: learning one structure from them all, and pooling their estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning, contradictions, plain
from jaxfecund.errors import DataError, ModelError, Status
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData, PooledData, Pooling
from jaxfecund.inference.parameter_tables import keeps_wald_interval
from jaxfecund.models.base import Model, Structure
from jaxfecund.notes import Note, caution, information, merged
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import stacked
from jaxfecund.study.checks import plain_number
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import design_df
from jaxfecund.study.stacks import between_factor, combine, for_each
from jaxfecund.study.study import Siblings

_MODELS_KEPT = 32  # the most structures that a study's imputations cache
_NAMED = 8  # the most parameters that a caution lists


def shared_structure(model: Model, siblings: Siblings) -> Structure:
    """Learn the knots, centres, levels and cycles from all the imputations together.

    The parameters then mean the same in each. Anything on which the imputations agree keeps that value.
    """
    for known, structure in siblings.learnt:
        if known == model:
            return structure

    def select(study: Any) -> Cohort:
        cohort = model.select(study)
        model.check(cohort)
        return cohort

    def learn(cohort: Cohort) -> Structure | None:
        try:
            return model.learn(cohort)
        except DataError:  # It may lack a rare level that the other imputations have.
            return None

    cohorts = for_each(siblings.stack, select, siblings.studies)
    own = [structure for structure in for_each(siblings.stack, learn, cohorts) if structure is not None]
    if len(own) == len(cohorts) and all(other == own[0] for other in own[1:]):
        structure = own[0]
    else:
        try:
            structure = model.learn(_joined(cohorts))
        except DataError:
            for_each(siblings.stack, model.learn, cohorts)  # whose error names the imputation that is at fault
            raise
        if own:
            terms = {name: it.with_agreed([each.terms[name] for each in own]) for name, it in structure.terms.items()}
            structure = replace(structure, terms=terms)
    siblings.learnt[:] = [*siblings.learnt[1 - _MODELS_KEPT :], (model, structure)]
    return structure


def _joined(cohorts: Sequence[Cohort]) -> Cohort:
    """Concatenate the imputations as if they were different couples, only in order to learn a structure from them."""
    values = {name: _column(name, [cohort.rows.values[name] for cohort in cohorts]) for name in cohorts[0].rows.values}
    whole = _end_to_end([cohort.with_rows(values={}) for cohort in cohorts])
    return replace(whole, meanings=_meanings(cohorts, values)).with_rows(values=values)


def _end_to_end(cohorts: Sequence[Cohort]) -> Cohort:
    half = len(cohorts) // 2
    return stacked(_end_to_end(cohorts[:half]), _end_to_end(cohorts[half:])) if half else cohorts[0]


def _column(name: str, parts: list[Any]) -> Any:
    categories = [part for part in parts if isinstance(part, pd.Categorical)]
    if not categories:
        return np.concatenate(parts)
    if len(categories) < len(parts):
        raise DataError(f"column {name!r} is a category in some imputations, and numbers or yes/no in others.")
    fullest_first = sorted(categories, key=lambda part: -len(part.categories))
    levels = fullest_first[0].categories.append([part.categories for part in fullest_first[1:]]).unique()
    codes = np.concatenate([levels.get_indexer(part.categories)[part.codes] for part in categories])
    return pd.Categorical.from_codes(codes, levels, ordered=categories[0].ordered)


def _meanings(cohorts: Sequence[Cohort], values: Mapping[str, Any]) -> dict[str, Meaning]:
    """Describe the joined columns. A numeric column is a two-valued code only if it is so in every imputation."""
    meanings = {}
    for name, meaning in cohorts[0].meanings.items():
        if meaning.kind == "category":
            meaning = replace(meaning, levels=tuple(plain(values[name].categories)))
        elif any(cohort.meanings[name].levels != meaning.levels for cohort in cohorts):
            meaning = replace(meaning, levels=())
        meanings[name] = meaning
    return meanings


def pooled_fit(fits: Sequence[tuple[Estimate, FitData]]) -> tuple[Estimate, PooledData]:
    """Check that the imputations' fits are comparable, and pool them."""
    members, data = zip(*fits, strict=True)
    if problem := next(filter(None, (difference(members[0], other) for other in members[1:])), None):
        raise ModelError(f"The imputations' fits cannot be pooled: {problem}")
    return pooled(members, min(complete_df(member, each.cohort) for member, each in fits)), PooledData(data)


def pooled(members: Sequence[Estimate], complete_df: float) -> Estimate:
    """Pool the estimates by Rubin's rules. The result has no log-likelihood."""
    first, m = members[0], len(members)
    reported, (states, unreached) = np.array([it.reported for it in members]), _states(members)
    own_df = np.min([it.student(np.eye(len(it.names))).df for it in members], axis=0)
    combined = combine(reported, np.array([it.se**2 for it in members]), np.minimum(complete_df, own_df))
    measured = ~np.isnan(combined.variance)
    factors = [it.cov_factor / np.sqrt(m) for it in members] + [between_factor(np.where(measured, reported, 0))]
    factor = np.hstack(factors)
    unknown = ~np.isfinite(factor).all(1, keepdims=True)
    unsound = ((states > 0) & ~np.array([keeps_wald_interval(it) for it in members])).any(0)
    with np.errstate(invalid="ignore"):
        values = np.mean([it.values for it in members], axis=0)
    # An imputation that lacks a level gives its coefficient an arbitrary value, which would pull the mean.
    arbitrary = states == Status.NOT_IDENTIFIED.rank
    means = np.where(arbitrary.any(0) & ~arbitrary.all(0), np.nan, combined.value)
    # The cautions about status are replaced by one for all the imputations. The others are kept.
    own = merged([[note for note in it.warnings if note.code != "status"] for it in members])
    return replace(
        first,
        values=np.where(first.fixed, first.values, values),
        reported=np.where(first.fixed, first.reported, means),
        states=states.max(0),
        measured=measured,
        cov_factor=np.where(unknown, np.nan, np.linalg.qr(np.where(unknown, 0, factor).T).R.T),
        null_directions=np.hstack([it.null_directions for it in members]),
        loglik=np.nan,
        attempts=members[0].attempts and _mean([it.attempts or it.n_couples for it in members]),
        n_couples=_mean([it.n_couples for it in members]),
        n_cycles=_mean([it.n_cycles for it in members]),
        n_clusters=_mean([it.n_clusters for it in members]),
        n_events=_mean([it.n_events for it in members]),
        notes=(*merged([it.notes for it in members]), *_size_note(members), *_unreached_note(first.named(unreached))),
        warnings=(*_status_caution(first, states, unsound), *own),
        profiles={},
        lr_p_values={},
        thin=None,
        bound_directions=None,
        df=min(it.df for it in members),
        pooling=Pooling(tuple(members), complete_df, combined.df, combined.fmi, unsound),
    )


def _states(members: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """Return the states (imputations, parameters), and a mask of the cycles that only some imputations reach.

    Such a cycle of the baseline does not count against the status, since an imputation that was fitted alone would have
    no parameter for it.
    """
    states = np.array([it.states for it in members])
    absent = np.array([it.unreached for it in members])
    absent &= ~absent.all(0)
    return np.where(absent, 0, states), np.asarray(absent.any(0))


def _unreached_note(cycles: list[str]) -> list[Note]:
    sentence = "Some imputations have nobody at risk in {cycles:names}, which therefore has no estimate."
    return [information("unreached", sentence, cycles=cycles)] if cycles else []


def _mean(counts: Sequence[float]) -> float:
    return plain_number(float(np.mean(counts)))


def _size_note(members: Sequence[Estimate]) -> list[Note]:
    sizes = [it.n_couples for it in members]
    if max(sizes) - min(sizes) <= 1e-6:
        return []
    sentence = "The imputations have from {fewest:,.0f} to {most:,.0f} couples in the analysis; counts are means."
    paper = "The imputed data sets had from {fewest:,.0f} to {most:,.0f} couples in the analysis, and counts are means."
    return [information("sizes vary", sentence, paper=paper, fewest=min(sizes), most=max(sizes))]


def _status_caution(first: Estimate, states: np.ndarray, unsound: np.ndarray) -> list[Note]:
    if not unsound.any():
        return []
    affected = [
        f"{name!r} is {STATUSES[own.max()]} in {(own == own.max()).sum()}"
        for name, own in zip(first.named(unsound), states.T[unsound], strict=True)
    ]
    note = caution(
        "status",
        "Of {imputations} imputations, {affected}. No imputation is left out, so these parameters have no pooled "
        "interval or p-value. Merge sparse groups or cycles, or simplify the model.",
        paper="There is no pooled interval for {parameters:names}, for want of an ordinary maximum in some "
        "imputations.",
        imputations=len(states),
        affected=", ".join(affected[:_NAMED]) + (", ..." if len(affected) > _NAMED else ""),
        parameters=first.named(unsound),
        status=STATUSES[states.max()].value,
        baseline_only=not (unsound & ~first.in_baseline).any(),
    )
    return [note]


def complete_df(estimate: Estimate, cohort: Cohort | None) -> float:
    """The degrees of freedom had nothing been missing: the design's or, with no clusters, couples less parameters."""
    if estimate.pseudo and cohort is not None and (df := design_df(cohort)) < np.inf:
        return df
    return float(max(estimate.n_couples - estimate.free, 1)) if estimate.n_couples else np.inf


def difference(first: Estimate, other: Estimate) -> str | None:
    """Say why two fits cannot be pooled, and the remedy. None if their parameters mean the same."""
    ours, theirs = first.structure, other.structure
    if first.model != other.model:
        return f"their models are {first.model!r} and {other.model!r}. Fit the same model to every imputation."
    if found := contradictions(ours.meanings, theirs.meanings):
        return f"{'; '.join(found)}. Code every imputation in the same way."
    for name, terms in ours.terms.items():
        if found := terms.differences(theirs.terms[name]):
            return (
                f"in {terms.formula!r}, {'; '.join(found)}. Write into the formula what it would otherwise learn from "
                "each data set: knots as in rcs(age, [25, 30, 35]), centring as in I(age - 30), and levels as in "
                "C(group, levels=['a', 'b']). Or stack the imputations in one Study with "
                f"{keyword('imputation')}, which shares those. Merge a level that some imputations lack with another."
            )
    if ours.baseline != theirs.baseline or ours.cycles != theirs.cycles:
        return (
            "their baselines cover different cycles. Group the later cycles, as in baseline=[1, 2, 4, 7], or give "
            "every study the same censor_at."
        )
    if first.clocks != other.clocks:
        return "a name in the formula is the cycle in one, and a covariate in the other. Build every study alike."
    if ours.days != theirs.days:
        return "their diaries have different windows. Give every study the same window."
    if ours.treatments != theirs.treatments or first.names != other.names:
        return "their treatments or parameters differ. Code every imputation in the same way."
    if (first.fixed != other.fixed).any() or (first.values != other.values)[first.fixed].any():
        return "they hold different parameters or values fixed. Give every fit the same fixed=."
    if first.penalty != other.penalty:
        return "their penalties differ. Give every fit the same penalty=."
    if (first.design, first.pseudo) != (other.design, other.pseudo):
        return "their studies differ in design, weights or clusters. Build every study with the same arguments."
    if first.stopping != other.stopping:
        return "their studies assume different chances of stopping. Give every study the same stopping=."
    if first.empirical != other.empirical:
        return "only one has a robust covariance. Give every fit the same covariance=."
    return None
