"""From whatever the user passed to a data frame, and from a name to its column."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import UNKNOWN, Meaning
from jaxfecund.errors import DataError, listed_names, some
from jaxfecund.io import find, is_among, read_for, rounded_identifiers
from jaxfecund.notes import Note, verbatim
from jaxfecund.study.cells import Column, unpack
from jaxfecund.study.frames import converted
from jaxfecund.study.meanings import current_labels, recoded

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(
    df: Any, columns: Iterable[Any] = (), *, identifiers: Iterable[Any] = (), as_text: Sequence[str] = ()
) -> pd.DataFrame:
    """A pandas frame from a frame of any library, a mapping of columns, a list of records or a path.

    Of a file's several sheets, the only one with the `columns` is read. Those of the `identifiers` that the file has
    stay text, unless integers lose nothing. Those in `as_text` always do. That is for identifiers which must match
    another table's, since a file that has only 1.10 cannot show that 1.1 is another.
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
    """Refuse as identifiers a column in which `jf.read`, taking it for numbers, made one value of 1.1 and 1.10."""
    merged, rounded = frame.attrs.get("merged_spellings", {}), frame.attrs.get("rounded_numbers", {})
    if not (merged or rounded) or not isinstance(name, str) or not is_among(frame.columns, name):
        return
    name = find(frame, name)
    if name in rounded:
        raise rounded_identifiers(name, rounded[name])
    for source, (number, *spellings) in merged.items():
        cells = frame[name]
        # The column may have been copied, renamed or made text since. A whole number is too common to show that.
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
    """A column as a model sees it, for which it has this meaning: an array of numbers or a Categorical."""
    return recoded(complete(Sheet(frame).column(name)), meaning)


def complete(column: Column) -> Column:
    if column.missing is not None:
        raise DataError(f"column {column.name!r} is missing in {column.where(column.missing)}. Give every row a value.")
    return column


class Sheet:
    """A snapshot of the user's table, read a column at a time. Its records are the table's rows."""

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

    def column(self, name: Any) -> Column:
        name = self.find(name)
        column = unpack(self.array(name), name, self.locate)
        if column.kind == "text" and name in self.frame.attrs.get("unreadable", ()):
            raise DataError(self.frame.attrs["unreadable"][name])  # It waited until the column was used.
        if name in self._value_labels:
            counts = self.frame.attrs.get("value_counts", {}).get(name)
            return replace(column, labels=current_labels(column, self._value_labels[name], counts))
        if column.kind == "date" and column.zone is None:  # a file's times are read as their zone's clock shows them
            return replace(column, zone=self.frame.attrs.get("time_zones", {}).get(name))
        return column

    def refuse_merged_levels(self, name: Any) -> None:
        """For a column that is used as a category. Reading 1.1 and 1.10 as numbers may have made one level of two."""
        name = self.find(name)
        if name in (rounded := self.frame.attrs.get("rounded_numbers", {})):
            raise rounded_identifiers(name, rounded[name])
        number, *spellings = self.frame.attrs.get("merged_spellings", {}).get(name, [0])
        if number % 1 and self.array(name).dtype.kind == "f":
            raise DataError(
                f"column {name!r} was read as numbers, which made one category of {listed_names(spellings)}. If those "
                f"differ, give jf.read identifiers={name!r}. If they are the same, write them alike in the file."
            )

    def by_record(self, column: Column) -> Column:
        """A column of the table's rows, with a cell for each record."""
        return column

    def frame_of(self, records: np.ndarray) -> pd.DataFrame:
        """These records, as the user wrote them."""
        return self.frame.take(records)

    def value_labels(self, name: Any) -> Mapping[Any, str]:
        return self.column(name).labels if name in self._value_labels else {}

    def locate(self, records: np.ndarray) -> str:
        return some(self.labels[records])
