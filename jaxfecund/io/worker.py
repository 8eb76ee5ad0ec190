"""The script that runs calamine or ReadStat in a process of its own. It imports nothing from this package."""

import datetime
import io
import os
import pickle
import sys
from contextlib import suppress
from typing import Any

MAX_CELLS = 50_000_000


def workbook(data: bytes, sheet: str | int | None) -> dict[str, Any]:
    """The names of the sheets, and the cells of the one asked for or else of each visible one that has any."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in sheets]
    if sheet is None:
        wanted = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
    else:
        wanted = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
        if not wanted or not isinstance(sheet, str):
            wanted = [name for number, name in enumerate(names, 1) if str(number) == str(sheet)] or wanted
    read = {name: _sheet(book, name) for name in wanted}
    return {
        "names": names,
        "sheets": {name: _rows(found) for name, (found, _) in read.items()},
        "merged": {name: merged for name, (_, merged) in read.items()},
    }


def _sheet(book: Any, name: str) -> tuple[Any, Any]:
    """A sheet and its merged cells, which calamine does not report for ods."""
    import python_calamine

    # From 0.12 they have to be asked for, and for ods that raises.
    refusal: Any = getattr(python_calamine, "MergedCellsNotSupported", ())
    options = {"load_merged_cells": True} if refusal else {}
    try:
        sheet = book.get_sheet_by_name(name, **options)
    except refusal:
        return book.get_sheet_by_name(name, load_merged_cells=False), None
    return sheet, sheet.merged_cell_ranges


def _rows(sheet: Any) -> list[list[Any]]:
    if sheet.end is not None and (sheet.end[0] + 1) * (sheet.end[1] + 1) > MAX_CELLS:
        raise ValueError(f"sheet {sheet.name!r} spans more than {MAX_CELLS:,} cells")
    return [[_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]


def _cell(cell: Any) -> str | float:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(
            ".000000"
        )
    if isinstance(cell, bool | datetime.date | datetime.time):
        return str(cell)
    return cell if isinstance(cell, str) else float(cell)


def dataset(data: bytes, kind: str, encoding: str | None) -> dict[str, Any]:
    """The columns of a Stata, SAS or SPSS file, with its special missing values as missing and dates as numbers."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    # pyreadstat knows a list of spellings of date formats, wraps durations at 24 hours, and stops at one bad date.
    options = {"output_format": "dict", "disable_datetime_conversion": True, "encoding": encoding}
    options = {name: value for name, value in options.items() if value}
    # Older releases of pyreadstat take only a path, and none that has accents in it on Windows.
    with open("dataset", "wb") as file:
        file.write(data)
    columns, meta = reader("dataset", **options)
    return {
        "columns": columns,
        "labels": meta.variable_value_labels,
        "titles": meta.column_names_to_labels,
        "types": meta.readstat_variable_types,
        "formats": meta.original_variable_types,
        "rows": reader("dataset", metadataonly=True, **options)[1].number_rows,
    }


def main() -> None:
    sys.path[:], job, data, arguments = pickle.load(sys.stdin.buffer)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not mix with the answer.
    with suppress(ImportError, ValueError, OSError):
        import resource

        # A damaged count of rows can ask for all the machine's memory.
        limit = 2**31 + 1000 * len(data)
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        answer = "done", globals()[job](data, *arguments)
    except ImportError as error:
        answer = "absent", str(error)
    except BaseException as error:  # A panic in Rust is no Exception.
        answer = "failed", str(error) or type(error).__name__
    with answers:
        pickle.dump(answer, answers)


if __name__ == "__main__":
    main()
