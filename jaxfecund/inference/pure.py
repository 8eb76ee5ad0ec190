"""A model's log-likelihood as a pure function, for use outside our own solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfecund.data.study import Study
from jaxfecund.engine.collapsing import collapse
from jaxfecund.engine.compiling import float64
from jaxfecund.engine.whole import whole_loglik
from jaxfecund.errors import ModelError
from jaxfecund.inference.estimate import place_of, unit_factors, unit_weights
from jaxfecund.inference.estimation import observed
from jaxfecund.models.base import Model


def loglik(model: Model, study: Study) -> Callable[[Mapping[str, Any]], Any]:
    """The log-likelihood as a pure function of a dict of the parameters, for `jit`, `grad`, `vmap` or a sampler.

    It is -inf outside the parameters' range. Its attribute `names` lists the parameters. To trace it, turn on
    double precision first, with `jax.config.update("jax_enable_x64", True)` or `with jax.enable_x64(True):`.
    """
    structure, cohort = observed(model, study)
    assembly = model._assemble(structure, cohort, "likelihood")
    weights = unit_weights(cohort.counts, assembly, unit_factors(cohort, assembly))
    sample, inverse = collapse(assembly.sample)
    total = whole_loglik(sample, weights if inverse is None else np.bincount(inverse, weights), assembly.limits)
    names = [unknown.name for unknown in assembly.unknowns]
    lower, upper = np.array([(unknown.lower, unknown.upper) for unknown in assembly.unknowns], float).T
    # `params` shows a probability of 0 or 1 as an infinite parameter.
    low, high = np.array(
        [(-50, 1e20 if u.relative else 200) if u.saturating else (-np.inf, np.inf) for u in assembly.unknowns]
    ).T

    @jax.jit
    def within_range(values: list[Any]) -> jax.Array:
        theta = jnp.array(values, float)
        theta = jnp.where(theta == -np.inf, low, jnp.where(theta == np.inf, high, theta))
        return jnp.where(((lower <= theta) & (theta <= upper)).all(), total(theta), -jnp.inf)

    def function(params: Mapping[str, Any]) -> Any:
        given = dict(params.items())
        for name in given:
            place_of(name, names)
        if len(given) < len(names):
            raise ModelError(
                f"A value is needed for {', '.join(repr(name) for name in names if name not in given)} too."
            )
        values = [given[name] for name in names]
        if jax.dtypes.canonicalize_dtype(float) == np.float64:
            return within_range(values)
        if any(isinstance(value, jax.core.Tracer) for value in values):
            raise ModelError(
                "This log-likelihood needs double precision, but is being traced in single. First call "
                "jax.config.update('jax_enable_x64', True), or put the call inside `with jax.enable_x64(True):`."
            )
        with float64():
            return np.float64(within_range([np.float64(value) for value in values]))

    function.names = tuple(names)  # type: ignore[attr-defined]
    return function
