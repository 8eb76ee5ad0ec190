"""Predictions averaged over the study's couples, with some covariates set."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.survey import Units
from jaxfecund.errors import DataError, ModelError, suggestion
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.estimation.covariances import parameter_influence
from jaxfecund.inference.pooling.members import over_imputations
from jaxfecund.inference.prediction.newdata import frame_of, names_to_read, values_of, variable_of
from jaxfecund.inference.prediction.predictions import Question
from jaxfecund.inference.prediction.quantities import Quantities, Working, working
from jaxfecund.models.clock import changes, follows_cycle
from jaxfecund.notes import warn
from jaxfecund.spelling import call

_ROWS = 200_000  # imagined rows in hand at once


@over_imputations
def standardize(estimate: Estimate, fit_data: FitData, settings: Any, cycles: Any, kind: str, after: Any) -> Quantities:
    """The variance has two parts: that of the parameters, and that of the sample of couples averaged over.

    Where the model is trusted the two are uncorrelated. Under a robust covariance it is not, and their covariance
    is added, which makes the whole the design's variance of the linearised average.
    """
    question, frame, cohort = Question.of(estimate, cycles, kind, after), frame_of(settings), fit_data.cohort
    cohort, estimate = estimate.model._read_by(cohort), question.subject(estimate)
    if cohort.layout == "table":
        raise ModelError(f"A table has no couples to average over. Use {call('predict()')}, or data by couple.")
    named, read = [_variable(estimate, column) for column in frame.columns], names_to_read(estimate, frame)
    given = values_of(frame, [name for name in named if name in read], estimate)
    averaged = set(read) - given.keys()
    _caution(estimate, question, averaged)
    _warn_of_stopped_clocks(cohort, question, averaged)
    factors = np.ones(len(cohort)) if cohort.weights is None else cohort.weights[cohort.offsets[:-1]]
    if cohort.repeated:  # each couple once, or those who make the most attempts would weigh the most
        factors = factors * (cohort.heads > 0)
    factors = factors / (factors @ cohort.counts)
    shares = factors * cohort.counts
    parts = [_under(estimate, cohort, question, given, k, shares) for k in range(len(frame))]
    chances, gradient = np.stack([part[0] for part in parts], 1), np.array([part[1] for part in parts])
    mean, units = np.tensordot(shares, chances, 1), Units(cohort)
    spread = units.deviations(((chances - mean) * factors[:, None, None]).reshape(len(cohort), -1))
    linked = np.zeros(gradient.shape)
    if estimate.covariance == "robust":
        linked = (spread.T @ units.deviations(parameter_influence(fit_data))).reshape(gradient.shape)
    spread = spread.T.reshape(*mean.shape, -1)

    def result(scale: str, value: np.ndarray, slope: np.ndarray, compared: bool) -> Working:
        """For a function of the mean with this slope, less the same of the first setting if `compared`."""
        scaled = (array * slope[..., None] for array in (gradient, spread, linked))
        own, between, shared = ((array - array[0] if compared else array).reshape(mean.size, -1) for array in scaled)
        return working(estimate, scale, value.ravel(), own, (between**2).sum(1) + 2 * (own * shared).sum(1))

    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "sterile":
            value, slope = np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
        else:
            logs = np.log(np.minimum(mean, 1)) if kind == "survival" else np.log1p(-np.minimum(mean, 1))
            value, slope = np.log(-logs), 1 / (np.exp(logs) * logs) * (1 if kind == "survival" else -1)
        average = result(question.scale, value, slope, False)
        comparisons = {
            "difference": result("identity", mean - mean[0], np.ones(mean.shape), True),
            "ratio": result("log", np.log(mean / mean[0]), 1 / mean, True),
        }
    # A chance of 0 has no slope, so a difference from it would have an interval that takes it as known.
    unknown = np.isnan(average.variance).reshape(mean.shape)
    unknown = (unknown | unknown[0]).ravel()
    results = {name: replace(w, variance=np.where(unknown, np.nan, w.variance)) for name, w in comparisons.items()}
    return Quantities(question.labels(frame), {"estimate": average, **results})


def _variable(estimate: Estimate, column: Any) -> str:
    name = variable_of(estimate, column)
    if name is None:
        raise DataError(
            f"The model does not use the column {column!r}, so setting it would change nothing. "
            + (suggestion(column, estimate.covariates) if estimate.covariates else f"Use {call('predict()')}.")
        )
    return name


def _caution(estimate: Estimate, question: Question, averaged: set[str]) -> None:
    """Warn where the couples' first rows stand for no population that a user would have in mind."""
    if averaged and estimate.design == "current_duration":
        warn(
            f"The average over {', '.join(sorted(averaged))} is that of the couples now trying, among whom the less "
            "fertile are over-represented. It compares settings fairly, but is not the chance among all who start "
            "trying. For that, use predict() from a model without those covariates."
        )
    days = averaged & set(estimate.model._traits.day_variables)
    if days and question.kind != "sterile" and question.cycles.max() > 1:
        warn(
            "Each couple is taken to repeat its first cycle's intercourse in every cycle, so one that had none never "
            f"conceives. To avoid that, give {', '.join(sorted(days))} a pattern in the settings."
        )


def _warn_of_stopped_clocks(cohort: Cohort, question: Question, averaged: set[str]) -> None:
    """A column that the user worked out from the cycle is a covariate like any other, and does not move on."""
    for name in sorted(averaged):
        if question.cycles.max() > 1 and follows_cycle(cohort, name):
            warn(
                f"Column {name!r} depends only on the cycle, but is held at its value in each couple's first row, so "
                "the results for later cycles are wrong. Write it in the formula in terms of 'cycle', as in "
                "I(cycle > 3), which moves on by itself."
            )


def _under(
    estimate: Estimate, cohort: Cohort, question: Question, given: dict[str, Any], setting: int, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Under one setting, the chances (couples, cycles) and the gradient of their average (cycles, parameters)."""
    count, first, baseline = len(cohort), cohort.offsets[:-1], estimate.structure.baseline
    values = {
        name: given[name][np.full(count, setting)] if name in given else column[first]
        for name, column in cohort.values.items()
    }
    couples = Cohort.unobserved(values, count, cohort.days)
    edges = {1, *changes(estimate.structure.terms, estimate.clocks, question.cycles.max())}
    each = len(question.imagined(couples, np.zeros(1, np.intp)))
    step = max(_ROWS // (each * len(edges.union(baseline.firsts if baseline else ()))), 1)
    chances, gradient = np.empty((count, len(question.cycles))), np.zeros((len(question.cycles), len(estimate.names)))
    for base in np.split(np.arange(count), range(step, count, step)):
        chance, slopes = question.chances(estimate, question.imagined(couples, base))
        chances[base] = chance.reshape(len(base), -1)
        gradient += np.tensordot(shares[base], slopes.reshape(len(base), *gradient.shape), 1)
    return chances, gradient
