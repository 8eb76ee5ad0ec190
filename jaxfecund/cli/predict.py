"""`jaxfecund predict`, also for couples whose past is in a file."""

from __future__ import annotations

from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs, questions
from jaxfecund.cli.flags import FILE, JSON, LEVEL, NO_CACHE, flags, given, only_with, parameters, spelled
from jaxfecund.cli.models import FIELDS, PARAMS, model_flags, model_from
from jaxfecund.cli.questions import combinations
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import READING, STUDY, read, study_flags, study_from

_HISTORY = (
    "--history",
    "Predict for the couples whose past is in this file; flags name its columns, as for fit.",
    FILE,
)
_DRAWS = ("--draws", "Answer from the posterior draws in this file, which has a column for each parameter.", FILE)


@click.command(cls=Command, short_help="Predict from a saved fit, or from published values.")
@click.argument("saved", required=False)
@flags("Predictions", *questions.QUESTIONS, _HISTORY, _DRAWS, LEVEL)
@flags("Output", JSON, ("--table", "Write the predictions as CSV.", FILE), NO_CACHE)
@study_flags
@model_flags
@flags("Model", PARAMS)
def predict(saved: str | None, **options: Any) -> Results:
    """Predict from a fit that `jaxfecund fit --save` wrote, or from a model with published values.

    \b
    Example:
      jaxfecund predict fit.json --at smoker=0,1 --cycles 3,6,12
      jaxfecund predict --model beta-geometric --params alpha=3,beta=10 --after 6 --cycles 12
    """
    asked = given(options, questions.ASKED)
    if len(asked) > 1:
        raise click.UsageError(f"Choose one of {spelled(asked)}.")
    options["predict"] = None if asked else True
    questions.check_questions(options)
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
    needed, groups = questions.not_set(options, fit.model), fit.model.info.group_variables
    frame = (
        None if options["newdata"] is None else read(options["newdata"], options, needed, [options["couple"]], groups)
    )
    results = Results({"status": fit.status})
    newdata = questions.newdata_from(options, fit.model, frame)
    if options["history"] is not None:
        options["history"], newdata = _with_history(fit, newdata, options)
    posterior = None if options["draws"] is None else jf.from_draws(fit, jf.read(options["draws"]))
    questions.answer(fit, newdata, options, results, posterior)
    outputs.write_table(results.sections[0][1], options["table"])
    results.judge([fit.status])
    return results


def _with_history(fit: Any, newdata: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """The history, and a row for each of its couples: that of --newdata or else its last, with what --at sets."""
    from jaxfecund.inference.prediction.history import latest, past_of, subject_of
    from jaxfecund.inference.prediction.newdata import variable_of

    history = study_from(options["history"], options, fit.model.info.group_variables)
    if newdata is not None:
        newdata = newdata.reset_index(drop=True)  # The numbers of a file's rows identify nobody.
    if not options["at"]:
        return history, newdata
    row, *others = combinations("--at", options["at"], fit.model)
    if others:
        raise click.UsageError("With --history, --at gives all the couples one value of each covariate.")
    if options["newdata"] is not None:
        return history, newdata
    frame = latest(history, past_of(subject_of(fit._estimate, options["kind"] or "cumulative"), history))
    given = {variable_of(fit._estimate, name) for name in row}
    if missing := [name for name in fit.model.info.day_variables if name not in given]:
        raise click.UsageError(f"Give {missing[0]!r} in --at, for the intercourse in the cycles to come.")
    frame = frame.drop(columns=[name for name in frame if name in given])
    return history, frame.assign(**{name: [value] * len(frame) for name, value in row.items()})
