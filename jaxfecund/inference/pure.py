"""A model's log-likelihood and its maximum as pure functions, for users' own JAX programs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfecund.engine.collapsing import collapse
from jaxfecund.engine.compiling import float64, numpy_rules
from jaxfecund.engine.pure import whole_argmax, whole_logliks
from jaxfecund.errors import DataError, ModelError, choice
from jaxfecund.inference.estimate import Estimate, place_of, unit_factors, unit_weights
from jaxfecund.inference.fitting import Job, build, require_estimable
from jaxfecund.inference.given import given_values
from jaxfecund.inference.prediction.newdata import as_fitted
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.notes import caution, warn
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.fingerprint import fingerprint
from jaxfecund.study.joining import in_study_order, places_in
from jaxfecund.study.study import Study


def structure_for(estimate: Estimate, cohort: Cohort) -> Structure:
    """The fit's structure, for a study that may have recorded its outcomes otherwise than the fit's own did."""
    if estimate.fingerprint is not None and estimate.fingerprint == fingerprint(cohort):
        return estimate.structure  # a saved fit keeps the meaning that it had
    return estimate.model.adapt(estimate.structure, cohort)


def loglik(source: Model | Estimate, study: Study, pointwise: bool) -> Callable[[Mapping[str, Any]], Any]:
    """A model learns its structure from the study, and an estimate keeps its own."""
    choice("pointwise", pointwise, (False, True))
    if isinstance(source, Estimate):
        model, cohort = source.model, as_fitted(source, study, "study")
        structure = structure_for(source, cohort)
    else:
        job = Job.of(source, study)
        model, structure, cohort = job.model, job.structure, job.cohort
    model.info.require_independent("jf.loglik", "For its value at given parameters, give them all to jf.fit as fixed=.")
    assembly = model.assemble(structure, cohort)
    total = _summed(assembly, cohort, study._size if pointwise else None)
    names = [parameter.name for parameter in assembly.parameters]
    lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in assembly.parameters], float).T
    infinite = np.array(
        [parameter.saturating for parameter in assembly.parameters]
    )  # as `params` shows a chance of 0 or 1

    @jax.jit
    def within_range(values: list[Any]) -> jax.Array:
        with numpy_rules():
            theta = assembly.rules.fill(names, jnp.array(values, float))
            allowed = (lower <= theta) & (theta <= upper) & (infinite | jnp.isfinite(theta))
            return jnp.where(allowed.all(), total(theta), -jnp.inf)

    def function(params: Mapping[str, Any]) -> Any:
        given = dict(params.items())
        for name in given:
            place_of(name, names)
        if len(given) < len(names):
            raise ModelError(
                f"A value is needed for {', '.join(repr(name) for name in names if name not in given)} too."
            )
        values = [given[name] for name in names]
        if all(isinstance(value, float | int) for value in values) and not np.isfinite(values).all():
            try:
                given_values("params", given, assembly)
            except ModelError as error:  # an optimiser may well try such a point, and must be able to go on
                warn(caution("out_of_range", "The log-likelihood is taken as -inf: {reason}", reason=str(error)))
        return _in_double_precision(within_range, values)

    function.names = tuple(names)  # type: ignore[attr-defined]
    return function


def _summed(assembly: Assembly, cohort: Cohort, couples: int | None) -> Callable[[jax.Array], jax.Array]:
    """The weighted log-likelihood: in all, or for each of the study's `couples`. One that is left out has 0."""
    weights = unit_weights(cohort.couples.counts, assembly, unit_factors(cohort, assembly))
    live = np.flatnonzero(weights)
    sample, inverse = collapse(assembly.sample.take(live))
    inverse, by_unit = np.arange(len(live)) if inverse is None else inverse, whole_logliks(sample, assembly.limits)
    if couples is None:
        totals = np.bincount(inverse, weights[live])
        return lambda theta: by_unit(theta) @ totals
    owner = live if assembly.owner is None else assembly.owner[live]
    owner = owner if cohort.couples.position is None else cohort.couples.position[owner]
    return lambda theta: jax.ops.segment_sum(by_unit(theta)[inverse] * weights[live], owner, couples)


def argmax(model: Model, study: Study) -> Callable[[Any], dict[str, Any]]:
    """The estimates as a pure function of one line of `Fit.refit`'s weights, for `jit`, `vmap`, `grad` or `jax.export`.

    Derivatives are by the implicit function theorem. All estimates are NaN where there is no finite maximum, and one
    that the data do not identify is NaN by itself. Tracing it needs double precision, as for `loglik`.
    """
    fit_data = build(Job.of(model, study), strict=True)
    model.info.require_independent("jf.argmax", "Use jf.fit, and its bootstrap.")
    require_estimable([fit_data])
    cohort, prepared, names = fit_data.cohort, fit_data.prepared, fit_data.names
    maximum, places = whole_argmax(prepared), places_in(cohort)

    @jax.jit
    def estimates(weights: Any) -> dict[str, jax.Array]:
        if weights.shape != (study._size,):
            raise DataError(
                f"The weights have the shape {weights.shape}, but need ({study._size:,},): one for each of the study's "
                "couples or counted rows, in order of first appearance. For several lines, use jax.vmap."
            )
        with numpy_rules():
            counts = cohort.couples.counts * (
                weights if cohort.couples.position is None else weights[cohort.couples.position]
            )
            units: Any = unit_weights(counts, fit_data.assembly, fit_data.factors)
            if prepared.inverse is not None:
                units = jax.ops.segment_sum(units, prepared.inverse, len(prepared.weights))
            valid = (weights >= 0).all() & (units > 0).any()
            return dict(zip(names, jnp.where(valid, maximum(units), np.nan), strict=True))

    def function(weights: Any) -> dict[str, Any]:
        weights = in_study_order(study, places, weights)
        found = _in_double_precision(
            estimates, weights if isinstance(weights, jax.Array) else np.asarray(weights, float)
        )
        return {name: found[name] for name in names}

    function.names = tuple(names)  # type: ignore[attr-defined]
    return function


def _in_double_precision(function: Callable[[Any], Any], argument: Any) -> Any:
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return function(argument)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(argument)):
        raise ModelError(
            "This function needs double precision, but is being traced in single. First call "
            "jax.config.update('jax_enable_x64', True), or put the call inside `with jax.enable_x64(True):`."
        )
    with float64():
        return jax.tree.map(np.float64, function(jax.tree.map(np.float64, argument)))
