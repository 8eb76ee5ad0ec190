"""Reading a column by its role: as a quantity, a time, a yes-or-no answer or a covariate, in a study or in new data.

That includes noticing values that do not fit the role: a level spelt in two ways, and a labelled code among numbers.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import (
    ANSWERS,
    MISSING_CODES,
    YES_NO,
    Level,
    Meaning,
    answer,
    folded,
    listed,
    plain,
    positions,
    warn_of_doubt,
)
from jaxfecund.errors import DataError
from jaxfecund.notes import Private, caution, warn
from jaxfecund.precision import as_typed, without_round_off
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn, check_identifiers, frequencies
from jaxfecund.study.cohort import MAX_CYCLES

_MISSING_AS_TEXT = ("NA", "nan", "NaN", "<NA>")
_ACCENTS = re.compile("[\u0300-\u036f\u200b\ufeff]")
_JOINERS = re.compile(r"(?<=[^\W\d_])[-_](?=[^\W\d_])|\s+")
TAIL = 10  # how many of the most extreme values are used to judge whether one more value could lie beyond them


def warn_of_spellings(name: Any, levels: Sequence[str]) -> None:
    """Warn of one category spelled in two ways, and of a missing value that has become text."""
    keys = [_bare(level) for level in levels]
    spellings = Counter(keys)
    if alike := [level for level, key in zip(levels, keys, strict=True) if spellings[key] > 1]:
        note = caution(
            "spellings",
            "column {column!r} has levels that differ only in case, spacing, punctuation, accents or the letters' "
            "width{levels}, which are taken as different categories. If they are the same, spell them alike.",
            paper="Some levels of {column:names} differ only in spelling, and were taken as different categories.",
            column=name,
            levels=Private(f" ({listed(alike[:6])})", ""),
        )
        warn(note)
    if absent := [level for level in levels if level in _MISSING_AS_TEXT]:
        note = caution(
            "missing_as_text",
            "column {column!r} has the text {text!r}, which is taken as a category. If it is a missing value, leave "
            "those cells empty; if not, rename it.",
            paper="The entry {text!r} for {column:names} was taken as a category, though it may be a missing value.",
            column=name,
            text=absent[0],
        )
        warn(note)


def _bare(level: str) -> str:
    """The level without its case, spaces and accents. Signs stay, since 'A+' and 'A-' are different levels."""
    text = _ACCENTS.sub("", unicodedata.normalize("NFKD", level).casefold())
    return _JOINERS.sub("", text).strip("'\"").rstrip(".,;:。、") or level


def refuse_labelled_codes(column: DataColumn, values: np.ndarray, used: np.ndarray | None = None) -> list[float]:
    """Refuse a labelled code among the `values` of a quantity, such as an age of 99 that is labelled "Refused".

    The label may be in any language, so its words are not read. A labelled value that is 0, or lies next to the other
    values, may be the end of a scale or stand for "12 or more". It is not refused, and nor is one that is absent from
    the `used` values. Returns the labelled values that were let through.
    """
    if not column.labels:
        return []
    distinct, rows = frequencies(values)
    labelled = pd.Index(distinct).isin(list(column.labels))
    if labelled.sum() > len(labelled) / 2 and rows[labelled].sum() > rows[~labelled].sum():
        # Labels on most values describe a scale, whose steps need not be equal. Only the customary codes stand out.
        labelled &= np.isin(distinct, MISSING_CODES)
    if not labelled.any() or labelled.all():
        return []
    ordinary = np.repeat(distinct[~labelled], np.minimum(rows[~labelled], TAIL + 1))
    codes = distinct[labelled]
    adjoining = _adjoining(codes, ordinary)
    taken = values if used is None else values[used]
    if strays := [code for code in codes if code != 0 and code not in adjoining and code in taken]:
        raise labelled_code_error(column, strays)
    return list(codes)


def check_labelled_codes(column: DataColumn, values: np.ndarray) -> None:
    """Refuse the labelled codes of a quantity, and warn of its other labelled values."""
    if not (codes := refuse_labelled_codes(column, values)):
        return
    note = caution(
        "labelled_value",
        "in column {column!r}, a value that has a label ({coding}) is taken as a number like the others. If it is a "
        "code for an unknown value, make it missing, as {remedy} does when a file is read.",
        paper="Labelled values of {column:names} ({coding}) were taken as numbers like the others.",
        column=column.name,
        coding=_coding(column, codes),
        remedy=keyword("na", f"{column.name}={codes[-1]:g}"),
    )
    warn(note)


def labelled_code_error(column: DataColumn, codes: Sequence[float]) -> DataError:
    cells = column.present(pd.Index(column.shown(slice(None))).isin(codes))
    return DataError(
        f"column {column.name!r} has a labelled code ({_coding(column, codes)}) in {column.where(cells)}, which would "
        f"be taken as a quantity. Make it missing, as {keyword('na', f'{column.name}={codes[0]:g}')} does when a file "
        f"is read, and then impute it or give {keyword('missing', 'drop')}. If it is a true value, delete its label "
        f"from attrs['value_labels'][{column.name!r}]."
    )


def _coding(column: DataColumn, codes: Any) -> str:
    return ", ".join(f"{code:g} = {column.labels[code]}" for code in codes)


def _adjoining(codes: np.ndarray, ordinary: np.ndarray) -> list[float]:
    """The codes that lie among the `ordinary` values or continue them. Both arrays are in rising order."""
    low, high = ordinary[0], ordinary[-1]
    found = [code for code in codes if low < code < high]
    found += _continuing(codes[codes > high], ordinary)
    lower = codes[(codes < low) & ((codes >= 0) | (low < 0))]  # A lone negative value continues no scale.
    found += [-code for code in _continuing(-lower[::-1], -ordinary[::-1])]
    # A customary code such as 99 needs a close neighbour. It is not enough that the values are sparse around it.
    return [code for code in found if code not in MISSING_CODES or np.abs(ordinary - code).min() <= 1]


def _continuing(codes: np.ndarray, ordinary: np.ndarray) -> list[float]:
    """Of increasing codes above the ordinary values, those that continue them with no unusually wide gap."""
    edge, steps = ordinary[-1], np.diff(np.unique(ordinary))
    reach = max(steps.max() if len(steps) else 1, edge - ordinary[-TAIL - 1 :][0]) * (1 + 1e-6)
    if len(steps) and steps.max() > 1.5 * steps.min():
        reach *= 3  # Where the steps are uneven they grow towards the end, as in 6, 12, 24 and 48 months.
    # On a scale of single digits, 8 and 9 are the customary codes, and continue it only if they come next.
    allowed = np.where(np.isin(codes, (8, 9)), 1, reach)
    return list(codes[np.logical_and.accumulate(np.diff(codes, prepend=edge) <= allowed)])


NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_INITIALS = {"y": 1, "n": 0, "t": 1, "f": 0}
_OPEN_ENDED = re.compile(r"\s*((>|≥|more than|over)\s*=?\s*\d.*|[\d.]+\s*(\+|or more).*)", re.IGNORECASE)
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_FEW_GROUPS = 6  # Text with at most this many values may be categories, even if they look like numbers.
_FIRST_CELLS = 100  # Most quantities show in their first cells that they are not all 0 or 1, which spares a full pass.


def quantities(column: DataColumn, *, time: bool = False, answers: bool = False) -> np.ndarray:
    """The column as finite float64 numbers, with NaN for missing cells.

    With `time`, round-off is removed, as in 3.0000000000000004. With `answers`, "yes" and "no" are read as 1 and 0.
    """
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


def times(column: DataColumn) -> np.ndarray:
    """Times above 0, with NaN for missing ones."""
    values = quantities(column, time=True)
    check_labelled_codes(column, values)
    if (values <= 0).any():
        if (negative := values < 0).any():
            raise DataError(
                f"column {column.name!r} is negative in {column.where(negative)}. Cycles count from 1, the first "
                "cycle of trying. If that is a code for an unknown time, leave the cell empty."
            )
        raise DataError(
            f"column {column.name!r} is 0 in {column.where(values == 0)}. Cycles count from 1: a couple who conceived "
            "in the first cycle has time 1. If the column counts failed cycles or completed months, add 1 to it."
        )
    return values


def completed(column: DataColumn) -> np.ndarray:
    """Numbers of cycles completed, 0 or more, with NaN for missing ones."""
    values = quantities(column, time=True)
    check_labelled_codes(column, values)
    if (negative := values < 0).any():
        raise DataError(
            f"column {column.name!r} is negative in {column.where(negative)}. It counts the cycles already completed, "
            "which is 0 at the start of trying. If that is a code for an unknown time, leave the cell empty."
        )
    return values


def cycle_numbers(column: DataColumn) -> np.ndarray:
    """Whole cycles from 1 to the limit, none missing."""
    values = times(orderable(column))
    if not column.integers and (fractional := values != np.floor(values)).any():
        raise DataError(
            f"column {column.name!r} is not a whole number in {column.where(fractional)}. "
            "Number the cycles 1, 2, 3, ... from the start of trying."
        )
    if values.max() > MAX_CYCLES:
        raise DataError(
            f"column {column.name!r} is above the limit of {MAX_CYCLES:,} cycles in "
            f"{column.where(values > MAX_CYCLES)}. If it holds dates, number the cycles 1, 2, 3, ... instead."
        )
    return values


def orderable(column: DataColumn) -> DataColumn:
    """Refuse missing cells in a column that puts rows in order. Even missing='drop' cannot tell where they belong."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be put in "
            f"order. Fill it in, or leave those rows out with {keyword('subset')}."
        )
    return column


