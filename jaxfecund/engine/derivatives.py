"""Exact derivatives of one chunk's log-likelihood.

Autodiff sees only a likelihood's `row` and `couple`. The chain rule from their inputs to the parameters is linear,
and is done by matrix products. A job gives pieces, which the host sums over chunks and puts in their places.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.chunks import Form
from jaxfecund.engine.elements import INSIDE, Chunk, Elements, places, stored

_FEW = 6  # inputs up to which forward mode is faster than reverse mode, whose scatters XLA does not vectorise


def _along(function: Callable[[Array], Any], point: Array, direction: Array) -> tuple[Any, Any]:
    """A function of independent elements, and its derivative as all their inputs move in one direction."""
    return jax.jvp(function, (point,), (jnp.broadcast_to(direction.reshape(-1, *[1] * (point.ndim - 1)), point.shape),))


def _along_axes(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    """The function, and its derivatives in each input, on a new first axis."""
    return jax.vmap(lambda axis: _along(function, point, axis), out_axes=(None, 0))(np.eye(len(point)))


def _reverse(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    values, pullback = jax.vjp(function, point)
    return values, pullback(jnp.ones_like(values))[0]


def _slopes(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    return _along_axes(function, point) if len(point) <= _FEW else _reverse(function, point)


def _curvatures(function: Callable[[Array], Array], point: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each element's weighted value, gradient (inputs, elements) and Hessian (inputs, inputs, elements).

    A point with one column serves all elements, which only forward mode keeps apart.
    """
    if len(point) > _FEW and point.shape[1] > 1:
        (values, slopes), (_, curvature) = _along_axes(lambda x: _reverse(function, x), point)
        return stored(tuple(_weighted(weights, part) for part in (values, slopes, curvature)))

    def pair(first: Any, second: Any) -> tuple[Array, Array, Array]:
        (values, _), (slopes, curvature) = _along(lambda x: _along(function, x, first), point, second)
        return values, slopes, curvature

    axes, (i, j) = np.eye(len(point)), np.triu_indices(len(point))
    parts = jax.vmap(pair, out_axes=(None, 0, 0))(axes[i], axes[j])
    values, slopes, curvature = stored(tuple(_weighted(weights, part) for part in parts))
    place = np.zeros(axes.shape, np.int32)
    place[i, j] = place[j, i] = np.arange(len(i))
    return values, slopes[: len(point)], stored(curvature.at[place].get(mode=INSIDE))


def _weighted(weights: Array, values: Array) -> Array:
    """A couple of weight 0 may lie outside the domain, and must not spoil the sum."""
    return jnp.where(weights != 0, weights * values, 0)


def _product(left: Array, right: Array) -> Array:
    """left right', over all but the first axis."""
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def _apply(matrices: Array, tangents: Array) -> Array:
    """(i, j, elements) and (parameters, i, elements) give (parameters, j, elements)."""
    if len(matrices) > 12:
        return stored(jnp.einsum("ijn,pin->pjn", matrices, tangents))
    return stored(sum((matrices[i] * tangents[:, i, None] for i in range(len(matrices))), jnp.zeros(())))


def _sum_jacobian(chunk: Chunk, row_slopes: Array) -> Array:
    """(the rows' parameters, sums, couples): the derivatives of each couple's sums."""
    assert chunk.rows is not None
    parts, design = [], chunk.rows.design()
    for block, index in chunk.rows.lookups:
        zeros = jnp.zeros((block.size, row_slopes.shape[1], chunk.couples.length))
        parts.append(zeros.at[index, :, chunk.owner].add(row_slopes[block.targets[0]].T, mode="drop"))
    if design is not None:
        parts.append(chunk.total(_apply(row_slopes, design), 2))
    return stored(jnp.concatenate(parts))


def _level_curvature(level: Elements, curvature: Array) -> list[Array]:
    """design' curvature design, for a level with at most one lookup: its diagonal, its cross terms, and the rest."""
    design, pieces = level.design(), []
    curved = None if design is None else _apply(curvature, design)
    for block, index in level.lookups:
        (target,) = block.targets
        pieces.append(jnp.zeros(block.size).at[index].add(curvature[target, target], mode=INSIDE))
        if curved is not None:
            indicators = stored((index == np.arange(block.size, dtype=np.int32)[:, None]).astype(float))
            pieces.append(_product(indicators, curved[:, target]))
    return pieces if design is None or curved is None else [*pieces, _product(design, curved)]


def second_order(chunk: Chunk, theta: Array, weights: Array) -> list[Array]:
    """The pieces of the weighted log-likelihood, its gradient and its Hessian, in the order of `second_order_plan`."""
    rows, couples = chunk.rows, chunk.couples
    if rows is None:
        inputs = chunk.inputs(theta)
        # Where all couples have the same predictors, what depends on those alone is worked out once.
        values, slopes, curvature = _curvatures(chunk.logliks, inputs[:, :1] if couples.alike else inputs, weights)
        return [values.sum(), *couples.pull_back(slopes), *_level_curvature(couples, curvature)]
    predictors = rows.predictors(theta)
    terms, row_slopes = stored(_along_axes(chunk.row_terms, predictors))
    inputs, jacobian, design, sums = (
        chunk.inputs(theta, terms),
        _sum_jacobian(chunk, row_slopes),
        couples.design(),
        len(terms),
    )
    if len(inputs) <= max(chunk.form.size, _FEW):
        values, slopes, curvature = _curvatures(chunk.logliks, inputs, weights)
        curved = [_apply(curvature[:sums, part], jacobian) for part in (slice(sums), slice(sums, None))]
        own = None if design is None else _apply(curvature[sums:, sums:], design)
    else:  # many sums, as in quadrature: one Hessian-vector product a parameter is less work
        tangents = jnp.pad(jacobian, ((0, 0), (0, len(inputs) - sums), (0, 0)))
        if design is not None:
            tangents = jnp.concatenate([tangents, jnp.pad(design, ((0, 0), (sums, 0), (0, 0)))])
        (values, slopes), (_, products) = jax.vmap(
            lambda tangent: jax.jvp(lambda x: _reverse(chunk.logliks, x), (inputs,), (tangent,)), out_axes=(None, 0)
        )(stored(tangents))
        values, slopes, products = stored(tuple(_weighted(weights, part) for part in (values, slopes, products)))
        curved, own = (
            stored([products[: len(jacobian), :sums], products[: len(jacobian), sums:]]),
            products[len(jacobian) :, sums:],
        )
    pull = chunk.by_row(slopes[:sums])
    row_curvature = _curvatures(lambda z: _dot(pull, chunk.row_terms(z)), predictors, jnp.ones(()))[2]
    pieces = [values.sum(), jacobian.reshape(len(jacobian), -1) @ slopes[:sums].ravel(), _product(jacobian, curved[0])]
    if design is not None and own is not None:
        pieces += [*couples.pull_back(slopes[sums:]), _product(curved[1], design), _product(design, own)]
    return pieces + _level_curvature(rows, row_curvature)


