"""An exposure's effect: its dose-response curve, and adjusted cumulative curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfecund.errors import ModelError
from jaxfecund.formulas import Factor, parse
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.inference.intervals.linearity import curve_of, nonlinearity_test
from jaxfecund.inference.prediction.contrasts import contrast
from jaxfecund.inference.prediction.newdata import frame_of, variable_of
from jaxfecund.inference.prediction.standardization import standardize
from jaxfecund.inference.uncertainties import uncertainty_of
from jaxfecund.output.journal.grid import interval_name, p_value
from jaxfecund.output.plots.curves import bands
from jaxfecund.output.plots.style import COLOURS, GREY, check_groups, cycle_axis, legend, literal, ratio_axis
from jaxfecund.output.wording.labels import Labels, capitalised
from jaxfecund.quantiles import counted_quantiles
from jaxfecund.spelling import keyword
from jaxfecund.tables import Record

_POINTS = 200
_TAILS = 0.01  # of the couples, at each end, where a curve is too uncertain to be worth its room
_BARS, _BAR_HEIGHT = 40, 0.12  # the latter as a share of the axes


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
    """The ratio at each value of a covariate to that at `reference`. `at` sets any that it interacts with."""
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
    _frame(ax, grid, np.concatenate([ratio, lower, upper]), sample, knots)
    measure = capitalised(table["measure"].iloc[0])
    ax.set(xlabel=literal(words.column(column), 80), ylabel=f"{measure} ({interval_name(level)})")
    facts = [
        f"Reference: {reference:.4g}",
        *([literal(words.group(others))] if others else _test(estimate, term)),
    ]
    legend(ax, [], "\n".join(facts), "upper right" if upper[-1] <= upper[0] else "upper left")


def _only_curve(estimate: Estimate) -> str:
    factors = parse(estimate.model.info.formulas.get("formula", "1")).factors
    curves = [factor.name for factor in factors if factor.curve] or [factor.name for factor in factors]
    if len(curves) != 1:
        raise ModelError(f"Name the covariate whose curve to draw, as in {keyword('term', 'age')}.")
    return curves[0]


def _sample(fit_data: FitData | None, column: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The couples' first values, and how many have each."""
    if fit_data is None or fit_data.cohort.rows.values[column].ndim > 1:
        return None
    cohort = fit_data.cohort
    return cohort.rows.values[column][cohort.offsets[:-1]].astype(float), cohort.couples.counts


def _grid(column: str, sample: Any, knots: list[float], values: Any, reference: Any) -> tuple[np.ndarray, float]:
    """By default all but the tails of the couples, against their median; with no data, the knots stand for them."""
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
    return np.unique(np.append(np.linspace(low, high, _POINTS), inside)), reference


def _frame(ax: Axes, grid: np.ndarray, ratios: np.ndarray, sample: Any, knots: list[float]) -> None:
    """A logarithmic axis, with room below the band for the couples' distribution and the knots."""
    logs = np.log(np.append(ratios[np.isfinite(ratios) & (ratios > 0)], 1))
    width = np.ptp(logs) or 1
    ax.set(yscale="log", xlim=grid[[0, -1]], ylim=np.exp([logs.min() - 0.22 * width, logs.max() + 0.2 * width]))
    ratio_axis(ax.yaxis, 1.4 * width)
    floor = ax.get_xaxis_transform()
    if sample is not None:
        step = np.diff(np.unique(sample[0])).min(initial=np.ptp(grid))
        width = step * np.ceil(np.ptp(grid) / _BARS / step)  # whole steps, lest rounded values alias with the bars
        edges = np.arange(sample[0][sample[0] >= grid[0]].min(initial=grid[-1]) - step / 2, grid[-1] + 2 * width, width)
        counts = np.histogram(sample[0], edges, weights=sample[1])[0]
        heights = _BAR_HEIGHT * counts / (counts.max() or 1)
        ax.bar(edges[:-1], heights, width, align="edge", color="#d9d9d9", edgecolor="white", lw=0.4, transform=floor)
    ax.vlines(knots, 0, 0.035, color="black", linewidth=1.2, transform=floor)


def _test(estimate: Estimate, term: str) -> list[str]:
    try:
        p = p_value(nonlinearity_test(estimate, term).p_value)
    except ModelError:  # a straight line, or a curve that cannot be one
        return []
    return [f"P for non-linearity {f'{p[0]} {p[1:]}' if p[0] in '<>' else f'= {p}'}"]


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
    """The curve of the study's couples, had they all had each setting."""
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
