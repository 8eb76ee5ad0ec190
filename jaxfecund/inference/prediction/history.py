"""Predictions for couples whose own past is known.

Each couple becomes a hypothetical one, who has that past and enters the study where the past ends. The likelihood of a
late entrant is the chance of its past and its future, divided by that of its past. That is just the conditional chance
that is wanted, so no model needs code for it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, counted, some
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.newdata import as_fitted, couples_of, indexed_frame, variable_of
from jaxfecund.inference.prediction.predictions import (
    Answer,
    Estimand,
    Predictions,
    incidence_kinds,
    next_cycles,
    returns_table,
)
from jaxfecund.inference.uncertainties import At, Uncertainty, Values
from jaxfecund.io import fold
from jaxfecund.models.base import Structure
from jaxfecund.models.by_days import with_habits
from jaxfecund.notes import Private, caution, information_among, warn
from jaxfecund.spelling import call, keyword
from jaxfecund.study.attempts import stacked, with_past
from jaxfecund.study.checks import offenders, record_noun
from jaxfecund.study.cohort import Cohort, Past, ranges
from jaxfecund.study.joining import Joiner, identifier_names, identifiers_of, is_labelled
from jaxfecund.study.meanings import quantities
from jaxfecund.tables import labelled


@returns_table
def predict(uncertainty: Uncertainty, history: Any, newdata: Any, cycles: Any, kind: str, after: Any) -> Answer:
    """Predict for couples who have their `history`, followed by cycles with the covariates in `newdata`."""
    estimate = uncertainty.estimate
    asked, subject = Estimand.of(estimate, cycles, kind, after), subject_of(estimate, kind)
    past, model = past_of(subject, history), estimate.true_time.model
    if newdata is None and model.info.days:
        raise DataError(
            f"Give {call('newdata')}, with each couple's intercourse in the cycles to come and its other covariates."
        )
    if newdata is None:
        newdata, whose = latest(history, past), np.arange(len(past.first_attempts))
    else:
        newdata, whose = _matched(subject, history, past, newdata)
        newdata = _in_own_groups(subject, past, newdata, whose)
    frame, future = couples_of(subject, newdata, None)
    _caution_of_rounding(past, estimate.model.info.heaps)
    cohort = _continued(past, whose, future)
    if cohort.past is not None:
        whole = with_past(cohort)[0]
        model.check(whole.with_couples(labels=cohort.couples.labels[whole.couples.couple]))
    failed = np.maximum(cohort.couples.time - 1, asked.after)
    if cycles is not None:
        times = [asked.cycles] * len(failed)
    else:
        own = {n: np.array([n]) if kind == "sterile" else next_cycles(subject, n) for n in np.unique(failed)}
        times = [own[n] for n in failed]
    couple, flat = np.repeat(np.arange(len(failed)), [len(each) for each in times]), np.concatenate(times)
    if not (flat % 1).any():
        flat = flat.astype(int)
    structure = _structure_with_habits(estimate, past)
    predictions = Predictions(kind, cohort, couple, flat, failed[couple], asked.reasons, asked.reason)
    _caution_of_past_cycles(predictions)

    def chances(at: At) -> Values:
        at = at._replace(estimate=subject_of(replace(at.estimate, structure=structure), kind))
        if kind == "sterile" and cohort.past is not None:
            return _sterile_after_attempts(at, predictions.imagined)
        return predictions.answer(at)

    column = replace(asked, after=0).column  # Each couple has its own failed cycles, so the title names none.
    rows = labelled(frame.iloc[couple], {"cycle": flat})
    return Answer(rows, {"estimate": (column, uncertainty.intervals(chances, asked.scale))})


def subject_of(estimate: Estimate, kind: str) -> Estimate:
    """The part of a fit that makes the prediction.

    Informative exits are kept, since a couple's having stayed in the study then says something of its fecundability.
    """
    informative = estimate.model.info.exits == "informative"
    if informative and kind == "sterile":
        raise ModelError(f"With informative exits, a history gives no chance of being sterile. Use {keyword('after')}.")
    return estimate if informative or kind in incidence_kinds(estimate, kind) else estimate.true_time


def _sterile_after_attempts(at: At, imagined: Cohort) -> Values:
    """The log odds of being sterile, for a couple with earlier attempts.

    Sterility is drawn anew in each attempt. So by Bayes' rule, its chance is the sterile share divided by the chance of
    failing so far in the current attempt.
    """
    if imagined.couples.entry.any() and at.estimate.model.info.days:
        raise ModelError(
            "With earlier attempts, the chance of being sterile needs the current one's diary from cycle 1. Give "
            f"history only the current attempt, with {keyword('subset')}."
        )
    everyone, zero = np.arange(len(imagined)), np.zeros(len(imagined))
    at_the_start = Predictions("sterile", replace(imagined, past=None).with_couples(entry=zero), everyone, zero, zero)
    odds, slopes = at_the_start.answer(at)[:2]
    failing, gradients, _ = at.log_chances(imagined.observe(everyone, zero, imagined.couples.time))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        log_chance = np.minimum(-np.logaddexp(0, -odds) - failing, 0)
        rest, slopes = -np.expm1(log_chance), slopes / (1 + np.exp(odds))[..., None] - gradients
        return Values(log_chance - np.log(rest), slopes / rest[..., None])


def past_of(estimate: Estimate, history: Any) -> Cohort:
    """Check the user's `history`, and return it as a cohort in the fit's coding."""
    cohort = as_fitted(estimate, history, "history", whole=False)
    remedy = "Give a couple who is still trying its failed cycles as the time, with event 0."
    cohort.layout.require_couples("history", remedy)
    if cohort.sampling.design != "prospective":
        raise ModelError(f"history must be a prospective study of couples, and not a retrospective sample. {remedy}")
    amounts = [
        history._selector.sheet.column(cohort.roles[role]) for role in ("counts", "weights") if role in cohort.roles
    ]
    if any((quantities(column) == 0).any() for column in amounts):  # whose couples would get no row in the result
        raise DataError("history has couples of count or weight 0, whose data are not read. Leave those columns out.")
    whole: Cohort = history._base
    if len(cohort) < len(whole) or (cohort.couples.time < whole.couples.time).any():
        sentence = "The predictions are from where the complete part of each history ends. {why}"
        warn(caution("incomplete history", sentence, why=information_among(cohort.notes)))
    return _with_reasons(cohort.with_rows(weights=None), estimate.structure.reasons)


def _caution_of_rounding(past: Cohort, heaps: tuple[int, ...]) -> None:
    if (doubtful := past.couples.event & (past.couples.time[:, None] % np.array(heaps) == 0).any(1)).any():
        sentence = (
            "The times in history are taken as true, though that of {who} may be rounded. If it was recalled, give it "
            "as a group with {time_lower}, such as 4 to 8 for 6."
        )
        paper = "Earlier times were taken as true, though some may have been rounded."
        who = _who(past, doubtful)
        warn(caution("rounded history", sentence, paper=paper, who=who, time_lower=keyword("time_lower")))


def _who(past: Cohort, marked: np.ndarray) -> Private:
    return Private(offenders(past, marked), counted(marked.sum(), record_noun(past)))


def _with_reasons(past: Cohort, reasons: tuple[str, ...]) -> Cohort:
    """Renumber the history's reasons for leaving as the fit's `reasons`, or drop them if there are none.

    A couple who gave no reason is taken to have stayed.
    """
    if not reasons:
        return replace(past, reasons=()).with_couples(reason=None)
    numbers = np.array([0, *(reasons.index(name) + 1 if name in reasons else 0 for name in past.reasons)])
    reason = np.zeros(len(past), int) if past.couples.reason is None else numbers[past.couples.reason]
    gone = np.isin(np.arange(len(past)), _last_attempts(past)) & (reason > 0)
    if gone.any() or past.grouped:
        raise DataError(
            "This prediction rests on a couple's having stayed in each cycle, but in history "
            f"{offenders(past, gone | (past.couples.time - past.couples.lower > 1))} has left, or has a grouped time. "
            f"Leave those couples out with {keyword('subset')}."
        )
    return replace(past, reasons=reasons).with_couples(reason=reason)


def _structure_with_habits(estimate: Estimate, past: Cohort) -> Structure:
    """The fit's structure, with habits of intercourse learnt from the history if late entrants need them."""
    structure = with_habits(estimate.true_time.model, estimate.structure, past)
    if structure is not estimate.structure:
        whose = "their own, since none changes its pattern" if structure.copies_first_cycle else "all the couples'"
        sentence = (
            "Some histories begin after cycle 1, and the fit has no record of how often couples have intercourse. "
            "Their earlier cycles are taken to be like the logged ones in history: {whose}."
        )
        warn(caution("habits from history", sentence, whose=whose))
    return structure


