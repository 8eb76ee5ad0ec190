"""Reading new data, or another study, in the coding of the fit's own study, so that its knots and levels apply."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning
from jaxfecund.errors import DataError, ModelError, some, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.io import find, is_among
from jaxfecund.models.by_days import refuse_other_codes, with_habits
from jaxfecund.notes import caution, warn
from jaxfecund.precision import as_typed
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cells import unpack
from jaxfecund.study.checks import naming_couples, offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import as_frame, covariate
from jaxfecund.study.meanings import recoded
from jaxfecund.study.selection import for_conceiving
from jaxfecund.study.study import Study

_PATTERNS = 24  # the most combinations of covariates to predict for when no newdata is given


def frame_of(newdata: Any, columns: Iterable[str] = (), groups: Sequence[str] = ()) -> pd.DataFrame:
    """Convert newdata to a frame with rows numbered from 0. Of a file's sheets, the one with the `columns` is read."""
    return indexed_frame(newdata, columns, groups).reset_index(drop=True)


def indexed_frame(
    newdata: Any, columns: Iterable[str] = (), groups: Sequence[str] = (), identifiers: Iterable[Any] = ()
) -> pd.DataFrame:
    """Convert newdata to a frame that keeps its own index, which may identify the couples. A series is one row."""
    if isinstance(newdata, pd.Series):
        newdata = newdata.to_dict()
    if isinstance(newdata, Mapping):
        newdata = {
            name: list(value) if isinstance(value, np.ndarray) and value.ndim == 2 else value
            for name, value in newdata.items()
        }
    frame = as_frame(newdata, columns, identifiers=identifiers, as_text=groups)
    return frame if len(frame) or len(frame.columns) else pd.DataFrame(index=[0])


def variable_of(estimate: Estimate, column: Any) -> str | None:
    """The model's variable that a column of new data gives, if any. A diary's may be given by day, as sex[-2]."""
    names = [column, str(column).rsplit("[", 1)[0]] if estimate.structure.days else [column]
    for name in names:
        with suppress(DataError):
            return str(find(estimate.model.info.variables, name))
    return None


def required_variable(estimate: Estimate, column: Any) -> str:
    """Like `variable_of`, but refuse a column that the model does not use, since setting it would do nothing."""
    name = variable_of(estimate, column)
    if name is None:
        raise DataError(
            f"The model does not use the column {column!r}, so setting it would change nothing. "
            + (suggestion(column, estimate.covariates) if estimate.covariates else f"Use {call('predict()')}.")
        )
    return name


def _pattern(frame: pd.DataFrame, name: str, days: tuple[int, ...], meaning: Meaning) -> np.ndarray | None:
    """Read a daily variable from columns such as sex[-2], or from a list in each cell.

    None if it is given as neither.
    """
    by_day = [f"{name}[{day}]" for day in days]
    if any(column in frame for column in by_day):
        return np.column_stack([as_typed(np.asarray(covariate(frame, column, meaning))) for column in by_day])
    cells = frame[find(frame, name)]
    if cells.dtype != object or not any(np.ndim(cell) for cell in cells):
        return None
    if not days or any(np.shape(cell) != (len(days),) for cell in cells):
        by_day_too = f", or for a diary's variable a list of {len(days)}, one a day" if days else ""
        raise DataError(f"column {name!r} must have one value a row{by_day_too}.")
    return _pattern(pd.DataFrame(cells.tolist(), columns=by_day), name, days, meaning)


def values_of(frame: pd.DataFrame, names: Iterable[str], estimate: Estimate) -> dict[str, Any]:
    """Read these variables from newdata, in the fit's coding."""
    values: dict[str, Any] = {}
    if not len(frame):
        raise DataError("newdata has no rows. Give it one for each couple to predict for.")
    for name in names:
        days, meaning = estimate.structure.window(name), estimate.structure.meaning(name)
        try:
            values[name] = _pattern(frame, name, days, meaning)
        except DataError as error:
            raise DataError(f"In newdata, {error} The model uses {', '.join(estimate.covariates)}.") from None
        if values[name] is None and name == estimate.model.info.days:
            raise DataError(
                f"In newdata, {name!r} must be a pattern of intercourse over the days {days[0]} to {days[-1]}: a list "
                f"for each row, as in {{{name!r}: [{[k % 2 for k in range(len(days))]}]}}, or the columns "
                f"'{name}[{days[0]}]' and so on."
            )
        if values[name] is None:
            values[name] = covariate(frame, name, meaning)
        if name in estimate.model.info.day_variables:
            refuse_other_codes(
                name, values[name], lambda wrong: f"{some(np.flatnonzero(wrong).tolist())} of the new data"
            )
    return values


