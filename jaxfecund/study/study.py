"""`Study`: what was observed, and how the couples were sampled."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxfecund.errors import counted
from jaxfecund.io import fold
from jaxfecund.notes import Note, cautions_among, held_back, information_among, recorded, warn
from jaxfecund.study import mistakes, stacks
from jaxfecund.study.analysed import as_analysed
from jaxfecund.study.checks import event_noun, plain_number, total_attempts, total_cycles, totals
from jaxfecund.study.cohort import BY_CYCLE, BY_INTERVAL, DIARY, Cohort
from jaxfecund.study.columns import Sheet, as_frame
from jaxfecund.study.intercourse import Reading
from jaxfecund.study.layouts.couples import read_couples
from jaxfecund.study.layouts.cycles import RowColumns, read_cycles
from jaxfecund.study.layouts.diary import Diary, daily_names
from jaxfecund.study.layouts.table import TableSelector
from jaxfecund.study.options import Options, may_be_condition, with_subset
from jaxfecund.study.sampling import Units
from jaxfecund.study.selection import Selector, remember

_COHORTS_KEPT = 8
_WIDTH = 110
_OUTCOMES = ("time", "stop", "time_lower", "event", "events")  # the arguments whose columns a subset may not use


def _frame(df: Any, options: Options, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The user's table. Of a file's several sheets, it is the only one with all the columns that were named."""
    identifiers = [columns.get("couple"), columns.get("arm"), options.cluster, options.survey_strata]
    named = [*columns.values(), *identifiers, options.counts, options.weights, options.competing]
    named += [None if may_be_condition(options.subset) else options.subset, options.imputation, options.attempt]
    return as_frame(df, named, identifiers=identifiers)


def _noting(cohort: Cohort, notes: Sequence[Note]) -> Cohort:
    return replace(cohort, notes=tuple(dict.fromkeys([*cohort.notes, *notes]))) if notes else cohort


@dataclass(frozen=True, eq=False)
class Siblings:
    """The studies of one stack of imputations. A model learns its knots, centres and levels once, from all of them."""

    stack: stacks.Stack
    studies: tuple[Study, ...]
    learnt: list[tuple[Any, Any]] = field(default_factory=list)  # the latest models, and their structures


