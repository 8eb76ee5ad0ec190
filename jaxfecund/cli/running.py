"""How a command runs and ends: its results as text or JSON, its warnings and errors, and its exit code."""

from __future__ import annotations

import dataclasses
import gc
import inspect
import json
import math
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import click

from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, held_back, information, information_among
from jaxfecund.spelling import with_flags

BAD_INPUT, FAILED_FIT, INTERRUPTED = 2, 3, 130
_CAUGHT, _NOTES = "jaxfecund.warnings", "jaxfecund.notes"
_NO_CACHE = "JAXFECUND_NO_CACHE"
_ESCAPES = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


def echo(text: str, err: bool = False) -> None:
    """Print a line. If the reader has closed the pipe, as `head` does, discard this and all later output."""
    try:
        click.echo(text, err=err)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), (sys.stderr if err else sys.stdout).fileno())
        if not err and not isinstance(error, BrokenPipeError):
            raise DataError(f"cannot write the results: {error.strerror}. Send them somewhere else.") from None


@dataclasses.dataclass
class Results:
    """What a command has found: its `fields` for JSON, and its titled `sections` for text."""

    fields: dict[str, Any] = dataclasses.field(default_factory=dict)
    sections: list[tuple[str, Any]] = dataclasses.field(default_factory=list)
    # Cautions among them are skipped, since they are warnings.
    notes: list[Note] = dataclasses.field(default_factory=list)
    failed: bool = False

    def add(self, key: str, title: str, value: Any) -> None:
        """Add a result, under its key in JSON and its title in text."""
        self.fields[key] = value
        self.sections.append((title, value))

    def check_statuses(self, statuses: Iterable[str]) -> None:
        """Mark the run as failed if any of these statuses is one that gives the exit code 3."""
        self.failed |= any(status in ("not_converged", "not_identified") for status in statuses)

    def note_seed(self, seed: int, options: dict[str, Any]) -> None:
        """Say which seed was drawn, unless the user chose it."""
        if options["seed"] is None:
            self.notes.append(information("seed", "The seed was {seed}.", seed=seed))

    def show(self, as_json: bool | None, cautions: list[str], flags: Collection[str]) -> None:
        """Print the results, and then the notes. In JSON those notes are added to any that the fit's summary has."""
        notes = [note.for_user(flags) for note in information_among(self.notes)]
        if as_json:
            remarks = {"notes": list(dict.fromkeys([*self.fields.get("notes", ()), *notes])), "warnings": cautions}
            echo(json.dumps(for_json(self.fields | remarks), allow_nan=False, indent=2))
        elif self.sections:
            echo("\n\n".join(f"{title}\n{as_text(value)}".strip("\n") for title, value in self.sections))
        for note in notes:
            echo(f"Note: {note}", err=True)


def with_index(table: Any) -> Any:
    """A frame with its index as a column, if the index has a name."""
    return table.reset_index() if table.index.name else table


