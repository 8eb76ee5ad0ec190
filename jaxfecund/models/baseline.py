"""A baseline that is free by cycle, or by groups of cycles."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import MAX_CYCLES, Cohort


def check_baseline(baseline: Any) -> str | tuple[int, ...]:
    """A model's `baseline` argument, in a form that hashes."""
    if isinstance(baseline, str) and baseline in ("constant", "cycle"):
        return baseline
    edges = list(baseline) if isinstance(baseline, Iterable) and not isinstance(baseline, str) else []
    whole = all(
        isinstance(edge, Real) and 1 <= float(edge) <= MAX_CYCLES and float(edge).is_integer() for edge in edges
    )
    if not edges or not whole or edges[0] != 1 or (np.diff(edges) <= 0).any():
        raise ModelError(
            f"{keyword('baseline', baseline)} is not understood. Give 'constant', 'cycle', or the first cycle of each "
            "group in rising order from 1, such as [1, 2, 4, 7]."
        )
    return tuple(int(edge) for edge in edges)


def refuse_unidentified(cohort: Cohort) -> None:
    """Refuse a parameter for each cycle where the data cannot tell them apart."""
    if cohort.sampling.design == "current_duration":
        where = "in the current_duration design, which cannot tell the chance in its last cycles"
    elif cohort.conditioned:
        where = "with truncate_at, since the data do not say how many couples would have conceived later"
    elif cohort.grouped and (unsplit := _never_split(cohort)):
        where = f"within grouped times: nothing tells cycle {unsplit[0]} from cycle {unsplit[0] + 1}"
    else:
        return
    raise ModelError(
        f"A free baseline is not identified {where}. Use {keyword('baseline', 'constant')}, or groups of cycles, such "
        f"as {keyword('baseline', [1, 4, 7])}."
    )


def _never_split(cohort: Cohort) -> list[int]:
    """The cycles whose end lies inside some couple's interval, and is the end of no couple's interval or follow-up."""
    couples = cohort.couples
    size = int(couples.time.max()) + 2
    entry, lower, time = (times.astype(np.intp) for times in (couples.entry, couples.lower, couples.time))
    wide = time > lower
    inside = np.cumsum(np.bincount(lower[wide] + 1, minlength=size) - np.bincount(time[wide], minlength=size)) > 0
    return np.setdiff1d(np.flatnonzero(inside), np.concatenate([entry, lower, time])).tolist()


@dataclass(frozen=True)
class Baseline:
    """A parameter for each group of cycles. Groups in which nobody was at risk have none."""

    groups: tuple[tuple[int, int | None], ...]  # first and last cycles; None for all later ones

    @staticmethod
    def of(baseline: str | tuple[int, ...], start: np.ndarray, stop: np.ndarray) -> Baseline | None:
        """The groups of the argument that any of the spans of cycles (start, stop] reach."""
        if baseline == "constant":
            return None
        top = int(stop.max(initial=0))
        covered = np.bincount(start.astype(int), minlength=top + 1) - np.bincount(stop.astype(int), minlength=top + 1)
        seen = (np.flatnonzero(covered.cumsum() > 0) + 1).tolist()
        if isinstance(baseline, str):
            return Baseline(tuple((cycle, cycle) for cycle in seen))
        groups = list(zip(baseline, [*(edge - 1 for edge in baseline[1:]), None], strict=True))
        return Baseline(tuple(groups[k - 1] for k in np.unique(np.searchsorted(baseline, seen, "right"))))

    @property
    def names(self) -> list[str]:
        return [f"cycle[{a}{'+' if b is None else '' if a == b else f'-{b}'}]" for a, b in self.groups]

    @property
    def firsts(self) -> tuple[int, ...]:
        return tuple(first for first, _ in self.groups)

    @cached_property
    def edges(self) -> tuple[int, ...]:
        """The cycles at which a group, or a stretch between groups, begins."""
        return tuple(sorted({1, *(a for a, _ in self.groups), *(b + 1 for _, b in self.groups if b is not None)}))

    @cached_property
    def levels(self) -> np.ndarray:
        """For each of `edges`, its group's number, or -1."""
        place = {first: k for k, (first, _) in enumerate(self.groups)}
        return np.array([place.get(edge, -1) for edge in self.edges], np.int16)
