"""What the trial models share: each cycle's treatment, and the failures on each treatment before it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import UNKNOWN, answer, folded
from jaxfecund.engine.problem import Globals, Level, LevelFunction, Sample
from jaxfecund.errors import DataError, ModelError
from jaxfecund.models.base import Model, Structure
from jaxfecund.models.cycles import expand
from jaxfecund.models.parameters import ModelParameter, Role
from jaxfecund.spelling import keyword
from jaxfecund.study.checks import offenders
from jaxfecund.study.cohort import Cohort
from jaxfecund.tables import Measure

LOG_RATIO = ModelParameter("log_ratio", role=Role.EFFECT, measure=Measure.named("fecundability ratio", "chances"))
CITATION = "Hanley, Dendukuri, Platt and Mayrand 2003"
_CONTROLS = ("control", "placebo", "untreated")


def treatments(cohort: Cohort, name: str, reference: Any) -> tuple[Any, Any]:
    """The column's values for control and for treatment.

    A label such as "placebo" takes precedence over a code of 0.
    """
    values, meaning = cohort.rows.values[name], cohort.meanings.get(name, UNKNOWN)
    seen = [value.item() if isinstance(value, np.generic) else value for value in pd.unique(np.asarray(values).ravel())]
    if len(seen) != 2 or values.ndim != 1:
        raise DataError(
            f"column {name!r} must have two values, for control and treatment, and one a cycle, but it has "
            f"{len(seen)}: {seen[:5]}. With more arms, choose two with {keyword('subset')}."
        )
    words = [folded(str(meaning.labels.get(value, value))) for value in seen]
    if reference is None:
        named = [value for value, word in zip(seen, words, strict=True) if word in _CONTROLS or answer(word) == 0]
        controls = named or [value for value in seen if value == 0 and 1 in seen]
    else:
        code = meaning.code(reference)
        number = pd.to_numeric(folded(str(code)), errors="coerce")
        controls = [value for value in seen if value in (code, number) or folded(str(value)) == folded(str(code))]
    if len(controls) != 1:
        raise DataError(
            f"column {name!r} has the values {meaning.coding or f'{seen[0]!r} and {seen[1]!r}'}. Say which of them is "
            f"the control, as in reference={seen[0]!r}, or code it 0 for control and 1 for treatment."
        )
    return controls[0], seen[1 - seen.index(controls[0])]


@dataclass(frozen=True, eq=False)
class Cycles:
    """A trial's observed cycles at risk. Each array has a value for each cycle."""

    owner: np.ndarray
    source: np.ndarray
    treated: np.ndarray
    event: np.ndarray
    on_control: np.ndarray  # the couple's earlier failures on each treatment
    on_treatment: np.ndarray


def cycles_of(cohort: Cohort, name: str, arms: tuple[Any, ...]) -> Cycles:
    rows = cohort.rows
    values = np.asarray(rows.values[name])
    treated = values == arms[1]
    unknown = ~treated & (values != arms[0])
    if unknown.any():
        raise DataError(
            f"column {name!r} has the value {values[unknown].tolist()[0]!r}. The treatments are {list(arms)}."
        )
    length = (rows.stop - rows.start).astype(int) * (1 if rows.at_risk is None else rows.at_risk)
    source, number = expand(length)
    owner, cycle, treated = cohort.owner[source], rows.start[source] + number + 1, treated[source]
    first = np.searchsorted(owner, owner)
    earlier = np.cumsum(treated) - treated
    on_treatment = earlier - earlier[first]
    on_control = np.arange(len(owner)) - first - on_treatment
    event = cohort.couples.event[owner] & (cycle == cohort.couples.time[owner])
    seen = cycle > cohort.couples.entry[owner]
    return Cycles(*(array[seen] for array in (owner, source, treated, event, on_control, on_treatment)))


class TrialModel(Model):
    """The base class of the models for trials, in which a cycle's hazard depends on the failures on each treatment."""

    treatment: str
    reference: Any

    def __post_init__(self) -> None:
        if groups := self.info.groups:
            raise ModelError(
                f"{type(self).__name__} keeps its chances within limits, which the normal effect of "
                f"(1 | {groups[0].name}) could break. Fit GammaFrailty, with the treatment in its formula."
            )
        if not isinstance(self.treatment, str):
            raise ModelError(f"treatment must be the name of a column, not {self.treatment!r}.")

    def check(self, cohort: Cohort) -> None:
        name = type(self).__name__
        if cohort.sampling.design != "prospective" or cohort.grouped:
            raise ModelError(
                f"{name} is for prospective trials that record the cycle of conception. For grouped times or a "
                "retrospective design, use GammaFrailty or BetaGeometric with the treatment in the formula."
            )
        super().check(cohort)
        late = cohort.rows.start[cohort.offsets[:-1]] > 0
        if late.any():
            raise ModelError(
                f"{name} needs every earlier cycle's treatment, which is unknown for {offenders(cohort, late)}. Count "
                "cycles from the start of the trial. In a table, name the column that tells the sequences apart with "
                f"{keyword('arm')}, and give each from cycle 1."
            )

    def learn(self, cohort: Cohort) -> Structure:
        arms = treatments(cohort, self.treatment, self.reference)
        cycles = cycles_of(cohort, self.treatment, arms)
        depth = (cycles.on_control + cycles.on_treatment).max() + 1
        return Structure(treatments=arms, cycles=int(depth), meanings=cohort.meanings)

    def _named_structure(self, names: Sequence[str]) -> Structure:
        """The structure when there is no study, and only the parameters' names are known."""
        if self.reference is not None and self.reference not in (0, 1):
            raise ModelError(
                f"With no data, the treatment that is compared with {self.reference!r} has no name. Leave out "
                f"{keyword('reference')}, and code the control as 0 and the treatment as 1."
            )
        return Structure(treatments=(1, 0) if self.reference == 1 else (0, 1), cycles=12)

    def _excludes(self, smaller: Model) -> str | None:
        """Why `smaller` is not a special case of this model, or None if it may be."""
        if smaller.info.treatment != self.treatment:
            return "their treatments are different columns"
        if type(smaller) is not type(self):
            return "one models the moments of fecundability, and the other its hazard"
        return None


def why_not_nested(larger: Model, smaller: Model) -> str | None:
    """Why `smaller` is not nested in a trial's model, where the parameters' names would not show it; or None."""
    return larger._excludes(smaller) if isinstance(larger, TrialModel) else None


def trial_sample(function: LevelFunction, size: int, data: Mapping[str, np.ndarray]) -> Sample:
    """The engine's sample for a trial. It has a unit for each cycle, whose predictors are the parameters themselves."""
    parameters = Globals(0, tuple((k,) for k in range(size)))
    return Sample(size, (Level(function, len(data["event"]), size, (parameters,), data),))


def crude_rates(cohort: Cohort, cycles: Cycles) -> tuple[float, float]:
    """Conceptions per cycle on control and on treatment, to start a search from."""
    counts = cohort.couples.counts[cycles.owner]
    events, exposure = (np.bincount(cycles.treated, weights, 2) for weights in (counts * cycles.event, counts))
    control, treated = np.minimum((events + 0.5) / (exposure + 1), 0.8)
    return control, treated
