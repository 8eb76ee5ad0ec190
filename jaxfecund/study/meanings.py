"""What a column's cells mean: quantities, yes-or-no answers, or a covariate."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import ANSWERS, NO_ANSWER, YES_NO, Level, Meaning, answer, folded, is_reversed, plain
from jaxfecund.errors import DataError
from jaxfecund.notes import Private, caution, warn
from jaxfecund.precision import as_typed, without_round_off
from jaxfecund.study.cells import Column
from jaxfecund.study.slips import warn_of_spellings

NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_INITIALS = {"y": 1, "n": 0, "t": 1, "f": 0}
_OPEN_ENDED = re.compile(r"\s*((>|≥|more than|over)\s*=?\s*\d.*|[\d.]+\s*(\+|or more).*)", re.IGNORECASE)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_FEW_GROUPS = 6
_GLANCE = 100  # cells, which are enough to show that most quantities are not just 0 and 1


def quantities(column: Column, *, time: bool = False, answers: bool = False) -> np.ndarray:
    """Finite float64 numbers, with NaN for missing cells. With `answers`, yes and no are 1 and 0."""
    _refuse_dates(column, "Give a number of cycles since the couple began trying." if time else "Give numbers.")
    if column.levels is None:
        values = as_typed(column.data) if time or answers else column.data.astype(float, copy=False)
        if column.data.dtype.kind == "f":
            _refuse_infinite(column)
            return without_round_off(values, column.data.dtype) if time else values
    else:
        parsed = np.array([_number(level, ANSWERS if answers else {}) for level in column.levels], float)
        values = (without_round_off(parsed, parsed.dtype) if time else parsed)[column.data]
        if (stray := column.present(~np.isfinite(values))).any():
            remedy = "Correct them, or leave the cells empty if the values are unknown."
            if time and any(_OPEN_ENDED.fullmatch(str(cell)) for cell in pd.unique(column.shown(stray))):
                remedy = "For a couple still trying after 12 cycles ('>12'), give the time 12 and the event 0."
            raise DataError(
                f"column {column.name!r} must hold numbers{' or yes/no' if answers else ''}, "
                f"but has {_examples(column, stray)} in {column.where(stray)}. {remedy}"
            )
    return values if column.missing is None else np.where(column.missing, np.nan, values)


def flags(column: Column) -> np.ndarray:
    """1/0, True/False, yes/no or codes so labelled as booleans, with False for missing cells."""
    _refuse_dates(column, "Code it 1 for yes and 0 for no.")
    values = column.data
    if column.levels is not None:
        values = np.array([_number(level, ANSWERS | _INITIALS) for level in column.levels], float)[values]
    if column.labels:
        values = _labelled_answers(column, values)
    yes = values == 1
    if np.count_nonzero(values) != np.count_nonzero(yes) and (other := column.present(~yes & (values != 0))).any():
        remedy = "Code it 1 for yes and 0 for no; True/False and yes/no also serve. Leave unknown cells empty."
        if not column.present((values != 1) & (values != 2)).any():
            remedy = "A coding of 1/2 is ambiguous, since either can mean yes. Recode it as 1 for yes and 0 for no."
        raise DataError(f"column {column.name!r} has {_examples(column, other)} in {column.where(other)}. {remedy}")
    return column.present(yes)


def _labelled_answers(column: Column, values: np.ndarray) -> np.ndarray:
    """Labels settle which of 1 and 2 is yes. They never overrule a 1 and a 0, which the user may have swapped since."""
    said = {code: answer(label) for code, label in column.labels.items() if answer(label) is not None}
    if not said.keys() <= {0, 1} and not column.present(~np.isin(values, list(said))).any():
        return np.isin(values, [code for code, yes in said.items() if yes])
    if is_reversed(column.labels) and not column.present((values != 0) & (values != 1)).any():
        note = caution(
            "reversed_labels",
            "column {column!r} is labelled {coding}, but 1 is taken as yes. If the labels are right, recode it.",
            paper="A value of 1 for {column:names} was taken as yes, though the data file labels it {coding}.",
            column=column.name,
            coding=Meaning("number", (0, 1), labels=column.labels).coding,
        )
        warn(note)
    return values


def current_labels(column: Column, labels: Any) -> Mapping[Level, str]:
    """A file's labels for a column, unless it has been recoded since: a value has no label, and a label no value."""
    if not isinstance(labels, Mapping) or column.kind in ("date", "duration"):
        return {}
    codes = plain(np.array(list(labels), object))
    labels = {code: str(label) for code, label in zip(codes, labels.values(), strict=True) if code == code}
    present = set(plain(pd.unique(column.shown(slice(None) if column.missing is None else ~column.missing))))
    stated = {code for code, label in labels.items() if not NO_ANSWER.search(label)}
    return {} if present - labels.keys() and stated - present else labels


