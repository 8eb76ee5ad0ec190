"""Reading data frames from R: from .rds, .rda and .RData files, and from a running R process.

The rdata package parses a file into a tree of R objects, and runs none of them. Its converter is not used, because it
gives dates as numbers, drops labels, and converts (or fails on) everything else that was saved beside the table.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.io.request import ReadRequest
from jaxfecund.io.stored import DAY, StoredColumn, TimeScale, record_labels, stored_frame, typed
from jaxfecund.spelling import keyword

UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
MARKED_ENCODINGS = {4: "cp1252", 8: "utf-8"}  # by the bit that R sets on a string


class RObject:
    """A node of rdata's tree, with access to its values and its R attributes."""

    def __init__(self, node: Any, encoding: str) -> None:
        self.node, self.encoding = node.referenced_object or node, encoding
        self.type: str = self.node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, RObject]:
        return dict(RObject(self.node.attributes, self.encoding).items()) if self.node.attributes else {}

    def get(self, attribute: str) -> list[Any]:
        return list(self.attributes[attribute].values()) if attribute in self.attributes else []

    def values(self) -> Any:
        """A vector's numbers, as floats with NaN for NA; its text, with None for NA; or a list's members."""
        if self.type in ("LGL", "INT", "REAL"):
            numbers = np.ma.filled(self.node.value.astype(float), np.nan)
            return np.where(np.isnan(numbers), np.nan, numbers)  # R's own NaN would make arithmetic warn.
        if self.type == "STR":
            return [self._text(node) for node in self.node.value]
        return [RObject(node, self.encoding) for node in self.node.value] if self.type == "VEC" else []

    def bits(self) -> np.ndarray:
        return self.node.value.view(np.int64)

    def items(self) -> Iterator[tuple[str, RObject]]:
        """The members of a list, or of a pairlist such as a workspace. One that has no name is given its number."""
        if self.type == "VEC":
            names = dict(enumerate(self.get("names"), 1))
            yield from ((names.get(number) or str(number), it) for number, it in enumerate(self.values(), 1))
        node = self.node
        while node.info.type.name == "LIST":
            tag, (member, node) = node.tag.referenced_object or node.tag, node.value
            yield self._text(tag.value) or "", RObject(member, self.encoding)

    def _text(self, node: Any) -> str | None:
        encoding = MARKED_ENCODINGS.get(node.info.gp & 12, self.encoding)
        try:
            return None if node.value is None else node.value.decode(encoding)
        except UnicodeError:
            raise DataError(
                f"its text is not {encoding}. Name the encoding: {keyword('encoding', 'cp1252')}."
            ) from None


class RVector(RObject):
    """A vector from a running R, as `column_to_python` in r/R/python.R describes it."""

    def __init__(self, vector: Mapping[str, Any]) -> None:
        self.type = {"logical": "LGL", "character": "STR"}.get(vector["type"], "REAL")
        self.numbers, self.text = np.asarray(vector["numbers"]), vector["text"]
        self.attributes = {name: RVector(it) for name, it in dict(vector["attributes"]).items()}

    def values(self) -> Any:
        absent = np.isnan(self.numbers)
        if self.type != "STR":
            return np.where(absent, np.nan, self.numbers)
        return np.array([None, *self.text], object)[np.where(absent, 0, self.numbers).astype(int)]

    def bits(self) -> np.ndarray:
        return self.numbers.view(np.int64).copy()


def frame_of_vectors(vectors: list[tuple[str, RVector]]) -> pd.DataFrame:
    """A frame from the columns of a running R process.

    Text is not searched for missing values or dates, as a file's is, since the R user has already given it its type.
    """
    request, columns, stored = ReadRequest("R"), [], {}
    for name, vector in vectors:
        stored[name] = column = replace(_stored(vector), title=next(iter(vector.get("label")), None))
        if vector.type == "LGL" and column.cells.hasnans:
            columns.append(column.cells.astype("boolean"))
        elif column.cells.dtype == np.float64:
            columns.append(pd.Series(typed(name, column, set(), request)))
        else:
            columns.append(column.cells)
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis([name for name, _ in vectors], axis=1)
    if frame.columns.is_unique:
        record_labels(frame, stored, request)
    frame.attrs = request.attrs
    return frame


