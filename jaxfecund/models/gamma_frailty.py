"""The gamma-frailty model, by cycles and with days of intercourse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from jaxfecund.errors import choice
from jaxfecund.likelihoods.cycles import Cycle, Hazard
from jaxfecund.likelihoods.days import UsualPatterns
from jaxfecund.likelihoods.frailties import Gamma
from jaxfecund.likelihoods.heterogeneity import Heterogeneity
from jaxfecund.models import mixing
from jaxfecund.models.attempts import refuse_changing
from jaxfecund.models.base import ModelInfo, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.by_days import (
    DayModel,
    acts,
    any_act,
    are_certain,
    check_days,
    day_parameters,
    gamma_nodes,
    require_intercourse,
)
from jaxfecund.models.mixing import Population
from jaxfecund.models.parameters import ModelParameter, Role, link_of
from jaxfecund.models.time_to_pregnancy import optional_formula
from jaxfecund.models.unknown_acts import MOST_PATTERNS, Habits, observed_habits
from jaxfecund.notes import Note, information
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Measure

# The search stops at a variance of 50, since the rates that fit data under a larger one overflow.
VARIANCE = ModelParameter(
    "variance", 0.4, 0, role=Role.HETEROGENEITY, null=0, noun="The frailty's variance", relative=True
)
VARIANCE = VARIANCE.but(ceiling=50, other_starts=(20.0,), multistart_above_se=0.3)
RATE_RATIO = ModelParameter("", measure=Measure.named("couple-specific hazard ratio", "hazards"))
GAMMA_FRAILTY = information(
    "heterogeneity",
    "Each couple's rate of conception is multiplied by its own constant frailty, gamma with mean 1.",
    paper="Differences among couples were modelled by a gamma-distributed frailty with mean 1, which multiplied a "
    "couple's rate of conception in all its cycles.",
)
_ACTS_REQUIRED = information(
    "no_intercourse",
    "A cycle with no intercourse in the window has no chance of conception.",
    paper="A cycle without intercourse in the fertile window had no chance of conception.",
)
_ACTS_NOT_REQUIRED = information(
    "no_intercourse",
    "A cycle with no intercourse in the window counts as at risk, which biases the days' effects.",
    paper="Cycles without intercourse in the fertile window were counted as at risk, which biases the days' effects.",
)
_ACTS_MULTIPLY = information(
    "acts_multiply",
    "An act multiplies its cycle's rate and does not add to it, so one on an infertile day keeps the baseline "
    "chance, not 0. For the chance that each day itself contributes, use DaySpecific.",
    paper="Intercourse on a given day multiplied the cycle's rate of conception, so an act on an infertile day was "
    "given the baseline chance, and not a chance of 0.",
)
_UNSEEN = 0.5  # the code for a day before entry; a day that was seen has 0 or 1


@dataclass(frozen=True)
class GammaFrailty(DayModel):
    """The gamma-frailty model: a couple's rate of conception is multiplied by its own gamma-distributed frailty.

    The chance of no conception in t cycles is `S(t) = (1 + variance H(t))^(-1 / variance)`, where H sums `exp(baseline
    + covariates + days with intercourse)` over the cycles at risk (Sundaram, McLain and Buck Louis 2012; without days,
    Scheike and Jensen 1997). A couple's attempts share its frailty.

    Args:
        formula: the covariates of the log rate, which may change by cycle and may include `cycle`. A coefficient is the
            log of a couple-specific hazard ratio. A diary's variable gets a coefficient for each day of its window. A
            term such as `(1 | clinic)` adds a random effect for each clinic.
        baseline: "constant" for one `Intercept`; "cycle" for a parameter in each cycle; or the first cycles of groups,
            rising from 1, such as [1, 2, 4, 7], which gives `cycle[1]`, `cycle[2-3]`, `cycle[4-6]` and `cycle[7+]`.
            Cycles in which nobody is at risk get no parameter.
        variance: a formula for the log of the frailty's variance, in covariates that never change within a couple. With
            no covariates, the parameter `variance` is on its natural scale, and may be 0. An estimate above 50 is
            reported as infinite.
        sterile: whether a share of couples cannot conceive: False, True, or a formula for the logit of that share. Its
            parameter is `sterile`, or with covariates `sterile.Intercept` and so on.
        days: intercourse, as a list of up to 60 columns of 0 and 1, one for each day, or the name of a diary's
            variable. An act multiplies its cycle's rate, so one on an infertile day keeps the baseline chance. For the
            chance that each day itself contributes, use `DaySpecific`. Cycles before a late entry are averaged over the
            study's patterns of intercourse, or a calibrated sample of 256 if there are more.
        require_intercourse: whether a cycle with no intercourse on those days has no chance of conception. False counts
            it as at risk, which biases the days' effects.

    Returns:
        A model, for `jf.fit`.

    Example:
        >>> jf.fit(jf.GammaFrailty("smoker"), study).params.round(2).to_dict()
        {'Intercept': -0.56, 'smoker': -0.52, 'variance': 0.34}
    """

    formula: str = "1"
    _: KW_ONLY
    baseline: str | Sequence[int] = "constant"
    variance: str = "1"
    sterile: bool | str = False
    days: str | Sequence[str] | None = None
    require_intercourse: bool = True

    def _describe(self) -> ModelInfo:
        return ModelInfo(
            "Gamma-frailty model",
            "Sundaram, McLain and Buck Louis 2012",
            {"formula": self.formula, "variance": self.variance} | optional_formula("sterile", self.sterile),
            by_cycle=("formula",),
            baseline=self.baseline,
            population=Population("gamma", mixing.gamma),
            days=self.days,
            day_notes=() if self.days is None else (_ACTS_MULTIPLY,),
        )

    def __post_init__(self) -> None:
        choice("require_intercourse", self.require_intercourse, (True, False))
        object.__setattr__(self, "days", None if self.days is None else check_days(self.days))
        super().__post_init__()

    def exposed(self, cohort: Cohort) -> np.ndarray | None:
        exposed = cohort.rows.at_risk if self.days is None else any_act(self.info, cohort)
        return exposed if self.require_intercourse else cohort.rows.at_risk

    def check(self, cohort: Cohort) -> None:
        super().check(cohort)
        if self.days is not None and self.require_intercourse:
            require_intercourse(self.info, cohort)

    def _check_attempts(self, cohort: Cohort) -> None:
        remedy = "A couple draws its frailty once, so the variance takes only covariates that stay the same."
        refuse_changing(cohort, self.variance, remedy)

    @property
    def _needs_unseen_acts(self) -> bool:
        return self.days is not None

    def _habits(self, structure: Structure, cohort: Cohort) -> Habits:
        return observed_habits(cohort, np.array(acts(self.info, cohort.rows.values)).T)

    def _unseen_code(self, habits: Habits) -> float:
        return _UNSEEN

    def _unseen_note(self, habits: Habits) -> Note:
        sampled = len(habits.shares) == MOST_PATTERNS
        return information(
            "unseen_intercourse",
            "It has any of the study's patterns of intercourse{sample}.",
            paper="Their intercourse was averaged over the patterns observed in the study{sample}.",
            sample=f", as represented by a calibrated sample of {MOST_PATTERNS}" if sampled else "",
        )

    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        intercepts = b.baseline(ModelParameter("", link_of("cloglog", 1.2 * b.crude_hazard)))
        columns, habits = self._columns(b), b.structure.habits
        b.groups(b.cycles, (0,))
        if self.days is not None:
            days = day_parameters(self.info, b.structure.days, RATE_RATIO.but(role=Role.EFFECT))
            done = acts(self.info, b.values(b.cycles, self.info.day_variables))
            # Cycles before entry are averaged over patterns of intercourse, which leaves the frailty no closed form.
            if habits is not None and (unseen := ~are_certain(done[0])).any():
                b.columns(b.cycles, columns, (0,), intercepts)
                b.constants(b.cycles, days, b.cycles.add("days", size=len(days)))
                shares = np.broadcast_to(habits.shares, (len(unseen), len(habits.shares)))
                b.cycles.data.update(acts=np.array(done).T, unseen=unseen, shares=shares)
                b.quadrature_variance(VARIANCE, "log")
                return UsualPatterns(habits.patterns, self.require_intercourse), gamma_nodes(b.cohort)
            columns += zip(days, done, strict=True)
        b.columns(b.cycles, columns, (0,), intercepts)
        b.auxiliary(b.couples, "variance", VARIANCE, "log")
        return Hazard("cloglog"), Gamma()

    def _columns(self, b: Builder) -> list[tuple[ModelParameter, np.ndarray]]:
        """The main formula's columns with their parameters. A diary's variable gives one for each day of its window."""
        columns: list[tuple[ModelParameter, np.ndarray]] = []
        covariates = b.covariates(b.cycles, "formula", RATE_RATIO, daily=True)
        for (parameter, column), daily in zip(covariates, b.structure.terms["formula"].daily, strict=True):
            if daily:
                window = b.structure.column_window(parameter.name)
                by_day = column.T if column.ndim == 2 else [column] * len(window)
                columns += zip(
                    (parameter.but(name=f"{parameter.name}[{k}]", day=k) for k in window), by_day, strict=True
                )
            else:
                columns.append((parameter, column))
        return columns

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = [GAMMA_FRAILTY]
        if self.days is not None:
            notes.append(_ACTS_REQUIRED if self.require_intercourse else _ACTS_NOT_REQUIRED)
        return [*notes, *self.info.day_notes, *super().assumptions(cohort)]
