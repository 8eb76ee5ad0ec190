"""`jaxfecund pearl`."""

from __future__ import annotations

import secrets
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import (
    COLUMNS,
    FILE,
    JSON,
    LEVEL,
    NUMBERS,
    SEED,
    SWITCH,
    flags,
    given,
    number,
    one_of,
    only_with,
    spelled,
    split,
)
from jaxfecund.cli.running import Command, Results, attributes, warned
from jaxfecund.cli.studies import READING, STUDY, study_flags, study_from

_PLAN = ("n", "months", "loss", "shares", "method", "replicates", "seed")
_COMPARING = ("compare", "reference", "margin")
_NUMBER: dict[str, Any] = {"type": number, "metavar": "N"}


@click.command(cls=Command, short_help="Pearl indices and their comparison, or a trial's size.")
@click.argument("file", required=False)
@flags(
    "The index",
    (
        "--unit",
        "The unit of the times in FILE, or of --exposure or a trial's size.",
        one_of("cycle", "month", "day", "year"),
    ),
    ("--exposure", "With no FILE: the total time at risk. --events is then the number of pregnancies.", _NUMBER),
    ("--by", "Give an index for each group that these columns define.", COLUMNS),
    ("--overall", "With --by: add a row for all the groups together.", SWITCH),
    ("--compare", "With --by: give each group's difference from the first, and its ratio to it.", SWITCH),
    ("--reference", "With --by: compare the groups with this one, not the first.", {"metavar": "VALUE"}),
    ("--margin", "With --by: test non-inferiority within this difference per 100 woman-years.", _NUMBER),
    LEVEL,
)
@flags(
    "The exposure that a trial needs",
    ("--index", "The Pearl index that you expect.", _NUMBER),
    ("--upper-margin", "How far the interval's upper limit may lie above the estimate.", _NUMBER),
    ("--power", "The chance of reaching that precision. [default: 0.9]", _NUMBER | {"metavar": "P"}),
)
@flags(
    "Its sampling distribution (a list has a value for each subgroup)",
    ("--risk", "The monthly chance of conception.", NUMBERS | {"metavar": "P,..."}),
    ("--n", "The number of couples.", NUMBERS),
    ("--months", "The study's length in months, or inf to follow every couple to the end.", _NUMBER),
    ("--loss", "The monthly chance of being lost. [default: 0]", NUMBERS | {"metavar": "P,..."}),
    ("--shares", "The subgroups' shares, if couples are drawn at random.", NUMBERS | {"metavar": "P,..."}),
    ("--method", "How the distribution is found. [default: exact]", one_of("exact", "approximate", "simulate")),
    ("--replicates", "The number of studies to simulate. [default: 100000]", {"type": int, "metavar": "N"}),
    SEED,
)
@flags(
    "Output",
    JSON,
    ("--table", "Write the index, the comparison or the exact distribution as CSV.", FILE),
    ("--report", "Write a report of the study in FILE as one HTML file.", FILE),
)
@study_flags
def pearl(file: str | None, **options: Any) -> Results:
    """Estimate a Pearl index, the pregnancies per 100 woman-years, or plan a study of one.

    Give a FILE for the index of a study, or --events with --exposure for that of two totals. Give --index with
    --upper-margin for the exposure that a trial needs. Each of these also needs --unit. Give --risk with --n and
    --months for the index's distribution over repeated studies.

    The keys in JSON are the attributes of the result in Python or, with --by, groups and comparison.

    \b
    Example:
      jaxfecund pearl users.csv --time months --event pregnant --unit month
      jaxfecund pearl trial.csv --time cycles --event pregnant --unit cycle --by arm --margin 1.5
      jaxfecund pearl --index 1 --upper-margin 1 --unit cycle
      jaxfecund pearl --events 31 --exposure 26455 --unit cycle
      jaxfecund pearl --risk 0.01,0.2 --n 80,20 --months 12
    """
    _check(file, options)
    outputs.check_paths([file], options)
    results = Results()
    if options["risk"] is not None:
        table = _sampling(options, results)
    elif options["index"] is not None:
        table = _size(options, results)
    else:
        study = None if file is None else study_from(file, options)
        table = _index(study, options, results)
        if given(options, _COMPARING):
            table = _compare(study, options, results)
        if options["report"] is not None:
            _report(study, options)
    outputs.write_table(table, options["table"])
    return results


