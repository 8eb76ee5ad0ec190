"""Which table to read from a file that has several: a workbook's sheets, or the data frames in one of R's files."""

from collections.abc import Callable, Sequence

from jaxfecund.errors import DataError
from jaxfecund.io.names import fold
from jaxfecund.io.request import Request
from jaxfecund.notes import information
from jaxfecund.spelling import keyword


def choose(tables: Sequence[str], names_in: Callable[[str], list[str]], noun: str, request: Request) -> str:
    """The only table, or else the only one with the columns that the caller will use."""
    if len(tables) == 1:
        return tables[0]
    found = f"{len(tables)} {noun}s have data: {_listed(tables)}"
    if request.columns:
        needed = set(map(fold, request.columns))
        fitting = [table for table in tables if needed <= set(map(fold, names_in(table)))]
        columns = f"the {'columns' if len(request.columns) > 1 else 'column'} {_listed(request.columns)}"
        if len(fitting) == 1:
            request.note = information(
                "sheet",
                "Of {tables:count:{noun}}, {chosen!r} was read, as only it has {columns}.",
                tables=len(tables),
                noun=noun,
                chosen=fitting[0],
                columns=columns,
            )
            return fitting[0]
        if fitting:
            tables, found = fitting, f"{len(fitting)} {noun}s have {columns}: {_listed(fitting)}"
        else:
            found += f", but none has {columns}"
    raise DataError(f"{found}. Choose one, by giving jf.read the argument {keyword('sheet', tables[0])}.")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
