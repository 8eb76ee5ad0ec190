"""Records that belong together: a couple's cycles, a cycle's days, a cluster's couples."""

from __future__ import annotations

import re
import string
import unicodedata
from functools import cached_property

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, listed_names
from jaxfecund.study.cells import Column, if_any

_STRAY_SPACE = re.compile(r"(?<!\d)\s+|\s+(?!\d)")  # A space between two digits may separate two numbers.
_CASE_PATTERNS = 8  # Identifiers with this many arrangements of capitals are random codes, in which case matters.


class Groups:
    """Records with equal keys, numbered in order of first appearance. Keys that are already sorted take a fast path."""

    def __init__(self, keys: np.ndarray) -> None:
        self.records = len(keys)
        changes = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=changes[1:])
        heads = np.flatnonzero(changes)
        leading = keys if len(heads) == len(keys) else keys[heads]
        self.first = heads  # by group, its first record
        self.contiguous = True
        if not (leading[1:] > leading[:-1]).all():
            codes, distinct = pd.factorize(leading)
            if len(distinct) < len(heads):
                self.contiguous = False
                self.codes = codes if leading is keys else np.repeat(codes, np.diff(heads, append=len(keys)))
                self.first = np.empty(len(distinct), np.intp)
                self.first[codes[::-1]] = heads[::-1]

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def codes(self) -> np.ndarray:
        """By record, its group."""
        return np.repeat(np.arange(len(self)), np.diff(self.first, append=self.records))

    def shared(self, column: Column) -> tuple[np.ndarray, np.ndarray | None]:
        """For a column that should have one value a group: the record that gives each group's, and those that differ.

        Missing cells are passed over, so the value may stand on any or all of a group's records.
        """
        source = self.first
        if column.missing is not None:
            given = np.flatnonzero(~column.missing)[::-1]
            source = source.copy()
            source[self.codes[given]] = given
        return source, if_any(column.present(column.data != column.data[source][self.codes]))


class SortedGroups(Groups):
    """Numbered in the order of their keys instead."""

    def __init__(self, keys: np.ndarray) -> None:
        if (keys[1:] >= keys[:-1]).all():
            super().__init__(keys)
        else:
            self.records, self.contiguous = len(keys), False
            _, self.first, self.codes = np.unique(keys, return_index=True, return_inverse=True)


def identify(column: Column) -> Groups:
    """The couples that a column of identifiers tells apart."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be given to "
            "any couple. Fill in the identifier on every row, or remove those rows."
        )
    check_identifiers(column)
    return Groups(column.data)


def check_identifiers(column: Column) -> None:
    """Refuse identifiers of couples, clusters, strata or arms that would merge two of them, or split one in two."""
    if column.data.dtype.kind == "f":
        _refuse_rounded(column)
    elif column.kind == "text":
        _refuse_two_spellings(column, column.levels.tolist())
    elif column.kind == "category" and column.levels.inferred_type == "string":
        _refuse_two_spellings(column, column.levels[column.used_levels() > 0].tolist())


def _refuse_rounded(column: Column) -> None:
    """A float holds only so many digits, so identifiers that differed in the later ones may have become equal."""
    rounded = np.abs(column.data) >= 2.0 ** (np.finfo(column.data.dtype).nmant + 1)
    if rounded.any() and pd.Index(column.data[rounded]).has_duplicates:
        raise DataError(
            f"column {column.name!r} holds identifiers as {column.data.dtype} numbers, and in {column.where(rounded)} "
            "they have more digits than that type keeps, so different ones may have merged. Read the column from its "
            "source as text. If you know that none has merged, convert it with astype(str)."
        )


def _refuse_two_spellings(column: Column, identifiers: list[str]) -> None:
    """Refuse identifiers that differ only in letter case or in spaces, as "W12", "w12" and "W12 " do."""
    # There may be a million, so they are first tested all together, as one string.
    joined = "\0".join(identifiers)
    both_cases = any(letter in joined and letter.upper() in joined for letter in string.ascii_lowercase)
    if joined.isascii() and not both_cases and not any(space in joined for space in string.whitespace):
        return
    compact = "".join(unicodedata.normalize("NFKC", joined).split()).casefold()
    if len(set(compact.split("\0"))) == len(identifiers):
        return
    keys = [_STRAY_SPACE.sub("", unicodedata.normalize("NFKC", name)) for name in identifiers]
    if not _are_random_codes(keys):
        keys = [key.casefold() for key in keys]
    alike = pd.Index(keys).duplicated(keep=False)
    if not alike.any():
        return
    spellings = sorted((key, name) for key, name, twin in zip(keys, identifiers, alike, strict=True) if twin)
    example = [name for key, name in spellings if key == spellings[0][0]]
    raise DataError(
        f"column {column.name!r} has {len(spellings):,} identifiers that differ from another only in letter case or "
        f"spaces, such as {listed_names(example)}. If they are the same, spell them alike, as str.strip() and "
        "str.upper() do. If they are different, give numbers in their place, as pd.factorize does."
    )


def _are_random_codes(identifiers: list[str]) -> bool:
    """Whether they are codes of one length such as "aB3xQ", among which two may differ only in case by chance."""
    if len(set(map(len, identifiers))) > 1:
        return False
    return len({tuple(map(str.isupper, name)) for name in identifiers}) >= _CASE_PATTERNS