def check_covariate(column: Column) -> None:
    _refuse_dates(column, "Turn it into a number, such as an age or a calendar year, to use it as a covariate.")
    if column.data.dtype.kind == "f":
        _refuse_infinite(column)


def variable(column: Column) -> tuple[Any, Meaning]:
    """A complete column as a covariate (an array of numbers in their own type, or a Categorical), and its meaning."""
    check_covariate(column)
    if column.levels is None:
        return column.data, Meaning("number", _codes(column), labels=column.labels)
    cells = column.used_levels()
    used = np.flatnonzero(cells)
    recode = np.zeros(len(cells), np.int64)
    if column.kind == "text":
        used = used[np.argsort(column.levels[used])]
        words = [folded(level) for level in column.levels[used]]
        if all(word in ANSWERS for word in words):
            recode[used] = [ANSWERS[word] for word in words]
            return recode[column.data], Meaning("number", (0, 1), labels=YES_NO)
        _check_text(column, used, cells, words)
    recode[used] = np.arange(len(used))
    categories = pd.Index(column.levels[used])
    levels = plain(categories)
    warn_of_spellings(column.name, [level for level in levels if isinstance(level, str)])
    values = pd.Categorical.from_codes(recode[column.data], categories, ordered=column.ordered)
    return values, Meaning("category", tuple(levels), column.ordered, column.labels)


def _codes(column: Column) -> tuple[Level, ...]:
    """The two codes of a numeric column that is no quantity."""
    values = column.data
    if all(((part == 0) | (part == 1)).all() for part in (values[:_GLANCE], values)):
        return (0, 1)
    if column.labels and len(present := plain(np.unique(values))) == 2 and all(it in column.labels for it in present):
        return tuple(sorted(code for code in column.labels if code in present))
    return ()


def _check_text(column: Column, used: np.ndarray, cells: np.ndarray, words: list[str]) -> None:
    """Refuse text that was meant as numbers or dates."""
    if all(ISO_DATE.fullmatch(word.upper()) for word in words):
        raise DataError(f"column {column.name!r} holds dates. Turn it into a number to use it as a covariate.")
    numeric = np.array([bool(NUMBER.fullmatch(word)) for word in words])
    strays = used[~numeric]
    # A parity of 0, 1, 2, 3+ is a set of groups, not a number gone wrong.
    groups = len(used) <= _FEW_GROUPS and len(strays) == 1 and re.fullmatch(r"\d+\+", column.levels[strays[0]])
    if len(strays) and not groups and cells[used[numeric]].sum() > cells[strays].sum():
        stray = np.isin(column.data, strays)
        raise DataError(
            f"column {column.name!r} is mostly numbers, but has {_examples(column, stray)} in {column.where(stray)}. "
            "Correct them, or leave the cells empty if the values are unknown. "
            "If the values are categories, convert the column with astype('category')."
        )
    if len(used) > _FEW_GROUPS and all(NUMBER.fullmatch(word.replace(",", ".")) for word in words):
        note = caution(
            "numbers_as_text",
            "column {column!r} is text whose {values:,} values are all numbers{example}, so each is taken as a "
            "category. For a quantity, convert the column with pd.to_numeric; if they are categories, with "
            "astype('category').",
            paper="The {values:,} values of {column:names} are numbers stored as text, and were taken as categories.",
            column=column.name,
            values=len(used),
            example=Private(f", such as {words[0]!r}", ""),
        )
        warn(note)


def _number(level: Any, words: dict[str, int]) -> float:
    text = folded(str(level))
    return float(text) if NUMBER.fullmatch(text) else words.get(text, np.nan)


def _examples(column: Column, offending: np.ndarray) -> str:
    distinct = pd.unique(column.shown(offending))
    first = ", ".join(repr(cell) if isinstance(cell, str) else str(cell) for cell in distinct[:4])
    return first + (", ..." if len(distinct) > 4 else "")


def _refuse_dates(column: Column, remedy: str) -> None:
    if column.kind in ("date", "duration"):
        raise DataError(f"column {column.name!r} holds {column.kind}s. {remedy}")


def _refuse_infinite(column: Column) -> None:
    infinite = np.isinf(column.data)
    if infinite.any():
        raise DataError(
            f"column {column.name!r} is infinite in {column.where(infinite.reshape(len(infinite), -1).any(1))}. "
            "Look for a division by 0 or a logarithm of 0, and give a finite number or leave the cell empty."
        )
