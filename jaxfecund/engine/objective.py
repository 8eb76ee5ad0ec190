"""The function that a search maximises: the weighted log-likelihood, summed over chunks, plus any penalty.

A penalty is a normal prior, or half the log determinant of the information. Neither is a sum over units, so it is added
once, after the chunks and the threads have been summed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine import derivatives
from jaxfecund.engine.derivatives import Chunk, ChunkSums, chunk_at, line_at, product, stored
from jaxfecund.engine.packing import Layouts, Stacks
from jaxfecund.engine.problem import Limit, Problem, Report
from jaxfecund.engine.solvers.directions import eigen, inverse_factor

_ABSENT = 1e-11  # a relative eigenvalue of X'X below which no unit informs that direction
Derivatives = tuple[Any, Any, Any]  # a value, its gradient, and minus its Hessian


class Evaluation(NamedTuple):
    """The objective at one point, which is all that a solver is told."""

    value: Any
    gradient: Any
    information: Any  # minus the Hessian; empty for a solver that needs none
    slack: Any  # of the limit nearest to being broken; negative if it is broken, and infinite without limits
    normal: Any  # that limit's normal vector


class Target(NamedTuple):
    """What one run sums over: its chunks and weights, and the map coefficients = matrix @ u + offset."""

    matrix: Any
    offset: Any  # infinite for a saturated category
    chunks: Any  # the first chunk, the number of chunks, and the run's first row in the launch's weights


@dataclass(frozen=True)
class Objective:
    """The weighted log-likelihood. Its fields are compiled into the kernel, and the data are arguments."""

    layouts: Layouts
    limits: tuple[Limit, ...]
    order: int = 2  # of the derivatives
    lanes: int = 1  # how many chunks are computed side by side

    def __call__(self, stacks: Stacks, weights: Array, target: Target, u: Array) -> Evaluation:
        coefficients = stored(target.matrix @ u + target.offset)
        first, count, line = target.chunks

        @jax.jit
        def one(k: Array, coefficients: Array) -> tuple[ChunkSums, Array]:
            chunk = jnp.minimum(k, count - 1)
            chunk_weights = stored(jnp.where(k < count, line_at(weights, line + chunk), 0))
            return self.of_chunk(chunk_at(self.layouts, stacks, first + chunk), coefficients, chunk_weights)

        sums, nearest = _sum_over_chunks(lambda k: one(k, coefficients), count, self.lanes)
        return self.evaluation(sums, nearest, target.matrix)

    def of_chunk(self, chunk: Chunk, coefficients: Array, weights: Array) -> tuple[ChunkSums, Array]:
        """One chunk's derivatives, and a vector with its tightest limit's slack followed by its normal."""
        sums = (derivatives.second_order if self.order == 2 else derivatives.first_order)(chunk, coefficients, weights)
        if not self.limits:
            return sums, jnp.zeros(0)
        units = chunk[-1]
        predictors = units.predictors(coefficients)
        slacks = [limit.bound - limit.sign * sum(predictors[k] for k in limit.targets) for limit in self.limits]
        slack = jnp.where(weights != 0, jnp.stack(slacks), jnp.inf).ravel()
        signs = np.array([limit.sign * np.isin(np.arange(len(predictors)), limit.targets) for limit in self.limits])
        nearest = slack.argmin()
        slopes = stored(signs.T @ (np.arange(len(slack)) == nearest).reshape(len(signs), -1).astype(float))
        normal = jnp.concatenate([block.pull(slopes[None])[0] for block in units.blocks.values()])
        return sums, jnp.append(slack[nearest], normal)

    def evaluation(self, sums: ChunkSums, nearest: Array, matrix: Array) -> Evaluation:
        """Carry the summed derivatives from the coefficients to the search's coordinates, by `matrix`."""
        gradient, hessian = sums.assembled(len(matrix))
        moving = (matrix != 0).any(1)  # The derivative in a fixed coefficient may be NaN, and must be left out.
        gradient = jnp.where(moving, gradient, 0) @ matrix
        information = jnp.zeros((0, 0))
        if self.order == 2:
            information = matrix.T @ jnp.where(moving & moving[:, None], -hessian, 0) @ matrix
        if not self.limits:
            return Evaluation(sums.value, gradient, information, jnp.array(jnp.inf), jnp.zeros_like(gradient))
        return Evaluation(sums.value, gradient, information, nearest[0], nearest[1:] @ matrix[1 - len(nearest) :])


