"""`predict` and `predict_days`, and the parts from which the other predictions are built.

An `Estimand` says which probability is wanted, and `Predictions` evaluates it for some couples. Each kind of prediction
returns an `Answer`, which the decorator `returns_table` turns into a data frame that describes itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numpy as np
import pandas as pd

from jaxfecund.codebook import value_labels
from jaxfecund.errors import ModelError, choice, counted
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.newdata import couples_of, frame_of, names_to_read, values_of
from jaxfecund.inference.uncertainties import CLOGLOG, LOGIT, LOGLOG, At, Intervals, Scale, Uncertainty, Values
from jaxfecund.likelihoods.observations import SterileOdds
from jaxfecund.memory import check_memory
from jaxfecund.models.cycles import is_defined
from jaxfecund.notes import Note, caution, recorded, warn
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import MAX_CYCLES, Cohort
from jaxfecund.study.exits import ending
from jaxfecund.tables import SETTING, Column, described, estimate_column, labelled

Arguments = ParamSpec("Arguments")
_KINDS = {
    "cumulative": (CLOGLOG, "Cumulative probability of conception"),
    "survival": (LOGLOG, "Probability of no conception"),
    "hazard": (CLOGLOG, "Probability of conception in the cycle"),
    "sterile": (LOGIT, "Probability of being sterile"),
}


class Answer(NamedTuple):
    """The parts of a table of predictions."""

    rows: pd.DataFrame  # the columns that say what was asked, such as covariates and the cycle. A named index is kept
    results: Mapping[str, tuple[Column, Any]]  # by name, a column's description and its array or `Intervals`
    notes: tuple[Note, ...] = ()
    titles: Mapping[str, str] = {}  # labels for any columns that are not the model's variables
    codes: Mapping[str, Mapping[Any, str]] = {}


def with_fit_record(
    estimate: Estimate,
    table: pd.DataFrame,
    kind: str,
    columns: Mapping[Any, Column],
    level: float,
    method: str,
    notes: Iterable[Note],
    titles: Mapping[str, str] | None = None,
    codes: Mapping[str, Mapping[Any, str]] | None = None,
    **facts: Any,
) -> pd.DataFrame:
    """Attach to a table the description that exports and plots read, including the fit's cautions and labels."""
    titles = {**estimate.titles, **(titles or {})}
    codes = {**value_labels(estimate.structure.meanings), **(codes or {})}
    notes, clusters = (*notes, *estimate.assumptions, *estimate.cautions), float(estimate.n_clusters)
    if estimate.covariance == "posterior":
        facts["credible"] = True
    return described(
        table,
        kind,
        columns,
        level=level,
        method=method,
        notes=notes,
        clusters=clusters,
        titles=titles,
        codes=codes,
        **facts,
    )


