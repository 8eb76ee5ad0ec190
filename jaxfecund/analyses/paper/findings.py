"""What a results table takes from each of its fits, and what it must say about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfecund.analyses.paper.design import LEVEL, Design
from jaxfecund.errors import ModelError, Status
from jaxfecund.fitting import Fit
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.intervals import tables
from jaxfecund.inference.intervals.profiles import profile_intervals
from jaxfecund.models.base import varies
from jaxfecund.notes import warn
from jaxfecund.output.journal.fits import model_sentence

_WARNINGS_GIVEN = 3
_NUMBERS = {"ratio": "ratio", "lower": "ratio_lower", "upper": "ratio_upper", "p_value": "p_value"}


@dataclass(frozen=True, eq=False)
class Finding:
    measure: str
    table: pd.DataFrame
    p_value: float  # that the tested term is 0
    warnings: tuple[str, ...]

    def row(self: Finding | None, parameter: str | None) -> tuple[dict[str, float], str]:
        """A level's numbers and status; with no `parameter`, the reference's. There may be no fit, or no such level."""
        blank = dict.fromkeys(_NUMBERS, np.nan)
        if parameter is None:
            return blank | {"ratio": 1.0}, (Status.NOT_IDENTIFIED if self is None else Status.CONVERGED).value
        if self is None or parameter not in self.table.index:
            return blank, Status.NOT_IDENTIFIED.value
        found = self.table.loc[parameter]
        if found["state"] in (Status.NOT_IDENTIFIED, Status.NOT_CONVERGED):  # the search's last step is no estimate
            return blank, found["state"]
        return {name: found[column] for name, column in _NUMBERS.items()}, found["state"]


def finding_of(fit: Fit, term: str, level: float) -> Finding:
    """Only the exposure's own parameters are profiled, if they need it."""
    estimate = fit._estimate
    places = [place for place, unknown in enumerate(estimate.unknowns) if unknown.term == term]
    measure = estimate.unknowns[places[0]].measure
    if measure is None:
        raise ModelError("The coefficients of this model are no ratios. Choose another link, such as 'log' or 'logit'.")
    if term == LEVEL and estimate.pooling is None:
        wanted = tables.passed_over(estimate, level)
        profile_intervals(estimate, fit._data("A profile"), [place for place in places if wanted[place]], level)
    # Late cycles in which nobody conceives are routine in a stratum, and leave the ratios as they are.
    routine = estimate.status == Status.BOUNDARY and not estimate.states[~estimate.in_baseline].any()
    warnings = estimate.warnings[int(routine) :]
    try:
        p_value = tables.wald_test(estimate, [estimate.names[place] for place in places]).p_value
    except ModelError:
        p_value = np.nan
        if term != LEVEL:
            warnings = ("There is no test, since some group has no couples, no conceptions or nothing else.",)
    return Finding(measure, tables.table(estimate, None, level), p_value, warnings)


def warn_of(found: Mapping[str, Finding], empty: Sequence[str]) -> None:
    """One warning, in which what several fits say is said once."""
    saying: dict[str, list[str]] = {}
    for name, finding in found.items():
        if finding.warnings:
            saying.setdefault(" ".join(finding.warnings), []).append(name)
    texts = [f"In the table's model for {' and for '.join(names)}: {text}" for text, names in saying.items()]
    if rest := [name for names in list(saying.values())[_WARNINGS_GIVEN:] for name in names]:
        texts[_WARNINGS_GIVEN:] = [f"The models for {'; '.join(rest)} need care too."]
    if empty:
        texts.append(f"There are no ratios where {' or '.join(empty)}, for want of the reference level or of another.")
    if texts:
        warn(" ".join(texts))


def method_notes(design: Design, estimate: Estimate, trend: bool) -> tuple[str, ...]:
    """For the foot of the printed table."""
    exposure, cohort = design.exposure, design.cohorts[0]
    notes = [model_sentence(estimate)]
    if cohort.weights is not None:
        notes.append("Ratios are weighted, and counts are not.")
    if any(varies(cohort, it.codes[0]).any() for it in (exposure, design.by) if it is not None):
        notes.append("A couple is counted in every group in which it spent a cycle.")
    if trend and len(exposure.levels) > 2:
        notes.append(f"P for trend is from a Wald test of each group's {exposure.scored_by} as a linear term.")
    if design.by is not None:
        notes.append("Each stratum was fitted separately. P for interaction is from a Wald test of the product terms.")
    return tuple(notes)
