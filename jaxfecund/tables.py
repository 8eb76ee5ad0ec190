"""Tables of results that describe their own columns.

A result is a plain data frame, to which `described` attaches a `Record`. Exports, plots and reports read that record,
and so need not guess from the columns' names. It lives in `attrs`, which pandas keeps when rows or columns are
selected. It holds only JSON's types, so that the frame can still be written as Parquet.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from jaxfecund.errors import DataError
from jaxfecund.notes import Note, Severity, cautions_among, information_among, verbatim

Role = Literal["setting", "count", "weighted sum", "p-value", "estimate", "number", "text"]
RatioOf = Literal["chances", "odds", "hazards"]
# For a column whose rows hold different kinds of ratio: the column or index that tells them apart, and the kind for
# each of its values.
RatioOfByRow = tuple[str, Mapping[str, RatioOf]]


class Measure(str):
    """The name of a ratio between two groups of couples, which knows whether it is of chances, odds or hazards.

    Any other ratio, such as one of ratios or of the odds of leaving, is named by a plain string.
    """

    of: RatioOf

    @staticmethod
    def named(name: str, of: RatioOf) -> Measure:
        measure = Measure(name)
        measure.of = of
        return measure

    @staticmethod
    def ratio_of(name: str | None) -> RatioOf | None:
        return name.of if isinstance(name, Measure) else None


class Column(NamedTuple):
    """What one column of a result is.

    A "setting" says which row this is: a covariate, a group or a cycle. A "count" is of couples, conceptions or cycles,
    and is never weighted. A "number" is any other figure, such as a standard error.
    """

    role: Role
    title: str = ""  # as a journal would head it; a setting with none is headed by its variable's label
    lower: str | None = None  # the columns that hold an estimate's limits
    upper: str | None = None
    ratio: bool = False  # whether an estimate is a ratio, whose null value is 1
    ratio_of: RatioOf | RatioOfByRow | None = None  # if the ratio compares two groups of couples

    def ratios_of(self, table: pd.DataFrame) -> list[RatioOf | None]:
        """For each row of the table, whether this column's ratio is of chances, odds or hazards."""
        if self.ratio_of is None or isinstance(self.ratio_of, str):
            return [self.ratio_of] * len(table)
        key, kinds = self.ratio_of
        if key not in (*table.columns, table.index.name):
            raise DataError(f"The table has lost {key!r}, which says what each row's ratio is. Keep that too.")
        return [kinds.get(cell) for cell in (table[key] if key in table.columns else table.index)]


SETTING = Column("setting")
CYCLE = Column("setting", "Cycle")
P_VALUE = Column("p-value", "P value")


def estimate_column(
    title: str, prefix: str = "", *, ratio: bool = False, ratio_of: RatioOf | RatioOfByRow | None = None
) -> Column:
    """An estimate whose limits are in the columns `lower` and `upper`, after this prefix."""
    return Column("estimate", title, f"{prefix}lower", f"{prefix}upper", ratio, ratio_of)


@dataclass(frozen=True)
class Record:
    """The description of a table of results. A data frame from elsewhere has an empty one."""

    kind: str = ""  # the function that made it, such as "life_table" or "predict"
    columns: Mapping[Any, Column] = field(default_factory=dict)
    level: float | None = None  # the confidence level of its intervals
    method: str = ""  # how its intervals were found, in words that complete "Intervals are ..."
    notes: tuple[Note, ...] = ()  # information and cautions, those of its fit or study included
    titles: Mapping[str, str] = field(default_factory=dict)  # the labels that the study's file has for variables
    codes: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)  # and for their codes
    facts: Mapping[str, Any] = field(default_factory=dict)  # whatever else a writer of this kind of table needs

    @staticmethod
    def of(table: pd.DataFrame) -> Record:
        """The table's record, describing only the columns that it still has."""
        stored = table.attrs.get("record")
        if not isinstance(stored, Mapping):
            return Record()
        columns = {name: Column(*column) for name, *column in stored["columns"] if name in table.columns}
        codes = {name: dict(pairs) for name, pairs in stored["codes"].items()}
        notes = *_notes(table.attrs, "notes", "information"), *_notes(table.attrs, "cautions", "caution")
        return Record(**{**stored, "columns": columns, "notes": notes, "codes": codes})

    @property
    def cautions(self) -> tuple[Note, ...]:
        return cautions_among(self.notes)

    @property
    def credible(self) -> bool:
        """Whether its intervals are from posterior draws, and so are not confidence intervals."""
        return bool(self.facts.get("credible"))

    def named(self, *roles: Role) -> list[Any]:
        """The columns that have one of these roles."""
        return [name for name, column in self.columns.items() if column.role in roles]


