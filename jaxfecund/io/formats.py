"""`read`: tell a file's format from its contents and hand it to the right reader."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfecund.errors import DataError, suggestion
from jaxfecund.io.compression import SUFFIXES, decompressed
from jaxfecund.io.inputs import record_input
from jaxfecund.io.parquet import read_parquet
from jaxfecund.io.r import read_r
from jaxfecund.io.request import Request
from jaxfecund.io.spreadsheets import read_spreadsheet
from jaxfecund.io.statistical import read_statistical
from jaxfecund.io.text import read_text
from jaxfecund.notes import warn

SIGNATURES = {
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"PAR1\x15": "parquet",
    **dict.fromkeys([b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\nA", b"RDA3\nA"], "r"),
}
# For files with no signature: Stata before version 13, SPSS portable, and damaged files, whose message then names
# the right format. Not .xls, under which many programs export tab-separated text.
EXTENSIONS = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".ods"], "spreadsheet"),
    **dict.fromkeys([".sav", ".zsav"], "sav"),
    **dict.fromkeys([".rds", ".rda", ".rdata"], "r"),
    ".dta": "dta",
    ".por": "por",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".parquet": "parquet",
}
REFUSED = {
    (b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): "it is compressed by 7-Zip or Zstandard. Unpack it, or use gzip.",
    (b"%PDF",): "it is a PDF document. Save the table as CSV or Excel.",
    (b"**COMPRESSED**",): "it was made by PROC CPORT, which only SAS can read. Save it as sas7bdat or CSV.",
}


def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    na: str | float | Iterable[str | float] | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a table from a text, Excel, OpenDocument, Stata, SAS, SPSS, R or Parquet file, which may be compressed.

    The arguments are needed only where the file is ambiguous, and a message then names the one to give.

    Args:
        path: the file.
        sep: the character between the cells of a text file, or "tab" or "space".
        decimal: the decimal mark, "." or ",". The other one may separate thousands.
        encoding: of a text, Stata, SAS, SPSS or R file, such as "cp1250".
        sheet: the name of a sheet, or of a data frame in one of R's files, or its number counted from 1.
        header: the line or row of the column names, counted from 1.
        na: codes for a missing value besides the usual ones: `-99` for every column, `"age=99"` for one.
        dayfirst: whether 01/02/2024 is 1 February.

    Returns:
        A frame indexed from 0. `attrs["source"]` is the path, and `attrs["value_labels"]` maps each labelled
        column to its codes' labels. `attrs["column_labels"]` has the labels of columns, if the file gives any.
        Any warnings are kept in `attrs["file_cautions"]`, from which they reach a study and its results.

    Raises:
        DataError: if the file cannot be read, or could be read in two ways.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read() takes the path of a file, not a {type(path).__name__}.")
    return _read_file(path, Request(sep, decimal, encoding, sheet, header, na, dayfirst))


def read_for(
    columns: Iterable[Any], path: str | os.PathLike[str], *, identifiers: Iterable[Any] = (), **arguments: Any
) -> pd.DataFrame:
    """`read`, for a caller that will use these columns. Of several sheets it takes the only one that has them all.

    `attrs["sheet_note"]` then says so. Whatever in `columns` is not text, such as None, is passed over.
    """
    names = dict.fromkeys(name for name in columns if isinstance(name, str))
    return _read_file(path, Request(**arguments, columns=list(names)))


def _read_file(path: str | os.PathLike[str], request: Request) -> pd.DataFrame:
    request.source = source = os.fsdecode(path)
    try:
        frame = _read(Path(os.path.expanduser(source)), request)
    except DataError as error:
        raise DataError(f"cannot read {source}: {error}") from None
    except MemoryError:
        raise DataError(f"cannot read {source}: it does not fit in memory. Save only the columns needed.") from None
    frame.attrs = {"source": source, "value_labels": {}} | frame.attrs
    if request.note is not None:
        frame.attrs["sheet_note"] = request.note
    if request.cautions:
        frame.attrs["file_cautions"] = tuple(request.cautions)
    record_input(source)
    for caution in request.cautions:
        warn(caution)
    return frame


def _read(path: Path, request: Request) -> pd.DataFrame:
    data = decompressed(_contents(path))
    if not data:
        raise DataError("the file is empty.")
    for signatures, reason in REFUSED.items():
        if data.startswith(signatures):
            raise DataError(reason)
    by_signature = (kind for signature, kind in SIGNATURES.items() if data.startswith(signature))
    inner = Path(path.stem) if path.suffix.lower() in SUFFIXES else path
    kind = next(by_signature, EXTENSIONS.get(inner.suffix.lower(), "text"))
    if kind == "text":
        return read_text(data, request)
    if kind == "spreadsheet":
        return read_spreadsheet(data, request)
    if kind == "parquet":
        return read_parquet(data, request)
    if kind == "r":
        return read_r(data, request)
    return read_statistical(data, kind, request)


def _contents(path: Path) -> bytes:
    if os.path.isdir(path):
        raise DataError("it is a directory. Give the path of a file in it.")
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise DataError(f"there is no such file. {_nearest(path)}".strip()) from None
    except OSError as error:
        raise DataError(f"{error.strerror}. Check the path, and close the file if another program has it.") from None
    except ValueError:
        raise DataError("that is not a valid path.") from None


def _nearest(path: Path) -> str:
    if path.parts and path.parts[0] in ("http:", "https:", "ftp:"):
        return "Download it first: only local files are read."
    try:
        hint = suggestion(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return hint if hint.startswith("Did you mean") else ""
