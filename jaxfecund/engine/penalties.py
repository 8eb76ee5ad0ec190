"""What a problem adds to its log-likelihood: a normal prior, or half the log of the information's determinant.

Neither is a sum over units, so it joins an evaluation once, after the chunks and threads have been added up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.derivatives import chunk_at, line_at, product
from jaxfecund.engine.packing import Layouts, Stacks
from jaxfecund.engine.prepared import Evaluation, Prepared, Target
from jaxfecund.engine.problem import Problem, Report
from jaxfecund.engine.solvers.constraints import eigen, inverse_factor

_ABSENT = 1e-11  # an eigenvalue of the design's cross-product, beside the largest, of a direction that no unit has
Derivatives = tuple[Any, Any, Any]  # a value, its gradient, and minus its Hessian


class Placement(NamedTuple):
    """A penalty's arrays, for one search."""

    matrix: Any  # with `shift`, from the search's coordinates to the problem's parameters
    shift: Any
    precision: Any  # empty without a prior
    design: Any  # from all the coordinates, held ones too, to the kernel's coefficients


def placement(prepared: Prepared, basis: Any, shift: Any) -> Placement:
    """For the search whose u gives the point x = shift + basis @ u."""
    precision = np.zeros((0, 0)) if prepared.problem.precision is None else prepared.problem.precision
    return Placement(prepared.matrix @ basis, prepared.matrix @ shift, precision, prepared.coefficients)


@dataclass(frozen=True)
class Penalty:
    """The static part, which is compiled in."""

    report: Report | None
    informations: Layouts | None  # for Jeffreys' prior: the units, whose function is their expected information
    order: int = 2  # of the derivatives; those beyond it are 0

    @staticmethod
    def of(problem: Problem, layouts: Layouts) -> Penalty | None:
        if problem.jeffreys is not None:
            return Penalty(problem.report, (replace(layouts[0], function=problem.jeffreys),))
        return None if problem.precision is None else Penalty(problem.report, None)

    def __call__(self, stacks: Any, weights: Any, target: Any, placed: Placement, u: Array) -> Derivatives:
        """Only Jeffreys' prior reads the data, which are the first three arguments."""
        if self.informations is not None:
            return _jeffreys(self.informations, self.order, stacks, weights, target, placed.design, u)

        def prior(u: Array) -> Array:
            values = placed.matrix @ u + placed.shift
            return log_prior(self.report.values(values) if self.report else values, placed.precision)

        return *jax.value_and_grad(prior)(u), -jax.hessian(prior)(u) if self.order == 2 else 0.0


def log_prior(values: Any, precision: Any) -> Any:
    """Of the reported parameters under a normal prior, for each line if there are several."""
    values = values.__array_namespace__().where(precision.any(-1), values, 0)
    return -(values[..., None] * precision * values[..., None, :]).sum((-2, -1)) / 2


def added(evaluation: Evaluation, penalty: Derivatives) -> Evaluation:
    value, gradient, information = (own + more for own, more in zip(evaluation, penalty, strict=False))
    return evaluation._replace(value=value, gradient=gradient, information=information)


def penalised(objective: Any, penalty: Penalty | None, data: tuple[Any, ...], placed: Any) -> Callable[[Array], Any]:
    """The function that a solver climbs. `data` are the stacks, the weights and the target."""
    if penalty is None:
        return lambda u: objective(*data, u)
    own = replace(penalty, order=objective.order)
    return lambda u: added(objective(*data, u), own(data[0], data[1], data[2], placed, u))


def _jeffreys(
    layouts: Layouts, order: int, stacks: Stacks, weights: Array, target: Target, design: Array, u: Array
) -> Derivatives:
    """log det(I) / 2, where I is the sum over units of c z z', z is a unit's row of the design and c its information.

    Autodiff gives the derivatives of c in the unit's one predictor, and the rest of the chain rule is matrix products.
    A first pass finds I, and a second the derivatives, in rows whitened by it.
    """
    coefficients, (first, count, line) = target.matrix @ u + target.offset, target.chunks

    def units(k: Array) -> tuple[Array, ...]:
        """A chunk's rows (coefficients, units), and each unit's weighted c with its two derivatives."""
        (level,), own = chunk_at(layouts, stacks, first + k), line_at(weights, line + k)
        predictors = level.predictors(coefficients)
        ones = jnp.ones_like(predictors)
        (c, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(level.outputs, (x,), (ones,)), (predictors,), (ones,))
        rows = jnp.concatenate([block.push(ones[:, None])[:, 0] for block in level.blocks.values()])
        return jnp.where(own != 0, rows, 0), *(jnp.where(own != 0, own * part[0], 0) for part in (c, slope, bend))

    def products(k: Array) -> tuple[Array, Array]:
        rows, c, _, _ = units(k)
        z = design.T @ rows
        return product(z * c, z), product(z, z)

    information, spanned = _summed(products, count)
    # A replicate may have lost a level. The determinant is then over the directions that are left.
    sizes, vectors = eigen(spanned)
    absent = vectors * (sizes < _ABSENT * sizes.max())
    factor = inverse_factor(information + absent @ absent.T)
    value = -jnp.log(factor.diagonal()).sum()
    if not order:
        return value, 0.0, 0.0

    def derivatives(k: Array) -> tuple[Array, ...]:
        rows, _, slope, bend = units(k)
        white, moving = (design @ factor).T @ rows, target.matrix.T @ rows
        half = (white**2).sum(0) / 2
        if order == 1:
            return (moving @ (half * slope),)
        changes = lax.map(lambda along: product(white * along, white), moving * slope)  # of I, whitened
        return moving @ (half * slope), product(moving * half * bend, moving), changes

    gradient, *second = _summed(derivatives, count)
    return value, gradient, product(second[1], second[1]) / 2 - second[0] if second else 0.0


def _summed(function: Callable[[Array], Any], count: Array) -> Any:
    function = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, function.eval_shape(count))
    return lax.fori_loop(np.int32(0), count, lambda k, total: jax.tree.map(jnp.add, total, function(k)), zeros)
