"""From a question's intervals to a table that describes itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, Concatenate, NamedTuple, ParamSpec

import pandas as pd

from jaxfecund.codebook import value_labels
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.uncertainties import Intervals, Uncertainty
from jaxfecund.notes import Note, recorded
from jaxfecund.tables import SETTING, Column, described, labelled

Arguments = ParamSpec("Arguments")


class Answer(NamedTuple):
    rows: pd.DataFrame  # which say what was asked: the user's covariates, and a cycle or a day
    results: Mapping[str, tuple[Column, Any]]  # by column, what it is and its values; `Intervals` for an estimate
    notes: tuple[Note, ...] = ()


def of_fit(
    estimate: Estimate,
    table: pd.DataFrame,
    kind: str,
    columns: Mapping[Any, Column],
    level: float,
    method: str,
    notes: Iterable[Note],
    **facts: Any,
) -> pd.DataFrame:
    """The table with its record, to which the fit adds its cautions, its columns' labels and its clusters."""
    labels: dict[str, Any] = {"titles": estimate.titles, "codes": value_labels(estimate.structure.meanings)}
    notes, clusters = (*notes, *estimate.cautions), float(estimate.n_clusters)
    return described(
        table, kind, columns, level=level, method=method, notes=notes, clusters=clusters, **labels, **facts
    )


def question(
    answer: Callable[Concatenate[Uncertainty, Arguments], Answer],
) -> Callable[Concatenate[Uncertainty, Arguments], pd.DataFrame]:
    """Make the function return a data frame, which carries the fit's cautions and any given while answering."""

    @wraps(answer)
    def ask(uncertainty: Uncertainty, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> pd.DataFrame:
        with recorded() as cautions:
            rows, results, notes = answer(uncertainty, *arguments, **options)
        values: dict[Any, Any] = {}
        for name, (column, found) in results.items():
            if isinstance(found, Intervals):
                values |= {name: found.estimate, column.lower: found.lower, column.upper: found.upper}
            else:
                values[name] = found
        table = labelled(rows, values)
        columns = dict.fromkeys(table.columns[: rows.shape[1]], SETTING) | {name: it[0] for name, it in results.items()}
        notes = *notes, *cautions
        return of_fit(
            uncertainty.estimate, table, answer.__name__, columns, uncertainty.level, uncertainty.method, notes
        )

    return ask


def split(intervals: Intervals, parts: int) -> list[Intervals]:
    """Divide intervals that were computed together into equal parts, one for each column of the result."""
    size = len(intervals.estimate) // parts
    return [Intervals(*(values[k * size : (k + 1) * size] for values in intervals)) for k in range(parts)]
