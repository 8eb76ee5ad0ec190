"""Plots of a grouping factor's levels, such as clinics: their sorted effects, and a funnel plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import btdtrib

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.groups import group_effects
from jaxfecund.output.journal.grid import interval_name
from jaxfecund.output.plots.style import COLOURS, GREY, figure_of, legend, literal
from jaxfecund.output.wording import Labels
from jaxfecund.tables import Record

_NAMED = 40  # the most levels whose names fit beside an axis
_FEW = 12  # the most levels that a funnel plot names
_LIMITS = {0.95: "--", 0.998: "-"}  # each pair of limits, and the style of its line
_POISSON = 1e-6  # a chance so small that the binomial distribution is Poisson's


def _levels(estimate: Estimate, fit_data: FitData | None, group: Any, labels: Any, level: float) -> tuple[str, Any]:
    """The factor in words, and its table with each level's `text`."""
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
        if ax.get_label() == "jaxfecund":  # our own figure, which may grow
            figure_of(ax).set_figheight(max(figure_of(ax).get_figheight(), 0.8 + 0.17 * len(table)))
    if not table["se"].any():
        legend(ax, [], "The variance is 0, so every effect is 0", "upper left")
    elif (colours == COLOURS[1]).any():
        legend(ax, [(ax.plot([], [], "o-", color=COLOURS[1], markersize=4)[0], "excludes 0")], where="lower right")


def funnel(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, group: str | None = None, labels: Any = None
) -> None:
    """Observed over expected conceptions, with the limits that chance alone would keep (Spiegelhalter 2005).

    A couple conceives at most once in a cycle, so counts vary less than Poisson's distribution says, and its limits
    would be too wide. These are binomial, at the study's mean chance per cycle. Exact times do have Poisson's.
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
    outside = np.zeros(len(table), bool)
    for level, style in _LIMITS.items():
        tail = (1 - level) / 2
        for above in (tail, 1 - tail):
            means = _mean_for(counts, above, chance)
            (line,) = ax.plot(means, counts / means, style, color=GREY, linewidth=0.9)
        entries.append((line, f"{100 * level:g}% limits"))
        outside = (expected < _mean_for(observed, tail, chance)) | (expected > _mean_for(observed, 1 - tail, chance))
    ax.axhline(1, color=GREY, linewidth=0.6)
    size = np.clip(2000 / len(table), 6, 24)
    ax.scatter(expected, ratio, s=size, c=np.where(outside, COLOURS[1], COLOURS[0]), linewidths=0, alpha=0.8, zorder=3)
    reach = 3.5 * np.sqrt((1 - chance) / np.median(expected))  # so that a typical level's limits are in view
    low, high = min(ratio.min(), max(1 - reach, 0)), max(ratio.max(), 1 + reach)
    ax.set(xlim=(0, right), ylim=(low - 0.05 * (high - low), high + 0.16 * (high - low)))
    ax.set(xlabel=f"Expected conceptions, by {literal(factor)}", ylabel="Observed / expected")
    legend(ax, entries, where="upper right", ncols=2)
    order = np.argsort(-np.abs(observed - expected) / np.sqrt(expected))
    chosen = order if len(table) <= _FEW else order[outside[order]]
    _name_points(ax, np.column_stack([expected, ratio])[chosen], table["text"].iloc[chosen])


def _mean_for(count: np.ndarray, above: float, chance: float) -> np.ndarray:
    """The mean of the binomial distribution that has the share `above` beyond this count; NaN if there is none.

    Half of the count's own probability is included, as in a mid-p value. In n trials that share is close to the
    incomplete beta function of the chance, with the arguments count + 1/2 and n - count + 1/2.
    """
    trials = btdtrib(count + 0.5, above, chance) + count - 0.5
    return np.where(trials > 0, trials * chance, np.nan)


def _name_points(ax: Axes, points: np.ndarray, texts: pd.Series) -> None:
    """Name the first few points, passing over any whose name would cover an earlier one."""
    taken: list[tuple[float, float, float]] = []  # each name's two ends and its height, as shares of the axes
    for point, (x, y), text in zip(points, ax.transLimits.transform(points), texts, strict=True):
        text = literal(text, 20)
        width = 0.02 + 0.016 * len(text)
        for side, start in (("left", x), ("right", x - width)):
            covers = any(start < end and first < start + width and abs(y - line) < 0.045 for first, end, line in taken)
            if len(taken) < _FEW and not covers and 0 <= start <= 1 - width:
                shift = (4 if side == "left" else -4, 0)
                ax.annotate(text, point, shift, textcoords="offset points", ha=side, va="center", fontsize=8)
                taken.append((start, start + width, y))
                break
