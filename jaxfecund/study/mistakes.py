"""Detecting likely mistakes: columns that are valid as they stand, but were probably meant otherwise.

If taking the column as it stands would give a wrong result, it is refused, and the error tells a user who did mean it
how to go on. If the result would be right, or would make the mistake obvious, the user gets a caution.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from math import log
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Meaning, denies, is_reversed
from jaxfecund.errors import DataError, counted
from jaxfecund.notes import Note, Private, caution, warn
from jaxfecund.precision import as_typed
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import (
    TAIL,
    check_labelled_codes,
)
from jaxfecund.study.options import Options

_CENSORED = re.compile(r"(^|[\W_])(cnsr|cens|cens(or|ur)\w*|zensiert|rightcensored)\d*($|[\W_])", re.IGNORECASE)
_NEGATED = re.compile(r"(^|[\W_])(not?|non|un)[\W_]*c", re.IGNORECASE)
_CONCEIVED = re.compile(r"\s*(preg|conce[ip]|event)", re.IGNORECASE)

_TIME_CODES = (99, 999, 9999)  # the usual codes for an unknown time
_HEAPS = np.array([6, 12, 24, 36, 48, 60])
_ENOUGH = 30  # With this many conceptions, a cycle that is skipped before every group is no accident.
_EXCESS = 1.5  # A heap holds at least this many times the mean count of its neighbours.
_EVIDENCE = 10.0  # By Chernoff's bound, chance alone gives such a heap with a probability below exp(-10).


def vouch_for(frame: pd.DataFrame, **values: Any) -> None:
    """Mark values in a frame that the package made as intended, so that the checks in this module accept them.

    By role, `values` gives the name of the "event" column, the "competing" reasons, and the couples' "time". Particular
    values are recorded, and not a blanket permission, because pandas keeps `attrs` through the user's later edits.
    """
    values["time"] = [code for code in _TIME_CODES if code in values.get("time", ())]
    frame.attrs["vouched"] = {role: list(meant) for role, meant in values.items()}
    frame.attrs.pop("value_counts", None)  # they were counts of another table's rows


def vouched(frame: pd.DataFrame, role: str) -> Sequence[Any]:
    return frame.attrs.get("vouched", {}).get(role, ())


# A 0/1 column that is coded the wrong way round. Only its name or its labels can show this.


def check_event(sheet: Sheet, name: Any) -> None:
    """Refuse a censoring flag, which is 1 where an event is 0. Labels say more than the column's name does."""
    labels = _labels_of_0_and_1(sheet, name)
    one, zero = labels.get(1, ""), labels.get(0, "")
    if _says_censored(zero):
        return
    if _says_censored(one) or (_says_conceived(zero) and not _says_conceived(one)) or is_reversed(labels):
        raise DataError(
            f"column {name!r} is labelled {Meaning('number', labels=labels).coding}, but as the event its 1 would be "
            "taken for a conception. If the labels are right, give a new column that is 1 minus it. If 1 does mean "
            f"conceived, correct the labels, which are in attrs['value_labels'][{name!r}]."
        )
    if not _says_censored(str(name)) or _says_conceived(one) or name in vouched(sheet.frame, "event"):
        return
    if not _CONCEIVED.match(str(name)):
        raise DataError(
            f"column {name!r} has the name of a censoring flag, but as the event its 1 would be taken for a "
            "conception. If 1 means censored, as in CDISC's CNSR, give a new column that is 1 minus it, under a name "
            "such as 'pregnant'. If 1 does mean conceived, rename the column."
        )
    note = caution(  # A name such as pregnant_censored_12 is more often the event after censoring than a flag.
        "censoring_flag",
        "column {column!r} may be a censoring flag, but as the event its 1 is taken for a conception. If 1 means "
        "censored, give a column that is 1 minus it. If not, rename it.",
        paper="A value of 1 for {column:names} was taken as a conception, though its name mentions censoring.",
        column=name,
    )
    warn(note)


