"""Plots of what a fit predicts: curves by cycle, the distribution of fecundability, and the chances by day."""

from __future__ import annotations

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import log_ndtr

from jaxfecund.analyses.descriptive.observed import couples_change_groups, natural_groups, observed_and_fitted
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.prediction import distributions
from jaxfecund.inference.prediction.newdata import couples_of, frame_of
from jaxfecund.inference.prediction.predictions import Estimand, incidence_kinds, predict, predict_days
from jaxfecund.inference.uncertainties import uncertainty_of
from jaxfecund.models.groups import name_of
from jaxfecund.models.parameters import Role
from jaxfecund.output.plots.style import COLOURS, MARKERS, check_groups, dodge, legend, literal, named, panels
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import keyword

_POINTS = 40  # beyond this many periods, points with intervals would run together
# The label of the y-axis, by the kind of plot and the design.
_LABELS = {
    ("cumulative", "prospective"): "Chance of having conceived",
    ("cumulative", "pregnancy_only"): "Share conceived, of those who conceive",
    ("cumulative", "current_duration"): "Share of current durations up to this",
    ("incidence", "prospective"): "Chance of conceiving before leaving",
    ("survival", "prospective"): "Chance of not having conceived",
    ("survival", "pregnancy_only"): "Share still trying, of those who conceive",
    ("survival", "current_duration"): "Share of current durations above this",
    ("hazard", "prospective"): "Chance of conceiving per cycle",
    ("hazard", "pregnancy_only"): "Chance per cycle, among those who conceive",
    ("hazard", "current_duration"): "Share of durations ending here, per cycle",
}
_PANELS = 12
_CLASSES = 10  # A distribution on more points than this is drawn as a density.


def by_cycle(
    kind: str,
    estimate: Estimate,
    fit_data: FitData | None,
    ax: Axes,
    by: Any = None,
    newdata: Any = None,
    cycles: Any = None,
    level: float = 0.95,
) -> None:
    """Draw the fitted curve beside the life table. With `newdata` or `cycles`, or no study, draw only predictions."""
    incidence_kinds(estimate, kind)
    if fit_data is None or newdata is not None or cycles is not None:
        if by is not None:
            raise ModelError(
                f"{keyword('by')} groups the life table, which needs the study and is not drawn for "
                f"{keyword('newdata')} or {keyword('cycles')}. Give the groups as the rows of newdata."
            )
        _predicted(estimate, fit_data, ax, kind, newdata, cycles, level)
        return
    groups = observed_and_fitted(estimate, fit_data, by, level, kind == "incidence")
    check_groups(len(groups))
    if kind == "hazard":
        entries = _hazards(ax, groups, np.nan if estimate.pseudo else normal_quantile(level))
        title = "Lines: fitted. Points: life table" if estimate.pseudo else _key(level, steps=False)
    else:
        entries = _curves(ax, groups, falling=kind == "survival")
        title = _key(level, steps=max(len(table) for _, table in groups) > _POINTS)
        if couples_change_groups(estimate, fit_data, by):
            title += "\nCouples change group, so a curve chains different couples"
        if estimate.model.info.exits == "informative" and kind != "incidence":
            title += "\nBoth are of those who stayed, and not the chance if nobody left"
    top = min(1.25 * ax.get_ylim()[1], 1.02) if kind == "hazard" else 1.02
    _finish(ax, _LABELS[kind, estimate.design], top, "Cycle, as reported" if estimate.model.info.heaps else "Cycle")
    legend(ax, entries, title)


def _curves(ax: Axes, groups: list[tuple[dict, pd.DataFrame]], falling: bool) -> list[tuple[Any, str]]:
    """Draw each group's fitted curve and life table, and give the legend's entries."""
    span, entries = max(table["stop"].iloc[-1] for _, table in groups), []
    for k, (key, table) in enumerate(groups):
        colour, first = COLOURS[k], table["start"].iloc[0]
        fitted = np.append(0, 1 - np.cumprod(1 - table["fitted"].to_numpy()))
        if falling:
            fitted, table = 1 - fitted, table.assign(**(1 - table[["cumulative", "lower", "upper"]]))
        (line,) = ax.plot([first, *table["stop"]], fitted, color=colour)
        if len(table) > _POINTS:
            (seen,) = ax.step(table["stop"], table["cumulative"], where="post", color=colour, linewidth=0.7)
            ax.fill_between(table["stop"], table["lower"], table["upper"], step="post", color=colour, alpha=0.15, lw=0)
        else:
            x = table["stop"] + dodge(k, len(groups), span / 150)
            seen = _points(ax, k, x, table["cumulative"], table["lower"], table["upper"])
        late = f"not conceived by cycle {first:g}" if first else ""
        entries.append(((line, seen), ", ".join(filter(None, [named(key), late]))))
    return entries


