"""Where a fit meets the user's own JAX code: `jf.loglik`, `jf.argmax` and `Fit.delta`.

The first two return pure functions for the user to transform. The third differentiates a function that the user wrote.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfecund.engine.compiling import float64, numpy_rules
from jaxfecund.engine.prepared import collapse
from jaxfecund.engine.pure import whole_argmax, whole_logliks
from jaxfecund.errors import DataError, ModelError, choice, suggestion
from jaxfecund.inference.estimate import Estimate, place_of, unit_factors, unit_weights
from jaxfecund.inference.fitting import Job, build, require_estimable
from jaxfecund.inference.given import given_values
from jaxfecund.inference.prediction.newdata import as_fitted
from jaxfecund.inference.prediction.predictions import with_fit_record
from jaxfecund.inference.uncertainties import IDENTITY, At, Uncertainty, Values
from jaxfecund.models.base import Assembly, Model, Structure
from jaxfecund.notes import caution, recorded, warn
from jaxfecund.study.checks import fingerprint
from jaxfecund.study.cohort import Cohort
from jaxfecund.study.joining import in_study_order, places_in
from jaxfecund.study.study import Study
from jaxfecund.tables import Column, estimate_column


def structure_for(estimate: Estimate, cohort: Cohort) -> Structure:
    """Adapt the fit's structure to another study, which may record its outcomes differently, as in grouped times."""
    if estimate.fingerprint is not None and estimate.fingerprint == fingerprint(cohort):
        return estimate.structure  # a saved fit keeps the meaning that it had
    return estimate.model.adapt(estimate.structure, cohort)


def loglik(source: Model | Estimate, study: Study, pointwise: bool) -> Callable[[Mapping[str, Any]], Any]:
    """Build `jf.loglik`'s function. A model learns its structure from the study, and an estimate keeps its own."""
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
    # These may be infinite, which is how `params` shows a chance of 0 or 1.
    infinite = np.array([parameter.saturating for parameter in assembly.parameters])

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
    """Return the weighted log-likelihood as a function of the parameter vector.

    If `couples`, the size of the study, is given, the function returns a term for each couple instead of the sum. A
    couple who is left out of the analysis then has 0.
    """
    weights = unit_weights(cohort.couples.counts, assembly, unit_factors(cohort, assembly))
    live = np.flatnonzero(weights)
    sample, inverse = collapse(assembly.sample.take(live))
    if inverse is None:
        inverse = np.arange(len(live))
    by_unit = whole_logliks(sample, assembly.limits)
    if couples is None:
        totals = np.bincount(inverse, weights[live])
        return lambda theta: by_unit(theta) @ totals
    owner = live if assembly.owner is None else assembly.owner[live]
    owner = owner if cohort.couples.position is None else cohort.couples.position[owner]
    return lambda theta: jax.ops.segment_sum(by_unit(theta)[inverse] * weights[live], owner, couples)


def argmax(model: Model, study: Study) -> Callable[[Any], dict[str, Any]]:
    """Return the estimates as a pure function of the couples' weights, for `jit`, `vmap`, `grad` or `jax.export`.

    Its derivatives are by the implicit function theorem, so its gradient is each couple's influence. Tracing it needs
    double precision, as for `jf.loglik`. It tries every starting value each time, so on a CPU `Fit.refit` is quicker.
    Models with a term such as `(1 | clinic)` are refused.

    Args:
        model: the model to fit.
        study: the data.

    Returns:
        A function from one row of `Fit.refit`'s weights to a dict of the estimates, whose attribute `names` lists them.
        All the estimates are NaN if there is no finite maximum. One that the data do not identify is NaN by itself, and
        one that stands for a probability of 0 or 1 is infinite.

    Example:
        >>> estimates = jf.argmax(fit.model, study)
        >>> round(float(estimates([1] * 26)["smoker"]), 2)
        -0.5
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
            position = cohort.couples.position
            counts = cohort.couples.counts * (weights if position is None else weights[position])
            units: Any = unit_weights(counts, fit_data.assembly, fit_data.factors)
            if prepared.inverse is not None:
                units = jax.ops.segment_sum(units, prepared.inverse, len(prepared.weights))
            valid = (weights >= 0).all() & (units > 0).any()
            return dict(zip(names, jnp.where(valid, maximum(units), np.nan), strict=True))

    def function(weights: Any) -> dict[str, Any]:
        weights = in_study_order(study, places, weights)
        if not isinstance(weights, jax.Array):
            weights = np.asarray(weights, float)
        found = _in_double_precision(estimates, weights)
        return {name: found[name] for name in names}

    function.names = tuple(names)  # type: ignore[attr-defined]
    return function


def _in_double_precision(function: Callable[[Any], Any], argument: Any) -> Any:
    """Call the function in double precision. That cannot be turned on inside a trace, which is then refused."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return function(argument)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(argument)):
        raise ModelError(
            "This function needs double precision, but is being traced in single. First call "
            "jax.config.update('jax_enable_x64', True), or put the call inside `with jax.enable_x64(True):`."
        )
    with float64():
        return jax.tree.map(np.float64, function(jax.tree.map(np.float64, argument)))


