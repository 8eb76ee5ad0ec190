"""The interface between the models and the engine.

A `Sample` is a likelihood with its data. It consists of levels, such as cycles and couples, each of which is summed
into the next. The parameters reach a level only through its linear predictors, and each predictor is a sum of *blocks*:
design columns, categories, or parameters common to all elements. So the engine differentiates one small function for
each level, and does the rest of the chain rule by matrix products. A `Problem` adds weights, constraints and starting
points.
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
    """What a level computes for one element. It must be hashable, since equal instances share compiled code."""

    def __call__(self, sums: Array, predictors: Array, data: Data) -> Array:
        """A vector to be summed into the next level or, at the last level, the unit's log-likelihood.

        `sums` is the total over this element's members in the level below, and is empty at the first level. Outside the
        model's domain the result must not be finite. An infinite predictor means a probability of 0 or 1, and must give
        the limiting value and finite derivatives.
        """


@dataclass(frozen=True, eq=False)
class Columns:
    """A design matrix. Its product with the parameters from `first` on is added to each predictor in `targets`.

    A column of shape (n, len(targets)) gives each of those predictors its own value. `intercepts` are the parameters
    that together shift all the targets and nothing else, and so can absorb the columns' means. The search works in
    linear combinations of all these parameters, so none may have bounds. For the same reason, the block's parameters
    may appear in no other block, unless that has the same columns on another level.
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
class CategoryOutcomes:
    """The outcomes by which the engine can tell, before fitting, that a `Lookup`'s category is saturated."""

    successes: np.ndarray  # by element, whether a higher probability may raise its likelihood
    failures: np.ndarray  # by element, whether a lower probability may
    never: float  # the parameter's value at probability 0, which is inf or -inf
    always: float | None  # its value at probability 1; None if the link reaches 1 at a finite value


@dataclass(frozen=True, eq=False)
class Lookup:
    """A categorical covariate, stored without indicator columns. Parameter `first + index` is added to `target`."""

    first: int
    size: int
    target: int
    index: np.ndarray
    cells: CategoryOutcomes | None = None

    def take(self, index: np.ndarray) -> Lookup:
        cells = self.cells and replace(
            self.cells, successes=self.cells.successes[index], failures=self.cells.failures[index]
        )
        return replace(self, index=self.index[index], cells=cells)


@dataclass(frozen=True)
class Globals:
    """Parameters common to all elements. Parameter `first + i` is added to each predictor in `targets[i]`."""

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
    offsets: np.ndarray | None = None  # element i sums elements offsets[i]:offsets[i + 1] of the level below
    heavy: bool = False  # whether its function works on dozens of values for each element, as a quadrature does
    effects: Effects | None = None  # at most one level of a sample has them

    def take(self, index: np.ndarray) -> Level:
        data = {name: values[index] for name, values in self.data.items()}
        offsets = None if self.offsets is None else np.append(0, np.cumsum(np.diff(self.offsets)[index]))
        blocks = tuple(block.take(index) for block in self.blocks)
        effects = self.effects and replace(self.effects, groups=self.effects.groups[index])
        return replace(self, length=len(index), blocks=blocks, data=data, offsets=offsets, effects=effects)

    def predictor(self, x: np.ndarray, targets: tuple[int, ...]) -> np.ndarray:
        """The sum of the predictors in `targets`, for every element.

        `x` is one vector of parameters, or rows of them.
        """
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
        """For each level, the index of each unit's first element, followed by the number of elements."""
        offsets = [np.arange(len(self) + 1)]
        for level in self.levels[:0:-1]:
            offsets.insert(0, np.asarray(level.offsets)[offsets[0]])
        return offsets

    @property
    def effects(self) -> tuple[int, Effects] | None:
        """The number of the level that has groups' effects, and those effects. None if no level has any."""
        return next(((k, level.effects) for k, level in enumerate(self.levels) if level.effects), None)

    def without_effects(self) -> Sample:
        """The same sample with every group's effect set to 0."""
        return replace(self, levels=tuple(replace(level, effects=None) for level in self.levels))

    def require_independent(self) -> None:
        """Refuse a sample with groups' effects. Methods that sum or resample the units one by one call this."""
        if self.effects:
            raise ModelError(
                "This takes couples as independent, but under a term such as (1 | clinic) they share their group's "
                "effect. Use the fit's own intervals and tests, or its bootstrap, or leave that term out."
            )

    def elements_of(self, units: np.ndarray) -> list[np.ndarray]:
        """For each level, the indices of the elements that belong to these units, in the units' order."""
        chosen = []
        for offsets in self.offsets:
            lengths = offsets[units + 1] - offsets[units]
            chosen.append(np.repeat(offsets[units] + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum()))
        return chosen

    def take(self, units: np.ndarray) -> Sample:
        return Sample(self.size, tuple(map(Level.take, self.levels, self.elements_of(units))))


@dataclass(frozen=True)
class Limit:
    """For every unit of positive weight, sign * (the sum of its predictors in `targets`) <= bound."""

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
    """A starting point, and the bounds of the search from it. A parameter whose bounds are equal stays fixed."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    frozen: tuple[int, ...] = ()  # parameters that are held at first, until the others have nearly converged


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the weighted sum of a sample's log-likelihoods.

    `weights` has an entry for each unit. `ceiling`, `relative` and `saturating` are masks of the parameters.
    """

    sample: Sample
    weights: np.ndarray
    names: tuple[str, ...]  # for messages
    starts: tuple[Start, ...]  # all are tried, and the first is the default
    ceiling: np.ndarray  # those whose upper bound is a ceiling, so that one which reaches it has run away
    relative: np.ndarray  # those on a natural scale, whose steps are measured relative to their own value
    saturating: np.ndarray  # those that give a probability of 0 or 1 at infinity, which is a boundary and no runaway
    multistart_above_se: np.ndarray  # by parameter, the standard error above which `extra_starts` are tried
    extra_starts: tuple[Start, ...] = ()
    # If true, and all the starts led the full fit to one maximum, a replicate tries them only when it is in doubt.
    agreeing: bool = False
    summed_rates: bool = False  # whether the `saturating` parameters are log rates, and the data mainly fix their sums
    scatter: int = 0  # how many random starts are added; if there are any, every extra start is always tried
    rugged: bool = False  # whether a replicate may have maxima far from the full fit's, and so needs every start
    limits: tuple[Limit, ...] = ()
    inequalities: tuple[np.ndarray, np.ndarray] | None = None  # (A, b) with A x <= b
    # Nonlinear constraints are kept by a log barrier, and this is the index of the parameter that is the log of its
    # weight. The objective rises as that parameter falls to its lower bound, so Newton's method follows the central
    # path without an outer loop.
    barrier: int | None = None
    report: Report | None = None
    # Given rows of parameters, this marks those that have no effect there, such as an empty class's intercept.
    dropped: Callable[[np.ndarray], np.ndarray] | None = None
    # There is at most one penalty. `precision` adds -r' precision r / 2, where r are the reported parameters.
    # `jeffreys` adds half the log determinant of the information (Firth's penalty). That function gives one unit's
    # expected information, and needs a sample of one level with one predictor.
    precision: np.ndarray | None = None
    jeffreys: LevelFunction | None = None
