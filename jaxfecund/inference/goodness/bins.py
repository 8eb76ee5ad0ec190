"""Where times may be cut into bins for a test of fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxfecund.errors import ModelError
from jaxfecund.notes import caution, warn
from jaxfecund.spelling import call, keyword
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

MOST = 120  # default bins, before sparse ones are merged
ENOUGH = 5.0  # expected in a bin


def thinned(times: np.ndarray, amounts: np.ndarray, most: int) -> np.ndarray:
    """At most this many of the rising times, with about equal amounts between them. The last is among them."""
    if len(times) <= most:
        return times
    total = np.cumsum(amounts)
    return np.unique([*times[np.searchsorted(total, total[-1] * np.arange(1, most) / most)], times[-1]])


def parts(conceptions: float) -> int:
    """How many bins to make of exact times: Moore's 2 n^(2/5), up to a limit."""
    return min(int(2 * conceptions**0.4) + 1, MOST // 4)


def cuts(cohort: Cohort, exact: np.ndarray, continuous: bool) -> np.ndarray:
    """The finest cuts that split no couple's interval, up to the last time. `exact` marks times that are points."""
    couples = cohort.couples
    top = cohort.longest
    if not continuous and not cohort.grouped:
        return np.arange(couples.entry.min() + 1, top + 1)
    rough = couples.event & ~exact
    ends = [couples.lower[rough], couples.time[rough], [top]]
    if rough.any():  # so that follow-up ends on a cut wherever it can
        censored = np.unique(couples.time[~couples.event])
        ends.append(thinned(censored, np.ones(len(censored)), MOST if continuous else MAX_CYCLES))
    if exact.any():  # between the times, which may be rounded
        times, place = np.unique(couples.time[exact], return_inverse=True)
        events = np.bincount(place, couples.counts[exact])
        between = np.append((times[:-1] + times[1:]) / 2, top)
        ends.append(thinned(between, events, 4 * parts(events.sum())))
    times = np.unique(np.concatenate(ends))
    return times[(times > couples.entry.min()) & ~_splits(cohort, exact, times)]


def _splits(cohort: Cohort, exact: np.ndarray, times: np.ndarray) -> np.ndarray:
    """By time, whether it lies inside the interval in which some couple conceived."""
    rough = cohort.couples.event & ~exact
    begun = np.searchsorted(np.sort(cohort.couples.lower[rough]), times, "left")
    return begun > np.searchsorted(np.sort(cohort.couples.time[rough]), times, "right")


def default_edges(cohort: Cohort, exact: np.ndarray, finest: np.ndarray) -> np.ndarray:
    couples = cohort.couples
    if len(finest) == 1 and cohort.grouped:
        raise ModelError(
            "The couples' intervals overlap so that no time divides them into bins, and there is nothing to count. "
            f"Test the model against a richer one with {call('jf.lr_test')}."
        )
    distinct = len(np.unique(couples.time[exact]))
    if 0 < distinct < min(couples.counts @ exact / 2, 2 * MOST):
        sentence = (
            "The times are taken as exact, but many are tied, so the test of fit cuts halfway between them. If they "
            "stand for intervals, give the intervals' upper ends as {bins}, or the test may reject a good model."
        )
        paper = "Many of the exact times are tied, so the test of fit may reject a good model."
        warn(caution("tied_times", sentence, paper=paper, bins=keyword("bins")))
    place = np.searchsorted(finest, np.minimum(couples.time, finest[-1]))
    return thinned(finest, np.bincount(place, couples.counts * couples.event, len(finest)), MOST)


def given_edges(bins: Any, cohort: Cohort, exact: np.ndarray, continuous: bool) -> np.ndarray:
    """The user's upper ends, checked, and cut to the times at which anybody was seen."""
    try:
        edges = np.array(list(bins), float) if not isinstance(bins, str) else np.zeros(0)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or not 0 < len(edges) <= 1000 or not (edges > 0).all() or (edges[1:] < edges[:-1]).any():
        raise ModelError(
            "bins must list the last cycle of each bin, in rising order and at most 1,000, such as [1, 2, 3, 6, 12]."
        )
    if not continuous and (edges != np.floor(edges)).any():
        raise ModelError("bins must be whole cycles, since this model counts time in cycles.")
    edges = np.unique(np.minimum(edges[edges > cohort.couples.entry.min()], cohort.longest))
    if not len(edges):
        raise ModelError("All the bins end before any couple entered. Cycles count from the start of trying.")
    inside = _splits(cohort, exact, edges)
    if inside.any():
        allowed = ", ".join(f"{time:g}" for time in cuts(cohort, exact, continuous)[:30])
        raise ModelError(
            f"bins has {edges[inside][0]:g}, which lies inside a grouped time, so it is not known on which side those "
            f"couples conceived. Choose from {allowed}."
        )
    return edges


def merged(group: np.ndarray, expected: np.ndarray, enough: float) -> np.ndarray:
    """By cell, its bin: neighbours in a group are joined until enough are expected, and the rest join the last."""
    bins, count = np.zeros(len(group), int), 0
    for cells in np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1):
        first, held = count, 0.0
        for cell in cells:
            bins[cell], held = count, held + expected[cell]
            if held >= enough:
                count, held = count + 1, 0.0
        count = max(count, first + 1)
        bins[cells] = np.minimum(bins[cells], count - 1)
    return bins
