"""Predictions averaged over the study's couples, with some covariates set."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.errors import DataError, ModelError, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.answers import Answer, question, split
from jaxfecund.inference.prediction.newdata import frame_of, names_to_read, require_one_group, values_of, variable_of
from jaxfecund.inference.prediction.predictions import Question
from jaxfecund.inference.probabilities import patterns
from jaxfecund.inference.uncertainties import IDENTITY, LOG, At, Uncertainty, Values
from jaxfecund.models.base import varies
from jaxfecund.models.cycles import changes, follows_cycle
from jaxfecund.notes import information
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import estimate_column

_ROWS = 200_000  # imagined rows in hand at once
_AT_THE_START = information(
    "couples who start",
    "Long attempts are over-represented among current durations, so each couple is weighted by the inverse of its "
    "mean time to pregnancy. The average is then that of couples who start trying.",
    paper="For the average, couples were weighted by the inverse of their mean time to pregnancy.",
)


@question
def standardize(uncertainty: Uncertainty, settings: Any, cycles: Any, kind: str, after: Any) -> Answer:
    """Each setting's average, and its difference from and ratio to the first's."""
    asked = Question.of(uncertainty.estimate, cycles, kind, after)
    frame, cohort = frame_of(settings), uncertainty.cohort
    estimate = asked.subject(uncertainty.estimate)
    assert cohort is not None
    cohort.layout.require_couples("An average over couples", f"Use {call('predict()')}.")
    named, read = [_variable(estimate, column) for column in frame.columns], names_to_read(estimate, frame)
    given = values_of(frame, [name for name in named if name in read], estimate)
    averaged = [name for name in read if name not in given]
    require_one_group(estimate, given)
    if asked.kind != "sterile" and asked.cycles.max() > 1:
        _require_steady(estimate, cohort, averaged)

    def averages(at: At) -> Values:
        population = _Population(at, averaged)
        parts = [population.average(asked, given, setting) for setting in range(len(frame))]
        return _compared(asked, *(np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    average, difference, ratio = split(uncertainty.intervals(averages, asked.scale, IDENTITY, LOG), 3)
    # A chance of 0 has no slope, so a difference from it would have an interval that takes it as known.
    unknown = np.isnan(average.lower).reshape(len(frame), -1)
    unknown = (unknown | unknown[0]).ravel()
    for limit in (difference.lower, difference.upper, ratio.lower, ratio.upper):
        limit[unknown] = np.nan
    title = asked.column.title
    results = {
        "estimate": (estimate_column(f"Standardized {title[0].lower()}{title[1:]}"), average),
        "difference": (estimate_column("Difference", "difference_"), difference),
        "ratio": (estimate_column("Ratio", "ratio_", ratio=True), ratio),
    }
    notes = (_AT_THE_START,) if averaged and cohort.sampling.design == "current_duration" else ()
    return Answer(asked.labels(frame), results, notes)


def _variable(estimate: Estimate, column: Any) -> str:
    name = variable_of(estimate, column)
    if name is None:
        raise DataError(
            f"The model does not use the column {column!r}, so setting it would change nothing. "
            + (suggestion(column, estimate.covariates) if estimate.covariates else f"Use {call('predict()')}.")
        )
    return name


def _require_steady(estimate: Estimate, cohort: Cohort, averaged: list[str]) -> None:
    """Refuse the variables whose value in a couple's first cycle plainly cannot stand for its later ones."""
    for name in averaged:
        if name in estimate.model.info.day_variables and varies(cohort, cohort.rows.values[name]).any():
            raise ModelError(
                "Each couple would repeat its first cycle's intercourse in every cycle, so one that had none would "
                f"never conceive. Give {name!r} a pattern in the settings, or ask for {keyword('cycles', 1)}."
            )
        if follows_cycle(cohort, name):
            raise ModelError(
                f"Column {name!r} depends only on the cycle, but would be held at its value in each couple's first "
                "row. Write it in the formula in terms of 'cycle', as in I(cycle > 3), which moves on by itself."
            )


