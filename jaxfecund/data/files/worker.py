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
    return {"names": names, "sheets": {name: _rows(book.get_sheet_by_name(name)) for name in wanted}}


def _rows(sheet: Any) -> list[list[Any]]:
    if sheet.end is not None and (sheet.end[0] + 1) * (sheet.end[1] + 1) > MAX_CELLS:
        raise ValueError(f"sheet {sheet.name!r} spans more than {MAX_CELLS:,} cells")
    rows = [[_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    # Cells merged down a column, such as a couple's ID beside its cycles, all have the value that is shown.
    for (top, left), (bottom, right) in getattr(sheet, "merged_cell_ranges", None) or []:
        for row in rows[top + 1 : bottom + 1]:
            if left == right < len(row) and any(cell != "" for cell in row):
                row[left] = rows[top][left]
    return rows


def _cell(cell: Any) -> str | float:
    if isinstance(cell, bool | datetime.date | datetime.time | datetime.timedelta):
        return str(cell)
    return cell if isinstance(cell, str) else float(cell)


def dataset(data: bytes, kind: str, encoding: str | None) -> dict[str, Any]:
    """The columns of a Stata, SAS or SPSS file, with its special missing values as missing."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    options = {"output_format": "dict"} | ({"encoding": encoding} if encoding else {})
    # Older releases of pyreadstat take only a path, and none that has accents in it on Windows.
    with open("dataset", "wb") as file:
        file.write(data)
    columns, meta = reader("dataset", **options)
    return {
        "columns": columns,
        "labels": meta.variable_value_labels,
        "types": meta.readstat_variable_types,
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
