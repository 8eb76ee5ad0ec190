"""Daily variables that hold their window once for each shift of ovulation, as `study/reading.py` lays them out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxfecund.models.builder import Builder
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.study.cohort import Cohort

Declared = Sequence[tuple[ModelParameter, np.ndarray]]


def as_recorded(values: np.ndarray, days: int, shifts: tuple[int, ...]) -> np.ndarray:
    """A variable's copy for the least shift."""
    if values.ndim == 1 or values.shape[1] == days:
        return values
    first = days * int(np.argmin(np.abs(shifts)))
    return values[:, first : first + days]


def on_every_shift(cohort: Cohort) -> Cohort:
    """What is known on the true days, beside what is not, is the same under each shift."""
    widths = {name: values.shape[1] for name, values in cohort.rows.values.items() if values.ndim == 2}
    widest = max(widths.values(), default=0)
    tiled = {
        name: np.tile(cohort.rows.values[name], widest // width) for name, width in widths.items() if width < widest
    }
    return cohort.with_rows(values={**cohort.rows.values, **tiled}) if tiled else cohort


def declare_columns(
    b: Builder, columns: Declared, targets: tuple[int, ...], intercepts: tuple[int, ...], shifts: tuple[int, ...]
) -> None:
    """The days' covariates. Of one that shifts, the days get the recorded values, and the data have their `moves`.

    The cycle reads its slope as the difference of two `probes`: predictors with the first day's covariates, in the
    second of which this one is a unit higher. So the search may centre and mix these columns as it does any others.
    """
    moving = [k for k, (_, column) in enumerate(columns) if column.ndim == 2 and column.shape[1] > len(targets)]
    if not moving:
        b.columns(b.cycles, columns, targets, intercepts)
        return
    probes, declared, moves = b.cycles.add("probes", size=len(moving) + 1), list(columns), []
    for number, k in enumerate(moving, 1):
        parameter, column = columns[k]
        recorded = as_recorded(column, len(targets), shifts).astype(float, copy=False)
        unit = float(np.ptp(recorded)) / 2 or 1.0
        declared[k] = parameter, np.hstack([recorded, recorded[:, :1] + unit * np.eye(len(probes))[number]])
        move = column.reshape(len(column), -1, len(targets)) - recorded[:, None]
        moves.append(np.divide(move, unit, out=move).reshape(column.shape))
    b.cycles.data["moves"] = moves[0] if len(moves) == 1 else np.hstack(moves)
    b.columns(b.cycles, declared, targets + probes, intercepts)