def _check(file: str | None, options: dict[str, Any]) -> None:
    """Require exactly one of the command's four tasks, with the flags that it needs and no others."""
    needs = {"risk": ("n", "months"), "index": ("upper_margin", "unit"), "exposure": ("events", "unit")}
    tasks: list[tuple[str, ...]] = [needs[name] for name in given(options, needs)]
    if file is not None:
        tasks.append(("unit",))
    if len(tasks) != 1:
        raise click.UsageError(
            "Give one of a FILE, --events with --exposure, --index with --upper-margin, or --risk with --n and "
            "--months."
        )
    only_with("--risk", options["risk"] is not None, options, *_PLAN)
    only_with("--index", options["index"] is not None, options, "upper_margin", "power")
    only_with("a FILE or --exposure, or --index", options["risk"] is None, options, "unit")
    only_with("a FILE or --exposure", file or options["exposure"] is not None, options, "events")
    only_with("a FILE", file, options, "by", "report", *READING, *(name for name in STUDY if name != "events"))
    only_with("--by", options["by"], options, "overall", *_COMPARING)
    only_with("--method simulate", options["method"] == "simulate", options, "replicates", "seed")
    if absent := [name for name in tasks[0] if options[name] is None]:
        raise click.UsageError(f"This also needs {spelled(absent)}.")


def _size(options: dict[str, Any], results: Results) -> Any:
    import pandas as pd

    size = jf.pearl.sample_size(**given(options, ("index", "upper_margin", "power", "unit", "level")))
    results.fields |= vars(size)
    table = pd.DataFrame([vars(size)])
    results.sections.append(("The exposure needed, and the most pregnancies with which it is precise enough", table))
    return table


def _reference(options: dict[str, Any]) -> Any:
    """The reference group. With several columns in --by, it has a value for each."""
    text = options["reference"]
    return split(text) if text is not None and len(options["by"]) > 1 else text


def _compare(study: Any, options: dict[str, Any], results: Results) -> Any:
    table = jf.pearl.compare(study, reference=_reference(options), **given(options, ("unit", "by", "level", "margin")))
    results.fields["comparison"] = table
    title = f"Differences and ratios, with {100 * options['level']:g}% intervals"
    results.sections.append((title, table.drop(columns=["events", "exposure", "estimate", "lower", "upper"])))
    results.notes += table.attrs["notes"]
    return table


def _report(study: Any, options: dict[str, Any]) -> None:
    from jaxfecund.output.reports.pearl import PearlOptions, write_pearl_report

    asked = PearlOptions(options["unit"], options["by"] or [], options["margin"], _reference(options), options["level"])
    write_pearl_report(study, options["report"], asked, warned())


def _index(study: Any, options: dict[str, Any], results: Results) -> Any:
    import pandas as pd

    arguments, level = given(options, ("unit", "by", "level")), f"{100 * options['level']:g}%"
    title = f"Pregnancies per 100 woman-years, with {level} intervals; exposure in {options['unit']}s"
    if study is not None:
        rate = jf.pearl.index(study, overall=bool(options["overall"]), **arguments)
    elif options["events"].isascii() and options["events"].isdecimal():
        rate = jf.pearl.from_counts(number(options["events"]), options["exposure"], **arguments)
    else:
        raise click.UsageError(f"With no FILE, --events is the number of pregnancies, not {options['events']!r}.")
    if isinstance(rate, pd.DataFrame):
        results.add("groups", title, rate)
        results.notes += rate.attrs["notes"]
        return rate
    fields = attributes(rate)
    results.notes += fields.pop("notes", ())
    life_table = fields.pop("life_table", None)
    results.fields |= fields
    table = pd.DataFrame([fields])
    results.sections.append((title, table.drop(columns=["level", "unit"]).dropna(axis="columns")))
    if life_table is not None:
        results.add(
            "life_table", "The index falls as follow-up lengthens, so compare studies by life table", life_table
        )
    return table


def _sampling(options: dict[str, Any], results: Results) -> Any:
    import pandas as pd

    plan = given(options, ("risk", *_PLAN))
    if options["method"] == "simulate":
        results.fields["seed"] = plan.setdefault("seed", secrets.randbits(32))
        results.note_seed(plan["seed"], options)
    single = {name: value[0] for name, value in plan.items() if isinstance(value, list) and len(value) == 1}
    found = jf.pearl.sampling(**plan | single | given(options, ["shares"]))
    results.fields |= {name: value for name, value in attributes(found).items() if name != "distribution"}
    moments = {name: value for name, value in results.fields.items() if isinstance(value, float)}
    table = pd.DataFrame({"value": moments}).rename_axis("quantity")
    if found.monte_carlo_se:
        table["monte_carlo_se"] = pd.Series(found.monte_carlo_se)
    results.sections.append((f"Conceptions per month (times 1,200 for the Pearl index), method: {found.method}", table))
    if found.distribution is None:
        return table
    shares = [(1 - options["level"]) / 2, 0.5, (1 + options["level"]) / 2]
    quantiles = pd.DataFrame({"probability": [round(q, 12) for q in shares], "value": found.quantile(shares)})
    results.add("quantiles", "Quantiles", quantiles)
    return found.distribution
