"""Cutting couples' follow-up to what is analysed: late entry, truncation, censoring and missing values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.errors import DataError
from jaxfecund.notes import Note, information, information_among
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import couples_as_units, with_couples_as_units
from jaxfecund.study.cells import DataColumn
from jaxfecund.study.checks import event_noun, offenders, plain_number, record_noun
from jaxfecund.study.cohort import Cohort, Sampling, ranges
from jaxfecund.study.options import Options
from jaxfecund.study.sampling import SamplingColumns

ENTERED = "entered"  # the code of the note on what `enter_at` left out


@dataclass(frozen=True, eq=False)
class FollowUp:
    """A cohort that has no covariates yet, and for each of its rows the record of the sheet that will supply them."""

    cohort: Cohort
    source: np.ndarray | None  # by row, its record; None if row i is record i

    def records_of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.source is None else self.source[rows]

    def noting(self, *notes: Note) -> FollowUp:
        return FollowUp(replace(self.cohort, notes=self.cohort.notes + notes), self.source)

    def before(self, marked: np.ndarray) -> FollowUp:
        """End each couple's follow-up just before its first marked row. If that is its first row, it is left out."""
        old = self.cohort
        stops = np.append(np.flatnonzero(marked), len(marked))
        ends = np.minimum(stops[np.searchsorted(stops, old.offsets[:-1])], old.offsets[1:])
        kept = np.flatnonzero(ends > old.offsets[:-1])
        first, ends = old.offsets[kept], ends[kept]
        cohort = old.take(kept, stop=ends)
        cohort = _censored_where(cohort, ends < old.offsets[kept + 1], old.rows.stop[ends - 1])
        return FollowUp(cohort, self.records_of(ranges(first, ends)))

    def only(self, inside: np.ndarray) -> FollowUp:
        """Keep only the marked rows: follow-up ends with a couple's last one, and its other rows are not at risk.

        A couple with no marked row is left out. In a weighted study it remains a sampling unit, as in any analysis of a
        survey's subpopulation.
        """
        cohort, rows = self.cohort, np.arange(len(inside))
        if cohort.rows.weights is not None and (cohort.sampling.survey is None or cohort.sampling.survey.implied):
            cohort = cohort.with_sampling(survey=replace(couples_as_units(cohort), implied=False))
        later = rows > np.maximum.reduceat(np.where(inside, rows, -1), cohort.offsets[:-1])[cohort.owner]
        if not (inside | later).all():
            cohort = cohort.with_rows(at_risk=inside if cohort.rows.at_risk is None else inside & cohort.rows.at_risk)
        return FollowUp(cohort, self.source).before(later)

    def ended(self, marked: np.ndarray, code: str, cause: str, cause_in_paper: str, **facts: Any) -> FollowUp:
        """Like `before`, but with a note of what was lost. `cause` is the template for the subject of its sentence."""
        old, shorter = self.cohort, self.before(marked)
        new = shorter.cohort
        gone = marked[old.offsets[:-1]]
        shortened = np.zeros(len(old), bool)
        shortened[~gone] = new.couples.time < old.couples.time[~gone]
        cycles = _cycles_seen(old) - _cycles_seen(new)
        effects = ["left out {left_out:count:{noun}}"] if gone.any() else []
        if shortened.any() or not effects:
            effects.append("ended the follow-up of {shortened:count:{noun}} early")
        lost = "." if np.isnan(cycles) else " ({cycles:count:cycle} and {events:count:{outcome}} in all)."
        predicate = " " + " and ".join(effects) + lost
        note = information(
            code,
            cause + predicate,
            paper=cause_in_paper + predicate,
            left_out=_how_many(old, gone),
            shortened=_how_many(old, shortened),
            noun=record_noun(old),
            cycles=None if np.isnan(cycles) else float(cycles),
            events=float(_reported(old) @ old.couples.event - _reported(new) @ new.couples.event),
            outcome=event_noun(old),
            **facts,
        )
        return shorter.noting(note)

    def complete(self, columns: list[DataColumn], options: Options) -> FollowUp:
        """Refuse or drop missing values. The columns have a cell for each row."""
        masks = {column.name: column.missing for column in columns if column.missing is not None}
        if not masks:
            return self
        options.allow_missing(columns)
        marked = np.logical_or.reduce(list(masks.values()))
        causes = "Missing values in {columns:names}", "Missing values of {columns:names}"
        return self.ended(marked, "missing", *causes, columns=list(masks))

    def rescaled(self) -> FollowUp:
        """Scale the weights to a mean of 1, and refuse a cohort in which no couple is left."""
        cohort = with_couples_as_units(self.cohort)
        if not cohort.couples.counts.sum() > 0:
            reasons = " ".join(information_among(cohort.notes)) or "Every count is 0."
            raise DataError(f"no couple is left to analyse. {reasons}")
        if cohort.rows.weights is None:
            return FollowUp(cohort, self.source)
        weights = cohort.rows.weights
        require_weight(cohort, weights.any())
        # The scale is that of the couples' first rows, unless those all have the weight 0.
        scale = cohort.heads @ weights[cohort.offsets[:-1]] / cohort.heads.sum() or weights[weights > 0].mean()
        return FollowUp(cohort.with_rows(weights=weights / scale), self.source)


