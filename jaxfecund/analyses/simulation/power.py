"""The number of couples that a study needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, chndtrinc, ndtri, stdtrit

from jaxfecund.analyses.simulation.replication import Batch, Experiment
from jaxfecund.analyses.simulation.scenario import Scenario
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import BOUNDARY
from jaxfecund.errors import ModelError, choice
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.parameter_tables import joint_test, places_of, wald_statistic
from jaxfecund.inference.progress import check_count, check_seed
from jaxfecund.models.base import Model
from jaxfecund.models.parameters import Role
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword

_PILOT = 50_000  # couples in the study that gives the information
_SMALL_PILOT, _PILOT_RATIO = 2_500, 8  # with groups there are two such studies: the smaller, and their ratio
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
    stopping: float | Sequence[float] = 0,
    attempts: Any = None,
    fixed: Mapping[str, float] | None = None,
    covariance: str | None = None,
    devices: Any = None,
    progress: bool | None = None,
    recruit: str | None = None,
) -> SampleSize:
    """How many couples, in all, give a test that `term` equals `null` this power.

    Couples are drawn at random from the rows of `covariates`, so {"smoker": [0, 0, 0, 1]} has a quarter smoking. One
    large simulated study gives the information, and so a first number. That is checked by `replicates` studies, and
    moved until their power is within two Monte Carlo errors of the target.

    Under a model with `(1 | clinic)` the clinics are by default those of `covariates`, and more couples make them
    larger. With `recruit="clinic"` they keep their sizes, and the study has as many copies of them as it needs.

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
    follow_up = cycles, design, entry, dropout, truncate_at, stopping, attempts
    scenario = Scenario.of([model, fitted], params, covariates, 1, *follow_up, recruit)

    def experiment_of(couples: int, held: Mapping[str, float] | None = None) -> Experiment:
        own = fixed if held is None else {**held, **dict(fixed if fixed is not None else {})}
        return Experiment(scenario.of_size(couples), fitted, replicates, own, covariance, workers)

    small = _rounded_up(_SMALL_PILOT, scenario.step)
    experiment = experiment_of(_PILOT_RATIO * small if fitted.info.groups else _PILOT)
    places = places_of(term, experiment.parameters, experiment.structure)
    _require_testable(experiment, places, null, sides)
    pilot, effects = _pilot(experiment, places, null, seed, fitted == model)
    growth = Growth(0, experiment.scenario.size / wald_statistic(pilot, places, effects), 2)
    if fitted.info.groups:
        growth = _growth_in_groups(experiment_of, scenario, pilot, places, effects, seed, (1 - alpha / sides, power))
    tail, side, nulls = alpha * 2 / sides, np.sign(effects[places[0]]), np.full(len(effects), np.nan)
    nulls[places] = null

    def tally(batch: Batch) -> np.ndarray:
        if len(places) == 1:
            statistics = batch.distances(nulls[None], 1 - tail)[0, :, places[0]]
            rejected = statistics > 1
        else:
            statistics = np.array([joint_test(e, places, e.values - nulls).p_value for e in batch.estimates])
            rejected = statistics < tail
        if sides == 1:
            rejected &= np.sign(batch.stacked(lambda e: e.values)[:, places[0]] - null) == side
        return np.array([rejected.sum(), np.isnan(statistics).sum()], float)

    def noncentrality(share: float) -> float:
        """What gives the test this power."""
        if sides == 1:
            return float(ndtri(share) - ndtri(alpha)) ** 2
        return float(chndtrinc(chdtri(len(places), tail), len(places), 1 - share))

    needed = noncentrality(power)
    if growth.floor >= 1 / needed:
        raise ModelError(
            f"However many couples they have, these groups are too few to give a power of {power:g}, since the term "
            f"is a comparison of whole groups. Give covariates more of them, or name their factor in "
            f"{keyword('recruit')} to find how many are needed."
        )
    size = asymptotic = _within_reach(max(growth.couples_for(needed), growth.fewest), scenario.step)
    error, low, high, tried = np.sqrt(power * (1 - power) / replicates), 1, np.inf, {}
    while size not in tried and len(tried) < _ROUNDS:
        tried[size] = experiment_of(size).total(tally, (2,), replicates, seed, progress)
        reached = tried[size][0] / replicates
        if abs(reached - power) <= 2 * error:
            break
        low, high = (size, high) if reached < power else (low, size)
        found = noncentrality(np.clip(reached, 1.2 * alpha, 1 - 0.5 / replicates))
        guess = size * np.clip(growth.couples_for(needed) / growth.couples_for(max(found, 1e-9)), 0.25, 4)
        size = _within_reach(max(guess if low < guess < high else (low + high) / 2, growth.fewest), scenario.step)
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


