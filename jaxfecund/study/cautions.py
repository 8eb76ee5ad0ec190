"""Cautions about times that are valid but probably not what they seem."""

from __future__ import annotations

from math import log
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfecund.notes import Note, caution, warn
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cells import Column

if TYPE_CHECKING:
    from jaxfecund.study.cohort import Cohort

_CODES = (99, 999, 9999)
_HEAPS = np.array([6, 12, 24, 36, 48, 60])
_ENOUGH = 30  # conceptions, among which gaps between groups are no accident
_EXCESS = 1.5  # a heap holds at least this many times its neighbours' share
_EVIDENCE = 10.0  # by Chernoff's bound, chance alone gives this less often than exp(-10)


def warn_of_codes(time: np.ndarray, column: Column) -> None:
    """Warn of a 99, 999 or 9999 at more than twice any ordinary time."""
    if not (time >= _CODES[0]).any():
        return
    # Questionnaires keep 97 and 98 for other kinds of non-response.
    special = np.isin(time, [code - less for code in _CODES for less in range(3)])
    longest = time[~special & (time > 0)].max(initial=0)
    suspect = np.isin(time, _CODES) & (time > 2 * longest)
    if longest and suspect.any():
        note = caution(
            "coded_time",
            "column {column!r} is {codes} in {rows}, and at most {longest:g} elsewhere. It is taken as a time. If it "
            "is a code for an unknown time, leave those cells empty and give {remedy}.",
            paper="A time of {codes} in {rows} was taken as recorded, though it may be a code for an unknown time.",
            column=column.name,
            codes=" or ".join(f"{code:g}" for code in np.unique(time[suspect])),
            rows=column.privately(suspect),
            longest=float(longest),
            remedy=keyword("missing", "drop"),
        )
        warn(note)


def warn_of_gaps(cohort: Cohort) -> None:
    """Warn when a cycle is skipped before every group, as when "4 to 6" is given the lower end 4 and not 3."""
    seen = cohort.couples.event
    if cohort.couples.exact is None or cohort.couples.counts @ seen < _ENOUGH:
        return
    ends = np.unique(cohort.couples.time[seen])
    starts = np.unique(cohort.couples.lower[seen & ~cohort.couples.exact])
    starts = starts[starts >= ends[0]]
    if len(starts) and np.isin(starts - 1, ends).all() and not np.isin(starts, ends).any():
        first, last = starts[0], cohort.couples.time[seen & (cohort.couples.lower == starts[0])].min()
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
    if cohort.couples.exact is None:
        return
    usable = (
        cohort.couples.exact
        & (cohort.couples.time <= _HEAPS[-1] + 3)
        & (cohort.couples.time == np.floor(cohort.couples.time))
    )
    time, entry, counts = (
        cohort.couples.time[usable].astype(np.intp),
        cohort.couples.entry[usable],
        cohort.couples.counts[usable],
    )
    late = entry.any()
    everyone = np.bincount(time, counts, _HEAPS[-1] + 4)
    # A current duration is the completed months plus one. Other times may be, but there 25 is a round number itself.
    for heaps in (_HEAPS, _HEAPS + 1 if cohort.sampling.design == "current_duration" else _HEAPS[1:2] + 1):
        on, beside = np.zeros((2, len(heaps)))
        for i, heap in enumerate(heaps):
            # Late entry and the end of follow-up make steps, not heaps. So count only those who entered before the
            # neighbouring cycles, and compare with the higher side.
            tally = np.bincount(time, counts * (entry <= heap - 3), len(everyone)) if late else everyone
            on[i], beside[i] = tally[heap], max(tally[heap - 2 : heap].sum(), tally[heap + 1 : heap + 3].sum())
        if any(_heaped(on[first:].sum(), beside[first:].sum()) for first in range(3)):
            clear = (on > _EXCESS * beside / 2) & (on > 0)
            warn(_heaps_caution(cohort.roles["time"], heaps[clear].tolist(), on[clear].sum(), beside[clear].sum() / 2))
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
    """Whether one time holds clearly more than a third of what it and two neighbours hold."""
    if on <= _EXCESS * beside / 2:
        return False
    total = on + beside
    return on * log(3 * on / total) + (beside * log(1.5 * beside / total) if beside else 0) > _EVIDENCE
