"""The base classes of the models of the time to pregnancy.

`TimeToPregnancy` adds a sterile share and the study's design to a distribution of the time. `CycleModel` makes that
distribution from the chance in a cycle and the heterogeneity among couples, so that covariates may change by cycle.
`Wrapper` goes around either, and adds how the times come to be recorded.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxfecund.engine.problem import Level, Problem
from jaxfecund.errors import ModelError
from jaxfecund.formulas import Terms, parse, variables
from jaxfecund.likelihoods.cycles import Cycle, Hazard
from jaxfecund.likelihoods.heterogeneity import ByNode, FixedCovariates, Heterogeneity, Homogeneous, LogisticByNode
from jaxfecund.likelihoods.levels import CycleLikelihood, SpellRates, SurvivalLikelihood
from jaxfecund.likelihoods.observations import CurrentDuration, Observation, PregnancyOnly, Prospective, Stopped
from jaxfecund.likelihoods.processes import Discount, Process, Sterile, Survival
from jaxfecund.models.attempts import integrated, most_conceptions, require_shareable
from jaxfecund.models.base import Assembly, Model, ModelInfo, Structure, learn_terms, require_model
from jaxfecund.models.builder import Builder
from jaxfecund.models.cycles import (
    MAX_STRETCHES,
    Baseline,
    Spells,
    changes,
    check_baseline,
    clocks_among,
    follows_cycle,
    learn_by_cycle,
    refuse_unidentified,
    spells,
    whole_years,
)
from jaxfecund.models.groups import bounded_link
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import varies
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

_STERILE = ModelParameter("sterile", 0.05, 0, 1, Role.SHARE, null=0, noun="The sterile share", multistart_above_se=0.02)
FEW_EVENTS = 400  # a study with up to this many conceptions is small enough to have several maxima
_VERY_FEW_EVENTS = 75  # with fewer than this, each bootstrap replicate needs the scattered starts too
SCATTERED = 48  # the number of widely scattered starts from which such a study is also searched


def optional_formula(name: str, value: Any) -> dict[str, str]:
    """The entry in `ModelInfo.formulas` for an argument that is False (no entry), True or a formula."""
    if isinstance(value, bool | np.bool_):
        return {name: "1"} if value else {}
    if not isinstance(value, str):
        raise ModelError(
            f"{name} must be False, True or a formula, not {value!r}. To hold it at a value, use {keyword('fixed')}."
        )
    return {name: value}


class TimeToPregnancy(Model):
    """A subclass writes `_describe` and `_process`. This class adds the sterile share and the study's design."""

    _is_mixture: ClassVar[bool] = False  # whether it is a finite mixture even without a sterile share
    _smooth_from: ClassVar[int] = 1  # the cycle from which a sum of S over all cycles may take S as smooth

    def __post_init__(self) -> None:
        if self.info.groups and self.info.link in ("log", "inverse"):  # Reading `info` also checks the formulas.
            raise bounded_link(self.info.link)

    @abstractmethod
    def _process(self, b: Builder) -> Process:
        """Declare the parameters, and return the distribution of a fertile couple's time to pregnancy."""

    def check(self, cohort: Cohort) -> None:
        sampling = cohort.sampling
        super().check(cohort)
        sterile = self.info.sterile
        if sampling.design == "pregnancy_only" and sterile:
            raise ModelError(
                "A pregnancy_only study holds no sterile couples, so their share cancels from its likelihood. "
                "Use sterile=False; a prospective study can estimate the share."
            )
        if sampling.needs_mean and (sterile or not self.info.remainder):
            reason = "with sterile couples it is infinite" if sterile else f"{type(self).__name__} does not give it"
            raise ModelError(
                f"Without a limit, the current_duration design needs the mean time to pregnancy, and {reason}. "
                "Give the study a truncate_at, such as 36, or a stopping that stays above 0."
            )
        if cohort.conditioned and cohort.rows.at_risk is not None and not cohort.rows.at_risk.all():
            raise ModelError(
                f"The {sampling.design} design needs the chance of conceiving in cycles that were never seen, "
                "so it cannot take cycles not at risk. Count only the cycles at risk in the time."
            )

    def assumptions(self, cohort: Cohort) -> list[Note]:
        if cohort.sampling.design == "pregnancy_only" and cohort.sampling.truncate_at is None:
            return [
                information(
                    "fertile_couples",
                    "With no truncate_at, estimates and predictions are for couples who conceive in the end.",
                    paper="Estimates refer to couples who conceive in the end.",
                )
            ]
        if cohort.repeated and self.info.sterile:
            return [
                information(
                    "sterility_by_attempt",
                    "Sterility is drawn anew for each attempt, since it can begin after a birth.",
                    paper="Since sterility can begin after a birth, it was taken to be independent among a couple's "
                    "attempts.",
                )
            ]
        return []

    def _add_scattered_starts(self, problem: Problem, assembly: Assembly, cohort: Cohort) -> Problem:
        """Add scattered starts where a small study may have several maxima.

        A mixture's components, or the shape of a truncated curve, can mimic the covariates' effects. And where
        covariates add on a natural scale, as to 1 / hazard, the log-likelihood is not concave in them.
        """
        mixed = self._is_mixture or self.info.sterile
        additive = any(parameter.relative and parameter.column for parameter in assembly.parameters)
        events = _effective_events(cohort)
        if events > FEW_EVENTS or not (mixed or additive or cohort.conditioned):
            return problem
        pregnancies_only = cohort.sampling.design == "pregnancy_only"
        several_causes = sum([self._is_mixture, self.info.sterile, cohort.conditioned]) > 1
        if events < _VERY_FEW_EVENTS or pregnancies_only or several_causes:
            problem = replace(problem, rugged=True)
        covariates = any(parameter.role is Role.EFFECT for parameter in assembly.parameters)
        if not covariates:
            return replace(problem, scatter=SCATTERED // 4)
        # Among pregnancies alone, classes can swap roles between the groups of a covariate, which few starts find.
        return replace(problem, scatter=SCATTERED * (3 if mixed and pregnancies_only else 1))

    def _builder(self, structure: Structure, cohort: Cohort) -> Builder:
        remedy = (
            f"{type(self).__name__} takes only covariates that stay the same. Use the value at the start, or a model "
            "that follows changes: GammaFrailty, NormalFrailty or HazardRegression."
        )
        return Builder(structure, cohort, remedy)

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        b = self._builder(structure, cohort)
        b.couples.data.update(_times(cohort))
        process = self._sampled_process(b)
        levels = b.couples.levels(SurvivalLikelihood(b.couples.predictors, process, _design(cohort)))
        return integrated(self._assembly(b, *levels), b)

    def _assembly(self, b: Builder, *levels: Level) -> Assembly:
        b.rules = b.rules.then(self._add_scattered_starts)
        return b.assembly(*levels)

    def _sampled_process(self, b: Builder) -> Survival:
        """The distribution of the time that the design samples, with any sterile couples and any who stop trying."""
        process, stopping = self._with_sterile(b, self._process(b)), b.cohort.sampling.stopping
        if b.cohort.sampling.design == "current_duration" and not b.cohort.sampling.needs_mean:
            b.couples.heavy = True  # Each couple's likelihood sums S over dozens of cycles.
        if not any(stopping):
            return process
        assert isinstance(process, Process)
        rates = -np.log1p(-np.array(stopping))
        b.couples.data["stopping rates"] = np.tile(rates, (len(b.cohort), 1))
        head = max(len(stopping), *b.couples.edges, self._smooth_from) - 1
        return Stopped(process, head, Discount.doublings_for(rates[-1] or 1))

    def _with_sterile(self, b: Builder, fertile: Survival) -> Survival:
        if not self.info.sterile:
            return fertile
        # Sterile couples and wide heterogeneity explain the same long waits, and each can have its own maximum.
        couples = b.cohort.couples
        failing = np.clip(1 - couples.counts @ couples.event / max(couples.counts.sum(), 1), 0.1, 0.9)
        share = _STERILE.but(other_starts=(0, 0.95 * failing))
        b.auxiliary(b.couples, "sterile", share, "logit", "odds ratio of sterility")
        return Sterile(fertile, by_node=b.mixture is not None)


def _effective_events(cohort: Cohort) -> float:
    """The effective number of conceptions under the study's weights, by Kish's formula."""
    weights = cohort.couples.event * (1 if cohort.rows.weights is None else cohort.rows.weights[cohort.offsets[1:] - 1])
    return cohort.couples.total(weights) ** 2 / (cohort.couples.total(weights**2) or 1)


def _times(cohort: Cohort) -> dict[str, np.ndarray]:
    """Each couple's outcome, entry and truncation, as the likelihood's data."""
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
        if cohort.sampling.truncate_at is not None or cohort.sampling.needs_mean:
            return CurrentDuration(whole_years(cohort.sampling.truncate_at or 0))
        # With stopping, each sum over all cycles has dozens of terms. If no duration is grouped or censored, two of the
        # three sums are not needed, which is worth compiling separately.
        return CurrentDuration(spans=cohort.grouped or not cohort.couples.event.all())
    return Prospective() if cohort.sampling.truncate_at is None else PregnancyOnly()


def _refuse_second_baseline(formula: str, clocks: tuple[str, ...]) -> None:
    for term in parse(formula).terms if clocks else ():
        if set(term.variables) <= set(clocks):
            raise ModelError(
                f"The free baseline already has a parameter for each cycle, so {term.name!r} adds nothing. Keep "
                f"{clocks[0]!r} only in interactions, as in 'x + x:I({clocks[0]} > 3)', or use "
                f"{keyword('baseline', 'constant')}."
            )


class CycleModel(TimeToPregnancy):
    """A subclass writes `_describe` and `_parts`. This class adds baselines, changing covariates and attempts."""

    _own_intercepts: ClassVar[bool] = False  # whether classes or days take the intercept's place
    _uses_history: ClassVar[bool] = True  # whether cycles before entry matter

    def __post_init__(self) -> None:
        if "baseline" in vars(self):
            object.__setattr__(self, "baseline", check_baseline(vars(self)["baseline"]))
        super().__post_init__()

    @abstractmethod
    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        """Declare the parameters: first the cycle's, on `b.cycles`, and then the heterogeneity's, on `b.couples`."""

    def _matching_parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        """The two parts, checked to suit each other. If attempts share the effect, chances are given at each node."""
        cycle, heterogeneity = self._parts(b)
        if heterogeneity.closed_form and not cycle.proportional:
            raise ModelError(
                f"{heterogeneity} multiplies a rate, so it cannot go with {cycle}. Use {keyword('link', 'cloglog')}."
            )
        if not (b.cohort.repeated or b.structure.nodes_for) or isinstance(heterogeneity, Homogeneous):
            return cycle, heterogeneity
        b.mixture = heterogeneity.nodes(b.structure.nodes_for or most_conceptions(b.cohort))
        if b.mixture is None:
            super()._check_attempts(b.cohort)
        assert b.mixture is not None
        require_shareable(b.cohort)
        return cycle, ByNode(b.mixture, multiplies=heterogeneity.closed_form)

    def _check_attempts(self, cohort: Cohort) -> None:
        """A couple's attempts are accepted. They share its random effect, if the model has one."""

    def check(self, cohort: Cohort) -> None:
        super().check(cohort)
        if self.info.baseline == "cycle":
            refuse_unidentified(cohort)
            _refuse_second_baseline(self.info.formulas["formula"], self.info.clocks(cohort))

    def assumptions(self, cohort: Cohort) -> list[Note]:
        notes = super().assumptions(cohort)
        if self._uses_history and cohort.rows.start[cohort.offsets[:-1]].any():
            notes.append(self._before_entry(cohort))
        for name in self.info.clocks(cohort):
            sentence = (
                "In the formula, {column:names} is the number of the cycle, and moves on by itself in predictions."
            )
            notes.append(information("cycle_in_formula", sentence, column=name))
        for name in self._columns_of_cycle(cohort):
            sentence = "{column:names} depends only on the cycle, but predictions hold it fixed; 'cycle' would move on."
            notes.append(information("cycle_held", sentence, column=name))
        return notes

    def _before_entry(self, cohort: Cohort) -> Note:
        return information(
            "before_entry",
            "Cycles before entry are taken to be at risk, and like the couple's first cycle at risk.",
            paper="Cycles before entry were assumed to have been at risk, and to have had the covariates of the "
            "couple's first observed cycle at risk.",
        )

    def _columns_of_cycle(self, cohort: Cohort) -> tuple[str, ...]:
        """Columns that the user seems to have computed from the cycle's number.

        Predictions hold them fixed all the same.
        """
        columns = (name for name in self.info.formula_variables if name in cohort.rows.values)
        return tuple(name for name in columns if follows_cycle(cohort, name))

    def learn(self, cohort: Cohort) -> Structure:
        terms = {name: self._learn_terms(name, formula, cohort) for name, formula in self.info.formulas.items()}
        baseline = self._learn_baseline(cohort)
        return Structure(terms, baseline, cohort.days, meanings=cohort.meanings, clocks=self.info.clocks(cohort))

    def _learn_terms(self, name: str, formula: str, cohort: Cohort) -> Terms:
        # A baseline, classes or days stand in for the intercept, so factors are coded as if the formula had one.
        replaced = name == "formula" and (self._own_intercepts or self.info.baseline != "constant")
        if clocks_among(variables(formula), cohort):
            return learn_by_cycle(formula, cohort, replaced or None, self._uses_history or not self._by_spells(cohort))
        return learn_terms(formula, cohort, replaced or None)

    def _learn_baseline(self, cohort: Cohort) -> Baseline | None:
        """The baseline, with a parameter for each group of cycles that the likelihood depends on."""
        given = self.info.baseline
        if given == "constant":
            return None
        if given != "cycle" and (cohort.sampling.design != "prospective" or not self._by_spells(cohort)):
            return Baseline.of(given, np.zeros(1), np.array([max(given)]))
        # The first couples of a large study usually show that every cycle up to the last was seen.
        exposed, top = self.exposed(cohort), cohort.longest
        everything = Baseline.of(given, np.zeros(1), np.array([top]))
        for rows in (slice(20_000), slice(None)):
            start, stop = cohort.rows.start[rows], cohort.rows.stop[rows]
            if not self._uses_history:  # a table's rows may begin before its entry
                start = np.clip(cohort.couples.entry[cohort.owner[rows]], start, stop)
            if exposed is not None:
                start, stop = start[exposed[rows]], stop[exposed[rows]]
            if self._uses_history:
                start, stop = np.append(start, 0), np.append(stop, cohort.couples.entry.max(initial=0))
            baseline = Baseline.of(given, start, stop)
            if baseline == everything:
                break
        return baseline

    def _by_spells(self, cohort: Cohort) -> bool:
        """Whether the likelihood is summed over a couple's spells.

        If not, it uses only its times, which is much quicker.
        """
        if cohort.conditioned:
            return False
        exposed = self.exposed(cohort)
        if self.info.baseline != "constant" or self.info.clocks(cohort) or (exposed is not None and not exposed.all()):
            return True
        values = cohort.rows.values  # which lack the column of a group that is new
        return any(varies(cohort, values[name]).any() for name in self.info.variables if name in values)

    def _spells(self, structure: Structure, cohort: Cohort) -> Spells:
        edges = changes(structure.terms, self.info.clocks(cohort), cohort.couples.time.max(initial=0))
        return spells(cohort, structure.baseline, self.exposed(cohort), self._uses_history, edges)

    def _stretches(self, structure: Structure, cohort: Cohort, where: str) -> tuple[int, ...]:
        """The first cycle of each stretch over which the baseline and the formula stay the same.

        `where` begins an error.
        """
        firsts, clocks = structure.baseline.firsts if structure.baseline else (), self.info.clocks(cohort)
        if not clocks:
            return firsts
        if self._own_intercepts or any(structure.terms["formula"].daily):
            raise ModelError(
                f"{where} the chance of conceiving in cycles that were never seen, which this model gives only if it "
                f"is the same in all. Leave out {clocks[0]!r}, or fit GammaFrailty, NormalFrailty or HazardRegression."
            )
        last = (cohort.sampling.truncate_at or MAX_CYCLES) if cohort.conditioned else cohort.longest
        edges = sorted({*firsts, *changes(structure.terms, clocks, last)})
        if len(edges) > MAX_STRETCHES:
            other = "censor the times sooner" if self._by_spells(cohort) else f"use {keyword('link', 'logit')}"
            if cohort.conditioned:
                other = "give the study a lower truncate_at"
            raise ModelError(
                f"{where} the chance of conceiving in cycles that were never seen, so the formula may change with "
                f"{clocks[0]!r} at most {MAX_STRETCHES} times. Let it level off, as minimum({clocks[0]}, 12) does, "
                f"or {other}."
            )
        return tuple(edge for edge in edges if not firsts or edge >= firsts[0])

    def _builder(self, structure: Structure, cohort: Cohort) -> Builder:
        where = f"The {cohort.sampling.design} design needs" if cohort.conditioned else "Grouped times need"
        exposed = self.exposed(cohort)
        if exposed is not None and not exposed.all():
            raise ModelError(f"{where} every cycle to be at risk, with intercourse. Leave out the couples without.")
        remedy = f"{where} the chance of conceiving in cycles that were never seen. Use the value at the start."
        b = Builder(structure, cohort, remedy)
        b.couples.edges = self._stretches(structure, cohort, where)
        return b

    def _process(self, b: Builder) -> Process:
        cycle, heterogeneity = self._matching_parts(b)
        if isinstance(heterogeneity, ByNode) and cycle == Hazard("logit") and not (b.couples.edges or b.cohort.grouped):
            return LogisticByNode(cycle, heterogeneity)
        return FixedCovariates(cycle, heterogeneity, b.couples.edges)

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        if not self._by_spells(cohort):
            return super().assemble(structure, cohort)
        remedy = "Only the main formula may have such covariates. Use the value at the start."
        cut, late = self._spells(structure, cohort), bool(cohort.couples.entry.any())
        b = Builder(structure, cohort, remedy, cut)
        b.couples.data["event"] = cohort.couples.event
        if late:
            b.cycles.data["before"] = np.zeros(len(cut.final)) if cut.before is None else cut.before
        cycle, heterogeneity = self._matching_parts(b)
        survival = self._with_sterile(b, heterogeneity)
        cycles = b.cycles.levels(SpellRates(b.cycles.predictors, cycle, heterogeneity))
        couples = b.couples.level(CycleLikelihood(b.couples.predictors, survival, Prospective(), late), cut.offsets)
        return integrated(self._assembly(b, *cycles, couples), b)


class Wrapper(Model):
    """A model around another, which adds how times are recorded and leaves their true distribution to the inner one.

    A subclass is a frozen dataclass with the fields `model` and `formula`, and writes `_describe` and `assemble`. Its
    own parameters must come after the inner model's, which keep their names and positions. Predictions can then use the
    inner model alone, and its `FitRules` can be given the whole vector.
    """

    model: TimeToPregnancy
    formula: str  # it may use the cycle's number

    _part: ClassVar[str]  # the key of `formula` in `ModelInfo.formulas`

    @property
    def _formula_uses_history(self) -> bool:
        """Whether its own formula is worked out for the cycles before entry too."""
        return True

    def __post_init__(self) -> None:
        name = type(self).__name__
        require_model(self.model, f"{name}'s first argument")
        if isinstance(self.model, Wrapper):
            raise ModelError(
                f"{name} cannot go around {type(self.model).__name__}. A time is rounded once, and other exits are "
                "counted in the cycle in which they are seen, which a recalled time does not give. Use one of them."
            )
        if not isinstance(self.model, TimeToPregnancy):
            raise ModelError(
                f"{name} goes around a model of the time to pregnancy, such as BetaGeometric or GammaFrailty. "
                f"{type(self.model).__name__} speaks only for the cycles and treatments of its trial."
            )
        if groups := self.model.info.groups:
            raise ModelError(
                f"{name} cannot go around a model with (1 | {groups[0].name}), since groups would differ in what it "
                f"adds too. Leave the term out, and name the column in the study's {keyword('cluster')}."
            )
        if self.model.info.exact:
            raise ModelError(
                f"{name} counts time in whole cycles, so the inner model cannot have {keyword('exact', True)}. Leave "
                "that out, and a time of t is a conception between t - 1 and t."
            )
        if self._part in self.model.info.formulas:
            raise ModelError(f"{name} has parameters called {self._part!r}. Give the inner model's another name.")
        variables(self.formula)  # This refuses a malformed formula at once.

    def _inner_info(self, addition: str) -> ModelInfo:
        """The inner model's `info`, with the wrapper's formula added.

        Its likelihood is of whole couples, in whole cycles.
        """
        inner = self.model.info
        return replace(
            inner,
            title=f"{inner.title} {addition}",
            formulas={**inner.formulas, self._part: self.formula},
            by_cycle=(*inner.by_cycle, self._part),
            binomial=False,
            continuous=False,
            remainder=False,
        )

    def check(self, cohort: Cohort) -> None:
        self.model.check(self.info.read_by(cohort))
        super().check(cohort)

    def learn(self, cohort: Cohort) -> Structure:
        inner = self.model.learn(self.info.read_by(cohort))
        if clocks_among(variables(self.formula), cohort):
            own = learn_by_cycle(self.formula, cohort, None, history=self._formula_uses_history)
        else:
            own = learn_terms(self.formula, cohort)
        return replace(inner, terms={**inner.terms, self._part: own}, clocks=self.info.clocks(cohort))

    def exposed(self, cohort: Cohort) -> np.ndarray | None:
        return self.model.exposed(cohort)


def unwrapped(model: Model, structure: Structure) -> tuple[Model, Structure]:
    """The model of the true time to pregnancy, without any part that says how times are recorded."""
    if not isinstance(model, Wrapper):
        return model, structure
    terms = {name: each for name, each in structure.terms.items() if name != model._part}
    clocks = tuple(name for name in structure.clocks if name in model.model.info.formula_variables)
    return model.model, replace(structure, terms=terms, clocks=clocks, reasons=(), last_exit=None)
