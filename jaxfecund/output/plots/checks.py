"""Plots that check a fit: a parameter's profile, its bootstrap distribution, and the calibration of predictions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxfecund.analyses.validation.scores import Scores, Scoring, validate
from jaxfecund.errors import ModelError
from jaxfecund.inference import profiles
from jaxfecund.inference.estimate import Estimate, FitData, place_of
from jaxfecund.inference.resampling.bootstrap import Refits
from jaxfecund.models.parameters import Role
from jaxfecund.output.plots.style import COLOURS, GREY, legend, literal
from jaxfecund.quantiles import normal_quantile
from jaxfecund.spelling import call, keyword

_BINS = 60
_RUG = 0.1  # the share of the axes' height that the histogram of risks takes


def _subject(estimate: Estimate, parameter: str | None) -> int:
    """The index of the parameter to draw. By default it is the first covariate's coefficient, or else the last one."""
    free = np.flatnonzero(~estimate.fixed).tolist() or [0]
    if parameter is None:
        parameter = estimate.names[next((k for k in free if estimate.parameters[k].role is Role.EFFECT), free[-1])]
    place = place_of(parameter, estimate.names)
    if estimate.fixed[place]:
        raise ModelError(
            f"{parameter!r} was fixed, so there is nothing to draw. Choose another with {keyword('parameter')}."
        )
    return place


def profile(
    estimate: Estimate, fit_data: FitData | None, ax: Axes, parameter: str | None = None, level: float = 0.95
) -> None:
    place, z = _subject(estimate, parameter), normal_quantile(level)
    if fit_data is None:
        raise ModelError("A profile needs the data, and this fit has none. Open it with jf.load(path, study=...).")
    profiles.require_likelihood(estimate, "a profile")
    chosen, centre = estimate.parameters[place], estimate.reported[place]
    if not chosen.holdable or estimate.status == "not_converged":
        raise ModelError(f"This fit has no profile of {chosen.name!r}: it cannot be held fixed, or the fit failed.")
    profiles.profile_intervals(estimate, fit_data, [place], level)
    ends = np.array(estimate.profiles[place, level])
    known = [value for value in (*ends, centre) if np.isfinite(value)] or [chosen.start]
    width = np.ptp(known) or 3.0
    low, high = np.array([min(known), max(known)]) + width * np.where(np.isfinite(ends), 0.25, 2) * [-1, 1]
    grid = np.linspace(max(low, chosen.lower), min(high, chosen.upper, chosen.ceiling), 41)
    grid = np.unique(np.append(grid, known))
    drop = profiles.profile_curve(fit_data, place, grid) - fit_data.solution.loglik
    entries = [(ax.plot(grid, np.where(np.isfinite(drop), drop, np.nan), color=COLOURS[0])[0], "profile")]
    if estimate.se[place] > 0:
        wald = -(((grid - centre) / estimate.se[place]) ** 2) / 2
        entries.append((ax.plot(grid, wald, "--", color=COLOURS[1], linewidth=1)[0], "Wald approximation"))
    cut = ax.axhline(-(z**2) / 2, color=GREY, linewidth=0.8)
    entries.append((cut, f"{100 * level:g}% interval: {ends[0]:.3g} to {ends[1]:.3g}"))
    ax.vlines(ends[np.isfinite(ends)], -1.3 * z**2, -(z**2) / 2, color=GREY, linewidth=0.8, linestyles=":")
    height = "Penalised log-likelihood" if estimate.penalised else "Log-likelihood"
    ax.set(xlabel=literal(chosen.name), ylabel=f"{height}, less its maximum")
    ax.set_ylim(-1.3 * z**2, max(0.2, 1.1 * np.nanmax(np.append(drop, 0))))
    legend(ax, entries)


