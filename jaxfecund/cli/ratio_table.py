"""`jaxfecund ratio-table`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import (
    COLUMN,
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
        "A column, or 'cut(bmi, [0, 25, np.inf], right=False)'. Repeatable.",
        COLUMN | {"multiple": True, "required": True},
    ),
    (
        "--adjust",
        "Covariates of a model beside the crude one. Repeat it with names: 'Model 1=age'.",
        {"multiple": True, "metavar": "[NAME=]FORMULA"},
    ),
    ("--quantiles", "Groups to make of it, or shares to cut at.", {"multiple": True, "metavar": "[EXPOSURE=]N,..."}),
    (
        "--reference",
        "The level to compare with. [default: the first]",
        {"multiple": True, "metavar": "[EXPOSURE=]LEVEL"},
    ),
    ("--by", "Strata, with a test of interaction: a column, 'I(age >= 35)' or 'I(cycle > 3)'.", COLUMN),
    ("--trend/--no-trend", "Whether to test for one. [default: if the levels have an order]", {"default": None}),
    ("--per", "One ratio for so many of its units, in place of levels.", {"multiple": True, "metavar": "[EXPOSURE=]N"}),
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
    ("--plot", "Draw it as a forest: PNG, PDF or SVG.", FILE),
    NO_CACHE,
)
def ratio_table(file: str, **options: Any) -> Results:
    """Tabulate an exposure's counts and ratios by level or quantile. The --model is by default hazard-regression.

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
    results.judge(whole["status"])
    outputs.write_for_paper(whole, tables, options)
    return results


def _adjustments(texts: Sequence[str]) -> dict[str, str]:
    """The crude model leads, unless one of these is it."""
    named: dict[str, str] = {}
    for place, text in enumerate(texts, 1):
        match = _NAMED.fullmatch(text)
        name, formula = match.groups() if match else (f"Model {place}" if len(texts) > 1 else "Adjusted", text)
        if name.strip() in named:
            raise click.UsageError(f"--adjust gives {name.strip()!r} twice.")
        named[name.strip()] = formula.strip()
    return named if "1" in named.values() or "Crude" in named else {"Crude": "1"} | named


def _by_exposure(flag: str, options: dict[str, Any], exposures: Sequence[str]) -> dict[str, str]:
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
