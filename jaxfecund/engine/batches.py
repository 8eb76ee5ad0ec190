"""Records whose arrays share a first axis, with one line for each job or run of a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=tuple)  # a named tuple of such arrays


def taken(record: Record, index: Any) -> Record:
    return type(record)(*(array[index] for array in record))


def joined(records: Sequence[Record]) -> Record:
    """The lines of all the records, one record after another."""
    return records[0] if len(records) == 1 else type(records[0])(*map(np.concatenate, zip(*records, strict=True)))


def put(record: Record, index: Any, lines: Record) -> None:
    for whole, part in zip(record, lines, strict=True):
        whole[index] = part


def lengthened(record: Any, names: Sequence[str], size: int) -> Any:
    """A named tuple in which these arrays have zeros added to their last axis, up to `size`."""
    longer = {}
    for name in names:
        array = getattr(record, name)
        longer[name] = np.zeros((*array.shape[:-1], size), array.dtype)
        longer[name][..., : array.shape[-1]] = array
    return record._replace(**longer)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each line's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def groups_of(keys: np.ndarray) -> list[np.ndarray]:
    """For each distinct key, the lines that have it."""
    if (keys == keys[:1]).all():
        return [np.arange(len(keys))] if len(keys) else []
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
