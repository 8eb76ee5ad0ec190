"""The number of couples that a study needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, chndtrinc, ndtri, stdtrit

from jaxfecund.analyses.simulation.replication import Batch, Experiment
from jaxfecund.analyses.simulation.scenario import Scenario, StudyProtocol
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.solution import BOUNDARY
from jaxfecund.errors import ModelError, choice
from jaxfecund.inference.batches import check_count, check_seed
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.parameter_tables import joint_test, places_of, wald_statistic
from jaxfecund.models.base import Model
from jaxfecund.models.parameters import Role
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import keyword

_PILOT = 50_000  # The information is estimated from one simulated study, the pilot, of this many couples.
_SMALL_PILOT, _PILOT_RATIO = 2_500, 8  # With groups there are two pilots: one of this size, and one so many times it.
_MAX_COUPLES = 1_000_000
_MAX_SIZES_TRIED = 6


class SampleSize(int):
    """A number of couples, as an `int`, with what the simulation showed at that number.

    Attributes:
        couples: the number itself.
        power, power_mcse: the share of simulated studies that rejected, and its Monte Carlo standard error.
        replicates: how many studies were simulated.
        failed: how many of them gave no test. They count as not rejecting.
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
    """Find the total number of couples that gives a test of `term` the wanted power.

    The information in one large simulated study gives a first number. That number is checked by simulating and fitting
    `replicates` studies, and is moved until their power is within two Monte Carlo errors of the target. One parameter
    is significant if its interval in `Fit.table` excludes `null`, and several are tested together by a Wald test.

    Args:
        model, params: the true model and its parameters' values, as in `jf.simulate`.
        covariates: the rows from which couples are drawn at random. With {"smoker": [0, 0, 0, 1]}, a quarter smoke.
        term: the term or parameter to test, or a list of them.
        power: the power that is wanted.
        alpha: the significance level.
        null: the value under the null hypothesis, on the parameter's own scale.
        sides: 2, or 1 to reject only on the side where the truth lies. Non-inferiority to a ratio of 0.8 is
            `null=log(0.8), sides=1, alpha=0.025`.
        replicates: the number of studies that are simulated at each size.
        seed: the seed; by default a fresh one.
        fit_with: the model to fit, if it is not the one simulated.
        cycles, design, entry, dropout, truncate_at, stopping, attempts: as in `jf.simulate`.
        fixed, covariance, devices: as in `jf.fit`.
        progress: whether to show a progress bar. By default there is one on a terminal or in a notebook.
        recruit: a grouping factor, such as "clinic", whose levels keep their sizes while the study takes on more of
            them. The answer is then a whole number of copies of `covariates`. By default more couples make the same
            clinics larger. The power for a treatment given by clinic then has a ceiling, and a target above it is
            refused.

    Returns:
        The number of couples, as an `int` of at most 1,000,000. It also has the attributes `power` and `power_mcse`,
        from the simulation; `replicates`, and how many of them `failed` to give a test; the `asymptotic` first number;
        and the `seed`.

    Example:
        >>> size = jf.sample_size(fit.model, fit.params, {"smoker": [0, 1]}, term="smoker", replicates=200, seed=1)
        >>> round(size, -2)
        200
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
    protocol = StudyProtocol(cycles, design, entry, dropout, truncate_at, stopping, attempts)
    scenario = Scenario.of([model, fitted], params, covariates, 1, protocol, recruit)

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
    two_sided_alpha, side = alpha * 2 / sides, np.sign(effects[places[0]])
    nulls = np.full(len(effects), np.nan)
    nulls[places] = null

    def tally(batch: Batch) -> np.ndarray:
        """How many of the batch's studies reject, and how many give no test."""
        if len(places) == 1:
            statistics = batch.distances(nulls[None], 1 - two_sided_alpha)[0, :, places[0]]
            rejected = statistics > 1
        else:
            statistics = np.array([joint_test(e, places, e.values - nulls).p_value for e in batch.estimates])
            rejected = statistics < two_sided_alpha
        if sides == 1:
            rejected &= np.sign(batch.stacked(lambda e: e.values)[:, places[0]] - null) == side
        return np.array([rejected.sum(), np.isnan(statistics).sum()], float)

    def noncentrality(share: float) -> float:
        """The noncentrality at which the test has this power."""
        if sides == 1:
            return float(ndtri(share) - ndtri(alpha)) ** 2
        return float(chndtrinc(chdtri(len(places), two_sided_alpha), len(places), 1 - share))

    needed = noncentrality(power)
    if growth.floor >= 1 / needed:
        raise ModelError(
            f"However many couples they have, these groups are too few to give a power of {power:g}, since the term "
            f"is a comparison of whole groups. Give covariates more of them, or name their factor in "
            f"{keyword('recruit')} to find how many are needed."
        )
    size = asymptotic = _checked_size(max(growth.couples_for(needed), growth.fewest), scenario.step)
    mcse = np.sqrt(power * (1 - power) / replicates)
    low, high = 1, np.inf  # The answer lies between these sizes.
    tried: dict[int, np.ndarray] = {}
    while size not in tried and len(tried) < _MAX_SIZES_TRIED:
        tried[size] = experiment_of(size).total(tally, (2,), replicates, seed, progress)
        reached = tried[size][0] / replicates
        if abs(reached - power) <= 2 * mcse:
            break
        low, high = (size, high) if reached < power else (low, size)
        reached_noncentrality = noncentrality(np.clip(reached, 1.2 * alpha, 1 - 0.5 / replicates))
        guess = size * np.clip(
            growth.couples_for(needed) / growth.couples_for(max(reached_noncentrality, 1e-9)), 0.25, 4
        )
        size = _checked_size(max(guess if low < guess < high else (low + high) / 2, growth.fewest), scenario.step)
    enough = [size for size, (rejected, _) in tried.items() if rejected / replicates >= power - 2 * mcse]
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
    """How a test's noncentrality grows with the number of couples: 1 / noncentrality = floor + slope / couples.

    The floor is above 0 if the term compares whole groups and the number of groups does not grow.
    """

    floor: float
    slope: float
    fewest: float  # the fewest couples with whom the model can be fitted

    def couples_for(self, noncentrality: float) -> float:
        return self.slope / (1 / noncentrality - self.floor) if self.floor < 1 / noncentrality else np.inf


