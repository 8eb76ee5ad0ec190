"""Plots of a grouping factor's levels, such as clinics: their sorted effects, and a funnel plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy.special import btdtrib

from jaxfecund.errors import ModelError, in_sentence
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.groups import group_effects
from jaxfecund.output.journal.grid import interval_name
from jaxfecund.output.plots.style import COLOURS, GREY, figure_of, legend, literal, may_resize
from jaxfecund.output.wording import Labels
from jaxfecund.tables import Record

_NAMED = 40  # the most levels whose names fit beside an axis
_FEW = 12  # the most levels that a funnel plot names
_LIMITS = {0.95: "--", 0.998: "-"}  # each pair of limits, and the style of its line
_DOT = 0.005  # a point's radius, as a share of the axes
# A name goes to the right of its point, to its left, above it or below it. A white edge lets it be read across a line.
_SIDES: dict[tuple[int, int], Any] = {
    (1, 0): {"ha": "left", "va": "center"},
    (-1, 0): {"ha": "right", "va": "center"},
    (0, 1): {"ha": "center", "va": "bottom"},
    (0, -1): {"ha": "center", "va": "top"},
}
_NAME_STYLE: dict[str, Any] = {"fontsize": 8, "path_effects": [withStroke(linewidth=2.5, foreground="white")]}
_POISSON = 1e-6  # At so small a chance, the binomial distribution is practically Poisson.


def _levels(estimate: Estimate, fit_data: FitData | None, group: Any, labels: Any, level: float) -> tuple[str, Any]:
    """The grouping factor's name in words, and its table of effects with each level's label in the column `text`."""
    table, words = group_effects(estimate, fit_data, group, level), Labels.of_fit(estimate, labels)
    name = Record.of(table).facts["variables"]["level"]
    return words.column(name), table.assign(text=[words.level(name, value) for value in table["level"]])


def sorted_effects(
    estimate: Estimate,
    fit_data: FitData | None,
    ax: Axes,
    group: str | None = None,
    labels: Any = None,
    level: float = 0.95,
) -> None:
    """Each level's shrunken effect with its interval, from the lowest at the bottom to the highest at the top."""
    factor, table = _levels(estimate, fit_data, group, labels, level)
    table = table.sort_values("estimate", kind="stable")
    rank, named = np.arange(1, len(table) + 1), len(table) <= _NAMED
    colours = np.where((table["lower"] > 0) | (table["upper"] < 0), COLOURS[1], COLOURS[0])
    width, opacity = (1.2, 1) if named else (np.clip(150 / len(table), 0.2, 1), 0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rank, table["lower"], table["upper"], colors=list(colours), linewidth=width, alpha=opacity)
    ax.scatter(table["estimate"], rank, s=18 if named else 4, c=colours, linewidths=0, zorder=3)
    ax.set_xlabel(f"Shrunken effect on the linear predictor ({interval_name(level)})")
    ax.set_ylabel(literal(factor) + ("" if named else ", by rank"))
    ax.grid(False, axis="y")
    if named:
        ax.set_yticks(rank, [literal(text, 28) for text in table["text"]], fontsize=9)
        ax.set_ylim(0.3, len(table) + 0.7)
        if may_resize(ax):
            figure_of(ax).set_figheight(max(figure_of(ax).get_figheight(), 0.8 + 0.17 * len(table)))
    if not table["se"].any():
        legend(ax, [], "The variance is 0, so every effect is 0", "upper left")
    elif (colours == COLOURS[1]).any():
        legend(ax, [(ax.plot([], [], "o-", color=COLOURS[1], markersize=4)[0], "excludes 0")], where="lower right")


