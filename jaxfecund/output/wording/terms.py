"""A formula's factors and terms in words."""

from __future__ import annotations

from typing import NamedTuple

from jaxfecund.data.formulas import Terms
from jaxfecund.data.formulas.syntax import parse, spell
from jaxfecund.data.formulas.tree import Node
from jaxfecund.errors import in_series
from jaxfecund.output.wording.labels import Labels, in_sentence

_SIGNS = {"equal": "=", "not_equal": "≠", "less": "<", "less_equal": "≤", "greater": ">", "greater_equal": "≥"}
_ARITHMETIC = {"add": "+", "subtract": "−", "multiply": "×", "divide": "/"}
_JOINS = {"logical_and": " and ", "logical_or": " or "}
_POWERS = {2: "squared", 3: "cubed"}
_FUNCTIONS = {
    "log": "logarithm",
    "log2": "per doubling",
    "log10": "per tenfold increase",
    "log1p": "logarithm after adding 1",
    "sqrt": "square root",
    "square": "squared",
}
CURVES = {
    "rcs": "restricted cubic spline",
    "bs": "B-spline",
    "cr": "natural cubic spline",
    "cc": "cyclic cubic spline",
    "poly": "polynomial",
}


class Phrase(NamedTuple):
    """ "Age", and "per 5 units"."""

    subject: str
    form: str = ""

    def __str__(self) -> str:
        if self.form and self.subject.endswith(")") and " (" in self.subject:  # as when a label ends with its unit
            return f"{self.subject[:-1]}; {self.form})"
        return f"{self.subject} ({self.form})" if self.form else self.subject

    def then(self, form: str) -> Phrase:
        return Phrase(self.subject, f"{self.form}, {form}" if self.form else form)


def phrase(node: Node, labels: Labels) -> Phrase:
    """A shift of the origin is passed over, since it changes no ratio."""
    operation, arguments = node.operation, node.arguments
    if operation == "variable":
        return Phrase(labels.column(node.name))
    if own := labels.own(node.text):
        return Phrase(own)
    constant = _constant(arguments[-1]) if len(arguments) == 2 else None
    if operation in ("I", "C", "cut", "digitize", "center", *CURVES):
        return phrase(arguments[0], labels)
    if operation in ("add", "subtract") and constant is not None:
        return phrase(arguments[0], labels)
    if operation in ("scale", "standardize"):
        scale = node.options.get("scale", node.options.get("rescale"))
        inner = phrase(arguments[0], labels)
        return inner if scale is False else inner.then("per SD" if scale is True else f"per {scale:g} units")
    if operation == "divide" and constant is not None:
        return phrase(arguments[0], labels).then(f"per {constant:g} units")
    if operation == "power" and constant in _POWERS:
        return Phrase(_expression(arguments[0], labels), _POWERS[int(constant or 0)])
    if operation in _FUNCTIONS:
        return Phrase(_expression(arguments[0], labels), _FUNCTIONS[operation])
    return Phrase(_expression(node, labels))


def _constant(node: Node) -> float | None:
    value = node.options.get("value") if node.operation == "constant" else None
    return value if isinstance(value, int | float) else None


def _expression(node: Node, labels: Labels) -> str:
    """With nothing passed over. What has no words stays as it was typed."""
    operation, arguments = node.operation, node.arguments
    if operation == "variable":
        return labels.column(node.name)
    if operation == "constant":
        return str(node.options["value"])
    parts = [_expression(argument, labels) for argument in arguments]
    parts[1:] = [
        part if it.operation == "constant" else in_sentence(part)
        for part, it in zip(parts[1:], arguments[1:], strict=True)
    ]
    if operation == "I":
        return parts[0]
    if operation == "center":
        return f"{parts[0]}, centred"
    if operation == "isin":
        return f"{parts[0]}: {' or '.join(labels.level(arguments[0].name, it) for it in node.options['values'])}"
    if operation in ("equal", "not_equal") and arguments[1].operation == "constant":
        parts[1] = labels.level(arguments[0].name, arguments[1].options["value"])
    if operation in _SIGNS:
        return f" {_SIGNS[operation]} ".join(parts)
    if operation == "logical_not":
        return f"Not ({in_sentence(parts[0])})"
    if operation in _ARITHMETIC or operation in _JOINS:
        nested = [it.operation in _ARITHMETIC or it.operation in _JOINS for it in arguments]
        parts = [f"({part})" if inner else part for part, inner in zip(parts, nested, strict=True)]
        return (_JOINS.get(operation) or f" {_ARITHMETIC[operation]} ").join(parts)
    if operation in ("minimum", "maximum") and _constant(arguments[1]) is not None:
        return f"{parts[0]}, taken as at {'most' if operation == 'minimum' else 'least'} {parts[1]}"
    return node.text


def bare(node: Node) -> Node:
    return bare(node.arguments[0]) if node.operation == "I" else node


def formula_in_words(formula: str, labels: Labels, terms: Terms | None = None) -> str:
    """As a sentence would list the covariates. With the `terms` that were learnt, splines have their knots."""
    items = []
    for term in parse(formula).terms:
        if own := labels.own(spell(term)):
            items.append(in_sentence(own))
        elif len(term) == 1:
            items.append(in_sentence(str(_described(term[0], labels, terms))))
        else:
            subjects = [in_sentence(phrase(factor, labels).subject) for factor in term]
            items.append(f"the interaction of {' with '.join(subjects)}")
    return in_series(list(dict.fromkeys(items)))


def _described(factor: Node, labels: Labels, terms: Terms | None) -> Phrase:
    node, words = bare(factor), phrase(factor, labels)
    if node.operation == "poly":
        return words.then(f"polynomial of degree {node.options['degree']}")
    if node.operation in CURVES:
        knots = [] if terms is None else terms.learnt[node.text]["knots"]
        at = f" with knots at {in_series([f'{knot:.4g}' for knot in knots])}" if knots else ""
        return words.then(CURVES[node.operation] + at)
    grouped = node.operation == "cut" or (node.operation == "C" and bare(node.arguments[0]).operation == "cut")
    return words.then("in groups") if grouped else words
