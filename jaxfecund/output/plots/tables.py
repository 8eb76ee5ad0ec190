"""`jf.plot`: a life table's curves with the numbers at risk, or results as a forest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from jaxfecund.errors import DataError, ModelError, in_sentence
from jaxfecund.inference.results import Estimated
from jaxfecund.output.journal.exporting import by_name, fit_named
from jaxfecund.output.journal.frames import groups_of, record_of, with_limits
from jaxfecund.output.journal.grid import interval_name
from jaxfecund.output.journal.results import NamedFit, blocks, is_ratio_table
from jaxfecund.output.plots.effects import ForestLine, draw_forest, interval_text, ratio_forest, series_legend
from jaxfecund.output.plots.style import (
    COLOURS,
    GREY,
    SIZE,
    check_groups,
    cycle_axis,
    figure_of,
    legend,
    literal,
    may_resize,
    on_new_figure,
)
from jaxfecund.output.wording import Labels, capitalised, checked, name_for_paper
from jaxfecund.spelling import call
from jaxfecund.tables import Record

_LINE, _BELOW = 12, 44  # points: from one line of numbers to the next, and from the axis to their heading
_TAIL = 0.025  # the share of the axis by which the last step is extended, so that it can be seen
_CHANGED = (
    "The table has lost or changed a column that the figure needs, or has the same row twice. Choose its rows, but "
    "leave its columns as they are; labels= gives them other names."
)


def plot(table: Any, *, ax: Axes | None = None, labels: Any = None) -> Axes:
    """Draw a life table as cumulative curves, or tables of ratios as a forest plot.

    To draw less, first choose the table's rows, as in `table[table.cycle <= 12]`. A plot can tell at most 8 groups or
    adjustments apart. For the plots of one fit, use `Fit.plot`.

    Args:
        table: what to draw. A `life_table` gives its cumulative curves above the unweighted numbers at risk; with
            other exits the curves are cumulative incidences, and dashes show the Kaplan-Meier estimates. A
            `ratio_table`, or a list of them, gives a forest with a colour for each adjustment. A dict of named
            analyses, each a fit or any table of ratios, gives one forest in which every comparison has a line for each
            analysis. So does a list of fits.
        ax: the Matplotlib axes to draw on. By default a new figure is made.
        labels: the texts to print for columns, levels and terms, as in `export`.

    Returns:
        The Matplotlib axes. Save them with `ax.figure.savefig(path)`.

    Example:
        >>> ax = jf.plot(jf.life_table(study, by="smoker"), labels={"smoker": "Current smoker"})
        >>> ax.figure.savefig("curves.png")
    """
    if ax is None:
        return on_new_figure(lambda new: plot(table, ax=new, labels=labels))
    named = by_name(table)
    tables = [it for _, it in named]
    if any(isinstance(it, pd.DataFrame) and it.empty for it in tables):
        raise DataError("The table has no rows, so there is nothing to draw.")
    kinds = [Record.of(it).kind if isinstance(it, pd.DataFrame) else "" for it in tables]
    if named and (isinstance(table, Mapping) or (len(named) > 1 and all(isinstance(it, Estimated) for it in tables))):
        analyses_forest(named, ax, labels)
    elif kinds == ["life_table"]:
        _curves(tables[0], ax, labels)
    elif set(kinds) != {"ratio_table"}:
        raise ModelError(
            f"jf.plot draws a table from {call('jf.life_table')} or jf.ratio_table, or a dict of named fits or tables "
            "of ratios. Give several ratio tables as a list, and not joined into one. For a fit, use fit.plot()."
        )
    elif all(map(is_ratio_table, tables)):
        ratio_forest(tables, ax, labels)
    else:
        raise DataError(_CHANGED)
    return ax


def _curves(table: pd.DataFrame, ax: Axes, labels: Any) -> None:
    record = record_of(table)
    words, by = Labels.of_table(record, labels), groups_of(record)
    competing = "incidence" in record.columns
    main = "incidence" if competing else "cumulative"
    if not {"cycle", "at_risk", "cumulative"} <= record.columns.keys() or table.duplicated([*by, "cycle"]).any():
        raise DataError(_CHANGED)
    keyed = table.groupby(by, sort=False, observed=True) if by else [((), table)]
    groups = [(_name(by, key, words), rows.sort_values("cycle")) for key, rows in keyed]
    check_groups(len(groups))
    exits = {
        name: it for name, it in record.facts.get("exits", {}).items() if name in record.columns and len(groups) == 1
    }
    entries = []
    for k, (name, rows) in enumerate(groups):
        x = np.concatenate([_starts(rows)[:1], rows["cycle"], rows["cycle"].iloc[-1:] + _TAIL * table["cycle"].max()])
        y, lower, upper = map(_steps, with_limits(rows, main, record.columns[main]).T)
        (line,) = ax.step(x, y, where="post", color=COLOURS[k])
        ax.fill_between(x, lower, upper, step="post", color=COLOURS[k], alpha=0.15, linewidth=0)
        late = f"not conceived by cycle {x[0]:g}" if x[0] else ""
        entries.append((line, ", ".join(filter(None, [name or ("Conceived" if competing else ""), late]))))
        if competing:
            ax.step(x, _steps(rows["cumulative"]), where="post", color=COLOURS[k], linestyle="--", linewidth=0.9)
        for (column, reason), colour in zip(exits.items(), cycle(COLOURS[1:])):
            (line,) = ax.step(x, _steps(rows[column]), where="post", color=colour, linewidth=1)
            entries.append((line, f"Left: {words.text(reason)}"))
    if competing:
        entries.append((Line2D([], [], color=GREY, linestyle="--", linewidth=0.9), "Had nobody left (Kaplan-Meier)"))
    what = "Cumulative incidence" if competing else "Cumulative probability of conception"
    ax.set(ylabel=f"{what} ({interval_name(record.level)})" if record.columns[main].lower else what, ylim=(0, 1))
    cycle_axis(ax, table["cycle"].max())
    low = table[main].max() > 0.6 and not exits
    legend(ax, entries, literal(words.column(by[0])) if len(by) == 1 else "", "lower right" if low else "upper left")
    _numbers_at_risk(ax, groups, "Number at risk (unweighted)" if record.named("weighted sum") else "Number at risk")


def _name(by: list[Any], key: tuple[Any, ...], words: Labels) -> str:
    return words.level(by[0], key[0]) if len(by) == 1 else words.group(dict(zip(by, key, strict=True)))


def _starts(rows: pd.DataFrame) -> np.ndarray:
    return (rows["time_lower"] if "time_lower" in rows else rows["cycle"] - 1).to_numpy()


def _steps(column: Any) -> np.ndarray:
    """The heights of a step curve: 0, then the values, and the last one again for its tail."""
    values = np.asarray(column, float)
    return np.concatenate([[0], values, values[-1:]])


def _numbers_at_risk(ax: Axes, groups: list[tuple[str, pd.DataFrame]], heading: str) -> None:
    """Under each tick, the couples at risk in that cycle, as the table has them."""

    def write(x: float, line: int, text: str, edge: bool = False, **style: Any) -> None:
        left = 4 if edge else 0  # points
        shift = ScaledTranslation(-left / 72, -(_BELOW + _LINE * line) / 72, ax.figure.dpi_scale_trans)
        place = ax.transAxes if edge else ax.get_xaxis_transform()
        ax.text(x, 0, text, transform=place + shift, va="center", fontsize=8.5, **style)

    write(0, 0, heading, ha="left", fontweight="bold")
    for k, (name, rows) in enumerate(groups):
        write(0, k + 1, literal(name, 28), edge=True, ha="right", color=COLOURS[k])
        for tick in ax.get_xticks():
            at_risk = rows["at_risk"][(_starts(rows) < tick) & (tick <= rows["cycle"])].sum()
            write(tick, k + 1, f"{at_risk:,.0f}", ha="center")
    if may_resize(ax):
        figure_of(ax).set_size_inches(SIZE[0], SIZE[1] + (len(groups) + 1.5) * _LINE / 72)


class PlottedRatio(NamedTuple):
    """One estimate of one analysis."""

    subject: str  # what is compared, in words
    measure: str
    values: np.ndarray  # the ratio and its limits
    state: str = ""
    adjustment: Any = None


def analyses_forest(named: Sequence[tuple[str, Any]], ax: Axes, labels: Any) -> None:
    """Draw one forest across several analyses.

    Each comparison is a heading, with a line for each analysis. If no two analyses share a comparison, the analyses are
    the headings.
    """
    words = Labels(checked(labels))
    records = [Record.of(result) for _, result in named if isinstance(result, pd.DataFrame)]
    levels = {record.level for record in records if record.level is not None}
    if len(levels) > 1:
        raise ModelError("The tables' intervals have different levels. Draw each by itself.")
    level = levels.pop() if levels else 0.95
    found = [(words.text(name), ratio) for name, result in named for ratio in _ratios(name, result, labels, level)]
    subjects = Counter(subject for _, subject in {(name, ratio.subject) for name, ratio in found})
    by_subject = max(subjects.values()) > 1
    series = list(dict.fromkeys(ratio.adjustment for _, ratio in found if ratio.adjustment is not None))
    check_groups(len(series) + 1)
    measures = list(dict.fromkeys(ratio.measure for _, ratio in found))
    sections: dict[str, list[ForestLine]] = {}
    last: dict[str, str] = {}
    for name, ratio in found:
        heading, text = (ratio.subject, name) if by_subject else (name, ratio.subject)
        text = f"    {literal(text, 56)}"
        if ratio.measure != measures[0]:
            text += f"\n    ({literal(ratio.measure)})"
        further_adjustment = last.get(heading) == text and ratio.adjustment is not None
        last[heading] = text
        colour = 0 if len(series) < 2 else [*series, None].index(ratio.adjustment)
        with np.errstate(divide="ignore"):
            logs = np.log(ratio.values)
        line = ForestLine(
            "" if further_adjustment else text, logs, interval_text(ratio.values, ratio.state, True), colour
        )
        sections.setdefault(heading, [ForestLine(literal(heading, 70))]).append(line)
    what = capitalised(measures[0] if len(measures) == 1 else f"{measures[0]}, unless stated")
    kinds = [record.credible for record in records] + [False] * (len(named) - len(records))
    intervals = " or ".join(interval_name(level, credible) for credible in sorted(set(kinds)))
    draw_forest(ax, [line for lines in sections.values() for line in lines], True, f"{what} ({intervals})")
    series_legend(ax, [words.text(name) for name in series])


def _ratios(name: str, result: Any, labels: Any, level: float) -> list[PlottedRatio]:
    if isinstance(result, Estimated):
        ratios = list(_of_fit(fit_named(name, result, labels, level)))
    elif is_ratio_table(result):
        ratios = list(_of_ratio_table(result, Labels.of_table(Record.of(result), labels)))
    elif isinstance(result, pd.DataFrame):
        ratios = list(_of_table(result, Labels.of_table(Record.of(result), labels)))
    else:
        raise ModelError(f"The analysis {name!r} is a {type(result).__name__}. Give a fit, or a table of ratios.")
    if not ratios:
        raise DataError(
            f"The analysis {name!r} has no ratio to draw. Give a fit with covariates, or rows of a table such as "
            "ratio_table(), fit.table() or fit.contrast(), with its columns as they are."
        )
    return ratios


def _of_fit(fit: NamedFit) -> Iterator[PlottedRatio]:
    references = {(line.part, line.heading): line.text for line in fit.lines if line.reference}
    for line in fit.lines:
        row = fit.table.iloc[line.place]
        if not line.reference and pd.notna(row["measure"]):
            subject = ": ".join(filter(None, [line.part, line.heading, line.text]))
            subject = _against(subject, references.get((line.part, line.heading)))
            yield PlottedRatio(
                subject, row["measure"], row[["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float), row["state"]
            )


def _of_ratio_table(table: pd.DataFrame, words: Labels) -> Iterator[PlottedRatio]:
    for heading, _, strata in blocks(table, words):
        for stratum, block in strata:
            exposure = block["exposure"].iloc[0]
            reference = next((words.level(exposure, it) for it in block["level"][block["reference"]]), None)
            for _, row in block[~block["reference"]].iterrows():
                subject = _against(f"{heading}: {words.level(exposure, row['level'])}", reference)
                subject += f"; {in_sentence(stratum)}" if stratum else ""
                values = row[["ratio", "lower", "upper"]].to_numpy(float)
                yield PlottedRatio(subject, row["measure"], values, row.get("status", ""), row["adjustment"])


def _against(subject: str, reference: str | None) -> str:
    return subject if reference is None else f"{subject} against {reference}"


def _of_table(table: pd.DataFrame, words: Labels) -> Iterator[PlottedRatio]:
    """Any other table with a column of ratios. Its settings, or else its index, say what each row is."""
    record = record_of(table)
    settings = record.named("setting")
    for name, column in record.columns.items():
        if not (column.ratio or column.ratio_of):
            continue
        own = table if column.ratio else table[[kind is not None for kind in column.ratios_of(table)]]
        what = in_sentence(column.title) if column.ratio else "ratio"
        for key, row, values in zip(own.index, own.to_dict("records"), with_limits(own, name, column), strict=True):
            no_ratio = np.isnan(values[0]) and pd.isna(row.get("measure"))
            if no_ratio or (values == 1).all():  # The latter compares a setting with itself.
                continue
            subject = words.group({it: row[it] for it in settings}) or words.stated_level(table.index.name, key)
            subject = subject or capitalised(name_for_paper(str(key), words))
            yield PlottedRatio(subject, row.get("measure", what), values, row.get("state", ""))
