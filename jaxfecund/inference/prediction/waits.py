"""The further cycles to conception: their quantiles, mean and standard deviation, all from the survival function."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.newdata import couples_of
from jaxfecund.inference.prediction.predictions import Answer, Predictions, Question, failed_cycles, question
from jaxfecund.inference.uncertainties import CLOGLOG, RECIPROCAL, At, Intervals, Uncertainty, Values
from jaxfecund.models.cycles import changes, settles
from jaxfecund.notes import SAME, Note, information
from jaxfecund.study.cohort import MAX_CYCLES, Cohort
from jaxfecund.tables import estimate_column

_COUPLES = 32  # in hand at once
_STAGES = (16, 64, 1024)  # further cycles at which to see whether the rest are needed
_TIE = 1e-12  # a chance this close to the one asked for has reached it
_LEVEL = 100  # a curve has levelled off if so many more doublings of time, at its last pace, would not do
_HEAD = 64  # cycles that are always taken one by one
_NODES = 10  # in each doubling of time after those, which sums a mixture of geometric laws to about 1e-10
_FAR = 2**36  # cycles by which the tail of a closed form is a power of time to ten digits
_DOUBLINGS = 4  # the fewest from which a tail can be continued, and the continuation checked
_SETTLED = 1e-4  # how far a sum may depend on the doubling from which its tail is continued
NEGLIGIBLE = 1e-30  # a share still waiting that adds nothing to a sum
_DENSE = 4096  # the widest run of cycles whose polynomials are summed term by term


@question
def waiting_time(uncertainty: Uncertainty, newdata: Any, statistic: Any, after: Any) -> Answer:
    estimate, share = uncertainty.fits[0].estimate.truth, _share_of(statistic)
    after = failed_cycles(estimate, after)
    frame, couples = couples_of(estimate, newdata, uncertainty.cohort)
    grid = grid_of(estimate, couples, after)
    past_limits = np.zeros(len(couples), bool)
    if len(grid.further) > 1:
        first = Question("cumulative", np.array([after + 1]), after).put_to(couples)
        past_limits = np.isnan(first.answer(At.of(estimate.truth)).value[0])
    parts = []
    for base in np.split(np.arange(len(couples)), range(_COUPLES, len(couples), _COUPLES)):
        waits = Waits(couples, base, after, grid)
        if share is None:
            parts.append(waits.refined(estimate, statistic).moment(uncertainty, statistic))
        else:
            parts.append(waits.quantile(uncertainty, share))
    results = np.hstack(parts)
    notes = _notes(estimate, results[:, ~past_limits], share, after + grid.further[-1], grid.ends)
    results[:, past_limits] = np.nan
    intervals = Intervals(results[0], results[1], results[2], np.full(len(couples), np.nan))
    return Answer(frame, {"estimate": (estimate_column(_title(statistic, share, after)), intervals)}, notes)


def _title(statistic: Any, share: float | None, after: float) -> str:
    wait = f"further cycles to conception after {after:g} failed" if after else "cycles to conception"
    if share is None:
        return f"Mean {wait}" if statistic == "mean" else f"SD of the {wait}"
    return f"Median {wait}" if share == 0.5 else f"{100 * share:g}% quantile of the {wait}"


def _share_of(statistic: Any) -> float | None:
    """The chance of having conceived at a quantile; None for a moment."""
    if isinstance(statistic, str) and statistic in ("median", "mean", "sd"):
        return 0.5 if statistic == "median" else None
    if isinstance(statistic, Real) and 0 < float(statistic) < 1:
        return float(statistic)
    raise ModelError(
        f"statistic={statistic!r} is not understood. Give 'median', 'mean', 'sd', or for another quantile one "
        "probability between 0 and 1, such as 0.9."
    )


@dataclass(frozen=True, eq=False)
class Waits:
    """Those of the couples in `base`, once they have failed `after` cycles."""

    couples: Cohort
    base: np.ndarray
    after: float
    grid: Grid

    def _cloglog(self, at: At, rows: np.ndarray, further: np.ndarray) -> Values:
        """Of each row's chance of conceiving within its further cycles, with the gradient."""
        failed = np.full(len(rows), self.after)
        predictions = Predictions("cumulative", self.couples, self.base[rows], failed + further, failed)
        return predictions.answer(at.truth, quiet=True)

    def _band(self, uncertainty: Uncertainty, rows: np.ndarray, further: np.ndarray) -> np.ndarray:
        """`predict`'s estimate, upper limit and lower one, which give a quantile, its lower limit and its upper one."""
        found = uncertainty.intervals(lambda at: self._cloglog(at, rows, further), CLOGLOG)
        band = np.array([found.estimate, found.upper, found.lower])
        return np.where(np.isnan(band) & np.isin(band[0], (0, 1)), band[0], band)

    def _stages(self) -> list[np.ndarray]:
        further = self.grid.further
        stages = np.split(np.arange(1, len(further)), np.searchsorted(further, _STAGES))
        return [nodes for nodes in stages if len(nodes)]

    def quantile(self, uncertainty: Uncertainty, share: float) -> np.ndarray:
        further, rows, goal = self.grid.further, np.arange(len(self.base)), share * (1 - _TIE)
        curves = np.zeros((3, len(rows), len(further)))
        for nodes in self._stages():
            band = self._band(uncertainty, rows.repeat(len(nodes)), np.tile(further[nodes], len(rows)))
            curves[:, rows[:, None], nodes] = band.reshape(3, len(rows), -1)
            if not len(rows := np.flatnonzero((curves < goal).all(2).any(0))):
                break
        first = (~(curves < goal)).argmax(2)
        reached = np.take_along_axis(curves, first[..., None], 2)[..., 0] >= goal
        low, high = further[first - 1], further[first]
        while (wide := reached & (high - low > 1)).any():
            (line, rows), middle = np.nonzero(wide), (low[wide] + high[wide]) // 2
            passed = self._band(uncertainty, rows, middle)[line, np.arange(len(rows))] >= goal
            low[wide], high[wide] = np.where(passed, low[wide], middle), np.where(passed, middle, high[wide])
        pace = curves[..., -1] - curves[..., np.searchsorted(further, further[-1] // 2)]
        levelled = _LEVEL * pace < goal - curves[..., -1]
        levelled[2] = True  # an upper limit that is out of reach is no limit
        never = (first == 0) & levelled & (not self.grid.ends)
        waits = np.where(reached, high, np.where(never, np.inf, np.nan))
        return _run_off(uncertainty, waits)

    def refined(self, estimate: Estimate, statistic: str) -> Waits:
        """On a finer grid, if the chance of conceiving does not change smoothly with the cycle."""
        survival = self._survival(At.of(estimate))[..., 0, :]
        terms = survival if statistic == "mean" else survival * (2 * self.grid.further + 1)
        return replace(self, grid=finest(self.grid, self.after)) if uneven(terms, self.grid).any() else self

    def moment(self, uncertainty: Uncertainty, statistic: str) -> np.ndarray:
        """Its interval is on the scale of the reciprocal, which passes smoothly through 0 as the moment ceases."""

        def reciprocal(at: At) -> Values:
            value, gradient, _ = self._moment(at, statistic)
            with np.errstate(divide="ignore", invalid="ignore"):
                return Values(
                    1 / value, np.where(np.isfinite(value)[..., None], -gradient / value[..., None] ** 2, np.nan)
                )

        waits = np.maximum(uncertainty.intervals(reciprocal, RECIPROCAL)[:3], 1 if statistic == "mean" else 0)
        for fit in uncertainty.fits:
            waits[:, self._moment(fit, statistic)[2][0]] = np.nan
        return _run_off(uncertainty, waits)

    def _moment(self, at: At, statistic: str) -> tuple[Any, Any, Any]:
        """By point and couple: the value, its gradient, and whether it depends on cycles that are out of reach."""
        survival = self._survival(at)
        mean, unknown = endless_sum(survival, self.grid)
        if statistic == "mean":
            return mean[..., 0], mean[..., 1:], unknown
        square, unknown = endless_sum(survival * (2 * self.grid.further + 1), self.grid)
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(np.where(np.isinf(square[..., 0]), np.inf, np.maximum(square - mean**2, 0)[..., 0]))
            return sd, (square[..., 1:] / 2 - mean[..., :1] * mean[..., 1:]) / sd[..., None], unknown

    def _survival(self, at: At) -> np.ndarray:
        """(points, couples, the value and then its gradient, nodes)."""
        further, rows = self.grid.further, np.arange(len(self.base))
        survival = np.zeros((len(at.points), len(rows), 1 + at.width, len(further)))
        survival[..., 0, 0] = 1
        for nodes in self._stages():
            ahead = np.tile(further[nodes], len(rows))
            x, gradient = self._cloglog(at, rows.repeat(len(nodes)), ahead)[:2]
            shape, stage = (len(at.points), len(rows), len(nodes)), survival[..., nodes[0] : nodes[-1] + 1]
            with np.errstate(over="ignore", invalid="ignore"):
                rate = np.exp(x).reshape(*shape, 1)
                value = np.exp(-rate)
                slope = np.where((value > 0) & (rate > 0), -gradient.reshape(*shape, at.width) * rate * value, 0)
            stage[:, :, :1], stage[:, :, 1:] = value.swapaxes(2, 3), slope.swapaxes(2, 3)
            if not (survival[..., 0, nodes[-1]] > NEGLIGIBLE).any():
                break
        return survival


def _run_off(uncertainty: Uncertainty, waits: np.ndarray) -> np.ndarray:
    """A coefficient that runs away is evaluated far out, where a wait that is infinite in the limit is only huge."""
    if any((np.isinf(fit.estimate.reported) & np.isfinite(fit.points)).any() for fit in uncertainty.fits):
        return np.where(waits > MAX_CYCLES, np.inf, waits)
    return waits


def _notes(estimate: Estimate, waits: np.ndarray, share: float | None, last: float, ends: bool) -> tuple[Note, ...]:
    notes, (values, lower, upper) = [], waits
    if estimate.model.info.continuous:
        sentence = "Time is continuous in this model, but waits are in whole cycles: a conception at 2.3 counts 3."
        notes.append(information("whole cycles", sentence, paper=SAME))
    if np.isinf(values).any() and share is None:
        sentence = (
            "An infinite wait does not exist. {whose} chance of conceiving falls so fast that the sum over all cycles "
            "has no limit. A median or another quantile may exist."
        )
        whose = "A share of these couples is sterile, or their" if estimate.model.info.sterile else "These couples'"
        notes.append(information("no moment", sentence, paper=SAME, whose=whose))
    elif np.isinf(values).any() and share is not None:
        sentence = "An infinite wait does not exist: fewer than {percent:g}% of these couples ever conceive."
        notes.append(information("no quantile", sentence, paper=SAME, percent=100 * share))
    if (np.isinf(upper) & np.isfinite(values)).any():
        sentence = "An upper limit is infinite where the data also allow parameters under which that wait is."
        notes.append(information("no upper limit", sentence, paper=SAME))
    if np.isnan(values).any() or (np.isnan(upper) & ~np.isnan(lower)).any():
        sentence = "A wait or limit that is NaN depends on cycles after {last:,.0f}, " + (
            "of which this model says nothing. Fit one that goes on, such as a baseline of groups like [1, 2, 4, 7], "
            "or ask for an earlier quantile."
            if ends
            else "which is as far as it is followed, or on chances that still jump from cycle to cycle after some "
            "hundreds."
        )
        paper = "No value is given for a wait or limit that depends on cycles after {last:,.0f}."
        notes.append(information("out of reach", sentence, paper=paper, last=float(last)))
    return tuple(notes)


class Grid(NamedTuple):
    """Rising numbers of further cycles from 0, whose weights sum a smooth function over every cycle between."""

    further: np.ndarray
    weights: np.ndarray
    doubling: np.ndarray  # by node, the number of its doubling of time from 1; 0 in the head
    ends: bool  # whether the model stops there, and so has no tail to be continued


def speaks_for(estimate: Estimate, couples: Cohort, after: float, time: float) -> bool:
    imagined = couples.observe(np.zeros(1, int), np.array([after]), np.array([time]))
    try:
        estimate.model.assemble(estimate.structure, imagined)
    except ModelError:  # as for a cycle that a free baseline, a trial's moments or a formula has no value for
        return False
    return True


def grid_of(estimate: Estimate, couples: Cohort, after: float) -> Grid:
    """It reaches as far as the model speaks, or else to the limit on cycles, or far past that in a closed form."""
    high = int(MAX_CYCLES - after)
    if not speaks_for(estimate, couples, after, after + high):
        spoken = bisect_left(range(1, high), True, key=lambda n: not speaks_for(estimate, couples, after, after + n))
        return _each_cycle(spoken)
    structure, clocks, last_change = estimate.structure, estimate.clocks, 0
    steady = not clocks or settles(structure.terms, clocks)
    if steady:
        edges = structure.baseline.edges if structure.baseline else ()
        last_change = max((0, *edges, *changes(structure.terms, clocks, MAX_CYCLES)))
    head = max(_HEAD, int(last_change - after))
    doublings = int(np.log2(max(_FAR if steady and estimate.model.info.remainder else high, 1) / head))
    return _graded(head, doublings) if doublings >= _DOUBLINGS else _each_cycle(high)


def finest(grid: Grid, after: float) -> Grid:
    """With as many cycles taken one by one as leave room for a tail."""
    head = int(MAX_CYCLES - after) // 2**_DOUBLINGS
    return grid if grid.ends or head <= (grid.doubling == 0).sum() else _graded(head, _DOUBLINGS)


def uneven(terms: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether these terms (..., nodes) are too far from polynomials for the sum, as under a step or a season."""
    error = np.zeros(terms.shape[:-1])
    for doubling in range(1, grid.doubling[-1] + 1):
        further = grid.further[nodes := grid.doubling == doubling]
        basis = chebvander(2 * (further - further[0]) / (further[-1] - further[0]) - 1, _NODES - 1)
        error += further[0] * np.abs(terms[..., nodes] @ np.linalg.inv(basis)[-2:].T).sum(-1)
    return error > _SETTLED * (terms @ grid.weights)


def _each_cycle(last: int) -> Grid:
    return Grid(np.arange(last + 1.0), np.ones(last + 1), np.zeros(last + 1, int), ends=True)


@lru_cache(maxsize=8)
def _graded(head: int, doublings: int) -> Grid:
    parts = [(np.arange(float(head)), np.ones(head)), *(_rule(head * 2**k) for k in range(doublings))]
    further, weights = map(np.concatenate, zip(*parts, strict=True))
    return Grid(further, weights, np.repeat(np.arange(len(parts)), [len(nodes) for nodes, _ in parts]), ends=False)


def _rule(first: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole cycles from `first` to twice that, and the weights that sum polynomials exactly over all of them."""
    half = (first - 1) / 2
    offsets = np.rint(half * (1 - np.cos(np.linspace(0, np.pi, _NODES))))
    if first <= _DENSE:
        totals = chebvander(np.arange(first) / half - 1, _NODES - 1).sum(0)
    else:  # Chebyshev's polynomials by the Euler-Maclaurin formula; the odd ones sum to 0
        totals, even = np.zeros(_NODES), np.arange(0, _NODES, 2)
        totals[even] = 2 * half / (1 - even**2) + 1 + even**2 / (6 * half)
    return first + offsets, np.linalg.solve(chebvander(offsets / half - 1, _NODES - 1).T, totals)


def endless_sum(terms: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The sum over all further cycles of terms (..., the value and then its gradient, nodes), and where it is unknown.

    Past the grid, each doubling of time is taken to add the same multiple of the last as the last did of the one
    before, as it does under a power of time. The sum is infinite where that multiple has settled at 1 or more.
    """
    total, over = terms @ grid.weights, terms[..., 0, -1] <= NEGLIGIBLE
    if grid.ends:
        return np.where(over[..., None], total, np.nan), ~over
    first, second, before, last = (
        terms @ (grid.weights * (grid.doubling == grid.doubling[-1] - k)) for k in (3, 2, 1, 0)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        summed = np.where(over[..., None], total, total + _tail(second, before, last))
        sooner = (total - last + _tail(first, second, before))[..., 0]
        ratio, previous = (last / before)[..., 0], (before / second)[..., 0]
        endless = ~over & (ratio > 1 - 1e-8)
        converging = (previous < 1) & (np.abs(summed[..., 0] - sooner) < _SETTLED * sooner)
        settled = np.where(endless, previous - ratio < 0.05 * (ratio - 1) + 1e-8, converging)
    unknown = ~(over | settled) | (uneven(terms[..., 0, :], grid) & ~endless)
    return np.where(endless[..., None], np.inf, summed), unknown


def _tail(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """What follows three doublings' sums, each with its gradient, by Aitken's extrapolation and then Richardson's."""

    def geometric(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        multiple = later[..., :1] / (earlier - later)[..., :1]
        return later * multiple * (2 + multiple) - earlier * multiple**2  # later^2 / (earlier - later)

    tail, ratio = geometric(second, third), third[..., :1] / second[..., :1]
    # The power is of time plus a constant, which leaves an error that falls by half the ratio with each doubling.
    return tail + (third + tail - geometric(first, second)) * ratio / (2 - ratio)
