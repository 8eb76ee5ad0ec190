"""A problem made ready for searching: its identical units merged, and its parameters given good coordinates.

A point has these coordinates, with linear maps between them:

    u              in which one run searches, with any fixed parameters eliminated
    x              centred, orthogonal and scaled columns, which all of a problem's runs share
    parameters     the problem's own, which are `matrix` @ x
    coefficients   what the compiled likelihood reads, which are `coefficients` @ x

A problem's `Report`, if it has one, then turns its parameters into those that users see.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfecund.engine.collapsing import collapse
from jaxfecund.engine.conditioning import condition
from jaxfecund.engine.packing import coefficient_map, padded_size, power_of_two, widened
from jaxfecund.engine.problem import Lookup, Problem

if TYPE_CHECKING:
    from jaxfecund.engine.groups.modes import Grouping
    from jaxfecund.engine.launches import Packed

_GLANCE = 5000  # units that, in a large study, usually show that no category has probability 0 or 1


class Prepared:
    """Its `weights` and `sample` are by distinct unit. A point x is in the coordinates of `conditioning`."""

    packed: Packed | None = None  # once it has been searched
    grouping: Grouping | None = None  # likewise, if it has the effects of groups

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.collapsed, self.inverse = collapse(problem.sample)
        self.weights = problem.weights if self.inverse is None else np.bincount(self.inverse, problem.weights)
        self.conditioned = condition(self.collapsed, self.weights)
        self.sample, self.matrix = widened(self.conditioned.sample), self.conditioned.to_problem
        self.places, self.padded_size = coefficient_map(self.sample), padded_size(self.sample)
        self.coefficients = self.places @ self.conditioned.to_sample  # from x to the kernel's
        self.lookups = [
            (k, block, block.cells)
            for k, level in enumerate(self.sample.levels)
            for block in level.blocks
            if isinstance(block, Lookup) and block.cells
        ]

    def inward(self, parameters: np.ndarray) -> np.ndarray:
        """The point x that has these parameters, for each line if there are several."""
        return np.linalg.solve(self.matrix, parameters.T).T

    @cached_property
    def starting_points(self) -> np.ndarray:
        """Those of the problem's starts, and then of its extra starts."""
        return self.inward(np.array([start.x for start in (*self.problem.starts, *self.problem.extra_starts)]))

    @property
    def origin(self) -> np.ndarray:
        """An ordinary point, from which to tell how far another has run."""
        return self.starting_points[0]

    @cached_property
    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The problem's own, on x. They are padded to a few sizes, since their number is compiled in."""
        if self.problem.inequalities is None:
            return np.zeros((0, self.sample.size)), np.zeros(0)
        normals, bounds = self.problem.inequalities
        more = max(power_of_two(len(bounds)), 4) - len(bounds)
        return np.pad(normals @ self.matrix, ((0, more), (0, 0))), np.append(bounds, np.ones(more))

    def cells(self, stop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a unit, before `stop`, and a cell: parameter j has 2j for successes and 2j + 1 for failures."""
        units, cells, offsets = [np.zeros(0, int)], [np.zeros(0, int)], self.sample.offsets
        for k, block, own in self.lookups:
            lengths = np.diff(offsets[k])[:stop]
            owner = np.repeat(np.arange(len(lengths)), lengths)
            for side, mask in enumerate((own.successes, own.failures)):
                index = np.flatnonzero(mask[: len(owner)])
                units.append(owner[index])
                cells.append(2 * (block.first + block.index[index]) + side)
        return np.concatenate(units), np.concatenate(cells)

    def saturated_by(self, counts: Any, fixed: Any = np.nan) -> Any:
        """From weighted counts by cell: ±inf for a parameter of probability 0 or 1, NaN for an empty one, else 0.

        `fixed` has the value of each parameter that is held, and NaN for the others.
        """
        xp, (never, always) = counts.__array_namespace__(), np.zeros((2, self.sample.size))
        for _, block, cells in self.lookups:
            own = slice(block.first, block.first + block.size)
            never[own], always[own] = cells.never, cells.always or 0
        none, every = (counts[..., 0::2] <= 0) & (never != 0), counts[..., 1::2] <= 0
        found = xp.where(none, xp.where(every, np.nan, never), xp.where(every, always, 0))
        return xp.where(np.isnan(fixed), found, np.where(np.isinf(fixed), fixed, 0))

    def saturated(self, weights: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The same for each line of weights by unit."""
        if len(weights) > 1:
            return self.saturated_by((self._incidence @ weights.T).T, fixed)
        for stop in (_GLANCE, None):
            units, cells = self.cells(stop)
            saturated = self.saturated_by(np.bincount(cells, weights[0, units], 2 * self.sample.size)[None], fixed)
            if len(self.sample) <= _GLANCE or not saturated.any():
                break
        return saturated

    @cached_property
    def _incidence(self) -> Any:
        """A sparse matrix of cells by units."""
        from scipy.sparse import csr_array  # which is slow to import, and which one fit does not need

        units, cells = self.cells()
        return csr_array((np.ones(len(cells)), (cells, units)), (2 * self.sample.size, len(self.sample)))

    def slack(self, x: np.ndarray, weights: np.ndarray, saturated: np.ndarray) -> np.ndarray:
        """How far inside each inequality x lies: the problem's own, and then each limit for each unit.

        The arguments may have a first axis of lines. A unit of weight 0 has no limit.
        """
        normals, bounds = self.inequalities
        parts = [bounds - x @ normals.T]
        for limit in self.problem.limits:
            parameters = x @ self.conditioned.to_sample.T + saturated
            with np.errstate(invalid="ignore"):
                slack = limit.bound - limit.sign * self.conditioned.sample.units.predictor(parameters, limit.targets)
            parts.append(np.where((weights > 0) & ~np.isnan(slack), slack, np.inf))
        return np.concatenate(parts, axis=-1)

    def normals(self, index: np.ndarray) -> np.ndarray:
        """The normals on x of the inequalities at these places in `slack`."""
        own = self.inequalities[0]
        which, unit = np.divmod(index - len(own), max(len(self.sample), 1))
        rows = np.zeros((len(index), self.sample.size))
        rows[which < 0] = own[index[which < 0]]
        for k in np.unique(which[which >= 0]):
            limit, units = self.problem.limits[k], self.conditioned.sample.units.take(unit[which == k])
            rows[which == k] = limit.sign * units.predictor(self.conditioned.to_sample.T, limit.targets).T
        return rows
