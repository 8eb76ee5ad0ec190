"""Identical units become one, with their weights added."""

from __future__ import annotations

import numpy as np

from jaxfecund.engine.packing import lines_of
from jaxfecund.engine.problem import Columns, Level, Sample

_PROBE = 256  # values that a glance takes in
_MOST = 0.8  # the share of distinct units beyond which collapsing does not repay its cost


def _mix(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _hash(lines: list[np.ndarray], key: np.ndarray) -> np.ndarray:
    for line in lines:
        key = _mix(key + line.astype(float, copy=False).view(np.uint64) + np.uint64(1))
    return key


def _lines(level: Level) -> list[np.ndarray]:
    """All that tells one of the level's elements from another."""
    return lines_of(level) + ([] if level.effects is None else list(level.effects.groups.T))


def _mostly_distinct(sample: Sample) -> bool:
    """Whether a glance at some column shows that few units can be alike."""
    if len(sample) <= 64:
        return True
    for level in sample.levels:
        # Spread out, so that the elements of one unit, which share its covariates, are not taken for repeats.
        stride = max(level.length // _PROBE, 1 if level is sample.units else level.length // len(sample) * 3 or 1)
        for block in level.blocks:
            for column in block.columns if isinstance(block, Columns) else ():
                if column.dtype.kind == "f":
                    probe = column[::stride].ravel()
                    if len(np.unique(probe)) > _MOST * len(probe):
                        return True
    return False


def collapse(sample: Sample) -> tuple[Sample, np.ndarray | None]:
    """The distinct units, and each original unit's place among them; None where too little would be saved."""
    if _mostly_distinct(sample):
        return sample, None
    keys = _hash(_lines(sample.levels[0]), np.zeros(sample.levels[0].length, np.uint64))
    for level in sample.levels[1:]:
        offsets = np.asarray(level.offsets)
        running = np.cumsum(_hash([np.arange(len(keys)) - np.repeat(offsets[:-1], np.diff(offsets))], keys))
        keys = _hash(_lines(level), np.diff(np.append(np.uint64(0), running)[offsets]))
    inverse = np.unique(keys, return_inverse=True)[1]
    first = np.empty(inverse.max() + 1, int)
    if len(first) > _MOST * len(sample):
        return sample, None
    first[inverse] = np.arange(len(sample))
    # A hash only proposes: units are merged once they are seen to be equal.
    for level, twins in zip(sample.levels, sample.elements_of(first[inverse]), strict=True):
        lines = _lines(level) + ([] if level.offsets is None else [np.diff(level.offsets)])
        if not all(np.array_equal(line, line[twins]) for line in lines):
            return sample, None
    return sample.take(first), inverse
