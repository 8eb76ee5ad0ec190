"""The probabilities that a fitted model implies.

Any probability that a model implies is the likelihood of some couple, real or hypothetical. For example, the chance of
not conceiving in 6 cycles is the likelihood of a couple who is censored at 6. So `log_chances` gives them all, and no
model needs code of its own for predictions. In a model with grouping factors, it averages them over the groups' random
effects.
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

# The random effects are integrated by the trapezoid rule, to about 1e-8. It reaches this many standard deviations to
# each side, in steps of at most this size on the linear predictor's scale.
_REACH, _STEP = 6.5, 0.5
_LEAST_VARIANCE = 1e-10  # stands in for 0, where the derivative with respect to the variance would be 0 / 0
_ROWS = 200_000  # the most hypothetical rows to evaluate at once


def outside(assembly: Assembly, values: np.ndarray) -> np.ndarray:
    """For each unit, whether these parameter values break a limit of the model, as by giving a chance above 1."""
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
    """Evaluate each couple's log-likelihood, conditional on its `past` if it has one.

    The values for a couple's several attempts add up to the couple's. With grouping factors the chance is averaged over
    their effects, as `CoupleEffects` describes.

    Args:
        points: parameter values, as (points, parameters). By default, the estimate alone.
        observation: how the outcomes are taken to be observed. By default, by the cohort's own design.
        gradients, group_error: as in `At`.

    Returns:
        The log chances (points, couples); their gradients (points, couples, parameters); and a mask of the couples
        whose covariates break a limit of the model at the first point.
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
    size = assembly.sample.size  # an estimate's `true_time` has more parameters than its model reads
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
    return values, slopes, by_owner(outside(assembly, points[0]).astype(float), assembly.owner, len(cohort)) > 0


