"""Exact derivatives of one chunk's log-likelihood with respect to its coefficients.

Autodiff sees only each level's function, for one element. The rest of the chain rule is linear algebra. Going up, each
level gives the next its sums and their Jacobian. Coming down, each level takes the gradient of the log-likelihood in
its outputs, and adds T'CT to the Hessian, where C is the Hessian in its inputs and T is their Jacobian.

Elements are on an array's last axis, which is the one that vectorises. Each kind of block (`Indicators`, `Shifts` and
`Design`) stands for a matrix X (predictors, coefficients) for each element, which is never formed. It has three
products instead:

    times(b)   X b for each element
    push(T)    X'T for each element, where T has the shape (predictors, m, elements)
    pull(T)    the sum of T X over the elements, where T has the shape (m, predictors, elements)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.packing import STACK, Layouts, LevelShape, Stacks

# The mode of indexing that skips the check of bounds.
INSIDE: Any = "promise_in_bounds"
UNROLLED = 16  # terms up to which a sum is written out, and so fused with its neighbours
_FORWARD_INPUTS = 6  # inputs up to which forward mode beats reverse mode, whose scatters XLA does not vectorise
_PAIRED_INPUTS = 12  # inputs up to which it may pay to take second derivatives one pair at a time
# This marks a value to be computed once and kept. XLA would otherwise compute it again in every use.
stored = lax.optimization_barrier


def dot(left: Array, right: Array) -> Array:
    """The sum of products over the first axis."""
    if len(left) > UNROLLED:
        return (left * right).sum(0)
    return sum((a * b for a, b in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def product(left: Array, right: Array) -> Array:
    """left @ right.T, with all but the first axis of each flattened."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def apply(matrices: Array, tangents: Array) -> Array:
    """For each element, tangents @ matrix.

    The shapes are (i, j, elements) and (coefficients, i, elements), and the result's is (coefficients, j, elements).
    """
    return stored(dot(matrices[:, None], tangents.swapaxes(0, 1)[:, :, None]))


def _target_mask(width: int, targets: Sequence[int]) -> np.ndarray:
    """A column of `width` booleans that marks the predictors in `targets`."""
    return np.isin(np.arange(width), targets)[:, None]


class Indicators(NamedTuple):
    """A `Lookup` within a chunk."""

    index: Array  # type: ignore[assignment]
    size: int
    target: int
    width: int

    def matrix(self) -> Array:
        return stored((self.index == np.arange(self.size, dtype=np.int32)[:, None]).astype(float))

    def times(self, coefficients: Array) -> Array:
        values = stored(coefficients.at[self.index].get(mode=INSIDE))
        return jnp.where(_target_mask(self.width, [self.target]), values, 0)

    def push(self, tensor: Array) -> Array:
        return self.matrix()[:, None] * tensor[self.target]

    def pull(self, tensor: Array) -> Array:
        if len(tensor) == 1:
            return jnp.zeros(self.size).at[self.index].add(tensor[0, self.target], mode=INSIDE)[None]
        return product(tensor[:, self.target], self.matrix())


class Shifts(NamedTuple):
    """A level's `Globals` within a chunk, as one shift for each predictor. X is the identity."""

    size: int

    def times(self, coefficients: Array) -> Array:
        return coefficients[:, None]

    def push(self, tensor: Array) -> Array:
        return tensor

    def pull(self, tensor: Array) -> Array:
        return tensor @ stored(jnp.ones(tensor.shape[-1]))  # XLA is far quicker at a product than at a sum


class Design(NamedTuple):
    """A level's `Columns` within a chunk.

    If all the columns add the same value to the same predictors, those are the `targets`, and each column is stored
    once. Otherwise `targets` is None, and each column has a value for every predictor.
    """

    columns: Array  # (coefficients, predictors or 1, elements)
    targets: tuple[int, ...] | None
    width: int

    @property
    def size(self) -> int:
        return len(self.columns)

    def _gathered(self, tensor: Array) -> Array:
        """Sum the first axis over the `targets`, if there are any, so that it matches the columns' second axis."""
        if self.targets is None:
            return tensor
        return stored(sum(tensor[target] for target in self.targets))[None]

    def times(self, coefficients: Array) -> Array:
        many = self.size > UNROLLED
        values = jnp.tensordot(coefficients, self.columns, 1) if many else dot(self.columns, coefficients)
        return values if self.targets is None else jnp.where(_target_mask(self.width, self.targets), values, 0)

    def push(self, tensor: Array) -> Array:
        return apply(self._gathered(tensor), self.columns)

    def pull(self, tensor: Array) -> Array:
        return product(self._gathered(tensor.swapaxes(0, 1)).swapaxes(0, 1), self.columns)


