"""What the models with days of intercourse share: their checks, and the cycles before entry."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.formulas import parse
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.likelihoods.heterogeneity.gamma_gauss import MOST_CYCLES, GammaGauss
from jaxfecund.likelihoods.heterogeneity.gamma_nodes import GammaNodes
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.models.habits import Habits, enters_unseen, never_changes, with_unseen_cycles
from jaxfecund.models.intercourse import acts, require_acts
from jaxfecund.models.time_to_pregnancy import CycleModel
from jaxfecund.notes import Note, information
from jaxfecund.study.cohort import Cohort


def gamma_nodes(cohort: Cohort) -> Mixture:
    """The fewest that serve this follow-up."""
    if cohort.conditioned or cohort.longest > MOST_CYCLES:
        return GammaNodes(precise=cohort.sampling.design == "pregnancy_only")
    return GammaGauss(precise=False)


class DayModel(CycleModel):
    @property
    @abstractmethod
    def _averages(self) -> bool:
        """Whether the likelihood depends on intercourse before entry."""

    @abstractmethod
    def _habits(self, structure: Structure, cohort: Cohort) -> Habits: ...

    @abstractmethod
    def _unseen_code(self, habits: Habits) -> float:
        """What stands for each day of a cycle before entry."""

    @abstractmethod
    def _unseen_note(self, habits: Habits) -> Note:
        """What is assumed of intercourse in a cycle that was not seen."""

    def check(self, cohort: Cohort) -> None:
        if self.info.days is not None:
            require_acts(self.info, cohort)
        _refuse_mixed_windows(self.info.formulas["formula"], cohort.windows)
        super().check(cohort)

    def learn(self, cohort: Cohort) -> Structure:
        windows = {name: days for name, days in cohort.windows.items() if days != cohort.days}
        return self._completed(replace(super().learn(cohort), windows=windows), cohort)

    def _completed(self, structure: Structure, cohort: Cohort) -> Structure:
        if self._averages and structure.habits is None and not structure.copies_first_cycle and enters_unseen(cohort):
            if self._habitual(cohort):
                return replace(structure, copies_first_cycle=True)
            return replace(structure, habits=self._habits(structure, cohort))
        return structure

    def _habitual(self, cohort: Cohort) -> bool:
        """A pattern that no couple changes is its own habit, and to average over the study's would bias the fit."""
        return never_changes(cohort, self.info.day_variables)

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        """A fit whose own study had no late entry takes the habits of the couples in hand."""
        structure = self._completed(structure, cohort)
        if not self._averages or structure.habits is None or not enters_unseen(cohort):
            return super().assemble(structure, cohort)
        codes = dict.fromkeys(self.info.day_variables, self._unseen_code(structure.habits))
        return super().assemble(structure, with_unseen_cycles(cohort, codes))

    def _before_entry(self, cohort: Cohort) -> Note:
        if not self._averages or not enters_unseen(cohort) or self._habitual(cohort):
            return super()._before_entry(cohort)
        return information(
            "before_entry",
            "A cycle before entry is taken to be at risk, with the covariates of the couple's first. {intercourse}",
            paper="Cycles before entry were assumed to have been at risk, with the covariates of the couple's first "
            "observed cycle. {intercourse}",
            intercourse=self._unseen_note(self._habits(Structure(days=cohort.days), cohort)),
        )


def with_habits(model: Model, structure: Structure, cohort: Cohort) -> Structure:
    """With the habits of another study's couples, if they enter late and none of the fit's own did."""
    return model._completed(structure, cohort) if isinstance(model, DayModel) else structure


def exposed_under_null(model: Model, cohort: Cohort) -> np.ndarray | None:
    """By row, whether conception is possible if no act goes unreported."""
    exposed = model.exposed(cohort)
    if exposed is None or not model.info.unreported:
        return exposed
    return exposed & (np.array(acts(model.info, cohort.rows.values)) > 0).any(0)


def _refuse_mixed_windows(formula: str, windows: Mapping[str, tuple[int, ...]]) -> None:
    for term in parse(formula).terms:
        own = {name: windows[name] for name in term.variables if name in windows}
        if len(set(own.values())) > 1:
            spans = " and ".join(f"{name!r} has the days {days[0]} to {days[-1]}" for name, days in own.items())
            raise ModelError(f"The term {term.name!r} is worked out day by day, but {spans}. Give them one window.")