def require_weight(cohort: Cohort, any_positive: Any) -> None:
    if not any_positive:
        raise DataError(f"column {cohort.roles['weights']!r} gives every couple the weight 0. Some must be above 0.")


def _take(array: Any, index: np.ndarray | None) -> Any:
    return array if array is None or index is None else array[index]


def with_design(follow_up: FollowUp, sampling: SamplingColumns, options: Options) -> FollowUp:
    """Add the counts, weights, survey units and design to the cohort."""
    cohort, survey = follow_up.cohort, sampling.survey
    if options.design == "current_duration" and (late := cohort.couples.entry > 0).any():
        raise DataError(
            f"{offenders(cohort, late)} enter after the first cycle, which has no meaning with "
            f"{keyword('design', 'current_duration')}: each couple is seen once, and its time counts from the start "
            "of trying."
        )
    if survey is not None:
        survey = replace(survey, unit=_take(survey.unit, cohort.couples.position))
    truncate_at = None if options.truncate_at is None else float(options.truncate_at)
    cohort = replace(
        cohort.with_couples(counts=_take(sampling.counts, cohort.couples.position)),
        rows=replace(cohort.rows, weights=_take(sampling.weights, follow_up.source)),
        sampling=Sampling(options.design, truncate_at, options.stopping, survey),
        roles={**cohort.roles, **{role: column.name for role, column in sampling.columns.items()}},
        notes=cohort.notes + sampling.notes,
    )
    return FollowUp(cohort, follow_up.source)


def apply_enter_at(follow_up: FollowUp, options: Options) -> FollowUp:
    """Remove the cycles up to `enter_at`. This comes first, so that gaps and missing values in them do not matter."""
    if options.enter_at is None:
        return follow_up
    old, limit = follow_up.cohort, float(options.enter_at)
    if "time_lower" in old.roles:
        _refuse_straddling(old, "enter_at", limit)
    gone = old.couples.time <= limit
    kept = np.flatnonzero(~gone)
    first = old.offsets[:-1] + np.add.reduceat(old.rows.stop <= limit, old.offsets[:-1], dtype=np.intp)
    cohort = old.take(kept, first=first[kept])
    cohort = cohort.with_rows(start=np.maximum(cohort.rows.start, limit))
    entry = cohort.rows.start[cohort.offsets[:-1]]
    cohort = cohort.with_couples(entry=entry, lower=np.maximum(cohort.couples.lower, entry))
    effect = "left out {left_out:count:{noun}} whose follow-up had ended by then ({events:count:conception})."
    note = information(
        ENTERED,
        "Entry after {limit:count:cycle} " + effect,
        paper="Follow-up was taken to begin after {limit:count:cycle} of trying at the earliest, which " + effect,
        limit=limit,
        left_out=_how_many(old, gone),
        noun=record_noun(old),
        events=_how_many(old, gone & old.couples.event),
        # True if a couple loses one attempt and keeps the next, so that its history is incomplete.
        breaks_attempts=bool((gone[:-1] & ~gone[1:] & (np.diff(old.first_of(np.arange(len(old)))) == 0)).any()),
    )
    return FollowUp(cohort, follow_up.records_of(ranges(first[kept], old.offsets[kept + 1]))).noting(note)