def flags(column: DataColumn) -> np.ndarray:
    """A yes-or-no column as booleans, with False for missing cells. It may hold 1/0, True/False, yes/no or labels."""
    _refuse_dates(column, "Code it 1 for yes and 0 for no.")
    values = yes_or_no(column)
    yes = values == 1
    if np.count_nonzero(values) != np.count_nonzero(yes) and (other := column.present(~yes & (values != 0))).any():
        remedy = "Code it 1 for yes and 0 for no; True/False and yes/no also serve. Leave unknown cells empty."
        if not column.present((values != 1) & (values != 2)).any():
            remedy = "A coding of 1/2 is ambiguous, since either can mean yes. Recode it as 1 for yes and 0 for no."
        raise DataError(f"column {column.name!r} has {_examples(column, other)} in {column.where(other)}. {remedy}")
    return column.present(yes)


def yes_or_no(column: DataColumn) -> np.ndarray:
    """1 for yes and 0 for no. A cell that says neither has some other value, and is not refused here."""
    values = column.data
    if column.levels is not None:
        values = np.array([_number(level, ANSWERS | _INITIALS) for level in column.levels], float)[values]
    # Labels settle which of the codes 1 and 2 is yes. They never overrule a 1 and a 0.
    said = {code: answer(label) for code, label in column.labels.items() if answer(label) is not None}
    if not said.keys() <= {0, 1} and not column.present(~np.isin(values, list(said))).any():
        return np.isin(values, [code for code, yes in said.items() if yes])
    return values


