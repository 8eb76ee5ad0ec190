"""`jaxfecund scan`."""

from __future__ import annotations

from fnmatch import fnmatchcase
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli import outputs
from jaxfecund.cli.models import model_flags, model_from
from jaxfecund.cli.outputs import FILE, JSON, NO_CACHE
from jaxfecund.cli.results import Results
from jaxfecund.cli.running import Command, flags, given
from jaxfecund.cli.studies import read, study_flags, study_from
from jaxfecund.cli.values import BY_NAME, COLUMN, COLUMNS, one_of, parameters

_SHOWN = 20


@click.command(cls=Command, short_help="Test many exposures, one at a time, against one fit.")
@click.argument("file")
@flags(
    "Exposures",
    ("--exposures", "A row for each couple: a table, or a .npy file of any size. [default: FILE]", FILE),
    ("--columns", "Those to test, with * for any text, as in 'rs*'. [default: all in --exposures]", COLUMNS),
    ("--match", "The column that names the couples in both files. [default: --couple; or else by order]", COLUMN),
    ("--refit-below", "The p-value below which to fit in full. [default: 1e-4]", {"type": float, "metavar": "P"}),
)
@study_flags
@model_flags
@flags(
    "Estimation",
    ("--fixed", "Hold a parameter at a value.", BY_NAME),
    ("--covariance", "[default: observed; robust with weights or clusters]", one_of("observed", "robust")),
)
@flags("Output", JSON, ("--table", "Write every exposure's result as CSV.", FILE), NO_CACHE)
def scan(file: str, **options: Any) -> Results:
    """Test each of many exposures as one more covariate of a model of the study in FILE.

    \b
    Example:
      jaxfecund scan cohort.csv --time cycles --event pregnant --model gamma-frailty --formula age \\
          --exposures genotypes.npy --table scan.csv
    """
    if not given(options, ("exposures", "columns")):
        raise click.UsageError("Give a file of --exposures, or the --columns of FILE to test.")
    outputs.check_paths([file, options["exposures"]], options)
    model, study, exposures = model_from(options), study_from(file, options), _exposures(file, options)
    fit = jf.fit(model, study, fixed=parameters("--fixed", options["fixed"]), covariance=options["covariance"])
    table = fit.scan(exposures, **given(options, ["refit_below"]))
    results = Results({"status": fit.status, "scan": table}, notes=[*fit._data("").cohort.notes, *table.attrs["notes"]])
    title = f"Of {len(table):,} exposures, the {min(_SHOWN, len(table))} with the smallest p-values"
    shown = table.sort_values("p_value", kind="stable").head(_SHOWN)
    results.sections.append((title, shown.assign(p_value=shown["p_value"].map("{:.3g}".format))))
    results.judge([fit.status])
    outputs.write_table(table, options["table"])
    return results


def _exposures(file: str, options: dict[str, Any]) -> Any:
    from jaxfecund.io.names import find

    path, key = options["exposures"], options["match"] or options["couple"]
    if path is not None and path.lower().endswith(".npy"):
        if options["columns"] or options["match"]:
            raise click.UsageError("A .npy file has no names, so --columns and --match have no use. Rows go by order.")
        return path
    frame = read(file, options, ()) if path is None else read(path, {}, ())
    names = {str(name).casefold() for name in frame}
    if key is not None and (options["match"] or key.casefold() in names):
        own = frame if path is None else read(file, options, [key])
        couples = own[find(own, key)].drop_duplicates() if options["couple"] else own[find(own, key)]
        return _matched(_chosen(frame.set_index(find(frame, key)), options["columns"]), couples)
    return _chosen(frame, options["columns"])


def _chosen(frame: Any, patterns: list[str] | None) -> Any:
    chosen: dict[Any, None] = {}
    for pattern in patterns or ["*"]:
        found = [name for name in frame if str(name) == pattern or fnmatchcase(str(name), pattern)]
        if not found:
            raise click.UsageError(f"--columns has {pattern!r}, which matches none of the exposures' columns.")
        chosen |= dict.fromkeys(found)
    return frame[list(chosen)]


def _matched(frame: Any, couples: Any) -> Any:
    """A row for each of the couples, in their order. One that the frame lacks has missing values."""
    from jaxfecund.errors import some

    if frame.index.has_duplicates:
        differing = frame.groupby(level=0).nunique(dropna=False) > 1
        if len(names := differing.columns[differing.any()]):
            raise jf.DataError(
                f"the exposures in {some([repr(name) for name in names], 'column')} differ between the rows of one "
                "couple. A scan takes one value a couple: fit any other as a covariate."
            )
        frame = frame[~frame.index.duplicated()]
    return frame.reindex(couples.to_numpy())
