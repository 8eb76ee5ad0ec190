"""What the time-to-pregnancy models share: the sterile share, and the designs."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from math import ceil
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from jaxfecund.engine.problem import Problem, Sample
from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.likelihoods.levels import SurvivalLikelihood
from jaxfecund.likelihoods.observations import Observation
from jaxfecund.likelihoods.observations.designs import CurrentDuration, PregnancyOnly, Prospective
from jaxfecund.likelihoods.processes import Process, Survival
from jaxfecund.likelihoods.processes.sterile import Sterile
from jaxfecund.models.attempts import integrated
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.models.builder import Builder
from jaxfecund.models.parameters import Role, Unknown
from jaxfecund.models.spells import spells
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort

_STERILE = Unknown("sterile", 0.05, 0, 1, Role.SHARE, null=0, noun="The sterile share", vague=0.02)
_HORIZONS = 12  # a limit on current durations is rounded up to a multiple of this, since it is compiled in
FEW_EVENTS, SCATTERED = 400, 48  # a study with no more conceptions than the first is searched from so many more starts


def optional_formula(name: str, value: Any) -> dict[str, str]:
    """For an argument that is False, True or a formula."""
    if isinstance(value, bool | np.bool_):
        return {name: "1"} if value else {}
    if not isinstance(value, str):
        raise ModelError(
            f"{name} must be False, True or a formula, not {value!r}. To hold it at a value, use {keyword('fixed')}."
        )
    return {name: value}


class TimeToPregnancy(Model):
    _regressions: ClassVar[tuple[str, ...]] = ("formula",)  # the arguments that are formulas, besides `sterile`
    _mixed: ClassVar[bool] = False  # whether it has shares of its own
    _remainder: ClassVar[bool] = True  # whether the sum of S over all cycles is known

    def __post_init__(self) -> None:
        for formula in self._formulas().values():
            variables(formula)

    @abstractmethod
    def _process(self, b: Builder) -> Process:
        """Declare the parameters, and give the law of a fertile couple's time."""

    def _formulas(self) -> dict[str, str]:
        formulas = {name: getattr(self, name) for name in self._regressions}
        return formulas | optional_formula("sterile", self._traits.sterile)

    def _check(self, cohort: Cohort) -> None:
        sampling = cohort.sampling
        super()._check(cohort)
        sterile = self._traits.sterile
        if sampling.design == "pregnancy_only" and sterile:
            raise ModelError(
                "A pregnancy_only study holds no sterile couples, so their share cancels from its likelihood. "
                "Use sterile=False; a prospective study can estimate the share."
            )
        if sampling.design == "current_duration" and sampling.truncate_at is None and (sterile or not self._remainder):
            reason = "with sterile couples it is infinite" if sterile else f"{type(self).__name__} does not give it"
            raise ModelError(
                f"Without a limit, the current_duration design needs the mean time to pregnancy, and {reason}. "
                "Give the study a truncate_at, such as 36."
            )
        if cohort.conditioned and cohort.rows.at_risk is not None and not cohort.rows.at_risk.all():
            raise ModelError(
                f"The {sampling.design} design needs the chance of conceiving in cycles that were never seen, "
                "so it cannot take cycles not at risk. Count only the cycles at risk in the time."
            )

    def _assumptions(self, cohort: Cohort) -> list[Note]:
        if cohort.sampling.design == "pregnancy_only" and cohort.sampling.truncate_at is None:
            return [
                information(
                    "fertile_couples",
                    "With no truncate_at, estimates and predictions are for couples who conceive in the end.",
                    paper="Estimates refer to couples who conceive in the end.",
                )
            ]
        if cohort.repeated and self._traits.sterile:
            return [
                information(
                    "sterility_by_attempt",
                    "Sterility is drawn anew for each attempt, since it can begin after a birth.",
                    paper="Since sterility can begin after a birth, it was taken to be independent among a couple's "
                    "attempts.",
                )
            ]
        return []

    def _problem(self, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        """In a small study a mixture's parts, or a truncated curve's, can take on the work of the covariates.

        And where covariates add on a natural scale, as to 1 / hazard, the log-likelihood is not concave in them.
        """
        problem = super()._problem(cohort, assembly, weights)
        mixed = self._mixed or self._traits.sterile
        additive = any(unknown.relative and unknown.column for unknown in assembly.unknowns)
        if _effective_events(cohort) > FEW_EVENTS or not (mixed or additive or cohort.conditioned):
            return problem
        covariates = any(unknown.role is Role.EFFECT for unknown in assembly.unknowns)
        if not covariates:
            return replace(problem, scatter=SCATTERED // 4)
        # Among pregnancies alone, classes can swap roles between the groups of a covariate, which few starts find.
        return replace(problem, scatter=SCATTERED * (3 if mixed and cohort.sampling.design == "pregnancy_only" else 1))

    def _builder(self, structure: Structure, cohort: Cohort) -> Builder:
        remedy = (
            f"{type(self).__name__} takes only covariates that stay the same. Use the value at the start, or a model "
            "that follows changes: GammaFrailty, NormalFrailty or HazardRegression."
        )
        return Builder(structure, cohort, remedy)

    def _assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        b = self._builder(structure, cohort)
        b.couples.data.update(_times(cohort))
        process = self._with_sterile(b, self._process(b))
        level = b.couples.level(SurvivalLikelihood(b.couples.predictors, process, _design(cohort)))
        assembly = Assembly(Sample(len(b.unknowns), (level,)), tuple(b.unknowns), limits=tuple(b.limits))
        return integrated(assembly, b)

    def _with_sterile(self, b: Builder, fertile: Survival) -> Survival:
        if not self._traits.sterile:
            return fertile
        # Sterile couples and wide heterogeneity explain the same long waits, and each can have its own maximum.
        failing = np.clip(
            1 - b.cohort.couples.counts @ b.cohort.couples.event / max(b.cohort.couples.counts.sum(), 1), 0.1, 0.9
        )
        share = _STERILE.but(other_starts=(0, 0.95 * failing))
        b.auxiliary(b.couples, "sterile", share, "logit", "odds ratio of sterility")
        return Sterile(fertile, by_node=b.mixture is not None)


def _effective_events(cohort: Cohort) -> float:
    """How many conceptions of equal weight would say as much as the study's, by Kish's formula."""
    weights = cohort.couples.event * (1 if cohort.rows.weights is None else cohort.rows.weights[cohort.offsets[1:] - 1])
    return float((cohort.couples.counts @ weights) ** 2 / (cohort.couples.counts @ weights**2 or 1))


def _times(cohort: Cohort) -> dict[str, np.ndarray]:
    """What the designs read of each couple."""
    couples = cohort.couples
    entry, lower, time = couples.entry, couples.lower, couples.time
    if cohort.rows.at_risk is not None:  # the clock stops in cycles that are not at risk
        cut = spells(cohort, None, cohort.rows.at_risk)
        entry = entry if cut.before is None else cut.total(cut.before)
        lower = entry + cut.total(cut.survived)
        time = lower + cut.total(cut.final)
    times = {"event": couples.event, "lower": lower, "time": time}
    if couples.entry.any():
        times["entry"] = entry
    if cohort.sampling.truncate_at is not None:
        times["limit"] = np.full(len(cohort), float(cohort.sampling.truncate_at))
    return times


def _design(cohort: Cohort) -> Observation:
    if cohort.sampling.design == "current_duration":
        return CurrentDuration(_HORIZONS * ceil((cohort.sampling.truncate_at or 0) / _HORIZONS))
    return Prospective() if cohort.sampling.truncate_at is None else PregnancyOnly()


def natural_values(assembly: Assembly, values: np.ndarray) -> dict[str, np.ndarray]:
    """By couple, each predictor of a closed form on its natural scale."""
    level: Any = assembly.sample.units
    inverses = {"identity": np.asarray, "log": np.exp, "logit": expit}
    predictors = enumerate(level.function.predictors)
    return {name: inverses[link](level.predictor(values, (k,))) for k, (name, link, _) in predictors}