def current_labels(column: DataColumn, labels: Any, counts_when_read: Any = None) -> Mapping[Level, str]:
    """The value labels that a file gave a column, without those that the user's recoding has made wrong.

    pandas keeps a frame's labels through any change to its values, so a recoding has to be detected. `counts_when_read`
    has the number of rows that each label had in the file.
    """
    if not isinstance(labels, Mapping) or column.kind in ("date", "duration"):
        return {}
    codes = plain(np.array(list(labels), object))
    labels = {code: str(label) for code, label in zip(codes, labels.values(), strict=True) if code == code}
    distinct, counts = frequencies(column.data if column.missing is None else column.data[~column.missing])
    values = pd.Index(distinct if column.levels is None else column.levels[distinct])
    has_label = values.isin(list(labels))
    rows = dict(zip(plain(values[has_label]), counts[has_label], strict=True))
    # After a recoding such as 1/2 to 0/1, each value that has no label has left a label with no value.
    unlabelled, unused = np.count_nonzero(~has_label), len(labels.keys() - rows.keys())
    renumbered = unlabelled > 0 and (unlabelled <= unused or not rows)
    if not renumbered and not _swapped({labels[code]: count for code, count in rows.items()}, counts_when_read):
        return labels
    # A recoding usually leaves the codes for an unknown value as they were, and they must not become numbers.
    return {code: labels[code] for code in rows if code in MISSING_CODES or (code == 9 and 8 not in values)}


