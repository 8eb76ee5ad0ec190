"""Recalled times, some of which are rounded: which true times can give which reports, and how often."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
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
from jaxfecund.models.builder import Builder, LevelDraft
from jaxfecund.models.cycles import clocks_among, whole_years
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.models.time_to_pregnancy import SCATTERED, CycleModel, TimeToPregnancy, Wrapper, unwrapped
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort

_LARGEST, _MOST = 120, 6  # the largest multiple, and how many there may be
_ROUNDED = 0.3  # the starting value of the share of times that are rounded
_REMEDY_IF_VARYING = (
    "A rounded time may stand for cycles that were never seen, so Heaped takes only covariates that stay the same. "
    "Use the value at the start."
)


@dataclass(frozen=True)
class Heaped(Wrapper):
    """A model for recalled times to pregnancy, some of which are rounded so that they heap at 6, 12 and 24 months.

    With chance `round[m]` a time is reported as its nearest multiple of m, and otherwise as it is. A time that is
    halfway between two multiples, or nearest to 0, is never rounded: for m = 6, only 4, 5, 7 and 8 become 6. For a
    current duration, the completed months are rounded. Predictions are of the true time, and the test of fit and
    simulations are of the reports. `validate` sets true risks against reported outcomes, and `history=` takes earlier
    times as exact. Each of a couple's attempts is rounded by itself. The study must have no late entry, every cycle at
    risk, and covariates that stay the same.

    Args:
        model: a model of the true time to pregnancy, whose parameters keep their names. It cannot have
            `baseline="cycle"`, `exact=True` or a term such as `(1 | clinic)`, nor be `Exits` or a trial's model.
        to: the multiples: up to 6 different whole numbers from 3 to 120.
        formula: the covariates of the log odds of each rounding against none, with the parameters `round[6].Intercept`
            and so on. In it `cycle` is the true time, so "log(cycle)" lets longer waits be rounded more often.
            `wald_test("round.age")` tests a term for all the multiples together.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> jf.fit(jf.Heaped(jf.BetaGeometric("smoker"), to=[6]), study).params.round(2).to_dict()
        {'Intercept': -0.38, 'smoker': -0.5, 'shape': 0.13, 'round[6]': 0.13}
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
        b = Builder(structure, cohort.with_couples(exact=None), _REMEDY_IF_VARYING)
        b.couples.data.update(lower=cohort.couples.lower, time=cohort.couples.time)
        b.couples.edges = self._stretches(structure, cohort, rounding.reach)
        process = self.model._sampled_process(b)
        timed = bool(clocks_among(variables(self.formula), cohort))
        shares = declare_shares(b, rounding, _spans(cohort), timed)
        limited = durations and cohort.sampling.truncate_at is not None
        horizon = whole_years((cohort.sampling.truncate_at or 0) + rounding.reach) if limited else 0
        in_turn = not (b.couples.heavy or b.couples.edges or b.mixture)  # if S has neither nodes nor stretches
        likelihood = SurvivalLikelihood(b.couples.predictors, process, Rounded(shares, durations, horizon, in_turn))
        assembly = self.model._assembly(b, *b.couples.levels(likelihood))
        return over_attempts(replace(assembly, rules=assembly.rules.then(self._search)), cohort, b.mixture)

    def _stretches(self, structure: Structure, cohort: Cohort, reach: int) -> tuple[int, ...]:
        """The inner model's stretches of cycles, extended to the longest true time that a report may stand for."""
        if not isinstance(self.model, CycleModel):
            return ()
        limit = cohort.sampling.truncate_at and cohort.sampling.truncate_at + reach
        further = cohort.with_couples(time=cohort.couples.time + reach).with_sampling(truncate_at=limit)
        return self.model._stretches(unwrapped(self, structure)[1], further, "Rounded times need")

    def _search(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """Keep the sum of the chances of rounding at most 1. Covariates of rounding alone need few scattered starts."""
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
    """By couple, the range (lower, upper] in which its report lies, as "record".

    If the design or late entry restricts which reports could be in the study, their range is "sampled". The likelihood
    is the chance of the first range over that of the second.
    """
    couples = cohort.couples
    limit = np.full(len(cohort), cohort.sampling.truncate_at or np.inf)
    spans = {"record": (couples.lower, np.where(couples.event, couples.time, limit))}
    if cohort.conditioned or couples.entry.any():  # entry here is in a table of counts, or in a prediction
        spans["sampled"] = couples.entry, limit
    return spans


@dataclass(frozen=True)
class Rounding:
    """The rule that rounds a time to its nearest multiple, unless it is halfway between two or nearest to 0.

    A "way" of reporting is either exactly, or by rounding to one of the multiples. Results have a line for each couple,
    and a last axis for the ways.
    """

    multiples: tuple[int, ...]
    origin: int = 0  # subtracted before rounding: 1 for current durations, whose completed months are rounded

    @property
    def reach(self) -> int:
        """The furthest that a time can move."""
        return (max(self.multiples) - 1) // 2

    @property
    def _ways(self) -> np.ndarray:
        return np.array([1, *self.multiples], float)

    def reports(self, times: np.ndarray) -> np.ndarray:
        """The report that each way gives for each true time."""
        step, time = self._ways, times[..., None] - self.origin
        nearest = step * np.floor(time / step + 0.5)
        stays = (2 * (nearest - time) == step) | (nearest == 0)
        return np.where(stays, time, nearest) + self.origin

    def last_within(self, reports: np.ndarray) -> np.ndarray:
        """For each way, the longest true time whose report is at most `reports`. Rounding keeps times in order."""
        step, report = self._ways, reports[..., None] - self.origin
        multiple = step * np.floor(report / step)
        beyond = np.where(2 * (report - multiple) >= step, step // 2, (step - 1) // 2)
        return np.where(report < step, np.minimum(report, step // 2), multiple + beyond) + self.origin

    def by_way(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
        """For each way, the range of true times that it reports in (lower, upper].

        `edges` holds all the ways' lower limits and then their upper ones. `endless` marks an infinite upper limit.
        """
        endless = np.isinf(upper)
        edges = np.hstack([self.last_within(lower), self.last_within(np.where(endless, lower, upper))])
        return {"edges": edges, "endless": endless}

    def by_time(self, lower: np.ndarray, upper: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the true times that may be reported in (lower, upper] into pieces, for chances that depend on the time.

        Each cycle within reach of an end of the range is a piece, and the middle is one more. `edges` are their limits,
        and `ways` says which ways report each piece within the range.
        """
        endless, near = np.isinf(upper), np.arange(-self.reach, self.reach + 1)
        first = np.maximum(lower[:, None] + near, 0)
        last = np.maximum(np.where(endless, lower, upper)[:, None] + near, first[:, -1:])
        edges = np.hstack([first, last])
        reports = self.reports(edges[:, 1:])
        ways = (reports > lower[:, None, None]) & (reports <= upper[:, None, None])
        ways[:, 2 * self.reach] = True  # every way keeps the middle piece in the range
        return {"edges": edges, "endless": endless, "ways": ways.reshape(len(edges), -1)}


def share_names(multiples: Iterable[int]) -> list[str]:
    return [f"round[{multiple}]" for multiple in multiples]


def declare_shares(
    b: Builder, rounding: Rounding, spans: Mapping[str, tuple[np.ndarray, np.ndarray]], timed: bool
) -> SteadyShares | TimedShares:
    """Declare the chances of rounding, and store each range of `spans` in the data.

    `timed` if the formula has `cycle`.
    """
    draft, count = b.couples, len(rounding.multiples)
    for span, ends in spans.items():
        pieces = rounding.by_time(*ends) if timed else rounding.by_way(*ends)
        draft.data.update({f"{span}.{name}": values for name, values in pieces.items()})
    shares = [
        ModelParameter(
            name, _ROUNDED / count, 0, 1, Role.SHARE, null=0, noun=f"The chance of rounding to {m}", term="round"
        )
        for name, m in zip(share_names(rounding.multiples), rounding.multiples, strict=True)
    ]
    if not b.structure.terms["round"].names:
        b.constants(draft, shares, draft.add("round", size=count))
        return SteadyShares(log_odds=False)
    like = ModelParameter("", measure="odds ratio of rounding")
    columns = _timed_columns(b, list(spans), like) if timed else b.covariates(draft, "round", like)
    width = columns[0][1].shape[1] if timed else 1
    targets = draft.add("round", size=count * width)
    for k, share in enumerate(shares):
        _regression(b, share, columns, targets[k * width : (k + 1) * width], np.log(share.start / (1 - _ROUNDED)))
    return TimedShares(count) if timed else SteadyShares(log_odds=True)


def _timed_columns(b: Builder, spans: list[str], like: ModelParameter) -> list[tuple[ModelParameter, np.ndarray]]:
    """The formula's columns at each piece's true time, compressed into the predictors that `TimedShares` reads.

    A couple's pieces span only as many dimensions as the formula has columns. So a QR decomposition gives a basis,
    which goes into the data, and the predictors are the mean and the coordinates in that basis.
    """
    draft, cohort = b.couples, b.cohort
    times = np.maximum(np.hstack([draft.data[f"{span}.edges"][:, 1:] for span in spans]), 1).astype(np.int64)
    rows = np.repeat(cohort.offsets[:-1], times.shape[1])
    columns = b.covariates(
        LevelDraft(rows, len(rows), remedy_if_varying=draft.remedy_if_varying, cycle=times.ravel()), "round", like
    )
    design = np.stack([column.reshape(times.shape) for _, column in columns], -1, dtype=float)
    mean, scale = design.mean(1, keepdims=True), np.sqrt(times.shape[1])
    basis, places = np.linalg.qr(design - mean)
    for span, part in zip(spans, np.split(basis * scale, len(spans), axis=1), strict=True):
        draft.data[f"{span}.basis"] = part.reshape(len(cohort), -1)
    predictors = np.concatenate([mean, mean + places / scale], 1)
    return [(parameter, predictors[..., k]) for k, (parameter, _) in enumerate(columns)]


def _regression(
    b: Builder,
    share: ModelParameter,
    columns: list[tuple[ModelParameter, np.ndarray]],
    targets: tuple[int, ...],
    start: float,
) -> None:
    """Declare the regression for one multiple's log odds.

    All the multiples share a term's name, such as "round.age".
    """
    intercepts: tuple[int, ...] = ()
    if b.structure.terms["round"].has_intercept:
        intercepts = b.declare([ModelParameter(f"{share.name}.Intercept", start, whole=share)])
        b.couples.blocks.append(Globals(intercepts[0], (targets,)))
    own = [each.but(name=f"{share.name}.{each.name}", term=f"round.{each.term}", whole=share) for each, _ in columns]
    b.couples.blocks.append(Columns(b.declare(own)[0], targets, tuple(column for _, column in columns), intercepts))
