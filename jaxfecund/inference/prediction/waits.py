"""`waiting_time`: the quantiles, mean and standard deviation of the further cycles to conception.

All come from the survival function S. The mean is the sum of S(t) over t >= 0, and the mean square is the sum of (2t +
1) S(t). These sums may converge very slowly. So they take the first cycles one by one, then a few nodes in each
doubling of time, and extrapolate the remaining tail.
"""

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
from jaxfecund.inference.prediction.predictions import Answer, Estimand, Predictions, failed_cycles, returns_table
from jaxfecund.inference.uncertainties import CLOGLOG, RECIPROCAL, At, Intervals, Uncertainty, Values
from jaxfecund.models.cycles import changes, settles
from jaxfecund.notes import SAME, Note, information
from jaxfecund.study.cohort import MAX_CYCLES, Cohort
from jaxfecund.tables import estimate_column

_COUPLES = 32  # the most couples to evaluate at once
_STAGES = (16, 64, 1024)  # after this many further cycles, evaluation stops if the later ones are not needed
_TIE = 1e-12  # a chance within this fraction of the quantile's counts as having reached it
# A quantile is infinite if this many more doublings of time, each gaining as much as the last, would not reach it.
_MORE_DOUBLINGS = 100
_HEAD = 64  # the number of first cycles that are always taken one by one
_NODES = 10  # nodes in each later doubling of time, which sum a mixture of geometric distributions to about 1e-10
_FAR = 2**36  # by this cycle, a closed form's survival is a power of time to ten digits
_DOUBLINGS = 4  # the fewest doublings from which the tail can be extrapolated, and the extrapolation checked
_TOLERANCE = 1e-4  # the relative error that is allowed in a sum
_NEGLIGIBLE = 1e-30  # a survival this small adds nothing to a sum
_DENSE = 4096  # over at most this many cycles, a polynomial is summed term by term and not by a formula


@returns_table
def waiting_time(uncertainty: Uncertainty, newdata: Any, statistic: Any, after: Any) -> Answer:
    estimate, share = uncertainty.fits[0].estimate.true_time, _quantile_of(statistic)
    after = failed_cycles(estimate, after)
    frame, couples = couples_of(estimate, newdata, uncertainty.cohort)
    grid = _grid_of(estimate, couples, after)
    past_limits = np.zeros(len(couples), bool)
    if len(grid.further) > 1:
        first = Estimand("cumulative", np.array([after + 1]), after).for_couples(couples)
        past_limits = np.isnan(first.answer(At.of(estimate.true_time)).value[0])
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


