"""One column of the user's table as plain arrays, and the grouping of records by a column of identifiers."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, listed_names

FLOAT_LIMIT = 2**53  # From here on, a float cannot hold every whole number.

_R_MISSING = -(2**31)  # R's integer NA, which reticulate passes on as a number
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal"}
_DATES = {"date", "datetime", "datetime64"}
_STRAY_SPACE = re.compile(r"(?<!\d)\s+|\s+(?!\d)")  # A space between two digits may separate two numbers.
_CASE_PATTERNS = 8  # Identifiers with this many arrangements of capitals are random codes, in which case matters.


@dataclass(frozen=True, eq=False)
class DataColumn:
    """One column of the user's table, with what is needed to name its cells in an error message.

    `kind` is "number", "date", "duration", "text" or "category". For the last two, `data` has indices into `levels`.
    """

    name: Any
    kind: str
    data: np.ndarray  # A missing cell holds NaN if the data are floats, and an arbitrary valid value otherwise.
    missing: np.ndarray | None  # a mask of the missing cells; None if no cell is missing
    locate: Callable[[np.ndarray], str]  # names records of the sheet in a message
    levels: Any = None
    ordered: bool = False
    records: np.ndarray | None = None  # where in the sheet each cell came from; None for 0, 1, 2, ...
    labels: Mapping[Any, str] = field(default_factory=dict)  # a Stata or SPSS file's words for codes
    zone: Any = None  # the time zone in which the dates in `data` are expressed

    @property
    def integers(self) -> bool:
        """Whether the cells are stored as integers or booleans."""
        return self.kind == "number" and self.data.dtype.kind != "f"

    def take(self, index: np.ndarray | None) -> DataColumn:
        if index is None:
            return self
        return replace(
            self,
            data=self.data.take(index, axis=0),
            missing=None if self.missing is None else if_any(self.missing[index]),
            records=index if self.records is None else self.records[index],
        )

    def where(self, offending: np.ndarray) -> str:
        """Describe the cells that a mask selects, for a message: "14 rows (first: 3, 17, 22)"."""
        found = np.flatnonzero(offending)
        return self.locate(found if self.records is None else np.unique(self.records[found]))

    def present(self, mask: np.ndarray) -> np.ndarray:
        """The mask, with False at the missing cells."""
        return mask if self.missing is None else mask & ~self.missing

    def used_levels(self) -> np.ndarray:
        """By level, the number of cells that hold it."""
        codes = self.data if self.missing is None else self.data[~self.missing]
        return np.bincount(codes, minlength=len(self.levels))

    def shown(self, index: Any) -> Any:
        """Cells as the user wrote them."""
        return self.data[index] if self.levels is None else self.levels[self.data[index]]


def if_any(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None


def frequencies(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers in increasing order, without NaN, and their counts."""
    if len(values) and values.min() >= 0 and values.max() < 2**16:
        whole = values.astype(np.intp, copy=False)
        if whole is values or (whole == values).all():  # Codes and cycles can be counted without sorting them.
            counts = np.bincount(whole)
            return np.flatnonzero(counts), counts[counts > 0]
    return np.unique(values[values == values], return_counts=True)


def unpack(array: Any, name: Any, locate: Callable[[np.ndarray], str]) -> DataColumn:
    """A NumPy or pandas array as a DataColumn. NumPy's numbers are not copied."""
    dtype = array.dtype
    if isinstance(dtype, pd.SparseDtype) or isinstance(array, pd.arrays.NumpyExtensionArray):
        array = np.asarray(array)
        dtype = array.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type"):  # Arrow's categories
        array = array.__arrow_array__().to_pandas().array
        dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories if len(dtype.categories) else pd.Index([""])
        codes = array.codes
        return DataColumn(
            name, "category", np.maximum(codes, 0), if_any(codes < 0), locate, levels, bool(dtype.ordered)
        )
    if dtype.kind in "biuf":
        return _numbers(array, name, locate)
    if dtype.kind == "M":
        stamps = pd.DatetimeIndex(array)
        dates = stamps.tz_localize(None).to_numpy()
        return DataColumn(name, "date", dates, if_any(np.isnat(dates)), locate, zone=stamps.tz)
    if dtype.kind == "m":
        spans = pd.TimedeltaIndex(array).to_numpy()
        return DataColumn(name, "duration", spans, if_any(np.isnat(spans)), locate)
    if dtype.kind == "c":
        raise DataError(f"column {name!r} holds complex numbers. Give real ones.")
    return _objects(array, name, locate)