class Study:
    """Observed times to pregnancy, with the design by which the couples were sampled.

    Make a study with the constructor that matches what one row of your table is: `from_couples`, `from_cycles`,
    `from_intervals`, `from_diary` or `from_table`. Cycles count from 1, at the start of trying. Rows may be in any
    order, and the name of a column may differ in case, and in spaces for underscores. A yes-or-no column holds 1/0,
    True/False or yes/no, or 1/2 if it is so labelled. Round-off in times is removed, and a float32 is read as
    the decimal that it shows. Printing a study shows what was left out, and any cautions.

    The constructors share the arguments below. Unless it says otherwise, each is the name of a column.

    Args:
        df: the data: a pandas or polars frame, a dict of columns, or the path of any file that `read` can open. Later
            changes to a frame do not affect the study.
        attempt: the order of a couple's attempts, if it made several: numbers, dates or an ordered category, which may
            have gaps. Cycles count from 1 in each attempt, and `subset`, `enter_at`, `censor_at` and `missing` act on
            each attempt by itself, while `counts`, `cluster` and `survey_strata` describe the couple. Cycles that run
            on from one attempt to the next are refused. It does not apply to a table or to current durations.
        competing: why follow-up ended without a conception, given on a couple's last row or on all its rows. Empty, 0
            or False means plain censoring. There may be up to 20 reasons, each named by its text, label or code; in a
            yes-or-no column the reason is "other". A row with both a conception and a reason is refused, and a couple
            whose follow-up is cut short before its exit is censored. It needs the prospective design, and does not
            apply to a table.
        censored: a value of `competing`, or a list of them, that also means plain censoring, such as "still trying".
            It is required if there are several reasons and no couple is plainly censored. If all those couples did
            leave, give "".
        counts: how many identical couples the row stands for.
        weights: sampling or inverse-probability weights, whose scale does not matter. A couple whose count or weight
            is 0 is left out and needs no covariates, but remains a survey unit. A cycle of weight 0 is not at risk.
        cluster: the sampling unit for robust covariances and the bootstrap, such as the clinic.
        survey_strata: the strata of a survey. Clusters are nested in them.
        subset: the rows to analyse: a yes-or-no column, or a condition in the language of formulas, such as
            "entry <= 2 and race != 'other'" (`&` and `|` serve too). A condition may not use the outcome, and a missing
            value matters only if the rest of it does not settle the row. The other rows may be blank and still count
            as survey units, so use this in place of filtering a survey.
        design: how the couples were sampled: "prospective" (followed while they try), "pregnancy_only" (sampled
            because they conceived) or "current_duration" (sampled once, while trying).
        truncate_at: a number of cycles: the longest time that could be in the sample. Couples with longer times are
            left out. It needs the design "pregnancy_only" or "current_duration".
        stopping: for current durations, the probability that a couple gives up or turns to treatment after a failed
            cycle, from 0 to below 1. Give one number, or a list of up to 120 with one for each cycle, of which the
            last holds from then on and must be 0 or at least 0.000001. The data cannot estimate it.
        enter_at: a number of cycles after which follow-up begins, as if no couple had entered earlier. Couples who
            conceived or were last seen by then are left out. It does not apply to current durations.
        censor_at: a number of cycles at which later times are censored. Couples who enter then or later are left out.
            Neither this limit nor `enter_at` or `truncate_at` may fall inside a grouped time.
        missing: what to do about a missing value in a column that an analysis uses: "raise" an error, or "drop", which
            ends a couple's follow-up before its first incomplete cycle. A result's notes count what was dropped.
        imputation: the number of each imputation, if several are stacked one below another, as in the column `.imp` of
            mice or `_mi_m` of Stata. The data before imputing are left out. `fit`, `fit_many`, `ratio_table` and
            `life_table` pool over the imputations, `censoring_weights` and `to_frame` keep them stacked, and other
            analyses refuse the study.

    Example:
        >>> jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
        <Study: 586 couples, 567 conceptions; prospective, by couple>
    """

    _selector: Selector | TableSelector
    _cohorts: dict[tuple[Any, ...], Cohort]
    _base: Cohort
    _columns: tuple[Any, ...]
    _size: int  # couples in the user's frame, or a table's rows, before any is left out
    _notes: tuple[Note, ...]  # notes that are added to every cohort, besides those of the selector
    _warned: set[Note]  # the cautions of which the user has already been warned

    # A stack of imputations has none of the attributes above, so no analysis can mistake it for one study.
    _stack: stacks.Stack | None = None
    _imputations: tuple[Study, ...] = ()
    _siblings: Siblings | None = None  # set in each imputation of a stack

    _unweighted: Study | None = None  # if `censoring_weights` made this study: the user's own, with its identifiers

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("Make a Study with Study.from_couples, from_cycles, from_intervals, from_table or from_diary.")

    @classmethod
    def from_couples(
        cls,
        df: Any,
        *,
        time: str,
        event: str | bool,
        entry: str | None = None,
        time_lower: str | None = None,
        couple: str | None = None,
        attempt: str | None = None,
        competing: str | None = None,
        censored: Any = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        survey_strata: str | None = None,
        subset: str | None = None,
        design: str = "prospective",
        truncate_at: float | None = None,
        stopping: float | Sequence[float] = 0,
        enter_at: float | None = None,
        censor_at: float | None = None,
        missing: str = "raise",
        imputation: str | None = None,
    ) -> Study:
        """Make a study from a table with one row for each couple, or for each attempt.

        A couple still trying after 12 cycles has `time` 12 and `event` 0. One who enrolled after 2 cycles and conceived
        in the next has `entry` 2 and `time` 3. One who conceived in one of cycles 4 to 6 has `time_lower` 3 and `time`
        6. Each argument below is the name of a column, and `Study` describes the others.

        Args:
            time: the cycle of conception, or the last cycle seen without one, counted from the start of trying. For a
                current duration it is the cycle now in progress: the completed months plus 1. Only `GammaExponential`,
                `moment_estimates` and the Pearl index take fractional times. Models by cycle take up to 10,000.
            event: whether the couple conceived. Give True in place of a name if every couple did. For a current
                duration, 0 means "longer than this".
            entry: the number of cycles completed before enrolment, for couples who entered late.
            time_lower: for a grouped time, the last cycle known to have failed, so that the conception lies in
                (`time_lower`, `time`]. Leave the cell empty for an exact time.
            couple: the couple's identifier. With `attempt`, a couple has one row for each of its attempts.

        Returns:
            A `Study`.

        Example:
            >>> data = {"cycles": [1, 3, 12], "pregnant": [1, 1, 0]}
            >>> jf.Study.from_couples(data, time="cycles", event="pregnant")
            <Study: 3 couples, 2 conceptions; prospective, by couple>
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        columns = {"time": time, "event": event, "entry": entry, "time_lower": time_lower, "couple": couple}
        return cls._read(df, options, columns, lambda rows: read_couples(rows, options, **columns))

    @classmethod
    def from_cycles(
        cls,
        df: Any,
        *,
        couple: str,
        cycle: str,
        event: str,
        at_risk: str | None = None,
        gaps: str = "raise",
        attempt: str | None = None,
        competing: str | None = None,
        censored: Any = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        survey_strata: str | None = None,
        subset: str | None = None,
        design: str = "prospective",
        truncate_at: float | None = None,
        stopping: float | Sequence[float] = 0,
        enter_at: float | None = None,
        censor_at: float | None = None,
        missing: str = "raise",
        imputation: str | None = None,
    ) -> Study:
        """Make a study from a table with one row for each cycle of each couple.

        Covariates may change from cycle to cycle. A couple whose first row is cycle 4 entered late, after three cycles.
        `Study` describes the arguments that are not listed here.

        Args:
            couple: the column that identifies the couple.
            cycle: the column with the number of the cycle, from 1 at the start of trying up to 10,000.
            event: the column that is 1 in the cycle of conception, which must be the last of the attempt.
            at_risk: a column that is 0 in a cycle with no chance of conception. Such a cycle needs no covariates.
            gaps: what to do about a cycle with no row: "raise" an error, "censor" the couple before it, or take it as
                "not_at_risk".

        Returns:
            A `Study`.

        Example:
            >>> data = {"id": [1, 1, 2, 2, 2], "cycle": [1, 2, 1, 2, 3], "pregnant": [0, 1, 0, 0, 0]}
            >>> jf.Study.from_cycles(data, couple="id", cycle="cycle", event="pregnant")
            <Study: 2 couples, 1 conception; prospective, by cycle>
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        names = RowColumns(couple, None, cycle, event, at_risk, gaps)
        columns = {"couple": couple, "cycle": cycle, "event": event, "at_risk": at_risk}
        return cls._read(df, options, columns, lambda rows: read_cycles(rows, options, names, BY_CYCLE))

    @classmethod
    def from_intervals(
        cls,
        df: Any,
        *,
        couple: str,
        start: str,
        stop: str,
        event: str,
        at_risk: str | None = None,
        gaps: str = "raise",
        attempt: str | None = None,
        competing: str | None = None,
        censored: Any = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        survey_strata: str | None = None,
        subset: str | None = None,
        design: str = "prospective",
        truncate_at: float | None = None,
        stopping: float | Sequence[float] = 0,
        enter_at: float | None = None,
        censor_at: float | None = None,
        missing: str = "raise",
        imputation: str | None = None,
    ) -> Study:
        """Make a study from a table with one row for each run of a couple's cycles.

        A row covers the cycles (`start`, `stop`], over which the covariates are constant, as in the counting-process
        form of R's survival package. Cycles 1 to 3 have `start` 0 and `stop` 3. If only the interval of conception is
        known, use `from_couples` with `time_lower`. `Study` describes the arguments that are not listed here.

        Args:
            couple: the column that identifies the couple.
            start: the column with the number of cycles completed before the row begins.
            stop: the column with the row's last cycle.
            event: the column that is 1 if the couple conceived in cycle `stop`.
            at_risk: a column that is 0 in a row with no chance of conception. Such a row needs no covariates.
            gaps: what to do about a cycle that no row covers: "raise" an error, "censor" the couple before it, or take
                it as "not_at_risk".

        Returns:
            A `Study`.

        Example:
            >>> data = {"id": [1, 1, 2], "start": [0, 3, 0], "stop": [3, 5, 12], "pregnant": [0, 1, 0]}
            >>> jf.Study.from_intervals(data, couple="id", start="start", stop="stop", event="pregnant")
            <Study: 2 couples, 1 conception; prospective, by interval>
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        names = RowColumns(couple, start, stop, event, at_risk, gaps)
        columns = {"couple": couple, "start": start, "stop": stop, "event": event, "at_risk": at_risk}
        return cls._read(df, options, columns, lambda rows: read_cycles(rows, options, names, BY_INTERVAL))

    @classmethod
    def from_table(
        cls,
        df: Any,
        *,
        cycle: str,
        at_risk: str,
        events: str,
        arm: str | None = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        survey_strata: str | None = None,
        subset: str | None = None,
        design: str = "prospective",
        truncate_at: float | None = None,
        stopping: float | Sequence[float] = 0,
        enter_at: float | None = None,
        censor_at: float | None = None,
        missing: str = "raise",
        imputation: str | None = None,
    ) -> Study:
        """Make a study from a table of the numbers of couples at risk and conceiving in each cycle.

        The counts may be fractional, and an arm may grow from one cycle to the next. A table is prospective and has no
        couples to count, weight or cluster. So of the arguments that `Study` describes it takes only `subset`,
        `enter_at`, `censor_at`, `missing` and `imputation`, and refuses the others.

        Args:
            cycle: the column with the number of the cycle, from 1 at the start of trying.
            at_risk: the column with the number of couples who began the cycle, including those who conceived in it.
            events: the column with the number of conceptions in the cycle.
            arm: a column that tells apart several sequences of cycles, such as the arms of a trial. An arm's earlier
                rows are taken as the history of the couples in its later ones.

        Returns:
            A `Study`.

        Example:
            >>> data = {"cycle": [1, 2, 3], "couples": [100, 70, 50], "pregnant": [28, 17, 10]}
            >>> jf.Study.from_table(data, cycle="cycle", at_risk="couples", events="pregnant")
            <Study: 100 couples, 55 conceptions; prospective, a table>
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, imputation=imputation)
        columns = {"cycle": cycle, "at_risk": at_risk, "events": events, "arm": arm}
        return cls._read(df, options, columns, lambda rows: TableSelector(rows, options, cycle, at_risk, events, arm))

    @classmethod
    def from_diary(
        cls,
        df: Any,
        *,
        couple: str,
        cycle: str,
        day: str,
        event: str,
        daily: Sequence[str] | Mapping[str, tuple[int, int] | None],
        window: tuple[int, int] = (-5, 0),
        ovulation: str | None = None,
        at_risk: str | None = None,
        gaps: str = "raise",
        attempt: str | None = None,
        competing: str | None = None,
        censored: Any = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        survey_strata: str | None = None,
        subset: str | None = None,
        design: str = "prospective",
        truncate_at: float | None = None,
        stopping: float | Sequence[float] = 0,
        enter_at: float | None = None,
        censor_at: float | None = None,
        missing: str = "raise",
        imputation: str | None = None,
    ) -> Study:
        """Make a study from a diary, which has one row for each day of each cycle.

        A day with no row, or a cycle with no day of ovulation, makes the daily variables missing and never 0. So if the
        diary lists only the days with intercourse, add the others. `DaySpecific` can allow for missing days, with
        `unlogged`. A column that is not in `daily` has one value for each cycle, on any or all of its days. `Study`
        describes the arguments that are not listed here.

        Args:
            couple: the column that identifies the couple.
            cycle: the column with the number of the cycle, from 1 at the start of trying.
            day: the column with the day, as a whole number or a date. Without `ovulation` it must count from
                ovulation, which is day 0.
            event: the column that is 1 on any or all days of the cycle of conception.
            daily: a list of the columns that change from day to day, such as intercourse. A mapping, such as
                `{"sex": (-5, 0), "alcohol": (-14, 0)}`, gives each a window of its own.
            window: the first and last days on which the daily variables are kept, counted from ovulation. It includes
                both ends, and may span up to 60 days.
            ovulation: a column with the day or date of ovulation, which is subtracted from `day`. If the two are in
                different time zones, the zone of the one that is all at midnight is used, or else the one not in UTC.
            at_risk: a column that is 0 in a cycle with no chance of conception. Such a cycle needs no covariates.
            gaps: what to do about a cycle with no row: "raise" an error, "censor" the couple before it, or take it as
                "not_at_risk".

        Returns:
            A `Study`.

        Example:
            >>> diary = {"id": 1, "cycle": 1, "day": range(-5, 1), "sex": [0, 1, 0, 0, 1, 0], "pregnant": 1}
            >>> jf.Study.from_diary(diary, couple="id", cycle="cycle", day="day", event="pregnant", daily=["sex"])
            <Study: 1 couple, 1 conception; prospective, a diary>
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        names = RowColumns(couple, None, cycle, event, at_risk, gaps)
        columns = {"couple": couple, "cycle": cycle, "day": day, "event": event, "ovulation": ovulation}
        columns |= {"at_risk": at_risk} | {f"daily {name}": name for name in daily_names(daily)}

        def read(rows: Sheet) -> Selector:
            diary = Diary(rows, names, day, ovulation, daily, window, options)
            return read_cycles(diary, options, names, DIARY, diary.days)

        return cls._read(df, options, columns, read)

    @property
    def design(self) -> str:
        """How couples were sampled: "prospective", "pregnancy_only" or "current_duration"."""
        return self._each[0]._base.sampling.design

    @property
    def n_couples(self) -> float:
        """The number of couples, before any is dropped for a missing covariate; a mean over any imputations."""
        return self._mean(lambda cohort: totals(cohort)[0])

    @property
    def n_attempts(self) -> float:
        """The number of attempts, which equals the number of couples unless `attempt` was given."""
        return self._mean(total_attempts)

    @property
    def n_events(self) -> float:
        """The number of conceptions or, in a current-duration study, of uncensored durations."""
        return self._mean(lambda cohort: totals(cohort)[1])

    @property
    def n_cycles(self) -> float:
        """The number of cycles at risk after entry, in which a grouped time counts up to the end of its group."""
        return self._mean(total_cycles)

    def to_frame(self, by: str = "couple") -> pd.DataFrame:
        """The data as they are analysed, after `subset`, `censor_at` and the like.

        A row with a count stays one row, each attempt has its own rows, imputations stay stacked, and missing
        covariates stay missing. Couples whose count or weight is 0 are left out.

        Args:
            by: "couple" for one row for each couple or attempt, with the covariates of its first cycle at risk; or
                "cycle" for one row for each cycle. Grouped times and current durations have no rows by cycle, and a
                table of counts has none by couple.

        Returns:
            A data frame whose columns keep their names. A column that the layout lacked is called `couple`, `cycle`,
            `entry`, `time` or `event`, with `study_` in front if that name is taken, and `attrs["columns"]` lists them
            as a constructor takes them. By couple, a study with cycles not at risk also has `cycles_at_risk`. A daily
            variable has a column for each day, such as `sex[-2]`.

        Example:
            >>> study.to_frame()[["smoker", "cycles", "pregnant", "count"]].head(2)
               smoker  cycles  pregnant  count
            0       0       1         1    198
            1       0       2         1    107
        """
        frames = [as_analysed(study._selector, study._base, by) for study in self._each]
        return frames[0] if self._stack is None else stacks.restacked(self._stack, frames)

    def __repr__(self) -> str:
        if self._imputations:
            first = repr(self._imputations[0]).removeprefix("<Study: ")
            return f"<Study of {len(self._imputations)} imputations, the first with {first}"
        base = self._base
        couples, events = totals(base)
        named = [
            f"{role}={base.roles[role]!r}" for role in ("weights", "cluster", "survey_strata") if role in base.roles
        ]
        left = [
            f"{counted(base.couples.counts[base.couples.reason == k].sum(), 'exit')} ({name})"
            for k, name in base.numbered_reasons
        ]
        facts = ", ".join([base.sampling.design, base.layout.name, *named, *left])
        attempts = [counted(total_attempts(base), "attempt")] if base.repeated else []
        sizes = ", ".join([counted(couples, "couple"), *attempts, counted(events, event_noun(base))])
        lines = [f"<Study: {sizes}; {facts}", *information_among(base.notes)]
        for note in cautions_among(base.notes):  # The short form is enough, since the warning gave the remedy.
            lines += textwrap.wrap(f"Caution: {note.for_paper()}", _WIDTH, subsequent_indent="  ")
        return "\n  ".join(lines) + ">"

    if not TYPE_CHECKING:  # Hidden from mypy, which would otherwise accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if name in Study.__annotations__ and self._stack is not None:
                raise stacks.refusal(self._stack)
            raise AttributeError(f"'Study' object has no attribute {name!r}", name=name, obj=self)

    @property
    def _each(self) -> tuple[Study, ...]:
        """The imputations of a stack, or else the study itself."""
        return self._imputations or (self,)

    def _mean(self, total: Callable[[Cohort], float]) -> float:
        return plain_number(sum(total(study._base) for study in self._each) / len(self._each))

    @classmethod
    def _read(
        cls, df: Any, options: Options, columns: Mapping[str, Any], read: Callable[[Sheet], Selector | TableSelector]
    ) -> Study:
        """Make a study, or a stack of them if there are imputations.

        `columns` maps the layout's own arguments to the columns that they name. `read` reads one copy of the data.
        """
        columns = {role: name for role, name in columns.items() if name is not None and name is not True}
        outcomes = [name for role, name in columns.items() if role in _OUTCOMES]
        frame = _frame(df, options, columns)
        with recorded() as of_columns:
            sheet = with_subset(Sheet(frame), options.subset, [*outcomes, options.competing])
            if (event := columns.get("event", columns.get("events"))) is not None:
                mistakes.check_event(sheet, sheet.find(event))

        def study_of(rows: Sheet, notes: Sequence[Note] = ()) -> Study:
            with recorded() as of_rows:
                selector = read(rows)
            return cls._of(selector, (*notes, *of_columns, *of_rows))

        if options.imputation is None:
            stacks.refuse_unnamed_stack(sheet, options, [] if "couple" in columns else list(columns.values()))
            return study_of(sheet)
        stack = stacks.unstack(sheet, options.imputation, [columns["couple"]] if "couple" in columns else outcomes)
        studies = stacks.for_each(stack, lambda rows: study_of(rows, stack.notes), stack.sheets)
        if unequal := stacks.unequal_sizes(stack, [study._size for study in studies]):
            warn(unequal)
            for study in studies:
                study._keep(unequal)
        return cls._stacked(stack, studies)

    @classmethod
    def _stacked(cls, stack: stacks.Stack, studies: Sequence[Study]) -> Study:
        """The stack of these studies, one for each of its imputations."""
        whole, siblings = object.__new__(cls), Siblings(stack, tuple(studies))
        whole._stack, whole._imputations = stack, tuple(studies)
        for study in studies:
            study._siblings = siblings
        return whole

    @classmethod
    def _of(cls, selector: Selector | TableSelector, notes: tuple[Note, ...] = ()) -> Study:
        study = object.__new__(cls)
        study._selector, study._cohorts, study._notes, study._warned = selector, {}, notes, set()
        study._columns, study._size = tuple(selector.sheet.names), selector.size
        study._base = study._select(())
        return study

    def _keep(self, note: Note) -> None:
        """Add a note to a study that is being made."""
        self._notes += (note,)
        self._cohorts[()] = self._base = _noting(self._base, [note])

    def _cells(self, name: Any, rows: Any) -> Any:
        """A column's values at these places in the user's frame, as they were written."""
        return self._selector.sheet.column(name).shown(rows)

    def _select(
        self,
        variables: Sequence[str],
        reading: Reading | None = None,
        leaving: Sequence[str] = (),
        quantities: Sequence[str] = (),
        identifiers: Sequence[str] = (),
    ) -> Cohort:
        """The cohort that is complete in these variables, with their values under the names that were asked for.

        The cohort keeps the cautions about these variables, and the user is warned of each only once. `quantities` are
        the variables that a formula takes as numbers, which are checked for labelled codes such as 99. The other
        arguments are those of `Selector.select`.
        """
        names = tuple(dict.fromkeys(variables))
        key: tuple[Any, ...] = names if reading is None else (*names, reading)
        key += (frozenset(leaving),) if leaving else ()
        key += (("identifiers", frozenset(identifiers)),) if identifiers else ()
        sheet = self._selector.sheet.rows
        quantities = [name for name in names if name in quantities] if sheet.frame.attrs.get("value_labels") else []
        key += (tuple(quantities),) if quantities else ()
        cohort = self._cohorts.get(key)
        if cohort is None:
            with held_back() as cautions:
                cohort = _noting(self._selector.select(names, reading, leaving, identifiers), self._notes)
                for name in quantities:
                    mistakes.check_quantity(cohort, name, sheet)
                if cohort.roles.keys() & {"cluster", "survey_strata"}:
                    Units(cohort)  # which warns of a stratum with one unit
            cohort = _noting(cohort, cautions)
            for note in cautions:
                if note not in self._warned:
                    warn(note)
                    self._warned.add(note)
        return remember(self._cohorts, key, cohort, _COHORTS_KEPT)


def column_labels(study: Study | None, names: Iterable[str]) -> dict[str, str]:
    """The descriptions of these columns, such as Stata's variable labels, under the names as they were asked for."""
    stated = None if study is None else study._selector.sheet.rows.frame.attrs.get("column_labels")
    if not isinstance(stated, Mapping):
        return {}
    by_folded = {fold(name): label for name, label in stated.items()}
    found = {name: stated.get(name, by_folded.get(fold(name))) for name in names}
    return {name: str(label) for name, label in found.items() if label}
