"""Checks on numbers passed as arguments."""

import reprlib
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import plain_number


def numbers(name: str, value: Any, error: type[ValueError] = ModelError) -> np.ndarray:
    """A finite number or a flat list of them, as floats. Text and True/False are not taken for numbers."""
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0 or not np.isfinite(array).all():
        raise error(f"{name}={reprlib.repr(value)} cannot be used. Give finite numbers of ordinary size.")
    return array.astype(float)


def number(name: str, value: Any, error: type[ValueError] = ModelError) -> float:
    array = numbers(name, value, error)
    if array.ndim:
        raise error(f"{name} is a list. Give one number.")
    return float(array)


def whole_number(name: str, value: Any, *, least: int, error: type[ValueError] = ModelError) -> int:
    checked = number(name, value, error)
    if checked < least or not checked.is_integer():
        raise error(
            f"{keyword(name, plain_number(checked))} is not a possible count. Give a whole number, {least} or more."
        )
    return int(checked)