def _last_attempts(past: Cohort) -> np.ndarray:
    """The index of each couple's last attempt."""
    return np.append(past.first_attempts[1:], len(past)) - 1


def latest(history: Any, past: Cohort) -> pd.DataFrame:
    """A data frame of each couple's identifier and the covariates of its last row at risk."""
    rows = past.offsets[_last_attempts(past) + 1] - 1
    if past.rows.values and past.rows.at_risk is not None:
        is_last = np.isin(np.arange(len(past)), _last_attempts(past))
        paused = is_last & ~np.logical_or.reduceat(past.rows.at_risk, past.offsets[:-1])
        if paused.any():
            sentence = (
                "In history, {who} had no cycle at risk. The covariates that go on are then the first row's or, where "
                "one is missing, another couple's. Give those of the cycles to come in newdata."
            )
            warn(caution("never at risk", sentence, who=_who(past, paused)))
    values = {
        name: column[rows] if column.ndim == 1 else list(column[rows]) for name, column in past.rows.values.items()
    }
    for name in values:
        if "attempt" in past.roles and fold(name) == fold(past.roles["attempt"]):
            values[name] = _next_attempts(past, name, values[name])
    return pd.DataFrame(identifiers_of(history, past.places[past.first_attempts]) | values, pd.RangeIndex(len(rows)))


