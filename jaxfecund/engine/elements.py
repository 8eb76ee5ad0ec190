"""A chunk inside a kernel: each level's elements, and the linear maps from coefficients to their predictors.

Elements are on an array's last axis, which is the one that vectorises. Each kind of block is a matrix X for each
element, (predictors, coefficients), that is never written out. `times` gives X b. `push` gives X'T for each element,
from T of shape (predictors, m, elements). `pull` gives the sum of T X over elements, from (m, predictors, elements).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.packing import STACK, Layout, Layouts, Stacks

INSIDE: Any = "promise_in_bounds"
UNROLLED = 16  # terms up to which a sum is written out, and so fused with its neighbours
stored = lax.optimization_barrier  # marks what is computed once and kept, where XLA would fuse it into every use


def dot(left: Array, right: Array) -> Array:
    """The sum of products over the first axis."""
    if len(left) > UNROLLED:
        return (left * right).sum(0)
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def product(left: Array, right: Array) -> Array:
    """left right', over all but the first axis."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def apply(matrices: Array, tangents: Array) -> Array:
    """(i, j, elements) and (coefficients, i, elements) give (coefficients, j, elements)."""
    return stored(dot(matrices[:, None], tangents.swapaxes(0, 1)[:, :, None]))


def _reach(width: int, targets: Sequence[int]) -> np.ndarray:
    return np.isin(np.arange(width), targets)[:, None]


class Indicators(NamedTuple):
    index: Array  # type: ignore[assignment]
    size: int
    target: int
    width: int

    def matrix(self) -> Array:
        return stored((self.index == np.arange(self.size, dtype=np.int32)[:, None]).astype(float))

    def times(self, coefficients: Array) -> Array:
        return jnp.where(_reach(self.width, [self.target]), stored(coefficients.at[self.index].get(mode=INSIDE)), 0)

    def push(self, tensor: Array) -> Array:
        return self.matrix()[:, None] * tensor[self.target]

    def pull(self, tensor: Array) -> Array:
        if len(tensor) == 1:
            return jnp.zeros(self.size).at[self.index].add(tensor[0, self.target], mode=INSIDE)[None]
        return product(tensor[:, self.target], self.matrix())


class Shifts(NamedTuple):
    size: int

    def times(self, coefficients: Array) -> Array:
        return coefficients[:, None]

    def push(self, tensor: Array) -> Array:
        return tensor

    def pull(self, tensor: Array) -> Array:
        return tensor @ stored(jnp.ones(tensor.shape[-1]))  # XLA is far quicker at a product than at a sum


class Design(NamedTuple):
    """Each column has a value for each predictor or, if they all add alike to the same `targets`, just one."""

    columns: Array  # (coefficients, predictors or 1, elements)
    targets: tuple[int, ...] | None
    width: int

    @property
    def size(self) -> int:
        return len(self.columns)

    def _gathered(self, tensor: Array) -> Array:
        """With its first axis, of predictors, made that of the columns."""
        if self.targets is None:
            return tensor
        return stored(sum(tensor[target] for target in self.targets))[None]

    def times(self, coefficients: Array) -> Array:
        many = self.size > UNROLLED
        values = jnp.tensordot(coefficients, self.columns, 1) if many else dot(self.columns, coefficients)
        return values if self.targets is None else jnp.where(_reach(self.width, self.targets), values, 0)

    def push(self, tensor: Array) -> Array:
        return apply(self._gathered(tensor), self.columns)

    def pull(self, tensor: Array) -> Array:
        return product(self._gathered(tensor.swapaxes(0, 1)).swapaxes(0, 1), self.columns)


