"""Models that are made of a cycle and a heterogeneity, so that their covariates may change from cycle to cycle."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from jaxfecund.engine.problem import Sample
from jaxfecund.errors import ModelError
from jaxfecund.formulas import Terms, parse, variables
from jaxfecund.likelihoods.cycles import Cycle
from jaxfecund.likelihoods.cycles.hazards import Hazard
from jaxfecund.likelihoods.heterogeneity import Heterogeneity, Homogeneous
from jaxfecund.likelihoods.heterogeneity.by_node import ByNode
from jaxfecund.likelihoods.levels import CycleLikelihood, SpellRates
from jaxfecund.likelihoods.observations.designs import Prospective
from jaxfecund.likelihoods.processes import Process
from jaxfecund.likelihoods.processes.fixed import FixedCovariates
from jaxfecund.likelihoods.processes.logistic import LogisticByNode
from jaxfecund.models.attempts import integrated, most_conceptions, require_shareable
from jaxfecund.models.base import Assembly, Structure, learn_terms, varies
from jaxfecund.models.baseline import Baseline, check_baseline, refuse_unidentified
from jaxfecund.models.builder import Builder
from jaxfecund.models.clock import MAX_STRETCHES, changes, clocks_among, follows_cycle, learn_by_cycle
from jaxfecund.models.spells import Spells, spells
from jaxfecund.models.time_to_pregnancy import TimeToPregnancy
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import MAX_CYCLES, Cohort


def _refuse_second_baseline(formula: str, clocks: tuple[str, ...]) -> None:
    for term in parse(formula).terms if clocks else ():
        if set(term.variables) <= set(clocks):
            raise ModelError(
                f"The free baseline already has a parameter for each cycle, so {term.name!r} adds nothing. Keep "
                f"{clocks[0]!r} only in interactions, as in 'x + x:I({clocks[0]} > 3)', or use "
                f"{keyword('baseline', 'constant')}."
            )


class CycleModel(TimeToPregnancy):
    _own_intercepts: ClassVar[bool] = False  # whether something other than a baseline takes the intercept's place
    _history: ClassVar[bool] = True  # whether cycles before entry matter
    _by_cycle: ClassVar[tuple[str, ...]] = ("formula",)

    def __post_init__(self) -> None:
        if "baseline" in vars(self):
            object.__setattr__(self, "baseline", check_baseline(self._traits.baseline))
        super().__post_init__()

    @abstractmethod
    def _parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
        """Declare the parameters: first the cycle's, on `b.cycles`, and then the heterogeneity's, on `b.couples`."""

    def _matching_parts(self, b: Builder) -> tuple[Cycle, Heterogeneity]:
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
        """They share the heterogeneity, if there is one."""

    def _check(self, cohort: Cohort) -> None:
        super()._check(cohort)
        if self._traits.baseline == "cycle":
            refuse_unidentified(cohort)
            _refuse_second_baseline(self._formulas()["formula"], self._clocks(cohort))

    def _assumptions(self, cohort: Cohort) -> list[Note]:
        notes = super()._assumptions(cohort)
        if self._history and cohort.rows.start[cohort.offsets[:-1]].any():
            notes.append(self._before_entry(cohort))
        for name in self._clocks(cohort):
            sentence = (
                "In the formula, {column:names} is the number of the cycle, and moves on by itself in predictions."
            )
            notes.append(information("cycle_in_formula", sentence, column=name))
        for name in self._stopped_clocks(cohort):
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

    def _stopped_clocks(self, cohort: Cohort) -> tuple[str, ...]:
        """The formulas' columns that the user seems to have worked out from the cycle."""
        columns = (name for name in self._formula_variables() if name in cohort.rows.values)
        return tuple(name for name in columns if follows_cycle(cohort, name))

    def _learn(self, cohort: Cohort) -> Structure:
        terms = {name: self._learn_terms(name, formula, cohort) for name, formula in self._formulas().items()}
        baseline = self._learn_baseline(cohort)
        return Structure(terms, baseline, cohort.days, meanings=cohort.meanings, clocks=self._clocks(cohort))

    def _learn_terms(self, name: str, formula: str, cohort: Cohort) -> Terms:
        replaced = name == "formula" and (self._own_intercepts or self._traits.baseline != "constant")
        if clocks_among(variables(formula), cohort):
            return learn_by_cycle(formula, cohort, replaced or None, self._history or not self._by_spells(cohort))
        return learn_terms(formula, cohort, replaced or None)

    def _learn_baseline(self, cohort: Cohort) -> Baseline | None:
        given = self._traits.baseline
        if given == "constant":
            return None
        if given != "cycle" and (cohort.sampling.design != "prospective" or not self._by_spells(cohort)):
            return Baseline.of(given, np.zeros(1), np.array([max(given)]))
        # The first couples of a large study usually show that every cycle up to the last was seen.
        exposed, top = self._exposed(cohort), cohort.longest
        everything = Baseline.of(given, np.zeros(1), np.array([top]))
        for rows in (slice(20_000), slice(None)):
            start, stop = cohort.rows.start[rows], cohort.rows.stop[rows]
            if exposed is not None:
                start, stop = start[exposed[rows]], stop[exposed[rows]]
            if self._history:
                start, stop = np.append(start, 0), np.append(stop, cohort.couples.entry.max(initial=0))
            baseline = Baseline.of(given, start, stop)
            if baseline == everything:
                break
        return baseline

    def _by_spells(self, cohort: Cohort) -> bool:
        """Whether the likelihood needs a couple's rows. Without them it is several times quicker."""
        if cohort.conditioned:
            return False
        exposed = self._exposed(cohort)
        if self._traits.baseline != "constant" or self._clocks(cohort) or (exposed is not None and not exposed.all()):
            return True
        return any(varies(cohort, cohort.rows.values[name]).any() for name in self._variables())

    def _spells(self, structure: Structure, cohort: Cohort) -> Spells:
        edges = changes(structure.terms, self._clocks(cohort), cohort.couples.time.max(initial=0))
        return spells(cohort, structure.baseline, self._exposed(cohort), self._history, edges)

    def _stretches(self, structure: Structure, cohort: Cohort, where: str) -> tuple[int, ...]:
        """The first cycles of the stretches over which neither the baseline nor the formula changes."""
        firsts, clocks = structure.baseline.firsts if structure.baseline else (), self._clocks(cohort)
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
            other = "give the study a lower truncate_at" if cohort.conditioned else other
            raise ModelError(
                f"{where} the chance of conceiving in cycles that were never seen, so the formula may change with "
                f"{clocks[0]!r} at most {MAX_STRETCHES} times. Let it level off, as minimum({clocks[0]}, 12) does, "
                f"or {other}."
            )
        return tuple(edge for edge in edges if not firsts or edge >= firsts[0])

    def _builder(self, structure: Structure, cohort: Cohort) -> Builder:
        where = f"The {cohort.sampling.design} design needs" if cohort.conditioned else "Grouped times need"
        exposed = self._exposed(cohort)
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

    def _assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        if not self._by_spells(cohort):
            return super()._assemble(structure, cohort)
        remedy = "Only the main formula may have such covariates. Use the value at the start."
        cut, late = self._spells(structure, cohort), bool(cohort.couples.entry.any())
        b = Builder(structure, cohort, remedy, cut)
        b.couples.data["event"] = cohort.couples.event
        if late:
            b.cycles.data["before"] = np.zeros(len(cut.final)) if cut.before is None else cut.before
        cycle, heterogeneity = self._matching_parts(b)
        survival = self._with_sterile(b, heterogeneity)
        cycles = b.cycles.level(SpellRates(b.cycles.predictors, cycle, heterogeneity))
        couples = b.couples.level(CycleLikelihood(b.couples.predictors, survival, Prospective(), late), cut.offsets)
        return integrated(Assembly(Sample(len(b.unknowns), (cycles, couples)), tuple(b.unknowns)), b)
