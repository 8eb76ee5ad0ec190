"""The flags that read a file and make a study of it."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Sequence
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli.flags import COLUMN, COLUMNS, NUMBERS, flags, given, names_of, number, one_of, only_with, spelled
from jaxfecund.cli.running import note

DESIGNS = ("prospective", "pregnancy_only", "current_duration")
STOPPING = (
    "--stopping",
    "For current durations: the chance of giving up after a failed cycle, or one for each cycle, of which the last "
    "goes on. [default: 0]",
    NUMBERS | {"metavar": "P,..."},
)

_LAYOUT = (
    ("--time", "With a row a couple: the cycle of conception, or the last cycle seen, counted from 1.", COLUMN),
    ("--event", "1 for a conception, else 0. With a row a couple, 'true' says that all conceived.", COLUMN),
    ("--entry", "With a row a couple: the cycles of trying completed before enrolment.", COLUMN),
    ("--time-lower", "For grouped times: the conception came after this cycle, and by --time.", COLUMN),
    ("--competing", "The reason that follow-up ended with no conception; empty or 0 if censored.", COLUMN),
    (
        "--censored",
        "The values of --competing that mean plain censoring, or '' if none does.",
        COLUMNS | {"metavar": "VALUE,..."},
    ),
    ("--couple", "The couple's identifier, if a row is a cycle, interval, day or attempt.", COLUMN),
    ("--attempt", "The column that puts a couple's attempts in order, if it has several.", COLUMN),
    ("--cycle", "The cycle's number from 1, if a row is a cycle, a day or a cycle's counts.", COLUMN),
    (
        "--start",
        "With a row an interval: the cycles completed before it. In the command fit, --start NAME=VALUE also gives a "
        "parameter's starting value, and may be repeated.",
        COLUMN | {"multiple": True},
    ),
    ("--stop", "With a row an interval: its last cycle.", COLUMN),
    ("--at-risk", "0 in a cycle with no exposure, else 1. In a table of counts: the number at risk.", COLUMN),
    (
        "--gaps",
        "What a cycle with no row means: an error, the end of follow-up, or a cycle not at risk. [default: raise]",
        one_of("raise", "censor", "not_at_risk"),
    ),
    ("--events", "In a table of counts: the number of conceptions.", COLUMN),
    ("--arm", "In a table of counts: the column that tells a trial's sequences of cycles apart.", COLUMN),
    ("--day", "In a diary: the day counted from ovulation or, with --ovulation, any day or date.", COLUMN),
    (
        "--daily",
        "In a diary: the columns that vary by day. In sex,alcohol=-14:0 the second has its own window.",
        COLUMNS,
    ),
    ("--window", "In a diary: the days to use, from ovulation. [default: -5,0]", NUMBERS | {"metavar": "FIRST,LAST"}),
    ("--ovulation", "In a diary: the day or date of ovulation.", COLUMN),
)
_SAMPLING = (
    ("--counts", "The number of identical couples that a row stands for.", COLUMN),
    ("--weights", "Sampling or inverse-probability weights.", COLUMN),
    ("--cluster", "The independent units, for robust standard errors and the bootstrap.", COLUMN),
    ("--survey-strata", "A survey's strata, within which its clusters or couples were sampled.", COLUMN),
    ("--subset", "The rows to analyse: a 0/1 column, or a condition such as 'entry <= 2'.", {"metavar": "CONDITION"}),
    ("--imputation", "The number of each stacked imputation. Results are pooled by Rubin's rules.", COLUMN),
    (
        "--design",
        "How couples were sampled: followed forward, only if they conceived, or while still trying. [default: "
        "prospective]",
        one_of(*DESIGNS),
    ),
    ("--truncate-at", "The longest time that could be in a retrospective sample.", {"type": number, "metavar": "N"}),
    STOPPING,
    ("--enter-at", "Begin follow-up after this many cycles.", {"type": number, "metavar": "N"}),
    ("--censor-at", "End follow-up after this many cycles.", {"type": number, "metavar": "N"}),
    (
        "--missing",
        "What a missing value does: it is an error, or 'drop' ends the couple's follow-up before the incomplete cycle. "
        "[default: raise]",
        one_of("raise", "drop"),
    ),
)
_LEAVING = (
    (
        "--censoring-weights",
        "Weight each cycle by the inverse of the chance of having stayed in the study, from a logistic regression of "
        "leaving on this formula.",
        {"metavar": "FORMULA"},
    ),
    ("--reason", "The --competing reasons to weight for. [default: all]", COLUMNS | {"metavar": "REASON,..."}),
    (
        "--stabilize",
        "The formula for the weights' numerator, or 'no' for unstabilised weights. [default: the terms of "
        "--censoring-weights that hold only the cycle]",
        {"metavar": "FORMULA"},
    ),
    (
        "--trim",
        "Cap the weights at a quantile (0.99), in both tails (0.01) or at a weight (10).",
        {"type": float, "metavar": "N"},
    ),
)
_READING = (
    ("--sep", "The character between cells, or 'tab' or 'space'.", {"metavar": "CHARACTER"}),
    ("--decimal", "The decimal mark.", one_of(".", ",")),
    ("--encoding", "The text's encoding, such as cp1250.", {"metavar": "NAME"}),
    ("--sheet", "The name of a sheet or data frame, or its number from 1.", {"metavar": "SHEET"}),
    ("--header", "The line that has the column names, counted from 1.", {"type": int, "metavar": "N"}),
    ("--skip", "How many rows to skip below the column names, such as units.", {"type": int, "metavar": "N"}),
    (
        "--na",
        "A code for a missing value, in any column (-99) or in one (age=99). Repeatable.",
        {"multiple": True, "metavar": "CODE"},
    ),
    ("--dayfirst/--no-dayfirst", "Whether 01/02/2024 is 1 February.", {"default": None}),
)
_LAYOUTS_HELP = """Say what a row of the file is, by naming its columns:
  a couple            --time --event
  a couple's attempt  --couple --attempt --time --event
  a couple's cycle    --couple --cycle --event
  a couple's interval --couple --start --stop --event
  a couple's day      --couple --cycle --day --event --daily
  a cycle's counts    --cycle --at-risk --events"""


