"""Records that belong together: a couple's cycles, a cycle's days, a cluster's couples."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.study.cells import Column, if_any


class Groups:
    """Records with equal keys, numbered in order of first appearance. Sorted keys are never hashed."""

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
        """By group, a record where the column has a value if any has; and the records that disagree with theirs."""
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
    return Groups(column.data)
