"""The seam between models and the engine.

A `Sample` is a likelihood with its data: levels, such as cycles and couples, each summed into the next. Parameters
reach a level only through linear predictors, to which blocks add. So the engine differentiates one small function a
level, and does the rest by matrix products. A `Problem` adds weights, constraints and starting points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from jax import Array

from jaxfecund.errors import ModelError

Data = Mapping[str, Array]


class LevelFunction(Protocol):
    """Equal instances share compiled code, so they must hash."""

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        """For one element: a vector to sum into the next level or, at the last, its log-likelihood.

        `sums` is empty at the first level. The result is not finite outside the domain. An infinite predictor, which
        is a probability of 0 or 1, must give the limit's value and finite derivatives.
        """


@dataclass(frozen=True, eq=False)
class Columns:
    """A design matrix, whose product with the parameters from `first` on is added to each of the `targets`.

    A column of shape (n, len(targets)) gives each target its own value. `intercepts` are the parameters that
    together shift all the targets, and nothing else, and so can absorb the columns' means. The search mixes these
    parameters with each other, so none may have bounds, and the block's own may belong to no other block
    but the same columns on another level.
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
    """What lets the engine see, before fitting, that a category of a `Lookup` has probability 0 or 1."""

    successes: np.ndarray  # bool by element: it may gain from a higher probability
    failures: np.ndarray  # bool by element: it may gain from a lower one
    never: float  # the infinity that gives probability 0
    always: float | None  # and 1, where that is a limit and not a constraint


@dataclass(frozen=True, eq=False)
class Lookup:
    """Parameter `first + index` is added to the `target`: a category without its indicator columns."""

    first: int
    size: int
    target: int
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

    def take(self, index: np.ndarray) -> Globals:
        return self


Block = Columns | Lookup | Globals


@dataclass(frozen=True, eq=False)
class Effects:
    """Normal effects of groups, such as clinics, which are added to the `targets` and are integrated out.

    An element is in one group of each factor. The factors' variances are the sample's last parameters.
    """

    targets: tuple[int, ...]
    groups: np.ndarray  # (elements, factors): the number of the element's group among those of its factor
    sizes: tuple[int, ...]  # by factor, how many groups it has


@dataclass(frozen=True, eq=False)
class Level:
    """`length` elements, each with `width` linear predictors and its entry in each data array."""

    function: LevelFunction
    length: int
    width: int
    blocks: tuple[Block, ...]
    data: Mapping[str, np.ndarray]
    offsets: np.ndarray | None = None  # element i sums the level below's offsets[i]:offsets[i + 1]
    heavy: bool = False  # whether its function works on dozens of values for each element, as a quadrature does
    effects: Effects | None = None  # at most one level of a sample has them

    def take(self, index: np.ndarray) -> Level:
        data = {name: values[index] for name, values in self.data.items()}
        offsets = None if self.offsets is None else np.append(0, np.cumsum(np.diff(self.offsets)[index]))
        blocks = tuple(block.take(index) for block in self.blocks)
        effects = self.effects and replace(self.effects, groups=self.effects.groups[index])
        return replace(self, length=len(index), blocks=blocks, data=data, offsets=offsets, effects=effects)

    def predictor(self, x: np.ndarray, targets: tuple[int, ...]) -> np.ndarray:
        """The sum of some predictors, for every element, and for each line of x if it has several."""
        total = np.zeros((*x.shape[:-1], self.length))
        for block in self.blocks:
            own = x[..., block.first :]
            if isinstance(block, Lookup):
                total += own[..., block.index] if block.target in targets else 0
            elif isinstance(block, Globals):
                for k, reach in enumerate(block.targets):
                    total += sum(own[..., k, None] for target in reach if target in targets)
            else:
                for place in (k for k, target in enumerate(block.targets) if target in targets):
                    for k, column in enumerate(block.columns):
                        total += own[..., k, None] * (column if column.ndim == 1 else column[:, place])
        return total