def _quantile_of(statistic: Any) -> float | None:
    """The probability of the quantile that `statistic` asks for, or None for the mean or SD."""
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
    """The waiting times of the `couples` whose indices are in `base`, once they have failed `after` cycles."""

    couples: Cohort
    base: np.ndarray
    after: float
    grid: SummationRule

    def _cloglog(self, at: At, rows: np.ndarray, further: np.ndarray) -> Values:
        """The complementary log-log of each row's chance of conceiving within its `further` cycles."""
        failed = np.full(len(rows), self.after)
        predictions = Predictions("cumulative", self.couples, self.base[rows], failed + further, failed)
        return predictions.answer(at.true_time, quiet=True)

    def _band(self, uncertainty: Uncertainty, rows: np.ndarray, further: np.ndarray) -> np.ndarray:
        """Return `predict`'s estimate, upper limit and lower limit.

        These reach a probability at the quantile, its lower limit and its upper limit, in that order.
        """
        found = uncertainty.intervals(lambda at: self._cloglog(at, rows, further), CLOGLOG)
        band = np.array([found.estimate, found.upper, found.lower])
        return np.where(np.isnan(band) & np.isin(band[0], (0, 1)), band[0], band)

    def _stages(self) -> list[np.ndarray]:
        """The indices of the grid's nodes after 0, split at `_STAGES`."""
        further = self.grid.further
        stages = np.split(np.arange(1, len(further)), np.searchsorted(further, _STAGES))
        return [nodes for nodes in stages if len(nodes)]

    def quantile(self, uncertainty: Uncertainty, share: float) -> np.ndarray:
        """Return the quantile and its lower and upper limits, as (3, couples).

        Each is bracketed between two nodes of the grid, and then found by bisection.
        """
        further, rows, goal = self.grid.further, np.arange(len(self.base)), share * (1 - _TIE)
        curves = np.zeros((3, len(rows), len(further)))
        for nodes in self._stages():
            band = self._band(uncertainty, rows.repeat(len(nodes)), np.tile(further[nodes], len(rows)))
            curves[:, rows[:, None], nodes] = band.reshape(3, len(rows), -1)
            if not len(rows := np.flatnonzero((curves < goal).all(2).any(0))):
                break
        first = (~(curves < goal)).argmax(2)  # the first node that reaches the goal, or is NaN; 0 if there is none
        reached = np.take_along_axis(curves, first[..., None], 2)[..., 0] >= goal
        low, high = further[first - 1], further[first]
        while (wide := reached & (high - low > 1)).any():
            (line, rows), middle = np.nonzero(wide), (low[wide] + high[wide]) // 2
            passed = self._band(uncertainty, rows, middle)[line, np.arange(len(rows))] >= goal
            low[wide], high[wide] = np.where(passed, low[wide], middle), np.where(passed, middle, high[wide])
        pace = curves[..., -1] - curves[..., np.searchsorted(further, further[-1] // 2)]
        levelled = _MORE_DOUBLINGS * pace < goal - curves[..., -1]
        levelled[2] = True  # An upper limit that lies beyond the grid is reported as infinite.
        never = (first == 0) & levelled & (not self.grid.ends)
        waits = np.where(reached, high, np.where(never, np.inf, np.nan))
        return _infinite_if_diverged(uncertainty, waits)

    def refined(self, estimate: Estimate, statistic: str) -> Waits:
        """Switch to a finer grid if the chance of conceiving does not change smoothly with the cycle."""
        survival = self._survival(At.of(estimate))[..., 0, :]
        terms = survival if statistic == "mean" else survival * (2 * self.grid.further + 1)
        return replace(self, grid=_finest_grid(self.grid, self.after)) if _is_rough(terms, self.grid).any() else self

    def moment(self, uncertainty: Uncertainty, statistic: str) -> np.ndarray:
        """Return the mean or SD and its lower and upper limits, as (3, couples).

        The interval is computed for the reciprocal, which goes smoothly to 0 as the moment becomes infinite.
        """

        def reciprocal(at: At) -> Values:
            value, gradient, _ = self._moment(at, statistic)
            with np.errstate(divide="ignore", invalid="ignore"):
                slope = np.where(np.isfinite(value)[..., None], -gradient / value[..., None] ** 2, np.nan)
                return Values(1 / value, slope)

        waits = np.maximum(uncertainty.intervals(reciprocal, RECIPROCAL)[:3], 1 if statistic == "mean" else 0)
        for fit in uncertainty.fits:
            waits[:, self._moment(fit, statistic)[2][0]] = np.nan
        return _infinite_if_diverged(uncertainty, waits)

    def _moment(self, at: At, statistic: str) -> tuple[Any, Any, Any]:
        """Return the mean or SD by point and couple, its gradient, and a mask of where it cannot be computed."""
        survival = self._survival(at)
        mean, unknown = _infinite_sum(survival, self.grid)
        if statistic == "mean":
            return mean[..., 0], mean[..., 1:], unknown
        square, unknown = _infinite_sum(survival * (2 * self.grid.further + 1), self.grid)
        with np.errstate(divide="ignore", invalid="ignore"):
            sd = np.sqrt(np.where(np.isinf(square[..., 0]), np.inf, np.maximum(square - mean**2, 0)[..., 0]))
            return sd, (square[..., 1:] / 2 - mean[..., :1] * mean[..., 1:]) / sd[..., None], unknown

    def _survival(self, at: At) -> np.ndarray:
        """The survival at the grid's nodes, as (points, couples, the value and then its gradient, nodes)."""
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
            if not (survival[..., 0, nodes[-1]] > _NEGLIGIBLE).any():
                break
        return survival


def _infinite_if_diverged(uncertainty: Uncertainty, waits: np.ndarray) -> np.ndarray:
    """Report huge waits as infinite if a coefficient is infinite, since it is evaluated at a large finite value."""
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


class SummationRule(NamedTuple):
    """A quadrature rule: the weighted sum of a smooth function at the nodes equals its sum over all the cycles."""

    further: np.ndarray  # the nodes, as numbers of further cycles, rising from 0
    weights: np.ndarray
    doubling: np.ndarray  # by node, which doubling of time it is in; 0 for the cycles that are taken one by one
    ends: bool  # True if there is no tail to extrapolate, as when the model is not defined past the last node


def is_defined_until(estimate: Estimate, couples: Cohort, after: float, time: float) -> bool:
    """Whether the model is defined for the cycles from `after` up to `time`."""
    imagined = couples.observe(np.zeros(1, int), np.array([after]), np.array([time]))
    try:
        estimate.model.assemble(estimate.structure, imagined)
    except ModelError:  # as for a cycle that a free baseline, a trial's moments or a formula has no value for
        return False
    return True


def _grid_of(estimate: Estimate, couples: Cohort, after: float) -> SummationRule:
    """Choose the grid. It stops where the model ceases to be defined, or else at the package's limit on cycles.

    If the model's survival has a closed form, which costs the same at any time, the grid goes far past that limit.
    """
    high = int(MAX_CYCLES - after)
    if not is_defined_until(estimate, couples, after, after + high):
        spoken = bisect_left(
            range(1, high), True, key=lambda n: not is_defined_until(estimate, couples, after, after + n)
        )
        return _each_cycle(spoken)
    structure, clocks, last_change = estimate.structure, estimate.clocks, 0
    steady = not clocks or settles(structure.terms, clocks)
    if steady:
        edges = structure.baseline.edges if structure.baseline else ()
        last_change = max((0, *edges, *changes(structure.terms, clocks, MAX_CYCLES)))
    head = max(_HEAD, int(last_change - after))
    doublings = int(np.log2(max(_FAR if steady and estimate.model.info.remainder else high, 1) / head))
    return _graded(head, doublings) if doublings >= _DOUBLINGS else _each_cycle(high)


def _finest_grid(grid: SummationRule, after: float) -> SummationRule:
    """The grid that takes the most cycles one by one, while leaving enough doublings to extrapolate the tail."""
    head = int(MAX_CYCLES - after) // 2**_DOUBLINGS
    return grid if grid.ends or head <= (grid.doubling == 0).sum() else _graded(head, _DOUBLINGS)


def _is_rough(terms: np.ndarray, grid: SummationRule) -> np.ndarray:
    """Whether the terms (..., nodes) are too far from polynomials for the grid to sum, as with a step or a season."""
    error = np.zeros(terms.shape[:-1])
    for doubling in range(1, grid.doubling[-1] + 1):
        further = grid.further[nodes := grid.doubling == doubling]
        basis = chebvander(2 * (further - further[0]) / (further[-1] - further[0]) - 1, _NODES - 1)
        error += further[0] * np.abs(terms[..., nodes] @ np.linalg.inv(basis)[-2:].T).sum(-1)
    return error > _TOLERANCE * (terms @ grid.weights)


def _each_cycle(last: int) -> SummationRule:
    return SummationRule(np.arange(last + 1.0), np.ones(last + 1), np.zeros(last + 1, int), ends=True)


@lru_cache(maxsize=8)
def _graded(head: int, doublings: int) -> SummationRule:
    """The grid that takes `head` cycles one by one, and then has this many doublings of time."""
    parts = [(np.arange(float(head)), np.ones(head)), *(_rule(head * 2**k) for k in range(doublings))]
    further, weights = map(np.concatenate, zip(*parts, strict=True))
    return SummationRule(
        further, weights, np.repeat(np.arange(len(parts)), [len(nodes) for nodes, _ in parts]), ends=False
    )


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


def _infinite_sum(terms: np.ndarray, grid: SummationRule) -> tuple[np.ndarray, np.ndarray]:
    """Sum terms (..., the value and then its gradient, nodes) over all cycles. Also return where the sum is unknown.

    If the terms fall as a power of time, the sums over successive doublings of time form a geometric series. The tail
    past the grid is extrapolated on that assumption. The sum is infinite if the series' ratio has settled at 1 or more.
    """
    total = terms @ grid.weights
    over = terms[..., 0, -1] <= _NEGLIGIBLE  # True where nobody is still waiting at the last node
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
        converging = (previous < 1) & (np.abs(summed[..., 0] - sooner) < _TOLERANCE * sooner)
        settled = np.where(endless, previous - ratio < 0.05 * (ratio - 1) + 1e-8, converging)
    unknown = ~(over | settled) | (_is_rough(terms[..., 0, :], grid) & ~endless)
    return np.where(endless[..., None], np.inf, summed), unknown


def _tail(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Extrapolate the sum that follows three doublings' sums, by Aitken's method and then Richardson's."""

    def geometric(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        multiple = later[..., :1] / (earlier - later)[..., :1]
        return later * multiple * (2 + multiple) - earlier * multiple**2  # later^2 / (earlier - later)

    tail, ratio = geometric(second, third), third[..., :1] / second[..., :1]
    # The power is of time plus a constant, which leaves an error that falls by half the ratio with each doubling.
    return tail + (third + tail - geometric(first, second)) * ratio / (2 - ratio)
