"""Formats whose columns have types of their own: Stata, SAS, SPSS and Parquet."""

import datetime
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.files.cells import as_text, typed_frame
from jaxfecund.data.files.figures import LONG
from jaxfecund.data.files.isolation import damaged, isolated
from jaxfecund.data.files.layout import check_distinct, clean_name
from jaxfecund.data.files.request import Request, option
from jaxfecund.errors import DataError

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS portable", "sas7bdat": "SAS", "xport": "SAS transport"}
NO_ANSWER = re.compile(r"missing|unknown|refus|declined|n[o'’]?t (know|applicable|asked|stated)|no answer|^n/?a$", re.I)


def read_statistical(data: bytes, kind: str, request: Request) -> pd.DataFrame:
    program = PROGRAMS[kind]
    request.refuse(f"a {program} file", "sep", "decimal", "sheet", "header", *(["encoding"] if kind == "por" else []))
    if kind == "xport":
        _check_transport(data)
    # ReadStat takes iconv's names for encodings.
    encoding = request.encoding and request.encoding.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")
    found = isolated("dataset", program, data, kind, encoding)
    columns = [(name, _series(cells, found["types"].get(name))) for name, cells in found["columns"].items()]
    if columns and (found["rows"] or 0) > len(columns[0][1]):
        raise damaged(program, f"it has {len(columns[0][1]):,} of its {found['rows']:,} rows")
    frame = _frame(columns, request)
    labels = {clean_name(name): _plain_codes(codes) for name, codes in found["labels"].items()}
    labels = {name: codes for name, codes in labels.items() if name in frame}
    for name, codes in labels.items():
        if frame[name].dtype.kind in "if":
            frame[name] = _labelled(name, frame[name], codes, request)
    frame.attrs["value_labels"] = labels
    return frame


def _check_transport(data: bytes) -> None:
    """A transport file has no count of rows, and ReadStat takes a second data set for rows of the first."""
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("it holds several data sets. Export the one that is needed by itself.")
    if len(data) % 80:
        raise damaged(PROGRAMS["xport"], "its length is not a multiple of 80 bytes")
    # Each column is described in 140 bytes, of which the fifth and sixth are its width. Spaces follow the last row.
    described, rows = (data.find(b"HEADER RECORD*******" + part) + 80 for part in (b"NAM", b"OBS"))
    count = data[described - 26 : described - 22]
    if count.isdigit() and data[314:318] == b"0140" and rows > described:
        width = sum(int.from_bytes(data[at + 4 : at + 6]) for at in range(described, described + 140 * int(count), 140))
        if width and data[len(data) - (len(data) - rows) % width :].strip(b" \0"):
            raise damaged(PROGRAMS["xport"], "its last row is incomplete")


def read_parquet(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse("a Parquet file", "sep", "decimal", "encoding", "sheet", "header")
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise DataError("Parquet files need pyarrow. Install it with: pip install 'jaxfecund[parquet]'") from None
    try:
        stored = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data)).read(use_threads=False)
        stored.validate(full=True)
        # pandas stores its index as a column. One with a name is data; one with none only numbers the rows.
        columns = [
            (name, _from_arrow(column))
            for name, column in zip(stored.column_names, stored.columns, strict=True)
            if not (name == "__index_level_0__" and pyarrow.types.is_integer(column.type))
        ]
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
        raise damaged("Parquet", str(error)) from None
    frame = _frame(columns, request)
    for name, column in zip(stored.column_names, stored.columns, strict=True):
        if pyarrow.types.is_dictionary(column.type) and clean_name(name) in frame:
            frame[clean_name(name)] = _in_stored_order(frame[clean_name(name)], column.to_pandas().cat.categories)
    return frame


def _from_arrow(column: Any) -> pd.Series:
    from pyarrow import types

    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if types.is_timestamp(column.type):
        return column.to_pandas().dt.tz_localize(None).astype("datetime64[us]")
    if types.is_floating(column.type) or types.is_boolean(column.type) and not column.null_count:
        return column.to_pandas()
    if types.is_integer(column.type):
        numbers = column.to_pandas()
        if not (numbers.astype(float).abs() >= LONG).any():
            return numbers.astype(float if column.null_count else np.int64)
    return _series(column.to_pylist())


def _in_stored_order(column: pd.Series, levels: pd.Index) -> pd.Series:
    """A factor keeps its order of levels, since the first is the reference in a formula."""
    present = set(column.dropna().unique())
    cleaned = dict.fromkeys(as_text(level) if isinstance(level, str) else level for level in levels)
    order = [level for level in cleaned if level in present]
    return column.astype(pd.CategoricalDtype(order)) if len(order) == len(present) else column


def _series(cells: Any, stored_as: str | None = None) -> pd.Series:
    """Python's values, with None or NaN for a missing one, as numbers, dates or text."""
    values = pd.Series(cells, dtype=object)
    present = values.dropna()
    kinds = set(map(type, present))
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return pd.Series(np.array(values.where(values.notna(), None).tolist(), "datetime64[us]"))
    if all(issubclass(kind, int | float | Decimal | np.number) for kind in kinds):
        numbers = values.astype(float)
        # Long whole numbers that are still exact are IDs, and stay exact as text.
        if float in kinds or not (numbers.abs() >= LONG).any():
            return numbers.astype(np.float32) if stored_as == "float" else numbers
    return values.map(str, na_action="ignore").astype(object)


def _frame(columns: list[tuple[Any, pd.Series]], request: Request) -> pd.DataFrame:
    if not columns or not len(columns[0][1]):
        raise DataError("there are no rows in it.")
    if len({len(column) for _, column in columns}) > 1:
        raise DataError("it is damaged: its columns differ in length. Copy or save it again.")
    check_distinct([clean_name(name) for name, _ in columns])
    return typed_frame({clean_name(name): column for name, column in columns}, request, declared=True)


def _plain_codes(labels: dict[Any, str]) -> dict[Any, str]:
    return {int(code) if isinstance(code, float) and code.is_integer() else code: text for code, text in labels.items()}


def _labelled(name: str, column: pd.Series, labels: dict[Any, str], request: Request) -> pd.Series:
    """Codes for categories become a categorical column of those codes, which no formula takes for a quantity."""
    present = sorted(column.dropna().unique().tolist())
    labelled = [code for code in present if code in labels]
    # With two codes one apart, the slope is the contrast, and the column can serve as an event or an indicator.
    is_indicator = len(present) == 2 and present[1] - present[0] == 1
    if len(labelled) > max(len(present) / 2, 1) and not is_indicator:
        codes = pd.Index([int(code) if float(code).is_integer() else code for code in present])
        return pd.Series(pd.Categorical.from_codes(pd.Index(present).get_indexer(column), codes))
    for code in labelled:
        if NO_ANSWER.search(str(labels[code])):
            request.cautions.append(
                f"in column {name!r}, {as_text(code)} is labelled {labels[code]!r} but is not declared missing, so it "
                f"was read as a number. To make it missing, pass {option('na', f'{name}={as_text(code)}')}."
            )
    return column
