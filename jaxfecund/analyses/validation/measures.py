"""Predicted risks against what happened: Harrell's c, the Brier score and calibration. No model is involved.

A risk is given as log(-log(1 - risk)), which keeps apart risks that are all but 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.descriptive.life_tables import by_design, tabulate
from jaxfecund.analyses.descriptive.risk_sets import Periods, boundaries, split
from jaxfecund.errors import DataError
from jaxfecund.inference.uncertainties import CLOGLOG
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import plain_number
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.survey import Units

_TIE = 1e-11  # risks this near differ only by rounding


class Outcomes:
    """Who conceived, and who failed, in each period up to a horizon."""

    def __init__(self, cohort: Cohort, horizon: float, after: float) -> None:
        self.cohort, self.horizon, self.after = _on_whole_numbers(cohort.with_rows(values={}), horizon, after)
        (self.spells,) = split(self.cohort)[1]
        edges = boundaries([self.spells])
        if self.horizon < edges[-1] and self.horizon not in edges:
            raise DataError(
                f"{keyword('cycles', plain_number(horizon))} falls inside a group of times, so it is not known who had "
                "conceived by then. Move it to the end of a group."
            )
        self.periods = Periods(self.spells, edges)
        self.first, self.count = np.searchsorted(edges, [self.after, self.horizon], "right") - 1
        self.count_is_reached = self.horizon <= edges[-1]
        self.failed = self.periods.end - self.spells.event  # a spell fails its periods from `first` up to this one
        self.conceived = self.spells.event & (self.failed < self.count)

    def concordance(self, risks: np.ndarray) -> float:
        """Each conception against every couple who failed that cycle, with a tie in risk as a half."""
        spells, ranks = self.spells, _ranks(risks)[self.spells.owner]
        when, own = self.failed[self.conceived], ranks[self.conceived]
        limits = np.column_stack([own, own + 1, np.full(len(own), ranks.max() + 1)])
        ends, amounts = np.append(self.failed, self.periods.first), np.append(spells.amount, -spells.amount)
        lower, no_higher, all_ = spells.amount[self.conceived] @ _later_and_lower(
            np.minimum(ends, self.count), np.tile(ranks, 2), amounts, when, limits
        )
        comparable = self.periods.failures[when].any()
        return float((lower + no_higher) / 2 / all_) if comparable else np.nan

    def brier(self, risks: np.ndarray) -> tuple[float, float]:
        """The score, and that of one risk for all. Each known outcome has its share of the life table as its weight.

        With censoring alone, that is the inverse of its chance of being seen (Graf and others 1999).
        """
        at_risk, events = (part[self.first : self.count] for part in (self.periods.at_risk, self.periods.events))
        with np.errstate(divide="ignore", invalid="ignore"):
            left = np.append(1, np.cumprod(1 - events / at_risk))
            left[np.logical_or.accumulate(left == 0)] = 0
            weights = np.append(np.zeros(self.first), np.where(left[:-1] == 0, 0, left[:-1] / at_risk))
        if np.isnan(left[-1]) or (left[-1] and not self.count_is_reached):
            return np.nan, np.nan
        spells, chances = self.spells, CLOGLOG.natural(risks)[self.spells.owner]
        failed_last = (self.periods.first < self.count) & (self.failed >= self.count)
        missed = (spells.amount * (1 - chances) ** 2)[self.conceived] @ weights[self.failed[self.conceived]]
        false_hope = (spells.amount * chances**2)[failed_last].sum() * weights[-1]
        return float(missed + false_hope), float(left[-1] * (1 - left[-1]))

    def calibration(self, risks: np.ndarray, groups: int, level: float) -> pd.DataFrame:
        """By group of about equal size, from the lowest risk up: its mean risk, and its life table at the horizon."""
        cohort, ranks = self.cohort, _ranks(risks)
        amounts = cohort.couples.counts * (
            1 if cohort.rows.weights is None else cohort.rows.weights[cohort.offsets[:-1]]
        )
        sizes = np.bincount(ranks, amounts)
        middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
        group = ranks if len(sizes) <= groups else np.minimum(middles * groups, groups - 1).astype(int)[ranks]
        cohort = cohort.with_rows(values={"group": group[cohort.owner]})
        keys, spells = split(cohort)
        tables = tabulate(cohort, keys, spells, Units(cohort) if by_design(cohort) else None, level)[0]
        chances, rows = CLOGLOG.natural(risks), []
        for key, table in zip(keys["group"], tables, strict=True):
            own, sizes = group == key, cohort.couples.counts * (group == key)
            conceptions = (sizes * cohort.couples.event) @ (cohort.couples.time <= self.horizon)
            predicted = amounts[own] @ chances[own] / (amounts[own].sum() or np.nan)
            rows.append((sizes.sum(), conceptions, predicted, *self._observed(table)))
        columns = ["couples", "conceptions", "predicted", "observed", "lower", "upper"]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="group"), columns)

    def _observed(self, table: pd.DataFrame) -> tuple[float, ...]:
        """NaN unless the group was followed from the start to the horizon, or until all of it had conceived."""
        begins = table["time_lower"].iloc[0] if "time_lower" in table else table["cycle"].iloc[0] - 1
        rows = table[table["cycle"] <= self.horizon]
        if begins > self.after or not len(rows):
            return np.nan, np.nan, np.nan
        last = rows.iloc[-1]
        known = last["cycle"] == self.horizon or last["cumulative"] == 1
        return tuple(last[["cumulative", "lower", "upper"]] if known else [np.nan] * 3)


def _on_whole_numbers(cohort: Cohort, horizon: float, after: float) -> tuple[Cohort, float, float]:
    """Times that are not whole are replaced by their ranks, on which alone the measures depend."""
    couples, rows = cohort.couples, cohort.rows
    times = np.concatenate([couples.entry, couples.time, rows.stop, [0, horizon, after]])
    if not (times % 1).any() and not (couples.lower % 1).any():
        return cohort, horizon, after
    exact = np.zeros(len(cohort), bool) if couples.exact is None else couples.exact
    grid = np.unique(np.concatenate([times, rows.start, couples.lower[~exact]]))

    def rank(values: Any) -> Any:
        return np.searchsorted(grid, values) + 0.0

    lower = np.where(exact, rank(couples.time) - 1, rank(couples.lower))
    ranked = cohort.with_couples(entry=rank(couples.entry), lower=lower, time=rank(couples.time))
    return ranked.with_rows(start=rank(rows.start), stop=rank(rows.stop)), float(rank(horizon)), float(rank(after))


def _ranks(risks: np.ndarray) -> np.ndarray:
    values, place = np.unique(risks, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(values) > _TIE))[place]


def _later_and_lower(
    ends: np.ndarray, ranks: np.ndarray, amounts: np.ndarray, when: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """For each `when` and each of its `limits`: the sum of the amounts with a later end and a rank below that limit.

    An end is the later if it has the 1 at the highest bit in which the two differ. So there is one sort for each bit,
    and no pair of couples is ever formed.
    """
    totals, width = np.zeros(limits.shape), int(ranks.max()) + 2
    for bit in range(int(ends.max()).bit_length()):
        given, asking = (ends >> bit) & 1 == 1, (when >> bit) & 1 == 0
        keys = (ends[given] >> bit + 1) * width + ranks[given]
        order = np.argsort(keys)
        keys, sums = keys[order], np.append(0, np.cumsum(amounts[given][order]))
        floors = (when[asking, None] >> bit + 1) * width
        totals[asking] += sums[np.searchsorted(keys, floors + limits[asking])] - sums[np.searchsorted(keys, floors)]
    return totals
