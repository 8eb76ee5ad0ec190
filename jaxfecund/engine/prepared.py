"""A problem made ready for searching: its identical units are merged, and its parameters get good coordinates.

A point can be written in four ways, with linear maps between them:

    u              the coordinates of one run, from which any fixed parameters have been eliminated
    x              the coefficients of centred, orthogonal and scaled columns, which all of a problem's runs share
    parameters     the problem's own, which are `matrix` @ x
    coefficients   what the compiled likelihood reads, which are `coefficients` @ x

A problem's `Report`, if it has one, then turns its parameters into those that users see.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfecund.engine.conditioning import condition
from jaxfecund.engine.packing import coefficient_map, lines_of, padded_size, power_of_two, with_blank_columns
from jaxfecund.engine.problem import Columns, Level, Lookup, Problem, Sample

if TYPE_CHECKING:
    from jaxfecund.engine.groups.modes import Membership
    from jaxfecund.engine.launches import Packed

_SAMPLED_VALUES = 256  # about how many values of a column are sampled, to see whether they are mostly distinct
_MOST_DISTINCT = 0.8  # the share of distinct units above which merging does not repay its cost
_FIRST_UNITS = 5000  # so many units usually show that a large study has no saturated category


class Prepared:
    """A problem with what all its runs share.

    Attributes:
        inverse: each original unit's index among the distinct units; None if none were merged.
        sample, weights: those of the distinct units. The sample is conditioned, and may have blank columns.
        matrix, coefficients: the matrices from x to the problem's parameters and to the kernel's coefficients.
        places: the matrix of 0 and 1 from the sample's parameters to the kernel's coefficients.
    """

    packed: Packed | None = None  # set by its first search
    grouping: Membership | None = None  # set likewise, if it has groups' effects

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.collapsed, self.inverse = collapse(problem.sample)
        self.weights = problem.weights if self.inverse is None else np.bincount(self.inverse, problem.weights)
        self.conditioned = condition(self.collapsed, self.weights)
        self.sample, self.matrix = with_blank_columns(self.conditioned.sample), self.conditioned.to_problem
        self.places, self.padded_size = coefficient_map(self.sample), padded_size(self.sample)
        self.coefficients = self.places @ self.conditioned.to_sample
        self.lookups = [
            (k, block, block.cells)
            for k, level in enumerate(self.sample.levels)
            for block in level.blocks
            if isinstance(block, Lookup) and block.cells
        ]

    def inward(self, parameters: np.ndarray) -> np.ndarray:
        """The coordinates x of a vector of the problem's parameters, or of each row of a matrix of them."""
        return np.linalg.solve(self.matrix, parameters.T).T

    @cached_property
    def starting_points(self) -> np.ndarray:
        """The coordinates x of the problem's starts, and then of its extra starts."""
        return self.inward(np.array([start.x for start in (*self.problem.starts, *self.problem.extra_starts)]))

    @property
    def origin(self) -> np.ndarray:
        """The default starting point, from which the distance that a parameter has run is measured."""
        return self.starting_points[0]

    @cached_property
    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The problem's inequalities as (A, b), with A x <= b.

        Their number is compiled in, so it is padded to a power of two with inequalities that always hold.
        """
        if self.problem.inequalities is None:
            return np.zeros((0, self.sample.size)), np.zeros(0)
        normals, bounds = self.problem.inequalities
        more = max(power_of_two(len(bounds)), 4) - len(bounds)
        return np.pad(normals @ self.matrix, ((0, more), (0, 0))), np.append(bounds, np.ones(more))

    def cells(self, stop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes of the first `stop` units, as an array of units and an array of cells.

        The cell of parameter j's successes is 2j, and that of its failures is 2j + 1.
        """
        units, cells, offsets = [np.zeros(0, int)], [np.zeros(0, int)], self.sample.offsets
        for k, block, outcomes in self.lookups:
            lengths = np.diff(offsets[k])[:stop]
            owner = np.repeat(np.arange(len(lengths)), lengths)
            for side, mask in enumerate((outcomes.successes, outcomes.failures)):
                index = np.flatnonzero(mask[: len(owner)])
                units.append(owner[index])
                cells.append(2 * (block.first + block.index[index]) + side)
        return np.concatenate(units), np.concatenate(cells)

    def saturated_by(self, counts: Any, fixed: Any = np.nan) -> Any:
        """Find saturated categories from the weighted counts in each cell.

        The result is inf or -inf for a parameter whose probability is 0 or 1, NaN for an empty category, and otherwise
        0. `fixed` has the value of each fixed parameter, and NaN for the others.
        """
        xp, (never, always) = counts.__array_namespace__(), np.zeros((2, self.sample.size))
        for _, block, cells in self.lookups:
            span = slice(block.first, block.first + block.size)
            never[span], always[span] = cells.never, cells.always or 0
        no_successes, no_failures = (counts[..., 0::2] <= 0) & (never != 0), counts[..., 1::2] <= 0
        found = xp.where(no_successes, xp.where(no_failures, np.nan, never), xp.where(no_failures, always, 0))
        return xp.where(np.isnan(fixed), found, np.where(np.isinf(fixed), fixed, 0))

    def saturated(self, weights: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """`saturated_by` for each row of weights, which have an entry for each distinct unit."""
        if len(weights) > 1:
            return self.saturated_by((self._incidence @ weights.T).T, fixed)
        for stop in (_FIRST_UNITS, None):
            units, cells = self.cells(stop)
            saturated = self.saturated_by(np.bincount(cells, weights[0, units], 2 * self.sample.size)[None], fixed)
            if len(self.sample) <= _FIRST_UNITS or not saturated.any():
                break
        return saturated

    @cached_property
    def _incidence(self) -> Any:
        """A sparse matrix (cells, units) that counts each unit's outcomes."""
        from scipy.sparse import csr_array  # which is slow to import, and which one fit does not need

        units, cells = self.cells()
        return csr_array((np.ones(len(cells)), (cells, units)), (2 * self.sample.size, len(self.sample)))

    def slack(self, x: np.ndarray, weights: np.ndarray, saturated: np.ndarray) -> np.ndarray:
        """How far inside each inequality x lies: first the problem's own, and then each limit for each unit.

        The arguments may have a first axis of points. A unit of weight 0 is not limited, so its slack is infinite.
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
        """The normal vectors, in x, of the inequalities that have these indices in `slack`."""
        general = self.inequalities[0]
        which, unit = np.divmod(index - len(general), max(len(self.sample), 1))
        rows = np.zeros((len(index), self.sample.size))
        rows[which < 0] = general[index[which < 0]]
        for k in np.unique(which[which >= 0]):
            limit, units = self.problem.limits[k], self.conditioned.sample.units.take(unit[which == k])
            rows[which == k] = limit.sign * units.predictor(self.conditioned.to_sample.T, limit.targets).T
        return rows


def _mix(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _hash(lines: list[np.ndarray], key: np.ndarray) -> np.ndarray:
    for line in lines:
        key = _mix(key + line.astype(float, copy=False).view(np.uint64) + np.uint64(1))
    return key


def _lines(level: Level) -> list[np.ndarray]:
    """The variables in which two of the level's elements can differ."""
    return lines_of(level) + ([] if level.effects is None else list(level.effects.groups.T))


def _mostly_distinct(sample: Sample) -> bool:
    """Whether a sample of some column's values shows that few units can be identical."""
    if len(sample) <= 64:
        return True
    for level in sample.levels:
        # The sample is spread out, so that one unit's elements, which share its covariates, are not taken for repeats.
        least = 1 if level is sample.units else level.length // len(sample) * 3
        stride = max(level.length // _SAMPLED_VALUES, least, 1)
        for block in level.blocks:
            for column in block.columns if isinstance(block, Columns) else ():
                if column.dtype.kind == "f":
                    probe = column[::stride].ravel()
                    if len(np.unique(probe)) > _MOST_DISTINCT * len(probe):
                        return True
    return False


def collapse(sample: Sample) -> tuple[Sample, np.ndarray | None]:
    """Merge identical units. Return the distinct ones, and each original unit's index among them.

    If merging would save too little, return the sample unchanged, and None.
    """
    if _mostly_distinct(sample):
        return sample, None
    keys = _hash(_lines(sample.levels[0]), np.zeros(sample.levels[0].length, np.uint64))
    for level in sample.levels[1:]:
        offsets = np.asarray(level.offsets)
        running = np.cumsum(_hash([np.arange(len(keys)) - np.repeat(offsets[:-1], np.diff(offsets))], keys))
        keys = _hash(_lines(level), np.diff(np.append(np.uint64(0), running)[offsets]))
    inverse = np.unique(keys, return_inverse=True)[1]
    first = np.empty(inverse.max() + 1, int)
    if len(first) > _MOST_DISTINCT * len(sample):
        return sample, None
    first[inverse] = np.arange(len(sample))
    # A hash only proposes: units are merged once they are seen to be equal.
    for level, twins in zip(sample.levels, sample.elements_of(first[inverse]), strict=True):
        lines = _lines(level) + ([] if level.offsets is None else [np.diff(level.offsets)])
        if not all(np.array_equal(line, line[twins]) for line in lines):
            return sample, None
    return sample.take(first), inverse
