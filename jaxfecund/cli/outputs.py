"""The files that a command writes: the check of their paths before any work, and the flags that export a table."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import click

import jaxfecund as jf
from jaxfecund.cli.flags import given, only_with
from jaxfecund.cli.running import with_index

_FORMATS = {"table": "CSV", "report": "HTML", "save": "JSON", "group_table": "CSV"}
EXPORT = (
    (
        "--export",
        "Write the table for a journal, as .docx, .tex, .xlsx or .html. Repeatable.",
        {"multiple": True, "metavar": "FILE"},
    ),
    ("--title", "The title of the exported table.", {"metavar": "TEXT"}),
    ("--digits", "The table's decimal places. [default: 2]", {"type": click.IntRange(0, 12), "metavar": "N"}),
    (
        "--label",
        "What to print for a column, a term or a level, as in --label smoker=1 Current. Repeatable.",
        {"multiple": True, "nargs": 2, "metavar": "NAME TEXT"},
    ),
)


def check_paths(inputs: Iterable[str | None], options: dict[str, Any], others: Iterable[str] = ()) -> None:
    """Refuse an output file that cannot be written or would replace an input.

    `others` are further outputs, such as plots.
    """
    from jaxfecund.output.writing import check_destinations, check_extension

    written = [(options[name], kind) for name, kind in _FORMATS.items() if options.get(name) is not None]
    check_destinations([*(path for path, _ in written), *others], [path for path in inputs if path is not None])
    for path, kind in written:
        if not (path == options.get("group_table") and _for_journal(path)):
            check_extension(path, kind)


def images(path: str | None) -> list[str]:
    """The file of a --plot as a list, which is empty if there is none."""
    if path is not None and not path.lower().endswith((".png", ".pdf", ".svg")):
        raise click.UsageError(f"--plot takes a file that ends in .png, .pdf or .svg, not {path!r}.")
    return [] if path is None else [path]


def write_table(table: Any, path: str | None) -> None:
    from jaxfecund.output.writing import write_csv

    if path is not None:
        write_csv(with_index(table), path)


def write_figures(by_path: dict[str, Any]) -> None:
    from jaxfecund.output.writing import write_figure

    for path, figure in by_path.items():
        write_figure(figure, path)


def check_export(options: dict[str, Any], labelled_plot: Any) -> Iterable[str]:
    """Check the flags that export a table, and return the files to be written."""
    only_with("--export", options["export"], options, "title", "digits")
    only_with("--export, or a --plot that takes labels", options["export"] or labelled_plot, options, "label")
    if options["export"]:
        from jaxfecund.output.journal.exporting import format_of

        for path in options["export"]:
            format_of(path)
    return options["export"]


def export(result: Any, options: dict[str, Any]) -> None:
    for path in options["export"]:
        jf.export(result, path, labels=dict(options["label"]), **given(options, ("title", "digits", "level")))


def write_group_table(table: Any, options: dict[str, Any]) -> None:
    if _for_journal(path := options["group_table"]):
        jf.export(table, path, labels=dict(options["label"]))
    else:
        write_table(table, path)


def _for_journal(path: str | None) -> bool:
    return path is not None and path.lower().endswith((".docx", ".tex", ".xlsx", ".html", ".htm"))


def write_for_paper(table: Any, result: Any, options: dict[str, Any]) -> None:
    """Write `table` as CSV, and export and draw `result`. The figure is made first, since it may be refused."""
    figures = {}
    if options["plot"] is not None:
        from jaxfecund.output.plots import new_axes

        figures[options["plot"]] = jf.plot(result, ax=new_axes(), labels=dict(options["label"])).figure
    write_table(table, options["table"])
    export(result, options)
    write_figures(figures)
