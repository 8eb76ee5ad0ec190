"""Imputations stacked in one table, as mice, Stata, SAS and SPSS write them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxfecund.codebook import Level, number_of, plain
from jaxfecund.errors import DataError, ModelError, counted
from jaxfecund.notes import Note, caution, held_back, information, merged, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import Column
from jaxfecund.study.columns import Sheet
from jaxfecund.study.slips import imputation_columns

if TYPE_CHECKING:
    from jaxfecund.study.study import Study

Result = TypeVar("Result")

_STATA_ROW, _STATA_INCOMPLETE = "_mi_id", "_mi_miss"
# In roots of its size. Were every couple's stratum drawn at random, the size would have an SD of up to one root, and
# the imputation model's own uncertainty adds to that.
_STRATUM_SPREAD = 1.5


@dataclass(frozen=True, eq=False)
class Stack:
    """The completed copies of a table, in the order of their numbers."""

    column: Any
    numbers: tuple[Level, ...]
    sheets: tuple[Sheet, ...]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Siblings:
    """The studies of one stack. A model learns its knots, centres and levels from them all, and so only once."""

    stack: Stack
    studies: tuple[Study, ...]
    learnt: list[tuple[Any, Any]] = field(default_factory=list)  # the latest models, and their structures


def unstack(sheet: Sheet, name: Any) -> Stack:
    column = sheet.column(name)
    copies = _copies(column)
    notes: tuple[Note, ...] = ()
    zero = next((number for number in copies if number_of(number) == 0), None)
    if zero is not None and len(copies) > 1:
        if _is_original(sheet, column, copies, zero):
            copies, note = _without_original(sheet, column, copies, zero)
        else:
            sentence = "Copy 0 in {column!r} is as complete as the others, so it is taken as an imputation."
            note = information("copy_0_kept", sentence, column=column.name)
        notes = (note,)
    if len(copies) < 2:
        raise DataError(
            f"column {column.name!r} numbers {counted(len(copies), 'imputation')}, and Rubin's rules need at least "
            "two. Give all the completed copies, one below another; or, to analyse one, leave out "
            f"{keyword('imputation')}."
        )
    sheets = tuple(_sheet_of(sheet, column, rows) for rows in copies.values())
    return Stack(column.name, tuple(copies), sheets, notes)


def _copies(column: Column) -> dict[Level, np.ndarray]:
    """By number, the rows."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore belong to no "
            "imputation. Number every row, with 0 for the data before imputing, or remove those rows."
        )
    codes, distinct = pd.factorize(column.shown(slice(None)))
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    pairs = zip(plain(distinct), rows, strict=False)
    return dict(sorted(pairs, key=lambda pair: (number_of(pair[0]) or 0, str(pair[0]))))


def _is_original(sheet: Sheet, column: Column, copies: dict[Level, np.ndarray], zero: Level) -> bool:
    """Whether copy 0 is the data before imputing, and not the first of imputations that count from 0."""
    original, others = copies[zero], [rows for number, rows in copies.items() if number != zero]
    if any(imputation_columns([column.name]).values()) or all(len(rows) != len(original) for rows in others):
        return True
    for name in sheet.names:
        with suppress(DataError):  # a column that cannot be read is nobody's covariate
            missing = sheet.column(name).missing
            if missing is not None and missing[original].sum() > max(missing[rows].sum() for rows in others):
                return True
    return False


def _without_original(
    sheet: Sheet, column: Column, copies: dict[Level, np.ndarray], zero: Level
) -> tuple[dict[Level, np.ndarray], Note]:
    original = copies[zero]
    copies = {number: rows for number, rows in copies.items() if number != zero}
    sentence = "Copy 0 in {column!r}, the data before imputing, is left out ({rows:count:row})."
    note = information("copy_0_left_out", sentence, column=column.name, rows=len(original))
    if _STATA_ROW in sheet.names and _STATA_INCOMPLETE in sheet.names:
        return _from_stata(sheet, copies, original, note)
    sizes = {len(rows) for rows in copies.values()}
    if len(sizes) == 1 and max(sizes) < len(original):
        raise DataError(
            f"column {column.name!r} is 0 in {len(original):,} rows, but each imputation has only {max(sizes):,}. If "
            f"they hold just the incomplete rows, as in Stata's mlong style, keep the columns {_STATA_ROW} and "
            f"{_STATA_INCOMPLETE}, or run 'mi convert flong'. If they are whole, remove copy 0."
        )
    return copies, note


