"""The main result of a current-duration survey: the chance of not conceiving within 12 months, and its curve."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, counted
from jaxfecund.inference.estimate import Estimate, FitData, members_of
from jaxfecund.inference.fitting import Job, fit_jobs
from jaxfecund.inference.imputations import pooled_fit
from jaxfecund.inference.prediction.predictions import next_cycles, predict
from jaxfecund.inference.prediction.standardization import standardize
from jaxfecund.inference.uncertainties import uncertainty_of
from jaxfecund.notes import held_back
from jaxfecund.study.stopping import Stopping

_YEAR = 12
_CYCLES = (1, 2, 3, 6, 9, 12, 18, 24)  # at which the curve is given
_OTHER_STOPPING = ((0.0,), (0.01,), (0.02,), (0.05,))
_SUBJECT = "chance of not conceiving within"


def _survival(estimate: Estimate, fit_data: FitData | None, cycles: list[int], level: float) -> pd.DataFrame:
    """By `cycle`, the chance of not having conceived among couples who start trying, and its limits."""
    ask = standardize if estimate.true_time.covariates else predict
    with held_back():
        table = ask(uncertainty_of(estimate, fit_data, level), {}, cycles, "survival", 0)
    return pd.DataFrame({name: table[name].to_numpy() for name in ("cycle", "estimate", "lower", "upper")})


def percent(chance: float) -> str:
    return "" if np.isnan(chance) else f"{chance:.1%}"


def _horizon(estimate: Estimate) -> int:
    """Cycle 12, or the last before it for which the model has a chance."""
    return int(next_cycles(estimate.true_time, 0)[-1])


def headline(estimate: Estimate, fit_data: FitData | None, level: float) -> tuple[str, pd.DataFrame | None]:
    """The opening sentences of a summary, and the survival curve of the time to pregnancy if it can be computed."""
    if estimate.true_time.covariates and fit_data is None:
        return (
            f"The {_SUBJECT} 12 months is an average over the study's couples, and this fit has no data. Open it with "
            "jf.load(path, study=...), or use predict(newdata, cycles=12, kind='survival') for given covariates."
        ), None
    horizon = _horizon(estimate)
    last = horizon if horizon < _YEAR else next_cycles(estimate.true_time, _YEAR)[-1]
    cycles = sorted({horizon, *(cycle for cycle in _CYCLES if cycle <= last)})
    try:
        curve = _survival(estimate, fit_data, cycles, level)
    except (DataError, ModelError):  # The error's message may name a couple, so it is not quoted.
        return f"There is no {_SUBJECT} 12 months for this fit; standardize() or predict() says why.", None
    _, chance, lower, upper = curve.iloc[cycles.index(horizon)]
    interval = f"{100 * level:g}% interval {percent(lower)} to {percent(upper)}" if lower <= upper else "no interval"
    sentences = [f"The {_SUBJECT} {counted(horizon, 'month')} is {percent(chance) or 'unknown'} ({interval})."]
    if estimate.true_time.covariates:
        sentences.append("It is standardized to couples who start trying.")
    if horizon < _YEAR:
        sentences.append(
            f"The model gives no chance past cycle {horizon}. To reach 12, let its formula level off, as "
            f"minimum(cycle, {horizon}) does, or keep longer durations in the study."
        )
    # A couple found in cycle t gives information on S(t - 1).
    if fit_data is not None and (seen := fit_data.cohort.longest - 1) < cycles[-1]:
        sentences.append(f"Past {counted(seen, 'month')}, where the durations end, the model is extrapolated.")
    return " ".join(sentences), curve


def _with_stopping(estimate: Estimate, fit_data: FitData, stopping: Stopping) -> tuple[Estimate, FitData]:
    """Fit the same model to the same couples, with another chance of stopping."""
    jobs = []
    for member, data in members_of(estimate, fit_data):
        cohort = data.cohort.with_sampling(stopping=stopping)
        data.model.check(cohort)
        options = member.penalty, member.held, None, member.covariance
        jobs.append(Job(data.model, data.structure, cohort, data.study, *options))
    with held_back():
        fits = fit_jobs(jobs, fit_data.workers)
    return fits[0] if estimate.pooling is None else pooled_fit(fits)


def by_stopping(estimate: Estimate, fit_data: FitData, level: float) -> tuple[str, pd.DataFrame]:
    """A sensitivity analysis: the chance of not conceiving within a year, under several chances of stopping.

    Returns a sentence that introduces it, and a table of texts.
    """
    rows, horizon = {}, _horizon(estimate)
    for stopping in sorted({estimate.stopping, *_OTHER_STOPPING}, key=lambda chances: (len(chances), chances)):
        own = stopping == estimate.stopping
        label = f"{100 * stopping[0]:.4g}%" if len(stopping) == 1 else "By cycle"
        label += ", as assumed" if own else ""
        try:
            other, data = (estimate, fit_data) if own else _with_stopping(estimate, fit_data, stopping)
            chances = _survival(other, data, [horizon], level).iloc[0, 1:]
            rows[label] = [*map(percent, chances), other.status.value.replace("_", " ")]
        except (DataError, ModelError):  # as with sterile couples, who would try for ever
            rows[label] = ["", "", "", "cannot be fitted"]
    text = (
        f"The {_SUBJECT} {counted(horizon, 'month')}, with {100 * level:g}% intervals, when the model is fitted again "
        "with other chances of stopping after each failed cycle. The data cannot choose among them."
    )
    return text, pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper", "status"])
