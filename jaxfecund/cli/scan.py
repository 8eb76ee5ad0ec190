"""`jaxfecund scan`."""

from __future__ import annotations

from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.flags import BY_NAME, COLUMNS, FILE, JSON, NO_CACHE, SWITCH, flags, given, number, one_of, parameters
from jaxfecund.cli.models import model_flags, model_from
from jaxfecund.cli.running import Command, Results
from jaxfecund.cli.studies import read, study_flags, study_from

_SHOWN = 20


@click.command(cls=Command, short_help="Test many exposures, one at a time, against one fit.")
@click.argument("file")
@flags(
    "Exposures",
    ("--exposures", "The exposures, with a row a couple: a table, or a .npy file of any size. [default: FILE]", FILE),
    ("--columns", "The columns to test, where * matches any text: 'rs*'. [default: all in --exposures]", COLUMNS),
    (
        "--match",
        "The column that identifies the couples in both files, or its name in each, as in id=IID.",
        {"metavar": "COLUMN"},
    ),
    ("--impute", "Put an exposure's mean in place of its missing values.", SWITCH),
    (
        "--refit-below",
        "Fit an exposure in full if its score test's p-value is below this; 0 fits none. [default: 1e-4]",
        {"type": float, "metavar": "P"},
    ),
)
@study_flags
@model_flags
@flags(
    "Estimation",
    ("--fixed", "Hold a parameter at a value, as in shape=0. Repeatable.", BY_NAME),
    (
        "--covariance",
        "How standard errors are found. [default: observed; robust with weights or clusters]",
        one_of("observed", "robust"),
    ),
)
@flags("Output", JSON, ("--table", "Write every exposure's result as CSV.", FILE), NO_CACHE)
def scan(file: str, **options: Any) -> Results:
    """Test each of many exposures as one more covariate of a model of the study in FILE.

    The model is fitted once, and each exposure gets a score test. The 20 smallest p-values are printed, with no
    correction for their number, and --table and --json have them all. --na applies to the exposures too. The keys in
    JSON are status and scan.

    \b
    Example:
      jaxfecund scan cohort.csv --time cycles --event pregnant --model gamma-frailty --formula age \\
          --exposures genotypes.npy --table scan.csv
    """
    if not given(options, ("exposures", "columns")):
        raise click.UsageError("Give a file of --exposures, or the --columns of FILE to test.")
    outputs.check_paths([file, options["exposures"]], options)
    is_array = _is_array(options["exposures"])
    if is_array and given(options, ("columns", "match")):
        raise click.UsageError("A .npy file has no names, so --columns and --match have no use. Rows go by order.")
    options["na"], codes = _share_codes(file, options)
    model = model_from(options)
    study = study_from(file, options, model.info.group_variables)
    frame, columns = (None, []) if is_array else _table(file, options, codes)
    fit = jf.fit(model, study, fixed=parameters("--fixed", options["fixed"]), covariance=options["covariance"])
    exposures = options["exposures"] if is_array else _matched(fit, frame, columns, options["match"])
    table = fit.scan(exposures, na=_numbers(codes) if is_array else None, **given(options, ["refit_below", "impute"]))
    results = Results({"status": fit.status, "scan": table}, notes=[*fit._data("").cohort.notes, *table.attrs["notes"]])
    title = f"Of {len(table):,} exposures, the {min(_SHOWN, len(table))} with the smallest p-values"
    shown = table.sort_values("p_value", kind="stable").head(_SHOWN)
    results.sections.append((title, shown.assign(p_value=shown["p_value"].map("{:.3g}".format))))
    results.check_statuses([fit.status])
    outputs.write_table(table, options["table"])
    return results


def _share_codes(file: str, options: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Divide the --na codes between the study's file and --exposures.

    One such as age=99 goes to the file with that column.
    """
    from jaxfecund.io import is_among

    codes, path = options["na"], options["exposures"]
    general = [code for code in codes if "=" not in code]
    if path is None or _is_array(path) or len(general) == len(codes):
        return list(codes), general

    def applying_to(frame: Any) -> list[str]:
        return [code for code in codes if code in general or is_among(frame.columns, code.partition("=")[0])]

    ours = applying_to(read(file, options | {"na": general}, ()))
    theirs = applying_to(read(path, {"na": general}, ()))
    return [code for code in codes if code in ours or code not in theirs], theirs


def _is_array(path: str | None) -> bool:
    return path is not None and path.lower().endswith(".npy")


def _numbers(codes: list[str]) -> list[float]:
    """The codes that are numbers, since an array can hold no others."""
    numbers = []
    for code in codes:
        with suppress(ValueError):
            numbers.append(number(code.strip()))
    return numbers


def _table(file: str, options: dict[str, Any], codes: list[str]) -> tuple[Any, list[Any]]:
    """Read the table that has the exposures, and choose the columns to test.

    With --match, the identifiers become the table's index, under the name that they have in the study.
    """
    from jaxfecund.io import find

    path = options["exposures"]
    ours, _, theirs = (part.strip() for part in (options["match"] or "").partition("="))
    theirs = theirs or ours
    identifiers = [options["couple"], theirs or None]
    frame = read(file, options, (), identifiers) if path is None else read(path, {"na": codes}, (), identifiers)
    if ours:
        frame = frame.set_index(find(frame, theirs)).rename_axis(ours)
    return frame, _chosen(frame, options["columns"])


def _chosen(frame: Any, patterns: list[str] | None) -> list[Any]:
    chosen: dict[Any, None] = {}
    for pattern in patterns or ["*"]:
        found = [name for name in frame if str(name) == pattern or fnmatchcase(str(name), pattern)]
        if not found:
            raise click.UsageError(f"--columns has {pattern!r}, which matches none of the exposures' columns.")
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _matched(fit: Any, frame: Any, columns: list[Any], match: str | None) -> Any:
    """Put the exposures in the order of the fit's couples, whom a column that is not tested may identify."""
    from jaxfecund.analyses.scan_exposures import matched
    from jaxfecund.io import find

    fit_data = fit._data("A scan")
    if match:
        frame = frame[columns].rename_axis(find(fit_data.study._columns, frame.index.name))
    return matched(frame, fit_data, columns, labelled=bool(match))
