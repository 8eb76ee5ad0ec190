"""Recalled times, some of which are rounded: which true times can give which reports, and how often."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import ceil
from numbers import Real
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Columns, Globals, Problem
from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.likelihoods.levels import SurvivalLikelihood
from jaxfecund.likelihoods.observations import Rounded, SteadyShares, TimedShares
from jaxfecund.models.attempts import over_attempts
from jaxfecund.models.base import Assembly, ModelInfo, Structure
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.cycles import clocks_among
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.time_to_pregnancy import SCATTERED, CycleModel, TimeToPregnancy, Wrapper, unwrapped
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort

_LARGEST, _MOST = 120, 6  # the largest multiple, and how many there may be
_HORIZONS = 12  # the longest current duration is rounded up to a multiple of this, since it is compiled in
_STEADY = (
    "A rounded time may stand for cycles that were never seen, so Heaped takes only covariates that stay the same. "
    "Use the value at the start."
)


@dataclass(frozen=True)
class Heaped(Wrapper):
    """Recalled times: with chance `round[m]` a time is reported as its nearest multiple of m, and otherwise as it is.

    A time that is halfway between two multiples, or nearest to 0, is never rounded. Of a current duration, it is the
    completed months that are rounded. Predictions are of the true time, and the test of fit is of the reports.

    Args:
        model: any time-to-pregnancy model, for the true time. Its parameters keep their names.
        to: the multiples.
        formula: for the log odds of each rounding against none. In it, `cycle` is the true time.
    """

    model: TimeToPregnancy
    to: Sequence[int] = (6, 12)
    _: KW_ONLY
    formula: str = "1"

    _part = "round"

    def __post_init__(self) -> None:
        object.__setattr__(self, "to", _multiples(self.to))
        super().__post_init__()

    def _describe(self) -> ModelInfo:
        return replace(self._inner_info("with rounded recall"), heaps=tuple(self.to))

    def check(self, cohort: Cohort) -> None:
        if self.info.baseline == "cycle":
            raise ModelError(
                "A free baseline is not identified beside rounding, since it can put a heap on any cycle by itself. "
                f"Give the inner model {keyword('baseline', 'constant')}, or groups of cycles, such as "
                f"{keyword('baseline', [1, 2, 4, 7])}."
            )
        super().check(cohort)
        if cohort.late.any():
            raise ModelError(
                f"Heaped cannot take late entry, as in {offenders(cohort, cohort.late)}: a time that was followed "
                "from entry is not recalled as a whole. Keep to those seen from the start, or group the times with "
                f"{keyword('time_lower')}."
            )
        exposed = self.exposed(cohort)
        if exposed is not None and not exposed.all():
            raise ModelError(
                "A rounded time may stand for cycles that were never seen, so Heaped needs every cycle to be at risk. "
                "Count only the cycles at risk in the time."
            )

    def _check_attempts(self, cohort: Cohort) -> None:
        """The inner model accepts or refuses several attempts. Each is rounded independently of the others."""

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        durations = cohort.sampling.design == "current_duration"
        rounding = Rounding(tuple(self.to), origin=int(durations))
        b = Builder(structure, cohort.with_couples(exact=None), _STEADY)
        b.couples.data.update(lower=cohort.couples.lower, time=cohort.couples.time)
        b.couples.edges = self._stretches(structure, cohort, rounding.reach)
        process = self.model._sampled_process(b)
        timed = bool(clocks_among(variables(self.formula), cohort))
        shares = declare_shares(b, rounding, _spans(cohort), timed)
        limited = durations and cohort.sampling.truncate_at is not None
        horizon = _HORIZONS * ceil(((cohort.sampling.truncate_at or 0) + rounding.reach) / _HORIZONS) if limited else 0
        likelihood = SurvivalLikelihood(b.couples.predictors, process, Rounded(shares, durations, horizon))
        assembly = self.model._assembly(b, *b.couples.levels(likelihood))
        return over_attempts(replace(assembly, rules=assembly.rules.then(self._search)), cohort, b.mixture)

    def _stretches(self, structure: Structure, cohort: Cohort, reach: int) -> tuple[int, ...]:
        """The first cycles of the stretches over which the inner model's chance stays the same, past the data too."""
        if not isinstance(self.model, CycleModel):
            return ()
        limit = cohort.sampling.truncate_at and cohort.sampling.truncate_at + reach
        further = cohort.with_couples(time=cohort.couples.time + reach).with_sampling(truncate_at=limit)
        return self.model._stretches(unwrapped(self, structure)[1], further, "Rounded times need")

    def _search(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """Keep the shares' sum within 1. Covariates that act only on rounding need no more scattered starts."""
        if not any(parameter.column and parameter.column[0] != self._part for parameter in assembly.parameters):
            problem = replace(problem, scatter=min(problem.scatter, SCATTERED // 4))
        total = 1.0 * np.isin(problem.names, share_names(self.to))
        if total.sum() < 2:
            return problem
        normals, bounds = problem.inequalities or (np.zeros((0, len(total))), np.zeros(0))
        return replace(problem, inequalities=(np.vstack([normals, total]), np.append(bounds, 1)))

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = [
            information(
                "rounding",
                "A {what} is reported as it is, or as its nearest multiple of {multiples}. One that is halfway between "
                "two multiples, or nearest to 0, is never rounded. Predictions are of the true time.",
                paper="To allow for digit preference, each {what} was modelled as reported either accurately or as its "
                "nearest multiple of {multiples}, except that one halfway between two multiples, or nearest to 0, was "
                "never rounded. Estimates refer to the true time.",
                what="number of completed months" if cohort.sampling.design == "current_duration" else "time",
                multiples=" or ".join(map(str, self.to)),
            )
        ]
        if clocks := clocks_among(variables(self.formula), cohort):
            sentence = "In the formula for rounding, {column:names} is the true time."
            notes.append(information("cycle_in_rounding", sentence, column=clocks[0]))
        return self.model.assumptions(cohort) + notes


def _multiples(to: Any) -> tuple[int, ...]:
    given = list(to) if isinstance(to, Iterable) else [to]
    whole = all(isinstance(m, Real) and 3 <= float(m) <= _LARGEST and float(m).is_integer() for m in given)
    if not whole or not 1 <= len(given) <= _MOST or len(set(given)) < len(given):
        raise ModelError(
            f"to={to!r} is not understood. Give up to {_MOST} different whole numbers from 3 to {_LARGEST}, such as "
            "to=[6, 12]. Rounding to 1 or 2 would move no time, since one that is halfway stays as it is."
        )
    return tuple(sorted(map(int, given)))


def _spans(cohort: Cohort) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The range in which each report lies and, if that is any condition, the range in which it had to."""
    couples = cohort.couples
    limit = np.full(len(cohort), cohort.sampling.truncate_at or np.inf)
    spans = {"record": (couples.lower, np.where(couples.event, couples.time, limit))}
    if cohort.conditioned or couples.entry.any():  # a table's row, or an imagined couple, is given its report so far
        spans["sampled"] = couples.entry, limit
    return spans


_ROUNDED = 0.3  # the share of all times that a search starts by taking as rounded


@dataclass(frozen=True)
class Rounding:
    """A time is rounded to its nearest multiple, unless it is halfway between two of them or nearest to 0.

    Arrays have a line for each couple, and then a place for each way of reporting: exactly, or by each multiple.
    """

    multiples: tuple[int, ...]
    origin: int = 0  # what is taken off a time before it is rounded

    @property
    def reach(self) -> int:
        """The furthest that a time can move."""
        return (max(self.multiples) - 1) // 2

    @property
    def _ways(self) -> np.ndarray:
        return np.array([1, *self.multiples], float)

    def reports(self, times: np.ndarray) -> np.ndarray:
        step, time = self._ways, times[..., None] - self.origin
        nearest = step * np.floor(time / step + 0.5)
        stays = (2 * (nearest - time) == step) | (nearest == 0)
        return np.where(stays, time, nearest) + self.origin

    def last_within(self, reports: np.ndarray) -> np.ndarray:
        """The longest true time whose report is no longer than this. Rounding keeps the order of times."""
        step, report = self._ways, reports[..., None] - self.origin
        multiple = step * np.floor(report / step)
        beyond = np.where(2 * (report - multiple) >= step, step // 2, (step - 1) // 2)
        return np.where(report < step, np.minimum(report, step // 2), multiple + beyond) + self.origin

    def by_way(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
        """For reports in (lower, upper]: each way's true times, as all their lower `edges` and then all their upper."""
        endless = np.isinf(upper)
        edges = np.hstack([self.last_within(lower), self.last_within(np.where(endless, lower, upper))])
        return {"edges": edges, "endless": endless}

    def by_time(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
        """The same as rising `edges`, a cycle apart near either end, with the `ways` that take each piece there."""
        endless, near = np.isinf(upper), np.arange(-self.reach, self.reach + 1)
        first = np.maximum(lower[:, None] + near, 0)
        last = np.maximum(np.where(endless, lower, upper)[:, None] + near, first[:, -1:])
        edges = np.hstack([first, last])
        reports = self.reports(edges[:, 1:])
        ways = (reports > lower[:, None, None]) & (reports <= upper[:, None, None])
        ways[:, 2 * self.reach] = True  # no way takes the middle out of the range
        return {"edges": edges, "endless": endless, "ways": ways.reshape(len(edges), -1)}


def share_names(multiples: Iterable[int]) -> list[str]:
    return [f"round[{multiple}]" for multiple in multiples]


def declare_shares(
    b: Builder, rounding: Rounding, spans: Mapping[str, tuple[np.ndarray, np.ndarray]], timed: bool
) -> SteadyShares | TimedShares:
    """The shares' parameters, and the data for each of these ranges of the report. `timed` if they read the cycle."""
    site, count = b.couples, len(rounding.multiples)
    for span, ends in spans.items():
        pieces = rounding.by_time(*ends) if timed else rounding.by_way(*ends)
        site.data.update({f"{span}.{name}": values for name, values in pieces.items()})
    shares = [
        ModelParameter(
            name, _ROUNDED / count, 0, 1, Role.SHARE, null=0, noun=f"The chance of rounding to {m}", term="round"
        )
        for name, m in zip(share_names(rounding.multiples), rounding.multiples, strict=True)
    ]
    if not b.structure.terms["round"].names:
        b.numbers(site, shares, site.add("round", size=count))
        return SteadyShares(log_odds=False)
    like = ModelParameter("", measure="odds ratio of rounding")
    columns = _timed_columns(b, list(spans), like) if timed else b.covariates(site, "round", like)
    width = columns[0][1].shape[1] if timed else 1
    targets = site.add("round", size=count * width)
    for k, share in enumerate(shares):
        _regression(b, share, columns, targets[k * width : (k + 1) * width], np.log(share.start / (1 - _ROUNDED)))
    return TimedShares(count) if timed else SteadyShares(log_odds=True)


def _timed_columns(b: Builder, spans: list[str], like: ModelParameter) -> list[tuple[ModelParameter, np.ndarray]]:
    """The formula's columns over each couple's pieces, in the few predictors that `TimedShares` reads."""
    site, cohort = b.couples, b.cohort
    times = np.maximum(np.hstack([site.data[f"{span}.edges"][:, 1:] for span in spans]), 1).astype(np.int64)
    rows = np.repeat(cohort.offsets[:-1], times.shape[1])
    columns = b.covariates(Site(rows, len(rows), steady=site.steady, cycle=times.ravel()), "round", like)
    design = np.stack([column.reshape(times.shape) for _, column in columns], -1, dtype=float)
    mean, scale = design.mean(1, keepdims=True), np.sqrt(times.shape[1])
    basis, places = np.linalg.qr(design - mean)
    for span, part in zip(spans, np.split(basis * scale, len(spans), axis=1), strict=True):
        site.data[f"{span}.basis"] = part.reshape(len(cohort), -1)
    predictors = np.concatenate([mean, mean + places / scale], 1)
    return [(parameter, predictors[..., k]) for k, (parameter, _) in enumerate(columns)]


def _regression(
    b: Builder,
    share: ModelParameter,
    columns: list[tuple[ModelParameter, np.ndarray]],
    targets: tuple[int, ...],
    start: float,
) -> None:
    """The log odds of one way of rounding. A term is tested for all the ways together, as in "round.age"."""
    intercepts: tuple[int, ...] = ()
    if b.structure.terms["round"].has_intercept:
        intercepts = b.declare([ModelParameter(f"{share.name}.Intercept", start, whole=share)])
        b.couples.blocks.append(Globals(intercepts[0], (targets,)))
    own = [each.but(name=f"{share.name}.{each.name}", term=f"round.{each.term}", whole=share) for each, _ in columns]
    b.couples.blocks.append(Columns(b.declare(own)[0], targets, tuple(column for _, column in columns), intercepts))
