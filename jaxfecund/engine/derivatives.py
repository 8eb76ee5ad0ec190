"""Exact derivatives of one chunk's log-likelihood in its coefficients.

Autodiff sees only each level's function, for one element. The rest of the chain rule is linear. Going up, each level
gives the next its sums and their Jacobian. Coming down, each takes the slopes of the log-likelihood in its outputs,
and adds T'CT to the Hessian, where C is the curvature in its inputs and T their Jacobian.

A chunk inside a kernel: each level's elements, and the linear maps from coefficients to their predictors.

Elements are on an array's last axis, which is the one that vectorises. Each kind of block is a matrix X for each
element, (predictors, coefficients), that is never written out. `times` gives X b. `push` gives X'T for each element,
from T of shape (predictors, m, elements). `pull` gives the sum of T X over elements, from (m, predictors, elements).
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


_FEW = 6  # inputs up to which forward mode is faster than reverse mode, whose scatters XLA does not vectorise
_PAIRED = 12  # inputs up to which it may pay to take second derivatives pair by pair
Function = Callable[[Array], Any]  # of (inputs, elements), with the elements independent of each other


class Pieces(NamedTuple):
    """What is summed over chunks. Keys are a level's number, and the coefficients at which a piece begins."""

    value: Array
    gradient: dict[tuple[int, int], Array]
    hessian: dict[tuple[int, int, int], Array]  # with their transposes they add up to it; a vector is a diagonal

    def assembled(self, size: int) -> tuple[Array, Array]:
        """The gradient and the Hessian."""
        gradient, half = jnp.zeros(size), jnp.zeros((size, size))
        for (_, at), piece in self.gradient.items():
            gradient += jnp.pad(piece, (at, size - at - len(piece)))
        for (_, *corner), piece in self.hessian.items():
            piece = jnp.diag(piece) if piece.ndim == 1 else piece
            half += jnp.pad(piece, [(at, size - at - length) for at, length in zip(corner, piece.shape, strict=True)])
        return gradient, half + half.T


def _along(function: Function, point: Array, tangents: Any) -> tuple[Any, Any]:
    """The function, and its derivative along each of the tangents (count, inputs, elements or 1)."""

    tangents = jnp.broadcast_to(tangents, (len(tangents), *point.shape))
    if len(point) <= _FEW:
        return jax.vmap(lambda tangent: jax.jvp(function, (point,), (tangent,)), out_axes=(None, 0))(tangents)
    values, linear = stored(jax.linearize(function, point))  # or XLA takes each exponential again for every tangent
    return values, jax.vmap(linear)(tangents)


def _axes(point: Array) -> np.ndarray:
    return np.eye(len(point))[..., None]


def _reverse(function: Function, point: Array) -> tuple[Array, Array]:
    values, pullback = jax.vjp(function, point)
    return values, pullback(jnp.ones_like(values))[0]


def _slopes(function: Function, point: Array) -> tuple[Array, Array]:
    """Each element's value and gradient."""
    return _along(function, point, _axes(point)) if len(point) <= _FEW else _reverse(function, point)


def _linearised(function: Function, point: Array) -> tuple[Array, Callable[[Array], tuple[Array]]]:
    """As `jax.vjp`."""
    if len(point) > _FEW:
        return jax.vjp(function, point)
    outputs, slopes = stored(_along(function, point, _axes(point)))
    return outputs, lambda adjoint: (dot(adjoint[:, None], slopes.swapaxes(0, 1)),)


def _curvatures(function: Function, point: Array, live: Array) -> tuple[Array, Array, Array]:
    """Each element's value, gradient and Hessian. Only forward mode can take a point with one column for all."""
    if len(point) > _FEW and point.shape[1] > 1:
        (values, slopes), (_, curvature) = _along(lambda x: _reverse(function, x), point, _axes(point))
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
    """A unit of weight 0 may lie outside the domain, and must not spoil the sums."""
    return stored(tuple(jnp.where(live, array, 0) for array in arrays))


def _live(chunk: Chunk, weights: Array) -> list[Array]:
    """For each level, the elements that count."""
    shares = [weights[None]]
    for level in chunk[-2::-1]:
        shares.insert(0, level.of_owner(shares[0]))
    return [share[0] != 0 for share in shares]


def _tangents(level: Elements, inputs: Array, jacobian: Array | None) -> Array:
    """How the inputs move with each coefficient of the levels below, and then with each predictor."""
    own = _axes(inputs)[len(inputs) - level.layout.width :]
    if jacobian is None:
        return jnp.asarray(own)
    earlier = jnp.pad(jacobian, ((0, 0), (0, len(own)), (0, 0)))
    return stored(jnp.concatenate([earlier, jnp.broadcast_to(own, (len(own), *inputs.shape))]))