READING, STUDY = names_of(*_READING), names_of(*_LAYOUT, *_SAMPLING, *_LEAVING)
_COLUMNS = names_of(*(flag for flag in (*_LAYOUT, *_SAMPLING) if COLUMN.items() <= flag[2].items()))
reading_flags = flags("Reading the file (needed only where it is ambiguous)", *_READING)


def study_flags(function: Any) -> Any:
    function = flags("Weights for loss to follow-up", *_LEAVING)(reading_flags(function))
    return flags("The columns (those that you name show what a row is)", *_LAYOUT)(
        flags("Sampling", *_SAMPLING)(function)
    )


def read(
    path: str,
    options: dict[str, Any],
    columns: Iterable[Any],
    identifiers: Iterable[Any] = (),
    as_text: Sequence[str] = (),
) -> Any:
    """Read the file's table or, if it holds several, the only one that has these columns.

    Messages name rows by their labels, so the labels count from 1 below the header, as in R, Stata and SPSS.
    """
    from jaxfecund.io import read_for
    from jaxfecund.study.columns import file_notes

    frame = read_for(columns, path, identifiers=identifiers, as_text=as_text, **given(options, READING))
    note(*file_notes(frame))
    frame.index += 1
    return frame


def _daily(text: str) -> tuple[str, tuple[int, int] | None]:
    """Read one item of --daily: a column, and its own window if it is written as in alcohol=-14:0."""
    own = re.fullmatch(r"(.+?)\s*=\s*([-+]?\d+)\s*:\s*([-+]?\d+)", text)
    if not own and re.search(r"=\s*[-+(\[]", text):
        raise click.UsageError(f"--daily takes a column's own window as in alcohol=-14:0, not {text!r}.")
    return (own[1], (int(own[2]), int(own[3]))) if own else (text, None)


def study_from(path: str, options: dict[str, Any], groups: Iterable[str] = ()) -> Any:
    """Read the file, and make the study that the flags describe.

    `groups` are the columns that name clinics or the like. They are read as identifiers, so that 007 is not 7.
    """
    from jaxfecund.study.cohort import constructor_for
    from jaxfecund.study.options import may_be_condition

    arguments = given(options, names_of(*_LAYOUT, *_SAMPLING))
    if "start" in arguments:
        if len(arguments["start"]) > 1:
            raise click.UsageError(f"--start names one column, not {len(arguments['start'])}.")
        (arguments["start"],) = arguments["start"]
    if (found := constructor_for(arguments)) is None:
        raise click.UsageError(_LAYOUTS_HELP)
    layout, noun = found
    constructor = getattr(jf.Study, layout)
    accepted = dict(list(inspect.signature(constructor).parameters.items())[1:])
    if unused := [name for name in arguments if name not in accepted]:
        raise click.UsageError(f"These flags describe {noun}, which has no use for {spelled(unused)}. {_LAYOUTS_HELP}")
    if absent := [name for name, it in accepted.items() if it.default is it.empty and name not in arguments]:
        raise click.UsageError(f"These flags describe {noun}, which also needs {spelled(absent)}. {_LAYOUTS_HELP}")
    if "daily" in arguments:
        arguments["daily"] = dict(map(_daily, arguments["daily"]))
    if "window" in arguments:
        arguments["window"] = tuple(arguments["window"])
    named = [value for name, value in arguments.items() if name in _COLUMNS and str(value).casefold() != "true"]
    if not may_be_condition(arguments.get("subset")):
        named.append(arguments.get("subset"))
    identifiers = [arguments.get(role) for role in ("couple", "cluster", "survey_strata", "arm")]
    identifiers += groups
    frame = read(path, options, [*named, *arguments.get("daily", ())], identifiers)
    columns = [str(column).casefold() for column in frame.columns]
    if layout == "from_couples" and arguments["event"].casefold() == "true" and "true" not in columns:
        arguments["event"] = True
    return _weighted(constructor(frame, **arguments), options)


def _weighted(study: Any, options: dict[str, Any]) -> Any:
    """Apply the weights of --censoring-weights to the study, if that flag is given."""
    from jaxfecund.codebook import answer

    formula, *others = names_of(*_LEAVING)
    only_with("--censoring-weights", options.get(formula), options, *others)
    if not options.get(formula):
        return study
    arguments = given(options, others)
    if (said := answer(arguments.get("stabilize"))) is not None:
        arguments["stabilize"] = bool(said)
    return jf.censoring_weights(study, options[formula], **arguments)
