"""`jaxfecund simulate` and `jaxfecund sample-size`."""

from __future__ import annotations

from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import (
    FILE,
    JSON,
    LEVEL,
    NO_CACHE,
    SEED,
    flags,
    given,
    names_of,
    number,
    number_or_text,
    one_of,
    only_with,
    parameters,
    split,
)
from jaxfecund.cli.models import PARAMS, model_flags, model_from, other_model
from jaxfecund.cli.predict import SETTINGS, needed_columns, newdata_from
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import DESIGNS, READING, STOPPING, read, reading_flags

_COUNT: dict[str, Any] = {"type": click.IntRange(1), "metavar": "N"}
_EITHER: dict[str, Any] = {"type": number_or_text, "metavar": "N|COLUMN"}
_DESIGN_FLAGS = (
    ("--cycles", "The cycle after which times are censored. [default: 12]", _COUNT),
    ("--design", "How couples are sampled. [default: prospective]", one_of(*DESIGNS)),
    ("--truncate-at", "The longest time that can be in a retrospective sample.", _COUNT),
    STOPPING,
    ("--entry", "The cycles of trying completed before enrolment. [default: 0]", _EITHER),
    ("--dropout", "The chance of being censored after each cycle. [default: 0]", _EITHER | {"metavar": "P|COLUMN"}),
    ("--attempts", "How many attempts each couple makes. [default: 1]", _EITHER),
    (
        "--recruit",
        "A grouping factor, such as the clinic. A larger study then has more clinics, and not larger ones.",
        {"metavar": "FACTOR"},
    ),
    SEED,
)
_FIT_WITH = (
    "--fit-with",
    "Fit a different model from the one that draws the data. Give its name, or flags such as '--formula 1'.",
    {"metavar": "CHANGES"},
)
_SHARE: dict[str, Any] = {"type": number, "metavar": "P"}
_TEST_FLAGS = (
    ("--power", "The power that the test should have. [default: 0.8]", _SHARE),
    ("--alpha", "The test's significance level. [default: 0.05]", _SHARE),
    (
        "--null",
        "The parameter's value under the null hypothesis: for a ratio, its log. [default: 0]",
        {"type": number, "metavar": "N"},
    ),
    ("--sides", "1 to reject only on the side of the true value. [default: 2]", {"type": int, "metavar": "1|2"}),
    (
        "--replicates",
        "The number of studies to simulate as a check. [default: 2000]",
        {"type": click.IntRange(1), "metavar": "N"},
    ),
)


@click.command(cls=Command, short_help="Draw a study from a model, or draw and fit many.")
@model_flags
@flags("Model", PARAMS)
@flags(
    "Study",
    ("--couples", "The number of couples. With --covariates, they are drawn from that file's.", _COUNT),
    ("--covariates", "A file of covariates: a row a couple, or with the columns couple, cycle and perhaps day.", FILE),
    *_DESIGN_FLAGS,
)
@flags(
    "A simulation study",
    ("--replicates", "Fit this many studies, and give the estimates' bias, spread and coverage.", _COUNT),
    _FIT_WITH,
    (*LEVEL[:2], LEVEL[2] | {"default": None}),
)
@flags("Output", JSON, ("--table", "Write the CSV here, and not to standard output.", FILE), NO_CACHE)
@reading_flags
def simulate(**options: Any) -> Results:
    """Draw a study from a --model with the given --params, or draw and fit many.

    One study is written as CSV. A model with covariates takes them from --covariates. The keys in JSON are seed and
    data or, with --replicates, seed, status and simulation_study.

    \b
    Example:
      jaxfecund simulate --model beta-geometric --params alpha=3,beta=10 --couples 500 --seed 1 --table study.csv
    """
    from jaxfecund.output.writing import csv_bytes

    path = options["covariates"]
    if path is None and options["couples"] is None:
        raise click.UsageError("Give the number of --couples, or a file of their --covariates.")
    only_with("--covariates", path, options, *READING)
    only_with("--replicates", options["replicates"], options, "fit_with", "level")
    outputs.check_paths([path], options)
    model, params = model_from(options, options["params"]), parameters("--params", options["params"])
    arguments = given(options, ("couples", *names_of(*_DESIGN_FLAGS)))
    columns = [name for name in model.info.variables if name not in model.info.presumed_clocks]
    covariates = arguments.pop("couples") if path is None else read(path, options, columns, model.info.group_variables)
    if options["replicates"]:
        return _simulation_study(model, params, covariates, arguments, options)
    data = jf.simulate(model, params, covariates, **arguments)
    results = Results({"seed": data.attrs["seed"], "data": data})
    results.note_seed(data.attrs["seed"], options)
    if options["table"] is None and not options["json"]:
        results.sections.append(("", csv_bytes(data).decode("utf-8-sig")))
    outputs.write_table(data, options["table"])
    return results


