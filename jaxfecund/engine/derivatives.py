"""Exact derivatives of one chunk's log-likelihood.

Autodiff sees only a likelihood's `row` and `couple`. The chain rule from their inputs to the parameters is linear,
and is done by matrix products. Arrays keep rows or couples on their last axis, which is the one that vectorises.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.chunks import BlockForm, Form, LevelForm
from jaxfecund.engine.problem import Globals, RowLikelihood


class Elements:
    """The rows or the couples of a chunk: their data, and the linear map from parameters to their predictors."""

    def __init__(self, form: LevelForm, lines: Array) -> None:
        self.form, self.length = form, lines.shape[1]
        self.arrays: list[Any] = []
        at = 0
        for block in form.blocks:
            if isinstance(block, Globals):
                self.arrays.append(np.array([self._reach(targets) for targets in block.targets]).T)
                continue
            count = 1 if block.spread is None else block.size + sum(block.spread) * (len(block.targets) - 1)
            self.arrays.append(self._unpack(block, lines[at : at + count]))
            at += count
        self.data = {}
        for name, count in form.data:
            self.data[name] = lines[at : at + count] if count else lines[at]
            at += max(count, 1)
        self.parameters = np.array([b.first + i for b in form.blocks for i in range(b.size)], int)

    def _reach(self, targets: tuple[int, ...]) -> np.ndarray:
        return np.isin(np.arange(self.form.width), targets).astype(float)

    def _unpack(self, block: BlockForm, lines: Array) -> Array:
        """A Lookup's index, or columns as (columns, elements), or as (predictors, columns, elements) if spread."""
        if block.spread is None:
            return lines[0].astype(jnp.int32)
        if not any(block.spread):
            return lines
        ends = np.cumsum([len(block.targets) if spread else 1 for spread in block.spread])
        place = [block.targets.index(t) if t in block.targets else 0 for t in range(self.form.width)]
        source = np.array(
            [
                [e - len(block.targets) + p if s else e - 1 for e, s in zip(ends, block.spread, strict=True)]
                for p in place
            ]
        )
        return lines[source] * self._reach(block.targets)[:, None, None]

    def predictors(self, theta: Array) -> Array:
        """(predictors, elements)"""
        total = jnp.zeros((self.form.width, self.length))
        for block, array in zip(self.form.blocks, self.arrays, strict=True):
            values = theta[block.first : block.first + block.size]
            if isinstance(block, Globals):
                total += (array * values).sum(1)[:, None]
            elif block.spread is None:
                total += self._reach(block.targets)[:, None] * values.at[array].get(mode="promise_in_bounds")
            elif array.ndim == 2:
                total += self._reach(block.targets)[:, None] * (values @ array)
            else:
                total += (values[:, None] * array).sum(1)
        return total

    def jacobian(self) -> Array:
        """(elements, predictors, this level's parameters)"""
        parts = [jnp.zeros((self.length, self.form.width, 0))]
        for block, array in zip(self.form.blocks, self.arrays, strict=True):
            if isinstance(block, Globals):
                parts.append(jnp.broadcast_to(array, (self.length, *array.shape)))
            elif block.spread is None:
                indicators = array[:, None, None] == np.arange(block.size, dtype=np.int32)
                parts.append(indicators * self._reach(block.targets)[:, None])
            elif array.ndim == 2:
                parts.append(array.T[:, None] * self._reach(block.targets)[:, None])
            else:
                parts.append(array.transpose(2, 0, 1))
        return jnp.concatenate(parts, 2)


