"""Batches, stored as named tuples of arrays that have one row for each job or run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple)  # a named tuple of such arrays


def take_rows(record: Record, index: Any) -> Record:
    return type(record)(*(array[index] for array in record))


def join_rows(records: Sequence[Record]) -> Record:
    """The rows of all the records, one record after another."""
    return records[0] if len(records) == 1 else type(records[0])(*map(np.concatenate, zip(*records, strict=True)))


def set_rows(record: Record, index: Any, rows: Record) -> None:
    for whole, part in zip(record, rows, strict=True):
        whole[index] = part


def zero_padded(record: Any, names: Sequence[str], size: int) -> Any:
    """A copy of a named tuple in which the named arrays are padded with zeros to `size`, on their last axis."""
    longer = {}
    for name in names:
        array = getattr(record, name)
        longer[name] = np.zeros((*array.shape[:-1], size), array.dtype)
        longer[name][..., : array.shape[-1]] = array
    return record._replace(**longer)


def matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each row's matrix times that row's vector."""
    return (matrices @ vectors[..., None])[..., 0]


def rows_by_key(keys: np.ndarray) -> list[np.ndarray]:
    """For each distinct key, the indices of the rows that have it."""
    if (keys == keys[:1]).all():
        return [np.arange(len(keys))] if len(keys) else []
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
