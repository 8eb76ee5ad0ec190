"""What a command found, printed as text or as one object of strict JSON."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import click

from jaxfecund.errors import DataError
from jaxfecund.notes import Note, information, information_among


def say(text: str, err: bool = False) -> None:
    """Print. Once the reader has gone, as `head` does, the rest goes nowhere."""
    try:
        click.echo(text, err=err)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), (sys.stderr if err else sys.stdout).fileno())
        if not err and not isinstance(error, BrokenPipeError):
            raise DataError(f"cannot write the results: {error.strerror}. Send them somewhere else.") from None


@dataclasses.dataclass
class Results:
    fields: dict[str, Any] = dataclasses.field(default_factory=dict)
    sections: list[tuple[str, Any]] = dataclasses.field(default_factory=list)
    notes: list[Note] = dataclasses.field(default_factory=list)  # any cautions among them were given as warnings
    failed: bool = False

    def add(self, key: str, title: str, value: Any) -> None:
        """A result, under its key in JSON and its title in text."""
        self.fields[key] = value
        self.sections.append((title, value))

    def judge(self, statuses: Iterable[str]) -> None:
        self.failed |= any(status in ("not_converged", "not_identified") for status in statuses)

    def note_seed(self, seed: int, options: dict[str, Any]) -> None:
        """Say which seed was drawn, unless the user chose it."""
        if options["seed"] is None:
            self.notes.append(information("seed", "The seed was {seed}.", seed=seed))

    def show(self, as_json: bool | None, cautions: list[str], flags: Collection[str]) -> None:
        """In JSON, the notes that are printed follow any that are in the field "notes", as those of a summary are."""
        notes = [note.for_user(flags) for note in information_among(self.notes)]
        if as_json:
            remarks = {"notes": list(dict.fromkeys([*self.fields.get("notes", ()), *notes])), "warnings": cautions}
            say(json.dumps(plain(self.fields | remarks), allow_nan=False, indent=2))
        elif self.sections:
            say("\n\n".join(f"{title}\n{as_text(value)}".strip("\n") for title, value in self.sections))
        for note in notes:
            say(f"Note: {note}", err=True)


def with_index(table: Any) -> Any:
    """A frame with its index as a column, if the index has a name."""
    return table.reset_index() if table.index.name else table


def plain(value: Any) -> Any:
    """JSON has no NaN, which becomes null, and no infinities, which become "Infinity" and "-Infinity"."""
    import numpy as np
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return plain(with_index(value).to_dict("records"))
    if dataclasses.is_dataclass(value):
        return plain(attributes(value))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    if pd.isna(value):
        return None
    return value if isinstance(value, int | float) else str(value)


def attributes(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def as_text(value: Any) -> str:
    """A frame as a table; a record as its numbers on one line, after any table that it holds."""
    import pandas as pd

    from jaxfecund.output.summaries import readable
    from jaxfecund.tables import P_VALUE, Record, described

    if isinstance(value, pd.DataFrame):
        limits = {name for column in Record.of(value).columns.values() for name in (column.lower, column.upper)}
        empty = [name for name, column in value.items() if name in limits and column.isna().all()]
        table = readable(value.drop(columns=empty) if len(empty) < value.shape[1] else value)
        lines = table.rename_axis(None).to_string(index=bool(value.index.name)).splitlines()
        return "\n".join(line.rstrip() for line in lines)
    if isinstance(value, str):
        return value
    held = attributes(value)
    tables = [as_text(item) for item in held.values() if isinstance(item, pd.DataFrame)]
    scalars = pd.DataFrame([{name: item for name, item in held.items() if pd.api.types.is_scalar(item)}])
    cells = readable(described(scalars, "test", {"p_value": P_VALUE}))
    return "\n".join([*tables, ", ".join(f"{name} {cell}" for name, cell in cells.iloc[0].items() if cell)])
