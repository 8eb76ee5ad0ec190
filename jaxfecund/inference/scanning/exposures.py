"""A table of exposures of any size, read a small tile at a time."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxfecund.errors import DataError, some
from jaxfecund.io.inputs import record_input
from jaxfecund.study.columns import as_frame

CELLS = 2**16  # in a tile, so that it and its square stay in a core's cache


@dataclass(frozen=True, eq=False)
class Exposures:
    """A row for each couple and a column for each exposure. Only `rows` are read, or all if that is None."""

    table: Any
    rows: np.ndarray | None = None

    @property
    def names(self) -> pd.Index:
        own = self.table.columns if isinstance(self.table, pd.DataFrame) else pd.RangeIndex(self.table.shape[1])
        return own if own.nlevels > 1 else own.rename("exposure")

    def __len__(self) -> int:
        return self.table.shape[0] if self.rows is None else len(self.rows)

    def read(self, columns: slice | np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """As floats, with NaN for what is missing. It may be a view of the user's own array."""
        table, chosen = self.table, rows if self.rows is None else self.rows[rows]
        if isinstance(table, pd.DataFrame):
            return table.iloc[:, columns].to_numpy(float, na_value=np.nan)[chosen]
        if sparse.issparse(table):
            return table[:, columns].toarray()[chosen].astype(float, copy=False)
        both_listed = isinstance(chosen, np.ndarray) and isinstance(columns, np.ndarray)
        tile = table[np.ix_(chosen, columns) if both_listed else (chosen, columns)]  # type: ignore[arg-type]
        return np.ma.filled(tile.astype(float), np.nan) if np.ma.isMaskedArray(tile) else np.asarray(tile, float)

    def tiles(self, columns: range, cells: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Each with its rows, and its places among the columns. They follow the order in which the table is stored."""
        table = self.table
        if isinstance(table, np.ndarray) and abs(table.strides[0]) > abs(table.strides[1]):
            step = max(cells // len(columns), 1)
            for rows in (slice(first, first + step) for first in range(0, len(self), step)):
                yield rows, slice(None), self.read(slice(columns.start, columns.stop), rows)
        else:
            for places, tile in self.whole_columns(columns, 4 * cells):
                yield slice(None), places, tile

    def whole_columns(self, columns: range | np.ndarray, cells: int) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(cells // len(self), 1)
        for places in (slice(first, first + step) for first in range(0, len(columns), step)):
            own = columns[places]
            yield places, self.read(slice(own.start, own.stop) if isinstance(own, range) else own)

    def refuse_missing(self, column: int) -> None:
        values = self.read(slice(column, column + 1))[:, 0]
        bad = np.flatnonzero(~np.isfinite(values))
        rows = bad if self.rows is None else self.rows[bad]
        labels = (self.table.index[rows] if isinstance(self.table, pd.DataFrame) else rows).tolist()
        name = self.names[column : column + 1].tolist()[0]
        raise DataError(
            f"the exposure {name!r} is {'missing' if np.isnan(values).any() else 'infinite'} in {some(labels, 'row')}. "
            "Every exposure is tested against one fit of the same couples, so none can be left out. Impute the "
            "values, as by the mean dosage, or leave this exposure out and fit it by itself."
        )


def table_of(exposures: Any, couples: int) -> Any:
    """The user's argument as a frame or a matrix of numbers, with no copy of an array."""
    if isinstance(exposures, str | os.PathLike) and os.fspath(exposures).lower().endswith(".npy"):
        exposures = _mapped(exposures)
    if isinstance(exposures, pd.Series):
        table = exposures.to_frame()
    elif sparse.issparse(exposures):
        table = sparse.csc_array(exposures)
    elif isinstance(exposures, list | tuple) or hasattr(exposures, "dtype"):
        table = _matrix(exposures)
    else:
        table = as_frame(exposures)
    if table.ndim != 2 or table.shape[0] != couples or not table.shape[1]:
        hint = " Transpose it." if table.shape[-1:] == (couples,) else ""
        raise DataError(
            f"exposures has the shape {table.shape}, but needs ({couples:,}, exposures): a row for each of the study's "
            f"couples or counted rows, in order of first appearance.{hint}"
        )
    if isinstance(table, pd.DataFrame):
        wrong = [name for name, dtype in zip(table.columns, table.dtypes, strict=True) if dtype.kind not in "biuf"]
        if wrong:
            raise DataError(
                f"the exposures must be numbers, and {some([repr(name) for name in wrong], 'column')} cannot be used. "
                "Leave out identifiers, and code a category as 0 and 1, or a genotype as its count of one allele."
            )
    elif table.dtype.kind not in "biuf":
        raise DataError(f"the exposures must be numbers, but their type is {table.dtype}. Convert them to floats.")
    return table


def _matrix(exposures: Any) -> Any:
    """An array that lives on disk, as in HDF5 or Zarr, stays there."""
    if isinstance(exposures, np.ndarray) or not hasattr(exposures, "chunks"):
        try:
            exposures = np.asanyarray(exposures)
        except ValueError:
            raise DataError("the rows of exposures differ in length. Give every couple each exposure.") from None
    return exposures[:, None] if exposures.ndim == 1 else exposures


def _mapped(path: Any) -> np.ndarray:
    record_input(path)
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise DataError(f"cannot read {os.fspath(path)!r} as an array of numbers from numpy.save: {error}") from None
