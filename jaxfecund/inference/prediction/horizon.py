"""How far ahead a model speaks, and a few cycles that stand for all of those in a sum."""

from __future__ import annotations

from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import Estimate
from jaxfecund.models.cycles import changes, settles
from jaxfecund.study.cohort import MAX_CYCLES, Cohort

_HEAD = 64  # cycles that are always taken one by one
_NODES = 10  # in each doubling of time after those, which sums a mixture of geometric laws to about 1e-10
_FAR = 2**36  # cycles by which the tail of a closed form is a power of time to ten digits
_DOUBLINGS = 4  # the fewest from which a tail can be continued, and the continuation checked
_SETTLED = 1e-4  # how far a sum may depend on the doubling from which its tail is continued
NEGLIGIBLE = 1e-30  # a share still waiting that adds nothing to a sum
_DENSE = 4096  # the widest run of cycles whose polynomials are summed term by term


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