def _swapped(counts: Mapping[str, int], counts_when_read: Any) -> bool:
    """Whether the user has swapped codes: some label has gained rows, but a permutation of the labels would undo that.

    Selecting rows can only lower the counts. Adding rows or filling in cells raises them beyond any permutation.
    """
    if not isinstance(counts_when_read, Mapping) or len(counts) < 2 or not counts.keys() <= counts_when_read.keys():
        return False
    now, then = np.array([(count, counts_when_read[label]) for label, count in counts.items()]).T
    return bool((now > then).any() and (np.sort(now) <= np.sort(then)).all())


def check_covariate(column: DataColumn) -> None:
    _refuse_dates(column, "Turn it into a number, such as an age or a calendar year, to use it as a covariate.")
    if column.data.dtype.kind == "f":
        _refuse_infinite(column)


def variable(column: DataColumn) -> tuple[Any, Meaning]:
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


def identifier(column: DataColumn) -> tuple[Any, Meaning]:
    """A complete column that only names groups, such as clinics, as a Categorical. Its values may be of any kind."""
    column = _dates_as_text(column)
    check_covariate(column)
    check_identifiers(column)
    codes, used = pd.factorize(column.data, sort=True)
    levels = plain(used if column.levels is None else column.levels[used])
    values = pd.Categorical.from_codes(codes, levels)
    values = values.reorder_categories(sorted(levels)) if column.kind == "text" else values
    return values, Meaning("category", tuple(plain(values.categories)), labels=column.labels)


def _dates_as_text(column: DataColumn) -> DataColumn:
    if column.kind not in ("date", "duration"):
        return column
    codes, distinct = pd.Index(column.data).factorize()
    names = [str(value).removesuffix(" 00:00:00") for value in distinct]
    return replace(column, kind="text", data=codes, levels=np.array(names, object))


def _codes(column: DataColumn) -> tuple[Level, ...]:
    """The two codes of a numeric column that holds only 0 and 1, or two labelled values. A quantity has none."""
    values = column.data
    if all(((part == 0) | (part == 1)).all() for part in (values[:_FIRST_CELLS], values)):
        return (0, 1)
    if column.labels and len(present := plain(np.unique(values))) == 2 and all(it in column.labels for it in present):
        return tuple(sorted(code for code in column.labels if code in present))
    return ()


def _check_text(column: DataColumn, used: np.ndarray, cells: np.ndarray, words: list[str]) -> None:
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


def recoded(column: DataColumn, meaning: Meaning) -> Any:
    """A complete column of new data, in the coding of the study that was fitted. Its cells may be codes or labels."""
    if meaning.kind == "unknown":
        return variable(column)[0]
    column = _dates_as_text(column) if meaning.kind == "category" else column
    check_covariate(column)
    has_words = column.levels is not None or (meaning.levels and (column.labels or column.data.dtype == bool))
    if meaning.kind == "number" and not has_words:
        return _within_coding(column.data, column, meaning)
    places, distinct = pd.factorize(column.shown(slice(None)))
    cells = plain(distinct)
    if not column.labels:
        warn_of_doubt(f"column {column.name!r}", cells, meaning)
    codes = [_by_own_label(cell, column, meaning) if cell in column.labels else meaning.code(cell) for cell in cells]
    if meaning.kind == "number":
        if words := [k for k, code in enumerate(codes) if isinstance(code, str) and not NUMBER.fullmatch(code)]:
            raise DataError(
                f"column {column.name!r} held numbers when the model was fitted, but has text "
                f"({listed([cells[k] for k in words[:3]])}) in {column.where(np.isin(places, words))}. Give numbers"
                + (f", or their labels: {meaning.coding}." if meaning.coding else ".")
            )
        return _within_coding(np.array(codes, float)[places], column, meaning)
    found = positions(codes, meaning.levels)
    if meaning.coding and (words := [k for k, code in enumerate(codes) if found[k] < 0 and isinstance(code, str)]):
        raise DataError(
            f"column {column.name!r} has the unknown level {listed([cells[k] for k in words[:3]])} in "
            f"{column.where(np.isin(places, words))}. Give a code or a label of the study's: {meaning.coding}."
        )
    # A value that the study did not have is passed on, since the formula may list further levels in levels=.
    codes = [code if place < 0 else meaning.levels[place] for code, place in zip(codes, found, strict=True)]
    if codes == cells:
        return pd.Categorical.from_codes(places, pd.Index(distinct))
    merged, levels = pd.factorize(np.array(codes, object))
    return pd.Categorical.from_codes(merged[places], pd.Index(levels))


