"""Columns of times, checked as they are read."""

from __future__ import annotations

import numpy as np

from jaxfecund.errors import DataError
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import Column
from jaxfecund.study.cohort import MAX_CYCLES
from jaxfecund.study.meanings import quantities


def times(column: Column) -> np.ndarray:
    """Times above 0, with NaN for missing ones."""
    values = quantities(column, time=True)
    if (values <= 0).any():
        if (negative := values < 0).any():
            raise DataError(
                f"column {column.name!r} is negative in {column.where(negative)}. Cycles count from 1, the first "
                "cycle of trying. If that is a code for an unknown time, leave the cell empty."
            )
        raise DataError(
            f"column {column.name!r} is 0 in {column.where(values == 0)}. Cycles count from 1: a couple who conceived "
            "in the first cycle has time 1. If the column counts failed cycles or completed months, add 1 to it."
        )
    return values


def completed(column: Column) -> np.ndarray:
    """Numbers of cycles completed, 0 or more, with NaN for missing ones."""
    values = quantities(column, time=True)
    if (negative := values < 0).any():
        raise DataError(
            f"column {column.name!r} is negative in {column.where(negative)}. It counts the cycles already completed, "
            "which is 0 at the start of trying. If that is a code for an unknown time, leave the cell empty."
        )
    return values


def cycle_numbers(column: Column) -> np.ndarray:
    """Whole cycles from 1 to the limit, none missing."""
    values = times(placed(column))
    if not column.integers and (fractional := values != np.floor(values)).any():
        raise DataError(
            f"column {column.name!r} is not a whole number in {column.where(fractional)}. "
            "Number the cycles 1, 2, 3, ... from the start of trying."
        )
    if values.max() > MAX_CYCLES:
        raise DataError(
            f"column {column.name!r} is above the limit of {MAX_CYCLES:,} cycles in "
            f"{column.where(values > MAX_CYCLES)}. If it holds dates, number the cycles 1, 2, 3, ... instead."
        )
    return values


def placed(column: Column) -> Column:
    """A column that says where a row belongs, without which not even missing='drop' can act."""
    if column.missing is not None:
        raise DataError(
            f"column {column.name!r} is missing in {column.where(column.missing)}, which therefore cannot be put in "
            f"order. Fill it in, or leave those rows out with {keyword('subset')}."
        )
    return column
