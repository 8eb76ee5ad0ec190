"""Plots of effects: a dose-response curve, standardized curves, and forest plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfecund.errors import ModelError
from jaxfecund.formulas import Factor, parse
from jaxfecund.inference import parameter_tables
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.parameter_tables import curve_of, nonlinearity_test
from jaxfecund.inference.parameter_tables import measures as measures_of
from jaxfecund.inference.prediction.contrasts import contrast
from jaxfecund.inference.prediction.newdata import frame_of, variable_of
from jaxfecund.inference.prediction.standardization import standardize
from jaxfecund.inference.uncertainties import uncertainty_of
from jaxfecund.models.parameters import Role
from jaxfecund.output.journal.grid import interval_name, p_value, with_interval
from jaxfecund.output.journal.results import blocks
from jaxfecund.output.plots.predictions import bands
from jaxfecund.output.plots.style import (
    COLOURS,
    GREY,
    MARKERS,
    SIZE,
    check_groups,
    cycle_axis,
    figure_of,
    legend,
    literal,
    may_resize,
    ratio_axis,
)
from jaxfecund.output.wording import Labels, Line, capitalised, checked, lines_of
from jaxfecund.quantiles import counted_quantiles
from jaxfecund.spelling import keyword
from jaxfecund.tables import Record

_CURVE_POINTS = 200
_TAILS = 0.01  # A dose-response curve omits this share of the couples at each end, where it is very uncertain.
_BARS, _BAR_HEIGHT = 40, 0.12  # the histogram's number of bars, and its height as a share of the axes
_FAR = 12  # a log ratio beyond which the axis does not reach


def dose_response(
    estimate: Estimate,
    fit_data: FitData | None,
    ax: Axes,
    term: str | None = None,
    reference: Any = None,
    values: Any = None,
    at: Any = None,
    labels: Any = None,
    level: float = 0.95,
) -> None:
    """Draw the ratio at each value of a covariate, relative to `reference`. `at` fixes any that it interacts with."""
    term = _only_curve(estimate) if term is None else term
    argument, column, by_factor = curve_of(estimate, term)
    terms, words = estimate.structure.terms[argument], Labels.of_fit(estimate, labels)
    if argument != "formula" or column in estimate.clocks or estimate.structure.meaning(column).kind == "category":
        raise ModelError(f"{term!r} is no quantity of the main formula, so it has no such curve. Draw a forest plot.")
    splines = [factor for factor in by_factor if factor.curve_of == Factor.of_column(column)]
    knots = [knot for factor in splines for knot in terms.knots_of(factor)]
    sample = _sample(fit_data, column)
    grid, reference = _grid(column, sample, knots, values, reference)
    others = {} if at is None else dict(at)
    table = contrast(uncertainty_of(estimate, fit_data, level), {column: grid}, {**others, column: [reference]})
    if len(table) != len(grid):
        raise ModelError(f"The effect of {column!r} changes with the cycle. Choose one, as in at={{'cycle': 1}}.")
    ratio, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    ax.plot(grid, ratio, color=COLOURS[0])
    ax.fill_between(grid, lower, upper, color=COLOURS[0], alpha=0.15, linewidth=0)
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.plot(reference, 1, "o", color=COLOURS[0], markerfacecolor="white", markersize=5)
    _set_axes(ax, grid, np.concatenate([ratio, lower, upper]), sample, knots)
    measure = capitalised(table["measure"].iloc[0])
    ax.set(xlabel=literal(words.column(column), 80), ylabel=f"{measure} ({interval_name(level)})")
    facts = [
        f"Reference: {reference:.4g}",
        *([literal(words.group(others))] if others else _test(estimate, term)),
    ]
    legend(ax, [], "\n".join(facts), "upper right" if upper[-1] <= upper[0] else "upper left")


def _only_curve(estimate: Estimate) -> str:
    """The default term: the formula's only spline or polynomial, or else its only covariate."""
    factors = parse(estimate.model.info.formulas.get("formula", "1")).factors
    curves = [factor.name for factor in factors if factor.curve] or [factor.name for factor in factors]
    if len(curves) != 1:
        raise ModelError(f"Name the covariate whose curve to draw, as in {keyword('term', 'age')}.")
    return curves[0]


