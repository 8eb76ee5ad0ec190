"""A sample's log-likelihood, and a problem's maximum, as plain JAX functions for users' own transformations.

The whole sample is one chunk here, so that `vmap` and an accelerator see all of it at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine import derivatives
from jaxfecund.engine.batches import join_rows
from jaxfecund.engine.compiling import numpy_rules
from jaxfecund.engine.derivatives import Chunk, chunk_of, stored
from jaxfecund.engine.devices import Workers
from jaxfecund.engine.jobs import Jobs, JobSpec, warm_starts
from jaxfecund.engine.maximising import maximise
from jaxfecund.engine.objective import Evaluation, Objective, Penalty, Placement, with_penalty
from jaxfecund.engine.packing import Layouts, coefficient_map, layouts_of, lines_of, with_infinities
from jaxfecund.engine.prepared import Prepared
from jaxfecund.engine.problem import Limit, Sample
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.directions import eigen, face, restricted
from jaxfecund.engine.solvers.loop import Search, scales, solve, tree_where
from jaxfecund.engine.solvers.newton import Newton, State, inequalities
from jaxfecund.engine.tolerances import (
    DECREMENT,
    DECREMENT_RANGE,
    EIGENVALUE_ROUNDING,
    FLAT,
    REACH,
    RUN,
    SATURATES,
    TIED,
    TOUCHING,
    UNHELD,
)


def _whole(sample: Sample) -> tuple[Layouts, Callable[[], Chunk]]:
    """The layouts that hold the whole sample as one chunk, and a function that makes that chunk while tracing."""
    sample.require_independent()
    pairs = zip(layouts_of(sample), sample.levels, strict=True)
    layouts = tuple(replace(layout, capacity=level.length) for layout, level in pairs)
    owners = [np.arange(level.length).repeat(np.diff(np.asarray(level.offsets))) for level in sample.levels[1:]]
    owners.append(np.zeros(len(sample), int))
    lines = [np.array([*lines_of(level), owner], float) for level, owner in zip(sample.levels, owners, strict=True)]
    return layouts, lambda: chunk_of(layouts, stored(lines), np.zeros(len(lines), np.int32))


def whole_logliks(sample: Sample, limits: tuple[Limit, ...]) -> Callable[[Array], Array]:
    """The function from the parameters to each unit's log-likelihood, which is -inf outside the domain."""
    chunk, places = _whole(sample)[1], coefficient_map(sample)

    def loglik(parameters: Array) -> Array:
        levels, coefficients = chunk(), with_infinities(places, parameters)
        logliks = derivatives.logliks(levels, coefficients)
        outside, predictors = jnp.isnan(logliks), levels[-1].predictors(coefficients)
        for limit in limits:
            outside |= limit.sign * predictors[np.array(limit.targets)].sum(0) > limit.bound + TOUCHING
        return jnp.where(outside, -jnp.inf, logliks)

    return loglik


class _End(NamedTuple):
    """Where a search ended. Directions are columns in x, padded with columns of zeros."""

    value: Any
    x: Any
    curved: Any  # the directions in which the maximum is free to move, and which the data identify
    flat: Any
    travelled: Any  # the displacement along the flat directions, if it is far enough to have run away
    finite: Any


