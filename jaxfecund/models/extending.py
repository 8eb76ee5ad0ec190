"""Any model, with one more term in its main formula."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any

from jaxfecund.errors import ModelError
from jaxfecund.formulas import variables
from jaxfecund.models.base import Model
from jaxfecund.models.wrapper import Wrapper


def with_term(model: Any, term: str) -> tuple[Model, str]:
    """The larger model, and the argument that took the term. In a user's own model it is the first with covariates."""
    if isinstance(model, Wrapper):
        inner, argument = with_term(model.model, term)
        return replace(model, model=inner), argument  # type: ignore[type-var]
    if "formula" in model._arguments:
        return model._with_formula(f"{model.formula or 1} + {term}"), "formula"
    parameters = dict(model._arguments.get("parameters", ()))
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