def _sample(fit_data: FitData | None, column: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The covariate in each couple's first row, and the couples' counts. It is None without data, or if it is daily."""
    if fit_data is None or fit_data.cohort.rows.values[column].ndim > 1:
        return None
    cohort = fit_data.cohort
    return cohort.rows.values[column][cohort.offsets[:-1]].astype(float), cohort.couples.counts


def _grid(column: str, sample: Any, knots: list[float], values: Any, reference: Any) -> tuple[np.ndarray, float]:
    """The values at which to draw the curve, and the reference value.

    By default the curve omits the tails of the covariate, and the reference is its median. A fit without data uses its
    knots in place of the covariate's values.
    """
    if isinstance(reference, dict) and len(reference) == 1:
        (reference,) = reference.values()
    try:
        given = np.array([] if values is None else values, float).ravel()
        reference = None if reference is None else float(reference)
    except (TypeError, ValueError):
        raise ModelError(f"reference must be one value of {column!r}, and values the ends of its range.") from None
    if sample is not None:
        low, middle, high = counted_quantiles(sample[0], sample[1], np.array([_TAILS, 0.5, 1 - _TAILS]))
    elif knots or len(given):
        low, middle, high = np.quantile(knots or given, [0, 0.5, 1])
    else:
        raise ModelError(f"This fit has no data, so give the range of {column!r} to draw, as in values=[20, 40].")
    reference = float(middle) if reference is None else reference
    low, high = (given.min(), given.max()) if len(given) else (min(low, reference), max(high, reference))
    if not (np.isfinite([low, high, reference]).all() and low < high):
        raise ModelError(f"There is no range of {column!r} to draw. Give its two ends, as in values=[20, 40].")
    inside = [point for point in (reference, *given) if low <= point <= high]
    return np.unique(np.append(np.linspace(low, high, _CURVE_POINTS), inside)), reference


def _set_axes(ax: Axes, grid: np.ndarray, ratios: np.ndarray, sample: Any, knots: list[float]) -> None:
    """A logarithmic axis, with room below the band for the couples' distribution and the knots."""
    logs = np.log(np.append(ratios[np.isfinite(ratios) & (ratios > 0)], 1))
    width = np.ptp(logs) or 1
    ax.set(yscale="log", xlim=grid[[0, -1]], ylim=np.exp([logs.min() - 0.22 * width, logs.max() + 0.2 * width]))
    ratio_axis(ax.yaxis, 1.4 * width)
    floor = ax.get_xaxis_transform()
    if sample is not None:
        step = np.diff(np.unique(sample[0])).min(initial=np.ptp(grid))
        # A bar spans a whole number of the data's steps, so that rounded values fill all the bars evenly.
        width = step * np.ceil(np.ptp(grid) / _BARS / step)
        edges = np.arange(sample[0][sample[0] >= grid[0]].min(initial=grid[-1]) - step / 2, grid[-1] + 2 * width, width)
        counts = np.histogram(sample[0], edges, weights=sample[1])[0]
        heights = _BAR_HEIGHT * counts / (counts.max() or 1)
        ax.bar(edges[:-1], heights, width, align="edge", color="#d9d9d9", edgecolor="white", lw=0.4, transform=floor)
    ax.vlines(knots, 0, 0.035, color="black", linewidth=1.2, transform=floor)


def _test(estimate: Estimate, term: str) -> list[str]:
    """The legend's line for the test of non-linearity, if there is such a test."""
    try:
        p = p_value(nonlinearity_test(estimate, term).p_value)
    except ModelError:  # a straight line, or a curve that cannot be one
        return []
    if p[0] in "<>":
        return [f"P for non-linearity {p[0]} {p[1:]}"]
    return [f"P for non-linearity = {p}"]


def standardized(
    estimate: Estimate,
    fit_data: FitData | None,
    ax: Axes,
    settings: Any = None,
    cycles: Any = None,
    kind: str = "cumulative",
    labels: Any = None,
    level: float = 0.95,
) -> None:
    """Draw the average curve that the study's couples would have under each setting of the covariates."""
    if settings is None:
        raise ModelError("Give the covariates to set, as in settings={'smoker': [0, 1]}.")
    if fit_data is None:
        raise ModelError("Standardized curves need the data, and this fit has none. Use jf.load(path, study=...).")
    frame, words = frame_of(settings), Labels.of_fit(estimate, labels)
    check_groups(len(frame))
    table = standardize(uncertainty_of(estimate, fit_data, level), frame, cycles, kind, 0)
    frame = frame.rename(columns=lambda name: name if "[" in str(name) else variable_of(estimate, name))
    entries = bands(ax, table, [_setting(frame, k, words) for k in range(len(frame))])
    what = "Adjusted probability of conception" if kind == "cumulative" else Record.of(table).columns["estimate"].title
    ax.set(ylabel=literal(f"{what} ({interval_name(level)})", 80), ylim=(0, 1))
    cycle_axis(ax, table["cycle"].max())
    title = literal(words.column(frame.columns[0])) if len(frame.columns) == 1 else ""
    legend(ax, entries, title, "lower right" if table["estimate"].iloc[-1] > 0.5 else "upper left")


def _setting(frame: pd.DataFrame, k: int, words: Labels) -> str:
    key = {name: "/".join(map(str, it)) if np.ndim(it := frame[name][k]) else it for name in frame}
    return words.level(*next(iter(key.items()))) if len(key) == 1 else words.group(key)


class ForestLine(NamedTuple):
    """One line of a forest plot."""

    text: str
    values: Any = None  # the estimate and its limits, as logs if they are ratios; None for a heading
    figures: str = ""  # the estimate and its interval as text, for the right margin
    series: int = 0  # the index of its colour
    reference: bool = False


def forest(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, level: float = 0.95, terms: Any = None, labels: Any = None
) -> None:
    """Draw a fit's ratios or, if it has none, its coefficients. `terms` lists the terms, or maps them to labels."""
    has_ratio = np.array([measure is not None for measure in measures_of(estimate)])
    places = _chosen(estimate, terms, has_ratio)
    table = parameter_tables.table(estimate, fit_data, level, asked=False, only=places)
    if isinstance(terms, Mapping):
        labels = {**checked(labels), **terms}
    ratios = has_ratio[places[0]]
    lines = [line for line in lines_of(estimate, Labels.of_fit(estimate, labels)) if line.place in places]
    rank = {estimate.parameters[place].term or place: k for k, place in reversed(list(enumerate(places)))}
    lines.sort(key=lambda line: rank[estimate.parameters[line.place].term or line.place])
    measures = list(dict.fromkeys(table["measure"].iloc[places].dropna())) or ["coefficient"]
    what = capitalised(measures[0] if len(measures) == 1 else f"{measures[0]}, unless stated")
    draw_forest(ax, list(_lines_of_fit(lines, table, ratios, measures[0])), ratios, f"{what} ({interval_name(level)})")


def _chosen(estimate: Estimate, terms: Any, has_ratio: np.ndarray) -> list[int]:
    if terms is None:
        shown = has_ratio if has_ratio.any() else [it.role is Role.EFFECT for it in estimate.parameters]
        if not np.any(shown):
            raise ModelError("The model has no covariates, so there is nothing for a forest plot to show.")
        return np.flatnonzero(shown).tolist()
    places = parameter_tables.places_of(terms, estimate.parameters, estimate.structure)
    if 0 < has_ratio[places].sum() < len(places):
        other = next(estimate.names[place] for place in places if not has_ratio[place])
        raise ModelError(
            f"{other!r} has no ratio, so it cannot share an axis with those that have. Leave it out; for a spline, "
            "draw plot('dose_response')."
        )
    return places


def _lines_of_fit(lines: Sequence[Line], table: pd.DataFrame, ratios: bool, measure: str) -> Iterator[ForestLine]:
    before = None
    for line in lines:
        row = table.iloc[line.place]
        name = ": ".join(filter(None, [line.part, line.heading or line.text]))
        name = literal(name, 48)
        if ratios and row["measure"] != measure:
            name += f"\n({row['measure']})"
        if line.heading and before != name:
            yield ForestLine(name)
        before = name
        text = f"    {literal(line.text, 44)}" if line.heading else name
        if line.reference:
            yield ForestLine(text, np.zeros(3), "Reference", reference=True)
        else:
            values = row[["estimate", "lower", "upper"]].to_numpy(float)
            shown = row[["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float) if ratios else values
            yield ForestLine(text, values, interval_text(shown, row["state"], ratios))


def ratio_forest(results: Sequence[pd.DataFrame], ax: Axes, labels: Any = None) -> None:
    """Draw the results of `ratio_table`, with a line for each level and a colour for each adjustment."""
    whole, levels = pd.concat(results), {Record.of(table).level for table in results}
    if len(levels) > 1:
        raise ModelError("The tables' intervals have different levels. Draw each by itself.")
    series = list(dict.fromkeys(whole["adjustment"]))
    check_groups(len(series))
    entries: list[ForestLine] = []
    for table in results:
        words = Labels.of_table(Record.of(table), labels)
        for heading, _, strata in blocks(table, words):
            for stratum, block in strata:
                entries.append(ForestLine(literal("; ".join(filter(None, [heading, stratum])), 60)))
                for value, rows in block.groupby("level", sort=False):
                    name = literal(words.level(rows["exposure"].iloc[0], value), 44)
                    entries += _lines_of_level(f"    {name}", rows, series)
    what = f"{capitalised(' or '.join(dict.fromkeys(whole['measure'])))} ({interval_name(levels.pop())})"
    draw_forest(ax, entries, True, what)
    series_legend(ax, [words.text(name) for name in series])


def series_legend(ax: Axes, series: Sequence[str]) -> None:
    if len(series) > 1:
        marks = [ax.plot([], [], MARKERS[(k + 1) % len(MARKERS)], color=COLOURS[k])[0] for k in range(len(series))]
        keys = list(zip(marks, series, strict=True))
        legend(ax, keys, where="lower center", width=30, bbox_to_anchor=(0.5, 1), ncols=min(len(series), 3))


def _lines_of_level(text: str, rows: pd.DataFrame, series: list[Any]) -> Iterator[ForestLine]:
    if rows["reference"].all():
        yield ForestLine(text, np.zeros(3), "Reference", reference=True)
        return
    for k, (_, row) in enumerate(rows.iterrows()):
        shown = row[["ratio", "lower", "upper"]].to_numpy(float)
        with np.errstate(divide="ignore"):
            values = np.log(shown)
        figures = interval_text(shown, row.get("status", ""), True)
        yield ForestLine("" if k else text, values, figures, series.index(row["adjustment"]))


def interval_text(row: np.ndarray, state: str, ratio: bool) -> str:
    value, lower, upper = row
    text: str = with_interval(value, lower, upper, 2, ratio=ratio)
    # Very small or large numbers get three significant digits.
    if np.isfinite(row).all() and not all(0.1 <= abs(x) < 100 for x in row):
        text = "{} ({}, {})".format(*(f"{x:#.3g}".rstrip(".") for x in row))
    if np.isnan(row[1:]).all():
        return f"{text} ({'no interval' if state in ('', 'converged') else state.replace('_', ' ')})"
    return text


def draw_forest(ax: Axes, entries: Sequence[ForestLine], ratios: bool, label: str) -> None:
    """Draw the lines of a forest plot. An interval that runs off the axis ends in an arrow."""
    y = np.array([k for k, entry in enumerate(entries) if entry.values is not None and not entry.reference], int)
    scaled, series = np.array([entries[k].values for k in y]).reshape(-1, 3), np.array([entries[k].series for k in y])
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
    references = [k for k, entry in enumerate(entries) if entry.reference]
    ax.plot([null] * len(references), references, "s", color=GREY, markerfacecolor="white", markersize=5)
    if ratios:
        ax.set_xscale("log")
        ratio_axis(ax.xaxis, np.ptp(ends))
    ax.set(xlim=back(ends), ylim=(len(entries) - 0.4, -0.6), xlabel=label)
    _label_forest(ax, entries)


def _label_forest(ax: Axes, entries: Sequence[ForestLine]) -> None:
    """Write the names on the left, aligned left so that levels are indented, and the numbers on the right."""
    ax.set_yticks(range(len(entries)), [entry.text for entry in entries], fontsize=9)
    widest = max(name.get_window_extent().width for name in ax.get_yticklabels()) * 72 / ax.figure.dpi
    for name in ax.get_yticklabels():
        name.set_horizontalalignment("left")
    ax.tick_params(axis="y", length=0, pad=widest + 8)
    ax.grid(False, axis="y")
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(range(len(entries)), [entry.figures for entry in entries])
    figures.tick_params(axis="y", length=0, labelsize=9)
    figures.spines["right"].set_visible(False)
    ax.spines["left"].set_visible(False)
    if may_resize(ax):
        line_height = 0.36 if any("\n" in entry.text for entry in entries) else 0.24
        height = line_height * len(entries)
        figure_of(ax).set_size_inches(max(SIZE[0], widest / 72 + 4.8), min(1.1 + height, 100))
