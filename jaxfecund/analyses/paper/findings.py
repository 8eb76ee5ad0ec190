"""What a results table takes from each of its fits, and what it must say about them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxfecund.analyses.paper.design import LEVEL, Design
from jaxfecund.errors import ModelError, Status
from jaxfecund.fitting import Fit
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.intervals import tables
from jaxfecund.models.base import varies
from jaxfecund.models.penalties import against_firth
from jaxfecund.notes import SAME, Note, caution
from jaxfecund.output.methods import method_name, model_sentence
from jaxfecund.spelling import keyword

_NUMBERS = {"ratio": "ratio", "lower": "ratio_lower", "upper": "ratio_upper", "p_value": "p_value"}
_NO_TEST = caution(
    "no_test", "There is no test, since some group has too few couples, no conceptions or nothing else.", paper=SAME
)


@dataclass(frozen=True, eq=False)
class Finding:
    estimate: Estimate
    measure: str
    table: pd.DataFrame  # the rows of the fit's own table that are the exposure's ratios
    p_value: float  # that the tested term is 0
    cautions: tuple[Note, ...]

    def row(self: Finding | None, parameter: str | None) -> tuple[dict[str, float], str, str]:
        """A level's numbers, status and method; with no `parameter`, the reference's.

        There may be no fit, or no such level in it.
        """
        blank = dict.fromkeys(_NUMBERS, np.nan)
        if parameter is None:
            return blank | {"ratio": 1.0}, (Status.NOT_IDENTIFIED if self is None else Status.CONVERGED).value, ""
        if self is None or parameter not in self.table.index:
            return blank, Status.NOT_IDENTIFIED.value, ""
        found = self.table.loc[parameter]
        if found["state"] in (Status.NOT_IDENTIFIED, Status.NOT_CONVERGED):  # the search's last step is no estimate
            return blank, found["state"], ""
        return {name: found[column] for name, column in _NUMBERS.items()}, found["state"], found["method"]


def finding_of(fit: Fit, term: str, level: float) -> Finding:
    """Only the exposure's own ratios are profiled, if they need it."""
    estimate = fit._estimate
    places = [place for place, parameter in enumerate(estimate.parameters) if parameter.term == term]
    measure = estimate.parameters[places[0]].measure
    if measure is None:
        raise ModelError("The coefficients of this model are no ratios. Choose another link, such as 'log' or 'logit'.")
    ratios = places if term == LEVEL else []
    table = tables.table(estimate, fit._fit_data, level, asked=True, only=ratios).iloc[ratios]
    # Late cycles in which nobody conceives are routine in a stratum, and leave the ratios as they are.
    cautions = tuple(_for_a_table(note, fit) for note in estimate.warnings if not note.facts.get("baseline_only"))
    if term == LEVEL:
        return Finding(estimate, measure, table, table["p_value"].iloc[0] if len(table) == 1 else np.nan, cautions)
    try:
        p_value = tables.wald_test(estimate, [estimate.names[place] for place in places]).p_value
    except ModelError:
        p_value, cautions = np.nan, (_NO_TEST,)
    return Finding(estimate, measure, table, p_value, cautions)


def _for_a_table(note: Note, fit: Fit) -> Note:
    """The advice that goes with a status names arguments of `fit`, which `ratio_table` does not take."""
    if note.code != "status":
        return note
    sentence = "The fit's status is {status}. {what} Merge sparse levels, or adjust for less."
    runs_away = note.facts["status"] == Status.INFINITE and fit._estimate.penalty is None
    if runs_away and fit._fit_data is not None and not against_firth(fit._fit_data.prepared.sample):
        sentence += " For finite ratios, use {penalty}."
    facts = {"status": note.facts["status"], "what": note.for_paper(), "penalty": keyword("penalty", "firth")}
    return caution("status", sentence, paper="{note}", note=note, **facts)


def cautions_of(found: Mapping[str, Finding], empty: Sequence[str]) -> Iterator[Note]:
    """Of the fits by their names, and of the strata that have none. What several fits say is said once."""
    saying: dict[tuple[Note, ...], list[str]] = {}
    for name, finding in found.items():
        if finding.cautions:
            saying.setdefault(finding.cautions, []).append(name)
    for cautions, names in saying.items():
        yield caution(
            "in_model",
            "In the table's model for {models}: {cautions}",
            paper="In the model for {models}: {cautions}",
            models=" and for ".join(names),
            cautions=cautions,
        )
    if empty:
        sentence = "There are no ratios where {strata}, for want of the reference level or of another."
        yield caution("empty_strata", sentence, paper=SAME, strata=" or ".join(empty))


def method_of(findings: Sequence[Finding]) -> str:
    """How the ratios' intervals were found, as it would end "Intervals are ..."."""
    methods = [(method, finding.estimate) for finding in findings for method in finding.table["method"] if method]
    methods.sort(key=lambda pair: pair[0] == "profile")
    names = [method_name(*pair) for pair in methods]
    by_t = {k: estimate.df for k, (method, estimate) in enumerate(methods) if method == "t" and not estimate.pooling}
    if len(df := set(by_t.values())) > 1:  # as among strata with different numbers of clusters
        span = f"from the t distribution on {min(df):,.0f} to {max(df):,.0f} degrees of freedom"
        names = [span if k in by_t else name for k, name in enumerate(names)]
    return ", or ".join(dict.fromkeys(names))


def method_notes(design: Design, estimate: Estimate, trend: bool) -> tuple[str, ...]:
    """For the foot of the printed table."""
    exposure, cohort = design.exposure, design.cohorts[0]
    notes = [model_sentence(estimate)]
    if cohort.rows.weights is not None:
        notes.append("Ratios are weighted, and counts are not.")
    if any(varies(cohort, it.codes[0]).any() for it in (exposure, design.by) if it is not None):
        notes.append("A couple is counted in every group in which it spent a cycle.")
    if trend and len(exposure.levels) > 2:
        notes.append(f"P for trend is from a Wald test of each group's {exposure.scored_by} as a linear term.")
    if design.by is not None:
        own = ", and has the degrees of freedom of its own clusters" if estimate.n_clusters else ""
        notes.append(f"Each stratum was fitted separately{own}.")
        notes.append("P for interaction is from a Wald test of the product terms.")
    return tuple(notes)
