"""A couple's chances, averaged over what is not known of its groups' effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxfecund.codebook import listed
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.groups.passes import Passes
from jaxfecund.engine.launches import evaluate_units
from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.estimate import Estimate, Group, by_owner
from jaxfecund.models.base import Assembly
from jaxfecund.models.groups import Levels, name_of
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