def _numbers(array: Any, name: Any, locate: Callable[[np.ndarray], str]) -> DataColumn:
    missing = None
    if isinstance(array, np.ndarray):
        data = array.view()
        data.flags.writeable = False
    elif array.dtype.kind == "f":
        data = array.to_numpy(dtype=array.dtype.numpy_dtype, na_value=np.nan)
    else:
        missing = if_any(np.asarray(array.isna()))
        data = array.to_numpy(dtype=array.dtype.numpy_dtype, na_value=False if array.dtype.kind == "b" else 0)
    if data.dtype.kind == "f":
        missing = if_any(np.isnan(data))
    elif data.dtype.kind == "i" and data.min(initial=0) == _R_MISSING:
        absent = data == _R_MISSING
        data, missing = np.where(absent, 0, data), absent if missing is None else absent | missing
    return DataColumn(name, "number", data, missing, locate)


def _objects(array: Any, name: Any, locate: Callable[[np.ndarray], str]) -> DataColumn:
    """Convert text, or Python objects of any kind. For speed, only the distinct values are inspected."""
    try:
        codes, distinct = pd.factorize(array)
    except (TypeError, NotImplementedError):
        raise DataError(f"column {name!r} holds lists or the like. Give one number or word in each cell.") from None
    levels = np.asarray(distinct, dtype=object)
    blank = _blank(levels)
    if blank.any():
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        levels = levels[~blank]
    if not len(levels):
        return DataColumn(name, "number", np.full(len(codes), np.nan), np.ones(len(codes), bool), locate)
    missing = if_any(codes < 0)
    if missing is not None:
        codes = np.maximum(codes, 0)
    found = pd.api.types.infer_dtype(levels)
    if found in _DATES:
        stamps = [pd.Timestamp(level) for level in levels]
        zone = stamps[0].tz if len({str(stamp.tz) for stamp in stamps}) == 1 else None
        dates = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
        return DataColumn(name, "date", dates.to_numpy()[codes], missing, locate, zone=zone)
    if found in _NUMBERS:
        data = _exactly(levels.tolist(), found)[codes]
        if data.dtype.kind == "f" and missing is not None:
            data[missing] = np.nan
        if data.dtype.kind in "biuf":
            return DataColumn(name, "number", data, missing, locate)
    if found != "string":
        merged, levels = pd.factorize(np.array([str(level) for level in levels], dtype=object))
        codes = merged[codes]
    return DataColumn(name, "text", codes, missing, locate, levels)


def _blank(levels: np.ndarray) -> np.ndarray:
    """Which values are text that is empty or only spaces."""
    if pd.api.types.infer_dtype(levels) == "string" and all(map(str.strip, levels.tolist())):
        return np.zeros(len(levels), bool)  # the usual case, found without a Python loop over a million identifiers
    return np.array([isinstance(level, str) and not level.strip() for level in levels], bool)


def _exactly(numbers: list[Any], found: str) -> np.ndarray:
    """The numbers as an array in which long whole numbers keep every digit, since they may be identifiers.

    Those that are too long for any integer type stay Python objects.
    """
    array = np.array(numbers, dtype=float if found == "decimal" else None)
    if array.dtype.kind != "f" or found == "floating" or not FLOAT_LIMIT <= np.abs(array).max() < np.inf:
        return array
    if any(number != int(number) for number in numbers):
        return array
    return np.array([int(number) for number in numbers], np.int64 if np.abs(array).max() < 2.0**63 else object)


