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
from jaxfecund.output.journal.frames import frame_grid
from jaxfecund.output.journal.grid import Grid
from jaxfecund.output.journal.results import NamedFit, fits_grid, is_ratio_table, ratios_grid
from jaxfecund.output.wording import Labels, checked
from jaxfecund.output.writing import Destination, check_destinations, write_bytes
from jaxfecund.quantiles import ChiSquareTest
from jaxfecund.spelling import keyword
from jaxfecund.tables import Record, table_of_tests

_FORMATS = {".docx": "word", ".tex": "latex", ".xlsx": "excel", ".html": "html", ".htm": "html"}
_MAX_DIGITS, _MAX_CELLS, _MAX_COLUMNS = 12, 50_000, 63  # Word allows no more than 63 columns.


def export(
    result: Any,
    path: Destination,
    *,
    labels: Mapping[Any, Any] | None = None,
    digits: int = 2,
    title: str = "",
    level: float | None = None,
) -> None:
    """Write a result as a table for a journal, in Word, LaTeX, Excel or HTML.

    Each estimate is printed in one cell with its interval. Footnotes give the level and method of the intervals, any
    clusters, and the result's cautions. You may first choose, sort and drop a table's rows, and drop its columns. A
    column that you add or rename is printed as it stands, so give other headings with `labels`.

    Args:
        result: what to write. A fit, or a list or dict of fits, has a column for each fit, and omits any baseline by
            cycle. A `ratio_table` has a line for each level, with the adjustments side by side; a list or dict of them
            go one below another, under the dict's keys. A dict of tests, by their terms, has a line for each. Any other
            data frame keeps its layout, and may have up to 50,000 cells and 62 columns.
        path: the file, whose extension chooses the format: .docx, .tex, .xlsx or .html. The first line of a .tex file
            names the LaTeX packages that it needs; scripts such as Cyrillic need their own font set-up. A data file
            that has been read is never overwritten.
        labels: the texts to print for columns, levels, terms or parameters, as in `{"bmi": "Body mass index",
            "smoker=1": "Current smoker", "site": {"n": "North"}}`. A level is named by its code or its label. Names
            that the table lacks are ignored. Anything else is printed with the data file's label, or by its name. The
            file's value labels are not applied to a frame of your own.
        digits: the number of decimals of estimates and limits, from 0 to 12. More are used for an interval that would
            be too narrow to show, and for a ratio that would print as 0.
        title: the caption above the table.
        level: the confidence level of a fit's intervals, by default 0.95. A table keeps the level that it was made
            with.

    Returns:
        Nothing. The file is written.

    Example:
        >>> jf.export(fit, "table2.docx", labels={"smoker": "Current smoker"}, title="Table 2. Smoking")
    """
    renderer = format_of(path)
    if not isinstance(digits, Integral) or isinstance(digits, bool) or not 0 <= digits <= _MAX_DIGITS:
        raise ModelError(f"{keyword('digits', digits)} must be a whole number from 0 to {_MAX_DIGITS}.")
    grid = replace(laid_out(result, labels, int(digits), level), title=str(title or "")).printable()
    write_bytes(import_module(f"jaxfecund.output.journal.{renderer}").render(grid), path)


def format_of(path: Destination) -> str:
    """Check that the path can be written, and return the name of the module that renders its format."""
    check_destinations([path])
    renderer = _FORMATS.get(Path(os.fsdecode(path)).suffix.lower())
    if renderer is None:
        raise DataError(f"cannot write {os.fsdecode(path)}: a table is exported as .docx, .tex, .xlsx or .html.")
    return renderer


def laid_out(result: Any, labels: Any, digits: int, level: float | None) -> Grid:
    """The grid for any result that `export` takes."""
    named, labels = by_name(result), checked(labels)
    items = [item for _, item in named]
    if items and all(isinstance(item, Estimated) for item in items):
        level = 0.95 if level is None else level
        return fits_grid([fit_named(name, fit, labels, level) for name, fit in named], digits, level)
    if isinstance(result, Mapping) and items and all(isinstance(item, ChiSquareTest | FTest) for item in items):
        return frame_grid(table_of_tests(dict(named), "term"), labels, digits)
    if isinstance(result, pd.DataFrame) and not (is_ratio_table(result) and _has_only_original_columns(result)):
        _level_of(_sized([result]), level)
        return frame_grid(result, labels, digits)
    if items and all(map(is_ratio_table, items)):
        named = named if isinstance(result, Mapping) else [("", item) for item in items]
        return ratios_grid(named, labels, digits, _level_of(_sized(items), level))
    kinds = ", ".join(dict.fromkeys(type(item).__name__ for item in items)) or "nothing"
    raise ModelError(
        "export takes a fit, a list or dict of fits or of ratio tables, a dict of tests, or one data frame, but got "
        f"{kinds}. For a result that holds a table, such as a test of fit, give that table. A ratio table whose "
        "columns have been changed is exported by itself."
    )


def fit_named(name: str, fit: Estimated, given: Any, level: float) -> NamedFit:
    """A fit with the table that its `table()` gives. Profile intervals are slow, so the baseline gets none."""
    estimate = fit._estimate
    only = None if estimate.in_baseline.all() else np.flatnonzero(~estimate.in_baseline).tolist()
    table = parameter_tables.table(estimate, fit._fit_data, level, asked=True, only=only)
    labels = Labels.of_fit(estimate, given)
    return NamedFit(labels.text(name) if name else "", estimate, table, labels)


def _has_only_original_columns(table: pd.DataFrame) -> bool:
    """Whether the user has neither added nor renamed a column. The layout of a ratio table cannot show such columns."""
    columns = Record.of(table).columns
    limits = {limit for column in columns.values() for limit in (column.lower, column.upper)}
    return all(name in columns or name in limits for name in table.columns)


def by_name(result: Any) -> list[tuple[str, Any]]:
    """A dict, a list or a single result as pairs of a name and a result. A single result's name is empty."""
    if isinstance(result, Mapping):
        return [(str(name), item) for name, item in result.items()]
    if isinstance(result, list | tuple):
        return [(f"Model {number}" if len(result) > 1 else "", item) for number, item in enumerate(result, 1)]
    return [("", result)]


def _sized(frames: Sequence[pd.DataFrame]) -> Sequence[pd.DataFrame]:
    """Return the frames, after refusing any that is empty or too large to print."""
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
    """The tables' confidence level. It must be the same in all of them, and equal to any that the user asked for."""
    stated = [*(Record.of(frame).level for frame in frames), asked]
    levels = {level for level in stated if level is not None}
    if len(levels) > 1:
        raise ModelError(
            f"A table's intervals are already worked out, and here the levels {sorted(levels)} are mixed. Give "
            f"{keyword('level')} to the function that makes each table."
        )
    return levels.pop() if levels else None
