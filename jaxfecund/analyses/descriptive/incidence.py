"""Cumulative incidence: the chance of conceiving before leaving (Aalen and Johansen 1978).

In each period a couple first may conceive, with hazard h. If it fails, it may then leave, with hazard e. Suppose that a
share q of those who leave could not have conceived. Then the share who still can conceive at the start of a period is
M, the product of (1 - h)(1 - q e) over the earlier periods, and the incidence is the sum of M h. The code calls q
`share`, and M `trying`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.descriptive.risk_sets import (
    GroupDesign,
    Periods,
    RiskPeriods,
    log_log_limits,
    period_edges,
    ratio_or_zero,
    split_groups,
)
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, caution, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units

COLUMNS = ("incidence", "incidence_lower", "incidence_upper")
_NEARLY_ONE = 1 - 1e-12  # A sum of shares above this is 1, but for rounding.


def check_share(share: Any, cohort: Cohort) -> None:
    if share is None:
        return
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
        raise ModelError(
            f"{keyword('dropouts_without_chance', share)} must be a share from 0 to 1: 0 gives the optimal rate, and "
            "1 the conservative one."
        )
    if cohort.sampling.design != "prospective":
        raise ModelError(
            f"A {cohort.sampling.design} study samples none who have left. Leave {keyword('dropouts_without_chance')} "
            "out."
        )


def notes(cohort: Cohort, share: float | None) -> list[Note]:
    """A note that tells the reader how `cumulative` and `incidence` differ."""
    if share is None:
        note = information(
            "incidence",
            "'cumulative' is the chance of conceiving if nobody left, and 'incidence' allows for leaving.",
            paper="The cumulative probability treated couples who left as censored, and the cumulative incidence "
            "(Aalen and Johansen 1978) treated leaving as a competing event.",
        )
    else:
        note = information(
            "dropouts_without_chance",
            "'incidence' takes {percent:g}% of those who left {when} to have had no chance of conceiving, and the "
            "rest to have had the chances of those who went on.",
            paper="The cumulative incidence assumed that {percent:g}% of those who left {when} had no chance of "
            "conceiving, and that the rest had the chances of those who went on.",
            percent=100 * float(share),
            when="before the last cycle" if cohort.couples.reason is None else "for a reason",
        )
    return [note]


def with_incidence(
    cohort: Cohort,
    keys: pd.DataFrame,
    groups: list[RiskPeriods],
    tables: list[pd.DataFrame],
    units: Units | None,
    level: float,
    share: float,
) -> list[pd.DataFrame]:
    """The groups' life tables, with the columns of incidence."""
    followed = groups
    if cohort.rows.at_risk is not None:  # A couple can leave after a cycle in which it could not conceive.
        every_key, every_group = split_groups(cohort.with_rows(at_risk=None))
        places = {tuple(key): place for place, key in enumerate(every_key.to_numpy(object))}
        followed = [every_group[places[tuple(key)]] for key in keys.to_numpy(object)]
    results = []
    # Only one caution of each kind is given, however many groups have it.
    cautions: dict[str, Note] = {}
    for exposed, everyone, table in zip(groups, followed, tables, strict=True):
        curve = _Curve.of(cohort, exposed, everyone, table, share)
        design = None if units is None else GroupDesign(cohort, units, everyone)
        results.append(table.assign(**curve.columns(table, design, level)))
        cautions |= {note.code: note for note in curve.cautions(table["cycle"].to_numpy())}
    for note in cautions.values():
        warn(note)
    return results