def patterns(columns: list[Any], rows: np.ndarray, sort: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct combinations of the columns' values among these rows.

    Returns the first row with each combination, and the number of each row's combination. Couples who are alike have
    the same chances, so one can stand for the others. The combinations are numbered as they first appear or, with
    `sort`, by their values.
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
    """Split couples with these numbers of rows into consecutive batches of about `_ROWS` rows."""
    rows = np.cumsum(lengths)
    cuts = np.unique([0, *np.searchsorted(rows, np.arange(_ROWS, rows[-1] if len(rows) else 0, _ROWS)), len(rows)])
    return [slice(first, stop) for first, stop in zip(cuts[:-1], cuts[1:], strict=True)]


def spans(cohort: Cohort, base: np.ndarray, entry: np.ndarray, time: np.ndarray) -> Iterator[tuple[slice, Cohort]]:
    """Yield, in batches, hypothetical couples who go from `entry` to `time` without conceiving.

    Each has the covariates of the cohort's couple whose index is in `base`.
    """
    for part in _portions(cohort.lengths[base]):
        yield part, cohort.observe(base[part], entry[part], time[part])


def _over_groups(
    estimate: Estimate,
    cohort: Cohort,
    points: np.ndarray,
    observation: Observation | None,
    gradients: bool,
    group_error: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Average the chances over the groups' effects. A couple who has failed is likelier to be in a poor group."""

    def at_nodes(couples: Cohort) -> AtNodes:
        effects = CoupleEffects(estimate, couples, points, gradients, group_error)
        return effects.at_nodes(_assembled(estimate, couples, observation))

    record, entry, baseline = at_nodes(cohort), cohort.couples.entry, estimate.structure.baseline
    start = np.minimum(baseline.firsts[0] - 1 if baseline else 0, entry)
    if isinstance(observation, SterileOdds):  # Only the odds' denominator differs among groups, so average that.
        return record.averaged(record._replace(logs=-record.logs, slopes=-record.slopes))
    if len(record.weights) > 1 and cohort.couples.given is not None:  # Its earlier attempts tell of its group too.
        last = np.flatnonzero(~cohort.couples.given)
        so_far = with_past(cohort.observe(last, start[last], entry[last]))[0].with_couples(given=None)
        return record.averaged(at_nodes(so_far).of_whole_couples(so_far))
    if len(record.weights) == 1 or cohort.repeated or not (entry > start).any():
        return record.averaged(None)
    return record.averaged(at_nodes(cohort.observe(np.arange(len(cohort)), start, entry)))


class AtNodes(NamedTuple):
    """Log chances that are conditional on the random effect, at each node of the quadrature."""

    weights: np.ndarray
    logs: np.ndarray  # (points, nodes, couples)
    slopes: np.ndarray  # their gradients, as (points, nodes, couples, parameters)

    def of_whole_couples(self, cohort: Cohort) -> AtNodes:
        """Give each attempt the joint chance of all its couple's attempts."""
        first = cohort.first_attempts
        sums = (np.add.reduceat(part, first, 2) for part in (self.logs, self.slopes))
        return AtNodes(self.weights, *(part.repeat(np.diff(first, append=len(cohort)), 2) for part in sums))

    def averaged(self, given: AtNodes | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of the chance averaged over the nodes, and its gradient.

        `given` has the chances of an event that is known to have happened, such as failing until entry. The nodes'
        weights are then updated by Bayes' rule.
        """
        if len(self.weights) == 1:
            return self.logs[:, 0], self.slopes[:, 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_weights = np.log(self.weights)[:, None] + (0 if given is None else given.logs)
            before, total_before = _normalised(np.broadcast_to(log_weights, self.logs.shape))
            after, total = _normalised(log_weights + self.logs)
            change = (before * np.expm1(np.minimum(self.logs, 1))).sum(1)  # for precision where the chance is near 1
            logs = np.where((np.abs(self.logs) < 1).all(1), np.log1p(change), total - total_before)
            slopes = _mean(after, self.slopes)
            return logs, slopes if given is None else slopes + _mean(after - before, given.slopes)


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From log weights, return weights that sum to 1 over the nodes, and the log of their total.

    If the total is 0, so are the weights.
    """
    top = logs.max(1, keepdims=True)
    shares = np.exp(logs - np.where(np.isinf(top), 0, top))
    total = shares.sum(1, keepdims=True)
    return shares / np.where(total > 0, total, 1), (top + np.log(total))[:, 0]


def _mean(shares: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.einsum("pnc,pncj->pcj", shares, np.where(shares[..., None] != 0, slopes, 0))


class CoupleEffects:
    """The normal distribution of each couple's total random effect, at each of some parameter values.

    A couple who lacks a factor's column is in a new level, whose effect has mean 0 and the factor's variance. The
    effect of a named level has its estimate as the mean, and its standard error as the SD. If a couple's level changes,
    as its donor may, each level's effect is fixed at its estimate.
    """

    def __init__(self, estimate: Estimate, cohort: Cohort, points: np.ndarray, gradients: bool, group_error: bool):
        self.estimate, self.points, self.gradients, self.group_error = estimate, points, gradients, group_error
        factors, size, last = estimate.model.info.groups, points.shape[1], cohort.offsets[1:] - 1
        self.means: list[np.ndarray] = []  # by factor: (points, the cohort's levels)
        self.mean_slopes = np.zeros((len(cohort), size))  # the derivatives of each couple's mean effect
        self.new = np.zeros(size, bool)  # by parameter: True for the variance of a factor whose level is new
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
        variance = np.maximum(points[:, self.new].sum(1), _LEAST_VARIANCE if self.new.any() else 0)
        self.sd = np.sqrt(variance[:, None] + self.known)  # (points, couples)
        widest = np.nan_to_num(self.sd).max(initial=0)
        step = min(0.8, _STEP / widest) if widest else np.inf
        self.z = np.linspace(-_REACH, _REACH, 2 * int(np.ceil(_REACH / step)) + 1) if widest else np.zeros(1)

    def at_nodes(self, assembly: Assembly) -> AtNodes:
        """Evaluate the couples' log-likelihoods at each node of their total effect."""
        sample, workers = assembly.sample, self.estimate.workers or Workers.of()
        (count, couples), size, nodes = self.sd.shape, sample.size, len(self.z)
        weights = np.exp(-(self.z**2) / 2)
        width = size + int(self.group_error) if self.gradients else 0  # of a gradient in the result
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
        # Two columns join the predictor: the shifts, and ones, whose slope is the derivative in the effect.
        matrix = np.delete(np.eye(size + 2), size, 1)[:, : size + 1 if self.gradients else 0]
        found = Passes(sample, 2, workers).by_unit(
            self.points.repeat(nodes, 0), [shifts, np.ones((1, len(couple)))], matrix, workers
        )
        logs, slopes = (by_owner(it.swapaxes(0, 1), assembly.owner, couples).swapaxes(0, 1) for it in found)
        logs, slopes = logs.reshape(count, nodes, couples), slopes.reshape(count, nodes, couples, matrix.shape[1])
        # The last slope is with respect to the effect, which depends on the parameters through its mean and SD.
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
    """Return the fit's `Group` for a factor, and the index in it of each of a cohort's levels."""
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