def funnel(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, group: str | None = None, labels: Any = None
) -> None:
    """Draw observed over expected conceptions, with the limits expected from chance alone (Spiegelhalter 2005).

    A couple conceives at most once in a cycle, so counts vary less than Poisson counts, whose limits would be too wide.
    The limits are therefore binomial, at the study's mean chance per cycle. With exact times they are Poisson.
    """
    factor, table = _levels(estimate, fit_data, group, labels, 0.95)
    table = table[table["expected"] > 0]
    if table.empty:
        raise ModelError(
            "A funnel plot needs the expected conceptions, and with grouped times the cycles at risk are not known. "
            "Draw the 'groups' plot instead."
        )
    observed, expected = table["conceptions"].to_numpy(float), table["expected"].to_numpy()
    chance = _POISSON if estimate.structure.exact_times else min(expected.sum() / estimate.n_cycles, 0.99)
    ratio, right, entries = observed / expected, 1.1 * expected.max(), []
    counts = np.append(0, np.geomspace(0.01, right + 10 * np.sqrt(right) + 10, 400))
    for level, style in _LIMITS.items():
        for above in ((1 - level) / 2, (1 + level) / 2):
            means = _mean_for(counts, above, chance)
            (line,) = ax.plot(means, counts / means, style, color=GREY, linewidth=0.9)
        entries.append((line, f"{100 * level:g}% limits"))
    tail = (1 - max(_LIMITS)) / 2
    outside = (expected < _mean_for(observed, tail, chance)) | (expected > _mean_for(observed, 1 - tail, chance))
    ax.axhline(1, color=GREY, linewidth=0.6)
    size = np.clip(2000 / len(table), 6, 24)
    ax.scatter(expected, ratio, s=size, c=np.where(outside, COLOURS[1], COLOURS[0]), linewidths=0, alpha=0.8, zorder=3)
    reach = 3.5 * np.sqrt((1 - chance) / np.median(expected))  # so that a typical level's limits are in view
    low, high = min(ratio.min(), max(1 - reach, 0)), max(ratio.max(), 1 + reach)
    ax.set(xlim=(0, right), ylim=(low - 0.05 * (high - low), high + 0.16 * (high - low)))
    ax.set(xlabel=f"Expected conceptions, by {literal(in_sentence(factor))}", ylabel="Observed / expected")
    legend(ax, entries, where="upper right", ncols=2)
    order = np.argsort(-np.abs(observed - expected) / np.sqrt(expected))
    chosen = order if len(table) <= _FEW else order[outside[order]]
    _name_points(ax, np.column_stack([expected, ratio]), table["text"], chosen)


def _mean_for(count: np.ndarray, above: float, chance: float) -> np.ndarray:
    """The mean of the binomial distribution that exceeds `count` with probability `above`; NaN if there is none.

    Half of the count's own probability is included, as in a mid-p value. In n trials, that probability is close to the
    incomplete beta function at `chance`, with the parameters count + 1/2 and n - count + 1/2. This solves for n.
    """
    trials = btdtrib(count + 0.5, above, chance) + count - 0.5
    return np.where(trials > 0, trials * chance, np.nan)


def _name_points(ax: Axes, points: np.ndarray, texts: pd.Series, chosen: np.ndarray) -> None:
    """Name the first few of the chosen points, each on a side where its name covers no other point or name."""
    places = ax.transLimits.transform(points)  # as shares of the axes, like the boxes
    lows, highs, named = places - _DOT, places + _DOT, 0  # the corners of the boxes that are taken
    for k in chosen:
        text = literal(texts.iloc[k], 20)
        half = np.array([0.007 * len(text), 0.018])
        for side, alignment in _SIDES.items():
            centre = places[k] + side * (half + 2.5 * _DOT)
            low, high = centre - half, centre + half
            if low.min() > 0 and high.max() < 1 and not ((low < highs) & (lows < high)).all(1).any():
                offset = 3 * side[0], 3 * side[1]
                ax.annotate(text, points[k], offset, textcoords="offset points", **alignment, **_NAME_STYLE)
                lows, highs, named = np.vstack([lows, low]), np.vstack([highs, high]), named + 1
                break
        if named == _FEW:
            return
