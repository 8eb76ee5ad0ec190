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
    rows: pd.DataFrame  # which say what was asked: the user's covariates, and a cycle or a day. A named index is kept
    results: Mapping[str, tuple[Column, Any]]  # by column, what it is and its values; `Intervals` for an estimate
    notes: tuple[Note, ...] = ()
    titles: Mapping[str, str] = {}  # as in a table's record, for the columns that are not the model's
    codes: Mapping[str, Mapping[Any, str]] = {}


def of_fit(
    estimate: Estimate,
    table: pd.DataFrame,
    kind: str,
    columns: Mapping[Any, Column],
    level: float,
    method: str,
    notes: Iterable[Note],
    titles: Mapping[str, str] | None = None,
    codes: Mapping[str, Mapping[Any, str]] | None = None,
    **facts: Any,
) -> pd.DataFrame:
    """The table with its record, to which the fit adds its cautions, its columns' labels and its clusters."""
    titles, codes = (
        {**estimate.titles, **(titles or {})},
        {**value_labels(estimate.structure.meanings), **(codes or {})},
    )
    notes, clusters = (*notes, *estimate.assumptions, *estimate.cautions), float(estimate.n_clusters)
    if estimate.covariance == "posterior":
        facts["credible"] = True
    return described(
        table,
        kind,
        columns,
        level=level,
        method=method,
        notes=notes,
        clusters=clusters,
        titles=titles,
        codes=codes,
        **facts,
    )


def question(
    answer: Callable[Concatenate[Uncertainty, Arguments], Answer],
) -> Callable[Concatenate[Uncertainty, Arguments], pd.DataFrame]:
    """Make the function return a data frame, which carries the fit's cautions and any given while answering."""

    @wraps(answer)
    def ask(uncertainty: Uncertainty, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> pd.DataFrame:
        with recorded() as cautions:
            rows, results, notes, titles, codes = answer(uncertainty, *arguments, **options)
        values: dict[Any, Any] = {}
        for name, (column, found) in results.items():
            if isinstance(found, Intervals):
                values |= {name: found.estimate, column.lower: found.lower, column.upper: found.upper}
            else:
                values[name] = found
        index = rows.index.name
        rows = rows.reset_index(drop=index is None)
        table = labelled(rows, values)
        columns = dict.fromkeys(table.columns[: rows.shape[1]], SETTING) | {name: it[0] for name, it in results.items()}
        estimate, level, method = uncertainty.estimate, uncertainty.level, uncertainty.method
        table = of_fit(estimate, table, answer.__name__, columns, level, method, (*notes, *cautions), titles, codes)
        return table if index is None else table.set_index(index)

    return ask


def split(intervals: Intervals, parts: int) -> list[Intervals]:
    """Divide intervals that were computed together into equal parts, one for each column of the result."""
    size = len(intervals.estimate) // parts
    return [Intervals(*(values[k * size : (k + 1) * size] for values in intervals)) for k in range(parts)]
