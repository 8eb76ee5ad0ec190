"""Declaring flags, and reading their values: numbers, lists and values by name."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

import click

from jaxfecund.spelling import flag_for

SWITCH: dict[str, Any] = {"is_flag": True, "default": None}
COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
FILE: dict[str, Any] = {"metavar": "FILE"}
JSON = ("--json", "Print the results as one object of strict JSON.", SWITCH)
E_VALUE = ("--e-value", "Add E-values: how strong a confounder must be to explain each ratio away.", SWITCH)
LEVEL = (
    "--level",
    "The confidence level of the intervals. [default: 0.95]",
    {"type": click.FloatRange(0, 1, min_open=True, max_open=True), "default": 0.95, "metavar": "P"},
)
NO_CACHE = (
    "--no-cache",
    "Do not keep compiled code between runs in ~/.cache/jaxfecund (or under $XDG_CACHE_HOME). Setting "
    "JAXFECUND_NO_CACHE=1 does the same.",
    {"is_flag": True, "envvar": "JAXFECUND_NO_CACHE"},
)
SEED = (
    "--seed",
    "The seed for random numbers. [default: a new one, which is printed]",
    {"type": click.IntRange(0), "metavar": "N"},
)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE)


def spelled(names: Iterable[str]) -> str:
    """The options' flags as a list for a message: "--time, --at-risk"."""
    return ", ".join(map(flag_for, names))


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
    """The options among `names` that have a value, because the user typed one or the flag has a default."""
    return {name: options[name] for name in names if options.get(name) is not None and options[name] != ()}


def only_with(needed: str, present: Any, options: dict[str, Any], *names: str) -> None:
    """Refuse the flags `names` unless `present` is true. `needed` says in words what they depend on."""
    if not present and (unused := given(options, names)):
        raise click.UsageError(f"{spelled(unused)} can be used only with {needed}.")


def names_of(*declared: tuple[str, str, dict[str, Any]]) -> list[str]:
    """The key under which click stores each declared flag: "at_risk" for --at-risk."""
    return [spelling.split("/")[0][2:].replace("-", "_") for spelling, _, _ in declared]


def number(text: str) -> int | float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{text!r} is not a number")
    return int(text) if re.fullmatch(r"[-+]?\d{1,15}", text) else float(text)


def split(text: str) -> list[str]:
    """Split at the commas outside brackets, so that a name such as `rcs(age, 4)[1]` stays whole."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


class Listed(click.ParamType):
    """The type of a flag that takes a list with commas between its items."""

    name = "list"

    def __init__(self, item: Callable[[str], Any] = str) -> None:
        self.item = item

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        if isinstance(value, list):
            return value
        try:
            return [self.item(part) for part in split(value)]
        except ValueError as error:
            self.fail(f"{error}. Put commas between the values.", param, ctx)


COLUMNS: dict[str, Any] = {"type": Listed(), "metavar": "COLUMN,..."}
NUMBERS: dict[str, Any] = {"type": Listed(number), "metavar": "N,..."}
BY_NAME: dict[str, Any] = {"multiple": True, "metavar": "NAME=VALUE"}


def one_of(*choices: str) -> dict[str, Any]:
    return {"type": click.Choice(choices)}


def parameters(flag: str, texts: Iterable[str]) -> dict[str, float]:
    """Read parameters' values from texts such as "shape=0" or "alpha=2,beta=6"."""
    values: dict[str, float] = {}
    for part in (part for text in texts for part in split(text)):
        name, _, value = (piece.strip() for piece in part.rpartition("="))
        if not name or not _NUMBER.fullmatch(value):
            raise click.UsageError(f"{flag} takes NAME=NUMBER, such as shape=0.1, not {part!r}.")
        if name in values:
            raise click.UsageError(f"{flag} gives {name!r} twice.")
        values[name] = float(value)
    return values


def settings(flag: str, texts: Iterable[str], identifiers: Iterable[str] = ()) -> dict[str, list[Any]]:
    """Read each column's values from texts such as "smoker=0,1".

    A column's values become numbers if all of them spell one. Those of `identifiers` stay text, so that 007 is not 7.
    """
    columns: dict[str, list[Any]] = {}
    as_typed = {name.casefold() for name in identifiers}
    for text in texts:
        name, _, values = (piece.strip() for piece in text.partition("="))
        parts = split(values)
        if not name or not all(parts):
            raise click.UsageError(f"{flag} takes COLUMN=VALUE,..., such as smoker=0,1, not {text!r}.")
        if any(re.match(r"[^\W\d][\w .]*=", part) for part in parts[1:]):
            raise click.UsageError(f"{flag} takes one column at a time. Repeat it, as in {flag} a=1 {flag} b=2.")
        if name in columns:
            raise click.UsageError(f"{flag} gives {name!r} twice. List its values once, as in smoker=0,1.")
        numbers = all(map(_NUMBER.fullmatch, parts)) and name.casefold() not in as_typed
        columns[name] = [number(part) for part in parts] if numbers else parts
    return columns


def number_or_text(text: str) -> int | float | str:
    return number(text) if _NUMBER.fullmatch(text) else text
