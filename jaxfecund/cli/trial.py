"""`jaxfecund trial`."""

from __future__ import annotations

import textwrap
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import COLUMN, COLUMNS, FILE, JSON, LEVEL, NO_CACHE, flags, given
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import study_flags, study_from


@click.command(cls=Command, short_help="A trial's fecundability ratio, by several estimators.")
@click.argument("file")
@study_flags
@flags(
    "Analysis",
    ("--treatment", "Each cycle's treatment.", COLUMN | {"required": True}),
    ("--reference", "Its value for the control, unless 0, control or placebo.", {"metavar": "VALUE"}),
    ("--methods", "The estimators, such as moments,crude. [default: all]", COLUMNS | {"metavar": "NAME,..."}),
    LEVEL,
)
@flags("Output", JSON, ("--table", "Write the estimators as CSV.", FILE), NO_CACHE)
def trial(file: str, **options: Any) -> Results:
    """Estimate a treatment's fecundability ratio in a trial, with any sequence of treatments, in several ways.

    \b
    Example:
      jaxfecund trial insemination.csv --cycle cycle --at-risk at_risk --events pregnancies --arm arm \\
          --treatment frozen
    """
    from jaxfecund.tables import Record

    outputs.check_paths([file], options)
    study, name = study_from(file, options), options["treatment"]
    table = jf.compare_treatments(study, **given(options, ("treatment", "reference", "methods", "level")))
    control, treated = Record.of(table).facts["treatments"]
    title = (
        f"Fecundability ratio of {name} = {treated} to {name} = {control}, with {100 * options['level']:g}% intervals"
    )
    notes = [
        textwrap.fill(f"- {method}: {note}", 110, subsequent_indent="  ") for method, note in table["note"].items()
    ]
    results = Results(
        {"reference": control, "treated": treated, "estimators": table},
        [(title, table.drop(columns="note")), ("", "\n".join(notes))],
        list(table.attrs["notes"]),
    )
    results.judge(table["status"].iloc[:1])  # the one to quote; the rest are there for comparison
    outputs.write_table(table, options["table"])
    return results
