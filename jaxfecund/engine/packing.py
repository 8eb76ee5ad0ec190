"""Cutting samples into chunks of whole units, and storing the chunks in arrays of a fixed shape.

A *stack* holds up to `STACK` chunks. Within it, each of a level's variables is one contiguous vector, called a *line*,
and a chunk is a window on those lines. Windows have a fixed size and may reach into the next chunk, whose units then
get weight 0. So a compiled kernel does not depend on the size of the study.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.problem import Block, Columns, Globals, Level, LevelFunction, Lookup, Sample

STACK = 64  # chunks in a stack
FEW_CHUNKS = 48  # a sample of up to so many chunks is worth neither several threads nor a kernel of its own
_FULL_CHUNK, _SMALL_CHUNK = 512, 64  # elements in a chunk: what fits the cache, or fewer for a table or a wide design
# A level with fewer elements gets less room in a chunk, so that all the levels fill up together. In each pair, the
# level gets the second number as its share if the longest level is less than the first number times as long.
_SHARES = (1.3, 1), (2.3, 1 / 2), (13, 5 / 16), (np.inf, 1 / 16)
_FEW_UNITS = 320  # units up to which a full chunk would be largely padding
_MUCH_DATA = 64  # an element with more data than this needs small chunks to stay in the cache
_WIDE_DESIGN = 1024  # so does a level with more predictors times columns than this
_WIDTHS = 8, 16, 32  # the numbers of columns to which a formula is padded
_MOST_PREDICTORS, _MOST_FORMULAS = 16, 4  # a level with more predictors or formulas is not padded


@dataclass(frozen=True)
class LevelShape:
    """Everything about a level that is compiled into a kernel.

    The level's coefficients come in this order: those of its lookups, a shift for each predictor if it has `Globals`,
    and those of its columns.
    """

    function: LevelFunction
    width: int
    capacity: int  # elements in a chunk
    lookups: tuple[tuple[int, int], ...]  # each lookup's size and target
    shifted: bool  # whether the level has `Globals`
    # For each run of similar columns: how many there are, their targets, and whether each target has its own value.
    columns: tuple[tuple[int, tuple[int, ...], bool], ...]
    data: tuple[tuple[str, int], ...]  # each data array's name and its length for one element, which is 0 for a scalar


Layouts = tuple[LevelShape, ...]


class Blank(Columns):
    """Columns of zeros, with no parameters. They let formulas of different lengths share a kernel."""


def _blocks(level: Level, kind: type) -> list[Any]:
    return [block for block in level.blocks if isinstance(block, kind)]


def _layout(level: Level, capacity: int) -> LevelShape:
    lookups = tuple((block.size, block.target) for block in _blocks(level, Lookup))
    kinds = ((block.targets, column.ndim == 2) for block in _blocks(level, Columns) for column in block.columns)
    columns = tuple((len(list(run)), *kind) for kind, run in groupby(kinds))
    data = tuple((name, values.shape[1] if values.ndim == 2 else 0) for name, values in level.data.items())
    return LevelShape(level.function, level.width, capacity, lookups, bool(_blocks(level, Globals)), columns, data)


def _longest(sample: Sample) -> int:
    return max(level.length for level in sample.levels)


def _is_heavy(sample: Sample) -> bool:
    """Whether a `heavy` level has at least half as many elements as the longest, and so needs small chunks."""
    return any(level.heavy and 2 * level.length >= _longest(sample) for level in sample.levels)


def with_blank_columns(sample: Sample) -> Sample:
    """Pad a small sample's formulas with blank columns, so that it can reuse a kernel. A large one is left alone."""
    if _longest(sample) > FEW_CHUNKS * (_SMALL_CHUNK if _is_heavy(sample) else _FULL_CHUNK):
        return sample
    levels = (_padded_level(level) if _is_narrow(level) else level for level in sample.levels)
    return replace(sample, levels=tuple(levels))


def _is_narrow(level: Level) -> bool:
    """Whether padding this level is cheap. The work grows with the predictors and the square of the columns."""
    formulas = {block.targets for block in _blocks(level, Columns)}
    return level.width <= _MOST_PREDICTORS and len(formulas) <= _MOST_FORMULAS


def _padded_level(level: Level) -> Level:
    blocks: list[Block] = [block for block in level.blocks if not isinstance(block, Columns)]
    for targets, group in groupby(_blocks(level, Columns), lambda block: block.targets):
        formula = list(group)
        count = sum(column.ndim == 1 for block in formula for column in block.columns)
        missing = next((width - count for width in _WIDTHS if width >= count), 0)
        blocks += formula
        if missing:
            blocks.append(Blank(0, targets, (np.zeros(level.length, bool),) * missing))
    return replace(level, blocks=tuple(blocks))


def padded_size(sample: Sample) -> int:
    """The number of parameters plus the number of blank columns."""
    return sample.size + sum(block.size for level in sample.levels for block in _blocks(level, Blank))


def layouts_of(sample: Sample, units: int = 0) -> Layouts:
    """The layout of each level. Chunks come in only a few sizes, so that similar studies share their kernels.

    If `units` is given, a sample with covariates gets the size of chunk that suits at least that many units.
    """
    first = sample.levels[0]
    units = units if _blocks(first, Columns) else 0  # without covariates there is no other formula to share with
    if len(sample.levels) == 1:
        small = max(len(sample), units) <= _FEW_UNITS
    else:
        data_per_element = sum(prod(values.shape[1:]) for values in first.data.values())
        small = first.width * padded_size(sample) > _WIDE_DESIGN or data_per_element > _MUCH_DATA
    full, layouts = _SMALL_CHUNK if small or _is_heavy(sample) else _FULL_CHUNK, []
    for level, offsets in zip(sample.levels, sample.offsets, strict=True):
        ratio = _longest(sample) / max(level.length, 1)
        capacity = int(full * next(share for most, share in _SHARES if ratio < most))
        layouts.append(_layout(level, max(capacity, power_of_two(np.diff(offsets).max(initial=1)))))
    return tuple(layouts)


