"""The beta-geometric models for trials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxfecund.engine.problem import Columns, Globals, Level, Limit, Lookup, Problem, Sample
from jaxfecund.errors import ModelError, choice
from jaxfecund.formulas import Terms, variables
from jaxfecund.likelihoods.levels import Binomial
from jaxfecund.likelihoods.trials import Intercepts, Reciprocal
from jaxfecund.models.base import Assembly, FitRules, Model, ModelInfo, Structure, learn_terms, plain_problem
from jaxfecund.models.builder import Builder, LevelDraft
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.trials import CITATION, LOG_RATIO, TrialModel, crude_rates, cycles_of, trial_sample
from jaxfecund.notes import Note, caution, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

# For each carry-over, its assumption as a summary gives it, and as a paper would.
CARRYOVERS = {
    "failure_ratio": (
        "A failure on the other treatment counts by the ratio of the first cycle's chances of failing.",
        "A failure on the other treatment was weighted by the ratio of the first cycle's chances of failing.",
    ),
    "beta_ratio": (
        "A failure on the other treatment counts by the ratio of the two distributions' betas.",
        "A failure on the other treatment was weighted by the ratio of the two beta distributions' second parameters.",
    ),
    "free": (
        "Failures on the other treatment have slopes of their own.",
        "Earlier failures on the same treatment and on the other were given separate slopes.",
    ),
    "even_cycles": (
        "Each treatment has its own line in the cycle number, and its own shift in even cycles.",
        "On each treatment, the reciprocal of the chance of conception was linear in the cycle's number, with a shift "
        "in even cycles.",
    ),
}
# The bounds of an intercept, which is 1 / hazard in the first cycle.
_JUST_ABOVE_1, _CEILING = 1 + 1e-9, 1e8


@dataclass(frozen=True)
class AlternatingBeta(TrialModel):
    """Beta-geometric models for trials, with a choice of how failures on one treatment carry over to the other.

    On each treatment, `1 / hazard = c + d (failures on this treatment) + g (failures on the other)` (Hanley and others
    2003). The fecundability ratio, `exp(log_ratio)`, is the control's c over the treatment's, which compares first
    cycles. Any sequence of treatments is allowed, in a prospective trial that is seen from its first cycle.

    Args:
        treatment: the column that gives each cycle's treatment. It must have two values.
        carryover: how g is found. "failure_ratio" scales d by the ratio of the two treatments' chances of failing the
            first cycle, and "beta_ratio" by the ratio of their beta distributions' second parameters. "free" estimates
            `g[control]` and `g[treatment]`. "even_cycles" instead has `1 / hazard = c + d (j - 1)` in cycle j, plus `g
            / (j - 1)` if j is even.
        reference: the control's value in that column. It is needed unless the control is coded 0, or is called or
            labelled "control", "placebo", "untreated" or "no".
        formula: covariates that add to c on both treatments, so that a positive coefficient means lower fecundability.
            The ratio is then that of a couple whose covariates are all 0, so centre them.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> table = jf.datasets.insemination()
        >>> trial = jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
        >>> jf.fit(jf.AlternatingBeta("frozen"), trial).params.round(2).to_dict()
        {'log_ratio': -0.89, 'c[control]': 2.98, 'd[control]': 0.44, 'd[treatment]': 1.54}
    """

    treatment: str
    carryover: str = "failure_ratio"
    _: KW_ONLY
    reference: Any = None
    formula: str | None = None

    def _describe(self) -> ModelInfo:
        formulas = {} if self.formula is None else {"formula": self.formula}
        title = "Beta-geometric model for a trial"
        return ModelInfo(title, CITATION, formulas, remainder=False, treatment=self.treatment, most_cycles=MAX_CYCLES)

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("carryover", self.carryover, tuple(CARRYOVERS))
        if self.formula is not None and self.treatment in variables(self.formula):
            raise ModelError(
                f"The model has its own parameters for {self.treatment!r}, so leave it out of the formula. For an "
                f"effect that differs between groups, fit each with {keyword('subset')}."
            )

    def learn(self, cohort: Cohort) -> Structure:
        terms = {name: learn_terms(formula, cohort, True) for name, formula in self.info.formulas.items()}
        return replace(super().learn(cohort), terms=terms)

    def _named_structure(self, names: Sequence[str]) -> Structure:
        terms = {name: Terms.stated(formula, names) for name, formula in self.info.formulas.items()}
        return replace(super()._named_structure(names), terms=terms)

    @property
    def _linear(self) -> bool:
        """Whether 1 / hazard is linear in the parameters, as it is when g has parameters of its own."""
        return self.carryover in ("free", "even_cycles")

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        cycles = cycles_of(cohort, self.treatment, structure.treatments)
        failures = cycles.on_control + cycles.on_treatment
        own = np.where(cycles.treated, cycles.on_treatment, cycles.on_control)
        other = failures - own
        if self.carryover == "even_cycles":
            own, other = failures, failures % 2 / np.maximum(failures, 1)
        control, treated = crude_rates(cohort, cycles)
        intercept = ModelParameter("c[control]", 1 / control, _JUST_ABOVE_1, ceiling=_CEILING, relative=True)
        slope = ModelParameter("", 0.2, relative=True) if self._linear else intercept.but(start=0.2, lower=0)
        names = ("d[control]", "d[treatment]") + (("g[control]", "g[treatment]") if self._linear else ())
        parameters = (LOG_RATIO.but(start=np.log(treated / control)), intercept, *(slope.but(name=n) for n in names))
        data = {"own": own, "other": other, "treated": cycles.treated, "event": cycles.event}
        sample = trial_sample(Reciprocal(self.carryover), len(parameters), data)
        rules = FitRules((self._search,), self._inward, settle=self._settle, cautions=self._cautions)
        assembly = Assembly(sample, parameters, cycles.owner, cycles.source, rules=rules)
        return self._with_covariates(assembly, Builder(structure, cohort, "")) if self.formula else assembly

    def _with_covariates(self, plain: Assembly, b: Builder) -> Assembly:
        """Add the formula's covariates.

        The bounds then apply to each couple's own 1 / hazard, and not to the intercepts.
        """
        units, first = plain.sample.units, len(plain.parameters)
        found = b.covariates(LevelDraft(plain.source, units.length), "formula", ModelParameter("", relative=True))
        if not found:
            return plain
        ratio, control, *slopes = plain.parameters
        b.declare([ratio, control.but(lower=-np.inf, ceiling=np.inf), *slopes, *(parameter for parameter, _ in found)])
        blocks = (*units.blocks, Columns(first, (first,), tuple(column for _, column in found)))
        level = replace(units, function=Reciprocal(self.carryover, shifted=True), width=first + 1, blocks=blocks)
        return replace(plain, sample=Sample(len(b.parameters), (level,)), parameters=tuple(b.parameters))

    def _search(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """Search the two treatments' intercepts, in which the constraints are linear, and report their log ratio."""
        ratio, control = assembly.parameters[:2]
        treated = control.but(name="c[treatment]", start=control.start / np.exp(ratio.start))
        adjusted = any(parameter.column for parameter in assembly.parameters)
        searched = self._adjusted_search(assembly) if adjusted else assembly.changed(0, search=True)
        searched = replace(searched, parameters=(treated, *assembly.parameters[1:]))
        problem = replace(plain_problem(searched, problem.weights), report=Intercepts(len(assembly.parameters)))
        if adjusted or not self._linear:
            return problem
        data = assembly.sample.units.data
        # Each combination of treatment and earlier failures in the data gives the constraint 1 / hazard >= 1.
        on, own, other = np.unique(np.array([data["treated"], data["own"], data["other"]], float), axis=1)
        rows = np.column_stack([on, 1 - on, (1 - on) * own, on * own, (1 - on) * other, on * other])
        return replace(problem, inequalities=(-rows, -np.ones(len(rows))))

    def _adjusted_search(self, assembly: Assembly) -> Assembly:
        """The likelihood to search if there are covariates.

        They add to both intercepts, so that the search can centre them.
        """
        units, covariates = assembly.sample.units, assembly.sample.units.blocks[-1]
        assert isinstance(covariates, Columns)
        if self._linear:  # a regression with the inverse link
            on, event = units.data["treated"] * 1.0, units.data["event"] * 1.0
            slopes = tuple(units.data[name] * arm for name in ("own", "other") for arm in (1 - on, on))
            blocks = Lookup(0, 2, 0, (1 - on).astype(np.int16)), Columns(2, (0,), slopes + covariates.columns, (0, 1))
            level = Level(Binomial("inverse"), units.length, 1, blocks, {"survived": 1 - event, "final": event})
            limits = [Limit((0,), -1, -1)]
        else:
            own = Globals(0, tuple((k,) for k in range(covariates.first)))
            function = Reciprocal(self.carryover, search=True)
            shared = replace(covariates, targets=(0, 1), intercepts=(0, 1))
            level = Level(function, units.length, covariates.first, (own, shared), units.data)
            limits = [Limit((target,), -1, -_JUST_ABOVE_1) for target in shared.targets]
        return replace(assembly, sample=replace(assembly.sample, levels=(level,)), limits=tuple(limits))

    def _inward(self, values: np.ndarray) -> np.ndarray:
        return np.append(values[1] * np.exp(-values[0]), values[1:])

    def _settle(self, names: Sequence[str], values: np.ndarray, reported: np.ndarray, fixed: np.ndarray) -> None:
        """Keep the log ratio NaN if the intercepts have opposite signs, since no number gives the fit's hazards."""
        if self.info.formula_variables:
            values[..., 0] = np.where(np.isnan(reported[..., 0]), np.nan, values[..., 0])

    def _excludes(self, smaller: Model) -> str | None:
        if not isinstance(smaller, AlternatingBeta) or smaller.carryover == self.carryover:
            return super()._excludes(smaller)
        if smaller._linear or self.carryover != "free":
            return f"the carry-over {self.carryover!r} does not include {smaller.carryover!r}"
        return super()._excludes(smaller)

    def assumptions(self, cohort: Cohort) -> list[Note]:
        sentence, paper = CARRYOVERS[self.carryover]
        notes = [
            information(
                "first_cycle_ratio",
                "The ratio is that of mean fecundability in the first cycle.",
                paper="Treatments were compared by the ratio of mean fecundability in the first cycle.",
            ),
            information("carryover", sentence, paper=paper, carryover=self.carryover),
        ]
        if self.info.formula_variables:
            notes.append(
                information(
                    "inverse_link",
                    "Covariates add to 1 / hazard, so a positive coefficient means lower fecundability. The ratio is "
                    "that of a couple whose covariates are all 0: centre them, or use contrast() for any other couple.",
                    paper="Covariates were additive on the reciprocal of the chance of conception, so that a positive "
                    "coefficient means lower fecundability. The ratio refers to a couple whose covariates are all 0.",
                )
            )
        return notes

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        control, log_ratio = values["c[control]"], values["log_ratio"]
        if not self.info.formula_variables or (control > 0 and np.log(control) >= max(log_ratio, 0) - 1e-6):
            return []
        return [
            caution(
                "impossible_reference",
                "A couple whose covariates are all 0 would have a fecundability outside 0 to 1, so 'log_ratio' means "
                "nothing, and if it is NaN so are predictions. Centre the covariates, as in 'I(age - 30)', and fit "
                "again.",
                paper="The ratio cannot be interpreted, because it refers to a couple whose covariates are all 0, and "
                "whose fitted fecundability lies outside 0 to 1.",
            )
        ]
