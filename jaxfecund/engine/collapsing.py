"""Identical couples become one, with their weights added."""

from __future__ import annotations

import numpy as np

from jaxfecund.engine.chunks import features
from jaxfecund.engine.problem import Columns, Sample

_PROBE = 256


def _mix(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _hash(lines: list[np.ndarray], key: np.ndarray) -> np.ndarray:
    for line in lines:
        key = _mix(key + line.astype(float, copy=False).view(np.uint64) + np.uint64(1))
    return key


def _mostly_distinct(sample: Sample) -> bool:
    """Whether a glance at some column shows that few couples can be alike."""
    if len(sample) <= 64:
        return True
    for level in sample.levels:
        # Spread out, so that the rows of one couple, which share its covariates, are not taken for repeats.
        stride = max(level.length // _PROBE, 1 if level is sample.couples else level.length // len(sample) * 3)
        for block in level.blocks:
            for column in block.columns if isinstance(block, Columns) else ():
                if column.dtype.kind == "f":
                    probe = column[::stride].ravel()
                    if len(np.unique(probe)) > 0.8 * len(probe):
                        return True
    return False


def collapse(sample: Sample) -> tuple[Sample, np.ndarray | None]:
    """The distinct couples, and each original couple's place among them; None where too little would be saved."""
    if _mostly_distinct(sample):
        return sample, None
    key = np.zeros(len(sample), np.uint64)
    if sample.rows is not None and sample.offsets is not None:
        place = np.arange(sample.rows.length) - np.repeat(sample.offsets[:-1], np.diff(sample.offsets))
        running = np.concatenate([key[:1], np.cumsum(_hash(features(sample.rows), place.astype(np.uint64)))])
        key = np.diff(running[sample.offsets])
    _, inverse = np.unique(_hash(features(sample.couples), key), return_inverse=True)
    first = np.empty(inverse.max() + 1, int)
    if len(first) > 0.8 * len(sample):
        return sample, None
    first[inverse] = np.arange(len(sample))
    twin = first[inverse]
    # A hash only proposes: couples are merged once they are seen to be equal.
    same = all(np.array_equal(line, line[twin]) for line in features(sample.couples))
    if same and sample.rows is not None:
        rows, offsets = sample.row_index(twin)
        same = np.array_equal(offsets, np.asarray(sample.offsets))
        same = same and all(np.array_equal(line, line[rows]) for line in features(sample.rows))
    return (sample.take(first), inverse) if same else (sample, None)
