"""A column's cells as plain arrays, whatever pandas kept them in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError

FLOAT_LIMIT = 2**53  # from here on, a float cannot hold every whole number

_R_MISSING = -(2**31)  # R's integer NA, which reticulate passes on as a number
_NUMBERS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal"}
_DATES = {"date", "datetime", "datetime64"}


@dataclass(frozen=True, eq=False)
class Column:
    """Cells of one kind: "number", "date", "duration", or "text" and "category", whose `data` index `levels`."""

    name: Any
    kind: str
    data: np.ndarray  # a missing cell holds NaN among floats, and anything valid otherwise
    missing: np.ndarray | None  # by record; None where none is
    locate: Callable[[np.ndarray], str]  # names records of the sheet in a message
    levels: Any = None
    ordered: bool = False
    records: np.ndarray | None = None  # where in the sheet each cell came from; None for 0, 1, 2, ...
    labels: Mapping[Any, str] = field(default_factory=dict)  # a Stata or SPSS file's words for codes
    zone: Any = None  # the time zone on whose clock `data` has the dates

    @property
    def integers(self) -> bool:
        return self.kind == "number" and self.data.dtype.kind != "f"

    def take(self, index: np.ndarray | None) -> Column:
        if index is None:
            return self
        return replace(
            self,
            data=self.data.take(index, axis=0),
            missing=None if self.missing is None else if_any(self.missing[index]),
            records=index if self.records is None else self.records[index],
        )

    def where(self, offending: np.ndarray) -> str:
        """The cells that a mask picks, as a message names them."""
        found = np.flatnonzero(offending)
        return self.locate(found if self.records is None else np.unique(self.records[found]))

    def present(self, mask: np.ndarray) -> np.ndarray:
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
    """The distinct numbers in rising order, without NaN, and how often each comes."""
    if len(values) and values.min() >= 0 and values.max() < 2**16:
        whole = values.astype(np.intp, copy=False)
        if whole is values or (whole == values).all():  # Codes and cycles can be counted without sorting them.
            counts = np.bincount(whole)
            return np.flatnonzero(counts), counts[counts > 0]
    return np.unique(values[values == values], return_counts=True)


def unpack(array: Any, name: Any, locate: Callable[[np.ndarray], str]) -> Column:
    """A NumPy or pandas array as a Column. NumPy's numbers are not copied."""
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
        return Column(name, "category", np.maximum(codes, 0), if_any(codes < 0), locate, levels, bool(dtype.ordered))
    if dtype.kind in "biuf":
        return _numbers(array, name, locate)
    if dtype.kind == "M":
        stamps = pd.DatetimeIndex(array)
        dates = stamps.tz_localize(None).to_numpy()
        return Column(name, "date", dates, if_any(np.isnat(dates)), locate, zone=stamps.tz)
    if dtype.kind == "m":
        spans = pd.TimedeltaIndex(array).to_numpy()
        return Column(name, "duration", spans, if_any(np.isnat(spans)), locate)
    if dtype.kind == "c":
        raise DataError(f"column {name!r} holds complex numbers. Give real ones.")
    return _objects(array, name, locate)


def _numbers(array: Any, name: Any, locate: Callable[[np.ndarray], str]) -> Column:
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
    return Column(name, "number", data, missing, locate)


def _objects(array: Any, name: Any, locate: Callable[[np.ndarray], str]) -> Column:
    """Text, or Python objects of any kind. Only the distinct values are looked at."""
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
        return Column(name, "number", np.full(len(codes), np.nan), np.ones(len(codes), bool), locate)
    missing = if_any(codes < 0)
    if missing is not None:
        codes = np.maximum(codes, 0)
    found = pd.api.types.infer_dtype(levels)
    if found in _DATES:
        stamps = [pd.Timestamp(level) for level in levels]
        zone = stamps[0].tz if len({str(stamp.tz) for stamp in stamps}) == 1 else None
        dates = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
        return Column(name, "date", dates.to_numpy()[codes], missing, locate, zone=zone)
    if found in _NUMBERS:
        data = _exactly(levels.tolist(), found)[codes]
        if data.dtype.kind == "f" and missing is not None:
            data[missing] = np.nan
        if data.dtype.kind in "biuf":
            return Column(name, "number", data, missing, locate)
    if found != "string":
        merged, levels = pd.factorize(np.array([str(level) for level in levels], dtype=object))
        codes = merged[codes]
    return Column(name, "text", codes, missing, locate, levels)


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