def _by_own_label(cell: Level, column: DataColumn, meaning: Meaning) -> Level:
    """The study's code for a cell of new data that has a label. The label decides, since files may differ in codes."""
    label = column.labels[cell]
    if meaning.labels.get(cell) == label:
        return cell
    code = meaning.code(label)
    known = code != label or label in meaning.levels
    # If the study's column had no labels, trust the code: the user may have recoded it and kept the old label.
    if known and (meaning.labels or positions([cell], meaning.levels)[0] < 0 or _beyond_levels(column, meaning)):
        return code
    if cell in meaning.labels or (known and code != cell and answer(label) is not None):
        note = caution(
            "other_label",
            "in column {column!r}, {value} is labelled {label!r}, but in the study it was {there}. It is taken as the "
            "study's {value}. If the codings differ, recode the column.",
            paper="In the new data, the value {value} of {column:names} is labelled {label!r}, but in the study it was "
            "{there}. The two were taken as the same.",
            column=column.name,
            value=cell,
            label=label,
            there=f"labelled {meaning.labels[cell]!r}" if cell in meaning.labels else "not labelled",
        )
        warn(note)
    return cell


def _beyond_levels(column: DataColumn, meaning: Meaning) -> bool:
    """Whether the column has any value that the study's did not."""
    return min(positions(plain(pd.unique(column.shown(slice(None)))), meaning.levels)) < 0


def _within_coding(numbers: np.ndarray, column: DataColumn, meaning: Meaning) -> np.ndarray:
    """Refuse numbers that seem to be coded otherwise than in the study. One between its two codes is an average."""
    labelled = [code for code in MISSING_CODES if code in column.labels and code not in meaning.levels]
    if used := [code for code in labelled if code in numbers]:
        raise labelled_code_error(column, used)
    if len(meaning.levels) == 2 and all(code in meaning.labels for code in meaning.levels):
        low, high = meaning.levels
        if (beyond := (numbers < low) | (numbers > high)).any():
            raise DataError(
                f"column {column.name!r} is {numbers[beyond][0]:g} in {column.where(beyond)}, but the study coded it "
                f"{meaning.coding}. Give those codes, or their labels. If it is a quantity such as a dose, fit the "
                "model to data in which the column has no labels."
            )
    return numbers


def _number(level: Any, words: dict[str, int]) -> float:
    text = folded(str(level))
    return float(text) if NUMBER.fullmatch(text) else words.get(text, np.nan)


def _examples(column: DataColumn, offending: np.ndarray) -> str:
    distinct = pd.unique(column.shown(offending))
    first = ", ".join(repr(cell) if isinstance(cell, str) else str(cell) for cell in distinct[:4])
    return first + (", ..." if len(distinct) > 4 else "")


def _refuse_dates(column: DataColumn, remedy: str) -> None:
    if column.kind in ("date", "duration"):
        raise DataError(f"column {column.name!r} holds {column.kind}s. {remedy}")


def _refuse_infinite(column: DataColumn) -> None:
    infinite = np.isinf(column.data)
    if infinite.any():
        raise DataError(
            f"column {column.name!r} is infinite in {column.where(infinite.reshape(len(infinite), -1).any(1))}. "
            "Look for a division by 0 or a logarithm of 0, and give a finite number or leave the cell empty."
        )