def for_json(value: Any) -> Any:
    """Convert a result to JSON's types. NaN becomes null, and the infinities "Infinity" and "-Infinity"."""
    import numpy as np
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return for_json(with_index(value).to_dict("records"))
    if dataclasses.is_dataclass(value):
        return for_json(attributes(value))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [for_json(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    if pd.isna(value):
        return None
    return value if isinstance(value, int | float) else str(value)


def attributes(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def as_text(value: Any) -> str:
    """Format a data frame as a table, and a record as any tables that it holds and then one line of its numbers."""
    import pandas as pd

    from jaxfecund.tables import P_VALUE, Record, described, readable

    if isinstance(value, pd.DataFrame):
        limits = {name for column in Record.of(value).columns.values() for name in (column.lower, column.upper)}
        empty = [name for name, column in value.items() if name in limits and column.isna().all()]
        table = readable(value.drop(columns=empty) if len(empty) < value.shape[1] else value)
        return _aligned(table)
    if isinstance(value, str):
        return value
    held = attributes(value)
    tables = [as_text(item) for item in held.values() if isinstance(item, pd.DataFrame)]
    scalars = pd.DataFrame([{name: item for name, item in held.items() if pd.api.types.is_scalar(item)}])
    cells = readable(described(scalars, "test", {"p_value": P_VALUE}))
    return "\n".join([*tables, ", ".join(f"{name} {cell}" for name, cell in cells.iloc[0].items() if cell)])


def _aligned(cells: Any) -> str:
    """Lay out a frame of text in right-aligned columns, after its index if that has a name.

    pandas' `to_string` gives the same layout, but takes seconds for a row for each couple of a large study.
    """
    named = bool(cells.index.name)
    columns = [_padded(["", *map(str, cells.index)], str.ljust)] if named else []
    for name, column in cells.items():
        texts = [f" {cell}" for cell in column.tolist()] if named else column.tolist()
        columns.append(_padded([str(name), *texts], str.rjust))
    return "\n".join(" ".join(row).rstrip() for row in zip(*columns, strict=True))


def _padded(texts: list[str], justify: Callable[[str, int], str]) -> list[str]:
    """The texts at one width, with any tabs and line breaks in them written as escapes."""
    texts = [text if text.isprintable() else text.translate(_ESCAPES) for text in texts]
    width = max(map(len, texts))
    return [justify(text, width) for text in texts]


class Command(click.Command):
    """A command whose function returns `Results`. Its warnings are printed after them, so that they are seen."""

    def __init__(self, *args: Any, help: str, **kwargs: Any) -> None:
        # The example that ends the docstring goes below the flags, so that it is what stays on the screen.
        description, marker, example = inspect.cleandoc(help).partition("\b\nExample:")
        kwargs.update(help=description.strip(), epilog=marker + example)
        super().__init__(*args, **kwargs)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [option for option in self.get_params(ctx) if isinstance(option, click.Option)]
        for heading, members in groupby(options, lambda option: getattr(option, "heading", "Help")):
            with formatter.section(heading):
                formatter.write_dl([record for option in members if (record := option.get_help_record(ctx))])

    def invoke(self, ctx: click.Context) -> None:
        code, failure = 0, None
        with held_back() as caught, with_flags(own_flags()):
            ctx.meta[_CAUGHT] = caught
            try:
                if ctx.params.get("no_cache"):
                    ctx.with_resource(_without_cache())
                results: Results = super().invoke(ctx)
                results.notes[:0] = ctx.meta.get(_NOTES, [])
                results.show(ctx.params.get("json"), _warning_texts(), own_flags())
                code = FAILED_FIT if results.failed else 0
            except (DataError, ModelError) as error:
                code, failure = BAD_INPUT, f"Error: {error}"
            except MemoryError:
                code, failure = BAD_INPUT, "Error: there is not enough memory. Ask for fewer rows or replicates."
            except KeyboardInterrupt:
                code, failure = INTERRUPTED, "\nInterrupted."
        for message in _warning_texts():
            echo(f"Warning: {message}", err=True)
        if failure:
            echo(failure, err=True)
        ctx.exit(code)


def note(*notes: Note) -> None:
    """Add notes to those of the running command, from a function that does not have its `Results`."""
    click.get_current_context().meta.setdefault(_NOTES, []).extend(notes)


def warned() -> list[Note]:
    """The running command's warnings so far, each once."""
    return list(dict.fromkeys(click.get_current_context().meta[_CAUGHT]))


@contextmanager
def _without_cache() -> Iterator[None]:
    before = os.environ.get(_NO_CACHE, "")
    os.environ[_NO_CACHE] = "1"
    try:
        yield
    finally:
        os.environ[_NO_CACHE] = before


def own_flags() -> set[str]:
    """The flags of the running command. Messages name an argument's flag only if it is among them."""
    options = click.get_current_context().command.params
    return {spelling for option in options for spelling in (*option.opts, *option.secondary_opts)}


def _warning_texts() -> list[str]:
    """The text of the running command's warnings, with its flags named in them."""
    cautions = click.get_current_context().meta[_CAUGHT]
    return list(dict.fromkeys(caution.for_user(own_flags()) for caution in cautions))


class Program(click.Group):
    """The `jaxfecund` program. Its help lists the commands in the order given, and not alphabetically."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """On Windows, click would otherwise expand "pfas*" to the names of files, and "~ age" to a home folder."""
        kwargs["windows_expand_args"] = False
        return super().main(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as the process's main program."""
        # Importing JAX and pandas makes a million long-lived objects. A high threshold stops the garbage collector from
        # scanning them again and again, and freezing them stops it from doing so at exit.
        gc.set_threshold(200_000)
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().__call__(*args, **kwargs)
        finally:
            gc.freeze()
