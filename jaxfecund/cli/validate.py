"""`jaxfecund validate`, and the flags with which `fit` validates."""

from __future__ import annotations

import textwrap
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import FILE, JSON, LEVEL, NO_CACHE, flags, given, number, only_with, parameters
from jaxfecund.cli.models import penalty_from
from jaxfecund.cli.running import Command, Results, as_text, warned
from jaxfecund.cli.studies import study_flags, study_from

_HORIZON = "The cycle by which the chance of conceiving is scored. [default: 12]", {"type": number, "metavar": "N"}
_GROUPS = (
    "--groups",
    "The number of risk groups for calibration. [default: 10]",
    {"type": click.IntRange(1), "metavar": "N"},
)
VALIDATION = (
    ("--validate", "Score the predictions for the couples in this file, which has the same columns.", FILE),
    (
        "--cross-validate",
        "Score the predictions by cross-validation in this many folds.",
        {"type": click.IntRange(2), "metavar": "K"},
    ),
    ("--horizon", *_HORIZON),
    _GROUPS,
)


@click.command(cls=Command, short_help="Score a saved fit's predictions for other couples.")
@click.argument("saved")
@click.argument("file")
@study_flags
@flags("Validation", ("--horizon --cycles", *_HORIZON), _GROUPS, LEVEL)
@flags(
    "Output",
    JSON,
    ("--table", "Write each couple's predicted risk as CSV.", FILE),
    ("--plot", "Draw the calibration as a PNG, PDF or SVG.", FILE),
    ("--report", "Write the fit's report, with this validation, as one HTML file.", FILE),
    NO_CACHE,
)
def validate(saved: str, file: str, **options: Any) -> Results:
    """Score a saved fit's predictions for the study in FILE, by concordance, Brier score and calibration.

    SAVED is a file that 'jaxfecund fit --save' wrote. Name the columns of FILE as for fit. The key in JSON is
    validation.

    \b
    Example:
      jaxfecund validate fit.json new.csv --time cycles --event pregnant --plot calibration.png
    """
    from jaxfecund.output.plots import new_axes
    from jaxfecund.output.reports.fit import write_report

    plots = outputs.images(options["plot"] or None)
    outputs.check_paths([saved, file], options, plots)
    fit, level, results = jf.load(saved), options["level"], Results()
    scores = _unpooled(fit).validate(study_from(file, options, fit.model.info.group_variables), **_arguments(options))
    _add_scores(scores, results)
    results.check_statuses([fit.status])
    outputs.write_table(scores.predicted.rename_axis("couple").to_frame(), options["table"])
    outputs.write_figures({path: scores.plot(ax=new_axes()).figure for path in plots})
    if options["report"] is not None:
        summary, heard = fit.summary(level), tuple(warned())
        write_report(fit._estimate, None, summary, options["report"], level=level, warnings=heard, validation=scores)
    return results


def check_validation(options: dict[str, Any], plots: set[str]) -> None:
    asked = given(options, ("validate", "cross_validate"))
    if len(asked) > 1:
        raise click.UsageError("Choose one of --validate and --cross-validate.")
    scored = asked or "calibration" in plots
    only_with("--validate, --cross-validate or a calibration --plot", scored, options, "horizon", "groups")


def validation_of(fit: Any, study: Any, options: dict[str, Any], plots: set[str], results: Results) -> Any:
    """The scores that the flags of `fit` ask for, if any. A calibration plot alone is of the study's own couples."""
    if options["cross_validate"]:
        _unpooled(fit)
        same: dict[str, Any] = {"fixed": parameters("--fixed", options["fixed"]), "penalty": penalty_from(options)}
        same |= _arguments(options)
        scores = jf.cross_validate(fit.model, study, folds=options["cross_validate"], seed=options["seed"], **same)
    elif options["validate"] is not None:
        scores = _unpooled(fit).validate(
            study_from(options["validate"], options, fit.model.info.group_variables), **_arguments(options)
        )
    elif "calibration" in plots:
        scores = _unpooled(fit).validate(**_arguments(options))
    else:
        return None
    _add_scores(scores, results)
    return scores


def _unpooled(fit: Any) -> Any:
    if hasattr(fit, "n_imputations"):
        raise click.UsageError("A fit that is pooled over imputations cannot be validated. Fit one, with --subset.")
    return fit


def _arguments(options: dict[str, Any]) -> dict[str, Any]:
    return given(options | {"cycles": options["horizon"]}, ("cycles", "groups", "level"))


def _add_scores(scores: Any, results: Results) -> None:
    from jaxfecund.output.reports.fit import scores_in_words

    results.fields["validation"] = {name: value for name, value in vars(scores).items() if name != "predicted"}
    text = textwrap.fill(scores_in_words(scores), 110)
    results.sections.append(("Validation", f"{text}\n\n{as_text(scores.calibration)}"))
