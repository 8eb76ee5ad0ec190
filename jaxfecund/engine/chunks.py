"""Cutting samples into cache-sized chunks of whole couples, stored in stacks of one fixed shape.

A stack holds each feature as one contiguous line, and a chunk is a window on it. Windows have a fixed size and may
reach into the next chunk, whose couples then have weight 0. So no study's size is part of a compiled kernel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from jaxfecund.engine.devices import Team
from jaxfecund.engine.problem import Columns, Globals, Level, Likelihood, Lookup, Sample

STACK = 32  # chunks in a stack


@dataclass(frozen=True)
class BlockForm:
    """A `Columns` or `Lookup` block without its data. `spread` marks columns with a value for each target."""

    first: int
    size: int
    targets: tuple[int, ...]
    spread: tuple[bool, ...] | None  # None for a Lookup


@dataclass(frozen=True)
class LevelForm:
    width: int
    blocks: tuple[BlockForm | Globals, ...]
    data: tuple[tuple[str, int], ...]  # names and lengths, 0 for a scalar

    @property
    def lookups(self) -> int:
        return sum(isinstance(block, BlockForm) and block.spread is None for block in self.blocks)


@dataclass(frozen=True)
class Form:
    """All that a compiled kernel depends on."""

    likelihood: Likelihood
    size: int
    couples: LevelForm
    rows: LevelForm | None
    couple_capacity: int
    row_capacity: int


class Stack(NamedTuple):
    couples: np.ndarray  # (features, couples)
    rows: np.ndarray  # (features, rows); the last feature is the place of the row's couple in the stack


def _level_form(level: Level) -> LevelForm:
    blocks = tuple(
        block
        if isinstance(block, Globals)
        else BlockForm(
            block.first,
            block.size,
            block.targets,
            tuple(column.ndim == 2 for column in block.columns) if isinstance(block, Columns) else None,
        )
        for block in level.blocks
    )
    data = tuple((name, values.shape[1] if values.ndim == 2 else 0) for name, values in level.data.items())
    return LevelForm(level.width, blocks, data)


def form_of(sample: Sample) -> Form:
    """The sample's structure, with capacities from a few buckets."""
    couples, rows = (64 if len(sample) <= 64 else 512), 0
    if sample.rows is not None and sample.offsets is not None:
        # A chunk's working arrays grow with predictors times parameters.
        rows = 512 if sample.rows.width * sample.size <= 1024 else 64
        per_couple = sample.rows.length / max(len(sample), 1)
        couples = rows if per_couple < 1.3 else rows // 2 if per_couple < 2.3 else rows * 5 // 16
        rows = max(rows, 1 << (int(np.diff(sample.offsets).max(initial=1)) - 1).bit_length())
    row_form = None if sample.rows is None else _level_form(sample.rows)
    return Form(sample.likelihood, sample.size, _level_form(sample.couples), row_form, couples, rows)


def features(level: Level) -> list[np.ndarray]:
    """The level's arrays as lines, in the order in which kernels read them."""
    arrays: list[np.ndarray] = []
    for block in level.blocks:
        arrays += block.columns if isinstance(block, Columns) else [block.index] if isinstance(block, Lookup) else []
    arrays += level.data.values()
    return [line for array in arrays for line in (array.T if array.ndim == 2 else [array])]


def _cuts(sample: Sample, form: Form) -> list[int]:
    """The first couple of each chunk, and then the number of couples."""
    if sample.offsets is None:
        return [*range(0, len(sample), form.couple_capacity), len(sample)]
    cuts, offsets = [0], sample.offsets
    while cuts[-1] < len(sample):
        filled = int(offsets.searchsorted(offsets[cuts[-1]] + form.row_capacity, "right")) - 1
        cuts.append(min(filled, cuts[-1] + form.couple_capacity))
    return cuts


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Memory that XLA can use on a CPU without a copy."""
    raw = np.empty(prod(shape) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + len(raw) - 8].reshape(shape)


class _Run(NamedTuple):
    """Couples of one sample, and their rows, that follow each other in a stack."""

    sample: Sample
    couples: slice
    rows: slice


class Chunks:
    """Samples of one form, packed. Sample s has the chunks spans[s]:spans[s + 1]."""

    def __init__(self, samples: Sequence[Sample], form: Form, team: Team) -> None:
        runs: list[list[_Run]] = []  # by stack
        windows: list[tuple[int, int]] = []
        spans, lengths = [0], []
        used_couples = used_rows = 0
        for sample in samples:
            cuts = _cuts(sample, form)
            row_cuts = [0] * len(cuts) if sample.offsets is None else sample.offsets[cuts].tolist()
            low = 0
            while low < len(cuts) - 1:
                if len(windows) % STACK == 0:
                    runs.append([])
                    used_couples = used_rows = 0
                high = min(low + STACK - len(windows) % STACK, len(cuts) - 1)
                runs[-1].append(_Run(sample, slice(cuts[low], cuts[high]), slice(row_cuts[low], row_cuts[high])))
                for k in range(low, high):
                    windows.append((used_couples, used_rows))
                    lengths.append(cuts[k + 1] - cuts[k])
                    used_couples, used_rows = used_couples + lengths[-1], used_rows + row_cuts[k + 1] - row_cuts[k]
                low = high
            spans.append(len(windows))
        self.spans = np.array(spans)
        self.windows = np.array(windows, np.int32).reshape(-1, 2)  # where in its stack a chunk's couples and rows begin
        self.length = np.array(lengths, int)  # how many couples it holds

        # One allocation gets large pages. Lines are 8 longer than they need be, so that they share no cache sets.
        couple_lines, *row_lines = (len(features(level)) for level in samples[0].levels)
        couples = aligned((len(runs), couple_lines, STACK * form.couple_capacity + 8))
        rows = aligned((len(runs), sum(row_lines) + 1, STACK * form.row_capacity + 8))
        self.stacks = list(map(Stack, couples, rows))
        team.map(lambda k: _fill(self.stacks[k], runs[k], form), range(len(runs)))


def _fill(stack: Stack, runs: list[_Run], form: Form) -> None:
    """Copy the runs' lines into a stack, and clear what the last window can reach beyond them."""
    couples = rows = 0
    for sample, own_couples, own_rows in runs:
        first = couples
        couples = _append(stack.couples, couples, sample.couples, own_couples)
        if sample.rows is not None and sample.offsets is not None:
            offsets = sample.offsets[own_couples.start : own_couples.stop + 1]
            owners = np.arange(first, couples, dtype=float).repeat(offsets[1:] - offsets[:-1])
            stack.rows[-1, rows : rows + len(owners)] = owners
            rows = _append(stack.rows, rows, sample.rows, own_rows)
    stack.couples[:, couples : couples + form.couple_capacity] = 0
    stack.rows[:-1, rows : rows + form.row_capacity] = 0
    stack.rows[-1, rows : rows + form.row_capacity] = stack.couples.shape[1]


def _append(target: np.ndarray, used: int, level: Level, part: slice) -> int:
    end = used + part.stop - part.start
    for k, line in enumerate(features(level)):
        target[k, used:end] = line[part]
    return end
