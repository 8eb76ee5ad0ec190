"""The report of a contraceptive trial: Pearl indices, their comparison, and the life table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxfecund.data.cohort import Cohort
from jaxfecund.data.labelling import column_labels
from jaxfecund.data.study import Study
from jaxfecund.data.survey import Units
from jaxfecund.descriptive.designs import Design, by_design, variance_source
from jaxfecund.descriptive.pearl import compare, index
from jaxfecund.descriptive.pearl.rates import units_in_100_years
from jaxfecund.descriptive.pearl.studies import RATE, WEIGHTED, exposed_cohort, life_table_by
from jaxfecund.descriptive.risk_sets import split
from jaxfecund.errors import ModelError, counted
from jaxfecund.notes import Note, held_back, information_among
from jaxfecund.output.journal.grid import Grid
from jaxfecund.output.plots.style import SIZE, new_axes
from jaxfecund.output.plots.tables import plot
from jaxfecund.output.reports.rendering import printed, rendered, svg_of
from jaxfecund.output.wording.labels import Labels
from jaxfecund.output.wording.terms import footnotes, name_for_paper, sentences_of
from jaxfecund.output.writing import Destination, write_bytes
from jaxfecund.spelling import keyword
from jaxfecund.tables import SETTING, Column, Record, described, estimate_column

Section = tuple[str, Grid, str]  # a heading, a table, and a sentence below it
_LONGEST_TABLE = 120  # rows of a life table; of a longer one, only each group's last is printed


@dataclass(frozen=True)
class Question:
    unit: str
    by: list[str]
    margin: float | None
    reference: Any
    level: float


def write_pearl_report(study: Study, path: Destination, asked: Question, warnings: Sequence[Note] = ()) -> None:
    """`warnings` are those of the run so far, where they were kept."""
    unit, by, level = asked.unit, asked.by, asked.level
    comparing = asked.margin is not None or asked.reference is not None
    if comparing and not by:
        raise ModelError(
            f"{keyword('margin')} and {keyword('reference')} are for comparing groups. Name the column of the arms "
            f"in {keyword('by')}."
        )
    with held_back() as later:
        found: Any = index(study, unit=unit, by=by, level=level, overall=bool(by))
        rates = found if by else pd.DataFrame([{name: getattr(found, name) for name in RATE}])
        own = Record.of(found).notes if by else found.notes
        groups = None
        if comparing or len(rates) > 2:
            groups = compare(study, by=by, unit=unit, margin=asked.margin, reference=asked.reference, level=level)
        notes = [*own, *(() if groups is None else Record.of(groups).notes)]
        life_table = life_table_by(study, by, level)
        words = partial(name_for_paper, labels=Labels(titles=column_labels(study, by)))
        methods = _methods(exposed_cohort(study, by, ()), asked, notes, life_table, words)
    said = footnotes([*notes, *warnings, *later], words)
    sections = [_indices(rates, asked, by_design(study._base))]
    if groups is not None:
        sections.append(_comparison(groups, asked, said))
    if life_table is not None:
        sections.append(_life_table(life_table, asked, said))
    total = rates.iloc[-1]
    events = f"{round(total['events'], 1):,.10g} pregnanc{'y' if total['events'] == 1 else 'ies'}"
    page = rendered(
        "pearl.html",
        title="Pearl index",
        facts=[f"{events} in {counted(total['exposure'], unit)} at risk{_if_weighted(study)}"],
        warnings=said,
        sections=sections,
        notes=information_among(own),
        figures=_figures(life_table, unit),
        methods=methods,
    )
    write_bytes(page, path, "HTML")


def _if_weighted(study: Study) -> str:
    return "" if study._base.weights is None else " (counts are unweighted; indices and chances are weighted)"


def _indices(rates: pd.DataFrame, asked: Question, weighted: bool) -> Section:
    columns = dict.fromkeys(asked.by, SETTING) | {
        "events": Column("count", "Pregnancies"),
        "exposure": Column("count", f"{asked.unit.capitalize()}s at risk"),
        "woman-years": Column("number", "Woman-years"),
        "estimate": estimate_column("Pearl index"),
    }
    if not weighted and rates["robust_lower"].notna().any():
        columns["robust index"] = estimate_column("With robust limits", "robust_")
    years = 100 * rates["exposure"] / units_in_100_years(asked.unit)
    table, record = rates.assign(**{"woman-years": years, "robust index": rates["estimate"]}), Record.of(rates)
    table = table[[it for name, column in columns.items() for it in (name, column.lower, column.upper) if it]]
    table = described(table, "pearl.report", columns, level=asked.level, titles=record.titles, codes=record.codes)
    return "Pregnancies per 100 woman-years", printed(table, digits=2), ""


def _comparison(groups: pd.DataFrame, asked: Question, said: Sequence[str]) -> Section:
    text = "" if asked.margin is None else f"The margin for the difference is {asked.margin:g} per 100 woman-years."
    return "Comparison of groups", printed(groups.drop(columns=[*RATE, *WEIGHTED], errors="ignore"), said, 2), text


def _life_table(table: pd.DataFrame, asked: Question, said: Sequence[str]) -> Section:
    if len(table) > _LONGEST_TABLE:
        table = table.loc[table.groupby(asked.by, observed=True).tail(1).index] if asked.by else table.tail(1)
    percents = {name: 100 * table[name] for name in ("cumulative", "lower", "upper")}
    labels = {"cycle": asked.unit.capitalize(), "events": "Pregnancies", "cumulative": "Cumulative %"}
    grid = printed(table[[*asked.by, "cycle", "at_risk", "events"]].assign(**percents), said, 2, labels)
    text = "The index falls as follow-up lengthens, so studies of different lengths are compared by life table."
    return "Life table", grid, text


def _figures(table: pd.DataFrame | None, unit: str) -> list[dict[str, str]]:
    if table is None:
        return []
    figure = Figure(SIZE, layout="constrained")
    try:
        ax = plot(table, ax=new_axes(figure))
    except ModelError:  # more groups than can be told apart
        return []
    top = table["upper"].fillna(table["cumulative"]).max()
    ax.set(xlabel=unit.capitalize(), ylim=(0, min(1.3 * top, 1) or 1))
    return [{"kind": "life", "caption": "The cumulative chance of pregnancy, by life table.", "svg": svg_of(figure)}]


def _methods(
    cohort: Cohort, asked: Question, notes: Sequence[Note], life_table: pd.DataFrame | None, words: Callable[[str], str]
) -> str:
    from jaxfecund import __version__

    of_study = information_among(cohort.notes)
    equal = "" if asked.unit == "year" else f" ({units_in_100_years(asked.unit):,.0f} {asked.unit}s)"
    how = "exact, taking the number of pregnancies as Poisson"
    if by_design(cohort):
        jackknifed = [Design(cohort, Units(cohort), spells).jackknife for spells in split(cohort)[1]]
        how = f"found on the log scale, {variance_source(cohort, jackknifed)}"
    sentences = [
        *sentences_of(of_study, words),
        f"The Pearl index was the number of pregnancies per 100 woman-years{equal} at risk, counted from entry up to "
        "and including the time of conception.",
        f"Confidence intervals ({100 * asked.level:g}%) were {how}.",
        *sentences_of([note for note in information_among(notes) if note not in of_study], words),
    ]
    if asked.margin is not None:
        sentences.append(f"A group was non-inferior if the upper limit of its difference was below {asked.margin:g}.")
    if life_table is not None:
        method = Record.of(life_table).method
        sentences.append(f"Cumulative chances of pregnancy came from the life table, with intervals {method}.")
    return " ".join([*sentences, f"Analyses were done in jaxfecund {__version__}."])
