"""Laying out estimates as a grid: one or several fits side by side, and the tables that `ratio_table` makes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, in_sentence
from jaxfecund.formulas import parse
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.parameter_tables import modified_terms
from jaxfecund.models.parameters import Role
from jaxfecund.output.journal import grid
from jaxfecund.output.journal.frames import record_of
from jaxfecund.output.journal.grid import Grid, NumberText, Row
from jaxfecund.output.methods import interval_method, model_sentence, totals, what_ratios_compare
from jaxfecund.output.wording import (
    Labels,
    Line,
    capitalised,
    footnotes,
    formula_in_words,
    lines_of,
    name_for_paper,
    sentences_of,
    words_for,
)
from jaxfecund.tables import Record

_RATIO, _COEFFICIENT, _OTHER = "ratio", "coefficient", "other parameters"
_STATES = {
    "fixed": "fixed",
    "boundary": "on its bound",
    "not_identified": "not identified",
    "not_converged": "not converged",
}
_NEEDED = ("exposure", "adjustment", "level", "reference", "ratio", "measure")  # for the layout of a ratio table
_BY_PROFILE = "†"


@dataclass(frozen=True, eq=False)
class NamedFit:
    """A fit with its table of parameters, and the name of its column in the grid."""

    name: str
    estimate: Estimate
    table: pd.DataFrame
    labels: Labels

    @cached_property
    def lines(self) -> list[Line]:
        """The lines to print. A baseline by cycle is left out, unless the fit has no other parameter."""
        lines = lines_of(self.estimate, self.labels)
        return [line for line in lines if not self.estimate.in_baseline[line.place]] or lines


class _Entry(NamedTuple):
    cell: NumberText
    p_value: float
    measure: str | None


Section = tuple[str, str]  # what the covariates act on, and the kind of number: a ratio, a coefficient or other
Key = tuple[Section, str, str, int]  # a line's section, heading and text, and a counter for lines that read alike


def fits_grid(columns: Sequence[NamedFit], digits: int, level: float) -> Grid:
    """A row for each parameter and a column for each fit. A single fit also gets a column of p-values."""
    entries = [dict(_entries(column, digits)) for column in columns]
    keys = _merged(entries)
    sections = {key[0]: _section_name(key[0], entries) for key in keys}
    alone = len(columns) == 1
    tested = alone and any(np.isfinite(entry.p_value) for entry in entries[0].values())
    rows, heading = [], None
    for key in keys:
        section, variable, text, _ = key
        if len(sections) > 1 and (heading is None or heading[0] != section):
            rows.append(Row((sections[section],), kind="section"))
        if variable and heading != (section, variable):
            rows.append(Row((variable,)))
        heading = section, variable
        cells = [own[key].cell if key in own else "" for own in entries]
        cells += [grid.p_value(entries[0][key].p_value)] if tested else []
        rows.append(Row((text, *cells), depth=1 if variable else 0))
    rows += [Row((*row.cells, "") if tested else row.cells, kind="total") for row in _totals(columns)]
    what = next(iter(sections.values())) if len(sections) == 1 and keys[0][0][1] != _OTHER else "Estimate"
    if any(column.table["lower"].notna().any() for column in columns):
        what += f" ({grid.interval_name(level)})"
    notes = (*grid.abbreviations([what], rows), *_notes(columns, entries, level))
    if not alone:
        return Grid(("", *(column.name for column in columns)), tuple(rows), notes, spanner=(what, 1))
    if columns[0].name:
        what = f"{columns[0].name}: {in_sentence(what)}"
    return Grid(("", what, "P value") if tested else ("", what), tuple(rows), notes)


def _entries(column: NamedFit, digits: int) -> Iterator[tuple[Key, _Entry]]:
    estimate, seen = column.estimate, Counter[Any]()
    for line in column.lines:
        parameter, row = estimate.parameters[line.place], column.table.iloc[line.place]
        measure = row["measure"] if pd.notna(row["measure"]) else None
        if measure:
            kind = _RATIO if measure == parameter.measure else measure
        else:
            kind = _COEFFICIENT if parameter.role is Role.EFFECT else _OTHER
        key = (line.part, kind), line.heading, line.text
        seen[key] += 1
        if line.reference:
            no_effect = 1 if measure else 0
            entry = _Entry(NumberText(f"{no_effect:.{digits}f} (reference)"), np.nan, measure)
        else:
            entry = _Entry(_cell(row, bool(measure), digits), row["p_value"] if kind != _OTHER else np.nan, measure)
        yield (*key, seen[key]), entry


def _cell(row: pd.Series, ratio: bool, digits: int) -> NumberText:
    value, lower, upper = row[["ratio", "ratio_lower", "ratio_upper"] if ratio else ["estimate", "lower", "upper"]]
    cell = grid.with_interval(value, lower, upper, digits, ratio=ratio)
    if np.isnan(lower) and np.isnan(upper) and not np.isnan(value) and row["state"] in _STATES:
        return NumberText(f"{cell} ({_STATES[row['state']]})")
    return cell


def _merged(entries: Sequence[dict[Key, _Entry]]) -> list[Key]:
    """The lines of all the fits in one order, with each section and each variable kept together and ratios first."""
    keys = list(dict.fromkeys(key for own in entries for key in own))
    parts = list(dict.fromkeys(["", *(key[0][0] for key in keys)]))
    first: dict[Any, int] = {}
    for place, key in enumerate(keys):
        first.setdefault(key[0], place)
        first.setdefault(key[:2] if key[1] else key, place)

    def rank(key: Key) -> tuple[Any, ...]:
        (part, kind), variable = key[0], first[key[:2] if key[1] else key]
        return kind == _OTHER, parts.index(part), kind != _RATIO, kind == _COEFFICIENT, first[key[0]], variable

    return sorted(keys, key=rank)


def _measures(section: Section, own: dict[Key, _Entry]) -> list[str]:
    return list(dict.fromkeys(entry.measure for key, entry in own.items() if key[0] == section and entry.measure))


def _section_name(section: Section, entries: Sequence[dict[Key, _Entry]]) -> str:
    measures = list(dict.fromkeys(measure for own in entries for measure in _measures(section, own)))
    kind = measures[0] if len(measures) == 1 else section[1]
    return f"{section[0]}: {kind}" if section[0] else capitalised(kind)


def _totals(columns: Sequence[NamedFit]) -> Iterator[Row]:
    sizes = [totals(column.estimate) for column in columns]
    usual = ("Couples", "Attempts", "Conceptions", "Cycles at risk", "Clusters")
    for name in dict.fromkeys([*usual, *(name for own in sizes for name in own if name.startswith("Levels of "))]):
        if any(own.get(name) for own in sizes):
            yield Row((name, *(grid.count(own.get(name) or np.nan) for own in sizes)))


def _notes(columns: Sequence[NamedFit], entries: Sequence[dict[Key, _Entry]], level: float) -> list[str]:
    """How the fits were made, and then their cautions."""
    differing = {
        section
        for section in {key[0] for own in entries for key in own}
        if len({measure for own in entries for measure in _measures(section, own)}) > 1
    }
    said = []
    for column, own in zip(columns, entries, strict=True):
        measures = [measure for section in sorted(differing) for measure in _measures(section, own)]
        said.append([*_sentences(column, level), *(f"A ratio is the {measure}." for measure in measures)])
    names = [column.name for column in columns]
    cautions = [footnotes(it.estimate.cautions, words_for(it.estimate, it.labels)) for it in columns]
    return [*grid.shared_notes(names, said), *grid.shared_notes(names, cautions)]


def _sentences(column: NamedFit, level: float) -> Iterator[str]:
    estimate = column.estimate
    lines = [line for line in column.lines if not line.reference]
    words = words_for(estimate, column.labels)
    yield model_sentence(estimate)
    yield from what_ratios_compare(estimate, words)
    if estimate.in_baseline.any() and not estimate.in_baseline[lines[0].place]:
        yield "The baseline by cycle is not shown."
    if modified_terms(estimate):
        yield "A variable that is part of an interaction has its effect where the other is 0 or at its reference level."
    if method := interval_method(estimate, column.table.iloc[[it.place for it in lines]], words):
        yield grid.interval_note(level, method)


def is_ratio_table(table: Any) -> bool:
    """Whether this is a result of `ratio_table` that still has the columns that its layout needs, and its limits."""
    if not isinstance(table, pd.DataFrame):
        return False
    record = record_of(table)
    if record.kind != "ratio_table" or not all(name in record.columns for name in _NEEDED):
        return False
    return record.columns["ratio"].lower is not None


def ratios_grid(named: Sequence[tuple[str, pd.DataFrame]], given: Any, digits: int, level: float | None) -> Grid:
    """A row for each level and a column for each adjustment. Several tables go one below another, under any names."""
    tables = [table for _, table in named]
    whole = pd.concat(tables)
    adjustments, measures = list(dict.fromkeys(whole["adjustment"])), list(dict.fromkeys(whole["measure"]))
    if len(measures) > 1:
        raise DataError(f"The tables have different measures ({', '.join(measures)}). Export each by itself.")
    titles = {name: it.title for table in tables for name, it in Record.of(table).columns.items() if it.role == "count"}
    counts = [name for name in titles if whole[name].notna().any()]
    # Profile intervals get a mark only if they are the exception.
    marks = "method" in whole and bool(whole["method"].isin(["wald", "t"]).any())
    rows: list[Row] = []
    for name, table in named:
        labels = Labels.of_table(Record.of(table), given)
        table = table.assign(**{name: np.nan for name in counts if name not in table})
        for heading, tests, strata in blocks(table, labels):
            rows.append(Row((_section_heading(name, heading, labels),), kind="section"))
            for stratum, block in strata:
                if stratum:
                    rows.append(Row((stratum,), depth=1))
                rows += _levels(block, labels, adjustments, counts, digits, marks, depth=2 if stratum else 1)
            if strata[0][0]:
                rows += _test(tests, "p_interaction", "P for interaction", adjustments, len(counts), depth=1)
    what = grid.with_interval_name(capitalised(measures[0]), level)
    names = [Labels(given).text(name) for name in adjustments]
    notes = [*grid.abbreviations([what], rows), *_ratio_notes(named, given)]
    if any(isinstance(cell, NumberText) and cell.endswith(_BY_PROFILE) for row in rows for cell in row.cells):
        notes.append(f"{_BY_PROFILE} By profile likelihood.")
    headings = ("", *(Labels(given).own(name) or titles[name] for name in counts), *names)
    return Grid(headings, tuple(rows), tuple(notes), spanner=(what, 1 + len(counts)))


def _section_heading(name: str, heading: str, labels: Labels) -> str:
    """An exposure's heading, after the name of its table unless the two are the same."""
    name = labels.text(name)
    return heading if name.casefold() in ("", heading.casefold()) else f"{name}: {in_sentence(heading)}"


