"""Simulation studies: how a model's estimates, standard errors and intervals behave over repeated studies.

The replicates are drawn and fitted a batch at a time, and only running sums are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.analyses.simulation.scenario import Scenario, StudyProtocol, allows_exact_times, from_entry
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED, Solution
from jaxfecund.errors import ModelError, Status, listed_names
from jaxfecund.inference.batches import batch_size, check_count, check_seed, in_batches, require_same
from jaxfecund.inference.covariances import covariance_kind
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData
from jaxfecund.inference.fitting import Job, build, fit_jobs, require_estimable
from jaxfecund.inference.given import given_values
from jaxfecund.inference.parameter_tables import by_profile
from jaxfecund.inference.penalties import by_parameter
from jaxfecund.inference.resampling.sampling import apart
from jaxfecund.models.base import Model
from jaxfecund.models.groups import check_groups
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.notes import Note, caution, warn
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword
from jaxfecund.study.attempts import linked
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Column, described

_COLUMNS = {
    "truth": Column("number", "True value"),
    "mean": Column("number", "Mean"),
    "bias": Column("number", "Bias"),
    "sd": Column("number", "Empirical SE"),
    "mean_se": Column("number", "Mean SE"),
    "coverage": Column("number", "Coverage"),
    "power": Column("number", "Power"),
    "bias_mcse": Column("number", "MCSE of bias"),
    "sd_mcse": Column("number", "MCSE of empirical SE"),
    "mean_se_mcse": Column("number", "MCSE of mean SE"),
    "coverage_mcse": Column("number", "MCSE of coverage"),
    "power_mcse": Column("number", "MCSE of power"),
    "intervals": Column("count", "Intervals"),
    **{status.value: Column("count", status.value.replace("_", " ").capitalize()) for status in STATUSES},
}


@dataclass(frozen=True, eq=False)
class Batch:
    """Fitted replicates."""

    studies: list[FitData]
    estimates: list[Estimate]
    workers: Workers

    def stacked(self, read: Callable[[Estimate], np.ndarray]) -> np.ndarray:
        """Read an array from each estimate, and stack them as (replicates, parameters)."""
        return np.array([read(estimate) for estimate in self.estimates])

    @property
    def states(self) -> np.ndarray:
        return self.stacked(lambda estimate: estimate.states)

    def distances(self, targets: np.ndarray, level: float) -> np.ndarray:
        """How far each target lies from each estimate, as a fraction of the way to the confidence limit.

        The result is (targets, replicates, parameters). So an interval covers a target if the distance is at most 1,
        and NaN marks a parameter with no interval. The intervals are those of `Fit.table`. A profile interval need not
        be found: one fit with the parameter fixed at the target shows whether it is covered.
        """
        values, se = self.stacked(lambda e: e.values), self.stacked(lambda e: e.se)
        quantiles = self.stacked(lambda e: e.student(np.eye(len(e.values))).quantile(level))
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.abs(values - targets[:, None]) / (quantiles * se)
        profiled = self.stacked(by_profile)
        distances[:, profiled] = np.nan
        profiled &= [parameter.holdable for parameter in self.studies[0].assembly.parameters]
        asked = np.argwhere(profiled & np.isfinite(targets[:, None])).tolist()
        batch = [self.studies[k] for _, k, _ in asked]
        requests = [
            e.request(e.solution.starts, {place: targets[target, place]})
            for e, (target, _, place) in zip(batch, asked, strict=True)
        ]
        for (target, k, place), held in zip(asked, maximise(requests, self.workers), strict=True):
            below, above = self.estimates[k].profile_quantiles(place, level)
            quantile = above if targets[target, place] > values[k, place] else below
            distances[target, k, place] = _root_deviance(self.studies[k].solution, held) / quantile
        return distances


def _root_deviance(best: Solution, held: Solution | None) -> float:
    """The square root of the likelihood-ratio statistic, or NaN if the restricted fit did not converge."""
    if held is None or held.loglik == -np.inf:
        return np.inf
    return np.nan if held.states.max() == NOT_CONVERGED else np.sqrt(2 * max(best.loglik - held.loglik, 0))


class Experiment:
    """A scenario together with the model that is fitted to its replicates.

    Knots, centres, levels and baselines are learnt once, from all the couples over their whole follow-up, so that every
    replicate has the same parameters. Only the way in which outcomes were recorded is read from each replicate, as
    `jf.fit` would read it.
    """

    def __init__(
        self,
        scenario: Scenario,
        model: Model,
        studies: int,
        fixed: Mapping[str, float] | None,
        covariance: str | None,
        workers: Workers,
        penalty: Any = None,
    ) -> None:
        self.scenario = scenario = replace(scenario, truth=replace(scenario.truth, workers=workers.local))
        self.model, self.workers = model, workers
        self.pool = from_entry(scenario.fitted_pool)
        self.structure = model.learn(self.pool)
        job = Job(model, self.structure, self.pool, penalty=by_parameter(penalty, model, self.structure), fixed=fixed)
        whole = build(job)
        self.job = replace(job, covariance=covariance_kind(covariance, whole.cohort))
        self.assembly, self.fixed = whole.assembly, whole.fixed
        self.parameters = self.assembly.parameters
        if whole.all_fixed:
            raise ModelError("The fitted model has no free parameter, so there is nothing to study.")
        require_estimable([whole])
        self.sampler = scenario.sampler(studies, whole=not allows_exact_times(model, self.pool))
        self._rows = max(level.length for level in whole.assembly.sample.levels) / len(self.pool.first_attempts)
        # The covariates may have one couple for each group where a study has many, so the groups are checked in a
        # study.
        if model.info.groups:
            check_groups(model.info.groups, self.cohorts(0, range(1))[0])

    def cohorts(self, seed: int, replicates: range) -> list[Cohort]:
        """Draw these replicates."""
        base, (time, event, reason) = self.scenario.draw(self.sampler, seed, replicates)
        drawn = self.pool.observe(base, self.pool.couples.entry[base], time, event).with_couples(reason=reason)
        if allows_exact_times(self.model, self.pool):
            drawn = drawn.with_couples(lower=np.maximum(drawn.couples.lower, drawn.couples.entry), exact=event)
        return apart(linked(drawn, self.pool, base), self.scenario.size)

    def fit(self, cohorts: Sequence[Cohort], worker: Workers) -> Batch:
        # No search starts from the true values, so that each study is fitted just as `jf.fit` would fit it.
        jobs = [replace(self.job, structure=self.model.adapt(self.structure, it), cohort=it) for it in cohorts]
        estimates, studies = zip(*fit_jobs(jobs, worker, explained=False), strict=True)
        return Batch(list(studies), list(estimates), worker)

    def total(
        self,
        tally: Callable[[Batch], np.ndarray],
        shape: tuple[int, ...],
        count: int,
        seed: int,
        progress: bool | None,
    ) -> np.ndarray:
        """Simulate and fit `count` studies, and sum what `tally` gives for each batch, which has this `shape`."""
        size = self.scenario.size

        def work(items: range, worker: Workers) -> np.ndarray:
            return tally(self.fit(self.cohorts(seed, items), worker))

        require_same(self.workers, self.scenario.pool, self.scenario.truth.values.round(9).tolist(), size, count, seed)
        batch = batch_size(int(self._rows * size) // 2, self.workers)
        sums = np.zeros(shape)
        for _, part in in_batches(work, count, batch, self.workers, progress, f"studies of {size:,}"):
            sums += part
        return self.workers.total(sums)


class Sums(NamedTuple):
    """Sums over the replicates, each with a value for every parameter."""

    n_estimates: np.ndarray  # the replicates with a finite, identified estimate
    errors: np.ndarray
    squared_errors: np.ndarray
    n_se: np.ndarray  # those with a standard error
    se: np.ndarray
    squared_se: np.ndarray
    intervals: np.ndarray  # those with an interval
    covered: np.ndarray
    rejected: np.ndarray


def simulation_study(
    model: Model,
    params: Mapping[str, float],
    covariates: Any,
    *,
    replicates: int,
    seed: int | None = None,
    fit_with: Model | None = None,
    level: float = 0.95,
    truth: Mapping[str, float] | None = None,
    couples: int | None = None,
    cycles: int | None = None,
    design: str = "prospective",
    entry: Any = None,
    dropout: Any = 0,
    truncate_at: int | None = None,
    stopping: float | Sequence[float] = 0,
    attempts: Any = None,
    fixed: Mapping[str, float] | None = None,
    covariance: str | None = None,
    penalty: str | Mapping[str, float] | None = None,
    devices: Any = None,
    progress: bool | None = None,
    recruit: str | None = None,
) -> pd.DataFrame:
    """Simulate and fit many studies, to find the bias, standard errors, coverage and power of a model's estimates.

    Coverage and power are those of the default intervals of `Fit.table`. No replicate is dropped in silence: the table
    counts them by state, and a warning counts those that are not `converged`. Replicate i depends only on the seed and
    i, and the first is the study that `jf.simulate` gives.

    Args:
        model, params, covariates: the true model, its parameters' values and the couples, as in `jf.simulate`.
        replicates: the number of studies.
        seed: the seed; by default a fresh one.
        fit_with: the model to fit, if it is not the one simulated. A parameter's truth is then the simulated value of
            the same name, or NaN if there is none. There is a warning if the two models mean different ratios by a
            name.
        level: the confidence level.
        truth: values to compare the estimates with, by name, in place of the simulated ones.
        couples: how many couples each study draws afresh from `covariates`. By default all have the same couples.
        cycles, design, entry, dropout, truncate_at, stopping, attempts, recruit: as in `jf.simulate`.
        fixed, covariance, penalty, devices: as in `jf.fit`.
        progress: whether to show a progress bar. By default there is one on a terminal or in a notebook.

    Returns:
        A data frame with a row for each estimated parameter, and its `truth`. `mean`, `bias` and `sd` are over the
        estimates that are finite and identified, and `mean_se` is over the standard errors that exist. `intervals`
        counts the intervals that exist, and `coverage` is the share of those that contain the truth. `power` is the
        share of all replicates whose interval excludes 0. The columns that end in `_mcse` are Monte Carlo standard
        errors (Morris, White and Crowther 2019). `converged`, `boundary`, `infinite`, `not_identified` and
        `not_converged` count the replicates by the parameter's state. `attrs` has the `seed`, and counts the replicates
        by their `status`.

    Example:
        >>> table = jf.simulation_study(fit.model, fit.params, {"smoker": [0, 1]}, couples=500, replicates=50, seed=1)
        >>> print(table.loc["smoker", ["truth", "mean", "sd"]].round(1).tolist())
        [-0.5, -0.5, 0.1]
    """
    normal_quantile(level)
    workers, fitted = Workers.of(devices), model if fit_with is None else fit_with
    replicates, seed = check_count("replicates", replicates), check_seed(seed, workers)
    protocol = StudyProtocol(cycles, design, entry, dropout, truncate_at, stopping, attempts)
    scenario = Scenario.of([model, fitted], params, covariates, couples, protocol, recruit)
    experiment = Experiment(scenario, fitted, replicates, fixed, covariance, workers, penalty)
    parameters, simulated = experiment.parameters, dict(zip(scenario.truth.names, scenario.truth.reported, strict=True))
    stated = given_values("truth", truth, experiment.assembly)
    truths = np.array([stated.get(k, simulated.get(parameter.name, np.nan)) for k, parameter in enumerate(parameters)])
    cautions = _changed_meanings(scenario.truth.parameters, [u for k, u in enumerate(parameters) if k not in stated])
    warn(*cautions)
    in_baseline = np.array([parameter.role is Role.BASELINE for parameter in parameters])
    # Power is given only for a parameter that can lie on either side of 0.
    nulls = np.where(~in_baseline & [u.lower < 0 < u.upper for u in parameters], 0, np.nan)
    # Sums of squares are taken about the truth, where there is one, so that they lose no precision.
    centre = np.where(np.isfinite(truths), truths, 0)

    def tally(batch: Batch) -> np.ndarray:
        states, reported = batch.states, batch.stacked(lambda estimate: estimate.reported)
        errors = np.where(np.isfinite(reported) & (states < NOT_IDENTIFIED), reported - centre, np.nan)
        se = batch.stacked(lambda estimate: estimate.se)
        to_truth, to_null = batch.distances(np.array([truths, nulls]), level)
        # A fit to one study alone would have no parameter for a cycle that nobody reached, so such a parameter does not
        # count towards the replicate's status.
        absent = np.isnan(reported) & (states == NOT_IDENTIFIED) & in_baseline
        status = np.broadcast_to(np.where(absent, 0, states).max(1, keepdims=True), states.shape)
        terms = [~np.isnan(errors), errors, errors**2, ~np.isnan(se), se, se**2]  # in the order of `Sums`
        terms += [~np.isnan(to_truth), to_truth <= 1, to_null > 1]
        terms += [states == rank for rank in range(len(STATUSES))]
        terms += [status == rank for rank in range(len(STATUSES))]
        return np.nansum(terms, 1)

    figures = len(Sums._fields)
    shape = figures + 2 * len(STATUSES), len(parameters)
    sums = experiment.total(tally, shape, replicates, seed, progress)
    counts = np.split(sums[figures:].astype(int), 2)
    by_state, by_status = ({it.value: line for it, line in zip(STATUSES, part, strict=True)} for part in counts)
    table = pd.DataFrame(
        {"truth": truths, **_measures(Sums(*sums[:figures]), centre, truths, nulls, replicates), **by_state},
        pd.Index([parameter.name for parameter in parameters], name="parameter"),
    ).drop([parameters[place].name for place in experiment.fixed])
    statuses = {status: int(counts[0]) for status, counts in by_status.items()}
    troubles = _troubled_replicates(table, statuses, replicates)
    warn(*troubles)
    table = described(table, "simulation_study", _COLUMNS, level=level, notes=cautions + troubles)
    table.attrs.update(seed=seed, status=statuses)
    return table


def _measures(
    sums: Sums, centre: np.ndarray, truths: np.ndarray, nulls: np.ndarray, replicates: int
) -> dict[str, np.ndarray]:
    """The table's measures, with the Monte Carlo errors of Morris, White and Crowther (2019).

    The error of `sd` assumes that the estimates are normal.
    """

    def moments(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = np.where(count > 1, np.maximum(squares - total**2 / count, 0) / (count - 1), np.nan)
        return total / count, np.sqrt(variance)

    with np.errstate(divide="ignore", invalid="ignore"):
        shift, sd = moments(sums.n_estimates, sums.errors, sums.squared_errors)
        mean_se, sd_se = moments(sums.n_se, sums.se, sums.squared_se)
        coverage = sums.covered / sums.intervals
        power = np.where(np.isnan(nulls), np.nan, sums.rejected / replicates)
        return {
            "mean": centre + shift,
            "bias": centre + shift - truths,
            "sd": sd,
            "mean_se": mean_se,
            "coverage": coverage,
            "power": power,
            "bias_mcse": sd / np.sqrt(sums.n_estimates),
            "sd_mcse": sd / np.sqrt(2 * (sums.n_estimates - 1)),
            "mean_se_mcse": sd_se / np.sqrt(sums.n_se),
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / sums.intervals),
            "power_mcse": np.sqrt(power * (1 - power) / replicates),
            "intervals": sums.intervals.astype(int),
        }


def _changed_meanings(simulated: Sequence[ModelParameter], fitted: Sequence[ModelParameter]) -> list[Note]:
    measures = {parameter.name: parameter.measure for parameter in simulated}
    changed = [
        parameter for parameter in fitted if measures.get(parameter.name, parameter.measure) != parameter.measure
    ]
    if not changed:
        return []
    simulated_meaning, fitted_meaning = (
        f"log {m}" if m else "no log ratio" for m in (measures[changed[0].name], changed[0].measure)
    )
    return [
        caution(
            "changed_meaning",
            "The two models mean different things by {parameters:names}: {simulated} where simulated, and {fitted} "
            "where fitted. Bias and coverage are measured against the simulated value; to choose the target, give it "
            "in {truth}.",
            paper="Bias and coverage for {parameters:names} are measured against the simulated value, which has "
            "another meaning in the fitted model.",
            parameters=[parameter.name for parameter in changed],
            simulated=simulated_meaning,
            fitted=fitted_meaning,
            truth=keyword("truth"),
        )
    ]


def _troubled_replicates(table: pd.DataFrame, statuses: Mapping[str, int], replicates: int) -> list[Note]:
    troubled = [f"{count:,} {status}" for status, count in statuses.items() if count and status != Status.CONVERGED]
    if not troubled:
        return []
    names = table.index[table["converged"] + table["not_converged"] < replicates].tolist()
    return [
        caution(
            "troubled_replicates",
            "Of {replicates:,} replicates, {statuses}{where}. The table counts them by parameter. Means and sd are of "
            "finite estimates, coverage is of the intervals that exist, and power is of all replicates.",
            paper="In {count:,} of {replicates:,} replicates the fit did not reach an interior maximum. Means and "
            "empirical standard errors are of the finite estimates, coverage is of the intervals that exist, and "
            "power is of all replicates.",
            replicates=replicates,
            count=replicates - statuses[Status.CONVERGED],
            statuses=", ".join(troubled),
            where=f", in {listed_names(names)}" if names else "",
        )
    ]
