"""Run calamine or ReadStat in a process of its own, since a damaged file can crash them or make them loop for ever.

This file is also that process's script, so it imports nothing from the package. The data go through pipes.
"""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def isolated(job: Callable[..., Any], data: bytes, *arguments: Any) -> Any:
    """Run `job(data, *arguments)` in a new process and return its result. `job` must be a function of this file."""
    # Not multiprocessing: a fork is unsafe once JAX has threads, and a spawn runs the user's script again.
    command = [sys.executable, "-P", __file__]
    question = pickle.dumps((sys.path, job.__name__, data, arguments))
    environment, seconds = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, 60 + len(data) / 50_000
    process = subprocess.run(command, input=question, capture_output=True, env=environment, timeout=seconds)
    if process.returncode == 1:  # Python raised an exception, which is the last line that it printed.
        raise RuntimeError(process.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    if process.returncode:
        raise RuntimeError("the reader crashed or ran out of memory")
    return pickle.loads(process.stdout)


def workbook(data: bytes, wanted: str | int | None) -> dict[str, tuple[list[list[Any]], Any]]:
    """By sheet, its rows and its merged ranges. Only the `wanted` sheet is read, or else each visible one."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    entries = [entry for entry in book.sheets_metadata if entry.typ == calamine.SheetTypeEnum.WorkSheet]
    sheets: dict[str, Any] = {entry.name: ([], None) for entry in entries}
    for number, entry in enumerate(entries, 1):
        is_named = str(wanted).strip().casefold() in (entry.name.strip().casefold(), str(number))
        if is_named or (wanted is None and entry.visible == calamine.SheetVisibleEnum.Visible):
            sheet, merged = book.get_sheet_by_name(entry.name), None
            with suppress(calamine.MergedCellsNotSupported):
                merged = sheet.merged_cell_ranges
            sheets[entry.name] = sheet.to_python(skip_empty_area=False), merged
    return sheets


def dataset(data: bytes, extension: str, encoding: str | None) -> list[tuple[Any, ...]]:
    """For each column of a Stata, SAS or SPSS file: its name, cells, type, display format, value labels and label."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{extension}")
    # Dates stay numbers: pyreadstat knows only some of their formats, and wraps a duration at 24 hours.
    options = {"output_format": "dict", "disable_datetime_conversion": True}
    options |= {"encoding": encoding} if encoding else {}
    columns, metadata = reader(io.BytesIO(data), **options)
    stated_rows = reader(io.BytesIO(data), metadataonly=True, **options)[1].number_rows or 0
    if stated_rows > metadata.number_rows and extension != "sas7bdat":  # SAS counts the rows that were deleted.
        raise ValueError(f"it has {metadata.number_rows:,} of its {stated_rows:,} rows")
    types, formats = metadata.readstat_variable_types, metadata.original_variable_types
    labels, titles = metadata.variable_value_labels, metadata.column_names_to_labels
    return [(it, columns[it], types[it], formats.get(it) or "", labels.get(it, {}), titles.get(it)) for it in columns]


if __name__ == "__main__":
    sys.path[:], job, data, arguments = pickle.load(sys.stdin.buffer)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not mix with the answer.
    with suppress(ImportError, ValueError, OSError):
        import resource

        # A core dump would be a copy of the data, and a damaged count of rows can ask for all the machine's memory.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (2**31 + 1000 * len(data),) * 2)
    with answers:
        pickle.dump(globals()[job](data, *arguments), answers)