class _Population:
    """The couples over whom to average. Those with the same covariates are one kind, and are predicted for once."""

    def __init__(self, at: At, averaged: list[str]) -> None:
        assert at.data is not None
        self.at, cohort = at, at.estimate.model.info.read_by(at.data.cohort)
        first = cohort.offsets[:-1]
        self.factors = np.ones(len(cohort)) if cohort.rows.weights is None else cohort.rows.weights[first]
        if cohort.repeated:  # each couple once, or those who make the most attempts would weigh the most
            self.factors = self.factors * (cohort.heads > 0)
        # In a current-duration study every covariate has a part in a couple's chance of being sampled.
        by_duration = cohort.sampling.design == "current_duration" and bool(averaged)
        telling = cohort.rows.values if by_duration else averaged
        examples, self.kind = patterns([cohort.rows.values[name] for name in telling], first)
        # Without their groups' columns, the couples are averaged over all the groups that there might be.
        own = (name for name in cohort.rows.values if name not in at.estimate.model.info.group_variables)
        values = {name: cohort.rows.values[name][first[examples]] for name in own}
        self.couples = Cohort.unobserved(values, len(examples), cohort.days)
        counts = cohort.couples.counts[None] if at.counts is None else at.counts
        totals = np.array([np.bincount(self.kind, line * self.factors, len(examples)) for line in counts])
        self.tilt, self.tilt_gradient = np.ones((1, len(examples))), None
        if by_duration:
            # The chance that a sampled couple is in its first cycle is the inverse of its mean time to pregnancy.
            sampled = self.couples.with_sampling(design=cohort.sampling.design, truncate_at=cohort.sampling.truncate_at)
            everyone, one = np.arange(len(examples)), np.ones(len(examples))
            logs, self.tilt_gradient, _ = at.truth.log_chances(sampled.observe(everyone, 0 * one, one, one > 0))
            self.tilt = np.exp(logs)
        self.size = (totals * self.tilt).sum(1, keepdims=True)
        self.shares = np.broadcast_to(totals * self.tilt / self.size, (len(at.points), len(examples)))

    def average(
        self, asked: Question, given: dict[str, Any], setting: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under one setting: the mean chance (points, cycles), its gradient, and each couple's influence on it."""
        at, count, structure = self.at, len(self.couples), self.at.estimate.structure
        values = {name: column[np.full(count, setting)] for name, column in given.items()}
        couples = self.couples.with_rows(values={**self.couples.rows.values, **values})
        edges = {1, *changes(structure.terms, structure.clocks, asked.cycles.max())}
        edges |= set(structure.baseline.firsts if structure.baseline else ())
        step = max(
            _ROWS // (len(asked.put_to(couples, np.zeros(1, np.intp)).imagined) * len(edges) * len(at.points)), 1
        )
        chances = np.empty((len(at.points), count, len(asked.cycles)))
        gradient = np.zeros((len(at.points), len(asked.cycles), at.width))
        for base in np.split(np.arange(count), range(step, count, step)):
            chance, slopes = asked.chances(at, asked.put_to(couples, base))
            chances[:, base] = chance.reshape(len(chance), len(base), -1)
            gradient += np.einsum(
                "pk,pkcj->pcj", self.shares[:, base], slopes.reshape(len(chance), len(base), *gradient.shape[1:])
            )
        mean = np.einsum("pk,pkc->pc", self.shares, chances)
        departures = chances - mean[:, None]
        if self.tilt_gradient is not None:
            gradient += np.einsum("pk,pkc,pkj->pcj", self.shares, departures, self.tilt_gradient)
        influence = (departures[0] * self.tilt[0, :, None] / self.size[0])[self.kind] * self.factors[:, None]
        return mean, gradient, influence


def _compared(asked: Question, mean: np.ndarray, gradient: np.ndarray, influence: np.ndarray) -> Values:
    """The means on their working scale, their differences from the first setting's, and the logs of their ratios.

    The settings are on each array's second axis.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if asked.kind == "sterile":
            working, slope = np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
        else:
            logs = np.log(np.minimum(mean, 1)) if asked.kind == "survival" else np.log1p(-np.minimum(mean, 1))
            working, slope = np.log(-logs), 1 / (np.exp(logs) * logs) * (1 if asked.kind == "survival" else -1)

        def columns(own: np.ndarray, plain: np.ndarray, logged: np.ndarray) -> np.ndarray:
            together = np.stack([own, plain - plain[:, :1], logged - logged[:, :1]], axis=1)
            return together.reshape(len(together), np.prod(together.shape[1:4]), *together.shape[4:])

        return Values(
            columns(working, mean, np.log(mean)),
            columns(gradient * slope[..., None], gradient, gradient / mean[..., None]),
            columns(influence * slope[0], influence, influence / mean[0]),
        )