def whole_argmax(prepared: Prepared) -> Callable[[Array], Array]:
    """The function from weights by distinct unit to the reported estimates. It uses all of `maximise`'s starts."""
    problem, (layouts, chunk) = prepared.problem, _whole(prepared.sample)
    objective, solver = Objective(layouts, problem.limits), Newton(bool(problem.limits))
    prior = Penalty.of(problem, layouts)
    (solution,) = maximise([JobSpec(prepared)], Workers.of())
    jobs, chosen_job = Jobs.of([JobSpec(prepared)]), np.ones(1, bool)
    listed = jobs.ordinary_starts(chosen_job) + jobs.extra_starts(chosen_job)
    if solution is not None and solution.steady:
        listed.insert(0, warm_starts(prepared, np.zeros(len(solution.starts), int), np.array(solution.starts)))
    if solution is not None and problem.scatter:
        listed.append(jobs.scattered_starts(0, solution.x))
    runs, (owners, cells) = Runs.of(jobs, join_rows(listed)), prepared.cells()
    starts = runs.search, runs.basis, runs.shift, runs.ordinary

    def saturated(weights: Array) -> Array:
        counts = jax.ops.segment_sum(lax.stop_gradient(weights)[owners], cells, 2 * prepared.sample.size)
        return prepared.saturated_by(counts)

    def coefficients(x: Array, weights: Array) -> Array:
        return stored(prepared.coefficients @ x + with_infinities(prepared.places, saturated(weights)))

    def evaluate(x: Array, basis: Array, weights: Array, tiny_weights: Any = 0) -> Evaluation:
        pieces = objective.of_chunk(chunk(), coefficients(x, weights), weights + tiny_weights)
        evaluation = objective.evaluation(*pieces, prepared.coefficients @ basis)
        if prior is None:
            return evaluation
        precision = np.zeros((0, 0)) if problem.precision is None else problem.precision
        placement = Placement(prepared.matrix @ basis, prepared.matrix @ x, precision, prepared.coefficients)
        return with_penalty(evaluation, prior(None, None, None, placement, jnp.zeros(basis.shape[1])))

    def search_from(weights: Array, best: _End, start: tuple[Search, Any, Any, Any]) -> _End:
        search, basis, shift, ordinary = start
        held = saturated(weights) != 0
        search = search._replace(
            lower=jnp.where(held, search.start, search.lower),
            upper=jnp.where(held, search.start, search.upper),
            floor=jnp.where(ordinary, -np.inf, best.value - REACH),
            tolerance=jnp.clip(DECREMENT * weights.sum(), *DECREMENT_RANGE),
        )
        state = solve(solver, search, solver.init(search), lambda u: evaluate(shift + basis @ u, basis, weights))
        end, at_ceiling = _classified(prepared, search, state, basis, shift)
        acceptable = state.converged & (ordinary | (end.finite > 0) | at_ceiling)
        return tree_where(acceptable & (end.value > best.value + TIED), end, best)

    @jax.custom_jvp
    def maximum(weights: Array) -> _End:
        with numpy_rules():
            zeros = jnp.zeros((prepared.sample.size,) * 2)
            none = _End(jnp.array(-np.inf), zeros[0], zeros, zeros, zeros[0], jnp.array(0.0))
            return lax.scan(lambda best, start: (search_from(weights, best, start), None), none, starts)[0]

    @maximum.defjvp
    def implicit(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_End, _End]:
        """The gradient stays 0 in the free directions, so x moves by the inverse information times the scores."""
        with numpy_rules():
            end, (weights,) = maximum(*primals), primals
            scores = derivatives.by_unit(chunk(), coefficients(end.x, weights))[1]
            # A weight of exactly 0 would mask its unit, and hide how the information changes with that weight. So every
            # unit inside the domain gets a tiny weight more.
            tiny_weights = 1e-200 * jnp.isfinite(scores).all(0)
            information = restricted(evaluate(end.x, end.curved, weights, tiny_weights).information, end.curved.any(0))
            scores = (prepared.coefficients @ end.curved).T @ jnp.where(jnp.isfinite(scores), scores, 0)
            move = end.curved @ jnp.linalg.solve(information, scores) @ tangents[0]
            return end, jax.tree.map(jnp.zeros_like, end)._replace(x=move)

    def reported(x: Array) -> Array:
        return problem.report.values(prepared.matrix @ x) if problem.report else prepared.matrix @ x

    def argmax(weights: Array) -> Array:
        end = maximum(weights)
        values, jacobian = reported(end.x), lax.stop_gradient(jax.jacfwd(reported)(end.x))
        unidentified = jnp.linalg.norm(jacobian @ end.flat, axis=1) > UNHELD * jnp.linalg.norm(jacobian, axis=1)
        if problem.report is None:
            distance = jacobian @ end.travelled
            infinite_or_nan = jnp.where(jnp.abs(distance) > 1, jnp.copysign(np.inf, distance), np.nan)
            values = jnp.where(unidentified, infinite_or_nan, values)
            values = jnp.where(saturated(weights) == 0, values, saturated(weights))
        else:
            values = jnp.where(unidentified, np.nan, values)
        return jnp.where(end.finite > 0, values, np.nan)

    return argmax


def _classified(prepared: Prepared, search: Search, state: State, basis: Array, shift: Array) -> tuple[_End, Array]:
    """The end of a search, and whether it is at a ceiling.

    `diagnosis.py` evaluates the likelihood around an end, which a traced function cannot. Here curvature and distance
    decide.
    """
    free, problem = search.lower < search.upper, prepared.problem
    displacement = (state.u - prepared.origin) * free
    scale = jnp.maximum(scales(search, state.u), jnp.abs(displacement) / RUN)
    normals, slack = inequalities(search, state)
    normals = normals * scale * free
    lengths = jnp.linalg.norm(normals, axis=1, keepdims=True)
    directions, along, _ = face(normals / jnp.where(lengths > 0, lengths, 1), slack < TOUCHING, free)
    directions = directions * along * scale[:, None]
    values, vectors = eigen(restricted(directions.T @ state.information @ directions, along))
    is_flat = values < FLAT * search.tolerance + EIGENVALUE_ROUNDING * values.max()
    curved, flat = directions @ vectors * ~is_flat, directions @ vectors * is_flat
    curved *= jnp.linalg.norm(curved, axis=0) > 0.5
    travelled = flat @ (flat.T @ (displacement / scale**2))
    travelled *= jnp.abs(travelled).max() > SATURATES / 2
    at_ceiling = (problem.ceiling & free & (state.u == search.upper)).any()
    running = jnp.abs(prepared.matrix @ travelled) > np.linalg.norm(prepared.matrix, axis=1) / 2
    finite = ~at_ceiling & ~(running & ~problem.saturating).any()
    u = jnp.where(is_flat.any(), state.u, state.trial)
    end = _End(state.value, shift + basis @ u, basis @ curved, basis @ flat, basis @ travelled, 1.0 * finite)
    return end, at_ceiling