@dataclass(frozen=True, eq=False)
class Sample:
    """A likelihood in `size` parameters.

    The elements of the last level are called units. They are independent, given the effects of any groups.
    """

    size: int
    levels: tuple[Level, ...]

    @property
    def units(self) -> Level:
        return self.levels[-1]

    def __len__(self) -> int:
        return self.units.length

    @cached_property
    def offsets(self) -> list[np.ndarray]:
        """For each level, where each unit's elements begin, and then their number."""
        offsets = [np.arange(len(self) + 1)]
        for level in self.levels[:0:-1]:
            offsets.insert(0, np.asarray(level.offsets)[offsets[0]])
        return offsets

    @property
    def effects(self) -> tuple[int, Effects] | None:
        """The effects of groups, if there are any, after the number of the level that has them."""
        return next(((k, level.effects) for k, level in enumerate(self.levels) if level.effects), None)

    def without_effects(self) -> Sample:
        """As if every group's effect were 0."""
        return replace(self, levels=tuple(replace(level, effects=None) for level in self.levels))

    def require_independent(self) -> None:
        """For a method that sums or resamples the units one by one."""
        if self.effects:
            raise ModelError(
                "This takes couples as independent, but under a term such as (1 | clinic) they share their group's "
                "effect. Use the fit's own intervals and tests, or its bootstrap, or leave that term out."
            )

    def elements_of(self, units: np.ndarray) -> list[np.ndarray]:
        """For each level, the elements of these units, in their order."""
        chosen = []
        for offsets in self.offsets:
            lengths = offsets[units + 1] - offsets[units]
            chosen.append(np.repeat(offsets[units] + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum()))
        return chosen

    def take(self, units: np.ndarray) -> Sample:
        return Sample(self.size, tuple(map(Level.take, self.levels, self.elements_of(units))))


@dataclass(frozen=True)
class Limit:
    """For every unit of positive weight, sign * (the sum of these of its predictors) <= bound."""

    targets: tuple[int, ...]
    sign: float
    bound: float


class Report(Protocol):
    """A smooth map from the problem's parameters to those that users see."""

    def __hash__(self) -> int: ...

    def values(self, x: Array) -> Array: ...

    def equation(self, index: int, value: float) -> tuple[np.ndarray, float]:
        """(a, b) such that reported parameter `index` has this value where a . x = b."""


@dataclass(frozen=True, eq=False)
class Start:
    """A starting point, and the box that the search from it stays in. Equal bounds hold a parameter throughout."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    frozen: tuple[int, ...] = ()  # parameters that stay where they are until the others have adapted to them


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the weighted sum of a sample's log-likelihoods. Arrays but the weights have an entry a parameter."""

    sample: Sample
    weights: np.ndarray
    names: tuple[str, ...]  # for messages
    starts: tuple[Start, ...]  # all are tried; the first is the ordinary one
    ceiling: np.ndarray  # mask: the upper bound is only as far as we compute, so to reach it is to run away
    relative: np.ndarray  # mask: on a natural scale, where a step is large or small beside the value itself
    saturating: np.ndarray  # mask: at infinity a probability is 0 or 1, which is a boundary and not a runaway
    multistart_above_se: np.ndarray  # beyond these standard errors there may be another maximum
    extra_starts: tuple[Start, ...] = ()
    agreeing: bool = False  # whether, if the starts agree, a replicate needs them only where it is in doubt
    summed_rates: bool = False  # whether the `saturating` ones are logs of rates that the data show mainly as sums
    scatter: int = 0  # how many more are thrown far about; with any, all are always tried
    rugged: bool = False  # whether a replicate may have maxima far from all the fit's, and needs those starts too
    limits: tuple[Limit, ...] = ()
    inequalities: tuple[np.ndarray, np.ndarray] | None = None  # (A, b) with A x <= b
    # For constraints that are not linear: the place of a parameter that is the log of the weight of a barrier on them.
    # The likelihood gains as it falls to its lower bound, so Newton's method follows the central path by itself.
    barrier: int | None = None
    report: Report | None = None
    dropped: Callable[[np.ndarray], np.ndarray] | None = None  # by line of x, the parameters with no effect there
    # At most one penalty. The first adds -r' precision r / 2, in the reported parameters r. The second adds half the
    # log determinant of the information: it gives a unit's, in a sample of one level with one predictor.
    precision: np.ndarray | None = None
    jeffreys: LevelFunction | None = None
