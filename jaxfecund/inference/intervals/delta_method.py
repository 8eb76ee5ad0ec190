"""The user's own functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfecund.data.records import normal_quantile
from jaxfecund.engine.compiling import float64
from jaxfecund.errors import ModelError, suggestion
from jaxfecund.inference.estimate import Estimate
from jaxfecund.notes import warn


@dataclass(frozen=True)
class Delta:
    """A function of the parameters, its standard error by the delta method, and its Wald interval."""

    estimate: float
    se: float
    lower: float
    upper: float


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        raise ModelError(f"The model has no parameter {name!r}. {suggestion(name, self)}")


def delta(estimate: Estimate, function: Callable[..., Any], level: float) -> Delta | pd.DataFrame:
    z = normal_quantile(level)
    if not callable(function):
        raise ModelError("delta() takes a function of the parameters, such as lambda p: jnp.exp(5 * p['age']).")
    shape: dict[str, Any] = {}

    def flat(values: Any) -> tuple[jax.Array, jax.Array]:
        result = function(_Parameters(zip(estimate.names, values, strict=True)))
        if isinstance(result, Mapping):
            if any(jnp.ndim(value) for value in result.values()):
                raise ModelError("The function must give a number, an array, or a dict with one number for each key.")
            shape["index"], result = list(result), list(result.values())
        result = jnp.asarray(result, float)
        shape["scalar"] = result.ndim == 0
        return result.ravel(), result.ravel()

    with float64():
        try:
            gradient, value = (np.asarray(part) for part in jax.jacfwd(flat, has_aux=True)(estimate.values))
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "delta() differentiates the function, so it must be written with jax.numpy, as in jnp.exp(p['age']), "
                "and not with numpy or math."
            ) from error
        lost = _unmeasured(estimate, gradient)
        if lost.any():  # `values` has a finite number in place of an infinite one
            value = np.where(lost.any(1), np.asarray(flat(jnp.asarray(estimate.reported))[0]), value)
            warn(
                f"The function depends on {', '.join(repr(estimate.names[k]) for k in np.flatnonzero(lost.any(0)))}, "
                "with no standard error in this fit, so the delta method gives it none. Apply the function to the "
                "rows of bootstrap().params instead."
            )
    with np.errstate(invalid="ignore", over="ignore"):
        se = np.linalg.norm(np.where(estimate.cov_factor.any(1), gradient, 0) @ estimate.cov_factor, axis=1)
    se = np.where(lost.any(1) | ~np.isfinite(value + se) | (not estimate.cov_factor.any()), np.nan, se)
    columns = {"estimate": value, "se": se, "lower": value - z * se, "upper": value + z * se}
    frame = pd.DataFrame(columns, shape.get("index"))
    return Delta(*map(float, frame.iloc[0])) if shape["scalar"] else frame


def _unmeasured(estimate: Estimate, gradient: np.ndarray) -> np.ndarray:
    """(results, parameters): where a result rests on an estimate with no standard error.

    However small the slope, as that of exp at minus infinity, it counts. But the data may hold a combination of
    parameters that run away together, and then the slopes cancel along the null directions.
    """
    lacking = ~estimate.measured & (estimate.states > 0)
    slopes = np.where(lacking, np.nan_to_num(gradient, nan=1, posinf=1, neginf=-1), 0)
    size = np.abs(slopes) @ np.abs(estimate.null_directions)
    held = (np.abs(slopes @ estimate.null_directions) <= 1e-3 * size.max(1, keepdims=True, initial=0)).all(
        1, keepdims=True
    )
    return (slopes != 0) & ~(held & estimate.null_directions.any(1))
