"""What the models with days of intercourse share: the `days` argument, its checks, and the cycles before entry."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from jaxfecund.errors import DataError, ModelError
from jaxfecund.formulas import parse
from jaxfecund.likelihoods.frailties import MOST_CYCLES, GammaGauss, GammaNodes
from jaxfecund.likelihoods.heterogeneity import Mixture
from jaxfecund.models.base import Assembly, Model, ModelInfo, Structure
from jaxfecund.models.parameters import ModelParameter
from jaxfecund.models.time_to_pregnancy import CycleModel
from jaxfecund.models.unknown_acts import Habits, enters_unseen, never_changes, with_unseen_cycles
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders, require_exposed
from jaxfecund.study.cohort import MAX_DAYS, Cohort


def gamma_nodes(cohort: Cohort) -> Mixture:
    """The cheapest quadrature for a gamma frailty that is accurate over this study's follow-up."""
    if cohort.conditioned or cohort.longest > MOST_CYCLES:
        return GammaNodes(precise=cohort.sampling.design == "pregnancy_only")
    return GammaGauss(precise=False)


class DayModel(CycleModel):
    """The base class of models that take days of intercourse, which are unknown in the cycles before a late entry."""

    @property
    @abstractmethod
    def _needs_unseen_acts(self) -> bool:
        """Whether the likelihood depends on intercourse before entry."""

    @abstractmethod
    def _habits(self, structure: Structure, cohort: Cohort) -> Habits:
        """The distribution of intercourse in the study, over which the cycles before entry are averaged."""

    @abstractmethod
    def _unseen_code(self, habits: Habits) -> float:
        """The value that the data hold for each day of a cycle before entry."""

    @abstractmethod
    def _unseen_note(self, habits: Habits) -> Note:
        """A note on what is assumed about intercourse before entry."""

    def check(self, cohort: Cohort) -> None:
        if self.info.days is not None:
            require_acts(self.info, cohort)
        _refuse_mixed_windows(self.info.formulas["formula"], cohort.windows)
        super().check(cohort)

    def learn(self, cohort: Cohort) -> Structure:
        windows = {name: days for name, days in cohort.windows.items() if days != cohort.days}
        return self._with_habits(replace(super().learn(cohort), windows=windows), cohort)

    def _with_habits(self, structure: Structure, cohort: Cohort) -> Structure:
        """The structure, with a rule for intercourse before entry if this cohort needs one and it has none."""
        if (
            self._needs_unseen_acts
            and structure.habits is None
            and not structure.copies_first_cycle
            and enters_unseen(cohort)
        ):
            if self._patterns_never_change(cohort):
                return replace(structure, copies_first_cycle=True)
            return replace(structure, habits=self._habits(structure, cohort))
        return structure

    def _patterns_never_change(self, cohort: Cohort) -> bool:
        """Whether no couple ever changes its pattern.

        Its own then holds before entry too, and averaging would be biased.
        """
        return never_changes(cohort, self.info.day_variables)

    def assemble(self, structure: Structure, cohort: Cohort) -> Assembly:
        """Add rows for the cycles before entry. If the fitted study had no late entry, the habits are this cohort's."""
        structure = self._with_habits(structure, cohort)
        if not self._needs_unseen_acts or structure.habits is None or not enters_unseen(cohort):
            return super().assemble(structure, cohort)
        codes = dict.fromkeys(self.info.day_variables, self._unseen_code(structure.habits))
        return super().assemble(structure, with_unseen_cycles(cohort, codes))

    def _before_entry(self, cohort: Cohort) -> Note:
        if not self._needs_unseen_acts or not enters_unseen(cohort) or self._patterns_never_change(cohort):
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
    return model._with_habits(structure, cohort) if isinstance(model, DayModel) else structure


def exposed_under_null(model: Model, cohort: Cohort) -> np.ndarray | None:
    """For each row, whether conception would be possible if no act went unreported."""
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


