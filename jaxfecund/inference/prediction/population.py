"""The study's couples as a population over which chances are averaged."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxfecund.inference.prediction.predictions import Question
from jaxfecund.inference.probabilities import patterns
from jaxfecund.inference.uncertainties import At
from jaxfecund.models.cycles import changes
from jaxfecund.notes import information
from jaxfecund.study.cohort import Cohort

_ROWS = 200_000  # imagined rows in hand at once
AT_THE_START = information(
    "couples who start",
    "Long attempts are over-represented among current durations, so each couple is weighted by the inverse of its "
    "mean length of an attempt. The average is then that of couples who start trying.",
    paper="For the average, couples were weighted by the inverse of their mean length of an attempt.",
)

Covariates = dict[str, Any]


class Averages(NamedTuple):
    """Mean chances. The second axis of each array is the case: a setting, a scenario or a group."""

    mean: np.ndarray  # (points, cases, cycles)
    gradient: np.ndarray  # the same, and then the parameters
    influence: np.ndarray  # (couples, cases, cycles): how far one more of a couple would move the mean


class Population:
    """Some of a cohort's couples, each as in its first row, under scenarios that replace some of their covariates.

    Couples who are alike in every scenario are one kind, and are predicted for once.
    """

    def __init__(
        self,
        cohort: Cohort,
        members: np.ndarray,
        averaged: list[str],
        scenarios: list[Covariates],
        groups: tuple[str, ...],
    ) -> None:
        """`averaged` names the covariates that are not set, and `groups` the columns of any grouping factors.

        A scenario has a value for each of the `members`.
        """
        self.cohort, self.members = cohort, members
        first = cohort.offsets[members]
        self.factors = np.ones(len(members)) if cohort.rows.weights is None else cohort.rows.weights[first]
        # In a current-duration study every covariate has a part in a couple's chance of being sampled.
        self.by_duration = cohort.sampling.design == "current_duration" and bool(averaged)
        telling = [cohort.rows.values[name][first] for name in (cohort.rows.values if self.by_duration else averaged)]
        telling += [column for scenario in scenarios for column in scenario.values()]
        examples, self.kind = patterns(telling, np.arange(len(members)))
        # Without their groups' columns, the couples are averaged over all the groups that there might be.
        values = {name: column[first[examples]] for name, column in cohort.rows.values.items() if name not in groups}
        self.kinds = Cohort.unobserved(values, len(examples), cohort.days)
        self.scenarios = [{name: column[examples] for name, column in scenario.items()} for scenario in scenarios]

    def averages(self, at: At, asked: Question, settings: list[Covariates]) -> Averages:
        """For each setting, whose columns have one value, under each scenario in turn."""
        counts = self.cohort.couples.counts[None] if at.counts is None else at.counts
        totals = np.array([np.bincount(self.kind, line[self.members] * self.factors) for line in counts])
        tilt, tilt_gradient = self._tilt(at)
        with np.errstate(invalid="ignore", divide="ignore"):  # A bootstrap may draw nobody from a small group.
            per_couple = tilt / (totals * tilt).sum(1, keepdims=True)
            shares = np.broadcast_to(totals * per_couple, (len(at.points), len(self.kinds)))
        parts = []
        for setting in settings:
            given = {name: column[np.zeros(len(self.kinds), np.intp)] for name, column in setting.items()}
            for scenario in self.scenarios:
                couples = self.kinds.with_rows(values={**self.kinds.rows.values, **given, **scenario})
                chances, gradient = _chances(at, asked, couples, shares)
                mean = np.einsum("pk,pkc->pc", shares, chances)
                departures = chances - mean[:, None]
                if tilt_gradient is not None:
                    gradient += (shares[..., None] * departures).swapaxes(1, 2) @ tilt_gradient
                influence = np.zeros((len(self.cohort), len(asked.cycles)))
                influence[self.members] = (departures[0] * per_couple[0, :, None])[self.kind] * self.factors[:, None]
                parts.append((mean, gradient, influence))
        return Averages(*(np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    def _tilt(self, at: At) -> tuple[np.ndarray, np.ndarray | None]:
        """By point and kind, the weight that undoes the design's sampling, and the gradient of its logarithm."""
        count, sampling = len(self.kinds), self.cohort.sampling
        if not self.by_duration:
            return np.ones((1, count)), None
        # The chance that a sampled couple is in its first cycle is the inverse of its mean length of an attempt.
        sampled, one = replace(self.kinds, sampling=replace(sampling, survey=None)), np.ones(count)
        logs, gradient, _ = at.truth.log_chances(sampled.observe(np.arange(count), 0 * one, one, one > 0))
        return np.exp(logs), gradient


def _chances(at: At, asked: Question, couples: Cohort, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chances (points, couples, cycles), and the gradient of their mean, worked out a part at a time."""
    structure, points, count = at.estimate.structure, len(at.points), len(couples)
    edges = {1, *changes(structure.terms, structure.clocks, asked.cycles.max())}
    edges |= set(structure.baseline.firsts if structure.baseline else ())
    imagined = len(asked.put_to(couples, np.zeros(1, np.intp)).imagined)
    rows = imagined + len(edges) if asked.in_steps else imagined * len(edges)
    step = max(_ROWS // (rows * points), 1)
    chances = np.empty((points, count, len(asked.cycles)))
    gradient = np.zeros((points, len(asked.cycles), at.width))
    for base in np.split(np.arange(count), range(step, count, step)):
        chance, slopes = asked.chances(at, asked.put_to(couples, base))
        chances[:, base] = chance.reshape(points, len(base), -1)
        gradient += np.einsum("pk,pkcj->pcj", shares[:, base], slopes.reshape(points, len(base), *gradient.shape[1:]))
    return chances, gradient
