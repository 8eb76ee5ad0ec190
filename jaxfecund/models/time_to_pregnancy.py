"""What the time-to-pregnancy models share: the sterile share, the designs, and the two forms of their likelihood."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxfecund.data.cohort import MAX_CYCLES, Cohort
from jaxfecund.data.formulas import Terms, variables
from jaxfecund.data.formulas.syntax import parse, spell
from jaxfecund.engine.problem import Cells, Lookup, Problem, Sample
from jaxfecund.errors import ModelError
from jaxfecund.likelihoods.waiting import Additive, ByCurve, BySpells, Curve, SpellSums, Steady
from jaxfecund.models.base import Assembly, Model, Structure, Unknown, learn_terms, varies
from jaxfecund.models.baseline import Baseline, refuse_unidentified
from jaxfecund.models.builder import Builder, Site
from jaxfecund.models.clock import MAX_STRETCHES, changes, clocks_among, follows_cycle, learn_by_cycle
from jaxfecund.models.spells import Spells, spells

FEW_EVENTS, SCATTERED = 400, 48  # a study with no more conceptions than the first is searched from so many more starts


def optional_formula(name: str, value: Any) -> dict[str, str]:
    """For an argument that is False, True or a formula."""
    if isinstance(value, bool | np.bool_):
        return {name: "1"} if value else {}
    if not isinstance(value, str):
        raise ModelError(f"{name} must be False, True or a formula, not {value!r}. To hold it at a value, use fixed=.")
    return {name: value}


def _refuse_second_baseline(formula: str, clocks: tuple[str, ...]) -> None:
    for term in parse(formula).terms if clocks else ():
        if all(set(factor.variables) <= set(clocks) for factor in term):
            raise ModelError(
                f"The free baseline already has a parameter for each cycle, so {spell(term)!r} adds nothing. Keep "
                f"{clocks[0]!r} only in interactions, as in 'x + x:I({clocks[0]} > 3)', or use baseline='constant'."
            )


class TimeToPregnancy(Model):
    sterile: bool | str
    _mixed: ClassVar[bool] = False  # whether it has shares of its own
    _remainder: ClassVar[bool] = True  # whether the sum of S over all cycles is known

    def __post_init__(self) -> None:
        for formula in self._formulas().values():
            variables(formula)

    def _check(self, cohort: Cohort) -> None:
        super()._check(cohort)
        if cohort.design == "pregnancy_only" and self.sterile:
            raise ModelError(
                "A pregnancy_only study holds no sterile couples, so their share cancels from its likelihood. "
                "Use sterile=False; a prospective study can estimate the share."
            )
        if cohort.design == "current_duration" and cohort.truncate_at is None and (self.sterile or not self._remainder):
            reason = (
                "with sterile couples it is infinite" if self.sterile else f"{type(self).__name__} does not give it"
            )
            raise ModelError(
                f"Without a limit, the current_duration design needs the mean time to pregnancy, and {reason}. "
                "Give the study a truncate_at, such as 36."
            )
        if cohort.conditioned and cohort.at_risk is not None and not cohort.at_risk.all():
            raise ModelError(
                f"The {cohort.design} design needs the chance of conceiving in cycles that were never seen, so it "
                "cannot take cycles not at risk. Count only the cycles at risk in the time."
            )

    def _assumptions(self, cohort: Cohort) -> list[str]:
        if cohort.design == "pregnancy_only" and cohort.truncate_at is None:
            return ["With no truncate_at, estimates and predictions are for couples who conceive in the end."]
        return []

    def _problem(self, structure: Structure, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        """In a small study a mixture's parts, or a truncated curve's, can take on the work of the covariates."""
        problem = super()._problem(structure, cohort, assembly, weights)
        mixed = self._mixed or self.sterile
        if cohort.counts @ cohort.event > FEW_EVENTS or not (
            mixed or cohort.design == "current_duration" or cohort.truncate_at
        ):
            return problem
        return replace(
            problem, scatter=SCATTERED if any(unknown.tested for unknown in assembly.unknowns) else SCATTERED // 4
        )

    def _finish(self, b: Builder, question: str) -> dict[str, Any]:
        """Add the sterile share, and give the fields that both forms of the likelihood have."""
        if self.sterile:
            # Sterile couples and wide heterogeneity explain the same long waits, and each can have its own maximum.
            failing = np.clip(1 - b.cohort.counts @ b.cohort.event / max(b.cohort.counts.sum(), 1), 0.1, 0.9)
            share = Unknown("sterile", 0.05, 0, 1, other_starts=(0, 0.95 * failing), vague=0.02)
            b.auxiliary(b.couples, "sterile", share, "logit", "odds ratio of sterility")
        b.couples.data["event"] = b.cohort.event
        question = "likelihood" if question == "search" else question
        late = bool(b.cohort.entry.any())
        return {"links": tuple(b.couples.links), "sterile": bool(self.sterile), "late": late, "question": question}

    def _by_curve(self, b: Builder, curve: Curve, question: str) -> Assembly:
        cohort, shared = b.cohort, self._finish(b, question)
        entry, lower, time = cohort.entry, cohort.lower, cohort.time
        if cohort.at_risk is not None:  # the clock stops in cycles that are not at risk
            cut = spells(cohort, None, cohort.at_risk)
            entry = entry if cut.before is None else cut.total(cut.before)
            lower = entry + cut.total(cut.survived)
            time = lower + cut.total(cut.final)
        if "exact" in b.couples.data:
            lower = np.where(b.couples.data["exact"], time, lower)
        b.couples.data.update(lower=lower, time=time, **({"entry": entry} if shared["late"] else {}))
        horizon = 0
        if cohort.truncate_at is not None:
            b.couples.data["limit"] = np.full(len(cohort), float(cohort.truncate_at))
            horizon = 12 * -(-int(cohort.truncate_at) // 12) * (cohort.design == "current_duration")
        likelihood = ByCurve(**shared, curve=curve, design=cohort.design, horizon=horizon)
        sample = Sample(len(b.unknowns), (b.couples.level(likelihood),))
        return Assembly(sample, tuple(b.unknowns), limits=tuple(b.limits))

    def _steady_builder(self, structure: Structure, cohort: Cohort) -> Builder:
        remedy = (
            f"{type(self).__name__} takes only covariates that stay the same. Use the value at the start, or a model "
            "that follows changes: GammaFrailty, NormalFrailty or HazardRegression."
        )
        return Builder(structure, cohort, remedy)


class AdditiveModel(TimeToPregnancy):
    """A model whose covariates may change from cycle to cycle, in a prospective study."""

    baseline: Any = "constant"
    _own_intercepts: ClassVar[bool] = False  # whether something other than a baseline takes the intercept's place
    _history: ClassVar[bool] = True  # whether cycles before entry matter
    _by_cycle: ClassVar[tuple[str, ...]] = ("formula",)

    @abstractmethod
    def _family(self, b: Builder, cycles: Site, cut: Spells | None, question: str) -> tuple[Additive, int]:
        """Declare the parameters, and give the family and the number of a cycle's predictors, which come first."""

    def _exposed(self, cohort: Cohort) -> np.ndarray | None:
        """By row, whether conception is possible."""
        return cohort.at_risk

    def _check(self, cohort: Cohort) -> None:
        super()._check(cohort)
        if self.baseline == "cycle":
            refuse_unidentified(cohort)
            _refuse_second_baseline(self._formulas()["formula"], self._clocks(cohort))

    def _assumptions(self, cohort: Cohort) -> list[str]:
        notes = super()._assumptions(cohort)
        if self._history and cohort.start[cohort.offsets[:-1]].any():
            notes.append("Cycles before entry are taken to be at risk, and like the couple's first cycle at risk.")
        for name in self._clocks(cohort):
            notes.append(f"In the formula, {name!r} is the number of the cycle, and moves on by itself in predictions.")
        for name in self._stopped_clocks(cohort):
            notes.append(f"{name!r} depends only on the cycle, but predictions hold it fixed; 'cycle' would move on.")
        return notes

    def _stopped_clocks(self, cohort: Cohort) -> tuple[str, ...]:
        """The formulas' columns that the user seems to have worked out from the cycle."""
        columns = (name for name in self._formula_variables() if name in cohort.values)
        return tuple(name for name in columns if follows_cycle(cohort, name))

    def _learn(self, cohort: Cohort) -> Structure:
        terms = {name: self._learn_terms(name, formula, cohort) for name, formula in self._formulas().items()}
        baseline = self._learn_baseline(cohort)
        return Structure(terms, baseline, cohort.days, meanings=cohort.meanings, clocks=self._clocks(cohort))

    def _learn_terms(self, name: str, formula: str, cohort: Cohort) -> Terms:
        replaced = name == "formula" and (self._own_intercepts or self.baseline != "constant")
        if clocks_among(variables(formula), cohort):
            return learn_by_cycle(formula, cohort, replaced or None, self._history or not self._by_spells(cohort))
        return learn_terms(formula, cohort, replaced or None)

    def _learn_baseline(self, cohort: Cohort) -> Baseline | None:
        if self.baseline == "constant":
            return None
        if self.baseline != "cycle" and (cohort.design != "prospective" or not self._by_spells(cohort)):
            return Baseline.of(self.baseline, np.zeros(1), np.array([max(self.baseline)]))
        # The first couples of a large study usually show that every cycle up to the last was seen.
        exposed, top = self._exposed(cohort), cohort.longest
        if cohort.idle is not None:
            exposed = ~cohort.idle if exposed is None else exposed & ~cohort.idle
        everything = Baseline.of(self.baseline, np.zeros(1), np.array([top]))
        for rows in (slice(20_000), slice(None)):
            start, stop = cohort.start[rows], cohort.stop[rows]
            if exposed is not None:
                start, stop = start[exposed[rows]], stop[exposed[rows]]
            if self._history:
                start, stop = np.append(start, 0), np.append(stop, cohort.entry.max(initial=0, where=cohort.sizes > 0))
            baseline = Baseline.of(self.baseline, start, stop)
            if baseline == everything:
                break
        return baseline

    def _intercepts(
        self,
        b: Builder,
        cycles: Site,
        cut: Spells | None,
        like: Unknown,
        extremes: tuple[float, float | None] = (-np.inf, np.inf),
    ) -> tuple[int, ...]:
        """The baseline, on a cycle's first predictor. `like` describes each of its parameters."""
        baseline = b.structure.baseline
        cycles.shifts = cycles.predictors(len(cycles.edges))
        if baseline is None:
            has = b.structure.terms["formula"].has_intercept
            return b.numbers(cycles, [like.but(name="Intercept")] * has, [(0,)] * has)
        unknowns = [like.but(name=name, saturating=True, term="cycle") for name in baseline.names]
        if cut is None or cut.level is None:
            group = np.searchsorted(baseline.firsts, cycles.edges, "right") - 1
            shifts = np.array(cycles.shifts)
            return b.numbers(cycles, unknowns, [tuple(shifts[group == k].tolist()) for k in range(len(unknowns))])
        places = b.declare(unknowns)
        earlier = False if cut.before is None else cut.before > 0
        cells = Cells((cut.final > 0) | earlier, (cut.survived > 0) | earlier, *extremes)
        cycles.blocks.append(Lookup(places[0], len(places), 0, cut.level, cells))
        return places

    def _by_spells(self, cohort: Cohort) -> bool:
        """Whether the likelihood needs a couple's rows. Without them it is several times quicker."""
        if cohort.conditioned:
            return False
        exposed = self._exposed(cohort)
        if self.baseline != "constant" or self._clocks(cohort) or (exposed is not None and not exposed.all()):
            return True
        return any(varies(cohort, cohort.values[name]).any() for name in self._variables())

    def _spells(self, structure: Structure, cohort: Cohort) -> Spells:
        edges = changes(structure.terms, self._clocks(cohort), cohort.time.max(initial=0))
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
        last = (cohort.truncate_at or MAX_CYCLES) if cohort.conditioned else cohort.longest or cohort.time.max()
        edges = sorted({*firsts, *changes(structure.terms, clocks, last)})
        if len(edges) > MAX_STRETCHES:
            other = "give the study a truncate_at no higher than that" if cohort.conditioned else "use link='logit'"
            raise ModelError(
                f"{where} the chance of conceiving in cycles that were never seen, so the formula may change with "
                f"{clocks[0]!r} at most {MAX_STRETCHES} times. Let it level off, as minimum({clocks[0]}, 12) does, "
                f"or {other}."
            )
        return tuple(edge for edge in edges if not firsts or edge >= firsts[0])

    def _assemble(self, structure: Structure, cohort: Cohort, question: str) -> Assembly:
        exposed = self._exposed(cohort)
        if not self._by_spells(cohort):
            where = f"The {cohort.design} design needs" if cohort.conditioned else "Grouped times need"
            remedy = f"{where} the chance of conceiving in cycles that were never seen. Use the value at the start."
            if exposed is not None and not exposed.all():
                raise ModelError(f"{where} every cycle to be at risk, with intercourse. Leave out the couples without.")
            b = Builder(structure, cohort, remedy)
            b.couples.edges = self._stretches(structure, cohort, where)
            family, width = self._family(b, b.couples, None, question)
            return self._by_curve(b, Steady(family, width, b.couples.edges), question)
        b = Builder(structure, cohort, "Only the main formula may have such covariates. Use the value at the start.")
        cut = self._spells(structure, cohort)
        cycles = Site(cut.source, len(cut.final), data={"survived": cut.survived, "final": cut.final}, cycle=cut.cycle)
        if cohort.entry.any():
            cycles.data["before"] = np.zeros(len(cut.final)) if cut.before is None else cut.before
        family, _ = self._family(b, cycles, cut, question)
        likelihood = BySpells(**self._finish(b, question), family=family)
        sample = Sample(
            len(b.unknowns),
            (cycles.level(SpellSums(family, likelihood.late)), b.couples.level(likelihood, cut.offsets)),
        )
        return Assembly(sample, tuple(b.unknowns))