def blocks(table: pd.DataFrame, labels: Labels) -> Iterator[tuple[str, pd.DataFrame, list[tuple[str, pd.DataFrame]]]]:
    """Split a ratio table by exposure.

    Each item is a heading, its rows, and a (heading, rows) pair for each stratum.
    """
    table = table.assign(**{name: None for name in ("by", "stratum") if name not in table})
    for (exposure, by), rows in table.groupby(["exposure", "by"], sort=False, dropna=False):
        if pd.isna(by):
            yield variable_in_words(exposure, labels), rows, [("", rows)]
            continue
        subject = variable_in_words(by, labels)
        strata = [(f"{subject}: {labels.level(by, key)}", own) for key, own in rows.groupby("stratum", sort=False)]
        yield variable_in_words(exposure, labels), rows, strata


def variable_in_words(text: str, labels: Labels) -> str:
    """A column's name, or an expression such as I(bmi >= 25)."""
    if text in labels.titles or labels.own(text) or not text.endswith(")"):
        return labels.column(text)
    try:
        return str(parse(text).factors[0].phrase(labels))
    except ValueError:  # It is the name of a column after all, such as "Age (years)".
        return text


def _levels(
    block: pd.DataFrame, labels: Labels, adjustments: list[Any], counts: list[str], digits: int, marks: bool, depth: int
) -> list[Row]:
    """The rows for the levels of one exposure in one stratum, with any E-values and test for trend."""
    rows = []
    for level, own in block.groupby("level", sort=False):
        if own["adjustment"].duplicated().any() or (own[counts].nunique() > 1).any():
            raise DataError(
                f"The level {level!r} of {own['exposure'].iloc[0]!r} stands in the table twice, or with different "
                "counts. Give several results tables as a list, and not joined into one."
            )
        cells = {row["adjustment"]: _ratio_cell(row, digits, marks) for _, row in own.iterrows()}
        numbers = [grid.count(own[name].iloc[0]) for name in counts]
        text = labels.level(own["exposure"].iloc[0], level)
        rows.append(Row((text, *numbers, *(cells.get(name, "") for name in adjustments)), depth))
        if "e_value" in own and not own["reference"].all():
            cells = {row["adjustment"]: _e_value(row, digits) for _, row in own.iterrows()}
            figures = (cells.get(name, "") for name in adjustments)
            rows.append(Row(("E-value (for the limit)", *[""] * len(counts), *figures), depth + 1))
    # With only two levels, a test for trend adds nothing to the interval.
    if block["level"].nunique() > 2 and "p_trend" in block and block["p_trend"].notna().any():
        rows += _test(block, "p_trend", "P for trend", adjustments, len(counts), depth)
    return rows