def read_r(data: bytes, request: ReadRequest) -> pd.DataFrame:
    from rdata import parser

    request.refuse("sep", "decimal", "header", "skip")
    expanders = {**parser.DEFAULT_ALTREP_MAP, b"compact_intseq": _sequence, b"deferred_string": _numerals}
    expanders[b"wrap_list"] = expanders[b"wrap_string"]
    extension = ".rda" if data.startswith(b"RD") else ".rds"  # rdata warns unless this agrees with the contents.
    parsed = parser.parse_data(data, altrep_constructor_dict=expanders, extension=extension)
    table = RObject(parsed.object, request.encoding or parsed.extra.encoding or "utf-8")
    if "data.frame" not in table.get("class"):
        # A list that has a class is a result, such as a fitted model, and a data frame within it is not the study.
        tables = {name: it for name, it in table.items() if "data.frame" in it.get("class") and not table.get("class")}
        names = list(tables)
        table = tables[
            request.choose(names, names, lambda it: request.has_columns(tables[it].get("names")), "data frame")
        ]
    columns = [column for name, item in table.items() for column in _columns(name, item, request)]
    row_names = table.get("row.names")
    are_words = any(isinstance(name, str) and name != str(row) for row, name in enumerate(row_names, 1))
    if are_words and "row_name" not in table.get("names"):
        columns.insert(0, ("row_name", StoredColumn(pd.Series(row_names, dtype=object))))
    return stored_frame(columns, request)


def _columns(name: str, item: RObject, request: ReadRequest) -> Iterator[tuple[str, StoredColumn]]:
    """The columns of one member of a data frame. A matrix gives several, named as write.csv() would name them."""
    shape = [int(length) for length in item.get("dim")]
    if item.type not in ("LGL", "INT", "REAL", "STR") or len(shape) > 2:
        sentence = "column {column!r} was left out, because its cells are not single numbers or words."
        request.caution("nested_column", sentence, paper="The variable {column:names} could not be read.", column=name)
    elif len(shape) == 2 and shape[1] != 1:
        whole, margins = _stored(item), item.get("dimnames")
        for place, label in enumerate((margins and margins[1].values()) or range(1, shape[1] + 1)):
            yield f"{name}.{label}", replace(whole, cells=whole.cells.iloc[place * shape[0] :][: shape[0]])
    else:
        titles = item.get("label")
        yield name, replace(_stored(item), title=str(titles[0]) if len(titles) == 1 else None)


def _stored(item: RObject) -> StoredColumn:
    """Convert an R vector according to its class: a factor, a date, a duration, or plain values with any labels."""
    classes, cells = item.get("class"), pd.Series(item.values(), dtype=object if item.type == "STR" else float)
    if "factor" in classes:
        levels = ["" if level is None else level for level in item.get("levels")]
        return StoredColumn(
            pd.Series(pd.Categorical.from_codes(cells.fillna(0).astype(int) - 1, levels, "ordered" in classes))
        )
    if "integer64" in classes:  # bit64 keeps the bits of a long integer in a double.
        whole = item.bits()
        return StoredColumn(pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)))
    if item.type == "LGL" and cells.notna().all():
        return StoredColumn(cells.astype(bool))
    if "Date" in classes:
        return StoredColumn(cells, TimeScale("1970", DAY, whole_days=True))
    if "POSIXct" in classes:  # A time that has no zone is on the clock of the machine that reads it, as in R.
        return StoredColumn(cells, TimeScale("1970", 1), zone=next(iter(item.get("tzone")), "") or "tzlocal()")
    if "difftime" in classes:
        return StoredColumn(cells, TimeScale(None, UNITS[item.get("units")[0]]))
    absent = cells.isin(item.get("na_values"))  # haven keeps SPSS's user-defined missing values beside the codes.
    if item.type != "STR" and (ends := item.get("na_range")):
        absent |= cells.between(*ends)
    # haven and foreign keep labels as the names of a vector of codes.
    codes, labels = item.attributes.get("labels") or item.attributes.get("value.labels"), {}
    if codes is not None and codes.type in ("INT", "REAL", "STR"):
        values = codes.values() if item.type == "STR" else pd.to_numeric(codes.values(), errors="coerce").tolist()
        labels = {code: label for code, label in zip(values, codes.get("names"), strict=False) if pd.notna(code)}
    return StoredColumn(cells.mask(absent), labels=labels)


# R stores some vectors in a compact form (ALTREP). These two functions replace rdata 1.1's expansions of them, which
# cut the sequence 3:1 short and fail on the text of a missing integer.
def _sequence(state: Any) -> tuple[Any, np.ndarray]:
    length, first, step = map(int, state.value)
    return replace(state.info, type=type(state.info.type).INT), np.arange(first, first + length * step, step)


def _numerals(state: Any) -> tuple[Any, list[Any]]:
    numbers, types = state.value[0], type(state.info.type)
    info = replace(numbers.info, type=types.CHAR, object=False, attributes=False, gp=0)
    texts = [None if np.isnan(number) else b"%.15g" % number for number in RObject(numbers, "ascii").values()]
    return replace(info, type=types.STR), [type(numbers)(info, text, None) for text in texts]
