"""Data frames in R's own files: .rds, .rda and .RData.

rdata parses a file into a tree of R's objects, and runs none of them. Its converter is not used: it gives dates as
numbers, drops value labels, and converts, or stops at, all else that was saved beside the table.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, suggestion
from jaxfecund.io.choosing import choose
from jaxfecund.io.clocks import DAY, Clock
from jaxfecund.io.declared import Stored, declared_frame, series
from jaxfecund.io.r_objects import RObject, parse
from jaxfecund.io.request import Request

UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}


def read_r(data: bytes, request: Request) -> pd.DataFrame:
    request.refuse("one of R's files", "sep", "decimal", "header")
    try:
        columns = _table(parse(data, request), request)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Damage may show anywhere in the tree, as whatever Python raises.
        raise DataError(
            f"it holds an object that cannot be read, such as a fitted model or a plot, or it is damaged or cut short "
            f"({str(error)[:200]}). In R, save the data frame by itself with saveRDS()."
        ) from None
    return declared_frame(columns, request)


def _table(saved: RObject, request: Request) -> list[Stored]:
    if saved.inherits("data.frame"):
        request.refuse("a file of one data frame", "sheet")
        table = saved
    else:
        # A list with a class is a result, such as a fitted model, and a data frame within it is not the study.
        members = [] if saved.get("class") else saved.items()
        table = _chosen({name: item for name, item in members if item.inherits("data.frame")}, request)
    columns = [column for name, item in table.items() for column in _columns(name, item, request)]
    row_names = table.get("row.names")
    are_words = any(isinstance(name, str) and name != str(row) for row, name in enumerate(row_names, 1))
    if are_words and "row_name" not in table.get("names"):
        columns.insert(0, Stored("row_name", pd.Series(row_names, dtype=object)))
    return columns


def _chosen(tables: dict[str, RObject], request: Request) -> RObject:
    """From a workspace or a list."""
    if not tables:
        raise DataError("there is no data frame in it. In R, save the table with saveRDS(as.data.frame(x), path).")
    if request.sheet is None:
        return tables[choose(list(tables), lambda name: tables[name].get("names"), "data frame", request)]
    numbered = {str(number): table for number, table in enumerate(tables.values(), 1)}
    table = (numbered | tables if isinstance(request.sheet, str) else numbered).get(str(request.sheet))
    if table is None:
        raise DataError(f"it has no data frame {request.sheet!r}. {suggestion(request.sheet, tables)}")
    return table


def _columns(name: str, item: RObject, request: Request) -> Iterator[Stored]:
    """A matrix or a data frame that stands as one column gives several, which are named as by write.csv()."""
    shape = item.get("dim")
    if item.inherits("data.frame"):
        for inner, part in item.items():
            yield from _columns(f"{name}.{inner}", part, request)
    elif item.type not in ("LGL", "INT", "REAL", "STR") or len(shape) > 2:
        request.caution(
            "nested_column",
            "column {column!r} was left out, because its cells are not single numbers or words.",
            paper="The variable {column:names} could not be read from the data file.",
            column=name,
        )
    elif len(shape) == 2 and shape[1] != 1:
        whole, (rows, width) = _stored(name, item), shape
        margins = item.get("dimnames")
        for place, label in enumerate((margins and margins[1].values()) or range(1, width + 1)):
            cells = whole.cells.iloc[place * rows : (place + 1) * rows].reset_index(drop=True)
            yield replace(whole, name=f"{name}.{label}", cells=cells)
    else:
        yield replace(_stored(name, item), title=_title(item))


def _title(item: RObject) -> str:
    """As haven and Hmisc keep it."""
    label = item.attributes.get("label")
    texts = label.values() if label is not None and label.type == "STR" else []
    return texts[0] or "" if len(texts) == 1 else ""


def _stored(name: str, item: RObject) -> Stored:
    if item.inherits("factor"):
        levels = item.get("levels")
        cells = pd.Series(item.numbers()).map(dict(enumerate(levels, 1))).astype(object)
        return Stored(name, cells, levels=levels, ordered=item.inherits("ordered"))
    if item.inherits("integer64"):  # bit64 keeps the bits of a long integer in a double
        whole = item.node.value.view(np.int64)
        return Stored(name, series(np.where(whole == np.iinfo(np.int64).min, None, whole.astype(object))))
    cells = pd.Series(item.values(), dtype=object) if item.type == "STR" else pd.Series(item.numbers())
    if item.type == "LGL" and cells.notna().all():
        return Stored(name, cells.astype(bool))
    if item.inherits("Date"):
        return Stored(name, cells, Clock("1970-01-01", DAY, whole_days=True))
    if item.inherits("POSIXct"):
        # Times with no zone are on the clock of the machine that reads them, as in R.
        return Stored(name, cells, Clock("1970-01-01", 1), zone=next(iter(item.get("tzone")), "") or "tzlocal()")
    if item.inherits("difftime"):
        return Stored(name, cells, Clock(None, UNITS[item.get("units")[0]]))
    # haven keeps SPSS's user-defined missing values beside the codes.
    absent = cells.isin(item.get("na_values"))
    if item.type != "STR" and (ends := item.get("na_range")):
        absent |= cells.between(*ends)
    return Stored(name, cells.mask(absent), labels=_labels(item))


def _labels(item: RObject) -> dict[Any, str]:
    """As haven and foreign keep them: a vector of codes, whose names are the labels."""
    codes = item.attributes.get("labels") or item.attributes.get("value.labels")
    if codes is None or codes.type not in ("INT", "REAL", "STR"):
        return {}
    values = codes.values()
    if codes.type == "STR" and item.type != "STR":
        values = pd.to_numeric(pd.Series(values), errors="coerce").tolist()
    return {code: label for code, label in zip(values, codes.get("names"), strict=False) if pd.notna(code)}
