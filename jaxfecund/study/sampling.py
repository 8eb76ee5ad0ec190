"""How the couples were sampled: counts, weights, clusters and strata."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, some
from jaxfecund.notes import Note, information
from jaxfecund.spelling import keyword
from jaxfecund.study.cells import Column
from jaxfecund.study.cohort import Survey
from jaxfecund.study.columns import Sheet
from jaxfecund.study.groups import Groups, check_identifiers
from jaxfecund.study.meanings import quantities
from jaxfecund.study.options import Options
from jaxfecund.study.suspect_values import refuse_labelled_codes


@dataclass(frozen=True, eq=False)
class SamplingColumns:
    """All the sheet's couples, whether or not they are analysed."""

    counts: np.ndarray  # by couple; 1 stands in for a missing count
    weights: np.ndarray | None  # by record
    survey: Survey | None
    columns: dict[str, Column]  # by role
    notes: tuple[Note, ...]


def amounts(column: Column) -> np.ndarray:
    """Counts or weights: numbers that are not negative."""
    values = quantities(column)
    refuse_labelled_codes(column, values)
    if (negative := values < 0).any():
        raise DataError(
            f"column {column.name!r} is negative in {column.where(negative)}. Counts and weights are 0 or more; "
            "if that is a code for an unknown value, leave the cell empty."
        )
    return values


def read_sampling(sheet: Sheet, options: Options, couples: Groups | None, labels: Any) -> SamplingColumns:
    """`couples` is None where each record is a couple."""
    roles = ("counts", "weights", "cluster", "survey_strata")
    columns = {role: sheet.column(name) for role in roles if (name := getattr(options, role)) is not None}
    for role in columns.keys() & {"cluster", "survey_strata"}:
        check_identifiers(columns[role])
    by_couple = {
        role: _by_couple(column, role, couples, labels) for role, column in columns.items() if role != "weights"
    }
    counts = np.nan_to_num(amounts(by_couple["counts"]), nan=1.0) if "counts" in columns else np.ones(len(labels))
    weights = amounts(columns["weights"]) if "weights" in columns else None
    survey = None
    notes: tuple[Note, ...] = ()
    if "cluster" in columns or "survey_strata" in columns or (weights is not None and options.subset is not None):
        placed = np.ones(len(labels), bool)
        for column in by_couple.values():
            placed = column.present(placed)
        survey = _survey(by_couple, counts, placed)
        if not placed.all():
            sentence = "With no count, cluster or stratum, {couples:count:couple} cannot be survey units."
            paper = "The sampling design did not include {couples:count:couple} with no count, cluster or stratum."
            notes = (information("no_unit", sentence, paper=paper, couples=int(np.sum(~placed))),)
    return SamplingColumns(counts, weights, survey, columns, notes)


def _by_couple(column: Column, role: str, couples: Groups | None, labels: Any) -> Column:
    if couples is None:
        return column
    source, differing = couples.shared(column)
    if differing is not None:
        raise DataError(
            f"column {column.name!r} changes within {some(labels[np.unique(couples.codes[differing])], 'couple')}. "
            f"{keyword(role)} describes a whole couple: give it one value on all the couple's rows. "
            "If identifiers are reused in different places, make them unique."
        )
    return column.take(source)


def _survey(columns: dict[str, Column], counts: np.ndarray, placed: np.ndarray) -> Survey:
    stratum = np.zeros(np.count_nonzero(placed), np.intp)
    if "survey_strata" in columns:
        stratum = pd.factorize(columns["survey_strata"].data[placed])[0]
    unit = np.zeros(len(placed), np.intp)
    if "cluster" not in columns:
        unit[placed] = np.arange(len(stratum))
        return Survey(unit, stratum, counts[placed], clustered=False)
    # Surveys number their clusters afresh in each stratum.
    cluster, distinct = pd.factorize(columns["cluster"].data[placed])
    pairs = Groups(stratum * len(distinct) + cluster)
    unit[placed] = pairs.codes
    return Survey(unit, stratum[pairs.first], np.ones(len(pairs)), clustered=True)
