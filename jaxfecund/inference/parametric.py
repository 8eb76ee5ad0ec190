"""The parametric bootstrap: the study's own couples, with new outcomes drawn from the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxfecund.data.checks import outcome
from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.devices import Team
from jaxfecund.engine.refits import Replicates
from jaxfecund.engine.solver import Request
from jaxfecund.errors import ModelError
from jaxfecund.inference.agreement import require_same
from jaxfecund.inference.batches import batch_size, solve_together
from jaxfecund.inference.continuation import Censoring, Grouping, continued
from jaxfecund.inference.estimate import Estimate, Evidence
from jaxfecund.inference.resampling import gather, require_refittable
from jaxfecund.inference.sampling import Sampler, apart, generator, require_room


class Redrawn:
    """Studies like an observed one, of which number i is drawn from (seed, i)."""

    def __init__(self, estimate: Estimate, cohort: Cohort, count: int, seed: int) -> None:
        if estimate.pseudo:
            raise ModelError(
                "The parametric bootstrap draws independent couples from the model, and so ignores weights, clusters "
                "and strata. Use kind='resample', which keeps them, or the robust standard errors of the fit."
            )
        if (cohort.counts % 1).any():
            raise ModelError("The parametric bootstrap needs whole numbers of couples in counts. Use kind='resample'.")
        if not cohort.counts @ cohort.event:
            raise ModelError(f"The study has no {outcome(cohort)}, so its fit has none to draw.")
        require_room(cohort.counts @ cohort.lengths)
        self.cohort, self.seed, rng = cohort, seed, generator(seed, -1)
        continuous = estimate.model._continuous and cohort.layout == "couples" and cohort.design != "current_duration"
        self.censoring, self.grouping = Censoring(cohort), Grouping.of(cohort, continuous, rng)
        longest = np.where(cohort.event, cohort.longest, cohort.time)
        kept = np.flatnonzero(cohort.counts)
        self.pool = continued(cohort, rng).observe(kept, cohort.entry[kept], longest[kept])
        self.base = np.repeat(np.arange(len(kept)), cohort.counts[kept].astype(int))
        self.couples = kept[self.base]
        self.sampler = Sampler(estimate, self.pool, continuous, count * len(self.base))

    def studies(self, replicates: range) -> list[Cohort]:
        streams, size, cohort = [generator(self.seed, i) for i in replicates], len(self.base), self.cohort
        uniforms = np.concatenate([rng.random(size) for rng in streams])
        waits = np.concatenate([rng.standard_exponential(size) for rng in streams])
        base, couples = np.tile(self.base, len(streams)), np.tile(self.couples, len(streams))
        entry, end = cohort.entry[couples], cohort.time[couples]
        end = np.where(cohort.event[couples], self.censoring.beyond(end, waits), end)
        time, event = self.sampler.draw(base, end, uniforms)
        lower, upper = self.grouping.around(couples, time)
        exact = event & (lower == upper)
        time = np.where(event, np.minimum(upper, end), time)
        lower = np.where(event, np.maximum(lower - exact, entry), time)
        drawn = self.pool.observe(base, entry, time, event)
        exact = exact if self.sampler.continuous else None
        return apart(replace(drawn, lower=lower, exact=exact, counts=np.ones(len(base))), size)


def _request_near(evidence: Evidence, source: Estimate) -> Request:
    """A search that starts from the values that the outcomes were drawn from, unless they are at some extreme."""
    if source.names != [unknown.name for unknown in evidence.assembly.unknowns]:
        return Request(fixed=evidence.fixed)
    values = source.values
    if not np.isfinite(source.shown).all():
        values = np.where(np.isfinite(source.shown), values, [unknown.start for unknown in evidence.assembly.unknowns])
    return Request(fixed=evidence.fixed, near=evidence.prepared.inward(source.model._inward(values)))


def refit_simulated(
    estimate: Estimate, evidence: Evidence, n: int, seed: int, team: Team, progress: bool | None
) -> Replicates:
    """Refit `n` studies with the same couples, entry and design, whose outcomes are drawn from the estimate.

    Censoring
        A censored couple keeps its time of censoring. One who conceived draws a time no earlier than its conception
        from the Kaplan-Meier estimate of censoring, so nobody is followed past the study's longest time.
    Covariates after a conception
        Those that change by cycle go on as those of a couple who was still being followed and had the same values,
        and otherwise stay as they last were. They are drawn once, for all replicates.
    Grouped times
        If no two of the study's intervals overlap, they are the groups of every couple. Otherwise a couple's times are
        grouped as widely as its own was, or for a censored couple as widely as a random other's.
    """
    require_refittable(estimate, n)
    require_same(team, evidence.cohort, estimate.names, n, seed)
    redrawn, size = Redrawn(estimate, evidence.cohort, n, seed), len(estimate.names)

    def work(items: range, worker: Team) -> Replicates:
        evidences = [Evidence(estimate.model, estimate.structure, study, worker) for study in redrawn.studies(items)]
        for replicate in evidences:
            replicate.fixed = evidence.fixed
        solutions = solve_together(evidences, [_request_near(e, estimate) for e in evidences], worker)
        done = Replicates.failed(len(items), size)
        for k, solution in enumerate(solutions):
            if solution is not None:
                done.loglik[k], done.values[k] = solution.loglik, solution.values
                done.shown[k], done.states[k] = solution.shown, solution.states
        return done

    rows = int(evidence.cohort.counts @ evidence.cohort.lengths)
    return gather(work, n, size, batch_size(rows, team), team, progress)
