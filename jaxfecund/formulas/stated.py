"""Levels and knots for published coefficients, which come with no data: only the formula and the names tell them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfecund.codebook import Level, positions
from jaxfecund.errors import ModelError
from jaxfecund.formulas import categories, transforms
from jaxfecund.formulas.expressions import Node
from jaxfecund.formulas.functions import CURVES, SCALINGS
from jaxfecund.formulas.syntax import Formula


def stated_entries(formula: Formula, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """What `Terms.learn` would have learnt. `names` are the parameters', which show a category's levels."""
    learnt = {}
    for factor in formula.factors:
        for node in factor._node.walk():
            entry = _entry(node, factor._node, names)
            if entry is not None:
                learnt[node.text] = entry
    return learnt


def _needs_data(node: Node, what: str, remedy: str) -> ModelError:
    return ModelError(f"{node.name} takes {what} from the original data, which are not here. {remedy}")


def _entry(node: Node, factor: Node, names: Sequence[str]) -> dict[str, Any] | None:
    """What would have been learnt for this node, if anything."""
    operation, options = node.operation, node.options
    if operation == "supplied":
        raise _needs_data(node, "its columns", "Give the formula as text, with any levels and knots written out.")
    if operation == "cut":
        return {"levels": list(categories.intervals(np.empty(0), node).levels)}
    if operation == "C" or (operation == "variable" and node is factor):
        levels = _levels(node, factor, names)
        return None if levels is None else {"levels": levels}
    compared = [*options.get("values", ()), *(argument.options.get("value") for argument in node.arguments)]
    if any(isinstance(value, str) for value in compared) and any(a.operation == "variable" for a in node.arguments):
        raise _needs_data(node, "the column's levels", "Use a column of 0 and 1 in its place.")
    if needed := transforms.needs_data(node):
        raise _needs_data(node, *needed)
    if operation in (*SCALINGS, *CURVES):
        return transforms.learn(node, np.arange(2.0), None)  # any rows will do, since the formula states everything
    return None


def _levels(node: Node, factor: Node, names: Sequence[str]) -> list[Level] | None:
    """A category's levels; None for a column that the names show to be a number."""
    options, inner = node.options, node.arguments[0] if node.arguments else node
    if options.get("levels"):
        return list(options["levels"])
    if inner.operation == "cut":
        return list(categories.intervals(np.empty(0), inner).levels)
    pattern = re.compile(rf"(?:^|[.:]){re.escape(factor.name)}\[(T\.)?(.*?)\](?=:|$|\[-?\d+\]$)")
    found = [match for name in names for match in pattern.findall(name)]
    named = list(dict.fromkeys(_level(text) for _, text in found))
    whole = [_level(text) for contrasted, text in found if not contrasted]
    if node.operation == "variable" and len(whole) == len(found) and all(type(level) is int for level in whole):
        return None  # its suffixes, if it has any, are days
    kind, settings = node.contrast
    if kind not in ("treatment", "SAS"):
        raise _needs_data(node, "its levels", "List them in order, as in levels=[0, 1, 2].")
    if whole and len(set(whole)) == len(named) > 1 and len(whole) == len(found):
        return named
    reference = settings["base"]
    if reference is None and kind == "treatment" and len(named) == 1 and named[0] is True:
        reference = False
    if reference is None and kind == "treatment" and inner.text == "cycle" and {type(k) for k in named} == {int}:
        reference = min(map(int, named)) - 1  # cycles are consecutive
    if reference is None:
        written = f"C({inner.text}, reference='a')"
        remedy = f"Name it, as in {written}, whose parameters are then {written}[T.b] and so on."
        raise _needs_data(node, "its reference level", remedy)
    others = [level for level in named if positions([level], [reference])[0] < 0]
    if not others:
        raise ModelError(f"params has no value for {factor.name}. Give one a level, as in '{factor.name}[T.b]'.")
    return [reference, *others]


def _level(text: str) -> Level:
    """The level that a name spells."""
    if text in ("True", "False"):
        return text == "True"
    if re.fullmatch(r"0|-?[1-9][0-9]*", text):
        return int(text)
    return float(text) if re.fullmatch(r"-?[0-9]+\.[0-9]+", text) and str(float(text)) == text else text
