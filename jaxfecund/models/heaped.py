"""Recalled times, some of which are rounded."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import ceil
from numbers import Real
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Problem, Sample
from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.likelihoods.levels import SurvivalLikelihood
from jaxfecund.likelihoods.observations.rounding import Rounded
from jaxfecund.models.attempts import over_attempts
from jaxfecund.models.base import Assembly, Structure, Traits
from jaxfecund.models.builder import Builder
from jaxfecund.models.by_cycle import CycleModel
from jaxfecund.models.clock import clocks_among
from jaxfecund.models.rounding import Rounding, declare_shares, share_names
from jaxfecund.models.time_to_pregnancy import SCATTERED, TimeToPregnancy
from jaxfecund.models.wrapper import Wrapper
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
    _addition = "with rounded recall"

    def __post_init__(self) -> None:
        object.__setattr__(self, "to", _multiples(self.to))
        super().__post_init__()

    @property
    def _traits(self) -> Traits:
        return self.model._traits._replace(heaps=tuple(self.to))

    def _check(self, cohort: Cohort) -> None:
        if self._traits.baseline == "cycle":
            raise ModelError(
                "A free baseline is not identified beside rounding, since it can put a heap on any cycle by itself. "
                f"Give the inner model {keyword('baseline', 'constant')}, or groups of cycles, such as "
                f"{keyword('baseline', [1, 2, 4, 7])}."
            )
        super()._check(cohort)
        if cohort.late.any():
            raise ModelError(
                f"Heaped cannot take late entry, as in {offenders(cohort, cohort.late)}: a time that was followed "
                "from entry is not recalled as a whole. Keep to those seen from the start, or group the times with "
                f"{keyword('time_lower')}."
            )
        exposed = self._exposed(cohort)
        if exposed is not None and not exposed.all():
            raise ModelError(
                "A rounded time may stand for cycles that were never seen, so Heaped needs every cycle to be at risk. "
                "Count only the cycles at risk in the time."
            )

    def _check_attempts(self, cohort: Cohort) -> None:
        """They are the inner model's to take or refuse. Each is rounded, or not, by itself."""

    def _assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        durations = cohort.sampling.design == "current_duration"
        rounding = Rounding(tuple(self.to), origin=int(durations))
        b = Builder(structure, cohort.with_couples(exact=None), _STEADY)
        b.couples.data.update(lower=cohort.couples.lower, time=cohort.couples.time)
        b.couples.edges = self._stretches(structure, cohort, rounding.reach)
        process = self.model._with_sterile(b, self.model._process(b))
        timed = bool(clocks_among(variables(self.formula), cohort))
        shares = declare_shares(b, rounding, _spans(cohort), timed)
        limited = durations and cohort.sampling.truncate_at is not None
        horizon = _HORIZONS * ceil(((cohort.sampling.truncate_at or 0) + rounding.reach) / _HORIZONS) if limited else 0
        likelihood = SurvivalLikelihood(b.couples.predictors, process, Rounded(shares, durations, horizon))
        sample = Sample(len(b.unknowns), (b.couples.level(likelihood),))
        return over_attempts(Assembly(sample, tuple(b.unknowns), limits=tuple(b.limits)), cohort, b.mixture)

    def _stretches(self, structure: Structure, cohort: Cohort, reach: int) -> tuple[int, ...]:
        """The first cycles of the stretches over which the inner model's chance stays the same, past the data too."""
        if not isinstance(self.model, CycleModel):
            return ()
        limit = cohort.sampling.truncate_at and cohort.sampling.truncate_at + reach
        further = cohort.with_couples(time=cohort.couples.time + reach).with_sampling(truncate_at=limit)
        return self.model._stretches(self._truth(structure)[1], further, "Rounded times need")

    def _problem(self, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        """Shares on their natural scale add up to at most 1. Their covariates call for no more starts."""
        problem = super()._problem(cohort, assembly, weights)
        if not any(unknown.column and unknown.column[0] != self._part for unknown in assembly.unknowns):
            problem = replace(problem, scatter=min(problem.scatter, SCATTERED // 4))
        total = 1.0 * np.isin(problem.names, share_names(self.to))
        if total.sum() < 2:
            return problem
        normals, bounds = problem.inequalities or (np.zeros((0, len(total))), np.zeros(0))
        return replace(problem, inequalities=(np.vstack([normals, total]), np.append(bounds, 1)))

    def _assumptions(self, cohort: Cohort) -> list[Note]:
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
        return self.model._assumptions(cohort) + notes

    def _select(self, study: Any, *more: str) -> Cohort:
        """The study's caution about heaps does not apply to a model that allows for them."""
        cohort = super()._select(study, *more)
        return replace(cohort, notes=tuple(note for note in cohort.notes if note.code != "heaps"))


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