def power_of_two(count: int) -> int:
    """The smallest power of two that is at least `count`."""
    return 1 << (int(count) - 1).bit_length()


def coefficient_map(sample: Sample) -> np.ndarray:
    """The matrix of 0 and 1 that takes the parameters to the levels' coefficients."""
    axes, parts = np.eye(sample.size), []
    for level in sample.levels:
        parts += [axes[block.first : block.first + block.size] for block in _blocks(level, Lookup)]
        if numbers := _blocks(level, Globals):
            parts.append(np.zeros((level.width, sample.size)))
            for block in numbers:
                for k, targets in enumerate(block.targets):
                    parts[-1][list(targets), block.first + k] = 1
        for block in _blocks(level, Columns):
            blank = isinstance(block, Blank)
            parts.append(np.zeros((block.size, sample.size)) if blank else axes[block.first : block.first + block.size])
    return np.concatenate(parts)


def with_infinities(matrix: np.ndarray, values: Any) -> Any:
    """values @ matrix.T for a matrix of 0 and 1, in which 0 times an infinity is 0. NaN counts as 0."""
    xp = values.__array_namespace__()
    signs = xp.where(xp.isinf(values), xp.sign(values), 0) @ matrix.T
    return xp.where(signs == 0, xp.where(xp.isfinite(values), values, 0) @ matrix.T, xp.copysign(np.inf, signs))


def lines_of(level: Level) -> list[np.ndarray]:
    """The level's variables as vectors, in the order of its layout."""
    arrays = [block.index for block in _blocks(level, Lookup)]
    arrays += [column for block in _blocks(level, Columns) for column in block.columns]
    arrays += level.data.values()
    return [line for array in arrays for line in (array.T if array.ndim == 2 else [array])]


def cuts_of(sample: Sample, layouts: Layouts) -> np.ndarray:
    """An array (levels, chunks + 1) of the index of each chunk's first element, followed by the level's length."""
    cuts, offsets, count = [0], sample.offsets, len(sample)
    levels = [(starts.data, layout.capacity) for starts, layout in zip(offsets, layouts, strict=True)]
    while cuts[-1] < count:
        first = cuts[-1]  # The chunk takes units from this one on, until some level is full.
        cuts.append(min([bisect_right(starts, starts[first] + capacity, first) for starts, capacity in levels]) - 1)
    return np.array([starts[cuts] for starts in offsets])


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An uninitialised array that is aligned to 64 bytes, so that XLA can use it on a CPU without a copy."""
    raw = np.empty(prod(shape) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + len(raw) - 8].reshape(shape)


class Stacks(NamedTuple):
    """Packed data. A level's last line gives, for each element, the index of its owner in the next level."""

    lines: tuple[Any, ...]  # by level: (stacks, lines, elements)
    windows: Any  # (chunks, levels): the index in its stack at which each chunk begins


def pack(samples: Sequence[Sample], cuts: Sequence[np.ndarray], layouts: Layouts, workers: Workers) -> Stacks:
    """Copy the samples' chunks into stacks, one sample after another."""
    owners = [(sample, own, k) for sample, own in zip(samples, cuts, strict=True) for k in range(own.shape[1] - 1)]
    filled = ceil(len(owners) / STACK)
    count = power_of_two(filled)
    # Lines are 8 numbers longer than they need to be, so that they do not compete for the same cache sets.
    lines = tuple(
        aligned((count, len(lines_of(level)) + 1, STACK * layout.capacity + 8))
        for level, layout in zip(samples[0].levels, layouts, strict=True)
    )
    windows = np.zeros((count * STACK, len(layouts)), np.int32)

    def fill(stack: int) -> None:
        used, chunk = np.zeros(len(layouts), int), stack * STACK
        for sample, group in groupby(owners[chunk : chunk + STACK], lambda owner: owner[0]):
            (_, sample_cuts, first), *others = group
            edges = sample_cuts[:, first : first + len(others) + 2]
            windows[chunk : chunk + len(others) + 1] = used + edges.T[:-1] - edges[:, 0]
            _copy(sample, edges[:, 0], edges[:, -1], [level[stack] for level in lines], used)
            used, chunk = used + edges[:, -1] - edges[:, 0], chunk + len(others) + 1
        # Blank the space after the data, which the last window reaches into.
        for level, layout, end in zip(lines, layouts, used, strict=True):
            level[stack, :-1, end : end + layout.capacity] = 0
            level[stack, -1, end : end + layout.capacity] = np.iinfo(np.int32).max

    workers.map(fill, range(filled))
    return Stacks(lines, windows)


def _copy(sample: Sample, begin: np.ndarray, end: np.ndarray, stack: list[np.ndarray], at: np.ndarray) -> None:
    """Copy each level's elements from `begin` to `end` into the stack, starting at the index `at`."""
    for k, level in enumerate(sample.levels):
        for target, line in zip(stack[k], lines_of(level), strict=False):
            target[at[k] : at[k] + end[k] - begin[k]] = line[begin[k] : end[k]]
        if level.offsets is not None:
            offsets = level.offsets[begin[k] : end[k] + 1]
            places = np.arange(at[k], at[k] + end[k] - begin[k]).repeat(offsets[1:] - offsets[:-1])
            stack[k - 1][-1, at[k - 1] : at[k - 1] + len(places)] = places
