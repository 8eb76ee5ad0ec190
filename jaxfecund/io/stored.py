"""Formats whose columns have types of their own: Stata, SAS, SPSS and Parquet, and what R's files share with them."""

import json
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxfecund.errors import DataError, counted, some
from jaxfecund.io import worker
from jaxfecund.io.cells import LONG, Cells, as_name, distinct_names, final_numbers, numeric_codes, typed_columns
from jaxfecund.io.request import ReadRequest
from jaxfecund.notes import Private

DAY = 86_400  # seconds
YEAR = 365.2425 * DAY
FIRST, LAST = np.datetime64("0001-01-01"), np.datetime64("10000-01-01")


class TimeScale(NamedTuple):
    """How a format stores times: as a number of ticks of `tick` seconds since `origin`. A duration has no origin."""

    origin: str | None
    tick: float
    whole_days: bool = False

    def times(self, counts: np.ndarray) -> np.ndarray:
        limit = 20_000 * YEAR / self.tick  # far outside the calendar, but short of an overflow
        counts = np.clip(counts, -limit, limit)
        if self.tick > DAY and self.origin:  # Stata's weeks, months, quarters or half-years, as their first days
            a_year = round(YEAR / self.tick)
            years, periods = np.divmod(np.floor(counts), a_year)
            january = np.datetime64(self.origin, "Y") + years.astype("m8[Y]")
            if a_year == 52:
                return january.astype("M8[D]") + periods.astype("m8[W]")
            return january + (periods * 12 / a_year).astype("m8[M]")
        seconds = np.floor(counts * self.tick / DAY) * DAY if self.whole_days else counts * self.tick
        # The fraction is added separately, since a float cannot hold every microsecond since 1582.
        whole = np.floor(seconds)
        spans = whole.astype("m8[s]") + np.rint((seconds - whole) * 1e6).astype("m8[us]")
        return spans if self.origin is None else np.datetime64(self.origin, "us") + spans


# Only the display format tells a date from a quantity. SAS's users make formats of their own, such as YEARGRP, so a
# name must match in whole, apart from its width.
_STATA = {
    r"%-?t[cC]([Hh][Hh]|MM|mm|SS|ss|\.s+|[AaPp]\.?[Mm]\.?|[:._ ])+": TimeScale(None, 0.001),
    r"%-?t[cC].*": TimeScale("1960", 0.001),
    r"%-?t?d.*": TimeScale("1960", DAY, whole_days=True),
    **{
        rf"%-?t{unit}.*": TimeScale("1960", YEAR / a_year)
        for unit, a_year in {"w": 52, "m": 12, "q": 4, "h": 2}.items()
    },
}
_SAS = {
    r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|NLTIME|NLTIMAP|(B|E|IS)8601(T[MXZ]|LZ)": TimeScale(None, 1),
    r"DATETIME|DATEAMPM|MDYAMPM|TOD|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|[A-Z]{3}DFDT"
    r"|(B|E|IS)8601(D[NTXZ]|LX)": TimeScale("1960", 1),
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEK(DAY|[UVW])|YYWEEK[UVW]"
    r"|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|NLDATE[A-Z]*|(B|E|IS)8601DA"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|HDATE|HEBDATE|MINGUO|NENGO": TimeScale("1960", DAY, whole_days=True),
}
_SPSS = {
    r"[DM]?TIME": TimeScale(None, 1),
    r"DATETIME|YMDHMS": TimeScale("1582-10-14", 1),
    r"[AEJS]?DATE|QYR|MOYR|WKYR": TimeScale("1582-10-14", 1, whole_days=True),
}
PROGRAMS = {  # by format, pyreadstat's name for it and its dates
    "Stata": ("dta", _STATA),
    "SAS": ("sas7bdat", _SAS),
    "SAS transport": ("xport", _SAS),
    "SPSS": ("sav", _SPSS),
    "SPSS portable": ("por", _SPSS),
}


@dataclass(frozen=True)
class StoredColumn:
    """A column's cells, and what its file says that they mean."""

    cells: pd.Series
    scale: TimeScale | None = None
    zone: str | None = None  # the time zone in which to show the times, if they are stored in UTC
    labels: dict[Any, str] = field(default_factory=dict)  # by code
    title: str | None = None  # the label of the column itself