def _upward(chunk: Chunk, coefficients: Array, live: list[Array]) -> list[tuple[Array, Any]]:
    """Each level's inputs, and its sums' Jacobian (earlier coefficients, sums, elements), which the first lacks."""
    results: list[tuple[Array, Any]] = [(chunk[0].inputs(None, coefficients), None)]
    for level, above, own in zip(chunk, chunk[1:], live, strict=False):
        inputs, jacobian = results[-1]
        sums = len(inputs) - level.layout.width
        if jacobian is None or sums > _FEW:
            outputs, slopes = _masked(own, *_along(level.outputs, inputs, _tangents(level, inputs, jacobian)))
            earlier = slopes[: len(slopes) - level.layout.width]
        else:  # few sums: it is less work to differentiate in those, and then apply their Jacobian
            outputs, slopes = _masked(own, *_along(level.outputs, inputs, _axes(inputs)))
            earlier = apply(slopes[:sums], jacobian)
        parts = [level.total(earlier)] if len(earlier) else []
        in_predictors = slopes[len(slopes) - level.layout.width :]
        parts += [level.total_push(block, in_predictors) for block in level.blocks.values()]
        results.append((above.inputs(level.total(outputs), coefficients), stored(jnp.concatenate(parts))))
    return results


def _own_curvature(level: Elements, curvature: Array) -> dict[tuple[int, int], Array]:
    """X' curvature X, for each pair of the level's blocks. Lookups come first, so only a pair of them is pushed."""
    pieces = {}
    for (column, right), (row, left) in combinations_with_replacement(level.blocks.items(), 2):
        if isinstance(left, Indicators) and left is right:
            piece = left.pull(curvature[left.target][None])[0]
        else:
            piece = right.pull(left.push(curvature))
        pieces[row, column] = piece / 2 if left is right else piece
    return pieces


def second_order(chunk: Chunk, coefficients: Array, weights: Array) -> Pieces:
    """The weighted log-likelihood, its gradient and its Hessian."""
    gradient: dict[Any, Array] = {}
    hessian: dict[Any, Array] = {}
    live, adjoint, top = _live(chunk, weights), weights[None], len(chunk) - 1
    for k, (inputs, jacobian) in reversed(list(enumerate(_upward(chunk, coefficients, live)))):
        level, sums = chunk[k], len(inputs) - chunk[k].layout.width

        def function(x: Array, level: Elements = level, adjoint: Array = adjoint) -> Array:
            return dot(adjoint, level.outputs(x))

        if jacobian is None or len(inputs) <= max(level.end, _FEW):
            # Where all elements have the same inputs, forward mode works on those once, but for each pair of them.
            alike = jacobian is None and not (level.layout.lookups or level.layout.columns) and len(inputs) <= _PAIRED
            values, slopes, curvature = _curvatures(function, inputs[:, :1] if alike else inputs, live[k])
            own = curvature[sums:, sums:]
            curved = None if jacobian is None else apply(curvature[:sums], jacobian)
        else:  # many sums, as in quadrature: a Hessian-vector product for each coefficient is less work
            tangents = _tangents(level, inputs, jacobian)
            (values, slopes), (_, products) = _along(partial(_reverse, function), inputs, tangents)
            values, slopes, products = _masked(live[k], values, slopes, products)
            curved, own = products[: len(jacobian)], products[len(jacobian) :, sums:]
        if k == top:
            value = values.sum()
        gradient |= {(k, at): block.pull(slopes[None, sums:])[0] for at, block in level.blocks.items()}
        hessian |= {(k, *corner): piece for corner, piece in _own_curvature(level, own).items()}
        if curved is not None:
            hessian[k, 0, 0] = product(jacobian, curved[:, :sums]) / 2
            hessian |= {(k, 0, at): block.pull(curved[:, sums:]) for at, block in level.blocks.items()}
            adjoint = chunk[k - 1].of_owner(slopes[:sums])
    return Pieces(value, gradient, hessian)


def first_order(chunk: Chunk, coefficients: Array, weights: Array) -> Pieces:
    """The weighted log-likelihood and its gradient."""
    live, inputs, pullbacks = _live(chunk, weights), chunk[0].inputs(None, coefficients), []
    for level, above in zip(chunk, chunk[1:], strict=False):
        outputs, pullback = _linearised(level.outputs, inputs)
        inputs = above.inputs(level.total(outputs), coefficients)
        pullbacks.append(pullback)
    values, slopes = _masked(live[-1], *_slopes(lambda x: weights * chunk[-1].outputs(x)[0], inputs))
    gradient: dict[Any, Array] = {}
    for k, level in reversed(list(enumerate(chunk))):
        sums = len(slopes) - level.layout.width
        gradient |= {(k, at): block.pull(slopes[None, sums:])[0] for at, block in level.blocks.items()}
        if k:
            (slopes,) = _masked(live[k - 1], *pullbacks[k - 1](chunk[k - 1].of_owner(slopes[:sums])))
    return Pieces(values @ stored(jnp.ones(len(values))), gradient, {})


def by_unit(chunk: Chunk, coefficients: Array) -> tuple[Array, Array]:
    """Each unit's own log-likelihood, and its score (coefficients, units)."""
    units = chunk[-1]
    inputs, jacobian = _upward(chunk, coefficients, [jnp.array(True)] * len(chunk))[-1]
    values, slopes = stored(_slopes(lambda x: units.outputs(x)[0], inputs))
    sums = len(inputs) - units.layout.width
    parts = [] if jacobian is None else [apply(slopes[:sums, None], jacobian)]
    parts += [block.push(slopes[sums:, None]) for block in units.blocks.values()]
    return values, jnp.concatenate(parts)[:, 0]
