"""`export`: a result as a journal's table, in Word, LaTeX, Excel or HTML."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference import parameter_tables
from jaxfecund.inference.results import Estimated
from jaxfecund.inference.uncertainties import FTest
from jaxfecund.output.journal.fits import NamedFit, can_be_laid_out, fits_grid, ratios_grid
from jaxfecund.output.journal.frames import frame_grid
from jaxfecund.output.journal.grid import Grid
from jaxfecund.output.wording import Labels, checked
from jaxfecund.output.writing import Destination, check_destinations, write_bytes
from jaxfecund.quantiles import ChiSquareTest
from jaxfecund.spelling import keyword
from jaxfecund.tables import Record, table_of_tests

_FORMATS = {".docx": "word", ".tex": "latex", ".xlsx": "excel", ".html": "html", ".htm": "html"}
_MAX_DIGITS, _MAX_CELLS, _MAX_COLUMNS = 12, 50_000, 63  # the last is Word's


def export(
    result: Any,
    path: Destination,
    *,
    labels: Mapping[Any, Any] | None = None,
    digits: int = 2,
    title: str = "",
    level: float | None = None,
) -> None:
    """Write a result as a table for a journal, in the format that the path ends in: .docx, .tex, .xlsx or .html.

    Footnotes say how the intervals were found, and give the result's cautions.

    Args:
        result: a fit; a list or dict of fits, to go side by side; a `ratio_table`, or a list or dict of them to go
            one below another; a dict of tests by their terms; or any other data frame.
        labels: the texts to print for columns, terms, parameters or levels, as in {"bmi": "Body mass index",
            "smoker=1": "Current smoker", "site": {"n": "North"}}. The rest have the file's own labels, or their names.
        digits: the decimals of estimates and their limits. An interval too narrow to show in so many gets more.
        level: of a fit's intervals; by default 0.95. A table has its own already.
    """
    renderer = format_of(path)
    if not isinstance(digits, Integral) or isinstance(digits, bool) or not 0 <= digits <= _MAX_DIGITS:
        raise ModelError(f"{keyword('digits', digits)} must be a whole number from 0 to {_MAX_DIGITS}.")
    grid = replace(laid_out(result, labels, int(digits), level), title=str(title or "")).printable()
    write_bytes(import_module(f"jaxfecund.output.journal.{renderer}").render(grid), path)


def format_of(path: Destination) -> str:
    """The module that writes it."""
    check_destinations([path])
    renderer = _FORMATS.get(Path(os.fsdecode(path)).suffix.lower())
    if renderer is None:
        raise DataError(f"cannot write {os.fsdecode(path)}: a table is exported as .docx, .tex, .xlsx or .html.")
    return renderer


def laid_out(result: Any, labels: Any, digits: int, level: float | None) -> Grid:
    named, labels = by_name(result), checked(labels)
    items = [item for _, item in named]
    if items and all(isinstance(item, Estimated) for item in items):
        level = 0.95 if level is None else level
        return fits_grid([fit_named(name, fit, labels, level) for name, fit in named], digits, level)
    if isinstance(result, Mapping) and items and all(isinstance(item, ChiSquareTest | FTest) for item in items):
        return frame_grid(table_of_tests(dict(named), "term"), labels, digits)
    if isinstance(result, pd.DataFrame) and not (can_be_laid_out(result) and _only_ours(result)):
        _level_of(_sized([result]), level)
        return frame_grid(result, labels, digits)
    if items and all(map(can_be_laid_out, items)):
        named = named if isinstance(result, Mapping) else [("", item) for item in items]
        return ratios_grid(named, labels, digits, _level_of(_sized(items), level))
    kinds = ", ".join(dict.fromkeys(type(item).__name__ for item in items)) or "nothing"
    raise ModelError(
        "export takes a fit, a list or dict of fits or of ratio tables, a dict of tests, or one data frame, but got "
        f"{kinds}. For a result that holds a table, such as a test of fit, give that table. A ratio table whose "
        "columns have been changed is exported by itself."
    )


def fit_named(name: str, fit: Estimated, given: Any, level: float) -> NamedFit:
    """With the intervals of its own `table()`. No profile is sought for a baseline, which is seldom printed."""
    estimate = fit._estimate
    only = None if estimate.in_baseline.all() else np.flatnonzero(~estimate.in_baseline).tolist()
    table, labels = (
        parameter_tables.table(estimate, fit._fit_data, level, asked=True, only=only),
        Labels.of_fit(estimate, given),
    )
    return NamedFit(labels.text(name) if name else "", estimate, table, labels)


def _only_ours(table: pd.DataFrame) -> bool:
    """Whether the user has added no column, and renamed none. A results table's layout has no place for those."""
    columns = Record.of(table).columns
    limits = {limit for column in columns.values() for limit in (column.lower, column.upper)}
    return all(name in columns or name in limits for name in table.columns)


def by_name(result: Any) -> list[tuple[str, Any]]:
    if isinstance(result, Mapping):
        return [(str(name), item) for name, item in result.items()]
    if isinstance(result, list | tuple):
        return [(f"Model {number}" if len(result) > 1 else "", item) for number, item in enumerate(result, 1)]
    return [("", result)]


def _sized(frames: Sequence[pd.DataFrame]) -> Sequence[pd.DataFrame]:
    for frame in frames:
        if frame.empty:
            raise DataError("The table has no rows or no columns, so there is nothing to export.")
        if frame.size > _MAX_CELLS or frame.shape[1] >= _MAX_COLUMNS:
            raise DataError(
                f"The table has {len(frame):,} rows of {frame.shape[1]:,} columns, which is too large to print. Choose "
                "some of them or, for data, use the frame's own to_csv()."
            )
    return frames


def _level_of(frames: Sequence[pd.DataFrame], asked: float | None) -> float | None:
    """The tables' own, which must agree with each other and with any that the user states."""
    stated = [*(Record.of(frame).level for frame in frames), asked]
    levels = {level for level in stated if level is not None}
    if len(levels) > 1:
        raise ModelError(
            f"A table's intervals are already worked out, and here the levels {sorted(levels)} are mixed. Give "
            f"{keyword('level')} to the function that makes each table."
        )
    return levels.pop() if levels else None
