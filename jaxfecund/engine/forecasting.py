"""Forecasting a replicate's maximum, and its curvature there, from its weights alone.

Its information differs from the full fit's because its units differ, and because its maximum has moved. Allowing for
either alone is no help, and allowing for both halves the passes. Finite differences serve, as they only start a search.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfecund.engine.devices import Workers
from jaxfecund.engine.drivers import evaluate
from jaxfecund.engine.large import penalty_at
from jaxfecund.engine.launches import by_unit
from jaxfecund.engine.packing import power_of_two
from jaxfecund.engine.runs import Runs
from jaxfecund.engine.solvers.bfgs import direction_from, is_inside
from jaxfecund.engine.solvers.curvature import inverse_factor, is_positive_definite, restricted
from jaxfecund.engine.solvers.loop import Search, chosen, scales

_DIFFERENCE = 1e-4  # the step of the finite differences
_CURVATURES = 8_000_000  # entries of the units' information matrices. A larger study's replicates hardly differ in it.
_ROUGHLY = 0.75  # BFGS's standard errors are rough, so they raise doubts sooner than Newton's
_SPANNING = 12  # for each parameter
_SHORT_OF = 0.9  # the share of the way to an inequality that a forecast may go, since the likelihood may be 0 there


class Forecast(NamedTuple):
    """What the full fit knows of its replicates."""

    terms: Any  # by place in the chunks: 1 over the total weight, the score, and half the information if that pays
    information: Any
    drift: Any  # the derivative of the information in each coordinate
    spanning_units: Any  # places of a few units whose scores span every free direction,
    scores: Any  # those scores, whitened,
    whitening: Any  # and the whitening
    max_variances: Any  # by coordinate, the variance beyond which a replicate is in doubt
    penalty: Any  # its gradient and its part of `information`, which do not grow with the weights; or None


def forecast_from(run: Runs, search: Search, workers: Workers) -> Forecast | None:
    """About the start of one run, which is a maximum. `search` is the run's own, with any more inequalities."""
    prepared, packed, u = run.jobs.problems[0], run.jobs.packed[0], search.start
    matrix, offset, _ = run.target
    weights, size = prepared.weights, len(u)
    free, curved = search.lower < search.upper, size <= 64 and len(weights) * size**2 <= _CURVATURES
    normals, bounds = search.normals, search.bounds
    steps = np.where((normals * _DIFFERENCE > (bounds - normals @ u)[:, None]).any(0), -_DIFFERENCE, _DIFFERENCE)
    points = np.vstack([u, u + np.diag(steps * free)]) if curved else u[None]
    scores = np.where(weights[:, None] > 0, by_unit(packed, points @ matrix.T + offset, matrix, workers)[1], 0)
    informations = evaluate(run, points, workers).information
    terms, drift = [np.full((len(weights), 1), 1 / weights.sum()), scores[0]], np.zeros((0, size, size))
    if curved:
        i, j = np.triu_indices(size)
        terms.append((scores[0][:, j] - scores[1 + i, :, j].T) / steps[i])
        reached = informations[1:].any((1, 2))  # in a corner, a step either way may leave the region
        drift = (informations[1:] - informations[0]) * (reached / steps)[:, None, None]

    leverage = (scores[0] @ np.linalg.pinv(informations[0], hermitian=True) * scores[0]).sum(1)
    strongest = np.argpartition(-np.abs(scores[0]), min(5, len(weights) - 1), 0)[:6].ravel()
    candidates = [np.argsort(-leverage)[: 2 * size], np.linspace(0, len(weights) - 1, 4 * size).astype(int), strongest]
    index = np.resize(np.unique(np.concatenate(candidates)), _SPANNING * size)
    values, vectors = np.linalg.eigh((scores[0, index].T * weights[index]) @ scores[0, index] + np.diag(~free))
    if not values[0] > 1e-10 * values[-1]:
        return None
    whitening, lines = vectors / np.sqrt(values), np.hstack(terms)
    spread = np.zeros((power_of_two(len(packed)) * packed.used.shape[1], lines.shape[1]), np.float32)
    spread[places := np.flatnonzero(packed.used)] = lines
    spanning_units = places[index], scores[0, index] @ whitening, whitening
    penalty = penalty_at(run, u, workers, 2)[1:] if run.jobs.form.penalty else None
    return Forecast(
        spread, informations[0], drift, *spanning_units, (_ROUGHLY * prepared.problem.multistart_above_se) ** 2, penalty
    )


def foreseen(forecast: Forecast, search: Search, sums: Array) -> tuple[Array, Array, Array]:
    """A replicate's likely maximum, the inverse of its information there, and the variances of the full fit's."""
    size, free = len(search.start), search.lower < search.upper
    ratio, gradient = sums[0], jnp.where(free, sums[1 : 1 + size], 0)
    whole = own = ratio * forecast.information
    if len(forecast.drift):
        place, (i, j) = np.zeros((size, size), int), np.triu_indices(size)
        place[i, j] = place[j, i] = 1 + size + np.arange(len(i))
        own = sums[place]
    if forecast.penalty is not None:
        pull, firmness = forecast.penalty
        gradient, whole = gradient + jnp.where(free, pull, 0), whole + (1 - ratio) * firmness
        own = own + firmness if len(forecast.drift) else whole

    room = search.bounds - search.normals @ search.start
    search = search._replace(bounds=search.normals @ search.start + _SHORT_OF * room)

    def refine(so_far: tuple[Array, Array], stage: Array) -> tuple[tuple[Array, Array], Array]:
        """Stage 0 takes the full fit's information, 1 the replicate's halfway to the last move, and 2 at its end."""
        moved = own + ratio * stage / 2 * jnp.tensordot(so_far[0][: len(forecast.drift)], forecast.drift, 1)
        factor = inverse_factor(restricted(jnp.where(stage == 0, whole, moved), free)) * free[:, None]
        inverse = factor @ factor.T
        move = jnp.where(stage < 2, direction_from(search, search.start, inverse, gradient)[0], so_far[0])
        return chosen(jnp.isfinite(inverse.sum()), (move, inverse), so_far), inverse.diagonal()

    stages = jnp.arange(3.0 if len(forecast.drift) else 1.0)
    (move, inverse), variances = lax.scan(refine, (jnp.zeros(size), jnp.full((size, size), jnp.nan)), stages)
    likely = search.start + move / jnp.maximum(1, jnp.abs(move / scales(search, search.start)).max() / 2)
    return jnp.where(is_inside(search, likely), likely, search.start), inverse, variances[0]


def is_spanned(forecast: Forecast, weights: Array, free: Array) -> Array:
    """Whether a replicate still has units that speak for every direction. Without, it would never move along one."""
    scores, whitening = forecast.scores, forecast.whitening
    products = (scores.T * weights) @ scores + (whitening.T * ~free) @ whitening - 1e-6 * np.eye(len(free))
    return is_positive_definite(products)
