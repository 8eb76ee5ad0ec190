"""Any probability that a model implies is the likelihood of some couple, real or imagined, so one kernel gives all."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.errors import ModelError
from jaxfecund.inference.averaging import AtNodes, CoupleEffects
from jaxfecund.inference.estimate import Estimate, by_owner
from jaxfecund.likelihoods.observations import Observation, SterileOdds
from jaxfecund.models.base import Assembly
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.histories import with_past

_ROWS = 200_000  # imagined rows in hand at once


def outside(assembly: Assembly, values: np.ndarray) -> np.ndarray:
    """By unit, whether these values take it past one of the model's limits."""
    level, broken = assembly.sample.units, np.zeros(len(assembly.sample), bool)
    for limit in assembly.limits:
        with np.errstate(invalid="ignore"):
            broken |= limit.sign * level.predictor(values, limit.targets) > limit.bound + 1e-7
    return broken


def log_chances(
    estimate: Estimate,
    cohort: Cohort,
    points: np.ndarray | None = None,
    observation: Observation | None = None,
    gradients: bool = True,
    group_error: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the chance of each couple's record (points, couples), and its gradient on a last axis.

    The one point is by default the estimate, and the observation the cohort's own design. Without `gradients`, that
    last axis is empty. The third result marks couples whose covariates take the first point past the model's limits.
    A couple with a `past` has its chance given that. The results of several attempts add up to their couple's.

    Under a model with groups, the chance is averaged over their effects, as `CoupleEffects` says. With `group_error`,
    the gradient then has one more entry, as in `At`.
    """
    points = estimate.values[None] if points is None else points
    if cohort.past is None or not (cohort.past.stop > cohort.past.first).any():
        return _log_chances(estimate, cohort, points, observation, gradients, group_error)
    offsets, parts = cohort.past.cohort.offsets, []
    for part in _portions(cohort.lengths + offsets[cohort.past.stop] - offsets[cohort.past.first]):
        whole, last = with_past(cohort.take(np.arange(part.start, part.stop)))
        values, slopes, broken = _log_chances(estimate, whole, points, observation, gradients, group_error)
        parts.append((values[:, last], slopes[:, last], broken[last]))
    logs, all_slopes, outsiders = zip(*parts, strict=True)
    return np.concatenate(logs, 1), np.concatenate(all_slopes, 1), np.concatenate(outsiders)


def _assembled(estimate: Estimate, cohort: Cohort, observation: Observation | None) -> Assembly:
    assembly = estimate.model.assemble(estimate.structure, cohort)
    if observation is None:
        return assembly
    if assembly.shared and cohort.repeated:
        raise ModelError("This prediction is not available for a couple with earlier attempts.")
    return assembly.changed(-1, observation=observation)


def _log_chances(
    estimate: Estimate,
    cohort: Cohort,
    points: np.ndarray,
    observation: Observation | None,
    gradients: bool,
    group_error: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if estimate.model.info.groups:
        values, slopes = _over_groups(estimate, cohort, points, observation, gradients, group_error)
        return values, slopes, np.zeros(len(cohort), bool)
    assembly = _assembled(estimate, cohort, observation)
    size = assembly.sample.size  # an estimate's `truth` has more parameters than its model reads
    values, slopes = evaluate_units(
        assembly.sample, points[:, :size], estimate.workers or Workers.of(), gradients=gradients
    )
    if gradients and (unread := points.shape[1] - size):
        slopes = np.pad(slopes, ((0, 0), (0, 0), (0, unread)))
    values, slopes = (by_owner(a.swapaxes(0, 1), assembly.owner, len(cohort)).swapaxes(0, 1) for a in (values, slopes))
    if estimate.structure.reasons and (exposed := estimate.model.exposed(cohort)) is not None:
        # No study has a conception in a cycle that is not at risk, so the likelihood passes over an imagined one.
        impossible = cohort.couples.event & ~exposed[cohort.offsets[1:] - 1]
        values, slopes = np.where(impossible, -np.inf, values), np.where(impossible[:, None], 0, slopes)
    return values, slopes, by_owner(outside(assembly, points[0]) * 1.0, assembly.owner, len(cohort)) > 0


def _over_groups(
    estimate: Estimate,
    cohort: Cohort,
    points: np.ndarray,
    observation: Observation | None,
    gradients: bool,
    group_error: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The chances averaged over the groups' effects. A couple who has failed is likelier to be in a poor group."""

    def at_nodes(couples: Cohort) -> AtNodes:
        effects = CoupleEffects(estimate, couples, points, gradients, group_error)
        return effects.at_nodes(_assembled(estimate, couples, observation))

    record, entry, baseline = at_nodes(cohort), cohort.couples.entry, estimate.structure.baseline
    start = np.minimum(baseline.firsts[0] - 1 if baseline else 0, entry)
    if isinstance(observation, SterileOdds):  # whose numerator, the sterile share, is the same in every group
        return record.averaged(record._replace(logs=-record.logs, slopes=-record.slopes))
    if len(record.weights) > 1 and cohort.couples.given is not None:  # Its earlier attempts tell of its group too.
        last = np.flatnonzero(~cohort.couples.given)
        so_far = with_past(cohort.observe(last, start[last], entry[last]))[0].with_couples(given=None)
        return record.averaged(at_nodes(so_far).of_whole_couples(so_far))
    if len(record.weights) == 1 or cohort.repeated or not (entry > start).any():
        return record.averaged(None)
    return record.averaged(at_nodes(cohort.observe(np.arange(len(cohort)), start, entry)))


def patterns(columns: list[Any], rows: np.ndarray, sort: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The first of these rows with each distinct set of values, and by row the number of its set.

    Couples who are alike have the same chances, so one of them can stand for the others. The sets are numbered
    as they first appear or, with `sort`, by their values.
    """
    pattern = np.zeros(len(rows), np.intp)
    for column in columns:
        for values in np.atleast_2d(np.asarray(getattr(column, "codes", column))[rows].T):
            codes, levels = pd.factorize(values, sort=sort)
            pattern = pd.factorize(pattern * len(levels) + codes, sort=sort)[0]
    first = np.full(pattern.max() + 1, len(rows))
    np.minimum.at(first, pattern, np.arange(len(rows)))
    return first, pattern


def _portions(lengths: np.ndarray) -> list[slice]:
    """Runs of couples, with these numbers of rows, that are manageable at once."""
    rows = np.cumsum(lengths)
    cuts = np.unique([0, *np.searchsorted(rows, np.arange(_ROWS, rows[-1] if len(rows) else 0, _ROWS)), len(rows)])
    return [slice(first, stop) for first, stop in zip(cuts[:-1], cuts[1:], strict=True)]


def spans(cohort: Cohort, base: np.ndarray, entry: np.ndarray, time: np.ndarray) -> Iterator[tuple[slice, Cohort]]:
    """Couples like those in `base` who get from `entry` to `time` without conceiving, a manageable part at a time."""
    for part in _portions(cohort.lengths[base]):
        yield part, cohort.observe(base[part], entry[part], time[part])