def _sum_over_chunks(function: Callable[[Array], tuple[Any, Array]], count: Array, lanes: int) -> tuple[Any, Array]:
    """Sum the function's first result over `count` chunks, and keep the second result that has the least slack."""
    shapes, least = jax.eval_shape(function, count)
    leaves, tree = jax.tree.flatten(shapes)

    def flat(k: Array) -> tuple[Array, Array]:
        pieces, nearest = function(k)
        return jnp.concatenate([piece.ravel() for piece in stored(jax.tree.leaves(pieces))]), nearest

    def add(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        if lanes == 1:
            sums, nearest = flat(k)
        else:
            sums, nearest = jax.vmap(flat)(k * lanes + np.arange(lanes, dtype=np.int32))
            sums, nearest = sums.sum(0), nearest[nearest[:, 0].argmin() if least.size else 0]
        return so_far[0] + sums, jnp.where(nearest[:1] < so_far[1][:1], nearest, so_far[1])

    ends = np.cumsum([leaf.size for leaf in leaves])
    start = jnp.zeros(ends[-1]), jnp.zeros(least.shape).at[:1].set(jnp.inf)
    sums, nearest = lax.fori_loop(np.int32(0), lax.div(count + lanes - 1, np.int32(lanes)), add, start)
    parts = [part.reshape(leaf.shape) for part, leaf in zip(jnp.split(sums, ends[:-1]), leaves, strict=True)]
    return jax.tree.unflatten(tree, parts), nearest


class Placement(NamedTuple):
    """The arrays that a penalty needs for one run."""

    matrix: Any  # the problem's parameters are matrix @ u + shift
    shift: Any
    precision: Any  # empty without a prior
    design: Any  # from x, including its fixed coordinates, to the kernel's coefficients


@dataclass(frozen=True)
class Penalty:
    """A penalty's value, gradient and information. Its fields are compiled into the kernel."""

    report: Report | None
    informations: Layouts | None  # for Jeffreys' prior, the layout whose function is a unit's expected information
    order: int = 2  # of the derivatives; higher ones are returned as 0

    @staticmethod
    def of(problem: Problem, layouts: Layouts) -> Penalty | None:
        if problem.jeffreys is not None:
            return Penalty(problem.report, (replace(layouts[0], function=problem.jeffreys),))
        return None if problem.precision is None else Penalty(problem.report, None)

    def __call__(self, stacks: Any, weights: Any, target: Any, placed: Placement, u: Array) -> Derivatives:
        """The first three arguments are the data, which only Jeffreys' prior reads."""
        if self.informations is not None:
            return _jeffreys(self.informations, self.order, stacks, weights, target, placed.design, u)

        def prior(u: Array) -> Array:
            values = placed.matrix @ u + placed.shift
            return log_prior(self.report.values(values) if self.report else values, placed.precision)

        return *jax.value_and_grad(prior)(u), -jax.hessian(prior)(u) if self.order == 2 else 0.0


def log_prior(values: Any, precision: Any) -> Any:
    """The log density of the normal prior, up to a constant, at a vector of reported parameters or at each row."""
    values = values.__array_namespace__().where(precision.any(-1), values, 0)
    return -(values[..., None] * precision * values[..., None, :]).sum((-2, -1)) / 2


def with_penalty(evaluation: Evaluation, penalty: Derivatives) -> Evaluation:
    value, gradient, information = (plain + more for plain, more in zip(evaluation, penalty, strict=False))
    return evaluation._replace(value=value, gradient=gradient, information=information)


def penalised(objective: Any, penalty: Penalty | None, data: tuple[Any, ...], placed: Any) -> Callable[[Array], Any]:
    """The objective plus its penalty, as a function of u. `data` are the stacks, the weights and the target."""
    if penalty is None:
        return lambda u: objective(*data, u)
    of_same_order = replace(penalty, order=objective.order)
    return lambda u: with_penalty(objective(*data, u), of_same_order(data[0], data[1], data[2], placed, u))


def _jeffreys(
    layouts: Layouts, order: int, stacks: Stacks, weights: Array, target: Target, design: Array, u: Array
) -> Derivatives:
    """log det(I) / 2, where I is the sum over units of c z z', z is a unit's row of the design and c its information.

    Autodiff gives the derivatives of c in the unit's one predictor, and the rest of the chain rule is matrix products.
    A first pass finds I. A second finds the derivatives, from rows that are standardised by the Cholesky factor of I.
    """
    coefficients, (first, count, line) = target.matrix @ u + target.offset, target.chunks

    def units(k: Array) -> tuple[Array, ...]:
        """A chunk's rows (coefficients, units), and each unit's weighted c with its two derivatives."""
        (level,), unit_weights = chunk_at(layouts, stacks, first + k), line_at(weights, line + k)
        predictors = level.predictors(coefficients)
        ones = jnp.ones_like(predictors)
        (c, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(level.outputs, (x,), (ones,)), (predictors,), (ones,))
        rows = jnp.concatenate([block.push(ones[:, None])[:, 0] for block in level.blocks.values()])
        live = unit_weights != 0
        return jnp.where(live, rows, 0), *(jnp.where(live, unit_weights * part[0], 0) for part in (c, slope, curvature))

    def products(k: Array) -> tuple[Array, Array]:
        rows, c, _, _ = units(k)
        z = design.T @ rows
        return product(z * c, z), product(z, z)

    information, spanned = _sum_over_range(products, count)
    # A replicate may lack a level of some category. The determinant is then taken over the remaining directions.
    sizes, vectors = eigen(spanned)
    absent = vectors * (sizes < _ABSENT * sizes.max())
    factor = inverse_factor(information + absent @ absent.T)
    value = -jnp.log(factor.diagonal()).sum()
    if not order:
        return value, 0.0, 0.0

    def slopes(k: Array) -> tuple[Array, ...]:
        rows, _, slope, curvature = units(k)
        standardised, moving = (design @ factor).T @ rows, target.matrix.T @ rows
        half = (standardised**2).sum(0) / 2
        if order == 1:
            return (moving @ (half * slope),)
        # The derivatives of I, standardised.
        changes = lax.map(lambda along: product(standardised * along, standardised), moving * slope)
        return moving @ (half * slope), product(moving * half * curvature, moving), changes

    gradient, *second = _sum_over_range(slopes, count)
    return value, gradient, product(second[1], second[1]) / 2 - second[0] if second else 0.0


def _sum_over_range(function: Callable[[Array], Any], count: Array) -> Any:
    function = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, function.eval_shape(count))
    return lax.fori_loop(np.int32(0), count, lambda k, total: jax.tree.map(jnp.add, total, function(k)), zeros)
