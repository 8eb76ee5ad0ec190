"""E-values (VanderWeele and Ding 2017): how strong an unmeasured confounder must be to explain a ratio away."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, get_args

import numpy as np
import pandas as pd

from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.notes import SAME, Note, information
from jaxfecund.output.journal.frames import record_of, with_limits
from jaxfecund.tables import Column, RatioOf, Record, described, estimate_column

_COLUMNS = {"e_value": Column("number", "E-value"), "e_value_limit": Column("number", "E-value for the limit")}
_MEANING = (
    "An E-value is the least ratio by which an unmeasured confounder must be associated with both the exposure and "
    "the outcome to explain the estimate away, or to move its nearer limit to 1 (VanderWeele and Ding 2017)."
)
_CONVERTED = {
    "odds": " Since conception is common, the square root of an odds ratio stood for the ratio of chances.",
    "hazards": " Since conception is common, a hazard ratio was first turned into an approximate ratio of chances.",
}
_WHICH = "Only a ratio of two groups' chances, odds or hazards of conceiving has an E-value."
_OWN_FRAME = (
    "A frame of your own needs the columns 'ratio', 'lower' and 'upper', and ratio_of='chances', 'odds' or 'hazards' "
    "to say what it is a ratio of. So does one of ours whose ratio has been renamed, or that has been through "
    "pd.concat."
)


def e_value(table: pd.DataFrame, *, ratio_of: RatioOf | None = None) -> pd.DataFrame:
    """A table of ratios, with `e_value` for each estimate and `e_value_limit` for its limit that is nearer to 1.

    The E-value of a ratio of chances R ≥ 1 is R + √(R(R - 1)), and that of a smaller one is the E-value of 1 / R.
    Ratios of odds and of hazards are first converted as for a common outcome. A row that compares no two groups, such
    as a ratio of ratios, has NaN.

    Args:
        table: from `fit.table`, `ratio_table`, `contrast`, `standardize`, `interaction` or `compare_treatments`.
        ratio_of: "chances", "odds" or "hazards", for a frame of your own with the columns `ratio`, `lower` and `upper`.

    >>> import jaxfecund as jf
    >>> own = pd.DataFrame({"ratio": [0.5], "lower": [0.3], "upper": [0.8]})
    >>> jf.e_value(own, ratio_of="chances").round(2)
       ratio  lower  upper  e_value  e_value_limit
    0    0.5    0.3    0.8     3.41           1.81
    """
    if not isinstance(table, pd.DataFrame):
        raise ModelError(f"e_value takes one table of ratios, such as fit.table(), and not a {type(table).__name__}.")
    choice("ratio_of", ratio_of, (None, *get_args(RatioOf)))
    if ratio_of is not None:
        table = _stated(table, ratio_of)
    ratios = [(name, column) for name, column in record_of(table).columns.items() if column.ratio or column.ratio_of]
    if len(ratios) != 1:
        raise DataError(f"The table has no column that is known to hold ratios within their limits. {_OWN_FRAME}")
    ((name, column),) = ratios
    kinds, values = column.ratios_of(table), with_limits(table, name, column)
    if not any(kinds):
        raise ModelError(
            f"No row of this table has an E-value. {_WHICH} A ratio of ratios, for one, is not such a ratio."
        )
    if (values[[kind is not None for kind in kinds]] < 0).any():
        raise DataError(f"The column {name!r} or its limits are below 0, as no ratio is. If they are logs, take exp().")
    ratio, lower, upper = _as_ratios_of_chances(values, kinds).T
    nearer: Any = np.where(ratio < 1, np.minimum(upper, 1), np.maximum(lower, 1))
    result = table.assign(e_value=_of_ratio(ratio), e_value_limit=_of_ratio(nearer))

    sentence = _MEANING + "".join(words for kind, words in _CONVERTED.items() if kind in kinds)
    if (np.isnan(ratio) & ~np.isnan(values[:, 0])).any():
        sentence += f" {_WHICH}"
    notes = [note for note in Record.of(table).notes if note.code != "e_value"]
    return _with_record(result, _COLUMNS, [*notes, information("e_value", sentence, paper=SAME)])


def _stated(table: pd.DataFrame, ratio_of: RatioOf) -> pd.DataFrame:
    """A copy of the user's own frame, whose record says what they have stated."""
    record = Record.of(table)
    if any(column.ratio or column.ratio_of for column in record.columns.values()):
        raise ModelError("This table says itself what its ratios are of. Leave ratio_of out.")
    column = estimate_column("Ratio", "ratio_" if "ratio_lower" in table else "", ratio=True, ratio_of=ratio_of)
    if not {"ratio", column.lower, column.upper} <= set(table.columns):
        raise DataError(_OWN_FRAME)
    return _with_record(table.copy(), {"ratio": column}, record.notes)


def _with_record(table: pd.DataFrame, columns: dict[str, Column], notes: Iterable[Note]) -> pd.DataFrame:
    """With these columns added to its record, and with whatever else its `attrs` held."""
    flat = table.reset_index(allow_duplicates=True)  # since the record may describe the index too
    record = Record.of(flat)
    kept = {name: getattr(record, name) for name in ("level", "method", "titles", "codes")}
    described(flat, record.kind, {**record.columns, **columns}, notes=notes, **kept, **record.facts)
    table.attrs = table.attrs | flat.attrs
    return table


def _as_ratios_of_chances(values: np.ndarray, kinds: list[RatioOf | None]) -> np.ndarray:
    """By row of `values`; NaN for a row of no kind. The approximations are those for a common outcome."""
    with np.errstate(divide="ignore", invalid="ignore"):
        converted = {
            "chances": values,
            "odds": np.sqrt(values),
            "hazards": (1 - 0.5 ** np.sqrt(values)) / (1 - 0.5 ** np.sqrt(1 / values)),
        }
    rows = [np.array([own == kind for own in kinds])[:, None] for kind in converted]
    return np.select(rows, list(converted.values()), np.nan)


def _of_ratio(ratio: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        above = np.maximum(ratio, 1 / ratio)
        return above + np.sqrt(above * (above - 1))
