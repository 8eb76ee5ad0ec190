"""Plots of a fit. Each kind is a function of the estimate, its data, the axes and its own options."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.axes import Axes

from jaxfecund.errors import ModelError, choice
from jaxfecund.inference.estimate import Estimate, FitData
from jaxfecund.output.plots import checks, effects, groups, predictions
from jaxfecund.output.plots.style import COLOURS, new_axes, on_new_figure

__all__ = ["new_axes", "options_of", "plot"]

_KINDS: dict[str, Callable[..., None]] = {
    **{kind: partial(predictions.by_cycle, kind) for kind in ("cumulative", "survival", "incidence", "hazard")},
    "distribution": predictions.distribution,
    "days": predictions.days,
    "forest": effects.forest,
    "dose_response": effects.dose_response,
    "standardized": effects.standardized,
    "groups": groups.sorted_effects,
    "funnel": groups.funnel,
    "calibration": checks.calibration,
    "profile": checks.profile,
    "bootstrap": checks.bootstrap,
}


def options_of(kind: str) -> list[str]:
    return list(inspect.signature(_KINDS[kind]).parameters)[3:]


def plot(estimate: Estimate, fit_data: FitData | None, kind: str, ax: Axes | None = None, /, **options: Any) -> Axes:
    choice("kind", kind, tuple(_KINDS))
    if idle := [name for name in options if name not in options_of(kind)]:
        raise ModelError(f"The {kind} plot has no option {idle[0]!r}. It takes {', '.join(options_of(kind))}.")
    if ax is None:
        return on_new_figure(lambda new: plot(estimate, fit_data, kind, new, **options))
    _KINDS[kind](estimate, fit_data, ax, **options)
    if estimate.status in ("not_identified", "not_converged"):  # A figure is often shown without the fit's warnings.
        ax.set_title(f"The fit is {estimate.status.replace('_', ' ')}", loc="left", color=COLOURS[1], fontsize=10)
    return ax
