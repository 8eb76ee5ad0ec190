"""The user's own functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfecund.engine.compiling import float64
from jaxfecund.errors import ModelError, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.inference.prediction.answers import of_fit
from jaxfecund.inference.uncertainties import IDENTITY, At, Uncertainty, Values
from jaxfecund.notes import caution, recorded, warn
from jaxfecund.tables import Column, estimate_column


@dataclass(frozen=True)
class Delta:
    """A function of the parameters, its standard error and its interval."""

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
    names, shape = uncertainty.estimate.names, dict[str, Any]()

    def flat(values: Any) -> tuple[jax.Array, jax.Array]:
        result = function(_Parameters(zip(names, values, strict=True)))
        if isinstance(result, Mapping):
            if any(jnp.ndim(value) for value in result.values()):
                raise ModelError("The function must give a number, an array, or a dict with one number for each key.")
            shape["index"], result = list(result), list(result.values())
        result = jnp.asarray(result, float)
        shape["scalar"] = result.ndim == 0
        return result.ravel(), result.ravel()

    def evaluated(at: At) -> Values:
        with float64():
            if not at.gradients:
                value = np.array(jax.vmap(flat)(at.points)[0])
                return Values(value, np.zeros((*value.shape, 0)))
            try:
                with_gradient = jax.jacfwd(flat, has_aux=True)
                found = with_gradient(at.points[0]) if at.alone else jax.vmap(with_gradient)(at.points)
            except jax.errors.JAXTypeError as error:
                raise ModelError(
                    "delta() differentiates the function, so it must be written with jax.numpy, as in "
                    "jnp.exp(p['age']), and not with numpy or math."
                ) from error
            gradient, value = (np.array(part)[None] if at.alone else np.array(part) for part in found)
            lost = _unmeasured(at.estimate, gradient[0])
            if lost.any():  # `values` has a finite number in place of an infinite one
                value[0] = np.where(lost.any(1), flat(jnp.asarray(at.estimate.reported))[0], value[0])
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
    return of_fit(uncertainty.estimate, table, "delta", columns, uncertainty.level, uncertainty.method, cautions)


def _unmeasured(estimate: Estimate, gradient: np.ndarray) -> np.ndarray:
    """(results, parameters): where a result rests on an estimate with no standard error.

    However small the slope, as that of exp at minus infinity, it counts. But the data may hold a combination of
    parameters that run away together, and then the slopes cancel along the null directions.
    """
    lacking = ~estimate.measured & (estimate.states > 0) & ~estimate.on_bound
    slopes = np.where(lacking, np.nan_to_num(gradient, nan=1, posinf=1, neginf=-1), 0)
    size = np.abs(slopes) @ np.abs(estimate.null_directions)
    held = (np.abs(slopes @ estimate.null_directions) <= 1e-3 * size.max(1, keepdims=True, initial=0)).all(
        1, keepdims=True
    )
    return (slopes != 0) & ~(held & estimate.null_directions.any(1))