@dataclass(frozen=True)
class Delta:
    """The `estimate` of a function of the parameters, with its `se` and its `lower` and `upper` limits."""

    estimate: float
    se: float
    lower: float
    upper: float


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        raise ModelError(f"The model has no parameter {name!r}. {suggestion(name, self)}")


def delta(uncertainty: Uncertainty, function: Callable[..., Any]) -> Delta | pd.DataFrame:
    if not callable(function):
        raise ModelError("delta() takes a function of the parameters, such as lambda p: jnp.exp(5 * p['age']).")
    names = uncertainty.estimate.names
    shape: dict[str, Any] = {}  # the form of the function's result, which `parts` notes

    # The function is not compiled as a whole, since it may branch on a value and is often called only once. But JAX
    # then compiles each operation by itself, so the parameters are split, and the results joined, by NumPy.
    def parts(*values: Any) -> list[jax.Array]:
        result = function(_Parameters(zip(names, values, strict=True)))
        if isinstance(result, Mapping):
            if any(jnp.ndim(value) for value in result.values()):
                raise ModelError("The function must give a number, an array, or a dict with one number for each key.")
            shape["index"], shape["scalar"] = list(result), False
            return [jnp.asarray(value, float) for value in result.values()]
        result = jnp.asarray(result, float)
        shape["scalar"] = result.ndim == 0
        return [result]

    def with_slopes(*values: Any) -> Any:
        """The parts, and their derivatives with the parameters on a first axis."""
        along = jax.vmap(lambda *direction: jax.jvp(parts, values, direction), out_axes=(None, 0))
        return along(*np.eye(len(names)))

    def evaluated(at: At) -> Values:
        count = len(at.points)
        with float64():
            if not at.gradients:
                value = _joined(jax.vmap(parts)(*at.points.T), count)
                return Values(value, np.zeros((*value.shape, 0)))
            try:
                found, slopes = with_slopes(*at.points[0]) if at.alone else jax.vmap(with_slopes)(*at.points.T)
            except jax.errors.JAXTypeError as error:
                raise ModelError(
                    "delta() differentiates the function, so it must be written with jax.numpy, as in "
                    "jnp.exp(p['age']), and not with numpy or math."
                ) from error
            value, gradient = _joined(found, count), _joined(slopes, count, len(names)).swapaxes(1, 2)
            lost = _unmeasured(at.estimate, gradient[0])
            if lost.any():  # `values` has a finite number in place of an infinite one
                reported = _joined(parts(*map(jnp.asarray, at.estimate.reported)))
                value[0] = np.where(lost.any(1), reported, value[0])
                gradient[0, lost.any(1)] = np.nan
        if lost.any() and at.alone:
            sentence = (
                "The function depends on {parameters:names}, with no standard error in this fit, so the delta method "
                "gives it none."
            )
            warn(caution("unmeasured", sentence, parameters=at.estimate.named(np.asarray(lost.any(0)))))
        return Values(value, gradient)

    with recorded() as cautions:
        found = uncertainty.intervals(evaluated, IDENTITY)
    if shape["scalar"]:
        return Delta(*(float(part[0]) for part in (found.estimate, found.se, found.lower, found.upper)))
    table = pd.DataFrame(found._asdict(), shape.get("index"))[["estimate", "se", "lower", "upper"]]
    columns = {"estimate": estimate_column("Estimate"), "se": Column("number", "SE")}
    return with_fit_record(
        uncertainty.estimate, table, "delta", columns, uncertainty.level, uncertainty.method, cautions
    )


def _joined(parts: list[jax.Array], *leading: int) -> np.ndarray:
    """Flatten each part after its `leading` axes, and join the parts along that last axis."""
    return np.concatenate([np.zeros((*leading, 0)), *(np.asarray(part).reshape(*leading, -1) for part in parts)], -1)


def _unmeasured(estimate: Estimate, gradient: np.ndarray) -> np.ndarray:
    """Mask (results, parameters) of where a result depends on an estimate that has no standard error.

    Any nonzero slope counts, however small, since exp has almost none at a coefficient that tends to minus infinity.
    The exception is an estimable combination of parameters that diverge together, whose slopes cancel along the null
    directions.
    """
    lacking = ~estimate.measured & (estimate.states > 0) & ~estimate.on_bound
    slopes = np.where(lacking, np.nan_to_num(gradient, nan=1, posinf=1, neginf=-1), 0)
    size = np.abs(slopes) @ np.abs(estimate.null_directions)
    tolerance = 1e-3 * size.max(1, keepdims=True, initial=0)
    estimable = (np.abs(slopes @ estimate.null_directions) <= tolerance).all(1, keepdims=True)
    return (slopes != 0) & ~(estimable & estimate.null_directions.any(1))
