"""A mixture of products, Σ_k w_k Π_d f_kd, at each node, whose factors have an input of their own and share a few.

Plain autodiff carries every input's tangent through every factor, although nearly all of them are 0 there. Here it sees
one factor at a time, as the engine's sees one element, and the product rule puts the pieces together.

Nodes are on the last axis throughout. A gradient is a list: (factors, nodes) for the own inputs, and then (nodes,) for
each shared one. They are never joined, since XLA does not vectorise that.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfecund.likelihoods.smooth import stored

# From the own inputs (factors,), the shared ones and the data: (terms, factors, nodes), all above 0.
Factors = Callable[[Array, Sequence[Array], Any], Array]
Elementwise = Callable[[list[Array]], Array]
_UNROLLED = 16  # lines up to which a sum is written out, and so fused with its neighbours


class Point(NamedTuple):
    own: Array  # by factor
    shared: list[Array]  # each a number, or a value for each node
    weights: Array  # by term. These and the data are constants
    data: Any


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(add, arrays)


def _sum(array: Array, axis: int) -> Array:
    if array.shape[axis] > _UNROLLED:
        return stored(jnp.tensordot(stored(jnp.ones(array.shape[axis])), stored(array), (0, axis)))
    return stored(_total(jnp.unstack(array, axis=axis)))


def _dot(left: Array, right: Array) -> Array:
    """The sum of products over the terms, which are on the first axis."""
    return _total(map(mul, jnp.unstack(left), jnp.unstack(right)))


def _over_factors(numbers: Array, array: Array) -> Array:
    """The sum over the factors, which are on the last axis but one, of the array times their numbers."""
    if len(numbers) > _UNROLLED:
        return stored(numbers @ array)
    return stored(_total(map(mul, jnp.unstack(numbers), jnp.unstack(array, axis=-2))))


def _terms(factors: Factors, point: Point) -> Array:
    values = factors(point.own, point.shared, point.data)
    product = stored(values).prod(1) if len(point.own) > _UNROLLED else reduce(mul, jnp.unstack(values, axis=1))
    return stored(point.weights[:, None] * product)


def _slope(function: Elementwise, place: int) -> Elementwise:
    def slope(inputs: list[Array]) -> Array:
        def along(x: Array) -> Array:
            return function([*inputs[:place], x, *inputs[place + 1 :]])

        return jax.jvp(along, (inputs[place],), (jnp.ones_like(inputs[place]),))[1]

    return slope


def _ratio(factors: Factors, point: Point, *places: int) -> Array:
    """(terms, factors, nodes): each factor's derivative in these inputs, over the factor itself."""

    def values(inputs: list[Array]) -> Array:
        return factors(inputs[0], inputs[1:], point.data)

    derivative: Elementwise = values
    for place in places:
        derivative = _slope(derivative, place)
    inputs = [point.own, *point.shared]
    return derivative(inputs) * stored(1 / values(inputs))


def _scores(factors: Factors, point: Point) -> list[Array]:
    """The gradient of each term's logarithm, with the terms on a first axis."""
    own, *shared = (stored(_ratio(factors, point, place)) for place in range(1 + len(point.shared)))
    return [own, *(_sum(slopes, 1) for slopes in shared)]


def _along(gradient: list[Array], tangent: Point) -> Array:
    """The change that a gradient gives along a tangent."""
    own, *shared = gradient
    return _over_factors(tangent.own, own) + _total(map(mul, shared, tangent.shared))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def mixed_product(factors: Factors, point: Point) -> Array:
    return _sum(_terms(factors, point), 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(factors: Factors, point: Point) -> list[Array]:
    terms = _terms(factors, point)
    return [stored(_dot(terms, scores)) for scores in _scores(factors, point)]


@mixed_product.defjvp
def _first_order(factors: Factors, primals: tuple[Point], tangents: tuple[Point]) -> tuple[Array, Array]:
    return mixed_product(factors, *primals), stored(_along(_gradient(factors, *primals), *stored(tangents)))


@_gradient.defjvp
def _second_order(factors: Factors, primals: tuple[Point], tangents: tuple[Point]) -> tuple[Any, Any]:
    """Each term's scores times the change in that term, and then the curvatures of the factors, one by one."""
    (point,), (tangent,) = primals, stored(tangents)
    terms, scores, moves = _terms(factors, point), _scores(factors, point), [tangent.own[:, None], *tangent.shared]
    changed_terms = stored(terms * _along(scores, tangent))
    changes = [_dot(changed_terms, score) for score in scores]
    for i, j in combinations_with_replacement(range(len(scores)), 2):
        first, second = (stored(_ratio(factors, point, place)) for place in (i, j))
        curvature = stored(_dot(terms, _ratio(factors, point, i, j) - first * second))
        if i > 0:  # both inputs are shared, so the factors add up
            curvature = _sum(curvature, 0)
        changes[i] += curvature * moves[j]
        if i < j:
            changes[j] += curvature * moves[i] if i > 0 else _over_factors(tangent.own, curvature)
    return _gradient(factors, point), changes
