"""How a command runs and ends: its warnings, its errors and its exit code."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any

import click

from jaxfecund.cli.messages import spelled
from jaxfecund.cli.results import Results, say
from jaxfecund.errors import DataError, ModelError
from jaxfecund.notes import Note, held_back
from jaxfecund.spelling import with_flags

BAD_INPUT, FAILED_FIT, INTERRUPTED = 2, 3, 130
_CAUGHT, _NOTES = "jaxfecund.warnings", "jaxfecund.notes"
_NO_CACHE = "JAXFECUND_NO_CACHE"


class Flag(click.Option):
    """An option with the heading under which help lists it."""

    def __init__(self, *args: Any, heading: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.heading = heading


def flags(heading: str, *declared: tuple[str, str, dict[str, Any]]) -> Callable[[Any], Any]:
    """A decorator that adds these options, each given as its spelling, its help and click's settings."""

    def decorate(function: Any) -> Any:
        for spelling, text, settings in reversed(declared):
            function = click.option(*spelling.split(), cls=Flag, heading=heading, help=text, **settings)(function)
        return function

    return decorate


def given(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Those of these options that the user typed."""
    return {name: options[name] for name in names if options.get(name) is not None and options[name] != ()}


def only_with(needed: str, present: Any, options: dict[str, Any], *names: str) -> None:
    """Refuse flags that would have no effect."""
    if not present and (idle := given(options, names)):
        raise click.UsageError(f"{spelled(idle)} can be used only with {needed}.")


class Command(click.Command):
    """A command whose function returns `Results`. Warnings come last, where they are seen."""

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
                results.show(ctx.params.get("json"), _told(), own_flags())
                code = FAILED_FIT if results.failed else 0
            except (DataError, ModelError) as error:
                code, failure = BAD_INPUT, f"Error: {error}"
            except MemoryError:
                code, failure = BAD_INPUT, "Error: there is not enough memory. Ask for fewer rows or replicates."
            except KeyboardInterrupt:
                code, failure = INTERRUPTED, "\nInterrupted."
        for message in _told():
            say(f"Warning: {message}", err=True)
        if failure:
            say(failure, err=True)
        ctx.exit(code)


def note(*notes: Note) -> None:
    """Add to the running command's notes, from where its results are not at hand."""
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
    """Those that the running command has."""
    options = click.get_current_context().command.params
    return {spelling for option in options for spelling in (*option.opts, *option.secondary_opts)}


def _told() -> list[str]:
    """The cautions in the words of the running command."""
    cautions = click.get_current_context().meta[_CAUGHT]
    return list(dict.fromkeys(caution.for_user(own_flags()) for caution in cautions))


class Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """On Windows, click would otherwise expand "pfas*" to the names of files, and "~ age" to a home folder."""
        kwargs["windows_expand_args"] = False
        return super().main(*args, **kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as a process of its own."""
        # The imports make a million lasting objects, which the collector would search again and again, and at exit.
        gc.set_threshold(200_000)
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().__call__(*args, **kwargs)
        finally:
            gc.freeze()
