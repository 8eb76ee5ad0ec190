"""The report of a contraceptive trial: Pearl indices, their comparison, and the life table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxfecund.analyses.descriptive.risk_sets import by_design
from jaxfecund.analyses.pearl.comparisons import compare
from jaxfecund.analyses.pearl.studies import RATE, WEIGHTED, exposed_cohort, index_of, life_table_by, units_in_100_years
from jaxfecund.errors import ModelError, counted
from jaxfecund.notes import Note, held_back, information_among
from jaxfecund.output.journal.frames import frame_grid
from jaxfecund.output.journal.grid import Grid, Row
from jaxfecund.output.plots.style import SIZE, new_axes
from jaxfecund.output.plots.tables import plot
from jaxfecund.output.reports import rendered, svg_of
from jaxfecund.output.wording import Labels, Words, footnotes, name_for_paper, sentences_of
from jaxfecund.output.writing import Destination, write_bytes
from jaxfecund.spelling import keyword
from jaxfecund.study.study import Study
from jaxfecund.tables import SETTING, Column, Record, described, estimate_column

Section = tuple[str, Grid, str]  # a heading, a table, and a sentence below it
_DIGITS = 2  # decimals
_LONGEST_TABLE = 120  # rows of a life table; of a longer one, only each group's last is printed


@dataclass(frozen=True)
class PearlOptions:
    """The arguments of `jf.pearl.report` that say what to compute."""

    unit: str
    by: list[str]
    margin: float | None
    reference: Any
    level: float


def write_pearl_report(study: Study, path: Destination, asked: PearlOptions, warnings: Sequence[Note] = ()) -> None:
    """Write the report. `warnings` are those that the command line collected during the run."""
    unit, by, level = asked.unit, asked.by, asked.level
    comparing = asked.margin is not None or asked.reference is not None
    if comparing and not by:
        raise ModelError(
            f"{keyword('margin')} and {keyword('reference')} are for comparing groups. Name the column of the arms "
            f"in {keyword('by')}."
        )
    with held_back() as later:
        rates = index_of(study, unit, by, level, overall=bool(by), only_rates=True)
        groups = None
        if comparing or len(rates) > 2:
            groups = compare(study, by=by, unit=unit, margin=asked.margin, reference=asked.reference, level=level)
        life_table = life_table_by(study, by, level)
        of_study = exposed_cohort(study, by, ()).notes
    record = Record.of(rates)
    notes = [*record.notes, *(() if groups is None else Record.of(groups).notes)]
    words = partial(name_for_paper, labels=Labels(titles=record.titles))
    sections = [_indices(rates, asked, by_design(study._base))]
    if groups is not None:
        sections.append(_comparison(groups, asked))
    if life_table is not None:
        sections.append(_life_table(life_table, asked))
    total = rates.iloc[-1]
    events = f"{round(total['events'], 1):,.10g} pregnanc{'y' if total['events'] == 1 else 'ies'}"
    size = f"{events} in {counted(total['exposure'], unit)} at risk"
    if record.named("weighted sum"):
        size += " (counts are unweighted; indices and chances are weighted)"
    page = rendered(
        "pearl.html",
        title="Pearl index",
        facts=[size],
        warnings=footnotes([*notes, *warnings, *later], words),
        sections=sections,
        notes=information_among(record.notes),
        figures=_figures(life_table, unit),
        methods=_methods(asked, record.method, of_study, notes, life_table, words),
    )
    write_bytes(page, path, "HTML")


def _indices(rates: pd.DataFrame, asked: PearlOptions, weighted: bool) -> Section:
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
    table = described(
        table, "pearl.report", columns, level=record.level, notes=record.notes, titles=record.titles, codes=record.codes
    )
    return "Pregnancies per 100 woman-years", frame_grid(table, {}, _DIGITS), ""


def _comparison(groups: pd.DataFrame, asked: PearlOptions) -> Section:
    grid = frame_grid(groups.drop(columns=[*RATE, *WEIGHTED], errors="ignore"), {}, _DIGITS)
    rows, reference = list(grid.rows), Record.of(groups).facts["reference"]
    names, figures = rows[reference].cells[: len(asked.by)], rows[reference].cells[len(asked.by) :]
    rows[reference] = Row((*names, *(f"{cell} (reference)" if cell else "" for cell in figures)))
    text = "" if asked.margin is None else f"The margin for the difference is {asked.margin:g} per 100 woman-years."
    return "Comparison of groups", replace(grid, rows=tuple(rows)), text


def _life_table(table: pd.DataFrame, asked: PearlOptions) -> Section:
    if len(table) > _LONGEST_TABLE:
        table = table.loc[table.groupby(asked.by, observed=True).tail(1).index] if asked.by else table.tail(1)
    percents = {name: 100 * table[name] for name in ("cumulative", "lower", "upper")}
    labels = {"cycle": asked.unit.capitalize(), "events": "Pregnancies", "cumulative": "Cumulative %"}
    grid = frame_grid(table[[*asked.by, "cycle", "at_risk", "events"]].assign(**percents), labels, _DIGITS)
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
    asked: PearlOptions,
    method: str,
    of_study: Sequence[Note],
    notes: Sequence[Note],
    life_table: pd.DataFrame | None,
    words: Words,
) -> str:
    equal = "" if asked.unit == "year" else f" ({units_in_100_years(asked.unit):,.0f} {asked.unit}s)"
    sentences = [
        *sentences_of(information_among(of_study), words),
        f"The Pearl index was the number of pregnancies per 100 woman-years{equal} at risk, counted from entry up to "
        "and including the time of conception.",
        f"Confidence intervals ({100 * asked.level:g}%) were {method}.",
        *sentences_of([note for note in information_among(notes) if note not in of_study], words),
    ]
    if asked.margin is not None:
        sentences.append(f"A group was non-inferior if the upper limit of its difference was below {asked.margin:g}.")
    if life_table is not None:
        how = Record.of(life_table).method
        sentences.append(f"Cumulative chances of pregnancy came from the life table, with intervals {how}.")
    return " ".join(sentences)
