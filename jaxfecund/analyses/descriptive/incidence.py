"""Cumulative incidence: the chance of conceiving before leaving (Aalen and Johansen 1978).

In each period a couple first conceives, with hazard h, and having failed may leave, with hazard e. If a share q of
those who leave could not have conceived, M = prod (1 - h)(1 - q e) are still trying, and the incidence sums M h.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.analyses.descriptive.risk_sets import Design, Periods, Spells, boundaries, log_log_limits, split
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, caution, information, warn
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.sampling import Units

COLUMNS = ("incidence", "incidence_lower", "incidence_upper")
_ALL = 1 - 1e-12  # a sum of shares that stands for 1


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
    """How to read the two curves."""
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
    groups: list[Spells],
    tables: list[pd.DataFrame],
    units: Units | None,
    level: float,
    share: float,
) -> list[pd.DataFrame]:
    """The groups' life tables, with the columns of incidence."""
    followed = groups
    if cohort.rows.at_risk is not None:  # a couple can leave in a cycle in which it could not conceive
        every_key, every_group = split(cohort.with_rows(at_risk=None))
        places = {tuple(key): place for place, key in enumerate(every_key.to_numpy(object))}
        followed = [every_group[places[tuple(key)]] for key in keys.to_numpy(object)]
    results = []
    cautions: dict[str, Note] = {}  # one of each kind, however many groups have it
    for exposed, everyone, table in zip(groups, followed, tables, strict=True):
        curve = _Curve.of(cohort, exposed, everyone, table, share)
        design = None if units is None else Design(cohort, units, everyone)
        results.append(table.assign(**curve.columns(table, design, level)))
        cautions |= {note.code: note for note in curve.cautions(table["cycle"].to_numpy())}
    for note in cautions.values():
        warn(note)
    return results


