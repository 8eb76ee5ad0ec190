"""`distribution`: the mean and standard deviation of fecundability p among fertile couples.

The chances of failing one and two cycles are the means of 1 - p and of (1 - p)^2, so they give both moments.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.newdata import couples_of
from jaxfecund.inference.prediction.predictions import Answer, Estimand, failed_cycles, returns_table, split
from jaxfecund.inference.prediction.waits import is_defined_until
from jaxfecund.inference.uncertainties import At, Scale, Uncertainty, Values
from jaxfecund.likelihoods.observations import AmongFertile
from jaxfecund.models.cycles import Baseline
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Column, estimate_column

_WITHIN_0_AND_1 = Scale(lambda x: np.clip(x, 0, 1))


@returns_table
def distribution(uncertainty: Uncertainty, newdata: Any, after: Any) -> Answer:
    """The mean and sd in the cycle that follows `after` failed ones, and the family's usual parameters."""
    estimate = uncertainty.estimate.true_time
    frame, couples = couples_of(estimate, newdata, uncertainty.cohort)
    after = failed_cycles(estimate, after)

    def both(at: At) -> Values:
        values, gradients = _mean_and_sd(at.true_time, couples, after)
        return Values(np.concatenate(values, axis=1), np.concatenate(gradients, axis=1))

    mean, sd = split(uncertainty.intervals(both, _WITHIN_0_AND_1), 2)
    results: dict[str, tuple[Column, Any]] = {
        "mean": (estimate_column("Mean fecundability", "mean_"), mean),
        "sd": (estimate_column("SD of fecundability", "sd_"), sd),
    }
    usual = [_usual(fit.estimate.true_time, couples, after) for fit in uncertainty.fits]
    results |= {name: (Column("number", name), np.mean([own[name] for own in usual], axis=0)) for name in usual[0]}
    return Answer(frame, results)


def _usual(estimate: Estimate, couples: Cohort, after: float) -> dict[str, np.ndarray]:
    """The conventional parameters of the model's distribution, such as a beta's alpha and beta, if it has any."""
    model, values = estimate.model, estimate.values
    usual = model.info.population.to_textbook
    if usual is None or estimate.structure.baseline is not None:
        return {}
    (mean, _), _ = _mean_and_sd(At.of(estimate), couples, 0)
    return usual(mean[0], model.assemble(estimate.structure, couples).natural_values(values), after)


def _mean_and_sd(at: At, couples: Cohort, after: float) -> tuple[Any, Any]:
    """Return (mean, sd), each of shape (points, couples), and the pair of their gradients.

    The second moment needs two cycles with the same fecundability. So the baseline and the formulas' cycle are altered,
    to make the cycle after the next one a repeat of the next.
    """
    estimate = at.estimate
    if (baseline := estimate.structure.baseline) is not None:
        estimate = replace(
            estimate, structure=replace(estimate.structure, baseline=_with_cycle_repeated(baseline, after + 1))
        )
    estimate = replace(estimate, structure=replace(estimate.structure, clock_stops=after + 1))
    couples = _with_cycle_held(couples, estimate.clocks, after + 1)
    second = estimate.structure.cycles != 1 and is_defined_until(estimate, couples, after, after + 2)
    imagined = Estimand("survival", after + np.array([1, 2 if second else 1]), after).for_couples(couples).imagined
    logs, slopes, _ = at._replace(estimate=estimate).log_chances(
        imagined, AmongFertile() if estimate.model.info.sterile else None
    )
    once, twice, by_once, by_twice = logs[:, ::2], logs[:, 1::2], slopes[:, ::2], slopes[:, 1::2]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(np.isfinite(once), twice - 2 * once, 0) if second else np.full(once.shape, np.nan)
        sd = np.exp(once) * np.sqrt(np.expm1(np.where(np.abs(excess) < 1e-14, 0, excess)))
        by_variance = np.exp(twice)[..., None] * by_twice - 2 * np.exp(2 * once)[..., None] * by_once
        by_sd = np.where(sd[..., None] > 0, by_variance / (2 * sd[..., None]), np.nan)
        return (-np.expm1(once), sd), (-np.exp(once)[..., None] * by_once, by_sd)


def _with_cycle_repeated(baseline: Baseline, cycle: float) -> Baseline:
    """The baseline in which this cycle comes twice."""
    if not any(first <= cycle <= (last or np.inf) for first, last in baseline.groups):
        raise ModelError(
            f"Nobody was seen in cycle {cycle}, so the baseline does not give that cycle's fecundability. Keep to the "
            f"cycles that were seen, with {keyword('after')}."
        )
    return Baseline(
        tuple((first + (first > cycle), last and last + (last >= cycle)) for first, last in baseline.groups)
    )


def _with_cycle_held(couples: Cohort, clocks: tuple[str, ...], cycle: float) -> Cohort:
    """Give each couple a row for each cycle up to this one, so that the formulas' cycle then stays at that value."""
    if not (clocks := tuple(name for name in clocks if name not in couples.rows.values)):
        return couples
    rows, number = np.divmod(np.arange(len(couples) * int(cycle)), int(cycle))
    couples = couples.recut(couples.offsets * int(cycle), rows, start=number + 0.0, stop=number + 1.0)
    return couples.with_rows(values={**dict.fromkeys(clocks, number + 1), **couples.rows.values})