def apply_limits(follow_up: FollowUp, options: Options, needed: list[DataColumn]) -> FollowUp:
    """Remove couples of count 0, truncate, censor, and deal with missing values of the `needed` columns, in order."""
    if not (cohort := follow_up.cohort).couples.counts.all():
        follow_up = follow_up.before(cohort.couples.counts[cohort.owner] == 0)
    if options.truncate_at is not None:
        follow_up = _truncated(follow_up, float(options.truncate_at))
    if options.censor_at is not None:
        follow_up = _censored(follow_up, float(options.censor_at))
    incomplete = [column.take(follow_up.source) for column in needed if column.missing is not None]
    return follow_up.complete(incomplete, options)


def _reported(cohort: Cohort) -> np.ndarray:
    """By couple, its count for use in notes.

    It is 0 if all its weights are 0, since such a couple is never reported.
    """
    if cohort.rows.weights is None or not len(cohort):
        return cohort.couples.counts
    return cohort.couples.counts * np.logical_or.reduceat(cohort.rows.weights != 0, cohort.offsets[:-1])


def _cycles_seen(cohort: Cohort) -> float:
    return float(_reported(cohort) @ (cohort.couples.time - cohort.couples.entry))


def _how_many(cohort: Cohort, marked: np.ndarray) -> float:
    return float(_reported(cohort) @ marked)


def _truncated(follow_up: FollowUp, limit: float) -> FollowUp:
    cohort = follow_up.cohort
    _refuse_straddling(cohort, "truncate_at", limit)
    beyond = np.where(cohort.couples.event, cohort.couples.time > limit, cohort.couples.time >= limit)
    if not beyond.any():
        return follow_up
    note = information(
        "truncated",
        "Truncation at {limit:g} left out {left_out:count:{noun}} with a longer time.",
        paper="The analysis left out {left_out:count:{noun}} with a time of more than {limit:count:cycle}.",
        limit=limit,
        left_out=_how_many(cohort, beyond),
        noun=record_noun(cohort),
    )
    return follow_up.before(np.repeat(beyond, cohort.lengths)).noting(note)


def _censored(follow_up: FollowUp, limit: float) -> FollowUp:
    cohort = follow_up.cohort
    _refuse_straddling(cohort, "censor_at", limit)
    late = cohort.couples.entry >= limit
    longer = (cohort.couples.time > limit) & ~late
    if not (late.any() or longer.any()):
        return follow_up
    ending = " and left out {left_out:count:{noun}} who entered then or later." if late.any() else "."
    note = information(
        "censored",
        "Censoring at {limit:g} ended the follow-up of {shortened:count:{noun}} ({events:count:{later}})" + ending,
        paper="Follow-up was censored at {limit:count:cycle}, which ended that of {shortened:count:{noun}}" + ending,
        limit=limit,
        shortened=_how_many(cohort, longer),
        left_out=_how_many(cohort, late),
        noun=record_noun(cohort),
        events=_how_many(cohort, longer & cohort.couples.event),
        later="longer duration" if cohort.sampling.design == "current_duration" else "later conception",
    )
    follow_up = follow_up.before(cohort.rows.start >= limit).noting(note)
    cohort = follow_up.cohort
    cohort = _censored_where(cohort, cohort.couples.time > limit, limit).with_rows(
        stop=np.minimum(cohort.rows.stop, limit)
    )
    return FollowUp(cohort, follow_up.source)


def _censored_where(cohort: Cohort, marked: np.ndarray, time: np.ndarray | float) -> Cohort:
    """With the marked couples censored at this time, so that they neither conceive nor leave."""
    couples = cohort.couples
    return cohort.with_couples(
        lower=np.where(marked, time, couples.lower),
        time=np.where(marked, time, couples.time),
        event=couples.event & ~marked,
        exact=None if couples.exact is None else couples.exact & ~marked,
        reason=None if couples.reason is None else couples.reason * ~marked,
    )


def _refuse_straddling(cohort: Cohort, argument: str, limit: float) -> None:
    """Refuse a limit that falls inside the interval of a grouped time."""
    couples = cohort.couples
    across = (couples.lower < limit) & (limit < couples.time)
    if couples.exact is not None:
        across &= ~couples.exact
    if across.any():
        first = across.argmax()
        lower, time = couples.lower[first], couples.time[first]
        raise DataError(
            f"{keyword(argument, plain_number(limit))} falls inside the grouped time of {offenders(cohort, across)}, "
            f"such as ({lower:g}, {time:g}], so it is not known on which side the time lies. Move it to the end of a "
            "group."
        )
