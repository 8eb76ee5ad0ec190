"""What a model learns from a stack of imputations, which must mean the same in each of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning, plain
from jaxfecund.errors import DataError
from jaxfecund.models.base import Model, Structure
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.histories import stacked
from jaxfecund.study.stacks import for_each
from jaxfecund.study.study import Siblings

_MODELS_KEPT = 32


def shared_structure(model: Model, siblings: Siblings) -> Structure:
    """Knots, centres, levels and cycles of all the imputations together. What they each agree on stays as it is."""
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
    """One after another, as different couples. It serves to learn from, and for nothing else."""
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
    """A number is a coding, such as 0 and 1, only if it is one in every imputation."""
    meanings = {}
    for name, meaning in cohorts[0].meanings.items():
        if meaning.kind == "category":
            meaning = replace(meaning, levels=tuple(plain(values[name].categories)))
        elif any(cohort.meanings[name].levels != meaning.levels for cohort in cohorts):
            meaning = replace(meaning, levels=())
        meanings[name] = meaning
    return meanings