def bootstrap(
    estimate: Estimate,
    fit_data: FitData | None,
    ax: Axes,
    refits: Any = None,
    parameter: str | None = None,
    method: str = "percentile",
    level: float = 0.95,
) -> None:
    check_refits(estimate, refits)
    place = _subject(estimate, parameter)
    values, ends = refits._usable()[:, place], refits.conf_int(level, method).to_numpy()[place]
    finite = values[np.isfinite(values)]
    if len(finite):  # a few wild replicates would squeeze the rest into one bar
        low, high = np.quantile(finite, [0.02, 0.98])
        finite = finite[np.abs(finite - (low + high) / 2) <= 2.5 * (high - low)]
    ax.hist(finite, bins=int(np.clip(np.sqrt(len(finite)), 5, 50)), color=COLOURS[0], alpha=0.45, edgecolor="white")
    entries = []
    for marks, style, text in (
        (estimate.reported[[place]], "-", f"estimate {estimate.reported[place]:.3g}"),
        (ends, "--", f"{100 * level:g}% {method.replace('bca', 'BCa')} interval: {ends[0]:.3g} to {ends[1]:.3g}"),
    ):
        for value in marks[np.isfinite(marks)]:
            ax.axvline(value, ymax=0.76, color=COLOURS[1], linestyle=style, linewidth=1.2)
        entries.append((Line2D([], [], color=COLOURS[1], linestyle=style, linewidth=1.2), text))
    ax.set(xlabel=literal(estimate.names[place]), ylabel="Replicates", ylim=(0, 1.33 * ax.get_ylim()[1]))
    left_out = len(values) - len(finite)
    hidden = f"; {left_out:,} infinite, far out or failed are not drawn" if left_out else ""
    legend(ax, entries, f"{len(values):,} replicates{hidden}", "upper left")


def check_refits(estimate: Estimate, refits: Any) -> None:
    if not isinstance(refits, Refits):
        raise ModelError("Give the replicates to show, as in refits=fit.bootstrap(2000).")
    if refits._estimate.names != estimate.names or not np.array_equal(refits._estimate.values, estimate.values):
        raise ModelError(f"These refits are of another fit. Give those from this fit's own {call('bootstrap()')}.")


def calibration(
    estimate: Estimate,
    fit_data: FitData | None,
    ax: Axes,
    study: Any = None,
    cycles: float = 12,
    groups: int = 10,
    level: float = 0.95,
) -> None:
    draw_calibration(validate(estimate, fit_data, study, Scoring(cycles, groups, level)), ax)


def draw_calibration(scores: Scores, ax: Axes) -> None:
    table, risks = scores.calibration, scores.predicted.dropna().to_numpy()
    shown = np.append(table[["predicted", "observed", "lower", "upper"]], np.quantile(risks, [0.005, 0.995]))
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = 0.06 * (high - low) + 0.01
    low, high = max(low - 2 * margin, -0.01), min(high + margin, 1.01)
    (ideal,) = ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=0.9)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=COLOURS[0], linewidth=1.2)
    (points,) = ax.plot(table["predicted"], table["observed"], "o", color=COLOURS[0], markersize=5)
    entries: list[tuple[Any, str]] = [
        (points, f"groups by risk, with {100 * scores.level:g}% intervals"),
        (ideal, "perfect calibration"),
    ]
    # Fewer distinct risks usually come from rows with counts, which this would miscount.
    if len(np.unique(risks)) > _BINS:
        heights, edges = np.histogram(risks, _BINS, (low, high))
        tops = low + _RUG * (high - low) * heights / heights.max()
        entries.append((ax.stairs(tops, edges, baseline=low, fill=True, color="#c8c8c8"), "the couples' risks"))
    ax.set(xlim=(low, high), ylim=(low, high), ylabel="Observed, by life table")
    ax.set_xlabel(f"Predicted chance of conceiving by cycle {scores.cycles:g}")
    legend(ax, entries, f"c = {scores.c_index:.3f}, Brier score = {scores.brier:.3f}", "upper left")
