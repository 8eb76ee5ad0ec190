"""A sample's log-likelihood as one plain JAX function, for users' own transformations."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfecund.engine.chunks import features, form_of
from jaxfecund.engine.elements import Chunk, Elements
from jaxfecund.engine.problem import Limit, Sample


def whole_loglik(sample: Sample, weights: np.ndarray, limits: tuple[Limit, ...]) -> Callable[[Array], Array]:
    """The whole sample is one chunk. The result is -inf outside the domain."""
    sample, weights = sample.take(np.flatnonzero(weights)), weights[weights != 0]
    form = replace(form_of(sample), couple_capacity=len(sample))
    lines = [np.array(features(level), float) for level in sample.levels]
    owner = np.zeros(0, int) if sample.offsets is None else np.repeat(np.arange(len(sample)), np.diff(sample.offsets))

    def loglik(theta: Array) -> Array:
        rows = None if form.rows is None else Elements(form.rows, jnp.asarray(lines[1]))
        chunk = Chunk(form, Elements(form.couples, jnp.asarray(lines[0])), rows, jnp.asarray(owner))
        total = chunk.logliks(chunk.inputs(theta)) @ weights
        predictors, outside = chunk.couples.predictors(theta), jnp.isnan(total)
        for limit in limits:
            outside |= (limit.sign * predictors[np.array(limit.targets)].sum(0) > limit.bound + 1e-9).any()
        return jnp.where(outside, -jnp.inf, total)

    return loglik