def _says_censored(text: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return bool(_CENSORED.search(words)) and not _NEGATED.search(words)


def _says_conceived(label: str) -> bool:
    """True for "Pregnant", and false for "pregnant: no"."""
    return bool(_CONCEIVED.match(label)) and not any(denies(word) for word in re.split(r"\W+", label))


def refuse_reversed(sheet: Sheet, name: Any, meaning_of_1: str) -> None:
    """Refuse a column whose labels say that 0 is yes and 1 is no, in a role that takes 1 as yes."""
    if is_reversed(labels := _labels_of_0_and_1(sheet, name)):
        raise DataError(
            f"column {name!r} is labelled {Meaning('number', labels=labels).coding}, but its 1 would be taken for "
            f"{meaning_of_1}. If the labels are right, give a new column that is 1 minus it. If not, correct them in "
            f"attrs['value_labels'][{name!r}]."
        )


def _labels_of_0_and_1(sheet: Sheet, name: Any) -> Mapping[Any, str]:
    """The column's value labels.

    One coded 1 and 2 gives none, since it is read by its labels and cannot be reversed.
    """
    labels = sheet.rows.value_labels(name)
    return {} if 2 in labels and 0 not in labels else labels


# A category that is spelt in two ways.


def check_quantity(cohort: Cohort, name: str, sheet: Sheet) -> None:
    """Check for labelled codes in a covariate that a formula takes as a number."""
    meaning = cohort.meanings.get(name)
    if meaning is None or meaning.kind != "number" or meaning.levels or not meaning.labels:
        return
    # A value that a couple keeps through many cycles counts once, so that the verdict is the same in every layout.
    values = cohort.rows.values[name]
    new = np.ones(values.shape, bool)
    new[1:] = values[1:] != values[:-1]
    new[cohort.offsets[:-1]] = True
    check_labelled_codes(sheet.column(name), as_typed(values[new]))


def check_coded_times(cohort: Cohort, options: Options, frame: pd.DataFrame) -> None:
    """Refuse a time of 99, 999 or 9999 that is more than twice any other, as a code for an unknown time."""
    time, counts = cohort.couples.time, cohort.couples.counts
    if not (time >= _TIME_CODES[0]).any():
        return
    # Questionnaires keep 97 and 98 for other kinds of non-response, so those are not ordinary times either.
    special = np.isin(time, [code - less for code in _TIME_CODES for less in range(3)])
    ordinary = ~special & (time > 0) & (counts > 0)
    longest = time[ordinary].max(initial=0)
    codes = [code for code in _TIME_CODES if code > 2 * longest and code not in vouched(frame, "time")]
    suspect = np.isin(time, codes) & (counts > 0)
    if not longest or not suspect.any():
        return
    found = np.unique(time[suspect])
    name, shown, rows = cohort.roles["time"], " or ".join(f"{code:g}" for code in found), offenders(cohort, suspect)
    # A truncated study either expects so long a time or leaves it out, and so is right in both cases.
    expected = options.truncate_at is not None or (options.censor_at or 0) >= found[-1]
    by_chance = counts[suspect].sum() <= 1 and _tail_reaches(found[0], time[ordinary], counts[ordinary])
    if not expected and not by_chance:
        raise DataError(
            f"column {name!r} is {shown} in {rows}, and at most {longest:g} elsewhere, so that looks like a code for "
            f"an unknown time. Make it missing, as {keyword('na', f'{name}={found[0]:g}')} does when a file is read, "
            f"and give {keyword('missing', 'drop')}. If it is a true time, say that follow-up was so long with "
            f"{keyword('censor_at', int(found[-1]))}."
        )
    note = caution(
        "coded_time",
        "column {column!r} is {codes} in {rows}, and at most {longest:g} elsewhere. It is taken as a time. If it "
        "is a code for an unknown time, leave those cells empty and give {remedy}.",
        paper="A time of {codes} in {rows} was taken as recorded, though it may be a code for an unknown time.",
        column=name,
        codes=shown,
        rows=Private(rows, counted(int(suspect.sum()), "row")),
        longest=float(longest),
        remedy=keyword("missing", "drop"),
    )
    warn(note)


def _tail_reaches(value: float, times: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the times have so heavy a tail that the longest would reach `value` in at least 1% of studies.

    In a Pareto tail, the log of the ratio of the two longest times is exponential, with the mean that Hill's estimator
    gives. Times of at most 12 cycles say nothing about a tail.
    """
    order = np.argsort(times)[-TAIL - 1 :]
    tail = np.repeat(times[order], np.ceil(np.minimum(counts[order], TAIL + 1)).astype(int))[-TAIL - 1 :]
    if len(tail) < 2 or tail[-1] <= 12:
        return False
    hill = np.log(tail[1:] / tail[0]).mean()
    return bool(log(value / tail[-1]) < hill * log(100))


# Times that were grouped or rounded.


def warn_of_skipped_cycles(cohort: Cohort) -> None:
    """Warn when a cycle is skipped before every group, as when "4 to 6" is given the lower end 4 and not 3."""
    couples = cohort.couples
    seen = couples.event
    if couples.exact is None or couples.counts @ seen < _ENOUGH:
        return
    ends = np.unique(couples.time[seen])
    starts = np.unique(couples.lower[seen & ~couples.exact])
    starts = starts[starts >= ends[0]]
    if len(starts) and np.isin(starts - 1, ends).all() and not np.isin(starts, ends).any():
        first, last = starts[0], couples.time[seen & (couples.lower == starts[0])].min()
        note = caution(
            "skipped_cycles",
            "the groups in column {column!r} skip a cycle each ({skipped}). time_lower is the last cycle before the "
            "group: cycles {first:g} to {last:g} have time_lower {before:g}. If the column holds each group's first "
            "cycle, subtract 1 from it.",
            paper="The grouped times leave out a cycle before each group ({skipped}), so their lower ends may be one "
            "cycle too late.",
            column=cohort.roles["time_lower"],
            skipped=", ".join(f"{start:g}" for start in starts[:8]),
            first=float(first),
            last=float(last),
            before=float(first - 1),
        )
        warn(note)


def warn_of_heaps(cohort: Cohort) -> None:
    """Warn when exact times pile up at half a year and whole years, as recalled times do."""
    couples = cohort.couples
    if couples.exact is None:
        return
    time = np.fmin(couples.time, _HEAPS[-1] + 3).astype(np.intp)
    entry, counts = couples.entry, couples.counts * (couples.exact & (time == couples.time))
    late = (entry > 0).any()
    everyone = np.bincount(time, counts, _HEAPS[-1] + 4).tolist()
    # A current duration is the completed months plus one, so its heaps are at 7, 13, 25 and so on. Other times may be
    # coded so too. For those only 13 is tested, since 25 is a round number in its own right.
    for heaps in (_HEAPS, _HEAPS + 1 if cohort.sampling.design == "current_duration" else _HEAPS[1:2] + 1):
        on, beside = [], []
        for heap in heaps.tolist():
            # Late entry and the end of follow-up make steps, not heaps. So count only those who entered before the
            # neighbouring cycles, and compare with the higher side.
            tally = np.bincount(time, counts * (entry <= heap - 3), len(everyone)).tolist() if late else everyone
            on.append(tally[heap])
            beside.append(max(sum(tally[heap - 2 : heap]), sum(tally[heap + 1 : heap + 3])))
        if any(_heaped(sum(on[first:]), sum(beside[first:])) for first in range(3)):
            found, expected = np.array(on), np.array(beside) / 2
            clear = (found > _EXCESS * expected) & (found > 0)
            warn(_heaps_caution(cohort.roles["time"], heaps[clear].tolist(), found[clear].sum(), expected[clear].sum()))
            return


def _heaps_caution(column: Any, heaps: list[int], couples: float, expected: float) -> Note:
    return caution(
        "heaps",
        "the times in column {column!r} heap at {heaps}: {couples:,.0f} couples, where the neighbouring times suggest "
        "about {expected:,.0f}. Rounded answers taken as exact can bias the estimates. Model the rounding, by putting "
        "{heaped} around the model. Or group the times so that each heap lies well inside a group: for {first} to "
        "{last}, say, give the time {last}, and {before} in a column named by {time_lower}.",
        paper="The reported times heap at {heaps} ({couples:,.0f} couples, where the neighbouring times suggest about "
        "{expected:,.0f}). They were taken as exact, which can bias the estimates.",
        column=column,
        heaps=", ".join(map(str, heaps)),
        couples=float(couples),
        expected=float(expected),
        heaped=call("jf.Heaped"),
        first=heaps[0] - 2,
        last=heaps[0] + 3,
        before=heaps[0] - 3,
        time_lower=keyword("time_lower"),
    )


def _heaped(on: float, beside: float) -> bool:
    """Whether the count `on` one time is clearly more than a third of the total with the two times `beside` it."""
    if on <= _EXCESS * beside / 2:
        return False
    total = on + beside
    return on * log(3 * on / total) + (beside * log(1.5 * beside / total) if beside else 0) > _EVIDENCE