class Chunk(NamedTuple):
    form: Form
    couples: Elements
    rows: Elements | None
    owner: Array  # by row; past the chunk's couples for a row that belongs to none of them

    @staticmethod
    def at(form: Form, stack: tuple[Array, Array], window: Array) -> Chunk:
        couples = Elements(form.couples, lax.dynamic_slice_in_dim(stack[0], window[0], form.couple_capacity, 1))
        if form.rows is None:
            return Chunk(form, couples, None, jnp.zeros(0, jnp.int32))
        lines = lax.dynamic_slice_in_dim(stack[1], window[1], form.row_capacity, 1)
        owner = jnp.minimum(lines[-1].astype(jnp.int32) - window[0], form.couple_capacity)
        return Chunk(form, couples, Elements(form.rows, lines), owner)

    def row_terms(self, predictors: Array) -> Array:
        """(sums, rows)"""
        assert self.rows is not None
        return jax.vmap(cast(RowLikelihood, self.form.likelihood).row, -1, -1)(predictors, self.rows.data)

    def total(self, by_row: Array) -> Array:
        """Sum the first axis over each couple's rows."""
        zeros = jnp.zeros((self.couples.length + 1, *by_row.shape[1:]))
        return zeros.at[self.owner].add(by_row, indices_are_sorted=True, mode="promise_in_bounds")[:-1]

    def inputs(self, theta: Array, terms: Array | None = None) -> Array:
        """(sums and then predictors, couples)"""
        if self.rows is None:
            return self.couples.predictors(theta)
        terms = self.row_terms(self.rows.predictors(theta)) if terms is None else terms
        return jnp.concatenate([self.total(terms.T).T, self.couples.predictors(theta)])

    def logliks(self, inputs: Array) -> Array:
        sums = len(inputs) - self.form.couples.width
        return jax.vmap(self.form.likelihood.couple, -1)(inputs[:sums], inputs[sums:], self.couples.data)

    def slopes(self, inputs: Array) -> tuple[Array, Array]:
        """Each couple's gradient in its own inputs, and its log-likelihood."""
        values, pullback = jax.vjp(self.logliks, inputs)
        return pullback(jnp.ones_like(values))[0], values


def _along_axes(function: Callable[[Array], Any], point: Array) -> tuple[Any, Any]:
    """A function of independent elements, and its derivatives in each input of each, on a new first axis."""

    def along(axis: Array) -> tuple[Any, Any]:
        return jax.jvp(function, (point,), (jnp.broadcast_to(axis[:, None], point.shape),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point)))


def _weighted(weights: Array, values: Array) -> Array:
    """A couple of weight 0 may lie outside the domain, and must not spoil the sum."""
    return jnp.where(weights != 0, weights * values, 0)


def _product(left: Array, right: Array) -> Array:
    """left' right, over all but the last axis."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def _apply(matrices: Array, tangents: Array) -> Array:
    """(i, j, elements) and (elements, i, parameters) give (elements, j, parameters)."""
    if len(matrices) > 8:
        return jnp.einsum("ijn,nip->njp", matrices, tangents)
    return sum((matrices[i].T[:, :, None] * tangents[:, i, None] for i in range(len(matrices))), jnp.zeros(()))


def _input_jacobian(chunk: Chunk, row_slopes: Array | None) -> tuple[Array, np.ndarray]:
    """(couples, inputs, local parameters), and the matrix that takes local parameters to the model's."""
    jacobian, parameters = chunk.couples.jacobian(), chunk.couples.parameters
    if chunk.rows is not None and row_slopes is not None:
        summed = chunk.total(_apply(row_slopes, chunk.rows.jacobian()))
        upper = jnp.pad(summed, ((0, 0), (0, 0), (0, jacobian.shape[2])))
        jacobian = jnp.concatenate([upper, jnp.pad(jacobian, ((0, 0), (0, 0), (summed.shape[2], 0)))], 1)
        parameters = np.concatenate([chunk.rows.parameters, parameters])
    return jacobian, np.eye(chunk.form.size)[parameters]


