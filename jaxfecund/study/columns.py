"""The user's data as a pandas frame, and the `Sheet` through which a study reads that frame's columns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import UNKNOWN, Meaning
from jaxfecund.errors import DataError, listed_names, some
from jaxfecund.io import find, is_among, read_for, rounded_identifiers
from jaxfecund.notes import Note, verbatim
from jaxfecund.study.cells import FLOAT_LIMIT, DataColumn, unpack
from jaxfecund.study.meanings import current_labels, recoded

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def converted(table: Any) -> pd.DataFrame:
    """A new pandas frame from a polars or Arrow table, a mapping of columns, or a list of records.

    Categories keep their order, and long integers keep all their digits.
    """
    if hasattr(table, "collect") and not hasattr(table, "to_pandas"):  # a lazy frame
        table = table.collect()
    if _library(table) == "polars":
        columns = table.get_columns() if hasattr(table, "get_columns") else [table]
        return pd.DataFrame({column.name: _from_polars(column) for column in columns}, copy=True)
    if hasattr(table, "to_pandas"):
        frame = pd.DataFrame(table.to_pandas()).copy()
        if _library(table) == "pyarrow" and hasattr(table, "column"):
            return _with_long_integers(frame, lambda name: table.column(name).to_pylist())
        return frame
    if isinstance(table, dict) and table and all(np.isscalar(value) for value in table.values()):
        table = [table]
    if isinstance(table, Mapping):
        table = {name: _column(cells) for name, cells in table.items()}
        return _with_long_integers(pd.DataFrame(table, copy=True), lambda name: _given(table[name]))
    frame = pd.DataFrame(table, copy=True)
    return _with_long_integers(frame, lambda name: pd.DataFrame(table, dtype=object)[name].tolist())


def _library(table: Any) -> str:
    return type(table).__module__.partition(".")[0]


def _given(cells: Any) -> list[Any]:
    return list(cells) if isinstance(cells, list | tuple) else []


def _column(cells: Any) -> Any:
    if _library(cells) == "polars":
        return _from_polars(cells)
    if _library(cells) == "pyarrow":
        import pyarrow

        return converted(pyarrow.table({"cells": cells}))["cells"].array
    return cells


def _with_long_integers(frame: pd.DataFrame, original: Callable[[Any], list[Any]]) -> pd.DataFrame:
    """Restore long integers from the `original` cells, as Python objects.

    One missing cell makes pandas store a column of integers as floats, in which long identifiers become equal.
    """
    for place, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype == np.float64 and (np.abs(frame.iloc[:, place].to_numpy()) >= FLOAT_LIMIT).any():
            cells = original(name)
            if len(cells) == len(frame):
                frame.isetitem(place, pd.Series(cells, frame.index, object))
    return frame


def _from_polars(column: Any) -> Any:
    """Convert one polars column. The conversion that polars offers would need pyarrow."""
    import polars as pl

    dtype = column.dtype
    if dtype == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype == pl.Categorical:  # This type has no order, so pandas sorts the levels.
        return pd.Categorical(column.cast(pl.String).to_numpy())
    if dtype == pl.Datetime and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype.is_integer() and (column.cast(pl.Float64).abs() >= FLOAT_LIMIT).any():
        return np.array(column.to_list(), object)
    if dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    return column.cast(pl.Int64).to_numpy() if str(dtype).endswith("Int128") else column.to_numpy()


def as_frame(
    df: Any, columns: Iterable[Any] = (), *, identifiers: Iterable[Any] = (), as_text: Sequence[str] = ()
) -> pd.DataFrame:
    """A pandas frame from a frame of any library, a mapping of columns, a list of records or a path.

    For a path, `columns` are the columns that will be used, which choose among a workbook's sheets. Columns in
    `identifiers` are read as text unless numbers would lose nothing, and those in `as_text` always are. Use `as_text`
    for identifiers that must match another table's: a file with only 1.10 cannot show that it differs from 1.1.
    """
    if isinstance(df, pd.DataFrame):
        for name in (*identifiers, *as_text):
            _refuse_merged(df, name)
        return df
    if isinstance(df, str | os.PathLike):
        return read_for(columns, df, identifiers=identifiers, as_text=as_text)
    try:
        return converted(df)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"the data, of type {type(df).__name__}, cannot be made into a table ({error}). "
            "Give a data frame, a dict of equally long columns, or the path of a file."
        ) from None


def _refuse_merged(frame: pd.DataFrame, name: Any) -> None:
    """Refuse a column of identifiers if `jf.read` read it as numbers and so merged two, such as 1.1 and 1.10."""
    merged, rounded = frame.attrs.get("merged_spellings", {}), frame.attrs.get("rounded_numbers", {})
    if not (merged or rounded) or not isinstance(name, str) or not is_among(frame.columns, name):
        return
    name = find(frame, name)
    if name in rounded:
        raise rounded_identifiers(name, rounded[name])
    for source, (number, *spellings) in merged.items():
        cells = frame[name]
        # The column may since have been copied, renamed or turned into text. Under another name it is recognised only
        # by a fractional number, since any column may hold a given whole number.
        has_number = (source == name or number % 1) and cells.isin([number, str(number)]).any()
        is_merged = has_number and not cells.isin(set(spellings) - {str(number)}).any()
        if is_merged or (source == name and cells.dtype.kind == "f"):
            raise DataError(
                f"column {source!r} was read as numbers, which made one identifier of {listed_names(spellings)}. "
                f"Give the file's path in place of the frame, or give jf.read identifiers={source!r}."
            )


def file_notes(frame: pd.DataFrame) -> tuple[Note, ...]:
    """The notes that `jf.read` left on a frame: which sheet of a workbook it chose, and any cautions about the file.

    Once pandas has stored the frame and read it again, the notes are plain strings, so they are made notes again.
    """
    sheet = [frame.attrs["sheet_note"]] if "sheet_note" in frame.attrs else []
    cautions = frame.attrs.get("file_cautions", ())
    return (
        *(note if isinstance(note, Note) else verbatim("information", note) for note in sheet),
        *(note if isinstance(note, Note) else verbatim("caution", note) for note in cautions),
    )


def covariate(frame: pd.DataFrame, name: str, meaning: Meaning = UNKNOWN) -> Any:
    """A column of new data as an array of numbers or a Categorical, in the coding that `meaning` describes."""
    return recoded(complete(Sheet(frame).column(name)), meaning)


def complete(column: DataColumn) -> DataColumn:
    if column.missing is not None:
        raise DataError(f"column {column.name!r} is missing in {column.where(column.missing)}. Give every row a value.")
    return column


class Sheet:
    """A snapshot of the user's table, read one column at a time. Its records are the table's rows, unlike a diary's."""

    noun = "row"
    windows: Mapping[Any, tuple[int, ...]] = {}  # by the name of a diary's daily column, its days

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.copy(deep=not _COPIES_ON_WRITE)
        self.labels: Any = frame.index
        self.names = frame.columns.tolist()
        self._places = {name: place for place, name in enumerate(self.names)}
        stated = self.frame.attrs.get("value_labels")
        self._value_labels = stated if isinstance(stated, Mapping) else {}

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def rows(self) -> Sheet:
        """The sheet whose records are the table's rows."""
        return self

    def find(self, name: Any) -> Any:
        if isinstance(name, str) and name in self._places and len(self._places) == len(self.names):
            return name
        return find(self.names, name)

    def array(self, name: Any) -> Any:
        place = self._places[self.find(name)]
        # Making a Series of each column would take longer than all else in a small study.
        direct = getattr(self.frame, "_get_column_array", None)
        return direct(place) if direct else self.frame.iloc[:, place].array

    def column(self, name: Any) -> DataColumn:
        name = self.find(name)
        column = unpack(self.array(name), name, self.locate)
        if column.kind == "text" and name in self.frame.attrs.get("unreadable", ()):
            # `read_for` deferred this error until the column was used.
            raise DataError(self.frame.attrs["unreadable"][name])
        if name in self._value_labels:
            counts = self.frame.attrs.get("value_counts", {}).get(name)
            return replace(column, labels=current_labels(column, self._value_labels[name], counts))
        # `jf.read` gives local times, and records their zone separately.
        if column.kind == "date" and column.zone is None:
            return replace(column, zone=self.frame.attrs.get("time_zones", {}).get(name))
        return column

    def refuse_merged_levels(self, name: Any) -> None:
        """Refuse to use a column as a category if reading it as numbers merged two levels, such as 1.1 and 1.10."""
        name = self.find(name)
        if name in (rounded := self.frame.attrs.get("rounded_numbers", {})):
            raise rounded_identifiers(name, rounded[name])
        number, *spellings = self.frame.attrs.get("merged_spellings", {}).get(name, [0])
        if number % 1 and self.array(name).dtype.kind == "f":
            raise DataError(
                f"column {name!r} was read as numbers, which made one category of {listed_names(spellings)}. If those "
                f"differ, give jf.read identifiers={name!r}. If they are the same, write them alike in the file."
            )

    def by_record(self, column: DataColumn) -> DataColumn:
        """Reduce a column of the table's rows to one cell for each record. Only a diary has anything to do."""
        return column

    def frame_of(self, records: np.ndarray) -> pd.DataFrame:
        """These records, as the user wrote them."""
        return self.frame.take(records)

    def value_labels(self, name: Any) -> Mapping[Any, str]:
        return self.column(name).labels if name in self._value_labels else {}

    def locate(self, records: np.ndarray) -> str:
        return some(self.labels[records])
