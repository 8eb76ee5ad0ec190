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
    "For current durations: the chance of giving up after a failed cycle, or one for each. [default: 0]",
    NUMBERS | {"metavar": "P,..."},
)

_LAYOUT = (
    ("--time", "By couple: the cycle of conception, or the last one seen.", COLUMN),
    ("--event", "1 for a conception. By couple, 'true' says that all conceived.", COLUMN),
    ("--entry", "By couple: the cycles completed before enrolment.", COLUMN),
    ("--time-lower", "By couple: the conception lies in (time-lower, time].", COLUMN),
    ("--competing", "Why follow-up ended without a conception; empty or 0 if censored.", COLUMN),
    ("--censored", "The values of --competing that are plain censoring, or ''.", COLUMNS | {"metavar": "VALUE,..."}),
    ("--couple", "By cycle, interval or day, or with --attempt: the couple's identifier.", COLUMN),
    ("--attempt", "The order of a couple's attempts, where it has several.", COLUMN),
    ("--cycle", "By cycle or day, or in a table: the cycle, counted from 1.", COLUMN),
    ("--start", "By interval: the cycles before it begins.", COLUMN | {"multiple": True}),
    ("--stop", "By interval: its last cycle.", COLUMN),
    ("--at-risk", "0 in a cycle with no exposure. In a table: the number at risk.", COLUMN),
    ("--gaps", "What a cycle with no row means. [default: raise]", one_of("raise", "censor", "not_at_risk")),
    ("--events", "In a table: the number of conceptions.", COLUMN),
    ("--arm", "In a table: what tells sequences of cycles apart.", COLUMN),
    ("--day", "In a diary: the day from ovulation, or a day or date with --ovulation.", COLUMN),
    ("--daily", "In a diary: the columns that vary by day. alcohol=-14:0 has its own window.", COLUMNS),
    ("--window", "In a diary: the days to use. [default: -5,0]", NUMBERS | {"metavar": "FIRST,LAST"}),
    ("--ovulation", "In a diary: the day or date of ovulation.", COLUMN),
)
_SAMPLING = (
    ("--counts", "How many identical couples a row stands for.", COLUMN),
    ("--weights", "Sampling or inverse-probability weights.", COLUMN),
    ("--cluster", "Units for robust standard errors and the bootstrap.", COLUMN),
    ("--survey-strata", "Strata in which the units are nested.", COLUMN),
    ("--subset", "The rows to analyse: a 0/1 column, or a condition such as 'entry <= 2'.", {"metavar": "CONDITION"}),
    ("--imputation", "The number of each of several stacked imputations, over which fits are pooled.", COLUMN),
    ("--design", "How couples were sampled. [default: prospective]", one_of(*DESIGNS)),
    ("--truncate-at", "The longest time that could be in a retrospective sample.", {"type": number, "metavar": "N"}),
    STOPPING,
    ("--enter-at", "Begin follow-up after this many cycles.", {"type": number, "metavar": "N"}),
    ("--censor-at", "Take later times as censored here.", {"type": number, "metavar": "N"}),
    ("--missing", "'drop' ends follow-up before an incomplete cycle. [default: raise]", one_of("raise", "drop")),
)
_LEAVING = (
    ("--censoring-weights", "Weight cycles by the inverse chance of staying, given these.", {"metavar": "FORMULA"}),
    ("--reason", "The --competing reasons to weight for. [default: all]", COLUMNS | {"metavar": "REASON,..."}),
    ("--stabilize", "'no', or the covariates of the numerator. [default: the cycle's terms]", {"metavar": "FORMULA"}),
    ("--trim", "Cut at a quantile (0.99), in both tails (0.01) or at a weight (10).", {"type": float, "metavar": "N"}),
)
_READING = (
    ("--sep", "The character between cells, or 'tab' or 'space'.", {"metavar": "CHARACTER"}),
    ("--decimal", "The decimal mark.", one_of(".", ",")),
    ("--encoding", "Such as cp1250.", {"metavar": "NAME"}),
    ("--sheet", "A sheet's name, or its number from 1.", {"metavar": "SHEET"}),
    ("--header", "The line of the column names, from 1.", {"type": int, "metavar": "N"}),
    ("--skip", "Rows to pass over beneath the column names, such as questions.", {"type": int, "metavar": "N"}),
    ("--na", "A code for a missing value: -99, or age=99. Repeatable.", {"multiple": True, "metavar": "CODE"}),
    ("--dayfirst/--no-dayfirst", "Whether 01/02/2024 is 1 February.", {"default": None}),
)
_HOW = """Say what a row of the file is, by naming its columns:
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
    return flags("Columns (they show the layout)", *_LAYOUT)(flags("Sampling", *_SAMPLING)(function))


def read(
    path: str,
    options: dict[str, Any],
    columns: Iterable[Any],
    identifiers: Iterable[Any] = (),
    as_text: Sequence[str] = (),
) -> Any:
    """The file's table or, of several, the only one with these columns.

    Messages name rows by their labels. So these count from 1 below the header, as in R, Stata and SPSS.
    """
    from jaxfecund.io import read_for
    from jaxfecund.study.columns import file_notes

    frame = read_for(columns, path, identifiers=identifiers, as_text=as_text, **given(options, READING))
    note(*file_notes(frame))
    frame.index += 1
    return frame


def _daily(text: str) -> tuple[str, tuple[int, int] | None]:
    """A column, and its own window if it is written as in alcohol=-14:0."""
    own = re.fullmatch(r"(.+?)\s*=\s*([-+]?\d+)\s*:\s*([-+]?\d+)", text)
    if not own and re.search(r"=\s*[-+(\[]", text):
        raise click.UsageError(f"--daily takes a column's own window as in alcohol=-14:0, not {text!r}.")
    return (own[1], (int(own[2]), int(own[3]))) if own else (text, None)


def study_from(path: str, options: dict[str, Any], groups: Iterable[str] = ()) -> Any:
    """`groups` are the columns that name clinics or the like. As identifiers they are kept as they are written."""
    from jaxfecund.study.layout import constructor_for
    from jaxfecund.study.options import may_be_condition

    arguments = given(options, names_of(*_LAYOUT, *_SAMPLING))
    if "start" in arguments:
        if len(arguments["start"]) > 1:
            raise click.UsageError(f"--start names one column, not {len(arguments['start'])}.")
        (arguments["start"],) = arguments["start"]
    if (found := constructor_for(arguments)) is None:
        raise click.UsageError(_HOW)
    layout, noun = found
    constructor = getattr(jf.Study, layout)
    accepted = dict(list(inspect.signature(constructor).parameters.items())[1:])
    if idle := [name for name in arguments if name not in accepted]:
        raise click.UsageError(f"These flags describe {noun}, which has no use for {spelled(idle)}. {_HOW}")
    if absent := [name for name, it in accepted.items() if it.default is it.empty and name not in arguments]:
        raise click.UsageError(f"These flags describe {noun}, which also needs {spelled(absent)}. {_HOW}")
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
    from jaxfecund.codebook import answer

    formula, *others = names_of(*_LEAVING)
    only_with("--censoring-weights", options.get(formula), options, *others)
    if not options.get(formula):
        return study
    arguments = given(options, others)
    if (said := answer(arguments.get("stabilize"))) is not None:
        arguments["stabilize"] = bool(said)
    return jf.censoring_weights(study, options[formula], **arguments)