class Groups:
    """A grouping of records by a key: a couple's cycles, a cycle's days or a cluster's couples.

    Groups are numbered in order of first appearance. Keys that are already sorted take a fast path.
    """

    def __init__(self, keys: np.ndarray) -> None:
        self.records = len(keys)
        changes = np.ones(len(keys), bool)
        np.not_equal(keys[1:], keys[:-1], out=changes[1:])
        run_starts = np.flatnonzero(changes)
        run_keys = keys if len(run_starts) == len(keys) else keys[run_starts]
        self.first = run_starts  # by group, its first record
        self.contiguous = True  # whether each group's records are adjacent
        if not (run_keys[1:] > run_keys[:-1]).all():
            codes, distinct = pd.factorize(run_keys)
            if len(distinct) < len(run_starts):
                self.contiguous = False
                self.codes = codes if run_keys is keys else np.repeat(codes, np.diff(run_starts, append=len(keys)))
                self.first = np.empty(len(distinct), np.intp)
                self.first[codes[::-1]] = run_starts[::-1]

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def codes(self) -> np.ndarray:
        """By record, its group."""
        return np.repeat(np.arange(len(self)), np.diff(self.first, append=self.records))

    def shared(self, column: DataColumn) -> tuple[np.ndarray, np.ndarray | None]:
        """Find each group's value in a column that should be constant within groups.

        Returns the record that gives each group's value, and a mask of the records that differ from it (None if none
        does). Missing cells are ignored, so the value may be on any or all of a group's records.
        """
        source = self.first
        if column.missing is not None:
            given = np.flatnonzero(~column.missing)[::-1]
            source = source.copy()
            source[self.codes[given]] = given
        return source, if_any(column.present(column.data != column.data[source][self.codes]))


class SortedGroups(Groups):
    """Groups that are numbered in the order of their keys."""

    def __init__(self, keys: np.ndarray) -> None:
        if (keys[1:] >= keys[:-1]).all():
            super().__init__(keys)
        else:
            self.records, self.contiguous = len(keys), False
            _, self.first, self.codes = np.unique(keys, return_index=True, return_inverse=True)


def identify(column: DataColumn) -> Groups:
    """Group the records into couples by a column of identifiers."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be given to "
            "any couple. Fill in the identifier on every row, or remove those rows."
        )
    check_identifiers(column)
    return Groups(column.data)


def check_identifiers(column: DataColumn) -> None:
    """Refuse identifiers of couples, clusters, strata or arms that would merge two of them, or split one in two."""
    if column.data.dtype.kind == "f":
        _refuse_rounded(column)
    elif column.kind == "text":
        _refuse_two_spellings(column, column.levels.tolist())
    elif column.kind == "category" and column.levels.inferred_type == "string":
        _refuse_two_spellings(column, column.levels[column.used_levels() > 0].tolist())


def _refuse_rounded(column: DataColumn) -> None:
    """Refuse identifiers with more digits than their float type keeps, since different ones may have become equal."""
    rounded = np.abs(column.data) >= 2.0 ** (np.finfo(column.data.dtype).nmant + 1)
    if rounded.any() and pd.Index(column.data[rounded]).has_duplicates:
        raise DataError(
            f"column {column.name!r} holds identifiers as {column.data.dtype} numbers, and in {column.where(rounded)} "
            "they have more digits than that type keeps, so different ones may have merged. Read the column from its "
            "source as text. If you know that none has merged, convert it with astype(str)."
        )


def _refuse_two_spellings(column: DataColumn, identifiers: list[str]) -> None:
    """Refuse identifiers that differ only in letter case or in spaces, as "W12", "w12" and "W12 " do."""
    # There may be a million, so they are first tested all together, as one string.
    joined = "\0".join(identifiers)
    both_cases = any(letter in joined and letter.upper() in joined for letter in string.ascii_lowercase)
    if joined.isascii() and not both_cases and not any(space in joined for space in string.whitespace):
        return
    compact = "".join(unicodedata.normalize("NFKC", joined).split()).casefold()
    if len(set(compact.split("\0"))) == len(identifiers):
        return
    keys = [_STRAY_SPACE.sub("", unicodedata.normalize("NFKC", name)) for name in identifiers]
    if not _are_random_codes(keys):
        keys = [key.casefold() for key in keys]
    alike = pd.Index(keys).duplicated(keep=False)
    if not alike.any():
        return
    spellings = sorted((key, name) for key, name, twin in zip(keys, identifiers, alike, strict=True) if twin)
    example = [name for key, name in spellings if key == spellings[0][0]]
    raise DataError(
        f"column {column.name!r} has {len(spellings):,} identifiers that differ from another only in letter case or "
        f"spaces, such as {listed_names(example)}. If they are the same, spell them alike, as str.strip() and "
        "str.upper() do. If they are different, give numbers in their place, as pd.factorize does."
    )


def _are_random_codes(identifiers: list[str]) -> bool:
    """Whether they are codes of one length such as "aB3xQ", among which two may differ only in case by chance."""
    if len(set(map(len, identifiers))) > 1:
        return False
    return len({tuple(map(str.isupper, name)) for name in identifiers}) >= _CASE_PATTERNS
