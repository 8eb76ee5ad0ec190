"""Cutting couples' rows into spells: runs of cycles with the same covariates and the same baseline."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.models.baseline import Baseline
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort


@dataclass(frozen=True, eq=False)
class Spells:
    """Each spell's cycles at risk are divided into those before entry, those survived, and the final ones."""

    source: Any  # by spell, the cohort's row; a slice where they are the same
    offsets: np.ndarray
    level: np.ndarray | None
    before: np.ndarray | None
    survived: np.ndarray
    final: np.ndarray
    cycle: np.ndarray | None = None  # the number of the spell's first cycle, if a formula reads it

    def only(self, keep: np.ndarray) -> Spells:
        """These spells, as units that no longer belong to couples."""
        source = keep if isinstance(self.source, slice) else self.source[keep]
        level, cycle = (None if part is None else part[keep] for part in (self.level, self.cycle))
        return Spells(source, self.offsets, level, None, self.survived[keep], self.final[keep], cycle)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.offsets[:-1])


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items repeated `counts` times: each copy's item, and its number among the item's copies."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def spells(
    cohort: Cohort,
    baseline: Baseline | None,
    exposed: np.ndarray | None,
    history: bool = True,
    changes: tuple[int, ...] = (),
) -> Spells:
    """`exposed` marks the rows at risk. With `history`, cycles before entry count, like the first one at risk.

    `changes` are the cycles at which a formula that holds the cycle takes new values.
    """
    couples = cohort.couples
    source: Any = slice(None)
    offsets, start, stop = cohort.offsets, cohort.rows.start, cohort.rows.stop
    late = bool(couples.entry.any())
    if late and history and start[offsets[:-1]].any():
        first = offsets[:-1]
        rows = np.arange(len(start))
        like = first if exposed is None else np.minimum.reduceat(np.where(exposed, rows, len(rows)), first)
        like = np.where(like < len(rows), like, first)
        needed = start[first] > 0
        first, like = first[needed], like[needed]
        source = np.insert(rows, first, like)
        start, stop = np.insert(start, first, 0), np.insert(stop, first, start[first])
        offsets = offsets + np.concatenate([[0], np.cumsum(needed)])

    level = None
    length = stop - start
    if baseline is not None or changes:
        edges = np.array(sorted({*changes, *(baseline.edges if baseline else ())}))
        stretch = np.searchsorted(edges, np.arange(1, edges[-1] + 1), "right") - 1  # by cycle; the last goes on
        piece = stretch.take(start.astype(np.intp), mode="clip")
        if length.max() > 1:
            pieces = np.maximum(stretch.take(stop.astype(np.intp) - 1, mode="clip") - piece + 1, 1)
            row, number = expand(pieces)
            source, piece = row if isinstance(source, slice) else source[row], piece[row] + number
            start = np.maximum(start[row], edges[piece] - 1)
            stop = np.minimum(stop[row], np.append(edges[1:] - 1, np.inf)[piece])
            offsets, length = np.concatenate([[0], np.cumsum(pieces)])[offsets], stop - start
        if baseline is not None:
            level = baseline.levels[np.searchsorted(baseline.edges, edges, "right") - 1][piece]

    before = None
    if late or cohort.grouped:
        lengths = np.diff(offsets)
        before = np.clip(np.repeat(couples.entry, lengths) - start, 0, length)
        final = np.clip(stop - np.repeat(couples.lower, lengths), 0, length)
        survived = length - before - final
        before = before if late and history else None
    else:
        final = np.zeros(len(length))
        final[offsets[1:] - 1] = couples.event
        survived = length - final
    if exposed is not None:
        for part in (survived, final) if before is None else (survived, final, before):
            part *= exposed[source]
    if level is not None and level.min(initial=0) < 0:
        unknown = (level < 0) & (survived + final + (0 if before is None else before) > 0)
        if unknown.any():
            raise ModelError(
                f"The baseline has no parameter for cycle {int(start[unknown].min()) + 1}, in which nobody was at "
                f"risk. Keep to the cycles that were seen (with {keyword('after')} if couples entered late), or fit a "
                f"baseline of groups that covers it, such as {keyword('baseline', [1, 2, 4, 7])}."
            )
        level = np.maximum(level, 0)
    return Spells(source, offsets, level, before, survived, final, start.astype(np.int64) + 1 if changes else None)
