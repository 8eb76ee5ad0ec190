"""The parametric bootstrap: the study's own couples, with new outcomes drawn from the fit.

A couple who conceived may now take longer, so we also need how the study would have gone on observing it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.refits import Replicates
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.resampling.replicating import refit_studies, require_refittable
from jaxfecund.inference.resampling.sampling import apart, generator, require_room, sampler_of
from jaxfecund.memory import check_memory
from jaxfecund.models.cycles import expand
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import attempts_of, linked
from jaxfecund.study.checks import event_noun, varies
from jaxfecund.study.cohort import Cohort, Rows


class Censoring:
    """The Kaplan-Meier estimate of the time of censoring. Nobody is followed past the study's longest time."""

    def __init__(self, cohort: Cohort) -> None:
        couples = cohort.couples
        times, place = np.unique(couples.time[~couples.event], return_inverse=True)
        failed = couples.lower if couples.exact is None else np.where(couples.exact, couples.time - 1e-9, couples.lower)

        def before(moments: np.ndarray) -> np.ndarray:
            return np.bincount(np.searchsorted(times, moments, "right"), couples.counts, len(times) + 1).cumsum()[:-1]

        at_risk = before(couples.entry) - before(failed)
        hazards = np.bincount(place, couples.counts[~couples.event], len(times)) / np.maximum(at_risk, 1)
        self._times = np.append(times, cohort.longest)
        self._cumulative = np.append(0, -np.log(np.maximum(1 - hazards, 1e-30))).cumsum()

    def beyond(self, time: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """Draw times of censoring that are at least `time`, by inversion from the standard exponential `waits`."""
        reached = self._cumulative[np.searchsorted(self._times[:-1], time)] + waits
        return self._times[np.searchsorted(self._cumulative, reached, "right") - 1]


def continued(cohort: Cohort, rng: np.random.Generator) -> Cohort:
    """Extend the covariates that change by cycle past each conception, up to the study's longest time.

    A couple takes each further cycle's values from a random donor: a couple who was seen in that cycle, and had the
    same values in the cycle before. That preserves sequences of treatment and habits of intercourse. If there is no
    donor, the values stay as they were.
    """
    couples = cohort.couples
    columns: dict[Any, Any] = dict(cohort.rows.values)
    if cohort.rows.at_risk is not None:
        columns[None] = cohort.rows.at_risk  # It is extended like a covariate, under a key that no column can have.
    changing = {name: column for name, column in columns.items() if varies(cohort, column).any()}
    if not changing:
        return cohort
    table = np.column_stack([getattr(column, "codes", column) for column in changing.values()])
    pattern = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    first, horizon = cohort.rows.start[cohort.offsets[:-1]].astype(int), int(couples.time.max())
    lengths = np.where(couples.event, horizon, couples.time).astype(int) - first
    check_memory(lengths.sum() * (table.shape[1] + len(columns) + 4))
    couple, number = expand(lengths)
    start, offsets = first[couple] + number, np.append(0, np.cumsum(lengths))
    # For each new row, `own` is the couple's own old row, and `borrowed` is the old row that gives its changing values.
    own = np.searchsorted(cohort.owner * (horizon + 1) + cohort.rows.start, couple * (horizon + 1) + start, "right") - 1
    borrowed = own.copy()
    order = np.argsort(start, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(start[order])) + 1):  # one cycle at a time
        rows = rows[number[rows] > 0]
        seen = start[rows] < couples.time[couple[rows]]
        donors, takers = rows[seen], rows[~seen]
        donors = donors[np.argsort(pattern[own[donors - 1]], kind="stable")]
        shares = np.append(0, np.cumsum(couples.counts[couple[donors]]))
        low, high = (
            shares[np.searchsorted(pattern[own[donors - 1]], pattern[borrowed[takers - 1]], side)]
            for side in ("left", "right")
        )
        drawn = np.searchsorted(shares, low + rng.random(len(takers)) * (high - low), "right") - 1
        borrowed[takers] = borrowed[takers - 1]
        borrowed[takers[high > low]] = own[donors[drawn[high > low]]]
    values = {name: column[borrowed if name in changing else own] for name, column in columns.items()}
    at_risk = values.pop(None, None)
    return replace(cohort, rows=Rows(1.0 * start, start + 1.0, values, at_risk), offsets=offsets)