def returns_table(
    answer: Callable[Concatenate[Uncertainty, Arguments], Answer],
) -> Callable[Concatenate[Uncertainty, Arguments], pd.DataFrame]:
    """Make a function that returns an `Answer` return a data frame, which also carries any cautions it raised."""

    @wraps(answer)
    def ask(uncertainty: Uncertainty, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> pd.DataFrame:
        with recorded() as cautions:
            rows, results, notes, titles, codes = answer(uncertainty, *arguments, **options)
        values: dict[Any, Any] = {}
        for name, (column, found) in results.items():
            if isinstance(found, Intervals):
                values |= {name: found.estimate, column.lower: found.lower, column.upper: found.upper}
            else:
                values[name] = found
        index = rows.index.name
        rows = rows.reset_index(drop=index is None)
        table = labelled(rows, values)
        columns = dict.fromkeys(table.columns[: rows.shape[1]], SETTING) | {name: it[0] for name, it in results.items()}
        estimate, level, method = uncertainty.estimate, uncertainty.level, uncertainty.method
        table = with_fit_record(
            estimate, table, answer.__name__, columns, level, method, (*notes, *cautions), titles, codes
        )
        return table if index is None else table.set_index(index)

    return ask


def split(intervals: Intervals, parts: int) -> list[Intervals]:
    """Divide intervals that were computed together into equal parts, one for each column of the result."""
    size = len(intervals.estimate) // parts
    return [Intervals(*(values[k * size : (k + 1) * size] for values in intervals)) for k in range(parts)]


def incidence_kinds(estimate: Estimate, kind: Any) -> list[str]:
    """List the model's kinds of incidence: conception, and then each reason for leaving. Only `Exits` has any."""
    reasons = estimate.structure.reasons
    if not reasons and isinstance(kind, str) and kind.startswith("incidence"):
        raise ModelError(
            "An incidence allows for leaving, of which this model says nothing. Give the study "
            f"{keyword('competing')}, and fit jf.Exits around the model; or take the incidence from "
            f"{call('jf.life_table')}."
        )
    return ["incidence", *(f"incidence[{reason}]" for reason in reasons)] if reasons else []


def _times(estimate: Estimate, name: str, given: Any) -> np.ndarray:
    """Check a user's numbers of cycles. They must be whole, unless the model's time is continuous."""
    try:
        times = np.asarray(list(given) if np.iterable(given) and not isinstance(given, str) else given, float).ravel()
    except (TypeError, ValueError):
        times = np.array([np.nan])
    valid = len(times) > 0 and np.isfinite(times).all() and (times >= 0).all()
    whole = (times == np.floor(times)).all() and (times <= MAX_CYCLES).all()
    if not valid or not (whole or estimate.model.info.continuous):
        raise ModelError(
            f"{name}={given!r} is not understood. Count whole cycles, from 0 to the limit of {MAX_CYCLES:,}."
        )
    return times.astype(int) if whole else times


def failed_cycles(estimate: Estimate, after: Any) -> float:
    if np.ndim(after):
        raise ModelError("after must be one number of failed cycles. For several, predict once for each.")
    return _times(estimate, "after", after)[0]


def first_cycle(estimate: Estimate) -> int:
    """Cycle 1, unless follow-up began later for everybody and the baseline has no value for it."""
    return estimate.structure.baseline.firsts[0] if estimate.structure.baseline else 1


def next_cycles(estimate: Estimate, after: float) -> np.ndarray:
    """The 12 cycles that follow `after`, or as many of them as the model is defined for, but at least one."""
    structure = estimate.structure
    last = structure.cycles or (structure.baseline and structure.baseline.groups[-1][1]) or np.inf
    cycles = np.arange(after + 1, max(min(after + 12, last), after + 1) + 1)
    while len(cycles) > 1 and estimate.clocks and not is_defined(structure.terms, estimate.clocks, int(cycles[-1])):
        cycles = cycles[:-1]
    return cycles


@dataclass(frozen=True, eq=False)
class Estimand:
    """The probability to predict: its kind, the cycles, and the number of cycles that have already failed."""

    kind: str
    cycles: np.ndarray
    after: float
    reasons: tuple[str, ...] = ()  # the model's reasons for leaving, if the kind is an incidence
    reason: int = 0  # which incidence: 0 for a conception, and k for `reasons[k - 1]`
    # Whether to find the survival from each of the cycles to the next, and multiply those. If cycles are independent
    # trials, no step depends on the earlier ones, so a whole curve costs no more than its last point.
    in_steps: bool = False

    @staticmethod
    def of(estimate: Estimate, cycles: Any, kind: str, after: Any) -> Estimand:
        incidences = incidence_kinds(estimate, kind)
        choice("kind", kind, (*_KINDS, *incidences))
        estimate = estimate if kind in incidences else estimate.true_time
        after = failed_cycles(estimate, after)
        if kind == "sterile" and not estimate.model.info.sterile:
            raise ModelError(
                f"This model has no sterile couples. Fit one with {keyword('sterile', True)} to predict their share."
            )
        if cycles is None:
            cycles = after if kind == "sterile" else next_cycles(estimate, after)
        cycles = _times(estimate, "cycles", cycles)
        if kind == "sterile" and after and (cycles != after).any():
            raise ModelError(
                f"For {keyword('kind', 'sterile')}, give the number of failed cycles as {keyword('after')} or as "
                f"{keyword('cycles')}, not both."
            )
        # A curve may begin at `after`. But asked for alone, that cycle is a slip for so many cycles more.
        is_only_after = after > 0 and kind != "sterile" and (cycles == after).all()
        earliest = after + 1 if kind == "hazard" or is_only_after else after
        if (cycles < earliest).any():
            raise ModelError(
                f"cycles count from 1 at the start of trying, so with after={after} the next one is {after + 1}. "
                f"It is not defined for cycle {cycles.min()}."
            )
        if kind in incidences:
            return Estimand(kind, cycles, after, estimate.structure.reasons, incidences.index(kind))
        independent = estimate.model.info.binomial and not estimate.model.info.groups
        rising = len(cycles) > 1 and bool((np.diff(cycles) > 0).all())
        return Estimand(kind, cycles, after, in_steps=independent and rising and kind in ("cumulative", "survival"))

    @property
    def scale(self) -> Scale:
        return CLOGLOG if self.reasons else _KINDS[self.kind][0]

    @property
    def column(self) -> Column:
        if self.reasons:
            outcome = f"leaving, {self.reasons[self.reason - 1]}" if self.reason else "conception"
            return estimate_column(f"Cumulative incidence of {outcome}")
        given = f", after {counted(self.after, 'failed cycle')}" if self.after and self.kind != "sterile" else ""
        return estimate_column(_KINDS[self.kind][1] + given)

    def subject(self, estimate: Estimate) -> Estimate:
        """The part of the fit that makes the prediction. Only an incidence needs the model of leaving."""
        return estimate if self.reasons else estimate.true_time

    def answer(self, at: At, predictions: Predictions) -> Values:
        return predictions.answer(at._replace(estimate=self.subject(at.estimate)))

    def for_couples(self, couples: Cohort, base: np.ndarray | None = None) -> Predictions:
        """Set up a prediction at each cycle for each couple, or for each couple whose index is in `base`."""
        base = np.arange(len(couples)) if base is None else base
        couple, cycles = np.repeat(base, len(self.cycles)), np.tile(self.cycles, len(base))
        failed = np.full(len(cycles), self.after)
        steps = len(self.cycles) if self.in_steps else 1
        return Predictions(self.kind, couples, couple, cycles, failed, self.reasons, self.reason, steps)

    def chances(self, at: At, predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the predictions as probabilities, with their gradients."""
        x, gradient = self.answer(at, predictions)[:2]
        with np.errstate(over="ignore", invalid="ignore"):
            chance = self.scale.natural(x)
            slope = chance * (1 - chance) if self.kind == "sterile" else np.exp(x - np.exp(x))
            gradient = gradient * slope[..., None] * (-1 if self.kind == "survival" else 1)
        return chance, np.where(np.isinf(x)[..., None], 0, gradient)

    def labels(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Repeat each row of the frame for each cycle, and add the column `cycle`."""
        return labelled(frame.loc[frame.index.repeat(len(self.cycles))], {"cycle": np.tile(self.cycles, len(frame))})


@dataclass(frozen=True, eq=False)
class Predictions:
    """A list of predictions, each for one couple at one cycle, given its number of `failed` cycles.

    `kind`, `reasons` and `reason` are as in `Estimand`.
    """

    kind: str
    cohort: Cohort
    couple: np.ndarray  # indices into `cohort`; for an incidence, a couple's predictions must be consecutive
    cycles: np.ndarray
    failed: np.ndarray
    reasons: tuple[str, ...] = ()
    reason: int = 0
    steps: int = 1  # under `Estimand.in_steps`, the number of consecutive predictions for each couple

    @cached_property
    def imagined(self) -> Cohort:
        """For each prediction, a hypothetical couple whose likelihood is the chance of not conceiving in that span."""
        if self.reasons:
            return self._endings()
        if self.kind == "sterile":
            entry = self.cohort.couples.entry[self.couple]
        elif self.steps > 1:
            entry = np.where(np.arange(len(self.cycles)) % self.steps, np.roll(self.cycles, 1), self.failed)
        else:
            entry = np.maximum(self.cycles - 1, self.failed) if self.kind == "hazard" else self.failed
        return self.cohort.observe(self.couple, entry, np.maximum(self.cycles, self.failed))

    def answer(self, at: At, quiet: bool = False) -> Values:
        """Evaluate the predictions on the kind's working scale.

        If the link gives a chance outside 0 to 1 at the estimate, the value is NaN, with a caution. At other points, or
        if `quiet`, the chance is cut off at its limit.
        """
        check_memory(3 * len(at.points) * len(self.imagined) * (1 + at.width))
        observation = SterileOdds() if self.kind == "sterile" else None
        logs, gradients, broken = at.log_chances(self.imagined, observation)
        if self.reasons:
            logs, gradients, broken = self._accumulated(logs, gradients, broken)
        elif self.steps > 1:
            logs, gradients, broken = map(self._running_sums, (logs, gradients, broken[None]))
            broken = broken[0] > 0
        if broken.any() and at.alone and not quiet:
            sentence = (
                "For {predictions:,} of these predictions the covariates lie so far from the study's that the link "
                "takes a probability past its limit, so they have no value. The logit link has no such limit."
            )
            paper = "No value is given where the model's link would take a probability past its limit."
            warn(caution("past the limit", sentence, paper=paper, predictions=int(broken.sum())))
            logs = np.where(broken, np.nan, logs)
        if self.kind == "sterile":
            return Values(logs, gradients)
        with np.errstate(divide="ignore", invalid="ignore"):
            return Values(np.log(np.maximum(-logs, 0)), np.where(broken[:, None], np.nan, gradients / logs[..., None]))

    def _running_sums(self, values: np.ndarray) -> np.ndarray:
        """Accumulate over each couple's steps. The predictions are on the second axis."""
        by_couple = values.reshape(len(values), len(self.couple) // self.steps, self.steps, *values.shape[2:])
        return by_couple.cumsum(2).reshape(values.shape)

    @property
    def _spans(self) -> np.ndarray:
        return np.maximum(self.cycles - self.failed, 0).astype(np.intp)

    def _endings(self) -> Cohort:
        """For an incidence, make a hypothetical couple who has that outcome in each cycle to come.

        The incidence is the sum of their likelihoods. To keep the array rectangular, a couple with fewer cycles to come
        is padded with copies of its last, which no sum includes.
        """
        first = np.flatnonzero(np.diff(self.couple, prepend=-1))
        steps = np.arange(max(self._spans.max(), 1)) + 1
        ahead = np.minimum(steps, np.maximum(np.maximum.reduceat(self._spans, first), 1)[:, None]).ravel()
        entry = self.failed[first].repeat(len(steps))
        imagined = self.cohort.observe(self.couple[first].repeat(len(steps)), entry, entry + ahead)
        return ending(imagined, self.reason, self.reasons)

    def _accumulated(self, logs: np.ndarray, gradients: np.ndarray, broken: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return log(1 - incidence) for each prediction, from the `log_chances` of the `_endings`."""
        couple, spans = pd.factorize(self.couple)[0], self._spans
        shape = len(logs), couple[-1] + 1, -1  # points, couples, cycles to come
        chances = np.exp(logs).reshape(shape)
        gradients = gradients.reshape(*chances.shape, gradients.shape[-1])
        slopes = np.where(chances[..., None] > 0, gradients, 0) * chances[..., None]
        total = np.minimum(np.cumsum(chances, 2)[:, couple, spans - 1] * (spans > 0), 1)
        slope = np.cumsum(slopes, 2)[:, couple, spans - 1] * (spans > 0)[:, None]
        broken = np.logical_or.accumulate(broken.reshape(shape[1:]), 1)[couple, spans - 1]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log1p(-total), -slope / (1 - total)[..., None], broken


def _predicted(uncertainty: Uncertainty, asked: Estimand, frame: pd.DataFrame, couples: Cohort) -> Answer:
    predictions = asked.for_couples(couples)
    intervals = uncertainty.intervals(lambda at: asked.answer(at, predictions), asked.scale)
    return Answer(asked.labels(frame), {"estimate": (asked.column, intervals)})


@returns_table
def predict(uncertainty: Uncertainty, newdata: Any, cycles: Any, kind: str, after: Any) -> Answer:
    asked = Estimand.of(uncertainty.estimate, cycles, kind, after)
    return _predicted(uncertainty, asked, *couples_of(asked.subject(uncertainty.estimate), newdata, uncertainty.cohort))


@returns_table
def predict_days(uncertainty: Uncertainty, newdata: Any, cycles: Any) -> Answer:
    """The hazard in each cycle when every cycle so far had one act, on the day in question."""
    estimate = uncertainty.estimate.true_time
    days = estimate.model.info.days
    if days is None:
        raise ModelError(
            f"This model has no days of intercourse. Fit DaySpecific, or GammaFrailty with {keyword('days')}."
        )
    frame = frame_of({} if newdata is None else newdata)
    labels: list[Any] = list(estimate.structure.days if isinstance(days, str) else days)
    others = [name for name in names_to_read(estimate, frame) if name not in estimate.model.info.day_variables]
    rows = frame.index.repeat(len(labels))
    values = {name: column[rows] for name, column in values_of(frame, others, estimate).items()}
    single = np.tile(np.eye(len(labels)), (len(frame), 1))
    values |= {days: single} if isinstance(days, str) else dict(zip(days, single.T, strict=True))
    frame = labelled(frame.loc[rows], {"day": np.tile(labels, len(frame))})
    couples = Cohort.unobserved(values, len(frame), estimate.structure.days)
    answer = _predicted(uncertainty, Estimand.of(estimate, cycles, "hazard", 0), frame, couples)
    return answer._replace(notes=tuple(estimate.model.info.day_notes))
