"""A model around another, which adds how times come to be recorded and leaves their true law to the inner one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from jaxfecund.engine.problem import Problem
from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.models.base import Assembly, Model, Structure, Traits, learn_terms, require_model
from jaxfecund.models.clock import clocks_among, learn_by_cycle
from jaxfecund.models.parameters import Unknown
from jaxfecund.models.time_to_pregnancy import TimeToPregnancy
from jaxfecund.notes import Note
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort

_INHERITED = ("_citation", "_marginal", "_no_population")


class Wrapper(Model):
    """A subclass is a frozen dataclass with the fields `model` and `formula`, and writes `_assemble`.

    Its own parameters must follow the inner model's, which keep their names and places. Predictions then ask the inner
    model alone, and its methods can be given the whole vector.
    """

    model: TimeToPregnancy
    formula: str  # it may hold the cycle

    _part: ClassVar[str]  # what `formula` is called among the inner model's formulas
    _addition: ClassVar[str]  # what the title says after the inner model's

    @property
    def _own_history(self) -> bool:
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
        if self.model._traits.exact:
            raise ModelError(
                f"{name} counts time in whole cycles, so the inner model cannot have {keyword('exact', True)}. Leave "
                "that out, and a time of t is a conception between t - 1 and t."
            )
        if self._part in self.model._formulas():
            raise ModelError(f"{name} has parameters called {self._part!r}. Give the inner model's another name.")
        variables(self.formula)
        vars(self).update(
            {attribute: getattr(self.model, attribute) for attribute in _INHERITED},
            _title=f"{self.model._title} {self._addition}",
            _by_cycle=(*self.model._by_cycle, self._part),
        )

    def _truth(self, structure: Structure) -> tuple[Model, Structure]:
        terms = {name: each for name, each in structure.terms.items() if name != self._part}
        own = self.model._formula_variables()
        clocks = tuple(name for name in structure.clocks if name in own)
        return self.model, replace(structure, terms=terms, clocks=clocks)

    def _formulas(self) -> dict[str, str]:
        return self.model._formulas() | {self._part: self.formula}

    def _with_formula(self, formula: str) -> Model:
        return replace(self, model=self.model._with_formula(formula))  # type: ignore[type-var]

    def _variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.model._variables() + self._formula_variables()))

    def _check(self, cohort: Cohort) -> None:
        self.model._check(self._read_by(cohort))
        super()._check(cohort)

    def _learn(self, cohort: Cohort) -> Structure:
        inner = self.model._learn(self._read_by(cohort))
        if clocks_among(variables(self.formula), cohort):
            own = learn_by_cycle(self.formula, cohort, None, history=self._own_history)
        else:
            own = learn_terms(self.formula, cohort)
        return replace(inner, terms={**inner.terms, self._part: own}, clocks=self._clocks(cohort))

    # The rest is the inner model's.

    @property
    def _traits(self) -> Traits:
        return self.model._traits

    @property
    def _distribution(self) -> str:
        return self.model._distribution

    def _exposed(self, cohort: Cohort) -> np.ndarray | None:
        return self.model._exposed(cohort)

    def _problem(self, cohort: Cohort, assembly: Assembly, weights: np.ndarray) -> Problem:
        return self.model._problem(cohort, assembly, weights)

    def _precision(self, unknowns: Sequence[Unknown]) -> np.ndarray | None:
        return self.model._precision(unknowns)

    def _settle(self, names: Sequence[str], values: np.ndarray, reported: np.ndarray, fixed: np.ndarray) -> None:
        self.model._settle(names, values, reported, fixed)

    def _filled(self, names: Sequence[str], values: Any) -> Any:
        return self.model._filled(names, values)

    def _assumptions(self, cohort: Cohort) -> list[Note]:
        return self.model._assumptions(cohort)

    def _day_notes(self) -> list[Note]:
        return self.model._day_notes()

    def _cautions(self, structure: Structure, values: Mapping[str, float], se: Mapping[str, float]) -> list[Note]:
        return self.model._cautions(structure, values, se)

    def _cornered(self, assembly: Assembly, values: np.ndarray) -> bool:
        return self.model._cornered(assembly, values)

    def _from_usual(self, params: Mapping[str, float]) -> dict[str, float]:
        return self.model._from_usual(params)
