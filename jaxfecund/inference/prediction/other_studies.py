"""Another study as a fit sees it: in the coding of the fit's own, so that its knots, centres and levels apply."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.by_days import with_habits
from jaxfecund.notes import caution, warn
from jaxfecund.study.cells import unpack
from jaxfecund.study.checks import naming_couples, offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.meanings import recoded
from jaxfecund.study.study import Study


def as_fitted(estimate: Estimate, study: Any, argument: str, whole: bool = True) -> Cohort:
    """The study's cohort, checked against the `whole` model or its true time alone. Nothing is learnt from it."""
    if not isinstance(study, Study):
        raise DataError(
            f"{argument} must be a Study, not a {type(study).__name__}. Make one with jf.Study.from_couples, "
            "from_cycles or from_diary."
        )
    model, structure, names = estimate.model, estimate.structure, estimate.covariates
    cohort = model.select(study)
    if lost := [name for name in names if name not in cohort.rows.values]:
        raise DataError(f"In {argument}, {lost[0]!r} is the cycle, but it was a covariate in the fit. Rename one.")
    for name, column in cohort.rows.values.items():
        if column.ndim == 2 and (window := cohort.windows.get(name, cohort.days)) != structure.window(name):
            raise DataError(
                f"In {argument}, {name!r} has the days {_span(window)}, but in the fit "
                f"{_span(structure.window(name))}. Give the diary the window of the fit's own study."
            )
    for k, reason in cohort.numbered_reasons if structure.reasons else ():
        if reason not in structure.reasons and (left := np.asarray(cohort.couples.reason == k)).any():
            raise DataError(
                f"In {argument}, {offenders(cohort, left)} left for the reason {reason!r}, but the fit knows only "
                f"{', '.join(map(repr, structure.reasons))}. Recode it as one of those, or as plain censoring."
            )
    meanings = {name: structure.meaning(name) for name in names}
    values = {name: _recoded(cohort, name, meaning) for name, meaning in meanings.items()}
    cohort = replace(cohort, meanings=meanings).with_rows(values=values)
    (model if whole else estimate.truth.model).check(cohort)
    _require_known_levels(estimate, cohort, argument)
    _caution_of_copying(estimate.truth, cohort, argument)
    return cohort


def _caution_of_copying(estimate: Estimate, cohort: Cohort, argument: str) -> None:
    anew = replace(estimate.structure, copies_first_cycle=False)
    if estimate.structure.copies_first_cycle and with_habits(estimate.model, anew, cohort).habits is not None:
        sentence = (
            "In {argument}, some couples enter late, and this fit takes their earlier cycles to repeat the intercourse "
            "of their first, though theirs changes by cycle. That understates the heterogeneity. Fit the model to this "
            "study, so that such cycles are averaged over its intercourse."
        )
        paper = "Cycles before entry were taken to repeat the first one's intercourse, which understates heterogeneity."
        warn(caution("copied cycles", sentence, paper=paper, argument=argument))


def _require_known_levels(estimate: Estimate, cohort: Cohort, argument: str) -> None:
    """So that a refusal names the study's couples, and not the spells into which a model cuts them."""
    for part, terms in estimate.structure.terms.items():
        values = estimate.model.info.read_by(cohort, part).rows.values
        steady = {name: column for name, column in values.items() if column.ndim == 1}
        if steady.keys() >= set(terms.variables):
            try:
                terms.columns(steady, len(cohort.rows.start), naming_couples(cohort, cohort.owner))
            except DataError as error:
                raise DataError(f"In {argument}: {error}") from None


def _span(days: tuple[int, ...]) -> str:
    return f"{days[0]} to {days[-1]}" if days else "none"


def _recoded(cohort: Cohort, name: str, meaning: Meaning) -> Any:
    values, own = cohort.rows.values[name], cohort.meanings[name]
    if own == meaning or meaning.kind == "unknown" or (values.ndim == 2 and not own.contradicts(meaning)):
        return values
    if values.ndim == 2:
        raise DataError(f"The daily variable {name!r} is coded {own.coding}, unlike in the fit's study. Recode it.")

    def locate(rows: np.ndarray) -> str:
        return offenders(cohort, np.isin(np.arange(len(cohort)), cohort.owner[rows]))

    return recoded(replace(unpack(values, name, locate), labels=own.labels), meaning)
