"""The builder, with which a model declares its parameters and the linear predictors that they enter.

A likelihood has levels, such as cycles and couples, whose elements are summed into those of the level above. Each
level's function reads its predictors by name. A method of `Builder` declares some parameters, and records in a level
how they enter a predictor: as constants, or as a formula's coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxfecund.engine.problem import (
    Block,
    CategoryOutcomes,
    Columns,
    Effects,
    Globals,
    Level,
    LevelFunction,
    Limit,
    Lookup,
    Sample,
)
from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import Term, Terms
from jaxfecund.likelihoods.cycles import Hazard
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.parameters import Predictor
from jaxfecund.models.base import Assembly, FitRules, Structure
from jaxfecund.models.cycles import Spells, clocks_among, require_defined
from jaxfecund.models.groups import Levels, name_of, variance_of
from jaxfecund.models.parameters import MAX_PARAMETERS, ModelParameter, Role, link_of
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import refuse_varying
from jaxfecund.study.cohort import Cohort

# The predictor's values at which the chance is 0 and 1. The second is None if the link reaches 1 at a finite value.
Extremes = tuple[float, float | None]
_BOTH_WAYS = -np.inf, np.inf
_NEAR_BOUND = 0.02  # how far inside a bound a start is moved, since a link may put the bound at infinity
_MULTISTART_SE = 0.3  # an intercept's standard error, on its link's scale, above which other starts are tried


@dataclass(eq=False)
class LevelDraft:
    """A level of the likelihood while it is being built. Its elements take their covariates from the rows `source`."""

    source: Any
    length: int
    predictors: tuple[Predictor, ...] = ()
    width: int = 0
    blocks: list[Block] = field(default_factory=list)
    data: dict[str, np.ndarray] = field(default_factory=dict)
    remedy_if_varying: str | None = None  # if set, covariates may not change within a couple, and this ends the error
    cycle: np.ndarray | None = None  # each element's cycle number, if a formula reads it
    # If an element is a whole couple, its chance may still differ between stretches of cycles, as under a baseline.
    # Each stretch then has a predictor of its own, which is added to the main one.
    edges: tuple[int, ...] = ()  # the stretches' first cycles
    shifts: tuple[int, ...] = ()  # the positions of their predictors
    heavy: bool = False  # whether each element works on dozens of values, as under a quadrature
    # A level that is summed into this one, and each element's offset in it.
    beneath: tuple[Level, np.ndarray] | None = None
    effects: Effects | None = None

    def add(self, name: str, link: str = "identity", size: int | None = None) -> tuple[int, ...]:
        """Add a predictor, or a vector of `size` of them, and return its positions.

        The likelihood reads `params.name`.
        """
        if any(predictor.name == name for predictor in self.predictors):
            raise ModelError(f"The model has two parameters called {name!r}. Give one of them another name.")
        first = self.width
        self.predictors += (Predictor(name, link, size),)
        self.width += 1 if size is None else size
        return tuple(range(first, self.width))

    def level(self, function: LevelFunction, offsets: np.ndarray | None = None) -> Level:
        return Level(
            function, self.length, self.width, tuple(self.blocks), self.data, offsets, self.heavy, self.effects
        )

    def levels(self, function: LevelFunction) -> tuple[Level, ...]:
        """The finished level, preceded by the level below it if there is one."""
        if self.beneath is None:
            return (self.level(function),)
        below, offsets = self.beneath
        return below, self.level(function, offsets)


class Builder:
    """Collects a model's parameters and predictors for one cohort.

    A model declares what describes a couple on `couples`, and what may change by cycle on `cycles`. If the rows have
    been `cut` into spells these are two levels, and otherwise they are the same one. `remedy_if_varying` ends the error
    for a covariate on `couples` that changes from cycle to cycle.
    """

    def __init__(self, structure: Structure, cohort: Cohort, remedy_if_varying: str, cut: Spells | None = None) -> None:
        self.structure, self.cohort, self.cut = structure, cohort, cut
        first = slice(None) if len(cohort.rows.start) == len(cohort) else cohort.offsets[:-1]
        self.cycles = self.couples = LevelDraft(first, len(cohort), remedy_if_varying=remedy_if_varying)
        if cut is not None:
            data = {"survived": cut.survived, "final": cut.final}
            self.cycles = LevelDraft(cut.source, len(cut.final), data=data, cycle=cut.cycle)
        self.crude_hazard = _crude_hazard(cohort)
        self.parameters: list[ModelParameter] = []
        self.limits: list[Limit] = []
        self.rules = FitRules()
        self.mixture: Mixture | None = None  # the quadrature, if chances are given at each of its nodes

    def assembly(self, *levels: Level) -> Assembly:
        """Finish the assembly from these levels. The variances of any grouping factors become its last parameters."""
        if self._factors and not self.parameters:
            raise ModelError("The groups' effects have mean 0, so the formula needs an intercept or a covariate too.")
        self.declare([variance_of(factor) for factor in self._factors])
        sample = Sample(len(self.parameters), levels)
        if self._factors and not sample.effects:
            raise ModelError(
                f"This model has no unbounded predictor, to which (1 | {self._factors[0].name}) could add."
            )
        return Assembly(sample, tuple(self.parameters), limits=tuple(self.limits), rules=self.rules)

    def declare(self, parameters: Sequence[ModelParameter]) -> tuple[int, ...]:
        """Add parameters to the model, and return their positions."""
        self.parameters += parameters
        if len(self.parameters) > MAX_PARAMETERS:
            raise ModelError(
                f"The model has over {MAX_PARAMETERS} parameters, which is the limit. Is an identifier used as a "
                f"category? For a long follow-up, group the baseline, as in {keyword('baseline', [1, 2, 4, 7, 13])}."
            )
        return tuple(range(len(self.parameters) - len(parameters), len(self.parameters)))

    def constants(
        self, draft: LevelDraft, parameters: Sequence[ModelParameter], targets: tuple[int, ...]
    ) -> tuple[int, ...]:
        """Declare parameters that are the same for every element, each of which is added to its own predictor."""
        places = self.declare(parameters)
        if places:
            draft.blocks.append(Globals(places[0], tuple((target,) for target in targets)))
        return places

    def quadrature_variance(self, parameter: ModelParameter, link: str | None = None) -> None:
        """Declare the variance of an effect that is integrated out by quadrature. With a `link`, it has a formula.

        Both levels get it as a predictor: the cycles to place the nodes, and the couples to weight them.
        """
        earlier, self.cycles.heavy = len(self.couples.blocks), True
        if link is None:
            self.constants(self.couples, [parameter], self.couples.add(parameter.name))
        else:
            self.auxiliary(self.couples, parameter.name, parameter, link)
        if self.cut is None:
            return
        target = self.cycles.add(parameter.name, self.couples.predictors[-1].link)
        for block in self.couples.blocks[earlier:]:
            if isinstance(block, Columns):
                self.cycles.blocks.append(replace(block.take(self.cut.owner), targets=target))
            else:
                self.cycles.blocks.append(Globals(block.first, (target,)))

    @property
    def _factors(self) -> tuple[Term, ...]:
        terms = self.structure.terms
        return terms["formula"].parsed.groups if "formula" in terms else ()

    def groups(self, draft: LevelDraft, targets: tuple[int, ...]) -> None:
        """Add the effects of the main formula's groups, if it has any, to these predictors."""
        codes, sizes = [], []
        for factor in self._factors:
            levels = Levels.of(factor, self.cohort)
            if levels is not None and draft.remedy_if_varying:
                refuse_varying(self.cohort, {name_of(factor): levels.codes}, draft.remedy_if_varying)
            codes.append(np.zeros(draft.length, np.intp) if levels is None else levels.codes[draft.source])
            sizes.append(1 if levels is None else len(levels.names))
        if codes:
            draft.effects = Effects(targets, np.column_stack(codes), tuple(sizes))

    def values(self, draft: LevelDraft, names: Sequence[str]) -> dict[str, Any]:
        """Each element's values of these variables."""
        columns = {name: self.cohort.rows.values[name] for name in names}
        if draft.remedy_if_varying:
            refuse_varying(self.cohort, columns, draft.remedy_if_varying)
        return {name: column[draft.source] for name, column in columns.items()}

    def covariates(
        self, draft: LevelDraft, formula: str, like: ModelParameter, daily: bool = False
    ) -> list[tuple[ModelParameter, np.ndarray]]:
        """A formula's columns, without its intercept, each with its parameter. Nothing is declared yet.

        The parameters are copies of `like`, whose name is the prefix of theirs. `daily` allows a diary's variables.
        """
        terms = self.structure.terms[formula]
        if any(terms.daily) and not daily:
            raise ModelError(
                f"The formula {terms.formula!r} has a variable that the diary records by day. Only the main formula "
                "of GammaFrailty and DaySpecific can take one; for other uses, give one value a cycle."
            )
        term_of = {name: like.name + column.term.name for name, column in terms.design.items()}
        columns = self._evaluate(draft, terms)
        return [
            (like.but(name=like.name + name, role=Role.EFFECT, term=term_of[name], column=(formula, name)), column)
            for name, column in zip(terms.names, columns, strict=True)
        ]

    def _evaluate(self, draft: LevelDraft, terms: Terms) -> list[np.ndarray]:
        """The formula's columns.

        If it holds the cycle and the elements are couples, they have a value for each stretch.
        """
        clocks = clocks_among(terms.variables, self.cohort)
        values = self.values(draft, [name for name in terms.variables if name not in clocks])
        if not clocks:
            return terms.columns(values, draft.length)

        def at(cycle: np.ndarray) -> list[np.ndarray]:
            try:
                return terms.columns(values | dict.fromkeys(clocks, cycle), draft.length)
            except DataError:
                require_defined(terms, clocks, cycle)
                raise

        if draft.cycle is not None:
            return at(draft.cycle)
        by_stretch = [at(np.full(draft.length, first)) for first in draft.edges]
        return [np.column_stack(stretches) for stretches in zip(*by_stretch, strict=True)]

    def columns(
        self,
        draft: LevelDraft,
        columns: Sequence[tuple[ModelParameter, np.ndarray]],
        targets: tuple[int, ...],
        intercepts: tuple[int, ...],
    ) -> None:
        """Declare a coefficient for each column. `intercepts` are the parameters that can absorb the columns' means."""
        places = self.declare([parameter for parameter, _ in columns])
        # A column with a value for each stretch of cycles enters the stretches' own predictors.
        if draft.shifts and any(column.ndim == 2 for _, column in columns):
            targets = draft.shifts
        if places:
            draft.blocks.append(Columns(places[0], targets, tuple(column for _, column in columns), intercepts))

    def regression(
        self, draft: LevelDraft, formula: str, target: tuple[int, ...], intercept: ModelParameter, like: ModelParameter
    ) -> None:
        """Declare a formula's coefficients, and its intercept if it has one."""
        columns, intercepts = self.covariates(draft, formula, like), []
        if self.structure.terms[formula].has_intercept:
            intercepts = [intercept]
        elif columns and np.array_equal(sum(column for _, column in columns), np.ones(draft.length)):
            # Indicators of every level stand in for the intercept, so they start where it would.
            columns = [(parameter.but(start=intercept.start), column) for parameter, column in columns]
        self.columns(draft, columns, target, self.constants(draft, intercepts, target))

    def auxiliary(
        self, draft: LevelDraft, formula: str, natural: ModelParameter, link: str, measure: str | None = None
    ) -> None:
        """Declare a parameter that may have covariates, such as a shape or a sterile share, as a predictor of its name.

        With no covariates it is one number on its natural scale, so that it can rest on a bound such as 0. With
        covariates it is a regression on the scale of `link`.
        """
        if not self.structure.terms[formula].names:
            self.constants(draft, [natural], draft.add(natural.name))
            return
        target = draft.add(natural.name, link)
        like = ModelParameter(f"{natural.name}.", relative=link == "identity", whole=natural)
        intercept = like.but(name=f"{natural.name}.Intercept", start=link_of(link, natural.start))
        if natural.other_starts:
            inside = np.clip(natural.other_starts, natural.lower + _NEAR_BOUND, natural.upper - _NEAR_BOUND)
            intercept = intercept.but(
                other_starts=tuple(link_of(link, v) for v in inside), multistart_above_se=_MULTISTART_SE
            )
        self.regression(draft, formula, target, intercept, like.but(measure=measure))
        for sign, bound in ((-1, link_of(link, natural.lower)), (1, link_of(link, natural.upper))):
            if np.isfinite(bound):
                self.limits.append(Limit(target, sign, sign * bound))

    def baseline(self, like: ModelParameter, extremes: Extremes = _BOTH_WAYS) -> tuple[int, ...]:
        """Declare the cycles' main `predictor` with its intercept or baseline, and return their positions."""
        draft, cut, baseline = self.cycles, self.cut, self.structure.baseline
        target = draft.add("predictor")
        draft.shifts = draft.add("shifts", size=len(draft.edges)) if draft.edges else ()
        if baseline is None:
            has_intercept = self.structure.terms["formula"].has_intercept
            return self.constants(draft, [like.but(name="Intercept")], target) if has_intercept else ()
        like = like.but(role=Role.BASELINE, saturating=True, term="cycle")
        places = self.declare([like.but(name=name) for name in baseline.names])
        if cut is None or cut.level is None:
            groups = np.searchsorted(baseline.firsts, draft.edges, "right") - 1
            shifts = tuple(tuple(np.array(draft.shifts)[groups == k].tolist()) for k in range(len(places)))
            draft.blocks.append(Globals(places[0], shifts))
        else:
            earlier = False if cut.before is None else cut.before > 0
            cells = CategoryOutcomes((cut.final > 0) | earlier, (cut.survived > 0) | earlier, *extremes)
            draft.blocks.append(Lookup(places[0], len(places), target[0], cut.level, cells))
        return places

    def hazard(self, link: str, measure: str | None, extremes: Extremes = _BOTH_WAYS) -> Hazard:
        """Declare the parameters of link(hazard) = baseline + main formula, and return that model of a cycle."""
        like = ModelParameter("", relative=link == "inverse")
        intercepts = self.baseline(like.but(start=link_of(link, self.crude_hazard)), extremes)
        self.columns(self.cycles, self.covariates(self.cycles, "formula", like.but(measure=measure)), (0,), intercepts)
        self.groups(self.cycles, (0,))
        return Hazard(link)


def _crude_hazard(cohort: Cohort) -> float:
    """Conceptions per cycle, to start a search from."""
    couples = cohort.couples
    events = couples.total(couples.event)
    exposure = couples.total((couples.time + couples.lower) / 2 - couples.entry) + events / 2
    return min(max(float((events + 0.5) / (exposure + 1)), 1e-12), 0.7)
