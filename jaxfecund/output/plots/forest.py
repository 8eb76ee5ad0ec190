"""Forest plots: of a fit's effects, and of a results table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.intervals import tables
from jaxfecund.inference.intervals.measures import measures as measures_of
from jaxfecund.models.parameters import Role
from jaxfecund.output.journal.grid import interval_name, with_interval
from jaxfecund.output.journal.ratios import blocks
from jaxfecund.output.plots.style import (
    COLOURS,
    GREY,
    MARKERS,
    SIZE,
    check_groups,
    figure_of,
    legend,
    literal,
    ratio_axis,
)
from jaxfecund.output.wording.labels import Labels, capitalised, checked
from jaxfecund.output.wording.parameters import Line, lines_of
from jaxfecund.tables import Record

_FAR = 12  # a log ratio beyond which the axis does not reach


class Tree(NamedTuple):
    """One line of the plot."""

    text: str
    values: Any = None  # the estimate and its limits, as logs if they are ratios; None for a heading
    figures: str = ""
    series: int = 0
    reference: bool = False


def forest(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, level: float = 0.95, terms: Any = None, labels: Any = None
) -> None:
    """The ratios or, in a model that has none, the covariates' coefficients. `terms` may map each to its name."""
    has_ratio = np.array([measure is not None for measure in measures_of(estimate)])
    places = _chosen(estimate, terms, has_ratio)
    table = tables.table(estimate, fit_data, level, asked=False, only=places)
    if isinstance(terms, Mapping):
        labels = {**checked(labels), **terms}
    ratios = has_ratio[places[0]]
    lines = [line for line in lines_of(estimate, Labels.of_fit(estimate, labels)) if line.place in places]
    rank = {estimate.parameters[place].term or place: k for k, place in reversed(list(enumerate(places)))}
    lines.sort(key=lambda line: rank[estimate.parameters[line.place].term or line.place])
    measures = list(dict.fromkeys(table["measure"].iloc[places].dropna())) or ["coefficient"]
    what = capitalised(measures[0] if len(measures) == 1 else f"{measures[0]}, unless stated")
    _draw(ax, list(_trees(lines, table, ratios, measures[0])), ratios, f"{what} ({interval_name(level)})")


def _chosen(estimate: Estimate, terms: Any, has_ratio: np.ndarray) -> list[int]:
    if terms is None:
        shown = has_ratio if has_ratio.any() else [it.role is Role.EFFECT for it in estimate.parameters]
        if not np.any(shown):
            raise ModelError("The model has no covariates, so there is nothing for a forest plot to show.")
        return np.flatnonzero(shown).tolist()
    places = tables.places_of(terms, estimate.parameters, estimate.structure)
    if 0 < has_ratio[places].sum() < len(places):
        other = next(estimate.names[place] for place in places if not has_ratio[place])
        raise ModelError(
            f"{other!r} has no ratio, so it cannot share an axis with those that have. Leave it out; for a spline, "
            "draw plot('dose_response')."
        )
    return places


