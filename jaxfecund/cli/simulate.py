"""`jaxfecund simulate`."""

from __future__ import annotations

from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.models import PARAMS, model_flags, model_from, other_model
from jaxfecund.cli.outputs import FILE, JSON, LEVEL, NO_CACHE, SEED
from jaxfecund.cli.results import Results
from jaxfecund.cli.running import Command, flags, given, only_with
from jaxfecund.cli.studies import DESIGNS, READING, read, reading_flags
from jaxfecund.cli.values import number, one_of, parameters


def _number_or_column(text: str) -> Any:
    try:
        return number(text)
    except ValueError:
        return text


_COUNT: dict[str, Any] = {"type": click.IntRange(1), "metavar": "N"}
_EITHER: dict[str, Any] = {"type": _number_or_column, "metavar": "N|COLUMN"}
DRAWING = (
    ("--cycles", "The cycle after which times are censored. [default: 12]", _COUNT),
    ("--design", "How couples are sampled. [default: prospective]", one_of(*DESIGNS)),
    ("--truncate-at", "The longest time that can be in a retrospective sample.", _COUNT),
    ("--entry", "The cycles completed before enrolment.", _EITHER),
    ("--dropout", "The chance of leaving after each cycle.", _EITHER | {"metavar": "P|COLUMN"}),
    ("--attempts", "How many attempts each couple makes. [default: 1]", _EITHER),
    SEED,
)
FIT_WITH = ("--fit-with", "Another model to fit, as its name or flags: '--formula 1'.", {"metavar": "CHANGES"})


@click.command(cls=Command)
@model_flags
@flags("Model", PARAMS)
@flags(
    "Study",
    ("--couples", "How many. With --covariates, they are drawn from its couples.", _COUNT),
    ("--covariates", "A row for each couple, or with columns 'couple' and 'cycle', and perhaps 'day'.", FILE),
    *DRAWING,
)
@flags(
    "A simulation study",
    ("--replicates", "Fit so many studies, and give the estimates' bias, spread and coverage.", _COUNT),
    FIT_WITH,
    (*LEVEL[:2], LEVEL[2] | {"default": None}),
)
@flags("Output", JSON, ("--table", "Write the CSV here, and not to standard output.", FILE), NO_CACHE)
@reading_flags
def simulate(**options: Any) -> Results:
    """Draw a study from a model with given parameters, as CSV; or draw and fit many.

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
    arguments = given(options, ("couples", "cycles", "design", "truncate_at", "entry", "dropout", "attempts", "seed"))
    columns = [name for name in model.info.variables if name not in model.info.presumed_clocks]
    covariates = arguments.pop("couples") if path is None else read(path, options, columns)
    if options["replicates"]:
        return _many(model, params, covariates, arguments, options)
    data = jf.simulate(model, params, covariates, **arguments)
    results = Results({"seed": data.attrs["seed"], "data": data})
    results.note_seed(data.attrs["seed"], options)
    if options["table"] is None and not options["json"]:
        results.sections.append(("", csv_bytes(data).decode("utf-8-sig")))
    outputs.write_table(data, options["table"])
    return results


def fitted_model(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments that --fit-with gives."""
    if not options["fit_with"]:
        return {}
    model, fixed = other_model("--fit-with", options["fit_with"], options | {"fixed": ()})
    return {"fit_with": model, "fixed": fixed}


def _many(model: Any, params: Any, covariates: Any, arguments: dict[str, Any], options: dict[str, Any]) -> Results:
    arguments = arguments | given(options, ("replicates", "level")) | fitted_model(options)
    table = jf.simulation_study(model, params, covariates, **arguments)
    results = Results({name: table.attrs[name] for name in ("seed", "status")})
    results.add("simulation_study", f"The estimates in {options['replicates']:,} simulated studies", table)
    results.note_seed(table.attrs["seed"], options)
    outputs.write_table(table, options["table"])
    return results