def read_statistical(data: bytes, request: ReadRequest) -> pd.DataFrame:
    extension, scales = PROGRAMS[request.format]
    request.refuse("sep", "decimal", "sheet", "header", "skip", *(["encoding"] if extension == "por" else []))
    if extension == "xport":
        _check_transport(data)
    # ReadStat takes iconv's names for encodings.
    encoding = request.encoding and request.encoding.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")
    columns = []
    for name, values, storage, shown, labels, title in worker.isolated(worker.dataset, data, extension, encoding):
        shown = shown if extension == "dta" else shown.upper().rstrip(".0123456789")
        scale = next((scale for family, scale in scales.items() if re.fullmatch(family, shown)), None)
        cells = pd.Series(values, dtype={"string": object, "float": np.float32}.get(storage, float))
        columns.append((name, StoredColumn(cells, scale, labels=labels, title=title)))
    return stored_frame(columns, request)


def _check_transport(data: bytes) -> None:
    """A transport file has no count of rows, and ReadStat takes a second data set for more rows of the first."""
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError("it holds several data sets. Export the one that is needed by itself.")
    if len(data) % 80:
        raise ValueError("its length is not a multiple of 80 bytes")
    # Each column is described in 140 bytes, of which the fifth and sixth are its width. Spaces follow the last row.
    described, rows = (data.index(b"HEADER RECORD*******" + part) + 80 for part in (b"NAM", b"OBS"))
    starts = range(described, described + 140 * int(data[described - 26 : described - 22]), 140)
    width = sum(int.from_bytes(data[start + 4 : start + 6]) for start in starts)
    if data[314:318] == b"0140" and data[len(data) - (len(data) - rows) % width :].strip(b" \0"):
        raise ValueError("its last row is incomplete")


def read_parquet(data: bytes, request: ReadRequest) -> pd.DataFrame:
    import pyarrow.parquet

    request.refuse("sep", "decimal", "encoding", "sheet", "header", "skip")
    table = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    table.validate(full=True)
    # pandas stores its index as a column. One that has no name and holds integers only numbers the rows.
    fields = [it for it in table.schema if not (it.name == "__index_level_0__" and pa.types.is_integer(it.type))]
    return stored_frame([(it.name, _from_arrow(table[it.name], it.metadata or {})) for it in fields], request)


def _from_arrow(column: Any, metadata: dict[bytes, bytes]) -> StoredColumn:
    cells = column.to_pandas(date_as_object=False, integer_object_nulls=True)
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":  # Arrow knows this type only once pandas has used it.
        frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
        cells = pd.Series(pd.PeriodIndex.from_ordinals(column.fill_null(pd.NaT.value).to_numpy(), freq=frequency))
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if any(key.startswith(b"_PL_CATEGORICAL") for key in metadata):  # polars lists these as the rows bring them.
        cells = cells.cat.reorder_categories(sorted(cells.cat.categories))
    if any(key.startswith(b"_PL_ENUM_VALUES") for key in metadata):
        cells = cells.cat.as_ordered()
    zone = getattr(column.type, "tz", None)
    return StoredColumn(cells.dt.tz_convert(None) if zone else cells, zone=zone)


def stored_frame(stored: list[tuple[str, StoredColumn]], request: ReadRequest) -> pd.DataFrame:
    columns = distinct_names([(as_name(name), column) for name, column in stored], request)
    codes = request.missing_codes(list(columns))
    values = {name: typed(name, column, codes[name], request) for name, column in columns.items()}
    text = {name: cells for name, cells in values.items() if isinstance(cells, pa.Array)}
    frame = pd.DataFrame(values | typed_columns(text, codes, request, None, numbers=False), copy=False)
    if frame.empty:
        raise DataError("there are no rows in it.")
    record_labels(frame, columns, request)
    return frame