def _next_attempts(past: Cohort, name: str, last: Any) -> Any:
    """The number of the attempt to predict: the last one or, if that ended in a conception, the next."""
    begins_anew = past.couples.event[_last_attempts(past)]
    if not begins_anew.any():
        return last
    numbers = past.rows.values[name][past.offsets[:-1]]
    in_one_couple = past.first_of(np.arange(len(past)))[1:] < np.arange(1, len(past))
    if not isinstance(numbers, np.ndarray) or (numbers % 1).any() or (np.diff(numbers)[in_one_couple] != 1).any():
        raise DataError(
            f"The model uses {name!r}, which does not count the attempts one by one, so its value in the next attempt "
            f"is not known. Give it in {call('newdata')}."
        )
    return last + begins_anew


def _matched(subject: Estimate, history: Any, past: Cohort, newdata: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """Return newdata as a frame, and for each of its rows the number of its couple in `past`."""
    places = past.places[past.first_attempts]
    frame = indexed_frame(newdata, subject.covariates, subject.model.info.group_variables, identifier_names(history))
    in_order = np.arange(len(places)) if len(frame) == len(places) else None
    covariates = [name for name in frame if variable_of(subject, name)]
    labelled = is_labelled(newdata, frame) and not isinstance(newdata, pd.Series)
    join = Joiner(history, places, frame, "newdata", in_order, covariates, wanted=(), labelled=labelled).join()
    if join is None or in_order is None or len(np.unique(join.rows)) < len(places):
        spare = ""
        if join is not None and join.keys and len(frame) > len(places):
            spare = f" Left over: {some(join.keys[0].cells.delete(join.rows).tolist())}."
        raise DataError(
            f"newdata has {counted(len(frame), 'row')}, but history has {counted(len(places), 'couple')}.{spare} Give "
            "one row for each, with its identifier or in the order in which they first appear."
        )
    for key in join.keys:
        if key.in_index and key.name not in frame:  # so that the result shows whose each row is
            frame = frame.copy()
            frame.insert(0, "couple" if key.name is None else key.name, key.cells, allow_duplicates=True)
    return frame, np.argsort(join.rows)


def _in_own_groups(subject: Estimate, past: Cohort, frame: pd.DataFrame, whose: np.ndarray) -> pd.DataFrame:
    """Where newdata lacks a grouping column that the history has, each couple stays in its last level."""
    rows, given = past.offsets[_last_attempts(past)[whose] + 1] - 1, {variable_of(subject, column) for column in frame}
    for name in subject.model.info.group_variables:
        if name in given and name not in past.rows.values:
            raise DataError(f"newdata names a level of {name!r}, but history has no such column. Give it in both.")
        if name not in given and name in past.rows.values:
            frame = frame.assign(**{name: past.rows.values[name][rows]})
    return frame


def _continued(past: Cohort, whose: np.ndarray, future: Cohort) -> Cohort:
    """Make the hypothetical couples: each one's current attempt so far, and then its row of `future`.

    After a conception, the current attempt is a new one with no cycles yet. Earlier attempts go in the cohort's `past`.
    """
    last, count = _last_attempts(past)[whose], len(future)
    current, still_trying = past.take(last).unlinked(), ~past.couples.event[last]
    values = {name: _widened(current.rows.values[name], column) for name, column in future.rows.values.items()}
    failed = np.where(still_trying, current.couples.time, 0)
    both = stacked(current, future.with_rows(start=failed, stop=failed + 1, values=values))
    lengths = np.where(still_trying, current.lengths, 0)
    rows = ranges(current.offsets[:-1], current.offsets[:-1] + lengths)
    rows = np.insert(rows, np.cumsum(lengths), len(current.rows.start) + np.arange(count))
    earlier = Past(past, past.first_attempts[whose], np.where(still_trying, last, last + 1))
    continued = current.with_couples(
        entry=np.where(still_trying, current.couples.entry, 0),
        lower=failed + 1,
        time=failed + 1,
        event=np.zeros(count, bool),
        counts=np.ones(count),
        exact=None,
    )
    return replace(
        continued,
        rows=both.rows.take(rows),
        offsets=np.append(0, np.cumsum(lengths + 1)),
        past=earlier if (earlier.stop > earlier.first).any() else None,
    )


def _widened(past: Any, future: Any) -> Any:
    """Give a daily variable of newdata as many columns as the history has.

    Under an error in the day of ovulation, the history has a copy of the window for each possible shift.
    """
    if past.ndim == 1 and future.ndim == 2:
        raise DataError(
            f"newdata gives a variable by day that history does not. Name it in the diary's {keyword('daily')}."
        )
    if past.ndim == 1:
        return future
    future = future.reshape(len(future), -1)
    return np.tile(future, past.shape[1] // future.shape[1])


def _caution_of_past_cycles(asked: Predictions) -> None:
    gone = asked.cycles < (asked.failed + 1 if asked.kind == "hazard" else asked.failed)
    if not gone.any():
        return
    if gone[asked.cycles == asked.cycles[gone].min()].all():
        raise ModelError(
            f"With a history, cycles count from the start of the current attempt, and cycle {asked.cycles[gone][0]:g} "
            f"is past for a couple who has failed {asked.failed[gone][0]:g}. Ask for later ones, or leave cycles out "
            "for each couple's next 12."
        )
    sentence = (
        "With a history, cycles count from the start of the current attempt, and cycle {cycle:g} is past for some "
        "couples. For {predictions:,} such predictions, what is already known is given."
    )
    warn(caution("past cycles", sentence, cycle=float(asked.cycles[gone][0]), predictions=int(gone.sum())))
