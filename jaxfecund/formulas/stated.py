"""A formula's terms with no data, from what the formula and its parameters' names state."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxfecund.codebook import Level, positions
from jaxfecund.errors import ModelError
from jaxfecund.formulas import categories, transforms
from jaxfecund.formulas.evaluation import Evaluation
from jaxfecund.formulas.syntax import parse
from jaxfecund.formulas.terms import Terms, _arrange
from jaxfecund.formulas.tree import Node


def stated_terms(formula: str, names: Sequence[str], daily: Sequence[str] = ()) -> Terms:
    """`names` are the parameters', which show a category's levels. Of `daily`, the numeric variables vary by day."""
    parsed = parse(formula)
    learnt = {}
    for factor in parsed.factors:
        for node in _within(factor):
            entry = _entry(node, factor, names)
            if entry is not None:
                learnt[node.text] = entry
    by_day = tuple(name for name in parsed.variables if name in daily and name not in learnt)
    evaluation = Evaluation(dict.fromkeys(parsed.variables, np.empty(0)), learnt)
    return Terms(formula, learnt, by_day, _arrange(parsed, evaluation, by_day)[1])


def learnt_parts(formula: str) -> list[str]:
    """The parts of a formula that take a centre, a scale or knots from the data."""
    found = []
    for node in (node for factor in parse(formula).factors for node in _within(factor)):
        if node.operation in (*transforms.SCALINGS, "poly", "rcs", *transforms.BASES):
            try:
                _entry(node, node, ())
            except ModelError:
                found.append(node.name)
    return found


def _within(node: Node) -> Iterator[Node]:
    yield node
    for argument in node.arguments:
        yield from _within(argument)


def _needs_data(node: Node, what: str, remedy: str) -> ModelError:
    return ModelError(f"{node.name} takes {what} from the original data, which are not here. {remedy}")


def _entry(node: Node, factor: Node, names: Sequence[str]) -> dict[str, Any] | None:
    """What would have been learnt for this node, if anything."""
    operation, options = node.operation, node.options
    x = node.arguments[0].text if node.arguments else node.text
    if operation == "cut":
        return {"levels": list(categories.intervals(np.empty(0), node).levels)}
    if operation == "C" or (operation == "variable" and node is factor):
        levels = _levels(node, factor, names)
        return None if levels is None else {"levels": levels}
    compared = [*options.get("values", ()), *(argument.options.get("value") for argument in node.arguments)]
    if any(isinstance(value, str) for value in compared) and any(a.operation == "variable" for a in node.arguments):
        raise _needs_data(node, "the column's levels", "Use a column of 0 and 1 in its place.")
    if operation in transforms.SCALINGS:
        if options.get("center", True) is True or options.get("scale", options.get("rescale", False)) is True:
            remedy = f"Write the study's own figures out, as in I({x} - 30) or I(({x} - 30) / 5)."
            raise _needs_data(node, "its centre or scale", remedy)
    elif operation == "poly":
        if not options["raw"]:
            raise _needs_data(node, "its orthogonal basis", f"Give the coefficients of {x} + I({x}**2) and so on.")
    elif operation == "rcs":
        if not isinstance(options["knots"], list):
            raise _needs_data(node, "its knots", f"List the study's own, as in rcs({x}, [25, 30, 35]).")
    elif operation in transforms.BASES:
        unlisted = options["knots"] is None and options["df"] is not None
        if unlisted or None in (options["lower_bound"], options["upper_bound"]) or options.get("constraints"):
            remedy = "Give the study's own knots=, lower_bound= and upper_bound=, and no constraints=."
            raise _needs_data(node, "its knots, bounds or centring", remedy)
    else:
        return None
    return transforms.learn(node, np.arange(2.0), None)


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
    kind, settings = options.get("contrasts") or ("treatment", {"base": options.get("reference")})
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
