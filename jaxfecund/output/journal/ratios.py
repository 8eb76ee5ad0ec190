"""Results tables as a grid: a line for each level, with the adjustments side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, in_sentence
from jaxfecund.formulas import parse
from jaxfecund.output.journal import grid
from jaxfecund.output.journal.frames import record_of
from jaxfecund.output.journal.grid import Figure, Grid, Row
from jaxfecund.output.wording import Labels, capitalised, footnotes, formula_in_words, name_for_paper
from jaxfecund.tables import Record

_NEEDED = ("exposure", "adjustment", "level", "reference", "ratio", "measure")
_BY_PROFILE = "†"


def can_be_laid_out(table: Any) -> bool:
    """Whether this is a results table that still has the columns of its layout, and the ratios' own limits."""
    if not isinstance(table, pd.DataFrame):
        return False
    record = record_of(table)
    if record.kind != "ratio_table" or not all(name in record.columns for name in _NEEDED):
        return False
    return record.columns["ratio"].lower is not None


def ratios_grid(named: Sequence[tuple[str, pd.DataFrame]], given: Any, digits: int, level: float | None) -> Grid:
    """Several tables, as of several exposures, go one below another. A table's name may be empty."""
    tables = [table for _, table in named]
    whole = pd.concat(tables)
    adjustments, measures = list(dict.fromkeys(whole["adjustment"])), list(dict.fromkeys(whole["measure"]))
    if len(measures) > 1:
        raise DataError(f"The tables have different measures ({', '.join(measures)}). Export each by itself.")
    titles = {name: it.title for table in tables for name, it in Record.of(table).columns.items() if it.role == "count"}
    counts = [name for name in titles if whole[name].notna().any()]
    marks = "method" in whole and bool(whole["method"].isin(["wald", "t"]).any())  # so a profile is an exception
    rows: list[Row] = []
    for name, table in named:
        labels = Labels.of_table(Record.of(table), given)
        table = table.assign(**{name: np.nan for name in counts if name not in table})
        for heading, tests, strata in blocks(table, labels):
            rows.append(Row((_under(name, heading, labels),), kind="section"))
            for stratum, block in strata:
                if stratum:
                    rows.append(Row((stratum,), depth=1))
                rows += _levels(block, labels, adjustments, counts, digits, marks, depth=2 if stratum else 1)
            if strata[0][0]:
                rows += _test(tests, "p_interaction", "P for interaction", adjustments, len(counts), depth=1)
    what = grid.with_interval_name(capitalised(measures[0]), level)
    names = [Labels(given).text(name) for name in adjustments]
    notes = [*grid.abbreviations([what], rows), *_notes(named, given)]
    if any(isinstance(cell, Figure) and cell.endswith(_BY_PROFILE) for row in rows for cell in row.cells):
        notes.append(f"{_BY_PROFILE} By profile likelihood.")
    headings = ("", *(Labels(given).own(name) or titles[name] for name in counts), *names)
    return Grid(headings, tuple(rows), tuple(notes), spanner=(what, 1 + len(counts)))


def _under(name: str, heading: str, labels: Labels) -> str:
    name = labels.text(name)
    return heading if name.casefold() in ("", heading.casefold()) else f"{name}: {in_sentence(heading)}"


def blocks(table: pd.DataFrame, labels: Labels) -> Iterator[tuple[str, pd.DataFrame, list[tuple[str, pd.DataFrame]]]]:
    """For each exposure its heading and its rows, and those of each stratum under its own heading."""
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
    except ValueError:  # a column after all, such as "Age (years)"
        return text


def _levels(
    block: pd.DataFrame, labels: Labels, adjustments: list[Any], counts: list[str], digits: int, marks: bool, depth: int
) -> list[Row]:
    rows = []
    for level, own in block.groupby("level", sort=False):
        if own["adjustment"].duplicated().any() or (own[counts].nunique() > 1).any():
            raise DataError(
                f"The level {level!r} of {own['exposure'].iloc[0]!r} stands in the table twice, or with different "
                "counts. Give several results tables as a list, and not joined into one."
            )
        cells = {row["adjustment"]: _cell(row, digits, marks) for _, row in own.iterrows()}
        numbers = [grid.count(own[name].iloc[0]) for name in counts]
        text = labels.level(own["exposure"].iloc[0], level)
        rows.append(Row((text, *numbers, *(cells.get(name, "") for name in adjustments)), depth))
        if "e_value" in own and not own["reference"].all():
            cells = {row["adjustment"]: _e_value(row, digits) for _, row in own.iterrows()}
            figures = (cells.get(name, "") for name in adjustments)
            rows.append(Row(("E-value (for the limit)", *[""] * len(counts), *figures), depth + 1))
    # Between two levels the trend says only what the interval does.
    if block["level"].nunique() > 2 and "p_trend" in block and block["p_trend"].notna().any():
        rows += _test(block, "p_trend", "P for trend", adjustments, len(counts), depth)
    return rows


def _cell(row: pd.Series, digits: int, marks: bool) -> Figure:
    if row["reference"]:
        return Figure(f"{1:.{digits}f} (reference)")
    cell = grid.with_interval(row["ratio"], row["lower"], row["upper"], digits, ratio=True)
    if np.isnan(row["lower"]) and np.isnan(row["upper"]) and not np.isnan(row["ratio"]):
        return Figure(f"{cell} (NE)")
    return Figure(cell + _BY_PROFILE) if marks and row.get("method") == "profile" else cell


def _e_value(row: pd.Series, digits: int) -> Figure:
    value, limit = (grid.decimal(row.get(name, np.nan), digits) or "NE" for name in ("e_value", "e_value_limit"))
    return Figure(f"{value} ({limit})")


def _test(block: pd.DataFrame, column: str, name: str, adjustments: list[Any], blank: int, depth: int) -> list[Row]:
    if column not in block:
        return []
    values = block.groupby("adjustment")[column].first()
    cells = [grid.p_value(values[it]) or Figure("NE") if it in values else "" for it in adjustments]
    return [Row((name, *[""] * blank, *cells), depth)]


def _notes(named: Sequence[tuple[str, pd.DataFrame]], given: Any) -> list[str]:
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
        cautions.append(footnotes(record.notes, partial(name_for_paper, labels=labels)))
    return [note for said in (adjusted, methods, cautions) for note in grid.shared_notes(names, said)]


def _adjustments(table: pd.DataFrame, record: Record, labels: Labels) -> list[str]:
    return [
        f"Adjusted for {words}." if name == "Adjusted" else f"{labels.text(name)}: adjusted for {words}."
        for name, formula in record.facts["adjust"]
        if (words := formula_in_words(formula, labels)) and name in set(table["adjustment"])
    ]