def _hazards(ax: Axes, groups: list[tuple[dict, pd.DataFrame]], z: float) -> list[tuple[Any, str]]:
    """Like `_curves`, for the hazards. Their intervals span `z` standard errors on each side."""
    span, entries = max(table["stop"].iloc[-1] for _, table in groups), []
    for k, (key, table) in enumerate(groups):
        rates = _per_cycle(table, z)
        (line,) = ax.plot(rates["x"], rates["fitted"], color=COLOURS[k], marker="_" if len(rates["x"]) == 1 else None)
        x = rates["x"] + dodge(k, len(groups), span / 100)
        entries.append(((line, _points(ax, k, x, rates["seen"], rates["lower"], rates["upper"])), named(key)))
    return entries


def _key(level: float, steps: bool) -> str:
    marks = "Thick lines: fitted. Steps" if steps else "Lines: fitted. Points"
    return f"{marks}: life table, {100 * level:g}% intervals"


def _per_cycle(table: pd.DataFrame, z: float) -> dict[str, np.ndarray]:
    """The observed and fitted hazards of each period, as the constant chance per cycle that would give them.

    If there are very many periods, they are merged into a dozen.
    """
    merged = 1 if len(table) <= _POINTS else ceil(len(table) / 12)
    first = np.arange(0, len(table), merged)
    start, stop = table["start"].to_numpy()[first], table["stop"].to_numpy()[[*first[1:] - 1, -1]]
    h, at_risk = table["hazard"].to_numpy(), table["at_risk"].to_numpy()
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        seen, fitted = (np.add.reduceat(-np.log1p(-p), first) for p in (h, table["fitted"].to_numpy()))
        spread = np.exp(z * np.sqrt(np.add.reduceat(h / (at_risk * (1 - h)), first)) / seen)
        # Where nobody conceives, the upper limit is the exact binomial one.
        tail = -log_ndtr(-z) / np.minimum.reduceat(at_risk, first)
        totals = {"seen": seen, "fitted": fitted, "lower": np.where(seen > 0, seen / spread, 0 * z)}
        totals["upper"] = np.where(seen > 0, seen * spread, tail)
    # In whole cycles, the period (start, stop] holds the cycles start + 1 to stop.
    middle = (start + 1 + stop) / 2 if (start == np.floor(start)).all() else (start + stop) / 2
    return {"x": middle} | {name: -np.expm1(-sums / (stop - start)) for name, sums in totals.items()}


def _points(ax: Axes, k: int, x: Any, y: Any, lower: Any, upper: Any) -> Any:
    ax.vlines(x, lower, upper, color=COLOURS[k], linewidth=1, alpha=0.5)
    return ax.plot(x, y, MARKERS[k], color=COLOURS[k], markersize=4.5, markerfacecolor="white", clip_on=False)[0]


def _finish(ax: Axes, label: str, top: float, time: str = "Cycle") -> None:
    ax.set(xlabel=time, ylabel=label, ylim=(0, top))
    ax.set_xlim(0, max(ax.get_xlim()[1], 1.04 * ax.dataLim.x1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=ax.get_xlim()[1] > 1, steps=[1, 2, 5, 10]))


def _legend_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns to show in the legend: all of them if they are few, and otherwise those in which the rows differ."""
    differing = [name for name in frame if frame[name].astype(str).nunique() > 1]
    return differing if differing and frame.shape[1] > 3 else list(frame)


def _predicted(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, kind: str, newdata: Any, cycles: Any, level: float
) -> None:
    subject = estimate if kind == "incidence" else estimate.true_time
    frame, _ = couples_of(subject, newdata, None if fit_data is None else fit_data.cohort)
    check_groups(len(frame))
    table = predict(uncertainty_of(estimate, fit_data, level), frame, cycles, kind, 0)
    names = [named({name: frame[name][k] for name in _legend_columns(frame)}) for k in range(len(frame))]
    entries = bands(ax, table, names)
    top = 1.02 if kind != "hazard" else min(1.1 * ax.get_ylim()[1], 1.02)
    _finish(ax, _LABELS[kind, "prospective"], top)
    legend(ax, entries, f"Fitted, with {100 * level:g}% intervals" if table["lower"].notna().any() else "")


def draw_survival(ax: Axes, curve: pd.DataFrame, level: float) -> None:
    """A summary's curve of the time to pregnancy, from its start at 1."""
    start = pd.DataFrame({"cycle": [0], "estimate": 1.0, "lower": 1.0, "upper": 1.0})
    entries = bands(ax, pd.concat([start, curve]), ["Couples who start trying"])
    _finish(ax, _LABELS["survival", "prospective"], 1.02, "Months of trying")
    legend(ax, entries, f"Fitted, with {100 * level:g}% intervals" if curve["lower"].notna().any() else "")


