"""Simulation studies: how a model's estimates, standard errors and intervals behave over repeated studies.

Fitting a model to a scenario's replicates, a batch at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.analyses.simulation.scenario import Scenario, from_entry, has_instants
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.solution import NOT_CONVERGED, NOT_IDENTIFIED, Solution
from jaxfecund.errors import ModelError, Status, listed_names
from jaxfecund.inference.covariances import covariance_kind
from jaxfecund.inference.estimate import STATUSES, Estimate, FitData
from jaxfecund.inference.fitting import Job, build, fit_jobs, require_estimable
from jaxfecund.inference.given import given_values
from jaxfecund.inference.parameter_tables import by_profile
from jaxfecund.inference.penalties import by_parameter
from jaxfecund.inference.progress import batch_size, check_count, check_seed, in_batches, require_same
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


@dataclass(frozen=True, eq=False)
class Batch:
    """Fitted replicates."""

    studies: list[FitData]
    estimates: list[Estimate]
    workers: Workers

    def stacked(self, read: Callable[[Estimate], np.ndarray]) -> np.ndarray:
        """(replicates, parameters)."""
        return np.array([read(estimate) for estimate in self.estimates])

    @property
    def states(self) -> np.ndarray:
        return self.stacked(lambda estimate: estimate.states)

    def distances(self, targets: np.ndarray, level: float) -> np.ndarray:
        """(targets, replicates, parameters): how far each value lies from the estimate, where the limit is at 1.

        The limit is that of the interval of `Fit.table`. Where that is by profile, one fit with the parameter held at
        the value settles it. NaN marks a parameter with no interval.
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
            distances[target, k, place] = _deviate(self.studies[k].solution, held) / quantile
        return distances


def _deviate(best: Solution, held: Solution | None) -> float:
    if held is None or held.loglik == -np.inf:
        return np.inf
    return np.nan if held.states.max() == NOT_CONVERGED else np.sqrt(2 * max(best.loglik - held.loglik, 0))


