"""Parquet files, from pandas, polars, Arrow or R."""

import json
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.io.clocks import DAY, Clock
from jaxfecund.io.declared import Stored, declared_frame, series
from jaxfecund.io.figures import LONG
from jaxfecund.io.isolation import damaged
from jaxfecund.io.request import Request

TICKS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def read_parquet(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse("a Parquet file", "sep", "decimal", "encoding", "sheet", "header")
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError("Parquet files need pyarrow. Install it with: pip install 'jaxfecund[parquet]'") from None
    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read(use_threads=False)
        table.validate(full=True)
        # pandas stores its index as a column. One with a name is data; one with none only numbers the rows.
        columns = [
            _stored(field, column)
            for field, column in zip(table.schema, table.columns, strict=True)
            if not (field.name == "__index_level_0__" and pyarrow.types.is_integer(field.type))
        ]
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
        raise damaged("Parquet", str(error)) from None
    return declared_frame(columns, request)


def _stored(field: Any, column: Any) -> Stored:
    from pyarrow import types

    name, kind = field.name, field.type
    if types.is_dictionary(kind):
        levels = column.to_pandas().cat.categories.tolist()
        # A Categorical of polars, unlike its Enum, lists its levels as the rows happen to bring them.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
            levels.sort()
        # An older polars marks an Enum only in its own way.
        ordered = kind.ordered or any(key.startswith(b"_PL_ENUM_VALUES") for key in field.metadata or {})
        return Stored(name, _cells(column.cast(kind.value_type)), levels=levels, ordered=ordered)
    if frequency := _frequency(field):
        ordinals = column.cast("int64").fill_null(pd.NaT.value).to_numpy()
        first_days = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).asfreq("s", "start")
        return Stored(name, pd.Series(first_days.asi8, dtype=float).mask(first_days.isna()), Clock("1970-01-01", 1))
    if types.is_date32(kind):
        return Stored(name, column.cast("int32").to_pandas(), Clock("1970-01-01", DAY))
    if types.is_timestamp(kind) or types.is_duration(kind) or types.is_time(kind):
        counts = column.cast(f"int{kind.bit_width}").to_pandas()
        origin = "1970-01-01" if types.is_timestamp(kind) else None
        return Stored(name, counts, Clock(origin, TICKS[kind.unit]), zone=getattr(kind, "tz", None))
    return Stored(name, _cells(column))


def _frequency(field: Any) -> str | None:
    """Of a column of pandas' periods, whose type Arrow knows only once pandas has had a use for it."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _cells(column: Any) -> pd.Series:
    from pyarrow import types

    if types.is_floating(column.type) or types.is_boolean(column.type) and not column.null_count:
        return column.to_pandas()
    if types.is_integer(column.type):
        numbers = column.to_pandas()
        if not (numbers.astype(float).abs() >= LONG).any():
            return numbers.astype(float if column.null_count else np.int64)
    return series(column.to_pylist())
