"""Plots for given couples: the distribution of their fecundability, and their chances by day."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfecund.descriptive.observed import natural_groups
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.prediction import distributions, predictions
from jaxfecund.inference.prediction.newdata import frame_of
from jaxfecund.inference.uncertainties import uncertainty_of
from jaxfecund.output.plots.style import COLOURS, MARKERS, check_groups, dodge, legend, literal, named, panels

_PANELS = 12
_CLASSES = 10  # a distribution on more points than this stands for a density


def _couples(estimate: Estimate, fit_data: FitData | None, newdata: Any) -> tuple[pd.DataFrame, list[str], str]:
    """The couples to draw, a label for each, and one for all. By default, the study's groups or a typical couple."""
    days = estimate.model.info.day_variables
    names, title = [name for name in estimate.covariates if name not in days], ""
    if newdata is not None or fit_data is None or not names:
        frame = frame_of({} if newdata is None else newdata)
    elif natural_groups(estimate, fit_data.cohort):
        frame = pd.DataFrame(
            {names[0]: estimate.model.info.read_by(fit_data.cohort).rows.values[names[0]]}
        ).drop_duplicates()
        frame = frame.sort_values(names, ignore_index=True)
    else:
        cohort, title = (
            estimate.model.info.read_by(fit_data.cohort),
            "Covariates at their median, or their commonest category",
        )
        frame = pd.DataFrame(
            [{name: _typical(cohort.rows.values[name][cohort.offsets[:-1]], cohort.couples.counts) for name in names}]
        )
    check_groups(len(frame))
    return frame, [named({name: frame[name][k] for name in frame}) for k in range(len(frame))], title


def _typical(values: Any, counts: np.ndarray) -> Any:
    if hasattr(values, "categories"):
        return values.categories[np.bincount(values.codes, counts).argmax()]
    counts, values = np.repeat(counts, values.size // len(counts)), values.ravel()
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]]


def distribution(estimate: Estimate, fit_data: FitData | None, ax: Axes, newdata: Any = None) -> None:
    estimate = estimate.truth
    model, params = estimate.model, dict(zip(estimate.names, estimate.values, strict=True))
    if model.info.population.points is None:
        raise ModelError(
            f"This {type(model).__name__} model does not say how fecundability is distributed among couples. "
            "BetaGeometric, the frailty models and LatentClass do."
        )
    frame, labels, title = _couples(estimate, fit_data, newdata)
    days, among = model.info.days, ", among the fertile" if model.info.sterile else ""
    if days and not any(str(name).split("[")[0] in model.info.day_variables for name in frame):
        frame = frame.assign(**dict.fromkeys(model.info.day_variables, 1))
        if isinstance(days, str):
            frame[days] = [[1] * len(estimate.structure.days)] * len(frame)
        among += ", with intercourse every day"
    moments = distributions.distribution(uncertainty_of(estimate, None, 0.95), frame, 0)
    mixings: list[Any] = [model.info.population.points(params, *row) for row in moments[["mean", "sd"]].to_numpy(float)]
    smooth, entries, top = any(len(points) > _CLASSES for points, _ in mixings), [], 0.0
    for k, (points, shares) in enumerate(mixings):
        if len(points) > _CLASSES:
            with np.errstate(divide="ignore", over="ignore"):
                density = shares / np.gradient(points)
            drawn = np.isfinite(density) & (density > 0)
            (line,) = ax.plot(points[drawn], density[drawn], color=COLOURS[k])
            ax.fill_between(points[drawn], density[drawn], color=COLOURS[k], alpha=0.12, linewidth=0)
            # A density may rise without limit at 0 or 1.
            inner = drawn & (np.abs(points - 0.5) < 0.5 - 0.05 * min(points @ shares, 1 - points @ shares))
            top = max(top, density[inner].max(initial=0))
        elif smooth:
            line = ax.axvline(points[0], color=COLOURS[k])
        else:
            ax.vlines(points, 0, shares, color=COLOURS[k])
            (line,) = ax.plot(points, shares, MARKERS[k], color=COLOURS[k], clip_on=False)
        entries.append((line, ": ".join(filter(None, [labels[k], f"mean {points @ shares:.3f}"]))))
    reach = max(points[np.searchsorted(np.cumsum(shares), 0.999)] for points, shares in mixings)
    ax.set(xlim=(0, min(1.25 * reach, 1) or 1), ylim=(0, 1.25 * (top or 1) if smooth else 1.05))
    ax.set(xlabel=f"First-cycle fecundability{among}", ylabel="Density" if smooth else "Share of couples")
    legend(ax, entries, title)


def days(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, newdata: Any = None, level: float = 0.95, cycles: Any = 1
) -> None:
    """A panel for each of the cycles, of which `ax` becomes the first."""
    frame, labels, title = _couples(estimate, fit_data, newdata)
    table = predictions.predict_days(uncertainty_of(estimate, fit_data, level), frame, cycles)
    numbers = predictions.Question.of(estimate, cycles, "hazard", 0).cycles
    if len(numbers) > _PANELS:
        raise ModelError(f"The days plot has a panel for each cycle, and at most {_PANELS}. Choose fewer cycles.")
    top = min(1.3 * np.nanmax(table[["estimate", "upper"]].to_numpy(), initial=1e-3), 1.02)
    for place, (panel, cycle) in enumerate(zip(panels(ax, len(numbers)), numbers, strict=True)):
        lines = _by_day(panel, table.iloc[place :: len(numbers)], len(frame))
        panel.set_xlabel("Day from ovulation" if isinstance(estimate.model.info.days, str) else "Day")
        panel.set(ylabel="Chance of conceiving from one act", ylim=(0, top))
        if len(numbers) > 1:
            panel.set_title(f"Cycle {cycle}", fontsize=10)
            panel.label_outer()
        if not place:
            when = "Fitted" if len(numbers) > 1 else "First cycle" if cycle == 1 else f"Cycle {cycle}"
            shown = f"{title}; cycle {cycle}" if title and len(numbers) == 1 and cycle > 1 else title
            legend(panel, list(zip(lines, labels, strict=True)), shown or f"{when}, with {100 * level:g}% intervals")


def _by_day(ax: Axes, table: pd.DataFrame, couples: int) -> list[Any]:
    lines = []
    for k, rows in enumerate(np.split(np.arange(len(table)), couples)):
        part, x = table.iloc[rows], np.arange(len(rows)) + dodge(k, couples, 0.08)
        ax.vlines(x, part["lower"], part["upper"], color=COLOURS[k], linewidth=1)
        lines += ax.plot(x, part["estimate"], color=COLOURS[k], marker=MARKERS[k], markersize=5, clip_on=False)
    names = [literal(day, 20) for day in part["day"]]
    ax.set_xticks(range(len(names)), names, rotation=90 if sum(map(len, names)) > 55 else 0)
    return lines
