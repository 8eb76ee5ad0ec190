"""`standardize`: predictions averaged over the study's couples, with some covariates set or changed.

A "case" is one setting under one scenario. `Standardization` lists the cases and the groups of `by`, and has a
`StandardPopulation` for each group, which does the averaging.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.codebook import value_labels
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Factor
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.prediction.newdata import (
    frame_of,
    names_to_read,
    require_one_group,
    required_variable,
    values_of,
    variable_of,
)
from jaxfecund.inference.prediction.predictions import Answer, Estimand, first_cycle, returns_table, split
from jaxfecund.inference.prediction.scenarios import BY, FirstRows, groupers_of, in_scenario, scenarios_of
from jaxfecund.inference.probabilities import patterns
from jaxfecund.inference.uncertainties import IDENTITY, LOG, At, Uncertainty, Values
from jaxfecund.memory import check_memory
from jaxfecund.models.cycles import changes, follows_cycle
from jaxfecund.notes import Note, information, merged
from jaxfecund.spelling import call, keyword
from jaxfecund.study.checks import varies
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.stacks import map_warning_once
from jaxfecund.study.study import column_labels
from jaxfecund.tables import estimate_column, labelled

_ROWS = 200_000  # the most hypothetical rows to evaluate at once
_MAX_GROUPS = 50
AT_THE_START = information(
    "couples who start",
    "Long attempts are over-represented among current durations, so each couple is weighted by the inverse of its "
    "mean length of an attempt. The average is then that of couples who start trying.",
    paper="For the average, couples were weighted by the inverse of their mean length of an attempt.",
)

Covariates = dict[str, Any]


class Averages(NamedTuple):
    """One population's mean chances. The second axis of each array is the case."""

    mean: np.ndarray  # (points, cases, cycles)
    gradient: np.ndarray  # (points, cases, cycles, parameters)
    influence: np.ndarray  # (couples, cases, cycles): the change in the mean from adding one more such couple


