"""`jaxfecund predict`, and the flags for predictions that `fit` shares with it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import product
from math import prod
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import (
    COLUMNS,
    FILE,
    JSON,
    LEVEL,
    NO_CACHE,
    NUMBERS,
    SWITCH,
    flags,
    given,
    number,
    number_or_text,
    only_with,
    parameters,
    settings,
    spelled,
    split,
)
from jaxfecund.cli.models import FIELDS, PARAMS, model_flags, model_from
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import READING, STUDY, read, study_flags, study_from

SETTINGS: dict[str, Any] = {"multiple": True, "metavar": "COLUMN=VALUE,..."}
_STATISTIC: dict[str, Any] = {"is_flag": False, "flag_value": "median", "metavar": "[median|mean|sd|P]"}
QUESTIONS = (
    (
        "--at",
        "The covariates to predict at, as in smoker=0,1. Repeat it for every combination of several. A diary's column "
        "takes a value a day: sex=0/1/0/0/1/0. A prediction is for a new clinic unless you name one.",
        SETTINGS,
    ),
    (
        "--newdata",
        "A file of covariates to predict at. In the command fit, only --sep, --decimal and --encoding of the reading "
        "flags apply to it, and only if it cannot be read without them.",
        FILE,
    ),
    ("--cycles", "The cycles to predict for, from the start of trying. [default: the next 12]", NUMBERS),
    (
        "--kind",
        "What to predict: cumulative (the default), survival, hazard or sterile; or with --exits, incidence for "
        "conceiving before leaving, or incidence[REASON] for leaving.",
        {"metavar": "KIND"},
    ),
    ("--after", "Predict for couples who have already failed this many cycles.", {"type": number, "metavar": "N"}),
    ("--predict-days", "Predict the chance of conception from one act on each day.", SWITCH),
    (
        "--waiting-time",
        "Predict the further cycles to conception: the median, mean, SD or a quantile. [with no value: median]",
        _STATISTIC,
    ),
    ("--distribution", "Give the mean and SD of fecundability among fertile couples.", SWITCH),
    (
        "--contrast",
        "Give the ratio of each couple in --at or --newdata to a couple with these covariates, as in age=30. Repeat it "
        "for each covariate.",
        SETTINGS | {"metavar": "COLUMN=VALUE"},
    ),
)
AVERAGES = (
    ("--standardize", "Average the predictions over the study's couples, with a covariate set: smoker=0,1.", SETTINGS),
    (
        "--change",
        "Average them with each couple's own covariate changed, as in 'halved: pfos = pfos / 2'. Repeatable; changes "
        "that have the same name make one scenario.",
        {"multiple": True, "metavar": "[NAME:]COLUMN=VALUE"},
    ),
    ("--standardize-by", "Give those averages within each group that these columns define.", COLUMNS),
    (
        "--interaction",
        "An exposure's reference and its other value, as in smoker=0,1. Give it for two exposures, to estimate their "
        "relative excess risk due to interaction (RERI) and their ratio of ratios.",
        SETTINGS | {"metavar": "COLUMN=FROM,TO"},
    ),
)
_HISTORY = (
    "--history",
    "Predict for couples from their own past, which is in this file. Name its columns as for fit. --newdata is then "
    "joined to it by --couple, and --at sets one value for all.",
    FILE,
)
_DRAWS = ("--draws", "Use the posterior draws in this file, which has a column for each parameter.", FILE)
_AVERAGED = ("standardize", "change", "standardize_by")
ASKED = ("predict", "predict_days", "waiting_time", "distribution", "contrast")
_MAX_ROWS = 100_000
_TITLES = {
    "cumulative": "Chance of conceiving by each cycle",
    "survival": "Chance of not having conceived by each cycle",
    "hazard": "Chance of conceiving in each cycle",
    "sterile": "Chance of being sterile, having not conceived by each cycle",
    "incidence": "Chance of conceiving by each cycle, allowing for leaving",
}


def check_questions(options: dict[str, Any]) -> None:
    """Refuse flags that none of the requested predictions uses."""
    asked = given(options, ASKED) | ({"standardize": True} if given(options, _AVERAGED) else {})
    flags = "--predict, --predict-days, --waiting-time, --distribution or --contrast"
    only_with(flags, asked.keys() & ASKED, options, "at", "newdata")
    only_with("predictions by cycle", asked.keys() & {"predict", "standardize"}, options, "kind")
    only_with(
        "predictions by cycle, waits or distributions", asked.keys() - {"predict_days", "contrast"}, options, "after"
    )
    only_with(
        "predictions by cycle or day", asked.keys() & {"predict", "predict_days", "standardize"}, options, "cycles"
    )
    only_with("--at or --newdata, the rows to compare", given(options, ("at", "newdata")), options, "contrast")


def combinations(flag: str, texts: tuple[str, ...], model: Any) -> list[dict[str, Any]]:
    """Every combination of a flag's values, each as a row.

    A diary's intercourse is a pattern, such as sex=0/1/0/0/1/0.
    """
    from jaxfecund.io import find

    columns = settings(flag, texts, model.info.group_variables)
    for name in columns:
        if "[" not in name and not model.info.variables:
            raise click.UsageError(f"{flag} gives {name!r}, but the model has no covariates.")
        if "[" not in name and find(model.info.variables, name) == model.info.days:
            try:
                columns[name] = [[number(day) for day in str(pattern).split("/")] for pattern in columns[name]]
            except ValueError:
                raise click.UsageError(f"Give {name!r} a 0 or 1 for each day, as in {name}=0/1/0/0/1/0.") from None
    if prod(map(len, columns.values())) > _MAX_ROWS:
        raise click.UsageError(f"{flag} makes more than the limit of {_MAX_ROWS:,} combinations.")
    return [dict(zip(columns, row, strict=True)) for row in product(*columns.values())]


def needed_columns(options: dict[str, Any], model: Any) -> list[str]:
    """The model's variables that --newdata must have, since --at does not give them and they are not optional."""
    at = {name.casefold() for name in combinations("--at", options["at"], model)[0]} if options["at"] else set()
    needed = [name for name in model.info.variables if name not in model.info.group_variables]
    return [name for name in needed if name.casefold() not in at.union(model.info.presumed_clocks)]


