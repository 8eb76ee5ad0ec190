"""What was observed, and how the couples were sampled."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxfecund.errors import counted
from jaxfecund.io import fold
from jaxfecund.notes import Note, cautions_among, held_back, information_among, recorded, warn
from jaxfecund.study import slips, stacks
from jaxfecund.study.analysed import as_analysed
from jaxfecund.study.checks import outcome, plain_number, total_attempts, total_cycles, totals
from jaxfecund.study.cohort import BY_CYCLE, BY_INTERVAL, DIARY, Cohort
from jaxfecund.study.columns import Sheet, as_frame
from jaxfecund.study.layouts.couples import read_couples
from jaxfecund.study.layouts.cycles import Roles, read_cycles
from jaxfecund.study.layouts.diary import Diary, daily_names
from jaxfecund.study.layouts.table import Table
from jaxfecund.study.options import Options, may_be_condition, with_subset
from jaxfecund.study.reading import Reading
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
    """The studies of one stack. A model learns its knots, centres and levels from them all, and so only once."""

    stack: stacks.Stack
    studies: tuple[Study, ...]
    learnt: list[tuple[Any, Any]] = field(default_factory=list)  # the latest models, and their structures


class Study:
    """Observed times to pregnancy, made by the `from_` constructor that matches the table's layout.

    `df` is a pandas frame, anything that converts to one, or a path; later changes to it do not reach the study.
    Cycles count from 1, at the start of trying. Every constructor also takes:

    attempt
        Column: the order of a couple's attempts, where it has several. Cycles count from 1 in each. Not for a table.
    competing
        Column: why follow-up ended without a conception, on a couple's last row or on all. Empty, 0 or False is
        plain censoring. Not for a table.
    censored
        One or more further values of `competing` that are plain censoring, such as "still trying". It is needed only
        if there are several reasons and no couple is left plainly censored. Give "" if all those couples did leave.
    counts
        Column: how many identical couples the row stands for.
    weights
        Column: sampling or inverse-probability weights.
    cluster, survey_strata
        Columns: the units for robust covariances and the bootstrap, and the strata in which they are nested.
    subset
        The rows to analyse: a boolean column, or a condition such as "entry <= 2" that does not use the outcome.
        The others still count as survey units.
    imputation
        Column: the number of each of several imputations, stacked one below another. An incomplete copy is left
        out. `jf.fit` pools over the others, and an analysis that cannot pool refuses the study.
    design
        "prospective", "pregnancy_only" (couples sampled because they conceived) or "current_duration" (couples
        sampled while trying).
    truncate_at
        In the last two designs, the longest time that could be in the sample. Longer ones are left out.
    stopping
        For current durations, the chance that an attempt is given up, or turns to treatment, after a failed cycle.
        One number, or one for each cycle, of which the last holds from then on. The data cannot estimate it.
    enter_at
        Follow-up begins after this many cycles, as if every couple had entered then at the earliest. Those who
        conceived or were last seen by then are left out. Not for current durations.
    censor_at
        Later times are taken as censored here.
    missing
        "raise", or "drop" to end a couple's follow-up before its first incomplete cycle. Only the columns that an
        analysis uses matter.
    """

    _selector: Selector | Table
    _cohorts: dict[tuple[Any, ...], Cohort]
    _base: Cohort
    _columns: tuple[Any, ...]
    _size: int  # couples in the user's frame, or a table's rows, before any is left out
    _notes: tuple[Note, ...]  # those that every cohort has besides its selector's
    _warned: set[Note]  # the cautions about selections that the user has been given

    # A stack of imputations has none of the above, so nothing can read it as one study.
    _stack: stacks.Stack | None = None
    _imputations: tuple[Study, ...] = ()
    _siblings: Siblings | None = None  # in each of those, what they all share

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
        """One row a couple or, with `couple` to identify it and `attempt` to order them, one row an attempt.

        `time` is the cycle of conception, or the last one seen without it, as `event` says; `event=True` says that
        every couple conceived. `entry` is the number of cycles completed before enrolment. Where `time_lower` is
        given, the conception lies in (`time_lower`, `time`]. In a current-duration study `time` is the cycle now in
        progress (completed months + 1), and `event` is 0 for "longer than this". See `Study` for the rest.

        >>> Study.from_couples({"cycles": [1, 3, 12], "pregnant": [1, 1, 0]}, time="cycles", event="pregnant")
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
        """One row for each of a couple's cycles, in any order. Covariates may vary.

        A couple whose first row is cycle 4 entered after three cycles. `at_risk` is 0 in a cycle with no exposure,
        which needs no covariates. `gaps` says what a cycle with no row means: "raise", "censor" or "not_at_risk".
        See `Study` for the rest.
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        names = Roles(couple, None, cycle, event, at_risk, gaps)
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
        """One row for a couple's cycles (`start`, `stop`], over which its covariates are constant.

        As in R's counting-process form, a row with `event` ends with the cycle of conception, `stop`. If only the
        interval of conception is known, use `from_couples` with `time_lower`. `at_risk` and `gaps` are as in
        `from_cycles`. See `Study` for the rest.
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        names = Roles(couple, start, stop, event, at_risk, gaps)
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
        """One row for a cycle's numbers of couples at risk and of conceptions, which may be fractional.

        `arm` names the column that tells sequences of cycles apart; an arm's earlier rows are its couples' history.
        A table is prospective and has no couples to count, weight or cluster, so of the arguments described in
        `Study` it takes only `subset`, `enter_at`, `censor_at`, `missing` and `imputation`.
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, imputation=imputation)
        columns = {"cycle": cycle, "at_risk": at_risk, "events": events, "arm": arm}
        return cls._read(df, options, columns, lambda rows: Table(rows, options, cycle, at_risk, events, arm))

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
        """One row for each of a couple's days, in any order.

        `day` counts from ovulation, or `ovulation` names the column to subtract from it; the two may be dates.
        `daily` lists the columns that vary by day, which are kept for the days of `window`, both ends included.
        As a mapping, such as {"sex": (-5, 0), "alcohol": (-14, 0)}, it gives each a window of its own.
        An absent day or an unknown ovulation makes them missing, never 0; `DaySpecific(unlogged=)` takes such days.
        Other columns have one value a cycle, on any or all of its days, and `event` is 1 on any or all days of the
        cycle of conception. `at_risk` and `gaps` are as in `from_cycles`. See `Study` for the rest.
        """
        sampling = counts, weights, cluster, survey_strata, subset, design, truncate_at, stopping, censor_at, missing
        options = Options(*sampling, enter_at, competing, censored, imputation, attempt)
        names = Roles(couple, None, cycle, event, at_risk, gaps)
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
        """The couples in the study, before any is dropped for a missing covariate. An int where it is whole."""
        return self._mean(lambda cohort: totals(cohort)[0])

    @property
    def n_attempts(self) -> float:
        """Their attempts, which is one each without `attempt=`."""
        return self._mean(total_attempts)

    @property
    def n_events(self) -> float:
        """Their conceptions or, in a current-duration study, their uncensored durations."""
        return self._mean(lambda cohort: totals(cohort)[1])

    @property
    def n_cycles(self) -> float:
        """Their cycles at risk after entry. A conception in a group of cycles counts to the group's end."""
        return self._mean(total_cycles)

    def to_frame(self, by: str = "couple") -> pd.DataFrame:
        """The data as they are analysed, after `subset`, `censor_at` and the like, with a row a "couple" or "cycle".

        Columns keep their names. One that the layout lacked is called `couple`, `cycle`, `entry`, `time` or `event`,
        and `attrs["columns"]` has them all as a constructor takes them. By couple, covariates are those of the first
        cycle at risk. A counted row stays one row, each attempt has its own, and imputations stay stacked.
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
        sizes = ", ".join([counted(couples, "couple"), *attempts, counted(events, outcome(base))])
        lines = [f"<Study: {sizes}; {facts}", *information_among(base.notes)]
        for note in cautions_among(base.notes):  # in brief, since the warning gave the remedy
            lines += textwrap.wrap(f"Caution: {note.for_paper()}", _WIDTH, subsequent_indent="  ")
        return "\n  ".join(lines) + ">"

    if not TYPE_CHECKING:  # which would take any name for an attribute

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
        cls, df: Any, options: Options, columns: Mapping[str, Any], read: Callable[[Sheet], Selector | Table]
    ) -> Study:
        """`columns` has the layout's own arguments and the columns that they name. `read` reads one copy's rows."""
        columns = {role: name for role, name in columns.items() if name is not None and name is not True}
        outcomes = [name for role, name in columns.items() if role in _OUTCOMES]
        frame = _frame(df, options, columns)
        with recorded() as of_columns:
            sheet = with_subset(Sheet(frame), options.subset, [*outcomes, options.competing])
            if (event := columns.get("event", columns.get("events"))) is not None:
                slips.check_event(sheet, sheet.find(event))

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
    def _of(cls, selector: Selector | Table, notes: tuple[Note, ...] = ()) -> Study:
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
        """The observations that are complete in these variables, with their values under the names as asked.

        The cohort keeps the cautions about these variables, and the user is warned of each only once.
        `quantities` are the variables that a formula takes as numbers, in which a labelled code would be wrong.
        `identifiers` are those that only name groups.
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
                    slips.check_quantity(cohort, name, sheet)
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
