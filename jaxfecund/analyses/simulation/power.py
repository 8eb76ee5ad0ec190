"""The number of couples that a study needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import chdtri, chndtrinc, ndtri

from jaxfecund.analyses.simulation.experiment import Batch, Experiment
from jaxfecund.analyses.simulation.scenario import Scenario
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import BOUNDARY
from jaxfecund.errors import ModelError, choice
from jaxfecund.inference.parameter_tables import places_of, wald_statistic
from jaxfecund.inference.progress import check_count, check_seed
from jaxfecund.models.base import Model
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword

_PILOT = 50_000  # couples in the study that gives the information
_MOST = 1_000_000
_ROUNDS = 6


class SampleSize(int):
    """A number of couples, which is an `int`, with what the simulation showed at that number.

    Attributes:
        couples: the number itself.
        power, power_mcse: the share of simulated studies that reject, and its Monte Carlo standard error.
        replicates, failed: how many studies were simulated, and how many of them gave no test and count as not
            rejecting.
        asymptotic: the number that large-sample theory gives.
        seed: the seed, which is drawn afresh if none was given.
    """

    couples: int
    power: float
    power_mcse: float
    replicates: int
    failed: int
    asymptotic: int
    seed: int

    __str__ = int.__repr__

    def __repr__(self) -> str:
        return f"<SampleSize: {self:,} couples; power {self.power:.3f} ± {self.power_mcse:.3f} by simulation>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A SampleSize cannot be changed.")


def sample_size(
    model: Model,
    params: Mapping[str, float],
    covariates: Any,
    *,
    term: str | Sequence[str],
    power: float = 0.8,
    alpha: float = 0.05,
    null: float = 0,
    sides: int = 2,
    replicates: int = 2000,
    seed: int | None = None,
    fit_with: Model | None = None,
    cycles: int | None = None,
    design: str = "prospective",
    entry: Any = None,
    dropout: Any = 0,
    truncate_at: int | None = None,
    attempts: Any = None,
    fixed: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> SampleSize:
    """How many couples, in all, give a test that `term` equals `null` this power.

    Couples are drawn at random from the rows of `covariates`, so {"smoker": [0, 0, 0, 1]} has a quarter smoking. One
    large simulated study gives the information, and so a first number. That is checked by `replicates` studies, and
    moved until their power is within two Monte Carlo errors of the target.

    One parameter is significant if its interval in `Fit.table` leaves out `null`, and several by a Wald test.
    `null` is on the parameter's own scale. With `sides=1` the test rejects only on the side where the truth lies, so
    non-inferiority to a ratio of 0.8 is `null=log(0.8), sides=1, alpha=0.025`. The other arguments are as in
    `jf.simulation_study`.
    """
    if not (isinstance(power, Real) and isinstance(alpha, Real) and 0 < alpha < power < 1):
        raise ModelError(f"alpha and power must be shares with alpha below power, not {alpha!r} and {power!r}.")
    choice("sides", sides, (1, 2))
    if isinstance(null, bool) or not isinstance(null, Real) or not np.isfinite(null):
        raise ModelError(
            f"{keyword('null', null)} must be a number on the parameter's own scale, such as the log of a ratio."
        )
    if sides == 1 and alpha >= 0.5:
        raise ModelError(f"A one-sided test needs an alpha below 0.5, such as 0.025, and not {alpha}.")
    workers, fitted = Workers.of(devices), model if fit_with is None else fit_with
    replicates, seed = check_count("replicates", replicates), check_seed(seed, workers)
    scenario = Scenario.of(
        [model, fitted], params, covariates, 1, cycles, design, entry, dropout, truncate_at, attempts
    )
    experiment = Experiment(replace(scenario, size=_PILOT), fitted, replicates, fixed, covariance, workers)
    places = places_of(term, experiment.parameters, experiment.structure)
    _require_testable(experiment, places, null, sides)
    per_couple, side = _per_couple(experiment, places, null, seed, fitted == model)
    critical, nulls = chdtri(len(places), alpha * 2 / sides), np.full(len(experiment.parameters), np.nan)
    nulls[places] = null

    def tally(batch: Batch) -> np.ndarray:
        if len(places) == 1:
            statistics = batch.distances(nulls[None])[0, :, places[0]] ** 2
        else:
            statistics = np.array([wald_statistic(e, places, e.values - nulls) for e in batch.estimates])
        rejected = statistics > critical
        if sides == 1:
            rejected &= np.sign(batch.stacked(lambda e: e.values)[:, places[0]] - null) == side
        return np.array([rejected.sum(), np.isnan(statistics).sum()], float)

    def noncentrality(share: float) -> float:
        """What gives the test this power."""
        if sides == 1:
            return float(ndtri(share) - ndtri(alpha)) ** 2
        return float(chndtrinc(critical, len(places), 1 - share))

    needed = noncentrality(power)
    size = asymptotic = _within_reach(needed / per_couple)
    error, low, high, tried = np.sqrt(power * (1 - power) / replicates), 1, np.inf, {}
    while size not in tried and len(tried) < _ROUNDS:
        tried[size] = experiment.total(tally, (2,), size, replicates, seed, progress)
        reached = tried[size][0] / replicates
        if abs(reached - power) <= 2 * error:
            break
        low, high = (size, high) if reached < power else (low, size)
        found = noncentrality(np.clip(reached, 1.2 * alpha, 1 - 0.5 / replicates))
        guess = size * np.clip(needed / max(found, 1e-9), 0.25, 4)
        size = _within_reach(guess if low < guess < high else (low + high) / 2)
    enough = [size for size, (rejected, _) in tried.items() if rejected / replicates >= power - 2 * error]
    size = min(enough) if enough else max(tried)
    reached, failed = float(tried[size][0] / replicates), int(tried[size][1])
    if not enough or failed:
        warn(
            caution(
                "doubtful_power",
                "With {couples:,} couples the simulated power is {power:.3f}{short}. {failed:,} of {replicates:,} "
                "studies gave no test, and count as not rejecting. See jf.simulation_study.",
                couples=size,
                power=reached,
                short="" if enough else ", short of the target",
                failed=failed,
                replicates=replicates,
            )
        )
    result = SampleSize(size)
    vars(result).update(couples=size, power=reached, power_mcse=float(np.sqrt(reached * (1 - reached) / replicates)))
    vars(result).update(replicates=replicates, failed=failed, asymptotic=asymptotic, seed=seed)
    return result


def _require_testable(experiment: Experiment, places: list[int], null: float, sides: int) -> None:
    for place in places:
        parameter = experiment.parameters[place]
        if place in experiment.fixed or not parameter.lower < null < parameter.upper:
            raise ModelError(
                f"{parameter.name!r} is fixed, or {null:g} is not inside its range, so it has no such test."
            )
    if sides == 1 and len(places) > 1:
        raise ModelError(f"A one-sided test is of one parameter, and this term has {len(places)}. Name one of them.")


def _per_couple(experiment: Experiment, places: list[int], null: float, seed: int, correct: bool) -> tuple[float, int]:
    """What one couple adds to the test's noncentrality, and on which side of `null` the effect lies.

    A wrong model's effect is itself known only by estimate.
    """
    truth, names = experiment.scenario.truth, ", ".join(experiment.parameters[place].name for place in places)
    (pilot,) = experiment.fit(experiment.cohorts(_PILOT, seed, range(-1, 0)), experiment.workers.local).estimates
    if pilot.states[places].max() > BOUNDARY or np.isnan(wald_statistic(pilot, places, pilot.values)):
        raise ModelError(f"Even {_PILOT:,} such couples give no standard error for {names}. Check the design.")
    values = truth.values[[truth.names.index(name) for name in pilot.names]] if correct else pilot.values
    statistic = wald_statistic(pilot, places, values - null)
    if not statistic > (0 if correct else 20 + 2 * len(places)):
        raise ModelError(
            f"The effect of {names} is {null:g}, or too close to tell from {null:g}. Give params the effect to detect "
            f"or, for non-inferiority, give the margin as {keyword('null')}."
        )
    return statistic / _PILOT, int(np.sign(values[places[0]] - null))


def _within_reach(size: float) -> int:
    if size > _MOST:
        raise ModelError(f"The effect needs about {size:,.0f} couples, and the limit for simulation is {_MOST:,}.")
    return max(int(np.ceil(size)), 2)
