"""A model's arguments, which are its fields: listing them, writing them out, and changing its main formula."""

from __future__ import annotations

from copy import copy
from dataclasses import fields, replace
from typing import Any

from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.models.base import Model


def arguments_of(model: Any) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(model)}


def as_written(model: Any) -> str:
    """The model as a user would write it, without the arguments that are defaults."""
    written = []
    for place, field in enumerate(fields(model)):
        value = getattr(model, field.name)
        if value != field.default and field.name != "parameters":
            text = as_written(value) if isinstance(value, Model) else getattr(value, "__name__", repr(value))
            leading = place == 0 and field.name in ("formula", "treatment", "model")
            written.append(text if leading else f"{field.name}={text}")
    return f"{type(model).__name__}({', '.join(written)})"


def with_formula(model: Any, formula: str) -> Model:
    """The model with another main formula."""
    if "model" in arguments_of(model):
        return replace(model, model=with_formula(model.model, formula))
    if "formula" not in arguments_of(model):
        raise ModelError(
            f"A {type(model).__name__} model has no main formula to put covariates in. Fit each model with jf.fit, and "
            "take its ratios from contrast()."
        )
    return replace(model, formula=formula)


def with_term(model: Any, term: str) -> tuple[Model, str]:
    """The larger model, and the argument that took the term. In a user's own model it is the first with covariates."""
    if "model" in arguments_of(model):
        inner, argument = with_term(model.model, term)
        return replace(model, model=inner), argument
    if "formula" in arguments_of(model):
        return with_formula(model, f"{model.formula or 1} + {term}"), "formula"
    parameters = dict(arguments_of(model).get("parameters", ()))
    for name, parameter in parameters.items():
        if parameter.formula and variables(parameter.formula):
            larger = copy(model)
            parameters[name] = replace(parameter, formula=f"{parameter.formula} + {term}")
            vars(larger)["parameters"] = tuple(parameters.items())
            return larger, name
    raise ModelError(
        f"This {type(model).__name__} has no formula with covariates for an exposure to join. Give it one, or fit a "
        "model that has a formula, such as GammaFrailty."
    )
