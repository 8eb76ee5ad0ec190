"""Why follow-up ended without a conception: the column that `competing=` names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Level, answer, folded, listed, number_of, plain, positions
from jaxfecund.errors import DataError, suggestion
from jaxfecund.notes import caution, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import attempt_keys
from jaxfecund.study.cells import DataColumn, Groups, identify, if_any
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.columns import Sheet
from jaxfecund.study.meanings import warn_of_spellings, yes_or_no
from jaxfecund.study.mistakes import vouched
from jaxfecund.study.options import Options

MAX_REASONS = 20
UNNAMED = "other"  # the reason in a column that only says yes or no
_NO_REASON = ("none", "censored", "n/a")


def with_exits(
    cohort: Cohort, sheet: Sheet, options: Options, records: np.ndarray | None, later: np.ndarray | None = None
) -> Cohort:
    """The cohort with each couple's reason for leaving. `records` gives the sheet's record for each of its rows.

    A subset may end a couple's follow-up before its last record. `later` gives the couple for each record beyond that
    end, and -1 for the others. A couple whose reason stands on such a record left after the end, and so is censored.
    """
    if options.competing is None:
        return cohort
    if options.design != "prospective":
        raise DataError(
            f"{keyword('competing')} needs couples who are followed until they conceive or leave, and "
            f"{keyword('design', options.design)} samples none who have left. Leave competing out."
        )
    by_row = _as_reasons(sheet.rows.column(options.competing), options.censored)
    column = sheet.by_record(by_row)
    by_record = np.where(column.present(np.ones(len(column.data), bool)), column.data + 1, 0)  # 0 for no reason
    reason = _last(cohort, by_record if records is None else by_record[records], column.name)
    if later is not None:
        reason[later[(later >= 0) & (by_record > 0)]] = 0
    if (both := cohort.couples.event & (reason > 0)).any():
        raise DataError(
            f"column {column.name!r} gives a reason for leaving in {offenders(cohort, both)} with a conception, such "
            f"as {column.levels[reason[both][0] - 1]!r}. It says why follow-up ended without one, so leave it empty "
            "or 0 there: a conception comes first, even in the cycle in which a couple leaves. If the value is no "
            f"reason for leaving, list it in {keyword('censored')}."
        )
    used = np.unique(np.append(0, reason))
    names = tuple(column.levels[used[1:] - 1])
    _refuse_too_many(column.name, names)
    warn_of_spellings(column.name, names)
    if options.censored is None:
        # One couple with neither a conception nor a reason shows that the table has plain censoring, and spares the
        # full check. That does not hold if a subset or a missing event may have cut the couple's follow-up short.
        seen = options.subset is None and (~cohort.couples.event & (reason == 0)).any()
        if not seen or sheet.column(cohort.roles["event"]).missing is not None:
            _require_plain_censoring(by_row, sheet.rows, cohort.roles)
        _warn_of_doubtful(column.name, names)
    roles = {**cohort.roles, "competing": column.name}
    return replace(cohort, reasons=names, roles=roles).with_couples(reason=np.searchsorted(used, reason))


def without_exits(cohort: Cohort) -> Cohort:
    """The cohort with those who left taken as censored, for a model of conception alone."""
    if cohort.couples.reason is None:
        return cohort
    left = cohort.couples.counts @ (cohort.couples.reason > 0)
    note = information(
        "exits_censored",
        "Taken as censored: {couples:count:couple} who left ({reasons}). Predictions are the chances if nobody left.",
        paper="Follow-up was censored on leaving the study for {couples:count:couple} ({reasons}), so the estimated "
        "chances are those that would hold if nobody left.",
        couples=float(left),
        reasons=", ".join(cohort.reasons),
    )
    return replace(cohort, reasons=(), notes=(*cohort.notes, note) if left else cohort.notes).with_couples(reason=None)


def staying(imagined: Cohort) -> Cohort:
    """Imagined couples who neither conceive nor leave."""
    return imagined.with_couples(reason=np.zeros(len(imagined), np.intp))


def ending(imagined: Cohort, reason: int, reasons: tuple[str, ...]) -> Cohort:
    """Imagined couples who stay until their last cycle, and then conceive (0) or leave for this reason."""
    event = np.full(len(imagined), reason == 0)
    return replace(imagined, reasons=reasons).with_couples(
        lower=imagined.couples.time - event, event=event, reason=np.full(len(event), reason)
    )


def _as_reasons(column: DataColumn, censored: Any) -> DataColumn:
    """The column as a category of the reasons' names, in which a cell that gives no reason is missing."""
    if column.kind in ("date", "duration"):
        raise DataError(
            f"column {column.name!r} holds {column.kind}s. {keyword('competing')} gives the reason for leaving."
        )
    given = column.present(np.ones(len(column.data), bool))
    codes, distinct = pd.factorize(column.data[given], sort=True)
    values = plain(distinct if column.levels is None else column.levels[distinct])
    if column.levels is None and not all(float(value).is_integer() for value in values):
        raise DataError(
            f"column {column.name!r} is not a whole number in {column.where(given & (column.data % 1 != 0))}. "
            f"{keyword('competing')} gives the reason for leaving, as a word or a code, and is empty or 0 where there "
            "is none."
        )
    names = _names(values, column)
    for place in _censored_places(censored, values, column):
        names[place] = ""
    levels = list(dict.fromkeys(filter(None, sorted(names) if column.kind == "text" else names)))
    data = np.full(len(given), -1)
    data[given] = np.array([levels.index(name) if name else -1 for name in names], np.intp)[codes]
    named = np.array(levels or [""], object)
    return replace(column, kind="category", data=np.maximum(data, 0), missing=if_any(data < 0), levels=named)