def newdata_from(options: dict[str, Any], model: Any, frame: Any) -> Any:
    """The rows of the --newdata `frame`, each with every combination of --at; None if there is neither."""
    import pandas as pd

    if not options["at"]:
        return frame
    rows = pd.DataFrame(combinations("--at", options["at"], model))
    if frame is None:
        return rows
    replaced = {name.casefold() for name in rows.columns}
    kept = [name for name in frame.columns if str(name).casefold() not in replaced]
    crossed = frame[kept].merge(rows, how="cross")
    labels = frame.attrs.get("value_labels", {})
    crossed.attrs["value_labels"] = {name: labels[name] for name in kept if name in labels}
    return crossed


def question(options: dict[str, Any]) -> dict[str, Any]:
    return given(options, ("cycles", "kind", "after", "level", "history"))


def title(options: dict[str, Any]) -> str:
    kind = options["kind"] or "cumulative"
    history = ", given each couple's history" if options.get("history") else ""
    return _TITLES.get(kind, f"Chance of leaving by each cycle: {kind}") + _after(options) + history


def _after(options: dict[str, Any]) -> str:
    return f", after {options['after']} failed cycles" if options["after"] else ""


def distribution_title(options: dict[str, Any]) -> str:
    return f"Fecundability in the {'next' if options['after'] else 'first'} cycle{_after(options)}, among the fertile"


def answer(fit: Any, newdata: Any, options: dict[str, Any], results: Results, refits: Any = None) -> None:
    """Add the requested predictions to the results.

    They are those of `refits`, a bootstrap or a posterior, if it is given.
    """
    source, prefix, kind = fit, "", ""
    if options.get("draws"):
        source, kind = refits, "credible "
    elif refits is not None:
        source, prefix, kind = refits, "bootstrap_", "bootstrap percentile "
    intervals = f", with {100 * options['level']:g}% {kind}intervals"
    if refits is None and fit.se.isna().all():
        intervals = ""
    for key, heading, table in _answers(source, fit.model, newdata, options):
        results.add(prefix + key, heading + intervals, table)
        results.notes += [note for note in table.attrs.get("notes", ()) if note not in fit._estimate.notes]


