"""A table of exposures of any size, matched to the couples and read in small blocks, which are called tiles."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxfecund.errors import DataError, some
from jaxfecund.inference.estimate import FitData
from jaxfecund.io import record_input
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.columns import Sheet, as_frame
from jaxfecund.study.joining import Join, Joiner, identifier_names, is_labelled, places_in
from jaxfecund.study.meanings import refuse_labelled_codes

CELLS = 2**16  # A tile of this many cells, and its square, fit in a core's cache.
_FIRST_ROWS = 16  # So many rows are enough to tell most measurements from genotypes.


@dataclass(frozen=True, eq=False)
class Exposures:
    """The exposures to scan, with a column for each, and the row that belongs to each couple in the fit.

    Attributes:
        table: a data frame, a sparse matrix, or an array in memory or on disk.
        rows: the table's row for each couple, or None if the couples have all the rows in order.
        codes: the numbers that stand for a missing value.
        counts: each row's weight in an exposure's mean if missing values are to be imputed, and otherwise None.
        identifiers: the names by which messages refer to the table's rows.
    """

    table: Any
    rows: np.ndarray | None = None
    codes: tuple[float, ...] = ()
    counts: np.ndarray | None = None
    identifiers: pd.Index | None = None
    notes: tuple[Note, ...] = ()

    @property
    def names(self) -> pd.Index:
        own = self.table.columns if isinstance(self.table, pd.DataFrame) else pd.RangeIndex(self.table.shape[1])
        return own if own.nlevels > 1 else own.rename("exposure")

    def __len__(self) -> int:
        return self.table.shape[0] if self.rows is None else len(self.rows)

    def read(self, columns: slice | np.ndarray) -> np.ndarray:
        """Whole columns as floats, with NaN for what is missing. It may be a view of the user's own array."""
        return np.asarray(self._imputed(self._unimputed(columns)), float)

    def tiles(self, columns: range, cells: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield each tile's rows, its positions among `columns`, and its values, which may have any numeric type.

        The tiles follow the order in which the table is stored, by rows or by columns.
        """
        table = self.table
        if isinstance(table, np.ndarray) and abs(table.strides[0]) > abs(table.strides[1]):
            step, wanted = max(cells // len(columns), 1), slice(columns.start, columns.stop)
            row_blocks = [slice(first, first + step) for first in range(0, len(self), step)]
            means = (
                None
                if self.counts is None
                else self._means((rows, self._unimputed(wanted, rows)) for rows in row_blocks)
            )
            for rows in row_blocks:
                yield rows, slice(None), self._imputed(self._unimputed(wanted, rows), means)
        else:
            for places, part in self._parts(columns, 4 * cells):
                yield slice(None), places, self._imputed(self._unimputed(part))

    def whole_columns(self, columns: range | np.ndarray, cells: int) -> Iterator[tuple[slice, np.ndarray]]:
        return ((places, self.read(part)) for places, part in self._parts(columns, cells))

    def _parts(self, columns: range | np.ndarray, cells: int) -> Iterator[tuple[slice, slice | np.ndarray]]:
        """Divide `columns` into blocks of about `cells` cells. Yield each one's positions in them and in the table."""
        step = max(cells // len(self), 1)
        for places in (slice(first, first + step) for first in range(0, len(columns), step)):
            own = columns[places]
            yield places, slice(own.start, own.stop) if isinstance(own, range) else own

    def _unimputed(self, columns: slice | np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """A tile with NaN for what is missing. Integers stay integers if they can, since they are faster to read."""
        table, chosen = self.table, rows if self.rows is None else self.rows[rows]
        if isinstance(table, pd.DataFrame):
            part = table.iloc[:, columns]
            tile = part.to_numpy()
            tile = (part.to_numpy(float, na_value=np.nan) if tile.dtype == object else tile)[chosen]
        elif sparse.issparse(table):
            tile = table[:, columns].toarray()[chosen]
        elif isinstance(chosen, np.ndarray) and not isinstance(table, np.ndarray):  # HDF5 can only read rows in order.
            tile = np.asarray(table[:, columns])[chosen]
        else:
            both_listed = isinstance(chosen, np.ndarray) and isinstance(columns, np.ndarray)
            tile = table[np.ix_(chosen, columns) if both_listed else (chosen, columns)]  # type: ignore[arg-type]
        tile = np.ma.filled(tile.astype(float), np.nan) if np.ma.isMaskedArray(tile) else np.asarray(tile)
        for code in self.codes:
            if (coded := tile == code).any():
                tile = np.where(coded, np.nan, tile)
        return tile

    def _imputed(self, tile: np.ndarray, means: np.ndarray | None = None) -> np.ndarray:
        """Replace missing values by their columns' `means`, which a tile of whole columns can work out by itself."""
        if self.counts is None or tile.dtype.kind != "f":
            return tile
        return np.where(np.isnan(tile), self._means([(slice(None), tile)]) if means is None else means, tile)

    def _means(self, tiles: Any) -> np.ndarray:
        """Each column's mean over its known values. A column with none gets 0, and so becomes constant."""
        assert self.counts is not None
        total, couples = np.zeros(1), np.zeros(1)
        for rows, tile in tiles:
            known = ~np.isnan(tile)
            total = total + self.counts[rows] @ np.where(known, tile, 0)
            couples = couples + self.counts[rows] @ known
        return total / np.where(couples > 0, couples, 1)

    def may_be_genotypes(self, columns: range) -> np.ndarray:
        """For each column, whether its first values are all from 0 to 2, or are negative whole numbers."""
        # In other tables, the first rows are as slow to read as all of them.
        if not isinstance(self.table, np.ndarray):
            return np.ones(len(columns), bool)
        first = self._unimputed(slice(columns.start, columns.stop), slice(_FIRST_ROWS)).astype(float)
        return ~((first > 2) | (np.floor(first) < np.minimum(first, 0))).any(0)

    def highest(self, columns: range) -> np.ndarray:
        highest = np.full(len(columns), -np.inf)
        for _, places, tile in self.tiles(columns, 4 * CELLS):
            highest[places] = np.maximum(highest[places], tile.max(0))
        return highest

    def refuse_missing(self, column: int) -> None:
        values = self.read(slice(column, column + 1))[:, 0]
        name, where = self._name_and_rows(column, ~np.isfinite(values))
        if not np.isnan(values).any():
            raise DataError(f"the exposure {name!r} is infinite in {where}. Correct it, or leave this exposure out.")
        raise DataError(
            f"the exposure {name!r} is missing in {where}. Every exposure is tested against one fit of the same "
            f"couples, so none can be left out. Give {keyword('impute', True)} to put each exposure's mean in place of "
            "its missing values, or impute them yourself, or leave this exposure out and fit it by itself."
        )

    def refuse_code(self, column: int) -> None:
        values = self.read(slice(column, column + 1))[:, 0]
        code = int(np.nanmin(values))
        name, where = self._name_and_rows(column, values == code)
        raise DataError(
            f"the exposure {name!r} holds 0, 1 and 2, as a genotype does, but is {code} in {where}. If that means "
            f"missing, give {keyword('na', code)}, with {keyword('impute', True)} to put the exposure's mean in its "
            f"place. If it is a real value, add {-code} to the exposure, which leaves its effect the same."
        )

    def _name_and_rows(self, column: int, marked: np.ndarray) -> tuple[Any, str]:
        """The exposure's name, and words that name the marked couples' rows in a message."""
        rows = np.flatnonzero(marked) if self.rows is None else self.rows[marked]
        labels = rows if self.identifiers is None else self.identifiers[rows]
        return self.names[column : column + 1].tolist()[0], some(labels.tolist(), "row")


def has_missing_code(tile: np.ndarray) -> np.ndarray:
    """For each whole column, whether it looks like a genotype or a dosage with a code such as -9 for missing."""
    lowest = np.fmin.reduce(tile)
    others_in_range = ~((tile > 2) | ((tile < 0) & (tile != lowest))).any(0)
    has_all_three = (tile == 0).any(0) & (tile == 1).any(0) & (tile == 2).any(0)
    return (lowest < 0) & np.isfinite(lowest) & (lowest == np.floor(lowest)) & others_in_range & has_all_three


def exposures_of(given: Any, fit_data: FitData, na: Any, impute: bool) -> Exposures:
    """Check the arguments of `Fit.scan` and wrap them, without copying an array.

    The command line passes an `Exposures` that it has already matched to the couples.
    """
    try:
        codes = tuple(np.asarray(() if na is None else na, float).ravel().tolist())
    except (TypeError, ValueError):
        raise DataError(f"{keyword('na', na)} is not understood. Give the number or numbers, such as -9.") from None
    exposures = given if isinstance(given, Exposures) else _read(given, fit_data)
    _require_numbers(exposures.table)
    _refuse_labelled_codes(replace(exposures, codes=codes))
    if not impute:
        return replace(exposures, codes=codes)
    cohort = fit_data.cohort
    counts = cohort.couples.counts[np.unique(cohort.places, return_index=True)[1]]
    sentence = "A missing value of an exposure was replaced by that exposure's mean."
    note = information("imputed_exposures", sentence, paper=sentence)
    return replace(exposures, codes=codes, counts=counts, notes=(*exposures.notes, note))


def _read(given: Any, fit_data: FitData) -> Exposures:
    if isinstance(given, str | os.PathLike) and os.fspath(given).lower().endswith(".npy"):
        table = _memory_map(given)
    elif isinstance(given, pd.Series):
        return matched(given.to_frame(), fit_data)
    elif sparse.issparse(given):
        table = sparse.csc_array(given)
    elif isinstance(given, list | tuple) or hasattr(given, "dtype"):
        table = _matrix(given)
    else:
        frame = as_frame(given, identifiers=identifier_names(fit_data.study))
        return matched(frame, fit_data, labelled=is_labelled(given, frame))
    if table.ndim != 2 or table.shape[0] != fit_data.study._size:
        raise _wrong_shape(table, fit_data.study._size)
    return Exposures(table, _rows_or_none(places_in(fit_data.cohort), table))


def matched(
    frame: pd.DataFrame, fit_data: FitData, columns: Sequence[Any] | None = None, labelled: bool = True
) -> Exposures:
    """Match a frame's rows to the couples. The exposures are `columns`, by default all, less any identifiers."""
    study, places = fit_data.study, places_in(fit_data.cohort)
    in_order = places if len(frame) == study._size else None
    join = Joiner(study, places, frame, "exposures", in_order, wanted=columns, labelled=labelled).join()
    if join is None:
        raise _wrong_shape(frame, study._size)
    table = frame if columns is None else frame[list(columns)]
    table = table.drop(columns=_identifier_columns(join, table, study, in_order)) if join.keys else table
    identifiers = join.keys[0].cells if join.keys else frame.index
    sentence = "The table of exposures was matched to the couples by {by}."
    notes = () if join.by == "position" else (information("matched_exposures", sentence, by=join.by),)
    return Exposures(table, _rows_or_none(join.rows, table), identifiers=identifiers, notes=notes)


def _identifier_columns(join: Join, table: pd.DataFrame, study: Any, in_order: np.ndarray | None) -> list[Any]:
    """The columns that only identify the couples, and so are not to be tested.

    A whole-numbered measurement that is in both the study and the table can also serve to match their rows, but it
    should still be tested. Such a column is taken for an identifier only if it is the only one and comes first in the
    table, and if either the rows needed matching or the table has columns that the study lacks.
    """
    keys = [key for key in join.keys if not key.in_index and key.name in table.columns]
    declared = identifier_names(study)
    measurements = [key.name for key in keys if key.name in study._columns and not (key.is_text or key.is_numbering)]
    measurements = [name for name in measurements if name not in declared]
    needed = in_order is None or not np.array_equal(join.rows, in_order)
    if measurements == [table.columns[0]] and (needed or not table.columns.isin(study._columns).all()):
        measurements = []
    return [key.name for key in keys if key.name not in measurements]


def _rows_or_none(rows: np.ndarray, table: Any) -> np.ndarray | None:
    """The rows, or None if they are all the table's rows in order, which can be read faster."""
    return None if np.array_equal(rows, np.arange(table.shape[0])) else rows


def _wrong_shape(table: Any, couples: int) -> DataError:
    remedy = "Or give a table with the couples' identifiers, in any order."
    return DataError(
        f"exposures has the shape {table.shape}, but needs ({couples:,}, exposures): a row for each of the study's "
        "couples or counted rows, in order of first appearance. "
        + ("Transpose it." if table.shape[-1:] == (couples,) else remedy)
    )


def _require_numbers(table: Any) -> None:
    if not table.shape[1]:
        raise DataError("exposures has no column to test. Give a column for each exposure.")
    if isinstance(table, pd.DataFrame):
        wrong = [name for name, dtype in zip(table.columns, table.dtypes, strict=True) if dtype.kind not in "biuf"]
        if wrong:
            raise DataError(
                f"the exposures must be numbers, and {some([repr(name) for name in wrong], 'column')} cannot be used. "
                "Identifiers must be among the study's columns too. Leave out other text, and code a category as 0 "
                "and 1, or a genotype as its count of one allele."
            )
    elif table.dtype.kind not in "biuf":
        raise DataError(f"the exposures must be numbers, but their type is {table.dtype}. Convert them to floats.")


def _refuse_labelled_codes(exposures: Exposures) -> None:
    """Refuse a labelled code such as 999 = "Not measured", unless `na` has already made it missing."""
    table = exposures.table
    if isinstance(table, pd.DataFrame) and (labels := table.attrs.get("value_labels")):
        sheet = Sheet(table)
        for place in np.flatnonzero(table.columns.isin(list(labels))):
            refuse_labelled_codes(sheet.column(sheet.names[place]), exposures.read(slice(place, place + 1))[:, 0])


def _matrix(exposures: Any) -> Any:
    """The exposures as a matrix. An array that is stored on disk, as in HDF5 or Zarr, is not read in."""
    if isinstance(exposures, np.ndarray) or not hasattr(exposures, "chunks"):
        try:
            exposures = np.asanyarray(exposures)
        except ValueError:
            raise DataError("the rows of exposures differ in length. Give every couple each exposure.") from None
    return exposures[:, None] if exposures.ndim == 1 else exposures


def _memory_map(path: Any) -> np.ndarray:
    record_input(path)
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise DataError(f"cannot read {os.fspath(path)!r} as an array of numbers from numpy.save: {error}") from None
