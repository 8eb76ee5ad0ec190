"""Any probability that a model implies is the likelihood of some couple, real or imagined, so one kernel gives all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.engine.problem import Sample
from jaxfecund.inference.estimate import by_owner
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.models.spells import expand

_ROWS = 200_000  # imagined rows in hand at once


def evaluate(sample: Sample, points: np.ndarray, workers: Workers | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's log-likelihood (points, units) and its gradient (points, units, parameters)."""
    return evaluate_units(sample, points, workers or Workers.of())


def outside(assembly: Assembly, values: np.ndarray) -> np.ndarray:
    """By unit, whether these values take it past one of the model's limits."""
    level, broken = assembly.sample.units, np.zeros(len(assembly.sample), bool)
    for limit in assembly.limits:
        with np.errstate(invalid="ignore"):
            broken |= limit.sign * level.predictor(values, limit.targets) > limit.bound + 1e-7
    return broken


def log_chances(
    model: Model, structure: Structure, cohort: Cohort, points: np.ndarray, question: str = "likelihood"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the chance of each couple's observation (points, couples), and its gradient on a last axis.

    The third result marks couples whose covariates take the first point past the model's limits.
    """
    assembly = model._assemble(structure, cohort, question)
    values, gradients = evaluate(assembly.sample, points)
    values, gradients = (
        by_owner(a.swapaxes(0, 1), assembly.owner, len(cohort)).swapaxes(0, 1) for a in (values, gradients)
    )
    return values, gradients, by_owner(outside(assembly, points[0]) * 1.0, assembly.owner, len(cohort)) > 0


def spans(cohort: Cohort, base: np.ndarray, entry: np.ndarray, time: np.ndarray) -> Iterator[tuple[slice, Cohort]]:
    """Couples like those in `base` who get from `entry` to `time` without conceiving, a manageable part at a time."""
    rows = np.cumsum(cohort.lengths[base])
    cuts = np.unique([0, *np.searchsorted(rows, np.arange(_ROWS, rows[-1] if len(rows) else 0, _ROWS)), len(base)])
    for first, stop in zip(cuts[:-1], cuts[1:], strict=True):
        part = slice(first, stop)
        yield part, cohort.observe(base[part], entry[part], time[part])


def cycles_at_risk(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """The couple and the number of every cycle under observation, for times in whole cycles."""
    couple, number = expand((cohort.time - cohort.entry).astype(int) * (cohort.counts > 0))
    return couple, cohort.entry[couple] + number + 1


def prospective(cohort: Cohort) -> Cohort:
    """The same couples without their design, so that probabilities describe the time to pregnancy itself."""
    return replace(cohort, design="prospective", truncate_at=None)