def _from_stata(
    sheet: Sheet, copies: dict[Level, np.ndarray], original: np.ndarray, note: Note
) -> tuple[dict[Level, np.ndarray], Note]:
    """In the style mlong, a row that needed no imputing stands only in copy 0. `note` serves if there is none."""
    identifiers = sheet.column(_STATA_ROW).data
    repeated = np.isin(identifiers[original], identifiers[np.concatenate(list(copies.values()))])
    common = original[~repeated & (sheet.column(_STATA_INCOMPLETE).data[original] == 0)]
    if not len(common):
        return copies, note
    whole = {number: np.concatenate([rows, common]) for number, rows in copies.items()}
    whole = {number: rows[np.argsort(identifiers[rows], kind="stable")] for number, rows in whole.items()}
    return whole, information(
        "copy_0_joined",
        "Copy 0 in {column!r}, the data before imputing, is left out, but its {rows:count:complete row} join each "
        "imputation (Stata's mlong).",
        column=note.facts["column"],
        rows=len(common),
    )


def _sheet_of(sheet: Sheet, column: Column, rows: np.ndarray) -> Sheet:
    """These rows, all under the number of the imputation, which is not the 0 of any that were borrowed."""
    frame, place = sheet.frame.take(rows), sheet.names.index(column.name)
    codes, cells = pd.factorize(column.shown(rows))
    own = rows[np.argmax(codes == np.argmax([number_of(cell) != 0 for cell in plain(cells)]))]
    frame.isetitem(place, sheet.frame.iloc[:, place].array.take(np.full(len(rows), own)))
    return Sheet(frame)


def said_once(work: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """Work on each imputation's item. What several of them warn of is said once."""
    results, heard = [], []
    for item in items:
        with held_back() as cautions:
            results.append(work(item))
        heard.append(cautions)
    for note in merged(heard):
        warn(note)
    return results


def for_each(stack: Stack | None, work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """As `said_once`, and an error says which imputation it is about. With no stack, just the work."""
    if stack is None:
        return [work(item) for item in items]

    def named(k: int) -> Result:
        try:
            return work(items[k])
        except (DataError, ModelError) as error:
            if not hasattr(error, "imputation"):  # The work may itself go through the imputations, and know better.
                vars(error)["imputation"] = stack.numbers[k]
                error.args = (f"In imputation {stack.numbers[k]}: {error}",)
            raise

    return said_once(named, range(len(items)))


def restacked(stack: Stack, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames of `as_analysed`, one below another."""
    whole = pd.concat(frames, ignore_index=True)
    columns = frames[0].attrs["columns"] | {"imputation": stack.column}
    notes = {key: merged([frame.attrs[key] for frame in frames]) for key in ("notes", "cautions")}
    whole.attrs = frames[0].attrs | notes | {"columns": columns}
    return whole


def beyond_imputing(sizes: Sequence[float]) -> bool:
    """Whether sizes differ by more than those of one stratum of an imputed variable would."""
    return bool(np.std(sizes, ddof=1) > _STRATUM_SPREAD * np.sqrt(np.mean(sizes)))


def unequal_sizes(stack: Stack, sizes: Sequence[int]) -> Note | None:
    if not beyond_imputing(sizes):
        return None
    return caution(
        "unequal_imputations",
        "The copies that column {column!r} numbers hold from {fewest:,} to {most:,} couples or rows, which differ too "
        "much for imputations of one study. Check that the file is whole. To analyse a stratum of an imputed "
        "variable, keep every row and give {remedy}.",
        paper="The imputed data sets hold from {fewest:,} to {most:,} records, so some may be incomplete.",
        column=stack.column,
        fewest=min(sizes),
        most=max(sizes),
        remedy=keyword("subset"),
    )


def refusal(stack: Stack) -> ModelError:
    return ModelError(
        f"This study is a stack of {len(stack.numbers)} imputations, and this analysis does not pool over them. Taken "
        "as one study they would give intervals that are too narrow. jf.fit, jf.ratio_table and jf.life_table do pool. "
        f"For anything else, leave out {keyword('imputation')} and make a Study of one copy: the rows in which "
        f"{stack.column!r} is {stack.numbers[0]!r}, say. Or use the data before imputing."
    )
