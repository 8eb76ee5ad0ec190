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
    """Add E-values to a table of ratios, to show how sensitive each is to unmeasured confounding.

    An E-value is the least ratio by which a confounder must be associated with both the exposure and conception to
    explain the estimate away (VanderWeele and Ding 2017). For a ratio of chances R ≥ 1 it is `R + sqrt(R * (R - 1))`,
    and for a smaller one it is the E-value of 1 / R. Since conception is common, an odds ratio is first replaced by its
    square root, and a hazard ratio h by `(1 - 0.5**sqrt(h)) / (1 - 0.5**sqrt(1 / h))`. For a quantity, the E-value
    depends on the units that the ratio is for.

    Args:
        table: a table from `Fit.table`, `ratio_table`, `Fit.contrast`, `Fit.standardize`, `Fit.interaction` or
            `compare_treatments`; or a frame of your own with the columns `ratio`, `lower` and `upper`.
        ratio_of: for a frame of your own, what the ratios are of: "chances", "odds" or "hazards".

    Returns:
        A copy of the table with two more columns: `e_value` for the estimate, and `e_value_limit` for the confidence
        limit nearer to 1, which is 1 if the interval includes 1. Both are NaN in a row that does not compare two
        groups' conceiving, such as a ratio of ratios. A table with only such rows is refused.

    Example:
        >>> import pandas as pd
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
    """A copy of the user's own frame, with a record that describes its ratios as `ratio_of` says."""
    record = Record.of(table)
    if any(column.ratio or column.ratio_of for column in record.columns.values()):
        raise ModelError("This table says itself what its ratios are of. Leave ratio_of out.")
    column = estimate_column("Ratio", "ratio_" if "ratio_lower" in table else "", ratio=True, ratio_of=ratio_of)
    if not {"ratio", column.lower, column.upper} <= set(table.columns):
        raise DataError(_OWN_FRAME)
    return _with_record(table.copy(), {"ratio": column}, record.notes)


def _with_record(table: pd.DataFrame, columns: dict[str, Column], notes: Iterable[Note]) -> pd.DataFrame:
    """Add these columns to the table's record and replace its notes. The rest of its `attrs` is kept."""
    flat = table.reset_index(allow_duplicates=True)  # since the record may describe the index too
    record = Record.of(flat)
    kept = {name: getattr(record, name) for name in ("level", "method", "titles", "codes")}
    described(flat, record.kind, {**record.columns, **columns}, notes=notes, **kept, **record.facts)
    table.attrs = table.attrs | flat.attrs
    return table


def _as_ratios_of_chances(values: np.ndarray, kinds: list[RatioOf | None]) -> np.ndarray:
    """Convert each row to a ratio of chances, by the approximations for a common outcome. A row of no kind is NaN."""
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