def check_days(days: Any) -> str | tuple[str, ...]:
    """Check the argument `days`, and return it in a hashable form."""
    if isinstance(days, str):
        return days
    names = tuple(days) if isinstance(days, Iterable) else ()
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"days must be a list of different columns, or the name of a diary's variable, not {days!r}.")
    if len(names) > MAX_DAYS:
        raise ModelError(f"days names {len(names)} columns, and the limit is {MAX_DAYS}. Narrow the window.")
    return names


def day_parameters(model: ModelInfo, window: tuple[int, ...], like: ModelParameter) -> list[ModelParameter]:
    if isinstance(model.days, str):
        return [like.but(name=f"{model.days}[{day}]", term=model.days) for day in window]
    return [like.but(name=name, term="days") for name in model.day_variables]


def acts(model: ModelInfo, values: Mapping[str, Any]) -> list[np.ndarray]:
    """The records of intercourse, as a column for each day."""
    days = model.days or ()
    if not isinstance(days, str):
        daily = [name for name in days if values[name].ndim == 2]
        if daily:
            raise ModelError(f"{daily[0]!r} is a diary's variable. Give it by itself, as days={daily[0]!r}.")
        return [values[name] for name in days]
    if values[days].ndim == 1:
        raise ModelError(
            f"{keyword('days', days)} names a diary's variable, but the study has one value of it a cycle. List it in "
            "Study.from_diary(daily=[...]), or give days as a list with a column for each day."
        )
    return list(values[days].T)


def any_act(model: ModelInfo, cohort: Cohort) -> np.ndarray:
    """For each row, whether the cycle is at risk and may have had intercourse. The cohort caches the result."""
    days, cached = model.days, cohort.__dict__.setdefault("_any_act", {})
    if days not in cached:
        some = reduce(np.bitwise_or, (day != 0 for day in acts(model, cohort.rows.values)))
        cached[days] = some if cohort.rows.at_risk is None else some & cohort.rows.at_risk
    return cached[days]


def require_acts(model: ModelInfo, cohort: Cohort) -> None:
    """Refuse codes for intercourse other than 0 and 1. An imperfect diary was checked as it was read."""

    def couples(wrong: np.ndarray) -> str:
        return offenders(cohort, np.logical_or.reduceat(wrong, cohort.offsets[:-1]))

    acts(model, cohort.rows.values)  # This refuses a diary's variable in place of columns, and the reverse.
    checked = cohort.__dict__.setdefault("_checked_acts", set())
    if model.days not in checked and not (model.reading and model.reading.imperfect):
        for name in model.day_variables:
            refuse_other_codes(name, cohort.rows.values[name], couples)
        checked.add(model.days)


def require_intercourse(model: ModelInfo, cohort: Cohort) -> None:
    """Refuse a conception in a cycle with no intercourse, and name the options that would allow for it."""
    options = []
    if not model.unreported:
        options.append(
            "To let the model allow for such records, fit DaySpecific with unreported=True for acts that were not "
            "logged, or with ovulation_error=1 for an ovulation that is misdated by about a day."
        )
    if model.unlogged is not None:
        cause = ", as for a couple that logged no act" if model.unlogged is True else ""
        options.append(
            f"A day that was not logged has no act where its chance is 0{cause}. Give unlogged a number or a "
            "column that is above 0, such as the study's share of days with intercourse."
        )
    require_exposed(cohort, any_act(model, cohort), "no intercourse in the window", " ".join(options))


def are_certain(codes: np.ndarray) -> np.ndarray:
    """Whether each code says for certain that there was or was not an act. Other codes stand for chances."""
    return (codes == 0) | (codes == 1)


def refuse_other_codes(name: str, values: Any, where: Callable[[np.ndarray], str]) -> None:
    if not isinstance(values, np.ndarray):
        raise DataError(
            f"column {name!r} holds text. Code a day with intercourse as 1 or yes, and one without as 0 or no."
        )
    if values.dtype.kind in "bui" and 0 <= np.bitwise_or.reduce(values, None) <= 1:
        return
    if (wrong := ~are_certain(values)).any():
        raise DataError(
            f"column {name!r} has values other than 0 and 1, such as {values[wrong][0]:g}, in "
            f"{where(wrong.reshape(len(wrong), -1).max(1))}. Code a day with any intercourse as 1, and an unknown day "
            "as missing."
        )