def _ratio_cell(row: pd.Series, digits: int, marks: bool) -> NumberText:
    if row["reference"]:
        return NumberText(f"{1:.{digits}f} (reference)")
    cell = grid.with_interval(row["ratio"], row["lower"], row["upper"], digits, ratio=True)
    if np.isnan(row["lower"]) and np.isnan(row["upper"]) and not np.isnan(row["ratio"]):
        return NumberText(f"{cell} (NE)")
    return NumberText(cell + _BY_PROFILE) if marks and row.get("method") == "profile" else cell


def _e_value(row: pd.Series, digits: int) -> NumberText:
    value, limit = (grid.decimal(row.get(name, np.nan), digits) or "NE" for name in ("e_value", "e_value_limit"))
    return NumberText(f"{value} ({limit})")


def _test(block: pd.DataFrame, column: str, name: str, adjustments: list[Any], blank: int, depth: int) -> list[Row]:
    """The row of a test's p-values, with `blank` empty cells under the counts.

    There is none if the column is absent.
    """
    if column not in block:
        return []
    values = block.groupby("adjustment")[column].first()
    cells = [grid.p_value(values[it]) or NumberText("NE") if it in values else "" for it in adjustments]
    return [Row((name, *[""] * blank, *cells), depth)]


def _ratio_notes(named: Sequence[tuple[str, pd.DataFrame]], given: Any) -> list[str]:
    """The footnotes of exported ratio tables: the covariates adjusted for, the methods, and then any cautions."""
    names, adjusted, methods, cautions = [], [], [], []
    for name, table in named:
        record = Record.of(table)
        labels = Labels.of_table(record, given)
        by = f" by {in_sentence(variable_in_words(table['by'].iloc[0], labels))}" if "by" in table else ""
        names.append(labels.own(name) or name or variable_in_words(table["exposure"].iloc[0], labels) + by)
        adjusted.append(_adjustments(table, record, labels))
        methods.append([*record.facts["methods"], *(str(note) for note in record.notes if note.code == "e_value")])
        if record.method:
            methods[-1].insert(1, grid.interval_note(record.level, record.method))
        words = partial(name_for_paper, labels=labels)
        methods[-1] += sentences_of([note for note in record.notes if note.code == "missing"], words)
        cautions.append(footnotes(record.notes, words))
    return [note for said in (adjusted, methods, cautions) for note in grid.shared_notes(names, said)]


def _adjustments(table: pd.DataFrame, record: Record, labels: Labels) -> list[str]:
    return [
        f"Adjusted for {words}." if name == "Adjusted" else f"{labels.text(name)}: adjusted for {words}."
        for name, formula in record.facts["adjust"]
        if (words := formula_in_words(formula, labels)) and name in set(table["adjustment"])
    ]
