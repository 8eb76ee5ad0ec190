"""The commands that tabulate fecundability ratios: `jaxfecund ratio-table` and `jaxfecund trial`."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import (
    COLUMN,
    COLUMNS,
    E_VALUE,
    FILE,
    JSON,
    LEVEL,
    NO_CACHE,
    flags,
    given,
    number,
    number_or_text,
    split,
)
from jaxfecund.cli.models import model_flags_without, model_from
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import study_flags, study_from

_NAMED = re.compile(r"([^=(`{]+)=(?!=)(.*)", re.DOTALL)  # an = inside a formula is within brackets or backticks


@click.command("ratio-table", cls=Command, short_help="An exposure's crude and adjusted ratios, for a paper.")
@click.argument("file")
@study_flags
@flags(
    "Analysis",
    (
        "--exposure",
        "The exposure: a column, or an expression such as 'cut(bmi, [0, 25, np.inf], right=False)'. Repeatable.",
        COLUMN | {"multiple": True, "required": True},
    ),
    (
        "--adjust",
        "The covariates of an adjusted model. Repeat it with names for several: 'Model 1=age'.",
        {"multiple": True, "metavar": "[NAME=]FORMULA"},
    ),
    (
        "--quantiles",
        "Divide the exposure into this many groups (4), or at these quantiles (0.5,0.9).",
        {"multiple": True, "metavar": "[EXPOSURE=]N,..."},
    ),
    (
        "--reference",
        "The exposure's level that the others are compared with. [default: the first]",
        {"multiple": True, "metavar": "[EXPOSURE=]LEVEL"},
    ),
    ("--by", "Stratify, with a test of interaction, by a column, 'I(age >= 35)' or 'I(cycle > 3)'.", COLUMN),
    ("--trend/--no-trend", "Whether to test for a trend. [default: if the levels have an order]", {"default": None}),
    (
        "--per",
        "Give one ratio for this many units of the exposure, in place of levels.",
        {"multiple": True, "metavar": "[EXPOSURE=]N"},
    ),
    ("--penalty", "For sparse levels: firth, or the SD of a normal prior on each log ratio.", {"metavar": "firth|SD"}),
    E_VALUE,
    LEVEL,
)
@model_flags_without("--formula", "--treatment", "--reference", "--order", "--carryover")
@flags(
    "Output",
    JSON,
    ("--table", "Write the table as CSV.", FILE),
    *outputs.EXPORT,
    ("--plot", "Draw the table as a forest plot, in PNG, PDF or SVG.", FILE),
    NO_CACHE,
)
def ratio_table(file: str, **options: Any) -> Results:
    """Tabulate an exposure's counts and its crude and adjusted ratios, by level or quantile, for the study in FILE.

    The --model is by default hazard-regression, and there is always a crude model. With several exposures, give
    --quantiles, --per or --reference to one of them as in --quantiles bmi=4. The key in JSON is ratio_table.

    \b
    Example:
      jaxfecund ratio-table smoking.csv --time cycles --event pregnant --counts count \\
          --exposure smoker --export table.docx
    """
    import pandas as pd

    from jaxfecund.output.journal.exporting import laid_out

    plots = outputs.images(options["plot"])
    # The table on the terminal takes the labels and the digits too.
    outputs.check_paths([file], options, [*plots, *outputs.check_export(options | {"digits": None}, True)])
    exposures, adjust = list(dict.fromkeys(options["exposure"])), _adjustments(options["adjust"])
    quantiles, references, units = (
        _by_exposure(flag, options, exposures) for flag in ("quantiles", "reference", "per")
    )
    model = model_from(options | {"model": options["model"] or "hazard-regression", "reference": None})
    as_models = [jf.HazardRegression(formula, link="logit") for formula in adjust.values()]  # to name their columns
    groups = [name for it in as_models for name in it.info.group_variables]
    study, shared = study_from(file, options, groups), given(options, ("by", "trend", "level"))
    if options["penalty"] is not None:
        shared["penalty"] = number_or_text(options["penalty"])
    tables = [
        jf.ratio_table(
            study,
            exposure,
            adjust=adjust,
            model=model,
            quantiles=_quantiles(quantiles.get(exposure)),
            reference=references.get(exposure),
            per=click.FLOAT(units.get(exposure)),
            **shared,
        )
        for exposure in exposures
    ]
    if options["e_value"]:
        tables = [jf.e_value(table) for table in tables]
    whole = pd.concat(tables, ignore_index=True)
    printed = laid_out(tables, dict(options["label"]), 2 if options["digits"] is None else options["digits"], None)
    notes = [note for table in tables for note in table.attrs["notes"]]
    results = Results({"ratio_table": whole}, [("", str(printed.printable()))], notes)
    results.check_statuses(whole["status"])
    outputs.write_for_paper(whole, tables, options)
    return results


def _adjustments(texts: Sequence[str]) -> dict[str, str]:
    """Read --adjust as formulas by name. A crude model is put first, unless the user has given one."""
    named: dict[str, str] = {}
    for place, text in enumerate(texts, 1):
        match = _NAMED.fullmatch(text)
        name, formula = match.groups() if match else (f"Model {place}" if len(texts) > 1 else "Adjusted", text)
        if name.strip() in named:
            raise click.UsageError(f"--adjust gives {name.strip()!r} twice.")
        named[name.strip()] = formula.strip()
    return named if "1" in named.values() or "Crude" in named else {"Crude": "1"} | named


def _by_exposure(flag: str, options: dict[str, Any], exposures: Sequence[str]) -> dict[str, str]:
    """Read a flag's value for each exposure. A value that names no exposure applies to all of them."""
    values: dict[str, str] = {}
    for text in options[flag]:
        named = [exposure for exposure in exposures if text.startswith(f"{exposure}=")]
        for exposure in named or exposures:
            if exposure in values:
                raise click.UsageError(f"--{flag} is given twice for {exposure!r}. Name each, as in {exposure}=...")
            values[exposure] = text.removeprefix(f"{exposure}=")
    return values