def _notes(attrs: Mapping[Any, Any], key: str, level: Severity) -> list[Note]:
    """The notes in `attrs`. Some may be plain text, if the frame was read from a file or the user added them."""
    return [note if isinstance(note, Note) else verbatim(level, note) for note in attrs.get(key, ())]


def described(
    table: pd.DataFrame,
    kind: str,
    columns: Mapping[Any, Column],
    *,
    level: float | None = None,
    method: str = "",
    notes: Iterable[Note] = (),
    titles: Mapping[str, str] | None = None,
    codes: Mapping[str, Mapping[Any, str]] | None = None,
    **facts: Any,
) -> pd.DataFrame:
    """Attach a `Record` to the table, and return it.

    Users find the notes in `attrs["notes"]` and `attrs["cautions"]`.
    """
    notes = tuple(notes)
    record = {
        "kind": kind,
        "columns": [(name, *column) for name, column in columns.items() if name in table.columns],
        "level": level,
        "method": method,
        "titles": dict(titles or {}),
        "codes": {name: list(labels.items()) for name, labels in (codes or {}).items() if labels},
        "facts": facts,
    }
    table.attrs = {"record": record, "notes": information_among(notes), "cautions": cautions_among(notes)}
    return table


def table_of_tests(tests: Mapping[str, Any], subject: str) -> pd.DataFrame:
    """A row for each named test, such as one from `wald_test`. `subject` says what the names are."""
    columns = {
        "statistic": Column("number", "Statistic"),
        "df": Column("number", "df"),
        "denominator_df": Column("number", "Denominator df"),
        "p_value": P_VALUE,
        "chi_square": Column("number", "Uncorrected χ²"),
        "design_effect": Column("number", "Mean design effect"),
    }
    rows = [{name: getattr(test, name) for name in columns if hasattr(test, name)} for test in tests.values()]
    return described(pd.DataFrame(rows, pd.Index(list(tests), name=subject)), "tests", columns)


def labelled(labels: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Put the results' `columns` beside the user's own.

    A user's column that has a result's name becomes `name_given`.
    """
    renamed = {name: f"{name}_given" for name in labels.columns if name in columns}
    if set(renamed.values()) & set(labels.columns):
        raise DataError(f"newdata's columns {list(renamed)} have the names of results. Rename them.")
    return labels.rename(columns=renamed).reset_index(drop=True).assign(**columns)


def number(value: float, digits: int = 4) -> str:
    """A number for a table: nothing for NaN, and enough digits for one that is very small or large."""
    if math.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e7 else f"{value:.{digits - 1}g}"


def p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Any table of results as text. A column of whole numbers has no decimals, and a missing value is blank."""
    p_values = Record.of(table).named("p-value")

    def cells(column: pd.Series) -> list[str]:
        if column.dtype.kind != "f":
            return ["" if missing else str(cell) for cell, missing in zip(column.tolist(), column.isna(), strict=True)]
        values = column.to_numpy(float, na_value=math.nan).tolist()
        if column.name in p_values:
            return [p_value(cell) for cell in values]
        whole = all(cell.is_integer() and abs(cell) < 1e15 for cell in values if math.isfinite(cell))
        return [f"{cell:.0f}" if whole and not math.isnan(cell) else number(cell) for cell in values]

    return pd.DataFrame({name: cells(column) for name, column in table.items()}, table.index)
