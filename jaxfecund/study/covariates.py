"""Selecting the covariates of an analysis from a study, and refusing those that would give wrong results.

A variable of a formula that stands for the number of the cycle is called a *clock*. A cohort holds no values for it. A
model works it out from the cycles that each row covers, so it advances by itself for real and imagined couples.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from jaxfecund.errors import DataError, ModelError, listed_names, suggestion
from jaxfecund.formulas import Factor, parse
from jaxfecund.io import is_among
from jaxfecund.notes import Note
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.intercourse import Reading
from jaxfecund.study.study import Study

CYCLE = "cycle"
WEIGHTED = "censoring_weights"  # the code of the note that says how weights for leaving were made
EXAMPLE_OF_CUT = "cut(bmi, [-inf, 25, 30, inf], right=False)"  # under 25, 25 to under 30, and 30 or more
_FEWEST_CONCEPTIONS = 5  # With fewer, a column may agree with their times by chance.
_OUTCOMES = {
    "time": "when follow-up ended",
    "time_lower": "when the couple conceived",
    "event": "whether there was a conception",
    "competing": "why follow-up ended",
}
_CYCLE_ADVICE = (
    f"For an effect that changes with the time spent trying, use {CYCLE!r}, which is the number of each cycle in any "
    f"layout, as in 'x + x:I({CYCLE} > 3)'."
)


def select_covariates(
    study: Study,
    variables: Sequence[str],
    formulas: Iterable[str],
    reading: Reading | None = None,
    leaving: Sequence[str] = (),
) -> Cohort:
    """The study's cohort with a model's variables, other than clocks. A formula that uses the outcome is refused."""
    parsed = [parse(formula) for formula in formulas]
    factors = [factor for it in parsed for factor in it.factors]
    in_formulas = list(dict.fromkeys(name for factor in factors for name in factor.variables))
    quantities = [name for factor in factors if not factor.is_column_as_category for name in factor.variables]
    clocks = clocks_in(study, in_formulas)
    grouping = [name for it in parsed for factor in it.groups for name in factor.variables if name in variables]
    _require_groups(study, grouping)
    for name in (*in_formulas, *grouping):
        if name not in (*quantities, *clocks, *study._base.rows.values):
            study._selector.sheet.rows.refuse_merged_levels(name)
    names = [name for name in variables if name not in clocks]
    cohort = study._select(names, reading, leaving, quantities, [name for name in grouping if name not in in_formulas])
    if CYCLE in (*in_formulas, *grouping) and CYCLE not in clocks:
        _refuse_copied_outcome(cohort)
    return cohort


def _require_groups(study: Study, names: Sequence[str]) -> None:
    """Refuse a grouping by the cycle, the outcome or a daily variable."""
    sheet = study._selector.sheet
    for name in names:
        if _is_clock(study, name):
            raise ModelError(
                f"{name!r} is the number of the cycle, and cannot be a grouping factor. To give each cycle its own "
                f"chance, use {keyword('baseline', 'cycle')}."
            )
        if name not in study._base.rows.values and sheet.find(name) in sheet.windows:
            raise ModelError(
                f"{name!r} is recorded by day, but a grouping factor takes one value a cycle. Leave it out of the "
                f"diary's {keyword('daily')}."
            )


def factor_of(argument: str, text: Any, study: Study) -> Factor:
    """Parse an argument that is one column or one expression. If a column has exactly that name, it is the column."""
    if not isinstance(text, str):
        raise ModelError(f"{argument} must be the name of one column, not a {type(text).__name__}.")
    if "(" not in text or is_among(study._columns, text):
        return Factor.of_column(text if is_among(study._columns, text) else text.strip("`"))
    parsed = parse(text)
    if len(parsed.factors) != 1 or parsed.factors[0].has_contrast:
        raise ModelError(f"{keyword(argument, text)} must be one column, or one expression such as {EXAMPLE_OF_CUT}.")
    return parsed.factors[0]


def clocks_in(study: Study, names: Sequence[str]) -> tuple[str, ...]:
    """Those of a formula's variables that stand for the cycle in this study."""
    return tuple(name for name in names if _is_clock(study, name))