class Elements:
    """One level of a chunk. Its inputs are the sums of the level below, and then its predictors."""

    def __init__(self, layout: LevelShape, lines: Array, first: int, owner: Array, owners: int) -> None:
        """Unpack a window of the level's lines. The level's coefficients begin at the index `first`.

        `owner` gives the element of the next level into which each element is summed. That level has `owners` elements,
        and an element whose owner lies outside the chunk has the index `owners`.
        """
        self.layout, self.length, self.owner, self.owners = layout, lines.shape[1], owner, owners
        width, at = layout.width, len(layout.lookups)
        blocks: list[Indicators | Shifts | Design] = [
            Indicators(stored(lines[k].astype(jnp.int32)), size, target, width)
            for k, (size, target) in enumerate(layout.lookups)
        ]
        if layout.shifted:
            blocks.append(Shifts(width))
        columns, alike = [], len(layout.columns) == 1 and not layout.columns[0][2]
        for count, targets, own_values in layout.columns:
            per_column = len(targets) if own_values else 1
            values = lines[at : at + count * per_column].reshape(count, per_column, self.length)
            if own_values:
                columns.append(jnp.pad(values, ((0, 0), (targets[0], width - 1 - targets[-1]), (0, 0))))
            else:
                columns.append(values if alike else jnp.where(_target_mask(width, targets), values, 0))
            at += count * per_column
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
        """The linear predictors, as (predictors, elements)."""
        terms = (block.times(coefficients[first : first + block.size]) for first, block in self.blocks.items())
        return stored(sum(terms, jnp.zeros((self.layout.width, self.length))))

    def inputs(self, sums: Array | None, coefficients: Array) -> Array:
        predictors = self.predictors(coefficients)
        return predictors if sums is None else stored(jnp.concatenate([sums, predictors]))

    def outputs(self, inputs: Array) -> Array:
        """The level's function at each element, as (outputs, elements).

        If `inputs` has one column, all the elements share it, and what depends only on it is computed once.
        """
        sums = len(inputs) - self.layout.width

        def one(x: Array, data: Any) -> Array:
            return jnp.atleast_1d(self.layout.function(x[:sums], x[sums:], data))

        if inputs.shape[1] < self.length:
            return jax.vmap(one, (None, -1), -1, axis_size=self.length)(inputs[:, 0], self.data)
        return jax.vmap(one, -1, -1)(inputs, self.data)

    def total(self, values: Array) -> Array:
        """Sum the values into their owners in the next level.

        The elements' axis is moved to the front for this, so that each addition is of contiguous memory.
        """
        values = stored(jnp.moveaxis(stored(values), -1, 0))
        zeros = jnp.zeros((self.owners + 1, *values.shape[1:]))
        return stored(jnp.moveaxis(zeros.at[self.owner].add(values, mode=INSIDE)[:-1], 0, -1))

    def total_push(self, block: Indicators | Shifts | Design, tensor: Array) -> Array:
        """`total(block.push(tensor))`, without forming a category's indicator columns."""
        if not isinstance(block, Indicators):
            return self.total(block.push(tensor))
        zeros = jnp.zeros((block.size, tensor.shape[1], self.owners))
        return zeros.at[block.index, :, self.owner].add(tensor[block.target].T, mode="drop")

    def of_owner(self, values: Array) -> Array:
        """Give each element its owner's values, or 0 if it has none. The elements are on the last axis."""
        return stored(stored(jnp.pad(values, ((0, 0), (0, 1)))).at[:, self.owner].get(mode=INSIDE))


Chunk = list[Elements]


