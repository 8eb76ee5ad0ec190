"""`read`: tell a file's format from its contents and hand it to the right reader."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from jaxfecund.data.files.request import Request
from jaxfecund.data.files.spreadsheets import read_spreadsheet
from jaxfecund.data.files.statistical import read_parquet, read_statistical
from jaxfecund.data.files.text import read_text
from jaxfecund.errors import DataError, FitWarning, suggestion

SIGNATURES = {
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"PAR1\x15": "parquet",
}
# For files with no signature: Stata before version 13, SPSS portable, and damaged files, whose message then names
# the right format. Not .xls, under which many programs export tab-separated text.
EXTENSIONS = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".ods"], "spreadsheet"),
    **dict.fromkeys([".sav", ".zsav"], "sav"),
    ".dta": "dta",
    ".por": "por",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".parquet": "parquet",
}
REFUSED = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): (
        "it is compressed, or one of R's own files. Unpack it, or save the table from R with write.csv()."
    ),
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
    """Read a table from a text, Excel, OpenDocument, Stata, SAS, SPSS or Parquet file.

    The arguments are needed only where the file is ambiguous, and a message then names the one to give.

    Args:
        path: the file.
        sep: the character between the cells of a text file, or "tab" or "space".
        decimal: the decimal mark, "." or ",". The other one may separate thousands.
        encoding: of a text, Stata, SAS or SPSS file, such as "cp1250".
        sheet: a sheet's name, or its number counted from 1.
        header: the line or row of the column names, counted from 1.
        na: codes for a missing value besides the usual ones: `-99` for every column, `"age=99"` for one.
        dayfirst: whether 01/02/2024 is 1 February.

    Returns:
        A frame indexed from 0. `attrs["source"]` is the path, and `attrs["value_labels"]` maps each labelled
        column to its codes' labels.

    Raises:
        DataError: if the file cannot be read, or could be read in two ways.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read() takes the path of a file, not a {type(path).__name__}.")
    source = os.fsdecode(path)
    request = Request(sep, decimal, encoding, sheet, header, na, dayfirst)
    try:
        frame = _read(Path(os.path.expanduser(source)), request)
    except DataError as error:
        raise DataError(f"cannot read {source}: {error}") from None
    except MemoryError:
        raise DataError(f"cannot read {source}: it does not fit in memory. Save only the columns needed.") from None
    frame.attrs = {"source": source, "value_labels": frame.attrs.get("value_labels", {})}
    for caution in request.cautions:
        warnings.warn(f"{source}: {caution}", FitWarning, stacklevel=2)
    return frame


def _read(path: Path, request: Request) -> pd.DataFrame:
    data = _contents(path)
    for signatures, reason in REFUSED.items():
        if data.startswith(signatures):
            raise DataError(reason)
    by_signature = (kind for signature, kind in SIGNATURES.items() if data.startswith(signature))
    kind = next(by_signature, EXTENSIONS.get(path.suffix.lower(), "text"))
    if kind == "text":
        return read_text(data, request)
    if kind == "spreadsheet":
        return read_spreadsheet(data, request)
    if kind == "parquet":
        return read_parquet(data, request)
    return read_statistical(data, kind, request)


def _contents(path: Path) -> bytes:
    if os.path.isdir(path):
        raise DataError("it is a directory. Give the path of a file in it.")
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        raise DataError(f"there is no such file. {_nearest(path)}".strip()) from None
    except OSError as error:
        raise DataError(f"{error.strerror}. Check the path, and close the file if another program has it.") from None
    except ValueError:
        raise DataError("that is not a valid path.") from None
    if not data:
        raise DataError("the file is empty.")
    return data


def _nearest(path: Path) -> str:
    if path.parts and path.parts[0] in ("http:", "https:", "ftp:"):
        return "Download it first: only local files are read."
    try:
        hint = suggestion(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return hint if hint.startswith("Did you mean") else ""