class StandardPopulation:
    """The couples to average over, each with its first row's covariates, which a scenario may replace.

    Couples who are alike in every scenario are of one "kind", and each kind is predicted for only once.
    """

    def __init__(
        self,
        cohort: Cohort,
        members: np.ndarray,
        averaged: list[str],
        scenarios: list[Covariates],
        groups: tuple[str, ...],
    ) -> None:
        """`members` are the couples' indices in the cohort, and each scenario's columns have a value for each.

        `averaged` names the covariates that the settings do not fix, and `groups` the columns of any grouping factors.
        """
        self.cohort, self.members = cohort, members
        first = cohort.offsets[members]
        self.factors = np.ones(len(members)) if cohort.rows.weights is None else cohort.rows.weights[first]
        # In a current-duration study every covariate has a part in a couple's chance of being sampled.
        self.by_duration = cohort.sampling.design == "current_duration" and bool(averaged)
        distinguishing = [
            cohort.rows.values[name][first] for name in (cohort.rows.values if self.by_duration else averaged)
        ]
        distinguishing += [column for scenario in scenarios for column in scenario.values()]
        examples, self.kind = patterns(distinguishing, np.arange(len(members)))
        # Without their groups' columns, the couples are averaged over all the groups that there might be.
        values = {name: column[first[examples]] for name, column in cohort.rows.values.items() if name not in groups}
        self.kinds = Cohort.unobserved(values, len(examples), cohort.days)
        self.scenarios = [{name: column[examples] for name, column in scenario.items()} for scenario in scenarios]

    def averages(self, at: At, asked: Estimand, settings: list[Covariates]) -> Averages:
        """Average the chances under each setting, and within it under each scenario."""
        counts = self.cohort.couples.counts[None] if at.counts is None else at.counts
        totals = np.array([np.bincount(self.kind, line[self.members] * self.factors) for line in counts])
        correction, correction_gradient = self._sampling_correction(at)
        with np.errstate(invalid="ignore", divide="ignore"):  # A bootstrap may draw nobody from a small group.
            per_couple = correction / (totals * correction).sum(1, keepdims=True)
            shares = np.broadcast_to(totals * per_couple, (len(at.points), len(self.kinds)))
        parts = []
        for setting in settings:
            given = {name: column[np.zeros(len(self.kinds), np.intp)] for name, column in setting.items()}
            for scenario in self.scenarios:
                couples = self.kinds.with_rows(values={**self.kinds.rows.values, **given, **scenario})
                chances, gradient = _chances(at, asked, couples, shares)
                mean = np.einsum("pk,pkc->pc", shares, chances)
                departures = chances - mean[:, None]
                if correction_gradient is not None:
                    gradient += (shares[..., None] * departures).swapaxes(1, 2) @ correction_gradient
                influence = np.zeros((len(self.cohort), len(asked.cycles)))
                influence[self.members] = (departures[0] * per_couple[0, :, None])[self.kind] * self.factors[:, None]
                parts.append((mean, gradient, influence))
        return Averages(*(np.stack(arrays, axis=1) for arrays in zip(*parts, strict=True)))

    def _sampling_correction(self, at: At) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the weights (points, kinds) that undo current-duration sampling, and the gradients of their logs."""
        count, sampling = len(self.kinds), self.cohort.sampling
        if not self.by_duration:
            return np.ones((1, count)), None
        # The chance that a sampled couple is in its first cycle is the inverse of its mean length of an attempt.
        sampled, one = replace(self.kinds, sampling=replace(sampling, survey=None)), np.ones(count)
        logs, gradient, _ = at.true_time.log_chances(
            sampled.observe(np.arange(count), 0 * one, one, np.ones(count, bool))
        )
        return np.exp(logs), gradient


def _chances(at: At, asked: Estimand, couples: Cohort, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the chances (points, couples, cycles) and the gradient of their weighted mean, computed in batches."""
    structure, points, count = at.estimate.structure, len(at.points), len(couples)
    edges = {1, *changes(structure.terms, structure.clocks, asked.cycles.max())}
    edges |= set(structure.baseline.firsts if structure.baseline else ())
    imagined = len(asked.for_couples(couples, np.zeros(1, np.intp)).imagined)
    rows = imagined + len(edges) if asked.in_steps else imagined * len(edges)
    step = max(_ROWS // (rows * points), 1)
    chances = np.empty((points, count, len(asked.cycles)))
    gradient = np.zeros((points, len(asked.cycles), at.width))
    for base in np.split(np.arange(count), range(step, count, step)):
        chance, slopes = asked.chances(at, asked.for_couples(couples, base))
        chances[:, base] = chance.reshape(points, len(base), -1)
        gradient += np.einsum("pk,pkcj->pcj", shares[:, base], slopes.reshape(points, len(base), *gradient.shape[1:]))
    return chances, gradient


class Standardization:
    """All the averages to compute: in each group, each setting under each scenario. `rows` labels them."""

    def __init__(
        self, uncertainty: Uncertainty, asked: Estimand, frame: pd.DataFrame, change: Any = None, by: Any = None
    ) -> None:
        estimate, data = asked.subject(uncertainty.estimate), uncertainty.data
        assert data is not None
        data.cohort.layout.require_couples("An average over couples", f"Use {call('predict()')}.")
        named, read = [required_variable(estimate, column) for column in frame.columns], names_to_read(estimate, frame)
        given = values_of(frame, [name for name in named if name in read], estimate)
        averaged = [name for name in read if name not in given]
        require_one_group(estimate, given)
        if asked.kind != "sterile" and asked.cycles.max() > first_cycle(estimate):
            _require_steady(estimate, data.cohort, averaged)
        self.asked = asked
        self.settings = [{name: column[[k]] for name, column in given.items()} for k in range(len(frame))]

        scenarios, groupers = scenarios_of(change, estimate, data, list(given)), groupers_of(by, estimate, data)
        replacements = [it for scenario in scenarios.values() for it in scenario.values()]
        quantities = [name for it in replacements for name in it.quantities]
        columns = [name for it in replacements for name in it.variables]
        columns = list(dict.fromkeys(columns + [name for it in groupers for name in it.variables]))

        def couples_of(fit: At) -> tuple[FirstRows, list[dict[str, Any]]]:
            assert fit.data is not None
            rows, changed = FirstRows.of(fit.estimate, fit.data, columns, quantities), []
            for name, scenario in scenarios.items():
                with in_scenario(name):
                    changed.append(rows.changed(scenario, asked.subject(fit.estimate), self.settings[0]))
            return rows, changed

        couples = map_warning_once(couples_of, uncertainty.fits)
        keys, groups = _groups([rows.keys(groupers) for rows, _ in couples])
        self.populations: dict[FitData | None, list[StandardPopulation]] = {}
        for fit, (rows, changed), members in zip(uncertainty.fits, couples, groups, strict=True):
            self.populations[fit.data] = [
                StandardPopulation(
                    rows.cohort,
                    rows.members[part],
                    averaged,
                    [{name: column[part] for name, column in scenario.items()} for scenario in changed],
                    estimate.model.info.group_variables,
                )
                for part in members
            ]

        self.n_groups, self.meanings = len(keys), dict(couples[0][0].meanings)
        self.titles = {**column_labels(data.study, keys.columns), **estimate.titles}
        # A column may both divide the couples and be set, as for the effect of an exposure among the exposed.
        for name in [name for name in keys if variable_of(estimate, name) in given]:
            keys = keys.rename(columns={name: f"{name}_observed"})
            self.meanings[f"{name}_observed"] = self.meanings[name]
        group, setting, scenario = np.indices((len(keys), len(frame), len(scenarios))).reshape(3, -1)
        self.rows = pd.concat([it.reset_index(drop=True) for it in (keys.loc[group], frame.loc[setting])], axis=1)
        if change is not None:
            self.rows = labelled(self.rows, {"scenario": [list(scenarios)[k] for k in scenario]})
        check_memory(6 * len(data.cohort) * len(self.rows) * len(asked.cycles))

        self.notes = merged([rows.notes for rows, _ in couples]) + _outside_the_model(estimate, groupers)
        if averaged and data.cohort.sampling.design == "current_duration":
            self.notes += (AT_THE_START,)

    def averages(self, at: At) -> list[Averages]:
        """Return the averages of each group."""
        return [population.averages(at, self.asked, self.settings) for population in self.populations[at.data]]


@returns_table
def standardize(
    uncertainty: Uncertainty, settings: Any, cycles: Any, kind: str, after: Any, change: Any = None, by: Any = None
) -> Answer:
    """Each case's average, and its difference from and ratio to that of the first case in its group."""
    asked = Estimand.of(uncertainty.estimate, cycles, kind, after)
    cases = Standardization(uncertainty, asked, frame_of({} if settings is None else settings), change, by)

    def compared(at: At) -> Values:
        return _compared(asked, *(np.stack(arrays, axis=1) for arrays in zip(*cases.averages(at), strict=True)))

    average, difference, ratio = split(uncertainty.intervals(compared, asked.scale, IDENTITY, LOG), 3)
    # A chance of 0 has a gradient of 0, so the interval of a difference from it would wrongly take it as known.
    unknown = np.isnan(average.lower).reshape(cases.n_groups, -1, len(asked.cycles))
    unknown = (unknown | unknown[:, :1]).ravel()
    for limit in (difference.lower, difference.upper, ratio.lower, ratio.upper):
        limit[unknown] = np.nan
    title = asked.column.title
    results = {
        "estimate": (estimate_column(f"Standardized {title[0].lower()}{title[1:]}"), average),
        "difference": (estimate_column("Difference", "difference_"), difference),
        "ratio": (estimate_column("Ratio", "ratio_", ratio=True, ratio_of="chances"), ratio),
    }
    codes = value_labels({name: meaning for name, meaning in cases.meanings.items() if name in cases.rows})
    return Answer(asked.labels(cases.rows), results, cases.notes, cases.titles, codes)


def _groups(keys: list[pd.DataFrame]) -> tuple[pd.DataFrame, list[list[np.ndarray]]]:
    """Divide the couples by their values of `by`, given as a frame for each imputation.

    Returns the distinct values in order and, for each imputation, the indices of each group's couples.
    """
    stacked = pd.concat(keys, ignore_index=True)
    examples, group = patterns([column.array for _, column in stacked.items()], np.arange(len(stacked)), sort=True)
    if len(examples) > _MAX_GROUPS:
        raise DataError(
            f"{BY} makes {len(examples):,} groups, and the limit is {_MAX_GROUPS}. Cut a continuous variable into a "
            "few, as in 'I(age >= 35)' or 'cut(age, [0, 30, 35, 60])'."
        )
    by_imputation = np.split(group, np.cumsum([len(frame) for frame in keys])[:-1])
    members = [[np.flatnonzero(own == k) for k in range(len(examples))] for own in by_imputation]
    if not all(len(part) for parts in members for part in parts):
        raise DataError(f"One of the groups of {BY} has no couples in some imputations. Merge it with another.")
    return stacked.loc[examples].reset_index(drop=True), members


def _outside_the_model(estimate: Estimate, groupers: list[Factor]) -> tuple[Note, ...]:
    names = [name for factor in groupers for name in factor.variables if variable_of(estimate, name) is None]
    sentence = "The model does not use {columns:names}, so the groups differ only through its other covariates."
    return (information("outside the model", sentence, paper=sentence, columns=names),) if names else ()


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


def _compared(asked: Estimand, mean: np.ndarray, gradient: np.ndarray, influence: np.ndarray) -> Values:
    """Return the means on their working scale, their differences from the group's first case, and their log ratios.

    The groups are on each array's second axis, and a group's cases are on its third.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        if asked.kind == "sterile":
            working, slope = np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))
        else:
            logs = np.log(np.minimum(mean, 1)) if asked.kind == "survival" else np.log1p(-np.minimum(mean, 1))
            working, slope = np.log(-logs), 1 / (np.exp(logs) * logs) * (1 if asked.kind == "survival" else -1)

        def columns(own: np.ndarray, plain: np.ndarray, logged: np.ndarray) -> np.ndarray:
            together = np.stack([own, plain - plain[:, :, :1], logged - logged[:, :, :1]], axis=1)
            return together.reshape(len(together), np.prod(together.shape[1:5]), *together.shape[5:])

        return Values(
            columns(working, mean, np.log(mean)),
            columns(gradient * slope[..., None], gradient, gradient / mean[..., None]),
            columns(influence * slope[0], influence, influence / mean[0]),
        )