@dataclass(frozen=True, eq=False)
class _Curve:
    """One group's two hazards, in the periods that its table shows."""

    cohort: Cohort
    share: float
    shown: np.ndarray
    conceiving: Periods
    leaving: Periods  # whose couples at risk are those who failed
    exits: np.ndarray  # (reasons, periods shown)

    @staticmethod
    def of(cohort: Cohort, exposed: Spells, everyone: Spells, table: pd.DataFrame, share: float) -> _Curve:
        edges = boundaries([exposed])
        shown = np.searchsorted(edges, table["cycle"]) - 1
        exposed, everyone = (_to_whole_periods(cohort, spells, edges, share) for spells in (exposed, everyone))
        failed = np.where(everyone.event, everyone.lower, everyone.stop)
        reason = _reasons(cohort, everyone) * (failed <= edges[-1])
        start, stop = np.minimum(everyone.start, edges[-1]), np.minimum(failed, edges[-1])
        leaving = Periods(replace(everyone, start=start, stop=stop, event=reason > 0), edges)
        conceiving = Periods(exposed, edges)
        if not cohort.layout.has_couples:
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
        return _ratio(np.maximum(self.exits, 0), self.leaving.at_risk[self.shown])

    def trying(self, share: float) -> np.ndarray:
        return _still_trying(self.hazard, share * self.exit_hazards.sum(0))

    def columns(self, table: pd.DataFrame, design: Design | None, level: float) -> dict[str, Any]:
        incidence = np.minimum(_accumulated(self.trying(self.share), self.hazard), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance, df = self._variance(incidence, design)
            variance = variance / (incidence * np.log(incidence)) ** 2
            lower, upper = np.exp(log_log_limits(np.log(incidence), variance, df, level))
        # At 0 and 1 the scale ends. The cumulative chance's limits then serve, unless late entrants have moved it.
        ends = (incidence <= 0) | (incidence >= _ALL)
        same = np.isclose(incidence, table["cumulative"], rtol=0, atol=1e-9)
        lower = np.where(ends, np.where(same, table["lower"], np.nan), lower)
        upper = np.where(ends, np.where(same, table["upper"], np.nan), upper)
        failing = self.trying(1), (1 - self.hazard) * self.exit_hazards
        by_reason = zip(self.cohort.reasons, _accumulated(*failing), strict=False)
        own = dict(zip(COLUMNS, (incidence, lower, upper), strict=True))
        working = {"incidence_variance": variance, "incidence_df": df}
        return own | {f"incidence[{name}]": column for name, column in by_reason} | working

    def _variance(self, incidence: np.ndarray, design: Design | None) -> tuple[np.ndarray, np.ndarray | float]:
        """And its degrees of freedom."""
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
        """The infinitesimal jackknife, in which a table's rows are independent."""
        hazard, leaving = np.nan_to_num(self.hazard), self.exit_hazards.sum(0)
        trying, variance = np.nan_to_num(self.trying(self.share)), np.zeros(len(hazard))
        for end in np.flatnonzero((hazard > 0) & np.isfinite(incidence)):  # elsewhere it does not change
            so_far = np.arange(len(hazard)) <= end
            later = np.where(so_far, incidence[end] - incidence, 0)
            parts = (
                (self.conceiving, hazard, trying * so_far - _ratio(later, 1 - hazard)),
                (self.leaving, leaving, -self.share * _ratio(later, 1 - self.share * leaving)),
            )
            if not self.cohort.layout.has_couples:
                terms = (slope**2 * _ratio(p * (1 - p), periods.at_risk[self.shown]) for periods, p, slope in parts)
                variance[end:] = sum(term.sum() for term in terms)
                continue
            scores = np.sum([self._influence(*part) for part in parts], 0)
            squares = (
                self.cohort.couples.counts * scores**2 if units is None else units.deviations(scores[:, None]) ** 2
            )
            variance[end:] = squares.sum()
        return variance

    def _influence(self, periods: Periods, hazard: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """By couple, the sum over its periods of weight * slope * (event - hazard) / couples at risk."""
        spells = periods.spells
        each, expected = np.zeros((2, len(periods.at_risk) + 1))  # by the period's end
        each[self.shown + 1] = _ratio(slope, periods.at_risk[self.shown])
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


def _reasons(cohort: Cohort, spells: Spells) -> np.ndarray:
    """By spell, the reason for which its couple leaves at its end, or 0. Without competing=, all who stop leave."""
    couples = cohort.couples
    reason = (~couples.event & (couples.time < cohort.longest)) * 1 if couples.reason is None else couples.reason
    return reason[spells.owner] * (spells.stop >= couples.time[spells.owner])


def _to_whole_periods(cohort: Cohort, spells: Spells, edges: np.ndarray, share: float) -> Spells:
    """One who leaves inside a group of cycles, with no further chance, is known not to conceive in that group."""
    inside = (_reasons(cohort, spells) > 0) & ~np.isin(spells.stop, edges) & (spells.stop < edges[-1])
    if inside.any() and share < 1:
        raise DataError(
            f"{offenders(cohort, np.isin(np.arange(len(cohort)), spells.owner[inside]))} leave inside a group of "
            "cycles, so their chance of conceiving in the rest of it is not known. Leave "
            f"{keyword('dropouts_without_chance')} out, or make it 1."
        )
    ends = edges[np.minimum(np.searchsorted(edges, spells.stop), len(edges) - 1)]
    return replace(spells, stop=np.where(inside, ends, spells.stop))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)


def _still_trying(hazard: np.ndarray, giving_up: np.ndarray) -> np.ndarray:
    """M at the start of each period on the last axis. Once it is 0, periods with nobody at risk change nothing."""
    going_on = (1 - hazard) * (1 - giving_up)
    going_on[np.logical_or.accumulate(going_on < 1 - _ALL, axis=-1)] = 0
    return np.insert(np.cumprod(going_on, -1)[..., :-1], 0, 1, axis=-1)


def _accumulated(trying: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    return np.cumsum(np.where(trying == 0, 0, trying * hazard), -1)
