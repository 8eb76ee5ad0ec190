"""The parametric bootstrap: the study's own couples, with new outcomes drawn from the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxfecund.data.attempts import attempts_of, linked
from jaxfecund.data.checks import outcome
from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.refits import Replicates
from jaxfecund.errors import ModelError
from jaxfecund.inference.agreement import require_same
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.estimation.maximum import solve
from jaxfecund.inference.progress import batch_size
from jaxfecund.inference.resampling.continuation import Censoring, Grouping, continued
from jaxfecund.inference.resampling.in_turn import sampler_of
from jaxfecund.inference.resampling.reweighting import gather, require_refittable
from jaxfecund.inference.resampling.sampling import apart, generator, require_room
from jaxfecund.spelling import keyword


class Redrawn:
    """Studies like an observed one, of which number i is drawn from (seed, i)."""

    def __init__(self, estimate: Estimate, cohort: Cohort, count: int, seed: int) -> None:
        if estimate.pseudo:
            raise ModelError(
                "The parametric bootstrap draws independent couples from the model, and so ignores weights, clusters "
                "and strata, and whatever a couple's attempts share if the model has no frailty. Use "
                f"{keyword('kind', 'resample')}, which keeps them, or the robust standard errors of the fit."
            )
        if (cohort.counts % 1).any():
            raise ModelError(
                f"The parametric bootstrap needs whole numbers of couples in counts. Use {keyword('kind', 'resample')}."
            )
        if not cohort.counts @ cohort.event:
            raise ModelError(f"The study has no {outcome(cohort)}, so its fit has none to draw.")
        require_room(cohort.counts @ cohort.lengths)
        self.cohort, self.seed, rng = cohort, seed, generator(seed, -1)
        continuous = estimate.model._continuous_in(cohort.design) and cohort.layout == "couples"
        self.grouping = Grouping.of(cohort, estimate.structure.exact_times, rng)
        if estimate.structure.reasons and cohort.reason is not None:  # an exit hides the time of censoring too
            left = cohort.reason > 0
            self.cohort = cohort = replace(cohort, event=cohort.event | left, lower=cohort.lower - left)
        self.censoring = Censoring(cohort)
        longest = np.where(cohort.event, cohort.longest, cohort.time)
        everyone = np.arange(len(cohort))
        self.pool = linked(continued(cohort, rng).observe(everyone, cohort.entry, longest), cohort, everyone)
        counts = self.pool.counts[self.pool.first_attempts].astype(int)
        self.base, self.size = attempts_of(self.pool, np.repeat(np.arange(len(counts)), counts)), int(counts.sum())
        self.sampler = sampler_of(estimate, self.pool, continuous, count * len(self.base))

    def studies(self, replicates: range) -> list[Cohort]:
        streams, size, cohort = [generator(self.seed, i) for i in replicates], len(self.base), self.cohort
        uniforms = np.concatenate([rng.random(size) for rng in streams])
        waits = np.concatenate([rng.standard_exponential(size) for rng in streams])
        base = np.tile(self.base, len(streams))
        entry, end = cohort.entry[base], cohort.time[base]
        end = np.where(cohort.event[base], self.censoring.beyond(end, waits), end)
        time, event, reason = self.sampler.draw(base, end, uniforms)
        lower, upper = self.grouping.around(base, time)
        exact = event & (lower == upper)
        time = np.where(event, np.minimum(upper, end), time)
        lower = np.where(event, np.maximum(lower - exact, entry), time)
        drawn = self.pool.observe(base, entry, time, event)
        exact = exact if self.sampler.continuous else None
        drawn = replace(drawn, lower=lower, exact=exact, counts=np.ones(len(base)))
        drawn = replace(drawn, reason=reason, reasons=self.sampler.reasons)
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
    Grouped times
        If no two of the study's intervals overlap, they are the groups of every couple. Otherwise a couple's times are
        grouped as widely as its own was, or for a censored couple as widely as a random other's.
    """
    require_refittable(estimate, n)
    require_same(workers, fit_data.cohort, estimate.names, n, seed)
    redrawn, size = Redrawn(estimate, fit_data.cohort, n, seed), len(estimate.names)
    start = {name: value for name, value in zip(estimate.names, estimate.reported, strict=True) if np.isfinite(value)}

    def work(items: range, worker: Workers) -> Replicates:
        model, structure, penalty = estimate.model, estimate.structure, estimate.penalty
        batch = [FitData(model, structure, study, worker, penalty=penalty) for study in redrawn.studies(items)]
        for replicate in batch:
            replicate.fixed = fit_data.fixed
        done = Replicates.failed(len(items), size)
        for k, solution in enumerate(solve(batch, worker, [start] * len(items))):
            done.put(k, solution)
        return done

    rows = int(fit_data.cohort.counts @ fit_data.cohort.lengths)
    return gather(work, n, size, batch_size(rows, workers), workers, progress)