def record_labels(frame: pd.DataFrame, columns: dict[str, StoredColumn], request: ReadRequest) -> None:
    for name, column in columns.items():
        if column.labels and frame[name].dtype.kind not in "mM":
            frame[name] = _labelled(name, frame[name], column.labels, request)
        if (title := (column.title or "").strip()) not in ("", name):
            request.record("column_labels", name, title)


def typed(name: str, column: StoredColumn, codes: set[str], request: ReadRequest) -> Any:
    """Convert a column to the types that all formats share.

    Text is returned as an Arrow array, as it may hold dates.
    """
    cells = column.cells
    if isinstance(cells.dtype, pd.CategoricalDtype):  # A factor keeps its order, whose first level is the reference.
        levels = typed(name, StoredColumn(cells.cat.categories.to_series()), codes, request)
        places, levels = pd.factorize(Cells(levels, codes).as_text() if isinstance(levels, pa.Array) else levels)
        factor = pd.Categorical.from_codes(np.append(places, -1)[cells.cat.codes], levels, cells.cat.ordered)
        return factor.remove_unused_categories()
    kind = pd.api.types.infer_dtype(cells)
    if cells.dtype.kind in "mM" or (column.scale and kind == "floating"):
        return _times(name, column, codes, request)
    if cells.dtype == bool:
        return cells.to_numpy()
    if cells.dtype == np.float32:  # Stata's 0.1 is 0.10000000149 when widened. The shortest decimal is what was typed.
        distinct, places = np.unique(cells.to_numpy(), return_inverse=True)
        return final_numbers(
            np.where(distinct == np.rint(distinct), distinct, distinct.astype(str).astype(float))[places], codes
        )
    if kind in ("floating", "integer", "decimal", "boolean"):
        numbers = cells.to_numpy(float, na_value=np.nan)
        if kind == "floating" or not (np.abs(numbers) >= LONG).any():  # Longer whole numbers stay exact as text.
            return final_numbers(numbers, codes)
    if kind != "string":
        cells = cells.astype(object).map(str, na_action="ignore")
    return pa.array(cells.to_numpy(object, na_value=""), pa.string())


def _times(name: str, column: StoredColumn, codes: set[str], request: ReadRequest) -> Any:
    times = column.cells.to_numpy()
    if column.scale:
        with np.errstate(invalid="ignore"):
            times = column.scale.times(np.where(np.isin(times, numeric_codes(codes)), np.nan, times.astype(float)))
    times = times.astype(f"{times.dtype.kind}8[us]")
    if times.dtype.kind == "M" and len(strays := np.flatnonzero((times < FIRST) | (times >= LAST))):
        times[strays] = np.datetime64("NaT")
        request.caution(
            "not_a_time",
            "column {column!r} is outside the years 1 to 9999 in {rows}, counted from 1, and so is missing there.",
            paper="In {rows}, {column:names} held no valid date or time, and was read as missing.",
            column=name,
            rows=Private(some(list(strays + 1)), counted(len(strays), "row")),
        )
    if column.zone is None:
        return times
    request.record("time_zones", name, column.zone)
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(column.zone).tz_localize(None).to_numpy()


def _labelled(name: str, column: pd.Series, labels: dict[Any, str], request: ReadRequest) -> Any:
    """Record a column's value labels, and return the column.

    If its values are mostly labelled, it becomes categorical, so that no formula takes the codes for a quantity.
    """
    labels = {_plain(code): text for code, text in labels.items()}
    counts = {_plain(code): count for code, count in column.value_counts().sort_index().to_dict().items()}
    present, labelled = list(counts), {code: count for code, count in counts.items() if code in labels}
    request.record("value_labels", name, labels)
    # Counted by label, so that a study can tell codes that were swapped from codes whose labels were swapped with them.
    request.record("value_counts", name, {labels[code]: count for code, count in labelled.items()})
    if column.dtype.kind not in "if" or len(labelled) <= max(len(present) / 2, 1):
        return column
    # With two codes one apart, the slope is the contrast, and the column can serve as an event or an indicator.
    if len(present) == 2 and present[1] - present[0] == 1:
        return column
    return pd.Categorical.from_codes(pd.Index(present).get_indexer(column), present)


def _plain(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code