@dataclass(frozen=True, eq=False)
class RecordingIntervals:
    """The intervals in which each couple's conception would be recorded. They do not depend on its simulated time."""

    edges: np.ndarray | None  # the intervals' edges, if all couples share them
    origin: np.ndarray  # otherwise, for each couple, the start of one of its intervals
    width: np.ndarray  # the width of all that couple's intervals, which is 0 for an exact time

    @staticmethod
    def of(cohort: Cohort, continuous: bool, rng: np.random.Generator) -> RecordingIntervals:
        couples = cohort.couples
        conceived = np.flatnonzero(couples.event)
        exact = couples.exact if continuous and couples.exact is not None else np.zeros(len(cohort), bool)
        origin = np.where(couples.event, couples.lower, couples.entry)
        width = np.where(exact, 0, couples.time - couples.lower)
        lower, time = couples.lower[conceived], couples.time[conceived]
        edges = np.unique([0, *time, *lower[lower > couples.entry[conceived]], cohort.longest])
        nested = (np.searchsorted(edges, time) > np.searchsorted(edges, lower, "right")).any()
        if not (nested or exact.any()) and (width[conceived] != 1).any():
            return RecordingIntervals(edges, origin, width)
        shares = couples.counts[conceived] / couples.counts[conceived].sum()
        width[~couples.event] = rng.choice(width[conceived], np.count_nonzero(~couples.event), p=shares)
        return RecordingIntervals(None, origin, width)

    def around(self, couples: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intervals (lower, upper] that hold these couples' times. For an exact time both are that time."""
        if self.edges is not None:
            place = np.searchsorted(self.edges, time)
            return self.edges[place - 1], self.edges[place]
        origin, width = self.origin[couples], self.width[couples]
        upper = np.where(width > 0, origin + width * np.ceil((time - origin) / np.where(width > 0, width, 1)), time)
        return upper - width, upper


class SimulatedStudies:
    """Simulates studies like an observed one. Study number i depends only on the seed and on i."""

    def __init__(self, estimate: Estimate, cohort: Cohort, count: int, seed: int) -> None:
        if estimate.pseudo:
            raise ModelError(
                "The parametric bootstrap draws independent couples from the model, and so ignores weights, clusters "
                "and strata, and whatever a couple's attempts share if the model has no frailty. Use "
                f"{keyword('kind', 'resample')}, which keeps them, or the robust standard errors of the fit."
            )
        if (cohort.couples.counts % 1).any():
            raise ModelError(
                f"The parametric bootstrap needs whole numbers of couples in counts. Use {keyword('kind', 'resample')}."
            )
        if not cohort.couples.counts @ cohort.couples.event:
            raise ModelError(f"The study has no {event_noun(cohort)}, so its fit has none to draw.")
        require_room(cohort.couples.counts @ cohort.lengths)
        self.cohort, self.seed, rng = cohort, seed, generator(seed, -1)
        continuous = estimate.model.info.continuous_in(cohort.sampling.design) and cohort.layout.one_row
        self.grouping = RecordingIntervals.of(cohort, estimate.structure.exact_times, rng)
        if estimate.structure.reasons and cohort.couples.reason is not None:  # An exit hides the censoring time too.
            left = cohort.couples.reason > 0
            self.cohort = cohort = cohort.with_couples(
                event=cohort.couples.event | left, lower=cohort.couples.lower - left
            )
        self.censoring = Censoring(cohort)
        longest = np.where(cohort.couples.event, cohort.longest, cohort.couples.time)
        everyone = np.arange(len(cohort))
        self.pool = linked(continued(cohort, rng).observe(everyone, cohort.couples.entry, longest), cohort, everyone)
        counts = self.pool.couples.counts[self.pool.first_attempts].astype(int)
        self.base, self.size = attempts_of(self.pool, np.repeat(np.arange(len(counts)), counts)), int(counts.sum())
        self.sampler = sampler_of(estimate, self.pool, continuous, count * len(self.base))

    def studies(self, replicates: range) -> list[Cohort]:
        streams, size, cohort = [generator(self.seed, i) for i in replicates], len(self.base), self.cohort
        uniforms = np.concatenate([rng.random(size) for rng in streams])
        waits = np.concatenate([rng.standard_exponential(size) for rng in streams])
        base = np.tile(self.base, len(streams))
        entry, end = cohort.couples.entry[base], cohort.couples.time[base]
        end = np.where(cohort.couples.event[base], self.censoring.beyond(end, waits), end)
        time, event, reason = self.sampler.draw_studies(streams, [self.base] * len(streams), end, uniforms)
        lower, upper = self.grouping.around(base, time)
        exact = event & (lower == upper)
        time = np.where(event, np.minimum(upper, end), time)
        lower = np.where(event, np.maximum(lower - exact, entry), time)
        drawn = self.pool.observe(base, entry, time, event)
        exact = exact if self.sampler.continuous else None
        drawn = drawn.with_couples(lower=lower, exact=exact, counts=np.ones(len(base)))
        drawn = replace(drawn, reasons=self.sampler.reasons).with_couples(reason=reason)
        return apart(linked(drawn, self.pool, base), self.size)


def refit_simulated(
    estimate: Estimate, fit_data: FitData, n: int, seed: int, workers: Workers, progress: bool | None
) -> Replicates:
    """Refit `n` studies with the same couples, entry and design, whose outcomes are drawn from the estimate.

    Censoring
        A censored couple keeps its time of censoring. One who conceived draws a time no earlier than its conception
        from the Kaplan-Meier estimate of censoring, so nobody is followed past the study's longest time.
    Covariates after a conception
        Those that change by cycle go on as those of a couple who was still being followed and had the same values,
        and otherwise stay as they last were. They are drawn once, for all replicates.
    Attempts
        A couple makes as many as it did, whatever their new outcomes.
    Groups
        Each couple stays in its clinic, or other levels, and every study draws new effects for them.
    Grouped times
        If no two of the study's intervals overlap, they are the groups of every couple. Otherwise a couple's times are
        grouped as widely as its own was, or for a censored couple as widely as a random other's.
    """
    require_refittable(estimate, n)
    studies = SimulatedStudies(estimate, fit_data.cohort, n, seed).studies
    return refit_studies(estimate, fit_data, studies, n, seed, workers, progress)