def second_order(chunk: Chunk, theta: Array, weights: Array) -> Array:
    """The weighted log-likelihood, its gradient and its Hessian, in one flat vector."""
    terms = row_slopes = None
    if chunk.rows is not None:
        predictors = chunk.rows.predictors(theta)
        terms, row_slopes = _along_axes(chunk.row_terms, predictors)
    inputs = chunk.inputs(theta, terms)
    jacobian, placement = _input_jacobian(chunk, row_slopes)
    if len(inputs) <= max(jacobian.shape[2], 8):
        (slopes, values), (curvature, _) = _along_axes(chunk.slopes, inputs)
        curved = _apply(_weighted(weights, curvature), jacobian)
    else:  # many sums, as in quadrature: one Hessian-vector product a parameter is less work
        (slopes, values), (curved, _) = jax.vmap(
            lambda tangent: jax.jvp(chunk.slopes, (inputs,), (tangent,)), out_axes=(None, 0)
        )(jacobian.T)
        curved = _weighted(weights, curved).T
    slopes = _weighted(weights, slopes)
    gradient, hessian = slopes.T.ravel() @ jacobian.reshape(-1, jacobian.shape[2]), _product(jacobian, curved)

    if chunk.rows is not None and terms is not None:
        pull = jnp.pad(slopes[: len(terms)], ((0, 0), (0, 1))).at[:, chunk.owner].get(mode="promise_in_bounds")
        curvature = _along_axes(lambda z: jax.vjp(chunk.row_terms, z)[1](pull)[0], predictors)[1]
        design = chunk.rows.jacobian()
        hessian += jnp.pad(_product(design, _apply(curvature, design)), (0, len(hessian) - design.shape[2]))
    if not np.array_equal(placement, np.eye(len(theta))):
        gradient, hessian = gradient @ placement, placement.T @ hessian @ placement
    return jnp.concatenate([_weighted(weights, values).sum()[None], gradient, hessian.ravel()])


def first_order(chunk: Chunk, thetas: Array, weights: Array) -> Array:
    """Log-likelihoods and gradients of several replicates, which are on the last axis of all three arrays."""

    def replicate(theta: Array, weights: Array) -> Array:
        inputs, pullback = jax.vjp(chunk.inputs, theta)
        slopes, values = chunk.slopes(inputs)
        return jnp.concatenate([_weighted(weights, values).sum()[None], pullback(_weighted(weights, slopes))[0]])

    return jax.vmap(replicate, -1, -1)(thetas, weights)


def by_couple(chunk: Chunk, theta: Array, weights: Array) -> Array:
    """(couples, 1 + parameters): each couple's own log-likelihood and score. Weights play no part."""
    terms = row_slopes = None
    if chunk.rows is not None:
        terms, row_slopes = _along_axes(chunk.row_terms, chunk.rows.predictors(theta))
    slopes, values = chunk.slopes(chunk.inputs(theta, terms))
    jacobian, placement = _input_jacobian(chunk, row_slopes)
    return jnp.concatenate([values[:, None], _apply(slopes[:, None], jacobian)[:, 0] @ placement], 1)


def sweep(
    job: Callable[[Chunk, Array, Array], Array],
    form: Form,
    vectorised: bool,
    stack: tuple[Array, Array],
    windows: Array,
    thetas: Array,
    weights: Array,
    count: Array,
) -> Array:
    """Do `job` for the first `count` windows on a stack, each with its own parameters and weights."""

    def one(window: Array, theta: Array, weights: Array) -> Array:
        return job(Chunk.at(form, stack, window), theta, weights)

    if vectorised:
        return jax.vmap(one)(windows, thetas, weights)
    shapes: dict[Any, tuple[int, ...]] = {
        second_order: (1 + form.size + form.size**2,),
        first_order: (1 + form.size, thetas.shape[-1]),
        by_couple: (form.couple_capacity, 1 + form.size),
    }

    def store(k: Array, results: Array) -> Array:
        return lax.dynamic_update_index_in_dim(results, one(windows[k], thetas[k], weights[k]), k, 0)

    return lax.fori_loop(0, count, store, jnp.zeros((len(windows), *shapes[job])))
