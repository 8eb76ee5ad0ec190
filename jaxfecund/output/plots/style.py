"""What the plots share: their colours and axes, and the escaping of users' text."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxfecund.errors import ModelError

SIZE = (6.4, 4.0)
GREY = "#555555"
# Okabe and Ito's colours, with a shape for each, so that groups differ in print too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv<>P"


def new_axes(figure: Figure | None = None) -> Axes:
    """Styled axes, by default on a figure outside pyplot, which needs no display and need not be closed."""
    return _styled((figure or Figure(figsize=SIZE, layout="constrained")).add_subplot())


def on_new_figure(draw: Callable[[Axes], Axes]) -> Axes:
    """Draw on a new pyplot figure, which a notebook shows. The figure is closed if drawing fails."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=SIZE, layout="constrained")
    try:
        return draw(new_axes(figure))
    except BaseException:
        pyplot.close(figure)
        raise


def panels(ax: Axes, count: int) -> list[Axes]:
    """Divide the space of `ax` into `count` panels with a common y-axis. `ax` becomes the first of them."""
    if count == 1:
        return [ax]
    room, figure = ax.get_subplotspec(), figure_of(ax)
    if room is None:
        raise ModelError("These axes are not a subplot, so they cannot be divided into panels. Draw one at a time.")
    columns = max(width for width in (1, 2, 3) if count % width == 0)
    grid = room.subgridspec(count // columns, columns)
    if may_resize(ax):
        figure.set_size_inches(max(SIZE[0], 4.4 * columns), max(SIZE[1], 3.1 * (count // columns)))
    ax.set_subplotspec(grid[0])
    return [ax, *(_styled(figure.add_subplot(grid[k], sharey=ax)) for k in range(1, count))]


def _styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#ebebeb", linewidth=0.8)
    ax.set_axisbelow(True)
    ax.set_label("jaxfecund")
    return ax


def may_resize(ax: Axes) -> bool:
    """Whether the package made these axes. The figure of a user's own axes must keep its size."""
    return ax.get_label() == "jaxfecund"


def figure_of(ax: Axes) -> Figure:
    """The figure of axes from `new_axes`, which are never in a subfigure."""
    return cast(Figure, ax.figure)


def ratio_axis(axis: Axis, width: float) -> None:
    """Label a logarithmic axis with plain numbers. `width` is its range on the log scale."""
    if width > 7:
        axis.set_major_locator(LogLocator(subs=(1,)))
    elif width > 2.3:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif width > 1.4:
        axis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    else:
        axis.set_major_locator(AutoLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", length=0)


def cycle_axis(ax: Axes, last: float) -> None:
    """Set up an x-axis of cycles. It starts at 0, but has ticks only from cycle 1 to the `last`."""
    ticks = np.array(MaxNLocator(13, integer=True, steps=[1, 2, 3, 6, 10]).tick_values(0, max(last, 1)))
    ax.set(xlabel="Cycle", xticks=np.unique(np.maximum(ticks[ticks <= last].round(), 1)), xlim=(0, 1.03 * last))


def literal(text: Any, width: int = 60) -> str:
    """Shorten a user's text to `width`, and escape the dollar signs that Matplotlib would read as mathematics."""
    text = "".join(character if character.isprintable() else " " for character in str(text))
    if len(text) > width:  # Cut out the middle, since the end of a name holds its level.
        text = f"{text[: width // 2 - 1]}…{text[-(width // 2) :]}"
    return text.replace("$", r"\$")


def named(row: Mapping[Any, Any]) -> str:
    """A group or a couple, as "smoker = 1, age = 30"."""

    def shown(value: Any) -> str:
        if np.ndim(value):
            return "/".join(map(shown, value))
        if isinstance(value, float | np.floating):
            return f"{value:.4g}" if -100 < float(value) < 100 else f"{value:.10g}"
        return str(value)

    return ", ".join(f"{name} = {shown(value)}" for name, value in row.items())


def legend(
    ax: Axes, entries: Sequence[tuple[Any, str]], title: str = "", where: str = "best", width: int = 60, **layout: Any
) -> None:
    """Add a legend. The entries may hold users' text, so they are escaped and cut to `width`. The title is not."""
    entries = [(handle, text) for handle, text in entries if text]
    if not entries and not title:
        return
    # The labels are set afterwards, since Matplotlib leaves out any that begins with an underscore.
    box = ax.legend(
        [handle for handle, _ in entries],
        ["."] * len(entries),
        title=title or None,
        loc=where,
        frameon=False,
        fontsize=9,
        title_fontsize=9,
        alignment="left",
        **layout,
    )
    for label, (_, text) in zip(box.get_texts(), entries, strict=True):
        label.set_text(literal(text, width))


def check_groups(count: int) -> None:
    if count > len(COLOURS):
        raise ModelError(f"A plot can tell at most {len(COLOURS)} groups apart, and this has {count}. Choose fewer.")


def dodge(place: int, count: int, step: float) -> float:
    """How far a group's points are moved sideways, so that their intervals do not cover each other."""
    return (place - (count - 1) / 2) * step
