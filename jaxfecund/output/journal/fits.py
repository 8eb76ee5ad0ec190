"""One fit, or several side by side, as a grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfecund.errors import in_sentence
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.parameter_tables import modified_terms
from jaxfecund.models.parameters import Role
from jaxfecund.output.journal import grid
from jaxfecund.output.journal.grid import Figure, Grid, Row
from jaxfecund.output.methods import interval_method, model_sentence, totals, what_ratios_compare
from jaxfecund.output.wording import Labels, Line, capitalised, footnotes, lines_of, words_for

_RATIO, _COEFFICIENT, _OTHER = "ratio", "coefficient", "other parameters"
_STATES = {
    "fixed": "fixed",
    "boundary": "on its bound",
    "not_identified": "not identified",
    "not_converged": "not converged",
}


@dataclass(frozen=True, eq=False)
class NamedFit:
    name: str
    estimate: Estimate
    table: pd.DataFrame
    labels: Labels

    @cached_property
    def lines(self) -> list[Line]:
        """A baseline by cycle is left out, unless it is all that there is."""
        lines = lines_of(self.estimate, self.labels)
        return [line for line in lines if not self.estimate.in_baseline[line.place]] or lines


class _Entry(NamedTuple):
    cell: Figure
    p_value: float
    measure: str | None


Section = tuple[str, str]  # what the covariates act on, and what their numbers are
Key = tuple[Section, str, str, int]  # and a line's heading and text, and which it is of any that read alike


def fits_grid(columns: Sequence[NamedFit], digits: int, level: float) -> Grid:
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
        rows.append(Row((text, *cells), depth=int(bool(variable))))
    rows += [Row((*row.cells, *[""] * tested), kind="total") for row in _totals(columns)]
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
            entry = _Entry(Figure(f"{bool(measure):.{digits}f} (reference)"), np.nan, measure)
        else:
            entry = _Entry(_cell(row, bool(measure), digits), row["p_value"] if kind != _OTHER else np.nan, measure)
        yield (*key, seen[key]), entry


def _cell(row: pd.Series, ratio: bool, digits: int) -> Figure:
    value, lower, upper = row[["ratio", "ratio_lower", "ratio_upper"] if ratio else ["estimate", "lower", "upper"]]
    cell = grid.with_interval(value, lower, upper, digits, ratio=ratio)
    if np.isnan(lower) and np.isnan(upper) and not np.isnan(value) and row["state"] in _STATES:
        return Figure(f"{cell} ({_STATES[row['state']]})")
    return cell


def _merged(entries: Sequence[dict[Key, _Entry]]) -> list[Key]:
    """Every fit's lines, with each section and each variable kept together. Ratios lead."""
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
