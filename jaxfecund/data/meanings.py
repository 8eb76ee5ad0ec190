"""What a column's cells mean: quantities, yes-or-no answers, or a covariate."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.cautions import warn
from jaxfecund.data.cells import Column
from jaxfecund.errors import DataError

_ANSWERS = {"yes": 1, "no": 0, "true": 1, "false": 0}
_INITIALS = {"y": 1, "n": 0, "t": 1, "f": 0}
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_OPEN_ENDED = re.compile(r"\s*((>|≥|more than|over)\s*=?\s*\d.*|[\d.]+\s*(\+|or more).*)", re.IGNORECASE)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_FEW_GROUPS = 6


def quantities(column: Column, *, time: bool = False, answers: bool = False) -> np.ndarray:
    """Finite float64 numbers, with NaN for missing cells. With `answers`, yes and no are 1 and 0."""
    _refuse_dates(column, "Give a number of cycles since the couple began trying." if time else "Give numbers.")
    if column.levels is None:
        values = column.data.astype(float, copy=False)
        if column.data.dtype.kind == "f":
            _refuse_infinite(column)
            return values
    else:
        parsed = np.array([_number(level, _ANSWERS if answers else {}) for level in column.levels], float)
        values = parsed[column.data]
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
    """1/0, True/False or yes/no as booleans, with False for missing cells."""
    _refuse_dates(column, "Code it 1 for yes and 0 for no.")
    values = column.data
    if column.levels is not None:
        values = np.array([_number(level, _ANSWERS | _INITIALS) for level in column.levels], float)[values]
    yes = values == 1
    if np.count_nonzero(values) != np.count_nonzero(yes) and (other := column.present(~yes & (values != 0))).any():
        remedy = "Code it 1 for yes and 0 for no; True/False and yes/no also serve. Leave unknown cells empty."
        if not column.present((values != 1) & (values != 2)).any():
            remedy = "A coding of 1/2 is ambiguous, since either can mean yes. Recode it as 1 for yes and 0 for no."
        raise DataError(f"column {column.name!r} has {_examples(column, other)} in {column.where(other)}. {remedy}")
    return column.present(yes)


def variable(column: Column) -> Any:
    """A complete column as a covariate: an array of numbers in their own type, or a Categorical."""
    _refuse_dates(column, "Turn it into a number, such as an age or a calendar year, to use it as a covariate.")
    if column.levels is None:
        if column.data.dtype.kind == "f":
            _refuse_infinite(column)
        return column.data
    cells = column.used_levels()
    used = np.flatnonzero(cells)
    recode = np.zeros(len(cells), np.int64)
    if column.kind == "text":
        used = used[np.argsort(column.levels[used])]
        folded = [level.strip().casefold() for level in column.levels[used]]
        if all(level in _ANSWERS for level in folded):
            recode[used] = [_ANSWERS[level] for level in folded]
            return recode[column.data]
        _check_text(column, used, cells, folded)
    recode[used] = np.arange(len(used))
    return pd.Categorical.from_codes(recode[column.data], pd.Index(column.levels[used]), ordered=column.ordered)


def _check_text(column: Column, used: np.ndarray, cells: np.ndarray, folded: list[str]) -> None:
    """Refuse text that was meant as numbers or dates, and warn of one category spelled in two ways."""
    if all(ISO_DATE.fullmatch(level.upper()) for level in folded):
        raise DataError(f"column {column.name!r} holds dates. Turn it into a number to use it as a covariate.")
    numeric = np.array([bool(_NUMBER.fullmatch(level)) for level in folded])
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
    spellings = Counter(folded)
    alike = [repr(level) for level, fold in zip(column.levels[used], folded, strict=True) if spellings[fold] > 1]
    if alike:
        warn(
            f"column {column.name!r} has levels that differ only in case or spacing ({', '.join(alike[:6])}), "
            "which are taken as different categories. If they are the same, spell them alike."
        )


def _number(level: Any, words: dict[str, int]) -> float:
    text = str(level).strip().casefold()
    return float(text) if _NUMBER.fullmatch(text) else words.get(text, np.nan)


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
