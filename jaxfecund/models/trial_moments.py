"""The moments model for trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from math import comb
from numbers import Integral
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Problem, Start
from jaxfecund.errors import ModelError
from jaxfecund.likelihoods.trials import Canonical, Moments, Truncated
from jaxfecund.models.base import Assembly, FitRules, Model, ModelInfo, Structure, plain_problem
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.trials import CITATION, LOG_RATIO, TrialModel, crude_rates, cycles_of, trial_sample
from jaxfecund.models.without_data import numbered
from jaxfecund.notes import Note, caution, information
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

MAX_MOMENTS = 20
# Starting values for the canonical moments after the first; each pattern is repeated as far as needed. Once one of them
# reaches a bound the later ones have no effect, so a search can stop short of the maximum. These starts approach the
# bounds from different sides.
_CANONICAL_STARTS = ((0.1, 0.4), (0.05, 0.1), (0.1, 0.9, 0.5, 0.5, 0.5), (0.05, 0.8, 0.02, 0.5, 0.5), (0.5,))
_NO_POPULATION = (
    "A few moments do not determine a population to draw couples from. Give each couple a fecundability of your "
    "choice in a column p, and simulate from HazardRegression('treated + log(p)', baseline='constant') with "
    "params {'Intercept': 0, 'treated': log(ratio), 'log(p)': 1}, in which treatment multiplies it exactly. "
    "A simulation study then takes fit_with=TrialMoments('treated'). AlternatingBeta can also be simulated."
)


@dataclass(frozen=True)
class TrialMoments(TrialModel):
    """A model for trials in which treatment multiplies each couple's fecundability by the same ratio.

    Fecundability may have any distribution among couples. A trial of K cycles involves only its first K raw moments,
    which are estimated as `moment[1]` and so on, beside `log_ratio` (Hanley and others 2003). Any sequence of
    treatments is allowed, in a prospective trial that is seen from its first cycle.

    Args:
        treatment: the column that gives each cycle's treatment. It must have two values.
        order: None keeps the moments to those of a real distribution in which no treated probability exceeds 1, for up
            to 20 cycles. The ratio then has a profile interval, and the status is usually "boundary", which concerns
            only the moments. A number gives the paper's fit, with that many free moments and the higher ones 0. It is
            at most 20, and at most the number of cycles.
        reference: the control's value in that column. It is needed unless the control is coded 0, or is called or
            labelled "control", "placebo", "untreated" or "no".

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> table = jf.datasets.insemination()
        >>> trial = jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
        >>> print(jf.fit(jf.TrialMoments("frozen"), trial).params.round(2)["log_ratio"])
        -0.92
    """

    treatment: str
    order: int | None = None
    _: KW_ONLY
    reference: Any = None

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Moments model for a trial",
            CITATION,
            population=Population(undetermined=_NO_POPULATION),
            remainder=False,
            treatment=self.treatment,
            most_cycles=MAX_CYCLES if self.order else MAX_MOMENTS,
        )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None:
            if not isinstance(self.order, Integral) or not 1 <= self.order <= MAX_MOMENTS:
                raise ModelError(
                    f"order must be None or a whole number from 1 to {MAX_MOMENTS}, the limit, not {self.order!r}."
                )
            object.__setattr__(self, "order", int(self.order))

    def _named_structure(self, names: Sequence[str]) -> Structure:
        moments = max((1, *numbered(["moment"], names, MAX_CYCLES)))
        return replace(super()._named_structure(names), cycles=self.order or moments)

    def learn(self, cohort: Cohort) -> Structure:
        structure = super().learn(cohort)
        if self.order is None and structure.cycles > MAX_MOMENTS:
            raise ModelError(
                f"{structure.cycles} cycles involve as many moments, and the limit is {MAX_MOMENTS}. "
                f"Give the study censor_at={MAX_MOMENTS} or less, or use AlternatingBeta."
            )
        if self.order is not None and self.order > structure.cycles:
            raise ModelError(
                f"order={self.order} is too high: it can be at most the number of cycles, here {structure.cycles}."
            )
        return structure

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        cycles, order = cycles_of(cohort, self.treatment, structure.treatments), self.order or structure.cycles
        if (cycles.on_control + cycles.on_treatment >= structure.cycles).any():
            raise ModelError(f"The moments speak only for the trial's cycles. Ask for none after {structure.cycles}.")
        # Line u holds the coefficients of (1 - p)^u as a polynomial in p.
        terms = np.array([[comb(u, k) * (-1.0) ** k for k in range(order + 1)] for u in range(structure.cycles)])
        data = {
            "control_terms": terms[cycles.on_control],
            "treated_terms": terms[cycles.on_treatment],
            "treated": cycles.treated,
            "event": cycles.event,
        }
        control, treated = crude_rates(cohort, cycles)
        # With the higher moments cut off, only small fecundabilities are sure to give hazards between 0 and 1.
        mean = min(control, control / max(control, treated) / structure.cycles) if self.order else control
        moment = ModelParameter("", term="moment")
        if self.order is None:
            moment = moment.but(lower=0, upper=1, holdable=False)
        ratio = LOG_RATIO.but(start=np.log(treated / control), profiled=self.order is None)
        parameters = (ratio, *(moment.but(name=f"moment[{k}]", start=mean**k) for k in range(1, order + 1)))
        rules = FitRules((self._search,), self._inward, self._require_possible, cautions=self._cautions)
        return Assembly(
            trial_sample(Moments(), len(parameters), data), parameters, cycles.owner, cycles.source, rules=rules
        )

    def _search(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """Search in parameters whose constraints are simple, and report the raw moments.

        By default those are the canonical moments, each of which lies from 0 to 1. With `order` they are the raw
        moments, and a log barrier keeps the hazards between 0 and 1. The last parameter, `side`, is fixed within each
        search. It is 1 if the moments searched are those under treatment, and 0 if under control.
        """
        lowest, first = Truncated.barrier
        barrier = [ModelParameter("barrier", first, lowest, first)] if self.order else []
        order, (ratio, mean) = len(assembly.parameters) - 1, assembly.parameters[:2]
        parameters = (*assembly.parameters, *barrier, ModelParameter("side", 0, 0, 0))
        report = Truncated(order) if self.order else Canonical(order)
        sample = trial_sample(Moments(report), len(parameters), assembly.sample.units.data)
        problem = replace(plain_problem(Assembly(sample, parameters), problem.weights), report=report)
        if self.order is not None:
            x = np.array([ratio.start, *(mean.start * np.exp(ratio.start)) ** np.arange(1, order + 1), first, 1])
            reach = np.array([np.inf, *[Truncated.bound] * order])
            on_treatment = Start(x, np.append(-reach, [lowest, 1]), np.append(reach, [first, 1]))
            return replace(problem, extra_starts=(on_treatment,), barrier=order + 1)
        starts = []
        # The set of allowed moments has a corner at a ratio of 1, so each side is searched by itself.
        for side in (0, 1) if ratio.start <= 0 else (1, 0):
            low, high = (0, np.inf) if side else (-np.inf, 0)
            log_ratio = max(ratio.start, 0.05) if side else min(ratio.start, -0.05)
            lower, upper = np.array([low, *[0] * order, side]), np.array([high, *[1] * order, side])
            for later in _CANONICAL_STARTS[:1] if order == 1 else _CANONICAL_STARTS:
                first = min(mean.start * np.exp(side * log_ratio), 0.9)
                starts.append(Start(np.array([log_ratio, first, *np.resize(later, order - 1), side]), lower, upper))

        def dropped(x: np.ndarray) -> np.ndarray:
            """Mark the canonical moments that follow one of 0 or 1, which determines the distribution by itself."""
            at_an_end = np.column_stack([x[:, 1] == 0, x[:, 2:-1] < 1e-8]) | (x[:, 1:-1] > 1 - 1e-8)
            mask = np.zeros(x.shape, bool)
            mask[:, 2:-1] = np.logical_or.accumulate(at_an_end, axis=1)[:, :-1]
            return mask

        return replace(problem, starts=tuple(starts), dropped=dropped)

    def _inward(self, values: np.ndarray) -> np.ndarray:
        if self.order is not None:
            return np.append(values, [Truncated.barrier[1], 0])
        first = np.clip(values[1] * np.exp(max(values[0], 0)), 1e-3, 0.999)
        return np.array([values[0], first, *np.resize(_CANONICAL_STARTS[0], len(values) - 2), values[0] > 0])

    def _excludes(self, smaller: Model) -> str | None:
        if isinstance(smaller, TrialMoments) and (smaller.order is None) != (self.order is None):
            return "one keeps to the moments of real distributions, and the other sets the higher moments to 0"
        return super()._excludes(smaller)

    def _require_possible(self, values: Mapping[str, float]) -> None:
        moments = np.array([1, *(value for name, value in values.items() if name != "log_ratio")])
        reach = np.exp(max(values["log_ratio"], 0) * np.arange(len(moments)))
        if self.order is None and not _are_moments(moments * reach):
            raise ModelError(
                "No distribution of fecundability has these moments with no treated probability past 1. If they were "
                f"rounded for print, or come from the paper's fit, give the model order={len(moments) - 1}."
            )

    def assumptions(self, cohort: Cohort) -> list[Note]:
        ratio = information(
            "common_ratio",
            "Treatment multiplies each couple's constant fecundability by the same ratio, with no carry-over.",
            paper="Fecundability was assumed to be constant within each couple, and to be multiplied by the same ratio "
            "in every couple under treatment, with no carry-over.",
        )
        if self.order:
            moments = information(
                "moments",
                "Moments above the first {order} are taken to be 0.",
                paper="Moments of the distribution of fecundability above order {order} were set to 0.",
                order=self.order,
            )
        else:
            moments = information(
                "moments",
                "The moments are those of a real distribution, in which no treated probability passes 1.",
                paper="The distribution of fecundability among couples was left unspecified, except that no couple's "
                "probability of conception could exceed 1 under treatment.",
            )
        return [ratio, moments]

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        moments = np.array([1, *(value for name, value in values.items() if name != "log_ratio")])
        if self.order is None or not np.isfinite(moments).all() or _are_moments(moments):
            return []
        return [
            caution(
                "impossible_moments",
                "No distribution of fecundability has the fitted moments, so they are only a curve through the data. "
                "The constrained fit, order=None, keeps to real distributions.",
                paper="No distribution of fecundability has the fitted moments, so they are only a curve through the "
                "data.",
            )
        ]


def _are_moments(m: np.ndarray) -> bool:
    """Whether some distribution on [0, 1] has the moments `m`, from m[0] = 1 on.

    One does if the sequence's two Hankel matrices are positive semi-definite.
    """
    for sequence in (m, m[1:-1] - m[2:]) if len(m) % 2 else (m[1:], m[:-1] - m[1:]):
        index = np.arange((len(sequence) + 1) // 2)
        matrix = sequence[np.add.outer(index, index)]
        scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-12
        if len(index) and np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -1e-5:
            return False
    return True
