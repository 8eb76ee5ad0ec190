"""`read`: open a file, tell its format from its contents, and hand it to that format's reader."""

import bz2
import gzip
import lzma
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfecund.errors import DataError, suggestion
from jaxfecund.io.request import ReadRequest
from jaxfecund.notes import warn

COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
# By format: a pattern for its first bytes, and its extensions. The extension decides only where no pattern
# matches. It is never .xls, under which many programs export tab-separated text.
FORMATS = {
    "Excel or OpenDocument": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "xlsx|xlsm|xlsb|ods"),
    "Stata": (rb"<stata_dta>", "dta"),
    "SPSS": (rb"\$FL[23]", "sav|zsav"),
    "SPSS portable": (rb"(?s).{40}ASCII SPSS PORT FILE", "por"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", "sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", "xpt"),
    "Parquet": (rb"PAR1\x15", "parquet"),
    "R": (rb"X\n\0\0\0|RDX[23]\n|RDA[23]\nA", "rds|rda|rdata"),
}
REFUSED = {
    rb"(?s)7z\xbc\xaf|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]": "it is a 7-Zip, Zstandard or tar archive. Unpack it.",
    rb"\*\*COMPRESSED\*\*": "it was made by PROC CPORT, which only SAS can read. Save it as sas7bdat or CSV.",
}
_inputs: set[Path] = set()


def read(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: int = 0,
    na: str | float | Iterable[str | float] | None = None,
    dayfirst: bool | None = None,
    identifiers: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read a table from a text, Excel, OpenDocument, Stata, SAS, SPSS, R or Parquet file.

    The format is recognised from the file's contents, and the file may be compressed with gzip, bzip2 or xz. The
    arguments are needed only if the file could be read in two ways, and a `DataError` then names the one to give.
    Titles and empty rows are skipped. A repeated header, and totals or notes beneath the table, are left out with a
    `FitWarning`. A column becomes numbers or dates if all its cells are, and otherwise stays text. Empty cells, `.`,
    `NA`, `NULL` and the like are missing, but `None` never is. Codes such as 007, and numbers of 16 digits, stay text.
    Dates may be written as 2024-01-05, 5/1/2024, 05.01.2024, 05JAN2024, 5-Jan-24 or January 5, 2024. Factors keep their
    order. A first unnamed column that counts the rows is dropped, and other row names become the column `row_name`.

    Args:
        path: the file.
        sep: the character between the cells of a text file, or "tab" or "space". Commas, semicolons, tabs, bars and
            spaces are recognised without it.
        decimal: the decimal mark, "." or ",". The other one may separate thousands.
        encoding: the encoding of a text, Stata, SAS, SPSS or R file, such as "cp1250". Unicode and Windows-1252 text
            are recognised without it.
        sheet: the name of a sheet, or of a data frame in an R file, or its number counted from 1. A hidden sheet is
            read only if it is named here.
        header: the number of the line or row that has the column names, counted from 1.
        skip: how many rows to skip beneath the column names, such as a survey's questions or units.
        na: a further code for a missing value, or a list of them: `-99` for every column, `"age=99"` for one.
        dayfirst: True if 01/02/2024 is 1 February, and False if it is 2 January.
        identifiers: a column, or a list of them, to keep as text if numbers would lose anything, so that 1.1 and 1.10
            stay apart.

    Returns:
        A data frame indexed from 0. Labelled columns keep their codes, and `attrs["value_labels"]` maps each to its
        codes' labels. One whose codes are mostly labelled is categorical, unless it has just two codes one apart.
        `attrs["column_labels"]` has any labels of the columns themselves, and `attrs["source"]` is the path. Warnings
        are kept in `attrs["file_cautions"]`, from which they reach a study and its results.

    Example:
        >>> with open("couples.csv", "w") as file:
        ...     print("couple;cycles;bmi", "007;3;21,5", "008;12;-99", sep="\\n", file=file)
        >>> jf.read("couples.csv", na="bmi=-99")
          couple  cycles   bmi
        0    007       3  21.5
        1    008      12   NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read() takes the path of a file, not a {type(path).__name__}.")
    return _read(ReadRequest(os.fsdecode(path), sep, decimal, encoding, sheet, header, skip, na, dayfirst, identifiers))


def read_for(columns: Iterable[Any], path: str | os.PathLike[str], **arguments: Any) -> pd.DataFrame:
    """Like `read`, for a caller that will use these columns. Entries that are not text, such as None, are ignored.

    The columns select the sheet and the header. Any other column that cannot be read stays text, and its error is kept
    in `attrs["unreadable"]`, to be raised if that column is used.
    """
    names = dict.fromkeys(name for name in columns if isinstance(name, str))
    return _read(ReadRequest(os.fsdecode(path), **arguments, columns=list(names)))


def _read(request: ReadRequest) -> pd.DataFrame:
    # The readers need pyarrow, which is slow to import and of no use to a study that is made from a data frame.
    from jaxfecund.io import r, sheets, stored

    readers = {
        "text": sheets.read_text,
        "Excel or OpenDocument": sheets.read_workbook,
        "Parquet": stored.read_parquet,
        "R": r.read_r,
        **dict.fromkeys(stored.PROGRAMS, stored.read_statistical),
    }
    request.format = "compressed"
    try:
        data = _contents(Path(os.path.expanduser(request.source)))
        request.format = _format(data, request.source)
        frame = readers[request.format](data, request)
    except DataError as error:
        raise DataError(f"cannot read {request.source}: {error}") from None
    except Exception as error:  # A library may raise anything at a damaged file.
        remedy = "It may be damaged, cut short, too large or locked with a password: copy or save it again."
        if request.format == "R":
            remedy += " If it holds an object that cannot be read, such as a model, save the table with saveRDS()."
        reason = str(error)[:200] or type(error).__name__
        raise DataError(f"{request.source} is not a readable {request.format} file ({reason}). {remedy}") from error
    frame.attrs = {"source": request.source, "value_labels": {}} | request.attrs
    record_input(request.source)
    for caution in request.attrs.get("file_cautions", ()):
        warn(caution)
    return frame


def _contents(path: Path) -> bytes:
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        hint = suggestion(path.name, os.listdir(path.parent)) if path.parent.is_dir() else ""
        raise DataError(f"there is no such file. {hint if hint.endswith('?') else 'Check the path.'}") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{error}. Check the path, and close the file if another program has it.") from None
    for signature, decompress in COMPRESSIONS.items():
        if re.match(signature, data):
            return decompress(data)
    return data


def _format(data: bytes, name: str) -> str:
    if not data:
        raise DataError("the file is empty.")
    for signature, reason in REFUSED.items():
        if re.match(signature, data):
            raise DataError(reason)
    by_contents = [kind for kind, (signature, _) in FORMATS.items() if re.match(signature, data)]
    by_name = [kind for kind, (_, ends) in FORMATS.items() if re.search(rf"(?i)\.({ends})(\.(gz|bz2|xz))?$", name)]
    return [*by_contents, *by_name, "text"][0]


def record_input(path: str | os.PathLike[str]) -> None:
    """Remember a data file, so that no output replaces it. The path is resolved now, as the directory may change."""
    _inputs.add(Path(os.path.realpath(os.path.expanduser(path))))


def recorded_inputs() -> list[Path]:
    """The data files that this process has read. A deleted one is forgotten, so that its name may be used again."""
    _inputs.difference_update([path for path in list(_inputs) if not os.path.exists(path)])
    return list(_inputs)