def bands(ax: Axes, table: pd.DataFrame, names: list[str]) -> list[tuple[Any, str]]:
    """Draw a table that has a block of cycles for each name, and give the legend's entries."""
    entries = []
    for k, rows in enumerate(np.split(np.arange(len(table)), len(names))):
        part = table.iloc[rows].sort_values("cycle")
        ax.fill_between(part["cycle"], part["lower"], part["upper"], color=COLOURS[k], alpha=0.15, linewidth=0)
        marker = MARKERS[k] if len(part) <= _POINTS else None
        (line,) = ax.plot(part["cycle"], part["estimate"], color=COLOURS[k], marker=marker, markersize=4)
        entries.append((line, names[k]))
    return entries


def _couples(estimate: Estimate, fit_data: FitData | None, newdata: Any) -> tuple[pd.DataFrame, list[str], str]:
    """The couples to draw, a label for each, and the legend's title.

    By default: the study's groups, or a typical one.
    """
    days = estimate.model.info.day_variables
    names, title = [name for name in estimate.covariates if name not in days], ""
    if newdata is not None or fit_data is None or not names:
        frame = frame_of({} if newdata is None else newdata)
    elif natural_groups(estimate, fit_data.cohort):
        values = estimate.model.info.read_by(fit_data.cohort).rows.values[names[0]]
        frame = pd.DataFrame({names[0]: values}).drop_duplicates().sort_values(names, ignore_index=True)
    else:
        cohort = estimate.model.info.read_by(fit_data.cohort)
        first, counts = cohort.offsets[:-1], cohort.couples.counts
        frame = pd.DataFrame([{name: _typical(cohort.rows.values[name][first], counts) for name in names}])
        title = "Covariates at their median, or their commonest category"
    check_groups(len(frame))
    return frame, [named({name: frame[name][k] for name in frame}) for k in range(len(frame))], title


def _typical(values: Any, counts: np.ndarray) -> Any:
    """The commonest category, or the median, allowing for the counts."""
    if hasattr(values, "categories"):
        return values.categories[np.bincount(values.codes, counts).argmax()]
    counts, values = np.repeat(counts, values.size // len(counts)), values.ravel()
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]]


def _within_a_level(estimate: Estimate) -> Estimate:
    """The estimate with its random effects fixed: a new level's at 0, and a known level's at its estimate.

    The model's distribution of fecundability holds among the couples of one level. A mixture over levels has another
    shape.
    """
    values = np.where([parameter.role is Role.GROUPS for parameter in estimate.parameters], 0, estimate.values)
    known = replace(estimate, values=values, groups=tuple(replace(it, se=0 * it.se) for it in estimate.groups))
    if estimate.pooling is None:
        return known
    members = tuple(map(_within_a_level, estimate.pooling.members))
    return replace(known, pooling=replace(estimate.pooling, members=members))


def distribution(estimate: Estimate, fit_data: FitData | None, ax: Axes, newdata: Any = None) -> None:
    estimate = _within_a_level(estimate.true_time)
    model, params = estimate.model, dict(zip(estimate.names, estimate.values, strict=True))
    if model.info.population.points is None:
        raise ModelError(
            f"This {type(model).__name__} model does not say how fecundability is distributed among couples. "
            "BetaGeometric, the frailty models and LatentClass do."
        )
    frame, labels, title = _couples(estimate, fit_data, newdata)
    days, among = model.info.days, ", among the fertile" if model.info.sterile else ""
    among += "".join(f", within one {literal(name_of(factor), 20)}" for factor in model.info.groups)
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
    table = predict_days(uncertainty_of(estimate, fit_data, level), frame, cycles)
    numbers = Estimand.of(estimate, cycles, "hazard", 0).cycles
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
            when = "First cycle" if cycle == 1 else f"Cycle {cycle}"
            if len(numbers) > 1:
                when = "Fitted"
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