def chunk_of(layouts: Layouts, lines: Sequence[Array], window: Any) -> Chunk:
    """Unpack a chunk. `lines` are each level's window on a stack, and `window` says where those begin."""
    chunk: Chunk = []
    for k, layout in enumerate(layouts):
        owner, owners = jnp.zeros(0, jnp.int32), 0
        if k + 1 < len(layouts):
            owners = layouts[k + 1].capacity
            owner = stored(jnp.minimum(lines[k][-1].astype(jnp.int32) - window[k + 1], owners))
        chunk.append(Elements(layout, lines[k], chunk[-1].end if chunk else 0, owner, owners))
    return chunk


def chunk_at(layouts: Layouts, stacks: Stacks, number: Array, given: tuple[int, int, Array] | None = None) -> Chunk:
    """The chunk that has this number.

    `given` replaces some of its lines. It holds a level's number, the index of the first line, and the new values.
    """
    window, stack = line_at(stacks.windows, number), lax.div(number, np.int32(STACK))
    lines = [
        lax.dynamic_slice(
            level_lines,
            (stack, np.int32(0), window[k]),
            (1, level_lines.shape[1], layout.capacity),
            allow_negative_indices=False,
        )[0]
        for k, (layout, level_lines) in enumerate(zip(layouts, stacks.lines, strict=True))
    ]
    if given is not None:
        k, first, values = given
        lines[k] = jnp.concatenate([lines[k][:first], values, lines[k][first + len(values) :]])
    return chunk_of(layouts, lines, window)


def line_at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


# The derivatives.

Function = Callable[[Array], Any]  # takes (inputs, elements), and treats each element separately


class ChunkSums(NamedTuple):
    """A chunk's log-likelihood and its derivatives, in blocks that can be summed over chunks.

    A key is a level's number, followed by the index of the block's first coefficient on each of its axes.
    """

    value: Array
    gradient: dict[tuple[int, int], Array]
    hessian: dict[tuple[int, int, int], Array]  # the Hessian is their sum plus its transpose; a vector is a diagonal

    def assembled(self, size: int) -> tuple[Array, Array]:
        """The gradient and the Hessian."""
        gradient, half = jnp.zeros(size), jnp.zeros((size, size))
        for (_, at), piece in self.gradient.items():
            gradient += jnp.pad(piece, (at, size - at - len(piece)))
        for (_, *corner), piece in self.hessian.items():
            piece = jnp.diag(piece) if piece.ndim == 1 else piece
            half += jnp.pad(piece, [(at, size - at - length) for at, length in zip(corner, piece.shape, strict=True)])
        return gradient, half + half.T


def _directional(function: Function, point: Array, tangents: Any) -> tuple[Any, Any]:
    """The function, and its derivative along each of the tangents (count, inputs, elements or 1)."""
    tangents = jnp.broadcast_to(tangents, (len(tangents), *point.shape))
    if len(point) <= _FORWARD_INPUTS:
        return jax.vmap(lambda tangent: jax.jvp(function, (point,), (tangent,)), out_axes=(None, 0))(tangents)
    # Without `stored`, XLA would compute each exponential again for every tangent.
    values, linear = stored(jax.linearize(function, point))
    return values, jax.vmap(linear)(tangents)


def _axes(point: Array) -> np.ndarray:
    """A tangent along each input, which all the elements share."""
    return np.eye(len(point))[..., None]


def _reverse(function: Function, point: Array) -> tuple[Array, Array]:
    """Each element's value and gradient, by reverse mode."""
    values, pullback = jax.vjp(function, point)
    return values, pullback(jnp.ones_like(values))[0]


def _gradients(function: Function, point: Array) -> tuple[Array, Array]:
    """Each element's value and gradient, by whichever mode is faster."""
    return _directional(function, point, _axes(point)) if len(point) <= _FORWARD_INPUTS else _reverse(function, point)


def _linearised(function: Function, point: Array) -> tuple[Array, Callable[[Array], tuple[Array]]]:
    """The same as `jax.vjp`, but by forward mode if there are few inputs."""
    if len(point) > _FORWARD_INPUTS:
        return jax.vjp(function, point)
    outputs, slopes = stored(_directional(function, point, _axes(point)))
    return outputs, lambda adjoint: (dot(adjoint[:, None], slopes.swapaxes(0, 1)),)