def _dot(left: Array, right: Array) -> Array:
    """The sum of products over the first axis."""
    return (
        (left * right).sum(0)
        if len(left) > 12
        else sum((a * b for a, b in zip(left, right, strict=True)), jnp.zeros(()))
    )


def second_order_plan(form: Form) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For each piece after the value, its kind and its parameters: "gradient", "diagonal", "square" or "cross"."""

    def curvature(groups: list[np.ndarray], lookups: int) -> list[tuple[str, np.ndarray, np.ndarray]]:
        dense = groups[lookups:]
        plan = [
            step for own in groups[:lookups] for step in [("diagonal", own, own), *(("cross", own, d) for d in dense)]
        ]
        return plan + [("square", d, d) for d in dense]

    couples, rows = places(form.couples), places(form.rows)
    if form.rows is None:
        return [("gradient", own, own) for own in couples] + curvature(couples, form.couples.lookups)
    summed = np.concatenate(rows)
    plan = [("gradient", summed, summed), ("square", summed, summed)]
    for own in couples:
        plan += [("gradient", own, own), ("cross", summed, own), ("square", own, own)]
    return plan + curvature(rows, form.rows.lookups)


def first_order(chunk: Chunk, thetas: Array, weights: Array) -> list[Array]:
    """The log-likelihoods of several replicates, on the last axis, and their gradients in the order of `places`."""
    terms = row_slopes = None
    if chunk.rows is not None:
        predictors = chunk.rows.predictors(thetas)
        terms, row_slopes = stored(_along_axes(chunk.row_terms, predictors))
    parts = _slopes(chunk.logliks, chunk.inputs(thetas, terms))
    values, slopes = stored(tuple(_weighted(weights, part) for part in parts))
    sums = len(slopes) - chunk.form.couples.width
    pieces = [jnp.ones(len(values)) @ values, *chunk.couples.pull_back(slopes[sums:])]
    if chunk.rows is not None and row_slopes is not None:
        pieces += chunk.rows.pull_back(stored(_dot(chunk.by_row(slopes[:sums])[:, None], row_slopes.swapaxes(0, 1))))
    return pieces


def by_couple(chunk: Chunk, theta: Array, weights: Array) -> list[Array]:
    """Each couple's own log-likelihood, and its score in the order of `places`. Weights play no part."""
    terms = row_slopes = None
    if chunk.rows is not None:
        terms, row_slopes = stored(_along_axes(chunk.row_terms, chunk.rows.predictors(theta)))
    values, slopes = stored(_slopes(chunk.logliks, chunk.inputs(theta, terms)))
    sums, design = len(slopes) - chunk.form.couples.width, chunk.couples.design()
    pieces = [values]
    for block, index in chunk.couples.lookups:
        pieces.append((index == np.arange(block.size)[:, None]) * slopes[sums + block.targets[0]])
    if design is not None:
        pieces.append(_apply(slopes[sums:, None], design))
    if row_slopes is not None:
        pieces.append(_apply(slopes[:sums, None], _sum_jacobian(chunk, row_slopes)))
    return pieces


def sweep(
    job: Callable[[Chunk, Array, Array], list[Array]],
    form: Form,
    vectorised: bool,
    stack: tuple[Array, Array],
    windows: Array,
    thetas: Array,
    weights: Array,
    count: Array,
) -> Array:
    """Do `job` for the first `count` windows on a stack, each with its own weights.

    A window's last entry is its slot: the line of `thetas` that it uses, and the flat line of results that it adds to.
    """

    @jax.jit
    def one(window: Array, theta: Array, weights: Array) -> Array:
        pieces = stored(job(Chunk.at(form, stack, window), *stored((theta, weights))))
        return stored(jnp.concatenate([piece.ravel() for piece in pieces]))

    if vectorised:
        slots = jnp.where(jnp.arange(len(windows)) < count, windows[:, 2], len(windows))
        return jax.ops.segment_sum(jax.vmap(one)(windows, thetas[windows[:, 2]], weights), slots, len(windows))

    def line(array: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)

    def add(k: Array, results: Array) -> Array:
        window = line(windows, k)
        total = stored(line(results, window[2]) + one(window, line(thetas, window[2]), line(weights, k)))
        return lax.dynamic_update_index_in_dim(results, total, window[2], 0, allow_negative_indices=False)

    shape = one.eval_shape(*(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in (windows, thetas, weights))).shape
    return lax.fori_loop(0, count, add, jnp.zeros((len(windows), *shape)))
