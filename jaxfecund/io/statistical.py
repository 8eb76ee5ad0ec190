"""Stata, SAS and SPSS files."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.io.clocks import clock_of
from jaxfecund.io.declared import Stored, declared_frame, series
from jaxfecund.io.isolation import damaged, isolated
from jaxfecund.io.request import Request

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS portable", "sas7bdat": "SAS", "xport": "SAS transport"}


def read_statistical(data: bytes, kind: str, request: Request) -> pd.DataFrame:
    program = PROGRAMS[kind]
    request.refuse(f"a {program} file", "sep", "decimal", "sheet", "header", *(["encoding"] if kind == "por" else []))
    if kind == "xport":
        _check_transport(data)
    # ReadStat takes iconv's names for encodings.
    encoding = request.encoding and request.encoding.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")
    found = isolated("dataset", program, data, kind, encoding)
    columns = [_stored(name, found, kind) for name in found["columns"]]
    if columns and (found["rows"] or 0) > len(columns[0].cells):
        raise damaged(program, f"it has {len(columns[0].cells):,} of its {found['rows']:,} rows")
    return declared_frame(columns, request)


def _stored(name: str, found: dict[str, Any], kind: str) -> Stored:
    cells = series(found["columns"][name])
    if found["types"].get(name) == "float":
        cells = cells.astype(np.float32)
    clock = clock_of(kind, found["formats"].get(name) or "")
    return Stored(name, cells, clock, labels=found["labels"].get(name, {}), title=found["titles"].get(name) or "")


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