def _quantiles(text: str | None) -> Any:
    try:
        numbers = [] if text is None else [number(part) for part in split(text)]
    except ValueError as error:
        raise click.UsageError(f"--quantiles takes 4, or bmi=4, or shares such as 0.5,0.9, and {error}.") from None
    return numbers[0] if len(numbers) == 1 and isinstance(numbers[0], int) else numbers or None


@click.command(cls=Command, short_help="A trial's fecundability ratio, by several estimators.")
@click.argument("file")
@study_flags
@flags(
    "Analysis",
    ("--treatment", "The column that gives each cycle's treatment.", COLUMN | {"required": True}),
    ("--reference", "The control's value in it, unless that is 0, control or placebo.", {"metavar": "VALUE"}),
    (
        "--methods",
        "The estimators to give, from moments, crude, odd_cycles, mantel_haenszel, mantel_haenszel_odd, failure_ratio, "
        "beta_ratio, free, even_cycles and, with data by couple, gamma_frailty, normal_frailty, robust and "
        "gee_exchangeable. [default: all that apply, except gee_exchangeable]",
        COLUMNS | {"metavar": "NAME,..."},
    ),
    LEVEL,
)
@flags("Output", JSON, ("--table", "Write the estimators as CSV.", FILE), NO_CACHE)
def trial(file: str, **options: Any) -> Results:
    """Estimate a treatment's fecundability ratio by several methods, for a trial with any sequence of treatments.

    The first row is the estimator to quote, and only its status sets the exit code. The keys in JSON are reference,
    treated and estimators.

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
    results.check_statuses(table["status"].iloc[:1])  # the one to quote; the rest are there for comparison
    outputs.write_table(table, options["table"])
    return results