def _names(values: list[Level], column: DataColumn) -> list[str]:
    """For each distinct value, the name of its reason, or "" for plain censoring."""
    if len(values) > 50 * MAX_REASONS:
        _refuse_too_many(column.name, tuple(map(str, values)))
    words = [column.labels.get(value, value) for value in values]
    initials = {folded(str(word)) for word in words}
    if initials in ({"y", "n"}, {"t", "f"}):
        words = [folded(str(word)) in "yt" for word in words]
    said = [answer(word) if answer(word) is not None else number_of(word) for word in words]
    # A code of 0 means no reason, whatever its label says.
    stayed = [it == 0 for it in (values if 0 in values else said)]
    if all(it == 1 or stays for it, stays in zip(said, stayed, strict=True)):
        return ["" if stays else UNNAMED for stays in stayed]
    texts = [word.strip() if isinstance(word, str) else f"{word:.15g}" for word in words]
    return ["" if stays else text for text, stays in zip(texts, stayed, strict=True)]


def _censored_places(censored: Any, values: list[Level], column: DataColumn) -> list[int]:
    """The indices, among the column's distinct `values`, of those that `censored=` lists by code or by label."""
    if isinstance(censored, str) or not isinstance(censored, Iterable):
        censored = [censored]
    known = list(dict.fromkeys([*values, *column.labels]))
    words = [str(column.labels.get(value, value)) for value in known]
    places = []
    for given in censored:
        if pd.isna(given) or given == "":
            continue
        found = [place for place, word in enumerate(words) if folded(word) == folded(str(given))]
        found = found or [place for place in positions([given], known) if place >= 0]
        if not found and number_of(given) != 0:
            raise DataError(
                f"{keyword('censored')} lists {given!r}, which column {column.name!r} does not have. "
                f"{suggestion(given, words)}"
            )
        places += found
    return [place for place in places if place < len(values)]


def _require_plain_censoring(reasons: DataColumn, rows: Sheet, roles: Mapping[str, Any]) -> None:
    """Refuse several reasons that leave nobody plainly censored, since one of them probably means "still trying".

    The whole table is judged, because a subset or `censor_at` could hide the sign, or produce it by chance.
    """
    if "event" not in roles or len(reasons.levels) < 2 or set(reasons.levels) <= set(vouched(rows.frame, "competing")):
        return
    event = rows.column(roles["event"])
    answers = yes_or_no(event)
    failed = event.present(answers == 0)
    ended = reasons.present(np.ones(len(rows), bool)) | event.present(answers == 1)
    if "couple" in roles:
        groups = identify(rows.column(roles["couple"]))
        if "attempt" in roles:
            groups = Groups(attempt_keys(groups, rows.column(roles["attempt"])))
        ended = (np.bincount(groups.codes, ended) > 0)[groups.codes]
    if not (failed & ~ended).any():
        raise DataError(
            f"column {reasons.name!r} gives every couple who did not conceive a reason for leaving "
            f"({listed(list(reasons.levels))}), so nobody was still trying when last seen. List the values that are "
            f"plain censoring, such as the end of the study, in {keyword('censored')}. If all those couples did leave, "
            f"give {keyword('censored', '')}."
        )


def _refuse_too_many(column: str, names: tuple[str, ...]) -> None:
    if len(names) > MAX_REASONS:
        raise DataError(
            f"column {column!r} has {len(names):,} reasons for leaving ({listed(names[:4])}, ...), and the limit is "
            f"{MAX_REASONS}. Put them in a few groups."
        )


def _warn_of_doubtful(column: str, names: tuple[str, ...]) -> None:
    """Warn of a reason that is called "censored" or "none"."""
    if doubtful := [name for name in names if folded(name) in _NO_REASON]:
        note = caution(
            "doubtful_reason",
            "column {column!r} has the text {text!r}, which is taken as a reason for leaving. If those couples were "
            "still trying when they were last seen, give {remedy}.",
            paper="The entry {text!r} was taken as a reason for leaving, though it may mean that there was none.",
            column=column,
            text=doubtful[0],
            remedy=keyword("censored", doubtful[0]),
        )
        warn(note)


def _last(cohort: Cohort, by_row: np.ndarray, name: str) -> np.ndarray:
    """By couple, its reason for leaving. It must be given either on the couple's last row alone, or on all its rows."""
    first, last = cohort.offsets[:-1], cohort.offsets[1:] - 1
    reason = by_row[last]
    alone = np.add.reduceat((by_row > 0).astype(np.intp), first) == (reason > 0)
    throughout = np.logical_and.reduceat(by_row == reason[cohort.owner], first)
    if (early := ~(alone | throughout)).any():
        raise DataError(
            f"there are cycles after a reason for leaving in {offenders(cohort, early)}. Column {name!r} says why "
            "follow-up ended, so give it on a couple's last row, or the same on all its rows. Remove the later rows "
            f"or, if the couple only paused, mark the pause with {keyword('at_risk')} instead. A value that is no "
            f"reason for leaving goes in {keyword('censored')}."
        )
    return reason
