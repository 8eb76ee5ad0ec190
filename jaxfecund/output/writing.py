"""Writing files safely: completely or not at all, never over an input, and never so that users' text runs as code."""

from __future__ import annotations

import io
import os
import re
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

from jaxfecund.errors import DataError
from jaxfecund.io import recorded_inputs

Destination = str | os.PathLike[str]
_PLAIN = re.compile(r"[\w.]+")  # text that needs no quotes, whatever separator its reader expects
# The formats that `check_extension` knows, and their extensions.
_OWN = {"CSV": (".csv",), "HTML": (".html", ".htm"), "JSON": (".json",)}
# Extensions that promise a particular format. Any other, such as .txt or .out, may be given to any file.
_KNOWN = re.compile(
    r"\.(csv|tsv|tab|x?html?|jsonl?|xml|ya?ml|toml|md|tex|ipynb"
    r"|doc[xm]?|odt|rtf|pages|pdf|xls[xmb]?|f?ods|numbers|pptx?|odp"
    r"|png|jpe?g|gif|tiff?|bmp|webp|svg|e?ps|emf|wmf"
    r"|dta|z?sav|por|sas7bdat|xpt|rds|rda|rdata|mat|parquet|feather|arrow|h5|hdf5|pkl|pickle|np[yz]|sqlite|db|dbf"
    r"|zip|gz|bz2|xz|zst|7z|tar|tgz|py|r|rmd|qmd|do|sas|sps)"
)


def resolved(path: Destination) -> Path:
    """The file that a path leads to, through any links."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise DataError(f"{path!r} is not the path of a file.")
    return Path(os.path.realpath(os.path.expanduser(os.fsdecode(path))))


def _same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return first == second


def _is_stream(path: Destination) -> bool:
    """Whether it is a device or a pipe, such as /dev/stdout, which is written to and never replaced."""
    if os.path.abspath(os.fsdecode(path)).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/")):
        return True  # even if the shell has sent it to a file
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def check_destinations(paths: Sequence[Destination], inputs: Iterable[Destination] = ()) -> None:
    """Refuse a path that cannot be written, that is an input, or that is given twice.

    The inputs are the data files that the process has read, and any `inputs` that it has yet to read.
    """
    targets, sources = [resolved(path) for path in paths], [*map(resolved, inputs), *recorded_inputs()]
    for place, (path, target) in enumerate(zip(paths, targets, strict=True)):
        if _is_stream(path):
            continue
        if any(_same(target, source) for source in sources):
            reason = "it is an input, which would be lost. Choose another name."
        # Some file systems take names that differ only in case as the same.
        elif any(_same(target, other) or str(target).casefold() == str(other).casefold() for other in targets[:place]):
            reason = "another output goes to the same file. Give each its own."
        elif os.path.isdir(target) or os.fsdecode(path).endswith(("/", os.sep)):
            reason = "it is a directory. Give the name of a file in it."
        elif not os.path.isdir(target.parent):
            reason = f"there is no directory {target.parent}. Make it first."
        elif not os.access(target.parent, os.W_OK | os.X_OK) or (
            os.path.exists(target) and not os.access(target, os.W_OK)
        ):
            reason = "there is no permission to write there. Choose another place."
        else:
            continue
        raise DataError(f"cannot write {os.fsdecode(path)}: {reason}")


def check_extension(path: Destination, kind: str) -> None:
    """Refuse a name that promises another format than `kind`, which is "CSV", "HTML" or "JSON"."""
    name = Path(os.fsdecode(path))
    extension = name.suffix.lower()
    if _KNOWN.fullmatch(extension) and extension not in _OWN[kind] and not _is_stream(path):
        raise DataError(
            f"cannot write {os.fsdecode(path)}: the file would be {kind}, but {name.suffix} names another format. "
            f"Call it {name.stem.removesuffix(_OWN[kind][0])}{_OWN[kind][0]}."
        )


def write_bytes(data: bytes, path: Destination, kind: str | None = None) -> None:
    """Write a temporary file and then rename it, so that an interruption leaves the old file intact."""
    check_destinations([path])
    if kind is not None:
        check_extension(path, kind)
    target = resolved(path)
    temporary = target.with_name(f".jaxfecund-{os.urandom(6).hex()}.tmp")
    try:
        if _is_stream(path):
            with open(path, "ab") as stream:
                stream.write(data)
            return
        with open(temporary, "xb") as file:
            with suppress(OSError):
                os.chmod(temporary, stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise DataError(
            f"cannot write {os.fsdecode(path)}: {error.strerror}. Close it if another program has it open, or choose "
            "another place."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _cell(value: Any) -> str:
    """One cell of a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, Real):
        return str(value).replace("inf", "Inf")
    text = str(value)
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = f"'{text}"
    return text if _PLAIN.fullmatch(text) else '"' + text.replace('"', '""') + '"'


def write_csv(table: Any, path: Destination) -> None:
    """A frame without its index. Numbers keep every digit, and a missing value is an empty cell."""
    write_bytes(csv_bytes(table), path, "CSV")


def csv_bytes(table: Any) -> bytes:
    columns = [
        [_cell(name), *("" if gap else _cell(cell) for cell, gap in zip(column.tolist(), column.isna(), strict=True))]
        for name, column in table.items()
    ]
    text = "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))
    # Without a byte-order mark, Excel reads accents in the wrong encoding.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")


def write_figure(figure: Any, path: Destination) -> None:
    """In the format that the path ends in."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=os.fsdecode(path).rpartition(".")[2].lower(), dpi=150)
    write_bytes(buffer.getvalue(), path)
