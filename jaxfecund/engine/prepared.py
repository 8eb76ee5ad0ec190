"""A problem made ready for searching: collapsed, conditioned, and with its restrictions in the search's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxfecund.engine.collapsing import collapse
from jaxfecund.engine.conditioning import condition
from jaxfecund.engine.constraints import Constraints, interior
from jaxfecund.engine.problem import Lookup, Problem, Start


@dataclass(frozen=True, eq=False)
class Opening:
    """Where one search begins, and what it is held to."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pins: np.ndarray
    constraints: Constraints | None


class Prepared:
    """Its couples are the problem's distinct ones, and its parameters those of the conditioned design."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        sample, self.inverse = collapse(problem.sample)
        self.conditioned = condition(sample)
        self.sample, self.matrix, self.scale = self.conditioned.sample, self.conditioned.matrix, self.conditioned.scale
        self.weights = problem.weights if self.inverse is None else np.bincount(self.inverse, problem.weights)
        self.lookups = [
            (block, level is self.sample.rows)
            for level in self.sample.levels
            for block in level.blocks
            if isinstance(block, Lookup) and block.cells
        ]

    def inward(self, x: np.ndarray) -> np.ndarray:
        """The search's parameters for the problem's."""
        return x.copy() if self.matrix is None else np.linalg.solve(self.matrix, x)

    def inward_starts(self, starts: Sequence[Start]) -> list[Start]:
        return [Start(self.inward(start.x), start.lower, start.upper) for start in starts]

    def outward(self, x: np.ndarray) -> np.ndarray:
        return x if self.matrix is None else x @ self.matrix.T

    @cached_property
    def origin(self) -> np.ndarray:
        return self.inward(self.problem.starts[0].x)

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a couple and a cell: parameter j has the cell 2j for successes and 2j + 1 for failures."""
        couples, cells = [np.zeros(0, int)], [np.zeros(0, int)]
        for block, by_row in self.lookups:
            assert block.cells is not None
            owner = np.arange(len(self.sample))
            owner = np.repeat(owner, np.diff(np.asarray(self.sample.offsets))) if by_row else owner
            for side, mask in enumerate((block.cells.successes, block.cells.failures)):
                index = np.flatnonzero(mask)
                couples.append(owner[index])
                cells.append(2 * (block.first + block.index[index]) + side)
        return np.concatenate(couples), np.concatenate(cells)

    @cached_property
    def extremes(self) -> np.ndarray:
        """(parameters, 2): the values that stand for probability 0 and 1; NaN where there is none."""
        values = np.full((self.sample.size, 2), np.nan)
        for block, _ in self.lookups:
            assert block.cells is not None
            values[block.first : block.first + block.size] = block.cells.never, block.cells.always or np.nan
        return values

    def limits_reached(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From weighted counts by cell: the values at which levels are held (else NaN), and their pins."""
        none, every = counts[..., 0::2] <= 0, counts[..., 1::2] <= 0
        values = np.where(none, self.extremes[:, 0], np.where(every, self.extremes[:, 1], np.nan))
        pins = np.where(none & every, np.nan, np.copysign(np.inf, values))
        return values, np.where(np.isnan(values), 0, pins)

    @cached_property
    def pins(self) -> np.ndarray:
        return self.limits_reached(self._counts(self.weights))[1]

    def _counts(self, weights: np.ndarray) -> np.ndarray:
        size = 2 * self.sample.size
        if len(weights) > 20_000 and self.lookups:  # in a large study the first couples usually fill every cell
            counts = np.zeros(size)
            for block, by_row in self.lookups:
                assert block.cells is not None
                end = np.asarray(self.sample.offsets)[5000] if by_row else 20_000
                for side, mask in enumerate((block.cells.successes, block.cells.failures)):
                    counts[2 * (block.first + block.index[:end][mask[:end]]) + side] = 1
            if weights[:20_000].all() and not self.limits_reached(counts)[1].any():
                return counts
        return np.bincount(self.cells[1], weights[self.cells[0]], size)

    def openings(self, starts: list[Start], weights: np.ndarray, fixed: Mapping[int, float]) -> list[Opening]:
        """The feasible ones among these starts, which are in the search's parameters."""
        problem, size = self.problem, self.sample.size
        held, pins = self.limits_reached(self._counts(weights))
        rows, targets = [], []
        for index, value in fixed.items():
            row, target = problem.report.equation(index, value) if problem.report else (np.eye(size)[index], value)
            if not problem.report:
                held[index], pins[index] = np.nan, 0
            row = row if self.matrix is None else row @ self.matrix
            if np.count_nonzero(row) == 1:
                held[row != 0] = target / row.sum()
            else:
                rows.append(row)
                targets.append(target)
        constraints = None
        if rows or problem.limits or problem.inequalities:
            normals, bounds = problem.inequalities or (np.zeros((0, size)), np.zeros(0))
            dense = (normals if self.matrix is None else normals @ self.matrix), bounds
            equalities = np.reshape(rows, (-1, size)), np.array(targets)
            constraints = Constraints(
                dense, equalities, self.sample.couples, problem.limits, np.flatnonzero(weights == 0)
            )
        openings, holding = [], ~np.isnan(held)
        for start in starts:
            # A ceiling limits the search, not what may be asked for.
            if ((held < start.lower) | ((held > start.upper) & ~problem.ceiling)).any():
                continue
            lower, upper = np.where(holding, held, start.lower), np.where(holding, held, start.upper)
            x = np.clip(start.x, lower, upper)
            inside = interior(constraints, x, (lower, upper), self.scale) if constraints else x
            if inside is not None:
                openings.append(Opening(inside, lower, upper, pins, constraints))
        return openings
