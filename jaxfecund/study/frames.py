"""Other libraries' tables as pandas frames, with their categories' order and their identifiers' digits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.study.cells import FLOAT_LIMIT


def converted(table: Any) -> pd.DataFrame:
    """A new frame from one of polars, Arrow or the like, a mapping of columns, or a list of records."""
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
    """One missing cell makes pandas hold whole numbers as floats, in which long identifiers merge."""
    for place, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype == np.float64 and (np.abs(frame.iloc[:, place].to_numpy()) >= FLOAT_LIMIT).any():
            cells = original(name)
            if len(cells) == len(frame):
                frame.isetitem(place, pd.Series(cells, frame.index, object))
    return frame


def _from_polars(column: Any) -> Any:
    """Column by column, since polars' own conversion needs pyarrow."""
    import polars as pl

    dtype = column.dtype
    if dtype == pl.Enum:
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype == pl.Categorical:  # which states no order, so the levels are sorted
        return pd.Categorical(column.cast(pl.String).to_numpy())
    if dtype == pl.Datetime and dtype.time_zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype.is_integer() and (column.cast(pl.Float64).abs() >= FLOAT_LIMIT).any():
        return np.array(column.to_list(), object)
    if dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    return column.cast(pl.Int64).to_numpy() if str(dtype).endswith("Int128") else column.to_numpy()
