"""Cutting samples into cache-sized chunks of whole units, stored in stacks of one fixed shape.

A stack holds each of a level's arrays as one contiguous line, and a chunk is a window on it. Windows have a fixed size
and may reach into the next chunk, whose units then have weight 0. So no study's size is part of a compiled kernel.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.problem import Block, Columns, Globals, Level, LevelFunction, Lookup, Sample

STACK = 64  # chunks in a stack
SMALL = 48  # chunks up to which a sample is not worth sharing between threads, nor a kernel of its own
_FULL, _SMALL = 512, 64  # elements in a chunk: what fits the cache, and what suits a table or a wide design
# By how many of the longest level's elements each of another level's has: its share of a chunk, so that all fill up.
_SHARES = (1.3, 1), (2.3, 1 / 2), (13, 5 / 16), (np.inf, 1 / 16)
_FEW = 320  # units up to which a full chunk would be largely padding
_MUCH = 64  # numbers in an element's data, from which its function's own arrays would overflow the cache
_WIDE = 1024  # predictors times columns, from which a chunk's working arrays would overflow the cache
_WIDTHS = 8, 16, 32  # to which a formula's columns are padded
_NARROW, _FORMULAS = 16, 4  # the most predictors, and formulas, of a level that is padded


@dataclass(frozen=True)
class Layout:
    """All that compiled code knows of a level. Its coefficients are the lookups', a shift a predictor, the columns'."""

    function: LevelFunction
    width: int
    capacity: int  # elements in a chunk
    lookups: tuple[tuple[int, int], ...]  # size and target
    shifted: bool  # whether the level has `Globals`
    columns: tuple[tuple[int, tuple[int, ...], bool], ...]  # how many, their targets, and if each has its own value
    data: tuple[tuple[str, int], ...]  # names and lengths, 0 for a scalar


Layouts = tuple[Layout, ...]


class Blank(Columns):
    """Columns of zeros, with no parameters. They let formulas of different lengths share a kernel."""


def _blocks(level: Level, kind: type) -> list[Any]:
    return [block for block in level.blocks if isinstance(block, kind)]


def _layout(level: Level, capacity: int) -> Layout:
    lookups = tuple((block.size, block.target) for block in _blocks(level, Lookup))
    kinds = ((block.targets, column.ndim == 2) for block in _blocks(level, Columns) for column in block.columns)
    columns = tuple((len(list(run)), *kind) for kind, run in groupby(kinds))
    data = tuple((name, values.shape[1] if values.ndim == 2 else 0) for name, values in level.data.items())
    return Layout(level.function, level.width, capacity, lookups, bool(_blocks(level, Globals)), columns, data)


def _longest(sample: Sample) -> int:
    return max(level.length for level in sample.levels)


def _is_heavy(sample: Sample) -> bool:
    """Whether a heavy level would have more than its own small number of elements in a full chunk."""
    return any(level.heavy and 2 * level.length >= _longest(sample) for level in sample.levels)


def widened(sample: Sample) -> Sample:
    """With its formulas padded to a few widths, if it is too small to repay the compiling of its own."""
    if _longest(sample) > SMALL * (_SMALL if _is_heavy(sample) else _FULL):
        return sample
    levels = (_widened(level) if _is_narrow(level) else level for level in sample.levels)
    return replace(sample, levels=tuple(levels))


def _is_narrow(level: Level) -> bool:
    """Whether padding costs it little. The work on the columns grows with their square, and with the predictors."""
    return level.width <= _NARROW and len({block.targets for block in _blocks(level, Columns)}) <= _FORMULAS


def _widened(level: Level) -> Level:
    blocks: list[Block] = [block for block in level.blocks if not isinstance(block, Columns)]
    for targets, group in groupby(_blocks(level, Columns), lambda block: block.targets):
        own = list(group)
        count = sum(column.ndim == 1 for block in own for column in block.columns)
        missing = next((width - count for width in _WIDTHS if width >= count), 0)
        blocks += [*own, Blank(0, targets, (np.zeros(level.length, bool),) * missing)] if missing else own
    return replace(level, blocks=tuple(blocks))


def padded_size(sample: Sample) -> int:
    """The number of its parameters, and of its blank columns."""
    return sample.size + sum(block.size for level in sample.levels for block in _blocks(level, Blank))


def layouts_of(sample: Sample, units: int = 0) -> Layouts:
    """Capacities come from a few sizes, so that like studies share their kernels, as if they had so many `units`."""
    first = sample.levels[0]
    units = units if _blocks(first, Columns) else 0  # without a formula, there is no other to share with
    small = first.width * padded_size(sample) > _WIDE if len(sample.levels) > 1 else max(len(sample), units) <= _FEW
    small |= len(sample.levels) > 1 and sum(prod(values.shape[1:]) for values in first.data.values()) > _MUCH
    full, layouts = _SMALL if small or _is_heavy(sample) else _FULL, []
    for level, offsets in zip(sample.levels, sample.offsets, strict=True):
        fewer = _longest(sample) / max(level.length, 1)
        capacity = int(full * next(share for most, share in _SHARES if fewer < most))
        layouts.append(_layout(level, max(capacity, power_of_two(np.diff(offsets).max(initial=1)))))
    return tuple(layouts)


def power_of_two(count: int) -> int:
    """The least that is not below `count`."""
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
    """The level's arrays, in the order of its layout."""
    arrays = [block.index for block in _blocks(level, Lookup)]
    arrays += [column for block in _blocks(level, Columns) for column in block.columns]
    arrays += level.data.values()
    return [line for array in arrays for line in (array.T if array.ndim == 2 else [array])]


