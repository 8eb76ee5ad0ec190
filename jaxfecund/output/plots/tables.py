"""`jf.plot`: a life table's curves with the numbers at risk, or results as a forest."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from jaxfecund.errors import DataError, ModelError
from jaxfecund.inference.results import Estimated
from jaxfecund.output.journal.exporting import by_name
from jaxfecund.output.journal.frames import groups_of, record_of, with_limits
from jaxfecund.output.journal.grid import interval_name
from jaxfecund.output.journal.results import is_ratio_table
from jaxfecund.output.plots.effects import analyses_forest, ratio_forest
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
from jaxfecund.output.wording import Labels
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