class Elements:
    """One level of a chunk. Its inputs are the sums of the level below, and then its predictors."""

    def __init__(self, layout: Layout, lines: Array, first: int, owner: Array, owners: int) -> None:
        """Its coefficients begin at `first`. `owner` is `owners` for an element that is summed into none of them."""
        self.layout, self.length, self.owner, self.owners = layout, lines.shape[1], owner, owners
        width, at = layout.width, len(layout.lookups)
        blocks: list[Indicators | Shifts | Design] = [
            Indicators(stored(lines[k].astype(jnp.int32)), size, target, width)
            for k, (size, target) in enumerate(layout.lookups)
        ]
        blocks += [Shifts(width)] * layout.shifted
        columns, alike = [], len(layout.columns) == 1 and not layout.columns[0][2]
        for count, targets, own_values in layout.columns:
            each = len(targets) if own_values else 1
            values = lines[at : at + count * each].reshape(count, each, self.length)
            if own_values:
                columns.append(jnp.pad(values, ((0, 0), (targets[0], width - 1 - targets[-1]), (0, 0))))
            else:
                columns.append(values if alike else jnp.where(_reach(width, targets), values, 0))
            at += count * each
        if columns:
            blocks.append(Design(stored(jnp.concatenate(columns)), layout.columns[0][1] if alike else None, width))
        starts = np.cumsum([first, *(block.size for block in blocks)]).tolist()
        self.blocks, self.end = dict(zip(starts, blocks, strict=False)), starts[-1]  # by their first coefficient
        data = {}
        for name, count in layout.data:
            data[name] = lines[at : at + count] if count else lines[at]
            at += max(count, 1)
        self.data = stored(data)

    def predictors(self, coefficients: Array) -> Array:
        """(predictors, elements)"""
        terms = (block.times(coefficients[first : first + block.size]) for first, block in self.blocks.items())
        return stored(sum(terms, jnp.zeros((self.layout.width, self.length))))

    def inputs(self, sums: Array | None, coefficients: Array) -> Array:
        predictors = self.predictors(coefficients)
        return predictors if sums is None else stored(jnp.concatenate([sums, predictors]))

    def outputs(self, inputs: Array) -> Array:
        """(outputs, elements). Inputs with one column serve all elements, and are worked on once."""
        sums = len(inputs) - self.layout.width

        def one(x: Array, data: Any) -> Array:
            return jnp.atleast_1d(self.layout.function(x[:sums], x[sums:], data))

        if inputs.shape[1] < self.length:
            return jax.vmap(one, (None, -1), -1, axis_size=self.length)(inputs[:, 0], self.data)
        return jax.vmap(one, -1, -1)(inputs, self.data)

    def total(self, values: Array) -> Array:
        """Sum into the next level. Elements are moved to the front for it, so that each adds a run of memory."""
        values = stored(jnp.moveaxis(stored(values), -1, 0))
        zeros = jnp.zeros((self.owners + 1, *values.shape[1:]))
        return stored(jnp.moveaxis(zeros.at[self.owner].add(values, mode=INSIDE)[:-1], 0, -1))

    def total_push(self, block: Indicators | Shifts | Design, tensor: Array) -> Array:
        """`total` of the block's `push`."""
        if not isinstance(block, Indicators):
            return self.total(block.push(tensor))
        zeros = jnp.zeros((block.size, tensor.shape[1], self.owners))
        return zeros.at[block.index, :, self.owner].add(tensor[block.target].T, mode="drop")

    def of_owner(self, values: Array) -> Array:
        """(m, the next level's elements) gives (m, elements), with 0 for those that have no owner."""
        return stored(stored(jnp.pad(values, ((0, 0), (0, 1)))).at[:, self.owner].get(mode=INSIDE))


Chunk = list[Elements]


def chunk_of(layouts: Layouts, lines: Sequence[Array], window: Any) -> Chunk:
    """`lines` were cut from a stack at `window`."""
    chunk: Chunk = []
    for k, layout in enumerate(layouts):
        owner, owners = jnp.zeros(0, jnp.int32), 0
        if k + 1 < len(layouts):
            owners = layouts[k + 1].capacity
            owner = stored(jnp.minimum(lines[k][-1].astype(jnp.int32) - window[k + 1], owners))
        chunk.append(Elements(layout, lines[k], chunk[-1].end if chunk else 0, owner, owners))
    return chunk


def chunk_at(layouts: Layouts, stacks: Stacks, number: Array, given: tuple[int, int, Array] | None = None) -> Chunk:
    """`given` is a level's number, the place of one of its lines, and values that replace its lines from there on."""
    window, stack = line_at(stacks.windows, number), lax.div(number, np.int32(STACK))
    lines = [
        lax.dynamic_slice(
            own, (stack, np.int32(0), window[k]), (1, own.shape[1], layout.capacity), allow_negative_indices=False
        )[0]
        for k, (layout, own) in enumerate(zip(layouts, stacks.lines, strict=True))
    ]
    if given is not None:
        k, first, values = given
        lines[k] = jnp.concatenate([lines[k][:first], values, lines[k][first + len(values) :]])
    return chunk_of(layouts, lines, window)


def line_at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
