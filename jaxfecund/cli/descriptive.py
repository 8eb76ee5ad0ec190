"""The commands that need no model: `jaxfecund life-table` and `jaxfecund duration-curve`."""

from __future__ import annotations

from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import COLUMNS, FILE, JSON, LEVEL, SEED, SWITCH, flags, given, only_with
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import study_flags, study_from


@click.command("life-table", cls=Command, short_help="The life table and the log-rank test, with no model.")
@click.argument("file")
@study_flags
@flags(
    "Analysis",
    ("--by", "Give a table for each group that these columns define.", COLUMNS),
    ("--log-rank", "Test that the groups of --by have the same hazards.", SWITCH),
    (
        "--dropouts-without-chance",
        "The share of those who leave who are taken to have had no chance of conceiving: 0 gives IVF's optimal "
        "cumulative rate, and 1 the conservative one.",
        {"type": float, "metavar": "SHARE"},
    ),
    LEVEL,
)
@flags(
    "Output",
    JSON,
    ("--table", "Write the life table as CSV.", FILE),
    *outputs.EXPORT,
    ("--plot", "Draw the curves, with the numbers at risk, as PNG, PDF or SVG.", FILE),
)
def life_table(file: str, **options: Any) -> Results:
    """Tabulate the couples at risk, the conceptions and the cumulative chance by cycle, with no model.

    With --competing the table also has the cumulative incidence of conceiving, and of leaving for each reason. With
    --imputation the imputations' tables are pooled by Rubin's rules. The keys in JSON are life_table and log_rank.

    \b
    Example:
      jaxfecund life-table smoking.csv --time cycles --event pregnant --counts count --by smoker --log-rank
    """
    only_with("--by, the groups to compare", options["by"], options, "log_rank")
    plots = outputs.images(options["plot"])
    outputs.check_paths([file], options, [*plots, *outputs.check_export(options, plots)])
    study = study_from(file, options)
    share = options["dropouts_without_chance"]
    table = jf.life_table(study, options["by"], level=options["level"], dropouts_without_chance=share)
    results = Results(notes=list(table.attrs["notes"]))
    results.add(
        "life_table", f"Life table, with {100 * options['level']:g}% intervals for the cumulative chance", table
    )
    if options["log_rank"]:
        results.add("log_rank", "Log-rank test", jf.log_rank(study, by=options["by"]))
    outputs.write_for_paper(table, table, options)
    return results


@click.command("duration-curve", cls=Command, short_help="Time to pregnancy from current durations, with no model.")
@click.argument("file")
@study_flags
@flags("Analysis", ("--by", "Give a curve for each group that these columns define.", COLUMNS), LEVEL, SEED)
@flags("Output", JSON, ("--table", "Write the curve as CSV.", FILE))
def duration_curve(file: str, **options: Any) -> Results:
    """Estimate the survival and the mean of the time to pregnancy from current durations, with no model.

    FILE is a survey of couples who are still trying. The intervals are from a bootstrap. The keys in JSON are seed,
    duration_curve and mean.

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
