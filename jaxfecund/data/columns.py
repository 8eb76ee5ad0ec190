"""From whatever the user passed to a data frame, and from a name to its column."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.cells import Column, unpack
from jaxfecund.data.meanings import variable
from jaxfecund.errors import DataError, some, suggestion

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(df: Any, columns: Iterable[Any] = ()) -> pd.DataFrame:
    """A pandas frame from a frame of any library, a mapping of columns, a list of records or a path.

    Of a file's several sheets, the only one with the `columns` is read.
    """
    if isinstance(df, pd.DataFrame):
        return df
    if isinstance(df, str | os.PathLike):
        from jaxfecund.data.files import read_for

        return read_for(columns, df)
    try:
        if hasattr(df, "collect") and not hasattr(df, "to_pandas"):  # a lazy frame
            df = df.collect()
        if hasattr(df, "to_pandas"):
            try:
                return pd.DataFrame(df.to_pandas()).copy()
            except ImportError:  # polars without pyarrow
                return pd.DataFrame(df.to_dict(as_series=False))
        if isinstance(df, dict) and df and all(np.isscalar(value) for value in df.values()):
            df = [df]
        return pd.DataFrame(df, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"the data, of type {type(df).__name__}, cannot be made into a table ({error}). "
            "Give a data frame, a dict of equally long columns, or the path of a file."
        ) from None


def sheet_notes(frame: pd.DataFrame) -> tuple[str, ...]:
    """Which of a file's sheets the frame is, if that was told from its columns."""
    return (frame.attrs["sheet_note"],) if "sheet_note" in frame.attrs else ()


def find(frame_or_names: Any, name: Any) -> Any:
    """The column called `name`, or else the only one that differs just in case, spaces or underscores."""
    names = list(frame_or_names.columns if isinstance(frame_or_names, pd.DataFrame) else frame_or_names)
    if not isinstance(name, Hashable) or isinstance(name, bool | np.bool_) or name is None:
        given = repr(name) if isinstance(name, Hashable) else f"a {type(name).__name__}"
        raise DataError(f"the name of a column is needed, not {given}. Put the values in the data and give their name.")
    matches = [known for known in names if known == name] or [known for known in names if fold(known) == fold(name)]
    if len(matches) > 1:
        raise DataError(f"{name!r} could be any of the columns {', '.join(map(repr, matches))}. Rename all but one.")
    if not matches:
        raise DataError(f"there is no column {name!r}. {suggestion(name, names)}")
    return matches[0]


def fold(name: Any) -> str:
    """A name without the differences that `find` forgives."""
    return re.sub(r"[\s_]+", "_", str(name).strip()).casefold()


def covariate(frame: pd.DataFrame, name: str) -> Any:
    """A column as a model sees it: an array of numbers or a Categorical. It must be complete."""
    return variable(_complete(Sheet(frame).column(name)))


def _complete(column: Column) -> Column:
    if column.missing is not None:
        raise DataError(f"column {column.name!r} is missing in {column.where(column.missing)}. Give every row a value.")
    return column


class Sheet:
    """A snapshot of the user's table, read a column at a time. Its records are the table's rows."""

    noun = "row"

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame.copy(deep=not _COPIES_ON_WRITE)
        self.labels: Any = frame.index
        self.names = frame.columns.tolist()
        self._places = {name: place for place, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, name: Any) -> Any:
        if isinstance(name, str) and name in self._places and len(self._places) == len(self.names):
            return name
        return find(self.names, name)

    def column(self, name: Any) -> Column:
        name = self.find(name)
        place = self._places[name]
        # Making a Series of each column would take longer than all else in a small study.
        direct = getattr(self.frame, "_get_column_array", None)
        return unpack(direct(place) if direct else self.frame.iloc[:, place].array, name, self.locate)

    def locate(self, records: np.ndarray) -> str:
        return some(self.labels[records])
