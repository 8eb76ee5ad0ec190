"""What the formats share whose columns have types of their own: Stata, SAS, SPSS, Parquet and R."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.io.cells import as_text, typed_frame
from jaxfecund.io.clocks import Clock, Periods, as_times
from jaxfecund.io.figures import LONG
from jaxfecund.io.layout import check_distinct, clean_name
from jaxfecund.io.request import Request


@dataclass(frozen=True)
class Stored:
    """A column's cells, and what its file says that they mean."""

    name: Any
    cells: pd.Series
    clock: Clock | Periods | None = None  # if the cells count days, seconds or the like
    zone: str | None = None  # whose clock shows those times, if they are counted in UTC
    labels: dict[Any, str] = field(default_factory=dict)  # by code
    levels: Sequence[Any] | None = None  # of a factor, in order
    ordered: bool = False
    title: str = ""  # the label of the column itself


def series(cells: Any) -> pd.Series:
    """Python's values, with None or NaN for a missing one, as numbers or else text."""
    values = pd.Series(cells, dtype=object)
    kinds = set(map(type, values.dropna()))
    if all(issubclass(kind, int | float | Decimal | np.number) for kind in kinds):
        numbers = values.astype(float)
        # Long whole numbers that are still exact are IDs, and stay exact as text.
        if float in kinds or not (numbers.abs() >= LONG).any():
            return numbers
    return values.map(str, na_action="ignore").astype(object)


def declared_frame(columns: list[Stored], request: Request) -> pd.DataFrame:
    if not columns or not len(columns[0].cells):
        raise DataError("there are no rows in it.")
    if len({len(column.cells) for column in columns}) > 1:
        raise DataError("it is damaged: its columns differ in length. Copy or save it again.")
    names = [clean_name(column.name) for column in columns]
    check_distinct(names)
    named, codes = dict(zip(names, columns, strict=True)), request.missing_codes(names)
    cells = {name: _timed(name, column, codes[name], request) for name, column in named.items()}
    frame = typed_frame(cells, request, declared=True)
    labels = {name: _plain_codes(column.labels) for name, column in named.items() if column.labels}
    for name, column in named.items():
        if column.levels is not None:
            frame[name] = _in_stored_order(frame[name], column.levels, column.ordered)
        elif name in labels and frame[name].dtype.kind in "if":
            frame[name] = _labelled(name, frame[name], labels[name], request)
    frame.attrs["value_labels"] = labels
    if titles := {name: title for name, column in named.items() if (title := column.title.strip()) not in ("", name)}:
        frame.attrs["column_labels"] = titles
    if zones := {name: column.zone for name, column in named.items() if column.zone and _is_zone(column.zone)}:
        frame.attrs["time_zones"] = zones
    return frame


def _is_zone(zone: str) -> bool:
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError, OSError):
        return False
    return True


def _timed(name: str, column: Stored, codes: set[str], request: Request) -> pd.Series:
    if column.clock is None or column.cells.dtype.kind not in "if":
        return column.cells
    times = as_times(name, column.cells.to_numpy(), column.clock, codes, request)
    if column.zone is None:
        return times
    try:
        return times.dt.tz_localize("UTC").dt.tz_convert(column.zone).dt.tz_localize(None)
    except (KeyError, ValueError, OverflowError, OSError, NotImplementedError):
        request.caution(
            "unknown_zone",
            "column {column!r} is in UTC, as its times could not be put in zone {zone!r}.",
            paper="The times of {column:names} were read in UTC, and not in their own time zone.",
            column=name,
            zone=column.zone,
        )
        return times


def _in_stored_order(column: pd.Series, levels: Sequence[Any], ordered: bool) -> pd.Series:
    """A factor keeps its order of levels, since the first is the reference in a formula."""
    present = set(column.dropna().unique())
    cleaned = dict.fromkeys(as_text(level) if isinstance(level, str) else level for level in levels)
    order = [level for level in cleaned if level in present]
    return column.astype(pd.CategoricalDtype(order, ordered)) if len(order) == len(present) else column


def _plain_codes(labels: dict[Any, str]) -> dict[Any, str]:
    return {int(code) if isinstance(code, float) and code.is_integer() else code: text for code, text in labels.items()}


def _labelled(name: str, column: pd.Series, labels: dict[Any, str], request: Request) -> pd.Series:
    """Codes for categories become a categorical column of those codes, which no formula takes for a quantity."""
    present = sorted(column.dropna().unique().tolist())
    labelled = [code for code in present if code in labels]
    # With two codes one apart, the slope is the contrast, and the column can serve as an event or an indicator.
    is_indicator = len(present) == 2 and present[1] - present[0] == 1
    if len(labelled) > max(len(present) / 2, 1) and not is_indicator:
        codes = pd.Index([int(code) if float(code).is_integer() else code for code in present])
        return pd.Series(pd.Categorical.from_codes(pd.Index(present).get_indexer(column), codes))
    return column
