"""A model around another, which adds how times come to be recorded and leaves their true law to the inner one."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.models.base import Model, ModelInfo, Structure, learn_terms, require_model
from jaxfecund.models.cycles import clocks_among, learn_by_cycle
from jaxfecund.models.time_to_pregnancy import TimeToPregnancy
from jaxfecund.spelling import keyword
from jaxfecund.study.cohort import Cohort


class Wrapper(Model):
    """A subclass is a frozen dataclass with the fields `model` and `formula`, and writes `_describe` and `assemble`.

    Its own parameters must follow the inner model's, which keep their names and places. Predictions then ask the inner
    model alone, and its `FitRules` can be given the whole vector.
    """

    model: TimeToPregnancy
    formula: str  # it may use the cycle's number

    _part: ClassVar[str]  # what `formula` is called among the inner model's formulas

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
        variables(self.formula)

    def _inner_info(self, addition: str) -> ModelInfo:
        """The inner model's, with this one's formula. A wrapper's likelihood is of whole couples, in whole cycles."""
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
            own = learn_by_cycle(self.formula, cohort, None, history=self._own_history)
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