@dataclass(frozen=True, eq=False)
class _Curve:
    """One group's hazards of conceiving and of leaving, in the periods that its life table shows."""

    cohort: Cohort
    share: float
    shown: np.ndarray  # the indices of those periods
    conceiving: Periods
    leaving: Periods  # in which only the couples who failed a period are at risk
    exits: np.ndarray  # (reasons, periods shown)

    @staticmethod
    def of(cohort: Cohort, exposed: RiskPeriods, everyone: RiskPeriods, table: pd.DataFrame, share: float) -> _Curve:
        """`exposed` has the spells at risk of conception, and `everyone` also has those that were not at risk."""
        edges = period_edges([exposed])
        shown = np.searchsorted(edges, table["cycle"]) - 1
        exposed, everyone = (_to_whole_periods(cohort, spells, edges, share) for spells in (exposed, everyone))
        failed = np.where(everyone.event, everyone.lower, everyone.stop)
        reason = _reasons(cohort, everyone) * (failed <= edges[-1])
        start, stop = np.minimum(everyone.start, edges[-1]), np.minimum(failed, edges[-1])
        leaving = Periods(replace(everyone, start=start, stop=stop, event=reason > 0), edges)
        conceiving = Periods(exposed, edges)
        if not cohort.layout.has_couples:
            # In a table of counts, those who left are the failures who are missing from the next period.
            exits = np.append(conceiving.failures[:-1] - conceiving.at_risk[1:], 0)[None]
        else:
            numbers = range(1, max(len(cohort.reasons), 1) + 1)
            exits = np.array([np.bincount(leaving.end, everyone.amount * (reason == k), len(edges)) for k in numbers])
            exits = exits[:, 1:]
        return _Curve(cohort, share, shown, conceiving, leaving, exits[:, shown])

    @property
    def hazard(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.conceiving.events[self.shown] / self.conceiving.at_risk[self.shown]

    @property
    def exit_hazards(self) -> np.ndarray:
        return ratio_or_zero(np.maximum(self.exits, 0), self.leaving.at_risk[self.shown])

    def trying(self, share: float) -> np.ndarray:
        return _still_trying(self.hazard, share * self.exit_hazards.sum(0))

    def columns(self, table: pd.DataFrame, design: GroupDesign | None, level: float) -> dict[str, Any]:
        incidence = np.minimum(_accumulated(self.trying(self.share), self.hazard), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance, df = self._variance(incidence, design)
            variance = variance / (incidence * np.log(incidence)) ** 2
            lower, upper = np.exp(log_log_limits(np.log(incidence), variance, df, level))
        # The log-log scale cannot give limits at 0 or 1. The limits of the cumulative chance are used there, provided
        # that it is equal to the incidence, as it may not be with late entry.
        ends = (incidence <= 0) | (incidence >= _NEARLY_ONE)
        same = np.isclose(incidence, table["cumulative"], rtol=0, atol=1e-9)
        lower = np.where(ends, np.where(same, table["lower"], np.nan), lower)
        upper = np.where(ends, np.where(same, table["upper"], np.nan), upper)
        failing = self.trying(1), (1 - self.hazard) * self.exit_hazards
        by_reason = zip(self.cohort.reasons, _accumulated(*failing), strict=False)
        own = dict(zip(COLUMNS, (incidence, lower, upper), strict=True))
        working = {"incidence_variance": variance, "incidence_df": df}
        return own | {f"incidence[{name}]": column for name, column in by_reason} | working

    def _variance(self, incidence: np.ndarray, design: GroupDesign | None) -> tuple[np.ndarray, np.ndarray | float]:
        """The variance of the incidence in each period, and its degrees of freedom."""
        if design is None:
            return self._linearised(incidence, None), np.inf
        if design.too_few:
            return np.full(len(incidence), np.nan), design.df
        if not design.jackknife:
            return self._linearised(incidence, design.units), design.df
        hazards = design.hazards_without_each(self.conceiving)[:, self.shown]
        leaving = design.hazards_without_each(self.leaving)[:, self.shown]
        replicates = _accumulated(_still_trying(hazards, self.share * leaving), hazards)
        return design.jackknifed(replicates, incidence)

    def _linearised(self, incidence: np.ndarray, units: Units | None) -> np.ndarray:
        """The infinitesimal jackknife's variance. For a table of counts, the periods are taken as independent."""
        hazard, leaving = np.nan_to_num(self.hazard), self.exit_hazards.sum(0)
        trying, variance = np.nan_to_num(self.trying(self.share)), np.zeros(len(hazard))
        # The variance changes only in periods with conceptions.
        for end in np.flatnonzero((hazard > 0) & np.isfinite(incidence)):
            so_far = np.arange(len(hazard)) <= end
            later = np.where(so_far, incidence[end] - incidence, 0)
            # Each part has the derivative of the incidence at `end` with respect to one hazard in each period.
            parts = (
                (self.conceiving, hazard, trying * so_far - ratio_or_zero(later, 1 - hazard)),
                (self.leaving, leaving, -self.share * ratio_or_zero(later, 1 - self.share * leaving)),
            )
            if not self.cohort.layout.has_couples:
                terms = (
                    slope**2 * ratio_or_zero(p * (1 - p), periods.at_risk[self.shown]) for periods, p, slope in parts
                )
                variance[end:] = sum(term.sum() for term in terms)
                continue
            scores = np.sum([self._influence(*part) for part in parts], 0)
            squares = (
                self.cohort.couples.counts * scores**2 if units is None else units.deviations(scores[:, None]) ** 2
            )
            variance[end:] = squares.sum()
        return variance

    def _influence(self, periods: Periods, hazard: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Each couple's sum over its periods of weight * slope * (event - hazard) / couples at risk."""
        spells = periods.spells
        each, expected = np.zeros((2, len(periods.at_risk) + 1))  # indexed by the end of the period
        each[self.shown + 1] = ratio_or_zero(slope, periods.at_risk[self.shown])
        expected[self.shown + 1] = each[self.shown + 1] * hazard
        expected = np.cumsum(expected)
        influence = spells.event * each[periods.end] - (expected[periods.end] - expected[periods.first])
        return np.bincount(spells.owner, spells.weight * influence, len(self.cohort))

    def cautions(self, cycles: np.ndarray) -> Iterator[Note]:
        if (rises := self.exits[0] < -1e-6).any():
            yield caution(
                "risk_set_grows",
                "more are at risk after cycle {cycle} than failed in it, so the table does not tell how many left. "
                "None is taken to have left then, which overstates 'incidence'. Give the data by couple.",
                paper="More couples were at risk after cycle {cycle} than failed in it. None was taken to have left "
                "then, which overstates the cumulative incidence.",
                cycle=int(cycles[rises][0]),
            )
        if (ended := self.trying(self.share) == 0).any() and self.hazard[ended.argmax() - 1] < 1:
            yield caution(
                "all_conceived_or_left",
                "all who are at risk in cycle {cycle} conceive or leave, so 'incidence' stays where it is whatever "
                "happens to couples who enter later. Merge groups, or fit jf.Exits.",
                paper="All who were at risk in cycle {cycle} conceived or left, so the cumulative incidence stays "
                "where it is whatever happened to couples who entered later.",
                cycle=int(cycles[ended.argmax() - 1]),
            )


def _reasons(cohort: Cohort, spells: RiskPeriods) -> np.ndarray:
    """For each spell, the number of the reason for which its couple leaves at its end, or 0 if it does not leave.

    Without `competing=`, every couple who is censored before the last cycle leaves, for reason 1.
    """
    couples = cohort.couples
    reason = couples.reason
    if reason is None:
        reason = (~couples.event & (couples.time < cohort.longest)).astype(int)
    return reason[spells.owner] * (spells.stop >= couples.time[spells.owner])


def _to_whole_periods(cohort: Cohort, spells: RiskPeriods, edges: np.ndarray, share: float) -> RiskPeriods:
    """Extend a spell that ends by leaving inside a group of cycles to the end of that group.

    This is right only if such a couple has no further chance, for then it is known not to conceive in the group.
    """
    inside = (_reasons(cohort, spells) > 0) & ~np.isin(spells.stop, edges) & (spells.stop < edges[-1])
    if inside.any() and share < 1:
        raise DataError(
            f"{offenders(cohort, np.isin(np.arange(len(cohort)), spells.owner[inside]))} leave inside a group of "
            "cycles, so their chance of conceiving in the rest of it is not known. Leave "
            f"{keyword('dropouts_without_chance')} out, or make it 1."
        )
    ends = edges[np.minimum(np.searchsorted(edges, spells.stop), len(edges) - 1)]
    return replace(spells, stop=np.where(inside, ends, spells.stop))


def _still_trying(hazard: np.ndarray, giving_up: np.ndarray) -> np.ndarray:
    """M at the start of each period, along the last axis. Once it is 0 it stays 0, even if later hazards are NaN."""
    going_on = (1 - hazard) * (1 - giving_up)
    going_on[np.logical_or.accumulate(going_on < 1 - _NEARLY_ONE, axis=-1)] = 0
    return np.insert(np.cumprod(going_on, -1)[..., :-1], 0, 1, axis=-1)


def _accumulated(trying: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    return np.cumsum(np.where(trying == 0, 0, trying * hazard), -1)
