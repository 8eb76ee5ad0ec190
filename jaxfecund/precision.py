"""Recovering numbers as the user wrote them, from single precision or from the round-off of arithmetic."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

_ROUND_OFF = 1e-9  # relative; far above what arithmetic leaves, and far below any recorded fraction of a cycle
_EXACT_POWERS = 22  # the largest power of ten that double precision holds exactly


def as_typed(values: np.ndarray) -> np.ndarray:
    """Convert to double precision. A float32 becomes the shortest decimal that gives it: 24.9, not 24.899999619."""
    wide = np.asarray(values, float)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    narrow, typed = values.ravel(), wide.flatten()
    pending = np.flatnonzero(np.isfinite(typed) & (typed != np.rint(typed)))
    leading = np.floor(np.log10(np.abs(typed[pending])))
    sure = np.finfo(values.dtype).precision  # any decimal of so many digits survives the narrow type
    for digits in range(sure, sure + 4):
        scale = 10.0 ** np.clip(digits - 1 - leading, 0, _EXACT_POWERS)
        decimal = np.rint(typed[pending] * scale) / scale
        found = decimal.astype(values.dtype) == narrow[pending]
        typed[pending[found]] = decimal[found]
        pending, leading = pending[~found], leading[~found]
    return typed.reshape(values.shape)


def widened(values: np.ndarray, thresholds: Iterable[float]) -> float | None:
    """The first threshold that a value would equal had it not been stored as a float32, or None.

    For example, 24.9 becomes 24.899999619, which falls on the wrong side of a cut at 24.9.
    """
    for threshold in thresholds:
        with np.errstate(over="ignore"):
            narrow = float(np.float32(threshold))
        if narrow != threshold and not float(threshold).is_integer() and (values == narrow).any():
            return threshold
    return None


def without_round_off(times: np.ndarray, stored: np.dtype) -> np.ndarray:
    """Round the times that are whole but for round-off, such as 3.0000000000000004. `stored` is their original type."""
    whole = np.rint(times)
    if stored.kind != "f" or np.array_equal(whole, times):
        return times
    tolerance = max(_ROUND_OFF, 2 * min(np.finfo(stored).eps, np.finfo(np.float32).eps))
    return np.where(np.abs(times - whole) <= tolerance * np.abs(whole), whole, times)