def _answers(source: Any, model: Any, newdata: Any, options: dict[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """For each question that the flags ask: its key in JSON, its title and its table."""
    if options["predict"]:
        yield "predict", title(options), source.predict(newdata, **question(options))
    if options["predict_days"]:
        days = source.predict_days(newdata, **given(options, ("cycles", "level")))
        yield "predict_days", "Chance of conceiving from one act on each day", days
    if options["waiting_time"]:
        statistic = number_or_text(options["waiting_time"])
        name = statistic if isinstance(statistic, str) else f"{options['waiting_time']} quantile"
        waits = source.waiting_time(newdata, statistic, **given(options, ("after", "level")))
        yield "waiting_time", f"The {name} of the cycles to conception{_after(options)}", waits
    if options["distribution"]:
        moments = source.distribution(newdata, **given(options, ("after", "level")))
        yield "distribution", distribution_title(options), moments
    if options["contrast"]:
        reference, *others = combinations("--contrast", options["contrast"], model)
        if others:
            raise click.UsageError("--contrast is the one couple to compare with, so give each column one value.")
        ratios = source.contrast(newdata, reference=[reference], level=options["level"])
        yield "contrast", f"Ratios to {', '.join(options['contrast'])}", ratios
    if given(options, _AVERAGED):
        rows = combinations("--standardize", options["standardize"], model) if options["standardize"] else None
        change, by = _scenarios(options["change"]) or None, options["standardize_by"]
        averages = source.standardize(rows, change=change, by=by, **question(options))
        yield "standardize", f"{title(options)}, averaged over the study's couples", averages
    if options.get("interaction"):
        rows = combinations("--interaction", options["interaction"], model)
        if len(rows[0]) != 2 or any(len(split(text)) != 2 for text in options["interaction"]):
            raise click.UsageError("Give two exposures, as in --interaction smoker=0,1 --interaction obese=0,1.")
        first, second = ([{name: value}] for name, value in rows[-1].items())
        ratios = source.interaction(first, second, reference=rows[:1], level=options["level"])
        yield "interaction", f"Interaction of {' and '.join(rows[0])}, in standardized first-cycle chances", ratios


def _scenarios(texts: tuple[str, ...]) -> dict[str, dict[str, str]]:
    """Read --change.

    Changes that have the same name make one scenario, and one with no name is named by its own text.
    """
    scenarios: dict[str, dict[str, str]] = {}
    for text in texts:
        match = re.fullmatch(r"(?:([^:=]+):)?([^:=]+)=([^=].*)", text.strip(), re.DOTALL)
        if match is None:
            raise click.UsageError(f"--change takes NAME: COLUMN = VALUE, as in 'halved: x = x / 2', not {text!r}.")
        name, column, value = (part.strip() for part in match.groups(default=text))
        if column in scenarios.setdefault(name, {}):
            raise click.UsageError(f"--change gives {column!r} twice in the scenario {name!r}.")
        scenarios[name][column] = value
    return scenarios


@click.command(cls=Command, short_help="Predict from a saved fit, or from published values.")
@click.argument("saved", required=False)
@flags("Predictions", *QUESTIONS, _HISTORY, _DRAWS, LEVEL)
@flags("Output", JSON, ("--table", "Write the predictions as CSV.", FILE), NO_CACHE)
@study_flags
@model_flags
@flags("Model", PARAMS)
def predict(saved: str | None, **options: Any) -> Results:
    """Predict from the file SAVED that 'jaxfecund fit --save' wrote, or from a --model with published --params.

    By default it gives the chance of conceiving by each of the next 12 cycles. Choose one of --predict-days,
    --waiting-time, --distribution and --contrast for something else. The flags for columns and sampling describe the
    file of --history. The keys in JSON are status, and predict or the name of the flag that you chose.

    \b
    Example:
      jaxfecund predict fit.json --at smoker=0,1 --cycles 3,6,12
      jaxfecund predict --model beta-geometric --params alpha=3,beta=10 --after 6 --cycles 12
    """
    asked = given(options, ASKED)
    if len(asked) > 1:
        raise click.UsageError(f"Choose one of {spelled(asked)}.")
    options["predict"] = None if asked else True
    check_questions(options)
    only_with("predictions by cycle", options["predict"], options, "history")
    only_with("--history", options["history"], options, *STUDY)
    only_with("--newdata or --history", options["newdata"] or options["history"], options, *READING)
    only_with("no saved fit, which has its own model", saved is None, options, "model", "params", *FIELDS)
    if saved is None and not options["params"]:
        raise click.UsageError("Give a saved fit, or a --model with its --params.")
    outputs.check_paths([saved, options["newdata"], options["history"], options["draws"]], options)
    if saved is None:
        fit = jf.from_params(model_from(options, options["params"]), parameters("--params", options["params"]))
    else:
        fit = jf.load(saved)
    needed, groups = needed_columns(options, fit.model), fit.model.info.group_variables
    frame = (
        None if options["newdata"] is None else read(options["newdata"], options, needed, [options["couple"]], groups)
    )
    results = Results({"status": fit.status})
    newdata = newdata_from(options, fit.model, frame)
    if options["history"] is not None:
        options["history"], newdata = _with_history(fit, newdata, options)
    posterior = None if options["draws"] is None else jf.from_draws(fit, jf.read(options["draws"]))
    answer(fit, newdata, options, results, posterior)
    outputs.write_table(results.sections[0][1], options["table"])
    results.check_statuses([fit.status])
    return results


def _with_history(fit: Any, newdata: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """Return the study in --history, and the covariates to predict at for each of its couples.

    Those are the couple's row of --newdata, or else its last row in the history, with any values that --at sets.
    """
    from jaxfecund.inference.prediction.history import latest, past_of, subject_of
    from jaxfecund.inference.prediction.newdata import variable_of

    history = study_from(options["history"], options, fit.model.info.group_variables)
    if newdata is not None:
        newdata = newdata.reset_index(drop=True)  # Row numbers must not be taken for couples' identifiers.
    if not options["at"]:
        return history, newdata
    row, *others = combinations("--at", options["at"], fit.model)
    if others:
        raise click.UsageError("With --history, --at gives all the couples one value of each covariate.")
    if options["newdata"] is not None:
        return history, newdata
    frame = latest(history, past_of(subject_of(fit._estimate, options["kind"] or "cumulative"), history))
    in_at = {variable_of(fit._estimate, name) for name in row}
    if missing := [name for name in fit.model.info.day_variables if name not in in_at]:
        raise click.UsageError(f"Give {missing[0]!r} in --at, for the intercourse in the cycles to come.")
    frame = frame.drop(columns=[name for name in frame if name in in_at])
    return history, frame.assign(**{name: [value] * len(frame) for name, value in row.items()})
