"""The seam between models and the engine.

A `Sample` is a likelihood with its data. Parameters reach the likelihood only through linear predictors, to which
blocks add: the engine differentiates the two small functions of a `Likelihood` and does the rest by matrix products.
A `Problem` adds what a maximisation needs: weights, bounds, constraints and starting points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from jax import Array

Data = Mapping[str, Array]


class Likelihood(Protocol):
    """Pure functions of one row and of one couple. Equal instances share compiled code, so they must hash."""

    def couple(self, sums: Array, predictors: Array, data: Data) -> Array:
        """A couple's log-likelihood, not finite outside its domain. `sums` is empty in a sample without rows."""


class RowLikelihood(Likelihood, Protocol):
    def row(self, predictors: Array, data: Data) -> Array:
        """A vector, to be summed over the couple's rows."""


@dataclass(frozen=True, eq=False)
class Columns:
    """A design matrix, whose product with the parameters from `first` on is added to each of the `targets`.

    A column of shape (n, len(targets)) gives each target its own value. `intercepts` are the parameters that
    together shift all the targets, and so can absorb the columns' means.
    """

    first: int
    targets: tuple[int, ...]
    columns: tuple[np.ndarray, ...]
    intercepts: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return len(self.columns)

    def take(self, index: np.ndarray) -> Columns:
        return replace(self, columns=tuple(column[index] for column in self.columns))


@dataclass(frozen=True, eq=False)
class Cells:
    """What lets the engine see, before fitting, that a level of a `Lookup` has probability 0 or 1."""

    successes: np.ndarray  # bool by element: it may gain from a higher probability
    failures: np.ndarray  # bool by element: it may gain from a lower one
    never: float  # the finite parameter value that stands for probability 0
    always: float | None  # and for probability 1, where that is a limit and not a constraint


@dataclass(frozen=True, eq=False)
class Lookup:
    """Parameter `first + index` is added to each of the `targets`: a category without its indicator columns."""

    first: int
    size: int
    targets: tuple[int, ...]
    index: np.ndarray
    cells: Cells | None = None

    def take(self, index: np.ndarray) -> Lookup:
        cells = self.cells and replace(
            self.cells, successes=self.cells.successes[index], failures=self.cells.failures[index]
        )
        return replace(self, index=self.index[index], cells=cells)


@dataclass(frozen=True)
class Globals:
    """Parameter `first + i` is added to each of `targets[i]`, for every element alike."""

    first: int
    targets: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return len(self.targets)

    def take(self, index: np.ndarray) -> Globals:
        return self


Block = Columns | Lookup | Globals


@dataclass(frozen=True, eq=False)
class Level:
    """Rows, or couples: `length` elements, each with `width` linear predictors and its entry in each data array."""

    length: int
    width: int
    blocks: tuple[Block, ...]
    data: Mapping[str, np.ndarray]

    def take(self, index: np.ndarray) -> Level:
        data = {name: values[index] for name, values in self.data.items()}
        return Level(len(index), self.width, tuple(block.take(index) for block in self.blocks), data)

    def predictor(self, x: np.ndarray, targets: tuple[int, ...]) -> np.ndarray:
        """The sum of some predictors, for every element."""
        total = np.zeros(self.length)
        for block in self.blocks:
            for target in targets:
                if isinstance(block, Globals):
                    total += sum(x[block.first + i] for i, reach in enumerate(block.targets) if target in reach)
                elif target in block.targets and isinstance(block, Lookup):
                    total += x[block.first : block.first + block.size][block.index]
                elif target in block.targets and isinstance(block, Columns):
                    for i, column in enumerate(block.columns):
                        values = column if column.ndim == 1 else column[:, block.targets.index(target)]
                        total += x[block.first + i] * values
        return total


@dataclass(frozen=True, eq=False)
class Sample:
    """A likelihood in `size` parameters. Couple i owns the rows offsets[i]:offsets[i + 1], which may be none."""

    likelihood: Likelihood
    size: int
    couples: Level
    rows: Level | None = None
    offsets: np.ndarray | None = None

    def __len__(self) -> int:
        return self.couples.length

    @property
    def levels(self) -> tuple[Level, ...]:
        return (self.couples,) if self.rows is None else (self.couples, self.rows)

    def row_index(self, couples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of these couples, in their order, and the offsets that divide them."""
        assert self.offsets is not None
        lengths = np.diff(self.offsets)[couples]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        return np.repeat(self.offsets[couples] - offsets[:-1], lengths) + np.arange(offsets[-1]), offsets

    def take(self, couples: np.ndarray) -> Sample:
        if self.rows is None:
            return replace(self, couples=self.couples.take(couples))
        rows, offsets = self.row_index(couples)
        return replace(self, couples=self.couples.take(couples), rows=self.rows.take(rows), offsets=offsets)


@dataclass(frozen=True)
class Limit:
    """For every couple of positive weight, sign * (the sum of these couple-level predictors) <= bound."""

    targets: tuple[int, ...]
    sign: float
    bound: float


class Report(Protocol):
    """A smooth map from the solver's parameters to those that users see."""

    def __hash__(self) -> int: ...

    def values(self, x: Array) -> Array: ...

    def equation(self, index: int, value: float) -> tuple[np.ndarray, float]:
        """(a, b) such that reported parameter `index` has this value where a . x = b."""


@dataclass(frozen=True, eq=False)
class Start:
    """A starting point, and the box that the search from it stays in. Equal bounds hold a parameter."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the weighted sum of a sample's log-likelihoods. Masks have one entry a parameter of the solver's."""

    sample: Sample
    weights: np.ndarray
    names: tuple[str, ...]  # of the solver's parameters, for messages
    starts: tuple[Start, ...]  # all are tried, and the best wins
    ceiling: np.ndarray  # mask: the upper bound is only as far as we compute, so to reach it is to run away
    relative: np.ndarray  # mask: on a natural scale, where a step is large or small beside the value itself
    saturating: np.ndarray  # mask: at infinity a probability is 0 or 1, which is a boundary and not a runaway
    far_starts: tuple[Start, ...] = ()  # tried too where the data say little about a parameter with a ceiling
    scouts: tuple[Start, ...] = ()  # likewise, but with it held far out, and let go only if they come near the best
    limits: tuple[Limit, ...] = ()
    inequalities: tuple[np.ndarray, np.ndarray] | None = None  # (A, b) with A x <= b
    report: Report | None = None
    dropped: Callable[[np.ndarray], np.ndarray] | None = field(default=None)  # mask of those with no effect at x

    @property
    def has_rivals(self) -> bool:
        """Whether there is anywhere to look for a second maximum."""
        return bool(self.far_starts or self.scouts)