def _trees(lines: Sequence[Line], table: pd.DataFrame, ratios: bool, measure: str) -> Iterator[Tree]:
    before = None
    for line in lines:
        row = table.iloc[line.place]
        name = ": ".join(filter(None, [line.part, line.heading or line.text]))
        name = literal(name, 48)
        if ratios and row["measure"] != measure:
            name += f"\n({row['measure']})"
        if line.heading and before != name:
            yield Tree(name)
        before = name
        text = f"    {literal(line.text, 44)}" if line.heading else name
        if line.reference:
            yield Tree(text, np.zeros(3), "Reference", reference=True)
        else:
            values = row[["estimate", "lower", "upper"]].to_numpy(float)
            shown = row[["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float) if ratios else values
            yield Tree(text, values, _interval(shown, row["state"], ratios))


def ratio_forest(results: Sequence[pd.DataFrame], ax: Axes, labels: Any = None) -> None:
    """Each level's ratios, with a colour for each adjustment."""
    whole, levels = pd.concat(results), {Record.of(table).level for table in results}
    if len(levels) > 1:
        raise ModelError("The tables' intervals have different levels. Draw each by itself.")
    series = list(dict.fromkeys(whole["adjustment"]))
    check_groups(len(series))
    trees: list[Tree] = []
    for table in results:
        words = Labels.of_table(Record.of(table), labels)
        for heading, _, strata in blocks(table, words):
            for stratum, block in strata:
                trees.append(Tree(literal("; ".join(filter(None, [heading, stratum])), 60)))
                for value, rows in block.groupby("level", sort=False):
                    trees += _level(f"    {literal(words.level(rows['exposure'].iloc[0], value), 44)}", rows, series)
    what = f"{capitalised(' or '.join(dict.fromkeys(whole['measure'])))} ({interval_name(levels.pop())})"
    _draw(ax, trees, True, what)
    if len(series) > 1:
        marks = [ax.plot([], [], MARKERS[(k + 1) % len(MARKERS)], color=COLOURS[k])[0] for k in range(len(series))]
        entries = [(mark, words.text(name)) for mark, name in zip(marks, series, strict=True)]
        legend(ax, entries, where="lower center", width=30, bbox_to_anchor=(0.5, 1), ncols=min(len(series), 3))


def _level(text: str, rows: pd.DataFrame, series: list[Any]) -> Iterator[Tree]:
    if rows["reference"].all():
        yield Tree(text, np.zeros(3), "Reference", reference=True)
        return
    for k, (_, row) in enumerate(rows.iterrows()):
        shown = row[["ratio", "lower", "upper"]].to_numpy(float)
        with np.errstate(divide="ignore"):
            values = np.log(shown)
        figures = _interval(shown, row.get("status", ""), True)
        yield Tree("" if k else text, values, figures, series.index(row["adjustment"]))


def _interval(row: np.ndarray, state: str, ratio: bool) -> str:
    value, lower, upper = row
    text: str = with_interval(value, lower, upper, 2, ratio=ratio)
    if np.isfinite(row).all() and not all(0.1 <= abs(x) < 100 for x in row):  # by significant digits
        text = "{} ({}, {})".format(*(f"{x:#.3g}".rstrip(".") for x in row))
    if np.isnan(row[1:]).all():
        return f"{text} ({'no interval' if state in ('', 'converged') else state.replace('_', ' ')})"
    return text


def _draw(ax: Axes, trees: Sequence[Tree], ratios: bool, label: str) -> None:
    y = np.array([k for k, tree in enumerate(trees) if tree.values is not None and not tree.reference], int)
    scaled, series = np.array([trees[k].values for k in y]).reshape(-1, 3), np.array([trees[k].series for k in y])
    finite = np.append(scaled[np.abs(scaled) < (_FAR if ratios else np.inf)], 0)
    margin = 0.12 * (np.ptp(finite) or 1)
    open_ended = np.array([(scaled < finite.min()).any(), (scaled > finite.max()).any()])
    ends = np.array([finite.min(), finite.max()]) + margin * np.where(open_ended, 8, 1) * [-1, 1]
    back = np.exp if ratios else np.asarray
    x, null = back(np.clip(scaled, *ends)), float(back(0.0))
    ax.axvline(null, color=GREY, linewidth=0.8)
    for k in np.unique(series):
        own, colour = series == k, COLOURS[k]
        ax.hlines(y[own], x[own, 1], x[own, 2], color=colour)
        inside = own & (scaled[:, 0] > ends[0]) & (scaled[:, 0] < ends[1])
        ax.plot(x[inside, 0], y[inside], MARKERS[(k + 1) % len(MARKERS)], color=colour, markersize=5)
        for beyond, end, marker in zip((scaled < ends[0], scaled > ends[1]), back(ends), "<>", strict=True):
            cut = own & beyond.any(1)
            ax.plot(np.full(cut.sum(), end), y[cut], marker, color=colour, clip_on=False)
    references = [k for k, tree in enumerate(trees) if tree.reference]
    ax.plot([null] * len(references), references, "s", color=GREY, markerfacecolor="white", markersize=5)
    if ratios:
        ax.set_xscale("log")
        ratio_axis(ax.xaxis, np.ptp(ends))
    ax.set(xlim=back(ends), ylim=(len(trees) - 0.4, -0.6), xlabel=label)
    _label(ax, trees)


def _label(ax: Axes, trees: Sequence[Tree]) -> None:
    """Names to the left, set flush left so that levels are indented, and the figures to the right."""
    ax.set_yticks(range(len(trees)), [tree.text for tree in trees], fontsize=9)
    widest = max(name.get_window_extent().width for name in ax.get_yticklabels()) * 72 / ax.figure.dpi
    for name in ax.get_yticklabels():
        name.set_horizontalalignment("left")
    ax.tick_params(axis="y", length=0, pad=widest + 8)
    ax.grid(False, axis="y")
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(range(len(trees)), [tree.figures for tree in trees])
    figures.tick_params(axis="y", length=0, labelsize=9)
    figures.spines["right"].set_visible(False)
    ax.spines["left"].set_visible(False)
    if ax.get_label() == "jaxfecund":  # our own figure, which may grow with the number of rows
        height = (0.24 + 0.12 * any("\n" in tree.text for tree in trees)) * len(trees)
        figure_of(ax).set_size_inches(max(SIZE[0], widest / 72 + 4.8), min(1.1 + height, 100))