def _fit_with(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments that --fit-with gives."""
    if not options["fit_with"]:
        return {}
    model, fixed = other_model("--fit-with", options["fit_with"], options | {"fixed": ()})
    return {"fit_with": model, "fixed": fixed}


def _simulation_study(
    model: Any, params: Any, covariates: Any, arguments: dict[str, Any], options: dict[str, Any]
) -> Results:
    arguments = arguments | given(options, ("replicates", "level")) | _fit_with(options)
    table = jf.simulation_study(model, params, covariates, **arguments)
    results = Results({name: table.attrs[name] for name in ("seed", "status")})
    results.add("simulation_study", f"The estimates in {options['replicates']:,} simulated studies", table)
    results.note_seed(table.attrs["seed"], options)
    outputs.write_table(table, options["table"])
    return results


@click.command("sample-size", cls=Command, short_help="The couples that a study needs.")
@model_flags
@flags("Model", PARAMS)
@flags(
    "The test",
    ("--term", "The term or parameters to test.", {"metavar": "TERM,...", "required": True}),
    *_TEST_FLAGS,
    _FIT_WITH,
)
@flags(
    "Study",
    ("--at", "Covariates to draw the couples from: smoker=0,0,0,1 has a quarter smoking.", SETTINGS),
    ("--covariates", "A file of covariates to draw the couples from.", FILE),
    *_DESIGN_FLAGS,
)
@flags("Output", JSON, ("--table", "Write the result as CSV.", FILE), NO_CACHE)
@reading_flags
def sample_size(**options: Any) -> Results:
    """Find the number of couples that gives a test its power, and check it by simulation.

    Give the true --model and --params, the --term to test, and the couples' covariates by --at or --covariates. The
    keys in JSON are the attributes of the result in Python. For a Pearl index, use 'jaxfecund pearl'. The example tests
    non-inferiority to a fecundability ratio of 0.8, whose log is -0.223.

    \b
    Example:
      jaxfecund sample-size --model hazard-regression --baseline constant --formula new \\
          --params Intercept=-1.6,new=0 --at new=0,1 --term new --null -0.223 --sides 1 --alpha 0.025
    """
    import pandas as pd

    path = options["covariates"]
    if path is None and not options["at"]:
        raise click.UsageError("Give the couples' covariates, with --at or as a file of --covariates.")
    only_with("--covariates", path, options, *READING)
    outputs.check_paths([path], options)
    model, params = model_from(options, options["params"]), parameters("--params", options["params"])
    frame = None if path is None else read(path, options, needed_columns(options, model), model.info.group_variables)
    arguments = given(options, names_of(*_TEST_FLAGS, *_DESIGN_FLAGS)) | _fit_with(options)
    covariates = newdata_from(options, model, frame)
    size = jf.sample_size(model, params, covariates, term=split(options["term"]), **arguments)
    table = pd.DataFrame([vars(size)])
    outputs.write_table(table, options["table"])
    return Results(dict(vars(size)), [("The couples needed, and the power that simulation found with them", table)])
