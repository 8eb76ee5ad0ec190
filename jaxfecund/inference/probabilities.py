"""Any probability that a model implies is the likelihood of some couple, real or imagined, so one kernel gives all.

A couple's chances, averaged over what is not known of its groups' effects.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.codebook import listed
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.modes import Passes
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.estimate import Estimate, Group, by_owner
from jaxfecund.likelihoods.observations import Observation, SterileOdds
from jaxfecund.models.base import Assembly
from jaxfecund.models.groups import Levels, name_of
from jaxfecund.study.attempts import with_past
from jaxfecund.study.cohort import Cohort

_REACH, _STEP = 6.5, 0.5  # of a trapezoid rule good to 1e-8: in standard deviations, and on the predictor's scale
_LEAST_VARIANCE = 1e-10  # at which a slope in the variance can still be taken


class AtNodes(NamedTuple):
    """Log chances given the effects, at each node of a quadrature."""

    weights: np.ndarray
    logs: np.ndarray  # (points, nodes, couples)
    slopes: np.ndarray  # the same, and then the gradient

    def of_whole_couples(self, cohort: Cohort) -> AtNodes:
        """For each attempt, the chances of all its couple's attempts together."""
        first = cohort.first_attempts
        sums = (np.add.reduceat(part, first, 2) for part in (self.logs, self.slopes))
        return AtNodes(self.weights, *(part.repeat(np.diff(first, append=len(cohort)), 2) for part in sums))

    def averaged(self, given: AtNodes | None) -> tuple[np.ndarray, np.ndarray]:
        """The log of the mean chance and its gradient, among the couples who have the chances `given` at each node."""
        if len(self.weights) == 1:
            return self.logs[:, 0], self.slopes[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_weights = np.log(self.weights)[:, None] + (0 if given is None else given.logs)
            before, total_before = _normalised(np.broadcast_to(log_weights, self.logs.shape))
            after, total = _normalised(log_weights + self.logs)
            change = (before * np.expm1(np.minimum(self.logs, 1))).sum(1)  # keeps its digits where the chance is near 1
            logs = np.where((np.abs(self.logs) < 1).all(1), np.log1p(change), total - total_before)
            slopes = _mean(after, self.slopes)
            return logs, slopes if given is None else slopes + _mean(after - before, given.slopes)


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shares that add up to 1 over the nodes, and the log of the total. If that is 0, so are the shares."""
    top = logs.max(1, keepdims=True)
    shares = np.exp(logs - np.where(np.isinf(top), 0, top))
    total = shares.sum(1, keepdims=True)
    return shares / np.where(total > 0, total, 1), (top + np.log(total))[:, 0]


def _mean(shares: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.einsum("pnc,pncj->pcj", shares, np.where(shares[..., None] != 0, slopes, 0))


class CoupleEffects:
    """The normal distribution of the sum of each couple's groups' effects, at some points in the parameters.

    A couple who lacks a factor's column is in a new level, whose effect has mean 0 and the factor's variance. A named
    level's has its estimate as the mean and its standard error as the spread. Where a couple's level changes, as its
    donor may, each is taken at its estimate.
    """

    def __init__(self, estimate: Estimate, cohort: Cohort, points: np.ndarray, gradients: bool, group_error: bool):
        self.estimate, self.points, self.gradients, self.group_error = estimate, points, gradients, group_error
        factors, size, last = estimate.model.info.groups, points.shape[1], cohort.offsets[1:] - 1
        self.means: list[np.ndarray] = []  # by factor: (points, the cohort's levels)
        self.mean_slopes, self.new = np.zeros((len(cohort), size)), np.zeros(size, bool)
        self.known = np.zeros(len(cohort))  # by couple, the variance of its named levels' effects
        with np.errstate(invalid="ignore"):
            moved = np.nan_to_num(points - estimate.values, posinf=0, neginf=0)
        for k, factor in enumerate(factors):
            if (levels := Levels.of(factor, cohort)) is None:
                self.means.append(np.zeros((len(points), 1)))
                self.new[k - len(factors)] = True
                continue
            group, place = _fitted(estimate, k, levels)
            self.means.append(group.effects[place] + moved @ group.slopes[place].T)
            self.mean_slopes += group.slopes[place[levels.codes[last]]]
            if not _changes(levels, cohort):
                self.known += group.se[place[levels.codes[last]]] ** 2
            elif group_error:
                raise ModelError(
                    f"In this prediction a couple has more than one level of {name_of(factor)!r}, for which it has no "
                    "interval. Predict for one level, with the number of cycles that have failed."
                )
        variance = np.maximum(points[:, self.new].sum(1), _LEAST_VARIANCE * self.new.any())
        self.sd = np.sqrt(variance[:, None] + self.known)  # (points, couples)
        widest = np.nan_to_num(self.sd).max(initial=0)
        step = min(0.8, _STEP / widest) if widest else np.inf
        self.z = np.linspace(-_REACH, _REACH, 2 * int(np.ceil(_REACH / step)) + 1) if widest else np.zeros(1)

    def at_nodes(self, assembly: Assembly) -> AtNodes:
        sample, workers = assembly.sample, self.estimate.workers or Workers.of()
        (count, couples), size, nodes = self.sd.shape, sample.size, len(self.z)
        weights, width = np.exp(-(self.z**2) / 2), (size + self.group_error) * self.gradients
        assert sample.effects is not None
        level, effects = sample.effects
        if not sample.levels[level].length:  # No cycle gives any chance of conceiving, in any group.
            values = evaluate_units(sample.without_effects(), self.points, workers, gradients=False)[0]
            logs = by_owner(values.T, assembly.owner, couples).T[:, None].repeat(nodes, 1)
            return AtNodes(weights / weights.sum(), logs, np.zeros((*logs.shape, width)))
        owner = np.arange(couples) if assembly.owner is None else assembly.owner
        couple = owner.repeat(np.diff(sample.offsets[level]))
        mean = np.sum([means[:, codes] for means, codes in zip(self.means, effects.groups.T, strict=True)], axis=0)
        shifts = (mean[:, None] + self.sd[:, None, couple] * self.z[:, None]).reshape(count * nodes, -1)
        matrix = np.delete(np.eye(size + 2), size, 1)[:, : (size + 1) * self.gradients]
        found = Passes(sample, 2, workers).by_unit(
            self.points.repeat(nodes, 0), [shifts, np.ones((1, len(couple)))], matrix, workers
        )
        logs, slopes = (by_owner(it.swapaxes(0, 1), assembly.owner, couples).swapaxes(0, 1) for it in found)
        logs, slopes = logs.reshape(count, nodes, couples), slopes.reshape(count, nodes, couples, matrix.shape[1])
        # The last slope is in the effect, which moves with the parameters through its mean and spread.
        if self.gradients:
            with np.errstate(divide="ignore", invalid="ignore"):
                by_spread = np.where(self.new, (self.z[:, None] / (2 * self.sd[:, None]))[..., None], 0)
                in_effect = slopes[..., -1:]
                own = [
                    slopes[..., :-1] + in_effect * (self.mean_slopes + by_spread),
                    in_effect * self.known[:, None] ** 0.5,
                ]
            slopes = np.concatenate(own, -1)[..., :width]
        return AtNodes(weights / weights.sum(), logs, slopes)


def _fitted(estimate: Estimate, number: int, levels: Levels) -> tuple[Group, np.ndarray]:
    """The fit's record of a factor, and the places in it of a cohort's levels."""
    name = name_of(estimate.model.info.groups[number])
    remedy = f"For a new level, leave the column {name!r} out."
    if not estimate.groups:
        raise DataError(f"These parameters were given and not fitted, so no level of {name!r} has an effect. {remedy}")
    group = estimate.groups[number]
    place = group.levels.get_indexer(levels.names)
    if (place < 0).any():
        unknown = listed(levels.names[place < 0].tolist())
        raise DataError(f"The fit has no effect for the {name!r} {unknown}, which it has not seen. {remedy}")
    return group, place


def _changes(levels: Levels, cohort: Cohort) -> bool:
    """Whether any couple has more than one level, in one attempt or over several."""
    first = cohort.first_of(np.arange(len(cohort)))
    return bool((levels.codes != levels.codes[cohort.offsets[first]][cohort.owner]).any())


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