def _hessians(function: Function, point: Array, live: Array) -> tuple[Array, Array, Array]:
    """Each element's value, gradient and Hessian.

    If all the elements share a point of one column, forward mode is used, since reverse mode would sum over them.
    """
    if len(point) > _FORWARD_INPUTS and point.shape[1] > 1:
        (values, slopes), (_, curvature) = _directional(lambda x: _reverse(function, x), point, _axes(point))
        return _masked(live, values, slopes, curvature)

    def pair(first: Any, second: Any) -> tuple[Array, Array, Array]:
        first, second = jnp.broadcast_to(first, point.shape), jnp.broadcast_to(second, point.shape)
        (values, _), (slopes, curvature) = jax.jvp(lambda x: jax.jvp(function, (x,), (first,)), (point,), (second,))
        return values, slopes, curvature

    i, j = np.triu_indices(len(point))
    values, slopes, curvature = _masked(live, *jax.vmap(pair, out_axes=(None, 0, 0))(_axes(point)[i], _axes(point)[j]))
    place = np.zeros((len(point),) * 2, np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return values, slopes[: len(point)], stored(curvature.at[place].get(mode=INSIDE))


def _masked(live: Array, *arrays: Array) -> Any:
    """Set the arrays to 0 where an element is not `live`.

    A unit of weight 0 may be outside the domain, and give NaN.
    """
    return stored(tuple(jnp.where(live, array, 0) for array in arrays))


def _live(chunk: Chunk, weights: Array) -> list[Array]:
    """For each level, the mask of the elements whose unit has a weight other than 0."""
    shares = [weights[None]]
    for level in chunk[-2::-1]:
        shares.insert(0, level.of_owner(shares[0]))
    return [share[0] != 0 for share in shares]


def _tangents(level: Elements, inputs: Array, jacobian: Array | None) -> Array:
    """The derivatives of the inputs in each coefficient of the levels below, and then in each predictor."""
    axes = _axes(inputs)[len(inputs) - level.layout.width :]
    if jacobian is None:
        return jnp.asarray(axes)
    earlier = jnp.pad(jacobian, ((0, 0), (0, len(axes)), (0, 0)))
    return stored(jnp.concatenate([earlier, jnp.broadcast_to(axes, (len(axes), *inputs.shape))]))


def _upward(chunk: Chunk, coefficients: Array, live: list[Array]) -> list[tuple[Array, Any]]:
    """The upward pass. For each level, it gives the inputs and the Jacobian of the sums among them.

    A Jacobian has the shape (coefficients of the levels below, sums, elements). The first level's is None.
    """
    results: list[tuple[Array, Any]] = [(chunk[0].inputs(None, coefficients), None)]
    for level, above, mask in zip(chunk, chunk[1:], live, strict=False):
        inputs, jacobian = results[-1]
        sums = len(inputs) - level.layout.width
        if jacobian is None or sums > _FORWARD_INPUTS:
            outputs, slopes = _masked(mask, *_directional(level.outputs, inputs, _tangents(level, inputs, jacobian)))
            earlier = slopes[: len(slopes) - level.layout.width]
        else:  # With few sums, it is less work to differentiate in those and then apply their Jacobian.
            outputs, slopes = _masked(mask, *_directional(level.outputs, inputs, _axes(inputs)))
            earlier = apply(slopes[:sums], jacobian)
        parts = [level.total(earlier)] if len(earlier) else []
        in_predictors = slopes[len(slopes) - level.layout.width :]
        parts += [level.total_push(block, in_predictors) for block in level.blocks.values()]
        results.append((above.inputs(level.total(outputs), coefficients), stored(jnp.concatenate(parts))))
    return results


def _block_hessians(level: Elements, curvature: Array) -> dict[tuple[int, int], Array]:
    """The sum over elements of X' curvature X, for each pair of the level's blocks.

    The later block of a pair is pushed. Lookups come first, so one is pushed only against another lookup.
    """
    pieces = {}
    for (column, right), (row, left) in combinations_with_replacement(level.blocks.items(), 2):
        if isinstance(left, Indicators) and left is right:
            piece = left.pull(curvature[left.target][None])[0]
        else:
            piece = right.pull(left.push(curvature))
        pieces[row, column] = piece / 2 if left is right else piece
    return pieces


def second_order(chunk: Chunk, coefficients: Array, weights: Array) -> ChunkSums:
    """The weighted log-likelihood, its gradient and its Hessian."""
    gradient: dict[Any, Array] = {}
    hessian: dict[Any, Array] = {}
    live, adjoint, top = _live(chunk, weights), weights[None], len(chunk) - 1
    for k, (inputs, jacobian) in reversed(list(enumerate(_upward(chunk, coefficients, live)))):
        level, sums = chunk[k], len(inputs) - chunk[k].layout.width

        def function(x: Array, level: Elements = level, adjoint: Array = adjoint) -> Array:
            return dot(adjoint, level.outputs(x))

        if jacobian is None or len(inputs) <= max(level.end, _FORWARD_INPUTS):
            # If all the elements have the same inputs, work on those once. That needs forward mode, for each pair.
            has_covariates = level.layout.lookups or level.layout.columns
            alike = jacobian is None and not has_covariates and len(inputs) <= _PAIRED_INPUTS
            values, slopes, curvature = _hessians(function, inputs[:, :1] if alike else inputs, live[k])
            in_predictors = curvature[sums:, sums:]
            curved = None if jacobian is None else apply(curvature[:sums], jacobian)
        else:  # With many sums, as in quadrature, a Hessian-vector product for each coefficient is less work.
            tangents = _tangents(level, inputs, jacobian)
            (values, slopes), (_, products) = _directional(partial(_reverse, function), inputs, tangents)
            values, slopes, products = _masked(live[k], values, slopes, products)
            curved, in_predictors = products[: len(jacobian)], products[len(jacobian) :, sums:]
        if k == top:
            value = values.sum()
        gradient |= {(k, at): block.pull(slopes[None, sums:])[0] for at, block in level.blocks.items()}
        hessian |= {(k, *corner): piece for corner, piece in _block_hessians(level, in_predictors).items()}
        if curved is not None:
            hessian[k, 0, 0] = product(jacobian, curved[:, :sums]) / 2
            hessian |= {(k, 0, at): block.pull(curved[:, sums:]) for at, block in level.blocks.items()}
            adjoint = chunk[k - 1].of_owner(slopes[:sums])
    return ChunkSums(value, gradient, hessian)


def first_order(chunk: Chunk, coefficients: Array, weights: Array) -> ChunkSums:
    """The weighted log-likelihood and its gradient."""
    live, inputs, pullbacks = _live(chunk, weights), chunk[0].inputs(None, coefficients), []
    for level, above in zip(chunk, chunk[1:], strict=False):
        outputs, pullback = _linearised(level.outputs, inputs)
        inputs = above.inputs(level.total(outputs), coefficients)
        pullbacks.append(pullback)
    values, slopes = _masked(live[-1], *_gradients(lambda x: weights * chunk[-1].outputs(x)[0], inputs))
    gradient: dict[Any, Array] = {}
    for k, level in reversed(list(enumerate(chunk))):
        sums = len(slopes) - level.layout.width
        gradient |= {(k, at): block.pull(slopes[None, sums:])[0] for at, block in level.blocks.items()}
        if k:
            (slopes,) = _masked(live[k - 1], *pullbacks[k - 1](chunk[k - 1].of_owner(slopes[:sums])))
    return ChunkSums(values @ stored(jnp.ones(len(values))), gradient, {})


def logliks(chunk: Chunk, coefficients: Array) -> Array:
    """Each unit's log-likelihood, without derivatives."""
    sums = None
    for level in chunk[:-1]:
        sums = level.total(level.outputs(level.inputs(sums, coefficients)))
    return chunk[-1].outputs(chunk[-1].inputs(sums, coefficients))[0]


def by_unit(chunk: Chunk, coefficients: Array) -> tuple[Array, Array]:
    """Each unit's own log-likelihood, and its score (coefficients, units)."""
    units = chunk[-1]
    inputs, jacobian = _upward(chunk, coefficients, [jnp.array(True)] * len(chunk))[-1]
    values, slopes = stored(_gradients(lambda x: units.outputs(x)[0], inputs))
    sums = len(inputs) - units.layout.width
    parts = [] if jacobian is None else [apply(slopes[:sums, None], jacobian)]
    parts += [block.push(slopes[sums:, None]) for block in units.blocks.values()]
    return values, jnp.concatenate(parts)[:, 0]