def _is_clock(study: Study, name: str) -> bool:
    base, sheet = study._base, study._selector.sheet
    if name in base.rows.values:  # An analysis has added this column, so it is no clock.
        return False
    outcomes = {base.roles[role]: meaning for role, meaning in _OUTCOMES.items() if role in base.roles}
    try:
        column = sheet.find(name)
    except DataError:
        if is_among(sheet.names, name):  # The name matches several columns.
            raise
        if name == CYCLE:
            return True
        usable = [other for other in sheet.names if other not in outcomes]
        pointer = _cycle_advice(sheet.names, outcomes)
        raise DataError(f"there is no column {name!r}. {suggestion(name, [*usable, CYCLE])} {pointer}") from None
    if column not in outcomes:
        return False
    if name == CYCLE or (base.layout.numbers_cycles and column == base.roles["time"]):
        return True
    raise ModelError(
        f"The formula uses the column {column!r}, which says {outcomes[column]}. That is the outcome, so as a "
        f"covariate it would give effects that mean nothing. {_cycle_advice(sheet.names, outcomes)}"
    )


def _cycle_advice(names: Sequence[Any], outcomes: Collection[Any]) -> str:
    """Advice to use `cycle` in the formula, and first to rename any column of the user's that has that name."""
    own = [name for name in names if is_among([name], CYCLE) and name not in outcomes]
    return _CYCLE_ADVICE + (
        f" First rename the data's own column {own[0]!r}, which would be used instead." if own else ""
    )


def _refuse_copied_outcome(cohort: Cohort) -> None:
    """Refuse a column of the user's own that is called cycle, if it only repeats each couple's time to pregnancy."""
    couples = cohort.couples
    if not cohort.layout.one_row or not isinstance(values := cohort.rows.values[CYCLE], np.ndarray):
        return
    followed = (couples.time - couples.entry)[couples.event]
    if len(followed) < _FEWEST_CONCEPTIONS or np.ptp(followed) == 0:
        return
    if any(np.ptp(values[couples.event] - time) == 0 for time in (couples.time[couples.event], followed)):
        raise ModelError(
            f"In the formula, {CYCLE!r} is the data's own column of that name, which says when each couple conceived. "
            "That is the outcome, so its effects would mean nothing. Rename or drop the column, and "
            f"{CYCLE!r} will be the number of each cycle."
        )


def weighting_of(study: Study) -> Note | None:
    """The note that `censoring_weights` left on the study, or None if it did not make the study."""
    return next((note for note in study._base.notes if note.code == WEIGHTED), None)


def require_suitable_weights(study: Study, variables: Collection[str], subject: str = "This one") -> None:
    """Refuse an analysis, with these covariates or groups, that the study's weights for leaving do not suit."""
    note = weighting_of(study)
    if note is None or study._base.rows.values:  # An analysis that adds its own columns has already checked the user's.
        return
    if daily := [name for name in variables if name in note.facts["daily"]]:
        raise ModelError(
            f"{daily[0]!r} is a daily variable. Weights for leaving vary by cycle, and so serve only life tables and "
            "HazardRegression, which take one value a cycle. To allow for leaving in a model of the days, fit "
            "jf.Exits around it, to the diary without these weights."
        )
    # Weights that are stabilised on a covariate do not correct for leaving that depends on it, so the analysis must.
    if absent := [name for name in note.facts["stabilisers"] if name not in variables]:
        raise ModelError(
            f"The weights for leaving were stabilised on {listed_names(absent)}, so they are right only in an "
            f"analysis that adjusts for that, or groups by it. {subject} does not, and no crude estimate does. Add it "
            f"to the analysis, or make the weights with {keyword('stabilize', True)}, which serve any."
        )