def _fit_pilot(experiment: Experiment, seed: int) -> Estimate:
    """Simulate and fit one study. It is numbered -1, so that it is independent of the replicates."""
    return experiment.fit(experiment.cohorts(seed, range(-1, 0)), experiment.workers.local).estimates[0]


def _pilot(
    experiment: Experiment, places: list[int], null: float, seed: int, correct: bool
) -> tuple[Estimate, np.ndarray]:
    """Fit one large study, and find how far each parameter lies from `null`.

    If the fitted model is the `correct` one, that distance is known. Otherwise it is estimated from this study, and
    must be clearly different from 0.
    """
    truth, names = experiment.scenario.truth, ", ".join(experiment.parameters[place].name for place in places)
    pilot, size = _fit_pilot(experiment, seed), experiment.scenario.size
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
    """Estimate the growth of the noncentrality from pilots of two sizes.

    The pilots fix the groups' variances at the truth, since a few groups would estimate them poorly. `shares` holds 1
    minus the one-sided significance level, and the power.
    """
    truth = dict(zip(scenario.truth.names, scenario.truth.values, strict=True))
    held = {it.name: truth.get(it.name, 0.0) for it in pilot.parameters if it.role is Role.GROUPS}
    sizes = _rounded_up(_SMALL_PILOT, scenario.step) * np.array([1, _PILOT_RATIO])
    small, large = (_fit_pilot(experiment_of(size, held), seed) for size in sizes.tolist())
    inverses = [1 / wald_statistic(fit, places, effects) for fit in (small, large)]
    floor = float(
        np.clip(np.nan_to_num(inverses[1] - (inverses[0] - inverses[1]) / (_PILOT_RATIO - 1)), 0, 0.99 * inverses[1])
    )
    # On the degrees of freedom of a few groups, a t test needs more noncentrality than a normal one.
    df = pilot.student(np.eye(len(effects))[places]).df.min()
    allowance = (stdtrit(df, shares).sum() / ndtri(shares).sum()) ** 2
    # To estimate its variance, a factor needs one more level than it has columns that are constant within levels,
    # counting the intercept.
    fewest = []
    for group, fewer in zip(pilot.groups, small.groups, strict=True):
        recruited = scenario.with_copies is not None and len(fewer.levels) < len(group.levels)
        fewest.append((group.between.shape[1] + 1) * (sizes[1] / len(group.levels) if recruited else 10))
    return Growth(floor * allowance, (inverses[1] - floor) * sizes[1], max(fewest))


def _rounded_up(size: float, step: int) -> int:
    return step * int(np.ceil(size / step))


def _checked_size(size: float, step: int) -> int:
    if size > _MAX_COUPLES:
        raise ModelError(
            f"The effect needs about {size:,.0f} couples, and the limit for simulation is {_MAX_COUPLES:,}."
        )
    return _rounded_up(size, step)
