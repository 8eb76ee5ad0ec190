"""Likely mistakes that one column shows by itself: a level spelt in two ways, and a labelled code among numbers."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import MISSING_CODES, listed
from jaxfecund.errors import DataError
from jaxfecund.notes import Private, caution, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import DataColumn, frequencies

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
