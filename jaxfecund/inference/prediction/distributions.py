"""How fecundability p is spread among fertile couples, from the chances (1 - p) and (1 - p)^2 of failing."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.data.cohort import Cohort
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.horizon import speaks_for
from jaxfecund.inference.prediction.limits import Limits
from jaxfecund.inference.prediction.newdata import couples_of
from jaxfecund.inference.prediction.predictions import Question, failed_cycles
from jaxfecund.inference.prediction.quantities import labelled
from jaxfecund.inference.probabilities import log_chances
from jaxfecund.likelihoods.observations.sterility import AmongFertile
from jaxfecund.models.baseline import Baseline
from jaxfecund.spelling import keyword


def distribution(estimate: Estimate, cohort: Cohort | None, newdata: Any, after: Any = 0) -> pd.DataFrame:
    """The mean and sd in the cycle that follows `after` failed ones, and the family's usual parameters."""
    estimate = estimate.truth
    frame, couples = couples_of(estimate, newdata, cohort)
    after = failed_cycles(estimate, after)
    (mean, sd), _ = _mean_and_sd(estimate, couples, after, estimate.values[None])
    return labelled(frame, {"mean": mean[0], "sd": sd[0], **_usual(estimate, couples, after)})


def with_limits(limits: Limits, cohort: Cohort | None, newdata: Any, after: Any) -> pd.DataFrame:
    """The same with intervals. Over several fits, the usual parameters are averaged."""
    frame, couples = couples_of(limits.estimates[0].truth, newdata, cohort)
    after = failed_cycles(limits.estimates[0].truth, after)

    def both(estimate: Estimate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = _mean_and_sd(estimate.truth, couples, after, points)
        return np.concatenate(values, axis=1), np.concatenate(gradients, axis=1)

    mean, sd = np.split(np.clip(limits("identity", both), 0, 1), 2, axis=1)
    usual = [_usual(estimate.truth, couples, after) for estimate in limits.estimates]
    columns = dict(zip(("mean", "mean_lower", "mean_upper", "sd", "sd_lower", "sd_upper"), (*mean, *sd), strict=True))
    return labelled(frame, columns | {name: np.mean([own[name] for own in usual], axis=0) for name in usual[0]})


def _usual(estimate: Estimate, couples: Cohort, after: float) -> dict[str, np.ndarray]:
    model, values = estimate.model, estimate.values
    if estimate.structure.baseline is not None:
        return {}
    (mean, _), _ = _mean_and_sd(estimate, couples, 0, values[None])
    usual = model._usual(mean[0], model._assemble(estimate.structure, couples), values)
    return model._usual_after(usual, after) if after else usual


def _mean_and_sd(estimate: Estimate, couples: Cohort, after: float, points: np.ndarray) -> tuple[Any, Any]:
    """Each as (points, couples), and then their gradients. A further cycle is imagined, which is like the next."""
    if (baseline := estimate.structure.baseline) is not None:
        estimate = replace(estimate, structure=replace(estimate.structure, baseline=_repeating(baseline, after + 1)))
    estimate = replace(estimate, model=estimate.model._stopping_at(after + 1))
    couples = _stopping(couples, estimate.clocks, after + 1)
    second = estimate.structure.cycles != 1 and speaks_for(estimate, couples, after, after + 2)
    imagined = Question("survival", after + np.array([1, 1 + second]), after).imagined(couples)
    logs, slopes, _ = log_chances(
        estimate, imagined, points, AmongFertile() if estimate.model._traits.sterile else None
    )
    once, twice, by_once, by_twice = logs[:, ::2], logs[:, 1::2], slopes[:, ::2], slopes[:, 1::2]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(np.isfinite(once), twice - 2 * once, 0) if second else np.full(once.shape, np.nan)
        sd = np.exp(once) * np.sqrt(np.expm1(np.where(np.abs(excess) < 1e-14, 0, excess)))
        by_variance = np.exp(twice)[..., None] * by_twice - 2 * np.exp(2 * once)[..., None] * by_once
        by_sd = np.where(sd[..., None] > 0, by_variance / (2 * sd[..., None]), np.nan)
        return (-np.expm1(once), sd), (-np.exp(once)[..., None] * by_once, by_sd)


def _repeating(baseline: Baseline, cycle: float) -> Baseline:
    """The baseline in which this cycle comes twice."""
    if not any(first <= cycle <= (last or np.inf) for first, last in baseline.groups):
        raise ModelError(
            f"Nobody was seen in cycle {cycle}, so the baseline does not give that cycle's fecundability. Keep to the "
            f"cycles that were seen, with {keyword('after')}."
        )
    return Baseline(
        tuple((first + (first > cycle), last and last + (last >= cycle)) for first, last in baseline.groups)
    )


def _stopping(couples: Cohort, clocks: tuple[str, ...], cycle: float) -> Cohort:
    """With a row for each cycle up to this one, at which the formulas' cycle then stands still."""
    if not (clocks := tuple(name for name in clocks if name not in couples.values)):
        return couples
    rows, number = np.divmod(np.arange(len(couples) * int(cycle)), int(cycle))
    values = dict.fromkeys(clocks, number + 1) | {name: column[rows] for name, column in couples.values.items()}
    return replace(couples, offsets=couples.offsets * int(cycle), start=number + 0.0, stop=number + 1.0, values=values)