def cuts_of(sample: Sample, layouts: Layouts) -> np.ndarray:
    """(levels, chunks + 1): where each chunk's elements begin, and then their number."""
    cuts, offsets, count = [0], sample.offsets, len(sample)
    levels = [(own.data, layout.capacity) for own, layout in zip(offsets, layouts, strict=True)]
    while cuts[-1] < count:
        cuts.append(min([bisect_right(own, own[cuts[-1]] + capacity, cuts[-1]) for own, capacity in levels]) - 1)
    return np.array([own[cuts] for own in offsets])


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Memory that XLA can use on a CPU without a copy."""
    raw = np.empty(prod(shape) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + len(raw) - 8].reshape(shape)


class Stacks(NamedTuple):
    """A line after a level's own gives the place in the stack of the element that each is summed into."""

    lines: tuple[Any, ...]  # by level: (stacks, lines, elements)
    windows: Any  # (chunks, levels): where in its stack a chunk begins


def pack(samples: Sequence[Sample], cuts: Sequence[np.ndarray], layouts: Layouts, workers: Workers) -> Stacks:
    """The samples' chunks, one after another."""
    owners = [(sample, own, k) for sample, own in zip(samples, cuts, strict=True) for k in range(own.shape[1] - 1)]
    count = power_of_two(-(-len(owners) // STACK))
    # Lines are 8 longer than they need be, so that they share no cache sets.
    lines = tuple(
        aligned((count, len(lines_of(level)) + 1, STACK * layout.capacity + 8))
        for level, layout in zip(samples[0].levels, layouts, strict=True)
    )
    windows = np.zeros((count * STACK, len(layouts)), np.int32)

    def fill(stack: int) -> None:
        used, chunk = np.zeros(len(layouts), int), stack * STACK
        for sample, group in groupby(owners[chunk : chunk + STACK], lambda owner: owner[0]):
            (_, own, first), *others = group
            edges = own[:, first : first + len(others) + 2]
            windows[chunk : chunk + len(others) + 1] = used + edges.T[:-1] - edges[:, 0]
            _copy(sample, edges[:, 0], edges[:, -1], [level[stack] for level in lines], used)
            used, chunk = used + edges[:, -1] - edges[:, 0], chunk + len(others) + 1
        for level, layout, end in zip(lines, layouts, used, strict=True):  # what the last window can reach
            level[stack, :-1, end : end + layout.capacity] = 0
            level[stack, -1, end : end + layout.capacity] = np.iinfo(np.int32).max

    workers.map(fill, range(-(-len(owners) // STACK)))
    return Stacks(lines, windows)


def _copy(sample: Sample, begin: np.ndarray, end: np.ndarray, stack: list[np.ndarray], at: np.ndarray) -> None:
    """Each level's elements from `begin` to `end`, to the place `at` in its lines."""
    for k, level in enumerate(sample.levels):
        for target, line in zip(stack[k], lines_of(level), strict=False):
            target[at[k] : at[k] + end[k] - begin[k]] = line[begin[k] : end[k]]
        if level.offsets is not None:
            offsets = level.offsets[begin[k] : end[k] + 1]
            places = np.arange(at[k], at[k] + end[k] - begin[k]).repeat(offsets[1:] - offsets[:-1])
            stack[k - 1][-1, at[k - 1] : at[k - 1] + len(places)] = places