class Growth(NamedTuple):
    """How a test's noncentrality grows with the couples: its inverse is floor + slope / couples.

    The floor is above 0 for a comparison of whole groups whose number does not grow.
    """

    floor: float
    slope: float
    fewest: float  # couples with whom the model can be fitted

    def couples_for(self, noncentrality: float) -> float:
        return self.slope / (1 / noncentrality - self.floor) if self.floor < 1 / noncentrality else np.inf


def _fit_one(experiment: Experiment, seed: int) -> Estimate:
    """The fit of a study that is none of the replicates."""
    return experiment.fit(experiment.cohorts(seed, range(-1, 0)), experiment.workers.local).estimates[0]


def _pilot(
    experiment: Experiment, places: list[int], null: float, seed: int, correct: bool
) -> tuple[Estimate, np.ndarray]:
    """The fit of one large study, and by parameter how far the effect lies from `null`.

    A wrong model's effect is itself known only by estimate.
    """
    truth, names = experiment.scenario.truth, ", ".join(experiment.parameters[place].name for place in places)
    pilot, size = _fit_one(experiment, seed), experiment.scenario.size
    if pilot.states[places].max() > BOUNDARY or np.isnan(wald_statistic(pilot, places, pilot.values)):
        raise ModelError(f"Even {size:,} such couples give no standard error for {names}. Check the design.")
    values = truth.values[[truth.names.index(name) for name in pilot.names]] if correct else pilot.values
    if not wald_statistic(pilot, places, values - null) > (0 if correct else 20 + 2 * len(places)):
        raise ModelError(
            f"The effect of {names} is {null:g}, or too close to tell from {null:g}. Give params the effect to detect "
            f"or, for non-inferiority, give the margin as {keyword('null')}."
        )
    return pilot, values - null


def _growth_in_groups(
    experiment_of: Callable[[int, Mapping[str, float]], Experiment],
    scenario: Scenario,
    pilot: Estimate,
    places: list[int],
    effects: np.ndarray,
    seed: int,
    shares: tuple[float, float],
) -> Growth:
    """From studies of two sizes. They hold the groups' variances at the truth, which a few groups estimate poorly.

    `shares` are 1 less the level of the test on one side, and the power.
    """
    truth = dict(zip(scenario.truth.names, scenario.truth.values, strict=True))
    held = {it.name: truth.get(it.name, 0.0) for it in pilot.parameters if it.role is Role.GROUPS}
    sizes = _rounded_up(_SMALL_PILOT, scenario.step) * np.array([1, _PILOT_RATIO])
    small, large = (_fit_one(experiment_of(size, held), seed) for size in sizes.tolist())
    inverses = [1 / wald_statistic(fit, places, effects) for fit in (small, large)]
    floor = float(
        np.clip(np.nan_to_num(inverses[1] - (inverses[0] - inverses[1]) / (_PILOT_RATIO - 1)), 0, 0.99 * inverses[1])
    )
    # On the degrees of freedom of a few groups, a t test needs more noncentrality than a normal one.
    df = pilot.student(np.eye(len(effects))[places]).df.min()
    allowance = (stdtrit(df, shares).sum() / ndtri(shares).sum()) ** 2
    # A variance needs one level more than the intercept and the covariates that are constant within levels.
    fewest = []
    for group, fewer in zip(pilot.groups, small.groups, strict=True):
        recruited = scenario.with_copies is not None and len(fewer.levels) < len(group.levels)
        fewest.append((group.between.shape[1] + 1) * (sizes[1] / len(group.levels) if recruited else 10))
    return Growth(floor * allowance, (inverses[1] - floor) * sizes[1], max(fewest))


def _rounded_up(size: float, step: int) -> int:
    return step * int(np.ceil(size / step))


def _within_reach(size: float, step: int) -> int:
    if size > _MOST:
        raise ModelError(f"The effect needs about {size:,.0f} couples, and the limit for simulation is {_MOST:,}.")
    return _rounded_up(size, step)
