"""The beta-geometric models for trials."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.data.cohort import Cohort
from jaxfecund.engine.problem import Problem
from jaxfecund.errors import choice
from jaxfecund.likelihoods.trials import Intercepts, Reciprocal
from jaxfecund.models.base import Assembly, Model, Structure, plain_problem
from jaxfecund.models.parameters import Unknown
from jaxfecund.models.sequences import LOG_RATIO, TrialModel, crude_rates, cycles_of, trial_sample

CARRYOVERS = {
    "failure_ratio": "A failure on the other treatment counts by the ratio of the first cycle's chances of failing.",
    "beta_ratio": "A failure on the other treatment counts by the ratio of the two distributions' betas.",
    "free": "Failures on the other treatment have slopes of their own.",
    "even_cycles": "Each treatment has its own line in the cycle number, and its own shift in even cycles.",
}
_ONE, _CEILING = 1 + 1e-9, 1e8


@dataclass(frozen=True)
class AlternatingBeta(TrialModel):
    """On each treatment, 1 / hazard is linear in the earlier failures (Hanley and others 2003).

    Args:
        treatment: the column that gives each cycle's treatment.
        carryover: how failures on the other treatment count: "failure_ratio", "beta_ratio", "free" or "even_cycles".
        reference: the column's value for the control, unless it is 0, "control" or "placebo".
    """

    treatment: str
    carryover: str = "failure_ratio"
    _: KW_ONLY
    reference: Any = None

    _title = "Beta-geometric model for a trial"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("carryover", self.carryover, tuple(CARRYOVERS))

    @property
    def _linear(self) -> bool:
        return self.carryover in ("free", "even_cycles")

    def _assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        cycles = cycles_of(cohort, self.treatment, structure.treatments)
        failures = cycles.on_control + cycles.on_treatment
        own = np.where(cycles.treated, cycles.on_treatment, cycles.on_control)
        other = failures - own
        if self.carryover == "even_cycles":
            own, other = failures, failures % 2 / np.maximum(failures, 1)
        control, treated = crude_rates(cohort, cycles)
        intercept = Unknown("c[control]", 1 / control, _ONE, ceiling=_CEILING, relative=True)
        slope = Unknown("", 0.2, relative=True) if self._linear else intercept.but(start=0.2, lower=0)
        names = ("d[control]", "d[treatment]") + (("g[control]", "g[treatment]") if self._linear else ())
        unknowns = (LOG_RATIO.but(start=np.log(treated / control)), intercept, *(slope.but(name=n) for n in names))
        data = {"own": own, "other": other, "treated": cycles.treated, "event": cycles.event}
        sample = trial_sample(Reciprocal(self.carryover), len(unknowns), data)
        return Assembly(sample, unknowns, cycles.owner, cycles.source)

    def _problem(self, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        ratio, control = assembly.unknowns[:2]
        treated = control.but(name="c[treatment]", start=control.start / np.exp(ratio.start))
        searched = replace(assembly.changed(0, search=True), unknowns=(treated, *assembly.unknowns[1:]))
        problem = replace(plain_problem(searched, weights), report=Intercepts(len(assembly.unknowns)))
        if not self._linear:
            return problem
        data = assembly.sample.units.data
        on, own, other = np.unique(np.array([data["treated"], data["own"], data["other"]], float), axis=1)
        rows = np.column_stack([on, 1 - on, (1 - on) * own, on * own, (1 - on) * other, on * other])
        return replace(problem, inequalities=(-rows, -np.ones(len(rows))))

    def _inward(self, values: np.ndarray) -> np.ndarray:
        return np.append(values[1] * np.exp(-values[0]), values[1:])

    def _excludes(self, smaller: Model) -> str | None:
        if not isinstance(smaller, AlternatingBeta) or smaller.carryover == self.carryover:
            return super()._excludes(smaller)
        if smaller._linear or self.carryover != "free":
            return f"the carry-over {self.carryover!r} does not include {smaller.carryover!r}"
        return super()._excludes(smaller)

    def _assumptions(self, cohort: Cohort) -> list[str]:
        return ["The ratio is that of mean fecundability in the first cycle.", CARRYOVERS[self.carryover]]
