"""`jaxfecund duration-curve`."""

from __future__ import annotations

from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.outputs import FILE, JSON, LEVEL, SEED
from jaxfecund.cli.results import Results
from jaxfecund.cli.running import Command, flags, given
from jaxfecund.cli.studies import study_flags, study_from
from jaxfecund.cli.values import COLUMNS


@click.command("duration-curve", cls=Command, short_help="Time to pregnancy from current durations, with no model.")
@click.argument("file")
@study_flags
@flags("Analysis", ("--by", "A curve for each group.", COLUMNS), LEVEL, SEED)
@flags("Output", JSON, ("--table", "Write the curve as CSV.", FILE))
def duration_curve(file: str, **options: Any) -> Results:
    """Estimate the survival and the mean of the time to pregnancy from current durations, with no model.

    \b
    Example:
      jaxfecund duration-curve survey.csv --time months --event true --design current_duration --seed 1
    """
    import pandas as pd

    from jaxfecund.tables import Record, described, estimate_column

    outputs.check_paths([file], options)
    curve = jf.duration_curve(study_from(file, options), **given(options, ("by", "seed", "level")))
    facts, intervals = curve.attrs, f", with {100 * options['level']:g}% bootstrap intervals"
    means = {"estimate": facts["mean"], "lower": facts["mean_lower"], "upper": facts["mean_upper"]}
    if options["by"]:
        table = pd.DataFrame(means).rename_axis(Record.of(curve).facts["groups"]).reset_index()
    else:
        table = pd.DataFrame([means])
    table = described(table, "mean_duration", {"estimate": estimate_column("Mean")}, level=options["level"])
    results = Results({"seed": facts["seed"]}, notes=list(facts["notes"]))
    results.add("duration_curve", "Chance of not having conceived by each cycle" + intervals, curve)
    results.add("mean", "Mean time to pregnancy" + intervals, table)
    results.note_seed(facts["seed"], options)
    outputs.write_table(curve, options["table"])
    return results