def distinct_couples(estimate: Estimate, cohort: Cohort | None) -> pd.DataFrame:
    """The default newdata: the study's own combinations of covariates, if they are few."""
    names = estimate.covariates
    if not names:
        return pd.DataFrame(index=[0])
    if cohort is not None and all(cohort.rows.values[name].ndim == 1 for name in names):
        values = (cohort if cohort.couples.reason is None else for_conceiving(cohort)).rows.values
        frame = pd.DataFrame({name: values[name] for name in names}).drop_duplicates()
        if len(frame) <= _PATTERNS:
            return frame.sort_values(list(names), ignore_index=True)
    raise DataError(
        f"Give {call('newdata')}, with a value for each of {', '.join(names)}. For an average over the study's "
        f"couples, use {call('standardize()')}."
    )


def names_to_read(estimate: Estimate, frame: pd.DataFrame) -> tuple[str, ...]:
    """The variables that new data must give. The cycle is not among them, and a column for it gets a warning."""
    given = [name for name in estimate.clocks if any(variable_of(estimate, column) == name for column in frame)]
    for name in given:
        sentence = (
            "The column {name!r} of the new data is not used: it is the number of the cycle, which moves on by itself. "
            "Choose the cycles with {cycles} and {after}."
        )
        paper = "The number of the cycle moved on by itself, whatever value was given for {name:names}."
        warn(caution("cycle given", sentence, paper=paper, name=name, cycles=keyword("cycles"), after=keyword("after")))
    return (*estimate.covariates, *_named_groups(estimate, frame))


def _named_groups(estimate: Estimate, frame: pd.DataFrame) -> list[str]:
    """The grouping columns that the frame has. For any other factor, the couples are taken to be in a new level."""
    info, present = estimate.model.info, {variable_of(estimate, column) for column in frame}
    whole = {name for factor in info.groups if present.issuperset(factor.variables) for name in factor.variables}
    unused = present.intersection(info.group_variables) - whole
    if partial := [factor for factor in info.groups if unused.intersection(factor.variables)]:
        raise DataError(f"To name a level of {partial[0].name!r}, give all of its columns; for a new one, give none.")
    return [name for name in info.group_variables if name in whole]


def require_one_group(estimate: Estimate, *compared: Mapping[str, Any]) -> None:
    """Refuse a comparison across levels of a grouping factor, whose interval would need their effects' covariance."""
    for factor in estimate.model.info.groups:
        counts = [
            len({level for values in compared for level in np.asarray(values.get(name, ())).tolist()})
            for name in factor.variables
        ]
        if min(counts) and max(counts) > 1:
            raise ModelError(
                f"This would compare levels of {factor.name!r}. Use {call('group_effects()')} for that, or "
                f"{call('predict()')} for the chances in each."
            )


def couples_of(estimate: Estimate, newdata: Any, cohort: Cohort | None) -> tuple[pd.DataFrame, Cohort]:
    """Return newdata as a frame, and as a cohort of couples who have no outcomes yet."""
    if newdata is None:
        newdata = distinct_couples(estimate, cohort)
    frame = indexed_frame(newdata, estimate.covariates, estimate.model.info.group_variables)
    values = values_of(frame, names_to_read(estimate, frame), estimate)  # A refusal names rows by the user's labels.
    for terms in estimate.structure.terms.values():  # so that a refusal names newdata's rows, not imagined cycles
        if values.keys() >= set(terms.variables):
            terms.columns({name: values[name] for name in terms.variables}, len(frame))
        else:
            terms.factors_of(values)
    return frame.reset_index(drop=True), Cohort.unobserved(values, len(frame), estimate.structure.days)


def as_fitted(estimate: Estimate, study: Any, argument: str, whole: bool = True) -> Cohort:
    """Select another study's couples in the fit's coding, and check them. No knots or levels are learnt from them.

    If `whole` is False, they are checked only against the model of the true time, without any `Heaped` or `Exits`. The
    study may then lack a grouping column, and its couples are taken to be in a new level.
    """
    if not isinstance(study, Study):
        raise DataError(
            f"{argument} must be a Study, not a {type(study).__name__}. Make one with jf.Study.from_couples, "
            "from_cycles or from_diary."
        )
    model, structure = estimate.model, estimate.structure
    new = [name for name in model.info.group_variables if not whole and not is_among(study._columns, name)]
    names = [name for name in (*estimate.covariates, *model.info.group_variables) if name not in new]
    cohort = model.select(study, without=new)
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
    (model if whole else estimate.true_time.model).check(cohort)
    _require_known_levels(estimate, cohort, argument)
    _caution_of_copying(estimate.true_time, cohort, argument)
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
    """Evaluate the formulas now, so that an error names the study's couples and not the model's internal rows."""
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
