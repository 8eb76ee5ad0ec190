"""New data in the coding of the study that a model was fitted to."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.codebook import Level, Meaning, answer, listed, plain, positions, warn_of_doubt
from jaxfecund.errors import DataError
from jaxfecund.notes import Private, caution, warn
from jaxfecund.study.cells import Column
from jaxfecund.study.meanings import NUMBER, check_covariate, variable


def recoded(column: Column, meaning: Meaning) -> Any:
    """A complete column as the study's own was read. Its cells may be codes or labels."""
    if meaning.kind == "unknown":
        return variable(column)[0]
    check_covariate(column)
    has_words = column.levels is not None or (meaning.levels and (column.labels or column.data.dtype == bool))
    if meaning.kind == "number" and not has_words:
        return _within_coding(column.data, column, meaning)
    places, distinct = pd.factorize(column.shown(slice(None)))
    cells = plain(distinct)
    if not column.labels:
        warn_of_doubt(f"column {column.name!r}", cells, meaning)
    codes = [_by_own_label(cell, column, meaning) if cell in column.labels else meaning.code(cell) for cell in cells]
    if meaning.kind == "number":
        if words := [k for k, code in enumerate(codes) if isinstance(code, str) and not NUMBER.fullmatch(code)]:
            raise DataError(
                f"column {column.name!r} held numbers when the model was fitted, but has text "
                f"({listed([cells[k] for k in words[:3]])}) in {column.where(np.isin(places, words))}. Give numbers"
                + (f", or their labels: {meaning.coding}." if meaning.coding else ".")
            )
        return _within_coding(np.array(codes, float)[places], column, meaning)
    found = positions(codes, meaning.levels)
    if meaning.coding and (words := [k for k, code in enumerate(codes) if found[k] < 0 and isinstance(code, str)]):
        raise DataError(
            f"column {column.name!r} has the unknown level {listed([cells[k] for k in words[:3]])} in "
            f"{column.where(np.isin(places, words))}. Give a code or a label of the study's: {meaning.coding}."
        )
    # What is no level of the study's is left for the formula to judge, which may list more in levels=.
    codes = [code if place < 0 else meaning.levels[place] for code, place in zip(codes, found, strict=True)]
    if codes == cells:
        return pd.Categorical.from_codes(places, pd.Index(distinct))
    merged, levels = pd.factorize(np.array(codes, object))
    return pd.Categorical.from_codes(merged[places], pd.Index(levels))


def _by_own_label(cell: Level, column: Column, meaning: Meaning) -> Level:
    """A cell from a labelled file means its label, whichever code that file gave it."""
    label = column.labels[cell]
    if meaning.labels.get(cell) == label:
        return cell
    code = meaning.code(label)
    known = code != label or label in meaning.levels
    # Among plain numbers in the study, a code stays one. Its label may date from before the user recoded it.
    if known and (meaning.labels or positions([cell], meaning.levels)[0] < 0 or _beyond_levels(column, meaning)):
        return code
    if cell in meaning.labels or (known and code != cell and answer(label) is not None):
        note = caution(
            "other_label",
            "in column {column!r}, {value} is labelled {label!r}, but in the study it was {there}. It is taken as the "
            "study's {value}. If the codings differ, recode the column.",
            paper="In the new data, the value {value} of {column:names} is labelled {label!r}, but in the study it was "
            "{there}. The two were taken as the same.",
            column=column.name,
            value=cell,
            label=label,
            there=f"labelled {meaning.labels[cell]!r}" if cell in meaning.labels else "not labelled",
        )
        warn(note)
    return cell


def _beyond_levels(column: Column, meaning: Meaning) -> bool:
    return min(positions(plain(pd.unique(column.shown(slice(None)))), meaning.levels)) < 0


def _within_coding(numbers: np.ndarray, column: Column, meaning: Meaning) -> np.ndarray:
    """A number between two labelled codes is an average of them. One beyond them is from another coding."""
    if meaning.coding and len(meaning.levels) == 2:
        low, high = meaning.levels
        if (beyond := (numbers < low) | (numbers > high)).any():
            note = caution(
                "beyond_coding",
                "column {column!r} is {value} in {rows}, but the study coded it {coding}. It is taken as a number on "
                "that scale. Give those codes, or their labels.",
                paper="In {rows} of the new data, {column:names} lies outside the study's coding ({coding}).",
                column=column.name,
                value=Private(f"{numbers[beyond][0]:g}", "out of range"),
                rows=column.privately(beyond),
                coding=meaning.coding,
            )
            warn(note)
    return numbers