class Experiment:
    """The structure is learnt once, from all the couples over their whole follow-up, so replicates share parameters.

    Only how the outcomes were recorded is read from each replicate, as `fit` would read it.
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
        self.pool = from_entry(scenario.seen)
        self.structure = model.learn(self.pool)
        job = Job(model, self.structure, self.pool, penalty=by_parameter(penalty, model, self.structure), fixed=fixed)
        whole = build(job)
        self.job = replace(job, covariance=covariance_kind(covariance, whole.cohort))
        self.assembly, self.fixed = whole.assembly, whole.fixed
        self.parameters = self.assembly.parameters
        if whole.all_fixed:
            raise ModelError("The fitted model has no free parameter, so there is nothing to study.")
        require_estimable([whole])
        self.sampler = scenario.sampler(studies, whole=not has_instants(model, self.pool))
        self._rows = max(level.length for level in whole.assembly.sample.levels) / len(self.pool.first_attempts)
        if model.info.groups:  # A study may have many couples where the covariates have one.
            check_groups(model.info.groups, self.cohorts(0, range(1))[0])

    def cohorts(self, seed: int, replicates: range) -> list[Cohort]:
        base, (time, event, reason) = self.scenario.draw(self.sampler, seed, replicates)
        drawn = self.pool.observe(base, self.pool.couples.entry[base], time, event).with_couples(reason=reason)
        if has_instants(self.model, self.pool):
            drawn = drawn.with_couples(lower=np.maximum(drawn.couples.lower, drawn.couples.entry), exact=event)
        return apart(linked(drawn, self.pool, base), self.scenario.size)

    def fit(self, cohorts: Sequence[Cohort], worker: Workers) -> Batch:
        # No job starts from the truth: each study is searched as `fit` would search it.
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
        """The sum of the batches' tallies over `count` studies. Nothing else of them is kept."""
        size = self.scenario.size

        def work(items: range, worker: Workers) -> np.ndarray:
            return tally(self.fit(self.cohorts(seed, items), worker))

        require_same(self.workers, self.scenario.pool, self.scenario.truth.values.round(9).tolist(), size, count, seed)
        batch = batch_size(int(self._rows * size) // 2, self.workers)
        sums = np.zeros(shape)
        for _, part in in_batches(work, count, batch, self.workers, progress, f"studies of {size:,}"):
            sums += part
        return self.workers.total(sums)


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


class Tally(NamedTuple):
    """Sums over replicates, by parameter. Each three begin with a count of the replicates that have such a figure."""

    estimates: np.ndarray
    errors: np.ndarray
    squared_errors: np.ndarray
    ses: np.ndarray
    se: np.ndarray
    squared_se: np.ndarray
    intervals: np.ndarray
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
    """Simulate and fit many studies. Number i is drawn from (seed, i), and the first is that of `jf.simulate`.

    Args:
        fit_with: the model to fit, if not the one simulated. A parameter's truth is then that of the simulated
            model's parameter of the same name, whatever its meaning there, and NaN if there is none.
        truth: by name, values to compare the estimates with in place of those.
        couples: how many couples each study draws afresh from `covariates`. By default all have the same couples.
        cycles, design, entry, dropout, truncate_at, stopping, attempts, recruit: as in `jf.simulate`.
        fixed, covariance, penalty, devices: as in `jf.fit`.
        progress: whether to show a bar; by default on a terminal or in a notebook.

    Returns:
        A row for each parameter that is estimated. `mean`, `bias` and `sd` are of the finite estimates that are
        identified, and `mean_se` of the standard errors that exist. `coverage` is the share of `Fit.table`'s
        intervals that hold the truth, and `intervals` their number. `power` is the share of all replicates whose
        interval leaves out 0. Columns that end in `_mcse` are Monte Carlo standard errors. The last five count the
        replicates by the parameter's state. `attrs` has the `seed`, and the replicates by their `status`.
    """
    normal_quantile(level)
    workers, fitted = Workers.of(devices), model if fit_with is None else fit_with
    replicates, seed = check_count("replicates", replicates), check_seed(seed, workers)
    follow_up = cycles, design, entry, dropout, truncate_at, stopping, attempts
    scenario = Scenario.of([model, fitted], params, covariates, couples, *follow_up, recruit)
    experiment = Experiment(scenario, fitted, replicates, fixed, covariance, workers, penalty)
    parameters, simulated = experiment.parameters, dict(zip(scenario.truth.names, scenario.truth.reported, strict=True))
    stated = given_values("truth", truth, experiment.assembly)
    truths = np.array([stated.get(k, simulated.get(parameter.name, np.nan)) for k, parameter in enumerate(parameters)])
    cautions = _changed_meanings(scenario.truth.parameters, [u for k, u in enumerate(parameters) if k not in stated])
    warn(*cautions)
    in_baseline = np.array([parameter.role is Role.BASELINE for parameter in parameters])
    nulls = np.where(~in_baseline & [u.lower < 0 < u.upper for u in parameters], 0, np.nan)
    centre = np.where(np.isfinite(truths), truths, 0)

    def tally(batch: Batch) -> np.ndarray:
        states, reported = batch.states, batch.stacked(lambda estimate: estimate.reported)
        errors = np.where(np.isfinite(reported) & (states < NOT_IDENTIFIED), reported - centre, np.nan)
        se = batch.stacked(lambda estimate: estimate.se)
        to_truth, to_null = batch.distances(np.array([truths, nulls]), level)
        # A cycle that nobody reached would have no parameter in a fit of that study alone.
        absent = np.isnan(reported) & (states == NOT_IDENTIFIED) & in_baseline
        status = np.broadcast_to(np.where(absent, 0, states).max(1, keepdims=True), states.shape)
        lines = [~np.isnan(errors), errors, errors**2, ~np.isnan(se), se, se**2]
        lines += [~np.isnan(to_truth), to_truth <= 1, to_null > 1]
        return np.nansum([*lines, *(ranks == rank for ranks in (states, status) for rank in range(len(STATUSES)))], 1)

    figures = len(Tally._fields)
    shape = figures + 2 * len(STATUSES), len(parameters)
    sums = experiment.total(tally, shape, replicates, seed, progress)
    counts = np.split(sums[figures:].astype(int), 2)
    by_state, by_status = ({it.value: line for it, line in zip(STATUSES, part, strict=True)} for part in counts)
    table = pd.DataFrame(
        {"truth": truths, **_measures(Tally(*sums[:figures]), centre, truths, nulls, replicates), **by_state},
        pd.Index([parameter.name for parameter in parameters], name="parameter"),
    ).drop([parameters[place].name for place in experiment.fixed])
    statuses = {status: int(counts[0]) for status, counts in by_status.items()}
    troubles = _troubled_replicates(table, statuses, replicates)
    warn(*troubles)
    table = described(table, "simulation_study", _COLUMNS, level=level, notes=cautions + troubles)
    table.attrs.update(seed=seed, status=statuses)
    return table


def _measures(
    tally: Tally, centre: np.ndarray, truths: np.ndarray, nulls: np.ndarray, replicates: int
) -> dict[str, np.ndarray]:
    """With the Monte Carlo errors of Morris, White and Crowther (2019); that of `sd` assumes normal estimates."""

    def moments(count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = np.where(count > 1, np.maximum(squares - total**2 / count, 0) / (count - 1), np.nan)
        return total / count, np.sqrt(variance)

    with np.errstate(divide="ignore", invalid="ignore"):
        shift, sd = moments(tally.estimates, tally.errors, tally.squared_errors)
        mean_se, sd_se = moments(tally.ses, tally.se, tally.squared_se)
        coverage, power = tally.covered / tally.intervals, tally.rejected / replicates + nulls
        return {
            "mean": centre + shift,
            "bias": centre + shift - truths,
            "sd": sd,
            "mean_se": mean_se,
            "coverage": coverage,
            "power": power,
            "bias_mcse": sd / np.sqrt(tally.estimates),
            "sd_mcse": sd / np.sqrt(2 * (tally.estimates - 1)),
            "mean_se_mcse": sd_se / np.sqrt(tally.ses),
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / tally.intervals),
            "power_mcse": np.sqrt(power * (1 - power) / replicates),
            "intervals": tally.intervals.astype(int),
        }


def _changed_meanings(simulated: Sequence[ModelParameter], fitted: Sequence[ModelParameter]) -> list[Note]:
    measures = {parameter.name: parameter.measure for parameter in simulated}
    changed = [
        parameter for parameter in fitted if measures.get(parameter.name, parameter.measure) != parameter.measure
    ]
    if not changed:
        return []
    theirs, ours = (f"log {m}" if m else "no log ratio" for m in (measures[changed[0].name], changed[0].measure))
    return [
        caution(
            "changed_meaning",
            "The two models mean different things by {parameters:names}: {simulated} where simulated, and {fitted} "
            "where fitted. Bias and coverage are measured against the simulated value; to choose the target, give it "
            "in {truth}.",
            paper="Bias and coverage for {parameters:names} are measured against the simulated value, which has "
            "another meaning in the fitted model.",
            parameters=[parameter.name for parameter in changed],
            simulated=theirs,
            fitted=ours,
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
