"""Formulas that hold the cycle: what they learn from, where their columns change, and how far they are defined."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Terms, Undefined, variables
from jaxfecund.memory import check_memory
from jaxfecund.models.spells import expand
from jaxfecund.study.checks import naming_couples
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

MAX_STRETCHES = 60  # of cycles with different columns, in a likelihood that gives each stretch a predictor


def clocks_among(names: Iterable[str], cohort: Cohort) -> tuple[str, ...]:
    """Those of a formula's variables that stand for the cycle, which are the ones that a cohort has no values for."""
    return tuple(name for name in names if name not in cohort.rows.values)


def follows_cycle(cohort: Cohort, name: str) -> bool:
    """Whether a column changes within couples, and alike in all, as one that a user worked out from the cycle does."""
    values = np.asarray(getattr(cohort.rows.values[name], "codes", cohort.rows.values[name]))
    if len(cohort.rows.start) == len(cohort) or values.ndim > 1:
        return False
    for rows in (slice(1000), slice(None)):  # the first rows usually settle it
        start = cohort.rows.start[rows].astype(np.intp)
        by_cycle = np.zeros(start.max() + 1, values.dtype)
        by_cycle[start] = values[rows]
        if (by_cycle[start] != values[rows]).any():
            return False
    return bool((values != values[cohort.offsets[:-1]][cohort.owner]).any())


def each_cycle(cohort: Cohort, history: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The row and the number of each cycle under observation, which are the same in any layout.

    With `history`, the cycles before anybody had entered are taken in too, for a likelihood that passes through them.
    """
    rows = cohort.rows
    entry = cohort.couples.entry[cohort.owner]
    start = np.maximum(rows.start, entry)
    if history:
        earliest = cohort.couples.entry.min()
        start = np.where((start == earliest) & (rows.stop > start) & (entry == earliest), 0, start)
    lengths = np.maximum(rows.stop - start, 0).astype(np.intp)
    check_memory(lengths.sum() * (len(rows.values) + 4))
    row, later = expand(lengths)
    return row, start[row].astype(np.int64) + later + 1


def cycles_at_risk(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """`each_cycle`, without those in which there was no chance of conceiving."""
    row, cycle = each_cycle(cohort)
    return (
        (row, cycle)
        if cohort.rows.at_risk is None
        else (row[cohort.rows.at_risk[row]], cycle[cohort.rows.at_risk[row]])
    )


def learn_by_cycle(formula: str, cohort: Cohort, intercept: bool | None, history: bool) -> Terms:
    """Levels, knots and centres are taken over cycles, as for any variable that changes from one to the next."""
    row, cycles = each_cycle(cohort, history)
    kind = cohort.layout.cycle_type
    numbers: Any = pd.Categorical(cycles) if kind == "category" else cycles.astype(kind)
    values = {
        name: cohort.rows.values[name][row] if name in cohort.rows.values else numbers for name in variables(formula)
    }
    counts, names = cohort.couples.counts[cohort.owner[row]], naming_couples(cohort, cohort.owner[row])
    return Terms.learn(formula, values, len(row), intercept, counts, cohort.meanings, names)


def changes(terms: Mapping[str, Terms], clocks: Sequence[str], last: float) -> tuple[int, ...]:
    """Cycle 1, and each up to `last` in which a column may differ from the cycle before. Empty without clocks."""
    if not clocks:
        return ()
    cycles = np.arange(1, int(np.clip(last, 1, MAX_CYCLES)) + 1)
    changed = cycles == 1
    for formula in terms.values():
        try:
            columns, mixed = formula.factors_of(dict.fromkeys(clocks, cycles))
        except DataError:  # which matters only if somebody is at risk in such a cycle
            columns, mixed = [], True
        changed |= mixed
        for column in columns:
            changed[1:] |= column[1:] != column[:-1]
    return tuple(cycles[changed].tolist())


def settles(terms: Mapping[str, Terms], clocks: Sequence[str]) -> bool:
    """Whether the formulas speak for all cycles, and change in only a few."""
    return len(changes(terms, clocks, MAX_CYCLES)) <= MAX_STRETCHES


def is_defined(terms: Mapping[str, Terms], clocks: Sequence[str], cycle: int) -> bool:
    return all(_fault(formula, clocks, cycle) is None for formula in terms.values())


def require_defined(terms: Terms, clocks: Sequence[str], cycles: np.ndarray) -> None:
    """Refuse the first of these cycles for which the formula has no value."""
    for cycle in np.unique(cycles).tolist():
        if fault := _fault(terms, clocks, cycle):
            raise ModelError(
                f"The formula {terms.formula!r} has no value for cycle {cycle:g}: {fault}. Keep to the cycles that "
                "were seen, or use a term that goes on past them, such as I(cycle > 6), log(cycle) or rcs(cycle, 3)."
            )


def _fault(terms: Terms, clocks: Sequence[str], cycle: int) -> str | None:
    try:
        terms.factors_of(dict.fromkeys(clocks, np.array([cycle])))
    except Undefined as error:
        return error.problem
    return None
